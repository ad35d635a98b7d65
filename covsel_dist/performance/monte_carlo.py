"""Statistics over the replicates of a study, each with its Monte Carlo standard error.

Arguments hold one value for each replicate, and NaN where there is none. A figure that too few
replicates cannot give is NaN.
"""

import math

import numpy as np
from scipy.special import stdtrit

from covsel_dist.core.measures import Measured
from covsel_dist.core.rows import Array

Z95 = 1.959963984540054


def known(values: Array) -> Array:
    """The values that are not NaN."""
    return values[~np.isnan(values)]


@np.errstate(over="ignore", invalid="ignore")
def mean(values: Array) -> Measured:
    """The mean, with the error S / √R."""
    values = known(values)
    if len(values) < 2:
        return Measured(*values)
    return Measured(values.mean(), _sd(values) / math.sqrt(len(values)))


@np.errstate(all="ignore")
def spread(values: Array) -> Measured:
    """The standard deviation S. For normal values its error is S / √(2 (R − 1))."""
    values = known(values)
    if len(values) < 2:
        return Measured()
    sd = _sd(values)
    normal = sd / math.sqrt(2 * (len(values) - 1))
    return Measured(sd, _larger_error(normal, np.sqrt(_variances_without_each(values))))


@np.errstate(all="ignore")
def relative_error(standard_errors: Array, estimates: Array) -> Measured:
    """By what percentage the root mean squared standard error exceeds the estimates' SD."""
    both = ~np.isnan(standard_errors + estimates)
    squares, estimates, count = standard_errors[both] ** 2, estimates[both], both.sum()
    if count < 2 or not (real := _sd(estimates)) > 0:
        return Measured()
    if not (model := root(mean(squares))).value > 0:
        return Measured(-100.0, 0.0)
    ratio = 100 * model.value / real
    normal = ratio * math.hypot(model.mcse / model.value, 1 / math.sqrt(2 * (count - 1)))
    others = (squares.sum() - squares) / (count - 1) / _variances_without_each(estimates)
    heavy = _has_heavy_tails(estimates)
    return Measured(ratio - 100, _larger_error(normal, 100 * np.sqrt(others)) if heavy else normal)


def _has_heavy_tails(values: Array) -> bool:
    """Whether the SD's error is the jackknife's, as for one set of normal values in a hundred."""
    sd, error = spread(values)
    return error > sd / math.sqrt(2 * (len(values) - 1))


def _sd(values: Array) -> float:
    return (values - values[0]).std(ddof=1)  # exactly 0 if all are equal


def _variances_without_each(values: Array) -> Array:
    """The variance of the other values, for each value in turn."""
    count, squares = len(values), (values - values.mean()) ** 2
    variances = (squares.sum() - squares * count / (count - 1)) / (count - 2)
    if count > 2:  # a wild value would leave only rounding error in that difference
        wildest = squares.argmax()
        variances[wildest] = _sd(np.delete(values, wildest)) ** 2
    return variances


def _larger_error(normal: float, without_each: Array) -> float:
    """A figure's normal-theory error, or the jackknife's if that shows the first to be too small.

    `without_each` is the figure with each replicate left out in turn. For normal estimates the
    ratio of the two errors has a standard deviation of about 1.2 / √R, so they seldom pass this
    margin, and keep the error that the literature and rsimsum give them.
    """
    count = len(without_each)
    jackknife = without_each.std() * math.sqrt(count - 1)
    return jackknife if math.inf > jackknife > normal * (1 + 3 / math.sqrt(count)) else normal


def percent(flags: Array) -> Measured:
    """The percentage of flags that are 1, with its binomial error."""
    flags = known(flags)
    if len(flags) < 2:
        return Measured(*100 * flags)
    share = flags.mean()
    return Measured(
        100 * flags.sum() / len(flags), 100 * math.sqrt(share * (1 - share) / len(flags))
    )


def median(values: Array) -> Measured:
    """The median. Its error is 1 / (2 f √R), where f is the density there.

    That is taken from the order statistics that bound a 95% interval for it, so no tail enters.
    """
    values = known(values)
    count = len(values)
    if count < 2:
        return Measured(*values)
    values.sort()
    low = max(round((count - 1) / 2 - Z95 * math.sqrt(count) / 2), 0)
    high = count - 1 - low
    sparsity = (float(values[high]) - float(values[low])) * (count + 1) / (high - low)
    middle = (float(values[(count - 1) // 2]) + float(values[count // 2])) / 2
    return Measured(middle, sparsity / (2 * math.sqrt(count)))


def root(square: Measured) -> Measured:
    """The square root of a figure, with its error by the delta method."""
    value = math.sqrt(square.value)
    return Measured(value, square.mcse / (2 * value) if value else square.mcse)


@np.errstate(all="ignore")
def ratio_of_means(values: Array, baseline: Array) -> Measured:
    """The ratio of two means. Its delta-method error allows for the replicates that they share."""
    ours, theirs = mean(values).value, mean(baseline).value
    influence = np.zeros(len(values))
    for sign, column, centre in ((1, values, ours), (-1, baseline, theirs)):
        given = ~np.isnan(column)
        count = given.sum()
        influence[given] += sign * (column[given] / centre - 1) / np.sqrt(count * (count - 1.0))
    ratio = 1.0 if ours == theirs else np.divide(ours, theirs)
    return Measured(ratio, ratio * math.sqrt(influence @ influence))


@np.errstate(all="ignore")
def precision_gain(estimates: Array, baseline: Array) -> Measured:
    """The percentage gain in precision over a baseline run on the same data."""
    both = ~np.isnan(estimates + baseline)
    estimates, baseline = estimates[both], baseline[both]
    if not (len(estimates) > 2 and (ours := _sd(estimates)) > 0 and (theirs := _sd(baseline)) > 0):
        return Measured()
    if np.array_equal(estimates, baseline):
        return Measured(0.0, 0.0)
    ratio, unshared = (theirs / ours) ** 2, 1 - np.corrcoef(estimates, baseline)[0, 1] ** 2
    normal = 200 * ratio * math.sqrt(unshared / (len(estimates) - 1))
    others = 100 * _variances_without_each(baseline) / _variances_without_each(estimates)
    heavy = any(map(_has_heavy_tails, (estimates, baseline, estimates - baseline)))
    return Measured(100 * (ratio - 1), _larger_error(normal, others) if heavy else normal)


def capped_excess(losses: Array, baseline: Array, alpha: float) -> tuple[Measured, float]:
    """A paired t-test of two mean losses: their difference, and what it must exceed to be clear.

    One huge loss would inflate the test's error and hide itself, so the largest 1% are lowered
    first, though not below the baseline's largest. That can only shrink the difference. `alpha` is
    the two-sided level.
    """
    both = ~np.isnan(losses + baseline)
    losses, baseline = losses[both], baseline[both]
    if len(losses) < 2:
        return Measured(), math.nan
    cap = max(baseline.max(), np.quantile(losses, 0.99, method="lower"))
    excess = mean(np.minimum(losses, cap) - baseline)
    return excess, stdtrit(len(losses) - 1, 1 - alpha / 2) * excess.mcse
