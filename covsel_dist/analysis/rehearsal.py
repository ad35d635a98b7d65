"""Compiling on several cores, the first time that methods are used after an installation.

Numba compiles one function at a time in a process, when it is first called. So while an analysis or
a study gets under way, helper processes run its methods on a made-up table, which leaves their code
in the cache.
"""

import gc
import os
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np

from covsel_dist._covariates import Covariates, Kind
from covsel_dist._errors import CovselError
from covsel_dist._methods import BUILT_IN, Method, configure
from covsel_dist.estimation.sample import Sample
from covsel_dist.numerics.compiler.folder import PACKAGE, cache_folder
from covsel_dist.numerics.forks import fork, may_fork
from covsel_dist.numerics.jit import foresee
from covsel_dist.numerics.processes import same_imports
from covsel_dist.numerics.threads import use_threads
from covsel_dist.selection.algorithms import select_sets

_MOST_PROCESSES = 4  # more would only wait for the code that methods share
_FORESIGHT = 0.3  # seconds


@contextmanager
def rehearsed(methods: Iterable[Method], cores: int) -> Iterator[None]:
    """During this block, compile those of the methods that are new. The most urgent is first."""
    names = dict.fromkeys(method.name for method in methods if method.built_in)
    new = [name for name in names if cores > 1 and cache_folder() and not _mark(name).exists()]
    with ExitStack() as stack:
        with suppress(OSError):  # each method is then compiled where it is used
            for _ in range(min(cores, len(new), _MOST_PROCESSES)):
                (_copy if may_fork() else _start)(new, stack)
        yield


def _mark(name: str) -> Path:
    """The file that says that this installation has rehearsed a method."""
    installed = int((PACKAGE / "__init__.py").stat().st_mtime)
    return Path(cache_folder() or "", f"{name}.{sys.implementation.cache_tag}.{installed}.done")


def _copy(names: list[str], stack: ExitStack) -> None:
    from covsel_dist.numerics.compiler.pipeline import prepare

    prepare()  # once for all the copies
    fork(partial(_become_helper, names), stack)


def _start(names: list[str], stack: ExitStack) -> None:
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, *names],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | same_imports() | {"OPENBLAS_NUM_THREADS": "1"},
    )
    stack.enter_context(process)
    stack.callback(process.kill)


def _rehearse(name: str) -> object:
    rng = np.random.default_rng(0)
    values = np.column_stack([rng.normal(size=(100, 2)), np.arange(100) % 2])
    kinds: tuple[Kind, ...] = ("continuous", "continuous", "unordered")
    covariates = Covariates(values, ("a", "b", "c"), kinds, (0, 0, 2))
    treatment = (values[:, 0] > rng.logistic(size=100)).astype(np.int64)
    outcome = treatment + values.sum(axis=1) + rng.normal(size=100)
    if name in BUILT_IN["estimator"]:
        sample = Sample(covariates=covariates, treatment=treatment, outcome=outcome)
        return configure("estimator", name)(sample)
    selector = configure("selector", name)
    covariates = covariates.take("abc" if "unordered" in selector.record.kinds else "ab")
    return select_sets(covariates, treatment, outcome, selector)


def _become_helper(names: list[str]) -> None:
    """Spend this process on each method that no other has taken."""
    from filelock import FileLock

    gc.disable()
    if os.name == "posix":
        os.nice(5)  # what is wanted now comes first
    for name in names:
        with suppress(OSError), FileLock(_mark(name).with_suffix(".lock"), timeout=0):
            if not _mark(name).exists():
                with use_threads(1), suppress(CovselError):  # it cannot run without its settings
                    if name == names[0]:
                        _compile_backwards(name)
                    _rehearse(name)
                _mark(name).touch()


def _compile_backwards(name: str) -> None:
    """The real work is waiting for this method, and compiles from its first function on."""
    for function, args in reversed(foresee(partial(_rehearse, name), _FORESIGHT).items()):
        with suppress(Exception):  # plain Python may have given it types that it never meets
            function.compile_for(*args)


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    if os.name == "posix":  # on Windows, a waiting read would block the loading of libraries
        threading.Thread(target=_end_with_parent, daemon=True).start()
    _become_helper(sys.argv[1:])
    os._exit(0)
