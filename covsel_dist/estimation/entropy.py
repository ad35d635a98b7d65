"""Entropy balancing: weights that make the arms' covariate means exactly the population's."""

from typing import Literal

import numpy as np

from covsel_dist.core.effects import ESTIMANDS, OF_ROWS
from covsel_dist.core.errors import CovselError, listing
from covsel_dist.core.means import ArmMeans, WorkingModel
from covsel_dist.core.records import SAMPLING_FEATURES, EstimatorRecord
from covsel_dist.core.rows import Array, standardize
from covsel_dist.core.sample import Sample, arm_of, row_weights, scaled_outcome
from covsel_dist.estimation.span import Span, main_effects
from covsel_dist.estimation.survival import kaplan_meier

_MOST_STEPS = 200
_BALANCED = 1e-10  # in standard deviations


@EstimatorRecord(
    title="entropy balancing",
    sources=(
        "Hainmueller J (2012). Entropy balancing for causal effects: a multivariate reweighting "
        "method to produce balanced samples in observational studies. Political Analysis 20, "
        "25–46.",
    ),
    estimands=OF_ROWS,
    censored_models=lambda _: kaplan_meier.MODEL,
    honours=(*SAMPLING_FEATURES, "censoring"),
)
def entropy(sample: Sample, *, moments: Literal[1, 2] = 1) -> ArmMeans:
    """Weigh each arm by the most even weights that balance it exactly (Hainmueller, 2012).

    The weights are exp(λ'x), and λ minimises the convex dual. The standard error is the sandwich
    that allows for λ and for the population's means being estimated.

    Parameters
    ----------
    moments
        1 balances the means and the shares of levels. 2 also balances the variances of the
        continuous covariates.
    """
    if sample.status is not None:
        return kaplan_meier.under_weights_of(lambda x: entropy(x, moments=moments), sample)
    columns, owner = main_effects(sample.covariates)
    if moments == 2:
        continuous = np.flatnonzero(np.array(sample.covariates.levels)[owner] == 0)
        squares = standardize(np.round(columns[:, continuous] ** 2, 12))
        columns, owner = np.hstack([columns, squares]), np.concatenate([owner, owner[continuous]])
    shares = ESTIMANDS[sample.estimand].shares(
        sample.treatment, sample.contrast, None, sample.weights
    )
    scaled, unit = scaled_outcome(sample)
    wanted, means, influence = shares @ columns, [], []
    pulls = np.zeros((2, len(shares)))
    for level, pull in zip(sample.contrast, pulls, strict=True):
        arm = arm_of(sample, level)
        span = Span(columns[arm])
        if (lacking := span.beyond(wanted)).any():
            names = dict.fromkeys(sample.covariates.names[k] for k in owner[lacking])
            raise _unbalanced(level, f"they lack some values of {listing(names, 6)}")
        gaps = span.coordinates(columns) - span.coordinates(wanted)
        weights, outcome = (
            _balancing_weights(gaps[arm], row_weights(sample)[arm], level),
            scaled[arm],
        )
        means.append(float(weights @ outcome))
        pull[arm] = weights
        root = np.sqrt(weights)
        slopes = np.linalg.lstsq(root[:, None] * gaps[arm], root * (outcome - means[-1]), 1e-7)[0]
        explained = gaps @ slopes
        values = shares * explained
        values[arm] += weights * (outcome - means[-1] - explained[arm])
        influence.append(values)
    model = WorkingModel(terms="by arm", response=scaled, pulls=list(pulls), shares=shares)
    return ArmMeans(means, influence, model=model, unit=unit)


def _balancing_weights(gaps: Array, base: Array, level: int) -> Array:
    """Newton's method on log Σ base·exp(λ'gap), whose gradient is the imbalance that is left."""
    predictor = np.log(base / base.min())
    loss, weights = _dual(predictor)
    for _ in range(_MOST_STEPS):
        imbalance = weights @ gaps
        if np.abs(imbalance).max(initial=0) < _BALANCED:
            return weights
        if loss < -1e-6:  # the least loss is at least the weights' entropy, so never negative
            break
        curvature = (gaps.T * weights) @ gaps - np.outer(imbalance, imbalance)
        step = gaps @ np.linalg.solve(curvature + 1e-13 * np.eye(len(imbalance)), -imbalance)
        for _ in range(80):
            trial, weights = _dual(predictor + step)
            if trial <= loss + 1e-14:
                break
            step /= 2
        predictor, loss = predictor + step, trial
    raise _unbalanced(level, "the population's means lie outside what they span")


def _dual(predictor: Array) -> tuple[float, Array]:
    top = predictor.max()
    weights = np.exp(predictor - top)
    return top + np.log(weights.sum()), weights / weights.sum()


def _unbalanced(level: int, reason: str) -> CovselError:
    return CovselError(
        f"No weights balance the rows of treatment level {level} exactly: {reason}. The arms do "
        "not overlap enough for entropy balancing."
    )
