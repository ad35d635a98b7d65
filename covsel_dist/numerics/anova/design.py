"""The columns of some terms: an intercept, and then products of a basis's blocks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.jit import jit

ALONE = -1
Term = tuple[int, int]  # two blocks, or one block and ALONE


@dataclass(frozen=True, eq=False)
class TermColumns:
    """It stands for a design of columns by rows, and makes only the rows that are asked for.

    So a long table's model takes no memory beyond the single-precision columns of its blocks.
    """

    columns: Array  # of the blocks
    start: Array  # each block's first column
    terms: Array
    widths: Array  # how many columns each term takes of its two blocks
    edges: Array  # where each term starts, and the last ends
    kept: Array | None = None  # of the design's columns, if not all

    __array_ufunc__ = None  # so that NumPy leaves `coefficients @ design` to this class

    @classmethod
    def of(cls, columns: Array, start: Array, size: Array, terms: list[Term]) -> TermColumns:
        pairs = np.array(terms, dtype=np.intp).reshape(-1, 2)
        widths, edges = np.empty_like(pairs), np.empty(len(pairs) + 1, np.intp)
        _lay_out(size, pairs, widths, edges)
        return cls(columns, start, pairs, widths, edges)

    def __len__(self) -> int:
        return self.edges[-1] if self.kept is None else len(self.kept)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.rows(slice(None)), dtype)

    def __rmatmul__(self, coefficients: Array) -> Array:
        every, found = np.zeros(self.edges[-1]), np.empty(self.columns.shape[1])
        every[slice(None) if self.kept is None else self.kept] = coefficients
        _predict(self.columns, self.start, self.terms, self.widths, self.edges, every, found)
        return found

    def rows(self, rows: slice) -> Array:
        """The design in a run of rows."""
        run = range(self.columns.shape[1])[rows]
        design = np.empty((self.edges[-1], len(run)))
        _fill(self.columns, self.start, self.terms, self.widths, self.edges, run.start, design)
        return design if self.kept is None else design[self.kept]

    def only(self, kept: Array) -> TermColumns:
        """With these of its columns."""
        return replace(self, kept=kept if self.kept is None else self.kept[kept])


AnyDesign = Array | TermColumns


def rows_in(design: AnyDesign, rows: slice) -> Array:
    if isinstance(design, TermColumns):
        return design.rows(rows)
    return np.ascontiguousarray(design[:, rows])


def columns_in(design: AnyDesign, kept: Array) -> AnyDesign:
    return design.only(kept) if isinstance(design, TermColumns) else design[kept]


@jit
def _lay_out(size: Array, terms: Array, widths: Array, edges: Array) -> None:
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


@jit(reorder=True)
def _fill(
    columns: Array,
    start: Array,
    terms: Array,
    widths: Array,
    edges: Array,
    first: int,
    design: Array,
) -> None:
    n = design.shape[1]
    for i in range(n):
        design[0, i] = 1.0
    for t in range(len(terms)):
        a, b = terms[t, 0], terms[t, 1]
        for j in range(widths[t, 0]):
            for k in range(widths[t, 1]):
                out, left = design[edges[t] + j * widths[t, 1] + k], columns[start[a] + j][first:]
                for i in range(n):
                    out[i] = left[i]
                if b != ALONE:
                    right = columns[start[b] + k][first:]
                    for i in range(n):
                        out[i] *= right[i]


@jit
def _predict(
    columns: Array,
    start: Array,
    terms: Array,
    widths: Array,
    edges: Array,
    coefficients: Array,
    found: Array,
) -> None:
    for i in range(len(found)):
        found[i] = coefficients[0]
    for t in range(len(terms)):
        a, b = terms[t, 0], terms[t, 1]
        for j in range(widths[t, 0]):
            for k in range(widths[t, 1]):
                slope, left = coefficients[edges[t] + j * widths[t, 1] + k], columns[start[a] + j]
                if slope == 0:
                    continue
                if b == ALONE:
                    for i in range(len(found)):
                        found[i] += slope * left[i]
                else:
                    right = columns[start[b] + k]
                    for i in range(len(found)):
                        found[i] += slope * left[i] * right[i]
