"""Where tasks run: a local cluster, someone else's scheduler or client, or a job queue.

Dask is slow to import and to start, so that waits until there is work for it, and a few replicates
on this machine go without.
"""

from __future__ import annotations

import logging
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

from covsel_dist.core.errors import CovselError, either, option
from covsel_dist.engine import supervisor
from covsel_dist.engine.child import COMPILING
from covsel_dist.numerics.threads import available_cores

if TYPE_CHECKING:
    from distributed import Client, Future, LocalCluster

    from covsel_dist.engine.job_queue import JobQueue

_MOST_WORKERS = 1024
_FEW_TASKS = 8  # for which a local cluster is not worth its start

_LOOPBACK = "127.0.0.1:0"  # Dask's own default for its web pages is every interface
_CONNECT_SECONDS = 15
_WAIT_SECONDS = 60
# Nobody looks at these figures, and gathering them takes time from the workers' cores.
_LITTLE_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "60s",
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.low-level-log-length": 0,
    "distributed.admin.tick.interval": "1s",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.client.scheduler-info-interval": "60s",
}


@dataclass(frozen=True)
class ClusterOptions:
    """Where the user wants a study computed. At most one of the first four is set."""

    workers: int | None = None
    scheduler: str | None = None
    client: Any = None
    queue: JobQueue | None = None
    wait: float | None = None

    def __post_init__(self) -> None:
        if sum(x is not None for x in (self.workers, self.scheduler, self.client, self.queue)) > 1:
            raise CovselError(
                "Choose only one of "
                + either(
                    "--workers, --scheduler and --cluster.",
                    "workers, scheduler, cluster and client.",
                )
            )
        if self.workers is not None and self.workers not in range(1, _MOST_WORKERS + 1):
            raise CovselError(f"workers must be from 1 to {_MOST_WORKERS:,}, not {self.workers!r}.")
        if self.client is not None and not _is_client(self.client):
            raise CovselError(f"client must be a distributed.Client, not {self.client!r:.60}.")
        if self.wait is not None and not self.wait > 0:
            raise CovselError(f"wait must be a positive number of seconds, not {self.wait!r}.")

    @property
    def is_local(self) -> bool:
        return all(x is None for x in (self.scheduler, self.client, self.queue))

    @property
    def local_cores(self) -> int:
        """How many of this machine's cores the run may fill. On a cluster, that is the driver's."""
        return min(self.workers or _MOST_WORKERS, available_cores()) if self.is_local else 1


def read_queue(file: str | PathLike[str] | None) -> JobQueue | None:
    """The job queue of a cluster file, if one is given."""
    if file is None:
        return None
    from covsel_dist.engine.job_queue import JobQueue

    return JobQueue(file)


def _is_client(given: object) -> bool:
    from distributed import Client

    return isinstance(given, Client)


class Workers:
    """A Dask client, and the count of its workers. It gives up if there are none for too long."""

    def __init__(
        self, client: Client, options: ClusterOptions, notify: Callable[[str], None]
    ) -> None:
        import dask
        from distributed import KilledWorker

        from covsel_dist.engine.versions import build

        self.losses = KilledWorker, futures.CancelledError, OSError  # of a task with its worker
        self._task = dask.delayed(_portable(build()), pure=False, name="covsel", traverse=False)
        self._sent = 0
        self.client, self._queue, self._notify = client, options.queue, notify
        self._patience = options.wait or (options.queue.wait if options.queue else _WAIT_SECONDS)
        self._slots, self._checked, self._seen = 0, -math.inf, time.monotonic()
        self._reminder = 10.0

    def slots(self) -> int:
        """How many tasks can run at once."""
        now = time.monotonic()
        if now - self._checked < (2 if self._slots else 0.2):
            return self._slots
        with self.reachable():
            before, self._slots, self._checked = (
                self._slots,
                sum(self.client.nthreads().values()),
                now,
            )
            if self._slots > before:
                self._check_pythons()
        if self._queue:
            self._queue.raise_if_failed()
        if self._slots:
            self._seen, self._reminder = now, 10.0
        elif now - self._seen > self._patience:
            advice = (
                self._queue.advice() if self._queue else "Start some with 'dask worker ADDRESS'."
            )
            raise CovselError(
                f"No worker has connected to the scheduler in {self._patience:g} s. {advice} "
                f"Set {option('wait')} to a larger number of seconds to wait longer."
            )
        elif now - self._seen > self._reminder:
            self._notify(f"No workers are connected. Waiting up to {self._patience:g} s for one.")
            self._reminder *= 6
        return self._slots

    def submit(self, run: str, request: bytes) -> Future:
        """Send a pickled task, as a delayed one that is to start after those before it."""
        self._sent += 1
        delayed = self._task(run, request, dask_key_name=f"covsel-{run}-{self._sent}")
        with self.reachable():
            return self.client.compute(delayed, priority=-self._sent, optimize_graph=False)

    def is_answered(self, future: Future) -> bool:
        return future.status == "finished"

    def release(self, future: Future) -> None:
        future.release()

    def end_run(self, run: str, running: list[Future]) -> None:
        """End a run's tasks and processes. The cluster may be someone else's, and live on."""

        def end_children() -> None:
            from covsel_dist.engine import supervisor

            supervisor.end_run(run)

        if self.client.status == "running":
            with suppress(Exception):  # a child that is not reached ends by itself
                self.client.cancel(running)
                self.client.run(end_children, on_error="ignore", callback_timeout=5)

    @contextmanager
    def reachable(self) -> Iterator[None]:
        """Inside it, the loss of the scheduler becomes a message for the user."""
        lost = CovselError(
            "The connection to the Dask scheduler is lost. Finished results are stored, and the "
            f"same {either('command', 'call')} carries on."
        )
        if self.client.status != "running":
            raise lost
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or self.client.status != "running":
                raise lost from None
            raise

    def _check_pythons(self) -> None:
        """Code that travels by value would crash another version of Python."""
        mine = ".".join(map(str, sys.version_info[:2]))
        versions: Any = self.client.get_versions()
        for address, found in versions["workers"].items():
            theirs = ".".join(found["packages"]["python"].split(".")[:2])
            if theirs != mine:
                raise CovselError(
                    f"The worker {address} has Python {theirs}, and this machine has {mine}. "
                    "Use the same version everywhere."
                )


class Threads:
    """As `Workers`, without a cluster: each thread hands its tasks to a child process."""

    losses = ()  # a thread cannot be lost

    def __init__(self, count: int) -> None:
        self._count = count
        self._pool: futures.ThreadPoolExecutor | None = None

    def slots(self) -> int:
        return self._count

    def submit(self, run: str, request: bytes) -> futures.Future[bytes]:
        # No task waits for a child that is still starting while another child is free.
        self._pool = self._pool or futures.ThreadPoolExecutor(
            self._count, "covsel", supervisor.wait_for_child, (run,)
        )
        return self._pool.submit(supervisor.compute, run, request)

    def is_answered(self, future: futures.Future[bytes]) -> bool:
        return future.done()

    def release(self, future: futures.Future[bytes]) -> None:
        """Nothing but the future holds its answer."""

    def end_run(self, run: str, running: list[Any]) -> None:
        supervisor.end_run(run)
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


@contextmanager
def connect(
    options: ClusterOptions, most_tasks: int, notify: Callable[[str], None]
) -> Iterator[Workers | Threads]:
    """Start the cluster or connect to it. A local one has no more workers than there are tasks."""
    local_workers = min(options.workers or available_cores(), most_tasks)
    if options.is_local and most_tasks <= _FEW_TASKS:
        yield Threads(local_workers)
        return

    import dask
    from distributed import Client

    from covsel_dist.numerics.jit import announce_compiling

    with ExitStack() as stack:
        client = options.client
        if client is None:
            stack.enter_context(_quiet())
            if options.queue:
                target = stack.enter_context(options.queue.launch(_LOOPBACK, notify))
            elif options.scheduler is None:
                # Workers in this process fall silent only while all of it is suspended.
                stack.enter_context(dask.config.set({"distributed.scheduler.worker-ttl": None}))
                target = stack.enter_context(_local(local_workers))
            else:
                target = options.scheduler
            try:
                client = Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, TypeError, RuntimeError) as error:
                raise CovselError(
                    f"Cannot connect to a Dask scheduler at {target}: {error}"
                ) from None
            stack.callback(client.close)
            # A timer that fires as this loop stops is reported whenever its future is collected,
            # which may be long after the loggers have their voices back.
            loop: Any = client.loop
            loop.asyncio_loop.set_exception_handler(lambda *_: None)
        client.subscribe_topic(COMPILING, lambda event: announce_compiling())
        yield Workers(client, options, notify)


def _local(workers: int) -> LocalCluster:
    """Workers that only hand batches to their child processes, so that threads are enough.

    They talk to the scheduler in memory, where no other user of the machine can reach them.
    """
    from distributed import LocalCluster
    from distributed.comm import inproc

    # The address is only a label, but Dask would look it up by opening a socket towards a public
    # host, and warns if there is no network. It has no public way to set it.
    inproc.global_manager._ip = "127.0.0.1"
    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            memory_limit=0,
            dashboard_address=_LOOPBACK,
            worker_dashboard_address=_LOOPBACK,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
    except (OSError, RuntimeError) as error:
        raise CovselError(f"Cannot start the local workers: {error.__cause__ or error}") from None


def _portable(expected: str) -> Callable[..., bytes]:
    """The task. As a closure it travels by value, and runs even where we are not installed."""

    def task(*arguments: Any) -> bytes:
        import pickle
        import socket

        try:
            from covsel_dist.engine.versions import build

            found = f"covsel-dist {build()}"
        except ImportError as error:
            found = f"no usable covsel-dist ({error})"
        if found != f"covsel-dist {expected}":
            return pickle.dumps(
                f"A worker on {socket.gethostname()} has {found}, and this machine has version "
                f"{expected}. Install the same version everywhere, and restart the workers."
            )
        from covsel_dist.engine.supervisor import compute

        return compute(*arguments)

    return task


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback for each worker that leaves. Here that is routine, and handled."""
    import dask
    from distributed.versions import VersionMismatchWarning

    loggers = [
        logging.getLogger(name) for name in ("distributed", "tornado", "asyncio", "dask_jobqueue")
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        with dask.config.set(_LITTLE_MONITORING), warnings.catch_warnings():
            warnings.simplefilter("ignore", VersionMismatchWarning)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
