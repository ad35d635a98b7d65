"""Weighted quasi-random normals that reach far into the tails.

A bound is the mean of 1 / e, which the rarest rows decide. Plain sampling would take millions of
points to find it to 1%, and could not tell a large mean from an infinite one.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from covsel_dist.core.rows import Array

_ALONG, _AROUND, _INNER = 3.5, 2.5, 1.8  # the SDs of the stretched normals
_BITS = 30


def normals(dimensions: int, count: int, rng: np.random.Generator) -> Array:
    """Standard normals at Sobol points with a random digital shift, as dimensions by points."""
    digits = _sobol(dimensions, count) ^ rng.integers(2**_BITS, size=(dimensions, 1), dtype="i4")
    return ndtri((digits + 0.5) / 2**_BITS)


@lru_cache(maxsize=4)
def _sobol(dimensions: int, count: int) -> Array:
    """Scrambling them takes longer than a small integral does, so all streams share it."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, bits=_BITS, rng=0).random(2 ** (count - 1).bit_length())
    return (points[:count].T * 2**_BITS).astype("i4", order="C")


def directions(points: Array, indices: Array, usable: Array) -> Array:
    """For each of the indices, the unit vector along which it rises, among the usable axes."""
    slopes = np.zeros((len(indices), len(points)))
    if usable.any():
        x, y = (a - a.mean(axis=1, keepdims=True) for a in (points, indices))
        slopes = np.linalg.solve(x @ x.T + np.eye(len(x)), x @ y.T).T * usable
    lengths = np.linalg.norm(slopes, axis=1)
    return slopes[lengths > 1e-3] / lengths[lengths > 1e-3, None]


def wide(usable: Array, along: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Points of a mixture of normals, with the weights that make them standard ones.

    Half are standard. A quarter are stretched `along` some directions, an eighth along one usable
    axis each, and an eighth along all of those. So no weight is above 2.
    """
    extra, *rest = normals(len(usable) + 1, count, rng)
    points = np.array(rest).reshape(len(usable), count)
    if not usable.any():
        return points, np.ones(count)
    first, second, third = (count * k // 8 for k in (4, 6 if len(along) else 4, 7))
    turns = np.array_split(np.arange(first, second), max(1, len(along)))
    for vector, some in zip(rng.permutation(along), turns, strict=False):
        points[:, some] += np.outer(vector, _ALONG * extra[some] - vector @ points[:, some])
    axes = rng.permutation(np.flatnonzero(usable))
    some = np.arange(second, third)
    points[axes[(some - second) * len(axes) // len(some)], some] = _ALONG * extra[some]
    points[usable, third:] *= _AROUND
    density = first + (count - third) * np.exp(_log_ratio(points[usable], _AROUND).sum(axis=0))
    for share, positions in ((second - first, along @ points), (len(some), points[usable])):
        density += share * np.exp(_log_ratio(positions, _ALONG)).mean(axis=0) if share else 0
    return points, count / density


def inner(
    dimensions: int, along: Array, groups: int, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Small sets of points, as dimensions by groups by points, with their weights' logarithms.

    Along the first direction, a set and each half of it are evenly spaced, and stretched.
    """
    points = normals(dimensions + 1, groups * count, rng)[1:].reshape(dimensions, groups, count)
    if not len(along):
        return points, np.zeros(1)
    even = (np.arange(count).reshape(-1, 2).T.ravel() / count + rng.random((groups, 1))) % 1
    position = _INNER * ndtri(even.clip(2.0**-31))
    points += along[0][:, None, None] * (position - np.tensordot(along[0], points, 1))
    return points, -_log_ratio(position, _INNER)


def _log_ratio(points: Array, sd: float) -> Array:
    """Of the density of a normal with this SD, over the standard one's."""
    return points**2 / 2 * (1 - sd**-2) - np.log(sd)
