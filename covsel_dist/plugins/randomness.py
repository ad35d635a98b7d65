"""Seeding the sources of randomness that Python code may use in place of the `rng` it is given.

Every seed here is derived as version 0.2 derived it, since stored results rest on them.
"""

import hashlib
import itertools
import pickle
import random
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.random import bit_generator

from covsel_dist.plugins.python.inspection import is_installed

# `default_rng()` takes its seed from this module's `randbits`. NumPy has no public way to supply
# one, so the name is replaced for the length of a call.
_NUMPY: Any = bit_generator
_SEED_PYTHON = random.Random.seed
_globals_in_use = True
_current: tuple[Sequence[Any], list[int]] = ((), [])  # a call's generators, and the seeds it took


def own_globals() -> None:
    """Declare that no caller uses the global generators. Saving their state is slow."""
    global _globals_in_use
    _globals_in_use = False


def derived_seed(*key: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:16], "little")


@contextmanager
def seeded(seed: int, held: Sequence[Any] = ()) -> Iterator[None]:
    """As `seed_all`, but the global generators are put back afterwards."""
    global _globals_in_use, _current
    # An estimator that selects again is using them while its selector runs.
    in_use, _globals_in_use = _globals_in_use, True
    restore = _saved_globals() if in_use else None
    before = _NUMPY.randbits, random.Random.seed, _current
    seed_all(seed, held)
    try:
        yield
    finally:
        _globals_in_use = in_use
        _NUMPY.randbits, random.Random.seed, _current = before  # type: ignore[method-assign]
        if restore:
            restore()


@contextmanager
def globals_saved_once() -> Iterator[None]:
    """For many calls in a row, each of which would otherwise save them and put them back."""
    global _globals_in_use
    with seeded(0):
        _globals_in_use = False
        yield


def seed_all(seed: int, held: Sequence[Any] = ()) -> None:
    """Seed the global generators, the `held` ones, and any that is made without a seed later."""
    global _current
    given: list[int] = []
    _current = held, given
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    for k, (numba, state) in enumerate(_numba_states(), 1):
        numba.rnd_seed(state, (seed + 0x9E3779B9 * k) % 2**32)  # other streams than NumPy's
    for k, generator in enumerate(held):
        if isinstance(generator, random.Random):
            generator.seed(derived_seed(seed, "held", k))
        else:  # in place, since a `Generator` points into it
            generator.__init__(derived_seed(seed, "held", k))

    def next_seed(bits: int = 128) -> int:
        # A library is imported only once, so the generators that it makes then must not count.
        if library := _library_being_imported():
            return derived_seed(library) % 2**bits
        given.append(len(given) + 1)
        return derived_seed(seed, "new", given[-1]) % 2**bits

    def seed_python(self: random.Random, a: Any = None, version: int = 2) -> None:
        # The names of temporary files must stay unpredictable.
        if a is None and not any(x == "tempfile" for x, _ in itertools.islice(_callers(), 3)):
            a = next_seed()
        _SEED_PYTHON(self, a, version)

    _NUMPY.randbits, random.Random.seed = next_seed, seed_python  # type: ignore[method-assign]


@contextmanager
def rewound(rng: np.random.Generator) -> Iterator[None]:
    """Afterwards, the generator gives the same numbers again."""
    state = rng.bit_generator.state
    try:
        yield
    finally:
        rng.bit_generator.state = state


def position() -> bytes:
    """It changes whenever the current call draws a random number, or makes a generator."""
    compiled = [numba.rnd_get_state(state) for numba, state in _numba_states()]
    return pickle.dumps((random.getstate(), np.random.get_state(), compiled, _current))  # noqa: NPY002


def _callers() -> Iterator[tuple[str, Any]]:
    """The module's name and the code of each caller outside this file, the latest first."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if (name := frame.f_globals.get("__name__", "")) != __name__:
            yield name, frame.f_code


def _library_being_imported() -> str | None:
    for name, code in _callers():
        if name.startswith("covsel_dist.plugins."):
            break
        if code.co_name == "<module>" and is_installed(code.co_filename):
            return name
    return None


def _saved_globals() -> Callable[[], None]:
    python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    compiled = [(numba, state, numba.rnd_get_state(state)) for numba, state in _numba_states()]

    def restore() -> None:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
        for numba, state, saved in compiled:
            numba.rnd_set_state(state, saved)

    return restore


def _numba_states() -> list[tuple[Any, int]]:
    """Code compiled by Numba has global generators of its own, which nothing public can save."""
    if (numba := sys.modules.get("numba._helperlib")) is None:
        return []
    return [(numba, numba.rnd_get_np_state_ptr()), (numba, numba.rnd_get_py_state_ptr())]
