"""The selector `forest`: keep the covariates that matter most to a random forest.

The trees are regression trees on bootstrap samples, grown only to learn how much each covariate
helps. For a 0/1 response the fall in the sum of squares is half the fall in Gini impurity, so the
same trees classify. The response is rounded to whole numbers, and a row's bootstrap count and its
weighted response share one integer. One addition then serves both, and sums are exact, so the
response's unit cannot tip a tie between two covariates that split a node alike.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from annotated_types import Ge, Le

from covsel_dist.core.errors import CovselError, counted
from covsel_dist.core.records import Evidence, Level, SelectorRecord, Settings, Statistic
from covsel_dist.core.rows import Array, Covariates
from covsel_dist.core.step import Selection, Step, response_columns
from covsel_dist.numerics.canonical import oriented
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.vectors import ones

MOST_LEVELS = 100
MOST_OPERATIONS = 1e10  # rows times trees times covariates tried at a node

_LEAST_TREES = 50
_SETTLED = 2.5  # standard errors

_COUNT_BITS = 21
MOST_ROWS = 2_000_000  # under 2 ** _COUNT_BITS
_COUNT = (1 << _COUNT_BITS) - 1
_RESOLUTION = 1 << 20  # steps between the least and the greatest response


def _nearby_thresholds(threshold: float) -> tuple[float, float]:
    """A looser and a stricter threshold: 0.15 and 0.35 for 0.25."""
    step = 0.4 * min(threshold, 1 - threshold)
    return float(f"{threshold - step:.12g}"), float(f"{threshold + step:.12g}")


def _figures(
    evidence: Evidence, settings: Settings, covariates: Covariates
) -> dict[str, Statistic]:
    threshold = settings["threshold"]
    shares = evidence["importance"]
    return {
        name: Statistic(share, threshold, *_nearby_thresholds(threshold))
        for name, share in shares.items()
    }


def _thresholds(settings: Settings, steps: Sequence[Evidence]) -> dict[str, dict[str, Any]]:
    low, high = _nearby_thresholds(settings["threshold"])
    return {"stricter": {"threshold": high}, "looser": {"threshold": low}}


@SelectorRecord(
    title="importance in a random forest",
    statistic="importance, as a share of the greatest; kept above the threshold",
    figures=_figures,
    thresholds=_thresholds,
    seconds=lambda rows, covariates, settings: (
        2e-8 * rows * len(covariates.names) * settings["trees"]
    ),
)
def forest(
    step: Step,
    *,
    threshold: Level = 0.25,
    trees: Annotated[int, Ge(1), Le(10_000)] = 1000,
    stop_early: bool = True,
) -> Selection:
    """Keep the covariates whose importance in a random forest is near enough to the greatest.

    The forest is Breiman's (2001), with the settings of Häggström (2018). Importance is the fall
    in impurity over all splits on a covariate. For a binary response a third of the p candidates
    are tried at each node, and trees are grown until their leaves are pure. Otherwise √p are tried,
    and nodes of up to five rows are left whole. A treatment with more than two levels has a forest
    for each level, and their importances are added.

    Parameters
    ----------
    threshold
        A covariate is kept if its importance is more than this share of the greatest.
    trees
        The size of the forest.
    stop_early
        Stop once the remaining trees are very unlikely to carry any covariate across the threshold.
    """
    names = step.covariates.names
    responses, binary = response_columns(step)
    tried = max(1, len(names) // 3 if binary else math.isqrt(len(names)))
    _check_size(step, trees, tried * len(responses))
    forests = []
    for response in responses:
        form, _, response = oriented(step.covariates, response)
        seeds = form.rng().integers(2**64, size=trees, dtype=np.uint64)
        place = {name: k for k, name in enumerate(form.covariates.names)}
        forests.append((ranked(form.covariates), response, seeds, [place[n] for n in names]))
    falls, grown = np.zeros((trees, len(names))), 0
    while grown < trees and not (grown and _settled(falls[:grown], trees, threshold)):
        more = slice(grown, min(trees, max(_LEAST_TREES, grown * 5 // 4)) if stop_early else trees)
        for table, response, seeds, columns in forests:
            found = impurity_falls(table, response, seeds[more], tried, 1 if binary else 5)
            falls[more] += found[:, columns]
        grown = more.stop
    total = falls[:grown].sum(axis=0)
    shares = dict(zip(names, (total / (total.max() or 1)).tolist(), strict=True))
    kept = tuple(name for name in names if shares[name] > threshold or name in step.forced)
    return Selection(kept, {"importance": shares, "threshold": threshold, "trees": grown})


def _settled(falls: Array, trees: int, threshold: float) -> bool:
    """Whether every covariate is further from the cut than more trees are likely to move it."""
    margins = falls - threshold * falls[:, [falls.sum(axis=0).argmax()]]
    reach = _SETTLED * margins.std(axis=0) * math.sqrt(1 / len(falls) - 1 / trees)
    return bool((np.abs(margins.mean(axis=0)) >= reach).all())


def _check_size(step: Step, trees: int, tried: int) -> None:
    covariates, n, where = step.covariates, len(step.response), step.name or "this step"
    for k, (name, kind) in enumerate(zip(covariates.names, covariates.kinds, strict=True)):
        if kind == "unordered" and covariates.levels[k] > MOST_LEVELS:
            levels = len(np.unique(covariates.values[:, k]))
            if levels > MOST_LEVELS:
                raise CovselError(
                    f"The selector 'forest' takes categories of at most {MOST_LEVELS} levels, and "
                    f"'{name}' has {levels:,} in {where}: merge them, or leave it out."
                )
    if n > (most := min(MOST_ROWS, int(MOST_OPERATIONS / trees / tried))):
        fewer = "Lower its setting 'trees', or use" if n <= MOST_ROWS else "Use"
        raise CovselError(
            f"With {counted(len(covariates.names), 'covariate')} and {counted(trees, 'tree')}, the "
            f"selector 'forest' takes at most {most:,} rows; {where} has {n:,}. "
            f"{fewer} the method 'wide'."
        )


class Ranked(NamedTuple):
    """Covariates as all that a tree needs of them."""

    codes: Array  # (covariate, row): ranks from 0, shared by equal values
    distinct: Array  # (covariate): the number of values
    unordered: Array  # (covariate)


def ranked(covariates: Covariates) -> Ranked:
    values = covariates.values.T.copy()
    codes = np.empty(values.shape, dtype=np.uint32)
    for k, column in enumerate(values):
        binary = covariates.levels[k] == 2
        codes[k] = column > column.min() if binary else np.unique(column, return_inverse=True)[1]
    unordered = np.array([kind == "unordered" for kind in covariates.kinds])
    return Ranked(codes, codes.max(axis=1).astype(np.int64) + 1, unordered)


def impurity_falls(
    table: Ranked, response: Array, seeds: Array, tried: int, node_size: int
) -> Array:
    """By tree and covariate, the fall in the sum of squares over the splits on that covariate.

    There is one tree for each seed, and the unit is the square of the response's range.
    """
    n, low = len(response), response.min()
    whole = np.rint((response - low) / (response.max() - low) * _RESOLUTION).astype(np.int64)
    falls = np.zeros((len(seeds), len(table.codes)))
    integers, indices = np.zeros((6, n + 1), np.int64), np.zeros((4, n + 1), np.uint32)
    bits, order = np.zeros(n // 64 + 1, np.uint64), np.zeros(len(table.codes), np.uint32)
    units = (whole << _COUNT_BITS) + 1
    _grow(*table, units, seeds, tried, node_size, falls, bits, order, *integers, *indices)
    return falls / _RESOLUTION**2


@jit
def _draw(state: np.uint64, bound: int) -> tuple[np.uint64, np.uint64]:
    """The next state of SplitMix64, and a whole number under the bound."""
    z = state = state + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, ((z >> np.uint64(32)) * np.uint64(bound)) >> np.uint64(32)


@jit
def _fall(left: int, whole: int) -> tuple[float, float]:
    """The fall in the sum of squares when this part of a node goes left, times the node's size.

    It comes as a fraction, to spare the division. Both parts are 0 if either side is empty.
    """
    rows, all_rows = float(left & _COUNT), float(whole & _COUNT)
    gap = float(left >> _COUNT_BITS) * all_rows - float(whole >> _COUNT_BITS) * rows
    return gap * gap, rows * (all_rows - rows)


@jit
def _grow(
    codes: Array,
    distinct: Array,
    unordered: Array,
    units: Array,
    seeds: Array,
    tried: int,
    node_size: int,
    falls: Array,
    bits: Array,
    order: Array,
    packed: Array,
    spare_packed: Array,
    sums: Array,
    before: Array,
    starts: Array,
    stops: Array,
    rows: Array,
    spare_rows: Array,
    slots: Array,
    found: Array,
) -> None:
    """Grow the trees depth first. The arrays after `falls` are scratch.

    A node is a stretch of `rows` and `packed`. Unsigned indices spare Numba's test for negative
    ones. Most nodes have a few rows, so the loops are written out here, free of calls.
    """
    p, n = codes.shape
    one, six, last_six = np.uint64(1), np.uint64(6), np.uint64(63)
    for tree in range(len(seeds)):
        state = seeds[tree]
        for i in range(n):
            spare_packed[i] = 0
        for _ in range(n):
            state, row = _draw(state, n)
            spare_packed[row] += units[row]
        size = 0
        for i in range(n):
            rows[size], packed[size] = i, spare_packed[i]
            size += spare_packed[i] > 0
        for k in range(p):
            order[k] = k
        starts[0], stops[0], waiting = 0, size, 1
        while waiting:
            waiting -= 1
            start, stop = np.uint64(starts[waiting]), np.uint64(stops[waiting])
            whole = mixed = 0
            for i in range(start, stop):
                whole += packed[i]
                mixed |= units[rows[i]] ^ units[rows[start]]
            if not mixed or whole & _COUNT <= node_size:
                continue
            best, chosen, cut = -1.0, np.uint32(0), np.uint32(0)
            # The fall if each side held only least values or only greatest, which cannot be beaten.
            total = float(whole >> _COUNT_BITS)
            perfect = total * ((whole & _COUNT) * _RESOLUTION - total) * (1 - 1e-12)
            for attempt in range(tried):
                if best > perfect:
                    break
                state, pick = _draw(state, p - attempt)
                pick += np.uint64(attempt)
                k = order[pick]
                order[pick], order[attempt] = order[attempt], k
                column = codes[k]
                if distinct[k] == 2:
                    left = 0
                    for i in range(start, stop):
                        left += packed[i] & -np.int64(column[rows[i]])
                    above, below = _fall(left, whole)
                    if above > best * below:
                        best, chosen = above / below, k
                    continue

                # Give each row the rank of its value within the node, without sorting.
                words, count = np.uint64(distinct[k] // 64 + 1), stop - start
                if count * count < words and not unordered[k]:  # ties leave empty slots
                    for i in range(start, stop):
                        slots[i] = 0
                        for j in range(start, stop):
                            slots[i] += column[rows[j]] < column[rows[i]]
                        sums[slots[i]] += packed[i]
                else:
                    for i in range(start, stop):
                        code = slots[i] = column[rows[i]]
                        bits[code >> six] |= one << (code & last_six)
                    count = np.uint64(0)
                    for word in range(words):
                        before[word] = count
                        count += ones(bits[word])
                    for i in range(start, stop):
                        word, lower = slots[i] >> six, (one << (slots[i] & last_six)) - one
                        slot = slots[i] = np.uint64(before[word]) + ones(bits[word] & lower)
                        sums[slot] += packed[i]
                    for word in range(words):
                        bits[word] = 0
                if unordered[k]:
                    _by_mean(sums, count, slots, start, stop, before, spare_packed)
                left, better = 0, False
                for slot in range(count - one):
                    left += sums[slot]
                    sums[slot] = 0
                    above, below = _fall(left, whole)
                    if above > best * below:
                        best, cut, better = above / below, np.uint32(slot), True
                sums[count - one] = 0
                if better:
                    chosen = k
                    for i in range(start, stop):
                        found[i] = slots[i]
            if best < 0:
                continue
            falls[tree, chosen] += best / (whole & _COUNT)
            if distinct[chosen] == 2:
                cut = np.uint32(0)
                for i in range(start, stop):
                    found[i] = codes[chosen, rows[i]]
            middle, moved = start, np.uint64(0)
            for i in range(start, stop):
                row, value, right = rows[i], packed[i], np.uint64(found[i] > cut)
                rows[middle] = spare_rows[moved] = row
                packed[middle] = spare_packed[moved] = value
                middle, moved = middle + one - right, moved + right
            for i in range(moved):
                rows[middle + i], packed[middle + i] = spare_rows[i], spare_packed[i]
            starts[waiting], stops[waiting] = middle, stop
            waiting += int(moved > one)
            starts[waiting], stops[waiting] = start, middle
            waiting += int(middle - start > one)


@jit
def _by_mean(
    sums: Array, count: int, slots: Array, start: int, stop: int, places: Array, spare: Array
) -> None:
    """Put a category's levels in the order of their means, along which the best split lies."""
    for a in range(count):
        places[a], spare[a] = 0, sums[a]
        for b in range(count):
            lower = float(sums[b] >> _COUNT_BITS) * (sums[a] & _COUNT)
            upper = float(sums[a] >> _COUNT_BITS) * (sums[b] & _COUNT)
            places[a] += lower < upper or (lower == upper and b < a)
    for a in range(count):
        sums[places[a]] = spare[a]
    for i in range(start, stop):
        slots[i] = places[slots[i]]
