"""A table ready for analysis, with the record of how it was read."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covsel_dist.core.rows import Array, Rows
from covsel_dist.numerics.sampling import is_nested
from covsel_dist.tables.subgroups import Division


@dataclass(frozen=True, eq=False, kw_only=True)
class Table(Rows):
    source: str
    levels: dict[str, tuple[str, ...]]  # of each categorical covariate, by code
    forced: tuple[str, ...]
    treatment_name: str
    arms: tuple[str, ...]  # the control first
    outcome_name: str
    event: str | None  # the level of a binary outcome that counts as 1
    file_columns: tuple[str, ...]  # those that the covariates were made from
    rows: Array  # the positions, from 0, of the rows that are used
    rows_read: int
    rows_in_other_arms: int
    rows_of_weight_zero: int
    missing: dict[str, int]  # rows dropped for want of each column; a row may count in several
    filled: dict[str, int]
    gaps: dict[str, Array]  # of each covariate that was filled in, the rows where it was
    left_out: dict[str, str]  # and why
    notes: tuple[str, ...]  # how the file was saved, which is no part of the result
    warnings: tuple[str, ...]
    cluster_name: str | None = None  # several columns are joined by ×
    strata_name: str | None = None
    weights_name: str | None = None
    frequency_name: str | None = None  # of the counts, by which the rows have been repeated
    by: dict[str, Division] = field(default_factory=dict)  # the subgroups, by column
    status_name: str | None = None
    status_event: str | None = None  # its level for the event, if the outcome is a censored time
    # The table that keeps the rows that lack only the outcome, if five or more were dropped.
    with_lost_rows: "Table | None" = None

    @property
    def by_cluster(self) -> bool:
        """Whether every cluster had one treatment."""
        return self.cluster is not None and is_nested(self.cluster, self.treatment)

    def describe(self) -> dict[str, Any]:
        """The record, in JSON's types."""
        covariates, used = self.covariates, len(self.outcome)
        record: dict[str, Any] = {
            "rows_read": self.rows_read,
            "rows_used": used,
            "rows_dropped": self.rows_read - used,
            "rows_in_other_arms": self.rows_in_other_arms,
            "missing": dict(self.missing),
            "filled": dict(self.filled),
            "treatment": {
                "name": self.treatment_name,
                "levels": list(self.arms),
                "treated": self.arms[1] if len(self.arms) == 2 else None,
                "rows": np.bincount(self.treatment).tolist(),
            },
            "outcome": {
                "name": self.outcome_name,
                "kind": "continuous" if self.event is None else "binary",
                "event": self.event,
            },
            "kinds": dict(zip(covariates.names, covariates.kinds, strict=True)),
            "levels": {name: list(levels) for name, levels in self.levels.items()},
            "forced": list(self.forced),
            "left_out": dict(self.left_out),
        }
        if self.cluster is not None:
            record["cluster"] = {
                "name": self.cluster_name,
                "count": int(self.cluster.max()) + 1,
                "by_cluster": self.by_cluster,
            }
        if self.strata is not None:
            record["strata"] = {"name": self.strata_name, "count": int(self.strata.max()) + 1}
        if self.status is not None:
            record["outcome"]["kind"] = "time to event"
            record["status"] = {
                "name": self.status_name,
                "event": self.status_event,
                "events": np.bincount(self.treatment[self.status], None, len(self.arms)).tolist(),
            }
        if self.frequency_name:
            record["frequency"] = {"name": self.frequency_name}
        if self.rows_of_weight_zero:
            record["rows_of_weight_zero"] = self.rows_of_weight_zero
        if self.weights is not None:
            record["weights"] = {
                "name": self.weights_name,
                "effective_rows": float(self.weights.sum() ** 2 / (self.weights**2).sum()),
                "least": float(self.weights.min()),
                "greatest": float(self.weights.max()),
            }
        if (lost := np.isnan(self.outcome)).any():
            counts = np.bincount(self.treatment[lost], minlength=len(self.arms))
            record["outcomes_missing"] = counts.tolist()
        return record
