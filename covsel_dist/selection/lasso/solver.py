"""The lasso at one penalty, for least squares or a logit, by an active-set Newton method.

While the active terms and their signs are fixed, the objective is smooth. Newton steps solve that
problem, a term leaves when its coefficient reaches 0, and terms enter where the gradient exceeds
the penalty (Osborne, Presnell and Turlach, 2000). Unlike coordinate descent, this does not slow
down on correlated terms or on nearly separable classes.

All folds share one matrix of terms: a held-out row has weight 0, and a term's standard deviation in
the fold scales its penalty.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.vectors import aligned_empty

MOST_ACTIVE = 2000

_DAMPING = 1e-11  # turns the step along an aliased term into a swap with an active one
_ALIASED = 1e-8
_SLOW = 0.1  # a smaller fall in the Newton decrement calls for a fresh Hessian
_MOST_ENTRIES = 16  # at a time
_MOST_STEPS = 1000
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(9, -1, -1))


class State(NamedTuple):
    """The state of one lasso fit. The loss is half the mean deviance of the rows in training."""

    logit: bool
    x: Array  # (term, row), and any padding after the rows
    y: Array
    share: Array  # (row): 1/n in training, else 0
    eta: Array  # (row): the linear predictor
    residual: Array  # (row), times the share
    weights: Array  # (row): those that the Cholesky factor was made with
    mean: Array  # (term)
    spread: Array  # (term): the standard deviation, infinite where the term is constant
    gradient: Array  # (term): of minus the loss, when it was last computed
    fresh: Array  # (term): whether that was with the present residuals
    loss: Array  # holds the loss at `eta`
    deviation: Array  # (term): as `spread`, which a caller may change
    ceiling: Array  # (term): on the size of the centred term's gradient
    screened: Array  # (row): the residuals for which those ceilings hold
    near: Array  # the terms that `screen` lists
    stale: Array  # scratch: terms
    products: Array  # scratch, one for each of those
    member: Array  # (term): whether it is active
    size: Array  # holds the number of active terms; the arrays below have a slot for each
    active: Array
    pull: Array  # the penalty's slope: sign times spread, or 0 for an unpenalised term
    beta: Array  # for an unpenalised term, only the change since the start
    factor: Array
    by_slot: Array  # (4, slot): scratch
    weighted: Array  # (4, row): scratch, for the terms that are entering
    crossed: Array  # (4, slot): their products with active ones


def make_state(x: Array, y: Array, training: Array, logit: bool) -> State:
    """A fit with no term active, not even the intercept."""
    terms, n = len(x), len(y)
    by_row = padded_rows(10, n)
    own, share, eta, residual, weights, screened = by_row[4:, :n]
    own[:], share[:] = y, training / np.count_nonzero(training)
    slots = min(terms, n + _MOST_ENTRIES, MOST_ACTIVE)
    return State(
        logit,
        x,
        own,
        share,
        eta,
        residual,
        weights,
        np.empty(terms),
        np.empty(terms),
        np.zeros(terms),
        np.zeros(terms, dtype=bool),
        np.empty(1),
        np.empty(terms),
        np.zeros(terms),
        screened,
        np.empty(terms, dtype=np.int64),
        np.empty(terms, dtype=np.int64),
        np.empty(terms),
        np.zeros(terms, dtype=bool),
        np.zeros(1, dtype=np.int64),
        np.empty(slots, dtype=np.int64),
        np.empty(slots),
        np.empty(slots),
        np.empty(slots * (slots + 1) // 2),
        np.empty((4, slots)),
        by_row[:4],
        np.empty((4, slots)),
    )


@jit(reorder=True)
def begin(state: State, unpenalised: Array) -> None:
    """Measure the terms, and make the unpenalised ones active."""
    share = state.share
    for term in range(len(state.x)):
        x = state.x[term]
        mean = square = 0.0
        for i in range(len(share)):
            mean += share[i] * x[i]
            square += share[i] * x[i] * x[i]
        state.mean[term], variance = mean, square - mean * mean
        # Terms are built from values near 1, so less than this is rounding error.
        state.spread[term] = math.sqrt(variance) if variance > 1e-12 * square + 1e-26 else math.inf
        state.deviation[term] = state.spread[term]
    state.spread[0] = 1.0
    mean = 0.0
    for i in range(len(share)):
        mean += share[i] * state.y[i]
    intercept = math.log(max(mean, 1e-16) / max(1.0 - mean, 1e-16)) if state.logit else mean
    for i in range(len(share)):
        state.eta[i] = intercept
    _reweigh(state)
    _evaluate(state)
    for k in range(len(unpenalised)):
        term, size = unpenalised[k], state.size[0]
        if size < len(state.active):
            _cross(state, unpenalised[k : k + 1], size)
            _enter(state, term, 0.0, _ALIASED, np.intp(0), size)
        if term > 0:
            state.spread[term] = math.inf  # so that it never enters with a penalty


@jit(reorder=True)
def solve(state: State, penalty: float, tolerance: float) -> float:
    """Move from the last solution to the one at this penalty, and return its loss.

    The tolerance is on the decrement: twice the fall that one more Newton step promises.
    """
    slope, step = state.by_slot[0], state.by_slot[1]
    active, pull, beta = state.active, state.pull, state.beta
    _admit(state, penalty, _ALIASED)
    moved, previous = True, math.inf
    for _ in range(_MOST_STEPS):
        _refresh(state, active[: state.size[0]])
        slack = 0.0
        for a in range(state.size[0]):
            slope[a] = state.gradient[active[a]] - penalty * pull[a]
            if pull[a] != 0.0:
                slack = max(slack, abs((slope[a] - state.mean[active[a]] * slope[0]) / pull[a]))
        decrement, length, blocking = _direction(state)
        if decrement > _SLOW * previous and decrement > tolerance and state.logit:
            _refactor(state)
            decrement, length, blocking = _direction(state)
        if not decrement > tolerance:
            if not moved:
                break
            # A term that equals an active one is exactly at the bound; rounding must not let it in.
            if not _admit(state, (penalty + slack) * (1.0 + 1e-9) + 1e-12, 0.0):
                break
            moved, previous = False, math.inf
            continue

        shift = state.weighted[0, : len(state.y)]
        _combine(state.x, active, state.size[0], step, shift)
        rise = 0.0
        for a in range(state.size[0]):
            rise += penalty * pull[a] * step[a]
        before, taken, previous = state.loss[0], 0.0, decrement if blocking < 0 else math.inf
        while True:
            for i in range(len(shift)):
                state.eta[i] += (length - taken) * shift[i]
            _evaluate(state)
            taken, loss = length, state.loss[0]
            if not loss + taken * (rise + 1e-4 * decrement) > before + 1e-12 or taken < 1e-15:
                break
            length, blocking, previous = length / 3, -1, 0.0
        for a in range(state.size[0]):
            beta[a] += taken * step[a]
        if blocking >= 0:
            _leave(state, blocking)
        moved = True
    return state.loss[0]


@jit(reorder=True)
def _direction(state: State) -> tuple[float, float, int]:
    """Newton's step: its decrement, how much of it keeps every sign, and the slot that stops it."""
    slope, step, pull, beta = state.by_slot[0], state.by_slot[1], state.pull, state.beta
    while True:
        size = state.size[0]
        for a in range(size):
            step[a] = slope[a]
        decrement = _forward_substitute(state.factor, size, step)
        _back_substitute(state.factor, size, step)
        length = 1.0
        blocking: Any = np.intp(-1)  # for a plain constant, Numba would compile `_leave` twice
        for a in range(size):
            if pull[a] * (beta[a] + length * step[a]) < 0.0:
                length, blocking = -beta[a] / step[a], a
        if length > 0.0:
            return decrement, length, blocking
        _leave(state, blocking)


@jit
def _admit(state: State, bound: float, least: float) -> bool:
    """Let in terms whose gradient exceeds the bound. Only the first may be an aliased one."""
    near, count = state.near, 0
    for k in range(1, screen(state, bound)):
        term = near[count] = near[k]
        count += abs(_centred_gradient(state, term)) > bound * state.spread[term]
    entered = done = 0
    while done < count and entered < _MOST_ENTRIES and state.size[0] < len(state.active):
        known = state.size[0]
        room = min(4, min(_MOST_ENTRIES - entered, len(state.active) - known))
        terms = near[done : min(count, done + room)]
        _cross(state, terms, known)
        for place in range(len(terms)):
            term = terms[place]
            pull = math.copysign(state.spread[term], _centred_gradient(state, term))
            entered += _enter(state, term, pull, least, place, known)
            least, done = _ALIASED, done + 1
    return entered > 0


@jit(reorder=True)
def _centred_gradient(state: State, term: int) -> float:
    """A term's gradient once it is centred, so the intercept's error cannot favour a copy."""
    return state.gradient[term] - state.mean[term] * state.gradient[0]


@jit(reorder=True)
def screen(state: State, bound: float) -> int:
    """List the intercept and the inactive terms that may exceed the bound, with their gradients.

    By Cauchy and Schwarz, a gradient has moved no further than the residuals have. That rules out
    most terms, whose columns then need not be fetched from memory. Returns the list's length.
    """
    residual, ceiling, near = state.residual, state.ceiling, state.near
    squares = rows = 0.0
    for i in range(len(residual)):
        squares += (residual[i] - state.screened[i]) ** 2
        rows += state.share[i] > 0.0
        state.screened[i] = residual[i]
    moved = math.sqrt(rows * squares) * (1.0 + 1e-3) + 1e-12  # with room for rounding
    near[0], count = 0, 1
    for term in range(1, len(ceiling)):
        ceiling[term] += moved * state.deviation[term]
        near[count] = term
        count += (ceiling[term] > bound * state.spread[term]) & (not state.member[term])
    _refresh(state, near[:count])
    for term in near[:count]:
        ceiling[term] = abs(_centred_gradient(state, term))
    return count


@jit
def _refresh(state: State, terms: Array) -> None:
    """Bring these terms' gradients up to date."""
    count = np.intp(0)
    for term in terms:
        state.stale[count] = term
        count += not state.fresh[term]
    _inner_products(state.x, state.stale, count, state.residual, state.products)
    for k in range(count):
        state.gradient[state.stale[k]], state.fresh[state.stale[k]] = state.products[k], True


@jit
def _enter(state: State, term: int, pull: float, least: float, place: int, known: int) -> bool:
    """Make a term active, if the active ones leave at least this share of it unexplained."""
    slot = state.size[0]
    state.active[slot], state.pull[slot], state.beta[slot] = term, pull, 0.0
    if not _factor_row(state, slot, place, known) >= least:
        return False
    state.size[0], state.member[term] = slot + 1, True
    return True


@jit
def _leave(state: State, slot: int) -> None:
    """Make the term in this slot inactive."""
    size, slope = state.size[0], state.by_slot[0]
    _remove_from_factor(state.factor, size, slot, state.by_slot[2], state.by_slot[3])
    state.size[0], state.member[state.active[slot]] = size - 1, False
    for a in range(slot, size - 1):
        state.active[a], state.pull[a] = state.active[a + 1], state.pull[a + 1]
        state.beta[a], slope[a] = state.beta[a + 1], slope[a + 1]


@jit
def _cross(state: State, terms: Array, known: int) -> None:
    """Weight up to four terms, and take their products with those in the first `known` slots.

    Fetching the active terms is what takes the time, and here one fetch serves all four.
    """
    x, weighted, crossed, n = state.x, state.weighted, state.crossed, len(state.y)
    for place in range(len(terms)):
        column, out = x[terms[place]], weighted[place]
        for i in range(n):
            out[i] = state.weights[i] * column[i]
        if len(terms) == 1:
            _inner_products(x, state.active, known, out[:n], crossed[place])
    if len(terms) > 1:
        _cross_products(x, state.active, known, weighted, crossed)


@jit(reorder=True)
def _factor_row(state: State, slot: int, place: int, known: int) -> float:
    """Fill in this slot's row of the factor. Returns the share of its term left unexplained.

    `place` is the term's among those of the last `_cross`, and `known` is as there.
    """
    row, weighted = state.factor[slot * (slot + 1) // 2 :], state.weighted[place, : len(state.y)]
    for a in range(known):
        row[a] = state.crossed[place, a]
    _inner_products(state.x, state.active[known:], slot + 1 - known, weighted, row[known:])
    whole = row[slot]
    left = max(whole - _forward_substitute(state.factor, slot, row), 0.0)
    row[slot] = 1.0 / math.sqrt(left + _DAMPING * whole)
    return left / whole


@jit(reorder=True)
def _reweigh(state: State) -> None:
    """Set the rows' weights for Newton's method at `eta`."""
    eta, share, weights = state.eta, state.share, state.weights
    for i in range(len(eta)):
        odds = _exp_minus(abs(eta[i]))
        weights[i] = share[i] * (odds / ((1.0 + odds) * (1.0 + odds)) if state.logit else 1.0)


@jit
def _refactor(state: State) -> None:
    """Make the Cholesky factor anew, with the weights at `eta`."""
    _reweigh(state)
    for known in range(0, state.size[0], 4):
        stop = min(known + 4, state.size[0])
        _cross(state, state.active[known:stop], known)
        for slot in range(known, stop):
            _factor_row(state, slot, slot - known, known)


@jit(reorder=True)
def _evaluate(state: State) -> None:
    """Set the loss and the residuals at `eta`."""
    for term in range(len(state.fresh)):
        state.fresh[term] = False
    y, eta, share, residual = state.y, state.eta, state.share, state.residual
    loss = 0.0
    if not state.logit:
        for i in range(len(y)):
            residual[i] = share[i] * (y[i] - eta[i])
            loss += 0.5 * residual[i] * (y[i] - eta[i])
        state.loss[0] = loss
        return
    # Up to 1,000 factors between 1 and 2 share one logarithm.
    for start in range(0, len(y), 1000):
        product, unit = 1.0, 0.0
        for i in range(np.uint64(start), np.uint64(min(start + 1000, len(y)))):
            odds = _exp_minus(abs(eta[i]))
            residual[i] = share[i] * (y[i] - (1.0 if eta[i] > 0.0 else odds) / (1.0 + odds))
            loss += share[i] * ((eta[i] if eta[i] > 0.0 else 0.0) - y[i] * eta[i])
            product *= 1.0 + (odds if share[i] > 0.0 else 0.0)
        for i in range(start, min(start + 1000, len(y))):
            if share[i] > 0.0:
                unit = share[i]
                break
        loss += unit * math.log(product)
    state.loss[0] = loss


@jit(reorder=True)
def _exp_minus(a: float) -> float:
    """e^−a for a ≥ 0, to 1e-13 and no less than e^−36, in a form that the compiler vectorises."""
    t = (a if a < 36.0 else 36.0) / -256
    value = 0.0
    for coefficient in _EXP_SERIES:
        value = value * t + coefficient
    for _ in range(8):
        value *= value
    return value


# A Cholesky factor that gains and loses variables. Row i is stored from position i(i + 1)/2. The
# diagonal is kept as its reciprocals, or each step of a solution would wait for a division.


@jit(reorder=True)
def _forward_substitute(factor: Array, size: int, vector: Array) -> float:
    """Replace the vector by L⁻¹ times it, and return its squared length then."""
    length = 0.0
    for i in range(size):
        row = factor[i * (i + 1) // 2 :]
        value = vector[i]
        for j in range(i):
            value -= row[j] * vector[j]
        vector[i] = value * row[i]
        length += vector[i] * vector[i]
    return length


@jit(reorder=True)
def _back_substitute(factor: Array, size: int, vector: Array) -> None:
    """Replace the vector by L⁻ᵀ times it."""
    for i in range(size - 1, -1, -1):
        row = factor[i * (i + 1) // 2 :]
        value = vector[i] = vector[i] * row[i]
        for j in range(i):
            vector[j] -= row[j] * value


@jit(reorder=True)
def _remove_from_factor(factor: Array, size: int, gone: int, cosines: Array, sines: Array) -> None:
    """Take one variable out. Givens rotations make the rows after it triangular again."""
    for i in range(gone + 1, size):
        old, new = factor[i * (i + 1) // 2 :], factor[i * (i - 1) // 2 :]
        for j in range(gone):
            new[j] = old[j]
        carried = old[gone]
        for j in range(gone, i - 1):
            new[j] = cosines[j] * carried + sines[j] * old[j + 1]
            carried = cosines[j] * old[j + 1] - sines[j] * carried
        diagonal = 1.0 / old[i]
        new[i - 1] = inverse = 1.0 / math.sqrt(carried * carried + diagonal * diagonal)
        cosines[i - 1], sines[i - 1] = carried * inverse, diagonal * inverse


# Products with some terms of a (term, row) matrix. One sweep over the rows serves several.


def padded_rows(count: int, n: int) -> Array:
    """Zeros, in lines of at least n that each start on a cache line. They are read far faster."""
    rows = aligned_empty((count, (n + 7) // 8 * 8))
    rows.fill(0)
    return rows


@jit
def _inner_products(x: Array, terms: Array, count: int, vector: Array, out: Array) -> None:
    """The inner product of a vector with each of the first `count` listed terms."""
    for a in range(0, count, 4):
        b, c, d = min(a + 1, count - 1), min(a + 2, count - 1), min(a + 3, count - 1)
        out[a], out[b], out[c], out[d] = _four_products(
            x, terms[a], terms[b], terms[c], terms[d], vector
        )


@jit(reorder=True)
def _four_products(
    x: Array, a: int, b: int, c: int, d: int, vector: Array
) -> tuple[float, float, float, float]:
    first = second = third = fourth = 0.0
    for i in range(len(vector)):
        first += x[a, i] * vector[i]
        second += x[b, i] * vector[i]
        third += x[c, i] * vector[i]
        fourth += x[d, i] * vector[i]
    return first, second, third, fourth


@jit(reorder=True)
def _cross_products(x: Array, terms: Array, count: int, four: Array, out: Array) -> None:
    """As `_inner_products`, for four vectors. Each sweep over them serves two terms."""
    for k in range(0, count, 2):
        m = min(k + 1, count - 1)
        p, q = terms[k], terms[m]
        ap = bp = cp = dp = aq = bq = cq = dq = 0.0
        for i in range(min(four.shape[1], x.shape[1])):
            a, b, c, d, u, v = four[0, i], four[1, i], four[2, i], four[3, i], x[p, i], x[q, i]
            ap, bp, cp, dp = ap + a * u, bp + b * u, cp + c * u, dp + d * u
            aq, bq, cq, dq = aq + a * v, bq + b * v, cq + c * v, dq + d * v
        out[0, k], out[1, k], out[2, k], out[3, k] = ap, bp, cp, dp
        out[0, m], out[1, m], out[2, m], out[3, m] = aq, bq, cq, dq


@jit(reorder=True)
def _combine(x: Array, terms: Array, count: int, coefficients: Array, out: Array) -> None:
    """The sum of the first `count` listed terms, each times its coefficient."""
    for i in range(len(out)):
        out[i] = 0.0
    for a in range(0, count - 3, 4):
        p, q, r, s = terms[a], terms[a + 1], terms[a + 2], terms[a + 3]
        u, v, w, z = coefficients[a], coefficients[a + 1], coefficients[a + 2], coefficients[a + 3]
        for i in range(len(out)):
            out[i] += u * x[p, i] + v * x[q, i] + w * x[r, i] + z * x[s, i]
    for a in range(count - count % 4, count):
        p, u = terms[a], coefficients[a]
        for i in range(len(out)):
            out[i] += u * x[p, i]
