"""A table for a manuscript, with nested headers and figures in bold, in each format."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from rich.cells import cell_len

from covsel_dist.render import formats, latex, text
from covsel_dist.render.page import render
from covsel_dist.render.table import TableEntry, printable

BOLD = "{bold}"  # in a note, it stands for "Bold", or for what a format has in its place
_TEXT_WIDTH, _WIDEST = 345, 500  # points: LaTeX's article, and what can still be shrunk to a page
_MOST_FLOATING = 42  # lines


class Cell(NamedTuple):
    """A rounded figure, its Monte Carlo standard error, and the sign of a note on it."""

    value: str = ""
    error: str = ""
    bold: bool = False
    mark: str = ""


class Block(NamedTuple):
    """Lines that stand together, each with its labels and its cells."""

    heading: str
    lines: Sequence[tuple[Sequence[str], Sequence[Cell]]]


@dataclass(frozen=True)
class CrossTable:
    """Lines by columns. A column is named by its headings, from the outermost."""

    caption: str
    stubs: Sequence[str]  # the headings over the lines' labels
    columns: Sequence[tuple[str, ...]]
    blocks: Sequence[Block]
    notes: Sequence[str]

    def tiers(self) -> list[list[tuple[str, int]]]:
        """For each row of the header, its headings with the number of columns under each."""
        return [
            [(key[-1], len(list(run))) for key, run in groupby(x[: k + 1] for x in self.columns)]
            for k in range(len(self.columns[0]))
        ]

    def lines(self) -> list[tuple[Sequence[str], Sequence[Cell]]]:
        return [line for block in self.blocks for line in block.lines]

    def remarks(self, bold: str = "Bold") -> str:
        return " ".join(note.replace(BOLD, bold, note.startswith(BOLD)) for note in self.notes)

    def split(self, fits: Callable[["CrossTable"], bool]) -> list["CrossTable"]:
        """The table in parts that fit, cut between its outermost headings where it can be."""
        if len(self.columns) == 1 or fits(self):
            return [self]
        pairs = zip(self.columns, self.columns[1:], strict=False)
        depths = [[*map(str.__eq__, a, b), False].index(False) for a, b in pairs]
        cut = 1 + min(range(len(depths)), key=lambda k: (depths[k], abs(2 * k + 1 - len(depths))))
        first = replace(self._part(slice(cut)), notes=())
        caption = self.caption.removesuffix(" Continued.") + " Continued."
        return first.split(fits) + replace(self._part(slice(cut, None)), caption=caption).split(
            fits
        )

    def _part(self, some: slice) -> "CrossTable":
        blocks = [Block(b.heading, [(x, cells[some]) for x, cells in b.lines]) for b in self.blocks]
        return replace(self, columns=self.columns[some], blocks=blocks)


def as_text(tables: Sequence[CrossTable]) -> str:
    """For a terminal, with a star in place of bold type."""
    width, paragraphs = text.terminal_width(), []

    def fits(table: CrossTable, beneath: bool = True) -> bool:
        return cell_len(_grid(table, beneath)[0]) <= width

    for table in tables:
        beneath = not fits(table, beneath=False)
        for part in table.split(fits):
            caption, notes = (
                textwrap.wrap(printable(x), width) for x in (part.caption, part.remarks("A star"))
            )
            paragraphs.append("\n".join(x.rstrip() for x in caption + _grid(part, beneath) + notes))
    return "\n\n".join(paragraphs) + "\n"


def _grid(table: CrossTable, beneath: bool) -> list[str]:
    lines, gap = table.lines(), "  "
    columns = [
        _text_column([cells[k] for _, cells in lines], beneath) for k in range(len(table.columns))
    ]
    widths = [max(cell_len(x) for cell in column for x in cell) for column in columns]
    tiers = [[(printable(name), span) for name, span in tier] for tier in table.tiers()]

    def room(start: int, span: int) -> int:
        return sum(widths[start : start + span]) + len(gap) * (span - 1)

    for tier in reversed(tiers):
        for name, start, span in _placed(tier):
            for k in range(cell_len(name) - room(start, span)):
                widths[start + k % span] += 1
    stubs = [[printable(x) for x in labels] for labels in [table.stubs, *(x for x, _ in lines)]]
    stub_widths = [max(map(cell_len, column)) for column in zip(*stubs, strict=True)]

    def row(labels: Sequence[str], cells: Sequence[str]) -> str:
        padded = [x + " " * (w - cell_len(x)) for x, w in zip(labels, stub_widths, strict=True)]
        return gap.join([*padded, *cells])

    def centred(name: str, width: int) -> str:
        return name.center(width + len(name) - cell_len(name))

    blank, found = [""] * len(stub_widths), []
    for tier in tiers:
        spans = [(name, room(start, span)) for name, start, span in _placed(tier)]
        found.append(row(stubs[0] if tier is tiers[-1] else blank, [centred(*x) for x in spans]))
        found += [row(blank, ["-" * width for _, width in spans])] * (tier is not tiers[-1])
    rule = "-" * cell_len(found[0])
    found, k = [rule, *found], 0
    for block in table.blocks:
        found += [rule, *[printable(block.heading)] * bool(block.heading)]
        for _ in block.lines:
            for depth in range(max(len(column[k]) for column in columns)):
                cells = ["".join(column[k][depth : depth + 1]) for column in columns]
                found.append(row(blank if depth else stubs[k + 1], [*map(centred, cells, widths)]))
            k += 1
    return [*found, rule]


def _text_column(cells: Sequence[Cell], beneath: bool) -> list[list[str]]:
    """The lines of each cell, all of one width."""
    aligned = text.aligned([TableEntry(cell.value, cell.error) for cell in cells], beneath)
    signs = ["*" * cell.bold + cell.mark for cell in cells]
    width, room = max(len(x) for cell in aligned for x in cell), max(map(len, signs))
    return [
        [x.rjust(width) + (sign * (k == 0)).ljust(room) for k, x in enumerate(cell)]
        for cell, sign in zip(aligned, signs, strict=True)
    ]


def _placed(tier: Sequence[tuple[str, int]]) -> Iterator[tuple[str, int, int]]:
    """Each heading with its first column and its span."""
    start = 0
    for name, span in tier:
        yield name, start, span
        start += span


def as_markdown(tables: Sequence[CrossTable]) -> str:
    """Markdown has one row of headings, so the inner ones are the first lines."""
    paragraphs = []
    for table in tables:
        tiers, blank, rows = table.tiers(), [""] * len(table.stubs), []
        for tier in tiers:
            names = [x for name, span in tier for x in [name, *[""] * (span - 1)]]
            labels = table.stubs if tier is tiers[-1] else blank
            rows.append([formats.escaped(x) for x in [*labels, *names]])
        for block in table.blocks:
            if block.heading:
                rows.append(
                    [f"*{formats.escaped(block.heading).strip()}*", *[""] * (len(rows[0]) - 1)]
                )
            for labels, cells in block.lines:
                rows.append([*map(formats.escaped, labels), *map(_in_markdown, cells)])
        lines = [f"| {' | '.join(row)} |" for row in rows]
        lines.insert(1, "|" + ":--|" * len(blank) + "--:|" * len(table.columns))
        caption, notes = formats.paragraph(table.caption), formats.paragraph(table.remarks())
        paragraphs += [caption, "\n".join(lines), *[notes] * bool(notes)]
    return "\n\n".join(paragraphs) + "\n"


def _in_markdown(cell: Cell) -> str:
    value = f"**{cell.value}**" if cell.bold else cell.value
    return value + cell.mark + f" ({cell.error})" * bool(cell.error)


def as_html(tables: Sequence[CrossTable]) -> str:
    """A page from which a word processor takes the tables as they look."""
    return render("covsel_dist.render", "crosstab.html", title="Simulation results", tables=tables)


def as_latex(tables: Sequence[CrossTable]) -> str:
    """A float for each table, or a `longtable` if it is longer than a page."""
    lines = [rf"{latex.NEEDS} With graphicx too, a wide table shrinks to the text's width."]
    for table in tables:
        beneath = _points(table, beneath=False) > 1.1 * _TEXT_WIDTH
        for part in table.split(lambda x: _points(x, beneath=True) <= _WIDEST):
            lines += ["", *_latex_table(part, beneath)]
    return "\n".join(lines) + "\n"


def _points(table: CrossTable, beneath: bool) -> float:
    """About how wide LaTeX sets it in small type."""
    lines, join = table.lines(), max if beneath else sum
    widths = [
        max(
            len(path[-1]),
            *(join([len(x[k].value), len(x[k].error) + 2 * bool(x[k].error)]) for _, x in lines),
        )
        for k, path in enumerate(table.columns)
    ]
    widths += [max(map(len, x)) for x in zip(table.stubs, *(x for x, _ in lines), strict=True)]
    return sum(4.3 * width + 6 for width in widths)


def _latex_table(table: CrossTable, beneath: bool) -> Iterator[str]:
    def row(cells: Sequence[str]) -> str:
        return " & ".join(cells) + r" \\"

    tiers, blank = table.tiers(), [""] * len(table.stubs)
    # Beside its figure, an error has a column of its own, so that both line up.
    each = 2 if not beneath and any(x.error for _, cells in table.lines() for x in cells) else 1
    count, head, body = len(blank) + each * len(table.columns), [r"\toprule"], list[str]()
    for tier in tiers:
        spans = [rf"\multicolumn{{{each * span}}}{{c}}{{{latex.prose(x)}}}" for x, span in tier]
        if tier is tiers[-1] and each == 1:
            spans = [latex.prose(x) for x, _ in tier]
        head.append(row([*(map(latex.prose, table.stubs) if tier is tiers[-1] else blank), *spans]))
        ends = [(len(blank) + each * k, each * span) for _, k, span in _placed(tier)]
        rules = "".join(rf"\cmidrule(lr){{{k + 1}-{k + span}}}" for k, span in ends)
        head.append(r"\midrule" if tier is tiers[-1] else rules)
    for block in table.blocks:
        body += [r"\addlinespace"] * bool(body)
        if block.heading:
            body.append(
                rf"\multicolumn{{{count}}}{{l}}{{\emph{{{latex.prose(block.heading)}}}}} \\*"
            )
        for labels, cells in block.lines:
            values, errors = [*map(_in_latex, cells)], [_error(x, beneath) for x in cells]
            if each == 2:
                values = [x for pair in zip(values, errors, strict=True) for x in pair]
            body.append(row([*map(latex.prose, labels), *values]))
            if beneath and any(errors):
                body[-1] += "*[-2pt]"
                body.append(row([*blank, *errors]))
    sides = "l" * len(blank) + ("r@{\\,}l" if each == 2 else "r") * len(table.columns)
    caption = rf"\caption{{{latex.prose(f'{table.caption} {table.remarks()}'.strip())}}}"
    caption = caption.replace(" = ", "~=~")
    is_wide = _points(table, beneath) > 0.85 * _TEXT_WIDTH
    size = (
        r"\footnotesize\setlength{\tabcolsep}{3pt}"
        if is_wide
        else r"\small\setlength{\tabcolsep}{5pt}"
    )
    if len(body) + len(tiers) > _MOST_FLOATING:
        yield from [rf"\begingroup{size}", latex.OVERHANG, rf"\begin{{longtable}}{{{sides}}}"]
        yield from [rf"{caption} \\", *head, r"\endfirsthead", *head, r"\endhead"]
        yield from [r"\bottomrule", r"\endfoot", *body, r"\end{longtable}", r"\endgroup"]
        return
    yield from [r"\begin{table}[htbp]", caption, rf"\medskip{size}"]
    yield r"\providecommand{\resizebox}[3]{#3}"
    yield r"\makebox[\linewidth]{\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
    yield from [rf"\begin{{tabular}}{{{sides}}}", *head, *body, r"\bottomrule"]
    yield from [r"\end{tabular}}}", r"\end{table}"]


def _in_latex(cell: Cell) -> str:
    value = latex.number(cell.value)
    if cell.bold:
        value = r"\textbf{" + r"\boldmath" * ("$" in value) + value + "}"
    return value + r"\rlap{\textsuperscript{\dag}}" * bool(cell.mark)


def _error(cell: Cell, beneath: bool) -> str:
    room = r"\," * (bool(cell.mark) and not beneath)
    return rf"{room}{{\scriptsize({latex.number(cell.error)})}}" if cell.error else ""


FORMATS = {"text": as_text, "markdown": as_markdown, "latex": as_latex, "html": as_html}
