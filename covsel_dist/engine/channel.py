"""What a Dask worker and its child process share: framed messages, and a marker file."""

import math
import mmap
import struct
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import IO

_LENGTH = struct.Struct("<Q")
_MARK = struct.Struct("<4qd")
IDLE = -1
COMPILING = "covsel-compiling"  # a child's message, and the topic of the Dask event that follows


def send(stream: IO[bytes], message: bytes) -> None:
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

    def set(self, cell: tuple[int, ...] = (IDLE,) * 4, since: float = math.inf) -> None:
        # One copy: `pack_into` clears the bytes first, and the worker might read them just then.
        self._memory[:] = _MARK.pack(*cell, since)

    def get(self) -> tuple[tuple[int, ...], float]:
        *cell, since = _MARK.unpack(self._memory[:])
        return tuple(cell), since
