"""`bma` and `blend` against known effects and least squares, and on awkward tables."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit
from support.samples import confounded, sample_of

from covsel_dist.core.errors import CovselError
from covsel_dist.core.methods import configure
from covsel_dist.estimation.answers import estimate_effect
from covsel_dist.numerics.averaging import design

ESTIMANDS = ["ate", "att", "atc", "ato"]


@pytest.fixture(params=[("bma", {}), ("blend", {"chains": 1})], ids=["bma", "blend"])
def method(request):
    return partial(configure, "estimator", request.param[0]), request.param[1]


@pytest.fixture
def estimate(method):
    configured, quick = method
    return lambda sample, **settings: estimate_effect(configured(quick | settings), sample)


def drawn(seed, n, p, score, surface, effect=lambda x: 1.0, binary=False, **options):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(p, n))
    treatment = (rng.random(n) < expit(score(x))).astype(int)
    mean = surface(x) + treatment * effect(x)
    outcome = rng.random(n) < expit(mean) if binary else mean + rng.normal(size=n)
    return sample_of(x, treatment, outcome, **options)


def near(found, truth, most_se):
    return abs(found.estimate - truth) < 3.3 * found.se and found.se < most_se


def test_a_linear_table_gives_least_squares_on_the_right_covariates(estimate):
    sample = drawn(0, 3000, 12, lambda x: x[0] + x[5] - 1, lambda x: 2 * x[0] - x[1])
    columns = np.column_stack([sample.treatment, sample.covariates.values[:, :2]])
    peer = sm.OLS(sample.outcome, sm.add_constant(columns)).fit(cov_type="HC2")
    ours = estimate(sample)
    assert ours.estimate == pytest.approx(peer.params[1], abs=0.5 * peer.bse[1])
    assert 0.97 < ours.se / peer.bse[1] < 1.2


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
def test_a_logit_table_gives_the_standardised_logit(estimate, scale):
    sample = drawn(1, 4000, 4, lambda x: x[0], lambda x: x[0] + x[1] - 1, binary=True, scale=scale)
    columns = sm.add_constant(np.column_stack([sample.treatment, sample.covariates.values[:, :2]]))
    peer = sm.Logit(sample.outcome, columns).fit(disp=0)

    def effect(b):
        one, zero = (expit(b[0] + t * b[1] + columns[:, 2:] @ b[2:]).mean() for t in (1, 0))
        odds = one / (1 - one) * (1 - zero) / zero
        return {"difference": one - zero, "ratio": one / zero, "odds_ratio": odds}[scale]

    slope = sm.tools.numdiff.approx_fprime(peer.params, effect)
    se, ours = np.sqrt(slope @ peer.cov_params() @ slope), estimate(sample)
    assert ours.estimate == pytest.approx(effect(peer.params), abs=0.5 * se)
    assert 0.95 < ours.extra["sample_se"] / se < 1.15


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_each_estimand_has_its_own_population(estimate, estimand):
    x = np.linspace(-8, 8, 2001)
    e = expit(x - 1)
    tilt = {"ate": 1, "att": e, "atc": 1 - e, "ato": e * (1 - e)}[estimand] * np.exp(-x * x / 2)
    sample = drawn(2, 4000, 3, lambda x: x[0] - 1, lambda x: x[0] ** 2, lambda x: 3 * x[0])
    assert near(estimate(replace(sample, estimand=estimand)), 3 * tilt @ x / tilt.sum(), 0.12)


@pytest.mark.parametrize(
    "confounding",
    [
        lambda x: x[0] * x[1],
        lambda x: x[0] * x[1] * x[2],
        lambda x: 2 * (x[0] > 0.7) * (x[1] < 0),
        lambda x: np.abs(x[0]) - np.maximum(x[1], 0.5),
    ],
    ids=["pair", "triple", "corner", "hinges"],
)
def test_confounding_that_no_line_shows(estimate, confounding):
    assert near(estimate(drawn(3, 800, 10, confounding, lambda x: 3 * confounding(x))), 1, 0.11)


def test_many_weak_confounders_in_repeated_samples(estimate):
    samples = (
        drawn(seed, 400, 16, lambda x: 0.5 * x[:8].sum(0), lambda x: 0.1 * x[:8].sum(0) + x[9])
        for seed in range(60)
    )
    found = [estimate(sample) for sample in samples]
    errors, se = np.array([(one.estimate - 1, one.se) for one in found]).T
    assert abs(errors.mean()) < 0.08  # without the eight, the bias is 0.29
    assert 0.75 < se.mean() / np.sqrt(np.mean(errors**2)) < 1.3


def test_the_samples_interval_lacks_the_spread_of_the_effects(estimate):
    sample = drawn(4, 1000, 3, lambda x: x[1], lambda x: x[1], lambda x: 5 * x[0])
    whole, own = estimate(sample), estimate(sample, interval="sample")
    effects = 5 * sample.covariates.values[:, 0]
    assert (own.estimate, own.se) == (whole.estimate, whole.extra["sample_se"])
    assert whole.se**2 - own.se**2 == pytest.approx(effects.var() / 1000, rel=0.15)
    assert near(own, effects.mean(), 0.09)


def test_the_standard_error_follows_noise_that_is_large_where_the_weights_are(estimate):
    rng = np.random.default_rng(5)
    x, t = rng.normal(size=(2, 4000)), rng.random(4000) < 0.1
    noise = np.where(t, 5, 1) * rng.normal(size=4000)
    found = estimate(sample_of(x, t.astype(int), x[0] + noise))
    assert found.se == pytest.approx(np.sqrt(25 / t.sum() + 1 / (~t).sum()), rel=0.1)


def test_influence_values_come_in_the_order_that_rows_says(method):
    sample = confounded(6, n=300)
    row = int(np.flatnonzero(sample.treatment == 1)[7])
    sample.outcome[row] += 8
    means = method[0]({})(sample)
    assert means.rows[means.combined(1, -1).argmax()] == row
    assert abs(means.combined(1, -1).sum()) < 0.2 * np.linalg.norm(means.combined(1, -1))


@pytest.mark.parametrize("seed", range(12))
def test_order_codes_and_units_do_not_matter(estimate, seed):
    rng, arms = np.random.default_rng(seed), 2 + seed % 3
    sample = confounded(seed, n=240, arms=arms, estimand=ESTIMANDS[seed % 4])
    x, group, grade = sample.covariates.values.T
    amount, flag = rng.lognormal(size=240) * (rng.random(240) < 0.6), np.arange(240) % 2
    t, y = sample.treatment, sample.outcome + flag * np.log1p(amount) + (x > 1)
    y = (y > 2.5).astype(float) if seed % 2 else y
    kinds = ["continuous", "unordered", "ordered", "continuous", "unordered"]
    first = sample_of([x, group, grade, amount, flag], t, y, kinds, estimand=sample.estimand)
    rows, arm, unit = rng.permutation(240), rng.permutation(arms), [1e-200, 7.3, 1e200][seed % 3]
    columns = [1 - flag, amount / unit, grade, rng.permutation(4)[group.astype(int)], x * 3 + 100]
    outcome, sign = ((1 - y) * unit, -1) if seed % 2 else ((y + 50) * unit, 1)
    second = sample_of(np.array(columns)[:, rows], arm[t[rows]], outcome[rows], kinds[::-1])
    second = replace(second, estimand=sample.estimand, contrast=(arm[1], arm[0]))
    one, other = estimate(first), estimate(second)
    assert (sign * other.estimate / unit, other.se / unit) == pytest.approx(
        (one.estimate, one.se), rel=1e-6
    )


def test_the_seed_moves_the_answer_little(estimate):
    sample = confounded(7, n=500)
    found = [estimate(sample, seed=seed) for seed in range(5)]
    assert 0 < np.std([one.estimate for one in found]) < 0.2 * found[0].se


def test_rows_in_blocks_give_the_same_answer(estimate, monkeypatch):
    sample = confounded(8, n=700)
    whole = estimate(sample)
    monkeypatch.setattr(design, "_BLOCK_CELLS", 1)
    parts = estimate(sample)
    assert (parts.estimate, parts.se) == pytest.approx((whole.estimate, whole.se), rel=1e-7)


def test_contrasts_of_ten_levels_add_up(estimate):
    sample = confounded(9, n=600, arms=10)
    a, b, c = (estimate(replace(sample, contrast=pair)) for pair in [(9, 4), (4, 0), (9, 0)])
    assert a.estimate + b.estimate == pytest.approx(c.estimate)
    assert near(c, 9, 0.3)


def test_an_unused_treatment_level_changes_nothing(estimate):
    sample = confounded(4, estimand="att")
    assert estimate(replace(sample, treatment=2 * sample.treatment, contrast=(2, 0))) == estimate(
        sample
    )


@pytest.mark.parametrize("columns", [[], [[0.1] * 150]])
def test_nothing_to_adjust_for_gives_welchs_comparison(estimate, columns):
    full = confounded(0)
    t, y = full.treatment, full.outcome
    ours = estimate(sample_of(columns, t, y))
    assert ours.estimate == pytest.approx(y[t == 1].mean() - y[t == 0].mean())
    assert ours.se**2 == pytest.approx(sum(y[t == a].var(ddof=1) / (t == a).sum() for a in (0, 1)))


def test_more_covariates_than_rows(estimate):
    assert near(estimate(drawn(10, 120, 400, lambda x: x[0], lambda x: 2 * x[0] + x[1])), 1, 0.35)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_tiny_arm_borrows_the_others_surface(estimate, size):
    rng = np.random.default_rng(11)
    x, t = rng.normal(size=(3, 300)), (np.arange(300) < size).astype(int)
    x[0, :size] = 1.5
    found = estimate(sample_of(x, t, 4 * x[0] + t + 0.3 * rng.normal(size=300)))
    assert found.estimate == pytest.approx(1, abs=1)  # unadjusted, it is 7
    assert np.isnan(found.se) if size == 1 else found.se > 0.28 / np.sqrt(size)


@pytest.mark.parametrize("estimand", ESTIMANDS)
@pytest.mark.parametrize("n", [4, 7, 15])
@pytest.mark.parametrize("binary", [False, True])
def test_a_handful_of_rows(estimate, n, binary, estimand):
    x, z, y = np.random.default_rng(n).normal(size=(3, n))
    y = y > np.median(y) if binary else y
    found = estimate(sample_of([x, z, x], np.arange(n) % 2, y, estimand=estimand))
    assert abs(found.estimate) <= 2 * np.ptp(y.astype(float))
    assert found.se > 0.05


def test_an_exact_fit_and_a_constant_outcome(estimate):
    sample = drawn(12, 200, 3, lambda x: x[0], lambda x: x[0])
    x, t = sample.covariates.values.T, sample.treatment
    exact = estimate(replace(sample, outcome=3 * t + x[0] - 2 * x[1]))
    assert exact.estimate == pytest.approx(3, abs=1e-3)
    constant = estimate(replace(sample, outcome=np.full(200, 0.1)))
    assert (constant.estimate, constant.se) == (0, 0)


def test_an_arm_without_events(estimate):
    sample = drawn(13, 300, 3, lambda x: x[0], lambda x: x[0] - 2, lambda x: -50, binary=True)
    found = estimate(replace(sample, estimand="atc"))
    assert found.estimate == pytest.approx(-sample.outcome[sample.treatment == 0].mean())
    assert found.se > 0
    with pytest.raises(CovselError, match="without events"):
        estimate(replace(sample, scale="ratio"))


def test_separated_arms_give_a_wider_interval(estimate):
    mixed, apart = (
        estimate(drawn(14, 400, 3, lambda x, k=k: k * x[0], lambda x: x[0])) for k in (0, 1000)
    )
    assert apart.se > 1.5 * mixed.se
    assert near(apart, 1, 2)


def test_a_binary_outcomes_effect_is_not_shrunk_towards_none(estimate):
    """In a trial with few events, the plain difference is unbiased and there is nothing to add."""
    gaps = []
    for seed in range(30):
        sample = drawn(
            seed, 200, 2, lambda x: 0 * x[0], lambda x: 0 * x[0] - 3, lambda x: 1.5, True
        )
        treated, control = (sample.outcome[sample.treatment == t].mean() for t in (1, 0))
        gaps.append(estimate(sample).estimate - (treated - control))
    assert abs(np.mean(gaps)) < 0.004


def counts(seed):
    """Their mean runs from under 1 to over 100. Returns the rows' own effect too."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3, 400))
    treatment, untreated = (x[0] > rng.logistic(size=400)) * 1, np.exp(0.5 + x[0] + x[1])
    outcome = rng.poisson(untreated * 2**treatment) * 1.0
    return sample_of(x, treatment, outcome), untreated.mean()


def test_the_interval_covers_where_effects_multiply(estimate):
    """A sum of terms covers in about two thirds of these tables."""
    found = [(estimate(sample, interval="sample"), own) for sample, own in map(counts, range(40))]
    assert sum(abs(one.estimate - own) < 1.96 * one.se for one, own in found) >= 34


def test_the_log_link_does_not_depend_on_the_outcomes_units(estimate):
    sample, own = counts(0)
    plain, moved, mirrored = (
        estimate(replace(sample, outcome=a + b * sample.outcome), interval="sample")
        for a, b in ((0, 1), (32, 1.8), (100, -1))
    )
    assert (moved.estimate, moved.se) == pytest.approx((1.8 * plain.estimate, 1.8 * plain.se))
    assert near(mirrored, -own, 1.3 * plain.se)
