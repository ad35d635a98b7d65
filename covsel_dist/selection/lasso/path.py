"""The lasso along a path of falling penalties, and the cross-validation of that path.

The grid, the rules that end it early and the standard error are those of the R package glmnet
(Friedman, Hastie and Tibshirani, 2010). As there, every fold has a grid of its own, and its
predictions are interpolated at the penalties of the full fit.
"""

import math
from dataclasses import dataclass

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.threads import thread_map
from covsel_dist.selection.lasso import solver

_PENALTIES = 100
_PATIENCE = 10  # at least this many penalties are tried past the best
_NO_SIGNAL = 1e-8  # a smaller λ_max is rounding error
_TOLERANCE = 1e-10
_LOGIT_CLIP = math.log(1e5 - 1)  # held-out probabilities lie between 1e-5 and 1 − 1e-5


class Path:
    """The fits on one set of rows, computed as far as they are asked for.

    There is one fit for each row of `responses`, and they share their penalties.
    """

    def __init__(
        self, x: Array, responses: Array, logit: bool, unpenalised: Array, training: Array
    ) -> None:
        self.held_out = np.flatnonzero(~training)
        self._states = [solver.make_state(x, y, training, logit) for y in responses]
        top = 0.0
        for state in self._states:
            solver.begin(state, unpenalised)
            top = max(top, _start(state))
        ratio = 1e-2 if len(training) - len(self.held_out) < len(x) - 1 else 1e-4
        grid = ratio ** (np.arange(_PENALTIES) / (_PENALTIES - 1))
        self.penalties = top * grid if top > _NO_SIGNAL else np.array([2 * _NO_SIGNAL])
        self.active = np.zeros((len(self.penalties), len(x)), dtype=bool)
        self._losses = np.empty((len(responses), len(self.penalties)))
        self._predictions = np.empty((len(responses), len(self.penalties), len(self.held_out)))
        self._lengths = [0] * len(responses)

    def extend(self, penalty: float) -> int:
        """Go on to this penalty or just past it, unless the path ends. Returns its length."""
        stop = min(len(self.penalties), int(np.count_nonzero(self.penalties > penalty)) + 1)
        for r, state in enumerate(self._states):
            self._lengths[r] = _follow(
                state,
                self.penalties,
                self._lengths[r],
                stop,
                self._losses[r],
                self.active,
                self.held_out,
                self._predictions[r],
            )
        return max(self._lengths)

    def errors(self, penalties: Array) -> Array:
        """The mean deviance of the held-out rows at each of these penalties."""
        self.extend(penalties[-1])
        errors = np.zeros(len(penalties))
        for state, length, predictions in zip(
            self._states, self._lengths, self._predictions, strict=True
        ):
            y = state.y[self.held_out]
            _add_errors(self.penalties[:length], predictions, y, state.logit, penalties, errors)
        return errors


@dataclass(frozen=True, eq=False)
class Curve:
    """Cross-validated deviance by penalty, and the terms that are active on all rows."""

    penalties: Array
    mean: Array
    standard_error: Array
    active: Array  # (penalty, term)


def cross_validate(
    x: Array, responses: Array, logit: bool, unpenalised: Array, fold: Array
) -> Curve | None:
    """None if no penalised term is related to the response at all."""
    sizes = np.bincount(fold)
    full, *folds = thread_map(
        lambda k: Path(x, responses, logit, unpenalised, fold != k), range(-1, len(sizes))
    )
    if len(full.penalties) == 1:
        return None
    errors = np.empty((len(sizes), 0))
    wanted = _PATIENCE + 1
    while (done := errors.shape[1]) < (length := full.extend(full.penalties[wanted - 1])):
        new = full.penalties[done:length]
        errors = np.hstack([errors, thread_map(lambda path: path.errors(new), folds)])  # noqa: B023
        mean = sizes @ errors / len(fold)
        spread = np.sqrt(sizes @ (errors - mean) ** 2 / len(fold) / (len(sizes) - 1))
        # The smallest penalties cost the most, and are no use once the curve has clearly turned.
        best = int(mean.argmin())
        turned = mean[-1] > mean[best] + spread[best] / 2
        wanted = min(_PENALTIES, max(best + _PATIENCE + 1, length if turned else length + 3))
    return Curve(full.penalties[:done], mean, spread, full.active[:done])


@jit
def _start(state: solver.State) -> float:
    """Fit the unpenalised terms, and return the penalty at which another would enter."""
    solver.solve(state, 1e100, 1e-15)
    solver.screen(state, 0.0)
    top = 0.0
    for term in range(1, len(state.spread)):
        top = max(top, abs(state.gradient[term] / state.spread[term]))
    return top


@jit
def _follow(
    state: solver.State,
    penalties: Array,
    start: int,
    stop: int,
    losses: Array,
    active: Array,
    held_out: Array,
    predictions: Array,
) -> int:
    """Solve at the penalties from `start` to `stop`, and return the path's length."""
    for at in range(start, stop):
        if at >= 5:
            explained = 1.0 - losses[at - 1] / losses[0]
            gain = (losses[at - 2] - losses[at - 1]) / losses[0]
            if explained > 0.999 or not gain >= 1e-5 * (1.0 if state.logit else explained):
                return at
        if at > 0 and state.size[0] == solver.MOST_ACTIVE:
            return at
        losses[at] = solver.solve(state, penalties[at] * (1.0 + 1e-9), _TOLERANCE)
        for slot in range(state.size[0]):
            if state.beta[slot] != 0.0:
                active[at, state.active[slot]] = True
        for i in range(len(held_out)):
            predictions[at, i] = state.eta[held_out[i]]
    return max(start, stop)


@jit
def _add_errors(
    grid: Array, predictions: Array, y: Array, logit: bool, penalties: Array, errors: Array
) -> None:
    """Add the held-out deviance at each penalty, interpolating in a fold's own grid."""
    low = 0
    for k in range(len(penalties)):
        while low < len(grid) - 1 and grid[low] > penalties[k]:
            low += 1
        high = max(low - 1, 0)
        mix = max(0.0, (penalties[k] - grid[low]) / (grid[high] - grid[low])) if low else 0.0
        for i in range(len(y)):
            eta = mix * predictions[high, i] + (1.0 - mix) * predictions[low, i]
            if logit:
                against = max(-_LOGIT_CLIP, min(_LOGIT_CLIP, -eta if y[i] else eta))
                errors[k] += 2.0 * math.log(1.0 + math.exp(against)) / len(y)
            else:
                errors[k] += (y[i] - eta) ** 2 / len(y)
