"""The test of whether the subgroups' effects differ."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from covsel_dist.core.effects import SCALES
from covsel_dist.core.means import ArmMeans
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import Estimate, Sample
from covsel_dist.estimation.influence import correlations
from covsel_dist.numerics.sampling import is_nested


class LevelEffect(NamedTuple):
    """The answer for one subgroup. `splits` is empty if the estimator has no influence values."""

    sample: Sample
    found: Estimate
    splits: list[ArmMeans]

    @property
    def df(self) -> float:
        return self.found.extra.get("df", math.inf) if self.splits else math.inf


class WaldTest(NamedTuple):
    """`statistic` is an F ratio on `df` and `denominator_df` degrees of freedom."""

    statistic: float
    df: int
    denominator_df: float
    p_value: float


def equality_of(levels: Sequence[LevelEffect]) -> WaldTest | None:
    """The test for two or more subgroups of one table. Ratios are compared by their logarithms."""
    sample = levels[0].sample
    effects, errors = np.array([(x.found.estimate, x.found.se) for x in levels]).T
    if SCALES[sample.scale].logarithmic:
        effects, errors = np.log(effects), errors / effects
    codes = sample.covariates.take([str(sample.by)]).values[:, 0].astype(np.intp)
    share_clusters = sample.cluster is not None and not is_nested(sample.cluster, codes)
    if all(x.splits for x in levels):
        related = correlations([x.sample for x in levels], [x.splits for x in levels])
    elif share_clusters:  # without influence values, nothing tells how they are related
        return None
    else:
        related = np.eye(len(levels))
    effects, errors = effects / errors.max(), errors / errors.max()
    covariance = related * np.outer(errors, errors)
    return wald_test(effects, covariance, [x.df for x in levels], share_clusters)


def wald_test(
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
    >>> test = wald_test(np.array([0, 2.771808]), np.eye(2), [math.inf] * 2, False)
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
