"""The flexible model of a hazard that `aipw` fits in each fold, for the event and the censoring."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from covsel_dist.core.rows import Array, Covariates, varies
from covsel_dist.estimation.learners import Features
from covsel_dist.numerics.anova.basis import ALONE, Basis, Term, expand
from covsel_dist.numerics.anova.search import sample_rows, search
from covsel_dist.numerics.risk_sets import RiskSets, sample_risk_sets
from covsel_dist.numerics.threads import thread_map

_FEWEST_EVENTS = 5  # for covariates to be given any effect
_MOST_ROWS = 30_000  # of events and controls in one fit


@dataclass(frozen=True, eq=False)
class Hazards:
    """Relative hazards. The baseline is left to whoever uses them.

    Attributes
    ----------
    logs : for each fold's model, their logarithms in all rows, as periods by rows. One row of them
        serves for all periods if the hazards are proportional.
    ends : the last time of each period but the last
    """

    logs: Sequence[Array]
    ends: Array


def fit_hazards(
    features: Sequence[Features | None],
    trains: Sequence[Array],
    arm: Array,
    time: Array,
    event: Array,
    of_censoring: bool,
    seed: int,
) -> Hazards:
    """Lines, curves and two-way products chosen by marginal likelihood, in each fold's training
    rows of the arm. Time is one of the covariates, so any effect may change with it."""
    rows, shift = np.flatnonzero(arm), np.random.default_rng(seed).random()
    sets = sample_risk_sets(time[rows], event[rows], of_censoring, shift)
    sets, periods = replace(sets, rows=rows[sets.rows]), np.arange(len(sets.ends) + 1.0)
    clock = expand(Covariates(periods[:, None], ("time",), ("continuous",), (0,)))

    def fit(k: int) -> Array:
        chosen, used = features[k], np.flatnonzero(np.isin(sets.rows, trains[k]))
        events = sets.is_event[used]
        if chosen is None or events.sum() < _FEWEST_EVENTS or not varies(events):
            return np.zeros((1, len(time)))
        if len(used) > _MOST_ROWS:
            used = used[sample_rows(events, True, _MOST_ROWS, np.random.default_rng(seed))]
        return _log_hazards(chosen, clock, sets, used)

    return Hazards(thread_map(fit, range(len(trains))), sets.ends)


def _log_hazards(features: Features, clock: Basis, sets: RiskSets, used: Array) -> Array:
    basis, first = features.basis, len(features.basis.size)  # the clock's blocks come after these
    held = [*features.held, *((first + block, ALONE) for block, _ in clock.leads())]
    part = _timed(basis.take(sets.rows[used]), clock, sets.period[used])
    model = search(part, sets.is_event[used], True, held, -round(math.log(max(len(held), 1), 3)))
    rows, periods = basis.columns.shape[1], clock.columns.shape[1]

    def predicted(terms: list[Term], period: int) -> Array:
        columns = np.repeat([term in terms for term in model.terms], np.diff(model.edges))
        own = basis.take(np.arange(rows), terms)
        design = _timed(own, clock, np.full(rows, period)).design(terms)[0]
        return model.coefficients[1:][columns.astype(bool)] @ design[1:]

    logs = predicted([term for term in model.terms if max(term) < first], 0)[None]
    if changing := [term for term in model.terms if ALONE < min(term) < first <= max(term)]:
        logs = logs + [predicted(changing, period) for period in range(periods)]
    # A wild value of a covariate must not carry a row far beyond all that were fitted.
    seen = logs[:, sets.rows[used]]
    return logs.clip(seen.min() - 1, seen.max() + 1).astype(np.float32)


def _timed(basis: Basis, clock: Basis, period: Array) -> Basis:
    """With time as one more covariate."""
    size = np.append(basis.size, clock.size)
    return replace(
        basis,
        columns=np.vstack([basis.columns, clock.columns[:, period]]),
        start=size.cumsum() - size,
        size=size,
        owner=np.append(basis.owner, clock.owner + basis.covariates),
        role=np.append(basis.role, clock.role),
        covariates=basis.covariates + 1,
    )
