"""How each summary table is laid out for reading."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from covsel_dist.performance.cells import Effect
from covsel_dist.performance.options import DEFAULTS, Options
from covsel_dist.render.table import Panel, Sheet
from covsel_dist.reporting.layouts import comparisons, estimates, running, sets
from covsel_dist.reporting.layouts.panels import Rows, grouped, records

_MCSE = "Monte Carlo standard errors are in parentheses."
RANKING_TEST = (
    "One is clearly behind if it is behind by more than is needed for a paired t-test of squared "
    "errors, at a level of 5% divided among all the pairs. For that test and its figure, its own "
    "largest 1% are first lowered to the next, or to the best one's largest if that is higher."
)


@dataclass(frozen=True)
class _Layout:
    panels: Callable[[Rows], Iterator[Panel]]  # of the rows that agree in the columns `by`
    title: str
    caption: str  # {level} stands for the level of the intervals
    if_empty: str = Sheet.if_empty
    by: Sequence[str] = ("scenario",)


_LAYOUTS = {
    "selection": _Layout(
        sets.criteria,
        "Selection",
        "The percentage of replicates in which each set gives unconfoundedness, includes its "
        f"target, and equals it. {_MCSE}",
    ),
    "estimation": _Layout(
        estimates.estimation,
        "Estimation",
        "The median size of each set, and the bias, standard deviation and mean squared error of "
        f"the estimates, with the coverage of {{level}} intervals. {_MCSE}",
    ),
    "intervals": _Layout(
        estimates.intervals,
        "Intervals",
        "The standard deviation of the estimates, the root mean square of their reported standard "
        "errors and its relative error, and of the {level} intervals their coverage, how often "
        "they exclude no effect, their mean width, and their coverage with the bias eliminated "
        f"(BE). {_MCSE}",
    ),
    "measures": _Layout(
        estimates.measures, "Performance measures", f"Intervals have the level {{level}}. {_MCSE}"
    ),
    "overall": _Layout(
        comparisons.overall,
        "Across the scenarios",
        "Each root mean squared error is divided by the lowest in its scenario, which wins. The "
        "RMSE ratio is the geometric mean of those ratios, and the worst is the largest. The mean "
        "and the lowest coverage of {level} intervals follow, and the mean time to select and "
        f"estimate, in milliseconds. {_MCSE}",
        by=Effect._fields,
    ),
    "sizes": _Layout(sets.sizes, "Set sizes", f"The number of covariates in each set. {_MCSE}"),
    "covariates": _Layout(
        sets.covariates,
        "Covariates",
        "The percentage of replicates in which each set holds each covariate; * marks those of "
        f"the target. {_MCSE}",
    ),
    "differences": _Layout(
        comparisons.differences,
        "Paired differences",
        "One less another on the same data, with rates in percentage points, and the first one's "
        "gain in precision. The method none uses the full set X. Intervals have the level "
        f"{{level}}. {_MCSE}",
    ),
    "ranking": _Layout(
        comparisons.ranking,
        "Ranking",
        "Every method, set and estimator by mean squared error, and its paired difference from "
        f"the first. Those that mostly failed come last. {RANKING_TEST} {_MCSE}",
    ),
    "extras": _Layout(
        estimates.extras,
        "Extra numbers",
        f"The further numbers of estimators, over the replicates that have them. {_MCSE}",
        "No estimator returned further numbers.",
    ),
    "time": _Layout(running.time, "Time", f"The mean time for one replicate. {_MCSE}"),
    "failures": _Layout(
        partial(running.causes, count="failed"),
        "Failures",
        "How many replicates failed for each cause, with the number and the message of the first. "
        "A failed selection fails its estimates too, and is listed once.",
        "No replicate failed.",
    ),
    "warnings": _Layout(
        partial(running.causes, count="warned"),
        "Warnings",
        "How many replicates gave each kind of warning, with the number and the message of the "
        "first.",
        "No method gave a warning.",
    ),
}
_COUNT_NOTES = {
    "failed": "Figures leave out the failed replicates.",
    "warned": "A replicate that warned still counts.",
    "missing_se": "One with no SE counts for coverage only if it has an interval of its own.",
    "clipped": "Clipped counts the replicates in which some propensity score was clipped, or was "
    "0 or 1.",
}
COMMON_NOTE = "Only the replicates in which every method and estimator succeeded are counted."


def lay_out(
    table: str,
    frame: pd.DataFrame,
    options: Options = DEFAULTS,
    *,
    wide: bool = False,
    measures: Sequence[str] | None = None,
) -> Sheet:
    """`wide` is for a page, where estimators fit side by side. `measures` picks that table's."""
    layout = _LAYOUTS[table]
    draw = layout.panels
    if wide and draw is estimates.estimation:
        draw = estimates.side_by_side
    if draw is estimates.measures:
        draw = partial(estimates.measures, names=measures)
    panels = [panel for rows in grouped(records(frame), *layout.by) for panel in draw(rows)]
    caption = [layout.caption.replace("{level}", options.percent)]
    if "replicates" in frame:
        caption += [COMMON_NOTE] * options.common
        caption += [
            note for name, note in _COUNT_NOTES.items() if name in frame and frame[name].any()
        ]
    return Sheet(layout.title, " ".join(caption), panels, layout.if_empty)
