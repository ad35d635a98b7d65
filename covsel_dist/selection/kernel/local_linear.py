"""The leave-one-out error of a local-linear fit, and its gradient, in float64.

The fit is linear in the continuous covariates marked in `sloped`, and constant in the others
(Li and Racine, 2004). Rows are not merged in this problem.
"""

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.jit import jit
from covsel_dist.selection.kernel.problem import Problem, add_moments, relative_weights

# Penalises the slopes just enough to define a fit on fewer neighbours than slopes.
RIDGE = 1e-8


@jit(allocates=True, reorder=True)
def loss(problem: Problem, sloped: Array, theta: Array, response: int, gradient: Array) -> float:
    """The sum of squared leave-one-out errors. Adds its derivative by θ to `gradient`."""
    n, q, x = problem.cells, len(sloped) + 1, problem.x
    u = problem.total[response]
    w, c, residual, z = np.empty(n), np.empty(n), np.empty(n), np.ones((q, n))
    system = np.empty((q, q + 2))
    value = 0.0
    for i in range(n):
        relative_weights(problem, theta, i, w)
        for a in range(1, q):
            column = x[sloped[a - 1]]
            own = np.float64(column[i])
            for j in range(n):
                z[a, j] = column[j] - own
        for a in range(q):
            for b in range(a + 1):
                moment = 0.0
                for j in range(n):
                    moment += w[j] * z[a, j] * z[b, j]
                system[a, b] = system[b, a] = moment
            moment = 0.0
            for j in range(n):
                moment += w[j] * z[a, j] * u[j]
            system[a, q], system[a, q + 1] = moment, 1.0 if a == 0 else 0.0
        for a in range(1, q):
            system[a, a] += RIDGE * system[0, 0]
        for a in range(q):
            # Beside wild values the ridge is lost to rounding, and a copy then gets no slope.
            pivot = 1.0 / system[a, a] if system[a, a] != 0.0 else 0.0
            for b in range(q + 2):
                system[a, b] *= pivot
            for other in range(q):
                factor = system[other, a] if other != a else 0.0
                for b in range(q + 2):
                    system[other, b] -= factor * system[a, b]
        miss = u[i] - system[0, q]
        value += miss * miss
        # With coefficients β and v = (Z'WZ)⁻¹e₁, ∂ĝ/∂w_j = (v'z_j)(u_j − β'z_j), less the
        # ridge's share, which grows with the total weight.
        ridge = 0.0
        for a in range(1, q):
            ridge += RIDGE * system[a, q] * system[a, q + 1]
        for j in range(n):
            residual[j], c[j] = u[j], 0.0
        for a in range(q):
            coefficient, leverage = system[a, q], system[a, q + 1]
            for j in range(n):
                residual[j] -= coefficient * z[a, j]
                c[j] += leverage * z[a, j]
        for j in range(n):
            c[j] = 2.0 * miss * w[j] * (c[j] * residual[j] - ridge)
        add_moments(problem, i, c, gradient)
    return value
