"""Whether two studies' figures agree, given both Monte Carlo errors and the rounding of one."""

import math
from collections.abc import Mapping

import pandas as pd
from scipy.special import ndtr, stdtrit

from covsel_dist.performance.scenario import Row
from covsel_dist.render.table import Line, Panel, TableColumn, TableEntry, exact
from covsel_dist.reporting.replication.matching import Pair

ERRORS = 3  # by chance alone, about 1 cell in 370 is further off


def judged(paper: float, ours: float, mcse: float, allowed: float) -> Row:
    """The verdict, with the figures behind it."""
    difference = ours - paper
    figures = {"paper": paper, "ours": ours, "difference": difference, "difference_mcse": mcse}
    return figures | {"agrees": bool(abs(difference) <= allowed * (1 + 1e-9))}


def pooled(theirs: float, ours: float, counts: tuple[float, float]) -> float:
    """The common value if the two agree. A few replicates alone could give an error of 0."""
    return (counts[0] * theirs + counts[1] * ours) / sum(counts)


def verdict(pair: Pair, replicates: int | None) -> Row:
    """`replicates` is the paper's count, for a figure that has none in the table.

    Without a stated error, theirs is ours scaled to their count, and without a count it is ours.
    """
    ours, (paper, rounding) = pair.ours, _unrounded(pair)
    known = pair.replicates if pair.replicates > 0 else replicates or math.nan
    counts = known if known > 0 else ours.replicates, ours.replicates
    error, step, is_binomial = ours.mcse, 0.0, ours.measure.values == "rate" and not ours.is_curve
    if is_binomial:
        common = min(max(pooled(paper, ours.value, counts), 0), 100)
        error = math.sqrt(common * (100 - common) / counts[1])
        step = sum(50 / count for count in counts)  # Yates's correction, for rates near 0 or 100
    elif (
        ours.measure.values == "positive" and 0 < ours.value < paper and ours.measure.best != "zero"
    ):
        # A mean of squares that is low by chance has too low an error. This tests their logarithms.
        error *= (paper / ours.value - 1) / math.log(paper / ours.value)
    theirs = error * math.sqrt(counts[1] / counts[0])
    if pair.error:  # one that was rounded to 0 is taken at its largest
        theirs = (abs(pair.error.value) or 0.5 * 10.0**-pair.error.decimals) * pair.unit
    mcse = math.hypot(error, theirs)
    reach = ERRORS if is_binomial else _quantile(error, theirs, counts, bool(pair.error))
    allowed = rounding + step + reach * mcse
    found = judged(paper, ours.value, mcse, allowed if mcse >= 0 else rounding)
    if math.isnan(mcse) and not found["agrees"]:  # there is no error to judge it by
        found["agrees"] = None
    more = {"allowed": allowed, "rounding": rounding, "paper_mcse": theirs, "ours_mcse": ours.mcse}
    return found | more | {"paper_replicates": known, "stated_mcse": bool(pair.error)}


def _unrounded(pair: Pair) -> tuple[float, float]:
    """The middle of the values that would be printed so, and how far they reach from it."""
    value, side = pair.typed.value * pair.unit, pair.typed.side
    if not side:
        return value, 0.5 * 10.0**-pair.decimals * pair.unit
    low, high = pair.ours.measure.bounds
    ends = (
        (max(low, -abs(value)), value)
        if side == "<"
        else (value, min(high, max(value, pair.ours.value)))
    )
    return sum(ends) / 2, abs(ends[1] - ends[0]) / 2


def _quantile(ours: float, theirs: float, counts: tuple[float, float], is_stated: bool) -> float:
    """Student's for the tail beyond `ERRORS`, since our error is itself an estimate."""
    share = ours**2 / (ours**2 + theirs**2) if is_stated and ours > 0 else 1.0
    return float(stdtrit(max(counts[1] - 1, 1) / share**2, ndtr(ERRORS)))


def tally(title: str, stub: str, groups: Mapping[str, pd.Series]) -> Panel:
    """How many of each group's verdicts are agreements."""
    lines = [
        Line([name], [exact(len(ok)), exact(int(ok.sum())), TableEntry(f"{100 * ok.mean():.1f}")])
        for name, ok in groups.items()
        if len(ok)
    ]
    return Panel(title, [stub], [*map(TableColumn, ("cells", "agree", "%"))], lines)
