"""A linear or logit model with normal priors on its terms: its mode and its marginal likelihood.

All comes from cross-products, by the sweep operator (Goodnight, 1979). `table` holds the weighted
cross-products of a design's columns, with the response last. Once some columns are swept in, it
holds their coefficients in the last row, minus their posterior covariance in their own block, and
the cross-products of residuals elsewhere. A term's prior variance is 3^level, in units of the error
variance. Whole levels keep rounding from changing a choice.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import iadd

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.anova.design import AnyDesign, Term, rows_in
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.long_tables import row_blocks

# The least share of a response's variance that counts as error. An exact fit would otherwise
# make rounding look like signal.
_LEAST_ERROR = 1e-7

LOWEST_LEVEL = -14
_WORTH_A_MOVE = 0.05  # in log marginal likelihood


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted sum of terms, each with a normal prior on its coefficients."""

    terms: list[Term]
    levels: Array  # each term's prior variance is 3^level
    edges: Array  # term t has the columns from edges[t] up to edges[t + 1]
    design: AnyDesign  # columns by rows, the intercept first
    table: Array  # swept cross-products
    binary: bool
    weights: Array | None = None  # of the rows

    @property
    def coefficients(self) -> Array:
        return self.table[-1, :-1]

    @property
    def covariance(self) -> Array:
        """The coefficients' posterior covariance, in units of the error variance."""
        return -self.table[:-1, :-1]

    @property
    def predictor(self) -> Array:
        return self.coefficients @ self.design


def precisions(levels: Array, edges: Array) -> Array:
    """Each column's prior precision. The intercept's prior is flat."""
    precision = np.zeros(edges[-1])
    precision[1:] = (3.0**-levels).repeat(edges[1:] - edges[:-1])
    return precision


def cross_products(
    design: AnyDesign, response: Array, predictor: Array | None, weights: Array | None = None
) -> Array:
    """The unswept table, for least squares or for a logit's Newton step from a predictor."""
    return summed_by_blocks(partial(rows_in, design), response, predictor, weights)


def summed_by_blocks(
    design: Callable[[slice], Array],
    response: Array,
    predictor: Array | None,
    weights: Array | None,
) -> Array:
    """The `cross_products` of a design that is made for some rows at a time."""

    def table(rows: slice) -> Array:
        at, counts = (x if x is None else x[rows] for x in (predictor, weights))
        return _cross_products(design(rows), response[rows], at, counts)

    return reduce(iadd, map(table, row_blocks(len(response))))


def _cross_products(
    design: Array, response: Array, predictor: Array | None, weights: Array | None
) -> Array:
    if predictor is not None:
        scaled = np.empty((len(design) + 1, len(response)))
        _weight_rows(design, response, predictor, np.empty(len(response)), scaled)
        if weights is not None:
            scaled *= np.sqrt(weights)
        return scaled @ scaled.T
    if weights is not None:
        design, response = design * np.sqrt(weights), response * np.sqrt(weights)
    table = np.empty((len(design) + 1, len(design) + 1))
    table[:-1, :-1] = design @ design.T
    table[-1, :-1] = table[:-1, -1] = design @ response
    table[-1, -1] = response @ response + _LEAST_ERROR * len(response)
    return table


def logit_mode(
    design: AnyDesign, response: Array, precision: Array, start: Array, weights: Array | None = None
) -> tuple[Array, float]:
    """Newton's method: the swept table at the mode, and the penalised deviance there."""
    coefficients = np.ascontiguousarray(start)
    predictor = coefficients @ design
    deviance = _penalised(response, predictor, coefficients, precision, weights)
    for _ in range(50):
        table = cross_products(design, response, predictor, weights)
        sweep_all(table, precision)
        trial = table[-1, :-1].copy()
        for _ in range(30):
            predictor = trial @ design
            lower = _penalised(response, predictor, trial, precision, weights)
            if lower <= deviance + 1e-6:
                break
            trial = (trial + coefficients) / 2
        coefficients, fall, deviance = trial, deviance - lower, lower
        if fall < 0.02:  # convergence is quadratic, so far less than this is left
            break
    table[-1, :-1] = table[:-1, -1] = coefficients
    return table, deviance


def penalised_deviance(model: Model, response: Array) -> float:
    precision = precisions(model.levels, model.edges)
    return _penalised(
        response, model.predictor, model.coefficients.copy(), precision, model.weights
    )


def _penalised(
    response: Array, predictor: Array, coefficients: Array, precision: Array, weights: Array | None
) -> float:
    if weights is None:
        return _deviance(response, predictor, coefficients, precision)
    losses = np.logaddexp(0, predictor) - response * predictor
    return float(2 * weights @ losses + precision @ coefficients**2)


@jit(reorder=True)
def _weight_rows(
    design: Array, response: Array, predictor: Array, root: Array, scaled: Array
) -> None:
    """Fill `scaled` with the design and a logit's working response, times the weights' `root`."""
    m, n = design.shape
    for i in range(n):
        mean = 1 / (1 + np.exp(-predictor[i]))
        root[i] = np.sqrt(max(mean * (1 - mean), 1e-8))
        scaled[m, i] = root[i] * predictor[i] + (response[i] - mean) / root[i]
    for k in range(m):
        for i in range(n):
            scaled[k, i] = design[k, i] * root[i]


@jit(reorder=True)
def _deviance(response: Array, predictor: Array, coefficients: Array, precision: Array) -> float:
    total, product = 0.0, 1.0
    for i in range(len(response)):
        total += max(predictor[i], 0.0) - response[i] * predictor[i]
        product *= 1 + np.exp(-abs(predictor[i]))
        if product > 1e200:
            total, product = total + np.log(product), 1.0
    total = 2 * (total + np.log(product))
    for k in range(len(precision)):
        total += precision[k] * coefficients[k] ** 2
    return total


@jit(reorder=True)
def _pivot(table: Array, size: int, k: int, sign: float) -> None:
    """Sweep column k of the leading size × size block in (sign 1) or out (sign −1)."""
    pivot = table[k]
    inverse = 1 / pivot[k]
    for i in range(size):
        if i != k:
            row = table[i]
            factor = pivot[i] * inverse
            for j in range(size):
                row[j] -= factor * pivot[j]
    for i in range(size):
        pivot[i] *= sign * inverse
        table[i, k] = pivot[i]
    pivot[k] = -inverse


@jit(reorder=True)
def sweep(table: Array, first: int, last: int, precision: float, sign: float) -> None:
    """Put columns in the model under a prior of this precision (sign 1), or take them out (−1)."""
    for k in range(first, last):
        if sign > 0:
            table[k, k] += precision
        _pivot(table, len(table), k, sign)
        if sign < 0:
            table[k, k] -= precision


@jit(reorder=True)
def sweep_all(table: Array, precision: Array) -> None:
    """Put every column in the model."""
    for k in range(len(precision)):
        sweep(table, k, k + 1, precision[k], 1.0)


@jit(reorder=True)
def _isolate(table: Array, first: int, last: int, precision: float, own: Array) -> None:
    """Copy the cross-products of one term and the response, given all other terms in the model.

    `precision` is 0 if the term itself is not in the model.
    """
    width = last - first
    for i in range(width + 1):
        row = table[first + i if i < width else len(table) - 1]
        for j in range(width):
            own[i, j] = row[first + j]
        own[i, width] = row[len(table) - 1]
    if precision > 0:
        for k in range(width):
            _pivot(own, width + 1, k, -1.0)
            own[k, k] -= precision


@jit
def _power_of_three(level: int) -> float:
    return 3.0 ** np.float64(level)  # an integer's power would be compiled as a loop


@jit(reorder=True)
def _gain(own: Array, width: int, level: int, dof: float, work: Array) -> float:
    """The rise in log marginal likelihood from adding an isolated term.

    With `dof` over 0 the error variance is profiled out; with 0 it is 1.
    """
    variance = _power_of_three(level)
    explained, determinant, logs = 0.0, 1.0, 0.0
    for i in range(width + 1):  # Cholesky's factor, bordered by the response
        for j in range(min(i + 1, width)):
            value = own[i, j]
            for k in range(j):
                value -= work[i, k] * work[j, k]
            if j < i:
                work[i, j] = value * work[j, j]
            else:
                value = max(value, 0.0) + 1 / variance
                work[i, i] = 1 / np.sqrt(value)
                determinant *= value * variance
                if determinant > 1e200:
                    logs, determinant = logs + np.log(determinant), 1.0
    for j in range(width):
        explained += work[width, j] ** 2
    if dof > 0:
        explained = -dof * np.log(max(1 - explained / own[width, width], 1e-12))
    return (explained - logs - np.log(determinant)) / 2


@jit(reorder=True)
def _best_level(
    own: Array, width: int, level: int, low: int, high: int, dof: float, work: Array
) -> tuple[int, float, float]:
    """The best level near this one, the gain there, and the gain at this one."""
    here = _gain(own, width, level, dof, work)
    best, top = level, here
    for step in (-1, 1):
        while low <= best + step <= high:
            gain = _gain(own, width, best + step, dof, work)
            # Below this the likelihood is flat: the term has shrunk to nothing.
            if gain <= top + 1e-3:
                break
            best, top = best + step, gain
        if best != level:
            break
    return best, top, here


@jit(allocates=True, reorder=True)
def choose(
    table: Array,
    edges: Array,
    levels: Array,
    active: Array,
    lowest: Array,
    highest: int,
    prices: Array,
    dof: float,
) -> int:
    """Add, drop and re-weigh terms, the most promising first, while the likelihood rises.

    A term is in the model only if its gain is over its price. Takes an unswept table, leaves it
    swept, updates `levels` and `active`, and returns the number of moves.
    """
    terms, widest = len(levels), 0
    sweep(table, np.intp(0), np.intp(1), 0.0, 1.0)
    for t in range(terms):
        widest = max(widest, edges[t + 1] - edges[t])
        if active[t]:
            sweep(table, edges[t], edges[t + 1], _power_of_three(-levels[t]), 1.0)
    own, work = np.empty((widest + 1, widest + 1)), np.empty((widest + 1, widest + 1))
    promise = np.empty(terms)
    moves = 0
    for _ in range(20):
        before = moves
        for t in range(terms):
            promise[t] = 1e300
        # Promises go stale as the model changes, so the best is checked again before it is kept.
        for _ in range(20 * terms):
            t = 0
            for other in range(terms):
                if promise[other] > promise[t] + 1e-6:
                    t = other
            if promise[t] < _WORTH_A_MOVE:
                break
            first, last = edges[t], edges[t + 1]
            precision = _power_of_three(-levels[t]) if active[t] else 0.0
            _isolate(table, first, last, precision, own)
            level, top, here = _best_level(
                own, last - first, levels[t], lowest[t], highest, dof, work
            )
            wanted = top > prices[t]
            if active[t]:
                rise = top - here if wanted else prices[t] - here
            else:
                rise, levels[t] = top - prices[t], level
            if rise < _WORTH_A_MOVE or rise < 0.8 * promise[t]:
                promise[t] = rise
                continue
            if active[t]:
                sweep(table, first, last, precision, -1.0)
            if wanted:
                sweep(table, first, last, _power_of_three(-level), 1.0)
            active[t], levels[t], promise[t] = wanted, level, 0.0
            moves += 1
        if moves == before:
            break
    return moves
