"""What running a Python file changes outside its own globals, held in force only for its calls.

So two files with different settings do not disturb each other, the built-in methods, or a notebook.
"""

import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, chdir, contextmanager, suppress
from dataclasses import dataclass, field, replace
from importlib import invalidate_caches
from importlib.machinery import SourceFileLoader
from importlib.util import cache_from_source, resolve_name
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from covsel_dist.plugins.python.inspection import from_library, is_users_name, is_users_package
from covsel_dist.plugins.randomness import seeded

T = TypeVar("T")
_lock = threading.RLock()


@dataclass(eq=False)
class Surroundings:
    first: list[str] = field(default_factory=list)  # folders at the start of `sys.path`
    last: list[str] = field(default_factory=list)
    # The user's modules leave `sys.modules` again, so that the next load sees any edits.
    modules: dict[str, ModuleType] = field(default_factory=dict)
    variables: dict[str, str | None] = field(default_factory=dict)  # of the environment
    folder: str | None = None  # the working directory
    filters: list[Any] = field(default_factory=list)  # of warnings
    numpy: Any = field(default_factory=np.geterr)
    pandas: dict[str, Any] = field(default_factory=lambda: _pandas_options())
    sklearn: dict[str, Any] = field(default_factory=lambda: _sklearn_options())
    _calls: int = 0  # that are running, in any thread
    _undo: ExitStack | None = None

    def portable(self) -> "Surroundings":
        """A copy that pickles without the user's code."""
        filters = [x for x in self.filters if from_library(x[2])]
        return replace(self, modules={}, filters=filters, _calls=0, _undo=None)

    def keep_only(self, text: str) -> None:
        """Keep the filters and variables that this code may have set, and leave the rest set."""
        _set_variables({name: x for name, x in self.variables.items() if name not in text})
        self.variables = {name: x for name, x in self.variables.items() if name in text}
        kept = ("error", "ignore") if "warnings" in text else ()
        self.filters = [x for x in self.filters if x[0] in kept]

    @contextmanager
    def in_force(self) -> Iterator[None]:
        with _lock:
            if not self._calls:
                self._undo = self._enter()
            self._calls += 1
        try:
            with ExitStack() as stack:  # these two belong to a thread
                stack.enter_context(np.errstate(**self.numpy))
                if self.sklearn:
                    import sklearn

                    stack.enter_context(sklearn.config_context(**self.sklearn))
                yield
        finally:
            with _lock:
                self._calls -= 1
                if not self._calls and self._undo:
                    self._undo.close()

    def importing(self, action: Callable[[], T]) -> T:
        """Run an action that imports, and keep the user's modules that it brings."""
        invalidate_caches()
        while True:
            with self.in_force():
                known = set(sys.modules)
                with seeded(0):  # what a file draws at random is the same at every load
                    result = action()
                new = {name: sys.modules.pop(name) for name in self._users_among(known)}
            if not any([*map(_remove_stale_bytecode, new.values())]):
                self.modules |= new
                return result

    def import_users(
        self, name: str, members: tuple[str, ...], namespace: Mapping[str, Any]
    ) -> dict[str, ModuleType]:
        """The modules behind an import statement, if they are the user's and can be imported."""
        found = {}
        with suppress(Exception, SystemExit):  # the function will meet the failure
            name = resolve_name(name, namespace.get("__package__"))
            with self.in_force():
                if not is_users_name(name.partition(".")[0]):
                    return {}
            self.importing(lambda: __import__(name, fromlist=members))
            for known in (name, *(f"{name}.{member}" for member in members)):
                while module := self.modules.get(known, sys.modules.get(known)):
                    found[known], known = module, known.rpartition(".")[0]
        return found

    def recording(self, action: Callable[[], T]) -> Callable[[], tuple[T, "Surroundings"]]:
        """The action, made to undo its settings and to return them beside its result."""

        def record() -> tuple[T, Surroundings]:
            path, variables, folder = list(sys.path), dict(os.environ), os.getcwd()
            pandas, sklearn, filters = _pandas_options(), _sklearn_options(), list(warnings.filters)
            with warnings.catch_warnings(), np.errstate(), chdir(folder):
                try:
                    result = action()
                    after = Surroundings(folder=os.getcwd() if os.getcwd() != folder else None)
                    after.filters = [x for x in warnings.filters if x not in filters]
                    start = min([k for k, x in enumerate(sys.path) if x in path], default=0)
                    after.first = [*map(os.path.abspath, sys.path[:start]), *self.first]
                    added = [os.path.abspath(x) for x in sys.path[start:] if x not in path]
                    after.last = [*self.last, *added]
                    names = variables.keys() | os.environ.keys()
                    after.variables = {
                        x: os.getenv(x) for x in names if os.getenv(x) != variables.get(x)
                    }
                    _set_variables({name: variables.get(name) for name in after.variables})
                    return result, after
                finally:
                    sys.path[:] = path
                    _set_pandas(dict.fromkeys(_pandas_options(), ...) | pandas)
                    if "sklearn" in sys.modules:
                        sys.modules["sklearn"].set_config(**_sklearn_defaults() | sklearn)

        return record

    def _enter(self) -> ExitStack:
        with ExitStack() as stack:
            if self.variables:
                stack.callback(_set_variables, _set_variables(self.variables))
            if self.pandas:
                stack.callback(_set_pandas, _set_pandas(self.pandas))
            if self.folder and os.path.isdir(self.folder):
                stack.enter_context(chdir(self.folder))
            if self.filters:
                stack.enter_context(warnings.catch_warnings())
                for action, text, category, module, line in reversed(self.filters):
                    text, module = (getattr(x, "pattern", x) or "" for x in (text, module))
                    warnings.filterwarnings(action, text, category, module, line)
            hidden = {name: sys.modules.get(name) for name in self.modules}
            sys.modules.update(self.modules)
            stack.callback(self._leave, hidden, len(sys.modules), list(sys.path))
            sys.path[:] = [*self.first, *sys.path, *self.last]
            return stack.pop_all()

    def _leave(self, hidden: dict[str, ModuleType | None], count: int, path: list[str]) -> None:
        if len(sys.modules) > count:
            for name in self._users_among(set(list(sys.modules)[:count])):
                del sys.modules[name]
        sys.path[:] = path
        for name, module in hidden.items():
            if module is None:
                sys.modules.pop(name, None)
            else:
                sys.modules[name] = module

    def _users_among(self, known: set[str]) -> list[str]:
        """The user's new modules. A package stays if it was there before, or is partly compiled."""
        packages: dict[str, list[str]] = {}
        for name in [name for name in sys.modules if name not in known]:
            packages.setdefault(name.partition(".")[0], []).append(name)
        return [
            name
            for top, names in packages.items()
            if top in names or top in self.modules
            if all(is_users_package(sys.modules[name]) for name in names)
            for name in names
        ]


def _remove_stale_bytecode(module: ModuleType) -> bool:
    """Python's cached bytecode misses an edit that keeps a file's size, within the same second."""
    if isinstance(loader := getattr(module, "__loader__", None), SourceFileLoader):
        with suppress(OSError), warnings.catch_warnings(action="ignore"):
            code = loader.source_to_code(loader.get_data(loader.path), loader.path)
            if code != loader.get_code(loader.name):
                os.unlink(cache_from_source(loader.path))
                return code == loader.get_code(loader.name)
    return False


def _set_variables(values: Mapping[str, str | None]) -> dict[str, str | None]:
    """Returns the values that they had."""
    before = {name: os.environ.pop(name, None) for name in values}
    os.environ.update({name: value for name, value in values.items() if value is not None})
    return before


def _pandas_options() -> dict[str, Any]:
    """Those that can alter a result, where they differ from their defaults."""
    if (pd := sys.modules.get("pandas")) is None:
        return {}
    keys = [
        f"{x}.{key}" for x in ("compute", "future", "mode") for key in dir(getattr(pd.options, x))
    ]
    present = _set_pandas(dict.fromkeys(keys, ...))
    defaults = _set_pandas(present)
    return {key: value for key, value in present.items() if value != defaults[key]}


def _set_pandas(options: Mapping[str, Any]) -> dict[str, Any]:
    """An ellipsis stands for the default. Returns the values that they had."""
    before = {}
    with warnings.catch_warnings(action="ignore"):  # some are deprecated
        for key, value in options.items():
            import pandas as pd

            before[key] = pd.get_option(key)
            pd.reset_option(key) if value is ... else pd.set_option(key, value)
    return before


def _sklearn_options() -> dict[str, Any]:
    """Those that differ from their defaults."""
    if (sklearn := sys.modules.get("sklearn")) is None:
        return {}
    defaults = _sklearn_defaults()
    return {key: value for key, value in sklearn.get_config().items() if value != defaults[key]}


def _sklearn_defaults() -> dict[str, Any]:
    with ThreadPoolExecutor(1) as pool:  # each thread has its own, and starts with the defaults
        return pool.submit(sys.modules["sklearn"].get_config).result()
