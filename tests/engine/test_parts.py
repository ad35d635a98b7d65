"""However a study is split and joined, the result is that of one clean run."""

import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT
from support.stores import edit
from support.studies import (
    SMALL,
    advised,
    assert_same_results,
    contents,
    covsel,
    run,
    tiny,
    write,
)

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.store import merge as joining
from covsel_dist.store import reader
from covsel_dist.store.part import Part, missing_parts
from covsel_dist.store.storage import FolderStorage

PARTS = 5


def merge(stores, store):
    return covsel_dist.merge(stores, store, progress=False)


@pytest.fixture(scope="module")
def computed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    for k in range(1, PARTS + 1):
        run(write(folder), folder / f"study.part-{k}-of-{PARTS}.zarr", part=f"{k}/{PARTS}")
    return folder


@pytest.fixture
def parts(computed, tmp_path, monkeypatch):
    shutil.copytree(computed, tmp_path / "parts")
    monkeypatch.chdir(tmp_path / "parts")
    return sorted((tmp_path / "parts").glob("*.zarr"))


@given(st.text(max_size=8), st.integers(0, 300), st.integers(1, 40))
def test_each_replicate_is_in_one_part_and_shares_are_even(scenario, count, parts):
    shares = [Part(k, parts).replicates(scenario, count) for k in range(1, parts + 1)]
    assert sorted(r for share in shares for r in share) == list(range(count))
    assert max(map(len, shares)) - min(map(len, shares)) <= 1
    for k, share in enumerate(shares, 1):
        assert all(Part(1, parts).having(scenario, r).number == k for r in share)


def test_few_replicates_of_many_scenarios_spread_over_all_parts():
    owners = Counter(Part(1, 10).having(f"s{s}", r) for s in range(100) for r in range(3))
    assert len(owners) == 10
    assert max(owners.values()) < 1.5 * 30


def test_merged_parts_are_one_clean_run(parts, clean, capsys):
    before = [contents(part) for part in parts]
    merged = merge(reversed(parts), "study.zarr")
    assert_same_results(clean, parts[0].with_name("study.zarr"))
    whole = covsel_dist.open_results(clean)
    for key in ("command", "scenarios", "methods", "study", "versions"):
        assert merged.attrs[key] == whole.attrs[key]
    assert [contents(part) for part in parts] == before
    assert capsys.readouterr().err == ""
    covsel_dist.run("study.toml")
    assert "Nothing to compute" in capsys.readouterr().err
    assert covsel_dist.replay("study.zarr", "slope=2-60", 7).disagreements == []


@pytest.mark.parametrize("lazily", [False, True])
def test_a_part_shows_its_replicates_under_their_own_numbers(parts, clean, monkeypatch, lazily):
    whole, seen = covsel_dist.open_results(clean), Counter()
    if lazily:
        monkeypatch.setattr(reader, "_EAGER_CELLS", 0)
    for k, store in enumerate(parts, 1):
        part = covsel_dist.open_results(store)
        assert part.attrs["part"] == f"{k}/{PARTS}"
        assert not (part["status"] == -1).any()
        for scenario in part["scenario"].values:
            own = part.sel(scenario=scenario)
            own = own.isel(replicate=(own["status"] == 1).any(["method", "set", "estimator"]))
            same = whole.sel(scenario=scenario, replicate=own["replicate"])
            for name in ("estimate", "selected"):
                np.testing.assert_array_equal(own[name], same[name])
            seen.update((scenario, r) for r in own["replicate"].values.tolist())
            assert covsel_dist.status(store).loc[scenario, "finished"] == own.sizes["replicate"]
        assert not covsel_dist.summarize(part)["pending"].any()
    assert (len(seen), set(seen.values())) == (24, {1})


def test_missing_parts_are_listed_for_the_queue_and_added_later(parts, clean):
    done = covsel("merge", parts[0], parts[3], "--store", "study.zarr")
    assert done.returncode == 0
    assert "sbatch --array=2-3,5 array.sbatch" in done.stderr
    assert 'bsub -J "covsel[2-3,5]"' in done.stderr
    assert covsel_dist.status("study.zarr")["pending"].sum() > 0
    merge("*.zarr", "study.zarr")
    assert_same_results(clean, "study.zarr")


def test_parts_beyond_the_highest_index_are_submitted_with_an_offset():
    _, slurm, pbs, _, lsf = missing_parts([999, 1000, 1001, 1002, 3000], 3000).splitlines()
    assert re.findall(r"(?:OFFSET=(\d+) )?sbatch --array=(\S+)", slurm) == [
        ("", "999-1000"),
        ("1000", "1-2"),
        ("2000", "1000"),
    ]
    assert lsf.endswith('COVSEL_OFFSET=2000 bsub -J "covsel[1000]" < array.lsf')
    assert pbs.endswith("qsub -J 1001-1002 array.pbs; qsub -v PART=3000 array.pbs")


def test_a_damaged_part_is_listed_and_resumes(parts, clean, capsys):
    (parts[2] / "estimate" / "c.1.0.0.0.0").write_bytes(b"junk")
    merge(parts, "study.zarr")
    assert re.search(r"(?s)Damaged chunks.*part-3-of.*--array=3 ", capsys.readouterr().err)
    run("study.toml", None, part=(3, PARTS))
    merge(parts, "study.zarr")
    assert_same_results(clean, "study.zarr")


def test_parts_of_two_splits_grow_over_several_chunks(parts, monkeypatch):
    monkeypatch.setattr(joining, "_WINDOW_BYTES", 1)
    run("study.toml", parts[0], part=(1, PARTS), replicates=130)
    halves = [f"half-{k}.zarr" for k in (1, 2)]
    for k, half in enumerate(halves, 1):
        run("study.toml", half, part=(k, 2), replicates=130)
    merged = merge([*parts, *halves], "study.zarr")
    assert_same_results(run("study.toml", "one.zarr", replicates=130), merged)


def test_further_methods_scenarios_and_replicates_join(parts, tmp_path):
    other = SMALL.replace('["sir"]', '["oracle"]').replace('["ipw"]', '["unadjusted", "ipw"]')
    studies = [
        (write(tmp_path), 12),
        (write(tmp_path, other.replace("1, 2", "2, 3"), "b.toml"), 15),
    ]
    for study, count in studies:
        expected = run(study, "one.zarr", replicates=count)
    run(studies[1][0], "colleague.zarr", replicates=15)
    assert_same_results(expected, merge(["colleague.zarr", *parts], "study.zarr"))


def test_overlaps_must_agree(parts, store):
    def nudge(block, cell, replicate):
        block["estimate"][(*cell[1:], cell.column)] += 1e-6 * (replicate == 7)

    edit(store, nudge)
    with pytest.raises(CovselError, match=r"disagree on replicate 7 of slope=1-60.*estimator ipw"):
        merge([*parts, store], "out.zarr")
    assert not parts[0].with_name("out.zarr").exists()


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("seed = 3", "seed = 4", "has seed 3, and other.zarr has seed 4"),
        ("0.5 * X1", "0.6 * X1", r"scenario slope=1-60: T was .*0\.5.* now .*0\.6"),
        ('methods = ["sir"]', "methods.sir.alpha = 0.2", "method sir: the setting alpha"),
    ],
)
def test_another_study_is_refused_by_name(parts, tmp_path, old, new, named):
    run(write(tmp_path, SMALL.replace(old, new)), "other.zarr", replicates=1)
    with pytest.raises(CovselError, match=named):
        merge([*parts, "other.zarr"], "out.zarr")
    assert not parts[0].with_name("out.zarr").exists()


@pytest.mark.parametrize("writes", [1, 2, 3, 4, 6, 9])
def test_a_merge_that_is_cut_short_resumes(parts, clean, monkeypatch, writes):
    write_files, left = FolderStorage.write, [writes]

    def cut_short(self, files, **options):
        if files and not any("lease" in key for key in files):
            left[0] -= 1
            if left[0] == 0:
                write_files(self, dict(list(files.items())[: len(files) // 2]))
                raise KeyboardInterrupt
        write_files(self, files, **options)

    monkeypatch.setattr(FolderStorage, "write", cut_short)
    try:
        merge(parts, "study.zarr")
    except KeyboardInterrupt:
        merge(parts, "study.zarr")
    assert left[0] <= 0 or writes == 9
    assert_same_results(clean, "study.zarr")


def test_an_input_is_never_the_output(parts, store):
    for target in (store, store / "inside.zarr"):
        with pytest.raises(CovselError, match="inputs are never changed"):
            merge([store, *parts], target)
    with pytest.raises(CovselError, match="holds part 1 of 5"):
        merge(parts[1:], parts[0])
    with pytest.raises(CovselError, match="No store matches"):
        merge("none-*.zarr", "out.zarr")


def test_a_store_takes_only_its_own_part(parts, store):
    for target, part in ((parts[0], "2/5"), (parts[0], None), (store, "1/5")):
        with pytest.raises(CovselError, match=r"holds .*, not .*Nothing was written"):
            run("study.toml", target, part=part)
    theirs = Part(2, PARTS).first("slope=1-60")
    with pytest.raises(CovselError, match="is in part 2 of 5"):
        covsel_dist.replay(parts[0], "slope=1-60", theirs)
    assert covsel_dist.replay(parts[1], "slope=1-60", theirs + PARTS).disagreements == []


@pytest.mark.parametrize("part", ["0/3", "4/3", "3", "/3", "1/0", "1.5/3", "1/1000000", (True, 2)])
def test_a_part_that_is_none_is_refused(tmp_path, part):
    with pytest.raises(CovselError, match="part"):
        run(tiny(), tmp_path / "x.zarr", part=part)
    assert not list(tmp_path.iterdir())


def test_a_stopping_rule_is_refused_and_the_advice_works(tmp_path):
    study = tiny(
        methods=None,
        estimators=["unadjusted"],
        stop={"measure": "bias", "mcse": 0.08, "max_replicates": 40},
    )
    with pytest.raises(CovselError, match="stopping rule") as refusal:
        run(study, tmp_path / "1.zarr", part="1/2")
    count = advised(refusal.value, "replicates")
    for k in (1, 2):
        run(study, tmp_path / f"{k}.zarr", part=(k, 2), replicates=count)
    merge(tmp_path / "?.zarr", tmp_path / "all.zarr")
    carried_on = run(study, tmp_path / "all.zarr")
    assert carried_on.sizes["replicate"] > count
    assert_same_results(run(study, tmp_path / "one.zarr"), carried_on)


def test_a_part_may_have_nothing_to_do(tmp_path):
    study = tiny(replicates=1)
    empty = Part(1, 3).having("n=40", 1)
    assert run(study, tmp_path / "empty.zarr", part=empty).sizes["replicate"] == 0
    assert covsel_dist.status(tmp_path / "empty.zarr")["replicates"].tolist() == [0]
    run(study, tmp_path / "only.zarr", part=Part(1, 3).having("n=40", 0))
    merged = merge(tmp_path / "*.zarr", tmp_path / "all")
    assert_same_results(run(study, tmp_path / "one"), merged)


@pytest.mark.skipif(sys.platform == "win32", reason="the scripts are for bash")
@pytest.mark.parametrize(
    ("script", "variables"),
    [
        ("sbatch", {"SLURM_ARRAY_TASK_ID": "3", "COVSEL_OFFSET": "4", "SLURM_CPUS_PER_TASK": "1"}),
        ("pbs", {"PBS_ARRAY_INDEX": "7", "PBS_O_WORKDIR": "."}),
        ("pbs", {"PART": "7", "PBS_O_WORKDIR": "."}),
        ("sge", {"SGE_TASK_ID": "7"}),
        ("lsf", {"LSB_JOBINDEX": "2", "COVSEL_OFFSET": "5"}),
    ],
)
def test_an_array_script_computes_its_tasks_part(tmp_path, script, variables):
    write(tmp_path, SMALL.replace("replicates = 12", "replicates = 100"))
    # One script calls the installed command. For the others, a stand-in passes on its arguments.
    write(tmp_path, '#!/bin/sh\nprintf "%s\\n" "$@"', "covsel").chmod(0o755)
    folder = Path(sys.executable).parent if script == "sbatch" else tmp_path
    variables = os.environ | variables | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
    command = ["bash", ROOT / "cluster" / f"array.{script}"]
    printed = subprocess.check_output(command, cwd=tmp_path, env=variables, text=True)
    if folder == tmp_path:
        assert covsel(*printed.splitlines(), cwd=tmp_path).returncode == 0
    status = covsel_dist.status(tmp_path / "study.part-007-of-100.zarr")
    assert status["finished"].tolist() == [1, 1]
