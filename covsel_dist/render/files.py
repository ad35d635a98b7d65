"""Writing a file so that a failure leaves what was there before."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from covsel_dist.core.errors import CovselError
from covsel_dist.store.location import url_scheme


def local_path(path: str | os.PathLike[str]) -> Path:
    """Where to write. A URL is refused, since `Path` would take it for a folder and a file."""
    if not isinstance(path, str | os.PathLike):
        raise CovselError(f"An output is given by the path of a file, not by {path!r:.80}.")
    if scheme := url_scheme(os.fspath(path)):  # only that is repeated: the rest may hold a password
        raise CovselError(
            f"Cannot write to a URL ({scheme}://...). Give the path of a local file, and copy it "
            "afterwards."
        )
    return Path(path).expanduser()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A stream whose content takes the file's place once it is complete.

    Open it before long work, so that a bad path is refused at once.
    """
    given = local_path(path)
    target = Path(os.path.realpath(given))
    partial = target.parent / f".covsel-{secrets.token_hex(6)}.partial"
    try:
        if given.is_dir():
            raise CovselError(f"Cannot write {path}: it is a folder.")
        if given.exists() and not given.is_file():  # a pipe or a device, such as /dev/stdout
            with given.open("wb") as stream:
                yield stream
            return
        if not target.parent.is_dir():
            raise CovselError(f"Cannot write {path}: there is no folder {given.parent}.")
        with partial.open("xb") as stream:
            yield stream
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise CovselError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            partial.unlink()
