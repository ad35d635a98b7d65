"""What can be told of the user's measures before a run: their names, and the form of a score."""

import copy
import pickle
import uuid
from contextlib import suppress

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.design.study import Study
from covsel_dist.engine import registration, supervisor
from covsel_dist.engine.comparison import differences, stored_record, widened
from covsel_dist.engine.job import Job, make_job
from covsel_dist.engine.repeating import labels_of, needed_for, task_for, value
from covsel_dist.engine.scoring import NOT_A_NUMBER
from covsel_dist.engine.task import unpack
from covsel_dist.estimation.answers import WRONG_FORM
from covsel_dist.store.arrays import ResultArrays
from covsel_dist.store.block import Block
from covsel_dist.store.manifest import Manifest, read_manifest
from covsel_dist.store.reader import audited_block
from covsel_dist.store.schema import DONE
from covsel_dist.store.storage import Storage


def check_names(study: Study) -> None:
    """Refuse a measure whose columns would be those of something else."""
    if not study.measures:
        return
    from covsel_dist.performance.summaries import column_names
    from covsel_dist.reporting.export import OWN_COLUMNS

    taken = {*column_names(), *OWN_COLUMNS, "mse_ratio"}
    for name in study.measures:
        columns = {name, f"{name}_mcse", f"missing_{name}"}
        clash = min(columns & taken, key=len, default="")
        if clash or name.startswith(("extra_", "parameter_")):
            raise CovselError(
                f"{study.file.name}: measures.{name}: The results use the name '{clash or name}' "
                "already, for a measure or a column. Choose another."
            )
        taken |= columns


def try_measures(study: Study, store: Storage | None, time_limit: float) -> None:
    """Have each new measure score one answer of each estimator, and refuse what is no number.

    The answers are the store's where it has them, so that no estimator runs again.
    """
    if not study.measures:
        return
    stored = None
    with suppress(CovselError):  # the run will say what is wrong with the store
        stored = read_manifest(store) if store else None
    names = {name for name in study.measures if not _is_stored(study, stored, name)}
    if not names:
        return
    manifest = copy.deepcopy(stored) or Manifest(study.document.seed)
    registration.enter(study, manifest, dict.fromkeys(study.scenarios, 1))
    run, tried = uuid.uuid4().hex, set[tuple[str, str]]()
    try:
        for label, scenario in study.scenarios.items():
            job, places = make_job(study, scenario, manifest), []
            for place in job.scores:
                _, _, *estimator, name = labels_of(job, place)
                pair = name, "".join(study.estimators[x].entry for x in estimator)
                if name in names and pair not in tried:
                    tried.add(pair)
                    places.append(place)
            if not places:
                continue
            block = Block.blank(label, np.arange(1), manifest.sizes)
            if store and stored and label in stored.scenarios:
                first = audited_block(ResultArrays(store, stored), stored, label, 0)[0]
                if (first.replicates[:1] < stored.scenarios[label].replicates).any():
                    block = widened(first.take(first.replicates[:1]), manifest)
            _try(study, run, job, block, places, time_limit)
    finally:
        supervisor.end_run(run)


def _is_stored(study: Study, manifest: Manifest | None, name: str) -> bool:
    """Whether a store has the measure as it is now."""
    if manifest is None or name not in manifest.measures:
        return False
    given, record = study.measures[name], stored_record(manifest, ("measure", name))
    is_edited = record["named"] != given.own.record["named"]
    return not (is_edited or differences(manifest.measures[name], given.description))


def _try(
    study: Study,
    run: str,
    job: Job,
    block: Block,
    places: list[tuple[int, int, int, int]],
    time_limit: float,
) -> None:
    replicate = int(block.replicates[0])
    needed = {(x, replicate) for place in places for x in needed_for(job, place)}
    spots = [spot for spot in needed if spot[0][3:] or value(block, "status", spot) != DONE]
    task = task_for(job, block, spots, time_limit)
    found = unpack(supervisor.compute(run, pickle.dumps(task))).block
    for spot in sorted(spots):
        error, label = value(found, "error", spot), labels_of(job, spot[0])[-1]
        if spot[0][3:] and NOT_A_NUMBER in error:
            raise CovselError(f"{study.file.name}: measures.{label}: {error}")
        if len(spot[0]) == 3 and WRONG_FORM in error and "row_effects" in error:
            raise CovselError(f"{study.file.name}: estimators.{label}: {error}")
