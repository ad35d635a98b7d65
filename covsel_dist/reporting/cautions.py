"""What a reader of a study's figures must be told, lest they mislead."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from covsel_dist.core.errors import counted, listing, option
from covsel_dist.core.sample import OWN_LEVEL
from covsel_dist.performance.plausibility import MANY_TIMES, implausible_se
from covsel_dist.performance.results import how_to_narrow
from covsel_dist.performance.scenario import Row
from covsel_dist.performance.summaries import further_names
from covsel_dist.reporting.entries import (
    Rows,
    distinct,
    effect_name,
    estimator_name,
    grouped,
    records,
)
from covsel_dist.store.schema import NO_SELECTION

_SHORTFALLS = {
    "pending": "Still pending",
    "failed": "Failed, and left out of the figures",
    "warned": "Gave a warning",
    "set_aside": "Set aside, because something else in the replicate did not succeed",
    "missing_interval": "Without an interval, and left out of coverage",
    "missing_truth": "Without a known true effect, and left out of what needs one",
    "clipped": "With propensity scores that were clipped, or were 0 or 1",
}


def cautions(diagnostics: pd.DataFrame) -> list[str]:
    """What casts doubt on the figures. Each says what was found, and guesses at no cause."""
    rows = [row | {"whole": estimator_name(row)} for row in records(diagnostics)]
    checks = (
        _varying_effects,
        _ratios,
        _standard_errors,
        _own_intervals,
        _scores,
        _nothing_in_common,
        _without_control_variates,
    )
    return [caution for check in checks for caution in check(rows)]


def _place(worst: Row, alike: Rows) -> str:
    others = f", and likewise in {counted(len(alike) - 1, 'more cell')}" * (len(alike) > 1)
    selected = f", method {worst['method']}, set {worst['set']}" * (worst["method"] != NO_SELECTION)
    return f"{worst['scenario']}{selected}{others}"


def _varying_effects(rows: Rows) -> Iterator[str]:
    if varying := [row for row in rows if row["effect_spread"] > 0]:
        first, others = varying[0], distinct(row["scenario"] for row in varying)[1:]
        more = f", and likewise in {listing(others, 3)}" * bool(others)
        yield (
            f"The effect differs between tables: the {effect_name(first)} has a standard deviation "
            f"of about {first['effect_spread']:.2g} in {first['scenario']}{more}. Estimates are "
            "judged against its mean over all tables, which no one table can tell. That adds to "
            "the SD and MSE of every estimator, and lowers its coverage."
        )


def _ratios(rows: Rows) -> Iterator[str]:
    for group in grouped((row for row in rows if row["not_positive"]), "whole"):
        count, logged = sum(row["not_positive"] for row in group), group[0]["scale"][:4] == "log_"
        found = (
            f"{group[0]['whole']} gave a ratio of 0 or less {counted(count, 'time')} "
            f"({_place(group[0], group)})."
        )
        yield (
            f"{found} These have no logarithm and count as failed, so the figures rest on its "
            f"larger estimates. Without {option('log', True)} they all count."
            if logged
            else f"{found} These count like any other, and a Wald interval around one is formed "
            "without the logarithm."
            + " Check that it returns the ratio itself."
            * group[0]["own_function"]
        )


def _standard_errors(rows: Rows) -> Iterator[str]:
    ratios = ((row, implausible_se(row)) for row in rows)
    suspect = [row | {"ratio": x, "large": x > 1} for row, x in ratios if x is not None]
    for row in suspect:
        typical, middle = math.sqrt(row["median_variance"]), row["middle_sd"]
        row["in_tails"] = middle / MANY_TIMES < typical < middle * MANY_TIMES
    for group in grouped(suspect, "whole", "large", "in_tails"):
        worst = (max if group[0]["large"] else min)(group, key=lambda row: row["ratio"])
        yield _mismatch(worst, _place(worst, group))


def _mismatch(row: Row, place: str) -> str:
    """How a cell's standard errors differ from the spread of its estimates."""
    name, ratio = row["estimator"], row["ratio"]
    times = f"{ratio:,.0f}" if 10 <= ratio < 1e6 else f"{ratio:.2g}"
    times = f"{'' if row['large'] else 'only '}{times} times the spread of its estimates"
    if row["in_tails"]:
        tail = f"standard errors of {name} are huge" if row["large"] else f"estimates of {name} "
        tail += "" if row["large"] else "lie far out"
        return (
            f"Some {tail} ({place}). The root mean square of its standard errors is {times}, "
            f"although their median is {math.sqrt(row['median_variance']):.2g}, and the middle "
            f"half of its estimates spreads as under an SD of {row['middle_sd']:.2g}."
        )
    if ratio == math.inf:
        times = "not 0, though its estimates do not vary"
    elif row["model_se"] == 0:
        times = "0, though its estimates vary"
    said = f"The standard errors of {name} are {times} ({place})."
    if row["large"] and row["like_limits"] and row["own_function"]:
        said += (
            " The true effect nearly always lies between the estimate and the standard error. If "
            "those are limits, return them by name, as in Estimate(value, lower=..., upper=...)."
        )
    return said


def _own_intervals(rows: Rows) -> Iterator[str]:
    unused = [row for row in rows if row["own_intervals"] and row["level"] != OWN_LEVEL]
    if unused:
        yield (
            f"The own intervals of {listing(distinct(row['whole'] for row in unused))} have "
            f"the level 95%. At {100 * unused[0]['level']:g}% the figures are those of Wald "
            "intervals from the standard error, and are missing if there is none. Leave out "
            f"{option('level')} to judge the own intervals."
        )


def _scores(rows: Rows) -> Iterator[str]:
    partly = (row for row in rows if 0 < row["no_estimate"] < row["replicates"])
    for group in grouped(partly, "estimator"):
        count = sum(row["no_estimate"] for row in group)
        yield (
            f"{group[0]['estimator']} gave a p-value or row effects but no estimate "
            f"{counted(count, 'time')} ({_place(group[0], group)}). Its errors rest on the others."
        )
    for name in further_names(rows[0] if rows else ()):
        if lacking := [row for row in rows if row.get(f"missing_{name}")]:
            count = sum(row[f"missing_{name}"] for row in lacking)
            yield (
                f"{name} has no value for {counted(count, 'estimate')} of "
                f"{listing(distinct(row['whole'] for row in lacking), 3)}, and its figures "
                "rest on the others. The tables 'failures' and 'warnings' have any cause."
            )


def _nothing_in_common(rows: Rows) -> Iterator[str]:
    emptied = distinct(
        row["scenario"] for row in rows if row["set_aside"] and not row["replicates"]
    )
    if emptied:
        yield (
            f"In {listing(emptied, 3)} there is no replicate in which everything succeeded. "
            f"Choose what is to be compared {how_to_narrow()}."
        )


def _without_control_variates(rows: Rows) -> Iterator[str]:
    for group in grouped((row for row in rows if row["declined"]), "declined"):
        where, named = "", rows
        for key, word in (("whole", "for"), ("scenario", "in")):
            some = distinct(row[key] for row in group)
            where += f" {word} {listing(some, 4)}" * any(row[key] not in some for row in rows)
            named = [row for row in named if row[key] in some]
        where += f" ({len(group)} of {len(named)} cells)" * (len(group) < len(named))
        yield (
            f"Control variates are not used{where}: {group[0]['declined']}. The plain figures "
            "stand in their place."
        )


def shortfalls(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """How many selections and estimates are pending, failed or in doubt, over the whole study."""
    estimates = tables["estimation"]
    selections = tables["sizes"].drop_duplicates(["scenario", "method"])
    planned = int(estimates[["replicates", "failed", "pending", "set_aside"]].to_numpy().sum())
    said = []
    for column, what in _SHORTFALLS.items():
        selected, estimated = (int(np.sum(x.get(column, 0))) for x in (selections, estimates))
        counts = [counted(selected, "selection")] * bool(selected)
        counts += [f"{counted(estimated, 'estimate')}, of {planned:,}"] * bool(estimated)
        said += [f"{what}: {' and '.join(counts)}."] * bool(counts)
    return said
