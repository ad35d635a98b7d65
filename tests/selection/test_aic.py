import dataclasses
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import spearmanr
from support import oracles, reference
from support.questions import make_step, random_step

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import standardize
from covsel_dist.core.step import response_columns
from covsel_dist.selection.aic import LogitSubsets, aic


def deviance(step, design):
    if len(np.unique(step.response)) > 3:
        return -2 * sm.OLS(step.response, design).fit().llf
    return -2 * sm.MNLogit(step.response, design).fit(disp=0).llf


def check_against_brute_force(step, penalty=2.0):
    per_column = 2 if step.role == "treatment" else 1
    kept, change = oracles.backward_aic(
        step.covariates, partial(deviance, step), per_column, penalty, step.forced
    )
    found = aic(step, penalty=penalty)
    assert found.kept == kept
    assert {name: found.evidence["aic_change"][name] for name in kept} == pytest.approx(change)


@pytest.mark.parametrize("table", reference.TABLES)
def test_sets_are_those_of_step_aic(table):
    steps = list(reference.steps(table, "aic"))
    assert len(steps) == 7
    for step, answer in steps:
        assert list(aic(step).kept) == answer["kept"]


@pytest.mark.parametrize("response", ["continuous", "binary", "levels"])
@pytest.mark.parametrize(("seed", "penalty", "forced"), [(0, 2, ()), (1, 5.3, ()), (2, 2, ("D",))])
def test_against_fitting_every_model(response, seed, penalty, forced):
    step = dataclasses.replace(random_step(seed, response), forced=forced)
    check_against_brute_force(step, penalty)


@pytest.mark.parametrize("binary", [False, True])
def test_factors_that_share_a_level(binary):
    rng = np.random.default_rng(0)
    job, x, noise = rng.integers(4, size=300), *rng.normal(size=(2, 300))
    # Those without a job, and only they, have no sector.
    sector = np.where(job == 0, 0, rng.integers(1, 4, size=300))
    y = (job == 0) + (job == 2) + noise
    check_against_brute_force(
        make_step({"job": job, "sector": sector, "x": x}, y > 1 if binary else y)
    )


@given(seed=st.integers(0, 10**6), response=st.sampled_from(["binary", "levels"]))
def test_the_bound_that_spares_refits_is_a_bound(seed, response):
    step = random_step(seed, response, n=60)
    design, owner = step.covariates.main_effects()
    indicators, _ = response_columns(step)
    model = LogitSubsets(standardize(design).T, indicators[len(indicators) > 1 :])
    full = model.fit(np.arange(len(owner)))
    bounds = model.least_rise(full, np.unique(owner, return_index=True)[1])
    for k, bound in enumerate(bounds):
        assert 0 <= bound <= model.fit(np.flatnonzero(owner != k)).deviance - full.deviance + 1e-6


def test_separation_keeps_what_separates_and_says_so():
    x = np.random.default_rng(1).normal(size=(6, 200))
    found = aic(make_step(dict(zip("abcdef", x, strict=True)), x[0] > x[1]))
    assert found.kept == ("a", "b")
    assert found.evidence["separated"]
    assert found.evidence["aic"] == pytest.approx(2 * 3, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_of_covariates_that_separate_equally_well_the_most_associated_stays(seed):
    rng = np.random.default_rng(seed)
    group, y = np.arange(300) % 12, rng.random(300) < 0.5
    # Each separates the classes within a group, and none does across groups.
    columns = {name: y + rng.random(300) / 2 + rng.normal(0, 5, 12)[group] for name in "abcd"}
    strongest = max(columns, key=lambda name: abs(spearmanr(columns[name], y)[0]))
    assert aic(make_step(columns | {"group": group}, y)).kept == (strongest, "group")


def test_a_level_with_one_response_has_the_limiting_deviance():
    group = np.repeat([0, 1], [80, 20])
    y = np.where(group, 1, np.arange(100) % 2)
    assert aic(make_step({"g": group}, y)).evidence["aic"] == pytest.approx(160 * np.log(2) + 4)


def test_a_perfect_fit_drops_the_rest():
    x = np.random.default_rng(2).normal(size=(5, 50))
    assert aic(make_step(dict(zip("abcde", x, strict=True)), x[1] - x[3])).kept == ("b", "d")


def test_too_few_rows():
    with pytest.raises(CovselError, match="X_0 has 6 rows for 6 coefficients"):
        aic(random_step(0, kinds=("continuous",) * 5, n=6))
