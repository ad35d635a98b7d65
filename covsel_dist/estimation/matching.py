"""Nearest-neighbour matching with replacement, ties averaged.

The estimator and its variance are those of Abadie and Imbens (2006), and the bias correction is
that of Abadie and Imbens (2011).
"""

import math
from typing import Any, Literal

import numpy as np

from covsel_dist.core.effects import DEFAULT_SCALE, ESTIMANDS, OF_ROWS
from covsel_dist.core.errors import CovselError, counted
from covsel_dist.core.records import EstimatorRecord, PositiveCount, Settings
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import Estimate, Sample, population
from covsel_dist.estimation.distances import Distance, one_hot, space, unit_scales
from covsel_dist.estimation.neighbors import Sites

Variance = Literal["neighbor", "constant"]
_SOURCE = (
    "Abadie A, Imbens GW (2006). Large sample properties of matching estimators for average "
    "treatment effects. Econometrica 74, 235–267."
)


def _record(title: str, **fixed: Any) -> EstimatorRecord:
    """Matching has no influence values, and its variance is that of a difference only.

    `fixed` are the settings of `match` that the estimator does not offer.
    """

    def weights(sample: Sample, settings: Settings) -> Array:
        given = {key: settings[key] for key in ("neighbors", "distance") if key in settings}
        return matching_weights(sample, **given, **fixed)

    return EstimatorRecord(
        title=title,
        sources=(_SOURCE,),
        estimands=OF_ROWS,
        scales=(DEFAULT_SCALE,),
        own_weights=weights,
        weights_title="the matching weights",
    )


@_record("matching on the covariates", distance="raw")
def match_norm(sample: Sample, *, variance: Variance = "neighbor") -> Estimate:
    """One match, by Euclidean distance between the unscaled covariates."""
    return match(sample, distance="raw", variance=variance)


@_record("matching on the propensity score")
def match_ps(sample: Sample, *, variance: Variance = "neighbor") -> Estimate:
    """One match, on the propensity score."""
    return match(sample, distance="propensity", variance=variance)


@_record("nearest-neighbour matching")
def match(
    sample: Sample,
    *,
    neighbors: PositiveCount = 1,
    distance: Distance = "scaled",
    bias_correction: bool = False,
    variance: Variance = "neighbor",
) -> Estimate:
    """Fill in each row's missing outcomes with the mean of its nearest rows in that arm.

    Parameters
    ----------
    neighbors
        How many rows to match. Rows tied with the last are matched too.
    distance
        Euclidean after dividing by standard deviations ("scaled") or without ("raw"),
        "mahalanobis", or the difference in "propensity" scores.
    bias_correction
        Adjust for what still differs within matches, by least squares on the matched rows.
    variance
        The outcome's conditional variance in the standard error: from each row and its nearest
        "neighbor" in its own arm, or one "constant".
    """
    metric = space(sample, distance)
    sites, averaged = Sites(metric, sample.treatment), population(sample)
    everyone = np.count_nonzero(averaged) == len(averaged)
    outcome = sample.outcome - sample.outcome.mean()
    pooled = sites.pool(outcome)
    effects, scatter = np.zeros(len(outcome)), 0.0
    # How much each site's outcome variance adds to the estimate's, beyond what `effects` shows.
    reuse = np.zeros(len(sites.count))
    for level, sign in zip(sample.contrast, (1.0, -1.0), strict=True):
        asking = _asking(sample, sites, level, neighbors)
        if asking is None:
            continue
        values, matches = outcome, sites.match(asking, level, neighbors, pooled)
        if bias_correction:
            values = _residuals(sample, outcome, matches.used[sites.of_row], level)
            matches = sites.match(asking, level, neighbors, sites.pool(values))
        filled = asking[sites.of_row]
        effects += sign * filled * (matches.mean[sites.of_row] - values)
        reuse += matches.used * (matches.used + 2 * everyone)
        reuse -= matches.used_squared
        if variance == "constant":
            scatter += (sites.count * matches.squares)[asking] @ (1 / matches.size[asking])
    effects = effects if everyone else effects[averaged]
    estimate = float(effects.sum() / len(effects))
    if min(np.count_nonzero(sample.treatment == level) for level in sample.contrast) < 2:
        return Estimate(estimate, math.nan, metric.unsupported)
    effects -= estimate
    total, reuse = effects @ effects, reuse * sites.count
    if variance == "constant":
        total += reuse.sum() * (total + scatter) / (2 * len(effects))
    else:
        for level in sample.contrast:
            asking = (sites.arm == level) & (reuse > 0)
            near = sites.match(asking, level, 2, pooled)
            total += (reuse * near.squares)[asking] @ (1 / (near.size[asking] - 1))
    return Estimate(estimate, math.sqrt(total) / len(effects), metric.unsupported)


def matching_weights(
    sample: Sample, *, neighbors: int = 1, distance: Distance = "propensity"
) -> Array:
    """Each row's weight in the matched sample: 1 if it is averaged over, plus its use as a match.

    The estimate without bias correction is the difference of the two arms' weighted means. Rows
    at other treatment levels weigh 0. The defaults are those of `match_ps`.
    """
    sites = Sites(space(sample, distance), sample.treatment)
    weights = 1.0 * (population(sample) & np.isin(sample.treatment, sample.contrast))
    nothing = np.zeros(len(sites.count))
    for level in sample.contrast:
        asking = _asking(sample, sites, level, neighbors)
        if asking is not None:
            weights += sites.match(asking, level, neighbors, (nothing, nothing)).used[sites.of_row]
    return weights


def _asking(sample: Sample, sites: Sites, level: int, neighbors: int) -> Array | None:
    """The sites that need a match at this level, if any do."""
    if level == ESTIMANDS[sample.estimand].arm(sample.contrast):
        return None
    if (rows := int(np.count_nonzero(sample.treatment == level))) < neighbors:
        raise CovselError(
            f"Treatment level {level} has {counted(rows, 'row')}, too few to match with "
            f"{counted(neighbors, 'neighbour')}."
        )
    members = ESTIMANDS[sample.estimand].weights(sites.arm, sample.contrast)
    return members & (sites.arm != level)


def _residuals(sample: Sample, outcome: Array, used: Array, level: int) -> Array:
    """Every row's outcome less a linear fit to one arm, weighted by each row's use as a match."""
    if not sample.covariates.names:
        return outcome
    rows = used.nonzero()[0]
    weights, columns = used[rows], one_hot(sample.covariates)
    columns = (columns - columns[rows[0]]) * unit_scales(columns)
    columns -= np.average(columns[rows], axis=0, weights=weights)
    root = np.sqrt(weights)
    slopes, _, rank, _ = np.linalg.lstsq(
        root[:, None] * columns[rows], root * outcome[rows], rcond=1e-7
    )
    if rank and len(rows) <= rank + 1:
        raise CovselError(
            f"Only {counted(len(rows), 'row')} of treatment level {level} serve as matches, too "
            "few to fit the bias correction."
        )
    return outcome - columns @ slopes
