"""The leave-one-out error of a local-constant fit, and its gradient. This is the hot loop.

Cells are taken LANES at a time (a tile) against every cell up to the tile's end, so each pair is
weighted once and serves both of its cells. `tests/oracles.py` has the same sums in plain NumPy.
"""

import math

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist._jit import jit
from covsel_dist.selection.kernel.problem import Problem, Workspace
from covsel_dist.selection.kernel.simd import (
    LANES,
    fma,
    half_power,
    load,
    magnitude,
    minimum,
    splat,
    store,
    total,
)

_LOG2_E = 1 / math.log(2)
_FLOOR = 90.0  # no weight is under 2^−90, which keeps float32 clear of slow subnormals
_ISOLATED = 2.0**-60  # a total weight so small that the floor would show


@jit
def loss(problem: Problem, work: Workspace, theta: Array, response: int) -> float:
    """Σ (u_i − ĝ₋ᵢ)². Leaves in `work` what `add_gradient` needs."""
    x, count, sums, weights = problem.x, problem.count, work.sums, work.weights
    u = problem.total[response]
    width = x.shape[1]
    for k in range(len(theta)):
        work.isolated[k] = 0.0
        root = np.float32(math.sqrt(theta[k] * _LOG2_E))
        for j in range(0, width, LANES):
            store(work.scaled, k * width + j, load(x, k * width + j) * splat(root))
    at = np.int64(0)
    for tile in range(0, width, LANES):
        end = min(tile + LANES, problem.cells)
        at = _place(work, at, end, width)
        _weigh_tile(problem, work, theta, tile, at)
        u_tile, count_tile = load(u, tile), load(count, tile)
        numerator, denominator = splat(0.0), splat(0.0)
        for i in range(end):
            w = load(weights, at + i * LANES)
            numerator = fma(w, splat(u[i]), numerator)
            denominator = fma(w, splat(count[i]), denominator)
            if i < tile:
                sums[0, i] += total(w * u_tile)
                sums[1, i] += total(w * count_tile)
        store(sums, tile, numerator)
        store(sums, width + tile, denominator)
        at += end * LANES

    value = 0.0
    for i in range(width):
        by_numerator = by_denominator = 0.0
        if i < problem.cells:
            m, d = np.float64(count[i]), np.float64(sums[1, i])
            others = d + (m - 1.0)
            if others < _ISOLATED:
                value += _isolated_cell(problem, work, theta, u, i)
            else:
                # The m rows of a cell are each other's neighbours, with weight 1.
                share = 1.0 / others
                mean = u[i] / m
                miss = (mean * d - sums[0, i]) * share
                within = problem.scatter[response, i] * (1.0 + share)
                value += within * (1.0 + share) + m * miss * miss
                by_numerator = -2.0 * m * miss * share
                by_denominator = 2.0 * share * (m * miss * (mean - miss) - within * share)
        work.slopes[0, i], work.slopes[1, i] = by_numerator, by_denominator
    return value


@jit
def add_gradient(
    problem: Problem, work: Workspace, theta: Array, response: int, gradient: Array
) -> None:
    """Add the derivative by θ of the `loss` that was last computed."""
    x, count, entry = problem.x, problem.count, problem.entry
    weights, products, table, slopes = work.weights, work.products, work.table, work.slopes
    u = problem.total[response]
    width = x.shape[1]
    at = np.int64(0)
    for tile in range(0, width, LANES):
        end = min(tile + LANES, problem.cells)
        at = _place(work, at, end, width)
        if at == len(weights) - width * LANES:
            _weigh_tile(problem, work, theta, tile, at)
        for e in range(len(problem.entry_span)):
            store(table, e * LANES, splat(0.0))
        u_tile, count_tile = load(u, tile), load(count, tile)
        a_tile, b_tile = load(slopes, tile), load(slopes, width + tile)
        for i in range(end):
            # How the loss changes with this pair's weight, through both of its cells. Within
            # the tile a pair comes up twice, once for each cell.
            c = fma(a_tile, splat(u[i]), b_tile * splat(count[i]))
            if i < tile:
                c = fma(u_tile, splat(slopes[0, i]), fma(count_tile, splat(slopes[1, i]), c))
            c = c * load(weights, at + i * LANES)
            store(products, i * LANES, c)
            for group in range(entry.shape[1]):
                e = entry[i, group] * LANES
                store(table, e, load(table, e) + c)
        for k in range(problem.categorical, len(theta)):
            x_tile, moment = load(x, k * width + tile), splat(0.0)
            for i in range(end):
                gap = x_tile - splat(x[k, i])
                moment = fma(gap * gap, load(products, i * LANES), moment)
            gradient[k] -= total(moment)
        for e in range(len(problem.entry_span)):
            first, c = problem.entry_span[e, 0], load(table, e * LANES)
            for k in range(first, problem.entry_span[e, 1]):
                gap = load(x, k * width + tile) - splat(problem.entry_level[e, k - first])
                gradient[k] -= total(c * minimum(magnitude(gap), splat(problem.reach[k])))
        at += end * LANES
    for k in range(len(theta)):
        gradient[k] += work.isolated[k]


@jit
def _place(work: Workspace, at: int, end: int, width: int) -> int:
    """Where a tile's weights go: next in the cache if they fit, else in the spare tile."""
    spare = len(work.weights) - width * LANES
    return at if at + end * LANES <= spare else spare


@jit
def _weigh_tile(problem: Problem, work: Workspace, theta: Array, tile: int, at: int) -> None:
    x, entry = problem.x, problem.entry
    weights, table, scaled = work.weights, work.table, work.scaled
    width = x.shape[1]
    # One look-up then stands for a whole group of categorical covariates.
    for e in range(len(problem.entry_span)):
        first, exponent = problem.entry_span[e, 0], splat(0.0)
        for k in range(first, problem.entry_span[e, 1]):
            gap = load(x, k * width + tile) - splat(problem.entry_level[e, k - first])
            distance = minimum(magnitude(gap), splat(problem.reach[k]))
            exponent = fma(distance, splat(theta[k] * _LOG2_E), exponent)
        store(table, e * LANES, exponent)
    end = min(tile + LANES, problem.cells)
    for i in range(end):
        exponent = splat(0.0)
        for group in range(entry.shape[1]):
            exponent = exponent + load(table, entry[i, group] * LANES)
        for k in range(problem.categorical, len(theta)):
            gap = load(scaled, k * width + tile) - splat(scaled[k, i])
            exponent = fma(gap, gap, exponent)
        store(weights, at + i * LANES, half_power(minimum(exponent, splat(_FLOOR))))
    for i in range(tile, end):
        weights[at + i * LANES + i - tile] = 0.0


@jit
def distance(problem: Problem, k: int, i: int, j: int) -> float:
    gap = np.float64(problem.x[k, i]) - problem.x[k, j]
    return min(abs(gap), problem.reach[k]) if k < problem.categorical else gap * gap


@jit
def relative_weights(problem: Problem, theta: Array, i: int, out: Array) -> None:
    """The weights of the other cells for cell i, in float64, scaled so that the largest is 1."""
    least = 0.0 if problem.count[i] > 1 else math.inf
    for j in range(problem.cells):
        out[j] = 0.0 if j != i else math.inf
        for k in range(len(theta)):
            out[j] += theta[k] * distance(problem, k, i, j)
        least = min(least, out[j])
    for j in range(problem.cells):
        out[j] = math.exp(least - out[j]) if out[j] - least < 40.0 else 0.0


@jit
def _isolated_cell(problem: Problem, work: Workspace, theta: Array, u: Array, i: int) -> float:
    """The squared error of a single row far from all others."""
    w = np.empty(problem.cells)
    relative_weights(problem, theta, i, w)
    numerator = denominator = 0.0
    for j in range(problem.cells):
        numerator += w[j] * u[j]
        denominator += w[j] * problem.count[j]
    fit = numerator / denominator
    for j in range(problem.cells):
        if w[j] > 0.0:
            c = 2.0 * (u[i] - fit) * w[j] * (u[j] - fit * problem.count[j]) / denominator
            for k in range(len(theta)):
                work.isolated[k] += c * distance(problem, k, i, j)
    return (u[i] - fit) ** 2
