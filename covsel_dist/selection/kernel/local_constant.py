"""The leave-one-out error of a local-constant fit, and its gradient. This is the hot loop.

Cells are taken LANES at a time (a tile) against every cell from the tile's start on, so each pair
is weighted once and serves both of its cells. Those other cells come LANES at a time too, and such
a block of weights stays in the core's first cache while it is used.
`tests/oracles.py` has the same sums in plain NumPy.
"""

import math

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist.numerics.jit import jit, jit_sums
from covsel_dist.numerics.vectors import (
    LANES,
    Vector,
    add_totals,
    fma,
    half_power,
    load,
    magnitude,
    minimum,
    splat,
    store,
    total,
)
from covsel_dist.selection.kernel.problem import Problem, Workspace

_LOG2_E = 1 / math.log(2)
_FLOOR = 90.0  # no weight is under 2^−90, which keeps float32 clear of slow subnormals
_ISOLATED = 2.0**-60  # a total weight so small that the floor would show


@jit
def loss(problem: Problem, work: Workspace, theta: Array, response: int) -> float:
    """Σ (u_i − ĝ₋ᵢ)². Leaves in `work` what `add_gradient` needs."""
    x, count, sums, weights = problem.x, problem.size, work.sums, work.weights
    u = problem.total[response]
    width = x.shape[1]
    for k in range(len(theta)):
        work.isolated[k] = 0.0
    axes = 0
    for k in range(problem.categorical, len(theta)):
        root = np.float32(math.sqrt(theta[k] * _LOG2_E))
        for j in range(0, width, LANES):
            store(work.scaled, axes * width + j, load(x, k * width + j) * splat(root))
        axes += theta[k] > 0
    for j in range(0, 2 * width, LANES):
        store(sums, j, splat(0.0))
    for tile in range(0, width, LANES):
        _fill_table(problem, work, theta, tile)
        numerator, denominator = load(sums, tile), load(sums, width + tile)
        for first in range(tile, width, LANES):
            at = _place(weights, width, tile, first)
            last = min(first + LANES, (problem.cells + 3) // 4 * 4)
            _weigh(problem.entry, work.table, work.scaled[:axes], tile, first, last, weights, at)
            for i in range(np.uint64(first), np.uint64(last)):
                w = load(weights, at)
                at += LANES
                numerator = fma(w, splat(u[i]), numerator)
                denominator = fma(w, splat(count[i]), denominator)
            if first > tile:
                at -= (last - first) * LANES
                _add_rows(weights, at, u, tile, sums[0, first:last])
                _add_rows(weights, at, count, tile, sums[1, first:last])
        store(sums, tile, numerator)
        store(sums, width + tile, denominator)

    value = _errors(problem, work, response)
    for i in range(problem.cells):
        if sums[1, i] < _ISOLATED and count[i] == 1:
            work.errors[i] = error = _isolated_cell(problem, work, theta, u, i)
            value += error
    return value


@jit
def _add_rows(weights: Array, at: int, values: Array, tile: int, sums: Array) -> None:
    """Add the tile's weighted values to the sum of each cell of a block, four cells at a time."""
    v = load(values, tile)
    for i in range(0, len(sums), 4):
        w = at + i * LANES
        a, b = v * load(weights, w), v * load(weights, w + LANES)
        add_totals(
            sums, i, a, b, v * load(weights, w + 2 * LANES), v * load(weights, w + 3 * LANES)
        )


@jit_sums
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


@jit
def add_gradient(
    problem: Problem, work: Workspace, theta: Array, response: int, gradient: Array
) -> None:
    """Add the derivative by θ of the `loss` that was last computed."""
    x, count, entry, slopes = problem.x, problem.size, problem.entry, work.slopes
    weights, products, moments, tally = work.weights, work.products, work.moments, work.tally
    u = problem.total[response]
    width, axes = x.shape[1], 0
    for k in range(problem.categorical, len(theta)):
        axes += theta[k] > 0
    for tile in range(0, width, LANES):
        if _place(weights, width, tile, width - LANES) == 0:
            _fill_table(problem, work, theta, tile)
        for e in range(0, len(tally), LANES):
            store(tally, e, splat(0.0))
        for k in range(problem.categorical, len(theta)):
            store(moments, k * LANES, splat(0.0))
        for first in range(tile, width, LANES):
            at = _place(weights, width, tile, first)
            last = min(first + LANES, problem.cells)
            merged = first == tile or problem.cells < problem.rows
            if at == 0:
                _weigh(entry, work.table, work.scaled[:axes], tile, first, last, weights, at)
            u_tile, count_tile = load(u, tile), load(count, tile)
            a_tile, b_tile = load(slopes, tile), load(slopes, width + tile)
            if first == tile:  # within it a pair comes up twice, once for each cell
                u_tile = count_tile = splat(0.0)
            cells, run = range(np.uint64(first), np.uint64(last)), splat(0.0)
            for row, i in enumerate(cells):
                # How the loss changes with this pair's weight, through both of its cells.
                if merged:
                    c = fma(a_tile, splat(u[i]), b_tile * splat(count[i]))
                    c = fma(u_tile, splat(slopes[0, i]), fma(count_tile, splat(slopes[1, i]), c))
                else:
                    c = fma(a_tile, splat(u[i]), b_tile) + splat(slopes[1, i])
                    c = fma(u_tile, splat(slopes[0, i]), c)
                c = c * load(weights, at + row * LANES)
                store(products, row * LANES, c)
                run = run + c
                if problem.ends_run[i]:
                    for group in range(entry.shape[1]):
                        e = entry[i, group] * LANES
                        store(tally, e, load(tally, e) + run)
                    run = splat(0.0)
            for k in range(problem.categorical, len(theta)):
                line = x[k]
                x_tile, moment = load(line, tile), load(moments, k * LANES)
                for row, i in enumerate(cells):
                    gap = x_tile - splat(line[i])
                    moment = fma(gap * gap, load(products, row * LANES), moment)
                store(moments, k * LANES, moment)
        # The table's steps in reverse: each covariate in turn is summed out of its group's tally.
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
                moment = fma(of_level, _apart(x, problem.reach, k, tile, level), moment)
            store(moments, k * LANES, moment)
        for k in range(len(theta)):
            gradient[k] -= total(load(moments, k * LANES))
    for k in range(len(theta)):
        gradient[k] += work.isolated[k]


@jit
def _place(weights: Array, width: int, tile: int, first: int) -> int:
    """Where a block's weights go. Those past the end of the cache all use the block at 0."""
    at = tile * width - tile * (tile + LANES) // 2 + (first + LANES) * LANES
    return at if at < len(weights) else 0


@jit
def _fill_table(problem: Problem, work: Workspace, theta: Array, tile: int) -> None:
    """One look-up in the table then stands for a whole group of categorical covariates."""
    for k in range(problem.categorical):
        start, stride = problem.start[k] * LANES, problem.stride[k] * LANES
        if stride == LANES:  # a group begins
            store(work.table, start, splat(0.0))
        for level in range(problem.levels[k] - 1, -1, -1):
            apart = _apart(problem.x, problem.reach, k, tile, level)
            for e in range(start, start + stride, LANES):
                exponent = fma(apart, splat(theta[k] * _LOG2_E), load(work.table, e))
                store(work.table, e + level * stride, exponent)


@jit
def _apart(x: Array, reach: Array, k: int, tile: int, level: int) -> Vector:
    """The distances of a tile's cells from one level of a categorical covariate."""
    gap = load(x, k * x.shape[1] + tile) - splat(level)
    return minimum(magnitude(gap), splat(reach[k]))


@jit
def _weigh(
    entry: Array,
    table: Array,
    scaled: Array,
    tile: int,
    first: int,
    last: int,
    weights: Array,
    at: int,
) -> None:
    """The weights of one block. Two cells at a time, as the inner loops are short."""
    for i in range(np.uint64(first), np.uint64(last), np.uint64(2)):
        j = i + np.uint64(1)
        of_i, of_j = load(table, entry[i, 0] * LANES), load(table, entry[j, 0] * LANES)
        for group in range(1, entry.shape[1]):
            of_i = of_i + load(table, entry[i, group] * LANES)
            of_j = of_j + load(table, entry[j, group] * LANES)
        for k in range(len(scaled)):
            x_tile = load(scaled, k * scaled.shape[1] + tile)
            gap_i, gap_j = x_tile - splat(scaled[k, i]), x_tile - splat(scaled[k, j])
            of_i, of_j = fma(gap_i, gap_i, of_i), fma(gap_j, gap_j, of_j)
        to = at + (np.int64(i) - first) * LANES
        store(weights, to, half_power(minimum(of_i, splat(_FLOOR))))
        store(weights, to + LANES, half_power(minimum(of_j, splat(_FLOOR))))
        if first == tile:  # a cell is not its own neighbour
            own = to + np.int64(i) - first
            weights[own] = weights[own + LANES + 1] = 0.0


@jit_sums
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


@jit_sums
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
    return gap * gap if reach == 0.0 else abs(gap) if abs(gap) < reach else reach


@jit_sums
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
