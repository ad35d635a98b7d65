"""Other people's schedulers, and job queues. Everything here stays on loopback."""

import contextlib
import gc
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from distributed import Client
from support import ROOT
from support.studies import COVSEL, SMALL, assert_same_results, computing, covsel, wait_until, write

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.engine.clusters import ClusterOptions, connect
from covsel_dist.engine.job_queue import JobQueue

READY = ROOT / "cluster"
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextlib.contextmanager
def dask(role, *arguments, **options):
    command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOOPBACK, *arguments]
    if role == "worker":
        command += ["--nthreads=1", "--no-nanny"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def address(tmp_path):
    file = tmp_path / "scheduler.json"
    with dask("scheduler", "--port=0", f"--scheduler-file={file}"):
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        yield json.loads(file.read_text())["address"]


def finished(store):
    return covsel_dist.status(store)["finished"].sum() if (store / "zarr.json").exists() else 0


def listening(process):
    hosts = set()
    for one in (process, *process.children(recursive=True)):
        with contextlib.suppress(psutil.NoSuchProcess):
            hosts |= {c.laddr.ip for c in one.net_connections() if c.status == psutil.CONN_LISTEN}
    return hosts


def test_a_timer_that_fires_as_the_cluster_stops_is_never_reported(caplog):
    with connect(ClusterOptions(workers=1), 100, print) as workers:
        unheard = workers.client.loop.asyncio_loop.create_future()
        unheard.set_exception(TimeoutError("Timeout"))
    del unheard
    gc.collect()
    assert "never retrieved" not in caplog.text


def test_remote_workers_come_and_go_and_need_no_files(address, clean, tmp_path):
    home, away = tmp_path / "home", tmp_path / "away"
    home.mkdir(), away.mkdir()
    write(home, "import time\ndef pause():\n    time.sleep(0.02)\n", "helper.py")
    write(home, "from helper import pause\ndef slow(step):\n    pause()\n    return []", "mine.py")
    write(home, SMALL.replace('["sir"]', '{ sir = "sir", mine = "mine.py:slow" }'))
    command = [*COVSEL, "run", "study.toml", "--scheduler", address, "--replicates=40"]
    with subprocess.Popen(command, cwd=home, stdout=-1, stderr=-1, text=True) as driver:
        wait_until(lambda: (home / "study.zarr" / "zarr.json").exists())
        (home / "helper.py").unlink(), (home / "mine.py").unlink()
        with dask("worker", address, cwd=away):
            wait_until(lambda: finished(home / "study.zarr"))
        assert finished(home / "study.zarr") < 80
        with dask("worker", address, cwd=away) as worker:
            errors = driver.communicate(timeout=120)[1]
            assert driver.returncode == 0, errors
            assert not psutil.Process(worker.pid).children()
    results = covsel_dist.open_results(home / "study.zarr")
    assert set(results["status"].values.flat) == {0, 1}
    assert_same_results(clean, results.sel({"method": ["none", "sir"], "replicate": range(12)}))


def test_a_client_is_used_and_left_open(clean, tmp_path):
    pages = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", **pages) as client:
        results = covsel_dist.run(write(tmp_path), tmp_path / "s", client=client, progress=False)
        assert client.submit(abs, -1).result() == 1
    assert_same_results(clean, results)


def test_absent_and_mismatched_workers_give_a_message(address, tmp_path):
    options = {"store": tmp_path / "s", "scheduler": address, "progress": False}
    with pytest.raises(CovselError, match="No worker has connected"):
        covsel_dist.run(write(tmp_path), wait=0.5, **options)
    other = tmp_path / "other" / "covsel_dist"
    shutil.copytree(
        Path(covsel_dist.__file__).parent, other, ignore=shutil.ignore_patterns("__pyc*")
    )
    (other / "_version.py").write_text('__version__ = "0.0.1"')
    with (
        dask(
            "worker", address, cwd=other.parent, env=os.environ | {"PYTHONPATH": str(other.parent)}
        ),
        pytest.raises(CovselError, match=r"has covsel-dist 0\.0\.1.*same version"),
    ):
        covsel_dist.run(write(tmp_path), **options)
    with pytest.raises(CovselError, match="Cannot connect"):
        covsel_dist.run(write(tmp_path), **options | {"scheduler": "bogus://127.0.0.1:1"})


def test_a_local_cluster_listens_on_loopback_only(tmp_path):
    write(tmp_path)
    command = [*COVSEL, "run", "study.toml", "--replicates=9000", "--workers=2", "--quiet"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as driver:
        try:
            process = psutil.Process(driver.pid)
            wait_until(lambda: finished(tmp_path / "study.zarr"))
            assert listening(process) == {"127.0.0.1"}
        finally:
            driver.kill()


@pytest.fixture
def queue(tmp_path):
    """Stand-ins for sbatch, squeue and scancel, which run a job here and now."""
    scripts = {
        "sbatch": '[ -e refuse ] && rm refuse && echo "Invalid partition" >&2 && exit 1\n'
        'cat "$1" >job.sh\n'
        "(exec >covsel-jobs/covsel-$BASHPID.err 2>&1; cd /; exec bash $OLDPWD/job.sh) &\n"
        "echo $! | tee -a submitted",
        "squeue": "cat submitted",
        "scancel": 'echo "$1" >>cancelled; kill "$1"',
    }
    for name, script in scripts.items():
        write(tmp_path, f"#!/usr/bin/env bash\n{script}\n", name).chmod(0o755)
    write(tmp_path)
    write(tmp_path, 'system = "slurm"\njobs = 1\nhost = "127.0.0.1"\nwait = 90\n', "queue.toml")
    path = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    return lambda *more: covsel(
        "run", "study.toml", "--cluster=queue.toml", *more, cwd=tmp_path, env=path
    )


def test_queued_jobs_use_tls_are_replaced_and_are_cancelled_at_the_end(queue, clean, tmp_path):
    store, submitted = tmp_path / "study.zarr", tmp_path / "submitted"
    with ThreadPoolExecutor() as pool:
        running = pool.submit(queue)
        job = psutil.Process(int(wait_until(lambda: submitted.exists() and submitted.read_text())))
        wait_until(lambda: computing(job.pid))
        (tmp_path / "refuse").touch()
        job.kill()
        done = running.result()
    assert done.returncode == 0, done.stderr
    assert "Trying again in 2 s, and then less often. It said: Invalid partition" in done.stderr
    assert_same_results(clean, store)
    assert len(submitted.read_text().split()) == 2
    assert " tls://127.0.0.1:" in (tmp_path / "job.sh").read_text()
    assert set((tmp_path / "submitted").read_text().split()) == set(
        (tmp_path / "cancelled").read_text().split()
    )
    assert {path.suffix for path in (tmp_path / "covsel-jobs").iterdir()} == {".err"}  # no keys


def test_the_signal_of_lsfs_run_limit_cancels_the_jobs(queue, tmp_path):
    write(tmp_path, "#!/bin/sh\necho 7 | tee submitted\n", "sbatch")
    write(tmp_path, '#!/bin/sh\necho "$1" >cancelled\n', "scancel")
    command = [*COVSEL, "run", "study.toml", "--cluster=queue.toml"]
    path = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | path) as driver:
        wait_until((tmp_path / "submitted").exists)
        driver.send_signal(signal.SIGUSR2)
    assert (driver.returncode, (tmp_path / "cancelled").read_text()) == (130, "7\n")


def test_jobs_that_are_refused_or_cannot_start_are_explained(queue, tmp_path):
    with (tmp_path / "queue.toml").open("a") as file:
        file.write('python = "/no/such/python"\n')
    done = queue("--wait=1")
    assert done.returncode == 1
    assert "/no/such/python: No such file" in done.stderr
    (tmp_path / "refuse").touch()
    assert queue().stderr == "Error: queue.toml: The queue refused a job: Invalid partition\n"


@pytest.mark.parametrize(
    ("system", "lines"),
    [
        (
            "slurm",
            [
                "#SBATCH --cpus-per-task=8",
                "#SBATCH --mem=8G",
                "#SBATCH -t 01:00:00",
                "#SBATCH -A p1",
            ],
        ),
        ("pbs", ["#PBS -l select=1:ncpus=8:mem=7630MB", "#PBS -l walltime=01:00:00", "#PBS -A p1"]),
        ("sge", ["#$ -pe smp 8", "#$ -l h_vmem=4G", "#$ -l h_rt=01:00:00", "#$ -P p1"]),
        ("lsf", ["#BSUB -n 8", '#BSUB -R "span[hosts=1]"', "#BSUB -W 01:00", '#BSUB -P "p1"']),
    ],
)
def test_the_ready_settings_give_these_job_scripts(tmp_path, system, lines):
    python = "/opt/my python/$(bin)/python"
    added = f'account = "p1"\nprologue = ["module load x"]\npython = "{python}"\n'
    file = write(tmp_path, (READY / f"{system}.toml").read_text() + added)
    script = JobQueue(file).script().strip().splitlines()
    assert {*lines, "module load x"} <= set(script)
    assert shlex.split(script[-1])[:5] == [
        "exec",
        python,
        "-m",
        "distributed.cli.dask_worker",
        "tls://SCHEDULER",
    ]
    assert "--nthreads 8" in script[-1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('queue = "a\\nrm x"', "queue: This should be one word"),
        ('account = "$(id)"', "account: This should be one word"),
        ('directives = ["a\\nb"]', "directives: .*single lines"),
        ('walltime = "1h"', "walltime: .*04:00:00"),
        ("core = 4", "core: .*Did you mean 'cores'"),
        ("cores = 4", "-pe smp 4"),
    ],
)
def test_bad_cluster_settings(tmp_path, line, message):
    with pytest.raises(CovselError, match=message):
        JobQueue(write(tmp_path, f'system = "sge"\njobs = 2\n{line}'))


def test_a_queue_may_be_spelled_in_capitals(tmp_path):
    assert "#SBATCH" in JobQueue(write(tmp_path, 'system = "SLURM"\njobs = 2')).script()
