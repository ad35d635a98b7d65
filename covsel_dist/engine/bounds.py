"""What `check` says of any estimator: each set's efficiency bound, and its bias in the limit."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from covsel_dist.core.effects import DEFAULT_ESTIMAND, Comparison
from covsel_dist.core.errors import CovselError, either
from covsel_dist.design.scenario import Scenario
from covsel_dist.design.study import Study
from covsel_dist.design.targets import Question
from covsel_dist.design.theory.scope import Aim, Bound, UnknownError, aim_in
from covsel_dist.performance.theory import remembered_bound
from covsel_dist.render.waiting import waiting
from covsel_dist.selection.algorithms import EVERY_ADJUSTMENT_SET

_MOST_SECONDS = 60.0

Effects = dict[str, Aim | str]  # by name, or else why it has no bound


def study_bounds(study: Study, name_of: Callable[[Question], str]) -> Iterator[dict[str, Any]]:
    """A record for each scenario, effect and set."""
    from covsel_dist.design.theory.bounds import Bounds  # which a run has no use for

    def integrate(bounds: Bounds, aim: Aim, label: str, is_late: bool) -> Bound:
        if is_late:
            choice = either("--scenario", "scenarios=")
            raise UnknownError(f"that would take long, so check again, or give {choice}")
        with waiting(f"Efficiency bounds of {label}"):
            return bounds(aim)

    deadline = time.monotonic() + _MOST_SECONDS
    for label, scenario in study.scenarios.items():
        effects, is_late = _effects(study, scenario, name_of), time.monotonic() > deadline
        sets = {"X": scenario.source.names} | scenario.target_sets.targets
        for name, members in ((x, sets[x]) for x in EVERY_ADJUSTMENT_SET if x in sets):
            bounds = Bounds(scenario.source, members)
            for effect, aim in effects.items():
                try:
                    if isinstance(aim, str):
                        raise UnknownError(aim)
                    work = partial(integrate, bounds, aim, label, is_late)
                    bound = remembered_bound(scenario.description, members, aim, work)
                except UnknownError as error:
                    bound = Bound(reason=str(error))
                bound = bound.for_rows(scenario.n)
                bias, bias_se = _limiting_bias(scenario, aim, bound)
                yield {
                    "scenario": label,
                    "effect": effect,
                    "set": name,
                    "bound": bound.sd,
                    "bound_se": bound.se,
                    "limiting_bias": bias,
                    "limiting_bias_se": bias_se,
                    "reason": bound.reason,
                }


def as_columns(records: list[dict[str, Any]], labels: Iterable[str]) -> list[dict[str, float]]:
    """A row for each scenario. A further effect has columns only if it has a bound somewhere."""
    rows: dict[str, dict[str, float]] = {label: {} for label in labels}
    known = {record["effect"] for record in records if not math.isnan(record["bound"])}
    for record in records:
        is_first = record["effect"] == records[0]["effect"]
        ending = record["set"] + f" {record['effect']}" * (not is_first)
        for name in ("bound", "limiting_bias") if is_first or record["effect"] in known else ():
            rows[record["scenario"]][f"{name}_{ending}"] = record[name]
    return list(rows.values())


def _effects(study: Study, scenario: Scenario, name_of: Callable[[Question], str]) -> Effects:
    """Those of the scenario's estimators. With only selectors, it is the average effect."""
    effects: Effects = {}
    for given in (given for given in study.estimators.values() if given.applies(scenario)):
        try:
            aim = aim_in(given.description)
            is_apart = aim.full_data and scenario.source.features
            effects[name_of(given.question) + " with full data" * bool(is_apart)] = aim
        except UnknownError as error:
            effects.setdefault(name_of(given.question), str(error))
    return effects or {DEFAULT_ESTIMAND: Aim(Comparison(DEFAULT_ESTIMAND))}


def _limiting_bias(scenario: Scenario, aim: Aim | str, bound: Bound) -> tuple[float, float]:
    if bound.is_unbiased:
        return 0.0, 0.0
    if isinstance(aim, Aim) and not math.isnan(bound.limit):
        with suppress(CovselError):
            truth = scenario.effect_of(aim.comparison_in(scenario.source))
            bias, error = bound.limit - truth.value, math.hypot(bound.limit_se, truth.se)
            is_rounding = max(abs(bias), error) < 1e-9 * (abs(truth.value) + bound.sd)
            return (0.0, 0.0) if is_rounding else (bias, error)
    return math.nan, math.nan
