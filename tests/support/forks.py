"""Workers and commands that are forked from a process that has done their imports.

A new Python spends two or three seconds on imports, and hundreds of tests need one for much less.
A fork is a real process that runs the same code, with its own streams, folder and environment, and
nothing passes from one to the next. A new Python is still started

- by tests that use `subprocess` themselves, and by all that those processes start;
- for an environment that matters while Python and the libraries are loaded;
- on systems other than Linux, and everywhere if COVSEL_TESTS_FRESH is set.
"""

import gc
import os
import runpy
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from importlib import import_module
from multiprocessing.connection import Connection, Pipe
from types import SimpleNamespace

import numpy as np

from covsel_dist.engine import supervisor
from covsel_dist.engine.versions import versions
from covsel_dist.numerics.jit import import_numba
from covsel_dist.numerics.processes import die_with_parent

ENABLED = sys.platform == "linux" and not os.environ.get("COVSEL_TESTS_FRESH")
READ_AT_START = ("PYTHON", "NUMBA", "OMP_", "OPENBLAS", "DASK", "ZARR", "MPL", "LANG", "LC_")
IMPORTS = {
    "workers": ["engine.repeating"],
    "commands": [
        "cli",
        "analysis.api",
        "engine.driver",
        "reporting.html",
        "reporting.summary",
    ],
}


def early(environment):
    """The variables that a fork is too late for."""
    names = (x for x in environment if x.startswith(READ_AT_START) and x != "PYTHONPATH")
    return {name: environment[name] for name in names}


class Server:
    """The process to fork from. It starts when it is first needed, and ends when this one does."""

    def __init__(self, kind, environment):
        self.kind, self.environment = kind, environment
        self.requests, self.lock = None, threading.Lock()

    def suits(self, environment):
        return ENABLED and early(environment) == early(self.environment)

    def connect(self):
        with self.lock:
            if self.requests is None:
                self.requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
                others = [WORKERS.connect()] if self is COMMANDS else []
                sockets = [x.fileno() for x in (theirs, *others)]
                self.process = subprocess.Popen(
                    [sys.executable, "-P", __file__, self.kind, *map(str, sockets)],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    env=self.environment,
                    pass_fds=sockets,
                    process_group=0,
                )
                theirs.close()
        return self.requests


WORKERS = Server("workers", supervisor._environment()[0])
COMMANDS = Server("commands", dict(os.environ))


class Fork:
    """What is used of a `subprocess.Popen`. The process leads a group of its own."""

    def __init__(self, server, command, streams, cwd, environment):
        self.args, self.returncode, self._lock = command, None, threading.Lock()
        self._news, theirs = Pipe()
        with theirs:
            socket.send_fds(server.connect(), [b"."], [theirs.fileno(), *streams])
        self._news.send((command, os.path.abspath(cwd or os.curdir), dict(environment)))
        self.pid = self._news.recv()

    def poll(self):
        with self._lock:
            if self.returncode is None and self._news.poll():
                self.returncode = self._news.recv()
        return self.returncode

    def wait(self, timeout=None):
        if self.returncode is None and not self._news.poll(timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def kill(self):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)


def start_worker(command, *, env, **options):
    if not WORKERS.suits(env):
        return subprocess.Popen(command, env=env, **options)
    (its_input, requests), (replies, its_output) = os.pipe(), os.pipe()
    with open(its_input), open(its_output, "w"):
        worker = Fork(WORKERS, command, [its_input, its_output, 2], None, env)
    worker.stdin, worker.stdout = os.fdopen(requests, "wb"), os.fdopen(replies, "rb")
    return worker


def fork_workers():
    """From now on, for the studies that this process runs."""
    supervisor.subprocess = SimpleNamespace(**vars(subprocess) | {"Popen": start_worker})


def run(command, cwd, env, timeout):
    """As `subprocess.run` of `python -m`, with the output captured as text."""
    if env.get("PYTHONPATH") != os.environ.get("PYTHONPATH") or not COMMANDS.suits(env):
        options = {"capture_output": True, "text": True, "timeout": timeout}
        return subprocess.run(command, cwd=cwd, env=env, **options)
    with ExitStack() as stack:
        files = [stack.enter_context(tempfile.TemporaryFile("w+")) for _ in range(3)]
        process = Fork(COMMANDS, command, [file.fileno() for file in files], cwd, env)
        stack.callback(process.kill)
        code = process.wait(timeout)
        for file in files:
            file.seek(0)
        return subprocess.CompletedProcess(command, code, files[1].read(), files[2].read())


def serve(kind, requests, workers=None):
    """Fork for each request. It returns only in the forks, with the command that each is to run."""
    gc.disable()
    for name in IMPORTS[kind]:
        import_module(f"covsel_dist.{name}")
    if kind == "commands":
        import_module("distributed")
    # Numba puts off half of its imports until the first call of a compiled function.
    import_numba().njit(lambda: None)()
    versions()
    gc.freeze()
    gc.enable()
    if workers:
        WORKERS.requests = socket.socket(fileno=workers)
        fork_workers()
    with socket.socket(fileno=requests) as incoming:
        while (files := socket.recv_fds(incoming, 1, 4)[1]) and os.fork():
            for file in files:
                os.close(file)
            with suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass
    if not files:
        os._exit(0)
    die_with_parent()
    with Connection(files[0]) as news:
        command, folder, environment = news.recv()
        if pid := os.fork():  # this one stays to tell how the other ends
            with suppress(OSError):
                os.setpgid(pid, pid)
            with suppress(OSError):
                for file in files[1:]:
                    os.close(file)
                news.send(pid)
                news.send(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
            os._exit(0)
    become(files[1:], folder, environment)
    return command


def become(streams, folder, environment):
    """Put this fork in the state in which a new Python would begin."""
    die_with_parent()
    os.setpgid(0, 0)
    for number, file in enumerate(streams):
        os.dup2(file, number)
        os.close(file)
    os.chdir(folder)
    paths = [x for x in environment.get("PYTHONPATH", "").split(os.pathsep) if x]
    sys.path[:] = dict.fromkeys(paths + sys.path)
    os.environ.clear()
    os.environ.update(environment)
    tempfile.tempdir = None
    np.random.seed()  # noqa: NPY002


def execute(command):
    """Run `python [-P] -c code ...` or `python -m module ...` in this process."""
    sys.orig_argv = command
    flag, what, *arguments = command[1 + (command[1] == "-P") :]
    sys.argv = [flag, *arguments]
    if flag == "-c":
        exec(what, {"__name__": "__main__"})
    else:
        sys.path.insert(0, os.getcwd())
        runpy.run_module(what, run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    execute(serve(sys.argv[1], *map(int, sys.argv[2:])))
