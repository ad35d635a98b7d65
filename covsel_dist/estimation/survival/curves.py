"""From two arms' survival curves to a risk, a restricted mean time or a hazard ratio.

Each of these is, at least to first order, a weighted sum of a curve's values. So an estimator has
only to give the influence values of such a sum.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from covsel_dist.core.effects import QUANTITIES
from covsel_dist.core.errors import CovselError
from covsel_dist.core.means import ArmMeans
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import Sample, arm_of

_NEARLY_NONE, _LITTLE_PAST = 0.05, 1.25


@dataclass(frozen=True, eq=False)
class Curve:
    """The chance of being free of the event under one treatment, in steps up to the horizon.

    Attributes
    ----------
    ends : the times at which it is `survival`
    times : where each step is taken. A step that pools several events is taken at their mean time.
    """

    ends: Array
    survival: Array
    times: Array

    @property
    def drops(self) -> Array:
        return -np.diff(self.survival, prepend=1.0)

    @classmethod
    def of_times(cls, times: Array, weights: Array, horizon: float) -> "Curve":
        """That of times which are not censored."""
        ends, step = np.unique(times[times <= horizon], return_inverse=True)
        return cls(
            ends, 1 - np.bincount(step, weights[times <= horizon]).cumsum() / weights.sum(), ends
        )


@dataclass(frozen=True, eq=False)
class Curves:
    """
    Attributes
    ----------
    arms : the curves under the contrast's two levels
    sums : from a coefficient for each value of each curve, the two weighted sums. Only their
        influence values are used.
    """

    arms: Sequence[Curve]
    sums: Callable[[Sequence[Array]], ArmMeans]


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveMeans(ArmMeans):
    """An answer that keeps the curves behind it, so that a report can draw them."""

    curves: Curves


def reaches(time: Array, status: Array, horizon: float) -> bool:
    """Whether an arm's follow-up tells its curve up to the horizon.

    It may end a little short if nearly all have had the event by then, since hardly anyone is
    left to follow. The curve then stays level.
    """
    if (last := time.max()) >= horizon or status.all():
        return True
    in_order = status[np.lexsort((~status, time))]
    left = np.prod(1 - in_order / np.arange(len(time), 0, -1))  # by Kaplan–Meier
    return bool(left < _NEARLY_NONE and horizon <= _LITTLE_PAST * last)


def horizon_of(sample: Sample) -> float:
    """The sample's horizon, if the rows of both arms can tell the curve up to it."""
    if (horizon := sample.horizon) is None:
        raise CovselError("A censored outcome has no mean to compare. Give a horizon.")
    assert sample.status is not None
    for level in sample.contrast:
        arm = arm_of(sample, level) & sample.subgroup
        time, status = sample.outcome[arm], sample.status[arm]
        last = time.max()
        if not (status[time == last].all() or reaches(time, status, horizon)):
            raise CovselError(
                f"The horizon {horizon:g} is past the follow-up of treatment level {level}, which "
                f"ends at {last:g}."
            )
    return horizon


def at_horizon(sample: Sample, curves: Curves) -> CurveMeans:
    """The sample's quantity in each arm. For the hazard ratio the two are that ratio and 1."""
    horizon, unit = horizon_of(sample), 1.0
    # The derivative of each arm's value with respect to each of its curve's drops.
    if sample.quantity == "risk":
        slopes = [np.ones(len(curve.times)) for curve in curves.arms]
        means = [float(curve.drops.sum()) for curve in curves.arms]
    elif sample.quantity == "rmst":
        slopes, unit = [curve.times / horizon - 1 for curve in curves.arms], horizon
        means = [1 + float(s @ c.drops) for s, c in zip(slopes, curves.arms, strict=True)]
    else:
        ratio, (first, second) = hazard_ratio(*curves.arms)
        slopes, means = [ratio * first, -second], [ratio, 1.0]
    split = curves.sums([np.diff(slope, append=0.0) for slope in slopes])
    return CurveMeans(**vars(replace(split, means=means, unit=unit)), curves=curves)


def hazard_ratio(first: Curve, second: Curve) -> tuple[float, list[Array]]:
    """The marginal hazard ratio, and the derivatives of its logarithm in each curve's drops.

    It solves the score equation of a Cox model with the treatment as its only term, in two equal
    arms that follow these curves without censoring. So it does not depend on the pattern of
    follow-up, even where hazards are not proportional. Half of a step counts as at risk in it.
    """
    from scipy.optimize import brentq

    times = np.union1d(first.times, second.times)
    places = [times.searchsorted(curve.times) for curve in (first, second)]
    drops = np.array(
        [
            np.bincount(at, c.drops, len(times))
            for at, c in zip(places, (first, second), strict=True)
        ]
    )
    at_risk = (1 - drops.cumsum(axis=1) + drops / 2).clip(1e-9)
    both, odds = drops.sum(axis=0), np.log(at_risk[0] / at_risk[1])

    def score(log_ratio: float) -> float:
        return drops[0].sum() - expit(odds + log_ratio) @ both

    if not score(-15) > 0 > score(15):
        raise CovselError(
            "The hazard ratio needs events in both arms before the horizon, at times when the "
            "other arm is still at risk."
        )
    log_ratio = brentq(score, -15, 15, xtol=1e-13)
    share = expit(odds + log_ratio)
    information, slopes = share * (1 - share) * both, []
    for sign, direct, size, at in zip((1, -1), (1 - share, -share), at_risk, places, strict=True):
        later = sign * information / size  # a drop thins the risk sets that follow it
        slopes.append((direct + later[::-1].cumsum()[::-1] - later / 2)[at] / information.sum())
    return math.exp(log_ratio), slopes


def pooled_events(time: Array, most: int) -> tuple[Array, Array]:
    """At most so many steps, with about equally many of these events: their ends, and each
    event's step. Equal times stay together, and few distinct times each get a step."""
    ends = np.unique(time)
    if len(ends) > most:
        ends = np.unique(np.sort(time)[np.arange(1, most + 1) * len(time) // most - 1])
    return ends, ends.searchsorted(time)


def steps_outlasted(time: Array, event: Array, ends: Array) -> Array:
    """How many steps each row got past. An event ends its own. A censored row counts as outlasting
    a step if it outlasted half of the step's events, which leaves an error of second order."""
    step = ends.searchsorted(time[event])
    sizes = np.bincount(step)
    outlasted = np.sort(time[event])[sizes.cumsum() - sizes // 2 - 1].searchsorted(time, "right")
    outlasted[event] = step
    return outlasted


def uncensored(sample: Sample) -> Sample:
    """A sample whose times were all seen, with its quantity as an ordinary outcome."""
    assert sample.horizon is not None
    if (of := QUANTITIES[sample.quantity].of) is None:
        return replace(sample, status=~np.isnan(sample.outcome))
    return replace(sample, outcome=of(sample.outcome, sample.horizon), horizon=None)
