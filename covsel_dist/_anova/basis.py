"""The columns that terms are made of. They depend on the covariates alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from covsel_dist._covariates import Array, Covariates, standardize, varies
from covsel_dist._jit import jit_sums

# What a block of columns stands for.
LEAD = 0  # the covariate itself, its normal scores if it has heavy tails, or its dummies
CURVE = 1  # cosines of the lead, for what a line misses
RAW = 2  # a heavy-tailed covariate as it was measured; too wild to enter products

ALONE = -1
Term = tuple[int, int]  # two blocks, or one block and ALONE

_COSINES = 10
_MOST_LEVELS = 200  # rarer levels than these share one effect


@dataclass(frozen=True, eq=False)
class Basis:
    """Blocks of centred columns, each block with a total variance of 1."""

    columns: Array  # float32, columns by rows
    start: Array  # each block's first column
    size: Array
    owner: Array  # each block's covariate
    role: Array
    covariates: int

    def take(self, rows: Array) -> Basis:
        return replace(self, columns=self.columns.take(rows, axis=1))

    def leads(self) -> list[Term]:
        """The linear term of each covariate that varies."""
        return [(block, ALONE) for block in np.flatnonzero(self.role == LEAD).tolist()]

    def design(self, terms: list[Term]) -> tuple[Array, Array]:
        """An intercept and the terms' columns, and where each term starts and the last ends."""
        pairs = np.array(terms, dtype=np.intp).reshape(-1, 2)
        return _design(self.columns, self.start, self.size, pairs)


def expand(covariates: Covariates) -> Basis:
    """The basis of a table whose categories are coded from the commonest level down."""
    values = covariates.values
    n, p = values.shape
    blocks: list[tuple[int, int, Array]] = []
    numeric = []
    for k in np.flatnonzero(varies(values)).tolist():
        if covariates.levels[k] == 2:
            mean = values[:, k].sum() / n
            blocks.append((k, LEAD, (values[None, :, k] - mean) / np.sqrt(mean * (1 - mean))))
        elif covariates.kinds[k] == "unordered":
            blocks.append((k, LEAD, _dummies(values[:, k])))
        else:
            numeric.append(k)
    batch = max(1, 500_000 // n)
    for first in range(0, len(numeric), batch):
        blocks += _numeric_blocks(values, numeric[first : first + batch])
    size = np.array([len(block) for *_, block in blocks], dtype=np.intp)
    return Basis(
        np.concatenate([np.empty((0, n)), *(block for *_, block in blocks)], dtype=np.float32),
        size.cumsum() - size,
        size,
        np.array([owner for owner, *_ in blocks], dtype=np.intp),
        np.array([role for _, role, _ in blocks], dtype=np.intp),
        p,
    )


def unit_scale(values: Array) -> Array:
    """Standardised columns, without overflow in very large or very small units."""
    largest = np.abs(values).max(axis=0)
    return standardize(values / np.where(largest > 0, largest, 1))


def heavy_tailed(standard: Array) -> Array:
    """Whether each standardised column is far more skewed or long-tailed than a normal one."""
    square = standard * standard
    return (np.abs((square * standard).mean(axis=0)) > 1.23) | (
        (square * square).mean(axis=0) > 6.17
    )


def normal_scores(values: Array) -> Array:
    """The standardised normal quantile of each value's mid-rank."""
    _, code, count = np.unique(values, return_inverse=True, return_counts=True)
    return standardize(ndtri((count.cumsum() - count / 2) / len(values))[code])


def _dummies(codes: Array) -> Array:
    # One column for every level, so that the prior treats all levels alike.
    codes = np.minimum(codes, _MOST_LEVELS)
    dummies = (codes == np.unique(codes)[:, None]).astype(np.float32)
    share = dummies.mean(axis=1, keepdims=True, dtype=float)
    return ((dummies - share) / np.sqrt((share * (1 - share)).sum())).astype(np.float32)


def _numeric_blocks(values: Array, which: list[int]) -> list[tuple[int, int, Array]]:
    standard = unit_scale(values[:, which])
    heavy = heavy_tailed(standard)
    lead = standard.T.copy()
    for j in np.flatnonzero(heavy):
        lead[j] = normal_scores(values[:, which[j]])
    waves = _cosines(lead, _COSINES)
    # Principal components put the smoothest shapes first, and drop those that few values lack.
    variance, axes = np.linalg.eigh(waves @ waves.transpose(0, 2, 1) / len(values))
    total = np.maximum(variance.sum(axis=1), 1e-12)
    axes = axes[:, :, ::-1] / np.sqrt(total)[:, None, None]
    curves = (axes.transpose(0, 2, 1) @ waves).astype(np.float32)
    widths = (variance > 1e-9).sum(axis=1)
    blocks = []
    for j, k in enumerate(which):
        blocks.append((k, LEAD, lead[j, None]))
        if widths[j]:
            blocks.append((k, CURVE, curves[j, : widths[j]]))
            if heavy[j]:
                blocks.append((k, RAW, standard[None, :, j]))
    return blocks


@jit_sums
def _cosines(lead: Array, count: int) -> Array:
    """Cosines over each covariate's range, less their straight-line part.

    Their amplitudes fall as 1/frequency², which makes the prior that of a cubic smoothing spline.
    """
    p, n = lead.shape
    waves = np.empty((p, count, n))
    for j in range(p):
        x, wave = lead[j], waves[j]
        low, high = 0.0, 0.0
        for i in range(n):
            low, high = min(low, max(x[i], -4.0)), max(high, min(x[i], 4.0))
        for i in range(n):
            wave[0, i] = np.cos(np.pi * (min(max(x[i], low), high) - low) / (high - low))
            wave[1, i] = 2 * wave[0, i] * wave[0, i] - 1
        for k in range(2, count):
            for i in range(n):
                wave[k, i] = 2 * wave[0, i] * wave[k - 1, i] - wave[k - 2, i]
        for k in range(count):
            mean, slope = 0.0, 0.0
            for i in range(n):
                mean += wave[k, i] / n
                slope += wave[k, i] * x[i] / n
            for i in range(n):
                wave[k, i] = (wave[k, i] - mean - slope * x[i]) / (k + 1) ** 2
    return waves


@jit_sums
def _design(columns: Array, start: Array, size: Array, terms: Array) -> tuple[Array, Array]:
    n = columns.shape[1]
    widths = np.empty((len(terms), 2), dtype=np.intp)
    edges = np.empty(len(terms) + 1, dtype=np.intp)
    edges[0] = 1
    for t in range(len(terms)):
        a, b = terms[t, 0], terms[t, 1]
        if b == ALONE:
            widths[t, 0], widths[t, 1] = size[a], 1
        else:
            # Two wide blocks meet in their leading columns only.
            most = 12 if min(size[a], size[b]) == 1 else 4
            widths[t, 0], widths[t, 1] = min(size[a], most), min(size[b], most)
        edges[t + 1] = edges[t] + widths[t, 0] * widths[t, 1]
    design = np.empty((edges[-1], n))
    for i in range(n):
        design[0, i] = 1.0
    for t in range(len(terms)):
        a, b = terms[t, 0], terms[t, 1]
        for j in range(widths[t, 0]):
            for k in range(widths[t, 1]):
                out, left = design[edges[t] + j * widths[t, 1] + k], columns[start[a] + j]
                for i in range(n):
                    out[i] = left[i]
                if b != ALONE:
                    right = columns[start[b] + k]
                    for i in range(n):
                        out[i] *= right[i]
    return design, edges
