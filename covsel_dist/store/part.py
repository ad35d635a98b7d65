"""A part of a study: every Nth replicate of each scenario.

Which part has a replicate depends on its number and its scenario's id, and on nothing else. So
shares stay where they are when a study grows, is reordered, or is run for only some scenarios.
"""

import hashlib
import re
from collections.abc import Iterable
from itertools import groupby
from numbers import Integral
from typing import NamedTuple

from covsel_dist.core.errors import CovselError, either, option
from covsel_dist.core.rows import Array

MOST_PARTS = 100_000
_MOST_TASKS = 1_000  # the highest index of an array that SLURM and LSF take by default


class Part(NamedTuple):
    """One share of a study's replicates, such as part 3 of 100."""

    number: int  # from 1
    of: int

    def __str__(self) -> str:
        return f"part {self.number} of {self.of}"

    @property
    def text(self) -> str:
        return f"{self.number}/{self.of}"

    def first(self, scenario: str) -> int:
        return (self.number - 1 - _shift(scenario)) % self.of

    def replicates(self, scenario: str, count: int) -> range:
        """Those of a scenario's first `count` that fall to this part."""
        return range(self.first(scenario), count, self.of)

    def having(self, scenario: str, replicate: int) -> "Part":
        """The part of the same split that a replicate falls to."""
        return Part((replicate + _shift(scenario)) % self.of + 1, self.of)

    def store_name(self, study: str) -> str:
        """The numbers are padded, so that the stores are listed in order."""
        return f"{study}.part-{self.number:0{len(str(self.of))}}-of-{self.of}.zarr"


WHOLE = Part(1, 1)


def _shift(scenario: str) -> int:
    """Spreads the odd replicates over the parts. It is part of the store's format."""
    return int.from_bytes(hashlib.sha256(scenario.encode()).digest()[:4], "little")


def parts_having(scenario: str, replicates: Array, parts: int) -> set[int]:
    """The numbers of the parts that these replicates fall to."""
    return set(((replicates + _shift(scenario)) % parts + 1).tolist())


def parse_part(given: object) -> Part:
    """The part that "3/100" or (3, 100) names."""
    numbers = given
    if isinstance(given, str) and (
        found := re.fullmatch(r"\s*(\d{1,18}) */ *(\d{1,18})\s*", given)
    ):
        numbers = [int(word) for word in found.groups()]
    match numbers:
        case [Integral() as k, Integral() as n] if not any(isinstance(x, bool) for x in (k, n)):
            part = Part(int(k), int(n))
        case _:
            raise CovselError(
                f"A part is given as K/N, as in {option('part', '3/100')}, not as {given!r:.60}."
            )
    if not 1 <= part.of <= MOST_PARTS:
        raise CovselError(f"A study has from 1 to {MOST_PARTS:,} parts, not {part.of:,}.")
    if not 1 <= part.number <= part.of:
        raise CovselError(f"There is no {part}. Parts count from 1 to {part.of}.")
    return part


def how_to_join() -> str:
    return either("'covsel merge'", "covsel_dist.merge")


def refuse_other_part(store: object, stored: Part | None, wanted: Part | None) -> None:
    if stored == wanted:
        return
    held, asked = (x or "the whole study" for x in (stored, wanted))
    again = f"give {option('part', stored.text)}" if stored else f"leave out {option('part')}"
    raise CovselError(
        f"{store} holds {held}, not {asked}. Nothing was written. To resume it, {again}. Each "
        f"part needs a store of its own, and {how_to_join()} joins them."
    )


def missing_parts(numbers: Iterable[int], parts: int) -> str:
    """A message that lists these parts, and submits them again with the scripts in `cluster/`.

    Examples
    --------
    >>> print(missing_parts([9, 3, 7, 8], 100))
    Missing or unfinished, of 100 parts: 3,7-9. To submit them again:
      SLURM  sbatch --array=3,7-9 array.sbatch
      PBS    qsub -v PART=3 array.pbs; qsub -J 7-9 array.pbs
      SGE    qsub -t 3 array.sge; qsub -t 7-9 array.sge
      LSF    bsub -J "covsel[3,7-9]" < array.lsf
    """
    numbers = sorted(numbers)
    slurm, lsf, ranges = [], [], []
    for offset, group in groupby(numbers, lambda k: (k - 1) // _MOST_TASKS * _MOST_TASKS):
        own = list(group)
        ranges += _ranges(own)
        indices = ",".join(_ranges(number - offset for number in own))
        start = f"COVSEL_OFFSET={offset} " * bool(offset)
        slurm.append(f"{start}sbatch --array={indices} array.sbatch")
        lsf.append(f'{start}bsub -J "covsel[{indices}]" < array.lsf')
    # PBS and SGE take one range at a time, and PBS has no array of a single job.
    pbs = [f"qsub {'-J ' if '-' in x else '-v PART='}{x} array.pbs" for x in ranges]
    sge = [f"qsub -t {x} array.sge" for x in ranges]
    listed = ",".join(_ranges(numbers))
    queues = {"SLURM": slurm, "PBS": pbs, "SGE": sge, "LSF": lsf}
    return "\n".join(
        [
            f"Missing or unfinished, of {parts} parts: {listed}. To submit them again:",
            *(f"  {queue:5}  {'; '.join(commands)}" for queue, commands in queues.items()),
        ]
    )


def _ranges(numbers: Iterable[int]) -> list[str]:
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][-1] == number - 1:
            runs[-1][1:] = [number]
        else:
            runs.append([number])
    return ["-".join(map(str, run)) for run in runs]
