"""An analysis as text that fits a terminal."""

import shutil
import textwrap
from collections.abc import Iterator
from itertools import zip_longest

from rich.cells import cell_len

from covsel_dist.analysis.results import Findings
from covsel_dist.reporting import analysis_content as content
from covsel_dist.reporting.analysis_content import Grid, Note

_MOST_ROWS = 40
_SIGNS = {"kept": "*", "near": "?"}
_LEGEND = {"kept": "* kept", "near": "? near the threshold"}


def text(findings: Findings) -> str:
    """The answer comes last, where it stays on the screen."""
    width, data = min(max(shutil.get_terminal_size((100, 0)).columns, 60), 100), findings.data
    sections = content.sections(findings, _MOST_ROWS)
    if data["warnings"]:
        sections["Warnings"] = [Grid([], [["!", warning] for warning in data["warnings"]], words=2)]
    sections["Recommended"] = [*content.answer(data)]
    lines = [content.title(data)]
    for title, blocks in sections.items():
        lines += ["", title]
        for k, block in enumerate(blocks):
            if isinstance(block, Grid):
                body = [""] * (k > 0) + list(_grid(block, width - 2))
            else:
                body = _wrap(block.text if isinstance(block, Note) else block, width - 2)
            lines += [f"  {line}".rstrip() for line in body]
    return "\n".join(lines)


def _grid(grid: Grid, width: int) -> Iterator[str]:
    rows = [list(row) for row in grid.rows]
    header = [list(grid.header)] if grid.header else []
    used = [mark for mark in _SIGNS if any(mark in marks for marks in grid.marks.values())]
    for i, row in enumerate([*header, *rows], start=-len(header)):
        for j in range(grid.words, len(row)):
            row[j] += "".join(_SIGNS[m] if m in grid.marks.get((i, j), "") else " " for m in used)
    widths = [max(map(cell_len, column)) for column in zip(*header, *rows, strict=True)]
    # The widest columns of words give way, and wrap.
    while sum(widths) + 2 * (len(widths) - 1) > width and max(widths[: grid.words]) > 18:
        widths[widths.index(max(widths[: grid.words]))] -= 1
    for i, row in enumerate([*header, *rows], start=-len(header)):
        cells = [
            _wrap(cell, widths[j]) if cell_len(cell) > widths[j] else [cell]
            for j, cell in enumerate(row)
        ]
        for k, parts in enumerate(zip_longest(*cells, fillvalue="")):
            gaps = [" " * (size - cell_len(part)) for part, size in zip(parts, widths, strict=True)]
            line = "  ".join(
                part + gaps[j] if j < grid.words else gaps[j] + part for j, part in enumerate(parts)
            )
            flagged = i in grid.chosen and k == 0 and grid.words < len(row)
            yield line + "  <- recommended" * flagged
    if used:
        yield "   ".join(_LEGEND[mark] for mark in used)


def _wrap(words: str, width: int) -> list[str]:
    return textwrap.wrap(words, width, break_on_hyphens=False) or [""]
