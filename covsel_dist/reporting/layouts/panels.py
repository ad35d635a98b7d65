"""What the layouts share: headings, rounded figures, and a panel made from a scenario's rows."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd

from covsel_dist._errors import counted
from covsel_dist.performance.measures import MEASURES
from covsel_dist.performance.scenario import Row
from covsel_dist.render.table import UNKNOWN, Column, Entry, Line, Panel, exact, figure, percentage

Rows = Sequence[Row]

CELL = ("method", "set", "estimator")
_HEADINGS = {
    "median_size": "size",
    "precision_gain": "precision %",
    "includes_target": "includes target",
    "equals_target": "equals target",
    "missing_se": "no SE",
    "missing_interval": "no interval",
    "missing_truth": "no truth",
    "replicates": "done",
    "excess": "MSE above best",
    "capped_excess": "behind by",
    "critical_excess": "needed",
}
_TROUBLE = ("failed", "warned", "missing_se", "missing_interval", "missing_truth", "clipped")


def heading(name: str) -> str:
    return MEASURES[name].heading if name in MEASURES else _HEADINGS.get(name, name)


def entry(row: Row, name: str) -> Entry:
    """A row's figure, rounded to its Monte Carlo error if it has one."""
    if name == "critical_excess":  # to the digit of the figure that it is set against
        return Entry(figure(row[name], row["capped_excess_mcse"]).value)
    if f"{name}_mcse" not in row:
        return exact(row[name])
    if math.isnan(row[name]) and math.isnan(row.get("true_effect", 0)) and row["replicates"]:
        return Entry(UNKNOWN)
    if name in MEASURES and MEASURES[name].values == "rate":
        return rate(row, name)
    return figure(row[name], row[f"{name}_mcse"])


def rate(row: Row, name: str) -> Entry:
    replicates = row["replicates"] - row.get("missing_interval", 0)
    return percentage(row[name], row[f"{name}_mcse"], replicates)


def distinct(values: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(values))


def records(frame: pd.DataFrame) -> list[Row]:
    return frame.to_dict("records")  # type: ignore[return-value]


def grouped(rows: Iterable[Row], *columns: str) -> list[list[Row]]:
    """The rows that agree in these columns, in the order of their first appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in columns), []).append(row)
    return list(groups.values())


def troubles(rows: Rows) -> list[str]:
    """The counts of what went wrong that are not 0 throughout."""
    return [name for name in _TROUBLE if any(_tells(row, name) for row in rows)]


def _tells(row: Row, name: str) -> bool:
    """A count that another column already gives, or a note, is not worth its own."""
    if name == "missing_interval" and row.get(name) == row.get("missing_se"):
        return False
    return bool(row.get(name)) and (name != "missing_truth" or not math.isnan(row["true_effect"]))


def tallies(rows: Rows) -> list[str]:
    """The counts that need a column, because the title cannot state them for all rows."""
    varying = [
        name for name in ("replicates", "pending") if len({row.get(name) for row in rows}) > 1
    ]
    return varying + troubles(rows)


def title(rows: Rows) -> str:
    done = sorted(row["replicates"] for row in rows)
    span = "" if done[0] == done[-1] else f"{done[0]:,} to "
    text = f"{rows[0]['scenario']}: {span}{counted(done[-1], 'replicate')}"
    waiting = {row.get("pending", 0) for row in rows}
    return f"{text}, {max(waiting):,} pending" if len(waiting) == 1 and max(waiting) else text


def listed(
    rows: Rows,
    stubs: Sequence[str],
    names: Sequence[str],
    show: Callable[[Row, str], Entry] = entry,
) -> Panel:
    """One line for each row."""
    names = [*names, *tallies(rows)]
    lines = [
        Line([str(row[stub]) for stub in stubs], [show(row, name) for name in names])
        for row in rows
    ]
    return Panel(title(rows), stubs, [Column(heading(name)) for name in names], lines)


def crossed(rows: Rows, stubs: Sequence[str], across: str, show: Callable[[Row], Entry]) -> Panel:
    """One column for each value of `across`."""
    headings, counts = distinct(row[across] for row in rows), tallies(rows)
    lines = []
    for group in grouped(rows, *stubs):
        found = {row[across]: row for row in group}
        entries = [show(found[name]) if name in found else Entry() for name in headings]
        for name in counts:
            low, high = (end(row[name] for row in group) for end in (min, max))
            entries.append(Entry(f"{low:,}" if low == high else f"{low:,}-{high:,}"))
        lines.append(Line([group[0][stub] for stub in stubs], entries))
    columns = [Column(name) for name in [*headings, *map(heading, counts)]]
    return Panel(title(rows), stubs, columns, lines)
