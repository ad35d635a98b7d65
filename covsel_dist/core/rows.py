"""The rows of a table: its columns as arrays, by role."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from covsel_dist._covariates import Array, Covariates, take_rows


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
    """

    covariates: Covariates
    treatment: Array
    outcome: Array
    weights: Array | None = None
    cluster: Array | None = None
    strata: Array | None = None
    stratum_size: Array | None = None
    columns: Mapping[str, Array] = field(default_factory=dict)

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
        columns = {name: take_rows(values, rows) for name, values in self.columns.items()}
        return found | {"covariates": self.covariates.take(names, rows), "columns": columns}

    def take(self, rows: Array) -> Self:
        """A copy with these rows only."""
        return replace(self, **self.by_role(rows))


_ARRAYS = tuple(x.name for x in fields(Rows) if x.name not in ("covariates", "columns"))
