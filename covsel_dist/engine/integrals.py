"""True effects take seconds to integrate, so a store keeps them for the next run."""

import hashlib
from contextlib import suppress
from typing import Any

from covsel_dist.core.errors import CovselError
from covsel_dist.design.scenario import Scenario
from covsel_dist.design.study import Study
from covsel_dist.design.truth.effects import Comparison, Effect
from covsel_dist.engine.versions import versions
from covsel_dist.store.manifest import read_manifest
from covsel_dist.store.storage import Storage


def to_keep(scenario: Scenario) -> dict[str, list[Any]]:
    """Under a digest of the design and the software, since a change to either may alter them."""
    if scenario.source.graph is None:  # only equations say all that their effects depend on
        return {}
    return {_digest(scenario): [[*what, *effect] for what, effect in scenario.integrals.items()]}


def recall(study: Study, store: Storage) -> None:
    """Give the scenarios those that still hold."""
    if not store.is_local:  # a server that is away would hold up the study's own errors
        return
    with suppress(CovselError):  # the writer will say what is wrong with the store
        for label, record in read_manifest(store).scenarios.items():
            if scenario := study.scenarios.get(label):
                for *what, value, se in record.integrals.get(_digest(scenario), ()):
                    fields: list[Any] = [tuple(x) if isinstance(x, list) else x for x in what]
                    scenario.integrals[Comparison(*fields)] = Effect(value, se)


def _digest(scenario: Scenario) -> str:
    return hashlib.sha256(repr((scenario.description, versions())).encode()).hexdigest()[:16]
