"""Whether a column is a covariate at all, and of which kind."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from covsel_dist._covariates import Array, Kind
from covsel_dist._errors import CovselError, listing
from covsel_dist.tables.cells import key, shown
from covsel_dist.tables.columns import Column

MOST_LEVELS = 500
_MOST_LEVELS_UNASKED = 100

_IDENTIFIER = re.compile(
    r"(^|.* )(id|uid|uuid|identifier)( .*|\d*)|(pat|patient|subj|subject|usubj|person|case|record"
    r"|study|hh|p|s|row|obs|respondent|participant) ?(id|no|nr|num|number)|seqn|l[oö]p ?nr|pnr|mrn"
    r"|ssn|zip( ?code)?|post(al)? ?code"
)
_COUNTER = re.compile(
    r"index|row|rownames|obs|patient|subject|participant|person|record|case"
    r"|(.* )?(no|nr|number|code|key)"
)
_DATE_NAME = re.compile(r"(^|.* )(\w*date|datum|dob|dt|visit|day|born|birthday|enrolled)( .*|\d*)")
_REMARKS = re.compile(r"(.* )?(notes?|comments?|remarks?|free ?text)( .*|\d*)")
_SCALES = [
    "none|very low|low|lower|medium|mid|middle|moderate|intermediate|high|higher|upper|very high",
    "none|absent|minimal|light|mild|moderate|heavy|severe|very severe",
    "never|rarely|seldom|occasionally|sometimes|often|usually|always",
    "never|former|current",
    "very poor|poor|fair|good|very good|excellent",
    "strongly disagree|disagree|neutral|agree|strongly agree",
    "none|primary|secondary|tertiary",
    "small|medium|large",
    "0|i|ii|iii|iv|v|vi",
]


@dataclass(frozen=True, eq=False)
class Covariate:
    """A column without missing values. A categorical one holds codes from 0 for `levels`."""

    name: str
    kind: Kind
    values: Array
    levels: tuple[str, ...] = ()


def is_unnamed(name: str) -> bool:
    """As a file leaves it, or as pandas or readr fill it in."""
    return re.fullmatch(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+", name) is not None


def is_identifier_name(name: str) -> bool:
    return _IDENTIFIER.fullmatch(_words(name)) is not None


def not_a_covariate(column: Column) -> str | None:
    """Why this column is left out unless the user asks for it."""
    distinct, filled = column.distinct, int((~np.isnan(column.values)).sum())
    count = len(distinct)
    sparse = count > _MOST_LEVELS_UNASKED or count > max(10, filled / 4)
    whole = column.form == "number" and _whole(distinct)
    if column.form == "date" or (whole and count > 10 and _numbered_dates(column)):
        return "dates"
    if (whole or column.form == "text") and count > 2:
        if is_identifier_name(column.name) and sparse:
            return "an identifier"
        if count == filled and _COUNTER.fullmatch(_words(column.name)):
            return "an identifier"
    # Measurements over so short a range would have about ten ties or more.
    if whole and count == filled and count**2 > 20 * (distinct[-1] - distinct[0]):
        return "a running number"
    if column.form == "text" and sparse and not column.doubt:
        return "an identifier or free text" if count == filled else "text with too many levels"
    if column.form == "text" and count > 2 and _REMARKS.fullmatch(_words(column.name)):
        return "free text"
    if 2 * filled < len(column.values):
        return "missing in most rows"
    return None


def default_kind(column: Column) -> Kind:
    """Only counts of values decide, so neither units nor codes can change the kind."""
    counts = np.unique(column.values[~np.isnan(column.values)], return_counts=True)[1]
    if len(counts) <= 2:
        return "unordered"
    if column.form == "text" or column.labelled or column.categorical:
        return "ordered" if column.ordered else "unordered"
    if column.ordered and len(counts) <= 20:
        return "ordered"
    few = len(counts) <= 7 and counts.sum() >= 4 * len(counts)
    well_filled = len(counts) <= 10 and counts.min() >= 10
    coded = is_identifier_name(column.name) and _whole(column.distinct)
    coded = coded and len(counts) <= min(_MOST_LEVELS_UNASKED, counts.sum() / 4)
    return "unordered" if few or well_filled or coded else "continuous"


def as_covariate(column: Column, kind: Kind, order: Sequence[float] = ()) -> Covariate:
    """Missing values stay NaN. `order` has the values of an ordered covariate, lowest first."""
    name = shown(column.name)
    if column.form == "date" and (kind != "continuous" or np.isinf(column.values).any()):
        raise CovselError(
            f"{name} holds dates. To use them as a number of days, write them as 2024-01-31 and "
            "give --continuous."
        )
    if kind == "continuous":
        if column.form == "text":
            raise CovselError(
                column.doubt or f"{name} cannot be continuous: it holds {_some(column)}."
            )
        return Covariate(column.name, kind, column.values)
    levels = column.distinct.tolist()
    if len(levels) > MOST_LEVELS:
        raise CovselError(
            f"{name} has {len(levels):,} levels, and a category may have at most {MOST_LEVELS}. "
            "Group them in the file, or leave the column out with --exclude."
        )
    if order:
        if unplaced := [shown(column.label(value)) for value in levels if value not in order]:
            raise CovselError(f"--ordered: the order of {name} leaves out {listing(unplaced)}.")
        levels.sort(key=order.index)
    elif kind == "ordered" and column.form == "text" and not column.ordered and len(levels) > 2:
        levels = _natural_order(column)
    codes = np.full(len(column.values), np.nan)
    for code, value in enumerate(levels):
        codes[column.values == value] = code
    return Covariate(column.name, kind, codes, tuple(map(column.label, levels)))


def stated_order(column: Column, levels: Sequence[Any]) -> list[float]:
    """The values of these levels. A level that no row has may be listed too."""
    order = []
    for level in levels:
        try:
            order.append(column.find(level, "--ordered"))
        except CovselError:
            continue
    return order or ([column.find(levels[0], "--ordered")] if levels else [])


def _natural_order(column: Column) -> list[float]:
    """The order of words that leave no doubt. The alphabet's would put high before low."""
    labels = {value: key(column.label(value)) for value in column.distinct.tolist()}
    bare = {v: re.sub(r"^(stage|grade|class|level) ", "", text) for v, text in labels.items()}
    for scale in (text.split("|") for text in _SCALES):
        if set(bare.values()) <= set(scale):
            return sorted(labels, key=lambda value: scale.index(bare[value]))
    ranks = {value: rank for value, text in labels.items() if (rank := _leading_number(text))}
    units = {" ".join(re.findall(r"[^\W\d]+", text)).rstrip("s") for text in labels.values()}
    numbered = all(re.match(r"\d+ ?[.:=)] ", text) for text in labels.values())
    one_unit = len(units - {"", "under", "over", "to"}) <= 1  # not 6 months and 2 years
    if len(set(ranks.values())) == len(labels) and (one_unit or numbered):
        return sorted(labels, key=ranks.__getitem__)
    example = ",".join(map(column.label, list(labels)[:8]))
    raise CovselError(
        f"The order of the levels of {shown(column.name)} is not known. List them from lowest to "
        f'highest, in this form: --ordered "{column.name}={example}"'
    )


def _leading_number(text: str) -> tuple[float, int] | None:
    text = re.sub(r"(?<=\d),(?=\d{3}\b)", "", text)
    if not (found := re.search(r"((?<![\w])-)?\d+([.,]\d+)?", text)):
        return None
    side = -1 if re.match(r"<|≤|under", text) else 1 if re.match(r">|over", text) else 0
    return float(found[0].replace(",", ".")), side


def could_be_serial_dates(values: Array) -> bool:
    """Whole numbers in the range that a spreadsheet gives to the years 1982 to 2036."""
    return _whole(values) and values.min() >= 30_000 and values.max() <= 50_000


def _numbered_dates(column: Column) -> bool:
    values = column.distinct
    if values[0] > 1900_00_00 and values[-1] < 2100_00_00:
        month, day = values // 100 % 100, values % 100
        return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())
    named = _DATE_NAME.fullmatch(_words(column.name)) is not None
    return named and values[0] > 3_000 and 15_000 < values[-1] < 60_000


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def _whole(values: Array) -> bool:
    return bool((values == np.round(values)).all())


def _some(column: Column) -> str:
    return listing((shown(column.label(value)) for value in column.distinct[:1000].tolist()), 4)
