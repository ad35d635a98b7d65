"""Cells as numbers: with the table's decimal mark, dates as days since 1970, and durations."""

import datetime
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from covsel_dist.core.errors import option
from covsel_dist.core.rows import Array
from covsel_dist.tables import cells, names
from covsel_dist.tables.cells import shown
from covsel_dist.tables.raw import RawTable

_PLAIN = re.compile(r"[0-9.,eE+;-]*")
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_COMMA_NOTE = "Numbers were read with a decimal comma."


class NumberReader:
    """Reads text as numbers, with one decimal mark for the whole table."""

    def __init__(self, table: RawTable, decimal: str | None, notes: list[str]) -> None:
        self._table, self._decimal, self._notes = table, decimal, notes

    def read(self, name: str, texts: Sequence[str]) -> tuple[Array, str | None]:
        """NaN for the texts that are not numbers, and why the others are unsure, if they are."""
        texts = cells.without_unit(texts)
        if self._decimal:
            return parse_numbers(texts, self._decimal), None
        point, comma = parse_numbers(texts, "."), parse_numbers(texts, ",")
        mark, fault = ".", None
        if (unread := np.isnan(point).sum() - np.isnan(comma).sum()) != 0:
            mark = "," if unread > 0 else "."
        elif (differ := np.flatnonzero((point < comma) | (point > comma))).size:
            mark, fault = self._settle(name, texts[differ[0]])
        self._note(mark)
        return point if mark == "." else comma, fault

    def read_plain(self, joined: str, count: int) -> Array | None:
        """As `read` and much faster, if all are bare numbers whose mark is beyond doubt.

        There are so many texts, with semicolons between them.
        """
        mark, other = ",." if "," in joined else ".,"
        if other in joined or not _PLAIN.fullmatch(joined):
            return None
        if mark in joined:
            sure = any(cells.number(text, other) is None for text in joined.split(";", 200)[:200])
            if not (self._decimal == mark if self._decimal else sure):
                return None
        try:
            values = np.fromiter(map(float, joined.replace(",", ".").split(";")), float)
        except ValueError:
            return None
        if len(values) != count:
            return None
        self._note(mark)
        return values

    def _note(self, mark: str) -> None:
        if mark == "," and _COMMA_NOTE not in self._notes:
            self._notes.append(_COMMA_NOTE)

    def _settle(self, name: str, text: str) -> tuple[str, str | None]:
        """The decimal mark for a column such as 1,234 and 2,500, which reads both ways."""
        if len(self._marks) == 1:
            return next(iter(self._marks)), None
        if "." in text and not self._marks and self._table.separator != ";":
            return ".", None
        point, comma = (parse_numbers([text], mark)[0] for mark in ".,")
        return ".", (
            f"{self._table.source}: {shown(text)} in the column {shown(name)} could be {point:g} "
            f"or {comma:g}. Name the decimal mark: {option('decimal', '.')} gives the first, "
            f"and {option('decimal', ',')} the second."
        )

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the table's columns of numbers use beyond doubt."""
        marks = set()
        for column in self._table.columns:
            found = {cells.tidy(c) for c in column.cells.iloc[:5000] if isinstance(c, str)}
            texts = [text for text in found if not cells.is_missing(text)]
            point, comma = (np.isnan(parse_numbers(texts, mark)).sum() for mark in ".,")
            if point != comma and 2 * min(point, comma) < len(texts):
                marks.add("." if point < comma else ",")
        return marks


def are_shares(bare: Array, percents: Array) -> bool:
    """Whether the bare numbers of a column that also has 12% are such as 0.12, and not as 12."""
    bare, percents = (np.abs(values[values != 0]) for values in (bare, percents))
    if not (len(bare) and len(percents)):
        return False
    if bare.max() <= 1 < percents.max():
        return bool(np.median(percents) > 2 * np.median(bare))
    return bool(np.median(percents) > 10 * np.median(bare))


def without_rounding_error(values: Array) -> Array:
    """Give one value, the shortest to write, to those that differ as 0.1 + 0.2 does from 0.3.

    Left apart, they would count as levels, and a change of units would decide whether they tie.
    """
    finite = np.isfinite(values)
    distinct = np.unique(values[finite])
    gaps = np.diff(distinct)
    # Among very many values, some are close by chance. Long whole numbers are exact.
    tolerance = 1e-9 / max(len(distinct), 1000)
    close = (gaps <= tolerance * np.abs(distinct[1:])) & (gaps < 1)
    if not close.any():
        return values
    meant = distinct.copy()
    edges = np.flatnonzero(np.diff(close, prepend=False, append=False)).reshape(-1, 2)
    for first, last in edges.tolist():
        meant[first : last + 1] = min(meant[first : last + 1].tolist(), key=lambda x: len(repr(x)))
    merged = values.copy()
    merged[finite] = meant[distinct.searchsorted(values[finite])]
    return merged


def parse_numbers(texts: Sequence[str], decimal: str) -> Array:
    """The numbers that are written with this decimal mark, and NaN for other texts."""
    found = (float(t) if _INFINITE.fullmatch(t) else cells.number(t, decimal) for t in texts)
    return np.array([np.nan if value is None else value for value in found])


TIME_TYPES = (datetime.date, datetime.time, np.datetime64)

_DAY = datetime.timedelta(days=1)
_EPOCH = datetime.datetime(1970, 1, 1)
_SIXTIES = re.compile(r"-?\d{1,6}(:[0-5]\d){1,2}([.,]\d{1,9})?", re.ASCII)
# As pandas and Python write a timedelta, and as ISO 8601 does.
_SPELT = re.compile(
    r"(?P<D>-?\d{1,6}) days?(,? \+?(?P<H>\d\d?):(?P<M>\d\d):(?P<S>\d\d(\.\d{1,9})?))?"
    r"|P((?P<d>\d{1,6})D)?T(?=\d)((?P<h>\d{1,6})H)?((?P<m>\d{1,6})M)?((?P<s>\d{1,9}(\.\d+)?)S)?",
    re.ASCII,
)
_SECONDS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_CLOCK_NAME = re.compile(
    r"(.* )?(clock|timestamp|tod|at|time of \w+)|(start|end|stop)(ed)?"
    r"|(.* )?(start|end|stop|arrival|departure|admission|admit|discharge|visit|appointment|birth"
    r"|interview|entry|sample|collection|draw) ?(time|tm)"
)
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?", re.IGNORECASE | re.ASCII)
_MONTHS = ["ja", "f", "m[aä]r", "ap", "ma", "jun", "jul", "au", "s", "o", "n", "d"]


def holds_date(cell: Any) -> bool:
    return cells.is_date(cell) if isinstance(cell, str) else isinstance(cell, TIME_TYPES)


def is_ratio(text: str) -> bool:
    """Whether the text is a ratio that no clock shows, such as the titre 1:80."""
    return re.fullmatch(r"\d+:(\d|[6-9]\d|\d{3,})", text) is not None


def read_durations(name: str, found: Sequence[Any]) -> tuple[list[Any], str] | None:
    """The cells with each duration as a number, and the unit, if the column holds durations.

    A time such as 02:27 may be one, or a time of day. Only the column's name can say the latter.
    """
    texts = [cell for cell in found if isinstance(cell, str)]
    sixties = {text for text in texts if ":" in text and _SIXTIES.fullmatch(text)}
    spelt = {text for text in texts if text[:1] in "-P0123456789" and _SPELT.fullmatch(text)}
    clocks = [cell for cell in found if isinstance(cell, datetime.time)]
    if not (sixties or clocks or any(":" in text or "T" in text for text in spelt)):
        return None
    others = set(texts) - sixties - spelt
    dated = any(holds_date(cell) for cell in found if not isinstance(cell, str | datetime.time))
    # Not the titres 1:40, 1:80 and 1:160, nor words of which a few look like times.
    if dated or any(":" in text for text in others) or 2 * len(others) > len(found):
        return None
    if not spelt and _CLOCK_NAME.fullmatch(names.words(name)) and all(map(_CLOCK.match, sixties)):
        return None
    if len(texts) == len(found) and not spelt:
        unit = "seconds" if any(t.count(":") == 2 for t in sixties) else "its last field's unit"
        return [_in_sixties(cell) if cell in sixties else cell for cell in found], unit

    def in_days(cell: Any) -> Any:
        if isinstance(cell, datetime.time):
            return _share_of_day(cell.isoformat())
        if cell in sixties:
            return _in_sixties(cell) / (86_400 if cell.count(":") == 2 else 1440)
        if isinstance(cell, str) and (match := _SPELT.fullmatch(cell)):
            parts = match.groupdict("0").items()
            return sum(_SECONDS[unit.lower()] * float(part) for unit, part in parts) / 86_400
        return cell

    return list(map(in_days, found)), "days"


def days_since_1970(dates: Sequence[Any]) -> Array:
    """Dates, as text or as Python's types, in days since 1970.

    A date is infinite, not guessed, if it lacks its century, or its day could be its month.
    """
    numeric = [re.match(r"(\d\d?)[-/.](\d\d?)[-/.]", str(date)) for date in dates]
    day_first, month_first = (any(int(m[k]) > 12 for m in numeric if m) for k in (1, 2))
    order = None if day_first == month_first else day_first
    return np.array([_days(str(date), order) for date in dates], float)


def days_of_yyyymmdd(values: Array) -> Array | None:
    """The days of whole numbers such as 20240131, if all are such."""
    present = values[~np.isnan(values)]
    month, day = present // 100 % 100, present % 100
    fitting = (present > 1900_00_00) & (present < 2100_00_00) & (day == np.round(day))
    if not (fitting & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all():
        return None
    months = ((present // 10_000 - 1970) * 12 + month - 1).astype(np.int64).astype("M8[M]")
    found = values.copy()
    found[~np.isnan(values)] = months.astype("M8[D]").astype(np.int64) + day - 1
    return found


def date_text(day: float) -> str:
    try:
        return (_EPOCH + day * _DAY).isoformat(" ").removesuffix(" 00:00:00")
    except OverflowError:
        return f"day {cells.number_text(day)}"


def _days(text: str, day_first: bool | None) -> float:
    try:
        return (datetime.datetime.fromisoformat(text).replace(tzinfo=None) - _EPOCH) / _DAY
    except ValueError:
        pass
    if _CLOCK.match(text):
        return _share_of_day(text)
    found = re.match(r"(\d+|[^\W\d]+)[ ./-]*(\d+|[^\W\d]+)[ ,./-]*(\d+)[ tT:]?(.*)", text)
    if not found:
        return np.inf
    first, second, year, clock = found.groups()
    if len(first) == 4 and first.isdecimal():
        year, month, day = first, second, year
    elif first.isdecimal() and second.isdecimal() and day_first is None:
        return np.inf
    elif first.isdecimal() and (day_first or not second.isdecimal()):
        day, month = first, second
    else:
        month, day = first, second
    named = (k for k, start in enumerate(_MONTHS, 1) if re.match(start, month, re.IGNORECASE))
    try:
        date = datetime.datetime(int(year), next(named, 0) or int(month), int(day))
    except (ValueError, OverflowError):
        return np.inf
    return (date - _EPOCH) / _DAY + _share_of_day(clock) if len(year) == 4 else np.inf


def _share_of_day(text: str) -> float:
    if not (found := _CLOCK.match(text)):
        return np.inf if text else 0.0
    hour, half = int(found[1]), (found[4] or "").lower()
    hour = hour % 12 + 12 * (half == "pm") if half else hour
    return (3600 * hour + 60 * int(found[2]) + float((found[3] or "0").replace(",", "."))) / 86_400


def _in_sixties(text: str) -> float:
    total = 0.0
    for part in text.lstrip("-").replace(",", ".").split(":"):
        total = 60 * total + float(part)
    return -total if text.startswith("-") else total
