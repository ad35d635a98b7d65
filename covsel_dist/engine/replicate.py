"""One replicate as a pure function: draw, select, estimate. It fills only the pending cells."""

import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import takewhile
from typing import Any, Protocol

import numpy as np

from covsel_dist.core.methods import Method
from covsel_dist.core.rows import Array, Covariates, take_rows
from covsel_dist.core.sample import Sample
from covsel_dist.design.sources.source import Data
from covsel_dist.engine.accidents import with_circumstances
from covsel_dist.engine.job import Job
from covsel_dist.engine.own_functions import for_one_selection
from covsel_dist.engine.stored_sets import oracle_steps, read_set, write_sets
from covsel_dist.estimation.answers import estimate_effect
from covsel_dist.plugins.errors import explain, place_in_users_code
from covsel_dist.plugins.setting_up import libraries_loaded
from covsel_dist.selection.algorithms import Reselector, select_sets
from covsel_dist.store.block import Block, Cell
from covsel_dist.store.schema import DONE, FAILED, NO_SELECTION, PENDING

# These are about the code or the process, and say nothing of the table. Python hides them too.
_IGNORED = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
_MOST_WARNINGS = 100  # a loop may warn without end
_QUICK_SECONDS = 3.0  # of a cell, beside which loading a library would be a large share


class Observer(Protocol):
    def begin(self, cell: Cell) -> bool:
        """Called before each cell. False leaves it, and the rest, pending."""

    def failed(self, cell: Cell, error: BaseException) -> None: ...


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
        self._job, self._block, self._column, self._observer = job, block, column, observer
        self._scenario, self._clock, self._given = job.scenario, clock, data
        self._stream = cache(partial(job.scenario.stream, job.seed, int(block.replicates[column])))
        self._reselectors: dict[int, Reselector] = {}
        self.stopped = False  # by the observer
        self.data: Data

    def draw(self) -> bool:
        return self._attempt(Cell(self._column), self._draw)

    def analyse(self) -> None:
        job, block, column = self._job, self._block, self._column
        for m in job.methods:
            if block["selection_status"][m, column] == PENDING:
                self._attempt(Cell(column, m), self._select)
            elif block["selection_status"][m, column] == FAILED:  # for estimators added since
                block.fail(Cell(column, m), block["selection_error"][m, column])
        for m, s, e in job.estimates:
            if block["status"][m, s, e, column] == PENDING:
                self._attempt(Cell(column, m, s, e), self._estimate)

    def _attempt(self, cell: Cell, work: Callable[[Cell], None]) -> bool:
        self.stopped = self.stopped or not self._observer.begin(cell)
        if self.stopped:
            return False
        failure, loaded, start = None, libraries_loaded(), self._clock()
        with caught_warnings() as warned:
            try:
                work(cell)
                # Only a process's first cell loads a library, which takes time and may take random
                # numbers. So that cell is computed again.
                if libraries_loaded() > loaded and self._clock() - start < _QUICK_SECONDS:
                    self._observer.begin(cell)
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
        self.data = self._given or scenario.draw(self._job.seed, int(block.replicates[cell.column]))
        for e, (_, estimand, contrast, scale, _) in self._job.estimators.items():
            effect = scenario.replicate_effect(self.data, estimand, contrast, scale)
            block.record_effect(cell.column, e, effect)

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
            data.covariates,
            data.treatment,
            data.outcome,
            selector,
            weights=take_rows(data.weights, None),
            cluster=take_rows(data.cluster, None),
            columns=data.columns,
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
        job, (_, m, s, e) = self._job, cell
        estimator, estimand, contrast, scale, ignore = job.estimators[e]
        data = self.data.ignoring(ignore)
        shown = self.data.complete_cases(ignore)
        names, reselect = None, None
        if job.labels["method"][m] != NO_SELECTION:
            # Always from the stored flags, so a later run sees the set just as the first did.
            names = read_set(job, self._block["selected"][m, s, :, cell.column])
            if (selector := job.methods[m].selector) is not None:
                reselect = partial(self._reselect, m, selector, job.labels["set"][s], data, shown)
        # Copies, so that no estimator can change what the next one sees.
        sample = Sample(
            **data.by_role(names=names),
            test=data.test.covariates.take(names) if data.test else None,
            contrast=contrast,
            estimand=estimand,
            scale=scale,
            reselect=reselect,
            candidates=data.covariates if estimator.built_in else data.covariates.take(),
            _seed=self._stream(f"estimator {job.labels['estimator'][e]}"),
        )
        start = self._clock()
        answer = estimate_effect(estimator, sample)
        self._block.record(cell, answer, self._clock() - start)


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
        warnings.simplefilter("always")
        warnings.showwarning = note  # type: ignore[assignment]
        yield found
