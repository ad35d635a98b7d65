"""What the names in a scenario's equations mean.

Resolving an equation writes out its definitions, factors and blocks and works out its constant
parts. A term that a parameter of 0 switches off is dropped, so it makes no edge in the graph.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.core.rows import Array, Kind
from covsel_dist.design.equations.evaluate import applied
from covsel_dist.design.equations.expression import (
    Call,
    Expression,
    Level,
    Name,
    Number,
    Parameter,
    block_index,
    check_size,
    expand,
    names_in,
    natural_order,
    noises_in,
    parse,
    quoted_level,
    quoted_name,
    text,
    walk,
)
from covsel_dist.design.equations.functions import DISTRIBUTIONS, FUNCTIONS, INTERCEPT, SUMMARIES
from covsel_dist.design.locations import Entry, LocatedError, at

_R_NAMES = {"rnorm": "normal", "runif": "uniform", "rbinom": "binomial", "plogis": "expit"} | {
    "ifelse": "if",
    "qlogis": "logit",
    "ln": "log",
    "rchisq": "chisq",
    "t": "student_t",
    "sd": "population_sd",
    "median": "population_quantile",
    "quantile": "population_quantile",
}
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# What these functions would mean in R, where they work down a column.
_OVER_ROWS = {
    "mean": "population_mean({})",
    "min": "population_quantile({}, 0)",
    "max": "population_quantile({}, 1)",
    "sum": "",
}


@dataclass(frozen=True, eq=False)
class PopulationColumn:
    """A column of a real table, as methods see it and as equations do.

    Attributes
    ----------
    values : what methods see, which for a category is its codes from 0
    levels : a category's labels, by code
    numbers : what the file holds for each level, if that is a number. Equations see these.
    """

    name: str
    kind: Kind
    values: Array
    levels: tuple[str, ...] = ()
    numbers: tuple[float, ...] = ()
    hidden: bool = False

    @property
    def is_text(self) -> bool:
        return bool(self.levels) and not self.numbers

    @property
    def kind_in_equations(self) -> tuple[Kind, int]:
        """Numbers such as 1 and 2 are no codes: `T = "sex"` would not be a treatment."""
        coded = self.is_text or self.numbers == tuple(range(len(self.levels)))
        return (self.kind, len(self.levels)) if coded else ("continuous", 0)

    def number_of(self, label: str) -> float:
        code = self.levels.index(label)
        return float(self.numbers[code] if self.numbers else code)

    def numbers_at(self, rows: Array | None = None) -> Array:
        values = self.values if rows is None else self.values[rows]
        return np.array(self.numbers, dtype=float)[values.astype(int)] if self.numbers else values


class Scope:
    """The names that one scenario's equations may use, and the resolving of those equations."""

    def __init__(
        self,
        factors: Mapping[str, Any],
        definitions: Mapping[str, Entry],
        variables: Collection[str],
        parameters: Collection[str] = (),
    ) -> None:
        self.factors, self.definitions, self.variables = factors, definitions, variables
        self.columns: Mapping[
            str, PopulationColumn
        ] = {}  # of a population, by their names in its file
        self.parameters = parameters
        self.later: Collection[str] = ()  # the [columns] that use the treatment or the outcome
        self.used: set[str] = set()
        self.warnings: dict[str, str] = {}  # by what each is about, so that it is given once
        self._written_out: dict[tuple[str, Expression | None], Expression] = {}
        self._open: list[str] = []
        self._owner, self._place, self._draws = "", "", 0
        self._treatment: Expression | None = None

    def resolve(
        self, entry: Entry, owner: str = "", treatment: Expression | None = None
    ) -> Expression:
        """The equation of the variable `owner`. Only an outcome is given a value for T."""
        self._owner, self._draws, self._treatment = owner, 0, treatment
        self._place, self._open = entry.place, []
        with at(entry.place):
            return self._single(_tree(entry.value), 0)

    def of_covariates(self, names: Collection[str]) -> "Scope":
        """One in which each covariate is only a name, whatever it holds."""
        other = Scope(self.factors, self.definitions, {*self.variables, *names}, self.parameters)
        other.used = self.used
        return other

    def constant(self, entry: Entry) -> float:
        node = self.resolve(entry)
        with at(entry.place):
            if not isinstance(node, Number):
                raise CovselError(f"This must come to a number, and {text(node):.60} varies.")
        return node.value

    @property
    def _index(self) -> dict[str, int]:
        return block_index(self._open[-1] if self._open else self._owner)

    def _single(self, node: Expression, depth: int) -> Expression:
        resolved = self._resolve(node, depth)
        if _is_list(resolved):
            raise CovselError(
                "A block or list can only be an argument of a function, as in sum(X1..X5) or "
                "dot([1, 2], X1..X2)."
            )
        return resolved

    def _resolve(self, node: Expression, depth: int) -> Expression:
        check_size(depth)
        if isinstance(node, Number):
            return node
        if isinstance(node, Name):
            if _is_level(node):
                raise CovselError(
                    f"Text in quotes is a level, for a column of the [population] to be compared "
                    f"with, as in (region == {node.name:.60}). A column's name goes in backticks."
                )
            if node.name[0] == "`":
                if (name := _unquoted(node.name)) in self.variables:
                    return self._name(name, depth)
                return self._column_value(self._column(name))
            if ".." not in node.name and "{" not in node.name:
                return self._name(node.name, depth)
            names = expand(node.name, {**self._index, **self.factors})
            items = tuple(self._name(name, depth) for name in names)
            return Call("list", items) if ".." in node.name else items[0]
        function = node.function
        if node.keywords and function not in DISTRIBUTIONS:
            raise CovselError(f"{function}() takes no named arguments.")
        if function in _COMPARISONS and any(map(_is_level, node.args)):
            return self._compared_with_level(node)
        if function == INTERCEPT or function in SUMMARIES:
            return self._constant_of_design(node, depth)
        is_symbol = function in FUNCTIONS and not function.isidentifier()
        if is_symbol or function in ("and", "or", "not", "if"):
            return applied(function, [self._single(arg, depth + 1) for arg in node.args])
        parts = [self._resolve(arg, depth + 1) for arg in node.args]
        if function == "dot":
            return _dot(parts)
        args = [item for part in parts for item in _items(part)]
        if function == "list":
            return Call("list", tuple(args))
        alone = len(parts) == 1 and not _is_list(parts[0]) and not isinstance(parts[0], Number)
        if alone and function in _OVER_ROWS:
            self._warn_of_one_argument(function, parts[0])
        if function in FUNCTIONS:
            return applied(function, args)
        if function == "chisq" and len(args) > 1:  # as in R
            function = "noncentral_chisq"
        if function in DISTRIBUTIONS:
            self._draws += 1
            noise = f"{self._owner}#{self._draws}"
            return Call(function, _parameters(function, args, node.keywords), noise)
        known = filter(str.isidentifier, (*DISTRIBUTIONS, *FUNCTIONS, "dot", INTERCEPT, *SUMMARIES))
        hint = suggest(_R_NAMES.get(function, function), known)
        raise CovselError(f"There is no function or distribution '{function:.60}'. {hint}")

    def _name(self, name: str, depth: int) -> Expression:
        self.used.add(name)
        if name in self.columns and self.columns[name].name == name:
            if name in self.definitions or name in self.factors or name in self.parameters:
                raise CovselError(
                    f"'{name}' is a column, and also a factor or a definition. Write `{name}` for "
                    "the column."
                )
            return self._column_value(self.columns[name])
        if name in self.variables:
            return Name(name)
        if name in self.parameters:
            return Parameter(name)
        if name in self.definitions:
            return self._definition(name, depth)
        if name in self.factors:
            if isinstance(self.factors[name], str):
                raise CovselError(
                    f"The factor '{name}' holds text, which an equation cannot use. Give each of "
                    "its values a [[case]]."
                )
            return Number(float(self.factors[name]))
        if name == "T" and self._treatment is not None:
            return self._treatment
        if name in ("T", "Y", "Y0", "Y1"):
            raise CovselError(
                f"{name} cannot be used here. Covariates come before the treatment, and the "
                "treatment before the outcome."
            )
        if name in self.later:
            raise CovselError(
                f"The column {name} uses the treatment or the outcome, so it cannot be a cause. "
                "Put what both need under [definitions], with any noise under [unobserved]."
            )
        if name == "pi":
            return Number(math.pi)
        if name in self._index:
            return Number(float(self._index[name]))
        known = (self.variables, self.columns, self.definitions, self.factors, self.parameters)
        hint = suggest(name, [other for names in known for other in names])
        if name == "j":
            hint = 'It is the number in a numbered name, as in "b1..b9" = "1 / j".'
        raise CovselError(f"There is no variable, definition or factor '{name:.60}'. {hint}")

    def _column(self, name: str) -> PopulationColumn:
        if name not in self.columns:
            hint = suggest(name, self.columns) if self.columns else "There is no [population]."
            raise CovselError(f"There is no column '{name:.60}'. {hint}")
        return self.columns[name]

    def _column_value(self, column: PopulationColumn) -> Name:
        if column.is_text:
            raise CovselError(
                f"The column '{column.name}' holds text, which is no number. Compare it with a "
                f"level, as in ({quoted_name(column.name)} == {quoted_level(column.levels[-1])})."
            )
        return Name(column.name)

    def _compared_with_level(self, node: Call) -> Expression:
        level, other = sorted(node.args, key=_is_level, reverse=True)
        if not isinstance(other, Name) or _is_level(other) or not self.columns:
            raise CovselError("Only a column of the [population] can be compared with text.")
        assert isinstance(level, Name)
        column, label = self._column(_unquoted(other.name)), _unquoted(level.name)
        if label not in column.levels:
            levels = listing(map(quoted_level, column.levels)) or "none: it holds measurements"
            raise CovselError(f"'{column.name}' has no level '{label:.60}'. It has {levels}.")
        if node.function not in ("==", "!=") and column.kind != "ordered":
            raise CovselError(
                f"The levels of '{column.name}' have no order. Use ==, or list them from lowest "
                "to highest under [population.ordered]."
            )
        pair = Name(column.name), Level(column.number_of(label), label)
        return Call(node.function, pair if other is node.args[0] else pair[::-1])

    def _constant_of_design(self, node: Call, depth: int) -> Expression:
        function, treatment = node.function, self._treatment
        if isinstance(treatment, Number):  # each arm would get a number of its own
            self._treatment = None
        args = tuple(self._single(arg, depth + 1) for arg in node.args)
        self._treatment = treatment
        if function == INTERCEPT:
            if len(args) != 1 or not is_constant(args[0]):
                raise CovselError("intercept() takes the wanted mean, as in intercept(0.3).")
        elif len(args) != SUMMARIES[function].arguments or not all(map(is_constant, args[1:])):
            example = ", ".join(["X1", "0.5"][: SUMMARIES[function].arguments])
            raise CovselError(f"Write {function}({example}).")
        elif any(
            isinstance(p, Call) and (p.noise or p.function == INTERCEPT) for p in walk(args[0])
        ):
            raise CovselError(f"{function}() takes variables, not draws or intercept().")
        return Call(function, args)

    def _warn_of_one_argument(self, function: str, argument: Expression) -> None:
        place = self.definitions[self._open[-1]].place if self._open else self._place
        shown = f"{text(argument):.40}"
        warning = (
            f"{place}: {function}({shown}) is just {shown}: mean, min, max and sum work across "
            "variables, not rows."
        )
        if "T" not in names_in(argument) and (over_rows := _OVER_ROWS[function]):
            warning += f" For the {function} over rows, write {over_rows.format(shown)}."
        self.warnings.setdefault(f"{place} {function}", warning)

    def _definition(self, name: str, depth: int) -> Expression:
        key, entry = (name, self._treatment), self.definitions[name]
        if name in self._open:
            raise _cycle_error([*self._open[self._open.index(name) :], name])
        if key not in self._written_out:
            self._open.append(name)
            with at(entry.place):
                node = self._written_out[key] = self._resolve(_tree(entry.value), depth + 1)
                if noises_in(node):
                    raise CovselError(
                        "A definition cannot draw random numbers. Move it to [unobserved]."
                    )
            self._open.pop()
        return self._written_out[key]


def is_constant(node: Expression) -> bool:
    """Whether it is one number for a whole table: a number, or a function of parameters."""
    return not names_in(node) and not noises_in(node) and not needs_population(node)


def needs_population(node: Expression) -> bool:
    """Whether it has an intercept() or a summary such as population_mean()."""
    calls = (part.function for part in walk(node) if isinstance(part, Call))
    return any(function == INTERCEPT or function in SUMMARIES for function in calls)


def in_causal_order(
    equations: Mapping[str, Expression],
    places: Mapping[str, str],
    causes: Callable[[Expression], set[str]] = names_in,
) -> dict[str, Expression]:
    """The equations with causes first, whatever the order in which they were written."""
    ordered = sorted(equations, key=natural_order)
    parents = {name: sorted(causes(equations[name]) & equations.keys()) for name in ordered}
    try:
        return {name: equations[name] for name in TopologicalSorter(parents).static_order()}
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise LocatedError(places[cycle[0]], str(_cycle_error(cycle))) from None


def _cycle_error(names: list[str]) -> CovselError:
    return CovselError(f"There is a cycle: {' uses '.join(names):.300}. Break one of these links.")


def names_written(owner: str, value: Any, factors: Mapping[str, Any]) -> dict[str, bool]:
    """The names in an equation as it is written, and whether each is in backticks."""
    names: dict[str, bool] = {}
    factors = {**block_index(owner), **factors}
    for part in walk(_tree(value)):
        if isinstance(part, Name) and not _is_level(part):
            if part.name[0] == "`":
                names[_unquoted(part.name)] = True
            else:
                names = dict.fromkeys(expand(part.name, factors), False) | names
    return names


def _is_level(node: Expression) -> bool:
    return isinstance(node, Name) and node.name[0] in "'\""


def _unquoted(token: str) -> str:
    mark = token[0]
    return token[1:-1].replace(2 * mark, mark) if mark in "`'\"" else token


def _tree(value: Any) -> Expression:
    if isinstance(value, list):
        return Call("list", tuple(_tree(item) for item in value))
    return parse(value) if isinstance(value, str) else Number(float(value))


def _is_list(node: Expression) -> bool:
    return isinstance(node, Call) and node.function == "list"


def _items(node: Expression) -> tuple[Expression, ...]:
    return node.args if isinstance(node, Call) and _is_list(node) else (node,)


def _dot(parts: list[Expression]) -> Expression:
    lengths = [len(_items(part)) for part in parts]
    if len(parts) != 2 or lengths[0] != lengths[1]:
        raise CovselError(
            f"dot() takes two lists of one length, and was given lengths {lengths[:8]}."
        )
    pairs = zip(_items(parts[0]), _items(parts[1]), strict=True)
    return applied("sum", [applied("*", list(pair)) for pair in pairs])


def _parameters(
    name: str, args: list[Expression], keywords: tuple[str, ...]
) -> tuple[Expression, ...]:
    parameters = DISTRIBUTIONS[name].parameters
    if not parameters:
        if keywords or not 2 <= len(args) <= 100:
            raise CovselError(f"{name}() takes one unnamed argument for each of 2 to 100 levels.")
        return tuple(args)
    usage = f"Write {name}({', '.join(parameters)})."
    order = [*list(parameters)[: len(args) - len(keywords)], *keywords]
    if not len(args) == len(order) == len(parameters.keys() & order):
        raise CovselError(f"{name}() has an unknown, repeated or extra argument. {usage}")
    given = dict(zip(order, args, strict=True))
    for parameter, default in parameters.items():
        if parameter not in given:
            if default is None:
                raise CovselError(f"{name}() lacks its argument '{parameter}'. {usage}")
            given[parameter] = Number(float(default))
    return tuple(given[parameter] for parameter in parameters)
