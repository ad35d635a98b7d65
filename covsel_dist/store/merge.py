"""Joining the cells of several stores, a window of one scenario's replicates at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from covsel_dist.core.errors import CovselError, listing, option
from covsel_dist.core.rows import Array
from covsel_dist.store.arrays import ResultArrays, replicate_bytes
from covsel_dist.store.audit import audit, onto
from covsel_dist.store.block import Block
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.reader import audited_block
from covsel_dist.store.schema import (
    DONE,
    ESTIMATING,
    FAILED,
    PENDING,
    RESULTS,
    SCORINGS,
    SELECTING,
    Stage,
)

_WINDOW_BYTES = 800_000_000  # by `replicate_bytes`, which is about four times the real size
_ROUNDING = 1e-9  # processors, and a library's threads, sum in different orders
# Not the times, nor warnings and further numbers, which may hold times or a machine's paths.
_MUST_AGREE = ("selected", "estimate", "se", "has_se", "lower", "upper", "p_value", "pehe")


@dataclass(eq=False)
class InputStore:
    """One of the stores that are merged. It is only read."""

    arrays: ResultArrays
    manifest: Manifest
    damaged: set[tuple[str, int]] = field(default_factory=set)  # blocks that have lost results

    def blocks(self, scenario: str, window: Array, merged: Manifest) -> Iterator[Block]:
        """What it has of these replicates, with the axes of the merged store."""
        if scenario not in self.manifest.scenarios:
            return
        step, first = self.arrays.step, int(window[0])
        end = min(int(window[-1]) + 1, self.manifest.scenarios[scenario].replicates)
        for start in range(self.arrays.start_of(first), end, step):
            replicates = self.arrays.replicates(scenario, start)
            wanted = replicates[(replicates >= first) & (replicates < end)]
            if len(wanted):
                block, lost = audited_block(self.arrays, self.manifest, scenario, start)
                if lost:
                    self.damaged.add((scenario, start))
                block = block if len(wanted) == len(replicates) else block.take(wanted)
                yield _relabelled(block, self.manifest, merged)


def joined_blocks(
    sources: Sequence[InputStore], merged: Manifest, scenario: str
) -> Iterator[Block]:
    """Each block of the merged store. Where several sources have a cell, the first one's stays."""
    step = merged.chunks["replicate"]
    # Wide enough that a source's block is seldom read twice, if memory allows.
    widest = max(source.arrays.step for source in sources)
    width = step * max(
        1, min(-(-widest // step), _WINDOW_BYTES // replicate_bytes(merged.sizes) // step)
    )
    for start in range(0, merged.replicates, width):
        window = _window(
            sources, merged, scenario, np.arange(start, min(start + width, merged.replicates))
        )
        for k in range(0, len(window.replicates), step):
            block = window.take(window.replicates[k : k + step])
            if audit(block, merged):
                raise lacking_sets(sources, merged, scenario)
            yield block
        del window  # before the next one is made


def lacks_sets(manifest: Manifest, merged: Manifest, scenario: str) -> list[str]:
    """The sets that only other stores have asked of this one's methods."""
    if not (record := manifest.scenarios.get(scenario)):
        return []
    wanted = merged.scenarios[scenario].sets_of
    return sorted({s for m in record.selections for s in wanted(m) if s not in record.sets_of(m)})


def lacking_sets(sources: Sequence[InputStore], merged: Manifest, scenario: str) -> CovselError:
    """Judging a set takes the study's design, which only a run has."""
    lacking = {s.arrays.store: lacks_sets(s.manifest, merged, scenario) for s in sources}
    stores = [store for store, sets in lacking.items() if sets] or list(lacking)
    sets = listing(sorted(set().union(*lacking.values())))
    return CovselError(
        f"Selections of {scenario} in {listing(stores, 3)} lack "
        f"{f'the set {sets}' if sets else 'results'}, which the other stores have. Run the "
        f"latest study into each once more, with {option('store')}. No selection is computed again."
    )


def _window(
    sources: Sequence[InputStore], merged: Manifest, scenario: str, replicates: Array
) -> Block:
    window, taken = Block.blank(scenario, replicates, merged.sizes), replicates < 0
    for source in sources:
        for block in source.blocks(scenario, replicates, merged):
            columns = block.replicates - replicates[0]
            if taken[columns].any():
                theirs, block = block, window.take(block.replicates)
                if difference := _difference(block, theirs):
                    raise _disagreement(sources, source, merged, block, theirs, *difference)
                _absorb(block, theirs)
            taken[columns] = True
            window.put(block)
    return window


def _relabelled(block: Block, own: Manifest, merged: Manifest) -> Block:
    axes = [axis for axis in merged.labels if axis != "scenario"]
    if all(own.labels.get(axis) == merged.labels[axis] for axis in axes):
        return block
    places = {}
    for axis in axes:
        place = {label: k for k, label in enumerate(merged.labels[axis])}
        places[axis] = np.array([place[label] for label in own.labels.get(axis, ())], dtype=int)
    moved = Block.blank(block.scenario, block.replicates, merged.sizes)
    for name, values in block.arrays.items():
        moved[name][np.ix_(*(places[axis] for axis in RESULTS[name].dims[1:-1]))] = values
    return moved


def _difference(ours: Block, theirs: Block) -> tuple[str, tuple[int, ...]] | None:
    """The first variable and place at which two finished cells differ."""
    for name in _MUST_AGREE:
        if not (ours.has(name) and theirs.has(name)):
            continue
        status, has_value = _stage_of(name).status, RESULTS[name].has_value
        both = onto((ours[status] == DONE) & (theirs[status] == DONE), status, name)
        first, second = ours[name], theirs[name]
        differs = both & has_value(first) & has_value(second) & (first != second)
        if first.dtype.kind == "f" and differs.any():
            # A number near 0 is a difference of larger ones, and carries their rounding.
            size = np.fmax(np.abs(ours["estimate"]), ours["se"])
            differs &= ~np.isclose(first, second, _ROUNDING, _ROUNDING * np.nan_to_num(size))
        if differs.any():
            return name, tuple(np.argwhere(differs)[0].tolist())
    return None


def _absorb(ours: Block, theirs: Block) -> None:
    """Take the cells that `theirs` has got further with. A result outranks a failure."""
    for block, other in ((ours, theirs), (theirs, ours)):
        # These estimates failed only for want of a selection, which there now is.
        mended = (block[SELECTING.status] == FAILED) & (other[SELECTING.status] == DONE)
        mended = onto(mended, SELECTING.status, ESTIMATING.status)
        np.copyto(block[ESTIMATING.status], PENDING, where=mended)
    for stage in (SELECTING, ESTIMATING):
        mine, other_status = ours[stage.status], theirs[stage.status]
        done = other_status == DONE
        better = (done & (mine != DONE)) | ((other_status == FAILED) & (mine < DONE))
        for name in (*stage.results, *stage.optional, stage.error, stage.holds, stage.status):
            if not (ours.has(name) or theirs.has(name)):
                continue
            has_value, where = RESULTS[name].has_value, onto(better, stage.status, name)
            if "method" not in RESULTS[name].dims:  # it also belongs to cells that stay ours
                where = where & has_value(theirs[name])
            if name in ("selected", "unconfounded"):  # a set that only their study asked for
                where = where | (onto(done, stage.status, name) & ~has_value(ours[name]))
            np.copyto(ours[name], theirs[name], where=where)
    for scoring in (x for x in SCORINGS if theirs.has(x.status)):
        mine, other_status = ours[scoring.status], theirs[scoring.status]
        better = (other_status >= DONE) & (mine < DONE)
        better |= (other_status >= DONE) & (other_status != FAILED) & (mine == FAILED)
        for name in (name for name in scoring[1:] if ours.has(name) or theirs.has(name)):
            np.copyto(ours[name], theirs[name], where=better)
    if theirs.has(name := "parameter_value"):
        np.copyto(ours[name], theirs[name], where=np.isnan(ours[name]))


def _stage_of(name: str) -> Stage:
    return ESTIMATING if "estimator" in RESULTS[name].dims else SELECTING


def _disagreement(
    sources: Sequence[InputStore],
    later: InputStore,
    merged: Manifest,
    ours: Block,
    theirs: Block,
    name: str,
    index: tuple[int, ...],
) -> CovselError:
    *place, column = index
    replicate = ours.replicates[column : column + 1]
    earlier = next(
        (
            source.arrays.store
            for source in sources
            for block in source.blocks(ours.scenario, replicate, merged)
            if block[name][(*place, 0)] == ours[name][index]
        ),
        "another store",
    )
    axes = zip(RESULTS[name].dims[1:-1], place, strict=True)
    cell = ", ".join(f"{axis} {merged.labels[axis][k]}" for axis, k in axes)
    return CovselError(
        f"{earlier} and {later.arrays.store} disagree on replicate {replicate[0]} of "
        f"{ours.scenario}. For {cell}, {name} is {ours[name][index]:.12g} in the first and "
        f"{theirs[name][index]:.12g} in the second. A function may depend on the clock, a file or "
        "a library's version, or the two may come from different kinds of processor. Leave one "
        "of them out."
    )
