"""The cross-fitted doubly robust estimator."""

import math
from dataclasses import astuple, replace
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.treatment.treatment_effects import TreatmentEffect
from support.samples import built_in, confounded, sample_of

from covsel_dist.core.errors import CovselError
from covsel_dist.core.methods import configure
from covsel_dist.design.study import load_study
from covsel_dist.estimation.aipw import aipw_weights
from covsel_dist.estimation.crossfit import CrossFit
from covsel_dist.numerics.threads import use_threads

aipw = built_in("aipw")

ESTIMANDS = ["ate", "att", "atc"]
LOGIT = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
parametric = partial(aipw, outcome_model=LinearRegression(), propensity_model=LOGIT, clip=0.0)


def uneven(seed, n, arms=2, **options):
    """The effect of level t over level 0 is t(1 + x₀). Also returns that slope for each row."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3, n))
    index = np.outer(0.8 * x[0] + 0.4 * x[1], np.linspace(0, 1, arms))
    t = (index + rng.gumbel(size=(n, arms))).argmax(axis=1)
    y = t * (1 + x[0]) + np.abs(x[0]) + x[1] * x[2] + rng.normal(size=n)
    return sample_of(x, t, y, **options), 1 + x[0]


def splits_of(sample):
    fit = CrossFit(sample, 5, False, 0)
    return [(fit.rows[train], fit.rows[test]) for train, test in fit.splits]


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_the_textbook_formula_with_statsmodels_fits(estimand):
    sample, _ = uneven(0, 400, estimand=estimand)
    x, t, y = sm.add_constant(sample.covariates.values), sample.treatment, sample.outcome
    e, mu = np.empty(400), np.empty((2, 400))
    for train, test in splits_of(sample):
        e[test] = sm.Logit(t[train], x[train]).fit(disp=0).predict(x[test])
        for level in (0, 1):
            rows = train[t[train] == level]
            mu[level, test] = sm.OLS(y[rows], x[rows]).fit().predict(x[test])
    among, tilt = {"ate": (t >= 0, 1), "att": (t == 1, e), "atc": (t == 0, 1 - e)}[estimand]
    w1, w0 = t * tilt / e, (1 - t) * tilt / (1 - e)
    effect = (mu[1] - mu[0])[among].mean()
    effect += np.average(y - mu[1], weights=w1) - np.average(y - mu[0], weights=w0)
    assert parametric(sample).estimate == pytest.approx(effect, abs=1e-6)
    scores, weights = aipw_weights(sample, propensity_model=LOGIT, clip=0.0)
    assert scores == pytest.approx(np.column_stack([1 - e, e]), abs=1e-6)
    assert weights == pytest.approx(w1 / w1.sum() + w0 / w0.sum(), abs=1e-7)


def test_statsmodels_own_aipw_on_a_large_sample():
    sample, _ = uneven(1, 6000)
    x, t, y = sm.add_constant(sample.covariates.values), sample.treatment, sample.outcome
    theirs = TreatmentEffect(sm.OLS(y, x), t, results_select=sm.Logit(t, x).fit(disp=0)).aipw()
    ours = parametric(sample, folds=20)
    assert ours.estimate == pytest.approx(theirs.effect[0], abs=0.1 * ours.se)
    assert ours.se == pytest.approx(theirs.sd[0], rel=0.03)


@pytest.mark.parametrize(("estimand", "score"), [("ate", "ATE"), ("att", "ATTE")])
def test_doubleml_on_the_same_folds(estimand, score):
    dml = pytest.importorskip("doubleml")
    sample, _ = uneven(2, 2000, estimand=estimand)
    data = dml.DoubleMLData.from_arrays(sample.covariates.values, sample.outcome, sample.treatment)
    theirs = dml.DoubleMLIRM(
        data, LinearRegression(), LOGIT, score=score, normalize_ipw=estimand == "ate"
    )
    theirs.set_sample_splitting([tuple(map(np.sort, split)) for split in splits_of(sample)]).fit()
    ours, t = parametric(sample), sample.treatment
    e, g0, g1 = (theirs.predictions[key].ravel() for key in ("ml_m", "ml_g0", "ml_g1"))
    rest, psi = sample.outcome - np.where(t, g1, g0), theirs.psi.ravel()
    if estimand == "att":
        odds = (1 - t) * e / (1 - e)  # which it leaves unnormalised
        shift = odds @ rest * (1 / t.sum() - 1 / odds.sum())
        assert ours.estimate == pytest.approx(theirs.coef[0] + shift, abs=1e-7)
        return
    assert ours.estimate == pytest.approx(theirs.coef[0], abs=1e-7)
    # Its variance treats the sums that normalise the weights as known.
    for sign, w in ((1, t / e), (-1, (1 - t) / (1 - e))):
        psi = psi - sign * np.average(rest, weights=w) * (w / w.mean() - 1)
    assert ours.se == pytest.approx(np.sqrt(psi @ psi) / len(t), rel=1e-6)


@pytest.mark.parametrize("estimand", ESTIMANDS)
@pytest.mark.parametrize("contrast", [(2, 0), (1, 2)])
def test_any_contrast_of_three_levels(estimand, contrast):
    sample, slope = uneven(3, 4000, arms=3, estimand=estimand, contrast=contrast)
    among = True if estimand == "ate" else sample.treatment == contrast[estimand == "atc"]
    found = aipw(sample)
    assert found.se < 0.09
    assert (
        abs(found.estimate - (contrast[0] - contrast[1]) * slope.mean(where=among)) < 3 * found.se
    )


def test_either_model_may_be_wrong_but_not_both():
    sample, _ = uneven(4, 25_000)
    no_outcome, no_score = (
        {"outcome_model": DummyRegressor()},
        {"propensity_model": DummyClassifier()},
    )
    for wrong in ({}, no_outcome, no_score):
        found = aipw(sample, **wrong)
        assert abs(found.estimate - 1) < 3 * found.se < 0.1
    assert aipw(sample, **no_outcome, **no_score).estimate > 1.2


@pytest.mark.parametrize("binary", [False, True])
def test_intervals_cover(binary):
    z = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(2, 300))
        t = 1 * (rng.random(300) < expit(1.5 * x[0]))
        y = x[0] + t * x[1] + rng.normal(size=300)  # symmetric about 0 under both treatments
        found = aipw(sample_of(x, t, y > 0 if binary else y))
        z.append(found.estimate / found.se)
    assert 0.9 <= np.mean(np.abs(z) < 1.96) <= 0.99
    assert abs(np.mean(z)) < 0.25 and 0.85 < np.std(z) < 1.15


def test_pull_is_the_derivative_of_the_predictions():
    sample = confounded(5, n=200)
    weights, nudge = np.random.default_rng(0).normal(size=(2, 200))
    fit = CrossFit(sample, 5, False, 0)
    before = fit.means(1, None, adjust=True)
    fit.outcome = fit.outcome + 1e-7 * nudge
    change = fit.means(1, None, adjust=True).values - before.values
    assert weights @ change / 1e-7 == pytest.approx(before.pull(weights) @ nudge, rel=1e-4)


def test_no_row_is_predicted_from_its_own_outcome():
    fit = CrossFit(confounded(6), 5, False, 0)
    test, before = fit.splits[2][1], fit.means(1, None, adjust=True).values
    fit.outcome[test] += np.linspace(0, 1, len(test))
    after = fit.means(1, None, adjust=True).values
    assert (after[test] == before[test]).all() and (after != before).sum() > 100


@given(
    seed=st.integers(0, 10**6),
    arms=st.integers(2, 3),
    estimand=st.sampled_from(ESTIMANDS),
    unit=st.sampled_from([1e-200, 0.001, 1e200]),
    outcome=st.sampled_from(["continuous", "binary", "half and half"]),
    equal_arms=st.booleans(),
    kept=st.sampled_from([None, (), (1,), (0, 2)]),
)
@settings(max_examples=80)
def test_order_codes_and_units_do_not_matter(seed, arms, estimand, unit, outcome, equal_arms, kept):
    base, rng = confounded(seed, arms=arms), np.random.default_rng(seed)
    t = rng.permutation(150) % arms if equal_arms else base.treatment
    y, sign = base.outcome, 1
    if outcome != "continuous":
        y, sign = 1.0 * (y > np.quantile(y, 0.7 if outcome == "binary" else 0.5)), -1
    first = replace(base, treatment=t, outcome=y, estimand=estimand)
    rows, arm = rng.permutation(150), rng.permutation(arms)
    x, group, grade = base.covariates.values[rows].T
    second = sample_of(
        [grade, rng.permutation(4)[group.astype(int)], (x + 100) * unit],
        arm[t[rows]],
        (sign * y[rows] + 3) * unit,
        ["ordered", "unordered", "continuous"],
        estimand=estimand,
        contrast=(arm[1], arm[0]),
    )
    if kept is not None:
        first = selected(first, [f"V{k}" for k in kept])
        second = selected(second, [f"V{2 - k}" for k in kept])
    one, other = aipw(first), aipw(second)
    scaled = sign * other.estimate / unit, other.se / unit, other.clipped
    assert scaled == pytest.approx(astuple(one)[:3], abs=1e-5)


def selected(sample, names, **options):
    table = sample.covariates
    return replace(sample, covariates=table.take(names), candidates=table, **options)


def test_seeds_repeats_and_threads():
    sample = confounded(7)
    singles = [aipw(sample, seed=seed) for seed in range(3)]
    assert len({found.estimate for found in singles}) == 3
    with use_threads(3):
        assert aipw(sample) == singles[0]
    together = aipw(sample, repeats=3)
    assert together.estimate == pytest.approx(np.mean([found.estimate for found in singles]))
    assert together.se**2 == pytest.approx(np.mean([found.se**2 for found in singles]))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("names", [[], ["V1"]])
def test_the_interval_widens_by_the_bias_that_selection_left(binary, names):
    rng = np.random.default_rng(8)
    x = rng.normal(size=(4, 6000))
    t = 1 * (rng.random(6000) < expit(x[0]))
    y = 0.3 * x[0] + x[1] + rng.normal(size=6000)
    full = sample_of(x, t, y > 0 if binary else y)
    plain, wide = aipw(selected(full, names), widen=False), aipw(selected(full, names))
    assert wide.estimate == plain.estimate > 5 * plain.se
    gap = plain.estimate - aipw(full).estimate
    assert math.sqrt(wide.se**2 - plain.se**2) == pytest.approx(gap, rel=0.25)
    sound = selected(full, ["V0", "V1"])
    assert aipw(sound).se < 1.02 * aipw(sound, widen=False).se


def test_reselection_sees_training_rows_only_and_its_sets_are_used():
    full, seen = confounded(9), []

    def reselect(rows):
        seen.append(rows)
        return full.covariates

    sample = selected(full, ["V1"], reselect=reselect)
    assert aipw(sample).estimate != aipw(full).estimate and not seen
    assert aipw(sample, reselect=True).estimate == aipw(full).estimate
    assert len(seen) == 5 and (np.bincount(np.concatenate(seen)) == 4).all()


def test_rows_without_counterparts_are_counted():
    sample, _ = uneven(10, 500)
    low = aipw_weights(sample)[0] < 0.25
    assert aipw(sample, clip=0.25).clipped == low.sum() > 0
    assert aipw(replace(sample, estimand="att"), clip=0.25).clipped == low[:, 0].sum()
    t = sample.treatment
    assert aipw(sample_of([t], t, sample.outcome, ["unordered"])).clipped == 500
    rare = replace(sample, treatment=1 * (np.arange(500) % 25 == 0))
    assert aipw(rare).clipped < 100  # a fixed floor of 0.05 would clip nearly all


@pytest.mark.parametrize("estimand", ESTIMANDS)
@pytest.mark.parametrize("columns", [[], [[0.1] * 150]])
def test_nothing_to_adjust_for_gives_the_difference_in_means(estimand, columns):
    t, y = confounded(0).treatment, confounded(0).outcome
    welch = math.sqrt(sum(y[t == level].var(ddof=1) / (t == level).sum() for level in (0, 1)))
    found = aipw(sample_of(columns, t, y, estimand=estimand))
    assert astuple(found)[:3] == pytest.approx((y[t == 1].mean() - y[t == 0].mean(), welch, 0))


def test_an_exact_model_gives_the_exact_effect():
    sample, _ = uneven(11, 300)
    y = 2 * sample.treatment + sample.covariates.values @ [3, -1, 2]
    assert astuple(aipw(replace(sample, outcome=y)))[:2] == pytest.approx((2, 0), abs=1e-4)
    assert astuple(aipw(replace(sample, outcome=0 * y + 7)))[:2] == pytest.approx((0, 0))


def test_one_wild_covariate_value_moves_little():
    sample = confounded(12, n=500)
    before = aipw(sample)
    sample.covariates.values[0, 0] = 1e9
    assert abs(aipw(sample).estimate - before.estimate) < before.se


def test_more_covariates_than_rows():
    rng = np.random.default_rng(13)
    x = rng.normal(size=(300, 160))
    t = 1 * (rng.random(160) < expit(x[0]))
    full = sample_of(x, t, 2 * t + 3 * x[0] + rng.normal(size=160))
    for sample in (full, selected(full, ["V0"])):
        found = aipw(sample)
        assert abs(found.estimate - 2) < 3 * found.se < 1


@settings(max_examples=200)
@given(seed=st.integers(0, 10**6), n=st.integers(3, 30), estimand=st.sampled_from(ESTIMANDS))
def test_tiny_and_degenerate_tables_get_an_answer(seed, n, estimand):
    rng = np.random.default_rng(seed)
    t = np.append([0, 1], rng.choice(4, n - 2, p=rng.dirichlet([0.5] * 4)))
    numbers = [rng.normal(size=n), rng.standard_cauchy(n) ** 3, t, rng.random(n) < 0.2, 0 * t]
    columns = [*numbers, rng.integers(9, size=n), rng.integers(2, size=n)]
    kinds = ["continuous"] * 5 + ["unordered"] * 2
    sample = sample_of(columns, t, numbers[rng.integers(5)], kinds, estimand=estimand)
    sample = selected(sample, [name for name in sample.covariates.names if rng.random() < 0.5])
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        found = aipw(sample)
    assert math.isfinite(found.estimate)
    assert math.isfinite(found.se) == (np.bincount(t)[:2].min() > 1)


def test_scikit_learn_models_by_object_name_or_table_repeat_exactly():
    sample, forest = confounded(14), RandomForestRegressor(n_estimators=3)
    table = {"use": "sklearn.ensemble.RandomForestRegressor", "n_estimators": 3}
    answers = {aipw(sample, outcome_model=m) for m in (forest, table)}
    assert len(answers) == 1 and answers != {aipw(sample)}
    assert forest.random_state is None and not hasattr(forest, "estimators_")
    piped = partial(aipw, outcome_model=make_pipeline(StandardScaler(), forest))
    assert piped(sample) == piped(sample)
    by_name = aipw(sample, propensity_model="sklearn.linear_model.LogisticRegression")
    assert by_name == aipw(sample, propensity_model=LogisticRegression())


def test_a_classifier_models_a_binary_outcome_however_it_is_coded():
    sample = confounded(15, n=400)
    event, estimate = sample.outcome > 1, partial(aipw, outcome_model=LogisticRegression())
    one, other = (estimate(replace(sample, outcome=y)) for y in (1.0 * event, 7 - 2.0 * event))
    assert other.estimate == pytest.approx(-2 * one.estimate) and one.estimate > 0
    with pytest.raises(CovselError, match="more than two values"):
        estimate(sample)


@pytest.mark.parametrize(
    ("setting", "model", "message"),
    [
        ("outcome_model", "sklearn.ensemble.RandomForestRegresor", "mean.*RandomForestRegressor"),
        ("outcome_model", "os.path.join", "names no scikit-learn model"),
        ("outcome_model", "sklearn.datasets.load_iris", "names no scikit-learn model"),
        ("outcome_model", {"use": "sklearn.linear_model.Ridge", "alpa": 1}, "mean 'alpha'"),
        ("outcome_model", {"use": "sklearn.linear_model.Ridge", "alpha": -1}, "cannot be built"),
        ("outcome_model", {"alpha": 1}, "under the key 'use'"),
        ("outcome_model", "sklearn.preprocessing.StandardScaler", "must be a regressor"),
        ("outcome_model", LinearRegression, "must be a scikit-learn model"),
        ("propensity_model", LinearRegression(), "classifier with predict_proba"),
        ("propensity_model", 3, "must be a scikit-learn model"),
    ],
)
def test_a_bad_model_is_refused_before_any_work(setting, model, message):
    with pytest.raises(CovselError, match=f"'{setting}' of 'aipw'.*{message}"):
        configure("estimator", "aipw", {setting: model})


def test_a_score_of_zero_without_clipping_is_refused():
    with pytest.raises(CovselError, match="Set 'clip' above 0"):
        aipw(confounded(16), propensity_model="sklearn.tree.DecisionTreeClassifier", clip=0.0)


def test_the_beyond_study_has_the_papers_scenarios():
    paper, beyond = (load_study(name).scenarios for name in ("paper", "beyond"))
    shared = [label for label in paper if label.endswith("-500")]
    assert len(shared) == 16
    for label in shared:
        ours, theirs = beyond[label].draw(1, 0), paper[label].draw(1, 0)
        assert np.array_equal(ours.covariates.values, theirs.covariates.values)
        assert np.array_equal(ours.treatment, theirs.treatment)
        assert np.array_equal(ours.outcome, theirs.outcome)
