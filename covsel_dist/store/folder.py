"""A store in a folder, local or mounted."""

import errno
import os
import secrets
import shutil
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from covsel_dist.store.storage import DRAFT, PRIVATE, Storage

LOCK_FILE = "writer.lock"  # the first release's writer takes this lock, and no lease
_LOCK_SECONDS = 0.5
_SHARING_SECONDS = 10.0

T = TypeVar("T")


class Folder(Storage):
    is_local = True

    def __init__(self, path: Path) -> None:
        self._shown = str(path)
        self.path = Path(os.path.realpath(path))  # the working folder may change

    def __str__(self) -> str:
        return self._shown

    @property
    def address(self) -> str:
        return str(self.path)

    def exists(self) -> bool:
        return self.path.exists()

    def names(self, folder: str = "", start: str = "") -> list[str]:
        try:
            return [name for name in os.listdir(self.path / folder) if name.startswith(start)]
        except FileNotFoundError:
            return []

    def read(self, keys: Sequence[str]) -> list[bytes | None]:
        return [when_free(_content, os.path.join(self.path, key)) for key in keys]

    def write(self, files: Mapping[str, bytes | None], *, durable: bool = False) -> None:
        for key, content in files.items():
            file = self.path / key
            if content is not None:
                self._replace(file, content, durable)
            elif file.exists():
                when_free(self._guarded, file.unlink, True)

    def _replace(self, file: Path, content: bytes, durable: bool) -> None:
        beside = self.path / PRIVATE if file.parent == self.path else file.parent
        draft = beside / f"{secrets.token_hex(6)}{DRAFT}"
        if self.guard:
            self.guard()
        if not beside.is_dir():
            beside.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as stream:
                stream.write(content)
                if durable:
                    stream.flush()
                    os.fsync(stream.fileno())
            # A writer that is suspended just after this check finds that its draft is gone.
            when_free(self._guarded, draft.replace, file)
            if durable:
                _sync_names(file.parent)
        except BaseException:
            with suppress(OSError):
                draft.unlink()
            raise

    def _guarded(self, change: Callable[..., object], *arguments: object) -> None:
        if self.guard:
            self.guard()
        change(*arguments)

    def remove(self, folder: str) -> None:
        if (self.path / folder).is_dir():
            when_free(self._guarded, shutil.rmtree, self.path / folder)

    def reference_to(self, folder: Path) -> str:
        try:
            return Path(os.path.relpath(folder.resolve(), self.path)).as_posix()
        except ValueError:  # on another Windows drive
            return folder.resolve().as_posix()

    def referred_to(self, reference: str) -> Path:
        return (self.path / reference).resolve()

    def sync(self) -> None:
        # File by file, since `os.sync` would wait for every file system of a shared node.
        for file in self.path.glob("*/c.*"):
            with when_free(file.open, "r+b" if sys.platform == "win32" else "rb") as stream:
                os.fsync(stream.fileno())
        for folder in (*self.path.glob("*/"), self.path):
            _sync_names(folder)

    def discard_drafts(self) -> None:
        for draft in list(self.path.glob(f"*/*{DRAFT}")):
            with suppress(FileNotFoundError, PermissionError):  # on Windows, one that is still open
                draft.unlink()

    @contextmanager
    def lock(self) -> Iterator[bool]:
        (self.path / PRIVATE).mkdir(parents=True, exist_ok=True)
        if sys.platform == "win32":
            yield True
            return
        with (self.path / PRIVATE / LOCK_FILE).open("ab") as file:
            yield _flock(file.fileno())


def _sync_names(folder: Path) -> None:
    """Make renamings and deletions durable. Windows and some file systems have no way to."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _flock(descriptor: int) -> bool:
    """False if another process holds the lock. Where there is no `flock`, the lease has to do."""
    import fcntl

    deadline = time.monotonic() + _LOCK_SECONDS
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                return True
            if time.monotonic() > deadline:
                return False
            time.sleep(0.05)
        else:
            return True


def _content(file: str) -> bytes | None:
    try:
        with open(file, "rb") as stream:
            return stream.read()
    except (FileNotFoundError, NotADirectoryError):
        return None


def when_free(action: Callable[..., T], *arguments: Any, seconds: float = _SHARING_SECONDS) -> T:
    """Do something to a file, waiting if need be for another process to let go of it.

    Windows neither replaces nor deletes a file that a reader or a virus scanner has open. NFS
    calls a file stale if another host replaces it while it is read.
    """
    deadline, pause = time.monotonic() + seconds, 0.001
    while True:
        try:
            return action(*arguments)
        except OSError as error:
            shared = sys.platform == "win32" and isinstance(error, PermissionError)
            if not (shared or error.errno == errno.ESTALE) or time.monotonic() > deadline:
                raise
        time.sleep(pause := min(2 * pause, 0.1))
