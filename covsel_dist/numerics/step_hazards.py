"""A logit model of the hazard in steps of time, whose groups of terms learn their own sizes.

In arm a, the log odds that row i has the event in step k, if it is at risk there, are

    Σⱼ αₐⱼ waveⱼ(k) + Σₗ βₐₗ columnₗ(i) wave_{shape(l)}(k).

The likelihood is that of all rows in all their steps, but no array is larger than rows times
steps, or rows times columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.special import expit

from covsel_dist.core.rows import Array

_ROUNDS = 6  # of learning the sizes
_MOST_ITERATIONS, _CONVERGED = 50, 1e-7
_VARIANCES = 2.0 ** np.arange(-20, 9)  # that a group may have. The first stands for none.
_BATCH_ROWS = 4096


@dataclass(frozen=True, eq=False)
class Group:
    """Coefficients that are independent and normal, with one variance.

    Attributes
    ----------
    places : the α or β that each adds to, counted with all the α first
    loadings : how much of it each adds in each arm, as arms by coefficients
    size : their standard deviation or, if that is learnt, the scale of its half-Cauchy prior
    chance : the prior probability that the group is there at all; None if its size is not learnt
    """

    places: Array
    loadings: Array
    size: float
    chance: float | None


@dataclass(eq=False)
class Batch:
    """Some rows of one arm.

    Attributes
    ----------
    residuals, variances : by steps and without the rows' weights; 0 where they are not at risk
    """

    arm: int
    rows: Array
    columns: Array
    residuals: Array = field(init=False)
    variances: Array = field(init=False)


class StepHazards:
    """The posterior mode, with the normal approximation about it.

    Parameters
    ----------
    waves : by steps. The first is 1, and the first group starts with its coefficient.
    columns : for each of the first waves, the columns that it multiplies, by rows
    outlasted, event : the steps that each row got past, and whether it had the event in the next
    weights : how many rows each one counts as

    Attributes
    ----------
    covariance : of the coefficients
    """

    def __init__(
        self,
        waves: Array,
        columns: Sequence[Array],
        groups: Sequence[Group],
        arm: Array,
        outlasted: Array,
        event: Array,
        weights: Array,
    ) -> None:
        self._waves, self._groups, self._arms = waves, groups, len(groups[0].loadings)
        self._outlasted, self._event, self._weights = outlasted, event, weights
        self._places = np.concatenate([group.places for group in groups])
        self._loadings = np.hstack([group.loadings for group in groups])
        widths = [len(group.places) for group in groups]
        self._by_group, self._by_shape = _slices(widths), _slices(list(map(len, columns)))
        self._size = len(waves) + self._by_shape[-1].stop
        self.batches = [
            Batch(a, rows, np.vstack([part[:, rows] for part in columns]))
            for a, members in enumerate(np.flatnonzero(arm == a) for a in range(self._arms))
            for rows in np.array_split(members, 1 + len(members) // _BATCH_ROWS)
        ]
        self._precision = np.repeat([group.size**-2.0 for group in groups], widths)
        self.coefficients = np.zeros(len(self._precision))
        self.coefficients[0] = np.log(weights @ event / (weights @ outlasted + 1))
        self._maximise(2)
        for _ in range(_ROUNDS):
            self._learn_sizes()
            self._maximise(1)
        self._maximise(_MOST_ITERATIONS)

    def log_odds(self, batch: Batch, arm: int, coefficients: Array) -> Array:
        """Of these rows if they were in this arm, by steps."""
        own = np.bincount(self._places, self._loadings[arm] * coefficients, self._size)
        alpha, beta = np.split(own, [len(self._waves)])
        levels = np.array([beta[shape] @ batch.columns[shape] for shape in self._by_shape])
        return levels.T @ self._waves[: len(levels)] + alpha @ self._waves

    def gradient(self, batch: Batch, arm: int, slopes: Array) -> Array:
        """Of a function of `log_odds` that has these derivatives in the first steps."""
        waves = self._waves[:, : slopes.shape[1]]
        beta = [batch.columns[s] @ (slopes @ waves[j]) for j, s in enumerate(self._by_shape)]
        own = np.concatenate([waves @ slopes.sum(axis=0), *beta])
        return self._loadings[arm] * own[self._places]

    def doubt(self, gradients: Array) -> Array:
        """The posterior covariance of some functions that the rows' residuals do not show: that of
        what the priors shrank, and that between the sizes which the groups may have."""
        shrunk = np.sqrt(self._precision) * (gradients @ self.covariance)
        between = gradients @ self._between.T
        return shrunk @ shrunk.T + between @ between.T

    def _maximise(self, most: int) -> None:
        """By Newton's method, with halving."""
        current = self._log_posterior(self.coefficients)
        for _ in range(most):
            score = -self._precision * self.coefficients
            by_arm = np.zeros((self._arms, self._size, self._size))
            for batch in self.batches:
                weights = self._weights[batch.rows, None]
                score += self.gradient(batch, batch.arm, weights * batch.residuals)
                by_arm[batch.arm] += self._information(batch.columns, weights * batch.variances)
            information = np.diag(self._precision)
            for own, loadings in zip(by_arm, self._loadings, strict=True):
                information += own[self._places][:, self._places] * np.outer(loadings, loadings)
            self.covariance = np.linalg.inv(information)
            step = self.covariance @ score
            if score @ step < _CONVERGED:
                return
            for _ in range(40):
                if (trial := self._log_posterior(self.coefficients + step)) >= current:
                    break
                step /= 2
            self.coefficients, current = self.coefficients + step, trial

    def _log_posterior(self, coefficients: Array) -> float:
        """It leaves the batches with the residuals of these coefficients."""
        total = -self._precision @ coefficients**2 / 2
        for batch in self.batches:
            left = self._outlasted[batch.rows, None] - np.arange(self._waves.shape[1])
            ended = (left == 0) & self._event[batch.rows, None]
            at_risk = (left > 0) | ended
            hazards = expit(self.log_odds(batch, batch.arm, coefficients).clip(-30, 30)) * at_risk
            batch.residuals, batch.variances = ended - hazards, hazards * (1 - hazards)
            total += self._weights[batch.rows] @ np.log1p(-np.abs(batch.residuals)).sum(axis=1)
        return float(total)

    def _information(self, columns: Array, variances: Array) -> Array:
        """On one arm's α and β."""
        waves = self._waves
        mixed, inner = np.empty((len(columns), len(waves))), np.empty((len(columns),) * 2)
        for j, one in enumerate(self._by_shape):
            mixed[one] = (columns[one] @ variances * waves[j]) @ waves.T
            for k, other in enumerate(self._by_shape[: j + 1]):
                block = (columns[one] * (variances @ (waves[j] * waves[k]))) @ columns[other].T
                inner[one, other], inner[other, one] = block, block.T
        return np.block([[(waves * variances.sum(axis=0)) @ waves.T, mixed.T], [mixed, inner]])

    def _learn_sizes(self) -> None:
        """Give each group in turn the variance that shrinks it as its whole posterior would.

        With the other variances held, the normal approximation gives that posterior exactly.
        """
        mean, covariance = self.coefficients.copy(), self.covariance.copy()
        between = []
        for group, own in zip(self._groups, self._by_group, strict=True):
            if group.chance is None:
                continue
            spread, axes = np.linalg.eigh(covariance[own, own])
            precision, along = self._precision[own.start], covariance[:, own] @ axes
            # What the data say of the group along these axes, without its own prior.
            information, score = (1 / spread - precision).clip(0), mean[own] @ axes / spread
            means = score / (information + 1 / _VARIANCES[:, None])
            explained = means @ score
            evidence = (explained - np.log1p(_VARIANCES[:, None] * information).sum(axis=1)) / 2
            prior = np.sqrt(_VARIANCES) / (group.size**2 + _VARIANCES)
            prior *= group.chance / prior.sum()
            prior[0] += 1 - group.chance
            posterior = prior * np.exp(evidence - evidence.max())
            posterior /= posterior.sum()
            deviations = np.sqrt(posterior)[:, None] * (means - posterior @ means)
            between.append(np.linalg.qr(deviations / spread, "r") @ along.T)
            self._precision[own] = 1 / np.interp(posterior @ explained, explained, _VARIANCES)
            change = self._precision[own.start] - precision
            change = change / (1 + change * spread)
            mean -= along @ (change * score * spread)
            covariance -= (along * change) @ along.T
        self._between = np.vstack(between)


def _slices(widths: list[int]) -> list[slice]:
    return [slice(*pair) for pair in pairwise(np.cumsum([0, *widths]).tolist())]
