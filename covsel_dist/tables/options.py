"""What a user can say about a table. Each keyword is also a flag of the commands."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypedDict

from covsel_dist.core.errors import CovselError, option, suggest

Names = str | Iterable[str]


class TableOptions(TypedDict, total=False):
    """The keywords that say how to read a table."""

    covariates: Names
    exclude: Names
    force: Names
    interactions: Names
    continuous: Names
    ordered: Names | Mapping[str, Sequence[Any] | None]
    unordered: Names
    treated: Any
    control: Any
    event: Any
    na: Any
    not_na: Any
    missing: Literal["drop", "fill"]
    sheet: str | int
    encoding: str
    separator: str
    decimal: Literal[".", ","]
    cluster: Names
    strata: Names
    weights: str
    frequency: str
    missing_outcome: Literal["drop", "weight"]
    status: str
    by: Names | Mapping[str, Any]


_CHOICES = {
    "missing": ("drop", "fill"),
    "decimal": (".", ","),
    "missing_outcome": ("drop", "weight"),
}


def checked(options: Mapping[str, Any]) -> TableOptions:
    """The options that were given, if there are such options and they can take these values."""
    known = TableOptions.__annotations__
    for key in options:
        if key not in known:
            raise CovselError(f"There is no option '{key}'. {suggest(key, known)}")
    given: Any = {key: value for key, value in options.items() if value is not None}
    for key, allowed in _CHOICES.items():
        if given.get(key, allowed[0]) not in allowed:
            raise CovselError(
                f"{spelt(key)} must be '{allowed[0]}' or '{allowed[1]}', not {given[key]!r:.80}."
            )
    for key in "weights", "frequency", "status":
        if not isinstance(given.get(key, ""), str | int):
            raise CovselError(f"{spelt(key)} takes the name of one column.")
    for key in "cluster", "strata":
        if not isinstance(given.get(key, ""), str | int | list | tuple):
            raise CovselError(f"{spelt(key)} takes the name of a column, or a list of names.")
    return given


def refuse_sampling(options: Mapping[str, Any]) -> None:
    """Refuse the options of a survey in a study, whose rows are drawn independently."""
    for key in sorted(
        options.keys() & {"cluster", "strata", "weights", "frequency", "missing_outcome", "by"}
    ):
        raise CovselError(f"{spelt(key)} applies only to an analysis of the table.")


def spelt(keyword: str) -> str:
    """An option's name, for a message about what was given to it."""
    return option(keyword).removesuffix("=")


def several(value: Any) -> list[Any]:
    """An option that takes one value or many, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
