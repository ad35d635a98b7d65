"""The estimator interface: a function from a `Sample` to an `Estimate`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Literal

import numpy as np

from covsel_dist._covariates import Array, Covariates
from covsel_dist._errors import CovselError

Estimand = Literal["ate", "att", "atc"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """One question to an estimator: what is the effect, adjusting for these covariates?

    Attributes
    ----------
    covariates : Covariates
        The adjustment set. It may be empty, and a covariate may be constant.
    treatment : int array
        The level of each row, from 0.
    outcome : float array
    contrast : (int, int)
        The effect is the outcome under the first level less the outcome under the second.
    estimand : "ate", "att" or "atc"
        Over whom it is averaged: everyone, the rows at the first level, or those at the second.
    reselect : function or None
        Takes row numbers, selects the same set again from those rows alone, and returns its
        covariates for all rows. It is None when the set was not selected from the data.
    candidates : Covariates or None
        All the covariates, of which the set is a part.
    rng : numpy.random.Generator
        The stream for any random choice, so that a study repeats exactly.
    """

    covariates: Covariates
    treatment: Array
    outcome: Array
    contrast: tuple[int, int] = (1, 0)
    estimand: Estimand = "ate"
    reselect: Callable[[Array], Covariates] | None = None
    candidates: Covariates | None = None
    _seed: tuple[int, ...] = (0,)

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)


@dataclass(frozen=True)
class Estimate:
    """An estimator's answer. `clipped` counts the rows whose score it clipped or trimmed."""

    estimate: float
    se: float = math.nan
    clipped: int = 0


Estimator = Callable[[Sample], Estimate | float | tuple[float, float]]


def population(sample: Sample) -> Array:
    """Which rows the effect is averaged over."""
    if sample.estimand == "ate":
        return np.ones(len(sample.treatment), dtype=bool)
    return sample.treatment == sample.contrast[sample.estimand == "atc"]


def estimate_effect(estimator: Estimator, sample: Sample) -> Estimate:
    """Call an estimator, and let nothing through that only looks like an answer."""
    for level in sample.contrast:
        if not (sample.treatment == level).any():
            raise CovselError(f"No row has treatment level {level}, so there is no estimate.")
    answer = estimator(sample)
    if isinstance(answer, Estimate):
        parts = [answer.estimate, answer.se, answer.clipped]
    else:
        parts = list(answer) if isinstance(answer, tuple | list) else [answer]
        if len(parts) > 2:
            parts = []
    if len(parts) > 1 and parts[1] is None:
        parts[1] = math.nan
    if not parts or not all(isinstance(part, Real) for part in parts):
        raise CovselError(
            "An estimator must return a number, or a pair of an estimate and its standard error, "
            f"not {answer!r:.80}."
        )
    estimate, se, clipped = parts + [math.nan, 0][len(parts) - 1 :]
    if not math.isfinite(estimate):
        raise CovselError(f"The estimate is {estimate}.")
    if se < 0 or se == math.inf:
        raise CovselError(f"The standard error is {se}.")
    return Estimate(float(estimate), float(se), int(clipped))
