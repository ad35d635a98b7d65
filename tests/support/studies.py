"""Small studies, and ways to run and compare them."""

import ast
import contextlib
import os
import re
import sys
import time

import numpy as np
import psutil
import xarray as xr

import covsel_dist
from support import forks

SMALL = """
seed = 3
replicates = 12
methods = ["sir"]
estimators = ["ipw"]

[grid]
n = 60
slope = [1, 2]

[covariates]
"X1..X3" = "normal(0, 1)"

[equations]
T = "bernoulli(expit(0.5 * X1))"
Y = "T + slope * X1 + X2 + normal(0, 1)"
"""
# An estimator that dawdles while there is a file "slowly" beside it.
SLOW = """
import os, pathlib, time

def mean(sample):
    if os.path.exists(pathlib.Path(__file__).with_name("slowly")):
        time.sleep(0.1)
    return sample.outcome.mean()
"""
COVSEL = [sys.executable, "-m", "covsel_dist"]
TIMES = ["seconds", "selection_seconds"]


def tiny(**changes):
    """A study as a dict."""
    study = {
        "seed": 1,
        "replicates": 4,
        "n": 40,
        "methods": ["oracle"],
        "covariates": {"X1..X3": "normal(0, 1)"},
        "equations": {"T": "bernoulli(expit(X1))", "Y": "T + X1 + X2 + normal(0, 1)"},
    }
    return {key: value for key, value in (study | changes).items() if value is not None}


def write(folder, text=SMALL, name="study.toml"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def covsel(*arguments, cwd=None, env=None):
    return forks.run([*COVSEL, *map(str, arguments)], cwd, os.environ | (env or {}), timeout=300)


def plain(store):
    """The store as anyone sees it, with none of our code."""
    return xr.open_zarr(store, consolidated=False, chunks=None).load()


def assert_same_results(first, second):
    """Bit for bit and label by label, but for the times taken."""
    first, second = (plain(x) if not isinstance(x, xr.Dataset) else x for x in (first, second))
    assert dict(first.sizes) == dict(second.sizes)
    second = second.sel({axis: first[axis].values.tolist() for axis in first.dims})
    assert set(first.variables) == set(second.variables)
    for name in first.variables:
        mine, theirs = first[name].values, second[name].values
        if name in TIMES:
            np.testing.assert_array_equal(np.isnan(mine), np.isnan(theirs), name)
        elif mine.dtype.kind in "fi":
            assert mine.tobytes() == theirs.tobytes(), name
        else:
            assert mine.tolist() == theirs.tolist(), name


def contents(folder):
    """Without the writer's lock and lease."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {x.relative_to(folder): x.read_bytes() for x in files if not x.match("lease-*")}


def children(pid):
    try:
        return psutil.Process(pid).children()
    except psutil.NoSuchProcess:
        return []


def computing(pid):
    """A process's children that run methods. Libraries start others while they are imported."""
    found = []
    for child in children(pid):
        with contextlib.suppress(psutil.NoSuchProcess):
            if "engine.child" in " ".join(child.cmdline()):
                found.append(child)
    return found


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    spent = time.process_time()
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        # A costly look must leave the core to what is waited for.
        time.sleep(min(0.005 + 4 * (time.process_time() - spent), 0.5))
        spent = time.process_time()
    return value


def run(study, store, **options):
    """On one worker, and quietly."""
    return covsel_dist.run(study, store, **{"workers": 1, "progress": False} | options)


def advised(message, keyword):
    """The value that a message suggests for a keyword argument."""
    return ast.literal_eval(re.search(rf"{keyword}=(\[.*?\]|\w+)", str(message))[1])
