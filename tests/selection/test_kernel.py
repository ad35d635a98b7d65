import json
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.nonparametric.kernel_regression import KernelReg
from support import ROOT, oracles, reference
from support.questions import MIXED, make_step, random_step

from covsel_dist.core.errors import CovselError
from covsel_dist.numerics import vectors
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.vectors import half_power, load, store
from covsel_dist.selection.kernel import local_constant, local_linear, problem, search
from covsel_dist.selection.kernel.selector import KernelRegression, kernel

KINDS = st.sampled_from(
    [MIXED, (2, 2, 3, "ordered"), ("continuous",), (2,) * 9, (40, "continuous")]
)


def random_bandwidths(covariates, seed, smallest=0.02):
    rng = np.random.default_rng(seed)
    shares = np.exp(rng.uniform(np.log(smallest), 0, len(covariates.names)))
    tops = [
        {"continuous": 3, "ordered": 1}.get(kind) or 1 - 1 / levels
        for kind, levels in zip(covariates.kinds, covariates.levels, strict=True)
    ]
    return dict(zip(covariates.names, shares * tops, strict=True))


@pytest.mark.parametrize("table", reference.CATEGORICAL)
def test_against_np(table):
    steps = list(reference.steps(table, "kernel"))
    assert len(steps) == 7
    for step, answer in steps:
        at_theirs = KernelRegression(step).cv(answer["bandwidths"])
        assert at_theirs == pytest.approx(answer["cv"], rel=1e-5)
        found = kernel(step).evidence
        assert found["cv"] <= 1.001 * answer["cv"]
        exact = oracles.local_constant_cv(step.covariates, step.response, found["bandwidths"])
        assert found["cv"] == pytest.approx(exact, rel=1e-5)


@given(
    seed=st.integers(0, 10**6),
    kinds=KINDS,
    n=st.sampled_from([20, 63, 64, 65, 129, 300]),
    response=st.sampled_from(["continuous", "binary", "levels"]),
)
def test_local_constant_error(seed, kinds, n, response):
    step = random_step(seed, response, kinds, n)
    bandwidths = random_bandwidths(step.covariates, seed, smallest=0.005)
    levels = np.unique(step.response)
    y = step.response[:, None] == levels if len(levels) == 3 else step.response
    expected = oracles.local_constant_cv(step.covariates, y * 1.0, bandwidths)
    assert KernelRegression(step).cv(bandwidths) == pytest.approx(expected, rel=1e-5)


@given(seed=st.integers(0, 10**6), kinds=KINDS)
def test_local_linear_error(seed, kinds):
    step = random_step(seed, kinds=kinds, n=100)
    bandwidths = random_bandwidths(step.covariates, seed, smallest=0.25)
    expected = oracles.local_linear_cv(step.covariates, step.response, bandwidths)
    found = KernelRegression(step, local_linear=True).cv(bandwidths)
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("fit", ["lc", "ll"])
def test_error_is_that_of_statsmodels(fit):
    step = random_step(0, kinds=("continuous",) * 2, n=100)
    peer = KernelReg(step.response, step.covariates.values, "cc", fit, bw=[0.7, 2.0], rng=0)
    found = KernelRegression(step, local_linear=fit == "ll").cv({"A": 0.7, "B": 2.0})
    assert found == pytest.approx(peer.cv_loo(peer.bw, peer.est[fit]).item(), rel=1e-5)


def loss_and_gradient(layout, theta, linear=False):
    gradient = np.zeros(len(theta))
    if linear:
        sloped = np.arange(layout.categorical, len(theta))
        return local_linear.loss(layout, sloped, theta, 0, gradient), gradient
    work = problem.make_workspace(layout)
    loss = local_constant.loss(layout, work, theta, 0)
    local_constant.add_gradient(layout, work, theta, 0, gradient)
    return loss, gradient


@pytest.mark.parametrize(("linear", "sharpest"), [(False, 2), (False, 60), (True, 1)])
@given(seed=st.integers(0, 10**6), kinds=KINDS)
def test_gradient_is_the_slope_of_the_plain_formula(linear, sharpest, seed, kinds):
    step = random_step(seed, kinds=kinds, n=70)
    regression = KernelRegression(step, local_linear=linear)
    theta = np.random.default_rng(seed).uniform(0.01, 1, len(kinds)) * sharpest
    cv = oracles.local_linear_cv if linear else oracles.local_constant_cv

    def exact(theta):
        error = cv(step.covariates, step.response, regression.bandwidths(theta))
        return error * 70 / step.response.var()

    steps = 1e-5 * np.eye(len(theta))
    slopes = [(exact(theta + h) - exact(theta - h)) / 2e-5 for h in steps]
    _, gradient = loss_and_gradient(regression.problem, theta, linear)
    assert gradient == pytest.approx(slopes, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("distance", [0, 10, 30, 100, 300])
@pytest.mark.parametrize("theta", [0.01, 1, 300])
def test_gradient_with_a_remote_cluster(distance, theta):
    """Squares that far out would cancel, if the distances within the cluster were expanded."""
    x, noise = np.random.default_rng(8).normal(size=(2, 201))
    y = np.sin(2 * x) + noise / 5
    x[:9] += distance
    step = make_step({"x": x}, y)
    regression = KernelRegression(step)
    up, down = (
        oracles.local_constant_cv(step.covariates, y, regression.bandwidths(np.array([at])))
        for at in (theta * 1.0001, theta * 0.9999)
    )
    _, gradient = loss_and_gradient(regression.problem, np.array([theta], dtype=float))
    slope = (up - down) / (2e-4 * theta) * len(y) / y.var()
    assert gradient.item() == pytest.approx(slope, rel=1e-3)


@jit
def half_powers(exponents):
    for at in range(0, len(exponents), vectors.LANES):
        store(exponents, at, half_power(load(exponents, at)))


def test_the_polynomial_for_the_exponential():
    halvings = np.r_[np.arange(64), np.linspace(0, 120, 2**18)].astype(np.float32)
    found = halvings * np.float32(vectors.HALVING)
    half_powers(found)
    assert found[:64].tolist() == [2.0**-k for k in range(64)]
    assert np.abs(found / np.exp2(-halvings.astype(float)) - 1).max() < 4e-6


@pytest.mark.parametrize("blocks", [0, 4])
def test_weights_past_the_cache_give_the_same_bits(blocks, monkeypatch):
    layout, theta = KernelRegression(random_step(1, n=300)).problem, np.full(len(MIXED), 0.5)
    loss, gradient = loss_and_gradient(layout, theta)
    monkeypatch.setattr(problem, "_CACHED_WEIGHTS", blocks * vectors.LANES**2)
    again, gradient_again = loss_and_gradient(layout, theta)
    assert (again, gradient_again.tolist()) == (loss, gradient.tolist())


@pytest.mark.parametrize(
    ("fit", "n", "starts"), [("local-constant", 100, 8), ("local-linear", 60, 3)]
)
@pytest.mark.parametrize("seed", range(3))
def test_optimum_against_scipy_on_the_plain_formula(fit, n, starts, seed):
    step = random_step(seed, kinds=("continuous", 3, "ordered", "continuous"), n=n)
    cv = oracles.local_linear_cv if fit == "local-linear" else oracles.local_constant_cv
    least = oracles.least_cv(cv, step.covariates, step.response, starts)
    assert kernel(step, fit=fit).evidence["cv"] <= 1.001 * least


def test_optimum_against_many_more_starts():
    steps = [random_step(seed, ["continuous", "binary"][seed % 2]) for seed in range(40)]
    cvs = np.array([[kernel(s, extra_starts=k).evidence["cv"] for k in (0, 60)] for s in steps])
    excess = cvs[:, 0] / cvs[:, 1] - 1
    assert np.mean(excess <= 0.001) >= 0.95
    assert excess.max() <= 0.01


def test_many_covariates_start_smooth_enough(monkeypatch):
    steps = [random_step(seed, "binary", ("continuous",) * 30, n=100) for seed in range(3)]
    diluted = [kernel(step).evidence["cv"] for step in steps]
    monkeypatch.setattr(search, "_FULL_LOAD", 1000)
    assert sum(diluted) < sum(kernel(step).evidence["cv"] for step in steps)


def test_only_the_raw_threshold_depends_on_units():
    x, noise = np.random.default_rng(2).normal(size=(2, 200))
    dollars, thousands = (make_step({"x": x * unit}, x + noise) for unit in (5000, 5))
    assert kernel(dollars).kept == kernel(thousands).kept == ("x",)
    assert kernel(thousands, threshold=100, threshold_unit="raw").kept == ("x",)
    assert kernel(dollars, threshold=100, threshold_unit="raw").kept == ()


def test_thresholds():
    step = random_step(3)
    found = kernel(step, threshold=2, unordered_threshold=0.4, ordered_threshold=0.6)
    thresholds, bandwidths = found.evidence["thresholds"], found.evidence["bandwidths"]
    sd = step.covariates.values[:, 0].std(ddof=1)
    assert [thresholds[name] for name in "ACDE"] == pytest.approx([2 * sd, 0.2, 0.3, 0.6])
    assert set(found.kept) == {k for k, h in bandwidths.items() if h and h < thresholds[k]}


def test_local_linear_keeps_a_linear_effect_at_any_bandwidth():
    x, noise = np.random.default_rng(4).normal(size=(2, 150))
    found = kernel(make_step({"x": x}, x + noise), fit="local-linear", threshold=1e-9)
    assert found.kept == ("x",)
    assert found.evidence["cv_without_slope"]["x"] > found.evidence["cv"]


def test_an_outlier_leaves_the_error_exact():
    x, noise = np.random.default_rng(5).normal(size=(2, 200))
    y = np.sin(2 * x) + noise / 5
    x[0] = 1e7
    step = make_step({"x": x}, y)
    found = kernel(step).evidence
    exact = oracles.local_constant_cv(step.covariates, y, found["bandwidths"])
    assert found["cv"] == pytest.approx(exact, rel=1e-5)
    assert found["cv"] < y.var() / 4


def test_too_many_rows():
    x = np.random.default_rng(6).normal(size=50_001)
    with pytest.raises(CovselError, match="at most 50,000 rows; X_0 has 50,001"):
        kernel(make_step({"x": x}, x))
    with pytest.raises(CovselError, match="local-linear fit takes at most"):
        kernel(make_step({"x": x[1:]}, x[1:]), fit="local-linear")


ELSEWHERE = """
import json, numpy
from support import questions
from covsel_dist.numerics import vectors
from covsel_dist.selection.kernel import local_constant, problem, selector
layout = selector.KernelRegression(questions.random_step(7, n=150)).problem
work, theta, gradient = problem.make_workspace(layout), numpy.full(7, 0.5), numpy.zeros(7)
loss = local_constant.loss(layout, work, theta, 0)
local_constant.add_gradient(layout, work, theta, 0, gradient)
print(json.dumps([vectors.LANES, loss, *gradient]))
"""


@pytest.mark.parametrize(("features", "lanes"), [("", 16), ("+avx,+avx2,+fma", 32)])
def test_the_pass_with_the_vectors_of_narrower_processors(features, lanes):
    """As plain Python. `tests/numerics/test_vectors.py` checks the instructions at each width."""
    layout = KernelRegression(random_step(7, n=150)).problem
    loss, gradient = loss_and_gradient(layout, np.full(7, 0.5))
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    environment["NUMBA_DISABLE_JIT"] = "1"
    command = [sys.executable, "-c", ELSEWHERE]
    printed = subprocess.check_output(command, env=environment, cwd=ROOT / "tests")
    assert json.loads(printed) == pytest.approx([lanes, loss, *gradient], rel=1e-5, abs=1e-4)
