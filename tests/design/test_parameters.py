"""[parameters] and numbered coefficients, against truths that are known in closed form."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit
from support.studies import tiny

from covsel_dist import CovselError
from covsel_dist.design.study import load_study

T = "bernoulli(expit(X1))"


def scenario(**changes):
    (only,) = load_study(
        tiny(**{"methods": None, "estimators": ["ipw"]} | changes)
    ).scenarios.values()
    return only


def normal_mean(f):
    return integrate.quad(lambda x: f(x) * stats.norm.pdf(x), -9, 9)[0]


def test_each_replicate_has_its_own_draw_and_its_own_truth():
    design = scenario(
        parameters={"a": "uniform(0, 2)", "b": "normal(a, 1)"},
        equations={"T": "bernoulli(expit(a*X1))", "Y": "T*(b + X1) + X2 + normal()"},
    )
    assert design.true_effect("ate").value == pytest.approx(1, abs=0.05)
    draws = [design.draw(1, replicate) for replicate in range(3)]
    assert len({data.parameters["a"] for data in draws}) == 3
    assert pickle.loads(pickle.dumps(design)).draw(1, 1).parameters == draws[1].parameters
    for data in draws:
        a, b, table = data.parameters["a"], data.parameters["b"], data.complete()
        np.testing.assert_allclose(table.Y1 - table.Y0, table.b + table.X1)
        np.testing.assert_allclose(design.source.scores(data)[1], expit(a * table.X1))
        among_treated = 2 * normal_mean(lambda x, a=a: x * expit(a * x))
        assert design.replicate_effect(data, "ate") == pytest.approx(b, abs=1e-3)
        assert design.replicate_effect(data, "att") == pytest.approx(b + among_treated, abs=3e-3)
        assert design.replicate_effect(data, "ato") == pytest.approx(b, abs=1e-3)
    assert design.target_sets.targets["X_Y"] == ("X1", "X2")


def test_an_effect_that_no_parameter_changes_stays_the_scenarios():
    design = scenario(
        parameters={"b1..b3": "normal(0, 1/j)", "a": "uniform(0, 2)"},
        equations={
            "T": "bernoulli(expit(a*X1))",
            "Y": "T*(2 + X1) + dot(b1..b3, X1..X3) + normal()",
        },
    )
    data = design.draw(1, 0)
    assert design.true_effect("ate").value == pytest.approx(2, abs=1e-4)
    assert math.isnan(design.replicate_effect(data, "ate"))
    assert design.replicate_effect(data, "att") > 2


def test_intercepts_summaries_and_correlations_hold_under_each_draw():
    design = scenario(
        n=40_000,
        estimators=["unadjusted"],
        parameters={"a": "uniform(1, 3)", "share": "uniform(0.1, 0.4)", "r": "uniform(0, 0.7)"},
        covariates={"X1": "exponential(a)", "X2": "normal()"},
        correlations={"X1, X2": "r"},
        equations={
            "T": "bernoulli(expit(intercept(share) + a*X2))",
            "Y": "T*(X1 - population_mean(X1) + 1) + normal()",
        },
        sampling={"missing": {"X1": "bernoulli(expit(intercept(share) + a*Y))"}},
    )
    for replicate in range(2):
        data = design.draw(1, replicate)
        table = data.complete()
        assert table["T"].mean() == pytest.approx(table.share[0], abs=0.01)
        assert data.to_frame().X1.isna().mean() == pytest.approx(table.share[0], abs=0.01)
        assert table.X1.corr(table.X2) == pytest.approx(table.r[0], abs=0.02)
        assert design.replicate_effect(data, "ate") == pytest.approx(1, abs=2e-3)


def test_a_population_and_its_clusters_and_weights_take_parameters():
    cohort = pd.DataFrame({"age": np.random.default_rng(0).normal(50, 10, 200)})
    design = scenario(
        population={"file": cohort},
        covariates=None,
        unobserved={"U": "normal(0, s)"},
        parameters={"b": "normal()", "s": "uniform(1, 2)"},
        equations={"T": "bernoulli(0.5)", "Y": "T*b*age + U"},
        sampling={"clusters": 10, "by_cluster": "U", "chance": "expit(s*(age - 50)/20)"},
    )
    data = design.draw(1, 0)
    expected = data.parameters["b"] * cohort.age.mean()
    assert design.replicate_effect(data, "ate") == pytest.approx(expected)
    whole = design.source.population(40, np.random.default_rng(0), data.parameters)
    assert (whole.Y1 - whole.Y0).mean() == pytest.approx(expected)
    assert "weight" not in whole


def test_draws_that_switch_terms_off_leave_the_target_sets_unknown():
    changes = {
        "parameters": {"b1..b3": "bernoulli(0.9) * normal()"},
        "equations": {"T": T, "Y": "T + dot(b1..b3, X1..X3) + normal()"},
    }
    study = load_study(tiny(methods=["sir"], **changes))
    assert any("graph differs between replicates" in warning for warning in study.warnings)
    target_sets = study.scenarios["n=40"].target_sets
    assert not target_sets.targets
    assert target_sets.unconfounded("X_Y", ["X2"]) is None


def test_coefficients_follow_from_their_number_and_can_be_scaled():
    design = scenario(
        grid={"p": 20},
        covariates={"X1..X{p}": "normal(M{j} + 40*(mod(j, 10) == 0), 0.01)"},
        unobserved={"M1..M{p}": "normal()"},
        definitions={"b1..b{p}": "1/sqrt(j)"},
        equations={"T": "bernoulli(0.5)", "Y": "T + 2*dot(b1..b{p}, X1..X{p})/norm(b1..b{p})"},
    )
    table, j = design.draw(1, 0).complete(), np.arange(1, 21)
    x, m = (table[[f"{stem}{k}" for k in j]].to_numpy() for stem in "XM")
    np.testing.assert_allclose(table.Y0, x @ (2 * j**-0.5 / np.sqrt((1 / j).sum())))
    np.testing.assert_allclose(x, m + 40 * (j % 10 == 0), atol=0.05)


def test_pick_gives_each_category_its_own_parameter():
    design = scenario(
        parameters={"q0..q2": "uniform()"},
        covariates={"C": "categorical(0.2, 0.3, 0.5)"},
        equations={"T": "bernoulli(0.5)", "Y": "bernoulli(if(T, pick(C, q0..q2), 0.5))"},
    )
    data = design.draw(1, 0)
    risk = np.dot([0.2, 0.3, 0.5], list(data.parameters.values()))
    assert design.replicate_effect(data, "ate", scale="ratio") == pytest.approx(2 * risk, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"a": "normal(X1, 1)"}}, "parameters.a: .* cannot use X1"),
        ({"parameters": {"a": "b", "b": "a"}}, "There is a cycle"),
        ({"parameters": {"X1": "normal()"}}, "'X1' is also set by"),
        (
            {"parameters": {"a": "normal(3, 1)"}, "covariates": {"X1..X3": "normal(0, a)"}},
            r"covariates.X1..X3: .*sd of at least 0.*With a = -",
        ),
        (
            {"parameters": {"r": "uniform(0, 1.1)"}, "correlations": {"X1, X2": "r"}},
            "between -1 and 1.*With r = 1",
        ),
        ({"equations": {"T": T, "Y": "T + j"}}, "number in a numbered name"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(CovselError, match=message):
        scenario(**changes)
