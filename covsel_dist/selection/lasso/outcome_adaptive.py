"""The outcome-adaptive lasso: a propensity model that is hard on what leaves the outcome alone."""

import math
from typing import Annotated, Any

import numpy as np
from annotated_types import Ge, Le
from scipy.special import expit

from covsel_dist.core.errors import CovselError, counted
from covsel_dist.core.records import Positive, SelectorRecord, columns_of
from covsel_dist.core.rows import Array, standardize
from covsel_dist.core.sample import Sample
from covsel_dist.core.step import Selection
from covsel_dist.selection.aliasing import independent, precision_or_none
from covsel_dist.selection.lasso.weighted import (
    MainEffects,
    main_effects,
    scaled,
    score_figures,
    scored,
    weighted_lasso,
)

MOST_COLUMNS = 1000

_POWERS = (-10, -5, -2, -1, -0.75, -0.5, -0.25, 0.25, 0.49)  # λ is n to one of these
_LEAST_SPREAD = 1e-6  # of the residuals, over the outcome's
_NO_PENALTY = 1e-5  # less than this moves no score, and would blunt the solver's test for entry
_TIE = 1e-6


@SelectorRecord(
    title="the outcome-adaptive lasso",
    one_set=True,
    statistic="coefficient for the outcome, over the least that would keep it; kept above 1",
    figures=score_figures,
    thresholds=scaled("unit"),
    seconds=lambda rows, covariates, _: 1e-8 * rows * min(columns_of(covariates), 1000) ** 2,
)
def oal(
    sample: Sample,
    *,
    convergence: Annotated[float, Ge(0), Le(20)] = 2.0,
    unit: Positive = 1.0,
) -> Selection:
    """Keep the covariates of the outcome-adaptive lasso (Shortreed and Ertefaie, 2017).

    The outcome is regressed on the treatment and all main effects by least squares. A logit for
    the treatment then has the penalty λ |β|^−γ on each coefficient, where β is that column's
    coefficient for the outcome. Of nine values of λ, the one is taken whose inverse-probability
    weights leave the least sum of |β| times the difference in means. A treatment with more than two
    levels has a logit for each level against the rest. Forced covariates have no penalty.

    Parameters
    ----------
    convergence
        The power c in λ n^(γ/2 − 1) = n^c, which sets γ for each λ.
    unit
        The unit of β, in standard deviations of the regression's residuals. A greater one keeps
        less. The paper leaves the outcome in its own unit, and its residuals have variance 1.
    """
    design = main_effects(sample, "oal", MOST_COLUMNS)
    effects = _outcome_effects(design)
    scores = np.zeros(len(effects))
    tuning: list[dict[str, Any]] = []
    for arm in design.arms:
        found, power, imbalances = _tune_penalty(design, arm, effects, convergence, unit)
        scores = np.maximum(scores, found)
        tuning.append({"power": power, "imbalances": imbalances})
    tuning.sort(key=lambda found: found["imbalances"])  # so that the arms' codes do not show
    return scored(sample, design.greatest(scores[design.forced :]), tuning=tuning)


def _outcome_effects(design: MainEffects) -> Array:
    """Each column's |coefficient|, in standard deviations of the residuals; 0 if it is aliased."""
    arms = design.arms[len(design.arms) > 1 :]
    x = np.vstack([standardize(arms.T).T, design.x])
    y, n = design.outcome, len(design.outcome)
    if n < len(x) + 2:
        raise CovselError(
            "The selector 'oal' needs more rows than the outcome's model has coefficients; there "
            f"are {counted(n, 'row')} for {len(x) + 1:,}. Use fewer covariates, or the method "
            "'double_lasso'."
        )
    if not len(design.x):
        return np.zeros(0)
    correlation, used = x @ x.T / n, list(range(len(x)))
    if (precision := precision_or_none(correlation)) is None:
        used = independent(correlation, used)
        precision = np.linalg.inv(correlation[np.ix_(used, used)])
    coefficients = np.zeros(len(x))
    coefficients[used] = precision @ (x @ y / n)[used]
    residuals = y - coefficients @ x
    spread = math.sqrt(residuals @ residuals / (n - len(used) - 1))
    return np.abs(coefficients[len(arms) :]) / max(spread, _LEAST_SPREAD)


def _tune_penalty(
    design: MainEffects, arm: Array, effects: Array, convergence: float, unit: float
) -> tuple[Array, float, list[float]]:
    """The columns' scores at the best λ, its power, and the weighted imbalance at each λ."""
    x, n, sign = design.x, len(arm), 2 * arm - 1
    # The authors divide by n − 1 to standardise.
    log_effects = np.log(np.maximum(effects * math.sqrt(n / (n - 1)), 1e-100)) - math.log(unit)
    fits, imbalances = [], []
    for power in _POWERS:
        gamma = 2 * (convergence - power + 1)
        # Their program penalises columns of unit length, so λ is √n times greater for ours. The
        # log-likelihood is divided by n here.
        log_penalties = (power - 0.5) * math.log(n) - gamma * log_effects
        penalties = np.exp(np.minimum(log_penalties, 0))
        penalties[: design.forced] = 0
        penalties[penalties < _NO_PENALTY] = 0
        fit = weighted_lasso(x, arm, penalties, logit=True)
        weights = 1 + np.exp(np.minimum(-sign * fit.predictor, 700))
        weights /= np.where(arm, weights @ arm, weights @ (1 - arm))
        imbalances.append(float(effects @ np.abs(x @ (sign * weights))))
        fits.append((fit, gamma, log_penalties))
    best = int(np.argmax(np.array(imbalances) <= min(imbalances) * (1 + _TIE) + 1e-9))
    fit, gamma, log_penalties = fits[best]
    chance = expit(fit.predictor)
    pulls = fit.pulls(x, arm - chance, chance * (1 - chance))
    scores = np.exp((np.log(np.maximum(pulls, 1e-300)) - log_penalties) / gamma)
    return fit.decided(scores), _POWERS[best], imbalances
