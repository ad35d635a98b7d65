"""The same figures from fewer replicates: what chance did to each table is taken out of its error.

An error e is regressed on the table's variates C, whose mean is 0. Each replicate gets the slopes
β that the others give, so β'C has the mean 0 exactly, however few the replicates and whatever the
estimator. So has (β'C)² − β'Vβ, where V is the table's sum of products, and that serves for e².

R replicates may never meet an event of the chance 1 / R, such as a failure or a wild estimate,
which moves the bias by a few SDs over R. The plain error, of one SD over √R, is large beside that,
but an error without all of β'C may not be. So a share of the order 1 / √R is left in.
"""

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.design.theory.scope import UnknownError
from covsel_dist.performance.monte_carlo import mean

CONTROLLED_MEASURES = ("bias", "sd", "mse", "rmse", "efficiency")
LEAST_REPLICATES = 30
# Over √R: of β'C, and of its square, in which rare events loom larger.
_LEFT_IN = np.array([2.5, 3.5])
_RIDGE = 1e-7  # for variates that repeat one another


def check_errors(errors: Array) -> None:
    """Decline where the slopes would rest on too little."""
    if np.count_nonzero(~np.isnan(errors)) < LEAST_REPLICATES:
        raise UnknownError(f"they take {LEAST_REPLICATES} estimates of a known effect")
    if np.isinf(errors).any():
        raise UnknownError("some errors are infinite")


def variance_terms(errors: Array, squares: Array) -> Array:
    """From those of the bias and of the MSE. The squared bias is too large by its own variance."""
    bias = mean(errors)
    return squares - 2 * bias.value * errors + bias.value**2 + bias.mcse**2


@np.errstate(all="ignore")
def controlled(errors: Array, tried: Array, variates: Array) -> tuple[Array, Array]:
    """Terms whose means are the bias and the MSE, and whose spreads give the errors of those.

    `errors` are NaN where there is none. A replicate that was `tried` and failed gets terms too,
    since the variates average 0 only over all tables. `variates` are those of the tried
    replicates: for each, a row of the variates, and under it their sums of products.
    """
    found = np.full((2, len(errors)), np.nan)
    errors, sums, products = errors[tried], variates[:, 0], variates[:, 1:]
    if (sums.sum(axis=0) ** 2 > 5**2 * np.einsum("rkk->k", products)).any():
        raise UnknownError("these replicates are no fair sample of the design's tables")
    done = ~np.isnan(errors)
    slopes, centre = _without_each(errors, sums, done)
    explained = np.einsum("rk,rk->r", slopes, sums)
    expected = np.einsum("rj,rjk,rk->r", slopes, products, slopes)
    both = np.column_stack([explained, explained**2 - expected])
    usual = np.array([1, 0]), np.column_stack([2 * centre, np.ones_like(centre)])
    for row, values, factors in zip(found, (errors, errors**2), usual, strict=True):
        if not done.all():  # failures may cut off just those errors that the variates foresee
            counted = np.where(done, values - values[done].mean(), 0)
            factors = _without_each(counted, both, np.ones_like(done))[0]
        control = (factors * both) @ (1 - _LEFT_IN / np.sqrt(done.sum()))
        figure = (values[done].sum() - control.sum()) / done.sum()
        row[tried] = figure + (np.where(done, values - figure, 0) - control) / done.mean()
    _check_terms(errors[done], *found[:, tried])
    return found[0], found[1]


def _check_terms(errors: Array, terms: Array, squares: Array) -> None:
    gain = np.divide(mean(errors).mcse, mean(terms).mcse) ** 2
    excess_kurtosis = np.mean((terms - terms.mean()) ** 4) / terms.var() ** 2 - 3
    # The more replicates there are, the heavier the tail that they can take in.
    if gain < 3 and excess_kurtosis > np.sqrt(len(terms)) / 4:
        raise UnknownError(
            "the errors have heavy tails that the variates do not explain, so any Monte Carlo "
            "error is rough"
        )
    if not gain > 1:
        raise UnknownError("they explain none of the errors")
    if not min(variance_terms(terms, squares).mean(), squares.mean()) > 0:
        raise UnknownError("with so few replicates they make the variance negative")


def _without_each(errors: Array, sums: Array, done: Array) -> tuple[Array, Array]:
    """For each replicate, the slopes and the intercept from the others that are done.

    The slopes shrink by what chance alone would explain, so that useless variates do little harm.
    """
    count, units = done.sum(), np.sqrt((sums**2).mean(axis=0))
    is_used = units > 0
    x = sums[:, is_used] / units[is_used]
    x_mean, y_mean = x[done].mean(axis=0), errors[done].mean()
    x, y = (x - x_mean) * done[:, None], np.where(done, errors - y_mean, 0)
    pulls = np.linalg.solve(x.T @ x + _RIDGE * count * np.eye(x.shape[1]), x.T).T
    whole, leverage = y @ pulls, np.einsum("rk,rk->r", pulls, x)
    residuals = y - x @ whole
    left_out = residuals / (1 - done / count - leverage).clip(1e-12)
    others = count - done
    unexplained = (residuals @ residuals - residuals * left_out).clip(0)
    total = y @ y - y**2 * count / others
    chance = leverage.sum() * unexplained / (others - 1 - leverage.sum())
    kept = np.nan_to_num(1 - chance / (total - unexplained).clip(0)).clip(0, 1)
    own = kept[:, None] * (whole - pulls * left_out[:, None])
    centre = y_mean - y / others - np.einsum("rk,rk->r", own, x_mean - x / others[:, None])
    slopes = np.zeros_like(sums)
    slopes[:, is_used] = own / units[is_used]
    return slopes, centre
