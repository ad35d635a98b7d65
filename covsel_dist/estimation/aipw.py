"""Augmented inverse probability weighting, cross-fitted."""

import math
from typing import Annotated

import numpy as np
from annotated_types import Ge

from covsel_dist._covariates import Array, varies
from covsel_dist._errors import CovselError
from covsel_dist._settings import Clip, Folds
from covsel_dist.estimation.crossfit import CrossFit
from covsel_dist.estimation.sample import Estimate, Sample, population
from covsel_dist.estimation.scikit import OutcomeModel, PropensityModel

Seed = Annotated[int, Ge(0)]


def aipw(
    sample: Sample,
    *,
    outcome_model: OutcomeModel = None,
    propensity_model: PropensityModel = None,
    folds: Folds = 5,
    clip: Clip | None = None,
    reselect: bool = True,
    seed: Seed = 0,
) -> Estimate:
    """The doubly robust estimator of Robins, Rotnitzky and Zhao (1994), with the cross-fitting of
    Chernozhukov et al. (2018).

    Each level's mean is the average of its predicted outcomes, plus the mean of its residuals
    under inverse probability weights that sum to 1.

    Parameters
    ----------
    outcome_model, propensity_model
        By default, lines, curves and two-way products chosen by marginal likelihood. Otherwise a
        scikit-learn model, the name of one, or a table with the name under "use" and its
        parameters. The outcome model is fitted in each arm.
    folds
        Each fold is predicted by models fitted on the others.
    clip
        A probability under this is raised to it before it divides. The default falls as the arm
        grows, and is in proportion to the arm's share of the rows.
    reselect
        Whether a set that came from a selector is selected again without each fold.
    seed
        Another value gives other folds.
    """
    if not varies(sample.covariates.values).any():
        return _difference_in_means(sample)
    fit = CrossFit(sample, folds, reselect, seed)
    scores = fit.probabilities(propensity_model)
    target = population(sample)[fit.rows]
    share = target / target.sum()
    # The chance of being in the population that the effect is averaged over.
    reach = (
        1.0 if sample.estimand == "ate" else scores[:, sample.contrast[sample.estimand == "atc"]]
    )
    estimate, influence, clipped = 0.0, np.zeros(len(target)), 0
    for sign, level in zip((1, -1), sample.contrast, strict=True):
        arm = fit.treatment == level
        if (arm == target).all():
            mean = share @ fit.outcome
            parts = share * (fit.outcome - mean)
        else:
            floor = _floor(arm) if clip is None else clip
            clipped += np.count_nonzero(arm & (scores[:, level] < floor))
            weights = _weights(arm, reach, np.maximum(scores[:, level], floor))
            mean, parts = _level_mean(fit, level, outcome_model, share, weights)
        estimate += sign * mean
        influence += sign * parts
    smallest = min(np.count_nonzero(fit.treatment == level) for level in sample.contrast)
    se = math.hypot(*influence) if smallest > 1 else math.nan
    return Estimate(float(estimate), se, int(clipped))


def propensity_scores(
    sample: Sample,
    *,
    propensity_model: PropensityModel = None,
    folds: Folds = 5,
    reselect: bool = True,
    seed: Seed = 0,
) -> Array:
    """The cross-fitted probabilities that `aipw` uses, before clipping: rows by levels."""
    if not varies(sample.covariates.values).any():
        shares = np.bincount(sample.treatment) / len(sample.treatment)
        return np.tile(shares, (len(sample.treatment), 1))
    fit = CrossFit(sample, folds, reselect, seed)
    return fit.probabilities(propensity_model)[fit.rows.argsort()]


def _level_mean(
    fit: CrossFit, level: int, model: object, share: Array, weights: Array
) -> tuple[float, Array]:
    """The mean outcome had the population been at this level, and each row's part in its error."""
    folds = fit.means(level, model)
    predicted = np.empty(len(share))
    for _, test, prediction in folds:
        predicted[test] = prediction.values
    residuals = np.where(fit.treatment == level, fit.outcome - predicted, 0.0)
    average, correction = share @ predicted, weights @ residuals
    # A row's outcome counts through its own weight, and through the other folds' predictions
    # wherever the weights leave the arm unlike the population. The usual influence function has
    # the first part only, and is too small when overlap is poor.
    leverage = weights.copy()
    for train, test, prediction in folds:
        if prediction.pull:
            leverage[train] += prediction.pull((share - weights)[test])
    parts = share * (predicted - average) + leverage * (residuals - correction)
    return average + correction, parts


def _floor(arm: Array) -> float:
    size = np.count_nonzero(arm)
    return min(0.5, 5 / (math.sqrt(size) * math.log(size + 1))) * size / len(arm)


def _weights(arm: Array, reach: Array | float, score: Array) -> Array:
    if not score[arm].all():
        raise CovselError(
            "The propensity model gives a row no chance of its own treatment, so its weight is "
            "infinite. Set 'clip' above 0."
        )
    weights = np.where(arm, reach, 0.0) / np.where(arm, score, 1.0)
    if not weights.any():
        raise CovselError(
            "The propensity model separates the arms completely, so no row can stand in for "
            "the other arm."
        )
    return weights / weights.sum()


def _difference_in_means(sample: Sample) -> Estimate:
    first, second = (sample.outcome[sample.treatment == level] for level in sample.contrast)
    se = math.nan
    if min(len(first), len(second)) > 1:
        se = math.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    return Estimate(float(first.mean() - second.mean()), se)
