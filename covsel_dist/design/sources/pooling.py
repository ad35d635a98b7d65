"""One kind and one list of levels for a column, over all the files of a folder."""

from collections.abc import Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array, Kind
from covsel_dist.design.equations.columns import Column

_MOST_UNLABELLED = 10  # values that a single table's numbers may have and count as categories
_MOST_LEVELS = 500

Level = str | float


class PooledColumn:
    """Takes in the column of each file in turn, and keeps none of its values."""

    def __init__(self, name: str, stated: bool) -> None:
        self._name, self._category = name, stated
        self._first_with: dict[str, str] = {}  # the first file with text, numbers, and each kind
        self._numbers: set[float] = set()
        self._labels: set[str] = set()
        self._before: dict[Level, set[Level]] = {}
        self._case_matters = False
        self.kind: Kind = "continuous"
        self.levels: list[Level] = []

    def add(self, column: Column, file: str) -> None:
        self._first_with.setdefault("text" if column.is_text else "numbers", file)
        self._first_with.setdefault(column.kind, file)
        self._numbers.update(column.numbers)
        self._labels.update(column.levels)
        self._case_matters |= len(set(map(str.casefold, column.levels))) < len(column.levels)
        labelled = any(not _is_number(label) for label in column.levels)
        self._category |= labelled or len(column.levels) > _MOST_UNLABELLED
        if column.kind == "ordered":
            for k, label in enumerate(column.levels[1:]):
                self._before.setdefault(label, set()).add(column.levels[k])

    @property
    def is_text(self) -> bool:
        return "text" in self._first_with

    def settle(self) -> None:
        """A column is a category only if every file's is, and a level keeps one code throughout."""
        seen = self._first_with
        if "continuous" in seen and "text" in seen:
            raise CovselError(
                f"'{self._name}' holds text in {seen['text']} and measurements in "
                f'{seen["continuous"]}. Correct one of them, or give exclude = ["{self._name}"].'
            )
        if "continuous" in seen or (len(self._numbers) > _MOST_UNLABELLED and not self._category):
            return
        self.kind = "ordered" if "ordered" in seen else "unordered"
        if "text" not in seen:
            self.levels = sorted(self._numbers)
        else:
            order: dict[Level, set[Level]] = {self._key(label): set() for label in self._labels}
            for label, lower in self._before.items():
                order[self._key(label)] |= set(map(self._key, lower))
            self.levels = self._in_order(order) if self._before else sorted(order, key=str)
        if len(self.levels) > _MOST_LEVELS:
            raise CovselError(
                f"'{self._name}' has {len(self.levels):,} levels over all files, and the limit is "
                f'{_MOST_LEVELS}. Give exclude = ["{self._name}"].'
            )

    def codes(self, column: Column, levels: Sequence[Level]) -> Array:
        """One file's values as methods see them."""
        if self.kind == "continuous":
            return column.numbers_at()
        own = map(self._key, column.levels) if "text" in self._first_with else column.numbers
        return np.array([levels.index(level) for level in own], float)[column.values.astype(int)]

    def _key(self, label: Level) -> Level:
        return label if self._case_matters else str(label).casefold()

    def _in_order(self, lower: dict[Level, set[Level]]) -> list[Level]:
        sorter = TopologicalSorter(lower)
        levels: list[Level] = []
        with suppress(CycleError):
            sorter.prepare()
            while len(ready := sorter.get_ready()) == 1:
                levels += ready
                sorter.done(*ready)
        if len(levels) < len(lower):
            raise CovselError(
                f"The files do not settle the order of the levels of '{self._name}'. Give "
                f'unordered = ["{self._name}"].'
            )
        return levels


def _is_number(label: str) -> bool:
    try:
        float(label)
    except ValueError:
        return False
    return True
