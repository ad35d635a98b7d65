"""The search for the bandwidths with the least cross-validation error.

The search runs on log CV in z = log(1 + θ), where one step length suits every covariate. The
surface has local minima, so there are several starts. Three things keep them cheap. Some are placed
by the best minimum so far, where its rivals usually lie. A start stops once it is headed for that
minimum or cannot catch up with it. And random starts are spent where the surface is rough, as it is
when a few rows carry most of the error, since the bandwidths can then be bent to suit those rows.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.threads import has_threads, thread_map
from covsel_dist.selection.kernel import bfgs, local_constant, local_linear
from covsel_dist.selection.kernel.problem import Problem, Workspace, make_workspace

# Pairs are z for (categorical, continuous) covariates.
_UPPER = (math.log1p(40), math.log1p(5e5))  # λ = 4e-18, and h = 0.001 of the covariate's spread
_FIRST = (0.6, 0.6)
_SHARP = (1.3, 1.3)
_WIGGLY = (0.1, 2.5)  # sees a dependence that the first start smooths away
_RANDOM = (2.2, 3.5)
_FULL_LOAD = 10  # continuous covariates; a categorical one counts for a quarter
_MOST_RANDOM_STARTS = 72
_ROUND = 4  # starts that run side by side, against the best minimum before them
# Past this z, unequal categories have so little weight that the surface is all but flat.
_PLATEAU = 2.3

_TOLERANCE = 3e-6  # on the expected fall in log CV
# A start is given up when it is this many times that fall behind the best minimum.
_PATIENCE, _RANDOM_PATIENCE = 20.0, 50.0
_MOST_PASSES = 400
_TINY = 1e-9  # keeps the logarithm of a perfect fit finite


def minimise(
    problem: Problem,
    sloped: Array | None,
    rng: Callable[[], np.random.Generator],
    extra_starts: int = 0,
) -> tuple[Array, float, int]:
    """The best θ found, its CV error, and the passes spent. With `sloped`, local-linear."""
    p, categorical = len(problem.x), problem.categorical
    upper, first, *second = _fixed_points(p, categorical)
    starts = bfgs.make_starts(7 + _MOST_RANDOM_STARTS + extra_starts, upper)
    spare = [make_workspace(problem)]
    used = leader = 0
    # Returning to Python every so often lets Ctrl-C through on large tables.
    stride = max(1, min(_MOST_PASSES, 10**10 // (problem.cells**2 * p)))

    def descend(patience: float, mine: range) -> None:
        try:
            work = spare.pop()
        except IndexError:
            work = make_workspace(problem)
        if sloped is not None:
            for s in mine:
                _descend_linear(problem, sloped, starts, s, leader, patience)
        else:
            task = problem, work, starts, mine.start, mine.stop, leader, patience, stride
            while not _descend(*task):
                pass
        spare.append(work)

    def run(points: Sequence[Array] | Array, patience: float = _PATIENCE) -> Array:
        """Descend from each point, and return the best so far."""
        nonlocal used, leader
        mine = range(used, used + len(points))
        starts.trial[used : mine.stop] = points
        starts.point[used : mine.stop] = starts.trial[used : mine.stop]
        if has_threads():
            thread_map(lambda s: descend(patience, range(s, s + 1)), mine)
        else:  # one call for all, since on a small table a call costs as much as half a pass
            descend(patience, mine)
        used, leader = mine.stop, int(starts.value.argmin())
        return starts.point[leader]

    best = run([first])
    # A descent often overshoots a smoother minimum, and on the plateau no slope brings it back.
    best = run([best / 2, *second])
    sharp, found = np.minimum(np.maximum(best + 1.2, 2.7), upper), np.empty(p + 1)
    for k in range(categorical, p + 1, stride):
        _probe_bandwidths(problem, spare[0], best, sharp, k, min(k + stride, p + 1), found)
    if categorical < p:
        # A far smaller bandwidth, for the continuous covariate where that does the least harm.
        k, sharpened = categorical + int(found[categorical:p].argmin()), best.copy()
        sharpened[k] = sharp[k]
        best = run([sharpened])
    if count := extra_starts + _count_random_starts(problem, found.item(p)):
        points = rng().random((count, p))
        points[:, :categorical] *= _RANDOM[0]
        points[:, categorical:] = points[:, categorical:] ** 2 * _RANDOM[1]
        points = _smoothed_starts(points, p, categorical)
        for at in range(0, count, _ROUND):
            best = run(points[at : at + _ROUND], _RANDOM_PATIENCE)
        # Nearly exact matching on the categories that matter is often a minimum of its own.
        loose = (np.arange(p) < categorical) & (best > 0.7) & (best < _PLATEAU)
        if count >= 8 and loose.any():
            best = run([best + loose])
    if starts.value[leader] < starts.value[0] - 1e-4:
        best = run([best / 2])
    least = max(0.0, math.exp(starts.value[leader]) - _TINY) / problem.rows / len(problem.total)
    return np.expm1(best), least, sum(starts.passes[:used].tolist())


@lru_cache(maxsize=256)
def _fixed_points(p: int, categorical: int) -> list[Array]:
    """The upper bounds, the first start, and those of the second round."""
    pairs = np.array([_UPPER, _FIRST, _SHARP, *[_WIGGLY] * (categorical < p)])
    points = pairs.repeat([categorical, p - categorical], axis=1)
    return [points[0], *_smoothed_starts(points[1:], p, categorical)]


def _smoothed_starts(z: Array, p: int, categorical: int) -> Array:
    """The starts, with wider bandwidths if so many covariates would leave every row isolated."""
    load = p - 0.75 * categorical
    return z if load <= _FULL_LOAD else np.log1p(np.expm1(z) * (_FULL_LOAD / load))


@jit(allocates=True)
def _probe_bandwidths(
    problem: Problem, work: Workspace, z: Array, sharp: Array, first: int, stop: int, found: Array
) -> None:
    """For a range of k, find the loss at z with its entry k replaced by that of `sharp`.

    One past the last entry, find how few rows carry the error at z itself: the inverse of Kish's
    effective number of rows, with their squared errors as weights.
    """
    p = len(z)
    theta, errors = np.empty(p), np.zeros(problem.cells)
    for k in range(first, stop):
        for j in range(p):
            theta[j] = math.expm1(sharp[j] if j == k else z[j])
        found[k] = 0.0
        for response in range(len(problem.total)):
            found[k] += local_constant.loss(problem, work, theta, response)
            for i in range(problem.cells if k == p else 0):
                errors[i] += work.errors[i]
    if stop > p:
        whole, squares = _TINY, 0.0
        for i in range(problem.cells):
            whole, squares = whole + errors[i], squares + errors[i] ** 2 / problem.size[i]
        found[p] = squares / whole**2


def _count_random_starts(problem: Problem, concentration: float) -> int:
    """The number of random starts: more when a few rows carry most of the CV error."""
    p = len(problem.x)
    # The constants come from simulated tables, against a search from 100 more starts.
    wanted = (280 * max(0.0, concentration * max(1, p / 10) ** 0.4 - 0.007)) ** 2
    affordable = max(8, 1e9 / problem.cells**2 / p)
    return int(min(wanted, affordable, _MOST_RANDOM_STARTS))


def cross_validation(problem: Problem, sloped: Array | None, theta: Array) -> float:
    """The mean squared leave-one-out error at θ, for responses whose variances average 1."""
    responses = range(len(problem.total))
    if sloped is None:
        work = make_workspace(problem)
        losses = [local_constant.loss(problem, work, theta, r) for r in responses]
    else:
        unused = np.zeros_like(theta)
        losses = [local_linear.loss(problem, sloped, theta, r, unused) for r in responses]
    return sum(losses) / problem.rows / len(responses)


@jit
def _descend(
    problem: Problem,
    work: Workspace,
    starts: bfgs.Starts,
    first: int,
    stop: int,
    leader: int,
    patience: float,
    passes: int,
) -> bool:
    """Continue a range of starts for at most this many passes. True once all are finished."""
    p, responses = len(starts.upper), len(problem.total)
    for s in range(first, stop):
        theta, gradient = starts.scratch[s, 0], starts.scratch[s, 1]
        while not _finished(starts, s, leader, patience, problem.categorical):
            if (passes := passes - 1) < 0:
                return False
            for k in range(p):
                theta[k], gradient[k] = math.expm1(starts.trial[s, k]), 0.0
            loss = _TINY
            for response in range(responses):
                loss += local_constant.loss(problem, work, theta, response)
                if response < responses - 1 or bfgs.accepts(starts, s, math.log(loss)):
                    local_constant.add_gradient(problem, work, theta, response, gradient)
            _take_step(starts, s, loss, theta, gradient)
    return True


def _descend_linear(
    problem: Problem, sloped: Array, starts: bfgs.Starts, s: int, leader: int, patience: float
) -> None:
    """Continue one start of a local-linear fit to its end."""
    while not _finished(starts, s, leader, patience, problem.categorical):
        theta, gradient = np.expm1(starts.trial[s]), np.zeros(len(starts.upper))
        loss = _TINY
        for response in range(len(problem.total)):
            loss += local_linear.loss(problem, sloped, theta, response, gradient)
        _take_step(starts, s, loss, theta, gradient)


@jit
def _take_step(starts: bfgs.Starts, s: int, loss: float, theta: Array, gradient: Array) -> None:
    """Hand the loss and its gradient at start s's trial point to the optimiser."""
    starts.passes[s] += 1
    if bfgs.accepts(starts, s, math.log(loss)):
        for k in range(len(theta)):
            gradient[k] *= (1.0 + theta[k]) / loss
        bfgs.advance(starts, s, math.log(loss), gradient)
    else:
        bfgs.backtrack(starts, s, math.log(loss))


@jit
def _finished(starts: bfgs.Starts, s: int, leader: int, patience: float, categorical: int) -> bool:
    """Whether start s has converged, or is behind the leader and either near it or stalled."""
    if not starts.gain[s] >= _TOLERANCE or starts.passes[s] >= _MOST_PASSES:
        return True
    if s == leader or not starts.value[leader] <= starts.value[s] < math.inf:
        return False
    if starts.passes[s] >= 3 and starts.gain[s] * patience < starts.value[s] - starts.value[leader]:
        return True
    for k in range(len(starts.upper)):
        mine, theirs = starts.trial[s, k], starts.point[leader, k]
        if k < categorical:
            mine, theirs = min(mine, _PLATEAU), min(theirs, _PLATEAU)
        if abs(mine - theirs) > 0.15 + 0.075 * theirs:
            return False
    return True
