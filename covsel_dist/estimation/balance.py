"""How alike two arms are, before and after weighting or matching."""

import numpy as np

from covsel_dist.core.rows import Array, Covariates, take_rows


def balance_columns(covariates: Covariates) -> tuple[Array, list[tuple[str, int | None]]]:
    """Each continuous covariate and each level's indicator, with its name and its level."""
    columns, terms = [], []
    for name, values, levels in zip(
        covariates.names, covariates.values.T, covariates.levels, strict=True
    ):
        # The two indicators of a binary covariate say the same.
        for level in range(levels)[levels == 2 :] if levels else [None]:
            columns.append(values if level is None else values == level)
            terms.append((name, level))
    return np.column_stack(columns).astype(float, copy=False), terms


def moments(columns: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """Each column's mean and standard deviation, over its values that are not NaN.

    With equal weights the variance divides by n − 1. Negative weights can make it negative, and
    the standard deviation is then NaN.
    """
    weights = np.ones(len(columns)) if weights is None else weights
    if weights.sum() <= 0:
        return np.full(columns.shape[1], np.nan), np.full(columns.shape[1], np.nan)
    means, sds = np.average(columns, axis=0, weights=weights), np.full(columns.shape[1], np.nan)
    if (size := effective_size(weights)) > 1:
        squares = np.average((columns - means) ** 2, axis=0, weights=weights)
        sds = np.sqrt(np.where(squares >= 0, squares / (1 - 1 / size), np.nan))
    for k in np.flatnonzero(np.isnan(columns).any(axis=0)):
        seen = ~np.isnan(columns[:, k])
        (means[k],), (sds[k],) = moments(columns[seen, k, None], weights[seen])
    return means, sds


def standardized_differences(
    columns: Array,
    first: Array,
    second: Array,
    weights: Array | None = None,
    survey: Array | None = None,
) -> Array:
    """The difference of two arms' weighted means, over √((s₁² + s₂²)/2).

    `first` and `second` mark the arms' rows. The variances have only the `survey` weights, so that
    only a change in the means can change the figure. With no variance at all, it is 0 or infinite.
    A row of a third arm has the weight 0, unless a model borrows from it: it then counts with the
    second arm, so that the difference is that of the whole weighted sum.
    """
    columns = columns - np.fmin.reduce(columns[first])  # so that equal values cancel exactly
    compared = first, second if weights is None else ~first
    means = [moments(columns[rows], take_rows(weights, rows))[0] for rows in compared]
    variance = sum(moments(columns[r], take_rows(survey, r))[1] ** 2 for r in (first, second))
    difference = means[0] - means[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(difference == 0, 0.0, difference / np.sqrt(variance / 2))


def effective_size(weights: Array) -> float:
    """Kish's (Σw)²/Σw²: how many equally weighted rows would give as precise a mean."""
    return float(weights.sum() ** 2 / (weights @ weights))
