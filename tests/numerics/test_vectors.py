"""Each vector instruction, at each width, against its definition in NumPy."""

import os
import subprocess
import sys

import numpy as np
import pytest

from covsel_dist.numerics import vectors

EVERY_OPERATION = """
import numpy as np
from covsel_dist.numerics import vectors as v
from covsel_dist.numerics.jit import jit

@jit
def use(x, out):
    a, b, n = v.load(x, 1), v.load(x, v.LANES), v.LANES
    v.store(out, 0, v.fma(a, b, v.splat(2.0)) - v.minimum(a, v.magnitude(b)) * a + b)
    v.store(out, n, v.half_power(v.magnitude(a) * v.splat(v.HALVING)))
    v.add_quarters(out, 2 * n, a)
    v.store_totals(out, 3 * n, b)
    even, odd = v.two_minima(a)
    lanes = v.at_most(a, b)
    return v.total(a), even, odd, v.trailing_zeros(lanes), v.ones(np.uint64(lanes))

x = np.random.default_rng(0).normal(size=2 * v.LANES).astype(np.float32)
compiled, plain = np.ones((2, 4 * v.LANES), np.float32)
np.testing.assert_allclose(use(x, compiled), use.py_func(x, plain), atol=1e-5)
np.testing.assert_allclose(compiled, plain, atol=1e-5)
print(v.LANES)
"""


@pytest.mark.parametrize(("features", "lanes"), [("", 16), ("+avx,+avx2,+fma", 32), (None, 64)])
def test_instructions_do_what_their_definitions_say(features, lanes):
    if lanes > vectors.LANES:
        pytest.skip("this processor cannot run that code")
    chosen = (
        {} if features is None else {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    )
    command = [sys.executable, "-c", EVERY_OPERATION]
    assert int(subprocess.check_output(command, env=os.environ | chosen)) == lanes


@pytest.mark.parametrize("shape", [(0,), (1,), (3, 7), (100_000,)])
def test_aligned_arrays_start_on_a_cache_line(shape):
    made = vectors.aligned_empty(shape, np.float32)
    assert (made.shape, made.dtype, made.flags.c_contiguous) == (shape, np.float32, True)
    assert made.ctypes.data % 64 == 0 or not made.size
