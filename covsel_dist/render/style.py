"""The look of every figure. Figures are made without pyplot, so no window or global is touched."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from rich.cells import cell_len

from covsel_dist.render.table import SUBSCRIPTED, printable

# Okabe and Ito's colours, which colour-blind readers can tell apart, without the faint yellow.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, VERMILION, GREEN = PALETTE[:3]
GREY = "#6B6B6B"
# Shape repeats what colour says, for print in black and white.
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

_RC: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.labelsize": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "figure.titlesize": 10,
    "figure.labelsize": 9,
    "figure.facecolor": "white",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(color=PALETTE),
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "text.usetex": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "covsel",  # the same figure gives the same file
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save inside this. It also works as a decorator: `@styled()`."""
    with mpl.rc_context(_RC), np.errstate(all="ignore"):  # wild estimates overflow a log scale
        yield


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches."""
    return Figure(figsize=(width, height), layout="constrained")


def series(index: int) -> dict[str, Any]:
    """The colour and marker of the series with this number."""
    return {"color": PALETTE[index % len(PALETTE)], "marker": MARKERS[index % len(MARKERS)]}


def shortened(text: object, most: int) -> str:
    """A user's text on one line, with its middle left out if it is long."""
    text = " ".join(printable(text).split())
    most = most * len(text) // max(cell_len(text), len(text), 1)  # some letters are twice as wide
    return f"{text[: most // 2]}…{text[-(most - 1) // 2 :]}" if len(text) > most else text


def plain(text: object, most: int = 60) -> str:
    """A user's text, shortened, that Matplotlib will not read as mathematics."""
    return shortened(text, most).replace("$", r"\$")


def set_name(label: str) -> str:
    """A set's label with a real subscript."""
    found = SUBSCRIPTED.fullmatch(label)
    return rf"$\mathregular{{{found[1]}_{{{found[2]}}}}}$" if found else plain(label)


def with_set(before: str, label: str, after: str = "") -> str:
    """A set's label between users' words.

    A subscript makes the whole line a formula, where Matplotlib replaces the letters that its font
    lacks. So only lines in ASCII, without a formula's own signs, get one.
    """
    words = before + after
    if words.isascii() and set(words).isdisjoint("$\\"):
        return before + set_name(label) + after
    return plain(before + label + after, 200)


def as_file(figure: Figure, format: str) -> tuple[bytes, str]:
    """The figure as PNG, PDF or SVG, and the letters in it that no font could draw."""
    return _saved(figure, format=format, dpi=min(200, 16_000 / max(figure.get_size_inches())))


def as_svg(figure: Figure) -> bytes:
    """The figure as an SVG whose text is set by the browser, which has fonts for every script."""
    # We measure text in the first font, and the second is as wide.
    with mpl.rc_context({"font.sans-serif": ["DejaVu Sans", "Verdana"]}):
        return _saved(figure, format="svg", dpi=150, metadata={"Date": None})[0]


def _saved(figure: Figure, **options: Any) -> tuple[bytes, str]:
    image, lacking = io.BytesIO(), []
    with styled(), warnings.catch_warnings(record=True, action="always") as caught:
        figure.savefig(image, **options)
    for one in caught:
        if glyph := re.match(r"Glyph (\d+) ", str(one.message)):
            lacking.append(chr(int(glyph[1])))
        elif "constrained_layout" not in str(one.message):  # crowding, which the figure shows
            warnings.warn(one.message, stacklevel=3)
    return image.getvalue(), "" if options["format"] == "svg" else "".join(dict.fromkeys(lacking))
