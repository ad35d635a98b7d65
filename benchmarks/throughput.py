"""The throughput of a run, beside that of the same replicates in a bare process pool.

    python benchmarks/throughput.py [REPLICATES] [WORKERS]

Both sides are timed whole, from a cold start to having all their results, and alternate twice.
The pool computes the same cells with the same code, and neither checks nor stores anything.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from covsel_dist.numerics.threads import available_cores

STUDY, SCENARIO, BATCH = "quick", "mixed-linear-500", 25


class Unobserved:
    def begin(self, cell):
        return True

    def failed(self, cell, error):
        raise error


def compute(task):
    from covsel_dist.engine.replicate import Replicate

    job, block = task
    for column in range(len(block.replicates)):
        replicate = Replicate(job, block, column, Unobserved())
        replicate.draw()
        replicate.analyse()
    return block["estimate"]


def blank_work(study, replicates):
    """By scenario, its job and a block of so many replicates, all pending."""
    from covsel_dist.engine import registration
    from covsel_dist.engine.job import make_job
    from covsel_dist.store.audit import audit
    from covsel_dist.store.block import Block
    from covsel_dist.store.manifest import Manifest

    manifest, work = Manifest(study.document.seed), {}
    registration.enter(study, manifest, dict.fromkeys(study.scenarios, replicates))
    for label, scenario in study.scenarios.items():
        block = Block.blank(label, np.arange(replicates), manifest.sizes)
        audit(block, manifest)
        work[label] = make_job(study, scenario, manifest), block
    return work


def bare_pool(replicates, workers, output):
    from covsel_dist.design.study import load_study

    job, whole = blank_work(load_study(STUDY, [SCENARIO]), replicates)[SCENARIO]
    parts = np.array_split(whole.replicates, -(-replicates // BATCH))
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        estimates = list(pool.imap(compute, ((job, whole.take(part)) for part in parts)))
    np.save(output, np.concatenate(estimates, axis=-1))


def timed(*arguments):
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    start = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], check=True, env=environment)
    return time.perf_counter() - start


def main(replicates=6000, workers=None):
    from covsel_dist import open_results

    workers = workers or available_cores()
    with tempfile.TemporaryDirectory() as scratch:
        folder, ours, theirs = Path(scratch), [], []
        run = [
            "-m",
            "covsel_dist",
            "run",
            STUDY,
            "--quiet",
            f"--scenario={SCENARIO}",
            f"--workers={workers}",
        ]
        timed(*run, "--replicates=2", "--store", folder / "compiled")
        for k in range(2):
            ours.append(timed(*run, f"--replicates={replicates}", "--store", folder / str(k)))
            theirs.append(timed(__file__, "pool", replicates, workers, folder / "pool.npy"))
        stored = open_results(folder / "0")["estimate"].values[0]
        agree = np.array_equal(stored, np.load(folder / "pool.npy"), equal_nan=True)
    print(f"{replicates:,} replicates of {SCENARIO} on {workers} workers")
    for name, seconds in (("covsel run", ours), ("bare pool", theirs)):
        print(f"{name:12}", *(f"{s:6.1f} s" for s in seconds))
    print(f"throughput ratio {sum(theirs) / sum(ours):.3f}; estimates identical: {agree}")
    sys.exit(not agree)


if __name__ == "__main__":
    if sys.argv[1:2] == ["pool"]:
        bare_pool(int(sys.argv[2]), int(sys.argv[3]), sys.argv[4])
    else:
        main(*map(int, sys.argv[1:]))
