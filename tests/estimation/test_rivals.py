"""The classical estimators, with overlap weights, trimming and ratios.

R's answers were made by `tests/data/rival-estimators.R`.
"""

import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit, logit
from statsmodels.treatment.treatment_effects import TreatmentEffect
from support import DATA
from support.reference import load
from support.samples import built_in, confounded, sample_of, sandwich

from covsel_dist import CovselError, Sample
from covsel_dist.core.methods import check_effect, configure

pytestmark = pytest.mark.filterwarnings("ignore:A stratum")

R = json.loads((DATA / "rival-estimators.json").read_text())
SCALE_OF = {"": "difference", "log": "ratio", "logit": "odds_ratio"}
NEW = ["unadjusted", "regression", "tmle", "entropy", "stratify"]
regression, tmle, entropy, stratify = map(built_in, NEW[1:])


def r_cases(method):
    for table in ("continuous-linear-500", "continuous-binary-500"):
        for key, expected in R[table].items():
            name, estimand, link = [*key.split(), "", ""][:3]
            if name == method:
                yield pytest.param(table, estimand, link, expected, id=f"{table} {key}")


def as_r_reports(estimator, table, estimand, link, **settings):
    covariates, treatment, outcome, _ = load(table)
    sample = Sample(
        covariates=covariates.take(R[table]["covariates"]),
        treatment=treatment,
        outcome=outcome,
        estimand=estimand,
        scale=SCALE_OF[link],
    )
    found = built_in(estimator)(sample, **settings)
    if link:
        return math.log(found.estimate), found.se / found.estimate
    return found.estimate, found.se


@pytest.mark.parametrize(("table", "estimand", "link", "expected"), list(r_cases("glm")))
def test_weighting_agrees_with_weightit(table, estimand, link, expected):
    found = as_r_reports("ipw_normalized", table, estimand, link)
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("table", "estimand", "link", "expected"), list(r_cases("ebal")))
def test_entropy_balancing_agrees_with_weightit(table, estimand, link, expected):
    """Not its standard error, which takes the population's means as known."""
    assert as_r_reports("entropy", table, estimand, link)[0] == pytest.approx(expected[0], rel=1e-5)


@pytest.mark.parametrize(("table", "estimand", "link", "expected"), list(r_cases("covariate")))
def test_tmle_agrees_with_r(table, estimand, link, expected):
    estimate, se = as_r_reports("tmle", table, estimand, link, clip=0.02)
    # R divides the variance by n − 1.
    assert (estimate, se * math.sqrt(500 / 499)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("table", "estimand", "link", "expected"), list(r_cases("weights")))
def test_tmle_by_weights_agrees_with_r(table, estimand, link, expected):
    estimate, _ = as_r_reports("tmle", table, estimand, link, clip=0.02, targeting="weights")
    assert estimate == pytest.approx(expected[0], rel=1e-6)


@pytest.mark.parametrize(("table", "estimand", "link", "expected"), list(r_cases("subclass")))
def test_stratification_agrees_with_matchit(table, estimand, link, expected):
    assert as_r_reports("stratify", table, estimand, link)[0] == pytest.approx(expected, rel=1e-8)


def uneven(seed, n=400, family="gaussian", **options):
    """The effect varies with x₀. Also returns each row's two means and its propensity score."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2, n))
    e = expit(0.7 * x[0] - 0.4 * x[1] - 0.3)
    t = (rng.random(n) < e).astype(int)
    eta = np.array([0.4 * x[0] + 0.5 * x[1] - 0.5, 0.9 * x[0] + 0.5 * x[1]])
    means = {"gaussian": eta + 3, "binomial": expit(eta), "poisson": np.exp(eta / 2)}[family]
    own = means[t, np.arange(n)]
    draws = {
        "gaussian": lambda: own + rng.normal(size=n),
        "binomial": lambda: rng.random(n) < own,
        "poisson": lambda: rng.poisson(own),
    }
    return sample_of(x, t, draws[family](), **options), means, e


def members(sample):
    t = sample.treatment
    return {"ate": t >= 0, "att": t == 1, "atc": t == 0}[sample.estimand]


@pytest.mark.parametrize("by_arm", [True, False])
@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_regression_is_statsmodels_glm_with_the_stacked_sandwich(family, estimand, by_arm):
    sample, *_ = uneven(0, family=family, estimand=estimand)
    x, t, y = sample.covariates.values, sample.treatment, sample.outcome

    def design(t):
        return np.column_stack([np.ones(400), t, x, *[x * t[:, None]] * by_arm])

    model = sm.GLM(y, design(t), family=getattr(sm.families, family.capitalize())())
    mean, fit = model.family.link.inverse, model.fit(tol=1e-13)

    def effects(beta):
        return mean(design(0 * t + 1) @ beta) - mean(design(0 * t) @ beta)

    def equations(p):
        score = design(t).T * (y - mean(design(t) @ p[1:]))
        return np.vstack([members(sample) * (effects(p[1:]) - p[0]), score])

    expected = effects(fit.params)[members(sample)].mean()
    found = regression(sample, family=family, by_arm=by_arm)
    assert found.estimate == pytest.approx(expected, rel=1e-8)
    variance = sandwich(equations, np.r_[expected, fit.params])[0, 0]
    assert found.se == pytest.approx(math.sqrt(variance), rel=1e-5)


def test_regression_and_textbook_aipw_agree_with_statsmodels_own():
    sample, *_ = uneven(1)
    x, t, y = sm.add_constant(sample.covariates.values), sample.treatment, sample.outcome
    theirs = TreatmentEffect(sm.OLS(y, x), t, results_select=sm.Logit(t, x).fit(disp=0))
    found, expected = regression(sample), theirs.ra()
    assert (found.estimate, found.se) == pytest.approx(
        (expected.effect[0], expected.sd[0]), rel=1e-5
    )
    found, expected = built_in("aipw")(sample, models="glm", clip=0.0), theirs.aipw()
    e, shift = sm.Logit(t, x).fit(disp=0).predict(), 0.0
    for sign, arm, weights in (1, t == 1, 1 / e), (-1, t == 0, 1 / (1 - e)):
        # It leaves the weights unnormalised.
        total = weights[arm] @ sm.OLS(y[arm], x[arm]).fit().resid
        shift += sign * total * (1 / weights[arm].sum() - 1 / len(t))
    assert found.estimate == pytest.approx(expected.effect[0] + shift, rel=1e-6)
    # Its variance also allows for both fits, which matters little when they are right.
    assert found.se == pytest.approx(expected.sd[0], rel=0.03)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize("moments", [1, 2])
def test_entropy_balancing_has_the_stacked_sandwich(estimand, moments):
    sample, *_ = uneven(2, estimand=estimand)
    t, y = sample.treatment, sample.outcome
    x = np.vstack([sample.covariates.values.T**power for power in range(1, moments + 1)])

    def equations(p):
        centre, *tilts = p[2:].reshape(3, -1)
        gaps = x - centre[:, None]
        weights = [(t == level) * np.exp(tilt @ gaps) for level, tilt in enumerate(tilts)]
        means = [w * (y - mean) for w, mean in zip(weights, p[:2], strict=True)]
        return np.vstack([*means, members(sample) * gaps, *(w * gaps for w in weights)])

    start = np.r_[3, 3, x[:, members(sample)].mean(axis=1), np.zeros(2 * len(x))]
    root = optimize.root(lambda p: equations(p).sum(axis=1), start, tol=1e-12).x
    covariance, found = sandwich(equations, root), entropy(sample, moments=moments)
    assert found.estimate == pytest.approx(root[1] - root[0], rel=1e-7)
    variance = covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1]
    assert found.se == pytest.approx(math.sqrt(variance), rel=1e-5)


def test_unnormalised_overlap_weights_have_the_stacked_sandwich():
    sample, *_ = uneven(3, estimand="ato")
    x, t, y = sm.add_constant(sample.covariates.values), sample.treatment, sample.outcome

    def equations(p):
        e = expit(x @ p[1:])
        return np.vstack([(t - e) * y - e * (1 - e) * p[0], x.T * (t - e)])

    fit, found = sm.Logit(t, x).fit(disp=0, tol=1e-12), built_in("ipw")(sample)
    variance = sandwich(equations, np.r_[found.estimate, fit.params])[0, 0]
    assert found.se == pytest.approx(math.sqrt(variance), rel=1e-5)


def test_stratification_has_the_textbook_variance():
    sample, *_ = uneven(4, n=1000)
    x, t, y = sm.add_constant(sample.covariates.values), sample.treatment, sample.outcome
    stratum = pd.qcut(sm.Logit(t, x).fit(disp=0).predict(), 5, labels=False)
    cells = pd.Series(y).groupby([stratum, t])
    effects = cells.mean().unstack().diff(axis=1)[1]
    variance = (cells.var() / cells.size()).sum() / 25 + effects.var(ddof=0) / 1000
    found = stratify(sample)
    assert (found.estimate, found.se**2) == pytest.approx((effects.mean(), variance))


@pytest.mark.parametrize("share", [0.05, 0.3, 0.5])
def test_the_levels_of_one_binary_covariate_are_its_strata(share):
    rng = np.random.default_rng(5)
    x = np.arange(400) < 400 * share
    t = (rng.random(400) < 0.3 + 0.4 * x).astype(int)
    sample = sample_of([x], t, t + 3 * x + rng.normal(size=400), ["unordered"])
    assert stratify(sample).estimate == pytest.approx(regression(sample).estimate)


def test_an_empty_stratum_is_warned_of():
    with pytest.warns(UserWarning, match="joined to its neighbour"):
        assert np.isfinite(stratify(uneven(6, n=100)[0], strata=40).se)


def test_the_unadjusted_effect_is_welchs_and_the_two_by_two_tables():
    sample, *_ = uneven(7, family="binomial")
    first, second = (sample.outcome[sample.treatment == level] for level in (1, 0))
    found = built_in("unadjusted")(sample)
    welch = stats.ttest_ind(first, second, equal_var=False).statistic
    assert found.estimate / found.se == pytest.approx(welch)
    table = sm.stats.Table2x2([[arm.sum(), (1 - arm).sum()] for arm in (first, second)])
    for scale, name in ("ratio", "riskratio"), ("odds_ratio", "oddsratio"):
        found = built_in("unadjusted")(replace(sample, scale=scale))
        assert found.estimate == pytest.approx(getattr(table, name))
        # The table's variance divides by n, and Welch's by n − 1.
        assert found.se / found.estimate == pytest.approx(
            getattr(table, f"log_{name}_se"), rel=4e-3
        )


@pytest.mark.parametrize(
    "name", ["ipw", "ipw_normalized", "aipw", "regression", "tmle", "stratify"]
)
def test_trimming_estimates_afresh_on_the_rows_that_are_left(name):
    sample, *_ = uneven(8)
    x, t, y = sample.covariates.values, sample.treatment, sample.outcome
    kept = np.abs(sm.Logit(t, sm.add_constant(x)).fit(disp=0).predict() - 0.5) <= 0.3
    found = built_in(name)(sample, trim=0.2)
    expected = built_in(name)(sample_of(x[kept].T, t[kept], y[kept]))
    assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se))
    assert found.clipped == expected.clipped + (~kept).sum() > 20


@pytest.mark.parametrize(
    ("name", "settings", "estimand", "scale", "family"),
    [
        ("regression", {}, "ato", "difference", "gaussian"),
        ("regression", {"family": "poisson"}, "att", "ratio", "poisson"),
        ("tmle", {"by_arm": True}, "ato", "difference", "gaussian"),
        ("tmle", {"by_arm": True}, "att", "odds_ratio", "binomial"),
        ("tmle", {"models": "flexible"}, "ate", "difference", "gaussian"),
        ("aipw", {}, "ato", "ratio", "gaussian"),
    ],
)
def test_bias_and_standard_error_in_repeated_samples(name, settings, estimand, scale, family):
    _, means, e = uneven(0, 400_000, family)
    tilt = {"ate": 1 + 0 * e, "att": e, "ato": e * (1 - e)}[estimand]
    link = {"difference": lambda m: m, "ratio": np.log, "odds_ratio": logit}[scale]
    truth = np.diff(link(np.average(means, axis=1, weights=tilt)))[0]
    samples = (uneven(s, 400, family, estimand=estimand, scale=scale)[0] for s in range(1, 201))
    found = [built_in(name)(sample, **settings) for sample in samples]
    estimates, errors = np.array([(one.estimate, one.se) for one in found]).T
    if scale != "difference":
        estimates, errors = np.log(estimates), errors / estimates
    # Three Monte Carlo errors, for each.
    assert abs(estimates.mean() - truth) < 3 * estimates.std() / math.sqrt(200)
    assert errors.mean() / estimates.std() == pytest.approx(1, abs=3 / math.sqrt(400))


@given(
    seed=st.integers(0, 10**6),
    arms=st.integers(2, 3),
    estimand=st.sampled_from(["ate", "att", "atc", "ato"]),
    unit=st.sampled_from([1e-200, 0.001, -7, 1e200]),
)
def test_order_codes_and_units_do_not_matter(seed, arms, estimand, unit):
    sample, rng = confounded(seed, 301, arms, estimand=estimand), np.random.default_rng(seed)
    rows = rng.permutation(301)
    x, group, grade = sample.covariates.values[rows].T
    group, arm = rng.permutation(4)[group.astype(int)], rng.permutation(arms)
    other = sample_of(
        [grade, (x + 100) * unit, group],
        arm[sample.treatment[rows]],
        5 - 3 * sample.outcome[rows],
        ["ordered", "continuous", "unordered"],
        estimand=estimand,
        contrast=(arm[1], arm[0]),
    )
    for name in NEW[: 3 if estimand == "ato" else None]:
        one, two = built_in(name)(sample), built_in(name)(other)
        assert (-3 * one.estimate, 3 * one.se) == pytest.approx((two.estimate, two.se), rel=1e-6)


@pytest.mark.parametrize("name", NEW)
@pytest.mark.parametrize("columns", [[], [[0.1] * 400]])
def test_nothing_to_adjust_for_gives_the_difference_in_means(name, columns):
    full = confounded(0, n=400)
    t, y = full.treatment, full.outcome
    found, welch = (
        built_in(name)(sample_of(columns, t, y)),
        stats.ttest_ind(y[t == 1], y[t == 0], equal_var=False),
    )
    assert found.estimate == pytest.approx(y[t == 1].mean() - y[t == 0].mean())
    assert found.estimate / found.se == pytest.approx(welch.statistic, rel=0.005)


@pytest.mark.parametrize("name", NEW[1:])
def test_a_copy_of_the_treatment_is_refused(name):
    sample, *_ = uneven(9)
    with pytest.raises(CovselError, match="overlap"):
        built_in(name)(sample_of([sample.treatment], sample.treatment, sample.outcome))


def test_a_level_that_one_arm_lacks():
    sample = confounded(10, n=300)
    x, group, _ = sample.covariates.values.T
    t = np.where(group == 3, 1, sample.treatment)
    one = sample_of([x, group], t, sample.outcome, ["continuous", "unordered"])
    other = sample_of([x, 3 - group], t, sample.outcome, ["continuous", "unordered"])
    assert regression(one).clipped == (group == 3).sum()
    assert regression(one).estimate == pytest.approx(regression(other).estimate)
    with pytest.raises(CovselError, match="level 0 exactly: they lack some values of V1"):
        entropy(one)
    # The controls have no need of those rows.
    rest = group != 3
    without = sample_of([x[rest], group[rest]], t[rest], one.outcome[rest], one.covariates.kinds)
    found, expected = (entropy(replace(s, estimand="atc")) for s in (one, without))
    assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se), rel=1e-6)


@pytest.mark.parametrize("name", ["aipw", "ipw", *NEW])
def test_a_ratio_without_a_meaning_is_refused(name):
    sample, *_ = uneven(11, family="binomial", scale="ratio")
    with pytest.raises(CovselError, match="without events has no ratio"):
        built_in(name)(replace(sample, outcome=sample.outcome * sample.treatment))
    with pytest.raises(CovselError, match="needs both to be above 0"):
        built_in(name)(replace(sample, outcome=sample.outcome - 2))
    with pytest.raises(CovselError, match="outcome from 0 to 1"):
        built_in(name)(replace(sample, outcome=2 * sample.outcome, scale="odds_ratio"))


def test_an_estimator_says_what_it_does_not_give():
    with pytest.raises(CovselError, match=r"estimand 'ato', only ate, att, atc. These.*ipw"):
        check_effect(configure("estimator", "entropy"), "ato", "difference")
    with pytest.raises(CovselError, match="scale 'ratio', only difference"):
        check_effect(configure("estimator", "match_ps"), "ate", "ratio")


@pytest.mark.parametrize("apart", [1, 1e-1, 1e-2, 3e-3, 1e-3, 1e-4])
@pytest.mark.parametrize("by_arm", [True, False])
def test_least_squares_is_exact_however_close_two_covariates_are(apart, by_arm):
    """Somewhere along the way, the quick fit gives way to the one for any rank."""
    rng = np.random.default_rng(5)
    values, weights = rng.normal(size=(120, 3)), rng.uniform(0.2, 1.8, 120)
    treatment = (values[:, 0] > rng.logistic(size=120)).astype(int)
    outcome = treatment + values.sum(axis=1) + rng.normal(size=120)
    close = np.column_stack([values[:, :2], values[:, 0] + apart * values[:, 2]])
    sample = sample_of(close.T, treatment, outcome, weights=weights / weights.mean())

    # The well-separated covariates span the same space, so they give the same predictions.
    def design(t):
        return np.column_stack([np.ones(120), t, values, *[values * t[:, None]] * by_arm])

    fit = sm.WLS(outcome, design(treatment), weights).fit()
    effects = (design(np.ones(120)) - design(np.zeros(120))) @ fit.params
    found = regression(sample, by_arm=by_arm)
    assert found.estimate == pytest.approx(np.average(effects, weights=weights), rel=1e-10)
    separate = sample_of(values.T, treatment, outcome, weights=sample.weights)
    assert found.se == pytest.approx(regression(separate, by_arm=by_arm).se, rel=1e-9)
