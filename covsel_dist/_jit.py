"""The one way that this package compiles a function."""

import atexit
import functools
import shutil
import tempfile
from collections.abc import Callable
from typing import Any

import numba


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and cache the machine code on disk."""
    compile_ = numba.njit(nogil=True, cache=True, error_model="numpy", **options)
    try:
        return compile_(function)
    except RuntimeError:  # neither the install nor the home folder is writable
        numba.config.CACHE_DIR = _private_cache()  # type: ignore[attr-defined]
        return compile_(function)


def jit_sums(function: Callable[..., Any]) -> Any:
    """As `jit`, but sums may be reordered so that the compiler can vectorise them."""
    return jit(function, fastmath={"reassoc", "contract", "nsz"})


@functools.cache
def _private_cache() -> str:
    folder = tempfile.mkdtemp(prefix="covsel-numba-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
