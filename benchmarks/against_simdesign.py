"""What the framework itself costs, on a study whose methods take next to no time.

    python benchmarks/against_simdesign.py [--replicates 4000] [--workers 2] [--earlier PYTHON]

The folder simdesign/ has the study three times: for SimDesign, with the same R functions, and with
equations and built-in estimators. Each command is timed whole, start-up included, by the clock and
by the CPU time of all its processes. `--earlier` is the Python of an earlier release, installed as
against_release.py describes, which then also runs each study and is the peer for a run of one
replicate. The exit status is 1 if the tools' mean estimates disagree. It needs Linux.
"""

import argparse
import ctypes
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

import covsel_dist

SCENARIOS = 4
STARTS = 5  # turns at the run of one replicate
PR_SET_CHILD_SUBREAPER = 36
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Times(NamedTuple):
    cpu: float
    wall: float


def timed(command: list[str], folder: Path) -> tuple[Times, str]:
    """A command's times, and what it printed."""
    before, began = children_seconds(), time.perf_counter()
    done = subprocess.run(
        command, cwd=folder, env=os.environ | ONE_THREAD, capture_output=True, text=True
    )
    wall = time.perf_counter() - began
    if done.returncode:
        sys.exit(done.stderr)
    with suppress(ChildProcessError):  # only a process that has been waited for is counted
        while True:
            os.wait()
    return Times(children_seconds() - before, wall), done.stdout


def children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run(python: str, study: str, folder: Path, *options: str) -> Times:
    shutil.rmtree(folder / f"{study}.zarr", ignore_errors=True)
    return timed([python, "-m", "covsel_dist", "run", f"{study}.toml", *options], folder)[0]


def median(turns: list[Times]) -> Times:
    return Times(*map(statistics.median, zip(*turns, strict=True)))


def show(work: str, ours: Times, peers: dict[str, Times]) -> None:
    print(f"{work}: {ours.cpu:.2f} s of CPU time, {ours.wall:.2f} s by the clock")
    for name, peer in peers.items():
        print(
            f"  {name}: {peer.cpu:.2f} s and {peer.wall:.2f} s, which is "
            f"{peer.cpu / ours.cpu:.2f} and {peer.wall / ours.wall:.2f} times as long"
        )


def agrees(store: Path, means: list[str]) -> bool:
    """The tools draw other tables, so their means differ by the Monte Carlo error of each."""
    estimates = covsel_dist.open_results(store)["estimate"].sel({"method": "none", "set": "X"})
    over = "scenario", "replicate"
    error = np.sqrt(2 * estimates.var(over) / estimates.count(over))
    return bool((abs(estimates.mean(over) - np.array(means, float)) < 4 * error).all())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=4000, help="in each of four scenarios")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--earlier", type=os.path.abspath, metavar="PYTHON")
    given = parser.parse_args()
    earlier = {"the earlier release": given.earlier} if given.earlier else {}
    workers, count = f"--workers={given.workers}", given.replicates
    # Both tools leave processes of R to end after their parents. This one then inherits them.
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)

    with tempfile.TemporaryDirectory() as temporary:
        folder = shutil.copytree(Path(__file__).with_name("simdesign"), Path(temporary, "study"))
        one = "equations", folder, workers, "--replicates=1", "--scenario=confounding=0.5-200"
        pythons = {"ours": sys.executable} | earlier
        # The first turn may have to compile, and is left out.
        turns = [{name: run(x, *one) for name, x in pythons.items()} for _ in range(1 + STARTS)]
        starts = {name: median([turn[name] for turn in turns[1:]]) for name in pythons}
        show("One replicate", starts.pop("ours"), starts)

        peer, printed = timed(["Rscript", "peer.R", str(count), str(given.workers)], folder)
        version, *means = printed.split()[-3:]
        agreed = True
        for study in ("functions", "equations"):
            options = study, folder, workers, f"--replicates={count}"
            peers = {name: run(python, *options) for name, python in earlier.items()}
            work = f"{SCENARIOS * count:,} replicates of {study}.toml"
            show(work, run(sys.executable, *options), {f"SimDesign {version}": peer} | peers)
            if not agrees(folder / f"{study}.zarr", means):
                agreed = False
                print(f"  DISAGREE with SimDesign's mean estimates, {' and '.join(means)}")
    return int(not agreed)


if __name__ == "__main__":
    sys.exit(main())
