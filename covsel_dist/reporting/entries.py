"""From the rows of a summary to what a reader sees: headings, figures, notes and panels."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd

from covsel_dist.core.effects import DEFAULT_SCALE, SCALES
from covsel_dist.core.errors import counted
from covsel_dist.core.sample import OWN_LEVEL
from covsel_dist.core.targets import TABLE, WHERE, position_of
from covsel_dist.performance.measures import MEASURES, OCCASIONAL
from covsel_dist.performance.scenario import CellTarget, Row
from covsel_dist.performance.summaries import further_names
from covsel_dist.render.table import (
    UNKNOWN,
    Line,
    Panel,
    TableColumn,
    TableEntry,
    exact,
    figure,
    percentage,
)

Rows = Sequence[Row]

CELL = ("method", "set", "estimator")
_HEADINGS = {
    "median_size": "size",
    "precision_gain": "precision %",
    "includes_target": "includes target",
    "equals_target": "equals target",
    "missing_se": "no SE",
    "missing_interval": "no interval",
    "missing_truth": "no truth",
    "replicates": "done",
    "excess": "MSE above best",
    "capped_excess": "behind by",
    "critical_excess": "needed",
    "integrated_bias": "|bias|",
    "chance_bias": "chance",
    "integrated_rmse": "RMSE",
    "simultaneous_coverage": "all %",
}
_OCCASIONAL = {measure.name: measure for measure in OCCASIONAL.values()}
_OVER_ARMS = ("Q", "X_Y", "Z")
_PROBLEMS = ("failed", "warned", "missing_se", "missing_interval", "missing_truth", "clipped")


def heading(name: str) -> str:
    """The short heading of a summary's column."""
    if measure := MEASURES.get(name) or _OCCASIONAL.get(name):
        return measure.heading
    return _HEADINGS.get(name, name.replace("missing_", "no ", name.startswith("missing_")))


def entry(row: Row, name: str) -> TableEntry:
    """A row's figure, rounded to its Monte Carlo error if it has one."""
    if name == "critical_excess":  # to the digit of the figure that it is set against
        return TableEntry(figure(row[name], row["capped_excess_mcse"]).value)
    if f"{name}_mcse" not in row:
        return exact(row[name])
    if math.isnan(row[name]) and math.isnan(row.get("true_effect", 0)) and row["replicates"]:
        return TableEntry(UNKNOWN)
    if (measure := MEASURES.get(name) or _OCCASIONAL.get(name)) and measure.values == "rate":
        return rate(row, name)
    return figure(row[name], row[f"{name}_mcse"])


def rate(row: Row, name: str) -> TableEntry:
    """A row's percentage, to the digit that its replicates can resolve."""
    replicates = row["replicates"] - row.get("missing_interval", 0)
    if not replicates:  # it comes from p-values
        replicates = row["replicates"]
    return percentage(row[name], row[f"{name}_mcse"], replicates)


def cell_key(row: Row) -> tuple[str, ...]:
    """A row's method, set and estimator."""
    return tuple(row[column] for column in CELL)


def distinct(values: Iterable[Any]) -> list[Any]:
    """The values without repeats, in order."""
    return list(dict.fromkeys(values))


def records(frame: pd.DataFrame) -> list[Row]:
    """The frame's rows as dicts."""
    return frame.to_dict("records")  # type: ignore[return-value]


def grouped(rows: Iterable[Row], *columns: str) -> list[list[Row]]:
    """The rows that agree in these columns, in the order of their first appearance.

    A column may be absent, as the later fields of an `CellTarget` are in most studies.
    """
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row.get(name) for name in columns), []).append(row)
    return list(groups.values())


def problem_counts(rows: Rows) -> list[str]:
    """The counts of what went wrong that are not 0 throughout."""
    names = [*_PROBLEMS, *(f"missing_{name}" for name in further_names(rows[0] if rows else ()))]
    return [name for name in names if any(_needs_column(row, name) for row in rows)]


def _needs_column(row: Row, name: str) -> bool:
    """Whether a count needs a column, as it does not if another column or a note gives it."""
    if name == "missing_interval" and row.get(name) == row.get("missing_se"):
        return False
    return bool(row.get(name)) and (name != "missing_truth" or not math.isnan(row["true_effect"]))


def count_columns(rows: Rows) -> list[str]:
    """The counts that need a column, because the title cannot state them for all rows."""
    varying = [
        name for name in ("replicates", "pending") if len({row.get(name) for row in rows}) > 1
    ]
    return varying + problem_counts(rows)


def title(rows: Rows) -> str:
    """A panel's title: its scenario, and how many replicates are done and pending."""
    done = sorted(row["replicates"] for row in rows)
    span = "" if done[0] == done[-1] else f"{done[0]:,} to "
    text = f"{rows[0]['scenario']}: {span}{counted(done[-1], 'replicate')}"
    waiting = {row.get("pending", 0) for row in rows}
    return f"{text}, {max(waiting):,} pending" if len(waiting) == 1 and max(waiting) else text


def listed(
    rows: Rows,
    stubs: Sequence[str],
    names: Sequence[str],
    show: Callable[[Row, str], TableEntry] = entry,
) -> Panel:
    """A panel with a line for each row, and these columns."""
    names = [*names, *count_columns(rows)]
    lines = [
        Line([str(row[stub]) for stub in stubs], [show(row, name) for name in names])
        for row in rows
    ]
    return Panel(title(rows), stubs, [TableColumn(heading(name)) for name in names], lines)


def crossed(
    rows: Rows, stubs: Sequence[str], across: str, show: Callable[[Row], TableEntry]
) -> Panel:
    """A panel with a column for each value of `across`."""
    headings, counts = distinct(row[across] for row in rows), count_columns(rows)
    lines = []
    for group in grouped(rows, *stubs):
        found = {row[across]: row for row in group}
        entries = [show(found[name]) if name in found else TableEntry() for name in headings]
        for name in counts:
            low, high = (end(row[name] for row in group) for end in (min, max))
            entries.append(TableEntry(f"{low:,}" if low == high else f"{low:,}-{high:,}"))
        lines.append(Line([group[0][stub] for stub in stubs], entries))
    columns = [TableColumn(name) for name in [*headings, *map(heading, counts)]]
    return Panel(title(rows), stubs, columns, lines)


def tabulated_sets(sets: Iterable[str]) -> list[str]:
    """The sets that the paper tabulates: not the unions over the arms, unless they are all."""
    sets = distinct(sets)
    return [label for label in sets if label not in _OVER_ARMS] or sets


def scale_name(scale: str) -> str:
    """A scale in words, such as "log odds ratio"."""
    stem = scale.removeprefix("log_")
    return "log " * (stem != scale) + SCALES[stem].label


def effect_of(row: Row) -> CellTarget:
    """What a row's estimator estimates."""
    return CellTarget(**{name: row[name] for name in CellTarget._fields if name in row})


def effect_name(row: Row) -> str:
    """An effect's name after "the", such as "ATT 2-0", "ATE (log ratio)" or "mean at dose 2"."""
    effect = effect_of(row)
    label, axis = effect.contrast, effect.axis
    if not effect.title:
        estimand, where, subgroup = effect.estimand.partition(WHERE)
        name = (estimand.upper() or "effect") + f" {label}" * (label not in ("", "1-0"))
        name += where + subgroup
    else:
        name = re.sub("^[Tt]he ", "", effect.title)
        name = "target " * (effect.title == effect.estimand) + name  # it was given no title
        if effect.points > 1:
            name += f" by {axis}" * bool(axis) + f" ({effect.points} points)" * bool(label)
        elif label:
            name += (
                f" {'for' if position_of(label) is None else 'at'} {axis}".rstrip() + f" {label}"
            )
    scale = "" if effect.scale == DEFAULT_SCALE else f" ({scale_name(effect.scale)})"
    return name + " in each table" * (effect.over == TABLE) + scale


def target_name(row: Row) -> str:
    """As `effect_name`, but for a point of a curve, the curve's."""
    is_point = row.get("title") and row["contrast"]
    return effect_name(row | {"contrast": "", "points": 2} if is_point else row)


def estimator_name(row: Row) -> str:
    """For a point of a curve, the name of the whole."""
    return effect_of(row).curve_of(row["estimator"])


def spans(ends: Sequence[tuple[float, float]]) -> list[str]:
    """Ranges of a parameter, to the fewest digits that tell them apart.

    >>> spans([(1000.01, 1000.52), (1000.53, 1000.99)]), spans([(1, 1), (2, 2)])
    (['1000.01 to 1000.52', '1000.53 to 1000.99'], ['1', '2'])
    """
    width = max(high for _, high in ends) - min(low for low, _ in ends)
    coarsest = 1 - math.floor(math.log10(width / 1.5)) if width > 0 else 6
    for decimals in range(coarsest, coarsest + 12):
        rounded = [[f"{round(x, decimals):z.12g}" for x in pair] for pair in ends]
        found = [" to ".join(distinct(pair)) for pair in rounded]
        sizes = zip(rounded, ends, strict=True)
        if len(set(found)) == len(set(ends)) and all(len({*a}) == len({*b}) for a, b in sizes):
            break
    return found


def crossing_spans(row: Row) -> list[str]:
    """Where the best changes, where it plausibly does, and the ranges below and above."""
    names = "crossing crossing", "lower upper", "below_from below_to", "above_from above_to"
    return spans([(row[low], row[high]) for low, high in map(str.split, names)])


def true_value(row: Row) -> str:
    """The true effect, without the digits that are only the error of integrating it."""
    value, error = row["true_effect"], row["true_effect_se"]
    if math.isnan(value):
        return UNKNOWN
    if value and 0 < error < math.inf:
        # Rounded once, to the coarser of the two limits: 1.00147 by way of 1.0015 would be 1.002.
        last_digit = max(math.log10(5 * error), math.log10(abs(value)) - 3)
        value = round(value, -math.floor(last_digit))
    return f"{value:z.4g}" + " on average" * (_varies(row) or row.get("effect_spread", 0) > 0)


def _varies(row: Row) -> bool:
    return bool(row["true_effect_sd"] > 1e-9 * abs(row["true_effect"]))


def estimation_notes(rows: Rows) -> list[str]:
    """What the estimates in a scenario's rows were judged against, and by which intervals."""
    return [*_truths(rows), *_own_intervals(rows), *heavy_tails(rows)]


def _truths(rows: Rows) -> list[str]:
    effects: dict[str, list[str]] = {}
    curves: dict[str, dict[str, str]] = {}
    for row in rows:
        shown, error = true_value(row), row["true_effect_se"]
        if error > row.get("bias_mcse", math.inf) / 3:
            shown += f" with a standard error of {error:.1g}, which bias and MSE inherit"
        if estimator_name(row) == row["estimator"]:
            effects.setdefault(f"{effect_name(row)} = {shown}", []).append(row["estimator"])
        else:
            curves.setdefault(target_name(row), {})[row["contrast"]] = shown
    named = [
        f"{name} ({', '.join(distinct(users))})" if len(effects) + len(curves) > 1 else name
        for name, users in effects.items()
    ]
    named += [
        f"{name} = {', '.join(f'{shown} at {label}' for label, shown in points.items())}"
        for name, points in curves.items()
    ]
    own = " Each replicate is judged against its own true effect." * any(map(_varies, rows))
    return [f"True {'; '.join(named)}.{own}"]


def heavy_tails(rows: Rows) -> list[str]:
    """A note on the estimators whose SD and MSE a few replicates decide."""
    # Where the SD is over twice as uncertain as that of normal estimates would be.
    heavy = [x for x in rows if x["sd_mcse"] * math.sqrt(max(x["replicates"] - 1, 0) / 2) > x["sd"]]
    if not heavy:
        return []
    return [
        f"The estimates of {', '.join(distinct(map(estimator_name, heavy)))} have heavy "
        "tails, so a few replicates decide the SD and MSE, and their Monte Carlo errors are rough."
    ]


def _own_intervals(rows: Rows) -> list[str]:
    if not (
        givers := ", ".join(distinct(estimator_name(row) for row in rows if row["own_intervals"]))
    ):
        return []
    if rows[0]["level"] == OWN_LEVEL:
        return [f"The intervals are the estimator's own for {givers}."]
    return [f"The 95% intervals that came from {givers} are not used at this level."]
