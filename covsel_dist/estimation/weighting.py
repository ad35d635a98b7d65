"""Inverse probability weighting, with sandwich standard errors that allow for the fitted score.

Lunceford and Davidian (2004) give the estimators and their estimating equations.
"""

from dataclasses import replace

import numpy as np

from covsel_dist.core.effects import ESTIMANDS, Contrast, Estimand
from covsel_dist.core.means import ArmMeans, WorkingModel
from covsel_dist.core.records import SAMPLING_FEATURES, Clip, EstimatorRecord
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import Sample, arm_of, row_weights
from covsel_dist.estimation.propensity import MODEL, SOURCE, observation, on_trimmed, propensity
from covsel_dist.estimation.survival import kaplan_meier

_RECORD = EstimatorRecord(
    title="inverse probability weighting",
    sources=(SOURCE,),
    models=lambda _: MODEL,
    censored_models=lambda _: f"{MODEL} {kaplan_meier.MODEL}",
    honours=(*SAMPLING_FEATURES, "censoring"),
)


@_RECORD
def ipw(sample: Sample, *, clip: Clip | None = None, trim: Clip = 0.0) -> list[ArmMeans]:
    """The Horvitz–Thompson estimator: for the ATE, the mean of T·Y/e − (1 − T)·Y/(1 − e).

    `clip` keeps every score that is divided by within [clip, 1 − clip]. `trim` first drops the
    rows with a score outside such a range; see `on_trimmed`. A censored outcome gets weighted
    Kaplan–Meier curves, which are the same as those of `ipw_normalized`.
    """
    return on_trimmed(sample, trim, lambda kept: [_weighted(kept, clip or 0.0, normalized=False)])


@replace(_RECORD, title="normalised inverse probability weighting")
def ipw_normalized(sample: Sample, *, clip: Clip | None = None, trim: Clip = 0.0) -> list[ArmMeans]:
    """The Hájek estimator: as `ipw`, with the weights of each arm scaled to sum to 1."""
    return on_trimmed(sample, trim, lambda kept: [_weighted(kept, clip or 0.0, normalized=True)])


def _weighted(sample: Sample, clip: float, normalized: bool) -> ArmMeans:
    if sample.status is not None:
        return kaplan_meier.under_weights_of(lambda x: _weighted(x, clip, normalized=True), sample)
    fitted, estimand, contrast = propensity(sample), ESTIMANDS[sample.estimand], sample.contrast
    scores, flagged = fitted.scores, fitted.unsupported
    sampled = row_weights(sample)
    counted = estimand.weights(sample.treatment, contrast, scores) * sampled
    size = counted.sum()
    means, arms, pulls = [], [], np.zeros((2, len(counted)))
    for level, pull in zip(contrast, pulls, strict=True):
        rows = arm_of(sample, level).nonzero()[0]
        weights, log_slopes = _weights(scores.take(rows, axis=1), level, estimand, contrast, clip)
        weights *= sampled[rows]
        if seen := observation(sample, level):
            weights /= seen.probabilities[1, rows]
        weights /= weights.sum() if normalized else size
        values, pull[rows] = sample.outcome[rows], weights
        means.append(float(weights @ values))
        terms = weights * (values - means[-1] if normalized else values)
        arms.append((rows, terms, log_slopes, seen))
        if clip and level != estimand.arm(contrast):
            flagged = flagged | (scores[level] < clip)

    def influence(a: float, b: float) -> Array:
        values, slopes = np.zeros(len(counted)), np.zeros(scores.shape)
        for factor, (rows, terms, log_slopes, seen) in zip((a, b), arms, strict=True):
            terms = factor * terms
            values[rows] += terms
            if seen:
                moves = np.zeros(seen.probabilities.shape)
                moves[1, rows] = -seen.probabilities[0, rows] * terms
                values += seen.influence(moves)
            for slope, log_slope in zip(slopes, log_slopes, strict=True):
                slope[rows] = log_slope * terms
        if not normalized:
            in_size = counted * ((a * means[0] + b * means[1]) / size)
            values -= in_size
            if not estimand.members:
                slopes -= in_size * _tilt(scores, estimand, contrast)[1]
        return values + fitted.influence(slopes)

    # To first order, fitting the score does what a regression on the same columns would.
    model = WorkingModel(
        terms="by arm", response=sample.outcome, pulls=list(pulls), shares=counted / size
    )
    return ArmMeans(means, influence, model=model, clipped=int(np.count_nonzero(flagged)))


def _weights(
    scores: Array, level: int, estimand: Estimand, contrast: Contrast, clip: float
) -> tuple[Array, Array]:
    """One arm's weights, and the slopes of their logarithms in each linear predictor."""
    target = estimand.arm(contrast)
    if level == target:
        return np.ones(scores.shape[1]), np.zeros(scores.shape)

    def held(level: int, low: float, high: float) -> tuple[Array, Array]:
        score, slopes = scores[level], -scores
        slopes[level] += 1
        if not clip:
            return score, slopes
        return score.clip(low, high), slopes * ((low <= score) & (score <= high))

    if target is None:
        own, own_slopes = held(level, clip, 1 - clip)
        wanted, wanted_slopes = _tilt(scores, estimand, contrast)
    else:
        # A row unlike the target arm keeps its small weight: raising that would only add bias.
        own, own_slopes = held(level, clip, 1.0)
        wanted, wanted_slopes = held(target, 0.0, 1 - clip)
    return wanted / own, wanted_slopes - own_slopes


def _tilt(scores: Array, estimand: Estimand, contrast: Contrast) -> tuple[Array, Array]:
    """h, and the slopes of its logarithm in each linear predictor."""
    tilt = estimand.tilt(scores, contrast)
    moves = scores * estimand.slopes(scores, contrast) / np.maximum(tilt, 1e-300)
    return tilt, moves - scores * moves.sum(axis=0)
