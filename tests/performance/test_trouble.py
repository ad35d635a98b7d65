"""Failures, warnings, extra numbers, and standard errors that cannot be right."""

import json
import warnings

import numpy as np
import pytest
from support.datasets import fail, made, one_cell, row, words

from covsel_dist import export, summarize


def test_like_causes_are_counted_together():
    dataset = one_cell(np.arange(4.0))
    for k, cause in enumerate(["No luck.", "It gave [1.5, 2].", "It gave [-3e-09, 7.25]."], 1):
        fail(dataset, cause, estimator="e", replicate=k)
    table = summarize(dataset, "failures")
    assert table[["failed", "first_replicate", "message"]].values.tolist() == [
        [2, 2, "It gave [1.5, 2]."],
        [1, 1, "No luck."],
    ]


def test_warnings_are_counted_by_cell_and_by_cause():
    dataset = made(5, ["a-1"], ["m"], ["e"]).sel(set=["X", "Z"])
    cell = {"method": "m", "set": "Z"}
    dataset.warning.loc[cell] = [
        "",
        "step 3 is slow\nstep 4 is slow\nflat",
        "step 9 is slow",
        "",
        "",
    ]
    dataset.selection_warning.loc[{"method": "m", "replicate": 4}] = "tied"
    fail(dataset, "no", **cell, replicate=2)
    assert summarize(dataset).warned.tolist() == [0, 2]
    assert set(summarize(dataset, "selection").warned) == {1}
    assert summarize(dataset, "warnings")[
        ["warned", "first_replicate", "message"]
    ].values.tolist() == [
        [1, 4, "tied"],
        [2, 1, "step 3 is slow"],
        [1, 1, "flat"],
    ]
    assert "failed warned" in words(summarize(dataset, format="text"))
    assert export(dataset).warning.tolist()[7] == "step 9 is slow"
    assert export(dataset, table="sets").warning.tolist() == ["", "", "", "", "tied"]


def test_extra_numbers():
    given = [{"ess": 10, "=k": 1}, {"ess": 30}, {"ess": 80, "=k": None}, {"ess": 999}]
    dataset = one_cell([1.0, 2, 3, 4], extra_json=[json.dumps(x) for x in given])
    fail(dataset, "no", estimator="e", replicate=3)
    found = row(summarize(dataset, "extras"), extra="ess")
    assert [found[x] for x in ("mean", "median", "min", "max", "replicates")] == [40, 30, 10, 80, 3]
    assert row(summarize(dataset, "extras"), extra="=k")["replicates"] == 1
    table = export(dataset)
    assert table.columns[-2:].tolist() == ["extra_=k", "extra_ess"]
    np.testing.assert_array_equal(table.extra_ess, [10, 30, 80, np.nan])


NOISE = np.random.default_rng(0).normal(size=50)


@pytest.mark.parametrize(
    ("estimates", "errors", "said"),
    [
        (2 + 0.1 * NOISE, 1.0, "are 11 times the spread"),
        (1e-12 * NOISE, 1e-11, "are 11 times the spread"),
        (2 + 0.1 * NOISE, 0.01, "are only 0.11 times the spread"),
        (2 + NOISE, 0.0, "are 0, though its estimates vary"),
        (2 + 0 * NOISE, 1.0, "are not 0, though its estimates do not vary"),
    ],
)
def test_a_standard_error_far_from_the_real_one_is_pointed_out(estimates, errors, said):
    dataset = one_cell(estimates, errors, truth=estimates[0])
    with pytest.warns(UserWarning, match=f"standard errors of e {said}"):
        summarize(dataset)
    for table in ("estimation", "overall"):
        assert said in words(summarize(dataset, table, format="markdown"))


def test_right_standard_errors_raise_no_alarm():
    few = made(3, [f"a-{k}" for k in range(100)], [], ["e"])
    few.estimate[:], few.se[:] = np.random.default_rng(0).normal(2, size=few.estimate.shape), 1
    without_noise = one_cell(2 + 1e-15 * NOISE, 1e-13)
    with warnings.catch_warnings(action="error"):
        for dataset in (few, without_noise, one_cell(2 + NOISE, np.nan), one_cell(2 + NOISE, 2.0)):
            summarize(dataset)


@pytest.mark.parametrize(
    ("truth", "error", "shown"),
    [
        (1.00147, 3e-5, "1.001"),
        (0.123549, 4e-6, "0.1235"),
        (12.3349, 1e-3, "12.33"),
        (1.26, 0.02, "1.3"),
    ],
)
def test_a_true_effect_is_rounded_once(truth, error, shown):
    dataset = one_cell(truth + NOISE, truth=truth, true_effect_se=error)
    assert f"True ATE = {shown}.\n" in summarize(dataset, format="text")
