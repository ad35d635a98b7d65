"""Equations as trees, and their text."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from covsel_dist.core.errors import CovselError

NAME = r"[^\W\d]\w*"
MOST_DEPTH = 60
MOST_TERMS = 20_000

# How tightly each operator holds its operands.
BINDING = {"or": 1, "and": 2, "not": 3, "+": 5, "*": 6, "/": 6, "-": 7, "^": 8} | dict.fromkeys(
    ("<", "<=", ">", ">=", "==", "!="), 4
)


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Level(Number):
    """The number that a column holds for one of its labels."""

    label: str


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Parameter(Name):
    """A number that is drawn once for each table, and is put in before anything is computed."""


@dataclass(frozen=True)
class Call:
    """An operator, a function or a random draw. "-" negates; a difference is a sum.

    `noise` names the standard normal behind a draw. `keywords` name the last arguments.
    """

    function: str
    args: tuple[Expression, ...]
    noise: str = ""
    keywords: tuple[str, ...] = ()
    depth: int = field(init=False, compare=False)
    terms: int = field(init=False, compare=False)

    def __post_init__(self) -> None:
        calls = [arg for arg in self.args if isinstance(arg, Call)]
        object.__setattr__(self, "depth", 1 + max((call.depth for call in calls), default=0))
        object.__setattr__(self, "terms", len(self.args) + sum(call.terms for call in calls))
        check_size(self.depth, self.terms)


Expression = Number | Name | Call


def check_size(depth: int = 0, terms: int = 0) -> None:
    if depth > MOST_DEPTH:
        raise CovselError(f"This is nested more than {MOST_DEPTH} deep, which is the limit.")
    if terms > MOST_TERMS:
        raise CovselError(f"Written out, this has more than {MOST_TERMS:,} terms, the limit.")


def walk(node: Expression) -> Iterator[Expression]:
    yield node
    if isinstance(node, Call):
        for arg in node.args:
            yield from walk(arg)


def names_in(node: Expression) -> set[str]:
    """The variables in it, which parameters are not."""
    return {part.name for part in walk(node) if type(part) is Name}


def parameters_in(node: Expression) -> set[str]:
    return {part.name for part in walk(node) if isinstance(part, Parameter)}


def noises_in(node: Expression) -> set[str]:
    return {part.noise for part in walk(node) if isinstance(part, Call) and part.noise}


def quoted_name(name: str) -> str:
    """A column's name as an equation must write it.

    >>> quoted_name("age"), quoted_name("home town"), quoted_name("T")
    ('age', '`home town`', '`T`')
    """
    plain = re.fullmatch(NAME, name) and not is_reserved(name) and name not in BINDING
    return name if plain else f"`{name.replace('`', '``')}`"


def quoted_level(label: str) -> str:
    return "'" + label.replace("'", "''") + "'"


def is_reserved(name: str) -> bool:
    """Whether it is the name of the treatment or an outcome."""
    return re.fullmatch("T|Y[0-9]?", name) is not None


def text(node: Expression, within: float = 0) -> str:
    """One spelling for all the ways of typing an equation.

    Random streams are keyed by it and stores hold it, so it must never change. Twelve digits
    hide the last-bit differences between machines in constants such as log(2).
    """
    if isinstance(node, Name):
        return node.name if is_reserved(node.name) else quoted_name(node.name)
    if isinstance(node, Level):
        return quoted_level(node.label)
    if isinstance(node, Number):
        written = f"{node.value + 0.0:.12g}"
        return f"({written})" if node.value < 0 and within > BINDING["-"] else written
    operator, args = node.function, node.args
    if operator not in BINDING:
        return f"{operator}({', '.join(text(arg) for arg in args)})"
    first = text(args[0], BINDING[operator] + (operator not in "+*"))
    if operator in ("-", "not"):
        written = f"-{first}" if operator == "-" else f"not {first}"
    else:
        written = first + "".join(_operand(operator, arg) for arg in args[1:])
    return f"({written})" if BINDING[operator] < within else written


def _operand(operator: str, node: Expression) -> str:
    if operator == "+" and isinstance(node, Call) and node.function == "-":
        return f" - {text(node.args[0], BINDING['*'])}"
    if operator == "+" and isinstance(node, Number) and node.value < 0:
        return f" - {text(Number(-node.value))}"
    written = text(node, BINDING[operator] + 1)
    return f"^{written}" if operator == "^" else f" {operator} {written}"
