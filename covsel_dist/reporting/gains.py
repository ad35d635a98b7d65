"""What control variates gain, or would: a paragraph for the report."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from covsel_dist.core.errors import counted, listing, option
from covsel_dist.performance.measures import bias, mse
from covsel_dist.performance.results import Options, labels
from covsel_dist.performance.scenario import scenarios

_REPLICATES, _MOST_ROWS = 100, 1_500_000  # that are drawn again just to say what would be gained


def gain_note(dataset: xr.Dataset, options: Options) -> Iterator[str]:
    """By how many times the replicates they cut the Monte Carlo errors, or why they cannot."""
    part = dataset if options.control_variates else _sample_of(dataset)
    gains, reasons = dict[str, list[list[float]]](), dict[str, None]()
    for scenario in scenarios(part, replace(options, control_variates=True)):
        for cell in scenario.cells():
            if (adjusted := cell.replicates()).controlled:
                plain = replace(adjusted, controlled=None)
                errors = [(x(plain).mcse, x(adjusted).mcse) for x in (bias, mse)]
                own = gains.setdefault(cell.effect.curve_of(cell.estimator), [])
                own.append([(before / after) ** 2 if after else 1.0 for before, after in errors])
            else:
                reasons[cell.declined] = None
    if gains:
        each = (
            f"{name} {' and '.join(map(_times, np.median(own, axis=0)))}"
            for name, own in gains.items()
        )
        worth = f"so many times the replicates, for the bias and for the MSE: {listing(each, 12)}."
        worth += " These are medians over the scenarios and sets"
        if options.control_variates:
            yield f"Bias, SD, MSE and RMSE use control variates, which are worth {worth}."
        else:
            count = counted(part.sizes.get("replicate", 1), "replicate")
            yield (
                f"Control variates would be worth about {worth}, from {count}. To use them, give "
                f"{option('control_variates', True)}; no method runs again."
            )
    elif reasons and not options.control_variates:
        yield f"Control variates could not make these figures more precise: {next(iter(reasons))}."


def _sample_of(dataset: xr.Dataset) -> xr.Dataset:
    """The first replicates of scenarios that are spread over the study."""
    records, ids = dataset.attrs.get("scenarios", {}), labels(dataset, "scenario")
    rows = sum(int(records.get(id, {}).get("design", {}).get("n", 0)) for id in ids)
    count = math.floor(len(ids) * min(1, _MOST_ROWS / max(1, rows * _REPLICATES))) or 1
    chosen = np.unique(np.linspace(0, len(ids) - 1, count).round().astype(int))
    return dataset.isel(scenario=chosen, replicate=slice(_REPLICATES), missing_dims="ignore")


def _times(gain: float) -> str:
    return "over 100" if gain > 100 else f"{gain:.0f}" if gain >= 10 else f"{gain:.1f}"
