"""Each method's error along each drawn parameter."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from covsel_dist.core.measures import Measure
from covsel_dist.performance.scenario import CellTarget, Row
from covsel_dist.render.style import GREY, PALETTE, plain, styled
from covsel_dist.reporting.entries import (
    CELL,
    Rows,
    cell_key,
    effect_name,
    effect_of,
    grouped,
    records,
)
from covsel_dist.reporting.plots import panels
from covsel_dist.reporting.plots.panels import Quantity


@styled()
def along_parameters(frame: pd.DataFrame, crossings: pd.DataFrame, measure: Measure) -> Figure:
    """A panel for each parameter, from the tables "parameters" and "crossings"."""
    frame = panels.plottable(
        frame, measure.name, f"figures for {measure.name} by a drawn parameter"
    )
    quantity, facets = (
        Quantity.of(measure, frame),
        grouped(records(frame), "scenario", *CellTarget._fields),
    )
    sweeps = [grouped(rows, "parameter") for rows in facets]
    figure, blocks = panels.blocks([len(own) for own in sweeps], 3, 3.0, 2.5, 2.0)
    for rows, own, axes in zip(facets, sweeps, blocks, strict=True):
        first = rows[0]
        changes = [
            row
            for row in records(crossings)
            if row["scenario"] == first["scenario"] and effect_of(row) == effect_of(first)
        ]
        shown = _shown(rows, changes, measure)
        names = {
            cell_key(row): panels.cell_name(row) + " (benchmark)" * (not row["competes"])
            for row in shown
        }
        looks = panels.styles(list(names.values()))
        values = pd.Series([row[measure.name] for row in rows if cell_key(row) in names])
        logged = panels.wants_log(quantity, [values.to_frame(measure.name)])
        for sweep, ax in zip(own, axes, strict=True):
            ax.sharey(axes[0])
            for line in (x for x in grouped(sweep, *CELL) if cell_key(x[0]) in names):
                columns = "centre", measure.name, f"{measure.name}_mcse"
                x, y, mcse = (np.array([row[name] for row in line]) for name in columns)
                bounds = (values.min() / 2, np.inf) if logged else measure.bounds
                panels.banded(ax, x, y, mcse, bounds, looks[names[cell_key(line[0])]])
            for change in (x for x in changes if x["parameter"] == sweep[0]["parameter"]):
                ax.axvspan(change["lower"], change["upper"], color="#EEEEEE", linewidth=0, zorder=0)
                ax.axvline(change["crossing"], color=GREY, linewidth=0.9, linestyle="--")
            panels.scale(ax.yaxis, logged, values)
            panels.name_quantity(ax, quantity, ax is axes[0], logged)
            ax.set_xlabel(plain(sweep[0]["parameter"], 32))
            ax.grid(axis="y")
        panels.title(axes[0], first["scenario"], effect_name(first))
        panels.side_legend(axes, looks)
    note = "Each point is a bin of replicates, and bands are 95% Monte Carlo intervals."
    note += " Dashes mark a change of the best, and grey where it may lie." * bool(len(crossings))
    note += panels.TELLING * any(len(grouped(rows, *CELL)) > len(PALETTE) for rows in facets)
    panels.footnote(figure, f"{note} A bin has {panels.basis(frame)}")
    return figure


def _shown(rows: Rows, changes: Rows, measure: Measure) -> list[Row]:
    """A row of each cell that gets a line. Those of a change of the best are among them."""
    named = {
        tuple(x[f"{side}_{name}"] for name in CELL) for x in changes for side in ("below", "above")
    }
    by, sign = (
        (measure.name, 1 - 2 * (measure.best == "highest")) if measure.scored else ("rmse", 1)
    )
    cells = [
        own[0] | {"loss": sign * np.mean([x[by] for x in own])} for own in grouped(rows, *CELL)
    ]
    return panels.most_telling(cells, lambda row: row["loss"], named)
