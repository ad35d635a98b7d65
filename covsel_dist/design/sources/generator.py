"""Data from a user's function, in place of equations."""

import copy
import hashlib
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.core.methods import checked_settings, signature
from covsel_dist.core.rows import Array, Covariates, Kind
from covsel_dist.core.targets import label_of
from covsel_dist.design.document import listed
from covsel_dist.design.equations.expression import MOST_VARIABLES, is_reserved
from covsel_dist.design.equations.model import MOST_ARMS
from covsel_dist.design.equations.parameters import Draw, Parameters, under
from covsel_dist.design.locations import at
from covsel_dist.design.sources.pitfalls import pitfalls_in_table
from covsel_dist.design.sources.sampling import GivenColumns, check_keys
from covsel_dist.design.sources.source import (
    Context,
    Data,
    Overlap,
    Source,
    population_rows,
    stacked,
)
from covsel_dist.design.truth.effects import (
    STREAMS,
    Comparison,
    Effect,
    UnknownEffectError,
    common_effect,
    integrate,
    mean_effect,
    weighted_effect,
)
from covsel_dist.plugins.edits import outline
from covsel_dist.plugins.errors import explain
from covsel_dist.plugins.function import UserFunction, takes_setting
from covsel_dist.plugins.python.digest import describe_setting
from covsel_dist.plugins.randomness import globals_saved_once, rewound

if TYPE_CHECKING:
    import pandas as pd

_TRIAL_ROWS = 2_000  # drawn to learn the covariates' kinds and the treatment's levels
_OVERLAP_ROWS = 10_000
_MOST_TABLES = 256  # in each stream of an integration
_SMALL_TABLE = 100_000  # values; one for each stream may then be held at once
_DRAWS = 32  # of the parameters, in a scenario's mean effect
_TABLES_PER_DRAW = 100  # behind one replicate's truth, whose error is then a tenth of a table's
_NO_POTENTIAL = "Let the generator return the potential outcomes Y0 and Y1."
_NO_SCORES = "It takes the propensity scores, which a generator does not give. Use equations."
_SAMPLING_KEYS = {"cluster": "cluster", "weights": "weights", "observed": "missing"}  # to features


class Generator(Source):
    """`function(rng, n, ...)` returns columns: T, Y (or Y0, Y1…) and the covariates.

    It is given, by name, its settings and each grid factor and parameter that it has an argument
    for. [sampling] and [columns] name any further columns that it returns. The key `stream` names
    its random streams, which otherwise follow from its code. If T is continuous, it is called
    again with the same seed and an argument `dose` for the outcomes under that dose.
    """

    reads = ("generator", "sampling", "columns", "parameters")
    how_to_cut = "Have the generator return it as text, a pandas Categorical or an R factor."

    def __init__(self, context: Context) -> None:
        entries, scope = context.entries["generator"], context.scope
        settings = {key: entry.value for key, entry in entries.items()}
        use = settings.pop("use", None)
        check_keys(sampling := context.entries["sampling"], _SAMPLING_KEYS)
        self._sampling = {
            key: str(sampling[key].value) for key in _SAMPLING_KEYS if key in sampling
        }
        given = self._given = GivenColumns(context.entries, scope)
        self._parameters = Parameters(context.entries["parameters"], scope)
        self.parameters, self.test_rows = self._parameters.names, given.test_rows
        # By the entry that names it, each returned column that is no covariate.
        self._named = {f"sampling.{key}": name for key, name in self._sampling.items()}
        self._named |= given.named | {f"truth.means ({name})": name for name in given.means}
        with at(entries["use"].place if use else "generator"):
            if not isinstance(use, str) and not callable(use):
                raise CovselError('Name its function, as in use = "my_data.py:draw".')
            function = context.loader.load(use) if isinstance(use, str) else use
            self.stream = (
                None if takes_setting(function, "stream") else settings.pop("stream", None)
            )
            if not isinstance(self.stream, str | int | None):
                raise CovselError('Its stream is a name of your choice, as in stream = "first".')
            self._bind(function, settings, context)
            self._learn_columns(scope.factors["n"])
        numeric = [x for x, values in self._trials[0][1].items() if _holds_numbers(values)]
        given.resolve(scope, self.names, [name for name in numeric if name != "T"])
        given.check_means(self.arms)
        self.features = (*(_SAMPLING_KEYS[key] for key in self._sampling), *given.features)
        self.features += ("continuous_treatment",) * (self.arms == 1)
        more = {f"sampling.{key}": name for key, name in self._sampling.items()}
        more |= given.describe() | self._parameters.describe()
        self.description, self.mechanism = self.description | more, self.mechanism | more
        scope.variables = self.names
        scope.used |= {
            *self.arguments,
            *(x for block in self._passed.values() for x in listed(block)),
        }

    def _bind(self, function: Any, settings: Mapping[str, Any], context: Context) -> None:
        factors = context.scope.factors
        self.name = getattr(function, "__name__", type(function).__name__)
        parameters = signature(function).parameters
        if next(iter(parameters), "n") == "n" or "n" not in parameters:
            raise CovselError(f"The generator '{self.name}' must start with the arguments rng, n.")
        takes_all = any(p.kind == p.VAR_KEYWORD for p in parameters.values())
        named = {key: value for key, value in factors.items() if takes_all or key in parameters}
        self._passed = _arguments_for(self.parameters, set(parameters), takes_all)
        named |= settings
        for key in self._passed.keys() & named.keys():
            raise CovselError(f"'{key}' is drawn under [parameters], and is also set. Keep one.")
        dose = None if "dose" in {*named, *self._passed} else parameters.get("dose")
        self._takes_dose = dose is not None and dose.default in (None, dose.empty)
        self._no_dose = {"dose": None} if dose and dose.default is dose.empty else {}
        each_call = dict.fromkeys([*self._passed, *self._no_dose])
        arguments = checked_settings(self.name, function, named | each_call, typed=False)
        arguments = {key: value for key, value in arguments.items() if key not in each_call}
        self.arguments, self.function = (
            set(arguments),
            UserFunction(function, arguments, context.read),
        )
        self.code = self.function.record
        # The description keys the random streams.
        is_named = self.stream is not None
        self.description = {
            "generator": str(self.stream) if is_named else self.function.stream_name()
        }
        for key, value in arguments.items():
            describe = outline if is_named and callable(value) else describe_setting
            self.description[f"generator.{key}"] = repr(describe(value))
        shown = {key: repr(outline(value)) for key, value in arguments.items()}
        self.mechanism = {"source": f"Each table is drawn by the function {self.name}."} | shown

    def _learn_columns(self, n: int) -> None:
        rng = np.random.default_rng(0)
        draws = self._parameters.to_try(_DRAWS) if self.parameters else [{}]
        trials = []
        for k in range(max(len(draws), min(50, -(-_TRIAL_ROWS // n)))):
            with under(draw := draws[k % len(draws)]), _trying(self.name):
                trials.append((draw, self._columns(self.function, n, rng, draw)))
        tables = [columns for _, columns in trials]
        for key, name in self._named.items():
            if name not in tables[0]:
                hint = suggest(name, tables[0])
                raise CovselError(f"It returns no column '{name:.60}' for {key}. {hint}")
        self._returned, self.names = tuple(tables[0]), self._covariates_in(tables[0])
        if not 1 <= len(self.names) <= MOST_VARIABLES:
            raise CovselError(f"The generator must return 1 to {MOST_VARIABLES:,} covariates.")
        for name in sorted({*self.names} & {*self.parameters}):
            raise CovselError(f"'{name}' is a parameter, and also a column that it returns.")
        columns = [_kind([table[name] for table in tables]) for name in self.names]
        self.kinds: tuple[Kind, ...] = tuple(kind for kind, _ in columns)
        self._categories = [categories for _, categories in columns]
        values = np.unique(np.concatenate([_numbers(table, "T") for table in tables]))
        are_levels = np.isin(values, range(MOST_ARMS)).all()
        if are_levels or len(values) <= 2 or "Y0" in tables[0]:
            self.arms = 1 + int(max(1, *(self._treatment(x, MOST_ARMS).max() for x in tables)))
        else:
            self.arms = 1
        self._trials = trials

    def try_out(self, n: int) -> list[str]:
        with at("generator"), _trying(self.name):
            first = self.draw(n, np.random.default_rng(0))
            if first.outcome_at and self._takes_dose:
                first.outcome_at(float(np.median(first.treatment)))
            tables = [self._table(*self._trials[0])]
        for draw, columns in self._trials[1:]:
            with suppress(CovselError):  # a rare failure is that replicate's, not the study's
                tables.append(self._table(draw, columns))
        trial, self._trials = stacked(tables), []
        self._note_trial(trial)
        numbers = trial.covariates.values, trial.treatment, trial.outcome
        self.trial_digest = hashlib.sha256(np.column_stack(numbers).tobytes()).hexdigest()
        if further := self._given.describe():
            self.trial_digest += repr(further)
        return [f"generator: {warning}" for warning in pitfalls_in_table(trial)]

    def draw(self, n: int, rng: np.random.Generator, replicate: int = 0) -> Data:
        # One call gives the test rows too, so that whatever it draws for a table holds for them.
        draw = self._parameters.draw(rng)
        data, columns, hiding = self._drawn(self.function, n + self.test_rows, rng, draw)
        cluster, _, observed = map(self._sampling.get, _SAMPLING_KEYS)
        if observed and not np.isin(_numbers(columns, observed), (0, 1)).all():
            raise CovselError(f"The generator's column {observed} must hold 1 or 0.")
        data = data.sampled(
            np.asarray(columns[cluster]) if cluster else None,
            self._weights(columns),
            _numbers(columns, observed) == 1 if observed else None,
            **hiding,
        )
        return data.holding_out(self.test_rows, rng)

    def draw_ahead(self, n: int, rngs: Iterable[np.random.Generator], patience: float) -> None:
        self._ahead(n + self.test_rows, rngs, patience)

    def population(
        self,
        n: int,
        rng: np.random.Generator,
        parameters: Mapping[str, float] | None = None,
        doses: Sequence[float] = (),
    ) -> "pd.DataFrame":
        """Many tables of the usual size, since what a generator draws may depend on n."""
        import pandas as pd

        draw = dict(parameters or self._parameters.draw(rng))
        size = population_rows(len(self.names) + len(draw) + len(doses) + 4)
        frames, weights = [], []
        for _ in range(min(_MOST_TABLES, -(-size // n))):
            data, columns, _ = self._drawn(self.function.session(), n, rng, draw)
            frames.append(data.complete(doses))
            weights.append(self._weights(columns))
        table = pd.concat(frames, ignore_index=True)
        if "weights" not in self._sampling:
            return table
        # Systematic resampling: each row appears in proportion to its weight.
        ends = np.cumsum(np.array(weights))
        points = (np.arange(len(table)) + rng.random()) / len(table) * ends[-1]
        return table.iloc[np.searchsorted(ends, points)].reset_index(drop=True)

    def true_effect(self, n: int, comparison: Comparison) -> Effect:
        if self.parameters:
            draws = self._parameters.spread_out(_DRAWS)
            tables = min(16, max(4, _TRIAL_ROWS // n))
            return mean_effect([self._drawn_effect(n, x, comparison, tables) for x in draws])
        rngs = np.random.default_rng(0).spawn(STREAMS)
        if self._table({}, self._columns(self.function, n, rngs[0], {})).potential is None:
            raise UnknownEffectError(_NO_POTENTIAL)
        streams = [partial(self._outcomes, n, rng, {}, comparison) for rng in rngs]

        def each_round(call: Any, streams: Any) -> Any:
            if n * len(self.names) <= _SMALL_TABLE:
                self._ahead(n, rngs, math.inf)
            return map(call, streams)

        if not comparison.needs_scores:
            with globals_saved_once():
                return integrate([*streams], comparison, _MOST_TABLES, each_round)
        first, second, _ = np.hstack([stream() for stream in streams])
        if effect := common_effect(first, second, comparison):
            return effect
        raise UnknownEffectError(_NO_SCORES)

    def replicate_effect(self, data: Data, comparison: Comparison) -> float:
        if not self.parameters:
            return math.nan
        try:
            n = len(data.outcome)
            return self._drawn_effect(n, data.parameters, comparison, _TABLES_PER_DRAW)
        except UnknownEffectError:
            return math.nan  # the study has declared one effect for all

    def overlap(self, n: int) -> Overlap:
        if self.arms == 1:
            return Overlap((1.0,), math.nan)
        rng, counts = np.random.default_rng(0), np.zeros(self.arms)
        for _ in range(min(100, -(-_OVERLAP_ROWS // n))):
            with suppress(Exception):
                counts += np.bincount(self.draw(n, rng).treatment, minlength=self.arms)
        return Overlap(tuple((counts / max(1, counts.sum())).tolist()), math.nan)

    def level_names(self, covariate: str) -> tuple[str, ...]:
        return tuple(map(label_of, self._categories[self.names.index(covariate)]))

    def _drawn_effect(self, n: int, draw: Draw, comparison: Comparison, most: int) -> float:
        """The effect under one draw of the parameters, from so many tables if it varies."""
        rng = np.random.default_rng(np.array([*draw.values()]).view(np.uint64))
        enough = min(most, -(-2 * _TRIAL_ROWS // n))
        tables = [self._outcomes(n, rng, draw, comparison) for _ in range(enough)]
        first, second, _ = np.hstack(tables)
        if effect := common_effect(first, second, comparison):
            return effect.value
        if comparison.needs_scores:
            raise UnknownEffectError(_NO_SCORES)
        tables += [self._outcomes(n, rng, draw, comparison) for _ in range(most - enough)]
        first, second, weights = np.hstack(tables)
        return weighted_effect(first, second, weights, comparison)

    def _outcomes(
        self, n: int, rng: np.random.Generator, draw: Draw, comparison: Comparison
    ) -> tuple[Array, Array, Array]:
        """A new table's outcomes under two treatments, and what each row counts for."""
        data = self._table(draw, columns := self._columns(self.function.session(), n, rng, draw))
        if data.potential is None and draw:
            raise UnknownEffectError(_NO_POTENTIAL)
        if data.potential is None:
            raise CovselError("The generator must return Y0 and Y1 every time, or never.")
        first, second = data.potential[list(comparison.contrast)]
        weights = np.ones(n) if comparison.needs_scores else comparison.weights(data.treatment)
        weights = weights * data.subgroup(comparison)
        # As they come: scaled within each table, they would bias the mean by O(1/n).
        survey = self._weights(columns)
        return first, second, weights if survey is None else weights * survey

    def _drawn(
        self, function: Any, n: int, rng: np.random.Generator, draw: Draw
    ) -> tuple[Data, dict[str, Any], dict[str, Any]]:
        """A table with nothing hidden, all that was returned, and what is to be hidden."""
        start = copy.deepcopy(rng) if self.arms == 1 else None
        data = self._table(draw, columns := self._columns(function, n, rng, draw))
        values = {**draw, "T": data.treatment, "Y": data.outcome}
        values |= {name: _numbers(columns, name) for name in self._given.needed - values.keys()}
        further, hiding = self._given.draw(values, n, rng)
        outcome_at = None if start is None else partial(self._outcome_at, start, data)
        if further or outcome_at:
            data = replace(data, columns=further, outcome_at=outcome_at)
        return data, columns, hiding

    def _outcome_at(self, start: np.random.Generator, data: Data, dose: float) -> Array:
        if not self._takes_dose:
            raise UnknownEffectError(
                f"Give the generator '{self.name}' an argument dose, with the default None (in R, "
                "NULL). When it is a number, every row gets that dose in place of its own."
            )
        n, draw = len(data.outcome), data.parameters
        again = self._columns(self.function.session(), n, copy.deepcopy(start), draw, dose=dose)
        other = self._table(draw, again)
        same_rows = np.array_equal(other.covariates.values, data.covariates.values)
        if not same_rows or (other.treatment != dose).any():
            raise CovselError(
                "Given a dose, the generator must return the same covariates, and that dose as "
                "every row's T. Let it draw T as always, and then replace it with the dose."
            )
        return other.outcome

    def _table(self, draw: Draw, columns: Mapping[str, Any]) -> Data:
        if tuple(columns) != self._returned and {*self._covariates_in(columns)} != {*self.names}:
            raise CovselError("The generator must return the same covariates every time.")
        treatment = self._treatment(columns, self.arms)
        table = np.empty((len(treatment), len(self.names)))
        for k, (name, categories) in enumerate(zip(self.names, self._categories, strict=True)):
            table[:, k] = (
                _codes(columns, name, categories) if categories else _numbers(columns, name)
            )
        potential = None
        if "Y0" in columns:
            potential = np.array([_numbers(columns, f"Y{t}") for t in range(self.arms)])
        if potential is None or "Y" in columns:
            outcome = _numbers(columns, "Y")
        else:
            outcome = potential[treatment, np.arange(len(treatment))]
        levels, means = tuple(map(len, self._categories)), self._given.means
        return Data(
            covariates=Covariates(table, self.names, self.kinds, levels),
            treatment=treatment,
            outcome=outcome,
            potential=potential,
            means=np.array([_numbers(columns, name) for name in means]) if means else None,
            parameters=draw,
        )

    def _covariates_in(self, columns: Mapping[str, Any]) -> tuple[str, ...]:
        named = set(self._named.values())
        return tuple(name for name in columns if not is_reserved(name) and name not in named)

    def _weights(self, columns: Mapping[str, Any]) -> Array | None:
        if (name := self._sampling.get("weights")) is None:
            return None
        if (weights := _numbers(columns, name)).min() <= 0:
            raise CovselError(f"The generator's weights {name} must all be above 0.")
        return weights

    def _ahead(self, n: int, rngs: Iterable[np.random.Generator], patience: float) -> None:
        """Let an R function draw each stream's next table. The streams are left where they were."""

        def calls() -> Iterator[tuple[np.random.Generator, dict[str, Any]]]:
            for rng in rngs:
                with rewound(rng):
                    yield rng, self._call(n, rng, self._parameters.draw(rng), {})[1]

        self.function.ahead(calls(), patience)

    def _call(
        self, n: int, rng: np.random.Generator, draw: Draw, settings: Mapping[str, Any]
    ) -> tuple[int, dict[str, Any]]:
        """The seed of one call, and the settings that are its own."""
        settings = {**self._no_dose, **settings}
        for argument, names in self._passed.items():
            is_block = isinstance(names, list)
            settings[argument] = np.array([draw[x] for x in names]) if is_block else draw[argument]
        if self.test_rows:
            settings["n"] = n
        return int(rng.integers(2**63)), settings

    def _columns(
        self, function: Any, n: int, rng: np.random.Generator, draw: Draw, **settings: Any
    ) -> dict[str, Any]:
        """Call it. A replicate's own table comes from `self.function`, which may remember it."""
        seed, settings = self._call(n, rng, draw, settings)
        table = function(seed, rng, **settings)
        if not hasattr(table, "items"):
            raise CovselError(
                f"The generator must return a data frame or a dict of columns, not {table!r:.60}."
            )
        columns = {str(name): column for name, column in table.items()}
        for name, column in columns.items():
            if np.shape(column) != (n,):
                raise CovselError(
                    f"The generator's column {name} has the shape {np.shape(column)}, not ({n},)."
                )
        return columns

    def _treatment(self, columns: Mapping[str, Any], arms: int) -> Array:
        treatment = _numbers(columns, "T")
        if arms == 1:
            return treatment
        levels = np.minimum(np.abs(treatment), arms - 1).astype(np.int64)
        if np.count_nonzero(levels != treatment):
            raise CovselError(f"The generator's T must hold whole numbers from 0 to {arms - 1}.")
        return levels


@contextmanager
def _trying(name: str) -> Iterator[None]:
    try:
        yield
    except CovselError:
        raise
    except Exception as error:
        raise CovselError(f"The generator '{name}' failed. {explain(error)}") from error


def _arguments_for(
    parameters: Sequence[str], arguments: set[str], takes_all: bool
) -> dict[str, str | list[str]]:
    """The parameter that each argument is given, or for an argument b the block b1, b2..."""
    passed: dict[str, Any] = {}
    for name in parameters:
        stem = re.sub("[0-9]+$", "", name)
        if name not in arguments and stem in arguments and stem not in parameters:
            passed.setdefault(stem, []).append(name)
        elif name in arguments or takes_all:
            passed[name] = name
    return passed


def _holds_numbers(column: Any) -> bool:
    return np.asarray(column).dtype.kind in "biuf"


def _kind(trials: list[Any]) -> tuple[Kind, list[Any]]:
    """A covariate's kind and its categories. Numbers are continuous unless they are all 0 or 1."""
    dtype = getattr(trials[0], "dtype", None)
    if dtype is not None and hasattr(dtype, "categories"):
        categories = dtype.categories.tolist()
        return "ordered" if dtype.ordered and len(categories) > 2 else "unordered", categories
    values = np.concatenate([np.asarray(trial) for trial in trials])
    if values.dtype.kind in "OUST":
        return "unordered", sorted(set(values.tolist()), key=str)
    return ("unordered", [0, 1]) if np.isin(values, (0, 1)).all() else ("continuous", [])


def _codes(columns: Mapping[str, Any], name: str, categories: list[Any]) -> list[int]:
    code = {category: k for k, category in enumerate(categories)}
    try:
        return [code[value] for value in np.asarray(columns[name]).tolist()]
    except KeyError as error:
        raise CovselError(
            f"The generator's column {name} holds {error}, and in trial draws it only held "
            f"{listing(categories)}. Return a pandas Categorical that lists every level."
        ) from None


def _numbers(columns: Mapping[str, Any], name: str) -> Array:
    if name not in columns:
        raise CovselError(f"The generator returned no column {name}, only {listing(columns)}.")
    try:
        values = np.array(columns[name], dtype=float)
    except (TypeError, ValueError):
        raise CovselError(f"The generator's column {name} must hold numbers.") from None
    if np.count_nonzero(np.isfinite(values)) < values.size:
        raise CovselError(
            f"The generator's column {name} holds NaN or infinite values. Return every value, and "
            "say under [sampling] which are missing."
        )
    return values
