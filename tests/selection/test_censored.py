"""Selection when the outcome is a censored time."""

import numpy as np
import pytest
from scipy.special import expit
from support.samples import sample_of

from covsel_dist.core.methods import configure
from covsel_dist.numerics.risk_sets import sample_risk_sets
from covsel_dist.selection.algorithms import select_sets

# So strict that nothing stays by chance. The lasso has no such setting.
STRICT = {"auto": {"threshold": 4.0}, "aic": {"penalty": 16.0}, "lasso": {}}


def table(n=1200):
    """V0 confounds, V1 bears on the event and on censoring, V2 on the event, V3 on censoring."""
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=(5, n))
    treatment = (rng.random(n) < expit(2 * x[0] - 1)).astype(int)
    event = rng.weibull(1.5, n) * np.exp(1.2 - 0.8 * x[:3].sum(axis=0))
    leaves = rng.exponential(size=n) * np.exp(2 - 1.5 * (x[1] + x[3]))
    seen = np.minimum(event, leaves)
    return sample_of(x, treatment, seen, ["unordered"] * 5, status=event <= leaves)


@pytest.mark.parametrize("name", STRICT)
def test_predictors_of_censoring_are_kept_only_where_they_are_needed(name):
    sets = select_sets(table(), configure("selector", name, STRICT[name]))
    kept = {label: set(found.kept) - {"V4"} for label, found in sets.items()}  # which is idle
    assert kept["X_T"] == {"V0", "V1", "V3"}
    assert {"V1", "V3"} <= set(sets["X_T"].evidence["predict_censoring"])
    for t in (0, 1):
        assert kept[f"X_{t}"] == {"V0", "V1", "V2"}
        assert kept[f"Q_{t}"] == kept[f"Z_{t}"] == {"V0", "V1"}


def test_auto_finds_an_effect_that_changes_sign_with_time():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=(2, 1000))
    time = np.exp((0.6 + 0.6 * x[0]) * rng.normal(size=1000) - 0.25 * x[0])
    rows = sample_of(x, np.arange(1000) % 2, time.clip(max=3), ["unordered"] * 2, status=time < 3)
    assert select_sets(rows, configure("selector", "auto", STRICT["auto"]))["X_0"].kept == ("V0",)


def test_a_users_selector_is_given_the_time_and_its_status():
    rows, steps = table(100), {}
    select_sets(rows, lambda step: steps.setdefault((step.name, step.role), step).covariates.names)
    arm = rows.treatment == 0
    assert np.array_equal(steps["X_0", "outcome"].response, rows.outcome[arm])
    assert np.array_equal(steps["X_0", "outcome"].status, rows.status[arm])
    assert np.array_equal(steps["Z_0", "censoring"].status, ~rows.status[arm])
    assert steps["X_T", "treatment"].status is None


@pytest.mark.parametrize(("of_censoring", "controls"), [(False, [1, 2, 2, 3]), (True, [2])])
def test_an_event_comes_before_a_censoring_at_the_same_time(of_censoring, controls):
    time, event = np.array([1.0, 1, 3, 2]), np.array([True, False, False, True])
    sets = sample_risk_sets(
        time[:3] if of_censoring else time, event[: 4 - of_censoring], of_censoring
    )
    assert sorted(sets.rows[sets.is_event == 0]) == controls
