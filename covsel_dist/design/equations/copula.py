"""Pearson correlations between covariates of any distribution, by a Gaussian copula.

A covariate is g(Z) for a standard normal Z. If two such normals have correlation ρ, the covariates
have Σ_k a_k b_k ρ^k, where a and b are the normalised Hermite coefficients of their g (Mehler's
formula). That is solved for ρ.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array
from covsel_dist.design.equations.evaluate import evaluate
from covsel_dist.design.equations.expression import Call, Expression, Number, text, walk
from covsel_dist.design.locations import LocatedError

_TERMS = 4_000
_EDGE = 0.998  # up to this ρ, the terms left out add up to less than 1e-6
_GRID = np.linspace(-7.5, 7.5, 6_001)


@dataclass(frozen=True)
class Correlation:
    """One line of [correlations]: `value` for each pair, or its power |i − j| if `ar1`."""

    members: tuple[str, ...]
    value: Expression  # a number, once any parameters have been put in
    ar1: bool
    place: str

    def __post_init__(self) -> None:
        if isinstance(self.value, Number) and not -1 < self.value.value < 1:
            message = f"A correlation must lie between -1 and 1, not {self.value.value:g}."
            raise LocatedError(self.place, message)

    def matrix(self) -> Array:
        position = np.arange(len(self.members))
        gap = abs(position[:, None] - position)
        return evaluate(self.value, {}) ** (gap if self.ar1 else np.minimum(gap, 1))


def margin(equation: Expression) -> Expression:
    """The equation with its one noise named "z", so that equal margins compare equal."""
    if not isinstance(equation, Call):
        return equation
    return Call(equation.function, tuple(map(margin, equation.args)), equation.noise and "z")


def is_normal(equation: Expression) -> bool:
    """Whether it is one normal draw, with a fixed mean and a fixed, positive SD."""
    return (
        isinstance(equation, Call)
        and equation.function == "normal"
        and all(isinstance(arg, Number) for arg in equation.args)
        and equation.args[1] != Number(0)
    )


def latent_matrix(margins: list[Expression], wanted: Array) -> Array:
    """The correlations of the normals that give the covariates the `wanted` ones."""
    distinct = {one: k for k, one in enumerate(dict.fromkeys(margins))}
    code = np.array([distinct[one] for one in margins])
    latent = wanted.copy()
    for first, a in distinct.items():
        for second, b in distinct.items():
            pairs = (code == a)[:, None] & (code == b) & (wanted != 0)
            np.fill_diagonal(pairs, False)
            if pairs.any() and not (is_normal(first) and is_normal(second)):
                values, which = np.unique(wanted[pairs], return_inverse=True)
                latent[pairs] = np.array([_latent(first, second, r) for r in values])[which]
    return latent


@functools.lru_cache(maxsize=4096)  # a grid's scenarios ask for the same few
def _latent(first: Expression, second: Expression, wanted: float) -> float:
    from scipy.optimize import brentq

    products = _hermite(first) * _hermite(second)
    powers = np.arange(1, _TERMS + 1)

    def correlation(rho: float) -> float:
        return float(products @ rho**powers)

    if abs(wanted) < 1e-12:
        return 0.0
    low, high = sorted([correlation(-_EDGE), correlation(_EDGE)])
    if not low <= wanted <= high:
        raise CovselError(
            f"A correlation of {wanted:.4g} is impossible between {text(first):.60} and "
            f"{text(second):.60}. Choose one from {low:.3f} to {high:.3f}."
        )
    return round(brentq(lambda rho: correlation(rho) - wanted, -_EDGE, _EDGE), 12)


@functools.lru_cache(maxsize=256)
def _hermite(equation: Expression) -> Array:
    """The coefficients of g over its SD, taking g as a step function: exact if it is one."""

    def g(z: Array) -> Array:
        with np.errstate(all="ignore"):
            return evaluate(equation, {"z": z}) + np.zeros_like(z)

    values = g(_GRID)
    steps = np.flatnonzero(np.diff(values))
    if not len(steps) or not np.isfinite(values).all():
        raise CovselError(f"{text(equation):.60} has no finite, positive variance to correlate.")
    left, right = _GRID[steps], _GRID[steps + 1]
    for _ in range(40 if len(steps) < len(_GRID) / 4 else 0):
        middle = (left + right) / 2
        same = g(middle) == values[steps]
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    jumps, heights = (left + right) / 2, values[[0, *(steps + 1)]]
    mass = np.diff(ndtr(jumps), prepend=0, append=1)
    spread = mass * (heights - mass @ heights) ** 2
    heavy = any(isinstance(p, Call) and p.function == "student_t" for p in walk(equation))
    if heavy and spread[[0, -1]].sum() > 1e-4 * spread.sum():
        raise CovselError(f"The tails of {text(equation):.60} are too heavy for a correlation.")
    # E[1(Z > c) h_k(Z)] = φ(c) h_{k−1}(c) / √k, and the h_k follow a three-term recurrence.
    term = np.diff(heights) * np.exp(-(jumps**2) / 2) / np.sqrt(2 * np.pi * spread.sum())
    before, coefficients = np.zeros_like(term), np.empty(_TERMS)
    for k in range(1, _TERMS + 1):
        coefficients[k - 1] = term.sum() / k**0.5
        before, term = term, (jumps * term - (k - 1) ** 0.5 * before) / k**0.5
    return coefficients
