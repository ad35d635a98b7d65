"""What `check` says of any estimator: each set's efficiency bound, and its bias in the limit."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from covsel_dist.core.effects import DEFAULT_ESTIMAND, Comparison
from covsel_dist.core.errors import CovselError, either
from covsel_dist.design.scenario import Scenario
from covsel_dist.design.study import Study
from covsel_dist.design.targets import Question
from covsel_dist.design.theory.scope import Bound, UnknownError, comparison_in
from covsel_dist.selection.algorithms import EVERY_ADJUSTMENT_SET

_MOST_SECONDS = 60.0

Effects = dict[str, Comparison | str]  # by name, or else why it has no bound


def study_bounds(study: Study, name_of: Callable[[Question], str]) -> Iterator[dict[str, Any]]:
    """A record for each scenario, effect and set."""
    from covsel_dist.design.theory.bounds import Bounds  # which a run has no use for

    deadline, found = time.monotonic() + _MOST_SECONDS, dict[Any, Bound]()
    late = f"that would take long, so choose the scenario with {either('--scenario', 'scenarios=')}"
    for label, scenario in study.scenarios.items():
        effects, is_late = _effects(study, scenario, name_of), time.monotonic() > deadline
        sets = {"X": scenario.source.names} | scenario.target_sets.targets
        for name, members in ((x, sets[x]) for x in EVERY_ADJUSTMENT_SET if x in sets):
            bounds = Bounds(scenario.source, members)
            for effect, comparison in effects.items():
                key = id(scenario.source), members, comparison
                if isinstance(comparison, str):
                    found[key] = Bound(reason=comparison)
                elif key not in found:
                    found[key] = Bound(reason=late) if is_late else bounds(comparison)
                bound = found[key].for_rows(scenario.n)
                bias, error = _limiting_bias(scenario, comparison, bound)
                yield {
                    "scenario": label,
                    "effect": effect,
                    "set": name,
                    "bound": bound.sd,
                    "bound_se": bound.se,
                    "limiting_bias": bias,
                    "limiting_bias_se": error,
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
            effects[name_of(given.question)] = comparison_in(given.description)
        except UnknownError as error:
            effects.setdefault(name_of(given.question), str(error))
    return effects or {DEFAULT_ESTIMAND: Comparison(DEFAULT_ESTIMAND)}


def _limiting_bias(
    scenario: Scenario, comparison: Comparison | str, bound: Bound
) -> tuple[float, float]:
    if bound.is_unbiased:
        return 0.0, 0.0
    if isinstance(comparison, Comparison) and not math.isnan(bound.limit):
        with suppress(CovselError):
            truth = scenario.effect_of(comparison)
            bias, error = bound.limit - truth.value, math.hypot(bound.limit_se, truth.se)
            is_rounding = max(abs(bias), error) < 1e-9 * (abs(truth.value) + bound.sd)
            return (0.0, 0.0) if is_rounding else (bias, error)
    return math.nan, math.nan
