"""The selector `aic`: backward elimination of main effects by Akaike's information criterion.

Each model can fit a subset of the columns, and bound from below what leaving out more would cost.
The search then need not fit the subsets that those bounds rule out.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from covsel_dist.core.errors import CovselError, counted
from covsel_dist.core.records import (
    Evidence,
    Positive,
    SelectorRecord,
    Settings,
    Statistic,
    columns_of,
)
from covsel_dist.core.rows import Array, Covariates, standardize
from covsel_dist.core.step import Selection, Step, response_columns
from covsel_dist.numerics.threads import thread_map
from covsel_dist.selection.aliasing import by_priority, independent, precision_or_none
from covsel_dist.selection.censored import by_hazard

MOST_PARAMETERS = 1000
MOST_OPERATIONS = 1e12
_TIE = 1e-6  # criteria closer than this are equal

_PERFECT = 1e-12  # a smaller share of unexplained variance is rounding error
_CONVERGED = 1e-8  # the fall in deviance that another Newton step would bring
_MOST_STEPS = 200


def _figures(
    evidence: Evidence, settings: Settings, covariates: Covariates
) -> dict[str, Statistic]:
    levels = dict(zip(covariates.names, covariates.levels, strict=True))
    figures = {}
    for name, change in evidence["aic_change"].items():
        cost = settings["penalty"] * max(1, levels[name] - 1)
        figures[name] = Statistic(change, 0, -cost / 2, cost)
    return figures


@SelectorRecord(
    title="backward elimination of main effects by Akaike's information criterion",
    honours=("missing", "strata", "censoring"),
    statistic="rise in AIC without it; kept at 0 or above",
    figures=_figures,
    thresholds=lambda settings, steps: {
        "stricter": {"penalty": settings["penalty"] * 2},
        "looser": {"penalty": settings["penalty"] / 2},
    },
    # The cap is about where a table is refused.
    seconds=lambda rows, covariates, _: 2e-8 * min(rows * columns_of(covariates) ** 2, 2e10),
)
@by_hazard
def aic(step: Step, *, penalty: Positive = 2.0) -> Selection:
    """Drop the covariate whose loss lowers AIC most, until none does (Akaike, 1974).

    The model has main effects only: a logit for a binary response or a treatment, and least squares
    otherwise. A categorical covariate, ordered or not, has a dummy for each level but one, and
    leaves as a whole.

    Parameters
    ----------
    penalty
        The cost of one parameter, in units of deviance. The log of the number of rows gives BIC.
    """
    names = step.covariates.names
    search = _Elimination(step, penalty)
    aliased = [name for k, name in enumerate(names) if k not in search.left]
    change: dict[str, float] = {}
    while (best := search.best_drop()) is not None:
        k, fit = best
        change[names[k]] = search.change(fit)
        search.drop(k, fit)
    dropped = list(change)
    for k, fit in zip(search.left, thread_map(search.without, search.left), strict=True):
        change[names[k]] = search.change(fit)
    evidence: dict[str, Any] = {
        "aic": search.criterion(search.fit),
        "aic_change": {name: change[name] for name in names if name in change},
        "dropped": dropped,
    }
    if aliased:
        evidence["aliased"] = aliased
    if isinstance(search.model, LogitSubsets) and search.fit.deviance < _TIE:
        evidence["separated"] = True
    kept = {names[k] for k in search.left}.union(step.forced)
    return Selection(tuple(name for name in names if name in kept), evidence)


class SubsetFit(NamedTuple):
    """A maximum-likelihood fit on some of the design's columns."""

    columns: Array
    deviance: float  # −2 log likelihood, up to a constant
    coefficients: Array
    inverse: Array  # of the information matrix, or of the correlation matrix in least squares


class LinearSubsets:
    """A normal linear model. The columns are the rows of `x`, standardised."""

    parameters = 1  # for each column

    def __init__(self, x: Array, correlation: Array, response: Array) -> None:
        self._x, self._correlation = x, correlation
        self._variance = float(response.var())
        self._y = (response - response.mean()) / math.sqrt(self._variance)
        self._moments = x @ self._y / len(response)

    def fit(self, columns: Array, parent: SubsetFit | None = None) -> SubsetFit:
        inverse = _inverse(self._correlation.take(columns, 0).take(columns, 1))
        coefficients = inverse @ self._moments[columns]
        residuals = self._y - coefficients @ self._x.take(columns, 0)
        n = len(residuals)
        unexplained = max(residuals @ residuals / n, _PERFECT)
        return SubsetFit(columns, n * math.log(unexplained * self._variance), coefficients, inverse)

    def least_rise(self, fit: SubsetFit, starts: Array) -> Array:
        """The rise in deviance from leaving out each block of columns. Here it is exact."""
        n = len(self._y)
        unexplained = math.exp(fit.deviance / n) / self._variance
        if unexplained < 2 * _PERFECT:
            return np.zeros(len(starts))
        wald, _ = _wald(fit, starts, offset=0, parameters=1)
        return n * np.log1p(wald / unexplained)


class LogitSubsets:
    """A logit model, multinomial if `indicators` has a row for each of several other classes.

    Coefficients run column by column, the intercept first, with one for each class. If the classes
    can be separated there is no maximum, and the deviance is its limit.
    """

    def __init__(self, x: Array, indicators: Array) -> None:
        self._x = np.vstack([np.ones(x.shape[1]), x])
        self._y = indicators
        self.parameters = len(indicators)
        counts = indicators.sum(axis=1)
        rest = x.shape[1] - counts.sum()
        self._intercepts = np.log(counts / rest)
        self._null = -2 * float(
            counts @ self._intercepts + x.shape[1] * math.log(rest / x.shape[1])
        )

    def fit(self, columns: Array, parent: SubsetFit | None = None) -> SubsetFit:
        """By Newton's method, from the quadratic approximation at `parent` if that is any good."""
        x = self._design(columns)
        deviance = math.inf
        if parent is not None:
            beta = self._restrict(parent, columns)
            deviance, fitted = self._evaluate(x, beta)
        if not deviance < self._null:
            beta = np.concatenate([self._intercepts, np.zeros(len(columns) * self.parameters)])
            deviance, fitted = self._evaluate(x, beta)
        for _ in range(_MOST_STEPS):
            information = self._information(x, fitted)
            score = (x @ (self._y - fitted).T).ravel()
            step = dposv(information, score)[1]
            gain = float(step @ score)
            if gain < _CONVERGED:
                break
            while (trial := self._evaluate(x, beta + step))[0] > deviance and gain > _CONVERGED:
                step, gain = step / 4, gain / 4
            if not trial[0] < deviance:
                break
            beta, (deviance, fitted) = beta + step, trial
        return SubsetFit(columns, deviance, beta, _inverse(information))

    def least_rise(self, fit: SubsetFit, starts: Array) -> Array:
        """A lower bound on the rise in deviance from leaving out each block of columns.

        Let W be the block's Wald statistic, and m the largest change in any log odds under the
        step that the quadratic approximation takes to zero the block. Moving the fitted
        probabilities 1/(1 + m) of the way along that step gives a feasible point of the smaller
        model's dual problem, whose value shows that the rise is at least W/(1 + m/2).
        """
        c = self.parameters
        wald, steps = _wald(fit, starts, offset=1, parameters=c)
        x = self._design(fit.columns)
        if c == 1:
            largest = np.abs(steps @ x).max(axis=1)
        else:
            shifts = (step.reshape(-1, c).T @ x for step in steps)
            largest = np.array([(s.max(0, initial=0) - s.min(0, initial=0)).max() for s in shifts])
        return wald / (1 + largest / 2)

    def _design(self, columns: Array) -> Array:
        return self._x.take(np.concatenate([[0], columns + 1]), 0)

    def _restrict(self, parent: SubsetFit, columns: Array) -> Array:
        stays = np.zeros(len(self._x), dtype=bool)
        stays[0] = stays[columns + 1] = True
        stays = np.concatenate([[True], stays[parent.columns + 1]]).repeat(self.parameters)
        gone = np.flatnonzero(~stays)
        across = parent.inverse.take(gone, 1)
        pull = dposv(across.take(gone, 0), parent.coefficients[gone])[1]
        return (parent.coefficients - across @ pull)[stays]

    def _evaluate(self, x: Array, beta: Array) -> tuple[float, Array]:
        """The deviance, and the probability of each class."""
        eta = beta.reshape(len(x), -1).T @ x
        if len(eta) == 1 and eta.max() < 700:
            odds = np.exp(eta)
            total = odds + 1
            return 2 * float(np.log(total).sum() - np.vdot(self._y, eta)), odds / total
        top = eta.max(axis=0, initial=0)
        odds = np.exp(eta - top)
        total = np.exp(-top) + odds.sum(axis=0)
        return 2 * float((np.log(total) + top).sum() - np.vdot(self._y, eta)), odds / total

    def _information(self, x: Array, fitted: Array) -> Array:
        c = self.parameters
        if c == 1:
            information = (x * (fitted - fitted * fitted)) @ x.T
        else:
            information = np.empty((len(x) * c, len(x) * c))
            for a in range(c):
                for b in range(a + 1):
                    block = (x * (fitted[a] * ((a == b) - fitted[b]))) @ x.T
                    information[a::c, b::c] = information[b::c, a::c] = block
        # Keeps the matrix positive definite along a direction that separates the classes.
        diagonal = information.ravel()[:: len(information) + 1]
        diagonal += 1e-14 * (sum(diagonal.tolist()) + 1e-10)
        return information


def _inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix. On small ones LAPACK is quicker than NumPy."""
    if not len(matrix):
        return matrix
    _, inverse, failed = dposv(matrix, np.identity(len(matrix)))
    return np.linalg.inv(matrix) if failed else inverse


def _wald(fit: SubsetFit, starts: Array, offset: int, parameters: int) -> tuple[Array, Array]:
    """Each block's Wald statistic, and the step of all coefficients that takes the block to 0.

    The blocks begin at `starts` among the fit's columns, which follow `offset` intercepts.
    """
    beta, inverse = fit.coefficients, fit.inverse
    first = (starts + offset) * parameters
    pull = beta / inverse.diagonal()
    if len(beta) - offset == len(starts):
        return (beta * pull)[offset:], (inverse * pull[:, None])[offset:]
    for low, high in zip(first.tolist(), [*first[1:].tolist(), len(beta)], strict=True):
        pull[low:high] = dposv(inverse[low:high, low:high], beta[low:high])[1]
    return np.add.reduceat(beta * pull, first), np.add.reduceat(inverse * pull[:, None], first)


class _Elimination:
    """The state of the elimination: the current fit, and the fits with one covariate less."""

    def __init__(self, step: Step, penalty: float) -> None:
        self._step, self._penalty = step, penalty
        responses, indicators = response_columns(step)
        _check_size(step, max(1, len(responses) - 1), indicators)
        design, self._owner = step.covariates.main_effects()
        x = standardize(design).T.copy()
        self._correlation = x @ x.T / len(design)
        self.model: LinearSubsets | LogitSubsets = (
            LogitSubsets(x, responses[len(responses) > 1 :])
            if indicators
            else LinearSubsets(x, self._correlation, responses[0])
        )
        self._sizes = np.bincount(self._owner)
        self.left = list(range(len(self._sizes)))
        columns = np.arange(len(x))
        self._aliased = precision_or_none(self._correlation) is None
        if self._aliased:
            columns = self._basis(self.left)
            self.left = np.unique(self._owner[columns]).tolist()
        self.fit = self.model.fit(columns)
        self._smaller: dict[int, SubsetFit] = {}

    def criterion(self, fit: SubsetFit) -> float:
        return fit.deviance + self._penalty * (len(fit.columns) + 1) * self.model.parameters

    def change(self, fit: SubsetFit) -> float:
        return self.criterion(fit) - self.criterion(self.fit)

    def drop(self, k: int, fit: SubsetFit) -> None:
        self.left.remove(k)
        self.fit, self._smaller = fit, {}

    def without(self, k: int) -> SubsetFit:
        if k not in self._smaller:
            if self._overlapping():
                fit = self.model.fit(self._basis([j for j in self.left if j != k]))
            else:
                columns = self.fit.columns
                fit = self.model.fit(columns[self._owner[columns] != k], self.fit)
            self._smaller[k] = fit
        return self._smaller[k]

    def best_drop(self) -> tuple[int, SubsetFit] | None:
        """The covariate whose loss lowers the criterion most, if any does, and the fit then."""
        if not self.left:
            return None
        sizes = self._sizes[self.left]
        bounds = sizes * (-self._penalty * self.model.parameters)
        if not self._overlapping():
            bounds = bounds + self.model.least_rise(self.fit, sizes.cumsum() - sizes)
        names, forced = self._step.covariates.names, self._step.forced
        best, least = None, 0.0

        def wins(k: int, change: float) -> bool:
            if abs(change - least) >= _TIE:
                return change < least
            # Ties are the rule under separation, where many models fit perfectly.
            return best is None or self._priority.index(k) > self._priority.index(best)

        for bound, k in sorted(zip(bounds.tolist(), self.left, strict=True)):
            if names[k] in forced or not wins(k, bound):
                continue
            if wins(k, change := self.change(self.without(k))):
                best, least = k, change
        return None if best is None else (best, self.without(best))

    def _overlapping(self) -> bool:
        """Whether some, but not all, of a categorical covariate's dummies are aliased."""
        return self._aliased and len(self.fit.columns) < self._sizes[self.left].sum()

    def _basis(self, covariates: list[int]) -> Array:
        order = [k for k in self._priority if k in covariates]
        columns = (j for k in order for j in np.flatnonzero(self._owner == k).tolist())
        return np.array(sorted(independent(self._correlation, columns)), dtype=np.intp)

    @cached_property
    def _priority(self) -> list[int]:
        return by_priority(self._step)


def _check_size(step: Step, classes: int, iterative: bool) -> None:
    covariates, where = step.covariates, step.name or "this step"
    n, p = covariates.values.shape
    sizes = [
        1 if levels <= 2 else len(np.unique(covariates.values[:, k])) - 1
        for k, levels in enumerate(covariates.levels)
    ]
    parameters = sum(sizes) * classes
    advice = "Use fewer covariates, or the method 'wide'."
    if max(sizes) > 1 and 2 * max(sizes) > sum(sizes):
        widest = covariates.names[sizes.index(max(sizes))]
        advice = f"'{widest}' alone has {max(sizes) + 1:,} levels: merge them, or leave it out."
    if n < sum(sizes) + 2:
        raise CovselError(
            f"The selector 'aic' needs more rows than coefficients; {where} has "
            f"{counted(n, 'row')} for {sum(sizes) + 1:,} coefficients. {advice}"
        )
    # A logit's information matrix is formed anew for every covariate that leaves.
    most = min(MOST_PARAMETERS, int(math.sqrt(MOST_OPERATIONS / n / (p if iterative else 1))))
    if parameters > most:
        raise CovselError(
            f"With {n:,} rows and {counted(p, 'covariate')}, the selector 'aic' fits at most "
            f"{most:,} slopes; {where} needs {parameters:,}. {advice}"
        )
