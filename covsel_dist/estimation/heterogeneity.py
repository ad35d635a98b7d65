"""The test of whether the subgroups' effects differ."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from covsel_dist.core.rows import Array


class WaldTest(NamedTuple):
    """`statistic` is an F ratio on `df` and `denominator_df` degrees of freedom."""

    statistic: float
    df: int
    denominator_df: float
    p_value: float


def equal_effects(
    effects: Array, covariance: Array, dfs: Sequence[float], share_clusters: bool
) -> WaldTest | None:
    """Wald's test that the effects are all the same, or None if the variances cannot bear one.

    The covariance is itself an estimate, so with q contrasts the statistic is taken as Hotelling's
    T² on η degrees of freedom. Let h be each effect's leverage in the contrasts, and ν the degrees
    of freedom of its variance. For independent subgroups, η = q(q + 1) / (2 Σ h²/ν) gives a Wishart
    matrix the same total variance, and for two it is Welch's test. Subgroups that lie in the same
    clusters add no new ones, so η is then only the mean of ν, harmonic and weighted by h.

    Examples
    --------
    >>> test = equal_effects(np.array([0, 2.771808]), np.eye(2), [math.inf] * 2, False)
    >>> round(test.p_value, 4)
    0.05
    """
    variances, q = np.diag(covariance), len(effects) - 1
    if q < 1 or not (variances > 0).all():
        return None
    contrasts = np.diff(np.eye(q + 1), axis=0)
    spread = contrasts @ covariance @ contrasts.T
    if np.linalg.matrix_rank(spread, hermitian=True) < q:
        return None
    gaps = contrasts @ effects
    wald = float(gaps @ np.linalg.solve(spread, gaps))
    leverage, inverse = 1 - 1 / variances / (1 / variances).sum(), 1 / np.array(dfs)
    if not inverse.any():
        return WaldTest(wald / q, q, math.inf, float(chdtrc(q, wald)))
    eta = q / (leverage @ inverse) if share_clusters else q * (q + 1) / (2 * leverage**2 @ inverse)
    if (lower := float(eta - q + 1)) < 1:
        return None
    statistic = float(wald * lower / (eta * q))
    return WaldTest(statistic, q, lower, float(fdtrc(q, lower, statistic)))
