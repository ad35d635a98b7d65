"""Nearest neighbours with all their ties, in memory that grows only as the number of rows.

Equal rows of one arm are merged into a *site*, so massive ties cost nothing. An arm's sites are
sorted on one axis, and a search sweeps outwards until that axis alone rules out the rest.
With several axes the sweep is in single precision, many sites at once, and what it cannot rule out
is measured again in double precision. Matches are summed as they are found, and never listed.
"""

import math
from typing import NamedTuple

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.estimation.distances import Space
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.vectors import (
    LANES,
    at_most,
    fma,
    load,
    minimum,
    splat,
    store,
    trailing_zeros,
    two_minima,
)

_SINGLE = 2.0**-23  # twice the relative rounding error of a float32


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
        points, caps, axis = space.points, space.caps, space.axis
        order = points[axis].argsort()
        if len(points) > 1 and not np.diff(points[axis, order]).all():
            # An arbitrary mix of the axes brings equal rows together. If it ever fails to, they
            # are separate sites at distance 0, which gives the same answer.
            mix = np.sin(np.arange(1.0, len(points) + 1)) @ points
            order = np.lexsort((mix, points[axis]))
        arms = np.ascontiguousarray(arms, dtype=np.int64)
        self.of_row, example = np.empty((2, len(arms)), np.int64)
        example = example[: _number_sites(points, arms, order, self.of_row, example)]
        self.arm, self._points = arms[example], points.take(example, axis=1)
        self.count = np.bincount(self.of_row).astype(float)
        # Matching on a score has one axis, and so does not wait for the vectors' code to compile.
        coarse = _coarsen(self._points, caps) if len(points) > 1 else None
        self._sweep = coarse, caps, axis, space.tolerance

    def pool(self, values: Array) -> tuple[Array, Array]:
        """The mean of the values at each site, and the sum of their squares about it."""
        mean = np.bincount(self.of_row, values) / self.count
        return mean, np.bincount(self.of_row, (values - mean[self.of_row]) ** 2)

    def match(self, asking: Array, arm: int, rows: int, pooled: tuple[Array, Array]) -> Matches:
        """Match the sites marked `asking` to the nearest `rows` rows of an arm, and their ties.

        A site that asks in its own arm finds its own rows first.
        """
        start, stop = self.arm.searchsorted((arm, arm + 1))
        sums = np.zeros((5, len(self.count)))
        # Made here, because compiled code that allocates must count every use of an array.
        scratch = (
            np.empty(LANES, np.float32),
            np.empty(rows),
            np.empty(stop - start, np.int64),
            np.empty(stop - start),
        )
        _match(self._points, *self._sweep, self.count, *pooled, asking, start, scratch, sums)
        return Matches(*sums)


@jit
def _number_sites(points: Array, arms: Array, order: Array, of_row: Array, example: Array) -> int:
    """Fill in each row's site and one row of each site, and return the number of sites."""
    axes, top = len(points), 0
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
                example[sites] = row
                sites += 1
            of_row[row], last = sites - 1, row
    return sites


@jit(allocates=True)
def _coarsen(points: Array, caps: Array) -> tuple[Array, Array, Array, float]:
    """Centred points of at most unit size in float32, their caps, their errors, and the scale."""
    axes, sites = points.shape
    centres, reach = np.zeros(axes), 0.0
    for k in range(axes):
        for site in range(sites):
            centres[k] += points[k, site] / sites
        for site in range(sites):
            reach = max(reach, abs(points[k, site] - centres[k]))
    scale = 1 / reach if reach > 0 else 1.0
    coarse, coarse_caps = np.zeros((axes, sites + LANES), np.float32), np.empty(axes, np.float32)
    errors = np.zeros(sites)
    for k in range(axes):
        coarse_caps[k] = caps[k] * scale * scale
        for site in range(sites):
            value = coarse[k, site] = (points[k, site] - centres[k]) * scale
            errors[site] += 2 * _SINGLE * abs(value) + 1e-18  # the last is for underflow
    return coarse, coarse_caps, errors, scale


@jit
def _admit(nearest: Array, distance: float, copies: float) -> float:
    """Enter a site's rows among the smallest squared distances, and return the last of those."""
    last = len(nearest) - 1
    while copies > 0 and distance < nearest[last]:
        m = last
        while m > 0 and nearest[m - 1] > distance:
            nearest[m] = nearest[m - 1]
            m -= 1
        nearest[m] = distance
        copies -= 1
    return nearest[last]


@jit
def _match(
    points: Array,
    coarsened: tuple[Array, Array, Array, float] | None,
    caps: Array,
    axis: int,
    tolerance: float,
    count: Array,
    mean: Array,
    squares: Array,
    asking: Array,
    start: int,
    scratch: tuple[Array, Array, Array, Array],
    sums: Array,
) -> None:
    measured, nearest, found, found_at = scratch
    axes, rows, stop = len(points), len(nearest), start + len(found)
    line, stretch = points[axis], 1 + (axes + 8) * _SINGLE
    place = start
    for site in range(len(count)):
        if not asking[site]:
            continue
        centre = line[site]
        while place > start and line[place - 1] >= centre:
            place -= 1
        while place < stop and line[place] < centre:
            place += 1

        # Sweep for candidates: a superset of the matches.
        for m in range(rows):
            nearest[m] = np.inf
        left, right, bound, candidates = place, place, np.inf, 0
        while left > start or right < stop:
            below = centre - line[left - 1] if left > start else np.inf
            above = line[right] - centre if right < stop else np.inf
            gap = min(min(below, above) ** 2, caps[axis])
            size = 1
            if coarsened is not None:
                coarse, coarse_caps, errors, scale = coarsened
                gap = gap * scale * scale
                size = min(LANES, left - start if below < above else stop - right)
            if gap > bound:
                break
            if below < above:
                first = left = left - size
            else:
                first, right = right, right + size
            if coarsened is None:
                found[candidates], found_at[candidates] = first, gap
                candidates += 1
                bound = (math.sqrt(_admit(nearest, gap, count[first])) * stretch + tolerance) ** 2
                continue
            stride, slack = coarse.shape[1], 2 * errors[site] + tolerance * scale
            distances = splat(np.float32(0))
            for k in range(axes):
                step = load(coarse, k * stride + first) - splat(coarse[k, site])
                if coarse_caps[k] < np.inf:
                    distances = distances + minimum(step * step, splat(coarse_caps[k]))
                else:
                    distances = fma(step, step, distances)
            if bound == np.inf and size == LANES and rows <= 2:
                # Met one by one, several of the first lanes would be the nearest for a while.
                even, odd = two_minima(distances)
                last = min(even, odd) if rows == 1 else max(even, odd)
                bound = ((math.sqrt(np.float64(last)) + slack) * stretch) ** 2
            lanes = at_most(distances, splat(np.float32(bound)))
            if size < 64:
                lanes &= (1 << size) - 1
            store(measured, 0, distances)
            while lanes:
                lane = trailing_zeros(lanes)
                found[candidates], found_at[candidates] = first + lane, measured[lane]
                last = _admit(nearest, found_at[candidates], count[first + lane])
                candidates += 1
                bound = min(bound, ((math.sqrt(last) + slack) * stretch) ** 2)
                lanes &= (lanes - 1) & at_most(distances, splat(np.float32(bound)))

        # Measure them exactly.
        for m in range(rows):
            nearest[m] = np.inf
        kept = 0
        for c in range(candidates):
            if found_at[c] <= bound:
                other, distance = found[c], 0.0
                for k in range(axes):
                    distance += min((points[k, other] - points[k, site]) ** 2, caps[k])
                found[kept], found_at[kept] = other, distance
                kept += 1
                _admit(nearest, distance, count[other])
        bound = (math.sqrt(nearest[rows - 1]) * (1 + 1e-12) + tolerance) ** 2

        matched, weight, total = 0, 0.0, 0.0
        for c in range(kept):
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
