import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist


def local_lines(sample, weights):
    """The curve at each dose that is asked for, from a weighted local linear fit."""
    t, curve = sample.treatment, {}
    width = 1.06 * t.std() * len(t) ** -0.2
    for label in sample.labels:
        gap = (t - float(label)) / width
        curve[label] = np.polyfit(
            gap, sample.outcome, 1, w=np.sqrt(weights) * np.exp(-(gap**2) / 4)
        )[1]
    return curve


def unweighted(sample):
    return local_lines(sample, 1.0)


def normal_score(sample):
    """Stabilised weights, from a normal linear model of the dose."""
    t = sample.treatment
    x = np.column_stack([np.ones(len(t)), sample.covariates.values])
    alone, given = t - t.mean(), t - x @ np.linalg.lstsq(x, t)[0]
    return local_lines(sample, np.exp((given**2 / given.var() - alone**2 / alone.var()) / 2))


def independence(sample):
    """Weights under which the dose and the covariates are as nearly independent as can be.

    They minimise the weighted distance covariance, plus the energy distances by which the weights
    move the two marginal distributions.
    """
    x = sample.covariates.values
    x, t = x / x.std(axis=0), sample.treatment[:, None] / sample.treatment.std()
    between_x, between_t = cdist(x, x), cdist(t, t)

    def centred(d):
        return d - d.mean(axis=0) - d.mean(axis=1, keepdims=True) + d.mean()

    share = 1 / (1 + np.sqrt(x.shape[1]))
    energy = share * between_t + (1 - share) * between_x
    quadratic, linear = centred(between_x) * centred(between_t) - energy, energy.mean(axis=0)

    def distance(sizes):
        w = sizes / sizes.sum()
        pull = quadratic @ w + linear
        return len(w) * w @ (pull + linear), 2 * len(w) * (pull - w @ pull) / sizes.sum()

    bounds = [(0, None)] * len(t)
    best = minimize(distance, np.ones(len(t)), jac=True, method="L-BFGS-B", bounds=bounds)
    return local_lines(sample, best.x)
