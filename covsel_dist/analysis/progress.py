"""How long an analysis takes: a rough forecast, and its progress on standard error."""

import sys
import threading
import time
from types import TracebackType

from covsel_dist.analysis.plan import SELECTOR
from covsel_dist.core.errors import option
from covsel_dist.core.methods import Method
from covsel_dist.core.records import columns_of
from covsel_dist.tables.table import Table

_BAR_AFTER, _LINE_AFTER, _LINE_EVERY = 1.0, 5.0, 30.0  # seconds


class Progress:
    """A bar on a terminal, and now and then a line in a log or a notebook."""

    def __init__(self, doing: str, shown: bool) -> None:
        self._total, self._done, self._doing = 0, 0, doing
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

    def expect(self, total: int) -> None:
        """Say how many pieces of work will begin, which is known only once the table is read."""
        self._total = total

    def begin(self, doing: str) -> None:
        """Start the next piece of work."""
        self._doing = doing
        self._done = min(self._done + 1, self._total)

    def _state(self) -> str:
        seconds = time.monotonic() - self._began
        step = f"step {self._done} of {self._total}, " if self._done else ""
        return f"{self._doing} ({step}{seconds:.0f} s so far)"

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
            task = bar.add_task(self._state(), total=None)
            while not self._over.wait(0.2):
                total, done = self._total or None, max(self._done - 1, 0)
                bar.update(task, description=self._state(), total=total, completed=done)


LONG = 600.0  # seconds


def selection_seconds(method: Method, table: Table, share: float = 1.0) -> float:
    """CPU seconds for all the sets on this share of the rows, as an order of magnitude."""
    return method.record.seconds(share * len(table.outcome), table.covariates, method.all_settings)


def estimation_seconds(table: Table) -> float:
    """CPU seconds for one contrast. The models on the full set take most of it."""
    rows = len(table.outcome)
    columns = columns_of(table.covariates)
    return 1.5e-6 * rows * columns + 2e-9 * rows * min(columns, 5000) ** 2


def forecast(seconds: float, method: Method, stability: int) -> str | None:
    """What to say before starting, if anything."""
    if seconds < LONG:
        return None
    time = f"{seconds / 3600:.0f} hours" if seconds > 5400 else f"{seconds / 60:.0f} minutes"
    ways = ["fewer covariates"]
    if method.name != SELECTOR:
        ways.insert(0, option("method", SELECTOR))
    if stability:
        ways.append(f"fewer subsamples for {option('stability')}")
    return f"This may take about {time}. Ctrl-C stops it. Faster: {', or '.join(ways)}."
