"""Effects on the five adjustment sets, and beside them the unadjusted difference."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from statistics import NormalDist
from typing import Any

from covsel_dist._errors import CovselError
from covsel_dist._methods import Method
from covsel_dist.analysis.progress import Progress
from covsel_dist.analysis.sets import Selecting
from covsel_dist.estimation.sample import Estimand, Estimate, Sample, estimate_effect
from covsel_dist.selection.algorithms import ADJUSTMENT_SETS

RECOMMENDED_SET = "X_Y"
RECOMMENDED_ESTIMATOR = "aipw"

Contrast = tuple[int, int]


def contrasts(arms: int) -> list[Contrast]:
    """Every pair of arms, the later less the earlier."""
    return [(later, earlier) for earlier, later in combinations(range(arms), 2)]


class Effects:
    def __init__(
        self,
        selecting: Selecting,
        members: Mapping[str, tuple[str, ...]],
        estimators: Sequence[Method],
        estimand: Estimand,
        confidence: float,
    ) -> None:
        self.table, self.members = selecting.table, members
        self._estimators, self._estimand, self._seed = estimators, estimand, selecting.seed
        self._reselector = selecting.reselector()
        self._z = NormalDist().inv_cdf((1 + confidence) / 2)
        self.recommended = next(
            (e for e in estimators if e.built_in and e.name == RECOMMENDED_ESTIMATOR), estimators[0]
        )

    def sample(self, label: str, contrast: Contrast) -> Sample:
        table, selected = self.table, label != "X"
        # Of columns that are collinear but for rounding, a fit keeps the first. The file's order
        # must not decide which that is.
        names = sorted(self.members[label], key=lambda name: (name.casefold(), name))
        return Sample(
            covariates=table.covariates.take(names),
            treatment=table.treatment,
            outcome=table.outcome,
            contrast=contrast,
            estimand=self._estimand,
            reselect=partial(self._reselector, label) if selected else None,
            candidates=table.covariates if selected else None,
            _seed=(self._seed,),
        )

    def estimate(self, progress: Progress) -> dict[str, Any]:
        """An estimator may refuse one set, as matching does under separation; the rest stand."""
        estimates: list[dict[str, Any]] = []
        failed = []
        for contrast in contrasts(len(self.table.arms)):
            where = {"contrast": [self.table.arms[level] for level in contrast]}
            plain = {"set": "none", "estimator": "unadjusted", **where, "size": 0}
            estimates.append(plain | self._figures(self._unadjusted(contrast), False))
            for label in ADJUSTMENT_SETS:
                progress.begin(f"Estimating on {label}")
                for estimator in self._estimators:
                    cell = {"set": label, "estimator": estimator.name, **where}
                    recommended = label == RECOMMENDED_SET and estimator is self.recommended
                    try:
                        found = estimate_effect(estimator, self.sample(label, contrast))
                    except CovselError as error:
                        if recommended:
                            raise CovselError(f"{estimator.name} on {label}: {error}") from error
                        failed.append(cell | {"reason": str(error)})
                        continue
                    size = len(self.members[label])
                    estimates.append({**cell, "size": size, **self._figures(found, recommended)})
        advice = {"set": RECOMMENDED_SET, "estimator": self.recommended.name}
        if len(self.table.arms) == 2:
            advice = next(row for row in estimates if row["recommended"])
        return {"estimates": estimates, "failed": failed, "recommended": advice}

    def warnings(self, found: Mapping[str, Any]) -> list[str]:
        said = [
            f"There is no estimate by {row['estimator']} on {row['set']}. {row['reason']}"
            for row in found["failed"]
        ]
        clipped = max(row["clipped"] for row in found["estimates"] if row["recommended"])
        # A stray row or two is in the table of effects; it does not move the estimate.
        if clipped > len(self.table.outcome) / 100:
            said.append(
                f"The recommended estimate clipped the propensity scores of {clipped:,} rows, "
                "which had little chance of one of the treatments."
            )
        unadjusted = (row for row in found["estimates"] if row["set"] == "none")
        advised = (row for row in found["estimates"] if row["recommended"])
        if any(a["se"] < u["se"] / 20 for a, u in zip(advised, unadjusted, strict=True)):
            said.append(
                f"Too good a fit: adjusting for {RECOMMENDED_SET} cuts the standard error over "
                "twentyfold, so its covariates all but determine the outcome. Check that none is "
                "derived from the outcome or measured after the treatment."
            )
        return list(dict.fromkeys(said))

    def _figures(self, found: Estimate, recommended: bool) -> dict[str, Any]:
        return {
            "estimate": found.estimate,
            "se": found.se,
            "lower": found.estimate - self._z * found.se,
            "upper": found.estimate + self._z * found.se,
            "clipped": found.clipped,
            "recommended": recommended,
        }

    def _unadjusted(self, contrast: Contrast) -> Estimate:
        a, b = (self.table.outcome[self.table.treatment == level] for level in contrast)
        se = math.sqrt(a.var(ddof=1) / len(a) + b.var(ddof=1) / len(b))
        return Estimate(float(a.mean() - b.mean()), se)
