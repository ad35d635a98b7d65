"""Stores of each format, and moves between formats. The saved stores are never to be rewritten."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import DATA
from support.stores import edit, first_cell, recommit
from support.studies import assert_same_results, contents, plain

import covsel_dist
from covsel_dist import CovselError, Estimate
from covsel_dist.store.schema import name_in

_watchers = []
sys.addaudithook(lambda event, arguments: _watchers and _watchers[0](event, arguments))


@pytest.fixture(autouse=True)
def no_sync(monkeypatch):
    """It waits for every disk of the machine, and only a power cut could tell."""
    monkeypatch.setattr(os, "sync", lambda: None, raising=False)


def saved(name, tmp_path):
    return shutil.copytree(DATA / name, tmp_path / name) / "study.zarr"


def resume(store, **options):
    return covsel_dist.run(store.with_suffix(".toml"), store, workers=1, progress=False, **options)


def test_format_1_opens_whole_and_unchanged(tmp_path, monkeypatch):
    store = saved("format-1", tmp_path)
    everything = [store, *store.rglob("*")]
    for path in everything:
        path.chmod(0o555)
    try:
        results = covsel_dist.open_results(store)
        monkeypatch.setattr("covsel_dist.store.reader._EAGER_CELLS", 0)
        assert covsel_dist.open_results(store).load().identical(results)
        assert covsel_dist.status(store)["finished"].tolist() == [3, 3]
        assert covsel_dist.summarize(store)["replicates"].max() == 3
    finally:
        for path in everything:
            path.chmod(0o755)
    assert [store, *store.rglob("*")] == everything
    assert contents(store) == contents(DATA / "format-1" / "study.zarr")
    assert_same_results(results[list(plain(store))].drop_vars("scale"), store)
    for name, values in json.loads((store.parent / "expected.json").read_text()).items():
        np.testing.assert_array_equal(results[name].values.ravel(), values)
    assert results.attrs["format"] == 1
    assert results["scale"].values.tolist() == ["difference"] * 2
    assert all(results[name].isnull().all() for name in ("lower", "upper", "replicate_effect"))
    assert all((results[x] == "").all() for x in ("warning", "selection_warning", "extra_json"))


def test_format_1_migrates_and_grows(tmp_path):
    store = saved("format-1", tmp_path)
    results = covsel_dist.open_results(store)
    with pytest.raises(CovselError, match="seed has changed"):
        resume(store, seed=12)
    assert contents(store) == contents(DATA / "format-1" / "study.zarr")
    grown = resume(store, replicates=4)
    assert grown.attrs["format"] == 2
    assert grown.isel(replicate=slice(3)).equals(results)
    assert_same_results(grown, store)
    # The streams are unchanged, so old and new replicates belong together.
    again = covsel_dist.replay(store, "linear-50", 0).estimates
    np.testing.assert_allclose(again["estimate"], again["stored"], rtol=1e-7)


def test_format_2_opens_whole_and_grows(tmp_path):
    store = saved("format-2", tmp_path)
    old = covsel_dist.open_results(store)
    assert covsel_dist.status(store)["finished"].tolist() == [2]
    grown = resume(store, replicates=3)
    assert grown.isel(replicate=slice(2)).equals(old)
    assert grown["scale"].values.tolist() == ["difference", "ratio"]
    assert all("It takes the first" in text for text in grown["selection_warning"][0, 1].values)
    for r in range(3):
        table, cell = (
            pd.read_csv(store.with_name(f"table{r}.csv")),
            first_cell(grown).sel(replicate=r),
        )
        gap = table["y"][table["t"] == 1].mean() - table["y"][table["t"] == 0].mean()
        found = [cell[name] for name in ("estimate", "lower", "upper", "replicate_effect")]
        np.testing.assert_allclose(found, [gap, gap - 1, gap + 2, r + 1])
        np.testing.assert_array_equal(cell["extra"], [table["y"][0] if r == 1 else np.nan, 2])
        assert ("The first row is treated" in cell["warning"].item()) == (r == 1)


def test_damage_from_before_the_migration_still_shows(tmp_path):
    store = saved("format-1", tmp_path)
    (store / "se" / "c.1.0.0.0.0").unlink()
    assert recommit(store) == 3


def states_during(work, store):
    """The store's files before each change to any of them: all that a kill could leave."""
    states = []

    def watch(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if writes or event in ("os.rename", "os.remove", "os.mkdir", "os.rmdir"):
            state = contents(store)
            file = Path(str(arguments[0]))
            empties = writes and (arguments[2] & os.O_TRUNC or not file.exists())
            if empties and file.is_relative_to(store):
                state[file.relative_to(store)] = b""  # opened, and still empty
            # Drafts are never read, so states that differ only in those are one.
            if not states or without_drafts(state) != without_drafts(states[-1]):
                states.append(state)

    _watchers.append(watch)
    try:
        work()
    finally:
        _watchers.clear()
    return states


def without_drafts(files):
    return {path: data for path, data in files.items() if path.suffix not in (".partial", ".lock")}


def survives_each_kill(store, change):
    """Returns the manifests that the kills left."""
    before = covsel_dist.open_results(store)
    states = states_during(lambda: recommit(store, change), store)
    after, finished = covsel_dist.open_results(store), contents(store)
    for k, state in enumerate(states):
        killed = store.with_name(f"killed-{k}")
        for path, data in state.items():
            (killed / path).parent.mkdir(parents=True, exist_ok=True)
            (killed / path).write_bytes(data)
        found = covsel_dist.open_results(killed)
        assert found.identical(before) or found.identical(after)
        assert recommit(killed, change) == 0
        assert contents(killed) == finished
    return {state[Path("zarr.json")] for state in states}


def test_a_kill_at_any_point_of_the_migration_loses_nothing(tmp_path):
    store = saved("format-1", tmp_path)
    before = covsel_dist.open_results(store)
    manifests = survives_each_kill(store, lambda manifest: None)
    assert {json.loads(text)["attributes"]["format"] for text in manifests} == {1, 2}
    assert covsel_dist.open_results(store).equals(before)


def with_interval(block, cell, r):
    block.record(cell, Estimate(r, lower=r - 1.0, upper=r + 1.0, extra={"k": r}), 0.1)


def test_factors_keep_their_names_and_new_variables_give_way(tmp_path):
    store = saved("format-1-factors", tmp_path)
    factors = {"scale": [1, 3], "lower": [-1, -1], "Warning": ["none"] * 2, "extra": [0.5] * 2}
    factors |= {"extra_name": ["a"] * 2, "holds": ["true"] * 2}
    old = covsel_dist.open_results(store)
    assert resume(store, replicates=3).isel(replicate=slice(2)).equals(old)
    edit(store, with_interval)
    new = covsel_dist.open_results(store)
    for results in (old, new, plain(store)):
        assert {name: results[name].values.tolist() for name in factors} == factors
        assert results["scale_"].values.tolist() == ["difference"]
        for dataset in (results, results.isel(scenario=0), results.drop_attrs()):
            names = [name_in(dataset, name) for name in ("lower", "upper", "warning", "scale")]
            assert names == ["lower_", "upper", "warning_", "scale_"]
    assert first_cell(new)["lower_"].values.tolist() == [-1, 0, 1]
    assert first_cell(new)["extra_"].sel(extra_name_="k").values.tolist() == [0, 1, 2]
    assert name_in(old, "extra") is None
    assert set(covsel_dist.summarize(store)["scale"]) == {1, 3}


def test_a_variable_moves_when_a_factor_of_its_name_comes_and_goes(store):
    def arrive(manifest):
        manifest.scenarios["slope=2-60"].factors["lower"] = 7

    edit(store, with_interval)
    original = contents(store)
    assert len(survives_each_kill(store, arrive)) == 2
    for results in (covsel_dist.open_results(store), plain(store)):
        np.testing.assert_array_equal(results["lower"], [np.nan, 7])
        np.testing.assert_array_equal(first_cell(results)["lower_"], np.arange(12) - 1)
    recommit(store, lambda manifest: manifest.scenarios["slope=2-60"].factors.pop("lower"))
    assert contents(store) == original
