"""Tables drawn from equations."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from covsel_dist._covariates import Array, Covariates
from covsel_dist.design.equations.chances import chances
from covsel_dist.design.equations.constants import work_out_constants
from covsel_dist.design.equations.copula import Correlation
from covsel_dist.design.equations.evaluate import without_noise
from covsel_dist.design.equations.expression import Expression, Name, names_in
from covsel_dist.design.equations.model import StructuralModel
from covsel_dist.design.equations.pitfalls import pitfalls_in_equations
from covsel_dist.design.equations.scope import Scope
from covsel_dist.design.locations import Entry, LocatedError
from covsel_dist.design.sources.pitfalls import pitfalls_in_table
from covsel_dist.design.sources.sampling import SamplingDesign
from covsel_dist.design.sources.source import Context, Data, Overlap, Source, population_rows
from covsel_dist.design.truth.effects import (
    STREAMS,
    Comparison,
    Effect,
    Stream,
    UnknownEffectError,
    common_effect,
    integrate,
)
from covsel_dist.design.truth.graph import CausalGraph
from covsel_dist.estimation.estimands import ESTIMANDS
from covsel_dist.numerics.threads import thread_map

if TYPE_CHECKING:
    import pandas as pd

_MOST_TRIAL_ROWS, _OVERLAP_ROWS = 50_000, 10_000


class Equations(Source):
    reads: ClassVar[tuple[str, ...]] = (
        *("equations", "covariates", "unobserved", "correlations", "sampling"),
    )
    graph: CausalGraph

    def __init__(self, context: Context) -> None:
        entries, scope = context.entries, context.scope
        correlations = [_correlation(*item, scope) for item in entries["correlations"].items()]
        variables = entries["covariates"], entries["unobserved"]
        model = StructuralModel(scope, *variables, entries["equations"], correlations)
        self.model, self.names, self.arms = model, model.names, model.arms
        real = {name: (c.kind, len(c.levels)) for name, c in model.columns.items()}
        self.kinds, self.levels = zip(*map((model.kinds | real).get, self.names), strict=True)
        self._sampling = SamplingDesign(entries["sampling"], scope, model)
        self.features = self._sampling.features
        # Before any intercept is solved: its last digits are no part of the design.
        self.description = model.describe() | self._sampling.describe()
        self.mechanism = {"source": "Each table is drawn from equations."}

    def rows(self, n: int | None) -> int:
        self._sampling.check_size(n := super().rows(n))
        return n

    def try_out(self, n: int) -> list[str]:
        model, rng = self.model, np.random.default_rng(0)
        work_out_constants(model)
        for name, equation in model.describe().items():  # a covariate may be called source
            self.mechanism[name + " " * (name in self.mechanism)] = equation
        size = max(1_000, min(_MOST_TRIAL_ROWS, 2_000_000 // len(model.equations)))
        rows = self._trial_rows(size)
        values = model.simulate(size if rows is None else len(rows), rng, rows)
        counts = np.bincount(values["T"].astype(int), None, self.arms)
        if not counts.all():
            raise LocatedError(
                model.places["T"],
                f"None of {counts.sum():,} trial rows got the treatment {counts.argmin()}. Every "
                "level needs a real chance.",
            )
        trial = self._table(values, rows)
        self._note_trial(trial)
        self.graph = CausalGraph(model, values)
        warnings = [*pitfalls_in_equations(model, values), *pitfalls_in_table(trial)]
        if self.features:
            warnings += self._sampling.try_out(model, values)
            self.mechanism |= self._sampling.describe()
        if self.graph.covariates_give_scores:
            first = {name: column[:: len(column) // 500 or 1] for name, column in values.items()}
            scores, _ = chances(model.equations["T"], first, self.arms, len(first["T"]), rng)
            if (scores.max(axis=0) > 0.999).mean() > 0.9:
                warnings.append(
                    f"{model.places['T']}: The covariates all but fix the treatment, so the arms "
                    "do not overlap. Give it noise, as in bernoulli(expit(X1))."
                )
        return warnings

    def draw(self, n: int, rng: np.random.Generator, replicate: int = 0) -> Data:
        if self.features:
            values, rows, *sampling = self._sampling.draw(self.model, n, rng, self._rows)
            return self._table(values, rows).sampled(*sampling)
        rows = self._rows(n, rng)
        return self._table(self.model.simulate(n, rng, rows), rows)

    def _table(self, values: dict[str, Array], rows: Array | None) -> Data:
        n, columns = len(values["T"]), self.model.columns
        table = np.empty((n, len(self.names)))
        for k, name in enumerate(self.names):
            table[:, k] = columns[name].values[rows] if name in columns else values[name]
        treatment = values["T"].astype(np.int64)
        potential = np.array([values[name] for name in self.model.outcomes])
        covariates = Covariates(table, self.names, self.kinds, self.levels)
        hidden = (x for x in self.model.kinds if x != "T" and x not in self.names)
        unobserved = {name: values[name] for name in hidden}
        outcome = potential[treatment, np.arange(n)]
        return Data(covariates, treatment, outcome, potential, unobserved=unobserved)

    def population(
        self,
        n: int,
        rng: np.random.Generator,
        parameters: Mapping[str, float] | None = None,
        doses: Sequence[float] = (),
    ) -> "pd.DataFrame":
        model = self.model
        size = population_rows(len(model.noises) + len(model.kinds))
        values = model.sampler(model.equations, rng, size, list(map(Name, model.columns)))()
        people = model.population_size
        rows = np.repeat(np.arange(people), len(values["T"]) // people) if people else None
        return self._table(values, rows).complete(doses)

    def true_effect(self, n: int, comparison: Comparison) -> Effect:
        model = self.model
        means = {f"Y{t}": without_noise(model.equations[f"Y{t}"]) for t in comparison.contrast}
        values = model.sampler(means, None, 2**16)()
        first, second = (values[name] for name in means)
        if effect := common_effect(first, second, comparison):
            return effect
        most_rounds = math.inf
        if comparison.needs_scores:
            if not self.graph.covariates_give_scores:
                raise UnknownEffectError(
                    "It takes the propensity score given the covariates, and the treatment "
                    "depends on variables that are not seen. Choose another estimand."
                )
            most_rounds = math.inf if self._trial_chances(64)[1] else 1
        rngs = np.random.default_rng(0).spawn(STREAMS)
        streams = [self._stream(means, comparison, rng) for rng in rngs]
        # Threads hold all the streams' batches at once, and a population's may be long.
        mapper = map if model.population_size else thread_map
        return integrate(streams, comparison, most_rounds, mapper)

    def overlap(self, n: int) -> Overlap:
        return Overlap.of(self._trial_chances(_OVERLAP_ROWS)[0])

    def _rows(self, n: int, rng: np.random.Generator) -> Array | None:
        """Which of a population's rows a table has."""
        return None

    def _trial_rows(self, size: int) -> Array | None:
        """Every row of a population equally often, if that takes no more than its own memory."""
        if not (people := self.model.population_size):
            return None
        if people > size and len(self.model.equations) > 10 + len(self.model.columns):
            return np.random.default_rng(0).permutation(people)[:size]
        return np.tile(np.arange(people), max(1, size // people))

    def _trial_chances(self, size: int) -> tuple[Array, bool]:
        rng, rows = np.random.default_rng(0), self._trial_rows(size)
        if rows is None:
            size = min(size, 10_000_000 // len(self.model.equations))
        size = size if rows is None else len(rows)
        values = self.model.simulate(size, rng, rows)
        return chances(self.model.equations["T"], values, self.arms, size, rng)

    def _stream(
        self, means: dict[str, Expression], comparison: Comparison, rng: np.random.Generator
    ) -> Stream:
        model, estimand = self.model, ESTIMANDS[comparison.estimand]
        assignment = model.equations["T"]
        # Chances in place of draws of the treatment make a population's effect exact.
        by_chance = comparison.needs_scores or bool(model.population_size)
        everyone = not comparison.needs_scores and comparison.weights(np.arange(self.arms)).all()
        parents = [Name(name) for name in sorted(names_in(assignment))]
        if everyone:
            batch = model.sampler(means, rng, 2**12)
        elif by_chance:
            batch = model.sampler(means, rng, 2**12, parents)
        else:
            batch = model.sampler(means | {"T": assignment}, rng, 2**12)

        def stream() -> tuple[Array, Array, Array]:
            values = batch()
            first, second = (values[name] for name in means)
            if everyone:
                return first, second, np.ones(len(first), dtype=bool)
            if by_chance:
                scores, _ = chances(assignment, values, self.arms, len(first), rng)
                return first, second, estimand.tilt(scores, comparison.contrast)
            return first, second, comparison.weights(values["T"])

        return stream


def _correlation(members: str, entry: Entry, scope: Scope) -> Correlation:
    ar1 = re.fullmatch(r"ar1\s*(\(.*\))", str(entry.value).strip(), re.DOTALL)
    value = scope.constant(Entry(ar1[1], entry.place) if ar1 else entry)
    if not -1 < value < 1:
        raise LocatedError(entry.place, f"A correlation must lie between -1 and 1, not {value:g}.")
    return Correlation(tuple(members.split(", ")), value, bool(ar1), entry.place)
