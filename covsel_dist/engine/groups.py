"""Quick replicates are computed in groups: all their tables, then each cell for all of them.

Code that runs many times in a row runs faster, and R can be given a group's calls in one exchange.
Only the order changes. Each cell still has its own stream, and begins and ends for the observer.
R's answers wait with their warnings, errors and times until their cells take them. If R crashes
or takes too long, none is kept, so that each cell makes its own call and only one is blamed.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Protocol

import numpy as np

from covsel_dist.design.sources.source import Data
from covsel_dist.engine.job import Job
from covsel_dist.engine.own_functions import OwnMethod
from covsel_dist.engine.replicate import Observer, Replicate
from covsel_dist.plugins.setting_up import seconds_done_ahead
from covsel_dist.store.block import Block
from covsel_dist.store.schema import FAILED

_FEWEST, _MOST = 8, 32  # replicates that are worth grouping, and in one group
_PATIENCE = 2.0  # seconds, for one exchange with R
_SHARE = 0.1  # of the patience, which a group is planned to take


class Watch(Observer, Protocol):
    def elapsed(self) -> float: ...

    def stop(self) -> object:
        """No cell is running, until the next one begins."""


def in_groups(
    job: Job,
    block: Block,
    columns: list[int],
    tables: Mapping[int, Data],
    watch: Watch,
    time_limit: float | None,
) -> Iterator[list[Replicate]]:
    """Computes these columns, and yields each group when it is done. The first has one member."""
    # Calls that together keep to the time limit have each kept to it.
    patience = min(_PATIENCE, time_limit or math.inf)
    compute = partial(_compute, job, tables, watch, patience)
    functions = job.own_functions.values()
    may_group = len(columns) > _FEWEST and not any(x.remembers for x in functions)
    # One function may leave something for the next in a file or a library, and in a group that
    # would belong to another table. So a replicate must come out in a group as it did alone.
    trial = block.copy() if may_group and len(functions) > 1 else None
    done, size = 0, 1
    while done < len(columns):
        start = watch.elapsed()
        group = compute(block, columns[done : done + size])
        affordable = int(_SHARE * patience * size / max(watch.elapsed() - start, 1e-6))
        yield group
        done += size
        is_worth_it = affordable >= _FEWEST and done < len(columns)
        if is_worth_it and trial is not None:
            compute(trial, [columns[0], columns[done]])
            may_group, trial = _agree(block, trial, columns[0]), None
        size = min(affordable, _FEWEST * size, _MOST) if is_worth_it and may_group else 1


def _compute(
    job: Job,
    tables: Mapping[int, Data],
    watch: Watch,
    patience: float,
    block: Block,
    columns: list[int],
) -> list[Replicate]:
    """An error in calling ahead comes again in its own cell, and is stored there."""

    def clock() -> float:
        return watch.elapsed() + seconds_done_ahead()

    group = [Replicate(job, block, x, watch, clock, tables.get(x)) for x in columns]
    if len(group) > 1:
        watch.stop()
        with suppress(Exception):
            job.scenario.source.draw_ahead(job.scenario.n, (x.next_rng() for x in group), patience)
    drawn = [replicate for replicate in group if replicate.draw()]
    for m in job.methods:
        for replicate in drawn:
            replicate.select(m)
    for m, s, e in job.estimates:
        own, call = job.estimators[e].estimator.function, job.estimators[e].call
        # Only for its first answer, and without subgroups, is a function sure to get this sample.
        is_asked = not call.alone and e == next(iter(call.wanted))
        if len(drawn) > 1 and isinstance(own, OwnMethod) and own.function.is_in_r and is_asked:
            watch.stop()
            with suppress(Exception):
                samples = (replicate.next_sample(m, s, e) for replicate in drawn)
                own.function.ahead([(x, {}) for x in samples if x], patience)
        for replicate in drawn:
            replicate.estimate(m, s, e)
    for replicate in drawn:
        replicate.score()
    return group


def _agree(first: Block, second: Block, column: int) -> bool:
    """To the bit, but for the times. A cell that failed shows nothing."""
    return not first.having(FAILED)[column] and all(
        np.array_equal(x[..., column], second[name][..., column], equal_nan=x.dtype.kind == "f")
        for name, x in first.arrays.items()
        if not name.endswith("seconds")
    )
