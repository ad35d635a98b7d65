"""Generalised linear models with their canonical links, by Newton's method (McCullagh and
Nelder, 1989)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array

_MOST_STEPS = 200
_CONVERGED = 1e-13  # the Newton decrement, for each unit of weight


@dataclass(frozen=True)
class Family:
    link: Callable[[Array], Array]
    mean: Callable[[Array], Array]  # of the linear predictor
    slope: Callable[[Array], Array]  # the derivative of the mean, from the mean
    cumulant: Callable[[Array], Array]  # b in the log likelihood y·η − b(η)


def _exp(predictor: Array) -> Array:
    return np.exp(np.minimum(predictor, 300))


FAMILIES = {
    "gaussian": Family(lambda m: m, lambda eta: eta, np.ones_like, lambda eta: eta**2 / 2),
    "binomial": Family(logit, expit, lambda m: m * (1 - m), lambda eta: np.logaddexp(0, eta)),
    "poisson": Family(np.log, _exp, lambda m: m, _exp),
}


def fit_glm(
    design: Array,
    response: Array,
    family: Family,
    weights: Array | None = None,
    offset: Array | float = 0.0,
) -> tuple[Array, Array]:
    """The coefficients, and the inverse of the information at them.

    The design (rows by terms) must have full rank, and the response be of about unit size. Under
    separation the fit is the limit, with some means next to their bound.
    """
    weights = np.ones(len(response)) if weights is None else weights
    total = weights.sum()

    def loss(predictor: Array) -> float:
        return float(weights @ (family.cumulant(predictor) - response * predictor))

    coefficients = np.zeros(design.shape[1])
    predictor = design @ coefficients + offset
    current, inverse = loss(predictor), None
    # The ridge matters only under separation, where the information tends to 0.
    ridge = 1e-15 * total * np.eye(len(coefficients))
    for _ in range(_MOST_STEPS):
        mean = family.mean(predictor)
        score = (weights * (response - mean)) @ design
        if inverse is None or family is not FAMILIES["gaussian"]:  # whose information is constant
            inverse = np.linalg.inv((design.T * (weights * family.slope(mean))) @ design + ridge)
        step = inverse @ score
        if score @ step < _CONVERGED * total:
            return coefficients + step, inverse
        for _ in range(60):
            predictor = design @ (coefficients + step) + offset
            if (trial := loss(predictor)) <= current + 1e-14 * total:
                break
            step /= 2
        coefficients, current = coefficients + step, trial
    raise CovselError("The regression did not converge.")
