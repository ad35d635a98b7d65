"""True effects: weighted means of the potential outcomes, compared on a scale.

The weights come from the estimand's record and the comparison from the scale's, so nothing here
knows either by name.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from covsel_dist.core.effects import ESTIMANDS, QUANTITIES, SCALES, Comparison
from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array
from covsel_dist.estimation.survival.curves import Curve, hazard_ratio

STREAMS = 16  # independent, so that their spread gives the standard error
_PRECISION = 2e-5  # sought, as a share of the SD of the outcomes' means
_MOST_POINTS = 2**18  # in each stream
_HAZARD_POINTS = 2**16  # in each stream
_EXACT = 1e-14  # of the outcomes' size: what floating point leaves
_ROUNDING = 0.005  # lets a declared effect have three digits

# Gives a stream's next rows: the outcome under two treatments, and what each row counts for.
Stream = Callable[[], tuple[Array, Array, Array]]


class Effect(NamedTuple):
    value: float
    se: float


class UnknownEffectError(CovselError):
    """A source cannot work out an effect, which the study may still declare."""


def declarable() -> dict[str, Comparison]:
    """The effects that [truth] can declare, by key."""
    comparisons = (Comparison(estimand, scale=scale) for scale in SCALES for estimand in ESTIMANDS)
    return {comparison.key: comparison for comparison in comparisons}


def check_scale(name: str, outcome_range: tuple[float, float]) -> None:
    """Refuse a scale that has no meaning for outcomes in this range."""
    scale, (least, most) = SCALES[name], outcome_range
    low, high = scale.bounds
    if least < low or most > high:
        within = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        others = [s.name for s in SCALES.values() if s.bounds[0] <= least and most <= s.bounds[1]]
        raise CovselError(
            f"The {scale.label} has a meaning only for outcomes that are {within}, and these run "
            f'from {least:.3g} to {most:.3g}. Use scale = "{others[-1]}".'
        )


def averaged(outcomes: Array, comparison: Comparison) -> Array:
    """The values whose means are compared: the outcomes, or what a horizon makes of these times."""
    of = QUANTITIES[comparison.quantity].of
    return (
        outcomes if comparison.horizon is None or of is None else of(outcomes, comparison.horizon)
    )


def is_of_means(comparison: Comparison) -> bool:
    """All effects compare two means, but for the hazard ratio."""
    return QUANTITIES[comparison.quantity].of is not None


def common_effect(first: Array, second: Array, comparison: Comparison) -> Effect | None:
    """The effect if it is the same however the rows are weighted, as in most designs."""
    if not is_of_means(comparison):
        return Effect(1.0, 0.0) if np.array_equal(first, second) else None
    first, second = averaged(first, comparison), averaged(second, comparison)
    size = max(abs(first).max(), abs(second).max())
    if comparison.is_difference:
        if np.ptp(first - second) > _EXACT * size:
            return None
        return _exact((first - second).mean(), size)
    scale, means = SCALES[comparison.scale], (float(first.mean()), float(second.mean()))
    if not all(scale.bounds[0] < mean < scale.bounds[1] for mean in means):
        return None
    slopes = scale.gradient(*means)
    if np.ptp(slopes[0] * first + slopes[1] * second) > _EXACT * size * max(map(abs, slopes)):
        return None
    return _exact(scale.effect(*means), 0.0)


def weighted_effect(first: Array, second: Array, weights: Array, comparison: Comparison) -> float:
    """The effect in just these rows."""
    if not weights.any():
        raise CovselError(f"Nobody is among those that the {comparison.estimand} averages over.")
    if not is_of_means(comparison):
        assert comparison.horizon is not None
        curves = (Curve.of_times(x, weights * 1.0, comparison.horizon) for x in (first, second))
        return hazard_ratio(*curves)[0]
    means = (float(np.average(averaged(x, comparison), weights=weights)) for x in (first, second))
    return SCALES[comparison.scale].effect(*means)


def integrate(
    streams: list[Stream], comparison: Comparison, most_rounds: float, mapper: Any = map
) -> Effect:
    """Take rows from the streams until the effect is precise enough.

    Streams that share nothing can be given `thread_map` as their `mapper`.
    """
    if not is_of_means(comparison):
        return mean_effect([_pooled_effect(stream, comparison, most_rounds) for stream in streams])
    sums = np.zeros((4, STREAMS))  # of the weights, each outcome and their difference
    points = rounds = 0
    while True:
        for k, (first, second, weights) in enumerate(mapper(operator.call, streams)):
            first, second = averaged(first, comparison), averaged(second, comparison)
            counted = weights != 0
            sums[:, k] += [(weights * x)[counted].sum() for x in (1, first, second, first - second)]
        points, rounds = points + len(first), rounds + 1
        if rounds & (rounds - 1):  # Sobol points are balanced only at powers of two
            continue
        last = points >= _MOST_POINTS or rounds >= most_rounds
        if sums[0].all() and (last or comparison.is_difference or sums[1:3].all()):
            effect, residuals, slopes = _linearized(sums, comparison)
            se = residuals.std(ddof=1) / sums[0].mean() / STREAMS**0.5
            spread = max(abs(slopes[0]) * first.std(), abs(slopes[1]) * second.std(), abs(effect))
            if se <= _EXACT * spread:
                return _exact(effect, spread)
            if last or se <= _PRECISION * spread:
                return Effect(float(effect), float(se))
        elif last:
            raise CovselError(
                f"Almost nobody is among those that the {comparison.estimand} averages over."
            )


def mean_effect(effects: list[float]) -> Effect:
    """The mean of the effects under some draws of the parameters."""
    if len(set(effects)) == 1:
        return Effect(effects[0], 0.0)
    return Effect(float(np.mean(effects)), float(np.std(effects, ddof=1)) / len(effects) ** 0.5)


def reconcile(declared: float, computed: Effect) -> Effect:
    """Check a declared effect. It is used if it is as good as the computed one."""
    gap, noise = abs(declared - computed.value), 5 * computed.se + 1e-9 * abs(declared)
    if gap > noise + _ROUNDING * abs(declared):
        raise CovselError(
            f"It is declared as {declared:.10g}, but the design gives {computed.value:.6g} "
            f"(standard error {computed.se:.1g}). Correct one of the two, or remove the line."
        )
    return Effect(declared, computed.se) if gap <= noise else computed


def _pooled_effect(stream: Stream, comparison: Comparison, most_rounds: float) -> float:
    batches = [stream()]
    while len(batches) < most_rounds and len(batches) * len(batches[0][0]) < _HAZARD_POINTS:
        batches.append(stream())
    first, second, weights = np.hstack(batches)
    return weighted_effect(first, second, weights, comparison)


def _linearized(sums: Array, comparison: Comparison) -> tuple[float, Array, tuple[float, float]]:
    """The effect, each stream's part in its error, and its slopes in the two means."""
    counts, firsts, seconds, differences = sums
    if comparison.is_difference:
        effect = differences.sum() / counts.sum()
        return effect, differences - effect * counts, (1.0, -1.0)
    scale, means = SCALES[comparison.scale], sums[1:3].sum(axis=1) / counts.sum()
    slopes = scale.gradient(*means)
    residuals = slopes[0] * (firsts - means[0] * counts) + slopes[1] * (seconds - means[1] * counts)
    return scale.effect(*means), residuals, slopes


def _exact(effect: float, size: float) -> Effect:
    return Effect(float(f"{effect:.12g}") if abs(effect) > _EXACT * size else 0.0, 0.0)
