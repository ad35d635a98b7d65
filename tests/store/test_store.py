"""Damage, locks, strangers' folders, URLs and full disks."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import zarr
from support.studies import COVSEL, assert_same_results, contents, covsel, tiny, wait_until, write

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.store.location import locate
from covsel_dist.store.manifest import read_manifest
from covsel_dist.store.writer import open_writer

ARRAYS = ["estimate", "se", "has_se", "clipped", "seconds", "status"]
ARRAYS += ["selected", "unconfounded", "selection_seconds", "selection_status"]
ARRAYS += ["holds", "selection_holds"]
DAMAGE = {
    "missing": Path.unlink,
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-9]),
    "flipped": lambda file: file.write_bytes(
        bytes(b ^ (k == 20) for k, b in enumerate(file.read_bytes()))
    ),
}


def resume(store, **options):
    return covsel_dist.run(write(store.parent), store, workers=1, progress=False, **options)


@pytest.mark.parametrize("name", ARRAYS)
def test_a_damaged_chunk_is_never_taken_for_data(store, clean, name):
    (chunk,) = (store / name).glob("c.1.*")
    whole = chunk.read_bytes()
    for damage in DAMAGE.values():
        chunk.write_bytes(whole)
        damage(chunk)
        results = covsel_dist.open_results(store)
        hurt = results.isel(scenario=1).sel({"method": "sir"})
        assert hurt["status"].max() == 0
        assert hurt["estimate"].isnull().all()
        assert results.isel(scenario=0).equals(covsel_dist.open_results(clean).isel(scenario=0))
    assert covsel_dist.status(store)["pending"].tolist() == [0, 12]


def test_damage_everywhere_is_mended(store, clean, capsys):
    kinds = list(DAMAGE.values())
    for k, chunk in enumerate(sorted(store.glob("*/c.0*"))):
        if chunk.parent.name != "status":
            kinds[k % 4](chunk)
    (store / "estimate" / "zarr.json").write_text("")
    (store / "se" / "c.0.0.0.0.0.1234.partial").write_text("left by a kill")
    shutil.rmtree(store / "scenario")
    resume(store)
    assert "12 replicates had damaged chunks" in capsys.readouterr().err
    assert_same_results(clean, store)
    assert not list(store.rglob("*.partial"))


def test_a_chunk_from_before_a_power_cut_is_noticed(store):
    old = (store / "se" / "c.0.0.0.0.0").read_bytes()
    resume(store, replicates=15)
    (store / "se" / "c.0.0.0.0.0").write_bytes(old)
    assert covsel_dist.status(store)["damaged"].tolist() == [3, 0]


def test_a_second_writer_is_refused_and_a_dead_one_is_not_in_the_way(store, clean):
    hold = "import sys, pathlib; from covsel_dist.store.writer import open_writer\n"
    hold += "with open_writer(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", hold, store], stdin=-1, stdout=-1) as holder:
        holder.stdout.readline()
        with pytest.raises(CovselError, match="Another run is writing"):
            resume(store, replicates=20)
        assert contents(store) == contents(clean)
        holder.kill()
    with open_writer(store) as writer:
        assert writer.stored.replicates == 12


@pytest.mark.parametrize(
    "files",
    [
        {"thesis.tex": "x"},
        {"status/notes.txt": "x"},
        {"zarr.json": '{"attributes": {}}'},
        {"zarr.json": "[]"},
    ],
)
def test_a_strangers_folder_is_left_alone(tmp_path, files):
    folder = tmp_path / "folder"
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True)
        (folder / name).write_text(content)
    before = sorted(folder.rglob("*"))
    for target in (folder, folder / next(iter(files))):
        with pytest.raises(CovselError, match="not a covsel-dist store"):
            covsel_dist.run(write(tmp_path), target, progress=False)
    assert sorted(folder.rglob("*")) == before


@pytest.mark.parametrize(
    "url",
    [
        "memory://b/x.zarr",
        "ftp://key:secret@host/x.zarr",
        "GS://bucket/x.zarr",
        "simplecache::s3://bucket/x.zarr",
        "file:///tmp/x.zarr",
        Path("memory://b/x.zarr"),
    ],
)
def test_a_url_is_never_a_local_path(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    uses = [covsel_dist.open_results, covsel_dist.status, covsel_dist.summarize]
    uses += [lambda store: covsel_dist.run(tiny(), store), lambda s: covsel_dist.replay(s, "a", 0)]
    for use in uses:
        with pytest.raises(CovselError, match="not a URL") as refusal:
            use(url)
        assert "secret" not in str(refusal.value)
    assert not list(tmp_path.iterdir())


def test_the_path_offered_for_a_file_url_opens(store):
    store = store.rename(store.with_name("a b#1.zarr"))
    with pytest.raises(CovselError) as refusal:
        covsel_dist.status(store.as_uri())
    assert covsel_dist.status(str(refusal.value).split("path: ")[1])["finished"].sum() == 24


@pytest.mark.parametrize("name", ["C:/x.zarr", "12:30.zarr", "run:2.zarr", "a/b://c", "memory"])
def test_a_path_with_a_colon_is_a_path(name):
    assert locate(name).path == Path(name).resolve()


def test_a_damaged_manifest_is_refused_until_it_is_restored(store):
    whole = (store / "zarr.json").read_bytes()
    (store / "zarr.json").write_bytes(whole[:500])
    with pytest.raises(CovselError, match="Restore that file from a copy"):
        resume(store)
    (store / "zarr.json").write_bytes(whole)
    assert covsel_dist.status(store)["finished"].sum() == 24


def test_no_flipped_bit_in_the_manifest_is_taken_for_data(store):
    file, storage = store / "zarr.json", locate(store)
    whole, manifest = file.read_bytes(), read_manifest(storage)
    refused = 0
    for place in range(0, len(whole), 7):
        flipped = bytes([whole[place] ^ 1 << place % 8])
        file.write_bytes(whole[:place] + flipped + whole[place + 1 :])
        try:
            assert read_manifest(storage) == manifest
        except CovselError as error:
            assert re.search("is damaged|is newer", str(error))
            refused += 1
    assert refused > 0.95 * len(whole) / 7


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr_may_rewrite_the_manifest_and_add_to_it(store):
    zarr.open_group(store).attrs["note"] = "for the paper"
    zarr.consolidate_metadata(store)
    assert covsel_dist.status(store)["finished"].sum() == 24


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.parametrize("command", ["status", "export", "--help"])
def test_a_full_standard_output_is_an_error_without_a_traceback(clean, command):
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COVSEL, command, clean], stdout=full, stderr=-1, text=True)
    said = "Error: Cannot write to standard output: No space left on device.\n"
    assert (done.returncode, done.stderr) == (1, said)


def test_a_newer_format_is_refused(store):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"] = {"application": "covsel-dist", "format": 99}
    (store / "zarr.json").write_text(json.dumps(root))
    for use in (resume, covsel_dist.open_results, covsel_dist.status, covsel_dist.summarize):
        with pytest.raises(CovselError, match=r"format 99.*Upgrade"):
            use(store)


def test_a_write_that_finds_no_room_loses_nothing(store, clean):
    """A limit on file size stands in for a full disk: the larger chunks cannot be written."""
    resource = pytest.importorskip("resource")
    write(store.parent)
    limit = (store / "zarr.json").stat().st_size + 1000
    done = subprocess.run(
        [*COVSEL, "run", "study.toml", "--replicates", "800", "--workers", "1"],
        cwd=store.parent,
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},  # Python would keep a cut-off file
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith("Error: Cannot write to the store")
    assert "Traceback" not in done.stderr
    assert covsel_dist.status(store)["finished"].min() >= 12
    results = resume(store, replicates=800)
    assert (results["status"] != -1).all()
    assert results.isel(replicate=slice(12)).equals(covsel_dist.open_results(clean))


def test_status_and_summary_work_during_a_run(store):
    write(store.parent)
    command = [*COVSEL, "run", "study.toml", "--replicates", "20000", "--workers", "1"]
    with subprocess.Popen(command, cwd=store.parent, stderr=-1, text=True) as driver:
        try:
            seen = wait_until(lambda: (n := covsel_dist.status(store)["finished"].sum()) > 60 and n)
            table = covsel_dist.summarize(store)
            shown = covsel("status", store).stdout
        finally:
            driver.terminate()
        assert "the same command carries on" in driver.stderr.read()
    assert driver.returncode == 130
    assert "of 40,000 replicates finished" in shown
    assert seen <= table.query("set == 'Z'")[["replicates", "failed"]].values.sum() < 40_000
