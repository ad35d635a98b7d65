"""A table as a reader found it in a file or a data frame, before any cell is interpreted."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array
from covsel_dist.tables.cells import shown, tidy
from covsel_dist.tables.options import TableOptions

MOST_ROWS = 1_000_000
MOST_COLUMNS = 10_000
MOST_CELLS = 60_000_000  # the most rows, with 50 covariates and some columns besides


@dataclass(frozen=True)
class Request:
    """What a reader is asked for."""

    wanted: Sequence[str]  # names in the header, which tell it from titles and other sheets
    options: TableOptions
    header: Sequence[str] = ()  # the names of the columns, for a text file or sheet without any


@dataclass(frozen=True, eq=False)
class RawColumn:
    """The cells, and what the file declares about them."""

    name: str
    cells: "pd.Series[Any]"
    labels: Mapping[Any, str] = field(default_factory=dict)  # a statistics package's value labels
    scale: Literal["nominal", "ordinal"] | None = None
    typed: bool = True  # a string is one by the file's word, unlike in a text file or a sheet
    dates: bool = False  # the cells are days since 1970
    note: str | None = None  # this and `warning` are given only if the column is looked at
    warning: str | None = None
    lost: str | None = None  # why it is empty, if it was not meant to be


@dataclass(frozen=True, eq=False)
class RawTable:
    """The columns as they were found, and where in the source each row lies."""

    source: str
    columns: list[RawColumn]
    row_numbers: Array  # as the user would count them
    row_word: str = "row"
    separator: str | None = None
    notes: Sequence[str] = ()  # what was noticed about the way the file was saved
    warnings: Sequence[str] = ()

    def place(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {self.row_numbers[row]}"


def check_size(source: str, rows: int, columns: int) -> None:
    """Refuse a table that is past the limit of rows, columns or cells."""
    for count, most, what in (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_CELLS, "cells"),
    ):
        if count > most:
            raise CovselError(
                f"{source} has more than {most:,} {what}, which is the limit. "
                "Save the columns that you need, or a random sample of the rows."
            )


def from_frame(frame: pd.DataFrame, source: str, notes: Sequence[str] = ()) -> RawTable:
    """A data frame as a raw table. Its index may hold data too."""
    check_size(source, *frame.shape)
    columns = [RawColumn(_name(name), frame.iloc[:, k]) for k, name in enumerate(frame.columns)]
    columns = [*_index_columns(frame.index, columns), *columns]
    return from_columns(columns, len(frame), source, notes)


def from_columns(
    columns: list[RawColumn],
    rows: int,
    source: str,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
) -> RawTable:
    check_size(source, rows, len(columns))
    return RawTable(source, columns, np.arange(1, rows + 1), notes=notes, warnings=warnings)


def unreadable(name: str, rows: int, why: str) -> RawColumn:
    """A column that costs only itself, and says so if it is looked at."""
    return RawColumn(
        name,
        pd.Series(np.full(rows, np.nan)),
        warning=f"{shown(name)} cannot be read: it holds {why}.",
        lost=why,
    )


def _index_columns(index: pd.Index, columns: list[RawColumn]) -> Iterator[RawColumn]:
    """Each level of the index, unless it only counts the rows or repeats a column."""
    for k, label in enumerate(index.names):
        name, cells = "" if label is None else _name(label), pd.Series(index.get_level_values(k))
        if label is None and index.nlevels == 1 and cells.dtype.kind in "iu":
            continue
        namesakes = [c.cells.reset_index(drop=True) for c in columns if name and c.name == name]
        if not any(cells.astype(object).equals(other.astype(object)) for other in namesakes):
            yield RawColumn(f"{name} (index)" if namesakes else name, cells)


def _name(name: Any) -> str:
    parts = name if isinstance(name, tuple) else (name,)
    return tidy(" ".join(map(str, parts)))
