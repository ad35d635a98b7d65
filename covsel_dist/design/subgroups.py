"""An estimator's `by`: any of its targets, once for each level of a covariate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.core.targets import MOST_SUBGROUPS, WHERE, Target
from covsel_dist.design.document import listed
from covsel_dist.design.grid import check_label
from covsel_dist.design.scenario import Scenario
from covsel_dist.design.sources.source import Data
from covsel_dist.design.truth.effects import Effect

if TYPE_CHECKING:
    from covsel_dist.design.targets import EffectTarget, FunctionTarget, Stream


class Subgroup(NamedTuple):
    """A level goes by its name, since its code may differ between scenarios."""

    by: str
    level: str

    def __str__(self) -> str:
        return f"{self.by}={self.level}"

    def code(self, scenario: Scenario) -> int:
        return scenario.source.level_names(self.by).index(self.level)


@dataclass(frozen=True, eq=False)
class SubgroupTarget:
    """The `whole` target, taken over one subgroup."""

    whole: "EffectTarget | FunctionTarget"
    subgroup: Subgroup

    @property
    def name(self) -> str:
        return f"{self.whole.name}{WHERE}{self.subgroup}"

    @property
    def record(self) -> Target:
        return replace(self.whole.record, title=f"{self.whole.record.title}{WHERE}{self.subgroup}")

    @property
    def over(self) -> str:
        return self.whole.over

    def has(self, scenario: Scenario, label: str) -> bool:
        by, level = self.subgroup
        is_there = by in scenario.source.names and level in scenario.source.level_names(by)
        return is_there and self._in(scenario).has(scenario, label)

    def truth(self, scenario: Scenario) -> dict[str, Effect]:
        return self._in(scenario).truth(scenario)

    def spread(self, scenario: Scenario) -> float:
        return self._in(scenario).spread(scenario)

    def in_replicate(self, scenario: Scenario, data: Data, stream: "Stream") -> dict[str, float]:
        return self._in(scenario).in_replicate(scenario, data, stream)

    def describe(self, label: str) -> dict[str, Any]:
        found, where = self.whole.describe(label), f"{WHERE}{self.subgroup}"
        found["estimand"] += where
        if "target" in found:
            found["target"]["title"] += where
        return found

    def _in(self, scenario: Scenario) -> "EffectTarget | FunctionTarget":
        return self.whole.within(self.subgroup.by, self.subgroup.code(scenario))


def subgroups_of(given: Any, scenarios: Sequence[Scenario]) -> list[Subgroup]:
    """Every level that the covariates named under `by` have in any of the scenarios."""
    names = listed(given)
    if not names or not all(isinstance(name, str) for name in names):
        raise CovselError('Give the name of a categorical covariate, as in by = "X1", or a list.')
    found = (Subgroup(by, x) for by in names for one in scenarios for x in _levels(by, one))
    subgroups = list(dict.fromkeys(found))
    for subgroup in subgroups:
        check_label(str(subgroup))
    return subgroups


def _levels(by: str, scenario: Scenario) -> tuple[str, ...]:
    source = scenario.source
    if by not in source.names:
        raise CovselError(f"{scenario.id} has no covariate '{by:.60}'. {suggest(by, source.names)}")
    if not (levels := source.level_names(by)):
        raise CovselError(f"'{by}' is continuous, and subgroups need levels. {source.how_to_cut}")
    if len(levels) > MOST_SUBGROUPS:
        raise CovselError(f"'{by}' has {len(levels):,} levels, and the limit is {MOST_SUBGROUPS}.")
    return levels
