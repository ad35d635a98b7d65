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
    scores, flagged, outcome = fitted.scores, fitted.unsupported, sample.outcome
    sampled = row_weights(sample)
    counted = estimand.weights(sample.treatment, contrast, scores) * sampled
    size = counted.sum()
    assigned = sample.treatment == np.arange(len(scores))[:, None]
    weights, log_slopes = _weights(scores, assigned, estimand, contrast, clip)
    pulls = assigned.take(contrast, axis=0) * (weights * sampled)
    observations = {}  # for each side that lacks some outcomes, the logit of having one
    if (observed := sample.observed) is not None:
        outcome, pulls = np.where(observed, outcome, 0.0), pulls * observed
        for side, level in enumerate(contrast):
            if seen := observation(sample, level):
                observations[side], rows = seen, arm_of(sample, level)
                pulls[side, rows] /= seen.probabilities[1, rows]
    pulls /= pulls.sum(axis=1, keepdims=True) if normalized else size
    means = pulls.dot(outcome)
    terms = pulls * (outcome - means[:, None] if normalized else outcome)
    for level in contrast:
        if clip and level != estimand.arm(contrast):
            flagged = flagged | (scores[level] < clip)

    def influence(a: float, b: float) -> Array:
        values = np.dot((a, b), terms)
        slopes = log_slopes * values
        for side, seen in observations.items():
            moves = np.zeros(seen.probabilities.shape)
            moves[1] = -seen.probabilities[0] * (a, b)[side] * terms[side]
            values += seen.influence(moves)
        if not normalized:
            in_size = counted * ((a * means[0] + b * means[1]) / size)
            values -= in_size
            if not estimand.members:
                slopes -= in_size * _tilt(scores, estimand, contrast)[1]
        return values + fitted.influence(slopes)

    # To first order, fitting the score does what a regression on the same columns would.
    model = WorkingModel(
        terms="by arm", response=sample.outcome, pulls=[pulls[0], pulls[1]], shares=counted / size
    )
    return ArmMeans(means.tolist(), influence, model=model, clipped=int(np.count_nonzero(flagged)))


def _weights(
    scores: Array, assigned: Array, estimand: Estimand, contrast: Contrast, clip: float
) -> tuple[Array, Array]:
    """Each row's weight in its arm, and the slopes of its logarithm in each linear predictor."""

    def held(levels: Array, low: float, high: float) -> tuple[Array, Array]:
        """The chance of the level that is marked in each row."""
        score, slopes = (scores * levels).sum(axis=0), levels - scores
        if not clip:
            return score, slopes
        return score.clip(low, high), slopes * ((low <= score) & (score <= high))

    if (target := estimand.arm(contrast)) is None:
        own, own_slopes = held(assigned, clip, 1 - clip)
        if estimand is ESTIMANDS["ate"]:  # whose tilt is 1
            return 1 / own, -own_slopes
        wanted, wanted_slopes = _tilt(scores, estimand, contrast)
        return wanted / own, wanted_slopes - own_slopes
    # A row unlike the target arm keeps its small weight: raising that would only add bias.
    own, own_slopes = held(assigned, clip, 1.0)
    wanted, wanted_slopes = held(np.arange(len(scores))[:, None] == target, 0.0, 1 - clip)
    others = ~assigned[target]
    return np.where(others, wanted / own, 1.0), (wanted_slopes - own_slopes) * others


def _tilt(scores: Array, estimand: Estimand, contrast: Contrast) -> tuple[Array, Array]:
    """h, and the slopes of its logarithm in each linear predictor."""
    tilt = estimand.tilt(scores, contrast)
    moves = scores * estimand.slopes(scores, contrast) / np.maximum(tilt, 1e-300)
    return tilt, moves - scores * moves.sum(axis=0)
