"""An analysis as text that fits a terminal."""

import shutil
import textwrap
from collections.abc import Iterator
from itertools import zip_longest

from rich.cells import cell_len

from covsel_dist.analysis.findings import Findings
from covsel_dist.analysis.report.blocks import Grid, Note
from covsel_dist.analysis.report.effects import answer
from covsel_dist.analysis.report.sections import sections, title
from covsel_dist.core.errors import counted

_MOST_ROWS = 40
_SIGNS = {"kept": "*", "near": "?"}
_LEGEND = {"kept": "* kept", "near": "? near the threshold"}


def text(findings: Findings) -> str:
    """The whole report. The answer comes last, where it stays on the screen."""
    width, data = min(max(shutil.get_terminal_size((100, 0)).columns, 60), 100), findings.data
    parts = sections(findings, _MOST_ROWS)
    if data["warnings"]:
        parts["Warnings"] = [Grid([], [["!", warning] for warning in data["warnings"]], words=2)]
    parts["Recommended"] = [*answer(findings)]
    if data["warnings"]:
        parts["Recommended"].append(f"Mind the {counted(len(data['warnings']), 'warning')} above.")
    lines = [title(data)]
    for heading, blocks in parts.items():
        lines += ["", heading]
        for k, block in enumerate(blocks):
            if isinstance(block, Grid):
                body = [""] * (k > 0) + list(_grid(block, width - 2))
            else:
                body = _wrap(block.text if isinstance(block, Note) else block, width - 2)
            lines += [f"  {line}".rstrip() for line in body]
    return "\n".join(lines)


def _grid(grid: Grid, width: int) -> Iterator[str]:
    """The lines of one table, with its marks and their legend."""
    header = [list(grid.header)] if grid.header else []
    rows = [*header, *map(list, grid.rows)]
    used = [mark for mark in _SIGNS if any(mark in marks for marks in grid.marks.values())]
    legend = [_LEGEND[mark] for mark in used]
    for i, row in enumerate(rows, start=-len(header)):
        for j in range(grid.words, len(row)):
            row[j] += "".join(_SIGNS[m] if m in grid.marks.get((i, j), "") else " " for m in used)
        if grid.chosen and grid.words < len(row):
            row[-1] += " <-" if i in grid.chosen else "   "
            legend = ["<- recommended"]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    # The widest columns of words give way, and wrap.
    narrowest = 18 if grid.words > 1 else 24
    while _span(widths) > width and max(widths[: grid.words]) > narrowest:
        widths[widths.index(max(widths[: grid.words]))] -= 1
    # Figures that still do not fit continue below.
    words = list(range(grid.words))
    panels = [words.copy()]
    for j in range(grid.words, len(widths)):
        if panels[-1] != words and _span([widths[k] for k in (*panels[-1], j)]) > width:
            panels.append(words.copy())
        panels[-1].append(j)
    for panel in panels:
        yield from [""] * (panel is not panels[0])
        for row in rows:
            cells = [_wrap(row[j], widths[j]) if j in words else [row[j]] for j in panel]
            for parts in zip_longest(*cells, fillvalue=""):
                yield "  ".join(
                    _pad(part, widths[j], j in words) for j, part in zip(panel, parts, strict=True)
                )
    if legend:
        yield "   ".join(legend)


def _span(widths: list[int]) -> int:
    return sum(widths) + 2 * (len(widths) - 1)


def _pad(cell: str, width: int, left: bool) -> str:
    gap = " " * (width - cell_len(cell))
    return cell + gap if left else gap + cell


def _wrap(words: str, width: int) -> list[str]:
    return textwrap.wrap(words, width, break_on_hyphens=False) or [""]
