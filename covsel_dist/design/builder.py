"""From a study's entries to its scenarios, with each distinct design tried once."""

import json
from collections.abc import Collection

import numpy as np

from covsel_dist.design.cases import gather
from covsel_dist.design.document import Document
from covsel_dist.design.equations.scope import Scope
from covsel_dist.design.grid import Factors
from covsel_dist.design.locations import Entry, LocatedError
from covsel_dist.design.scenario import Computed, Scenario
from covsel_dist.design.sources.choice import make_source
from covsel_dist.design.sources.source import Context, Source
from covsel_dist.design.truth.effects import declarable
from covsel_dist.design.truth.target_sets import TargetSets
from covsel_dist.plugins.loading import Loader

MOST_VALUES = 200_000_000  # rows times covariates


class ScenarioBuilder:
    """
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
        entries = gather(self._document, factors)
        for table in ("definitions", "unobserved", "parameters"):
            self.defined |= {name: entry.place for name, entry in entries[table].items()}
        variables = entries["covariates"] | entries["unobserved"]
        scope = Scope(factors, entries["definitions"], variables, set(entries["parameters"]))
        source = make_source(Context(entries, scope, self._loader, self._read))
        factors = factors | {"n": source.rows(factors.get("n"))}
        if (factors["n"] + source.test_rows) * len(source.names) > MOST_VALUES:
            raise LocatedError("n", f"The limit is {MOST_VALUES:,} values (n times covariates).")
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
        target_sets = TargetSets(source, stated, scope, further_sets)
        self.used |= scope.used
        for warning in dict.fromkeys([*scope.warnings.values(), *warnings]):
            self.warnings.setdefault(warning, []).append(label)
        return Scenario(label, factors, source, target_sets, declared, computed)
