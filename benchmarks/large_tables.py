"""Time `covsel analyze` on long tables with 50 covariates, beside grf and DoubleML.

    python benchmarks/large_tables.py [--rows N]... [--outcome binary] [--release PYTHON]

Each figure is that of a whole command in a new process, which reads the CSV file. Ours has default
options, writes the HTML report, and finds its compiled code cached. grf fits its default causal
forest, and DoubleML its interactive model with scikit-learn's histogram boosting. Each peer gives
one estimate, and is stopped when it has used up its CPU time. This needs Linux or macOS.
"""

import argparse
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

GRF = """
given <- commandArgs(TRUE)
frame <- read.csv(given[1])
x <- model.matrix(~ . - 1, frame[setdiff(names(frame), c("treated", "outcome"))])
threads <- as.integer(given[2])
forest <- grf::causal_forest(x, frame$outcome, frame$treated, num.threads = threads, seed = 1)
found <- grf::average_treatment_effect(forest)
cat(sprintf('{"recommended": {"estimate": %g, "se": %g}}', found[1], found[2]))
"""
DOUBLE_ML = """
import json, sys
import doubleml, numpy, pandas, threadpoolctl
from sklearn.ensemble import HistGradientBoostingClassifier as Classifier
from sklearn.ensemble import HistGradientBoostingRegressor as Regressor
numpy.random.seed(1)
threadpoolctl.threadpool_limits(int(sys.argv[2]))
frame = pandas.get_dummies(pandas.read_csv(sys.argv[1]), dtype=float)
means = Classifier() if frame["outcome"].nunique() == 2 else Regressor()
data = doubleml.DoubleMLData(frame, "outcome", "treated")
fit = doubleml.DoubleMLIRM(data, means, Classifier()).fit()
print(json.dumps({"recommended": {"estimate": fit.coef[0], "se": fit.se[0]}}))
"""


def simulate(rows: int, binary: bool, seed: int = 0) -> tuple[pd.DataFrame, float]:
    """The table, and the effect averaged over its rows.

    It has 30 measurements, five of them skewed, 12 flags, four counts and four categories. The
    outcome has curves, a step and products, and the effect varies.
    """
    rng = np.random.default_rng([rows, seed])
    family = rng.normal(size=rows)  # what makes the covariates correlated

    def latent() -> np.ndarray:
        return 0.5 * family + np.sqrt(0.75) * rng.normal(size=rows)

    x = {f"measure{k}": latent().round(8) for k in range(1, 26)}
    x |= {f"amount{k}": np.exp(0.7 * latent()).round(8) for k in range(1, 6)}
    x |= {f"flag{k + 1}": (latent() > k / 8 - 0.3).astype(int) for k in range(12)}
    x |= {f"count{k}": rng.poisson(np.exp(0.4 * latent() + 0.7)) for k in range(1, 5)}
    for k, levels in enumerate((3, 4, 5, 8), start=1):
        codes = np.digitize(latent(), np.linspace(-1, 1, levels - 1))
        x[f"group{k}"] = np.array(list("ABCDEFGH"))[codes]
    a, b, c, d, e = (x[f"measure{k}"] for k in range(1, 6))
    shared = 0.5 * a + 0.4 * np.log(x["amount1"]) + 0.5 * x["flag1"] - 0.5 * (x["group2"] == "B")
    odds = shared - 0.4 * np.abs(b) + 0.3 * d * x["flag2"] + 0.4 * x["measure6"] - 0.4
    treated = rng.random(rows) < expit(odds)
    untreated = shared + np.sin(1.5 * b) + 0.3 * c**2 + 0.5 * d * e + 0.6 * (x["measure7"] > 0.5)
    untreated += 0.1 * x["count1"] + 0.4 * x["flag3"] - 1.8
    means = np.array([untreated, untreated + 0.5 + 0.3 * a + 0.4 * x["flag2"]])
    means = expit(means) if binary else means
    own = np.where(treated, means[1], means[0])
    outcome = (rng.random(rows) < own).astype(int) if binary else rng.normal(own).round(8)
    frame = pd.DataFrame(x).assign(treated=treated.astype(int), outcome=outcome)
    return frame, float(np.mean(means[1] - means[0]))


def measure(command: list[object], limit: int | None = None) -> list[str]:
    """Seconds on the clock and of CPU, peak memory in MB, and the estimate."""

    def restrict() -> None:
        if limit:
            resource.setrlimit(resource.RLIMIT_CPU, (limit, limit + 5))
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    began, words = time.perf_counter(), list(map(str, command))
    # From elsewhere, so that a release does not import the checkout in place of itself.
    with subprocess.Popen(
        words, stdout=subprocess.PIPE, cwd=tempfile.gettempdir(), preexec_fn=restrict
    ) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    clock, code = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
    answer = "stopped at the limit" if code == -signal.SIGXCPU else "failed"
    if not code:
        answer = "{estimate:.4f} ({se:.4f})".format(**json.loads(output)["recommended"])
    megabytes = usage.ru_maxrss / 1e6 * (1 if sys.platform == "darwin" else 1024)
    return [f"{clock:.1f}", f"{usage.ru_utime + usage.ru_stime:.1f}", f"{megabytes:,.0f}", answer]


def write(path: Path, rows: int, binary: bool) -> float:
    frame, truth = simulate(rows, binary)
    frame.to_csv(path, index=False)
    return truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--rows", type=int, action="append", help="default: 10000, 100000 and 1000000")
    add("--outcome", choices=["continuous", "binary"], default="continuous")
    add("--threads", type=int, default=2, help="for every tool")
    add("--release", metavar="PYTHON", help="a Python that has an earlier release, to run it too")
    add("--doubleml", metavar="PYTHON", default=sys.executable, help="a Python that has DoubleML")
    add("--limit", type=int, default=1800, metavar="SECONDS", help="of CPU time, for each peer")
    add("--skip", choices=["covsel", "grf", "DoubleML"], action="append", default=[])
    given = parser.parse_args()
    binary = given.outcome == "binary"
    print("| Rows | Tool | Seconds | CPU seconds | Peak MB | Estimate (SE) | Truth |")
    print("|---:|---|---:|---:|---:|---:|---:|")
    # A command's peak memory starts from that of its parent, so another process makes the tables.
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1) as maker:
        path = Path(folder, "table.csv")
        analyze = ["-m", "covsel_dist", "analyze", path, "--treatment", "treated", "--json"]
        analyze += ["--outcome", "outcome", "--threads", given.threads]
        analyze += ["--output", Path(folder, "report.html")]
        ours = {"covsel": [sys.executable, *analyze]}
        ours |= {"earlier release": [given.release, *analyze]} if given.release else {}
        peers = {
            "DoubleML": [given.doubleml, "-c", DOUBLE_ML, path, given.threads],
            "grf": ["Rscript", "-e", GRF.strip().replace("\n", "; "), path, given.threads],
        }
        maker.submit(write, path, 1200, binary).result()
        tools = {name: x for name, x in (ours | peers).items() if name not in given.skip}
        for name in tools.keys() & ours:  # fills the cache of compiled code
            measure([*tools[name], "--quiet"])
        for rows in given.rows or [10_000, 100_000, 1_000_000]:
            truth = maker.submit(write, path, rows, binary).result()
            for name, command in tools.items():
                figures = measure(command, given.limit if name in peers else None)
                print(f"| {rows:,} | {name} | {' | '.join(figures)} | {truth:.4f} |", flush=True)


if __name__ == "__main__":
    main()
