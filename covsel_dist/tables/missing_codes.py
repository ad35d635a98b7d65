"""Numbers among a measurement's values that are codes, such as −4 for "Valid skip" or 999."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from covsel_dist.core.errors import counted, listing, option
from covsel_dist.core.rows import Array
from covsel_dist.tables.cells import is_unknown, key, number_text, shown
from covsel_dist.tables.columns import Column

_CODES = {sign * (10**k - less) for k in range(1, 8) for less in (1, 2, 3) for sign in (1, -1)}
_CODES |= {-1, 77, 88, 777, 888, 7777, 8888, -77, -88, 99.9, 999.9}
_LIKE_A_CODE = re.compile(r"[789]|9+\d(\.9*\d)?|([678])\2+|9+0+")
_BOUND = re.compile(r"[+<>≤≥]|\b(more|less|over|under|above|below|older|younger|fewer|higher|up)\b")
_NOT_ASKED = re.compile(
    r"(valid|legitimate) skip|not (asked|interviewed|in universe|ascertained)"
    r"|non-?interview"
    r"|inapplicable|iap|niu|n\.i\.u|dk|refusal|no response|(do not|doesn't|does not) (know|apply)"
)


def labelled_codes(
    column: Column, spared: Collection[str], drop: bool = True
) -> tuple[Column, list[str]]:
    """The column without labelled values that lie apart from the rest, and the warnings.

    A label by itself makes no code: the ends of a scale have them, and so has "90 or older". Values
    that may be either are kept, with a warning.
    """
    if column.form != "number" or not column.labels:
        return column, []
    codes, doubtful = _categories_apart(column) if column.labelled else _labels_apart(column)
    if not drop or len(column.distinct) - len(codes) < 2:
        codes, doubtful = [], sorted({*codes, *doubtful})

    def unsettled(values: list[float]) -> list[float]:
        return [
            v
            for v in values
            if number_text(v) not in spared and key(column.labels[v]) not in spared
        ]

    def named(values: list[float], how: str) -> str:
        rows = (counted(int((column.values == value).sum()), "row") for value in values)
        each = (
            f"{number_text(v)} {shown(column.labels[v])} ({n})"
            for v, n in zip(values, rows, strict=True)
        )
        return f"{shown(column.name)} has labelled values that {how}: {listing(each, 8)}."

    warnings = []
    if codes := unsettled(codes):
        undo = option("not_na", {column.name: list(map(number_text, codes))})
        warnings.append(
            named(codes, "lie apart from the rest")
            + f" They were taken as missing; if they are real values, give {undo}."
        )
    if doubtful := unsettled(doubtful):
        advice = option("na", {column.name: list(map(number_text, doubtful))})
        warnings.append(
            named(doubtful, "may be codes")
            + f" They were used as they stand; if they mean missing, give {advice}."
        )
    values = np.where(np.isin(column.values, codes), np.nan, column.values)
    return replace(column, values=values), warnings


def suspect_codes(column: Column) -> Iterator[str]:
    """Warnings of values without labels, such as 999, that stand far from all the rest."""
    if column.form != "number" or column.labelled:
        return
    values, name = column.distinct, shown(column.name)
    for value in _suspects(values):
        if value not in column.labels:
            rows, text = int((column.values == value).sum()), number_text(value)
            yield (
                f"{name} is {text} in {counted(rows, 'row')}, which looks like a code for a "
                "missing value. It was used as it stands; if it is a code, give "
                f"{option('na', {column.name: text})}."
            )
    # The range that a spreadsheet gives to the years 1982 to 2036.
    if len(values) > 10 and column.whole and values[0] >= 30_000 and values[-1] <= 50_000:
        yield (
            f"{name} was used as a number, but may be a spreadsheet's dates. If so, give "
            f"{option('exclude', column.name)}."
        )


def _suspects(values: Array) -> list[float]:
    coded = np.isin(values, list(_CODES))
    negative, others = values[values < 0], values[values >= 0]
    # Surveys number their reasons −1, −2 and so on, well below the least real value.
    if len(others) > 10 and len(negative) and np.isin(negative, np.arange(-9, 0)).all():
        below = others[0] - negative[-1] > max(2, 3 * np.diff(others[:10]).max())
        coded |= (values < 0) & below
    rest = values[~coded]
    if len(rest) < 2:
        return []
    reach = rest[-1] - rest[0]
    far = (values > rest[-1] + reach / 2 + 2) | (values < rest[0] - reach / 2 - 2)
    # A lone negative code among many values that are never negative.
    far |= (values < 0) & (rest[0] >= 0) & (len(rest) > 10)
    return list(values[coded & far].tolist())


def _labels_apart(column: Column) -> tuple[list[float], list[float]]:
    """The sure codes and the doubtful, in a column that has unlabelled values too."""
    has_label = np.isin(column.distinct, list(column.labels))
    marked, rest = column.distinct[has_label].tolist(), column.distinct[~has_label]
    codes = [value for value in marked if _says_missing(column.labels[value])]
    if len(rest) < 2:
        return codes, _categories_apart(column)[1]
    doubtful: list[float] = []
    measured, step, reach = len(rest) > 10, np.diff(rest).max(), rest[-1] - rest[0]
    for side, edge in (1, rest[-1]), (-1, rest[0]):
        beyond = sorted((v for v in marked if side * (v - edge) > 0), key=lambda v: side * v)
        for k, value in enumerate(beyond):
            gap, like = abs(value - edge), _is_like_a_code(value)
            if value in codes:
                continue
            if _is_bound(value, column.labels[value]):
                edge = value
            elif value < 0 <= rest[0]:
                # Not the lower half of a scale from −2 to 2.
                (doubtful if -column.distinct[0] == column.distinct[-1] else codes).append(value)
            elif gap <= step:
                edge = value
                if (like and abs(value) > 90) or (
                    side > 0 and k > 0 and len(beyond) < len(rest) + 3
                ):
                    doubtful.append(value)
            elif value != 0 and (
                like or (measured and gap > reach / 2 and len(beyond) < len(rest))
            ):
                codes.append(value)
            elif (measured and gap > 2 * step) or (not measured and len(beyond) <= 2):
                doubtful.append(value)
    inside = (v for v in marked if rest[0] < v < rest[-1] and v not in codes)
    doubtful += [v for v in inside if measured and (v < 0 or (v > 70 and _is_like_a_code(v)))]
    return sorted(codes), sorted(doubtful)


def _categories_apart(column: Column) -> tuple[list[float], list[float]]:
    """The sure codes and the doubtful, in a column whose values all have labels.

    Where all have labels, a gap is only a hint: the doses 0, 10 and 99 have one too.
    """
    values = column.distinct.tolist()
    codes = [value for value in values if _says_missing(column.labels.get(value, ""))]
    low = [v for v in values if v < 0 and -values[0] != values[-1]]
    others = [value for value in values if value not in low]
    gaps = np.diff(others)
    breaks = [k + 1 for k in range(1, len(gaps)) if gaps[k] > gaps[:k].max()]
    high = next((others[k:] for k in breaks if all(map(_is_like_a_code, others[k:]))), [])
    doubtful = [v for v in low + high if v in column.labels and v not in codes]
    return codes, doubtful if len(others) > 1 else []


def _says_missing(label: str) -> bool:
    words = re.sub(r"^[\[(]?-?\d+[\]).:]? ", "", key(label))  # as in "-4. Valid skip"
    return len(words) > 1 and bool(
        _NOT_ASKED.fullmatch(words) or (len(words) > 2 and is_unknown(words))
    )


def _is_like_a_code(value: float) -> bool:
    return _LIKE_A_CODE.fullmatch(number_text(abs(value))) is not None


def _is_bound(value: float, label: str) -> bool:
    """Whether the label says that the value stands for itself, as "90 or older" does."""
    numbers = re.findall(r"\d+(?:\.\d+)?", label.replace(",", ""))
    if number_text(abs(value)) not in numbers:
        return False
    return bool(_BOUND.search(key(label))) or (value >= 0 and not _is_like_a_code(value))
