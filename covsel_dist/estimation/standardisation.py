"""Standardisation by an averaged model: predict every row in an arm, and take their mean."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, log_expit, softmax

from covsel_dist.core.rows import Array, Covariates
from covsel_dist.core.sample import Sample, row_weights, scaled_outcome
from covsel_dist.numerics.averaging.factors import Factors
from covsel_dist.numerics.averaging.posterior import Linear, Posterior
from covsel_dist.numerics.averaging.response import Link, Response
from covsel_dist.numerics.canonical import facing, is_binary, oriented
from covsel_dist.numerics.sampling import beyond_chance, case_control, evidence


class CanonicalSample:
    """A sample in canonical form, with its arms counted from the largest.

    With `turned`, the direction of a covariate's scale does not matter either.

    Attributes
    ----------
    rows : where each row came from
    arm_of : the arm of each level of the treatment
    binary : for an outcome with two values, the commoner one and the step to the other
    levels : with subgroups, which rows are in each
    """

    def __init__(self, sample: Sample, seed: int, turned: bool = False) -> None:
        outcome, self.unit = scaled_outcome(sample)
        form, self.arm, coded = oriented(
            facing(sample.covariates, outcome) if turned else sample.covariates,
            outcome,
            sample.treatment,
        )
        self.rows, self.rng, self.names = form.rows, form.rng(seed), form.covariates.names
        self._given, self.factors = sample.covariates, Factors(form.covariates)
        self.outcome = y = outcome[self.rows]
        self.weights = row_weights(sample)[self.rows]
        self.seen = ~np.isnan(sample.outcome[self.rows])
        self.cluster = None if sample.cluster is None else sample.cluster[self.rows]
        self._present = np.bincount(sample.treatment) > 0
        self.arm_of = np.zeros(len(self._present), dtype=np.intp)
        self.arm_of[sample.treatment[self.rows]] = self.arm
        self.arms, self.levels, self.binary = int(self.arm.max()) + 1, None, None
        if is_binary(y):
            self.binary = y[coded.argmin()], y[coded.argmax()] - y[coded.argmin()]
        if sample.by in self.names:
            codes = form.covariates.values[:, self.names.index(sample.by)]
            self.levels = codes == np.unique(codes)[:, None]

    @cached_property
    def covariates(self) -> Covariates:
        """In this order, with their values as they were given."""
        return self._given.take(self.names, self.rows)

    def by_level(self, chances: Array) -> Array:
        """The probabilities of the treatment's levels, from those of the arms."""
        return chances[self.arm_of] * self._present[:, None]

    def response(self, link: Link, origin: float, step: float) -> tuple[Response, Array]:
        """The outcome in steps from the origin, and the `shifts` of an `AveragedFit`."""
        values, weights = (self.outcome - origin) / step, self.weights * self.seen
        counts, shifts = evidence(weights, self.arm), np.zeros(self.arms)
        if link == "logit":
            counts, shifts = case_control(weights, values, self.arm)
        return Response(values, link, self.arm, counts), shifts


class Scores:
    """Logit models of the treatment and, if some outcomes are missing, of having one.

    Attributes
    ----------
    logits : the posterior means of the models' log odds, by rows
    treatment : each arm's probability, by rows
    observed : the probability of having an outcome
    """

    def __init__(self, table: CanonicalSample, fit: Callable[[Response], Posterior]) -> None:
        events = [table.arm == a for a in range(table.arms)[table.arms == 2 :]]
        count, nobody = len(events), np.zeros(len(table.arm), dtype=np.intp)
        self.models: tuple[Posterior, ...] = ()
        self._shifts = []
        for event in events + [table.seen] * (not table.seen.all()):
            counts, shift = case_control(table.weights, event, nobody)
            self.models += (fit(Response(event.astype(float), "logit", nobody, counts)),)
            self._shifts.append(shift)
        self.logits = self.at(table.factors)
        # Two arms have one logit, that of the second.
        own = np.vstack([-self.logits[0], self.logits[0]]) if count == 1 else self.logits[:count]
        self.treatment = softmax(log_expit(own), 0)
        self.observed = expit(self.logits[count:]).prod(axis=0)

    def at(self, factors: Factors) -> Array:
        """The logits in the rows that these factors are of."""
        nobody = np.zeros(factors.rows, np.intp)
        pairs = zip(self.models, self._shifts, strict=True)
        return np.array([x.design.at(factors).times(x.coefficients, nobody) + s for x, s in pairs])


@dataclass(frozen=True, eq=False)
class Standardised:
    """An arm's mean by one model.

    Attributes
    ----------
    predicted : each row's mean in the arm
    gradient : of the mean, with respect to the coefficients
    moves : each row's columns times the covariance of the coefficients with the mean
    leverage : the mean's derivative with respect to each value of the response, given the models
    """

    mean: float
    predicted: Array
    gradient: Array
    moves: Array
    leverage: Array


@dataclass(frozen=True, eq=False)
class Unseen:
    """The covariances of two arms' means that their influence values miss. It holds no rows."""

    unbalanced: Array  # in the posterior, of what the leverages leave unbalanced
    between: Array  # the sampled models
    # What the rows' modelled variances give beyond their residuals, of which the few that matter
    # may happen to be small.
    noise: Array

    def doubt(self, a: float, b: float) -> float:
        """The posterior's part in the variance of a·μ₁ + b·μ₀."""
        return variance_of(self.unbalanced, a, b) + variance_of(self.between, a, b)

    def hidden_noise(self, a: float, b: float) -> float:
        return variance_of(self.noise, a, b)


def variance_of(covariance: Array, a: float, b: float) -> float:
    """That of a·μ₁ + b·μ₀, and at least 0."""
    return max(float(np.array([a, b]) @ covariance @ [a, b]), 0.0)


@dataclass(frozen=True, eq=False)
class AveragedFit:
    """A model of the outcome, as so many steps from an origin.

    Attributes
    ----------
    values : the outcome in steps. The response's own may have had their tails cut.
    shifts : what each arm's log odds lack, if rows were sampled by their outcome
    """

    model: Linear
    response: Response
    values: Array
    origin: float
    step: float
    shifts: Array

    def predict(self, arm: Array, shift: Array | float = 0.0) -> tuple[Array, Array]:
        """The rows' means in these arms, and their derivatives with respect to the predictor."""
        return self.response.means(self.model.design.times(self.model.coefficients, arm) + shift)

    @cached_property
    def means(self) -> Array:
        """In each row's own arm."""
        return self.predict(self.response.arm)[0]

    @cached_property
    def hat_values(self) -> Array:
        model, response = self.model, self.response
        blocks = (block for _, block in model.design.blocks(response.arm))
        spread = np.concatenate([np.einsum("ij,ij->j", model.covariance @ b, b) for b in blocks])
        return (spread * model.precision * response.weights).clip(0, 0.9)

    @cached_property
    def errors(self) -> Array:
        """The residuals, enlarged for each row's pull on its own fitted value (HC2)."""
        return (self.values - self.means) / np.sqrt(1 - self.hat_values)

    @cached_property
    def to_population(self) -> Array | float:
        """The model's residuals over the population's, which differ where there are shifts."""
        if not self.shifts.any():
            return 1.0
        arm = self.response.arm
        own, real = self.values - self.means, self.values - self.predict(arm, self.shifts[arm])[0]
        return np.divide(own, real, out=np.ones(len(arm)), where=own * real > 0)

    def standardised(self, arm: int, shares: Array) -> Standardised:
        model, response, everyone = self.model, self.response, np.full(len(shares), arm)
        predicted, slopes = self.predict(everyone, self.shifts[everyone])
        gradient = self.step * model.design.totals(shares * slopes, everyone)
        moves = model.design.times(model.covariance @ gradient, response.arm)
        leverage = moves * response.weights
        return Standardised(
            self.origin + self.step * (shares @ predicted),
            self.origin + self.step * predicted,
            gradient,
            moves,
            leverage * model.precision if response.link == "identity" else leverage,
        )

    def constant(self, value: float) -> Standardised:
        """For an arm whose outcomes all have this value. No model can say more."""
        zeros, flat = np.zeros(len(self.values)), np.zeros(len(self.model.covariance))
        return Standardised(value, zeros + value, flat, zeros, zeros)

    def unseen(self, parts: list[Standardised], variances: Array) -> Unseen:
        """Of two arms' means. `variances` are the modelled ones of the rows' errors."""
        model, weights = self.model, self.response.weights
        gradients, moves = np.array([x.gradient for x in parts]), np.array([x.moves for x in parts])
        seen = (moves * (model.precision * weights)) @ moves.T
        # If rows were sampled by their outcome, the heavy ones are not as noisy as the others.
        heavy, all_ = (
            (w @ self.errors**2 + 1e-100) / (w @ variances) for w in (weights**2, weights)
        )
        leverages = np.array([x.leverage for x in parts])
        return Unseen(
            model.error_variance * (gradients @ model.covariance @ gradients.T - seen),
            np.cov(gradients @ model.draws.T, bias=True),
            (leverages * (variances * beyond_chance(heavy / all_) - self.errors**2)) @ leverages.T,
        )


def one_more(outcome: Array, weights: Array) -> float:
    """The share of an arm that one more row would be, if it had the arm's rarer outcome.

    With m rows and no event, or no surprise, a rate of 1/m is still plausible.
    """
    upper = outcome == outcome.max()
    rarer = upper if 2 * weights @ upper <= weights.sum() else ~upper
    one = weights[rarer].mean() if rarer.any() else weights.mean()
    return float(one / (weights.sum() + one))
