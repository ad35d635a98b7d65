"""The selected sets of one table, and how much they owe to the threshold and to chance."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from covsel_dist.analysis.findings import Results
from covsel_dist.analysis.progress import Progress
from covsel_dist.core.errors import CovselError, option
from covsel_dist.core.methods import Method, configure
from covsel_dist.core.records import Statistic
from covsel_dist.core.rows import Array, Rows
from covsel_dist.core.sample import Sample, features_of, scaled_outcome
from covsel_dist.estimation.crossfit import cluster_folds, with_ties_settled
from covsel_dist.numerics.canonical import canonical, draw_folds
from covsel_dist.selection.algorithms import (
    ONE_SET,
    Reselector,
    SelectedSet,
    adjustment_sets,
    select_sets,
    with_unions,
)
from covsel_dist.tables.table import Table

Sets = Mapping[str, SelectedSet]


@dataclass(frozen=True, eq=False)
class Selecting:
    """One table and one selector."""

    table: Table
    method: Method
    seed: int
    union: bool = False

    @property
    def labels(self) -> tuple[str, ...]:
        """Of the adjustment sets."""
        return ("X", *adjustment_sets(self.method.record.one_set, self.union))

    def run(
        self,
        method: Method | None = None,
        rows: Array | None = None,
        wanted: str | None = None,
        known: Sets | None = None,
    ) -> Sets:
        part = self.table if rows is None else Rows(**self.table.by_role(rows))
        return select_sets(part, method or self.method, **self._options, wanted=wanted, known=known)

    def reselector(self) -> Reselector:
        return Reselector(self.table, self.method, **self._options)

    @property
    def _options(self) -> dict[str, Any]:
        return {"arms": len(self.table.arms), "forced": self.table.forced, "seed": (self.seed,)}

    def members(self, sets: Sets) -> dict[str, tuple[str, ...]]:
        """Of every set: those of the steps, their unions, and X."""
        kept = {label: selected.kept for label, selected in sets.items()}
        return with_unions(kept, self.table.covariates.names, len(self.table.arms), self.union)

    def describe(self, sets: Sets) -> Results:
        described = {}
        for label, selected in sets.items():
            near = self._near(selected)
            own = {"candidates": selected.candidates, "kept": selected.kept}
            described[label] = own | dict(selected.evidence) | own | {"near_threshold": near}
        members = self.members(sets)
        return {
            "method": self.method.name,
            "settings": dict(self.method.settings),
            "sets": described,
            "adjustment_sets": {label: list(members[label]) for label in self.labels},
        }

    def borderline(self, sets: Sets, label: str) -> set[str]:
        """The covariates whose place in the set, or out of it, another threshold would change."""
        if label == "X":
            return set()
        parts = [ONE_SET] if label == ONE_SET else [f"X_{t}" for t in range(len(self.table.arms))]
        steps = [sets[part] for part in parts]
        safe = {name for step in steps for name in set(step.kept).difference(self._near(step))}
        return {name for step in steps for name in self._near(step)} - safe

    def at_other_thresholds(self, sets: Sets) -> dict[str, Any]:
        """Both algorithms are run again, as a first step's answer is the second's candidates."""
        found, thresholds = {}, self.method.record.thresholds
        asked = [selected.evidence for selected in sets.values() if selected.evidence]
        others = thresholds(self.method.all_settings, asked) if thresholds else {}
        for side, changes in others.items():
            method = configure("selector", self.method.name, {**self.method.settings, **changes})
            members = self.members(self.run(method))
            del members["X"]
            found[side] = {"settings": changes, "sets": members}
        return found

    def stability(self, subsamples: int, progress: Progress) -> dict[str, Any]:
        """The share of random halves of the rows in which each set holds each covariate."""
        counts: dict[str, Counter[str]] = {}
        for rows in self._halves(subsamples):
            progress.begin("Selecting on subsamples")
            try:
                members = self.members(self.run(rows=rows))
            except CovselError as error:
                raise CovselError(
                    f"{option('stability')} selects on half of the rows. {error}"
                ) from error
            del members["X"]
            for label, kept in members.items():
                counts.setdefault(label, Counter()).update(kept)
        names = self.table.covariates.names
        shares = {k: {name: c[name] / subsamples for name in names} for k, c in counts.items()}
        return {"subsamples": subsamples, "sets": shares}

    def figures(self, selected: SelectedSet) -> dict[str, Statistic]:
        """The selector's evidence on each candidate, in the table's order."""
        figures, covariates = self.method.record.figures, self.table.covariates
        if not figures or not selected.evidence:
            return {}
        found = figures(selected.evidence, self.method.all_settings, covariates)
        return {name: found[name] for name in covariates.names if name in found}

    def _near(self, selected: SelectedSet) -> list[str]:
        figures = self.figures(selected)
        safe = {*self.table.forced, *selected.evidence.get("predict_censoring", ())}
        return [name for name, figure in figures.items() if figure.near and name not in safe]

    def _halves(self, count: int) -> Iterator[Array]:
        """Without replacement, as a repeated row would be its own neighbour in cross-validation.

        A cluster stays together.
        """
        sample, group = Sample(**self.table.by_role()), None
        outcome = sample.outcome if sample.observed is None else scaled_outcome(sample)[0]
        form = canonical(sample.covariates, sample.treatment, outcome)
        rng, arms = form.rng(self.seed), sample.treatment[form.rows]
        if features_of(sample):
            form, group = with_ties_settled(form, [arms, outcome[form.rows]], sample)
        for k in range(count):
            if k % 2 == 0:
                half = (
                    draw_folds(arms, 2, rng)
                    if group is None
                    else cluster_folds(group, arms, 2, rng)
                )
            yield form.rows[half == k % 2]
