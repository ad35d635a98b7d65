"""A million trivial replicates: their rate, the driver's memory and load, and the summary's.

    python benchmarks/million.py [REPLICATES]

The store is then split into 1,000 parts, which are merged again.
"""

import contextlib
import csv
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from covsel_dist import open_results
from covsel_dist.store.arrays import ResultArrays
from covsel_dist.store.block import Block
from covsel_dist.store.location import locate
from covsel_dist.store.manifest import read_manifest
from covsel_dist.store.part import Part
from covsel_dist.store.writer import open_writer

STUDY = """
seed = 1
replicates = 1
n = 30
estimators.difference = "trivial.py:difference"
covariates.X = "normal(0, 1)"
equations.T = "bernoulli(0.5)"
equations.Y = "T + normal(0, 1)"
"""
PARTS = 1000
TRIVIAL = """
def difference(sample):
    t, y = sample.treatment, sample.outcome
    return y @ t / t.sum() - y @ (1 - t) / (len(t) - t.sum())
"""


def watched(folder, *arguments):
    """Run a command. Returns its output, and samples of the time, its own CPU time and its MB."""
    start, samples = time.perf_counter(), []
    command = [sys.executable, "-m", "covsel_dist", *arguments]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as child:
        process = psutil.Process(child.pid)
        while child.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                cpu, memory = sum(process.cpu_times()[:2]), process.memory_info().rss / 1e6
                samples.append((time.perf_counter() - start, cpu, memory))
            time.sleep(0.05)
        output = child.stdout.read()
    if child.returncode:
        sys.exit(f"{' '.join(arguments)} failed")
    return output, *np.transpose(samples)


def split(folder):
    """The stores that runs with --part would leave, without the time to start each."""
    store = locate(Path(folder, "study.zarr"))
    manifest = read_manifest(store)
    arrays, (scenario,) = ResultArrays(store, manifest), manifest.scenarios
    whole = Block.blank(scenario, np.arange(manifest.replicates), manifest.sizes)
    for _, start in arrays.blocks():
        whole.put(arrays.read(scenario, start)[0])
    for part in (Part(k + 1, PARTS) for k in range(PARTS)):
        with open_writer(Path(folder, part.store_name("study"))) as writer:
            writer.commit(replace(manifest, part=part, chunks={}))
            own = ResultArrays(writer.store, writer.manifest)
            for _, start in own.blocks():
                writer.put(whole.take(own.replicates(scenario, start)))
            writer.flush()


def merged_parts(folder):
    split(folder)
    _, clock, _, memory = watched(folder, "merge", "study.part-*", "--store=merged.zarr", "--quiet")
    first, second = (
        open_results(Path(folder, x))["estimate"] for x in ("study.zarr", "merged.zarr")
    )
    same = first.equals(second)
    print(f"merge of {PARTS:,} parts: {clock[-1]:.0f} s, peak {memory.max():.0f} MB; equal: {same}")
    return same


def main(replicates=1_000_000):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(STUDY)
        Path(folder, "trivial.py").write_text(TRIVIAL)
        _, clock, cpu, memory = watched(
            folder, "run", "study.toml", "--quiet", f"--replicates={replicates}"
        )
        quarters = [f"{part.max():.0f} MB" for part in np.array_split(memory, 4)]
        print(f"run: {replicates:,} in {clock[-1]:.0f} s, {replicates / clock[-1]:,.0f} a second")
        print("driver's peak memory by quarter of the run:", *quarters)
        per_replicate = cpu[-1] / replicates
        print(f"driver's CPU: {cpu[-1]:.1f} s, or {1e6 * per_replicate:.0f} µs a replicate")
        output, clock, _, memory = watched(
            folder, "summary", "study.zarr", "--table=estimation", "--format=csv"
        )
        (row,) = csv.DictReader(output.splitlines())
        print(f"summary: {clock[-1]:.0f} s, peak {memory.max():.0f} MB")
        print(f"bias {float(row['bias']):.5f}, from {int(row['replicates']):,} replicates")
        same = merged_parts(folder)
    unbiased = abs(float(row["bias"])) < 2 / replicates**0.5
    sys.exit(not (same and unbiased and int(row["replicates"]) == replicates))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
