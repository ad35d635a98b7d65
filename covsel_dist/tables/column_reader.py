"""From a column's cells to numbers, categories or dates."""

import datetime
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from covsel_dist.core.errors import counted, listing, option
from covsel_dist.core.rows import Array
from covsel_dist.tables import cells, names
from covsel_dist.tables.cells import shown
from covsel_dist.tables.columns import (
    Column,
    distinct_cells,
    evident_order,
    group_spellings,
    spelling_key,
)
from covsel_dist.tables.encoding import decode_cell
from covsel_dist.tables.options import TableOptions, several
from covsel_dist.tables.quantities import (
    TIME_TYPES,
    NumberReader,
    are_shares,
    days_since_1970,
    holds_date,
    is_ratio,
    parse_numbers,
    read_durations,
    without_rounding_error,
)
from covsel_dist.tables.raw import RawColumn, RawTable

_LARGEST = 1e100  # squares and their sums must stay finite
# With more levels, a "category" of numbers or dates is a measurement that R or pandas took for one.
_MOST_DECLARED = 30
_NO_DIGIT_LAST = re.compile(r";(?<![0-9];)")


class ColumnReader:
    """Interprets the columns of one table, which share a decimal mark and missing-value codes."""

    def __init__(self, table: RawTable, options: TableOptions) -> None:
        self.notes: list[str] = []
        self._table = table
        self._numbers = NumberReader(table, options.get("decimal"), self.notes)
        self._na = self._by_column(options.get("na"), "na")
        self._not_na = self._by_column(options.get("not_na"), "not_na")

    def read(self, raw: RawColumn) -> Column:
        series = raw.cells
        self.notes += filter(None, [raw.note])
        if raw.dates:
            return Column(raw.name, "date", series.to_numpy(float))
        if series.dtype.kind == "m":
            series = pd.to_timedelta(series).dt.total_seconds() / 86_400
            self._note_unit(raw.name, "days")
        if isinstance(series.dtype, pd.CategoricalDtype):
            return self._categories(raw)
        if (values := self._plain_numbers(raw.name, series)) is not None:
            column = self._numeric(raw, values)
        else:
            column = self._interpret(raw, *distinct_cells(series), declared=False)
        if raw.scale == "ordinal" and column.form == "text" and not raw.labels:
            order = evident_order(column)
            return replace(column, ordered=bool(order), order=tuple(order))
        return replace(column, ordered=raw.scale == "ordinal", categorical=raw.scale == "nominal")

    def spared(self, name: str) -> set[str]:
        """The values that the user says are not missing, as keys."""
        return set(map(cells.key, self._not_na[None] | self._not_na[name]))

    def _named(self, name: str) -> set[str]:
        """The values that the user says are missing, as they were typed."""
        return self._na[None] | self._na[name]

    def _categories(self, raw: RawColumn) -> Column:
        codes, levels = raw.cells.cat.codes.to_numpy(), raw.cells.cat.categories.tolist()
        column = self._interpret(raw, codes, levels, declared=True)
        words = sum(isinstance(level, str) for level in levels)
        if column.form == "number" and 0 < words < len(levels) - 10:
            return column  # as pandas reads a measurement of which a few values have labels
        order: tuple[float, ...] = ()
        if raw.cells.cat.ordered and column.form == "number":
            present = ~np.isnan(column.values)
            order = tuple(pd.unique(column.values[present][codes[present].argsort()]).tolist())
        return replace(column, ordered=bool(raw.cells.cat.ordered), order=order, categorical=True)

    def _plain_numbers(self, name: str, series: "pd.Series[Any]") -> Array | None:
        """The quick way, for the usual column: nothing but numbers and standard missing values."""
        if self._named(name) or self.spared(name):
            return None
        if series.dtype in (np.float64, np.int64, np.int32, np.int8, np.bool_):
            return series.to_numpy(float, copy=True)
        texts = series.tolist() if series.dtype == object else []
        try:
            joined = ";".join(texts)
        except TypeError:  # not all are text
            return None
        # A column's cells lie far apart in memory, so one without gaps is visited only that once.
        if not _NO_DIGIT_LAST.search(f"{joined};"):
            return self._numbers.read_plain(joined, len(texts))
        absent = {text for text in texts if not text[-1:].isdigit()}
        if not texts or not all(map(cells.is_missing, absent)):
            return None
        present = np.array([text not in absent for text in texts])
        found = self._numbers.read_plain(";".join(compress(texts, present)), present.sum())
        if found is None:
            return None
        self._note_missing(name, absent)
        values = np.full(len(texts), np.nan)
        values[present] = found
        return values

    def _interpret(self, raw: RawColumn, codes: Array, found: list[Any], declared: bool) -> Column:
        """A column as numbers, dates or levels, from its distinct cells.

        `found` has the distinct cells, and `codes` says which of them each row holds.
        """
        distinct = [_plain(cell) for cell in found]
        counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
        absent = self._missing(raw, distinct, declared)
        present = [k for k in range(len(distinct)) if k not in absent and counts[k]]
        settled = declared and len(present) <= _MOST_DECLARED
        values = np.full(len(distinct) + 1, np.nan)  # the last is for code −1
        if timed := read_durations(raw.name, [distinct[k] for k in present]):
            for k, cell in zip(present, timed[0], strict=True):
                distinct[k] = cell
            self._note_unit(raw.name, timed[1])
        if not settled and _are_dates(distinct, counts, present):
            values[present] = days_since_1970([distinct[k] for k in present])
            return Column(raw.name, "date", values[codes])
        texts = [k for k in present if not isinstance(distinct[k], float)]
        numeric = [k for k in present if isinstance(distinct[k], float)]
        values[numeric] = [distinct[k] for k in numeric]
        values[texts], fault = self._numbers.read(raw.name, [str(distinct[k]) for k in texts])
        words = [k for k in texts if np.isnan(values[k])]
        spared = self.spared(raw.name)
        # "None" is how Python writes a missing number.
        no_number = [
            k for k in words if distinct[k] == "None" or cells.is_unknown(str(distinct[k]))
        ]
        no_number = [k for k in no_number if cells.key(distinct[k]) not in spared]
        if len(words) == len(no_number) and (len(present) > len(words) or not present):
            self._note_missing(raw.name, (distinct[k] for k in [*absent, *no_number] if counts[k]))
            self._drop_named(raw.name, values, distinct)
            self._to_one_scale(raw.name, values, [k for k in texts if "%" in distinct[k]])
            column = self._numeric(raw, values[codes])
            return replace(column, fault=fault or column.fault)
        self._note_missing(raw.name, (distinct[k] for k in absent if counts[k]))
        odd = sorted(set(words) - set(no_number))
        share = counts[odd].sum() / counts[present].sum()
        # Few numbers among words can be levels, as in 0, 1, 2, 3+.
        measured = len(present) - len(words) > 10 and (share < 0.5 or len(odd) <= 5)
        stray = odd and (measured or share < 0.02) and not (settled and not numeric)
        doubt = self._doubt(raw.name, distinct, codes, odd) if stray else None
        written = {k: _spelling(distinct[k]) for k in present}
        levels = group_spellings(raw, written, counts, declared, self.notes)
        values[:] = np.nan
        for code, members in enumerate(levels.values()):
            values[members] = code
        labels = {float(code): label for code, label in enumerate(levels)}
        return Column(raw.name, "text", values[codes], labels, doubt=doubt)

    def _doubt(self, name: str, distinct: list[Any], codes: Array, odd: list[int]) -> str:
        rows = np.flatnonzero(np.isin(codes, odd))
        advice = option("na", {name: [str(distinct[k]) for k in odd[:5]]})
        return (
            f"{self._table.place(rows[0])}: {shown(name)} holds numbers, but also "
            f"{shown(distinct[codes[rows[0]]])} ({counted(len(rows), 'such cell')}). "
            f"Correct the file, or call such values missing, as in {advice}."
        )

    def _drop_named(self, name: str, values: Array, distinct: list[Any]) -> None:
        """Make missing the numbers that the user named as such.

        999 is also 999.0. But the code 1.1 is not the code 1.10, if the column has both.
        """
        texts = sorted(self._named(name))
        for text, value in zip(texts, parse_numbers(texts, "."), strict=True):
            if value == np.round(value) or text not in distinct:
                values[np.isclose(values, value, rtol=5e-15 * (abs(value) > 2**53), atol=0)] = (
                    np.nan
                )

    def _to_one_scale(self, name: str, values: Array, percents: list[int]) -> None:
        bare = np.delete(values, percents)
        signed = values[percents]
        if are_shares(bare[np.isfinite(bare)], signed[np.isfinite(signed)]):
            values[percents] = [cells.hundredth(value) for value in signed]
            self.notes.append(
                f"{shown(name)} has shares beside percentages, so 12% counts as 0.12."
            )

    def _numeric(self, raw: RawColumn, values: Array) -> Column:
        values = without_rounding_error(values)
        codes = (cells.number(code, ".") if isinstance(code, str) else code for code in raw.labels)
        pairs = zip(codes, map(cells.tidy, raw.labels.values()), strict=True)
        labels = {float(code): label for code, label in pairs if isinstance(code, Real)}
        named, spared = set(map(cells.key, self._named(raw.name))), self.spared(raw.name)
        measured = labels and not (np.isin(values, list(labels)) | np.isnan(values)).all()
        for value, label in labels.items():
            absent = (label and cells.is_missing(label)) or (measured and cells.is_unknown(label))
            absent = absent and not spared & {cells.key(label), cells.number_text(value)}
            if absent or named & {cells.key(label), cells.key(f"{label} ({value:.15g})")}:
                self._note_missing(raw.name, [label] if value in values else [])
                values[values == value] = np.nan
        fault = None
        if (huge := np.flatnonzero(np.abs(values) > _LARGEST)).size:
            text = cells.number_text(values[huge[0]])
            fault = (
                f"{self._table.place(huge[0])}: {shown(raw.name)} is {text}, which cannot be "
                f"computed with. Correct it, or call it missing with "
                f"{option('na', {raw.name: text})}."
            )
        bare = (
            set(map(cells.number_text, np.unique(values[~np.isin(values, list(labels))])))
            if labels
            else set()
        )
        if len(set(labels.values()) - bare) < len(labels):
            labels = {value: f"{text} ({value:.15g})" for value, text in labels.items()}
        return Column(raw.name, "number", values, labels, fault=fault)

    def _missing(self, raw: RawColumn, distinct: Sequence[Any], declared: bool) -> set[int]:
        spared, named = self.spared(raw.name), self._named(raw.name)
        if "+" in distinct:  # a test result
            spared |= {"-", "–", "--"}
        if declared and len(distinct) > 2 and all(map(_is_initials, distinct)):  # North America
            spared |= {"na"}
        absent = {
            k
            for k, cell in enumerate(distinct)
            if isinstance(cell, str) and cells.is_missing(cell) and cells.key(cell) not in spared
        }
        if named:
            written = list(map(_spelling, distinct))
            fold = spelling_key([t for k, t in enumerate(written) if k not in absent], declared)
            wanted = set(map(fold, named))
            for k, text in enumerate(written):
                if wanted & {fold(text), fold(raw.labels.get(text, text))}:
                    absent.add(k)
        return absent

    def _note_missing(self, name: str, found: Iterable[Any]) -> None:
        if spelt := sorted({shown(text) for text in found if text != ""}):
            self.notes.append(f"{shown(name)}: {listing(spelt, 5)} read as missing.")

    def _note_unit(self, name: str, unit: str) -> None:
        self.notes.append(f"{shown(name)} is a time, and was read in {unit}.")

    def _by_column(self, given: Any, keyword: str) -> dict[str | None, set[str]]:
        """Values for every column (under None), and those given as COLUMN=VALUE or in a dict."""
        known = [column.name for column in self._table.columns]
        found = defaultdict(set)
        pairs: list[tuple[Any, Any]] = []
        if isinstance(given, dict):
            pairs = [(name, value) for name, values in given.items() for value in several(values)]
        for text in map(str, () if isinstance(given, dict) else several(given)):
            pair = names.assignment(text, known)
            pairs.append(pair if pair and pair[0].strip(" <>") else (None, text))
        for name, value in pairs:
            column = None if name is None else names.find(name, known, keyword)
            found[column].add(cells.tidy(str(value)))
        return found


def _plain(cell: Any) -> Any:
    """A cell as a float, a tidy string, a date or a time."""
    if isinstance(cell, str):
        return cells.tidy(cell)
    if isinstance(cell, float | int | Real | Decimal | np.bool_):
        return float(cell)
    if isinstance(cell, datetime.timedelta):
        return cell / datetime.timedelta(days=1)
    if isinstance(cell, bytes):
        return cells.tidy(decode_cell(cell))
    if isinstance(cell, pd.Period):
        return cell.start_time
    return cell if isinstance(cell, TIME_TYPES) else cells.tidy(str(cell))


def _spelling(cell: Any) -> str:
    return cells.number_text(cell) if isinstance(cell, float) else str(cell)


def _is_initials(cell: Any) -> bool:
    return isinstance(cell, str) and len(cell) == 2 and cell.isalpha() and cell.isupper()


def _are_dates(distinct: list[Any], counts: Array, present: list[int]) -> bool:
    dates = [k for k in present if holds_date(distinct[k])]
    if counts[dates].sum() <= 0.8 * counts[present].sum():
        return False
    # The titre 1:80 shows that 1:20 and 1:40 are no times of day.
    others = (distinct[k] for k in present if isinstance(distinct[k], str))
    return not (len(present) <= _MOST_DECLARED and any(map(is_ratio, others)))
