"""From what a user gave as a store to its storage."""

import os
import re
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from covsel_dist.core.errors import CovselError
from covsel_dist.store.s3 import Bucket
from covsel_dist.store.storage import FolderStorage, Storage

StoreLike = str | os.PathLike[str] | Storage

# `Path` turns "s3://b" into "s3:/b". One letter is a Windows drive, and "::" chains fsspec's URLs.
_URL = re.compile(r"\s*([a-z][a-z0-9+._-]+::)*(?P<scheme>[a-z][a-z0-9+._-]+):[/\\]", re.IGNORECASE)


def url_scheme(text: str) -> str | None:
    """The scheme in lower case if the text is a URL, also one that `Path` has shortened."""
    return url["scheme"].lower() if (url := _URL.match(text)) else None


def locate(store: StoreLike) -> Storage:
    """Where a store is. Any URL but S3's is refused, since `Path` would take it for a local folder.

    Examples
    --------
    >>> str(locate("paper.zarr"))
    'paper.zarr'
    """
    if isinstance(store, Storage):
        return store
    if not isinstance(store, str | os.PathLike):
        raise CovselError(f"A store is given by the path of its folder, not by {store!r:.80}.")
    text = os.fspath(store)
    if not (scheme := url_scheme(text)):
        return FolderStorage(Path(text))
    if text.lstrip().lower().startswith("s3:/"):
        return Bucket(text)
    advice = "Use one of those, and copy the store from or to there."
    if text.lower().startswith("file:"):
        advice = f"Give the folder's path: {url2pathname(urlsplit(text).path)}"
    # Only the scheme is repeated, since the rest may hold a password.
    raise CovselError(
        f"A store is a folder or is on s3://, not a URL of another kind ({scheme}://...). {advice}"
    )
