"""One replicate as a pure function: draw, select, estimate, score. It fills what is pending."""

import math
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import takewhile
from typing import Any, Protocol, TypeVar

import numpy as np

from covsel_dist.core.methods import Method
from covsel_dist.core.rows import Array, Covariates
from covsel_dist.core.sample import Estimate, Sample
from covsel_dist.design.sources.source import Data
from covsel_dist.design.targets import StudyTarget
from covsel_dist.engine.accidents import with_circumstances
from covsel_dist.engine.job import Job
from covsel_dist.engine.own_functions import for_one_selection
from covsel_dist.engine.questions import Answering
from covsel_dist.engine.scoring import Scorer
from covsel_dist.engine.stored_sets import oracle_steps, read_set, write_sets
from covsel_dist.estimation.subgroups import divided_by
from covsel_dist.plugins.errors import explain, place_in_users_code
from covsel_dist.plugins.setting_up import libraries_loaded
from covsel_dist.selection.algorithms import Reselector, select_sets
from covsel_dist.store.block import Block, Cell, Score
from covsel_dist.store.schema import DONE, FAILED, NO_SELECTION, PENDING

# These are about the code or the process, and say nothing of the table. Python hides them too.
_IGNORED = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
_MOST_WARNINGS = 100  # a loop may warn without end
_QUICK_SECONDS = 3.0  # of a cell, beside which loading a library would be a large share

Place = TypeVar("Place", Cell, Score)


class Observer(Protocol):
    def begin(self, cell: Cell | Score) -> bool:
        """Called before each cell. False leaves it, and the rest, pending, but not a score."""

    def failed(self, cell: Cell | Score, error: BaseException) -> None: ...


class Replicate:
    """`data` is its table, if that has been drawn elsewhere."""

    def __init__(
        self,
        job: Job,
        block: Block,
        column: int,
        observer: Observer,
        clock: Callable[[], float] = time.perf_counter,
        data: Data | None = None,
    ) -> None:
        self._job, self._block, self.column, self._observer = job, block, column, observer
        self._scenario, self._clock, self._given = job.scenario, clock, data
        self._stream = partial(job.scenario.stream, job.seed, int(block.replicates[column]))
        self._reselectors: dict[int, Reselector] = {}
        self._answering: tuple[object, dict[int, Answering]] = None, {}  # the latest call, by set
        self._made: dict[object, Any] = {}  # by `next_rng` and `next_sample`, for one use
        self.is_drawn = False
        self.stopped = False  # by the observer
        self.data: Data

    def next_rng(self) -> np.random.Generator:
        """The very one from which the table will be drawn."""
        rng = self._scenario.data_rng(self._job.seed, int(self._block.replicates[self.column]))
        return self._made.setdefault("rng", rng)

    def draw(self) -> bool:
        self.is_drawn = self._attempt(Cell(self.column), self._draw)
        return self.is_drawn

    def analyse(self) -> None:
        for m in self._job.methods:
            self.select(m)
        for place in self._job.estimates:
            self.estimate(*place)
        self.score()

    def select(self, m: int) -> None:
        block, column = self._block, self.column
        if block["selection_status"][m, column] == PENDING:
            self._attempt(Cell(column, m), self._select)
        elif block["selection_status"][m, column] == FAILED:  # for estimators added since
            block.fail(Cell(column, m), block["selection_error"][m, column])

    def next_sample(self, m: int, s: int, e: int) -> Sample | None:
        """The very one that this cell's estimator will be given, if the cell is to be computed."""
        if self.stopped or self._block["status"][m, s, e, self.column] != PENDING:
            return None
        return self._made.setdefault((m, s, e), self._sample(m, s, e))

    def estimate(self, m: int, s: int, e: int) -> None:
        if self._block["status"][m, s, e, self.column] == PENDING:
            self._attempt(Cell(self.column, m, s, e), self._estimate)

    def score(self) -> None:
        for score in self._job.pending_scores(self._block, self.column):
            self._attempt(score, self._scorer.score)
        # They refer back to this replicate, whose arrays would then wait for the collector.
        self._answering = None, {}

    @cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self._job, self._block, self.data, self._refit, self._stream)

    def _attempt(self, cell: Place, work: Callable[[Place], None]) -> bool:
        if isinstance(cell, Score):
            self._observer.begin(cell)
        elif self.stopped or not self._observer.begin(cell):
            self.stopped = True
            return False
        failure, loaded, start = None, libraries_loaded(), self._clock()
        with caught_warnings() as warned:
            try:
                work(cell)
                # Only a process's first cell loads a library, which takes time and may take random
                # numbers. So that cell is computed again.
                if libraries_loaded() > loaded and self._clock() - start < _QUICK_SECONDS:
                    self._observer.begin(cell)
                    self._answering = None, {}
                    work(cell)
            except (Exception, SystemExit) as error:
                failure = error
        for warning in warned:
            self._block.warn(cell, warning)
        if failure is not None:
            self._block.fail(cell, with_circumstances(explain(failure), failure))
            self._observer.failed(cell, failure)
        return failure is None

    def _draw(self, cell: Cell) -> None:
        scenario, block = self._scenario, self._block
        replicate, rng = int(block.replicates[cell.column]), self._made.pop("rng", None)
        self.data = self._given or scenario.draw(self._job.seed, replicate, rng)
        labels = self._job.labels.get("parameter", ())
        block.record_parameters(cell.column, labels, self.data.parameters)
        truths: dict[StudyTarget, dict[str, float]] = {}
        for e, estimating in self._job.estimators.items():
            target, label = estimating.question.target, estimating.question.label
            if target not in truths:
                truths[target] = target.in_replicate(scenario, self.data, self._stream)
            block.record_effect(cell.column, e, truths[target].get(label, math.nan))

    def _select(self, cell: Cell) -> None:
        selector, start = self._job.methods[cell.method].selector, self._clock()
        if selector is None:
            steps = oracle_steps(self._job, cell.method)
        else:
            data = self.data.ignoring(self._job.methods[cell.method].ignore)
            selected = self._selecting(cell.method, data, for_one_selection(selector), select_sets)
            steps = {label: answer.kept for label, answer in selected.items()}
        seconds = self._clock() - start
        write_sets(self._job, self._block, cell, steps)
        self._block["selection_seconds"][cell.method, cell.column] = seconds
        self._block["selection_status"][cell.method, cell.column] = DONE

    def _selecting(
        self, m: int, data: Data, selector: Method, procedure: Callable[..., Any]
    ) -> Any:
        return procedure(
            data,
            selector,
            arms=self._scenario.source.arms,
            forced=self._job.methods[m].forced,
            seed=self._stream(f"method {self._job.labels['method'][m]}"),
        )

    def _reselect(
        self, m: int, selector: Method, label: str, seen: Data, shown: Array | None, rows: Array
    ) -> Covariates:
        """`seen` is the estimator's table, within which `rows` count. It has the `shown` rows."""
        ignore = self._job.methods[m].ignore
        rows = (np.arange(len(seen.outcome)) if shown is None else shown)[rows]
        if (cases := self.data.complete_cases(ignore)) is not None:
            rows = rows[np.isin(rows, cases)]
        if m not in self._reselectors:
            data = self.data.ignoring(set(ignore) - {"missing", "missing_covariates"})  # all rows
            self._reselectors[m] = self._selecting(m, data, selector, Reselector)
        # Its answers are remembered, so only the first cell to ask would hear a warning.
        with caught_warnings():
            return seen.covariates.take(self._reselectors[m](label, rows).names)

    def _estimate(self, cell: Cell) -> None:
        (_, m, s, e), block = cell, self._block
        answering = self._answering_for(m, s, e)
        block.record(cell, answer := answering(e), 0.0)
        for other, seconds in answering.seconds().items():
            block["seconds"][m, s, other, cell.column] = seconds
        if answer.row_effects is not None:
            is_own = not self._job.estimators[e].estimator.built_in
            self._scorer.note_row_effects(cell, answer.row_effects, asked=is_own)

    def _refit(self, score: Score) -> Estimate:
        """The answer behind a score, once more. Its warnings are stored already."""
        with caught_warnings():
            answer = self._answering_for(*score[1:4])(score.estimator)
        self._observer.begin(score)  # the measure has its own time limit
        return answer

    def _answering_for(self, m: int, s: int, e: int) -> Answering:
        estimator, _, call, _, _ = self._job.estimators[e]
        if self._answering[0] != (m, id(call)):  # the cells of one call come together
            self._answering = (m, id(call)), {}
        if s not in self._answering[1]:
            answering = Answering(call, estimator, partial(self._sample, m, s), self._clock)
            self._answering[1][s] = answering
        return self._answering[1][s]

    def _sample(self, m: int, s: int, e: int) -> Sample:
        if (m, s, e) in self._made:
            return self._made.pop((m, s, e))
        job = self._job
        estimator, _, call, ignore, treatment_set = job.estimators[e]
        data, shown = self.data.ignoring(ignore), self.data.complete_cases(ignore)
        names, reselect = self._members(m, job.labels["set"][s]), None
        if job.labels["method"][m] != NO_SELECTION and (selector := job.methods[m].selector):
            reselect = partial(self._reselect, m, selector, job.labels["set"][s], data, shown)
        apart = self._members(m, treatment_set) if isinstance(treatment_set, str) else treatment_set
        by = call.wanted[e].comparison.by
        if by and names is not None and by not in names:
            names = [*names, by]
        # Copies, so that no estimator can change what the next one sees.
        sample = Sample(
            **data.by_role(names=names),
            **call.fields(e),
            test=data.test.covariates.take(names) if data.test else None,
            treatment_covariates=None if treatment_set is None else data.covariates.take(apart),
            reselect=reselect,
            candidates=data.covariates if estimator.built_in else data.covariates.take(),
            _seed=self._stream(f"estimator {job.labels['estimator'][e]}"),
        )
        return divided_by(sample, data.covariates.take([by])) if by else sample

    def _members(self, m: int, label: str) -> Sequence[str] | None:
        """None for X. Always from the stored flags, so a later run sees a set as the first did."""
        if label == "X":
            return None
        s = self._job.labels["set"].index(label)
        return read_set(self._job, self._block["selected"][m, s, :, self.column])


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """Those of one cell, whatever filters and warnings the process has seen before."""
    found: list[str] = []
    start = sys._getframe(2)  # the caller's; beyond it is whoever called `replay`

    def in_cell(entry: tuple[Any, int]) -> bool:
        return entry[0] is not start

    def note(message: Any, category: type[Warning], *_: Any) -> None:
        # Numba warns while it compiles, and a library as it is imported, which
        # only a process's first cell would meet.
        if issubclass(category, _IGNORED) or category.__module__.startswith("numba."):
            return
        frames = list(takewhile(in_cell, traceback.walk_stack(sys._getframe())))
        is_importing = any(
            frame.f_globals.get("__name__") == "importlib._bootstrap" for frame, _ in frames
        )
        if len(found) < _MOST_WARNINGS and not is_importing:
            place = place_in_users_code(frames)
            if (line := f"{category.__name__}: {message!s:.400}{place}") not in found:
                found.append(line)

    with warnings.catch_warnings():
        warnings.resetwarnings()
        warnings.simplefilter("always", append=True)
        warnings.showwarning = note  # type: ignore[assignment]
        yield found
