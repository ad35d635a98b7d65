"""Which method did best in each scenario, and how sure that is."""

import math
from collections import Counter

import pandas as pd

from covsel_dist._errors import counted, listing
from covsel_dist.performance.cells import Effect
from covsel_dist.performance.scenario import Row
from covsel_dist.render.table import Column, Entry, Line, Panel, Sheet, exact
from covsel_dist.reporting.layouts import RANKING_TEST
from covsel_dist.reporting.layouts.effects import effect_name
from covsel_dist.reporting.layouts.panels import CELL, Rows, distinct, entry, grouped, records
from covsel_dist.store.schema import NO_SELECTION


def contests(ranking: pd.DataFrame) -> list[list[Row]]:
    """The cells that estimate one effect in one scenario, best first."""
    return grouped(records(ranking), "scenario", *Effect._fields)


def level_with(contest: Rows) -> list[Row]:
    """The cells that the first is not clearly ahead of."""
    return [row for row in contest[1:] if not row["clearly_behind"]]


def cell_key(row: Row) -> tuple[str, ...]:
    return tuple(row[column] for column in CELL)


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
    measured = {(row["scenario"], *cell_key(row)): row for row in records(estimation)}
    several = len(grouped(records(ranking), *Effect._fields)) > 1
    lines = []
    for contest in contests(ranking):
        best = contest[0]
        row = measured[best["scenario"], *cell_key(best)]
        name = best["scenario"] + f", {effect_name(best)}" * several
        entries = [Entry(best[column]) for column in CELL]
        entries += [entry(row, "mse"), entry(row, "coverage"), exact(best["failed"])]
        if len(contest) > 1:
            rival = _closest_rival(contest)
            entries += [Entry(_verdict(contest)), *(Entry(rival[column]) for column in CELL)]
            entries += [entry(rival, "capped_excess"), entry(rival, "critical_excess")]
        else:
            entries += [Entry("no rival"), *[Entry()] * 5]
        lines.append(Line([name], entries))
    columns = [
        *(Column(name, "best", words=True) for name in CELL),
        *(Column(name, "best") for name in ("MSE", "cover %", "failed")),
        Column("verdict", "best", words=True),
        *(Column(name, "closest rival", words=True) for name in CELL),
        *(Column(name, "closest rival") for name in ("behind by", "needed")),
    ]
    panel = Panel("", ["scenario"], columns, lines)
    if not ranking["failed"].any():
        panel = panel.part([k for k, column in enumerate(columns) if column.heading != "failed"])
    caption = (
        "The lowest mean squared error in each scenario, leaving aside what mostly failed, with "
        "Monte Carlo standard errors in parentheses. It is clearly best if every other is clearly "
        "behind it, and level with any that is not. It is the best method, or estimator, if only "
        f"its own other results are level with it. {RANKING_TEST} The closest rival is the one "
        "whose test decides the verdict."
    )
    missing = "There is no estimate of a known effect to rank."
    return Sheet("Which did best", caption, [panel] if lines else [], missing)


def winners(ranking: pd.DataFrame) -> list[tuple[str, ...]]:
    """The cells that are best most often: a method, set and estimator, and what to say of it."""
    fought = [contest for contest in contests(ranking) if len(contest) > 1]
    if len(fought) == 1:
        verdict = _verdict(fought[0])
        joint = "but" if verdict.startswith("level") else "and"
        return [(*cell_key(fought[0][0]), f"has the lowest MSE, {joint} is {verdict}.")]
    wins = Counter(cell_key(contest[0]) for contest in fought)
    clear = Counter(cell_key(contest[0]) for contest in fought if not _rivals(contest))
    ran = Counter(cell_key(row) for contest in fought for row in contest)
    noun = "scenario" if len(fought) == ranking["scenario"].nunique() else "comparison"
    others = " or ".join(distinct(f"{_contested(contest)}s" for contest in fought))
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
