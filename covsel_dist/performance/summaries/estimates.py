"""The rows that say how well each estimator did on each set."""

import math
from collections.abc import Iterator

import numpy as np

from covsel_dist.performance.cells import Cell
from covsel_dist.performance.measures import MEASURES
from covsel_dist.performance.monte_carlo import known, mean, median, spread
from covsel_dist.performance.plausibility import evidence_on_se
from covsel_dist.performance.replicates import Replicates
from covsel_dist.performance.results import is_own_function
from covsel_dist.performance.scenario import Row, ScenarioResults


def measures(scenario: ScenarioResults) -> Iterator[Row]:
    return map(_measured, scenario.cells())


def extras(scenario: ScenarioResults) -> Iterator[Row]:
    for cell in scenario.cells():
        for name, numbers in cell.extra().items():
            numbers = known(numbers)
            yield {
                **cell.key,
                "extra": name,
                **mean(numbers).columns("mean"),
                **spread(numbers).columns("sd"),
                **median(numbers).columns("median"),
                "min": numbers.min() if len(numbers) else math.nan,
                "max": numbers.max() if len(numbers) else math.nan,
                **cell.tally,
                "replicates": len(numbers),
            }


def _measured(cell: Cell) -> Row:
    replicates, done = cell.replicates(), cell.done
    row: Row = cell.key | cell.effect._asdict() | cell.tally | _truth(replicates)
    for name, measure in MEASURES.items():
        row |= measure(replicates).columns(name)
    return row | {
        "missing_se": int(np.isnan(replicates.standard_errors[done]).sum()),
        "missing_interval": int((np.isnan(replicates.limits[0]) & done).sum()),
        "missing_truth": int((np.isnan(replicates.truth) & done).sum()),
        "own_intervals": int(replicates.gave_limits.sum()),
        "level": replicates.level,
        "clipped": int((cell.read("clipped")[done] > 0).sum()),
        "median_size": float(median(cell.selected().size).value),
        "not_positive": int(cell.not_positive.sum()),
        "effect_spread": cell.effect_spread,
        "own_function": is_own_function(cell.scenario.dataset, "estimator", cell.estimator),
        **evidence_on_se(replicates),
    }


def _truth(replicates: Replicates) -> Row:
    """Where each replicate has its own true effect, their mean and standard deviation."""
    truths = np.atleast_1d(replicates.truth)
    return {
        "true_effect": float(mean(truths).value),
        "true_effect_se": replicates.truth_se,
        "true_effect_sd": float(spread(truths).value) if len(truths) > 1 else 0.0,
    }
