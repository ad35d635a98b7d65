"""Parquet and Feather files, and folders of Parquet files."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from covsel_dist.core.errors import CovselError, counted, listing
from covsel_dist.tables.cells import shown, tidy
from covsel_dist.tables.formats.source import InputFile, visible_files
from covsel_dist.tables.raw import RawColumn, RawTable, Request, check_size, from_frame

PARQUET = rb"PAR1\x15"
_STREAM = rb"\xff\xff\xff\xff..\0\0"
FEATHER = rb"ARROW1\0\0|FEA1\0|" + _STREAM


def read_parquet(source: InputFile, request: Request) -> RawTable:
    return _from_arrow(_parquet_table(source, [source.path])[0], source)


def read_feather(source: InputFile, request: Request) -> RawTable:
    with source.path.open("rb") as file:
        if re.match(_STREAM, source.head(), re.DOTALL):
            table = source.library("pyarrow.ipc").open_stream(file).read_all()
        else:
            with warnings.catch_warnings(action="ignore"):  # that version 1 is old
                table = source.library("pyarrow.feather").read_table(file)
    return _from_arrow(table, source)


def parts_of(folder: InputFile) -> list[Path]:
    """The Parquet files in a folder and its partitions."""
    if (folder.path / "_delta_log").is_dir():
        raise CovselError(
            f"{folder.name} is a Delta table, whose files may hold deleted rows. "
            "Save its present version as Parquet."
        )
    return [path for path in visible_files(folder.path) if _is_parquet(path)]


def is_dataset(parts: Sequence[Path]) -> bool:
    """Whether files are named as the pieces of one table, and not as tables of their own."""
    named = re.compile(r"part[-._]|\d|[0-9a-f]{16}|data_\d|chunk")
    pieces = all("=" in path.parent.name or named.match(path.name) for path in parts)
    return bool(parts) and pieces


def read_parts(folder: InputFile, parts: Sequence[Path]) -> RawTable:
    """One table of all the parts. A folder such as `region=north` gives its rows a column."""
    table, sizes = _parquet_table(folder, parts)
    notes = [f"Read {counted(len(parts), 'Parquet file')} as one table."]
    raw = _from_arrow(table, folder, notes)
    keys = [_partition(path.relative_to(folder.path)) for path in parts]
    for name in dict.fromkeys(name for found in keys for name in found):
        if name not in table.column_names:
            cells = np.repeat(np.array([found.get(name, "") for found in keys], object), sizes)
            raw.columns.append(RawColumn(tidy(name), pd.Series(cells, dtype=object), typed=False))
    others = sorted(set(visible_files(folder.path)) - set(parts))
    if others:
        skipped = listing((shown(path.name) for path in others), 5)
        raw = replace(raw, warnings=[f"Skipped {skipped} in {folder.name}: not Parquet."])
    return raw


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _partition(path: Path) -> dict[str, str]:
    pairs = (part.split("=", 1) for part in path.parent.parts if "=" in part)
    return {unquote(k): unquote(v).replace("__HIVE_DEFAULT_PARTITION__", "") for k, v in pairs}


def _parquet_table(source: InputFile, paths: Sequence[Path]) -> tuple[Any, list[int]]:
    """The files' rows in one table, with every column that any has, and the rows in each file."""
    parquet, tables, rows = source.library("pyarrow.parquet"), [], 0
    for path in paths:
        with parquet.ParquetFile(path) as file:
            rows += file.metadata.num_rows
            check_size(source.name, rows, file.metadata.num_columns)
            tables.append(file.read())
    if len(tables) == 1:
        return tables[0], [rows]
    joined = source.library("pyarrow").concat_tables(tables, promote_options="permissive")
    return joined, [table.num_rows for table in tables]


def _from_arrow(table: Any, source: InputFile, notes: Sequence[str] = ()) -> RawTable:
    pa = source.library("pyarrow")
    check_size(source.name, table.num_rows, table.num_columns)
    saved = (table.schema.pandas_metadata or {}).get("columns", [])
    categories = {c.get("field_name"): c for c in saved if c["pandas_type"] == "categorical"}
    for k, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        try:
            column.validate(full=True)
        except pa.ArrowInvalid:  # text that is not UTF-8
            table = table.set_column(k, name, column.cast(pa.large_binary()))
        # Parquet keeps only categories of strings; of the others it keeps that they were such.
        if name in categories and not pa.types.is_dictionary(column.type) and len(column):
            levels = column.drop_null().unique().sort()
            codes = source.library("pyarrow.compute").index_in(column, levels).combine_chunks()
            ordered = bool(categories[name]["metadata"]["ordered"])
            coded = pa.DictionaryArray.from_arrays(codes, levels, ordered=ordered)
            table = table.set_column(k, name, coded)
    with warnings.catch_warnings(action="ignore"):  # of an index that is a partition
        frame = table.to_pandas(date_as_object=False, integer_object_nulls=True)
    return from_frame(frame, source.name, notes)
