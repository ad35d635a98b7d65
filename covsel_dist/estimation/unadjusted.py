"""The comparison of the arms as they are."""

import math

import numpy as np

from covsel_dist.core.means import ArmMeans
from covsel_dist.core.records import SAMPLING_FEATURES, EstimatorRecord
from covsel_dist.core.sample import Sample, arm_of, row_weights
from covsel_dist.estimation.survival.kaplan_meier import kaplan_meier


@EstimatorRecord(
    title="the unadjusted comparison",
    censored_models=lambda _: "Each arm had a Kaplan–Meier curve.",
    honours=(*SAMPLING_FEATURES, "missing_covariates", "censoring"),
)
def unadjusted(sample: Sample) -> ArmMeans:
    """The two arms' own means, with Welch's variance s₁²/n₁ + s₀²/n₀. It ignores the set.

    With survey weights they are weighted means, and with missing outcomes those of the other rows.
    A censored outcome gets Kaplan–Meier curves, with Greenwood's variance.
    """
    if sample.status is not None:
        arms = [arm_of(sample, level) * row_weights(sample) for level in sample.contrast]
        return kaplan_meier(sample, arms, unadjusted)
    means, influence, variances = [], [], []
    for level in sample.contrast:
        arm = arm_of(sample, level)
        values, weights = sample.outcome[arm], row_weights(sample)[arm]
        means.append(float(np.average(values, weights=weights)))
        influence.append(np.zeros(len(arm)))
        influence[-1][arm] = weights * (values - means[-1]) / weights.sum()
        variances.append(values.var(ddof=1) / len(values) if len(values) > 1 else math.nan)

    def welch(a: float, b: float) -> float:
        return a * a * variances[0] + b * b * variances[1]

    return ArmMeans(means, influence, closed_form=welch if sample.weights is None else None)
