"""The selectors `auto` and `wide`: backward elimination from a sparse ANOVA model."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from covsel_dist.core.records import (
    SAMPLING_FEATURES,
    Evidence,
    Positive,
    SelectorRecord,
    Settings,
    Statistic,
)
from covsel_dist.core.rows import Array, Covariates
from covsel_dist.core.step import Selection, Step, response_columns
from covsel_dist.numerics.anova.basis import (
    Basis,
    Term,
    expand,
    heavy_tailed,
    normal_scores,
    unit_scale,
)
from covsel_dist.numerics.anova.model import Model
from covsel_dist.numerics.anova.search import refit, sample_rows, search
from covsel_dist.numerics.anova.significance import Refits, Significance, entry_scores
from covsel_dist.numerics.canonical import oriented
from covsel_dist.numerics.sampling import Sampling
from covsel_dist.selection.censored import by_hazard

_MOST_CELLS = 5_000_000  # rows times covariates; a larger table is sampled
_FLAT = 0  # the level of a prior wide enough to leave a linear effect as the data have it
_BAND = 0.5  # of scores, on either side of the threshold

_ROWS_PER_COLUMN = 5
_MOST_COLUMNS = 60


def _figures(
    evidence: Evidence, settings: Settings, covariates: Covariates
) -> dict[str, Statistic]:
    threshold = evidence["threshold"]
    return {
        name: Statistic(score, threshold, threshold - _BAND, threshold + _BAND)
        for name, score in evidence["scores"].items()
    }


def _thresholds(settings: Settings, steps: Sequence[Evidence]) -> dict[str, dict[str, Any]]:
    """The default threshold differs between steps, and these lie outside all of them."""
    if not (used := [evidence["threshold"] for evidence in steps]):
        return {}
    looser = max(min(used) - _BAND, min(used) / 2)
    return {
        "stricter": {"threshold": round(max(used) + _BAND, 2)},
        "looser": {"threshold": float(f"{looser:.3g}")},
    }


BY_SCORES = SelectorRecord(
    title="backward elimination from a model of linear terms, splines and two-way products",
    honours=(*SAMPLING_FEATURES, "censoring"),
    statistic="score, on the scale of a z statistic; kept at the threshold or above",
    figures=_figures,
    thresholds=_thresholds,
)


@dataclass(frozen=True, eq=False)
class _Searched:
    """What a step finds before its threshold has a say. The model lacks its design."""

    names: tuple[str, ...]
    basis: Basis
    response: Array
    model: Model
    refits: dict[tuple[Term, ...], Refits] = field(default_factory=dict)  # by the first model


_searches: ContextVar[dict[object, _Searched] | None] = ContextVar("searches", default=None)


@contextmanager
def remembering_searches() -> Iterator[None]:
    """Within this block, a step that is asked again at another threshold does not search again."""
    token = _searches.set({})
    try:
        yield
    finally:
        _searches.reset(token)


def eliminate(step: Step, threshold: float | None, from_all: bool) -> Selection:
    """Search for terms, then drop the least needed covariate until all that are left pass.

    With `from_all` the search starts from every covariate's linear effect, else from the forced.
    """
    responses, binary = response_columns(step)
    names = step.covariates.names
    if threshold is None:
        threshold = float(-ndtri(min(0.04, 0.4 / len(names)) / len(responses) / 2))
    most_rows = max(2000, _MOST_CELLS // len(names))
    scores = dict.fromkeys(names, 0.0)
    for response in responses:
        searched = _searched(step, response, binary, from_all, most_rows)
        forced = np.array([name in step.forced for name in searched.names])
        found = _scores(searched, forced, threshold, from_all)
        for name, score in zip(searched.names, found.tolist(), strict=True):
            scores[name] = max(scores[name], score)
    route = "backward elimination" if from_all else "forward search, then backward elimination"
    if len(step.response) > most_rows:
        route += f", on a sample of {most_rows:,} rows"
    kept = tuple(name for name in names if scores[name] >= threshold or name in step.forced)
    return Selection(kept, {"route": route, "scores": scores, "threshold": threshold})


def _searched(
    step: Step, response: Array, binary: bool, from_all: bool, most_rows: int
) -> _Searched:
    if (known := _searches.get()) is None:
        return _search(step, response, binary, from_all, most_rows)
    arrays = step.covariates.values, response, step.weights, step.cluster
    digests = (x is None or hashlib.sha256(np.ascontiguousarray(x).data).digest() for x in arrays)
    if (key := (step.covariates.names, step.forced, from_all, *digests)) not in known:
        found = _search(step, response, binary, from_all, most_rows)
        needed = found.basis.leads() + found.model.terms
        known[key] = replace(found, basis=found.basis.only(needed))
    return known[key]


def _search(step: Step, response: Array, binary: bool, from_all: bool, most_rows: int) -> _Searched:
    form, _, response = oriented(step.covariates, response)
    table, sampling = form.covariates, Sampling.of(step.weights, step.cluster)
    sampling = sampling and sampling.take(form.rows)
    if len(response) > most_rows:
        rows = sample_rows(response, binary, most_rows, form.rng())
        table, response = table.take(rows=rows), response[rows]
        sampling = sampling and sampling.take(rows)
    if not binary:
        standard = unit_scale(response)
        # A monotone change of the response leaves the covariates that it depends on the same.
        response = normal_scores(response) if heavy_tailed(standard) else standard
    basis = expand(table, sampling=sampling and sampling.for_selection(response))
    names = table.names
    del form, table  # the search needs the room
    held = [x for x in basis.leads() if from_all or names[basis.owner[x[0]]] in step.forced]
    model = search(basis, response, binary, held, _FLAT)
    return _Searched(names, basis, response, replace(model, design=np.empty(0)))


def _scores(searched: _Searched, forced: Array, threshold: float, from_all: bool) -> Array:
    basis, response = searched.basis, searched.response
    model = replace(searched.model, design=basis.lean_design(searched.model.terms)[0])
    scores = np.zeros(basis.covariates)
    if not from_all:
        model, scores = _with_near_misses(basis, model, response, threshold)
    tests = Significance(basis, model, response, searched.refits.setdefault((*model.terms,), {}))
    while True:
        rough = tests.rough_scores()
        # Of equals, such as two copies of a column, the later one goes.
        for k in sorted(rough, key=lambda k: (round(rough[k], 4), -k)):
            # Wald's test loses its power near separation, so a doubtful case is fitted again.
            scores[k] = tests.score(k, exact=0.5 < rough[k] < threshold + 2)
            if scores[k] < threshold and not forced[k]:
                tests.drop(k)
                break
        else:
            return scores


def _with_near_misses(
    basis: Basis, model: Model, response: Array, threshold: float
) -> tuple[Model, Array]:
    """Score the covariates that the search left out, and let in those over the threshold."""
    scores = entry_scores(basis, model, response)
    passing = [term for term in basis.leads() if scores[basis.owner[term[0]]] >= threshold]
    passing.sort(key=lambda term: -round(scores[basis.owner[term[0]]], 4))
    # Any that there is no room to test keep their score, and so they stay.
    passing = passing[: min(200, len(response) // 4)]
    if passing:
        levels = np.concatenate([model.levels, np.full(len(passing), _FLAT)])
        model = refit(basis, response, model.binary, model.terms + passing, levels)
    return model, scores


@BY_SCORES
@by_hazard
def auto(step: Step, *, threshold: Positive | None = None) -> Selection:
    """Keep the covariates that a flexible model of the response cannot do without.

    The model has lines, curves and two-way products, chosen by marginal likelihood. With enough
    rows it starts from every covariate, which finds those that mask each other. Otherwise it is
    built up from nothing, as in `wide`.

    Parameters
    ----------
    threshold
        The score that a covariate needs, on the scale of a z statistic. The default is the
        two-sided normal quantile at the level min(0.04, 0.4/p) for p candidates: 2.05 up to ten,
        and 2.88 for a hundred.
    """
    covariates = step.covariates
    columns = sum(
        levels - 1 if kind == "unordered" else 1
        for kind, levels in zip(covariates.kinds, covariates.levels, strict=True)
    )
    from_all = columns <= min(_MOST_COLUMNS, len(step.response) / _ROWS_PER_COLUMN)
    return eliminate(step, threshold, from_all)


@BY_SCORES
@by_hazard
def wide(step: Step, *, threshold: Positive | None = None) -> Selection:
    """Build a model up from nothing, then drop the covariates that it does not need.

    Every round looks at each covariate's line and curve, and at the products of every pair, so a
    covariate is found even if it matters only together with another.

    Parameters
    ----------
    threshold
        As for `auto`.
    """
    return eliminate(step, threshold, from_all=False)
