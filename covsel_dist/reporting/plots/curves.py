"""Curves against their truth, and a measure point by point."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covsel_dist.core.measures import Measure
from covsel_dist.core.rows import Array
from covsel_dist.performance.curves import CurveResults, curves, positions
from covsel_dist.performance.monte_carlo import Z95
from covsel_dist.performance.results import Options
from covsel_dist.performance.scenario import CellTarget, Row, scenarios
from covsel_dist.render.style import BLUE, PALETTE, plain, styled
from covsel_dist.reporting.entries import (
    cell_key,
    distinct,
    estimator_name,
    grouped,
    records,
    target_name,
)
from covsel_dist.reporting.plots import panels
from covsel_dist.reporting.plots.panels import Quantity

_CENTILES = {"middle 90%": (0.05, 0.95, 0.16), "middle 50%": (0.25, 0.75, 0.3)}
_TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
_MOST_TICKS = 25
_WHAT = "estimates of a known target with several labels"


class _Axis(NamedTuple):
    """Where a target's labels lie. Words stand side by side, and no line joins them."""

    places: dict[str, float]
    is_numeric: bool

    @classmethod
    def of(cls, labels: Sequence[str]) -> "_Axis":
        along = positions(labels)
        places = range(len(labels)) if along is None else along
        return cls(dict(zip(labels, places, strict=True)), along is not None)

    def label(self, ax: Axes, name: str) -> None:
        ax.set_xlabel(plain(name, 32))
        ax.grid(axis="y")
        if not self.is_numeric:
            shown = list(self.places)[:: 1 + (len(self.places) - 1) // _MOST_TICKS]
            names = [plain(label, 16) for label in shown]
            is_crowded = len(names) * max(map(len, names)) > 28
            ax.set_xticks([self.places[x] for x in shown], names, rotation=90 * is_crowded)
            ax.set_xlim(-0.5, len(self.places) - 0.5)


@styled()
def against_truth(
    dataset: xr.Dataset, frame: pd.DataFrame, options: Options, most: int = 12
) -> Figure:
    """A panel for each curve in the table "curves": of each target, the `most` that rank first."""
    frame = panels.plottable(frame, "integrated_mse", _WHAT)
    shown = frame[frame["rank"] <= most].sort_values("rank", kind="stable")
    order = {key: k for k, key in enumerate(distinct(map(_target, records(frame))))}
    facets = sorted(
        grouped(records(shown), "scenario", *CellTarget._fields), key=lambda x: order[_target(x[0])]
    )
    figure, blocks = panels.blocks([len(rows) for rows in facets], 4, 2.4, 2.2)
    drawn = {}
    for rows, axes in zip(facets, blocks, strict=True):
        for row, ax in zip(rows, axes, strict=True):
            drawn[panels.stored_key(row)] = ax
            ax.sharey(axes[0])
            lines = [plain(row["scenario"], 34)] * (frame["scenario"].nunique() > 1)
            ax.set_title("\n".join([*lines, panels.cell_name(row)]), loc="left", y=1)
        panels.name_axis(axes[0], target_name(rows[0] | {"axis": ""}))
    own_truths = False
    for scenario in scenarios(dataset, options):
        for curve in curves(scenario):
            if (key := (scenario.id, *curve.key.values())) in drawn:
                own_truths |= _spread(drawn[key], curve)
    bands = {
        name: {"color": BLUE, "alpha": alpha, "linestyle": "-", "linewidth": 7}
        for name, (*_, alpha) in _CENTILES.items()
    }
    panels.legend(
        figure, {"truth": _TRUTH, "mean estimate": {"color": BLUE, "linestyle": "-"}} | bands
    )
    note = "Bands hold the estimates at each point. The best by integrated MSE comes first"
    note += f", and {most} are shown." if len(shown) < len(frame) else "."
    note += " Where the truth varies, its mean is drawn, with the errors about it." * own_truths
    panels.footnote(figure, f"{note} {panels.basis(frame)}")
    return figure


def _target(row: Row) -> tuple[Any, ...]:
    return tuple(row[name] for name in ("scenario", *CellTarget._fields))


def _spread(ax: Axes, curve: CurveResults) -> bool:
    """Draw a curve, and say whether its truth varies between replicates."""
    errors = curve.by_point(lambda r: r.errors)
    is_judged = ~np.isnan(errors).any(axis=0)
    truths = curve.by_point(lambda r: np.broadcast_to(r.truth, r.estimates.shape))[:, is_judged]
    errors, truth, axis = errors[:, is_judged], truths.mean(axis=1), _Axis.of(curve.labels)
    x = np.array([*axis.places.values()], dtype=float)

    def stretched(y: Array) -> tuple[Array, Array]:
        """A word's value as a short level stroke."""
        if axis.is_numeric:
            return x, y
        return np.add.outer(x, [-0.3, 0.3, np.nan]).ravel(), np.outer(y, [1, 1, np.nan]).ravel()

    for *shares, alpha in _CENTILES.values():
        (along, low), (_, high) = map(stretched, truth + np.quantile(errors, shares, axis=1))
        ax.fill_between(along, low, high, color=BLUE, alpha=alpha, linewidth=0)
    ax.plot(*stretched(truth + errors.mean(axis=1)), color=BLUE)
    ax.plot(*stretched(truth), **_TRUTH)
    axis.label(ax, curve.effect.axis)
    return bool(np.ptp(truths, axis=1).any())


@styled()
def pointwise(frame: pd.DataFrame, ranks: pd.DataFrame, measures: Sequence[Measure]) -> Figure:
    """Measures along each curve, from the tables "estimation" and "curves"."""
    ranks = panels.plottable(ranks, "integrated_mse", _WHAT)
    frame = panels.plottable(frame, measures[0].name, f"figures for {measures[0].name}")
    points: dict[tuple[str, ...], list[Row]] = {}
    for row in records(frame):
        key = row["scenario"], row["method"], row["set"], estimator_name(row)
        points.setdefault(key, []).append(row)
    wholes = [row for row in records(ranks) if (row["scenario"], *cell_key(row)) in points]
    if not wholes:
        raise panels.CannotPlot(f"The results hold no curve with figures for {measures[0].name}.")
    facets = grouped(wholes, "scenario", *CellTarget._fields)
    figure, blocks = panels.blocks([len(measures)] * len(facets), 3, 3.0, 2.4, 2.0)
    for rows, axes in zip(facets, blocks, strict=True):
        shown = panels.most_telling(rows, lambda row: row["rank"])
        lines = [points[row["scenario"], *cell_key(row)] for row in shown]
        axis = _Axis.of(distinct(point["contrast"] for line in lines for point in line))
        looks = panels.styles([panels.cell_name(row) for row in shown])
        shifts = panels.offsets(list(looks))
        for measure, ax in zip(measures, axes, strict=True):
            for (name, look), line in zip(looks.items(), lines, strict=False):
                _along(ax, line, measure, axis, look, shifts[name])
            panels.name_quantity(ax, Quantity.of(measure, frame))
            axis.label(ax, rows[0]["axis"])
        panels.title(axes[0], rows[0]["scenario"], target_name(rows[0]))
        panels.side_legend(axes, looks)
    note = "Bands are 95% Monte Carlo intervals."
    note += panels.TELLING * (max(map(len, facets)) > len(PALETTE))
    panels.footnote(figure, f"{note} {panels.basis(frame)}")
    return figure


def _along(
    ax: Axes, rows: list[Row], measure: Measure, axis: _Axis, look: dict[str, Any], shift: float
) -> None:
    rows = sorted(rows, key=lambda row: axis.places[row["contrast"]])
    x = np.array([axis.places[row["contrast"]] for row in rows], dtype=float)
    y, mcse = (np.array([row[measure.name + end] for row in rows]) for end in ("", "_mcse"))
    if axis.is_numeric:
        panels.banded(ax, x, y, mcse, measure.bounds, look)
        return
    ends = (np.clip(y + side * Z95 * mcse, *measure.bounds) for side in (-1, 1))
    ax.vlines(x + shift, *ends, color=look["color"], linewidth=0.9)
    ax.plot(x + shift, y, linestyle="none", **look)
