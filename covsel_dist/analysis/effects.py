"""Effects on the adjustment sets, and beside them the unadjusted comparison."""

import math
import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, product
from typing import Any

from covsel_dist.analysis.findings import Adjusted, EffectRow, Failure, Interval, Results
from covsel_dist.analysis.plan import Estimation, is_small
from covsel_dist.analysis.progress import Progress
from covsel_dist.analysis.selecting import Selecting
from covsel_dist.core.effects import DEFAULT_SCALE, QUANTITIES, SCALES, Contrast
from covsel_dist.core.errors import CovselError
from covsel_dist.core.means import ArmMeans
from covsel_dist.core.methods import Method, configure
from covsel_dist.core.sample import OWN_LEVEL, Estimate, Sample, sharing
from covsel_dist.estimation.answers import estimate_with_means
from covsel_dist.estimation.crossfit import forget_models
from covsel_dist.estimation.influence import arm_mean, effect, limits

NO_SET = "none"  # that of the unadjusted comparison


def contrasts(arms: int) -> list[Contrast]:
    """Every pair of arms, the later against the earlier."""
    return [(later, earlier) for earlier, later in combinations(range(arms), 2)]


def _weighs_for_itself(estimator: Method) -> bool:
    return estimator.record.recommended_on == "X"


class NoAnswerError(CovselError):
    """The recommended estimator refused the table."""


@dataclass(frozen=True, eq=False)
class Answer:
    """The recommended estimate of one contrast, with all that it rests on."""

    estimator: Method
    sample: Sample
    levels: list[str]
    splits: list[ArmMeans]  # empty if the estimator has no influence values
    scales: dict[str, Interval]  # the effect on each scale that it has


class Effects:
    def __init__(
        self,
        selecting: Selecting,
        members: Mapping[str, tuple[str, ...]],
        estimation: Estimation,
        adjust_for: str,
    ) -> None:
        self.table, self.estimation, self.adjust_for = selecting.table, estimation, adjust_for
        self._members, self._labels = {**members, NO_SET: ()}, selecting.labels
        self._seed, self._reselector = selecting.seed, selecting.reselector()
        self._said: dict[tuple[str, str], list[str]] = {}  # by estimator and text, with the sets
        self.answers: list[Answer] = []
        # For a censored outcome, the recommended estimator's.
        self.splits: dict[tuple[Contrast, float | None], list[ArmMeans]] = {}
        # By set and estimator: the fits that contrasts, horizons and diagnostics share.
        self._fits: dict[tuple[str, str], dict[Any, Any]] = {}
        self._models = adjust_for, estimation.weighting.name
        self._known: dict[Hashable, tuple[Estimate, bool, list[str]]] = {}  # for equal sets

    def sample(self, label: str, contrast: Contrast, estimator: Method | None = None) -> Sample:
        table, selected = self.table, label not in ("X", NO_SET)
        if label == "X" and estimator and estimator.built_in and _weighs_for_itself(estimator):
            covariates = table.covariates  # it makes a copy of its own, in canonical order
        else:
            # Of columns that are collinear but for rounding, a fit keeps the first. The file's
            # order must not decide which that is.
            names = sorted(self._members[label], key=lambda name: (name.casefold(), name))
            covariates = table.covariates.take(names)
        roles: dict[str, Any] = table.by_role(names=()) | {"covariates": covariates}
        return Sample(
            **roles,
            contrast=contrast,
            estimand=self.estimation.estimand,
            scale=self.estimation.scale,
            horizon=next(iter(self.estimation.horizons), None),
            quantity=self.estimation.quantity,
            reselect=partial(self._reselector, label) if selected else None,
            candidates=table.covariates if selected else None,
            _seed=(self._seed,),
        )

    def with_models(self, sample: Sample) -> Sample:
        """A sample of the recommended set, with what the `weighting` estimator has fitted to it."""
        return sharing(replace(sample), self._fits.setdefault(self._models, {}))

    def forget_fits(self) -> None:
        for work in self._fits.values():
            work.clear()

    def estimate(self, progress: Progress) -> Results:
        """An estimator may refuse one set, as matching does under separation; the rest stand."""
        best = self.estimation.recommended
        pairs = self.estimation.pairs(self._labels, self.adjust_for)
        order = list(range(len(pairs)))
        # In a first run, one estimator can work on every set while the next is being compiled.
        if is_small(self.table):
            order.sort(key=lambda k: self.estimation.estimators.index(pairs[k][1]))
        else:  # those that need the most memory go first, before any other's fits are kept
            order.sort(key=lambda k: not _weighs_for_itself(pairs[k][1]))
        compared, unadjusted = contrasts(len(self.table.arms)), configure("estimator", "unadjusted")
        rows = {(c, -1): self._row(unadjusted, NO_SET, x) for c, x in enumerate(compared)}
        refusals: dict[tuple[int, int], Failure] = {}
        for k in order:
            label, estimator = pairs[k]
            recommended = label == self.adjust_for and estimator is best
            for c, contrast in enumerate(compared):
                progress.begin(f"Estimating by {estimator.name} on {label}")
                try:
                    rows[c, k] = self._row(estimator, label, contrast, recommended)
                except CovselError as error:
                    if recommended:
                        raise NoAnswerError(f"{estimator.name} on {label}: {error}") from error
                    levels, why = self._levels(contrast), str(error)
                    refusals[c, k] = Failure(
                        set=label, estimator=estimator.name, contrast=levels, reason=why
                    )
            work = self._fits.get((label, estimator.name), {})
            if (label, estimator.name) == self._models:
                forget_models(work)
            elif not self.estimation.horizons[1:]:
                work.clear()
        estimates = [rows[place] for place in sorted(rows)]
        failed = [refusals[place] for place in sorted(refusals)]
        estimates += self._at_later_horizons(pairs, failed)
        advice: dict[str, object] = {"set": self.adjust_for, "estimator": best.name}
        if len(self.table.arms) == 2:
            advice = next(dict(row) for row in estimates if row["recommended"])
        return {"estimates": estimates, "failed": failed, "recommended": advice}

    def _at_later_horizons(
        self, pairs: list[tuple[str, Method]], failed: list[Failure]
    ) -> list[EffectRow]:
        rows, pairs = [], [(NO_SET, configure("estimator", "unadjusted")), *pairs]
        asked = product(self.estimation.horizons[1:], contrasts(len(self.table.arms)), pairs)
        for horizon, contrast, (label, estimator) in asked:
            try:
                rows.append(self._row(estimator, label, contrast, horizon=horizon))
            except CovselError as error:
                levels, why = self._levels(contrast), str(error)
                failure = Failure(set=label, estimator=estimator.name, contrast=levels, reason=why)
                if failure not in failed:
                    failed.append(
                        failure | {"reason": f"That is at the horizon {horizon:g}. {why}"}
                    )
        return rows

    def adjusted(self) -> list[Adjusted]:
        """After `estimate`."""
        return [
            Adjusted(
                contrast=answer.levels,
                means=[
                    self.interval(arm_mean(answer.sample, answer.splits, side), DEFAULT_SCALE)
                    for side in (0, 1)
                ],
                scales=answer.scales,
            )
            for answer in self.answers
            if answer.splits
        ]

    def warnings(self, found: Results) -> list[str]:
        said = [
            f"There is no estimate by {row['estimator']} on {row['set']}. {row['reason']}"
            for row in found["failed"]
        ]
        said += [
            f"{estimator} on {', '.join(dict.fromkeys(labels))}: {text}"
            for (estimator, text), labels in self._said.items()
        ]
        advised = [row for row in found["estimates"] if row["recommended"]]
        clipped, censored = max(row["clipped"] for row in advised), self.table.status is not None
        # A stray row or two is in the table of effects; it does not move the estimate.
        if clipped > len(self.table.outcome) / 100:
            what = (
                "dropped"
                if self.estimation.recommended.settings.get("trim")
                else "clipped the propensity scores of"
            )
            said.append(
                f"The recommended estimate {what} {clipped:,} rows, which had little chance of "
                f"one of the treatments{', or of being followed to the horizon' * censored}."
            )
        unadjusted = (row for row in found["estimates"] if row["set"] == NO_SET)
        pairs = zip(advised, unadjusted, strict=False)  # later horizons follow
        if any(self._precision(a) < self._precision(u) / 20 for a, u in pairs):
            said.append(
                f"Too good a fit: adjusting for {self.adjust_for} cuts the standard error over "
                "twentyfold, so its covariates all but determine the outcome. Check that none is "
                "derived from the outcome or measured after the treatment."
            )
        return list(dict.fromkeys(said))

    def _precision(self, row: EffectRow) -> float:
        """The standard error on the link's scale."""
        se = math.nan if row["se"] is None else row["se"]
        return se / row["estimate"] if SCALES[self.estimation.scale].logarithmic else se

    def _row(
        self,
        estimator: Method,
        label: str,
        contrast: Contrast,
        recommended: bool = False,
        horizon: float | None = None,
    ) -> EffectRow:
        sample = self.sample(label, contrast, estimator)
        sample = replace(sample, horizon=horizon or sample.horizon)
        chosen = label == self.adjust_for and estimator is self.estimation.recommended
        # Only an estimator that selects again can tell two equal sets apart.
        alike = estimator.built_in and not estimator.record.reselections(estimator.all_settings)
        members = (sample.covariates.names, sample.reselect is None) if alike else label
        key, splits = (members, estimator.name, contrast, sample.horizon), list[ArmMeans]()
        if chosen or key not in self._known:
            found, splits, said = self._ask(estimator, label, sample)
            self._known[key] = replace(found, row_effects=None), bool(splits), said
        found, has_means, said = self._known[key]
        for text in said:
            self._said.setdefault((estimator.name, text), []).append(label)
        interval = self.interval(found, sample.scale, has_means)
        if not has_means and not math.isnan(found.lower):
            if self.estimation.confidence == OWN_LEVEL:
                interval |= {"lower": found.lower, "upper": found.upper}
            else:
                text = (
                    f"Its own interval is a {OWN_LEVEL:.0%} one, so it is not used at this level."
                )
                self._said.setdefault((estimator.name, text), []).append(label)
        if recommended:
            scales = {sample.scale: interval} | self._other_scales(sample, splits)
            self.answers.append(Answer(estimator, sample, self._levels(contrast), splits, scales))
        row = EffectRow(
            set=label,
            estimator=estimator.name,
            contrast=self._levels(contrast),
            size=len(self._members[label]),
            **interval,
            clipped=found.clipped,
            recommended=recommended,
        )
        extra = dict(found.extra)
        if has_means and "sample_se" in extra:
            own = self.interval(replace(found, se=extra.pop("sample_se")), sample.scale)
            row |= {
                "sample_se": own["se"],
                "sample_lower": own["lower"],
                "sample_upper": own["upper"],
            }
        if extra:
            row["extra"] = {**extra}
        if sample.horizon:
            row |= {"horizon": sample.horizon, "quantity": sample.quantity}
            if chosen:
                self.splits[contrast, sample.horizon] = splits
        return row

    def _ask(
        self, estimator: Method, label: str, sample: Sample
    ) -> tuple[Estimate, list[ArmMeans], list[str]]:
        """The estimate, the arms' means if it has those, and the estimator's warnings."""
        if estimator.built_in:
            sample = sharing(replace(sample), self._fits.setdefault((label, estimator.name), {}))
        with warnings.catch_warnings(record=True, action="always") as caught:
            found, splits = estimate_with_means(estimator, sample)
        technical = DeprecationWarning | FutureWarning | ResourceWarning
        said = [str(one.message) for one in caught if not issubclass(one.category, technical)]
        return found, splits, said

    def _other_scales(self, sample: Sample, splits: list[ArmMeans]) -> dict[str, Interval]:
        """The same means give the difference, and for a binary outcome every ratio there is."""
        found = {}
        scales = tuple(SCALES) if self.table.event is not None else (DEFAULT_SCALE,)
        scales = QUANTITIES[sample.quantity].scales if sample.horizon else scales
        for scale in scales if splits else ():
            with suppress(CovselError):  # as for an arm without events
                found[scale] = self.interval(effect(replace(sample, scale=scale), splits), scale)
        return found

    def interval(self, found: Estimate, scale: str, from_means: bool = True) -> Interval:
        """A user's own function may mean anything by its extra numbers, except `df` in clusters."""
        if not from_means:
            known = found.extra.keys() & ({"df"} if self.table.cluster is not None else set())
            found = replace(found, extra={name: found.extra[name] for name in known})
        lower, upper = limits(found, scale, self.estimation.confidence)
        return Interval(estimate=found.estimate, se=found.se, lower=lower, upper=upper)

    def _levels(self, contrast: Contrast) -> list[str]:
        return [self.table.arms[level] for level in contrast]
