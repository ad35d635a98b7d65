"""Selected sets as a store holds them: a flag for each covariate, and a verdict on each set."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.design.scenario import Scenario
from covsel_dist.engine.job import Job
from covsel_dist.selection.algorithms import UNION, with_unions
from covsel_dist.store.block import Block, Cell
from covsel_dist.store.schema import DONE, PENDING, UNKNOWN


def verdict(scenario: Scenario, label: str, kept: Collection[str]) -> int:
    """Whether adjusting for a set gives unconfoundedness: 1, 0 or UNKNOWN."""
    target_sets = scenario.target_sets
    found = target_sets.unconfounded(label, kept) if target_sets.can_judge else None
    return UNKNOWN if found is None else int(found)


def oracle_steps(job: Job, m: int) -> dict[str, tuple[str, ...]]:
    forced = job.methods[m].forced
    return {label: (*kept, *forced) for label, kept in job.scenario.target_sets.oracle.items()}


def read_set(job: Job, flags: Array) -> list[str]:
    """The names, in the order of the scenario's own covariates."""
    listed, position = flags.tolist(), job.covariate_positions
    return [name for name in job.scenario.source.names if listed[position[name]] == 1]


def write_sets(job: Job, block: Block, cell: Cell, steps: Mapping[str, Collection[str]]) -> None:
    """Enter the sets that a selection's steps gave, and their unions."""
    for s, kept, flags in _flagged(job, cell.method, steps):
        block["selected"][cell.method, s, :, cell.column] = flags
        judged = verdict(job.scenario, job.labels["set"][s], kept)
        block["unconfounded"][cell.method, s, cell.column] = judged


def revise(job: Job, block: Block) -> None:
    """Bring stored selections up to date, in all that follows from their steps alone."""
    done = block["selection_status"] == DONE
    for m, selecting in job.methods.items():
        if UNION in selecting.sets:  # it may have been asked for only now
            _add_union(job, block, m, done[m])
    if not job.scenario.target_sets.subtle:
        return
    # Version 0.1 judged such a design by its graph alone, and could be wrong.
    for m, selecting in job.methods.items():
        if selecting.selector is None:
            for s, _, flags in _flagged(job, m, oracle_steps(job, m)):
                differs = (block["selected"][m, s] != flags[:, None]).any(axis=0)
                block["selection_status"][m, done[m] & differs] = PENDING
    for m, s in np.ndindex(block["unconfounded"].shape[:2]):
        _judge(job, block, m, s, done[m])


def _flagged(
    job: Job, m: int, steps: Mapping[str, Collection[str]]
) -> Iterator[tuple[int, tuple[str, ...], Array]]:
    source, position = job.scenario.source, job.covariate_positions
    sets = with_unions(steps, source.names, source.arms, UNION in job.methods[m].sets)
    empty = np.full(len(position), UNKNOWN, dtype=np.int8)
    empty[[position[name] for name in source.names]] = 0
    for label in job.methods[m].sets:
        flags = empty.copy()
        flags[[position[name] for name in sets[label]]] = 1
        yield job.labels["set"].index(label), sets[label], flags


def _add_union(job: Job, block: Block, m: int, done: Array) -> None:
    flags, index = block["selected"][m], job.labels["set"].index
    lacking = done & (flags[index(UNION)] == UNKNOWN).all(axis=0)
    flags[index(UNION)][:, lacking] = np.maximum(flags[index("X_T")], flags[index("X_Y")])[
        :, lacking
    ]
    _judge(job, block, m, index(UNION), lacking)


def _judge(job: Job, block: Block, m: int, s: int, columns: Array) -> None:
    flags = block["selected"][m, s]
    columns = columns & (flags != UNKNOWN).any(axis=0)
    if columns.any():
        distinct, which = np.unique(flags[:, columns].T, axis=0, return_inverse=True)
        label = job.labels["set"][s]
        verdicts = [verdict(job.scenario, label, read_set(job, row)) for row in distinct]
        block["unconfounded"][m, s, columns] = np.array(verdicts)[which.ravel()]
