"""Time the commands that people wait for, beside an earlier release, and compare the answers.

    git worktree add ../release babf3c6
    python -m venv ../earlier && ../earlier/bin/pip install ../release
    python benchmarks/against_release.py ../earlier/bin/python [PART]...

Times are by the clock, and a command's is the mean of five turns. A first command has an empty
cache of compiled code. The exit status is 1 if an answer of the earlier release is missing or
differs by more than rounding, except where the kernel's search has ended in other sets. To time
AVX2, set NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES=+avx,+avx2,+fma.
"""

import argparse
import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from causaldata import nhefs
from measuring import drawn, saved

import covsel_dist

TURNS = 5
ROUNDING = {"rtol": 1e-10, "atol": 1e-12, "equal_nan": True}
ANALYZE = [
    *("analyze", "../nhefs.csv", "--treatment=qsmk", "--outcome=wt82_71", "--json"),
    "--covariate=sex,race,age,education,smokeintensity,smokeyrs,exercise,active,wt71",
]
SEVEN_FITS = """
import functools, pickle, sys, time
from importlib import import_module
from importlib.util import find_spec
from covsel_dist import Covariates
from covsel_dist.selection.algorithms import select_sets
from covsel_dist.selection.kernel.selector import kernel

selector = functools.partial(kernel, threshold=100, threshold_unit="raw")
while table := pickle.load(sys.stdin.buffer):
    columns = Covariates(**table[0]), *table[1:]
    if find_spec("covsel_dist.core"):  # earlier versions take the columns one by one
        columns = [import_module("covsel_dist.core").Rows.of(*columns)]
    began = time.perf_counter()
    select_sets(*columns, selector)
    print(time.perf_counter() - began, flush=True)
"""


class Version:
    def __init__(self, python: str, folder: Path) -> None:
        self.python, self.folder, self.caches = os.path.abspath(python), folder, 0
        self.printed = b""
        folder.mkdir()

    def seconds(self, *arguments: str, first: bool = False) -> float:
        self.caches += first
        cache = {"NUMBA_CACHE_DIR": str(self.folder / f"cache-{self.caches}")}
        command, began = [self.python, "-m", "covsel_dist", *arguments], time.perf_counter()
        done = subprocess.run(command, cwd=self.folder, env=os.environ | cache, capture_output=True)
        if done.returncode:
            sys.exit(done.stderr.decode())
        self.printed = done.stdout
        return time.perf_counter() - began


def compare(work: str, versions: list[Version], timed: Callable[[Version], float]) -> None:
    turns = np.array([[timed(version) for version in versions] for _ in range(TURNS)])
    show(work, *turns.mean(axis=0))
    print("  turn by turn:", ", ".join(f"{before / now:.2f}×" for before, now in turns))


def show(work: str, before: float, now: float) -> None:
    print(f"{work}: {now:.3g} s against {before:.3g} s: {before / now:.2f}×")


def same_results(versions: list[Version], store: str) -> bool:
    before, now = (covsel_dist.open_results(version.folder / store) for version in versions)
    now = now.sel({axis: before[axis].values for axis in ("method", "set", "estimator")})
    names = "estimate", "se", "selected", "status", "unconfounded", "true_effect"
    moved = (before["selected"] != now["selected"]).any(["set", "covariate"])
    moved &= moved["method"] == "kernel"
    pairs = {x: (before[x].where(~moved), now[x].where(~moved)) for x in names}
    differing = [x for x, pair in pairs.items() if not np.allclose(*pair, **ROUNDING)]
    if moved.any():
        count = before["selection_seconds"].sel({"method": "kernel"}).count().item()
        print(f"  the kernel has another set in {moved.sum().item()} of {count} replicates")
    print(f"  {before['estimate'].count().item():,} estimates; differing: {differing or 'nothing'}")
    return not differing


def analyze(versions: list[Version]) -> bool:
    compare("first analyze", versions, lambda v: v.seconds(*ANALYZE, first=True))
    compare("warm analyze", versions, lambda v: v.seconds(*ANALYZE))
    before, now = (
        {(row["set"], row["estimator"]): (row["estimate"], row["se"]) for row in found["estimates"]}
        for found in (json.loads(version.printed) for version in versions)
    )
    differing = [
        key
        for key, old in before.items()
        if key not in now or not np.allclose(*np.array([old, now[key]], float), **ROUNDING)
    ]
    print(f"  {len(before)} estimates; differing: {differing or 'nothing'}")
    return not differing


def quick(versions: list[Version]) -> bool:
    def first(version: Version) -> float:
        shutil.rmtree(version.folder / "quick.zarr", ignore_errors=True)
        return version.seconds("run", "quick", first=True)

    compare("first run quick", versions, first)
    compare("run quick, nothing to do", versions, lambda v: v.seconds("run", "quick"))
    report = "report", "quick.zarr", "--output=quick.html"
    compare("report on quick", versions, lambda v: v.seconds(*report))
    return same_results(versions, "quick.zarr")


def study(name: str, replicates: int) -> Callable[[list[Version]], bool]:
    def part(versions: list[Version]) -> bool:
        def timed(version: Version, count: int = replicates) -> float:
            shutil.rmtree(version.folder / f"{name}.zarr", ignore_errors=True)
            return version.seconds("run", name, "--quiet", f"--replicates={count}")

        for version in versions:
            timed(version, 1)  # to compile
        work = f"run {name}, {replicates} replicates"
        compare(work, versions, timed)
        return same_results(versions, f"{name}.zarr")

    return part


def kernel(versions: list[Version]) -> bool:
    """These take milliseconds, so the versions can take turns table by table."""
    tables = {"the saved table": [saved("mixed-linear-500")] * 100}
    tables["40 fresh tables"] = [drawn("mixed-linear-500", seed) for seed in range(40)] * 3
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        fitters = [
            stack.enter_context(
                subprocess.Popen([v.python, "-c", SEVEN_FITS], cwd=v.folder, **pipes)
            )
            for v in versions
        ]
        for fitter in fitters:
            stack.callback(pickle.dump, None, fitter.stdin)
        for name, some in tables.items():
            turns = [
                [_seven_fits(fitter, table) for fitter in fitters] for table in [some[0], *some]
            ]
            show(f"seven kernel fits, {name}", *np.mean(turns[1:], axis=0))  # the first compiles
    return True


def _seven_fits(fitter: subprocess.Popen, table: tuple) -> float:
    fitter.stdin.write(pickle.dumps((vars(table[0]), *table[1:])))
    return float(fitter.stdout.readline())


PARTS = {"analyze": analyze, "quick": quick, "kernel": kernel, "paper": study("paper", 40)}
PARTS["beyond"] = study("beyond", 20)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", help="the interpreter that has the earlier release")
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as scratch:
        nhefs.load_pandas().data.to_csv(Path(scratch, "nhefs.csv"), index=False)
        pythons = {"before": args.python, "now": sys.executable}
        versions = [Version(python, Path(scratch, name)) for name, python in pythons.items()]
        agreed = [PARTS[name](versions) for name in args.parts or PARTS]
    return not all(agreed)


if __name__ == "__main__":
    sys.exit(main())
