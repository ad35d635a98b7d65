"""Pickling a user's code by value, for a worker that has no file to run.

Cloudpickle does most of it. It is overruled where its copy would behave otherwise: it gives a
module and its functions separate globals, and closures separate cells, and it leaves out the
globals that only a formula names.
"""

import functools
import io
import marshal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import CellType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from covsel_dist.plugins.python.inspection import (
    from_library,
    is_users,
    is_users_function,
    is_users_package,
    library_name,
    names_in,
)
from covsel_dist.plugins.python.state import (
    CACHED,
    PickledCall,
    UserState,
    ValuePickler,
    cell_values,
)

_MODULE_BASICS = ("__name__", "__file__", "__package__", "__path__")
_FUNCTION_PARTS = ("__name__", "__qualname__", "__module__", "__doc__", "__defaults__")


def pack(value: object, state: UserState) -> bytes:
    """For `pickle.loads`. `state` says which globals and members of modules go with the value."""
    with _users_modules_by_value():
        members: dict[int, dict[str, Any]] = {}
        for variable in state.globals():
            if variable.is_named or _can_pickle(variable.value):
                members.setdefault(id(variable.holder), {})[variable.key] = variable.value
        stream = io.BytesIO()
        pickler = _Pickler(stream, members)
        holders = {id(variable.holder): variable.holder for variable in state.globals()}
        rest = [
            PickledCall(_fill_module, pickler.namespace(holders[k]), x) for k, x in members.items()
        ]
        pickler.dump(PickledCall(_first, value, rest))
    return stream.getvalue()


def unpicklable(state: UserState) -> str | None:
    """The label of a variable that stops `pack`. The last is the cause; others lead to it."""
    named = [variable for variable in state.variables.values() if variable.is_named]
    return next((x.label for x in reversed(named) if not _can_pickle(x.value)), None)


def _can_pickle(value: object) -> bool:
    try:
        _Pickler(io.BytesIO(), {}).dump(value)
    except Exception:
        return False
    return True


@contextmanager
def _users_modules_by_value() -> Iterator[None]:
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if is_users(module) and module.__name__ == name and name not in already
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


class _Pickler(ValuePickler):
    def __init__(self, stream: io.BytesIO, members: dict[int, dict[str, Any]]) -> None:
        super().__init__(stream)
        self._members = members

    def reducer_override(self, value: Any) -> Any:
        if is_users_function(value):
            return self._function(value)
        if isinstance(value, FunctionType) and (home := _library_of_closure(value)):
            return self._function(value, home)
        if is_users_package(value):
            members = self._members.get(id(vars(value)), {})
            return _first, (self.namespace(vars(value)),), members, None, None, _fill_module
        if isinstance(value, CACHED) and not from_library(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, functools.cached_property):  # it holds a lock in Python 3.11
            return functools.cached_property, (value.func,), {"attrname": value.attrname}
        if name := library_name(value):
            return getattr, (PickledCall(import_module, name[0]), name[1])
        return super().reducer_override(value)

    def namespace(self, members: dict[str, Any]) -> PickledCall:
        """The one module that stands for these globals."""
        basics = {name: members[name] for name in _MODULE_BASICS if name in members}
        if "__path__" in basics:
            basics["__path__"] = list(basics["__path__"])
        return self.once(members, _new_module, basics)

    def _function(self, function: FunctionType, library: ModuleType | None = None) -> Any:
        """A library's closure, such as a decorator's wrapper, keeps that library's globals."""
        namespace, used = {} if library else function.__globals__, names_in(function.__code__)
        scope = {
            name: namespace[name]
            for name in sorted(used.globals & namespace.keys())
            if name not in ("__builtins__", "__spec__", "__loader__")
        }
        captured = dict(cell_values(function))
        parts = {name: getattr(function, name) for name in (*_FUNCTION_PARTS, "__kwdefaults__")}
        with suppress(Exception):  # since Python 3.14 they are evaluated only now
            parts["__annotations__"] = function.__annotations__
        # After `import xml.dom`, the code names only `xml`.
        modules = _submodules([*scope.values(), *captured.values()], used.attributes)
        cells = tuple(self.once(cell, _new_cell) for cell in function.__closure__ or ())
        code = marshal.dumps(function.__code__)  # which keeps its file's name, for tracebacks
        arguments = code, library or self.namespace(namespace), cells
        state = scope, captured, parts | vars(function), modules
        return _new_function, arguments, state, None, None, _fill_function


def _library_of_closure(function: FunctionType) -> ModuleType | None:
    """Unless a library holds the closure itself, under the name that it has been given."""
    module = sys.modules.get(function.__globals__.get("__name__", ""))
    if "<locals>" not in function.__code__.co_qualname or module is None:
        return None
    is_named = from_library(function) and "<locals>" not in function.__qualname__
    return module if vars(module) is function.__globals__ and not is_named else None


def _submodules(values: list[Any], names: set[str]) -> list[ModuleType]:
    found = [v for v in values if isinstance(v, ModuleType) and not is_users_package(v)]
    for module in found:
        inner = (f"{module.__name__}.{name}" for name in sorted(names))
        found += [m for name in inner if (m := sys.modules.get(name)) and m not in found]
    return found


def _first(value: Any, *_: object) -> Any:
    return value


def _new_cell() -> CellType:
    return CellType()


def _new_module(basics: dict[str, Any]) -> ModuleType:
    module = ModuleType(basics.get("__name__", "__main__"))
    vars(module).update(basics)
    return module


def _fill_module(module: ModuleType, members: dict[str, Any]) -> None:
    vars(module).update(members)


def _new_function(code: bytes, module: ModuleType, cells: tuple[CellType, ...]) -> FunctionType:
    vars(module).setdefault("__builtins__", __builtins__)
    return FunctionType(marshal.loads(code), vars(module), closure=cells)


def _fill_function(function: FunctionType, state: Any) -> None:
    scope, captured, parts, _ = state
    function.__globals__.update(scope)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name in captured:
            cell.cell_contents = captured[name]
    for name, value in parts.items():
        setattr(function, name, value)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
