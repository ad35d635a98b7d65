"""Compiling the built-in methods ahead of their use, by running them on a made-up table."""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.core.methods import BUILT_IN, Method, configure
from covsel_dist.core.rows import Covariates, Kind, Rows
from covsel_dist.core.sample import Sample
from covsel_dist.estimation.answers import estimate_effect
from covsel_dist.numerics.jit import on_compiling
from covsel_dist.numerics.long_tables import LONG
from covsel_dist.numerics.processes import same_imports
from covsel_dist.numerics.threads import use_threads
from covsel_dist.selection.algorithms import select_sets

NAMES = (*BUILT_IN["selector"], *BUILT_IN["estimator"])
NOTICE = (
    "Compiling the methods for this processor. That takes up to a minute, and only the first time; "
    "`covsel compile` does it ahead."
)
# For a method that needs settings, or whose settings lead to other compiled code.
_SETTINGS: dict[str, list[dict[str, object]]] = {
    "kernel": [{}, {"fit": "local-linear"}],
    "fixed": [{"covariates": []}],
}
_OWN_CODE_WHEN_LONG = ("auto", "wide")  # `aipw` shares it
_MOST_HELPERS = 3  # more would only wait for the code that methods share


def compile_method(name: str, every_setting: bool = True) -> None:
    """Leave in the cache all the machine code that a built-in selector or estimator uses."""
    if name not in NAMES:
        raise CovselError(f"There is no built-in method '{name}'. {suggest(name, NAMES)}")
    rng = np.random.default_rng(0)
    values = np.column_stack([rng.normal(size=(100, 2)), np.arange(100) % 2])
    kinds: tuple[Kind, ...] = ("continuous", "continuous", "unordered")
    table = Covariates(values, ("a", "b", "c"), kinds, (0, 0, 2))
    treatment = (values[:, 0] > rng.logistic(size=100)).astype(np.int64)
    outcome = treatment + values.sum(axis=1) + rng.normal(size=100)
    with use_threads(1):
        for settings in _SETTINGS.get(name, [{}])[: None if every_setting else 1]:
            if name in BUILT_IN["estimator"]:
                estimator = configure("estimator", name, settings)
                for covariates in (table, table.take("a")):  # matching on one has its own code
                    sample = Sample(covariates=covariates, treatment=treatment, outcome=outcome)
                    estimate_effect(estimator, sample)
            else:
                selector = configure("selector", name, settings)
                covariates = table if "unordered" in selector.record.kinds else table.take("ab")
                select_sets(Rows.of(covariates, treatment, outcome), selector)
        if name in _OWN_CODE_WHEN_LONG and every_setting:
            rows = Rows.of(table, treatment, outcome).take(np.arange(LONG + 1) % 100)
            select_sets(rows, configure("selector", name), wanted="X_T")


@contextmanager
def first_use(methods: Iterable[Method], cores: int, say: Callable[[str], None]) -> Iterator[None]:
    """If compiling begins within this block, say so, and run `covsel compile` on spare cores.

    Numba compiles one function at a time in a process. The helpers take the methods from the last
    one back, while the work itself compiles the first.
    """
    names = list(dict.fromkeys(method.name for method in methods if method.built_in))[:0:-1]
    helpers: list[subprocess.Popen[bytes]] = []
    lock, due = threading.Lock(), True

    def begin() -> None:
        nonlocal due
        with lock, suppress(OSError):  # without helpers, each method is compiled when it is used
            if due:
                due = False
                say(NOTICE)
                count = min(cores - 1, len(names), _MOST_HELPERS)
                helpers.extend(_helper(names[k::count]) for k in range(count))

    try:
        with on_compiling(begin):
            yield
    finally:
        with lock:
            due = False
        for helper in helpers:
            helper.kill()
            helper.wait()


def _helper(names: list[str]) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "covsel_dist", "compile", "--default-settings", *names],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | same_imports() | {"OPENBLAS_NUM_THREADS": "1"},
    )
