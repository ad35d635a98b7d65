"""A released version's program still gets the same answers, and its store resumes and grows."""

import gzip
import json
import math
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from support import DATA
from support.studies import TIMES, run

import covsel_dist
from covsel_dist.store.schema import RESULTS

RELEASES = [DATA / name for name in ("release", "release-0.2.0", "release-0.3.0")]


def expected(saved):
    return json.loads(gzip.decompress((saved / "expected.json.gz").read_bytes()))


def differences(old, new, place=""):
    """A dict may have gained keys. Another processor may change the last digits of a number."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            yield from differences(value, new.get(key, "missing"), f"{place}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for k, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{place}/{k}")
    elif isinstance(old, float) and isinstance(new, float):
        if not (math.isclose(old, new, rel_tol=1e-7, abs_tol=1e-10) or (old != old and new != new)):
            yield f"{place}: {old} is now {new}"
    elif old != new:
        yield f"{place}: {old!r:.200} is now {new!r:.200}"


@pytest.mark.parametrize("saved", RELEASES, ids=["0.1.0", "0.2.0", "0.3.0"])
def test_the_program_gives_the_same_answers(tmp_path, saved):
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    done = subprocess.run(
        [sys.executable, "program.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    answers = json.loads((tmp_path / "answers.json").read_text())
    assert list(differences(expected(saved), answers)) == []


def test_the_programs_use_every_name_of_their_versions():
    words = set()
    for saved in RELEASES:
        words |= set(re.findall(r"[-\w]+", (saved / "program.py").read_text()))
        words |= set(re.findall(r"\w+", (saved / "mine.py").read_text()))
        interface = expected(saved)["interface"]
        names = {word for name, own in interface.items() for word in (*name.split(), *own)}
        assert names - words == set()


def copied(name, folder):
    """A saved study and its store."""
    shutil.copytree(DATA / name, folder, dirs_exist_ok=True)
    for packed in folder.glob("study.zarr.zip"):
        shutil.unpack_archive(packed, folder / "study.zarr")
    return folder / "study.toml", folder / "study.zarr"


def test_the_store_of_0_3_opens_whole_and_grows_to_the_programs_answers(tmp_path):
    study, store = copied("release-0.3.0", tmp_path)
    old = covsel_dist.open_results(store).load()
    assert old.attrs["format"] == 3
    assert covsel_dist.status(store)["finished"].tolist() == [2]
    for name in (name for name, variable in RESULTS.items() if variable.since == 3):
        assert RESULTS[name].has_value(old[name].values).any(), name
    grown = run(study, store)
    assert grown.isel(replicate=slice(2)).equals(old)
    answers = expected(RELEASES[2])["run"]
    found = {name: grown[name].values.ravel().tolist() for name in answers}
    assert list(differences(answers, found)) == []


@pytest.mark.parametrize("name", ["format-1", "format-2", "release-0.3.0"])
def test_a_store_resumes_with_the_numbers_that_it_lost_and_gains_an_estimator(tmp_path, name):
    study, store = copied(name, tmp_path)
    old = covsel_dist.open_results(store).load().drop_vars(TIMES)
    min((store / "estimate").glob("c.*")).unlink()
    assert covsel_dist.status(store)["finished"].min() == 0
    added = {"added": lambda sample: covsel_dist.Estimate(7.0, p_value=0.5)}
    new = run(study, store, replicates=old.sizes["replicate"], estimators=added)
    xr.testing.assert_allclose(new[list(old)].sel(estimator=old["estimator"]), old, rtol=1e-7)
    assert new.attrs["format"] == 3
    np.testing.assert_array_equal(
        new["estimate"].sel({"method": "none", "set": "X", "estimator": "added"}), 7
    )
