"""The rows that set cells against one another on the same data."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist.performance.cells import CRITERIA, Cell, Effect, SelectedSet
from covsel_dist.performance.measures import MEASURES
from covsel_dist.performance.monte_carlo import (
    Measured,
    capped_excess,
    known,
    mean,
    precision_gain,
)
from covsel_dist.performance.scenario import Row, ScenarioResults
from covsel_dist.selection.algorithms import ONE_SET
from covsel_dist.store.schema import FAILED, NO_SELECTION


def between_methods(scenario: ScenarioResults, baseline: str | None = None) -> Iterator[Row]:
    """Each later method less each earlier one, or every other method less the baseline."""
    sets = [replace(selected) for selected in scenario.selected_sets()]  # without what was read
    entries: list[Cell | SelectedSet] = [*sets, *scenario.cells()]
    for first, second in combinations(entries, 2):
        if baseline == second.method:
            first, second = second, first
        if (
            first.method != second.method
            and baseline in (None, first.method)
            and first.key.get("estimator") == second.key.get("estimator")
            and _comparable(first, second)
        ):
            yield from _differences(second, first)


def _comparable(first: Cell | SelectedSet, second: Cell | SelectedSet) -> bool:
    """Sets of one name. A method that has one set only meets each of another's."""
    if first.set == second.set:
        return True
    return isinstance(first, Cell) and any(
        entry.method == NO_SELECTION or entry.set == ONE_SET for entry in (first, second)
    )


def between_estimators(scenario: ScenarioResults, baseline: str) -> Iterator[Row]:
    """Every other estimator of the same effect less the baseline, on the same set."""
    cells = list(scenario.cells())
    references = {(c.method, c.set, c.effect): c for c in cells if c.estimator == baseline}
    for cell in cells:
        if (reference := references.get((cell.method, cell.set, cell.effect), cell)) is not cell:
            yield from _differences(cell, reference)


def _differences(ours: Cell | SelectedSet, theirs: Cell | SelectedSet) -> Iterator[Row]:
    row = {
        "estimator": "",
        **ours.key,
        "baseline": theirs.method,
        "baseline_set": theirs.set,
        "baseline_estimator": theirs.key.get("estimator", ""),
        "failed": np.count_nonzero((ours.status == FAILED) | (theirs.status == FAILED)),
    }
    for name, figure, pairs in _paired(ours, theirs):
        yield row | figure.columns("difference") | {"measure": name, "replicates": pairs}


@np.errstate(all="ignore")
def _paired(
    ours: Cell | SelectedSet, theirs: Cell | SelectedSet
) -> list[tuple[str, Measured, int]]:
    """Each measure's difference, and the number of pairs behind it."""

    def averaged(name: str, gaps: Array) -> tuple[str, Measured, int]:
        return name, mean(gaps), len(known(gaps))

    if isinstance(ours, SelectedSet):
        assert isinstance(theirs, SelectedSet)
        ours, theirs = replace(ours), replace(theirs)  # so that what is read here is freed
        gaps = {name: 100 * (ours.meets(name) - theirs.meets(name)) for name in CRITERIA}
        gaps["size"], both = ours.size - theirs.size, ours.done & theirs.done
        return [
            (name, Measured(), 0) if np.isnan(gap[both]).any() else averaged(name, gap)
            for name, gap in gaps.items()
        ]
    assert isinstance(theirs, Cell)
    a, b = ours.replicates(), theirs.replicates()
    found = [averaged(m.name, m.paired(a) - m.paired(b)) for m in MEASURES.values() if m.paired]
    pairs = len(known(a.deviations - b.deviations))
    return [*found, ("precision_gain", precision_gain(a.deviations, b.deviations), pairs)]


@np.errstate(over="ignore", invalid="ignore")
def squared_errors(cell: Cell) -> Array:
    return cell.replicates().errors ** 2


def ranking(scenario: ScenarioResults, without: Collection[str] = ()) -> Iterator[Row]:
    """For each effect, the cell with the lowest MSE, and how far the others are behind it."""
    effects: dict[Effect, list[tuple[Measured, Cell]]] = {}
    for cell in scenario.cells():
        if cell.method not in without and math.isfinite((mse := mean(squared_errors(cell))).value):
            effects.setdefault(cell.effect, []).append((mse, cell))
    for ranked in effects.values():
        ranked.sort(key=lambda pair: (pair[1].mostly_failed, pair[0].value))
        lowest = squared_errors(ranked[0][1])
        # The first was picked for looking best, so the level is divided among all pairs.
        alpha = 0.05 / max(math.comb(len(ranked), 2), 1)
        for rank, (mse, cell) in enumerate(ranked, 1):
            losses = squared_errors(cell)
            excess = mean(losses - lowest) if rank > 1 else Measured()
            row: Row = cell.key | cell.effect._asdict() | {"rank": rank} | mse.columns("mse")
            tested, needed = (
                capped_excess(losses, lowest, alpha) if rank > 1 else (Measured(), math.nan)
            )
            row |= tested.columns("capped_excess")
            row |= {"critical_excess": needed, "clearly_behind": bool(tested.value > needed)}
            yield row | excess.columns("excess") | cell.tally
