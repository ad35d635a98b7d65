"""What is modelled, and how its mean and its variance follow from the predictor."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import expit, logit

from covsel_dist.core.rows import Array, varies
from covsel_dist.numerics.anova.model import logit_mode

Link = Literal["identity", "logit", "log"]


@dataclass(frozen=True, eq=False)
class Response:
    """
    Attributes
    ----------
    values : standardised for the identity link, 0 or 1 for the logit, and for the log at least 0
        with a mean of 1. The log's variance is in proportion to the mean (quasi-Poisson).
    weights : how many rows' worth of evidence each row is
    """

    values: Array
    link: Link
    arm: Array
    weights: Array

    @property
    def binary(self) -> bool:
        return self.link == "logit"

    def by_arm(self, values: Array, prior_rows: float = 0.0, prior_mean: float = 0.0) -> Array:
        """Each arm's weighted mean, as if it had so many more rows at the prior mean."""
        total = np.bincount(self.arm, self.weights * values) + prior_rows * prior_mean
        return total / (np.bincount(self.arm, self.weights) + prior_rows + 1e-300)

    def start(self) -> Array:
        """The predictor of a model without terms."""
        if self.link == "identity":
            return self.by_arm(self.values)[self.arm]
        if self.binary:
            return logit(self.by_arm(self.values, 1.0, 0.5))[self.arm]
        return np.log(self.by_arm(self.values, 1.0, 1.0))[self.arm]

    def means(self, predictor: Array) -> tuple[Array, Array]:
        """With their derivatives. One wild covariate must not carry a mean far past the data."""
        y = self.values
        if self.binary:
            mean = expit(predictor)
            return mean, mean * (1 - mean)
        if self.link == "log":
            most = np.log(3 * y.max())
            mean = np.exp(predictor.clip(-30, most))
            return mean, mean * (predictor <= most)
        mean = predictor.clip(y.min() - np.ptp(y) / 2, y.max() + np.ptp(y) / 2)
        return mean, mean == predictor

    def linearised(self, predictor: Array) -> tuple[Array, Array]:
        """The working response and weights of a logit or a log.

        Far from the mode the likelihood is nothing like a parabola. So that no term can gain much
        by chasing a surprising row, or move the unsurprising ones for free, weights have floors.
        """
        mean, rate = self.means(predictor)[0], np.average(self.values, weights=self.weights)
        surprise = self.values - mean
        if self.binary:
            weights, floor = mean * (1 - mean), surprise**2 * rate * (1 - rate) / 5
        else:
            weights, floor = mean, surprise / 5
        weights = np.maximum(weights, np.maximum(floor, weights.mean() / 50 + 1e-9))
        return predictor + surprise / weights, weights

    def mode(self, columns: Array, penalty: Array, start: Array) -> Array:
        """The predictor of a logit or a log with these columns, under a ridge penalty."""
        y, weights = self.values, self.weights
        if self.binary:
            return logit_mode(columns, y, penalty, start, weights)[0][-1, :-1] @ columns

        def loss(at: Array) -> float:
            predictor = at @ columns
            return weights @ (np.exp(predictor.clip(max=50)) - y * predictor) + penalty @ at**2 / 2

        found = min(start, 0 * start, key=loss)
        for _ in range(30):
            mean, before = np.exp(found @ columns), loss(found)
            hessian = (columns * (weights * mean)) @ columns.T + np.diag(penalty)
            step = np.linalg.solve(hessian, columns @ (weights * (y - mean)) - penalty * found)
            while loss(found + step) > before + 1e-9:
                step /= 2
            found = found + step
            if before - loss(found) < 1e-3:
                break
        return found @ columns

    def shifts(self, predictor: Array) -> Array:
        """What each arm's intercept lacks for the arm's fitted mean to be the real one."""
        found = np.zeros(self.arm.max() + 1)
        for arm in range(len(found)):
            weights = self.weights * (self.arm == arm)
            # For an arm without events, no finite shift would do.
            for _ in range(30 if varies(self.values[weights > 0]) else 0):
                mean, slope = self.means(predictor + found[arm])
                step = weights @ (self.values - mean) / (weights @ slope + 1e-12)
                found[arm] += min(max(step, -1), 1)
                if abs(step) < 1e-6:
                    break
        return found
