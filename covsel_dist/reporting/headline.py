"""A study's result in sentences that a reader could quote."""

import math
from collections.abc import Collection, Mapping

import pandas as pd

from covsel_dist._errors import counted
from covsel_dist.performance.cells import Effect
from covsel_dist.performance.monte_carlo import Z95
from covsel_dist.performance.scenario import Row
from covsel_dist.performance.summaries import DIAGNOSTICS
from covsel_dist.reporting.findings import cell_key, contests, level_with
from covsel_dist.reporting.layouts.effects import effect_name, true_value
from covsel_dist.reporting.layouts.panels import Rows, entry, grouped, records
from covsel_dist.store.schema import NO_SELECTION

_MOST_EFFECTS = 3
_SELECTING = {
    "equals_target": "were exactly the target sets",
    "unconfounded": "gave unconfoundedness",
}


def headline(
    tables: Mapping[str, pd.DataFrame], ranking: pd.DataFrame, oracles: Collection[str]
) -> list[str]:
    """A short paragraph for each effect, or else one on the selections.

    `ranking` is without the `oracles`.
    """
    said = []
    for effect in grouped(records(ranking), *Effect._fields)[:_MOST_EFFECTS]:
        ranked = contests(pd.DataFrame(effect))
        if len(ranked) == 1:
            said.append(_one_scenario(ranked[0], records(tables[DIAGNOSTICS])))
        else:
            said.append(_across(ranked, records(tables["overall"])))
    if not said:
        selections = [row for row in records(tables["selection"]) if row["method"] not in oracles]
        if not (sentence := _selections(selections)):
            return ["There is no result yet that can be set against a known truth."]
        said.append(sentence)
    return said


def _named(row: Row) -> str:
    if row["method"] == NO_SELECTION:
        return f"{row['estimator']} on all the covariates"
    return f"{row['estimator']} on the set {row['set']} of {row['method']}"


def _one_scenario(contest: Rows, estimation: Rows) -> str:
    best, rivals = contest[0], level_with(contest)
    (row,) = (
        x for x in estimation if x["scenario"] == best["scenario"] and cell_key(x) == cell_key(best)
    )
    value, error = entry(row, "rmse")
    rmse = value + f" (Monte Carlo standard error {error})" * bool(error)
    where = f" of {row['scenario']}" * any(x["scenario"] != row["scenario"] for x in estimation)
    start = f"In {counted(row['replicates'], 'replicate')}{where}, {_named(row)} estimated the"
    start += f" {effect_name(row)}, which is {true_value(row)}, with"
    if len(contest) == 1:
        return f"{start} a root mean squared error of {rmse}.{_coverage(row)}"
    standing = "It was clearly ahead of the rest."
    if rivals:
        more = f" or of {len(rivals) - 1:,} more" * (len(rivals) > 1)
        standing = f"It was not clearly ahead of {_named(rivals[0])}{more}."
    lowest = f"the lowest root mean squared error of the {len(contest):,} compared"
    if any(other["mse"] < best["mse"] for other in contest):
        lowest += ", leaving aside what mostly failed"
    return f"{start} {lowest}: {rmse}. {standing}{_coverage(row)}"


def _across(ranked: list[list[Row]], overall: Rows) -> str:
    competing = {cell_key(row) for contest in ranked for row in contest}
    rows = [row for row in overall if cell_key(row) in competing]
    # It is easy to look good in a few scenarios.
    row, *others = [row for row in rows if 2 * row["scenarios"] >= len(ranked)] or rows
    ran = f"{row['scenarios']:,} of " * (row["scenarios"] < len(ranked))
    start = f"Across {ran}the {len(ranked):,} scenarios, {_named(row)}"
    if len(rows) == 1:
        return f"{start} was the one estimator of the {effect_name(row)}.{_coverage(row)}"
    said = f"{start} had the smallest typical error for the {effect_name(row)}"
    if any(other["relative_rmse"] < row["relative_rmse"] for other in rows):
        said += ", leaving aside what mostly failed or ran in few scenarios"
    said += ". "
    if row["wins"] == row["scenarios"]:
        said += "Its root mean squared error was the lowest in each."
    else:
        said += (
            f"Its root mean squared error was {row['relative_rmse']:.2f} times the scenario's "
            f"lowest on average, and {row['worst_relative_rmse']:.2f} times at worst."
        )
    said += _coverage(row)
    for second in others[:1]:
        gap = second["relative_rmse"] - row["relative_rmse"]
        if not gap >= 0:  # it comes later because it mostly failed
            break
        # The two share their data and their yardstick, so this errs towards doubt.
        clear = gap > Z95 * math.hypot(row["relative_rmse_mcse"], second["relative_rmse_mcse"])
        said += f" Next came {_named(second)}, at {second['relative_rmse']:.2f} times the lowest"
        said += "." if clear else ", which is within Monte Carlo error of the first."
    return said


def _coverage(row: Row) -> str:
    if math.isnan(row["coverage"]):
        return ""
    said = f"covered the true effect in {row['coverage']:.0f}% of replicates"
    if row.get("scenarios", 1) > 1:
        said += f" on average, and in {row['worst_coverage']:.0f}% at worst"
    return f" Its {100 * row['level']:g}% intervals {said}."


def _selections(rows: Rows) -> str:
    for criterion, met in _SELECTING.items():
        judged = [x for x in rows if x["criterion"] == criterion and not math.isnan(x["percent"])]
        if methods := grouped(judged, "method"):
            rates = {own[0]["method"]: sum(x["percent"] for x in own) / len(own) for own in methods}
            best = max(rates, key=rates.__getitem__)
            rank = f", the highest rate of the {len(rates):,} methods" * (len(rates) > 1)
            return (
                f"The sets that {best} selected {met} in {rates[best]:.0f}% of replicates, on "
                f"average over sets and scenarios{rank}."
            )
    return ""
