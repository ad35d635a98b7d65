"""Independence that the plain graph misses, and doubt about the dependence that it shows.

Given a set, each variable keeps an edge only from the roots on which it still depends. That graph
is drawn twice: with what the set surely gives, and with all that it possibly gives. Independence
in the first is sure, and so is dependence in the second. What lies between is unknown.

Where algebra cannot tell what covariates give, trial rows are searched. Two rows that agree in the
covariates and differ in a quantity prove that they do not give it. Without such a pair they may.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import networkx as nx
import numpy as np

from covsel_dist.core.rows import Array, standardize
from covsel_dist.design.equations.expression import names_in
from covsel_dist.design.equations.model import StructuralModel
from covsel_dist.design.truth.algebra import Algebra, Form, LinearSpan

Edge = tuple[Any, str]
REAL_WORLD = ("the causes of a population's columns",)
_MOST_COMPARISONS = 200_000_000  # of values, in looking for columns that give others

_ROWS = 512
_MOST_ROOTS = 50  # in one search; with more, nothing is found
_NEWTON_STEPS = 12
_SAME, _DIFFERENT = 1e-11, 1e-4  # in standard deviations
_MOST_COMBINATIONS = 1_024


class Dependence:
    """Tests of independence that allow for covariates which are exact functions of other variables.

    `subtle` tells whether there is anything here that the plain graph does not show.
    """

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

    def _known(self, given: Collection[str]) -> LinearSpan:
        names = [name for name in sorted(given) if name in self._algebra.forms]
        for group, table in zip(self._groups, self._tables, strict=True):
            if table and (held := sorted(group.intersection(given))):
                names += sorted(functions_of(table, held))
        return self._algebra.closure(names)

    def _open_parents(
        self, span: LinearSpan, first: str, given: Collection[str]
    ) -> dict[str, set[str]]:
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

    def _open(self, span: LinearSpan, name: str) -> bool:
        return bool(span.open_roots(self._algebra.forms[name]))

    def _is_linear(self, covariates: Iterable[str], free: frozenset[str]) -> bool:
        """Whether the covariates are linear in the free roots, so algebra has missed nothing."""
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


class Twins:
    """Trial rows, each with a twin that has other values of some roots but the same covariates."""

    def __init__(self, algebra: Algebra, trial: Mapping[str, Array], roots: Iterable[str]) -> None:
        self._algebra = algebra
        rows = np.random.default_rng(0).integers(len(trial["T"]), size=_ROWS)
        self._sample = {name: trial[name][rows] for name in roots}
        self._range = {name: (trial[name].min(), trial[name].max()) for name in self._sample}
        self.discrete = {n for n, x in self._sample.items() if len(np.unique(x)) < _ROWS / 4}
        self._found: dict[object, tuple[dict[str, Array], Array]] = {}

    @np.errstate(all="ignore")
    def vary(self, form: Form, free: frozenset[str], covariates: frozenset[str]) -> bool:
        """Whether moving the `free` roots can change the form and leave the covariates alone."""
        if (free, covariates) not in self._found:
            if len(self._found) > 200:
                self._found.clear()
            self._found[free, covariates] = self._search(sorted(free), sorted(covariates))
        twins, matched = self._found[free, covariates]
        before, after = (self._algebra.value(form, rows, {}) for rows in (self._sample, twins))
        moved = abs(after - before) > _DIFFERENT * _spread(before)
        return bool((moved & matched).sum() > 1)

    def _search(self, free: list[str], covariates: list[str]) -> tuple[dict[str, Array], Array]:
        """Draw the roots again, and lead them back to the same covariates by Gauss–Newton."""
        if len(free) > _MOST_ROOTS:
            return self._sample, np.zeros(_ROWS, dtype=bool)
        rng, twins = np.random.default_rng(0), dict(self._sample)
        chosen = rng.integers(-len(free), len(free), _ROWS)  # one root, or if negative all
        for k, name in enumerate(free):
            again = rng.permutation(twins[name])
            twins[name] = np.where((chosen == k) | (chosen < 0), again, twins[name])

        def seen(roots: Mapping[str, Array]) -> Array:
            memo: dict[int, Array] = {}
            forms = (self._algebra.forms[name] for name in covariates)
            return np.column_stack([self._algebra.value(form, roots, memo) for form in forms])

        wanted = seen(self._sample)
        units = np.array([_spread(column) for column in wanted.T])
        steps = {n: 1e-7 * _spread(self._sample[n]) for n in free if n not in self.discrete}
        for _ in range(_NEWTON_STEPS if steps else 0):
            now = seen(twins)
            slopes = [(seen(twins | {n: twins[n] + h}) - now) / units for n, h in steps.items()]
            jacobian = np.nan_to_num(np.stack(slopes, axis=2), posinf=0, neginf=0)
            gaps = np.nan_to_num((wanted - now) / units, posinf=0, neginf=0)
            moves = np.einsum("rkc,rc->kr", np.linalg.pinv(jacobian, rcond=1e-6), gaps)
            for (name, step), move in zip(steps.items(), moves, strict=True):
                twins[name] = np.clip(twins[name] + step * move, *self._range[name])
        return twins, (abs(seen(twins) - wanted) <= _SAME * units).all(axis=1)


def combinations(trial: Mapping[str, Array], names: Iterable[str]) -> dict[str, Array] | None:
    """The distinct rows of these variables, if they are so few that the trial has met them all."""
    names = list(names)
    table = np.column_stack([trial[name] for name in names])
    most = min(_MOST_COMBINATIONS, len(table) / 20)
    if len(np.unique(table[: 2 * _MOST_COMBINATIONS], axis=0)) > most:
        return None
    table = np.unique(table, axis=0)
    return dict(zip(names, table.T, strict=True)) if len(table) <= most else None


def functions_of(table: Mapping[str, Array], given: list[str]) -> set[str]:
    """The columns that are the same in all rows that agree in the given ones."""
    keys = np.column_stack([table[name] for name in given])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return {name for name, x in table.items() if (x == x[first][group.ravel()]).all()}


def look_given_by(values: Array, others: Array) -> Array:
    """Which columns of `others` look like functions of `values`, by their ties and their order."""
    order = np.argsort(values, kind="stable")
    tied, steps = np.diff(values[order]) == 0, np.diff(others[order], axis=0)
    orderly = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0) | (tied.mean() > 0.5)
    return ~steps[tied].any(axis=0) & (orderly | ((steps != 0).mean(axis=0) < 1e-3))


def linear_relations(columns: Mapping[str, Array]) -> list[set[str]]:
    """Sets of columns of which each is a linear function of the rest, as a total and its parts."""
    from scipy.linalg import qr, solve_triangular

    names, table = np.array(list(columns)), standardize(np.column_stack(list(columns.values())))
    if len(table) <= len(names):  # then any column is, by chance
        return []
    factor, order = qr(table, mode="r", pivoting=True)
    rank = int((abs(np.diag(factor)) > 1e-7 * len(table) ** 0.5).sum())
    weights = solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    return [
        {str(name), *map(str, names[order[:rank]][abs(column) > 1e-6])}
        for name, column in zip(names[order[rank:]], weights.T, strict=True)
    ]


def _spread(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(finite.std() + 1e-4 * abs(finite).mean() or 1.0) if len(finite) else 1.0
