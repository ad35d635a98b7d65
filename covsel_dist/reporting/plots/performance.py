"""Measures by set and estimator, with a panel for each scenario."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path

from covsel_dist.core.measures import Measure
from covsel_dist.performance.measures import bias, mse
from covsel_dist.performance.monte_carlo import Z95
from covsel_dist.performance.scenario import Row
from covsel_dist.render.style import GREY, set_name, shortened, styled, with_set
from covsel_dist.reporting.entries import records
from covsel_dist.reporting.plots import panels
from covsel_dist.reporting.plots.panels import Quantity
from covsel_dist.store.schema import NO_SELECTION

Styles = Mapping[str, Mapping[str, Any]]
_PARENTHESES = [
    Path([(side / 4, -1), (-side / 4, 0), (side / 4, 1)], [Path.MOVETO, Path.CURVE3, Path.CURVE3])
    for side in (1, -1)
]


@styled()
def bias_and_mse(frame: pd.DataFrame, looks: Styles | None = None) -> Figure:
    """The paper's figure. Each method's panels start with the full set X, for reference."""
    looks = looks or panels.styles(frame["estimator"].tolist())
    frame = panels.plottable(panels.faceted(frame), "mse", "estimates of a known effect")
    facets = []
    for scenario, rows in frame.groupby("scenario", sort=False):
        methods = [m for m in rows["method"].unique() if m != NO_SELECTION] or [NO_SELECTION]
        facets += [(str(scenario), method, rows) for method in methods]
    panels.check_size(len(facets))
    across = 1 if len(facets) == 1 else 2 if len(facets) in (2, 4) else 3
    size = {1: (3.3, 2.4), 2: (2.4, 2.0), 3: (2.0, 1.8)}[across]
    figure, axes = panels.grid(2 * len(facets), 2 * across, *size)
    shown = {name: looks[name] for name in frame["estimator"].unique()}
    log_mse = panels.wants_log(Quantity.of(mse, frame), (rows for *_, rows in facets))
    for (scenario, method, everything), left, right in zip(
        facets, axes[::2], axes[1::2], strict=True
    ):
        rows = everything[everything["method"].isin([method, NO_SELECTION])]
        for ax, measure, logged in ((left, bias, False), (right, mse, log_mse)):
            _by_set(ax, rows, measure.name, _among(shown, everything))
            # The methods of one scenario share their scales.
            panels.scale(ax.yaxis, logged, panels.with_bounds(everything, measure.name))
            ax.set_ylim(_limits(everything, Quantity.of(measure, frame), logged))
            ax.set_ylabel(
                measure.heading[0].upper() + measure.heading[1:] + " (log scale)" * logged
            )
        left.axhline(0, color=GREY, linewidth=0.7, zorder=1)
        panels.title(
            left,
            scenario,
            panels.method_name(records(rows)[-1] | {"method": method}),
            most=int(23 * size[0]),
        )
    panels.legend(figure, shown)
    note = "Estimates by adjustment set; X is all covariates. Bars are 95% Monte Carlo intervals."
    if frame["scenario"].nunique() > 1:
        note += " Each scenario has its own scales."
    panels.footnote(figure, f"{note} {panels.bound_note(frame, mse.name)} {panels.basis(frame)}")
    return figure


def _among(looks: Styles, rows: pd.DataFrame) -> Styles:
    """Those that need room in a panel: all, unless panels differ in their targets."""
    present = set(rows["estimator"] if "title" in rows else looks)
    return {name: look for name, look in looks.items() if name in present}


def _by_set(ax: Axes, rows: pd.DataFrame, measure: str, looks: Styles) -> None:
    sets = list(rows["set"].unique())
    for estimator, shift in panels.offsets(list(looks)).items():
        own = rows[rows["estimator"] == estimator]
        x = np.array([sets.index(label) for label in own["set"]]) + shift
        value, reach = own[measure].to_numpy(), Z95 * own[f"{measure}_mcse"].to_numpy()
        ax.vlines(x, value - reach, value + reach, color=looks[estimator]["color"], linewidth=0.9)
        ax.plot(x, value, linestyle="none", **looks[estimator])
    places = [sets.index(label) for label in rows["set"]]
    if lines := _bound_lines(rows, measure, places, panels.offsets(list(looks))):
        ax.hlines(*lines, **panels.BOUND_LINE)
    ax.set_xticks(range(len(sets)), map(set_name, sets))
    ax.set_xlim(-0.5, len(sets) - 0.5)
    ax.tick_params(axis="x", length=0, labelsize=9)
    ax.grid(axis="y")


def _bound_lines(
    rows: pd.DataFrame, measure: str, places: list[int], shifts: Mapping[str, float]
) -> list[Any]:
    """Each bound, and the two ends of its line, which spans the estimators that it applies to."""
    if (bounds := panels.bounds_of(rows, measure)).isna().all():
        return []
    marks = pd.DataFrame({"bound": bounds, "place": places, "at": rows["estimator"].map(shifts)})
    spans = marks.groupby(["place", "bound"], as_index=False)["at"].agg(["min", "max"])
    margin = 0.3 if not any(shifts.values()) else 0.4 / len(shifts)
    centres = spans["place"]
    return [spans["bound"], centres + spans["min"] - margin, centres + spans["max"] + margin]


def _limits(rows: pd.DataFrame, axis: Quantity, logged: bool) -> tuple[float, float]:
    value, reach = rows[axis.column], Z95 * rows[f"{axis.column}_mcse"].replace(np.inf, 0).fillna(0)
    low, high = (value - reach).min(), (value + reach).max()
    value = panels.with_bounds(rows, axis.column)
    low, high = min(low, value.min()), max(high, value.max())
    if logged:
        return max(low, value.min() / 2) / 1.3, high * 1.3
    ideal = axis.ideal or 0.0
    low, high = min(low, ideal), max(high, ideal)
    margin = 0.06 * (high - low) or 1.0
    return 0.0 if axis.ideal is None and axis.bounds[0] == 0 else low - margin, high + margin


@styled()
def lollipop(frame: pd.DataFrame, measure: Measure, looks: Styles | None = None) -> Figure:
    """A stick from the ideal value to each figure, in parentheses that mark its interval."""
    looks = looks or panels.styles(frame["estimator"].tolist())
    name, axis = measure.name, Quantity.of(measure, frame)
    frame = panels.plottable(panels.faceted(frame), name, f"figures for {name}")
    facets = list(frame.groupby("scenario", sort=False))
    panels.check_size(len(facets))
    shown = {label: looks[label] for label in frame["estimator"].unique()}
    # Without selectors, each estimator has a line of its own.
    by_estimator = not any(map(panels.method_name, records(frame)))
    key = ["estimator"] if by_estimator else ["method", "set"]
    lines = [len(rows.groupby(key)) for _, rows in facets]
    across = len(facets) if len(facets) < 4 else 2 if len(facets) == 4 else 4
    pitch = 0.06 + 0.1 * max(len(_among(shown, rows)) for _, rows in facets)
    pitch = 0.24 if by_estimator else pitch
    heights = [0.75 + pitch * max(lines[k : k + across]) for k in range(0, len(facets), across)]
    width = {1: 6.0, 2: 4.2}.get(across, 3.0)
    figure, axes = panels.grid(len(facets), across, width, sum(heights) / len(heights))
    figure.axes[0].get_gridspec().set_height_ratios([h - 0.7 for h in heights])  # type: ignore[union-attr]
    logged = panels.wants_log(axis, (rows for _, rows in facets))
    for (scenario, rows), ax in zip(facets, axes, strict=True):
        names = {tuple(row[x] for x in key): _line_name(row) for row in records(rows)}
        keys = list(names)
        panels.scale(ax.xaxis, logged, panels.with_bounds(rows, name))
        limits = _limits(rows, axis, logged)
        origin = limits[0] if logged else axis.ideal or 0.0
        shifts = panels.offsets(list(_among(shown, rows)), 0.0 if by_estimator else 0.84)
        places = [keys.index(x) for x in rows[key].itertuples(index=False)]
        if marks := _bound_lines(rows, name, places, shifts):
            ax.vlines(*marks, **panels.BOUND_LINE)
        for estimator, shift in shifts.items():
            own, color = rows[rows["estimator"] == estimator], shown[estimator]["color"]
            y = np.array([keys.index(k) for k in own[key].itertuples(index=False)]) + shift
            value, reach = own[name].to_numpy(), Z95 * own[f"{name}_mcse"].to_numpy()
            ax.hlines(y, origin, value, color=color, linewidth=0.7)
            for ends, mark in zip((value - reach, value + reach), _PARENTHESES, strict=True):
                ends = ends.clip(*axis.bounds)
                ax.plot(ends, y, ls="none", marker=mark, color=color, ms=6, mew=0.8, mfc="none")
            ax.plot(value, y, linestyle="none", **shown[estimator])
        for band in range(0, len(keys), 2):
            ax.axhspan(band - 0.5, band + 0.5, color="#F3F3F3", linewidth=0, zorder=0)
        if axis.ideal is not None:
            ax.axvline(origin, color=GREY, linewidth=0.7, zorder=1)
        ax.set_yticks(range(len(keys)), list(names.values()))
        ax.set(xlim=limits, ylim=(len(keys) - 0.5, -0.5))
        ax.set_xlabel(axis.label + " (log scale)" * logged, fontsize=8)
        ax.tick_params(axis="y", length=0)
        ax.grid(axis="x")
        panels.title(ax, str(scenario), most=int(11.5 * width))
    if not by_estimator:
        panels.legend(figure, shown)
    note = f"Parentheses mark 95% Monte Carlo intervals. {axis.direction}"
    note += f" {panels.bound_note(frame, name)}"
    panels.footnote(figure, f"{note} {panels.basis(frame)}")
    return figure


def _line_name(row: Row) -> str:
    method = shortened(panels.method_name(row), 20)
    return with_set(f"{method}, ", row["set"]) if method else panels.cell_name(row)
