"""One cell against all others, in float64: for the local-linear fit, and for isolated cells."""

import math

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist.numerics.jit import jit, jit_sums
from covsel_dist.selection.kernel.problem import Problem


@jit_sums
def relative_weights(problem: Problem, theta: Array, i: int, out: Array) -> None:
    """The weights of the other cells for cell i, in float64, scaled so that the largest is 1."""
    cells = problem.cells
    for j in range(cells):
        out[j] = 0.0
    for k in range(len(theta)):
        x, weight = problem.x[k], theta[k]
        own, reach = np.float64(x[i]), problem.reach[k] if k < problem.categorical else 0.0
        for j in range(cells if weight else 0):
            out[j] += weight * _distance(x[j] - own, reach)
    out[i] = least = math.inf
    for j in range(cells):
        least = min(least, out[j])
    for j in range(cells):
        out[j] = math.exp(least - out[j]) if out[j] - least < 40.0 else 0.0


@jit_sums
def add_moments(problem: Problem, i: int, c: Array, out: Array) -> None:
    """For each covariate, add Σ_j c_j times the distance between cells i and j."""
    for k in range(len(out)):
        x, moment = problem.x[k], 0.0
        own, reach = np.float64(x[i]), problem.reach[k] if k < problem.categorical else 0.0
        for j in range(problem.cells):
            moment += c[j] * _distance(x[j] - own, reach)
        out[k] += moment


@jit
def _distance(gap: float, reach: float) -> float:
    return gap * gap if reach == 0.0 else abs(gap) if abs(gap) < reach else reach
