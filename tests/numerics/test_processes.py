"""Work in a pool of processes. Each case has a process of its own, without pytest's threads."""

import subprocess
import sys

import pytest

START = """
import os, signal, threading
from covsel_dist.numerics import threads
from covsel_dist.numerics.processes import in_parallel
threads.available_cores, parent = lambda: 3, os.getpid()
"""
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="a pool is used only on Linux")


def printed(code):
    done = subprocess.run([sys.executable, "-c", START + code], capture_output=True, text=True)
    return done.stdout.strip() or done.stderr


def test_answers_keep_their_order_and_some_tasks_stay():
    code = """
import multiprocessing
met, waited = multiprocessing.Barrier(3), []
def task(k):
    if not waited:  # or one process might take every task
        waited.append(met.wait(60))
    return k, os.getpid()
tasks = [lambda k=k: task(k) for k in range(12)]
numbers, pids = zip(*in_parallel(tasks, stay=[1, 2]))
print(numbers == tuple(range(12)), len(set(pids)), pids[1] == pids[2] == parent)"""
    assert printed(code) == "True 3 True"


def test_no_task_waits_behind_a_long_one():
    code = """
import multiprocessing
last = multiprocessing.Event()
print(in_parallel([lambda: last.wait(60), *[int] * 10, last.set], stay=[0])[0])"""
    assert printed(code) == "True"


def test_progress_rises_to_the_whole():
    code = """
shares = []
threads.available_cores = lambda: 1
in_parallel([int] * 4, [2, 3], shares.append)
print(shares, in_parallel([]))"""
    assert printed(code) == "[0.25, 0.5, 0.75, 1.0] []"


def test_the_work_of_a_process_that_dies_is_done_here():
    code = """
import multiprocessing, time
def task():
    if os.getpid() != parent:
        os.kill(os.getpid(), signal.SIGKILL)
    return 1
def until_the_pool_has_died():
    while multiprocessing.active_children():
        time.sleep(0.01)
    return 1
print(sum(in_parallel([until_the_pool_has_died, *[task] * 11], stay=[0])))"""
    assert printed(code) == "12"


def test_an_error_is_raised_once():
    assert printed("in_parallel([int, lambda: 1 / 0] + [int] * 10)").count("ZeroDiv") == 1


def test_no_process_is_forked_beside_another_thread():
    code = """
threading.Thread(target=threading.Event().wait, daemon=True).start()
print(set(in_parallel([os.getpid] * 12)) == {parent})"""
    assert printed(code) == "True"


def test_a_script_without_a_main_guard_runs_once_and_may_use_a_pool_twice(tmp_path):
    code = """
import multiprocessing
print("top")
for _ in range(2):
    print(in_parallel([lambda: len(multiprocessing.active_children())] * 12, stay=[0])[0])"""
    (tmp_path / "script.py").write_text(START + code)
    assert subprocess.check_output([sys.executable, tmp_path / "script.py"]).split() == [
        b"top",
        b"2",
        b"2",
    ]
