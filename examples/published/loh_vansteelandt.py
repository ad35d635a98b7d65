import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import linear_sum_assignment
from scipy.special import expit, ndtr, stdtr

from covsel_dist import Estimate


def fit(x, y, weights=1.0):
    """Least squares, or a logit for 0 and 1: the mean function, and the last column's p-value."""
    if not np.isin(y, (0, 1)).all():
        inverse = np.linalg.pinv(x.T * weights @ x, hermitian=True)
        beta, df = inverse @ (x.T * weights) @ y, len(y) - x.shape[1]
        se = np.sqrt(inverse[-1, -1] * np.sum(weights * (y - x @ beta) ** 2) / df)
        return lambda rows: rows @ beta, 2 * stdtr(df, -abs(beta[-1]) / se)
    beta = np.zeros(x.shape[1])
    for _ in range(25):  # With 80 rows the arms are often separated, and then there is no limit.
        chance = expit(x @ beta)
        information = x.T * (weights * chance * (1 - chance)) @ x + 1e-8 * np.eye(len(beta))
        step = np.linalg.solve(information, x.T @ (weights * (y - chance)))
        beta += step / max(1, np.abs(x @ step).max() / 10)
        if np.abs(step).max() < 1e-4:
            break
    se = np.sqrt(np.linalg.inv(information)[-1, -1])
    return lambda rows: expit(rows @ beta), 2 * ndtr(-abs(beta[-1]) / se)


def design(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def doubly_robust(x, t, y):
    """The rows' terms in the estimate from a regression that is weighted by the inverse score."""
    score = fit(design(x), t)[0](design(x)).clip(1e-12, 1 - 1e-12)
    weights = np.where(t, 1 / score, 1 / (1 - score))
    mean = fit(design(t, x), y, weights)[0]
    without, under = (mean(design(0 * t + arm, x)) for arm in (0, 1))
    return under - without + (2 * t - 1) * weights * (y - np.where(t, under, without))


def stability(sample, window=5):
    """Order the covariates by their promise, and stop where the estimate is steadiest."""
    x, t, y = sample.covariates.values, sample.treatment, sample.outcome
    order, left = [], list(range(x.shape[1]))

    def least_p(j):
        columns = x[:, [*order, j]]
        return min(fit(design(columns), t)[1], fit(design(t, columns), y)[1])

    while left:
        order.append(min(left, key=least_p))
        left.remove(order[-1])
    terms = np.array([doubly_robust(x[:, order[: k + 1]], t, y) for k in range(len(order))])
    gaps = terms - terms[-1]
    precision = np.append(1 / gaps[:-1].var(axis=1).clip(1e-30), 0)
    values, weights = (sliding_window_view(v, window) for v in (gaps.mean(axis=1), precision))
    centres = np.average(values, 1, weights, keepdims=True)
    cochran = np.sum(weights * (values - centres) ** 2, axis=1)
    return [sample.covariates.names[j] for j in order[: cochran.argmin() + window // 2 + 1]]


def full_matching(score, t):
    """Each row's stratum. The best full matching is the cheapest cover of both arms by pairs."""
    treated, controls = np.flatnonzero(t == 1), np.flatnonzero(t == 0)
    gaps = np.abs(score[treated, None] - score[controls])
    savings = gaps.min(axis=1, keepdims=True) + gaps.min(axis=0) - gaps
    pairs = zip(*linear_sum_assignment(savings.clip(0), maximize=True), strict=True)
    stratum = np.full(len(t), -1)
    for i, j in (pair for pair in pairs if savings[pair] > 0):
        stratum[[treated[i], controls[j]]] = treated[i]
    nearest = np.empty(len(t), int)
    nearest[treated], nearest[controls] = controls[gaps.argmin(1)], treated[gaps.argmin(0)]
    for row in np.flatnonzero(stratum < 0):
        if stratum[nearest[row]] < 0:
            stratum[nearest[row]] = nearest[row]
        stratum[row] = stratum[nearest[row]]
    return stratum


def randomization_test(sample, draws=1000):
    """The doubly robust estimate, with a test that permutes the treatment within matched strata."""
    x, t, y = sample.covariates.values, sample.treatment, sample.outcome
    stratum = full_matching(fit(design(x), t)[0](design(x)), t) if x.size else 0 * t
    rows = np.argsort(stratum)
    scores = (np.bincount(stratum)[stratum] * y)[rows]
    shuffled = np.argsort(stratum[rows] + sample.rng.random((draws, len(t))))
    p_value = np.mean(np.abs(t[rows][shuffled] @ scores) >= abs(t[rows] @ scores) - 1e-9)
    terms = doubly_robust(x, t, y)
    return Estimate(terms.mean(), terms.std(ddof=1) / np.sqrt(len(t)), p_value=p_value)


def has_confounders(selected, least):
    return len({"L1", "L2"}.intersection(selected)) >= least
