"""The kernel weights in float32, a block at a time.

Cells are taken LANES at a time (a tile) against every cell from the tile's start on, so each pair
is weighted once and serves both of its cells. Those other cells come LANES at a time too. Such a
block of weights, and the covariates that it is made from, stay in the core's first cache while they
are used.
"""

import math

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.vectors import (
    HALVING,
    LANES,
    Vector,
    fma,
    half_power,
    load,
    magnitude,
    minimum,
    splat,
    store,
)
from covsel_dist.selection.kernel.problem import Problem, Workspace

_UNIT = HALVING / math.log(2)  # exp(−t) is half_power(t × this)
_FLOOR = 90 * HALVING  # no weight is under 2^−90, which keeps float32 clear of slow subnormals


@jit
def place(weights: Array, width: int, tile: int, first: int) -> int:
    """Where a block's weights go. Those past the end of the cache all use the block at 0."""
    at = tile * width - tile * (tile + LANES) // 2 + (first + LANES) * LANES
    return at if at < len(weights) else 0


@jit
def scale(problem: Problem, work: Workspace, theta: Array) -> int:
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
def fill_table(problem: Problem, work: Workspace, theta: Array, tile: int) -> None:
    """One look-up in the table then stands for a whole group of categorical covariates."""
    for k in range(problem.categorical):
        start, stride = problem.start[k] * LANES, problem.stride[k] * LANES
        sharpness = splat(theta[k] * _UNIT)
        if stride == LANES:  # a group begins
            store(work.table, start, splat(0.0))
        for level in range(problem.levels[k] - 1, -1, -1):
            distance = apart(problem.x, problem.reach, k, tile, level)
            for e in range(start, start + stride, LANES):
                store(work.table, e + level * stride, fma(distance, sharpness, load(work.table, e)))


@jit
def apart(x: Array, reach: Array, k: int, tile: int, level: int) -> Vector:
    """The distances of a tile's cells from one level of a categorical covariate."""
    gap = load(x, k * x.shape[1] + tile) - splat(level)
    return minimum(magnitude(gap), splat(reach[k]))


@jit
def weigh(problem: Problem, work: Workspace, axes: int, tile: int, first: int, at: int) -> None:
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
