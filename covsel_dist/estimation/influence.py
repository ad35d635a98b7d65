"""From two arms' means and their influence values to an effect and its standard error.

An estimator says how much each row moves each arm's mean. Every scale, and every variance, is
worked out from that here, so that it serves them all.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np
from scipy.special import stdtrit

from covsel_dist.core.effects import SCALES, Scale
from covsel_dist.core.errors import CovselError
from covsel_dist.core.means import ArmMeans, WorkingModel
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import (
    OWN_LEVEL,
    Estimate,
    Sample,
    arm_of,
    row_weights,
    rows_of,
    seen_outcome,
)
from covsel_dist.estimation.clusters import (
    clustered_variance,
    design_covariance,
    design_variance,
    stratum_sizes,
)
from covsel_dist.estimation.subgroups import is_small

_MOST_SKEWNESS = 0.5  # beyond this the expansion in `limits` would lengthen the short side


def effect(sample: Sample, splits: Sequence[ArmMeans]) -> Estimate:
    """The effect on the sample's scale, with its standard error by the delta method.

    Several `splits` are repeats of one estimator. Their effects and variances are averaged on the
    link's scale. With clusters, or in a small subgroup, the interval is Student's, on the extra
    number `df`.
    """
    scale = SCALES[sample.scale]
    if scale.logarithmic:
        _check_events(sample, scale)
    found = [(*_on_link_scale(sample, split, scale), split.clipped) for split in splits]
    difference, variance, df, clipped = np.mean(found, axis=0) if found[1:] else found[0]
    if min(np.count_nonzero(arm_of(sample, level)) for level in sample.contrast) < 2:
        variance = math.nan
    if scale.logarithmic:
        estimate = slope = math.exp(difference)
    else:
        estimate, slope = float(difference * splits[0].unit), splits[0].unit
    first, se, extra = splits[0], math.sqrt(variance) * slope, {}
    if first.sample_influence is not None:
        own = [replace(s, influence=s.sample_influence or ()) for s in splits]
        spread = np.mean([_on_link_scale(sample, split, scale)[1] for split in own])
        extra["sample_se"] = math.sqrt(spread) * slope if variance == variance else math.nan
    if first.chains is not None and len(first.chains) > 1:
        a, b = (scale.slope(mean * first.unit) * first.unit for mean in first.means)
        moved = first.chains @ [a, -b] * (estimate if scale.logarithmic else 1.0)
        extra["mcse"] = float(moved.std(ddof=1)) / math.sqrt(len(moved))
    if first.lacking is not None:
        extra["extrapolated"] = float(np.maximum(*first.lacking).sum())
    if variance == variance and (sample.cluster is not None or is_small(sample)):
        extra["df"] = df
    # A ratio's interval is skewed already, by its logarithm.
    if first.third_cumulant and variance > 0 and not scale.logarithmic:
        skewness = first.third_cumulant / variance**1.5
        extra["skewness"] = float(np.clip(skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS))
    answer = Estimate(estimate, se, math.ceil(clipped), extra=extra)
    if first.row_effects is not None and not scale.logarithmic:
        answer = replace(answer, row_effects=first.row_effects * first.unit)
    if extra.keys().isdisjoint(["df", "skewness"]):
        return answer
    lower, upper = limits(answer, sample.scale, OWN_LEVEL)
    return replace(answer, lower=lower, upper=upper)


def limits(found: Estimate, scale: str, confidence: float) -> tuple[float, float]:
    """The interval of an `effect`, on its `df` and for its `skewness` γ, where it has them.

    A mean of skewed values is low just when its standard error is small. By the Cornish–Fisher
    expansion of their ratio, a limit z then moves to z + γ(2z² + 1)/6 + 5γ²z(4z² − 1)/72.

    Examples
    --------
    >>> found = Estimate(10.0, 1.0, extra={"skewness": 0.3})
    >>> [round(limit, 2) for limit in limits(found, "difference", 0.95)]
    [8.3, 12.57]
    """
    reach = critical_value(confidence, found.extra.get("df", math.inf))
    if not (skewness := found.extra.get("skewness", 0.0)):
        return SCALES[scale].interval(found.estimate, found.se, reach)
    z = critical_value(confidence)  # Student's can lie far beyond where the expansion holds
    centre = found.estimate + found.se * skewness * (2 * z * z + 1) / 6
    reach = found.se * (reach + 5 * skewness**2 * z * (4 * z * z - 1) / 72)
    return centre - reach, centre + reach


def effect_in_study(sample: Sample, splits: Sequence[ArmMeans]) -> Estimate:
    """As `effect`, but a ratio is given even if a mean lies beyond its bounds, as a risk below 0.

    It has no logarithm, so the splits' means are averaged before they are divided.
    """
    scale, unit = SCALES[sample.scale], splits[0].unit
    means, (low, high) = [unit * mean for split in splits for mean in split.means], scale.bounds
    if not any(mean < low or mean > high for mean in means):
        return effect(sample, splits)
    _check_events(sample, scale)
    first, second = np.reshape(means, (-1, 2)).mean(axis=0)
    ratio = first / second * ((1 - second) / (1 - first) if scale.of_risks == "odds" else 1)
    a, b = scale.slope(first) * unit, -scale.slope(second) * unit
    variance = np.mean([_variance(sample, split, a, b)[0] for split in splits])
    clipped = math.ceil(np.mean([split.clipped for split in splits]))
    return Estimate(float(ratio), float(abs(ratio) * np.sqrt(variance)), clipped)


def arm_mean(sample: Sample, splits: Sequence[ArmMeans], side: int) -> Estimate:
    """The mean under the contrast's first level (side 0) or its second, with its standard error."""
    found = [(s.means[side], *_variance(sample, s, 1.0 - side, side)) for s in splits]
    mean, variance, df = np.mean(found, axis=0).tolist()
    unit = splits[0].unit
    return Estimate(mean * unit, math.sqrt(variance) * unit, extra={"df": df})


def influence_values(sample: Sample, splits: Sequence[ArmMeans]) -> Array:
    """Those of the difference, in the sample's order and the outcome's units; 0 without splits."""
    values = np.zeros(len(sample.treatment))
    for split in splits:
        rows = slice(None) if split.rows is None else split.rows
        values[rows] += split.combined(1.0, -1.0) * (split.unit / len(splits))
    return values


def correlations(samples: Sequence[Sample], answers: Sequence[Sequence[ArmMeans]]) -> Array:
    """Those of several effects from the same rows, on the link's scale.

    They are the correlations of the influence values' totals in the sampling units. What a variance
    adds to the influence values is taken to be independent.
    """
    found = []
    for splits in zip(*answers, strict=True):
        values = np.zeros((len(samples[0].treatment), len(splits)))
        seen, whole = np.empty((2, len(splits)))
        for k, (sample, split) in enumerate(zip(samples, splits, strict=True)):
            scale = SCALES[sample.scale]
            unit = split.unit if scale.logarithmic else 1.0
            a, b = (scale.slope(mean * unit) * unit for mean in split.means)
            values[slice(None) if split.rows is None else split.rows, k] = split.combined(a, -b)
            whole[k] = _variance(sample, split, a, -b)[0]
            seen[k] = whole[k] - (split.added_variance(a, -b) if split.added_variance else 0.0)
        raw = design_covariance(samples[0], values)
        stretch = np.sqrt(seen.clip(0) / np.diag(raw).clip(1e-300))
        found.append(raw * np.outer(stretch, stretch) + np.diag(whole - seen))
    total = np.sum(found, axis=0)
    return total / np.sqrt(np.outer(np.diag(total), np.diag(total)))


def critical_value(confidence: float, df: float = math.inf) -> float:
    """How many standard errors an interval reaches on each side."""
    if df == math.inf:
        return NormalDist().inv_cdf((1 + confidence) / 2)
    return float(stdtrit(df, (1 + confidence) / 2))


def _on_link_scale(sample: Sample, split: ArmMeans, scale: Scale) -> tuple[float, float, float]:
    """The effect, its variance, and the degrees of freedom of that."""
    unit = split.unit if scale.logarithmic else 1.0
    first, second = (mean * unit for mean in split.means)
    difference = scale.difference(first, second)
    a, b = scale.slope(first) * unit, -scale.slope(second) * unit
    return difference, *_variance(sample, split, a, b)


def _variance(sample: Sample, split: ArmMeans, a: float, b: float) -> tuple[float, float]:
    """Of a·μ₁ + b·μ₀, with its degrees of freedom."""
    small = is_small(sample)
    if sample.cluster is None and sample.strata is None and not small:
        if split.closed_form:
            return split.closed_form(a, b), math.inf
        values = split.combined(a, b)
        variance, df = float(values.dot(values)), math.inf
    else:
        values = split.combined(a, b)
        if sample.level is not None:  # the units outside a subgroup were drawn too
            sample = replace(sample, stratum_size=stratum_sizes(sample))
        sample = sample if split.rows is None else rows_of(sample, split.rows)
        if sample.cluster is None and not small:
            variance, df = design_variance(sample, values), math.inf
        else:
            model = split.model or _two_means(sample, split)
            variance, df = clustered_variance(sample, values, model, a, b)
            if small and sample.strata is not None and values.any():
                # A survey's variance has no correction, so it takes that of independent rows.
                rows = replace(sample, cluster=None, strata=None)
                variance *= clustered_variance(rows, values, model, a, b)[0] / (values @ values)
    return variance + (split.added_variance(a, b) if split.added_variance else 0.0), df


def _two_means(sample: Sample, split: ArmMeans) -> WorkingModel:
    counted = row_weights(sample) * sample.subgroup
    arms = (arm_of(sample, level) * counted for level in sample.contrast)
    pulls = [weights / weights.sum() for weights in arms]
    response = split.combined(1.0, 1.0) / np.maximum(pulls[0] + pulls[1], 1e-300)
    return WorkingModel(terms="means", response=response, pulls=pulls)


def _check_events(sample: Sample, scale: Scale) -> None:
    """A model predicts a little above 0 for an arm without events, which would pass for a ratio."""
    (low, high), outcome = scale.bounds, seen_outcome(sample)
    if high < math.inf and ((outcome < low) | (outcome > high)).any():
        raise CovselError(
            f"The {scale.label} needs an outcome from {low:g} to {high:g}, such as a binary one."
        )
    arms = (arm_of(sample, level) & sample.subgroup for level in sample.contrast)
    scale.difference(*(outcome[arm].mean() for arm in arms))
