"""The zipper plot of Morris, White and Crowther (2019): why intervals cover, or do not."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covsel_dist.core.measures import Replicates
from covsel_dist.performance.results import Options, is_benchmark
from covsel_dist.performance.scenario import CellTarget, scenarios
from covsel_dist.render.style import VERMILION, plain, styled
from covsel_dist.reporting.entries import entry, records
from covsel_dist.reporting.plots import panels

_COVERS = "#8FC1E3"  # much lighter than the colour of a miss, so the two differ in print too
_MOST_INTERVALS = 400


@styled()
def zipper(dataset: xr.Dataset, frame: pd.DataFrame, options: Options, room: int = 48) -> Figure:
    """A panel of ranked intervals for each cell.

    With more cells than `room`, it shows one set, and then one estimator.
    """
    frame = panels.plottable(frame, "coverage", "intervals for a known effect")
    omitted = []
    for column in ("set", "estimator"):
        if len(frame) > room and frame[column].nunique() > 1:
            marked = [is_benchmark(dataset, *panels.stored_key(x)[1::2]) for x in records(frame)]
            kept = _lowest_mse(frame if all(marked) else frame[~np.array(marked)], column)
            frame = frame[frame[column] == kept]
            omitted.append(f"the {column} {plain(kept)}")
    panels.check_size(len(frame))
    estimators = frame["estimator"].nunique()
    across = estimators * (6 // estimators) if estimators <= 6 else 6
    several = frame["scenario"].nunique() > 1
    figure, axes = panels.grid(len(frame), across, 2.0, 2.05)
    figure.set_figwidth(max(figure.get_figwidth(), 5))
    rows = {panels.stored_key(row): row for row in records(frame)}
    axes_left, own_truths = iter(axes), dict[Axes, bool]()
    for scenario in scenarios(dataset, options):
        drawn: dict[object, list[tuple[Axes, tuple[float, float]]]] = {}
        for cell in scenario.cells():
            if row := rows.get((scenario.id, *cell.key.values())):
                ax = next(axes_left)
                replicates = cell.replicates()
                own_truths[ax] = np.ndim(replicates.truth) > 0
                like = cell.effect.scale if cell.effect.is_plain else cell.effect
                drawn.setdefault(like, []).append((ax, _intervals(ax, replicates)))
                value, error = entry(row, "coverage")
                said = f"{value}% cover" + f" (SE {error})" * bool(error)
                lines = [plain(row["scenario"], 32)] * several + [panels.cell_name(row, 14), said]
                ax.set_title("\n".join(lines), loc="left", y=1, fontsize=7.5 if several else 8)
        # One axis for a scenario's like effects, which a few wild intervals must not decide.
        for alike in drawn.values():
            low, high = np.quantile([ends for _, ends in alike], [0.1, 0.9], axis=0).diagonal()
            margin = 0.08 * (high - low) or 1.0
            for ax, _ in alike:
                ax.set_xlim(low - margin, high + margin)
    noun = "Estimate" if "title" in frame else "Effect"
    for k, ax in enumerate(axes):
        ax.tick_params(labelleft=k % across == 0)
        ax.set_ylabel("Centile of |z|" * (k % across == 0), fontsize=8)
        is_named = k + across >= len(axes) or len(set(own_truths.values())) > 1
        ax.set_xlabel(f"{noun}{' less its truth' * own_truths[ax]}" * is_named, fontsize=8)
    looks = {"linestyle": "-", "linewidth": 4}
    panels.legend(
        figure, {"covers": looks | {"color": _COVERS}, "misses": looks | {"color": VERMILION}}
    )
    note = (
        f"{options.percent} intervals, ranked by |z|: how far off they are for their "
        "width. The vertical line is the truth; misses should begin at the dashes."
    )
    if frame["replicates"].max() > _MOST_INTERVALS:
        note += f" {_MOST_INTERVALS} are drawn, at even centiles."
    if omitted:
        note += f" Shown: {' and '.join(omitted)}, with the lowest typical MSE."
    panels.footnote(figure, f"{note} {panels.basis(frame)}")
    return figure


def _lowest_mse(frame: pd.DataFrame, column: str) -> str:
    alike = ["scenario", *CellTarget._fields] if "title" in frame else ["scenario"]
    standing = frame.groupby(alike)["mse"].rank(pct=True)
    return str(standing.groupby(frame[column], sort=False).mean().idxmin())


@np.errstate(all="ignore")
def _intervals(ax: Axes, replicates: Replicates) -> tuple[float, float]:
    """Draw them, and return the range that holds nearly all."""
    covers = replicates.covers(replicates.truth)
    linear = replicates.logged() if replicates.scale.logarithmic else replicates
    lower, upper = linear.limits
    distance = np.nan_to_num(np.abs((lower + upper) / 2 - linear.truth) / (upper - lower))
    order = np.lexsort((distance, -covers))[: np.count_nonzero(~np.isnan(covers))]
    count = min(len(order), _MOST_INTERVALS)
    centiles = (np.arange(count) + 0.5) / count
    drawn = order[(centiles * len(order)).astype(int)]
    shift = replicates.truth if np.ndim(replicates.truth) else 0.0
    truth = 0.0 if np.ndim(replicates.truth) else float(replicates.truth)
    low, high = ((limit - shift)[drawn] for limit in replicates.limits)
    # An interval without an end runs off the panel.
    finite = np.concatenate([[truth], low[np.isfinite(low)], high[np.isfinite(high)]])
    left, right = finite.min(), finite.max()
    beyond = left - (right - left) - 1, right + (right - left) + 1
    colors = np.where(covers[drawn] == 1, _COVERS, VERMILION).tolist()
    width = min(max(100 / count, 0.45), 2)
    ends = low.clip(*beyond), high.clip(*beyond)
    ax.hlines(100 * centiles, *ends, colors=colors, linewidth=width, rasterized=True)
    ax.axvline(truth, color="black", linewidth=0.7)
    ax.axhline(100 * replicates.level, color="black", linewidth=0.6, linestyle="--")
    ax.set(ylim=(0, 101), yticks=[0, 50, 100 * replicates.level])
    ax.locator_params(axis="x", nbins=4)
    low, high = low.clip(left, right), high.clip(left, right)
    return min(np.quantile(low, 0.02), truth), max(np.quantile(high, 0.98), truth)
