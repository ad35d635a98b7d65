"""Clusters, weights, and rows that lack only the outcome."""

import json

import numpy as np
import pandas as pd
import pytest
from support.cohort import assert_reads_as, cohort, read

from covsel_dist.core.errors import CovselError

FRAME = cohort()
K = np.arange(120)
WEIGHTS = np.random.default_rng(0).lognormal(size=120)


@pytest.mark.parametrize(
    "spell",
    [
        int,
        "1.{}".format,
        lambda k: 10**18 + k,
        lambda k: f"0{1 + k % 6}/0{1 + k // 6}/20",
        "G{}".format,
    ],
)
def test_any_column_can_be_the_cluster(spell):
    frame = FRAME.assign(g=[spell(k % 30) for k in range(120)])
    table = read(frame, cluster="g", exclude="g")
    assert_reads_as(table, FRAME)
    assert pd.factorize(table.cluster)[0].tolist() == (K % 30).tolist()
    assert read(frame[::-1], cluster="g").cluster[::-1].tolist() == table.cluster.tolist()
    assert table.describe()["cluster"] == {"name": "g", "count": 30, "by_cluster": False}
    assert (table.left_out, table.warnings) == ({"g": "the cluster"}, ())


@pytest.mark.parametrize("role", ["cluster", "strata"])
def test_naming_a_column_for_the_variance_leaves_it_a_covariate(role):
    assert_reads_as(read(FRAME, **{role: "city"}), FRAME)


@pytest.mark.parametrize("role", ["cluster", "strata"])
def test_their_numbers_are_labels(role):
    table = read(FRAME.assign(g=K % 20 + 1), **{role: "g"})
    assert table.levels["g"] == tuple(map(str, range(1, 21)))


@pytest.mark.parametrize("crossovers", [0, 1, 3])
def test_a_cluster_that_all_but_decides_the_treatment_is_no_covariate(crossovers):
    treated = (K < 40) | np.isin(K, 50 + 10 * np.arange(crossovers))
    table = read(FRAME.assign(g=K // 5, treated=treated), cluster="g")
    assert table.left_out == {"g": "the cluster"}


@pytest.mark.parametrize("confounding", [0, 1])
def test_clusters_that_confound_but_are_too_many_to_adjust_for(confounding):
    rng, g = np.random.default_rng(0), np.arange(400).repeat(3)
    u, v = rng.normal(size=(2, 400))[:, g]
    treated = rng.normal(size=1200) + (u if confounding else v) > 0
    score = treated + u + rng.normal(size=1200)
    frame = pd.DataFrame({"g": g, "x": rng.normal(size=1200), "treated": treated, "score": score})
    said = read(frame, cluster="g").warnings
    assert [text[:21] for text in said] == ["'g' seems to confound"] * confounding
    if confounding:
        assert "give force='g' and estimators=['tmle']" in said[0]
        table = read(frame, cluster="g", force="g")
        assert len(table.levels["g"]) == 400
        assert not any("seems to confound" in text for text in table.warnings)
        assert "only the 200 commonest" in table.warnings[0]


@pytest.mark.parametrize(
    "options",
    [{"cluster": "psu", "strata": "s"}, {"cluster": "s,psu"}, {"cluster": ["psu", "s"]}],
)
def test_units_that_are_numbered_within_strata(options):
    table = read(FRAME.assign(s=K // 8, psu=K % 2 + 1), exclude="s,psu", **options)
    assert pd.factorize(table.cluster)[0].tolist() == (K // 8 * 2 + K % 2).tolist()
    assert table.warnings == ()


def test_a_stratums_size_counts_the_units_whose_rows_were_dropped():
    frame = FRAME.assign(s=K // 60, g=K // 4, age=FRAME["age"].mask(K < 4))
    assert set(read(frame, strata="s").stratum_size) == {60}
    table = read(frame, strata="s", cluster="g")
    assert (set(table.stratum_size), len(set(table.cluster))) == ({15}, 29)
    assert table.describe()["strata"] == {"name": "s", "count": 2}


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"cluster": "g", "strata": "sex"}, "If a cluster really spans strata"),
        ({"cluster": "g,h"}, "'g' lies within 'h', which therefore adds nothing"),
        ({"cluster": "g", "strata": "lone"}, "1 of the 2 strata of 'lone' has one cluster"),
        ({"cluster": "smoker"}, "numbered within a survey's strata"),
    ],
)
def test_doubtful_designs(options, warning):
    frame = FRAME.assign(g=K // 4, h=K // 12, lone=K < 4)
    assert warning in read(frame, exclude="g,h,lone", **options).warnings[0]


def test_a_collapsed_table_reads_as_the_rows_that_it_stands_for():
    whole = cohort(3000)[["sex", "city", "treated", "score"]].round(0)
    lines = whole.groupby(list(whole.columns)).size().rename("n").reset_index()
    lines.insert(0, "line", np.arange(len(lines)) + 1)
    table = read(lines.assign(remarks=np.nan), frequency="n")
    assert_reads_as(table, whole.sort_values(list(whole.columns)))
    assert (table.warnings, table.weights) == ((), None)


def test_few_clusters_in_an_arm():
    frame = FRAME.assign(g=K // 4, treated=(K < 16).astype(int))
    assert "arm '1' lies in only 4 clusters" in read(frame, cluster="g").warnings[0]


def test_weights_have_mean_one_in_any_unit():
    table = read(FRAME.assign(w=[0, 0, *WEIGHTS[2:]]), weights="w")
    assert_reads_as(table, FRAME[2:])
    assert np.allclose(table.weights, WEIGHTS[2:] / WEIGHTS[2:].mean(), rtol=1e-8, atol=0)
    assert table.warnings == ("Dropped 2 rows of weight 0.",)
    scaled = read(FRAME.assign(w=WEIGHTS * 1234.567)[2:], weights="w")
    assert np.array_equal(scaled.weights, table.weights)
    record = json.loads(json.dumps(read(FRAME.assign(w=[1, 3] * 60), weights="w").describe()))
    assert record["weights"] == {"name": "w", "effective_rows": 96, "least": 0.5, "greatest": 1.5}


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        (None, {"cluster": "w"}, r"row 2: the cluster 'w' is missing \(1 such row\)"),
        (None, {"weights": "w"}, "row 2: the weight 'w' is missing"),
        (-1, {"weights": "w"}, "row 2: the weight 'w' is -1"),
        (np.inf, {"weights": "w"}, "row 2: the weight 'w' is inf"),
        ("heavy", {"weights": "w"}, "row 2: the weight 'w' is not a number"),
        (None, {"strata": "w"}, "row 2: the stratum 'w' is missing"),
        (1, {"strata": "income"}, "Each stratum of 'income' has one row"),
        (1.5, {"frequency": "w"}, "row 2: the count 'w' is 1.5.*survey weights"),
        (-1, {"frequency": "w"}, "row 2: the count 'w' is -1"),
        (1e15, {"frequency": "w"}, "limit for this table is 1,000,000"),
        (1, {"frequency": "w", "weights": "w"}, "name the same column"),
        (1, {"cluster": "w"}, "are in one cluster of 'w'"),
        (1, {"cluster": "treated"}, "'treated' is the treatment"),
        (1, {"weights": WEIGHTS}, "weights takes the name of one column"),
        (1, {"missing_outcome": "fill"}, "'drop' or 'weight'"),
    ],
)
def test_refusals(cell, options, message):
    with pytest.raises(CovselError, match=message):
        read(FRAME.assign(w=[1, cell, *[1] * 118]), **options)


@pytest.mark.parametrize("role", ["cluster", "strata"])
def test_an_empty_column_is_refused(role):
    with pytest.raises(CovselError, match=r"'g' is missing \(120 such rows\)"):
        read(FRAME.assign(g=np.nan), **{role: "g"})


def test_rows_that_lack_only_the_outcome_can_stay():
    lost = K % 4 == 0
    frame = FRAME.assign(score=FRAME["score"].mask(lost), gone=lost, twice=2 * FRAME["score"])
    dropped = read(frame)
    assert_reads_as(dropped, FRAME[~lost])
    assert "outcomes_missing" not in dropped.describe()
    for table in read(frame, missing_outcome="weight"), dropped.with_lost_rows:
        assert np.array_equal(table.outcome, frame["score"], equal_nan=True)
        assert table.left_out == {
            "gone": "a mark of the missing outcomes",
            "twice": "a copy of the outcome",
        }
        assert table.describe()["outcomes_missing"] == np.bincount(FRAME["treated"][lost]).tolist()
    assert read(FRAME).with_lost_rows is None
