"""An R file with the files that it reads while it is loaded, which travel to the workers with it.

R asks before it reads any file of the user's, and is pointed to a copy. So every worker runs the
same code, whether it cannot see the user's folder or sees it edited.
"""

import hashlib
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

_LARGEST = 10_000_000  # bytes; a larger file is read where it lies


@dataclass(eq=False)
class RScript:
    """Paths are absolute, as they are on the machine that runs the study."""

    path: str
    folder: str  # the study's, which is R's working directory
    contents: dict[str, bytes] = field(default_factory=dict)
    code: dict[str, str] = field(default_factory=dict)  # the files of R code, and their encodings
    large: list[str] = field(default_factory=list)
    complete: bool = False  # until then, each file that R asks for is added

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @cached_property
    def key(self) -> str:
        """The same for scripts that one R process can serve. For use once it is complete."""
        digests = {path: hashlib.sha256(data).hexdigest() for path, data in self.contents.items()}
        return hashlib.sha256(ascii((self.path, self.folder, digests)).encode()).hexdigest()

    def find(self, path: str, folder: str) -> str | None:
        """The file that R means: in its working directory, or else beside one of its scripts."""
        for home in (folder, *map(os.path.dirname, reversed(self.code))):
            found = os.path.normpath(os.path.join(home, path))
            if found in self.contents or found in self.large:
                return found
            is_device = found.startswith(("/dev/", "/proc/", "/sys/"))
            if not self.complete and os.path.isfile(found) and not is_device:
                return found
        return None

    def add(self, path: str, code: bool, recode: bool) -> None:
        """`recode` says that R expects UTF-8, and has not been told of any other encoding."""
        if self.complete or path in self.contents or path in self.large:
            return
        if not code and os.path.getsize(path) > _LARGEST:
            self.large.append(path)
            return
        data = Path(path).read_bytes()
        self.contents[path] = data = _as_utf8(data) if recode else data
        if code:
            self.code[path] = "native.enc" if _as_utf8(data) == data else "latin1"


class Copies:
    """A script's files under a temporary folder, in the layout that they have at home."""

    def __init__(self, script: RScript, root: Path) -> None:
        self._script, self._root = script, str(root.resolve())
        self._written: set[str] = set()
        self.folder = script.folder
        if not os.path.isdir(self.folder):
            self.folder = self._root + script.folder
            os.makedirs(self.folder)
            for path in script.contents:  # for file.exists() and list.files()
                self.of(path)

    def of(self, path: str) -> str:
        if path not in self._script.contents:
            return path
        copy = Path(self._root + path)
        if path not in self._written:
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(self._script.contents[path])
            self._written.add(path)
        return str(copy)

    def in_view(self, path: str) -> str:
        """The path from which a script can find its neighbours."""
        return path if self.folder == self._script.folder else self._root + path

    def to_read(self, path: str, folder: str, code: bool, recode: bool) -> str | None:
        """Where R is to read this file, or None if it is not one of the script's."""
        found = self._script.find(path.removeprefix(self._root), folder.removeprefix(self._root))
        if found is None:
            return None
        self._script.add(found, code, recode)
        return self.of(found)


def _as_utf8(data: bytes) -> bytes:
    """Editors on Windows add a byte-order mark, or write UTF-16 or Windows-1252."""
    from covsel_dist.tables.encoding import decode_cell

    return decode_cell(data).removeprefix("\ufeff").encode()
