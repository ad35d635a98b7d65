"""Selectors of one set, the union X_TY, and keys that a user's function may have as settings."""

import pytest
from support.studies import tiny

from covsel_dist import CovselError
from covsel_dist.design.study import load_study


def loaded(**changes):
    study = load_study(tiny(**changes))
    return study, next(iter(study.scenarios.values()))


def test_estimators_run_on_s_by_default_and_on_the_union_by_request():
    study, scenario = loaded(methods=["oal", "oracle"], estimators=["ipw"])
    assert [cell[:2] for cell in study.cells(scenario)] == [
        ("none", "X"),
        ("oal", "S"),
        *(("oracle", label) for label in ("X_T", "Q", "X_Y", "Z")),
    ]
    assert "X_TY" not in [*study.sets(scenario), *scenario.target_sets.targets]
    study, scenario = loaded(
        methods=["oal", "oracle"],
        estimators={"ipw": {"sets": ["X_TY", "S"]}},
        equations={"T": "bernoulli(expit(X1))", "Y": "T + X3 + normal()"},
        truth={"S": ["X3"]},
    )
    assert study.cells(scenario) == [("oal", "S", "ipw"), ("oracle", "X_TY", "ipw")]
    assert [scenario.target_sets.targets[s] for s in ("X_TY", "S")] == [("X1", "X3"), ("X3",)]


def test_a_fixed_set_takes_blocks_and_is_checked_before_the_run():
    study, scenario = loaded(grid={"k": 2}, methods={"fixed": {"covariates": "X1..X{k}"}})
    assert study.methods["fixed"].selector_for(scenario).settings == {"covariates": ["X1", "X2"]}
    with pytest.raises(CovselError, match=r"methods\.fixed: There is no covariate 'X4'"):
        loaded(methods={"fixed": {"covariates": ["X2..X4"]}})


def test_a_users_function_can_be_a_selector_of_one_set():
    study, scenario = loaded(methods={"mine": {"use": lambda sample: ["X1"], "one_set": True}})
    assert study.sets(scenario, "mine") == ["X", "S"]
    with pytest.raises(CovselError, match=r"methods\.aic\.one_set: .*function of your own"):
        loaded(methods={"aic": {"one_set": True}})


@pytest.mark.parametrize("function", [lambda sample, scale: 1.0, lambda sample, **settings: 1.0])
@pytest.mark.parametrize("value", [2.5, "ratio"])
def test_a_setting_called_scale_stays_a_setting(function, value):
    study, _ = loaded(estimators={"mine": {"use": function, "scale": value}})
    mine = study.estimators["mine"]
    assert (mine.question.comparison.scale, mine.estimator.settings) == (
        "difference",
        {"scale": value},
    )
    assert "scale" not in mine.description
    assert any("sample.scale" in warning for warning in study.warnings) == (value == "ratio")


def test_without_such_an_argument_the_scale_is_the_studys():
    study, scenario = loaded(
        estimators={"mine": {"use": lambda sample: 1.0, "scale": "ratio"}},
        equations={"T": "bernoulli(0.5)", "Y": "2^T * exp(X1)"},
    )
    assert (study.estimators["mine"].true_effect(scenario), study.warnings) == ((2, 0), [])
