"""The estimator interface: a function from a `Sample` to an `Estimate`."""

import math
import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from covsel_dist.core.effects import (
    DEFAULT_ESTIMAND,
    DEFAULT_QUANTITY,
    DEFAULT_SCALE,
    ESTIMANDS,
    QUANTITIES,
    Comparison,
)
from covsel_dist.core.rows import Array, Covariates, Rows

T = TypeVar("T")

OWN_LEVEL = 0.95  # of an estimator's own interval


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample(Rows):
    """One question to an estimator: what is the effect, adjusting for these covariates?

    A selector of one set is given one too, with all the candidates as its `covariates`.

    Attributes
    ----------
    covariates : Covariates
        The adjustment set. It may be empty, and a covariate may be constant. A value is NaN
        where the study hides it.
    treatment : int or float array
        The level of each row, from 0, or as a float its dose of a continuous treatment.
    outcome : float array
        It is NaN where it is missing, if such rows are kept; `observed` then marks the others.
    contrast : (int, int)
        The effect sets the outcome under the first level against that under the second.
    estimand : "ate", "att", "atc" or "ato"
        Over whom it is averaged: everyone, the rows at the first level, those at the second, or
        all rows with overlap weights.
    scale : "difference", "ratio" or "odds_ratio"
        How the two mean outcomes are compared.
    by, level : str and int, or None
        If the effect is that of a subgroup: a categorical covariate of the set, and its code there.
    status : bool array or None
        If the outcome is a censored time: true where it is that of the event.
    horizon : float or None
        For an outcome that is a time, the time up to which the arms are compared.
    quantity : "risk", "rmst" or "hazard_ratio"
        What is then compared: the risk of the event by the horizon, the mean time without it up to
        the horizon, or the hazard.
    reselect : function or None
        Takes row numbers, selects the same set again from those rows alone, and returns its
        covariates for all rows. It is None when the set was not selected from the data.
    candidates : Covariates or None
        All the covariates, of which the set is a part.
    forced : tuple of str
        For a selector of one set: the covariates that stay whatever it answers.
    weights : float array or None
        The rows' survey weights, if there are any. They are positive, with a mean of 1.
    cluster : int array or None
        The cluster of each row, if rows are not independent.
    strata, stratum_size : int array or None
        The stratum of each row, and how many clusters, or else rows, were drawn from it.
    columns : dict of float arrays
        The study's [columns] by name, which are no candidates for adjustment.
    test : Covariates or None
        The same covariates in further rows, if the study has `test_rows`.
    treatment_covariates : Covariates or None
        The set for a model of the treatment, if the study gives that a `treatment_set` of its own.
    labels : tuple of str
        Those of all the answers that a study wants. A function may return a mapping from them to
        answers, and is then called once.
    effects : dict
        For each label of a built-in target, its `estimand`, `contrast`, `scale`, `by`, `level`,
        `horizon` and `quantity`.
    rng : numpy.random.Generator
        The stream for any random choice, so that a study repeats exactly.

    Examples
    --------
    >>> import numpy as np
    >>> from covsel_dist import Covariates, Sample
    >>> def difference(sample):
    ...     first, second = (sample.outcome[sample.treatment == t] for t in sample.contrast)
    ...     return float(first.mean() - second.mean())
    >>> age = Covariates(np.array([[30.0], [40], [50], [60]]), ("age",), ("continuous",), (0,))
    >>> treatment, outcome = np.array([0, 1, 0, 1]), np.array([1.0, 4, 3, 6])
    >>> difference(Sample(covariates=age, treatment=treatment, outcome=outcome))
    3.0
    """

    contrast: tuple[int, int] = (1, 0)
    estimand: str = DEFAULT_ESTIMAND
    scale: str = DEFAULT_SCALE
    by: str | None = None
    level: int | None = None
    horizon: float | None = None
    quantity: str = DEFAULT_QUANTITY
    reselect: Callable[[Array], Covariates] | None = None
    candidates: Covariates | None = None
    forced: tuple[str, ...] = ()
    test: Covariates | None = None
    treatment_covariates: Covariates | None = None
    labels: tuple[str, ...] = ()
    effects: Mapping[str, Comparison] = field(default_factory=dict)
    _seed: tuple[int, ...] = (0,)
    # No copy of the sample inherits it, since a copy may have other rows.
    _shared: dict[Any, Any] | None = field(default=None, init=False, repr=False)

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    @property
    def subgroup(self) -> Array:
        """Which rows the question is about: those at the `level` of `by`, or else all."""
        if self.by is None or self.level is None:
            return np.ones(len(self.treatment), dtype=bool)
        return self.covariates.values[:, self.covariates.names.index(self.by)] == self.level

    def shares(self, scores: Array | None = None, rows: Array | None = None) -> Array:
        """Each row's share in the effect, by the estimand, the survey weights and the subgroup.

        They sum to 1. Overlap weights take `scores`, each treatment's probability in every row
        (levels by rows). If those are in another order, `rows` says where each came from, and the
        shares are in that order too.
        """
        order = slice(None) if rows is None else rows
        counted = (row_weights(self) * self.subgroup)[order]
        return ESTIMANDS[self.estimand].shares(
            self.treatment[order], self.contrast, scores, counted
        )


@dataclass(frozen=True)
class Estimate:
    """An estimator's answer, when it has more to say than an estimate and a standard error.

    Parameters
    ----------
    estimate : float
        On the sample's scale: a ratio is the ratio itself, not its logarithm. It may be left out
        if there is a `p_value` or there are `row_effects`.
    se : float, optional
        The standard error of `estimate`.
    clipped : int, optional
        How many rows had their propensity score clipped or trimmed.
    lower, upper : float, optional
        The estimator's own 95% interval, such as a posterior or a bootstrap one. Coverage and
        width are then measured on it.
    extra : dict, optional
        Further numbers to store with the estimate, by name.
    p_value : float, optional
        That of a test of no effect. Power and size are then measured on it.
    row_effects : array, optional
        The conditional effect of each row, or of each row of `sample.test` if there is one. The
        measure `pehe` judges them, and they are not stored.

    Examples
    --------
    >>> from covsel_dist import Estimate
    >>> Estimate(2.0, 0.5, lower=1.1, upper=3.2, extra={"trees": 200}).upper
    3.2
    """

    estimate: float = math.nan
    se: float = math.nan
    clipped: int = 0
    lower: float = math.nan
    upper: float = math.nan
    extra: Mapping[str, float] = field(default_factory=dict, hash=False)
    p_value: float = math.nan
    row_effects: Array | None = field(default=None, hash=False, repr=False)

    def __eq__(self, other: object) -> bool:
        """A number that neither gives, and that is therefore NaN, is no difference."""
        if not isinstance(other, Estimate):
            return NotImplemented
        *pairs, rows = zip(vars(self).values(), vars(other).values(), strict=True)
        return np.array_equal(*rows) and all(a == b or (a != a and b != b) for a, b in pairs)


def sharing(sample: Sample, work: dict[Any, Any]) -> Sample:
    """The sample, made one of several that differ only in the effect that they ask for."""
    object.__setattr__(sample, "_shared", work)
    return sample


def once(sample: Sample, key: Hashable, fit: Callable[[], T]) -> T:
    """What `fit` gives, worked out once for all the answers that are wanted of these rows.

    Each of them gets its warnings, or its error.
    """
    if (shared := sample._shared) is None:
        return fit()
    if key not in shared:
        found: Any = None
        failure, show, heard = None, warnings.showwarning, []

        def note(message: Any, category: type[Warning], *place: Any) -> None:
            heard.append((message, category))
            show(message, category, *place)

        with warnings.catch_warnings():
            warnings.showwarning = note  # type: ignore[assignment]
            try:
                found = fit()
            except Exception as error:
                failure = error
        shared[key] = found, failure, heard
    else:
        for message, category in shared[key][2]:
            warnings.warn(message, category, stacklevel=1)
    found, failure, _ = shared[key]
    if failure is not None:
        raise failure
    return found


def features_of(sample: Rows) -> list[str]:
    """Which of the records' `FEATURES` it has."""
    given = {"cluster": sample.cluster, "weights": sample.weights, "missing": sample.observed}
    given |= {"strata": sample.strata, "censoring": sample.status}
    return [feature for feature, values in given.items() if values is not None]


def row_weights(sample: Sample) -> Array:
    return np.ones(len(sample.treatment)) if sample.weights is None else sample.weights


def arm_of(sample: Sample, level: int) -> Array:
    """The rows at a treatment level that have an outcome."""
    return (sample.treatment == level) & ~np.isnan(sample.outcome)


def seen_outcome(sample: Sample) -> Array:
    """The outcome or, with a horizon, what was seen of it by then: whether the event came, or the
    time. Under censoring their means are not those of the population."""
    if sample.horizon is None:
        return sample.outcome
    if sample.quantity == "rmst":
        return np.minimum(sample.outcome, sample.horizon)
    risk = QUANTITIES["risk"].of
    assert risk
    return risk(sample.outcome, sample.horizon) * (1 if sample.status is None else sample.status)


def scaled_outcome(sample: Sample) -> tuple[Array, float]:
    """The outcome in multiples of its largest size, and that unit.

    The median stands in where it is missing. It must get no weight, but leaves the range as it is.
    """
    outcome, observed = sample.outcome, sample.observed
    if observed is not None:
        outcome = np.where(observed, outcome, np.quantile(outcome[observed], 0.5, method="lower"))
    unit = float(np.abs(outcome).max()) or 1.0
    return outcome / unit, unit


def rows_of(sample: Sample, rows: Array) -> Sample:
    """A copy with these rows only."""

    def reselect(some: Array) -> Covariates:
        assert sample.reselect
        return sample.reselect(rows[some]).take(rows=rows)

    apart = sample.treatment_covariates
    return replace(
        sample,
        **sample.by_role(rows),
        reselect=reselect if sample.reselect else None,
        candidates=sample.candidates and sample.candidates.take(rows=rows),
        treatment_covariates=apart and apart.take(rows=rows),
    )


def population(sample: Sample) -> Array:
    """Which rows the effect is averaged over. With weights from the scores, all have a part."""
    members = ESTIMANDS[sample.estimand].members
    if members is None:
        return sample.subgroup
    return members(sample.treatment, sample.contrast) & sample.subgroup
