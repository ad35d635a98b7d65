"""Standardisation by an averaged model: predict every row in an arm, and take their mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_expit, softmax

from covsel_dist.core.rows import Array
from covsel_dist.numerics.averaging.posterior import Posterior
from covsel_dist.numerics.averaging.response import Response
from covsel_dist.numerics.sampling import beyond_chance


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
class Fitted:
    """A model of the outcome, as so many steps from an origin.

    Attributes
    ----------
    values : the outcome in steps. The response's own may have had their tails cut.
    shifts : what each arm's log odds lack, if rows were sampled by their outcome
    """

    model: Posterior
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

    def doubt(self, parts: list[Standardised], a: float, b: float) -> float:
        """The posterior variance of a·μ₁ + b·μ₀ that influence values miss: that of what the
        leverages leave unbalanced, and that between the sampled models."""
        model, (first, second) = self.model, parts
        gradient, moves = (
            a * first.gradient + b * second.gradient,
            a * first.moves + b * second.moves,
        )
        seen = (model.precision * self.response.weights) @ moves**2
        unbalanced = gradient @ model.covariance @ gradient - seen
        return float(model.error_variance * max(unbalanced, 0.0) + (model.draws @ gradient).var())

    def hidden_noise(self, leverage: Array, variances: Array) -> float:
        """What the rows' modelled variances give beyond their residuals, of which the few that
        matter may happen to be small."""
        weights = self.response.weights
        # If rows were sampled by their outcome, the heavy ones are not as noisy as the others.
        heavy, all_ = (
            (w @ self.errors**2 + 1e-100) / (w @ variances) for w in (weights**2, weights)
        )
        return max(leverage**2 @ (variances * beyond_chance(heavy / all_) - self.errors**2), 0.0)


def chances(logits: Array, arms: int) -> Array:
    """Each arm's probability, from a logit of the second of two arms or of each of more."""
    return softmax(log_expit(np.vstack([-logits, logits]) if arms == 2 else logits), 0)


def one_more(outcome: Array, weights: Array) -> float:
    """The share of an arm that one more row would be, if it had the arm's rarer outcome.

    With m rows and no event, or no surprise, a rate of 1/m is still plausible.
    """
    upper = outcome == outcome.max()
    rarer = upper if 2 * weights @ upper <= weights.sum() else ~upper
    one = weights[rarer].mean() if rarer.any() else weights.mean()
    return float(one / (weights.sum() + one))
