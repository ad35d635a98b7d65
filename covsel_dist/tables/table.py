"""A table ready for analysis, with the record of how it was read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from covsel_dist._covariates import Array, Covariates


@dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    source: str
    covariates: Covariates
    levels: dict[str, tuple[str, ...]]  # of each categorical covariate, by code
    forced: tuple[str, ...]
    treatment: Array
    treatment_name: str
    arms: tuple[str, ...]  # the control first
    outcome: Array
    outcome_name: str
    event: str | None  # the level of a binary outcome that counts as 1
    rows_read: int
    rows_in_other_arms: int
    missing: dict[str, int]  # rows dropped for want of each column; a row may count in several
    filled: dict[str, int]
    left_out: dict[str, str]  # and why
    notes: tuple[str, ...]  # how the file was saved, which is no part of the result
    warnings: tuple[str, ...]

    def describe(self) -> dict[str, Any]:
        """The record, in JSON's types."""
        covariates, used = self.covariates, len(self.outcome)
        return {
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
