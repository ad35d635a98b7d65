"""The operators, functions and distributions that an equation can use.

A distribution has R's parameters, and is its quantile function applied to a standard normal z. One
construction therefore serves independent draws, the Gaussian copula and quasi-random integration.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from importlib import import_module
from typing import Any

import numpy as np
from scipy import special
from scipy.special import log_ndtr, ndtr

from covsel_dist.core.rows import Array, Kind


@dataclass(frozen=True)
class Function:
    """An operator or function: how to compute it, and what its form tells."""

    apply: Callable[..., Any]
    arguments: int = 1
    or_more: bool = False
    partial: bool = False  # undefined for some finite arguments
    logical: bool = False  # gives 0 or 1
    # Whether its value and its other arguments give the k-th, where they take these values.
    one_to_one: Callable[..., Any] = lambda k, *args: False


def _chain(operation: Callable[[Any, Any], Any]) -> Function:
    return Function(lambda *args: reduce(operation, args), or_more=True)


def _logical(test: Callable[..., Any], arguments: int = 2, or_more: bool = False) -> Function:
    return Function(lambda *args: test(*args) * 1.0, arguments, or_more, logical=True)


def _monotone(apply: Callable[..., Any], partial: bool = False) -> Function:
    return Function(apply, partial=partial, one_to_one=_always)


def _always(k: int, *args: Any) -> bool:
    return True


def _others_nonzero(k: int, *args: Any) -> bool:
    return all(arg.all() for j, arg in enumerate(args) if j != k)


def _one_sign(k: int, x: Any) -> bool:
    return (x >= 0).all() or (x <= 0).all()


def _power_one_to_one(k: int, base: Any, exponent: Any) -> bool:
    if k == 1:
        return ((base > 0) & (base != 1)).all()
    return exponent.all() and (_one_sign(0, base) or (exponent % 2 == 1).all())


def _pick(position: Any, *values: Any) -> Any:
    """The value at a position that counts from 0, or NaN if there is none."""
    return np.select([position == k for k in range(len(values))], values, np.nan)


FUNCTIONS = {
    "+": _chain(np.add),
    "*": replace(_chain(np.multiply), one_to_one=_others_nonzero),
    "-": Function(np.negative),
    "/": Function(np.divide, 2, partial=True, one_to_one=_others_nonzero),
    "^": Function(np.power, 2, partial=True, one_to_one=_power_one_to_one),
    "<": _logical(np.less),
    "<=": _logical(np.less_equal),
    ">": _logical(np.greater),
    ">=": _logical(np.greater_equal),
    "==": _logical(np.equal),
    "!=": _logical(np.not_equal),
    "and": _logical(lambda *args: reduce(np.logical_and, args), or_more=True),
    "or": _logical(lambda *args: reduce(np.logical_or, args), or_more=True),
    "not": _logical(np.logical_not, 1),
    "if": Function(lambda test, yes, no: np.where(test != 0, yes, no), 3),
    "cut": Function(lambda x, *points: sum((x > point) * 1.0 for point in points), 2, True),
    "sum": _chain(np.add),
    "mean": Function(lambda *args: reduce(np.add, args) / len(args), or_more=True),
    "norm": Function(lambda *args: np.sqrt(sum(arg * arg for arg in args)), or_more=True),
    "pick": Function(_pick, 2, or_more=True, partial=True),
    "min": _chain(np.minimum),
    "max": _chain(np.maximum),
    "abs": Function(np.abs, one_to_one=_one_sign),
    "sign": Function(np.sign),
    "floor": Function(np.floor),
    "mod": Function(np.mod, 2, partial=True),
    "round": Function(np.rint),
    "sqrt": _monotone(np.sqrt, partial=True),
    "exp": _monotone(np.exp),
    "log": _monotone(np.log, partial=True),
    "sin": Function(np.sin, partial=True),
    "cos": Function(np.cos, partial=True),
    "tanh": _monotone(np.tanh),
    "expit": _monotone(special.expit),
    "logit": _monotone(special.logit, partial=True),
    "pnorm": _monotone(special.ndtr),
    "qnorm": _monotone(special.ndtri, partial=True),
}

# These stand for one number, which `constants.py` works out from the whole design.
INTERCEPT = "intercept"
SUMMARIES = {
    "population_mean": Function(np.mean),
    "population_sd": Function(np.std),
    "population_quantile": Function(lambda x, p: np.quantile(x, p, method="inverted_cdf"), 2),
}


@dataclass(frozen=True)
class Distribution:
    """A family of distributions: how to draw from it, and what its parameters must be."""

    draw: Callable[..., Array]
    parameters: dict[str, float | None]  # with their defaults; none means one for each level
    requirement: str = ""
    valid: Callable[..., Any] = lambda *parameters: True
    kind: Kind = "continuous"
    first_is_mean: bool = False
    second_is_spread: bool = False  # with a spread of 0, a draw is its first parameter
    chances: Callable[..., Any] | None = None  # of each level, from the parameters


def _normal(z: Array, mean: Any, sd: Any) -> Array:
    # Most draws are standard, and on a small table two needless steps show.
    scaled = z if isinstance(sd, float) and sd == 1 else sd * z
    return scaled if isinstance(mean, float) and mean == 0 else mean + scaled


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
        _normal,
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
