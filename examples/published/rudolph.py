import itertools
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.special import expit

GRID = np.linspace(0, 1, 50)
CELLS = np.array([(*bits, x) for bits in itertools.product((0, 1), repeat=5) for x in GRID])


def features(rng, order, size, roughness):
    """Each product of binary covariates, and each again times a random curve in the last one."""
    groups = (g for k in range(order + 1) for g in itertools.combinations(range(5), k))
    products = np.column_stack([CELLS[:, list(group)].prod(axis=1) for group in groups])
    kernel = size * np.exp(-roughness * np.subtract.outer(GRID, GRID) ** 2)
    noise = np.linalg.cholesky(kernel + 1e-8 * np.eye(50)) @ rng.normal(size=(50, len(products.T)))
    curves = expit(np.outer(GRID, rng.normal(size=len(products.T))) + noise)
    return np.hstack([products, products * np.tile(curves, (32, 1))])


def uniform_point(rng, a, low, high, steps=3000):
    """A point b with low < a b < high, by hit and run, or None if there is none."""
    middle, reach = (low + high) / 2, (high - low) / 2
    # In these coordinates the polytope is about as wide one way as another.
    basis, back = np.linalg.qr(a / reach[:, None])
    sides = np.column_stack([np.vstack([basis, -basis]), np.ones(2 * len(a))])
    limits = np.concatenate([1 + middle / reach, 1 - middle / reach])
    *point, room = linprog(-np.eye(len(sides.T))[-1], sides, limits, bounds=(None, None)).x
    if room <= 0:
        return None
    for direction in rng.normal(size=(steps, len(point))):
        ends = (limits - sides[:, :-1] @ point) / (sides[:, :-1] @ direction)
        point = point + rng.uniform(ends[ends < 0].max(), ends[ends > 0].min()) * direction
    return np.linalg.solve(back, point)


@cache
def drawn_mechanism(number, order, varying):
    """For each cell: its share, its chance of treatment, and its risk without and with that."""
    rng = np.random.default_rng([number, order, varying])
    while True:
        bias, shape = rng.uniform(-0.3, 0.3), (order, *rng.uniform(0.1, 10, 2))
        shares, x = rng.dirichlet(np.ones(len(CELLS))), features(rng, *shape)
        # No stabilised weight may pass 1,000.
        spare = x - shares @ x / 1000
        score = x @ uniform_point(rng, spare, np.zeros(len(x)), np.full(len(x), 0.999))
        x, gain = features(rng, *shape), features(rng, *shape) if varying else np.ones((len(x), 1))
        arms = np.hstack([x, 0 * gain]), np.hstack([x, gain])
        treated, controls = (shares * e / (shares @ e) - shares for e in (score, 1 - score))
        # The risks are probabilities, and the unadjusted difference is off by `bias`, within 0.01.
        rows = np.vstack([*arms, treated @ arms[1] - controls @ arms[0]])
        low, high = (np.append(np.full(2 * len(x), k), bias + (k - 0.5) / 50) for k in (0, 1))
        if (beta := uniform_point(rng, rows, low, high)) is not None:
            return shares, score, arms[0] @ beta, arms[1] @ beta


def draw(rng, n, mechanism, order, varying):
    shares, score, without, under = drawn_mechanism(mechanism, order, varying)
    cell = rng.choice(len(CELLS), n, p=shares)
    treated = rng.random(n) < score[cell]
    event = rng.random(n) < np.where(treated, under[cell], without[cell])
    table = pd.DataFrame(CELLS[cell], columns=["B1", "B2", "B3", "B4", "B5", "X"])
    return table.assign(T=treated, Y=event, effect=shares @ (under - without))


def exact_effect(table):
    return table["effect"].iloc[0]
