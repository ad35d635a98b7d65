"""Settings that vary over the grid, and effects that vary between tables."""

import numpy as np
import pytest
from support.datasets import words
from support.studies import run, tiny

from covsel_dist import CovselError, describe, summarize
from covsel_dist.design.study import load_study

SHIFT = {"factor": "shift"}


def echo(sample, shift=0.0):
    return shift


def first(sample, shift=0):
    return sample.covariates.names[:shift]


def shifted(values=(1, 2), **changes):
    estimators = {"echo": {"use": echo, "shift": SHIFT}}
    return tiny(**{"grid": {"shift": values}, "methods": [], "estimators": estimators} | changes)


def test_a_setting_that_is_a_factor_has_its_value_in_each_scenario(tmp_path):
    methods = {"first": {"use": first, "one_set": True, "shift": SHIFT}}
    assert load_study(shifted(methods=methods)).warnings == []
    run(shifted(methods=methods), tmp_path / "store")
    results = run(shifted([3, 1], methods=methods), tmp_path / "store")  # the grid may change
    table = summarize(results).query("method == 'first'")
    assert table[["shift", "mean_estimate", "median_size"]].values.tolist() == [
        [k] * 3 for k in (1, 2, 3)
    ]
    assert "with shift = the factor shift" in describe(results)
    with pytest.raises(CovselError, match="has changed"):
        run(shifted(estimators={"echo": {"use": echo, "shift": 1}}), tmp_path / "store")


def test_each_value_of_a_built_in_setting_is_checked():
    estimators = {"tmle": {"clip": SHIFT}}
    study = load_study(shifted([0.02, 0.1], estimators=estimators))
    found = [study.estimators["tmle"].estimator_for(s) for s in study.scenarios.values()]
    assert [method.settings["clip"] for method in found] == [0.02, 0.1]
    with pytest.raises(CovselError, match=r"estimators\.tmle\.clip: .* not 7"):
        load_study(shifted([0.02, 7], estimators=estimators))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"shift": 1}, "id": "only"}, "id: It must hold {shift}"),
        ({"grid": [{"shift": 1}, {"other": 1}]}, "other=1-40 has no factor 'shift'"),
        ({"estimators": {"e": lambda sample, shift: 1}}, 'add shift = { factor = "shift" }'),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    with pytest.raises(CovselError, match=message):
        load_study(shifted(**changes))


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"estimators": [echo]}, "estimators.echo: Its setting 'shift' keeps its default"),
        ({"methods": [first]}, "methods.first: Its setting 'shift' keeps its default"),
        ({"estimators": {"e": {"use": echo, "shift": {"factor": "shfit"}}}}, "mean 'shift'"),
        ({"grid": {"clip": [0.1, 0.2]}, "estimators": ["tmle"]}, "'clip' keeps its default"),
    ],
)
def test_a_factor_that_is_not_passed_is_warned_of(changes, said):
    assert said in " ".join(load_study(shifted(**changes)).warnings)


def test_a_setting_that_only_looks_like_a_factor_keeps_its_meaning():
    equations = {"T": "bernoulli(0.5)", "Y": "shift*T + alpha*X1 + normal()"}
    changes = {"grid": {"shift": [1, 2], "alpha": [1, 2]}, "equations": equations}
    estimators = {"echo": {"use": echo, "shift": "{shift}"}}
    study = load_study(shifted(**changes, methods=["sir"], estimators=estimators))
    assert study.warnings == []
    assert study.estimators["echo"].description["settings"] == {"shift": "{shift}"}
    assert "factors" not in study.estimators["echo"].description


def draw(rng, n, by_table=0.0, by_row=0.0, by_cluster=0.0, baseline=0.0, log=False):
    group = np.arange(n) % 8
    effect = 1 + by_table * rng.normal() + by_row * rng.standard_t(3, n)
    effect += by_cluster * rng.normal(size=8)[group]
    x = rng.normal(size=n)
    y = np.array([x, x + effect]) + baseline * rng.normal()
    y0, y1 = np.exp(y) if log else y
    return {"x": x, "g": group, "T": rng.random(n) < 0.5, "Y0": y0, "Y1": y1}


def generated(estimator=None, sampling=None, **settings):
    return {
        "seed": 1,
        "replicates": 40,
        "n": 400,
        "generator": {"use": draw, **settings},
        "sampling": sampling or {},
        "estimators": {"regression": estimator or {}},
    }


@pytest.mark.parametrize(
    ("study", "spread"),
    [
        (generated(by_table=0.5, by_row=1.0), 0.5),
        (generated({"estimand": "att"}, by_table=0.2), 0.2),
        (generated(by_cluster=1.0), 8**-0.5),
        (generated(sampling={"cluster": "g"}, by_cluster=1.0), 0),
        (generated(by_row=3.0), 0),
        (generated(baseline=1e3), 0),
        (generated({"scale": "ratio"}, baseline=1.0, log=True), 0),
        (generated({"scale": "ratio"}, by_table=0.1, log=True), 0.1 * np.e),
    ],
)
def test_the_spread_of_the_effect_between_tables(study, spread, monkeypatch):
    monkeypatch.setattr("covsel_dist.design.sources.generator._MOST_TABLES", 2)  # for speed
    loaded = load_study(study)
    (scenario,) = loaded.scenarios.values()
    assert loaded.estimators["regression"].effect_spread(scenario) == pytest.approx(
        spread, rel=0.25
    )
    assert any("differs between tables" in x for x in loaded.warnings) == (spread > 0)


def test_no_standard_error_is_blamed_for_it(tmp_path):
    results = run(generated(by_table=1.0), tmp_path / "store")
    text = words(summarize(results, format="text"))
    assert "The effect differs between tables" in text
    assert "standard errors of" not in text
    assert "differs between tables" in describe(results)
