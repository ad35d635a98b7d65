"""What holds for mmpc, forest, double_lasso, oal and fixed."""

import dataclasses
import itertools
import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from support.cohort import EFFECT, QUICK, cohort
from support.questions import make_step, random_step, rewritten

import covsel_dist
from covsel_dist.core.errors import CovselError
from covsel_dist.core.methods import configure
from covsel_dist.core.rows import Rows
from covsel_dist.core.sample import Sample
from covsel_dist.selection.algorithms import select_sets
from covsel_dist.selection.fixed import fixed
from covsel_dist.selection.forest import _draw, forest, impurity_falls, ranked
from covsel_dist.selection.lasso.double import double_lasso
from covsel_dist.selection.lasso.outcome_adaptive import oal
from covsel_dist.selection.mmpc import log_p_value, mmpc

by_step = pytest.mark.parametrize("selector", [mmpc, forest])
of_one_set = pytest.mark.parametrize("selector", [double_lasso, oal])
each_selector = pytest.mark.parametrize("selector", [mmpc, forest, double_lasso, oal])


def figures(selection):
    evidence = selection.evidence
    return evidence.get("p_values") or evidence.get("importance") or evidence["scores"]


def make_sample(columns, treatment, outcome, forced=()):
    step = make_step(columns, outcome)
    treatment = np.asarray(treatment, dtype=int)
    return Sample(
        covariates=step.covariates, treatment=treatment, outcome=step.response, forced=forced
    )


def roles(seed, n=2000, noise=6):
    """A confounder, a cause of the outcome alone, a cause of the treatment alone, and noise."""
    rng = np.random.default_rng(seed)
    names = ["both", "outcome", "treatment", *(f"noise{k}" for k in range(noise))]
    x = dict(zip(names, rng.normal(size=(len(names), n)), strict=True))
    treatment = rng.random(n) < expit(x["both"] + x["treatment"])
    return x, treatment, treatment + x["both"] + x["outcome"] + rng.normal(size=n)


@by_step
@pytest.mark.parametrize("response", ["continuous", "binary", "levels"])
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_order_units_and_codes_do_not_matter_to_a_step(selector, response, seed):
    step = random_step(seed, response)
    first, second = selector(step), selector(rewritten(step, seed))
    assert set(first.kept) == set(second.kept)
    assert figures(second) == pytest.approx(figures(first), rel=1e-6)


@of_one_set
@pytest.mark.parametrize("arms", ["binary", "levels"])
@pytest.mark.parametrize("binary", [False, True])
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), categories=st.sampled_from([2, 4]))
def test_order_units_and_codes_do_not_matter_to_a_sample(selector, arms, binary, seed, categories):
    kinds = ("continuous", "continuous", 2, categories, "continuous", 2)
    step = random_step(seed, arms, kinds + ("ordered",) * (categories > 2))
    outcome = step.covariates.values[:, [0, 3, 5]].sum(axis=1) + step.response
    outcome += np.random.default_rng(seed + 1).normal(size=len(outcome))
    outcome = 1.0 * (outcome > 2) if binary else outcome
    # The same seed shuffles both steps alike.
    steps = step, dataclasses.replace(step, response=outcome, role="outcome")
    first, second = (
        selector(
            Sample(covariates=t.covariates, treatment=t.response.astype(int), outcome=y.response)
        )
        for t, y in (steps, [rewritten(one, seed) for one in steps])
    )
    assert set(first.kept) == set(second.kept)
    assert figures(second) == pytest.approx(figures(first), rel=1e-4)


def test_each_keeps_the_roles_that_it_aims_at():
    x, treatment, outcome = roles(1)
    sample = make_sample(x, treatment, outcome)
    assert double_lasso(sample).kept == ("both", "outcome", "treatment")
    assert oal(sample).kept == ("both", "outcome")
    sets = select_sets(Rows.of(sample.covariates, sample.treatment, outcome), mmpc)
    assert sets["X_T"].kept == ("both", "treatment")
    assert sets["Z_1"].kept == ("both",)
    assert forest(make_step(x, outcome - treatment)).kept == ("both", "outcome")


@each_selector
@pytest.mark.parametrize("forced", [("noise1",), ("both", "treatment"), "all"])
def test_forced_covariates_stay_and_hide_no_other_cause(selector, forced):
    x, treatment, outcome = roles(2, n=600)
    forced = tuple(x) if forced == "all" else forced
    question = (
        make_step(x, outcome, forced=forced)
        if selector in (mmpc, forest)
        else make_sample(x, treatment, outcome, forced)
    )
    assert {*forced, "both", "outcome"} <= set(selector(question).kept)


@pytest.mark.parametrize("selector", [mmpc, double_lasso, oal])
@pytest.mark.parametrize("forced", [(), ("thousands",)])
def test_one_of_two_copies_is_kept_whatever_the_order(selector, forced):
    x, treatment, outcome = roles(3, n=600, noise=0)
    x = {"dollars": 1000 * x["both"] + 5, "thousands": x.pop("both"), **x}
    for names in itertools.permutations(x):
        columns = {name: x[name] for name in names}
        question = (
            make_step(columns, outcome, forced=forced)
            if selector is mmpc
            else make_sample(columns, treatment, outcome, forced)
        )
        assert set(selector(question).kept) & {"dollars", "thousands"} == set(forced or ["dollars"])


@pytest.mark.parametrize("selector", [mmpc, forest, double_lasso])
def test_more_covariates_than_rows(selector):
    x, treatment, outcome = roles(4, n=300, noise=400)
    question = (
        make_sample(x, treatment, outcome) if selector is double_lasso else make_step(x, outcome)
    )
    kept = selector(question).kept
    assert {"both", "outcome"} <= set(kept)
    assert len(kept) <= 6


def test_oal_needs_more_rows_than_covariates_and_double_lasso_does_not():
    sample = make_sample(*roles(4, n=100, noise=120))
    with pytest.raises(CovselError, match=r"100 rows for 125\. .*'double_lasso'"):
        oal(sample)
    assert "both" in double_lasso(sample).kept


@of_one_set
def test_an_outcome_without_noise(selector):
    x, treatment, _ = roles(5, n=500)
    kept = selector(make_sample(x, treatment, x["both"] + x["outcome"] / 100)).kept
    assert set(kept) - {"treatment"} == {"both", "outcome"}


def test_oal_where_one_level_is_always_treated():
    x, treatment, outcome = roles(6, n=600)
    x["rare"] = (np.arange(600) < 12) * 1
    sample = make_sample(x, treatment | (x["rare"] == 1), outcome + 20 * x["rare"], ("rare",))
    # Scaled down, the confounder keeps a penalty, and must enter beside the runaway coefficient.
    sample = dataclasses.replace(sample, outcome=sample.outcome - 0.75 * x["both"])
    assert {"both", "outcome", "rare"} <= set(oal(sample).kept)


@each_selector
@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), n=st.integers(3, 40), p=st.integers(1, 6))
def test_tiny_and_degenerate_tables_get_an_answer_or_a_reason(selector, seed, n, p):
    rng = np.random.default_rng(seed)
    draws = [
        rng.normal(size=n),
        rng.standard_cauchy(n) ** 3,
        (rng.random(n) < 0.1) * rng.exponential(size=n),
        np.ones(n),
        rng.integers(2, size=n),
        rng.integers(7, size=n),
    ]
    columns = {f"x{k}": rng.permutation(draws[rng.integers(6)]) for k in range(p)}
    treatment = rng.permutation(n) % (arms := int(rng.integers(2, 4)))
    columns["copy"] = [columns["x0"], treatment][rng.integers(2)]
    outcome = [*draws, columns["x0"], treatment][rng.integers(8)] * 1.0
    table = make_step(columns, outcome).covariates, treatment, outcome
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            sets = select_sets(Rows.of(*table), selector, arms=arms, forced=["x0"] * (seed % 2))
    except CovselError as error:
        assert selector is oal
        assert "needs more rows" in str(error)
    else:
        json.dumps([selected.evidence for selected in sets.values()], allow_nan=False)


@pytest.mark.parametrize("selector", [forest, double_lasso, oal])
def test_an_identifier_is_named_in_the_refusal(selector):
    x, treatment, outcome = roles(7, n=20_000, noise=0)
    x["id"] = np.arange(20_000)
    question = make_step(x, outcome) if selector is forest else make_sample(x, treatment, outcome)
    with pytest.raises(CovselError, match=r"'id' .*has 20,000"):
        selector(question)


def test_too_large_a_forest_is_refused_and_a_smaller_one_is_grown(monkeypatch):
    monkeypatch.setattr("covsel_dist.selection.forest.MOST_OPERATIONS", 1e6)
    x, _, outcome = roles(8)
    with pytest.raises(CovselError, match=r"at most 333 rows; X_0 has 2,000\. Lower .* 'trees'"):
        forest(make_step(x, outcome))
    assert {"both", "outcome"} <= set(forest(make_step(x, outcome), trees=100).kept)


def test_too_many_tests_are_refused_and_smaller_subsets_are_tried(monkeypatch):
    monkeypatch.setattr("covsel_dist.selection.mmpc.MOST_OPERATIONS", 4e6)
    x = np.random.default_rng(9).integers(2, size=(8, 20_000))
    step = make_step(dict(zip("abcdefgh", x, strict=True)), x.sum(axis=0) > 4)
    with pytest.raises(CovselError, match=r"at most 200 tests.*'most_given'"):
        mmpc(step)
    assert mmpc(step, most_given=1).kept == tuple("abcdefgh")


def test_the_size_of_the_subsets_decides_what_can_be_explained_away():
    a, b, noise = np.random.default_rng(10).integers(2, size=(3, 4000))
    step = make_step({"a": a, "b": b, "echo": (a | b) * noise}, a + b + np.roll(noise, 1) > 1)
    kept = [mmpc(step, most_given=most).kept for most in (0, 1, 2, None)]
    assert kept == [("a", "b", "echo")] * 2 + [("a", "b")] * 2


@pytest.mark.parametrize("common", [-5.0, 0.0, 5.0])
def test_a_covariate_that_is_mostly_one_value_still_shows(common):
    rng = np.random.default_rng(11)
    odd = rng.random(500) < 0.15
    x = np.where(odd, rng.uniform(-1, 1, 500), common)
    assert mmpc(make_step({"x": x}, 2 * odd + rng.normal(size=500))).kept == ("x",)


def test_the_test_is_scipy_s():
    x, y = np.random.default_rng(12).integers([[4], [3]], size=(2, 200))
    table = stats.contingency.crosstab(x, y).count
    expected = stats.chi2_contingency(table, lambda_="log-likelihood").pvalue
    assert figures(mmpc(make_step({"x": x}, y, "treatment"))) == {"x": pytest.approx(expected)}
    for df, ratio in itertools.product([1, 2, 3, 4, 27, 100, 1501], [0.01, 0.5, 1, 1.2, 2]):
        expected = stats.chi2.logsf(df * ratio, df)
        assert log_p_value(df * ratio, df) == pytest.approx(expected, rel=1e-9, abs=1e-12)
    for statistic in (100.0, 1190.0, 1300.0, 1e5):  # with 1 df, twice a normal tail
        expected = math.log(2) + stats.norm.logsf(math.sqrt(statistic))
        assert log_p_value(statistic, 1) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("kind", "n"), [("normal", 60), ("tied", 60), ("levels", 60), ("normal", 1500)]
)
def test_a_tree_makes_the_best_splits(kind, n):
    """Against a search of all splits, on the same bootstrap sample."""
    rng = np.random.default_rng(13)
    x = rng.integers(6, size=n) if kind == "levels" else rng.normal(size=n)
    x = x.round() if kind == "tied" else x
    y, state, rows = rng.random(n), np.uint64(7), []
    for _ in range(n):
        state, row = _draw(np.uint64(state), n)
        rows.append(row)
    size = n - 1 if kind == "levels" else 5  # a category's later splits would mend a poor first

    def squares(part):
        return y[part].var() * len(part)

    def left_over(part):
        values = np.unique(x[part])
        if len(part) <= size or len(values) == 1:
            return squares(part)
        if kind == "levels":
            sides = [
                np.isin(x[part], s) for k in (1, 2, 3) for s in itertools.combinations(values, k)
            ]
        else:
            sides = [x[part] <= value for value in values[:-1]]
        side = min(sides, key=lambda side: squares(part[side]) + squares(part[~side]))
        return left_over(part[side]) + left_over(part[~side])

    table = ranked(make_step({"x": x}, y).covariates)
    [[found]] = impurity_falls(table, y, np.array([7], np.uint64), 1, size) * np.ptp(y) ** 2
    assert found == pytest.approx(squares(np.array(rows)) - left_over(np.array(rows)), rel=1e-4)


def test_stopping_early_seldom_changes_the_forest_s_answer():
    steps = [random_step(seed, "binary", n=100) for seed in range(30)]
    early = [forest(step) for step in steps]
    whole = [forest(step, stop_early=False) for step in steps]
    assert sum(a.kept != b.kept for a, b in zip(early, whole, strict=True)) <= 2
    assert {found.evidence["trees"] for found in whole} == {1000}
    assert np.median([found.evidence["trees"] for found in early]) < 500


def test_fixed_keeps_what_it_is_told():
    sample = make_sample(*roles(14, n=20), forced=("noise0",))
    assert fixed(sample, covariates=["outcome", "both"]).kept == ("both", "outcome", "noise0")
    assert fixed(sample, covariates="both").kept == ("both", "noise0")
    assert fixed(sample, covariates="outcome, both").kept == ("both", "outcome", "noise0")
    assert fixed(sample, covariates=[]).kept == ("noise0",)
    with pytest.raises(CovselError, match=r"'bth', which is not .* Did you mean 'both'"):
        fixed(sample, covariates=["bth"])


@pytest.mark.parametrize("name", ["mmpc", "forest", "double_lasso", "oal"])
def test_stricter_settings_keep_less_and_the_evidence_says_what_is_kept(name):
    method, sizes = configure("selector", name), dict.fromkeys(["stricter", "looser"], 0)
    for seed in range(20):
        x, treatment, outcome = roles(seed, n=150)
        outcome = outcome + sum(x[f"noise{k}"] * k / 6 for k in range(6))
        question = (
            make_sample(x, treatment, outcome) if method.record.one_set else make_step(x, outcome)
        )
        found = method(question)
        shown = method.record.figures(found.evidence, method.all_settings, question.covariates)
        assert {k for k, f in shown.items() if (f.value > f.threshold) != (name == "mmpc")} == set(
            found.kept
        )
        for side, other in method.record.thresholds(method.all_settings, [found.evidence]).items():
            sizes[side] += len(configure("selector", name, other)(question).kept) - len(found.kept)
    assert sizes["stricter"] < 0 < sizes["looser"]


@pytest.mark.parametrize("method", ["mmpc", "forest", "double_lasso", "oal", "fixed"])
def test_each_serves_an_analysis(method):
    result = covsel_dist.analyze(
        cohort(1000),
        treatment="treated",
        outcome="score",
        method=method,
        settings={"covariates": ["age", "sex"]} if method == "fixed" else None,
        estimators=QUICK,
        progress=False,
    )
    best = result.recommended
    assert {"age", "sex"} <= set(result.adjustment_sets[best["set"]])
    assert abs(best["estimate"] - EFFECT) < 3 * best["se"]
