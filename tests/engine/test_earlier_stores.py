"""A store that a release wrote from a user's functions resumes, and still notices an edit."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support.programs import need_r
from support.studies import contents, run

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.plugins.python import digest

SAVED = Path(__file__).parents[1] / "data" / "format-1-functions"
EXPECTED = json.loads((SAVED / "expected.json").read_text())["estimates"]
NOISY = {"method": "none", "set": "X", "estimator": "noisy"}
same_python = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="the saved digests are of Python 3.11's bytecode"
)


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(SAVED, tmp_path, dirs_exist_ok=True)
    shutil.unpack_archive(SAVED / "study.zarr.zip", tmp_path / "study.zarr")
    return tmp_path


def resume(folder, **options):
    return run(folder / "study.toml", folder / "study.zarr", **options)


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_it_resumes_under_any_python_with_the_numbers_that_version_gave(folder, capsys):
    edit(folder / "study.zarr" / "zarr.json", '"code": "', '"code": "another ')
    assert covsel_dist.replay(folder / "study.zarr", "n=30", 2).disagreements == []
    results = resume(folder, replicates=6)
    np.testing.assert_allclose(results["estimate"].sel(NOISY), EXPECTED, rtol=1e-12)
    assert "redo" not in capsys.readouterr().err
    # From now on the digests are of the source, and name what has changed.
    edit(folder / "mine.py", "CUTOFF = 0.1", "CUTOFF = 0.1000001")
    with pytest.raises(CovselError, match="method pick: CUTOFF has changed"):
        resume(folder)


@pytest.mark.parametrize(
    ("edits", "owners"),
    [
        (
            [("helper.py", "abs(r)", "r**2"), ("study.toml", "most = inf", "most = -inf")],
            ["estimator noisy", "method pick"],
        ),
        (
            [("mine.py", "effect: float = 2.0", "effect: float = 3.0")],
            ["scenario n=30", "scenario n=40"],
        ),
        ([("study.toml", "limit = inf", "limit = 9")], ["scenario n=30", "scenario n=40"]),
    ],
)
def test_an_edit_is_refused(folder, edits, owners):
    for file, old, new in edits:
        edit(folder / file, old, new)
    before = contents(folder / "study.zarr")
    with pytest.raises(CovselError) as refusal:
        resume(folder)
    assert set(re.findall(r"(?m)^  (\w+ \S+): ", str(refusal.value))) >= set(owners)
    assert contents(folder / "study.zarr") == before


def test_results_from_a_generator_that_version_did_not_seed_are_kept_with_a_warning(folder, capsys):
    edit(folder / "mine.py", "0.01 * np.random.normal()", "0.01 * OWN.normal()")
    edit(folder / "mine.py", "CUTOFF = 0.1", "CUTOFF, OWN = 0.1, np.random.default_rng(1)")
    for replicates in (4, 5):
        resume(folder, replicates=replicates, scenarios="n=30")
        assert "results of noisy come from an earlier covsel-dist" in capsys.readouterr().err


@same_python
def test_a_new_store_draws_as_that_version_did_and_goes_on_so_under_another_python(
    folder, monkeypatch
):
    run(folder / "study.toml", folder / "new", replicates=1, scenarios="n=30")
    other = "0123456789abcdef (Python 3.99)"
    monkeypatch.setattr(digest, "describe_code", lambda *_: other)
    grown = run(folder / "study.toml", folder / "new", replicates=6, scenarios="n=30")
    np.testing.assert_allclose(grown["estimate"].sel(NOISY), EXPECTED[:1], rtol=1e-12)


@pytest.fixture(params=["python", "r"])
def format_2(request, tmp_path):
    """A study, the store that version 0.2.0 wrote of it, and the numbers that it grew to."""
    if request.param == "r":
        need_r()
    shutil.copytree(SAVED.with_name("format-2-functions"), tmp_path, dirs_exist_ok=True)
    study, store = tmp_path / f"{request.param}.toml", tmp_path / "study.zarr"
    shutil.unpack_archive(tmp_path / f"{request.param}.zarr.zip", store)
    return study, store, json.loads((tmp_path / "expected.json").read_text())[request.param]


def assert_numbers(results, expected):
    for name, numbers in expected.items():
        np.testing.assert_allclose(results[name].values.ravel(), numbers, 1e-10, err_msg=name)


def test_format_2_opens_and_grows_to_the_numbers_that_version_gave(format_2):
    study, store, expected = format_2
    old = covsel_dist.open_results(store).load()
    grown = run(study, store, replicates=5)
    assert grown.isel(replicate=slice(3)).equals(old)
    assert_numbers(grown, expected)


def test_format_2_notices_an_edit(format_2):
    study, store, _ = format_2
    if study.stem == "python":
        edit(study.with_name("shift.txt"), "0.25", "0.5")
        message = "estimator shifted: it gives other results"
    else:
        edit(study.with_name("mine.R"), "cutoff <- 0.1", "cutoff <- 0.1000001")
        message = "method pick: cutoff has changed"
    with pytest.raises(CovselError, match=f"written.\n  {message}.*\nWays"):
        run(study, store, replicates=4)


def test_a_new_store_gets_the_tables_that_version_0_2_drew(format_2):
    study, store, expected = format_2
    if study.stem == "python" and sys.version_info[:2] != (3, 11):
        pytest.skip("the saved streams are keyed by Python 3.11's bytecode")
    assert_numbers(run(study, store.with_name("new"), replicates=5), expected)
