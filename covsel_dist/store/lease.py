"""The right to write to a store, where `flock` is absent, or is local to one node.

A writer keeps a file in the store, and rewrites it every few seconds. Whoever finds such a file
watches it: if it changes the store is taken, and if it stays as it is for the lease's term, the
lease has expired. So no two clocks are compared. Each side writes its own file before it looks at
the other's, which makes sure that at least one of two rivals sees the other (Dekker's rule).
"""

import copy
import json
import os
import random
import secrets
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from covsel_dist.core.errors import CovselError, either
from covsel_dist.store.storage import PRIVATE, Storage

LEASE = "lease-"  # begins the name of a writer's file
TERM = 30.0  # seconds
_RENEWALS = 10  # in a term
_TRUSTED = 2 / 3  # of a term. The rest is for a write that has begun to arrive.
_LONG_AGO = 600.0  # by the clock of another machine, which will not be so far out
_ATTEMPTS = 8


def in_use_error(store: Storage, by: str = "") -> CovselError:
    readers = either("'covsel status' and 'covsel summary'", "status() and summarize()")
    return CovselError(
        f"Another run is writing to {store} and holds its lock{by}. Wait for it, stop it, or use "
        f"another store. {readers} work meanwhile."
    )


@contextmanager
def leased(store: Storage) -> Iterator[None]:
    """Inside it, each change to the store first makes sure that the lease still holds."""
    lease = _Lease(store)
    renewing = threading.Thread(target=lease.keep, name="covsel-lease", daemon=True)
    try:
        lease.acquire()
        renewing.start()
        store.guard = lease.check
        yield
    finally:
        store.guard = None
        lease.release()


class _Lease:
    """This process's lease file, from taking it through its renewals to giving it up."""

    def __init__(self, store: Storage) -> None:
        self._warn, self._store = store.warn, copy.copy(store)
        self._key = f"{PRIVATE}/{LEASE}{secrets.token_hex(8)}"
        self._renewed = time.monotonic(), time.time()
        self._lost, self._ended, self._turn = False, threading.Event(), threading.Lock()

    def acquire(self) -> None:
        for attempt in range(_ATTEMPTS):
            expired = self._wait_out(self._others())
            self._renewed = time.monotonic(), time.time()
            self._write()
            if self._others() == expired:
                self._store.write(dict.fromkeys(expired))
                self._store.patience = 0.0  # from now on, the next renewal is the next try
                return
            self._store.write({self._key: None})  # a rival came just then, and may yield too
            time.sleep(random.SystemRandom().uniform(0, 0.05 * 2**attempt))
        raise in_use_error(self._store)

    def keep(self) -> None:
        while not self._ended.wait(TERM / _RENEWALS):
            with suppress(OSError, CovselError):
                self._renew()

    def check(self) -> None:
        while not self._lost and self._lapsed():
            self._renew()
        if self._lost:
            raise CovselError(
                f"This run was suspended or cut off for so long that its lease on {self._store} "
                "ran out, and another run has come since. It has stopped without writing. The "
                "same command carries on from what the store has now."
            )

    def release(self) -> None:
        self._ended.set()
        self._store.patience = 0.0
        with self._turn, suppress(OSError, CovselError):  # it then expires
            self._store.write({self._key: None})

    def _lapsed(self) -> bool:
        """The steady clock stands still while a machine sleeps, and the other can be set back."""
        steady, wall = self._renewed
        return max(time.monotonic() - steady, time.time() - wall) > _TRUSTED * TERM

    def _renew(self) -> None:
        with self._turn:
            self._lost |= self._ended.is_set()
            if self._lost:
                return
            began = time.monotonic(), time.time()
            if self._store.read([self._key]) == [None]:  # a successor has deleted it
                self._lost = True
                return
            self._write()
            if self._lapsed() and self._others():
                self._lost = True
            else:
                self._renewed = began

    def _write(self) -> None:
        holder = {"host": socket.gethostname(), "machine": _machine(), "process": os.getpid()}
        self._store.write({self._key: json.dumps(holder | {"time": time.time()}).encode()})

    def _others(self) -> dict[str, bytes]:
        keys = [
            f"{PRIVATE}/{name}" for name in self._store.names(PRIVATE) if name.startswith(LEASE)
        ]
        found = zip(keys, self._store.read(keys), strict=True)
        return {key: text for key, text in found if key != self._key and text is not None}

    def _wait_out(self, leases: dict[str, bytes]) -> dict[str, bytes]:
        """Those that are left once all have expired or been given up."""
        began, warned = time.monotonic(), False
        while live := [key for key, text in leases.items() if not _is_over(_holder(text))]:
            if (waited := time.monotonic() - began) > TERM:
                break
            if waited > 2 * TERM / _RENEWALS and not warned:
                warned = True
                self._warn(
                    f"The last run on {self._store}{_named(leases[live[0]])} has gone quiet. "
                    f"Waiting {TERM - waited:.0f} s for its lease to expire."
                )
            time.sleep(TERM / _RENEWALS / 10)
            for key, text in zip(live, self._store.read(live), strict=True):
                if text is None:
                    del leases[key]
                elif text != leases[key]:
                    raise in_use_error(self._store, _named(text))
        return leases


def _holder(text: bytes) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(holder := json.loads(text), dict):
            return holder
    return {}


def _named(text: bytes) -> str:
    holder = _holder(text)
    return f" (process {holder.get('process')} on {holder['host']})" if "host" in holder else ""


def _is_over(holder: dict[str, Any]) -> bool:
    """Whether there is no need to watch this lease."""
    with suppress(KeyError, TypeError, ValueError, psutil.AccessDenied):
        if time.time() - holder["time"] > _LONG_AGO:
            return True
        if holder["machine"] == _machine():
            try:
                process = psutil.Process(holder["process"])
                # Windows soon gives a dead process's number to another.
                reused = process.create_time() > holder["time"] + 1
                return bool(reused or process.status() == psutil.STATUS_ZOMBIE)
            except psutil.NoSuchProcess:
                return True
    return False


def _machine() -> str:
    """The same for two processes only if they see each other's ids, as containers do not."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        # Under `hidepid`, another user's process looks like none at all.
        return f"{boot} {os.readlink('/proc/self/ns/pid')} {Path('/proc/self').stat().st_uid}"
    except OSError:
        card = uuid.getnode()  # with this bit set it is a random number, for want of an address
        return f"{socket.gethostname()} {0 if card >> 40 & 1 else card:x}"
