"""Effects in subgroups, against estimatr, survey, grf and DoubleML, and under known truths."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from support.samples import built_in, sample_of

from covsel_dist import CovselError
from covsel_dist.core.methods import BUILT_IN, configure
from covsel_dist.core.sample import rows_of, sharing
from covsel_dist.estimation.answers import estimate_with_means
from covsel_dist.estimation.crossfit import CrossFit
from covsel_dist.estimation.heterogeneity import LevelEffect, equality_of, wald_test

DATA = Path(__file__).parents[1] / "data"
TABLE = pd.read_csv(DATA / "subgroups.csv")
IN_R = pd.read_csv(DATA / "subgroups-answers.csv").set_index("case")
KINDS = ["continuous", "continuous", "unordered"]
SURVEY = {
    "cluster": TABLE["school"].to_numpy() - 1,
    "strata": TABLE["region"].to_numpy(),
    "weights": (TABLE["weight"] / TABLE["weight"].mean()).to_numpy(),
}


def table(outcome="y", **options):
    columns = [TABLE["x1"], TABLE["x2"], pd.factorize(TABLE["g"], sort=True)[0]]
    return sample_of(columns, TABLE["t"], TABLE[outcome], KINDS, by="V2", **options)


def by_level(name, sample, **settings):
    method, work = configure("estimator", name, settings), {}
    samples = (sharing(replace(sample, level=k), work) for k in range(sample.covariates.levels[2]))
    return [LevelEffect(one, *estimate_with_means(method, one)) for one in samples]


def figures(levels):
    return np.array([(x.found.estimate, x.found.se, x.df) for x in levels]).T


def wald(levels):
    """The chi-squared behind the F ratio, for three levels."""
    test = equality_of(levels)
    return 2 * test.statistic * (test.denominator_df + 1) / test.denominator_df


@pytest.mark.parametrize("case", ["rows", "clusters"])
def test_regression_is_estimatrs_model_with_every_slope_by_level(case):
    options = {"cluster": SURVEY["cluster"]} if case == "clusters" else {}
    levels = by_level("regression", table(**options), by_arm=False)
    assert figures(levels) == pytest.approx(IN_R.loc[case, ["estimate", "se", "df"]].to_numpy().T)
    # Its correlations are those of the corrected totals, and ours those of the plain ones.
    assert wald(levels) == pytest.approx(IN_R.loc[case, "wald"].iloc[0], rel=0.01)


def test_a_subgroup_is_a_domain_of_the_survey():
    levels, theirs = by_level("regression", table(**SURVEY), by_arm=False), IN_R.loc["survey"]
    estimates, errors, _ = figures(levels)
    assert estimates == pytest.approx(theirs["estimate"].to_numpy())
    # It has no correction for leverage.
    assert errors / theirs["se"].to_numpy() == pytest.approx(1.01, abs=0.01)
    assert wald(levels) == pytest.approx(theirs["wald"].iloc[0], rel=0.02)


def test_clusters_without_a_row_of_the_level_still_count():
    sample = table(**SURVEY)
    sample = replace(sample, level=0, by="V2")
    sample.covariates.values[sample.cluster % 3 == 0, 2] = 1
    inside = sample.subgroup
    arms = [SURVEY["weights"] * inside * (sample.treatment == t) for t in (1, 0)]
    parts = [w * (sample.outcome - np.average(sample.outcome, weights=w)) / w.sum() for w in arms]
    totals = pd.Series(parts[0] - parts[1]).groupby([sample.strata, sample.cluster]).sum()
    variance = totals.groupby(level=0).agg(lambda x: len(x) * x.var()).sum()
    assert built_in("unadjusted")(sample).se == pytest.approx(variance**0.5, rel=0.005)


def test_ratios_are_compared_by_their_logarithms():
    levels, theirs = (
        by_level("unadjusted", table("event", scale="ratio", **SURVEY)),
        IN_R.loc["ratio"],
    )
    estimates, errors, _ = figures(levels)
    assert np.log(estimates) == pytest.approx(theirs["estimate"].to_numpy())
    # Ours also has the variance of one more event, and there are as few as 7.
    assert errors / estimates / theirs["se"].to_numpy() == pytest.approx(1.04, abs=0.04)
    assert wald(levels) == pytest.approx(theirs["wald"].iloc[0], rel=0.15)


@pytest.mark.parametrize(
    ("estimand", "case", "reach"),
    [("ate", "grf_ate", 0.75), ("att", "grf_att", 0.75), ("ate", "grf", 1.2)],
)
def test_aipw_agrees_with_grfs_subsets(estimand, case, reach):
    """The last forest has its own propensity scores, and the others those of the right model."""
    estimates, errors, _ = figures(by_level("aipw", table(estimand=estimand)))
    theirs = IN_R.loc[case]
    assert (abs(estimates - theirs["estimate"]) < reach * errors).all()
    assert errors == pytest.approx(theirs["se"].to_numpy(), rel=0.1)


def test_aipw_agrees_with_doublemls_groups_on_the_same_predictions():
    dml = pytest.importorskip("doubleml")
    fit = CrossFit(sample := table(), folds=5, reselect=False, seed=0)
    values = {f"ml_g{t}": fit.means(t, None, True).values * fit.unit for t in (0, 1)}
    values["ml_m"] = fit.probabilities(None)[:, 1]
    rows = sample.take(fit.rows)
    data = dml.DoubleMLData.from_arrays(rows.covariates.values, rows.outcome, rows.treatment)
    model = dml.DoubleMLIRM(data, dml.utils.DMLDummyRegressor(), dml.utils.DMLDummyClassifier())
    model.fit(external_predictions={"d": {key: x[:, None] for key, x in values.items()}})
    theirs = model.gate(pd.get_dummies(rows.covariates.values[:, 2])).summary
    estimates, errors, _ = figures(by_level("aipw", sample))
    # Its weights do not sum to 1 within a level.
    assert (abs(estimates - theirs["coef"]) < 0.05 * errors).all()
    assert errors == pytest.approx(theirs["std err"].to_numpy(), rel=0.05)


def opposed(seed, n, **options):
    """V0 confounds one way in level 0, and the other way in level 1. The effects are 1 and 2."""
    rng = np.random.default_rng(seed)
    x, other, level = rng.normal(size=n), rng.normal(size=n), rng.random(n) < 0.3
    signed = np.where(level, -x, x)
    treatment = (rng.random(n) < expit(0.7 * signed)).astype(int)
    outcome = signed + treatment * (1 + level) + rng.normal(size=n)
    return sample_of([x, other, level], treatment, outcome, KINDS, by="V2", **options)


@pytest.mark.parametrize(
    "name", [name for name in BUILT_IN["estimator"] if name not in ("unadjusted", "stratify")]
)
def test_confounding_may_differ_between_levels(name):
    estimates, errors, _ = figures(by_level(name, opposed(0, 4000)))
    assert (abs(estimates - [1, 2]) < 3 * errors).all()
    assert (errors < 0.1).all()  # and the confounding is 0.6


def test_the_order_of_rows_and_the_levels_codes_change_nothing():
    sample = opposed(1, 400)
    other = rows_of(sample, np.random.default_rng(0).permutation(400))
    other.covariates.values[:, 2] = 1 - other.covariates.values[:, 2]
    first, second = by_level("aipw", sample), by_level("aipw", other)
    assert figures(first) == pytest.approx(figures(second[::-1]))
    assert equality_of(first) == pytest.approx(equality_of(second))


def test_for_two_independent_levels_the_test_is_welchs():
    first, second = np.random.default_rng(0).normal([[0], [1]], [[1], [3]], size=(2, 9))
    first, second = first[:5], second
    variances = [x.var(ddof=1) / len(x) for x in (first, second)]
    test = wald_test(np.array([first.mean(), second.mean()]), np.diag(variances), [4, 8], False)
    assert test.p_value == pytest.approx(stats.ttest_ind(first, second, equal_var=False).pvalue)


def test_for_two_levels_in_the_same_clusters_it_is_the_paired_test():
    pairs = np.random.default_rng(0).multivariate_normal([0, 1], [[2, 1], [1, 2]], size=8)
    test = wald_test(pairs.mean(axis=0), np.cov(pairs.T) / 8, [7, 7], True)
    assert test.p_value == pytest.approx(stats.ttest_rel(*pairs.T).pvalue)


def test_a_level_that_is_too_small_is_refused():
    sample = replace(opposed(0, 400), level=1)
    treated = np.flatnonzero(sample.subgroup & (sample.treatment == 1))
    few = rows_of(sample, np.setdiff1d(np.arange(400), treated[9:]))
    with pytest.raises(CovselError, match="has 9 rows, and each needs at least 10"):
        built_in("aipw")(few)
    rare = replace(sample, outcome=(~sample.subgroup | np.isin(np.arange(400), treated[:9])) * 1.0)
    with pytest.raises(CovselError, match="has 9 rows with the event"):
        built_in("aipw")(rare)
    with pytest.raises(CovselError, match="single cluster"):
        built_in("aipw")(replace(sample, cluster=np.where(sample.subgroup, 0, np.arange(400) % 20)))
    columns = [*sample.covariates.values.T, *np.random.default_rng(0).normal(size=(32, 400))]
    kinds = KINDS + ["continuous"] * 32
    wide = sample_of(columns, sample.treatment, sample.outcome, kinds, by="V2", level=1)
    with pytest.raises(CovselError, match="too few for a model of its own with 35 coefficients"):
        built_in("regression")(wide)
    assert abs((found := built_in("aipw")(wide)).estimate - 2) < 3 * found.se
