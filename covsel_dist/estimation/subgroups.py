"""The effect in a subgroup: the same estimand, over the rows at one level of a covariate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError, counted
from covsel_dist.core.means import ArmMeans
from covsel_dist.core.methods import Method
from covsel_dist.core.records import EstimatorRecord, columns_of
from covsel_dist.core.rows import Array, Covariates, varies
from covsel_dist.core.sample import (
    Sample,
    arm_of,
    once,
    row_weights,
    rows_of,
    seen_outcome,
    sharing,
)
from covsel_dist.numerics.canonical import is_binary

FEWEST_ROWS = 10  # in each arm of a subgroup
FEWEST_EVENTS = 10  # in its two arms together
ROWS_PER_COEFFICIENT = 2
MOST_SLOPES, _MOST_CELLS = 400, 20_000_000  # of one fit to all the subgroups


def divided_by(sample: Sample, column: Covariates) -> Sample:
    """The sample with this one covariate as its `by`, and in every set that it adjusts for."""
    (by,) = column.names

    def joined(covariates: Covariates) -> Covariates:
        names = covariates.names
        if by not in names:
            values, names = np.hstack([covariates.values, column.values]), (*names, by)
            kinds, levels = covariates.kinds + column.kinds, covariates.levels + column.levels
            covariates = Covariates(values, names, kinds, levels)
        k = names.index(by)  # no level is nearer to one than to another
        return replace(
            covariates, kinds=(*covariates.kinds[:k], "unordered", *covariates.kinds[k + 1 :])
        )

    reselect = sample.reselect
    return replace(
        sample,
        by=by,
        covariates=joined(sample.covariates),
        candidates=sample.candidates and joined(sample.candidates),
        treatment_covariates=sample.treatment_covariates and joined(sample.treatment_covariates),
        reselect=reselect and (lambda rows: joined(reselect(rows))),
    )


def in_subgroup(estimator: Callable[[Sample], Any], sample: Sample) -> Any:
    """What the estimator returns for the sample's subgroup.

    Unless its record says that it pools the subgroups, it sees this one's rows alone. For a model
    on main effects that is the one fit in which every coefficient differs by level, and nothing
    less is right where the confounding differs.
    """
    is_pooled, rows = pools(estimator, sample), np.flatnonzero(sample.subgroup)
    _check_size(sample, strictly=isinstance(estimator, Method) and estimator.built_in)
    answer = estimator(sample if is_pooled else _alone(sample, rows))
    splits = [answer] if isinstance(answer, ArmMeans) else answer
    if not (isinstance(splits, list) and splits and isinstance(splits[0], ArmMeans)):
        return answer
    if not is_pooled:
        splits = [replace(x, rows=rows if x.rows is None else rows[x.rows]) for x in splits]
        _check_coefficients(sample, splits[0])
    return [_with_one_more_event(sample, split) for split in splits]


def pools(estimator: Callable[[Sample], Any], sample: Sample) -> bool:
    """Whether the estimator fits all rows once, and averages over each subgroup.

    No built-in one does if a slope for every column in every level would make too large a model.
    """
    if not isinstance(estimator, Method):
        return (EstimatorRecord.of(estimator) or EstimatorRecord()).pools_subgroups({})
    sizes = dict(zip(sample.covariates.names, sample.covariates.levels, strict=True))
    slopes = sizes.pop(str(sample.by)) * sum(size if size > 2 else 1 for size in sizes.values())
    is_large = slopes > MOST_SLOPES or slopes * len(sample.treatment) > _MOST_CELLS
    if estimator.built_in and is_large:
        return False
    return estimator.record.pools_subgroups(estimator.all_settings)


def is_small(sample: Sample) -> bool:
    """Whether this is a subgroup in which a model's hold on its own residuals could matter."""
    if sample.level is None:
        return False
    terms = 1 + columns_of(sample.covariates)
    return min(int(arm.sum()) for arm in _arms(sample)) < 200 * terms


def _arms(sample: Sample) -> list[Array]:
    return [arm_of(sample, level) & sample.subgroup for level in sample.contrast]


def _alone(sample: Sample, rows: Array) -> Sample:
    """The subgroup's rows as a table of their own, whose questions share their work."""
    own = rows_of(sample, rows)
    if own.weights is not None:
        own = replace(own, weights=own.weights / own.weights.mean())
    if own.cluster is not None:
        own = replace(own, cluster=np.unique(own.cluster, return_inverse=True)[1])
    return sharing(own, once(sample, ("subgroup", sample.by, sample.level), dict))


def _events(sample: Sample) -> Array | None:
    """Which rows have the event, by the horizon if there is one. None for a measurement."""
    if sample.horizon is not None:
        return seen_outcome(replace(sample, quantity="risk")) == 1
    known = sample.outcome[~np.isnan(sample.outcome)]
    return sample.outcome == known.max() if is_binary(known) else None


def _check_size(sample: Sample, strictly: bool) -> None:
    """Below these sizes no interval that rests on the normal approximation can be trusted."""
    arms = _arms(sample)
    fewest, needed = int(min(map(np.count_nonzero, arms))), FEWEST_ROWS if strictly else 1
    if fewest < needed:
        known = " with an outcome" * (sample.observed is not None)
        raise CovselError(
            f"One arm of the subgroup has {counted(fewest, 'row')}{known}, and each needs at "
            f"least {needed}."
        )
    if not strictly:
        return
    if (cluster := sample.cluster) is not None and not all(varies(cluster[arm]) for arm in arms):
        raise CovselError("One arm of the subgroup lies in a single cluster.")
    if (events := _events(sample)) is not None:
        upper, when = events[arms[0] | arms[1]], " by the horizon" * (sample.horizon is not None)
        if (rarer := int(min(upper.sum(), (~upper).sum()))) < FEWEST_EVENTS:
            side = "with" if rarer == upper.sum() else "without"
            raise CovselError(
                f"The subgroup has {counted(rarer, 'row')} {side} the event{when}, and needs at "
                f"least {FEWEST_EVENTS}."
            )


def _check_coefficients(sample: Sample, split: ArmMeans) -> None:
    """Of models that were fitted to the subgroup alone."""
    if split.model is None or split.model.terms == "means":
        return
    own = sample.covariates.take(rows=np.flatnonzero(sample.subgroup))
    count = 1 + int(varies(own.main_effects()[0]).sum())
    sizes = [int(arm.sum()) for arm in _arms(sample)]
    size, what = (
        (sum(sizes), "rows") if split.model.terms == "common" else (min(sizes), "rows in one arm")
    )
    if size < ROWS_PER_COEFFICIENT * count:
        raise CovselError(
            f"The subgroup has {size:,} {what}, too few for a model of its own with "
            f"{counted(count, 'coefficient')}. Adjust for fewer covariates, or use 'aipw', which "
            "borrows from the other subgroups."
        )


def _with_one_more_event(sample: Sample, split: ArmMeans) -> ArmMeans:
    """An arm with few events, or none, looks surer than it is. Each is given the variance of one
    more, as Agresti and Caffo (2000) add one to each cell."""
    if _events(sample) is None or sample.quantity == "hazard_ratio":
        return split
    pulls = split.model.pulls if split.model else [row_weights(sample) * x for x in _arms(sample)]
    if sample.horizon is None:
        step = (np.nanmax(sample.outcome) - np.nanmin(sample.outcome)) / split.unit
    else:  # an event takes about half of the time up to the horizon
        step = (1.0 if sample.quantity == "risk" else sample.horizon / 2) / split.unit
    first, second = (step * (pull @ pull) / (np.abs(pull).sum() ** 2 or 1) for pull in pulls)

    def added(a: float, b: float) -> float:
        own = split.added_variance(a, b) if split.added_variance else 0.0
        return own + (a * first) ** 2 + (b * second) ** 2

    return replace(split, added_variance=added, closed_form=None)
