"""What a reader sees in place of a study's names: the labels of its [display], in their order."""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from covsel_dist.core.effects import DEFAULT_SCALE
from covsel_dist.core.errors import CovselError
from covsel_dist.core.measures import Measure
from covsel_dist.core.targets import WHERE
from covsel_dist.design.display import beginnings, checked, is_level, strays
from covsel_dist.design.grid import filled_in, scenario_id
from covsel_dist.design.study_file import read_toml
from covsel_dist.performance.figures import every_measure
from covsel_dist.performance.results import Results, as_dataset, factors_by_scenario, labels
from covsel_dist.performance.scenario import CellTarget, effects_of
from covsel_dist.reporting.entries import CELL, distinct, effect_name, records
from covsel_dist.store.schema import NO_SELECTION

_BRIEF = 30  # characters


def relabel(results: Results, display: str | os.PathLike[str] | Mapping[str, Any]) -> xr.Dataset:
    """The results with other labels and benchmarks. The store is not changed.

    Parameters
    ----------
    results
        The path of a store, or its dataset.
    display
        The keys of a study's `[display]` as a dict, or the path of a file that has that table,
        such as the study's own. It takes the place of the one that was stored.

    Returns
    -------
    xarray.Dataset
        For `tabulate`, `plot`, `report`, `summarize` and `compare`. Its axes keep their names.

    Examples
    --------
    >>> import covsel_dist
    >>> study = {
    ...     "seed": 1, "replicates": 5, "n": 100, "estimators": ["ipw", "unadjusted"],
    ...     "covariates": {"X": "normal(0, 1)"},
    ...     "equations": {"T": "bernoulli(expit(X))", "Y": "T + X + normal(0, 1)"},
    ... }
    >>> results = covsel_dist.run(study, "small.zarr", workers=1, progress=False)
    >>> results = covsel_dist.relabel(results, {"estimators": {"unadjusted": "Crude"}})
    >>> covsel_dist.tabulate(results, "rmse")["label"].tolist()
    ['Crude', 'ipw']
    """
    dataset, source = as_dataset(results), ""
    if isinstance(display, str | os.PathLike):
        content, source = read_toml(display).content(), f"{os.fspath(display)}: "
        if "display" not in content:
            raise CovselError(f"{source}There is no table [display] in this file.")
        display = content["display"]
    try:
        return dataset.assign_attrs(display=checked(display))
    except CovselError as error:
        raise CovselError(f"{source}{error}") from None


def stem_of(estimator: str, effect: CellTarget) -> str:
    """An estimator's label without the parts that say what it estimates."""
    words = set(re.split("[ _]", f"{effect.estimand} {effect.scale} {effect.contrast}"))
    parts = estimator.removesuffix(f":{effect.contrast}").split(":")
    while parts[1:] and words.issuperset(re.split("[ _]", parts[-1])):
        parts.pop()
    return ":".join(parts)


def subgroup_of(effect: CellTarget) -> str:
    """As in "sex=f", or "" for the whole population."""
    return effect.estimand.partition(WHERE)[2]


def target_key(effect: CellTarget) -> str:
    """A target's name in a study file, such as "att" or "ate_odds_ratio"."""
    scale = effect.scale.removeprefix("log_")
    return effect.estimand.partition(WHERE)[0] + f"_{scale}" * (
        scale != DEFAULT_SCALE and not effect.title
    )


def _place(name: object, listed: Iterable[object]) -> int:
    """Those that have no label come after those that have."""
    return [*listed, name].index(name)


class Labels:
    """The labels of one study."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset, self._display = dataset, dataset.attrs.get("display", {})
        self.factors = factors_by_scenario(dataset)

    def given(self, kind: str) -> Mapping[str, Any]:
        """One of the tables under [display]."""
        return self._display.get(kind, {})

    def place(self, kind: str, name: str) -> int:
        return _place(name, self.given(kind))

    def method(self, name: str) -> str:
        usual = "All covariates" if name == NO_SELECTION else name
        return self.given("methods").get(name, usual)

    def estimator(self, name: str) -> str:
        """The label of the longest beginning that has one, and then those of the other parts."""
        given = self.given("estimators")
        start = next((x for x in reversed(beginnings(name)) if x in given), name.split(":")[0])
        parts = [start, *name[len(start) :].split(":")[1:]]
        if given.keys().isdisjoint(parts):
            return name
        given = {**self.given("targets"), **given}
        return ", ".join(filter(None, (given.get(part, part) for part in parts))) or name

    def estimator_place(self, name: str) -> list[int]:
        given = self.given("estimators")
        first = min(_place(x, given) for x in beginnings(name))
        return [first, *(_place(x, given) for x in name.split(":")[1:])]

    def set_place(self, name: str) -> tuple[int, int]:
        return self.place("sets", name), labels(self._dataset, "set").index(name)

    def target(self, effect: CellTarget) -> str:
        if not (label := self.given("targets").get(target_key(effect))):
            return effect_name(effect._asdict())
        is_one_of_several = effect.contrast not in ("", "1-0") and effect.points == 1
        logged = " (log)" * effect.scale.startswith("log_")
        label += f"{WHERE}{subgroup_of(effect)}" * bool(subgroup_of(effect))
        return label + f", {effect.contrast}" * is_one_of_several + logged

    def measure(self, measure: Measure) -> str:
        usual = measure.heading if measure.scored else capitalized(measure.heading)
        return self.given("measures").get(measure.name, usual.replace("Cover %", "Coverage %"))

    def factor(self, name: str) -> str:
        return self.given("factors").get(name, name)

    def level(self, name: str, value: Any, named: bool = True) -> str:
        """As in "n = 400". A level's own label stands alone."""
        own = self.given("levels").get(name, {})
        for label in (label for typed, label in own.items() if is_level(typed, value)):
            return label
        return f"{self.factor(name)} = " * named + filled_in("{x}", {"x": value})

    def level_place(self, name: str, value: Any) -> tuple[int, float]:
        """Labelled levels come first, then numbers from the lowest, and words as in the grid."""
        own = [is_level(typed, value) for typed in self.given("levels").get(name, {})]
        levels = self._levels[name]
        is_number = all(isinstance(x, int | float) for x in levels)
        return [*own, True].index(True), value if is_number else levels.index(value)

    @cached_property
    def _levels(self) -> dict[str, list[Any]]:
        names = next(iter(self.factors.values()), ())
        found = {name: distinct(own[name] for own in self.factors.values()) for name in names}
        return {name: [x for x in own if x is not None] for name, own in found.items()}

    @cached_property
    def factors_suffice(self) -> bool:
        """Whether they tell the scenarios apart, as they may not if several studies fed a store."""
        return len({tuple(own.values()) for own in self.factors.values()}) == len(self.factors)

    @cached_property
    def scenarios(self) -> dict[str, str]:
        """Each scenario by its factors, as in "p = 100, n = 400", if those tell them apart."""
        if self._has_own_ids and all(" " in id for id in self.factors):
            return {id: id for id in self.factors}  # they were written to be read
        return self._named(self._levels, bare=())

    @cached_property
    def _has_own_ids(self) -> bool:
        """Whether the study names its scenarios by a pattern under `id`, and in no other way."""
        return not (self.given("factors") or self.given("levels")) and all(
            id != scenario_id({name: x for name, x in own.items() if x is not None})
            for id, own in self.factors.items()
        )

    @cached_property
    def brief(self) -> dict[str, str]:
        """The same for a panel's title. If space is short, words stand without their factor."""
        if self._has_own_ids:
            return {id: id for id in self.factors}
        if max(map(len, self.scenarios.values()), default=0) <= _BRIEF:
            return self.scenarios
        varying = [name for name, own in self._levels.items() if own[1:]] or list(self._levels)
        words = [x for name in varying for x in self._levels[name] if isinstance(x, str) and x[3:]]
        telling = [x for x in words if words.count(x) == 1]
        return self._named(varying, [x for x in varying if set(self._levels[x]) <= set(telling)])

    def _named(self, shown: Collection[str], bare: Collection[str]) -> dict[str, str]:
        order = sorted(shown, key=lambda name: self.place("factors", name))
        names = {
            id: ", ".join(self.level(x, own[x], x not in bare) for x in order if own[x] is not None)
            or id
            for id, own in self.factors.items()
        }
        return names if len(set(names.values())) == len(names) else {id: id for id in names}

    @property
    def full_set(self) -> str:
        """What the method `none` is called, or "" if no other needs telling from it."""
        selects = labels(self._dataset, "method") != [NO_SELECTION]
        return self.given("methods").get(NO_SELECTION, NO_SELECTION) * selects

    @cached_property
    def _unique(self) -> dict[str, dict[str, str]]:
        """The labels by axis. Two that are alike are followed by their names."""
        methods = {x: self.method(x) for x in labels(self._dataset, "method") if x != NO_SELECTION}
        wholes = {x: effect.curve_of(x) for x, effect in effects_of(self._dataset).items()}
        found = {"method": methods, "estimator": {x: self.estimator(x) for x in wholes.values()}}
        for axis, names in found.items():
            counts = Counter([NO_SELECTION, *names.values()])
            found[axis] = {x: y + f" ({x})" * (counts[y] > 1 and x != y) for x, y in names.items()}
        found["estimator"] |= {x: found["estimator"][y] + x[len(y) :] for x, y in wholes.items()}
        return found

    def of(self, axis: str, names: Iterable[str]) -> list[str]:
        """The labels that `applied` gives these methods or estimators."""
        return [self._unique[axis].get(name, name) for name in names]

    def applied(self, frame: pd.DataFrame, brief: bool = False) -> pd.DataFrame:
        """A summary for readers, with the labels of its scenarios, methods and estimators.

        The method `none` keeps its name, and a curve's point its ending, since layouts go by them.
        The column "full_set" has the former's label, and "stored" each row's own names.
        """
        names = self._unique | {"scenario": self.brief if brief else self.scenarios}
        named = frame.assign(full_set=self.full_set)
        if set(key := ["scenario", *CELL]) <= set(frame):
            named["stored"] = pd.Series([*frame[key].itertuples(index=False)], frame.index, object)
        for column in frame.columns:
            if own := names.get("method" if column == "baseline" else column.split("_")[-1]):
                named[column] = pd.Series([own.get(x, x) for x in frame[column]], frame.index, str)
        return named

    def drawn(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A summary for a plot: labelled, and in the labels' order."""
        return self.applied(self.in_order(frame), brief=True)

    def factors_drawn(self) -> dict[str, dict[str, Any]]:
        """Each scenario's factors for a plot's key, with the labels of those that have any."""
        return {
            self.brief[id]: {
                self.factor(name): x
                if x is None or name not in self.given("levels")
                else self.level(name, x, named=False)
                for name, x in own.items()
            }
            for id, own in self.factors.items()
        }

    def in_order(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A summary's rows by their factors' levels, and then with what has a label first."""
        names = sorted(self._levels, key=lambda name: self.place("factors", name))
        ids = {
            id: [() if own[x] is None else self.level_place(x, own[x]) for x in names] + [(k,)]
            for k, (id, own) in enumerate(self.factors.items())
        }
        methods = [NO_SELECTION, *labels(self._dataset, "method")]
        if "method" not in frame:
            return frame
        keys = [
            (
                ids[row["scenario"]],
                self.place("methods", row["method"]),
                methods.index(row["method"]),
                self.set_place(row["set"]),
                self.estimator_place(row.get("estimator", "")),
            )
            for row in records(frame)
        ]
        return frame.iloc[sorted(range(len(keys)), key=keys.__getitem__)]

    def warnings(self) -> list[str]:
        """Of names under [display] that the results lack, such as a misspelt benchmark."""
        dataset, attrs = self._dataset, self._dataset.attrs
        methods, estimators = (
            [*attrs.get(f"{axis}s", ()), *labels(dataset, axis)] for axis in ("method", "estimator")
        )
        measures = list(every_measure(dataset))
        return list(strays(self._display, methods, estimators, measures=measures))


def capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


def in_sentence(label: str) -> str:
    """Without its capital, unless it starts with an abbreviation."""
    return label[:1].lower() + label[1:] if label[1:2].islower() else label
