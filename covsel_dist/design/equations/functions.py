"""The operators and functions that an equation can use."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Function:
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
