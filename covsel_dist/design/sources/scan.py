"""One pass over a folder's files before a run.

It meets every error, gives each column one kind and one list of levels over all the files, and
keeps only a few numbers of each.
"""

import itertools
import math
import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import numpy as np

from covsel_dist.core.effects import ESTIMANDS, SCALES
from covsel_dist.core.errors import CovselError, listing
from covsel_dist.core.rows import Array, Kind
from covsel_dist.design.equations.expression import MOST_VARIABLES
from covsel_dist.design.equations.model import MOST_ARMS
from covsel_dist.design.equations.scope import PopulationColumn
from covsel_dist.design.sources.ready_table import ReadyTable, TableReader
from covsel_dist.design.sources.source import Data, Overlap
from covsel_dist.design.truth.effects import (
    Comparison,
    UnknownEffectError,
    common_effect,
    weighted_effect,
)

_MOST_UNLABELLED = 10  # values that a single table's numbers may have and count as categories
_MOST_LEVELS = 500

Level = str | float

_MOST_WARNINGS = 5
_SWAPPED = 5  # standard errors by which the outcome must fit the other arm's column better
# As the collections of ready tables call what no real table has.
_ANSWERS = re.compile(
    r"(y|mu|ey)[ ._(]*[01]\)?|y[ ._]*(c?f|c?factual|counterfactual|obs)|ite|c?ate|tau|ps"
    r"|(true[ ._]*)?(propensity|pscore)([ ._]*score)?",
    re.IGNORECASE,
)


class PooledColumn:
    """Takes in the column of each file in turn, and keeps none of its values."""

    def __init__(self, name: str, stated: bool) -> None:
        self._name, self._category = name, stated
        self._first_with: dict[str, str] = {}  # the first file with text, numbers, and each kind
        self._numbers: set[float] = set()
        self._labels: set[str] = set()
        self._before: dict[Level, set[Level]] = {}
        self._case_matters = False
        self.kind: Kind = "continuous"
        self.levels: list[Level] = []

    def add(self, column: PopulationColumn, file: str) -> None:
        self._first_with.setdefault("text" if column.is_text else "numbers", file)
        self._first_with.setdefault(column.kind, file)
        self._numbers.update(column.numbers)
        self._labels.update(column.levels)
        self._case_matters |= len(set(map(str.casefold, column.levels))) < len(column.levels)
        labelled = any(not _is_number(label) for label in column.levels)
        self._category |= labelled or len(column.levels) > _MOST_UNLABELLED
        if column.kind == "ordered":
            for k, label in enumerate(column.levels[1:]):
                self._before.setdefault(label, set()).add(column.levels[k])

    @property
    def is_text(self) -> bool:
        return "text" in self._first_with

    def settle(self) -> None:
        """A column is a category only if every file's is, and a level keeps one code throughout."""
        seen = self._first_with
        if "continuous" in seen and "text" in seen:
            raise CovselError(
                f"'{self._name}' holds text in {seen['text']} and measurements in "
                f'{seen["continuous"]}. Correct one of them, or give exclude = ["{self._name}"].'
            )
        if "continuous" in seen or (len(self._numbers) > _MOST_UNLABELLED and not self._category):
            return
        self.kind = "ordered" if "ordered" in seen else "unordered"
        if "text" not in seen:
            self.levels = sorted(self._numbers)
        else:
            order: dict[Level, set[Level]] = {self._key(label): set() for label in self._labels}
            for label, lower in self._before.items():
                order[self._key(label)] |= set(map(self._key, lower))
            self.levels = self._in_order(order) if self._before else sorted(order, key=str)
        if len(self.levels) > _MOST_LEVELS:
            raise CovselError(
                f"'{self._name}' has {len(self.levels):,} levels over all files, and the limit is "
                f'{_MOST_LEVELS}. Give exclude = ["{self._name}"].'
            )

    def codes(self, column: PopulationColumn, levels: Sequence[Level]) -> Array:
        """One file's values as methods see them."""
        if self.kind == "continuous":
            return column.numbers_at()
        own = map(self._key, column.levels) if "text" in self._first_with else column.numbers
        return np.array([levels.index(level) for level in own], float)[column.values.astype(int)]

    def _key(self, label: Level) -> Level:
        return label if self._case_matters else str(label).casefold()

    def _in_order(self, lower: dict[Level, set[Level]]) -> list[Level]:
        sorter = TopologicalSorter(lower)
        levels: list[Level] = []
        with suppress(CycleError):
            sorter.prepare()
            while len(ready := sorter.get_ready()) == 1:
                levels += ready
                sorter.done(*ready)
        if len(levels) < len(lower):
            raise CovselError(
                f"The files do not settle the order of the levels of '{self._name}'. Give "
                f'unordered = ["{self._name}"].'
            )
        return levels


def _is_number(label: str) -> bool:
    try:
        float(label)
    except ValueError:
        return False
    return True


@dataclass(frozen=True, slots=True)
class File:
    """One of the folder's files, with a digest of what it holds."""

    path: Path
    digest: str
    rows: int


class FolderScan:
    """What has been learnt from a folder's files, which are added one at a time.

    Attributes
    ----------
    kept : the covariates that some file would leave out on a guess, and another not
    effects : each file's own, for every comparison that all of them have
    failures : for each of the others, why not
    """

    def __init__(self, kept: set[str]) -> None:
        self.kept = kept
        self.files: list[File] = []
        self.columns: dict[str, PooledColumn] = {}
        self.counts = np.zeros(MOST_ARMS)
        self.outcome_range = math.inf, -math.inf
        self.effects: dict[Comparison, array[float]] = {}
        self.failures: dict[Comparison, CovselError] = {}
        self.warnings: list[str] = []
        self._poor_rows, self._swap = 0.0, np.zeros(2)
        self._labels: set[str] = set()
        self._header: frozenset[str] = frozenset()
        self._left_out: set[str] = set()

    @property
    def shares(self) -> Array:
        return self.counts / self.counts.sum()

    @property
    def poor(self) -> float:
        return self._poor_rows / self.counts.sum()

    def add(self, path: Path, table: ReadyTable, reader: TableReader) -> None:
        rows = len(table.treatment)
        self._check_header(path, table)
        if reader.doses is not None:  # a dose has no levels, and so no effects to work out here
            table = replace(table, treatment=np.zeros(rows, int), potential=None)
        if not self.files and "covariates" not in reader.options:
            self.warnings += _answers_among_covariates(table)
        self.files.append(File(path, table.digest, rows))
        stated = reader.options.get("unordered", ())
        for name, column in table.covariates.items():
            if name not in self.columns:
                self.columns[name] = PooledColumn(name, name in stated)
            self.columns[name].add(column, path.name)
        self._left_out |= table.left_out.keys()
        self._labels |= {label.casefold() for label in table.treatment_labels}
        self.counts += np.bincount(table.treatment, minlength=MOST_ARMS)
        extremes = [table.outcome, self.outcome_range if len(self.files) > 1 else []]
        outcomes = np.concatenate(
            [*extremes, *([] if table.potential is None else table.potential)]
        )
        self.outcome_range = float(outcomes.min()), float(outcomes.max())
        self._poor_rows += (
            math.nan if table.scores is None else Overlap.of(table.scores).poor * rows
        )
        self._swap += _evidence_of_swap(table)
        for warning in table.warnings:
            if len(self.warnings) < _MOST_WARNINGS and not any(warning in w for w in self.warnings):
                self.warnings.append(f"{path.name}: {warning}")
        for comparison in _comparisons(0 if table.potential is None else len(table.potential)):
            try:
                if comparison not in self.failures:
                    effect = own_effect(table, comparison)
                    self.effects.setdefault(comparison, array("d")).append(effect)
            except CovselError as error:
                self.failures[comparison] = type(error)(f"{path.name}: {error}")

    def disputed(self) -> set[str]:
        return self._left_out & self.columns.keys()

    def settle(self, reader: TableReader) -> None:
        potential = reader.potential
        if not 1 <= len(self.columns) <= MOST_VARIABLES:
            raise CovselError(
                f"The files must have 1 to {MOST_VARIABLES:,} covariates. If those are in a file "
                'of their own, name it, as in covariate_file = "x.csv".'
            )
        for column in self.columns.values():
            column.settle()
        arms = max(2, len(potential), 1 + np.flatnonzero(self.counts)[-1])
        self.counts = self.counts[: arms if reader.doses is None else 1]
        if not self.counts.all():
            raise CovselError(
                f"No row of any file has the treatment {self.counts.argmin()}. Levels count from "
                "0. If there are two others, name one, as in treated = 2."
            )
        if len(self._labels) > 2:
            raise CovselError(
                f"The treatment has the levels {listing(sorted(self._labels), 6)}, and treated is "
                "for two. Code them 0, 1, 2 and so on."
            )
        if self._swap[0] > _SWAPPED * self._swap[1] ** 0.5:
            raise CovselError(
                f"The outcome of the treated follows '{potential[0]}', and that of the controls "
                f"'{potential[1]}'. The control's goes first: potential = "
                f'["{potential[1]}", "{potential[0]}"].'
            )

    def _check_header(self, path: Path, table: ReadyTable) -> None:
        names = frozenset([*table.covariates, *table.left_out])
        self._header = self._header or names
        if different := sorted(names ^ self._header):
            file = self.files[0].path.name
            here, there = (path.name, file) if different[0] in names else (file, path.name)
            raise CovselError(
                f"{here} has the column '{different[0]}' and {there} does not. All files must "
                "have the same columns."
            )


def scan_files(paths: list[Path], reader: TableReader) -> FolderScan:
    """Read every file, and again if they disagree on which columns are covariates."""
    kept: set[str] = set()
    while True:
        scan = FolderScan(kept)
        for path in paths:
            table = reader.read(path, kept)
            for name in sorted(kept & table.left_out.keys()):
                raise CovselError(
                    f"{path.name}: '{name}' is {table.left_out[name]}, unlike in other files. To "
                    f'leave it out of all, give exclude = ["{name}"].'
                )
            scan.add(path, table, reader)
        if not scan.disputed():
            scan.settle(reader)
            return scan
        kept = kept | scan.disputed()


def own_effect(table: Data | ReadyTable, comparison: Comparison) -> float:
    """The effect in a table's own rows, from their potential outcomes."""
    assert table.potential is not None
    first, second = table.potential[list(comparison.contrast)]
    if comparison.needs_scores and table.scores is None:
        if effect := common_effect(first, second, comparison):
            return effect.value
        raise UnknownEffectError('It takes the true scores. Name them, as in propensity = "e".')
    weights = comparison.weights(table.treatment, table.scores)
    return weighted_effect(first, second, weights, comparison)


def own_effects(table: Data, by: str) -> dict[Comparison, float]:
    """Every effect that the table has in each level of this covariate."""
    assert table.potential is not None
    found, codes = {}, table.covariates.take([by]).values[:, 0]
    for level in np.unique(codes).astype(int).tolist():
        part = table.take(np.flatnonzero(codes == level))
        for comparison in _comparisons(len(table.potential)):
            with suppress(CovselError):
                found[comparison._replace(by=by, level=level)] = own_effect(part, comparison)
    return found


def _comparisons(arms: int) -> list[Comparison]:
    contrasts = list(itertools.permutations(range(arms), 2))
    return [Comparison(e, (a, b), s) for e in ESTIMANDS for a, b in contrasts for s in SCALES]


def _answers_among_covariates(table: ReadyTable) -> Iterator[str]:
    """A warning of covariates that may be potential outcomes or true propensity scores."""
    secrets = [] if table.scores is None else list(table.scores)
    if table.potential is not None:
        first, second = table.potential[:2]
        secrets += [*table.potential, second - first, np.where(table.treatment, first, second)]
    secrets = [secret for secret in secrets if np.ptp(secret) > 1e-3 * abs(secret).max()]
    found = [
        name
        for name, column in table.covariates.items()
        if _ANSWERS.fullmatch(name) or any(np.allclose(column.numbers_at(), s) for s in secrets)
    ]
    if found:
        quoted = listing(f'"{name}"' for name in found)
        yield (
            f"Methods see {quoted}, which may give away the true effect or score. If so, give "
            f"hidden = [{quoted}]. If not, name the covariates under covariates."
        )


def _evidence_of_swap(table: ReadyTable) -> tuple[float, float]:
    """How much nearer the outcome is to the other arm's column, as a sum and a sum of squares."""
    if table.potential is None or len(table.potential) != 2:
        return 0.0, 0.0
    rows = np.arange(len(table.treatment))
    own, other = (table.potential[arm, rows] for arm in (table.treatment, 1 - table.treatment))
    gain = (table.outcome - own) ** 2 - (table.outcome - other) ** 2
    return float(gain.sum()), float(gain @ gain)
