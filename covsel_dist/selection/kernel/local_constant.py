"""The leave-one-out error of a local-constant fit, and its gradient. This is the hot loop.

Cells are taken LANES at a time (a tile) against every cell from the tile's start on, so each pair
is weighted once and serves both of its cells. Those other cells come LANES at a time too. Such a
block of float32 weights, and the covariates that it is made from, stay in the core's first cache
while they are used.

A block has a lane for each cell of its tile, and a row for each of its other cells. Sums down the
lanes are cheap. A sum along a row is left as QUARTER partial sums until that cell's own tile comes
up. `tests/support/oracles.py` has the same sums in plain NumPy.
"""

import math

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.vectors import (
    HALVING,
    LANES,
    QUARTER,
    Vector,
    add_quarters,
    fma,
    half_power,
    load,
    magnitude,
    minimum,
    splat,
    store,
    store_totals,
    total,
)
from covsel_dist.selection.kernel.problem import Problem, Workspace, add_moments, relative_weights

_ISOLATED = 2.0**-60  # a total weight so small that the floor of the weights would show
_MOST_CANCELLATION = 2.0**12  # leaves at least half of float32's digits in the gradient

_UNIT = HALVING / math.log(2)  # exp(−t) is half_power(t × this)
_FLOOR = 90 * HALVING  # no weight is under 2^−90, which keeps float32 clear of slow subnormals


@jit
def loss(problem: Problem, work: Workspace, theta: Array, response: int) -> float:
    """The sum of squared leave-one-out errors. Leaves in `work` what `add_gradient` needs."""
    u, count, sums, weights = problem.total[response], problem.size, work.sums, work.weights
    of_u, of_count = work.partial[0], work.partial[1]
    width, axes = len(count), _scale_continuous(problem, work, theta)
    for tile in range(0, width, LANES):
        _fill_table(problem, work, theta, tile)
        numerator = _collect(of_u, tile, weights)
        denominator = _collect(of_count, tile, weights)
        for first in range(tile, width, LANES):
            at = _block_offset(weights, width, tile, first)
            _block_weights(problem, work, axes, tile, first, at)
            u_tile, count_tile = load(u, tile), load(count, tile)
            cells = range(np.uint64(first), np.uint64(min(first + LANES, problem.cells)))
            if first > tile and problem.cells == problem.rows:
                for row, i in enumerate(cells):
                    w = load(weights, at + row * LANES)
                    numerator, denominator = fma(w, splat(u[i]), numerator), denominator + w
                    add_quarters(of_u, (first + row) * QUARTER, w * u_tile)
                    add_quarters(of_count, (first + row) * QUARTER, w)
                continue
            for row, i in enumerate(cells):
                w = load(weights, at + row * LANES)
                numerator = fma(w, splat(u[i]), numerator)
                denominator = fma(w, splat(count[i]), denominator)
            # Within the tile a pair comes up twice, once for each cell.
            for row in range(min(LANES, problem.cells - first) if first > tile else 0):
                w = load(weights, at + row * LANES)
                add_quarters(of_u, (first + row) * QUARTER, w * u_tile)
                add_quarters(of_count, (first + row) * QUARTER, w * count_tile)
        store(sums, tile, numerator)
        store(sums, width + tile, denominator)

    value = _errors(problem, work, response)
    for k in range(len(theta)):
        work.isolated[k] = 0.0
    for i in range(problem.cells):
        if sums[1, i] < _ISOLATED and count[i] == 1:
            work.errors[i] = error = _isolated_cell(problem, work, theta, u, i)
            value += error
    return value


@jit
def _collect(partial: Array, tile: int, scratch: Array) -> Vector:
    """Total the partial sums of a tile's cells, and clear them for their next use."""
    for lane in range(0, LANES, 4):
        store_totals(scratch, lane, load(partial, (tile + lane) * QUARTER))
        store(partial, (tile + lane) * QUARTER, splat(0.0))
    return load(scratch, 0)


@jit(reorder=True)
def _errors(problem: Problem, work: Workspace, response: int) -> float:
    """Each cell's squared error and its slopes, or 0 for an isolated cell. Returns their sum."""
    u, scatter, sums = problem.total[response], problem.scatter[response], work.sums
    value = 0.0
    for i in range(problem.cells):
        # The m rows of a cell are each other's neighbours, with weight 1.
        m, d = np.float64(problem.size[i]), np.float64(sums[1, i])
        others = d if m == 1.0 else d + m - 1.0
        share = 0.0 if others < _ISOLATED else 1.0 / others
        mean = u[i] / m
        miss = (mean * d - sums[0, i]) * share
        within = scatter[i] * (1.0 + share)
        work.errors[i] = error = within * (1.0 + share) + m * miss * miss
        work.slopes[0, i] = -2.0 * m * miss * share
        work.slopes[1, i] = 2.0 * share * (m * miss * (mean - miss) - within * share)
        value += error
    return value


@jit(allocates=True, reorder=True)
def _isolated_cell(problem: Problem, work: Workspace, theta: Array, u: Array, i: int) -> float:
    """The squared error of a single row far from all others."""
    w = np.empty(problem.cells)
    relative_weights(problem, theta, i, w)
    numerator = denominator = 0.0
    for j in range(problem.cells):
        numerator += w[j] * u[j]
        denominator += w[j] * problem.size[j]
    fit = numerator / denominator
    for j in range(problem.cells):
        w[j] *= 2.0 * (u[i] - fit) / denominator * (u[j] - fit * problem.size[j])
    add_moments(problem, i, w, work.isolated)
    return (u[i] - fit) ** 2


@jit
def add_gradient(
    problem: Problem, work: Workspace, theta: Array, response: int, gradient: Array
) -> None:
    """Add the derivative by θ of the `loss` that was last computed.

    It is −Σ c_ij d_ij over the pairs, where d is their distance on a covariate, and c is the loss's
    derivative by their weight, times that weight.
    """
    x, u, moments, tally = problem.x, problem.total[response], work.moments, work.tally
    width, axes = x.shape[1], np.intp(0)
    for k in range(problem.categorical, len(theta)):
        axes += theta[k] > 0
    for tile in range(0, width, LANES):
        if _block_offset(work.weights, width, tile, width - LANES) == 0:
            _fill_table(problem, work, theta, tile)
        for e in range(0, len(tally), LANES):
            store(tally, e, splat(0.0))
        for k in range(problem.categorical, len(theta)):
            store(moments, k * LANES, splat(0.0))
        for first in range(tile, width, LANES):
            at = _block_offset(work.weights, width, tile, first)
            if at == 0:
                _block_weights(problem, work, axes, tile, first, at)
            if problem.cells < problem.rows:
                _multiply(problem, work, u, tile, first, at, True, first > tile)
            elif first > tile:
                _multiply(problem, work, u, tile, first, at, False, True)
            else:
                _multiply(problem, work, u, tile, first, at, False, False)
            _add_continuous(problem, work, theta, tile, first)
        _sum_out_categorical(problem, work, tile)
        # All of a cell's products: down its lane, which the first entry now has, and along its row.
        own = load(tally, 0) + _collect(work.partial[0], tile, work.weights)
        for k in range(len(theta)):
            moment = load(moments, k * LANES)
            if k >= problem.categorical and _expands(problem, theta, k):
                x_tile = load(x, k * width + tile)
                moment = x_tile * (x_tile * own - moment - moment)
            gradient[k] -= total(moment)
    for k in range(len(theta)):
        gradient[k] += work.isolated[k]


@jit
def _multiply(
    problem: Problem,
    work: Workspace,
    u: Array,
    tile: int,
    first: int,
    at: int,
    merged: bool,
    both: bool,
) -> None:
    """A block's products c. They are tallied by entry, and kept for the continuous covariates.

    A weight acts through `both` of its cells, but within a tile each pair comes up once for each.
    Unless rows were `merged`, every count is 1.
    """
    count, entry, slopes, tally = problem.size, problem.entry, work.slopes, work.tally
    u_tile, count_tile = load(u, tile), load(count, tile)
    a_tile, b_tile = load(slopes, tile), load(slopes, len(count) + tile)
    run, last = splat(0.0), min(first + LANES, problem.cells)
    for row, i in enumerate(range(np.uint64(first), np.uint64(last))):
        if merged:
            c = fma(a_tile, splat(u[i]), b_tile * splat(count[i]))
            c = fma(count_tile, splat(slopes[1, i]), c) if both else c
        else:
            c = fma(a_tile, splat(u[i]), b_tile + splat(slopes[1, i]) if both else b_tile)
        c = fma(u_tile, splat(slopes[0, i]), c) if both else c
        c = c * load(work.weights, at + row * LANES)
        if not merged or problem.categorical < len(problem.x):
            store(work.weights, row * LANES, c)
            add_quarters(work.partial, (first + row) * QUARTER, c)
        run = run + c
        if problem.ends_run[i]:
            for group in range(entry.shape[1]):
                e = entry[i, group] * LANES
                store(tally, e, load(tally, e) + run)
            run = splat(0.0)


@jit
def _expands(problem: Problem, theta: Array, k: int) -> bool:
    """Whether (x_i − x_j)² may be taken as x_i² − 2 x_i x_j + x_j², at a third of the work.

    The terms nearly cancel if the bandwidth is small beside the farthest value.
    """
    return (1.0 + theta[k]) * problem.farthest[k] ** 2 <= _MOST_CANCELLATION


@jit
def _add_continuous(problem: Problem, work: Workspace, theta: Array, tile: int, first: int) -> None:
    """Add a block's Σ_i c_ij x_i to the moments if that suffices, or else Σ_i c_ij (x_i − x_j)²."""
    products, rows = work.weights, min(LANES, problem.cells - first)
    if rows % 2:
        store(products, rows * LANES, splat(0.0))
    for k in range(problem.categorical, len(theta)):
        x, moment = problem.x[k, first:], load(work.moments, k * LANES)
        if _expands(problem, theta, k):
            other = splat(0.0)  # two sums, so that neither waits for its last addition
            for row in range(0, rows, 2):
                moment = fma(splat(x[row]), load(products, row * LANES), moment)
                other = fma(splat(x[row + 1]), load(products, (row + 1) * LANES), other)
            moment = moment + other
        else:
            x_tile = load(problem.x[k], tile)
            for row in range(rows):
                gap = x_tile - splat(x[row])
                moment = fma(gap * gap, load(products, row * LANES), moment)
        store(work.moments, k * LANES, moment)


@jit
def _sum_out_categorical(problem: Problem, work: Workspace, tile: int) -> None:
    """Each categorical covariate's moment, by summing it out of its group's tally in turn."""
    tally = work.tally
    for k in range(problem.categorical - 1, -1, -1):
        start, stride = problem.start[k] * LANES, problem.stride[k] * LANES
        moment = splat(0.0)
        for level in range(problem.levels[k]):
            of_level = splat(0.0)
            for e in range(start, start + stride, LANES):
                c = load(tally, e + level * stride)
                of_level = of_level + c
                if level:
                    store(tally, e, load(tally, e) + c)
            moment = fma(
                of_level, _level_distances(problem.x, problem.reach, k, tile, level), moment
            )
        store(work.moments, k * LANES, moment)


# The kernel weights, a block at a time.


@jit
def _block_offset(weights: Array, width: int, tile: int, first: int) -> int:
    """Where a block's weights go. Those past the end of the cache all use the block at 0."""
    at = tile * width - tile * (tile + LANES) // 2 + (first + LANES) * LANES
    return at if at < len(weights) else 0


@jit
def _scale_continuous(problem: Problem, work: Workspace, theta: Array) -> int:
    """Fill `scaled` with the continuous covariates that are not smoothed out, and count them."""
    width, axes = problem.x.shape[1], 0
    for k in range(problem.categorical, len(theta)):
        root = splat(math.sqrt(theta[k] * _UNIT))
        for tile in range(0, width, LANES):
            to = tile * work.scaled.shape[1] + axes * LANES
            store(work.scaled, to, load(problem.x, k * width + tile) * root)
        axes += theta[k] > 0
    return axes


@jit
def _fill_table(problem: Problem, work: Workspace, theta: Array, tile: int) -> None:
    """Tabulate a tile's exponents by joint level, so one look-up serves several categories."""
    for k in range(problem.categorical):
        start, stride = problem.start[k] * LANES, problem.stride[k] * LANES
        sharpness = splat(theta[k] * _UNIT)
        if stride == LANES:  # a group begins
            store(work.table, start, splat(0.0))
        for level in range(problem.levels[k] - 1, -1, -1):
            distance = _level_distances(problem.x, problem.reach, k, tile, level)
            for e in range(start, start + stride, LANES):
                store(work.table, e + level * stride, fma(distance, sharpness, load(work.table, e)))


@jit
def _level_distances(x: Array, reach: Array, k: int, tile: int, level: int) -> Vector:
    """The distances of a tile's cells from one level of a categorical covariate."""
    gap = load(x, k * x.shape[1] + tile) - splat(level)
    return minimum(magnitude(gap), splat(reach[k]))


@jit
def _block_weights(
    problem: Problem, work: Workspace, axes: int, tile: int, first: int, at: int
) -> None:
    """The weights of one block. Two cells at a time, as the inner loops are short."""
    entry, table, weights = problem.entry, work.table, work.weights
    of_tile, of_block = work.scaled[tile // LANES], work.scaled[first // LANES]
    rows = min(LANES, problem.cells - first)
    for row in range(0, rows, 2):
        i, j = np.uint64(first + row), np.uint64(first + row + 1)
        of_i, of_j = load(table, entry[i, 0] * LANES), load(table, entry[j, 0] * LANES)
        for group in range(1, entry.shape[1]):
            of_i = of_i + load(table, entry[i, group] * LANES)
            of_j = of_j + load(table, entry[j, group] * LANES)
        for k in range(axes):
            x_tile = load(of_tile, k * LANES)
            gap = x_tile - splat(of_block[k, row])  # one at a time, or AVX2 runs out of registers
            of_i = fma(gap, gap, of_i)
            gap = x_tile - splat(of_block[k, row + 1])
            of_j = fma(gap, gap, of_j)
        store(weights, at + row * LANES, half_power(minimum(of_i, splat(_FLOOR))))
        store(weights, at + (row + 1) * LANES, half_power(minimum(of_j, splat(_FLOOR))))
    for row in range(rows if first == tile else 0):  # a cell is not its own neighbour
        weights[np.uint64(at + row * (LANES + 1))] = 0.0
