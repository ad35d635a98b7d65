"""Why a column is no covariate unless the user asks for it, and how to bring it back."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from covsel_dist._advice import option
from covsel_dist._errors import listing
from covsel_dist.tables import identifiers, times
from covsel_dist.tables.cells import shown
from covsel_dist.tables.columns import Column
from covsel_dist.tables.kinds import MOST_LEVELS, MOST_LEVELS_UNASKED
from covsel_dist.tables.names import words

BY_OUTCOME = "missing by the outcome"

_DATE = re.compile(r"(^|.* )(\w*date|\w*datum|dob|birthday)( .*|\d*)|.* dt\d*")
_NO_DATE = re.compile(
    r"(^|.* )(to date|update|candidate|mandate|validate|\w*[sx]udate|\w*idate)( .*|\d*)"
)
# These name a date only as the last word, and not in "steps per day".
_PERHAPS_DATE = re.compile(r"(^|.* )(dt|visit|day|born|enrolled)( .*|\d*)")
_LIKELY_DATE = re.compile(r"(?!.*\b(per|a|each) )(.* )?(dt|visit|day|born|enrolled)( ?\d+| on)?")
_REMARKS = re.compile(r"(.* )?(notes?|comments?|remarks?|free ?text)( .*|\d*)")


def reason(column: Column) -> str | None:
    distinct, filled, name = column.distinct, column.filled, column.name
    count, text, whole = len(distinct), column.form == "text", column.whole
    sparse = count > MOST_LEVELS_UNASKED or count > max(10, filled / 4)
    if column.form == "date" or (whole and count > 10 and _are_dates(column)):
        return "dates"
    if (whole or text) and count > 2:
        if identifiers.is_person(name, count) or (identifiers.is_identifier(name) and sparse):
            return "an identifier"
        if count == filled and identifiers.is_counter(name):
            return "an identifier"
    # Measurements over so short a range would have about ten ties or more.
    if whole and count == filled and count**2 > 20 * (distinct[-1] - distinct[0]):
        return "a running number"
    if text and sparse and not column.doubt:
        return "an identifier or free text" if count == filled else "text with too many levels"
    if column.categorical and count > MOST_LEVELS:
        return "a category with too many levels"
    if text and count > 2 and _REMARKS.fullmatch(words(name)):
        return "free text"
    if 2 * filled < len(column.values):
        return "missing in most rows"
    return None


def doubts(column: Column) -> Iterator[str]:
    """Notes on a column that stays in as a measurement, and might be none."""
    values, name = column.distinct, words(column.name)
    if not column.whole or len(values) <= 10:
        return
    if _PERHAPS_DATE.fullmatch(name) and _could_be_days(column):
        guess = "dates"
    elif name.endswith(" number") and len(values) == column.filled:
        guess = "an identifier"
    else:
        return
    yield (
        f"{shown(column.name)} was used as a measurement. If it holds {guess}, give "
        f"{option('exclude', column.name)}."
    )


def remedies(left_out: Mapping[str, str], columns: Mapping[str, Column]) -> Iterator[str]:
    """A column left out for one of these reasons might be a confounder, so the user is told."""
    groups: dict[tuple[str, str], list[str]] = {}
    for name, why in sorted(left_out.items()):
        if remedy := _remedy(why, columns.get(name)):
            groups.setdefault((why, remedy), []).append(name)
    for (why, remedy), names in groups.items():
        given = names[0] if len(names) == 1 else names[:6]
        advice = remedy.format(
            continuous=option("continuous", given),
            unordered=option("unordered", given),
            fill=option("missing", "fill"),
        )
        yield f"Left out {listing(map(shown, names), 6)}: {why}; {advice}."


def _remedy(why: str, column: Column | None) -> str | None:
    if why == "dates" and column and np.isinf(column.values).any():
        return "to use them as days, write them as 2024-01-31 and give {continuous}"
    if why.endswith(("too many levels", "free text")) and column:
        if why.startswith("an identifier"):
            return None
        if column.form == "number":
            return "if it is a measurement, give {continuous}"
        many = len(column.distinct) > MOST_LEVELS
        return "group its levels in the file to use it" if many else "{unordered} uses it"
    return {
        "a running number": "if it is a measurement, give {continuous}",
        "dates": "if they precede the treatment, {continuous} uses them as days",
        "missing in most rows": "if it precedes the treatment, {fill} uses it and keeps the rows",
        "one value or missing": "{fill} makes missing a level",
        BY_OUTCOME: "it would give the outcome away",
        "no name": "give it one in the file to use it",
        "a copy of the treatment": "if it is a confounder, no adjustment can compare the arms",
        "a copy of the outcome": "it cannot have come before the treatment",
    }.get(why)


def _are_dates(column: Column) -> bool:
    """Whole numbers such as 20240131, or days as a package counts them under a date's name."""
    if times.unpacked(column.distinct) is not None:
        return True
    name = words(column.name)
    if _DATE.fullmatch(name) and not _NO_DATE.fullmatch(name):
        return _could_be_days(column)
    return (
        bool(_LIKELY_DATE.fullmatch(name))
        and _could_be_days(column)
        and column.distinct[0] > 14_000
    )


def _could_be_days(column: Column) -> bool:
    return bool(column.distinct[0] > 3_000 and 15_000 < column.distinct[-1] < 60_000)
