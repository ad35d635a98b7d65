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

_REPLICATES, _MOST_ROWS = 100, 800_000  # that are drawn again just to say what would be gained
_ROWS_A_TABLE = 500  # as many as take the time that any table does


def gain_note(dataset: xr.Dataset, options: Options) -> Iterator[str]:
    """By how many times the replicates they cut the Monte Carlo errors, or why they cannot."""
    part = dataset if options.control_variates else _sample_of(dataset)
    gains, reasons, is_used = dict[str, list[list[float]]](), dict[str, None](), False
    for scenario in scenarios(part, replace(options, control_variates=True)):
        for cell in scenario.cells():
            adjusted = cell.replicates()
            errors = [(x(replace(adjusted, controlled=None)), x(adjusted)) for x in (bias, mse)]
            own = gains.setdefault(cell.effect.curve_of(cell.estimator), [])
            own.append([(a.mcse / b.mcse) ** 2 if b.mcse > 0 else 1.0 for a, b in errors])
            is_used |= bool(adjusted.controlled)
            reasons |= {} if adjusted.controlled else {cell.declined: None}
    if not is_used:
        if reasons and not options.control_variates:
            yield f"Control variates cannot sharpen these figures: {next(iter(reasons))}."
        return
    each = [
        listing((f"{_times([x[k] for x in own])} for {name}" for name, own in gains.items()), 8)
        for k in range(2)
    ]
    worth = (
        f"For the bias, that is like multiplying the replicates by {each[0]}. For the MSE, it is "
        f"{each[1]}."
    )
    if any(len(own) > 1 for own in gains.values()):
        worth += " These are medians over the scenarios and sets, with the largest in parentheses."
    if options.control_variates:
        yield f"Control variates have made the Monte Carlo errors smaller. {worth}"
    else:
        yield (
            f"Control variates would make the Monte Carlo errors smaller. {worth} They rest on "
            f"{counted(part.sizes.get('replicate', 1), 'replicate')}. To use them, give "
            f"{option('control_variates', True)}; no method runs again."
        )


def _sample_of(dataset: xr.Dataset) -> xr.Dataset:
    """The first replicates of scenarios that are spread over the study."""
    records, ids = dataset.attrs.get("scenarios", {}), labels(dataset, "scenario")
    sizes = (int(records.get(id, {}).get("design", {}).get("n", 0)) for id in ids)
    rows = sum(size + _ROWS_A_TABLE for size in sizes)
    count = math.floor(len(ids) * min(1, _MOST_ROWS / max(1, rows * _REPLICATES))) or 1
    chosen = np.unique(np.linspace(0, len(ids) - 1, count).round().astype(int))
    return dataset.isel(scenario=chosen, replicate=slice(_REPLICATES), missing_dims="ignore")


def _times(gains: list[float]) -> str:
    middle, most = (
        "over 100" if x > 100 else f"{x:.0f}" if x >= 10 else f"{x:.1f}"
        for x in (np.median(gains), max(gains))
    )
    return middle + f" ({most})" * (len(gains) > 1)
