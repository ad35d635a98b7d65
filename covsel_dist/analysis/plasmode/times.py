"""A plasmode's times: Weibull models of the event and of censoring, with proportional hazards."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from covsel_dist.analysis.plasmode.models import CandidateTerms, FittedModel, fit
from covsel_dist.core.rows import Array
from covsel_dist.numerics.risk_sets import sample_risk_sets

FEWEST_EVENTS = 10  # for a model of their times


@dataclass(frozen=True, eq=False)
class TimeModel:
    """The cumulative hazard is (t/scale)^shape, times the exponential of the model's terms."""

    hazard: FittedModel  # its held coefficients are the arms' log hazard ratios
    shape: float
    scale: float

    def equation(self, log_hazard: str) -> str:
        return f"weibull({self.shape:g}, {self.scale:g} * exp(-({log_hazard}) / {self.shape:g}))"

    def log_cumulative_hazard(self, horizon: float, rows: int) -> Array:
        """In each of the population's rows, under the first arm."""
        return self.shape * math.log(horizon / self.scale) + self.hazard.score(rows)


@dataclass(frozen=True, eq=False)
class Times:
    event: TimeModel
    censoring: TimeModel | None  # None if hardly any row left before the end
    end: float  # of all follow-up
    horizon: float


def risk(log_cumulative_hazard: Array) -> Array:
    return -np.expm1(-np.exp(log_cumulative_hazard.clip(max=3.3)))  # which stays under 1


def fit_times(
    terms: CandidateTerms, rows: Array, time: Array, status: Array, arms: Array, horizon: float
) -> Times:
    """`rows` are those of the population, and `arms` has a column for each arm but the first."""
    end = float(time.max())
    left = ~status & (time < end)
    censoring = _fit(terms, rows, time, left, arms, True) if left.sum() >= FEWEST_EVENTS else None
    return Times(_fit(terms, rows, time, status, arms, False), censoring, end, horizon)


def _fit(
    terms: CandidateTerms, rows: Array, time: Array, event: Array, arms: Array, of_censoring: bool
) -> TimeModel:
    """The terms come from the risk sets, whatever the baseline. Weibull's is fitted after them."""
    sets = sample_risk_sets(time, event, of_censoring)
    hazard = FittedModel(0.0, [0.0] * arms.shape[1], {})
    if len(sets.rows):
        periods = sets.period[:, None] == np.arange(1, len(sets.ends) + 1)
        found = fit(
            terms, rows[sets.rows], sets.is_event, True, np.hstack([arms[sets.rows], periods])
        )
        hazard = FittedModel(0.0, found.held[: arms.shape[1]], found.terms)
    offset = arms @ hazard.held + sum(slope * x.values[rows] for x, slope in hazard.terms.items())
    logs = np.log(np.maximum(time, time[time > 0].min() / 2))

    def log_rate(shape: float) -> float:
        return math.log(event.sum()) - logsumexp(shape * logs + offset)

    def loss(shape: float) -> float:
        return -(math.log(shape) + log_rate(shape) + shape * logs[event].mean())

    shape = float(f"{minimize_scalar(loss, bounds=(0.1, 20)).x:.3g}")
    return TimeModel(hazard, shape, float(f"{math.exp(-log_rate(shape) / shape):.4g}"))
