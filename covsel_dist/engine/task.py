"""What the driver asks of a worker, and what it gets back."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from covsel_dist.core.errors import CovselError
from covsel_dist.store.block import Block

if TYPE_CHECKING:
    from covsel_dist.engine.job import Job
    from covsel_dist.engine.own_functions import Owner


@dataclass(frozen=True)
class Task:
    """Its large parts stay bytes until they reach the process that computes."""

    job: bytes
    folder: str  # from which a function may import its neighbours
    block: bytes
    tables: bytes  # by column, those that a worker cannot draw for itself
    seconds: float  # planned; cells stay pending if it runs well past them
    time_limit: float | None
    repeat: Sequence["Owner"]  # are computed twice in the first replicate
    columns: int | None = None  # only the first so many are computed

    @classmethod
    def of(
        cls,
        job: "Job",
        job_bytes: bytes,
        block: Block,
        seconds: float,
        time_limit: float | None,
        repeated: set["Owner"],
    ) -> "Task":
        """`repeated` has those that earlier tasks have computed twice, and gains this one's."""
        scenario, tables = job.scenario, {}
        if scenario.tables_per_task is not None:  # a worker may be unable to see the files
            for column in job.unfinished(block).nonzero()[0].tolist():
                tables[column] = scenario.draw(job.seed, int(block.replicates[column]))
        repeat = [owner for owner in job.own_functions if owner not in repeated]
        repeated.update(repeat)
        parts = job_bytes, job.folder, block.to_bytes(), pickle.dumps(tables)
        return cls(*parts, seconds, time_limit, repeat)


@dataclass(frozen=True)
class Reply:
    block: Block
    seconds: float
    versions: dict[str, str]
    unrepeatable: list["Owner"]
    files: dict["Owner", list[tuple[str, str]]]  # those that each was seen to read, with digests


def unpack(reply: bytes) -> Reply:
    """Text in place of a reply is an error."""
    answer = pickle.loads(reply)
    if isinstance(answer, str):
        raise CovselError(answer)
    return answer
