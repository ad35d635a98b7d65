"""How each summary table is laid out for reading, with its caption."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from covsel_dist.performance.measures import MEASURES
from covsel_dist.performance.results import DEFAULTS, Options
from covsel_dist.performance.scenario import CellTarget, Row
from covsel_dist.performance.summaries import CONTROLLED, RANKED, further_names
from covsel_dist.render.table import (
    UNKNOWN,
    Line,
    Panel,
    Sheet,
    TableColumn,
    TableEntry,
    exact,
    figure,
)
from covsel_dist.reporting.entries import (
    CELL,
    Rows,
    count_columns,
    crossed,
    crossing_spans,
    distinct,
    effect_name,
    entry,
    estimation_notes,
    grouped,
    heading,
    listed,
    problem_counts,
    rate,
    records,
    spans,
    tabulated_sets,
    title,
)
from covsel_dist.store.schema import NO_SELECTION

_PAPERS = ("bias", "sd", "mse", "coverage")
_MOST_ACROSS = 6
_MOST_BINS_ACROSS = 4
_MOST_CAUSES = 30
_MCSE = "Monte Carlo standard errors are in parentheses."
_SIZES = "The median size of each set, and the "
_FULL_SET = " The method none uses the full set X."
RANKING_TEST = (
    "One is clearly behind if it is behind by more than is needed for a paired t-test of squared "
    "errors, at a level of 5% divided among all the pairs. For that test and its figure, its own "
    "largest 1% are first lowered to the next, or to the best one's largest if that is higher."
)
CURVE_MEASURES = (
    "The absolute bias, the root mean squared error and the coverage are averaged over the labels. "
    "A number is weighted by the stretch of the axis that is nearest to it, so evenly spaced ones "
    "count alike, as words do. Simultaneous coverage is how often the intervals cover at every "
    "label at once."
)
SWEEP_TEST = (
    "Clear means by a paired test, at a level of 5% divided among all the pairs, ranges, "
    "parameters, targets and scenarios."
)
_RANKED_BY = (
    "All that {measure} judges, best first, with the paired difference from the first. Those that "
    "mostly failed come last. One is clearly behind if it is behind by more than is needed for a "
    "paired t-test, at a level of 5% divided among all the pairs. For that test and its figure, "
    "its own worst 1% are first set to the next, or to the best one's worst if that is worse. "
    f"{_MCSE}"
)


def _criteria(rows: Rows) -> Iterator[Panel]:
    def show(row: Row) -> TableEntry:
        if "measure" in row:
            return entry(row, row["measure"])
        if not row["unknown"]:
            return rate(row, "percent")
        low, high = row["percent_at_least"], row["percent_at_most"]
        return TableEntry(UNKNOWN if math.isnan(low) else f"{math.floor(low)} to {math.ceil(high)}")

    shown = tabulated_sets(row["set"] for row in rows)
    own_names = further_names(rows[0])
    shown += [row["set"] for row in rows if any(not math.isnan(row[x]) for x in own_names)]
    # A figure that the design cannot give should not look like a shortage of replicates.
    rows = [
        row
        | {"criterion": heading(row["criterion"]), "replicates": row["replicates"] + row["unknown"]}
        for row in rows
        if row["set"] in shown
    ]
    rows = [
        row
        for own in grouped(rows, "method")
        for row in [
            *own,
            *(x | {"criterion": name, "measure": name} for name in own_names for x in own),
        ]
    ]
    notes = []
    if own_names:
        notes.append(f"The figures of {', '.join(own_names)} are means, and not percentages.")
    if any(row["unknown"] for row in rows):
        notes.append(
            "What is unknown does not follow from the design, but the study can state it under "
            "[truth]."
        )
    if any(0 < row["unknown"] < row["replicates"] for row in rows):
        notes.append("A range counts the sets that cannot be judged first against, then for.")
    yield replace(crossed(rows, ["method", "criterion"], "set", show), notes=notes)


def _sizes(rows: Rows) -> Iterator[Panel]:
    def show(row: Row, name: str) -> TableEntry:
        if name == "target_size" and math.isnan(row[name]):
            return TableEntry(UNKNOWN)
        return rate(row, name) if name == "empty" else entry(row, name)

    names = ["target_size", "mean_size", "median_size", "min_size", "max_size", "empty"]
    panel = listed(rows, ["method", "set"], [*names, *further_names(rows[0])], show)
    headings = map(TableColumn, ["target", "mean", "median", "least", "most", "empty %"])
    yield replace(panel, columns=[*headings, *panel.columns[len(names) :]])


def _covariates(rows: Rows) -> Iterator[Panel]:
    def show(row: Row) -> TableEntry:
        value, error = rate(row, "percent")
        return TableEntry(f"*{value}" if row["in_target"] == 1 else value, error)

    unknown = distinct(row["set"] for row in rows if row["in_target"] not in (0, 1))
    notes = [f"The target is unknown for {', '.join(unknown)}."] if unknown else []
    yield replace(crossed(rows, ["method", "covariate"], "set", show), notes=notes)


def _estimation(rows: Rows) -> Iterator[Panel]:
    yield replace(listed(rows, CELL, ["median_size", *_PAPERS]), notes=estimation_notes(rows))
    yield from _further(rows)


def _further(rows: Rows) -> Iterator[Panel]:
    """The measures that not every study has. With p-values, power is of interest too."""
    names = further_names(rows[0])
    names = ["power"] * ("test_size" in names) + names
    names = [name for name in names if any(not math.isnan(row[name]) for row in rows)]
    rows = [row for row in rows if any(not math.isnan(row[name]) for name in names)]
    for start in range(0, len(names), _MOST_ACROSS):
        some = names[start : start + _MOST_ACROSS]
        yield listed(rows, CELL, some).part(range(len(some)))


def _side_by_side(rows: Rows) -> Iterator[Panel]:
    """The paper's layout: one line for each set, and the estimators side by side."""
    estimators = distinct(row["estimator"] for row in rows)
    across = 3 if len(count_columns(rows)) < 2 else 2
    for start in range(0, len(estimators), across):
        chosen = estimators[start : start + across]
        part = [row for row in rows if row["estimator"] in chosen]
        found = {(row["method"], row["set"], row["estimator"]): row for row in part}
        columns = []
        for estimator in chosen:
            own = [row for row in part if row["estimator"] == estimator]
            counts = [
                name
                for name in count_columns(part)
                if name == "replicates" or any(row[name] for row in own)
            ]
            columns += [(estimator, name) for name in [*_PAPERS, *counts]]
        lines = []
        for key in distinct(key[:2] for key in found):
            cells = {name: found[*key, name] for name in chosen if (*key, name) in found}
            size = entry(max(cells.values(), key=lambda row: row["replicates"]), "median_size")
            entries = [entry(cells[e], name) if e in cells else TableEntry() for e, name in columns]
            lines.append(Line(key, [size, *entries]))
        headings = [TableColumn("size"), *(TableColumn(heading(name), e) for e, name in columns)]
        yield Panel(title(part), ["method", "set"], headings, lines, estimation_notes(part))
    yield from _further(rows)


def _intervals(rows: Rows) -> Iterator[Panel]:
    names = ["sd", "model_se", "se_error", "coverage", "power", "width", "bias_eliminated_coverage"]
    yield replace(listed(rows, CELL, names), notes=estimation_notes(rows))


def _measures(rows: Rows, names: Sequence[str] | None = None) -> Iterator[Panel]:
    """These measures or all, in panels that fit a page. The last has the counts and notes."""
    names = list([*MEASURES, *further_names(rows[0])] if names is None else names)
    whole = listed(rows, CELL, names)
    across = math.ceil(len(names) / math.ceil(len(names) / _MOST_ACROSS))
    *first, last = range(0, len(names), across)
    yield from (whole.part(range(start, start + across)) for start in first)
    yield replace(whole.part(range(last, len(whole.columns))), notes=estimation_notes(rows))


def _efficiency(rows: Rows) -> Iterator[Panel]:
    """A line for each set, with its bound and then each estimator's efficiency."""
    effects = grouped(rows, *CellTarget._fields)
    for part in effects:
        name = f"{part[0]['scenario']}" + f", {effect_name(part[0])}" * (len(effects) > 1)
        estimators, lines = distinct(row["estimator"] for row in part), []
        for own in grouped(part, "method", "set"):
            shown = {row["estimator"]: entry(row, "efficiency") for row in own}
            first = min(own, key=lambda row: math.isnan(row["bound"]))
            entries = [_bound(first["bound"]), *(shown.get(x, TableEntry()) for x in estimators)]
            lines.append(Line([first["method"], first["set"]], entries))
        notes = [
            f"The bound is {'unknown' if math.isnan(own[0]['bound']) else 'infinite'} on "
            f"{', '.join(distinct(row['set'] for row in own))}: {own[0]['bound_reason']}."
            for own in grouped((row for row in part if row["bound_reason"]), "bound_reason")
        ]
        whole = Panel(name, CELL[:2], [*map(TableColumn, ["bound", *estimators])], lines, notes)
        for start in range(0, len(estimators), _MOST_BINS_ACROSS):
            stop = min(start + _MOST_BINS_ACROSS, len(estimators))
            panel = whole.part([0, *range(start + 1, stop + 1)])
            yield panel if stop == len(estimators) else replace(panel, notes=[])


def _bound(sd: float) -> TableEntry:
    return TableEntry(UNKNOWN if math.isnan(sd) else "infinite" if sd == math.inf else f"{sd:#.3g}")


def _extras(rows: Rows) -> Iterator[Panel]:
    def show(row: dict, name: str) -> TableEntry:
        return (
            TableEntry(f"{row[name]:z.4g}")
            if name in ("min", "max") and row["replicates"]
            else entry(row, name)
        )

    yield listed(rows, [*CELL, "extra"], ["mean", "sd", "median", "min", "max"], show)


def _differences(rows: Rows) -> Iterator[Panel]:
    def named(row: Row) -> Row:
        row = row | {"measure": heading(row["measure"]), "methods": row["method"]}
        if row["estimator"] != row["baseline_estimator"]:
            return row | {"estimator": f"{row['estimator']} - {row['baseline_estimator']}"}
        # A method of one set meets each of another's, so there both sets need naming.
        sets = distinct(label for label in (row["set"], row["baseline_set"]) if label != "X")
        return row | {"methods": f"{row['method']} - {row['baseline']}", "set": " - ".join(sets)}

    rows = [row for group in grouped(map(named, rows), "methods") for row in group]
    for stubs in (["methods", "set"], ["methods", "set", "estimator"]):
        if part := [row for row in rows if bool(row["estimator"]) == ("estimator" in stubs)]:
            yield crossed(part, stubs, "measure", lambda row: entry(row, "difference"))


def _ranking(rows: Rows, by: str = "mse") -> Iterator[Panel]:
    for part in grouped(rows, *CellTarget._fields):
        is_of_sets = not part[0]["estimator"]
        stubs = ["rank", *CELL[: 3 - is_of_sets]]
        panel = listed(part, stubs, [by, "excess", "capped_excess", "critical_excess"])
        if by != "mse":
            first, _, *rest = panel.columns
            panel = replace(panel, columns=[first, TableColumn("from best"), *rest])
        yield (
            panel if is_of_sets else replace(panel, title=f"{panel.title}, {effect_name(part[0])}")
        )


def _overall(rows: Rows) -> Iterator[Panel]:
    """The panel of one effect in the table across the scenarios."""
    counts, ran = problem_counts(rows), {row["scenarios"] for row in rows}
    worst_places = {row["worst_scenario"] for row in rows if row["scenarios"]}
    several = max(ran) > 1 or len(worst_places) > 1

    def line(row: Row) -> Line:
        entries = {
            "scenarios": exact(row["scenarios"]),
            "wins": exact(row["wins"]),
            "RMSE ratio": entry(row, "relative_rmse"),
            "worst": entry(row, "worst_relative_rmse"),
            "cover %": rate(row, "coverage"),
            "lowest": rate(row, "worst_coverage"),
            "ms": TableEntry(figure(1000 * row["seconds"], 1000 * row["seconds_mcse"]).value),
        }
        shown = [entries[name] for name in names] + [exact(row[name]) for name in counts]
        return Line([row[stub] for stub in CELL], shown)

    names = ["scenarios", "wins", "RMSE ratio", "worst", "cover %", "lowest", "ms"]
    names = names if several else ["RMSE ratio", "cover %", "ms"]
    columns = [TableColumn(name) for name in [*names, *map(heading, counts)]]
    notes = []
    if several and (len(ran) > 1 or max(ran) == 1):
        notes.append("Lines that rest on different scenarios are not strictly comparable.")
    if any(row["mostly_failed"] for row in rows):
        notes.append("Those that mostly failed in some scenario come last.")
    yield Panel(effect_name(rows[0]), CELL, columns, [*map(line, rows)], notes, nested=False)


def _curves(rows: Rows) -> Iterator[Panel]:
    def show(row: Row, name: str) -> TableEntry:
        if name == "chance_bias":
            return TableEntry(figure(row[name], row["integrated_bias_mcse"]).value)
        return rate(row, name) if name == "simultaneous_coverage" else entry(row, name)

    names = ["integrated_bias", "chance_bias", "integrated_rmse", "coverage"]
    names += ["simultaneous_coverage", *further_names(rows[0]), "rank"]
    for part in grouped(rows, *CellTarget._fields):
        panel = listed(part, CELL, names, show)
        yield replace(panel, title=f"{panel.title}, {effect_name(part[0])}")


def _bins(rows: Rows, by: str = "rmse") -> Iterator[Panel]:
    def show(row: Row) -> TableEntry:
        value, error = entry(row, by)
        return TableEntry("*" * row["best"] + value + "!" * row["clearly_behind"], error)

    for part in grouped(rows, *CellTarget._fields, "parameter"):
        ends = distinct((row["lower"], row["upper"]) for row in part)
        names = dict(zip(ends, spans(ends), strict=True))
        named = [row | {"bin": names[row["lower"], row["upper"]]} for row in part]
        whole = crossed(named, CELL, "bin", show)
        name = f"{whole.title} a bin, {effect_name(part[0])}, along {part[0]['parameter']}"
        for some in np.array_split(range(len(ends)), math.ceil(len(ends) / _MOST_BINS_ACROSS)):
            yield replace(whole.part(some.tolist()), title=name)


def _crossings(rows: Rows) -> Iterator[Panel]:
    for part in grouped(rows, *CellTarget._fields):
        lines = []
        for row in part:
            at, plausible, *ranges = crossing_spans(row)
            for side, where in zip(("below", "above"), ranges, strict=True):
                labels = [row["parameter"], f"{at} ({plausible})", side]
                labels += [row[f"{side}_{name}"] for name in CELL]
                lines.append(Line(labels, [TableEntry(where)]))
        name = f"{part[0]['scenario']}, {effect_name(part[0])}"
        yield Panel(
            name, ["parameter", "change", "side", *CELL], [TableColumn("clearly ahead")], lines
        )


def _time(rows: Rows) -> Iterator[Panel]:
    order = distinct(row["method"] for row in rows if row["set"] == "X")
    order += [row["method"] for row in rows]
    named = [
        row
        | {"step": row["estimator"] or "selection"}
        | {"milliseconds": 1000 * row["seconds"], "milliseconds_mcse": 1000 * row["seconds_mcse"]}
        for row in sorted(rows, key=lambda row: order.index(row["method"]))
    ]
    yield listed(named, ["method", "set", "step"], ["milliseconds"])


def _causes(rows: Rows, count: str) -> Iterator[Panel]:
    """The commonest causes in a scenario. `count` is the column "failed" or "warned"."""
    columns = [TableColumn(count), TableColumn("first"), TableColumn("cause", words=True)]
    lines = [
        Line(
            [row["method"], row["set"], row["estimator"] or "selection"],
            [
                exact(row[count]),
                TableEntry(str(row["first_replicate"])),
                TableEntry(row["message"]),
            ],
        )
        for row in rows[:_MOST_CAUSES]
    ]
    rest = sum(row[count] for row in rows[_MOST_CAUSES:])
    notes = [f"And {rest:,} more; CSV and JSON list them all."] if rest else []
    yield Panel(rows[0]["scenario"], ["method", "set", "step"], columns, lines, notes)


@dataclass(frozen=True)
class _Layout:
    """How one summary table is shown."""

    panels: Callable[[Rows], Iterator[Panel]]  # of the rows that agree in the columns `by`
    title: str
    caption: str  # {level} stands for the level of the intervals
    if_empty: str = Sheet.if_empty
    by: Sequence[str] = ("scenario",)


_LAYOUTS = {
    "selection": _Layout(
        _criteria,
        "Selection",
        "The percentage of replicates in which each set gives unconfoundedness, includes its "
        f"target, and equals it. {_MCSE}",
    ),
    "estimation": _Layout(
        _estimation,
        "Estimation",
        f"{_SIZES}bias, standard deviation and mean squared error of "
        f"the estimates, with the coverage of {{level}} intervals. {_MCSE}",
    ),
    "intervals": _Layout(
        _intervals,
        "Intervals",
        "The standard deviation of the estimates, the root mean square of their reported standard "
        "errors and its relative error, and of the {level} intervals their coverage, how often "
        "they exclude no effect, their mean width, and their coverage with the bias eliminated "
        f"(BE). {_MCSE}",
    ),
    "measures": _Layout(
        _measures, "Performance measures", f"Intervals have the level {{level}}. {_MCSE}"
    ),
    "efficiency": _Layout(
        _efficiency,
        "Efficiency",
        "The bound is the least standard deviation that a regular estimator can have on the set, "
        "or for a selected set on its target. Under each estimator is its efficiency: the square "
        "of the bound, over its mean squared error. One that assumes more, or shrinks, can pass 1. "
        f"{_MCSE}",
    ),
    "overall": _Layout(
        _overall,
        "Across the scenarios",
        "Each root mean squared error is divided by the lowest in its scenario, which wins. The "
        "RMSE ratio is the geometric mean of those ratios, and the worst is the largest. The mean "
        "and the lowest coverage of {level} intervals follow, and the mean time to select and "
        f"estimate, in milliseconds. {_MCSE}",
        by=CellTarget._fields,
    ),
    "sizes": _Layout(_sizes, "Set sizes", f"The number of covariates in each set. {_MCSE}"),
    "covariates": _Layout(
        _covariates,
        "Covariates",
        "The percentage of replicates in which each set holds each covariate; * marks those of "
        f"the target. {_MCSE}",
    ),
    "differences": _Layout(
        _differences,
        "Paired differences",
        "One less another on the same data, with rates in percentage points, and the first one's "
        f"gain in precision.{_FULL_SET} Intervals have the level "
        f"{{level}}. {_MCSE}",
    ),
    "ranking": _Layout(
        _ranking,
        "Ranking",
        "Every method, set and estimator by mean squared error, and its paired difference from "
        f"the first. Those that mostly failed come last. {RANKING_TEST} {_MCSE}",
    ),
    "extras": _Layout(
        _extras,
        "Extra numbers",
        f"The further numbers of estimators, over the replicates that have them. {_MCSE}",
        "No estimator returned further numbers.",
    ),
    "time": _Layout(_time, "Time", f"The mean time for one replicate. {_MCSE}"),
    "failures": _Layout(
        partial(_causes, count="failed"),
        "Failures",
        "How many replicates failed for each cause, with the number and the message of the first. "
        "A failed selection fails its estimates too, and is listed once.",
        "No replicate failed.",
    ),
    "warnings": _Layout(
        partial(_causes, count="warned"),
        "Warnings",
        "How many replicates gave each kind of warning, with the number and the message of the "
        "first.",
        "No method gave a warning.",
    ),
    "curves": _Layout(
        _curves,
        "Curves",
        f"{CURVE_MEASURES} That is all %, of {{level}} intervals. Chance is the absolute bias that "
        "an unbiased estimator would show. The rank goes by the integrated mean squared error. "
        f"{_MCSE}",
        "No estimator gives a target with several labels.",
    ),
    "parameters": _Layout(
        _bins,
        "Along the parameters",
        "The {measure} among the replicates whose draw of a parameter is in each range. * marks "
        f"the best, and ! one that is clearly behind it. {SWEEP_TEST} {_MCSE}",
        "No estimate of a known effect has a drawn parameter.",
    ),
    "crossings": _Layout(
        _crossings,
        "Where the best changes",
        "Each change of the best by {measure}, with the plausible places for it in parentheses, "
        "and the range on either side in which one is clearly ahead of the other. A change is "
        f"listed only if nothing is level with the best on both sides. {SWEEP_TEST}",
        "There is no change of the best along a drawn parameter that chance could not explain.",
    ),
}
_COUNT_NOTES = {
    "failed": "Figures leave out the failed replicates.",
    "warned": "A replicate that warned still counts.",
    "missing_se": "One with no SE counts for coverage only if it has an interval of its own.",
    "clipped": "Clipped counts the replicates in which some propensity score was clipped, or was "
    "0 or 1.",
}
_ABRIDGED = "Of a long curve only a few points are listed; a summary of this one table has all."
COMMON_NOTE = "Only the replicates in which every method and estimator succeeded are counted."
CONTROLLED_NOTE = "Bias, SD, MSE and RMSE use control variates where they can."


def with_full_set(panel: Panel, label: str) -> Panel:
    """With this label for the method `none`, or for "" without what only tells selectors apart."""
    if not label:
        return panel.without(["method", "methods", "set", *["size"] * ("set" in panel.stubs)])
    if "method" not in panel.stubs:
        return panel
    k = panel.stubs.index("method")
    lines = [
        Line([*x[:k], label if x[k] == NO_SELECTION else x[k], *x[k + 1 :]], entries)
        for x, entries in panel.lines
    ]
    return replace(panel, lines=lines)


def lay_out(
    table: str,
    frame: pd.DataFrame,
    options: Options = DEFAULTS,
    *,
    wide: bool = False,
    measures: Sequence[str] | None = None,
    full_set: str = NO_SELECTION,
) -> Sheet:
    """A summary table as a sheet of panels.

    `wide` is for a page, where estimators fit side by side. `measures` picks the columns of the
    table of that name, or names what a ranking goes by. `full_set` is what the method `none` is
    called, or "" in a study without selectors, whose tables need no methods and sets.
    """
    layout = _LAYOUTS[table]
    draw = layout.panels
    if wide and full_set and draw is _estimation:
        draw = _side_by_side
    if draw is _measures:
        draw = partial(_measures, names=measures)
    if draw is _ranking and measures and measures[0] != "mse":
        draw = partial(_ranking, by=measures[0])
        layout = replace(layout, caption=_RANKED_BY.replace("{measure}", measures[0]))
    if table in RANKED[1:]:
        by = measures[0] if measures and measures[0] != "mse" else "rmse"
        draw = partial(_bins, by=by) if draw is _bins else draw
        layout = replace(layout, caption=layout.caption.replace("{measure}", heading(by)))
    panels = [panel for rows in grouped(records(frame), *layout.by) for panel in draw(rows)]
    panels = [with_full_set(panel, full_set) for panel in panels]
    caption = [layout.caption.replace("{level}", options.percent)]
    if not full_set:
        caption = [caption[0].replace(_SIZES, "The ").replace(_FULL_SET, "")]
    caption += [_ABRIDGED] * frame.attrs.get("abridged", False)
    caption += [CONTROLLED_NOTE] * (options.control_variates and table in CONTROLLED)
    if "replicates" in frame:
        caption += [COMMON_NOTE] * options.common
        caption += [
            note for name, note in _COUNT_NOTES.items() if name in frame and frame[name].any()
        ]
    return Sheet(layout.title, " ".join(caption), panels, layout.if_empty)
