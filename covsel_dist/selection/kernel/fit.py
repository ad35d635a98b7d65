"""Cross-validated bandwidths for one step, in the covariates' own terms."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from covsel_dist._canonical import canonical
from covsel_dist._covariates import Array, Covariates
from covsel_dist._errors import CovselError
from covsel_dist.selection.kernel import search
from covsel_dist.selection.kernel.problem import make_problem
from covsel_dist.selection.step import Step, response_columns

MOST_ROWS = 50_000


@dataclass(frozen=True)
class KernelFit:
    bandwidths: dict[str, float]  # h (infinite when smoothed out) or λ
    cv: float
    passes: int


class KernelRegression:
    """The product-kernel regression of a step's response on its candidates."""

    def __init__(self, step: Step, local_linear: bool = False) -> None:
        if len(step.response) > MOST_ROWS:
            raise CovselError(
                f"The kernel selector compares all pairs of rows, and takes at most "
                f"{MOST_ROWS:,} rows; this table has {len(step.response):,}. "
                "Use the method 'aic'."
            )
        responses, _ = response_columns(step)
        self._form = canonical(step.covariates, *responses)
        self._covariates = covariates = self._form.covariates
        self._names = step.covariates.names
        responses = responses[:, self._form.rows]
        self._variance = float(responses.var(axis=1).sum())
        self._scale = _spread(covariates)
        self.problem = make_problem(covariates, responses, self._scale, merge=not local_linear)
        continuous = np.arange(self.problem.categorical, len(self._names))
        self._sloped = continuous if local_linear else None

    def fit(self, extra_starts: int = 0, seed: int = 0) -> KernelFit:
        rng = partial(self._form.rng, seed)
        theta, passes = search.minimise(self.problem, self._sloped, rng, extra_starts)
        found = {
            name: self._bandwidth(k, theta[k]) for k, name in enumerate(self._covariates.names)
        }
        bandwidths = {name: found[name] for name in self._names}
        return KernelFit(bandwidths, self._cv(theta, self._sloped), passes)

    def cv(self, bandwidths: dict[str, float], without_slope: str | None = None) -> float:
        """The mean squared leave-one-out error at these bandwidths."""
        names, sloped = self._covariates.names, self._sloped
        if sloped is not None and without_slope is not None:
            sloped = sloped[sloped != names.index(without_slope)]
        theta = np.array([self._theta(k, bandwidths[name]) for k, name in enumerate(names)])
        return self._cv(theta, sloped)

    def _cv(self, theta: Array, sloped: Array | None) -> float:
        return search.cross_validation(self.problem, sloped, theta) * self._variance

    def _bandwidth(self, k: int, theta: float) -> float:
        kind, others = self._covariates.kinds[k], self._covariates.levels[k] - 1
        if kind == "continuous":
            return float(self._scale[k]) / math.sqrt(2 * theta) if theta > 0 else math.inf
        ratio = math.exp(-theta)
        return ratio if kind == "ordered" else others * ratio / (1 + others * ratio)

    def _theta(self, k: int, bandwidth: float) -> float:
        kind, others = self._covariates.kinds[k], self._covariates.levels[k] - 1
        if kind == "continuous":
            return float(self._scale[k] / bandwidth) ** 2 / 2
        ratio = bandwidth if kind == "ordered" else bandwidth / others / (1 - bandwidth)
        return max(0.0, -math.log(max(ratio, 1e-300)))


def _spread(covariates: Covariates) -> Array:
    """The unit in which the search starts: the SD, unless a few wild values inflate it."""
    scale = np.ones(len(covariates.names))
    continuous = np.array(covariates.levels) == 0
    values = np.sort(covariates.values.T[continuous])
    tail = values.shape[1] // 20
    central = (values[:, -1 - tail] - values[:, tail]) / 3  # about the SD of a normal covariate
    sd = values.std(axis=1)
    scale[continuous] = np.where(central > 0, np.minimum(sd, central), sd)
    return scale
