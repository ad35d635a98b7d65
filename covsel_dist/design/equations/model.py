"""A structural model: an equation for each variable, and correlations between covariates."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.core.rows import Array, Kind
from covsel_dist.design.equations.copula import Correlation, latent_matrix, margin
from covsel_dist.design.equations.evaluate import kind_of, solve, substituted, with_parameters
from covsel_dist.design.equations.expression import (
    Call,
    Expression,
    Name,
    Number,
    is_reserved,
    names_in,
    natural_order,
    noises_in,
    parameters_in,
    text,
)
from covsel_dist.design.equations.scope import (
    PopulationColumn,
    Scope,
    in_causal_order,
    needs_population,
)
from covsel_dist.design.locations import Entry, LocatedError, at

MOST_ARMS = 10
_MOST_CORRELATED = 2_000
NO_TREATMENT = (
    f"The treatment must have 2 to {MOST_ARMS} levels. Use bernoulli(), categorical(), "
    "multinomial_logit(), cut() or a comparison. Or it is a dose: that has noise of its own, as "
    "in normal(X1, 1), more than two values, and one equation Y."
)


class StructuralModel:
    """The equations of one scenario. If they have parameters, only what `given` returns can draw.

    Attributes
    ----------
    equations : those of the covariates, the unobserved variables, T, Y0, Y1…, causes first
    columns : the variables that come from a population's rows, and have no equation
    names : the covariates that methods see
    shown : the variables that they see as further columns
    arms : the number of treatment levels, or 1 for a dose. Y0 is then the outcome at the row's own
    kinds : of every variable but the outcomes, with its number of levels
    outcome_with_treatment : the one equation Y, if there is one, with T left standing
    places : where in the study each equation stands
    """

    def __init__(
        self,
        scope: Scope,
        covariates: Mapping[str, Entry],
        unobserved: Mapping[str, Entry],
        equations: Mapping[str, Entry],
        correlations: list[Correlation],
        shown: Mapping[str, Entry],
    ) -> None:
        self.columns: dict[str, PopulationColumn] = {c.name: c for c in scope.columns.values()}
        visible = [name for name, column in self.columns.items() if not column.hidden]
        if not covariates and not visible:
            raise LocatedError(
                "covariates", 'There are none. Add one, such as X1 = "normal(0, 1)".'
            )
        if "T" not in equations:
            raise LocatedError("equations", 'T is missing. Write T = "bernoulli(expit(X1))", say.')
        entries = {**covariates, **unobserved, **shown, "T": equations["T"]}
        resolved = {name: scope.resolve(entry, name) for name, entry in entries.items()}
        self.places = {name: entry.place for name, entry in entries.items()}
        self.equations = in_causal_order(resolved, self.places)
        self.kinds: dict[str, tuple[Kind, int]] = {
            name: column.kind_in_equations for name, column in self.columns.items()
        }
        for name, equation in self.equations.items():
            self.kinds[name] = kind_of(equation, self.kinds)
        self.names = tuple(sorted([*covariates, *visible], key=natural_order))
        self.shown = tuple(sorted(shown, key=natural_order))
        self.has_dose = self.kinds["T"][0] == "continuous" and "Y" in equations
        self.arms = 1 if self.has_dose else self.kinds["T"][1]
        if not (self.has_dose or 2 <= self.arms <= MOST_ARMS) or isinstance(resolved["T"], Number):
            raise LocatedError(self.places["T"], NO_TREATMENT)
        self.outcomes = tuple(f"Y{t}" for t in range(self.arms))
        self._add_outcomes(scope, equations)
        self.correlations = [c for c in correlations if c.value != Number(0) and len(c.members) > 1]
        noises = set().union(*map(noises_in, self.equations.values()))
        self.noises = sorted(noises, key=natural_order)
        self.with_parameters = [name for name, e in self.equations.items() if parameters_in(e)]
        correlated = {name for c in self.correlations for name in c.members}
        self._copula_is_drawn = any(parameters_in(c.value) for c in self.correlations) or any(
            parameters_in(self._own_draw(name)) for name in correlated & self.equations.keys()
        )
        if not self._copula_is_drawn:
            self._correlated, self._root = self._copula()

    def given(self, parameters: Mapping[str, float]) -> "StructuralModel":
        """The model under one draw of the parameters."""
        model = copy.copy(self)
        model.equations = self.equations | {
            name: with_parameters(self.equations[name], parameters) for name in self.with_parameters
        }
        model.with_parameters, model._copula_is_drawn = [], False
        if self.outcome_with_treatment is not None:
            model.outcome_with_treatment = with_parameters(self.outcome_with_treatment, parameters)
        if self._copula_is_drawn:
            drawn = (
                replace(c, value=with_parameters(c.value, parameters)) for c in self.correlations
            )
            model.correlations = [c for c in drawn if c.value != Number(0)]
            model._correlated, model._root = model._copula()
        return model

    def depends_on_parameters(self, equations: Collection[Expression]) -> bool:
        """Whether the distribution of these may differ between draws of the parameters."""
        if any(map(parameters_in, equations)) or self._copula_is_drawn:
            return True
        return bool(self.with_parameters) and any(
            map(parameters_in, self.causes(equations).values())
        )

    def single_world(self) -> "StructuralModel":
        """The model with no edge from T to an outcome: a dose is set by a draw of its own."""
        if not self.has_dose:
            return self
        model, dose = copy.copy(self), Call("normal", (Number(0.0), Number(1.0)), "#dose")
        outcome = substituted(self.equations["Y0"], lambda x: dose if x == Name("T") else None)
        model.equations = self.equations | {"Y0": outcome}
        return model

    def seen_outcome(self, values: Mapping[str, Array]) -> Array:
        if self.has_dose:
            return values["Y0"]
        return np.choose(values["T"].astype(int), [values[name] for name in self.outcomes])

    @property
    def population_size(self) -> int:
        """The number of real rows, or 0 if all is simulated."""
        return next((len(column.values) for column in self.columns.values()), 0)

    def noise(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        """The standard normals behind every draw."""
        noise = rng.standard_normal((len(self.noises), n))
        if len(self._correlated):
            noise[self._correlated] = self._root @ noise[self._correlated]
        return dict(zip(self.noises, noise, strict=True))

    def simulate(
        self,
        n: int,
        rng: np.random.Generator,
        rows: Array | None = None,
        shared: dict[str, Array] | None = None,
    ) -> dict[str, Array]:
        """The values of every variable and noise.

        `rows` are those of the population, and `shared` are noises that clusters have drawn.
        """
        values = {name: column.numbers_at(rows) for name, column in self.columns.items()}
        return self.solve(self.equations, values | self.noise(n, rng) | (shared or {}), n)

    def sampler(
        self,
        wanted: Mapping[str, Expression],
        rng: np.random.Generator | None,
        size: int,
        prepared: Iterable[Expression] = (),
    ) -> Callable[[], dict[str, Array]]:
        """Batches of the wanted values, for integration, with all that `prepared` would need.

        They are at scrambled Sobol points or, without an `rng`, at ordinary random ones. A batch
        holds each row of a population equally often, so it is exact if nothing else is random.
        """
        equations = self.causes([*wanted.values(), *prepared]) | dict(wanted)
        involved = [*equations.values(), *prepared]
        used = set().union(*map(noises_in, involved), *map(names_in, involved))
        noises = [noise for noise in self.noises if noise in used]
        root = self.noise_root(noises) if len(self._correlated) else None
        count = max(1, len(noises))
        if rng is None or size > 2**12:
            size = min(size, 2**24 // count)
        columns = {}
        if people := self.population_size:
            copies = 2 ** (max(1, size // people).bit_length() - 1) if noises else 1
            rows = np.repeat(np.arange(people), copies)
            columns = {n: c.numbers_at(rows) for n, c in self.columns.items() if n in used}
            size = len(rows)
        ordinary = np.random.default_rng(0)
        if rng is not None:
            from scipy.stats import qmc

            sobol = qmc.Sobol(count, rng=rng)

        def batch() -> dict[str, Array]:
            if rng is None:
                points = ordinary.random((size, count))
            else:
                points = sobol.random(2 ** (size - 1).bit_length())[:size]
                if people:  # each row gets a balanced run of points, and another in each batch
                    points = rng.permutation(points.reshape(people, -1, count)).reshape(size, count)
            normals = np.ascontiguousarray(ndtri(points.T[: len(noises)].clip(2.0**-31)))
            normals = normals if root is None else root @ normals
            return self.solve(equations, columns | dict(zip(noises, normals, strict=True)), size)

        return batch

    def solve(
        self, equations: Mapping[str, Expression], values: dict[str, Any], n: int
    ) -> dict[str, Array]:
        """Add to `values` those of these equations, taken in order."""
        return solve(equations, values, n, self.places)

    def noise_root(self, noises: list[str]) -> Array:
        """A matrix that turns independent normals into these noises."""
        position = {self.noises[k]: i for i, k in enumerate(self._correlated)}
        tied = [k for k, noise in enumerate(noises) if noise in position]
        rows = self._root[[position[noises[k]] for k in tied]]
        root = np.eye(len(noises))
        root[np.ix_(tied, tied)] = np.linalg.cholesky(rows @ rows.T)
        return root

    def causes(self, equations: Iterable[Expression]) -> dict[str, Expression]:
        """The equations that these depend on, at any remove, causes first."""
        needed = set().union(*map(names_in, equations))
        for name in reversed(self.equations):
            if name in needed:
                needed |= names_in(self.equations[name])
        return {name: equation for name, equation in self.equations.items() if name in needed}

    def _add_outcomes(self, scope: Scope, equations: Mapping[str, Entry]) -> None:
        expected = ("Y",) if "Y" in equations else self.outcomes
        advice = f"Give T, and either Y or all of {listing(self.outcomes)}."
        advice = "With a dose, give just T and Y." if self.has_dose else advice
        for name, entry in equations.items():
            if name != "T" and name not in expected:
                raise LocatedError(entry.place, f"'{name}' does not belong here. {advice}")
        self._shared_noise = "Y" in equations
        self.outcome_with_treatment: Expression | None = None
        if self._shared_noise:
            with suppress(CovselError):  # it may be too long, or have an error that comes below
                self.outcome_with_treatment = scope.resolve(equations["Y"], "Y", Name("T"))
        for t, outcome in enumerate(self.outcomes):
            # Written as one equation, the potential outcomes share their noise.
            name = "Y" if "Y" in equations else outcome
            if name not in equations:
                raise LocatedError("equations", f"{name} is missing. {advice}")
            level = Name("T") if self.has_dose else Number(float(t))
            self.equations[outcome] = scope.resolve(equations[name], name, level)
            self.places[outcome] = equations[name].place
        if self._shared_noise and "T" not in scope.used:
            scope.warnings["T"] = (
                f"{equations['Y'].place}: The outcome does not use T, so the treatment has no "
                "effect. If that is meant, add 0*T."
            )

    def _copula(self) -> tuple[Array, Array]:
        """Which noises are correlated, and the Cholesky factor of their correlation matrix."""
        places = {name: c.place for c in self.correlations for name in c.members}
        for name, place in places.items():
            with at(place):
                self._check_correlated(name, len(places))
        names = sorted(places, key=natural_order)
        position = {name: k for k, name in enumerate(names)}
        latent = np.eye(len(names))
        for correlation in self.correlations:
            members = [position[name] for name in correlation.members]
            block = np.ix_(members, members)
            with at(correlation.place):
                if np.count_nonzero(latent[block]) > len(members):
                    raise CovselError("A pair of these covariates already has a correlation.")
                margins = [margin(self._own_draw(name)) for name in correlation.members]
                latent[block] = latent_matrix(margins, correlation.matrix())
        try:
            root = np.linalg.cholesky(latent)
        except np.linalg.LinAlgError:
            weights = abs(np.linalg.eigh(latent)[1][:, 0])
            involved = [name for name, w in zip(names, weights, strict=True) if w > 1e-6]
            raise LocatedError(
                places[involved[0]],
                f"The correlations among {listing(involved)} are impossible together: their "
                "matrix is not positive definite. Move some of them towards 0. Pairs that are "
                "not listed have a correlation of 0.",
            ) from None
        for name in names:
            causes = self.causes([self.equations[name]]).keys() & position.keys()
            for cause in sorted(c for c in causes if latent[position[name], position[c]]):
                raise LocatedError(
                    places[name],
                    f"{name} depends on {cause}, so it cannot be correlated with it too.",
                )
        row = {noise: k for k, noise in enumerate(self.noises)}
        return np.array([row[noises_in(self.equations[name]).pop()] for name in names]), root

    def _own_draw(self, name: str) -> Expression:
        """A normal variable that has parents is correlated given them, as its noise is."""
        equation = self.equations[name]
        normal = isinstance(equation, Call) and equation.function == "normal"
        if normal and names_in(equation) and len(noises := noises_in(equation)) == 1:
            return Call("normal", (Number(0.0), Number(1.0)), noises.pop())
        return equation

    def _check_correlated(self, name: str, count: int) -> None:
        if count > _MOST_CORRELATED:
            raise CovselError(f"The limit is {_MOST_CORRELATED:,} correlated variables.")
        if name in self.columns:
            raise CovselError(f"'{name}' is a column, whose correlations are those of the file.")
        if name not in self.equations or is_reserved(name):
            raise CovselError(f"There is no covariate '{name}'. {suggest(name, self.names)}")
        equation, (kind, levels) = self._own_draw(name), self.kinds[name]
        if names_in(equation) or len(noises_in(equation)) != 1 or needs_population(equation):
            raise CovselError(
                "A correlated variable must be normal(mean, sd), or a single draw that uses no "
                f"other variable, and {name} is {text(equation):.60}. Put the dependence in its "
                "equation instead."
            )
        if kind == "unordered" and levels > 2:
            raise CovselError(f"{name} is unordered, so it has no correlation. Use ordered().")

    def describe(self) -> dict[str, str]:
        """The equations and correlations as text."""
        description = {}
        covariates = self.equations.keys() - {"T", *self.outcomes}
        for name in (*sorted(covariates, key=natural_order), "T"):
            role = "column " if name in self.shown else "unobserved "
            role = "" if name == "T" or name in self.names else role
            description[role + name] = text(self.equations[name])
        for t, name in enumerate(self.outcomes):
            key = "Y" if self.has_dose else f"Y (T = {t})" if self._shared_noise else name
            description[key] = text(self.equations[name])
        for c in self.correlations:
            key = f"{'ar1' if c.ar1 else 'correlation'}({', '.join(c.members)})"
            description[key] = text(c.value)
        return description
