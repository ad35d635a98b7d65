"""Maximum-likelihood fits of one response on subsets of the columns of one design.

Each model can fit a subset, and bound from below what leaving out more columns would cost. A search
over subsets then need not fit those that the bounds rule out.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from covsel_dist._covariates import Array

_PERFECT = 1e-12  # a smaller share of unexplained variance is rounding error
_CONVERGED = 1e-8  # the fall in deviance that another Newton step would bring
_MOST_STEPS = 200


class Fit(NamedTuple):
    columns: Array
    deviance: float  # −2 log likelihood, up to a constant
    coefficients: Array
    inverse: Array  # of the information matrix, or of the correlation matrix in least squares


class LeastSquares:
    """A normal linear model. The columns are the rows of `x`, standardised."""

    parameters = 1  # for each column

    def __init__(self, x: Array, correlation: Array, response: Array) -> None:
        self._x, self._correlation = x, correlation
        self._variance = float(response.var())
        self._y = (response - response.mean()) / math.sqrt(self._variance)
        self._moments = x @ self._y / len(response)

    def fit(self, columns: Array, parent: Fit | None = None) -> Fit:
        inverse = _inverse(self._correlation.take(columns, 0).take(columns, 1))
        coefficients = inverse @ self._moments[columns]
        residuals = self._y - coefficients @ self._x.take(columns, 0)
        n = len(residuals)
        unexplained = max(residuals @ residuals / n, _PERFECT)
        return Fit(columns, n * math.log(unexplained * self._variance), coefficients, inverse)

    def least_rise(self, fit: Fit, starts: Array) -> Array:
        """The rise in deviance from leaving out each block of columns. Here it is exact."""
        n = len(self._y)
        unexplained = math.exp(fit.deviance / n) / self._variance
        if unexplained < 2 * _PERFECT:
            return np.zeros(len(starts))
        wald, _ = _wald(fit, starts, offset=0, parameters=1)
        return n * np.log1p(wald / unexplained)


class Logit:
    """A logit model, multinomial if `indicators` has a row for each of several other classes.

    Coefficients run column by column, the intercept first, with one for each class. If the classes
    can be separated there is no maximum, and the deviance is its limit.
    """

    def __init__(self, x: Array, indicators: Array) -> None:
        self._x = np.vstack([np.ones(x.shape[1]), x])
        self._y = indicators
        self.parameters = len(indicators)
        counts = indicators.sum(axis=1)
        rest = x.shape[1] - counts.sum()
        self._intercepts = np.log(counts / rest)
        self._null = -2 * float(
            counts @ self._intercepts + x.shape[1] * math.log(rest / x.shape[1])
        )

    def fit(self, columns: Array, parent: Fit | None = None) -> Fit:
        """By Newton's method, from the quadratic approximation at `parent` if that is any good."""
        x = self._design(columns)
        deviance = math.inf
        if parent is not None:
            beta = self._restrict(parent, columns)
            deviance, fitted = self._evaluate(x, beta)
        if not deviance < self._null:
            beta = np.concatenate([self._intercepts, np.zeros(len(columns) * self.parameters)])
            deviance, fitted = self._evaluate(x, beta)
        for _ in range(_MOST_STEPS):
            information = self._information(x, fitted)
            score = (x @ (self._y - fitted).T).ravel()
            step = dposv(information, score)[1]
            gain = float(step @ score)
            if gain < _CONVERGED:
                break
            while (trial := self._evaluate(x, beta + step))[0] > deviance and gain > _CONVERGED:
                step, gain = step / 4, gain / 4
            if not trial[0] < deviance:
                break
            beta, (deviance, fitted) = beta + step, trial
        return Fit(columns, deviance, beta, _inverse(information))

    def least_rise(self, fit: Fit, starts: Array) -> Array:
        """A lower bound on the rise in deviance from leaving out each block of columns.

        Let W be the block's Wald statistic, and m the largest change in any log odds under the
        step that the quadratic approximation takes to zero the block. Moving the fitted
        probabilities 1/(1 + m) of the way along that step gives a feasible point of the smaller
        model's dual problem, whose value shows that the rise is at least W/(1 + m/2).
        """
        c = self.parameters
        wald, steps = _wald(fit, starts, offset=1, parameters=c)
        x = self._design(fit.columns)
        if c == 1:
            largest = np.abs(steps @ x).max(axis=1)
        else:
            shifts = (step.reshape(-1, c).T @ x for step in steps)
            largest = np.array([(s.max(0, initial=0) - s.min(0, initial=0)).max() for s in shifts])
        return wald / (1 + largest / 2)

    def _design(self, columns: Array) -> Array:
        return self._x.take(np.concatenate([[0], columns + 1]), 0)

    def _restrict(self, parent: Fit, columns: Array) -> Array:
        stays = np.zeros(len(self._x), dtype=bool)
        stays[0] = stays[columns + 1] = True
        stays = np.concatenate([[True], stays[parent.columns + 1]]).repeat(self.parameters)
        gone = np.flatnonzero(~stays)
        across = parent.inverse.take(gone, 1)
        pull = dposv(across.take(gone, 0), parent.coefficients[gone])[1]
        return (parent.coefficients - across @ pull)[stays]

    def _evaluate(self, x: Array, beta: Array) -> tuple[float, Array]:
        """The deviance, and the probability of each class."""
        eta = beta.reshape(len(x), -1).T @ x
        if len(eta) == 1 and eta.max() < 700:
            odds = np.exp(eta)
            total = odds + 1
            return 2 * float(np.log(total).sum() - np.vdot(self._y, eta)), odds / total
        top = eta.max(axis=0, initial=0)
        odds = np.exp(eta - top)
        total = np.exp(-top) + odds.sum(axis=0)
        return 2 * float((np.log(total) + top).sum() - np.vdot(self._y, eta)), odds / total

    def _information(self, x: Array, fitted: Array) -> Array:
        c = self.parameters
        if c == 1:
            information = (x * (fitted - fitted * fitted)) @ x.T
        else:
            information = np.empty((len(x) * c, len(x) * c))
            for a in range(c):
                for b in range(a + 1):
                    block = (x * (fitted[a] * ((a == b) - fitted[b]))) @ x.T
                    information[a::c, b::c] = information[b::c, a::c] = block
        # Keeps the matrix positive definite along a direction that separates the classes.
        diagonal = information.ravel()[:: len(information) + 1]
        diagonal += 1e-14 * (sum(diagonal.tolist()) + 1e-10)
        return information


def _inverse(matrix: Array) -> Array:
    """Of a positive definite matrix. On small ones LAPACK alone is far quicker than NumPy."""
    if not len(matrix):
        return matrix
    _, inverse, failed = dposv(matrix, np.identity(len(matrix)))
    return np.linalg.inv(matrix) if failed else inverse


def _wald(fit: Fit, starts: Array, offset: int, parameters: int) -> tuple[Array, Array]:
    """Each block's Wald statistic, and the step of all coefficients that takes the block to 0.

    The blocks begin at `starts` among the fit's columns, which follow `offset` intercepts.
    """
    beta, inverse = fit.coefficients, fit.inverse
    first = (starts + offset) * parameters
    pull = beta / inverse.diagonal()
    if len(beta) - offset == len(starts):
        return (beta * pull)[offset:], (inverse * pull[:, None])[offset:]
    for low, high in zip(first.tolist(), [*first[1:].tolist(), len(beta)], strict=True):
        pull[low:high] = dposv(inverse[low:high, low:high], beta[low:high])[1]
    return np.add.reduceat(beta * pull, first), np.add.reduceat(inverse * pull[:, None], first)
