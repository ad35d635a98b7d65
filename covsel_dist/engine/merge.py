"""`merge`: several stores of one study become one."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from os import PathLike
from typing import TYPE_CHECKING

from covsel_dist.core.errors import CovselError, counted, first_lines, listing, option
from covsel_dist.engine.agreement import Agreement
from covsel_dist.engine.progress import Display
from covsel_dist.store.arrays import ResultArrays, choose_chunks
from covsel_dist.store.location import StoreLike, locate
from covsel_dist.store.manifest import Manifest, read_manifest
from covsel_dist.store.merge import InputStore, joined_blocks, lacking_sets, lacks_sets
from covsel_dist.store.part import missing_parts, parts_having
from covsel_dist.store.reader import open_stored
from covsel_dist.store.schema import FAILED, PENDING
from covsel_dist.store.storage import Storage, reading
from covsel_dist.store.writer import Writer, is_vacant, open_writer

if TYPE_CHECKING:
    import xarray as xr


def merge(
    stores: str | PathLike[str] | Iterable[str | PathLike[str]],
    store: str | PathLike[str],
    *,
    progress: bool = True,
) -> xr.Dataset:
    """Join stores of one study: its parts, further replicates, or further methods.

    The inputs are only read. What is missing from them is pending in the result, with a warning
    that lists the parts to run again. Merging once more adds whatever has arrived since.

    Parameters
    ----------
    stores
        The stores to join. The last name in a path may be a glob, as in "study.part-*.zarr".
    store
        Where the result goes: a new store, or one of the same study, which keeps what it has.
    progress
        Show progress on standard error. Warnings are always shown.

    Returns
    -------
    xarray.Dataset
        As from `open_results`.

    Raises
    ------
    CovselError
        If the stores differ in their seed, design, methods or functions, or if two of them have
        different results for one cell.

    Examples
    --------
    >>> import covsel_dist
    >>> study = {
    ...     "seed": 1, "replicates": 5, "n": 50, "estimators": ["unadjusted"],
    ...     "covariates": {"X": "normal(0, 1)"},
    ...     "equations": {"T": "bernoulli(expit(X))", "Y": "T + X + normal(0, 1)"},
    ... }
    >>> for part in ("1/2", "2/2"):
    ...     _ = covsel_dist.run(study, part=part, workers=1, progress=False)
    >>> results = covsel_dist.merge("study.part-*.zarr", "whole.zarr", progress=False)
    >>> results["estimate"].count().item()
    5
    """
    return open_stored(merge_stores(stores, store, progress))


def merge_stores(
    stores: StoreLike | Iterable[StoreLike], store: StoreLike, progress: bool
) -> Storage:
    target = locate(store)
    with Display(progress) as display:
        stored = _stored(target)
        inputs = _inputs(stores, target, stored, display)
        agreement = Agreement(target, stored)
        sources = list(_sources(inputs, agreement))
        merged = agreement.manifest()
        merged.chunks = merged.chunks or choose_chunks(merged.sizes)
        splits = Counter(s.manifest.part.of for s in sources if s.manifest.part)
        # Any way of splitting can fill the gaps, so name those of the commonest.
        merged.merged_from = max(
            splits, key=lambda n: (splits[n], n), default=merged.merged_from or 1
        )
        kept = [InputStore(ResultArrays(target, stored), stored)] if stored else []
        _check(kept, sources, merged, display)
        for doubt in first_lines(list(agreement.doubts.values())):
            display.warn(doubt)
        with open_writer(target, display.warn) as writer:
            if writer.stored != stored:
                raise CovselError(
                    f"A run has just changed {target}. Merge again once it has ended."
                )
            writer.commit(merged)
            kept = [InputStore(ResultArrays(target, merged), merged) for _ in kept]
            _write([*kept, *sources], writer, display)
        display.note(f"Merged {counted(len(sources), 'store')}: {target}")
    return target


def _stored(target: Storage) -> Manifest | None:
    with reading(target):
        stored = None if is_vacant(target) else read_manifest(target)
    if stored and stored.part:
        raise CovselError(
            f"{target} holds {stored.part}, and has no room for the others. Choose another store "
            f"with {option('store')}."
        )
    return stored


def _inputs(
    given: StoreLike | Iterable[StoreLike],
    target: Storage,
    stored: Manifest | None,
    display: Display,
) -> list[Storage]:
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    patterns: Iterable[StoreLike] = given if several else [given]  # type: ignore[assignment, list-item]
    inputs: list[Storage] = []
    empty: list[Storage] = []
    for store in dict.fromkeys(store for pattern in patterns for store in _matching(pattern)):
        # A glob that is given again also matches what it was merged into.
        if store == target and (stored is None or stored.merged_from):
            continue
        if store == target or re.match(rf"{re.escape(store.address)}[/\\]", target.address):
            raise CovselError(
                f"{store} is an input, and inputs are never changed. Choose another place for the "
                f"result with {option('store')}."
            )
        with reading(store):
            (empty if is_vacant(store) and store.exists() else inputs).append(store)
    if empty:
        display.warn(f"Left out, because nothing has been stored there yet: {listing(empty)}.")
    if not inputs:
        raise CovselError("There is nothing to merge. Name one or more stores that hold results.")
    return inputs


def _matching(given: StoreLike) -> list[Storage]:
    """Python has no shell to expand a glob, and no shell can look into object storage."""
    store = locate(given)
    if isinstance(given, Storage):
        return [store]
    folder, pattern = os.path.split(os.fspath(given).rstrip("/\\"))
    with reading(store):
        if not re.search(r"[*?\[]", pattern) or store.exists():
            return [store]
        names = [name for name in locate(folder or ".").names() if fnmatchcase(name, pattern)]
    if not (names := sorted(name for name in names if not name.startswith("."))):
        raise CovselError(f"No store matches {store}.")
    return [locate(f"{folder}/{name}" if folder else name) for name in names]


def _sources(inputs: Sequence[Storage], agreement: Agreement) -> Iterator[InputStore]:
    """Each keeps only what reading it takes, and shares even that with the one before."""
    last = Manifest(0)
    for store in inputs:
        manifest = read_manifest(store)
        records = {
            label: replace(record, design={}, mechanism={}, targets={}, code={})
            for label, record in manifest.scenarios.items()
        }
        agreement.add(store, manifest)
        last = Manifest(
            manifest.seed,
            scenarios=last.scenarios if records == last.scenarios else records,
            labels=last.labels if manifest.labels == last.labels else manifest.labels,
            replicates=manifest.replicates,
            chunks=manifest.chunks,
            format=manifest.format,
            part=manifest.part,
        )
        yield InputStore(ResultArrays(store, last), last)


def _check(
    kept: list[InputStore], inputs: list[InputStore], merged: Manifest, display: Display
) -> None:
    """Meet any refusal before the first write. Distinct parts of one split cannot overlap."""
    sources = [*kept, *inputs]
    for k, scenario in enumerate(merged.scenarios):
        if kept and lacks_sets(kept[0].manifest, merged, scenario):
            raise lacking_sets(kept, merged, scenario)
        having = [s.manifest for s in sources if scenario in s.manifest.scenarios]
        shares = [manifest.share for manifest in having]
        overlap = len(set(shares)) < len(shares) or len({share.of for share in shares}) > 1
        if overlap or any(lacks_sets(manifest, merged, scenario) for manifest in having):
            for _ in joined_blocks(sources, merged, scenario):
                display.advance("Comparing", k, len(merged.scenarios), "scenario")


def _write(sources: list[InputStore], writer: Writer, display: Display) -> None:
    merged, done, pending, failed = writer.manifest, 0, 0, 0
    total = sum(record.replicates for record in merged.scenarios.values())
    parts, missing = merged.merged_from or 1, set[int]()
    for scenario, record in merged.scenarios.items():
        for block in joined_blocks(sources, merged, scenario):
            writer.put(block)
            writer.flush()
            unfinished = block.replicates[block.having(PENDING)]
            missing |= parts_having(scenario, unfinished, parts)
            pending, failed = pending + len(unfinished), failed + int(block.having(FAILED).sum())
            done += int((block.replicates < record.replicates).sum())
            display.advance("Merging", done, total, "replicate")
    if len(merged.versions) > 1:
        display.warn(
            "The stores were computed with different versions of covsel-dist or its libraries."
        )
    if damaged := [s.arrays.store for s in sources if s.damaged and s.arrays.store != writer.store]:
        display.warn(f"Damaged chunks were left out of {listing(damaged)}.")
    if failed:
        display.warn(
            f"Cells failed in {counted(failed, 'replicate')}. The store's status says why."
        )
    if pending:
        display.warn(
            f"{writer.store} is incomplete, with {pending:,} of {counted(total, 'replicate')} "
            f"pending. Merge again when they are done, or run the study with "
            f"{option('store', str(writer.store))} to compute them."
            + f"\n{missing_parts(missing, parts)}"
            * (parts > 1)
        )
