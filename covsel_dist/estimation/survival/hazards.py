"""The search for a hazard's terms, and the model that `aipw` makes of them in each fold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from covsel_dist.core.rows import Array, Covariates, varies
from covsel_dist.estimation.learners import Features
from covsel_dist.numerics.anova.basis import ALONE, Basis, Term, expand
from covsel_dist.numerics.anova.model import Model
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
    sets = sample_risk_sets(time[rows], event[rows], of_censoring, shift).among(rows)

    def fit(k: int) -> Array:
        if chosen := features[k]:
            own, rng = sets.take(np.isin(sets.rows, trains[k])), np.random.default_rng(seed)
            if model := search_hazard(chosen.basis, chosen.held, own, rng):
                return _log_hazards(model, chosen.basis, own)
        return np.zeros((1, len(time)))

    return Hazards(thread_map(fit, range(len(trains))), sets.ends)


def search_hazard(
    basis: Basis,
    held: list[Term],
    sets: RiskSets,
    rng: np.random.Generator,
    arm: Basis | None = None,
) -> Model | None:
    """The logit of these events and controls, or None if they are too few. After the blocks of the
    basis come that of the `arm`, if it is a covariate, and then those of time."""
    if sets.is_event.sum() < _FEWEST_EVENTS or not varies(sets.is_event):
        return None
    if len(sets.rows) > _MOST_ROWS:
        sets = sets.take(sample_rows(sets.is_event, True, _MOST_ROWS, rng))
    part = basis.take(sets.rows)
    for other, rows in (arm, sets.rows), (_clock(sets), sets.period):
        if other:
            held = [*held, *((len(part.size) + block, ALONE) for block, _ in other.leads())]
            part = _with_covariate(part, other, rows)
    return search(part, sets.is_event, True, held, -round(math.log(max(len(held), 1), 3)))


def _clock(sets: RiskSets) -> Basis:
    periods = np.arange(len(sets.ends) + 1.0)
    return expand(Covariates(periods[:, None], ("time",), ("continuous",), (0,)))


def _log_hazards(model: Model, basis: Basis, sets: RiskSets) -> Array:
    clock, first = _clock(sets), len(basis.size)
    rows, periods = basis.columns.shape[1], clock.columns.shape[1]

    def predicted(terms: list[Term], period: int) -> Array:
        columns = np.repeat([term in terms for term in model.terms], np.diff(model.edges))
        own = basis.take(np.arange(rows), terms)
        design = _with_covariate(own, clock, np.full(rows, period)).design(terms)[0]
        return model.coefficients[1:][columns.astype(bool)] @ design[1:]

    logs = predicted([term for term in model.terms if max(term) < first], 0)[None]
    if changing := [term for term in model.terms if ALONE < min(term) < first <= max(term)]:
        logs = logs + [predicted(changing, period) for period in range(periods)]
    # A wild value of a covariate must not carry a row far beyond all that were fitted.
    seen = logs[:, sets.rows]
    return logs.clip(seen.min() - 1, seen.max() + 1).astype(np.float32)


def _with_covariate(basis: Basis, other: Basis, rows: Array) -> Basis:
    """With one more covariate, such as time, whose values are these rows of its own basis."""
    size = np.append(basis.size, other.size)
    return replace(
        basis,
        columns=np.vstack([basis.columns, other.take(rows).columns]),
        start=size.cumsum() - size,
        size=size,
        owner=np.append(basis.owner, other.owner + basis.covariates),
        role=np.append(basis.role, other.role),
        covariates=basis.covariates + 1,
    )
