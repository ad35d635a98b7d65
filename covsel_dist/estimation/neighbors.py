"""Nearest neighbours with all their ties, in memory that grows only as the number of rows.

Equal rows of one arm are merged into a *site*, so massive ties cost nothing. An arm's sites are
sorted on one axis, and a search sweeps outwards until that axis alone rules out the rest.
Matches are summed as they are found, and never listed.
"""

import math
from typing import NamedTuple

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist._jit import jit, jit_sums
from covsel_dist.estimation.distances import Space

_BLOCK = 64  # sites whose distances are computed together, in vector registers


class Matches(NamedTuple):
    """Sums over matches, by site. W_ij is 1/size_i if row j is a match of row i."""

    size: Array  # how many rows each row of the site is matched to
    mean: Array  # of their values
    squares: Array  # of their values about that mean, summed
    used: Array  # K_j = Σ_i W_ij, for each row j of the site
    used_squared: Array  # K'_j = Σ_i W_ij²


class Sites:
    """The distinct points of each arm."""

    def __init__(self, space: Space, arms: Array) -> None:
        points, caps = space.points, space.caps
        axis = int(np.minimum(points.var(axis=1), caps / 2).argmax()) if len(points) > 1 else 0
        order = points[axis].argsort()
        if len(points) > 1 and not np.diff(points[axis, order]).all():
            # An arbitrary mix of the axes brings equal rows together. If it ever fails to, they
            # are separate sites at distance 0, which gives the same answer.
            mix = np.sin(np.arange(1.0, len(points) + 1)) @ points
            order = np.lexsort((mix, points[axis]))
        arms = np.ascontiguousarray(arms, dtype=np.int64)
        self.of_row, self.arm, self.count, self._points = _merge(points, arms, order)
        self._sweep = caps, axis, space.tolerance

    def pool(self, values: Array) -> tuple[Array, Array]:
        """The mean of the values at each site, and the sum of their squares about it."""
        mean = np.bincount(self.of_row, values) / self.count
        return mean, np.bincount(self.of_row, (values - mean[self.of_row]) ** 2)

    def match(self, asking: Array, arm: int, rows: int, pooled: tuple[Array, Array]) -> Matches:
        """Match the sites marked `asking` to the nearest `rows` rows of an arm, and their ties.

        A site that asks in its own arm finds its own rows first.
        """
        start, stop = self.arm.searchsorted((arm, arm + 1))
        sums = _match(self._points, *self._sweep, self.count, *pooled, asking, start, stop, rows)
        return Matches(*sums)


@jit
def _merge(points: Array, arms: Array, order: Array) -> tuple[Array, Array, Array, Array]:
    axes, n = points.shape
    of_row, example = np.empty(n, np.int64), np.empty(n, np.int64)
    site_arm, count = np.empty(n, np.int64), np.zeros(n)
    top = 0
    for arm in arms:
        top = max(top, arm)
    sites = 0
    for arm in range(top + 1):
        last = -1
        for row in order:
            if arms[row] != arm:
                continue
            same, k = last >= 0, 0
            while same and k < axes:
                same, k = points[k, row] == points[k, last], k + 1
            if not same:
                example[sites], site_arm[sites] = row, arm
                sites += 1
            of_row[row], last = sites - 1, row
            count[sites - 1] += 1
    merged = np.empty((axes, sites))
    for k in range(axes):
        for site in range(sites):
            merged[k, site] = points[k, example[site]]
    return of_row, site_arm[:sites], count[:sites], merged


@jit_sums
def _measure(points: Array, caps: Array, site: int, first: int, size: int, out: Array) -> None:
    """Squared distances from a site to `size` sites in a row."""
    # Unsigned indices spare the check for negative ones, which would prevent vectorising.
    offset, width = np.uint64(first), np.uint64(size)
    for j in range(width):
        out[j] = 0.0
    for k in range(len(points)):
        centre, cap = points[k, site], caps[k]
        for j in range(width):
            square = (points[k, offset + j] - centre) ** 2
            out[j] += square if square < cap else cap


@jit
def _match(
    points: Array,
    caps: Array,
    axis: int,
    tolerance: float,
    count: Array,
    mean: Array,
    squares: Array,
    asking: Array,
    start: int,
    stop: int,
    rows: int,
) -> Array:
    sums = np.zeros((5, len(count)))
    line, flat = points[axis], len(points) == 1
    block = 1 if flat else _BLOCK
    measured, nearest = np.empty(block), np.empty(rows)
    found, found_at = np.empty(stop - start, np.int64), np.empty(stop - start)
    place = start
    for site in range(len(count)):
        if not asking[site]:
            continue
        centre = line[site]
        while place > start and line[place - 1] >= centre:
            place -= 1
        while place < stop and line[place] < centre:
            place += 1
        for m in range(rows):
            nearest[m] = np.inf
        left, right, bound, candidates = place, place, np.inf, 0
        while left > start or right < stop:
            below = centre - line[left - 1] if left > start else np.inf
            above = line[right] - centre if right < stop else np.inf
            gap = min(min(below, above) ** 2, caps[axis])
            if gap > bound:
                break
            if below < above:
                size = min(block, left - start)
                first = left = left - size
            else:
                size = min(block, stop - right)
                first, right = right, right + size
            if flat:
                measured[0] = gap
            else:
                _measure(points, caps, site, first, size, measured)
            for j in range(size):
                distance = measured[j]
                if distance > bound:
                    continue
                found[candidates], found_at[candidates] = first + j, distance
                candidates += 1
                for _ in range(min(int(count[first + j]), rows)):
                    m = rows - 1
                    if distance >= nearest[m]:
                        break
                    while m > 0 and nearest[m - 1] > distance:
                        nearest[m] = nearest[m - 1]
                        m -= 1
                    nearest[m] = distance
                bound = (math.sqrt(nearest[rows - 1]) * (1 + 1e-12) + tolerance) ** 2
        matched, weight, total = 0, 0.0, 0.0
        for c in range(candidates):
            if found_at[c] <= bound:
                other = found[matched] = found[c]
                matched += 1
                weight += count[other]
                total += count[other] * mean[other]
        average = total / weight
        sums[0, site], sums[1, site] = weight, average
        for c in range(matched):
            other = found[c]
            sums[2, site] += squares[other] + count[other] * (mean[other] - average) ** 2
            sums[3, other] += count[site] / weight
            sums[4, other] += count[site] / weight**2
    return sums
