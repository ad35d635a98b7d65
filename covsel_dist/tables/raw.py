"""A table as a reader found it, before any cell is interpreted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from covsel_dist._covariates import Array
from covsel_dist._errors import CovselError
from covsel_dist.tables.cells import tidy

MOST_ROWS = 1_000_000
MOST_COLUMNS = 10_000
MOST_CELLS = 50_000_000


@dataclass(frozen=True, eq=False)
class RawColumn:
    name: str
    cells: "pd.Series[Any]"
    labels: Mapping[Any, str] = field(default_factory=dict)  # a statistics package's value labels
    ordinal: bool = False


@dataclass(frozen=True, eq=False)
class RawTable:
    source: str
    columns: list[RawColumn]
    row_numbers: Array  # as the user would count them
    row_word: str = "row"
    separator: str | None = None
    notes: Sequence[str] = ()  # what was noticed about the way the file was saved
    warnings: Sequence[str] = ()

    def place(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {self.row_numbers[row]}"


def from_frame(
    frame: pd.DataFrame,
    source: str,
    labels: Mapping[Any, Mapping[Any, str]] | None = None,
    ordinal: Sequence[str] = (),
) -> RawTable:
    check_size(source, *frame.shape)
    columns = [
        RawColumn(_name(name), frame.iloc[:, k], (labels or {}).get(name, {}), name in ordinal)
        for k, name in enumerate(frame.columns)
    ]
    return RawTable(source, columns, np.arange(1, len(frame) + 1))


def check_size(source: str, rows: int, columns: int) -> None:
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


def _name(name: Any) -> str:
    parts = name if isinstance(name, tuple) else (name,)
    return tidy(" ".join(map(str, parts)))
