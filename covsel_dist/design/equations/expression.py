"""The syntax of equations: their trees, their text, blocks of names such as X1..X10, and parsing.

Text is parsed by precedence climbing, and nothing in it is ever executed.
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from covsel_dist.core.errors import CovselError, suggest

NAME = r"[^\W\d]\w*"
MOST_DEPTH = 60
MOST_TERMS = 20_000

# How tightly each operator holds its operands.
BINDING = {"or": 1, "and": 2, "not": 3, "+": 5, "*": 6, "/": 6, "-": 7, "^": 8} | dict.fromkeys(
    ("<", "<=", ">", ">=", "==", "!="), 4
)

MOST_VARIABLES = 5_000

_BLOCK_END = rf"{NAME}(?:\{{{NAME}\}})?"
_TOKEN = re.compile(
    rf"(?P<name>{_BLOCK_END}(?:\s*\.\.\s*{_BLOCK_END})?)"
    r"""|(?P<quoted>`(?:[^`]|``)*+`|'(?:[^']|'')*+'|"(?:[^"]|"")*+")"""
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<symbol>\*\*|[<>=!]=|\S)"
)
_SYNONYMS = {"**": "^", "&": "and", "|": "or", "!": "not", "−": "-", "–": "-", "×": "*", "·": "*"}
_HINTS = dict.fromkeys("`'\"", " Is a quote unclosed?") | {
    ".": " Put a name that has dots in backticks, as in `Sepal.Length`.",
    **dict.fromkeys("‘’“”", " Use straight quotes (')."),
    "=": " Equality is written ==.",
}
_CHAINS = ("+", "*", "and", "or")  # one node holds the whole chain, so a long sum is not deep


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Level(Number):
    """The number that a column holds for one of its labels."""

    label: str


@dataclass(frozen=True)
class Name:
    """A variable."""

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
    """Refuse an equation that is nested too deep or has too many terms."""
    if depth > MOST_DEPTH:
        raise CovselError(f"This is nested more than {MOST_DEPTH} deep, which is the limit.")
    if terms > MOST_TERMS:
        raise CovselError(f"Written out, this has more than {MOST_TERMS:,} terms, the limit.")


def walk(node: Expression) -> Iterator[Expression]:
    """Every part of an equation, each before its own parts."""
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
    """The names of the standard normals behind its draws."""
    return {part.noise for part in walk(node) if isinstance(part, Call) and part.noise}


def quoted_name(name: str) -> str:
    """A column's name as an equation must write it.

    >>> quoted_name("age"), quoted_name("home town"), quoted_name("T")
    ('age', '`home town`', '`T`')
    """
    plain = re.fullmatch(NAME, name) and not is_reserved(name) and name not in BINDING
    return name if plain else f"`{name.replace('`', '``')}`"


def quoted_level(label: str) -> str:
    """A level's label as an equation must write it."""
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


def expand(written: str, factors: Mapping[str, Any]) -> list[str]:
    """The names in a comma-separated list of names and blocks."""

    def fill(match: re.Match[str]) -> str:
        if type(factors.get(match[1])) is not int:
            whole = [name for name, value in factors.items() if type(value) is int]
            raise CovselError(
                f"'{match[1]}' is not a grid factor of whole numbers. {suggest(match[1], whole)}"
            )
        return str(factors[match[1]])

    names: list[str] = []
    for part in re.sub(rf"\{{({NAME})\}}", fill, written).split(","):
        ends = [end.strip() for end in part.split("..")]
        if len(ends) > 2 or not all(re.fullmatch(NAME, end) and len(end) <= 100 for end in ends):
            raise CovselError(
                f"'{part.strip():.60}' is not a name. A name is up to 100 letters, digits and "
                "underscores, and starts with a letter. A block is written X1..X10."
            )
        names += ends if len(ends) == 1 else _block(*ends)
        if len(names) > MOST_VARIABLES:
            raise CovselError(f"The limit is {MOST_VARIABLES:,} variables in a scenario.")
    return names


def block_index(name: str) -> dict[str, int]:
    """What j means in a variable's equation: the number at the end of its name, if it has one."""
    digits = name[len(name.rstrip("0123456789")) :]
    return {"j": int(digits)} if digits else {}


def natural_order(name: str) -> tuple[list[str], str]:
    """A sort key that puts X2 before X10."""
    parts = re.split("([0-9]+)", name)
    return [part.zfill(20) if i % 2 else part for i, part in enumerate(parts)], name


def _block(first: str, last: str) -> list[str]:
    stem = first.rstrip("0123456789")
    if stem != last.rstrip("0123456789") or stem in (first, last):
        raise CovselError(
            f"The ends of the block {first}..{last} must be one name with two numbers, as in "
            "X1..X10."
        )
    digits = first[len(stem) :]
    start, stop = int(digits), int(last[len(stem) :])
    if stop < start - 1:  # X11..X{p} is empty when p is 10
        raise CovselError(f"The block {first}..{last} runs backwards.")
    width = len(digits) if digits.startswith("0") else 0
    return [f"{stem}{k:0{width}}" for k in range(start, min(stop, start + MOST_VARIABLES) + 1)]


@functools.lru_cache(maxsize=4096)
def parse(equation: str) -> Expression:
    """The tree, with a block such as X1..X5 as one name and [a, b] as a call of "list".

    A name in backticks, or a level in quotes, is a name that still has its marks.
    """
    parser = _Parser(equation)
    tree = parser.expression(0, 0)
    if parser.token:
        raise parser.error("an operator such as + or *")
    return tree


class _Parser:
    def __init__(self, equation: str) -> None:
        self.equation = equation
        self.matches = _TOKEN.finditer(equation)
        self.advance()

    def advance(self) -> None:
        match = next(self.matches, None)
        self.token = _SYNONYMS.get(match[0], match[0]) if match else ""
        self.kind = match.lastgroup if match and self.token not in BINDING else "symbol"
        self.column = match.start() if match else len(self.equation)

    def accept(self, token: str) -> bool:
        if found := self.token == token:
            self.advance()
        return found

    def error(self, expected: str) -> CovselError:
        before = self.equation[max(0, self.column - 30) : self.column].strip()
        place = f"after '{before}'" if before else "at the start"
        found = f"found '{self.token:.30}'" if self.token else "the equation ends"
        hint = _HINTS.get(self.token[:1], "")
        return CovselError(f"Expected {expected} {place}, but {found}.{hint}")

    def expression(self, least: int, depth: int) -> Expression:
        check_size(depth)
        left = self.operand(depth)
        while (operator := self.operator()) and BINDING[operator] >= least:
            binding, args = BINDING[operator], [left]
            while self.operator() == operator and (len(args) == 1 or operator in _CHAINS):
                negated = self.token == "-"
                self.advance()
                right = self.expression(binding + (operator != "^"), depth + 1)
                args.append(Call("-", (right,)) if negated else right)
                check_size(terms=len(args))
            if binding == BINDING["<"] == BINDING.get(self.operator()):
                raise self.error("'and' between two comparisons, as in 0 < X and X < 1,")
            left = Call(operator, tuple(args))
        return left

    def operator(self) -> str:
        if self.token == "-":
            return "+"
        return self.token if self.token in BINDING and self.token != "not" else ""

    def operand(self, depth: int) -> Expression:
        token, kind = self.token, self.kind
        if self.accept("+"):
            return self.expression(BINDING["-"], depth + 1)
        if self.accept("-") or self.accept("not"):
            return Call(token, (self.expression(BINDING[token], depth + 1),))
        if self.accept("("):
            inner = self.expression(0, depth + 1)
            if not self.accept(")"):
                raise self.error("an operator or ')'")
            return inner
        if self.accept("["):
            return self.arguments("list", "]", depth)
        if kind == "symbol" or (kind == "number" and math.isinf(float(token))):
            raise self.error("a number, a name or '('")
        self.advance()
        if kind == "number":
            return Number(float(token))
        called = kind == "name" and self.accept("(")
        return self.arguments(token, ")", depth) if called else Name(token)

    def arguments(self, function: str, closer: str, depth: int) -> Call:
        args: list[Expression] = []
        keywords: list[str] = []
        while not self.accept(closer):
            if args and not self.accept(","):
                raise self.error(f"an operator, ',' or '{closer}'")
            arg = self.expression(0, depth + 1)
            if isinstance(arg, Name) and closer == ")" and self.accept("="):
                keywords.append(arg.name)
                arg = self.expression(0, depth + 1)
            elif keywords:
                raise self.error("the unnamed arguments to come before the named ones")
            args.append(arg)
            check_size(terms=len(args))
        return Call(function, tuple(args), keywords=tuple(keywords))
