"""From a study's entries to its scenarios.

Each scenario gathers its entries from the study and its cases, and those choose its source of
tables. Each distinct design is tried out once.
"""

import json
import re
from collections.abc import Collection, Iterator

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.design.document import DesignTables, Document
from covsel_dist.design.equations.expression import (
    MOST_VARIABLES,
    expand,
    is_reserved,
    natural_order,
)
from covsel_dist.design.equations.scope import Scope
from covsel_dist.design.grid import MOST_ROWS, Factors, matches
from covsel_dist.design.locations import Entry, LocatedError, at
from covsel_dist.design.scenario import Computed, Scenario
from covsel_dist.design.sources.equations import Equations
from covsel_dist.design.sources.folder import Folder
from covsel_dist.design.sources.generator import Generator
from covsel_dist.design.sources.population import Resampled
from covsel_dist.design.sources.source import Context, Source
from covsel_dist.design.truth.effects import declarable
from covsel_dist.design.truth.target_sets import TargetSets
from covsel_dist.plugins.loading import Loader

MOST_VALUES = 200_000_000  # rows times covariates and columns

_NAMESPACE = ("covariates", "unobserved", "definitions", "columns", "parameters")

# The first whose own table has entries is taken, and otherwise the last.
SOURCES: tuple[type[Source], ...] = (Folder, Generator, Resampled, Equations)


class ScenarioBuilder:
    """Makes the scenarios of one study, and notes what its warnings need.

    Attributes
    ----------
    defined : the place of each definition and unobserved variable
    used : the names that any equation or generator has used
    warnings : with the scenarios that each is about
    """

    def __init__(self, document: Document, loader: Loader) -> None:
        self._document, self._loader = document, loader
        self._tried: dict[str, tuple[Source, list[str], Computed]] = {}
        self._read: dict[str, object] = {}
        self.defined: dict[str, str] = {}
        self.used: set[str] = set()
        self.warnings: dict[str, list[str]] = {}

    def build(self, label: str, factors: Factors, further_sets: Collection[str]) -> Scenario:
        """`further_sets` are those beyond the algorithms' own that the study has here."""
        entries = _gather(self._document, factors)
        for table in ("definitions", "unobserved", "parameters"):
            self.defined |= {name: entry.place for name, entry in entries[table].items()}
        variables = entries["covariates"] | entries["unobserved"]
        scope = Scope(factors, entries["definitions"], variables, set(entries["parameters"]))
        source = _make_source(Context(entries, scope, self._loader, self._read))
        factors = factors | {"n": source.rows(factors.get("n"))}
        if source.test_rows > MOST_ROWS:
            place = entries["sampling"]["test_rows"].place
            raise LocatedError(place, f"The limit is {MOST_ROWS:,} rows.")
        rows, width = factors["n"] + source.test_rows, len(source.names) + len(entries["columns"])
        if rows * width > MOST_VALUES:
            raise LocatedError(
                "n",
                f"A table would have {rows:,} rows of {width:,} covariates and further columns, "
                f"and the limit is {MOST_VALUES:,} values.",
            )
        key = json.dumps([source.description, source.code], sort_keys=True)
        if key not in self._tried:
            with np.errstate(all="ignore"):  # what overflows is refused by name, or is harmless
                self._tried[key] = source, source.try_out(factors["n"]), Computed()
        source, warnings, computed = self._tried[key]
        stated = entries["truth"]
        declared = {
            comparison: Entry(scope.constant(entry), entry.place)
            for name, comparison in declarable().items()
            if (entry := stated.pop(name, None))
        }
        target_sets = TargetSets(
            source.names, source.arms, source.graph, stated, scope, further_sets
        )
        self.used |= scope.used
        for warning in dict.fromkeys([*scope.warnings.values(), *warnings]):
            self.warnings.setdefault(warning, []).append(label)
        return Scenario(label, factors, source, target_sets, declared, computed)


def _gather(document: Document, factors: Factors) -> dict[str, dict[str, Entry]]:
    """The entries of each table, with blocks written out.

    A case overrides another only if it names all of the other's factors and more, so the order of
    the cases never matters.
    """
    layers: list[tuple[str, set[str], DesignTables]] = [("", set(), document)]
    for k, case in enumerate(document.case, 1):
        if matches(case.when, factors):
            layers.append((f"case {k}, ", set(case.when), case))
    offers: dict[tuple[str, str], list[tuple[set[str], str, Entry]]] = {}
    for prefix, named, design in layers:
        for table, key, entry in _entries(design, prefix, factors):
            space = "names" if table in _NAMESPACE else table
            offers.setdefault((space, key), []).append((named, table, entry))
            if len(offers) > 3 * MOST_VARIABLES:
                raise LocatedError(entry.place, f"The limit is {MOST_VARIABLES:,} variables.")
    tables: dict[str, dict[str, Entry]] = {table: {} for table in DesignTables.model_fields}
    for (_, key), rivals in offers.items():
        (table, entry), *others = [
            (table, entry)
            for named, table, entry in rivals
            if not any(named < other for other, _, _ in rivals)
        ]
        for other_table, other in others:
            if (other_table, other.value) != (table, entry.value):
                raise LocatedError(
                    other.place,
                    f"'{key}' is also set by {entry.place}. Keep one. A case overrides another "
                    "only if its `when` names more factors.",
                )
        tables[table][key] = entry
    if len(tables["covariates"]) + len(tables["unobserved"]) > MOST_VARIABLES:
        raise LocatedError("covariates", f"The limit is {MOST_VARIABLES:,} variables.")
    return tables


def _entries(
    design: DesignTables, prefix: str, factors: Factors
) -> Iterator[tuple[str, str, Entry]]:
    for table in DesignTables.model_fields:
        for key, value in getattr(design, table).items():
            entry = Entry(value, f"{prefix}{table}.{key:.60}")
            with at(entry.place):
                keys = [key]
                if table in _NAMESPACE:
                    keys = [_unclaimed(name, factors) for name in expand(key, factors)]
                elif table == "sampling" and re.fullmatch(r"missing\..*(\.\.|,|\{).*", key):
                    keys = [f"missing.{x}" for x in expand(key.removeprefix("missing."), factors)]
                elif table == "correlations":
                    members = expand(key, factors)
                    if len(set(members)) < len(members) or (len(members) < 2 and "{" not in key):
                        raise CovselError('Name two or more different covariates: "X1, X2" = 0.5.')
                    # Only under ar1 does their order matter.
                    ordered = members if "ar1" in str(value) else sorted(members, key=natural_order)
                    keys = [", ".join(ordered)] if len(members) > 1 else []
            yield from ((table, one, entry) for one in keys)


def _unclaimed(name: str, factors: Factors) -> str:
    if is_reserved(name):
        raise CovselError(f"{name} is the treatment or an outcome, and goes under [equations].")
    if name in factors or name in ("and", "or", "not"):
        raise CovselError(f"'{name}' is already a grid factor or an operator. Choose another name.")
    return name


def _make_source(context: Context) -> Source:
    """The source that a scenario's entries ask for."""
    entries = context.entries
    kind = next((kind for kind in SOURCES if entries[kind.reads[0]]), SOURCES[-1])
    for table in dict.fromkeys(table for other in SOURCES for table in other.reads):
        for entry in () if table in kind.reads else entries[table].values():
            raise LocatedError(
                entry.place, f"A scenario has [{kind.reads[0]}] or [{table}], not both."
            )
    if kind.needs_n and "n" not in context.scope.factors:
        raise LocatedError("n", "The sample size is missing. Add n = 500, or n = [500, 1000].")
    return kind(context)
