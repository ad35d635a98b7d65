"""The semiparametric efficiency bound of an effect on a set of covariates S (Hahn, 1998).

With e_t = P(T = t | S), and m_t and v_t the outcome's mean and variance given S and T = t, an
estimand with the tilting function h aims at the means μ_t = E[h m_t] / E[h]. If the effect has the
slopes g_t in the two, its efficient influence function is

    (h Σ g_t 1(T = t) (Y − m_t) / e_t + (h + Σ ∂h/∂e_t (1(T = t) − e_t)) Σ g_t (m_t − μ_t)) / E[h],

and the bound is that function's variance. An outer integral runs over S, and an inner one over
whatever else the treatment and the outcome depend on. If outcomes are missing, the first sum has
1(T = t) and e_t of the treatment together with an outcome, and m_t and v_t are those of such rows.
"""

import math
from collections.abc import Collection
from functools import cache, partial

import numpy as np

from covsel_dist.core.effects import ESTIMANDS, SCALES, Comparison
from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array
from covsel_dist.design.sources.equations import Equations
from covsel_dist.design.sources.source import Source
from covsel_dist.design.theory import tails
from covsel_dist.design.theory.nuisances import NO_CHANCE, Nuisances, Rows
from covsel_dist.design.theory.scope import NO_EQUATIONS, Aim, Bound, UnknownError, check_features

_OUTER, _INNER = 512, 32  # points of a stream at first
_PRECISION, _WORST = 0.0025, 0.05  # of the bound: sought, and the least that is reported
_MOST_VALUES = 2**22  # of variables in one stream
_DIVERGES = "the outcome's variance, divided by the chance of an arm, has a mean that diverges"
_TOO_LARGE = "it is too large to work out, and may be infinite"


class Bounds:
    """Those of one set. Calling it gives that of an effect, or the reason why there is none."""

    def __init__(self, source: Source, members: Collection[str]) -> None:
        self._source = source
        self._nuisances = cache(partial(_nuisances, source, members))

    @np.errstate(all="ignore")
    def __call__(self, aim: Aim) -> Bound:
        try:
            comparison = aim.comparison_in(self._source)
            return _bound(self._nuisances(comparison.by, aim.full_data), comparison)
        except UnknownError as error:
            return Bound(reason=str(error))
        except CovselError as error:
            return Bound(reason=f"the equations fail in their tails ({str(error).rstrip('.')})")


def _nuisances(
    source: Source, members: Collection[str], by: str | None, full_data: bool
) -> Nuisances:
    if not isinstance(source, Equations):
        raise UnknownError(NO_EQUATIONS)
    check_features(source.features, ("missing", "missing_covariates")[: 1 + full_data])
    if source.parameters:
        raise UnknownError("each replicate draws its own parameters, and so has its own bound")
    if not source.replaces:
        raise UnknownError("rows that are drawn without replacement are not independent")
    if "Y" in source.sampling_uses("observed") and not full_data:
        raise UnknownError("whether an outcome is missing depends on that outcome")
    return Nuisances(source, members, by, full_data)


def _bound(nuisances: Nuisances, comparison: Comparison) -> Bound:
    """Take more outer or more inner points, until neither would change it."""
    is_valid = nuisances.suffices(comparison.contrast)
    is_unbiased = is_valid and (nuisances.has_all or not comparison.needs_scores)
    outer, inner = (_OUTER, _INNER) if nuisances.is_nested else (4 * _OUTER, 2)
    while True:
        streams = nuisances.streams(outer, inner, is_valid)
        wholes = [whole.within(comparison) for whole, _ in streams]
        each = halved = np.array([_figures(rows, comparison) for rows in wholes])
        if nuisances.is_nested:
            halved = np.array([_figures(x.within(comparison), comparison) for _, x in streams])
        lacking, scarce = np.mean([_without_chance(rows, comparison) for rows in wholes], axis=0)
        # Chances that sink smoothly to 0 pass through tiny ones, and may only have been rounded.
        if lacking > max(1e-6, 1000 * scarce) and nuisances.has_true_zeros:
            return Bound(math.inf, reason="some rows have no chance of being seen in an arm")
        if any(_has_no_variance(rows, comparison) for rows in wholes):
            return Bound(math.inf, reason="the outcome's variance is infinite")
        is_finite = lacking < 1e-6 and np.isfinite(each[:, 0]).all()
        if not (is_finite and tails.dies_away(*np.median(each[:, 2:], axis=0))):
            return _unsettled(nuisances, comparison, _TOO_LARGE)
        variance, limit = each[:, :2].mean(axis=0)
        sd = math.sqrt(variance)
        # Of the SD and of the limit. Halving the inner points shows what they leave undone.
        units = np.array([2 * sd or 1.0, 1.0])
        noise = each[:, :2].std(axis=0, ddof=1) / math.sqrt(len(each)) / units
        drift = abs((each - halved)[:, :2].mean(axis=0)) / units
        sought = _PRECISION * np.array([sd, math.inf if is_unbiased else sd / 10])
        is_short = not (drift <= sought).all()
        is_precise = not is_short and (noise <= sought).all()
        if is_precise or 4 * nuisances.size(outer, inner) > _MOST_VALUES:
            break
        outer, inner = (outer, 4 * inner) if is_short else (4 * outer, inner)
    se, limit_se = np.hypot(noise, drift).tolist()
    if not se <= _WORST * sd:
        return _unsettled(nuisances, comparison, "its integral does not settle")
    return Bound(sd, se, float(limit), limit_se, is_unbiased)


def _unsettled(nuisances: Nuisances, comparison: Comparison, reason: str) -> Bound:
    """Infinite if the terms h² v / e are seen to diverge, and otherwise unknown."""

    def log_terms(logs: Rows) -> Array:
        pair = list(comparison.contrast)
        tilt = ESTIMANDS[comparison.estimand].tilt(np.exp(logs.chances), comparison.contrast)
        counts = (tilt > 1e-100) & (comparison.by is None or logs.codes == comparison.level)
        return 2 * np.log(tilt * counts) + np.log(logs.variances[pair]) - logs.seen[pair]

    if nuisances.diverge(log_terms):
        return Bound(math.inf, reason=_DIVERGES)
    return Bound(reason=reason)


def _figures(rows: Rows, comparison: Comparison) -> tuple[float, ...]:
    """The variance, the effect, and the variance's shares from the two outermost stretches."""
    estimand, pair = ESTIMANDS[comparison.estimand], list(comparison.contrast)
    weights, scores = rows.weights, rows.chances.clip(rows.least_chance)
    tilt, slopes = (f(scores, comparison.contrast) for f in (estimand.tilt, estimand.slopes))
    total = weights @ tilt
    means = rows.means[pair] @ (weights * tilt) / total
    scale = SCALES[comparison.scale]
    gradient = np.array(scale.gradient(*means))
    gaps = gradient @ (rows.means[pair] - means[:, None])
    gaps[abs(gaps) < 1e-11 * abs(gradient) @ abs(rows.means[pair])] = 0  # rounding
    surprise = (scores * (slopes - (scores * slopes).sum(axis=0)) ** 2).sum(axis=0)
    seen = rows.seen[pair].clip(rows.least_chance)
    noise = gradient**2 @ (weights * tilt / seen * tilt * rows.variances[pair])
    terms = np.nan_to_num(noise + weights * (tilt**2 + surprise) * gaps**2, posinf=np.inf)
    depths = rows.depths
    if rows.least_chance > NO_CHANCE:
        depths = np.maximum(depths, np.log(seen.min(axis=0)) / np.log(tails.ROUNDED))
    return terms.sum() / total**2, scale.effect(*means), *tails.shares(terms, depths)


def _without_chance(rows: Rows, comparison: Comparison) -> tuple[float, float]:
    """The shares of the effect's population that have no chance of an arm, and a tiny one."""
    tilt = ESTIMANDS[comparison.estimand].tilt(rows.chances.clip(NO_CHANCE), comparison.contrast)
    shares, least = rows.weights * tilt, rows.seen[list(comparison.contrast)].min(axis=0)
    lacking, both = (shares[least <= k].sum() / shares.sum() for k in (2 * NO_CHANCE, 1e-10))
    return lacking, both - lacking


def _has_no_variance(rows: Rows, comparison: Comparison) -> bool:
    """In ordinary rows, where that is no overflow."""
    return bool(np.isinf(rows.variances[list(comparison.contrast)][:, rows.depths < 0.1]).any())
