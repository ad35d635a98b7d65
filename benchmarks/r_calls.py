"""What it costs to call an R function, beyond the function's own work.

    python benchmarks/r_calls.py

Each function does next to nothing on a table of 500 rows and 10 covariates, and is called as a
worker calls it: alone and, but for a selector, in a group. The peer is a Python function that does
the same. The exit status is 1 if the median call takes over 5 ms by the clock, so run it on an idle
machine.
"""

import copy
import math
import statistics
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from measuring import duration, saved

from covsel_dist import Sample, Step
from covsel_dist.plugins.function import UserFunction
from covsel_dist.plugins.loading import Loader

MOST_SECONDS = 0.005
GROUP = 32
CODE = {
    "mine.R": """
selector <- function(step) names(step$covariates)[1]
estimator <- function(sample) list(estimate = mean(sample$outcome), se = 1)
generator <- function(n) as.data.frame(matrix(runif(n * 12), n))
""",
    "mine.py": """
def selector(step): return step.covariates.names[:1]
def estimator(sample): return {"estimate": sample.outcome.mean(), "se": 1}
def generator(rng, n): return dict(enumerate(rng.random((12, n))))
""",
}


def seconds(work, calls=1000):
    """The median time of a call, and the mean processor time that it takes here and in R."""
    work()
    times, before = [], processor_seconds()
    for _ in range(calls):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), (processor_seconds() - before) / calls


def processor_seconds():
    ended = psutil.Process().cpu_times()[2:4]
    running = [sum(child.cpu_times()[:2]) for child in psutil.Process().children()]
    return time.process_time() + sum(ended) + sum(running)


def in_a_group(function, questions):
    function.ahead([(question, {}) for question in questions], math.inf)
    for question in questions:
        function(0, question)


def main():
    covariates, treatment, outcome = saved("continuous-linear-500")
    assert covariates.values.shape == (500, 10)
    table = {"covariates": covariates, "candidates": covariates}
    questions = {
        "selector": (Step(covariates=covariates, response=outcome), {}),
        "estimator": (Sample(**table, treatment=treatment, outcome=outcome), {}),
        "generator": (np.random.default_rng(0), {"n": 500}),
    }
    slowest = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for name, code in CODE.items():
            Path(folder, name).write_text(code)
        loader = Loader(Path(folder))
        _, starting = seconds(lambda: Loader(Path(folder)).load("mine.R:selector"), 5)
        print(f"Starting R and loading the file: {duration(starting)} of processor time")
        for role, (question, settings) in questions.items():
            functions = [UserFunction(loader.load(f"{file}:{role}"), settings) for file in CODE]
            (waited, used), (_, peer) = (seconds(partial(f, 0, question)) for f in functions)
            print(
                f"{role}: {duration(waited)} a call; {duration(used)} of processor time, "
                f"{used / peer:.1f} times a Python function's"
            )
            slowest = max(slowest, waited)
            if role != "selector":
                group = [copy.deepcopy(question) for _ in range(GROUP)]
                used = seconds(partial(in_a_group, functions[0], group), 30)[1] / GROUP
                print(f"  in a group: {duration(used)}, {used / peer:.1f} times")
    return int(slowest > MOST_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
