"""Running until the Monte Carlo standard error is small enough.

A scenario is looked at only when a whole round of replicates is in, and only those replicates and
the study's own cells count. Where it stops is therefore a function of the study alone.
"""

import math

import xarray as xr

from covsel_dist.design.study import Study
from covsel_dist.performance.scenario import largest_mcse
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.reader import open_scenario
from covsel_dist.store.schema import NOT_APPLICABLE
from covsel_dist.store.storage import Storage


def current_mcse(study: Study, store: Storage, manifest: Manifest, label: str, count: int) -> float:
    assert study.document.stop
    results = open_scenario(store, manifest, label).isel(replicate=slice(count))
    own = xr.zeros_like(results["status"].isel(scenario=0, replicate=0, drop=True), dtype=bool)
    for method, adjusted, estimator in study.cells(study.scenarios[label]):
        own.loc[method, adjusted, estimator] = True
    results["status"] = results["status"].where(own, NOT_APPLICABLE)
    return largest_mcse(results, study.document.stop.measure)


def next_round(count: int, mcse: float, target: float, cap: int) -> int:
    """The replicates to have after the next round; `count` again if it is time to stop."""
    if mcse <= target or (math.isnan(mcse) and count > 1):
        return count
    # The error falls with the root of the count. A heavy tail can mislead, so at most double.
    growth = 2.0 if math.isnan(mcse) else min(2.0, max(1.1, (mcse / target) ** 2))
    return min(cap, math.ceil(count * growth))
