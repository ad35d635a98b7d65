"""Performance measures: the record of one, what it is computed from, and what it gives."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from covsel_dist.core.effects import DEFAULT_SCALE, SCALES, Scale
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import OWN_LEVEL


class Measured(NamedTuple):
    """A figure and its Monte Carlo standard error."""

    value: float = math.nan
    mcse: float = math.nan

    def columns(self, name: str) -> dict[str, float]:
        return {name: float(self.value), f"{name}_mcse": float(self.mcse)}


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
    p_values : those of the estimator's test of no effect, if it gave any
    scores : by measure, what was worked out for each answer while its table was at hand
    is_effect : False if the target is a level, which has no value that means no effect
    bound : gives the least SD of a regular estimator. It may take an integral, so it is a function.
    controlled : the errors and their squares, less what control variates explain, if any are used
    """

    estimates: Array
    standard_errors: Array
    truth: Array | float
    truth_se: float = 0.0
    own_limits: tuple[Array, Array] | None = None
    scale: Scale = SCALES[DEFAULT_SCALE]
    level: float = OWN_LEVEL
    p_values: Array | None = None
    scores: Mapping[str, Array] = field(default_factory=dict)
    is_effect: bool = True
    bound: Callable[[], Measured] = Measured
    controlled: tuple[Array, Array] | None = None

    @property
    def null(self) -> float:
        return self.scale.null if self.is_effect else math.nan

    @property
    def errors(self) -> Array:
        """Each estimate less its true effect."""
        return self.estimates - self.truth

    @property
    def error_terms(self) -> Array:
        """Terms whose mean is the bias: the errors, unless control variates have steadied them."""
        return self.controlled[0] if self.controlled else self.errors

    @property
    def square_terms(self) -> Array:
        """The same for the mean squared error."""
        return self.controlled[1] if self.controlled else self.errors**2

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

    @property
    def rejects(self) -> Array:
        """1 where no effect is rejected: by the p-value, or without one by the interval."""
        by_interval = 1 - self.covers(self.null)
        if self.p_values is None:
            return by_interval
        alpha = (1 - self.level) * (1 + 1e-9)  # a permutation test can give exactly 0.1
        return np.where(np.isnan(self.p_values), by_interval, self.p_values <= alpha)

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

    The built-in measures are such records, and so is each `[measures.NAME]` of a study.

    Attributes
    ----------
    name : its column, and what a user writes
    formula : its value and Monte Carlo standard error
    label : its name on an axis; {level} stands for the level of the intervals
    heading : its short name, over a column
    definition : what it is, to follow its label in a description of the study
    best : its direction; None for a measure that describes and does not judge. "level" is that
        of the intervals, and "alpha" is 1 less that.
    values : "rate" for a percentage of the replicates, and "positive" if it is never below 0
    paired : each replicate's term, if two methods are to be compared on the same data
    scored : whether it is the mean of those terms, and the workers computed them
    terms : each replicate's term in a mean that orders the methods as the measure does, if that
        is not `paired`. With neither, a table finds those level with the best by an unpaired test.
    of : what it judges
    headline : whether a report's opening says which did best by it
    """

    name: str
    formula: Formula
    label: str
    heading: str
    definition: str
    best: Literal["lowest", "highest", "zero", "level", "alpha"] | None
    values: Literal["any", "positive", "rate"] = "any"
    paired: Callable[[Replicates], Array] | None = None
    scored: bool = False
    terms: Callable[[Replicates], Array] | None = None
    of: Literal["estimate", "set"] = "estimate"
    headline: bool = False

    @np.errstate(all="ignore")
    def __call__(self, replicates: Replicates) -> Measured:
        return self.formula(replicates)

    def ideal(self, level: float) -> float | None:
        """Where a faultless estimator would be, if a figure can lie on either side of that."""
        return {"zero": 0.0, "level": 100 * level, "alpha": 100 - 100 * level}.get(self.best or "")

    def labelled(self, level: float) -> str:
        return self.label.replace("{level}", f"{100 * level:g}%")

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.inf if self.values == "any" else 0, 100 if self.values == "rate" else math.inf
