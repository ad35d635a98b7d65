"""What holds for each of the paper's selectors."""

import dataclasses
import json
from functools import partial

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.questions import MIXED, make_step, random_step, rewritten

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Rows
from covsel_dist.numerics.threads import use_threads
from covsel_dist.selection.aic import aic
from covsel_dist.selection.algorithms import select_sets
from covsel_dist.selection.inverse_regression import save, sir
from covsel_dist.selection.kernel.selector import kernel
from covsel_dist.selection.lasso.selector import lasso

CONTINUOUS_ONLY = {
    "sir": partial(sir, floor=0),
    "cook": partial(sir, floor=0, weights="cook"),
    "save": partial(save, floor=0),
}
SELECTORS = CONTINUOUS_ONLY | {
    "aic": aic,
    "lasso": lasso,
    "kernel": kernel,
    "local-linear": partial(kernel, fit="local-linear"),
}
each_selector = pytest.mark.parametrize("method", SELECTORS)
each_response = pytest.mark.parametrize("response", ["continuous", "binary", "levels"])


def question(method, seed, response, n=200):
    kinds = ("continuous",) * 5 if method in CONTINUOUS_ONLY else MIXED
    return random_step(seed, response, kinds, 80 if method == "local-linear" else n)


def figures(evidence):
    """For each covariate, a number that is free of units and codes."""
    if "bandwidths" in evidence:
        bandwidths, thresholds = evidence["bandwidths"], evidence["thresholds"]
        return {name: thresholds[name] / (h or np.inf) for name, h in bandwidths.items()}
    if "entry_penalty" in evidence:
        return {k: (v or 0) / evidence["lambda_1se"] for k, v in evidence["entry_penalty"].items()}
    return evidence.get("aic_change") or evidence["last_p_values"]


@each_selector
@each_response
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_order_units_and_codes_do_not_matter(method, response, seed):
    step = question(method, seed, response)
    first, second = SELECTORS[method](step), SELECTORS[method](rewritten(step, seed))
    assert set(first.kept) == set(second.kept)
    assert figures(second.evidence) == pytest.approx(figures(first.evidence), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("method", ["lasso", "kernel"])
@pytest.mark.parametrize("arms", [2, 3])
def test_codes_of_equally_large_arms_do_not_matter(method, arms):
    step = random_step(0, n=120)
    balanced = step.response.argsort().argsort() // (120 // arms) * 1.0
    step = dataclasses.replace(step, response=balanced, role="treatment")
    first, second = SELECTORS[method](step), SELECTORS[method](rewritten(step, 0))
    assert figures(second.evidence) == pytest.approx(figures(first.evidence), rel=1e-6)


@each_selector
@each_response
def test_threads_change_no_bit_and_evidence_is_json(method, response):
    step = question(method, 1, response)
    alone = SELECTORS[method](step)
    with use_threads(4):
        assert SELECTORS[method](step) == alone
    assert json.loads(json.dumps(alone.evidence, allow_nan=False)) == alone.evidence


@pytest.mark.parametrize("method", ["sir", "cook", "aic", "lasso", "kernel"])
@each_response
def test_strong_signals_are_kept(method, response):
    assert {"A", "C", "E"} <= set(SELECTORS[method](question(method, 2, response, 1500)).kept)


@each_selector
def test_one_candidate(method):
    rng = np.random.default_rng(3)
    x = rng.normal(size=300)
    assert SELECTORS[method](make_step({"x": x}, x + rng.normal(size=300) / 3)).kept == ("x",)
    # Every value of x comes with every response, so the two are exactly independent.
    x, y = np.meshgrid(rng.normal(size=30), rng.normal(size=10))
    assert SELECTORS[method](make_step({"x": x.ravel()}, y.ravel())).kept == ()


@each_selector
def test_forced_covariates_stay(method):
    step = question(method, 4, "continuous")
    for forced in [("B", "D"), step.covariates.names]:
        assert set(forced) <= set(SELECTORS[method](dataclasses.replace(step, forced=forced)).kept)


@pytest.mark.parametrize("method", ["sir", "cook", "save", "aic", "lasso"])
@pytest.mark.parametrize("forced", [(), ("thousands",)])
def test_one_of_two_copies_is_kept_whatever_the_order(method, forced):
    rng = np.random.default_rng(5)
    x, other, noise = rng.normal(size=(3, 400))
    columns = {"dollars": 1000 * x + 5, "other": other, "thousands": x}
    step = make_step(columns, 3 * x + noise, forced=forced)
    for seed in range(4):
        kept = set(SELECTORS[method](rewritten(step, seed)).kept) - {"other"}
        assert kept == set(forced or ["dollars"])


@pytest.mark.parametrize("method", ["sir", "aic", "lasso", "kernel"])
def test_a_sum_of_two_candidates_is_kept_when_it_is_the_cause(method):
    a, b, noise = np.random.default_rng(6).normal(size=(3, 400))
    assert "sum" in SELECTORS[method](make_step({"a": a, "b": b, "sum": a + b}, a + b + noise)).kept


@pytest.mark.parametrize("method", ["sir", "cook", "aic", "lasso", "kernel"])
@pytest.mark.parametrize("separated", [False, True])
def test_a_response_without_noise(method, separated):
    x = np.random.default_rng(7).normal(size=(4, 300))
    y = x[0] + x[1]
    step = make_step(dict(zip("abcd", x, strict=True)), y > 0 if separated else y)
    assert {"a", "b"} <= set(SELECTORS[method](step).kept)


@each_selector
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), n=st.integers(3, 40), p=st.integers(1, 6))
@example(seed=505978, n=20, p=1)  # a wild covariate and its copy
def test_tiny_and_degenerate_tables_get_an_answer_or_a_reason(method, seed, n, p):
    rng = np.random.default_rng(seed)
    draws = [
        lambda: rng.normal(size=n),
        lambda: rng.standard_cauchy(n) ** 3,
        lambda: rng.integers(2, size=n) * 1.0,
        lambda: (rng.random(n) < 0.1) * rng.exponential(size=n),
    ]
    categories = [lambda: rng.integers(2, size=n), lambda: rng.integers(7, size=n)]
    kinds = draws if method in CONTINUOUS_ONLY else draws + categories
    columns = {f"x{k}": kinds[rng.integers(len(kinds))]() for k in range(p)}
    columns["copy"] = columns["x0"]
    outcome = rng.choice([*draws, lambda: columns["x0"] * 1.0])()
    arms = int(rng.integers(2, 4))
    covariates = make_step(columns, outcome).covariates
    treatment = rng.permutation(n) % arms
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            sets = select_sets(
                Rows.of(covariates, treatment, outcome), SELECTORS[method], arms=arms
            )
    except CovselError as error:
        assert " rows " in str(error)
    else:
        json.dumps([selected.evidence for selected in sets.values()], allow_nan=False)


@each_selector
def test_too_many_candidates_are_refused(method):
    x = np.random.default_rng(8).normal(size=(1001, 1100))
    with pytest.raises(CovselError, match=r"at most .*X_0.*'wide'"):
        SELECTORS[method](make_step({f"x{k}": column for k, column in enumerate(x)}, x[0]))


@pytest.mark.parametrize("method", ["aic", "lasso"])
def test_an_identifier_is_named_in_the_refusal(method):
    x = np.random.default_rng(9).normal(size=20_000)
    with pytest.raises(CovselError, match="'id' alone has 20,000 levels"):
        SELECTORS[method](make_step({"x": x, "id": np.arange(len(x))}, x**2))
