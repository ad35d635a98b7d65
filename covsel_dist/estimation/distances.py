"""The distances of matching, each as coordinates in which it is Euclidean."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from covsel_dist._covariates import Array, Covariates, varies
from covsel_dist._errors import CovselError
from covsel_dist.estimation.propensity import propensity
from covsel_dist.estimation.sample import Sample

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
    unsupported: int = 0  # rows whose score says that they have no counterpart


def space(sample: Sample, distance: Distance) -> Space:
    covariates = sample.covariates
    if not varies(covariates.values).any():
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
    reach = np.where(varies(columns), np.ptp(columns, axis=0), np.inf)
    spread = ((columns - columns[0]) / reach).std(axis=0)  # squares stay within range
    return 1 / reach / np.where(spread > 0, spread, 1.0)


def _nominal(covariates: Covariates, k: int) -> bool:
    return covariates.kinds[k] == "unordered" and covariates.levels[k] > 2


def _columns(covariates: Covariates, scaled: bool) -> Space:
    points = np.array(covariates.values.T, dtype=float, order="C")
    scales = unit_scales(points.T) if scaled else np.ones(len(points))
    caps = np.full(len(points), np.inf)
    for k in range(len(points)):
        if _nominal(covariates, k) and scales[k]:
            shares = np.bincount(points[k].astype(np.intp)) / points.shape[1]
            # Scaled, two random rows are 2 apart in mean square, as on any other axis.
            caps[k] = 2 / (1 - shares @ shares) if scaled else 1.0
            scales[k] = 2 * math.sqrt(caps[k])
    if scaled:
        points *= scales[:, None]
    high, low = points.max(axis=1), points.min(axis=1)
    sizes = np.maximum(high, -low)[high > low]
    if not 1e-150 < sizes.max() < 1e150:
        raise CovselError("The covariates are too large or too small to match on unscaled.")
    return Space(points, caps, _COVARIATE_ERROR * math.sqrt(sizes @ sizes))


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
    return Space(points, caps, _SCORE_ERROR, int(np.count_nonzero(fitted.unsupported)))
