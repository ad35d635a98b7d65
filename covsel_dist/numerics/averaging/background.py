"""What a few terms leave of a surface: Gaussian processes, as large as the residuals say they are.

Adding them corrects an estimate by the residuals, under weights that balance what the terms left
unbalanced. So it is the correction of a doubly robust estimator, weighed by the evidence that one
is needed, and what remains in doubt widens the interval.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from covsel_dist.core.rows import Array
from covsel_dist.numerics.averaging.design import Columns, Design
from covsel_dist.numerics.averaging.posterior import Linear, Posterior
from covsel_dist.numerics.averaging.response import Response
from covsel_dist.numerics.long_tables import is_long, row_blocks

_AMPLITUDES = np.geomspace(0.03, 30, 25)  # in units of a process's prior scale


@dataclass(frozen=True, eq=False)
class RandomFunction:
    """A Gaussian process, as a sum of columns whose coefficients are independent and normal.

    Attributes
    ----------
    columns : by rows. Their squares sum to 1 in an average row.
    scale : of the half-t prior of its size, in standard deviations of the error. Infinite for
        coefficients that are not to be shrunk.
    by_arm : whether it is a difference between the arms, and not shared by them
    """

    columns: Array
    scale: float
    by_arm: bool = False


class Matern:
    """The columns of a Matérn process of order 3/2, from its values at some rows (Nyström).

    `inputs` are by rows. Each is standardised and then multiplied by its `relevance`.
    `columns` are those in their rows.
    """

    def __init__(self, inputs: Array, relevance: Array, landmarks: Array) -> None:
        self._centre = inputs.mean(axis=1, keepdims=True)
        self._spread, self._relevance = inputs.std(axis=1, keepdims=True) + 1e-9, relevance[:, None]
        self._landmarks = self._points(inputs[:, landmarks])
        among = self._kernel(self._landmarks) + 1e-4 * np.eye(len(landmarks))
        self._root = np.linalg.cholesky(among)
        self.columns = own = self._uncentred(inputs)
        self._mean = own.mean(axis=1, keepdims=True, dtype=float)
        own -= self._mean
        self._size = float(np.sqrt(np.einsum("ij,ij->", own, own, dtype=float) / len(own.T) + 1e-9))
        own /= self._size

    def at(self, inputs: Array) -> Array:
        """The columns in other rows."""
        return (self._uncentred(inputs) - self._mean) / self._size

    def _uncentred(self, inputs: Array) -> Array:
        # Every surface of every chain keeps its columns, so a long table's have single precision.
        count = inputs.shape[1]
        found = np.empty((len(self._root), count), np.float32 if is_long(count) else float)
        for rows in row_blocks(count):
            kernel = self._kernel(self._points(inputs[:, rows]))
            found[:, rows] = solve_triangular(self._root, kernel, lower=True, check_finite=False)
        return found

    def _points(self, inputs: Array) -> Array:
        return ((inputs - self._centre) / self._spread).clip(-3, 3) * self._relevance

    def _kernel(self, points: Array) -> Array:
        marks = self._landmarks
        squares = (marks**2).sum(axis=0)[:, None] + (points**2).sum(axis=0) - 2 * marks.T @ points
        distance = np.sqrt(3 * squares.clip(0))
        return (1 + distance) * np.exp(-distance)


@dataclass(frozen=True, eq=False)
class Extended(Columns):
    """The columns of some terms, and then those of some processes. `shares` are the arms'."""

    terms: Design
    processes: list[RandomFunction]
    shares: Array

    @property
    def widths(self) -> list[int]:
        return [len(x.columns) * (self.terms.arms - 1 if x.by_arm else 1) for x in self.processes]

    @property
    def width(self) -> int:
        return self.terms.width + sum(self.widths)

    def blocks(self, arm: Array) -> Iterator[tuple[slice, Array]]:
        for rows, own in self.terms.blocks(arm):
            block = np.empty((self.width, own.shape[1]))
            block[: len(own)] = own
            for place, columns, side in self._parts(arm, rows):
                np.multiply(columns, side, out=block[place])
            yield rows, block

    def times(self, coefficients: Array, arm: Array) -> Array:
        found = self.terms.times(coefficients[: self.terms.width], arm)
        for rows in row_blocks(len(arm)):
            for place, columns, side in self._parts(arm, rows):
                found[rows] += coefficients[place] @ columns * side
        return found

    def totals(self, weights: Array, arm: Array) -> Array:
        found = np.append(self.terms.totals(weights, arm), np.zeros(sum(self.widths)))
        for rows in row_blocks(len(arm)):
            for place, columns, side in self._parts(arm, rows):
                found[place] += columns @ (weights[rows] * side)
        return found

    def _parts(self, arm: Array, rows: slice) -> Iterator[tuple[slice, Array, Array | float]]:
        """Places after the terms', a process's columns in these rows, and what they are times."""
        # Centred, so that the larger arm's surface is the nearer to the shared one.
        sides = (arm[rows] == np.arange(1, self.terms.arms)[:, None]) - self.shares[1:, None]
        start = self.terms.width
        for one in self.processes:
            for side in sides if one.by_arm else [1.0]:
                yield slice(start, start := start + len(one.columns)), one.columns[:, rows], side


def with_background(
    found: Posterior, processes: list[RandomFunction], response: Response, working: Array
) -> Linear:
    """The posterior once the processes are added to the terms, with the models' weights kept.

    `working` is the response of the linear model that `found` was sampled from. The processes'
    variances are their posterior means, each given those before it.
    """
    shares = np.bincount(response.arm, response.weights) / response.weights.sum()
    design, k = Extended(found.design, processes, shares), found.design.width
    cross = design.cross_products(working, found.precision * response.weights, response.arm)
    lean = found.covariance @ cross[:k, k:-1]  # how the terms' coefficients make up for a column
    gram = cross[k:-1, k:-1] - cross[k:-1, :k] @ lean
    score = cross[k:-1, -1] - cross[k:-1, :k] @ found.coefficients
    # An error on the logit's scale has a variance of 4 at least.
    error = 4.0 if response.binary else 1 / np.average(found.precision, weights=response.weights)
    scales = [one.scale * np.sqrt(error) for one in processes]
    variances = _variances(gram, score / np.sqrt(found.error_variance), design.widths, scales)
    own = np.linalg.inv(gram + np.diag(1 / variances))
    means, between = np.tile(own @ score, (len(found.draws), 1)), -lean @ own
    if not np.isfinite(scales).all():
        # A subgroup's own effect makes up for the terms that a sampled model lacks, so their coming
        # and going is no doubt about it.
        means -= (found.draws - found.coefficients) @ cross[:k, k:-1] @ own
    draws = np.hstack([found.draws - means @ lean.T, means])
    covariance = np.block([[found.covariance - between @ lean.T, between], [between.T, own]])
    return Linear(design, draws, covariance, found.error_variance, found.precision)


def _variances(gram: Array, score: Array, widths: list[int], scales: list[float]) -> Array:
    """The prior variance of each column's coefficient, in units of the error's."""
    found = []
    for width, scale in zip(widths, scales, strict=True):
        sizes, axes = np.linalg.eigh(gram[:width, :width])
        sizes, along, variance = sizes.clip(0), score[:width] @ axes, 1e4
        if np.isfinite(scale):
            tried = (scale * _AMPLITUDES) ** 2
            spread = 1 + tried[:, None] * sizes
            evidence = (along**2 * tried[:, None] / spread - np.log(spread)).sum(axis=1) / 2
            prior = np.log(_AMPLITUDES) - 2.5 * np.log1p(_AMPLITUDES**2 / 4)
            variance = softmax(evidence + prior) @ tried
        found += [variance] * width
        root = np.sqrt(sizes + 1 / variance)
        shared = gram[width:, :width] @ axes / root
        gram, score = (
            gram[width:, width:] - shared @ shared.T,
            score[width:] - shared @ (along / root),
        )
    return np.array(found)
