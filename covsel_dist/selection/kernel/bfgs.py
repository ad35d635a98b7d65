"""Projected BFGS on a box, as a resumable state machine.

A pass over 500 rows takes less time than one iteration of SciPy's L-BFGS-B spends outside the
objective, so the optimiser is compiled as well. Each start's state is one row of the arrays in
`Starts`. The caller evaluates the objective at `trial`, asks `accepts`, and reports back through
`advance` or `backtrack`.
"""

import math
from typing import NamedTuple

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.jit import jit

_ARMIJO = 1e-4
_LONGEST_STEP = 1.0


class Starts(NamedTuple):
    """The state of the optimiser, with one row for each starting point."""

    upper: Array  # the lower bounds are 0
    point: Array
    value: Array
    gradient: Array
    hessian: Array  # unset until the first gradient gives it a scale
    trial: Array
    gain: Array  # the decrease that the quadratic model expects from the trial
    passes: Array
    scratch: Array  # (start, 6, covariate); the first two rows are the caller's


def make_starts(count: int, upper: Array) -> Starts:
    """Room for `count` starts. Set a start's `point` and `trial` to begin it."""
    p = len(upper)
    return Starts(
        upper,
        np.zeros((count, p)),
        np.full(count, math.inf),
        np.zeros((count, p)),
        np.empty((count, p, p)),
        np.zeros((count, p)),
        np.full(count, math.inf),
        np.zeros(count, dtype=np.int64),
        np.empty((count, 6, p)),
    )


@jit
def _slope(starts: Starts, s: int) -> float:
    """The objective's derivative along the step from the point to the trial."""
    slope = 0.0
    for k in range(len(starts.upper)):
        slope += starts.gradient[s, k] * (starts.trial[s, k] - starts.point[s, k])
    return slope


@jit
def accepts(starts: Starts, s: int, value: float) -> bool:
    """Armijo's test of whether the objective has fallen enough at the trial."""
    return value < starts.value[s] + _ARMIJO * _slope(starts, s)


@jit
def backtrack(starts: Starts, s: int, value: float) -> None:
    """Move the trial towards the point, to the minimum of the parabola through both."""
    slope = _slope(starts, s)
    shrink = -slope / (2.0 * (value - starts.value[s] - slope))
    shrink = min(shrink, 0.5) if shrink > 0.1 else 0.1
    for k in range(len(starts.upper)):
        starts.trial[s, k] = starts.point[s, k] + shrink * (starts.trial[s, k] - starts.point[s, k])
    starts.gain[s] = -shrink * slope


@jit
def advance(starts: Starts, s: int, value: float, gradient: Array) -> None:
    """Move to the trial, learn the curvature along the step, and propose the next trial."""
    p = len(gradient)
    hessian = starts.hessian[s]
    step, change, bent = starts.scratch[s, 2], starts.scratch[s, 3], starts.scratch[s, 4]
    curvature = length = 0.0
    for k in range(p):
        step[k] = starts.trial[s, k] - starts.point[s, k]
        change[k] = gradient[k] - starts.gradient[s, k] if step[k] != 0.0 else 0.0
        curvature += step[k] * change[k]
        length += step[k] * step[k]
        starts.point[s, k], starts.gradient[s, k] = starts.trial[s, k], gradient[k]
    starts.value[s] = value
    if length == 0.0:
        steepest = 1e-3
        for k in range(p):
            steepest = max(steepest, abs(gradient[k]))
        for k in range(p):
            for j in range(p):
                hessian[k, j] = 2.0 * steepest if j == k else 0.0
    else:
        expected = 0.0
        for k in range(p):
            bent[k] = 0.0
            for j in range(p):
                bent[k] += hessian[k, j] * step[j]
            expected += step[k] * bent[k]
        # Powell's damping keeps the matrix positive definite where the surface is concave.
        if curvature < 0.2 * expected:
            mix = 0.8 * expected / (expected - curvature)
            for k in range(p):
                change[k] = mix * change[k] + (1.0 - mix) * bent[k]
            curvature = 0.2 * expected
        # Oren and Luenberger's scaling: the surface flattens as relevant covariates sharpen.
        scale = max(0.5, min(1.0, curvature / expected))
        for k in range(p):
            for j in range(p):
                kept = hessian[k, j] - bent[k] * bent[j] / expected
                hessian[k, j] = scale * kept + change[k] * change[j] / curvature
    _propose(starts, s)


@jit
def _propose(starts: Starts, s: int) -> None:
    """Minimise the quadratic model over the box near the point, by coordinate descent."""
    p = len(starts.upper)
    point, trial, hessian = starts.point[s], starts.trial[s], starts.hessian[s]
    pull = starts.scratch[s, 5]
    for k in range(p):
        pull[k] = starts.gradient[s, k]
    gain = 0.0
    for _ in range(30):
        before = gain
        for k in range(p):
            low = max(0.0, point[k] - _LONGEST_STEP)
            high = min(starts.upper[k], point[k] + _LONGEST_STEP)
            target = min(high, max(low, trial[k] - pull[k] / hessian[k, k]))
            move = target - trial[k]
            if move != 0.0:
                gain -= move * (pull[k] + 0.5 * move * hessian[k, k])
                trial[k] = target
                for j in range(p):
                    pull[j] += move * hessian[k, j]
        if gain - before <= 1e-3 * gain:
            break
    starts.gain[s] = gain if math.isfinite(gain) else 0.0
