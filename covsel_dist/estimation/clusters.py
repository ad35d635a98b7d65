"""The variance of an estimate whose rows come in clusters or strata, and its degrees of freedom.

Both start from the totals of the influence values in each sampling unit (Liang and Zeger, 1986).
With few clusters those totals are too small, because a model fits a cluster's own errors, and their
sum of squares is itself uncertain. Bell and McCaffrey (2002) correct both for a linear regression,
as if its errors were independent with one variance. Any other estimator names the regression that
stands in for it, its `WorkingModel`.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from covsel_dist.core.means import WorkingModel
from covsel_dist.core.rows import Array, Rows
from covsel_dist.core.sample import Sample, arm_of
from covsel_dist.estimation.span import Span, main_effects

if TYPE_CHECKING:  # SciPy's matrices are slow to import, and most tables have no clusters
    from scipy.sparse import csr_array

_EXACT_FIT = 1e-9  # a residual variance below this is 0: the model has a term for the cluster
_BATCH_VALUES = 5_000_000


def design_variance(rows: Rows, influence: Array) -> float:
    """The variance of summed influence values, if units are drawn with replacement.

    It is Σ m/(m − 1) Σ (total − mean)² over the strata, each of m units, as in R's survey. Rows
    without strata are left uncentred.
    """
    return float(design_covariance(rows, influence))


def design_covariance(rows: Rows, influence: Array) -> Array:
    """As `design_variance`, for a column of influence values from each of several estimates."""
    units = _Units(rows)
    totals = units.totals(influence)
    return totals.T @ units.centred(totals)


def stratum_sizes(rows: Rows) -> Array | None:
    """For each row, how many units were drawn from its stratum."""
    if rows.strata is None or rows.stratum_size is not None:
        return rows.stratum_size
    units = _Units(rows)
    return np.rint(1 / units.share.clip(1e-300) * (units.share > 0)).clip(1).astype(int)[units.of]


def clustered_variance(
    sample: Sample, influence: Array, model: WorkingModel, a: float, b: float
) -> tuple[float, float]:
    """The variance of a·μ₁ + b·μ₀, from its influence values, and its degrees of freedom.

    A cluster's total has a part from its residuals, and a part from its place in the population.
    The first is enlarged as in CR2, and the second by 1/√(1 − share), which is CR2 for a mean.
    Chance errors in the predictions spread the second part too, so what that is expected to add is
    taken from the first. With strata the variance is `design_variance`, uncorrected.
    """
    from scipy.linalg import block_diag

    units, corrected = _Units(sample), sample.strata is None
    if min(len(np.unique(units.of[arm_of(sample, t)])) for t in sample.contrast) < 2:
        return math.nan, math.nan
    fits = list(_fits(sample, model, a, b, units, corrected))
    own, enlarged, squares = np.sum([(f.own, f.enlarged, f.squares) for f in fits], axis=0)
    fitted, weighted, spread = (np.hstack(x) for x in zip(*(f.sums for f in fits), strict=True))
    covariance = block_diag(*(f.covariance for f in fits))
    totals = units.totals(influence)
    if corrected:
        shares = np.zeros(len(influence)) if model.shares is None else np.abs(model.shares)
        stretch = 1 / np.sqrt(1 - units.totals(shares).clip(max=0.9))
        spread = spread * stretch[:, None]
        expected = squares.sum() + ((fitted @ covariance - 2 * weighted) * fitted).sum()
        wanted = sum(f.variance for f in fits) - (spread @ covariance * spread).sum()
        keep = math.sqrt(max(wanted, 0.0) / expected) if max(wanted, 0.0) < expected else 1.0
        totals = keep * enlarged + stretch * (totals - own)
        squares, fitted, weighted = keep**2 * squares, keep * fitted, keep * weighted
    df = _satterthwaite(units, squares, weighted, fitted - spread, covariance)
    return float(totals @ units.centred(totals)), df


class _Units:
    """The clusters, or else the rows, and the strata that they were drawn from."""

    def __init__(self, rows: Rows) -> None:
        n = len(rows.treatment)
        labels = np.arange(n) if rows.cluster is None else rows.cluster
        if rows.strata is not None:  # a label may recur in each stratum
            labels = rows.strata * (labels.max() + 1) + labels
        _, first, self.of = np.unique(labels, return_index=True, return_inverse=True)
        self.count = len(first)
        self._sum = _summing(self.of, self.count)
        # Centring on the mean of infinitely many units leaves a total as it is.
        stratum, size = np.zeros(self.count, dtype=np.intp), np.full(self.count, math.inf)
        if rows.strata is not None:
            stratum = np.unique(rows.strata[first], return_inverse=True)[1]
            given = rows.stratum_size
            size = np.bincount(stratum)[stratum] if given is None else given[first]
            size = np.where(size > 1, size, math.inf)  # a lone unit is taken about 0
        self._stratum, self._by_stratum = stratum, _summing(stratum, stratum.max() + 1)
        self.share, self.factor = 1 / size, 1 / (1 - 1 / size)

    def totals(self, values: Array, rows: Array | None = None) -> Array:
        """By unit, of values for all rows or for these."""
        return (self._sum if rows is None else _summing(self.of[rows], self.count)) @ values

    def stratum_means(self, totals: Array) -> Array:
        return ((self._by_stratum @ totals)[self._stratum].T * self.share).T

    def centred(self, totals: Array) -> Array:
        """Ω times the totals, where the variance is totals′ Ω totals."""
        return ((totals - self.stratum_means(totals)).T * self.factor).T


class _Fit:
    """One regression of a working model, in coordinates X in which X′WX = I.

    Attributes
    ----------
    own, enlarged : each cluster's total of pull × residual, before and after CR2's adjustment A
    squares : each cluster's total of (A·pull)²
    sums : each cluster's totals of X·A·pull, of WX·A·pull, and of share × (X − its mean)
    covariance, variance : of the coefficients and of the estimate, for errors of variance 1
    """

    def __init__(
        self,
        units: _Units,
        model: WorkingModel,
        pull: Array,
        columns: Array,
        weights: Array,
        averaged: Array,
        corrected: bool,
    ) -> None:
        rows = np.flatnonzero(weights)
        span, weights, pull = Span(columns[rows]), weights[rows, None], pull[rows]
        design = span.design(columns[rows])
        sizes, axes = np.linalg.eigh(design.T @ (weights * design))
        kept = sizes > 1e-12 * sizes[-1]
        whiten = axes[:, kept] / np.sqrt(sizes[kept])
        x = design @ whiten
        wx = weights * x
        residuals = model.response[rows] - x @ (model.response[rows] @ wx)
        self.covariance, self.variance = wx.T @ wx, pull @ pull
        adjusted = _adjusted(pull, x, wx, self.covariance, units.of[rows]) if corrected else pull
        self.own = units.totals(pull * residuals, rows)
        self.enlarged = units.totals(adjusted * residuals, rows)
        self.squares = units.totals(adjusted**2, rows)
        spread = (span.design(averaged) - span.design(0 * averaged[:1])) @ whiten
        self.sums = [*(units.totals(adjusted[:, None] * m, rows) for m in (x, wx)), spread]


def _fits(
    sample: Sample, model: WorkingModel, a: float, b: float, units: _Units, corrected: bool
) -> Iterator[_Fit]:
    treatment, pulls = sample.treatment, (a * model.pulls[0], b * model.pulls[1])
    weights = np.abs(model.pulls).sum(axis=0) if model.weights is None else model.weights
    weights = weights * ~np.isnan(sample.outcome)
    columns = np.empty((len(treatment), 0))
    if model.terms != "means":
        columns = main_effects(sample.covariates)[0]
    averaged = np.zeros((units.count, columns.shape[1]))
    if model.shares is not None:
        averaged = units.totals(model.shares[:, None] * (columns - model.shares @ columns))
    if model.terms == "common":
        arms = treatment[:, None] == np.unique(treatment)
        columns = np.hstack([columns, arms])
        averaged = (a + b) * np.pad(averaged, ((0, 0), (0, arms.shape[1])))
        yield _Fit(units, model, pulls[0] + pulls[1], columns, weights, averaged, corrected)
        return
    for level, pull, factor in zip(sample.contrast, pulls, (a, b), strict=True):
        in_arm = weights * (treatment == level)
        yield _Fit(units, model, pull, columns, in_arm, factor * averaged, corrected)


def _adjusted(pull: Array, x: Array, wx: Array, covariance: Array, cluster: Array) -> Array:
    """A·pull in each cluster, where A is the inverse root of its residuals' covariance.

    That covariance is I − X(WX)′ − WXX′ + X·covariance·X′. It differs from I only in the span of
    the cluster's X and WX, so a large cluster needs no large matrix. Where it is singular the root
    is that of the generalised inverse, as in R's estimatr.
    """
    found, order, sizes = pull.copy(), cluster.argsort(kind="stable"), np.bincount(cluster)
    starts, terms = sizes.cumsum() - sizes, x.shape[1]
    for size in np.unique(sizes[sizes > 0]):
        alike = order[starts[sizes == size, None] + np.arange(size)]
        step = max(1, _BATCH_VALUES // (size * terms))
        for rows in (alike[k : k + step] for k in range(0, len(alike), step)):
            basis, both = np.linalg.qr(np.concatenate([x[rows], wx[rows]], axis=2))
            left, right = both[..., :terms], both[..., terms:]
            change = (left @ covariance - right) @ left.mT - left @ right.mT
            values, axes = np.linalg.eigh(np.eye(change.shape[1]) + change)
            roots = (values > _EXACT_FIT) / np.sqrt(values.clip(_EXACT_FIT))
            along = axes.mT @ (basis.mT @ pull[rows, None])
            found[rows] += (basis @ (axes @ ((roots[..., None] - 1) * along)))[..., 0]
    return found


def _satterthwaite(
    units: _Units, squares: Array, weighted: Array, fitted: Array, covariance: Array
) -> float:
    """tr(ΩΓ)² / tr(ΩΓΩΓ), for the covariance Γ of the clusters' totals under the working model.

    Γ = diag(squares) + F·C·F′ with F = [weighted, fitted], so no matrix has a row and a column for
    every cluster.
    """
    one, share, factor = np.eye(len(covariance)), units.share, units.factor
    c = np.block([[0 * one, -one], [-one, covariance]])
    f = np.hstack([weighted, fitted])
    centred = units.centred(f)
    small = c @ (f.T @ centred)
    trace = squares.sum() + np.trace(small)
    near = (1 - 2 * share) * squares + share * units.stratum_means(squares)
    second = (factor**2 * squares) @ near + (small * small.T).sum()
    second += 2 * (c * ((centred.T * squares) @ centred)).sum()
    return float(np.clip(trace**2 / second, 1, units.count)) if second > 0 else 1.0


def _summing(groups: Array, count: int) -> "csr_array":
    """The matrix that adds up rows by group."""
    from scipy.sparse import csr_array

    n = len(groups)
    return csr_array((np.ones(n), (groups, np.arange(n))), shape=(count, n))
