"""`--redo` discards what the run computes again, and nothing else without a word."""

import shutil

import numpy as np
import pytest
from support.studies import assert_same_results, contents, run, tiny

import covsel_dist
from covsel_dist import CovselError

ESTIMATORS = {"a": {"use": "unadjusted"}, "b": {"use": "unadjusted"}}
EDITED = ESTIMATORS | {"a": {"use": "ipw"}}


def study(**changes):
    return tiny(**{"n": [40, 50], "estimators": ESTIMATORS} | changes)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    store = tmp_path_factory.mktemp("redo") / "s"
    return store, run(study(), store)


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "s")


def computed_again(before, after):
    """The scenarios, estimators and replicates of the cells that have another time now."""
    again = (before["seconds"] != after["seconds"]) & (after["status"] == 1)
    cells = again.any(["method", "set"]).to_series()
    return set(cells[cells].index)


@pytest.mark.parametrize(
    ("changes", "options", "scenarios", "estimators", "count"),
    [
        ({}, {"redo": "a", "scenarios": "n=40", "replicates": 3}, ["n=40"], "a", 3),
        ({"n": [50], "replicates": 2}, {"redo": "*"}, ["n=50"], "ab", 2),
        ({"methods": None, "estimators": {"b": "unadjusted"}}, {"redo": "n=40"}, ["n=40"], "b", 4),
        (
            {"replicates": 2, "stop": {"mcse": 99, "max_replicates": 3}},
            {"redo": "b"},
            ["n=40", "n=50"],
            "b",
            3,
        ),
    ],
)
def test_a_narrower_run_keeps_the_rest(
    original, store, capsys, changes, options, scenarios, estimators, count
):
    after = run(study(**changes), store, **options)
    assert_same_results(original[1], after)
    expected = {(s, e, k) for s in scenarios for e in estimators for k in range(count)}
    assert computed_again(original[1], after) == expected
    assert "outside this run, and are not redone" in capsys.readouterr().err


def test_a_part_keeps_the_rest(tmp_path):
    before = run(study(), tmp_path / "p", part="1/2")
    after = run(study(), tmp_path / "p", part="1/2", redo="a", scenarios="n=50", replicates=2)
    assert_same_results(before, after)
    assert [cell[:2] for cell in computed_again(before, after)] == [("n=50", "a")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": "n=40"}, "a after oracle in n=50.*leave out scenarios="),
        ({"replicates": 2}, "from replicate 2 on.*give replicates=4"),
    ],
)
def test_an_edit_is_not_redone_in_part(original, store, options, message):
    with pytest.raises(CovselError, match=f"a has changed.*{message}"):
        run(study(estimators=EDITED), store, redo="a", **options)
    assert contents(store) == contents(original[0])


def test_an_edit_names_the_old_results_that_the_study_no_longer_has(original, store, capsys):
    after = run(study(estimators=EDITED, n=[40]), store, redo="a")
    assert "does not compute them again: a, a after oracle in n=50." in capsys.readouterr().err
    assert after["estimate"].sel(estimator="a").count(["method", "set", "replicate"])[1] == 0
    for name in ("estimate", "seconds"):
        np.testing.assert_array_equal(*(x[name].sel(estimator="b") for x in (original[1], after)))


def test_estimates_go_with_their_selection_and_are_named(original, store, capsys):
    after = run(study(estimators={"a": "unadjusted"}), store, redo="oracle", scenarios="n=40")
    assert "compute them again: b after oracle in n=40." in capsys.readouterr().err
    lost = (original[1]["status"] != after["status"]).any(["set", "replicate"]).to_series()
    assert list(lost[lost].index) == [("n=40", "oracle", "b")]
    assert covsel_dist.status(store)["pending"].sum() == 0


def test_an_empty_label_names_nothing(store):
    with pytest.raises(CovselError, match="Cannot redo ''"):
        run(study(), store, redo=[""])
