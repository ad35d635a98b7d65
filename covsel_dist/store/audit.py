"""Bringing a block into line with the manifest, and finding cells that lost a value.

A chunk that is missing, unreadable or out of date reads as blanks. Every finished cell has a value
in each array that is not optional, and its `holds` names the optional ones in which it has one. So
such a chunk always shows, and its cells become pending again.
"""

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.store.block import Block, Score
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.schema import (
    DONE,
    ESTIMATING,
    FAILED,
    NO_SELECTION,
    NO_VALUE,
    NOT_APPLICABLE,
    PENDING,
    RESULTS,
    SCORINGS,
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

    drawn = np.ones(len(block.replicates), dtype=bool)
    for name in record.parameters:
        drawn &= ~np.isnan(block["parameter_value"][index["parameter"][name]])

    whole = np.isfinite(block["selection_seconds"]) & drawn
    for method in record.selections:
        m, sets = index["method"][method], [index["set"][s] for s in record.sets_of(method)]
        whole[m] &= (block["selected"][m, sets][:, covariates] != UNKNOWN).all(axis=(0, 1))
        if record.full_set_unconfounded != UNKNOWN and not record.subtle:
            whole[m] &= (block["unconfounded"][m, sets] != UNKNOWN).all(axis=0)
    lost = _settle(block, SELECTING, selections, whole, manifest.format)

    # An estimate is only as good as the selection behind it.
    selection = onto(block["selection_status"], "selection_status", "status")
    np.copyto(block["status"], PENDING, where=selection == PENDING)
    whole = np.isfinite(block["estimate"])
    if block.has("no_estimate"):
        whole |= block["no_estimate"] == 1
    whole &= np.isfinite(block["seconds"]) & (block["clipped"] >= 0) & drawn
    whole &= block["has_se"] == np.isfinite(block["se"])
    whole &= selection != FAILED
    lost |= _settle(block, ESTIMATING, estimates, whole, manifest.format)
    lost |= _settle_scores(block, manifest, index)
    if block.has("parameter_value"):  # they may be those of a design that has been discarded
        block["parameter_value"][:, ~(block.having(DONE) | block.having(FAILED))] = np.nan

    none, full = index["method"][NO_SELECTION], index["set"]["X"]
    asked = block.replicates < record.replicates
    block["selected"][none, full][np.ix_(np.array(covariates), asked)] = 1
    block["unconfounded"][none, full, asked] = record.full_set_unconfounded
    seal(block)
    return int(lost.sum())


def seal(block: Block) -> None:
    """Note in each finished cell which optional variables it has. A failed one has no scores."""
    for scoring in (x for x in SCORINGS if block.has(x.status)):
        failed = onto(block[scoring.judged.status] == FAILED, scoring.judged.status, scoring.status)
        np.copyto(block[scoring.status], NOT_APPLICABLE, where=failed)
        if block.has(scoring.error):
            np.copyto(block[scoring.error], "", where=failed)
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


def _settle_scores(block: Block, manifest: Manifest, index: dict[str, dict[str, int]]) -> Array:
    """A score is only as good as what it judged. Returns which replicates had lost one."""
    lost = block.replicates < 0
    asked_for = list(manifest.scenarios[block.scenario].asked_scores())
    for scoring in SCORINGS:
        own = [x for x in asked_for if bool(x[3]) == (scoring.judged is ESTIMATING)]
        if not (own or block.has(scoring.status)):
            continue
        status, error = block[scoring.status], block[scoring.error]
        counts = np.zeros(status.shape[:-1], dtype=int)
        for measure, method, label, estimator, count in own:
            m, s, k = index["method"][method], index["set"][label], index["measure"][measure]
            counts[Score(0, m, s, index["estimator"].get(estimator, -1), k).where[:-1]] = count
        judged = onto(block[scoring.judged.status], scoring.judged.status, scoring.status)
        asked = (block.replicates < counts[..., None]) & np.isin(judged, (PENDING, DONE))
        finished = asked & (judged == DONE) & (status >= DONE)
        done, failed = finished & (status == DONE), finished & (status == FAILED)
        damaged = done & np.isnan(block[scoring.score])
        damaged[failed] = error[failed] == ""
        lost |= damaged.any(axis=tuple(range(damaged.ndim - 1)))
        kept = finished & ~damaged & (status <= NO_VALUE)
        status[...] = np.select([kept, asked], [status, PENDING], NOT_APPLICABLE)
        block[scoring.score][status != DONE] = np.nan
        error[status != FAILED] = ""
        if block.has(scoring.warning):
            block[scoring.warning][~kept] = ""
    return lost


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
