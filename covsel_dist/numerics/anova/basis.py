"""The columns that terms are made of. They depend on the covariates alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from covsel_dist.core.rows import Array, Covariates, standardize, varies
from covsel_dist.numerics.anova.design import ALONE as ALONE
from covsel_dist.numerics.anova.design import AnyDesign, TermColumns
from covsel_dist.numerics.anova.design import Term as Term
from covsel_dist.numerics.anova.piecewise import KNOTS, REACH, Piecewise, grids_of, shapes_of
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.long_tables import is_long
from covsel_dist.numerics.sampling import Sampling

# What a block of columns stands for.
LEAD = 0  # the covariate itself, its normal scores if it has heavy tails, or its dummies
CURVE = 1  # splines in the lead, for what a line misses
STEPS = 2  # rougher shapes that level off: thresholds and peaks. They follow their CURVE
RAW = 3  # a heavy-tailed covariate as it was measured; too wild to enter products
CROSSED = 4  # a lead times every dummy of the subgroups, however many there are

_Block = tuple[int, int, Array]  # its covariate, its role and its columns

_MOST_LEVELS = 200  # rarer levels than these share one effect


@dataclass(frozen=True, eq=False)
class Basis:
    """Blocks of centred columns, each block with a total variance of 1."""

    columns: Array | Piecewise  # float32, columns by rows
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
        columns, start, size = self._used(terms, rows)
        return replace(self, columns=columns, start=start, size=size, sampling=sampling)

    def only(self, terms: list[Term]) -> Basis:
        """With the blocks that these terms do not use left empty."""
        columns, start, size = self._used(terms, slice(None))
        return replace(self, columns=columns, start=start, size=size)

    def _used(self, terms: list[Term], rows: Array | slice) -> tuple[Array, Array, Array]:
        used = np.isin(np.arange(len(self.size)), terms)
        size, which = self.size * used, used.repeat(self.size)
        if isinstance(self.columns, Piecewise):
            columns = self.columns.values(which, rows)
        elif isinstance(rows, slice):
            columns = np.ascontiguousarray(self.columns[which, rows])
        else:
            columns = (self.columns if which.all() else self.columns[which]).take(rows, axis=1)
        return columns, size.cumsum() - size, size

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

    def design(self, terms: list[Term], rows: Array | slice | None = None) -> tuple[Array, Array]:
        """An intercept and the terms' columns, and where each term starts and the last ends."""
        if rows is None or is_long(self.columns.shape[1]):
            found = self._term_columns(terms, rows)
            return found.rows(slice(None)), found.edges
        design, edges = self.design(terms)
        return design[:, rows] if isinstance(rows, slice) else design.take(rows, axis=1), edges

    def lean_design(self, terms: list[Term], rows: Array | None = None) -> tuple[AnyDesign, Array]:
        """As `design`, but that of a long table is not written out."""
        if not is_long(self.columns.shape[1]):
            return self.design(terms, rows)
        found = self._term_columns(terms, rows)
        return found, found.edges

    def _term_columns(self, terms: list[Term], rows: Array | slice | None) -> TermColumns:
        if rows is None and not isinstance(self.columns, Piecewise):
            return TermColumns.of(self.columns, self.start, self.size, terms)
        return TermColumns.of(*self._used(terms, slice(None) if rows is None else rows), terms)


def expand(
    covariates: Covariates, leads_only: bool = False, sampling: Sampling | None = None
) -> Basis:
    """The basis of a table whose categories are coded from the commonest level down."""
    values = covariates.values
    n, p = values.shape
    blocks: list[_Block] = []
    numeric = []
    for k in np.flatnonzero(varies(values)).tolist():
        if covariates.levels[k] == 2:
            mean = values[:, k].sum() / n
            column = (values[None, :, k] - mean) / np.sqrt(mean * (1 - mean))
            blocks.append((k, LEAD, column.astype(np.float32)))
        elif covariates.kinds[k] == "unordered":
            if len(dummies := _dummies(values[:, k])) > 1:
                blocks.append((k, LEAD, dummies))
        else:
            numeric.append(k)
    batch, leads = max(1, 500_000 // n), np.empty((len(numeric), n))
    piecewise = is_long(n) and bool(numeric) and not leads_only
    for first in range(0, len(numeric), batch):
        some = slice(first, first + batch)
        blocks += _numeric_blocks(values, numeric[some], leads[some], leads_only, piecewise)
    size = np.array([len(block) for *_, block in blocks], dtype=np.intp)
    return Basis(
        _piecewise(blocks, numeric, leads) if piecewise else _stacked(blocks, n),
        size.cumsum() - size,
        size,
        np.array([owner for owner, *_ in blocks], dtype=np.intp),
        np.array([role for _, role, _ in blocks], dtype=np.intp),
        p,
        sampling,
    )


def _stacked(blocks: list[_Block], rows: int) -> Array:
    return np.concatenate([np.empty((0, rows)), *(block for *_, block in blocks)], dtype=np.float32)


def _piecewise(blocks: list[_Block], numeric: list[int], leads: Array) -> Piecewise:
    """From blocks whose curves are given as quadratics."""
    curves = [block for block in blocks if block[1] in (CURVE, STEPS)]
    stored = [block for block in blocks if block[1] not in (CURVE, STEPS)]
    curved = np.array([role in (CURVE, STEPS) for _, role, block in blocks for _ in block])
    return Piecewise(
        _stacked(stored, leads.shape[1]),
        np.where(curved, curved.cumsum() - 1, -(~curved).cumsum()),
        leads,
        grids_of(leads),
        np.searchsorted(numeric, [owner for owner, _, block in curves for _ in block]),
        np.array([curve for *_, block in curves for curve in block]).reshape(-1, KNOTS + 2, 3),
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
    values: Array, which: list[int], lead: Array, leads_only: bool, piecewise: bool
) -> list[_Block]:
    """The blocks of these covariates. It also fills in their `lead`."""
    standard = unit_scale(values[:, which])
    heavy = heavy_tailed(standard)
    lead[:] = standard.T
    for j in np.flatnonzero(heavy).tolist():
        lead[j] = normal_scores(values[:, which[j]])
    if leads_only:
        return [(k, LEAD, lead[j, None]) for j, k in enumerate(which)]
    if piecewise:
        shapes, covariances = shapes_of(lead)
    else:
        shapes = np.empty((len(lead), 2, KNOTS, len(values)))
        _fill_shapes(lead, shapes)
        covariances = shapes @ shapes.swapaxes(2, 3) / len(values)
    # Principal components put the smoothest shapes first, and drop those that few values lack.
    variance, axes = np.linalg.eigh(covariances)
    total = np.maximum(variance.sum(axis=2), 1e-12)
    axes = axes[..., ::-1] / np.sqrt(total)[..., None, None]
    shapes = (axes.swapaxes(2, 3) @ shapes).astype(float if piecewise else np.float32)
    widths = (variance > 1e-9).sum(axis=2).tolist()
    blocks = []
    for j, k in enumerate(which):
        blocks.append((k, LEAD, lead[j, None]))
        if all(widths[j]):
            blocks.append((k, CURVE, shapes[j, 0, : widths[j][0]]))
            blocks.append((k, STEPS, shapes[j, 1, : widths[j][1]]))
            if heavy[j]:
                blocks.append((k, RAW, standard[None, :, j].astype(np.float32)))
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
            low, high = min(low, max(x[i], -REACH)), max(high, min(x[i], REACH))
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
