"""The user's wishes for each column, matched to the names that the table has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from covsel_dist._covariates import Kind
from covsel_dist._errors import CovselError
from covsel_dist.tables import names
from covsel_dist.tables.cells import key, shown
from covsel_dist.tables.interactions import parse_pair
from covsel_dist.tables.options import TableOptions, several, spelt

CLUSTER = "the cluster"
_LEVELS = {"treatment": ("treated", "control"), "outcome": ("event",)}


@dataclass(frozen=True)
class ColumnChoices:
    roles: tuple[str, ...]  # the treatment and the outcome, or nothing
    cluster: list[str]
    strata: list[str]
    weights: str | None
    frequency: str | None
    candidates: list[str]
    unused: dict[str, str]  # the other columns, and why
    insisted: set[str]  # named by the user, so never left out on a guess
    kinds: dict[str, Kind]
    orders: dict[str, Sequence[Any]]
    levels: dict[str, set[str]]  # of the treatment and the outcome, those that were named
    forced: list[str]
    pairs: list[tuple[str, str]]
    forced_pairs: list[tuple[str, str]]


def resolve(known: Sequence[str], wanted: Sequence[Any], options: TableOptions) -> ColumnChoices:
    roles = {
        role: names.find(name, known, role) for role, name in zip(_LEVELS, wanted, strict=False)
    }
    if len(set(roles.values())) < len(roles):
        raise CovselError(
            f"{shown(roles['outcome'])} cannot be both the treatment and the outcome."
        )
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
                key(str(level)) for word in _LEVELS[role] for level in several(options.get(word))
            }
            for role, name in roles.items()
        },
        forced,
        pairs,
        forced_pairs,
    )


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
