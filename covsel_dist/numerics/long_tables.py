"""Work on a long table some rows at a time, so that its temporaries stay in the CPU's cache."""

LONG = 5000  # a table with more rows than this is long
_BLOCK = 2048


def is_long(rows: int) -> bool:
    return rows > LONG


def row_blocks(rows: int) -> list[slice]:
    """Runs of rows that make up a table. A short table is one run."""
    step = _BLOCK if is_long(rows) else max(rows, 1)
    return [slice(start, start + step) for start in range(0, max(rows, 1), step)]
