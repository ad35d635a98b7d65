"""The layouts that set cells against one another."""

from collections.abc import Iterator
from dataclasses import replace

from covsel_dist.performance.cells import Effect
from covsel_dist.performance.scenario import Row
from covsel_dist.render.table import Column, Entry, Line, Panel, exact, figure
from covsel_dist.reporting.layouts.effects import effect_name
from covsel_dist.reporting.layouts.panels import (
    CELL,
    Rows,
    crossed,
    distinct,
    entry,
    grouped,
    heading,
    listed,
    rate,
    troubles,
)


def differences(rows: Rows) -> Iterator[Panel]:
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


def ranking(rows: Rows) -> Iterator[Panel]:
    for part in grouped(rows, *Effect._fields):
        panel = listed(part, ["rank", *CELL], ["mse", "excess", "capped_excess", "critical_excess"])
        yield replace(panel, title=f"{panel.title}, {effect_name(part[0])}")


def overall(rows: Rows) -> Iterator[Panel]:
    """The rows of one effect."""
    counts, ran = troubles(rows), {row["scenarios"] for row in rows}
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
            "ms": Entry(figure(1000 * row["seconds"], 1000 * row["seconds_mcse"]).value),
        }
        shown = [entries[name] for name in names] + [exact(row[name]) for name in counts]
        return Line([row[stub] for stub in CELL], shown)

    names = ["scenarios", "wins", "RMSE ratio", "worst", "cover %", "lowest", "ms"]
    names = names if several else ["RMSE ratio", "cover %", "ms"]
    columns = [Column(name) for name in [*names, *map(heading, counts)]]
    notes = []
    if several and (len(ran) > 1 or max(ran) == 1):
        notes.append("Lines that rest on different scenarios are not strictly comparable.")
    if any(row["mostly_failed"] for row in rows):
        notes.append("Those that mostly failed in some scenario come last.")
    yield Panel(effect_name(rows[0]), CELL, columns, [*map(line, rows)], notes, nested=False)
