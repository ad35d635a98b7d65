import numpy as np
import pytest
from scipy import stats
from support import oracles, reference
from support.questions import make_step, random_step

from covsel_dist.core.errors import CovselError
from covsel_dist.selection.inverse_regression import save, sir

FIVE = ("continuous",) * 5


@pytest.mark.parametrize("selector", [sir, save])
@pytest.mark.parametrize("table", reference.CONTINUOUS)
def test_p_values_and_sets_are_those_of_dr(table, selector):
    steps = list(reference.steps(table, selector.__name__))
    assert len(steps) == 7
    for step, answer in steps:
        found = selector(step)
        assert list(found.kept) == answer["kept"]
        for ours, theirs in zip(found.evidence["p_values"], answer["p_values"], strict=True):
            assert ours == pytest.approx(theirs, abs=1e-9)


@pytest.mark.parametrize("response", ["continuous", "binary", "levels"])
def test_cooks_weights(response):
    step = random_step(0, response, FIVE)
    slices = step.response.argsort().argsort() // 25 if response == "continuous" else step.response
    found = sir(step, weights="cook").evidence["p_values"][0]
    expected = oracles.cook_p_values(step.covariates.values, slices)
    assert list(found.values()) == pytest.approx(expected, rel=1e-8)


def test_cooks_weights_give_uniform_p_values_under_the_null():
    steps = (random_step(seed, "continuous", FIVE, n=400) for seed in range(300))
    p_values = [sir(step, weights="cook", floor=4).evidence["p_values"][0]["B"] for step in steps]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


def test_save_finds_a_symmetric_effect():
    x = np.random.default_rng(0).normal(size=(3, 500))
    step = make_step({"a": x[0], "b": x[1]}, x[0] ** 2 + x[2] / 2)
    assert save(step, floor=0, alpha=1e-6).kept == ("a",)


@pytest.mark.parametrize("floor", [0, 1, 2, 5, 9])
def test_floor(floor):
    found = sir(random_step(1, "binary", FIVE, n=40), alpha=1e-12, floor=floor)
    assert len(found.kept) == min(floor, 5)
    assert len(found.evidence["p_values"]) == 5 - len(found.kept)


def test_each_level_of_a_treatment_is_a_slice_however_many():
    rng = np.random.default_rng(2)
    level = np.arange(600) % 20
    x = rng.normal(size=(600, 3)) + np.outer(level % 2, [1, 0, 0])
    step = make_step(dict(zip("abc", x.T, strict=True)), level, role="treatment")
    found = sir(step, weights="cook").evidence["p_values"][0]
    assert list(found.values()) == pytest.approx(oracles.cook_p_values(x, level), rel=1e-8)


def test_a_response_nearly_always_at_its_ceiling_has_two_slices():
    x = np.random.default_rng(3).normal(size=(2, 500))
    step = make_step({"a": x[0], "b": x[1]}, np.minimum(x[0], -1.6))
    assert sir(step, floor=0, alpha=1e-4).kept == ("a",)


def test_aliased_candidates_are_reported():
    a, b, noise = np.random.default_rng(4).normal(size=(3, 200))
    found = sir(make_step({"a": a, "b": b, "sum": a + b}, 2 * a + b + noise))
    assert (found.kept, found.evidence["aliased"]) == (("a", "sum"), ["b"])


def test_refusals():
    with pytest.raises(CovselError, match=r"continuous covariates only, not C, D.*'kernel'"):
        save(random_step(0))
    with pytest.raises(CovselError, match="X_0 has 6 rows for 5 candidates and 6 slices"):
        sir(random_step(0, kinds=FIVE, n=6))
