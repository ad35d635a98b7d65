"""Standardisation by a Cox model: the mean of every row's predicted curve under each treatment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from covsel_dist.core.errors import CovselError, counted
from covsel_dist.core.means import ArmMeans, WorkingModel
from covsel_dist.core.rows import Array, Covariates
from covsel_dist.core.sample import Sample, arm_of, once, population, row_weights
from covsel_dist.estimation.span import Span, main_effects
from covsel_dist.estimation.survival.curves import (
    Curve,
    CurveMeans,
    Curves,
    at_horizon,
    horizon_of,
    pooled_events,
)
from covsel_dist.numerics.cox import Cox

# The curve is exact at the end of each step. More steps would move a restricted mean by about a
# hundred-thousandth, and one for each event would take time in proportion to n².
_STEPS = 100


@dataclass(frozen=True, eq=False)
class CoxFit:
    """A model, and every row's terms under one treatment.

    Attributes
    ----------
    rows : those that it was fitted on
    unsupported : the rows with something that those lack, such as a level
    """

    model: Cox
    rows: Array
    design: Array
    unsupported: Array

    @property
    def log_hazards(self) -> Array:
        return (self.design @ self.model.coefficients).clip(-200, 200)


def fit_cox(sample: Sample, covariates: Covariates, event: Array, by_arm: bool) -> list[CoxFit]:
    """On main effects, for each level of the contrast. `event` marks the rows that have one."""
    columns, treatment = main_effects(covariates)[0], sample.treatment

    def fitted(rows: Array, seen: Array, wanted: Sequence[Array]) -> list[CoxFit]:
        span = Span(seen[rows])
        if 0 < (events := int(event[rows].sum())) <= span.rank:
            raise CovselError(
                f"A Cox model would have {counted(span.rank, 'coefficient')} for "
                f"{counted(events, 'event')}. Adjust for fewer covariates."
            )
        weights = row_weights(sample)[rows]
        model = Cox(span.coordinates(seen[rows]), sample.outcome[rows], event[rows], weights)
        return [
            CoxFit(model, rows, span.coordinates(x), span.beyond(x).sum(axis=1) > 0) for x in wanted
        ]

    if by_arm:
        arms = (arm_of(sample, level) for level in sample.contrast)
        return [fit for arm in arms for fit in fitted(arm, columns, [columns])]
    levels = np.unique(treatment)
    under = [np.broadcast_to(levels == t, (len(columns), len(levels))) for t in sample.contrast]
    seen, *wanted = (np.hstack([x, columns]) for x in (treatment[:, None] == levels, *under))
    return fitted(~np.isnan(sample.outcome), seen, wanted)


def cox_standardised(sample: Sample, shares: Array, by_arm: bool) -> CurveMeans:
    """The influence values allow for the coefficients, the baseline hazard and the averaging."""
    horizon, status = horizon_of(sample), sample.status
    assert status is not None
    key = "cox", sample.contrast
    fits = once(sample, key, lambda: fit_cox(sample, sample.covariates, status, by_arm))
    unsupported = (fits[0].unsupported | fits[1].unsupported)[population(sample)]
    if unsupported.all():
        raise CovselError(
            "The covariates determine the treatment (complete separation), so the arms do not "
            "overlap and a regression cannot compare them."
        )
    arms = [_Arm(fit, shares, horizon) for fit in fits]

    def sums(coefficients: Sequence[Array]) -> ArmMeans:
        parts = (arm.influence(own) for arm, own in zip(arms, coefficients, strict=True))
        influence, pulls = zip(*parts, strict=True)
        model = _working_model(sample, fits, np.array(pulls), shares, by_arm)
        return ArmMeans([0.0, 0.0], influence, model=model, clipped=int(unsupported.sum()))

    return at_horizon(sample, Curves([arm.curve for arm in arms], sums))


def _working_model(
    sample: Sample, fits: Sequence[CoxFit], pulls: Array, shares: Array, by_arm: bool
) -> WorkingModel | None:
    """A Cox model fits its own rows as any regression does, which matters in a small subgroup or
    in few clusters. Each arm's pulls are scaled to a sum of 1, and its residuals to suit."""
    response = np.zeros(len(shares))
    for fit in fits:
        response[fit.rows] = fit.model.residuals
    for side, level in enumerate(sample.contrast):
        arm = sample.treatment == level
        if not (total := pulls[side, arm].sum()):  # it has no events
            return None
        pulls[:, arm] /= total
        response[arm] *= total
    return WorkingModel(
        terms="by arm" if by_arm else "common",
        response=response,
        pulls=list(pulls),
        weights=row_weights(sample),
        shares=shares,
    )


class _Arm:
    def __init__(self, fit: CoxFit, shares: Array, horizon: float) -> None:
        self._fit, self._shares, self._risks = fit, shares, np.exp(fit.log_hazards)
        times = fit.model.times[fit.model.times <= horizon]
        ends, self._step = pooled_events(times, _STEPS)
        self._hazards = np.bincount(self._step, fit.model.increments[: len(times)]).cumsum()
        survival = np.array([shares @ np.exp(-self._risks * h) for h in self._hazards])
        self.curve = Curve(ends, survival, np.bincount(self._step, times) / np.bincount(self._step))

    def influence(self, coefficients: Array) -> tuple[Array, Array]:
        """Of each row on this weighted sum of the curve's values, and the pull of its residual."""
        fit, shares, risks = self._fit, self._shares, self._risks
        own, on_predictor = np.zeros((2, len(shares)))
        on_hazards = np.zeros(len(coefficients))
        for k in np.flatnonzero(coefficients):
            part = coefficients[k] * np.exp(-risks * self._hazards[k])
            own += part
            on_predictor -= part * risks * self._hazards[k]
            on_hazards[k] = -shares @ (part * risks)
        on_increments = np.zeros(len(fit.model.times))
        on_increments[: len(self._step)] = on_hazards[::-1].cumsum()[::-1][self._step]
        found, on_coefficients = np.zeros((2, len(shares))), (shares * on_predictor) @ fit.design
        found[:, fit.rows] = fit.model.influence(on_coefficients, on_increments)
        return found[0] + shares * (own - shares @ own), found[1]
