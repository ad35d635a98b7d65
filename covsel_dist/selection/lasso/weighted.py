"""The lasso on main effects with a penalty for each column, for `oal` and `double_lasso`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError, counted
from covsel_dist.core.records import Evidence, Settings, Statistic
from covsel_dist.core.rows import Array, Covariates, standardize, varies
from covsel_dist.core.sample import Sample
from covsel_dist.core.step import Selection
from covsel_dist.numerics.canonical import oriented
from covsel_dist.selection.lasso import solver
from covsel_dist.selection.lasso.selector import MOST_VALUES

_BAND = 1.25  # a score within this factor of 1 is near the threshold
_TOLERANCE = 1e-15


@dataclass(frozen=True, eq=False)
class MainEffects:
    """A sample as standardised columns that do not depend on its order, units or codes.

    Of two equal columns the lasso takes the first, so they go by name, after the forced ones.
    """

    x: Array  # (column, row)
    owners: list[str]  # the covariate behind each column
    forced: int  # the number of columns of forced covariates
    arms: Array  # (arm, row): an indicator for one of two treatment levels, or for each of more
    outcome: Array

    def greatest(self, figures: Array) -> dict[str, float]:
        """For each covariate that is not forced, the greatest figure among its columns."""
        found: dict[str, float] = {}
        for name, figure in zip(self.owners[self.forced :], figures.tolist(), strict=True):
            found[name] = max(found.get(name, 0.0), figure)
        return found


def main_effects(sample: Sample, selector: str, most_columns: int | None = None) -> MainEffects:
    """A category has a dummy for each level but its commonest, or if ordered, its lowest."""
    covariates, treatment, outcome = sample.covariates, sample.treatment, sample.outcome
    usable = [n for n, ok in zip(covariates.names, varies(covariates.values), strict=True) if ok]
    order = sorted(usable, key=lambda name: (name not in sample.forced, name))
    covariates = covariates.take(order)
    sizes = [
        1 if levels <= 2 else len(np.unique(column)) - 1
        for levels, column in zip(covariates.levels, covariates.values.T, strict=True)
    ]
    most = min(MOST_VALUES // len(outcome), most_columns or MOST_VALUES)
    if sum(sizes) > most:
        advice = "Use fewer covariates, or the method 'wide'."
        if 2 * max(sizes) > sum(sizes) and max(sizes) > 1:
            widest = order[sizes.index(max(sizes))]
            advice = f"'{widest}' alone has {max(sizes) + 1:,} levels: merge them, or leave it out."
        raise CovselError(
            f"With {len(outcome):,} rows, the selector '{selector}' takes at most {most:,} "
            f"columns; the {counted(len(order), 'covariate')} make {sum(sizes):,}. {advice}"
        )
    if max(sizes, default=0) > 1:
        form, treatment, outcome = oriented(covariates, outcome, treatment)
        covariates = form.covariates.take(order)
    design, owner = covariates.main_effects()
    owners = [order[k] for k in owner.tolist()]
    present = np.flatnonzero(np.bincount(treatment))
    arms = treatment == present[len(present) <= 2 :, None]
    forced = sum(name in sample.forced for name in owners)
    x = np.ascontiguousarray(standardize(design).T)
    return MainEffects(x, owners, forced, arms.astype(float), standardize(outcome))


def scored(sample: Sample, scores: dict[str, float], **evidence: object) -> Selection:
    """The answer that keeps the forced covariates and those whose score is over 1."""
    names = sample.covariates.names
    kept = tuple(name for name in names if scores.get(name, 0) > 1 or name in sample.forced)
    return Selection(kept, {"scores": {n: scores[n] for n in names if n in scores}, **evidence})


def score_figures(
    evidence: Evidence, settings: Settings, covariates: Covariates
) -> dict[str, Statistic]:
    return {
        name: Statistic(score, 1, 1 / _BAND, _BAND) for name, score in evidence["scores"].items()
    }


def scaled(setting: str) -> Callable[[Settings, Sequence[Evidence]], dict[str, dict[str, Any]]]:
    """A record's `thresholds`, for a selector whose scores are divided by this setting."""
    return lambda settings, steps: {
        side: {setting: min(float(f"{settings[setting] * factor:.6g}"), 1e300)}
        for side, factor in (("stricter", _BAND), ("looser", 1 / _BAND))
    }


@dataclass(frozen=True, eq=False)
class LassoFit:
    """The lasso's coefficients at given penalties, and its linear predictor."""

    coefficients: Array
    predictor: Array

    def pulls(self, x: Array, residuals: Array, variances: Array | float = 1.0) -> Array:
        """The loss's slope in each coefficient if it alone were 0, by the quadratic expansion.

        The lasso keeps just the columns whose pull exceeds their penalty.
        """
        pulls = x @ residuals / len(residuals)
        active = np.flatnonzero(self.coefficients)
        pulls[active] += self.coefficients[active] * (x[active] ** 2 * variances).mean(axis=1)
        return np.abs(pulls)

    def decided(self, scores: Array) -> Array:
        """Scores that are over 1 just where a column is kept, even if it equals a kept one."""
        return np.where(self.coefficients != 0, np.maximum(scores, 1 + 1e-9), np.minimum(scores, 1))


def weighted_lasso(x: Array, y: Array, penalties: Array, logit: bool) -> LassoFit:
    """Minimise half the mean deviance plus the sum of each |coefficient| times its penalty.

    Neither the columns of `x` (column, row) nor `y` may have a variance over 1. There is an
    intercept.
    """
    possible = np.flatnonzero(penalties < 1)  # no slope can be steeper
    terms = np.empty((len(possible) + 1, len(y)))
    terms[0], terms[1:] = 1, x[possible]
    wanted = np.concatenate([[0], penalties[possible]])
    state = solver.make_state(terms, y, np.ones(len(y), dtype=bool), logit)
    solver.begin(state, np.flatnonzero(wanted == 0))
    # The solver scales one penalty by each term's spread, which is infinite if it must not enter.
    state.spread[1:] = np.where(np.isfinite(state.spread[1:]), wanted[1:], np.inf)
    solver.solve(state, 1.0, _TOLERANCE)
    coefficients, size = np.zeros(len(x)), state.size[0]
    coefficients[possible[state.active[1:size] - 1]] = state.beta[1:size]
    return LassoFit(coefficients, state.eta)
