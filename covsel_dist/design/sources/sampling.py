"""[sampling]: clusters, unequal chances of being sampled, missing values, censoring, and test rows.

None of them changes the distribution of one row of the population, so the true effects are those
of the equations alone. [columns] that follow from a finished row are made here too.
"""

import copy
import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from covsel_dist.core.errors import CovselError, counted, listing, suggest
from covsel_dist.core.rows import Array, take_rows
from covsel_dist.design.document import listed
from covsel_dist.design.equations.constants import POINTS_PER_DRAW, work_out_constants
from covsel_dist.design.equations.evaluate import solve, substituted, with_parameters
from covsel_dist.design.equations.expression import (
    NAME,
    Call,
    Expression,
    Name,
    Number,
    expand,
    is_reserved,
    names_in,
    natural_order,
    noises_in,
    text,
)
from covsel_dist.design.equations.model import StructuralModel
from covsel_dist.design.equations.scope import (
    Scope,
    in_causal_order,
    names_written,
    needs_population,
)
from covsel_dist.design.locations import Entry, LocatedError, at
from covsel_dist.design.sources.source import TEST_ROWS, check_times

EQUATION_KEYS = ("cluster_size", "chance", "observed", "censoring")
_KEYS = ("clusters", "by_cluster", *EQUATION_KEYS)
_MISSING = "missing."  # and a covariate's name
_SIZE, _CHANCE, _OBSERVED, _CENSORING = (f"sampling.{key}" for key in EQUATION_KEYS)
_LEAST_CHANCE = 0.001  # on average; rows are drawn until enough are kept
_BATCH_VALUES = 10_000_000


class Drawn(NamedTuple):
    """The rows that were sampled, and how each came to be seen."""

    values: dict[str, Array]
    rows: Array | None  # of a population
    cluster: Array | None
    weights: Array | None
    observed: Array | None
    missing: dict[str, Array]
    censoring: Array | None


def check_keys(entries: Mapping[str, Entry], known: Collection[str]) -> None:
    """Every source takes censoring, test_rows and missing.NAME, besides the keys that it names."""
    known = [*known, "censoring"]
    for key, entry in entries.items():
        if key == "missing":
            raise LocatedError(
                entry.place,
                'Name the covariate, as in missing.X1 = "bernoulli(0.2)". For the outcome, the '
                "key is observed.",
            )
        if key not in known and key != "test_rows" and not key.startswith(_MISSING):
            hint = suggest(key, [*known, "test_rows", "missing.NAME"])
            raise LocatedError(entry.place, f"There is no such key. {hint}")


def count_of_test_rows(entries: Mapping[str, Entry], scope: Scope) -> int:
    return _count(entries["test_rows"], scope, least=0) if "test_rows" in entries else 0


def equations_in(entries: Mapping[str, Entry]) -> dict[str, Entry]:
    """Those entries of [sampling] that are equations."""
    return {k: x for k, x in entries.items() if k in EQUATION_KEYS or k.startswith(_MISSING)}


def later_columns(entries: Mapping[str, Entry], scope: Scope) -> dict[str, Entry]:
    """The [columns] that use the treatment or an outcome, at any remove."""
    uses: dict[str, Collection[str]] = {}
    for name, entry in {**scope.definitions, **entries}.items() if entries else ():
        with at(entry.place):
            written = names_written(name, entry.value, scope.factors)
        uses[name] = [x for x, quoted in written.items() if not (quoted and is_reserved(x))]
    later: set[str] = set()
    while found := {
        name
        for name in uses.keys() - later
        if any(is_reserved(other) or other in later for other in uses[name])
    }:
        later |= found
    return {name: entry for name, entry in entries.items() if name in later}


def bare_name(entry: Entry, scope: Scope) -> str | None:
    """The column that an entry names, if it is no more than a name that means nothing else."""
    written = str(entry.value).strip()
    if re.fullmatch("`[^`]+`", written):
        return written[1:-1]
    taken = (scope.factors, scope.definitions, scope.parameters, scope.variables)
    is_free = not is_reserved(written) and not any(written in names for names in taken)
    return written if is_free and re.fullmatch(NAME, written) else None


class GivenColumns:
    """[columns], missing.NAME and censoring for tables that come from a generator or from files.

    An entry that just names one of the table's columns takes it out of the candidates. Any other
    is an equation in the table's columns.

    Attributes
    ----------
    named : the columns that entries name, by entry
    means : those that [truth] names as the mean outcome under each treatment
    needed : all the table's columns that it uses, once `resolve` has been called
    """

    def __init__(self, entries: Mapping[str, dict[str, Entry]], scope: Scope) -> None:
        self._columns, self._sampling = list(entries["columns"]), entries["sampling"]
        hiding = {f"sampling.{k}": x for k, x in self._sampling.items() if k.startswith(_MISSING)}
        self._entries = {**entries["columns"], **hiding}
        if "censoring" in self._sampling:
            self._entries[_CENSORING] = self._sampling["censoring"]
        self.places = {key: entry.place for key, entry in self._entries.items()}
        self.named = {
            key: name
            for key, entry in self._entries.items()
            if (name := bare_name(entry, scope)) and (name == key or name not in self._columns)
        }
        self.features = ("missing_covariates",) * bool(hiding)
        self.features += ("censoring",) * (_CENSORING in self._entries)
        self.test_rows = count_of_test_rows(self._sampling, scope)
        self._means = entries["truth"].pop("means", Entry([], "truth.means"))
        self.means = [str(name) for name in listed(self._means.value)]

    def check_means(self, arms: int) -> None:
        if self.means and (arms < 2 or not len(set(self.means)) == len(self.means) == arms):
            raise LocatedError(
                self._means.place,
                'Name one column for each treatment level, the control first: ["mu0", "mu1"].',
            )

    def resolve(self, scope: Scope, covariates: Collection[str], numeric: Collection[str]) -> None:
        """Read the equations, once the table's covariates and its columns of numbers are known."""
        self._missing = _hidden_covariates(self._sampling, covariates)
        for name in (name for name in self._columns if name in covariates):
            message = f"'{name}' is a covariate. To make it a column, write {name} = \"{name}\"."
            raise LocatedError(self.places[name], message)
        within = scope.of_covariates(["Y", *numeric, *self._columns])
        equations = {
            key: within.resolve(entry, key, Name("T"))
            for key, entry in self._entries.items()
            if key not in self.named
        }
        for key in (key for key, equation in equations.items() if needs_population(equation)):
            raise LocatedError(
                self.places[key],
                "intercept() and the population's summaries need [equations]. Write the number.",
            )
        self._equations = in_causal_order(equations, self.places)
        self.needed = set().union(*map(names_in, equations.values())) - {*self._columns}
        self.needed |= {*self.named.values()}

    def describe(self) -> dict[str, str]:
        written = self.named | {key: text(equation) for key, equation in self._equations.items()}
        found = {f"column {key}" if key in self._columns else key: x for key, x in written.items()}
        others = {"truth.means": ", ".join(self.means), TEST_ROWS: str(self.test_rows or "")}
        return found | {key: value for key, value in others.items() if value}

    def draw(
        self, values: Mapping[str, Any], n: int, rng: np.random.Generator
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        """The columns, and the keywords of `Data.sampled` that hide values. The `values` are the
        parameters and the columns that are `needed`."""
        noises = sorted(set().union(*map(noises_in, self._equations.values())))
        values = {**values, **{key: values[name] for key, name in self.named.items()}}
        values |= {noise: rng.standard_normal(n) for noise in noises}
        solve(self._equations, values, n, self.places)
        _check_indicators(self._missing.values(), values, self.places)
        missing = {name: values[key] == 1 for name, key in self._missing.items()}
        hiding = {"missing": missing, "censoring": values.get(_CENSORING)}
        return {name: values[name] for name in self._columns}, hiding


class SamplingDesign:
    """[sampling] for tables that are drawn from equations.

    Attributes
    ----------
    features : how its tables differ from complete, independent and equally likely rows
    columns : the [columns] that it adds, since they use the treatment or the outcome
    """

    def __init__(
        self,
        entries: Mapping[str, Entry],
        columns: Mapping[str, Entry],
        scope: Scope,
        model: StructuralModel,
    ) -> None:
        check_keys(entries, _KEYS)
        self._entries, self._clusters, self._mean_chance = entries, 0, 1.0
        self._by_cluster: list[str] = []
        if "clusters" in entries:
            self._clusters = _count(entries["clusters"], scope, least=2)
            self._by_cluster = _by_cluster(entries, scope, model)
        for key in entries.keys() & {"by_cluster", "cluster_size"} if not self._clusters else ():
            raise LocatedError(entries[key].place, "Say how many there are, as in clusters = 30.")
        self._shared = [z for x in self._by_cluster for z in sorted(noises_in(model.equations[x]))]
        self.test_rows = count_of_test_rows(entries, scope)
        self._missing = _hidden_covariates(entries, model.names)
        given = {f"sampling.{key}": entry for key, entry in equations_in(entries).items()}
        model.places |= {name: entry.place for name, entry in {**columns, **given}.items()}

        def resolved(some: Mapping[str, Entry], *more: str) -> dict[str, Expression]:
            after = scope.of_covariates(["Y", *columns, *more])
            after.columns, after.warnings = scope.columns, scope.warnings
            return {name: after.resolve(entry, name, Name("T")) for name, entry in some.items()}

        potential = () if model.has_dose else model.outcomes
        self._equations = in_causal_order(resolved(columns, *potential), model.places)
        self.columns = tuple(self._equations)
        self._equations |= resolved({name: given[name] for name in sorted(given, key=_rank)})
        if used := names_in(self._equations.get(_SIZE, Number(1.0))):
            raise LocatedError(
                model.places[_SIZE],
                f"It uses {listing(sorted(used))}, but sizes that depend on a variable would "
                'change the population. Write a draw alone, such as "gamma(2)".',
            )
        keys = {"cluster": "clusters", "weights": "chance", "missing": "observed"}
        keys["censoring"] = "censoring"
        self.features = tuple(feature for feature, key in keys.items() if key in entries)
        self.features += ("missing_covariates",) * bool(self._missing)

    def describe(self) -> dict[str, str]:
        found = {
            f"column {name}" if name in self.columns else name: text(equation)
            for name, equation in self._equations.items()
        }
        if self._clusters:
            found["sampling.clusters"] = str(self._clusters)
            found["sampling.by_cluster"] = ", ".join(self._by_cluster)
        return found | ({TEST_ROWS: str(self.test_rows)} if self.test_rows else {})

    def given(self, model: StructuralModel, parameters: Mapping[str, float]) -> "SamplingDesign":
        """The design under one draw of the parameters, which the model already has."""
        design = copy.copy(self)
        design._equations = {k: with_parameters(x, parameters) for k, x in self._equations.items()}
        if any(map(needs_population, design._equations.values())):
            design._work_out_constants(model, POINTS_PER_DRAW)
        if _CHANCE in self._equations:
            rng, people = np.random.default_rng(0), model.population_size
            trial = model.simulate(2_000, rng, rng.integers(people, size=2_000) if people else None)
            design._note_mean_chance(model, design._completed(model, trial, rng))
        return design

    def uses(self, keys: Collection[str]) -> set[str]:
        """The names in the equations of these keys, and in the columns that those name."""
        used = {f"sampling.{key}" for key in keys}
        for name in reversed(self._equations):
            used |= names_in(self._equations[name]) if name in used else set()
        return used

    def censoring(self, model: StructuralModel) -> list[Expression]:
        """Its equation under each treatment, in the model's own variables, if there is one."""
        return self._under_each_treatment(_CENSORING, model)

    def observed(self, model: StructuralModel) -> list[Expression]:
        """The same for whether the outcome is observed."""
        return self._under_each_treatment(_OBSERVED, model)

    def _under_each_treatment(self, key: str, model: StructuralModel) -> list[Expression]:

        def under(level: int, node: Expression) -> Expression | None:
            if not isinstance(node, Name):
                return None
            if node.name in self.columns:
                return substituted(self._equations[node.name], partial(under, level))
            if node.name == "T" and not model.has_dose:
                return Number(float(level))
            return Name(model.outcomes[level]) if node.name == "Y" else None

        levels = range(model.arms) if key in self._equations else ()
        return [substituted(self._equations[key], partial(under, t)) for t in levels]

    def check_size(self, n: int) -> None:
        if self._clusters > n:
            raise LocatedError(
                self._entries["clusters"].place,
                f"There are {counted(self._clusters, 'cluster')} for {counted(n, 'row')}.",
            )

    def try_out(self, model: StructuralModel, trial: dict[str, Array]) -> list[str]:
        """Solve its intercepts, and meet its errors in trial rows. Returns warnings."""
        self._work_out_constants(model)
        values = self._completed(model, dict(trial), np.random.default_rng(0))
        if _SIZE in self._equations:
            self._sizes(model, len(trial["T"]), np.random.default_rng(0))
        if _CHANCE in values:
            self._note_mean_chance(model, values)
        if _OBSERVED in values:
            levels = np.zeros(len(trial["T"])) if model.has_dose else trial["T"]
            # Under the trial's own seed, its noise could be that of the treatment.
            observed = self._completed(model, dict(trial), np.random.default_rng(1))[_OBSERVED]
            for level in np.setdiff1d(levels, levels[observed == 1]):
                which = f" of treatment level {level:g}" * (not model.has_dose)
                message = f"No trial row{which} has its outcome observed."
                raise LocatedError(model.places[_OBSERVED], message)
        rows, warnings = counted(len(trial["T"]), "trial row"), []
        if _CENSORING in values:
            with at(place := model.places[_CENSORING]):
                check_times(values["Y"], values[_CENSORING])
            if (lost := values[_CENSORING] < values["Y"]).all():
                raise LocatedError(place, f"It comes before the event in all {rows}.")
            warnings = [f"{place}: None of {rows} is censored."] * (not lost.any())
        return warnings + [
            f"{model.places[name]}: It is {values[name][0]:g} in all {rows}."
            for name in (_CHANCE, _OBSERVED, *self._missing.values())
            if name in values and not np.ptp(values[name])
        ]

    def with_columns(
        self, model: StructuralModel, values: dict[str, Array], rng: np.random.Generator
    ) -> dict[str, Array]:
        """Rows of the population itself, with the outcome that is seen and the further columns."""
        return self._solved(model, self.columns, values, rng)

    def draw(
        self,
        model: StructuralModel,
        n: int,
        rng: np.random.Generator,
        population_rows: Callable[[int, np.random.Generator], Array | None],
    ) -> Drawn:
        """Go through the population, keeping each row by its chance, until n are kept."""
        sizes = self._sizes(model, self._clusters, rng) if self._clusters else None
        noise = model.noise(self._clusters, rng) if self._clusters else {}
        unequal, batches, count = _CHANCE in self._equations, [], 0
        while count < n:
            size = n
            if unequal:
                most = max(n, _BATCH_VALUES // len(model.equations))
                size = min(most, int(1.1 * n / self._mean_chance))
            cluster = None if sizes is None else _allotted(sizes, size)
            if unequal and cluster is not None:  # since the last rows may not be needed
                cluster = rng.permutation(cluster)
            rows = population_rows(size, rng)
            values = model.simulate(size, rng, rows, {z: noise[z][cluster] for z in self._shared})
            values = self._completed(model, values, rng)
            kept = np.arange(size)
            if unequal:
                kept = kept[rng.random(size) < values[_CHANCE]][: n - count]
            values = {name: column[kept] for name, column in values.items()}
            batches.append((values, take_rows(rows, kept), take_rows(cluster, kept)))
            count += len(kept)
        values = {name: np.concatenate([b[0][name] for b in batches]) for name in values}
        rows, cluster = (
            None if batches[0][k] is None else np.concatenate([b[k] for b in batches])
            for k in (1, 2)
        )
        weights = 1 / values[_CHANCE] if unequal else None
        observed = values[_OBSERVED] == 1 if _OBSERVED in values else None
        missing = {name: values[key] == 1 for name, key in self._missing.items()}
        return Drawn(values, rows, cluster, weights, observed, missing, values.get(_CENSORING))

    def _work_out_constants(self, model: StructuralModel, *points: int) -> None:
        whole = copy.copy(model)
        whole.equations = model.equations | {"Y": _seen_outcome(model)} | self._equations
        whole.places = model.places | {"Y": model.places["Y0"]}
        whole.noises = [*model.noises, *self._noises()]
        work_out_constants(whole, *points)
        self._equations = {name: whole.equations[name] for name in self._equations}

    def _note_mean_chance(self, model: StructuralModel, trial: Mapping[str, Array]) -> None:
        self._mean_chance = float(trial[_CHANCE].mean())
        if self._mean_chance < _LEAST_CHANCE:
            raise LocatedError(
                model.places[_CHANCE],
                f"Its mean is {self._mean_chance:.2g}, and the limit is {_LEAST_CHANCE}. "
                "Multiply it by a constant: only the ratios of the chances matter.",
            )

    def _solved(
        self,
        model: StructuralModel,
        names: Collection[str],
        values: dict[str, Array],
        rng: np.random.Generator,
    ) -> dict[str, Array]:
        n, values["Y"] = len(values["T"]), model.seen_outcome(values)
        values |= {noise: rng.standard_normal(n) for noise in self._noises()}
        return model.solve({name: self._equations[name] for name in names}, values, n)

    def _noises(self) -> list[str]:
        return sorted(set().union(*map(noises_in, self._equations.values())))

    def _completed(
        self, model: StructuralModel, values: dict[str, Array], rng: np.random.Generator
    ) -> dict[str, Array]:
        """With each row's chance of being sampled, and which of its values are missing."""
        self._solved(model, [name for name in self._equations if name != _SIZE], values, rng)
        if _CHANCE in values and (bad := (values[_CHANCE] <= 0) | (values[_CHANCE] > 1)).any():
            raise LocatedError(
                model.places[_CHANCE],
                f"A chance is above 0 and at most 1, not {values[_CHANCE][bad][0]:.6g}. Write the "
                'probability itself, as in "expit(X1)".',
            )
        _check_indicators(
            {_OBSERVED, *self._missing.values()} & values.keys(), values, model.places
        )
        return values

    def _sizes(self, model: StructuralModel, count: int, rng: np.random.Generator) -> Array:
        if _SIZE not in self._equations:
            return np.ones(count)
        equation = self._equations[_SIZE]
        noise = {name: rng.standard_normal(count) for name in sorted(noises_in(equation))}
        sizes = model.solve({_SIZE: equation}, noise, count)[_SIZE]
        if sizes.min() < 0 or not sizes.any():
            raise LocatedError(model.places[_SIZE], f"A size cannot be {sizes.min():.6g}.")
        return sizes


def _rank(name: str) -> tuple[int, object]:
    """A sort key, so that the order in which [sampling] is written never matters."""
    fixed = (_SIZE, _CHANCE, _OBSERVED)
    return fixed.index(name) if name in fixed else len(fixed), natural_order(name)


def _hidden_covariates(entries: Mapping[str, Entry], names: Collection[str]) -> dict[str, str]:
    """The covariates that may be missing, each with the name of its equation."""
    found = {key.removeprefix(_MISSING): key for key in entries if key.startswith(_MISSING)}
    for name in (name for name in found if name not in names):
        hint = "For the outcome, the key is observed." if name == "Y" else suggest(name, names)
        raise LocatedError(entries[found[name]].place, f"There is no covariate '{name}'. {hint}")
    return {name: f"sampling.{key}" for name, key in found.items()}


def _check_indicators(
    names: Collection[str], values: Mapping[str, Array], places: Mapping[str, str]
) -> None:
    for name in sorted(names):
        if (bad := (values[name] != 0) & (values[name] != 1)).any():
            raise LocatedError(
                places[name],
                f"It must be 1 or 0, not {values[name][bad][0]:.6g}. Write a draw, as in "
                '"bernoulli(expit(1 + X1))".',
            )


def _allotted(sizes: Array, n: int) -> Array:
    """The cluster of each of n rows: one row for each, and the others in proportion to size."""
    ends = np.rint(np.cumsum(sizes) / sizes.sum() * (n - len(sizes))).astype(int)
    return np.repeat(np.arange(len(sizes)), 1 + np.diff(ends, prepend=0))


def _seen_outcome(model: StructuralModel) -> Expression:
    seen: Expression = Name(model.outcomes[0])
    for level, name in enumerate(model.outcomes[1:], 1):
        seen = Call("if", (Call("==", (Name("T"), Number(float(level)))), Name(name), seen))
    return seen


def _count(entry: Entry, scope: Scope, least: int) -> int:
    count = scope.constant(entry)
    if count < least or count % 1:
        message = f"This should be a whole number from {least}, not {count:g}."
        raise LocatedError(entry.place, message)
    return int(count)


def _by_cluster(entries: Mapping[str, Entry], scope: Scope, model: StructuralModel) -> list[str]:
    """The variables that are drawn once for a whole cluster."""
    if "by_cluster" not in entries:
        raise LocatedError(
            entries["clusters"].place,
            'Name what the rows of a cluster share, as in by_cluster = ["U"].',
        )
    known = [name for name in model.equations if name not in model.outcomes]
    with at(entries["by_cluster"].place):
        parts = listed(entries["by_cluster"].value)
        names = {name for part in parts for name in expand(str(part), scope.factors)}
        for name in sorted(names.difference(known)):
            raise CovselError(
                f"'{name:.60}' is not T, or a covariate or unobserved variable with an equation. "
                + suggest(name, known)
            )
        for name in sorted(names):
            if varying := sorted(names_in(model.equations[name]) - names):
                raise CovselError(
                    f"{name} uses {listing(varying, 6)}, which would differ within a cluster. "
                    "List those too, or take them out of its equation."
                )
        for members in (set(correlation.members) for correlation in model.correlations):
            if members & names and members - names:
                raise CovselError(
                    f"{min(members & names)} is correlated with {min(members - names)}, which "
                    "is drawn for each row. List both or neither."
                )
    return sorted(names, key=natural_order)
