"""Doubly robust survival curves: augmented weighting for the treatment and for the censoring.

In one arm, with S the chance of being free of the event and G that of being still followed,

    Ŝ(t) = Σ share · S(t|x) − Σ weight · S(t|x) ∫₀ᵗ dM(u) / (S(u|x) G(u−|x)),

where dM is a row's event less its hazard while it is at risk. It is right if the model of the event
is, or if those of the treatment and the censoring both are.

Time runs in steps that pool events, so that the work grows with the rows and not with their
square. Few distinct times each get a step, and ties are then exact.
"""

from collections.abc import Collection, Sequence

import numpy as np

from covsel_dist.core.means import ArmMeans, WorkingModel
from covsel_dist.core.records import Settings
from covsel_dist.core.rows import Array, Covariates
from covsel_dist.core.sample import Sample, arm_of, once, row_weights
from covsel_dist.estimation.crossfit import CrossFit
from covsel_dist.estimation.omitted import OmittedCovariates
from covsel_dist.estimation.propensity import Weighting, least_chance, logit_weights
from covsel_dist.estimation.survival.curves import (
    Curve,
    CurveMeans,
    Curves,
    at_horizon,
    horizon_of,
    pooled_events,
    steps_outlasted,
)
from covsel_dist.estimation.survival.hazards import Hazards, fit_hazards
from covsel_dist.estimation.survival.standardised import fit_cox

_STEPS = 50


def described(settings: Settings) -> str:
    """The models with these settings, for the methods paragraph."""
    if settings["models"] == "glm":
        return (
            "The event and the censoring had Cox models, and the treatment a logistic one, all on "
            "main effects."
        )
    treatment = ", and the propensity score," * (settings["propensity_model"] is None)
    return (
        f"The hazards of the event and of censoring in each arm{treatment} were modelled by linear "
        "terms, splines and two-way products chosen by marginal likelihood, and cross-fitted in "
        f"{settings['folds']} folds. Any covariate's effect on a hazard could change with time, so "
        "hazards were not assumed to be proportional."
    )


def cross_fitted(
    sample: Sample, fit: CrossFit, weighting: Weighting, clip: float | None, widen: bool
) -> CurveMeans:
    """With flexible hazards. That of the event serves every horizon. That of censoring is fitted
    up to the horizon, since early drop-out and the study's end often have different causes."""
    horizon, ordered = horizon_of(sample), fit.ordered
    time, status, (trains, tests) = ordered.outcome, ordered.status, zip(*fit.splits, strict=True)
    assert status is not None

    def hazards(level: int, of_censoring: bool) -> Hazards:
        features, event = fit.features, status
        if of_censoring:
            features, event = fit.treatment_features, ~status & (time < horizon)
        arm, key = arm_of(ordered, level), ("hazards", fit.seed, level, of_censoring and horizon)
        return once(
            sample,
            key,
            lambda: fit_hazards(features, trains, arm, time, event, of_censoring, fit.seed),
        )

    arms = [
        _Arm(ordered, level, hazards(level, False), hazards(level, True), tests, weighting, clip)
        for level in sample.contrast
    ]
    kept = sample.covariates.names if widen else fit.table.names
    return at_horizon(sample, _augmented(ordered, arms, weighting, fit.table, kept, fit.rows))


def with_cox_models(sample: Sample, by_arm: bool, clip: float | None) -> CurveMeans:
    """The textbook estimator: Cox models and a logit on main effects, fitted once on all rows."""
    horizon_of(sample)
    assert sample.status is not None
    events = fit_cox(sample, sample.covariates, sample.status, by_arm)
    losses = fit_cox(
        sample, sample.treatment_covariates or sample.covariates, ~sample.status, by_arm
    )
    rows, arms, weighting = [np.arange(len(sample.treatment))], [], logit_weights(sample, clip)
    for level, *fits in zip(sample.contrast, events, losses, strict=True):
        event, loss = (Hazards([fit.log_hazards[None]], np.zeros(0)) for fit in fits)
        arms.append(_Arm(sample, level, event, loss, rows, weighting, clip))
    table = sample.covariates
    return at_horizon(sample, _augmented(sample, arms, weighting, table, table.names, None))


class _Arm:
    """
    Attributes
    ----------
    survival : every row's predicted curve, as steps by rows
    residuals : the same for the arm's own `rows`: the second term of the estimator, unweighted
    unfollowed : the rows whose chance of being followed to the horizon is under the floor
    """

    def __init__(
        self,
        sample: Sample,
        level: int,
        events: Hazards,
        losses: Hazards,
        tests: Sequence[Array],
        weighting: Weighting,
        clip: float | None,
    ) -> None:
        assert sample.status is not None and sample.horizon is not None
        self.members = arm_of(sample, level)
        rows = self.rows = np.flatnonzero(self.members)
        time, sampled = sample.outcome[rows], row_weights(sample)[rows]
        event = sample.status[rows] & (time <= sample.horizon)
        self.ends, step = pooled_events(time[event], _STEPS)
        self.times = np.bincount(step, time[event]) / np.bincount(step)
        count, outlasted = len(self.ends), steps_outlasted(time, event, self.ends)
        reached = outlasted + event  # the number of steps in which a row is at risk

        def odds(model: Hazards, ended: Array, past: Array) -> _Odds:
            own = ended & (outlasted < count)
            totals = np.bincount(outlasted[own], sampled[own], count)
            when = np.bincount(outlasted[own], (sampled * time)[own], count) / totals.clip(1e-300)
            # Rounding must not move a tied time, which may end a period, into the next.
            period = model.ends.searchsorted(when * (1 - 1e-9))
            return _Odds(model, period, totals, rows, past, sampled, tests)

        n = len(sample.treatment)
        of_event, of_loss = odds(events, event, outlasted), odds(losses, ~event, reached)
        marginal = odds(Hazards([np.zeros((1, n))] * len(tests), np.zeros(0)), ~event, reached)
        usual = 1 / np.cumprod(1 + marginal.baselines[0])  # chance of being followed
        # The cap on what one row may count for is on its two weights together.
        inside = sample.subgroup[rows]
        least = least_chance(int(inside.sum()))
        heavy = weighting.weights[rows] / sampled * (sampled @ inside)
        floor = (least * heavy).clip(least, 1)
        if clip is not None:
            usual, least, floor = np.ones(count), clip, np.full(len(rows), clip or 1e-8)
        self.survival, self.residuals = np.empty((count, n)), np.empty((count, len(rows)))
        free, followed, residual = np.ones(n), np.ones(n), np.zeros(len(rows))
        for k in range(count):
            followed /= 1 + of_loss.at(k)
            stays = 1 / (1 + of_event.at(k))
            surprise = (outlasted > k) - (reached > k) * stays[rows]
            residual = stays[rows] * residual + surprise / followed[rows].clip(floor * usual[k])
            free = self.survival[k] = free * stays
            self.residuals[k] = residual
        self.unfollowed = followed < least * usual.min(initial=1)


class _Odds:
    """Each row's odds of ending in each step: its relative hazard, times a baseline.

    The baseline is the step's total of endings over the relative hazards of those who got `past`
    it, which holds however many are tied. Without covariates it gives the Kaplan–Meier curve.
    """

    def __init__(
        self,
        model: Hazards,
        period: Array,
        totals: Array,
        rows: Array,
        past: Array,
        sampled: Array,
        tests: Sequence[Array],
    ) -> None:
        n, periods, count = model.logs[0].shape[1], len(model.ends) + 1, len(totals)
        self._period, self._fold = period, np.empty(n, dtype=np.intp)
        self._relative, self.baselines = np.empty((periods, n)), np.empty((len(tests), count))
        for fold, (logs, test) in enumerate(zip(model.logs, tests, strict=True)):
            relative = np.exp(logs, dtype=float)
            self._fold[test], self._relative[:, test] = fold, relative[:, test]
            sums = np.array([np.bincount(past, sampled * r[rows], count + 1) for r in relative])
            beyond = sums[:, ::-1].cumsum(axis=1)[:, ::-1][:, 1:]
            beyond = beyond[period.clip(max=len(relative) - 1), np.arange(count)]
            self.baselines[fold] = totals / beyond.clip(1e-100)

    def at(self, step: int) -> Array:
        return self._relative[self._period[step]] * self.baselines[self._fold, step]


def _augmented(
    sample: Sample,
    arms: Sequence[_Arm],
    weighting: Weighting,
    candidates: Covariates,
    kept: Collection[str],
    order: Array | None,
) -> Curves:
    share, weights = weighting.shares, weighting.weights
    unfollowed = (arms[0].unfollowed | arms[1].unfollowed) & (share > 0)
    clipped = max(weighting.clipped, int(unfollowed.sum()))

    def sums(coefficients: Sequence[Array]) -> ArmMeans:
        omitted, influence = OmittedCovariates(candidates, kept, sample), []
        pulls, errors = np.zeros((2, 2, len(share)))
        for arm, own, pull, error in zip(arms, coefficients, pulls, errors, strict=True):
            predicted, residuals = own @ arm.survival, own @ arm.residuals
            pull[arm.rows] = weights[arm.rows]
            error[arm.rows] = residuals - weights[arm.rows] @ residuals * sample.subgroup[arm.rows]
            influence.append(share * (predicted - share @ predicted) + pull * error)
            omitted.add_arm(arm.members, share - pull, np.ones(len(share)), error)
        model = WorkingModel(
            terms="means", response=errors.sum(axis=0), pulls=list(pulls), shares=share
        )
        return ArmMeans(
            [0.0, 0.0],
            influence,
            rows=order,
            model=model,
            added_variance=omitted.squared_bias,
            clipped=clipped,
        )

    curves = [
        Curve(arm.ends, arm.survival @ share + arm.residuals @ weights[arm.rows], arm.times)
        for arm in arms
    ]
    return Curves(curves, sums)
