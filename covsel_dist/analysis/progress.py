"""Progress on standard error, shown only once the work has taken a while."""

import sys
import threading
import time
from types import TracebackType

_BAR_AFTER, _LINE_AFTER, _LINE_EVERY = 1.0, 5.0, 30.0  # seconds


class Progress:
    """A bar on a terminal, and now and then a line in a log or a notebook."""

    def __init__(self, total: int, shown: bool) -> None:
        self._total, self._done, self._doing = total, 0, "Starting"
        self._began, self._over = time.monotonic(), threading.Event()
        terminal = shown and sys.stderr is not None and sys.stderr.isatty()
        show = self._bar if terminal else self._lines
        self._thread = threading.Thread(target=show, daemon=True) if shown else None

    def __enter__(self) -> "Progress":
        if self._thread:
            self._thread.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._over.set()
        if self._thread:
            self._thread.join()

    def begin(self, doing: str) -> None:
        """Start the next piece of work."""
        self._doing = doing
        self._done = min(self._done + 1, self._total)

    def _state(self) -> str:
        seconds = time.monotonic() - self._began
        return f"{self._doing} (step {self._done} of {self._total}, {seconds:.0f} s so far)"

    def _lines(self) -> None:
        wait = _LINE_AFTER
        while not self._over.wait(wait):
            print(self._state(), file=sys.stderr, flush=True)
            wait = _LINE_EVERY

    def _bar(self) -> None:
        if self._over.wait(_BAR_AFTER):
            return
        from rich import console, progress

        with progress.Progress(
            progress.SpinnerColumn(),
            progress.BarColumn(bar_width=20),
            progress.TextColumn("{task.description}", markup=False),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        ) as bar:
            task = bar.add_task(self._state(), total=self._total)
            while not self._over.wait(0.2):
                bar.update(task, description=self._state(), completed=self._done - 1)
