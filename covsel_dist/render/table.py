"""A table as a reader sees it, before it has a format: headings, labels and rounded figures."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

MISSING = "-"
UNKNOWN = "unknown"  # of what rests on a truth that the design does not tell
SUBSCRIPTED = re.compile(r"\b([XQZ])_(TY?|Y|\d+|t)\b")  # the labels of sets, such as X_TY


class TableEntry(NamedTuple):
    """One cell of a table, as text."""

    value: str = ""
    error: str = ""  # the Monte Carlo standard error, to the same digit


class TableColumn(NamedTuple):
    """The heading of a column, and how its entries are set."""

    heading: str
    group: str = ""  # a heading over adjacent columns
    words: bool = False  # text to read, not a figure


class Line(NamedTuple):
    """One line of a table: its labels, and then its entries."""

    labels: Sequence[str]
    entries: Sequence[TableEntry]


@dataclass(frozen=True)
class Panel:
    """One scenario's part of a table."""

    title: str
    stubs: Sequence[str]  # the headings over the labels
    columns: Sequence[TableColumn]
    lines: Sequence[Line]
    notes: Sequence[str] = ()
    nested: bool = True  # whether the lines are ordered by their labels, and not by a figure

    def shown(self) -> Iterator[Line]:
        """The lines, without the leading labels that repeat those of the line above."""
        above: Sequence[str] = ()
        for line in self.lines:
            same = 0
            while self.nested and same < len(above) - 1 and line.labels[same] == above[same]:
                same += 1
            yield Line([""] * same + list(line.labels[same:]), line.entries)
            above = line.labels

    def part(self, columns: Sequence[int]) -> "Panel":
        lines = [Line(line.labels, [line.entries[k] for k in columns]) for line in self.lines]
        return replace(self, columns=[self.columns[k] for k in columns], lines=lines)

    def without(self, headings: Collection[str]) -> "Panel":
        """Without the labels and the columns that have these headings."""
        kept = [k for k, stub in enumerate(self.stubs) if stub not in headings]
        lines = [Line([line.labels[k] for k in kept], line.entries) for line in self.lines]
        columns = [k for k, column in enumerate(self.columns) if column.heading not in headings]
        return replace(self, stubs=[self.stubs[k] for k in kept], lines=lines).part(columns)

    def groups(self) -> list[tuple[str, int]]:
        """Each run of columns under one group heading, and its length. Empty without groups."""
        runs: list[tuple[str, int]] = []
        for column in self.columns:
            if runs and runs[-1][0] == column.group:
                runs[-1] = column.group, runs[-1][1] + 1
            else:
                runs.append((column.group, 1))
        return runs if any(group for group, _ in runs) else []


@dataclass(frozen=True)
class Sheet:
    """A whole table: its title, caption and panels."""

    title: str
    caption: str
    panels: Sequence[Panel] = field(default_factory=list)
    if_empty: str = "There are no such results."
    warnings: Sequence[str] = ()


class Section(NamedTuple):
    """A part of a document."""

    title: str
    parts: Sequence[str | Panel]  # paragraphs and tables


def figure(value: float, mcse: float) -> TableEntry:
    """A figure rounded to its error's first digit, or to its second if the first is 1 or 2."""
    if not math.isfinite(value):
        return TableEntry(MISSING if math.isnan(value) else str(value))
    if not 0 < mcse < math.inf:
        return TableEntry(f"{value + 0.0:.3g}", "0" if mcse == 0 else "")
    decimals = -math.floor(math.log10(mcse / 2.95))
    top = math.floor(math.log10(max(abs(value), mcse)))
    decimals = min(decimals, 7 - top)  # an error of mere rounding does not earn sixteen digits
    if top >= 7 or top <= -6:
        digits = max(decimals + top, 0)
        return TableEntry(*(f"{x / 10.0**top:z.{digits}f}e{top}" for x in (value, mcse)))
    return TableEntry(*(f"{round(x, decimals):z.{max(decimals, 0)}f}" for x in (value, mcse)))


def percentage(value: float, mcse: float, replicates: int) -> TableEntry:
    """A rate, to the digit that this many replicates can resolve."""
    if math.isnan(value):
        return TableEntry(MISSING)
    decimals = 0 if replicates <= 100 else 1 if replicates <= 30_000 else 2
    return TableEntry(f"{value:z.{decimals}f}", "" if math.isnan(mcse) else f"{mcse:.{decimals}f}")


def exact(value: float) -> TableEntry:
    """A number that has no Monte Carlo error, such as a count."""
    return TableEntry(MISSING if math.isnan(value) else f"{value:,.10g}")


def printable(text: object) -> str:
    """Text on one line, without the characters that would steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in str(text))
