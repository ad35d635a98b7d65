"""Kill runs at random moments, resume them, and compare the store with a clean run's.

    python tests/kills.py [KILLS] [SEED]

Each round grows a store through three studies. A kill is aimed at the driver or at a worker's
process, at a moment counted from the driver's start, from its first write, or from its workers'.
"""

import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil
from studies import COVSEL, SMALL, assert_same_results, write

import covsel_dist

STAGES = [
    (SMALL.replace("[1, 2]", "[1]").replace('estimators = ["ipw"]', ""), 0.3),
    (SMALL, 0.6),
    (SMALL.replace('["sir"]', '["sir", "oracle"]').replace('["ipw"]', '["ipw", "match_ps"]'), 1.0),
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
    ("driver", signal.SIGINT, "start"),
]
DELAYS = {"start": 2.0, "growth": 0.15, "computing": 2.5, "writing": 0.01}


def stamp(path):
    return path.stat().st_mtime_ns if path.exists() else None


def attempt(folder, replicates, blow, rng):
    """Run once. Returns whether the blow landed, and whether the run finished."""
    target, number, moment = blow
    store, workers = folder / "study.zarr", rng.choice([1, 2])
    watched = store / ("zarr.json" if moment == "growth" else "selected")
    before = stamp(watched)
    command = [
        *COVSEL,
        "run",
        "study.toml",
        "--quiet",
        f"--replicates={replicates}",
        f"--workers={workers}",
    ]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as driver:
        process = psutil.Process(driver.pid)
        while driver.poll() is None and moment != "start":
            if moment == "growth" and stamp(watched) != before:
                break
            if moment != "growth" and process.children():
                if moment == "computing":
                    break
                before, moment = stamp(watched), "growth"
            time.sleep(0.002)
        time.sleep(rng.uniform(0, DELAYS[blow[2]]))
        children = process.children() if driver.poll() is None else []
        victims = children[:1] if target == "worker" else [process] * (driver.poll() is None)
        landed = False
        for victim in victims:
            try:
                victim.send_signal(number)
                landed = True
            except psutil.NoSuchProcess:
                pass
        errors = driver.communicate(timeout=300)[1]
    assert "Traceback" not in errors or blow[2] == "start", errors
    assert driver.returncode == 0 or (landed and target == "driver"), errors
    alive = psutil.wait_procs(children, timeout=10)[1]
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive), "workers were left"
    if (store / "zarr.json").exists():
        assert covsel_dist.status(store)["damaged"].sum() == 0
    return landed, driver.returncode == 0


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
        for (target, number, moment), count in torture(Path(scratch), kills, seed, 1500).items():
            print(f"{count:4} {number.name} to the {target} during {moment}")
