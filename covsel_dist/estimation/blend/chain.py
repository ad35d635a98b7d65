"""One chain of `blend`: models of the treatment, and then of the outcome under each link."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from covsel_dist.core.rows import Array, Covariates
from covsel_dist.estimation.blend.processes import Processes
from covsel_dist.estimation.standardisation import AveragedFit, CanonicalSample, Scores
from covsel_dist.numerics.averaging import noise
from covsel_dist.numerics.averaging.background import Extended, with_background
from covsel_dist.numerics.averaging.factors import Factors
from covsel_dist.numerics.averaging.posterior import Effort, Posterior, calibrated
from covsel_dist.numerics.averaging.response import Link, Response
from covsel_dist.numerics.averaging.search import WideChain

Links = dict[Link, tuple[float, float]]  # each with the origin and the step to measure by

_SCORE_EFFORT = Effort(rounds=2, proposals=25, search_sweeps=20, sweeps=52)
_OUTCOME_EFFORT = Effort(rounds=3, proposals=40, search_sweeps=24, sweeps=92)
_LEAST_SKEWNESS = 0.7  # of an outcome for which a log link is tried too


def links_for(table: CanonicalSample) -> Links:
    """Those that may suit the outcome."""
    if table.binary:
        return {"logit": table.binary}
    y = table.outcome[table.seen]
    links: Links = {"identity": (y.mean(), y.std() or 1.0)}
    if abs(skewness := np.mean(((y - y.mean()) / (y.std() or 1.0)) ** 3)) > _LEAST_SKEWNESS:
        origin = y.min() if skewness > 0 else y.max()
        links["log"] = origin, y.mean() - origin
    return links


class Surface:
    """The outcome's model under one link.

    Attributes
    ----------
    fitted : the terms and the background, fitted to outcomes whose long tails were cut
    importance : for each covariate, about the probability that it has a term that matters
    tails : what is put back of each row's tail, by the probability that tails do not average 0
    variances, third_moments : of each row's error. These and the tails are in steps.
    """

    def __init__(
        self,
        table: CanonicalSample,
        scores: Scores,
        link: Link,
        scale: tuple[float, float],
        rng: np.random.Generator,
    ) -> None:
        self._table, self._scores, arm = table, scores, table.arm
        response, shifts = table.response(link, *scale)
        values, counts = response.values, response.weights
        self._factors = factors = table.factors.with_scores(scores.logits)
        surprise = (arm == np.arange(table.arms)[:, None]) - scores.treatment
        response = noise.as_independent(factors, response, table.cluster, rng, surprise)
        chain, effort = WideChain(factors, response, rng, scores.models), _OUTCOME_EFFORT
        spread = None
        chain.step(effort)
        if response.binary:
            chain.search(effort)
        else:
            spread = noise.search_robustly(chain, table.factors, effort, rng)
        working, response = chain.working()[0], chain.response
        self._terms = chain.conclude(effort)
        self.importance = self._terms.importance
        inputs = self._inputs(factors, scores.logits)
        relevance = self.importance + 0.3 * chain.hints + 0.3 / factors.count
        relevance *= table.factors.knots > 0  # a category's codes have no distances
        sizes = spread
        if spread is not None and link == "log":  # less what the link itself expects
            sizes = spread / np.sqrt(self._terms.precision)
        self._processes = Processes(*inputs, relevance, sizes, arm, table.levels, rng)
        model = with_background(self._terms, self._processes.own, response, working)
        self.fitted = fitted = AveragedFit(
            calibrated(model, response), response, values, *scale, shifts
        )
        if spread is None:
            risk = fitted.means
            self.tails, self.variances = np.zeros(len(arm)), model.precision
            self.third_moments = risk * (1 - risk) * (1 - 2 * risk)
            return
        tails, errors = values - response.values, values - fitted.means
        asymmetry = noise.asymmetry(errors / spread, tails / spread, arm, counts)
        size = np.average((fitted.errors / spread) ** 2, weights=counts)
        self.tails, self.variances = asymmetry * tails, (size + 1e-100) * spread**2
        cubes = noise.mean_cubes(errors / spread, arm, table.seen)
        self.third_moments = asymmetry * cubes[arm] * spread**3

    def predict(self, others: Covariates, arms: list[int]) -> Array:
        """The means of other rows in each of these arms."""
        table, fitted = self._table, self.fitted
        known, values = table.covariates.values, others.take(table.names).values
        logits = self._scores.at(table.factors.at(known, values))
        factors = self._factors.at(
            np.hstack([known, self._scores.logits.T]), np.hstack([values, logits.T])
        )
        design, processes = fitted.model.design, self._processes.at(*self._inputs(factors, logits))
        assert isinstance(design, Extended)
        design = replace(design, terms=design.terms.at(factors), processes=processes)
        moved = replace(fitted, model=replace(fitted.model, design=design))
        found = [moved.predict(np.full(len(values), a), fitted.shifts[a])[0] for a in arms]
        return fitted.origin + fitted.step * np.array(found)

    def _inputs(self, factors: Factors, logits: Array) -> tuple[Array, Array]:
        """The covariates; and the scores with the terms' prognosis, which is over all arms."""
        design, shares = self._terms.design.at(factors), np.bincount(self._table.arm)
        by_arm = [
            design.times(self._terms.coefficients, np.full(design.rows, a))
            for a in range(len(shares))
        ]
        return factors.tame, np.vstack([logits, np.average(by_arm, 0, shares)])


@dataclass(frozen=True, eq=False)
class Models:
    """What one chain fits: the scores, and the surface under each link with its weight."""

    scores: Scores
    surfaces: list[Surface]
    weights: list[float]

    @classmethod
    def fit(cls, table: CanonicalSample, links: Links, rng: np.random.Generator) -> "Models":
        def logit(response: Response) -> Posterior:
            response = noise.as_independent(table.factors, response, table.cluster, rng)
            return WideChain(table.factors, response, rng).average(_SCORE_EFFORT)

        scores = Scores(table, logit)
        surfaces = [Surface(table, scores, link, scale, rng) for link, scale in links.items()]
        if len(links) == 1:
            return cls(scores, surfaces, [1.0])
        share = _share(surfaces[0], surfaces[1], table.weights * table.seen)
        return cls(scores, surfaces, [share, 1 - share])


def _share(one: Surface, other: Surface, weights: Array) -> float:
    """The first's weight. Its log odds are the t statistic of the gain in squared error, when each
    row is left out. The terms were found with those rows, so the gain is not taken at its word."""
    squares = [(x.step * x.errors) ** 2 / (1 - x.hat_values) for x in (one.fitted, other.fitted)]
    gains = weights * (squares[1] - squares[0])
    return float(expit(gains.sum() / math.sqrt(len(gains) * gains.var() + 1e-100)))
