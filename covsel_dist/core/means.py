"""Two arms' means with their influence values: the answer from which all else is worked out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from covsel_dist.core.rows import Array

Influence = Sequence[Array] | Callable[[float, float], Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class WorkingModel:
    """The weighted linear regression whose residuals are most like an estimator's own.

    Attributes
    ----------
    terms : the arms' "means" alone, main effects fitted "by arm", or main effects "common" to them
    response : the outcome, or residuals from it, in the unit of the influence values
    pulls : for each of the two means, its derivative with respect to each row's outcome
    weights : of the rows in the fit; by default the sizes of the pulls
    shares : each row's share of the population, if predictions are averaged over it
    """

    terms: Literal["means", "by arm", "common"]
    response: Array
    pulls: Sequence[Array]
    weights: Array | None = None
    shares: Array | None = None


@dataclass(frozen=True, eq=False)
class ArmMeans:
    """The mean outcome under the contrast's first level, μ₁, and under its second, μ₀.

    Attributes
    ----------
    means : μ₁ and μ₀
    influence : for each mean, every row's part in its error: the influence function over n, so
        that the squares sum to the variance. Where it saves work, it may be a function of a and b
        that gives those of a·μ₁ + b·μ₀.
    sample_influence : the same for the effect on the sample's own rows, if the estimator can tell.
        It lacks the part that comes from drawing their covariates.
    rows : the sample's row behind each influence value, if they are not all there in order
    model : what stands in for the estimator when its variance is corrected for few clusters, with
        its rows in the same order. By default that is the comparison of two weighted means.
    link : that of the outcome's model, if the estimator chose it from the data
    unit : what all the numbers are multiples of, so that extreme units cannot overflow
    added_variance : of a·μ₁ + b·μ₀, for uncertainty that the influence values do not show
    closed_form : the variance of a·μ₁ + b·μ₀ for independent rows, if the field has a formula
    clipped : as in `Estimate`
    third_cumulant : of the difference, which then gets an interval that is not symmetric
    chains : for an estimator that averages random fits, each one's two means. They give the Monte
        Carlo error.
    lacking : for each mean, every row's share in it that has no counterpart in the arm
    reliance : for each covariate, from 0 to 1, how far the outcome's model leans on it
    row_effects : as in `Estimate`, for the difference
    """

    means: Sequence[float]
    influence: Influence
    _: KW_ONLY
    sample_influence: Influence | None = None
    rows: Array | None = None
    model: WorkingModel | None = None
    link: str | None = None
    unit: float = 1.0
    added_variance: Callable[[float, float], float] | None = None
    closed_form: Callable[[float, float], float] | None = None
    clipped: int = 0
    third_cumulant: float = 0.0
    chains: Array | None = None
    lacking: Sequence[Array] | None = None
    reliance: Mapping[str, float] | None = None
    row_effects: Array | None = None

    def combined(self, a: float, b: float) -> Array:
        """The influence values of a·μ₁ + b·μ₀."""
        if callable(self.influence):
            return self.influence(a, b)
        return a * self.influence[0] + b * self.influence[1]
