"""A million trivial replicates: their rate, the driver's memory and load, and the summary's.

python benchmarks/million.py [REPLICATES]
"""

import contextlib
import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

STUDY = """
seed = 1
replicates = 1
n = 30
estimators.difference = "trivial.py:difference"
covariates.X = "normal(0, 1)"
equations.T = "bernoulli(0.5)"
equations.Y = "T + normal(0, 1)"
"""
TRIVIAL = """
def difference(sample):
    t, y = sample.treatment, sample.outcome
    return y @ t / t.sum() - y @ (1 - t) / (len(t) - t.sum())
"""


def watched(folder, *arguments):
    """Run a command. Returns its seconds, its own CPU seconds, its memory over time, its output."""
    start, memory, cpu = time.perf_counter(), [], 0.0
    command = [sys.executable, "-m", "covsel_dist", *arguments]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as child:
        process = psutil.Process(child.pid)
        while child.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                memory.append(process.memory_info().rss / 1e6)
                cpu = sum(process.cpu_times()[:2])
            time.sleep(0.05)
        output = child.stdout.read()
    if child.returncode:
        sys.exit(f"{' '.join(arguments)} failed")
    return time.perf_counter() - start, cpu, memory, output


def main(replicates=1_000_000):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(STUDY)
        Path(folder, "trivial.py").write_text(TRIVIAL)
        seconds, cpu, memory, _ = watched(
            folder, "run", "study.toml", "--quiet", f"--replicates={replicates}"
        )
        quarters = [
            max(memory[k * len(memory) // 4 : (k + 1) * len(memory) // 4]) for k in range(4)
        ]
        print(f"run: {replicates:,} in {seconds:.0f} s, {replicates / seconds:,.0f} a second")
        print("driver's peak memory by quarter of the run:", *(f"{mb:.0f} MB" for mb in quarters))
        print(f"driver's CPU: {cpu:.1f} s, or {1e6 * cpu / replicates:.0f} µs a replicate")
        seconds, _, memory, output = watched(
            folder, "summary", "study.zarr", "--table=estimation", "--format=csv"
        )
    (row,) = csv.DictReader(output.splitlines())
    print(f"summary: {seconds:.0f} s, peak {max(memory):.0f} MB")
    print(f"bias {float(row['bias']):.5f}, from {int(row['replicates']):,} replicates")
    sys.exit(int(row["replicates"]) != replicates or abs(float(row["bias"])) > 2 / replicates**0.5)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
