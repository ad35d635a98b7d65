"""The forest, Love, overlap and sensitivity plots of one contrast."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from covsel_dist.analysis.findings import Results, Sensitivity
from covsel_dist.analysis.report.balance import least_balanced
from covsel_dist.analysis.report.blocks import (
    digits_for,
    effect_text,
    interval_text,
    outcome_measure,
    term,
)
from covsel_dist.analysis.report.subgroups import Group, p_text
from covsel_dist.core.effects import SCALES
from covsel_dist.estimation.sensitivity import strength
from covsel_dist.render.style import (
    BLUE,
    GREY,
    VERMILION,
    new_figure,
    plain,
    series,
    set_name,
    styled,
)

Rows = Sequence[Mapping[str, Any]]
MOST_TERMS = 40
_BAND = "#EEF5FA"


@styled()
def titled(figure: Figure, title: str | None) -> Figure:
    if title:
        figure.axes[0].set_title(plain(title), loc="left", fontsize=9, fontweight="bold")
    return figure


@styled()
def forest(estimates: Rows, data: Results) -> Figure:
    """Every estimate with its interval, grouped by adjustment set."""
    sets = list(dict.fromkeys(row["set"] for row in estimates))
    estimators = list(data["estimators"])
    figure = new_figure(7, 1.1 + len(sets) * (0.2 + 0.13 * len(estimators)))
    axes = figure.subplots()
    gap, legend = 0.62 / len(estimators), {}
    for row in estimates:
        y = float(sets.index(row["set"]))
        style: dict[str, Any] = {"color": GREY, "marker": "D"}
        if row["set"] != "none":
            k = estimators.index(row["estimator"])
            y, style = y + gap * (k - (len(estimators) - 1) / 2), series(k)
        if row["lower"] is not None:
            width = 2.4 if row["recommended"] else 1.2
            axes.plot([row["lower"], row["upper"]], [y, y], color=style["color"], linewidth=width)
        size = 7 if row["recommended"] else 4
        (point,) = axes.plot(row["estimate"], y, linestyle="none", markersize=size, **style)
        if row["recommended"]:
            axes.axhspan(y - gap / 2, y + gap / 2, color=_BAND, zorder=0)
            place = axes.get_yaxis_transform()
            axes.text(1.01, y, "recommended", transform=place, va="center", color=style["color"])
        if row["set"] != "none":
            legend[plain(row["estimator"])] = point
    sizes = {row["set"]: row["size"] for row in estimates}
    labels = ["Unadjusted" if s == "none" else f"{set_name(s)} ({sizes[s]:,})" for s in sets]
    axes.set_yticks(range(len(sets)), labels, fontsize=9)
    axes.set_ylim(len(sets) - 0.5, -0.5)
    _effect_axis(axes, data)
    axes.set_ylabel("Adjustment set (size)")
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=4)
    return figure


@styled()
def subgroups(groups: Sequence[Group], whole: Mapping[str, Any], data: Results) -> Figure:
    """The effect on all rows, and under each column's name and test, that in each level."""
    lines: list[tuple[str, Mapping[str, Any] | None, str]] = [("All rows", whole, "")]
    for test, rows in groups:
        lines.append((test["column"], None, p_text(test)))
        lines += ((row["level"], row, "no estimate") for row in rows)
    figure = new_figure(7, 0.8 + 0.24 * len(lines))
    axes, scale = figure.subplots(), data["scale"]
    digits = digits_for([row for _, row, _ in lines if row and row["estimate"] is not None])
    for y, (_, row, words) in enumerate(lines):
        if row and row["estimate"] is not None:
            color, marker = (GREY, "D") if row is whole else (BLUE, "s")
            words = effect_text(row["estimate"], digits, scale)
            if row["lower"] is not None:
                axes.plot([row["lower"], row["upper"]], [y, y], color=color, linewidth=1.4)
                words += f" ({interval_text(row, digits, scale)})"
            axes.plot(row["estimate"], y, marker, color=color, markersize=5)
        elif row is None:
            axes.axhspan(y - 0.5, y + 0.5, color=_BAND, zorder=0)
        axes.text(1.02, y, words, transform=axes.get_yaxis_transform(), va="center")
    axes.axvline(whole["estimate"], color=GREY, linewidth=0.8, linestyle="--")
    axes.set_yticks(range(len(lines)), [plain(name, 40) for name, _, _ in lines], fontsize=9)
    for tick, (_, row, _) in zip(axes.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("bold" if row is None or row is whole else "normal")
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(len(lines) - 0.5, -0.5)
    _effect_axis(axes, data)
    return figure


def _effect_axis(axes: Axes, data: Results) -> None:
    """The horizontal axis of a forest plot, with a line at no effect."""
    scale = SCALES[data["scale"]]
    axes.axvline(scale.null, color="black", linewidth=0.6)
    if scale.logarithmic:
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        even = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high)
        doubling = 2.0 ** np.arange(-30, 31, 1 + int(np.log2(high / low)) // 8)
        ticks = [tick for tick in (even if high < 6 * low else doubling) if low <= tick <= high]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
    axes.grid(axis="x")
    how = "Ratio of" if scale.logarithmic else "Difference in"
    axes.set_xlabel(f"{how} the {plain(outcome_measure(data), 60)}")


@styled()
def love(balance: Rows, label: str, weightings: Mapping[str, str]) -> Figure:
    """Each covariate's imbalance before adjustment, and under the `weightings`."""
    rows = least_balanced(balance, MOST_TERMS)
    figure = new_figure(7, 1.3 + 0.2 * len(rows))
    axes = figure.subplots()
    axes.axvspan(0, 0.1, color=_BAND, zorder=0)
    ways: dict[str, dict[str, Any]] = {
        "before": {"color": GREY, "marker": "o", "markerfacecolor": "white", "markersize": 5.5},
        "matched": series(1),
        "weighted": series(0),
        "own": series(2),
    }
    names = {"before": "Before", **weightings}
    for way, style in ways.items():
        values = [np.nan if row[way] is None else abs(row[way]) for row in rows]
        if way in names and not np.isnan(values).all():
            name = plain(names[way])
            axes.plot(
                values, range(len(rows)), linestyle="none", label=name, clip_on=False, **style
            )
    axes.set_yticks(range(len(rows)), [plain(term(row), 40) for row in rows])
    for tick, row in zip(axes.get_yticklabels(), rows, strict=True):
        tick.set_color("black" if row["adjusted"] else GREY)
    adjusted = sum(row["adjusted"] for row in rows)
    if 0 < adjusted < len(rows):
        axes.axhline(adjusted - 0.5, color="black", linewidth=0.6, linestyle=":")
    for start, words in (0, "in"), (adjusted, "not in"):
        if start < (adjusted if words == "in" else len(rows)):
            place = axes.get_yaxis_transform()
            axes.text(1.02, start, f"{words} {set_name(label)}", transform=place, va="center")
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.set_xlim(0, max(0.25, axes.get_xlim()[1]))
    axes.grid(axis="y")
    axes.set_xlabel("Absolute standardised difference")
    figure.legend(loc="outside upper center", ncols=4)
    return figure


@styled()
def overlap(found: Mapping[str, Any], treatment: str) -> Figure:
    """Mirrored histograms, each in shares of its own arm so that a small arm stays visible."""
    figure = new_figure(7, 3)
    axes = figure.subplots()
    names = [f"{plain(treatment, 25)} = {plain(level, 25)}" for level in found["contrast"]]
    bars: list[Any] = []
    for counts, sign, color in zip(
        found["score_histogram"], (1, -1), (BLUE, VERMILION), strict=True
    ):
        edges = np.linspace(0, 1, len(counts) + 1)
        shares = sign * np.array(counts) / sum(counts)
        style: dict[str, Any] = {"color": color, "edgecolor": "white", "linewidth": 0.4}
        bars.append(axes.bar(edges[:-1], shares, edges[1], align="edge", **style))
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set_xlim(0, 1)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * abs(share):.3g}%"))
    axes.set_xlabel(f"Propensity score: the chance of {names[0]}")
    axes.set_ylabel("Share of the arm")
    labels = [f"{name} ({rows:,} rows)" for name, rows in zip(names, found["rows"], strict=True)]
    figure.legend(bars, labels, loc="outside upper center", ncols=2)
    return figure


@styled()
def bounds(found: Sensitivity) -> Figure:
    """Contours of the bound that is nearer to no effect, with the measured covariates marked."""
    figure = new_figure(7, 4)
    axes = figure.subplots()
    needed, benchmarks = found["robustness_value"], found["benchmarks"]
    reach = [
        min(max(1.6 * needed, 0.02, *(1.25 * one[key] for one in benchmarks)), 0.99)  # type: ignore[literal-required]
        for key in ("treatment_share", "outcome_share")
    ]
    # Closer together near the axes, where the contours bend.
    x, y = np.meshgrid(*(end * np.linspace(0, 1, 60) ** 2 for end in reach))
    bound = found["difference"] - np.copysign(found["bias_scale"], found["difference"]) * strength(
        y, x
    )
    levels = MaxNLocator(7).tick_values(*np.quantile(bound, [0.02, 0.98]))
    style: dict[str, Any] = {"colors": GREY, "linewidths": 0.7, "linestyles": "solid"}
    axes.clabel(axes.contour(x, y, bound, levels[levels != 0], **style), fmt="%g", fontsize=8)
    axes.contour(x, y, bound, [0], colors=VERMILION, linewidths=2)
    points = [(needed, needed, "robustness value", VERMILION)]
    points += (
        (one["treatment_share"], one["outcome_share"], plain(one["covariate"], 25), BLUE)
        for one in benchmarks
    )
    for (left, up, name, color), marker in zip(points, "Dos^", strict=False):
        axes.plot(left, up, marker, color=color, label=name, clip_on=False, markersize=6, zorder=3)
    axes.set(xlim=(0, reach[0]), ylim=(0, reach[1]))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("Share that the confounder explains of the treatment")
    axes.set_ylabel("Share that it explains of the outcome")
    figure.legend(loc="outside upper center", ncols=4)
    return figure
