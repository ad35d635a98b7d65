"""Some replicates of one scenario, in memory: what tasks compute and the store holds."""

from __future__ import annotations

import pickle
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from covsel_dist._covariates import Array
from covsel_dist.store.schema import FAILED, PENDING, RESULTS


class Cell(NamedTuple):
    """An estimate's place in a block. With no set it is a selection; with no method, the data."""

    column: int
    method: int = -1
    set: int = -1
    estimator: int = -1


@dataclass(eq=False)
class Block:
    scenario: str
    replicates: Array
    arrays: dict[str, Array]  # each of RESULTS without its scenario axis; replicates come last

    @classmethod
    def blank(cls, scenario: str, replicates: Array, sizes: Mapping[str, int]) -> Block:
        arrays = {
            name: variable.blank((*(sizes[axis] for axis in variable.dims[1:-1]), len(replicates)))
            for name, variable in RESULTS.items()
        }
        return cls(scenario, replicates, arrays)

    @staticmethod
    def from_bytes(packed: bytes) -> Block:
        return pickle.loads(zlib.decompress(packed))

    def to_bytes(self) -> bytes:
        """For a task. It is mostly blanks, and Dask keeps its last thousand messages in memory."""
        return zlib.compress(pickle.dumps(self), 1)

    def __getitem__(self, name: str) -> Array:
        return self.arrays[name]

    def take(self, replicates: Array) -> Block:
        columns = self.replicates.searchsorted(replicates)
        arrays = {name: array.take(columns, axis=-1) for name, array in self.arrays.items()}
        return Block(self.scenario, replicates, arrays)

    def put(self, part: Block) -> None:
        columns = self.replicates.searchsorted(part.replicates)
        for name, array in self.arrays.items():
            array[..., columns] = part[name]

    def having(self, status: int) -> Array:
        """Whether each replicate has a selection or an estimate with this status."""
        selections = (self["selection_status"] == status).any(axis=0)
        return selections | (self["status"] == status).any(axis=(0, 1, 2))

    def fail(self, cell: Cell, cause: str) -> None:
        """Mark a cell failed, and with it all the pending cells that rest on it."""
        column = cell.column
        if cell.set >= 0:
            self["status"][(*cell[1:], column)] = FAILED
            self["error"][(*cell[1:], column)] = cause
            return
        methods = slice(None) if cell.method < 0 else slice(cell.method, cell.method + 1)
        if cell.method < 0:
            causes = [f"Drawing the data failed. {cause}"] * 2
        else:
            causes = [cause, f"The selection failed. {cause}"]
        for prefix, text in zip(("selection_", ""), causes, strict=True):
            status = self[f"{prefix}status"][methods, ..., column]
            self[f"{prefix}error"][methods, ..., column][status == PENDING] = text
            status[status == PENDING] = FAILED
