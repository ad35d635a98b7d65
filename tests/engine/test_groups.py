"""Replicates that are computed in groups come out as they do alone, whatever goes wrong in one."""

import json

import numpy as np
import pytest
from support.programs import need_r
from support.studies import tiny, write

import covsel_dist
from covsel_dist.design.study import load_study
from covsel_dist.engine import registration
from covsel_dist.engine.groups import in_groups
from covsel_dist.engine.job import make_job
from covsel_dist.engine.replicate import Replicate
from covsel_dist.store.block import Block
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.schema import DONE, FAILED, PENDING

pytestmark = pytest.mark.filterwarnings("ignore:In draw")

COUNT = 12
IN_R = """
count <- 0
draw <- function(n) {
  x <- rnorm(n)
  if (x[1] > 1) warning("A large first row.")
  data.frame(x, z = rnorm(n), T = rep_len(0:1, n), Y0 = x, Y1 = x + 1)
}
first <- function(step) "x"
fit <- function(sample, does) {
  cat(sample$outcome[1], "\\n", file = "calls", append = TRUE)
  count <<- count + 1
  options(mine = sum(getOption("mine"), 1))
  if (sample$outcome[1] == as.numeric(readLines("marked"))) eval(parse(text = does))
  list(estimate = sample$outcome[1], noise = rnorm(1), count = count, mine = getOption("mine"))
}
"""
THROUGH_A_FILE = """
from pathlib import Path
def draw(rng, n):
    x = rng.normal(size=n)
    Path("left").write_text(str(x[0]))
    return {"x": x, "T": x > 0, "Y0": x, "Y1": x + 1}
def peek(sample):
    return float(Path("left").read_text()) - sample.covariates.values[0, 0]
"""


class Watch:
    """Its clock stands still, so that every replicate is quick."""

    def begin(self, cell):
        return True

    def elapsed(self):
        return 0.0

    def failed(self, cell, error):
        pass

    def stop(self):
        pass


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def own(file, **changes):
    return tiny(covariates=None, equations=None, generator={"use": f"{file}:draw"}, **changes)


def prepared(given):
    study, manifest = load_study(given), Manifest(1)
    ((label, scenario),) = study.scenarios.items()
    registration.enter(study, manifest, {label: COUNT})
    job, block = (
        make_job(study, scenario, manifest),
        Block.blank(label, np.arange(COUNT), manifest.sizes),
    )
    block["selection_status"][list(job.methods)] = PENDING
    block["status"][tuple(np.transpose(job.estimates))] = PENDING
    return job, block


def alone(job, block):
    block = block.copy()
    for column in range(COUNT):
        replicate = Replicate(job, block, column, Watch())
        replicate.draw()
        replicate.analyse()
    return block


def grouped(job, block, time_limit=None):
    block = block.copy()
    groups = in_groups(job, block, list(range(COUNT)), {}, Watch(), time_limit)
    return block, [len(group) for group in groups]


def assert_same(first, second):
    for name in first.arrays.keys() | second.arrays.keys():
        if not name.endswith("seconds"):
            np.testing.assert_array_equal(first[name], second[name], name)


def test_built_in_methods_give_the_same_bits():
    job, block = prepared(tiny(estimators=["regression"]))
    together, sizes = grouped(job, block)
    assert sizes == [1, 8, 3]
    assert (together["status"] == DONE).sum() == COUNT * len(job.estimates)
    assert_same(together, alone(job, block))


def test_a_function_that_reads_what_the_generator_wrote_is_not_grouped(tmp_path):
    write(tmp_path, THROUGH_A_FILE, "mine.py")
    job, block = prepared(own("mine.py", methods=[], estimators={"peek": "mine.py:peek"}))
    together, sizes = grouped(job, block)
    assert sizes == [1] * COUNT
    assert together["estimate"][job.estimates[0]].tolist() == [0] * COUNT


def marking(folder, does, sets="X"):
    """A study in R, in which only the fifth replicate's estimator does something more."""
    need_r()
    write(folder, IN_R, "mine.R")
    write(folder, "Inf\n", "marked")
    methods = [] if sets == "X" else {"first": {"use": "mine.R:first"}}
    fit = {"use": "mine.R:fit", "does": does, "sets": sets}
    study = own("mine.R", methods=methods, estimators={"fit": fit}, replicates=COUNT)
    job, block = prepared(study)
    write(folder, job.scenario.draw(1, 4).outcome[0].hex() + "\n", "marked")
    return study, job, block


@pytest.mark.parametrize(
    ("does", "name", "text"),
    [
        ("warning('Odd.')", "warning", "Odd."),
        ("stop('No.')", "error", "No."),
        ("quit()", "error", "R ended with exit code 0"),
    ],
)
def test_trouble_in_r_lands_on_its_own_cell(tmp_path, does, name, text):
    _, job, block = marking(tmp_path, does)
    together, sizes = grouped(job, block)
    assert sizes == [1, 8, 3]
    assert [k for k, x in enumerate(together[name][job.estimates[0]]) if text in x] == [4]
    if "quit" not in does:  # each answer was taken, and the trial made two more calls
        assert len((tmp_path / "calls").read_text().splitlines()) == COUNT + 2
    assert_same(together, alone(job, block))


def test_a_cell_has_the_time_of_its_own_call_unless_the_group_runs_late(tmp_path):
    _, job, block = marking(tmp_path, "Sys.sleep(0.3)")
    patient, _ = grouped(job, block)
    assert patient["seconds"][(*job.estimates[0], 4)] >= 0.3
    # The cell then makes its own call, which the worker times.
    hasty, _ = grouped(job, block, time_limit=0.2)
    assert hasty["seconds"][(*job.estimates[0], 4)] == 0
    assert_same(hasty, patient)


def test_a_call_that_selects_again_is_put_off(tmp_path):
    _, job, block = marking(tmp_path, "count <- 10 * ncol(sample$reselect(1:20))", "Z")
    together, _ = grouped(job, block)
    assert not (together["status"] == FAILED).any()
    assert json.loads(together["extra_json"][(*job.estimates[0], 4)])["count"] == 10
    assert_same(together, alone(job, block))


def test_a_hang_costs_one_cell(tmp_path):
    study, _, _ = marking(tmp_path, "Sys.sleep(600)")
    results = covsel_dist.run(
        study, "a.zarr", replicates=20, time_limit=1, workers=1, progress=False
    )
    errors = results["error"].sel({"method": "none", "set": "X"}).values.ravel().tolist()
    assert errors == [""] * 4 + ["It passed the time limit of 1 s."] + [""] * 15
