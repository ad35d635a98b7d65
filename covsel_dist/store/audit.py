"""Bringing a block into line with the manifest, and finding cells that lost a value.

A chunk that is missing, unreadable or out of date reads as blanks. Every finished cell has a value
in each array that is not optional, and its `holds` names the optional ones in which it has one. So
such a chunk always shows, and its cells become pending again.
"""

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.store.block import Block
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.schema import (
    DONE,
    ESTIMATING,
    FAILED,
    NO_SELECTION,
    NOT_APPLICABLE,
    PENDING,
    RESULTS,
    SELECTING,
    UNKNOWN,
    Stage,
)


def audit(block: Block, manifest: Manifest) -> int:
    """Correct the block in place. Returns how many replicates had lost something."""
    record = manifest.scenarios[block.scenario]
    index = {axis: {x: k for k, x in enumerate(names)} for axis, names in manifest.labels.items()}
    covariates = [index["covariate"][name] for name in record.covariates]
    selections, estimates = _asked_for(block, manifest, index)

    whole = np.isfinite(block["selection_seconds"])
    for method in record.selections:
        m, sets = index["method"][method], [index["set"][s] for s in record.sets_of(method)]
        whole[m] &= (block["selected"][m, sets][:, covariates] != UNKNOWN).all(axis=(0, 1))
        if record.full_set_unconfounded != UNKNOWN and not record.subtle:
            whole[m] &= (block["unconfounded"][m, sets] != UNKNOWN).all(axis=0)
    lost = _settle(block, SELECTING, selections, whole, manifest.format)

    # An estimate is only as good as the selection behind it.
    selection = onto(block["selection_status"], "selection_status", "status")
    np.copyto(block["status"], PENDING, where=selection == PENDING)
    whole = np.isfinite(block["estimate"]) & np.isfinite(block["seconds"]) & (block["clipped"] >= 0)
    whole &= block["has_se"] == np.isfinite(block["se"])
    whole &= selection != FAILED
    lost |= _settle(block, ESTIMATING, estimates, whole, manifest.format)

    none, full = index["method"][NO_SELECTION], index["set"]["X"]
    asked = block.replicates < record.replicates
    block["selected"][none, full][np.ix_(np.array(covariates), asked)] = 1
    block["unconfounded"][none, full, asked] = record.full_set_unconfounded
    seal(block)
    return int(lost.sum())


def seal(block: Block) -> None:
    """Note in each finished cell which optional variables it has."""
    for stage in (SELECTING, ESTIMATING):
        block[stage.holds][...] = np.where(
            block[stage.status] >= DONE, _held(block, stage), UNKNOWN
        )


def _asked_for(
    block: Block, manifest: Manifest, index: dict[str, dict[str, int]]
) -> tuple[Array, Array]:
    record = manifest.scenarios[block.scenario]
    selections = np.zeros(block["selection_status"].shape[:-1], dtype=int)
    estimates = np.zeros(block["status"].shape[:-1], dtype=int)
    for method, count in record.selections.items():
        selections[index["method"][method]] = count
    for method, estimators in record.estimates.items():
        for estimator, counts in estimators.items():
            for label, count in counts.items():
                cell = index["method"][method], index["set"][label], index["estimator"][estimator]
                estimates[cell] = count
    return block.replicates < selections[..., None], block.replicates < estimates[..., None]


def _settle(block: Block, stage: Stage, asked: Array, whole: Array, format: int) -> Array:
    status, error, holds = block[stage.status], block[stage.error], block[stage.holds]
    intact = asked
    if RESULTS[stage.holds].since <= format:
        intact = asked & (holds != UNKNOWN) & (holds & ~_held(block, stage) == 0)
    done, failed = intact & whole & (status == DONE), intact & (status == FAILED)
    failed[failed] = error[failed] != ""
    lost = asked & ((status == DONE) | (status == FAILED)) & ~done & ~failed
    status[...] = np.select([done, failed, asked], [DONE, FAILED, PENDING], NOT_APPLICABLE)
    error[~failed] = ""
    for names, kept in ((stage.results, done), (stage.optional, done | failed)):
        for name in filter(block.has, names):
            np.copyto(block[name], RESULTS[name].fill, where=~onto(kept, stage.status, name))
    return lost.any(axis=tuple(range(lost.ndim - 1)))


def _held(block: Block, stage: Stage) -> Array:
    bits = np.zeros((), dtype=RESULTS[stage.holds].dtype)
    for bit, name in enumerate(stage.optional):
        if block.has(name):
            present = onto(RESULTS[name].has_value(block[name]), name, stage.status)
            bits = bits | present.astype(bits.dtype) << bit
    return bits


def onto(array: Array, source: str, target: str) -> Array:
    """Make an array with one variable's axes go with another's. Surplus axes are joined by "or"."""
    have, want = RESULTS[source].dims[1:], RESULTS[target].dims[1:]
    if surplus := tuple(k for k, axis in enumerate(have) if axis not in want):
        array = np.asarray(array.any(axis=surplus))
    return np.expand_dims(array, tuple(k for k, axis in enumerate(want) if axis not in have))
