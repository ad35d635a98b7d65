"""The chances of a variable's levels, with their digits kept where they are tiny.

A bound divides by them, and 1 − p has no digit left once it is below 1e-16.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, log_softmax, ndtr

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array
from covsel_dist.design.equations.evaluate import chances, evaluate
from covsel_dist.design.equations.expression import Call, Expression, names_in, noises_in
from covsel_dist.design.theory.moments import moments
from covsel_dist.design.theory.scope import UnknownError

_LINKS = {"expit": (expit, log_expit), "pnorm": (ndtr, log_ndtr)}
# The link that a draw behind a threshold amounts to, and the SD of its standard form.
_LATENT = {"logistic": ("expit", math.pi / math.sqrt(3)), "normal": ("pnorm", 1.0)}


def chances_of(name: str, equation: Expression, values: Mapping[str, Any], levels: int) -> Array:
    """The exact chance of each level of a variable, along a new first axis."""
    if link := _link(equation):
        index = _index(equation, values)
        smaller = _LINKS[link][0](-abs(index))
        return np.where([index > 0, index <= 0], smaller, 1 - smaller)
    names = sorted(names_in(equation))
    columns = np.broadcast_arrays(*(values[x] for x in names), np.zeros(1))
    flat = {x: column.ravel() for x, column in zip(names, columns, strict=False)}
    if len(noises_in(equation)) < 2:
        found, is_exact = chances(equation, flat, levels, columns[0].size, np.random.default_rng(0))
        if (found < -1e-9).any():
            raise CovselError(f"A chance of {name} is not from 0 to 1.")
        if is_exact:
            return found.reshape(levels, *columns[0].shape)
    raise UnknownError(f"no formula gives the chances of the levels of {name}")


def log_chances(name: str, equation: Expression, values: Mapping[str, Any], levels: int) -> Array:
    """Their logarithms, which do not underflow if the equation `keeps_digits`."""
    if link := _link(equation):
        index = _index(equation, values)
        return _LINKS[link][1](np.array([-index, index]))
    if isinstance(equation, Call) and keeps_digits(equation):
        return log_softmax(np.broadcast_arrays(*(evaluate(x, values) for x in equation.args)), 0)
    return np.log(chances_of(name, equation, values, levels))


def keeps_digits(equation: Expression) -> bool:
    """Whether it is a logit, a probit or a multinomial logit."""
    is_multinomial = isinstance(equation, Call) and equation.function == "multinomial_logit"
    return is_multinomial or bool(_link(equation))


def _link(equation: Expression) -> str:
    """That of bernoulli(expit(X)), of X + normal() > 0, and of their like. Else it is empty."""
    if not isinstance(equation, Call) or len(noises_in(equation)) != 1:
        return ""
    if equation.function == "bernoulli":
        (chance,) = equation.args
        return chance.function if isinstance(chance, Call) and chance.function in _LINKS else ""
    is_threshold = equation.function in (">", ">=", "<", "<=")
    return _LATENT.get(_draw_in(equation), ("",))[0] if is_threshold else ""


def _draw_in(node: Call) -> str:
    """The function of the one draw in its arguments, or of what keeps them from being linear."""
    inner = next(x for x in node.args if isinstance(x, Call) and noises_in(x))
    return _draw_in(inner) if inner.function in ("+", "-", "*") else inner.function


def _index(equation: Expression, values: Mapping[str, Any]) -> Array:
    """What the link turns into the chance of a 1."""
    assert isinstance(equation, Call)
    first = equation.args[0]
    if equation.function == "bernoulli":
        assert isinstance(first, Call)
        return np.atleast_1d(evaluate(first.args[0], values))
    high, low = equation.args[:: 1 if ">" in equation.function else -1]
    mean, variance = moments(Call("+", (high, Call("-", (low,)))), values)
    index = np.atleast_1d(mean / np.sqrt(variance) * _LATENT[_draw_in(equation)][1])
    return np.where(np.isnan(index), math.inf if "=" in equation.function else -math.inf, index)
