"""The distributions that an equation can draw from, with R's parameters.

Each is its quantile function applied to a standard normal z. One construction therefore serves
independent draws, the Gaussian copula and quasi-random integration.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from importlib import import_module
from typing import Any

import numpy as np
from scipy import special
from scipy.special import log_ndtr, ndtr

from covsel_dist.core.rows import Array, Kind


@dataclass(frozen=True)
class Distribution:
    draw: Callable[..., Array]
    parameters: dict[str, float | None]  # with their defaults; none means one for each level
    requirement: str = ""
    valid: Callable[..., Any] = lambda *parameters: True
    kind: Kind = "continuous"
    first_is_mean: bool = False
    second_is_spread: bool = False  # with a spread of 0, a draw is its first parameter
    chances: Callable[..., Any] | None = None  # of each level, from the parameters


def _bernoulli(z: Array, p: Any) -> Array:
    # With one probability there is a threshold, and only next to it can rounding matter.
    if not np.ndim(p) and 1e-6 < p < 1 - 1e-6:
        above = z + special.ndtri(p)
        if not np.abs(above).min(initial=1) < 1e-8:
            return (above > 0) * 1.0
    return (ndtr(-z) < p) * 1.0


def _category(z: Array, *probabilities: Any) -> Array:
    u, bound, code = ndtr(z), 0.0, np.zeros(z.shape)
    for probability in probabilities[:-1]:
        bound = bound + probability
        code = code + (u > bound)
    return code


def _multinomial_logit(z: Array, *scores: Any) -> Array:
    return _category(z, *_softmax(*scores))


def _softmax(*scores: Any) -> Array:
    return special.softmax(np.broadcast_arrays(*scores), axis=0)


def _quantile(family: str, z: Array, *parameters: Any) -> Array:
    return getattr(import_module("scipy.stats"), family).ppf(ndtr(z), *parameters)


def _levels(kind: Kind) -> Distribution:
    return Distribution(
        _category,
        {},
        "probabilities that are at least 0 and add up to 1",
        lambda *p: (reduce(np.minimum, p) >= 0) & (abs(sum(p) - 1) < 1e-6),
        kind,
        chances=lambda *p: p,
    )


DISTRIBUTIONS = {
    "normal": Distribution(
        lambda z, mean, sd: mean + sd * z,
        {"mean": 0, "sd": 1},
        "an sd of at least 0",
        lambda mean, sd: sd >= 0,
        first_is_mean=True,
        second_is_spread=True,
    ),
    "bernoulli": Distribution(
        _bernoulli,
        {"p": None},
        "a probability from 0 to 1 (expit() turns log odds into one)",
        lambda p: (p >= 0) & (p <= 1),
        "unordered",
        first_is_mean=True,
        chances=lambda p: (1 - p, p),
    ),
    "categorical": _levels("unordered"),
    "ordered": _levels("ordered"),
    "multinomial_logit": Distribution(_multinomial_logit, {}, kind="unordered", chances=_softmax),
    "uniform": Distribution(
        lambda z, low, high: low + (high - low) * ndtr(z),
        {"min": 0, "max": 1},
        "a min that is not above its max",
        lambda low, high: low <= high,
    ),
    "lognormal": Distribution(
        lambda z, mean, sd: np.exp(mean + sd * z),
        {"meanlog": 0, "sdlog": 1},
        "an sdlog of at least 0",
        lambda mean, sd: sd >= 0,
    ),
    "exponential": Distribution(
        lambda z, rate: -log_ndtr(-z) / rate, {"rate": 1}, "a positive rate", lambda rate: rate > 0
    ),
    "gamma": Distribution(
        lambda z, shape, rate: special.gammainccinv(shape, ndtr(-z)) / rate,
        {"shape": None, "rate": 1},
        "a positive shape and rate",
        lambda shape, rate: (shape > 0) & (rate > 0),
    ),
    "chisq": Distribution(
        lambda z, df: special.chdtri(df, ndtr(-z)), {"df": None}, "a positive df", lambda df: df > 0
    ),
    "noncentral_chisq": Distribution(
        lambda z, df, ncp: _quantile("ncx2", z, df, ncp),
        {"df": None, "ncp": None},
        "a positive df and an ncp of at least 0",
        lambda df, ncp: (df > 0) & (ncp >= 0),
    ),
    "beta": Distribution(
        lambda z, a, b: special.betaincinv(a, b, ndtr(z)),
        {"shape1": None, "shape2": None},
        "positive shapes",
        lambda a, b: (a > 0) & (b > 0),
    ),
    "weibull": Distribution(
        lambda z, shape, scale: scale * (-log_ndtr(-z)) ** (1 / shape),
        {"shape": None, "scale": 1},
        "a positive shape and scale",
        lambda shape, scale: (shape > 0) & (scale > 0),
    ),
    "student_t": Distribution(
        lambda z, df: -np.sign(z) * special.stdtrit(df, ndtr(-abs(z))),
        {"df": None},
        "a positive df",
        lambda df: df > 0,
    ),
    "logistic": Distribution(
        lambda z, location, scale: location + scale * (log_ndtr(z) - log_ndtr(-z)),
        {"location": 0, "scale": 1},
        "a scale of at least 0",
        lambda location, scale: scale >= 0,
        first_is_mean=True,
        second_is_spread=True,
    ),
    "laplace": Distribution(
        lambda z, location, scale: location - scale * np.sign(z) * np.log(2 * ndtr(-abs(z))),
        {"location": 0, "scale": 1},
        "a scale of at least 0",
        lambda location, scale: scale >= 0,
        first_is_mean=True,
        second_is_spread=True,
    ),
    "poisson": Distribution(
        lambda z, mean: _quantile("poisson", z, mean),
        {"mean": None},
        "a mean of at least 0",
        lambda mean: mean >= 0,
        first_is_mean=True,
    ),
    "binomial": Distribution(
        lambda z, size, p: _quantile("binom", z, size, p),
        {"size": None, "p": None},
        "a whole size and a probability from 0 to 1",
        lambda size, p: (size >= 0) & (size % 1 == 0) & (p >= 0) & (p <= 1),
    ),
    "negative_binomial": Distribution(
        lambda z, mean, size: _quantile("nbinom", z, size, size / (size + mean)),
        {"mean": None, "size": None},
        "a mean of at least 0 and a positive size",
        lambda mean, size: (mean >= 0) & (size > 0),
        first_is_mean=True,
    ),
}
