"""Inverse probability weighting, with sandwich standard errors that allow for the fitted score.

Lunceford and Davidian (2004) give the estimators and their estimating equations.
"""

import math

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist._settings import Clip
from covsel_dist.estimation.propensity import propensity
from covsel_dist.estimation.sample import Estimate, Sample, population


def ipw(sample: Sample, *, clip: Clip | None = None) -> Estimate:
    """The Horvitz–Thompson estimator: for the ATE, the mean of T·Y/e − (1 − T)·Y/(1 − e).

    `clip` keeps every score that is divided by within [clip, 1 − clip].
    """
    return _weighted(sample, clip or 0.0, normalized=False)


def ipw_normalized(sample: Sample, *, clip: Clip | None = None) -> Estimate:
    """The Hájek estimator: as `ipw`, with the weights of each arm scaled to sum to 1."""
    return _weighted(sample, clip or 0.0, normalized=True)


def _weighted(sample: Sample, clip: float, normalized: bool) -> Estimate:
    fitted = propensity(sample)
    scores, outcome = fitted.scores, sample.outcome
    target = None if sample.estimand == "ate" else sample.contrast[sample.estimand == "atc"]
    averaged = population(sample)
    size = np.count_nonzero(averaged)
    flagged = fitted.unsupported
    estimate, smallest = 0.0, len(outcome)
    influence, slopes = np.zeros(len(outcome)), np.zeros(scores.shape)
    for level, sign in zip(sample.contrast, (1.0, -1.0), strict=True):
        rows = (sample.treatment == level).nonzero()[0]
        weights, log_slopes = _weights(scores.take(rows, axis=1), level, target, clip)
        weights /= weights.sum() if normalized else size
        values = outcome[rows]
        mean = float(weights @ values)
        terms = sign * weights * (values - mean if normalized else values)
        estimate += sign * mean
        influence[rows] = terms
        for slope, log_slope in zip(slopes, log_slopes, strict=True):
            slope[rows] = log_slope * terms
        smallest = min(smallest, len(rows))
        if clip and level != target:
            flagged = flagged | (scores[level] < clip)
    if not normalized:
        influence -= averaged * (estimate / size)
    influence += fitted.influence(slopes)
    se = math.sqrt(influence @ influence) if smallest > 1 else math.nan
    return Estimate(estimate, se, int(np.count_nonzero(flagged)))


def _weights(scores: Array, level: int, target: int | None, clip: float) -> tuple[Array, Array]:
    """One arm's weights, and the slopes of their logarithms in each linear predictor."""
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
        return 1 / own, -own_slopes
    # A row unlike the target arm keeps its small weight: raising that would only add bias.
    own, own_slopes = held(level, clip, 1.0)
    wanted, wanted_slopes = held(target, 0.0, 1 - clip)
    return wanted / own, wanted_slopes - own_slopes
