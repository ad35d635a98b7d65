"""A censored outcome as files hold it: a column of times, and one that says how each ended."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from covsel_dist.core.errors import CovselError, counted, listing, option
from covsel_dist.core.rows import Array
from covsel_dist.tables.cells import is_unknown, number_text, shown
from covsel_dist.tables.columns import Column
from covsel_dist.tables.covariates import Covariate
from covsel_dist.tables.names import words
from covsel_dist.tables.options import TableOptions, several, spelt
from covsel_dist.tables.raw import RawTable
from covsel_dist.tables.roles import NO, YES

_EVENTS = (
    r"event|dead|death|died|deceased|expired|fail(ed|ure)?|relapsed?|recurr(ed|ence)"
    r"|progress(ed|ion)|churn(ed)?"
)
_FOLLOWED = r"censored|alive|living|surviv(ed|or)|lost|ltfu|withdr[ae]wn?|withdrawal|emigrated"
_FREE = rf"(no|not|non|without) ({_EVENTS})|({_EVENTS}|disease) free"
# Words for a level, or in a column's name.
_EVENT = re.compile(rf"\b({_EVENTS}|(un|not |non )censored)\b")
_NO_EVENT = re.compile(rf"\b({_FREE}|(?<!not )(?<!non )({_FOLLOWED}|cnsr))\b")
# Published tables use these names both ways.
_EITHER_WAY = re.compile(r"\b(cen|cens|censor|censoring)\d*\b")


@dataclass(frozen=True, eq=False)
class Status:
    """Each row's status: 1 for the event, 0 if censored, and NaN if it is missing."""

    values: Array
    event: str  # the level or levels that are the event
    warning: str | None = None


def refuse_marked_times(raw: RawTable, name: str) -> None:
    """Papers and R print a censored time as 12+. Such cells must never be taken as missing."""
    cells = next(column.cells for column in raw.columns if column.name == name)
    if cells.dtype.kind in "iufm":
        return
    if (at := np.flatnonzero(cells.astype(str).str.fullmatch(r"\s*[\d.,]+\s*\+\s*"))).size:
        raise CovselError(
            f"{raw.place(at[0])}: the time {shown(name)} is {shown(cells.iloc[at[0]])} "
            f"({counted(len(at), 'such row')}). Remove the + from the times, and say which are "
            f"censored in a column of its own, named with {spelt('status')}."
        )


def read_times(raw: RawTable, column: Column, compared: Array) -> Array:
    """The times of follow-up, which must be numbers of 0 or more in the rows that are compared."""
    name = f"The time {shown(column.name)}"
    if column.doubt:
        raise CovselError(column.doubt)
    if column.form != "number":
        held = "dates" if column.form == "date" else f"text, such as {_levels(column, 3)}"
        raise CovselError(
            f"{name} holds {held}. Give a column of numbers: the time from the start of follow-up "
            "to the event or to the last contact."
        )
    if (at := np.flatnonzero((column.values < 0) & compared)).size:
        value = number_text(column.values[at[0]])
        raise CovselError(
            f"{raw.place(at[0])}: the time {shown(column.name)} is negative, {value} "
            f"({counted(len(at), 'such row')}). Correct the file or, if that is a code for a "
            f"missing value, give {option('na', {column.name: value})}."
        )
    return column.values


def read_status(column: Column, times: Array, options: TableOptions) -> Status:
    """Which rows had the event, as the options, the labels or the column's name say."""
    if column.doubt:
        raise CovselError(column.doubt)
    if column.form == "date":
        raise CovselError(f"The status {shown(column.name)} holds dates, and must say yes or no.")
    events = [column.find(level, "event") for level in several(options.get("event"))]
    unknown = [x for x, label in column.labels.items() if is_unknown(label) and len(label) > 2]
    unknown = [value for value in unknown if value not in events]
    column = replace(
        column, values=np.where(np.isin(column.values, unknown), np.nan, column.values)
    )
    if not column.filled:
        raise CovselError(f"The status {shown(column.name)} has no values.")
    if len(column.distinct) == 1 and (blank := np.isnan(column.values) & ~np.isnan(times)).any():
        raise CovselError(
            f"The status {shown(column.name)} is {_levels(column)} or empty. If the "
            f"{counted(blank.sum(), 'empty row')} had the other status, write that in the file: "
            "dropping them would leave only one kind of row."
        )
    warning = None
    if not events:
        events, warning = _events(column, times)
    others = [value for value in column.distinct.tolist() if value not in events]
    if others[1:] and not (_says(column, others, _NO_EVENT) == others or _is_adam(column)):
        raise _several_causes(column)
    if not events:
        raise CovselError(
            f"The status {shown(column.name)} is {_levels(column)} in every row, so no row seems "
            f"to have the event. If all had it, give {option('event', column.label(others[0]))}."
        )
    happened = np.where(np.isnan(column.values), np.nan, np.isin(column.values, events))
    return Status(happened, " or ".join(map(column.label, events)), warning)


def _events(column: Column, times: Array) -> tuple[list[float], str | None]:
    """The levels that are the event, and a warning if only a convention says so."""
    values, name = column.distinct.tolist(), shown(column.name)
    followed = _says(column, values, _NO_EVENT)
    rest = [value for value in values if value not in followed]
    named = _says(column, rest, _EVENT)
    if followed and len(rest) <= 1:
        return rest, None
    if len(named) == 1 and len(values) <= 2:
        return named, None
    if len(values) > 2:
        if not _is_adam(column):
            raise _several_causes(column)
        return [0.0], _taken(column, 0.0, values[1], "as in CDISC's CNSR")
    no, yes = _no_and_yes(column)
    marks_censoring = bool(_NO_EVENT.search(words(column.name)))
    last = _level_at_the_end(column, times)
    if _EITHER_WAY.search(words(column.name)) and not marks_censoring:
        if last is None or len(values) == 1:
            raise CovselError(
                f"A column called {name} may mark the events or the censored rows, and tables do "
                f"both. Say which level is the event: "
                f"{' or '.join(option('event', column.label(value)) for value in values)}."
            )
        event = no if last == yes else yes
        return [event], _taken(column, event, last, "since the other fills the last time")
    event, other = (no, yes) if marks_censoring else (yes, no)
    if len(values) == 1:
        return [event] * (event in values), None
    why = None
    if last == event:
        why = "though the rows that share the last time have it, and those are usually censored"
    elif marks_censoring:
        why = "since the name says that it marks the rows without one"
    elif column.form == "number" and values != [0, 1]:
        why = "as in R's survival"
    return [event], why and _taken(column, event, other, why)


def _no_and_yes(column: Column) -> tuple[float, float]:
    """The values of a flag that is 0 and 1, 1 and 2, or no and yes. An absent one is NaN."""
    values = column.distinct.tolist()
    no, yes = (
        next((x for x in values if re.fullmatch(pattern, words(column.label(x)))), np.nan)
        for pattern in (f"{NO}|n|f", f"{YES}|y|t|j")
    )
    if {no, yes} >= set(values):
        return no, yes
    if (
        column.form == "number"
        and not column.labelled
        and (set(values) <= {0, 1} or values == [1, 2])
    ):
        return (1.0, 2.0) if 2 in values else (0.0, 1.0)
    raise CovselError(
        f"The status {shown(column.name)} has the levels {_levels(column)}. Say which is the "
        f"event, as in {option('event', column.label(values[-1]))}."
    )


def _says(column: Column, values: Sequence[float], pattern: re.Pattern[str]) -> list[float]:
    return [value for value in values if pattern.search(words(column.label(value)))]


def _is_adam(column: Column) -> bool:
    """In CDISC's tables of times, CNSR is 0 for the event, and otherwise a reason for censoring."""
    return words(column.name) == "cnsr" and column.form == "number" and column.distinct[0] == 0


def _level_at_the_end(column: Column, times: Array) -> float | None:
    """That of the many rows which share the last time, if they do: the study ended for them."""
    known = ~np.isnan(times + column.values)
    last = column.values[known][times[known] == times[known].max(initial=0)]
    levels, counts = np.unique(last, return_counts=True)
    is_clear = len(last) >= max(10, known.sum() / 50) and counts.max() >= 0.9 * len(last)
    return float(levels[counts.argmax()]) if is_clear else None


def _taken(column: Column, event: float, other: float, why: str) -> str:
    return (
        f"The status {shown(column.name)} is coded {_levels(column)}, and "
        f"{shown(column.label(event))} was taken as the event, {why}. If it is the other way, give "
        f"{option('event', column.label(other))}."
    )


def _several_causes(column: Column) -> CovselError:
    values = column.distinct.tolist()
    if len(values) > 20:
        return CovselError(
            f"The status {shown(column.name)} takes {len(values):,} values. {spelt('status')} "
            f"names the column that says whether the event came, and {spelt('outcome')} the time."
        )
    followed = _says(column, values, _NO_EVENT) or values[:1]
    events = [column.label(value) for value in values if value not in followed]
    return CovselError(
        f"The status {shown(column.name)} has the levels {_levels(column)}, which look like "
        "several causes. Competing risks are not supported: taking another cause as censoring "
        f"would overstate the risk. For the first event of any kind, name them all, as in "
        f"{option('event', events)}. If several levels only end the follow-up, merge them in the "
        "file."
    )


def other_times(covariates: Sequence[Covariate], times: Array) -> Iterator[str]:
    """A warning of covariates that are often the very time of follow-up, as a relapse's is."""
    rare = np.unique(times, return_counts=True)[1].max() < len(times) / 2
    names = [
        c.origin
        for c in covariates
        if not c.levels and rare and np.mean(c.values == times) > 0.25 and len(set(times)) > 20
    ]
    if names:
        yield (
            f"{listing(map(shown, names), 4)} often equals the time of follow-up, so it seems to "
            "be the time of another event. What came after the treatment is no covariate: give "
            f"{option('exclude', names)}, and leave out that event's own status too."
        )


def _levels(column: Column, most: int = 8) -> str:
    return listing((shown(column.label(x)) for x in column.distinct[:1000].tolist()), most)
