"""A Dask worker's side of a task: each of its threads drives one child process.

The worker itself runs no method, so it survives whatever a method does. When a child crashes or
passes the time limit, the one cell that it was in is marked failed, and a new child carries on.
"""

import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from queue import Empty, SimpleQueue

from covsel_dist.core.errors import CovselError
from covsel_dist.engine.accidents import with_circumstances
from covsel_dist.engine.child import COMPILING, IDLE, READY, Marker, listen, send
from covsel_dist.engine.task import Task
from covsel_dist.numerics.processes import same_imports
from covsel_dist.store.block import Block, Cell, Score, cell_or_score

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_SAME_SET_ORDER = {"PYTHONHASHSEED": "0"}
_SERVE = "import sys; from covsel_dist.engine.child import serve; serve(sys.argv[1])"
_FROM_OUTSIDE = ("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2")

_lock = threading.Lock()
_children: dict[tuple[str, int], "_Child"] = {}  # by run and thread
_ended: set[str] = set()
_spares: list["_Child"] = []


class _ChildLost(Exception):
    """A child has crashed or passed the time limit, in this cell."""

    def __init__(self, cell: Cell | Score, cause: str, tries: int) -> None:
        self.cell, self.cause = cell, cause
        self.tries = tries  # it must happen this often in one cell to count as that cell's doing


def compute(run: str, request: bytes) -> bytes:
    """The child's pickled reply to a pickled `Task`."""
    task: Task = pickle.loads(request)
    losses: Counter[Cell | Score] = Counter()
    while child := _child_for(run):
        try:
            return child.ask(request, task.time_limit)
        except _ChildLost as lost:
            child.end()
            losses[lost.cell] += 1
            if losses[lost.cell] < lost.tries:
                continue
            if lost.cell.column == IDLE:
                return pickle.dumps(f"A worker cannot start computing. {lost.cause}")
            failing = Block.from_bytes(task.block)
            failing.fail(lost.cell, with_circumstances(lost.cause))
            # Stop after this replicate, so that the next crash cannot take its results too.
            task = replace(task, block=failing.to_bytes(), columns=lost.cell.column + 1)
            request = pickle.dumps(task)
    return pickle.dumps("The run has ended.")


def wait_for_child(run: str) -> None:
    """Until this thread's child could take a task. If it never can, `compute` will say why."""
    with suppress(CovselError, _ChildLost):
        if child := _child_for(run):
            child.ask(READY, None)


def end_run(run: str) -> None:
    """End a run's children in this process, and start no more for it."""
    with _lock:
        _ended.add(run)
        children = [_children.pop(key) for key in list(_children) if key[0] == run]
    for child in children:
        child.end()


@contextmanager
def started_early() -> Iterator[Callable[[int], None]]:
    """Children for workers yet to start in this process, which import while the driver sets up.

    The function that it gives brings their number up to a count.
    """
    mine: list[_Child] = []

    def end_unused() -> None:
        with _lock:
            unused = [child for child in mine if child not in _children.values()]
            _spares[:] = [child for child in _spares if child not in mine]
        mine.clear()
        for child in unused:
            child.end()

    def start(count: int) -> None:
        # A user's file may have changed them as it was loaded, and its functions rely on that.
        if mine and mine[0].environment != _environment():
            end_unused()
        while len(mine) < count:
            mine.append(_Child())
            with _lock:
                _spares.append(mine[-1])

    try:
        yield start
    finally:
        end_unused()


def _report_compiling() -> None:
    from distributed import get_worker

    from covsel_dist.numerics.jit import announce_compiling

    try:
        get_worker().log_event(COMPILING, None)
    except ValueError:  # not within a Dask worker, so this is the driver
        announce_compiling()


def _environment() -> tuple[dict[str, str], int]:
    """The variables that a child is given, and which folder it works in."""
    return os.environ | _ONE_THREAD | _SAME_SET_ORDER | same_imports(), os.stat(os.curdir).st_ino


def _child_for(run: str) -> "_Child | None":
    with _lock:
        if run in _ended:
            return None
        for key in [key for key, child in _children.items() if child.process.poll() is not None]:
            _children.pop(key).end()
        key = run, threading.get_ident()
        if key not in _children:
            _children[key] = _spares.pop() if _spares else _Child()
        return _children[key]


class _Child:
    """A running child process, as its worker sees it."""

    def __init__(self) -> None:
        try:
            self.environment = _environment()
            with tempfile.NamedTemporaryFile(prefix="covsel-", delete=False) as file:
                file.write(bytes(Marker.SIZE))
            self._path, self._marker = file.name, Marker(file.name)
            self._marker.set()
            # A group of its own keeps Ctrl-C from reaching it: the driver decides what ends.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _SERVE, file.name],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=self.environment[0],
                process_group=0 if os.name == "posix" else None,
            )
        except OSError as error:
            raise CovselError(f"A worker cannot start a process: {error}.") from None
        self._ended = False
        assert self.process.stdin and self.process.stdout
        self._requests, self._output = self.process.stdin, self.process.stdout

    @cached_property
    def _replies(self) -> SimpleQueue[bytes]:
        """Not before the first task, since a process with a second thread cannot be copied."""
        return listen(self._output)

    def ask(self, request: bytes, time_limit: float | None) -> bytes:
        """Send a task, and wait for the reply. Raises `_ChildLost` if none is going to come."""
        with suppress(OSError, ValueError):  # it has died, as the loop will find
            send(self._requests, request)
        tick = min(0.5, time_limit / 20) if time_limit else 0.5
        watched, running = None, 0.0  # a cell, and for how long it has been seen to run
        while self.process.poll() is None:
            with suppress(Empty, subprocess.TimeoutExpired):
                if (reply := self._replies.get(timeout=tick)) == COMPILING.encode():
                    _report_compiling()
                    continue
                if reply:
                    return reply
                self.process.wait(timeout=1)
            cell, since = self._marker.get()
            if not time_limit or math.isinf(since):
                continue
            # The clock goes on while a job is suspended, but this loop does not: so count turns.
            running = running + tick * (not self._is_stopped()) if cell == watched else 0.0
            watched = cell
            if min(running, time.monotonic() - since) <= time_limit:
                continue
            if self._is_stopped(or_descendant=True):
                running = 0.0
            elif (cell, since) == self._marker.get():
                cause = f"It passed the time limit of {time_limit:g} s."
                raise _ChildLost(cell_or_score(cell), cause, 1)
        place, code = cell_or_score(self._marker.get()[0]), self.process.returncode
        name = {-s.value: s.name for s in signal.Signals}.get(code, f"exit code {code}")
        memory = ", perhaps for lack of memory" if name == "SIGKILL" else ""
        tries = 8 if place.column == IDLE else 3 if name in _FROM_OUTSIDE else 2
        raise _ChildLost(place, f"The worker's process crashed ({name}){memory}.", tries)

    def _is_stopped(self, or_descendant: bool = False) -> bool:
        import psutil

        with suppress(psutil.Error):
            child = psutil.Process(self.process.pid)
            family = [child, *(child.children(recursive=True) if or_descendant else ())]
            return any(process.status() == psutil.STATUS_STOPPED for process in family)
        return False

    def end(self) -> None:
        with suppress(OSError):
            # With any that a method started, such as R, which a crash leaves behind.
            if hasattr(os, "killpg") and not self._ended:
                os.killpg(self.process.pid, signal.SIGKILL)
        self._ended = True
        self.process.kill()
        self.process.wait()
        with suppress(OSError):
            self._requests.close()
        if "_replies" not in vars(self):
            self._output.close()
        with suppress(OSError):
            os.unlink(self._path)
