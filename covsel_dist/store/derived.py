"""Arrays that follow from the design alone, which a store keeps only to save time.

They are no part of its format. Any that is missing or damaged is worked out again, so they need no
lease, no audit and no merging.
"""

import io
import zipfile
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from covsel_dist.core.rows import Array
from covsel_dist.store.storage import PRIVATE, Storage


def read_derived(store: Storage, name: str) -> dict[str, Array]:
    """The arrays that are kept under this name, if there are any."""
    with suppress(OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile):
        if content := store.read([f"{PRIVATE}/{name}.npz"])[0]:
            return dict(np.load(io.BytesIO(content)))
    return {}


def write_derived(store: Storage, name: str, arrays: Mapping[str, ArrayLike]) -> None:
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **arrays)
    with suppress(OSError):
        store.write({f"{PRIVATE}/{name}.npz": content.getvalue()})
