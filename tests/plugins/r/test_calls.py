"""Calls of R functions in this process: what they get, what they give, and what goes wrong."""

import inspect
import os
import pickle
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import statsmodels.api as sm
from support.r import ODD_NAMES, r_file, sample, table
from support.studies import wait_until

from covsel_dist import CovselError, Estimate, Selection, Step
from covsel_dist.core.methods import configure
from covsel_dist.estimation.answers import estimate_effect
from covsel_dist.plugins.r.process import RWarning

CODE = """
run <- function(question, code) eval(parse(text = code, keep.source = FALSE))
fails <- function(sample) {
  warning("first this")
  inner(matrix(0, 2, 2))
}
inner <- function(m) solve(m)
tuned <- function(sample, lambda, num.trees = 1, sd = 5, grid = NULL, ...) {
  list(kept = "if", lambda = lambda, trees = num.trees, sd = sd, grid = grid, rest = list(...))
}
draw <- function(n, code) eval(parse(text = code))
wrong_way <- function(effect, n) NULL

c <- length <- "names that the bridge needs too"
count <- 0
cache <- new.env()
ticket <- local({ last <- 0; function() last <<- last + 1 })
held <- list(inner = list(box = new.env()))
Account <- setRefClass("Account", fields = list(total = "numeric"))
account <- Account$new(total = 0)
options(mine = 1)
"""


@pytest.fixture(scope="module")
def mine(tmp_path_factory):
    return r_file(tmp_path_factory.mktemp("r"), CODE)


@pytest.fixture(scope="module")
def run(mine):
    """Evaluates R code as the body of an estimator, or of a selector."""

    def run(code, question=None):
        method = configure("estimator", mine.function("run"), {"code": code})
        if isinstance(question, Step):
            return method(question)
        return estimate_effect(method, question or sample())

    return run


def step():
    return Step(covariates=table(), response=np.arange(30.0), name="Q_1", forced=("if",))


def test_r_gets_the_fields_of_a_sample_to_the_bit(run):
    asked = sample(contrast=(0, 1), estimand="att", scale="difference")
    found = run(
        """x <- question$covariates
        stopifnot(
          is.data.frame(x), identical(dim(x), c(30L, 4L)), identical(x, question$candidates),
          is.double(x[[1]]), identical(class(x[[2]]), "factor"), is.ordered(x[[3]]),
          identical(levels(x[[4]]), c("0", "1", "2", "3")), identical(question$contrast, 0:1),
          identical(question$treatment, rep(0:1, 15)), question$estimand == "att",
          question$scale == "difference", is.null(question$reselect)
        )
        list(estimate = question$outcome[7], x = x[9, 1], code = sum(x[[4]] == "2"),
             slope = coef(lm(question$outcome ~ ., x))[2])""",
        asked,
    )
    values = asked.covariates.values
    assert (found.estimate, found.extra["x"]) == (asked.outcome[6], values[8, 0])
    assert found.extra["code"] == (values[:, 3] == 2).sum()
    assert found.extra["slope"] == pytest.approx(1 / 3)
    empty = sample(covariates=table().take([]))
    assert run("dim(question$covariates)", empty) == Estimate(30, 0)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("2L", Estimate(2)),
        ("matrix(2)", Estimate(2)),
        ("c(treated = 2)", Estimate(2)),
        ("c(2, 0.5)", Estimate(2, 0.5)),
        ("c(T = 2, T = 0.5)", Estimate(2, 0.5)),
        ("list(2, NA)", Estimate(2)),
        ("c(se = 0.5, estimate = 2)", Estimate(2, 0.5)),
        ("c(estimate = 2, std.err = 0.5)", Estimate(2, 0.5)),
        ("c(Estimate = 2, `Std. Error` = 0.5, t = 4)", Estimate(2, 0.5, extra={"t": 4})),
        ("c(estimate = c(T = 2), se = c(T = 0.5))", Estimate(2, 0.5)),
        ("data.frame(estimate = 2, se = 0.5)", Estimate(2, 0.5)),
        ("list(estimate = c(T = 2), se = NULL, clipped = 3)", Estimate(2, clipped=3)),
        ("c(estimate = 2, se = 1, se.boot = 3)", Estimate(2, 1, extra={"se.boot": 3})),
        ("c(estimate = 2, lower.bound = 0, lower = 1, upper = 3)", None),
        (
            "list(estimate = 2, lower = quantile(1, 0), upper = Inf, ok = TRUE, extra = c(k = 1))",
            Estimate(2, lower=1, upper=np.inf, extra={"k": 1, "ok": 1}),
        ),
    ],
)
def test_the_forms_of_an_estimate(run, code, expected):
    assert run(code) == (expected or Estimate(2, lower=1, upper=3, extra={"lower.bound": 0}))


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("NULL", "must return a number"),
        ("'2'", "must return a number"),
        ("1:3", "must return a number"),
        ("factor(7)", "must return a number"),
        ("c(lower = 1, upper = 3)", "must return a number"),
        ("list(est = 2, se = 1)", "must return a number"),
        ("lm(question$outcome ~ 1)", "must return a number"),
        ("c(estimate = 1, estimate = 2)", "two numbers called 'estimate'"),
        ("list(estimate = 2, draws = 1:9)", "one number"),
        ("list(estimate = 2, fit = new.env())", "<environment>"),
        ("confint(lm(question$outcome ~ 1))", "limits, but no estimate"),
        ("data.frame(term = c('a', 'b'), estimate = 1:2)", "the treatment's row alone"),
        ("data.frame(term = 'a', estimate = 1)[0, ]", "has 0"),
        ("list(estimate = 2, se = '1')", "must return a number"),
        ("NA", "The estimate is nan"),
        ("NA_integer_", "The estimate is nan"),
    ],
)
def test_what_only_looks_like_an_estimate(run, code, message):
    with pytest.raises(CovselError, match=message):
        run(code)


FIT = """y <- question$outcome + sin(1:30); a <- question$treatment; fit <- lm(y ~ a)
b <- coef(fit)["a"]; se <- sqrt(vcov(fit)[2, 2]); ci <- confint(fit, level = LEVEL)["a", ]
row <- data.frame(term = "a", estimate = b, std.error = se, statistic = b / se,
  conf.low = ci[[1]], conf.high = ci[[2]], kind = factor("x"))
"""
WITH_LIMITS = [
    "row",
    "as.list(row)",
    "c(estimate = b, se = se, ci)",
    "c(b, ci)",
    "cbind(coef(summary(fit)), confint(fit, level = LEVEL))['a', ]",
    "cbind(coef(summary(fit)), confint(fit, level = LEVEL))['a', , drop = FALSE]",
    "data.frame(estimate = b, t(ci))",
    "c(estimate = b, ci = ci)",
    "list(estimate = b, ci = ci)",
    "list(estimate = b, lower = ci[1], upper = ci[2])",
    "c(estimate = b, conf.low = ci[1], conf.high = ci[2])",
    "list(estimate = b, conf.low = ci[[1]], conf.high = ci[[2]], conf.level = LEVEL)",
]


@pytest.mark.parametrize("code", WITH_LIMITS)
def test_limits_under_rs_own_names_count_only_at_95_percent(run, code):
    asked = sample()
    fit = sm.OLS(asked.outcome + np.sin(np.arange(1, 31)), sm.add_constant(asked.treatment)).fit()
    found = run((FIT + code).replace("LEVEL", "0.95"))
    expected = [fit.params[1], *fit.conf_int()[1]]
    assert [found.estimate, found.lower, found.upper] == pytest.approx(expected)
    for level in (0.9, 0.99):
        with pytest.warns(UserWarning, match=f"a {level:.0%} interval"):
            found = run((FIT + code).replace("LEVEL", str(level)))
        assert found.estimate == pytest.approx(fit.params[1])
        assert np.isnan([found.lower, found.upper]).all()
        assert pytest.approx(fit.conf_int(1 - level)[1, 0]) in list(found.extra.values())


@pytest.mark.parametrize(
    "code",
    [
        """fit <- glm(I(question$outcome > 0) ~ question$treatment, binomial)
        row <- unname(coef(summary(fit))[2, ]); ci <- unname(confint(fit, level = LEVEL)[2, ])
        list(estimate = row[1], std.error = row[2], statistic = row[3], p.value = row[4],
             conf.low = ci[1], conf.high = ci[2])""",
        """t <- t.test(question$outcome[1:15], question$outcome[16:30], conf.level = LEVEL)
        list(estimate = -diff(t$estimate), statistic = t$statistic, parameter = t$parameter,
             conf.low = t$conf.int[1], conf.high = t$conf.int[2], method = t$method)""",
    ],
)
def test_the_level_of_a_profile_or_a_t_test_is_told_by_its_width(run, code):
    assert run(code.replace("LEVEL", "0.95")).lower < np.inf
    for level in ("0.9", "0.99"):
        with pytest.warns(UserWarning, match="not a 95% one"):
            assert np.isnan(run(code.replace("LEVEL", level)).lower)


def test_an_exponentiated_row_gets_the_standard_error_of_the_ratio(run):
    row = (
        "list(estimate = exp(1), std.error = 0.25, statistic = 4, conf.low = 1.6, conf.high = 4.5)"
    )
    found = run(row)
    assert (found.se, found.lower) == (pytest.approx(np.e / 4), 1.6)


def test_a_selector_gives_names(run):
    assert run("names(question$covariates)", step()) == list(ODD_NAMES)
    assert run("c(question$forced, question$name, question$role)", step()) == [
        *("if", "Q_1", "outcome")
    ]
    assert run("NULL", step()) == run("character()", step()) == []
    assert run("factor('if')", step()) == ["if"]
    answer = run("list(kept = 'if', evidence = list(p = c(a = 0.5, b = 1), k = 2))", step())
    assert answer == Selection(("if",), {"p": {"a": 0.5, "b": 1}, "k": 2})
    keep = "step <- question; keep <- c(FALSE, FALSE, TRUE, FALSE); "
    for wrong in ("keep", "which(keep)"):
        with pytest.raises(CovselError, match="names to keep") as refusal:
            run(keep + wrong, step())
    assert run(keep + str(refusal.value).split("example, ")[1].rstrip("."), step()) == ["if"]


def test_settings_arrive_as_they_would_be_typed(mine):
    function = mine.function("tuned")
    settings = {"lambda": [1, 2.5], "num": {"trees": 9}, "s": "a", "grid": {"k": [True, "b"]}}
    assert configure("selector", function, settings)(step()).evidence == {
        "lambda": [1, 2.5],
        "trees": 9,
        "sd": 5,  # R would have taken `s` for it
        "grid": {"k": [True, "b"]},
        "rest": {"s": "a"},
    }
    with pytest.raises(CovselError, match="needs the setting 'lambda'"):
        configure("selector", function, {"num.trees": 9})
    with pytest.raises(CovselError, match=r"no setting 'cod'. Did you mean 'code'"):
        configure("selector", mine.function("run"), {"cod": ""})
    with pytest.raises(CovselError, match="cannot be given to R"):
        function(step(), **{"lambda": len})


def test_a_generator_gives_columns(mine):
    draw, rng = mine.function("draw"), np.random.default_rng(0)
    assert list(inspect.signature(draw).parameters) == ["rng", "n", "code"]
    code = """data.frame(`a b` = 1:n, T = c(TRUE, FALSE, TRUE), z = scale(1:n), check.names = FALSE,
        s = c("x", "é", "x"), o = ordered(c("low", "low", "high"), c("low", "mid", "high")))"""
    columns = draw(rng, n=3, code=code)
    assert {name: list(values) for name, values in columns.items()} == {
        "a b": [1, 2, 3],
        "T": [1, 0, 1],
        "z": [-1, 0, 1],
        "s": ["x", "é", "x"],
        "o": ["low", "low", "high"],
    }
    assert columns["o"].ordered
    assert columns["o"].categories.tolist() == ["low", "mid", "high"]
    assert draw(rng, n=2, code="cbind(a = 1:2, b = 3:4)")["b"].tolist() == [3, 4]
    assert draw(rng, n=2, code="list(X = matrix(1:6, 2))")["X"].shape == (2, 3)
    for code in ("list(a = NA)", "list(a = factor(NA))", "list(a = NA_character_)"):
        with pytest.raises(CovselError, match="column a holds NA"):
            draw(rng, n=1, code=code)
    with pytest.raises(CovselError, match="names of their own"):
        draw(rng, n=1, code="list(a = 1, a = 2)")
    with pytest.raises(CovselError, match="must start with the argument n"):
        mine.function("wrong_way")(rng, n=1)


def test_random_numbers_follow_from_the_question_alone(run):
    code = "list(estimate = rnorm(1), k = sample(1e6, 1), seed = question$seed)"
    first = run(code, sample(1))
    run("RNGkind('Wichmann-Hill', 'Box-Muller'); set.seed(3); rnorm(1)")
    assert run(code, sample(1)) == first
    other = run(code, sample(2))
    assert other.estimate != first.estimate
    assert all(other.extra[name] != first.extra[name] for name in ("k", "seed"))
    draws = [run("runif(1)", sample(seed)).estimate for seed in range(200)]
    assert np.histogram(draws, 4, (0, 1))[0].min() > 30


def test_nothing_is_carried_from_call_to_call(run):
    code = """count <<- count + 1
        cache$n <- sum(cache$n, 1)
        held$inner$box$n <- sum(held$inner$box$n, 1)
        account$total <- account$total + 1
        made <<- sum(get0("made", globalenv()), 1)
        options(mine = getOption("mine") + 1, fresh = sum(getOption("fresh"), 1))
        Sys.setenv(MINE = paste0(Sys.getenv("MINE"), "x"))
        attached <- "package:splines" %in% search()
        library(splines)
        moved <- getwd() == normalizePath(tempdir())
        setwd(tempdir())
        answer <- list(
          estimate = count, a = cache$n, b = held$inner$box$n, c = account$total, d = made,
          e = getOption("mine") - 1, f = getOption("fresh"), g = nchar(Sys.getenv("MINE")),
          h = ticket(), i = !attached, j = !moved, k = exists("inner")
        )
        rm(inner, envir = globalenv())
        answer"""
    for _ in range(3):
        assert run(code) == Estimate(1, extra=dict.fromkeys("abcdefghijk", 1))


def test_printing_and_reading_leave_the_channel_alone(run):
    code = """cat(rawToChar(as.raw(1:255)), strrep("x", 1e5)); message("m"); system("echo e; cat")
        plot(1); closeAllConnections(); sink(tempfile())
        parallel::mclapply(1:2, function(k) library(splines), mc.cores = 2)
        7 + base::length(readLines("stdin", warn = FALSE)) + file.exists("Rplots.pdf")"""
    code = code.replace('readLines("stdin", warn = FALSE)', 'readLines(file("stdin"))')
    with warnings.catch_warnings(action="ignore"):  # of the connection that it leaves open
        assert run(code) == run(code) == Estimate(7)
        assert run("gc(); sink.number()") == Estimate(0)


def test_an_error_has_rs_message_place_and_calls(mine, run):
    with pytest.warns(RWarning) as warned, pytest.raises(CovselError) as failure:
        mine.function("fails")(sample())
    assert [str(w.message) for w in warned] == ["In fails(): first this (mine.R, line 4)"]
    assert str(failure.value).startswith("Error in solve.default(): Lapack routine")
    assert str(failure.value).endswith("(mine.R, line 7)")
    assert "inner(matrix(0, 2, 2)) (mine.R, line 5)" in failure.value.__notes__[0]
    for code, message in {
        "stop('naïve\\n\\xff')": "naïve",
        "f <- function() f(); f()": "nested too deeply|stack usage",
        "options(warn = 2); as.numeric('a')": "converted from warning",
        "library(not.there)": r'install.packages\("not.there"\)',
    }.items():
        with pytest.raises(CovselError, match=message):
            run(code)
    with warnings.catch_warnings(action="error"):
        assert run("suppressWarnings(log(-1)); try(stop('x'), silent = TRUE); 1") == Estimate(1)


def test_a_caught_error_may_be_passed_on_as_a_warning_or_a_message(run):
    caught = "tryCatch(stop('odd'), error = function(e) { PASS(e); 1 })"
    with pytest.warns(RWarning, match="odd"):
        assert run(caught.replace("PASS", "warning")) == Estimate(1)
    for passing in ("message", "signalCondition"):
        assert run(caught.replace("PASS", passing)) == Estimate(1)
    for code in (
        caught.replace("PASS", "stop"),
        "tryCatch(warning('odd'), warning = function(w) stop(w))",
        "withCallingHandlers(warning('w'), warning = function(w) stop('odd'))",
        "stop(simpleCondition('odd'))",
        caught.replace("PASS", "message").replace("odd", "even") + "; stop('odd')",
    ):
        with warnings.catch_warnings(action="ignore"), pytest.raises(CovselError, match="odd"):
            run(code)


def test_rs_own_functions_for_loading_packages_are_left_alone(run):
    code = "all(sapply(c(library, loadNamespace), function(f) isBaseNamespace(environment(f))))"
    assert run(f"as.numeric({code})") == Estimate(1)


def test_a_crash_costs_one_call(run, tmp_path):
    pid = run("Sys.getpid()").estimate
    assert run("Sys.getpid()").estimate == pid
    with pytest.raises(CovselError, match=r"exit code 0 .* quit\(\)"):
        run("system('sleep 60 &'); quit()")  # the sleeper holds R's pipes open
    with pytest.raises(CovselError, match=r"R crashed \(SIGSEGV\)"):
        run("tools::pskill(Sys.getpid(), 11); Sys.sleep(60)")
    # A kill from outside, while idle or while busy, is not the function's doing.
    idle = psutil.Process(int(run("Sys.getpid()").estimate))
    os.kill(idle.pid, signal.SIGKILL)
    wait_until(lambda: idle.status() == psutil.STATUS_ZOMBIE)
    once = f"if (dir.create('{tmp_path}/once', FALSE)) tools::pskill(Sys.getpid(), 9); 1"
    assert run(once) == Estimate(1)


def test_reselect_may_call_the_same_file(run):
    def reselect(rows):
        assert rows.tolist() == [0, 2]
        return table().take(run("stopifnot(count == 0); 'if'", step()))

    code = """count <<- 5
        x <- question$reselect(c(1, 3))
        stopifnot(identical(x, question$reselect(-c(2, 4:30))), names(x) == "if")
        c(nrow(x), count)"""
    assert run(code, sample(reselect=reselect)) == Estimate(30, 5)
    for rows, message in (("31", "from 1 to 30"), ("2", "AssertionError")):
        with pytest.raises(CovselError, match=message):
            run(f"question$reselect({rows})", sample(reselect=reselect))


def test_copies_and_threads_share_nothing_but_idle_processes(mine):
    copy = pickle.loads(pickle.dumps(mine.function("run")))
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda k: copy(sample(), code=str(k)), range(40))) == list(range(40))
