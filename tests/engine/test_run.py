"""Running, growing and refusing to mix, with real workers and a real store."""

import subprocess
import sys

import numpy as np
import pytest
from support.studies import SMALL, assert_same_results, contents, covsel, plain, run, tiny, write

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.design.study import load_study


def test_the_store_opens_in_plain_xarray(clean):
    results = plain(clean)
    assert results["estimate"].dims == ("scenario", "method", "set", "estimator", "replicate")
    assert results["scenario"].values.tolist() == ["slope=1-60", "slope=2-60"]
    assert results.coords["slope"].values.tolist() == [1, 2]
    assert results.coords["estimand"].values.tolist() == ["ate"]
    assert " ".join(results["set"].values) == "X X_T Q_0 Q_1 X_0 X_1 Z_0 Z_1 Q X_Y Z"
    done = results["status"].isel(scenario=0, estimator=0, replicate=0).to_series()
    assert done[done != 0].to_dict() == {
        ("none", "X"): 1,
        **{("sir", label): 1 for label in ("X_T", "Q", "X_Y", "Z")},
    }
    assert (np.isfinite(results["estimate"]) == (results["status"] == 1)).all()
    assert (results["true_effect"] == 1).all()
    assert (results.attrs["format"], results.attrs["study"]) == (2, SMALL)
    assert results.attrs["versions"][0]["numpy"] == np.__version__
    assert_same_results(results, covsel_dist.open_results(clean))


def test_a_stored_cell_is_the_analysis_of_that_replicates_data(clean):
    import statsmodels.api as sm

    frame = load_study(clean.with_name("study.toml")).scenarios["slope=2-60"].draw(3, 7).to_frame()
    cell = plain(clean).sel({"scenario": "slope=2-60", "method": "sir", "replicate": 7})
    sets = covsel_dist.select(frame, treatment="T", outcome="Y", method="sir").to_dict()["sets"]
    kept = sorted({*sets["X_0"]["kept"], *sets["X_1"]["kept"]})
    assert cell["covariate"][cell["selected"].sel(set="X_Y") == 1].values.tolist() == kept
    t, y = frame["T"], frame["Y"]
    e = sm.Logit(t, sm.add_constant(frame[kept])).fit(disp=0).predict()
    expected = np.mean(t * y / e - (1 - t) * y / (1 - e))
    assert cell["estimate"].sel(set="X_Y").item() == pytest.approx(expected, abs=1e-7)
    assert cell["unconfounded"].sel(set="X_Y").item() == ("X1" in kept)


def test_a_study_grown_piece_by_piece_equals_one_run(clean, tmp_path):
    store = tmp_path / "grown.zarr"
    run(
        write(tmp_path, SMALL.replace('methods = ["sir"]', "")),
        store,
        replicates=5,
        scenarios="slope=2*",
    )
    before = run(write(tmp_path, SMALL.replace('estimators = ["ipw"]', "")), store, replicates=8)
    assert before["status"].sel(scenario="slope=1-60").max() == 0
    after = run(write(tmp_path), store, workers=2)
    assert_same_results(clean, store)
    # Nothing was computed twice: a second time would have taken another time.
    for name in ("seconds", "selection_seconds"):
        kept = after[name].isel(replicate=slice(8)).where(before[name].notnull())
        np.testing.assert_array_equal(kept, before[name])


def test_replicates_span_chunks_and_large_results_stay_on_disk(tmp_path, monkeypatch):
    study = tiny(estimators=["ipw"], replicates=1100)
    run(study, tmp_path / "a", replicates=990)
    eager = run(study, tmp_path / "a")
    assert len(np.unique(eager["estimate"].sel({"method": "none", "set": "X"}))) == 1100
    monkeypatch.setattr("covsel_dist.store.reader._EAGER_CELLS", 0)
    lazy = covsel_dist.open_results(tmp_path / "a")
    for part in ({"replicate": [1050, 3, 999], "set": [9, 0]}, {"method": 1, "replicate": -1}, {}):
        assert lazy.isel(part).compute().identical(eager.isel(part))


def test_reordering_and_comments_compute_nothing(store, clean, tmp_path):
    reordered = SMALL.replace("n = 60\nslope = [1, 2]", "slope = [2, 1]  # steep first\nn = 60")
    write(tmp_path, reordered.replace('["sir"]', "{ sir = { alpha = 0.1 } }"))
    done = covsel("run", "study.toml", cwd=tmp_path)
    assert "Nothing to compute" in done.stderr
    assert "slope=1-60: 12 replicates" in done.stdout
    assert plain(store).equals(plain(clean))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("0.5 * X1", "0.6 * X1"), r"T was bernoulli\(expit\(0.5 \* X1\)\), and is now .*0.6"),
        (("seed = 3", "seed = 4"), "seed has changed.*store="),
        (
            ('["sir"]', "{ sir = { alpha = 0.2 } }"),
            "method sir: the setting alpha.*redo=\\['sir'\\]",
        ),
        (('["sir"]', '{ sir = { force = "X3" } }'), "method sir: force"),
        (('["ipw"]', '{ ipw = { estimand = "att" } }'), "estimator ipw: estimand"),
        (('["ipw"]', '{ ipw = "match_ps" }'), "estimator ipw: use"),
        (("X1..X3", "X1..X4"), "X4 was not set"),
    ],
)
def test_a_change_is_refused_before_any_write(store, clean, tmp_path, change, message):
    with pytest.raises(CovselError, match=f"(?s){message}"):
        run(write(tmp_path, SMALL.replace(*change)), store, replicates=20)
    assert contents(store) == contents(clean)


def test_redo_replaces_only_what_it_names(store, clean, tmp_path):
    study = write(tmp_path, SMALL.replace('["sir"]', '{ sir = { force = "X3" } }'))
    results = run(study, store, redo="sir")
    assert (results["selected"].sel({"method": "sir", "covariate": "X3"}) == 1).all()
    full = {"method": "none"}
    np.testing.assert_array_equal(results["seconds"].sel(full), plain(clean)["seconds"].sel(full))
    run(write(tmp_path), store, redo=["sir", "slope=1*"])
    assert_same_results(clean, store)


def test_three_treatment_levels_give_every_pair_and_the_oracle_its_targets(store, tmp_path):
    equations = {"T": "multinomial_logit(0, X1, -X1)", "Y": "T^2 + X1 + (T == 2) * X4 + normal()"}
    study = tiny(seed=3, n=2000, covariates={"X1..X4": "normal()"}, equations=equations)
    whole = run(study, store, estimators=["ipw_normalized"])
    assert_same_results(whole, store)
    assert (whole["status"] != -1).all()
    results = whole.sel({"scenario": "n=2000", "method": "oracle"})
    results = results.isel(estimator=slice(1, None), replicate=slice(4))
    assert results["contrast"].values.tolist() == ["1-0", "2-0", "2-1"]
    np.testing.assert_allclose(results["true_effect"], [1, 4, 3], atol=1e-3)
    np.testing.assert_allclose(
        results["estimate"].sel(set="X_Y").mean("replicate"), [1, 4, 3], atol=0.2
    )
    assert (results["selected"].sel(set="X_2") == results["target"].sel(set="X_2")).all()
    assert results["target"].sel(set="X_2").values.tolist() == [1, 0, 0, 1]
    assert (whole["selected"].sel(scenario="slope=1-60", covariate="X4") == -1).all()


def test_where_a_study_stops_depends_on_the_study_alone(tmp_path, capsys):
    study = tiny(
        replicates=20,
        grid={"noise": [0.5, 2, 20]},
        methods=None,
        estimators=["ipw_normalized"],
        equations={"T": "bernoulli(0.5)", "Y": "T + normal(0, noise)"},
        stop={"mcse": 0.07, "max_replicates": 150},
    )
    results = run(study, tmp_path / "a", workers=2)
    estimates = results["estimate"].sel({"method": "none", "set": "X"}).squeeze()
    counts = estimates.count("replicate").values
    mcse = (estimates.std("replicate", ddof=1) / counts**0.5).values
    assert counts[0] == 20 < counts[1] < counts[2] == 150
    assert mcse[1] <= 0.07 < mcse[2]
    assert "noise=20-40 stopped at 150 replicates without reaching" in capsys.readouterr().err
    run(study, tmp_path / "b", replicates=17)
    run(study, tmp_path / "b")
    assert_same_results(tmp_path / "a", tmp_path / "b")


def test_a_script_needs_no_main_guard(clean, tmp_path):
    write(tmp_path)
    write(tmp_path, "import covsel_dist\ncovsel_dist.run('study.toml', workers=3)", "script.py")
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, "")
    assert "Computed 24 replicates" in done.stderr.splitlines()[-1]
    assert_same_results(clean, tmp_path / "study.zarr")


def test_a_few_replicates_start_no_cluster_and_give_the_same_results(clean, tmp_path):
    write(tmp_path)
    arguments = "run", "study.toml", "--replicates=2", "--workers=2"
    done = covsel(*arguments, cwd=tmp_path, env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "Computed 4 replicates" in done.stderr
    assert "zarr" in imported
    assert not imported & {"distributed", "matplotlib", "covsel_dist.design.theory.bounds"}
    covsel_dist.run(tmp_path / "study.toml", tmp_path / "study.zarr", workers=1, progress=False)
    assert_same_results(clean, tmp_path / "study.zarr")


def test_help_imports_nothing_heavy():
    done = covsel("--help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "numba", "dask", "xarray", "matplotlib", "pydantic"}


def test_every_public_name_exists_and_is_documented():
    for name in set(covsel_dist.__all__) - {"__version__"}:
        assert getattr(covsel_dist, name).__doc__
