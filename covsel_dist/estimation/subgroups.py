"""The effect in a subgroup: the same estimand, over the rows at one level of a covariate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from covsel_dist.core.means import ArmMeans
from covsel_dist.core.methods import Method
from covsel_dist.core.records import EstimatorRecord
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import Sample, once, rows_of, sharing


def in_subgroup(estimator: Callable[[Sample], Any], sample: Sample) -> Any:
    """What the estimator returns for the sample's subgroup.

    Unless its record says that it pools the subgroups, it sees this one's rows alone. For a model
    on main effects that is the one fit in which every coefficient differs by level, and nothing
    less is right where the confounding differs.
    """
    if pools(estimator):
        return estimator(sample)
    rows = np.flatnonzero(sample.subgroup)
    answer = estimator(alone(sample, rows))
    if isinstance(answer, ArmMeans):
        return _among_all(answer, rows)
    if isinstance(answer, list) and answer and isinstance(answer[0], ArmMeans):
        return [_among_all(split, rows) for split in answer]
    return answer


def pools(estimator: Callable[[Sample], Any]) -> bool:
    if isinstance(estimator, Method):
        return estimator.record.pools_subgroups(estimator.all_settings)
    return (EstimatorRecord.of(estimator) or EstimatorRecord()).pools_subgroups({})


def alone(sample: Sample, rows: Array) -> Sample:
    """The subgroup's rows as a table of their own, whose questions share their work."""
    own = rows_of(sample, rows)
    if own.weights is not None:
        own = replace(own, weights=own.weights / own.weights.mean())
    return sharing(own, once(sample, ("subgroup", sample.by, sample.level), dict))


def _among_all(split: ArmMeans, rows: Array) -> ArmMeans:
    return replace(split, rows=rows if split.rows is None else rows[split.rows])
