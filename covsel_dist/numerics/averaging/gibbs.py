"""A Gibbs sampler over which terms are in a linear model, and at what prior variance.

The coefficients are integrated out, and so is the error variance unless `dof` is 0, when it is 1.
All comes from the cross-products of the columns, with the response last, so the number of rows
does not matter. Of their swept table (Goodnight, 1979) only the diagonal, the response's row and
the rows of the terms in the model are kept. A term is weighed from three of those numbers.
"""

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.averaging.prior import Urns
from covsel_dist.numerics.jit import jit

OUT = -1  # the size of a term that is not in the model


@jit(allocates=True, reorder=True)
def sample_models(
    cross: Array,
    fixed: Array,
    size: Array,
    variances: Array,
    group: Array,
    odds: Array,
    urns: Urns,
    dof: float,
    uniforms: Array,
    burn: int,
    most: int,
) -> tuple[Array, Array, Array, float]:
    """Run a sweep for each row of `uniforms` (sweeps by columns by 4), and update `size`.

    The terms that are in at the end stay counted in the urns.

    The first columns are always in, with the prior precisions `fixed`. The others have the prior
    variance variances[size], in units of the error variance, and `most` are in at once at most.

    Returns each kept sweep's conditional mean of the coefficients; and the averages of their
    conditional covariance, of being in the model, and of the penalised sum of squares.
    """
    m, first, kept = len(cross) - 1, len(fixed), len(uniforms) - burn
    table, diagonal = np.zeros((most + 3, m + 1)), np.empty(m + 1)
    last = table[most + 1]  # the response's row; the one after it is working space
    members, slot, k = np.zeros(most + 1, np.intp), np.empty(m + 1, np.intp), np.intp(0)
    for c in range(m + 1):
        last[c], diagonal[c], slot[c] = cross[m, c], cross[c, c], -1
    for j in range(m):
        if j >= first and (size[j] == OUT or k >= most):
            size[j] = OUT
            continue
        precision = fixed[j] if j < first else 1 / variances[size[j]]
        k = _flip(cross, table, diagonal, members, slot, k, j, precision)
        if j >= first:
            _count(urns, group[j], size[j], 1.0)
    likeness, alike = _likeness(cross, first)
    draws, covariance, inclusion = np.zeros((kept, m)), np.zeros((m, m)), np.zeros(m)
    chances, squares = np.empty(len(variances)), 0.0
    for sweep in range(len(uniforms)):
        for j in range(first, m):
            g, old, u = group[j], size[j], uniforms[sweep, j, 0]
            s, q, rest = diagonal[j], last[j], diagonal[m]
            if old != OUT:
                _count(urns, g, old, -1.0)
                s, q, rest = _without(s, q, rest, variances[old])
            s, prior, new = max(s, 0.0), odds[j] * _odds(urns, g), OUT
            bound = q * q / (s + 1 / variances[-1])
            if dof > 0:
                bound *= dof / max(rest - bound, 1e-12)
            # Most terms are ruled out by this bound on their Bayes factor, without a logarithm.
            if (old != OUT or k < most) and (bound > 60 or u < prior * np.exp(bound / 2)):
                top = 0.0
                for c in range(len(variances)):
                    chances[c] = _gain(s, q, variances[c], rest, dof)
                    top = max(top, chances[c])
                total = np.exp(-top)
                for c in range(len(variances)):
                    chances[c] = prior * _share(urns, g, c) * np.exp(chances[c] - top)
                    total += chances[c]
                new = _pick(chances, u * total)
            if new != old:
                for state in (old, new):  # out at the old size, and in at the new
                    if state != OUT:
                        precision = 1 / variances[state]
                        k = _flip(cross, table, diagonal, members, slot, k, j, precision)
            size[j] = new
            if new != OUT:
                _count(urns, g, new, 1.0)
        # Metropolis steps hand a random term's place to one like it. Single flips would have to
        # pass through a model with both, or with neither.
        for step in range(min(2 * int(k - first), m)):
            j = members[first + int(uniforms[sweep, step, 1] * (k - first))]
            c = _pick(likeness[j], uniforms[sweep, step, 2] * alike[j]) if alike[j] > 0.05 else OUT
            if c == OUT or slot[c] >= 0 or alike[c] <= 0.05:
                continue
            new, v, lean = size[j], variances[size[j]], -table[slot[j], c] / diagonal[j]
            s, q, rest = _without(diagonal[j], last[j], diagonal[m], v)
            s_c = max(diagonal[c] + lean * table[slot[j], c], 0.0)
            rise = _gain(s_c, last[c] + lean * last[j], v, rest, dof) - _gain(s, q, v, rest, dof)
            _count(urns, group[j], new, -1.0)
            ratio = odds[c] * _odds(urns, group[c]) * _share(urns, group[c], new) / alike[c]
            ratio /= odds[j] * _odds(urns, group[j]) * _share(urns, group[j], new) / alike[j]
            if uniforms[sweep, step, 3] < ratio * np.exp(min(rise, 100.0)):
                for column in (j, c):
                    k = _flip(cross, table, diagonal, members, slot, k, column, 1 / v)
                size[j], size[c], j = OUT, new, c
            _count(urns, group[j], new, 1.0)
        if sweep >= burn:
            squares += diagonal[m] / kept
            for a in range(k):
                j = members[a]
                draws[sweep - burn, j] = last[j]
                inclusion[j] += 1 / kept
                for b in range(k):
                    covariance[j, members[b]] -= table[a, members[b]] / kept
    return draws, covariance, inclusion, squares


@jit(reorder=True)
def _flip(
    cross: Array,
    table: Array,
    diagonal: Array,
    members: Array,
    slot: Array,
    k: int,
    j: int,
    precision: float,
) -> int:
    """Sweep column j into a model of k columns, or out of it. Returns their new number."""
    width, row, entering = len(cross), table[len(table) - 1], slot[j] < 0
    if entering:
        for c in range(width):
            row[c] = cross[j, c]
        for a in range(k):
            slope, other = table[a, j], cross[members[a]]
            for c in range(width):
                row[c] -= slope * other[c]
        for a in range(k):
            row[members[a]] = table[a, j]
        row[j] = max(row[j], 0.0) + precision
    else:
        a, k = slot[j], k - 1
        for c in range(width):
            row[c], table[a, c] = table[a, c], table[k, c]
        members[a] = members[k]
        slot[members[a]] = a
        slot[j] = -1
    inverse = 1 / row[j]
    for a in range(k + 1):
        other = table[a if a < k else len(table) - 2]
        slope = other[j] * inverse
        for c in range(width):
            other[c] -= slope * row[c]
        other[j] = slope if entering else -slope
    for c in range(width):
        diagonal[c] -= row[c] * row[c] * inverse
    if not entering:
        diagonal[j] = -inverse - precision
        return k
    for c in range(width):
        table[k, c] = row[c] * inverse
    table[k, j] = diagonal[j] = -inverse
    members[k], slot[j] = j, k
    return k + 1


@jit(reorder=True)
def _without(s: float, q: float, rest: float, variance: float) -> tuple[float, float, float]:
    """A term's cross-products given the other terms alone, from its swept entries.

    They are its column's square, its product with the response, and the response's square.
    """
    return max(-1 / s - 1 / variance, 0.0), -q / s, rest - q * q / s


@jit(reorder=True)
def _gain(s: float, q: float, variance: float, rest: float, dof: float) -> float:
    """The log Bayes factor for a term."""
    explained = q * q * variance / (1 + s * variance)
    if dof > 0:
        explained = -dof * np.log(max(1 - explained / rest, 1e-12))
    return (explained - np.log(1 + s * variance)) / 2


@jit(allocates=True, reorder=True)
def _likeness(cross: Array, first: int) -> tuple[Array, Array]:
    """The fourth power of the cosine between two terms' columns, and its sum for each term."""
    m = len(cross) - 1
    likeness, total, inverse = np.zeros((m, m)), np.zeros(m), np.zeros(m)
    for j in range(first, m):
        inverse[j] = 1 / (cross[j, j] + 1e-9)
    for j in range(first, m):
        for c in range(m):
            square = cross[j, c] * cross[j, c] * inverse[j] * inverse[c] * (c != j)
            likeness[j, c] = square * square
            total[j] += square * square
    return likeness, total


@jit(reorder=True)
def _pick(chances: Array, point: float) -> int:
    """Where the running total passes the point, or OUT if it never does."""
    for c in range(len(chances)):
        point -= chances[c]
        if point < 0:
            return c
    return OUT


@jit(reorder=True)
def _count(urns: Urns, group: int, size: int, change: float) -> None:
    urns.inside[group] += change
    urns.outside[group] -= change * (urns.family[group] > 0)  # a screened group has no end
    urns.sizes[urns.family[group], size] += change


@jit(reorder=True)
def _odds(urns: Urns, group: int) -> float:
    return min(urns.inside[group] / max(urns.outside[group] - 1, 0.5), urns.most_odds[group])


@jit(reorder=True)
def _share(urns: Urns, group: int, size: int) -> float:
    family, total = urns.family[group], 0.0
    for c in range(urns.sizes.shape[1]):
        total += urns.sizes[family, c]
    return urns.sizes[family, size] / total
