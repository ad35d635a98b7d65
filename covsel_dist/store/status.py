"""How far a store has come, and what failed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.store.arrays import ResultArrays
from covsel_dist.store.block import Block
from covsel_dist.store.causes import Occurrence, Tally
from covsel_dist.store.location import StoreLike, locate
from covsel_dist.store.manifest import Manifest, read_manifest
from covsel_dist.store.reader import audited_blocks
from covsel_dist.store.schema import FAILED, PENDING, RESULTS, SCORINGS

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Failures(Tally):
    """The failed cells by label and kind of cause, and beside them the `warnings` likewise."""

    warnings: Tally = field(default_factory=Tally)

    def add(self, block: Block, manifest: Manifest, columns: Array | bool = True) -> None:
        selections = block["selection_status"] == FAILED
        # The estimates behind a failed selection only repeat its cause.
        estimates = (block["status"] == FAILED) & ~selections[:, None, None]
        failed = {"selection_error": selections, "error": estimates}
        failed |= {x.error: block[x.status] == FAILED for x in SCORINGS if block.has(x.status)}
        for name, cells in failed.items():
            for failure in _occurrences(block, manifest, name, cells & columns):
                self.count(failure)
        for name in filter(
            block.has, ("selection_warning", "warning", *(x.warning for x in SCORINGS))
        ):
            for warned in _occurrences(block, manifest, name, (block[name] != "") & columns):
                for line in warned.cause.splitlines():
                    self.warnings.count(warned._replace(cause=line))


def _occurrences(block: Block, manifest: Manifest, name: str, cells: Array) -> Iterator[Occurrence]:
    labels = manifest.labels[RESULTS[name].dims[-2]]  # of methods, estimators or measures
    for (*_, k, column), text in zip(np.argwhere(cells), block[name][cells], strict=True):
        yield Occurrence(labels[k], text, block.scenario, int(block.replicates[column]))


def status(store: str | PathLike[str]) -> pd.DataFrame:
    """Count the replicates of each scenario in a store. It works while a run is writing.

    Parameters
    ----------
    store
        The folder or the s3:// URL of a store.

    Returns
    -------
    pandas.DataFrame
        A row for each scenario, with the columns `replicates` (asked for), `finished`, `pending`,
        `with_failures`, `damaged` (pending because a chunk was lost) and `with_warnings`.

    Examples
    --------
    >>> import covsel_dist
    >>> study = {
    ...     "seed": 1, "replicates": 3, "n": 50, "methods": ["oracle"],
    ...     "covariates": {"X": "normal(0, 1)"},
    ...     "equations": {"T": "bernoulli(expit(X))", "Y": "T + X + normal(0, 1)"},
    ... }
    >>> _ = covsel_dist.run(study, "small.zarr", workers=1, progress=False)
    >>> covsel_dist.status("small.zarr").loc["n=50", ["finished", "pending"]].tolist()
    [3, 0]
    """
    return survey(store)[0]


def survey(store: StoreLike) -> tuple[pd.DataFrame, Failures, Manifest]:
    """The table of `status`, with the causes of failures and the manifest."""
    import pandas as pd

    store = locate(store)
    manifest, failures = read_manifest(store), Failures()
    counts = {label: np.zeros(4, dtype=int) for label in manifest.labels["scenario"]}
    for block, lost in audited_blocks(ResultArrays(store, manifest), manifest):
        pending, failed = block.having(PENDING).sum(), block.having(FAILED).sum()
        counts[block.scenario] += pending, failed, lost, block.warned().sum()
        failures.add(block, manifest)
    table = pd.DataFrame(
        list(counts.values()),
        pd.Index(list(counts), name="scenario"),
        ["pending", "with_failures", "damaged", "with_warnings"],
    )
    table["damaged"] = table["damaged"].clip(upper=table["pending"])
    asked = [manifest.share.replicates(x, manifest.scenarios[x].replicates) for x in counts]
    table.insert(0, "replicates", [len(replicates) for replicates in asked])
    table.insert(1, "finished", table["replicates"] - table["pending"])
    return table, failures, manifest
