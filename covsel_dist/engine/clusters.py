"""Where tasks run: a local cluster, someone else's scheduler or client, or a job queue."""

import logging
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from distributed import Client, LocalCluster
from distributed.comm import inproc
from distributed.versions import VersionMismatchWarning

from covsel_dist._advice import either, option
from covsel_dist._errors import CovselError
from covsel_dist.engine.channel import COMPILING
from covsel_dist.engine.venue import Venue
from covsel_dist.numerics.jit import announce_compiling
from covsel_dist.numerics.threads import available_cores

LOOPBACK = "127.0.0.1:0"  # Dask's own default for its web pages is every interface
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


class Workers:
    """A client, and a watch on whether it has anyone to work for it."""

    def __init__(self, client: Client, venue: Venue, notify: Callable[[str], None]) -> None:
        self.client, self._queue, self._notify = client, venue.queue, notify
        self._patience = venue.wait or (venue.queue.wait if venue.queue else _WAIT_SECONDS)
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
            self._queue.raise_if_hopeless()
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

    @contextmanager
    def reachable(self) -> Iterator[None]:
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


@contextmanager
def connect(venue: Venue, most_tasks: int, notify: Callable[[str], None]) -> Iterator[Workers]:
    with ExitStack() as stack:
        client = venue.client
        if client is None:
            stack.enter_context(_quiet())
            if venue.queue:
                target = stack.enter_context(venue.queue.launch(LOOPBACK, notify))
            elif venue.scheduler is None:
                # Workers in this process fall silent only while all of it is suspended.
                stack.enter_context(dask.config.set({"distributed.scheduler.worker-ttl": None}))
                target = stack.enter_context(
                    _local(min(venue.workers or available_cores(), most_tasks))
                )
            else:
                target = venue.scheduler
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
        yield Workers(client, venue, notify)


def _local(workers: int) -> LocalCluster:
    # These workers only hand batches to their child processes, so threads are enough. They talk
    # to the scheduler in memory, where no other user of the machine can reach them.
    # The address is only a label, but Dask would look it up by opening a socket towards a public
    # host, and warns if there is no network. It has no public way to set it.
    inproc.global_manager._ip = "127.0.0.1"
    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            memory_limit=0,
            dashboard_address=LOOPBACK,
            worker_dashboard_address=LOOPBACK,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
    except (OSError, RuntimeError) as error:
        raise CovselError(f"Cannot start the local workers: {error.__cause__ or error}") from None


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback for each worker that leaves. Here that is routine, and handled."""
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
