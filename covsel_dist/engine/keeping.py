"""After a run, its bounds and control variates go into the store, as far as that costs little.

A summary works out whatever is not there, and gets the same numbers.
"""

import time
from collections.abc import Iterator
from contextlib import suppress

import xarray as xr

from covsel_dist.design.theory.scope import UnknownError
from covsel_dist.performance.scenario import scenarios
from covsel_dist.performance.theory import Theory, software
from covsel_dist.store.derived import read_derived, write_derived
from covsel_dist.store.manifest import read_manifest
from covsel_dist.store.reader import open_stored
from covsel_dist.store.storage import Storage

_SHARE = 0.03  # of the study's time
_LEAST_SECONDS = 2.0  # with less, its last step could take it far past its share
_LEAST_FOR_BOUNDS = 20.0  # since one with thousands of causes takes seconds
_MOST_SECONDS = 60.0
_ROWS_A_STEP = 50_000


def keep_theory(store: Storage, seconds: float) -> None:
    """`seconds` is the time that the study took."""
    deadline = time.monotonic() + min(_SHARE * seconds, _MOST_SECONDS)
    if _SHARE * seconds < _LEAST_SECONDS or not store.is_local:
        return
    manifest = read_manifest(store)
    asked = {x: (s.design, s.estimates) for x, s in manifest.scenarios.items()}
    state = software(asked, manifest.estimators)
    if manifest.part or str(read_derived(store, "theory").get("complete")) == state:
        return
    results = open_stored(store)
    has_bounds = _SHARE * seconds >= _LEAST_FOR_BOUNDS
    for steps in (_bounds, _variates) if has_bounds else (_variates,):
        for label in manifest.scenarios:
            theory = Theory(results, label)
            is_late = any(time.monotonic() > deadline for _ in steps(results, label, theory))
            theory.save()
            if is_late:
                return
    if has_bounds:
        write_derived(store, "theory", {"complete": state})


def _bounds(results: xr.Dataset, label: str, theory: Theory) -> Iterator[object]:
    (scenario,) = scenarios(results.sel(scenario=[label]))
    scenario.theory = theory
    return (cell.bound() for cell in scenario.cells())


def _variates(results: xr.Dataset, label: str, theory: Theory) -> Iterator[object]:
    record = results.attrs["scenarios"][label]
    step = max(1, _ROWS_A_STEP // int(record["design"].get("n", 1)))
    with suppress(UnknownError):
        for start in range(0, results.sizes["replicate"], step):
            part = results.sel(scenario=[label]).isel(replicate=slice(start, start + step))
            (scenario,) = scenarios(part)
            scenario.theory = theory
            yield scenario.all_variates
