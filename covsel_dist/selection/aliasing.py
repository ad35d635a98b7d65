"""Columns that are linear functions of others, and which of them to give up."""

from collections.abc import Iterable

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.core.step import Step

# A column is aliased if the others leave less than this share of its variance.
TOLERANCE = 1e-10


def precision_or_none(correlation: Array) -> Array | None:
    """The inverse of a correlation matrix, unless a column is aliased."""
    try:
        precision = np.linalg.inv(correlation)
    except np.linalg.LinAlgError:
        return None
    inflation = precision.diagonal()
    return precision if inflation.min() > 0.5 and inflation.max() < 1 / TOLERANCE else None


def independent(correlation: Array, order: Iterable[int]) -> list[int]:
    """The columns, taken in this order, that are not aliased with those taken before them."""
    factor = np.empty_like(correlation)
    left = correlation.diagonal().copy()
    taken: list[int] = []
    for k in order:
        if left[k] > TOLERANCE:
            done = factor[: len(taken)]
            row = factor[len(taken)] = (correlation[k] - done[:, k] @ done) / np.sqrt(left[k])
            left -= row * row
            taken.append(k)
    return taken


def by_priority(step: Step) -> list[int]:
    """Candidates in the order in which they are kept when the data cannot tell them apart.

    Forced ones come first, then those most associated with the response on their own, then names
    decide. Only ranks are used, so neither rounding nor the table's order has a say.
    """
    covariates = step.covariates
    categorical = step.role == "treatment"
    keys = []
    for k, (name, kind) in enumerate(zip(covariates.names, covariates.kinds, strict=True)):
        share = _explained(covariates.values[:, k], kind == "unordered", step.response, categorical)
        keys.append((name not in step.forced, -round(share, 9), name.casefold(), name))
    return sorted(range(len(keys)), key=keys.__getitem__)


def _explained(x: Array, x_categorical: bool, y: Array, y_categorical: bool) -> float:
    """A squared correlation, of ranks or between categories as the two kinds allow."""
    (x_code, x_count, x_rank), (y_code, y_count, y_rank) = _ranked(x), _ranked(y)
    if x_categorical and y_categorical:
        pairs, count = np.unique(x_code * len(y_count) + y_code, return_counts=True)
        margins = x_count[pairs // len(y_count)] * y_count[pairs % len(y_count)]
        return float((count**2 / margins).sum() - 1) / (len(y_count) - 1)
    if x_categorical:
        return float((np.bincount(x_code, y_rank) ** 2 / x_count).sum() / (y_rank @ y_rank))
    if y_categorical:
        return float((np.bincount(y_code, x_rank) ** 2 / y_count).sum() / (x_rank @ x_rank))
    return float((x_rank @ y_rank) ** 2 / (x_rank @ x_rank) / (y_rank @ y_rank))


def _ranked(values: Array) -> tuple[Array, Array, Array]:
    _, code, count = np.unique(values, return_inverse=True, return_counts=True)
    return code, count, (2.0 * count.cumsum() - count - len(values))[code]
