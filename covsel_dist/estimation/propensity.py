"""Propensity scores by a logit on main effects, inverse probability weights, and trimming."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from covsel_dist.core.effects import ESTIMANDS
from covsel_dist.core.errors import CovselError
from covsel_dist.core.means import ArmMeans
from covsel_dist.core.rows import Array, take_rows
from covsel_dist.core.sample import Sample, arm_of, once, population, row_weights, rows_of
from covsel_dist.numerics.logit import Logit, fit_logit

# What the methods paragraph says of the estimators that rest on these scores.
MODEL = "The propensity score came from a logistic regression on main effects."
SOURCE = (
    "Lunceford JK, Davidian M (2004). Stratification and weighting via the propensity score in "
    "estimation of causal treatment effects: a comparative study. Statistics in Medicine 23, "
    "2937–2960."
)


@dataclass(frozen=True, eq=False)
class Propensity:
    """The fitted chance of each treatment level.

    Attributes
    ----------
    scores : float array, levels by rows
        A level that no row has scores 0.
    unsupported : bool array
        The rows, among those that the effect is averaged over, that have no chance of one of the
        two levels compared: the data hold nothing like them in that arm.
    """

    scores: Array
    unsupported: Array
    _fit: Logit
    _levels: Array

    def influence(self, slopes: Array) -> Array:
        """As `Logit.influence`, with one row of slopes for each row of `scores`."""
        return self._fit.influence(slopes[self._levels])


def propensity(sample: Sample) -> Propensity:
    """Fit the scores; the logit is multinomial if the treatment has more than two levels.

    Categorical covariates, ordered ones too, enter as dummies. Complete separation is an error.
    """
    treatment = sample.treatment
    counts = np.bincount(treatment)
    levels = counts.nonzero()[0]
    codes = treatment if len(levels) == len(counts) else levels.searchsorted(treatment)
    fit = once(
        sample,
        "propensity",
        lambda: fit_logit(_columns(sample), codes, len(levels), sample.weights),
    )
    scores = fit.probabilities
    if len(levels) < len(counts):
        scores = np.zeros((len(counts), len(treatment)))
        scores[levels] = fit.probabilities
    first, second = sample.contrast
    # Rounding stops a separated row's score short of 0, and sooner in a long table.
    unsupported = np.minimum(scores[first], scores[second]) < max(1e-8, 1e-12 * len(treatment))
    if np.count_nonzero(unsupported):
        averaged = population(sample)
        unsupported &= averaged
        if unsupported[averaged].all():
            raise CovselError(
                "The covariates predict the treatment perfectly (complete separation), so the "
                "arms do not overlap and a propensity score cannot compare them."
            )
    return Propensity(scores, unsupported, fit, levels)


def observation(sample: Sample, level: int) -> Logit | None:
    """The logit of having an outcome, fitted in one arm. None if all of its rows have one."""
    arm, observed = sample.treatment == level, sample.observed
    if observed is None or observed[arm].all():
        return None
    return fit_logit(_columns(sample), observed, 2, arm * row_weights(sample))


def _columns(sample: Sample) -> Array:
    return (sample.treatment_covariates or sample.covariates).main_effects()[0]


@dataclass(frozen=True, eq=False)
class Weighting:
    """
    Attributes
    ----------
    scores : the probabilities of treatment, rows by levels, not clipped
    weights : they sum to 1 in each arm of the contrast, and are 0 outside it
    ratios : for each level of the contrast, h/e in every row, over the sum of h
    shares : each row's share of the population that the effect is averaged over
    clipped : the rows with a probability under the floor. Rows of the population count too: the
        arm has next to nobody to stand in for them.
    """

    scores: Array
    weights: Array
    ratios: list[Array]
    shares: Array
    clipped: int


def inverse_weights(
    sample: Sample,
    scores: Array,
    seen: Sequence[Array | None],
    clip: float | None,
    adjusts: bool = True,
) -> Weighting:
    """h/e in each arm, for the estimand's tilting function h.

    `seen` has, for each level of the contrast, every row's chance of having an outcome there, or
    None if none is missing. That divides too. A probability under `clip` is first raised to it;
    None gives the default floor. A subgroup's rows are weighted among themselves.
    """
    if not (inside := sample.subgroup).all():
        rows = np.flatnonzero(inside)
        seen = [take_rows(chance, rows) for chance in seen]
        own = inverse_weights(rows_of(sample, rows), scores[rows], seen, clip, adjusts)
        padded = np.zeros((4, len(inside)))
        padded[:, rows] = own.weights, own.shares, *own.ratios
        return Weighting(scores, padded[0], list(padded[2:]), padded[1], own.clipped)
    estimand, treatment, sampled = ESTIMANDS[sample.estimand], sample.treatment, row_weights(sample)
    shares = sample.shares(scores.T)
    target = shares > 0
    if estimand.members:
        reach = scores[:, np.unique(treatment[target])].sum(axis=1)
    else:
        reach = estimand.tilt(scores.T, sample.contrast)
    weights, clipped = np.zeros(len(target)), np.zeros(len(target), dtype=bool)
    ratios = []
    for level, chance in zip(sample.contrast, seen, strict=True):
        assigned, arm = treatment == level, arm_of(sample, level)
        ratio, total = np.ones(len(arm)), sampled @ assigned
        if adjusts and np.count_nonzero(assigned) > 1 and (assigned != target).any():
            # A tilt from the scores gives up by itself the rows that have no counterpart.
            floor = (
                (_floor(assigned, sampled) if estimand.members else 0.0) if clip is None else clip
            )
            clipped |= (assigned | target) & (scores[:, level] < floor)
            if estimand.members and not floor and not scores[arm, level].all():
                raise CovselError(
                    "The propensity model gives a row no chance of its own treatment, so its "
                    "weight is infinite. Set 'clip' above 0."
                )
            ratio, total = reach / np.maximum(scores[:, level], floor or 1e-300), sampled @ reach
        if chance is not None:
            floor = _floor(arm[assigned], sampled[assigned]) if clip is None else clip
            clipped |= (assigned | target) & (chance < floor)
            ratio = ratio / np.maximum(chance, floor or 1e-8)
        if not (raw := (sampled * ratio)[arm]).any():
            raise CovselError(
                "The propensity model separates the arms completely, so no row can stand in for "
                "the other arm."
            )
        weights[arm] = raw / raw.sum()
        ratios.append(ratio / total)
    return Weighting(scores, weights, ratios, shares, int(clipped.sum()))


def logit_weights(sample: Sample, clip: float | None) -> Weighting:
    """With logits on main effects, for the treatment and for having an outcome."""
    fitted = (observation(sample, level) for level in sample.contrast)
    seen = [fit.probabilities[1] if fit else None for fit in fitted]
    return inverse_weights(sample, propensity(sample).scores.T, seen, clip)


def _floor(arm: Array, sampled: Array) -> float:
    """No row of an arm counts for more than √size · ln(size)/5 rows. The cap grows with the arm,
    so the bias that it brings dies away, and a rare treatment is not clipped for being rare."""
    return least_chance(int(arm.sum())) * (sampled @ arm) / sampled.sum()


def least_chance(size: int) -> float:
    """The default floor on a probability that divides, as a share of its mean in so many rows."""
    size = max(size, 2)
    return min(0.5, 5 / (math.sqrt(size) * math.log(size)))


def on_trimmed(
    sample: Sample, trim: float, estimator: Callable[[Sample], list[ArmMeans]]
) -> list[ArmMeans]:
    """Estimate afresh on the rows whose chance of every level is at least `trim`.

    The rule is that of Crump, Hotz, Imbens and Mitnik (2009), with the scores of the main-effects
    logit. The effect is then that of the rows that are left, which is another estimand unless the
    effect is constant. The rows dropped count as clipped.
    """
    if not trim:
        return estimator(sample)
    kept = untrimmed(sample, trim)
    dropped = len(sample.treatment) - len(kept)
    return [
        replace(
            split,
            rows=kept if split.rows is None else kept[split.rows],
            clipped=split.clipped + dropped,
        )
        for split in estimator(rows_of(sample, kept))
    ]


def untrimmed(sample: Sample, trim: float) -> Array:
    """The numbers of the rows that trimming leaves."""
    scores = propensity(sample).scores
    kept = np.flatnonzero(scores[scores.any(axis=1)].min(axis=0) >= trim)
    for level in sample.contrast:
        if np.count_nonzero(arm_of(sample, level)[kept]) < 2:
            raise CovselError(
                f"Trimming at {trim:g} leaves under two rows of treatment level {level}. Give "
                "'trim' a lower value."
            )
    return kept
