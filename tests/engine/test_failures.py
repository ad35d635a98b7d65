"""Exceptions, crashes and time limits are results, and spare everything else."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import tomli_w
from support.studies import (
    COVSEL,
    SMALL,
    assert_same_results,
    covsel,
    plain,
    run,
    tiny,
    wait_until,
    write,
)

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.design.study import load_study
from covsel_dist.store.block import Cell
from covsel_dist.store.writer import open_writer

FAULTS = '''
import ctypes, os, sys

def fickle(step, fault, unlucky, cured=""):
    """Fails on the replicate whose first covariate starts with the value `unlucky`."""
    if step.name == "X_T" and step.covariates.values[0, 0] == unlucky and not os.path.exists(cured):
        print("about to fail")
        if fault == "segfault":
            ctypes.string_at(0)
        if fault == "hang":
            ctypes.PyDLL(None).sleep(600)  # in native code, holding the GIL
        if fault == "exit":
            os._exit(7)
        if fault == "quit":
            sys.exit("enough")
        return 1 / 0
    return ["X1"] if "X1" in step.covariates.names else []
'''


def fickle_study(folder, *faults, cured=""):
    write(folder, FAULTS, "faults.py")
    scenario = load_study(write(folder)).scenarios["slope=1-60"]
    text = SMALL.replace('methods = ["sir"]', "time_limit = 3") + "[methods.sir]\n"
    for k, fault in enumerate(faults):
        unlucky = float(scenario.draw(3, 2 + k).covariates.values[0, 0])
        text += f'[methods.{fault}]\nuse = "faults.py:fickle"\nfault = "{fault}"\n'
        text += f"unlucky = {unlucky!r}\ncured = '{cured}'\n"
    return write(folder, text)


def test_each_fault_fails_one_selection_and_nothing_else(clean, tmp_path):
    causes = {
        "raise": "ZeroDivisionError: division by zero (faults.py, line 16)",
        "segfault": "SIGSEGV",
        "hang": "time limit of 3 s",
        "exit": "exit code 7",
        "quit": "SystemExit: enough",
    }
    fickle_study(tmp_path, *causes)
    done = covsel("run", "study.toml", "--workers", 2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "about to fail" not in done.stdout
    assert "Traceback" not in done.stderr
    results = plain(tmp_path / "study.zarr")
    assert (results["selection_status"] == 2).sum() == 5
    assert (results["status"] == 2).sum() == 5 * 4
    assert (results["status"] != -1).all()
    for k, (label, cause) in enumerate(causes.items()):
        cell = results.sel({"scenario": "slope=1-60", "method": label, "replicate": 2 + k})
        assert cause in cell["selection_error"].item()
        assert cause in cell["error"].sel(set="Z").item()
        assert cause in done.stderr
    assert_same_results(clean, results.sel({"method": ["none", "sir"]}))
    assert covsel_dist.summarize(results)["failed"].sum() == 5 * 4
    assert covsel_dist.status(tmp_path / "study.zarr")["with_failures"].tolist() == [5, 0]


def test_a_failure_can_be_replayed_and_retried(tmp_path):
    study = fickle_study(tmp_path, "raise", cured=tmp_path / "cured")
    store = tmp_path / "study.zarr"
    first = covsel_dist.run(study, store, workers=1, progress=False)
    arguments = ["--scenario", "slope=1-60", "--replicate", 2, "--save-data", tmp_path / "data.csv"]
    done = covsel("replay", store, *arguments)
    assert done.returncode == 1
    assert 'faults.py", line 16, in fickle' in done.stderr
    saved = pd.read_csv(tmp_path / "data.csv")
    drawn = load_study(study).scenarios["slope=1-60"].draw(3, 2).to_frame()
    pd.testing.assert_frame_equal(saved, drawn, rtol=1e-12)
    again = covsel_dist.replay(store, "slope=1-60", 2, only="sir").estimates
    assert again["estimate"].tolist() == again["stored"].tolist() != []

    first = covsel_dist.run(study, store, estimators=["match_ps"], workers=1, progress=False)
    errors = first["error"].sel({"scenario": "slope=1-60", "method": "raise", "replicate": 2})
    assert errors.sel(set="Z").values.tolist() == [errors.sel(set="Q", estimator="ipw").item()] * 2
    assert (first["status"] == 2).sum() == 8

    (tmp_path / "cured").touch()
    assert covsel_dist.run(study, store, progress=False).equals(first)
    retried = covsel_dist.run(study, store, estimators=["match_ps"], retry_failed=True, workers=1)
    assert set(retried["status"].values.flat) == {0, 1}
    assert (retried["error"] == "").all()
    np.testing.assert_array_equal(retried["seconds"].where(first["status"] == 1), first["seconds"])


def test_a_retry_keeps_the_failures_that_it_does_not_compute(tmp_path):
    def fickle(sample):
        return 1.0 if (tmp_path / "cured").exists() else np.nan

    def retry(estimators, **options):
        study = tiny(methods=None, estimators={"ipw": {}} | estimators)
        return covsel_dist.run(study, tmp_path / "s", workers=1, progress=False, **options)

    retry({"kept": fickle, "removed": fickle})
    (tmp_path / "cured").touch()
    cells = retry({"kept": fickle}, replicates=3, retry_failed=True).sel(set="X").squeeze()
    assert cells["status"].sel(estimator="kept").values.tolist() == [1, 1, 1, 2]
    assert cells["error"].sel(estimator="removed").values.tolist() == ["The estimate is nan."] * 4


def test_bad_estimates_and_failed_data_are_failures_and_are_not_redrawn(tmp_path):
    def draw(rng, n):
        x = rng.normal(size=n)
        return {"X": x, "T": np.arange(n) % 2, "Y": x + np.inf if rng.random() < cutoff() else x}

    def cutoff():
        return 0.3 * (tmp_path / "s" / "zarr.json").exists()  # the trial draws all pass

    def odd(sample):
        return np.nan if sample.outcome[0] > 0 else (sample.outcome[0], None)

    study = {"seed": 1, "replicates": 40, "n": 10, "truth": {"ate": 0}}
    results = covsel_dist.run(study, tmp_path / "s", generator=draw, estimators=[odd], workers=1)
    cells = results.sel({"set": "X"}).squeeze()
    assert set(cells["error"].values) == {
        "",
        "The estimate is nan.",
        "Drawing the data failed. The generator's column Y holds NaN or infinite values. Return "
        "every value, and say under [sampling] which are missing.",
    }
    assert ((cells["estimate"] < 0) == (cells["status"] == 1)).all()
    assert cells["has_se"].max() == 0


@pytest.mark.parametrize("kind", ["methods", "estimators"])
def test_a_study_in_which_everything_fails_stops_early(tmp_path, kind):
    def broken(question):
        raise ValueError("no such luck")

    study = tiny(replicates=5000, methods=None, estimators=["ipw"]) | {kind: [broken]}
    with pytest.raises(CovselError, match=r"(?s)Every \w+ has failed, so .*stopped.*no such luck"):
        covsel_dist.run(study, tmp_path / "s", workers=1, progress=False)
    assert covsel_dist.status(tmp_path / "s")["pending"].item() > 4500


def test_compiling_counts_towards_neither_the_time_limit_nor_the_stored_time(tmp_path):
    def compiling(step):
        from numba.core.compiler_lock import global_compiler_lock

        with global_compiler_lock:
            time.sleep(2.5 * (step.name == "X_T"))
        return step.covariates.names

    study = tiny(replicates=1, methods=[compiling], time_limit=2)
    results = covsel_dist.run(study, tmp_path / "s", workers=1, progress=False)
    assert results["selection_seconds"].sel({"method": "compiling"}).item() < 2


ACCIDENTS = """
import errno, os, pathlib, signal, time

here = pathlib.Path(__file__).parent

def unlucky(sample):
    print("fitting")
    if sample.outcome[0] > 0 and (here / "full").exists():
        try:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        except OSError as error:
            raise RuntimeError("The model cannot be saved.") from error
    if (here / "kill").exists():
        os.kill(os.getpid(), signal.SIGKILL)
    if (here / "pause").exists():
        (here / "pause").unlink()
        (here / "pid").write_text(str(os.getpid()))
        while (here / "pid").exists():
            time.sleep(0.01)
        time.sleep(0.2)
    return sample.outcome.mean()
"""


def unlucky_study(folder, accident, replicates=6):
    write(folder, ACCIDENTS, "mine.py")
    (folder / accident).touch()
    estimators = {"unadjusted": {}, "unlucky": {"use": "mine.py:unlucky"}}
    study = tiny(methods=None, estimators=estimators, replicates=replicates)
    return write(folder, tomli_w.dumps(study))


def test_a_full_disk_leaves_cells_pending_for_the_same_command(tmp_path):
    study, store = unlucky_study(tmp_path, "full"), tmp_path / "s"
    with pytest.raises(CovselError, match=r"ran out of disk space.*cannot be saved.*No space left"):
        run(study, store)
    counts = covsel_dist.status(store).iloc[0]
    assert counts["with_failures"] == 0 < counts["pending"] < 6
    (tmp_path / "full").unlink()
    assert run(study, store)["estimate"].count() == 12


def test_a_cell_that_was_killed_is_tried_again_by_the_next_run(tmp_path):
    study, store = unlucky_study(tmp_path, "kill", replicates=1), tmp_path / "s"
    assert "SIGKILL" in run(study, store)["error"].sel(set="X", estimator="unlucky").item()
    (tmp_path / "kill").unlink()
    assert run(study, store)["estimate"].count() == 2


def test_stored_accidents_are_computed_again_and_other_failures_are_not(store, clean):
    causes = [
        "OSError: [Errno 28] No space left on device (mine.py, line 2)",
        "R crashed (SIGTERM).",
        "Error in file(): cannot open the connection",
        "Error in file(): cannot open the connection",
    ]
    with open_writer(store) as writer:
        writer.commit(writer.stored)
        block = writer.take("slope=1-60", np.arange(4))
        for column, cause in enumerate(causes):
            block.fail(Cell(column, 0, 0, 0), cause)
        block.warn(Cell(2, 0, 0, 0), "RWarning: cannot open file 'x': Disk quota exceeded")
        writer.put(block)
        writer.flush()
    results = run(clean.with_name("study.toml"), store)
    assert results["status"][0, 0, 0, 0, :4].values.tolist() == [1, 1, 1, 2]
    assert_same_results(*(plain(x).isel(replicate=slice(3)) for x in (clean, store)))


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and SIGSTOP")
@pytest.mark.parametrize("whole_job", [True, False])
def test_neither_a_suspension_nor_a_full_log_fails_a_cell(tmp_path, whole_job):
    command = [*COVSEL, "run", unlucky_study(tmp_path, "pause"), "--workers=1", "--time-limit=2"]
    pid = tmp_path / "pid"
    with (
        open("/dev/full", "w") as full,
        subprocess.Popen([*command, "--quiet"], cwd=tmp_path, stdout=full, stderr=full) as driver,
    ):
        child = int(wait_until(lambda: pid.exists() and pid.read_text()))
        stopped = [driver.pid] * whole_job + [child]
        for process in stopped:
            os.kill(process, signal.SIGSTOP)
        time.sleep(2.5)
        pid.unlink()
        for process in stopped:
            os.kill(process, signal.SIGCONT)
    assert driver.returncode == 0
    assert plain(tmp_path / "study.zarr")["estimate"].count() == 12
