"""A line on a terminal that says what a long wait is for. A log gets none."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def waiting(doing: str, shown: bool = True) -> Iterator[Callable[[str], None]]:
    """Gives a function that puts how far it has come after the text."""
    if not (shown and sys.stderr and sys.stderr.isatty()):
        yield lambda state: None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status(Text(doing)) as status:
        yield lambda state: status.update(Text(f"{doing}: {state}"))
