"""What `blend` adds to `bma`. The tests that they share are in test_model_averaging.py."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from support.samples import built_in, confounded, sample_of

import covsel_dist
from covsel_dist import Estimate
from covsel_dist.estimation.influence import limits

blend = built_in("blend")


def once(sample, **settings):
    return blend(sample, chains=1, **settings)


def table(seed, n=500, p=4, score=lambda x: x[0]):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(p, n))
    return rng, x, (rng.random(n) < expit(score(x))) * 1


@pytest.mark.parametrize("seed", range(4))
def test_the_direction_of_a_scale_does_not_matter(seed):
    rng, x, t = table(seed, 300)
    age, income, wave = (40 + 10 * x[0]).round(), np.exp(x[1]), np.arange(300) % 3
    y = t + (age > 45) * np.log1p(income) + wave + rng.normal(size=300)
    y, kinds = y > 2 if seed % 2 else y, ["continuous", "continuous", "ordered"]
    one = once(sample_of([age, income, wave], t, y, kinds))
    other = once(sample_of([1975 - age, -income, 2 - wave], t, y, kinds))
    assert (other.estimate, other.se) == pytest.approx((one.estimate, one.se), rel=1e-6)


def test_it_finds_products_of_steps_that_confound():
    def boxes(x):
        return 4 * (x[0] > 1) * (x[1] > 0) + 4 * (x[2] > 1) * (x[3] > 0)

    errors = []
    for seed in range(12):
        rng, x, t = table(seed, p=15, score=lambda x: 0.7 * boxes(x) - 0.5)
        errors.append(once(sample_of(x, t, boxes(x) + 2 * rng.normal(size=500))).estimate)
    assert abs(np.mean(errors)) < 0.2  # main effects leave 0.6, and a table's own error is 0.2


def test_quiet_rows_count_for_more():
    rng, x, t = table(1, 2000)
    spread = np.exp(x[1].clip(-1.5, 1.5))
    y = t + x[0] + spread * rng.normal(size=2000)
    # The best that can be done if the effect may vary with the noise, and that is known.
    columns = sm.add_constant(np.column_stack([t, x[0], spread, t * (spread - spread.mean())]))
    best, plain = (sm.WLS(y, columns, w).fit(cov_type="HC2") for w in (spread**-2, 1.0))
    found = once(sample_of(x, t, y))
    assert found.se == pytest.approx(best.bse[1], rel=0.2)
    assert found.se < 0.85 * plain.bse[1]
    assert abs(found.estimate - 1) < 3 * found.se


def test_an_effect_that_lies_in_the_tail_is_kept():
    """The treatment gives one row in ten a large cost, and moves no median."""
    rng, x, t = table(2, 1000, score=lambda x: 0 * x[0])
    y = rng.normal(size=1000) + 20 * t * (rng.random(1000) < 0.1)
    found = once(sample_of(x, t, y))
    assert found.estimate == pytest.approx(y[t == 1].mean() - y[t == 0].mean(), abs=0.5 * found.se)
    assert found.upper - found.estimate > 1.03 * (found.estimate - found.lower)


def test_the_skewed_interval_misses_as_often_on_each_side():
    values = np.random.default_rng(3).exponential(size=(4000, 40))
    means, errors = values.mean(axis=1), values.std(axis=1, ddof=1) / 40**0.5
    lower, upper = limits(Estimate(0.0, 1.0, extra={"skewness": 2 / 40**0.5}), "difference", 0.95)
    assert np.mean(means + 1.96 * errors < 1) > 0.05
    assert np.mean(means + upper * errors < 1) == pytest.approx(0.025, abs=0.012)
    assert np.mean(means + lower * errors > 1) == pytest.approx(0.025, abs=0.012)


def test_the_monte_carlo_error_is_the_spread_between_seeds():
    found = [blend(confounded(7, n=200), seed=seed) for seed in range(12)]
    stated = np.sqrt(np.mean([one.extra["mcse"] ** 2 for one in found]))
    assert 0.5 < np.std([one.estimate for one in found], ddof=1) / stated < 2


def test_the_interval_widens_with_the_share_that_is_extrapolated():
    """No row beyond the cut is treated, and there the treatment does nothing more for a large x."""
    found = []
    for cut in (9, 0.5, -0.5):
        rng, x, t = table(4, 1500, score=lambda x, cut=cut: np.where(x[0] < cut, 0, -50))
        found.append(once(sample_of(x, t, 3 * x[0] + t + rng.normal(size=1500))))
        beyond = np.mean(x[0] > cut)
        assert found[-1].extra["extrapolated"] == pytest.approx(beyond, abs=0.1)
    assert 4 * found[0].se < 2 * found[1].se < found[2].se


@pytest.mark.parametrize("binary", [False, True])
def test_row_effects_follow_the_true_ones_in_its_own_rows_and_in_others(binary):
    rng, x, t = table(5, 1500)
    link = expit if binary else np.asarray

    def mean(x, t):
        return link(x[0] + t * 2 * x[1] * (x[2] > 0))

    y = rng.random(1500) < mean(x, t) if binary else mean(x, t) + rng.normal(size=1500)
    sample, others = sample_of(x, t, y), rng.normal(size=(4, 300))
    own = once(sample)
    assert own.row_effects.mean() == pytest.approx(own.estimate)
    same = once(replace(sample, test=sample.covariates))
    assert same.row_effects == pytest.approx(own.row_effects, abs=1e-6)
    new = once(replace(sample, test=sample_of(others, t[:300], y[:300]).covariates))
    for found, at in ((own, x), (new, others)):
        true = mean(at, 1) - mean(at, 0)
        assert np.sqrt(np.mean((found.row_effects - true) ** 2)) < 0.5 * true.std()


def test_few_treated_clusters_with_covariates_of_their_own():
    """Five covariates of 24 clusters could be bent to fit every cluster's own error."""
    covered = []
    for seed in range(25):
        rng, cluster = np.random.default_rng(seed), np.arange(480) // 20
        x, t = rng.normal(size=(5, 24))[:, cluster], cluster % 2
        y = t + x[0] + rng.normal(size=24)[cluster] + rng.normal(size=480)
        found = once(sample_of(x, t, y, cluster=cluster))
        covered.append(found.lower < 1 < found.upper and found.se < 1.2)
    assert sum(covered) >= 21


def analyze(frame, **options):
    with warnings.catch_warnings(action="ignore"):
        return covsel_dist.analyze(
            frame,
            treatment="t",
            outcome="y",
            estimators={"blend": {"chains": 2}},
            other_thresholds=False,
            **options,
        )


def test_the_report_says_who_lacks_counterparts_and_what_the_estimate_leans_on():
    rng, x, t = table(6, score=lambda x: np.where(x[0] < 0, 0, -50))
    frame = pd.DataFrame(x.T, columns=["income", "age", "idle", "other"])
    frame = frame.assign(t=t, y=t + x[0] + x[1] + rng.normal(size=500))
    result = analyze(frame)
    headline = " ".join(repr(result).split("Recommended")[-1].split())
    for words in ("no counterpart with t = 1", "differ from that arm in income", "t = 1 (att)"):
        assert words in headline
        assert words in result.manuscript()
    assert "extrapolated" not in repr(analyze(frame, estimand="att")).split("Recommended")[-1]
    reliance = result.to_dict()["diagnostics"]["reliance"]
    assert reliance["age"] > 0.9 > 0.5 > reliance["idle"]
    assert "Monte Carlo error" in result.to_html()
    other = analyze(frame, seed=5)
    assert 0 < abs(other.recommended["estimate"] - result.recommended["estimate"]) < 0.2
    assert "seed=5" in other.manuscript()


def test_an_effect_that_grows_with_the_noise_is_not_taken_from_the_quiet_rows():
    """Weights alone would give about 0.2, the effect where the noise is small."""
    found = []
    for seed in range(15):
        rng, x, t = table(seed)
        y = x[0] + np.exp(0.8 * x[1]) * (0.4 * t + rng.normal(size=500))
        found.append(once(sample_of(x, t, y)).estimate)
    assert np.mean(found) == pytest.approx(0.4 * np.exp(0.32), abs=0.12)  # 3 standard errors


def test_the_cells_of_several_categories_are_not_fitted_one_by_one():
    """Four idle categories make more pairs of levels than there are rows."""
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x, t, y = rng.integers(12, size=(4, 60)), np.arange(60) % 2, rng.normal(size=60)
        assert once(sample_of(x, t, y, ["unordered"] * 4)).se == pytest.approx(0.26, rel=0.4)


@pytest.mark.filterwarnings("error")
def test_an_outcome_that_the_treatment_settles_in_clusters():
    _, x, t = table(7, 60)
    assert once(sample_of(x, t, t, cluster=np.arange(60) % 6)).estimate == 1
