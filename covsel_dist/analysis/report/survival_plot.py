"""The adjusted survival curves of one contrast, over their numbers at risk."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from covsel_dist.analysis.findings import Results
from covsel_dist.analysis.report.blocks import arm_label, event_label, time_text
from covsel_dist.render.style import BLUE, GREY, VERMILION, new_figure, plain, styled


@styled()
def survival_curves(found: Mapping[str, Any], data: Results) -> Figure:
    """With bands, and dashed beside them the unadjusted Kaplan–Meier curves."""
    figure, follow_up = new_figure(7, 4.6), data["survival"]["follow_up"]
    axes, counts = figure.subplots(2, height_ratios=(6, 1), sharex=True)
    times, levels = follow_up["times"], data["table"]["treatment"]["levels"]
    names = [plain(arm_label(data, level), 30) for level in found["contrast"]]

    def steps(curve: Mapping[str, Any], key: str) -> list[float]:
        values = [1.0, *(float("nan") if x is None else x for x in curve[key])]
        return [*values, values[-1]]

    for side, color in enumerate((BLUE, VERMILION)):
        for kind in (kind for kind in ("adjusted", "unadjusted") if kind in found):
            curve, leads = found[kind][side], kind == "adjusted" or "adjusted" not in found
            along = [0, *curve["times"], times[-1]]
            style: dict[str, Any] = {"linewidth": 1.8} if leads else {"linewidth": 0.9, "ls": "--"}
            label = f"{names[side]}, {kind}"
            axes.step(
                along, steps(curve, "survival"), where="post", color=color, label=label, **style
            )
            if leads:
                limits = steps(curve, "lower"), steps(curve, "upper")
                axes.fill_between(along, *limits, step="post", color=color, alpha=0.15, linewidth=0)
        arm = follow_up["arms"][levels.index(found["contrast"][side])]
        for time, at_risk, events in zip(times, arm["at_risk"], arm["events_by"], strict=True):
            text = f"{at_risk:,} ({events:,})"
            counts.text(time, side, text, ha="center", va="center", color=color, fontsize=8)
    for horizon in data["horizons"]:
        axes.axvline(horizon, color=GREY, linewidth=0.6, linestyle=":")
    axes.set_xlim(-0.07 * times[-1], 1.07 * times[-1])
    axes.set_xticks(times, map(time_text, times))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.tick_params(labelbottom=True)
    axes.grid(axis="y")
    axes.set_xlabel(plain(data["table"]["outcome"]["name"], 60))
    axes.set_ylabel(f"Free of {plain(event_label(data), 40)}")
    counts.set_title("At risk (events so far)", loc="left", fontsize=8)
    counts.set_yticks([0, 1], names, fontsize=8)
    counts.set_ylim(1.6, -0.6)
    counts.tick_params(length=0, labelbottom=False)
    counts.set_frame_on(False)
    figure.legend(loc="outside upper center", ncols=2)
    return figure
