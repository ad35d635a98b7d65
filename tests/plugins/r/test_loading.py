"""Loading R files: what is missing, what travels, and what counts as an edit."""

import gc
import pickle
import shutil
import subprocess

import psutil
import pytest
from support.programs import need_r
from support.r import r_file, sample

from covsel_dist import CovselError
from covsel_dist.plugins import edits as records
from covsel_dist.plugins.function import UserFunction
from covsel_dist.plugins.r.function import RFile

BEFORE = """
source("helpers.R")
weights <- read.csv("weights.csv")
limit <- 3
scaled <- (function(by) function(x) x * by)(2)
`%or%` <- function(a, b) a
`first<-` <- function(x, value) value
summary.mine <- function(object, ...) 1
fit_a <- function() 1
SL.mine <- function() 1
unused <- function() 1
makeActiveBinding("live", function() 1, globalenv())
compiled <- eval(bquote(function() .Call(.(stats:::C_cor$address))))

calls_helper <- function(sample) helper()
reads_table <- function(sample) weights$w[1]
compares <- function(sample) limit == 3
calls_closure <- function(sample) scaled(1)
uses_operator <- function(sample) 1 %or% 2
replaces <- function(sample) { x <- 1; first(x) <- 2; x }
names_in_text <- function(sample) do.call("fit_a", list())
looks_up <- function(sample) get(paste0("fit_", "a"))()
sources_late <- function(sample) { source("late.R", local = TRUE); late() }
model <- y ~ x
by_formula <- function(sample) all.vars(model)
shadows <- function(sample, limit = 1) list(helper = limit)$helper
reads_binding <- function(sample) live
calls_compiled <- function(sample) compiled()
untouched <- function(sample) {
  text <- "two
lines # and no comment"
  nchar(text)
}
"""
FILES = {"helpers": "helper <- function() 1\n", "late": "late <- function() 1\n"}
OWN = "the function's code"


def load(folder, code=BEFORE, weight=1, **files):
    folder.mkdir(exist_ok=True)
    (folder / "weights.csv").write_text(f"w\n{weight}\n")
    return r_file(folder, code, **FILES | files)


@pytest.fixture(scope="module")
def before(tmp_path_factory):
    return load(tmp_path_factory.mktemp("before"))


def both(before, after, name, settings=None):
    return [file.function(name).record(settings or {}) for file in (before, after)]


def edits(*arguments):
    return {line.removesuffix(" has changed") for line in records.edits(*both(*arguments))}


FUNCTIONS = [line.split()[0] for line in BEFORE.splitlines() if "function(sample" in line]


def test_comments_layout_line_ends_and_moves_are_no_edits(before, tmp_path):
    code = "library(splines)\n" + BEFORE.replace(" <- function(", " <-  # café\n\tfunction (")
    code += "\nmore <- function() 2\nprint(1)\nif (interactive()) unused()\n"
    helpers = "\ufeff# A helper\r\nhelper = function()\r\n  1".encode()
    after = load(tmp_path, code.replace("\n", "\r\n").encode("cp1252"), helpers=helpers)
    assert not any(edits(before, after, name) for name in FUNCTIONS)


def test_an_unchanged_file_has_the_same_digests(before, tmp_path):
    again = load(tmp_path)
    assert all(records.is_unchanged(*both(before, again, name)) for name in FUNCTIONS)


def test_an_edit_is_named_for_just_the_functions_that_reach_it(before, tmp_path):
    code = BEFORE.replace("limit <- 3", "limit <- 3 + 1e-15").replace("by)(2)", "by)(3)")
    code = code.replace("b) a", "b) b").replace("value) value", "value) x")
    code = code.replace("function() 1", "function() 2")
    after = load(tmp_path, code, 2, **{k: text.replace("1", "2") for k, text in FILES.items()})
    found = {name: edits(before, after, name) for name in FUNCTIONS}
    assert {"fit_a has changed", "the value of compiled has changed"} <= set(
        records.other_changes(*both(before, after, "looks_up"))
    )
    assert found == {
        "calls_helper": {"helper"},
        "reads_table": {"weights"},
        "compares": {"limit"},
        "calls_closure": {"scaled"},
        "uses_operator": {"%or%"},
        "replaces": {"first<-"},
        "names_in_text": {"fit_a"},
        "sources_late": {"the file late.R"},
        "reads_binding": {"live"},
        "calls_compiled": set(),
        "looks_up": set(),
        "by_formula": set(),
        "shadows": set(),
        "untouched": set(),
    }
    assert edits(before, after, "untouched", {"library": ["SL.glm", "SL.mine"]}) == {"SL.mine"}


def test_edits_that_no_name_leads_to(before, tmp_path):
    code = BEFORE.replace("...) 1", "...) 2").replace("no comment", "no remark")
    after = load(tmp_path, code + "if (TRUE) local({ library(utils); options(k = 3) })")
    assert edits(before, after, "untouched") == {OWN}
    changes = " ".join(records.other_changes(*both(before, after, "untouched")))
    assert "summary.mine has changed" in changes
    assert "options(k = 3)" in changes


def test_a_worker_needs_none_of_the_files(tmp_path):
    home = tmp_path / "home"
    (home / "R").mkdir(parents=True)
    (home / "R" / "main.R").write_text(
        """for (file in list.files("R/parts", full.names = TRUE)) source(file)
        source("beside.R")
        source(file.path(dirname(sys.frame(1)$ofile), "own.R"))
        w <- read.csv(file.path(getwd(), "w.csv"))$w
        f <- function(sample) { source(file.path("R", "late.R")); a + b + d + e + w }"""
    )
    (home / "R" / "parts").mkdir()
    files = {"R/parts/a.R": "a <- 1", "R/beside.R": "b <- 20", "R/own.R": "d <- 300"}
    for name, text in (files | {"R/late.R": "e <- 4000", "w.csv": "w\n50000"}).items():
        (home / name).write_text(text + "\n")
    need_r()
    sent = pickle.dumps(RFile(home / "R" / "main.R", home).function("f"))
    shutil.rmtree(home)
    assert pickle.loads(sent)(sample()) == 54321


def test_what_is_missing_or_doubtful_is_named_before_any_call(tmp_path, monkeypatch):
    code = """
    helper <- function() not.there::f()
    by_colons <- function(sample) helper()
    by_library <- function(sample) suppressMessages(require(not.there))
    guarded <- function(sample) if (requireNamespace("not.there", quietly = TRUE)) helper() else 1
    started <- as.numeric(Sys.time())
    timed <- function(sample) started
    truth <- NULL
    draw <- function(n) { truth <<- runif(n); list(T = truth > 0.5) }
    peeks <- function(sample) mean(truth)
    made_up <- function(sample) source(paste0("la", "te", ".", "R"))$value
    """
    mine = r_file(tmp_path, code, late="5")
    for name in ("by_colons", "by_library"):
        with pytest.raises(CovselError, match=f"'{name}' in mine.R .* 'not.there' is not inst"):
            mine.function(name)
    with pytest.raises(CovselError, match=r"no function 'garded'. Did you mean 'guarded'"):
        mine.function("garded")
    assert mine.function("guarded")(sample()) == 1
    assert mine.function("guarded").doubts({}) == mine.function("draw").doubts({}) == []
    assert "'started', which has another value" in mine.function("timed").doubts({})[0]
    assert "will not see what 'draw' assigns" in mine.function("peeks").doubts({})[0]
    made_up = UserFunction(mine.function("made_up"), {})
    assert made_up(0, sample()) == 5
    assert [path for path, _ in made_up.files.found()] == [str(tmp_path / "late.R")]
    assert records.is_unchanged(*both(mine, r_file(tmp_path, code), "timed"))

    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(CovselError, match=r"mine.R needs R, and there is no Rscript on the PATH"):
        RFile(tmp_path / "mine.R", tmp_path)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("f <- function(sample) {\n  1 +* 2\n}", r"mine.R:2:6: unexpected '\*'"),
        ("x <- 1\nstop('no data')", r"no data \(mine.R, line 2\)"),
        ("quit(status = 3)", "exit code 3"),
    ],
)
def test_a_file_that_does_not_load(tmp_path, code, message):
    with pytest.raises(CovselError, match=f"Loading mine.R failed.*{message}"):
        r_file(tmp_path, code)


def test_installing_the_package_that_is_named_helps(tmp_path, monkeypatch):
    code = "library(tiny)\nf <- function(sample) c(seven(), Sys.getpid())"
    with pytest.raises(CovselError, match=r'install.packages\("tiny"\)'):
        r_file(tmp_path, code)
    (tmp_path / "tiny" / "R").mkdir(parents=True)
    (tmp_path / "tiny" / "DESCRIPTION").write_text("Package: tiny\nVersion: 1.0\n")
    (tmp_path / "tiny" / "NAMESPACE").write_text("export(seven)\n")
    (tmp_path / "tiny" / "R" / "a.R").write_text("seven <- function() 7\n")
    (tmp_path / "library").mkdir()
    monkeypatch.setenv("R_LIBS", str(tmp_path / "library"))
    install = 'install.packages("tiny", repos = NULL, INSTALL_opts = "--no-test-load")'
    subprocess.run(["Rscript", "-e", install], cwd=tmp_path, check=True, capture_output=True)
    function = r_file(tmp_path, code).function("f")
    seven, pid = function(sample())
    assert seven == 7
    # Its R lives as long as the function does.
    assert psutil.pid_exists(int(pid))
    del function
    gc.collect()
    assert not psutil.pid_exists(int(pid))
