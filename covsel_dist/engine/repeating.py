"""Computing cells again, to see whether a user's function gives the answer that it gave.

Fresh state and seeds deal with all that we can reach. This finds the rest: the clock, files,
libraries, and edits that no digest shows.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from covsel_dist.core.errors import listing
from covsel_dist.design.sources.source import Data
from covsel_dist.engine.accidents import ANY_ACCIDENT
from covsel_dist.engine.job import Job
from covsel_dist.engine.own_functions import Owner
from covsel_dist.engine.replicate import Observer, Replicate
from covsel_dist.engine.stored_sets import read_set
from covsel_dist.engine.task import Reply, Task
from covsel_dist.store.block import Block, Score
from covsel_dist.store.schema import DONE, FAILED, NO_VALUE, NOT_APPLICABLE, PENDING, SCORINGS

Compute = Callable[[Sequence[Task]], list[Reply]]
# A selection's method; an estimate's method, set and estimator; or those and a score's measure.
Place = tuple[int, ...]
Spot = tuple[Place, int]  # a cell: its place and its replicate
NUMBERS = ("estimate", "se", "lower", "upper", "p_value", "pehe", "score")
LATER_NUMBERS = ("p_value", "pehe")  # which a cell of an earlier format lacks
_OF_ESTIMATES = NUMBERS[:-1]
_MOST_SECONDS = 30  # a slower cell is not worth computing twice
_ROUNDING = 1e-8  # processors, and a library's threads, sum in different orders
_NO_VERDICT = re.compile(f"passed the time limit|ModuleNotFoundError|{ANY_ACCIDENT.pattern}")


def places_of(job: Job, owner: Owner) -> list[Place]:
    """Those of a function's cells. A generator's are all the estimates, or else the selections."""
    selections: list[Place] = [(m,) for m in job.methods]
    if owner[0] == "scenario":
        return [*job.estimates] or selections
    by_kind: dict[str, Sequence[Place]] = {"method": selections, "measure": job.scores}
    places = by_kind.get(owner[0], job.estimates)
    return [place for place in places if labels_of(job, place)[-1] == owner[1]]


def labels_of(job: Job, place: Place) -> list[str]:
    axes = zip(("method", "set", "estimator", "measure"), place, strict=False)
    return [job.labels[axis][k] for axis, k in axes if k >= 0]


def needed_for(job: Job, place: Place) -> set[Place]:
    """A place, and those that it rests on."""
    is_of_estimate = len(place) > 2 and place[2] >= 0
    return {place, *[place[:3]] * is_of_estimate, *[place[:1]] * (place[0] in job.methods)}


def finished(block: Block, place: Place) -> list[Spot]:
    return [(place, r) for r in block.replicates[_row(block, "status", place) == DONE].tolist()]


def value(block: Block, name: str, spot: Spot) -> Any:
    """A cell's status, error, seconds or number."""
    return _row(block, name, spot[0])[block.replicates.searchsorted(spot[1])]


def reopened(block: Block, spots: Collection[Spot]) -> Block:
    """The replicates of these cells, in which they alone are pending."""
    block = block.take(np.unique([replicate for _, replicate in spots]))
    for name in filter(block.has, ("selection_status", "status", *(x.status for x in SCORINGS))):
        block[name][block[name] == PENDING] = NOT_APPLICABLE
    for place, replicate in spots:
        column = block.replicates.searchsorted(replicate)
        _row(block, "status", place)[column] = PENDING
        for name in filter(block.has, _OF_ESTIMATES if len(place) == 3 else ()):
            _row(block, name, place)[column] = np.nan
    return block


def task_for(job: Job, block: Block, spots: Collection[Spot], time_limit: float | None) -> Task:
    """One that computes just these cells, once each."""
    repeated = set(job.own_functions)
    return Task.of(job, job.to_bytes(), reopened(block, spots), math.inf, time_limit, repeated)


def result(job: Job, block: Block, spot: Spot) -> dict[str, Any]:
    """A finished cell's numbers or sets by name, without those that it lacks."""
    if spot[0][1:]:
        names = ["score"] if spot[0][3:] else filter(block.has, _OF_ESTIMATES)
        numbers = {x: float(value(block, x, spot)) for x in names}
        return {name: number for name, number in numbers.items() if not math.isnan(number)}
    flags = block["selected"][spot[0][0], :, :, block.replicates.searchsorted(spot[1])]
    sets = zip(job.labels["set"], flags, strict=True)
    return {x: f"{{{listing(read_set(job, row), len(row))}}}" for x, row in sets if row.max() >= 0}


def difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """The first between two results beyond rounding, or "". What only the new one has is none."""
    # A number near 0 is a difference of larger ones, and carries their rounding.
    sizes = [abs(x) for x in old.values() if isinstance(x, float) and math.isfinite(x)]
    rounding = _ROUNDING * max(sizes, default=0)
    for name, was in old.items():
        if isinstance(was, str):
            if was != new.get(name, was):
                return f"{name} was {was:.200}, and is now {new[name]:.200}"
        elif not math.isclose(was, now := new.get(name, math.nan), rel_tol=0, abs_tol=rounding):
            return f"{name} was {was:.10g}, and is now {now:.10g}"
    return ""


def cell_difference(
    job: Job,
    old: Block,
    new: Block,
    spot: Spot,
    names: Collection[str] = NUMBERS,
    may_gain: bool = False,
) -> str | None:
    """How a cell differs between two blocks: "" if it does not, and None if that is not known.

    `names` are the numbers that count. With `may_gain`, those that only the new block has do not.
    """
    if spot[1] not in old.replicates or value(old, "status", spot) != DONE:
        return None
    if value(new, "status", spot) == FAILED:
        error = value(new, "error", spot)
        return None if _NO_VERDICT.search(error) else f"it now fails with {error.rstrip('.')}"
    if value(new, "status", spot) not in (DONE, NO_VALUE):
        return None
    first, second = result(job, old, spot), result(job, new, spot)
    if not spot[0][1:]:
        return difference(first, second)
    new_names = (name for name in second if name not in (*first, *LATER_NUMBERS))
    gained = [f"{name} is new" for name in new_names if name in names]
    return difference({x: first[x] for x in first if x in names}, second) or listing(
        gained * (not may_gain)
    )


def unrepeatable(
    job: Job,
    before: Block,
    after: Block,
    column: int,
    data: Data,
    owners: Iterable[Owner],
    observer: Observer,
) -> list[Owner]:
    """Those of these methods and estimators whose first new cell comes out otherwise again."""
    found = []
    for owner in (owner for owner in owners if owner[0] != "scenario"):
        for spot in ((place, int(after.replicates[column])) for place in places_of(job, owner)):
            is_new = (value(before, "status", spot), value(after, "status", spot)) == (
                PENDING,
                DONE,
            )
            if is_new and value(after, "seconds", spot) < _MOST_SECONDS:
                # In the whole block, since the observer knows cells by their columns.
                block = after.copy()
                block.put(reopened(after, [spot]))
                replicate = Replicate(job, block, column, observer, data=data)
                replicate.draw()
                replicate.analyse()
                found += [owner] * bool(cell_difference(job, after, block, spot))
                break
    return found


def first_answers(
    jobs: Mapping[Owner, Job], blocks: Mapping[str, Block], compute: Compute
) -> dict[Owner, dict[str, Any]]:
    """Each function's results in a blank block, as far as a second goes, if they repeat."""
    tasks = []
    for owner, job in jobs.items():
        block, place = blocks[job.scenario.id], places_of(job, owner)[0]
        needed = needed_for(job, place)
        spots = [(x, replicate) for x in needed for replicate in block.replicates.tolist()]
        tasks.append(replace(task_for(job, block, spots, _MOST_SECONDS), seconds=1, repeat=[owner]))
    return {
        owner: {
            ", ".join([job.scenario.id, *labels_of(job, place), f"replicate {replicate}"]): {
                name: x
                for name, x in result(job, reply.block, (place, replicate)).items()
                if x not in (math.inf, -math.inf)
            }
            for place, replicate in finished(reply.block, places_of(job, owner)[0])
        }
        for (owner, job), reply in zip(jobs.items(), compute(tasks), strict=True)
        if not reply.unrepeatable
    }


def _row(block: Block, name: str, place: Place) -> Any:
    if place[3:]:
        score = Score(0, *place)
        if name != "seconds":
            return block[getattr(score.scoring, name)][score.where[:-1]]
        # It takes no time to speak of, unless its estimator must run again for the row effects.
        may_refit = score.estimator >= 0 and block.has("row_effects_count")
        return block["seconds"][place[:3]] if may_refit else np.zeros(len(block.replicates))
    return block[name if place[1:] else f"selection_{name}"][place]
