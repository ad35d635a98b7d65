import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import softmax
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.treatment.treatment_effects import TreatmentEffect
from support.reference import TABLES, load
from support.samples import built_in, confounded, sample_of

from covsel_dist.core.sample import Sample
from covsel_dist.numerics.logit import fit_logit

ipw, ipw_normalized = built_in("ipw"), built_in("ipw_normalized")


def design(sample):
    x, group, grade = sample.covariates.values.T
    dummies = [group == 1, group == 2, group == 3, grade == 1, grade == 2]
    return np.column_stack([np.ones(len(x)), x, *dummies])


@pytest.mark.parametrize("name", TABLES)
def test_ipw_agrees_with_r(name):
    covariates, treatment, outcome, answers = load(name)
    for answer in answers["estimates"]:
        table = covariates.take(answer["covariates"])
        ours = ipw(Sample(covariates=table, treatment=treatment, outcome=outcome))
        assert ours.estimate == pytest.approx(answer["ipw"], abs=1e-6)


@pytest.mark.parametrize("arms", [2, 4])
def test_the_logit_agrees_with_statsmodels(arms):
    sample = confounded(0, n=2000, arms=arms)
    theirs = sm.MNLogit(sample.treatment, design(sample)).fit(disp=False, tol=1e-12)
    ours = fit_logit(sample.covariates.main_effects()[0], sample.treatment, arms)
    assert pytest.approx(theirs.predict(), abs=1e-10) == ours.probabilities.T
    assert ours.deviance == pytest.approx(-2 * theirs.llf)


def test_the_logit_is_a_maximum_despite_outliers():
    rng = np.random.default_rng(0)
    for _ in range(100):
        x = rng.standard_cauchy(size=(60, 3)) ** 3
        t = (rng.logistic(size=60) < np.tanh(x[:, 0])).astype(int)
        residuals = t - fit_logit(x, t).probabilities[1]
        assert np.abs(residuals @ sm.add_constant(x / np.ptp(x, axis=0))).max() < 1e-6


@pytest.mark.parametrize(("estimand", "group"), [("ate", "all"), ("att", 1), ("atc", 0)])
def test_normalized_ipw_agrees_with_statsmodels(estimand, group):
    sample = confounded(1, n=400, estimand=estimand)
    x = design(sample)
    scores = sm.Logit(sample.treatment, x).fit(disp=False)
    model = TreatmentEffect(sm.OLS(sample.outcome, x), sample.treatment, results_select=scores)
    theirs, ours = model.ipw(effect_group=group), ipw_normalized(sample)
    assert ours.estimate == pytest.approx(theirs.effect[0], abs=1e-6)
    assert ours.se == pytest.approx(theirs.sd[0], rel=1e-5)


@pytest.mark.parametrize("estimator", [ipw, ipw_normalized])
@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize(("arms", "clip"), [(2, 0), (2, 0.35), (3, 0), (3, 0.25)])
def test_standard_error_is_the_numerical_sandwich(estimator, estimand, arms, clip):
    first, second = contrast = (arms - 1, arms - 2)
    sample = confounded(2, n=300, arms=arms, estimand=estimand, contrast=contrast)
    x, t, y = design(sample), sample.treatment, sample.outcome
    target = {"ate": None, "att": first, "atc": second}[estimand]
    rows = np.ones(len(t)) if target is None else t == target

    def scores(theta):
        return softmax(np.c_[np.zeros(len(t)), x @ theta[2:].reshape(x.shape[1], -1)], axis=1)

    def equations(theta):
        p, columns = scores(theta), []
        for level, mean in zip(contrast, theta[:2], strict=True):
            if target is None:
                w = 1 / p[:, level].clip(clip, 1 - clip)
            else:
                w = np.minimum(p[:, target], 1 - clip) / np.maximum(p[:, level], clip)
            w = (t == level) * (1 if level == target else w)
            columns.append(w * y - mean * (rows if estimator is ipw else w))
        residuals = (t[:, None] == np.arange(arms)) - p
        return np.c_[*columns, (x[:, :, None] * residuals[:, None, 1:]).reshape(len(t), -1)]

    theta = np.r_[0, 0, sm.MNLogit(t, x).fit(disp=False, tol=1e-12).params.ravel()]
    for _ in range(2):  # the first pass solves for the two means
        bread = np.linalg.inv(approx_fprime(theta, lambda v: equations(v).sum(0), centered=True))
        theta = theta - bread @ equations(theta).sum(0)
    influence = equations(theta) @ (bread[0] - bread[1])
    ours = estimator(sample, clip=clip or None)
    assert ours.estimate == pytest.approx(theta[0] - theta[1], abs=1e-8)
    assert ours.se == pytest.approx(np.linalg.norm(influence), rel=1e-6)
    divisors = [level for level in contrast if level != target]
    assert ours.clipped == (scores(theta)[:, divisors] < clip).any(axis=1).sum()
    assert bool(ours.clipped) == bool(clip)


def test_clipping_by_hand():
    # The scores are 0.1 in the first ten rows and 0.5 in the other two.
    sample = sample_of([[0] * 10 + [1] * 2], [1] + [0] * 9 + [1, 0], [3] + [1] * 9 + [5, 2])
    ours = ipw(sample, clip=0.2)
    assert ours.estimate == pytest.approx((3 / 0.2 + 5 / 0.5 - 9 / 0.8 - 2 / 0.5) / 12)
    assert ours.clipped == 10
