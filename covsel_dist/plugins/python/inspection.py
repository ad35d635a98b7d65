"""Telling the user's code from that of installed libraries, and reading the names in it."""

import dis
import functools
import random
import re
import site
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

RANDOM_GENERATORS = (
    np.random.Generator,
    np.random.RandomState,
    np.random.BitGenerator,
    random.Random,
)
_INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages(), Path(__file__).parents[2])
_GLOBAL = ("LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")


@functools.cache
def is_installed(file: str) -> bool:
    path = Path(file)
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or any(
        path.is_relative_to(root) for root in _INSTALLED
    )


def is_users_file(file: object) -> bool:
    return isinstance(file, str) and file.endswith(".py") and not is_installed(file)


def is_users(module: ModuleType | None) -> bool:
    """Whether a module is the user's own source, which a worker may be unable to import."""
    return is_users_file(getattr(module, "__dict__", {}).get("__file__"))


def is_users_package(module: object) -> bool:
    """As `is_users`, but a folder without an __init__.py counts too."""
    if not isinstance(module, ModuleType):
        return False
    if vars(module).get("__file__") is None and "__path__" in vars(module):
        folders = list(module.__path__)
        return bool(folders) and not any(map(is_installed, folders))
    return is_users(module)


def is_users_name(name: str) -> bool:
    """Whether this top-level module is the user's. It is not imported to find out."""
    if name in sys.modules:
        return is_users_package(sys.modules[name])
    if (spec := find_spec(name)) is None:
        return False
    folders = list(spec.submodule_search_locations or ())
    return is_users_file(spec.origin) if spec.origin else not any(map(is_installed, folders))


def from_library(value: Any) -> bool:
    """Whether a function or class says that it belongs to an installed module."""
    module = sys.modules.get(value.__module__)
    return module is not None and value.__module__ != "__main__" and not is_users(module)


def is_users_function(value: object) -> bool:
    """This goes by where the code is, since a decorator passes on the module of what it wraps."""
    if not isinstance(value, FunctionType):
        return False
    if isinstance(file := value.__globals__.get("__file__"), str):
        return not is_installed(file) or value.__globals__.get("__name__") == "__main__"
    return not from_library(value)


def library_name(value: object) -> tuple[str, str] | None:
    """The module and name of an object that a library holds, such as `scipy.stats.norm`."""
    kind = type(value)
    if kind.__module__ == "builtins" or not from_library(kind):
        return None
    # A private one may be made at run time, unless it is a mere marker or a global generator.
    is_fixed = isinstance(value, RANDOM_GENERATORS) or getattr(value, "__dict__", None) == {}
    for name, member in list(vars(sys.modules[kind.__module__]).items()):
        if member is value and (is_fixed or name[0] != "_"):
            return kind.__module__, name
    return None


class Names(NamedTuple):
    globals: set[str]
    attributes: set[str]  # with the globals and the names in imports
    words: set[str]  # in strings that may be formulas
    imports: set[tuple[str, tuple[str, ...]]]  # a module, with any leading dots, and its members


@functools.lru_cache(maxsize=4096)
def names_in(code: CodeType) -> Names:
    """Those that this code mentions, with the functions that it defines."""
    found = Names(set(), set(code.co_names), set(), set())
    steps = [x for x in dis.get_instructions(code) if x.opname not in ("EXTENDED_ARG", "PUSH_NULL")]
    for k, step in enumerate(steps):
        if step.opname in _GLOBAL:
            found.globals.add(step.argval)
        elif step.opname == "IMPORT_NAME":
            found.imports.add(("." * steps[k - 2].argval + step.argval, steps[k - 1].argval or ()))
        elif step.opname == "LOAD_CONST":
            found.words.update(words_in_formula(step.argval))
            if steps[k - 1].argval in ("import_module", "__import__"):
                found.imports.add((str(step.argval), ()))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            for part in Names._fields:
                getattr(found, part).update(getattr(names_in(inner), part))
    return found


def words_in_formula(text: object) -> list[str]:
    """The globals that a string such as "Y ~ np.log(x)" or "x > @CUT" may name."""
    if isinstance(text, tuple):
        return [word for item in text for word in words_in_formula(item)]
    is_formula = isinstance(text, str) and re.search(r"[~(@]", text[:10_000])
    return re.findall(r"[^\W\d]\w*", str(text)[:10_000]) if is_formula else []
