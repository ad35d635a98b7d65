"""Small samples for the estimators' tests."""

import numpy as np
import pytest
from statsmodels.tools.numdiff import approx_fprime

from covsel_dist.core.methods import configure
from covsel_dist.core.rows import Covariates
from covsel_dist.core.sample import Sample
from covsel_dist.estimation.answers import estimate_effect


def built_in(name):
    """A built-in estimator as a study calls it: from a sample and settings to an `Estimate`."""
    return lambda sample, **settings: estimate_effect(
        configure("estimator", name, settings), sample
    )


def sample_of(columns, treatment, outcome, kinds=None, **options):
    values = np.array(columns, dtype=float).reshape(-1, len(treatment)).T
    kinds = tuple(kinds or ["continuous"] * values.shape[1])
    levels = [
        0 if k == "continuous" else int(v.max()) + 1 for k, v in zip(kinds, values.T, strict=True)
    ]
    covariates = Covariates(values, tuple(f"V{k}" for k in range(len(kinds))), kinds, tuple(levels))
    return Sample(
        covariates=covariates,
        treatment=np.asarray(treatment),
        outcome=np.asarray(outcome, dtype=float),
        **options,
    )


def confounded(seed, n=150, arms=2, **options):
    """A continuous, an unordered and an ordered covariate. Level t adds t to the outcome."""
    rng = np.random.default_rng(seed)
    x, group, grade = rng.normal(size=n), rng.integers(4, size=n), rng.integers(3, size=n)
    index = 0.5 * x + 0.4 * (group == 2) - 0.2 * grade
    treatment = (np.outer(index, np.linspace(0, 1, arms)) + rng.gumbel(size=(n, arms))).argmax(1)
    outcome = treatment + x + (group == 2) + 0.5 * grade + rng.normal(size=n)
    kinds = ["continuous", "unordered", "ordered"]
    return sample_of([x, group, grade], treatment, outcome, kinds, **options)


def sandwich(equations, solution):
    """The covariance of the root of stacked estimating equations, by numerical derivatives."""
    assert equations(solution).sum(axis=1) == pytest.approx(0, abs=1e-5)
    bread = np.linalg.inv(approx_fprime(solution, lambda p: equations(p).sum(1), centered=True))
    values = bread @ equations(solution)
    return values @ values.T
