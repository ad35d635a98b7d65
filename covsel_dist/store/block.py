"""Some replicates of one scenario, in memory: what tasks compute and the store holds."""

from __future__ import annotations

import json
import math
import pickle
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.store.causes import like
from covsel_dist.store.schema import (
    DONE,
    ESTIMATE_SCORING,
    ESTIMATING,
    FAILED,
    NO_VALUE,
    PENDING,
    RESULTS,
    SCORINGS,
    SELECTING,
    SET_SCORING,
    Scoring,
)

if TYPE_CHECKING:
    from covsel_dist.core.sample import Estimate

_MOST_WARNINGS = 10  # of different kinds in one cell
_LONGEST_WARNING = 500

# JSON has no words for these. Its readers take 1e999 for infinity.
_NOT_FINITE = {"nan": "null", "inf": "1e999", "-inf": "-1e999"}


class Cell(NamedTuple):
    """An estimate's place in a block. With no set it is a selection; with no method, the data."""

    column: int
    method: int = -1
    set: int = -1
    estimator: int = -1


class Score(NamedTuple):
    """The place in a block of a measure of an estimate, or with no estimator of a selected set."""

    column: int
    method: int
    set: int
    estimator: int
    measure: int

    @property
    def scoring(self) -> Scoring:
        return SET_SCORING if self.estimator < 0 else ESTIMATE_SCORING

    @property
    def where(self) -> tuple[int, ...]:
        """Its index in the variables of its `scoring`."""
        return *(k for k in self[1:] if k >= 0), self.column


def cell_or_score(numbers: Sequence[int]) -> Cell | Score:
    """From the five numbers of a score, of which a cell's last is -1."""
    return Cell(*numbers[:4]) if numbers[4] < 0 else Score(*numbers)


@dataclass(eq=False)
class Block:
    """The results of some replicates of one scenario.

    `block[name]` is each of RESULTS without its scenario axis. Replicates come last.
    """

    scenario: str
    replicates: Array
    sizes: Mapping[str, int]  # of the store's axes
    arrays: dict[str, Array]  # an optional variable is left out until it is first used

    @classmethod
    def blank(cls, scenario: str, replicates: Array, sizes: Mapping[str, int]) -> Block:
        block = cls(scenario, replicates, sizes, {})
        block.arrays = {k: block._blank(k) for k, v in RESULTS.items() if v.is_usual}
        return block

    @staticmethod
    def from_bytes(packed: bytes) -> Block:
        return pickle.loads(zlib.decompress(packed))

    def to_bytes(self) -> bytes:
        """For a task. It is mostly blanks, and Dask keeps its last thousand messages in memory."""
        return zlib.compress(pickle.dumps(self), 1)

    def __getitem__(self, name: str) -> Array:
        if name not in self.arrays:
            self.arrays[name] = self._blank(name)
        return self.arrays[name]

    def _blank(self, name: str) -> Array:
        inner = (self.sizes[axis] for axis in RESULTS[name].dims[1:-1])
        return RESULTS[name].blank((*inner, len(self.replicates)))

    def has(self, name: str) -> bool:
        """False of an optional variable that is not in use, and so is blank throughout."""
        return name in self.arrays

    def copy(self) -> Block:
        return replace(self, arrays={name: array.copy() for name, array in self.arrays.items()})

    def take(self, replicates: Array) -> Block:
        columns = self.replicates.searchsorted(replicates)
        arrays = {name: array.take(columns, axis=-1) for name, array in self.arrays.items()}
        return replace(self, replicates=replicates, arrays=arrays)

    def put(self, part: Block) -> None:
        columns = self.replicates.searchsorted(part.replicates)
        for name in self.arrays.keys() | part.arrays.keys():
            self[name][..., columns] = part.arrays.get(name, RESULTS[name].fill)

    def having(self, status: int) -> Array:
        """Whether each replicate has a selection, an estimate or a score with this status."""
        return self._any(("selection_status", "status", *(x.status for x in SCORINGS)), status)

    def _any(self, names: Iterable[str], value: object, equal: bool = True) -> Array:
        found = self.replicates < 0
        for name in filter(self.has, names):
            marked = self[name] == value if equal else self[name] != value
            found |= marked.any(axis=tuple(range(marked.ndim - 1)))
        return found

    def warned(self) -> Array:
        """Whether each replicate has a selection, an estimate or a score with a warning."""
        names = "selection_warning", "warning", *(x.warning for x in SCORINGS)
        return self._any(names, "", equal=False)

    def record(self, cell: Cell, answer: Estimate, seconds: float) -> None:
        """Enter all of an estimator's numbers, and mark its cell done."""
        where = *cell[1:], cell.column
        self["estimate"][where], self["se"][where] = answer.estimate, answer.se
        self["has_se"][where], self["clipped"][where] = not math.isnan(answer.se), answer.clipped
        self["seconds"][where] = seconds
        if not (math.isnan(answer.lower) and math.isnan(answer.upper)):
            self["lower"][where], self["upper"][where] = answer.lower, answer.upper
        if math.isnan(answer.estimate):
            self["no_estimate"][where] = 1
        if not math.isnan(answer.p_value):
            self["p_value"][where] = answer.p_value
        if answer.row_effects is not None:
            self["row_effects_count"][where] = len(answer.row_effects)
        if answer.extra:
            self["extra_json"][where] = extra_to_text(answer.extra)
        self["status"][where] = DONE

    def record_score(self, score: Score, value: float) -> None:
        """Enter what a measure gave. NaN says that it has no value here."""
        self[score.scoring.score][score.where] = value
        self[score.scoring.status][score.where] = NO_VALUE if math.isnan(value) else DONE

    def record_parameters(
        self, column: int, labels: Sequence[str], drawn: Mapping[str, float]
    ) -> None:
        """`labels` are those of the store's axis."""
        for name, value in drawn.items():
            self["parameter_value"][labels.index(name), column] = value

    def record_effect(self, column: int, estimator: int, effect: float) -> None:
        """Enter the true effect in a replicate's own table. NaN says that it has none."""
        if not math.isnan(effect):
            self["replicate_effect"][estimator, column] = effect

    def warn(self, cell: Cell | Score, message: str) -> None:
        """Add a warning to a cell, unless it has one like it already.

        A warning from drawing the data goes to all the pending cells of its replicate.
        """
        if cell.method < 0:
            for status in ("selection_status", "status"):
                for index in np.argwhere(self[status][..., cell.column] == PENDING).tolist():
                    self.warn(Cell(cell.column, *index), f"Drawing the data warned. {message}")
            return
        where: tuple[int, ...]
        if isinstance(cell, Score):
            warnings, where = self[cell.scoring.warning], cell.where
        elif cell.set >= 0:
            warnings, where = self["warning"], (*cell[1:], cell.column)
        else:
            warnings, where = self["selection_warning"], (cell.method, cell.column)
        line = _storable(" ".join(message.split()))[:_LONGEST_WARNING] or "A warning without text."
        lines = warnings[where].splitlines()
        if len(lines) < _MOST_WARNINGS and like(line) not in map(like, lines):
            warnings[where] = "\n".join([*lines, line])

    def fail(self, cell: Cell | Score, cause: str) -> None:
        """Mark a cell failed, and with it all the pending cells that rest on it."""
        column, cause = cell.column, _storable(cause)
        if isinstance(cell, Score):
            self[cell.scoring.status][cell.where] = FAILED
            self[cell.scoring.error][cell.where] = cause
            return
        if cell.set >= 0:
            self["status"][(*cell[1:], column)] = FAILED
            self["error"][(*cell[1:], column)] = cause
            return
        methods = slice(None) if cell.method < 0 else slice(cell.method, cell.method + 1)
        if cell.method < 0:
            causes = [f"Drawing the data failed. {cause}"] * 2
            for scoring in (x for x in SCORINGS if self.has(x.status)):
                status = self[scoring.status][..., column]
                self[scoring.error][..., column][status == PENDING] = causes[0]
                status[status == PENDING] = FAILED
        else:
            causes = [cause, f"The selection failed. {cause}"]
        for stage, text in zip((SELECTING, ESTIMATING), causes, strict=True):
            status = self[stage.status][methods, ..., column]
            self[stage.error][methods, ..., column][status == PENDING] = text
            status[status == PENDING] = FAILED


def _storable(text: str) -> str:
    """Escape what UTF-8 cannot hold, such as the undecodable bytes of a file's name."""
    return text.encode(errors="backslashreplace").decode().replace("\0", r"\x00")


def extra_to_text(numbers: Mapping[str, float]) -> str:
    """An estimator's further numbers as a JSON object, from which each comes back to the bit.

    Their names are known only once it has run, and may differ between replicates. Text needs no
    axis that grows in the order in which batches happen to arrive.
    """
    texts = {json.dumps(name): repr(float(numbers[name])) for name in sorted(numbers)}
    return "{" + ",".join(f"{key}:{_NOT_FINITE.get(x, x)}" for key, x in texts.items()) + "}"


def extra_names(texts: Array) -> set[str]:
    """The names of the further numbers in these cells."""
    return {name for text in texts[texts != ""] for name in json.loads(text)}


def spread_extra(texts: Array, names: Sequence[str]) -> Array:
    """The numbers of these names along a new axis before the last, with NaN for those not given."""
    numbers = np.full((*texts.shape, len(names)), math.nan)
    given = texts != ""
    if given.any():
        rows = [list(map(json.loads(text).get, names)) for text in texts[given]]
        numbers[given] = np.array(rows, dtype=float)
    return numbers.swapaxes(-1, -2)
