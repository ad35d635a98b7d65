"""What a few terms leave of a surface: Gaussian processes, as large as the residuals say they are.

Adding them corrects an estimate by the residuals, under weights that balance what the terms left
unbalanced. So it is the correction of a doubly robust estimator, weighed by the evidence that one
is needed, and what remains in doubt widens the interval.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from covsel_dist.core.rows import Array
from covsel_dist.numerics.averaging.design import Design
from covsel_dist.numerics.averaging.posterior import Posterior
from covsel_dist.numerics.averaging.response import Response

_AMPLITUDES = np.geomspace(0.03, 30, 25)  # in units of a process's prior scale


@dataclass(frozen=True, eq=False)
class Process:
    """A random function: a sum of columns whose coefficients are independent and normal.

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
    """

    def __init__(self, inputs: Array, relevance: Array, landmarks: Array) -> None:
        self._centre = inputs.mean(axis=1, keepdims=True)
        self._spread, self._relevance = inputs.std(axis=1, keepdims=True) + 1e-9, relevance[:, None]
        self._landmarks = self._points(inputs[:, landmarks])
        among = self._kernel(self._landmarks) + 1e-4 * np.eye(len(landmarks))
        self._root = np.linalg.cholesky(among)
        self._mean, self._size = np.zeros((len(landmarks), 1)), 1.0
        own = self.at(inputs)
        self._mean = own.mean(axis=1, keepdims=True)
        self._size = float(np.sqrt(own.var(axis=1).sum() + 1e-9))

    def at(self, inputs: Array) -> Array:
        found = solve_triangular(self._root, self._kernel(self._points(inputs)), lower=True)
        return (found - self._mean) / self._size

    def _points(self, inputs: Array) -> Array:
        return ((inputs - self._centre) / self._spread).clip(-3, 3) * self._relevance

    def _kernel(self, points: Array) -> Array:
        marks = self._landmarks
        squares = (marks**2).sum(axis=0)[:, None] + (points**2).sum(axis=0) - 2 * marks.T @ points
        distance = np.sqrt(3 * squares.clip(0))
        return (1 + distance) * np.exp(-distance)


class Extended(Design):
    """The columns of a design, and then those of some processes."""

    def __init__(self, design: Design, processes: list[Process], shares: Array) -> None:
        vars(self).update(vars(design))
        self.processes, self._shares = processes, shares

    @property
    def widths(self) -> list[int]:
        return [len(one.columns) * (self.arms - 1 if one.by_arm else 1) for one in self.processes]

    @property
    def width(self) -> int:
        return super().width + sum(self.widths)

    def with_processes(self, processes: list[Process]) -> Extended:
        other = copy.copy(self)
        other.processes = processes
        return other

    def blocks(self, arm: Array) -> Iterator[tuple[slice, Array]]:
        for rows, block in super().blocks(arm):
            # Centred, so that the larger arm's surface is the nearer to the shared one.
            sides = (arm[rows] == np.arange(1, self.arms)[:, None]) - self._shares[1:, None]
            found = [block]
            for one in self.processes:
                columns = one.columns[:, rows]
                found += [columns * side for side in sides] if one.by_arm else [columns]
            yield rows, np.vstack(found)


def with_background(
    found: Posterior, processes: list[Process], response: Response, working: Array
) -> Posterior:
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
    mean, between = own @ score, -lean @ own
    draws = np.hstack([found.draws - lean @ mean, np.tile(mean, (len(found.draws), 1))])
    covariance = np.block([[found.covariance - between @ lean.T, between], [between.T, own]])
    return replace(found, design=design, draws=draws, covariance=covariance)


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
