"""Cross-validated bandwidths for one step, in the covariates' own terms."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist._errors import CovselError, counted
from covsel_dist.numerics.canonical import canonical
from covsel_dist.selection.kernel import search
from covsel_dist.selection.kernel.problem import make_problem
from covsel_dist.selection.step import Step, response_columns

MOST_ROWS = 50_000
MOST_COVARIATES = 200
MOST_LINEAR_OPERATIONS = 1e10  # in one pass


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
