"""Copies of this process, for work that holds the GIL, such as drawing and compiling.

A new process would first spend a second on imports.
"""

import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import BinaryIO, TypeVar

from covsel_dist.numerics.processes import die_with_parent
from covsel_dist.numerics.threads import available_cores

T = TypeVar("T")

_LEAST_SHARE = 4  # tasks that pay for a copy
_MOST_PROCESSES = 8


def may_fork() -> bool:
    """Only Linux's libraries bear it, and another thread might hold a lock at that moment."""
    return sys.platform == "linux" and threading.active_count() == 1


def in_parallel(
    tasks: Sequence[Callable[[], T]],
    stay: Collection[int] = (),
    progress: Callable[[float], object] = lambda share: None,
) -> list[T]:
    """Each task's answer. Those at the positions `stay`, which may read files, are done here.

    So is the share of a copy that fails, which lets an error be raised as if there were no copies.
    """
    count = min(available_cores(), len(tasks) // _LEAST_SHARE, _MOST_PROCESSES) if may_fork() else 1
    shares: list[list[int]] = [list(stay), *([] for _ in range(count - 1))]
    for k in range(len(tasks)):
        if k not in stay:
            shares[min(range(len(shares)), key=lambda s: len(shares[s]))].append(k)

    def answer(share: list[int]) -> dict[int, T]:
        return {k: tasks[k]() for k in share}

    answers: dict[int, T] = {}
    with ExitStack() as stack:
        pipes = []
        with suppress(OSError):  # no more processes are allowed
            for share in shares[1:]:
                pipes.append(fork(partial(answer, share), stack))
        for done, k in enumerate(shares[0], 1):
            answers[k] = tasks[k]()
            progress(done / len(shares[0]))
        for pipe in pipes:
            with suppress(EOFError, pickle.UnpicklingError):
                answers |= pickle.load(pipe)
    return [answers[k] if k in answers else task() for k, task in enumerate(tasks)]


def fork(work: Callable[[], object], stack: ExitStack) -> BinaryIO:
    """Begin the work in a copy, which ends with the stack. The pipe brings its pickled answer."""
    reading, writing = os.pipe()
    pipe = stack.enter_context(open(reading, "rb"))  # noqa: SIM115
    with open(writing, "wb") as reply:
        # Python also counts the idle threads of numerical libraries, and warns of those.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            child = os.fork()
        if not child:
            try:
                pipe.close()
                die_with_parent()
                pickle.dump(work(), reply)
                reply.flush()
            finally:
                os._exit(0)
    stack.callback(_end, child)
    return pipe


def _end(child: int) -> None:
    with suppress(OSError):  # the program reaps its children itself
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
