"""The performance measures. One that is declared here is in summaries, plots and stopping rules.

The formulas are those of Morris, White and Crowther (2019), as R's rsimsum has them, but with
the jackknife's Monte Carlo errors under heavy tails. A new measure goes last, because the order
here is that of a summary's columns.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.core.measures import Formula, Measure, Measured, Replicates
from covsel_dist.core.rows import Array
from covsel_dist.performance.control_variates import variance_terms
from covsel_dist.performance.monte_carlo import mean, median, percent, relative_error, root, spread
from covsel_dist.performance.results import optional_labels
from covsel_dist.store.schema import name_in

if TYPE_CHECKING:
    import xarray as xr

MEASURES: dict[str, Measure] = {}


def measure(**record: Any) -> Callable[[Formula], Measure]:
    """Declare a function as the measure of its name. The keywords are the fields of `Measure`."""

    def declare(formula: Formula) -> Measure:
        MEASURES[formula.__name__] = Measure(name=formula.__name__, formula=formula, **record)
        return MEASURES[formula.__name__]

    return declare


def measure_named(name: str, known: Mapping[str, Any] = MEASURES) -> Measure:
    """The measure of this name, or an error that lists the measures."""
    if not isinstance(name, str) or name not in known:
        raise CovselError(f"There is no measure '{name!s:.60}'. {suggest(str(name), known)}")
    return known[name]


@measure(
    label="Bias",
    heading="bias",
    definition="the mean of the errors",
    best="zero",
    paired=lambda r: r.error_terms if r.controlled else r.estimates,
    terms=lambda r: r.error_terms,
)
def bias(r: Replicates) -> Measured:
    return mean(r.error_terms)


@measure(
    label="Standard deviation",
    heading="SD",
    definition="the standard deviation of the errors, or empirical standard error",
    best="lowest",
    values="positive",
    terms=lambda r: (
        variance_terms(*r.controlled)
        if r.controlled
        else (r.deviations - mean(r.deviations).value) ** 2
    ),
)
def sd(r: Replicates) -> Measured:
    return root(mean(variance_terms(*r.controlled))) if r.controlled else spread(r.deviations)


@measure(
    label="Mean squared error",
    heading="MSE",
    definition="the mean of the squared errors",
    best="lowest",
    values="positive",
    paired=lambda r: r.square_terms,
)
def mse(r: Replicates) -> Measured:
    return mean(r.square_terms)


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
    terms=lambda r: 100 * r.rejects,
)
def power(r: Replicates) -> Measured:
    return percent(r.rejects)


@measure(
    label="Root mean squared error",
    heading="RMSE",
    definition="the root of the mean squared error",
    best="lowest",
    values="positive",
    terms=lambda r: r.square_terms,
)
def rmse(r: Replicates) -> Measured:
    return root(mse(r))


@measure(
    label="Mean width of {level} intervals",
    heading="width",
    definition="the mean of the upper limit less the lower",
    best="lowest",
    values="positive",
    terms=lambda r: r.limits[1] - r.limits[0],
)
def width(r: Replicates) -> Measured:
    lower, upper = r.limits
    return mean(upper - lower)


@measure(
    label="Relative bias (%)",
    heading="rel. bias %",
    definition="the mean of the errors, each as a percentage of its true effect",
    best="zero",
    terms=lambda r: 100 * r.errors / r.truth,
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
    centre = r.truth + mean(r.errors).value if np.ndim(r.truth) else mean(r.estimates).value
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


@measure(
    label="Efficiency bound",
    heading="bound",
    definition="the least standard deviation that a regular estimator can have on that set",
    best=None,
    values="positive",
)
def bound(r: Replicates) -> Measured:
    return r.bound()


@measure(
    label="Efficiency",
    heading="efficiency",
    definition="the square of the efficiency bound, over the mean squared error",
    best="highest",
    values="positive",
)
def efficiency(r: Replicates) -> Measured:
    least, squares = r.bound(), mse(r)
    if not (0 < least.value < np.inf and squares.value > 0):
        return Measured()
    value = least.value**2 / squares.value
    relative = np.hypot(squares.mcse / squares.value, 2 * least.mcse / least.value)
    return Measured(value, value * relative)


def _test_size(r: Replicates) -> Measured:
    # No effect comes out of the integration as a tiny one.
    gaps = np.abs(np.atleast_1d(r.truth) - r.null)
    gaps = gaps[~np.isnan(gaps)]
    return power(r) if len(gaps) and gaps.max() <= max(5 * r.truth_se, 1e-12) else Measured()


def mean_score(name: str, **record: Any) -> Measure:
    """The measure that averages what the workers worked out for each answer under this name."""

    def each(r: Replicates) -> Array:
        return r.scores.get(name, np.full(len(r.estimates), np.nan))

    return Measure(name=name, formula=lambda r: mean(each(r)), paired=each, scored=True, **record)


# Each is in a study's results only if some estimator gave this variable.
OCCASIONAL = {
    "p_value": Measure(
        name="test_size",
        formula=_test_size,
        label="Size of the test (%)",
        heading="size %",
        definition="the power where there is no effect, which is the rate of type I errors",
        best="alpha",
        values="rate",
        terms=power.terms,
    ),
    "row_effects_count": mean_score(
        "pehe",
        label="Error of the conditional effects (PEHE)",
        heading="PEHE",
        definition="the root mean squared error of the rows' conditional effects, averaged over "
        "the replicates",
        best="lowest",
        values="positive",
        headline=True,
    ),
}
_WITH_P_VALUES = (
    "the percentage of p-values that are at most 1 less the level; without a p-value, that of "
    "intervals that exclude no effect"
)


def measures_in(dataset: "xr.Dataset") -> dict[str, Measure]:
    """The built-in measures, those that these results allow besides, and then the user's."""
    found = dict(MEASURES)
    for variable, occasional in OCCASIONAL.items():
        if name_in(dataset, variable):
            found[occasional.name] = occasional
    if "test_size" in found:
        found["power"] = replace(power, definition=_WITH_P_VALUES)
    described = dataset.attrs.get("measures", {})
    for name in optional_labels(dataset, "measure"):
        entry = described.get(name, {})
        shown = entry.get("shown", {})
        found[name] = mean_score(
            name,
            of=entry.get("of", "estimate"),
            label=shown.get("title") or name,
            heading=name,
            definition=shown.get("definition", ""),
            best=shown.get("best"),
            headline=shown.get("headline", False),
        )
    return found
