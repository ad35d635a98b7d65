"""Other processes: what all that this package starts have in common, and a pool of them."""

import ctypes
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

T = TypeVar("T")

_LEAST_SHARE = 4  # tasks that pay for a process
_MOST_PROCESSES = 8
_tasks: Sequence[Callable[[], Any]] = ()  # set in the processes of a pool


def same_imports() -> dict[str, str]:
    """For the environment of a new Python, so that it finds the modules that this one does."""
    return {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}


def die_with_parent() -> None:
    """Even if the parent is killed, and this process is stuck in native code. Linux only."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)


def in_parallel(
    tasks: Sequence[Callable[[], T]],
    stay: Collection[int] = (),
    progress: Callable[[float], object] = lambda share: None,
) -> list[T]:
    """The answers of tasks that hold the GIL, such as drawing plots, from a pool of processes.

    This process does those at the positions `stay`, which may read files, and then any that the
    pool has not begun. It also repeats one that fails there, so errors are raised as usual.
    """
    import multiprocessing
    from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor

    from covsel_dist.numerics.threads import available_cores

    # Spawned processes would run a script that has no main guard again, and spend a second on
    # imports. Forking is safe only on Linux, and only while no other thread can hold a lock.
    count = min(available_cores(), len(tasks) // _LEAST_SHARE, _MOST_PROCESSES)
    alone = threading.active_count() == 1 and not multiprocessing.current_process().daemon
    futures: dict[int, Future[T]] = {}
    answers: dict[int, T] = {}
    with ExitStack() as stack:
        if count > 1 and alone and sys.platform == "linux":
            # A system may refuse processes or semaphores. Python warns of the idle threads of BLAS.
            with (
                suppress(OSError, NotImplementedError, BrokenExecutor),
                warnings.catch_warnings(action="ignore", category=DeprecationWarning),
            ):
                context = multiprocessing.get_context("fork")
                pool = ProcessPoolExecutor(count - 1, context, _start_worker, (tasks,))
                stack.callback(pool.shutdown, cancel_futures=True)
                futures = {k: pool.submit(_run, k) for k in range(len(tasks)) if k not in stay}
        # The pool works from the first task on, and this process from the last one back.
        for k in dict.fromkeys([*stay, *reversed(range(len(tasks)))]):
            if k not in futures or futures[k].cancel() or futures[k].exception():
                answers[k] = tasks[k]()
            else:
                answers[k] = futures[k].result()
            done = {j for j, future in futures.items() if future.done()}
            progress(len(done | set(answers)) / len(tasks))
    return [answers[k] for k in range(len(tasks))]


def _start_worker(tasks: Sequence[Callable[[], Any]]) -> None:
    """Keep the tasks, which a forked process inherits without pickling."""
    global _tasks
    _tasks = tasks
    die_with_parent()
    for number in signal.valid_signals():  # the parent alone answers Ctrl-C and the like
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)


def _run(k: int) -> Any:
    return _tasks[k]()
