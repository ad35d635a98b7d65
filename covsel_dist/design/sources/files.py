"""What [population] and [tables] share: their keys, and reading a file as `analyze` does."""

import hashlib
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError, in_study_file, suggest
from covsel_dist.design.document import listed
from covsel_dist.design.equations.expression import NAME, expand, is_reserved
from covsel_dist.design.equations.scope import PopulationColumn
from covsel_dist.design.grid import filled_in
from covsel_dist.design.locations import LocatedError, at
from covsel_dist.design.sources.source import Context
from covsel_dist.tables.population import Population, read_columns

_NAME_LISTS = ("covariates", "exclude", "continuous", "unordered")
COLUMN_OPTIONS = (*_NAME_LISTS, "ordered", "missing")
FILE_OPTIONS = ("na", "not_na", "sheet", "encoding", "separator", "decimal")
_TEXTS = ("encoding", "separator", "decimal", "missing")


class Keys:
    """The entries of one table of a study, each checked as it is asked for."""

    def __init__(self, context: Context, table: str, own: Collection[str]) -> None:
        self._table, self._entries = table, context.entries[table]
        self._factors, self.folder = context.scope.factors, context.loader.folder
        known = [*own, *COLUMN_OPTIONS, *FILE_OPTIONS]
        for key, entry in self._entries.items():
            if key not in known:
                raise LocatedError(entry.place, f"There is no such key. {suggest(key, known)}")

    def place(self, key: str) -> str:
        return self._entries[key].place if key in self._entries else f"{self._table}.{key}"

    def value(self, key: str, kinds: Any = object, example: str = "") -> Any:
        """None if it is not given, unless there is an example of what to add."""
        if key not in self._entries:
            if example:
                message = f"This key is missing. Add it, as in {key} = {example}."
                raise LocatedError(self.place(key), message)
            return None
        if not isinstance(value := self._entries[key].value, kinds):
            wanted = "true or false" if kinds is bool else "text in quotes"
            raise LocatedError(self.place(key), f"This should be {wanted}, not {value!r:.60}.")
        return value

    def names(self, key: str, example: str = "") -> list[str]:
        """A list of columns, with blocks such as x1..x25 written out unless in backticks."""
        value = self.value(key, example=example)
        names = []
        with at(self.place(key)):
            for item in [] if value is None else listed(value):
                if not isinstance(item, str) or not item:
                    raise CovselError(f"This should name columns, in quotes, not {item!r:.60}.")
                block = re.fullmatch(rf"(\w+?)\d+\.\.\1(\d+|\{{{NAME}\}})", item)
                literal = item[1:-1] if item[0] == item[-1] == "`" else item
                names += expand(item, self._factors) if block else [literal]
        return names

    def path(self, key: str, written: Any) -> str:
        """A path or a glob, with any {factor} filled in."""
        if not isinstance(written, str | os.PathLike) or "\0" in str(written):
            raise LocatedError(self.place(key), f"This should be a path, not {written!r:.60}.")
        return os.path.expanduser(filled_in(str(written), self._factors))

    def file(self, key: str, example: str = "") -> Any:
        """A file beside the study or, in Python, a data frame."""
        value = self.value(key, example=example)
        if value is None or hasattr(value, "columns"):
            return value
        path = self.folder / self.path(key, value)
        if not os.path.exists(path):
            message = f"There is no file {path!s:.300}. The path is relative to the study file."
            raise LocatedError(self.place(key), message)
        return path.resolve()

    def options(self, keys: Iterable[str] = (*COLUMN_OPTIONS, *FILE_OPTIONS)) -> dict[str, Any]:
        return {
            key: self.names(key)
            if key in _NAME_LISTS
            else self.value(key, str if key in _TEXTS else object)
            for key in keys
            if key in self._entries
        }


def read_file(
    file: Path | Any,
    options: Mapping[str, Any],
    keep: Collection[str],
    *,
    merge: bool = True,
    header: Sequence[str] = (),
) -> tuple[dict[str, PopulationColumn], Population]:
    """The usable columns by name, and the reader's record."""
    with in_study_file():
        table = read_columns(file, options, keep, merge=merge, header=header)
    covariates, columns = table.covariates, {}
    for name, kind, values in zip(
        covariates.names, covariates.kinds, covariates.values.T, strict=True
    ):
        levels, numbers = table.levels.get(name, ()), np.zeros(0)
        if levels and name in table.numbers:
            numbers = np.zeros(len(levels))
            numbers[values.astype(int)] = table.numbers[name]
        columns[name] = PopulationColumn(name, kind, values.copy(), levels, tuple(numbers.tolist()))
    return columns, table


def unreserved(name: str, taken: Collection[str]) -> str:
    """A covariate cannot be called T or Y, so such a column becomes T_ or Y_."""
    if not is_reserved(name):
        return name
    return next(name + "_" * k for k in range(1, len(taken) + 2) if name + "_" * k not in taken)


def digest(columns: Iterable[PopulationColumn]) -> str:
    """Of what the rows hold. Neither the file's format nor a column's kind is part of it."""
    found = hashlib.sha256()
    for column in sorted(columns, key=lambda column: column.name):
        values, labels = column.numbers_at(), []
        if column.is_text:
            labels = sorted(column.levels)
            values = np.array([labels.index(level) for level in column.levels])[values.astype(int)]
        found.update(repr((column.name, labels)).encode())
        found.update((values + 0.0).astype("<f8").tobytes())
    return found.hexdigest()[:16]
