"""Finding a published table's figures, each with the labels of its row and its column.

The table may be long or wide. It may have several rows of headings, labels that are typed once for
a run of rows or columns, lines that head a section, and errors beside or beneath their figures.
"""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from covsel_dist.core.errors import CovselError, listing
from covsel_dist.reporting.entries import distinct
from covsel_dist.reporting.replication.figures import Typed, decimal_mark, is_blank, parsed
from covsel_dist.reporting.replication.vocabulary import Reading, Vocabulary, is_factor
from covsel_dist.tables.cells import shown, tidy
from covsel_dist.tables.formats.text import delimited_rows
from covsel_dist.tables.raw import Request

Published: TypeAlias = str | os.PathLike[str] | pd.DataFrame
_MOST_BYTES = 2_000_000


@dataclass(eq=False)
class Printed:
    """One cell of figures. `figure` is None if its text is not a number."""

    line: int
    column: int
    text: str
    figure: Typed | None
    second: Typed | None  # in parentheses
    down: list[Reading]  # the labels of its section and row
    across: list[Reading]


class PublishedTable(NamedTuple):
    """All the cells of a file, and what was passed over."""

    source: str
    cells: list[Printed]
    notes: list[str]

    def place(self, cell: Printed) -> str:
        return f"{self.source}, line {cell.line}, column {cell.column + 1}"


class _Row(NamedTuple):
    line: int
    cells: list[str]
    headings: Sequence[Reading] = ()


@dataclass
class _Block:
    """Rows of headings, and the rows under them."""

    header: list[_Row] = field(default_factory=list)
    body: list[_Row] = field(default_factory=list)


def read_published(table: Published, vocabulary: Vocabulary) -> PublishedTable:
    """The cells of a CSV file or a data frame."""
    source, data = _content(table)
    found, lines, _, separator = delimited_rows(data, source, Request(vocabulary.words, {}))
    rows = [
        _Row(line, [tidy(cell) for cell in row])
        for line, row in zip(lines, found, strict=True)
        if re.search(r"[^\W_]", "".join(row)) and not row[0].startswith("#")
    ]
    if not rows:
        raise CovselError(f"{source} is empty.")
    width = max(len(row.cells) for row in rows)
    if width * len(rows) > _MOST_BYTES:
        raise CovselError(f"{source} has over {_MOST_BYTES:,} cells, the limit for such a table.")
    if len(rows[0].cells) == width - 1 > 0 and all(
        len(x.cells) == width and x.cells[-1] for x in rows[1:]
    ):
        rows[0].cells.insert(0, "")  # R's write.table gives the rows' names no heading
    used = [k for k in range(width) if any("".join(row.cells[k : k + 1]) for row in rows)]
    rows = [_Row(x.line, ["".join(x.cells[k : k + 1]) for k in used]) for x in rows]
    mark = decimal_mark({cell for row in rows for cell in row.cells}, separator)
    reader = _Reader(vocabulary, mark)
    cells = [cell for block in reader.blocks(rows) for cell in reader.cells(block)]
    for cell in cells:
        cell.column = used[cell.column]
    if not any(cell.figure for cell in cells):
        raise CovselError(f"{source} has no figures under a row of headings.")
    return PublishedTable(source, cells, distinct(reader.notes))


def _content(table: Published) -> tuple[str, bytes]:
    if isinstance(table, pd.DataFrame):
        has_labels = table.index.names != [None] or table.index.dtype.kind not in "iu"
        return "The data frame", table.to_csv(index=has_labels).encode()
    if not isinstance(table, str | os.PathLike):
        raise CovselError(f"The table must be a data frame or a path, not {type(table).__name__}.")
    path = Path(table).expanduser()
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise CovselError(f"Cannot read {path}: {error.strerror}.") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF")):
        raise CovselError(f"{path} is a workbook or a document. Save the table as CSV.")
    if len(data) > _MOST_BYTES:
        raise CovselError(f"{path} is over {_MOST_BYTES:,} bytes, the limit for such a table.")
    return path.name, data


class _Reader:
    def __init__(self, vocabulary: Vocabulary, mark: str) -> None:
        self._words, self._mark, self.notes = vocabulary, mark, list[str]()

    def _is_figure(self, text: str) -> bool:
        return any(parsed(text, self._mark))

    def _is_text(self, text: str) -> bool:
        return not (is_blank(text) or self._is_figure(text))

    def blocks(self, rows: Sequence[_Row]) -> list[_Block]:
        """A file may hold several tables, one under another."""
        blocks, headings, fresh = [_Block()], list[Reading](), 0
        for row in rows:
            block, filled = blocks[-1], [cell for cell in row.cells if cell]
            if len(filled) == 1 and self._is_text(filled[0]) and (row.cells[0] or block.body):
                heading = self._words.read(filled[0])
                is_level = is_factor(self._words.dimension(filled[0].partition("=")[0]))
                if heading.phrases is None and not (block.header or is_level):
                    self.notes.append(f"Line {row.line} was taken as a title, and not read.")
                    continue
                # It ends the sections of its own kind, but not one that has only just begun.
                older = headings[: len(headings) - fresh]
                ended = [not x.kinds or not x.kinds.isdisjoint(heading.kinds) for x in older]
                kept = older[: [*ended, True].index(True)]
                headings, fresh = [*kept, *headings[len(older) :], heading], fresh + 1
            elif self._is_header(row, block):
                blocks += [_Block()] * bool(block.body)
                blocks[-1].header.append(row)
            else:
                block.body.append(row._replace(headings=headings))
                fresh = 0
        return [block for block in blocks if block.body]

    def _is_header(self, row: _Row, block: _Block) -> bool:
        texts = [cell for cell in row.cells if self._is_text(cell)]
        if texts and all(map(self._words.dimension, texts)):  # such as n, 400, 1000
            return True
        if len(texts) == sum(map(bool, row.cells)):
            later = (x for x in row.cells[1:] if x)
            is_known = [self._words.dimension(x) or self._words.read(x).kinds for x in later]
            has_gaps = (
                bool(block.header)
                and not row.cells[-1]
                and any(self._words.read(x).kinds & {"method", "estimator"} for x in row.cells[:1])
            )
            return not has_gaps and (not block.body or any(is_known[-1:]))
        if block.body:
            return row.cells in [x.cells for x in block.header]
        if not block.header:
            return not self._words.read(row.cells[0]).kinds
        return not (row.cells[0] or texts)

    def cells(self, block: _Block) -> Iterator[Printed]:
        columns = [[row.cells[k] for row in block.body] for k in range(len(block.body[0].cells))]
        stubs = self._stubs(block, columns)
        headings = self._headings(block, columns, stubs)
        kinds = {k: x for k in stubs if (x := self._kind(block, k, columns[k])) is not None}
        labels, above = dict.fromkeys(stubs, ""), dict[int, Printed]()
        for row in block.body:
            is_typed = False
            for k in stubs:  # a label holds until the next, unless one to its left changes
                is_typed |= bool(row.cells[k]) and k in kinds
                labels[k] = row.cells[k] if is_typed else labels[k]
            down = [
                self._words.read(labels[k], x)
                for k, x in kinds.items()
                if not is_blank(labels[k]) or (labels[k] and self._words.read(labels[k], x).kinds)
            ]
            is_beneath = bool(above) and not any(row.cells[k] for k in stubs) and bool(stubs)
            own: dict[int, Printed] = {}
            for k in (k for k in headings if not is_blank(row.cells[k])):
                figure, second = parsed(row.cells[k], self._mark)
                is_headed = any(x.cells[k] for x in block.header[-1:])
                if is_beneath and k in above and not above[k].second:
                    above[k].second = figure or second
                elif not figure and second and k - 1 in own and not is_headed:
                    own[k - 1].second = second
                else:
                    pair = figure, second
                    if second and not figure:  # an accountant's minus, if the measure has a sign
                        pair = second._replace(value=-abs(second.value)), None
                    own[k] = Printed(
                        row.line, k, row.cells[k], *pair, [*row.headings, *down], headings[k]
                    )
            yield from own.values()
            above = own

    def _stubs(self, block: _Block, columns: Sequence[Sequence[str]]) -> list[int]:
        """The columns of labels: of words, headed like a factor, or before the first heading."""
        stubs = []
        for k, column in enumerate(columns):
            is_words = sum(map(self._is_text, column)) > sum(map(self._is_figure, column))
            is_named = any(self._words.dimension(row.cells[k]) for row in block.header)
            is_early = bool(block.header) and not any(
                "".join(x.cells[: k + 1]) for x in block.header
            )
            stubs += [k] * (is_words or is_named or is_early)
        return stubs

    def _kind(self, block: _Block, k: int, column: Sequence[str]) -> str | None:
        """What a column of labels holds, or None if it holds nothing that the study knows."""
        texts, names = (
            [x for x in column if x],
            [row.cells[k] for row in block.header if row.cells[k]],
        )
        for kind in filter(None, map(self._words.dimension, reversed(names))):
            if not is_factor(kind) or not self._names_row(kind, column):
                return kind
        if not names and any(texts == [*map(str, range(x, x + len(column)))] for x in (0, 1)):
            return None  # R and pandas number the rows
        if set(map(str.lower, texts)) <= {"true", "false"}:
            return None
        if any(self._words.read(x).kinds for x in texts):
            return self._kind_of_levels(texts)
        if k == 0 and len(set(texts)) > 1:  # they can only be the methods, under other names
            return ""
        name = f"The column {shown(names[-1])}" if names else f"Column {k + 1}"
        self.notes.append(
            f"{name} was not read: the study has no {listing(distinct(map(shown, texts)), 2)}."
        )
        return None

    def _names_row(self, kind: str, column: Sequence[str]) -> bool:
        """Whether a factor's name is for the headings beside it, and not the labels under it."""
        texts = [x for x in column if x]
        if any(self._words.read(x, kind).kinds for x in texts):
            return False
        return any(self._words.read(x).kinds & {"method", "estimator", "measure"} for x in texts)

    def _kind_of_levels(self, texts: Sequence[str]) -> str:
        """The factor that has most of these bare levels, since two may share one, as in 400."""
        levels = {
            kind: {x for x in texts if self._words.read(x, kind).kinds == {kind}}
            for kind in self._words.kinds_of_levels
        }
        known = {x for x in texts if self._words.read(x).kinds}
        most = max(map(len, levels.values()))
        leaders = [kind for kind, own in levels.items() if len(own) == most]
        is_clear = most and len(leaders) == 1 and known <= set().union(*levels.values())
        return leaders[0] if is_clear else ""

    def _headings(
        self, block: _Block, columns: Sequence[Sequence[str]], stubs: Sequence[int]
    ) -> dict[int, list[Reading]]:
        """Those of each column of figures. An outer one holds until the next."""
        found: dict[int, list[Reading]] = {k: [] for k in range(len(columns)) if k not in stubs}
        starts = set[int]()
        for row in block.header:
            corner = [(self._words.dimension(row.cells[k]), columns[k]) for k in stubs]
            named = [kind for kind, own in corner if is_factor(kind) and self._names_row(kind, own)]
            kind = (
                named[-1]
                if named
                else self._kind_of_levels([row.cells[k] for k in found if row.cells[k]])
            )
            text = ""
            for k, own in found.items():
                if row.cells[k] or k in starts or row is block.header[-1]:
                    text = row.cells[k]
                    starts.add(k)
                own += [self._words.read(text, kind)] if text else []
        return found
