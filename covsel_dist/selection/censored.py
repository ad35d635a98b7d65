"""Putting a question about a censored time to a selector that models a binary response."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, Concatenate

import numpy as np

from covsel_dist.core.rows import Covariates, take_columns, take_rows, varies
from covsel_dist.core.step import Selection, Step
from covsel_dist.numerics.canonical import canonical
from covsel_dist.numerics.risk_sets import sample_risk_sets

OfStep = Callable[Concatenate[Step, ...], Selection]


def by_hazard(selector: OfStep) -> OfStep:
    """The selector, made to ask of a censored time which covariates its hazard depends on.

    It is shown the events beside controls from their risk sets, with the period of follow-up as a
    forced covariate. So a selector that has products finds effects that change with time.
    """

    @wraps(selector)
    def select(step: Step, /, **settings: Any) -> Selection:
        if step.status is None:
            return selector(step, **settings)
        time = "(time)"
        while time in step.covariates.names:
            time += "_"
        if (binary := _as_binary(step, time)) is None:
            return Selection(step.forced)
        answer = selector(binary, **settings)
        evidence = {key: _without(value, time) for key, value in answer.evidence.items()}
        return Selection(_without(answer.kept, time), evidence)

    return select


def _as_binary(step: Step, time: str) -> Step | None:
    """None if no event has a row to be compared with."""
    assert step.status is not None
    keys = [step.status.astype(float), step.response]
    order = canonical(step.covariates, *[step.weights] * (step.weights is not None), *keys).rows  # type: ignore[arg-type]
    sets = sample_risk_sets(step.response[order], step.status[order], step.role == "censoring")
    if not varies(sets.is_event):
        return None
    rows = order[sets.rows]
    table = step.covariates.take(rows=rows)
    table = table.take(x for x, ok in zip(table.names, varies(table.values), strict=True) if ok)
    if not table.names:
        return None
    forced = tuple(name for name in step.forced if name in table.names)
    if len(sets.ends):
        values = np.column_stack([table.values, sets.period + 1.0])
        kinds, levels = (*table.kinds, "continuous"), (*table.levels, 0)
        table, forced = Covariates(values, (*table.names, time), kinds, levels), (*forced, time)  # type: ignore[arg-type]
    return replace(
        step,
        covariates=table,
        response=sets.is_event,
        role="outcome",
        status=None,
        forced=forced,
        weights=take_rows(step.weights, rows),
        cluster=take_rows(step.cluster, rows),
        columns=take_columns(step.columns, rows),
    )


def _without(value: Any, name: str) -> Any:
    if isinstance(value, dict):
        return {key: item for key, item in value.items() if key != name}
    if isinstance(value, list | tuple):
        return type(value)(item for item in value if not (isinstance(item, str) and item == name))
    return value
