"""Methods set against one another: paired differences, rankings, and standing over scenarios."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np

from covsel_dist.core.measures import Measure, Measured, Replicates
from covsel_dist.core.rows import Array
from covsel_dist.design.theory.scope import UnknownError
from covsel_dist.performance.measures import mse
from covsel_dist.performance.monte_carlo import (
    capped_excess,
    known,
    mean,
    precision_gain,
    ratio_of_means,
    root,
)
from covsel_dist.performance.results import answers_of, oracles
from covsel_dist.performance.scenario import (
    CRITERIA,
    CellResults,
    CellTarget,
    Row,
    ScenarioResults,
    SetResults,
)
from covsel_dist.selection.algorithms import ONE_SET
from covsel_dist.store.schema import FAILED, NO_SELECTION

_KEY = (*CellTarget._fields, "method", "set", "estimator")
_SUMMED = ("replicates", "failed", "pending", "warned", "set_aside", "mostly_failed", "wins")
Cells = Callable[[ScenarioResults], Iterable[CellResults]]


def between_methods(scenario: ScenarioResults, baseline: str | None = None) -> Iterator[Row]:
    """Each later method less each earlier one, or every other method less the baseline."""
    sets = [replace(selected) for selected in scenario.selected_sets()]  # without what was read
    entries: list[CellResults | SetResults] = [*sets, *scenario.cells()]
    alike: dict[str | None, list[int]] = {}
    for k, entry in enumerate(entries):
        alike.setdefault(entry.key.get("estimator"), []).append(k)
    for j, k in sorted(pair for places in alike.values() for pair in combinations(places, 2)):
        first, second = entries[j], entries[k]
        if baseline == second.method:
            first, second = second, first
        if (
            first.method != second.method
            and baseline in (None, first.method)
            and _comparable(first, second)
        ):
            yield from _differences(second, first)


def _comparable(first: CellResults | SetResults, second: CellResults | SetResults) -> bool:
    """Whether two are compared: if their sets have one name, or a method has only one set."""
    if first.set == second.set:
        return True
    return isinstance(first, CellResults) and any(
        entry.method == NO_SELECTION or entry.set == ONE_SET for entry in (first, second)
    )


def between_estimators(scenario: ScenarioResults, baseline: str) -> Iterator[Row]:
    """Every other estimator of the same effect less the baseline, on the same set."""
    cells = list(scenario.cells())
    known = scenario.axes["estimator"]
    chosen = [baseline] if baseline in known else answers_of(baseline, known)
    references = {(c.method, c.set, c.effect): c for c in cells if c.estimator in chosen}
    for cell in cells:
        if (reference := references.get((cell.method, cell.set, cell.effect), cell)) is not cell:
            yield from _differences(cell, reference)


def _differences(ours: CellResults | SetResults, theirs: CellResults | SetResults) -> Iterator[Row]:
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
    ours: CellResults | SetResults, theirs: CellResults | SetResults
) -> list[tuple[str, Measured, int]]:
    """Each measure's difference, and the number of pairs behind it."""

    def averaged(name: str, gaps: Array) -> tuple[str, Measured, int]:
        return name, mean(gaps), len(known(gaps[ours.done & theirs.done]))

    if isinstance(ours, SetResults):
        assert isinstance(theirs, SetResults)
        ours, theirs = replace(ours), replace(theirs)  # so that what is read here is freed
        gaps = {name: 100 * (ours.meets(name) - theirs.meets(name)) for name in CRITERIA}
        gaps["size"], both = ours.size - theirs.size, ours.done & theirs.done
        found = [
            (name, Measured(), 0) if np.isnan(gap[both]).any() else averaged(name, gap)
            for name, gap in gaps.items()
        ]
        measures = ours.scenario.measures_of("set")
    else:
        assert isinstance(theirs, CellResults)
        a, b = ours.replicates(), theirs.replicates()
        measures = ours.scenario.measures_of("estimate")
        a, b = _on_common_tables(ours, a, theirs, b)
        usual = (m for m in measures if not m.scored)
        found = [averaged(m.name, m.paired(a) - m.paired(b)) for m in usual if m.paired]
        pairs = len(known(a.deviations - b.deviations))
        found.append(("precision_gain", precision_gain(a.deviations, b.deviations), pairs))
        if a.p_values is not None:
            found.append(averaged("power", 100 * (a.rejects - b.rejects)))
    scored = [
        averaged(m.name, ours.scores(m.name) - theirs.scores(m.name)) for m in measures if m.scored
    ]
    return found + [(name, figure, pairs) for name, figure, pairs in scored if pairs]


def _on_common_tables(
    ours: CellResults, a: Replicates, theirs: CellResults, b: Replicates
) -> tuple[Replicates, Replicates]:
    """With control variates for the tables on which both succeeded, or with none if that is better.

    Two good estimators share their luck, so their difference may have none left to explain.
    """
    both = ~np.isnan(a.errors + b.errors)
    if a.controlled and b.controlled:
        with suppress(UnknownError):
            if not np.array_equal(ours.status, theirs.status):
                a = replace(a, controlled=ours.controlled(np.where(both, a.errors, np.nan), theirs))
                b = replace(b, controlled=theirs.controlled(np.where(both, b.errors, np.nan), ours))
            if mean(a.error_terms - b.error_terms).mcse < mean(a.errors - b.errors).mcse:
                return a, b
    return replace(a, controlled=None), replace(b, controlled=None)


def squared_errors(cell: CellResults) -> Array:
    """A cell's squared error in each replicate."""
    return cell.each(lambda r: r.errors**2)


def mse_terms(cell: CellResults) -> Array:
    """The same, less what any control variates explain. A whole curve goes without."""
    return squared_errors(cell) if cell.effect.points > 1 else cell.each(lambda r: r.square_terms)


def competitors(cells: Collection[CellResults]) -> list[CellResults]:
    """Of the cells of one effect, those that know no more than their tables tell, if any do.

    One that the study marks as a benchmark is never among them.
    """
    told = oracles(next(iter(cells)).scenario.dataset)
    cells = [cell for cell in cells if not cell.is_benchmark]
    untold = [cell for cell in cells if cell.method not in told] or list(cells)
    return [cell for cell in untold if not cell.has_full_data] or untold


def can_rank(measure: Measure) -> bool:
    """Whether it is the mean of terms that are better on one side, as a paired test needs."""
    return measure.name == mse.name or (measure.scored and measure.best is not None)


def ranking(
    scenario: ScenarioResults,
    without: Collection[str] = (),
    measure: Measure = mse,
    cells: Cells = ScenarioResults.cells,
) -> Iterator[Row]:
    """For each effect, the best cell by a measure, and how far the others are behind it.

    By a measure of sets, all the selected sets compete. The study's benchmarks come last.
    """

    def terms(entry: CellResults | SetResults, is_plain: bool = False) -> Array:
        if isinstance(entry, CellResults) and not measure.scored:
            return squared_errors(entry) if is_plain else mse_terms(entry)
        return entry.scores(measure.name)

    effects: dict[CellTarget, list[tuple[bool, int, Measured, CellResults | SetResults]]] = {}
    for entry in scenario.selected_sets() if measure.of == "set" else cells(scenario):
        if entry.method not in without and math.isfinite((figure := mean(terms(entry))).value):
            is_reversed = measure.best == "highest" or (measure.best == "zero" and figure.value < 0)
            # One that mostly failed has been judged on the easy replicates only.
            failed = entry.tally["failed"] + (entry.score_status(measure.name) == FAILED).sum()
            is_last = 2 * failed > sum(
                entry.tally[x] for x in ("replicates", "failed", "set_aside")
            )
            effect = entry.effect if isinstance(entry, CellResults) else CellTarget("", "", "")
            effects.setdefault(effect, []).append((is_last, 1 - 2 * is_reversed, figure, entry))
    for effect, ranked in effects.items():
        ranked.sort(key=lambda item: (item[3].is_benchmark, item[0], item[1] * item[2].value))
        _, first_sign, _, first = ranked[0]
        best_terms = terms(first)
        # The first was picked for looking best, so the level is divided among all pairs.
        alpha = 0.05 / max(math.comb(len(ranked), 2), 1)
        for rank, (_, sign, figure, entry) in enumerate(ranked, 1):
            losses, lowest = sign * terms(entry), first_sign * best_terms
            # With control variates, terms have the right mean only over all of a cell's tables.
            if scenario.options.control_variates and (np.isnan(losses) != np.isnan(lowest)).any():
                losses, lowest = sign * terms(entry, True), first_sign * terms(first, True)
            excess = mean(losses - lowest) if rank > 1 else Measured()
            row: Row = {"estimator": "", **entry.key, **effect._asdict(), "rank": rank}
            tested, needed = (
                capped_excess(losses, lowest, alpha) if rank > 1 else (Measured(), math.nan)
            )
            row |= figure.columns(measure.name) | tested.columns("capped_excess")
            row |= {"critical_excess": needed, "clearly_behind": bool(tested.value > needed)}
            yield row | excess.columns("excess") | entry.tally


def standings(scenario: ScenarioResults, cells: Cells = ScenarioResults.cells) -> Iterator[Row]:
    """Each cell's RMSE over the lowest of those that estimate its effect in this scenario."""
    told, effects = oracles(scenario.dataset), dict[CellTarget, dict[CellResults, float]]()
    for cell in cells(scenario):
        effects.setdefault(cell.effect, {})[cell] = mean(mse_terms(cell)).value
    for figures in effects.values():
        rivals = [cell for cell in competitors(figures) if cell.method not in told]
        best = min(
            figures,
            key=lambda c: (math.isnan(figures[c]), c not in rivals, c.mostly_failed, figures[c]),
        )
        lowest = mse_terms(best)
        for cell in figures:
            competes = cell in rivals and cell.mostly_failed == best.mostly_failed
            yield {
                **cell.key,
                **cell.effect._asdict(),
                **cell.tally,
                "level": scenario.options.level,
                "design": repr(scenario.record.get("design") or scenario.id),
                "benchmark": cell.is_benchmark,
                "mostly_failed": cell.mostly_failed,
                "wins": competes and figures[cell] == figures[best],
                "relative_rmse": root(ratio_of_means(mse_terms(cell), lowest)),
                "coverage": cell.coverage,
                "seconds": _seconds(cell),
            }


def _seconds(cell: CellResults) -> Measured:
    """The time to select and then to estimate."""
    seconds = cell.seconds
    if cell.method != NO_SELECTION:
        seconds += cell.scenario.read("selection_seconds", method=cell.method)
    return mean(seconds[cell.done])


def across_scenarios(rows: list[Row]) -> list[Row]:
    """A row for each cell, effect by effect, with the lowest typical error first."""
    cells: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        cells.setdefault(tuple(row[name] for name in _KEY), []).append(row)
    effects = list(dict.fromkeys(key[: len(CellTarget._fields)] for key in cells))

    def order(row: Row) -> tuple[int, bool, bool, float]:
        effect = tuple(row[name] for name in CellTarget._fields)
        error = np.nan_to_num(row["relative_rmse"], nan=math.inf)
        return effects.index(effect), row["benchmark"], row["mostly_failed"] > 0, error

    return sorted(map(_combined, cells.values()), key=order)


def _combined(rows: Sequence[Row]) -> Row:
    """One cell's row of the table "overall", from its rows in the scenarios."""
    errors, coverages = _figures(rows, "relative_rmse"), _figures(rows, "coverage")
    designs = {row["scenario"]: row["design"] for row in rows}
    worst = max(errors, key=lambda id: errors[id].value, default="")
    return {
        **{name: rows[0][name] for name in (*_KEY, "level", "benchmark")},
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
