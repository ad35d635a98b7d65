"""Files of Stata, SPSS and SAS, through pyreadstat."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from covsel_dist.core.errors import option
from covsel_dist.core.rows import Array
from covsel_dist.tables.cells import shown, tidy
from covsel_dist.tables.encoding import decode_cell
from covsel_dist.tables.formats import declared
from covsel_dist.tables.formats.declared import (
    Reading,
    format_name,
    sas_times,
    spss_times,
    stata_times,
)
from covsel_dist.tables.formats.source import (
    InputFile,
    choose,
    decompressed,
    save_to_scratch,
    score_names,
)
from covsel_dist.tables.raw import (
    RawColumn,
    RawTable,
    Request,
    check_size,
    from_columns,
    unreadable,
)

STATA = rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"
SPSS = rb"\$FL[23]"
SPSS_PORTABLE = rb".{400,480}SPSSPORT"
SAS = bytes(12) + re.escape(bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011"))
SAS_TRANSPORT = rb"HEADER RECORD\*"

_BYTES = "ISO-8859-1"  # one character for each byte, so that any file can be read in it
_MOST_NOMINAL = 30

Decoder = Callable[[str], str]
Times = Callable[[str, Array], Reading]


def read_stata(source: InputFile, request: Request) -> RawTable:
    return _read(source, request, "read_dta", stata_times)


def read_spss(source: InputFile, request: Request) -> RawTable:
    return _read(source, request, "read_sav", spss_times, user_missing=True)


def read_spss_portable(source: InputFile, request: Request) -> RawTable:
    # The format has a table of characters of its own.
    return _read(source, replace(request, options={}), "read_por", spss_times)


def read_sas(source: InputFile, request: Request) -> RawTable:
    labels, problems = {}, []
    if catalog := _catalog_beside(source):
        library = source.library("pyreadstat")
        read = partial(library.read_sas7bcat, str(catalog.path))
        try:
            (_, meta), text = _decoded(read, source, request, [])
            for name, found in meta.value_labels.items():
                labels[format_name(name)] = _labels(found, text)
        except library.ReadstatError as error:
            problems = [f"The value labels in {catalog.name} cannot be read ({error})."]
    table = _read(source, request, "read_sas7bdat", sas_times, labels)
    return replace(table, warnings=problems)


def _catalog_beside(source: InputFile) -> InputFile | None:
    """The catalog in which SAS keeps a file's value labels, if one lies beside it."""
    name = source.origin.name.lower()
    beside = sorted(source.origin.parent.glob("*.[sS][aA][sS]7[bB][cC][aA][tT]*"))
    for stem in name.partition(".sas7bdat")[0], source.origin.stem.lower(), "formats":
        for path in beside:
            if path.name.lower().partition(".sas7bcat")[0] == stem and path.is_file():
                catalog = replace(source, name=path.name, path=path)
                return decompressed(catalog) or catalog
    return None


def read_sas_transport(source: InputFile, request: Request) -> RawTable:
    """The chosen data set of a SAS transport file.

    A file may hold several data sets, which pyreadstat would read as the rows of one.
    """
    content = source.path.read_bytes()
    found = re.finditer(rb"HEADER RECORD\*{7}MEMB", content)
    starts = [match.start() for match in found if match.start() % 80 == 0]
    members = {}
    for start, end in zip(starts, [*starts[1:], None], strict=True) if len(starts) > 1 else ():
        width = 32 if content.startswith(b"V8", start + 24) else 8
        name = content[start + 168 : start + 168 + width].decode(_BYTES).strip()
        members[name] = content[: starts[0]] + content[start:end]

    def read(name: str | None) -> RawTable:
        member = save_to_scratch(members[name], source) if name else source
        return _read(member, request, "read_xport", sas_times)

    if not members:
        return read(None)

    def score(name: str) -> tuple[int, int]:
        return score_names([column.name for column in read(name).columns], request)

    name = choose(list(members), "data set", source.name, request, score)
    table = read(name)
    return replace(table, notes=[f"Read the data set {shown(name)}.", *table.notes])


def _read(
    source: InputFile,
    request: Request,
    reader: str,
    times: Times,
    catalog: Mapping[str, Mapping[Any, str]] | None = None,
    **settings: Any,
) -> RawTable:
    # pyreadstat's own dates fail on one wild value, and wrap a duration at 24 hours.
    library = source.library("pyreadstat")
    read = partial(
        getattr(library, reader), str(source.path), disable_datetime_conversion=True, **settings
    )
    notes: list[str] = []
    (_, meta), _ = _decoded(partial(read, metadataonly=True), source, request, [])
    check_size(source.name, meta.number_rows or 0, meta.number_columns)
    try:
        if meta.file_encoding == "UTF-8" and reader != "read_por":
            # ReadStat would drop a bad byte at the end of a string.
            (frame, meta), text = (
                read(encoding=_BYTES),
                _from_bytes(request.options.get("encoding")),
            )
        else:
            (frame, meta), text = _decoded(read, source, request, notes)
    except UnicodeDecodeError:  # in Stata's long strings, which ReadStat never converts
        frame, meta, text = _readable_part(read)
    measures = meta.variable_measure
    # Some programs call every variable nominal, and then it means nothing.
    considered = "scale" in measures.values()

    def column(name: str) -> RawColumn:
        if name not in frame:
            return unreadable(tidy(text(name)), len(frame), "text in an unknown encoding")
        labels = (catalog or {}).get(format_name(meta.variable_to_label.get(name, "")))
        labels = labels or _labels(meta.variable_value_labels.get(name, {}), text)
        missing = [(ends["lo"], ends["hi"]) for ends in meta.missing_ranges.get(name, ())]
        ordinal: Literal["ordinal"] | None = "ordinal" if measures[name] == "ordinal" else None
        if meta.readstat_variable_types[name] == "string":
            spelt = {cell: text(cell) for cell in frame[name].dropna().unique()}
            missing = [(text(low), text(high)) for low, high in missing]
            return declared.string_column(
                text(name), frame[name].map(spelt), labels, missing, ordinal
            )
        read_time = partial(times, meta.original_variable_types[name] or "")
        values = frame[name].to_numpy(float)
        found = declared.number_column(text(name), values, labels, missing, read_time, ordinal)
        nominal = considered and measures[name] == "nominal" and _could_be_codes(found.cells)
        return replace(found, scale="nominal") if nominal else found

    return from_columns(list(map(column, meta.column_names)), len(frame), source.name, notes)


def _decoded(
    read: Callable[..., Any], source: InputFile, request: Request, notes: list[str]
) -> tuple[Any, Decoder]:
    """What pyreadstat reads, and the function that gives each of its strings the right letters.

    It refuses a whole file for one bad byte, and knows encodings by other names than Python. So it
    is then asked for the bytes, and each string is decoded here.
    """
    encoding = request.options.get("encoding")
    with warnings.catch_warnings(action="ignore"):  # of names that it makes distinct
        if not encoding:
            try:
                return read(), str
            except (UnicodeDecodeError, source.library("pyreadstat").ReadstatError) as error:
                if not re.search(r"decode|encoding|character set", str(error)):
                    raise
            notes.append(
                "Some text is not in the encoding that the file declares, and was read as "
                f"Windows-1252. If letters look wrong, name it, as in "
                f"{option('encoding', 'cp1251')}."
            )
        return read(encoding=_BYTES), _from_bytes(encoding)


def _from_bytes(encoding: str | None) -> Decoder:
    def decoded(text: str) -> str:
        done = text.isascii() or max(text) > "\xff"
        return text if done else decode_cell(text.encode(_BYTES), encoding)

    return decoded


def _readable_part(read: Callable[..., Any]) -> tuple[pd.DataFrame, Any, Decoder]:
    read = partial(read, encoding=_BYTES)
    _, meta = read(metadataonly=True)
    readable = []
    for name, kind in meta.readstat_variable_types.items():
        try:
            if kind == "string":
                read(usecols=[name])
        except UnicodeDecodeError:
            continue
        readable.append(name)
    return read(usecols=readable)[0], meta, _from_bytes(None)


def _labels(labels: Mapping[Any, str], text: Decoder) -> dict[Any, str]:
    return {text(k) if isinstance(k, str) else k: text(label) for k, label in labels.items()}


def _could_be_codes(cells: "pd.Series[Any]") -> bool:
    distinct = cells.dropna().unique()
    few = len(distinct) <= min(_MOST_NOMINAL, cells.count() / 4)
    return few and bool((distinct == np.round(distinct)).all())
