"""The causal graph of a model, and what d-separation says about sets of covariates.

It is the single-world graph: each potential outcome is a node, with no edge from T. Variables
that are correlated share a hidden parent, which claims no independence that the copula lacks, and
so do all the columns of a population. An answer is None where it cannot be told.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import networkx as nx

from covsel_dist.core.rows import Array
from covsel_dist.design.equations.copula import is_normal
from covsel_dist.design.equations.expression import names_in, noises_in
from covsel_dist.design.equations.model import StructuralModel
from covsel_dist.design.truth.dependence import REAL_WORLD, Dependence, Edge


class Boundary(NamedTuple):
    """Covariates that are surely enough, and whether it is sure that no fewer would be."""

    members: tuple[str, ...]
    known: bool = True


class CausalGraph:
    def __init__(self, model: StructuralModel, trial: Mapping[str, Array]) -> None:
        model = model.single_world()
        self.names, self.outcomes = model.names, model.outcomes
        shared = list(_shared_causes(model))
        graph = nx.DiGraph(shared)
        graph.add_nodes_from(model.equations)
        # Knowing the parents of a variable with no noise of its own is knowing it too.
        self._determined: dict[str, set[str]] = {}
        for name, equation in model.equations.items():
            graph.add_edges_from((parent, name) for parent in names_in(equation))
            if not noises_in(equation) and name not in ("T", *self.outcomes):
                self._determined[name] = names_in(equation)
        ends = ("T", *self.outcomes)
        linked = set().union(*(nx.node_connected_component(graph.to_undirected(), e) for e in ends))
        self._graph = graph.subgraph(linked).copy()
        self._linked = frozenset(linked)
        dependence = Dependence(model, trial, linked, shared)
        self.covariates_give_scores = dependence.gives_parents("T", self.names)
        self.given_by_covariates = dependence.given_by(self.names)
        self._dependence = dependence if dependence.subtle else None
        self.targets = self._targets()

    @property
    def subtle(self) -> bool:
        """Whether the graph alone may mislead, so that some answers may be unknown."""
        return self._dependence is not None

    def relevant(self, names: Iterable[str]) -> frozenset[str]:
        """Those of the names that have any path to the treatment or an outcome."""
        return self._linked.intersection(names)

    def unconfounded(self, adjusted: Collection[str], arms: Iterable[int]) -> bool | None:
        """Whether Y_t ⟂ T given these covariates, for each of the arms."""
        doubtful = [self.outcomes[t] for t in arms]
        for separated in self._sure_tests():
            doubtful = [outcome for outcome in doubtful if not separated("T", outcome, adjusted)]
        if doubtful and self._dependence:
            possibly = self._dependence.possibly_separated
            return None if all(possibly("T", outcome, adjusted) for outcome in doubtful) else False
        return not doubtful

    def _targets(self) -> dict[str, Boundary]:
        """What each step of Algorithms A and B would select with unlimited data."""
        everything = Boundary(self.names)
        sets = {"X_T": self._boundary("T", everything)}
        for t, outcome in enumerate(self.outcomes):
            sets[f"Q_{t}"] = self._boundary(outcome, sets["X_T"])
            sets[f"X_{t}"] = self._boundary(outcome, everything)
            sets[f"Z_{t}"] = self._boundary("T", sets[f"X_{t}"])
        return sets

    def _boundary(self, response: str, candidates: Boundary) -> Boundary:
        """The fewest candidates that make the response independent of the others.

        An outcome is only ever seen within one arm, so for it T is given as well.
        """
        given = set() if response == "T" else {"T"}
        kept = [name for name in candidates.members if name in self._linked]
        # Dropping one at a time stays right when one covariate is a function of others.
        for separated in self._sure_tests():
            for name in sorted(kept, key=lambda name: self._graph.has_edge(name, response)):
                if separated(name, response, given | set(kept) - {name}):
                    kept.remove(name)
        doubt = self._dependence and any(
            self._dependence.possibly_separated(name, response, given | set(kept) - {name})
            for name in kept
        )
        return Boundary(tuple(kept), candidates.known and not doubt)

    def _sure_tests(self) -> list[Callable[[str, str, Collection[str]], bool]]:
        if self._dependence is None:
            return [self._separated]
        return [self._separated, self._dependence.surely_separated]

    def _separated(self, first: str, second: str, given: Collection[str]) -> bool:
        known = set(given)
        for name, parents in self._determined.items():
            if parents <= known:
                known.add(name)
        return first in known or nx.is_d_separator(self._graph, first, second, known & self._linked)


def _shared_causes(model: StructuralModel) -> Iterator[Edge]:
    yield from ((REAL_WORLD, name) for name in model.columns)
    mentions = Counter(name for c in model.correlations for name in c.members)
    for k, c in enumerate(model.correlations):
        if c.ar1 and all(mentions[m] == 1 and is_normal(model.equations[m]) for m in c.members):
            yield from pairwise(c.members)  # a normal AR(1) is a Markov chain
        else:
            yield from ((k, name) for name in c.members)
