"""The parts of one scenario's results: its cells, its selections and their sets.

Arrays run over all the replicates, with NaN where there is no answer.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist.estimation.scales import SCALES
from covsel_dist.performance.replicates import Replicates
from covsel_dist.store import extra
from covsel_dist.store.schema import DONE, FAILED, PENDING

if TYPE_CHECKING:
    from covsel_dist.performance.scenario import ScenarioResults

CRITERIA = ("unconfounded", "includes_target", "equals_target")
SET_ASIDE = 3  # the status of a replicate that is done, but not common to all the cells
_COUNTED = {"replicates": DONE, "failed": FAILED, "pending": PENDING, "set_aside": SET_ASIDE}


class Effect(NamedTuple):
    """What an estimator estimates. Only estimators of one effect are compared."""

    estimand: str
    contrast: str
    scale: str


@dataclass(eq=False)
class _Part:
    scenario: ScenarioResults
    status: Array
    method: str

    _warning = "selection_warning"

    @property
    def key(self) -> dict[str, str]:
        return {"method": self.method}

    def read(self, name: str) -> Array:
        return self.scenario.read(name, **self.key)

    @property
    def warned(self) -> Array:
        ran = (self.status == DONE) | (self.status == FAILED)
        return ran & self.scenario.has(self._warning, **self.key)

    @cached_property
    def tally(self) -> dict[str, int]:
        flags = {name: self.status == code for name, code in _COUNTED.items()}
        return {name: int(np.count_nonzero(x)) for name, x in flags.items()} | {
            "warned": int(np.count_nonzero(self.warned))
        }


class Selection(_Part):
    """One method's selection of all its sets."""


@dataclass(eq=False)
class SelectedSet(_Part):
    """One of a method's sets."""

    set: str

    @property
    def key(self) -> dict[str, str]:
        return {"method": self.method, "set": self.set}

    @cached_property
    def flags(self) -> Array:
        """Covariates by replicates: 1 in the set, 0 not, −1 no such result."""
        return self.read("selected")

    @cached_property
    def stored(self) -> Array:
        return np.any(self.flags >= 0, axis=0)

    @property
    def done(self) -> Array:
        return (self.status == DONE) & self.stored

    @cached_property
    def target(self) -> Array:
        return self.scenario.read("target", set=self.set)

    @cached_property
    def size(self) -> Array:
        known = self.done & self.scenario.has_all_covariates
        return np.where(known, (self.flags == 1).sum(axis=0, dtype=np.int32), np.nan)

    @property
    def target_size(self) -> float:
        known = (self.target >= 0).any() and self.scenario.has_all_covariates
        return float((self.target == 1).sum()) if known else math.nan

    def meets(self, criterion: str) -> Array:
        """1 where the set meets the criterion, and 0 where it does not."""
        if criterion == "unconfounded":
            flag = self.read("unconfounded")
            return np.where(self.done & (flag >= 0), flag, np.nan)
        met = (self.flags[self.target == 1] == 1).all(axis=0)
        if criterion == "equals_target":
            met &= self.size == self.target_size
        return np.where(self.done & math.isfinite(self.target_size), met, np.nan)


@dataclass(eq=False)
class Cell(_Part):
    """One estimator on one method's set. It keeps no results, so a list of cells is small."""

    set: str
    estimator: str

    _warning = "warning"

    @property
    def key(self) -> dict[str, str]:
        return {"method": self.method, "set": self.set, "estimator": self.estimator}

    @property
    def done(self) -> Array:
        return self.status == DONE

    @property
    def mostly_failed(self) -> bool:
        """If so, it has been judged on the easy replicates only."""
        return self.tally["failed"] > self.tally["replicates"] + self.tally["set_aside"]

    @property
    def effect(self) -> Effect:
        effect = self.scenario.effects[self.estimator]
        return effect._replace(scale=f"log_{effect.scale}") if self._logged else effect

    @property
    def effect_spread(self) -> float:
        """How far the tables' own effects lie from the one that is judged against, as an SD.

        It is 0 unless the run found that the source draws another effect for each table.
        """
        recorded = self.scenario.record.get("effects", {}).get(self.estimator, ())
        if len(recorded) < 3:
            return 0.0
        effect, _, spread = recorded
        return spread / effect if self._logged else spread

    def replicates(self) -> Replicates:
        """The estimator's answers in the replicates that are done."""
        scenario, at = self.scenario, {"estimator": self.estimator}
        truth: Array | float
        if scenario.has("replicate_effect", **at).any():
            truth, truth_se = scenario.read("replicate_effect", **at), 0.0
        else:
            truth = float(scenario.read("true_effect", **at))
            truth_se = float(scenario.read("true_effect_se", **at))
        limits = None
        if (scenario.has("lower", **self.key) & self.done).any():
            limits = self._numbers("lower"), self._numbers("upper")
        found = Replicates(
            self._numbers("estimate"),
            self._numbers("se"),
            truth,
            truth_se,
            limits,
            SCALES[scenario.effects[self.estimator].scale],
            scenario.options.level,
        )
        return found.logged() if self._logged else found

    @property
    def not_positive(self) -> Array:
        """Whether each replicate gave a ratio of 0 or less, which has no logarithm."""
        ratio = SCALES[self.scenario.effects[self.estimator].scale].logarithmic
        if not ratio:
            return np.zeros(len(self.status), dtype=bool)
        return (self.read("status") == DONE) & (self.read("estimate") <= 0)

    def extra(self, names: Sequence[str] | None = None) -> dict[str, Array]:
        """The estimator's further numbers: those of these names, or all that it gave."""
        given = self.scenario.has("extra_json", **self.key) & self.done
        if not given.any():
            return dict.fromkeys(names or (), np.broadcast_to(np.nan, given.shape))
        texts = np.where(given, self.read("extra_json").astype(object), "")
        names = sorted(extra.names_in(texts)) if names is None else names
        return dict(zip(names, extra.spread(texts, names), strict=True))

    def selected(self) -> SelectedSet:
        return SelectedSet(self.scenario, self.status, self.method, self.set)

    def _numbers(self, name: str) -> Array:
        values = self.read(name)
        return values if self.done.all() else np.where(self.done, values, np.nan)

    @property
    def _logged(self) -> bool:
        scale = SCALES[self.scenario.effects[self.estimator].scale]
        return self.scenario.options.log and scale.logarithmic
