"""One scenario's results, read no further than is needed: its selections, sets and cells.

Arrays run over all the replicates, with NaN where there is no answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr

from covsel_dist.core.effects import DEFAULT_SCALE, SCALES
from covsel_dist.core.errors import CovselError, option
from covsel_dist.core.measures import Measure, Measured, Replicates
from covsel_dist.core.rows import Array
from covsel_dist.core.targets import POPULATION
from covsel_dist.design.theory.scope import Bound, Question, UnknownError, question_in
from covsel_dist.performance.control_variates import check_errors, controlled
from covsel_dist.performance.measures import OCCASIONAL, measure_named, measures_in
from covsel_dist.performance.monte_carlo import mean, percent
from covsel_dist.performance.results import DEFAULTS, Options, is_benchmark, labels, optional_labels
from covsel_dist.performance.theory import Theory
from covsel_dist.selection.algorithms import EVERY_ADJUSTMENT_SET, ONE_SET, UNION
from covsel_dist.store.block import extra_names, spread_extra
from covsel_dist.store.schema import (
    AXES,
    DONE,
    ESTIMATE_SCORING,
    FAILED,
    NO_SELECTION,
    NOT_APPLICABLE,
    OPTIONAL_AXES,
    PENDING,
    SET_SCORING,
    VARIABLES,
    Scoring,
    name_in,
)

CRITERIA = ("unconfounded", "includes_target", "equals_target")
SET_ASIDE = 3  # the status of a replicate that is done, but not common to all the cells
_COUNTED = {"replicates": DONE, "failed": FAILED, "pending": PENDING, "set_aside": SET_ASIDE}
Row = dict[str, Any]

_MOST_BYTES = 50_000_000  # of one variable in memory, unless a single cell needs more


class CellTarget(NamedTuple):
    """What an estimator estimates. Only estimators of one effect are compared.

    Attributes
    ----------
    estimand, contrast : for a user's target, its name and its label
    title, axis : the wording of a user's target, and empty for a built-in one
    points : how many labels are taken together
    """

    estimand: str
    contrast: str
    scale: str
    over: str = POPULATION
    title: str = ""
    axis: str = ""
    points: int = 1

    @property
    def is_plain(self) -> bool:
        """Whether the first three fields tell all."""
        return self == CellTarget(*self[:3])

    def curve_of(self, estimator: str) -> str:
        """The name that an estimator's answers for all the labels of this target share."""
        is_point = self.title and self.contrast and self.points == 1
        return estimator.removesuffix(f":{self.contrast}") if is_point else estimator


@dataclass(eq=False)
class _Part:
    """What a selection, a set and a cell share: a method, and a status in each replicate."""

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
    def is_benchmark(self) -> bool:
        return is_benchmark(self.scenario.dataset, self.method, self.key.get("estimator", ""))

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


@dataclass(eq=False)
class _Scored(_Part):
    """A selected set or a cell, either of which the user's measures may judge."""

    scoring: ClassVar[Scoring]

    def scores(self, name: str) -> Array:
        """What a measure gave in each replicate that is done."""
        values = self.scenario.read(self.scoring.score, **self.key, measure=name)
        return np.where(self.status == DONE, values, np.nan)

    def score_status(self, name: str) -> Array:
        """That of a measure of the user's, in each replicate that is done."""
        if name not in self.scenario.axes["measure"]:
            return np.full_like(self.status, NOT_APPLICABLE)
        status = self.scenario.read(self.scoring.status, **self.key, measure=name)
        return np.where(self.status == DONE, status, NOT_APPLICABLE)

    def missing_scores(self, name: str) -> int:
        """How many replicates are done and lack a score, if the measure applies here at all."""
        lacking = np.isnan(self.scores(name)) & (self.status == DONE)
        applies = self.score_status(name).any() or (lacking != (self.status == DONE)).any()
        return int(lacking.sum()) if applies else 0


class SelectorResults(_Part):
    """One method's selection of all its sets."""


@dataclass(eq=False)
class SetResults(_Scored):
    """One of a method's sets."""

    set: str

    scoring = SET_SCORING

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
class CellResults(_Scored):
    """One estimator on one method's set. It keeps no results, so a list of cells is small."""

    set: str
    estimator: str

    _warning = "warning"
    scoring = ESTIMATE_SCORING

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
    def effect(self) -> CellTarget:
        effect = self.scenario.effects[self.estimator]
        return effect._replace(scale=f"log_{effect.scale}") if self._logged else effect

    @property
    def has_full_data(self) -> bool:
        """Whether it is shown the values that are missing for others."""
        described = self.scenario.described
        owners = described("method", self.method), described("estimator", self.estimator)
        return any(owner.get("full_data") for owner in owners)

    @property
    def seconds(self) -> Array:
        return self.read("seconds").astype(float)

    @property
    def coverage(self) -> Measured:
        return percent(self.each(lambda r: r.covers(r.truth)))

    @np.errstate(all="ignore")
    def each(self, terms: Callable[[Replicates], Array]) -> Array:
        """A number for each replicate. For a curve, it is averaged over the points."""
        return terms(self.replicates())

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
        found = self._answers()
        if self.scenario.options.control_variates:
            with suppress(UnknownError):
                return replace(found, controlled=self.controlled(found.errors))
        return found

    def controlled(self, errors: Array, *others: CellResults) -> tuple[Array, Array]:
        """Terms for the mean of these errors and of their squares. Raises if it would not hold.

        They are for the replicates that it and any `others` have all tried.
        """
        tried = np.isin([x.status for x in (self, *others)], (DONE, FAILED, SET_ASIDE)).all(axis=0)
        check_errors(errors)
        variates = self.scenario.variates(self.estimator)[tried]
        return controlled(errors, np.asarray(tried), variates)

    @property
    def declined(self) -> str:
        """Why its figures are without control variates, if those were asked for."""
        try:
            if self.scenario.options.control_variates:
                self.controlled(self._answers().errors)
        except UnknownError as error:
            return str(error)
        return ""

    def bound(self) -> Bound:
        """That of its set's target, or of the set itself if the data have no say in it."""
        scenario = self.scenario
        if not scenario.options.bounds:
            return Bound()
        members = scenario.record.get("targets", {}).get(self.set)
        is_given = scenario.described("method", self.method).get("use") in ("oracle", "fixed")
        if self.set == "X":
            members = scenario.record.get("covariates", ())
        elif is_given and (selected := self.selected()).done.any() and scenario.has_all_covariates:
            flags = selected.flags[:, selected.done.argmax()] == 1
            members = list(compress(scenario.axes["covariate"], flags))
        found = scenario.theory.bound(members, scenario.described("estimator", self.estimator))
        if self._logged and 0 < found.sd < math.inf:
            return found._replace(sd=found.sd / found.limit, se=found.se / found.limit)
        return found

    def _answers(self) -> Replicates:
        scenario, at = self.scenario, {"estimator": self.estimator}
        truth: Array | float
        if scenario.has("replicate_effect", **at).any():
            truth, truth_se = scenario.read("replicate_effect", **at), 0.0
        else:
            truth = float(scenario.read("true_effect", **at))
            truth_se = float(scenario.read("true_effect_se", **at))
        limits, target = None, scenario.described("estimator", self.estimator).get("target", {})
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
            self._optional("p_value") if "p_value" in scenario.variables else None,
            {m.name: self.scores(m.name) for m in scenario.measures_of("estimate") if m.scored},
            is_effect=target.get("is_effect", True),
            bound=lambda: Measured(*self.bound()[:2]),
        )
        return found.logged() if self._logged else found

    def scores(self, name: str) -> Array:
        return (
            super().scores(name) if name in self.scenario.axes["measure"] else self._optional(name)
        )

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
        names = sorted(extra_names(texts)) if names is None else names
        return dict(zip(names, spread_extra(texts, names), strict=True))

    def selected(self) -> SetResults:
        return SetResults(self.scenario, self.status, self.method, self.set)

    def _optional(self, name: str) -> Array:
        is_given = name in self.scenario.variables
        return self._numbers(name) if is_given else np.full(len(self.status), np.nan)

    def _numbers(self, name: str) -> Array:
        values = self.read(name)
        return values if self.done.all() else np.where(self.done, values, np.nan)

    @property
    def _logged(self) -> bool:
        scale = SCALES[self.scenario.effects[self.estimator].scale]
        return self.scenario.options.log and scale.logarithmic


def scenarios(dataset: xr.Dataset, options: Options = DEFAULTS) -> Iterator[ScenarioResults]:
    """The results of each scenario in turn."""
    axes = {axis: labels(dataset, axis) for axis in AXES if axis != "replicate"}
    axes |= {axis: optional_labels(dataset, axis) for axis in OPTIONAL_AXES}
    effects = effects_of(dataset)
    found = {name: name_in(dataset, name) for name in VARIABLES}
    variables = {name: dataset.variables[found[name]] for name in found if found[name]}
    if options.log and not any(SCALES[e.scale].logarithmic for e in effects.values()):
        raise CovselError(
            f"No estimator here gives a ratio, so there is no logarithm to take. Leave out "
            f"{option('log', True)}."
        )
    for id in axes["scenario"]:
        yield ScenarioResults(dataset, variables, axes, effects, id, options)


def effects_of(dataset: xr.Dataset) -> dict[str, CellTarget]:
    """What each estimator estimates."""
    estimators = labels(dataset, "estimator")
    columns = [
        labels(dataset, found) if (found := name_in(dataset, name)) else [default] * len(estimators)
        for name, default in zip(CellTarget._fields[:3], ("", "", DEFAULT_SCALE), strict=True)
    ]
    described = dataset.attrs.get("estimators", {})
    # A store may have had a target under two wordings, and two targets may have one title.
    targets = {x["estimand"]: x["target"] for x in described.values() if "target" in x}
    titles = [target["title"] for target in targets.values()]
    effects = {}
    for label, estimand, *rest in zip(estimators, *columns, strict=True):
        own = described.get(label, {})
        effect = CellTarget(estimand, *rest)._replace(
            over=own.get("target", own).get("over", POPULATION)
        )
        if target := targets.get(estimand):
            title = target["title"] + f" ({estimand})" * (titles.count(target["title"]) > 1)
            effect = effect._replace(title=title, axis=target["axis"])
        effects[label] = effect
    return effects


def _applies(status: Array) -> bool:
    """Whether the study asked for this cell or selection at all."""
    return bool(((status == DONE) | (status == FAILED)).any() or (status[:1] == PENDING).any())


@dataclass(eq=False)
class ScenarioResults:
    """One scenario's results. It reads a variable when asked, and keeps a bounded part of it."""

    dataset: xr.Dataset
    variables: Mapping[str, xr.Variable]  # by their declared names
    axes: Mapping[str, list[str]]
    effects: Mapping[str, CellTarget]  # by estimator
    id: str
    options: Options

    def __post_init__(self) -> None:
        self._loaded: dict[str, tuple[dict[str, int], Array]] = {}

    def read(self, name: str, **at: str) -> Array:
        """A variable at these labels, with its other axes in the schema's order."""
        if name not in self.variables:
            raise CovselError(f"The dataset lacks the variable '{name}', which this result needs.")
        variable, dims = self.variables[name], VARIABLES[name].dims[1:]
        # An optional axis has another name if a factor has taken its own.
        called = {x: name_in(self.dataset, x) or x for x in dims if x in OPTIONAL_AXES}
        axes, index = dict(self.axes), {"scenario": self.axes["scenario"].index(self.id)}
        wanted: dict[str, Any] = {}
        if "estimator" in dims and "set" in dims:  # the other sets have no estimates
            kept = EVERY_ADJUSTMENT_SET if name == "status" else self._sets_with_cells
            axes["set"] = [label for label in axes["set"] if label in kept]
            wanted["set"] = [self.axes["set"].index(label) for label in axes["set"]]
        # A store's chunk spans all the cells, so read as many at once as there is room for.
        size = variable.dtype.itemsize * math.prod(
            len(axes[axis]) if axis in axes else variable.sizes.get(axis, 1) for axis in dims
        )
        for axis in dims:
            if size > _MOST_BYTES and axis in at:
                size //= len(axes[axis])
                index[axis] = self.axes[axis].index(at[axis])
        dims = tuple(axis for axis in dims if axis not in index)
        if name not in self._loaded or self._loaded[name][0] != index:
            self._loaded.pop(name, None)
            picks = {called.get(axis, axis): k for axis, k in (wanted | index).items()}
            self._loaded[name] = index, _take(variable, picks, [called.get(x, x) for x in dims])
        within = (axes[axis].index(at[axis]) if axis in at else slice(None) for axis in dims)
        part = self._loaded[name][1][tuple(within)]
        # A view would keep the whole piece alive after the next has been read.
        return part.copy() if len(index) > 1 else part

    def has(self, name: str, **at: str) -> Array:
        """Whether each replicate has a value of a variable that most studies leave empty."""
        if name not in self.variables:
            return np.zeros(1, dtype=bool)
        return _present(self.read(name, **at))

    @cached_property
    def measures(self) -> dict[str, Measure]:
        return measures_in(self.dataset)

    @cached_property
    def theory(self) -> Theory:
        return Theory(self.dataset, self.id, self.options.progress)

    def variates(self, estimator: str) -> Array:
        """The control variates of each replicate that was tried. Raises if there are none."""
        return self.all_variates[question_in(self.described("estimator", estimator))]

    @cached_property
    def all_variates(self) -> dict[Question, Array]:
        """For all the estimators at once, since each table has to be drawn again."""
        numbers = np.atleast_1d(self.dataset["replicate"].values)
        truths, tried = dict[Question, Array](), np.zeros(len(numbers), dtype=bool)
        for method, label, estimator in self._cell_keys:
            with suppress(UnknownError):
                question = question_in(self.described("estimator", estimator))
                tried |= np.isin(self._status(method, label, estimator), (DONE, FAILED))
                is_own = self.has("replicate_effect", estimator=estimator).any()
                truth = self.read(
                    "replicate_effect" if is_own else "true_effect", estimator=estimator
                )
                truth = np.where(question.over == POPULATION, truth, np.nan)
                truths[question] = np.fmax(truth, truths.get(question, np.nan))
        truths = {x: np.broadcast_to(truth, tried.shape)[tried] for x, truth in truths.items()}
        position = np.cumsum(tried) - 1
        return {x: v[position] for x, v in self.theory.variates(truths, numbers[tried]).items()}

    def measures_of(self, judged: str) -> list[Measure]:
        """Those of an "estimate", or of a "set"."""
        return [measure for measure in self.measures.values() if measure.of == judged]

    def measured(self, measure: Measure) -> Iterator[tuple[CellResults | SetResults, Measured]]:
        """A measure's figure for everything that it judges."""
        if measure.of == "set":
            return ((x, mean(x.scores(measure.name))) for x in self.selected_sets())
        return ((cell, measure(cell.replicates())) for cell in self.cells())

    def parameters(self) -> dict[str, Array]:
        """Each replicate's draw of each of the scenario's [parameters]."""
        names = self.axes["parameter"] if "parameter_value" in self.variables else ()
        drawn = {name: self.read("parameter_value", parameter=name) for name in names}
        return {name: values for name, values in drawn.items() if not np.isnan(values).all()}

    def cells(self) -> Iterator[CellResults]:
        """Every method, set and estimator that the scenario has."""
        for method, label, estimator in self._cell_keys:
            status = self._status(method, label, estimator)
            yield CellResults(self, self._counted(status), method, label, estimator)

    def selections(self) -> Iterator[SelectorResults]:
        """Every method that selects in this scenario."""
        for method, status in self._selections():
            yield SelectorResults(self, self._counted(status), method)

    def selected_sets(self) -> Iterator[SetResults]:
        """Every set of those methods."""
        for method, status in self._selections():
            done = status == DONE
            for label in self.axes["set"]:
                selected = SetResults(self, self._counted(status), method, label)
                has = (selected.stored & done).any() if done.any() else self._asked(method, label)
                if label != "X" and has:
                    yield selected

    @property
    def record(self) -> Mapping[str, Any]:
        """What the store's manifest says of this scenario."""
        return self.dataset.attrs.get("scenarios", {}).get(self.id, {})

    def described(self, axis: str, label: str) -> Mapping[str, Any]:
        """What it says of a "method" or an "estimator"."""
        return self.dataset.attrs.get(f"{axis}s", {}).get(label, {})

    @cached_property
    def _sets_with_cells(self) -> set[str]:
        return {label for _, label, _ in self._cell_keys}

    @cached_property
    def has_all_covariates(self) -> bool:
        """False if `.sel` left some out, when sizes and targets can no longer be told."""
        kept = len(self.axes["covariate"])
        return bool(self.dataset.attrs.get("covariate_count", kept) <= kept)

    @cached_property
    def _cell_keys(self) -> list[tuple[str, str, str]]:
        keys = []
        for method in sorted(self.axes["method"], key=lambda label: label != NO_SELECTION):
            for label in self.axes["set"]:
                if label in EVERY_ADJUSTMENT_SET and (label == "X") == (method == NO_SELECTION):
                    statuses = self.read("status", method=method, set=label)
                    for estimator, status in zip(self.axes["estimator"], statuses, strict=True):
                        if _applies(status):
                            keys.append((method, label, estimator))
        return keys

    def _selections(self) -> Iterator[tuple[str, Array]]:
        for method in self.axes["method"]:
            status = self.read("selection_status", method=method)
            if method != NO_SELECTION and _applies(status):
                yield method, status

    def _asked(self, method: str, label: str) -> bool:
        """Whether a method has this set, for one that has no result to tell it by."""
        own = self.record.get("method_sets", {}).get(method)
        return label not in (ONE_SET, UNION) if own is None else label in own

    @cached_property
    def _common(self) -> Array:
        """Whether every selection and every estimate of a replicate succeeded."""
        common = np.ones(self.dataset.sizes.get("replicate", 1), dtype=bool)
        for _, status in self._selections():
            common &= status == DONE
        for method, label, estimator in self._cell_keys:
            common &= self._status(method, label, estimator) == DONE
        return common

    def _status(self, method: str, label: str, estimator: str) -> Array:
        """As stored, except that on the log scale a ratio that is not above 0 has failed."""
        at = {"method": method, "set": label, "estimator": estimator}
        status = self.read("status", **at)
        if not (self.options.log and SCALES[self.effects[estimator].scale].logarithmic):
            return status
        return np.where((status == DONE) & (self.read("estimate", **at) <= 0), FAILED, status)

    def _counted(self, status: Array) -> Array:
        if not self.options.common:
            return status
        return np.where((status == DONE) & ~self._common, np.int8(SET_ASIDE), status)


def _take(variable: xr.Variable, index: Mapping[str, Any], dims: Sequence[str]) -> Array:
    """A part of a variable in memory, with its axes in this order."""
    loaded = variable.isel(index, missing_dims="ignore").compute()
    # Methods such as Dataset.where spread a variable over axes that it does not have.
    loaded = loaded.isel({axis: 0 for axis in loaded.dims if axis not in dims})
    values = loaded.set_dims(dims).values
    if values.size and values.dtype.kind != "i" and not _present(values).any():
        return np.broadcast_to(values.flat[:1].reshape(()), values.shape)  # it takes no memory
    return values


def _present(values: Array) -> Array:
    """Whether each value is there, and not NaN or empty text."""
    if values.size > 1 and not any(values.strides):
        return np.broadcast_to(_present(values.flat[:1]), values.shape)
    # Dataset.where leaves NaN among texts.
    return ~np.isnan(values) if values.dtype.kind == "f" else (values != "") & (values == values)


def largest_mcse(dataset: xr.Dataset, name: str, options: Options = DEFAULTS) -> float:
    """The largest Monte Carlo standard error of a measure over the cells that have one, or NaN.

    That of a percentage is in points.
    """
    measure = measure_named(name, {m.name: m for m in OCCASIONAL.values()} | measures_in(dataset))
    options = replace(options, progress=False)  # a run shows its own
    errors = [x.mcse for one in scenarios(dataset, options) for _, x in one.measured(measure)]
    return float(max((error for error in errors if not math.isnan(error)), default=math.nan))
