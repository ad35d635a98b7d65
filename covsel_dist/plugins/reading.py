"""The files that users' functions read or run during their calls, with a digest of each."""

import functools
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from covsel_dist.plugins.python.inspection import is_installed, is_users_file
from covsel_dist.plugins.python.script import syntax_digest

_SYSTEM = ("/dev/", "/etc/", "/proc/", "/sys/", "/usr/")
_MOST_FILES = 200
_running: list["FilesRead"] = []


class FilesRead:
    """Those of one function, but not the ones that it writes itself."""

    def __init__(self) -> None:
        self._read: set[tuple[str, str]] = set()
        self._written: set[str] = set()

    @contextmanager
    def watching(self) -> Iterator[None]:
        _running.append(self)
        try:
            yield
        finally:
            _running.pop()

    def note(self, file: str, writing: bool = False) -> None:
        path = os.path.abspath(file)
        if writing:
            self._written.add(path)
        elif len(self._read) < _MOST_FILES and (digest := file_digest(path)):
            self._read.add((path, digest))

    def found(self) -> list[tuple[str, str]]:
        """Each path with its digest, and with several if the file changed meanwhile."""
        return sorted(x for x in self._read if x[0] not in self._written and os.path.isfile(x[0]))


def note_read(file: str, writing: bool = False) -> None:
    """Tell the running function's `FilesRead` of a file."""
    if _running and not (file.startswith(_SYSTEM) or "__pycache__" in file or is_installed(file)):
        files, _running[:] = list(_running), []  # taking the digest opens the file too
        try:
            files[-1].note(file, writing)
        finally:
            _running[:] = files


def audit(event: str, arguments: tuple[Any, ...]) -> None:
    """For `sys.addaudithook`, which cannot be undone, and so is only for a worker's own process."""
    if event == "exec" and is_users_file(file := getattr(arguments[0], "co_filename", None)):
        note_read(str(file))
    elif event == "open" and _running and isinstance(arguments[0], str | os.PathLike):
        path, _, flags = arguments
        note_read(os.fsdecode(path), bool(flags & (os.O_WRONLY | os.O_RDWR)))


def file_digest(path: str) -> str | None:
    """None if there is no such file."""
    with suppress(OSError, ValueError):
        if os.path.isfile(path):
            stat = os.stat(path)
            return _digest(path, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
    return None


@functools.lru_cache(maxsize=1024)
def _digest(path: str, *version: int) -> str:
    if path.endswith(".py"):
        return syntax_digest(Path(path).read_bytes())
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]
