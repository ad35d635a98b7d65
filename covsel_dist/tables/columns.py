"""A column whose cells have been interpreted, and the spelling and the order of its levels."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd

from covsel_dist.core.errors import CovselError, either, listing, option
from covsel_dist.core.rows import Array
from covsel_dist.tables import cells, names
from covsel_dist.tables.cells import key, shown
from covsel_dist.tables.options import spelt
from covsel_dist.tables.quantities import date_text
from covsel_dist.tables.raw import RawColumn


@dataclass(frozen=True, eq=False)
class Column:
    """A column whose cells have been interpreted, as numbers, as levels or as dates.

    `values` is NaN where missing. For text it numbers the levels, and `labels` spells them.
    """

    name: str
    form: Literal["number", "text", "date"]
    values: Array
    labels: dict[float, str] = field(default_factory=dict)
    spellings: dict[float, str] = field(default_factory=dict)  # of numbers that were saved as text
    ordered: bool = False  # the file says so
    order: tuple[float, ...] = ()  # the file's, for categories that are numbers
    categorical: bool = False  # the file says so, though the values are numbers
    doubt: str | None = None  # why it cannot be used unless the user says what it is
    fault: str | None = None  # why it cannot be used at all

    @cached_property
    def distinct(self) -> Array:
        return np.unique(self.values[~np.isnan(self.values)])

    @property
    def filled(self) -> int:
        return int((~np.isnan(self.values)).sum())

    @property
    def whole(self) -> bool:
        return self.form == "number" and bool((self.distinct == np.round(self.distinct)).all())

    @property
    def labelled(self) -> bool:
        return bool(self.labels) and all(value in self.labels for value in self.distinct.tolist())

    def label(self, value: float) -> str:
        if self.form == "date":
            return date_text(value)
        return self.labels.get(value) or self.spellings.get(value) or cells.number_text(value)

    def take(self, rows: Array) -> "Column":
        if rows.dtype == bool and rows.all():
            return self  # with its distinct values, which took a sort to find
        return replace(self, values=self.values[rows])

    def find(self, level: Any, keyword: str) -> float:
        """The value of the level that a user names, by its label or its number."""
        by_label = {self.label(value): value for value in self.distinct.tolist()}
        if found := names.matches(str(level), by_label):
            return by_label[found[0]]
        truth = {"true": 1.0, "false": 0.0}.get(str(level).lower())
        value = cells.number(str(level), ".") if truth is None else truth
        if self.form == "number" and value is not None and value in self.distinct:
            return value
        raise CovselError(
            f"{spelt(keyword)}: {shown(self.name)} has no level {shown(level)}. "
            f"It has {listing(map(shown, by_label))}."
        )


_TRUTH = dict.fromkeys(["no", "n", "false", "0"], "no") | dict.fromkeys(
    ["yes", "y", "true", "1"], "yes"
)
_GENOTYPE = re.compile(r"(([a-z])[/|]?\2 ?)+")


def distinct_cells(series: "pd.Series[Any]") -> tuple[Array, list[Any]]:
    """For each row, which of the distinct cells it holds (−1 for none); and those cells."""
    try:
        codes, found = pd.factorize(series)
    except TypeError:  # lists or the like
        codes, found = pd.factorize(series.map(repr))
    if series.dtype == np.float32:  # 0.1 is held as 0.100000001; the shortest decimal was meant
        return codes, np.asarray(found).astype(str).astype(float).tolist()
    return codes, found.tolist()


def spelling_key(texts: Collection[str], declared: bool) -> Callable[[str], str]:
    """The function that gives the spellings of one level, among these, the same text."""
    keys = Counter(map(cells.key, set(texts)))
    if len(keys) == 1 and all(len(key) <= 3 for key in keys):
        return cells.tidy  # the genotypes AA, Aa and aa differ only in case
    if keys.keys() <= _TRUTH.keys():
        return lambda text: _TRUTH.get(cells.key(text), text)
    alphabet = sum(len(key) == 1 and count > 1 for key, count in keys.items()) > 4
    genotypes = all(map(_GENOTYPE.fullmatch, keys)) and any(len(key) > 3 for key in keys)
    return cells.tidy if declared or alphabet or genotypes else cells.key


def group_spellings(
    raw: RawColumn, written: dict[int, str], counts: Array, declared: bool, notes: list[str]
) -> dict[str, list[int]]:
    """The commonest spelling of each level, and the distinct cells that are that level."""
    if raw.labels:
        if raw.scale == "ordinal":  # by their codes
            written = dict(sorted(written.items(), key=lambda item: item[1]))
        written = _with_labels(written, raw)
    fold = spelling_key(written.values(), declared)
    groups = defaultdict(list)
    for k, text in written.items():
        groups[fold(text)].append(k)
    found, merged = {}, []
    for common in groups if declared or (raw.labels and raw.scale) else sorted(groups):
        seen: Counter[str] = Counter()
        for k in groups[common]:
            seen[written[k]] += counts[k]
        label, *others = sorted(seen, key=lambda text: (-seen[text], text))
        found[label] = groups[common]
        merged += [f"{shown(other)} as {shown(label)}" for other in others]
    if merged:
        notes.append(f"{shown(raw.name)}: read {listing(merged, 4)}.")
    keys = Counter(map(cells.key, found))
    if declared and (alike := [shown(label) for label in found if keys[cells.key(label)] > 1]):
        notes.append(f"{shown(raw.name)}: {listing(alike, 4)} are different levels, as declared.")
    return found


def levels_as_written(raw: RawColumn, column: Column, stated: bool, notes: list[str]) -> Column:
    """A column of numbers that serves as a category, with its levels as the file spells them.

    The codes 1.1 and 1.10 are one number and two levels, and so are 01 and 1, and whole numbers too
    long for a float. 1 and 1.0 are two only if they are `stated` to be levels, and are strings or
    stand among such codes.
    """
    if column.form != "number" or raw.cells.dtype.kind in "fbm":
        return column
    if raw.cells.dtype.kind in "iu" and not (np.abs(column.distinct) >= 2**53).any():
        return column
    codes, found = distinct_cells(raw.cells)
    codes = np.where(np.isnan(column.values), -1, codes)
    present, first = np.unique(codes, return_index=True)
    value = {
        k: float(column.values[at]) for k, at in zip(present.tolist(), first, strict=True) if k >= 0
    }
    written = {k: _written(found[k], value[k]) for k in value}
    strict = raw.typed and (stated or isinstance(raw.cells.dtype, pd.CategoricalDtype))
    strict = strict or (stated and not column.whole)

    def level(k: int) -> tuple[float, int, str]:
        mark = _mark(written[k], value[k], strict)
        return value[k], len(mark), mark

    place = {key: code for code, key in enumerate(sorted(set(map(level, value))))}
    if len(place) == len(column.distinct):
        kept = {k for k in value if raw.typed or ":" in written[k]}
        return replace(column, spellings={value[k]: written[k] for k in kept})
    values = np.full(len(found) + 1, np.nan)
    values[list(value)] = [place[level(k)] for k in value]
    labels = {float(values[k]): text for k, text in _with_labels(written, raw).items()}
    shared = Counter(key[0] for key in place)
    alike = [shown(labels[code]) for key, code in place.items() if shared[key[0]] > 1]
    notes.append(f"{shown(raw.name)}: {listing(alike, 4)} were kept apart, as different codes.")
    order: tuple[float, ...] = ()
    if column.order:
        order = tuple(pd.unique(values[codes][raw.cells.cat.codes.to_numpy().argsort()]).tolist())
    return replace(column, form="text", values=values[codes], labels=labels, order=order)


def look_like_codes(column: Column) -> bool:
    """Whether the result of `as_written` shows that the strings were never meant as numbers."""
    return column.form == "text" or any(re.fullmatch(r"0\d+", t) for t in column.spellings.values())


def _mark(text: str, value: float, strict: bool) -> str:
    """What tells two codes that are the same number apart: neither signs nor separators."""
    if value.is_integer() and abs(value) < 2**53 and not strict:
        found = re.match(r"\d+[eE]\d+$|0+(?=\d)", text)
        return found[0] if found else ""
    return re.sub(r"^0(?=[.,])|[^\deE]", "", text)


def _written(cell: Any, value: float) -> str:
    if isinstance(cell, Integral) and not isinstance(cell, bool):
        return str(cell)
    if not isinstance(cell, str) or re.search(r"[.,]\d{12}", cell):  # or with rounding error
        return cells.number_text(value)
    return cells.tidy(cell)


def _with_labels(written: dict[int, str], raw: RawColumn) -> dict[int, str]:
    """Each cell's value label. Codes that share a label stay apart, with the code beside it."""
    labels = {k: cells.tidy(raw.labels.get(text, text)) for k, text in written.items()}
    codes = defaultdict(set)
    for k, label in labels.items():
        codes[cells.key(label)].add(written[k])
    return {
        k: f"{label} ({written[k]})"
        if written[k] in raw.labels and len(codes[cells.key(label)]) > 1
        else label
        for k, label in labels.items()
    }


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


def stated_order(column: Column, levels: Sequence[Any]) -> list[float]:
    """The values of these levels. A level that no row has may be listed too."""
    order = []
    for level in levels:
        try:
            order.append(column.find(level, "ordered"))
        except CovselError:
            continue
    return order or ([column.find(levels[0], "ordered")] if levels else [])


def natural_order(column: Column) -> list[float]:
    """The evident order of the levels, or an error that asks the user for it."""
    if order := evident_order(column):
        return order
    levels = list(map(column.label, column.distinct[:8].tolist()))
    joined = ("|" if any("," in level for level in levels) else ",").join(levels)
    example = option("ordered", f"{column.name}={joined}"), option("ordered", {column.name: levels})
    raise CovselError(
        f"The order of the levels of {shown(column.name)} is not known. List them from lowest to "
        f"highest, in this form: {either(*example)}"
    )


def evident_order(column: Column) -> list[float]:
    """The order of words that leave no doubt, if any. The alphabet's puts high before low."""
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
    return []


def _leading_number(text: str) -> tuple[float, int] | None:
    text = re.sub(r"(?<=\d),(?=\d{3}\b)", "", text)
    if not (found := re.search(r"((?<![\w])-)?\d+([.,]\d+)?", text)):
        return None
    side = -1 if re.match(r"<|≤|under", text) else 1 if re.match(r">|over", text) else 0
    return float(found[0].replace(",", ".")), side
