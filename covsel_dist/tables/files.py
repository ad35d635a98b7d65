"""Open whatever the user hands over. A file is known by its first bytes, not by its name."""

import bz2
import gzip
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from covsel_dist._errors import CovselError, suggest
from covsel_dist.tables import formats
from covsel_dist.tables.delimited import read_delimited
from covsel_dist.tables.options import TableOptions
from covsel_dist.tables.raw import RawTable, from_frame

MOST_BYTES = 500_000_000

Reader = Callable[[Path, Sequence[str], TableOptions], RawTable]

_SAS = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_OLD_STATA = tuple(bytes([version, order, 1]) for version in range(104, 116) for order in (1, 2))
_READERS: list[tuple[bytes | tuple[bytes, ...], str, Reader]] = [
    (b"PK\x03\x04", "an Excel workbook", formats.read_xlsx),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook", formats.read_xls),
    (b"PAR1\x15", "a Parquet file", formats.read_parquet),
    ((b"<stata_dta>", *_OLD_STATA), "a Stata file", partial(formats.read_labelled, "read_dta")),
    ((b"$FL2", b"$FL3"), "an SPSS file", partial(formats.read_labelled, "read_sav")),
    (_SAS, "a SAS file", partial(formats.read_labelled, "read_sas7bdat")),
    (b"HEADER RECORD*", "a SAS transport file", partial(formats.read_labelled, "read_xport")),
]
_COMPRESSED: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_UNREAD = {
    ".rds": "R",
    ".rda": "R",
    ".rdata": "R",
    ".ods": "OpenDocument",
    ".numbers": "Numbers",
    ".xlsb": "binary Excel",
    ".json": "JSON",
    ".feather": "Feather",
}


def read_table(data: Any, wanted: Sequence[str], options: TableOptions) -> RawTable:
    """`wanted` are names that the header must hold: they tell it from titles and other sheets."""
    if isinstance(data, str | os.PathLike):
        return _read_path(Path(data).expanduser(), wanted, options)
    if hasattr(data, "to_pandas"):  # Polars, Arrow, xarray
        data = data.to_pandas()
    elif isinstance(data, Mapping):
        try:
            data = pd.DataFrame(dict(data))
        except ValueError as error:
            raise CovselError(f"The columns do not make a table: {error}.") from None
    if not isinstance(data, pd.DataFrame):
        raise CovselError(f"The data must be a data frame or a path, not {type(data).__name__}.")
    return from_frame(data, "The data frame")


def _read_path(path: Path, wanted: Sequence[str], options: TableOptions) -> RawTable:
    if kind := _UNREAD.get(path.suffix.lower()):
        raise CovselError(
            f"{path.name}: {kind} files cannot be read. Save the table as CSV, Excel, Parquet, "
            "Stata, SPSS or SAS."
        )
    try:
        if str(path) == "-":
            return read_delimited(_bounded(sys.stdin.buffer, path), "The input", wanted, options)
        with path.open("rb") as file:
            head = file.peek(64)
            for mark, kind, reader in _READERS:
                if head.startswith(mark):
                    return _read_binary(reader, kind, path, wanted, options)
            _check_bytes(path.stat().st_size, path)
            opener = next((o for mark, o in _COMPRESSED.items() if head.startswith(mark)), None)
            with opener(path) if opener else file as stream:
                data = _bounded(stream, path)
    except FileNotFoundError:
        near = [other.name for other in path.parent.glob(f"*{path.suffix}")]
        hint = suggest(path.name, near)
        hint = f" {hint}" if hint.startswith("Did") else ""
        raise CovselError(f"There is no file {path}.{hint}") from None
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise CovselError(
            f"Cannot read {path}: {getattr(error, 'strerror', 0) or error}."
        ) from None
    return read_delimited(data, path.name, wanted, options)


def _read_binary(
    reader: Reader, kind: str, path: Path, wanted: Sequence[str], options: TableOptions
) -> RawTable:
    try:
        if reader is formats.read_xlsx:
            with zipfile.ZipFile(path) as archive:
                if "[Content_Types].xml" not in archive.namelist():
                    raise CovselError(f"{path.name} is a zip archive. Unpack the table first.")
                _check_bytes(sum(part.file_size for part in archive.infolist()), path)
        return reader(path, wanted, options)
    except CovselError:
        raise
    except Exception as error:  # each library has its own, for a damaged or locked file
        raise CovselError(
            f"{path.name} looks like {kind}, but cannot be read ({error!s:.200}). "
            "It may be damaged, or protected by a password."
        ) from None


def _bounded(stream: Any, path: Path) -> bytes:
    data = bytearray()
    while chunk := stream.read(1 << 22):
        data += chunk
        _check_bytes(len(data), path)
    return bytes(data)


def _check_bytes(size: int, path: Path) -> None:
    if size > MOST_BYTES:
        raise CovselError(
            f"{path.name} holds more than {MOST_BYTES // 10**6} MB of text, which is the limit. "
            "Save the columns that you need, or use Parquet."
        )
