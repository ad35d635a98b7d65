"""One cross-validation problem, laid out for the compiled passes.

Every kind of kernel weight is exp(−Σ_k θ_k d_k) with θ ≥ 0, where d is the squared difference
(continuous), the distance in ranks (ordered) or 0/1 for equal/unequal (unordered). "Smoothed out"
is then the reachable bound θ = 0.
"""

import math
from typing import NamedTuple

import numpy as np

from covsel_dist._covariates import Array, Covariates, standardize
from covsel_dist.selection.kernel.simd import LANES

_JOINT_LEVELS = 16  # of the categorical covariates that share one look-up table
_CACHED_WEIGHTS = 2**20  # a fixed budget, so memory stays O(n·p); the rest are recomputed


class Problem(NamedTuple):
    """Rows with equal covariates are merged into cells. Cell axes are padded to whole vectors."""

    cells: int
    rows: int
    categorical: int  # these covariates come first
    x: Array  # (covariate, cell)
    reach: Array  # the largest distance on a categorical covariate: 1 if it is unordered
    count: Array  # (cell)
    total: Array  # (response, cell): the sum of the response
    scatter: Array  # (response, cell): its sum of squares about the cell's mean
    # Neighbouring categorical covariates form groups, and each joint level of a group is an entry.
    entry: Array  # (cell, group), and one spare row
    entry_span: Array  # (entry, 2): the group's first covariate, and one past its last
    entry_level: Array  # (entry, position in the group)


class Workspace(NamedTuple):
    """Scratch arrays for the passes over one problem. Not to be shared between threads."""

    weights: Array  # one block for those past the budget, then the cached blocks
    products: Array  # (cell in a block, lane)
    table: Array  # (entry, lane): its part of the exponent
    tally: Array  # (entry, lane): its sum of products
    moments: Array  # (covariate, lane)
    scaled: Array  # the continuous part of x, times the root of θ
    sums: Array  # (2, cell): the kernel sums of the response and of 1
    slopes: Array  # (2, cell): the derivatives of the loss by those sums
    isolated: Array  # the gradient from cells too remote for float32


def make_problem(covariates: Covariates, responses: Array, scale: Array, merge: bool) -> Problem:
    """Lay out a canonical table, with each continuous covariate divided by its `scale`."""
    n = len(covariates.values)
    levels = [count for count in covariates.levels if count]
    values = covariates.values.copy()
    continuous = values[:, len(levels) :]
    continuous -= np.partition(continuous, n // 2, axis=0)[n // 2]
    # Rounding here also removes the last-bit traces of the covariates' units.
    x = (values / scale).astype(np.float32)
    u = standardize(responses.T).astype(np.float32).astype(float).T
    fresh = np.ones(n, dtype=bool)
    if merge:
        fresh[1:] = (x[1:] != x[:-1]).any(axis=1)
    first = np.flatnonzero(fresh)
    cell = fresh.cumsum() - 1
    count = np.bincount(cell)
    total = np.add.reduceat(u, first, axis=1)
    scatter = np.add.reduceat((u - (total / count)[:, cell]) ** 2, first, axis=1)
    x = x[first]
    reach = [1 if covariates.kinds[k] == "unordered" else c for k, c in enumerate(levels)]
    return Problem(
        len(first),
        n,
        len(levels),
        _padded(x.T),
        np.array(reach, dtype=np.float32),
        _padded(count),
        _padded(total),
        _padded(scatter),
        *_entries(x, levels),
    )


def make_workspace(problem: Problem) -> Workspace:
    p, width = problem.x.shape
    cached = min(width * (width + LANES) // 2, _CACHED_WEIGHTS)
    return Workspace(
        _aligned(LANES * LANES + cached),
        _aligned(LANES * LANES),
        _aligned(len(problem.entry_span) * LANES),
        _aligned(len(problem.entry_span) * LANES),
        _aligned(p * LANES),
        _aligned(p - problem.categorical, width),
        _aligned(2, width),
        _aligned(2, width),
        np.zeros(p),
    )


def _entries(x: Array, levels: list[int]) -> tuple[Array, Array, Array]:
    groups: list[list[int]] = []
    for k, count in enumerate(levels):
        if groups and count * math.prod(levels[j] for j in groups[-1]) <= _JOINT_LEVELS:
            groups[-1].append(k)
        else:
            groups.append([k])
    sizes = [math.prod(levels[k] for k in group) for group in groups]
    entry = np.zeros((len(x) + 1, len(groups)), dtype=np.int64)
    span = np.empty((sum(sizes), 2), dtype=np.int64)
    level = np.zeros((sum(sizes), max(map(len, groups), default=1)), dtype=np.float32)
    start = 0
    for g, (group, size) in enumerate(zip(groups, sizes, strict=True)):
        shape = [levels[k] for k in group]
        entry[:-1, g] = start + np.ravel_multi_index(tuple(x.T[group].astype(np.intp)), shape)
        span[start : start + size] = group[0], group[-1] + 1
        level[start : start + size, : len(group)] = np.indices(shape).reshape(len(group), -1).T
        start += size
    return entry, span, level


def _padded(values: Array) -> Array:
    cells = values.shape[-1]
    out = _aligned(*values.shape[:-1], -(-cells // LANES) * LANES)
    out[..., :cells] = values
    out[..., cells:] = 0
    return out


def _aligned(*shape: int) -> Array:
    """An empty float32 array that starts on a cache line, so no vector load straddles two."""
    size = math.prod(shape)
    raw = np.empty(size + 16, dtype=np.float32)
    skip = -raw.__array_interface__["data"][0] % 64 // 4
    return raw[skip : skip + size].reshape(shape)
