"""R's .rds and .RData files, parsed by rdata. Nothing in them is evaluated.

The data frames are taken from the parser's tree, because rdata's own conversion drops the
attributes that hold labels and dates, and fails on objects that we do not need.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array
from covsel_dist.tables.cells import shown, tidy
from covsel_dist.tables.encoding import decode_cell
from covsel_dist.tables.formats import declared
from covsel_dist.tables.formats.declared import month_starts, stata_times
from covsel_dist.tables.formats.source import InputFile, choose, score_names
from covsel_dist.tables.raw import RawColumn, RawTable, Request, from_columns, unreadable

MARK = rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n"

_VECTORS = ("LGL", "INT", "REAL", "STR")
_LATIN_1, _UTF_8, _ASCII = 1 << 2, 1 << 3, 1 << 6  # the flags of a string


def read_r(source: InputFile, request: Request) -> RawTable:
    """The chosen data frame of an .rds or .RData file."""
    top = _Object(_parse(source), request.options.get("encoding"))
    frames = dict(_frames(top, ""))
    if not frames:
        raise CovselError(
            f"{source.name} holds no data frame. In R, apply as.data.frame before saving."
        )

    def score(name: str) -> tuple[int, int]:
        return score_names(frames[name].names(), request)

    name = choose(list(frames), "data frame", source.name, request, score)
    frame = frames[name]
    row_names = frame.attributes["row.names"].values()
    # R writes the row names 1 to n as NA and −n.
    compact = row_names.dtype == float and len(row_names) == 2 and np.isnan(row_names[0])
    rows = abs(int(row_names[1])) if compact else len(row_names)
    columns = list(_columns("", frame, rows))
    if row_names.dtype == object and not all(str(label).isdecimal() for label in row_names):
        columns.insert(0, declared.string_column("", row_names, {}))
    notes = [f"Read the data frame {shown(name)}."] if len(frames) > 1 else []
    return from_columns(columns, rows, source.name, notes)


def _parse(source: InputFile) -> Any:
    """The root of the parser's tree. It has to parse every object to get past it."""
    parser = source.library("rdata.parser")
    known = parser.DEFAULT_ALTREP_MAP

    def sequence(state: Any) -> tuple[Any, Array]:
        """R saves 40:1 as its length, start and step. rdata drops the end of one that falls."""
        length, start, step = state.value
        return known[b"compact_realseq"](state)[0], start + step * np.arange(length)

    compact = {**known, b"compact_intseq": sequence, b"wrap_list": known[b"wrap_real"]}
    try:
        with warnings.catch_warnings(action="ignore"):  # about the file's name
            data = source.path.read_bytes()
            return parser.parse_data(data, altrep_constructor_dict=compact).object
    except Exception as error:
        raise CovselError(
            f"{source.name} is an R file that the library rdata cannot read ({error!s:.200}). It "
            "reads tables, but not all that may be saved with them, such as a fitted model. In R, "
            'load the file and save the table alone: saveRDS(my_table, "table.rds"), or '
            'write.csv(my_table, "table.csv").'
        ) from None


class _Object:
    """One node of the parser's tree."""

    def __init__(self, node: Any, encoding: str | None) -> None:
        self._node, self._encoding = node.referenced_object or node, encoding
        self.type = self._node.info.type.name
        self.attributes = dict(self._pairs(self._node.attributes))
        self.classes = self.attribute("class")

    def attribute(self, name: str) -> list[Any]:
        found = self.attributes.get(name)
        return found.values().tolist() if found and found.type in _VECTORS else []

    def names(self) -> list[str]:
        return [name or "" for name in self.attribute("names")]

    def items(self) -> list[tuple[str, "_Object"]]:
        """The elements of a list, or the objects of a workspace."""
        if self.type != "VEC":
            return list(self._pairs(self._node))
        names = self.names() or [""] * len(self._node.value)
        parts = (_Object(node, self._encoding) for node in self._node.value)
        return list(zip(names, parts, strict=True))

    def values(self) -> Array:
        """Floats with NaN, or strings with None."""
        if self.type == "STR":
            return np.array([self._text(node) for node in self._node.value], object)
        return np.ma.filled(np.ma.asarray(self._node.value).astype(float), np.nan)

    def _pairs(self, node: Any) -> Iterator[tuple[str, "_Object"]]:
        while node is not None and node.info.type.name == "LIST":
            tag = node.tag and (node.tag.referenced_object or node.tag)
            yield (tag and self._text(tag.value)) or "", _Object(node.value[0], self._encoding)
            node = node.value[1]

    def _text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        flags = node.info.gp
        marked = "cp1252" if flags & _LATIN_1 else "utf-8" if flags & (_UTF_8 | _ASCII) else None
        return decode_cell(node.value, marked or self._encoding)


def _frames(found: _Object, name: str, depth: int = 0) -> Iterator[tuple[str, _Object]]:
    """The data frames at the top, in a workspace, or in a plain list in either."""
    if "data.frame" in found.classes:
        yield name, found
    elif depth < 2 and not found.classes:
        for k, (key, part) in enumerate(found.items(), start=1):
            yield from _frames(part, f"{name}${key or k}" if name else key or str(k), depth + 1)


def _columns(name: str, found: _Object, rows: int) -> Iterator[RawColumn]:
    """The plain columns that an element of a data frame holds.

    A column of a data frame may itself be a data frame, or a matrix as `scale` makes.
    """
    if "data.frame" in found.classes:
        for key, part in found.items():
            yield from _columns(f"{name}.{key}" if name else key, part, rows)
    elif "POSIXlt" in found.classes:
        at = {key: item.values() for key, item in found.items() if item.type in _VECTORS}
        days = month_starts(12 * (at["year"] - 70) + at["mon"]) + at["mday"] - 1
        days = days + (3600 * at["hour"] + 60 * at["min"] + at["sec"]) / 86_400
        yield RawColumn(tidy(name), pd.Series(days), dates=True)
    elif found.type not in _VECTORS or len(values := found.values()) % max(rows, 1):
        yield unreadable(tidy(name), rows, "lists or other objects")
    elif len(values) == rows:
        yield _column(name, found, values)
    else:
        blocks = values.reshape(-1, rows)
        labels = (
            found.attributes["dimnames"].items()[-1][1] if "dimnames" in found.attributes else None
        )
        keys = labels.values() if labels and labels.type == "STR" else range(1, len(blocks) + 1)
        for label, block in zip(keys, blocks, strict=True):
            yield _column(f"{name}.{label}", found, block)


def _column(name: str, found: _Object, values: Array) -> RawColumn:
    classes, plain = set(found.classes), partial(RawColumn, tidy(name))
    if "factor" in classes:
        levels = found.attribute("levels")
        cells = [None if np.isnan(code) else levels[int(code) - 1] for code in values]
        known = [level for level in dict.fromkeys(levels) if level is not None]
        return plain(pd.Series(pd.Categorical(cells, known, "ordered" in classes)))
    if "integer64" in classes:
        whole = values.view(np.int64)
        return plain(pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)))
    if classes & {"Date", "POSIXct"} and values.dtype == float:
        return plain(pd.Series(values if "Date" in classes else values / 86_400), dates=True)
    if classes & {"yearmon", "yearqtr"}:
        months = np.round(12 * (values - 1970))
        return plain(pd.Series(month_starts(months)), dates=True)
    if "difftime" in classes:
        unit = "".join(found.attribute("units")).replace("secs", "seconds")
        return plain(pd.Series(values), note=f"{shown(name)} is a time, and was read in {unit}.")
    if found.type == "LGL":
        return plain(pd.Series(values))
    return _labelled(name, found, values)


def _labelled(name: str, found: _Object, values: Array) -> RawColumn:
    """A column with the labels that haven and foreign keep from Stata, SPSS and SAS."""
    labels = {}
    for key in "value.labels", "labels":
        if codes := found.attribute(key):
            pairs = zip(codes, found.attributes[key].names(), strict=False)
            labels = {code: label for code, label in pairs if not pd.isna(code)}
    missing = [(code, code) for code in found.attribute("na_values") if not pd.isna(code)]
    if values.dtype == object:
        return declared.string_column(name, values, labels, missing)
    if ends := found.attribute("na_range"):
        missing.append((ends[0], ends[-1]))
    # haven converts days and moments, but leaves Stata's weeks, months and quarters as numbers.
    form = "".join(found.attribute("format.stata"))
    return declared.number_column(name, values, labels, missing, partial(stata_times, form))
