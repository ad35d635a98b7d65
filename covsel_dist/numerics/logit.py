"""Maximum-likelihood logit, binary or multinomial, by compiled Newton steps."""

import math
from dataclasses import dataclass

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.linear import cholesky, dot, scaled_design, solve

_MOST_STEPS = 200
_MOST_COEFFICIENTS = 5000
# The Newton decrement before the last step. That step squares it, unless the data are separated:
# then it is about the sum of the probabilities that are on their way to 0.
_CONVERGED = 1e-10
# A column is left out if the earlier ones explain all but this share of it.
_COLLINEAR = 1e-11
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Logit:
    """A fitted logit. Under separation it is the limit, with some probabilities next to 0."""

    probabilities: Array  # levels by rows
    deviance: float
    _design: Array  # terms by rows: the intercept, then standardised columns
    _response: Array
    _weights: Array
    _factor: Array  # Cholesky factor of the information; zero columns for terms left out

    def influence(self, slopes: Array) -> Array:
        """What each row adds to a sum over rows by way of the fitted coefficients.

        `slopes[k, i]` is the derivative of the sum's term i by its linear predictor of level k.
        The answer is D'H⁻¹s_i, for total derivative D, information H and the row's score s_i.
        """
        values = _influence(self._design, self._response, self.probabilities, self._factor, slopes)
        return values * self._weights


def fit_logit(
    columns: Array, response: Array, levels: int = 2, weights: Array | None = None
) -> Logit:
    """Fit codes 0 to `levels` − 1, each of which occurs, on an intercept and these columns.

    Constant and collinear columns are left out, which changes no fitted probability. A row of
    weight 0 has no say in the fit, but gets its probabilities.
    """
    size = (columns.shape[1] + 1) * (levels - 1)
    if size > _MOST_COEFFICIENTS:
        raise CovselError(
            f"The logit would have {size:,} coefficients; the limit is {_MOST_COEFFICIENTS:,}."
        )
    design = scaled_design(columns)
    response = np.array(response, dtype=np.int64)  # a read-only array would be compiled for again
    probabilities, factor = np.empty((levels, len(response))), np.zeros((size, size))
    counts = np.ones(len(response)) if weights is None else np.array(weights, dtype=float)
    scratch = np.zeros((3, size)), np.zeros(size, bool), np.empty((2, len(response)))
    deviance = _newton(design, response, counts, probabilities, factor, scratch)
    if not math.isfinite(deviance):
        raise CovselError("The logit did not converge.")
    return Logit(probabilities, deviance, design, response, counts, factor)


@jit
def _newton(
    design: Array,
    response: Array,
    counts: Array,
    probabilities: Array,
    factor: Array,
    scratch: tuple[Array, Array, Array],
) -> float:
    """Fill in the probabilities and the factor. Returns the deviance, or NaN on failure."""
    size = len(factor)
    by_term, left_out, by_row = scratch
    coefficients, step, score = by_term[0], by_term[1], by_term[2]
    deviance = _predict(design, response, counts, coefficients, probabilities)
    decrement = np.inf
    for iteration in range(_MOST_STEPS):
        _derivatives(design, response, counts, probabilities, score, factor, by_row)
        # The first weights are equal, so only collinearity can make that matrix singular.
        cholesky(factor, left_out, _ROUNDING if iteration else _COLLINEAR)
        for j in range(size):
            left_out[j] |= iteration == 0 and factor[j, j] == 0
        if decrement < _CONVERGED:
            return deviance
        solve(factor, score, step)
        decrement = 0.0
        for j in range(size):
            decrement += score[j] * step[j]
            coefficients[j] += step[j]
        before = deviance
        for _ in range(60):
            deviance = _predict(design, response, counts, coefficients, probabilities)
            if deviance <= before + 1e-11 * (before + len(response)):
                break
            for j in range(size):
                step[j] /= 2
                coefficients[j] -= step[j]
    return np.nan


@jit
def _linear(design: Array, coefficients: Array, predictors: Array) -> None:
    terms, n = design.shape
    for level in range(len(predictors)):
        row = predictors[level]
        for i in range(n):
            row[i] = 0.0
        for j in range(terms if level else 0):
            coefficient, column = coefficients[(level - 1) * terms + j], design[j]
            for i in range(n):
                row[i] += coefficient * column[i]


@jit
def _predict(
    design: Array, response: Array, counts: Array, coefficients: Array, probabilities: Array
) -> float:
    _linear(design, coefficients, probabilities)
    levels, n = probabilities.shape
    total, product = 0.0, 1.0
    for i in range(n):
        if levels == 2:
            predictor = probabilities[1, i]
            odds = math.exp(-abs(predictor))
            norm, likelier = 1 + odds, int(predictor > 0)
            probabilities[likelier, i], probabilities[1 - likelier, i] = 1 / norm, odds / norm
            total += counts[i] * abs(predictor) * (likelier != response[i])
        else:
            top, norm = 0.0, 0.0
            for level in range(levels):
                top = max(top, probabilities[level, i])
            total += counts[i] * (top - probabilities[response[i], i])
            for level in range(levels):
                probabilities[level, i] = math.exp(probabilities[level, i] - top)
                norm += probabilities[level, i]
            for level in range(levels):
                probabilities[level, i] /= norm
        if counts[i] == 1:
            product *= norm  # one logarithm serves many rows
        else:
            total += counts[i] * math.log(norm)
        if product > 1e200:
            total, product = total + math.log(product), 1.0
    return 2 * (total + math.log(product))


@jit
def _derivatives(
    design: Array,
    response: Array,
    counts: Array,
    probabilities: Array,
    score: Array,
    information: Array,
    scratch: Array,
) -> None:
    """The score, and the lower triangle of the information."""
    terms, n = design.shape
    weight, weighted = scratch[0], scratch[1]
    for a in range(len(probabilities) - 1):
        first = probabilities[a + 1]
        for i in range(n):
            weight[i] = counts[i] * ((response[i] == a + 1) - first[i])
        for j in range(terms):
            score[a * terms + j] = dot(weight, design[j])
        for b in range(a + 1):
            second, same = probabilities[b + 1], 1.0 * (a == b)
            for i in range(n):
                weight[i] = counts[i] * first[i] * (same - second[i])
            for j in range(terms):
                column = design[j]
                for i in range(n):
                    weighted[i] = weight[i] * column[i]
                for k in range(j + 1 if a == b else terms):
                    information[a * terms + j, b * terms + k] = dot(weighted, design[k])


@jit(allocates=True)
def _influence(
    design: Array, response: Array, probabilities: Array, factor: Array, slopes: Array
) -> Array:
    terms, n = design.shape
    total, direction = np.zeros(len(factor)), np.zeros(len(factor))
    for j in range(len(factor)):
        total[j] = dot(slopes[j // terms + 1], design[j % terms])
    solve(factor, total, direction)
    shifts, answer = np.empty(probabilities.shape), np.zeros(n)
    _linear(design, direction, shifts)
    for level in range(1, len(probabilities)):
        for i in range(n):
            answer[i] += shifts[level, i] * ((response[i] == level) - probabilities[level, i])
    return answer
