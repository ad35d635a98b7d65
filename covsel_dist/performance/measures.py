"""The performance measures. One that is declared here is in summaries, plots and stopping rules.

The formulas are those of Morris, White and Crowther (2019), as R's rsimsum has them, but with
the jackknife's Monte Carlo errors under heavy tails. A new measure goes last, because the order
here is that of a summary's columns.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

from covsel_dist.core.effects import DEFAULT_SCALE, SCALES, Scale
from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.core.rows import Array
from covsel_dist.performance.monte_carlo import (
    Measured,
    mean,
    median,
    percent,
    relative_error,
    root,
    spread,
)

OWN_LEVEL = 0.95  # of the intervals that estimators return


@dataclass(frozen=True, eq=False)
class Replicates:
    """One estimator's answers over the replicates, from which every measure is computed.

    Arrays have a value for each replicate, and NaN where there is none.

    Attributes
    ----------
    estimates, standard_errors : as the estimator reported them
    truth : the true effect; an array if each replicate has its own, and NaN if it is unknown
    truth_se : the error of integrating it
    own_limits : the lower and upper limits that the estimator gave, if it gave any
    scale : that of all the above
    level : of the intervals, as a share
    """

    estimates: Array
    standard_errors: Array
    truth: Array | float
    truth_se: float = 0.0
    own_limits: tuple[Array, Array] | None = None
    scale: Scale = SCALES[DEFAULT_SCALE]
    level: float = OWN_LEVEL

    @property
    def errors(self) -> Array:
        """Each estimate less its true effect."""
        return self.estimates - self.truth

    @property
    def deviations(self) -> Array:
        """What varies by chance alone: the estimates, less the truth if that varies too."""
        return self.errors if np.ndim(self.truth) else self.estimates

    @cached_property
    def z(self) -> float:
        return float(ndtri((1 + self.level) / 2))

    @cached_property
    def gave_limits(self) -> Array:
        """Whether the estimator gave an interval of its own."""
        if self.own_limits is None:
            return np.zeros(len(self.estimates), dtype=bool)
        return ~(np.isnan(self.own_limits[0]) | np.isnan(self.own_limits[1]))

    @property
    def limits(self) -> tuple[Array, Array]:
        """The estimator's own interval if it has this level, and otherwise the Wald interval."""
        wald = self.estimates, self.standard_errors, self.z
        lower, upper = self.scale.interval(*wald)
        if self.scale.logarithmic:  # a ratio without a logarithm has its interval on its own scale
            plain = SCALES[DEFAULT_SCALE].interval(*wald)
            lower, upper = np.where(self.estimates > 0, (lower, upper), plain)
        if self.own_limits is not None and self.level == OWN_LEVEL:
            np.copyto(lower, self.own_limits[0], where=self.gave_limits)
            np.copyto(upper, self.own_limits[1], where=self.gave_limits)
        return lower, upper

    def covers(self, value: Array | float) -> Array:
        """1 where the interval holds the value, and 0 where it does not."""
        if self.own_limits is None and not self.scale.logarithmic:
            # Without noise an interval can be narrower than the rounding of its limits.
            slack = self.z * self.standard_errors - np.abs(self.estimates - value)
        else:
            lower, upper = self.limits
            slack = np.minimum(value - lower, upper - value)
        return np.where(np.isnan(slack), np.nan, slack >= 0)

    @np.errstate(all="ignore")
    def logged(self) -> "Replicates":
        """A ratio's logarithm, whose standard error is the ratio's divided by the ratio."""

        def log(values: Array | float) -> Array:
            return np.log(np.maximum(values, 0.0))  # a limit below 0 leaves that side open

        own = self.own_limits
        return replace(
            self,
            estimates=log(self.estimates),
            standard_errors=np.where(
                self.estimates > 0, self.standard_errors / self.estimates, math.nan
            ),
            truth=log(self.truth),
            truth_se=0.0 if np.ndim(self.truth) else float(np.divide(self.truth_se, self.truth)),
            own_limits=own and (log(own[0]), log(own[1])),
            scale=SCALES[DEFAULT_SCALE],
        )


Formula = Callable[[Replicates], Measured]


@dataclass(frozen=True, kw_only=True)
class Measure:
    """A performance measure: its formula, and how to label and read it.

    Attributes
    ----------
    name : its column, and what a user writes
    formula : its value and Monte Carlo standard error
    label : its name on an axis; {level} stands for the level of the intervals
    heading : its short name, over a column
    definition : what it is, to follow its label in a description of the study
    best : its direction; None for a measure that describes and does not judge
    values : "rate" for a percentage of the replicates, and "positive" if it is never below 0
    paired : each replicate's term, if two methods are to be compared on the same data
    """

    name: str
    formula: Formula
    label: str
    heading: str
    definition: str
    best: Literal["lowest", "highest", "zero", "level"] | None
    values: Literal["any", "positive", "rate"] = "any"
    paired: Callable[[Replicates], Array] | None = None

    @np.errstate(all="ignore")
    def __call__(self, replicates: Replicates) -> Measured:
        return self.formula(replicates)

    def ideal(self, level: float) -> float | None:
        """Where a faultless estimator would be, if a figure can lie on either side of that."""
        return 0.0 if self.best == "zero" else 100 * level if self.best == "level" else None

    def labelled(self, level: float) -> str:
        return self.label.replace("{level}", f"{100 * level:g}%")

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.inf if self.values == "any" else 0, 100 if self.values == "rate" else math.inf


MEASURES: dict[str, Measure] = {}


def measure(**record: Any) -> Callable[[Formula], Measure]:
    """Declare a function as the measure of its name. The keywords are the fields of `Measure`."""

    def declare(formula: Formula) -> Measure:
        MEASURES[formula.__name__] = Measure(name=formula.__name__, formula=formula, **record)
        return MEASURES[formula.__name__]

    return declare


def measure_named(name: str) -> Measure:
    """The measure of this name, or an error that lists the measures."""
    if not isinstance(name, str) or name not in MEASURES:
        raise CovselError(f"There is no measure '{name!s:.60}'. {suggest(str(name), MEASURES)}")
    return MEASURES[name]


@measure(
    label="Bias",
    heading="bias",
    definition="the mean of the errors",
    best="zero",
    paired=lambda r: r.estimates,
)
def bias(r: Replicates) -> Measured:
    return mean(r.errors)


@measure(
    label="Standard deviation",
    heading="SD",
    definition="the standard deviation of the errors, or empirical standard error",
    best="lowest",
    values="positive",
)
def sd(r: Replicates) -> Measured:
    return spread(r.deviations)


@measure(
    label="Mean squared error",
    heading="MSE",
    definition="the mean of the squared errors",
    best="lowest",
    values="positive",
    paired=lambda r: r.errors**2,
)
def mse(r: Replicates) -> Measured:
    return mean(r.errors**2)


@measure(
    label="Coverage of {level} intervals (%)",
    heading="cover %",
    definition="the percentage of intervals that hold the true effect",
    best="level",
    values="rate",
    paired=lambda r: 100 * r.covers(r.truth),
)
def coverage(r: Replicates) -> Measured:
    return percent(r.covers(r.truth))


@measure(
    label="Reported standard error",
    heading="model SE",
    definition="the root of the mean squared standard error that the estimator reported",
    best=None,
    values="positive",
)
def model_se(r: Replicates) -> Measured:
    return root(mean(r.standard_errors**2))


@measure(
    label="Error of the standard error (%)",
    heading="SE error %",
    definition="by what percentage the reported standard error exceeds the standard deviation",
    best="zero",
)
def se_error(r: Replicates) -> Measured:
    return relative_error(r.standard_errors, r.deviations)


@measure(
    label="Power (%)",
    heading="power %",
    definition="the percentage of intervals that exclude no effect, which is 0, or 1 for a ratio",
    best="highest",
    values="rate",
)
def power(r: Replicates) -> Measured:
    return percent(1 - r.covers(r.scale.null))


@measure(
    label="Root mean squared error",
    heading="RMSE",
    definition="the root of the mean squared error",
    best="lowest",
    values="positive",
)
def rmse(r: Replicates) -> Measured:
    return root(mse(r))


@measure(
    label="Mean width of {level} intervals",
    heading="width",
    definition="the mean of the upper limit less the lower",
    best="lowest",
    values="positive",
)
def width(r: Replicates) -> Measured:
    lower, upper = r.limits
    return mean(upper - lower)


@measure(
    label="Relative bias (%)",
    heading="rel. bias %",
    definition="the mean of the errors, each as a percentage of its true effect",
    best="zero",
)
def relative_bias(r: Replicates) -> Measured:
    # An effect of 0 comes out of the integration as a tiny number, which is no unit.
    if np.any(np.abs(r.truth) <= max(5 * r.truth_se, 1e-12 * np.nan_to_num(rmse(r).value))):
        return Measured()
    return mean(100 * r.errors / r.truth)


@measure(
    label="Bias-eliminated coverage of {level} intervals (%)",
    heading="BE cover %",
    definition="the percentage of intervals that hold the true effect plus the bias",
    best="level",
    values="rate",
)
def bias_eliminated_coverage(r: Replicates) -> Measured:
    centre = r.truth + bias(r).value if np.ndim(r.truth) else mean(r.estimates).value
    return percent(r.covers(centre))


@measure(
    label="Median bias",
    heading="median bias",
    definition="the median of the errors",
    best="zero",
)
def median_bias(r: Replicates) -> Measured:
    return median(r.errors)


@measure(
    label="Median absolute error",
    heading="median |error|",
    definition="the median of the errors' absolute values",
    best="lowest",
    values="positive",
)
def median_absolute_error(r: Replicates) -> Measured:
    return median(np.abs(r.errors))


@measure(label="Mean estimate", heading="mean", definition="the mean of the estimates", best=None)
def mean_estimate(r: Replicates) -> Measured:
    return mean(r.estimates)


@measure(
    label="Median estimate", heading="median", definition="the median of the estimates", best=None
)
def median_estimate(r: Replicates) -> Measured:
    return median(r.estimates)


@measure(
    label="Mean reported variance",
    heading="mean variance",
    definition="the mean of the squared standard errors",
    best=None,
    values="positive",
)
def mean_variance(r: Replicates) -> Measured:
    return mean(r.standard_errors**2)


@measure(
    label="Median reported variance",
    heading="median variance",
    definition="the median of the squared standard errors",
    best=None,
    values="positive",
)
def median_variance(r: Replicates) -> Measured:
    return median(r.standard_errors**2)
