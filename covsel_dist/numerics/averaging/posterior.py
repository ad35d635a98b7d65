"""The posterior of a linear, logit or log-linear model, averaged over its terms."""

import math
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.averaging.design import Design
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
class Posterior:
    """
    Attributes
    ----------
    design : the terms that were ever in the model
    draws : for each sampled model, the posterior mean of the coefficients
    covariance : of the coefficients given the model, averaged, in units of `error_variance`
    precision : the inverse of each row's variance, in those units; or its working weight
    importance : for each covariate, about the probability that it has a term that matters
    leading : the terms that matter, the largest first
    """

    design: Design
    draws: Array
    covariance: Array
    error_variance: float
    precision: Array
    importance: Array
    leading: list[Term]

    @property
    def coefficients(self) -> Array:
        return self.draws.mean(axis=0)


def average(
    factors: Factors,
    response: Response,
    effort: Effort,
    rng: np.random.Generator,
    related: tuple[Posterior, ...] = (),
) -> Posterior:
    """Search and sample in turns. The terms and covariates of `related` models are favoured."""
    y, arm, binary = response.values, response.arm, response.binary
    linear = response.link == "identity"
    arms, rows = int(arm.max()) + 1, response.weights.sum()
    hints = np.max([np.zeros(factors.count), *(model.importance for model in related)], axis=0)
    prior = Prior(factors, np.bincount(arm, response.weights) / rows, hints)
    pool = Pool(factors, prior, arm, arms)
    # The other links' intercepts have a prior, to stay finite in an arm without events.
    fixed, dof = np.full(arms, 1e-8 if linear else 0.01), 0.0 if binary else max(rows - arms, 1.0)
    predictor = response.start()
    precision, variance, last = np.ones(len(y)), 1.0, False
    if response.link == "log":
        variance = float(y.var())
    importance = np.zeros(factors.count)
    counts: Array = np.zeros(len(prior.urns.inside))
    sizes: dict[Term, int] = {}
    leading: list[Term] = []
    for turn in range(1000):
        working = y
        if not linear:
            working, precision = response.linearised(predictor)
        weights = precision * response.weights
        offered = {*pool.standing, *sizes}
        if turn or not offered:
            residuals = weights * (working - predictor) / math.sqrt(variance)
            residuals = residuals if binary else residuals.clip(-4, 4)
            offered |= pool.screened(
                residuals, weights, leading, importance, counts, offered, effort.proposals
            )
            offered |= pool.variants(leading)
        if turn == 1:
            offered.update(*(model.leading for model in related))
        # Simple terms come first, so that they have the first claim on what they explain.
        terms = sorted(offered, key=lambda t: (t[3] > 0, t[2] > 0, t[0], t[1:]))
        design = Design(factors, terms, arms)
        cross = design.cross_products(working, weights, arm)
        cross[-1, -1] += 1e-7 * rows  # an exact fit would make rounding look like signal
        # The intercepts' places are not read.
        group, odds = (np.append([0] * arms, v) for v in prior.of(design.terms, importance))
        size = np.array([OUT] * arms + [sizes.get(t, OUT) for t in terms], dtype=np.intp)
        # From a term that can barely be seen, to one that explains half of all there is.
        least, most = (
            2 / weights.sum(),
            3.0 if binary else min((0.5 if turn else 2) / variance, 1e5),
        )
        sweeps = effort.sweeps + _BURN if last else effort.search_sweeps
        draws, covariance, inclusion, squares = sample_models(
            cross,
            fixed,
            size,
            least * max(most / least, 8) ** (np.arange(SIZES) / (SIZES - 1)),
            group,
            odds,
            deepcopy(prior.urns),
            dof,
            rng.random((sweeps, len(size), 4)),
            _BURN if last else sweeps // 3,
            min(len(size), arms + _MOST_TERMS),
        )
        before, variance = variance, 1.0 if binary else squares / dof
        strength = (draws * draws).mean(axis=0)[arms:] * weights.sum() / variance
        importance, leading = _what_matters(factors, design, inclusion[arms:], strength)
        used = inclusion > 0
        found = Posterior(
            design.take(used),
            draws[:, used],
            covariance[np.ix_(used, used)],
            variance,
            precision,
            importance,
            leading,
        )
        if last:
            return found if linear else _calibrated(found, response)
        sizes = {
            t: s for t, s, u in zip(terms, size[arms:].tolist(), used[arms:], strict=True) if u
        }
        counts = np.bincount(group[arms:], inclusion[arms:], len(counts))
        if not linear:
            predictor = _mode(found, inclusion[used] > 0.2, response, fixed)
        else:
            predictor = found.design.times(found.coefficients, arm)
            precision = _arm_precisions(response, (y - predictor) ** 2 + 1e-9)
        # While the error still falls fast, there is more to find.
        falling = rows / 2 * math.log(before / variance) > max(15, rows / 100)
        last = turn + 1 >= effort.rounds and (not falling or turn >= (5 if rows < 1500 else 9))
    raise AssertionError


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


def _mode(found: Posterior, common: Array, response: Response, fixed: Array) -> Array:
    """The predictor at which the next round approximates the likelihood: the mode for the common
    terms, each with its posterior mean square as its prior variance."""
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


def _calibrated(found: Posterior, response: Response) -> Posterior:
    shifts = response.shifts(found.design.times(found.coefficients, response.arm))
    return replace(found, draws=found.draws + np.pad(shifts, (0, len(found.design.terms))))
