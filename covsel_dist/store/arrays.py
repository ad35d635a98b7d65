"""A store's Zarr arrays: their metadata, their chunks, and the coordinates that label them.

A block is one scenario and one chunk's worth of replicates. Chunks go through Zarr's codecs
directly: its arrays spend a millisecond on each, which is most of the time to read a store, and
cannot fetch the chunks of several arrays at once.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, Zstd

from covsel_dist.core.rows import Array
from covsel_dist.store.block import Block
from covsel_dist.store.manifest import ROOT_FILE, Manifest
from covsel_dist.store.part import Part
from covsel_dist.store.schema import (
    DESIGN_VARIABLES,
    ESTIMATOR_COORDINATES,
    OPTIONAL_AXES,
    RESULTS,
    name_beside,
)
from covsel_dist.store.storage import Storage, reading, writing

_BLOCK_BYTES = 16_000_000

_LEVEL = 1

Labelled = dict[str, tuple[tuple[str, ...], Array]]


def replicate_bytes(sizes: Mapping[str, int]) -> int:
    """The most memory that one replicate of a block takes, without the optional variables."""
    always = [v for v in RESULTS.values() if v.role != "optional" and sizes.keys() >= set(v.dims)]
    return 8 * sum(math.prod(max(1, sizes[axis]) for axis in v.dims[1:-1]) for v in always)


def choose_chunks(sizes: dict[str, int], part: Part | None = None) -> dict[str, int]:
    """The length of a chunk along each axis, for a new store."""
    lengths = {axis: max(1, size) for axis, size in sizes.items() if axis not in OPTIONAL_AXES}
    each = replicate_bytes(sizes)
    fitting = [count for count in (10, 50, 200, 1000) if count * each <= _BLOCK_BYTES]
    if part:  # a merge reads a chunk of each of many parts, which had better not be mostly blank
        fitting = fitting[: 1 + sum(count < sizes["replicate"] for count in fitting)]
    return lengths | {"scenario": 1, "replicate": max(fitting, default=2)}


class ResultArrays:
    """The arrays of results in a store, read and written a block at a time."""

    def __init__(self, store: Storage, manifest: Manifest) -> None:
        self.store, self.sizes, self.chunks = store, manifest.sizes, OPTIONAL_AXES | manifest.chunks
        self.share, self._axes_of = manifest.share, manifest.axes_of
        # A block begins at a multiple of this, and holds the store's share of so many replicates.
        self.step = self.chunks["replicate"] * self.share.of
        self._end = self.sizes["replicate"] * self.share.of
        self._row = {label: k for k, label in enumerate(manifest.labels["scenario"])}
        factors = manifest.factors
        # The folder of each variable that the store's format has.
        self.folders = {
            name: name_beside(factors, name)
            for name, variable in manifest.variables.items()
            if variable.since <= manifest.format
        }

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[axis] for axis in RESULTS[name].dims)

    def metadata(self, name: str) -> bytes:
        v, lengths = RESULTS[name], (1, *self._chunk_shape(name))
        return _metadata(
            self._axes_of(v), self.shape(name), lengths, v.dtype, v.fill, v.description
        )

    def blocks(self) -> Iterator[tuple[str, int]]:
        """Each block's scenario and start."""
        return itertools.product(self._row, range(0, self._end, self.step))

    def start_of(self, replicate: int) -> int:
        return int(replicate) // self.step * self.step

    def replicates(self, scenario: str, start: int) -> Array:
        first, end = self.share.first(scenario), min(start + self.step, self._end)
        return np.arange(start + first, end, self.share.of)

    def read(self, scenario: str, start: int) -> tuple[Block, list[str]]:
        """A block as it is on disk, and the names of the arrays that could not be decoded."""
        block = Block.blank(scenario, self.replicates(scenario, start), self.sizes)
        # Statuses first: a running study writes them last, so their values are there already.
        values, statuses = _statuses_apart(RESULTS)
        return block, self.read_into(block, statuses) + self.read_into(block, values)

    def read_into(self, block: Block, names: Iterable[str]) -> list[str]:
        """Returns the names of the arrays that could not be decoded. Those are left blank."""
        pieces = [piece for x in names if x in self.folders for piece in self._pieces(x, block)]
        with reading(self.store):
            files = self.store.read([key for _, key, _ in pieces])
        unreadable = []
        for (name, _, region), file in zip(pieces, files, strict=True):
            if file is not None:
                part = block[name][region]
                values = _decode(file, self._chunk_shape(name), part.dtype)
                if values is None:
                    unreadable.append(name)
                else:
                    part[...] = values[tuple(map(slice, part.shape))]
        for name in unreadable:
            block[name][...] = RESULTS[name].fill
        return list(dict.fromkeys(unreadable))

    def write(self, block: Block, names: Iterable[str]) -> None:
        """Write these arrays of a whole block, the statuses after all that they vouch for."""
        for group in _statuses_apart(names):
            files = {
                key: _encode(block[name][region], self._chunk_shape(name), RESULTS[name].fill)
                for wanted in group
                for name, key, region in self._pieces(wanted, block)
            }
            with writing(self.store):
                self.store.write(files)

    def _chunk_shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.chunks[axis] for axis in RESULTS[name].dims[1:])

    def _pieces(self, name: str, block: Block) -> Iterator[tuple[str, str, tuple[slice, ...]]]:
        """The chunks of one array of a block: several, once an axis has outgrown its chunk."""
        inner = [(self.sizes[axis], self.chunks[axis]) for axis in RESULTS[name].dims[1:-1]]
        row, column = self._row[block.scenario], int(block.replicates[0]) // self.step
        for position in itertools.product(*(range(-(-size // n)) for size, n in inner)):
            region = (slice(k * n, k * n + n) for k, (_, n) in zip(position, inner, strict=True))
            yield name, _chunk_key(self.folders[name], (row, *position, column)), (*region,)


def _statuses_apart(names: Iterable[str]) -> tuple[list[str], list[str]]:
    ordered = list(filter(set(names).__contains__, RESULTS))
    statuses = [name for name in ordered if RESULTS[name].role == "status"]
    return [name for name in ordered if name not in statuses], statuses


@functools.lru_cache(256)  # a run commits its manifest several times
def _metadata(
    dims: tuple[str, ...],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: Any,
    fill: Any,
    description: str = "",
) -> bytes:
    """An array's `zarr.json`. It is for other software: we go by the manifest."""
    import zarr
    from zarr.buffer import default_buffer_prototype
    from zarr.codecs import Crc32cCodec, ZstdCodec
    from zarr.storage import MemoryStore

    array = zarr.create_array(
        MemoryStore(),
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        fill_value=fill,
        dimension_names=dims,
        compressors=[ZstdCodec(level=_LEVEL), Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        attributes={"description": description} if description else {},
    )
    (document,) = array.metadata.to_buffer_dict(default_buffer_prototype()).values()
    return document.to_bytes()


def _chunk_key(folder: str, position: tuple[int, ...]) -> str:
    return f"{folder}/c.{'.'.join(map(str, position))}"


def _encode(values: Array, shape: tuple[int, ...], fill: Any) -> bytes | None:
    """A chunk of this shape that begins with these values. One that is all blank has no file."""
    if (np.isnan(values) if values.dtype.kind == "f" else values == fill).all():
        return None
    if values.shape != shape:
        whole = np.full(shape, fill, dtype=values.dtype)
        whole[tuple(map(slice, values.shape))] = values
        values = whole
    if values.dtype == object:
        plain = VLenUTF8().encode(values.flatten())
    else:
        plain = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    packed = bytes(Zstd(level=_LEVEL).encode(plain))
    return packed + _checksum(packed)


def _decode(chunk: bytes, shape: tuple[int, ...], dtype: np.dtype) -> Array | None:
    """A chunk's values, or None if it is damaged."""
    packed = chunk[:-4]
    if not packed or _checksum(packed) != chunk[-4:]:
        return None
    try:
        plain = Zstd().decode(packed)
        if dtype.kind == "O":
            return VLenUTF8().decode(plain).reshape(shape)
        return np.frombuffer(plain, dtype.newbyteorder("<")).reshape(shape)
    except (ValueError, RuntimeError):  # whole, but not of this array
        return None


def _checksum(packed: bytes) -> bytes:
    return google_crc32c.value(packed).to_bytes(4, "little")


def coordinates(manifest: Manifest) -> Labelled:
    """The labels of each axis, the grid's factors, and what each estimator estimates."""
    labels = manifest.labels
    arrays: Labelled = {}
    for axis, names in labels.items():
        called = manifest.name_of(axis) if axis in OPTIONAL_AXES else axis
        arrays[called] = (called,), np.array(names, dtype=object)
    arrays["replicate"] = ("replicate",), replicate_axis(manifest)
    for name in manifest.factors:
        values = [manifest.scenarios[label].factors.get(name) for label in labels["scenario"]]
        arrays[name] = ("scenario",), _factor(values)
    for name, v in ESTIMATOR_COORDINATES.items():
        values = [manifest.estimators[label].get(name, v.fill) for label in labels["estimator"]]
        arrays[manifest.name_of(name)] = v.dims, np.array(values, dtype=object)
    return arrays


def replicate_axis(manifest: Manifest) -> Array:
    """The numbers of a store's replicates. A part shows those that it has of any scenario."""
    if manifest.part is None:
        return np.arange(manifest.replicates)
    shares = {manifest.part.replicates(x, s.replicates) for x, s in manifest.scenarios.items()}
    return np.unique(np.concatenate([np.arange(x.start, x.stop, x.step) for x in shares]))


def design_variables(manifest: Manifest) -> Labelled:
    """The true effects and the target sets, which follow from the manifest alone."""
    labels, sizes = manifest.labels, manifest.sizes
    arrays = {
        name: v.blank(tuple(sizes[axis] for axis in v.dims)) for name, v in DESIGN_VARIABLES.items()
    }
    column = {name: k for k, name in enumerate(labels["covariate"])}
    for s, scenario in enumerate(labels["scenario"]):
        record = manifest.scenarios[scenario]
        for estimator, effect in record.effects.items():
            e = labels["estimator"].index(estimator)
            arrays["true_effect"][s, e], arrays["true_effect_se"][s, e] = effect[:2]
        for label, members in record.targets.items():
            target = arrays["target"][s, labels["set"].index(label)]
            target[[column[name] for name in record.covariates]] = 0
            target[[column[name] for name in members]] = 1
    return {manifest.name_of(name): (v.dims, arrays[name]) for name, v in DESIGN_VARIABLES.items()}


def _factor(values: list[Any]) -> Array:
    """Numbers, with NaN where a scenario lacks the factor; or else text, with ""."""
    if any(isinstance(value, str | bool) for value in values):
        texts = [str(v).lower() if isinstance(v, bool) else v for v in values]
        return np.array(["" if text is None else str(text) for text in texts], dtype=object)
    return np.array(values, dtype=np.int64 if all(type(v) is int for v in values) else float)


def derived_files(manifest: Manifest, arrays: ResultArrays) -> Iterator[tuple[str, bytes | None]]:
    """What follows from the manifest: each array's metadata, and the small arrays' one chunk."""
    for name, folder in arrays.folders.items():
        yield f"{folder}/{ROOT_FILE}", arrays.metadata(name)
    small = coordinates(manifest) | design_variables(manifest)
    if manifest.part:  # on disk, a column holds another replicate in each scenario
        del small["replicate"]
    for name, (dims, values) in small.items():
        dtype = str if values.dtype == object else values.dtype
        fill = {"O": "", "f": np.nan, "i": -1}[values.dtype.kind]
        shape = tuple(max(1, size) for size in values.shape)
        about = DESIGN_VARIABLES[name].description if name in DESIGN_VARIABLES else ""
        yield f"{name}/{ROOT_FILE}", _metadata(dims, values.shape, shape, dtype, fill, about)
        yield _chunk_key(name, (0,) * len(dims)), _encode(values, shape, fill)
