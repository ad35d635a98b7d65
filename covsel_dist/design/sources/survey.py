"""One pass over a folder's files, which meets every error and keeps only a few numbers of each."""

import itertools
import math
from array import array
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from covsel_dist.core.effects import ESTIMANDS, SCALES
from covsel_dist.core.errors import CovselError, listing
from covsel_dist.core.rows import Array
from covsel_dist.design.equations.blocks import MOST_VARIABLES
from covsel_dist.design.equations.model import MOST_ARMS
from covsel_dist.design.sources.pitfalls import answers_among_covariates, evidence_of_swap
from covsel_dist.design.sources.pooling import PooledColumn
from covsel_dist.design.sources.ready_table import ReadyTable, TableReader
from covsel_dist.design.sources.source import Data, Overlap
from covsel_dist.design.truth.effects import (
    Comparison,
    UnknownEffectError,
    common_effect,
    weighted_effect,
)

_MOST_WARNINGS = 5
_SWAPPED = 5  # standard errors by which the outcome must fit the other arm's column better


@dataclass(frozen=True, slots=True)
class File:
    path: Path
    digest: str
    rows: int


class Survey:
    """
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
            self.warnings += answers_among_covariates(table)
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
        self._swap += evidence_of_swap(table)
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


def survey_files(paths: list[Path], reader: TableReader) -> Survey:
    kept: set[str] = set()
    while True:
        survey = Survey(kept)
        for path in paths:
            table = reader.read(path, kept)
            for name in sorted(kept & table.left_out.keys()):
                raise CovselError(
                    f"{path.name}: '{name}' is {table.left_out[name]}, unlike in other files. To "
                    f'leave it out of all, give exclude = ["{name}"].'
                )
            survey.add(path, table, reader)
        if not survey.disputed():
            survey.settle(reader)
            return survey
        kept = kept | survey.disputed()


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


def _comparisons(arms: int) -> list[Comparison]:
    contrasts = list(itertools.permutations(range(arms), 2))
    return [Comparison(e, (a, b), s) for e in ESTIMANDS for a, b in contrasts for s in SCALES]
