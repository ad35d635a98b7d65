"""The estimators for a censored outcome, against R's survival and riskRegression."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from statsmodels.api import Logit
from support.samples import built_in, sample_of

from covsel_dist import CovselError
from covsel_dist.core.methods import configure
from covsel_dist.estimation.answers import estimate_with_means
from covsel_dist.estimation.influence import effect
from covsel_dist.numerics.step_hazards import Group, StepHazards

DATA = Path(__file__).parents[1] / "data"
FRAME, R = pd.read_csv(DATA / "censored.csv"), json.loads((DATA / "censored.json").read_text())
SAMPLE = sample_of(
    [FRAME.x, FRAME.z],
    FRAME.t,
    FRAME.time,
    ["continuous", "unordered"],
    status=FRAME.status.to_numpy() == 1,
    horizon=4.0,
)
TIED = {"outcome": FRAME.whole.to_numpy(float)}
WEIGHTED = TIED | {"weights": (FRAME.weight / FRAME.weight.mean()).to_numpy()}
NAMES = ["unadjusted", "ipw_normalized", "entropy", "regression", "aipw", "blend"]
HAZARD = {"quantity": "hazard_ratio", "scale": "ratio"}


@pytest.mark.parametrize(
    ("key", "name", "settings", "changes"),
    [
        ("kaplan_meier", "unadjusted", {}, {}),
        ("tied", "unadjusted", {}, TIED),
        ("survey", "unadjusted", {}, WEIGHTED),
        ("ipw", "ipw_normalized", {}, {}),
        ("ipw_att", "ipw", {}, TIED | {"estimand": "att"}),
        ("cox_common", "regression", {"by_arm": False}, WEIGHTED),
        ("cox_by_arm", "regression", {}, WEIGHTED),
        ("g_formula", "regression", {"by_arm": False}, {}),
    ],
)
def test_estimates_and_standard_errors_are_those_of_r(key, name, settings, changes):
    for what, expected in R[key].items():
        asked = {"scale": what} if what == "ratio" else {"quantity": what}
        found = built_in(name)(replace(SAMPLE, **changes, **asked), **settings)
        assert [found.estimate, found.se][: len(expected)] == pytest.approx(expected, rel=1e-6)


def test_the_textbook_aipw_is_near_that_of_risk_regression():
    """That one neither normalises its weights nor pools times."""
    estimate, se = R["aiptw"]["risk"]
    found = built_in("aipw")(SAMPLE, models="glm", by_arm=False)
    assert found.estimate == pytest.approx(estimate, abs=se / 20)
    assert found.se == pytest.approx(se, rel=0.02)


def test_without_censoring_the_hazard_ratio_is_that_of_a_weighted_cox_model():
    found = built_in("ipw")(replace(SAMPLE, status=None, **HAZARD))
    assert found.estimate == pytest.approx(R["hazard_ratio"][0], rel=0.002)


@pytest.mark.parametrize("quantity", ["risk", "rmst"])
def test_without_covariates_aipw_is_kaplan_meier(quantity):
    sample = replace(SAMPLE, **TIED, covariates=SAMPLE.covariates.take([]), quantity=quantity)
    found = built_in("aipw")(sample)
    assert [found.estimate, found.se] == pytest.approx(R["tied"][quantity])


@pytest.mark.parametrize(
    ("name", "asked"),
    [("ipw", {"quantity": "rmst"}), ("ipw", HAZARD), ("regression", {"quantity": "rmst"})],
)
def test_the_standard_error_is_the_infinitesimal_jackknifes(name, asked):
    sample = replace(replace(SAMPLE, **WEIGHTED, **asked).take(np.arange(60)), estimand="att")
    found, slopes = built_in(name)(sample), []
    for step in 1e-4 * np.eye(60):
        up, down = (replace(sample, weights=sample.weights * (1 + x)) for x in (step, -step))
        slopes.append((built_in(name)(up).estimate - built_in(name)(down).estimate) / 2e-4)
    assert found.se == pytest.approx(np.linalg.norm(slopes), rel=1e-3)


@pytest.mark.parametrize("name", ["aipw", "blend"])
def test_it_is_right_where_hazards_cross_and_censoring_follows_a_covariate(name):
    rng, n = np.random.default_rng(0), 20_000
    x = rng.normal(size=n)
    treatment = (rng.random(n) < expit(x)).astype(int)
    times = np.exp(1 - 0.6 * x + np.exp(0.5 * x + [[-0.5], [0.2]]) * rng.normal(size=n))
    seen, leaves = times[treatment, np.arange(n)], 4 * rng.exponential(size=n) * np.exp(-0.8 * x)
    sample = sample_of([x], treatment, np.minimum(seen, leaves), status=seen <= leaves, horizon=3.0)
    sample, truth = replace(sample, quantity="rmst"), np.diff(times.clip(max=3).mean(axis=1))[0]
    found, cox = built_in(name)(sample), built_in("regression")(sample, by_arm=False)
    assert abs(found.estimate - truth) < 3 * found.se
    assert abs(cox.estimate - truth) > 4 * cox.se


def test_the_step_model_with_free_terms_is_the_pooled_logit():
    outlasted, arm = FRAME.whole.to_numpy().clip(max=4), SAMPLE.treatment
    event, x = SAMPLE.status & (outlasted < 4), FRAME.x.to_numpy()
    waves, both = np.vander(np.arange(4.0), increasing=True).T, np.ones((2, 6))
    groups = [
        Group(np.arange(6), both, 1e4, None),
        Group(np.array([0]), np.array([[0.0], [1.0]]), 1e4, None),
        Group(np.array([1]), np.zeros((2, 1)), 1.0, 0.5),  # one to be learnt, which does nothing
    ]
    model = StepHazards(waves, [x[None]] * 2, groups, arm, outlasted, event, np.ones(400))
    row, step = np.nonzero(np.arange(4) < (outlasted + event)[:, None])
    design = np.column_stack([waves.T[step], x[row], x[row] * step, arm[row]])
    fit = Logit(step == outlasted[row], design).fit(disp=False)
    assert model.coefficients[:7] == pytest.approx(fit.params, abs=1e-4)
    assert np.sqrt(model.covariance.diagonal()[:7]) == pytest.approx(fit.bse, rel=1e-3)


def test_blend_does_not_carry_a_later_effect_back_before_the_horizon():
    rng, n = np.random.default_rng(0), 6000
    x, treatment, clock = rng.normal(size=n), rng.integers(2, size=n), rng.exponential(size=n)
    time = clock * np.exp(-0.5 * x)
    time += treatment * 2 * (time - 0.4).clip(0)
    sample = sample_of([x], treatment, time.clip(max=3), status=time < 3, horizon=0.4)
    found, cox = built_in("blend")(sample), built_in("regression")(sample, by_arm=False)
    assert abs(found.estimate) < 3 * found.se
    assert abs(cox.estimate) > 10 * cox.se


def test_blend_allows_for_having_fitted_a_strong_confounder():
    """Its own prognostic score must not pass for a known covariate."""
    rng, n = np.random.default_rng(0), 2000
    x = rng.normal(size=(3, n))
    treatment = (rng.random(n) < expit(x.sum(axis=0))).astype(int)
    time = rng.exponential(size=n) * np.exp(-0.6 * x.sum(axis=0))
    sample = sample_of(x, treatment, time.clip(max=1), status=time < 1, horizon=1.0)
    found, (means,) = estimate_with_means(configure("estimator", "blend"), sample)
    assert found.se > built_in("regression")(sample, by_arm=False).se  # that of the true model
    assert min(means.reliance.values()) > 0.99


@pytest.mark.parametrize("by_arm", [True, False])
def test_a_cox_model_in_a_small_subgroup_is_corrected_for_its_coefficients(by_arm):
    """As a regression with p coefficients on n rows is, by about n/(n − p)."""
    rng, n = np.random.default_rng(0), 160
    columns = [*rng.normal(size=(10, n)), np.arange(n) % 2]
    time, kinds = rng.exponential(size=n), ["continuous"] * 10 + ["unordered"]
    sample = sample_of(columns, np.arange(n) // 80, time, kinds, status=time < 9, horizon=1.0)
    method = configure("estimator", "regression", {"by_arm": by_arm})
    sample = replace(sample, by="V10", level=0)
    found, (means,) = estimate_with_means(method, sample)
    ratio = (found.se / effect(sample, [replace(means, model=None)]).se) ** 2
    assert 1.05 < ratio < (1.6 if by_arm else 1.3)


@pytest.mark.parametrize("name", NAMES)
def test_neither_the_order_of_rows_nor_the_unit_of_time_matters(name):
    sample = replace(SAMPLE, **TIED, quantity="rmst")
    other = sample.take(np.random.default_rng(0).permutation(400))
    other = replace(other, outcome=other.outcome * 365.25, horizon=4 * 365.25)
    first, second = built_in(name)(sample), built_in(name)(other)
    assert [second.estimate, second.se] == pytest.approx(
        [365.25 * first.estimate, 365.25 * first.se]
    )


@pytest.mark.parametrize("name", NAMES)
def test_an_arm_without_events_has_no_risk_and_no_ratio(name):
    sample = replace(SAMPLE, status=SAMPLE.status & (SAMPLE.treatment == 0))
    assert -1 < built_in(name)(sample).estimate < -0.3
    with pytest.raises(CovselError, match="without events"):
        built_in(name)(replace(sample, scale="ratio"))


@pytest.mark.parametrize("name", NAMES)
def test_a_horizon_past_the_follow_up_is_refused(name):
    ended = replace(
        SAMPLE,
        outcome=SAMPLE.outcome.clip(max=3),
        status=SAMPLE.status & (FRAME.time < 3).to_numpy(),
    )
    with pytest.raises(CovselError, match=r"horizon 4 is past the follow-up .* ends at 3"):
        built_in(name)(ended)


def test_follow_up_may_end_just_short_if_nearly_all_have_had_the_event():
    time = np.tile(np.arange(1.0, 41), 2)
    sample = sample_of([], np.arange(80) // 40, time, status=time < 40, horizon=45.0)
    assert built_in("unadjusted")(sample).estimate == pytest.approx(0)
    for changes in {"horizon": 60.0}, {"status": time < 36}:
        with pytest.raises(CovselError, match="past the follow-up"):
            built_in("unadjusted")(replace(sample, **changes))
