"""How much of an arm's mean lies where the arm has no rows."""

import numpy as np

from covsel_dist.core.rows import Array

_EDGE_ROWS = 5  # about so many of an arm's most unlikely rows are the edge of its data


def extrapolation(
    chance: Array, in_arm: Array, shares: Array, predicted: Array
) -> tuple[Array, float]:
    """Each row's share that lacks a counterpart in the arm, and the variance that this adds.

    A row outside the arm lacks one if no row of the arm is as unlikely to be there as itself. Where
    there are some, they may be strays: their number is about Poisson, so the row lacks one by the
    probability of none, exp(−its mean). The data cannot tell the mean as predicted from what it
    would be if the surface were flat beyond their edge. The standard deviation is that distance
    times the share that is lacking, so the few rows at the edge of any table add next to nothing.

    Examples
    --------
    >>> chance = np.repeat([0.5, 1e-6], 100)
    >>> in_arm, predicted = np.arange(200) < 50, np.repeat([1.0, 3.0], 100)
    >>> lacking, variance = extrapolation(chance, in_arm, np.full(200, 1 / 200), predicted)
    >>> round(float(lacking.sum()), 2), round(variance, 2)
    (0.5, 0.25)
    """
    chance = (chance + 1e-300) * (np.count_nonzero(in_arm) / (chance.sum() + 1e-300))
    ordered = np.sort(chance)
    # Chances that differ only by rounding are ties.
    expected = ordered.cumsum()[ordered.searchsorted(chance * (1 + 1e-9), "right") - 1]
    beyond = chance * (1 + 1e-9) < chance[in_arm].min()
    lacking = shares * np.maximum(np.exp(-expected), beyond) * ~in_arm
    edge = in_arm * np.exp(-(expected - expected[in_arm].min()).clip(0) / _EDGE_ROWS)
    distance = lacking @ (predicted - np.average(predicted, weights=edge))
    return lacking, float(lacking.sum() * distance) ** 2
