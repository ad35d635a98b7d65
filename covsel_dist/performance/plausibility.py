"""Whether the standard errors that an estimator reports can be those of its estimates."""

import math

import numpy as np
from scipy.special import chdtr

from covsel_dist.core.measures import Replicates
from covsel_dist.performance.scenario import Row

MANY_TIMES = 3.0
_BY_CHANCE = 1e-4  # a study has many cells, and a false alarm in any one would be raised
_ROUNDING = 1e-10
_NORMAL_IQR = 1.349


@np.errstate(all="ignore")
def evidence_on_se(replicates: Replicates) -> Row:
    """What tells apart the ways in which standard errors can be wrong.

    `middle_sd` is the SD of a normal distribution with the estimates' quartiles. `like_limits` is
    whether the truth nearly always lies above the estimate and below the standard error, as it
    would if the two were the limits of an interval.
    """
    given = ~np.isnan(replicates.standard_errors + replicates.deviations)
    if not given.any():
        return {"middle_sd": math.nan, "like_limits": False}
    low, high = np.quantile(replicates.deviations[given], [0.25, 0.75])
    between = (replicates.errors < 0) & (replicates.truth < replicates.standard_errors)
    return {"middle_sd": (high - low) / _NORMAL_IQR, "like_limits": between[given].mean() > 0.8}


def implausible_se(row: Row) -> float | None:
    """The reported standard error over the real one, if that is far from 1 and not by chance.

    `row` is one of the diagnostics. If the two were equal and the estimates normal, the degrees of
    freedom over the squared ratio would have a chi-squared distribution.
    """
    reported, freedom = row["model_se"], row["replicates"] - row["missing_se"] - 1
    ratio = math.inf if row["sd"] == 0 else 1 + row["se_error"] / 100
    # A noise-free outcome leaves nothing but rounding error in either.
    if freedom < 1 or not max(reported, row["sd"]) > _ROUNDING * abs(row["mean_estimate"]):
        return None
    if ratio > MANY_TIMES:
        return ratio if chdtr(freedom, freedom / ratio / ratio) < _BY_CHANCE else None
    # No standard error can know of an effect that differs between tables.
    explained = math.hypot(ratio, row["effect_spread"] / row["sd"])
    if explained < 1 / MANY_TIMES and (
        explained == 0 or 1 - chdtr(freedom, freedom / explained / explained) < _BY_CHANCE
    ):
        return ratio
    return None
