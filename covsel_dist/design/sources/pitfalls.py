"""What trial tables show to be amiss: useless columns, and an effect that each draws anew."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.special import chdtrc

from covsel_dist.core.effects import SCALES
from covsel_dist.core.errors import CovselError, listing
from covsel_dist.core.rows import Array, standardize, varies
from covsel_dist.design.sources.source import Data, Source
from covsel_dist.design.truth.effects import Comparison, averaged, is_of_means

_ROWS_FOR_KEYS = 64

_FEWEST_TABLES, _MOST_TABLES, _ROWS = 16, 100, 200_000
_BY_CHANCE = 1e-4
_ROUNDING = 1e-10


def pitfalls_in_table(data: Data) -> Iterator[str]:
    """Warnings of columns of a large trial table that are constant, or copies of others."""
    names, table = np.array(data.covariates.names), data.covariates.values
    rows = f"all {len(table):,} trial rows"
    if not (varying := varies(table)).all():
        yield f"Constant in {rows}, and so of no use to any method: {listing(names[~varying], 6)}."
    if not varies(data.outcome):
        yield f"The outcome is {data.outcome[0]:g} in {rows}."
    elif _same(data.outcome, data.treatment):
        yield f"The outcome is the treatment itself, but for its units, in {rows}."
    copies, first = [], dict[tuple[bytes, int], tuple[str, Array]]()
    columns = {"the treatment": data.treatment, "the outcome": data.outcome}
    for name, values in (*columns.items(), *zip(names, table.T, strict=True)):
        if varies(values):
            original, others = first.setdefault(_key(values), (name, values))
            if others is not values and name not in columns and _same(values, others):
                copies.append(f"{name} of {original}")
    if copies:
        yield f"Exact copies but for their units, in {rows}: {listing(copies, 6)}."


def _key(values: Array) -> tuple[bytes, int]:
    """A key that copies of a column share, so that not every pair need be compared."""
    changed = int(np.argmax(values != values[0]))
    unit = (values[:_ROWS_FOR_KEYS] - values[0]) / (values[changed] - values[0])
    return (np.float32(unit.round(5)) + 0).tobytes(), changed


def _same(first: Array, second: Array) -> bool:
    first, second = standardize(first * 1.0), standardize(second * 1.0)
    return min(abs(first - second).max(), abs(first + second).max()) < 1e-9


def effect_spread(source: Source, n: int, comparison: Comparison) -> float:
    """The SD of the tables' own effects beyond what drawing their rows explains, or else 0.

    It is a one-way analysis of variance of the rows' effects, with ratios by the delta method.
    Only a variance between tables that is over twice the expected one, and not by chance, counts.
    """
    # Equations draw every row, or cluster, from one population, and a file, like a draw of
    # parameters, has its own truth.
    if (
        source.graph is not None
        or source.table_count
        or source.parameters
        or comparison.needs_scores
        or not is_of_means(comparison)
    ):
        return 0.0
    rng, tables = np.random.default_rng(0), []
    for count in range(1, min(max(_ROWS // n, _FEWEST_TABLES), _MOST_TABLES) + 1):
        with suppress(Exception):  # a rare failure is that replicate's, not the study's
            if (data := source.draw(n, rng)).potential is None:
                return 0.0
            tables.append(_arm_means(data, comparison))
        if count == _FEWEST_TABLES and not _variances(tables, comparison)[0]:
            return 0.0  # a constant effect, as in most designs
    between, within = _variances(tables, comparison)
    freedom = len(tables) - 1
    if between <= 2 * within or (
        within and chdtrc(freedom, freedom * between / within) > _BY_CHANCE
    ):
        return 0.0
    return math.sqrt(between - within)


def _variances(tables: list[tuple[Array, Array]], comparison: Comparison) -> tuple[float, float]:
    """The variance of the tables' effects, and what drawing their rows alone would give."""
    if len(tables) < 2:
        return 0.0, 0.0
    means, covariances = map(np.array, zip(*tables, strict=True))
    try:
        slopes = np.array(SCALES[comparison.scale].gradient(*means.mean(axis=0)))
    except CovselError:  # the trial tables have no events
        return 0.0, 0.0
    between, within = (means @ slopes).var(ddof=1), (covariances @ slopes @ slopes).mean()
    size = (abs(means) @ abs(slopes)).max() ** 2 + (abs(covariances) @ slopes**2).max()
    return between if between > _ROUNDING**2 * size else 0.0, max(within, 0.0)


@np.errstate(all="raise", under="ignore")
def _arm_means(data: Data, comparison: Comparison) -> tuple[Array, Array]:
    """A table's mean outcomes under the two treatments, and their covariance matrix."""
    assert data.potential is not None
    weights = comparison.weights(data.treatment) * (1.0 if data.weights is None else data.weights)
    weights = weights * data.subgroup(comparison)
    outcomes = averaged(data.potential[list(comparison.contrast)], comparison)
    shares = weights / weights.sum()
    means = outcomes @ shares
    influence, units = (outcomes - means[:, None]) * shares, shares
    if data.cluster is not None:
        influence = np.array([np.bincount(data.cluster, row) for row in influence])
        units = np.bincount(data.cluster, shares)
    return means, influence @ influence.T / (1 - units @ units)
