"""Optional threads for independent pieces of one analysis.

Work is only ever split into pieces that are computed separately, so the number of threads cannot
change a result. Outside `use_threads`, everything runs on the calling thread.
"""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from pathlib import Path, PurePosixPath
from typing import TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")
R = TypeVar("R")

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


def available_cores() -> int:
    """Those that this process may run on, or fewer if a container limits its CPU time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_cpu_quotas()])


def _cpu_quotas(root: Path = Path("/")) -> Iterator[int]:
    """In whole cores, those of this process's control groups and of all the groups above them."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:  # not Linux
        return
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:  # version 2 of control groups
            files = ["cpu.max"]
        elif "cpu" in controllers.split(","):
            files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        # A container may see its own group at the top, under whatever name the host has for it.
        path = PurePosixPath(group.lstrip("/"))
        for level in (path, *path.parents):
            folder = root / "sys/fs/cgroup" / controllers / level
            with suppress(OSError, ValueError):  # no quota is written "max" or -1
                words = " ".join((folder / name).read_text() for name in files).split()
                quota, period = map(int, words)
                if quota > 0 and period > 0:
                    yield math.ceil(quota / period)


@contextmanager
def use_threads(threads: int | None) -> Iterator[None]:
    """Let `thread_map` use this many threads (None: one per core)."""
    helpers = (threads or available_cores()) - 1
    pool = ThreadPoolExecutor(helpers) if helpers else None
    token = _pool.set(pool)
    try:
        # A threaded BLAS sums in another order than the single thread of a study's worker.
        with threadpool_limits(1):
            yield
    finally:
        _pool.reset(token)
        if pool:
            pool.shutdown(wait=False, cancel_futures=True)


def has_threads() -> bool:
    return _pool.get() is not None


def thread_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`map`, on whichever threads are idle. Calls may nest."""
    pool, todo = _pool.get(), list(items)
    if pool is None or len(todo) < 2:
        return [function(item) for item in todo]
    futures = [pool.submit(copy_context().run, function, item) for item in todo]
    # The caller takes back what no helper has begun, so it never waits on queued work.
    mine = {i: function(todo[i]) for i in reversed(range(len(todo))) if futures[i].cancel()}
    return [mine[i] if i in mine else future.result() for i, future in enumerate(futures)]
