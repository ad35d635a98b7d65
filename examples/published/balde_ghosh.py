import numba
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

POWERS = (-10, -5, -2, -1, -0.75, -0.5, -0.25, 0.25, 0.49)  # of n, for the lasso's penalty


@numba.njit
def ball_covariances(columns, y):
    """Each column's mean of (P_xy - P_x P_y)², over the balls around row i that reach row j.

    P is the share of the rows in a ball. The outcome is taken to have no ties.
    """
    n, sums = len(y), np.zeros(len(columns))
    gaps = np.empty(n, np.float32)
    for i in range(n):
        nearest = np.argsort(np.abs(y - y[i]))
        for c, x in enumerate(columns):
            for k in range(n):
                gaps[k] = abs(x[nearest[k]] - x[i])
            for j in range(n):
                in_x = in_both = np.int32(0)
                for k in range(np.int32(n)):
                    inside = gaps[k] <= gaps[j]
                    in_x = np.int32(in_x + inside)
                    in_both = np.int32(in_both + (inside & (np.int32(k) <= np.int32(j))))
                sums[c] += (in_both / n - in_x * (j + 1) / n**2) ** 2
    return sums / n**2


def ball_screening(sample):
    """The n / log n covariates that have most to do with the outcome, within the arms."""
    x, n = sample.covariates.values, len(sample.outcome)
    strength = sum(
        arm.mean() * ball_covariances(x[arm].T.copy(), sample.outcome[arm]) ** 2
        for arm in (sample.treatment == 0, sample.treatment == 1)
    )
    return [sample.covariates.names[j] for j in np.argsort(-strength)[: int(n / np.log(n))]]


def lasso_logit(x, t, penalties):
    """The fitted chances. Each coefficient is the difference of two that are at least 0."""
    design = np.column_stack([np.ones(len(t)), x])
    design, costs = np.hstack([design, -design]), np.tile([0, *penalties], 2)

    def loss(b):
        logits = design @ b
        value = np.sum(np.logaddexp(0, logits) - t * logits) + costs @ b
        return value, design.T @ (expit(logits) - t) + costs

    best = minimize(loss, 0 * costs, jac=True, method="L-BFGS-B", bounds=[(0, None)] * len(costs))
    return expit(design @ best.x)


def outcome_adaptive_weighting(sample):
    """Normalised weighting by the outcome-adaptive lasso's own, penalised, score."""
    x, t, y = sample.covariates.values, sample.treatment, sample.outcome
    x, n = (x - x.mean(axis=0)) / x.std(axis=0, ddof=1), len(t)
    beta = np.abs(np.linalg.lstsq(np.column_stack([np.ones(n), t, x]), y)[0][2:])

    def signed_weights(power):
        # The authors' solver scales columns to unit length, which multiplies the penalty by √n.
        # A penalty of n keeps a column out as surely as any greater one.
        penalties = np.minimum(n ** (power + 0.5) * beta ** (2 * power - 6), n)
        score = lasso_logit(x, t, penalties)
        treated, controls = t / score, (1 - t) / (1 - score)
        return treated / treated.sum() - controls / controls.sum()

    return min(map(signed_weights, POWERS), key=lambda w: beta @ np.abs(w @ x)) @ y
