"""Studies of a censored outcome: their tables, true values, target sets and refusals."""

import math

import numpy as np
import pandas as pd
import pytest

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.design.study import check_effects, load_study

LOSS = "exponential(0.2*exp(B + D))"


def study(estimator=None, censoring=LOSS, **keys):
    """A confounds, B bears on the event and on censoring, C on the event, D on censoring."""
    return {
        "seed": 1,
        "replicates": 2,
        "n": 300,
        "covariates": {"A, B, C, D": "bernoulli(0.5)"},
        "equations": {
            "T": "bernoulli(0.3 + 0.4*A)",
            "Y": "exponential(0.1*(1 + A + B + C)/(1 + T))",
        },
        "sampling": {"censoring": censoring},
        "estimators": {"e": {"use": "unadjusted", "horizon": 4} | (estimator or {})},
    } | keys


def loaded(document):
    found = load_study(document)
    check_effects(found)
    (scenario,) = found.scenarios.values()
    return found, scenario


def test_true_risks_and_restricted_means_are_those_of_the_formulas():
    found, scenario = loaded(study({"quantity": ["risk", "rmst"], "horizon": [4]}))
    rates, shares = np.outer([0.05, 0.1], [1, 2, 3, 4]), np.array([1, 3, 3, 1]) / 8
    risks = -np.expm1(-4 * rates)
    for label, values in ("e:risk:4", risks), ("e:rmst:4", risks / rates):
        truth = found.estimators[label].true_effect(scenario)
        assert truth.value == pytest.approx((values[0] - values[1]) @ shares, abs=2e-4)


def test_the_true_hazard_ratio_is_the_conditional_one_if_nothing_else_bears_on_the_event():
    equations = {"T": "bernoulli(0.3 + 0.4*A)", "Y": "weibull(2, 4*2^(T/2))"}
    found, scenario = loaded(study({"quantity": "hazard_ratio"}, equations=equations))
    assert found.estimators["e"].true_effect(scenario).value == pytest.approx(0.5, abs=1e-3)


def test_target_sets_and_verdicts_allow_for_censoring():
    sets = loaded(study({"ignore": ["censoring"], "horizon": None}))[1].target_sets
    expected = {"X_T": "ABD", "Q": "AB", "X_Y": "ABC", "Z": "AB"}
    assert {label: "".join(sets.targets[label]) for label in expected} == expected
    assert [sets.unconfounded("S", list(x)) for x in ("A", "AD", "AB")] == [False, False, True]


@pytest.mark.parametrize(
    ("censoring", "verdict"), [("6", True), ("Y * uniform(0.5, 2)", False), ("3 + 4*B", True)]
)
def test_no_set_suffices_if_censoring_follows_the_event_itself(censoring, verdict):
    scenario = loaded(study({"ignore": ["censoring"], "horizon": None}, censoring))[1]
    assert scenario.target_sets.unconfounded("X", list("ABCD")) is verdict


def generator(rng, n):
    time = rng.exponential(5, n)
    columns = {"A": rng.normal(size=n), "T": rng.integers(2, size=n), "leaves": 9 * rng.random(n)}
    return columns | {"Y0": time, "Y1": 2 * time}


@pytest.mark.parametrize("source", ["generator", "tables"])
def test_generators_and_ready_tables_name_their_times_of_censoring(tmp_path, source):
    table = pd.DataFrame(generator(np.random.default_rng(0), 4000))
    table.assign(Y=np.where(table["T"], table.Y1, table.Y0)).to_csv(tmp_path / "1.csv", index=False)
    files = {"files": str(tmp_path / "*.csv"), "treatment": "T", "outcome": "Y"}
    keys = generator if source == "generator" else files | {"potential": ["Y0", "Y1"]}
    document = study(censoring="leaves", covariates={}, equations={}, n=4000, replicates=1)
    found, scenario = loaded(document | {source: keys})
    data = scenario.draw(1, 0)
    assert data.covariates.names == ("A",)
    assert np.array_equal(data.status, data.outcome == data.complete()["Y"])
    assert data.outcome.max() < 9
    truth = found.estimators["e"].true_effect(scenario).value
    assert truth == pytest.approx(math.exp(-0.8) - math.exp(-0.4), abs=0.02)


def test_functions_and_full_data_get_the_same_horizons(tmp_path):
    def complete(sample):
        assert sample.status is None
        first, second = (sample.outcome[sample.treatment == t] for t in sample.contrast)
        times = [effect.horizon for effect in sample.effects.values()]
        return {time: np.mean(first <= time) - np.mean(second <= time) for time in times}

    asked = {"horizon": [2, 4], "full_data": True}
    estimators = {"mine": {"use": complete} | asked, "ours": {"use": "unadjusted"} | asked}
    results = covsel_dist.run(
        study(estimators=estimators), tmp_path / "s", workers=1, progress=False
    )
    assert results["estimator"].values.tolist() == ["mine:2", "mine:4", "ours:2", "ours:4"]
    found = results["estimate"].sel(set="X").squeeze().values
    assert found[:2] == pytest.approx(found[2:])
    assert covsel_dist.summarize(results, "curves")["estimator"].tolist() == ["mine", "ours"]


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (study({"horizon": None}), "say up to what time"),
        (study({"horizon": -1}), "Give a time above 0"),
        (study({"quantity": "rsmt"}), "Did you mean 'rmst'"),
        (study({"quantity": "rmst", "scale": "odds_ratio"}), "has no odds ratio"),
        (study({"use": "bma"}), "'bma' cannot allow for a censored outcome"),
        (study(methods=["kernel"]), "'kernel' cannot allow for a censored outcome"),
        (study(censoring="normal(3, 2)"), "censoring cannot be negative"),
        (study(censoring="0"), "comes before the event in all"),
    ],
)
def test_refusals(document, message):
    with pytest.raises(CovselError, match=message):
        loaded(document)
