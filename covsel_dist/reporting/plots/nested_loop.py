"""The nested-loop plot of Rücker and Schwarzer (2014): every scenario along one axis."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covsel_dist.render.style import GREY, PALETTE, new_figure, plain, shortened, styled, with_set
from covsel_dist.reporting.entries import scale_name
from covsel_dist.reporting.plots import panels
from covsel_dist.reporting.plots.panels import Quantity
from covsel_dist.store.schema import NO_SELECTION

Factors = dict[str, dict[str, Any]]  # by scenario
_FULL_SET: dict[str, Any] = {"color": "#999999", "marker": ""}
MSE_RATIO = Quantity(
    "mse_ratio", "MSE over that with all covariates", 1.0, (0, math.inf), relative=True
)
_FULL_SET_NAME = "none (all covariates)"
_MOST_LINES = len(PALETTE)  # in a panel that mixes methods and estimators


@styled()
def nested_loop(
    factors: Factors, frame: pd.DataFrame, axis: Quantity, shown: slice = slice(None)
) -> Figure:
    """A row of panels for each set. `shown` picks some of the columns, and keeps their scale."""
    frame, looks = _arranged(frame, axis)
    ids, loops = _loops(factors, set(frame["scenario"]))
    panels.check_size(len(ids), 600, "scenarios")
    sets = [label for label in frame["set"].unique() if label != "X"] or ["X"]
    columns = list(frame.groupby("column", sort=False))[shown]
    panels.check_size(len(columns), 8, "estimators")
    key_height = sum(0.13 * (len(levels) + 1) for levels, _ in loops.values())
    width, height = 5.5 if len(columns) == 1 else 3.5, 2.6 if len(sets) == 1 else 1.4
    figure = new_figure(1.4 + width * len(columns), (height + 0.1) * len(sets) + key_height + 1.1)
    heights = [height] * len(sets) + [key_height]
    axes = figure.subplots(len(heights), len(columns), squeeze=False, height_ratios=heights)
    edges = np.arange(len(ids) + 1) - 0.5
    logged = panels.wants_log(axis, (rows for _, rows in frame.groupby("unit")))
    for k, (title, everything) in enumerate(columns):
        alike = panels.with_bounds(frame[frame["unit"] == everything["unit"].iloc[0]], axis.column)
        start = f"{shortened(title, 30)} on " if title else "On "
        for label, ax in zip(sets, axes[:-1, k], strict=True):
            for line, own in everything[everything["set"].isin([label, "X"])].groupby("line"):
                values = own.set_index("scenario")[axis.column].reindex(ids).to_numpy()
                look = looks[str(line)]
                ax.plot(edges.repeat(2)[1:-1], values.repeat(2), color=look["color"], linewidth=1)
                ax.plot(values, linestyle="none", markersize=2.6 if len(ids) > 12 else 4, **look)
            _draw_bounds(ax, everything[everything["set"] == label], axis.column, ids)
            if axis.ideal is not None:
                ax.axhline(axis.ideal, color="black", linewidth=0.5, linestyle=":")
            panels.scale(ax.yaxis, logged, alike)
            ax.update_datalim([(0, alike.min()), (0, alike.max())])
            ax.autoscale(axis="y")
            ax.set(xlim=edges[[0, -1]], xticks=[])
            ax.grid(axis="y")
            ax.set_title(with_set(start, label), loc="left", y=1)
        _key(axes[-1, k], loops, edges, labelled=k == 0)
    figure.supylabel(axis.label + " (log scale)" * logged)
    drawn = {line for _, rows in columns for line in rows["line"]}
    panels.legend(figure, {x: looks[x] | {"linestyle": "-"} for x in looks if x in drawn})
    note = "Each step is a scenario, with its factors below."
    note += " Only effects of one kind share a scale." * (frame["unit"].nunique() > 1)
    note += " A curve's figure is the mean over its points." * bool(
        np.any(frame.get("points", 1) > 1)
    )
    note += f" {panels.bound_note(frame, axis.column)}"
    panels.footnote(figure, f"{note} {axis.direction} {panels.basis(frame)}")
    return figure


def _draw_bounds(ax: Axes, rows: pd.DataFrame, column: str, ids: list[str]) -> None:
    places = rows["scenario"].map(ids.index)
    marks = pd.DataFrame({"bound": panels.bounds_of(rows, column), "x": places})
    if len(marks := marks.dropna().drop_duplicates()):
        ax.hlines(marks["bound"], marks["x"] - 0.5, marks["x"] + 0.5, **panels.BOUND_LINE)


def column_count(frame: pd.DataFrame, axis: Quantity) -> int:
    """How many columns of panels the plot has, or 1 if it cannot be drawn."""
    try:
        return _arranged(frame, axis)[0]["column"].nunique()
    except panels.CannotPlot:
        return 1


def _arranged(frame: pd.DataFrame, axis: Quantity) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The rows with the "unit", "column" and "line" of each, and the look of each line.

    Estimators share a panel unless there are too many lines to tell apart, and then its scale.
    """
    if axis is MSE_RATIO:
        frame = _against_full_set(frame)
    plottable = panels.plottable(frame, axis.column, f"figures for {axis.column}")
    method, estimator = frame["method"], frame["estimator"]
    unit = frame["scale"].map(lambda scale: "" if axis.relative else scale_name(scale))
    if (targets := panels.by_target(frame)).any() and not axis.relative:
        unit = targets.where(targets != "", unit)
    pair = method.str.cat(estimator, sep=", ")
    column = unit.str[:1].str.upper() + unit.str[1:] if unit.nunique() > 1 else unit.str[:0]
    if method.nunique() == 1 and estimator.nunique() > 1:
        line = estimator if (method == NO_SELECTION).all() else pair
    elif estimator.nunique() > 1 and pair.nunique() <= _MOST_LINES:
        line = pair
    else:
        column, line = estimator, method.replace(NO_SELECTION, _FULL_SET_NAME)
    # Looks are given before any row is dropped, so that a line has one in all of a report's plots.
    looks = {_FULL_SET_NAME: _FULL_SET} | panels.styles(line[line != _FULL_SET_NAME].tolist())
    return plottable.assign(unit=unit, column=column, line=line), looks


def _against_full_set(frame: pd.DataFrame) -> pd.DataFrame:
    """Each MSE over the same estimator's on X, which puts all scenarios on one scale."""
    full = frame["method"] == NO_SELECTION
    reference = frame["mse"].where(full).groupby([frame["scenario"], frame["estimator"]])
    return frame.assign(mse_ratio=frame["mse"] / reference.transform("first"))[~full]


def _loops(
    factors: Factors, present: set[str]
) -> tuple[list[str], dict[str, tuple[list[Any], list[int]]]]:
    """The scenarios in loop order, and each factor's levels with the level of each scenario."""
    factors = {id: values for id, values in factors.items() if id in present}
    if (
        len({tuple(values.values()) for values in factors.values()}) < len(factors)
        or len(factors) == 1
    ):
        factors = {id: {"scenario": id} for id in factors}  # the factors do not tell them apart
    levels = {}
    for name in next(iter(factors.values())):
        found = list(dict.fromkeys(values[name] for values in factors.values()))
        if all(isinstance(level, int | float) for level in found):
            found.sort()
        if len(found) > 1 or len(factors) == 1:
            levels[name] = found
    panels.check_size(sum(map(len, levels.values())), 100, "factor levels")
    places = {id: [levels[name].index(factors[id][name]) for name in levels] for id in factors}
    ids = sorted(places, key=places.__getitem__)
    return ids, {
        name: (levels[name], [places[id][k] for id in ids]) for k, name in enumerate(levels)
    }


def _key(
    ax: Axes, loops: dict[str, tuple[list[Any], list[int]]], edges: Any, labelled: bool
) -> None:
    """A line for each level of each factor, filled where a scenario has it."""
    names: list[str] = []
    headings = []
    for name, (levels, places) in loops.items():
        headings.append(len(names))
        y = len(names) + 1 + np.array(places)
        ax.hlines(y, edges[:-1], edges[1:], color=GREY, linewidth=4.5)
        names += [plain(name, 28), *("–" if x is None else plain(x, 28) for x in levels)]
        ax.hlines(np.unique(y), edges[0], edges[-1], color="#E6E6E6", linewidth=0.6, zorder=0)
    ax.set(xlim=edges[[0, -1]], ylim=(len(names) - 0.5, -0.5), xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    if labelled:
        ax.set_yticks(range(len(names)), names, fontsize=7.5)
        ax.tick_params(length=0)
        for k in headings:
            ax.get_yticklabels()[k].set_fontweight("bold")
