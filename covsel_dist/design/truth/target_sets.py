"""A scenario's target sets, and which sets give unconfoundedness: from its graph or its file."""

from collections.abc import Collection, Mapping

import numpy as np

from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.design.equations.blocks import expand
from covsel_dist.design.equations.evaluate import evaluate
from covsel_dist.design.equations.expression import (
    Expression,
    names_in,
    noises_in,
    parameters_in,
    text,
)
from covsel_dist.design.equations.scope import Scope
from covsel_dist.design.locations import Entry, LocatedError, at
from covsel_dist.design.sources.source import Source
from covsel_dist.design.truth.effects import declarable
from covsel_dist.design.truth.graph import Boundary
from covsel_dist.selection.algorithms import ONE_SET, UNION, step_labels, with_unions

_EVERY_ARM = {"Q": "Q", "X_Y": "X", "Z": "Z"}


class TargetSets:
    """What the file states under [truth] comes first, and the graph supplies the rest.

    Attributes
    ----------
    targets : those that are known, by label
    oracle : the same, and for each unknown one a set that is surely large enough
    """

    def __init__(
        self, source: Source, stated: Mapping[str, Entry], scope: Scope, further: Collection[str]
    ) -> None:
        """`further` are the sets beyond the algorithms' own that the scenario's methods give."""
        names, self._arms, self._graph = source.names, source.arms, source.graph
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
