"""Open whatever the user hands over. A file is known by its first bytes, not by its name."""

import os
import re
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.tables.cells import shown
from covsel_dist.tables.formats import arrow, packages, r, workbooks
from covsel_dist.tables.formats.source import (
    InputFile,
    check_bytes,
    choose,
    copy_to_scratch,
    decompressed,
    score_names,
    untarred,
    unzipped,
    visible_files,
)
from covsel_dist.tables.formats.text import read_delimited
from covsel_dist.tables.raw import RawTable, Request, from_frame

Reader = Callable[[InputFile, Request], RawTable]

_DEEPEST = 5  # layers of compression and archives
_MOST_TRIED = 20  # files of an archive in which the table is looked for
_UNSUPPORTED = {
    rb"%PDF-": "a PDF document",
    rb"SQLite format 3": "an SQLite database",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:': "a JSON file",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml |!doctype |html|table)": "an HTML or XML file",
}
_DOCUMENTS = re.compile(
    r"(readme|licen[cs]e|citation).*|.*\.(pdf|md|docx?|rtf|html?|do|sas|sps|r|py|sas7bcat)",
    re.IGNORECASE,
)


def read_table(data: Any, request: Request) -> RawTable:
    """The raw table in a file, a folder of Parquet files, a data frame or a dict of columns."""
    try:
        b"    ".decode(encoding := request.options.get("encoding", "utf-8"), "replace")
    except LookupError:
        raise CovselError(
            f"There is no text encoding '{encoding}'. Common ones: utf-8, utf-16, cp1252, cp1251."
        ) from None
    if isinstance(data, str | os.PathLike):
        return _read_path(Path(data).expanduser(), request)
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


def _read_path(path: Path, request: Request) -> RawTable:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        source = InputFile(path.name or str(path), path, path, Path(scratch))
        try:
            if str(path) == "-":
                source = copy_to_scratch(sys.stdin.buffer, replace(source, name="The input"))
            elif path.is_dir():
                return _read_folder(source, request)
            elif not path.is_file():  # a pipe, which can be read only once
                with path.open("rb") as stream:
                    source = copy_to_scratch(stream, source)
            return _read_file(source, request, 0)
        except FileNotFoundError:
            near = [other.name for other in path.parent.glob(f"*{path.suffix}")]
            hint = suggest(path.name, near)
            hint = f" {hint}" if hint.startswith("Did") else ""
            raise CovselError(f"There is no file {path}.{hint}") from None
        except OSError as error:
            raise CovselError(f"Cannot read {path}: {error.strerror or error}.") from None


def _read_file(source: InputFile, request: Request, depth: int) -> RawTable:
    if depth > _DEEPEST:
        raise CovselError(f"{source.name} is packed more than {_DEEPEST} times over.")
    head = source.head()
    with _reading_as(source, "a compressed file"):
        inner = decompressed(source)
    if inner:
        return _read_file(inner, request, depth + 1)
    readers: list[tuple[bytes, str, Reader]] = [
        (rb"PK\x03\x04", "a zip archive or an Excel workbook", partial(_read_zip, depth=depth)),
        (rb".{257}ustar[\0 ][0 ][0\0]", "a tar archive", partial(_read_tar, depth=depth)),
        (rb"\xd0\xcf\x11\xe0", "an Excel workbook", workbooks.read_xls),
        (arrow.PARQUET, "a Parquet file", arrow.read_parquet),
        (arrow.FEATHER, "a Feather file", arrow.read_feather),
        (packages.STATA, "a Stata file", packages.read_stata),
        (packages.SPSS, "an SPSS file", packages.read_spss),
        (packages.SPSS_PORTABLE, "an SPSS portable file", packages.read_spss_portable),
        (packages.SAS, "a SAS file", packages.read_sas),
        (packages.SAS_TRANSPORT, "a SAS transport file", packages.read_sas_transport),
        (r.MARK, "an R file", r.read_r),
    ]
    for mark, kind, reader in readers:
        if re.match(mark, head, re.DOTALL):
            with _reading_as(source, kind):
                return reader(source, request)
    for mark, kind in _UNSUPPORTED.items():
        if re.match(mark, head):
            raise _unsupported(source, kind)
    check_bytes(source.path.stat().st_size, source.name)
    return read_delimited(source.path.read_bytes(), source.name, request)


def _read_folder(source: InputFile, request: Request) -> RawTable:
    parts = arrow.parts_of(source)
    if not parts:
        raise CovselError(f"Cannot read {source.path}: it is a folder, and not of Parquet files.")
    with _reading_as(source, "a folder of Parquet files"):
        return arrow.read_parts(source, parts)


def _read_zip(source: InputFile, request: Request, depth: int) -> RawTable:
    with zipfile.ZipFile(source.path) as archive:
        names = set(archive.namelist())
        check_bytes(sum(part.file_size for part in archive.infolist()), source.name)
        kind = archive.read("mimetype") if "mimetype" in names else b""
        workbook = archive.read("xl/workbook.xml") if "xl/workbook.xml" in names else b""
    if b"opendocument.spreadsheet" in kind or "xl/workbook.bin" in names:
        return workbooks.read_by_calamine(source, request)
    if b"purl.oclc.org/ooxml" in workbook:  # Strict Open XML, which openpyxl does not know
        return workbooks.read_by_calamine(source, request)
    if kind or "word/document.xml" in names or "Index/Document.iwa" in names:
        raise _unsupported(source, "a document of an office program")
    if "[Content_Types].xml" in names:
        return workbooks.read_xlsx(source, request)
    return _read_archive(replace(source, path=unzipped(source)), request, depth)


def _read_tar(source: InputFile, request: Request, depth: int) -> RawTable:
    return _read_archive(replace(source, path=untarred(source)), request, depth)


def _read_archive(source: InputFile, request: Request, depth: int) -> RawTable:
    """The one table among the files that were unpacked into `source.path`."""
    files = {
        path.relative_to(source.path).as_posix(): replace(source, path=path, origin=path)
        for path in visible_files(source.path)
        if not _DOCUMENTS.fullmatch(path.name)
    }
    if not files:
        raise CovselError(f"{source.name} is an archive without a table.")
    if arrow.is_dataset(parts := arrow.parts_of(source)):
        return arrow.read_parts(source, parts)
    if len(files) == 1:
        return _read_file(next(iter(files.values())), request, depth + 1)
    rest: Any = {key: value for key, value in request.options.items() if key != "sheet"}
    if len(files) > _MOST_TRIED and "sheet" not in request.options:
        raise CovselError(f"{source.name} holds {len(files):,} files. Unpack the table first.")

    @cache
    def read(name: str) -> RawTable | CovselError:
        member = replace(files[name], name=f"{name} in {source.name}")
        try:
            return _read_file(member, replace(request, options=rest), depth + 1)
        except CovselError as error:
            return error

    def score(name: str) -> tuple[int, int]:
        if isinstance(table := read(name), CovselError):
            return 0, 10**6  # if no other file fits, its error is the one to give
        return score_names([column.name for column in table.columns], request)

    name = choose(list(files), "file", source.name, request, score)
    if isinstance(table := read(name), CovselError):
        raise table
    return replace(table, notes=[f"Read the file {shown(name)}.", *table.notes])


@contextmanager
def _reading_as(source: InputFile, kind: str) -> Iterator[None]:
    """Turn a library's failure into a plain error. Rust's panics are no `Exception`."""
    try:
        yield
    except (CovselError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:
        raise CovselError(
            f"{source.name} looks like {kind}, but cannot be read ({error!s:.200}). "
            "If the program that wrote it can open it, save the table from there as CSV."
        ) from None


def _unsupported(source: InputFile, kind: str) -> CovselError:
    return CovselError(
        f"{source.name} is {kind}, which cannot be read. Save the table as CSV, or as a file of "
        "Excel, Parquet, R, Stata, SPSS or SAS."
    )
