"""The Kaplan–Meier curve of each arm, under the weights of any estimator that weighs rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from covsel_dist.core.means import ArmMeans
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import Sample
from covsel_dist.estimation.survival.curves import Curve, CurveMeans, Curves, at_horizon, horizon_of

MODEL = (
    "Each arm had a Kaplan–Meier curve under these weights, which takes censoring to be unrelated "
    "to the event within each arm."
)


def under_weights_of(estimator: Callable[[Sample], ArmMeans], sample: Sample) -> CurveMeans:
    """The curves under the weights that this estimator gives the rows, whatever their outcomes."""
    model = estimator(replace(sample, status=None, horizon=None)).model
    assert model is not None
    return kaplan_meier(sample, model.pulls, estimator)


def kaplan_meier(
    sample: Sample, weights: Sequence[Array], weighted_means: Callable[[Sample], ArmMeans]
) -> CurveMeans:
    """The curves under each arm's `weights`, which are those of `weighted_means`.

    To first order a curve is a weighted mean of the rows' own influences on it. So the estimator
    is run on those as its outcome, and its variance allows for the weights having been fitted.
    For equal weights that variance is Greenwood's.
    """
    assert sample.status is not None
    horizon = horizon_of(sample)
    arms = [ProductLimit(sample.outcome, sample.status, w, horizon) for w in weights]

    def sums(coefficients: Sequence[Array]) -> ArmMeans:
        outcome = np.where(np.isnan(sample.outcome), np.nan, 0.0)
        for arm, own in zip(arms, coefficients, strict=True):
            outcome[arm.rows] = arm.influences(own)
        split = weighted_means(replace(sample, outcome=outcome, status=None, horizon=None))
        influence = [split.unit * split.combined(*side) for side in ((1.0, 0.0), (0.0, 1.0))]
        model = split.model and replace(split.model, response=split.unit * split.model.response)
        return replace(split, influence=influence, model=model, unit=1.0, closed_form=None)

    return at_horizon(sample, Curves([arm.curve for arm in arms], sums))


class ProductLimit:
    """The Kaplan–Meier curve of the `rows` that have a weight."""

    def __init__(self, time: Array, status: Array, weights: Array, horizon: float) -> None:
        self.rows = np.flatnonzero(weights)
        time, weights = time[self.rows], weights[self.rows] / weights.sum()
        self._event = status[self.rows] & (time <= horizon)
        times = np.unique(time[self._event])
        self._reached = times.searchsorted(time, "right")
        size = len(times) + 1
        events = np.bincount(self._reached, weights * self._event, size)[1:]
        outlasted = np.bincount(self._reached - self._event, weights, size)
        self._survivors = outlasted[::-1].cumsum()[::-1][1:]
        self._hazards = events / (events + self._survivors)
        self.curve = Curve(times, np.cumprod(1 - self._hazards), times)

    def influences(self, coefficients: Array) -> Array:
        """Of each row on the weighted sum of the curve's values, for each unit of its weight."""
        later = (coefficients * self.curve.survival)[::-1].cumsum()[::-1]
        slopes = later / np.where(self._survivors > 0, self._survivors, 1)
        expected = np.append(0, (slopes * self._hazards).cumsum())[self._reached]
        return expected - self._event * np.append(0, slopes)[self._reached]
