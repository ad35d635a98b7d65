"""One writer at a time where `flock` does nothing, as between the nodes of a cluster."""

import math
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from unittest.mock import patch

import psutil
import pytest
from support.studies import contents

from covsel_dist import CovselError
from covsel_dist.store import lease, storage
from covsel_dist.store.writer import open_writer

TERM = 2.0
HOLDER = f"""
import sys
from covsel_dist.store import lease, storage
from covsel_dist.store.writer import open_writer

storage._flock, lease.TERM = lambda descriptor: True, {TERM}
if sys.argv[2] == "elsewhere":
    lease._machine = lambda: "another node"
with open_writer(sys.argv[1]) as writer:
    print(flush=True)
    writer.stored.title = input()
    writer.commit(writer.stored)
"""
suspending = pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGSTOP")


@pytest.fixture(autouse=True)
def without_flock(monkeypatch):
    monkeypatch.setattr(storage, "_flock", lambda descriptor: True)
    monkeypatch.setattr(lease, "TERM", TERM)


@contextmanager
def holder(store, where):
    command = [sys.executable, "-c", HOLDER, store, where]
    with subprocess.Popen(command, stdin=-1, stdout=-1, stderr=-1, text=True) as process:
        try:
            assert process.stdout.readline() == "\n"
            yield process
        finally:
            process.kill()


def retitle(store, title):
    """Returns the title that it had, and the warnings."""
    said = []
    with open_writer(store, said.append) as writer:
        before, writer.stored.title = writer.stored.title, title
        writer.commit(writer.stored)
    return before, said


def test_a_living_writer_keeps_the_store_beyond_its_first_term(store):
    with holder(store, "elsewhere") as process:
        time.sleep(1.2 * TERM)
        with pytest.raises(CovselError, match=f"Another run is writing.*process {process.pid} on"):
            retitle(store, "second")
        assert process.communicate("first\n")[1] == ""
    assert retitle(store, "second") == ("first", [])
    assert not list(store.glob("status/lease-*"))


def test_a_dead_writer_is_waited_for_only_if_it_was_elsewhere(store):
    with holder(store, "here"):
        pass
    assert retitle(store, "next")[1] == []
    with holder(store, "elsewhere"):
        pass
    (warning,) = retitle(store, "next")[1]
    assert "for its lease to expire" in warning
    assert not list(store.glob("status/lease-*"))


@suspending
def test_a_writer_suspended_past_its_lease_stops_without_writing(store):
    with holder(store, "here") as process:
        process.send_signal(signal.SIGSTOP)
        retitle(store, "successor")
        before = contents(store)
        process.send_signal(signal.SIGCONT)
        assert "It has stopped without writing" in process.communicate("too late\n")[1]
    assert contents(store) == before


@suspending
def test_a_suspended_writer_without_a_rival_carries_on(store):
    with holder(store, "here") as process:
        process.send_signal(signal.SIGSTOP)
        time.sleep(1.2 * TERM)
        process.send_signal(signal.SIGCONT)
        assert process.communicate("woken\n")[1] == ""
    assert retitle(store, "")[0] == "woken"


def test_rivals_that_start_together_never_hold_it_together(store):
    inside, crowds = [], []

    def contend(_):
        with suppress(CovselError), open_writer(store):
            inside.append(1)
            time.sleep(0.02)
            crowds.append(len(inside))
            inside.pop()

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(contend, range(18)))
    assert set(crowds) == {1}


@pytest.mark.parametrize("text", [b"", b"[1]", b"\xff", b'{"time": "x", "host": 1}'])
def test_a_lease_that_cannot_be_read_expires(store, monkeypatch, text):
    monkeypatch.setattr(lease, "TERM", 0.3)
    (store / "status" / "lease-0").write_bytes(text)
    assert len(retitle(store, "next")[1]) == 1


def test_a_dead_writers_number_may_have_gone_to_another_process():
    before_this_began = psutil.Process().create_time() - 5
    holder = {"machine": lease._machine(), "process": os.getpid(), "time": before_this_began}
    with patch.object(lease, "_LONG_AGO", math.inf):
        assert lease._is_over(holder)
        assert not lease._is_over(holder | {"time": time.time()})
