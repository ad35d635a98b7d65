"""What the covariates that a selector left out may do to a doubly robust estimate."""

from collections.abc import Collection

import numpy as np

from covsel_dist.core.rows import Array, Covariates
from covsel_dist.core.sample import Sample, row_weights
from covsel_dist.numerics.anova.basis import expand


class OmittedCovariates:
    """The bias that selection may have caused, as the candidates that it left out reveal it.

    A selector drops a covariate whose effect on the outcome is too weak to be sure of. If the arms
    differ in it, or in many such, the estimate is biased and its variance does not show it.

    This adds up, in each arm, every omitted covariate's slope times its remaining imbalance. The
    slopes are those of a ridge regression of the arm's residuals, given the set. The sum is
    close to the gap between the estimates on the set and on all candidates.
    """

    def __init__(self, candidates: Covariates, kept: Collection[str], sample: Sample) -> None:
        self._sampled, self._cluster = row_weights(sample), sample.cluster
        out = np.array([name not in kept for name in candidates.names], dtype=bool)
        self._count = int(out.sum())
        self._arms: list[tuple[float, float]] = []  # the bias of each one's mean, and its variance
        if self._count:
            basis = expand(candidates, leads_only=True)
            outside = out[basis.owner].repeat(basis.size)
            self._out, self._in = basis.columns[outside], basis.columns[~outside]

    def add_arm(self, arm: Array, imbalance: Array, slopes: Array, errors: Array) -> None:
        """`imbalance` is each row's share of the population less its weight in the estimate, and
        `slopes` the derivative of its mean with respect to its linear predictor."""
        if not self._count or not imbalance.any():
            self._arms.append((0.0, 0.0))
            return
        sampled = self._sampled[arm] / self._sampled[arm].mean()
        gap, root = self._out @ (imbalance * slopes), np.sqrt(slopes[arm] * sampled)
        inside = np.vstack([root, self._in[:, arm] * root])
        outside = self._out[:, arm] * root
        outside -= _ridge(inside, outside.T, 1e-3, transposed=False).T @ inside
        # Together the left-out covariates may explain about as much as the error does.
        parts = _ridge(outside, gap, self._count, transposed=True) * errors[arm] / root * sampled
        if self._cluster is not None:
            parts = np.bincount(self._cluster[arm], parts)
        self._arms.append((parts.sum(), parts @ parts))

    def squared_bias(self, a: float, b: float) -> float:
        """Of a·μ₁ + b·μ₀: the square of the estimated bias, less its variance, and at least 0."""
        (first, first_variance), (second, second_variance) = self._arms
        variance = a * a * first_variance + b * b * second_variance
        return max((a * first + b * second) ** 2 - variance, 0.0)


def _ridge(design: Array, right: Array, penalty: float, transposed: bool) -> Array:
    """(DD' + penalty)⁻¹ D, or its transpose, times `right`: by the smaller of two systems."""
    m, n = design.shape
    if m <= n:
        gram = design @ design.T + penalty * np.eye(m)
        if transposed:
            return np.linalg.solve(gram, right) @ design
        return np.linalg.solve(gram, design @ right)
    gram = design.T @ design + penalty * np.eye(n)
    if transposed:
        return np.linalg.solve(gram, right @ design)
    return design @ np.linalg.solve(gram, right)
