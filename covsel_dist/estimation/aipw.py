"""Augmented inverse probability weighting, cross-fitted."""

from typing import Annotated, Any, Literal

import numpy as np
from annotated_types import Ge

from covsel_dist.core.errors import CovselError
from covsel_dist.core.means import ArmMeans
from covsel_dist.core.records import SAMPLING_FEATURES, Clip, EstimatorRecord, Folds, PositiveCount
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import Sample, arm_of, rows_of, scaled_outcome
from covsel_dist.estimation.crossfit import CrossFit, described, pools_subgroups
from covsel_dist.estimation.learners import OutcomeModel, PropensityModel
from covsel_dist.estimation.omitted import OmittedCovariates
from covsel_dist.estimation.propensity import Weighting, logit_weights, on_trimmed, untrimmed
from covsel_dist.estimation.regression import FamilyName, corrected_means, fit_outcome
from covsel_dist.estimation.survival import augmented

Seed = Annotated[int, Ge(0)]

_SMALL_TABLE_REPEATS = 10
_COSTLY = {"repeats", "reselect", "models", "outcome_model", "propensity_model"}


def aipw_weights(
    sample: Sample,
    *,
    propensity_model: PropensityModel = None,
    folds: Folds = 5,
    clip: Clip | None = None,
    reselect: bool = False,
    seed: Seed = 0,
    trim: Clip = 0.0,
    models: str = "flexible",
    **_: Any,
) -> tuple[Array, Array]:
    """What `aipw` weighs by: the cross-fitted probabilities (rows by levels, not clipped), and
    each row's weight. Weights sum to 1 in each arm of the contrast, and are 0 outside it."""

    def of(sample: Sample) -> tuple[Array, Array]:
        if models == "glm":
            weighting = logit_weights(sample, clip)
            return weighting.scores, weighting.weights
        fit = CrossFit(sample, folds, reselect, seed)
        weighting, back = fit.weighting(propensity_model, clip), fit.rows.argsort()
        return weighting.scores[back], weighting.weights[back]

    scores, weights = of(sample)
    if trim:
        kept, weights = untrimmed(sample, trim), np.zeros(len(weights))
        weights[kept] = of(rows_of(sample, kept))[1]
    return scores, weights


@EstimatorRecord(
    title="augmented inverse probability weighting",
    sources=(
        "Chernozhukov V, Chetverikov D, Demirer M, Duflo E, Hansen C, Newey W, Robins J (2018). "
        "Double/debiased machine learning for treatment and structural parameters. The "
        "Econometrics Journal 21, C1–C68.",
    ),
    models=described,
    honours=(*SAMPLING_FEATURES, "censoring"),
    censored_models=augmented.described,
    two_sets=True,
    pools_subgroups=pools_subgroups,
    weights_title="the inverse probability weights (if cross-fitted, from the first split)",
    weights=lambda sample, settings: aipw_weights(sample, **settings),
    # In a small table the answer moves with the folds, and more splits cost little.
    for_small_tables=lambda given: (
        {} if _COSTLY & set(given) else {"repeats": _SMALL_TABLE_REPEATS}
    ),
    reselections=lambda settings: settings["folds"] * settings["reselect"],
    interval="by default allows for the selection",
)
def aipw(
    sample: Sample,
    *,
    outcome_model: OutcomeModel = None,
    propensity_model: PropensityModel = None,
    folds: Folds = 5,
    repeats: PositiveCount = 1,
    clip: Clip | None = None,
    widen: bool = True,
    reselect: bool = False,
    seed: Seed = 0,
    trim: Clip = 0.0,
    models: Literal["flexible", "glm"] = "flexible",
    family: FamilyName = "auto",
    by_arm: bool = True,
) -> list[ArmMeans]:
    """The doubly robust estimator of Robins, Rotnitzky and Zhao (1994), with the cross-fitting of
    Chernozhukov et al. (2018).

    Each level's mean is the average of its predicted outcomes, plus the mean of its residuals
    under inverse probability weights that sum to 1. For a censored outcome the predictions are
    survival curves, and the residuals are also weighted for having been followed.

    Parameters
    ----------
    outcome_model, propensity_model
        By default, lines, curves and two-way products chosen by marginal likelihood. Otherwise a
        scikit-learn model, the name of one, or a table with the name under "use" and its
        parameters. The outcome model is fitted in each arm.
    folds
        Each fold is predicted by models fitted on the others.
    repeats
        The estimates and variances of this many splits into folds are averaged.
    clip
        A probability under this is raised to it before it divides. The default falls as the arm
        grows, and is in proportion to the arm's share of the rows.
    widen
        For a set that came from a selector: add to the variance the squared bias that the
        candidates left out appear to cause, less what chance would give.
    reselect
        For a set that came from a selector: select it again without each fold.
    seed
        Another value gives other folds. Repeats take the seeds that follow it.
    trim
        First drop the rows with a propensity score under this; see `on_trimmed`.
    models, family, by_arm
        "glm" gives the textbook estimator: main effects in both models, fitted once on all rows,
        with `family` and `by_arm` as in `regression`. A censored outcome then has Cox models.
    """
    censored = sample.status is not None
    if censored and (outcome_model is not None or family != "auto"):
        raise CovselError("A censored outcome takes neither 'outcome_model' nor 'family'.")
    if models == "glm":
        if outcome_model is not None or propensity_model is not None or reselect:
            raise CovselError('With models = "glm" there are no folds, and no other models.')
        if censored:
            return on_trimmed(sample, trim, lambda x: [augmented.with_cox_models(x, by_arm, clip)])
        return on_trimmed(sample, trim, lambda kept: [_textbook(kept, family, by_arm, clip)])
    if family != "auto" or not by_arm:
        raise CovselError("The settings 'family' and 'by_arm' need models = \"glm\".")

    def estimate(sample: Sample) -> list[ArmMeans]:
        fits = (CrossFit(sample, folds, reselect, seed + repeat) for repeat in range(repeats))
        weighted = ((fit, fit.weighting(propensity_model, clip)) for fit in fits)
        if censored:
            return [augmented.cross_fitted(sample, *one, clip, widen) for one in weighted]
        return [_augment(sample, *one, outcome_model, widen) for one in weighted]

    return on_trimmed(sample, trim, estimate)


def _textbook(sample: Sample, family: FamilyName, by_arm: bool, clip: float | None) -> ArmMeans:
    fits, unit = fit_outcome(sample, family, by_arm)
    weighting, outcome = logit_weights(sample, clip), scaled_outcome(sample)[0]
    means, influence, pulls = [], [], []
    for level, fit in zip(sample.contrast, fits, strict=True):
        weights, residuals = weighting.weights * arm_of(sample, level), outcome - fit.values
        average, correction = weighting.shares @ fit.values, weights @ residuals
        means.append(average + correction)
        influence.append(
            weighting.shares * (fit.values - average) + weights * (residuals - correction)
        )
        pulls.append(weights)
    found = ArmMeans(means, influence, unit=unit, clipped=weighting.clipped)
    return corrected_means(sample, found, fits, by_arm, pulls, weighting.shares)


def _augment(
    sample: Sample, fit: CrossFit, weighting: Weighting, outcome_model: object, widen: bool
) -> ArmMeans:
    """From one split into folds."""
    share, weights, inside = weighting.shares, weighting.weights, fit.ordered.subgroup
    omitted = OmittedCovariates(
        fit.table, sample.covariates.names if widen else fit.table.names, fit.ordered
    )
    means, influence, pulls, by_arm = [], [], [], []
    for level in sample.contrast:
        arm = arm_of(fit.ordered, level)
        prediction = fit.means(level, outcome_model, adjust=(arm != (share > 0))[inside].any())
        residuals = np.where(arm, fit.outcome - prediction.values, 0.0)
        average, correction = share @ prediction.values, (weights * arm) @ residuals
        means.append(average + correction)
        # A row's outcome counts through its own weight, and through the other folds' predictions
        # wherever the weights leave the arm unlike the population. The usual influence function
        # has the first part only, and is too small when overlap is poor.
        leverage = weights * arm
        if prediction.pull:
            leverage = leverage + prediction.pull(share - leverage)
        errors = (residuals - correction * inside) / np.sqrt(prediction.inflation)
        influence.append(share * (prediction.values - average) + leverage * errors)
        pulls.append(leverage)
        by_arm.append(errors)
        slopes = np.ones(len(arm))
        if fit.binary:
            chance = ((prediction.values - fit.outcome.min()) / np.ptp(fit.outcome)).clip(0, 1)
            slopes = chance * (1 - chance) + 1e-6
        omitted.add_arm(arm, share - leverage, slopes, errors)
    return ArmMeans(
        means,
        influence,
        rows=fit.rows,
        model=fit.working_model(by_arm, pulls, share),
        unit=fit.unit,
        added_variance=omitted.squared_bias,
        clipped=weighting.clipped,
    )
