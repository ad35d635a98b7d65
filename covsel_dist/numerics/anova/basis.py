"""The columns that terms are made of. They depend on the covariates alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from covsel_dist.core.rows import Array, Covariates, standardize, varies
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.sampling import Sampling

# What a block of columns stands for.
LEAD = 0  # the covariate itself, its normal scores if it has heavy tails, or its dummies
CURVE = 1  # splines in the lead, for what a line misses
STEPS = 2  # rougher shapes that level off: thresholds and peaks. They follow their CURVE
RAW = 3  # a heavy-tailed covariate as it was measured; too wild to enter products
CROSSED = 4  # a lead times every dummy of the subgroups, however many there are

ALONE = -1
Term = tuple[int, int]  # two blocks, or one block and ALONE

_KNOTS = 10
_REACH = 3.0  # of the knots, in standard deviations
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
    sampling: Sampling | None = None

    @property
    def weights(self) -> Array | None:
        return None if self.sampling is None else self.sampling.weights

    def take(self, rows: Array, terms: list[Term] | None = None) -> Basis:
        """These rows. If terms are given, the blocks that they do not use are left empty."""
        sampling = self.sampling and self.sampling.take(rows)
        if terms is None:
            return replace(self, columns=self.columns.take(rows, axis=1), sampling=sampling)
        used = np.isin(np.arange(len(self.size)), terms)
        size, columns = self.size * used, self.columns[used.repeat(self.size)].take(rows, axis=1)
        return replace(
            self, columns=columns, start=size.cumsum() - size, size=size, sampling=sampling
        )

    def leads(self) -> list[Term]:
        """The linear term of each covariate that varies."""
        return [(block, ALONE) for block in np.flatnonzero(self.role == LEAD).tolist()]

    def crossed(self, covariate: int) -> Basis:
        """With a further block for each other lead: its product with this covariate's."""
        leads = {
            self.owner[block]: self.design([(block, ALONE)])[0][1:] for block, _ in self.leads()
        }
        if (own := leads.pop(covariate, None)) is None or not leads:
            return self
        blocks = [(own[:, None] * lead).reshape(-1, own.shape[1]) for lead in leads.values()]
        size = np.append(self.size, [len(block) for block in blocks])
        return replace(
            self,
            columns=np.concatenate([self.columns, *blocks], dtype=np.float32),
            start=size.cumsum() - size,
            size=size,
            owner=np.append(self.owner, list(leads)),
            role=np.append(self.role, [CROSSED] * len(blocks)),
        )

    def design(self, terms: list[Term], rows: Array | None = None) -> tuple[Array, Array]:
        """An intercept and the terms' columns, and where each term starts and the last ends."""
        pairs = np.array(terms, dtype=np.intp).reshape(-1, 2)
        design, edges = _design(self.columns, self.start, self.size, pairs)
        return design if rows is None else design.take(rows, axis=1), edges


def expand(
    covariates: Covariates, leads_only: bool = False, sampling: Sampling | None = None
) -> Basis:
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
            if len(dummies := _dummies(values[:, k])) > 1:
                blocks.append((k, LEAD, dummies))
        else:
            numeric.append(k)
    batch = max(1, 500_000 // n)
    for first in range(0, len(numeric), batch):
        blocks += _numeric_blocks(values, numeric[first : first + batch], leads_only)
    size = np.array([len(block) for *_, block in blocks], dtype=np.intp)
    return Basis(
        np.concatenate([np.empty((0, n)), *(block for *_, block in blocks)], dtype=np.float32),
        size.cumsum() - size,
        size,
        np.array([owner for owner, *_ in blocks], dtype=np.intp),
        np.array([role for _, role, _ in blocks], dtype=np.intp),
        p,
        sampling,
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
    counts = np.bincount(codes.astype(np.intp))
    if len(counts) > _MOST_LEVELS:
        # Equally rare levels all go together, as the response has had a say in their order.
        rare = counts <= np.sort(counts)[-_MOST_LEVELS - 1]
        codes = np.where(rare[codes.astype(np.intp)], len(counts), codes)
    # One column for every level, so that the prior treats all levels alike.
    dummies = (codes == np.unique(codes)[:, None]).astype(np.float32)
    share = dummies.mean(axis=1, keepdims=True, dtype=float)
    return ((dummies - share) / (np.sqrt((share * (1 - share)).sum()) or 1)).astype(np.float32)


def _numeric_blocks(
    values: Array, which: list[int], leads_only: bool
) -> list[tuple[int, int, Array]]:
    standard = unit_scale(values[:, which])
    heavy = heavy_tailed(standard)
    lead = standard.T.copy()
    for j in np.flatnonzero(heavy).tolist():
        lead[j] = normal_scores(values[:, which[j]])
    if leads_only:
        return [(k, LEAD, lead[j, None]) for j, k in enumerate(which)]
    shapes = np.empty((len(lead), 2, _KNOTS, len(values)))
    _fill_shapes(lead, shapes)
    # Principal components put the smoothest shapes first, and drop those that few values lack.
    variance, axes = np.linalg.eigh(shapes @ shapes.swapaxes(2, 3) / len(values))
    total = np.maximum(variance.sum(axis=2), 1e-12)
    axes = axes[..., ::-1] / np.sqrt(total)[..., None, None]
    shapes = (axes.swapaxes(2, 3) @ shapes).astype(np.float32)
    widths = (variance > 1e-9).sum(axis=2).tolist()
    blocks = []
    for j, k in enumerate(which):
        blocks.append((k, LEAD, lead[j, None]))
        if all(widths[j]):
            blocks.append((k, CURVE, shapes[j, 0, : widths[j][0]]))
            blocks.append((k, STEPS, shapes[j, 1, : widths[j][1]]))
            if heavy[j]:
                blocks.append((k, RAW, standard[None, :, j]))
    return blocks


@jit(reorder=True)
def _fill_shapes(lead: Array, shapes: Array) -> None:
    """Rounded hinges, less their straight-line part, and ramps, evenly over each lead's range.

    With independent coefficients, hinges make the slope a random walk: the prior of a cubic
    smoothing spline, which goes on in a line where the data end. Ramps make the function itself a
    random walk, which stays level there.
    """
    p, _, count, n = shapes.shape
    for j in range(p):
        x = lead[j]
        low, high = 0.0, 0.0
        for i in range(n):
            low, high = min(low, max(x[i], -_REACH)), max(high, min(x[i], _REACH))
        half = (high - low) / count / 2
        for k in range(count):
            hinge, ramp, knot = shapes[j, 0, k], shapes[j, 1, k], low + (2 * k + 1) * half
            hinge_sum, ramp_sum, slope = 0.0, 0.0, 0.0
            for i in range(n):
                gap = abs(x[i] - knot)
                hinge[i] = gap + max(half - gap, 0.0) ** 2 / (2 * half)
                ramp[i] = min(max(x[i] - knot, -half), half)
                hinge_sum += hinge[i]
                ramp_sum += ramp[i]
                slope += hinge[i] * x[i]
            for i in range(n):
                hinge[i] -= (hinge_sum + slope * x[i]) / n
                ramp[i] -= ramp_sum / n


@jit(allocates=True, reorder=True)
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
