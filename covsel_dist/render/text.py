"""Tables as plain text that fits a terminal."""

import shutil
import textwrap
from collections.abc import Iterator, Sequence

from rich.cells import cell_len, chop_cells

from covsel_dist.render.table import Panel, Sheet, TableEntry, printable

_GAP = "  "
_FOR_FIGURES = 36  # columns that labels must leave


def terminal_width() -> int:
    """Between 80 and 100 columns."""
    return min(max(shutil.get_terminal_size((100, 24)).columns, 80), 100)


def as_text(sheets: Sequence[Sheet], width: int | None = None) -> str:
    """The tables as plain text, of this width or else the terminal's."""
    width = width or terminal_width()
    blocks = []
    for sheet in sheets:
        about = textwrap.wrap(sheet.caption if sheet.panels else sheet.if_empty, width)
        blocks.append([sheet.title, "=" * len(sheet.title), *about])
        for panel in sheet.panels:
            notes = [x for note in panel.notes for x in textwrap.wrap(printable(note), width)]
            title = textwrap.wrap(printable(panel.title), width)
            blocks.append([*title, *_fitted(panel, width), *notes])
        blocks += (textwrap.wrap(f"Warning: {printable(x)}", width) for x in sheet.warnings)
    return "\n\n".join("\n".join(line.rstrip() for line in block) for block in blocks) + "\n"


def _fitted(panel: Panel, width: int) -> list[str]:
    """Errors beside their figures if that fits, else beneath them, else the columns in parts."""

    def fits(lines: list[str]) -> bool:
        return cell_len(lines[0]) <= width

    if fits(lines := _grid(panel, width, beneath=False)) or panel.columns[-1].words:
        return lines
    lines, start = [], 0
    while start < len(panel.columns):
        stop = len(panel.columns)
        while not fits(part := _grid(panel.part(range(start, stop)), width)) and stop > start + 1:
            stop -= 1
        lines += part[bool(start) :]
        start = stop
    return lines


def _grid(panel: Panel, width: int, beneath: bool = True) -> list[str]:
    """The table between rules. Long labels are folded, and prose goes under its line."""
    lines = list(panel.shown())
    stubs = [
        [printable(stub), *(printable(line.labels[k]) for line in lines)]
        for k, stub in enumerate(panel.stubs)
    ]
    widths = [max(map(cell_len, stub)) for stub in stubs]
    while sum(widths) + len(_GAP) * len(widths) > width - _FOR_FIGURES:
        widths[widths.index(max(widths))] -= 1
    columns = []
    for k, column in enumerate(panel.columns):
        if not column.words:
            entries = [line.entries[k] for line in lines]
            columns.append([[printable(column.heading)], *aligned(entries, beneath)])
            widths.append(max(cell_len(text) for cell in columns[-1] for text in cell))

    def printed(row: int) -> Iterator[str]:
        cells = [chop_cells(stub[row], w) for stub, w in zip(stubs, widths, strict=False)]
        cells += [column[row] for column in columns]
        for depth in range(max(map(len, cells))):
            texts = [cell[depth] if depth < len(cell) else "" for cell in cells]
            pads = [" " * (w - cell_len(text)) for text, w in zip(texts, widths, strict=True)]
            yield _GAP.join(
                text + pad if k < len(stubs) else pad + text
                for k, (text, pad) in enumerate(zip(texts, pads, strict=True))
            )
        if row and panel.columns[-1].words:
            prose = printable(lines[row - 1].entries[-1].value)
            yield from (f"    {text}" for text in textwrap.wrap(prose, width - 4))

    rule = "-" * (sum(widths) + len(_GAP) * (len(widths) - 1))
    body = [text for row in range(len(lines)) for text in printed(row + 1)]
    return [rule, *printed(0), rule, *body, rule]


def aligned(entries: Sequence[TableEntry], beneath: bool) -> list[list[str]]:
    """The lines of text for each entry of a column, with the decimal points under one another."""
    errors = [f"({entry.error})" if entry.error else "" for entry in entries]
    if beneath:
        texts = _on_the_point([entry.value for entry in entries] + errors)
        pairs = zip(texts, texts[len(entries) :], strict=False)
        return [[value, error] if error.strip() else [value] for value, error in pairs]
    room = max(map(len, errors), default=0)
    values = _on_the_point([entry.value for entry in entries])
    return [
        [f"{value} {error:<{room}}" if room else value]
        for value, error in zip(values, errors, strict=True)
    ]


def _on_the_point(texts: Sequence[str]) -> list[str]:
    tails = [len(text) - text.find(".") if "." in text else text.endswith(")") for text in texts]
    room = max(tails, default=0)
    return [text + " " * (room - tail) for text, tail in zip(texts, tails, strict=True)]
