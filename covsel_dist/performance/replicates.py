"""What a performance measure is computed from: one estimator's answers over the replicates."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from covsel_dist._covariates import Array
from covsel_dist.estimation.scales import DEFAULT_SCALE, SCALES, Scale

OWN_LEVEL = 0.95  # of the intervals that estimators return


@dataclass(frozen=True, eq=False)
class Replicates:
    """Arrays have a value for each replicate, and NaN where there is none.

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
