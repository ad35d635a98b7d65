"""The columns of a pool of terms, made for some rows at a time so that a long table fits."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.averaging.factors import SHARED, Factors, Term

_BLOCK_CELLS = 3_000_000  # a design that has no more than these is held whole
_BLOCK_ROWS = 1024  # of one that has, so that a block stays in the CPU's cache


class Columns(ABC):
    """The columns of a linear predictor, which depend on the arm that each row is put in."""

    @property
    @abstractmethod
    def width(self) -> int: ...

    @abstractmethod
    def blocks(self, arm: Array) -> Iterator[tuple[slice, Array]]:
        """Some rows, and the columns by those rows, if each row were in its `arm`."""

    def times(self, coefficients: Array, arm: Array) -> Array:
        """The predictor of each row."""
        return np.concatenate([coefficients @ block for _, block in self.blocks(arm)], axis=-1)

    def totals(self, weights: Array, arm: Array) -> Array:
        """The weighted sum of each column."""
        return np.sum([block @ weights[rows] for rows, block in self.blocks(arm)], axis=0)

    def cross_products(self, response: Array, weights: Array, arm: Array) -> Array:
        """The weighted cross-products of the columns, with the response last."""
        width, root = self.width, np.sqrt(weights)
        cross, response = np.zeros((width + 1, width + 1)), response * root
        for rows, block in self.blocks(arm):
            block *= root[rows]
            cross[:-1, :-1] += block @ block.T
            cross[-1, :-1] += block @ response[rows]
        cross[:-1, -1], cross[-1, -1] = cross[-1, :-1], response @ response
        return cross


class Design(Columns):
    """An intercept for each arm, and then the terms.

    A term's product is standardised over all rows, and then set to 0 outside its arm. So an arm
    that sees little of it learns little about it, and the posterior says so.
    """

    def __init__(self, factors: Factors, terms: list[Term], arms: int) -> None:
        self._factors, self.arms, n = factors, arms, factors.rows
        self.terms = np.array(terms, dtype=np.intp).reshape(-1, 4)
        step = max(256, _BLOCK_CELLS // (len(terms) + arms))
        step = step if step >= n else min(step, _BLOCK_ROWS)
        self._blocks = [slice(start, start + step) for start in range(0, n, step)]
        sums, squares = np.zeros(len(terms)), np.zeros(len(terms))
        for rows in self._blocks:
            products = factors.columns(self.terms[:, 1:], rows)
            sums += products.sum(axis=1)
            squares += np.einsum("ij,ij->i", products, products)
        variance = squares / n - (sums / n) ** 2
        real = variance > 1e-10 * squares / n + 1e-16
        self._centre = (sums / n)[:, None]
        self._scale = (real / np.sqrt(np.where(real, variance, 1)))[:, None]
        self._whole = None if self._blocks[1:] else self._standardised(products)

    @property
    def width(self) -> int:
        return self.arms + len(self.terms)

    @property
    def rows(self) -> int:
        return self._factors.rows

    def at(self, factors: Factors) -> Self:
        """The same columns, in the rows that these factors are of."""
        if factors is self._factors:
            return self
        other, step = copy.copy(self), self._blocks[0].stop
        other._factors, other._whole = factors, None
        other._blocks = [slice(start, start + step) for start in range(0, factors.rows, step)]
        return other

    def take(self, columns: Array) -> Design:
        """The design with only the marked columns, which include the intercepts."""
        part, kept = copy.copy(self), columns[self.arms :]
        part.terms, part._centre, part._scale = (
            values[kept] for values in (self.terms, self._centre, self._scale)
        )
        part._whole = None if self._whole is None else self._whole[kept]
        return part

    def blocks(self, arm: Array) -> Iterator[tuple[slice, Array]]:
        for rows in self._blocks:
            yield rows, self.columns(arm[rows], rows)

    def columns(self, arm: Array, rows: slice) -> Array:
        """The terms' columns in these rows, whose arms are given."""
        if self._whole is None:
            products = self._standardised(self._factors.columns(self.terms[:, 1:], rows))
        else:
            products = self._whole[:, rows]
        columns = np.empty((self.arms + len(products), len(arm)))
        columns[: self.arms] = arm == np.arange(self.arms)[:, None]
        columns[self.arms :] = products
        own = np.flatnonzero(self.terms[:, 0] != SHARED)
        columns[self.arms + own] *= columns[self.terms[own, 0]]
        return columns

    def _standardised(self, products: Array) -> Array:
        products -= self._centre
        products *= self._scale
        return products
