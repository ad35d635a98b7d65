"""The rows of a table: its columns as arrays, by role."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

Array = NDArray[Any]
Kind = Literal["continuous", "ordered", "unordered"]


@dataclass(frozen=True, eq=False)
class Covariates:
    """A table of covariates. A value is NaN only where a study hides it.

    Attributes
    ----------
    values : float array, rows by covariates
        A categorical covariate with c levels holds the codes 0 to c − 1.
    names : tuple of str
    kinds : tuple of "continuous", "ordered" or "unordered"
        Binary covariates are unordered.
    levels : tuple of int
        The number of levels of each covariate; 0 for a continuous one.

    Examples
    --------
    >>> import numpy as np
    >>> from covsel_dist import Covariates
    >>> values = np.array([[31.0, 0], [47.0, 1], [58.0, 1]])
    >>> table = Covariates(values, ("age", "smoker"), ("continuous", "unordered"), (0, 2))
    >>> table.take(["age"]).to_frame()["age"].tolist()
    [31.0, 47.0, 58.0]
    """

    values: Array
    names: tuple[str, ...]
    kinds: tuple[Kind, ...]
    levels: tuple[int, ...]

    def take(self, names: Iterable[str] | None = None, rows: Array | None = None) -> Covariates:
        """A copy with these covariates, in the order given, and these rows."""
        values = self.values if rows is None else self.values[rows]
        if names is None:
            is_copy = rows is not None and not np.may_share_memory(values, self.values)
            values = np.ascontiguousarray(values) if is_copy else values.copy()
            return Covariates(values, tuple(self.names), tuple(self.kinds), tuple(self.levels))
        position = {name: k for k, name in enumerate(self.names)}
        columns = [position[name] for name in names]
        return Covariates(
            values.take(columns, axis=1),
            tuple(self.names[k] for k in columns),
            tuple(self.kinds[k] for k in columns),
            tuple(self.levels[k] for k in columns),
        )

    def to_frame(self) -> pd.DataFrame:
        """The values as a data frame."""
        import pandas as pd

        return pd.DataFrame(self.values, columns=list(self.names))

    def main_effects(self) -> tuple[Array, Array]:
        """A design matrix without an intercept, and the covariate behind each of its columns.

        A categorical covariate gives one dummy for each level present but the first, and NaN
        in each where its value is missing.
        """
        if max(self.levels, default=0) <= 2:
            return self.values, np.arange(len(self.names))
        blocks = [
            column[:, None] if levels <= 2 else _dummies(column)
            for column, levels in zip(self.values.T, self.levels, strict=True)
        ]
        owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        return np.hstack(blocks, dtype=float), owner


def _dummies(codes: Array) -> Array:
    missing = np.isnan(codes)
    return np.where(missing[:, None], np.nan, codes[:, None] == np.unique(codes[~missing])[1:])


def take_rows(values: Array | None, rows: Array | None) -> Array | None:
    """A copy of some or all rows of a column that may be absent, such as the weights."""
    return None if values is None else values.copy() if rows is None else values[rows]


def take_columns(columns: Mapping[str, Array], rows: Array | None) -> dict[str, Array]:
    """Copies of some or all rows of named columns."""
    return {name: x.copy() if rows is None else x[rows] for name, x in columns.items()}


def varies(values: Array) -> Array:
    """Whether each column takes more than one value."""
    early = np.logical_or.reduce(values[1:24] != values[:1])  # which usually settles it
    return early if np.count_nonzero(early) == early.size else (values != values[:1]).any(axis=0)


def standardize(values: Array) -> Array:
    """Columns with mean 0 and variance 1 (dividing by n). Constant columns become 0."""
    centred = values - values.mean(axis=0)
    spread = np.sqrt(np.einsum("i...,i...->...", centred, centred) / len(values))
    return centred / np.where(varies(values), spread, np.inf)


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """A table's columns by role. A drawn table, a user's table and a `Sample` are all rows.

    Attributes
    ----------
    covariates : Covariates
        A value is NaN where it is missing, if the study hides any.
    treatment : int or float array
        The level of each row, from 0, or as a float its dose of a continuous treatment.
    outcome : float array
        It is NaN where it is missing, if such rows are kept; `observed` then marks the others.
    weights : float array or None
        The rows' survey weights, if there are any. They are positive, with a mean of 1.
    cluster : int array or None
        The cluster of each row, if rows are not independent.
    strata : int array or None
        The stratum of each row, if a fixed number of units was drawn from each. The units are the
        clusters if there are any, and otherwise the rows.
    stratum_size : int array or None
        For each row, how many units were drawn from its stratum, those that have no row here
        included. Without it, the units that are here are counted.
    columns : dict of float arrays
        Further columns by name, which are no candidates for adjustment.
    status : bool array or None
        If the outcome is a censored time: true where it is that of the event, and false where
        follow-up ended first.
    """

    covariates: Covariates
    treatment: Array
    outcome: Array
    weights: Array | None = None
    cluster: Array | None = None
    strata: Array | None = None
    stratum_size: Array | None = None
    columns: Mapping[str, Array] = field(default_factory=dict)
    status: Array | None = None

    @classmethod
    def of(cls, covariates: Covariates, treatment: Array, outcome: Array, **others: Any) -> Self:
        """From the three columns that every table has."""
        return cls(covariates=covariates, treatment=treatment, outcome=outcome, **others)

    @property
    def observed(self) -> Array | None:
        """Which rows have an outcome, or None if all have."""
        missing = np.isnan(self.outcome)
        return ~missing if np.count_nonzero(missing) else None

    def by_role(
        self, rows: Array | None = None, names: Iterable[str] | None = None
    ) -> dict[str, Any]:
        """Copies of the columns, as keywords for any kind of rows; of these rows and covariates."""
        found = {role: take_rows(getattr(self, role), rows) for role in _ARRAYS}
        columns = take_columns(self.columns, rows)
        return found | {"covariates": self.covariates.take(names, rows), "columns": columns}

    def take(self, rows: Array) -> Self:
        """A copy with these rows only."""
        return replace(self, **self.by_role(rows))


_ARRAYS = tuple(x.name for x in fields(Rows) if x.name not in ("covariates", "columns"))
