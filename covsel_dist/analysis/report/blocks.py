"""The blocks that a section of the report is made of, and how names and numbers are written."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from covsel_dist.analysis.findings import EffectRow, Results
from covsel_dist.core.effects import DEFAULT_SCALE, SCALES
from covsel_dist.core.errors import listing


@dataclass(frozen=True)
class Grid:
    """A table. Its first `words` columns are text, and the rest are figures."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: int = 1
    marks: Mapping[tuple[int, int], str] = field(default_factory=dict)  # "kept", "near" or both
    chosen: Sequence[int] = ()  # rows to stress


@dataclass(frozen=True)
class Note:
    """A paragraph in small print, which explains the table above it."""

    text: str


Block = str | Note | Grid


def term(row: Mapping[str, Any]) -> str:
    """The label of a row of covariates: "age", "sex = female" or "age, missing"."""
    if row.get("missing_of"):
        return f"{row['missing_of']}, missing"
    return row["covariate"] if row["level"] is None else f"{row['covariate']} = {row['level']}"


def versus(row: Mapping[str, Any]) -> str:
    """The label of a row's contrast, such as "drug vs placebo"."""
    return " vs ".join(row["contrast"])


def arm_label(data: Results, level: str) -> str:
    """An arm with the treatment's name, such as "smoker = yes"."""
    return f"{data['table']['treatment']['name']} = {level}"


def outcome_measure(data: Results) -> str:
    """What the effect changes, such as "risk of death = yes"."""
    outcome = data["table"]["outcome"]
    if "horizons" in data:
        until = time_text(data["horizons"][0])
        if data["quantity"] == "rmst":
            return f"restricted mean of {outcome['name']} up to {until}"
        risk = SCALES[data["scale"]].of_risks
        return f"{risk} of {event_label(data)} up to {outcome['name']} = {until}"
    if outcome["event"] is None:
        return f"{SCALES[data['scale']].of_means} of {outcome['name']}"
    return f"{SCALES[data['scale']].of_risks} of {outcome['name']} = {outcome['event']}"


def event_label(data: Results) -> str:
    """The event of a censored outcome, such as "status = dead"."""
    return "{name} = {event}".format(**data["table"]["status"])


def time_text(time: float) -> str:
    return f"{time:,.8g}"


def main_estimates(data: Results) -> list[EffectRow]:
    """All of them or, for a censored outcome, those at the first horizon."""
    first = data["estimates"][0].get("horizon")
    return [row for row in data["estimates"] if row.get("horizon") == first]


def by_contrast(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Mapping[str, Any]]]:
    """The rows in groups, under the labels of their contrasts."""
    groups: dict[str, list[Mapping[str, Any]]] = {}
    for row in rows:
        groups.setdefault(versus(row), []).append(row)
    return groups


def truncation_note(listed: int, every: int, what: str) -> Iterator[Block]:
    """A note that a table lists only some of its rows, if that is so."""
    if listed < every:
        yield Note(f"Only the {listed:,} {what} are shown, of {every:,}. The JSON has them all.")


def set_text(names: Sequence[str]) -> str:
    """The names in a set of covariates."""
    return listing(names, 100) or "(none)"


def counts_text(counts: Mapping[str, int], most: int = 12) -> str:
    return listing((f"{name} ({count:,})" for name, count in counts.items()), most)


def settings_text(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items())


def confidence_text(data: Results) -> str:
    return f"{100 * data['confidence']:g}%"


def digits_for(estimates: Sequence[Mapping[str, Any]]) -> int:
    """Decimals that show the smallest standard error to two figures."""
    size = max(abs(row["estimate"]) for row in estimates)
    errors = [row["se"] for row in estimates if row["se"] and row["se"] > 1e-9 * size]
    return decimals(min(errors), 2) if errors else decimals(size, 3)


def decimals(size: float, figures: int) -> int:
    """How many decimals show a number of this size to so many significant figures."""
    return max(0, figures - 1 - math.floor(math.log10(size))) if size else figures


def fixed(value: float | None, digits: int) -> str:
    """A number with so many decimals, never "-0.00". A missing one is a dash."""
    if value is None:
        return "-"
    return f"{value:z,.{digits}f}" if digits < 10 and abs(value) < 1e12 else f"{value:z.3g}"


def effect_text(value: float | None, digits: int, scale: str = DEFAULT_SCALE) -> str:
    """An effect. A ratio keeps two significant figures, so that it never reads as 0."""
    if value and SCALES[scale].logarithmic:
        digits = max(digits, decimals(value, 2))
    return fixed(value, digits)


def limit_text(value: float | None, digits: int, scale: str = DEFAULT_SCALE) -> str:
    """A limit, with the further decimals that it needs to show its side of no effect.

    Examples
    --------
    >>> limit_text(-0.0004, 2), limit_text(1.003, 2, "ratio"), limit_text(1.0, 2, "ratio")
    ('-0.0004', '1.003', '1.00')
    """
    null = SCALES[scale].null
    if value is not None and round(value, min(digits + 6, 9)) != null:
        while round(value, digits) == null:
            digits += 1
    return effect_text(value, digits, scale)


def interval_text(row: Mapping[str, Any], digits: int, scale: str = DEFAULT_SCALE) -> str:
    """A row's `lower` and `upper`. An upper limit of None is infinite.

    A standard error of 0 comes from outcomes that are all alike, and gives no interval.
    """
    if row["lower"] is None or row.get("se") == 0:
        return "-"
    upper = "infinity" if row["upper"] is None else limit_text(row["upper"], digits, scale)
    return f"{limit_text(row['lower'], digits, scale)} to {upper}"


def share_text(share: float | None, digits: int = 1) -> str:
    """A percentage, which reads 0% or 100% only if it is.

    Examples
    --------
    >>> share_text(0.0002), share_text(0.25), share_text(0.999, 0), share_text(1.0, 0)
    ('<0.1%', '25.0%', '>99%', '100%')
    """
    if share is None:
        return "-"
    step = 10.0 ** -(digits + 2)
    if 1e-9 < share <= step / 2:
        return f"<{step:.{digits}%}"
    if 1e-9 < 1 - share <= step / 2:
        return f">{1 - step:.{digits}%}"
    return f"{share:z.{digits}%}"
