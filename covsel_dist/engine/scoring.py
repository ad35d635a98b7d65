"""Judging one replicate's answers and sets against its complete table, in the worker.

A measure is given what the block holds, so it sees the same whether it runs right after the
estimator or is added to a finished study.
"""

import json
import math
import warnings
from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError, listing
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import Estimate
from covsel_dist.design.sources.source import Data
from covsel_dist.engine.job import Job
from covsel_dist.engine.stored_sets import read_set
from covsel_dist.plugins.errors import explain
from covsel_dist.store.block import Block, Cell, Score
from covsel_dist.store.schema import NO_SELECTION

NOT_A_NUMBER = "must return one number"  # stands in every message about the form of a score
_ROUNDING = 1e-8


class _RowEffectsWanted(Exception):
    """A measure has asked for row effects that are no longer at hand."""


class _StoredEstimate(Estimate):
    """An answer whose row effects were not stored. It notes whether they are asked for."""

    @property
    def row_effects(self) -> Any:  # type: ignore[override]
        vars(self)["row_effects"] = "wanted"  # in case the measure catches the exception
        raise _RowEffectsWanted


class Scorer:
    """`refit` runs a cell's estimator again. `stream` gives the seed for a purpose."""

    def __init__(
        self,
        job: Job,
        block: Block,
        data: Data,
        refit: Callable[[Score], Estimate],
        stream: Callable[[str], tuple[int, ...]],
    ) -> None:
        self._job, self._block, self._data = job, block, data
        self._refit, self._stream = refit, stream
        self._row_effects: dict[tuple[int, ...], Array] = {}  # by method, set and estimator
        self._true_effects: dict[Any, Array] = {}  # by contrast, horizon and quantity

    def note_row_effects(self, cell: Cell, estimated: Array, asked: bool) -> None:
        """Enter a cell's `pehe`, and keep its row effects for the user's measures.

        A built-in estimator gives them though nobody `asked`, so it gets no warning.
        """
        effects = self._row_effects[cell[1:]] = self._in_all_rows(cell.estimator, estimated)
        try:
            errors = effects - self._true_row_effects(cell.estimator)
        except CovselError as error:
            if asked:
                warnings.warn(f"There is no pehe. {error}", stacklevel=1)
            return
        seen, weights = ~np.isnan(effects), (self._data.test or self._data).weights
        squared = np.average(errors[seen] ** 2, weights=None if weights is None else weights[seen])
        self._block["pehe"][(*cell[1:], cell.column)] = math.sqrt(squared)

    def score(self, score: Score) -> None:
        if score.estimator < 0:
            value = self._call(score, self._selected(score))
        else:
            answer = self._stored(score)
            try:
                value = self._call(score, answer)
            except Exception:
                if not self._wants_row_effects(answer):
                    raise
            if self._wants_row_effects(answer):
                self._fit_again(score, answer.estimate)
                value = self._call(score, self._stored(score))
        self._block.record_score(score, _number(value, self._job.labels["measure"][score.measure]))

    @staticmethod
    def _wants_row_effects(answer: Estimate) -> bool:
        return isinstance(answer, _StoredEstimate) and vars(answer)["row_effects"] is not None

    def _call(self, score: Score, judged: Any) -> Any:
        function, takes_table, arguments = self._job.measures[score.measure]
        if function.is_in_r and isinstance(judged, Estimate):  # R cannot say what it asks for
            wanted = judged.row_effects if function.may_name("row_effects") else None
            judged = vars(judged) | {"row_effects": wanted}
        given = {name: self._argument(name, score) for name in arguments}
        # Every answer of a replicate is scored with the same random numbers.
        (seed,) = self._stream(f"measure {self._job.labels['measure'][score.measure]}")
        try:
            table = [self._complete.copy()] if takes_table else []
            return function(seed, judged, *table, **given)
        except KeyError as error:
            if not takes_table or str(error).strip("'") in self._complete:
                raise
            columns = listing(self._complete.columns)
            raise CovselError(f"{explain(error)} The table has {columns}.") from error

    @cached_property
    def _complete(self) -> Any:
        return self._data.complete()

    def _argument(self, name: str, score: Score) -> Any:
        job, e, data = self._job, score.estimator, self._data
        match name:
            case "label":
                return job.labels["set"][score.set] if e < 0 else job.labels["estimator"][e]
            case "truth" if e < 0:
                targets, label = job.scenario.target_sets.targets, job.labels["set"][score.set]
                return tuple(targets[label]) if label in targets else None
            case "truth":
                if self._block.has("replicate_effect"):
                    own = float(self._block["replicate_effect"][e, score.column])
                    return job.truths[e] if math.isnan(own) else own
                return job.truths[e]
            case "contrast":
                question = job.estimators[e].question
                return question.target.describe(question.label)["contrast"]
            case "selected":
                return self._selected(score)
            case "test":
                return data.test and data.test.complete(data.doses)
        return self._true_row_effects(e).copy()

    def _selected(self, score: Score) -> tuple[str, ...]:
        if self._job.labels["method"][score.method] == NO_SELECTION:
            return self._job.scenario.source.names
        flags = self._block["selected"][score.method, score.set, :, score.column]
        return tuple(read_set(self._job, flags))

    def _stored(self, score: Score) -> Estimate:
        block, where = self._block, (*score[1:4], score.column)
        names = filter(block.has, ("estimate", "se", "clipped", "lower", "upper", "p_value"))
        fields = {name: block[name][where].item() for name in names}
        extra = json.loads(block["extra_json"][where] or "{}") if block.has("extra_json") else {}
        fields["extra"] = {name: math.nan if x is None else float(x) for name, x in extra.items()}
        if (effects := self._row_effects.get(score[1:4])) is not None:
            return Estimate(**fields, row_effects=effects.copy())
        if not block.has("row_effects_count") or block["row_effects_count"][where] < 0:
            return Estimate(**fields)
        answer = object.__new__(_StoredEstimate)
        vars(answer).update(vars(Estimate(**fields)))
        return answer

    def _fit_again(self, score: Score, stored: float) -> None:
        again = self._refit(score)
        size = _ROUNDING * np.nan_to_num(np.fmax(abs(stored), again.se))
        if again.row_effects is None or not np.isclose(again.estimate, stored, 0, size, True):
            raise CovselError(
                "Row effects are not stored, so the estimator was run again, and it gave another "
                "answer. Redo the estimator, to score both from one fit."
            )
        self._row_effects[score[1:4]] = self._in_all_rows(score.estimator, again.row_effects)

    def _in_all_rows(self, e: int, estimated: Array) -> Array:
        """With NaN for any row of the table that the estimator was not shown."""
        shown = self._data.complete_cases(self._job.estimators[e].ignore)
        if self._data.test or shown is None:
            return estimated
        effects = np.full(len(self._data.outcome), np.nan)
        effects[shown] = estimated
        return effects

    def _true_row_effects(self, e: int) -> Array:
        comparison, source = self._job.estimators[e].question.comparison, self._job.scenario.source
        if source.arms == 1 or not comparison.is_difference:
            raise CovselError("Conditional effects are differences between two treatment levels.")
        key = comparison.contrast, comparison.horizon, comparison.quantity
        if key not in self._true_effects:
            data = self._data.test or self._data
            try:
                if comparison.horizon is None:
                    effects = source.conditional_effects(data, comparison.contrast)
                else:
                    effects = source.effects_at_horizon(data, comparison)
            except CovselError as error:
                raise CovselError(f"The true conditional effects are unknown. {error}") from None
            self._true_effects[key] = effects
        return self._true_effects[key]


def _number(value: Any, name: str) -> float:
    """True and false count as 1 and 0."""
    if isinstance(getattr(value, "size", None), int) and value.size == 1:
        value = np.asarray(value).item()
    if not isinstance(value, Real):
        shown = f"{np.size(value):,} numbers" if isinstance(value, np.ndarray) else repr(value)
        raise CovselError(
            f"The measure '{name}' {NOT_A_NUMBER}, or NaN for no value, not {shown:.80}."
        )
    if math.isinf(value):
        raise CovselError(f"The measure '{name}' gave {value}, which has no mean.")
    return float(value)
