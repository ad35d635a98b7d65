"""Tables to measure on, clocks, and the way to the peers in R."""

import functools
import json
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from covsel_dist.core.records import SelectorRecord
from covsel_dist.core.rows import Array, Covariates, Rows
from covsel_dist.core.step import Selection, Step
from covsel_dist.design.scenario import Scenario
from covsel_dist.design.study import load_study
from covsel_dist.selection.algorithms import select_sets

DATA = Path(__file__).parents[1] / "tests" / "data"

Answer = dict[str, Any]


class Skipped(Exception):
    """A peer is not installed."""


class Table(NamedTuple):
    covariates: Covariates
    treatment: Array
    outcome: Array


def saved(name: str) -> Table:
    frame = pd.read_csv(DATA / f"{name}.csv")
    treatment, outcome = frame.pop("T").to_numpy(int), frame.pop("Y").to_numpy(float)
    levels = tuple(2 if count == 2 else 0 for count in frame.nunique())
    kinds = tuple("unordered" if count else "continuous" for count in levels)
    return Table(Covariates(frame.to_numpy(float), tuple(frame), kinds, levels), treatment, outcome)


def drawn(name: str, seed: int, n: int | None = None, study: str = "paper") -> Table:
    """A fresh table from a scenario of a bundled study."""
    scenario = _scenario(study, name)
    data = scenario.source.draw(n or scenario.n, np.random.default_rng(seed))
    return Table(data.covariates, data.treatment, data.outcome)


def steps_of(table: Table, selector: Callable[[Step], Selection]) -> list[tuple[Step, Selection]]:
    """Each question that the two algorithms ask of this selector, and its answer."""
    asked = []

    @SelectorRecord()
    def recording(step: Step) -> Selection:
        asked.append((step, selector(step)))
        return asked[-1][1]

    select_sets(Rows.of(*table), recording)
    return asked


def cpu_seconds(work: Callable[[], Any], budget: float = 0.5) -> float:
    """The median time of as many runs as fit the budget, after one that loads compiled code."""
    work()
    times: list[float] = []
    while sum(times) < budget or len(times) < 3:
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return statistics.median(times)


def duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.3g} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.3g} µs"


def in_r(
    task: str, packages: list[str], tables: list[Table], **settings: str
) -> tuple[str, list[Answer]]:
    """The peer's name and version, and its answer on each table."""
    if not shutil.which("Rscript"):
        raise Skipped("R is not installed")
    for package in ["jsonlite", *packages]:
        probe = f"quit(status = !nzchar(system.file(package = '{package}')))"
        if subprocess.run(["Rscript", "-e", probe], check=False).returncode:
            raise Skipped(f"the R package {package} is not installed")
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{k}.csv" for k in range(len(tables))]
        for path, table in zip(paths, tables, strict=True):
            frame = table.covariates.to_frame().assign(T=table.treatment, Y=table.outcome)
            frame.to_csv(path, index=False)
        job, answer = Path(folder, "job.json"), Path(folder, "answer.json")
        content = {"task": task, "packages": packages, "tables": paths, "settings": settings}
        job.write_text(json.dumps(content))
        done = subprocess.run(
            ["Rscript", Path(__file__).with_name("peers.R"), job, answer],
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
            check=False,
        )
        if done.returncode:
            raise RuntimeError(f"R failed:\n{done.stderr}")
        printed = json.loads(answer.read_text())
    return printed["peer"], printed["answers"]


def report(work: str, ours: float, peer: str, theirs: float, check: str, agree: bool) -> bool:
    print(
        f"  {work}: {duration(ours)} against {duration(theirs)} for {peer}: {theirs / ours:,.0f}×"
    )
    print(f"    {'agree' if agree else 'DISAGREE'}: {check}")
    return bool(agree)


@functools.cache
def _scenario(study: str, name: str) -> Scenario:
    return load_study(study, [name]).scenarios[name]
