"""What holds for all the matching and weighting estimators, awkward tables included."""

from dataclasses import astuple, replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.samples import built_in, confounded, sample_of

from covsel_dist.core.errors import CovselError
from covsel_dist.core.methods import configure
from covsel_dist.estimation.matching import match, match_norm, match_ps

ipw, ipw_normalized = built_in("ipw"), built_in("ipw_normalized")
ON_SCORES = [match_ps, ipw, ipw_normalized]
MAHALANOBIS = partial(match, distance="mahalanobis", neighbors=2)
CORRECTED = partial(match, bias_correction=True)
ALL = [*ON_SCORES, match, match_norm, MAHALANOBIS, CORRECTED]
ESTIMANDS = ["ate", "att", "atc"]


def same(first, second):
    return astuple(first)[:3] == pytest.approx(astuple(second)[:3], rel=1e-7, abs=1e-9)


@given(
    seed=st.integers(0, 10**6),
    arms=st.integers(2, 3),
    estimand=st.sampled_from(ESTIMANDS),
    unit=st.sampled_from([1e-200, 0.001, -7, 1e200]),
)
def test_order_codes_and_units_do_not_matter(seed, arms, estimand, unit):
    sample, rng = confounded(seed, arms=arms, estimand=estimand), np.random.default_rng(seed)
    rows = rng.permutation(len(sample.outcome))
    x, group, grade = sample.covariates.values[rows].T
    group, arm = rng.permutation(4)[group.astype(int)], rng.permutation(arms)
    for estimator in ALL:
        other = sample_of(
            [grade, (x + 100) * (1 if estimator is match_norm else unit), group],
            arm[sample.treatment[rows]],
            sample.outcome[rows],
            ["ordered", "continuous", "unordered"],
            estimand=estimand,
            contrast=(arm[1], arm[0]),
        )
        assert same(estimator(sample), estimator(other))


@pytest.mark.parametrize("estimator", ALL)
@pytest.mark.parametrize("estimand", ESTIMANDS)
@pytest.mark.parametrize("columns", [[], [[0.1] * 400]])
def test_nothing_to_adjust_for_gives_the_difference_in_means(estimator, estimand, columns):
    full = confounded(0, n=400)
    t, y = full.treatment, full.outcome
    ours = estimator(sample_of(columns, t, y, estimand=estimand))
    assert ours.estimate == pytest.approx(y[t == 1].mean() - y[t == 0].mean())
    welch = np.sqrt(sum(y[t == level].var(ddof=1) / (t == level).sum() for level in (0, 1)))
    assert ours.se == pytest.approx(welch, rel=0.005)


@pytest.mark.parametrize("estimator", ALL)
def test_constant_and_collinear_covariates_change_nothing(estimator):
    rng = np.random.default_rng(1)
    (a, b, y), t = rng.normal(size=(3, 200)), rng.integers(2, size=200)
    plain = estimator(sample_of([a, b], t, y))
    assert same(plain, estimator(sample_of([np.full(200, 1e15 / 3), a, b], t, y)))
    if estimator in [*ON_SCORES, MAHALANOBIS]:
        assert same(plain, estimator(sample_of([a, 0.3 * a - b + 5, b, a], t, y)))


@pytest.mark.parametrize("estimator", ON_SCORES)
@pytest.mark.parametrize("estimand", ESTIMANDS)
@pytest.mark.parametrize("n", [6, 300, 20_000])
def test_complete_separation_is_refused(estimator, estimand, n):
    x, z, y = np.random.default_rng(2).normal(size=(3, n))
    t = (x + z > np.median(x + z)).astype(int)
    for columns in ([x, z], [t, x]):
        with pytest.raises(CovselError, match="complete separation"):
            estimator(sample_of(columns, t, y, estimand=estimand))


@pytest.mark.parametrize("estimator", ON_SCORES)
@pytest.mark.parametrize(("n", "alone"), [(200, 1), (200, 30), (50_000, 1)])
def test_rows_without_a_counterpart_are_counted(estimator, n, alone):
    rng = np.random.default_rng(3)
    (x, y), t = rng.normal(size=(2, n)), rng.integers(2, size=n)
    t[:alone] = 1
    rare = np.arange(n) < alone
    sample = sample_of([x, rare], t, y)
    assert estimator(sample).clipped == estimator(replace(sample, estimand="att")).clipped == alone
    assert same(estimator(sample), estimator(sample_of([~rare, x], t, y)))
    # The effect on the controls does not need those rows.
    without = sample_of([x[alone:]], t[alone:], y[alone:], estimand="atc")
    assert same(estimator(replace(sample, estimand="atc")), estimator(without))


@pytest.mark.parametrize("estimator", [*ON_SCORES, match, match_norm])
@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_an_arm_of_one_row_has_no_standard_error(estimator, estimand):
    x, y = np.arange(7.0), np.arange(7.0) ** 2
    ours = estimator(sample_of([x], [0, 0, 0, 1, 0, 0, 0], y, estimand=estimand))
    assert np.isfinite(ours.estimate)
    assert np.isnan(ours.se)
    assert estimator(sample_of([x], [0, 0, 1, 0, 1, 0, 0], y, estimand=estimand)).se > 0


@pytest.mark.parametrize("estimator", ALL)
def test_an_unused_treatment_level_changes_nothing(estimator):
    sample = confounded(4)
    gapped = replace(sample, treatment=2 * sample.treatment, contrast=(2, 0))
    assert same(estimator(sample), estimator(gapped))


@pytest.mark.parametrize("estimator", [ipw, ipw_normalized, CORRECTED, match_ps])
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_three_arms_in_repeated_samples(estimator, estimand):
    samples = (confounded(s, 600, 3, contrast=(2, 0), estimand=estimand) for s in range(300))
    estimates, errors = np.array([astuple(estimator(sample))[:2] for sample in samples]).T
    spread = estimates.std(ddof=1)
    assert abs(estimates.mean() - 2) < 0.3 * spread  # unadjusted, the bias is 3 times the spread
    # Matching's standard error leaves out the gain from estimating the score.
    assert 0.85 < errors.mean() / spread < (1.4 if estimator is match_ps else 1.15)


@pytest.mark.parametrize(
    ("name", "settings"),
    [("ipw", {"clip": 0.5}), ("match", {"neighbors": 0}), ("match_ps", {"variance": "robust"})],
)
def test_bad_settings_are_refused(name, settings):
    with pytest.raises(CovselError, match=next(iter(settings))):
        configure("estimator", name, settings)
