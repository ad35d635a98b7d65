"""How much a model needs each covariate, on the scale of a z statistic."""

import math

import numpy as np
from scipy.special import chdtrc, ndtri

from covsel_dist.core.rows import Array
from covsel_dist.numerics.anova.basis import ALONE, LEAD, Basis
from covsel_dist.numerics.anova.design import columns_in, rows_in
from covsel_dist.numerics.anova.model import (
    Model,
    logit_mode,
    penalised_deviance,
    precisions,
    sweep,
)
from covsel_dist.numerics.anova.search import error_correlation, prices, residuals
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.long_tables import row_blocks
from covsel_dist.numerics.sampling import Sampling

Refits = dict[tuple[int, ...], tuple[Array, float]]  # by the covariates left out, in their order


class Significance:
    """Tests of leaving out all of a covariate's terms, from a model that shrinks as they go.

    The likelihood-ratio statistic is charged for the terms that a search found: each pays its
    Occam factor and its price. What remains is referred to χ² on the linear term's degrees of
    freedom. So a covariate with only a linear effect scores its ordinary |z|.

    A logit's new fits go into `refits`, which other tests of the same model may share.
    """

    def __init__(self, basis: Basis, model: Model, response: Array, refits: Refits) -> None:
        self._refits, self._dropped = refits, tuple[int, ...]()
        self._columns = np.arange(len(model.design))  # those of the design that are left
        self._response, self._binary = response, model.binary
        self._design, self._table = model.design, model.table
        self._precision = precisions(model.levels, model.edges)
        _, curve_price, product_price = prices(basis.covariates)
        # By column: the covariates in it (−1 for none), and its share of its term's price.
        self._owners = np.full((2, len(model.design)), -1, dtype=np.intp)
        self._price = np.zeros(len(model.design))
        for t, (a, b) in enumerate(model.terms):
            first, last = model.edges[t : t + 2]
            self._owners[0, first:last] = basis.owner[a]
            if b != ALONE:
                self._owners[1, first:last] = basis.owner[b]
            if b != ALONE or basis.role[a] != LEAD:
                price = curve_price if b == ALONE else product_price
                self._price[first:last] = price / (last - first)
        self._count, self._sampling = basis.covariates, basis.sampling
        self._size = len(response) if basis.weights is None else basis.weights.sum()
        self._weights = basis.weights
        if basis.sampling:
            self._scores, self._variances = residuals(model, response, model.predictor)
            self._correlation = error_correlation(basis.sampling, model, response)
        if model.binary:
            self._deviance = penalised_deviance(model, response)
        elif not basis.sampling:
            blocks = (rows_in(model.design, rows) for rows in row_blocks(len(response)))
            leverage = np.hstack([np.einsum("ij,ij->j", model.covariance @ x, x) for x in blocks])
            spread = (response - model.predictor) ** 2 / np.maximum(1 - leverage, 1e-3) + 1e-7
            self._spread = spread / spread.mean()

    def rough_scores(self) -> dict[int, float]:
        """Wald's test of each covariate in the model. Call it again after every `drop`."""
        self._wald, self._charge, self._df, self._shift, used = _wald_tests(
            self._table, self._precision, self._owners, self._price, self._count
        )
        self._dof = max(self._size - used, 1.0)
        return {k: self._z(k, self._wald[k]) for k in np.flatnonzero(self._df).tolist()}

    def score(self, k: int, exact: bool) -> float:
        """A covariate's score: for a logit by a new fit if `exact`, else allowing for the errors
        being larger on the rows that the covariate explains (a sandwich variance)."""
        fall = self._refit(k)[1] - self._deviance if self._binary and exact else self._wald[k]
        if self._sampling:
            return self._z(k, fall / self._design_effect(k, self._sampling))
        if self._binary:
            return self._z(k, fall)
        moved = self._moved(k) ** 2
        inflation = moved @ self._spread / (moved.sum() + 1e-300)
        return self._z(k, fall / max(inflation, 1.0))

    def _moved(self, k: int) -> Array:
        """How far each row's predictor moves without this covariate."""
        return np.bincount(self._columns, self._shift[k], len(self._design)) @ self._design

    def _design_effect(self, k: int, sampling: Sampling) -> float:
        """The factor by which weights and clusters inflate the statistic (Rao and Scott, 1984)."""
        moved = self._moved(k)
        by_weights = (moved * self._scores) @ (moved * self._scores)
        by_weights /= moved**2 @ self._variances + 1e-300
        spread = np.sqrt(self._variances / sampling.weights)
        return max(by_weights, 0.25) * sampling.design_effect(moved * spread, self._correlation)

    def _z(self, k: int, fall: float) -> float:
        """A covariate's z score, from the fall in penalised deviance or sum of squares."""
        if self._binary:
            return z_scale(fall - self._charge[k], self._df[k])
        net = self._dof * fall / self._table[-1, -1] - self._charge[k]
        # The logarithm turns a t statistic into a z statistic, very nearly.
        return z_scale(self._dof * math.log1p(max(net, 0.0) / self._dof), self._df[k])

    def drop(self, k: int) -> None:
        stay = (self._owners != k).all(axis=0)
        if self._binary:
            self._table, self._deviance = self._refit(k)
        else:
            table = self._table.copy()
            for column in np.flatnonzero(~stay).tolist():
                sweep(table, column, column + 1, self._precision[column], -1.0)
            bordered = np.append(stay, True)
            self._table = table[bordered].compress(bordered, axis=1)
        self._columns, self._precision = self._columns[stay], self._precision[stay]
        self._dropped += (k,)
        self._owners, self._price = self._owners.compress(stay, axis=1), self._price[stay]

    def _refit(self, k: int) -> tuple[Array, float]:
        if (key := (*self._dropped, k)) not in self._refits:
            stay = (self._owners != k).all(axis=0)
            start = (self._table[-1, :-1] - self._shift[k])[stay]
            design, precision = columns_in(self._design, self._columns[stay]), self._precision[stay]
            self._refits[key] = logit_mode(design, self._response, precision, start, self._weights)
        return self._refits[key]


def entry_scores(basis: Basis, model: Model, response: Array) -> Array:
    """The score test of a linear effect for each covariate outside the model; 0 for the others."""
    rest, weights = residuals(model, response, model.predictor)
    inside = [block for term in model.terms for block in term if block != ALONE]
    outside = (basis.role == LEAD) & ~np.isin(basis.owner, basis.owner[inside])
    columns = basis.columns[outside.repeat(basis.size)]
    size, owner = basis.size[outside], basis.owner[outside]
    start = size.cumsum() - size
    score, whole = np.zeros((2, len(columns)))
    shared = np.zeros((len(columns), len(model.design)))
    for rows in row_blocks(len(rest)):
        some = columns[:, rows].astype(float)
        score += some @ rest[rows]
        shared += some @ (rows_in(model.design, rows) * weights[rows]).T
        whole += np.einsum("ij,ij,j->i", some, some, weights[rows])
    explained = shared @ model.covariance
    variance = whole - np.einsum("ij,ij->i", explained, shared)
    scores = np.zeros(basis.covariates)
    scores[owner] = (np.abs(score) / np.sqrt(np.maximum(variance, 1e-6 * whole + 1e-12)))[start]
    for t in np.flatnonzero(size > 1).tolist():
        own = slice(start[t], start[t] + size[t])
        block = (columns[own] * weights) @ columns[own].T - explained[own] @ shared[own].T
        values, axes = np.linalg.eigh(block)
        free = values > 1e-6 * whole[own].sum()
        scores[owner[t]] = z_scale(
            ((score[own] @ axes)[free] ** 2 / values[free]).sum(), free.sum()
        )
    return scores


def z_scale(statistic: float, df: float) -> float:
    """The |z| with the same p-value as this χ² statistic."""
    if statistic <= 0 or df <= 1:
        return math.sqrt(max(statistic, 0.0))
    tail = chdtrc(df, statistic)
    if tail > 1e-300:
        return abs(float(ndtri(tail / 2)))
    return math.sqrt(statistic - df - (df - 1) * math.log(statistic / df))


@jit(allocates=True, reorder=True)
def _wald_tests(
    table: Array, precision: Array, owners: Array, price: Array, count: int
) -> tuple[Array, Array, Array, Array, float]:
    """By covariate: Wald's statistic, the charge, the degrees of freedom (0 if it is not in the
    model), and how the coefficients move without it. Last, the model's degrees of freedom."""
    m = len(precision)
    wald, charge, df = np.zeros(count), np.zeros(count), np.zeros(count)
    shift, columns = np.zeros((count, m)), np.empty(m, dtype=np.intp)
    used = 0.0
    for j in range(m):
        used += 1 + table[j, j] * precision[j]
    for k in range(count):
        width = 0
        for searched in (True, False):
            for j in range(m):
                if (owners[0, j] == k or owners[1, j] == k) and (price[j] > 0) == searched:
                    columns[width] = j
                    width += 1
        if width == 0:
            continue
        own = np.zeros((width + 1, width + 1))
        for i in range(width):
            for j in range(width):
                own[i, j] = -table[columns[i], columns[j]]
            own[i, width] = own[width, i] = table[m, columns[i]]
        for i in range(width):
            j = columns[i]
            own[i, i] = max(own[i, i], 1e-30)
            if price[j] > 0:
                charge[k] += price[j] - np.log(own[i, i] * precision[j])
            else:
                df[k] += 1 + table[j, j] * precision[j]
            sweep(own, i, i + 1, 0.0, 1.0)
        wald[k], df[k] = max(-own[width, width], 0.0), max(df[k], 1.0)
        for i in range(width):
            for j in range(m):
                shift[k, j] -= table[columns[i], j] * own[width, i]
    return wald, charge, df, shift, used
