"""The variables that a Python function can reach, and giving each call fresh values in them.

The user's own functions, classes and modules are called, not copies of them, so everything that
works in their file works here. Only their data are copied: the values of globals, captured
variables, defaults and class attributes are pickled once. For a call they are unpickled and put in
place, and afterwards the variables get their old values back.
"""

import ast
import functools
import inspect
import io
import itertools
import mmap
import pickle
import random
import tempfile
import time
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import Enum
from pathlib import PurePath
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from covsel_dist.plugins.edits import OWN_CODE, is_plain
from covsel_dist.plugins.python.digest import fingerprint
from covsel_dist.plugins.python.inspection import (
    from_library,
    is_users_function,
    is_users_package,
    library_name,
    names_in,
    words_in_formula,
)
from covsel_dist.plugins.randomness import position

CACHED = type(functools.cache(len))
Importer = Callable[[str, tuple[str, ...], dict[str, Any]], Iterable[ModuleType]]
_UNSET = object()
_ATOMS = {type(None), bool, int, float, complex, str, bytes}
_CONTAINERS = {list, tuple, dict, set, frozenset, np.ndarray}
_DESCRIPTORS = (property, staticmethod, classmethod, functools.cached_property)
_HOLDERS = (CACHED, MethodType, functools.partial, dict, list, tuple)  # of other objects
_LARGE = 2**20  # bytes; such an array is copied a page at a time, as it is written to
_SLOW_SECONDS = 0.005  # a cached result that takes less is not worth keeping between calls


@dataclass
class UserVariable:
    holder: Any  # a namespace, a closure's cell, a function or a class
    key: str
    label: str
    value: Any
    is_named: bool  # by the code itself, and not merely by a string
    is_copied: bool = False  # not if it cannot change, or cannot be pickled


class PickledCall:
    """In a pickle, it stands for the result of this call."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> Any:
        return self._call


class ValuePickler(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO, buffer_callback: Any = None) -> None:
        super().__init__(stream, protocol=5, buffer_callback=buffer_callback)
        self._calls: dict[int, tuple[object, PickledCall]] = {}

    def once(self, original: object, make: Callable[..., Any], *arguments: Any) -> PickledCall:
        """The same stand-in wherever the original occurs."""
        return self._calls.setdefault(id(original), (original, PickledCall(make, *arguments)))[1]

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, itertools.count):  # Python 3.14 no longer pickles it
            return itertools.count, ast.literal_eval(repr(value)[5:-1] + ",)")
        if isinstance(value, weakref.WeakKeyDictionary):  # as in functools.singledispatch
            return weakref.WeakKeyDictionary, (dict(value),)
        return super().reducer_override(value)


class UserState:
    """All that calls of `roots` may change. `texts` are settings, which may hold formulas.

    `importer` imports what a function imports as it runs, and gives the user's modules among that.

    Attributes
    ----------
    definitions : the user's functions and classes, in the same order in every process
    generators : the random generators, in the order that decides their seeds
    """

    def __init__(
        self, roots: Any, texts: Iterable[str] = (), importer: Importer = lambda *_: ()
    ) -> None:
        self.variables: dict[tuple[int, str], UserVariable] = {}
        self.definitions: list[Any] = []
        self.generators: list[Any] = []
        self.shared: list[Any] = []  # what all copies have in common
        self.words = set(words_in_formula(tuple(texts)))
        self.positions: dict[int, int] = {}  # in `shared`, by id
        self._holders: dict[int, Any] = {}
        self._modules: dict[int, ModuleType] = {}
        self._home: dict[str, Any] | None = None  # the first function's globals
        self._roots, self._roots_copied = roots, self._scan(roots)
        self._follow_other_names(importer)
        self.holders = list(self._holders.values())
        self._loaded = [_bindings(holder) for holder in self.holders]
        self._copied = [x for x in self.variables.values() if x.is_copied]
        self._pickle()

    def globals(self) -> list[UserVariable]:
        found = self.variables.values()
        return [x for x in found if isinstance(x.holder, dict) and x.value is not _UNSET]

    def share(self, value: Any) -> int:
        """The position of an object that is not copied. The first time, its variables are taken."""
        if id(value) not in self.positions:
            self.positions[id(value)] = len(self.shared)
            self.shared.append(value)
            self._visit(value)
        return self.positions[id(value)]

    def fresh(self) -> tuple[Any, list[Any], list[dict[str, Any]]]:
        """New copies: of the roots, of the generators, and of each holder's variables."""
        buffers = []
        if self._edges:
            pages = memoryview(mmap.mmap(self._arrays.fileno(), 0, access=mmap.ACCESS_COPY))
            buffers = [pages[start:end] for start, end in self._edges]
        roots, values, generators = self._load(self._pickled, buffers)
        bindings = {key: dict(x) for key, x in zip(self._holders, self._loaded, strict=True)}
        for variable, value in zip(self._copied, values, strict=True):
            bindings[id(variable.holder)][variable.key] = value
        return roots if self._roots_copied else self._roots, generators, list(bindings.values())

    def digests(self) -> tuple[dict[str, str], dict[str, str]]:
        """By label, of the user's functions and of the variables that hold anything else."""
        functions = [x for x in self.definitions if isinstance(x, FunctionType)]
        code = [(self._label_of(function), function.__code__) for function in functions]
        values = [(x.label, x.value) for x in self.variables.values() if _holds_data(x)]
        return _by_label(code), _by_label(values)

    def _label_of(self, function: FunctionType) -> str:
        is_first = function is next(x for x in self.definitions if isinstance(x, FunctionType))
        return OWN_CODE if is_first else self._qualified(function.__globals__, function.__name__)

    def _qualified(self, namespace: dict[str, Any], name: str) -> str:
        return name if namespace is self._home else f"{namespace.get('__name__')}.{name}"

    def _visit(self, value: Any) -> None:
        if is_users_function(value):
            self._visit_function(value)
        elif is_users_package(value):
            self._modules[id(vars(value))] = value
            self._holders.setdefault(id(vars(value)), vars(value))
        elif isinstance(value, type) and not from_library(value):
            self.definitions.append(value)
            self._holders[id(value)] = value
            self._scan(value.__bases__)
            for key, member in sorted(vars(value).items()):
                if not _is_special(key):
                    self._take(value, key, f"{value.__name__}.{key}")
                elif callable(member) and not key.startswith("__annotate"):
                    self._scan(member)
        elif isinstance(value, FunctionType):  # a library's, which may wrap one of the user's
            for _, inner in cell_values(value):
                if callable(inner) or isinstance(inner, dict):
                    self._scan(inner)
        elif not isinstance(value, type | ModuleType):
            for key in ("__wrapped__", "fget", "fset", "func"):
                self._scan(getattr(value, key, None) if _wraps(value) else None)

    def _visit_function(self, function: FunctionType) -> None:
        namespace, used = function.__globals__, names_in(function.__code__)
        self._home = namespace if self._home is None else self._home
        self._holders |= {id(namespace): namespace, id(function): function}
        self.definitions.append(function)
        self.words |= used.words
        for name in sorted(used.globals):
            self._take_global(namespace, name, used.attributes)
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):  # noqa: B905
            self._take(cell, "cell_contents", name)
        for key in _bindings(function):
            self._take(function, key, self._label_of(function))

    def _take_global(
        self, namespace: dict[str, Any], name: str, attributes: set[str], is_named: bool = True
    ) -> None:
        """With those members of a module of the user's that are among the `attributes`."""
        if not name.startswith("__") or not name.endswith("__"):
            self._take(namespace, name, self._qualified(namespace, name), is_named)
            if is_users_package(module := namespace.get(name)):
                for member in sorted(vars(module).keys() & attributes):
                    self._take_global(vars(module), member, attributes - {member}, is_named)

    def _follow_other_names(self, importer: Importer) -> None:
        """Those in imports and formulas, and all of them if the code looks names up itself."""
        count, done = -1, set()
        while count != (count := len(self.variables) + len(self.shared)):
            functions = [x for x in self.definitions if isinstance(x, FunctionType)]
            attributes = set(self.words)
            namespaces: dict[int, tuple[dict[str, Any], set[str]]] = {}
            for function in functions:
                used, namespace = names_in(function.__code__), function.__globals__
                attributes |= used.attributes
                names = namespaces.setdefault(id(namespace), (namespace, set(self.words)))[1]
                if used.globals & {"globals", "eval", "exec"} or "modules" in used.attributes:
                    names.update(name for name in namespace if name[0] != "_")
                for name, members in sorted(used.imports) if function not in done else ():
                    self._scan(list(importer(name, members, namespace)))
                done.add(function)
            looks_up = attributes & {"getattr", "vars", "__dict__", "attrgetter", "methodcaller"}
            for key, module in self._modules.items():
                names = namespaces.setdefault(key, (vars(module), set()))[1]
                names.update(vars(module) if looks_up else attributes)
            for namespace, names in namespaces.values():
                for name in sorted(names & namespace.keys()):
                    self._take_global(namespace, name, attributes, is_named=False)

    def _take(self, holder: Any, key: str, label: str, is_named: bool = True) -> None:
        if (id(holder), key) not in self.variables:
            self._holders.setdefault(id(holder), holder)
            value = (holder if isinstance(holder, dict) else _bindings(holder)).get(key, _UNSET)
            self.variables[id(holder), key] = found = UserVariable(
                holder, key, label, value, is_named
            )
            found.is_copied = self._scan(value)

    def _scan(self, value: Any) -> bool:
        """Take the variables of any code in a value. Returns whether to copy the value."""
        count = len(self.generators)
        for is_careful in (False, True):  # the second time, around open files, locks and the like
            stream, buffers = io.BytesIO(), list[Any]()
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                _Copier(stream, self, buffers.append, is_careful).dump(value)
                return self._load(stream.getvalue(), buffers) is not value
        del self.generators[count:]
        return False

    def _load(self, pickled: bytes, buffers: list[Any]) -> Any:
        unpickler = _Unpickler(io.BytesIO(pickled), buffers=buffers)
        unpickler.shared = self.shared
        return unpickler.load()

    def _pickle(self) -> None:
        self._edges: list[tuple[int, int]] = []

        def is_small(buffer: pickle.PickleBuffer) -> bool:
            if (size := buffer.raw().nbytes) < _LARGE:
                return True
            if not self._edges:
                self._arrays = tempfile.TemporaryFile(prefix="covsel-")  # noqa: SIM115
                weakref.finalize(self, self._arrays.close)
            self._edges.append((self._arrays.tell(), self._arrays.tell() + size))
            self._arrays.writelines([buffer.raw(), bytes(-size % 64)])  # keeps the next aligned
            self._arrays.flush()
            return False

        self._copied = [x for x in self._copied if type(x.value) not in _ATOMS]
        roots, stream = self._roots if self._roots_copied else None, io.BytesIO()
        values = [variable.value for variable in self._copied]
        _Copier(stream, self, is_small).dump((roots, values, self.generators))
        self._pickled = stream.getvalue()


class Copy:
    """One set of values for a state's variables, which keeps whatever calls leave in them."""

    def __init__(self, state: UserState) -> None:
        self._state = state
        self.roots, self.generators, self._bindings = state.fresh()

    @contextmanager
    def in_place(self) -> Iterator[None]:
        before = list(map(_rebind, self._state.holders, self._bindings))
        try:
            yield
        finally:
            self._bindings = list(map(_rebind, self._state.holders, before))

    def changed(self) -> list[str]:
        """The labels of the variables that no longer hold what they were loaded with."""
        old, new = Copy(self._state)._summary(), self._summary()
        return list(dict.fromkeys(label for label, digest in new if (label, digest) not in old))

    def _summary(self) -> list[tuple[str, object]]:
        bindings = dict(zip(map(id, self._state.holders), self._bindings, strict=True))
        values = [
            (x.label, bindings[key].get(name)) for (key, name), x in self._state.variables.items()
        ]
        return [
            (label, value.cache_info().currsize if isinstance(value, CACHED) else digest(value))
            for label, value in values
        ]


class _Copier(ValuePickler):
    """Pickles data, and leaves code and the objects of libraries where they are."""

    def __init__(
        self, stream: io.BytesIO, state: UserState, buffer_callback: Any, is_careful: bool = False
    ) -> None:
        super().__init__(stream, buffer_callback)
        self._state, self._texts, self._is_careful = state, 0, is_careful

    def persistent_id(self, value: Any) -> Any:
        kind = type(value)
        if kind is str and (texts := self._texts) < 10_000:
            self._texts = texts + 1
            self._state.words.update(words_in_formula(value))
        # The order of a set of texts depends on the order in which they went in, which differs
        # from one process to the next. No other hook sees a set.
        if kind in (set, frozenset) and all(type(item) is str for item in value):
            return self.once(value, kind, sorted(value))
        if kind in _ATOMS or kind in _CONTAINERS:
            return None
        is_shared = id(value) in self._state.positions or _is_shared(value)
        return (
            self._state.share(value)
            if is_shared or (self._is_careful and _is_handle(value))
            else None
        )

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CACHED) and not from_library(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, MethodType):
            return MethodType, (value.__func__, value.__self__)
        is_generator = isinstance(value, np.random.BitGenerator | random.Random)
        if is_generator and not any(value is known for known in self._state.generators):
            self._state.generators.append(value)
        return super().reducer_override(value)


class _Unpickler(pickle.Unpickler):
    shared: list[Any]

    def persistent_load(self, key: Any) -> Any:
        return self.shared[key] if isinstance(key, int) else key


def _is_shared(value: Any) -> bool:
    if isinstance(value, BuiltinFunctionType):
        return isinstance(value.__self__, ModuleType | type | None)
    if isinstance(value, type | FunctionType | ModuleType | Enum | PurePath) or _wraps(value):
        return True
    return type(value) is object or library_name(value) is not None


def _is_handle(value: Any) -> bool:
    """Whether it cannot be pickled, and is a library's or would close something as it goes."""
    if not (from_library(type(value)) or hasattr(value, "__del__")) or isinstance(value, _HOLDERS):
        return False
    with suppress(Exception):
        ValuePickler(io.BytesIO()).dump(value)
        return False
    return True


def _wraps(value: Any) -> bool:
    """Whether it is a descriptor, or a function that Numba has compiled."""
    is_compiled = callable(value) and str(type(value).__module__).startswith("numba.")
    return is_compiled or isinstance(value, _DESCRIPTORS)


def _is_special(key: str) -> bool:
    return key.startswith("_") and key.endswith("_")


def cell_values(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """The name and value of each variable that a closure has captured."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet filled
            yield name, cell.cell_contents


def _bindings(holder: Any) -> dict[str, Any]:
    if isinstance(holder, dict):
        return holder.copy()
    if isinstance(holder, CellType):
        with suppress(ValueError):  # not yet filled
            return {"cell_contents": holder.cell_contents}
        return {}
    if isinstance(holder, type):
        return {key: value for key, value in vars(holder).items() if not _is_special(key)}
    return {"__defaults__": holder.__defaults__, "__kwdefaults__": holder.__kwdefaults__} | vars(
        holder
    )


def _rebind(holder: Any, new: dict[str, Any]) -> dict[str, Any]:
    """Give a holder exactly these variables. Returns those that it had."""
    old = _bindings(holder)
    if isinstance(holder, dict):
        holder.update(new)
        for key in old.keys() - new.keys() if len(holder) > len(new) else ():
            del holder[key]
        return old
    for key in old.keys() - new.keys():
        delattr(holder, key)
    for key, value in new.items():
        if old.get(key, _UNSET) is not value:
            setattr(holder, key, value)
    return old


def digest(value: Any) -> str:
    """Of a variable's value. A path has none, since moving a study's folder is no edit."""
    if isinstance(value, functools.partial):
        value = value.func, value.args, value.keywords
    if isinstance(value, itertools.count):
        return repr(value)
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        if type(value).__name__ in ("DataFrame", "Series"):  # much quicker
            from pandas.util import hash_pandas_object

            value = list(getattr(value, "columns", ())), hash_pandas_object(value).to_numpy()
        is_path = isinstance(value, PurePath) or (
            type(value) is str and PurePath(value).is_absolute()
        )
        return "" if is_path else fingerprint(value)[:12]
    return ""


def _holds_data(variable: UserVariable) -> bool:
    value = variable.value
    if value is _UNSET or (value is None and isinstance(variable.holder, FunctionType)):
        return False
    if isinstance(value, FunctionType):
        return not is_users_function(inspect.unwrap(value))
    return not (isinstance(value, type | ModuleType | CACHED) or _wraps(value))


def _by_label(values: list[tuple[str, Any]]) -> dict[str, str]:
    found: dict[str, list[str]] = {}
    for label, value in values:
        found.setdefault(label, []).append(digest(value))
    return {label: fingerprint(digests)[:12] for label, digests in found.items()}


_slow: set[Callable[..., Any]] = set()
_kept: dict[str, UserState] = {}


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    """A function under `functools.cache`, with an empty cache.

    It would read a large file again for every cell. A slow result is therefore kept if computing
    it again is sure to give the same: it took plain arguments, drew no random number, gave no
    warning, and changed nothing that it reaches.
    """
    depth = 0  # only the outermost of recursive calls is worth keeping

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        nonlocal depth
        start, depth = time.perf_counter(), depth + 1
        try:
            if depth == 1 and function in _slow and is_plain([arguments, keywords]):
                return _recall(functools.partial(function, *arguments, **keywords))
            return function(*arguments, **keywords)
        finally:
            depth -= 1
            if time.perf_counter() - start > _SLOW_SECONDS:
                _slow.add(function)

    cached = functools.lru_cache(**parameters)(call)
    cached.__wrapped__ = function
    return cached


def _recall(compute: functools.partial[Any]) -> Any:
    if (key := f"{id(compute.func)} {digest(compute)}") in _kept:
        return _kept[key].fresh()[0]
    before = position(), digest(compute)
    with warnings.catch_warnings(record=True) as warned:
        result = compute()
    for warning in warned:
        warnings.warn(warning.message, stacklevel=1)
    if before[1] and not warned and before == (position(), digest(compute)) and len(_kept) < 64:
        _kept[key] = UserState(result)
        return _kept[key].fresh()[0]
    return result
