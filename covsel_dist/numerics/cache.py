"""Checks around the files in which Numba keeps a function's machine code.

Numba notices an edit only in the function's own file, numbers the code for different processors
without a lock, and loads whatever bytes it finds. So the files' names carry digests of the sources
and of the machine, and the files are used only if they match their checksum.
"""

import functools
import hashlib
import inspect
import os
import pickle
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from covsel_dist.numerics.vectors import processor

_LOCK_SECONDS = 60  # to wait for another process, which may have been suspended
_ALWAYS_USED = ("jit.py", "vectors.py", "instructions.py")


def cache_name(function: Callable[..., Any]) -> str:
    """The function's name, a digest of the sources of its code, and one of what compiles it."""
    sources = hashlib.sha256(b"".join(_sources(function, set()))).hexdigest()
    return f"{function.__name__}-{sources[:12]}-{_machine()}"


def _sources(function: Callable[..., Any], seen: set[object]) -> Iterator[bytes]:
    """The files of a function and of all that it calls, and the constants that they name."""
    seen.add(function)
    yield source_digest(inspect.getfile(function))
    names, scopes = function.__code__.co_names, [function.__globals__]
    for scope in scopes:
        for value in (scope[name] for name in names if name in scope):
            if inspect.ismodule(value):
                if value.__name__.startswith("covsel_dist") and all(
                    vars(value) is not s for s in scopes
                ):
                    scopes.append(vars(value))
            elif hasattr(value, "py_func"):
                if value.py_func not in seen:
                    yield from _sources(value.py_func, seen)
            elif hasattr(value, "_fields"):  # a named tuple's class
                yield repr(value._fields).encode()
            elif not callable(value):
                yield pickle.dumps(value, protocol=5)


@functools.cache
def source_digest(file: str) -> bytes:
    """The digest of a file, and of those that say how to compile it, as they first were."""
    digest = hashlib.sha256()
    for path in (Path(file), *map(Path(__file__).with_name, _ALWAYS_USED)):
        with suppress(OSError):  # code without a file is not cached
            digest.update(path.read_bytes())
    return digest.digest()


@functools.cache
def _machine() -> str:
    described = processor(), sys.implementation.cache_tag, version("numba"), version("llvmlite")
    return hashlib.sha256(repr(described).encode()).hexdigest()[:8]


class CacheFiles:
    """The files in one folder of a function whose `__qualname__` is its `cache_name`."""

    def __init__(self, folder: str | Path, function: Callable[..., Any]) -> None:
        self._folder, self._function = Path(folder), function
        self._source = Path(inspect.getfile(function))
        self._stem = f"{self._source.stem}.{function.__qualname__}"
        self._checksum_file = self._folder / f"{self._stem}.sha256"

    def intact(self) -> bool:
        """Whether there is code, and it is just as it was written."""
        with suppress(OSError):
            return self._checksum_file.read_bytes() == self._checksum()
        return False

    def write_checksum(self) -> None:
        self._checksum_file.write_bytes(self._checksum())

    def read_only_copy(self) -> Self | None:
        """The same files in a folder that Numba passes over, as one in a container's image."""
        chosen = os.environ.get("NUMBA_CACHE_DIR")
        folders = [
            self._source.with_name("__pycache__"),
            *(Path(chosen).glob("*") if chosen else ()),
        ]
        copies = (type(self)(f, self._function) for f in folders if not os.access(f, os.W_OK))
        return next((copy for copy in copies if copy.intact()), None)

    @contextmanager
    def repairing(self, original: Self | None) -> Iterator[None]:
        """A block for one process at a time to compile in, with no bad or outdated file left."""
        from filelock import FileLock

        function, sources, _ = self._stem.rsplit("-", 2)
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):  # a timeout, or a disk without locks
                stack.enter_context(FileLock(self._folder / f"{function}.lock", _LOCK_SECONDS))
            if not self.intact():
                for file in self._folder.glob(f"{function}-*"):
                    if file.name.startswith(self._stem) or sources not in file.name:
                        file.unlink(missing_ok=True)
                for file in original._files() if original else ():
                    shutil.copyfile(file, self._folder / file.name)
            yield
            self.write_checksum()

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob(f"{self._stem}*.nb[ci]"))

    def _checksum(self) -> bytes:
        if not any(file.suffix == ".nbc" for file in self._files()):
            raise FileNotFoundError(self._stem)
        digest = hashlib.sha256()
        for file in self._files():
            digest.update(file.name.encode() + file.read_bytes())
        return digest.hexdigest().encode()
