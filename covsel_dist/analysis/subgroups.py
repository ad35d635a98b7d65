"""The recommended estimator's effect in each subgroup, and whether those effects differ."""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from covsel_dist.analysis.diagnostics import overlap_in_subgroup, poor_subgroups
from covsel_dist.analysis.effects import Effects, contrasts
from covsel_dist.analysis.findings import Results, SubgroupRow, SubgroupTest
from covsel_dist.analysis.progress import Progress
from covsel_dist.core.errors import CovselError, listing, option
from covsel_dist.core.sample import OWN_LEVEL, Sample, sharing
from covsel_dist.estimation.answers import estimate_with_means
from covsel_dist.estimation.heterogeneity import LevelEffect, WaldTest, equality_of
from covsel_dist.estimation.influence import limits
from covsel_dist.estimation.subgroups import divided_by, pools
from covsel_dist.tables.cells import shown
from covsel_dist.tables.covariates import as_matrix
from covsel_dist.tables.subgroups import Division


def estimate_subgroups(effects: Effects, progress: Progress) -> tuple[Results, list[str]]:
    """For each column of `by` and contrast, a row for every level and one test; and warnings."""
    rows: list[SubgroupRow] = []
    tests: list[SubgroupTest] = []
    said: list[str] = []
    for name, division in effects.table.by.items():
        progress.begin(f"Estimating by {name}")
        column = _Column(effects, name, division)
        for contrast in contrasts(len(effects.table.arms)):
            own, test = column.estimate(effects.sample(effects.adjust_for, contrast))
            rows += own
            tests.append(test)
        said += column.warnings()
    return {"subgroups": rows, "subgroup_tests": tests} if rows else {}, said


class _Column:
    """The subgroups of one column. All its levels and contrasts share their fits."""

    def __init__(self, effects: Effects, name: str, division: Division) -> None:
        self._effects, self._name, self._division = effects, name, division
        self._fits: dict[Any, Any] = {}
        self._scores: dict[Any, Any] = {}
        self._said: list[str] = []
        self._refused: list[str] = []
        self._further = sorted(self._selected_within())

    def estimate(self, sample: Sample) -> tuple[list[SubgroupRow], SubgroupTest]:
        table, groups = self._effects.table, self._division.groups
        added = [name for name in self._further if name not in sample.covariates.names]
        names = [*sample.covariates.names, *added]
        sample = replace(sample, covariates=table.covariates.take(names))
        sample = divided_by(sample, as_matrix([groups]))
        contrast = [table.arms[level] for level in sample.contrast]
        rows, answers = [], {}
        for code in self._division.order:
            level = groups.levels[code]
            row, answer = self._level(replace(sample, level=code), level, contrast)
            rows.append(row)
            if answer and answer.found.se > 0:
                answers[level] = answer
        pair = f" for {' against '.join(map(shown, contrast))}" * (len(table.arms) > 2)
        self._said += poor_subgroups(rows, sample.estimand, pair)
        self._refused += _refusals(rows, pair)
        found = equality_of(list(answers.values())) if len(answers) > 1 else None
        return rows, SubgroupTest(
            column=self._name,
            contrast=contrast,
            levels=list(answers),
            **(found._asdict() if found else dict.fromkeys(WaldTest._fields)),  # type: ignore[typeddict-item]
            cut=self._division.cut,
            pooled=pools(self._effects.estimation.recommended, sample),
            added=added,
        )

    def warnings(self) -> list[str]:
        if refused := self._refused.copy():
            refused[-1] += (
                f" To join subgroups, cut elsewhere, as in {option('by', f'{self._name}=POINT')}."
                if self._division.cut
                else " Small levels can be joined in the file."
            )
        return list(dict.fromkeys([*refused, *self._said]))

    def _selected_within(self) -> set[str]:
        """A covariate that confounds in one level, or in opposite ways in two, may show no effect
        in the whole table. So the set is selected again in each."""
        effects, groups, found = self._effects, self._division.groups, set[str]()
        reselect = effects.sample(effects.adjust_for, (1, 0)).reselect
        for code in range(len(groups.levels)) if reselect else ():
            assert reselect
            with suppress(CovselError), warnings.catch_warnings(action="ignore"):  # too few rows
                found.update(reselect(np.flatnonzero(groups.values == code)).names)
        return found

    def _level(
        self, sample: Sample, level: str, contrast: list[str]
    ) -> tuple[SubgroupRow, LevelEffect | None]:
        estimation = self._effects.estimation
        row = SubgroupRow(
            column=self._name,
            level=level,
            estimate=None,
            se=None,
            lower=None,
            upper=None,
            contrast=contrast,
            rows=[int((sample.subgroup & (sample.treatment == t)).sum()) for t in sample.contrast],
            effective_rows=None,
            thin_share=None,
            clipped=0,
            reason=None,
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                found, splits = estimate_with_means(
                    estimation.recommended, sharing(sample, self._fits)
                )
            except CovselError as error:
                row["reason"] = str(error)
                return row, None
        self._said += _heard(caught, f"{estimation.recommended.name} by {shown(self._name)}")
        # The extra numbers of a user's function may mean anything.
        plain = found if splits else replace(found, extra={})
        lower, upper = limits(plain, sample.scale, estimation.confidence)
        if not splits and not math.isnan(found.lower) and estimation.confidence == OWN_LEVEL:
            lower, upper = found.lower, found.upper
        row |= {"estimate": found.estimate, "se": found.se, "lower": lower, "upper": upper}
        row["clipped"] = found.clipped
        with suppress(CovselError), warnings.catch_warnings(action="ignore"):
            overlap = overlap_in_subgroup(sharing(replace(sample), self._scores))
            row["effective_rows"] = overlap["effective_rows"]["weighted"]
            row["thin_share"] = overlap["thin_share"]
        return row, LevelEffect(sample, found, splits)


def _refusals(rows: list[SubgroupRow], pair: str) -> Iterator[str]:
    """A warning for each reason that levels of one column have no estimate."""
    for reason in dict.fromkeys(row["reason"] for row in rows if row["reason"]):
        first, *others = refused = [row for row in rows if row["reason"] == reason]
        levels = listing((shown(row["level"]) for row in refused), 6)
        if not others:
            arms = zip(first["rows"], map(shown, first["contrast"]), strict=True)
            levels += f" (rows: {' and '.join(f'{count:,} of {arm}' for count, arm in arms)})"
        yield f"There is no estimate{pair} where {shown(first['column'])} is {levels}. {reason}"


def _heard(caught: list[warnings.WarningMessage], who: str) -> Iterator[str]:
    for one in caught:
        if not issubclass(one.category, DeprecationWarning | FutureWarning | ResourceWarning):
            yield f"{who}: {one.message}"
