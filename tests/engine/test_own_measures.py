"""Users' measures, p-values, conditional effects and drawn parameters, through a whole run."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.programs import need_r
from support.studies import plain, run, write

import covsel_dist
from covsel_dist import CovselError, Estimate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STUDY = """
seed = 3
replicates = 8
n = 60
[parameters]
b = "uniform(0, 2)"
[covariates]
"X1..X3" = "normal(0, 1)"
[equations]
T = "bernoulli(expit(X1))"
Y = "T * (1 + X2) + b * X1 + normal(0, 1)"
[methods.oracle]
[estimators.unadjusted]
methods = ["none"]
[estimators.flat]
use = "own.py:flat"
sets = ["X", "Z"]
"""
MEASURES = """
[measures.miss]
use = "own.py:miss"
best = "lowest"
power = 1
[measures.holds_x2]
use = "own.py:holds"
of = "set"
sets = ["X_T", "X_Y"]
best = "highest"
"""
WORST = """
[measures.worst]
use = "own.py:worst"
estimators = ["flat"]
best = "lowest"
"""
OWN = """
import os
import numpy as np
from covsel_dist import Estimate

def flat(sample):
    with open(os.path.join(os.path.dirname(__file__), "calls"), "a") as log:
        log.write(".")
    treated = sample.treatment == 1
    gap = sample.outcome[treated].mean() - sample.outcome[~treated].mean()
    return Estimate(gap, p_value=1 / (1 + gap**2), row_effects=np.full(len(sample.outcome), gap))

def miss(answer, table, power):
    return abs(answer.estimate - (table["Y1"] - table["Y0"]).mean()) ** power

def holds(selected, truth, label):
    assert label in ("X_T", "X_Y") and set(selected) == set(truth)
    return "X2" in selected

def worst(answer, table, true_row_effects):
    assert np.allclose(true_row_effects, 1 + table["X2"])
    return np.abs(answer.row_effects - true_row_effects).max()
"""


def study_in(folder, text, own=OWN):
    write(folder, own, "own.py")
    return write(folder, text)


def calls(folder):
    count = len((folder / "calls").read_text())
    (folder / "calls").write_text("")
    return count


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return folder, run(study_in(folder, STUDY + MEASURES + WORST), folder / "s.zarr")


@pytest.fixture
def copied(whole, tmp_path):
    return shutil.copytree(whole[0], tmp_path / "copy")


def assert_same_scores(first, second):
    for name in ("score", "score_status", "set_score", "set_score_status", "parameter_value"):
        assert first[name].equals(second[name].reindex_like(first[name])), name


def test_scores_are_those_of_the_tables(whole):
    folder, results = whole
    again = covsel_dist.replay(folder / "s.zarr", "n=60", 5)
    assert not (again.disagreements or again.errors)
    assert again.scores["score"].equals(again.scores["stored"]) and len(again.scores) == 7
    cell = results.sel({"scenario": "n=60", "method": "none", "set": "X", "estimator": "flat"})
    cell, effects = cell.sel(replicate=5), 1 + again.data["X2"]
    errors = cell["estimate"].item() - effects
    assert cell["score"].sel(measure="miss") == pytest.approx(abs(errors.mean()))
    assert cell["score"].sel(measure="worst") == pytest.approx(errors.abs().max())
    assert cell["pehe"] == pytest.approx(np.sqrt((errors**2).mean()))
    assert cell["parameter_value"].item() == again.data["b"][0]
    assert_same_scores(results, plain(folder / "s.zarr"))


def test_a_measure_is_like_any_other(whole, tmp_path):
    results = whole[1]
    rows = covsel_dist.export(results)
    assert list(rows)[-5:] == ["p_value", "pehe", "miss", "worst", "parameter_b"]
    table = covsel_dist.summarize(results).set_index(["method", "estimator"])
    for name in ("miss", "worst", "pehe"):
        each = rows.groupby(["method", "estimator"])[name]
        np.testing.assert_allclose(table[name].sort_index(), each.mean())
        np.testing.assert_allclose(table[f"{name}_mcse"].sort_index(), each.sem())
    assert not table[["missing_miss", "missing_worst", "missing_pehe"]].any(axis=None)
    sets = covsel_dist.summarize(results, measures="holds_x2").set_index("set")["holds_x2"]
    assert sets.dropna().to_dict() == {"X_T": 0, "X_Y": 1}
    ranking = covsel_dist.summarize(results, "ranking", measures="holds_x2")
    assert ranking[["set", "excess"]].fillna(0).values.tolist() == [["X_Y", 0], ["X_T", 1]]
    pairs = covsel_dist.summarize(results, "differences", baseline="unadjusted")
    assert pairs.set_index("measure")["difference"]["miss"] == pytest.approx(0, abs=1e-12)
    for name in ("selection", "estimation", "sizes", "measures", "differences"):
        text = covsel_dist.summarize(results, name, format="text")
        assert ("holds_x2" if name in ("selection", "sizes") else "miss") in text
    for name in ("pehe", "holds_x2"):
        assert covsel_dist.summarize(results, "ranking", measures=name, format="latex")
        assert covsel_dist.plot(results, "lollipop", measure=name).axes
    assert "what miss gives for each estimate" in covsel_dist.describe(results)
    covsel_dist.report(results, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert all(f"By {name}" in page for name in ("PEHE", "miss", "holds_x2"))


def test_adding_a_measure_runs_an_estimator_only_for_its_row_effects(whole, tmp_path):
    store = tmp_path / "s.zarr"
    before = run(study_in(tmp_path, STUDY, OWN.partition("def miss")[0]), store)
    assert "score" not in before and calls(tmp_path)
    run(study_in(tmp_path, STUDY + MEASURES), store)
    assert calls(tmp_path) == 0
    after = run(study_in(tmp_path, STUDY + MEASURES + WORST), store)
    assert 16 <= calls(tmp_path) <= 18
    assert_same_scores(whole[1], after)
    assert after["seconds"].equals(before["seconds"])


def test_an_edited_measure_is_refused_and_redone_alone(whole, copied):
    store, text = copied / "s.zarr", STUDY + MEASURES + WORST
    study = study_in(copied, text, OWN.replace("** power", "** power + 1"))
    with pytest.raises(CovselError, match=r"measure miss: the function's code has changed"):
        run(study, store)
    calls(copied)
    study = study_in(copied, text.replace("power = 1", "power = 2"))
    with pytest.raises(CovselError, match="the setting power was 1, and is now 2"):
        run(study, store)
    redone = run(study, store, redo="miss")
    assert calls(copied) == 0
    old, new = (x["score"].sel(measure="miss") for x in (whole[1], redone))
    np.testing.assert_allclose(new, old**2)
    assert redone["seconds"].equals(whole[1]["seconds"])


def test_parts_and_growth_give_the_same_scores(whole, tmp_path):
    text = STUDY + MEASURES + WORST
    run(study_in(tmp_path, STUDY), tmp_path / "a.zarr", replicates=3)
    run(study_in(tmp_path, text), tmp_path / "b.zarr", part="2/2", replicates=6)
    stores = [tmp_path / "a.zarr", tmp_path / "b.zarr"]
    covsel_dist.merge(stores, tmp_path / "s.zarr", progress=False)
    assert_same_scores(whole[1], run(tmp_path / "study.toml", tmp_path / "s.zarr"))


@pytest.mark.parametrize("lost", ["score", "parameter_value"])
def test_a_lost_chunk_is_computed_again(whole, copied, lost):
    next((copied / "s.zarr" / lost).glob("c.*")).unlink()
    assert covsel_dist.status(copied / "s.zarr")["damaged"].item() == 8
    assert_same_scores(whole[1], run(copied / "study.toml", copied / "s.zarr"))


def small(**keys):
    equations = {"T": "bernoulli(0.5)", "Y": "d * T * X + d * T + normal(0, 1)"}
    study = {"seed": 1, "replicates": 6, "n": 40, "estimators": ["unadjusted"], "grid": {"d": 1}}
    return study | {"covariates": {"X": "normal(0, 1)"}, "equations": equations} | keys


def test_a_measure_that_fails_or_crashes_costs_no_estimate(tmp_path):
    def moody(answer, table):
        import os

        if (place := table["X"].iloc[:6].argmax()) == 0:
            os._exit(3)
        return [1 / 0, np.nan][0] if place % 2 else np.nan if place == 2 else 1.0

    results = run(small(measures=[moody], replicates=14), tmp_path / "s.zarr")
    cell = results.isel(scenario=0, method=0, set=0, estimator=0, measure=0)
    assert (cell["status"] == 1).all() and set(cell["score_status"].values) == {1, 2, 3}
    failures = covsel_dist.summarize(results, "failures")
    assert failures["failed"].sum() == (cell["score_status"] == 2).sum()
    assert all(x in " ".join(failures["message"]) for x in ("moody", "ZeroDivision", "crashed"))
    with pytest.warns(UserWarning, match="moody has no value for"):
        (row,) = covsel_dist.summarize(results).to_dict("records")
    assert (row["moody"], row["missing_moody"]) == (1, (cell["score_status"] != 1).sum())


def test_a_run_stops_on_a_measure(tmp_path):
    measures = {"first": lambda answer, table: table["X"][0]}
    stop = {"measure": "first", "mcse": 0.15, "max_replicates": 500}
    table = covsel_dist.summarize(run(small(measures=measures, stop=stop), tmp_path / "s.zarr"))
    assert table["first_mcse"].item() <= 0.15 and 20 < table["replicates"].item() < 90


@pytest.mark.parametrize(
    ("measures", "said"),
    [
        ({"each": lambda answer, table: table["Y1"].values}, "'each' must return one.*40 numbers"),
        ({"bias": lambda answer: 1}, "use the name 'bias' already"),
        ({"se": lambda answer: 1}, "use the name 'se' already"),
        ({"a": lambda answer: 1, "a_mcse": lambda answer: 1}, "'a_mcse' already"),
        ({"unadjusted": lambda answer: 1}, "an estimator.* has this name"),
        ({"a": {"use": lambda answer: 1, "bets": "lowest"}}, "Did you mean 'best'"),
        ({"a": {"use": lambda answer: 1, "estimators": ["ipw"]}}, "'ipw' is not judged"),
        ({"a": {"use": lambda answer: 1, "of": "set"}}, "no set to judge"),
        ({"a": lambda answer, table, cut: 1}, "needs the setting 'cut'"),
    ],
)
def test_what_is_wrong_with_a_measure_is_said_before_the_run(tmp_path, measures, said):
    with pytest.raises(CovselError, match=said):
        run(small(measures=measures), tmp_path / "s.zarr")
    assert not (tmp_path / "s.zarr").exists()


def test_power_and_size_rest_on_p_values(tmp_path):
    def t_test(sample):
        arms = (sample.outcome[sample.treatment == t] for t in (1, 0))
        return {"p_value": stats.ttest_ind(*arms).pvalue}

    study = small(replicates=40, grid={"d": [0, 1]})
    study |= {"methods": ["oracle"], "measures": {"count": {"use": len, "of": "set"}}}
    study["estimators"] = {"t_test": {"use": t_test, "methods": "none"}, "unadjusted": "unadjusted"}
    results = run(study, tmp_path / "s.zarr")
    rows = covsel_dist.export(results).query("estimator == 't_test'")
    assert (rows["status"] == "done").all() and rows["p_value"].equals(rows["extra_p_value"])
    table = covsel_dist.summarize(results, level=0.8).query("estimator == 't_test'")
    rates = 100 * (rows["p_value"] <= 0.2).groupby(rows["d"]).mean()
    np.testing.assert_allclose(table["power"], rates)
    np.testing.assert_allclose(table["test_size"], [rates[0], np.nan])
    assert "size %" in covsel_dist.summarize(results, format="text") and "pehe" not in table
    for name in ("test_size", "count"):
        assert covsel_dist.plot(results, "nested-loop", measure=name).axes


def test_pehe_is_on_the_test_rows(tmp_path):
    def off_by_half(sample):
        return Estimate(row_effects=sample.test.values[:, 0] + 1.5)

    def gap(answer, test):
        return (answer.row_effects - test["X"]).mean()

    study = small(estimators=[off_by_half], measures=[gap], sampling={"test_rows": 25})
    table = covsel_dist.summarize(run(study, tmp_path / "s.zarr"))
    assert table[["pehe", "gap"]].values.tolist() == [pytest.approx([0.5, 1.5])]
    study["estimators"] = {"wrong": lambda sample: Estimate(1.0, row_effects=sample.outcome)}
    with pytest.raises(CovselError, match=r"wrong: .*25 rows of sample.test, and these are 40"):
        run(study, tmp_path / "t.zarr")


def test_pehe_leaves_out_the_rows_that_were_not_shown(tmp_path):
    def exact(sample):
        return Estimate(1.0, row_effects=sample.covariates.values[:, 0] + 1)

    estimators = {
        "exact": {"use": exact, "ignore": ["missing"]},
        "ratio": {"use": exact, "ignore": ["missing"], "scale": "ratio"},
    }
    study = small(estimators=estimators, sampling={"observed": "bernoulli(0.7)"})
    study["equations"]["Y"] += " + 50"
    results = run(study, tmp_path / "s.zarr")
    np.testing.assert_allclose(covsel_dist.summarize(results)["pehe"], [0, np.nan], atol=1e-9)
    assert "There is no pehe" in covsel_dist.summarize(results, "warnings")["message"].item()


def test_a_plain_study_keeps_its_format_and_its_columns(clean):
    results = covsel_dist.open_results(clean)
    assert results.attrs["format"] == 2 and "measures" not in results.attrs
    assert not any(path.name.startswith(("p_value", "score")) for path in clean.iterdir())
    assert list(covsel_dist.summarize(results))[-1] == "efficiency_mcse"


R = """
fit <- function(sample) {
  row <- summary(lm(sample$outcome ~ sample$treatment))$coefficients[2, ]
  c(as.list(row), list(row_effects = setNames(sample$covariates$X + 3, seq_along(sample$outcome))))
}
miss <- function(answer, table, truth, power) abs(answer$estimate - truth)^power + 0 * table$Y1[1]
gap <- function(answer, table, true_row_effects) mean(answer$row_effects - true_row_effects)
count <- function(selected, table) length(selected) + ("X" %in% selected)
"""


def test_measures_in_r(tmp_path):
    need_r()
    file = write(tmp_path, R, "own.R")
    study = small(estimators={"fit": {"use": f"{file}:fit", "methods": "none"}}, methods=["oracle"])
    run(study, tmp_path / "s.zarr")
    study["measures"] = {
        "miss": {"use": f"{file}:miss", "power": 2},
        "gap": f"{file}:gap",
        "count": {"use": f"{file}:count", "of": "set", "sets": ["X_T", "Q"]},
    }
    results = run(study, tmp_path / "s.zarr")
    (row,) = covsel_dist.summarize(results).to_dict("records")
    assert [row[name] for name in ("miss", "gap", "pehe")] == pytest.approx([row["mse"], 2, 2])
    rows = covsel_dist.export(results)
    assert rows["p_value"].equals(rows["extra_Pr(>|t|)"]) and rows["p_value"].notna().all()
    assert covsel_dist.summarize(results, "sizes")["count"].dropna().tolist() == [0, 0]


def test_scores_go_with_what_they_judged(whole, copied):
    store = copied / "s.zarr"
    assert_same_scores(whole[1], run(copied / "study.toml", store, redo=["flat", "oracle"]))
    # Without `worst` in the study, its scores of the old estimates cannot stay, or stay pending.
    study = study_in(copied, STUDY + MEASURES, OWN.replace("(gap, p", "(gap + 1, p"))
    results = run(study, store, redo="flat")
    assert results["score"].sel(measure="worst").isnull().all()
    assert covsel_dist.status(store)["pending"].item() == 0
    old, new = (x["score"].sel(measure="miss") for x in (whole[1], results))
    assert old.sel(estimator="unadjusted").equals(new.sel(estimator="unadjusted"))
    assert (abs(new - old).sel(estimator="flat") > 0).sum() == 16


@pytest.mark.parametrize("saved", ["format-1", "format-2"])
def test_a_store_of_an_earlier_format_gains_a_measure(tmp_path, saved):
    store = shutil.copytree(Path(__file__).parents[1] / "data" / saved, tmp_path / saved)
    old = covsel_dist.open_results(store / "study.zarr")
    measures = {"twice": lambda answer: 2 * answer.estimate}
    count = old.sizes["replicate"]
    new = run(store / "study.toml", store / "study.zarr", measures=measures, replicates=count)
    assert new.attrs["format"] == 3 and new[list(old)].equals(old)
    np.testing.assert_array_equal(new["score"].sel(measure="twice"), 2 * old["estimate"])
