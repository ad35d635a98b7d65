"""Work that a process does once, such as starting R, belongs to no cell of a study."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from covsel_dist.plugins.randomness import seeded

r_versions: dict[str, str] = {}  # of R, and of the packages that any R of this process has loaded
_pause: Callable[[], AbstractContextManager[Any]] = nullcontext
_done_ahead = 0.0


def stop_clock_with(pause: Callable[[], AbstractContextManager[Any]]) -> None:
    """Name the context inside which this process's cells are not timed."""
    global _pause
    _pause = pause


@contextmanager
def setting_up() -> Iterator[None]:
    """What happens inside takes none of a cell's time or random numbers, and gives no warning."""
    with _pause(), seeded(0), warnings.catch_warnings(action="ignore"):
        yield


def note_done_ahead(seconds: float) -> None:
    """The running cell has taken an answer that was worked out earlier, in so many seconds."""
    global _done_ahead
    _done_ahead += seconds


def seconds_done_ahead() -> float:
    """Added to a clock, it gives each cell the time of its own call."""
    return _done_ahead


def libraries_loaded() -> int:
    """A count that grows whenever Python imports a module or R loads a package."""
    return len(sys.modules) + len(r_versions)
