"""Tables laid out as rows of cells: CSV and its relatives, and the sheets of workbooks.

The table has to be found among titles, units, totals and notes.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from covsel_dist.core.errors import CovselError, counted, listing, option
from covsel_dist.tables import cells
from covsel_dist.tables.encoding import decode, detect
from covsel_dist.tables.names import loose
from covsel_dist.tables.options import spelt
from covsel_dist.tables.raw import MOST_ROWS, RawColumn, RawTable, Request, check_size

Row = Sequence[Any]  # an empty cell is ""
HEADER_ROWS = 100  # the header is looked for in this many rows

_TOTAL = re.compile(
    r"((grand|sub) ?)?(totals?|totalt|totale|sum|summa|summe|gesamt|mean|average|median|sd|count):?"
)
_REMARK = re.compile(r"# |(sources?|notes?):", re.IGNORECASE)


def header_row(rows: Sequence[Row], wanted: Sequence[str]) -> tuple[int, tuple[int, int]]:
    """The likeliest header, and how good it is: the wanted names it holds, then its width."""
    names = {loose(name) for name in wanted}
    best, at = (0, 0), 0
    for i, row in enumerate(rows[:HEADER_ROWS]):
        if best[0] == len(names) and len(row) <= 1.5 * best[1]:
            continue
        words = [loose(cell) for cell in row if isinstance(cell, str) and cell.strip()]
        score = len(names.intersection(words)), len(words)
        # Of rows that hold as many names, only a much wider one outranks the first.
        if score > (best[0], 1.5 * best[1]):
            best, at = score, i
    return at, best


def table_from_rows(
    rows: Sequence[Row],
    numbers: Sequence[int],
    source: str,
    request: Request,
    notes: Sequence[str] = (),
    separator: str | None = None,
) -> RawTable:
    """The table among these rows of cells, with a note of each row that was skipped.

    `numbers` says where each row is in the file.
    """
    word, notes, warnings = "line" if separator else "row", list(notes), []
    if not any(map(_filled, rows)):
        raise CovselError(f"{source} is empty.")
    if request.header:
        rows, numbers = [list(request.header), *rows], [0, *numbers]
    at = 0 if request.header else header_row(rows, request.wanted)[0]
    if any(map(_filled, rows[:at])):
        notes.append(f"The header is on {word} {numbers[at]}; what is above it was skipped.")
    header = [_text(cell) for cell in rows[at]]
    body = [i for i in range(at + 1, len(rows)) if _filled(rows[i])]
    if body and (empty := body[-1] - at - len(body)):
        notes.append(f"{counted(empty, f'empty {word}')} skipped.")

    def skip(unwanted: list[int], what: str) -> list[int]:
        if not unwanted:
            return body
        notes.append(f"Skipped {what}: {word} {listing((numbers[i] for i in unwanted), 5)}.")
        return sorted(set(body) - set(unwanted))

    body = skip([i for i in body if rows[i] == rows[at]], "a repeat of the header")
    body = skip(_footer(rows, body), "totals or notes below the table")
    body = skip([i for i in body if _is_comment(rows[i], len(header))], "comments")
    if not body:
        raise CovselError(f"{source} has a header on {word} {numbers[at]}, but no rows of data.")
    widths = Counter(len(rows[i]) for i in body)
    if separator and set(widths) == {len(header) + 1} and _has_row_names(rows, body):
        header.insert(0, "")
    width = len(header) if separator else max(len(header), *widths)
    check_size(source, len(body), width)
    for i in body if max(widths) > width else ():
        if _filled(rows[i][width:]):
            raise CovselError(
                f"{source}, line {numbers[i]}: there are {len(rows[i])} fields, and the header has "
                f"{width}. A value that holds {separator!r} needs double quotes around it."
            )
    named = max((k + 1 for k, name in enumerate(header) if name), default=0)
    if separator and (short := [numbers[i] for i in body if len(rows[i]) < named]):
        warnings.append(
            f"Fewer fields than the header on line {listing(short, 5)}. "
            "Those at the end were taken as missing."
        )
    body = skip(_subheaders(rows, body), "units or descriptions below the header")
    grid = np.full((len(body), width), "", dtype=object)
    for place, i in enumerate(body):
        grid[place, : len(rows[i])] = rows[i][:width]
    header += [""] * (width - len(header))
    columns = [
        RawColumn(name, pd.Series(grid[:, k], dtype=object), typed=False)
        for k, name in enumerate(header)
    ]
    columns = [column for column in columns if column.name or _filled(column.cells.to_numpy())]
    return RawTable(source, columns, np.asarray(numbers)[body], word, separator, notes, warnings)


def _text(cell: Any) -> str:
    return cells.number_text(cell) if isinstance(cell, float) else cells.tidy(str(cell))


def _filled(row: Any) -> bool:
    return any(not isinstance(cell, str) or cell.strip(" \t\xa0\x1a\0") for cell in row)


def _is_comment(row: Row, width: int) -> bool:
    return len(row) < width and str(row[0]).startswith("# ")


def _has_row_names(rows: Sequence[Row], body: list[int]) -> bool:
    """Whether the rows begin with names, to which R's write.table gives no header."""
    distinct = len({rows[i][0] for i in body}) == len(body)
    return distinct and any(_filled(rows[i][-1:]) for i in body)


def _column(rows: Sequence[Row], body: Sequence[int], k: int) -> list[str]:
    return [_text(rows[i][k]) for i in body if k < len(rows[i])]


def _footer(rows: Sequence[Row], body: list[int]) -> list[int]:
    """The last rows, if each is a lone remark or is labelled as a total."""
    footer: list[int] = []
    for i in reversed(body[1:][-20:]):
        filled = [(k, text) for k, text in enumerate(map(_text, rows[i])) if text]
        words = [(k, t) for k, t in filled if not (cells.is_number(t) or cells.is_missing(t))]
        totals = [(k, t) for k, t in words if _TOTAL.fullmatch(cells.key(t))]
        if totals and len(words) == 1:
            k, label = totals[0]
        elif words and (len(filled) == 1 or _REMARK.match(filled[0][1])):
            k, label = words[0]
        else:
            break
        above = _column(rows, body[: -len(footer) - 1], k)
        if label in above and len(filled) > 1:  # a level, as in a total or partial resection
            break
        footer.insert(0, i)
    return footer


def _subheaders(rows: Sequence[Row], body: list[int]) -> list[int]:
    """The first rows, if they hold words where the rest hold numbers, and nothing of the rest."""
    found: list[int] = []
    below = body[3:203]
    for i in body[:3] if below else ():
        texts = [(k, text) for k, text in enumerate(map(_text, rows[i])) if text]
        if any(cells.is_number(text) or cells.is_date(text) for _, text in texts):
            break
        words = [(k, text) for k, text in texts if text == "-" or not cells.is_missing(text)]
        columns = {k: _column(rows, below, k) for k, _ in words}
        numeric = [
            k for k, held in columns.items() if 2 * sum(map(cells.is_number, held)) > len(held)
        ]
        if not numeric or any(text != "-" and text in columns[k] for k, text in words):
            break
        found.append(i)
    return found


_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": " "}


def read_delimited(data: bytes, source: str, request: Request) -> RawTable:
    """The table in a text file."""
    rows, lines, notes, separator = delimited_rows(data, source, request)
    return table_from_rows(rows, lines, source, request, notes, separator)


def delimited_rows(
    data: bytes, source: str, request: Request
) -> tuple[list[list[str]], list[int], list[str], str]:
    """A text file's rows, the line of each, notes on how it was saved, and its separator.

    The encoding and the separator are detected unless given.
    """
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
    separator = _stated_separator(options.get("separator"))
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text, re.IGNORECASE):  # a hint for Excel
        separator, text = separator or declared[1], text[declared.end() :]
    separator = separator or _detect_separator(text, source, request.wanted)
    rows, lines = [], []
    for line, row in _records(text, separator, source):
        rows.append(row)
        lines.append(line)
        if len(rows) % 4096 == 1:
            check_size(source, len(rows) - HEADER_ROWS, len(row))
    notes = []
    name = re.sub("^UTF-?8.*", "UTF-8", str(encoding).upper().replace("WINDOWS", "Windows"))
    if text.isascii() and "encoding" not in options and not name.startswith("UTF"):
        name = "UTF-8"  # such a file is the same in both
    if (name, separator) != ("UTF-8", ","):
        between = _SEPARATORS.get(separator, repr(separator))
        notes.append(f"Read as {name} text, with {between} between the fields.")
    if not (name.startswith("UTF") or "encoding" in options):
        notes.append(f"If letters look wrong, {other}")
    return rows, lines, notes, separator


def _stated_separator(separator: str | None) -> str | None:
    if separator is None:
        return None
    separator = _SEPARATOR_WORDS.get(separator.lower(), separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise CovselError(
            f"{spelt('separator')} must be one character, 'tab' or 'space', not {separator!r}."
        )
    return separator


def _detect_separator(text: str, source: str, wanted: Sequence[str]) -> str:
    """The separator under which some early line is the best header."""
    scores, is_even = {}, False
    for separator in _SEPARATORS:
        if separator == " " and is_even:  # labels and "0.1 (0.02)" have spaces too
            break
        try:
            records = islice(_records(text[: 1 << 22], separator, source), HEADER_ROWS)
            rows = [row for _, row in records]
        except CovselError:  # if it is the right one, the full reading says what is wrong
            rows = [line.replace('"', "").split(separator) for line in text[: 1 << 16].split("\n")]
        sizes = {len(row) for row in rows if row}
        is_even |= len(sizes) == 1 and min(sizes) > 1
        at, (named, width) = header_row(rows, wanted)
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
