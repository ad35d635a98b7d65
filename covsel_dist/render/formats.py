"""The output formats by name, and three of them: Markdown, CSV and JSON."""

import json
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.render.latex import as_latex, latex_document
from covsel_dist.render.table import Panel, Section, Sheet, TableEntry, printable
from covsel_dist.render.text import as_text

FORMATS = ("text", "csv", "json", "markdown", "latex")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def as_markdown(sheets: Sequence[Sheet]) -> str:
    """The tables as Markdown, each under its title and caption."""
    blocks = []
    for sheet in sheets:
        blocks += [f"## {sheet.title}", escaped(sheet.caption if sheet.panels else sheet.if_empty)]
        blocks += (block for panel in sheet.panels for block in _table(panel))
        blocks += (f"**Warning:** {escaped(warning)}" for warning in sheet.warnings)
    return "\n\n".join(blocks) + "\n"


def markdown_document(title: str, sections: Sequence[Section]) -> str:
    """Sections of paragraphs and tables as Markdown."""
    blocks = [f"# {escaped(title)}"]
    for section in sections:
        blocks.append(f"## {escaped(section.title)}")
        for part in section.parts:
            blocks += [paragraph(part)] if isinstance(part, str) else _table(part)
    return "\n\n".join(blocks) + "\n"


def _table(panel: Panel) -> Iterator[str]:
    rows = [
        [*panel.stubs, *(column.heading for column in panel.columns)],
        *([*line.labels, *map(_inline, line.entries)] for line in panel.shown()),
    ]
    lines = ["| " + " | ".join(map(escaped, row)) + " |" for row in rows]
    sides = [":--"] * len(panel.stubs) + [":--" if c.words else "--:" for c in panel.columns]
    lines.insert(1, f"|{'|'.join(sides)}|")
    yield from [f"### {escaped(panel.title)}", "\n".join(lines), *map(escaped, panel.notes)]


def _inline(entry: TableEntry) -> str:
    return f"{entry.value} ({entry.error})" if entry.error else entry.value


def paragraph(text: str) -> str:
    """A user's text that starts like an item of a list stays a paragraph."""
    return re.sub(r"^(\d*)([-+.)])", r"\1\\\2", escaped(text).strip())


def escaped(text: str) -> str:
    """Text that Markdown shows as it is."""
    # An underscore inside a word is not emphasis, and is left readable.
    text = re.sub(r"[\\`*\[\]|~$#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", printable(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


DOCUMENT_FORMATS = {"markdown": markdown_document, "latex": latex_document}


def check_format(format: str, known: Collection[str] = FORMATS) -> None:
    """Refuse a format that is not among those known."""
    if format not in list(known):
        raise CovselError(f"There is no format '{format}'. {suggest(str(format), known)}")


def formatted(
    frames: Mapping[str, pd.DataFrame], format: str, sheets: Callable[[bool], list[Sheet]]
) -> str:
    """The tables in this format. `sheets(wide)` lays them out for reading. CSV takes only one."""
    if format == "csv":
        (frame,) = frames.values()
        return as_csv(frame)
    if format == "json":
        tables = {name: _records(frame) for name, frame in frames.items()}
        content = tables if len(tables) > 1 else next(iter(tables.values()))
        return json.dumps(content, indent=1, allow_nan=False) + "\n"
    if format == "latex":
        return as_latex(sheets(True))
    return (as_text if format == "text" else as_markdown)(sheets(False))


def as_csv(frame: pd.DataFrame, **options: Any) -> str:
    """The frame as CSV, in which no text can run as a spreadsheet's formula."""
    frame = frame.rename(columns=inert)
    for name in frame.columns:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            changed = {x: y for x in frame[name].dropna().unique() if (y := inert(x)) != x}
            if changed:
                frame[name] = frame[name].astype(object).replace(changed)
    return frame.to_csv(index=False, lineterminator="\n", **options)


def inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    if not isinstance(value, str):
        return value
    if _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        value = f"'{value}"
    return re.sub("\r\n?", "\n", value)  # a bare carriage return would go unquoted


def _records(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    return [
        {
            key: None if isinstance(x, float) and not math.isfinite(x) else x
            for key, x in row.items()
        }
        for row in frame.to_dict("records")
    ]
