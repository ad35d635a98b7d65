"""Excel, Parquet, Stata, SPSS and SAS files, through the libraries of the extra `formats`."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

from covsel_dist._errors import CovselError, listing, suggest
from covsel_dist.tables import grid
from covsel_dist.tables.cells import shown
from covsel_dist.tables.names import matches
from covsel_dist.tables.options import TableOptions
from covsel_dist.tables.raw import RawTable, check_size, from_frame

Sheets = dict[str, Callable[[], Iterator[grid.Row]]]


def read_xlsx(path: Path, wanted: Sequence[str], options: TableOptions) -> RawTable:
    openpyxl = _library("openpyxl", path)

    def rows(sheet: Any) -> Iterator[grid.Row]:
        sheet.reset_dimensions()  # some programs state them wrongly
        for row in sheet.iter_rows(values_only=True):
            yield ["" if cell is None else cell for cell in row]

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets: Sheets = {sheet.title: partial(rows, sheet) for sheet in book.worksheets}
        return _from_sheets(sheets, path.name, wanted, options)


def read_xls(path: Path, wanted: Sequence[str], options: TableOptions) -> RawTable:
    xlrd = _library("xlrd", path)
    book = xlrd.open_workbook(path, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return "#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(sheet: Any) -> Iterator[grid.Row]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    sheets: Sheets = {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
    return _from_sheets(sheets, path.name, wanted, options)


def read_parquet(path: Path, wanted: Sequence[str], options: TableOptions) -> RawTable:
    file = _library("pyarrow.parquet", path).ParquetFile(path)
    check_size(path.name, file.metadata.num_rows, file.metadata.num_columns)
    return from_frame(file.read().to_pandas(), path.name)


def read_labelled(
    reader: str, path: Path, wanted: Sequence[str], options: TableOptions
) -> RawTable:
    """A file of Stata, SPSS or SAS. Values that it declares missing are missing."""
    read = partial(getattr(_library("pyreadstat", path), reader), str(path))
    if "encoding" in options:
        read = partial(read, encoding=options["encoding"])
    _, meta = read(metadataonly=True)
    check_size(path.name, meta.number_rows or 0, meta.number_columns)
    if reader == "read_sas7bdat":  # SAS keeps value labels in a catalog beside the data
        catalogs = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
        if catalog := next(filter(Path.is_file, catalogs), None):
            _, formats = _library("pyreadstat", path).read_sas7bcat(str(catalog))
            frame, meta = read()
            named = {
                name: formats.value_labels.get(f, {}) for name, f in meta.variable_to_label.items()
            }
            return from_frame(frame, path.name, named)
    frame, meta = read()
    ordinal = [name for name, scale in meta.variable_measure.items() if scale == "ordinal"]
    return from_frame(frame, path.name, meta.variable_value_labels, ordinal)


def _from_sheets(
    sheets: Sheets, source: str, wanted: Sequence[str], options: TableOptions
) -> RawTable:
    name = _choose_sheet(sheets, source, wanted, options.get("sheet"))
    rows, numbers = [], []
    for number, row in enumerate(sheets[name](), start=1):
        # Formatting can stretch a sheet over a million empty rows.
        if any(cell != "" for cell in row):
            rows.append(row)
            numbers.append(number)
            check_size(source, len(rows) - grid.HEAD, 1)
    notes = [f"Read the sheet {shown(name)}."] if len(sheets) > 1 else []
    return grid.to_table(rows, numbers, source, wanted, notes)


def _choose_sheet(sheets: Sheets, source: str, wanted: Sequence[str], given: Any) -> str:
    names = list(sheets)
    if given is not None:
        if found := matches(str(given), names):
            return found[0]
        if str(given).isdecimal() and 1 <= int(given) <= len(names):
            return names[int(given) - 1]
        raise CovselError(f"{source} has no sheet {shown(given)}. {suggest(str(given), names)}")
    scores = {
        name: grid.header_row(list(islice(rows(), grid.HEAD)), wanted)[1]
        for name, rows in sheets.items()
    }
    fitting = [name for name in names if scores[name][0] == len(wanted)]
    if len(fitting) > 1:
        raise CovselError(
            f"{source} has the treatment and the outcome on several sheets: "
            f"{listing(map(shown, fitting))}. Choose one with --sheet."
        )
    return max(names, key=scores.__getitem__)


def _library(name: str, path: Path) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise CovselError(
            f"Reading {path.name} needs {name.partition('.')[0]}, which is in the extra 'formats'. "
            'Install it from the project\'s folder with: pip install ".[formats]"'
        ) from None
