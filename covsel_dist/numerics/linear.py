"""Least squares, and the linear algebra that it shares with the logit.

They are compiled, since on a study's small tables NumPy spends most of its time between calls.
"""

import math

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.jit import jit

# The most that the inverse of the mean cross-products may have on its diagonal. One refinement then
# leaves only rounding, and no eigenvalue is near the size that counts as collinear.
_ILL_CONDITIONED = 1e5


def warm_up() -> None:
    """Call any compiled function, since Numba puts off half of its own start until then."""
    scaled_design(np.zeros((1, 1)))


def scaled_design(columns: Array) -> Array:
    """An intercept, and the columns centred and scaled to about 1, as terms by rows."""
    design = np.empty((columns.shape[1] + 1, len(columns)))
    _fill_design(np.ascontiguousarray(columns, dtype=float), design)
    return design


def least_squares(design: Array, response: Array, weights: Array) -> tuple[Array, ...] | None:
    """The coefficients, the inverse of X'WX, and the residuals, which are 0 where the weight is.

    It takes a `scaled_design`, and returns None if that is ill-conditioned under these weights.

    Examples
    --------
    >>> design = scaled_design(np.array([[0.0], [1], [2]]))
    >>> coefficients = least_squares(design, np.array([1.0, 2, 6]), np.ones(3))[0]
    >>> (coefficients @ design).round(9).tolist()
    [0.5, 3.0, 5.5]
    """
    terms, n = design.shape
    by_term, squares, by_row = np.zeros((2, terms)), np.zeros((2, terms, terms)), np.empty((2, n))
    if _least_squares(design, response, weights, by_term, squares, by_row, np.zeros(terms, bool)):
        return by_term[0], squares[0], by_row[0]
    return None


@jit
def _fill_design(columns: Array, design: Array) -> None:
    n, p = columns.shape
    for i in range(n):
        design[0, i] = 1.0
    for k in range(p):
        # Starting from the first value makes a constant column exactly 0.
        total, reach = 0.0, 0.0
        for i in range(n):
            value = design[k + 1, i] = columns[i, k] - columns[0, k]
            total += value
            reach = max(reach, abs(value))
        centre, scale = total / n, 1 / reach if reach > 0 else 0.0
        for i in range(n):
            design[k + 1, i] = (design[k + 1, i] - centre) * scale


@jit
def _least_squares(
    design: Array,
    response: Array,
    weights: Array,
    by_term: Array,
    squares: Array,
    by_row: Array,
    left_out: Array,
) -> bool:
    terms, n = design.shape
    coefficients, right = by_term[0], by_term[1]
    inverse, factor, residuals, weighted = squares[0], squares[1], by_row[0], by_row[1]
    for j in range(terms):
        column = design[j]
        for i in range(n):
            weighted[i] = weights[i] * column[i]
        for k in range(j + 1):
            factor[j, k] = dot(weighted, design[k])
    most = _ILL_CONDITIONED / factor[0, 0]
    cholesky(factor, left_out, 0.0)
    for j in range(terms):
        right[j] = 1.0
        solve(factor, right, inverse[j])
        right[j] = 0.0
        if not 0 < inverse[j, j] < most:
            return False
    for i in range(n):
        residuals[i] = response[i]
    for _ in range(2):  # the second turn fits what rounding has left
        for i in range(n):
            weighted[i] = weights[i] * residuals[i]
        for j in range(terms):
            right[j] = dot(weighted, design[j])
        for j in range(terms):
            column, change = design[j], dot(inverse[j], right)
            coefficients[j] += change
            for i in range(n):
                residuals[i] -= change * column[i]
    for i in range(n):
        residuals[i] *= weights[i] > 0
    return True


@jit(reorder=True)
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@jit
def cholesky(matrix: Array, left_out: Array, tolerance: float) -> None:
    """Factor the lower triangle in place. A term that is left out, or all but collinear, gets 0."""
    for j in range(len(matrix)):
        pivot = matrix[j, j] - dot(matrix[j, :j], matrix[j, :j])
        usable = pivot > tolerance * matrix[j, j] and not left_out[j]
        root = matrix[j, j] = math.sqrt(pivot) if usable else 0.0
        for i in range(j + 1, len(matrix)):
            rest = matrix[i, j] - dot(matrix[i, :j], matrix[j, :j])
            matrix[i, j] = rest / root if usable else 0.0


@jit
def solve(factor: Array, right: Array, answer: Array) -> None:
    """Solve the equations whose Cholesky factor this is."""
    size = len(factor)
    for j in range(size):
        rest = right[j] - dot(factor[j, :j], answer[:j])
        answer[j] = rest / factor[j, j] if factor[j, j] > 0 else 0.0
    for j in range(size - 1, -1, -1):
        answer[j] = answer[j] / factor[j, j] if factor[j, j] > 0 else 0.0
        for k in range(j):
            answer[k] -= factor[j, k] * answer[j]
