"""The columns of a long table, whose curves are worked out only when they are wanted.

A numeric covariate has twenty curves, which would take ten times the table's own memory. But each
is a quadratic between one knot's reach and the next. So its values follow from a few coefficients,
and its sums of squares and products from the rows' moments in each piece.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.jit import jit

KNOTS = 10
REACH = 3.0  # of the knots, in standard deviations
_PIECES = KNOTS + 2  # one around each knot, and the two tails
_POWERS = np.add.outer(range(3), range(3))  # of the products of two quadratics' terms


@dataclass(frozen=True, eq=False)
class Piecewise:
    """It stands for a float32 array of columns by rows."""

    stored: Array  # the columns that are no curves
    place: Array  # each column's among the curves, or the complement (~) of that among the stored
    leads: Array  # what the curves are functions of, by rows
    grids: Array  # for each lead: where its second piece starts, and the pieces' width
    lead_of: Array  # for each curve
    quadratics: Array  # curves by pieces by powers of the distance from the piece's middle

    def __len__(self) -> int:
        return len(self.place)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.stored.shape[1]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Array | slice | tuple[slice, Array]) -> Array:
        return self.values(*key) if isinstance(key, tuple) else self.values(key, slice(None))

    def values(self, columns: Array | slice, rows: Array | slice) -> Array:
        """These columns in these rows."""
        place = np.ascontiguousarray(self.place[columns])
        rows = np.arange(*rows.indices(self.shape[1])) if isinstance(rows, slice) else rows
        found = np.empty((len(place), len(rows)), np.float32)
        curves = self.leads, self.grids, self.lead_of, self.quadratics
        scratch = np.empty_like(rows), np.empty(len(rows))
        _evaluate(self.stored, *curves, place, rows, *scratch, found)
        return found

    def take(self, rows: Array, axis: int) -> Piecewise:
        """These rows, which are along axis 1."""
        return replace(self, stored=self.stored.take(rows, axis), leads=self.leads.take(rows, axis))

    def curve_sums(self, residuals: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Over rows, each curve times the residuals, times the weights, and its square so."""
        moments = _moments(self.leads, self.grids, residuals, weights)[self.lead_of]
        own = self.quadratics
        return (
            np.einsum("cpi,cpi->c", own, moments[..., 5:]),
            np.einsum("cpi,cpi->c", own, moments[..., :3]),
            np.einsum("cpi,cpij,cpj->c", own, moments[..., _POWERS], own),
        )


def grids_of(leads: Array) -> Array:
    low, high = leads.min(axis=1).clip(-REACH, 0), leads.max(axis=1).clip(0, REACH)
    return np.column_stack([low, (high - low) / KNOTS])


def shapes_of(leads: Array) -> tuple[Array, Array]:
    """The hinges and the ramps of `basis._fill_shapes` as quadratics, and their covariances.

    The first is of leads by the two kinds by knots, and then by pieces and powers in one axis.
    """
    grids, ones = grids_of(leads), np.ones(leads.shape[1], np.float32)
    moments = _moments(leads, grids, ones, ones)[..., _POWERS] / len(ones)
    low, width = (values[:, None, None] for values in grids.T)
    apart = np.arange(_PIECES) - np.arange(1, KNOTS + 1)[:, None]  # of each piece from each knot
    side, at_knot = np.sign(apart), apart == 0
    hinges = _quadratic(width * (np.abs(apart) + at_knot / 4), side, at_knot / width)
    ramps = _quadratic(width * side / 2, at_knot, 0)
    one = _quadratic(np.ones_like(width + apart[:1]), 0, 0)
    line = _quadratic(low + width * (np.arange(_PIECES) - 0.5), 1, 0)

    def products(left: Array, right: Array) -> Array:
        return np.einsum("lapi,lpij,lbpj->lab", left, moments, right)

    def part(shapes: Array, along: Array) -> Array:
        return products(shapes, along)[..., None] * along

    kinds = hinges - part(hinges, one) - part(hinges, line), ramps - part(ramps, one)
    covariances = np.stack([products(shapes, shapes) for shapes in kinds], axis=1)
    return np.stack(kinds, axis=1).reshape(len(leads), 2, KNOTS, -1), covariances


def _quadratic(*coefficients: Array | int) -> Array:
    return np.stack(np.broadcast_arrays(*coefficients), axis=-1)


def _moments(leads: Array, grids: Array, residuals: Array, weights: Array) -> Array:
    """By lead and piece: the weights' sums with powers 0 to 4, then the residuals' with 0 to 2."""
    moments = np.zeros((len(leads), _PIECES, 8))
    _add_moments(leads, grids, residuals, weights, moments)
    return moments


@jit
def _locate(x: float, low: float, width: float, inverse: float) -> tuple[int, float]:
    """The piece, and the distance from its middle. The curves are continuous, so rounding at an
    edge does no harm."""
    piece = int(min(max((x - low) * inverse + 1, 0.0), _PIECES - 1.0))
    return piece, x - (low + (piece - 0.5) * width)


@jit
def _add_moments(
    leads: Array, grids: Array, residuals: Array, weights: Array, moments: Array
) -> None:
    for j in range(len(leads)):
        low, width = grids[j, 0], grids[j, 1]
        inverse = 1 / width
        for i in range(len(weights)):
            piece, u = _locate(leads[j, i], low, width, inverse)
            sums, w, r, square = moments[j, piece], weights[i], residuals[i], u * u
            sums[0] += w
            sums[1] += w * u
            sums[2] += w * square
            sums[3] += w * square * u
            sums[4] += w * square * square
            sums[5] += r
            sums[6] += r * u
            sums[7] += r * square


@jit
def _evaluate(
    stored: Array,
    leads: Array,
    grids: Array,
    lead_of: Array,
    quadratics: Array,
    place: Array,
    rows: Array,
    pieces: Array,
    distances: Array,
    found: Array,
) -> None:
    """Fill in `found`. The two arrays before it are scratch."""
    located = -1
    for c in range(len(place)):
        out = found[c]
        if place[c] < 0:
            column = stored[~place[c]]
            for i in range(len(rows)):
                out[i] = column[rows[i]]
            continue
        if lead_of[place[c]] != located:
            located = lead_of[place[c]]
            lead, low, width = leads[located], grids[located, 0], grids[located, 1]
            inverse = 1 / width
            for i in range(len(rows)):
                pieces[i], distances[i] = _locate(lead[rows[i]], low, width, inverse)
        own = quadratics[place[c]]
        for i in range(len(rows)):
            piece, u = np.uintp(pieces[i]), distances[i]  # unsigned, to spare a check of its sign
            out[i] = own[piece, 0] + u * (own[piece, 1] + u * own[piece, 2])
