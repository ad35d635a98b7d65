"""The decorator that compiles this package's hot loops with Numba."""

import functools
import gc
import pickle
import threading
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from covsel_dist.numerics.cache import CacheFiles, cache_name, source_digest

WAITING = "covsel:waiting"  # an event of `numba.core.event`, around a wait for machine code
not_stored: list[str] = []  # the reason for each function whose code could not be cached

_listeners: list[Callable[[], None]] = []
_FILE_ERRORS = OSError, EOFError, pickle.UnpicklingError


def jit(
    function: Callable[..., Any] | None = None, *, allocates: bool = False, reorder: bool = False
) -> Any:
    """Compile a function on its first call, release the GIL in it, and keep its code on disk.

    Parameters
    ----------
    allocates
        Must be set if the function makes an array, or is given one by a function that it calls.
        Such a function compiles and runs more slowly, so prefer to pass it the arrays.
    reorder
        Let the compiler reorder sums, so that it can vectorise them.

    Examples
    --------
    >>> @jit(reorder=True)
    ... def total(values):
    ...     result = 0.0
    ...     for value in values:
    ...         result += value
    ...     return result
    """
    # Nothing public turns off Numba's counting of references to arrays, which doubles the lasso's
    # time. `_nrt` is the option that the docstring of `numba.extending.register_jitable` gives.
    options = {"nogil": True, "error_model": "numpy", "_nrt": allocates, "no_cfunc_wrapper": True}
    options |= {"fastmath": {"reassoc", "contract", "nsz"}} if reorder else {}
    wrap = functools.partial(Compiled, options=options)
    return wrap(function) if function else wrap


@contextmanager
def on_compiling(listener: Callable[[], None]) -> Iterator[None]:
    """Within this block, call the listener before each function that has to be compiled."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def announce_compiling() -> None:
    """Call those listeners."""
    for listener in _listeners.copy():
        listener()


@contextmanager
def _without_gc() -> Iterator[None]:
    """The compiler makes millions of small objects, which the collector would visit many times."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@functools.cache
def import_numba() -> Any:
    """Numba, extended by our vector operations and by calls of `Compiled` functions."""
    import numba
    from numba.extending import typeof_impl

    from covsel_dist.numerics import instructions  # noqa: F401

    typeof_impl.register(Compiled)(lambda function, _: numba.typeof(function.callee))
    return numba


class Compiled:
    """A function that goes to `numba.njit` on first use. Until then Numba is not imported."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.py_func, self._options = function, options
        source_digest(function.__code__.co_filename)  # now, as an upgrade may replace the file
        self._lock = threading.Lock()
        self._dispatcher: Any = None
        self._files: CacheFiles | None = None
        self._signatures = 0

    def __reduce__(self) -> str:
        return self.py_func.__qualname__

    @functools.cached_property
    def callee(self) -> Any:
        """The function as compiled code calls it: always inlined, and so cached with its callers.

        A call would copy every field of a named tuple. It would also reach another build of the
        function when fresh than when cached, and reordered sums would differ in their last bits.
        """
        options = self._options | {"forceinline": True, "no_cpython_wrapper": True}
        return import_numba().njit(self.py_func, **options)

    def __call__(self, *args: Any) -> Any:
        if self._dispatcher is None:
            with self._lock:
                self._dispatcher = self._dispatcher or self._load(args)
        if (files := self._files) is None:
            return self._dispatcher(*args)
        try:
            result = self._dispatcher(*args)
        except _FILE_ERRORS as error:  # only the cache touches a file
            self._dispatcher = self._without_cache(error)
            return self._dispatcher(*args)
        if len(self._dispatcher.overloads) > self._signatures:
            self._signatures = len(self._dispatcher.overloads)
            if self._dispatcher.stats.cache_misses:  # it was compiled for these types of argument
                with suppress(OSError):
                    files.write_checksum()
        return result

    def _load(self, args: tuple[Any, ...]) -> Any:
        """Numba's function, once its cached code is known to be sound or has been made anew."""
        numba = import_numba()
        if numba.config.DISABLE_JIT:
            return self.py_func
        # Numba names its files after the function, so a copy's name can carry the digests.
        named = types.FunctionType(self.py_func.__code__, self.py_func.__globals__)
        named.__qualname__ = cache_name(self.py_func)
        try:
            dispatcher = numba.njit(named, cache=True, **self._options)
        except RuntimeError:
            announce_compiling()
            return self._without_cache("no folder for it can be written")
        files = self._files = CacheFiles(dispatcher.stats.cache_path, named)
        if files.intact():
            return dispatcher
        from numba.core.event import trigger_event

        if not (original := files.read_only_copy()):
            announce_compiling()
        try:
            with trigger_event(WAITING), files.repairing(original), _without_gc():
                dispatcher.compile(tuple(map(numba.typeof, args)))
        except _FILE_ERRORS as error:
            if not dispatcher.overloads:  # bad files that cannot be removed must not be loaded
                return self._without_cache(error)
            not_stored.append(str(error))  # as on a full disk
        return dispatcher

    def _without_cache(self, reason: object) -> Any:
        not_stored.append(str(reason))
        self._files = None
        return import_numba().njit(self.py_func, **self._options)
