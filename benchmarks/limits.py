"""Go just past each stated limit under a cap on memory, and see how work grows at ten times a size.

    python benchmarks/limits.py [refusals] [growth]

The exit status is 1 unless every case ends in a plain error about its limit. Times are CPU times.
It needs Linux.
"""

import gzip
import os
import resource
import subprocess
import sys
import tempfile
import tracemalloc
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from measuring import cpu_seconds, duration

from covsel_dist import Covariates, Sample, run
from covsel_dist.core import Rows
from covsel_dist.core.methods import BUILT_IN, configure
from covsel_dist.design.study import load_study
from covsel_dist.estimation.answers import estimate_effect
from covsel_dist.numerics.threads import use_threads
from covsel_dist.selection.algorithms import select_sets

CAP = 2 * 2**30
NORMAL = "normal(0, 1)"
STUDY = {
    "seed": 1,
    "replicates": 10,
    "n": 100,
    "methods": ["aic"],
    "estimators": ["ipw"],
    "covariates": {"X1..X3": NORMAL},
    "equations": {"T": "bernoulli(expit(X1))", "Y": f"T + X1 + {NORMAL}"},
}
CENSORED = {
    "equations": {"T": "bernoulli(0.5)", "Y": "exponential(exp(X1))"},
    "sampling": {"censoring": "exponential(0.2)"},
}
OWN = """
def one(first):
    return 1.0

def labelled(table):
    return dict.fromkeys(range(201), 1.0)

def talkative(sample):
    return {"estimate": 1.0} | {f"e{k}": 1.0 for k in range(101)}
"""
QUIET = {"workers": 1, "progress": False}
ROLES = "--treatment=t", "--outcome=y"


def table(n: int, p: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p)).round(2)
    t = (x[:, 0] > rng.logistic(size=n)).astype(int)
    return (
        pd.DataFrame(x).add_prefix("x").assign(t=t, y=(t + x[:, 0] + rng.normal(size=n)).round(2))
    )


def cases() -> Iterator[tuple[str, list[str]]]:
    """A part of the message, and the command. Each case's files are written as it comes."""

    def study(**changes: object) -> list[str]:
        content = {key: value for key, value in (STUDY | changes).items() if value is not None}
        Path("study.toml").write_text(tomli_w.dumps(content))
        return ["run", "study.toml"]

    def outcome(equation: str, **changes: object) -> list[str]:
        return study(equations=STUDY["equations"] | {"Y": equation}, **changes)

    def data(text: str, *options: str) -> list[str]:
        Path("data.csv").write_text(text)
        return ["analyze", "data.csv", *ROLES, *options]

    def selecting(method: str, n: int, p: int) -> list[str]:
        return data(table(n, p).to_csv(index=False), f"--method={method}")

    yield "1,000,000 bytes", study(title="x" * 1_000_000)
    yield "2,000", study(grid={"a": list(range(1000)), "b": list(range(1000))})
    yield "10000000", study(replicates=10_000_001)
    yield "10,000,000", study(n=10_000_001)
    yield "200,000,000", study(n=10_000_000, covariates={"X1..X21": NORMAL})
    yield "5,000", study(covariates={"X1..X5001": NORMAL})
    yield "2,000", study(covariates={"X1..X2001": NORMAL}, correlations={"X1..X2001": 0.1})
    yield "250,000", study(covariates={"X1..X1000": NORMAL}, grid={"a": list(range(251))})
    yield "10", study(equations={"T": f"multinomial_logit({'0, ' * 10}0)", "Y": "T + X1"})
    yield "100", study(covariates={"X1": f"multinomial_logit({'0, ' * 100}0)"})
    doubling = {"d0": "X1"} | {f"d{k + 1}": f"d{k} * sin(d{k})" for k in range(25)}
    yield "20,000", outcome("T + d25", definitions=doubling)
    yield "60", outcome("T + " + "sin(" * 61 + "X1" + ")" * 61)
    yield "2,000,000,000", study(replicates=10_000_000, grid={"a": list(range(20))})
    Path("own.py").write_text(OWN)
    aiming = {"own": {"use": "own.py:one", "target": "curve"}}
    yield "200 labels", study(targets={"curve": "own.py:labelled"}, estimators=aiming)
    yield "limit is 200", study(targets={"curve": {"doses": list(range(20_000))}})
    answers = {"use": "own.py:one", "answers": [f"a{k}" for k in range(50_000)]}
    yield "5,000", study(estimators={"own": answers})
    yield "up to 200", study(estimators={"aipw": {"horizon": list(range(1, 202))}}, **CENSORED)
    grouped = {"X1": NORMAL, "G": f"multinomial_logit({'0, ' * 49}0)"}
    crossed = {"horizon": list(range(1, 102)), "by": "G"}
    yield "5,000", study(covariates=grouped, estimators={"aipw": crossed}, **CENSORED)
    grouped["G"] = f"multinomial_logit({'0, ' * 50}0)"
    yield "limit is 50", study(covariates=grouped, estimators={"ipw": {"by": "G"}})
    yield "100 measures", study(measures={f"m{k}": "own.py:one" for k in range(10_000)})
    measures = {f"m{k}": "own.py:one" for k in range(10)}
    yield "2,000,000,000", study(replicates=10_000_000, measures=measures)
    yield "5,000", study(parameters={"b1..b5001": NORMAL})
    yield "200,000,000", study(n=1_000_000, columns={"c1..c198": NORMAL})
    yield "10,000,000", study(sampling={"test_rows": 10_000_001})
    for name in ("ipw", "regression"):
        many = {"covariates": {"X1..X2501": "categorical(0.3, 0.3, 0.4)"}, "methods": []}
        yield "5,000", [*study(estimators=[name], replicates=1, **many), f"--store={name}.zarr"]
    yield "0.001", study(sampling={"chance": "0.0009"})
    yield "200 characters", study(display={"methods": {"aic": "x" * 201}})
    yield "100", study(estimators={"blend": {"chains": 101}})
    yield "limit is 100", [*study(methods=[], estimators=["own.py:talkative"]), "--store=own.zarr"]
    yield "1,024", [*study(), "--workers=1025"]
    Path("queue.toml").write_text('system = "slurm"\njobs = 10001')
    yield "10000", ["check", "study.toml", "--cluster=queue.toml"]
    yield "100,000", [*study(), "--part=1/100001"]
    run(STUDY | {"methods": [], "n": list(range(50, 171)), "replicates": 2}, "many.zarr", **QUIET)
    yield "120", ["plot", "many.zarr", "--kind=zipper", "--output=plot.png"]
    Path("published.csv").write_text("n,bias\n" + "50,0.1\n" * 300_000)
    yield "2,000,000", ["compare", "many.zarr", "published.csv"]
    os.mkdir("ready")
    for k in range(100_001):
        Path(f"ready/{k}.csv").touch()
    ready = {"files": "ready/*.csv", "treatment": "t", "potential": ["y0", "y1"]}
    yield "100,000", study(tables=ready, covariates=None, equations=None, n=None)
    yield "1,000,000", data("t,y,x\n" + "0,1,2\n1,2,3\n" * 500_001)
    population = {"covariates": None, "population": {"file": "data.csv"}}
    yield "1,000,000", study(equations={"T": "bernoulli(0.5)", "Y": "T + x"}, **population)
    yield "10,000", data(table(5, 10_000).to_csv(index=False))
    yield "60,000,000", data(table(1, 998).to_csv(index=False) + ("1," * 999 + "0\n") * 60_000)
    with gzip.open("data.csv.gz", "wb", 1) as packed:
        packed.writelines([b"t,y,x\n", *[b"0" * 999_995 + b",1,2\n"] * 501])
    yield "500", ["analyze", "data.csv.gz", *ROLES]
    yield (
        "500",
        data(table(3000, 1).assign(c=np.arange(3000) % 501).to_csv(index=False), "--unordered=c"),
    )
    small = table(3000, 2)
    content = small.to_csv(index=False).encode()
    with zipfile.ZipFile("data.zip", "w") as archive:
        for k in range(10_001):
            archive.writestr(f"{k}.csv", "t,y")
    yield "10,000", ["analyze", "data.zip", *ROLES]
    for _ in range(6):
        content = gzip.compress(content)
    Path("data.csv.gz").write_bytes(content)
    yield "5 times", ["analyze", "data.csv.gz", *ROLES]
    levels = small.assign(g=small.index % 101).to_csv(index=False)
    yield "100 levels", data(levels, "--unordered=g", "--method=forest")
    yield "limit is 50", data(small.assign(g=small.index % 51).to_csv(), "--by=g", "--unordered=g")
    timed = small.assign(y=np.exp(small["y"]), dead=small.index % 2).to_csv(index=False)
    yield "20 times", data(timed, "--status=dead", *(f"--horizon={k}" for k in range(1, 22)))
    yield "10", data(small.assign(t=small.index % 11).to_csv(index=False))
    yield "1,000", data(small.to_csv(index=False), "--stability=1001")
    yield "1,024", data(small.to_csv(index=False), "--threads=1025")
    yield "50,000", selecting("kernel", 50_001, 2)
    yield "200", selecting("kernel", 300, 201)
    yield "300", selecting("sir", 1000, 301)
    yield "300", selecting("save", 1000, 301)
    yield "slopes", selecting("aic", 2500, 1001)
    yield "25,000", selecting("lasso", 300, 230)
    yield "1,000", selecting("oal", 2500, 1001)
    yield "forest", [*selecting("forest", 400_000, 9), "--set=trees=10000"]


def refusals() -> bool:
    cap, good = partial(resource.setrlimit, resource.RLIMIT_DATA, (CAP, CAP)), True
    for expected, arguments in cases():
        command, before = [sys.executable, "-m", "covsel_dist", *arguments], sum(os.times()[2:4])
        done = subprocess.run(command, capture_output=True, text=True, preexec_fn=cap)
        message = done.stderr.partition("Error: ")[2].strip()
        good &= (
            plain := bool(done.returncode)
            and expected in message
            and "Traceback" not in done.stderr
        )
        seconds = sum(os.times()[2:4]) - before
        shown = message[:130] if plain else f"NOT REFUSED FOR '{expected}': {done.stderr}"
        print(f"  {seconds:4.1f} s  {shown}")
    return good


def works(n: int) -> Iterator[tuple[str, Callable[[], object]]]:
    frame = table(n, 10)
    t, y = frame["t"].to_numpy(), frame["y"].to_numpy()
    x = Covariates(frame.to_numpy()[:, :10], tuple(frame)[:10], ("continuous",) * 10, (0,) * 10)
    for name in sorted(BUILT_IN["selector"].keys() - {"fixed", "kernel"}):
        yield name, partial(select_sets, Rows.of(x, t, y), configure("selector", name))
    sample = Sample(covariates=x, treatment=t, outcome=y)
    for name in BUILT_IN["estimator"]:
        yield name, partial(estimate_effect, configure("estimator", name), sample)

    def drawn(study: dict[str, object]) -> object:
        [scenario] = load_study(study).scenarios.values()
        return scenario.draw(1, 0)

    frame.to_csv("rows.csv", index=False)
    base = {"seed": 1, "replicates": 2, "estimators": ["ipw"]}
    equations = {"T": "bernoulli(expit(x0))", "Y": f"T * x1^2 + x0 + {NORMAL}"}
    population = {"n": 500, "population": {"file": "rows.csv"}, "equations": equations}
    yield "[population], rows of its file", partial(drawn, base | population)
    os.mkdir(f"tables{n}")
    for k in range(n // 50):
        small = frame.sample(200, random_state=k).rename(columns={"y": "y0"})
        small.assign(y1=small["y0"] + 1).to_csv(f"tables{n}/{k}.csv", index=False)
    ready = {"files": f"tables{n}/*.csv", "treatment": "t", "potential": ["y0", "y1"]}
    yield "[tables], one file for 50 rows", partial(drawn, base | {"tables": ready})


def growth() -> bool:
    print("  10 covariates, with 2,000 and with 20,000 rows: time, and peak memory")
    found: dict[str, list[tuple[float, float]]] = {}
    with use_threads(1):
        for n in (2000, 20_000):
            for name, work in works(n):
                seconds = cpu_seconds(work, budget=0)
                tracemalloc.start()
                work()
                found.setdefault(name, []).append(
                    (seconds, tracemalloc.get_traced_memory()[1] / 1e6)
                )
                tracemalloc.stop()
    for name, ((small, little), (large, much)) in sorted(found.items()):
        memory = f"{much:7.1f} MB {much / little:5.1f}×"
        print(f"  {name:32}{duration(large):>9} {large / small:5.1f}× {memory}")
    return True


if __name__ == "__main__":
    parts = {"refusals": refusals, "growth": growth}
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        passed = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(passed))
