"""Kill runs at random moments, resume them, and compare the store with a clean run's.

    cd tests && python -m support.kills [KILLS] [SEED]

Each round grows a store through three studies. A kill is aimed at the driver or at a worker's
process, at a random time after the driver starts, begins growth, starts workers or writes results.
"""

import contextlib
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
from collections import Counter
from pathlib import Path

import psutil

import covsel_dist
from covsel_dist.cli import main
from support.studies import SMALL, assert_same_results, children, computing, wait_until, write

STAGES = [
    (SMALL.replace("[1, 2]", "[1]").replace('estimators = ["ipw"]', ""), 0.3),
    (SMALL, 0.6),
    (SMALL.replace('"sir"', '"sir", "oracle"').replace('"ipw"', '"ipw", "match_ps"'), 1.0),
]
# Whom, with what, and the moment that the delay is counted from.
BLOWS = [
    ("driver", signal.SIGKILL, "growth"),
    ("driver", signal.SIGKILL, "computing"),
    ("worker", signal.SIGKILL, "computing"),
    ("driver", signal.SIGINT, "computing"),
    ("driver", signal.SIGKILL, "writing"),
    ("driver", signal.SIGTERM, "growth"),
    ("driver", signal.SIGTERM, "computing"),
    ("driver", signal.SIGKILL, "start"),
]
DELAYS = {"start": 0.3, "growth": 0.15, "computing": 3.5, "writing": 0.01}


# Drivers are forked from a server that has done the imports, which are most of a short run.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    ["covsel_dist.engine.driver", "covsel_dist.estimation.matching", "scipy.stats"]
)


def drive(folder, *options):
    os.chdir(folder)
    os.dup2(os.open("errors.txt", os.O_WRONLY), 2)
    sys.argv = ["covsel", "run", "study.toml", "--quiet", *options]
    main()


def stamp(path):
    return path.stat().st_mtime_ns if path.exists() else None


def attempt(folder, replicates, blow, rng):
    """Run once. Returns whether the blow landed, and whether the run finished."""
    target, number, moment = blow
    store = folder / "study.zarr"
    (folder / "errors.txt").write_text("")
    options = f"--replicates={replicates}", f"--workers={rng.choice([1, 1, 2])}"
    manifest = stamp(store / "zarr.json")
    driver = FORKS.Process(target=drive, args=(folder, *options))
    driver.start()
    try:
        if moment == "growth":
            wait_until(lambda: not driver.is_alive() or stamp(store / "zarr.json") != manifest)
        elif moment != "start":
            wait_until(lambda: not driver.is_alive() or computing(driver.pid))
        if moment == "writing":
            before = stamp(store / "selected")
            wait_until(lambda: not driver.is_alive() or stamp(store / "selected") != before)
        driver.join(rng.uniform(0, DELAYS[moment]))
        workers, landed = computing(driver.pid), False
        started = {*workers, *children(driver.pid)}
        if driver.is_alive() and (workers or target == "driver"):
            with contextlib.suppress(ProcessLookupError):
                os.kill(workers[0].pid if target == "worker" else driver.pid, number)
                landed = True
        driver.join(300)
    finally:
        driver.kill()
    errors = (folder / "errors.txt").read_text()
    assert "Traceback" not in errors, errors
    assert driver.exitcode == 0 or (landed and target == "driver"), errors
    wait_until(lambda: not any(map(is_alive, started)), seconds=20)
    if (store / "zarr.json").exists():
        assert covsel_dist.status(store)["damaged"].sum() == 0
    return landed, driver.exitcode == 0


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def torture(folder, kills, seed, replicates):
    rng, landed = random.Random(seed), Counter()
    study = write(folder, STAGES[-1][0])
    covsel_dist.run(study, folder / "clean.zarr", replicates=replicates, workers=1, progress=False)
    while landed.total() < kills:
        shutil.rmtree(folder / "study.zarr", ignore_errors=True)
        for text, share in STAGES:
            write(folder, text)
            for _ in range(2 if kills < 10 else 4):
                blow = BLOWS[landed.total() % len(BLOWS)]
                hit, finished = attempt(folder, int(share * replicates), blow, rng)
                landed[blow] += hit
                if finished:
                    break
        covsel_dist.run(study, folder / "study.zarr", replicates=replicates, progress=False)
        assert_same_results(folder / "clean.zarr", folder / "study.zarr")
        print(f"{landed.total()} kills, no difference", flush=True)
    return landed


if __name__ == "__main__":
    kills, seed = (int(x) for x in [*sys.argv[1:], *["200", "1"][len(sys.argv) - 1 :]])
    with tempfile.TemporaryDirectory() as scratch:
        for (target, number, moment), count in torture(Path(scratch), kills, seed, 1100).items():
            print(f"{count:4} {number.name} to the {target} during {moment}")
