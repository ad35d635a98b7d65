"""One cross-validation problem, laid out for the compiled passes.

Every kind of kernel weight is exp(−Σ_k θ_k d_k) with θ ≥ 0, where d is the squared difference
(continuous), the distance in ranks (ordered) or 0/1 for equal/unequal (unordered). "Smoothed out"
is then the reachable bound θ = 0.
"""

import functools
import math
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from covsel_dist.core.rows import Array, Covariates, Kind
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.vectors import LANES, QUARTER, aligned_empty

_JOINT_LEVELS = 16  # of the categorical covariates that share one look-up table
_CACHED_WEIGHTS = 2**20  # a fixed budget, so memory stays O(n·p); the rest are recomputed


class Problem(NamedTuple):
    """A table for the kernel: equal rows merged into cells, and padded to whole vectors."""

    cells: int
    rows: int
    categorical: int  # these covariates come first
    x: Array  # (covariate, cell)
    farthest: Array  # (covariate): the largest |x|
    reach: Array  # the largest distance on a categorical covariate: 1 if it is unordered
    size: Array  # (cell): its number of rows
    total: Array  # (response, cell): the sum of the response
    scatter: Array  # (response, cell): its sum of squares about the cell's mean
    # Neighbouring categorical covariates form groups, and each joint level of a group is an entry.
    entry: Array  # (cell, group)
    ends_run: Array  # (cell): whether the next has other entries, or is in the next vector
    # By categorical covariate: the entry of a joint level is start + Σ level × stride.
    start: Array
    stride: Array
    levels: Array


class Workspace(NamedTuple):
    """Scratch arrays for the passes over one problem. Not to be shared between threads."""

    weights: Array  # a block for passing use, such as weights past the budget; then the cache
    table: Array  # (entry, lane): its part of the exponent
    tally: Array  # (entry, lane): its sum of products
    moments: Array  # (covariate, lane)
    scaled: Array  # (tile, covariate, lane): the continuous part of x, times the root of θ
    partial: Array  # (2, cell, QUARTER): sums along rows, which are 0 between passes
    sums: Array  # (2, cell): the kernel sums of the response and of 1
    slopes: Array  # (2, cell): the derivatives of the loss by those sums
    errors: Array  # (cell): its part of the loss
    isolated: Array  # the gradient from cells too remote for float32


def make_problem(
    covariates: Covariates, responses: Array, merge: bool
) -> tuple[Problem, Array, float]:
    """Lay out a canonical table. Also each covariate's unit, and the responses' summed variance."""
    places, reach = _group_categories(covariates.levels, covariates.kinds)
    ordered = covariates.values.T[len(reach) :].copy()
    ordered.sort()
    return _lay_out(covariates.values, ordered, responses, merge, places, reach)


@functools.lru_cache(maxsize=256)
def _group_categories(levels: tuple[int, ...], kinds: tuple[Kind, ...]) -> tuple[Array, Array]:
    """For each categorical covariate: its group, start, stride and levels; and its reach."""
    counts = [count for count in levels if count]
    group, start, stride, places = 0, 0, 1, np.empty((4, len(counts)), dtype=np.int64)
    for k, count in enumerate(counts):
        if k and stride * count > _JOINT_LEVELS:
            group, start, stride = group + 1, start + stride, 1
        places[:, k] = group, start, stride, count
        stride *= count
    reach = [1 if kinds[k] == "unordered" else count for k, count in enumerate(counts)]
    return places, np.array(reach, dtype=np.float32)


@jit(allocates=True)
def _lay_out(
    values: Array, ordered: Array, responses: Array, merge: bool, places: Array, reach: Array
) -> tuple[Problem, Array, float]:
    """The compiled part of `make_problem`. `ordered` has the continuous covariates, sorted."""
    (n, p), categorical = values.shape, len(reach)
    # Rounding to float32 also removes the last-bit traces of the covariates' units.
    rounded, units = np.empty((p, n), np.float32), np.empty(p)
    differs = np.zeros(n, np.bool_)  # from the row before
    for k in range(p):
        centre, unit = (0.0, 1.0) if k < categorical else _centre_and_unit(ordered[k - categorical])
        units[k] = unit
        for i in range(n):
            rounded[k, i] = (values[i, k] - centre) / unit
        for i in range(1, n):
            differs[i] |= rounded[k, i] != rounded[k, i - 1]
    edges = np.zeros(n + 1, np.int64)
    cells: Any = np.intp(0)  # for a plain constant, Numba would compile the callees twice
    for i in range(1, n + 1):
        if i == n or differs[i] or not merge:
            cells += 1
            edges[cells] = i
    width = (cells + LANES - 1) // LANES * LANES
    x, size = np.zeros((p, width), np.float32), np.zeros(width, np.float32)
    farthest = np.zeros(p, np.float32)
    for k in range(p):
        for i in range(cells):
            x[k, i] = rounded[k, edges[i]]
            farthest[k] = max(farthest[k], abs(x[k, i]))
    for i in range(cells):
        size[i] = edges[i + 1] - edges[i]
    total, scatter, variance = _pool_responses(responses, edges, cells, width)
    entry, ends_run = _table_entries(x, cells, places)
    start, stride, levels = places[1], places[2], places[3]
    problem = Problem(
        cells,
        n,
        categorical,
        x,
        farthest,
        reach,
        size,
        total,
        scatter,
        entry,
        ends_run,
        start,
        stride,
        levels,
    )
    return problem, units, variance


@jit
def _centre_and_unit(ordered: Array) -> tuple[float, float]:
    """The median, and the search's unit: the SD, unless a few wild values inflate it."""
    n = len(ordered)
    sd = math.sqrt(_mean_and_variance(ordered)[1])
    central = (ordered[n - 1 - n // 20] - ordered[n // 20]) / 3  # about the SD, if normal
    return ordered[n // 2], min(sd, central) if central > 0 else sd


@jit
def _mean_and_variance(values: Array) -> tuple[float, float]:
    n, total, squares = len(values), 0.0, 0.0
    for i in range(n):
        total += values[i]
    for i in range(n):
        squares += (values[i] - total / n) ** 2
    return total / n, squares / n


@jit(allocates=True)
def _pool_responses(
    responses: Array, edges: Array, cells: int, width: int
) -> tuple[Array, Array, float]:
    """Each cell's `total` and `scatter` of the standardised responses, and their variance."""
    count, n = responses.shape
    total, scatter = np.zeros((count, width), np.float32), np.zeros((count, width), np.float32)
    u, means, variance = np.empty(n, np.float32), np.empty(count), 0.0
    for r in range(count):
        means[r], own = _mean_and_variance(responses[r])
        variance += own
    for r in range(count):
        for i in range(n):
            u[i] = (responses[r, i] - means[r]) / math.sqrt(variance / count)
        for cell in range(cells):
            low, high, summed, squares = edges[cell], edges[cell + 1], 0.0, 0.0
            for i in range(low, high):
                summed += u[i]
            for i in range(low, high):
                squares += (u[i] - summed / (high - low)) ** 2
            total[r, cell], scatter[r, cell] = summed, squares
    return total, scatter, variance


@jit(allocates=True)
def _table_entries(x: Array, cells: int, places: Array) -> tuple[Array, Array]:
    """The problem's `entry` and `ends_run`. With no categorical covariate, there is one entry."""
    categorical, width = places.shape[1], x.shape[1]
    entry = np.zeros((width, places[0, -1] + 1 if categorical else 1), np.int64)
    ends_run = np.empty(width, np.bool_)
    for i in range(width):
        ends_run[i] = i >= cells - 1 or i % LANES == LANES - 1
    for k in range(categorical):
        group, start, stride = places[0, k], places[1, k], places[2, k]
        for i in range(width):
            entry[i, group] += int(x[k, i]) * stride + (start if stride == 1 else 0)
        for i in range(cells - 1):
            ends_run[i] |= x[k, i] != x[k, i + 1]
    return entry, ends_run


def make_workspace(problem: Problem) -> Workspace:
    """Scratch arrays of the right sizes. They are parts of one, so that all are aligned."""
    (p, width), categorical = problem.x.shape, problem.categorical
    cached = min(width * (width + LANES) // 2, _CACHED_WEIGHTS)
    entries = int(problem.start[-1] + problem.stride[-1] * problem.levels[-1]) if categorical else 1
    shapes = [
        (LANES * LANES + cached,),
        (entries * LANES,),
        (entries * LANES,),
        (p * LANES,),
        (width // LANES, p - categorical, LANES),
        (2, width + LANES // 2, QUARTER),
        (2, width),
        (2, width),
        (width,),
    ]
    edges = [0, *accumulate(map(math.prod, shapes))]
    whole = aligned_empty((edges[-1],), np.float32)
    whole[edges[1] :] = 0  # so the padding has no error and no slope; the weights need no start
    parts = [whole[a:b].reshape(s) for (a, b), s in zip(pairwise(edges), shapes, strict=True)]
    return Workspace(*parts, isolated=np.zeros(p))  # type: ignore[misc]


# One cell against all others, in float64: for the local-linear fit, and for isolated cells.


@jit(reorder=True)
def relative_weights(problem: Problem, theta: Array, i: int, out: Array) -> None:
    """The weights of the other cells for cell i, in float64, scaled so that the largest is 1."""
    cells = problem.cells
    for j in range(cells):
        out[j] = 0.0
    for k in range(len(theta)):
        x, weight = problem.x[k], theta[k]
        own, reach = np.float64(x[i]), problem.reach[k] if k < problem.categorical else 0.0
        for j in range(cells if weight else 0):
            out[j] += weight * _distance(x[j] - own, reach)
    out[i] = least = math.inf
    for j in range(cells):
        least = min(least, out[j])
    for j in range(cells):
        out[j] = math.exp(least - out[j]) if out[j] - least < 40.0 else 0.0


@jit(reorder=True)
def add_moments(problem: Problem, i: int, c: Array, out: Array) -> None:
    """For each covariate, add Σ_j c_j times the distance between cells i and j."""
    for k in range(len(out)):
        x, moment = problem.x[k], 0.0
        own, reach = np.float64(x[i]), problem.reach[k] if k < problem.categorical else 0.0
        for j in range(problem.cells):
            moment += c[j] * _distance(x[j] - own, reach)
        out[k] += moment


@jit
def _distance(gap: float, reach: float) -> float:
    """The squared gap on a continuous covariate (reach 0), or else the gap up to the reach."""
    return gap * gap if reach == 0.0 else abs(gap) if abs(gap) < reach else reach
