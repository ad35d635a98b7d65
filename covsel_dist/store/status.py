"""How far a store has come, and what failed."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist.store.arrays import ResultArrays
from covsel_dist.store.block import Block
from covsel_dist.store.manifest import Manifest, read_manifest
from covsel_dist.store.reader import audited_blocks
from covsel_dist.store.schema import FAILED, PENDING

if TYPE_CHECKING:
    import pandas as pd

_MOST_CAUSES = 1_000


class Failure(NamedTuple):
    label: str  # of the method or estimator
    cause: str
    scenario: str
    replicate: int


@dataclass
class Failures:
    """Counts by label and cause, with a first example of each. Rare causes share one entry."""

    counts: Counter[tuple[str, str]] = field(default_factory=Counter)
    examples: dict[tuple[str, str], Failure] = field(default_factory=dict)

    def add(self, block: Block, manifest: Manifest, columns: Array | bool = True) -> None:
        labels, selections = manifest.labels, (block["selection_status"] == FAILED) & columns
        found = [
            (labels["method"][m], block["selection_error"][m, c], c)
            for m, c in np.argwhere(selections)
        ]
        estimates = (block["status"] == FAILED) & columns
        # The estimates behind a failed selection only repeat its cause.
        for m, s, e, c in np.argwhere(estimates & ~selections[:, None, None]):
            found.append((labels["estimator"][e], block["error"][m, s, e, c], c))
        for label, cause, column in found:
            if (label, cause) not in self.counts and len(self.counts) >= _MOST_CAUSES:
                cause = "Other causes."
            self.counts[label, cause] += 1
            example = Failure(label, cause, block.scenario, int(block.replicates[column]))
            self.examples.setdefault((label, cause), example)

    def lines(self, most: int = 5) -> list[str]:
        lines = []
        for key, count in self.counts.most_common(most):
            label, cause, scenario, replicate = self.examples[key]
            lines.append(f"{count:,} × {label}: {cause} [{scenario}, replicate {replicate}]")
        if rest := sum(count for _, count in self.counts.most_common()[most:]):
            lines.append(f"{rest:,} with other causes")
        return lines


def status(store: str | PathLike[str]) -> pd.DataFrame:
    """Count the replicates of each scenario in a store. It works while a run is writing.

    The columns are `replicates` (asked for), `finished`, `pending`, `with_failures` and `damaged`
    (pending because a chunk was lost).
    """
    return survey(Path(store))[0]


def survey(store: Path) -> tuple[pd.DataFrame, Failures, Manifest]:
    import pandas as pd

    manifest, failures = read_manifest(store), Failures()
    counts = {label: np.zeros(3, dtype=int) for label in manifest.labels["scenario"]}
    for block, lost in audited_blocks(ResultArrays(store, manifest), manifest):
        counts[block.scenario] += block.having(PENDING).sum(), block.having(FAILED).sum(), lost
        failures.add(block, manifest)
    table = pd.DataFrame(
        list(counts.values()),
        pd.Index(list(counts), name="scenario"),
        ["pending", "with_failures", "damaged"],
    )
    table["damaged"] = table["damaged"].clip(upper=table["pending"])
    table.insert(0, "replicates", [manifest.scenarios[label].replicates for label in counts])
    table.insert(1, "finished", table["replicates"] - table["pending"])
    return table, failures, manifest
