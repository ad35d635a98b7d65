"""The one place where the bytes of a user's file become text."""

import chardet

from covsel_dist.core.errors import CovselError

# Among more code pages than this one, a few accents in a table of numbers would often pass for
# Cyrillic or Japanese.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def detect(data: bytes) -> str | None:
    """The encoding of these bytes, judged by all of them, or None if they are not text."""
    whole = data + data[:4]  # or chardet takes a last é for a letter of UTF-8 that was cut short
    return chardet.detect(whole, max_bytes=len(data) + 4, include_encodings=_ENCODINGS)["encoding"]


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text of the file `name`, without a byte-order mark. Line ends are left as they are."""
    if not (encoding := encoding or detect(data)):
        raise CovselError(f"{name} is not a text file.")
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except UnicodeError as error:
        line = decode_cell(data[: getattr(error, "start", 0)], encoding).count("\n") + 1
        raise CovselError(f"{name}, line {line}: the text is not valid {encoding}.") from None


def decode_cell(data: bytes, encoding: str | None = None) -> str:
    """One label or cell. A byte that is no letter shows as its code, so that levels stay apart."""
    return data.decode(encoding or detect(data) or "utf-8", "backslashreplace")
