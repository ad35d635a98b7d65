"""Products with some terms of a (term, row) matrix. One sweep over the rows serves several."""

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist.numerics.jit import jit, jit_sums


@jit
def padded_rows(count: int, n: int) -> Array:
    """Zeros, in lines of at least n that each start on a cache line. They are read far faster."""
    return np.zeros((count, (n + 7) // 8 * 8))


@jit
def inner_products(x: Array, terms: Array, count: int, vector: Array, out: Array) -> None:
    """The inner product of a vector with each of the first `count` listed terms."""
    for a in range(0, count, 4):
        b, c, d = min(a + 1, count - 1), min(a + 2, count - 1), min(a + 3, count - 1)
        out[a], out[b], out[c], out[d] = _four_products(
            x, terms[a], terms[b], terms[c], terms[d], vector
        )


@jit_sums
def _four_products(
    x: Array, a: int, b: int, c: int, d: int, vector: Array
) -> tuple[float, float, float, float]:
    first = second = third = fourth = 0.0
    for i in range(len(vector)):
        first += x[a, i] * vector[i]
        second += x[b, i] * vector[i]
        third += x[c, i] * vector[i]
        fourth += x[d, i] * vector[i]
    return first, second, third, fourth


@jit_sums
def cross_products(x: Array, terms: Array, count: int, four: Array, out: Array) -> None:
    """As `inner_products`, for four vectors. Each sweep over them serves two terms."""
    for k in range(0, count, 2):
        m = min(k + 1, count - 1)
        p, q = terms[k], terms[m]
        ap = bp = cp = dp = aq = bq = cq = dq = 0.0
        for i in range(min(four.shape[1], x.shape[1])):
            a, b, c, d, u, v = four[0, i], four[1, i], four[2, i], four[3, i], x[p, i], x[q, i]
            ap, bp, cp, dp = ap + a * u, bp + b * u, cp + c * u, dp + d * u
            aq, bq, cq, dq = aq + a * v, bq + b * v, cq + c * v, dq + d * v
        out[0, k], out[1, k], out[2, k], out[3, k] = ap, bp, cp, dp
        out[0, m], out[1, m], out[2, m], out[3, m] = aq, bq, cq, dq


@jit_sums
def combine(x: Array, terms: Array, count: int, coefficients: Array, out: Array) -> None:
    """The sum of the first `count` listed terms, each times its coefficient."""
    for i in range(len(out)):
        out[i] = 0.0
    for a in range(0, count - 3, 4):
        p, q, r, s = terms[a], terms[a + 1], terms[a + 2], terms[a + 3]
        u, v, w, z = coefficients[a], coefficients[a + 1], coefficients[a + 2], coefficients[a + 3]
        for i in range(len(out)):
            out[i] += u * x[p, i] + v * x[q, i] + w * x[r, i] + z * x[s, i]
    for a in range(count - count % 4, count):
        p, u = terms[a], coefficients[a]
        for i in range(len(out)):
            out[i] += u * x[p, i]
