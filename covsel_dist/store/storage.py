"""Where a store's files are kept: the interface, and a folder, local or mounted.

The rest of the package knows a store's place only through `Storage`.
"""

from __future__ import annotations

import errno
import os
import secrets
import shutil
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

from covsel_dist.core.errors import CovselError

# Our own files go in an array's folder, where Zarr does not look for members of the group.
PRIVATE = "status"
DRAFT = ".partial"  # ends the name of a file that is still being written

LOCK_FILE = "writer.lock"  # the first release's writer takes this lock, and no lease
_LOCK_SECONDS = 0.5
_SHARING_SECONDS = 10.0

T = TypeVar("T")


class Storage(ABC):
    """Files by key, such as "estimate/zarr.json". Every failure to reach them is an `OSError`.

    `str` gives the store's name for messages. Two are equal if they are the same place.
    """

    #: Called just before each change. The writer's lease puts here a check that can raise.
    guard: Callable[[], None] | None = None
    #: Whether it answers at once, which a server may not.
    is_local = False
    #: How many seconds to wait for a server that has gone away, and whom to tell of such waits.
    patience = 600.0
    warn: Callable[[str], None] = staticmethod(lambda text: None)

    @property
    @abstractmethod
    def address(self) -> str:
        """The absolute path, or the URL."""

    @abstractmethod
    def exists(self) -> bool:
        """Whether there is anything at all in this place."""

    @abstractmethod
    def names(self, folder: str = "") -> list[str]:
        """Those of the files and folders directly in a folder, if there is one."""

    @abstractmethod
    def read(self, keys: Sequence[str]) -> list[bytes | None]:
        """Each file's content, or None if there is no such file. They are read in any order."""

    @abstractmethod
    def write(self, files: Mapping[str, bytes | None], *, durable: bool = False) -> None:
        """Replace each file atomically, in any order. None deletes it.

        A `durable` file outlasts a power cut.
        """

    @abstractmethod
    def remove(self, folder: str) -> None:
        """Delete a folder with the files in it, if there is one."""

    def reference_to(self, folder: Path) -> str:
        """How the manifest names a local folder, such as the study's."""
        return folder.resolve().as_posix()

    def referred_to(self, reference: str) -> Path:
        """The local folder that the manifest names so."""
        return Path(reference).resolve()

    def sync(self) -> None:  # noqa: B027
        """Make all that has been written durable."""

    def discard_drafts(self) -> None:  # noqa: B027
        """Delete unfinished writes, so that whoever began them cannot finish them."""

    def lock(self) -> AbstractContextManager[bool]:
        """Hold the system's own lock, if it has one. False if someone else holds it."""
        return nullcontext(True)

    def update(self, files: Mapping[str, bytes | None], *, durable: bool = False) -> None:
        """Write those of the files that differ from what is there."""
        found = zip(files.items(), self.read(list(files)), strict=True)
        self.write({key: new for (key, new), old in found if new != old}, durable=durable)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Storage) and self.address == other.address

    def __hash__(self) -> int:
        return hash(self.address)


@contextmanager
def reading(store: Storage) -> Iterator[None]:
    """Inside it, a failure to reach the store becomes a message for the user."""
    try:
        yield
    except OSError as error:
        raise CovselError(f"Cannot read the store {store}: {_cause(error)}.") from None


@contextmanager
def writing(store: Storage) -> Iterator[None]:
    """As `reading`, for code that changes the store."""
    try:
        yield
    except OSError as error:
        raise CovselError(
            f"Cannot write to the store {store}: {_cause(error)}. What it holds is safe. "
            "Once that is put right, the same command carries on."
        ) from None


def _cause(error: OSError) -> str:
    return str(error.strerror or error).rstrip(".")


class FolderStorage(Storage):
    """A store in a folder. Each file is written as a draft, and then renamed."""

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

    def names(self, folder: str = "") -> list[str]:
        try:
            return os.listdir(self.path / folder)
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
