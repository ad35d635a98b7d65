"""Drawing the variables that a set of covariates leaves unknown, given the values of that set.

Every variable is a function of normal noises. What the set tells of those takes three forms:

- A continuous covariate gives its noise, on which correlated noises are conditioned exactly.
- A discrete one confines its noise to an interval, within which that is drawn again (the GHK
  simulator).
- One that has unknown parents weights each draw of them by its likelihood.
"""

from collections.abc import Collection, Mapping
from typing import Any

import networkx as nx
import numpy as np
from scipy.special import ndtr, ndtri

from covsel_dist.core.errors import listing
from covsel_dist.core.rows import Array
from covsel_dist.design.equations.evaluate import evaluate
from covsel_dist.design.equations.expression import Call, Expression, Name, names_in, noises_in
from covsel_dist.design.equations.model import StructuralModel
from covsel_dist.design.theory.chances import chances_of
from covsel_dist.design.theory.scope import UnknownError

_GRID = np.linspace(-8, 8, 2**15 + 1)  # of a noise, on which a covariate's steps are found
_NONE = 1e-10  # a covariance, or a coefficient, that only rounding gives


class Conditional:
    """The distribution of the `wanted` variables, given the `known` ones.

    Attributes
    ----------
    given : the variables whose values `draw` needs
    noises : those that it draws, in the order of its normals
    """

    def __init__(self, model: StructuralModel, known: Collection[str], wanted: set[str]) -> None:
        self._model, self._known = model, set(known)
        self._equations: dict[str, Expression] = {}
        self._steps: dict[str, Array] = {}  # of a discrete covariate, along _GRID
        self._held: list[str] = []
        self.noises: list[str] = []
        self.given = wanted & self._known
        if wanted - self._known:
            self._plan(wanted - self._known)

    def _plan(self, unknown: set[str]) -> None:
        model, known = self._model, self._known
        equations = model.causes(map(Name, sorted(known | unknown)))
        correlated = {name for c in model.correlations for name in c.members} & equations.keys()
        settled = {x for x, e in equations.items() if x in known and names_in(e) <= known}
        curves = {x: self._curve(x) for x in correlated & settled}
        held = [x for x in equations if x in curves and curves[x] is None]
        stepped = [x for x in equations if curves.get(x) is not None]
        drawn = [*stepped, *(x for x in equations if x not in settled)]
        owners = {z: x for x in drawn for z in sorted(noises_in(equations[x]))}
        noises, held_noises = list(owners), [min(noises_in(equations[x])) for x in held]
        root = model.noise_root([*held_noises, *noises])
        own = root[len(held) :, len(held) :]
        covariance = own @ own.T
        # Only what is still tied to the wanted variables, given the set, needs drawing.
        links = nx.Graph((x, cause) for x in drawn for cause in names_in(equations[x]) - known)
        links.add_nodes_from([*drawn, *unknown])
        for j, k in np.argwhere(np.triu(abs(covariance) > _NONE, 1)):
            links.add_edge(owners[noises[j]], owners[noises[k]])
        needed = set().union(*(nx.node_connected_component(links, name) for name in unknown))
        if real := sorted(needed.intersection(model.columns)):
            raise UnknownError(
                f"the set lacks {listing(real, 3)}, and no equation says how a real column depends "
                "on the others"
            )
        self._equations = {x: equations[x] for x in drawn if x in needed}
        self._steps = {x: curve for x, curve in curves.items() if x in needed and curve is not None}
        kept = [k for k, z in enumerate(noises) if owners[z] in needed]
        self.noises = [noises[k] for k in kept]
        self._root = np.linalg.cholesky(covariance[np.ix_(kept, kept)])
        slopes = root[len(held) :, : len(held)][kept] @ np.linalg.inv(
            root[: len(held), : len(held)]
        )
        matters = np.flatnonzero((abs(slopes) > _NONE).any(axis=0))
        self._held, self._slopes = [held_noises[k] for k in matters], slopes[:, matters]
        used = set().union(self._equations, *map(names_in, self._equations.values()))
        self.given |= (used & known) | {held[k] for k in matters}

    def _curve(self, name: str) -> Array | None:
        """A correlated covariate's values along its noise, or None if no two are the same."""
        equation = self._model.equations[name]
        if isinstance(equation, Call) and equation.function == "normal":
            return None
        (noise,) = noises_in(equation)
        steps = np.diff(evaluate(equation, {noise: np.linspace(-4.5, 4.5, 513)}))
        if (steps > 0).all() or (steps < 0).all():
            return None
        if steps.min() < 0 < steps.max():
            raise UnknownError(f"{name} is correlated, and does not rise or fall with its draw")
        return evaluate(equation, {noise: _GRID})

    def is_continuous(self) -> Array:
        """Whether each of the `noises` is that of an unknown variable with no levels."""
        kinds = self._model.kinds
        free = (e for x, e in self._equations.items() if x not in self._known and not kinds[x][1])
        return np.isin(self.noises, list(set().union(*map(noises_in, free))))

    def draw(self, given: Mapping[str, Array], normals: Array) -> tuple[dict[str, Any], Any]:
        """The variables, and the logarithm of each draw's weight. Arrays are broadcast."""
        values, log_weight, innovations = dict(given), np.zeros(1), list[Any]()
        for name, equation in self._equations.items():
            is_known = name in self._known
            # The potential outcomes may share a noise, which is drawn for the first of them.
            for noise in sorted(noises_in(equation).difference(self.noises[: len(innovations)])):
                k = len(innovations)
                terms = [*zip(self._slopes[k], map(given.get, self._held), strict=True)]
                terms += zip(self._root[k], innovations, strict=False)
                centre, sd = sum(a * z for a, z in terms if abs(a) > _NONE), self._root[k, k]
                normal = normals[k]
                if name in self._steps:
                    normal, chance = self._within_step(name, values[name], centre, sd, normal)
                    log_weight = log_weight + np.log(chance)
                elif is_known and not self._model.kinds[name][1]:
                    intercept, slope = self._line(name, values)
                    normal = ((values[name] - intercept) / slope - centre) / sd
                    log_weight = log_weight - normal**2 / 2 - np.log(abs(slope))
                innovations.append(normal)
                values[noise] = centre + sd * normal
            if not is_known:
                values[name] = evaluate(equation, values)
            elif name not in self._steps and self._model.kinds[name][1]:
                levels = self._model.kinds[name][1]
                each = enumerate(chances_of(name, equation, values, levels))
                log_weight = log_weight + np.log(sum(p * (values[name] == k) for k, p in each))
            elif not noises_in(equation):
                raise UnknownError(f"{name} is an exact function of variables that the set lacks")
        return values, log_weight

    def _within_step(
        self, name: str, value: Array, centre: Any, sd: float, normal: Array
    ) -> tuple[Array, Array]:
        """An innovation that gives the covariate its value, and the chance that one would."""
        curve = self._steps[name]
        sign = 1 if curve[-1] > curve[0] else -1
        edges = np.concatenate([[-np.inf], (_GRID[1:] + _GRID[:-1]) / 2, [np.inf]])
        first, last = (
            np.searchsorted(sign * curve, sign * value, side) for side in ("left", "right")
        )
        first = np.minimum(first, len(curve) - 1)
        low, high = (ndtr((edges[k] - centre) / sd) for k in (first, np.maximum(last, first + 1)))
        return ndtri((low + (high - low) * ndtr(normal)).clip(1e-15, 1 - 1e-15)), high - low

    def _line(self, name: str, values: Mapping[str, Any]) -> tuple[Any, Any]:
        """The intercept and the slope of a covariate in its noise."""
        equation = self._equations[name]
        noise, *others = noises_in(equation)
        if not others:
            at = [evaluate(equation, {**values, noise: np.array([z])}) for z in (0.0, 1.0, -2.5)]
            slope = at[1] - at[0]
            if np.all(abs(at[0] - 2.5 * slope - at[2]) < 1e-6 * abs(slope)):
                return at[0], slope
        raise UnknownError(
            f"{name} depends on variables that the set lacks, and is neither normal nor "
            "categorical given them"
        )
