"""Small made-up steps for the selectors, and other ways of writing the same step."""

import dataclasses

import numpy as np
from scipy.special import expit

from covsel_dist.core.rows import Covariates
from covsel_dist.core.step import Step

MIXED = ("continuous", "continuous", 2, 4, "ordered", "continuous", 2)


def make_step(columns, response, role="outcome", forced=(), ordered=()):
    """Columns of integers are categories, and columns of floats are continuous."""
    values = [np.asarray(column) for column in columns.values()]
    levels = tuple(0 if v.dtype.kind == "f" else int(v.max()) + 1 for v in values)
    kinds = tuple(
        "continuous" if not count else "ordered" if name in ordered else "unordered"
        for name, count in zip(columns, levels, strict=True)
    )
    covariates = Covariates(np.column_stack(values).astype(float), tuple(columns), kinds, levels)
    response = np.asarray(response, dtype=float)
    return Step(covariates=covariates, response=response, role=role, name="X_0", forced=forced)


def random_step(seed, response="continuous", kinds=MIXED, n=200):
    """The response depends on the covariates at even positions: A, C, E and so on.

    A kind is "continuous", "ordered" or a number of unordered levels.
    """
    rng = np.random.default_rng(seed)
    columns = {
        chr(65 + k): rng.normal(size=n)
        if kind == "continuous"
        else rng.integers(5 if kind == "ordered" else kind, size=n)
        for k, kind in enumerate(kinds)
    }
    signal = sum((v - v.mean()) / v.std() for v in list(columns.values())[::2])
    ordered = [name for name, kind in zip(columns, kinds, strict=True) if kind == "ordered"]
    if response == "continuous":
        return make_step(columns, signal + rng.normal(size=n), ordered=ordered)
    if response == "binary":
        return make_step(columns, rng.random(n) < expit(signal), ordered=ordered)
    level = (np.outer(signal, [0, 1.5, -1.5]) + rng.gumbel(size=(n, 3))).argmax(axis=1)
    return make_step(columns, level, role="treatment", ordered=ordered)


def rewritten(step, seed):
    """With rows and columns shuffled, other units and origins, and other codes for categories."""
    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(step.response))
    covariates = step.covariates.take(rng.permutation(step.covariates.names).tolist(), rows)
    values = covariates.values
    for k, kind in enumerate(covariates.kinds):
        if kind == "continuous":
            values[:, k] = (values[:, k] + rng.uniform(-30, 30)) * 10 ** rng.uniform(-6, 6)
        elif kind == "unordered":
            values[:, k] = rng.permutation(covariates.levels[k])[values[:, k].astype(int)]
    response = step.response[rows]
    if len(levels := np.unique(response)) == 2 or step.role == "treatment":
        response = np.roll(levels, 1)[levels.searchsorted(response)]
    else:
        response = 1000 * response + 7
    return dataclasses.replace(step, covariates=covariates, response=response)
