"""Saying in one line where a user's code went wrong."""

import traceback
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

from covsel_dist.core.errors import CovselError
from covsel_dist.plugins.python.inspection import is_users_file


def explain(error: BaseException) -> str:
    """An exception in one line, with the last line of the user's code that it passed through."""
    message = " ".join(str(error).split())[:500]
    if not isinstance(error, CovselError):
        message = f"{type(error).__name__}: {message}".removesuffix(": ")
    message += place_in_users_code(reversed(list(traceback.walk_tb(error.__traceback__))))
    return message.encode(errors="replace").decode()


def place_in_users_code(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The file and line of the first of these frames that is the user's, to end a sentence."""
    for frame, line in frames:
        if is_users_file(file := frame.f_globals.get("__file__")):
            return f" ({Path(str(file)).name}, line {line})"
    return ""
