"""What a run tells its user, on standard error: a bar on a terminal, and plain lines in a log."""

import sys
import time
from contextlib import suppress
from importlib.util import find_spec
from types import TracebackType

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from covsel_dist.core.errors import counted

_LOG_SECONDS = 30


class Display:
    """Progress and notes, which can be turned off, and warnings, which cannot."""

    def __init__(self, show_progress: bool) -> None:
        self._shown = show_progress
        self._console = console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        live = bool(find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
        self._bar = Progress(
            BarColumn(bar_width=20),
            TextColumn("{task.description}", markup=False),
            console=console,
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
            disable=not (show_progress and live),
        )
        self._task = self._bar.add_task("Planning", total=None)
        self._logged = time.monotonic() - _LOG_SECONDS

    def __enter__(self) -> "Display":
        self._bar.start()
        return self

    def __exit__(self, kind: type | None, error: object, trace: TracebackType | None) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def warn(self, message: str) -> None:
        self._print(f"Warning: {message}")

    def note(self, message: str) -> None:
        if self._shown:
            self._print(message)

    def update(self, done: int, total: int, failed: int, slots: int, left: float | None) -> None:
        parts = [f"{done:,}/{total:,} replicates", counted(slots, "worker")]
        parts += [f"{failed:,} with failures"] * bool(failed)
        parts += ["starting" if left is None else f"{duration(left)} left"]
        self._show(", ".join(parts), done, total, worth_a_line=left is not None)

    def advance(self, doing: str, done: int, total: int, noun: str) -> None:
        self._show(f"{doing}: {done:,} of {counted(total, noun)}", done, total, 0 < done < total)

    def _show(self, text: str, done: int, total: int, worth_a_line: bool) -> None:
        self._bar.update(self._task, description=text, completed=done, total=total)
        if self._bar.disable and worth_a_line and time.monotonic() - self._logged > _LOG_SECONDS:
            self.note(text)
            self._logged = time.monotonic()

    def _print(self, message: str) -> None:
        with suppress(OSError):  # a full or closed log is no reason to stop a run
            if self._bar.disable:
                print(message, file=sys.stderr, flush=True)
            else:
                self._console.print(message, soft_wrap=True)


def duration(seconds: float) -> str:
    for unit, name in ((86_400, "days"), (3_600, "h"), (60, "min")):
        if seconds >= 2 * unit:
            return f"{seconds / unit:,.{int(seconds < 10 * unit)}f} {name}"
    return f"{seconds:.0f} s"
