"""A store as an xarray Dataset, in memory or read as it is used.

Reading takes no lock, and trusts only audited cells.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing  # not exported, but what xarray's guide to backends prescribes

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array
from covsel_dist.store.arrays import ResultArrays, coordinates, design_variables, replicate_axis
from covsel_dist.store.audit import audit
from covsel_dist.store.block import Block, extra_names, spread_extra
from covsel_dist.store.location import locate
from covsel_dist.store.manifest import Manifest, read_manifest
from covsel_dist.store.schema import (
    DESIGN_VARIABLES,
    EXTRA,
    EXTRA_AXIS,
    NOT_APPLICABLE,
    PLAIN_FORMAT,
    RESULTS,
)
from covsel_dist.store.storage import Storage

_EAGER_CELLS = 6_000_000  # about 250 MB
_BOOKKEEPING = ("labels", "chunks", "replicates", "study_folder", "merged_from", "stops")


def open_results(store: str | PathLike[str]) -> xr.Dataset:
    """The results in a store, as they stand now. The store is not changed.

    Unlike `xarray.open_zarr`, this checks every chunk, and reports damaged cells as pending. It
    works while a run is writing. Large results stay on disk until they are used.

    Parameters
    ----------
    store
        The folder or the s3:// URL of a store, of this or an earlier format.

    Returns
    -------
    xarray.Dataset
        The variables that `docs/results.md` describes. If any estimator returned further numbers,
        they are in `extra`, along the axis `extra_name`.

    Examples
    --------
    >>> import covsel_dist
    >>> study = {
    ...     "seed": 1, "replicates": 3, "n": 50, "estimators": ["ipw"], "methods": ["oracle"],
    ...     "covariates": {"X": "normal(0, 1)"},
    ...     "equations": {"T": "bernoulli(expit(X))", "Y": "T + X + normal(0, 1)"},
    ... }
    >>> _ = covsel_dist.run(study, "small.zarr", workers=1, progress=False)
    >>> results = covsel_dist.open_results("small.zarr")
    >>> results["estimate"].sel({"method": "oracle", "set": "Z", "estimator": "ipw"}).shape
    (1, 3)
    """
    return open_stored(locate(store))


def open_stored(store: Storage) -> xr.Dataset:
    return _open(store, read_manifest(store))


def open_scenario(store: Storage, manifest: Manifest, scenario: str) -> xr.Dataset:
    """As `open_results`, but only this scenario is read."""
    return _open(store, manifest, scenario).sel(scenario=[scenario])


def audited_blocks(
    arrays: ResultArrays, manifest: Manifest, only: str | None = None
) -> Iterator[tuple[Block, int]]:
    """Each block, and the number of replicates that it has lost to damage."""
    for scenario, start in arrays.blocks():
        if only in (None, scenario):
            yield audited_block(arrays, manifest, scenario, start)


def audited_block(
    arrays: ResultArrays, manifest: Manifest, scenario: str, start: int
) -> tuple[Block, int]:
    block, unreadable = arrays.read(scenario, start)
    lost = audit(block, manifest)
    blind = any(RESULTS[name].role == "status" for name in unreadable)
    return block, lost or len(block.replicates) * blind


def _open(store: Storage, manifest: Manifest, only: str | None = None) -> xr.Dataset:
    arrays, layout = ResultArrays(store, manifest), _Layout(manifest)
    size = math.prod(layout.shape("estimate")) + math.prod(layout.shape("selected")) // 40
    eager = only is None and size <= _EAGER_CELLS
    holder = _InMemory(layout) if eager else _OnDisk(arrays, manifest, layout)
    names: set[str] = set()
    # A study's dataset gains a later optional variable only if it has a use for it.
    later = {k for k, v in RESULTS.items() if v.role == "optional" and v.since > PLAIN_FORMAT}
    for block, _ in audited_blocks(arrays, manifest, only):
        holder.add(block)
        later -= {k for k in filter(block.has, later) if RESULTS[k].has_value(block[k]).any()}
        if block.has("extra_json"):
            names |= extra_names(block["extra_json"])

    called = manifest.name_of
    shown = {name: variable for name, variable in manifest.variables.items() if name not in later}
    # `fastpath` is undocumented, but nothing else keeps xarray from copying each array of text,
    # even one that takes no memory, to look for dates in it.
    variables: dict[str, Any] = {
        called(name): xr.Variable(manifest.axes_of(variable), holder.data(name), fastpath=True)
        for name, variable in shown.items()
    }
    attrs = {key: value for key, value in manifest.attributes().items() if key not in _BOOKKEEPING}
    dataset = xr.Dataset(variables | design_variables(manifest), coordinates(manifest), attrs)
    # Where to find what is derived from the design. An encoding is not saved with a dataset.
    folders = [manifest.study_folder, *(study["folder"] for study in manifest.earlier_studies)]
    dataset.encoding["folders"] = [str(store.referred_to(folder)) for folder in folders]
    dataset.encoding |= {"source": store.address} if store.is_local else {}
    for name, variable in (shown | DESIGN_VARIABLES).items():
        dataset.variables[called(name)].attrs["description"] = variable.description
    if names:
        dims = [called(axis) if axis == EXTRA_AXIS else axis for axis in EXTRA.dims]
        data = _extra_numbers(dataset.variables[called("extra_json")], sorted(names))
        numbers = xr.Variable(dims, data, {"description": EXTRA.description})
        dataset.coords[called(EXTRA_AXIS)] = np.array(sorted(names), dtype=object)
        dataset[called("extra")] = (
            numbers.load() if eager and numbers.size <= _EAGER_CELLS else numbers
        )
    return dataset


class _InMemory:
    """The variables of a small store, put together from its blocks."""

    def __init__(self, layout: _Layout) -> None:
        self._layout = layout
        self._whole: dict[str, Array] = {}

    def add(self, block: Block) -> None:
        region, columns = self._layout.place(block)
        for name, values in block.arrays.items():
            if name not in self._whole:
                self._whole[name] = self._layout.blank(name, self._layout.shape(name))
            self._whole[name][region[0]][..., region[1]] = values[..., columns]

    def data(self, name: str) -> Array:
        """A variable that no block has is one blank, repeated without taking any memory."""
        unused = np.broadcast_to(RESULTS[name].blank(()), self._layout.shape(name))
        return self._whole.get(name, unused)


class _Layout:
    """Where a store's blocks lie in its dataset.

    The dataset labels replicates by their numbers in the study. So that of a part has gaps, where
    a replicate of one scenario falls to it and that of another does not.
    """

    def __init__(self, manifest: Manifest) -> None:
        self.replicates = replicate_axis(manifest)
        self._manifest, self._sizes = manifest, manifest.sizes | {"replicate": len(self.replicates)}
        self._row = {label: k for k, label in enumerate(manifest.labels["scenario"])}

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self._sizes[axis] for axis in RESULTS[name].dims)

    def blank(self, name: str, shape: tuple[int, ...]) -> Array:
        """What the gaps hold."""
        array = RESULTS[name].blank(shape)
        if RESULTS[name].role == "status":
            array.fill(NOT_APPLICABLE)
        return array

    def place(self, block: Block) -> tuple[tuple[int, slice | Array], slice | Array]:
        """The row and the columns of a block in the dataset, and which of its own those are."""
        row, replicates = self._row[block.scenario], block.replicates
        if self._manifest.part is None:
            return (row, slice(replicates[0], replicates[-1] + 1)), slice(None)
        asked = replicates < self._manifest.scenarios[block.scenario].replicates
        return (row, self.replicates.searchsorted(replicates[asked])), asked


class _OnDisk:
    """The variables of a large store, which are read only when they are used.

    It keeps the statuses at opening, and which values were there, so that later reads agree.
    """

    def __init__(self, arrays: ResultArrays, manifest: Manifest, layout: _Layout) -> None:
        self.arrays, self.manifest, self.layout = arrays, manifest, layout
        self._marks: dict[tuple[str, int, str], bytes] = {}

    def add(self, block: Block) -> None:
        for name, array in block.arrays.items():
            variable = RESULTS[name]
            marks = array if variable.role == "status" else np.packbits(variable.has_value(array))
            key = block.scenario, self.arrays.start_of(block.replicates[0]), name
            self._marks[key] = zlib.compress(marks.tobytes(), 1)

    def data(self, name: str) -> Any:
        return indexing.LazilyIndexedArray(_LazyResult(self, name))

    def read(self, name: str, scenario: str, start: int) -> Array:
        variable = RESULTS[name]
        block = Block(scenario, self.arrays.replicates(scenario, start), self.arrays.sizes, {})
        shape = block[name].shape
        if (scenario, start, name) not in self._marks:
            return block[name]
        marks = zlib.decompress(self._marks[scenario, start, name])
        if variable.role == "status":
            return np.frombuffer(marks, dtype=variable.dtype).reshape(shape)
        bits = np.unpackbits(np.frombuffer(marks, dtype=np.uint8), count=math.prod(shape))
        present = bits.reshape(shape).view(bool)
        if not present.any():
            return block[name]
        self.arrays.read_into(block, [name])
        if not variable.has_value(block[name])[present].all():  # the audit may have supplied them
            block = self.arrays.read(scenario, start)[0]
            audit(block, self.manifest)
            if not variable.has_value(block[name])[present].all():
                raise CovselError(f"{self.arrays.store} has lost results. Open it again.")
        block[name][~present] = variable.fill
        return block[name]


def _extra_numbers(texts: xr.Variable, names: list[str]) -> Any:
    """The numbers in `extra_json`, with an axis of their names before the replicates'."""
    return indexing.LazilyIndexedArray(_LazyExtra(texts, names))


class _LazyArray(BackendArray):
    """An array of which xarray asks for only the part that it needs."""

    shape: tuple[int, ...]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._index)

    def _index(self, key: tuple[Any, ...]) -> Array:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        values = self._read([np.atleast_1d(pick) for pick in picks])
        return values.reshape([len(pick) for pick in picks if np.ndim(pick)])

    def _read(self, picks: list[Array]) -> Array:
        """The values at these positions of each axis."""
        raise NotImplementedError


class _LazyResult(_LazyArray):
    def __init__(self, snapshot: _OnDisk, name: str) -> None:
        self._snapshot, self._name = snapshot, name
        self.shape, self.dtype = snapshot.layout.shape(name), RESULTS[name].blank(()).dtype

    def _read(self, picks: list[Array]) -> Array:
        (rows, *inner, places), snapshot = picks, self._snapshot
        out = snapshot.layout.blank(self._name, tuple(len(pick) for pick in picks))
        step, share = snapshot.arrays.step, snapshot.arrays.share
        replicates = snapshot.layout.replicates[places]
        by_number = np.argsort(replicates, kind="stable")
        for k, row in enumerate(rows):
            scenario = snapshot.manifest.labels["scenario"][row]
            order = by_number[replicates[by_number] % share.of == share.first(scenario)]
            starts, first = np.unique(replicates[order] // step * step, return_index=True)
            for start, columns in zip(starts, np.split(order, first[1:]), strict=False):
                values = snapshot.read(self._name, scenario, int(start))
                own = (replicates[columns] - start) // share.of
                out[k][..., columns] = values[np.ix_(*inner, own)]
        return out


class _LazyExtra(_LazyArray):
    def __init__(self, texts: xr.Variable, names: list[str]) -> None:
        self._texts, self._names = texts, names
        self.shape, self.dtype = (*texts.shape[:-1], len(names), texts.shape[-1]), np.dtype(float)

    def _read(self, picks: list[Array]) -> Array:
        *cell, names, replicates = picks
        texts = self._texts[(*cell, replicates)].values
        return spread_extra(texts, [self._names[k] for k in names])
