"""How a plasmode draws treatment and outcome: the fitted models, with the effect set."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from covsel_dist.analysis.plasmode.models import CandidateTerms, FittedModel, fit
from covsel_dist.analysis.plasmode.population import StudyPopulation
from covsel_dist.analysis.plasmode.times import FEWEST_EVENTS, Times, fit_times, risk
from covsel_dist.core.effects import SCALES, Scale
from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.core.rows import Array, standardize
from covsel_dist.tables.cells import shown
from covsel_dist.tables.options import several, spelt
from covsel_dist.tables.table import Table

MOST_FITTED = 20_000  # rows
_LARGEST_LOG_ODDS_RATIO = 20.0  # of a log odds ratio

Risks = Callable[[float], Array]  # every row's, once its linear predictor has been shifted


@dataclass(frozen=True, eq=False)
class Mechanism:
    """The models that a plasmode draws from, and its true effects."""

    treatment: list[FittedModel]  # the log odds of each arm but the first, against the first
    outcome: FittedModel
    scale: Scale
    effects: list[float]  # of each arm but the first, averaged over the population
    shifts: list[float]  # the coefficients that give those
    error: str  # the equation of a continuous outcome's error
    explained: float  # the share of a continuous outcome's variance
    times: Times | None = None  # for a censored outcome, whose effect is on the risk


def fit_mechanism(
    table: Table,
    cohort: StudyPopulation,
    terms: CandidateTerms,
    effects: list[float],
    scale: Scale,
    seed: int,
    horizon: float | None = None,
) -> Mechanism:
    """Fit the treatment and the outcome, and set the effects, or keep the fitted ones.

    With several arms, each has a logit against the first, on the rows of those two. That estimates
    the same coefficients as a multinomial logit, and lets each have its own terms.
    """
    some = np.sort(np.random.default_rng(seed).permutation(len(cohort.rows))[:MOST_FITTED])
    rows, arm, y = cohort.rows[some], table.treatment[some], table.outcome[some]
    others = np.arange(1, len(table.arms))
    pairs = [(arm == 0) | (arm == code) for code in others]
    treatment = [fit(terms, rows[pair], arm[pair] > 0, True) for pair in pairs]
    binary, given = table.event is not None, (arm[:, None] == others) * 1.0
    if table.status is not None and horizon is not None:
        if (events := int(table.status[some].sum())) < FEWEST_EVENTS:
            raise CovselError(f"A plasmode needs {FEWEST_EVENTS} events, and there are {events}.")
        times = fit_times(terms, rows, y, table.status[some], given, horizon)
        baseline = times.event.log_cumulative_hazard(horizon, len(cohort.population.rows))
        effects, shifts = _on_risks(
            lambda x: risk(baseline + x), times.event.hazard, effects, scale
        )
        return Mechanism(treatment, times.event.hazard, scale, effects, shifts, "", math.nan, times)
    outcome = fit(terms, rows, y, binary, given)
    baseline = outcome.intercept + outcome.score(len(cohort.population.rows))
    if binary:
        effects, shifts = _on_risks(lambda x: expit(baseline + x), outcome, effects, scale)
        return Mechanism(treatment, outcome, scale, effects, shifts, "", math.nan)
    effects = effects or [float(f"{effect:.3g}") for effect in outcome.held]
    residuals = y - baseline[rows] - given @ outcome.held
    freedom = max(len(y) - len(outcome.terms) - len(table.arms), 1)
    error = _error_equation(residuals, math.sqrt(residuals @ residuals / freedom))
    return Mechanism(
        treatment, outcome, scale, effects, effects, error, 1 - residuals.var() / y.var()
    )


def checked_effects(effect: Any, scale: Any, table: Table) -> tuple[list[float], Scale]:
    """One effect for each arm but the first, or none if the fitted ones are to stay."""
    if not isinstance(scale, str) or scale not in SCALES:
        raise CovselError(f"There is no scale {shown(scale)}. {suggest(str(scale), SCALES)}")
    if SCALES[scale].logarithmic and table.event is None and table.status is None:
        raise CovselError(
            "The effect can be set as a ratio only for a binary outcome or a censored time, which "
            f"{shown(table.outcome_name)} is not. Leave out {spelt('scale')}."
        )
    effects, others = several(effect), table.arms[1:]
    for value in effects:
        if isinstance(value, bool) or not isinstance(value, Real) or not abs(float(value)) < 1e15:
            raise CovselError(f"{spelt('effect')} must be a finite number, not {value!r:.60}.")
    if len(effects) not in (0, 1, len(others)):
        raise CovselError(
            f"{spelt('effect')} takes one number, or one for each arm that is compared with "
            f"{shown(table.arms[0])}: {listing(map(shown, others))}."
        )
    each = effects * len(others) if len(effects) == 1 else effects
    return list(map(float, each)), SCALES[scale]


def _on_risks(
    risks: Risks, model: FittedModel, effects: list[float], scale: Scale
) -> tuple[list[float], list[float]]:
    """The marginal effects, which are the fitted ones unless given, and the shifts behind them."""
    effects = effects or [float(f"{_risk_effect(risks, x, scale):.3g}") for x in model.held]
    return effects, [_shift(risks, effect, scale) for effect in effects]


def _risk_effect(risks: Risks, shift: float, scale: Scale) -> float:
    return scale.effect(risks(shift).mean(), risks(0.0).mean())


def _shift(risks: Risks, effect: float, scale: Scale) -> float:
    """The conditional log odds ratio, or log hazard ratio, that gives this marginal effect."""
    if effect == scale.null:
        return 0.0
    low, high = (_risk_effect(risks, side * _LARGEST_LOG_ODDS_RATIO, scale) for side in (-1, 1))
    if not low < effect < high:
        low = 0.0 if abs(low) < 5e-5 else low
        raise CovselError(
            f"The untreated have a risk of {risks(0.0).mean():.3g}, so the {scale.label} "
            f"must lie between {low:.3g} and {high:.3g}, and {spelt('effect')} is "
            f"{effect:g}. {spelt('scale')} says whether it is a difference, a ratio or an "
            "odds_ratio."
        )
    root = brentq(
        lambda shift: _risk_effect(risks, shift, scale) - effect,
        -_LARGEST_LOG_ODDS_RATIO,
        _LARGEST_LOG_ODDS_RATIO,
    )
    return float(f"{root:.10g}")


def _error_equation(residuals: Array, sd: float) -> str:
    """An error with mean 0 and the residuals' variance, and their skewness or tails if marked."""
    z, n = standardize(residuals), len(residuals)
    skewness, kurtosis = np.mean(z**3), np.mean(z**4) - 3
    if abs(skewness) > max(0.5, 3 * math.sqrt(6 / n)):
        shape = max(float(f"{4 / skewness**2:.2g}"), 0.25)
        return (
            f"{math.copysign(sd, skewness) / math.sqrt(shape):.4g} * (gamma({shape:g}) - {shape:g})"
        )
    if kurtosis > max(1, 3 * math.sqrt(24 / n)):
        df = round(4 + 6 / kurtosis, 1)
        return f"{sd * math.sqrt(1 - 2 / df):.4g} * student_t({df:g})"
    return f"normal(0, {sd:.4g})"
