"""The built-in effects: over whom one is averaged, and the scale on which two means are compared.

Each estimand is a weighted average, E[h(X)·Y] / E[h(X)] under each treatment, with the tilting
function h of Li, Morgan and Zaslavsky (2018). True values and estimates both follow from h.

Each scale is a difference after a link: g(μ₁) − g(μ₀), taken back by exp for the ratios. An
estimate, its standard error and its true value are all on the scale itself, so 1 is a ratio's "no
effect". The interval is formed on the link's scale, where the estimate is closer to normal.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array

Contrast = tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class Estimand:
    """Scores are arrays of levels by rows: each row's probability of each treatment.

    Attributes
    ----------
    name, alias : what a user writes
    over : whom it is averaged over; {0} and {1} stand for the contrast's two levels
    tilt : h, from the scores
    slopes : the derivative of h with respect to each score
    members : the rows that it is averaged over, if the treatment alone tells. h is then the
        chance of being one of them.
    sources : full references, for the methods paragraph
    side : 0 or 1 if those rows are the contrast's first or second arm
    """

    name: str
    alias: str
    over: str
    tilt: Callable[[Array, Contrast], Array]
    slopes: Callable[[Array, Contrast], Array]
    members: Callable[[Array, Contrast], Array] | None = None
    side: int | None = None
    sources: tuple[str, ...] = ()

    def arm(self, contrast: Contrast) -> int | None:
        """The treatment level whose rows are the population, and so need no adjustment."""
        return None if self.side is None else contrast[self.side]

    def shares(
        self,
        treatment: Array,
        contrast: Contrast,
        scores: Array | None = None,
        weights: Array | None = None,
    ) -> Array:
        """Each row's share in an estimate that rests on fitted scores. They sum to 1.

        It is h + Σ ∂h/∂e · (T − e), which takes out the first-order error of the scores. For two
        levels and overlap weights that is (T − e)². `weights` are survey weights.
        """
        if self.members is not None:
            counted = self.members(treatment, contrast)
        else:
            assert scores is not None
            surprise = (treatment == np.arange(len(scores))[:, None]) - scores
            counted = self.tilt(scores, contrast) + (self.slopes(scores, contrast) * surprise).sum(
                0
            )
        counted = counted if weights is None else counted * weights
        return counted / counted.sum()

    def weights(self, treatment: Array, contrast: Contrast, scores: Array | None = None) -> Array:
        """What each row counts for in the true effect. Without `members` it takes the scores."""
        if self.members is not None:
            return self.members(treatment, contrast)
        assert scores is not None
        return self.tilt(scores, contrast)


def _one_arm(name: str, alias: str, side: int) -> Estimand:
    return Estimand(
        name=name,
        alias=alias,
        over=f"those with {{{side}}}",
        tilt=lambda scores, contrast: scores[contrast[side]],
        slopes=lambda scores, contrast: np.broadcast_to(
            np.eye(len(scores))[contrast[side], :, None], scores.shape
        ),
        members=lambda treatment, contrast: treatment == contrast[side],
        side=side,
    )


def _overlap(scores: Array, contrast: Contrast) -> Array:
    """1 / Σ 1/e over the levels (Li and Li, 2019), which is e(1 − e) for two."""
    present = scores.any(axis=1)  # a small table may lack a level
    return 1 / (1 / np.maximum(scores[present], 1e-300)).sum(axis=0)


ESTIMANDS = {
    estimand.name: estimand
    for estimand in (
        Estimand(
            name="ate",
            alias="everyone",
            over="everyone",
            tilt=lambda scores, contrast: np.ones(scores.shape[1]),
            slopes=lambda scores, contrast: np.zeros(scores.shape),
            members=lambda treatment, contrast: np.ones(len(treatment), dtype=bool),
        ),
        _one_arm("att", "treated", 0),
        _one_arm("atc", "controls", 1),
        Estimand(
            name="ato",
            alias="overlap",
            over="the overlap population, who could have had either treatment",
            sources=(
                "Li F, Morgan KL, Zaslavsky AM (2018). Balancing covariates via propensity score "
                "weighting. Journal of the American Statistical Association 113, 390–400.",
            ),
            tilt=_overlap,
            slopes=lambda scores, contrast: (
                scores.any(axis=1, keepdims=True)
                * np.minimum(_overlap(scores, contrast) / np.maximum(scores, 1e-300), 1) ** 2
            ),
        ),
    )
}
DEFAULT_ESTIMAND = "ate"
# For estimators that have no propensity score to tilt by.
OF_ROWS = tuple(name for name, estimand in ESTIMANDS.items() if estimand.members)


@dataclass(frozen=True, kw_only=True)
class Scale:
    """
    Attributes
    ----------
    name : what a user writes
    label : its name in a sentence
    of_means, of_risks : what it compares, for a continuous and for a binary outcome
    link, slope : g and its derivative
    logarithmic : whether the effect is exp of the difference
    bounds : the open interval in which each arm's mean must lie
    """

    name: str
    label: str
    link: Callable[[float], float]
    slope: Callable[[float], float]
    of_means: str = "mean"
    of_risks: str = "risk"
    logarithmic: bool = False
    bounds: tuple[float, float] = (-math.inf, math.inf)

    @property
    def null(self) -> float:
        """The value that means no effect."""
        return 1.0 if self.logarithmic else 0.0

    def effect(self, first: float, second: float) -> float:
        """The first mean against the second."""
        difference = self.difference(first, second)
        return math.exp(difference) if self.logarithmic else difference

    def difference(self, first: float, second: float) -> float:
        """The effect on the link's scale."""
        low, high = self.bounds
        for mean in (first, second):
            if self.logarithmic and not low < mean < high:
                within = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
                cause = f" An arm without events has no {self.label}." * bool(mean == 0)
                raise CovselError(
                    f"An arm's mean outcome is {mean:.3g}, and the {self.label} needs both to be "
                    f"{within}.{cause} The difference is always defined."
                )
        return self.link(first) - self.link(second)

    def gradient(self, first: float, second: float) -> tuple[float, float]:
        """The derivatives of the effect with respect to the two means, for the delta method."""
        outer = self.effect(first, second) if self.logarithmic else 1.0
        return outer * self.slope(first), -outer * self.slope(second)

    def interval(self, estimate: Any, se: Any, z: float) -> tuple[Any, Any]:
        """The Wald interval of z standard errors, for numbers or arrays."""
        if not self.logarithmic:
            return estimate - z * se, estimate + z * se
        with np.errstate(all="ignore"):
            factor = np.exp(np.where(estimate > 0, z * np.divide(se, estimate), np.nan))
            return estimate / factor, estimate * factor


SCALES = {
    scale.name: scale
    for scale in (
        Scale(name="difference", label="difference", link=lambda m: m, slope=lambda m: 1.0),
        Scale(
            name="ratio",
            label="ratio",
            link=math.log,
            slope=lambda m: 1 / m,
            logarithmic=True,
            bounds=(0.0, math.inf),
        ),
        Scale(
            name="odds_ratio",
            label="odds ratio",
            of_means="odds",
            of_risks="odds",
            link=lambda m: math.log(m / (1 - m)),
            slope=lambda m: 1 / (m * (1 - m)),
            logarithmic=True,
            bounds=(0.0, 1.0),
        ),
    )
}
DEFAULT_SCALE = "difference"


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """What is compared when the outcome is the time to an event.

    Attributes
    ----------
    name : what a user writes
    label : its name in a sentence, before the horizon
    of : from uncensored times and the horizon, the values whose mean it is. None if it is no mean.
    scales : those on which it has a meaning, the default first
    """

    name: str
    label: str
    of: Callable[[Array, float], Array] | None
    scales: tuple[str, ...]


QUANTITIES = {
    quantity.name: quantity
    for quantity in (
        Quantity(
            name="risk",
            label="risk",
            of=lambda times, horizon: np.where(np.isnan(times), np.nan, times <= horizon),
            scales=tuple(SCALES),
        ),
        Quantity(
            name="rmst", label="restricted mean time", of=np.minimum, scales=("difference", "ratio")
        ),
        Quantity(name="hazard_ratio", label="marginal hazard", of=None, scales=("ratio",)),
    )
}
DEFAULT_QUANTITY = "risk"


class Comparison(NamedTuple):
    """Which effect is meant: over whom, between which levels, and on which scale.

    With `by`, it is that of a subgroup: the rows in which this covariate has the code `level`.
    With a `horizon`, the outcome is a time, and what is compared is its `quantity` up to then.
    """

    estimand: str
    contrast: tuple[int, int] = (1, 0)
    scale: str = DEFAULT_SCALE
    by: str | None = None
    level: int | None = None
    horizon: float | None = None
    quantity: str = DEFAULT_QUANTITY

    @property
    def key(self) -> str:
        """Its key under [truth], such as "ate" or "att_ratio"."""
        return self.estimand if self.is_difference else f"{self.estimand}_{self.scale}"

    @property
    def is_difference(self) -> bool:
        """Whether the effect is a mean of the rows' own effects."""
        return self.scale == DEFAULT_SCALE

    @property
    def needs_scores(self) -> bool:
        return ESTIMANDS[self.estimand].members is None

    def weights(self, treatment: Array, scores: Array | None = None) -> Array:
        return ESTIMANDS[self.estimand].weights(treatment, self.contrast, scores)
