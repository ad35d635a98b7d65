"""A digest of any Python object, with the user's code and data that it refers to.

It keys the random streams of a generator, so any change here would change a study's tables.
"""

import dis
import hashlib
import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from covsel_dist.plugins.python.inspection import RANDOM_GENERATORS, from_library, is_users

RENAMED = "_covsel_user_"  # began the name of every file's module in earlier versions
_LAYOUT = ("NOP", "EXTENDED_ARG", "RESUME")
_BOOKKEEPING = {"__module__", "__doc__", "__dict__", "__weakref__", "__firstlineno__"} | {
    "_abc_impl",
    "__slotnames__",
    "__dataclass_fields__",
    "__annotations__",
}


def fingerprint(value: object, file: str | None = None) -> str:
    """`file` names the module of a file that a study has loaded."""
    digest = hashlib.sha256()
    for part in _parts(value, {"file": file}, ()):
        digest.update(part.encode(errors="replace") + b"\0")
    return digest.hexdigest()[:16]


def describe_code(function: object, file: str | None = None) -> str:
    """Compiled code differs between versions of Python, so the version is part of it."""
    return f"{fingerprint(function, file)} (Python {'.'.join(map(str, sys.version_info[:2]))})"


def describe_setting(value: object) -> Any:
    """A setting as JSON: itself if it is plain, and otherwise its type and digest."""
    if isinstance(value, str | int | None) or (isinstance(value, float) and np.isfinite(value)):
        return value
    if isinstance(value, list | tuple):
        return [describe_setting(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): describe_setting(item) for key, item in value.items()}
    return f"<{type(value).__name__} {fingerprint(value)}>"


def _parts(value: Any, seen: dict[Any, Any], names: tuple[str, ...]) -> Iterator[str]:
    """`names` are those in the code that refers to the value: what it may take from a module."""
    if isinstance(value, str | bytes | int | float | complex | PurePath | None):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype.kind not in "OT":
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, set | frozenset):
        yield from sorted(map(fingerprint, value))
    elif type(value) in (tuple, list):
        yield f"{len(value)} items"
        for item in value:
            yield from _parts(item, seen, names)
    elif (key := (id(value), names if isinstance(value, ModuleType) else ())) not in seen:
        seen[key] = value  # held, so that its id is not used again
        is_own_log = isinstance(value, logging.Logger) and value.name == seen["file"]
        log = [logging.getLogger, (RENAMED + value.name,)] if is_own_log else None
        yield from _parts(log or _contents(value, names), seen, _names(value) or names)
    else:
        yield str(getattr(value, "__name__", "again"))


def _contents(value: Any, names: tuple[str, ...]) -> Any:
    if isinstance(value, CodeType):
        return _instructions(value)
    # These two change when the function does not, and must not decide a generator's streams.
    if isinstance(value, RANDOM_GENERATORS):
        return type(value).__name__
    if isinstance(value, dict) and "__firstlineno__" in value:
        return "the namespace of a class"
    if isinstance(value, ModuleType):
        members = vars(value) if is_users(value) else {}
        return value.__name__, [(name, members[name]) for name in names if name in members]
    if isinstance(value, FunctionType | type) and from_library(value):
        wrapped = getattr(value, "__wrapped__", None)
        return value.__module__.partition(".")[0], value.__qualname__, wrapped
    if isinstance(value, FunctionType):
        scope, cells = value.__globals__, []
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # not yet filled
                cells.append(cell.cell_contents)
        used = [(name, scope[name]) for name in _names(value, "LOAD_GLOBAL") if name in scope]
        used = [item for item in used if item[0] not in ("__file__", "__name__")]
        return value.__code__, value.__defaults__, value.__kwdefaults__, cells, used
    if isinstance(value, type):
        return value.__bases__, [
            item for item in vars(value).items() if item[0] not in _BOOKKEEPING
        ]
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property):
        return value.fget
    if isinstance(value, Mapping):
        return list(value.items())
    if str(type(value).__module__).startswith("pandas") and hasattr(value, "to_csv"):
        return value.to_csv()
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(wrapped := getattr(value, "__wrapped__", None), FunctionType):
        return wrapped  # compiled by Numba, or cached
    try:
        state = value.__reduce_ex__(4)
    except Exception:
        return type(value).__qualname__
    if isinstance(state, str):
        return state
    return [list(part) if isinstance(part, Iterator) else part for part in state]


def _instructions(code: CodeType) -> list[Any]:
    steps = [step for step in dis.get_instructions(code) if step.opname not in _LAYOUT]
    offsets = [step.offset for step in steps]
    return [code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]] + [
        (s.opname, int(np.searchsorted(offsets, s.argval)) if s.opcode in dis.hasjrel else s.argval)
        for s in steps
    ]


def _names(value: Any, only: str = "") -> tuple[str, ...]:
    """The names in a function's code, nested code included; `only` keeps one kind of use."""
    code = value.__code__ if isinstance(value, FunctionType) else value
    if not isinstance(code, CodeType):
        return ()
    own = [
        step.argval
        for step in dis.get_instructions(code)
        if step.opcode in dis.hasname and (not only or step.opname in (only, "LOAD_NAME"))
    ]
    return tuple(dict.fromkeys([*own, *(n for part in code.co_consts for n in _names(part, only))]))
