"""A function in an R file, as a Python function that a study can use like any other."""

import copy
import hashlib
import inspect
import os
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.plugins.edits import (
    OWN_CODE,
    Definition,
    Record,
    is_plain,
    reached,
    record_of_file,
    words_in,
)
from covsel_dist.plugins.python.state import digest
from covsel_dist.plugins.r.definitions import SET_UP, RObject, read_definitions
from covsel_dist.plugins.r.files import RScript
from covsel_dist.plugins.r.process import Outcome, RCrash, end_idle, missing_package, process_for
from covsel_dist.plugins.r.values import (
    answer_from_r,
    columns_from_r,
    data_frame,
    plain_from_r,
    question_for_r,
    setting_for_r,
    value_for_r,
)
from covsel_dist.plugins.r.wire import strings
from covsel_dist.plugins.randomness import rewound
from covsel_dist.plugins.setting_up import note_done_ahead

_STATE_WORDS = 624  # of R's Mersenne Twister


class RFile:
    """Loads an R file, with `folder` as the working directory, to learn what it defines."""

    def __init__(self, path: Path, folder: Path) -> None:
        home = str(folder.resolve())
        script = RScript(os.path.join(path.parent.resolve(), path.name), home)
        self._definitions, self._other, self._missing = read_definitions(script)
        # An R that serves this process itself, as for `replay`, ends with the functions' last use.
        # They hold a copy, since that R keeps the original from being collected.
        self._script = copy.copy(script)
        weakref.finalize(self._script, end_idle, self._script.key)

    def function(self, name: str) -> "RFunction":
        known = [key for key, found in self._definitions.items() if found.parameters is not None]
        if name not in known:
            raise CovselError(
                f"{self._script.name} has no function '{name:.80}'. {suggest(name, known)}"
            )
        used = reached(self._definitions, [name, SET_UP]).values()
        optional = {package for found in used for package in found.optional_packages}
        needed = {package for found in used for package in found.packages} - optional
        if lacking := sorted(needed & self._missing):
            advice = " ".join(map(missing_package, lacking))
            raise CovselError(f"'{name}' in {self._script.name} cannot run. {advice}")
        return RFunction(self._script, name, self._definitions, self._other, needed | optional)


class RFunction:
    """It takes a `Step` or a `Sample`, or as a generator `rng` and `n`, and then its settings.

    It holds the R code, not an R process, so it can be sent to a worker.
    """

    def __init__(
        self,
        script: RScript,
        name: str,
        definitions: Mapping[str, RObject],
        other: Mapping[str, str],
        packages: set[str],
    ) -> None:
        self._other, self._packages = other, packages
        self._script, self.__name__, self._definitions = script, name, definitions
        self._parameters = definitions[name].parameters or ()
        self.named_arguments = set(self._parameters)  # `...` takes no key of the study
        self._ready: dict[Any, tuple[Outcome, Any]] = {}  # by `ahead`, with the stream's state
        self._has_reselected = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_ready": {}}

    def __repr__(self) -> str:
        return f"<R function {self._script.name}:{self.__name__}>"

    @property
    def __signature__(self) -> inspect.Signature:
        # R has its own random numbers, so a generator there starts with `n`.
        names = ["rng"] * (self._parameters[:1] == ("n",)) + list(self._parameters)
        required = self._definitions[self.__name__].required
        # A study file reads `num.trees = 200` as a table `num`, which `_flat` undoes.
        names = list(dict.fromkeys([*names, *self._stems()]))
        parameters: list[inspect.Parameter] = [
            _Parameter(name, first=k == 0, required=k == 0 or name in required)
            for k, name in enumerate(names)
            if k == 0 or name != "..."
        ]
        if "..." in names:
            parameters.append(inspect.Parameter("_dots", inspect.Parameter.VAR_KEYWORD))
        return inspect.Signature(parameters)

    def record(self, settings: Mapping[str, Any]) -> Record:
        """What a store keeps of it."""
        definitions = {
            name: Definition("opaque" if x.is_opaque else _as_stored(x.digest), x.uses)
            for name, x in self._definitions.items()
        }
        other = {f"the value of {k}": x.digest for k, x in self._definitions.items() if x.is_opaque}
        other |= {f"the setting {k}": digest(x) for k, x in settings.items() if not is_plain(x)}
        roots = [self.__name__, *words_in(settings)]
        record = record_of_file("R", definitions, roots, {**self._other, **other})
        record["named"] = {name: x for name, x in record["named"].items() if x != "opaque"}
        return record

    def stream_digests(self) -> dict[str, str]:
        """Those of all the objects that it may use, which key a generator's random streams."""
        widely = {name: Definition(x.digest, x.may_use) for name, x in self._definitions.items()}
        used = reached(widely, [self.__name__, SET_UP])
        return {OWN_CODE if name == self.__name__ else name: x.digest for name, x in used.items()}

    def may_name(self, word: str) -> bool:
        """Whether code that it may run has this word, or a start of it, as `$` allows."""
        widely = {name: Definition(x.digest, x.may_use) for name, x in self._definitions.items()}
        used = [self._definitions[name] for name in reached(widely, [self.__name__])]
        if any(found.is_opaque or not found.words for found in used):  # its code was not read
            return True
        return any(word.startswith(x) and len(x) > 2 for found in used for x in found.words)

    def doubts(self, settings: Mapping[str, Any]) -> list[str]:
        """What is legal in the R code that a call may use, but surely not meant."""
        file = self._script.name
        used = reached(self._definitions, [self.__name__, *words_in(settings)])
        doubts = [
            f"'{self.__name__}' uses '{name}', which has another value each time that {file} is "
            "loaded, so its results may not repeat. Give it a fixed value, or make it inside the "
            "function."
            for name, found in used.items()
            if found.unstable
        ]
        own = {name for found in used.values() for name in found.changes}
        for other, found in self._definitions.items():
            if (found.parameters or ())[:1] in (("n",), ("rng",)):
                drawing = reached(self._definitions, [other]).values()
                left = {name for part in drawing for name in part.changes}
                doubts += [
                    f"'{self.__name__}' uses '{name}', but will not see what '{other}' assigns to "
                    f"it: every call finds R as {file} left it. Work the value out from the table."
                    for name in sorted(left & used.keys() - own)
                ]
        return doubts

    def prepare(self) -> None:
        """Start its R, and load its packages. Raises if this machine cannot run it."""
        with process_for(self._script, self._packages):
            pass

    def apply(self, seed: int, values: Sequence[Any], settings: Mapping[str, Any]) -> Any:
        """Call it with any values as its first arguments, as a target or a measure is called."""
        names = [name for name in self._parameters if name != "..."][: len(values)]
        names += [f"argument{k + 1}" for k in range(len(names), len(values))]
        arguments = dict(zip(names, map(value_for_r, values), strict=True))
        for key, value in self._flat(settings):
            is_ours = isinstance(value, tuple | np.ndarray) or hasattr(value, "iterrows")
            arguments[key] = value_for_r(value) if is_ours else setting_for_r(key, value)
        words = np.random.default_rng(seed).integers(1 - 2**31, 2**31, _STATE_WORDS)
        return plain_from_r(self._ask(self._request(arguments, words, False), None))

    def __call__(self, question: Any, /, **settings: Any) -> Any:
        if question in self._ready:
            outcome, _stream(question).bit_generator.state = self._ready.pop(question)
            note_done_ahead(max(0.0, outcome.seconds.values[0]))
            answer = outcome.answer()
        else:
            again = getattr(question, "reselect", None)
            request = self._request_for(question, settings)
            answer = self._ask(request, again and partial(self._reselect, again))
        generating = isinstance(question, np.random.Generator)
        return columns_from_r(answer) if generating else answer_from_r(answer, question)

    def ahead(self, calls: Iterable[tuple[Any, Mapping[str, Any]]], patience: float) -> None:
        """Make these calls in one exchange with R. Each outcome waits for the next call with that
        very sample or generator of random numbers, whose stream only then moves on.

        None is kept if R crashes, takes over `patience` seconds, loads a package (which may take
        random numbers) or wants to select again. Each call is then made when its turn comes.
        """
        self._ready = {}
        if self._has_reselected:
            return
        requests, states = [], {}
        for question, settings in calls:
            with rewound(rng := _stream(question)):
                requests.append(self._request_for(question, settings))
                states[question] = rng.bit_generator.state
        with suppress(RCrash, TimeoutError), process_for(self._script, self._packages) as process:
            loads = process.loads
            outcomes = process.ask_each("call", requests, partial(self._reselect, None), patience)
            if process.loads == loads and not self._has_reselected:
                self._ready = {x: (y, states[x]) for x, y in zip(states, outcomes, strict=True)}

    def _reselect(self, again: Any, rows: Any) -> Any:
        self._has_reselected = True
        if again is None:
            raise CovselError("This call is put off, since it selects again.")
        return data_frame(again(rows))

    def _request_for(self, question: Any, settings: Mapping[str, Any]) -> list[Any]:
        generating = isinstance(question, np.random.Generator)
        words = _stream(question).integers(1 - 2**31, 2**31, _STATE_WORDS, np.int32)
        seed, first = abs(int(words[-1])), next(iter(self._parameters), "...")
        arguments = {key: setting_for_r(key, value) for key, value in self._flat(settings)}
        if not generating:
            name = "question" if first == "..." else first
            arguments = {name: question_for_r(question, seed)} | arguments
        elif first == "rng":
            arguments["rng"] = seed
        elif first != "n":
            raise CovselError(f"The generator '{self.__name__}' must start with the argument n.")
        return self._request(arguments, words, getattr(question, "reselect", None) is not None)

    def _request(self, arguments: Mapping[str, Any], seed: Any, reselects: bool) -> list[Any]:
        """The arguments of the service `call` in serve.R."""
        return [self.__name__, arguments, strings(self._near_misses(arguments)), seed, reselects]

    def _stems(self) -> list[str]:
        return [name.partition(".")[0] for name in self._parameters[1:] if name.find(".") > 0]

    def _flat(self, settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
        for key, value in settings.items():
            name = prefix + key
            is_stem = any(parameter.startswith(f"{name}.") for parameter in self._parameters)
            if is_stem and name not in self._parameters and isinstance(value, Mapping):
                yield from self._flat(value, f"{name}.")
            else:
                yield name, value

    def _near_misses(self, given: Mapping[str, Any]) -> list[str]:
        """The arguments that R would fill by a partial match, as `sd` from a grid factor `s`."""
        others = tuple(name for name in given if name not in self._parameters)
        return [name for name in self._parameters if name not in given and name.startswith(others)]

    def _ask(self, request: Any, reselect: Any) -> Any:
        tries = 0
        while True:
            try:
                with process_for(self._script, self._packages) as process:
                    return process.ask("call", request, reselect)
            except RCrash as crash:
                if (tries := tries + 1) >= crash.tries:
                    raise


def _stream(question: Any) -> np.random.Generator:
    return question if isinstance(question, np.random.Generator) else question.rng


def _as_stored(digest: str) -> str:
    """In the form that version 0.2 stored, so that its stores can be compared."""
    return hashlib.sha256(f"'{digest}'\0".encode()).hexdigest()[:16]


class _Parameter(inspect.Parameter):
    """One of an R function, whose name Python may not allow, such as `lambda` or `num.trees`."""

    def __init__(self, name: str, first: bool, required: bool) -> None:
        kind = self.POSITIONAL_ONLY if first else self.KEYWORD_ONLY
        super().__init__("_", kind, default=self.empty if required else None)
        self._name = name  # the constructor refuses it, and there is no public way to set it
