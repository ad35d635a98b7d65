"""What the plots share: a grid of panels, legends, and axes for each measure."""

import math
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from covsel_dist.core.errors import CovselError
from covsel_dist.core.measures import Measure
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import OWN_LEVEL
from covsel_dist.performance.monte_carlo import Z95
from covsel_dist.performance.results import how_to_narrow
from covsel_dist.performance.scenario import Row
from covsel_dist.render.style import GREY, PALETTE, new_figure, plain, series, shortened, with_set
from covsel_dist.reporting.entries import Rows, cell_key, grouped, records, target_name
from covsel_dist.store.schema import NO_SELECTION

MOST_PANELS = 120
TELLING = f" Of more than {len(PALETTE)} lines, the best of each method and estimator come first."
BOUND_LINE: dict[str, Any] = {"color": "black", "linewidth": 0.9, "linestyle": (0, (3, 1.5))}
_POWERS = {"sd": 1, "rmse": 1, "mse": 2}  # of the bound, to be in a measure's units


class Quantity(NamedTuple):
    """What an axis shows."""

    column: str
    label: str
    ideal: float | None = None  # where a faultless estimator would be
    bounds: tuple[float, float] = (-math.inf, math.inf)
    direction: str = ""  # a sentence for the footnote
    relative: bool = False  # whether it is free of the effect's unit

    @classmethod
    def of(cls, measure: Measure, frame: pd.DataFrame) -> "Quantity":
        level = frame["level"].max()
        ideal = measure.ideal(level)
        best = f"The {measure.best} is best." if measure.best and ideal is None else ""
        label = measure.labelled(level)
        return cls(measure.name, label, ideal, measure.bounds, best, label.endswith("(%)"))


def bounds_of(rows: pd.DataFrame, column: str) -> pd.Series:
    """Each row's efficiency bound in the units of this measure, if it has a finite one."""
    if column not in _POWERS or "bound" not in rows:
        return pd.Series(math.nan, rows.index)
    return rows["bound"].where((rows["bound"] > 0) & (rows["bound"] < math.inf)) ** _POWERS[column]


def with_bounds(rows: pd.DataFrame, column: str) -> pd.Series:
    """All that an axis must have room for."""
    return pd.Series(np.append(rows[column], bounds_of(rows, column).dropna()))


def bound_note(frame: pd.DataFrame, column: str) -> str:
    """What the dashed lines are, if there are any."""
    note = "Dashed lines mark the efficiency bound of each set, or of its target."
    note *= bool(bounds_of(frame, column).notna().any())
    is_infinite = column in _POWERS and np.isinf(frame.get("bound", 0.0)).any()
    return note + " An infinite efficiency bound is not drawn." * bool(is_infinite)


class CannotPlot(CovselError):
    """The results hold nothing for this plot, or too much."""


def plottable(frame: pd.DataFrame, column: str, what: str) -> pd.DataFrame:
    """The rows with a finite figure in this column. Raises `CannotPlot` if there are none."""
    lost = bool(((frame["replicates"] == 0) & (frame["failed"] > 0)).any())
    frame = frame[np.isfinite(frame[column].to_numpy(float))]
    frame.attrs["lost"] = lost
    if frame.empty:
        raise CannotPlot(f"The results hold no {what} to plot.")
    return frame


def check_size(count: int, most: int = MOST_PANELS, what: str = "panels") -> None:
    """Refuse a plot that would be too large to read."""
    if count > most:
        raise CannotPlot(
            f"This plot would have {count:,} {what}, and the limit is {most}. Choose a part "
            f"{how_to_narrow()}."
        )


def grid(
    count: int, columns: int, width: float, height: float, margin: float = 0.0
) -> tuple[Figure, list[Axes]]:
    """Panels of about this size in inches, row by row, beside a margin for labels."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = new_figure(max(columns * width + margin, 4.5), rows * height + 0.7)
    cells = figure.add_gridspec(rows, columns)
    return figure, [figure.add_subplot(cells[divmod(k, columns)]) for k in range(count)]


def blocks(
    counts: Sequence[int], columns: int, width: float, height: float, margin: float = 0.0
) -> tuple[Figure, list[list[Axes]]]:
    """As `grid`, for groups of so many panels, each of which starts a new row."""
    check_size(sum(counts))
    columns = min(columns, max(counts))
    starts = np.cumsum([0, *(math.ceil(count / columns) for count in counts)]).tolist()
    figure = new_figure(max(columns * width + margin, 6), starts[-1] * height + 0.8)
    cells = figure.add_gridspec(starts[-1], columns)
    return figure, [
        [figure.add_subplot(cells[start + k // columns, k % columns]) for k in range(count)]
        for start, count in zip(starts, counts, strict=False)
    ]


def by_target(frame: pd.DataFrame) -> pd.Series:
    """The name of each row's target if it is a user's, which has a unit of its own."""
    names = [target_name(row) if row.get("title") else "" for row in records(frame)]
    return pd.Series(names, frame.index, dtype=object)


def faceted(frame: pd.DataFrame) -> pd.DataFrame:
    """With a user's target taken as part of the scenario, so that it has panels of its own."""
    if "title" not in frame:
        return frame
    names = zip(frame["scenario"], by_target(frame), strict=True)
    return frame.assign(scenario=[", ".join(filter(None, pair)) for pair in names])


def cell_name(row: Row, most: int = 21) -> str:
    """A row's method, set and estimator, ready to be drawn."""
    method, estimator = (
        shortened(method_name(row), most),
        shortened(row["estimator"], most + most // 3),
    )
    return with_set(f"{method}, ", row["set"], f", {estimator}") if method else plain(estimator)


def method_name(row: Row) -> str:
    """A row's method, or "" in a study without selectors."""
    return row.get("full_set", NO_SELECTION) if row["method"] == NO_SELECTION else row["method"]


def stored_key(row: Row) -> tuple[str, ...]:
    """A row's scenario, method, set and estimator as the store names them."""
    return tuple(row.get("stored") or (row["scenario"], *cell_key(row)))


def most_telling(
    rows: Rows, loss: Callable[[Row], float], wanted: Collection[tuple[str, ...]] = ()
) -> list[Row]:
    """A cell for each colour: those wanted, and the best of each method and estimator."""
    ranked = sorted(rows, key=loss)
    first = [row for row in ranked if cell_key(row) in wanted]
    first += [own[0] for name in ("method", "estimator") for own in grouped(ranked, name)]
    kept = list(dict.fromkeys(map(cell_key, [*first, *ranked])))[: len(PALETTE)]
    return [row for row in rows if cell_key(row) in kept]


def banded(
    ax: Axes, x: Array, y: Array, mcse: Array, bounds: tuple[float, float], look: Mapping[str, Any]
) -> None:
    """A line within its 95% Monte Carlo interval."""
    low, high = (np.clip(y + side * Z95 * mcse, *bounds) for side in (-1, 1))
    ax.fill_between(x, low, high, color=look["color"], alpha=0.15, linewidth=0)
    ax.plot(x, y, markersize=3, markevery=1 + len(x) // 21, **look)


def name_axis(ax: Axes, name: str) -> None:
    """Label the vertical axis with a user's words."""
    ax.set_ylabel("\n".join(map(plain, textwrap.wrap(shortened(name, 56), 30))))


def name_quantity(ax: Axes, shown: Quantity, is_named: bool = True, logged: bool = False) -> None:
    """Label the vertical axis with a measure, and mark its ideal value."""
    if is_named:
        name_axis(ax, shown.label + " (log scale)" * logged)
    if shown.ideal is not None:
        ax.axhline(shown.ideal, color=GREY, linewidth=0.7, zorder=1)


def side_legend(axes: Sequence[Axes], looks: Mapping[str, Mapping[str, Any]]) -> None:
    """A legend beside the first row of a group of panels. Its names are ready to be drawn."""
    last = [ax for ax in axes if ax.get_position().y0 == axes[0].get_position().y0][-1]
    handles = [Line2D([], [], **look) for look in looks.values()]
    last.legend(handles, list(looks), loc="upper left", bbox_to_anchor=(1.02, 1), fontsize=8)


def title(ax: Axes, *parts: str, most: int = 44) -> None:
    """Set a panel's title from users' labels, wrapped to fit."""
    text = ", ".join(plain(piece, most) for part in parts if part for piece in part.split(", "))
    unbroken = text.replace(" = ", "\0=\0")
    lines = textwrap.wrap(unbroken, most, break_long_words=False, break_on_hyphens=False)
    ax.set_title(
        "\n".join(lines).replace("\0", " "),
        loc="left",
        y=1,  # otherwise Matplotlib measures all the ticks to find room
    )


def footnote(figure: Figure, text: str) -> None:
    """Set a note under the figure, in lines of even length."""
    text = " ".join(text.split())
    room = int(figure.get_figwidth() * 16)
    even = len(text) // math.ceil(len(text) / room) + 10
    lines = textwrap.wrap(text, min(room, even), break_long_words=False)
    figure.supxlabel("\n".join(lines), fontsize=8, color="#444444")


def styles(labels: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A colour and a marker for each label."""
    return {label: series(k) for k, label in enumerate(dict.fromkeys(labels))}


def legend(figure: Figure, entries: Mapping[str, Mapping[str, Any]]) -> None:
    """Set a legend above the panels, from each label's look."""
    names = [plain(label, 30) for label in entries]
    handles = [Line2D([], [], **{"linestyle": "none", **style}) for style in entries.values()]
    across = int(figure.get_figwidth() / (0.65 + 0.075 * max(map(len, names))))
    figure.legend(handles, names, loc="outside upper center", ncols=max(across, 1))


def offsets(labels: Sequence[str], spread: float = 0.6) -> dict[str, float]:
    """Where each series goes within a category, so that their marks do not overlap."""
    step = spread / max(len(labels), 3)
    return {label: (k - (len(labels) - 1) / 2) * step for k, label in enumerate(labels)}


def wants_log(shown: Quantity, panels: Iterable[pd.DataFrame]) -> bool:
    """Whether a positive measure spans a wide range in some panel. All then get a log scale."""
    spans = [(x.min(), x.max()) for x in (with_bounds(rows, shown.column) for rows in panels)]
    positive = shown.bounds == (0, math.inf) and min(spans)[0] > 0
    return bool(positive) and any(high > 12 * low for low, high in spans)


def scale(axis: Axis, logged: bool, values: pd.Series) -> None:
    """Make an axis linear or logarithmic, with ticks that suit these values."""
    if not logged:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        return
    ax, span = axis.axes, values.max() / values.min()
    (ax.set_xscale if axis is ax.xaxis else ax.set_yscale)("log")
    marks = (
        (1, 2, 3, 5, 7) if span < 4 else (1, 2, 5) if span < 30 else (1, 3) if span < 300 else (1,)
    )
    axis.set_major_locator(LogLocator(subs=marks, numticks=8))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def basis(frame: pd.DataFrame) -> str:
    """A sentence on the replicates that the figures rest on."""
    low, high = int(frame["replicates"].min()), int(frame["replicates"].max())
    span = f"{high:,}" if low == high else f"{low:,} to {high:,}"
    failed = ", without those that failed" if frame["failed"].any() else ""
    lost = " What failed in every replicate is not shown." * frame.attrs.get("lost", False)
    common = " in which everything succeeded" * bool(np.any(frame.get("set_aside", 0)))
    logged = "scale" in frame and frame["scale"].str.startswith("log_").any()
    ratios = " Ratios are judged by their logarithms." * bool(logged)
    unused = "own_intervals" in frame and frame["own_intervals"][frame["level"] != OWN_LEVEL].any()
    wald = " Wald intervals stand in for the estimators' own 95% ones." * bool(unused)
    lost += " Control variates are used where they can be." * ("control_variates" in frame.attrs)
    lost += " Of a long curve only a few points are shown." * frame.attrs.get("abridged", False)
    return f"{span} replicate{'s' * (high != 1)}{common or failed}.{lost}{ratios}{wald}"
