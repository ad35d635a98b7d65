"""The selector `kernel`: keep the covariates that cross-validation does not smooth out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from covsel_dist.core.errors import CovselError, counted
from covsel_dist.core.records import (
    Count,
    Evidence,
    Positive,
    SelectorRecord,
    Settings,
    Share,
    Statistic,
    columns_of,
)
from covsel_dist.core.rows import Array, Covariates
from covsel_dist.core.step import Selection, Step, response_columns
from covsel_dist.numerics.canonical import canonical
from covsel_dist.selection.kernel import search
from covsel_dist.selection.kernel.problem import make_problem

_KEYS = {
    "continuous": "threshold",
    "unordered": "unordered_threshold",
    "ordered": "ordered_threshold",
}

MOST_ROWS = 50_000
MOST_COVARIATES = 200
MOST_LINEAR_OPERATIONS = 1e10  # in one pass


def _figures(
    evidence: Evidence, settings: Settings, covariates: Covariates
) -> dict[str, Statistic]:
    figures = {}
    for name, kind in zip(covariates.names, covariates.kinds, strict=True):
        if name in evidence["bandwidths"]:
            bandwidth, limit = evidence["bandwidths"][name], evidence["thresholds"][name]
            value = math.inf if bandwidth is None or not limit else bandwidth / limit
            used = settings[_KEYS[kind]]
            low, high = (_shifted_threshold(kind, used, up) / (used or 1) for up in (False, True))
            figures[name] = Statistic(value, 1, low, high)
    return figures


def _thresholds(settings: Settings, steps: Sequence[Evidence]) -> dict[str, dict[str, Any]]:
    return {
        side: {key: _shifted_threshold(kind, settings[key], up) for kind, key in _KEYS.items()}
        for side, up in (("stricter", False), ("looser", True))
    }


def _shifted_threshold(kind: str, value: float, up: bool) -> float:
    """A nearby threshold: a bandwidth moves twofold, and a share's odds threefold."""
    if kind == "continuous":
        return min(value * 2, 1e300) if up else value / 2
    factor = 3 if up else 1 / 3
    return float(f"{factor * value / (factor * value + 1 - value):.3g}")


def _seconds(rows: float, covariates: Covariates, settings: Settings) -> float:
    count, continuous = len(covariates.names), covariates.levels.count(0)
    if len(covariates.values) > MOST_ROWS or count > MOST_COVARIATES:
        return 0.0  # it will be refused
    # Equal rows are merged, and the optimiser needs more passes for more bandwidths.
    rows = rows if continuous else min(rows, 2.0 ** min(columns_of(covariates), 30))
    seconds = 2.2e-9 * rows**2 * count * max(1, count / 20) ** 4
    linear = settings["fit"] == "local-linear"
    return seconds * (1 + settings["extra_starts"] / 5) * (40 + 2 * continuous**2 if linear else 1)


@SelectorRecord(
    title="the cross-validated bandwidths of a kernel regression",
    sources=(
        "Hall P, Li Q, Racine JS (2007). Nonparametric estimation of regression functions in the "
        "presence of irrelevant regressors. Review of Economics and Statistics 89, 784–789.",
    ),
    statistic="bandwidth over its threshold; kept under 1",
    figures=_figures,
    thresholds=_thresholds,
    seconds=_seconds,
)
def kernel(
    step: Step,
    *,
    threshold: Positive = 3.0,
    threshold_unit: Literal["sd", "raw"] = "sd",
    unordered_threshold: Share = 0.5,
    ordered_threshold: Share = 0.25,
    fit: Literal["local-constant", "local-linear"] = "local-constant",
    extra_starts: Count = 0,
) -> Selection:
    """Select by cross-validated bandwidths (Hall, Li and Racine, 2007).

    An irrelevant covariate's bandwidth goes to the top of its range, so a covariate is kept if
    its bandwidth is under a threshold.

    Parameters
    ----------
    threshold, threshold_unit
        For continuous covariates: in standard deviations, or in the covariate's own units. The
        paper's rule is 100 in raw units.
    unordered_threshold
        As a share of λ's range, (c − 1)/c for c levels.
    ordered_threshold
        On λ, whose range is 0 to 1.
    fit
        A local-linear fit captures a linear effect at any bandwidth. It therefore also keeps a
        continuous covariate whose slope lowers the CV error.
    extra_starts
        Random starts for the optimiser, beyond those it chooses to make.
    """
    covariates = step.covariates
    regression = KernelRegression(step, local_linear=fit == "local-linear")
    best = regression.fit(extra_starts)
    thresholds = {}
    for k, name in enumerate(covariates.names):
        if covariates.kinds[k] == "continuous":
            unit = covariates.values[:, k].std(ddof=1) if threshold_unit == "sd" else 1.0
            thresholds[name] = threshold * float(unit)
        elif covariates.kinds[k] == "ordered":
            thresholds[name] = ordered_threshold
        else:
            thresholds[name] = unordered_threshold * (1 - 1 / covariates.levels[k])
    kept = [name for name, h in best.bandwidths.items() if h < thresholds[name]]
    kept += [name for name in step.forced if name not in kept]
    evidence = {
        "bandwidths": {name: h if h < math.inf else None for name, h in best.bandwidths.items()},
        "cv": best.cv,
        "thresholds": thresholds,
    }
    if fit == "local-linear":
        without = {
            name: regression.cv(best.bandwidths, without_slope=name)
            for name, kind in zip(covariates.names, covariates.kinds, strict=True)
            if kind == "continuous" and name not in kept
        }
        kept += [name for name, cv in without.items() if cv > best.cv]
        evidence["cv_without_slope"] = without
    return Selection(tuple(name for name in covariates.names if name in kept), evidence)


@dataclass(frozen=True)
class KernelFit:
    bandwidths: dict[str, float]  # h (infinite when smoothed out) or λ
    cv: float
    passes: int


class KernelRegression:
    """The product-kernel regression of a step's response on its candidates."""

    def __init__(self, step: Step, local_linear: bool = False) -> None:
        _check_size(step, local_linear)
        responses, _ = response_columns(step)
        self._form = canonical(step.covariates, *responses)
        self._covariates = covariates = self._form.covariates
        self._names = step.covariates.names
        self.problem, self._scale, self._variance = make_problem(
            covariates, responses.take(self._form.rows, axis=1), merge=not local_linear
        )
        continuous = self.problem.categorical, len(self._names)
        self._sloped = np.arange(*continuous) if local_linear else None

    def fit(self, extra_starts: int = 0, seed: int = 0) -> KernelFit:
        rng = partial(self._form.rng, seed)
        theta, cv, passes = search.minimise(self.problem, self._sloped, rng, extra_starts)
        return KernelFit(self.bandwidths(theta), cv * self._variance, passes)

    def bandwidths(self, theta: Array) -> dict[str, float]:
        table, found = self._covariates, dict.fromkeys(self._names, math.nan)
        each = map(_bandwidth, theta.tolist(), table.kinds, table.levels, self._scale.tolist())
        found.update(zip(table.names, each, strict=True))
        return found

    def cv(self, bandwidths: dict[str, float], without_slope: str | None = None) -> float:
        """The mean squared leave-one-out error at these bandwidths."""
        names, sloped = self._covariates.names, self._sloped
        if sloped is not None and without_slope is not None:
            sloped = sloped[sloped != names.index(without_slope)]
        theta = np.array([self._theta(k, bandwidths[name]) for k, name in enumerate(names)])
        return search.cross_validation(self.problem, sloped, theta) * self._variance

    def _theta(self, k: int, bandwidth: float) -> float:
        kind, others = self._covariates.kinds[k], self._covariates.levels[k] - 1
        if kind == "continuous":
            return float(self._scale[k] / bandwidth) ** 2 / 2
        ratio = bandwidth if kind == "ordered" else bandwidth / others / (1 - bandwidth)
        return max(0.0, -math.log(max(ratio, 1e-300)))


def _bandwidth(theta: float, kind: str, levels: int, scale: float) -> float:
    if kind == "continuous":
        return scale / math.sqrt(2 * theta) if theta > 0 else math.inf
    ratio, others = math.exp(-theta), levels - 1
    return ratio if kind == "ordered" else others * ratio / (1 + others * ratio)


def _check_size(step: Step, local_linear: bool) -> None:
    (n, p), where = step.covariates.values.shape, step.name or "this step"
    if p > MOST_COVARIATES:
        raise CovselError(
            f"The selector 'kernel' takes at most {MOST_COVARIATES} covariates; {where} has {p:,}. "
            "Use the method 'wide'."
        )
    if n > MOST_ROWS:
        raise CovselError(
            f"The selector 'kernel' compares all pairs of rows, and takes at most {MOST_ROWS:,} "
            f"rows; {where} has {n:,}. Use the method 'auto' or 'aic'."
        )
    if local_linear:
        slopes = step.covariates.levels.count(0)
        most = int(math.sqrt(MOST_LINEAR_OPERATIONS / (slopes**2 + 4 * p + 50)))
        if n > most:
            raise CovselError(
                f"With {counted(p, 'covariate')}, the kernel's local-linear fit takes at most "
                f"{most:,} rows; {where} has {n:,}. Use the local-constant fit."
            )
        if n < slopes + 2:
            raise CovselError(
                f"The kernel's local-linear fit needs more rows than coefficients; {where} has "
                f"{counted(n, 'row')} for {slopes + 1}. Use the local-constant fit."
            )
