"""Main effects as well-conditioned columns, whatever the units, the codes and the collinearity."""

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array, Covariates, standardize

MOST_COLUMNS = 5000
_COLLINEAR = 1e-11  # of the variance of a standardised column
_OUTSIDE = 1e-4  # in standard deviations


def main_effects(covariates: Covariates) -> tuple[Array, Array]:
    """Standardised columns, and the covariate behind each. No level is a reference level."""
    sizes = [levels if levels > 2 else 1 for levels in covariates.levels]
    if sum(sizes) > MOST_COLUMNS:
        raise CovselError(
            f"The model would have {sum(sizes):,} columns; the limit is {MOST_COLUMNS:,}."
        )
    owner = np.repeat(np.arange(len(sizes)), sizes).astype(np.intp)
    columns = covariates.values[:, owner].astype(float)
    for k in np.flatnonzero(np.array(sizes) > 1):
        columns[:, owner == k] = columns[:, owner == k] == np.arange(sizes[k])
    # Starting from the first value makes a constant column exactly 0.
    columns -= columns[0]
    return standardize(columns / np.abs(columns).max(axis=0, initial=1e-300)), owner


class Span:
    """The directions in which some rows vary.

    A fit on them is the least-norm one, which no choice of order or codes can change.
    """

    def __init__(self, columns: Array) -> None:
        self._centre = columns.mean(axis=0)
        centred = columns - self._centre
        variances, directions = np.linalg.eigh(centred.T @ centred / len(columns))
        kept = variances > _COLLINEAR
        self._whiten = directions[:, kept] / np.sqrt(variances[kept])
        self._flat = directions[:, ~kept]
        self.rank = int(kept.sum())

    def coordinates(self, columns: Array) -> Array:
        """Uncorrelated, with mean 0 and variance 1, on the rows that made the span."""
        return (columns - self._centre) @ self._whiten

    def design(self, columns: Array) -> Array:
        design = np.empty((len(columns), 1 + self.rank))
        design[:, 0], design[:, 1:] = 1.0, self.coordinates(columns)
        return design

    def beyond(self, columns: Array) -> Array:
        """Which entries stray where those rows do not vary, as a level that they lack does."""
        if not self._flat.size:
            return np.zeros(columns.shape, bool)
        return np.abs((columns - self._centre) @ self._flat @ self._flat.T) > _OUTSIDE
