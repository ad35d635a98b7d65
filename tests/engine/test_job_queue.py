"""Queues that misbehave, on a clock that the test turns."""

import itertools
import os

import numpy as np
import pytest
from support.studies import write

from covsel_dist import CovselError
from covsel_dist.engine.job_queue import JobKeeper, JobLogs, QueueCommands, QueueError


class Site:
    """A queue whose jobs do only what the test makes them do."""

    def __init__(self, folder, jobs):
        self.now, self.refusal, self.answers = 0.0, "", True
        self.tried, self.cancelled, self.said, self.polls = [], [], [], 0
        self.jobs, self.connected, self._ids = {}, set(), itertools.count(101)
        logs = JobLogs(folder, "queue.toml")
        self.keeper = JobKeeper(self, jobs, str, logs, self.said.append, lambda: self.now)

    def submit(self, worker):
        self.tried.append(self.now)
        if self.refusal:
            raise QueueError(self.refusal)
        self.jobs[id := str(next(self._ids))] = worker
        return id

    def unfinished(self):
        self.polls += 1
        return set(self.jobs) if self.answers else None

    def cancel(self, id):
        self.cancelled.append(id)
        self.jobs.pop(id, None)

    def wait(self, seconds, meanwhile=lambda: None):
        for _ in range(seconds * 8):
            self.keeper.step(self.connected)
            meanwhile()
            self.now += 1 / 8

    def connect_all(self):
        self.connected = set(self.jobs.values())


def test_a_hundred_jobs_are_paced_and_the_queue_is_seldom_asked(tmp_path):
    site = Site(tmp_path, 100)
    site.wait(600)
    assert len(site.tried) == 100 and site.tried[-1] < 30
    assert np.diff(site.tried).min() >= 0.2
    assert site.polls < 25 and not site.said
    site.connect_all()
    polls = site.polls
    site.wait(100)
    assert site.polls == polls
    site.keeper.cancel_all()
    assert not site.jobs


def test_a_refused_replacement_is_tried_ever_less_often_until_it_is_taken(tmp_path):
    site = Site(tmp_path, 1)
    site.wait(1, site.connect_all)
    site.refusal, site.connected = "QOSMaxSubmitJobPerUserLimit", set()
    site.wait(1200)
    assert np.diff(site.tried[1:]).tolist() == [2, 4, 8, 16, 32, 64, 128, 256, 300, 300]
    assert len(site.said) == 1 and site.refusal in site.said[0]
    assert site.refusal in site.keeper.advice()
    site.refusal = ""
    site.wait(300)
    assert list(site.jobs) == ["102"] and site.said[1:] == ["The queue takes jobs again."]


def test_a_limit_on_jobs_leaves_the_run_with_those_that_were_taken(tmp_path):
    site = Site(tmp_path, 10)
    site.wait(60, lambda: setattr(site, "refusal", "Too many" * (len(site.jobs) >= 4)))
    assert len(site.jobs) == 4 and len(site.tried) < 10 and not site.cancelled


def test_a_job_that_dies_before_it_connects_is_replaced(tmp_path):
    site = Site(tmp_path, 2)
    site.wait(1)
    site.connected = {site.jobs["101"]}
    del site.jobs["102"]
    write(tmp_path, "node7: No space left on device", "covsel-102.err")
    site.wait(20)
    assert list(site.jobs) == ["101", "103"]
    (said,) = site.said
    assert said.startswith("Job 102 failed before") and said.endswith("No space left on device")


@pytest.mark.parametrize(("answers", "seconds"), [(True, 600), (False, 120)])
@pytest.mark.parametrize("log", ["covsel-101.err", "covsel-0-101.out", "101.pbs01.ER"])
def test_so_is_one_that_starts_and_stays_silent(tmp_path, answers, seconds, log):
    site = Site(tmp_path, 1)
    site.answers = answers
    site.wait(1)
    write(tmp_path, "", log)
    site.wait(seconds)
    assert list(site.jobs) == ["101"]
    site.wait(90)
    assert list(site.jobs) == ["102"]


def test_jobs_that_all_die_stop_the_run_unless_one_has_connected(tmp_path):
    site = Site(tmp_path, 2)

    def die():
        for id in [id for id, worker in site.jobs.items() if worker not in site.connected]:
            write(tmp_path, "python: not found", f"covsel.e{id}")
            del site.jobs[id]

    with pytest.raises(CovselError, match=r"no worker connects(?s:.*)python: not found"):
        site.wait(100, die)
    site = Site(tmp_path, 2)
    site.wait(1)
    site.connected = {site.jobs["101"]}
    site.wait(1000, die)
    assert 6 < len(site.tried) < 15


def test_another_runs_log_changes_nothing(tmp_path):
    write(tmp_path, "from long ago, when the ids began again", "covsel-101.err")
    site = Site(tmp_path, 1)
    site.answers = False
    for name in ("covsel-77.err", "covsel-1010.err", "covsel-101-55.err"):
        write(tmp_path, "Traceback", name)
    site.wait(1000)
    assert list(site.jobs) == ["101"] and not site.said
    assert "may still be queued" in site.keeper.advice()


def test_a_list_that_lacks_the_working_jobs_is_not_believed(tmp_path):
    site = Site(tmp_path, 2)
    site.wait(1)
    site.connected = {site.jobs["101"]}
    site.jobs.clear()
    site.wait(100)
    assert not site.cancelled


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return lambda name, text: write(tmp_path, f"#!/bin/sh\n{text}\n", name).chmod(0o755)


def test_lsf_gets_the_script_on_standard_input_and_its_reason_is_kept(program, tmp_path):
    program("bsub", "cat >got; echo 'Bad resource requirement. Job not submitted.' >&2; exit 255")
    with pytest.raises(QueueError, match=r"^Bad resource requirement. Job not submitted.$"):
        QueueCommands("lsf", piped=True).submit("#BSUB -n 8\n")
    assert (tmp_path / "got").read_text() == "#BSUB -n 8\n"
    program("bjobs", "echo 'No unfinished job found' >&2; exit 255")
    assert QueueCommands("lsf").unfinished() == set()
    program("bjobs", "echo 'LSF is down. Please wait' >&2; exit 255")
    assert QueueCommands("lsf").unfinished() is None


@pytest.mark.parametrize(
    ("system", "programs", "answer", "listing"),
    [
        ("slurm", "sbatch squeue", "Submitted batch job 42", "42"),
        ("pbs", "qsub qstat", "42.pbs01", "pbs01:\nJob ID  Username\n42.pbs01  ann  Q"),
        (
            "sge",
            "qsub qstat",
            'Your job 42 ("covsel") has been submitted',
            "job-ID prior\n  42 0.5 covsel ann qw 1\n  43 0.5 covsel ann Eqw 1",
        ),
        ("lsf", "bsub bjobs", "Job <42> is submitted to queue <8h>.", "JOBID USER\n42 ann PEND"),
    ],
)
def test_each_queues_answers_are_read(program, system, programs, answer, listing):
    submit, query = programs.split()
    program(submit, f"echo 'You have 9000 hours left.\n{answer}'")
    program(query, f"echo '{listing}'")
    assert QueueCommands(system).submit("") == "42"
    assert QueueCommands(system).unfinished() == {"42"}


def test_jobs_on_another_slurm_cluster_are_looked_for_there(program, tmp_path):
    program("sbatch", "echo 'Submitted batch job 42 on cluster north'")
    program("squeue", 'case "$*" in *--clusters=north*) echo "CLUSTER: north\n42";; esac')
    program("scancel", 'echo "$*" >cancelled')
    commands = QueueCommands("slurm")
    commands.cancel(commands.submit(""))
    assert commands.unfinished() == {"42"}
    assert (tmp_path / "cancelled").read_text() == "--clusters=north 42\n"
