"""Telling an accident of the machine from a failure of a method.

A cell that ran out of disk space says nothing of its method, and is left pending. A cell whose
process was killed again and again, or ran out of memory, may be the method's doing or the
machine's: it is stored as failed, and every later run tries it again. Both are told by the cause's
text, since that is all that R gives, and all that a store has kept.
"""

import re
import shutil
import tempfile

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.store.block import Block
from covsel_dist.store.schema import ESTIMATING, FAILED, SELECTING

NO_ROOM = re.compile(
    r"No space left on device|Dis[ck] quota exceeded|File too large|\(SIGXFSZ\)"
    r"|not enough space on the disk|Not enough free space|disk is full"
    r"|OSError: \d+ requested and \d+ written"  # NumPy's words
    r"|No usable temporary directory|The temporary folder is full"
)
ANY_ACCIDENT = re.compile(
    NO_ROOM.pattern
    + r"|crashed \(SIG(KILL|TERM|INT|HUP|USR1|USR2|XCPU|BUS|PIPE)\)|ignoring SIGPIPE"
    r"|MemoryError|Cannot allocate memory|cannot allocate vector|can't start new thread"
    r"|Broken pipe|Input/output error|Stale (NFS )?file handle|Too many open files"
    r"|Resource temporarily unavailable|error writing to connection"
)
_LEAST_FREE_BYTES = 16_384


def with_circumstances(cause: str, error: BaseException | None = None) -> str:
    """A failure's cause, and any lack of room that it does not mention itself."""
    if NO_ROOM.search(cause):
        return cause
    seen = set()
    while error is not None and id(error) not in seen:  # a library may have wrapped it
        seen.add(id(error))
        if isinstance(error, OSError) and NO_ROOM.search(str(error)):
            return f"{cause} It followed from: {error}"
        error = error.__cause__ or error.__context__
    try:
        full = shutil.disk_usage(tempfile.gettempdir()).free < _LEAST_FREE_BYTES
    except OSError:
        full = False
    return f"{cause} The temporary folder is full." if full else cause


def failed_by(kind: re.Pattern[str], block: Block) -> tuple[Array, Array]:
    """Which selections and which estimates have failed with such a cause."""
    found = []
    for stage, warning in ((SELECTING, "selection_warning"), (ESTIMATING, "warning")):
        cells = block[stage.status] == FAILED
        texts = block[stage.error][cells]
        if block.has(warning):  # R gives the system's reason as a warning, before its error
            texts = texts + "\n" + block[warning][cells]
        matching = {text: bool(kind.search(text)) for text in set(texts)}
        cells[cells] = [matching[text] for text in texts]
        found.append(cells)
    selections, estimates = found
    return selections, estimates | (selections[:, None, None] & (block["status"] == FAILED))


def first_cause(block: Block, selections: Array, estimates: Array) -> str:
    """That of the first of these cells, with its warnings."""
    names = ("selection_error", "selection_warning") if selections.any() else ("error", "warning")
    where = tuple(np.argwhere(selections if selections.any() else estimates)[0])
    return " ".join(block[name][where] for name in names if block.has(name)).strip()
