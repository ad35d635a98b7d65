"""The sparse ANOVA regression against dense formulas and other libraries."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import chi2, norm
from sklearn.linear_model import LogisticRegression
from support.questions import random_step

from covsel_dist.numerics.anova.basis import ALONE, CURVE, LEAD, STEPS, expand, unit_scale
from covsel_dist.numerics.anova.model import choose, cross_products, logit_mode, precisions
from covsel_dist.numerics.anova.search import Screen, sample_rows, search
from covsel_dist.numerics.anova.significance import z_scale


def log_marginal_likelihood(design, edges, levels, active, y):
    """With the intercept and the error variance integrated out, up to a constant."""
    centred = design - design.mean(axis=1, keepdims=True)
    covariance = np.eye(len(y))
    for t in np.flatnonzero(active):
        block = centred[edges[t] : edges[t + 1]]
        covariance += 3.0 ** levels[t] * block.T @ block
    fit = (len(y) - 1) * np.log(y @ np.linalg.solve(covariance, y))
    return -(np.linalg.slogdet(covariance)[1] + fit) / 2


@pytest.mark.parametrize("seed", range(3))
def test_no_single_move_improves_on_the_chosen_terms(seed):
    step = random_step(seed, n=80)
    basis, x = expand(step.covariates), step.covariates.values.T
    y = unit_scale(step.response + 2 * np.abs(x[1]) + x[0] * x[5])
    terms = [(block, ALONE) for block in range(len(basis.size))]
    leads = [block for block, _ in basis.leads()]
    terms += [(a, b) for a in leads for b in leads if a < b]
    design, edges = basis.design(terms)
    levels, active = np.full(len(terms), -1), np.zeros(len(terms), dtype=bool)
    table, price = cross_products(design, y, None), 2.0
    lowest, prices = np.full(len(terms), -14), np.full(len(terms), price)
    choose(table, edges, levels, active, lowest, 12, prices, len(y) - 1.0)
    assert 4 <= active.sum() < len(terms) / 2

    def worth(levels, active):
        return log_marginal_likelihood(design, edges, levels, active, y) - price * active.sum()

    best = worth(levels, active)
    for t in range(len(terms)):
        this = np.arange(len(terms)) == t
        assert worth(levels, active & ~this) < best + 0.051
        for change in (-1, 0, 1):
            assert worth(levels + change * this, active | this) < best + 0.051
    used = np.append(True, active.repeat(np.diff(edges)))
    gram = design[used] @ design[used].T + np.diag(precisions(levels, edges)[used])
    assert table[-1, :-1][used] == pytest.approx(np.linalg.solve(gram, design[used] @ y), abs=1e-8)


@pytest.mark.parametrize("separated", [False, True])
def test_the_logit_is_scikit_learns_ridge_logit(separated):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 200))
    y = 1.0 * (x[0] > 0 if separated else rng.random(200) < expit(x[0] - x[1] + 1))
    design = np.vstack([np.ones(200), x])
    table, _ = logit_mode(design, y, np.array([0, 0.5, 0.5, 0.5]), np.zeros(4))
    theirs = LogisticRegression(C=2, tol=1e-10).fit(x.T, y)
    assert table[-1, :-1] == pytest.approx([*theirs.intercept_, *theirs.coef_[0]], abs=5e-3)


@pytest.mark.parametrize(
    ("shape", "role"), [(np.square, CURVE), (lambda x: 3.0 * (np.abs(x) < 0.6), STEPS)]
)
def test_smooth_and_rough_shapes_get_their_own_priors(shape, role):
    step = random_step(0, kinds=["continuous"] * 3, n=600)
    x = step.covariates.values[:, 0]
    basis, noise = expand(step.covariates), np.random.default_rng(1).normal(size=600)
    model = search(basis, unit_scale(shape(x) + noise), False, [], 0)
    assert (0, role) in {(basis.owner[a], basis.role[a]) for a, _ in model.terms}
    assert np.corrcoef(model.predictor, shape(x))[0, 1] > 0.93


def test_a_screen_that_cannot_see_all_pairs_still_finds_a_strong_product(monkeypatch):
    monkeypatch.setattr("covsel_dist.numerics.anova.search._MOST_PAIRS", 2000)
    step = random_step(0, kinds=["continuous"] * 40, n=500)
    basis, x = expand(step.covariates), step.covariates.values.T
    screen = Screen(basis, weights_vary=False)
    assert not screen.sees_all_pairs
    first = screen.shortlist(unit_scale(x[31] * x[37]), np.ones(500), [], np.ones(2), 5)[0]
    assert [(basis.owner[b], basis.role[b]) for b in first] == [(31, LEAD), (37, LEAD)]


@pytest.mark.parametrize("df", [1, 2.5, 30])
def test_scores_are_on_the_scale_of_z(df):
    for statistic in (0.3, 9, 200):
        assert z_scale(statistic, df) == pytest.approx(
            norm.isf(chi2.sf(statistic, df) / 2), abs=1e-9
        )
    beyond = [z_scale(statistic, df) for statistic in range(1200, 1800, 10)]
    assert np.diff(beyond).min() > 0 and np.diff(beyond).max() < 0.3


def test_a_sample_of_rows_keeps_rare_events():
    rng, y = np.random.default_rng(0), 1.0 * (np.arange(5000) % 100 == 0)
    for response in (y, 1 - y):
        assert y[sample_rows(response, True, 200, rng)].sum() == 50
        assert y[sample_rows(response, True, 60, rng)].sum() == 30
