"""Tables whose rows are drawn from a real table, with the rest from equations."""

import copy
import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from covsel_dist.core.errors import CovselError, counted, in_study_file, listing
from covsel_dist.core.rows import Array
from covsel_dist.design.equations.expression import MOST_VARIABLES, is_reserved, noises_in
from covsel_dist.design.equations.scope import PopulationColumn, names_written
from covsel_dist.design.locations import LocatedError, at
from covsel_dist.design.sources.equations import Equations
from covsel_dist.design.sources.files import Keys, digest, read_file, unreserved
from covsel_dist.design.sources.sampling import bare_name, equations_in
from covsel_dist.design.sources.source import TASK_BYTES, Context, Overlap
from covsel_dist.tables import names
from covsel_dist.tables.population import Population

_EQUATION_TABLES = ("covariates", "unobserved", "definitions", "equations", "columns")


class Resampled(Equations):
    """The file's rows are the population, so a true effect is a mean over all of them."""

    reads: ClassVar[tuple[str, ...]] = ("population", *Equations.reads)

    def __init__(self, context: Context) -> None:
        keys, scope = Keys(context, "population", ("file", "hidden", "replace")), context.scope
        file, hidden = keys.file("file", '"cohort.csv"'), keys.names("hidden")
        self.replaces = keys.value("replace", bool) is not False
        options, wanted = keys.options(), _columns_written(context)
        # A column of the file that [columns] names is no candidate.
        entries = context.entries["columns"]
        named = {key: bare_name(entry, scope) for key, entry in entries.items()}
        named = {key: x for key, x in named.items() if x and (x == key or x not in entries)}
        wanted |= {str(name): entries[key].place for key, name in named.items()}
        hidden = [*hidden, *map(str, named.values())]
        as_they_are = [key for key, name in named.items() if key == name]
        others = {key: entry for key, entry in entries.items() if key not in as_they_are}
        context = context._replace(entries={**context.entries, "columns": others})
        key = repr((id(file) if hasattr(file, "columns") else file, options, hidden, wanted))
        if key not in context.read:
            with at("population"):
                context.read[key] = _read(file, options, hidden, wanted)
        scope.columns, table = context.read[key]
        for name, place in wanted.items():
            if name in table.left_out:
                message = f"The column '{name}' cannot be used: it is {table.left_out[name]}."
                raise LocatedError(place, message)
        made = context.entries["covariates"] | context.entries["unobserved"] | others
        for name, entry in (made | context.entries["parameters"]).items():
            if any(name == column.name for column in scope.columns.values()):
                message = f"'{name}' is a column of the population already. Choose another name."
                raise LocatedError(entry.place, message)
        super().__init__(context)
        self._shown += tuple(as_they_are)
        self.description |= {f"column {name}": name for name in as_they_are}
        if "weights" in self.features and not self.replaces:
            message = "Rows with unequal chances are drawn with replacement. Remove this line."
            raise LocatedError(keys.place("replace"), message)
        columns = self.model.columns.values()
        self._people = self.model.population_size
        # The truth under a draw of parameters takes every row, so then workers need them all.
        self._large = 8 * self._people * len(columns) > TASK_BYTES and not self.parameters
        self._warnings = [f"population: {warning}" for warning in table.warnings] + [
            f"population: Methods see the column '{name}' as the covariate {column.name}. If it "
            f'is the real treatment or outcome, give hidden = ["{name}"].'
            for name, column in scope.columns.items()
            if is_reserved(name) and not column.hidden
        ]
        how = f"{'with' if self.replaces else 'without'} replacement"
        self.description |= {"population": f"{counted(self._people, 'row')}, drawn {how}"} | {
            f"the {'hidden ' * c.hidden}column {c.name}": _described(c) for c in columns
        }
        self.mechanism = {
            "source": f"Each table draws its rows {how} from the {self._people:,} of "
            f"{table.source}, and the rest from equations.",
            "columns": listing((c.name for c in columns if not c.hidden), 100),
            "hidden columns": listing((c.name for c in columns if c.hidden), 100),
            "left out": listing((f"{name} ({why})" for name, why in table.left_out.items()), 100),
        }
        self.mechanism = {key: value for key, value in self.mechanism.items() if value}

    def rows(self, n: int | None) -> int:
        n = super().rows(n)
        if n + self.test_rows > self._people and not self.replaces:
            raise LocatedError(
                "n",
                f"The population has {counted(self._people, 'usable row')}, too few to draw "
                f"{n + self.test_rows:,} without replacement. Lower n, or remove replace = false.",
            )
        return n

    def try_out(self, n: int) -> list[str]:
        return [*self._warnings, *super().try_out(n)]

    def overlap(self, n: int) -> Overlap:
        # A real treatment has chances too, but the file holds only what came of them.
        real = not noises_in(self.model.equations["T"]) and not self._gives_scores
        return super().overlap(n)._replace(poor=math.nan) if real else super().overlap(n)

    def tables_per_task(self, n: int) -> int | None:
        values = (n + self.test_rows) * (len(self.model.kinds) + 3)
        copies = 1 + ("missing_covariates" in self.features)
        return max(1, TASK_BYTES // (8 * values * copies)) if self._large else None

    def _rows(self, n: int, rng: np.random.Generator, besides: Array | None = None) -> Array:
        if besides is not None and not self.replaces:
            return rng.choice(np.setdiff1d(np.arange(self._people), besides), n, replace=False)
        return rng.choice(self._people, n, replace=self.replaces)

    def __getstate__(self) -> dict[str, Any]:
        """A large population stays behind, and workers are sent its draws."""
        if not self._large:
            return vars(self)
        model = copy.copy(self.model)
        model.columns = {name: replace(c, values=np.zeros(0)) for name, c in model.columns.items()}
        return vars(self) | {"model": model, "_latest": self._latest._replace(model=model)}


def _columns_written(context: Context) -> dict[str, str]:
    """The names in the equations that can only be columns, each with a place where it stands."""
    scope, found = context.scope, {}
    others = {*scope.variables, *scope.definitions, *scope.factors, *scope.parameters}
    others.update(context.entries["columns"])
    entries = [item for table in _EQUATION_TABLES for item in context.entries[table].items()]
    for owner, entry in [*entries, *equations_in(context.entries["sampling"]).items()]:
        with at(entry.place):
            for name, quoted in names_written(owner, entry.value, scope.factors).items():
                if quoted or not (name in others or is_reserved(name)):
                    found[name] = entry.place
    return dict(sorted(found.items()))


def _read(
    file: Any, options: dict[str, Any], hidden: list[str], wanted: Collection[str]
) -> tuple[dict[str, PopulationColumn], Population]:
    """A hidden column is read only if an equation uses it, so that no other costs any rows."""

    def without(unread: list[str]) -> tuple[dict[str, PopulationColumn], Population]:
        try:
            exclude = [*options.get("exclude", ()), *unread]
            return read_file(file, options | {"exclude": exclude}, wanted)
        except CovselError as error:
            keys = " or ".join(["exclude"] * ("exclude" in options) + ["hidden"] * bool(unread))
            key, colon, rest = str(error).partition(":")
            raise CovselError(f"{keys if key == 'exclude' else key}{colon}{rest}") from None

    unread = [word for word in hidden if not _fitting(word, wanted)]
    columns, table = without(unread)
    with in_study_file():
        hidden = names.find_all(hidden, [*columns, *table.left_out], "hidden")
    if any(table.left_out.get(name) != "excluded" for name in hidden if name not in wanted):
        columns, table = without([name for name in hidden if name not in wanted])
    if len(columns) > MOST_VARIABLES:
        raise CovselError(f"The limit is {MOST_VARIABLES:,} variables.")
    unseen = {*hidden, *(f"{name} (missing)" for name in hidden)}
    return {
        name: replace(column, name=unreserved(name, columns), hidden=name in unseen)
        for name, column in columns.items()
    }, table


def _fitting(word: str, known: Collection[str]) -> list[str]:
    with suppress(CovselError):
        return names.find_all([word], list(known), "hidden")
    return []


def _described(column: PopulationColumn) -> str:
    levels = f" ({listing(column.levels, 100)})" * bool(column.levels)
    return f"{digest([column])}, {column.kind}{levels}"
