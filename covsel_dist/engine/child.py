"""The process that does a worker's computing, and how the worker talks to it.

Tasks and replies pass through pipes. The child marks each cell in a shared file as it begins, so
that if it crashes or hangs, the worker knows where.
"""

import functools
import gc
import io
import math
import mmap
import os
import pickle
import signal
import struct
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from queue import Empty, SimpleQueue
from typing import IO, TYPE_CHECKING, Any

from covsel_dist.numerics.processes import die_with_parent

if TYPE_CHECKING:
    from covsel_dist.engine.task import Reply, Task

_IDLE_SECONDS = 300  # then its driver has presumably gone
# As multiples of a batch's planned time, so that little work is ever at risk:
_LAST_REPLICATE = 1.7  # no replicate is begun after this
_LAST_CELL = 3.4  # nor any cell after this

_LENGTH = struct.Struct("<Q")
_MARK = struct.Struct("<5qd")
IDLE = -1
COMPILING = "covsel-compiling"  # a child's message, and the topic of the Dask event that follows
READY = b"ready"  # a request that a child returns as soon as it could take a task


def send(stream: IO[bytes], message: bytes) -> None:
    """Write one message, after its length."""
    stream.write(_LENGTH.pack(len(message)))
    stream.write(message)
    stream.flush()


def listen(stream: IO[bytes], at_end: Callable[[], object] = lambda: None) -> SimpleQueue[bytes]:
    """A queue of the stream's messages, which ends with an empty one."""
    messages: SimpleQueue[bytes] = SimpleQueue()

    def read() -> None:
        with stream:
            while len(header := stream.read(_LENGTH.size)) == _LENGTH.size:
                (length,) = _LENGTH.unpack(header)
                if len(message := stream.read(length)) < length:
                    break
                messages.put(message)
        messages.put(b"")
        at_end()

    threading.Thread(target=read, daemon=True).start()
    return messages


class Marker:
    """Which cell the child is in, and since when. It is mapped memory, so it outlives a crash."""

    SIZE = _MARK.size

    def __init__(self, path: str) -> None:
        with open(path, "r+b") as file:
            self._memory = mmap.mmap(file.fileno(), self.SIZE)

    def set(self, cell: tuple[int, ...] = (IDLE,) * 5, since: float = math.inf) -> None:
        # One copy: `pack_into` clears the bytes first, and the worker might read them just then.
        self._memory[:] = _MARK.pack(*(*cell, IDLE)[:5], since)

    def get(self) -> tuple[tuple[int, ...], float]:
        *cell, since = _MARK.unpack(self._memory[:])
        return tuple(cell), since


def serve(marker_path: str) -> None:
    die_with_parent()
    # Users' functions may print or read, and must not reach the pipes.
    incoming, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr = io.TextIOWrapper(
        io.BufferedWriter(_Log(2, "w", closefd=False)),
        sys.stderr.encoding,
        "backslashreplace",
        line_buffering=True,
    )
    marker = Marker(marker_path)
    with suppress(OSError):
        os.unlink(marker_path)
    requests = listen(incoming, at_end=_end)
    gc.disable()  # until the imports are done, which make many objects and little garbage
    watch = _Watch(marker)
    with suppress(Empty, BrokenPipeError):
        from covsel_dist.numerics.jit import on_compiling
        from covsel_dist.numerics.linear import warm_up
        from covsel_dist.plugins.randomness import own_globals
        from covsel_dist.plugins.setting_up import stop_clock_with

        own_globals()
        stop_clock_with(watch.paused)
        import_module("covsel_dist.engine.repeating")  # with all that a replicate needs
        warm_up()
        with on_compiling(functools.partial(send, replies, COMPILING.encode())):
            while request := requests.get(timeout=_IDLE_SECONDS):
                if request == READY:
                    send(replies, READY)
                else:
                    send(replies, pickle.dumps(_answer(pickle.loads(request), watch)))
    _end()


class _Log(io.FileIO):
    """Drops what cannot be written: a `print` to a full or closed log must not fail a method."""

    def write(self, data: Any) -> int:
        with suppress(OSError):
            if (written := super().write(data)) is not None:
                return written
        return len(data)


def _end() -> None:
    """With any process that a method has started. Where there are groups, this one leads its."""
    if hasattr(os, "killpg") and os.getpgrp() == os.getpid():
        os.killpg(0, signal.SIGKILL)
    os._exit(0)


def _answer(task: "Task", watch: "_Watch") -> "Reply | str":
    from covsel_dist.engine.groups import in_groups
    from covsel_dist.engine.repeating import unrepeatable
    from covsel_dist.engine.task import Reply
    from covsel_dist.engine.versions import imported_since, versions
    from covsel_dist.plugins.errors import explain
    from covsel_dist.plugins.setting_up import r_versions
    from covsel_dist.store.block import Block

    if task.folder not in sys.path:  # for a function that imports its neighbours when it is called
        sys.path.append(task.folder)
    ours = _own_modules()
    try:
        job = _load(task.job)
    except Exception as error:
        return f"A worker cannot load the study's functions. {explain(error)}"
    if job.own_functions or task.time_limit:
        _follow_events(watch)
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
    block, tables = Block.from_bytes(task.block), pickle.loads(task.tables)
    ends: list[float] = []
    differing, repeat = [], task.repeat
    watch.start(task.seconds)
    columns = job.unfinished(block)[: task.columns].nonzero()[0].tolist()
    for group in in_groups(job, block, columns, tables, watch, task.time_limit):
        if repeat and (first := group[0]).is_drawn:
            before = Block.from_bytes(task.block)
            with watch.aside():
                differing = unrepeatable(
                    job, before, block, first.column, first.data, repeat, watch
                )
            repeat = ()
        if any(replicate.stopped for replicate in group):
            break
        ends += [watch.elapsed()] * len(group)
    seconds = watch.stop()
    if len(ends) > 1:  # the first may have paid for cold caches, which say nothing about the pace
        seconds = min(seconds, (seconds - ends[0]) * len(ends) / (len(ends) - 1))
    sys.stdout.flush()
    files = {owner: function.files.found() for owner, function in job.own_functions.items()}
    software = versions() | (imported_since(ours) | r_versions if job.own_functions else {})
    return Reply(block, seconds, software, differing, files)


@functools.cache
def _follow_events(watch: "_Watch") -> None:
    """From now on, note the files that users' functions read, and allow time for each import."""
    from covsel_dist.plugins.python.inspection import is_installed
    from covsel_dist.plugins.reading import audit

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in ("exec", "open"):
            if event == "exec" and is_installed(getattr(arguments[0], "co_filename", "")):
                watch.restart_cell()
            audit(event, arguments)

    sys.addaudithook(hook)


@functools.cache
def _own_modules() -> set[str]:
    """Those that were imported before the first task."""
    return set(sys.modules)


@functools.lru_cache(maxsize=8)
def _load(job: bytes) -> Any:
    from threadpoolctl import threadpool_limits

    loaded = pickle.loads(job)
    for function in loaded.own_functions.values():
        function.prepare()
    threadpool_limits(1)
    return loaded


class _Watch:
    """Marks each cell as it begins, and ends a batch that has run long enough."""

    def __init__(self, marker: Marker) -> None:
        from numba.core import event

        from covsel_dist.numerics.jit import WAITING

        self._marker = marker
        self._pauses, self._paused, self._since = 0, 0.0, math.inf
        self.start(math.inf)
        hooks = {"on_start": lambda *_: self._pause(), "on_end": lambda *_: self._resume()}
        for kind in ("numba:compiler_lock", WAITING):
            event.register(kind, type("Clock", (event.Listener,), hooks)())

    def start(self, planned: float) -> None:
        self._started, self._planned, self._cells = time.monotonic(), planned, 0

    def stop(self) -> float:
        self._marker.set()
        return self.elapsed()

    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def begin(self, cell: Any) -> bool:
        now = time.monotonic()
        limit = self._planned * (_LAST_REPLICATE if cell.method < 0 else _LAST_CELL)
        # A score is never put off, since the row effects that it may need would be lost.
        if self._cells and now - self._started > limit and not hasattr(cell, "measure"):
            return False
        self._cells += cell.method >= 0
        self._marker.set(cell, now)
        return True

    def restart_cell(self) -> None:
        cell, since = self._marker.get()
        if math.isfinite(since):
            self._marker.set(cell, time.monotonic())

    def failed(self, cell: Any, error: BaseException) -> None:
        self._cells += 1

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Cells inside it have their time limits, but are no part of the batch's time."""
        planned, self._planned, spent = self._planned, math.inf, self.elapsed()
        yield
        self._planned, self._started = planned, time.monotonic() - spent

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Starting R and compiling happen once, and count towards no limit, stored time or pace."""
        self._pause()
        try:
            yield
        finally:
            self._resume()

    def _pause(self) -> None:
        self._pauses += 1
        if self._pauses == 1:
            cell, self._since = self._marker.get()
            self._paused = time.monotonic()
            self._marker.set(cell)

    def _resume(self) -> None:
        self._pauses -= 1
        if not self._pauses:
            lost = time.monotonic() - self._paused
            self._started += lost
            self._marker.set(self._marker.get()[0], self._since + lost)
