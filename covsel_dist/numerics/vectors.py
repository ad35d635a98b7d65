"""Vectors of LANES float32 numbers, for compiled loops, and the bits of a word.

Numba's own loop vectoriser cannot keep a sum of unknown length in registers, nor vectorise `exp`.
These functions say in NumPy what each operation means. In compiled code the instruction of the same
name in `instructions.py` takes its place, and vectors can be added, subtracted and multiplied.
"""

import math
import os
from contextlib import suppress
from typing import Any

import numpy as np

from covsel_dist.core.rows import Array

Vector = Any


def processor() -> tuple[str, str]:
    """The name and the features of the processor that Numba compiles for: by default, the host."""
    from llvmlite import binding

    name = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name.lower() == "generic" else None)
    with suppress(RuntimeError):  # LLVM cannot tell on every system
        features = binding.get_host_cpu_features().flatten() if features is None else features
    return name, features or ""


def _lanes() -> int:
    """As many floats as fill four registers: enough to hide latency, too few to spill."""
    features = processor()[1].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


LANES = _lanes()
QUARTER = LANES // 4  # one register
HALVING = 2.0**23  # the unit of `half_power`, in which it takes the fewest instructions
_CACHE_LINE = 64  # bytes


def aligned_empty(shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """As `np.empty`, but starting on a cache line, so that no vector load straddles two."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _CACHE_LINE)


def load(array: Array, offset: Any) -> Vector:
    """LANES floats of a contiguous array, from a flat offset."""
    return array.reshape(-1)[offset : offset + LANES].copy()


def store(array: Array, offset: Any, value: Vector) -> None:
    array.reshape(-1)[offset : offset + LANES] = value


def splat(value: Any) -> Vector:
    """One number in every lane."""
    return np.full(LANES, value, dtype=np.float32)


def fma(a: Vector, b: Vector, c: Vector) -> Vector:
    return a * b + c


def minimum(a: Vector, b: Vector) -> Vector:
    return np.where(a < b, a, b)


def magnitude(a: Vector) -> Vector:
    return np.abs(a)


def half_power(exponent: Vector) -> Vector:
    """2^−(exponent / HALVING), for 0 to 120 halvings. Compiled, its error is under 4 in 10⁶."""
    return np.exp2(-exponent / HALVING)


def total(value: Vector) -> Any:
    """The sum over the lanes."""
    return value.sum()


def two_minima(value: Vector) -> tuple[Any, Any]:
    """The least of the even lanes, and the least of the odd ones."""
    return value[::2].min(), value[1::2].min()


def add_quarters(array: Array, offset: Any, value: Vector) -> None:
    """Add the four quarters of a vector to QUARTER floats. No lanes of a register are mixed."""
    array.reshape(-1)[offset : offset + QUARTER] += value.reshape(4, -1).sum(axis=0)


def store_totals(array: Array, offset: Any, value: Vector) -> None:
    """The sum of each quarter of a vector, as four floats. They share most of the work."""
    array.reshape(-1)[offset : offset + 4] = value.reshape(4, -1).sum(axis=1)


def at_most(values: Vector, limits: Vector) -> int:
    """One bit for each lane, set where the value is within the limit."""
    return sum(1 << lane for lane in np.flatnonzero(values <= limits).tolist())


def trailing_zeros(word: Any) -> Any:
    """The place of the lowest bit that is set."""
    return (int(word) & -int(word)).bit_length() - 1


def ones(word: Any) -> Any:
    """The number of bits that are set."""
    return word.bit_count()
