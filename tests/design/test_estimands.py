"""Overlap weights, ratios and solved constants, against quadrature and closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, ndtr, softmax
from support.studies import tiny

from covsel_dist import CovselError
from covsel_dist.core.effects import ESTIMANDS, Estimand
from covsel_dist.design.study import load_study

X, MASS = np.polynomial.hermite_e.hermegauss(120)
MASS = MASS / MASS.sum()


def only(T="bernoulli(expit(X1))", Y="T + X1 + normal()", **changes):
    (scenario,) = load_study(tiny(**{"equations": {"T": T, "Y": Y}} | changes)).scenarios.values()
    return scenario


def assert_is(effect, exact):
    assert effect.value == pytest.approx(exact, abs=5 * effect.se + 1e-9)
    assert effect.se < 2e-3


@pytest.mark.parametrize(
    ("treatment", "scores"),
    [
        ("bernoulli(expit(X1 - 1))", [expit(1 - X), expit(X - 1)]),
        ("normal() < X1 - 1", [ndtr(1 - X), ndtr(X - 1)]),
        ("X1 - 1 + normal(0, 0.6) + normal(0, 0.8) > 0", [ndtr(1 - X), ndtr(X - 1)]),
        ("multinomial_logit(0, X1, 1 - X1)", softmax([0 * X, X, 1 - X], axis=0)),
        ("cut(X1 + logistic(), 0, 2)", np.diff([0 * X, expit(-X), expit(2 - X), X**0], axis=0)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_overlap_weights(treatment, scores):
    tilt = MASS / (1 / np.maximum(scores, 1e-200)).sum(axis=0)
    scenario = only(treatment, "T * X1 + normal()")
    assert_is(scenario.true_effect("ato"), np.average(X, weights=tilt))
    np.testing.assert_allclose(scenario.overlap.shares, np.array(scores) @ MASS, atol=0.015)


def test_the_ratios_of_a_binary_outcome_are_marginal():
    scenario = only(Y="bernoulli(expit(T + X1 - 1))")
    for estimand, tilt in (("ate", MASS), ("att", MASS * expit(X))):
        one, zero = (np.average(expit(t + X - 1), weights=tilt) for t in (1, 0))
        assert_is(scenario.true_effect(estimand, scale="ratio"), one / zero)
    odds_ratio = scenario.true_effect("atc", (0, 1), "odds_ratio")  # still over level 1
    assert_is(odds_ratio, zero / (1 - zero) * (1 - one) / one)


def test_a_rate_ratio_that_is_the_same_for_all_is_exact():
    scenario = only(Y="poisson(exp(0.5*T + X1))", truth={"ate_ratio": "exp(0.5)"})
    for estimand in ESTIMANDS:
        assert scenario.true_effect(estimand, scale="ratio") == (pytest.approx(np.exp(0.5)), 0)
    with pytest.raises(
        CovselError, match=r"truth\.ate_ratio: It is declared as 0\.5, but .*1\.648"
    ):
        only(Y="poisson(exp(0.5*T + X1))", truth={"ate_ratio": 0.5})


@pytest.mark.parametrize(
    ("outcome", "scale", "advised"),
    [("T + normal()", "ratio", "difference"), ("poisson(1 + T)", "odds_ratio", "ratio")],
)
def test_a_scale_without_meaning_is_refused(outcome, scale, advised):
    with pytest.raises(CovselError, match=f'estimators.ipw: .*meaning only.*scale = "{advised}"'):
        only(Y=outcome, estimators={"ipw": {"scale": scale}})
    assert only(Y=outcome, estimators={"ipw": {"scale": advised}})


def test_overlap_weights_that_rest_on_a_hidden_variable_must_be_declared():
    design = {"T": "bernoulli(expit(U))", "Y": "T * U", "unobserved": {"U": "normal()"}}
    with pytest.raises(CovselError, match=r"unknown.*declare it under \[truth\], as ato ="):
        only(**design).true_effect("ato")
    assert only(**design, truth={"ato": 0}).true_effect("ato") == (0, 0)
    assert_is(only(**design, covariates={"X": "exp(U)"}).true_effect("ato"), 0)


def test_a_new_estimand_needs_only_its_record(monkeypatch):
    matching = Estimand(
        name="atm", alias="", over="", tilt=lambda e, pair: e.min(axis=0), slopes=lambda e, pair: e
    )
    monkeypatch.setitem(ESTIMANDS, "atm", matching)
    exact = stats.norm.expect(lambda x: x * x * expit(-abs(x))) / stats.norm.expect(
        lambda x: expit(-abs(x))
    )
    assert_is(only(Y="T * X1^2", truth={"atm": round(exact, 3)}).true_effect("atm"), exact)


def test_a_generator_gives_ratios_and_a_constant_overlap_effect():
    def draw(rng, n):
        x = rng.integers(1, 3, n) * 1.0
        return {"X": x, "T": rng.integers(2, size=n), "Y0": x, "Y1": x + 1}

    scenario = only(covariates=None, equations=None, methods=["aic"], generator=draw, n=200)
    assert_is(scenario.true_effect("ate", scale="ratio"), 2.5 / 1.5)
    assert scenario.true_effect("ato") == (1, 0)


@pytest.mark.parametrize(
    ("treatment", "intercept"),
    [
        ("bernoulli(pnorm(intercept(0.2) + X1))", 2**0.5 * stats.norm.ppf(0.2)),
        ("X1 + normal() > intercept(0.2)", 2**0.5 * stats.norm.ppf(0.8)),
        ("bernoulli(pnorm(intercept(0.2) + X1 + 500))", 2**0.5 * stats.norm.ppf(0.2) - 500),
    ],
)
def test_an_intercept_is_solved_for_the_share_treated(treatment, intercept):
    scenario = only(treatment)
    before, _, after = scenario.description["T"].partition("intercept(0.2)")
    solved = scenario.mechanism["T"].removeprefix(before).removesuffix(after)
    assert float(solved) == pytest.approx(intercept, abs=2e-3)


def test_an_outcomes_intercept_is_one_for_both_arms():
    equations = {"T": "bernoulli(0.25)", "Y0": "poisson(exp(a))", "Y1": "poisson(exp(a) * 3)"}
    scenario = only(equations=equations, definitions={"a": "intercept(6)"})
    assert scenario.true_effect("ate").value == pytest.approx(12 - 4, abs=1e-3)


def test_summaries_of_the_population():
    outcome = "T * (population_sd(W) + population_mean(W) + population_quantile(W, 0.5)) + X1"
    scenario = only(Y=outcome, covariates={"X1": "normal()", "W": "exponential(0.5)"})
    assert scenario.true_effect("ate").value == pytest.approx(4 + 2 * np.log(2), abs=1e-3)
    assert scenario.target_sets.targets["X_Y"] == ("X1",)


def test_normals_are_correlated_given_their_parents():
    covariates = {"B": "bernoulli(0.2)", "X1": "normal(2*B - 1, 1)", "X2": "normal(-B, 1 + B)"}
    scenario = only(covariates=covariates, correlations={"X1, X2": -0.5}, n=50_000)
    for _, rows in scenario.draw(1, 0).to_frame().groupby("B"):
        assert rows.X1.corr(rows.X2) == pytest.approx(-0.5, abs=0.03)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"T": "bernoulli(expit(intercept(40) + X1))"}, "equations.T: No intercept gives"),
        ({"T": "bernoulli(expit(intercept(1) + X1))"}, "equations.T: No intercept gives"),
        ({"T": "bernoulli(expit(intercept(X1)))"}, "takes the wanted mean"),
        ({"T": "multinomial_logit(0, intercept(0.2), X1)"}, "more than two levels"),
        ({"Y": "intercept(1) + T * intercept(2)"}, "Keep one"),
        ({"Y": "T - population_mean(T)"}, "T cannot be used here"),
        ({"Y": "T + population_quantile(X1, 50)"}, r"Write population_quantile\(X1, 0.5\)"),
        ({"Y": "T + sd(X1)"}, "Did you mean 'population_sd'"),
        (
            {"covariates": {"X1": "normal()", "X2": "normal(X1)"}, "correlations": {"X1, X2": 0.3}},
            "X2 depends on X1",
        ),
        ({"estimators": {"ipw": {"scale": "odds"}}}, "ipw.scale: .*Choose from|Did you mean"),
        ({"estimators": {"ipw": {"estimand": "ATO"}}}, "ipw.estimand: .*Did you mean 'ato'"),
        ({"estimators": {"match": {"estimand": "ato"}}}, "estimators.match: .*does not give"),
    ],
)
def test_a_mistake_is_named(design, message):
    with pytest.raises(CovselError, match=message):
        only(**design)
