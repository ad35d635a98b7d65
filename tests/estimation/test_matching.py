import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.reference import FOLDERS, TABLES, load
from support.samples import confounded, sample_of

from covsel_dist.core.errors import CovselError
from covsel_dist.core.sample import Sample
from covsel_dist.estimation.matching import match, match_norm, match_ps, matching_weights

SAVED = json.loads((FOLDERS[0] / "matching.json").read_text())
ESTIMANDS = ["ate", "att", "atc"]


@pytest.mark.parametrize("name", TABLES)
def test_the_papers_estimators_agree_with_r(name):
    covariates, treatment, outcome, answers = load(name)
    for answer in answers["estimates"]:
        table = covariates.take(answer["covariates"])
        for key, estimator, estimand in [
            ("match_norm", match_norm, "ate"),
            ("match_ps", match_ps, "ate"),
            ("match_ps_att", match_ps, "att"),
        ]:
            sample = Sample(
                covariates=table, treatment=treatment, outcome=outcome, estimand=estimand
            )
            ours = estimator(sample)
            assert {
                "estimate": ours.estimate,
                "se_one_neighbour": ours.se,
                "se_constant_variance": estimator(sample, variance="constant").se,
            } == pytest.approx(answer[key], abs=1e-6)


def test_every_setting_agrees_with_r():
    assert len(SAVED["cases"]) == 72
    for case in SAVED["cases"]:
        covariates, treatment, outcome, _ = load(case["table"])
        table = covariates.take(SAVED["sets"][case["table"]])
        sample = Sample(
            covariates=table, treatment=treatment, outcome=outcome, estimand=case["estimand"]
        )
        settings = {key: case[key] for key in ("neighbors", "distance", "bias_correction")}
        for variance in ("neighbor", "constant"):
            ours = match(sample, variance=variance, **settings)
            wanted = case["estimate"], case[variance]
            assert (ours.estimate, ours.se) == pytest.approx(wanted, abs=1e-8), case


def by_definition(sample, neighbors):
    """Unscaled matching with the whole matrix of weights, on whole-number covariates."""
    x, t, y = sample.covariates.values, sample.treatment, sample.outcome
    gaps = (x[:, None] - x[None]) ** 2
    unordered = np.array(sample.covariates.kinds) == "unordered"
    distance = np.where(unordered, gaps > 0, gaps).sum(axis=2)

    def nearest(level, count):
        within = np.where(t == level, distance, np.inf)
        return within <= np.sort(within)[:, [count - 1]]

    first, second = sample.contrast
    rows = {"ate": t >= 0, "att": t == first, "atc": t == second}[sample.estimand]
    imputed, extra = [], 0
    for level in sample.contrast:
        w = nearest(level, neighbors) / nearest(level, neighbors).sum(axis=1, keepdims=True)
        imputed.append(np.where(t == level, y, w @ y)[rows])
        w = w[rows & (t != level)]
        k = w.sum(axis=0)
        noise = np.array([y[near].var(ddof=1) for near in nearest(level, 2)])
        extra += (k**2 + 2 * k * (sample.estimand == "ate") - (w**2).sum(axis=0)) @ noise
    effects = imputed[0] - imputed[1]
    return effects.mean(), np.sqrt(len(effects) * effects.var() + extra) / len(effects)


@given(
    seed=st.integers(0, 10**6),
    kinds=st.lists(st.sampled_from(["continuous", "ordered", "unordered"]), max_size=4),
    spread=st.sampled_from([2, 5, 60]),
    neighbors=st.integers(1, 5),
    estimand=st.sampled_from(ESTIMANDS),
    contrast=st.sampled_from([(1, 0), (0, 2), (2, 1)]),
)
def test_ties_and_three_arms_follow_the_definition(
    seed, kinds, spread, neighbors, estimand, contrast
):
    rng, n = np.random.default_rng(seed), 450
    columns, treatment = rng.integers(spread, size=(len(kinds), n)), rng.integers(3, size=n)
    sample = sample_of(
        columns, treatment, rng.normal(size=n), kinds, estimand=estimand, contrast=contrast
    )
    ours = match(sample, neighbors=neighbors, distance="raw")
    assert (ours.estimate, ours.se) == pytest.approx(by_definition(sample, neighbors), abs=1e-10)


@pytest.mark.parametrize("distance", ["scaled", "mahalanobis", "raw", "propensity"])
def test_rounding_does_not_break_a_tie(distance):
    # In floating point 0.2 − 0.1 and 0.3 − 0.2 differ.
    x, treatment, outcome = [0.1, 0.2, 0.2, 0.3], [0, 1, 1, 0], [0, 10, 10, 4]
    sample = sample_of([x], treatment, outcome, estimand="att")
    assert match(sample, distance=distance).estimate == pytest.approx(8)


@pytest.mark.parametrize("estimand", ESTIMANDS)
@pytest.mark.parametrize("distance", ["scaled", "mahalanobis", "propensity"])
@pytest.mark.parametrize("arms", [2, 3])
def test_weights_give_the_estimate(estimand, distance, arms):
    sample = confounded(1, arms=arms, estimand=estimand, contrast=(arms - 1, 0))
    weights = matching_weights(sample, neighbors=2, distance=distance)
    first, second = (
        np.average(sample.outcome, weights=weights * (sample.treatment == level))
        for level in sample.contrast
    )
    assert first - second == pytest.approx(match(sample, neighbors=2, distance=distance).estimate)


def test_bias_correction_is_exact_for_a_linear_outcome():
    sample = confounded(2)
    x, group, grade = sample.covariates.values.T
    sample = replace(sample, outcome=2 * sample.treatment + 3 * x + (group == 1) - grade)
    assert match(sample, bias_correction=True).estimate == pytest.approx(2, abs=1e-10)
    assert abs(match(sample).estimate - 2) > 0.01


def test_too_few_rows_for_the_settings():
    rng = np.random.default_rng(0)
    sample = sample_of(rng.normal(size=(4, 30)), np.arange(30) // 27, rng.normal(size=30))
    with pytest.raises(CovselError, match="level 1 has 3 rows, too few to match with 4"):
        match(sample, neighbors=4)
    with pytest.raises(CovselError, match="too few to fit the bias correction"):
        match(sample, bias_correction=True)
    assert np.isfinite(match(replace(sample, estimand="att"), neighbors=4).se)


@pytest.mark.parametrize("estimator", [match, match_norm, match_ps])
@pytest.mark.parametrize("width", [0, 1, 3])
def test_massive_ties_take_little_memory(estimator, width):
    rng, n = np.random.default_rng(3), 100_000
    columns = rng.integers(2, size=(width, n))
    treatment = (rng.random(n) < 0.3 + 0.05 * (2 ** np.arange(width) @ columns)).astype(int)
    sample = sample_of(columns, treatment, rng.normal(size=n), ["unordered"] * width)
    estimator(confounded(0))
    tracemalloc.start()
    ours = estimator(sample)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400 * n
    cell, y = 2 ** np.arange(width) @ columns, sample.outcome
    stratified = sum(
        (cell == c).mean()
        * (y[(cell == c) & (treatment == 1)].mean() - y[(cell == c) & (treatment == 0)].mean())
        for c in np.unique(cell)
    )
    assert ours.estimate == pytest.approx(stratified, abs=1e-10)


@pytest.mark.parametrize("far", [1e4, 1e7, 1e10])
def test_clusters_too_fine_for_single_precision(far):
    rng, n = np.random.default_rng(4), 600
    columns = rng.integers(40, size=(3, n)) + far * rng.integers(2, size=(3, n))
    sample = sample_of(columns, rng.integers(2, size=n), rng.normal(size=n))
    ours = match(sample, neighbors=2, distance="raw")
    assert (ours.estimate, ours.se) == pytest.approx(by_definition(sample, 2), abs=1e-10)
