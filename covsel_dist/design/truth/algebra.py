"""What a set of covariates gives exactly, found by rearranging their equations.

A covariate without noise of its own, such as X = exp(Z / 2), can give away its parents, which a
graph does not show. Here each expression is written out in the *roots*, the variables that do
have noise, as a linear form whose terms are roots or nonlinear calls. Knowing some forms is
knowing their span; a call that is known and one-to-one in its last unknown argument gives that.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.design.equations.expression import Call, Expression, Name, Number, noises_in
from covsel_dist.design.equations.functions import DISTRIBUTIONS, FUNCTIONS

Form = dict[int, float]  # a coefficient for each term's number
_ONE = 0  # the term that constants multiply
_MOST_DEPTH = 100  # of calls; a variable that is nested deeper counts as a root
_CANCELLED = 1e-11  # of the size of what was added up


@dataclass(frozen=True, eq=False)
class Term:
    """A root, or a nonlinear function of forms."""

    name: str  # of a root or a function
    args: tuple[Form, ...]
    roots: frozenset[str]
    depth: int = 0


class Algebra:
    """A model's variables, each written out in the roots.

    Attributes
    ----------
    forms : each variable as a form
    parts : for each variable with noise, and the `responses`, the forms through which it depends
        on other variables
    complete : False if a variable without noise had to count as a root
    """

    def __init__(
        self, equations: Mapping[str, Expression], columns: Iterable[str], responses: Iterable[str]
    ) -> None:
        self.terms = [Term("1", (), frozenset())]
        self.complete = True
        self._numbers: dict[object, int] = {}
        self._invertible: dict[int, list[bool]] = {}
        self.forms: dict[str, Form] = {name: self._term(name) for name in columns}
        self.parts: dict[str, list[Form]] = {name: [] for name in self.forms}
        for name, equation in equations.items():
            equation = _without_idle_noise(equation)
            parts = self._parts(equation)
            too_deep = self._depth(parts) > _MOST_DEPTH
            self.complete &= not too_deep
            if noises_in(equation) or name in responses or too_deep:
                self.forms[name], self.parts[name] = self._term(name), parts
            else:
                (self.forms[name],) = parts

    def roots(self, forms: Iterable[Form]) -> set[str]:
        return {root for form in forms for term in form for root in self.terms[term].roots}

    def value(self, form: Form, values: Mapping[str, Array], memo: dict[int, Array]) -> Array:
        """A form's values from those of the roots. It is NaN where it is not defined."""
        total = np.zeros(len(next(iter(values.values()))))
        with np.errstate(all="ignore"):
            for number, coefficient in form.items():
                term = self.terms[number]
                if term.args and number not in memo:
                    args = [self.value(arg, values, memo) for arg in term.args]
                    memo[number] = FUNCTIONS[term.name].apply(*args)
                if number == _ONE:
                    total += coefficient
                else:
                    total += coefficient * (memo[number] if term.args else values[term.name])
        return total

    def learn_inverses(self, forms: Iterable[Form], trial: Mapping[str, Array]) -> None:
        """Note which calls in these forms are one-to-one over the values that really occur."""
        memo: dict[int, Array] = {}
        waiting = [number for form in forms for number in form]
        while waiting:
            term = self.terms[number := waiting.pop()]
            if term.args and number not in self._invertible:
                args = [self.value(arg, trial, memo) for arg in term.args]
                inverse = FUNCTIONS[term.name].one_to_one
                self._invertible[number] = [bool(inverse(k, *args)) for k in range(len(args))]
                waiting += [inner for arg in term.args for inner in arg]

    def closure(self, names: Iterable[str]) -> "LinearSpan":
        """All that follows from knowing these variables."""
        span = LinearSpan(self.terms)
        news = [self.forms[name] for name in names]
        while sum(map(span.add, news)):
            news = []
            for number in {number for row in span.rows.values() for number in row}:
                term = self.terms[number]
                unknown = [k for k, arg in enumerate(term.args) if span.open_roots(arg)]
                if term.args and not unknown:
                    news.append({number: 1.0})
                elif len(unknown) == 1 and len(span.rows.get(number, ())) == 1:
                    news += [term.args[unknown[0]]] * self._invertible[number][unknown[0]]
        return span

    def _term(self, name: str, args: tuple[Form, ...] = ()) -> Form:
        number = self._numbers.setdefault((name, *map(_key, args)), len(self.terms))
        if number == len(self.terms):
            roots = frozenset(self.roots(args) if args else [name])
            self.terms.append(Term(name, args, roots, 1 + self._depth(args)))
        return {number: 1.0}

    def _depth(self, forms: Iterable[Form]) -> int:
        return max((self.terms[number].depth for form in forms for number in form), default=0)

    def _form(self, node: Expression) -> Form:
        if isinstance(node, Number):
            return _sum([({_ONE: 1.0}, node.value)])
        if isinstance(node, Name):
            return self.forms[node.name]
        function, args = node.function, [self._form(arg) for arg in node.args]
        constants = [None if arg.keys() - {_ONE} else arg.get(_ONE, 0.0) for arg in args]
        if None not in constants:
            with np.errstate(all="ignore"):
                return _sum([({_ONE: 1.0}, float(FUNCTIONS[function].apply(*constants)))])
        if weight := {"+": 1.0, "-": -1.0, "mean": 1 / len(args)}.get(function):
            return _sum((arg, weight) for arg in args)
        if function == "/" and constants[1]:
            return _sum([(args[0], 1 / constants[1])])
        if function == "*":
            return self._product(args)
        if function == "if" and (constants[0] is not None or args[1] == args[2]):
            return args[1] if constants[0] else args[2]
        if function in ("min", "max") and all(arg == args[0] for arg in args):
            return args[0]
        return self._term(function, tuple(args))

    def _product(self, args: list[Form]) -> Form:
        """With its constants in front and its factors in order, so that equal ones are one term."""
        coefficient = 1.0
        factors: list[Form] = []
        for arg in args:
            if not arg:
                return {}
            last = max(arg)
            coefficient *= arg[last]
            if len(arg) == 1 and self.terms[last].args and self.terms[last].name == "*":
                factors += self.terms[last].args
            elif last != _ONE:
                factors.append(_sum([(arg, 1 / arg[last])]))
        whole = factors[0] if len(factors) == 1 else self._term("*", (*sorted(factors, key=_key),))
        return _sum([(whole, coefficient)])

    def _parts(self, node: Expression) -> list[Form]:
        if not isinstance(node, Call) or not noises_in(node):
            return [self._form(node)]
        noisy = [arg for arg in node.args if node.function != "+" or noises_in(arg)]
        parts = [part for arg in noisy for part in self._parts(arg)]
        if node.function == "+":
            parts.append(_sum((self._form(arg), 1.0) for arg in node.args if not noises_in(arg)))
        return parts


class LinearSpan:
    """The forms that are known, in reduced row echelon form by their leading terms."""

    def __init__(self, terms: list[Term]) -> None:
        self.rows: dict[int, Form] = {}
        self._terms = terms
        self._sums: list[int] = []  # the rows that may have further terms
        self._open: dict[int, set[str]] = {}

    def add(self, form: Form) -> bool:
        """Whether it was new."""
        if not (rest := self._reduced(form)):
            return False
        lead = max(rest, key=lambda number: abs(rest[number]))
        new = _sum([(rest, 1 / rest[lead])])
        for other in self._sums:
            if lead in (row := self.rows[other]):
                self.rows[other] = _sum([(row, 1.0), (new, -row[lead])])
        self._sums += [lead] * (len(new) > 1)
        self.rows[lead], self._open = new, {}
        return True

    def open_roots(self, form: Form) -> set[str]:
        """The roots on which the form still depends, beyond what is known."""
        unknown = set(self._reduced(form))
        # The terms of a known sum are accounted for only if all of that sum is.
        rows = [self.rows[number] for number in form if len(self.rows.get(number, ())) > 1]
        while linked := [row for row in rows if not unknown.isdisjoint(row)]:
            rows = [row for row in rows if unknown.isdisjoint(row)]
            unknown.update(*linked)
        return {root for number in unknown & form.keys() for root in self._open_in(number)}

    def _open_in(self, number: int) -> set[str]:
        if number not in self._open:
            term = self._terms[number]
            inner = set().union(*map(self.open_roots, term.args))
            self._open[number] = inner if term.args else {term.name}
        return self._open[number]

    def _reduced(self, form: Form) -> Form:
        known = [(self.rows[number], -c) for number, c in form.items() if number in self.rows]
        return _sum([({n: c for n, c in form.items() if n != _ONE}, 1.0), *known])


def _sum(weighted: Iterable[tuple[Form, float]]) -> Form:
    totals: Form = {}
    sizes: Form = {}
    for form, weight in weighted:
        for number, coefficient in form.items():
            totals[number] = totals.get(number, 0.0) + weight * coefficient
            sizes[number] = sizes.get(number, 0.0) + abs(weight * coefficient)
    return {number: c for number, c in totals.items() if abs(c) > _CANCELLED * sizes[number]}


def _key(form: Form) -> tuple[tuple[int, str], ...]:
    return tuple((number, f"{form[number]:.11g}") for number in sorted(form))


def _without_idle_noise(node: Expression) -> Expression:
    """normal(Z, 0) is Z, as when a grid factor switches measurement error off."""
    if not isinstance(node, Call):
        return node
    if node.noise and DISTRIBUTIONS[node.function].second_is_spread and node.args[1] == Number(0):
        return _without_idle_noise(node.args[0])
    return Call(node.function, tuple(map(_without_idle_noise, node.args)), node.noise)
