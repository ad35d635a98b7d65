"""Each row's chance of each treatment, given all that the treatment's equation uses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from covsel_dist.core.rows import Array
from covsel_dist.design.equations.distributions import DISTRIBUTIONS
from covsel_dist.design.equations.evaluate import evaluate
from covsel_dist.design.equations.expression import Call, Expression, Name, noises_in

_EDGE = 8.0  # no standard normal that is ever drawn lies beyond it
_HALVINGS = 30
_REDRAWS = 512


def chances(
    equation: Expression, values: Mapping[str, Any], arms: int, rows: int, rng: np.random.Generator
) -> tuple[Array, bool]:
    """The chances, levels by rows, and whether they are exact rather than simulated."""
    values, noises = dict(values), sorted(noises_in(equation))
    levels = np.arange(arms)[:, None]

    def assigned(*normals: Any) -> Array:
        drawn = {noise: z + np.zeros(rows) for noise, z in zip(noises, normals, strict=True)}
        return evaluate(equation, values | drawn) + np.zeros(rows)

    with np.errstate(all="ignore"):
        equation = _precomputed(equation, values)
        if not noises:
            return (assigned() == levels) * 1.0, True
        assert isinstance(equation, Call)
        if noises == [equation.noise] and (formula := DISTRIBUTIONS[equation.function].chances):
            parameters = (evaluate(arg, values) + np.zeros(rows) for arg in equation.args)
            return np.array(formula(*parameters)), True
        if len(noises) == 1:
            steps = np.diff([assigned(z) for z in np.linspace(-_EDGE, _EDGE, 33)], axis=0)
            for sign in (1, -1):
                if (sign * steps >= 0).all():
                    return _by_thresholds(lambda z, s=sign: assigned(s * z), arms, rows), True
        from scipy.stats import qmc

        points = ndtri(qmc.Sobol(len(noises), rng=rng).random(_REDRAWS).clip(2.0**-31))
        counts = sum((assigned(*z) == levels for z in points), np.zeros((arms, rows)))
        return counts / _REDRAWS, False


def _by_thresholds(assigned: Any, arms: int, rows: int) -> Array:
    """For a treatment that rises with one normal: bisect for where it reaches each level."""
    below = [np.zeros(rows)]
    for level in range(1, arms):
        low, high = np.full(rows, -_EDGE), np.full(rows, _EDGE)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            reached = assigned(middle) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        below.append(np.select([low == -_EDGE, high == _EDGE], [0, 1], ndtr((low + high) / 2)))
    return np.diff([*below, np.ones(rows)], axis=0)


def _precomputed(node: Expression, values: dict[str, Any]) -> Expression:
    """The equation with its parts that have no noise worked out, once, into `values`."""
    if not isinstance(node, Call):
        return node
    if not noises_in(node):
        name = f"#{len(values)}"
        values[name] = evaluate(node, values)
        return Name(name)
    if node.function == "if":  # a branch need not be defined in the other's rows
        return Call("if", (_precomputed(node.args[0], values), *node.args[1:]))
    return Call(node.function, tuple(_precomputed(arg, values) for arg in node.args), node.noise)
