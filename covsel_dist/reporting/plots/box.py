"""Box plots of the estimates, with a panel for each scenario and target."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from covsel_dist.core.rows import Array
from covsel_dist.performance.monte_carlo import Z95, known
from covsel_dist.performance.results import Options
from covsel_dist.performance.scenario import CellTarget, Row, scenarios
from covsel_dist.render.style import GREY, plain, shortened, styled, with_set
from covsel_dist.reporting.entries import cell_key, distinct, effect_of, grouped, records
from covsel_dist.reporting.labels import Labels, in_sentence, stem_of
from covsel_dist.reporting.plots import panels
from covsel_dist.store.schema import NO_SELECTION

_MOST_BOXES = 60  # in a panel
_MOST_DOTS = 400  # beyond a box's whiskers
_BAND = "#DADADA"


class _Box(NamedTuple):
    """One cell's estimates, less the truth if each replicate has its own."""

    quantiles: Array  # 2.5%, 25%, 50%, 75% and 97.5%
    values: Array
    truth: float
    is_error: bool


@styled()
def box_plot(dataset: xr.Dataset, frame: pd.DataFrame, options: Options) -> Figure:
    """The whiskers hold 95% of the estimates, so that they can be set against the bound."""
    labels = Labels(dataset)
    frame = labels.in_order(panels.plottable(frame, "median_estimate", "estimates"))
    rows = _named(records(frame), labels)
    targets = [grouped(own, "scenario") for own in grouped(rows, *CellTarget._fields)]
    panels.check_size(sum(map(len, targets)))
    names = [distinct(row["name"] for facet in own for row in facet) for own in targets]
    panels.check_size(max(map(len, names)), _MOST_BOXES, "boxes in a panel")
    boxes, most = _boxes(dataset, rows, options), max(map(len, targets))
    across = (
        most if most <= 3 else next((k for k in (3, 2, 4) if most % k == 0 and most <= k * k), 4)
    )
    size = {1: 4.2, 2: 2.5}.get(across, 2.0), 0.75 + 0.25 * max(map(len, names))
    margin = 0.055 * max(len(name) for own in names for name in own)
    figure, groups = panels.blocks([*map(len, targets)], across, *size, margin=margin)
    looks = panels.styles([row["series"] for row in rows])
    for facets, lines, axes in zip(targets, names, groups, strict=True):
        drawn = [[boxes[row["scenario"], *cell_key(row)] for row in facet] for facet in facets]
        limits = _shared([_limits(*pair) for pair in zip(drawn, facets, strict=True)])
        for k, (facet, ax) in enumerate(zip(facets, axes, strict=True)):
            for row, box in zip(facet, drawn[k], strict=True):
                color = looks[row["series"]]["color"]
                _draw(
                    ax, box, lines.index(row["name"]), color, row.get("bound", math.nan), limits[k]
                )
            ax.axvline(drawn[k][0].truth, color="black", linewidth=0.7, zorder=2)
            ax.set_yticks(range(len(lines)), lines if k % across == 0 else [""] * len(lines))
            ax.set(xlim=limits[k], ylim=(len(lines) - 0.5, -0.5))
            ax.tick_params(axis="y", length=0)
            ax.locator_params(axis="x", nbins=5)
            noun = "Error in the" if drawn[k][0].is_error else "Estimated"
            name = f"{noun} {in_sentence(labels.target(effect_of(facet[0])))}"
            ax.set_xlabel(plain(name, int(17 * size[0])), fontsize=8)
            panels.title(ax, labels.brief[facet[0]["scenario"]], most=int(13 * size[0]))
    note = "Boxes hold the middle 50% of the estimates, and whiskers 95%. A diamond marks the mean"
    note += ", and the black line the truth." if frame["true_effect"].notna().any() else "."
    if np.isfinite(frame.get("bound", math.nan)).any():
        note += " The grey band is the truth ± 1.96 efficiency bounds, where an efficient "
        note += "estimator's whiskers would end."
    if any(ax.texts for ax in figure.axes):
        note += " A number at the edge counts the estimates beyond it."
    panels.footnote(figure, f"{note} {panels.basis(frame)}")
    return figure


def _named(rows: Sequence[Row], labels: Labels) -> list[Row]:
    """With a "name" that has only what tells the boxes apart, and the "series" of its colour."""
    methods = {row["method"] for row in rows}
    sets = {row["set"] for row in rows if row["method"] != NO_SELECTION}
    stems = [stem_of(row["estimator"], effect_of(row)) for row in rows]
    named = []
    for row, stem in zip(rows, stems, strict=True):
        method, estimator = (
            shortened(labels.method(row["method"]), 30),
            shortened(labels.estimator(stem), 36),
        )
        before = [method] * (len(methods) > 1)
        after = [estimator] * (len(set(stems)) > 1 or len(methods) == 1)
        if len(sets) > 1 and row["method"] != NO_SELECTION:
            label = labels.given("sets").get(row["set"], row["set"])
            name = with_set(
                "".join(f"{x}, " for x in before), label, "".join(f", {x}" for x in after)
            )
        else:
            name = plain(", ".join(before + after), 80)
        named.append(row | {"name": name, "series": estimator if len(set(stems)) > 1 else method})
    for own in grouped(named, "scenario", *CellTarget._fields, "name"):
        for row in own if len(own) > 1 else ():  # they were given one label
            row["name"] = panels.cell_name(row)
    return named


def _boxes(
    dataset: xr.Dataset, rows: Sequence[Row], options: Options
) -> dict[tuple[str, ...], _Box]:
    wanted, found = {(row["scenario"], *cell_key(row)) for row in rows}, {}
    for scenario in scenarios(dataset, options):
        for cell in scenario.cells():
            if (key := (scenario.id, *cell.key.values())) in wanted:
                replicates = cell.replicates()
                values, is_error = known(replicates.deviations), np.ndim(replicates.truth) > 0
                quantiles = np.quantile(values, [0.025, 0.25, 0.5, 0.75, 0.975])
                truth = 0.0 if is_error else float(replicates.truth)
                found[key] = _Box(quantiles, np.sort(values), truth, is_error)
    return found


def _limits(boxes: Sequence[_Box], rows: Sequence[Row]) -> tuple[float, float]:
    """Room for every box and band, and for the tails unless they would squeeze the rest."""
    quantiles, truth = np.array([box.quantiles for box in boxes]), boxes[0].truth
    bands = [truth + side * Z95 * row.get("bound", math.nan) for row in rows for side in (-1, 1)]
    core = np.array([*quantiles[:, 1:4].flat, truth, *bands])
    core = core[np.isfinite(core)]
    tails = np.concatenate([core, *(box.values[[0, -1]] for box in boxes)])
    reach = 1.5 * np.median(quantiles[:, 4] - quantiles[:, 0])
    low, high = max(tails.min(), core.min() - reach), min(tails.max(), core.max() + reach)
    margin = 0.04 * (high - low) or 1.0
    return low - margin, high + margin


def _shared(limits: Sequence[tuple[float, float]]) -> Sequence[tuple[float, float]]:
    """One axis for all the panels, unless some would then use under a quarter of it."""
    low, high = min(x for x, _ in limits), max(x for _, x in limits)
    fits = all(4 * (right - left) >= high - low for left, right in limits)
    return [(low, high)] * len(limits) if fits else limits


def _draw(
    ax: Axes, box: _Box, y: int, color: str, bound: float, limits: tuple[float, float]
) -> None:
    if math.isfinite(reach := Z95 * bound + 0 * box.truth):
        ax.barh(y, 2 * reach, 1, box.truth - reach, color=_BAND, linewidth=0, zorder=0)
    dots = box.values[(box.values < box.quantiles[0]) | (box.values > box.quantiles[-1])]
    dots = dots[np.unique(np.linspace(0, len(dots) - 1, min(len(dots), _MOST_DOTS)).astype(int))]
    line = {"color": color, "linewidth": 0.9}
    ax.bxp(
        [
            dict(
                zip(("whislo", "q1", "med", "q3", "whishi"), box.quantiles, strict=True),
                mean=box.values.mean(),
                fliers=dots,
            )
        ],
        [y],
        widths=0.56,
        orientation="horizontal",
        patch_artist=True,
        showmeans=True,
        manage_ticks=False,
        boxprops={"facecolor": to_rgba(color, 0.35), "edgecolor": color, "linewidth": 0.9},
        whiskerprops=line,
        capprops=line,
        medianprops=line | {"linewidth": 1.5},
        meanprops={
            "marker": "D",
            "markersize": 3,
            "markerfacecolor": "white",
            "markeredgecolor": color,
        },
        flierprops={"marker": ".", "markersize": 3, "markerfacecolor": color, "markeredgewidth": 0},
        zorder=3,
    )
    beyond = (box.values < limits[0]).sum(), (box.values > limits[1]).sum()
    for count, edge, side in zip(beyond, limits, ("left", "right"), strict=True):
        if count:
            ax.text(edge, y - 0.06, f" {count:,} ", ha=side, va="bottom", size=6, color=GREY)
