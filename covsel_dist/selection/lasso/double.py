"""Post-double-selection: the union of a lasso for the treatment and a lasso for the outcome."""

import math

import numpy as np
from scipy.special import ndtri

from covsel_dist.core.records import Level, Positive, SelectorRecord, columns_of
from covsel_dist.core.rows import Array, standardize
from covsel_dist.core.sample import Sample
from covsel_dist.core.step import Selection
from covsel_dist.selection.aliasing import TOLERANCE
from covsel_dist.selection.lasso.weighted import (
    main_effects,
    scaled,
    score_figures,
    scored,
    weighted_lasso,
)

_FIRST_COLUMNS = 5  # those that give the first residuals
_MOST_ROUNDS = 15
_CONVERGED = 1e-5  # the change in the residuals' standard deviation, over the response's
_LEAST_PENALTY = 1e-7  # a response without noise would have none


@SelectorRecord(
    title="double selection with the lasso",
    one_set=True,
    statistic="score over its penalty, in the lasso where that is greater; kept above 1",
    figures=score_figures,
    thresholds=scaled("multiplier"),
    seconds=lambda rows, covariates, _: 1e-7 * rows * columns_of(covariates),
)
def double_lasso(
    sample: Sample,
    *,
    multiplier: Positive = 1.1,
    alpha: Level | None = None,
) -> Selection:
    """Keep what a lasso selects for the treatment or for the outcome.

    This is the double selection of Belloni, Chernozhukov and Hansen (2014). Both lassos are least
    squares on main effects. With n rows and p columns, the sum of squares is penalised by
    2c √n Φ⁻¹(1 − α/2p) √mean(x² e²) times each |coefficient|, where e are the residuals of least
    squares on the selected columns. Selection and residuals are iterated as in the R package hdm.
    A treatment with more than two levels has a lasso for each level. Forced covariates are
    partialled out first.

    Parameters
    ----------
    multiplier
        The constant c.
    alpha
        About the chance that one lasso selects any column of pure noise. The default is 0.1/log n.
    """
    design = main_effects(sample, "double_lasso")
    x, responses = design.x[design.forced :], np.vstack([design.arms, design.outcome])
    responses = standardize(responses.T).T
    if design.forced:
        x, responses = (_partialled(part, design.x[: design.forced]) for part in (x, responses))
    scores, n = np.zeros(responses.shape[:1] + x.shape[:1]), responses.shape[1]
    if len(x):
        level = 0.1 / math.log(n) if alpha is None else alpha
        penalty = multiplier * -ndtri(level / 2 / len(x)) / math.sqrt(n)
        for k, response in enumerate(responses):
            scores[k] = _scores(x, np.ascontiguousarray(response), penalty)
    treatment, outcome = scores[:-1].max(axis=0, initial=0), scores[-1]
    return scored(
        sample,
        design.greatest(np.maximum(treatment, outcome)),
        treatment=design.greatest(treatment),
        outcome=design.greatest(outcome),
    )


def _scores(x: Array, y: Array, penalty: float) -> Array:
    """Each column's pull over its penalty, which is over 1 just where the lasso selects it."""
    n, squares = len(y), x * x
    correlations = np.round(np.abs(x @ y) / n, 9)
    # Columns that tie for the last place all count, so that their order cannot matter.
    chosen = correlations >= np.sort(correlations)[-min(_FIRST_COLUMNS, len(x))]
    residuals, spread = _residuals(y, x[chosen]), 1.0
    for turn in range(_MOST_ROUNDS):
        loadings = np.sqrt(squares @ (residuals * residuals) / n)
        # The first residuals may be far too large, so the first lasso is lenient.
        penalties = np.maximum(penalty * loadings / (1 if turn else 2), _LEAST_PENALTY)
        fit = weighted_lasso(x, y, penalties, logit=False)
        before, chosen = chosen, fit.coefficients != 0
        if not chosen.any() or (turn and (chosen == before).all()):
            break
        residuals = _residuals(y, x[chosen])
        last, spread = spread, math.sqrt(residuals @ residuals / n)
        if abs(spread - last) < _CONVERGED:
            break
    return fit.decided(fit.pulls(x, y - fit.predictor) / penalties)


def _residuals(y: Array, x: Array) -> Array:
    """The residuals of least squares on centred columns, which may be aliased."""
    return y - np.linalg.lstsq(x.T, y.T, rcond=math.sqrt(TOLERANCE))[0].T @ x


def _partialled(columns: Array, forced: Array) -> Array:
    """What the forced columns leave of each, standardised again; 0 where they leave nothing."""
    left = _residuals(columns, forced)
    variances = (left * left).mean(axis=1, keepdims=True)
    return left / np.sqrt(np.where(variances > TOLERANCE, variances, np.inf))
