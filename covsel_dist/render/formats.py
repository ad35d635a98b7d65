"""The output formats by name, and the two that programs read."""

import json
import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import pandas as pd

from covsel_dist._errors import CovselError, suggest
from covsel_dist.render.latex import as_latex, latex_document
from covsel_dist.render.markdown import as_markdown, markdown_document
from covsel_dist.render.table import Sheet
from covsel_dist.render.text import as_text

FORMATS = ("text", "csv", "json", "markdown", "latex")
DOCUMENT_FORMATS = {"markdown": markdown_document, "latex": latex_document}
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def check_format(format: str, known: Collection[str] = FORMATS) -> None:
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
