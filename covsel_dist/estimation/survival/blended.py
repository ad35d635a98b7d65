"""`blend` for a censored outcome: the mean of every row's curve, by one model of the hazard.

The arms share what the data do not show to differ, so the estimate needs no weights for the
treatment or for censoring. What the priors leave in doubt is added to its variance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit, log_expit, softmax

from covsel_dist.core.means import ArmMeans, WorkingModel
from covsel_dist.core.records import Settings
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import Sample, arm_of, once, row_weights, rows_of, scaled_outcome
from covsel_dist.estimation.crossfit import with_ties_settled
from covsel_dist.estimation.extrapolation import extrapolation
from covsel_dist.estimation.learners import DefaultModels, Features
from covsel_dist.estimation.standardisation import variance_of
from covsel_dist.estimation.survival.curves import (
    Curve,
    CurveMeans,
    Curves,
    at_horizon,
    horizon_of,
    pooled_events,
    steps_outlasted,
)
from covsel_dist.estimation.survival.terms import Terms, proposals
from covsel_dist.estimation.unadjusted import unadjusted
from covsel_dist.numerics.canonical import facing, oriented
from covsel_dist.numerics.sampling import beyond_chance, evidence
from covsel_dist.numerics.step_hazards import Batch, StepHazards

_STEPS_BY_EVENTS, _STEPS_BY_TIME = 20, 12


def described(settings: Settings) -> str:
    """The model with these settings, for the methods paragraph."""
    return (
        "This is the software's own estimator, which its manual specifies. The hazard had a "
        "logistic model in short steps of time, with a free baseline and an unshrunk effect of the "
        f"treatment. Lines, curves and two-way products were proposed by {settings['chains']:,} "
        "searches and weighed under spike-and-slab priors, beside splines in a propensity score "
        "and a prognostic score. The effects of the treatment and of the covariates could change "
        "with time, by amounts learnt from the data, so hazards were not assumed to be "
        "proportional."
    )


def standardised(sample: Sample, own_rows: bool, searches: int, seed: int) -> ArmMeans:
    """With `own_rows`, the influence values are those of the effect on the sample's rows."""
    horizon = horizon_of(sample)
    assert sample.status is not None
    if not (sample.status & (sample.outcome <= horizon)).any():
        return unadjusted(sample)
    key = "hazard", searches, seed
    table = once(sample, key, lambda: _Table(sample, searches, seed))
    fit = once(sample, (*key, horizon), lambda: _Fit(table, horizon))
    return _Answer(sample, table, fit, own_rows).means


class _Table:
    """A sample in canonical order with its arms counted from the largest, and the work on it that
    serves every horizon. All arrays of rows in this module are in that order."""

    def __init__(self, sample: Sample, searches: int, seed: int) -> None:
        outcome = scaled_outcome(sample)[0]
        form, arm, coded = oriented(facing(sample.covariates, outcome), outcome, sample.treatment)
        form = with_ties_settled(form, [arm, coded], sample)[0]
        ordered, rng = rows_of(replace(sample, candidates=None), form.rows), form.rng(seed)
        assert ordered.status is not None
        self.rows, self.arm, self.arms = form.rows, arm, int(arm.max()) + 1
        self.time, self.status = ordered.outcome, ordered.status & ~np.isnan(ordered.outcome)
        self.sampled = row_weights(ordered)
        self.arm_of = np.zeros(sample.treatment.max() + 1, dtype=np.intp)
        self.arm_of[ordered.treatment] = arm
        self.features = Features(form.covariates, ordered.weights, ordered.cluster, sample.by)
        learner, everyone = DefaultModels(int(rng.integers(2**31))), np.arange(len(arm))
        self.treatment = [
            learner.fit(self.features, everyone, 1.0 * (arm == a), True, cautious=True)
            for a in range(self.arms)[self.arms == 2 :]
        ]
        logits = [model.predictor for model in self.treatment]
        self.scores = softmax(log_expit(logits if logits[1:] else [-logits[0], *logits]), axis=0)
        self.proposals = proposals(self.features, arm, self.time, self.status, searches, rng)


class _Fit:
    """The model, in steps of which one ends at the horizon.

    Attributes
    ----------
    ends : of the steps up to the horizon
    times : for each arm, the mean time of its events in each of those steps
    weights : how many rows each one counts as
    """

    def __init__(self, table: _Table, horizon: float) -> None:
        time, event, seen = table.time, table.status, ~np.isnan(table.time)
        self.ends, later = _step_ends(np.sort(time[event]), horizon)
        ends, count = np.append(self.ends, later), len(self.ends)
        outlasted = steps_outlasted(time, event, ends) * seen
        weights = evidence(table.sampled * seen, table.arm)
        # It is the events that inform a hazard, and a survey may have taken more of them.
        self.weights = weights * beyond_chance(weights @ event / (weights**2 @ event))
        features = table.features
        terms = Terms(features, table.proposals, table.treatment, table.arms, len(ends), count)
        self.model = StepHazards(
            terms.waves, terms.columns, terms.groups, table.arm, outlasted, event, self.weights
        )
        cases, self.times = event & (time <= horizon), []
        for arm in range(table.arms):  # one without events in a step takes the others' time
            own = (table.sampled * np.where(table.arm == arm, 1, 1e-12))[cases]
            totals = np.bincount(outlasted[cases], own * time[cases])
            self.times.append(totals / np.bincount(outlasted[cases], own))

    def predicted(self, arm: int) -> Iterator[tuple[Batch, Array, Array]]:
        """The rows' hazards and curves up to the horizon, if they were in this arm."""
        for batch in self.model.batches:
            log_odds = self.model.log_odds(batch, arm, self.model.coefficients)
            hazards = expit(log_odds[:, : len(self.ends)])
            yield batch, hazards, np.cumprod(1 - hazards, axis=1)


def _step_ends(times: Array, horizon: float) -> tuple[Array, Array]:
    """Up to the horizon and after it, from the events' sorted times.

    Up to it no step has many of the events, or much of the time. Later steps are about as full.
    """
    early, late = times[times <= horizon], times[times > horizon]
    ends = np.unique(early)
    if len(ends) > _STEPS_BY_EVENTS + _STEPS_BY_TIME:
        marks = np.linspace(early[0], early[-1], _STEPS_BY_TIME + 1)[1:] * (1 + 1e-9)
        by_time = early[early.searchsorted(marks, "right") - 1]
        ends = np.union1d(pooled_events(early, _STEPS_BY_EVENTS)[0], by_time)
    most = np.clip(_STEPS_BY_EVENTS * len(late) // len(early), 1, _STEPS_BY_EVENTS)
    return ends, pooled_events(late, int(most))[0]


class _Answer:
    """The curves of the sample's contrast, population and subgroup."""

    def __init__(self, sample: Sample, table: _Table, fit: _Fit, own_rows: bool) -> None:
        self._sample, self._table, self._fit, self._own_rows = sample, table, fit, own_rows
        scores = table.scores[table.arm_of] * (np.bincount(sample.treatment) > 0)[:, None]
        self._shares, self._inside = sample.shares(scores, table.rows), sample.subgroup[table.rows]
        self._arms = table.arm_of[list(sample.contrast)].tolist()
        self._members = [arm_of(sample, t)[table.rows] & self._inside for t in sample.contrast]

    @property
    def means(self) -> CurveMeans:
        curves = []
        for arm in self._arms:
            parts = (self._shares[batch.rows] @ s for batch, _, s in self._fit.predicted(arm))
            curves.append(Curve(self._fit.ends, np.sum([*parts], axis=0), self._fit.times[arm]))
        return at_horizon(self._sample, Curves(curves, self._sums))

    def _sums(self, coefficients: Sequence[Array]) -> ArmMeans:
        table, fit, model, shares = self._table, self._fit, self._fit.model, self._shares
        predicted, gradients = np.zeros((2, len(shares))), np.zeros((2, len(model.coefficients)))
        for side, (arm, own) in enumerate(zip(self._arms, coefficients, strict=True)):
            for batch, hazards, survival in fit.predicted(arm):
                later = (survival * own)[:, ::-1].cumsum(axis=1)[:, ::-1]
                predicted[side, batch.rows] = later[:, 0]
                slopes = -shares[batch.rows, None] * hazards * later
                gradients[side] += model.gradient(batch, arm, slopes)
        directions = gradients @ model.covariance
        errors, expected = np.zeros((2, len(shares))), np.zeros((2, 2))
        for batch in model.batches:
            moves = np.array([model.log_odds(batch, batch.arm, x) for x in directions])
            errors[:, batch.rows] = (moves * batch.residuals).sum(axis=2)
            variances = fit.weights[batch.rows, None] * batch.variances
            expected += np.tensordot(moves * variances, moves, ([1, 2], [1, 2]))
        # The few residuals that matter may happen to be small, and the fit has shrunk them.
        hidden = expected - (fit.weights * errors) @ errors.T
        own = fit.weights * errors
        lacking, doubt = np.zeros((2, len(shares))), model.doubt(gradients)
        for side, (arm, members) in enumerate(zip(self._arms, self._members, strict=True)):
            given = table.scores[arm], members, shares, predicted[side]
            lacking[side, self._inside], beyond = extrapolation(*(x[self._inside] for x in given))
            doubt[side, side] += beyond
        # With m rows and no event, a risk of 1/m is still plausible.
        floors = [c.sum() / (1 + m.sum()) for c, m in zip(coefficients, self._members, strict=True)]
        seen = own @ own.T

        def unseen(a: float, b: float) -> float:
            both = np.array([a, b])
            found = variance_of(hidden, a, b) + both @ doubt @ both
            return float(max(found, np.sum((both * floors) ** 2) - both @ seen @ both))

        spread = shares * (predicted - (predicted @ shares)[:, None])
        return ArmMeans(
            [0.0, 0.0],
            list(own if self._own_rows else own + spread),
            sample_influence=list(own),
            rows=table.rows,
            model=self._working_model(directions),
            added_variance=unseen,
            lacking=list(lacking),
            reliance=table.proposals.reliance,
        )

    def _working_model(self, directions: Array) -> WorkingModel | None:
        """A row's residual moves a mean by an amount that depends on the step. Its implied weight
        follows the mean of that over the steps, and its response has the arm's usual amounts."""
        model, weights = self._fit.model, self._fit.weights
        pulls, response = np.zeros((2, len(weights))), np.zeros(len(weights))
        for side, (arm, members) in enumerate(zip(self._arms, self._members, strict=True)):
            batches = [batch for batch in model.batches if batch.arm == arm]
            moved, variances = np.zeros((2, batches[0].variances.shape[1]))
            for batch in batches:
                own = (weights * members)[batch.rows, None] * batch.variances
                moved += (own * model.log_odds(batch, arm, directions[side])).sum(axis=0)
                variances += own.sum(axis=0)
            if not (whole := moved.sum() * (weights @ members)):
                return None
            usual = moved / (variances + 1e-100) * (weights @ members)
            for batch in batches:
                response[batch.rows] = batch.residuals @ usual
                moves = [model.log_odds(batch, arm, x) @ variances for x in directions]
                pulls[:, batch.rows] = weights[batch.rows] * np.array(moves) / whole
        return WorkingModel(
            terms="common", response=response, pulls=list(pulls), shares=self._shares
        )
