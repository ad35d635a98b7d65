"""Letting a user's function hand its own helpers to a pool of processes, repeatably.

`multiprocessing` pickles a function by its name, which a new process may be unable to look up, and
seeds nothing. So a function goes by its position among the definitions, and each task takes a seed
along. The pickler has no hook for this, and is given one for the length of the call.
"""

import itertools
import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing.context import get_spawning_popen
from multiprocessing.reduction import ForkingPickler
from typing import Any, NamedTuple

from covsel_dist.plugins.python.state import Copy
from covsel_dist.plugins.randomness import derived_seed, seed_all

_PICKLER: Any = ForkingPickler


class _Caller(NamedTuple):
    code: Any  # a `PythonCode`
    copy: Copy
    seed: int
    process: int
    tasks: Iterator[int]


_caller: _Caller | None = None  # a forked process inherits it
_for_life = ExitStack()


@contextmanager
def pools_served(code: Any, copy: Copy, seed: int) -> Iterator[None]:
    global _caller
    before, _caller = _caller, _Caller(code, copy, seed, os.getpid(), itertools.count())
    _PICKLER.reducer_override = _by_position
    try:
        # Its processes outlive a call, and it sizes their tasks by the clock.
        joblib = sys.modules.get("joblib")
        with joblib.parallel_config(backend="sequential") if joblib else ExitStack():
            yield
    finally:
        if (_caller := before) is None:
            del _PICKLER.reducer_override


def _by_position(pickler: object, value: object) -> Any:
    if (caller := _caller) is None or not callable(value):
        return NotImplemented
    position = next((k for k, x in enumerate(caller.code.state.definitions) if x is value), None)
    if position is None:
        return NotImplemented
    if os.getpid() != caller.process:  # in a result, on its way back
        return _found, (position,)
    is_task = get_spawning_popen() is None  # nothing public tells a task from a process's start
    seed = derived_seed(caller.seed, next(caller.tasks) if is_task else "start")
    return _arrived, (position, pickle.dumps(caller.code), seed)


def _found(position: int) -> Any:
    assert _caller
    return _caller.code.state.definitions[position]


def _arrived(position: int, pickled: bytes, seed: int) -> Any:
    global _caller
    if _caller is None:  # the process was spawned, and serves this one call
        code = pickle.loads(pickled)
        _for_life.enter_context(code.calling(code.copy(), seed))
        assert _caller
        _caller = _caller._replace(process=os.getppid())
    seed_all(seed, _caller.copy.generators)
    return _found(position)
