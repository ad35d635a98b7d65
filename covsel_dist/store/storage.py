"""Where a store's files are kept. The rest of the package knows a store only through this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from covsel_dist._errors import CovselError

# Our own files go in an array's folder, where Zarr does not look for members of the group.
PRIVATE = "status"
DRAFT = ".partial"  # ends the name of a file that is still being written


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
    def names(self, folder: str = "", start: str = "") -> list[str]:
        """Those that start so, of the files and folders directly in a folder, if there is one."""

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

    @abstractmethod
    def reference_to(self, folder: Path) -> str:
        """How the manifest names a local folder, such as the study's."""

    @abstractmethod
    def referred_to(self, reference: str) -> Path:
        """The local folder that the manifest names so."""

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
    try:
        yield
    except OSError as error:
        raise CovselError(f"Cannot read the store {store}: {_cause(error)}.") from None


@contextmanager
def writing(store: Storage) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CovselError(
            f"Cannot write to the store {store}: {_cause(error)}. What it holds is safe. "
            "Once that is put right, the same command carries on."
        ) from None


def _cause(error: OSError) -> str:
    return str(error.strerror or error).rstrip(".")
