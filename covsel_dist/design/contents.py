"""What a study holds: its scenarios, methods and estimators, and the cells that they make."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from covsel_dist.design.document import MOST_REPLICATES, Document
from covsel_dist.design.estimators import StudyEstimator
from covsel_dist.design.grid import matches
from covsel_dist.design.measures import StudyMeasure
from covsel_dist.design.methods import StudyMethod
from covsel_dist.design.scenario import Computed, Scenario
from covsel_dist.design.study_file import StudyFile
from covsel_dist.selection.algorithms import ONE_SET, UNION, adjustment_sets, set_labels
from covsel_dist.store.schema import NO_SELECTION


@dataclass(frozen=True, eq=False)
class Study:
    file: StudyFile
    document: Document
    scenarios: dict[str, Scenario]
    methods: dict[str, StudyMethod]
    estimators: dict[str, StudyEstimator]
    grid_size: int  # the number of scenarios, chosen or not
    warnings: list[str]  # of what is legal, but surely not meant
    measures: dict[str, StudyMeasure] = field(default_factory=dict)

    def replicates(self, scenario: Scenario) -> int:
        """How many to run, or under a stopping rule to start with."""
        return min(self.document.replicates, scenario.source.table_count or MOST_REPLICATES)

    def most_replicates(self, scenario: Scenario) -> int:
        stop = self.document.stop
        most = stop.max_replicates if stop else self.document.replicates
        return min(most, scenario.source.table_count or MOST_REPLICATES)

    def continuing(self, stored: Mapping[str, Mapping[str, str]]) -> "Study":
        """The study as it carries on from a store with these descriptions of its scenarios."""
        scenarios = dict(self.scenarios)
        for label, old in self.scenarios.items():
            if label in stored and (new := old.source.continuing(stored[label])) is not old.source:
                # Its levels may have other codes, under which the subgroups' effects are kept.
                scenarios[label] = replace(old, source=new, _computed=Computed())
        return replace(self, scenarios=scenarios)

    def sets(self, scenario: Scenario, method: str | None = None) -> list[str]:
        """The labels of the sets that a method stores in a scenario, or that any does."""
        if method is not None and self.methods[method].one_set:
            return ["X", ONE_SET]
        labels = self.methods_for(scenario) if method is None else [method]
        further = further_sets(self.document, (self.methods[label] for label in labels))
        return [*set_labels(scenario.source.arms), *further]

    def adjustment_sets(self, method: str) -> tuple[str, ...]:
        """Those of a method's sets that an estimator can be run on."""
        if method == NO_SELECTION:
            return ("X",)
        return adjustment_sets(self.methods[method].one_set, _asks_for_union(self.document))

    def methods_for(self, scenario: Scenario) -> list[str]:
        return [label for label, m in self.methods.items() if matches(m.when, scenario.factors)]

    def cells(self, scenario: Scenario) -> list[tuple[str, str, str]]:
        """The method, set and estimator of each estimate in one replicate."""
        return [
            (method, adjusted, label)
            for method in (NO_SELECTION, *self.methods_for(scenario))
            for label, estimator in self.estimators.items()
            if estimator.applies(scenario)
            for adjusted in estimator.sets(method, self.adjustment_sets(method))
        ]

    def scores(self, scenario: Scenario) -> list[tuple[str, str, str, str]]:
        """The method, set, estimator and measure of each score. A set's has the estimator ""."""
        if not self.measures:
            return []
        judged: list[tuple[str, str, tuple[str, ...]]] = [
            (method, label, ())
            for method in self.methods_for(scenario)
            for label in self.sets(scenario, method)
            if label != "X"
        ]
        judged += [(m, s, (e, self.estimators[e].entry)) for m, s, e in self.cells(scenario)]
        return [
            (method, label, next(iter(estimator), ""), name)
            for method, label, estimator in judged
            for name, measure in self.measures.items()
            if measure.judges(scenario, method, label, estimator)
        ]


def _asks_for_union(document: Document) -> bool:
    return any(UNION in (table.sets or ()) for table in document.estimators.values())


def further_sets(document: Document, methods: Iterable[StudyMethod]) -> list[str]:
    """The sets that these methods give beyond the algorithms' own."""
    one_set = {method.one_set for method in methods}
    union = False in one_set and _asks_for_union(document)
    return [UNION] * union + [ONE_SET] * (True in one_set)
