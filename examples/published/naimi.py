import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor, StackingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.preprocessing import StandardScaler, scale
from sklearn.svm import NuSVR


def super_learner():
    """Learners mixed by non-negative least squares on their cross-validated predictions."""
    learners = [
        ("forest", RandomForestRegressor(25, min_samples_leaf=10, max_features=0.5)),
        ("svm", TransformedTargetRegressor(NuSVR(nu=0.25), transformer=StandardScaler())),
    ]
    return StackingRegressor(learners, LinearRegression(positive=True, fit_intercept=False), cv=3)


def fitted(x, t, y, new, flexible):
    """In the rows `new`: the chance of treatment, and the mean outcome without it and with it."""
    if flexible:
        means = [super_learner().fit(x[t == arm], y[t == arm]).predict(new) for arm in (0, 1)]
        return super_learner().fit(x, t).predict(new), *means
    outcome = LinearRegression().fit(np.column_stack([x, t]), y)
    means = [outcome.predict(np.column_stack([new, np.full(len(new), arm)])) for arm in (0, 1)]
    return LogisticRegression(C=np.inf).fit(x, t).predict_proba(new)[:, 1], *means


def four_ways(sample, flexible=False, folds=1):
    """G-computation, weighting, AIPW and TMLE, from the same two fitted models."""
    x, t, y = scale(sample.covariates.values), sample.treatment, sample.outcome
    n = len(t)
    fold, fits = sample.rng.permutation(n) % folds, np.empty((3, n))
    for held in (fold == k for k in range(folds)):
        train = ~held if folds > 1 else held
        fits[:, held] = fitted(x[train], t[train], y[train], x[held], flexible)
    score, means = fits[0].clip(0.025, 0.975), fits[1:]
    chances = np.array([1 - score, score])
    weights = np.array([1 - t, t]) / chances

    def augmented(predicted, weights):
        without, under = predicted + weights * (y - predicted)
        return (under - without).mean(), (under - without).std(ddof=1) / np.sqrt(n)

    def targeted(arm):
        """The arm's predictions, moved on the logit scale until their weighted residuals are 0."""
        start = logit(((means[arm] - y.min()) / np.ptp(y)).clip(0.005, 0.995))

        def moved(step):
            return y.min() + np.ptp(y) * expit(start + step / chances[arm])

        return moved(brentq(lambda step: weights[arm] @ (y - moved(step)), -10, 10))

    normalised = weights / weights.mean(axis=1, keepdims=True)
    return {
        "gcomp": (means[1] - means[0]).mean(),
        "ipw": augmented((normalised @ y / n)[:, None], normalised),
        "aipw": augmented(means, weights),
        "tmle": augmented(np.array([targeted(0), targeted(1)]), weights),
    }
