import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import Lasso
from support import reference
from support.questions import make_step, random_step, rewritten

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import standardize
from covsel_dist.selection.lasso import path
from covsel_dist.selection.lasso.selector import lasso, make_terms

SIMULATED = [table for table in reference.TABLES if "lalonde" not in table]


@pytest.mark.parametrize("table", SIMULATED)
def test_penalties_terms_and_sets_are_those_of_cv_glmnet(table):
    steps = list(reference.steps(table, "lasso"))
    assert len(steps) == 7
    for step, answer in steps:
        found = lasso(step, coding="given", fold_order="cyclic")
        assert list(found.kept) == answer["kept"]
        assert found.evidence["terms"] == answer["terms"]
        for key in ("lambda_max", "lambda_min", "lambda_1se"):
            assert found.evidence[key] == pytest.approx(answer[key], rel=1e-6)


@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([25, 60, 200]),
    logit=st.booleans(),
    as_given=st.booleans(),
    stop=st.integers(5, 70),
)
def test_solutions_meet_the_optimality_conditions(seed, n, logit, as_given, stop):
    """Also with more terms than rows, aliased dummies and separable classes."""
    step = random_step(seed, "binary" if logit else "continuous", n=n)
    x = make_terms(step.covariates, as_given).x
    y = step.response if logit else standardize(step.response)
    training = np.arange(n) % 10 > 0
    fits = path.Path(x, y[None], logit, np.array([0]), training)
    last = fits.extend(fits.penalties[stop]) - 1
    eta = fits._states[0].eta[training]
    residuals = y[training] - (expit(eta) if logit else eta)
    z = standardize(x[1:, :n][:, training].T)
    gradient = residuals @ z / len(z)
    active = fits.active[last, 1:]
    assert abs(residuals.mean()) < 2e-5
    assert np.abs(gradient).max() < fits.penalties[last] + 2e-5
    assert np.abs(gradient[active]) == pytest.approx(fits.penalties[last], abs=2e-5)
    # The predictor is a sum of the active terms, each with the sign of its gradient.
    slopes = np.linalg.lstsq(z[:, active], eta - eta.mean())[0]
    assert z[:, active] @ slopes == pytest.approx(eta - eta.mean(), abs=1e-6)
    assert (slopes * gradient[active] > -1e-9).all()


def test_held_out_error_is_that_of_scikit_learn():
    step = random_step(0, kinds=("continuous", 2, "continuous"))
    x, y = make_terms(step.covariates, False).x, standardize(step.response)
    training = np.arange(200) % 10 > 0
    fits = path.Path(x, y[None], False, np.array([0]), training)
    z = (x[1:].T - x[1:, training].mean(axis=1)) / x[1:, training].std(axis=1)
    penalties = fits.penalties[[3, 20, 40]]
    for penalty, error in zip(penalties, fits.errors(penalties), strict=True):
        model = Lasso(penalty, tol=1e-12, max_iter=10**5).fit(z[training], y[training])
        assert error == pytest.approx(np.mean((y - model.predict(z))[~training] ** 2), rel=1e-6)


@pytest.mark.parametrize("response", ["continuous", "binary"])
def test_ending_the_path_early_changes_no_choice(response, monkeypatch):
    steps = [random_step(seed, response) for seed in range(10)]
    early = [lasso(step).evidence for step in steps]
    monkeypatch.setattr(path, "_PATIENCE", 99)
    for step, evidence in zip(steps, early, strict=True):
        assert lasso(step).evidence["lambda_1se"] == evidence["lambda_1se"]


def test_a_covariate_that_takes_the_value_zero():
    rng = np.random.default_rng(1)
    x = np.maximum(rng.normal(size=400), 0)
    step = make_step({"x": x}, 1 / (x + x.std()) + rng.normal(size=400) / 100)
    assert "x^-1" in lasso(step).evidence["terms"]
    assert set(lasso(step, coding="given").evidence["terms"]) <= {"x", "x^2", "x^3"}


def test_a_huge_reciprocal_in_one_row_spoils_no_fold():
    rng = np.random.default_rng(2)
    x, other, noise = rng.normal(size=(3, 300))
    other[0] = 1e-9
    found = lasso(make_step({"x": x, "other": other}, x + noise / 3), coding="given")
    assert "x" in found.kept


def test_a_pure_interaction_keeps_both_covariates():
    rng = np.random.default_rng(3)
    a, b, c = rng.integers(2, size=(3, 400))
    found = lasso(make_step({"a": a, "b": b, "c": c}, (a ^ b) + rng.normal(size=400) / 3))
    assert (found.kept, found.evidence["terms"]) == (("a", "b"), ["a:b"])


def test_a_forced_covariate_has_no_penalty():
    rng = np.random.default_rng(4)
    cause, noise, error = rng.normal(size=(3, 500))
    step = make_step(
        {"cause": cause, "proxy": cause + noise / 10}, cause + error, forced=("cause",)
    )
    found = lasso(step)
    assert found.kept == ("cause",)
    assert found.evidence["lambda_max"] < 0.2
    assert lasso(dataclasses.replace(step, forced=())).evidence["lambda_max"] > 0.8


def test_settings():
    step = random_step(5)
    sparse, best = lasso(step), lasso(step, penalty="min")
    assert len(sparse.evidence["terms"]) < len(best.evidence["terms"])
    assert all(
        sparse.evidence["entry_penalty"][name] >= sparse.evidence["lambda_1se"]
        for name in sparse.kept
    )
    few = lasso(step, folds=2).evidence
    assert few["lambda_max"] == sparse.evidence["lambda_max"]
    assert few["lambda_min"] != sparse.evidence["lambda_min"]


def test_a_class_with_one_row_and_an_arm_with_two():
    x = np.random.default_rng(6).normal(size=50)
    assert lasso(make_step({"x": x}, np.arange(50) == 7)).kept == ()
    with pytest.raises(CovselError, match="X_0 has 2 rows"):
        lasso(make_step({"x": x[:2]}, x[:2]))


def with_levels_seen_once(seed, binary):
    rng = np.random.default_rng(seed)
    columns = {name: rng.normal(size=100) for name in "abc"}
    columns |= {"g": np.r_[3, 4, rng.integers(3, size=98)], "h": np.r_[0, 1, 2, [0, 1] * 48, 0]}
    signal = columns["a"] + columns["b"] + (columns["g"] == 1) + columns["h"] - 1
    noise = rng.logistic(size=100)
    return make_step(columns, signal > noise if binary else signal + noise)


@pytest.mark.parametrize("seed", range(10))
def test_a_product_with_a_level_that_a_fold_lacks_does_not_replace_the_main_effect(seed):
    """In that fold the two are equal, but the product predicts wildly for the level's row."""
    step = with_levels_seen_once(seed, binary=True)
    terms = make_terms(step.covariates, as_given=False)
    fit = path.Path(terms.x, step.response[None], True, np.array([0]), np.arange(100) > 0)
    fit.extend(fit.penalties[30])
    active = [terms.factors(term) for term in np.flatnonzero(fit.active.any(axis=0)).tolist()[1:]]
    assert active
    assert not [factors for factors in active if ("g", 3, 1) in factors]


@pytest.mark.parametrize("binary", [False, True])
def test_levels_seen_once_do_not_make_the_penalty_depend_on_codes(binary):
    for seed in range(30):
        step = with_levels_seen_once(seed, binary)
        one, other = (lasso(s).evidence for s in (step, rewritten(step, seed)))
        assert other["lambda_min"] / other["lambda_max"] == pytest.approx(
            one["lambda_min"] / one["lambda_max"]
        )
