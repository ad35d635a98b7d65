"""Tables drawn from equations."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from covsel_dist.core.rows import Array, Covariates
from covsel_dist.design.equations.constants import POINTS_PER_DRAW, work_out_constants
from covsel_dist.design.equations.copula import Correlation
from covsel_dist.design.equations.evaluate import chances, solve, substituted
from covsel_dist.design.equations.expression import (
    Call,
    Expression,
    Name,
    Parameter,
    names_in,
    noises_in,
    text,
)
from covsel_dist.design.equations.functions import SUMMARIES
from covsel_dist.design.equations.model import NO_TREATMENT, StructuralModel
from covsel_dist.design.equations.parameters import Draw, Parameters, under
from covsel_dist.design.equations.pitfalls import pitfalls_in_equations
from covsel_dist.design.equations.scope import Scope, is_constant, needs_population
from covsel_dist.design.locations import Entry, LocatedError
from covsel_dist.design.sources.pitfalls import pitfalls_in_table
from covsel_dist.design.sources.sampling import SamplingDesign, later_columns
from covsel_dist.design.sources.source import Context, Data, Overlap, Source, population_rows
from covsel_dist.design.truth.effects import Comparison, Effect, UnknownEffectError, mean_effect
from covsel_dist.design.truth.from_equations import (
    NO_SCORES,
    conditional_means,
    drawn_effect,
    effect_is_drawn,
    means_at_horizon,
    outcome_means,
    population_effect,
    trial_chances,
    trial_rows,
)
from covsel_dist.design.truth.target_sets import CausalGraph

if TYPE_CHECKING:
    import pandas as pd

_MOST_TRIAL_ROWS, _OVERLAP_ROWS = 50_000, 10_000
_DRAWS = 32  # of the parameters, in a trial and in a scenario's mean effect


class SolvedDesign(NamedTuple):
    """The equations under one draw of the parameters, with every constant worked out."""

    parameters: Draw
    model: StructuralModel
    sampling: SamplingDesign


class Equations(Source):
    """A structural model, whose graph gives the target sets and whose integrals the effects."""

    reads: ClassVar[tuple[str, ...]] = (
        *("equations", "covariates", "unobserved", "correlations", "sampling"),
        *("columns", "parameters"),
    )
    how_to_cut = 'Add a covariate that cuts it, as in G = "cut(X1, -1, 1)".'
    replaces = True  # whether a table may hold one of a population's rows twice

    def __init__(self, context: Context) -> None:
        entries, scope = context.entries, context.scope
        scope.later = later = later_columns(entries["columns"], scope)
        shown = {name: entry for name, entry in entries["columns"].items() if name not in later}
        scope.variables = {*scope.variables, *shown}
        self._parameters = Parameters(entries["parameters"], scope)
        correlations = [_correlation(*item, scope) for item in entries["correlations"].items()]
        variables = entries["covariates"], entries["unobserved"]
        model = StructuralModel(scope, *variables, entries["equations"], correlations, shown)
        self.model, self.names, self.arms = model, model.names, model.arms
        real = {name: (c.kind, len(c.levels)) for name, c in model.columns.items()}
        self.kinds, self.levels = zip(*map((model.kinds | real).get, self.names), strict=True)
        self.sampling = SamplingDesign(entries["sampling"], later, scope, model)
        self._shown = (*model.shown, *self.sampling.columns)
        self.features = self.sampling.features + ("continuous_treatment",) * model.has_dose
        self.parameters, self.test_rows = self._parameters.names, self.sampling.test_rows
        self._latest = SolvedDesign({}, model, self.sampling)
        self._effect_is_drawn: dict[Comparison, bool] = {}
        # Before any intercept is solved: its last digits are no part of the design.
        self.description = model.describe() | self.sampling.describe()
        self.description |= self._parameters.describe()
        self.mechanism = {"source": "Each table is drawn from equations."}

    def rows(self, n: int | None) -> int:
        self.sampling.check_size(n := super().rows(n))
        return n

    def try_out(self, n: int) -> list[str]:
        work_out_constants(self.model)
        self._has_constants = any(map(needs_population, self.model.equations.values()))
        self.mechanism |= self._parameters.describe()
        for name, equation in self.model.describe().items():  # a covariate may be called source
            self.mechanism[name + " " * (name in self.mechanism)] = equation
        designs, graph_varies, outcomes = [self._latest], False, list[float]()
        if self.parameters:
            designs, outcomes = self._try_draws()
            graph_varies = any(_edges(x.model) != _edges(self.model) for x in designs)
        # The trial is of a draw that switches off as little as any.
        design = max(designs, key=lambda design: len(_edges(design.model)) * graph_varies)
        with under(design.parameters):
            warnings = self._try_design(design)
        if outcomes:
            low, high = self.outcome_range
            self.outcome_range = min(low, *outcomes), max(high, *outcomes)
        if graph_varies:
            self.graph, self._given = None, set(self.names)
            self._gives_scores = names_in(self.model.equations["T"]) <= self._given
            warnings.append(
                "parameters: Some draws switch terms off, so the causal graph differs between "
                "replicates. The target sets, and which sets give unconfoundedness, are unknown."
            )
        self.mechanism |= self.sampling.describe()
        return warnings

    def draw(self, n: int, rng: np.random.Generator, replicate: int = 0) -> Data:
        design = self._design(self._parameters.draw(rng))
        _, model, sampling = design
        if sampling.features or sampling.columns:
            drawn = sampling.draw(model, n, rng, self._rows)
            rows = drawn.rows
            data = self._table(design, drawn.values, rows).sampled(*drawn[2:])
        else:
            rows = self._rows(n, rng)
            data = self._table(design, model.simulate(n, rng, rows), rows)
        if not self.test_rows:
            return data
        rows = self._rows(self.test_rows, rng, besides=rows)
        values = sampling.with_columns(model, model.simulate(self.test_rows, rng, rows), rng)
        return data.with_test(self._table(design, values, rows))

    def population(
        self,
        n: int,
        rng: np.random.Generator,
        parameters: Mapping[str, float] | None = None,
        doses: Sequence[float] = (),
    ) -> "pd.DataFrame":
        design = self._design(parameters or self._parameters.draw(rng))
        _, model, sampling = design
        size = population_rows(len(model.noises) + len(model.kinds) + len(self.parameters))
        values = model.sampler(model.equations, rng, size, list(map(Name, model.columns)))()
        people = model.population_size
        rows = np.repeat(np.arange(people), len(values["T"]) // people) if people else None
        return self._table(design, sampling.with_columns(model, values, rng), rows).complete(doses)

    def true_effect(self, n: int, comparison: Comparison) -> Effect:
        """With parameters that change it, the mean over their draws."""
        if self._is_drawn(comparison):
            draws = self._parameters.spread_out(_DRAWS)
            return mean_effect([self._drawn_effect(draw, comparison) for draw in draws])
        draw = self._parameters.spread_out(1)[0] if self.parameters else {}
        return population_effect(self._design(draw).model, comparison, self._gives_scores)

    def replicate_effect(self, data: Data, comparison: Comparison) -> float:
        try:
            drawn = self._is_drawn(comparison)
            return self._drawn_effect(data.parameters, comparison) if drawn else math.nan
        except UnknownEffectError:
            return math.nan  # the study has declared one effect for all

    def scores(self, data: Data) -> Array:
        model, values = self.variables(data)
        if not self._gives_scores:
            raise UnknownEffectError(NO_SCORES)
        rows, rng = len(data.outcome), np.random.default_rng(0)
        return chances(model.equations["T"], values, self.arms, rows, rng)[0]

    def conditional_means(self, data: Data) -> Array:
        return self._conditional(data, range(self.arms), as_difference=False)

    def conditional_effects(self, data: Data, contrast: tuple[int, int]) -> Array:
        return self._conditional(data, contrast, as_difference=True)

    def effects_at_horizon(self, data: Data, comparison: Comparison) -> Array:
        model, values = self.variables(data)
        means = means_at_horizon(model, comparison)
        return conditional_means(model, means, values, self._given, as_difference=True)

    def overlap(self, n: int) -> Overlap:
        if self.model.has_dose:
            return Overlap((1.0,), math.nan)
        draws = self._parameters.spread_out(_DRAWS) if self.parameters else [{}]
        size = _OVERLAP_ROWS // len(draws)
        found = [Overlap.of(trial_chances(self._design(x).model, size)[0]) for x in draws]
        shares, poor = (np.mean(values, axis=0).tolist() for values in zip(*found, strict=True))
        return Overlap(tuple(shares), poor)

    def sampling_uses(self, *keys: str) -> set[str]:
        """The variables behind these equations of [sampling]. "Y" stands for any outcome."""
        used = self.sampling.uses(keys)
        return used | ({"Y"} if used.intersection(self.model.outcomes) else set())

    def level_names(self, covariate: str) -> tuple[str, ...]:
        if column := self.model.columns.get(covariate):
            return column.levels
        return tuple(map(str, range(self.levels[self.names.index(covariate)])))

    def _rows(self, n: int, rng: np.random.Generator, besides: Array | None = None) -> Array | None:
        """Which of a population's rows a table has, or its test rows `besides` those."""
        return None

    def _design(self, parameters: Mapping[str, float]) -> SolvedDesign:
        """The latest is kept, since a replicate asks for its own several times."""
        if (design := self._latest).parameters != parameters:
            with under(parameters):
                model = self.model.given(parameters)
                if self._has_constants:
                    work_out_constants(model, POINTS_PER_DRAW)
                sampling = self.sampling.given(model, parameters)
            design = self._latest = SolvedDesign(dict(parameters), model, sampling)
        return design

    def _try_draws(self) -> tuple[list[SolvedDesign], list[float]]:
        """The designs under some draws of the parameters, and the extremes of their outcomes."""
        designs, extremes, rng = [], [], np.random.default_rng(0)
        for draw in self._parameters.to_try(_DRAWS if len(self.model.equations) < 200 else 8):
            designs.append(design := self._design(draw))
            with under(draw):
                rows = trial_rows(design.model, 200)
                values = design.model.simulate(200 if rows is None else len(rows), rng, rows)
            extremes += [float(f(values[y])) for y in self.model.outcomes for f in (min, max)]
        return designs, extremes

    def _try_design(self, design: SolvedDesign) -> list[str]:
        model, rng = design.model, np.random.default_rng(0)
        size = max(1_000, min(_MOST_TRIAL_ROWS, 2_000_000 // len(model.equations)))
        rows = trial_rows(model, size)
        values = model.simulate(size if rows is None else len(rows), rng, rows)
        assignment, place = model.equations["T"], model.places["T"]
        if not model.has_dose:
            counts = np.bincount(values["T"].astype(int), None, self.arms)
            if not counts.all():
                raise LocatedError(
                    place,
                    f"None of {counts.sum():,} trial rows got the treatment {counts.argmin()}. "
                    "Every level needs a real chance.",
                )
        of_sampling = design.sampling.try_out(model, values)
        graph = self.graph = CausalGraph(model, values, design.sampling.censoring(model))
        self._given, self._gives_scores = graph.given_by_covariates, graph.covariates_give_scores
        is_fixed = self._gives_scores and not noises_in(assignment)
        if model.has_dose and (is_fixed or len(np.unique(values["T"])) <= 2):
            raise LocatedError(place, NO_TREATMENT)
        trial = self._table(design, design.sampling.with_columns(model, dict(values), rng), rows)
        self._note_trial(trial)
        warnings = [*pitfalls_in_equations(model, values), *pitfalls_in_table(trial), *of_sampling]
        if self._gives_scores and not model.has_dose:
            first = {name: column[:: len(column) // 500 or 1] for name, column in values.items()}
            scores, _ = chances(assignment, first, self.arms, len(first["T"]), rng)
            if (scores.max(axis=0) > 0.999).mean() > 0.9:
                warnings.append(
                    f"{place}: The covariates all but fix the treatment, so the arms "
                    "do not overlap. Give it noise, as in bernoulli(expit(X1))."
                )
        return warnings

    def _table(self, design: SolvedDesign, values: dict[str, Array], rows: Array | None) -> Data:
        model, n = design.model, len(values["T"])
        table = np.empty((n, len(self.names)))
        for k, name in enumerate(self.names):
            column = model.columns.get(name)
            table[:, k] = values[name] if column is None else column.values[rows]
        treatment, potential, outcome_at = values["T"], None, None
        if model.has_dose:
            outcome, equation = values["Y0"], model.equations["Y0"]
            used = {name: values[name] for name in names_in(equation) | noises_in(equation)}
            outcome_at = partial(_outcome_at, equation, used, n, model.places["Y0"])
        else:
            treatment = treatment.astype(np.int64)
            potential = np.array([values[name] for name in model.outcomes])
            outcome = potential[treatment, np.arange(n)]
        seen = {"T", *self.names, *self._shown}
        return Data(
            covariates=Covariates(table, self.names, self.kinds, self.levels),
            treatment=treatment,
            outcome=outcome,
            columns={name: values[name] for name in self._shown},
            potential=potential,
            unobserved={name: values[name] for name in model.kinds if name not in seen},
            parameters=design.parameters,
            outcome_at=outcome_at,
        )

    def _is_drawn(self, comparison: Comparison) -> bool:
        if self.parameters and comparison not in self._effect_is_drawn:
            self._effect_is_drawn[comparison] = effect_is_drawn(self.model, comparison)
        return self._effect_is_drawn.get(comparison, False)

    def _drawn_effect(self, parameters: Draw, comparison: Comparison) -> float:
        # Other points for each draw, so that the errors of integration average out.
        rng = np.random.default_rng(np.array([*parameters.values()]).view(np.uint64))
        return drawn_effect(self._design(parameters).model, comparison, self._gives_scores, rng)

    def _conditional(self, data: Data, levels: Sequence[int], as_difference: bool) -> Array:
        model, values = self.variables(data)
        means = outcome_means(model, levels, cancel=as_difference)
        return conditional_means(model, means, values, self._given, as_difference)

    def variables(self, data: Data) -> tuple[StructuralModel, dict[str, Array]]:
        """The model behind a table of treatment levels, and its variables as equations see them."""
        if self.model.has_dose:
            raise UnknownEffectError("The treatment is continuous, and has no levels to compare.")
        data, model = data.full or data, self._design(data.parameters).model
        values = {**data.unobserved, **data.columns}
        for name, codes in zip(self.names, data.covariates.values.T, strict=True):
            column = model.columns.get(name)
            values[name] = codes if column is None else replace(column, values=codes).numbers_at()
        return model, values


def _outcome_at(
    equation: Expression, values: Mapping[str, Array], n: int, place: str, dose: float
) -> Array:
    where = {"Y": f"{place}, at the dose {dose:g}"}
    return solve({"Y": equation}, {**values, "T": np.full(n, float(dose))}, n, where)["Y"]


def _edges(model: StructuralModel) -> set[tuple[str, object]]:
    """What each variable depends on, and which are correlated."""
    edges: set[tuple[str, object]] = {("", c.members) for c in model.correlations}
    for name, written in model.equations.items():
        # What a summary of the population is taken of is no cause.
        equation = substituted(written, lambda x: Parameter("") if _is_summary(x) else None)
        edges.update((name, cause) for cause in names_in(equation) | noises_in(equation))
    return edges


def _is_summary(node: Expression) -> bool:
    return isinstance(node, Call) and node.function in SUMMARIES


def _correlation(members: str, entry: Entry, scope: Scope) -> Correlation:
    ar1 = re.fullmatch(r"ar1\s*(\(.*\))", str(entry.value).strip(), re.DOTALL)
    value = scope.resolve(Entry(ar1[1], entry.place) if ar1 else entry)
    if not is_constant(value):
        raise LocatedError(
            entry.place, f"This must come to a number, and {text(value):.60} varies."
        )
    return Correlation(tuple(members.split(", ")), value, bool(ar1), entry.place)
