"""Clusters, survey weights and missing outcomes. R's answers were made by `tests/data/survey.R`."""

import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from support import DATA
from support.samples import built_in, confounded, sample_of, sandwich

from covsel_dist import CovselError
from covsel_dist.core.methods import BUILT_IN, configure
from covsel_dist.core.rows import Rows
from covsel_dist.core.sample import Sample, rows_of
from covsel_dist.estimation.crossfit import CrossFit
from covsel_dist.selection.algorithms import select_sets
from covsel_dist.tables.prepare import prepare

pytestmark = pytest.mark.filterwarnings("ignore:A stratum")

R = json.loads((DATA / "survey.json").read_text())
TABLE = pd.read_csv(DATA / "survey.csv")
SCHOOL, WEIGHT = TABLE["school"].to_numpy(), (TABLE["weight"] / TABLE["weight"].mean()).to_numpy()
ABLE = [x for x in BUILT_IN["estimator"] if "cluster" in configure("estimator", x).record.honours]
aipw = built_in("aipw")


def survey(treatment="by_row", outcome="y", **options):
    return sample_of([TABLE["x1"], TABLE["x2"]], TABLE[treatment], TABLE[outcome], **options)


NUMBER = pd.factorize(SCHOOL)[0] + 1
ROW = np.arange(len(TABLE)) + 1
REGION, CROSSOVER = NUMBER % 4, ((NUMBER <= 3) | (ROW[::-1] == 1)) * 1


@pytest.mark.parametrize(
    ("key", "sample"),
    [
        ("adjusted", survey()),
        ("weighted", survey(weights=WEIGHT)),
        ("by_school", survey("by_school")),
        ("crossover", sample_of([], CROSSOVER, TABLE["y"])),
        (
            "dummies",
            sample_of(
                [TABLE["x1"], TABLE["x2"], NUMBER - 1],
                TABLE["by_row"],
                TABLE["y"],
                ["continuous", "continuous", "unordered"],
            ),
        ),
    ],
)
def test_clusters_agree_with_estimatr(key, sample):
    sample = replace(sample, cluster=SCHOOL)
    answers = [built_in("regression")(sample, by_arm=False)]
    if not sample.covariates.names:
        answers += [built_in(name)(sample) for name in ("unadjusted", "ipw_normalized", "entropy")]
    for found in answers:
        assert (found.estimate, found.se, found.extra["df"]) == pytest.approx(
            R["cr2"][key], rel=1e-7
        )


def test_weights_agree_with_survey():
    found = built_in("regression")(survey(weights=WEIGHT), by_arm=False)
    # Without clusters, survey takes each row for one, and so divides by n − 1.
    factor = math.sqrt(len(TABLE) / (len(TABLE) - 1))
    assert (found.estimate, found.se * factor) == pytest.approx(R["weighted"], rel=1e-8)


@pytest.mark.parametrize("key", ["stratified", "both", "part_of_stratified", "part_of_both"])
def test_strata_agree_with_survey(key):
    """A part of the rows is a domain: the units that have none in it were still drawn."""
    kept = ((NUMBER > 2) & (ROW % 5 > 0)) | ("part" not in key)
    frame = TABLE.assign(region=REGION, x1=TABLE["x1"].where(kept))
    options = {"covariates": "x1,x2", "weights": "weight", "strata": "region"}
    table = prepare(
        frame, "by_row", "y", options | {"cluster": "school" if "both" in key else None}
    )
    found = built_in("regression")(Sample(**table.by_role()), by_arm=False)
    assert (found.estimate, found.se) == pytest.approx(R[key], rel=1e-7)


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_ratios_agree_with_survey(scale):
    found = built_in("unadjusted")(
        survey(outcome="event", scale=scale, cluster=SCHOOL, weights=WEIGHT, strata=REGION)
    )
    assert (math.log(found.estimate), found.se / found.estimate) == pytest.approx(
        R[scale], rel=1e-6
    )
    assert found.lower * found.upper == pytest.approx(found.estimate**2)


def test_strata_of_the_treatment_agree_with_survey():
    found = built_in("unadjusted")(
        survey("by_school", cluster=SCHOOL, weights=WEIGHT, strata=TABLE["by_school"].to_numpy())
    )
    assert (found.estimate, found.se) == pytest.approx(R["by_school"], rel=1e-8)


def test_a_balanced_design_has_as_many_degrees_of_freedom_as_clusters_less_strata():
    k, y = np.arange(240), np.random.default_rng(0).normal(size=240)
    sample = sample_of([], k % 2, y, cluster=k // 8, strata=k // 24)
    assert built_in("unadjusted")(sample).extra["df"] == pytest.approx(30 - 10)


def test_equal_clusters_give_welchs_standard_error_of_their_means():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(12, 1)) + rng.normal(size=(12, 5))
    cluster = np.arange(12).repeat(5)
    found = built_in("unadjusted")(sample_of([], (cluster < 4) * 1, y.ravel(), cluster=cluster))
    welch = stats.ttest_ind(y[:4].mean(axis=1), y[4:].mean(axis=1), equal_var=False)
    assert found.estimate / found.se == pytest.approx(welch.statistic)
    # Welch's degrees of freedom for equal variances.
    assert found.extra["df"] == pytest.approx((1 / 4 + 1 / 8) ** 2 / (1 / 16 / 3 + 1 / 64 / 7))


def confounded_by_hospital(seed, per_cluster):
    """The effect is 1. The third covariate is the hospital; a cluster holds one or more."""
    rng = np.random.default_rng(seed)
    hospital, x = rng.integers(24, size=1500), rng.normal(size=1500)
    level = rng.normal(size=24)[hospital]
    t = (rng.random(1500) < expit(0.8 * level + 0.3 * x)) * 1
    y = t + 2 * level + x + rng.normal(size=1500)
    kinds = ["continuous", "continuous", "unordered"]
    cluster = hospital // per_cluster
    cluster[0] = (cluster[0] + 1) % (cluster.max() + 1)  # one row strays
    return sample_of([x, rng.normal(size=1500), hospital], t, y, kinds, cluster=cluster)


@pytest.mark.parametrize("per_cluster", [1, 2])
def test_naming_the_cluster_leaves_an_adjusted_estimate_as_it_is(per_cluster):
    sample = confounded_by_hospital(0, per_cluster)
    for name, options in [*((name, {}) for name in ABLE), ("tmle", {"models": "flexible"})]:
        plain, found = (
            built_in(name)(s, **options) for s in (replace(sample, cluster=None), sample)
        )
        # Chains draw other random numbers once they have looked at the clusters.
        chance = 0.2 * found.se if "mcse" in found.extra else 1e-9
        assert found.estimate == pytest.approx(plain.estimate, abs=chance), name
        if name not in ("unadjusted", "stratify", "ipw"):
            assert abs(found.estimate - 1) < 3 * found.se < 0.5, name


@pytest.mark.parametrize("selector", ["auto", "wide"])
def test_selection_keeps_a_cluster_that_confounds(selector):
    s = confounded_by_hospital(1, 1)
    sets = select_sets(s, configure("selector", selector))
    assert all("V2" in one.kept for one in sets.values())


def test_a_cluster_that_cannot_be_adjusted_for_is_named():
    k = np.arange(200)
    y = np.random.default_rng(0).normal(size=200)
    sample = sample_of([k // 10], (k < 95) * 1, y, ["unordered"], cluster=k // 10)
    with pytest.warns(UserWarning, match="'V0' is not adjusted for"):
        aipw(sample)


def test_clusters_agree_with_doubleml_on_the_same_folds():
    dml = pytest.importorskip("doubleml")
    rng, cluster = np.random.default_rng(1), np.arange(200).repeat(10)
    x = rng.normal(size=(2, 2000))
    t = (rng.random(2000) < expit(x[0] / 2)) * 1
    effects = rng.normal(size=(2, 200))[t, cluster]
    sample = sample_of(x, t, t + x[0] + effects + rng.normal(size=2000), cluster=cluster)
    fit = CrossFit(sample, 5, False, 0)
    splits = [tuple(np.sort(fit.rows[part]) for part in split) for split in fit.splits]
    assert not any(set(cluster[train]) & set(cluster[test]) for train, test in splits)
    logit = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    data = dml.DoubleMLData.from_arrays(x.T, sample.outcome, t, cluster_vars=cluster)
    theirs = dml.DoubleMLIRM(data, LinearRegression(), logit, normalize_ipw=True)
    by_cluster = [tuple([np.unique(cluster[part])] for part in split) for split in splits]
    theirs.set_sample_splitting([splits], [by_cluster]).fit()
    ours = aipw(sample, outcome_model=LinearRegression(), propensity_model=logit, clip=0.0)
    assert ours.estimate == pytest.approx(theirs.coef[0], abs=1e-7)
    # It has no G/(G − 1), and takes the sums that normalise the weights as known.
    assert ours.se * math.sqrt(199 / 200) == pytest.approx(theirs.se[0], rel=2e-3)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("unadjusted", {}),
        ("ipw", {}),
        ("ipw_normalized", {}),
        ("regression", {}),
        ("entropy", {}),
        ("tmle", {"clip": 0.0}),
        ("aipw", {"models": "glm", "clip": 0.0}),
    ],
)
def test_a_weight_is_as_many_copies_of_the_row_in_one_cluster(name, options, estimand):
    estimand = "ate" if (name, estimand) == ("entropy", "ato") else estimand  # which it lacks
    sample, copies = confounded(2, 300, estimand=estimand), np.arange(300) % 4 + 1
    sample = replace(sample, outcome=np.where(np.arange(300) % 7 == 0, np.nan, sample.outcome))
    rows = np.arange(300).repeat(copies)
    # In a stratum the variance is the plain sandwich, whose totals are then the same.
    sample = replace(sample, strata=np.zeros(300, dtype=int))
    weighted = replace(sample, weights=copies / copies.mean(), cluster=np.arange(300))
    copied = replace(rows_of(sample, rows), cluster=rows)
    one, other = (built_in(name)(s, **options) for s in (weighted, copied))
    assert (one.estimate, one.se) == pytest.approx((other.estimate, other.se), rel=1e-6)


def incomplete(seed, n, **options):
    """Outcomes are lost by x₁, on which the effect depends. It is 1 over everyone."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2, n))
    t = (rng.random(n) < expit(0.5 * x[0])) * 1
    y = t * (1 + 2 * x[1]) + x[0] + rng.normal(size=n)
    return sample_of(x, t, np.where(rng.random(n) < expit(x[1] - 1), np.nan, y), **options)


def test_weighting_for_missing_outcomes_has_the_stacked_sandwich():
    sample = incomplete(3, 500)
    x, t, seen = sm.add_constant(sample.covariates.values), sample.treatment, sample.observed
    y = np.nan_to_num(sample.outcome)

    def equations(p):
        e, *chances = expit(p[2:].reshape(3, 3) @ x.T)
        means = [
            (t == k) * seen / (own * chances[k]) * (y - p[k]) for k, own in enumerate((1 - e, e))
        ]
        losses = [x.T * (t == k) * (seen - chances[k]) for k in (0, 1)]
        return np.vstack([*means, x.T * (t - e), *losses])

    fits = [sm.Logit(t, x), *(sm.Logit(seen[t == k], x[t == k]) for k in (0, 1))]
    root = np.r_[0, 0, *(model.fit(disp=0, tol=1e-12).params for model in fits)]
    totals = equations(root)[:2].sum(axis=1)
    root[:2] = totals / (totals - equations(root + np.r_[1, 1, np.zeros(9)])[:2].sum(axis=1))
    covariance, found = sandwich(equations, root), built_in("ipw_normalized")(sample)
    variance = covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1]
    assert (found.estimate, found.se**2) == pytest.approx((root[1] - root[0], variance), rel=1e-5)


def test_aipw_needs_only_one_of_its_models_for_missing_outcomes():
    from sklearn.dummy import DummyClassifier, DummyRegressor

    sample = incomplete(4, 8000)
    no_outcome, no_chances = (
        {"outcome_model": DummyRegressor()},
        {"propensity_model": DummyClassifier()},
    )
    for wrong in ({}, no_outcome, no_chances):
        found = aipw(sample, **wrong)
        assert abs(found.estimate - 1) < 3 * found.se < 0.3
    assert aipw(rows_of(sample, np.flatnonzero(sample.observed))).estimate < 0.7


@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), by_cluster=st.booleans(), discrete=st.booleans())
def test_row_order_and_cluster_labels_do_not_matter(seed, by_cluster, discrete):
    rng, sample = np.random.default_rng(seed), confounded(seed, 240)
    cluster, weights = np.arange(240) // 8, rng.choice([0.4, 1.6], 240)
    outcome = (sample.outcome > 1.5) * 1.0 if discrete else sample.outcome
    sample = replace(
        sample,
        covariates=sample.covariates.take(["V1", "V2"] if discrete else None),
        treatment=cluster % 2 if by_cluster else sample.treatment,
        outcome=np.where(rng.random(240) < 0.15, np.nan, outcome),
        cluster=cluster,
        weights=weights / weights.mean(),
    )
    other = rows_of(replace(sample, cluster=rng.permutation(30)[cluster]), rng.permutation(240))
    for name in set(ABLE) - {"entropy"}:  # which finds no weights in some of these tables
        one, two = built_in(name)(sample), built_in(name)(other)
        assert (one.estimate, one.lower) == pytest.approx((two.estimate, two.lower), abs=1e-6), name


@pytest.mark.parametrize("role", ["treatment", "outcome"])
def test_selection_does_not_take_a_clusters_rows_for_independent_evidence(role):
    """Four covariates of the clusters are noise, and one of the rows matters."""
    cluster, counts = np.arange(40).repeat(20), {True: np.zeros(5), False: np.zeros(5)}
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x = np.vstack([rng.normal(size=(4, 40))[:, cluster], rng.normal(size=800)])
        index = 0.6 * x[4] + rng.normal(size=40)[cluster] + rng.normal(size=800)
        t = (index > 0) * 1 if role == "treatment" else rng.integers(2, size=800)
        table = sample_of(x, t, index).covariates
        wanted, label = ("X_T", "X_T") if role == "treatment" else ("X_Y", "X_0")
        for told, count in counts.items():
            sets = select_sets(
                Rows.of(table, t, index, cluster=cluster if told else None),
                configure("selector", "auto"),
                wanted=wanted,
            )
            count += np.isin(table.names, sets[label].kept)
    # The test's level is 4%, so 11 of 100 is over three standard errors above it.
    assert counts[True][:4].sum() < 11 < 30 < counts[False][:4].sum()
    assert counts[True][4] == 25


def test_selection_follows_the_population_that_the_weights_stand_for():
    """Sampling on x + y makes x predict y in the sample, though it does not in the population."""
    kept = {True: 0, False: 0}
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x, y = rng.normal(size=(2, 4000))
        chance = np.where(np.abs(x + y) > 1.5, 0.5, 0.1)
        rows = rng.random(4000) < chance
        t = rng.integers(2, size=rows.sum())
        table = sample_of([x[rows]], t, y[rows]).covariates
        for told in kept:
            weights = 1 / chance[rows] if told else None
            sets = select_sets(
                Rows.of(table, t, y[rows], weights=weights), configure("selector", "auto")
            )
            kept[told] += len(sets["X_0"].kept)
    assert kept[True] <= 3 and kept[False] == 20


def test_a_method_that_cannot_honour_an_option_says_so():
    with pytest.raises(
        CovselError, match=r"'match_ps' cannot allow for clusters. These can: .*aipw"
    ):
        built_in("match_ps")(survey(cluster=SCHOOL))
    with pytest.raises(CovselError, match="KNeighborsRegressor, which cannot take survey weights"):
        aipw(survey(weights=WEIGHT), outcome_model=KNeighborsRegressor())


def stratified(seed, clustered):
    """Four strata of fixed sizes, with their own levels and effects. The average effect is 1."""
    rng = np.random.default_rng(seed)
    stratum = np.arange(4).repeat([96, 96, 144, 144])
    cluster, x = np.arange(480) // 12, rng.normal(size=480)
    t = (rng.random(480) < expit(0.5 * x)) * 1
    effect = np.array([-1, 0, 2, 3])[stratum] + clustered * rng.normal(0, 0.5, 40)[cluster]
    y = t * effect + x + stratum + rng.normal(size=480)
    weights = 120 / np.bincount(stratum)[stratum]
    return sample_of(
        [x, stratum],
        t,
        np.where(rng.random(480) < expit(x - 2), np.nan, y),
        ["continuous", "unordered"],
        strata=stratum,
        weights=weights,
        cluster=cluster if clustered else None,
    )


@pytest.mark.parametrize(
    ("name", "clustered"),
    [("bma", False), ("aipw", True), ("regression", True), ("ipw_normalized", False)],
)
def test_strata_take_their_own_differences_out_of_the_variance(name, clustered):
    samples = [stratified(seed, clustered) for seed in range(100)]
    estimates, errors = np.transpose([(e.estimate, e.se) for e in map(built_in(name), samples)])
    assert abs(estimates.mean() - 1) < 0.4 * estimates.std()
    assert errors.mean() / estimates.std() == pytest.approx(1, abs=0.22)  # three Monte Carlo errors
    assert built_in(name)(replace(samples[0], strata=None)).se > 1.1 * errors[0]


def cases_and_controls(seed, rate):
    """As many of each, from a population in which the treatment doubles a risk of about `rate`."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.7, 1.7, (3, 200_000))
    t = (rng.random(200_000) < expit(0.6 * x[0])) * 1
    risk = rate / 2 * np.exp(0.6 * x[0] + 0.3 * x[1]) * 2.0**t
    rows = [rng.choice(200_000, 400, p=p / p.sum()) for p in (risk, 1 - risk)]
    weights, rows = np.repeat([risk.mean(), 1 - risk.mean()], 400) * 2, np.concatenate(rows)
    y = np.repeat([1, 0], 400)
    return sample_of(x[:, rows], t[rows], y, weights=weights, scale="ratio")


@pytest.mark.parametrize("rate", [0.002, 0.05])
def test_bma_has_the_right_standard_error_in_a_case_control_sample(rate):
    found = [built_in("bma")(cases_and_controls(seed, rate)) for seed in range(40)]
    logs, errors = np.transpose([(math.log(e.estimate), e.se / e.estimate) for e in found])
    # Three Monte Carlo errors each.
    assert abs(logs.mean() - math.log(2)) < 0.48 * logs.std()
    assert errors.mean() / logs.std() == pytest.approx(1, abs=0.34)


def test_selection_finds_the_confounder_among_few_cases_by_weight():
    for seed in range(5):
        s = cases_and_controls(seed, 0.002)
        auto = configure("selector", "auto")
        sets = select_sets(s, auto)
        assert "V0" in sets["X_0"].kept and "V0" in sets["X_1"].kept
