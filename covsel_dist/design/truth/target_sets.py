"""A scenario's target sets, and which sets give unconfoundedness: from its graph or its file.

The graph is the single-world one: each potential outcome is a node, with no edge from T. Variables
that are correlated share a hidden parent, which claims no independence that the copula lacks, and
so do all the columns of a population. An answer is None where it cannot be told.

The time of censoring under each treatment is a node too. The steps for the treatment then also
keep what predicts it, and a set suffices only if it makes censoring independent of the event.
"""

import copy
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np

from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.core.rows import Array
from covsel_dist.design.equations.copula import is_normal
from covsel_dist.design.equations.evaluate import evaluate
from covsel_dist.design.equations.expression import (
    Call,
    Expression,
    Number,
    expand,
    names_in,
    noises_in,
    parameters_in,
    text,
)
from covsel_dist.design.equations.model import StructuralModel
from covsel_dist.design.equations.scope import Scope
from covsel_dist.design.locations import Entry, LocatedError, at
from covsel_dist.design.truth.dependence import REAL_WORLD, Dependence, Edge
from covsel_dist.design.truth.effects import declarable
from covsel_dist.selection.algorithms import ONE_SET, UNION, step_labels, with_unions

_EVERY_ARM = {"Q": "Q", "X_Y": "X", "Z": "Z"}


class Boundary(NamedTuple):
    """Covariates that are surely enough, and whether it is sure that no fewer would be."""

    members: tuple[str, ...]
    known: bool = True


class CausalGraph:
    """A model's graph, which answers by d-separation.

    Attributes
    ----------
    targets : what each step of the algorithms would select with unlimited data
    given_by_covariates : the variables that the covariates surely determine
    covariates_give_scores : whether they determine each row's chances of treatment
    """

    def __init__(
        self,
        model: StructuralModel,
        trial: Mapping[str, Array],
        censoring: Sequence[Expression] = (),
    ) -> None:
        """`censoring` has the equation of its time under each treatment, if there is any."""
        model = copy.copy(model.single_world())
        self._losses = [f"censoring {t}" for t in range(len(censoring))]
        for name, time in zip(self._losses, censoring, strict=True):
            # With noise it is a node of its own, even where it is a constant or a covariate.
            model.equations = model.equations | {name: Call("normal", (time, Number(1.0)), name)}
            trial = {**trial, name: np.random.default_rng(0).normal(size=len(trial["T"]))}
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
        ends = ("T", *self.outcomes, *self._losses)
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

    def given_by(self, names: Collection[str]) -> set[str]:
        """Of the variables that bear on the treatment or an outcome, those that a set gives."""
        known = self._dependence.given_by(names) if self._dependence else self._closure(names)
        return set(self.relevant(known)) - {"T", *self.outcomes}

    def unconfounded(self, adjusted: Collection[str], arms: Iterable[int]) -> bool | None:
        """Whether Y_t ⟂ T given these covariates, for each of the arms, and any C_t ⟂ Y_t too."""
        doubtful: list[tuple[str, str, Collection[str]]] = []
        for t in arms:
            doubtful.append(("T", self.outcomes[t], adjusted))
            doubtful += ((x, self.outcomes[t], {*adjusted, "T"}) for x in self._losses[t : t + 1])
        for separated in self._sure_tests():
            doubtful = [claim for claim in doubtful if not separated(*claim)]
        if doubtful and self._dependence:
            possibly = self._dependence.possibly_separated
            return None if all(possibly(*claim) for claim in doubtful) else False
        return not doubtful

    def _targets(self) -> dict[str, Boundary]:
        """What each step of Algorithms A and B would select with unlimited data."""
        everything = Boundary(self.names)
        sets = {"X_T": self._joint(["T", *self._losses], everything)}
        for t, outcome in enumerate(self.outcomes):
            sets[f"Q_{t}"] = self._boundary(outcome, sets["X_T"])
            sets[f"X_{t}"] = self._boundary(outcome, everything)
            sets[f"Z_{t}"] = self._joint(["T", *self._losses[t : t + 1]], sets[f"X_{t}"])
        return sets

    def _joint(self, responses: list[str], candidates: Boundary) -> Boundary:
        """Those that any of the responses needs."""
        each = [self._boundary(response, candidates) for response in responses]
        needed = {name for one in each for name in one.members}
        members = tuple(name for name in candidates.members if name in needed)
        return Boundary(members, all(one.known for one in each))

    def _boundary(self, response: str, candidates: Boundary) -> Boundary:
        """The fewest candidates that make the response independent of the others.

        An outcome is only ever seen within one arm, so for it T is given as well.
        """
        given = set() if response == "T" else {"T"}
        kept = [name for name in candidates.members if name in self._linked]
        if not self.subtle and self._linked.isdisjoint(self._determined):
            return Boundary(self._connected(response, kept, given), candidates.known)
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

    def _connected(self, response: str, names: list[str], given: set[str]) -> tuple[str, ...]:
        """Those of the names that the others and `given` do not separate from the response.

        One search serves them all, as they share an ancestral graph. In it a node is joined to its
        parents through a node for the family, which spares the moral graph's many edges.
        """
        held = given.union(names)
        ancestors = set().union(*nx.bfs_layers(self._graph.reverse(copy=False), [response, *held]))
        families = [(child, {child, *self._graph.pred[child]}) for child in ancestors]
        paths = nx.Graph(((child,), x) for child, family in families for x in family - held)
        reached = nx.node_connected_component(paths, response)
        met = set().union(*(family for child, family in families if (child,) in reached))
        return tuple(name for name in names if name in met)

    def _sure_tests(self) -> list[Callable[[str, str, Collection[str]], bool]]:
        if self._dependence is None:
            return [self._separated]
        return [self._separated, self._dependence.surely_separated]

    def _closure(self, given: Collection[str]) -> set[str]:
        known = set(given)
        for name, parents in self._determined.items():
            if parents <= known:
                known.add(name)
        return known

    def _separated(self, first: str, second: str, given: Collection[str]) -> bool:
        known = self._closure(given)
        return first in known or nx.is_d_separator(self._graph, first, second, known & self._linked)


def _shared_causes(model: StructuralModel) -> Iterator[Edge]:
    yield from ((REAL_WORLD, name) for name in model.columns)
    mentions = Counter(name for c in model.correlations for name in c.members)
    for k, c in enumerate(model.correlations):
        if c.ar1 and all(mentions[m] == 1 and is_normal(model.equations[m]) for m in c.members):
            yield from pairwise(c.members)  # a normal AR(1) is a Markov chain
        else:
            yield from ((k, name) for name in c.members)


class TargetSets:
    """What the file states under [truth] comes first, and the graph supplies the rest.

    Attributes
    ----------
    targets : those that are known, by label
    oracle : the same, and for each unknown one a set that is surely large enough
    """

    def __init__(
        self,
        names: tuple[str, ...],
        arms: int,
        graph: CausalGraph | None,
        stated: Mapping[str, Entry],
        scope: Scope,
        further: Collection[str],
    ) -> None:
        """`further` are the sets beyond the algorithms' own that the scenario's methods give."""
        self._arms, self._graph = arms, graph
        self._rule: Expression | None = None
        self._verdicts: dict[tuple[frozenset[str], str], bool | None] = {}
        self.description: dict[str, str] = {}
        given: dict[str, Boundary] = {}
        # Unions go first, so that a single arm's own target overrides theirs.
        for key in sorted(stated, key=lambda key: key not in _EVERY_ARM):
            with at(stated[key].place):
                if key == "unconfounded":
                    self._rule = _rule(scope, stated[key], names)
                    self.description["truth.unconfounded"] = text(self._rule)
                    continue
                steps, members = self._steps(key), _members(stated[key].value, scope, names)
                given |= dict.fromkeys(steps, Boundary(members))
                self.description[f"truth.{key}"] = ", ".join(members)
        sets = self._nested(given)
        if ONE_SET not in further:
            sets.pop(ONE_SET, None)
        known = {label: found.members for label, found in sets.items() if found.known}
        safe = {label: found.members for label, found in sets.items() if label != ONE_SET}
        self.targets = with_unions(known, names, self._arms, UNION in further)
        self.oracle = with_unions(safe, names, self._arms, UNION in further)
        del self.targets["X"], self.oracle["X"]

    @property
    def can_judge(self) -> bool:
        return self._rule is not None or self._graph is not None

    @property
    def subtle(self) -> bool:
        """Whether some answers may be unknown, or differ from those of the plain graph."""
        return self._graph is not None and self._graph.subtle

    def unconfounded(self, label: str, adjusted: Collection[str]) -> bool | None:
        """Whether a set gives unconfoundedness: for its own arm if it has one, else for all."""
        if not self.can_judge:
            return None
        arm = label[-1] if label[-1].isdigit() else ""
        graph = self._graph if self._rule is None else None
        key = graph.relevant(adjusted) if graph else frozenset(adjusted), arm
        if key not in self._verdicts:
            if len(self._verdicts) > 50_000:
                self._verdicts.clear()
            if graph:
                verdict = graph.unconfounded(key[0], [int(arm)] if arm else range(self._arms))
            else:
                assert self._rule is not None
                held = {name: float(name in adjusted) for name in names_in(self._rule)}
                with np.errstate(all="ignore"):
                    verdict = bool(evaluate(self._rule, held))
            self._verdicts[key] = verdict
        return self._verdicts[key]

    def _nested(self, given: dict[str, Boundary]) -> dict[str, Boundary]:
        """The stated sets and the graph's, each within the one that it is selected from."""
        sets = (self._graph.targets if self._graph else {}) | given
        for t in range(self._arms):
            for inner, outer in ((f"Q_{t}", "X_T"), (f"Z_{t}", f"X_{t}")):
                if inner not in sets or outer not in sets:
                    continue
                chosen, candidates = set(sets[inner].members), set(sets[outer].members)
                if chosen <= candidates:
                    continue
                if self.subtle and outer not in given:
                    sets[outer] = Boundary(tuple(chosen | candidates), known=False)
                elif not sets[inner].known:
                    sets[inner] = Boundary(sets[outer].members, known=False)
                else:
                    raise LocatedError(
                        "truth",
                        f"{inner} is selected from {outer}, but its target has "
                        f"{listing(sorted(chosen - candidates))} and that of {outer} does not. "
                        "State both.",
                    )
        return sets

    def _steps(self, key: str) -> list[str]:
        if key in _EVERY_ARM:
            return [f"{_EVERY_ARM[key]}_{t}" for t in range(self._arms)]
        if key == "means":
            raise CovselError("Equations give the conditional means themselves. Remove this line.")
        if key not in (labels := [*step_labels(self._arms), ONE_SET]):
            known = ["unconfounded", "means", *_EVERY_ARM, *labels, *declarable()]
            raise CovselError(f"There is no such key. {suggest(key, known)}")
        return [key]


def _members(value: object, scope: Scope, names: tuple[str, ...]) -> tuple[str, ...]:
    parts = value if isinstance(value, list) else [value]
    if not all(isinstance(part, str) for part in parts):
        raise CovselError('A target set is a list of covariates, such as ["X1", "X5..X8"].')
    return covariates_named([str(part) for part in parts], scope.factors, names)


def covariates_named(
    parts: list[str], factors: Mapping[str, object], names: tuple[str, ...]
) -> tuple[str, ...]:
    """The covariates in a list of names and blocks, in the scenario's order."""
    members = {
        name for part in parts for name in ([part] if part in names else expand(part, factors))
    }
    for name in sorted(members.difference(names)):
        raise CovselError(f"There is no covariate '{name}'. {suggest(name, names)}")
    return tuple(name for name in names if name in members)


def _rule(scope: Scope, entry: Entry, names: tuple[str, ...]) -> Expression:
    rule = scope.of_covariates(names).resolve(entry)
    if noises_in(rule) or parameters_in(rule) or not names_in(rule) <= set(names):
        raise CovselError('The rule must name covariates alone, as in "X1 and (X7 or X8)".')
    return rule
