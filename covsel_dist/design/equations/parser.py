"""From the text of an equation to its tree, by precedence climbing. Nothing is ever executed."""

import functools
import math
import re

from covsel_dist.core.errors import CovselError
from covsel_dist.design.equations.expression import (
    BINDING,
    NAME,
    Call,
    Expression,
    Name,
    Number,
    check_size,
)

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
