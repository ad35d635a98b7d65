"""A study's figures one by one, and which of them are level with the best."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from covsel_dist.core.measures import Measure, Measured
from covsel_dist.core.rows import Array
from covsel_dist.performance.comparisons import competitors
from covsel_dist.performance.curves import CurveResults, wholes
from covsel_dist.performance.measures import OCCASIONAL, bound, efficiency, measures_in, power
from covsel_dist.performance.monte_carlo import capped_excess, known, mean
from covsel_dist.performance.results import Options, oracles
from covsel_dist.performance.scenario import (
    CRITERIA,
    CellResults,
    CellTarget,
    Row,
    ScenarioResults,
    SetResults,
    scenarios,
)

Entry = CellResults | SetResults
# Times the Monte Carlo error of the best: with heavy tails, and without a sign of them.
_HEAVY, _WILD = 3, 10


def _tabulated(name: str, label: str, **record: Any) -> Measure:
    """A figure that the summaries work out, though not from an estimator's answers."""
    record |= {"label": label, "heading": label, "definition": ""}
    return Measure(name=name, formula=lambda r: Measured(), **record)


_RATE: dict[str, Any] = {"of": "set", "best": "highest", "values": "rate"}
_OF_SETS = (
    _tabulated("unconfounded", "Unconfounded %", **_RATE),
    _tabulated("includes_target", "Includes target %", **_RATE),
    _tabulated("equals_target", "Equals target %", **_RATE),
    _tabulated("mean_size", "Mean size", of="set", best=None, values="positive"),
    _tabulated("median_size", "Median size", best=None, values="positive"),
)


@dataclass(frozen=True, eq=False)
class Figure:
    """One measure of one method in one scenario.

    Attributes
    ----------
    row : of the summary that it comes from, with its labels and counts
    effect : None for a measure of a selected set
    """

    measure: Measure
    value: float
    mcse: float
    row: Row
    effect: CellTarget | None

    @property
    def key(self) -> tuple[str, str, str]:
        """Its method, set and estimator. A selected set has the estimator ""."""
        return self.row["method"], self.row["set"], self.row.get("estimator", "")

    @property
    def is_curve(self) -> bool:
        return self.effect is not None and self.effect.points > 1

    @property
    def replicates(self) -> int:
        """How many it rests on."""
        done = self.row["replicates"]
        lacking = "interval" if self.measure.values == "rate" else self.measure.name
        return done - self.row.get(f"missing_{lacking}", 0) or done  # p-values need no interval


def every_measure(dataset: xr.Dataset) -> dict[str, Measure]:
    """The measures of these results, with the rates and sizes of selected sets."""
    return {measure.name: measure for measure in _OF_SETS} | measures_in(dataset)


def needs_bounds(measures: Iterable[Measure]) -> bool:
    """Whether the efficiency bounds must be integrated, which takes time."""
    return any(measure in (bound, efficiency) for measure in measures)


def figures_in(tables: Mapping[str, pd.DataFrame], measures: Iterable[Measure]) -> Iterator[Figure]:
    """Those of any of the summaries "selection", "sizes", "estimation" and "curves"."""
    measures = list(measures)
    for table in ("selection", "sizes", "estimation", "curves"):
        rows: Any = tables[table].to_dict("records") if table in tables else ()
        for row in rows:
            fields = {name: row[name] for name in CellTarget._fields if name in row}
            effect = CellTarget(**fields) if fields else None
            for measure in measures:
                if (column := _column(table, row, measure)) in row:
                    error = row.get(f"{column}_mcse", math.nan)
                    yield Figure(measure, float(row[column]), float(error), row, effect)


def _column(table: str, row: Row, measure: Measure) -> str:
    """Where a row has this measure, or "" if another table gives it."""
    if table == "selection":
        return "percent" * (row["criterion"] == measure.name)
    if (table == "sizes") != (measure.of == "set"):
        return ""
    return next((x for x in [f"integrated_{measure.name}"] if x in row), measure.name)


def level_with_best(
    dataset: xr.Dataset, figures: Iterable[Figure], options: Options
) -> tuple[set[Figure], set[Figure]]:
    """The figures that are best or not clearly behind the best, and those of benchmarks.

    There is a contest for each scenario, effect and measure, if it has two or more competitors.
    """
    contests: dict[str, dict[tuple[object, str], list[Figure]]] = {}
    for x in (x for x in figures if math.isfinite(x.value)):
        own = contests.setdefault(x.row["scenario"], {})
        own.setdefault((x.effect, x.measure.name), []).append(x)
    level, apart = set[Figure](), set[Figure]()
    for scenario in (x for x in scenarios(dataset, options) if x.id in contests):
        entries = _entries(scenario, contests[scenario.id].values())
        for contest in contests[scenario.id].values():
            found = {entries[x.key, x.is_curve]: x for x in contest}
            rivals = {entry: found[entry] for entry in _competing(list(found))}
            apart |= {x for entry, x in found.items() if entry not in rivals}
            level.update(_level(rivals, options.level))
    return level, apart


def _entries(
    scenario: ScenarioResults, contests: Iterable[Sequence[Figure]]
) -> dict[tuple[tuple[str, str, str], bool], Entry]:
    found: list[Entry] = [*scenario.cells(), *wholes(scenario)]
    if any(contest[0].effect is None for contest in contests):
        found += scenario.selected_sets()
    return {
        ((x.method, x.set, x.key.get("estimator", "")), isinstance(x, CurveResults)): x
        for x in found
    }


def _competing(entries: Sequence[Entry]) -> Sequence[Entry]:
    if cells := [x for x in entries if isinstance(x, CellResults)]:
        return competitors(cells)
    told = oracles(entries[0].scenario.dataset)
    return [x for x in entries if not (x.is_benchmark or x.method in told)]


def _level(rivals: Mapping[Entry, Figure], level: float) -> Iterator[Figure]:
    if len(rivals) < 2 or not (measure := next(iter(rivals.values())).measure).best:
        return
    # One that mostly failed has been judged on the easy replicates only.
    able = {k: x for k, x in rivals.items() if x.replicates >= max(x.row["failed"], 2)}
    if not able or (measure.name == power.name and _has_no_effect(next(iter(able)))):
        return
    ideal = measure.ideal(level)

    def sign(x: Figure) -> int:
        return -1 if measure.best == "highest" or (ideal is not None and x.value < ideal) else 1

    def loss(x: Figure) -> float:
        return sign(x) * (x.value - (ideal or 0))

    # A few wild estimates would make a figure level with anything, and anything level with it.
    each = {entry: _terms(entry, measure) for entry in able}
    surest = min(able.values(), key=lambda x: loss(x) + 2 * np.nan_to_num(x.mcse))
    vague = {k for k, x in able.items() if x.mcse > _HEAVY * surest.mcse and _is_heavy(each[k])}
    able = {k: x for k, x in able.items() if k not in vague or measure.values == "rate"}
    # The best was picked for looking best, so the level is divided among all pairs.
    alpha, first = 0.05 / math.comb(len(rivals), 2), min(able, key=lambda k: loss(able[k]))
    best, lowest = able[first], each[first]
    for entry, x in able.items():
        if lowest is None or (terms := each[entry]) is None:
            quantile = stdtrit(min(x.replicates, best.replicates) - 1, 1 - alpha / 2)
            is_behind = loss(x) - loss(best) > quantile * math.hypot(x.mcse, best.mcse)
        else:
            # The best may truly lie on either side of an ideal, so both sides are tested.
            losses, centred = sign(x) * (terms - (ideal or 0)), lowest - (ideal or 0)
            sides = (sign(best),) if ideal is None else (1, -1)
            tests = (capped_excess(losses, side * centred, alpha) for side in sides)
            is_behind = all(excess.value > needed for excess, needed in tests)
        # Wild estimates are not clearly behind anything, but that does not make them level.
        is_wild = measure.values != "rate" and min(x.mcse, loss(x) - loss(best)) > _WILD * best.mcse
        if not (is_behind or is_wild):
            yield x


def _is_heavy(terms: Array | None) -> bool:
    """Whether pulling in the outermost 5% on each side would more than halve their SD."""
    if terms is None or not len(terms := known(terms)):
        return False
    return bool(0 < 2 * terms.clip(*np.quantile(terms, [0.05, 0.95])).std() < terms.std())


def _has_no_effect(entry: Entry) -> bool:
    """If so, power is the rate of type I errors, and more is not better."""
    size = OCCASIONAL["p_value"]
    return isinstance(entry, CellResults) and math.isfinite(size(entry.replicates()).value)


def _terms(entry: Entry, measure: Measure) -> Array | None:
    """Each replicate's part in the figure, if it has such parts."""
    if measure.scored:
        return entry.scores(measure.name)
    if isinstance(entry, SetResults):
        return 100 * entry.meets(measure.name) if measure.name in CRITERIA else None
    if not (terms := measure.terms or measure.paired):
        return None
    if isinstance(entry, CurveResults) and measure.best == "zero":  # of the absolute values
        return entry.each(lambda r: terms(r) * np.sign(mean(terms(r)).value))
    return entry.each(terms)
