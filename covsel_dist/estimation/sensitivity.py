"""How strong a confounder that was not measured would have to be.

The bounds are those of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2021), and the E-value
is that of VanderWeele and Ding (2017).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv

from covsel_dist.core.rows import Array
from covsel_dist.core.sample import Sample, arm_of, row_weights
from covsel_dist.estimation.crossfit import CrossFit


@dataclass(frozen=True, eq=False)
class Unexplained:
    """What the measured covariates leave for a confounder to explain.

    Attributes
    ----------
    outcome : σ², the mean squared residual, in squared multiples of `unit`
    weights : ν², the mean square of the signed inverse weights, which are the Riesz representer
    influence : the influence values of the scale S = σν, in the sample's order
    fits, parts : each row's predicted outcome and representer, and its part of the population
    """

    outcome: float
    weights: float
    unit: float
    influence: Array
    fits: Array
    parts: Array

    @property
    def scale(self) -> float:
        """The bias is at most this times `strength`."""
        return math.sqrt(self.outcome * self.weights) * self.unit

    def gain(self, without: "Unexplained") -> tuple[float, float]:
        """The shares that a confounder would explain, of the outcome and of the treatment, if it
        added as much as the covariates that `without` lacks.

        The fall in σ² and the rise in ν² are the mean squared changes in the two models' fits, and
        are estimated as such. The difference of two estimates would have the same limit, but is
        often negative even for a strong confounder, which would then look harmless.
        """
        outcome, weights = (self.fits - without.fits) ** 2 @ self.parts
        return min(outcome / (self.outcome or 1), 1.0), min(weights / without.weights, 1.0)


def unexplained(
    sample: Sample,
    *,
    outcome_model: Any = None,
    propensity_model: Any = None,
    folds: int = 5,
    clip: float | None = None,
    seed: int = 0,
    **_: Any,
) -> Unexplained:
    """From the cross-fitted models of `aipw`, with its settings."""
    fit = CrossFit(sample, folds, False, seed)
    weighting, sampled = fit.weighting(propensity_model, clip), row_weights(fit.ordered)
    part, n = sampled / sampled.sum(), sampled.sum()
    predicted, squares, representer, functional = np.zeros((4, len(part)))
    for level, ratio in zip(sample.contrast, weighting.ratios, strict=True):
        arm = arm_of(fit.ordered, level)
        predicted += arm * fit.predicted(level, outcome_model)
        squares += arm * (fit.outcome - predicted) ** 2
        representer += arm * n * ratio
        functional += weighting.shares / part * n * ratio
    # This form is insensitive to small errors in the scores. Large ones can make it too small to
    # be true: no weights that balance the arms can be more even than equal ones.
    terms = 2 * functional - representer**2
    least = sum(1 / (part @ arm_of(fit.ordered, level)) for level in sample.contrast)
    if part @ terms < least:
        terms = representer**2 * max(1, least / (part @ representer**2))
    outcome, weights = float(part @ squares), float(part @ terms)
    influence = part * (outcome * (terms - weights) + weights * (squares - outcome))
    influence *= fit.unit / (2 * math.sqrt(outcome * weights) or math.inf)
    back, fits = fit.rows.argsort(), np.array([predicted, representer])
    return Unexplained(outcome, weights, fit.unit, influence[back], fits[:, back], part[back])


def strength(outcome_share: Any, treatment_share: Any) -> Any:
    """The largest bias, in multiples of the scale, from a confounder that explains these shares
    of what is left of the outcome's variance and of the inverse weights'."""
    return np.sqrt(outcome_share * treatment_share / np.maximum(1 - treatment_share, 1e-12))


def robustness_value(needed: float) -> float:
    """The share r, the same for outcome and treatment, at which `strength` is this."""
    return 2 / (1 + math.sqrt(1 + 4 / needed**2)) if needed else 0.0


def e_value(ratio: float) -> float:
    """The least risk ratio that a confounder needs with both treatment and outcome to explain a
    risk ratio away.

    Examples
    --------
    >>> round(e_value(0.8), 2)
    1.81
    """
    ratio = max(ratio, 1 / ratio)
    return ratio + math.sqrt(ratio * (ratio - 1))


def e_values(ratio: float, lower: float, upper: float) -> tuple[float, float]:
    """Of the estimate, and of the limit of its interval that is nearer to 1."""
    if math.isnan(lower):
        return e_value(ratio), math.nan
    return e_value(ratio), e_value(min(max(lower, 1.0), upper))


def least_risk_ratio(risk: float, rows: float, eventless_rows: float, confidence: float) -> float:
    """The lower confidence limit of a risk over that of an arm without events.

    The ratio itself is infinite. Its limit combines the two risks' exact (Clopper–Pearson) limits
    by the method of variance estimates recovery, MOVER-R, which with one risk of 0 is
    √(l (2p − l)) / u. The numbers of rows are effective ones.

    Examples
    --------
    >>> round(least_risk_ratio(0.1, 300, 300, 0.95), 1)
    7.8
    """
    tail = (1 - confidence) / 2
    lower = betaincinv(risk * rows, (1 - risk) * rows + 1, tail)
    return math.sqrt(lower * (2 * risk - lower)) / (1 - tail ** (1 / eventless_rows))


def as_risk_ratio(standardised_difference: float) -> float:
    """The approximation for a continuous outcome."""
    return math.exp(min(max(0.91 * standardised_difference, -300), 300))
