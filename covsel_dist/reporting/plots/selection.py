"""What the selectors chose, as heat maps with the percentages written in."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from covsel_dist.core.rows import Array
from covsel_dist.render.style import plain, set_name, styled
from covsel_dist.reporting.entries import heading, tabulated_sets
from covsel_dist.reporting.plots import panels

_SHADES = LinearSegmentedColormap.from_list("share", ["#FAFCFE", "#8FC1E3", "#0A67A3"])
_MOST_COVARIATES = 24


@styled()
def selection_rates(frame: pd.DataFrame) -> Figure:
    """A heat map of how often each set meets each criterion."""
    panels.plottable(frame, "percent", "selections that can be judged")
    # What is unknown keeps its place, marked by a number that no percentage can be.
    unknown = frame["unknown"] > 0
    frame = frame.assign(
        percent=frame["percent"].mask(unknown, -1),
        replicates=frame["replicates"] + frame["unknown"],
    )
    frame = panels.plottable(frame, "percent", "selections")
    frame = frame[frame["set"].isin(tabulated_sets(frame["set"]))]
    keys = pd.MultiIndex.from_frame(frame[["scenario", "method"]].drop_duplicates())
    panels.check_size(len(keys), 300, "lines")
    names = [f"{plain(scenario, 40)}, {plain(method, 20)}" for scenario, method in keys]
    sets, criteria = list(frame["set"].unique()), list(frame["criterion"].unique())
    size = 0.3 + 0.36 * len(sets), 0.3 + 0.22 * len(keys)
    figure, axes = panels.grid(len(criteria), 3, *size, margin=0.065 * max(map(len, names)))
    for criterion, ax in zip(criteria, axes, strict=True):
        table = frame[frame["criterion"] == criterion].pivot(
            index=["scenario", "method"], columns="set", values="percent"
        )
        rows = names if ax is axes[0] else [""] * len(names)
        _heat(ax, table.reindex(keys, columns=sets).to_numpy(), rows, [*map(set_name, sets)])
        ax.tick_params(labeltop=len(keys) > 12)
        ax.set_title(heading(criterion).capitalize(), loc="left")
    note = "Percentage of replicates" + "; ? is unknown" * bool(unknown.any())
    panels.footnote(figure, f"{note}. {_precision(frame)} {panels.basis(frame)}")
    return figure


@styled()
def covariate_frequencies(frame: pd.DataFrame) -> Figure:
    """A heat map of how often each set holds each covariate."""
    frame = panels.plottable(frame, "percent", "selections")
    frame = frame[frame["set"].isin(tabulated_sets(frame["set"]))]
    facets = list(frame.groupby(["scenario", "method"], sort=False))
    panels.check_size(len(facets))
    shown = [_covariates_to_show(rows) for _, rows in facets]
    # Panels twice as wide as usual are rare enough to be set in smaller type.
    usual = max(np.median([len(names) for names in shown]), max(map(len, shown)) / 1.6)
    width, longest = 0.6 + 0.3 * max(usual, 7), max(len(name) for names in shown for name in names)
    slanted = longest > 3 or max(map(len, shown)) > usual
    height = 0.6 + 0.21 * frame["set"].nunique() + slanted * 0.05 * min(longest, 18)
    across = 2 if len(facets) == 4 and width < 6 else max(int(13.5 / width), 1)
    figure, axes = panels.grid(len(facets), across, width, height)
    for ((scenario, method), rows), names, ax in zip(facets, shown, axes, strict=True):
        sets = list(rows["set"].unique())
        percent, target = (
            rows.pivot(index="set", columns="covariate", values=column)
            .reindex(sets, columns=names)
            .to_numpy(float, na_value=np.nan)
            for column in ("percent", "in_target")
        )
        columns = [plain(name, 18) for name in names]
        _heat(ax, percent, [*map(set_name, sets)], columns, 7.5 * min(1.2 * usual / len(names), 1))
        boxes = [Rectangle((x - 0.45, y - 0.43), 0.9, 0.86) for y, x in np.argwhere(target == 1)]
        ax.add_collection(PatchCollection(boxes, facecolor="none", edgecolor="black", linewidth=1))
        if longest > 3 or len(names) > usual:
            ax.tick_params(axis="x", labelrotation=90)
        if len(names) < (total := rows["covariate"].nunique()):
            ax.set_xlabel(f"The {len(names)} foremost of {total:,} covariates", fontsize=8)
        panels.title(ax, str(scenario), str(method), most=int(12 * width))
    note = "Percentage of replicates in which the set holds the covariate; boxes mark its target."
    panels.footnote(figure, f"{note} {_precision(frame)} {panels.basis(frame)}")
    return figure


def _covariates_to_show(rows: pd.DataFrame) -> list[str]:
    """The covariates to show, in the study's order: the targets', then the most often selected."""
    rank = rows["percent"] + 1000 * rows["in_target"].astype(float).fillna(0)
    best = rank.groupby(rows["covariate"], sort=False).max()
    return list(best.index[best.index.isin(best.nlargest(_MOST_COVARIATES).index)])


def _precision(frame: pd.DataFrame) -> str:
    worst = frame["percent_mcse"].max()
    return f"Monte Carlo standard errors are at most {worst:.1f} points." if worst > 0 else ""


def _heat(
    ax: Axes, values: Array, rows: Sequence[str], columns: Sequence[str], size: float = 7.5
) -> None:
    edges = np.arange(len(columns) + 1) - 0.5, np.arange(len(rows) + 1) - 0.5
    ax.pcolormesh(*edges, values, cmap=_SHADES, vmin=0, vmax=100, edgecolor="white", linewidth=0.5)
    for y, x in np.argwhere(np.isfinite(values)):
        color = "white" if values[y, x] > 78 else "black"
        label = "?" if values[y, x] < 0 else f"{values[y, x]:.0f}"
        ax.text(x, y, label, ha="center", va="center_baseline", size=size, c=color, in_layout=False)
    ax.set_xticks(range(len(columns)), columns)
    ax.set_yticks(range(len(rows)), rows)
    ax.invert_yaxis()
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
