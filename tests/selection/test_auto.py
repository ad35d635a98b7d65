"""The selectors `auto` and `wide`."""

import dataclasses
import json

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from support.questions import make_step, random_step, rewritten

from covsel_dist.core.rows import Rows
from covsel_dist.numerics.threads import use_threads
from covsel_dist.selection.algorithms import select_sets
from covsel_dist.selection.auto import auto, wide

both = pytest.mark.parametrize("selector", [auto, wide])
each_response = pytest.mark.parametrize("response", ["continuous", "binary", "levels"])


def mixed_columns(rng, n, p):
    """Normal, binary, skewed and four-level covariates in turn."""
    draws = [
        lambda: rng.normal(size=n),
        lambda: rng.integers(2, size=n),
        lambda: rng.lognormal(size=n),
        lambda: rng.integers(4, size=n),
    ]
    return {f"x{k}": draws[k % 4]() for k in range(p)}


@both
@each_response
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), balanced=st.booleans())
def test_order_units_and_codes_do_not_matter(selector, response, seed, balanced):
    step = random_step(seed, "continuous" if balanced else response, n=180)
    if balanced and response != "continuous":
        level = step.response.argsort().argsort() // (90 if response == "binary" else 60)
        step = dataclasses.replace(step, response=1.0 * level, role="treatment")
    first, second = selector(step), selector(rewritten(step, seed))
    assert set(first.kept) == set(second.kept)
    assert second.evidence["scores"] == pytest.approx(first.evidence["scores"], abs=1e-4)


@both
@each_response
@pytest.mark.parametrize("threshold", [None, 0.5, 6.0])
def test_the_evidence_explains_the_answer(selector, response, threshold):
    step = random_step(1, response, n=600)
    answer = selector(step, threshold=threshold)
    scores, used = answer.evidence["scores"], answer.evidence["threshold"]
    assert tuple(scores) == step.covariates.names
    assert answer.kept == tuple(name for name in scores if scores[name] >= used)
    assert used == threshold or {"A", "C", "E", "G"} <= set(answer.kept)
    assert json.loads(json.dumps(answer.evidence, allow_nan=False)) == answer.evidence
    with use_threads(3):
        assert selector(step, threshold=threshold) == answer


@both
@pytest.mark.parametrize("binary", [False, True])
def test_a_linear_effect_scores_its_ordinary_z(selector, binary):
    ratios = []
    for seed in range(9):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(3, 2000))
        y = x.T @ [0.3, 0.15, 0.1] + rng.logistic(size=2000)
        y, design = y > 0 if binary else y, sm.add_constant(x.T)
        theirs = sm.Logit(y, design).fit(disp=0) if binary else sm.OLS(y, design).fit()
        step = make_step(dict(zip("abc", x, strict=True)), y, forced=tuple("abc"))
        ratios.append([*selector(step).evidence["scores"].values()] / np.abs(theirs.tvalues[1:]))
    # Now and then a curve or a product joins the line by chance, and adds to the score.
    assert np.median(ratios, axis=0) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(
    "outcome",
    [
        lambda x, rng: x + rng.normal(size=len(x)),
        lambda x, rng: 2 * x + rng.standard_cauchy(len(x)),
        lambda x, rng: 2 * x + rng.normal(size=len(x)) * np.exp(0.6 * x),
        lambda x, rng: np.maximum(x + rng.normal(size=len(x)) - 1, 0) ** 2,
        lambda x, rng: rng.random(len(x)) < expit(2 * x - 3),
    ],
    ids=["normal", "cauchy", "uneven", "mostly zero", "rare event"],
)
def test_noise_is_kept_at_about_the_stated_level(outcome):
    noise = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        columns = mixed_columns(rng, 250, 10)
        kept = auto(make_step(columns, outcome(columns["x0"], rng))).kept
        assert "x0" in kept
        noise += len(kept) - 1
    assert 0.01 < noise / (60 * 9) < 0.08  # the level is 0.04


@pytest.mark.parametrize("binary", [False, True])
def test_curves_and_pure_interactions_among_many_covariates(binary):
    rng = np.random.default_rng(3)
    x = mixed_columns(rng, 1200 if binary else 400, 120)
    y = x["x0"] ** 2 + 1.5 * x["x40"] * x["x80"] + 2 * (x["x1"] ^ x["x117"])
    y += 2 * x["x4"] * ((x["x7"] == 3) - 0.25) + np.log(x["x62"]) + rng.normal(size=len(y))
    step = make_step(x, y > 2 if binary else y)
    needed, answer = {"x0", "x40", "x80", "x1", "x117", "x4", "x7", "x62"}, wide(step)
    assert needed <= set(answer.kept) and len(answer.kept) <= len(needed) + 3
    assert auto(step) == answer


def test_more_covariates_than_rows():
    rng = np.random.default_rng(4)
    x = mixed_columns(rng, 80, 400)
    answer = auto(
        make_step(x, 2 * x["x8"] + 2 * x["x200"] ** 2 + 3 * x["x5"] + rng.normal(size=80))
    )
    assert {"x8", "x200", "x5"} <= set(answer.kept) and len(answer.kept) <= 6
    assert answer.evidence["route"].startswith("forward search")


def test_auto_finds_covariates_that_mask_each_other():
    rng = np.random.default_rng(5)
    shared, a, b, noise = rng.normal(size=(4, 300))
    answer = auto(make_step({"a": 30 * shared + a, "b": 30 * shared + b}, a - b + noise))
    assert answer.kept == ("a", "b") and answer.evidence["route"] == "backward elimination"


@both
def test_forced_covariates_are_conditioned_on(selector):
    rng = np.random.default_rng(6)
    x, idle, noise = rng.normal(size=(3, 400))
    columns = {"dollars": 1000 * x + 5, "idle": idle, "thousands": x}
    for seed in range(4):
        for forced, kept in [((), {"dollars"}), (("thousands", "idle"), {"thousands", "idle"})]:
            step = rewritten(make_step(columns, 3 * x + noise, forced=forced), seed)
            assert set(selector(step, threshold=3.5).kept) == kept


@both
@pytest.mark.parametrize("separated", [False, True])
def test_a_response_without_noise(selector, separated):
    x = np.random.default_rng(7).normal(size=(5, 300))
    y = x[0] + x[1]
    step = make_step(dict(zip("abcde", x, strict=True)), y > 0 if separated else y)
    assert selector(step).kept == ("a", "b")


def test_a_table_too_large_to_hold_is_sampled_and_says_so(monkeypatch):
    monkeypatch.setattr("covsel_dist.selection.auto._MOST_CELLS", 1)
    step = random_step(8, "binary", n=5000)
    answer = auto(step)
    assert {"A", "C", "E", "G"} <= set(answer.kept) and "2,000 rows" in answer.evidence["route"]
    assert set(auto(rewritten(step, 0)).kept) == set(answer.kept)


@both
def test_an_identifier_is_not_kept(selector):
    x, noise = np.random.default_rng(9).normal(size=(2, 1000))
    assert selector(make_step({"x": x, "id": np.arange(1000)}, x**2 + noise)).kept == ("x",)


@both
@settings(max_examples=150)
@given(seed=st.integers(0, 10**6), n=st.integers(3, 40), p=st.integers(1, 12))
def test_tiny_and_degenerate_tables_get_an_answer(selector, seed, n, p):
    rng = np.random.default_rng(seed)
    numbers = [
        lambda: rng.normal(size=n) * 10.0 ** rng.choice([-200, 0, 200]),
        lambda: rng.standard_cauchy(n) ** 3,
        lambda: rng.integers(3, size=n) * 1.0,
        lambda: (rng.random(n) < 0.1) * rng.exponential(size=n),
    ]
    draws = [*numbers, lambda: rng.integers(2, size=n), lambda: rng.integers(7, size=n)]
    columns = {f"x{k}": rng.choice(draws)() for k in range(p)}
    columns["copy"] = columns["x0"]
    outcome = rng.choice([*numbers, lambda: columns["x0"] * 1.0])()
    arms = int(rng.integers(2, 4))
    covariates, treatment = make_step(columns, outcome).covariates, rng.permutation(n) % arms
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        sets = select_sets(Rows.of(covariates, treatment, outcome), selector, arms=arms)
    json.dumps([selected.evidence for selected in sets.values()], allow_nan=False)
