"""What an analysis of a censored outcome adds: follow-up, curves, and each horizon's figures."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from covsel_dist.analysis.effects import NO_SET, Answer, Effects
from covsel_dist.analysis.findings import AtHorizon, Survival
from covsel_dist.core.effects import DEFAULT_SCALE, QUANTITIES
from covsel_dist.core.errors import CovselError
from covsel_dist.core.means import ArmMeans
from covsel_dist.core.methods import configure
from covsel_dist.core.sample import Sample
from covsel_dist.estimation.answers import estimate_with_means
from covsel_dist.estimation.influence import arm_mean, effect
from covsel_dist.estimation.sensitivity import e_values
from covsel_dist.estimation.survival.curves import CurveMeans, at_horizon
from covsel_dist.estimation.survival.kaplan_meier import ProductLimit
from covsel_dist.tables.table import Table

_MOST_POINTS = 50  # of a curve


def describe_survival(effects: Effects) -> Survival:
    """After `Effects.estimate`. A user's function that gives no curves adds none."""
    horizons = effects.estimation.horizons
    found = Survival(follow_up=_follow_up(effects.table, horizons), at_horizons=[], curves=[])
    for answer in effects.answers:
        contrast, last = answer.sample.contrast, max(horizons)
        sample = replace(effects.sample(NO_SET, contrast), horizon=last, scale=DEFAULT_SCALE)
        crude = estimate_with_means(configure("estimator", "unadjusted"), sample)[1]
        curves = {"unadjusted": _curves(effects, sample, crude)}
        for horizon in horizons:
            sample = replace(answer.sample, horizon=horizon)
            splits = effects.splits.get((contrast, horizon), [])
            if splits and isinstance(splits[0], CurveMeans):
                found["at_horizons"].append(_at_horizon(effects, answer, sample, splits))
                if horizon == last:
                    curves["adjusted"] = _curves(effects, sample, splits)
        found["curves"].append({"contrast": answer.levels, **curves})
    return found


def _follow_up(table: Table, horizons: Sequence[float]) -> dict[str, Any]:
    """Counts by arm, without any weights."""
    assert table.status is not None
    last = max(horizons)
    size = 10.0 ** math.floor(math.log10(last / 4))
    step = next(k * size for k in (1, 2, 2.5, 5, 10) if last / (k * size) <= 6)
    times = [float(f"{k * step:.12g}") for k in range(math.ceil(last / step - 0.5))] + [last]
    arms = []
    for level in range(len(table.arms)):
        arm = (table.treatment == level) & ~np.isnan(table.outcome)
        time, status = table.outcome[arm], table.status[arm]
        # Schemper and Smith's reverse Kaplan–Meier curve.
        followed = ProductLimit(time, ~status, np.ones(len(time)), math.inf).curve
        half = followed.ends[followed.survival <= 0.5 + 1e-12]
        arms.append(
            {
                "rows": len(time),
                "events": status.sum(),
                "median": half[0] if len(half) else None,
                "at_risk": [(time >= t).sum() for t in times],
                "events_by": [(status & (time <= t)).sum() for t in times],
                "censored_before": [(~status & (time < t)).sum() for t in times],
            }
        )
    return {"times": times, "arms": arms}


def _at_horizon(
    effects: Effects, answer: Answer, sample: Sample, splits: Sequence[Any]
) -> AtHorizon:
    """Every quantity follows from the same curves, so nothing is fitted again."""
    found: Any = {"contrast": answer.levels, "horizon": sample.horizon}
    for name, quantity in QUANTITIES.items():
        asked, found[name] = replace(sample, quantity=name), {}
        with suppress(CovselError):  # as for a ratio, in an arm without events
            own = [replace(at_horizon(asked, x.curves), rows=x.rows) for x in splits]
            if quantity.of:
                means = (arm_mean(asked, own, side) for side in (0, 1))
                found[name]["means"] = [effects.interval(x, DEFAULT_SCALE) for x in means]
            for scale in quantity.scales:
                found[name][scale] = effects.interval(
                    effect(replace(asked, scale=scale), own), scale
                )
    found["hazard_ratio"] = found["hazard_ratio"].get("ratio")
    ratio = found["risk"].get("ratio")
    values = ratio and e_values(ratio["estimate"], ratio["lower"], ratio["upper"])
    found["e_value"], found["e_value_interval"] = values or (None, None)
    return found


def _curves(effects: Effects, sample: Sample, splits: Sequence[Any]) -> list[dict[str, Any]]:
    """Each arm's curve with its pointwise band.

    An augmented curve can rise, or leave 0 to 1, by chance. It is shown as the nearest one that
    does not, and its band is moved with it.
    """
    arms = splits[0].curves.arms
    shown = [np.linspace(0, len(arm.ends) - 1, _MOST_POINTS).round().astype(int) for arm in arms]
    shown = [np.unique(steps)[: len(arm.ends)] for steps, arm in zip(shown, arms, strict=True)]
    points: list[list[Any]] = [[], []]
    for k in range(max(map(len, shown))):
        picks = [
            np.isin(np.arange(len(arm.ends)), steps[k : k + 1]) * 1.0
            for arm, steps in zip(arms, shown, strict=True)
        ]
        own: list[ArmMeans] = []
        for split in splits:
            means = [p @ arm.survival for p, arm in zip(picks, split.curves.arms, strict=True)]
            own.append(replace(split.curves.sums(picks), means=means, rows=split.rows))
        for side in (side for side in (0, 1) if k < len(shown[side])):
            points[side].append(effects.interval(arm_mean(sample, own, side), DEFAULT_SCALE))
    found = []
    for arm, steps, each in zip(arms, shown, points, strict=True):
        raw = np.array([point["estimate"] for point in each])
        reach = np.array([point["upper"] for point in each]) - raw
        survival = isotonic_regression(raw, increasing=False).x.clip(0, 1) if each else raw
        lower, upper = (survival - reach).clip(0, 1), (survival + reach).clip(0, 1)
        found.append(
            {"times": arm.ends[steps], "survival": survival, "lower": lower, "upper": upper}
        )
    return found
