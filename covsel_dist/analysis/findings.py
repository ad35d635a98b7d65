"""The record of one analysis. Its `data` is in JSON's types, and is what `to_dict` returns.

A number that is missing or infinite is None there.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from covsel_dist.analysis.plan import Plan
from covsel_dist.core.methods import Method
from covsel_dist.core.records import Statistic


class EffectRow(TypedDict):
    set: str
    estimator: str
    contrast: list[str]
    size: int
    estimate: float
    se: float | None
    lower: float | None
    upper: float | None
    clipped: int
    recommended: bool
    sample_se: NotRequired[float]
    sample_lower: NotRequired[float]
    sample_upper: NotRequired[float]
    extra: NotRequired[dict[str, float | None]]
    horizon: NotRequired[float]
    quantity: NotRequired[str]


class Interval(TypedDict):
    estimate: float
    se: float
    lower: float
    upper: float


class Adjusted(TypedDict):
    """The recommended estimator's mean outcome under each level, and its effect on each scale."""

    contrast: list[str]
    means: list[Interval]
    scales: dict[str, Interval]


class AtHorizon(TypedDict):
    """The recommended estimator's figures. A quantity has the arms' `means`, and each scale."""

    contrast: list[str]
    horizon: float
    risk: dict[str, Any]
    rmst: dict[str, Any]
    hazard_ratio: Interval | None
    e_value: float | None
    e_value_interval: float | None


class Survival(TypedDict):
    follow_up: dict[str, Any]  # counts in each of the `arms`, at some `times`
    at_horizons: list[AtHorizon]
    curves: list[dict[str, Any]]  # for each contrast, its arms' `adjusted` and `unadjusted` ones


class Benchmark(TypedDict):
    """A confounder as strong as a measured covariate, and the bounds on the difference."""

    covariate: str
    outcome_share: float
    treatment_share: float
    lower: float
    upper: float


class EValues(TypedDict):
    e_value: float
    e_value_interval: float
    e_value_approximate: bool
    e_value_basis: str  # the measure of effect that they come from
    e_value_lacking: str | None  # why the estimate has none


class Sensitivity(EValues):
    contrast: list[str]
    difference: float
    bias_scale: float
    robustness_value: float
    robustness_value_interval: float
    benchmarks: list[Benchmark]


class Failure(TypedDict):
    set: str
    estimator: str
    contrast: list[str]
    reason: str


class ArmComparison(TypedDict):
    """The covariates in each arm, and each contrast's differences under each weighting."""

    covariates_by_arm: list[dict[str, Any]]
    balance: list[dict[str, Any]]


class Extrapolation(TypedDict):
    """A `share` of an answer whose rows have no counterpart in an arm."""

    arm: str
    share: float
    traits: list[dict[str, Any]]  # a covariate's `mean` in those rows, and that `in_arm`
    estimands: list[str]  # that the data can better answer


class Diagnostics(ArmComparison):
    outcome_by_arm: dict[str, list[float]]
    overlap: list[dict[str, Any]]
    outcome_link: str | None  # of the recommended estimator's model, if it chose one
    reliance: NotRequired[dict[str, float]]  # how far that model leaned on each covariate
    observed: NotRequired[ArmComparison]  # without the values that were filled in, if any were


class SubgroupRow(TypedDict):
    """The recommended estimator's effect in one level. Without one, `reason` says why."""

    column: str
    level: str
    estimate: float | None
    se: float | None
    lower: float | None
    upper: float | None
    contrast: list[str]
    rows: list[int]  # in each arm of the contrast
    effective_rows: list[float] | None
    thin_share: float | None
    clipped: int
    reason: str | None


class SubgroupTest(TypedDict):
    """The test that the effects in these `levels` are equal, as an F ratio."""

    column: str
    contrast: list[str]
    levels: list[str]
    statistic: float | None
    df: int | None
    denominator_df: float | None
    p_value: float | None
    cut: str | None  # "quartiles" or "stated", for a measurement
    pooled: bool  # whether the levels shared one fit
    added: list[str]  # the covariates that were selected within a level, and not in the whole


class Results(TypedDict, total=False):
    """`select` has the keys up to `warnings`, and `analyze` has them all."""

    method: str
    settings: dict[str, Any]
    sets: dict[str, dict[str, Any]]
    adjustment_sets: dict[str, list[str]]
    table: dict[str, Any]
    other_thresholds: dict[str, dict[str, Any]]
    stability: dict[str, Any]
    warnings: list[str]

    estimand: str
    confidence: float
    estimators: dict[str, dict[str, Any]]
    estimates: list[EffectRow]
    failed: list[Failure]
    recommended: dict[str, Any]
    diagnostics: Diagnostics
    scale: str
    adjusted: list[Adjusted]
    sensitivity: list[Sensitivity]
    horizons: list[float]  # with the next two, for a censored outcome
    quantity: str
    survival: Survival
    subgroups: list[SubgroupRow]  # these two only with `by`
    subgroup_tests: list[SubgroupTest]


@dataclass(frozen=True)
class Findings:
    """`data` is the result proper. The rest helps to show it."""

    data: Results
    source: str
    notes: tuple[str, ...]
    figures: dict[str, dict[str, Statistic]]  # by set and covariate
    plan: Plan  # with the estimators that were run
    options: Mapping[str, Any]  # on reading the table, as the user gave them
    weighted_by: Method | None  # the estimator that lends its propensity scores to the diagnostics

    @property
    def estimator(self) -> Method:
        """The recommended one."""
        assert self.plan.estimation
        return self.plan.estimation.recommended


def plain(value: Any) -> Any:
    """In JSON's types, whatever a user's selector gave as evidence. NaN and ∞ become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return sorted(map(str, value)) if isinstance(value, set | frozenset) else repr(value)
