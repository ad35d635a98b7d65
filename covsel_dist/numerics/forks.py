"""Copies of this process, for work that holds the GIL, such as drawing and compiling.

A new process would first spend a second on imports.
"""

import mmap
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import chain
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

    The others go, in order, to whichever process is free. The work of a copy that fails is done
    again here, which lets an error be raised as if there were no copies.
    """
    count = min(available_cores(), len(tasks) // _LEAST_SHARE, _MOST_PROCESSES) if may_fork() else 1
    # The copies share these flags. They need no lock, since a task done twice does no harm.
    taken = mmap.mmap(-1, len(tasks) or 1)
    for k in stay:
        taken[k] = 1

    def take() -> Iterator[int]:
        for k in range(len(tasks)):
            if not taken[k]:
                taken[k] = 1
                yield k

    answers: dict[int, T] = {}
    with taken, ExitStack() as stack:
        pipes = []
        with suppress(OSError):  # no more processes are allowed
            for _ in range(count - 1):
                pipes.append(fork(lambda: {k: tasks[k]() for k in take()}, stack))
        for k in chain(stay, take()):
            answers[k] = tasks[k]()
            waiting = sum(one not in answers for one in stay)
            progress((sum(taken[:]) - waiting) / len(tasks))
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
