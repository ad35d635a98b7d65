"""Bringing a block into line with the manifest, and finding cells that lost a value.

A chunk that is missing, unreadable or out of date reads as blanks. Every finished cell has a
non-blank value in each array, so such a chunk always shows, and its cells become pending again.
"""

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist.store.block import Block
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.schema import (
    DONE,
    FAILED,
    NO_SELECTION,
    NOT_APPLICABLE,
    PENDING,
    RESULTS,
    UNKNOWN,
)

_SELECTED = ("selected", "unconfounded", "selection_seconds")
_ESTIMATED = ("estimate", "se", "has_se", "clipped", "seconds")


def audit(block: Block, manifest: Manifest) -> int:
    """Correct the block in place. Returns how many replicates had lost something."""
    record = manifest.scenarios[block.scenario]
    index = {axis: {x: k for k, x in enumerate(names)} for axis, names in manifest.labels.items()}
    sets = [index["set"][label] for label in record.sets]
    covariates = [index["covariate"][name] for name in record.covariates]
    selections, estimates = _asked_for(block, manifest, index)

    whole = np.isfinite(block["selection_seconds"])
    whole &= (block["selected"][:, sets][:, :, covariates] != UNKNOWN).all(axis=(1, 2))
    if record.full_set_unconfounded != UNKNOWN:
        whole &= (block["unconfounded"][:, sets] != UNKNOWN).all(axis=1)
    lost = _settle(block, "selection_", _SELECTED, selections, whole)

    # An estimate is only as good as the selection behind it.
    selection = _spread(block["selection_status"], estimates.ndim)
    np.copyto(block["status"], PENDING, where=selection == PENDING)
    whole = np.isfinite(block["estimate"]) & np.isfinite(block["seconds"]) & (block["clipped"] >= 0)
    whole &= block["has_se"] == np.isfinite(block["se"])
    whole &= selection != FAILED
    lost |= _settle(block, "", _ESTIMATED, estimates, whole)

    none, full = index["method"][NO_SELECTION], index["set"]["X"]
    asked = block.replicates < record.replicates
    block["selected"][none, full][np.ix_(np.array(covariates), asked)] = 1
    block["unconfounded"][none, full, asked] = record.full_set_unconfounded
    return int(lost.sum())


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


def _settle(
    block: Block, prefix: str, values: tuple[str, ...], asked: Array, whole: Array
) -> Array:
    status, error = block[f"{prefix}status"], block[f"{prefix}error"]
    done, failed = asked & whole & (status == DONE), asked & (status == FAILED)
    failed[failed] = error[failed] != ""
    lost = asked & ((status == DONE) | (status == FAILED)) & ~done & ~failed
    status[...] = np.select([done, failed, asked], [DONE, FAILED, PENDING], NOT_APPLICABLE)
    error[~failed] = ""
    for name in values:
        np.copyto(block[name], RESULTS[name].fill, where=_spread(~done, block[name].ndim))
    return lost.any(axis=tuple(range(lost.ndim - 1)))


def _spread(array: Array, ndim: int) -> Array:
    """Give an array new axes before its last, to go with one that has `ndim` of them."""
    return array.reshape(*array.shape[:-1], *[1] * (ndim - array.ndim), array.shape[-1])
