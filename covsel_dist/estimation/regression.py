"""Outcome regression, also known as g-computation or standardisation."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from covsel_dist.core.effects import ESTIMANDS
from covsel_dist.core.errors import CovselError, counted
from covsel_dist.core.means import ArmMeans, WorkingModel
from covsel_dist.core.records import (
    IMPLIED_WEIGHTS,
    SAMPLING_FEATURES,
    Clip,
    EstimatorRecord,
    columns_of,
)
from covsel_dist.core.rows import Array, varies
from covsel_dist.core.sample import Sample, arm_of, population, row_weights, scaled_outcome
from covsel_dist.estimation.propensity import on_trimmed, propensity
from covsel_dist.estimation.span import Span, main_effects
from covsel_dist.estimation.survival.standardised import cox_standardised
from covsel_dist.numerics.canonical import is_binary
from covsel_dist.numerics.glm import FAMILIES, fit_glm
from covsel_dist.numerics.linear import least_squares, scaled_design

FamilyName = Literal["auto", "gaussian", "binomial", "poisson"]

_MOST_COMPILED = 200  # terms, beyond which BLAS is quicker


@EstimatorRecord(
    title="outcome regression (g-computation)",
    models=lambda _: "The outcome model had main effects.",
    censored_models=lambda settings: (
        f"The event had {'in each arm ' * settings['by_arm']}a Cox model on main effects, with "
        "Efron's handling of ties, and every row's predicted curves were averaged."
    ),
    honours=(*SAMPLING_FEATURES, "censoring"),
    weights_title=IMPLIED_WEIGHTS,
)
def regression(
    sample: Sample, *, family: FamilyName = "auto", by_arm: bool = True, trim: Clip = 0.0
) -> list[ArmMeans]:
    """Fit the outcome on main effects, and average every row's prediction under each treatment.

    The standard error is the sandwich of the model's and the average's estimating equations, as
    in Lunceford and Davidian (2004). A censored outcome has a Cox model.

    Parameters
    ----------
    family
        "gaussian", "binomial" or "poisson", each with its canonical link. "auto" is a logit for
        an outcome with two values, and least squares otherwise.
    by_arm
        Fit each arm alone, so that the effect may vary with every covariate. Otherwise there is
        one model, with a term for the treatment.
    trim
        First drop the rows with a propensity score under this; see `on_trimmed`.
    """
    return on_trimmed(sample, trim, lambda kept: [_standardised(kept, family, by_arm)])


def _standardised(sample: Sample, family: FamilyName, by_arm: bool) -> ArmMeans:
    estimand = ESTIMANDS[sample.estimand]
    scores = None if estimand.members else propensity(sample).scores
    shares = estimand.shares(sample.treatment, sample.contrast, scores, sample.weights)
    if sample.status is not None:
        if family != "auto":
            raise CovselError("A censored outcome has a Cox model, which takes no 'family'.")
        return cox_standardised(sample, shares, by_arm)
    fits, unit = fit_outcome(sample, family, by_arm)
    means = [float(shares.dot(fit.values)) for fit in fits]
    pulls = [fit.pull(shares) for fit in fits]
    influence = [
        shares * (fit.values - mean) + pull * fit.residuals
        for fit, mean, pull in zip(fits, means, pulls, strict=True)
    ]
    unsupported = fits[0].unsupported | fits[1].unsupported
    clipped = np.count_nonzero(unsupported) and np.count_nonzero(unsupported & population(sample))
    model = working_model(sample, fits, by_arm, pulls, shares)
    return ArmMeans(means, influence, model=model, unit=unit, clipped=int(clipped))


@dataclass(frozen=True, eq=False)
class Fitted:
    """Every row's mean outcome under one treatment, in multiples of the unit.

    Attributes
    ----------
    pull : from a weight for each prediction, the derivative of their weighted sum with respect to
        each row's outcome
    residuals : those of the fitted rows, and 0 for the others
    unsupported : the rows with something that the fitted rows lack, such as a level
    """

    values: Array
    pull: Callable[[Array], Array]
    residuals: Array
    unsupported: Array


def fit_outcome(sample: Sample, family: FamilyName, by_arm: bool) -> tuple[list[Fitted], float]:
    """The fit under each level of the contrast, and the unit of the outcome."""
    outcome, unit = scaled_outcome(sample)
    if family == "auto":
        family = "binomial" if is_binary(outcome) else "gaussian"
    if family == "gaussian" and (fits := _full_rank(sample, outcome, by_arm)):
        return fits, unit
    return _any_rank(sample, outcome, unit, family, by_arm), unit


def _fitted_rows(sample: Sample, by_arm: bool) -> list[Array]:
    """Each model's weights for the rows."""
    weights = row_weights(sample)
    if by_arm:
        return [weights * arm_of(sample, level) for level in sample.contrast]
    return [weights * ~np.isnan(sample.outcome)]


def _full_rank(sample: Sample, outcome: Array, by_arm: bool) -> list[Fitted] | None:
    """Least squares, several times as fast as by `_any_rank`. None if terms are near collinear."""
    if columns_of(sample.covariates) > _MOST_COMPILED:
        return None
    columns = sample.covariates.main_effects()[0]
    if by_arm:
        designs = [design := scaled_design(columns)] * 2
    else:
        levels = np.unique(sample.treatment)
        design = scaled_design(np.column_stack([sample.treatment[:, None] == levels[1:], columns]))
        designs = [design.copy(), design.copy()]
        for own, level in zip(designs, sample.contrast, strict=True):
            own[: len(levels)] = design[: len(levels), [np.argmax(sample.treatment == level)]]
    models = []
    for weights in _fitted_rows(sample, by_arm):
        fit = np.count_nonzero(weights) > len(design) and least_squares(design, outcome, weights)
        if not fit:
            return None
        models.append((weights, *fit))

    def at(own: Array, weights: Array, coefficients: Array, inverse: Array, left: Array) -> Fitted:
        def pull(shares: Array) -> Array:
            return inverse.dot(own.dot(shares)).dot(design) * weights

        return Fitted(coefficients.dot(own), pull, left, np.zeros(len(left), bool))

    return [at(designs[0], *models[0]), at(designs[1], *models[-1])]


def _any_rank(
    sample: Sample, outcome: Array, unit: float, family: str, by_arm: bool
) -> list[Fitted]:
    """The least-norm fits, in any family."""
    _check_range(sample.outcome[~np.isnan(sample.outcome)], family)
    low, reach = 0.0, 1.0
    if family == "binomial":
        low, reach = (outcome.min(), np.ptp(outcome)) if is_binary(outcome) else (0.0, 1 / unit)
    response, columns = (outcome - low) / reach, main_effects(sample.covariates)[0]
    designs = [columns, columns]
    if not by_arm:
        levels = np.unique(sample.treatment)
        designs = [
            np.column_stack([np.tile(levels == level, (len(columns), 1)), columns])
            for level in sample.contrast
        ]
        columns = np.column_stack([sample.treatment[:, None] == levels, columns])
    models = [_Model(columns, response, rows, family) for rows in _fitted_rows(sample, by_arm)]
    fits = [models[0].at(designs[0], low, reach), models[-1].at(designs[1], low, reach)]
    if (fits[0].unsupported | fits[1].unsupported)[population(sample)].all():
        raise CovselError(
            "The covariates determine the treatment (complete separation), so the arms do not "
            "overlap and a regression cannot compare them."
        )
    return fits


def working_model(
    sample: Sample, fits: Sequence[Fitted], by_arm: bool, pulls: Sequence[Array], shares: Array
) -> WorkingModel:
    """For an estimator that averages these fits, and in which the outcomes have these pulls."""
    return WorkingModel(
        terms="by arm" if by_arm else "common",
        response=fits[0].residuals + fits[1].residuals if by_arm else fits[0].residuals,
        pulls=pulls,
        weights=row_weights(sample),
        shares=shares,
    )


def corrected_means(
    sample: Sample,
    found: ArmMeans,
    fits: Sequence[Fitted],
    by_arm: bool,
    pulls: Sequence[Array],
    shares: Array,
) -> ArmMeans:
    """Means that correct these fits by weighted residuals, with their working model.

    An outcome also counts through the predictions, wherever the weights leave its arm unlike the
    population. The textbook's influence function lacks that part, which a subgroup is too small
    to do without.
    """
    if sample.level is not None:
        further = [fit.pull(shares - pull) for fit, pull in zip(fits, pulls, strict=True)]
        own = found.combined(1.0, 0.0), found.combined(0.0, 1.0)
        influence = [own[k] + further[k] * fits[k].residuals for k in (0, 1)]
        found, pulls = replace(found, influence=influence), list(np.add(pulls, further))
    return replace(found, model=working_model(sample, fits, by_arm, pulls, shares))


class _Model:
    def __init__(self, columns: Array, response: Array, weights: Array, family: str) -> None:
        rows = weights > 0
        self._rows, self._family, known = rows, FAMILIES[family], response[rows]
        columns, self._weights = columns[rows], weights[rows]
        self._span = Span(columns)
        if self._span.rank and len(known) <= self._span.rank + 1:
            raise CovselError(
                f"The outcome's model has at least as many coefficients as the "
                f"{counted(len(known), 'row')} that it is fitted on. Adjust for fewer covariates."
            )
        if not varies(known):  # a logit or a log has no finite answer for an arm without events
            self._family = FAMILIES["gaussian"]
        self._design = self._span.design(columns)
        self._coefficients, self._inverse = fit_glm(
            self._design, known, self._family, self._weights
        )
        self._residuals = np.zeros(len(rows))
        self._residuals[rows] = known - self._family.mean(self._design @ self._coefficients)
        if self._family is FAMILIES["binomial"] and np.abs(self._residuals).max() < 1e-6:
            warnings.warn(
                "The covariates predict the outcome perfectly (complete separation), so the "
                "standard error is too small.",
                stacklevel=1,
            )

    def at(self, columns: Array, low: float, reach: float) -> Fitted:
        design = self._span.design(columns)
        mean = self._family.mean(design @ self._coefficients)

        def pull(weights: Array) -> Array:
            direction = self._inverse @ ((weights * self._family.slope(mean)) @ design)
            values = np.zeros(len(mean))
            values[self._rows] = (self._design @ direction) * self._weights
            return values

        return Fitted(
            low + reach * mean,
            pull,
            reach * self._residuals,
            np.logical_or.reduce(self._span.beyond(columns), axis=1),
        )


def _check_range(outcome: Array, family: str) -> None:
    low, high = outcome.min(), outcome.max()
    if family == "poisson" and low < 0:
        raise CovselError(f"The family 'poisson' needs outcomes of 0 or more, and one is {low:g}.")
    if family == "binomial" and not is_binary(outcome) and not 0 <= low <= high <= 1:
        raise CovselError(
            "The family 'binomial' needs an outcome with two values, or from 0 to 1. This one "
            f"runs from {low:g} to {high:g}."
        )
