"""A Cholesky factor that gains and loses variables.

Row i is stored from position i(i + 1)/2. The diagonal is kept as its reciprocals, since each step
of a solution would otherwise wait for a division.
"""

import math

from covsel_dist._covariates import Array
from covsel_dist.numerics.jit import jit_sums


@jit_sums
def forward(factor: Array, size: int, vector: Array) -> float:
    """Replace the vector by L⁻¹ times it, and return its squared length then."""
    length = 0.0
    for i in range(size):
        row = factor[i * (i + 1) // 2 :]
        value = vector[i]
        for j in range(i):
            value -= row[j] * vector[j]
        vector[i] = value * row[i]
        length += vector[i] * vector[i]
    return length


@jit_sums
def backward(factor: Array, size: int, vector: Array) -> None:
    """Replace the vector by L⁻ᵀ times it."""
    for i in range(size - 1, -1, -1):
        row = factor[i * (i + 1) // 2 :]
        value = vector[i] = vector[i] * row[i]
        for j in range(i):
            vector[j] -= row[j] * value


@jit_sums
def remove(factor: Array, size: int, gone: int, cosines: Array, sines: Array) -> None:
    """Take one variable out. Givens rotations make the rows after it triangular again."""
    for i in range(gone + 1, size):
        old, new = factor[i * (i + 1) // 2 :], factor[i * (i - 1) // 2 :]
        for j in range(gone):
            new[j] = old[j]
        carried = old[gone]
        for j in range(gone, i - 1):
            new[j] = cosines[j] * carried + sines[j] * old[j + 1]
            carried = cosines[j] * old[j + 1] - sines[j] * carried
        diagonal = 1.0 / old[i]
        new[i - 1] = inverse = 1.0 / math.sqrt(carried * carried + diagonal * diagonal)
        cosines[i - 1], sines[i - 1] = carried * inverse, diagonal * inverse
