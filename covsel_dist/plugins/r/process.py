"""An R process that has loaded a script, and the ones that wait here for their next call."""

import atexit
import copy
import math
import os
import select
import shutil
import signal
import struct
import subprocess
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from covsel_dist.core.errors import CovselError
from covsel_dist.plugins.r.files import Copies, RScript
from covsel_dist.plugins.r.wire import Vector, decode, encode, strings
from covsel_dist.plugins.reading import note_read
from covsel_dist.plugins.setting_up import r_versions, setting_up

# It leads R's process group, and wakes when its input closes: when this process ends, however
# that happens. R may then be deep in compiled code, or have started processes of its own.
_WATCHDOG = 'read _; rm -rf "$1"; kill -s KILL 0'
# A threaded BLAS sums in another order, and `replay` must give what a worker gave.
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
# Small fits spend much of their time collecting garbage, and faulting in memory that was just given
# back. See ?Memory in R, and the tunables of glibc. A user's own values hold.
_HEAP = {
    "R_GC_MEM_GROW": "3",
    "GLIBC_TUNABLES": f"glibc.malloc.top_pad={2**25}:glibc.malloc.hugetlb=1",
}
_SIZE = struct.Struct("=d")
_PIPE_BYTES = 1 << 16  # what a pipe holds
_FROM_OUTSIDE = ("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP")

Reselect = Callable[[Any], Any]

_idle: dict[str, list["RProcess"]] = {}  # by the script's key
_alive: set["RProcess"] = set()
_to_preload: defaultdict[str, set[str]] = defaultdict(set)  # packages, by the script's key


class RError(CovselError):
    """An error in R, with R's message. A note holds R's calls."""


class RWarning(UserWarning):
    """A warning from R."""


class RCrash(CovselError):
    def __init__(self, code: int) -> None:
        name = {-s.value: s.name for s in signal.Signals}.get(code)
        memory = ", perhaps for lack of memory" if name == "SIGKILL" else ""
        ended = f"R ended with exit code {code} before it answered, as it does after quit()."
        super().__init__(f"R crashed ({name}){memory}." if name else ended)
        # It must happen this often in one call to count as that call's doing.
        self.tries = 3 if name in _FROM_OUTSIDE else 2


def missing_package(name: str) -> str:
    return f"The R package '{name}' is not installed. In R, run install.packages(\"{name}\")."


class Outcome(NamedTuple):
    """What came of one call, as `watched` in conditions.R gives it."""

    value: Vector | None
    failure: Vector | None
    warned: Vector
    seconds: Vector

    def answer(self) -> Any:
        """Gives its warnings, and raises its error."""
        for text in self.warned.values:
            warnings.warn(text, RWarning, stacklevel=1)
        if self.failure is None:
            return self.value
        message, package, calls = self.failure.values
        error = RError(missing_package(package.values[0]) if package else message.values[0])
        if calls.values:
            error.add_note("\n  ".join(["R's calls, the most recent last:", *calls.values]))
        raise error


class RProcess:
    def __init__(self, script: RScript) -> None:
        if os.name != "posix":
            raise CovselError(f"{script.name} needs Linux or macOS. On Windows, use WSL.")
        if not (rscript := shutil.which("Rscript")):
            raise CovselError(
                f"{script.name} needs R, and there is no Rscript on the PATH. Install R, or add "
                "the folder that holds Rscript to the PATH."
            )
        self.script, self._ends, self._preloaded = script, ExitStack(), set[str]()
        self.loads = 0  # how many of its replies have told of newly loaded packages
        _alive.add(self)
        try:
            with setting_up():
                self._start(rscript)
                self.ask("load", {"path": self.copies.in_view(script.path)})
        except (CovselError, OSError) as error:
            self.end()
            raise CovselError(f"Loading {script.name} failed. {error}") from error
        except BaseException:
            self.end()
            raise

    def _start(self, rscript: str) -> None:
        folder = Path(tempfile.mkdtemp(prefix="covsel-r-"))
        self._ends.callback(shutil.rmtree, folder, ignore_errors=True)
        self._watchdog = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG, "covsel-watchdog", folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        self._ends.enter_context(self._watchdog)
        self.copies = Copies(self.script, folder / "files")
        (requests, self._requests), (self._replies, replies) = os.pipe(), os.pipe()
        for descriptor in (self._requests, self._replies):
            self._ends.callback(os.close, descriptor)
        self._unread, self._readable = bytearray(), select.poll()
        self._readable.register(self._replies, select.POLLIN)
        bridge = Path(__file__).parent
        variables = {
            "TMPDIR": str(folder),
            "COVSEL_R_BRIDGE": str(bridge),
            "COVSEL_R_REQUESTS": f"/dev/fd/{requests}",
            "COVSEL_R_REPLIES": f"/dev/fd/{replies}",
        }
        try:
            self._r = subprocess.Popen(
                [os.path.abspath(rscript), bridge / "main.R"],
                cwd=self.copies.folder,
                env=_HEAP | os.environ | _ONE_THREAD | variables,
                stdin=subprocess.DEVNULL,
                stdout=2,
                pass_fds=(requests, replies),
                process_group=self._watchdog.pid,
            )
        finally:
            os.close(requests)
            os.close(replies)
        self._ends.callback(self._r.wait)
        self._ends.callback(self._kill)

    def ask(self, service: str, arguments: Any, reselect: Reselect | None = None) -> Any:
        """The answer of one of the `services` in serve.R."""
        return self.ask_each(service, [arguments], reselect)[0].answer()

    def ask_each(
        self,
        service: str,
        calls: list[Any],
        reselect: Reselect | None = None,
        patience: float = math.inf,
    ) -> list[Outcome]:
        """On the way, R may have questions. After `patience` seconds, it raises TimeoutError."""
        self._deadline = time.monotonic() + patience
        self._send({"service": service, "calls": calls})
        while True:
            message = self._receive()
            match message["event"].values[0]:
                case "open":
                    self._reply(self._open, message)
                case "write":
                    place = (message[key].values[0] for key in ("folder", "path"))
                    note_read(os.path.join(*place), writing=True)
                case "reselect" if reselect:
                    self._reply(reselect, message["rows"].values.astype(int) - 1)
                case "reselect":
                    self._send({"error": "reselect() works only in the call that it came with."})
                case _:
                    break
        if versions := message["versions"]:
            self.loads += 1
            r_versions.update(versions.fields())
        if packages := message["restart"].values:
            _to_preload[self.script.key].update(packages)
            self.end()
        return [Outcome(*decode(packed.values).values) for packed in message["outcomes"].values]

    def preload(self, packages: set[str]) -> None:
        """Loading a package belongs to no call, and the options that it sets have to stay."""
        if new := packages - self._preloaded:
            with setting_up():
                self.ask("preload", {"packages": strings(sorted(new))})
            self._preloaded |= new

    def is_alive(self) -> bool:
        return self in _alive and self._r.poll() is None

    def end(self) -> None:
        _alive.discard(self)
        self._ends.close()

    def _kill(self) -> None:
        # The watchdog has not been waited for, so its number is still that of this group.
        with suppress(OSError):
            os.killpg(self._watchdog.pid, signal.SIGKILL)

    def _open(self, message: dict[str, Any]) -> str:
        path, folder, code, recode = (
            message[key].values[0] for key in ("path", "folder", "code", "recode")
        )
        found = self.copies.to_read(path, folder, bool(code), bool(recode))
        if found is None or found in self.script.large:
            note_read(os.path.join(folder, found or path))
        return found or path

    def _reply(self, answer: Callable[[Any], Any], question: Any) -> None:
        try:
            reply = {"value": answer(question)}
        except Exception as error:  # R may catch it, and go on
            named = isinstance(error, CovselError)
            reply = {"error": str(error) if named else f"{type(error).__name__}: {error}"}
        self._send(reply)

    def _send(self, message: dict[str, Any]) -> None:
        with (
            suppress(BrokenPipeError),  # R has died, as reading will find
            open(self._requests, "wb", _PIPE_BYTES, closefd=False) as pipe,
        ):
            pipe.write(b"!")  # by which R tells a message from the end of the pipe
            encode(message, pipe.write)

    def _receive(self) -> dict[str, Any]:
        (size,) = _SIZE.unpack(self._read(_SIZE.size))
        return decode(self._read(int(size))).fields()

    def _read(self, size: int) -> bytes:
        unread = self._unread
        while len(unread) < size:
            is_readable = self._readable.poll(100)
            if time.monotonic() > self._deadline:
                raise TimeoutError
            if not is_readable:  # a process that R started may keep the pipe open after R has gone
                if self._r.poll() is None:
                    continue
            elif part := os.read(self._replies, _PIPE_BYTES):
                unread += part
                continue
            raise RCrash(self._r.wait())
        data = bytes(memoryview(unread)[:size])
        del unread[:size]
        return data


@contextmanager
def process_for(script: RScript, packages: Iterable[str] = ()) -> Iterator[RProcess]:
    """The script's R, for one call. If it is busy, as when R calls `reselect`, another starts."""
    # With a copy, so that an idle process does not keep the original from being collected.
    process = _waiting(script.key) or RProcess(copy.copy(script))
    try:
        process.preload({*packages, *_to_preload[script.key]})
        yield process
    except BaseException as error:
        if not isinstance(error, RError):  # R may be anywhere in the call
            process.end()
        raise
    finally:
        keep_idle(process)


def keep_idle(process: RProcess) -> None:
    if process.is_alive():
        _idle.setdefault(process.script.key, []).append(process)


def end_idle(key: str) -> None:
    for process in _idle.pop(key, []):
        process.end()


def _waiting(key: str) -> RProcess | None:
    with suppress(IndexError):  # `pop` hands each process to one thread only
        while not (process := _idle.get(key, []).pop()).is_alive():
            process.end()
        return process
    return None


@atexit.register
def _end_all() -> None:
    for process in list(_alive):
        process.end()


def _disown() -> None:
    """A forked copy of this process must neither talk to its parent's R nor keep it alive."""
    for process in _alive:
        process._ends.pop_all()
        with suppress(AttributeError, OSError):
            process._watchdog.stdin.close()  # type: ignore[union-attr]
    _alive.clear()
    _idle.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
