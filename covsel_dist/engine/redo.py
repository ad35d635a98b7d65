"""`--redo`: which stored results a run discards, and which it keeps.

A run discards what it is going to compute again, and no more. The exception is a method, an
estimator, a measure or a scenario that has been edited: a store holds one version of each, so all
of the old one has to go.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from covsel_dist.core.errors import CovselError, either, listing, option, suggest
from covsel_dist.design.study import Study
from covsel_dist.store.block import Block, Score
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.schema import NO_SELECTION, PENDING
from covsel_dist.store.storage import Storage


class StoredCells(NamedTuple):
    """The stored replicates of one estimate, or of one selection if there is no estimator.

    With a `measure` they are its scores of that estimate, or of that selection's set.
    """

    scenario: str
    method: str
    set: str | None
    estimator: str | None
    replicates: int
    measure: str | None = None


def labels_to_redo(study: Study, patterns: Iterable[str]) -> set[str]:
    """The study's methods, estimators, measures and scenarios that these labels or globs name."""
    known, labels = [*study.methods, *study.estimators, *study.measures, *study.scenarios], set()
    for pattern in patterns:
        # "aipw" stands for its further contrasts, such as "aipw:2-0", too.
        found = {x for x in study.estimators if x.startswith(f"{pattern}:")}
        found |= {pattern} if pattern in known else {x for x in known if fnmatchcase(x, pattern)}
        if not found:
            raise CovselError(
                f"Cannot redo '{pattern}': the study has no such method, estimator"
                f"{', measure' * bool(study.measures)} or scenario. " + suggest(pattern, known)
            )
        labels |= found
    return labels


class Redo:
    """The results that a store holds under some labels, set against what this run computes.

    Attributes
    ----------
    replaced : the labels of which nothing is kept, so that it does not matter if they were edited
    """

    def __init__(self, study: Study, manifest: Manifest, labels: Collection[str]) -> None:
        self._study, self._manifest, self.labels = study, manifest, labels
        self._computed: set[tuple[str | None, ...]] = {
            (label, *cell)
            for label, scenario in (study.scenarios.items() if labels else ())
            for cell in [
                *study.cells(scenario),
                *((method, None, None) for method in study.methods_for(scenario)),
                *((m, s, e or None, measure) for m, s, e, measure in study.scores(scenario)),
            ]
        }
        self._named = [s for s in _stored(manifest) if self._names(s)] if labels else []
        self.replaced = set(labels)
        for cells in self._named:
            # Under a stopping rule, only the first round is sure to be computed.
            if not self._is_computed(cells) or self._exceeds(cells, study.document.replicates):
                self.replaced -= {cells.measure} if cells.measure else self._names(cells)

    def replace_edited(
        self, edited: Collection[str], store: Storage, scenarios: bool, replicates: bool
    ) -> None:
        """Keep nothing of these labels, unless the run was limited to some of their results.

        `scenarios` and `replicates` say whether it was given those options.
        """
        for label in sorted(edited):
            own = [cells for cells in self._named if label in self._names(cells)]
            elsewhere = [s for s in own if scenarios and s.scenario not in self._study.scenarios]
            further = [s for s in own if replicates and self._has_further(s)]
            if not elsewhere and not further:
                continue
            ways = [f"leave out {either('--scenario', 'scenarios=')}"] * bool(elsewhere)
            if further:
                ways.append(f"give {option('replicates', max(s.replicates for s in further))}")
            raise CovselError(
                f"{label} has changed, and {store} has results of its old version that this run "
                f"would not compute again: {self._describe(elsewhere + further)}. A store cannot "
                f"hold both versions. Nothing was written. To replace them all, "
                f"{' and '.join(ways)}. To keep them, give the new version another label, or "
                f"choose another store with {option('store')}."
            )
        self.replaced |= set(edited)

    def warnings(self) -> Iterator[str]:
        """Of the results under these labels that the run will not compute again."""
        left = [s for s in self._named if not self._is_computed(s) or self._has_further(s)]
        lost = dict.fromkeys(s for s in left if self._is_withdrawn(s) or self._loses_selection(s))
        if lost:
            yield (
                "These results rest on what is being redone, so they are discarded too, and the "
                f"study as it stands does not compute them again: {self._describe(lost)}."
            )
        if kept := [cells for cells in left if cells not in lost]:
            yield f"These results lie outside this run, and are not redone: {self._describe(kept)}."

    def withdraw(self) -> None:
        """Take what is replaced out of the manifest, so that an audit clears its cells."""
        for cells in filter(self._is_withdrawn, self._named):
            record, method = self._manifest.scenarios[cells.scenario], cells.method
            if cells.measure:
                _prune(
                    record.scores, [cells.measure, method, cells.estimator or "", str(cells.set)]
                )
            elif cells.estimator is None:
                del record.selections[method]
                record.method_sets.pop(method, None)
            else:
                _prune(record.estimates, [method, cells.estimator, str(cells.set)])
        for scenario, record in self._manifest.scenarios.items():
            for label in list(record.effects):
                if self.replaced & {scenario, label}:
                    del record.effects[label]

    def reopen(self, block: Block) -> None:
        """Make pending the other cells that are computed again."""
        labels = self._manifest.labels
        for cells in self._named:
            if cells.scenario == block.scenario and self._is_reopened(cells):
                columns = np.flatnonzero(block.replicates < self._most(cells))
                m = labels["method"].index(cells.method)
                if cells.measure:
                    e = labels["estimator"].index(cells.estimator) if cells.estimator else -1
                    s, k = (
                        labels["set"].index(str(cells.set)),
                        labels["measure"].index(cells.measure),
                    )
                    score = Score(0, m, s, e, k)
                    block[score.scoring.status][score.where[:-1]][columns] = PENDING
                elif cells.set is None or cells.estimator is None:
                    block["selection_status"][m, columns] = PENDING
                else:
                    s = labels["set"].index(cells.set)
                    e = labels["estimator"].index(cells.estimator)
                    block["status"][m, s, e, columns] = PENDING

    def replicates(self) -> dict[str, int]:
        """By scenario, how many it takes to fill all that is reopened."""
        counts: dict[str, int] = {}
        for cells in filter(self._is_reopened, self._named):
            count = min(cells.replicates, self._most(cells))
            counts[cells.scenario] = max(count, counts.get(cells.scenario, 0))
        return counts

    def _is_reopened(self, cells: StoredCells) -> bool:
        return self._is_computed(cells) and not self._is_withdrawn(cells)

    def _names(self, cells: StoredCells) -> set[str]:
        method = None if cells.method == NO_SELECTION else cells.method
        names = cells.scenario, method, cells.estimator, cells.measure
        return {x for x in names if x and x in self.labels}

    def _is_computed(self, cells: StoredCells) -> bool:
        return (*cells[:4], *filter(None, [cells.measure])) in self._computed

    def _most(self, cells: StoredCells) -> int:
        scenario = self._study.scenarios.get(cells.scenario)
        return self._study.most_replicates(scenario) if scenario else cells.replicates

    def _exceeds(self, cells: StoredCells, count: int) -> bool:
        """Whether it has a replicate beyond so many. A part may have none there."""
        held = self._manifest.share.replicates(cells.scenario, cells.replicates)
        return bool(held) and held[-1] >= min(count, self._most(cells))

    def _has_further(self, cells: StoredCells) -> bool:
        return self._exceeds(cells, cells.replicates)

    def _loses_selection(self, cells: StoredCells) -> bool:
        """Whether it is an estimate that the study lacks, on a set that is selected again.

        Or it is a score that the study lacks, of something that is computed again.
        """
        if cells.measure:
            judged = cells._replace(measure=None, set=cells.estimator and cells.set)
            is_gone = self._is_computed(judged) or self._is_withdrawn(judged)
            return bool(self._names(judged)) and is_gone and not self._is_computed(cells)
        selected_again = (cells.scenario, cells.method, None, None) in self._computed
        named = self._names(cells._replace(estimator=None))
        return bool(named) and selected_again and not self._is_computed(cells)

    def _is_withdrawn(self, cells: StoredCells) -> bool:
        orphaned = self._loses_selection(cells) and not self._has_further(cells)
        return orphaned or bool(self._names(cells) & self.replaced)

    def _describe(self, several: Iterable[StoredCells]) -> str:
        """As in "aipw, lasso in n=80; aipw in n=60 from replicate 100 on"."""
        groups: dict[tuple[str, str], dict[str, None]] = {}
        for cells in several:
            beyond = self._is_computed(cells)
            start = f" from replicate {self._most(cells):,} on" if beyond else ""
            label = cells.estimator or cells.method
            if cells.estimator and cells.method != NO_SELECTION:
                label += f" after {cells.method}"
            groups.setdefault((cells.scenario, start), {})[cells.measure or label] = None
        places: dict[tuple[str, str], list[str]] = {}
        for (scenario, start), labels in groups.items():
            places.setdefault((listing(labels, 6), start), []).append(scenario)
        return "; ".join(f"{what} in {listing(x)}{start}" for (what, start), x in places.items())


def _stored(manifest: Manifest) -> Iterator[StoredCells]:
    for scenario, record in manifest.scenarios.items():
        for method, count in record.selections.items():
            yield StoredCells(scenario, method, None, None, count)
        for method, estimators in record.estimates.items():
            for estimator, counts in estimators.items():
                for label, count in counts.items():
                    yield StoredCells(scenario, method, label, estimator, count)
        for measure, method, label, estimator, count in record.asked_scores():
            yield StoredCells(scenario, method, label, estimator or None, count, measure)


def _prune(tree: dict[str, Any], path: Sequence[str]) -> None:
    """Delete an entry of nested dicts, with those that it leaves empty."""
    if path[1:]:
        _prune(tree[path[0]], path[1:])
    if not (path[1:] and tree[path[0]]):
        del tree[path[0]]
