"""Workbooks of Excel and OpenDocument."""

import datetime
import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from covsel_dist.core.errors import CovselError, counted
from covsel_dist.tables import cells
from covsel_dist.tables.cells import shown
from covsel_dist.tables.formats.source import InputFile, choose
from covsel_dist.tables.formats.text import HEADER_ROWS, header_row, table_from_rows
from covsel_dist.tables.raw import RawColumn, RawTable, Request, check_size

_RECALCULATE = "Open the workbook in a spreadsheet program, and save it again."


class _Percent(float):
    """A number in a cell that shows it as a percentage."""


class _Unsaved(str):
    """An empty cell that has a formula, which no program has worked out."""


@dataclass(frozen=True)
class _Sheet:
    rows: Callable[[], Iterable[list[Any]]]
    merged: Callable[[], Iterable[tuple[int, int, int]]]  # first row, last row and column, from 0


def read_xlsx(source: InputFile, request: Request) -> RawTable:
    """The chosen sheet of an .xlsx file, with its percentages, durations and merged cells."""
    openpyxl = source.library("openpyxl")

    def value(cell: Any) -> Any:
        found = cell.value
        if isinstance(found, datetime.datetime) and found.year <= book.epoch.year + 1:
            if not re.search("[dy]", cell.number_format, re.IGNORECASE):  # over 24 hours, as h:mm
                return datetime.timedelta(openpyxl.utils.datetime.to_excel(found, book.epoch))
        elif type(found) in (int, float) and _is_percent(cell.number_format):
            return _Percent(found)
        return "" if found is None else found

    def rows(sheet: Any) -> Iterator[list[Any]]:
        sheet.reset_dimensions()  # some programs state them wrongly
        unsaved = _unsaved_formulas(xml(sheet), stale)
        for row in sheet.iter_rows():
            yield [
                _Unsaved()
                if unsaved and getattr(cell, "coordinate", "") in unsaved
                else value(cell)
                for cell in row
            ]

    def xml(sheet: Any) -> str:
        # When it reads row by row, openpyxl tells neither of formulas nor of merged cells.
        with zipfile.ZipFile(source.path) as archive:
            return archive.read(_sheet_parts(archive)[sheet.title]).decode(errors="replace")

    def merged(sheet: Any) -> Iterator[tuple[int, int, int]]:
        for span in re.findall(r'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml(sheet)):
            column, first, _, last = openpyxl.utils.range_boundaries(span)
            yield first - 1, last - 1, column - 1

    with zipfile.ZipFile(source.path) as archive:
        settings = (archive.read(n) for n in archive.namelist() if n.endswith("/workbook.xml"))
        stale = any(b'fullCalcOnLoad="1"' in part for part in settings)
    with source.path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {s.title: _Sheet(partial(rows, s), partial(merged, s)) for s in book.worksheets}
        return _from_sheets(sheets, source.name, request)


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """For each sheet's name, the member of the archive that holds it."""
    links = next(name for name in archive.namelist() if re.search(r"/workbook.*\.rels$", name))
    workbook = links.replace("_rels/", "").removesuffix(".rels")
    targets = {
        link.attrib["Id"]: posixpath.join("/", posixpath.dirname(workbook), link.attrib["Target"])
        for link in ElementTree.fromstring(archive.read(links))
    }
    return {
        sheet.attrib["name"]: posixpath.normpath(targets[link]).lstrip("/")
        for sheet in ElementTree.fromstring(archive.read(workbook)).iterfind("{*}sheets/*")
        for key, link in sheet.items()
        if key.endswith("}id") and link in targets
    }


def read_xls(source: InputFile, request: Request) -> RawTable:
    """The chosen sheet of a workbook of Excel 97 to 2003."""
    xlrd, content = source.library("xlrd"), source.path.read_bytes()
    if "EncryptedPackage".encode("utf-16-le") in content:  # an .xlsx file, locked in such a box
        raise CovselError(f"{source.name} is protected by a password. Save a copy without one.")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), formatting_info=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return "#N/A"
        if cell.ctype not in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_NUMBER):
            return cell.value
        known = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        form = (known and known.format_str) or ""
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return _Percent(cell.value) if _is_percent(form) else cell.value
        try:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        except OverflowError:
            return "#NUM!"
        if re.search("[dy]", form, re.IGNORECASE) or not (":" in form and cell.value < 1000):
            return moment
        return moment.time() if 0 <= cell.value < 1 else datetime.timedelta(cell.value)

    def rows(sheet: Any) -> Iterator[list[Any]]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    def merged(sheet: Any) -> Iterator[tuple[int, int, int]]:
        return ((first, end - 1, column) for first, end, column, _ in sheet.merged_cells)

    sheets = {s.name: _Sheet(partial(rows, s), partial(merged, s)) for s in book.sheets()}
    return _from_sheets(sheets, source.name, request)


def read_by_calamine(source: InputFile, request: Request) -> RawTable:
    """OpenDocument, and Excel's binary and strict workbooks. The library tells no formats."""
    with zipfile.ZipFile(source.path) as archive:
        xml = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    with source.path.open("rb") as file:
        book = source.library("python_calamine").load_workbook(file)

    def rows(name: str) -> list[list[Any]]:
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        return list(sheet.to_python(skip_empty_area=False))

    def merged(name: str) -> Iterator[tuple[int, int, int]]:
        if not xml:  # the library does not read OpenDocument's
            sheet = book.get_sheet_by_name(name, load_merged_cells=True)
            for (first, column), (last, _) in sheet.merged_cell_ranges or ():
                yield first, last, column

    sheets = {name: _Sheet(partial(rows, name), partial(merged, name)) for name in book.sheet_names}
    table = _from_sheets(sheets, source.name, request)
    formulas = re.findall(rb"<table:table-cell [^<>]*table:formula=[^<>]*(?:/>|></)", xml)
    if count := sum(b"office:value-type" not in cell for cell in formulas):
        warning = f"{source.name} has {counted(count, 'formula')} without a saved value. "
        table = replace(table, warnings=[*table.warnings, warning + _RECALCULATE])
    return table


def _is_percent(form: str) -> bool:
    return "%" in form and "%" in re.sub(r'"[^"]*"|\\.', "", form)


def _unsaved_formulas(xml: str, stale: bool) -> set[str]:
    """The cells of formulas that a program wrote and did not work out.

    Most leave the value out. XlsxWriter gives each the value 0, and marks the workbook as `stale`.
    A formula whose result is empty text has the type "str".
    """
    if not re.search(r"<(\w+:)?f[ >/]", xml):
        return set()
    tag = r"(?:\w+:)?"
    found = re.findall(
        rf"<{tag}c ([^<>]*)>\s*<{tag}f\b[^<>]*(?:/>|>[^<]*</{tag}f>)\s*(?:<{tag}v>([^<]*))?", xml
    )
    zeros = stale and len(found) >= 5 and all(saved == "0" for _, saved in found)
    unsaved = (cell for cell, saved in found if zeros or not (saved or 't="str"' in cell))
    return {name for cell in unsaved for name in re.findall(r'\br="(\w+)"', cell)}


def _from_sheets(sheets: dict[str, _Sheet], source: str, request: Request) -> RawTable:
    def score(name: str) -> tuple[int, int]:
        return header_row(list(islice(sheets[name].rows(), HEADER_ROWS)), request.wanted)[1]

    name = choose(list(sheets), "sheet", source, request, score)
    rows: dict[int, list[Any]] = {}
    for at, row in enumerate(sheets[name].rows()):
        # Formatting can stretch a sheet over a million empty rows.
        if any(cell != "" for cell in row):
            rows[at] = row
            check_size(source, len(rows) - HEADER_ROWS, 1)
    if rows:
        header = list(rows)[header_row(list(islice(rows.values(), HEADER_ROWS)), request.wanted)[0]]
        _fill_merged(rows, (span for span in sheets[name].merged() if span[0] > header))
    notes = [f"Read the sheet {shown(name)}."] if len(sheets) > 1 else []
    table = table_from_rows(list(rows.values()), [at + 1 for at in rows], source, request, notes)
    return replace(table, columns=[_with_formats(column) for column in table.columns])


def _fill_merged(rows: dict[int, list[Any]], spans: Iterable[tuple[int, int, int]]) -> None:
    """Copy a cell that is merged down over several rows into each of them."""
    end = max(rows)
    for first, last, column in spans:
        if column < len(top := rows.get(first, [])):
            for row in filter(None, map(rows.get, range(first + 1, min(last, end) + 1))):
                row += [""] * (column + 1 - len(row))
                row[column] = top[column]


def _with_formats(column: RawColumn) -> RawColumn:
    held = column.cells.tolist()
    kinds, name = set(map(type, held)), shown(column.name)
    if _Unsaved in kinds:
        count = sum(type(cell) is _Unsaved for cell in held)
        column = replace(
            column,
            lost="formulas without saved values",
            warning=f"{name} has {counted(count, 'formula')} without a saved value, taken as "
            f"missing. {_RECALCULATE}",
        )
    if _Percent in kinds and (shares := _shares(held)):
        column = replace(
            column,
            cells=pd.Series([shares.get(cell, cell) for cell in held], dtype=object),
            note=f"{name} has cells formatted as percent, so the text 12% counts as 0.12.",
        )
    return column


def _shares(held: list[Any]) -> dict[str, float]:
    texts = {cell for cell in held if isinstance(cell, str) and "%" in cell}
    found = {text: cells.number(cells.tidy(text).replace(",", "."), ".") for text in texts}
    return {text: cells.hundredth(value) for text, value in found.items() if value is not None}
