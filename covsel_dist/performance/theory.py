"""What theory says of a scenario in some results: its efficiency bounds and its control variates.

Both follow from the design and the seed, which the results hold. So they are worked out when they
are first asked for, and are remembered. A run that took long enough keeps them in its store, and
bounds, which are small, also stay in the user's cache.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cache, cached_property, lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from covsel_dist._version import __version__
from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array
from covsel_dist.design import theory
from covsel_dist.design.theory.scope import (
    NO_EQUATIONS,
    Aim,
    Bound,
    Question,
    UnknownError,
    aim_in,
)
from covsel_dist.render.waiting import waiting
from covsel_dist.store.derived import read_derived, write_derived
from covsel_dist.store.storage import FolderStorage

if TYPE_CHECKING:
    from covsel_dist.design.scenario import Scenario


@lru_cache(maxsize=512)
def _remembered(name: str) -> dict[str, Array]:
    """This process's copy of what a store keeps under that name."""
    return {}


# The latest run's scenarios, which need not be made again, and may hold a data frame.
_lent: dict[str, "Scenario"] = {}


def lend(scenarios: Iterable["Scenario"]) -> None:
    _lent.clear()
    _lent.update(
        (_digest(sorted(x.description.items())), x) for x in scenarios if "T" in x.description
    )


def software(*parts: Any) -> str:
    """A digest of these and of our own code, since what other code has kept is not used."""
    return _digest(_code(), parts)


@cache
def _code() -> str:
    files = sorted(Path(theory.__file__).parent.parent.rglob("*.py"))
    return _digest(__version__, np.__version__, [file.read_bytes() for file in files])


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()[:20]


def remembered_bound(
    design: Mapping[str, str], members: Iterable[str], aim: Aim, integrate: Callable[[], Bound]
) -> Bound:
    """That of the design, in which `n` has no part. It is integrated only the first time."""
    name, key = _bounds_name(design), _digest(sorted(members), aim)
    folder = os.environ.get("COVSEL_CACHE_DIR") or os.path.expanduser("~/.cache/covsel-dist")
    kept, cache = _remembered(name), FolderStorage(Path(folder))
    if key not in kept:
        kept |= read_derived(cache, name)
    if key not in kept:
        kept[key] = np.array(json.dumps(integrate()))
        if "T" in design:  # else it took no work
            write_derived(cache, name, kept)
    return Bound(*json.loads(str(kept[key])))


def _bounds_name(design: Mapping[str, str]) -> str:
    return f"bounds-{software(sorted(item for item in design.items() if item[0] != 'n'))}"


class Theory:
    """Of the scenario with this label."""

    def __init__(self, dataset: xr.Dataset, label: str, progress: bool = True) -> None:
        self._progress = progress
        self._attrs, self._encoding, self._label = dataset.attrs, dataset.encoding, label
        self._design = dict(self._attrs.get("scenarios", {}).get(label, {}).get("design", {}))
        self._scenario: Scenario | UnknownError | None
        self._scenario = _lent.get(_digest(sorted(self._design.items())))
        source = self._encoding.get("source")
        self._store = FolderStorage(Path(source)) if source else None
        self._integrals: dict[tuple[str, ...], Callable[[Aim], Bound]] = {}
        self._opened: dict[str, dict[str, Array]] = {}

    def bound(self, members: Iterable[str] | None, description: Mapping[str, Any]) -> Bound:
        """Of this set, for the estimator of this description. Its SD is that of one table."""
        try:
            self._kept("bounds")
            aim = aim_in(description)
            if members is None:
                raise UnknownError("the set has no known target")
            members = tuple(sorted(members))
            integrate = partial(self._integrate, members, aim)
            found = remembered_bound(self._design, members, aim, integrate)
        except UnknownError as error:
            return Bound(reason=str(error))
        return found.for_rows(int(self._design["n"]))

    def _integrate(self, members: tuple[str, ...], aim: Aim) -> Bound:
        from covsel_dist.design.theory.bounds import Bounds

        if members not in self._integrals:
            self._integrals[members] = Bounds(self._made().source, members)
        with waiting(f"Efficiency bounds of {self._label}", self._progress):
            return self._integrals[members](aim)

    def variates(
        self, truths: Mapping[Question, Array], replicates: Array
    ) -> dict[Question, Array]:
        """Those of these replicates, each of which has a true value for each question.

        Raises `UnknownError` if there are none.
        """
        from covsel_dist.design.theory.variates import COUNT, Variates

        kept, found = self._kept("variates"), {}
        lacking = np.zeros(len(replicates), dtype=bool)
        for question in truths:
            lacking |= ~np.isin(replicates, kept.get(f"{_digest(question)} replicates", []))
        if lacking.any():
            scenario, seed = self._made(), self._attrs["seed"]
            maker = Variates(scenario.source)
            new = np.zeros((len(truths), lacking.sum(), COUNT + 1, COUNT))
            with waiting(f"Control variates of {self._label}", self._progress) as show:
                for row, k in enumerate(np.flatnonzero(lacking)):
                    show(f"{row:,} of {new.shape[1]:,} tables")
                    number = int(replicates[k])
                    rng = np.random.default_rng(scenario.stream(seed, number, "variates"))
                    own = {question: float(values[k]) for question, values in truths.items()}
                    with suppress(CovselError):  # a table that cannot be drawn has no estimates
                        new[:, row] = maker.of(scenario.draw(seed, number), own, rng)
            for key, values in zip(map(_digest, truths), new, strict=True):
                numbers = [*kept.get(f"{key} replicates", []), *replicates[lacking]]
                kept[f"{key} replicates"], first = np.unique(numbers, return_index=True)
                kept[key] = np.concatenate([kept.get(key, values[:0]), values])[first]
        for question, key in zip(truths, map(_digest, truths), strict=True):
            found[question] = kept[key][kept[f"{key} replicates"].searchsorted(replicates)]
        return found

    def save(self) -> None:
        """Keep in the store what has been worked out."""
        for name, arrays in self._opened.items():
            if self._store and arrays:
                write_derived(self._store, name, arrays)

    def _kept(self, kind: str) -> dict[str, Array]:
        if not self._design:
            raise UnknownError("the results do not say how their tables were made")
        if "T" not in self._design:
            raise UnknownError(NO_EQUATIONS)
        if (name := self._names[kind]) not in self._opened:
            kept = self._opened[name] = _remembered(name)
            if self._store and not kept:
                kept |= read_derived(self._store, name)
        return self._opened[name]

    @cached_property
    def _names(self) -> dict[str, str]:
        tables = software(sorted(self._design.items()), self._attrs.get("seed"))
        return {"bounds": _bounds_name(self._design), "variates": f"variates-{tables}"}

    def _made(self) -> "Scenario":
        if self._scenario is None:
            from covsel_dist.design.theory.stored import stored_scenario

            earlier = [study["text"] for study in self._attrs.get("earlier_studies", [])]
            texts = [self._attrs.get("study", ""), *earlier]
            folders = self._encoding.get("folders") or ["."] * len(texts)
            studies = [(text, Path(x)) for text, x in zip(texts, folders, strict=False)]
            try:
                self._scenario = stored_scenario(studies, self._label, self._design)
            except UnknownError as error:
                self._scenario = error
        if isinstance(self._scenario, UnknownError):
            raise self._scenario
        return self._scenario
