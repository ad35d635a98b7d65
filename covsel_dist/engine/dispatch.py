"""Batches become tasks for the workers, and their answers go to the one writer."""

import functools
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from covsel_dist.core.errors import CovselError, listing, option
from covsel_dist.engine.clusters import Threads, Workers
from covsel_dist.engine.comparison import note_files
from covsel_dist.engine.job import Job
from covsel_dist.engine.own_functions import Owner
from covsel_dist.engine.plan import Batch, WorkPlan, batch_seconds
from covsel_dist.engine.task import Reply, Task, unpack
from covsel_dist.engine.versions import add_versions, conflicts, is_known
from covsel_dist.plugins.errors import explain
from covsel_dist.store.writer import Writer

_FLUSH_SECONDS = 2.0
_MOST_POSTPONED = 20  # replicates that meet a full disk, after which the run stops
_MOST_DEATHS = 5  # of a task, each after Dask's own retries


class Dispatcher:
    """Keeps the workers supplied with a plan's batches, and stores their replies."""

    def __init__(
        self,
        workers: Workers | Threads,
        writer: Writer,
        time_limit: float | None,
        warn: Callable[[str], None],
    ) -> None:
        self._warn = functools.cache(warn)  # once for each message
        self._workers, self._writer, self._time_limit = workers, writer, time_limit
        self._repeated: set[Owner] = set()
        self._run = uuid.uuid4().hex
        self._running: dict[Any, Batch] = {}  # by future
        self._finished: SimpleQueue[Any] = SimpleQueue()
        self._deaths: Counter[tuple[str, int]] = Counter()

    def complete(self, plan: WorkPlan, report: Callable[[Reply | None, int], None]) -> None:
        """Run until the plan is done or has to stop. `report` is called often, with any reply."""
        job_bytes = functools.lru_cache(64)(Job.to_bytes)
        flushed = time.monotonic()
        try:
            while plan.left.total() and not plan.all_failing() and plan.postponed < _MOST_POSTPONED:
                slots = self._workers.slots()
                # Two tasks a slot keep it busy, and bound the memory and what a kill can lose.
                while len(self._running) < 2 * slots and (batch := plan.next_batch(slots)):
                    job = plan.jobs[batch[0]]
                    self._submit(batch, job, job_bytes(job), batch_seconds(slots))
                reply = None
                with suppress(Empty):
                    reply = self._receive(self._finished.get(timeout=0.25), plan)
                report(reply, slots)
                if time.monotonic() - flushed > _FLUSH_SECONDS:
                    self._writer.flush()
                    flushed = time.monotonic()
        finally:
            self._writer.flush()

    def compute(self, tasks: Sequence[Task]) -> list[Reply]:
        """The replies to tasks whose results are not to be stored."""
        futures, replies = list(map(self._send, tasks)), []
        for task, future in zip(tasks, futures, strict=True):
            deaths = 0
            while not self._workers.is_answered(future) and deaths <= _MOST_DEATHS:
                self._workers.slots()  # raises if none is going to come
                time.sleep(0.01)
                if future.done() and not self._workers.is_answered(future):
                    deaths += 1
                    future = self._send(task) if deaths <= _MOST_DEATHS else future
            try:
                replies.append(future.result(timeout=60))
            except Exception as error:
                raise CovselError(f"A task failed on its worker. {explain(error)}") from error
        return list(map(unpack, replies))

    def close(self) -> None:
        self._workers.end_run(self._run, list(self._running))

    def _submit(self, batch: Batch, job: Job, job_bytes: bytes, seconds: float) -> None:
        block = self._writer.take(*batch)
        task = Task.of(job, job_bytes, block, seconds, self._time_limit, self._repeated)
        future = self._send(task)
        self._running[future] = batch
        future.add_done_callback(self._finished.put)

    def _send(self, task: Task) -> Any:
        return self._workers.submit(self._run, pickle.dumps(task))

    def _receive(self, future: Any, plan: WorkPlan) -> Reply | None:
        scenario, replicates = self._running.pop(future)
        try:
            answer = future.result(timeout=60)
        except self._workers.losses:
            # Methods run in child processes, so the worker was ended from outside.
            self._deaths[scenario, replicates[0]] += 1
            if self._deaths[scenario, replicates[0]] > _MOST_DEATHS:
                raise CovselError(
                    f"Workers keep dying on replicate {replicates[0]} of {scenario}. Give them "
                    f"more memory or wall time, or set {option('time_limit')}; then run again."
                ) from None
            plan.put_back(scenario, replicates)
            return None
        except Exception as error:
            raise CovselError(f"A task failed on its worker. {explain(error)}") from error
        finally:
            self._workers.release(future)
        reply = unpack(answer)
        self._record_provenance(reply, plan.jobs[scenario].folder)
        plan.record(reply.block, reply.seconds)
        self._writer.put(reply.block)
        return reply

    def _record_provenance(self, reply: Reply, folder: str) -> None:
        """The manifest says what computed a result before the result is stored."""
        manifest = self._writer.manifest
        if manifest.versions and not is_known(manifest.versions, reply.versions):
            self._warn(
                "The stored results came from other versions of covsel-dist or its libraries: "
                f"{listing(conflicts(manifest.versions[-1], reply.versions), 4)}. New ones may "
                "differ from what those would have given."
            )
        changed = add_versions(manifest.versions, reply.versions)
        for owner, files in reply.files.items():
            is_new, edited = note_files(manifest, owner, files, folder)
            changed |= is_new
            for name in edited:
                self._warn(
                    f"{owner[1]} reads {name}, which has changed during the run. If that matters "
                    f"to its results, compute them again with {option('redo', [owner[1]])}."
                )
        if changed:
            self._writer.commit(manifest)
