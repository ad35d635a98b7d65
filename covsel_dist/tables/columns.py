"""A column's cells as numbers, as categories or as dates."""

import datetime
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from itertools import compress
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from covsel_dist._covariates import Array
from covsel_dist._errors import CovselError, counted, listing
from covsel_dist.tables import cells, names
from covsel_dist.tables.cells import shown
from covsel_dist.tables.numbers import NumberReader, without_rounding_error
from covsel_dist.tables.options import TableOptions, several
from covsel_dist.tables.raw import RawColumn, RawTable

_TIMES = (datetime.date, datetime.time, np.datetime64)
_TRUTH = dict.fromkeys(["no", "n", "false", "0"], "no") | dict.fromkeys(
    ["yes", "y", "true", "1"], "yes"
)
_LARGEST = 1e100  # squares and their sums must stay finite


@dataclass(frozen=True, eq=False)
class Column:
    """`values` is NaN where missing. For text it numbers the levels, and `labels` spells them."""

    name: str
    form: Literal["number", "text", "date"]
    values: Array
    labels: dict[float, str] = field(default_factory=dict)
    ordered: bool = False  # the file says so
    categorical: bool = False  # the file says so, though the values are numbers
    doubt: str | None = None  # why it cannot be used unless the user says what it is

    @cached_property
    def distinct(self) -> Array:
        return np.unique(self.values[~np.isnan(self.values)])

    @property
    def labelled(self) -> bool:
        return bool(self.labels) and all(value in self.labels for value in self.distinct.tolist())

    def label(self, value: float) -> str:
        return self.labels.get(value) or cells.number_text(value)

    def take(self, rows: Array) -> "Column":
        return replace(self, values=self.values[rows])

    def find(self, level: Any, option: str) -> float:
        """The value of the level that a user names, by its label or its number."""
        by_label = {self.label(value): value for value in self.distinct.tolist()}
        if found := names.matches(str(level), by_label):
            return by_label[found[0]]
        truth = {"true": 1.0, "false": 0.0}.get(str(level).lower())
        value = cells.number(str(level), ".") if truth is None else truth
        if self.form == "number" and value is not None and value in self.distinct:
            return value
        raise CovselError(
            f"{option}: {shown(self.name)} has no level {shown(level)}. "
            f"It has {listing(map(shown, by_label))}."
        )


class ColumnReader:
    """Interprets the columns of one table, which share a decimal mark and missing-value codes."""

    def __init__(self, table: RawTable, options: TableOptions) -> None:
        self.notes: list[str] = []
        self._table = table
        self._numbers = NumberReader(table, options.get("decimal"), self.notes)
        self._na = self._by_column(options.get("na"), "--na")
        self._not_na = self._by_column(options.get("not_na"), "--not-na")

    def read(self, raw: RawColumn) -> Column:
        series, ordered = raw.cells, raw.ordinal
        if series.dtype.kind == "m":
            series = pd.to_timedelta(series).dt.total_seconds() / 86_400
        if (values := self._plain_numbers(raw.name, series)) is not None:
            return replace(self._numeric(raw, values), ordered=ordered)
        declared = isinstance(series.dtype, pd.CategoricalDtype)
        if declared:
            codes, distinct = series.cat.codes.to_numpy(), series.cat.categories.tolist()
            ordered = bool(series.cat.ordered)
        else:
            try:
                codes, found = pd.factorize(series)
            except TypeError:  # lists or the like
                codes, found = pd.factorize(series.map(repr))
            distinct = _as_written(found) if series.dtype == np.float32 else found.tolist()
        column = self._interpret(raw, [_plain(cell) for cell in distinct], codes, declared)
        return replace(column, ordered=ordered, categorical=declared)

    def _plain_numbers(self, name: str, series: "pd.Series[Any]") -> Array | None:
        """The quick way, for the usual column: nothing but numbers and standard missing values."""
        if self._spelt(self._na, name) or self._spelt(self._not_na, name):
            return None
        if series.dtype in (np.float64, np.int64, np.int32, np.int8, np.bool_):
            return series.to_numpy(float, copy=True)
        texts = series.tolist() if series.dtype == object else []
        if not texts or set(map(type, texts)) != {str}:
            return None
        absent = {text for text in texts if not text[-1:].isdigit()}
        if not all(map(cells.is_missing, absent)):
            return None
        present = np.array([text not in absent for text in texts])
        found = self._numbers.read_plain(list(compress(texts, present)))
        if found is None:
            return None
        self._note_missing(name, absent)
        values = np.full(len(texts), np.nan)
        values[present] = found
        return values

    def _interpret(
        self, raw: RawColumn, distinct: list[Any], codes: Array, keep_order: bool
    ) -> Column:
        counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
        absent = self._missing(raw.name, distinct)
        present = [k for k in range(len(distinct)) if k not in absent and counts[k]]
        values = np.full(len(distinct) + 1, np.nan)  # the last is for code −1
        dates = [k for k in present if _is_date(distinct[k])]
        if present and counts[dates].sum() > 0.8 * counts[present].sum():
            values[present] = [_days(distinct[k]) for k in present]
            return Column(raw.name, "date", values[codes])
        texts = [k for k in present if not isinstance(distinct[k], float)]
        numeric = [k for k in present if isinstance(distinct[k], float)]
        values[numeric] = [distinct[k] for k in numeric]
        values[texts] = self._numbers.read(raw.name, [str(distinct[k]) for k in texts])
        words = [k for k in texts if np.isnan(values[k])]
        spared = self._spelt(self._not_na, raw.name)
        # "None" is how Python writes a missing number.
        no_number = [
            k for k in words if distinct[k] == "None" or cells.is_unknown(str(distinct[k]))
        ]
        no_number = [k for k in no_number if cells.key(distinct[k]) not in spared]
        if len(words) == len(no_number) and (len(present) > len(words) or not present):
            self._note_missing(raw.name, (distinct[k] for k in [*absent, *no_number] if counts[k]))
            given = [cells.number(text, ".") for text in self._spelt(self._na, raw.name)]
            values[np.isin(values, [value for value in given if value is not None])] = np.nan
            return self._numeric(raw, values[codes])
        self._note_missing(raw.name, (distinct[k] for k in absent if counts[k]))
        spellings = {k: _spelling(distinct[k], raw) for k in present}
        levels = self._levels(raw.name, spellings, counts, keep_order)
        doubt = None
        odd = [k for k in words if k not in no_number]
        share = counts[odd].sum() / counts[present].sum()
        # Few numbers among words can be levels, as in 0, 1, 2, 3+.
        measured = len(present) - len(words) > 10 and (share < 0.5 or len(odd) <= 5)
        if odd and (measured or share < 0.02):
            row = int(np.flatnonzero(np.isin(codes, odd))[0])
            doubt = (
                f"{self._table.place(row)}: {shown(raw.name)} holds numbers, but also "
                f"{shown(distinct[codes[row]])} ({counted(counts[odd].sum(), 'such cell')}). "
                "Correct the file, call the value missing with --na VALUE, or use --exclude or "
                "--unordered on the column."
            )
        values[:] = np.nan
        for code, members in enumerate(levels.values()):
            values[members] = code
        labels = {float(code): label for code, label in enumerate(levels)}
        return Column(raw.name, "text", values[codes], labels, doubt=doubt)

    def _numeric(self, raw: RawColumn, values: Array) -> Column:
        values = without_rounding_error(values)
        codes = (cells.number(code, ".") if isinstance(code, str) else code for code in raw.labels)
        pairs = zip(codes, map(cells.tidy, raw.labels.values()), strict=True)
        labels = {float(code): label for code, label in pairs if isinstance(code, Real)}
        named, spared = self._spelt(self._na, raw.name), self._spelt(self._not_na, raw.name)
        measured = labels and not (np.isin(values, list(labels)) | np.isnan(values)).all()
        for value, label in labels.items():
            absent = (label and cells.is_missing(label)) or (measured and cells.is_unknown(label))
            if cells.key(label) in named or (absent and cells.key(label) not in spared):
                self._note_missing(raw.name, [label] if value in values else [])
                values[values == value] = np.nan
        if (huge := np.flatnonzero(np.abs(values) > _LARGEST)).size:
            text = cells.number_text(values[huge[0]])
            raise CovselError(
                f"{self._table.place(huge[0])}: {shown(raw.name)} is {text}, which cannot be "
                f"computed with. Correct it, or call it missing with --na={text}."
            )
        if len(set(labels.values())) < len(labels):
            labels = {value: f"{text} ({value:g})" for value, text in labels.items()}
        return Column(raw.name, "number", values, labels)

    def _missing(self, name: str, distinct: Sequence[Any]) -> set[int]:
        named, spared = self._spelt(self._na, name), self._spelt(self._not_na, name)
        if "+" in distinct:  # a test result
            spared = spared | {"-", "–", "--"}
        return {
            k
            for k, cell in enumerate(distinct)
            if (isinstance(cell, float) and named and cells.number_text(cell) in named)
            or (isinstance(cell, str) and named and cells.key(cell) in named)
            or (isinstance(cell, str) and cells.is_missing(cell) and cells.key(cell) not in spared)
        }

    def _note_missing(self, name: str, spellings: Iterable[Any]) -> None:
        if spelt := sorted({shown(text) for text in spellings if text != ""}):
            self.notes.append(f"{shown(name)}: {listing(spelt, 5)} read as missing.")

    def _levels(
        self, name: str, spellings: dict[int, str], counts: Array, keep_order: bool
    ) -> dict[str, list[int]]:
        """The commonest spelling of each level, and the distinct cells that are that level."""
        keys = {k: cells.key(text) for k, text in spellings.items()}
        if len(set(keys.values())) == 1 and all(len(text) <= 3 for text in keys.values()):
            keys = spellings  # the genotypes AA, Aa and aa differ only in case
        elif set(keys.values()) <= _TRUTH.keys():
            keys = {k: _TRUTH[text] for k, text in keys.items()}
        groups = defaultdict(list)
        for k, common in keys.items():
            groups[common].append(k)
        levels, merged = {}, []
        for common in groups if keep_order else sorted(groups):
            seen: Counter[str] = Counter()
            for k in groups[common]:
                seen[spellings[k]] += counts[k]
            label, *others = sorted(seen, key=lambda text: (-seen[text], text))
            levels[label] = groups[common]
            merged += [f"{shown(other)} as {shown(label)}" for other in others]
        if merged:
            self.notes.append(f"{shown(name)}: read {listing(merged, 4)}.")
        return levels

    def _by_column(self, given: Any, option: str) -> dict[str | None, set[str]]:
        """Values for every column (under None), and those given as COLUMN=VALUE or in a dict."""
        known = [column.name for column in self._table.columns]
        spelt = defaultdict(set)
        pairs: list[tuple[Any, Any]] = []
        if isinstance(given, dict):
            pairs = [(name, value) for name, values in given.items() for value in several(values)]
        for value in () if isinstance(given, dict) else several(given):
            name, equals, rest = str(value).partition("=")
            pairs.append((name, rest) if equals and name.strip(" <>") else (None, value))
        for name, value in pairs:
            column = None if name is None else names.find(name, known, option)
            spelt[column].add(cells.key(str(value)))
        return spelt

    @staticmethod
    def _spelt(by_column: dict[str | None, set[str]], name: str) -> set[str]:
        return by_column.get(None, set()) | by_column.get(name, set())


def _plain(cell: Any) -> Any:
    """A float, a tidy string or a date."""
    if isinstance(cell, str):
        return cells.tidy(cell)
    if isinstance(cell, float | int | Real | Decimal | np.bool_):
        return float(cell)
    if isinstance(cell, datetime.timedelta):
        return cell / datetime.timedelta(days=1)
    if isinstance(cell, bytes):
        return cells.tidy(cell.decode(errors="replace"))
    return cell if isinstance(cell, _TIMES) else cells.tidy(str(cell))


def _as_written(singles: Any) -> list[float]:
    """Single precision holds 0.1 as 0.100000001; the shortest decimal is what was meant."""
    return np.asarray(singles).astype(str).astype(float).tolist()


def _spelling(cell: Any, raw: RawColumn) -> str:
    text = cells.number_text(cell) if isinstance(cell, float) else str(cell)
    return cells.tidy(raw.labels.get(cell, text))


def _is_date(cell: Any) -> bool:
    return cells.is_date(cell) if isinstance(cell, str) else isinstance(cell, _TIMES)


def _days(date: Any) -> float:
    """Days since 1970. Only year-first dates are read; any other is infinite, not guessed."""
    try:
        moment = datetime.datetime.fromisoformat(str(date)).replace(tzinfo=None)
    except ValueError:
        return np.inf
    return (moment - datetime.datetime(1970, 1, 1)) / datetime.timedelta(days=1)
