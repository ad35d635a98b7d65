"""One table across the scenarios: each cell's error relative to the best, and its worst case."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from covsel_dist.performance.cells import Cell, Effect
from covsel_dist.performance.measures import coverage
from covsel_dist.performance.monte_carlo import Measured, mean, ratio_of_means, root
from covsel_dist.performance.results import oracles
from covsel_dist.performance.scenario import Row, ScenarioResults
from covsel_dist.performance.summaries.comparisons import squared_errors
from covsel_dist.store.schema import NO_SELECTION

_KEY = (*Effect._fields, "method", "set", "estimator")
_SUMMED = ("replicates", "failed", "pending", "warned", "set_aside", "mostly_failed", "wins")


def standings(scenario: ScenarioResults) -> Iterator[Row]:
    """Each cell's RMSE over the lowest of those that estimate its effect in this scenario."""
    told, effects = oracles(scenario.dataset), dict[Effect, dict[Cell, float]]()
    for cell in scenario.cells():
        effects.setdefault(cell.effect, {})[cell] = mean(squared_errors(cell)).value
    for mse in effects.values():
        best = min(
            mse, key=lambda c: (math.isnan(mse[c]), c.method in told, c.mostly_failed, mse[c])
        )
        lowest = squared_errors(best)
        for cell in mse:
            competes = cell.method not in told and cell.mostly_failed == best.mostly_failed
            yield {
                **cell.key,
                **cell.effect._asdict(),
                **cell.tally,
                "level": scenario.options.level,
                "design": repr(scenario.record.get("design") or scenario.id),
                "mostly_failed": cell.mostly_failed,
                "wins": competes and mse[cell] == mse[best],
                "relative_rmse": root(ratio_of_means(squared_errors(cell), lowest)),
                "coverage": coverage(cell.replicates()),
                "seconds": _seconds(cell),
            }


def _seconds(cell: Cell) -> Measured:
    """The time to select and then to estimate."""
    seconds = cell.read("seconds").astype(float)
    if cell.method != NO_SELECTION:
        seconds += cell.scenario.read("selection_seconds", method=cell.method)
    return mean(seconds[cell.done])


def across_scenarios(rows: list[Row]) -> list[Row]:
    """A row for each cell, effect by effect, with the lowest typical error first."""
    cells: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        cells.setdefault(tuple(row[name] for name in _KEY), []).append(row)
    effects = list(dict.fromkeys(key[: len(Effect._fields)] for key in cells))

    def order(row: Row) -> tuple[int, bool, float]:
        effect = tuple(row[name] for name in Effect._fields)
        error = np.nan_to_num(row["relative_rmse"], nan=math.inf)
        return effects.index(effect), row["mostly_failed"] > 0, error

    return sorted(map(_combined, cells.values()), key=order)


def _combined(rows: Sequence[Row]) -> Row:
    errors, coverages = _figures(rows, "relative_rmse"), _figures(rows, "coverage")
    designs = {row["scenario"]: row["design"] for row in rows}
    worst = max(errors, key=lambda id: errors[id].value, default="")
    return {
        **{name: rows[0][name] for name in (*_KEY, "level")},
        **{name: sum(row[name] for row in rows) for name in _SUMMED},
        "scenarios": len(errors),
        **_geometric_mean(errors, designs).columns("relative_rmse"),
        **errors.get(worst, Measured()).columns("worst_relative_rmse"),
        "worst_scenario": worst,
        **_mean(coverages, designs).columns("coverage"),
        **min(coverages.values(), default=Measured()).columns("worst_coverage"),
        **_mean(_figures(rows, "seconds"), designs).columns("seconds"),
    }


def _figures(rows: Sequence[Row], name: str) -> dict[str, Measured]:
    return {row["scenario"]: row[name] for row in rows if not math.isnan(row[name].value)}


def _mean(figures: Mapping[str, Measured], designs: Mapping[str, str]) -> Measured:
    """The mean over scenarios, whose errors are independent unless they have one design.

    Those share their tables, so their errors are added, which is the most that they can give.
    """
    if not figures:
        return Measured()
    errors: dict[str, float] = {}
    for id, figure in figures.items():
        errors[designs[id]] = errors.get(designs[id], 0.0) + figure.mcse
    total = sum(figure.value for figure in figures.values())
    return Measured(total / len(figures), math.hypot(*errors.values()) / len(figures))


@np.errstate(all="ignore")
def _geometric_mean(figures: Mapping[str, Measured], designs: Mapping[str, str]) -> Measured:
    logs = {id: Measured(np.log(x), np.divide(mcse, x)) for id, (x, mcse) in figures.items()}
    logged = _mean(logs, designs)
    return Measured(np.exp(logged.value), np.exp(logged.value) * logged.mcse)
