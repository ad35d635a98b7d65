"""A Python function made ready for a study: described, sent to workers, and called afresh."""

import pickle
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.plugins.edits import (
    OWN_CODE,
    Record,
    is_plain,
    make_record,
    record_of_file,
    words_in,
)
from covsel_dist.plugins.errors import explain
from covsel_dist.plugins.python.inspection import is_users_function, names_in
from covsel_dist.plugins.python.pools import pools_served
from covsel_dist.plugins.python.script import FileFunction
from covsel_dist.plugins.python.shipping import pack, unpicklable
from covsel_dist.plugins.python.state import Copy, UserState, digest
from covsel_dist.plugins.python.surroundings import Surroundings
from covsel_dist.plugins.randomness import seeded
from covsel_dist.plugins.setting_up import setting_up

Part = tuple[Callable[..., Any], dict[str, Any]]  # a function, and its settings that are objects
_received: dict[str, "PythonCode"] = {}  # so that a worker sets each up once
_MOST_KEPT = 64


class PythonCode:
    """One function, or a generator and a method that share their variables.

    A worker gets a function from a file by running that file. It gets any other by value. So it
    does too if the file cannot be run there, or leaves other values in the function's variables
    than it left here: its data may be out of the worker's sight, or it may have read the clock.
    """

    _libraries: list[tuple[str, tuple[str, ...]]]

    def __init__(self, parts: Sequence[Part], settings: Mapping[str, Any]) -> None:
        self._key, self._texts = uuid.uuid4().hex, _texts_in(settings)
        self._set_up(parts, Surroundings())
        if len(self._files) < len(parts):
            _ = self._sent  # raises now if it cannot travel

    def __reduce__(self) -> Any:
        return _receive, (self._key, self._texts, self._sent)

    def prepare(self) -> None:
        """Import the libraries that it imports as it runs, so that their settings can be made."""
        if self._libraries:
            with setting_up(), self.in_force():
                for name, members in self._libraries:
                    with suppress(Exception):  # the function will meet the failure
                        __import__(name, fromlist=members)
            self._libraries = []

    @contextmanager
    def in_force(self) -> Iterator[None]:
        with ExitStack() as stack:
            for surroundings in self._surroundings:
                stack.enter_context(surroundings.in_force())
            yield

    def copy(self) -> Copy:
        self.prepare()
        # Making a generator takes a seed, which must not be one of a caller's.
        with seeded(0) if self.state.generators else ExitStack():
            return Copy(self.state)

    @contextmanager
    def calling(self, copy: Copy, seed: int) -> Iterator[list[Part]]:
        """Inside it, the functions that it yields find the copy's values, and are seeded."""
        with (
            self.in_force(),
            copy.in_place(),
            pools_served(self, copy, seed),
            seeded(seed, copy.generators),
        ):
            yield copy.roots

    def record(self, settings: Mapping[str, Any]) -> Record:
        function, objects = self._parts[0]
        code, values = self._digests
        other = {f"the setting {key}": digest(value) for key, value in objects.items()}
        if isinstance(function, FileFunction):
            definitions, statements = self._definitions
            other |= statements | {
                f"the value of {x}": y for x, y in values.items() if x != OWN_CODE
            }
            return record_of_file(
                "syntax", definitions, [function.name, *words_in(settings)], other
            )
        # An object has no text to go by, and its bytecode differs between versions of Python.
        variables = self.state.variables.values()
        unsure = {x.label for x in variables if not x.is_named or not _is_simple(x.value)}
        named = {x: code.get(x, "") + values.get(x, "") * (x not in unsure) for x in code | values}
        other |= {f"the value of {x}": values[x] for x in unsure & values.keys()}
        if not is_users_function(function):
            other["what the function holds"] = digest(function)
        form = "Python {}.{}".format(*sys.version_info)
        return make_record(form, {x: found for x, found in named.items() if found}, other)

    def _set_up(self, parts: Sequence[Part], own: Surroundings) -> None:
        self._parts = parts
        self._files = [function for function, _ in parts if isinstance(function, FileFunction)]
        self._surroundings = [*dict.fromkeys(x.script.surroundings for x in self._files)] or [own]
        self._roots = [(x.__wrapped__ if x in self._files else x, objects) for x, objects in parts]
        self._late: dict[str, ModuleType] = {}  # the user's modules that it imports as it runs
        self.state = UserState(self._roots, self._texts, self._import)
        functions = filter(is_users_function, self.state.definitions)
        imports = {x for function in functions for x in names_in(function.__code__).imports}
        self._libraries = sorted(x for x in imports if x[0] not in self._late and x[0][:1] != ".")

    def _import(self, name: str, members: tuple[str, ...], namespace: Any) -> list[ModuleType]:
        found = self._surroundings[-1].import_users(name, members, namespace)
        self._late |= found
        return list(found.values())

    @cached_property
    def _digests(self) -> tuple[dict[str, str], dict[str, str]]:
        return self.state.digests()

    @cached_property
    def _definitions(self) -> Any:
        return self._files[0].script.definitions(self._late.values())

    @cached_property
    def _sent(self) -> tuple[Any, ...]:
        by_name = by_value = None
        if len(self._files) == len(self._parts):
            by_name = self._pack(self._parts, UserState([x for _, x in self._parts]))
        with suppress(CovselError) if by_name else ExitStack():
            by_value = self._pack((self._roots, self._late), self.state)
        return by_name, self._digests, by_value, pickle.dumps(self._surroundings[-1].portable())

    def _pack(self, value: object, state: UserState) -> bytes:
        try:
            return pack(value, state)
        except Exception as error:
            function, culprit = self._parts[-1][0], unpicklable(state)
            raise CovselError(
                f"The function '{getattr(function, '__name__', type(function).__name__)}' cannot "
                f"be sent to the workers{f', because of {culprit}' if culprit else ''}. "
                f"{explain(error)}. Create open files, locks, connections and iterators inside "
                "the function, or name it by its file."
            ) from error


def _receive(key: str, texts: list[str], sent: tuple[Any, ...]) -> PythonCode:
    if key in _received:
        return _received[key]
    by_name, digests, by_value, portable = sent
    surroundings = pickle.loads(portable)
    code, is_same = PythonCode.__new__(PythonCode), False
    vars(code).update(_key=key, _texts=texts, _sent=sent)
    with setting_up():
        if by_name:
            with suppress(Exception, SystemExit) if by_value else ExitStack():
                code._set_up(pickle.loads(by_name), surroundings)
                is_same = code._digests == digests
        if by_value and not is_same:
            with surroundings.in_force():
                roots, late = pickle.loads(by_value)
            surroundings.modules = late
            code._set_up(roots, surroundings)
    if len(_received) >= _MOST_KEPT:
        del _received[next(iter(_received))]
    return _received.setdefault(key, code)


def _texts_in(setting: Any) -> list[str]:
    if isinstance(setting, Mapping | list | tuple):
        items = setting.values() if isinstance(setting, Mapping) else setting
        return [text for item in items for text in _texts_in(item)]
    return [setting] if isinstance(setting, str) else []


def _is_simple(value: object) -> bool:
    """Whether its digest changes only when its meaning does."""
    with suppress(RecursionError):
        return is_plain(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf")
    return False
