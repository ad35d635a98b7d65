"""Compiled code: that it does what Python does, and its cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from covsel_dist.numerics import jit

CALLER = (
    "from covsel_dist.numerics.jit import jit\nfrom covsel_dist.b import g\n"
    "@jit\ndef f(): return g()"
)
CALLEE = "from covsel_dist.numerics.jit import jit\n@jit\ndef g(): return {}"
USE = """
from covsel_dist.a import f
from numba.core.event import install_recorder

with install_recorder("numba:run_pass") as compiling:
    print(f(), int(not compiling.buffer))
"""


def test_the_cache_is_used_but_never_stale_cut_off_or_required(tmp_path):
    package = tmp_path / "covsel_dist"
    shutil.copytree(Path(jit.__file__).parents[1], package, ignore=lambda *_: ["__pycache__"])
    for name, source in {"a": CALLER, "b": CALLEE.format(1)}.items():
        (package / f"{name}.py").write_text(source)

    def value_and_hits(**variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": ""} | variables
        return subprocess.check_output(
            [sys.executable, "-Bc", USE], cwd=tmp_path, env=environment
        ).split()

    assert value_and_hits() == [b"1", b"0"]
    assert value_and_hits() == [b"1", b"1"]
    (package / "b.py").write_text(CALLEE.format(2))
    assert value_and_hits() == [b"2", b"0"]
    cached = list(package.rglob("*.nbc"))
    assert len(cached) == 1
    for file in cached:
        file.write_bytes(file.read_bytes()[:100])
    assert value_and_hits() == [b"2", b"0"]
    # A file where each folder would go leaves nowhere to write, even for root.
    shutil.rmtree(package / "__pycache__")
    (package / "__pycache__").touch()
    nowhere = str(package / "__pycache__")
    assert value_and_hits(HOME=nowhere, XDG_CACHE_HOME=nowhere) == [b"2", b"0"]


def indexing(table, flags, i, j):
    made = np.zeros((2, 3, 5), np.float32)
    made[-1, i, j] = table[i, j] ** 2
    made[0, np.uint64(1), -2] = table[-1][j] + int(-2.7) + flags[i]
    flags[j] = made[1, i, j] > 0
    return made


@pytest.mark.parametrize("layout", ["C", "F"])
def test_indices_squares_and_new_arrays_are_as_in_numpy(layout):
    compiled = jit.jit(indexing)
    table = np.asarray(np.arange(15.0).reshape(3, 5) - 7.5, order=layout)
    for i, j in [(0, 0), (2, 1), (-1, 4), (1, -5), (-3, -1)]:
        ours, theirs = np.arange(5) % 2 == 1, np.arange(5) % 2 == 1
        made = compiled(table, ours, i, j)
        assert made.tolist() == indexing(table, theirs, i, j).tolist()
        assert ours.tolist() == theirs.tolist()
        assert made.ctypes.data % 64 == 0


def test_calls_are_foreseen_without_compiling_until_the_work_fails_or_runs_long():
    inner = jit.jit(lambda x: x + 1)
    first, second = jit.jit(lambda x: inner(x)), jit.jit(lambda x: 1 // x)

    def failing():
        second(first(first(-2)))
        inner(0)

    def endless():
        while True:
            first(7)

    assert jit.foresee(failing, 60) == {first: (-2,), second: (0,)}
    assert jit.foresee(endless, 0.01) == {first: (7,)}
    assert first._dispatcher is second._dispatcher is None
