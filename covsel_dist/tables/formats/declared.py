"""What Stata, SPSS and SAS declare of a column: labels, missing values and formats of time."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from covsel_dist.core.errors import listing
from covsel_dist.core.rows import Array
from covsel_dist.tables.cells import shown, tidy
from covsel_dist.tables.raw import RawColumn

_DAY = 86_400
_DAYS_FROM_1960 = 3_653  # to 1970, from where Stata and SAS count
_DAYS_FROM_1582 = 141_428  # from where SPSS counts

_SAS_DATE = re.compile(
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MON(YY|NAME|TH)|YYMON|QTRR?"
    r"|YEAR|WEEK(DATE|DATX|DAY|[UVW])|WORDDAT[EX]|JUL(IAN|DAY)|(E|B|IS)8601DA|NLDATE\w*"
    r"|(EUR|[A-Z]{3})DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO"
)
_SAS_MOMENT = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601[DL][TNZX]|NLDATM\w*"
    r"|[A-Z]{3}DFDT"
)
_SAS_CLOCK = re.compile(r"TOD|TIMEAMPM|NLTIM(E|AP)|(E|B|IS)8601T[MZX]")
_SECONDS = "is a time, and was read in seconds"

Reading = tuple[Array, bool, str | None]  # the values, whether they are days since 1970, a note


def stata_times(form: str, values: Array) -> Reading:
    """Values under a Stata format such as %td: dates as days since 1970, times as seconds."""
    if not (found := re.fullmatch(r"%-?(?:t([cCdwmqhb])|d)(.*)", form)):
        return values, False, None
    unit, shown_as = found[1] or "d", found[2]
    if unit in "cC":
        only_time = shown_as and not re.search(r"YY|yy|NN|nn|DD|dd|Mon|mon|JJJ|Day|day", shown_as)
        if only_time and not (np.abs(values) > 366_000 * _DAY).any():
            return values / 1000, False, _SECONDS
        return (values - _DAYS_FROM_1960 * _DAY * 1000) / (_DAY * 1000), True, None
    if unit in "db":  # a business calendar is not in the file, so its days count as days
        return np.trunc(values) - _DAYS_FROM_1960, True, None
    periods = np.floor(values)
    if unit == "w":  # each year has 52 weeks
        return month_starts(periods // 52 * 12 - 120) + periods % 52 * 7, True, None
    return month_starts(periods * {"m": 1, "q": 3, "h": 6}[unit] - 120), True, None


def spss_times(form: str, values: Array) -> Reading:
    """Values under an SPSS format such as ADATE10, as in `stata_times`."""
    name = format_name(form)
    if name in ("TIME", "DTIME", "MTIME"):
        return values, False, _SECONDS
    if name in ("DATETIME", "YMDHMS"):
        return (values - _DAYS_FROM_1582 * _DAY) / _DAY, True, None
    if name in ("DATE", "ADATE", "EDATE", "JDATE", "SDATE", "QYR", "MOYR", "WKYR"):
        return values // _DAY - _DAYS_FROM_1582, True, None
    return values, False, None


def sas_times(form: str, values: Array) -> Reading:
    """Values under a SAS format such as DATE9., as in `stata_times`."""
    name = format_name(form)
    if name in ("TIME", "HHMM", "MMSS", "HOUR"):
        return values, False, _SECONDS
    if _SAS_MOMENT.fullmatch(name):
        return (values - _DAYS_FROM_1960 * _DAY) / _DAY, True, None
    if _SAS_CLOCK.fullmatch(name):
        return values % _DAY / _DAY, True, None
    if _SAS_DATE.fullmatch(name):
        return np.trunc(values) - _DAYS_FROM_1960, True, None
    return values, False, None


def month_starts(months: Array) -> Array:
    """Days since 1970 for months since then. A wild month is infinite."""
    tame = np.abs(months) < 1e9
    days = np.where(tame, months, 0).astype(np.int64).astype("M8[M]").astype("M8[D]")
    return np.where(tame, days.astype(np.int64), np.where(np.isnan(months), np.nan, np.inf))


def format_name(form: str) -> str:
    """A format of SPSS or SAS without its width and decimals."""
    return re.sub(r"\d*\.?\d*$", "", form.upper())


Ranges = Iterable[tuple[Any, Any]]  # of missing values; a single one is both ends


def number_column(
    name: str,
    values: Array,
    labels: Mapping[Any, str],
    missing: Ranges = (),
    read_time: Callable[[Array], Reading] | None = None,
    scale: Literal["nominal", "ordinal"] | None = None,
) -> RawColumn:
    """A column of numbers, without its declared missing values, and with its times converted."""
    values = values.astype(float)
    for low, high in missing:
        # A range that is open at one end has NaN there.
        values[~((values < low) | (values > high))] = np.nan
    dates, note = False, None
    # A format of the user's own may be called MONTH or DAY, and has labels for its values.
    if read_time and not np.isin(values[~np.isnan(values)], _coded(labels)).all():
        with np.errstate(all="ignore"):
            read, dates, note = read_time(values)
        values = np.where(np.isin(values, _coded(labels)), np.nan, read) if dates else read
    name = tidy(name)
    return RawColumn(
        name, pd.Series(values), labels, scale, dates=dates, note=note and f"{shown(name)} {note}."
    )


def string_column(
    name: str,
    values: Iterable[Any],
    labels: Mapping[Any, str],
    missing: Ranges = (),
    scale: Literal["ordinal"] | None = None,
) -> RawColumn:
    """A column of strings, without its declared missing values."""
    cells, name = pd.Series(values, dtype=object), tidy(name)
    declared = {low for low, _ in missing if isinstance(low, str)}
    present = set(cells.dropna()) if declared else set()
    # SPSS has room for only the first 8 bytes of a missing value.
    beginnings = {text.encode()[:8].rstrip() for text in declared - present}
    cut = sorted(text for text in present if text.encode()[:8].rstrip() in beginnings)
    note = f"{shown(name)}: {listing(map(shown, cut), 5)} read as missing, as the file declares."
    cells = cells.mask(cells.isin([*declared, *cut]))
    return RawColumn(name, cells, labels, scale, note=note if cut else None)


def _coded(labels: Mapping[Any, str]) -> list[float]:
    return [code for code in labels if not isinstance(code, str)]
