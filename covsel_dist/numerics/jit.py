"""The one way that this package compiles a function."""

import functools
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_building = threading.Lock()
_stand_in: Callable[..., Any] | None = None


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and cache the machine code on disk.

    In such a function, `min` and `max` take two numbers.
    """
    return Compiled(function, options)


def jit_sums(function: Callable[..., Any]) -> Any:
    """As `jit`, but sums may be reordered so that the compiler can vectorise them."""
    return jit(function, fastmath={"reassoc", "contract", "nsz"})


def jit_inline(function: Callable[..., Any]) -> Any:
    """As `jit`, but each call has a copy, without the branches that its constants rule out."""
    return jit(function, forceinline=True)


class Compiled:
    """Stands for Numba's function, so that a command that calls none need not import Numba."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.py_func = function
        self.targetoptions = {"nogil": True, "error_model": "numpy", **options}
        self._dispatcher: Any = None

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        if self._dispatcher is None:
            if _stand_in:
                return _stand_in(self, *args, **keywords)
            self._build()
        return self._dispatcher(*args, **keywords)

    def compile_for(self, *args: Any) -> None:
        """Do the compiling that a call with these arguments would, and no more."""
        self._build()
        self._dispatcher.compile([self._dispatcher.typeof_pyval(one) for one in args])

    def _build(self) -> None:
        with _building:
            from covsel_dist.numerics.compiler.pipeline import dispatcher

            self._dispatcher = self._dispatcher or dispatcher(self)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__


def foresee(work: Callable[[], object], seconds: float) -> dict[Compiled, tuple[Any, ...]]:
    """The functions that the work would compile, in order, with their first arguments.

    They are run as plain Python, so the list ends where that fails or passes this much CPU time.
    No other thread may call a compiled function meanwhile.
    """
    global _stand_in
    calls: dict[Compiled, tuple[Any, ...]] = {}
    depth, deadline = 0, time.process_time() + seconds

    def interpret(function: Compiled, *args: Any) -> Any:
        nonlocal depth
        if not depth:  # a callee is compiled with its caller
            calls.setdefault(function, args)
        if time.process_time() > deadline:
            raise TimeoutError
        depth += 1
        try:
            return function.py_func(*args)
        finally:
            depth -= 1

    _stand_in = interpret
    try:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            work()
    finally:
        _stand_in = None
    return calls
