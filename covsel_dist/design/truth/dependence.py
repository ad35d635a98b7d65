"""Independence that the plain graph misses, and doubt about the dependence that it shows.

Given a set, each variable keeps an edge only from the roots on which it still depends. That graph
is drawn twice: with what the set surely gives, and with all that it possibly gives. Independence
in the first is sure, and so is dependence in the second. What lies between is unknown.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import networkx as nx
import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.design.equations.expression import names_in
from covsel_dist.design.equations.model import StructuralModel
from covsel_dist.design.truth.algebra import Algebra, Form, Span
from covsel_dist.design.truth.counterexamples import (
    Twins,
    combinations,
    functions_of,
    linear_relations,
    look_given_by,
)

Edge = tuple[Any, str]
REAL_WORLD = ("the causes of a population's columns",)
_MOST_COMPARISONS = 200_000_000  # of values, in looking for columns that give others


class Dependence:
    """`subtle` tells whether there is anything here that the plain graph does not show."""

    def __init__(
        self,
        model: StructuralModel,
        trial: Mapping[str, Array],
        linked: Collection[str],
        shared: list[Edge],
    ) -> None:
        """`shared` are the edges for correlations, and from REAL_WORLD to the columns."""
        equations = {name: e for name, e in model.equations.items() if name in linked}
        self._columns = [name for name in model.columns if name in linked]
        algebra = self._algebra = Algebra(equations, self._columns, ("T", *model.outcomes))
        self._shared = [edge for edge in shared if edge[1] in linked]
        seen = [name for name in model.names if name in linked]
        self._exact = {name for name in seen if name not in algebra.parts}  # without own noise
        self._clues = self._clues_in(model, trial, seen)
        cancels = any(
            algebra.roots(algebra.parts.get(name) or [algebra.forms[name]])
            != algebra.roots(algebra.forms[parent] for parent in names_in(equation))
            for name, equation in equations.items()
            if names_in(equation)
        )
        self.subtle = bool(self._exact or self._columns or self._clues or cancels)
        algebra.learn_inverses((algebra.forms[name] for name in self._exact), trial)
        self._groups = self._grouped(self._exact, set())
        self._tables = [combinations(trial, sorted(group)) for group in self._groups]
        roots = algebra.parts.keys() - {"T", *model.outcomes}
        self._twins = Twins(algebra, trial, sorted(roots) if self._exact else ())

    def surely_separated(self, first: str, second: str, given: Collection[str]) -> bool:
        span = self._known(given)
        parents = self._open_parents(span, first, given)
        known = {name for name in self._algebra.parts if not self._open(span, name)}
        return self._separated(first, second, {*given, *known}, parents, self._shared)

    def possibly_separated(self, first: str, second: str, given: Collection[str]) -> bool:
        algebra, held = self._algebra, set(given)
        if not algebra.complete:
            return True
        held |= {name for name, ways in self._clues.items() if any(w <= held for w in ways)}
        span = self._known(held)
        parents = self._open_parents(span, first, held)
        held |= {name for name in algebra.parts if not self._open(span, name)}
        for group in self._grouped(self._exact & held, held):
            free, covariates = group - self._exact, group & self._exact
            if self._is_linear(covariates, free):
                continue
            held |= {x for x in free if not self._twins.vary(algebra.forms[x], free, covariates)}
            for name, roots in parents.items():
                if roots & free and name not in covariates:
                    parts = self._parts(name)
                    if not any(self._twins.vary(part, free, covariates) for part in parts):
                        roots -= free
        shared = [edge for edge in self._shared if edge[0] != REAL_WORLD]
        return self._separated(first, second, held, parents, shared)

    def gives_parents(self, name: str, given: Collection[str]) -> bool:
        """Whether the set surely gives all that this variable depends on, but for its noise."""
        return not any(map(self._known(given).open_roots, self._parts(name)))

    def given_by(self, given: Collection[str]) -> set[str]:
        """The variables that the set surely gives, its own members included."""
        span = self._known(given)
        return {*given, *(name for name in self._algebra.forms if not self._open(span, name))}

    def _grouped(self, covariates: set[str], held: set[str]) -> list[frozenset[str]]:
        """Covariates without noise and their roots that are not held, in groups that share none."""
        links = nx.Graph((x, root) for x in sorted(covariates) for root in self._roots(x) - held)
        return [frozenset(group) for group in nx.connected_components(links)]

    def _known(self, given: Collection[str]) -> Span:
        names = [name for name in sorted(given) if name in self._algebra.forms]
        for group, table in zip(self._groups, self._tables, strict=True):
            if table and (held := sorted(group.intersection(given))):
                names += sorted(functions_of(table, held))
        return self._algebra.closure(names)

    def _open_parents(self, span: Span, first: str, given: Collection[str]) -> dict[str, set[str]]:
        parents = {
            name: set().union(*map(span.open_roots, self._parts(name)))
            for name in (*self._algebra.parts, first)
        }
        # Holding a covariate fixed ties its roots together.
        return parents | {name: self._roots(name) for name in self._exact.intersection(given)}

    def _separated(
        self, first: str, second: str, given: set[str], parents: dict[str, set[str]], more: list
    ) -> bool:
        graph = nx.DiGraph(more)
        graph.add_nodes_from(parents)
        graph.add_edges_from((root, name) for name, roots in parents.items() for root in roots)
        return first in given or nx.is_d_separator(graph, first, second, given & set(graph))

    def _parts(self, name: str) -> list[Form]:
        return self._algebra.parts.get(name, [self._algebra.forms[name]])

    def _roots(self, name: str) -> set[str]:
        return self._algebra.roots([self._algebra.forms[name]])

    def _open(self, span: Span, name: str) -> bool:
        return bool(span.open_roots(self._algebra.forms[name]))

    def _is_linear(self, covariates: Iterable[str], free: frozenset[str]) -> bool:
        """Then the span has left nothing out."""
        terms = (self._algebra.terms[k] for name in covariates for k in self._algebra.forms[name])
        curved = any(term.args and term.roots & free for term in terms)
        return not curved and free.isdisjoint(self._twins.discrete)

    def _clues_in(
        self, model: StructuralModel, trial: Mapping[str, Array], seen: list[str]
    ) -> dict[str, list[set[str]]]:
        """For some roots, sets that seem to give them though no equation says so."""
        clues: dict[str, list[set[str]]] = {}
        # A category is given by a covariate whose ranges at its levels do not meet.
        for name in (x for x in seen if x not in self._exact):
            for root in self._algebra.roots(self._parts(name)):
                if model.kinds[root][1] and look_given_by(trial[name], trial[root][:, None])[0]:
                    clues.setdefault(root, []).append({name})
        used = sorted(set().union(*map(names_in, model.equations.values())) & {*self._columns})
        if not used:
            return clues
        size = max(1_000, _MOST_COMPARISONS // len(used) // len(self._columns))
        rows = np.random.default_rng(0).permutation(model.population_size)[:size]
        real = {name: model.columns[name].numbers_at(rows) for name in self._columns}
        table = np.column_stack([real[name] for name in used])
        for name, values in real.items():
            for k in np.flatnonzero(look_given_by(values, table)):
                clues.setdefault(used[k], []).append({name})
        for related in linear_relations(real):
            for name in related:
                clues.setdefault(name, []).append(related - {name})
        return clues
