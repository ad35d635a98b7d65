"""Monte Carlo errors, against the spread of the figures when a small study is repeated."""

import numpy as np
import pytest
from support.datasets import one_cell, words

from covsel_dist import summarize
from covsel_dist.performance.monte_carlo import precision_gain, relative_error, spread

STUDIES, REPLICATES = 1000, 200
# The scale of each estimate, which is normal given that.
TAILS = {
    "normal": lambda rng, size: np.ones(size),
    "student": lambda rng, size: np.sqrt(7 / rng.chisquare(7, size)),
    "lognormal": lambda rng, size: np.exp(0.6 * rng.normal(size=size)),
    "rare outliers": lambda rng, size: np.where(rng.random(size) < 0.04, 6.0, 1.0),
}


@pytest.mark.parametrize("tail", TAILS)
def test_the_errors_are_the_spread_over_repeated_studies(tail):
    rng, size = np.random.default_rng(0), (STUDIES, REPLICATES)
    scale, (noise, other, error) = TAILS[tail](rng, size), rng.normal(size=(3, *size))
    estimates, baseline = scale * noise, noise + other
    standard_errors = np.sqrt(scale) * np.exp(0.1 * error)
    for figures in (
        map(spread, estimates),
        map(relative_error, standard_errors, estimates),
        map(precision_gain, estimates, baseline),
        map(precision_gain, baseline, estimates),
    ):
        values, errors = np.transpose(list(figures))
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.15)


@pytest.mark.parametrize("outlier", [30, 1e12])
def test_with_an_outlier_the_error_is_the_jackknifes(outlier):
    values = np.append(np.random.default_rng(0).normal(size=49), outlier)
    without = [np.delete(values, k).std(ddof=1) for k in range(50)]
    assert spread(values).mcse == pytest.approx(7 * np.std(without))


def test_normal_estimates_nearly_always_keep_the_usual_formula():
    sd, error = np.transpose([*map(spread, np.random.default_rng(0).normal(size=(1000, 101)))])
    assert np.mean(error == sd / np.sqrt(200)) > 0.96


NOISE = np.random.default_rng(0).normal(size=200)
ONE = np.arange(200) == 0


@pytest.mark.parametrize(
    ("estimates", "errors", "said"),
    [
        (2 + NOISE, 1 + 900 * ONE, "Some standard errors of e are huge"),
        (2 + NOISE + 900 * ONE, 1.0, "Some estimates of e lie far out"),
        (2 + NOISE + 30 * ONE, 1.0, "The estimates of e have heavy tails"),
        (2 + 0.1 * NOISE, 5.0, "The standard errors of e are 52 times"),
        (2 + 0.1 * NOISE, 0.01, "The standard errors of e are only 0.1 times"),
    ],
)
def test_no_cause_is_guessed(estimates, errors, said):
    text = words(summarize(one_cell(estimates, errors), format="text"))
    assert said in text
    assert "limits" not in text and "variance" not in text


def test_limits_are_named_if_the_numbers_behave_like_them():
    dataset = one_cell(1.8 + 0.1 * NOISE, 2.2 + 0.1 * NOISE)
    assert "return them by name" in words(summarize(dataset, format="text"))
    dataset.attrs["estimators"] = {"e": {"use": "ipw"}}
    assert "limits" not in summarize(dataset, format="text")
