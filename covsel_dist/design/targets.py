"""The targets of a study, with their true values in each scenario and in each replicate."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from covsel_dist.core.effects import SCALES, Comparison
from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.core.methods import checked_settings
from covsel_dist.core.targets import (
    POPULATION,
    SINGLE,
    TABLE,
    Target,
    by_label,
    effect_target,
    label_of,
    position_of,
)
from covsel_dist.design.document import TargetTable
from covsel_dist.design.grid import Factors, check_label, factors_in
from covsel_dist.design.locations import LocatedError, at
from covsel_dist.design.scenario import Scenario
from covsel_dist.design.sources.source import Data, dose_column
from covsel_dist.design.subgroups import Subgroup, SubgroupTarget
from covsel_dist.design.truth.effects import (
    Effect,
    declarable,
    weighted_effect,
)
from covsel_dist.plugins.edits import edits, outline, read_record
from covsel_dist.plugins.errors import explain
from covsel_dist.plugins.function import UserFunction
from covsel_dist.plugins.loading import Loader

MOST_LABELS = 200
_LARGE_TABLES = 16  # whose spread gives a true value's standard error
_TRIAL_TABLES = 32
_EXACT = 1e-12

Stream = Callable[[str], tuple[int, ...]]  # a replicate's seed for a purpose


@dataclass(frozen=True, eq=False)
class EffectTarget:
    """A built-in target. Its source knows how to integrate it."""

    comparison: Comparison
    over: str

    @property
    def name(self) -> str:
        return self.comparison.key

    @property
    def record(self) -> Target:
        return effect_target(self.comparison)

    def within(self, by: str, level: int) -> "EffectTarget":
        return replace(self, comparison=self.comparison._replace(by=by, level=level))

    def has(self, scenario: Scenario, label: str) -> bool:
        # With a continuous treatment it has no value, which `truth` explains.
        return max(self.comparison.contrast) < max(scenario.source.arms, 2)

    def truth(self, scenario: Scenario) -> dict[str, Effect]:
        effect = scenario.effect_of(self.comparison)
        if self.over == TABLE:
            self._in_table(scenario, _trial_table(scenario, 0))
        return {SINGLE: effect}

    def spread(self, scenario: Scenario) -> float:
        """How much the tables' own effects vary, where that is not allowed for."""
        return scenario.effect_spread(self.comparison) if self.over == POPULATION else 0.0

    def in_replicate(self, scenario: Scenario, data: Data, stream: Stream) -> dict[str, float]:
        """The replicate's own true value, or NaN if the scenario's holds."""
        if self.over == TABLE:
            return _if_known(self.name, lambda: {SINGLE: self._in_table(scenario, data)})
        return {SINGLE: scenario.source.replicate_effect(data, self.comparison)}

    def describe(self, label: str) -> dict[str, Any]:
        """Its part of an estimator's description. Stores have no key for a default."""
        estimand, (first, second) = self.comparison.estimand, self.comparison.contrast
        over = {"over": TABLE} if self.over == TABLE else {}
        return {"estimand": estimand, "contrast": f"{first}-{second}"} | over

    def _in_table(self, scenario: Scenario, data: Data) -> float:
        comparison = self.comparison
        if data.potential is None:
            raise CovselError("A table's own effect takes the potential outcomes Y0, Y1 and so on.")
        scores = scenario.source.scores(data) if comparison.needs_scores else None
        weights = comparison.weights(data.treatment, scores) * data.subgroup(comparison)
        weights = weights if data.weights is None else weights * data.weights
        first, second = data.potential[list(comparison.contrast)]
        return weighted_effect(first, second, weights, comparison)


@dataclass(frozen=True, eq=False)
class FunctionTarget:
    """A target whose value is a function of the complete table: a user's, or the mean by dose.

    Attributes
    ----------
    factors : by setting, the grid factor that gives it
    subgroup : a covariate and its code, if the function is given only those rows
    """

    name: str
    record: Target
    over: str
    function: UserFunction | None
    settings: Mapping[str, Any]
    factors: Mapping[str, str]
    doses: tuple[float, ...]
    subgroup: tuple[str, int] | None = None
    _known: dict[Any, dict[str, Effect]] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}, "settings": {}}

    def within(self, by: str, level: int) -> "FunctionTarget":
        return replace(self, subgroup=(by, level))

    def has(self, scenario: Scenario, label: str) -> bool:
        return label in self.truth(scenario)

    def truth(self, scenario: Scenario) -> dict[str, Effect]:
        """By label. Where each replicate has a value of its own, this is about their mean."""
        # Scenarios that differ only in n share a source, and so a population.
        size = self.over == TABLE and scenario.n
        key = id(scenario.source), size, repr(self._given(scenario)), self.subgroup
        if key not in self._known:
            with at(f"targets.{self.name}"):
                self._known[key] = _averaged(list(self._trial_values(scenario)))
        return self._known[key]

    def spread(self, scenario: Scenario) -> float:
        return 0.0

    def in_replicate(self, scenario: Scenario, data: Data, stream: Stream) -> dict[str, float]:
        """The replicate's own true values, or none if the scenario's hold."""
        if self.over == POPULATION and not data.parameters:
            return {}
        (seed,) = stream(f"target {self.name}")
        if self.over == TABLE:
            table = data.complete()
        else:
            rng = np.random.default_rng(seed)
            table = scenario.source.population(scenario.n, rng, data.parameters, scenario.doses)
        return _if_known(self.name, lambda: self._values(scenario, table, seed))

    def describe(self, label: str) -> dict[str, Any]:
        """Its part of an estimator's description. The wording may change without an edit."""
        target: dict[str, Any] = {"over": self.over, "label": label, "position": position_of(label)}
        target |= {"title": self.record.title, "axis": self.record.axis}
        target |= {"is_effect": self.record.is_effect}
        if self.function:
            settings = {k: x for k, x in self.settings.items() if k not in self.factors}
            target |= {"settings": outline(settings), "factors": dict(self.factors)}
            target |= {"code": self.function.record}
        return {"estimand": self.name, "contrast": label, "target": target}

    def _trial_values(self, scenario: Scenario) -> Iterator[dict[str, float]]:
        source = scenario.source
        if self.doses and source.arms > 1:
            raise CovselError("`doses` needs a continuous treatment, and this one has levels.")
        if self.over == POPULATION:
            for seed in range(_LARGE_TABLES):
                rng = np.random.default_rng(seed)
                table = source.population(scenario.n, rng, None, scenario.doses)
                yield self._values(scenario, table, seed)
            return
        # A folder may grow, and what a store holds must then stay as it is.
        failures: list[CovselError] = []
        for seed in range(count := 1 if source.table_count else _TRIAL_TABLES):
            try:
                yield self._values(scenario, _trial_table(scenario, seed).complete(), seed)
            except CovselError as error:  # a rare failure is that replicate's, not the study's
                failures.append(error)
        if 2 * len(failures) > count:
            raise failures[0]

    def _given(self, scenario: Scenario) -> dict[str, Any]:
        for name in self.factors.values():
            if name not in scenario.factors:
                raise CovselError(f"The scenario {scenario.id} has no factor '{name}'.")
        return {key: scenario.factors[name] for key, name in self.factors.items()}

    def _values(self, scenario: Scenario, table: Any, seed: int) -> dict[str, float]:
        if self.subgroup:
            by, level = self.subgroup
            if (table := table[table[by] == level].reset_index(drop=True)).empty:
                raise CovselError("No row is in the subgroup.")
        if self.function is None:
            # Only a replicate's table has weights. Their name may be taken, but they come last.
            weighted = self.over == TABLE and "weights" in scenario.source.features
            weights = table.iloc[:, -1] if weighted else None
            return {
                label_of(dose): float(np.average(table[dose_column(dose)], weights=weights))
                for dose in self.doses
            }
        function = self.function
        try:
            value = function(seed, table, **self._given(scenario))
        except CovselError:
            raise
        except Exception as error:
            hint = f" The table has {listing(table.columns)}." * isinstance(error, LookupError)
            raise CovselError(f"'{function.name}' failed. {explain(error)}{hint}") from error
        return _numbers(value, function.name)


StudyTarget = EffectTarget | FunctionTarget | SubgroupTarget


@dataclass(frozen=True, eq=False)
class Question:
    """One thing that an estimator is asked for.

    Attributes
    ----------
    label : within the target
    comparison : what the sample says of its estimand, contrast and scale
    """

    target: StudyTarget
    label: str
    comparison: Comparison

    @property
    def subgroup(self) -> Subgroup | None:
        return self.target.subgroup if isinstance(self.target, SubgroupTarget) else None

    @property
    def whole(self) -> EffectTarget | FunctionTarget:
        """The target, without any subgroup."""
        return self.target.whole if isinstance(self.target, SubgroupTarget) else self.target

    def comparison_in(self, scenario: Scenario) -> Comparison:
        """With the code that any subgroup has there."""
        if (subgroup := self.subgroup) is None:
            return self.comparison
        return self.comparison._replace(by=subgroup.by, level=subgroup.code(scenario))


def make_target(
    name: str, table: TargetTable, loader: Loader, points: Mapping[str, Factors]
) -> FunctionTarget:
    with at(place := f"targets.{name:.60}"):
        if ":" in check_label(name) or name in declarable():
            raise CovselError("A target's name has no colon, and is not that of a built-in one.")
        if (table.use is None) == (table.doses is None):
            raise CovselError('Give either use = "my_file.py:my_function", or doses = [1, 2, 3].')
        settings, function = dict(table.model_extra or {}), None
        record = Target(title="the mean outcome", axis="dose", is_effect=False)
        if table.doses is not None:
            for key in settings:
                hint = suggest(key, TargetTable.model_fields)
                raise LocatedError(f"{place}.{key:.60}", f"There is no such key. {hint}")
        else:
            use = loader.load(table.use) if isinstance(table.use, str) else table.use
            if not callable(use):
                raise CovselError(f"`use` must name a function, not {use!r:.80}.")
            checked_settings(getattr(use, "__name__", name), use, settings, typed=False)
            record, function = Target.of(use) or Target(), UserFunction(use, settings)
        record = Target(
            title=table.title or record.title or name,
            axis=table.axis or record.axis,
            scale=table.scale or record.scale,
            is_effect=record.is_effect if table.is_effect is None else table.is_effect,
        )
    if record.scale not in SCALES:
        hint = suggest(record.scale, SCALES)
        raise LocatedError(f"{place}.scale", f"'{record.scale:.60}' is unknown. {hint}")
    doses = tuple(dict.fromkeys(map(float, table.doses or ())))
    factors = factors_in(settings, points)
    return FunctionTarget(name, record, table.over, function, settings, factors, doses)


def target_changes(stored: Mapping[str, Any], present: Mapping[str, Any]) -> list[str]:
    """Between the users' targets in two descriptions of an estimator, as far as those show."""
    if "target" not in stored or "target" not in present:
        return []  # the estimands then differ, or there is no such target
    old, new = stored["target"], present["target"]
    lines = [
        f"{key} was {old.get(key)!r:.200}, and is now {new.get(key)!r:.200}"
        for key in ("over", "settings", "factors")
        if old.get(key) != new.get(key)
    ]
    lines += edits(read_record(old.get("code")), read_record(new.get("code")))
    return [f"in its target {present['estimand']}, {line}" for line in lines]


def value_changes(
    description: Mapping[str, Any], scenario: str, old: Sequence[float], new: Sequence[float]
) -> list[str]:
    """A user's target is worked out under fixed seeds, so another value shows any other change:
    of a helper, a data file or a library."""
    is_users = "target" in description and "horizon" not in description
    if not is_users or math.isclose(old[0], new[0], rel_tol=1e-7, abs_tol=1e-13):
        return []
    return [
        f"its target {description['estimand']} had the value {old[0]:.8g} in {scenario}, and now "
        f"has {new[0]:.8g}"
    ]


def _if_known(name: str, values: Callable[[], dict[str, float]]) -> dict[str, float]:
    """A replicate without a true value keeps its estimates, which are then not judged."""
    try:
        return values()
    except CovselError as error:
        warnings.warn(f"The target {name} has no value for this table. {error}", stacklevel=1)
        return {}


def _trial_table(scenario: Scenario, replicate: int) -> Data:
    """Under a seed that is the same for every study, so that it can show an edit."""
    data = scenario.source.draw(scenario.n, np.random.default_rng(replicate), replicate)
    return replace(data, doses=scenario.doses)


def _numbers(value: Any, name: str) -> dict[str, float]:
    """A target function's answer, by label."""
    labelled = by_label(value)
    numbers = {}
    for label, item in ({SINGLE: value} if labelled is None else labelled).items():
        item = item.item() if getattr(item, "size", None) == 1 else item
        if not isinstance(item, Real):
            raise CovselError(
                f"'{name}' must return a number, or a mapping from labels to numbers, not "
                f"{value!r:.120}."
            )
        if not math.isfinite(item):
            raise CovselError(f"'{name}' gives {item}{f' for {label}' * bool(label)}.")
        numbers[label if labelled is None else check_label(label)] = float(item)
    if labelled is not None and not 0 < len(value) == len(labelled) <= MOST_LABELS:
        raise CovselError(
            f"'{name}' must give 1 to {MOST_LABELS} labels that all differ, and it gives "
            f"{len(value):,} values with {len(labelled):,} labels."
        )
    if "estimate" in numbers:
        raise CovselError(f"'{name}' cannot use the label 'estimate', which marks a single answer.")
    return numbers


def _averaged(values: Sequence[Mapping[str, float]]) -> dict[str, Effect]:
    if other := next((x for x in values if x.keys() != values[0].keys()), None):
        raise CovselError(
            f"Its labels must be the same for every table, but one has {listing(values[0])}, and "
            f"another {listing(other)}."
        )
    found = {}
    for label in values[0]:
        each = np.array([x[label] for x in values])
        if np.ptp(each) <= _EXACT * np.abs(each).max():
            found[label] = Effect(float(f"{each.mean():.12g}"), 0.0)
        else:
            found[label] = Effect(float(each.mean()), float(each.std(ddof=1) / len(each) ** 0.5))
    return found
