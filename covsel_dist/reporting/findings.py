"""Which method did best and how sure that is, as a table and as sentences to quote."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

import pandas as pd

from covsel_dist.core.errors import counted, listing
from covsel_dist.core.measures import Measure
from covsel_dist.performance.monte_carlo import Z95
from covsel_dist.performance.scenario import CellTarget, Row
from covsel_dist.performance.summaries import DIAGNOSTICS
from covsel_dist.render.table import Line, Panel, Sheet, TableColumn, TableEntry, exact
from covsel_dist.reporting.entries import (
    CELL,
    Rows,
    cell_key,
    crossing_spans,
    distinct,
    effect_name,
    effect_of,
    entry,
    grouped,
    records,
    true_value,
)
from covsel_dist.reporting.layouts import RANKING_TEST
from covsel_dist.store.schema import NO_SELECTION

_MOST_EFFECTS = 3
_MOST_CHANGES = 4
_SELECTING = {
    "equals_target": "were exactly the target sets",
    "unconfounded": "gave unconfoundedness",
}


def contests(ranking: pd.DataFrame) -> list[list[Row]]:
    """The cells that estimate one effect in one scenario, best first."""
    return grouped(records(ranking), "scenario", *CellTarget._fields)


def level_with(contest: Rows) -> list[Row]:
    """The cells that the first is not clearly ahead of."""
    return [row for row in contest[1:] if not row["clearly_behind"]]


def _contested(contest: Rows) -> str:
    """What competes: methods, or estimators if there is one method, or else sets."""
    varying = (name for name in ("method", "estimator") if len({r[name] for r in contest}) > 1)
    return next(varying, "set")


def _rivals(contest: Rows) -> list[str]:
    """The other competitors that are level with the first."""
    column = _contested(contest)
    labels = distinct(row[column] for row in level_with(contest))
    full_set = NO_SELECTION if column == "method" else None
    return ["the full set" if x == full_set else x for x in labels if x != contest[0][column]]


def _verdict(contest: Rows) -> str:
    if rivals := _rivals(contest):
        return f"level with {listing(rivals, 3)}"
    return f"the best {_contested(contest)}" if level_with(contest) else "clearly best"


def _closest_rival(contest: Rows) -> Row:
    """The cell whose test decides the verdict: the one that is least clearly behind the first."""

    def clearness(row: Row) -> tuple[bool, bool, float]:
        excess, needed = row["capped_excess"], row["critical_excess"]
        margin = excess / needed if needed > 0 else math.inf if row["clearly_behind"] else 0.0
        return row["clearly_behind"], row[column] == contest[0][column], margin

    column = _contested(contest)
    if level_with(contest):
        return min(contest[1:], key=clearness)
    return min(contest[1:], key=lambda row: clearness(row)[-1])


def leaders(ranking: pd.DataFrame, estimation: pd.DataFrame) -> Sheet:
    """The table of each scenario's best cell, its verdict, and the test behind that."""
    measured = {(row["scenario"], *cell_key(row)): row for row in records(estimation)}
    several = len(grouped(records(ranking), *CellTarget._fields)) > 1
    lines = []
    for contest in contests(ranking):
        best = contest[0]
        row = measured[best["scenario"], *cell_key(best)]
        name = best["scenario"] + f", {effect_name(best)}" * several
        entries = [TableEntry(best[column]) for column in CELL]
        entries += [entry(row, "mse"), entry(row, "coverage"), exact(best["failed"])]
        if len(contest) > 1:
            rival = _closest_rival(contest)
            entries += [
                TableEntry(_verdict(contest)),
                *(TableEntry(rival[column]) for column in CELL),
            ]
            entries += [entry(rival, "capped_excess"), entry(rival, "critical_excess")]
        else:
            entries += [TableEntry("no rival"), *[TableEntry()] * 5]
        lines.append(Line([name], entries))
    columns = [
        *(TableColumn(name, "best", words=True) for name in CELL),
        *(TableColumn(name, "best") for name in ("MSE", "cover %", "failed")),
        TableColumn("verdict", "best", words=True),
        *(TableColumn(name, "closest rival", words=True) for name in CELL),
        *(TableColumn(name, "closest rival") for name in ("behind by", "needed")),
    ]
    panel = Panel("", ["scenario"], columns, lines)
    if not ranking["failed"].any():
        panel = panel.part([k for k, column in enumerate(columns) if column.heading != "failed"])
    if not ranking.get("full_set", pd.Series([NO_SELECTION])).any():
        panel = panel.without(CELL[:2])
    caption = (
        "The lowest mean squared error in each scenario, leaving aside what mostly failed, with "
        "Monte Carlo standard errors in parentheses. It is clearly best if every other is clearly "
        "behind it, and level with any that is not. It is the best method, or estimator, if only "
        f"its own other results are level with it. {RANKING_TEST} The closest rival is the one "
        "whose test decides the verdict."
    )
    if any(map(_is_curve, records(ranking))):
        caption += " A curve's MSE and coverage are averages over its points."
    missing = "There is no estimate of a known effect to rank."
    return Sheet("Which did best", caption, [panel] if lines else [], missing)


def winners(ranking: pd.DataFrame) -> list[tuple[str, ...]]:
    """The cells that are best most often: a method, set and estimator, and what to say of it."""
    contested = [contest for contest in contests(ranking) if len(contest) > 1]
    if len(contested) == 1:
        verdict = _verdict(contested[0])
        joint = "but" if verdict.startswith("level") else "and"
        return [(*cell_key(contested[0][0]), f"has the lowest MSE, {joint} is {verdict}.")]
    wins = Counter(cell_key(contest[0]) for contest in contested)
    clear = Counter(cell_key(contest[0]) for contest in contested if not _rivals(contest))
    ran = Counter(cell_key(row) for contest in contested for row in contest)
    noun = "scenario" if len(contested) == ranking["scenario"].nunique() else "comparison"
    others = " or ".join(distinct(f"{_contested(contest)}s" for contest in contested))
    return [
        (
            *name,
            f"has the lowest MSE in {count} of the {counted(ran[name], noun)} it ran in, "
            + (
                f"clearly ahead of other {others} in {clear[name]}."
                if clear[name]
                else "level with a rival each time."
            ),
        )
        for name, count in wins.most_common(4)
    ]


def headline(
    tables: Mapping[str, pd.DataFrame],
    ranking: pd.DataFrame,
    oracles: Collection[str],
    further: Iterable[tuple[Measure, pd.DataFrame]] = (),
) -> list[str]:
    """A short paragraph for each effect, or else one on the selections.

    `ranking` is without the `oracles`. `further` has other measures, each with its ranking.
    """
    said = []
    for effect in grouped(records(ranking), *CellTarget._fields)[:_MOST_EFFECTS]:
        ranked = contests(pd.DataFrame(effect))
        if len(ranked) == 1:
            table = tables["curves" if _is_curve(effect[0]) else DIAGNOSTICS]
            said.append(_one_scenario(ranked[0], records(table)))
        else:
            said.append(_across(ranked, records(tables["overall"])))
    own = [
        _by_measure(measure, contests(pd.DataFrame(effect)))
        for measure, ranked_by in further
        for effect in grouped(records(ranked_by), *CellTarget._fields)[:_MOST_EFFECTS]
    ]
    if not said:
        selections = [row for row in records(tables["selection"]) if row["method"] not in oracles]
        if not (sentence := _selections(selections)):
            return own or ["There is no result yet that can be set against a known truth."]
        said.append(sentence)
    return said + own


def _by_measure(measure: Measure, ranked: list[list[Row]]) -> str:
    """The paragraph on which did best by pehe or a measure of the user's, for one effect."""
    best = ranked[0][0]
    name = measure.heading if measure.name == "pehe" else measure.label
    start = f"By {name}" + (f" for the {effect_name(best)}" if best["estimator"] else "")
    start += f", where the {'nearest to 0' if measure.best == 'zero' else measure.best} is best,"
    if len(ranked) > 1:
        wins, said = Counter(cell_key(contest[0]) for contest in ranked), []
        for key in (key for key, count in wins.items() if count == max(wins.values())):
            won = [contest for contest in ranked if cell_key(contest[0]) == key]
            clear = sum(len(contest) > 1 and not level_with(contest) for contest in won)
            said.append(
                f"{_named(won[0][0])} came first in {len(won):,} of the {len(ranked):,} "
                f"scenarios, and was clearly ahead of the rest in {clear:,}"
            )
        more = f" As many wins went to {counted(len(said) - 3, 'other')}." * (len(said) > 3)
        return f"{start} {'; '.join(said[:3])}.{more}"
    value, error = entry(best, measure.name)
    figure = value + f" (Monte Carlo standard error {error})" * bool(error)
    if len(contest := ranked[0]) == 1:
        return f"{start} {_named(best)} had {figure}."
    first = f"{start} {_named(best)} came first of the {len(contest):,} compared, with {figure}."
    return f"{first} {_standing(contest)}"


def _standing(contest: Rows) -> str:
    if not (rivals := level_with(contest)):
        return "It was clearly ahead of the rest."
    more = f" or of {len(rivals) - 1:,} more" * (len(rivals) > 1)
    return f"It was not clearly ahead of {_named(rivals[0])}{more}."


def _named(row: Row) -> str:
    if not row["estimator"]:
        return f"the set {row['set']} of {row['method']}"
    if row["method"] == NO_SELECTION:
        return f"{row['estimator']} on all the covariates"
    return f"{row['estimator']} on the set {row['set']} of {row['method']}"


def _one_scenario(contest: Rows, estimation: Rows) -> str:
    """The opening paragraph for an effect that one scenario estimates."""
    best = contest[0]
    (row,) = (
        x for x in estimation if x["scenario"] == best["scenario"] and cell_key(x) == cell_key(best)
    )
    value, error = entry(row, "integrated_mse" if _is_curve(row) else "rmse")
    kind = "integrated mean squared error" if _is_curve(row) else "root mean squared error"
    rmse = value + f" (Monte Carlo standard error {error})" * bool(error)
    where = f" of {row['scenario']}" * any(x["scenario"] != row["scenario"] for x in estimation)
    start = f"In {counted(row['replicates'], 'replicate')}{where}, {_named(row)} estimated the"
    start += f" {effect_name(row)}"
    start += " with" if _is_curve(row) else f", which is {true_value(row)}, with"
    if len(contest) == 1:
        return f"{start} {'an' if _is_curve(row) else 'a'} {kind} of {rmse}.{_coverage(row)}"
    lowest = f"the lowest {kind} of the {len(contest):,} compared"
    if any(other["mse"] < best["mse"] for other in contest):
        lowest += ", leaving aside what mostly failed"
    return f"{start} {lowest}: {rmse}. {_standing(contest)}{_coverage(row)}"


def _across(ranked: list[list[Row]], overall: Rows) -> str:
    """The opening paragraph for an effect that several scenarios estimate."""
    competing = {cell_key(row) for contest in ranked for row in contest}
    rows = [row for row in overall if cell_key(row) in competing]
    rows = [row for row in rows if effect_of(row) == effect_of(ranked[0][0])]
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
    error = "root mean squared error" + " over the whole curve" * _is_curve(row)
    if row["wins"] == row["scenarios"]:
        said += f"Its {error} was the lowest in each."
    else:
        said += (
            f"Its {error} was {row['relative_rmse']:.2f} times the scenario's "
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


def _is_curve(row: Row) -> bool:
    return effect_of(row).points > 1


def changes(crossings: pd.DataFrame, binned: pd.DataFrame, by: str = "") -> list[str]:
    """A sentence on each change of the best along a parameter, or one that says there is none.

    `binned` is the table "parameters", and `by` names a measure other than the MSE.
    """
    start = f"By {by}, the best" if by else "The best"
    rivals = grouped(records(binned[binned["competes"]]), "scenario", *CellTarget._fields)
    if not any(len(grouped(rows, *CELL)) > 1 for rows in rivals):
        return []
    if crossings.empty:
        return [
            f"{start} does not change along {listing(distinct(binned['parameter']))} by more than "
            "chance could explain. More replicates might show a small change."
        ]
    said = []
    for row in records(crossings)[:_MOST_CHANGES]:
        at, plausible, low, high = crossing_spans(row)
        below, above = (
            _named({name: row[f"{side}_{name}"] for name in CELL}) for side in ("below", "above")
        )
        name = row["parameter"]
        where = f" in {row['scenario']}" * (binned["scenario"].nunique() > 1)
        said.append(
            f"{start} for the {effect_name(row)}{where} changes near {name} = {at} (plausibly "
            f"{plausible}), from {below} to {above}. The first is clearly ahead of the second "
            f"where {name} is {low}, and clearly behind it where {name} is {high}."
        )
    rest = len(crossings) - len(said)
    return said + [f"The table has {counted(rest, 'more change')}."] * bool(rest)


def _coverage(row: Row) -> str:
    if math.isnan(row["coverage"]):
        return ""
    said = f"covered the true effect in {row['coverage']:.0f}% of replicates"
    if _is_curve(row):
        said = f"covered the truth at {row['coverage']:.0f}% of the points"
    if "simultaneous_coverage" in row:
        said += f", and at all of them at once in {row['simultaneous_coverage']:.0f}% of replicates"
    if row.get("scenarios", 1) > 1:
        joint = "at" if _is_curve(row) else "in"
        said += f" on average, and {joint} {row['worst_coverage']:.0f}% at worst"
    return f" Its {100 * row['level']:g}% intervals {said}."


def _selections(rows: Rows) -> str:
    """The opening sentence of a study that only selects."""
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
