"""[parameters]: numbers that are drawn anew for each replicate."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from scipy.special import ndtri

from covsel_dist.core.errors import CovselError, listing
from covsel_dist.core.rows import Array
from covsel_dist.design.equations.evaluate import solve
from covsel_dist.design.equations.expression import (
    names_in,
    natural_order,
    noises_in,
    parameters_in,
    text,
)
from covsel_dist.design.equations.scope import Scope, in_causal_order, needs_population
from covsel_dist.design.locations import Entry, LocatedError

Draw = dict[str, float]  # a value for each parameter
_TRIAL_DRAWS = 1_024


@contextmanager
def under(parameters: Mapping[str, float]) -> Iterator[None]:
    """Say in any error which draw of the parameters it came from."""
    try:
        yield
    except CovselError as error:
        if parameters:
            values = listing((f"{name} = {value:.4g}" for name, value in parameters.items()), 6)
            error.args = (f"{error} (With {values}.)",)
        raise


class Parameters:
    """Each has a distribution, which may depend on the others. It is false if there are none."""

    def __init__(self, entries: Mapping[str, Entry], scope: Scope) -> None:
        self.names = tuple(sorted(entries, key=natural_order))
        self._places = {name: entry.place for name, entry in entries.items()}
        equations = {name: scope.resolve(entry, name) for name, entry in entries.items()}
        for name, equation in equations.items():
            if names_in(equation) or needs_population(equation):
                used = listing(sorted(names_in(equation)), 6) or "intercept()"
                raise LocatedError(
                    self._places[name],
                    f"A parameter is drawn before any row is, so it cannot use {used}.",
                )
        self._equations = in_causal_order(equations, self._places, parameters_in)
        self._noises = sorted(set().union(*map(noises_in, equations.values())))

    def __bool__(self) -> bool:
        return bool(self.names)

    def describe(self) -> dict[str, str]:
        return {f"parameter {name}": text(self._equations[name]) for name in self.names}

    def draw(self, rng: np.random.Generator) -> Draw:
        """One replicate's values. Without parameters it takes nothing from the stream."""
        return self._draws(rng.standard_normal((len(self._noises), 1)))[0] if self else {}

    def spread_out(self, count: int) -> list[Draw]:
        """Draws that cover the distribution evenly, always the same. `count` is a power of two."""
        from scipy.stats import qmc

        points = qmc.Sobol(max(1, len(self._noises)), rng=0).random(count)
        return self._draws(ndtri(points.T[: len(self._noises)].clip(2.0**-31)))

    def to_try(self, most: int) -> list[Draw]:
        """Some ordinary draws, and then those at which a parameter is 0 or at an extreme."""
        draws = self.spread_out(_TRIAL_DRAWS if len(self.names) < 100 else 64)
        table = np.array([list(draw.values()) for draw in draws])
        special = [*(table == 0).argmax(axis=0), *table.argmin(axis=0), *table.argmax(axis=0)]
        return [draws[k] for k in list(dict.fromkeys([*range(most // 2), *special]))[:most]]

    def _draws(self, normals: Array) -> list[Draw]:
        noise, count = dict(zip(self._noises, normals, strict=True)), normals.shape[1]
        values = solve(self._equations, noise, count, self._places)
        rows = np.column_stack([values[name] for name in self.names]).tolist()
        return [dict(zip(self.names, row, strict=True)) for row in rows]
