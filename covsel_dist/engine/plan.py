"""What a store lacks, handed out in batches that take a few seconds each."""

import math
import sys
from collections import Counter, deque
from collections.abc import Mapping

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.engine.accidents import NO_ROOM, failed_by, first_cause
from covsel_dist.engine.job import Job
from covsel_dist.store.block import Block
from covsel_dist.store.part import WHOLE, Part
from covsel_dist.store.schema import DONE, FAILED

_PILOT = 2  # replicates of every scenario that go first, to learn its pace and meet its failures
_MOST_PILOTS = 200
_GROWTH = 24  # times the replicates that a pace rests on; a worker cuts a batch that runs long
_FAILURES_TO_STOP = 20

Batch = tuple[str, Array]  # a scenario, and replicates within one block


def batch_seconds(slots: int) -> float:
    """Short batches lose little to a kill, but the driver can serve only so many a second."""
    return min(max(1.5, slots / 25), 10.0)


class WorkPlan:
    """The replicates that a run has yet to compute, and how fast each scenario has gone so far."""

    def __init__(
        self, jobs: Mapping[str, Job], wanted: Mapping[str, int], share: Part = WHOLE
    ) -> None:
        self.jobs, self._wanted = jobs, wanted
        self.total = sum(len(share.replicates(*scenario)) for scenario in wanted.items())
        self.left: Counter[str] = Counter()  # replicates not yet finished, by scenario
        self.with_failures = 0
        self.postponed = 0  # replicates that this run has given up for lack of disk space
        self.no_room = ""  # the cause, as the first of them gave it
        self._pilots: deque[Batch] = deque()
        self._queue: deque[Batch] = deque()
        self._pace: dict[str, tuple[float, int]] = {}  # seconds and replicates so far
        self._awaiting_pilot: set[str] = set()
        # Of selections, then of estimates: has any worked, and in how many replicates none did.
        self._worked, self._without_success = [False, False], [0, 0]

    def add(self, block: Block) -> None:
        """Queue what a stored block lacks."""
        scenario = block.scenario
        if scenario not in self._wanted:
            return
        job, wanted = self.jobs[scenario], block.replicates < self._wanted[scenario]
        unfinished = job.unfinished(block)
        self._tally(block, wanted & ~unfinished)
        missing = block.replicates[wanted & unfinished]
        if len(missing) and not self.left[scenario] and len(self._pilots) < _MOST_PILOTS:
            pilot, missing = np.split(missing, [min(_PILOT, self._most(scenario))])
            self._pilots.append((scenario, pilot))
            self._awaiting_pilot.add(scenario)
            self.left[scenario] += len(pilot)
        if len(missing):
            self._queue.append((scenario, missing))
            self.left[scenario] += len(missing)

    def next_batch(self, slots: int) -> Batch | None:
        if self._pilots:
            return self._pilots.popleft()
        if not self._queue:
            return None
        scenario, replicates = self._queue.popleft()
        size = _PILOT
        if scenario in self._pace:
            # Batches shrink towards the end, so that all workers finish together.
            seconds = min(batch_seconds(slots), max(0.1, self._work_left() / slots / 4))
            size = min(
                math.ceil(seconds / self._cost(scenario)), _GROWTH * self._pace[scenario][1] + 8
            )
        size = min(size, most := self._most(scenario))
        if len(replicates) > min(1.25 * size, most):
            self._queue.appendleft((scenario, replicates[size:]))
            replicates = replicates[:size]
        return scenario, replicates

    def put_back(self, scenario: str, replicates: Array) -> None:
        if len(replicates):
            self._queue.appendleft((scenario, replicates))

    def record(self, block: Block, seconds: float) -> None:
        """Take in a task's answer, which may have left some of its replicates for later.

        Cells that failed for lack of disk space become pending in the block, for another run.
        """
        scenario, unfinished = block.scenario, self.jobs[block.scenario].unfinished(block)
        finished = int((~unfinished).sum())
        spent, count = self._pace.get(scenario, (0.0, 0))
        self._pace[scenario] = spent + seconds, count + finished
        self.left[scenario] -= finished
        self._awaiting_pilot.discard(scenario)
        self.put_back(scenario, block.replicates[unfinished])
        if any(map(np.any, cells := failed_by(NO_ROOM, block))):
            self.no_room = self.no_room or first_cause(block, *cells)
            self.jobs[scenario].reopen_failures(block, *cells)
            self.postponed += int((self.jobs[scenario].unfinished(block) & ~unfinished).sum())
        self._tally(block, ~unfinished)

    def seconds_left(self, slots: int) -> float | None:
        return (
            self._work_left() / slots if slots and self._pace and not self._awaiting_pilot else None
        )

    def all_failing(self) -> str | None:
        """The kind of cell, if any, of which every one so far has failed, in every scenario."""
        if self._awaiting_pilot:
            return None
        # A finished run is an error only if it has nothing at all to show.
        least = _FAILURES_TO_STOP if self.left.total() else math.inf if any(self._worked) else 1
        for k, kind in enumerate(("selection", "estimate")):
            if not self._worked[k] and self._without_success[k] >= least:
                return kind
        return None

    def _most(self, scenario: str) -> int:
        """Tables that travel with a task bound its size."""
        return self.jobs[scenario].scenario.tables_per_task or sys.maxsize

    def _tally(self, block: Block, finished: Array) -> None:
        statuses = self.jobs[block.scenario].statuses(block)
        self.with_failures += int((np.vstack(statuses)[:, finished] == FAILED).any(axis=0).sum())
        for k, status in enumerate(statuses):
            self._worked[k] |= bool((status == DONE).any())
            self._without_success[k] += int((status[:, finished] == FAILED).any(axis=0).sum())

    def _cost(self, scenario: str) -> float:
        seconds, count = self._pace[scenario]
        return max(seconds, 1e-6) / max(count, 1)

    def _work_left(self) -> float:
        costs = {scenario: self._cost(scenario) for scenario in self._pace}
        typical = sum(costs.values()) / len(costs)
        return sum(count * costs.get(scenario, typical) for scenario, count in self.left.items())
