"""Targeted maximum likelihood estimation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.special import expit, logit

from covsel_dist.core.means import ArmMeans
from covsel_dist.core.records import SAMPLING_FEATURES, Clip, EstimatorRecord, Folds
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import Sample, arm_of, row_weights, scaled_outcome
from covsel_dist.estimation.crossfit import CrossFit, described, pools_subgroups
from covsel_dist.estimation.learners import OutcomeModel, PropensityModel
from covsel_dist.estimation.propensity import Weighting, logit_weights, on_trimmed
from covsel_dist.estimation.regression import FamilyName, corrected_means, fit_outcome
from covsel_dist.numerics.glm import FAMILIES, fit_glm

Targeting = Literal["covariate", "weights"]

_MARGIN = 0.0005  # predictions are kept this far inside 0 and 1, so that they have a logit


@EstimatorRecord(
    title="targeted maximum likelihood estimation",
    sources=(
        "van der Laan MJ, Rubin D (2006). Targeted maximum likelihood learning. The International "
        "Journal of Biostatistics 2(1).",
    ),
    models=described,
    honours=SAMPLING_FEATURES,
    two_sets=True,
    pools_subgroups=pools_subgroups,
    weights_title="the inverse probability weights",
)
def tmle(
    sample: Sample,
    *,
    models: Literal["glm", "flexible"] = "glm",
    targeting: Targeting = "covariate",
    family: FamilyName = "auto",
    by_arm: bool = False,
    outcome_model: OutcomeModel = None,
    propensity_model: PropensityModel = None,
    folds: Folds = 5,
    clip: Clip | None = None,
    trim: Clip = 0.0,
) -> list[ArmMeans]:
    """Move the predicted outcomes until their weighted residuals sum to 0, and average them.

    This is the estimator of van der Laan and Rubin (2006), with the bounded logistic step of
    Gruber and van der Laan (2010). It is doubly robust, and stays within the outcome's range.

    Parameters
    ----------
    models
        "glm" fits main effects, for the outcome and for the treatment. "flexible" cross-fits the
        models of `aipw`, as does giving `outcome_model` or `propensity_model`.
    targeting
        The inverse probability is the step's "covariate", as by default in R's tmle, or its
        "weights", which is steadier when overlap is poor.
    family, by_arm
        For the outcome's GLM, as in `regression`.
    outcome_model, propensity_model, folds, clip, trim
        As in `aipw`.
    """

    def by_glm(sample: Sample) -> list[ArmMeans]:
        fits, unit = fit_outcome(sample, family, by_arm)
        weighting = logit_weights(sample, clip)
        initial = [fit.values for fit in fits]
        found, pulls = _targeted(sample, initial, weighting, targeting, sample.level is not None)
        found = replace(found, unit=unit)
        return [corrected_means(sample, found, fits, by_arm, pulls, weighting.shares)]

    def cross_fitted(sample: Sample) -> list[ArmMeans]:
        fit = CrossFit(sample, folds, reselect=False, seed=0)
        weighting = fit.weighting(propensity_model, clip)
        initial = [fit.means(level, outcome_model, True).values for level in sample.contrast]
        found, pulls = _targeted(fit.ordered, initial, weighting, targeting)
        errors = [fit.outcome - predicted for predicted in initial]
        model = fit.working_model(errors, pulls, weighting.shares)
        return [replace(found, rows=fit.rows, model=model, unit=fit.unit)]

    flexible = models == "flexible" or outcome_model is not None or propensity_model is not None
    return on_trimmed(sample, trim, cross_fitted if flexible else by_glm)


def _targeted(
    sample: Sample,
    initial: Sequence[Array],
    weighting: Weighting,
    targeting: Targeting,
    exact: bool = False,
) -> tuple[ArmMeans, list[Array]]:
    """With the pull of each row's outcome on each mean: the inverse probability, or if `exact`
    the step's own derivative, which is near that only in a large table."""
    outcome, sampled = scaled_outcome(sample)[0], row_weights(sample)
    arms = [arm_of(sample, level) & sample.subgroup for level in sample.contrast]
    low, reach = outcome.min(), np.ptp(outcome) or 1.0
    scaled, means, influence, pulls = (outcome - low) / reach, [], [], []
    for arm, predicted, ratio in zip(arms, initial, weighting.ratios, strict=True):
        offset = logit(((predicted - low) / reach).clip(_MARGIN, 1 - _MARGIN))
        if targeting == "covariate":
            leverage, clever, weights = (
                sampled * ratio * arm,
                ratio / ratio[arm].mean(),
                sampled[arm],
            )
        else:
            leverage, clever = weighting.weights * arm, np.ones(len(arm))
            weights = leverage[arm]
        step = fit_glm(clever[arm, None], scaled[arm], FAMILIES["binomial"], weights, offset[arm])[
            0
        ]
        chance = expit(offset + step * clever)
        updated = low + reach * chance
        if exact:
            slopes, leverage = chance * (1 - chance) * clever, np.zeros(len(arm))
            curvature = max(weights @ (slopes * clever)[arm], 1e-300)
            leverage[arm] = weights * clever[arm] * (weighting.shares @ slopes) / curvature
        means.append(float(weighting.shares @ updated))
        influence.append(weighting.shares * (updated - means[-1]) + leverage * (outcome - updated))
        pulls.append(leverage)
    return ArmMeans(means, influence, clipped=weighting.clipped), pulls
