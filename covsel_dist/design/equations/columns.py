"""A column of a real table, as methods see it and as equations do."""

from dataclasses import dataclass

import numpy as np

from covsel_dist.core.rows import Array, Kind


@dataclass(frozen=True, eq=False)
class Column:
    """
    Attributes
    ----------
    values : what methods see, which for a category is its codes from 0
    levels : a category's labels, by code
    numbers : what the file holds for each level, if that is a number. Equations see these.
    """

    name: str
    kind: Kind
    values: Array
    levels: tuple[str, ...] = ()
    numbers: tuple[float, ...] = ()
    hidden: bool = False

    @property
    def is_text(self) -> bool:
        return bool(self.levels) and not self.numbers

    @property
    def kind_in_equations(self) -> tuple[Kind, int]:
        """Numbers such as 1 and 2 are no codes: `T = "sex"` would not be a treatment."""
        coded = self.is_text or self.numbers == tuple(range(len(self.levels)))
        return (self.kind, len(self.levels)) if coded else ("continuous", 0)

    def number_of(self, label: str) -> float:
        code = self.levels.index(label)
        return float(self.numbers[code] if self.numbers else code)

    def numbers_at(self, rows: Array | None = None) -> Array:
        values = self.values if rows is None else self.values[rows]
        return np.array(self.numbers, dtype=float)[values.astype(int)] if self.numbers else values
