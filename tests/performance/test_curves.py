"""Targets with labels, judged as a whole."""

import numpy as np
import pytest
from scipy.stats import norm
from support.datasets import fail, row, with_errors

from covsel_dist import summarize
from covsel_dist.performance.curves import integrated
from covsel_dist.performance.results import narrow


def curve(name, labels, errors):
    return {f"{name}:{label}": own for label, own in zip(labels, errors, strict=True)}


@pytest.mark.parametrize(
    ("labels", "weights"),
    [(["4", "0", "1"], [3, 1, 2]), (["a", "0", "1"], [1, 1, 1]), (["50%", "0.5", "1"], [1, 1, 1])],
)
def test_integrated_measures_have_their_closed_forms(labels, weights):
    bias = np.array([1, -2, 0.5])
    errors = bias[:, None] + np.random.default_rng(0).normal(size=(3, 5000))
    found = row(summarize(with_errors(curve("mine", labels, errors)), "curves"), estimator="mine")
    covers = norm.cdf(1.96 - bias) - norm.cdf(-1.96 - bias)
    for name, exact in {
        "integrated_bias": np.average(abs(bias), weights=weights),
        "integrated_rmse": np.average(np.hypot(bias, 1), weights=weights),
        "integrated_mse": np.average(bias**2 + 1, weights=weights),
        "coverage": 100 * np.average(covers, weights=weights),
        "simultaneous_coverage": 100 * covers.prod(),
    }.items():
        assert abs(found[name] - exact) < 4 * found[f"{name}_mcse"] < 0.08 * exact


@pytest.mark.parametrize("shared", [0, 0.95])
def test_monte_carlo_errors_allow_for_the_correlation_of_points(shared):
    rng, weights = np.random.default_rng(1), np.full(10, 0.1)
    noise = shared * rng.normal(size=(300, 1, 100))
    noise = noise + np.sqrt(1 - shared**2) * rng.normal(size=(300, 10, 100))
    studies = [
        integrated(np.linspace(-1, 4, 10).round()[:, None] + 0.5 + x, weights) for x in noise
    ]
    for name in "integrated_bias", "integrated_rmse", "integrated_mse":
        stated = np.mean([x[f"{name}_mcse"] for x in studies])
        assert stated == pytest.approx(np.std([x[name] for x in studies]), rel=0.15)
    unbiased = [integrated(x, weights) for x in noise]
    shown, chance = (np.mean([x[k] for x in unbiased]) for k in ("integrated_bias", "chance_bias"))
    assert shown == pytest.approx(chance, rel=0.15)


@pytest.fixture
def rivals():
    noise = np.random.default_rng(2).normal(size=(2, 3, 200))
    uneven = noise[1] * np.array([0.5, 0.5, 3])[:, None]
    return with_errors(curve("even", "012", noise[0]) | curve("even2", "012", uneven))


def test_points_are_ranked_by_label_and_curves_as_wholes(rivals):
    first = summarize(rivals, "ranking").query("rank == 1")
    assert first["estimator"].tolist() == ["even2:0", "even2:1", "even:2"]
    wholes = summarize(rivals, "curves")[["estimator", "rank", "clearly_behind"]]
    assert wholes.values.tolist() == [["even", 1, False], ["even2", 2, True]]


def test_curves_with_other_labels_are_not_ranked_together(rivals):
    part = narrow(rivals, estimator=["even", "even2:0", "even2:2"])
    assert summarize(part, "curves")[["points", "rank"]].values.tolist() == [[3, 1], [2, 1]]


def test_an_estimators_name_stands_for_all_its_answers(rivals):
    assert narrow(rivals, estimator=["even"]).sizes["estimator"] == 3
    pairs = summarize(rivals, "differences", baseline="even").query("measure == 'mse'")
    expected = [[f"even2:{k}", f"even:{k}"] for k in range(3)]
    assert pairs[["estimator", "baseline_estimator"]].values.tolist() == expected


def test_a_replicate_counts_only_if_all_its_points_do(rivals):
    fail(rivals, "no", estimator="even:1", replicate=[0, 1])
    found = row(summarize(rivals, "curves"), estimator="even")
    kept = (rivals.estimate.values.reshape(6, -1)[:3, 2:] - 2) ** 2
    assert (found["replicates"], found["failed"]) == (198, 2)
    assert found["integrated_mse"] == pytest.approx(kept.mean())
