"""Errors along drawn parameters, and where the best method changes."""

from itertools import pairwise

import numpy as np
import pytest
from support.datasets import fail, with_errors

from covsel_dist import summarize
from covsel_dist.performance.parameters import bins, changes, windows


def drawn(count=2000):
    rng = np.random.default_rng(0)
    return rng.random(count), rng.random(count), rng.normal(size=(4, count))


def test_a_known_crossing_is_found_along_its_own_parameter_only():
    p, other, noise = drawn()
    errors = {"biased": 2 * p + 0.6 * noise[0], "noisy": noise[1], "poor": 3 * noise[2]}
    dataset = with_errors(errors, {"other": other, "p": p})  # 4p² + 0.36 = 1 at 0.4
    (found,) = summarize(dataset, "crossings").to_dict("records")
    assert found["parameter"] == "p"
    assert (found["below_estimator"], found["above_estimator"]) == ("biased", "noisy")
    assert 0.1 < found["lower"] < 0.4 < found["upper"] < 0.7
    assert found["crossing"] == pytest.approx(0.4, abs=0.12)
    own = summarize(dataset, "parameters").query("parameter == 'p' and estimator == 'biased'")
    assert own["replicates"].sum() == 2000
    assert (abs(own["rmse"] - np.hypot(2 * own["centre"], 0.6)) < 4 * own["rmse_mcse"]).all()
    assert own["best"].iloc[0] and own["clearly_behind"].iloc[-1]


def test_a_method_that_is_best_in_the_middle_gives_two_changes():
    p, _, noise = drawn()
    errors = {"middle": 4 * (p - 0.5) + 0.6 * noise[0], "flat": noise[1]}
    found = summarize(with_errors(errors, {"p": p}), "crossings")
    assert found["crossing"].tolist() == pytest.approx([0.3, 0.7], abs=0.08)


def test_a_steep_change_between_two_values():
    p, _, noise = drawn(400)
    errors = {"a": noise[0] * np.where(p < 0.5, 0.3, 100), "b": noise[1]}
    found = summarize(with_errors(errors, {"p": p > 0.5}), "crossings")
    assert found[["lower", "crossing", "upper"]].values.tolist() == [[0, 0.5, 1]]


def test_a_method_loses_where_it_fails():
    p, _, noise = drawn(1000)
    dataset = with_errors({"fragile": 0.3 * noise[0], "sturdy": noise[1]}, {"p": p})
    fail(dataset, "no", estimator="fragile", replicate=np.flatnonzero(p > 0.7))
    assert summarize(dataset, "crossings")["crossing"].tolist() == pytest.approx([0.7], abs=0.02)


def test_a_benchmark_takes_no_part_and_a_curve_is_one_method():
    p, _, noise = drawn()
    errors = {"a:0": 2 * p + 0.6 * noise[0], "a:1": 2 * p + 0.6 * noise[1]}
    errors |= {"b:0": noise[2], "b:1": noise[3], "full:0": 0 * p, "full:1": 0 * p}
    dataset = with_errors(errors, {"p": p})
    assert summarize(dataset, "crossings").empty
    for label in "full:0", "full:1":
        dataset.attrs["estimators"][label]["full_data"] = True
    found = summarize(dataset, "crossings")
    assert found[["below_estimator", "above_estimator"]].values.tolist() == [["a", "b"]]


def rare(rng, count):
    """Errors with a mean square of 1, of which half comes from one replicate in twenty."""
    return rng.normal(size=count) * np.sqrt(np.where(rng.random(count) < 0.05, 10, 0.5 / 0.95))


NO_CHANGE = {
    "all alike": lambda rng, p: rng.normal(size=(5, len(p))),
    "better and then level": lambda rng, p: [np.where(p < 0.5, 0.2, 1), rng.normal(size=len(p))],
    "rare large errors": lambda rng, p: [np.where(p < 0.5, 0.2, 1), rare(rng, len(p))],
    "one adapts": lambda rng, p: (
        rng.normal(size=(3, len(p))) * [1 + 9 * (p < 0.5), 1 + 9 * (p > 0.5), np.ones(len(p))]
    ),
}


@pytest.mark.parametrize("design", NO_CHANGE)
def test_chance_seldom_passes_for_a_change(design):
    rng, claims = np.random.default_rng(1), 0
    for p in rng.random((100, 300)):
        losses = np.square(NO_CHANGE[design](rng, p))
        claims += bool(changes(windows(bins(p), losses, np.isnan(losses), 0.05)))
    assert claims <= 10  # the 99th centile of the count, at a level of 5%


@pytest.mark.parametrize(
    "values", [[1.0], [2.0] * 50, [np.nan, 3, 1], [0.0] * 300 + [*range(1, 100)], range(999)]
)
def test_bins_are_ordered_and_part_no_equal_values(values):
    values = np.array(values, dtype=float)
    parts = bins(values)
    assert sorted(np.concatenate(parts)) == np.flatnonzero(~np.isnan(values)).tolist()
    assert all(values[a].max() < values[b].min() for a, b in pairwise(parts))
