"""Text tables: CSV, TSV and their relatives."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

from covsel_dist._advice import option
from covsel_dist._errors import CovselError
from covsel_dist.tables import cells, grid
from covsel_dist.tables.encoding import decode, detect
from covsel_dist.tables.options import spelt
from covsel_dist.tables.raw import MOST_ROWS, RawTable, Request, check_size

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_SPELT = {"tab": "\t", "\\t": "\t", "space": " "}


def read_delimited(data: bytes, source: str, request: Request) -> RawTable:
    options = request.options
    encoding = options.get("encoding") or detect(data)
    other = f"name its encoding, as in {option('encoding', 'cp1251')}."
    try:
        text = decode(data, source, encoding)
    except CovselError as error:
        raise CovselError(f"{error} Save it as UTF-8 text, or {other}") from None
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\0", "")
    if text.count("\n") > 2 * MOST_ROWS:  # refuse before the slow part
        check_size(source, len(re.findall(r"[^\n]\n", text)), 1)
    separator = _given(options.get("separator"))
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text, re.IGNORECASE):  # a hint for Excel
        separator, text = separator or declared[1], text[declared.end() :]
    separator = separator or _detect(text, source, request.wanted)
    rows, lines = [], []
    for line, row in _records(text, separator, source):
        rows.append(row)
        lines.append(line)
        if len(rows) % 4096 == 1:
            check_size(source, len(rows) - grid.HEAD, len(row))
    notes = []
    name = re.sub("^UTF-?8.*", "UTF-8", str(encoding).upper().replace("WINDOWS", "Windows"))
    if (name, separator) != ("UTF-8", ","):
        between = _SEPARATORS.get(separator, repr(separator))
        notes.append(f"Read as {name} text, with {between} between the fields.")
    if not (name.startswith("UTF") or "encoding" in options or text.isascii()):
        notes.append(f"If letters look wrong, {other}")
    return grid.to_table(rows, lines, source, request, notes, separator)


def _given(separator: str | None) -> str | None:
    if separator is None:
        return None
    separator = _SPELT.get(separator.lower(), separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise CovselError(
            f"{spelt('separator')} must be one character, 'tab' or 'space', not {separator!r}."
        )
    return separator


def _detect(text: str, source: str, wanted: Sequence[str]) -> str:
    """The separator under which some early line is the best header."""
    scores = {}
    for separator in _SEPARATORS:
        try:
            records = islice(_records(text[: 1 << 22], separator, source), grid.HEAD)
            rows = [row for _, row in records]
        except CovselError:  # if it is the right one, the full reading says what is wrong
            rows = [line.replace('"', "").split(separator) for line in text[: 1 << 16].split("\n")]
        at, (named, width) = grid.header_row(rows, wanted)
        # A title may name the treatment and the outcome, but the data do not line up under it.
        below = [len(row) for row in rows[at + 1 :] if row]
        aligned = 2 * sum(0 <= size - len(rows[at]) <= 1 for size in below) >= len(below)
        scores[separator] = width > 1 and aligned, named, width > 1 and separator != " ", width
    return max(scores, key=scores.__getitem__)


def _records(text: str, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the line on which it starts."""
    lines = io.StringIO(text).readlines()
    if separator == " ":
        lines = [line.strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            last = reader.line_num
            if last > line and _swallowed_rows(row, lines[line - 1 : last], separator):
                raise csv.Error
            yield line, row
            line = last + 1
    except csv.Error:
        raise CovselError(
            f'{source}, line {line}: a double quote (") opens a value and is not closed, '
            "or the value is too long."
        ) from None


def _swallowed_rows(row: list[str], lines: list[str], separator: str) -> bool:
    """Whether a record runs over these lines because a stray quote joined several rows."""
    least = max(len(row) - 1, 2)
    if not any(
        "\n" in value and value.count(separator) >= least * value.rstrip("\n").count("\n") > 0
        for value in row
    ):
        return False
    # Prose has commas too, but it is quoted properly, and its lines are not laid out like rows.
    try:
        next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return sum(_is_like(row, line.replace('"', "").split(separator)) for line in lines) > 1


def _is_like(row: list[str], fields: list[str]) -> bool:
    """Whether the fields have numbers, or gaps, in most places where the row has numbers."""
    numeric = [k for k, value in enumerate(row) if cells.is_number(value.strip())]
    if not numeric:
        return len(fields) == len(row)
    found = [fields[k].strip() for k in numeric if k < len(fields)]
    return 2 * sum(cells.is_number(text) or cells.is_missing(text) for text in found) > len(numeric)
