"""A survey's replicate weights: columns that are each its weight times a factor with mean 1."""

import re
from collections.abc import Sequence

import numpy as np

from covsel_dist._covariates import Array, standardize
from covsel_dist.tables.columns import Column
from covsel_dist.tables.names import words

REPLICATE = "a replicate weight"

_FEWEST = 8
_MOST_ROWS = 2000  # that are looked at
_NAME = re.compile(
    r".*(rep\w* ?(w|wt|wgt|weight)|(w|wt|wgt|weight) ?rep|brr|\bjk|jack|\bbsw|boot|\bfay|wgtp).*\d"
)


def replicate_weights(columns: Sequence[Column], weights: Array | None) -> tuple[list[str], str]:
    """The names of the replicate weights, and that of the weight they were made from, or "".

    Repeated measurements are also many columns of one size that rise and fall together. So such a
    family must also average to the `weights`, differ by a few fixed factors, or be named as such.
    """
    columns = [c for c in columns if c.form == "number" and c.filled and c.distinct[0] >= 0]
    if len(columns) < _FEWEST:
        return [], ""
    columns.sort(key=lambda column: column.name)
    step = 1 + len(columns[0].values) // _MOST_ROWS
    values = np.nan_to_num(np.column_stack([column.values[::step] for column in columns]))
    weights = None if weights is None else np.nan_to_num(weights[::step])
    names, means = np.array([column.name for column in columns]), values.mean(axis=0)
    named = np.array([_NAME.fullmatch(words(name)) is not None for name in names])
    found, full = [], ""
    while (left := np.flatnonzero(means > 0)).size >= _FEWEST:
        # Start where the means lie thickest. Ordinary covariates may lie among the replicates.
        sizes = np.sort(np.log2(means[left]))
        counts = sizes.searchsorted(sizes + 0.5) - sizes.searchsorted(sizes - 0.5)
        distance = np.abs(np.log2(means[left]) - sizes[counts.argmax()])
        if (near := left[distance < 2]).size < _FEWEST:
            break
        means[left[distance <= 0.5]] = 0
        family = near[_family(values[:, near], named[near], weights)]
        if len(family) >= _FEWEST:
            means[family], own = 0, values[:, family]
            spread = _misfit(own, own.mean(axis=1))
            plain = (spread < np.median(spread) / 4) & (own > 0).all(axis=0)
            found += names[family[~plain]].tolist()
            full = next(iter(names[family[plain]].tolist()), full)
    return found, full


def _family(values: Array, named: Array, weights: Array | None) -> Array:
    """Which of these columns, whose means are alike, are replicate weights."""
    if weights is not None and np.ptp(weights) > 0:
        family = _proportional(values, weights) | named
        if family.sum() >= _FEWEST:
            mean = values[:, family].mean(axis=1)
            follows = standardize(mean) @ standardize(weights) > 0.25 * len(mean)
            if follows and 0.7 < mean.sum() / weights.sum() < 1.4:
                return _without_strays(values, family)
    if named.sum() >= _FEWEST:
        return _without_strays(values, named | _proportional(values, values[:, named].mean(axis=1)))
    family = _has_few_ratios(values)
    if family.sum() >= _FEWEST and _has_jumps(values[:, family]):
        return family
    # Of equal weights there are only the factors, whose sum is the same in every row.
    family = np.array([len(np.unique(v)) <= 3 and v.max() != 1 for v in values.T])
    sums = values[:, family].sum(axis=1)
    return family & (np.ptp(sums) <= 1e-3 * sums.mean())


def _misfit(values: Array, base: Array) -> Array:
    """For each column, the mean squared distance from the multiple of `base` with its mean."""
    return np.mean((values - np.outer(base, values.mean(axis=0) / base.mean())) ** 2, axis=0)


def _proportional(values: Array, base: Array) -> Array:
    """Whether each column is nearer to a multiple of `base` than to a constant.

    Where the base hardly varies that is a matter of chance, but then a few factors show it.
    """
    positive = base > 0
    factors = np.sort(values[positive] / base[positive, None], axis=0)
    steps = (np.diff(factors, axis=0) > 1e-3 * factors.mean(axis=0)).sum(axis=0)
    distinct = (np.diff(np.sort(values, axis=0), axis=0) > 0).sum(axis=0)
    return (_misfit(values, base) < values.var(axis=0)) | (steps < np.minimum(distinct / 2, 15))


def _without_strays(values: Array, family: Array) -> Array:
    """If nearly all of a family differ by fixed factors, the others got into it by chance."""
    members = np.flatnonzero(family)
    fixed = _has_few_ratios(values[:, members])
    return np.isin(np.arange(len(family)), members[fixed]) if fixed.mean() >= 0.8 else family


def _has_few_ratios(values: Array) -> Array:
    """Whether each column has, in most rows, one of a few ratios to some neighbouring column.

    The jackknife gives the ratio 1 or so, Fay's half-samples 1 and 3, and the bootstrap ratios of
    small whole numbers. Rounding and calibration may blur them a little.
    """
    found, count = np.zeros(values.shape[1], bool), values.shape[1]
    # Scores, counts and doses have few ratios for having few values.
    coarse = (values == np.round(values)).all(axis=0) & (values.max(axis=0) <= 20)
    for shift in 1, 2, 3, 5:
        apart, both = _apart(values, shift)
        cells = (50 * apart).astype(int) + 51 * np.arange(count)
        counts = np.sort(np.bincount(cells[both], minlength=51 * count).reshape(count, 51))
        few = (counts[:, -5:].sum(axis=1) >= 0.8 * both.sum(axis=0)) & (both.mean(axis=0) > 0.05)
        few &= ~coarse & ~np.roll(coarse, shift)
        found |= few | np.roll(few, -shift)
    return found


def _has_jumps(values: Array) -> bool:
    """Whether nearly every row has a jump. A measurement drifts, or jumps in only some rows."""
    values = values[values.any(axis=1)]
    apart = _apart(values, 1)[0]
    jumps, steps = apart > 0.24, (apart > 0.16) & (apart <= 0.24)
    # Each replicate keeps about half of the rows or more, and all rows are kept about as often.
    kept = (values > 0).mean(axis=1)
    even = kept.mean() > 0.4 and kept.var() < 0.5 / values.shape[1]
    return bool(even and jumps.any(axis=1).mean() >= 0.9 and 3 * jumps.sum() > steps.sum())


def _apart(values: Array, shift: int) -> tuple[Array, Array]:
    """|a − b| / (a + b) for each column and the one so far before it, and where neither is 0."""
    other = np.roll(values, shift, axis=1)
    total = values + other
    return np.abs(values - other) / np.where(total > 0, total, 1), (values > 0) & (other > 0)
