"""The part that the user gives each column, and the treatment and the outcome as numbers."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError, listing, option
from covsel_dist.core.rows import Array, Kind
from covsel_dist.tables import names
from covsel_dist.tables.cells import is_unknown, key, shown
from covsel_dist.tables.columns import Column
from covsel_dist.tables.covariates import parse_pair
from covsel_dist.tables.options import TableOptions, several, spelt

CLUSTER = "the cluster"
_LEVEL_OPTIONS = {"treatment": ("treated", "control"), "outcome": ("event",), "status": ("event",)}


@dataclass(frozen=True)
class ColumnChoices:
    """The user's wishes for each column, matched to the names that the table has."""

    roles: tuple[str, ...]  # the treatment, the outcome and any status, or nothing
    cluster: list[str]
    strata: list[str]
    weights: str | None
    frequency: str | None
    status: str | None
    candidates: list[str]
    unused: dict[str, str]  # the other columns, and why
    insisted: set[str]  # named by the user, so never left out on a guess
    kinds: dict[str, Kind]
    orders: dict[str, Sequence[Any]]
    levels: dict[str, set[str]]  # of the treatment and the outcome, those that were named
    forced: list[str]
    pairs: list[tuple[str, str]]
    forced_pairs: list[tuple[str, str]]
    by: dict[str, list[Any]]  # the columns that make subgroups, and where to cut them


def resolve(known: Sequence[str], wanted: Sequence[Any], options: TableOptions) -> ColumnChoices:
    """Match the options to the `known` columns. `wanted` names the treatment and the outcome."""
    roles = {
        role: names.find(name, known, role)
        for role, name in zip(_LEVEL_OPTIONS, wanted, strict=False)
    }
    if "status" in options:
        roles["status"] = names.find(options["status"], known, "status")
    for (role, name), (other, same) in combinations(roles.items(), 2):
        if name == same:
            raise CovselError(f"{shown(name)} cannot be both the {role} and the {other}.")
    orders, ordered = _orders(options.get("ordered"), known)
    stated: dict[Kind, Any] = {
        "continuous": options.get("continuous"),
        "ordered": [*ordered, *orders],
        "unordered": options.get("unordered"),
    }
    kinds: dict[str, Kind] = {}
    for kind, words in stated.items():
        for name in names.find_all(several(words), known, kind):
            if kinds.setdefault(name, kind) != kind:
                raise CovselError(f"{shown(name)} cannot be both {kinds[name]} and {kind}.")
    force = [str(word) for word in several(options.get("force"))]
    products = [word for word in force if ":" in word and not names.matches(word, known)]
    forced = names.find_all([word for word in force if word not in products], known, "force")
    forced_pairs = [parse_pair(term, known) for term in products]
    pairs = [parse_pair(term, known) for term in several(options.get("interactions"))]
    pairs = list({frozenset(pair): pair for pair in pairs + forced_pairs}.values())
    words = several(options.get("covariates"))
    chosen = names.find_all(words, known, "covariates") if "covariates" in options else known
    excluded = names.find_all(several(options.get("exclude")), known, "exclude")
    by = _subgroups(options.get("by"), known)
    for role, name in (*roles.items(), *(("excluded", name) for name in excluded)):
        if name in by:
            what = role if role == "excluded" else f"the {role}"
            raise CovselError(f"{spelt('by')}: {shown(name)} is {what}, so it makes no subgroups.")
    forced = list(dict.fromkeys([*forced, *by]))
    needed = {*forced, *(name for pair in pairs for name in pair)}
    spelt_out = set(names.find_all(words, known, "covariates", patterns=False))
    for role, name in roles.items():
        if name in needed | spelt_out:
            raise CovselError(f"{shown(name)} is the {role}, so it cannot be a covariate too.")
    if both := [name for name in excluded if name in needed]:
        raise CovselError(
            f"{shown(both[0])} is excluded, but {spelt('force')} or {spelt('interactions')} "
            "needs it."
        )
    cluster = names.find_all(several(options.get("cluster")), known, "cluster")
    strata = names.find_all(several(options.get("strata")), known, "strata")
    weights, frequency = (
        names.find(options.get(word), known, word) if word in options else None
        for word in ("weights", "frequency")
    )
    # Rows may well be sampled by their treatment or their outcome, so strata can be either.
    for word, columns in ("cluster", cluster), ("weights", [weights]), ("frequency", [frequency]):
        for role, name in roles.items():
            if name in columns:
                raise CovselError(f"{spelt(word)}: {shown(name)} is the {role}.")
    if weights and weights == frequency:
        raise CovselError(f"{spelt('weights')} and {spelt('frequency')} name the same column.")
    insisted = needed | spelt_out | set(kinds)
    why = dict.fromkeys(excluded, "excluded") | {weights: "the weights", frequency: "the counts"}
    why |= dict.fromkeys(cluster, CLUSTER)
    used = {*chosen, *needed} - {*excluded, *roles.values()} - ({weights, frequency} - insisted)
    return ColumnChoices(
        tuple(roles.values()),
        cluster,
        strata,
        weights,
        frequency,
        roles.get("status"),
        [name for name in dict.fromkeys(known) if name in used],
        {
            name: why.get(name, "not among the covariates named")
            for name in (*excluded, *known)
            if name not in used and name not in roles.values()
        },
        insisted,
        kinds,
        orders,
        {
            name: {
                key(str(level))
                for word in _LEVEL_OPTIONS[role]
                for level in several(options.get(word))
            }
            for role, name in roles.items()
        },
        forced,
        pairs,
        forced_pairs,
        by,
    )


def _subgroups(given: Any, known: Sequence[str]) -> dict[str, list[Any]]:
    """The columns that `by` names, each with any points at which it is to be cut."""
    pairs: list[tuple[str, list[Any]]] = []
    for item in [given] if isinstance(given, Mapping) else several(given):
        if isinstance(item, Mapping):
            pairs += [(names.find(k, known, "by"), several(v)) for k, v in item.items()]
        elif not names.matches(word := str(item), known) and (
            pair := names.assignment(word, known)
        ):
            pairs.append((names.find(pair[0], known, "by"), pair[1].split(",")))
        else:
            pairs += [(name, []) for name in names.find_all([word], known, "by")]
    found: dict[str, list[Any]] = {}
    for name, points in pairs:
        if found.setdefault(name, points) != points:
            raise CovselError(f"{spelt('by')} cuts {shown(name)} in two ways. Give it once.")
    return found


def _orders(given: Any, known: Sequence[str]) -> tuple[dict[str, Sequence[Any]], list[Any]]:
    """The orders given as COLUMN=low,mid,high or in a dict, and the words without one."""
    if isinstance(given, Mapping):
        return {names.find(k, known, "ordered"): several(v) for k, v in given.items()}, []
    orders: dict[str, Sequence[Any]] = {}
    plain = []
    for word in map(str, several(given)):
        if (pair := names.assignment(word, known)) and not names.matches(word, known):
            name, levels = pair
            orders[names.find(name, known, "ordered")] = levels.split("|" if "|" in levels else ",")
        else:
            plain.append(word)
    return orders, plain


MOST_ARMS = 10

YES = "yes|true|ja|oui|s[ií]|sim|sant|wahr|vrai|present|positive|pos|[+]"
NO = "no|false|nej|nein|nei|non|n[aã]o|falskt|falsch|faux|absent|negative|neg|none|never|-"
_TREATED = re.compile(f"{YES}|treat|treated|treatment|exposed|intervention|active|experimental")
_CONTROL = re.compile(
    f"{NO}|controls?|ctrl|placebo|sham|untreated|unexposed|comparison|comparator|reference"
    "|(usual|standard)( of)?( care)?|(no|not|non)[ _-].+"
)
_EVENT = re.compile(f"{YES}|event|case|dead|died|death|deceased")
_NO_EVENT = re.compile(f"{NO}|control|(no|not|non)[ _-].+")
_INITIALS = {("n", "y"), ("f", "t"), ("n", "j"), ("c", "t")}


@dataclass(frozen=True, eq=False)
class Treatment:
    """Each row's arm, and the arms' names with the control first."""

    arm: Array  # from 0; NaN where missing, and −1 at a level that is not compared
    levels: list[str]
    warning: str | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each row's outcome, which is 0 or 1 if there is an `event`."""

    values: Array
    event: str | None = None  # the level that counts as 1
    warning: str | None = None


def read_treatment(column: Column, options: TableOptions) -> Treatment:
    """The arms that a column holds, as the options or its labels say."""
    name = shown(column.name)
    treated = [column.find(level, "treated") for level in several(options.get("treated"))]
    control = [column.find(level, "control") for level in several(options.get("control"))]
    if set(treated) & set(control):
        raise CovselError(f"{spelt('treated')} and {spelt('control')} name the same level.")
    if column.doubt and not (treated and control):
        raise CovselError(column.doubt)
    column = column if treated and control else _without_unknown(column, treated + control)
    values, warning = _usable(column, "treatment"), None
    others = [value for value in values if value not in treated + control]
    if treated and (control or len(others) == 1):
        groups = [control or others, treated]
    elif treated and not others:
        raise CovselError(f"{spelt('treated')} names every level of {name}.")
    elif treated:
        raise CovselError(
            f"The treatment {name} has the levels {_levels(column)}. Say which to compare the "
            f"treated with, as in {option('control', column.label(others[0]))}, or leave out "
            f"{spelt('treated')} to compare every pair."
        )
    elif len(values) > MOST_ARMS:
        raise CovselError(
            f"The treatment {name} takes {len(values):,} values, and at most {MOST_ARMS} arms can "
            "be compared. Group them in the file, or pick levels, as in "
            f"{option('treated', column.label(values[1]))} and "
            f"{option('control', column.label(values[0]))}."
        )
    elif control and others:
        groups = [control, *([value] for value in others)]
    elif control:
        raise CovselError(f"{spelt('control')} names every level of {name}.")
    elif len(values) == 2:
        one, warning = _positive(column, _TREATED, _CONTROL, "treated", "treated")
        groups = [[value] for value in sorted(values, key=lambda value: value == one)]
    else:
        if column.form == "text" and not column.ordered:
            values.sort(key=lambda value: not _CONTROL.fullmatch(key(column.label(value))))
        groups = [[value] for value in values]
    arm = np.where(np.isnan(column.values), np.nan, -1)
    for code, group in enumerate(groups):
        arm[np.isin(column.values, group)] = code
    return Treatment(arm, [" or ".join(map(column.label, group)) for group in groups], warning)


def read_outcome(column: Column, options: TableOptions, as_numbers: bool) -> Outcome:
    """A column as numbers, or as 0 and 1 if it has two levels or the event is named."""
    events = [column.find(level, "event") for level in several(options.get("event"))]
    if column.doubt:
        raise CovselError(column.doubt)
    column = _without_unknown(column, events)
    values, warning = _usable(column, "outcome"), None
    words = column.form == "text" or (column.labelled and not as_numbers)
    if not events:
        if len(values) == 2 and (words or (values[1] - values[0] == 1 and not as_numbers)):
            one, warning = _positive(column, _EVENT, _NO_EVENT, "the event", "event")
            events = [one]
        elif words:
            codes = f", or use its codes with {option('continuous', column.name)}"
            raise CovselError(
                f"The outcome {shown(column.name)} must be numbers or have two levels, and it has "
                f"{_levels(column)}. Name the levels that count as the event, as in "
                f"{option('event', column.label(values[-1]))}{codes * (column.form != 'text')}."
            )
        else:
            return Outcome(column.values)
    happened = np.where(np.isnan(column.values), np.nan, np.isin(column.values, events))
    return Outcome(happened, " or ".join(map(column.label, events)), warning)


def _usable(column: Column, role: str) -> list[float]:
    what = f"The {role} {shown(column.name)}"
    if column.form == "date":
        raise CovselError(f"{what} holds dates.")
    if len(column.distinct) < 2:
        held = f"is {_levels(column)} in every row" if len(column.distinct) else "has no values"
        raise CovselError(f"{what} {held}, so there is nothing to compare.")
    return column.distinct.tolist()


def _without_unknown(column: Column, named: list[float]) -> Column:
    """The column with levels such as "unknown" as missing. Initials may mean anything."""
    unknown = [
        value
        for value, label in column.labels.items()
        if is_unknown(label) and len(label) > 2 and value not in named
    ]
    values = np.where(np.isin(column.values, unknown), np.nan, column.values)
    return replace(column, values=values)


def _positive(
    column: Column, yes: re.Pattern[str], no: re.Pattern[str], meaning: str, keyword: str
) -> tuple[float, str | None]:
    """Which of two levels counts as 1, and a warning if only convention says so."""
    low, high = column.distinct.tolist()
    first, second = (key(column.label(value)) for value in (low, high))

    def votes(label: str, other: str) -> int:
        negated = other in (f"un{label}", f"non{label}") or (other, label) in _INITIALS
        return bool(yes.fullmatch(label)) + bool(no.fullmatch(other)) + negated

    def doubtful(one: float, other: float) -> tuple[float, str]:
        return one, (
            f"{shown(column.name)} is coded {_levels(column)}, and {shown(column.label(one))} "
            f"was taken as {meaning}. If it is the other way, give "
            f"{option(keyword, column.label(other))}: the effect changes sign."
        )

    indicator = column.form == "number" and (low, high) == (0, 1)
    up, down = votes(second, first), votes(first, second)
    if down > up:
        return doubtful(low, high) if indicator else (low, None)
    if up > down or indicator:
        return high, None
    if column.form == "number" or column.ordered:
        return doubtful(high, low)
    raise CovselError(
        f"{shown(column.name)} has the levels {_levels(column)}. "
        f"Say which counts as {meaning}, as in {option(keyword, column.label(high))}."
    )


def _levels(column: Column) -> str:
    return listing((shown(column.label(value)) for value in column.distinct[:1000].tolist()), 8)
