"""The file that is being read: unpacking it, its library, and the choice among its tables."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import Any

from covsel_dist.core.errors import CovselError, listing, option, suggest
from covsel_dist.tables.cells import shown
from covsel_dist.tables.names import loose, matches
from covsel_dist.tables.raw import Request


@dataclass(frozen=True)
class InputFile:
    """A file that is being read."""

    name: str  # as the user knows it
    path: Path  # its content, unpacked
    origin: Path  # the file before it was decompressed, beside which others may lie
    scratch: Path  # a folder that lasts while the file is read

    def head(self) -> bytes:
        with self.path.open("rb") as file:
            return file.read(1024)

    def library(self, module: str) -> Any:
        try:
            return import_module(module)
        except ImportError:
            raise CovselError(
                f"Reading {self.name} needs {module.partition('.')[0]}, which is in the extra "
                "'formats'. Install it from the project's folder with: pip install \".[formats]\""
            ) from None


def choose(
    tables: Sequence[str],
    noun: str,
    source: str,
    request: Request,
    score: Callable[[str], tuple[int, int]],
) -> str:
    """The table that the user names, or the one that holds the wanted columns.

    `score` gives the number of wanted names that a table has, and then its width.
    """
    if (given := request.options.get("sheet")) is not None:
        if found := matches(str(given), tables):
            return found[0]
        if str(given).isdecimal() and 1 <= int(given) <= len(tables):
            return tables[int(given) - 1]
        raise CovselError(f"{source} has no {noun} {shown(given)}. {suggest(str(given), tables)}")
    if len(tables) == 1:
        return tables[0]
    scores = {name: score(name) for name in tables}
    fitting = [name for name in tables if scores[name] > (len(request.wanted), 0)]
    if len(fitting) > 1:
        raise CovselError(
            f"{source} has several {noun}s that could be meant: {listing(map(shown, fitting))}. "
            f"Choose one, as in {option('sheet', fitting[0])}."
        )
    return max(tables, key=scores.__getitem__)


def score_names(names: Sequence[str], request: Request) -> tuple[int, int]:
    """How well a table fits: how many of the wanted names it has, and then its width."""
    return len(set(map(loose, names)) & set(map(loose, request.wanted))), len(names)


MOST_BYTES = 500_000_000
_MOST_MEMBERS = 10_000

Opener = Callable[[InputFile], AbstractContextManager[Any]]


def _arrow_codec(codec: str) -> Opener:
    return lambda source: source.library("pyarrow").input_stream(str(source.path), codec)


_COMPRESSIONS: dict[bytes, Opener] = {
    rb"\x1f\x8b": lambda source: gzip.open(source.path),  # noqa: SIM115
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": lambda source: bz2.open(source.path),  # noqa: SIM115
    rb"\xfd7zXZ|\x5d\0\0[\0\x80]": lambda source: lzma.open(source.path),  # noqa: SIM115
    rb"\x28\xb5\x2f\xfd": _arrow_codec("zstd"),
    rb"\x04\x22\x4d\x18": _arrow_codec("lz4"),
}


def decompressed(source: InputFile) -> InputFile | None:
    """The content of a compressed file, or None if it is not one."""
    for mark, opener in _COMPRESSIONS.items():
        if re.match(mark, source.head()):
            with opener(source) as stream:
                return copy_to_scratch(stream, source)
    return None


def copy_to_scratch(stream: Any, source: InputFile) -> InputFile:
    """Copy a stream to a scratch file, in which a library can seek."""
    path = Path(tempfile.mkdtemp(dir=source.scratch), "content")
    _copy(stream, path, source.name, 0)
    return replace(source, path=path)


def save_to_scratch(content: bytes, source: InputFile) -> InputFile:
    return copy_to_scratch(io.BytesIO(content), source)


def unzipped(source: InputFile) -> Path:
    """The scratch folder into which a zip archive has been unpacked."""
    with zipfile.ZipFile(source.path) as archive:
        members = [(part.filename, part) for part in archive.infolist() if not part.is_dir()]
        return _extracted(members, archive.open, source)


def untarred(source: InputFile) -> Path:
    """The scratch folder into which a tar archive has been unpacked."""
    with tarfile.open(source.path, "r:") as archive:
        members = ((part.name, part) for part in archive if part.isfile())
        return _extracted(members, archive.extractfile, source)


def visible_files(folder: Path) -> list[Path]:
    """A folder's files, but for the hidden ones that systems and Spark leave behind."""

    def hidden(part: str) -> bool:
        return part.startswith((".", "_", "~$")) and "=" not in part

    found = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return [path for path in found if not any(map(hidden, path.relative_to(folder).parts))]


def check_bytes(size: int, name: str) -> None:
    """Refuse content that is past the limit of size."""
    if size > MOST_BYTES:
        raise CovselError(
            f"{name} holds more than {MOST_BYTES // 10**6} MB of data, which is the limit. "
            "Save the columns that you need, or use Parquet."
        )


def _extracted(
    members: Iterable[tuple[str, Any]], opener: Callable[[Any], Any], source: InputFile
) -> Path:
    folder, size = Path(tempfile.mkdtemp(dir=source.scratch)), 0
    for count, (name, member) in enumerate(members):
        if count == _MOST_MEMBERS:
            raise CovselError(f"{source.name} holds more than {_MOST_MEMBERS:,} files.")
        # Whatever a member is called, it stays inside the folder.
        parts = PurePosixPath(re.sub(r'[<>:"|?*]', "-", name.replace("\\", "/"))).parts
        path = folder.joinpath(*(part for part in parts if part.strip("/. ")))
        path.parent.mkdir(parents=True, exist_ok=True)
        with opener(member) as stream:
            size = _copy(stream, path, source.name, size)
    return folder


def _copy(stream: Any, path: Path, name: str, size: int) -> int:
    with path.open("wb") as file:
        while chunk := stream.read(1 << 22):
            size += len(chunk)
            check_bytes(size, name)
            file.write(chunk)
    return size
