"""A user's function as a study calls it: seeded, and in the state in which it was loaded."""

import copy
import functools
import pickle
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from covsel_dist.core.methods import signature
from covsel_dist.core.sample import Sample
from covsel_dist.core.step import Step
from covsel_dist.plugins.edits import is_plain
from covsel_dist.plugins.python import digest
from covsel_dist.plugins.python.function import PythonCode
from covsel_dist.plugins.python.script import FileFunction
from covsel_dist.plugins.python.state import Copy
from covsel_dist.plugins.r.function import RFunction
from covsel_dist.plugins.randomness import seeded
from covsel_dist.plugins.reading import FilesRead


class UserFunction:
    """`function(seed, argument)` calls a Python or R function with its settings.

    A counter, a cache or a fitted model carries nothing from one call to the next, and every
    random generator follows from `seed`. A pickle needs none of the user's files. `known` lets the
    scenarios of one study share the work of preparing their generator.

    Attributes
    ----------
    record : what a store keeps of it; see `edits.py`
    files : those that its calls have read
    remembers : whether it keeps its latest call, for a method that looks at what that left
    """

    def __init__(
        self,
        function: Callable[..., Any],
        settings: Mapping[str, Any],
        known: dict[Any, Any] | None = None,
    ) -> None:
        self.name = getattr(function, "__name__", type(function).__name__)
        self.files, self._function, self._settings = FilesRead(), function, dict(settings)
        self.remembers = False
        self._code: RFunction | PythonCode
        if isinstance(function, RFunction):
            self._code, self._objects = function, {}
        else:
            self._objects = {key: x for key, x in settings.items() if not is_plain(x)}
            known = {} if known is None or self._objects else known
            name = (
                (function.script, function.name)
                if isinstance(function, FileFunction)
                else id(function)
            )
            key = name, repr([x for x in settings.values() if not isinstance(x, int | float)])
            if key not in known:
                known[key] = PythonCode([(function, self._objects)], settings)
            self._code = known[key]
        self._plain = pickle.dumps({k: x for k, x in settings.items() if k not in self._objects})
        self.record = self._code.record(settings)

    def __call__(self, seed: int, /, *arguments: Any, **settings: Any) -> Any:
        """`settings` are for this call alone, as a replicate's parameters are."""
        if self.remembers:
            self._last_call: Any = copy.deepcopy((seed, *arguments, settings))
        return self.session()(seed, *arguments, **settings)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("_function", "_settings", "_objects", "record"))

    @property
    def is_in_r(self) -> bool:
        return isinstance(self._code, RFunction)

    @property
    def variables(self) -> set[str]:
        """The names of the Python variables that it may read."""
        if isinstance(self._code, RFunction):
            return set()
        return {x.label.rpartition(".")[2] for x in self._code.state.variables.values()}

    @property
    def holds_generators(self) -> bool:
        """Of random numbers, in Python."""
        return isinstance(self._code, PythonCode) and bool(self._code.state.generators)

    def may_name(self, word: str) -> bool:
        """False only if its code is known not to have this word, as R's can be."""
        return not isinstance(self._code, RFunction) or self._code.may_name(word)

    def ahead(self, calls: Iterable[tuple[Any, Mapping[str, Any]]], patience: float) -> None:
        """Tell an R function of its next calls: the argument and the further settings of each."""
        if isinstance(self._code, RFunction):
            own = pickle.loads(self._plain)
            with self.files.watching():
                self._code.ahead(((x, own | settings) for x, settings in calls), patience)

    def session(self) -> "Session":
        return Session(self)

    def with_settings(self, settings: Mapping[str, Any]) -> "UserFunction":
        """The same function with other plain settings, such as those that a grid gives it."""
        other = UserFunction.__new__(UserFunction)
        plain = {key: value for key, value in settings.items() if key not in self._objects}
        vars(other).update(vars(self), _plain=pickle.dumps(plain))
        return other

    def prepare(self) -> None:
        """Load the libraries that it needs. Raises if this process cannot run it."""
        self._code.prepare()

    def doubts(self) -> list[str]:
        """What is legal in its code, but surely not meant."""
        return self._code.doubts(self._settings) if isinstance(self._code, RFunction) else []

    def stream_name(self) -> str:
        """What keys the random streams of a generator, unless the study says."""
        if isinstance(function := self._function, RFunction):
            return digest.fingerprint(function.stream_digests())
        if isinstance(function, FileFunction):
            return digest.describe_code(function.__wrapped__, function.script.renamed)
        return digest.describe_code(function)

    def after(self, generator: "UserFunction") -> "AfterDrawing":
        """This Python function, made to see what a generator leaves in their common variables."""
        generator.remembers = True
        parts = [(x._function, x._objects) for x in (generator, self)]
        return AfterDrawing(PythonCode(parts, self._settings), generator, self)


def takes_setting(function: Any, key: str) -> bool:
    """Whether a user's function would accept a setting of this name."""
    if isinstance(function, RFunction):
        return key in function.named_arguments
    if not callable(function):
        return False
    try:
        parameters = list(signature(function).parameters.values())[1:]
    except ValueError:  # a compiled function need not have a signature
        return True
    return any(p.name == key or p.kind == p.VAR_KEYWORD for p in parameters)


class Session:
    """Calls of a function that share their state: each finds what the one before left."""

    def __init__(self, function: UserFunction) -> None:
        self._function, self._settings = function, pickle.loads(function._plain)
        self._copy: Copy | None = None

    def __call__(self, seed: int, /, *arguments: Any, **settings: Any) -> Any:
        code, files = self._function._code, self._function.files
        settings = self._settings | settings
        if isinstance(code, RFunction):  # R keeps nothing between calls
            with files.watching():
                if isinstance(arguments[0], Sample | Step | np.random.Generator):
                    return code(*arguments, **settings)  # these have a seed of their own
                return code.apply(seed, arguments, settings)
        self._copy = self._copy or code.copy()
        with code.calling(self._copy, seed) as [(function, objects)], files.watching():
            return function(*arguments, **settings, **objects)

    def changed(self) -> list[str]:
        """The labels of the variables that are no longer as they were loaded."""
        return self._copy.changed() if self._copy else []


class AfterDrawing:
    """Draws the generator's latest table again, and then calls a method in the same state."""

    def __init__(self, code: PythonCode, generator: UserFunction, method: UserFunction) -> None:
        self._code, self._generator, self._method = code, generator, method

    def session(self) -> Callable[[int, Any], Any]:
        return functools.partial(self._call, self._code.copy())

    def __call__(self, seed: int, question: Any) -> Any:
        return self.session()(seed, question)

    def _call(self, state: Copy, seed: int, question: Any) -> Any:
        draw_seed, rng, drawn = copy.deepcopy(self._generator._last_call)
        first, second = (pickle.loads(x._plain) for x in (self._generator, self._method))
        with self._code.calling(state, draw_seed) as [generator, method]:
            generator[0](rng, **first | drawn, **generator[1])
            with seeded(seed), self._method.files.watching():
                return method[0](question, **second, **method[1])
