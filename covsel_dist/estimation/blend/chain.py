"""One chain of `blend`: models of the treatment, and then of the outcome under each link."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from covsel_dist.core.rows import Array, Covariates
from covsel_dist.core.sample import Sample, row_weights, scaled_outcome
from covsel_dist.estimation.blend.processes import Processes
from covsel_dist.estimation.standardisation import Fitted, chances
from covsel_dist.numerics.averaging import noise
from covsel_dist.numerics.averaging.background import Extended, with_background
from covsel_dist.numerics.averaging.factors import Factors
from covsel_dist.numerics.averaging.posterior import BURN, Effort, Posterior, calibrated
from covsel_dist.numerics.averaging.response import Link, Response
from covsel_dist.numerics.averaging.search import WideChain
from covsel_dist.numerics.canonical import facing, is_binary, oriented
from covsel_dist.numerics.sampling import case_control, evidence

_SCORE_EFFORT = Effort(rounds=2, proposals=25, search_sweeps=20, sweeps=52)
_OUTCOME_EFFORT = Effort(rounds=3, proposals=40, search_sweeps=24, sweeps=92)
_LEAST_SKEWNESS = 0.7  # of an outcome for which a log link is tried too


class Table:
    """A sample in canonical form, with its arms counted from the largest.

    Attributes
    ----------
    rows : where each row came from
    arm_of : the arm of each level of the treatment
    links : each link that may suit the outcome, with the origin and the step to measure it by
    levels : with subgroups, which rows are in each
    """

    def __init__(self, sample: Sample, seed: int) -> None:
        outcome, self.unit = scaled_outcome(sample)
        form, self.arm, coded = oriented(
            facing(sample.covariates, outcome), outcome, sample.treatment
        )
        self.rows, self.rng, self.names = form.rows, form.rng(seed), form.covariates.names
        self.covariates = sample.covariates.take(self.names, self.rows)
        self.factors, self.outcome = Factors(form.covariates), outcome[self.rows]
        self.weights, self.seen = (
            row_weights(sample)[self.rows],
            ~np.isnan(sample.outcome[self.rows]),
        )
        self.cluster = None if sample.cluster is None else sample.cluster[self.rows]
        self.arm_of = np.zeros(sample.treatment.max() + 1, dtype=np.intp)
        self.arm_of[sample.treatment[self.rows]] = self.arm
        self.arms, self.levels = int(self.arm.max()) + 1, None
        if sample.by is not None:
            codes = form.covariates.values[:, self.names.index(sample.by)]
            self.levels = codes == np.unique(codes)[:, None]
        y, self.links = self.outcome, dict[Link, tuple[float, float]]()
        if is_binary(y):
            self.links["logit"] = y[coded.argmin()], y[coded.argmax()] - y[coded.argmin()]
            return
        y = y[self.seen]
        self.links["identity"] = y.mean(), y.std() or 1.0
        if abs(skewness := np.mean(((y - y.mean()) / (y.std() or 1.0)) ** 3)) > _LEAST_SKEWNESS:
            origin = y.min() if skewness > 0 else y.max()
            self.links["log"] = origin, y.mean() - origin


class Scores:
    """Logit models of the treatment and, if some outcomes are missing, of having one.

    Attributes
    ----------
    logits : by rows
    treatment : each arm's probability, by rows
    observed : the probability of having an outcome
    """

    def __init__(self, table: Table) -> None:
        events = [table.arm == a for a in range(table.arms)[table.arms == 2 :]]
        count, nobody = len(events), np.zeros(len(table.arm), dtype=np.intp)
        self.models: tuple[Posterior, ...] = ()
        self._shifts = []
        for event in events + [table.seen] * (not table.seen.all()):
            counts, shift = case_control(table.weights, event, nobody)
            response = Response(event.astype(float), "logit", nobody, counts)
            response = noise.as_independent(table.factors, response, table.cluster, table.rng)
            chain, effort = WideChain(table.factors, response, table.rng), _SCORE_EFFORT
            chain.search(effort)
            found = chain.sample(effort.proposals, effort.sweeps + BURN, BURN)
            self.models += (calibrated(found, response),)
            self._shifts.append(shift)
        self.logits = self.at(None)
        self.treatment = chances(self.logits[:count], table.arms)
        self.observed = expit(self.logits[count:]).prod(axis=0)

    def at(self, factors: Factors | None) -> Array:
        """The logits in the table's rows, or in others."""
        found = []
        for model, shift in zip(self.models, self._shifts, strict=True):
            design = model.design if factors is None else model.design.at(factors)
            found.append(design.times(model.coefficients, np.zeros(design.rows, np.intp)) + shift)
        return np.array(found)


class Surface:
    """The outcome's model under one link.

    Attributes
    ----------
    fitted : the terms and the background, fitted to outcomes whose long tails were cut
    tails : what is put back of each row's tail, by the probability that tails do not average 0
    variances, third_moments : of each row's error. These and the tails are in steps.
    """

    def __init__(self, table: Table, scores: Scores, link: Link) -> None:
        self._table, self._scores, rng, arm = table, scores, table.rng, table.arm
        origin, step = table.links[link]
        values, weights = (table.outcome - origin) / step, table.weights * table.seen
        counts, shifts = evidence(weights, arm), np.zeros(table.arms)
        if link == "logit":
            counts, shifts = case_control(weights, values, arm)
        self._factors = factors = table.factors.with_scores(scores.logits)
        surprise = (arm == np.arange(table.arms)[:, None]) - scores.treatment
        response = Response(values, link, arm, counts)
        response = noise.as_independent(factors, response, table.cluster, rng, surprise)
        chain, effort = WideChain(factors, response, rng, scores.models), _OUTCOME_EFFORT
        spread = None
        chain.step(effort)
        if response.binary:
            chain.search(effort)
        else:
            spread = noise.search_robustly(chain, table.factors, effort, rng)
        working, response = chain.working()[0], chain.response
        self._terms = chain.sample(effort.proposals, effort.sweeps + BURN, BURN)
        inputs = self._inputs(factors, scores.logits)
        relevance = self._terms.importance + 0.3 * chain.hints + 0.3 / factors.count
        relevance *= table.factors.knots > 0  # a category's codes have no distances
        sizes = spread
        if spread is not None and link == "log":  # less what the link itself expects
            sizes = spread / np.sqrt(self._terms.precision)
        self._processes = Processes(*inputs, relevance, sizes, arm, rng)
        processes = self._processes.at(*inputs, table.levels)
        model = calibrated(with_background(self._terms, processes, response, working), response)
        self.fitted = fitted = Fitted(model, response, values, origin, step, shifts)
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
        model = replace(fitted.model, design=design.with_processes(processes).at(factors))
        moved = replace(fitted, model=model)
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
class Chain:
    """The scores, and the surface under each link with its weight."""

    scores: Scores
    surfaces: dict[Link, Surface]
    weights: list[float]

    @classmethod
    def fit(cls, table: Table, links: list[Link]) -> "Chain":
        scores = Scores(table)
        surfaces = {link: Surface(table, scores, link) for link in links}
        if len(links) == 1:
            return cls(scores, surfaces, [1.0])
        share = _share(surfaces[links[0]], surfaces[links[1]], table.weights * table.seen)
        return cls(scores, surfaces, [share, 1 - share])


def _share(one: Surface, other: Surface, weights: Array) -> float:
    """The first's weight. Its log odds are the t statistic of the gain in squared error, when each
    row is left out. The terms were found with those rows, so the gain is not taken at its word."""
    squares = [(x.step * x.errors) ** 2 / (1 - x.hat_values) for x in (one.fitted, other.fitted)]
    gains = weights * (squares[1] - squares[0])
    return float(expit(gains.sum() / math.sqrt(len(gains) * gains.var() + 1e-100)))
