"""The distances of matching, each as coordinates in which it is Euclidean."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array, Covariates
from covsel_dist.core.sample import Sample
from covsel_dist.estimation.propensity import propensity
from covsel_dist.numerics.jit import jit

Distance = Literal["scaled", "mahalanobis", "raw", "propensity"]

# Distances that differ by no more than rounding are tied: these are the errors allowed for in a
# covariate, relative to its size, and in a fitted score.
_COVARIATE_ERROR = 2e-14
_SCORE_ERROR = 1e-10


@dataclass(frozen=True, eq=False)
class Space:
    """Rows as points. The squared distance is the sum over axes of min(difference², cap).

    A finite cap makes all the levels of an unordered covariate equally far apart, without a
    column for each.
    """

    points: Array  # axes by rows; there is at least one axis
    caps: Array
    tolerance: float
    axis: int = 0  # the one that spreads the rows best, for the search to sweep along
    unsupported: int = 0  # rows whose score says that they have no counterpart


def space(sample: Sample, distance: Distance) -> Space:
    covariates = sample.covariates
    values = covariates.values
    if (values[-1] == values[0]).all() and (values == values[0]).all():
        return Space(np.zeros((1, len(sample.treatment))), np.full(1, np.inf), 0.0)
    if distance == "propensity":
        return _scores(sample)
    if distance == "mahalanobis":
        return _whitened(covariates)
    return _columns(covariates, scaled=distance == "scaled")


def one_hot(covariates: Covariates) -> Array:
    """Columns with an indicator for every level of an unordered covariate, so none is special."""
    return np.hstack(
        [
            column[:, None] == np.unique(column) if _nominal(covariates, k) else column[:, None]
            for k, column in enumerate(covariates.values.T)
        ],
        dtype=float,
    )


def unit_scales(columns: Array) -> Array:
    """One over each column's standard deviation; 0 for a constant column."""
    spreads = _describe(np.array(columns.T, dtype=float, order="C"))[0]
    return 1 / np.where(spreads > 0, spreads, np.inf)


@jit(allocates=True)
def _describe(points: Array) -> Array:
    """The standard deviation and the largest magnitude on each axis; both 0 if it is constant."""
    axes, n = points.shape
    described = np.zeros((2, axes))
    for k in range(axes):
        line = points[k]
        low, high, total, squares = line[0], line[0], 0.0, 0.0
        for i in range(n):
            low, high = min(low, line[i]), max(high, line[i])
        if high > low:
            for i in range(n):
                total += line[i]
            for i in range(n):
                squares += ((line[i] - total / n) / (high - low)) ** 2  # kept within range
            described[0, k], described[1, k] = (
                (high - low) * math.sqrt(squares / n),
                max(high, -low),
            )
    return described


def _nominal(covariates: Covariates, k: int) -> bool:
    return covariates.kinds[k] == "unordered" and covariates.levels[k] > 2


def _columns(covariates: Covariates, scaled: bool) -> Space:
    points = np.array(covariates.values.T, dtype=float, order="C")
    spreads, sizes = _describe(points)
    scales = 1 / np.where(spreads > 0, spreads, np.inf) if scaled else 1.0 * (spreads > 0)
    # Few levels separate few rows, however far apart they are.
    reach = spreads * scales / [1 + 8 / levels if levels else 1 for levels in covariates.levels]
    caps = np.full(len(points), np.inf)
    for k in range(len(points)):
        if _nominal(covariates, k) and scales[k]:
            shares = np.bincount(points[k].astype(np.intp)) / points.shape[1]
            # Scaled, two random rows are 2 apart in mean square, as on any other axis.
            caps[k] = 2 / (1 - shares @ shares) if scaled else 1.0
            scales[k], reach[k] = 2 * math.sqrt(caps[k]), 0.1
    points *= scales[:, None]
    sizes *= scales
    if not 1e-150 < sizes.max() < 1e150:
        raise CovselError("The covariates are too large or too small to match on unscaled.")
    return Space(points, caps, _COVARIATE_ERROR * math.sqrt(sizes @ sizes), int(reach.argmax()))


def _whitened(covariates: Covariates) -> Space:
    columns = one_hot(covariates)
    columns *= unit_scales(columns)
    error = _COVARIATE_ERROR * np.linalg.norm(np.abs(columns).max(axis=0))
    columns -= columns.mean(axis=0)
    variances, axes = np.linalg.eigh(columns.T @ columns / len(columns))
    kept = variances > 1e-11 * variances[-1]  # the generalised inverse, for collinear columns
    points = np.ascontiguousarray((axes[:, kept] / np.sqrt(variances[kept])).T @ columns.T)
    return Space(points, np.full(len(points), np.inf), float(error / np.sqrt(variances[kept][0])))


def _scores(sample: Sample) -> Space:
    fitted = propensity(sample)
    first, second = (fitted.scores[level] for level in sample.contrast)
    if len(fitted.scores) == 2:
        points = fitted.scores[1:]
    elif sample.estimand == "ate":
        # Rows of every arm need a match in both arms, and this pair of scores balances both.
        points = np.array([first, second])
    else:
        points = (first / np.maximum(first + second, 1e-300))[None]
    if fitted.unsupported.any():
        # Separated rows stop at arbitrary scores near their limit. Tie them there.
        edge = fitted.unsupported & (np.abs(points - points.round()) < 1e-6)
        points = np.where(edge, points.round(), points)
    caps = np.full(len(points), np.inf)
    return Space(points, caps, _SCORE_ERROR, unsupported=int(np.count_nonzero(fitted.unsupported)))
