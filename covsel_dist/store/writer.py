"""The one writer of a store, which also migrates a store of an older format."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.store.arrays import (
    ResultArrays,
    choose_chunks,
    derived_files,
)
from covsel_dist.store.audit import audit, seal
from covsel_dist.store.block import Block
from covsel_dist.store.lease import LEASE, in_use_error, leased
from covsel_dist.store.location import StoreLike, locate
from covsel_dist.store.manifest import ROOT_FILE, Manifest, read_manifest
from covsel_dist.store.schema import OPTIONAL_AXES, PLAIN_FORMAT, RESULTS, VARIABLES
from covsel_dist.store.storage import DRAFT, LOCK_FILE, PRIVATE, Storage, writing

_CHUNKS = "c.*.*"  # of a result. A factor that shares its folder has the one chunk "c.0".


@contextmanager
def open_writer(store: StoreLike, warn: Callable[[str], None] | None = None) -> Iterator["Writer"]:
    """Take a store, or a place for a new one. `warn` is told of any wait."""
    store = locate(store)
    store.warn = warn or store.warn
    with ExitStack() as stack:
        with writing(store):
            if not is_vacant(store):
                read_manifest(store)
            if not stack.enter_context(store.lock()):
                raise in_use_error(store)
            stack.enter_context(leased(store))
            store.discard_drafts()
            writer = Writer(store)
        yield writer


class Writer:
    """A store open for writing. Blocks that are being filled stay in memory until `flush`."""

    def __init__(self, store: Storage) -> None:
        self.store = store
        self.stored = None if is_vacant(store) else read_manifest(store)
        # Each open block, and a copy of what the disk has of it.
        self._open: dict[tuple[str, int], tuple[Block, Block]] = {}
        self._touched: set[tuple[str, int]] = set()

    def commit(self, manifest: Manifest) -> None:
        """Make this the store's manifest, and give every array its shape and labels.

        A store of an older format is migrated here, and not before: a refused run changes nothing.
        """
        self.flush()
        self._open.clear()
        manifest.chunks = manifest.chunks or choose_chunks(manifest.sizes, manifest.part)
        # An optional axis comes with its variables.
        axes = OPTIONAL_AXES.keys() & manifest.labels.keys()
        needed = [v.since for v in RESULTS.values() if axes.intersection(v.dims)]
        stored = self.stored.format if self.stored else PLAIN_FORMAT
        manifest.format = max(PLAIN_FORMAT, stored, manifest.format, *needed)
        self.manifest, self._arrays = manifest, ResultArrays(self.store, manifest)
        with writing(self.store):
            if ROOT_FILE in self.store.names():
                _migrate(self.store, read_manifest(self.store), manifest)
            self.store.update({ROOT_FILE: manifest.to_json()}, durable=True)
            _remove_leftovers(self.store, manifest)
            self.store.update(dict(derived_files(manifest, self._arrays)))

    def sweep(self, reopen: Callable[[Block], None] | None = None) -> Iterator[tuple[Block, int]]:
        """Audit and mend each block. Yields it with the number of replicates that it had lost.

        `reopen` may first set cells to pending.
        """
        self.flush()
        self._open.clear()
        for scenario, start in self._arrays.blocks():
            block, saved = self._load(scenario, start)
            if reopen:
                reopen(block)
            lost = audit(block, self.manifest)
            self._save(block, saved)
            yield block, lost

    def take(self, scenario: str, replicates: Array) -> Block:
        """These replicates, which lie in one block."""
        return self._block(scenario, replicates).take(replicates)

    def put(self, part: Block) -> None:
        seal(part)
        for name, values in part.arrays.items():
            # Only an estimator's answers tell whether it gives p-values, say.
            if (v := RESULTS[name]).since > self.manifest.format and v.has_value(values).any():
                self.manifest.format = v.since
                self.commit(self.manifest)
        self._block(part.scenario, part.replicates).put(part)

    def flush(self) -> None:
        for key in list(self._open):
            if key in self._touched:
                self._save(*self._open[key])
            else:
                del self._open[key]
        self._touched.clear()

    def _block(self, scenario: str, replicates: Array) -> Block:
        key = scenario, self._arrays.start_of(replicates[0])
        if key not in self._open:
            if len(self._touched) >= 16:  # bounds the memory
                self.flush()
            self._open[key] = self._load(*key)
            audit(self._open[key][0], self.manifest)
        self._touched.add(key)
        return self._open[key][0]

    def _load(self, scenario: str, start: int) -> tuple[Block, Block]:
        block, unreadable = self._arrays.read(scenario, start)
        self._arrays.write(block, unreadable)  # as blanks
        return block, block.copy()

    def _save(self, block: Block, saved: Block) -> None:
        changed = [name for name in block.arrays if not _same(block[name], saved[name])]
        self._arrays.write(block, changed)
        for name in changed:
            saved[name][...] = block[name]


def _same(first: Array, second: Array) -> bool:
    if first.dtype == object:
        # Equal pointers are equal strings, and nearly all of them are the one empty string.
        return first.tobytes() == second.tobytes() or np.array_equal(first, second)
    return first.tobytes() == second.tobytes()


def is_vacant(store: Storage) -> bool:
    """Whether there is nothing here, or only what a run killed at its very start leaves."""
    try:
        return set(store.names()) <= {PRIVATE} and all(
            name == LOCK_FILE or name.startswith(LEASE) or name.endswith(DRAFT)
            for name in store.names(PRIVATE)
        )
    except NotADirectoryError:
        return False


def _migrate(store: Storage, old: Manifest, new: Manifest) -> None:
    """Prepare the chunks for a manifest of a newer format, or with other factors.

    No result that `old` refers to is touched. The one write of `new` then brings the new files
    into force, so a kill leaves one whole store or the other.
    """
    if old.format < PLAIN_FORMAT:  # later variables begin as blanks
        _add_variables(store, old)
    for factor in set(old.factors) - set(new.factors):  # a manifest can always rebuild it
        if factor.isidentifier():  # the manifest is a file, and must not name a folder elsewhere
            store.remove(factor)
    moved = [name for name in old.variables if old.name_of(name) != new.name_of(name)]
    for name in moved:
        _copy_chunks(store, old.name_of(name), new.name_of(name))
    if moved or old.format < PLAIN_FORMAT:
        store.sync()


def _remove_leftovers(store: Storage, manifest: Manifest) -> None:
    """Remove what a move has left behind. Call it once the manifest is on disk."""
    in_use = {*manifest.factors, *map(manifest.name_of, [*VARIABLES, *OPTIONAL_AXES])}
    movable = {*OPTIONAL_AXES, *(name for name, v in VARIABLES.items() if v.since > 1)}
    for folder in store.names():
        if folder.casefold().rstrip("_") not in movable:
            continue
        if folder not in in_use:
            store.remove(folder)
        elif folder in manifest.factors:
            _remove_chunks(store, folder)


def _add_variables(store: Storage, old: Manifest) -> None:
    """Write what the audit supplies for the newer variables. Most are blank, and need no file."""
    before, after = ResultArrays(store, old), ResultArrays(store, replace(old, format=PLAIN_FORMAT))
    added = [name for name, variable in RESULTS.items() if variable.since > old.format]
    for scenario, start in before.blocks():
        block = before.read(scenario, start)[0]
        audit(block, old)
        after.write(block, filter(block.has, added))


def _copy_chunks(store: Storage, source: str, target: str) -> None:
    _remove_chunks(store, target)  # of an earlier attempt
    for name in _chunks(store, source):
        store.write({f"{target}/{name}": store.read([f"{source}/{name}"])[0]})


def _remove_chunks(store: Storage, folder: str) -> None:
    store.write({f"{folder}/{name}": None for name in _chunks(store, folder)})


def _chunks(store: Storage, folder: str) -> list[str]:
    return [name for name in store.names(folder) if fnmatchcase(name, _CHUNKS)]
