"""Stratification on the propensity score."""

import warnings
from typing import Annotated

import numpy as np
from annotated_types import Ge, Le

from covsel_dist.core.effects import ESTIMANDS, OF_ROWS
from covsel_dist.core.means import ArmMeans, WorkingModel
from covsel_dist.core.records import SAMPLING_FEATURES, Clip, EstimatorRecord
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import Sample, arm_of, row_weights, scaled_outcome
from covsel_dist.estimation.propensity import MODEL, SOURCE, observation, on_trimmed, propensity

Strata = Annotated[int, Ge(2), Le(1000)]


@EstimatorRecord(
    title="stratification on the propensity score",
    sources=(SOURCE,),
    models=lambda _: MODEL,
    estimands=OF_ROWS,
    honours=SAMPLING_FEATURES,
)
def stratify(sample: Sample, *, strata: Strata = 5, trim: Clip = 0.0) -> list[ArmMeans]:
    """Average each arm's means within quantiles of the score (Rosenbaum and Rubin, 1984).

    The variance is that of Lunceford and Davidian (2004), which takes the strata as fixed, plus
    that of the strata's shares. With more than two levels, each arm has strata of its own score.

    Parameters
    ----------
    strata
        How many; they hold equal shares of the population. Some bias is left within them.
    trim
        First drop the rows with a propensity score under this; see `on_trimmed`.
    """
    return on_trimmed(sample, trim, lambda kept: [_stratified(kept, strata)])


def _stratified(sample: Sample, count: int) -> ArmMeans:
    estimand, fitted = ESTIMANDS[sample.estimand], propensity(sample)
    shares = estimand.shares(sample.treatment, sample.contrast, None, sample.weights)
    tilt = estimand.tilt(fitted.scores, sample.contrast)
    (outcome, unit), means, influence = scaled_outcome(sample), [], []
    pulls, residuals = [], np.zeros(len(shares))
    for level in sample.contrast:
        arm, own = arm_of(sample, level), fitted.scores[level]
        if seen := observation(sample, level):
            own = own * seen.probabilities[1]
        # It falls as the row's weight h/e rises. Rounded, so that ties stay ties.
        score = np.round(own / np.maximum(own + tilt, 1e-300), 10)
        stratum = _with_rows_of(arm, _quantile_strata(score, shares, count), shares)
        size = np.bincount(stratum[arm], minlength=count)[stratum]
        within = arm * row_weights(sample)
        within /= np.bincount(stratum, within)[stratum].clip(1e-300)
        mean = np.bincount(stratum, within * outcome)[stratum]
        errors = arm * (outcome - mean) * np.sqrt(size / (size - 1).clip(1))
        # A row alone in its stratum shows no spread, so it is given that of the others.
        if (alone := arm & (size == 1)).any() and (others := arm & ~alone).any():
            errors[alone] = np.sqrt(np.mean(errors[others] ** 2))
        weights = np.bincount(stratum, shares)[stratum] * within
        pulls.append(weights)
        residuals += errors
        means.append(float(shares @ mean))
        influence.append(shares * (mean - means[-1]) + weights * errors)
    model = WorkingModel(terms="means", response=residuals, pulls=pulls, shares=shares)
    return ArmMeans(means, influence, model=model, unit=unit, clipped=int(fitted.unsupported.sum()))


def _quantile_strata(score: Array, shares: Array, count: int) -> Array:
    """Rows that tie with a cut all go to the side on which most of them would have fallen."""
    order = np.flatnonzero(shares)[np.lexsort((shares[shares > 0], score[shares > 0]))]
    known, below = score[order], np.append(0, shares[order].cumsum())
    middles, levels = below[:-1] + shares[order] / 2, np.arange(1, count) / count
    # With equal shares these are the usual quantiles, which run from the least to the greatest.
    cuts = np.round(np.interp(middles[0] + levels * np.ptp(middles), middles, known), 10)
    rank = (below[known.searchsorted(cuts)] + below[known.searchsorted(cuts, "right")]) / 2
    upward = np.where(np.isclose(rank, levels), levels < 0.5, rank > levels)
    return cuts[upward].searchsorted(score, "right") + cuts[~upward].searchsorted(score)


def _with_rows_of(arm: Array, stratum: Array, shares: Array) -> Array:
    """A stratum without a row of the arm joins the nearest that has one."""
    filled = np.unique(stratum[arm])
    if np.isin(stratum[shares > 0], filled).all():
        return stratum
    warnings.warn(
        "A stratum of the propensity score has no row of one arm, and was joined to its "
        "neighbour. That leaves more bias: overlap is poor, or the strata are too many.",
        stacklevel=1,
    )
    return filled[np.abs(stratum[:, None] - filled).argmin(axis=1)]
