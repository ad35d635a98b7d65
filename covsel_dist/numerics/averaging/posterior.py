"""The posterior of a linear, logit or log-linear model, averaged over its terms."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.averaging.design import Columns, Design
from covsel_dist.numerics.averaging.factors import Factors, Term, parts
from covsel_dist.numerics.averaging.gibbs import OUT, sample_models
from covsel_dist.numerics.averaging.pool import Pool
from covsel_dist.numerics.averaging.prior import SIZES, Prior
from covsel_dist.numerics.averaging.response import Response

_BURN = 8
_MOST_TERMS = 150  # in one model


@dataclass(frozen=True, kw_only=True)
class Effort:
    rounds: int  # of search, at least
    proposals: int  # new terms from each round's screen
    search_sweeps: int
    sweeps: int  # of the last round, which are averaged


@dataclass(frozen=True, eq=False)
class Linear:
    """The posterior of a linear predictor.

    Attributes
    ----------
    draws : for each sampled model, the posterior mean of the coefficients
    covariance : of the coefficients given the model, averaged, in units of `error_variance`
    precision : the inverse of each row's variance, in those units; or its working weight
    """

    design: Columns
    draws: Array
    covariance: Array
    error_variance: float
    precision: Array

    @property
    def coefficients(self) -> Array:
        return self.draws.mean(axis=0)


@dataclass(frozen=True, eq=False)
class Posterior(Linear):
    """That of a sum of terms.

    Attributes
    ----------
    design : the terms that were ever in the model
    importance : for each covariate, about the probability that it has a term that matters
    leading : the terms that matter, the largest first
    common : which columns were in a fifth of the models or more
    """

    design: Design
    importance: Array
    leading: list[Term]
    common: Array


L = TypeVar("L", bound=Linear)


class Chain:
    """Rounds in which terms are proposed from the residuals, and a Gibbs sampler chooses.

    The terms and covariates of `related` models are favoured.

    Attributes
    ----------
    response : it may be replaced between rounds, by one with other values or weights
    predictor : of each row, after the last round of search
    """

    def __init__(
        self,
        factors: Factors,
        response: Response,
        rng: np.random.Generator,
        related: tuple[Posterior, ...] = (),
    ) -> None:
        self.factors, self.response, self._rng, self._related = factors, response, rng, related
        arm = response.arm
        self._arms, self._rows = int(arm.max()) + 1, response.weights.sum()
        self.hints = np.max([np.zeros(factors.count), *(m.importance for m in related)], axis=0)
        self._prior = Prior(factors, np.bincount(arm, response.weights) / self._rows, self.hints)
        self._pool = Pool(factors, self._prior, arm, self._arms)
        # The other links' intercepts have a prior, to stay finite in an arm without events.
        self._fixed = np.full(self._arms, 1e-8 if response.link == "identity" else 0.01)
        self.predictor, self._precision = response.start(), np.ones(len(arm))
        self._variance = float(response.values.var() or 1.0) if response.link == "log" else 1.0
        self._importance = np.zeros(factors.count)
        self._counts: Array = np.zeros(len(self._prior.urns.inside))  # of terms, by group
        self._sizes: dict[Term, int] = {}
        self._leading: list[Term] = []
        self._turn, self._by_arm = 0, True

    def average(self, effort: Effort) -> Posterior:
        """The whole course: search, sample, and calibrate."""
        self.search(effort)
        return calibrated(self.conclude(effort), self.response)

    def conclude(self, effort: Effort) -> Posterior:
        """The last round, whose sweeps are averaged."""
        return self.sample(effort.proposals, effort.sweeps + _BURN, _BURN)

    def search(self, effort: Effort, between: Callable[[], None] = lambda: None) -> None:
        """At least the effort's rounds, and more while the error still falls fast."""
        rows = self._rows
        for turn in range(6 if rows < 1500 else 10):
            before = self._variance
            self.step(effort)
            between()
            falling = rows / 2 * math.log(before / self._variance) > max(15, rows / 100)
            if turn + 1 >= effort.rounds and not falling:
                break

    def step(self, effort: Effort) -> None:
        """One round of search. The first has main effects only."""
        sweeps = effort.search_sweeps
        self._advance(self.sample(effort.proposals, sweeps, sweeps // 3))

    def sample(self, proposals: int, sweeps: int, burn: int) -> Posterior:
        """A round that leaves the predictor as it is."""
        response, arms, binary = self.response, self._arms, self.response.binary
        working, precision = self.working()
        weights = precision * response.weights
        residuals = weights * (working - self.predictor) / math.sqrt(self._variance)
        # Simple terms come first, so that they have the first claim on what they explain.
        terms = sorted(
            self._offered(residuals, weights, proposals),
            key=lambda t: (t[3] > 0, t[2] > 0, t[0], t[1:]),
        )
        design = Design(self.factors, terms, arms)
        cross = design.cross_products(working, weights, response.arm)
        cross[-1, -1] += 1e-7 * self._rows  # an exact fit would make rounding look like signal
        # The intercepts' places are not read.
        group, odds = (np.append([0] * arms, v) for v in self._odds(design.terms))
        size = np.array([OUT] * arms + [self._sizes.get(t, OUT) for t in terms], dtype=np.intp)
        # From a term that can barely be seen, to one that explains half of all there is.
        least = 2 / weights.sum()
        most = 3.0 if binary else min((0.5 if self._turn else 2) / self._variance, 1e5)
        dof = 0.0 if binary else max(self._rows - arms, 1.0)
        draws, covariance, inclusion, squares = sample_models(
            cross,
            self._fixed,
            size,
            least * max(most / least, 8) ** (np.arange(SIZES) / (SIZES - 1)),
            group,
            odds,
            deepcopy(self._prior.urns),
            dof,
            self._rng.random((sweeps, len(size), 4)),
            burn,
            min(len(size), arms + self._most_terms),
        )
        self._variance = variance = 1.0 if binary else squares / dof
        strength = (draws * draws).mean(axis=0)[arms:] * weights.sum() / variance
        self._importance, self._leading = _what_matters(
            self.factors, design, inclusion[arms:], strength
        )
        used, self._turn = inclusion > 0, self._turn + 1
        kept = zip(terms, size[arms:].tolist(), used[arms:], strict=True)
        self._sizes = {term: size for term, size, is_used in kept if is_used}
        self._counts = np.bincount(group[arms:], inclusion[arms:], len(self._counts))
        return Posterior(
            design.take(used),
            draws[:, used],
            covariance[np.ix_(used, used)],
            variance,
            precision,
            self._importance,
            self._leading,
            inclusion[used] > 0.2,
        )

    def working(self) -> tuple[Array, Array]:
        """The response and the precisions of the linear model that stands for this one."""
        if self.response.link == "identity":
            return self.response.values, self._precision
        return self.response.linearised(self.predictor)

    def trust_weights(self) -> None:
        """From now on the response's weights allow for the arms' variances."""
        self._precision, self._by_arm = np.ones(len(self._precision)), False

    @property
    def _most_terms(self) -> int:
        return _MOST_TERMS

    def _offered(self, residuals: Array, weights: Array, proposals: int) -> set[Term]:
        offered = {*self._pool.standing, *self._sizes}
        if self._turn or not offered:
            residuals = residuals if self.response.binary else residuals.clip(-4, 4)
            found = self._leading, self._importance, self._counts
            offered |= self._pool.screened(residuals, weights, *found, offered, proposals)
            offered |= self._pool.variants(self._leading)
        if self._turn == 1:
            offered.update(*(model.leading for model in self._related))
        return offered

    def _odds(self, terms: Array) -> tuple[Array, Array]:
        return self._prior.of(terms, self._importance)

    def _advance(self, found: Posterior) -> None:
        response = self.response
        if response.link == "identity":
            self.predictor = found.design.times(found.coefficients, response.arm)
            if self._by_arm:
                squares = (response.values - self.predictor) ** 2 + 1e-9
                self._precision = _arm_precisions(response, squares)
        else:
            self.predictor = _mode(found, response, self._fixed)


def _what_matters(
    factors: Factors, design: Design, inclusion: Array, strength: Array
) -> tuple[Array, list[Term]]:
    """A term matters as far as it is in the model, with a χ² (`strength`) of 8 or so."""
    matters, codes = np.minimum(inclusion, strength / 8), design.terms[:, 1:]
    covariate = parts(codes)[0]
    matters[covariate[:, 0] >= factors.count] = 0.0  # nothing is built on a propensity score
    weights = (codes > 0) * matters[:, None]
    importance = np.bincount(covariate.ravel(), weights.ravel(), factors.count)[: factors.count]
    order = np.argsort(-strength.astype(np.float32), kind="stable")
    return np.minimum(importance, 1.0), [
        tuple(t) for t in design.terms[order[matters[order] > 0.351]].tolist()
    ]


def _mode(found: Posterior, response: Response, fixed: Array) -> Array:
    """The predictor at which the next round approximates the likelihood: the mode for the common
    terms, each with its posterior mean square as its prior variance."""
    common = found.common
    columns = np.hstack([block for _, block in found.design.take(common).blocks(response.arm)])
    squares = (found.draws**2).mean(axis=0) / found.error_variance + found.covariance.diagonal()
    penalty = 1 / squares[common]
    penalty[: len(fixed)] = fixed
    return response.mode(columns, penalty, found.coefficients[common])


def _arm_precisions(response: Response, squares: Array) -> Array:
    """Each arm has an error variance of its own, drawn towards the common one."""
    common = np.average(squares, weights=response.weights)
    precision = 1 / response.by_arm(squares, 20.0, common)[response.arm]
    return precision / np.average(precision, weights=response.weights)


def calibrated(found: L, response: Response) -> L:
    """With each arm's fitted mean made the real one, as it always is under the identity link."""
    if response.link == "identity":
        return found
    shifts = response.shifts(found.design.times(found.coefficients, response.arm))
    return replace(found, draws=found.draws + np.pad(shifts, (0, found.design.width - len(shifts))))
