"""Data from a user's function, in place of equations."""

import hashlib
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.core.methods import checked_settings, signature
from covsel_dist.core.rows import Array, Covariates, Kind
from covsel_dist.design.equations.blocks import MOST_VARIABLES
from covsel_dist.design.equations.expression import is_reserved
from covsel_dist.design.equations.model import MOST_ARMS
from covsel_dist.design.locations import at
from covsel_dist.design.sources.pitfalls import pitfalls_in_table
from covsel_dist.design.sources.sampling import check_keys
from covsel_dist.design.sources.source import Context, Data, Overlap, Source, stacked
from covsel_dist.design.truth.effects import (
    STREAMS,
    Comparison,
    Effect,
    Stream,
    UnknownEffectError,
    common_effect,
    integrate,
)
from covsel_dist.plugins.edits import outline
from covsel_dist.plugins.errors import explain
from covsel_dist.plugins.function import UserFunction, takes_setting
from covsel_dist.plugins.python.digest import describe_setting

_TRIAL_ROWS = 2_000  # drawn to learn the covariates' kinds and the treatment's levels
_OVERLAP_ROWS = 10_000
_MOST_TABLES = 256  # in each stream of an integration
_SAMPLING_KEYS = {"cluster": "cluster", "weights": "weights", "observed": "missing"}  # to features


class Generator(Source):
    """`function(rng, n, ...)` returns columns: T, Y (or Y0, Y1…) and the covariates.

    It is given, by name, its settings and each grid factor that it has an argument for.
    [sampling] names any further columns that it returns. The key `stream` names its random
    streams, which otherwise follow from its code.
    """

    reads = ("generator", "sampling")

    def __init__(self, context: Context) -> None:
        entries, scope = context.entries["generator"], context.scope
        settings = {key: entry.value for key, entry in entries.items()}
        use = settings.pop("use", None)
        check_keys(sampling := context.entries["sampling"], _SAMPLING_KEYS)
        self._sampling = {
            key: str(sampling[key].value) for key in _SAMPLING_KEYS if key in sampling
        }
        self.features = tuple(_SAMPLING_KEYS[key] for key in self._sampling)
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
        named = {f"sampling.{key}": name for key, name in self._sampling.items()}
        self.description, self.mechanism = self.description | named, self.mechanism | named
        scope.variables = self.names
        scope.used |= self.arguments

    def _bind(self, function: Any, settings: Mapping[str, Any], context: Context) -> None:
        factors = context.scope.factors
        self.name = getattr(function, "__name__", type(function).__name__)
        parameters = signature(function).parameters
        if next(iter(parameters), "n") == "n" or "n" not in parameters:
            raise CovselError(f"The generator '{self.name}' must start with the arguments rng, n.")
        takes_all = any(p.kind == p.VAR_KEYWORD for p in parameters.values())
        named = {key: value for key, value in factors.items() if takes_all or key in parameters}
        arguments = checked_settings(self.name, function, named | dict(settings), typed=False)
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
        try:
            trials = [self._columns(n, rng) for _ in range(min(50, -(-_TRIAL_ROWS // n)))]
        except CovselError:
            raise
        except Exception as error:
            raise CovselError(f"The generator '{self.name}' failed. {explain(error)}") from error
        for key, name in self._sampling.items():
            if name not in trials[0]:
                hint = suggest(name, trials[0])
                raise CovselError(f"It returns no column '{name:.60}' for sampling.{key}. {hint}")
        self.names = self._covariates_in(trials[0])
        if not 1 <= len(self.names) <= MOST_VARIABLES:
            raise CovselError(f"The generator must return 1 to {MOST_VARIABLES:,} covariates.")
        columns = [_kind([trial[name] for trial in trials]) for name in self.names]
        self.kinds: tuple[Kind, ...] = tuple(kind for kind, _ in columns)
        self._categories = [categories for _, categories in columns]
        self.arms = 1 + int(max(1, *(self._treatment(trial, MOST_ARMS).max() for trial in trials)))
        self._trials = trials

    def try_out(self, n: int) -> list[str]:
        with at("generator"):
            self._sampled(first := self._columns(n, np.random.default_rng(0)), n)
            tables = [self._table(first, n)]
        for columns in self._trials[1:]:
            with suppress(CovselError):  # a rare failure is that replicate's, not the study's
                tables.append(self._table(columns, n))
        trial, self._trials = stacked(tables), []
        self._note_trial(trial)
        numbers = trial.covariates.values, trial.treatment, trial.outcome
        self.trial_digest = hashlib.sha256(np.column_stack(numbers).tobytes()).hexdigest()
        return [f"generator: {warning}" for warning in pitfalls_in_table(trial)]

    def true_effect(self, n: int, comparison: Comparison) -> Effect:
        rngs = np.random.default_rng(0).spawn(STREAMS)
        if self.draw(n, rngs[0]).potential is None:
            raise UnknownEffectError("Let the generator return the potential outcomes Y0 and Y1.")
        if not comparison.needs_scores:
            streams = [self._stream(n, rng, comparison) for rng in rngs]
            return integrate(streams, comparison, _MOST_TABLES)
        potential = np.hstack([self._potential(self.draw(n, rng)) for rng in rngs])
        first, second = potential[list(comparison.contrast)]
        if effect := common_effect(first, second, comparison):
            return effect
        raise UnknownEffectError(
            "It takes the propensity scores, which a generator does not give. Use equations."
        )

    def overlap(self, n: int) -> Overlap:
        rng, counts = np.random.default_rng(0), np.zeros(self.arms)
        for _ in range(min(100, -(-_OVERLAP_ROWS // n))):
            with suppress(Exception):
                counts += np.bincount(self.draw(n, rng).treatment, minlength=self.arms)
        return Overlap(tuple((counts / max(1, counts.sum())).tolist()), math.nan)

    def draw(self, n: int, rng: np.random.Generator, replicate: int = 0) -> Data:
        return self._sampled(self._columns(n, rng), n)

    def _table(self, columns: Mapping[str, Any], n: int) -> Data:
        if set(self._covariates_in(columns)) != set(self.names):
            raise CovselError("The generator must return the same covariates every time.")
        table = np.empty((n, len(self.names)))
        for k, (name, categories) in enumerate(zip(self.names, self._categories, strict=True)):
            table[:, k] = (
                _codes(columns, name, categories) if categories else _numbers(columns, name)
            )
        treatment = self._treatment(columns, self.arms)
        potential = None
        if "Y0" in columns:
            potential = np.array([_numbers(columns, f"Y{t}") for t in range(self.arms)])
        if potential is None or "Y" in columns:
            outcome = _numbers(columns, "Y")
        else:
            outcome = potential[treatment, np.arange(n)]
        levels = tuple(map(len, self._categories))
        covariates = Covariates(table, self.names, self.kinds, levels)
        return Data(covariates, treatment, outcome, potential)

    def _covariates_in(self, columns: Mapping[str, Any]) -> tuple[str, ...]:
        return tuple(x for x in columns if not is_reserved(x) and x not in self._sampling.values())

    def _sampled(self, columns: Mapping[str, Any], n: int) -> Data:
        cluster, weights, observed = map(self._sampling.get, _SAMPLING_KEYS)
        if weights and _numbers(columns, weights).min() <= 0:
            raise CovselError(f"The generator's weights {weights} must all be above 0.")
        if observed and not np.isin(_numbers(columns, observed), (0, 1)).all():
            raise CovselError(f"The generator's column {observed} must hold 1 or 0.")
        return self._table(columns, n).sampled(
            np.asarray(columns[cluster]) if cluster else None,
            _numbers(columns, weights) if weights else None,
            _numbers(columns, observed) == 1 if observed else None,
        )

    def _stream(self, n: int, rng: np.random.Generator, comparison: Comparison) -> Stream:
        def stream() -> tuple[Array, Array, Array]:
            data = self._table(columns := self._columns(n, rng), n)
            first, second = self._potential(data)[list(comparison.contrast)]
            weights = comparison.weights(data.treatment)
            if name := self._sampling.get("weights"):
                # As they come: scaled within each table, they would bias the mean by O(1/n).
                weights = weights * _numbers(columns, name)
            return first, second, weights

        return stream

    @staticmethod
    def _potential(data: Data) -> Array:
        if data.potential is None:
            raise CovselError("The generator must return Y0 and Y1 every time, or never.")
        return data.potential

    def _columns(self, n: int, rng: np.random.Generator) -> dict[str, Any]:
        table = self.function(int(rng.integers(2**63)), rng)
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
        if not np.isin(treatment, np.arange(arms)).all():
            raise CovselError(f"The generator's T must hold whole numbers from 0 to {arms - 1}.")
        return treatment.astype(np.int64)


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
    if not np.isfinite(values).all():
        raise CovselError(f"The generator's column {name} holds NaN or infinite values.")
    return values
