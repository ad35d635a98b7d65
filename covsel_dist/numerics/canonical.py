"""One form for all the ways of writing the same table.

Optimiser starts and cross-validation folds are tied to positions. They are drawn on this form, so
an answer cannot depend on the order of rows or columns, on units, or on a category's codes. Only
ranks and counts are used to find it, and those are exact.
"""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from operator import eq, ne

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array, Covariates, standardize
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.long_tables import is_long, row_blocks

_UNORDERED, _ORDERED, _CONTINUOUS, _RESPONSE = range(4)
_KINDS = {"unordered": _UNORDERED, "ordered": _ORDERED, "continuous": _CONTINUOUS}


@dataclass(frozen=True, eq=False)
class Canonical:
    covariates: Covariates
    rows: Array  # where each row came from
    ranks: Array  # (row, covariate or response)

    @cached_property
    def checksum(self) -> int:
        return zlib.crc32(self.ranks.astype(">u4").data)

    def rng(self, seed: int = 0) -> np.random.Generator:
        """A stream that is a function of the table's content."""
        return np.random.default_rng([self.checksum, seed])


def canonical(covariates: Covariates, *responses: Array) -> Canonical:
    """Recode categories and sort columns and rows.

    The commonest level of a category becomes 0. Columns go by kind, categorical first, then by
    rank association with the last response, then by name. Equal rows end up adjacent.
    """
    (n, p), names, levels = covariates.values.shape, covariates.names, covariates.levels
    listed = [_KINDS[kind] for kind in covariates.kinds] + [_RESPONSE] * len(responses)
    kinds, lines = np.array(listed), np.empty((len(listed), n))
    lines[p:] = responses
    for block in row_blocks(n):
        lines[:p, block] = covariates.values[block].T
    orders = _orders(lines, np.flatnonzero(kinds != _UNORDERED))
    edges = [0, *accumulate([count or 1 for count in levels] + [1] * len(responses))]
    codes, tallies = np.empty(lines.shape, dtype=np.int32), np.zeros((edges[-1], 2))
    scratch = np.zeros(n), np.zeros((edges[-1], 3))
    if not _encode(lines, kinds, orders, np.array(edges), codes, tallies, *scratch):
        raise CovselError("The codes of a category with c levels must run from 0 to c − 1.")
    del orders
    found, keys, tied = tallies.tolist(), [], {}
    for k, name in enumerate(names):
        association = found[edges[k] : edges[k + 1]]
        while not association[-1][1]:  # absent levels must have no say
            association.pop()
        keys.append((listed[k], association, name.strip().casefold()))
        if any(map(eq, association, association[1:])):
            tied[k] = np.cumsum([0, *map(ne, association, association[1:])])
    columns = sorted(range(p), key=keys.__getitem__)
    if tied:
        _settle_ties(codes, columns, tied, list(codes[p:]))
    chosen = np.array([*columns, *range(p, len(listed))])
    values, ranks = np.empty((n, p)), np.empty((n, len(chosen)), np.int32)
    rows, starts = np.arange(n), np.empty(max((n, *levels)) + 1, np.intp)
    _sort_rows(lines, kinds, codes, chosen, values, ranks, rows, np.empty_like(rows), starts)
    recoded = Covariates(
        values,
        tuple([names[k] for k in columns]),
        tuple([covariates.kinds[k] for k in columns]),
        tuple([levels[k] for k in columns]),
    )
    return Canonical(recoded, rows, ranks)


def _orders(lines: Array, which: Array) -> Array:
    if not is_long(lines.shape[1]):
        return lines[which].argsort()
    orders = np.empty((len(which), lines.shape[1]), np.intp)
    for order, k in zip(orders, which, strict=True):  # one at a time, to spare a copy of them all
        order[:] = lines[k].argsort()
    return orders


@jit
def _encode(
    lines: Array,
    kinds: Array,
    orders: Array,
    edges: Array,
    codes: Array,
    tallies: Array,
    score: Array,
    counted: Array,
) -> bool:
    """Give each line its codes, and from its edge on, its tallies: an association and a count.

    An unordered line has a tally for each level, the commonest first. Any other has one, and
    `orders` has the order of its values. False if a level is out of range. The last two arrays
    are scratch, and start as zeros.
    """
    n, ranked = lines.shape[1], len(orders)
    for k in range(len(lines) - 1, -1, -1):  # the last response gives the score
        line, code, low, high = lines[k], codes[k], edges[k], edges[k + 1]
        for i in range(n if kinds[k] < _CONTINUOUS else 0):
            if not 0 <= line[i] < high - low:
                return False
            code[i] = int(line[i])
        if kinds[k] == _UNORDERED:
            _recode(code, score, counted[low:high], tallies[low:high])
        else:
            ranked -= 1
            association = _rank(line, orders[ranked], kinds[k], code, score, k == len(lines) - 1)
            tallies[low, 0], tallies[low, 1] = association, n
    return True


@jit
def _recode(code: Array, score: Array, counted: Array, tallies: Array) -> None:
    """Number the levels by falling count, and then by rising total score."""
    for i in range(len(code)):
        counted[code[i], 0] += score[i]
        counted[code[i], 1] += 1.0
    for level in range(len(counted)):
        total, count, place = counted[level, 0], counted[level, 1], 0
        for other in range(len(counted)):
            lower = counted[other, 0] <= total if other < level else counted[other, 0] < total
            place += lower if counted[other, 1] == count else counted[other, 1] > count
        tallies[place, 0], tallies[place, 1], counted[level, 2] = total, count, place
    for i in range(len(code)):
        code[i] = int(counted[code[i], 2])


@jit
def _rank(line: Array, order: Array, kind: int, code: Array, score: Array, scoring: bool) -> float:
    """The product of a line's centred mid-ranks with the score, which with `scoring` they become.

    Unless it is an ordered category, the line's codes become its dense ranks.
    """
    n, rank, start, total, mostly_upper = len(line), 0, 0, 0.0, False
    for stop in range(1, n + 1):
        if stop == n or line[order[stop]] != line[order[start]]:
            centred = start + stop - n  # twice the mid-rank, less its mean: a whole number
            for i in order[start:stop]:
                total += centred * score[i]
                code[i] = code[i] if kind == _ORDERED else rank
                score[i] = centred if scoring else score[i]
            rank, start, mostly_upper = rank + 1, stop, 2 * start < n
    # Which value of a binary response is called 1 is a matter of coding, too.
    for i in range(n if kind == _RESPONSE and rank == 2 and mostly_upper else 0):
        code[i], score[i] = 1 - code[i], -score[i] if scoring else score[i]
    return total


@jit
def _sort_rows(
    lines: Array,
    kinds: Array,
    codes: Array,
    chosen: Array,
    values: Array,
    ranks: Array,
    rows: Array,
    moved: Array,
    starts: Array,
) -> None:
    """Sort `rows` by the codes of the chosen lines, of which the first are the covariates.

    Ties stay in place. In that order, fill in the covariates' `values` and the chosen lines'
    `ranks`. The last two arrays are scratch.
    """
    (n, p), deciding, untied = values.shape, 0, False
    while deciding < len(chosen) and not untied:
        for i in range(n if kinds[chosen[deciding]] >= _CONTINUOUS else 0):
            untied |= codes[chosen[deciding], i] == n - 1
        deciding += 1
    for c in range(deciding - 1, -1, -1):  # a counting sort for each, the last first
        code = codes[chosen[c]]
        top = 0
        for i in range(n):
            top = max(top, code[i])
        for level in range(top + 2):
            starts[level] = 0
        for i in range(n):
            starts[code[i] + 1] += 1
        for level in range(top):
            starts[level + 1] += starts[level]
        for i in range(n):
            moved[starts[code[rows[i]]]] = rows[i]
            starts[code[rows[i]]] += 1
        for i in range(n):
            rows[i] = moved[i]
    for first in range(0, n, 1024):  # so that the rows that are being filled stay in the cache
        last = min(first + 1024, n)
        for c in range(len(chosen)):
            k = chosen[c]
            for i in range(first, last):
                ranks[i, c] = codes[k, rows[i]]
            for i in range(first, last if c < p else first):
                values[i, c] = ranks[i, c] if kinds[k] == _UNORDERED else lines[k, rows[i]]


def _settle_ties(
    codes: Array, columns: list[int], tied: dict[int, Array], coded: list[Array]
) -> None:
    """Order levels that are alike in count and response by a hash of the rest of their rows.

    `tied` has, for each covariate with such levels, a class for each level. The classes are split
    in place until each holds one level, and then replace that covariate's `codes`.
    """

    def mixed(hashes: Array, code: Array) -> Array:
        hashes = (hashes + code.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        return hashes ^ (hashes >> np.uint64(29))

    def split(k: int, hashes: Array) -> bool:
        sums = np.zeros(len(tied[k]), dtype=np.uint64)
        np.add.at(sums, codes[k], hashes)
        order = np.lexsort((sums, tied[k]))
        fresh = (np.diff(tied[k][order]) != 0) | (np.diff(sums[order]) != 0)
        before, tied[k] = tied[k].max(), np.cumsum([0, *fresh])[order.argsort()]
        return bool(tied[k].max() > before)

    hashes = np.zeros(codes.shape[1], dtype=np.uint64)
    for code in [*(tied[k][codes[k]] if k in tied else codes[k] for k in columns), *coded]:
        hashes = mixed(hashes, code)
    unsettled = [k for k in columns if k in tied]
    while unsettled:
        # Telling some levels apart tells apart those that share their rows.
        changed = [k for k in unsettled if split(k, hashes)]
        if not changed:  # levels still alike are nearly always interchangeable
            changed = unsettled[:1]
            tied[changed[0]] = tied[changed[0]].argsort(kind="stable").argsort()
        for k in changed:
            hashes = mixed(hashes, tied[k][codes[k]])
        unsettled = [k for k in unsettled if tied[k].max() < len(tied[k]) - 1]
    for k, classes in tied.items():
        codes[k] = classes[codes[k]]


def draw_folds(strata: Array, folds: int, rng: np.random.Generator) -> Array:
    """A fold for each row, with every stratum spread evenly over the folds."""
    order = rng.permutation(len(strata))
    order = order[np.argsort(strata[order], kind="stable")]
    return order.argsort() % folds


def is_binary(response: Array) -> bool:
    low, high = response.min(), response.max()
    return bool(low < high and ((response == low) | (response == high)).all())


def facing(covariates: Covariates, response: Array) -> Covariates:
    """With each ordered covariate turned so that its longer tail is the upper one.

    Age and year of birth then become the same. A symmetric one is turned by the response.
    """

    def lean(values: Array) -> Array:
        centred = values - values.mean(axis=0)
        return standardize(centred / np.abs(centred).max(axis=0).clip(1e-300))

    y, values = lean(response), covariates.values.copy()
    y = y if np.mean(y**3) > -1e-6 else -y
    for j, (kind, levels) in enumerate(zip(covariates.kinds, covariates.levels, strict=True)):
        if kind != "unordered":
            x = lean(values[:, j])
            moments = (np.mean(x * other) for other in (x * x, y, y * y))
            if next((moment for moment in moments if abs(moment) > 1e-6), 0) < 0:
                values[:, j] = (levels - 1 if levels else 0) - values[:, j]
    return replace(covariates, values=values)


def oriented(
    covariates: Covariates, response: Array, treatment: Array | None = None
) -> tuple[Canonical, Array, Array]:
    """The canonical table, and in its row order the treatment and the response.

    Treatment levels count from the largest arm, and a two-valued response is 1 for its rarer
    value. Equal counts are common by design, and are settled by the content of the rows.
    """
    codings = [response]
    if is_binary(response):
        upper = response == response.max()
        codings = [c.astype(float) for c in (upper, ~upper) if 2 * c.sum() <= len(c)]
    forms = []
    for coded in codings:
        if treatment is None:
            forms.append((canonical(covariates, coded), np.zeros(len(coded), np.intp), coded))
        else:
            arms = _arm_codes(covariates, coded, treatment)
            forms.append((canonical(covariates, arms, coded), arms, coded))
    form, arms, coded = min(forms, key=lambda found: found[0].checksum)
    return form, arms[form.rows], coded[form.rows]


def _arm_codes(covariates: Covariates, response: Array, treatment: Array) -> Array:
    counts = np.bincount(treatment)
    content = np.zeros(len(counts), dtype=np.int64)
    if len(set(counts.tolist())) < len(counts):
        for level in np.flatnonzero(counts):
            content[level] = canonical(covariates, treatment == level, response).checksum
    return np.lexsort((content, -counts)).argsort()[treatment]
