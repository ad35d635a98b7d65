"""How missing replicates are cut into batches."""

import numpy as np
import pytest
from support.studies import tiny

from covsel_dist.design.study import load_study
from covsel_dist.engine import registration
from covsel_dist.engine.job import make_job
from covsel_dist.engine.plan import WorkPlan
from covsel_dist.store.audit import audit
from covsel_dist.store.block import Block
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.schema import DONE

COUNT, SECONDS = 100_000, 0.25


def pending():
    study, manifest = load_study(tiny(estimators=["ipw"])), Manifest(1)
    (label,) = study.scenarios
    registration.enter(study, manifest, {label: COUNT})
    block = Block.blank(label, np.arange(COUNT), manifest.sizes)
    audit(block, manifest)
    return make_job(study, study.scenarios[label], manifest), block


@pytest.mark.parametrize(("slots", "longest"), [(2, 1.5), (100, 4), (500, 10)])
def test_batches_are_longer_on_more_workers_and_cover_each_replicate_once(slots, longest):
    job, block = pending()
    plan = WorkPlan({block.scenario: job}, {block.scenario: COUNT})
    plan.add(block)
    batches = []
    while len(batches) < 30:
        batches.append(plan.next_batch(slots)[1])
        answer = block.take(batches[-1])
        answer["status"][...] = answer["selection_status"][...] = DONE
        plan.record(answer, SECONDS * len(batches[-1]))
    while batch := plan.next_batch(slots):
        batches.append(batch[1])
    assert np.array_equal(np.concatenate(batches), np.arange(COUNT))
    assert np.median(list(map(len, batches))) * SECONDS == longest


def test_a_pending_block_travels_small():
    block = pending()[1].take(np.arange(1000))
    assert len(block.to_bytes()) < sum(array.nbytes for array in block.arrays.values()) / 50
    again = Block.from_bytes(block.to_bytes())
    np.testing.assert_equal(again.arrays, block.arrays)
