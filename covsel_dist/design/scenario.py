"""One point of a study's grid: how its data are made, and what is true of them."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from covsel_dist.core.effects import DEFAULT_SCALE, Contrast
from covsel_dist.core.errors import CovselError
from covsel_dist.design.grid import Factors
from covsel_dist.design.locations import Entry, at
from covsel_dist.design.sources.pitfalls import effect_spread
from covsel_dist.design.sources.source import Data, Overlap, Source
from covsel_dist.design.truth.effects import (
    Comparison,
    Effect,
    UnknownEffectError,
    check_scale,
    declarable,
    reconcile,
)
from covsel_dist.design.truth.target_sets import TargetSets


@dataclass
class Computed:
    """What is slow to work out, shared by the scenarios that differ only in n."""

    effects: dict[Comparison, Effect] = field(default_factory=dict)
    spreads: dict[tuple[int, Comparison], float] = field(default_factory=dict)  # by n too
    overlap: Overlap | None = None
    # Parameters and the effects under them, which each of a replicate's estimators asks for.
    latest_draw: tuple[dict[str, float] | None, dict[Comparison, float]] = (None, {})


@dataclass(frozen=True, eq=False)
class Scenario:
    """A source of tables at one sample size, with its target sets and its true effects."""

    id: str
    factors: Factors
    source: Source
    target_sets: TargetSets
    declared: Mapping[Comparison, Entry]  # effects of level 1 against 0
    _computed: Computed = field(repr=False)
    doses: tuple[float, ...] = ()  # of a continuous treatment, that the study's targets ask for

    @property
    def n(self) -> int:
        return self.factors["n"]

    @cached_property
    def description(self) -> dict[str, str]:
        """All that a stored result of this scenario depends on."""
        return self.source.describe(self.n) | self.target_sets.description

    @property
    def behaviour(self) -> str:
        """The same for two scenarios whose tables are alike, whatever their descriptions say."""
        return repr((self.source.trial_digest or self.description, self.target_sets.description))

    @property
    def mechanism(self) -> dict[str, str]:
        """How the tables are made, for a reader."""
        return self.source.mechanism

    @property
    def overlap(self) -> Overlap:
        if self._computed.overlap is None:
            self._computed.overlap = self.source.overlap(self.n)
        return self._computed.overlap

    @property
    def integrals(self) -> dict[Comparison, Effect]:
        """The effects that have been worked out so far."""
        return self._computed.effects

    @property
    def tables_per_task(self) -> int | None:
        """None if workers draw for themselves. Otherwise they are sent this many at most."""
        return self.source.tables_per_task(self.n)

    def changes(self, stored: Mapping[str, str]) -> list[str]:
        """Why the results that a store has under this description cannot stand, if they cannot."""
        return list(self.source.changes(stored, self.description))

    def stream(self, seed: int, replicate: int, purpose: str) -> tuple[int, ...]:
        """The seed of a random stream. It depends on the design's content, not on its id."""
        key = f"{seed} {self._content} {self.source.replicate_key(replicate)} {purpose}".encode()
        return (int.from_bytes(hashlib.sha256(key).digest()[:16], "little"),)

    def data_rng(self, seed: int, replicate: int) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(self.stream(seed, replicate, "data")[0]))

    def draw(self, seed: int, replicate: int, rng: np.random.Generator | None = None) -> Data:
        """`rng` is the replicate's `data_rng`, if that has been made already."""
        data = self.source.draw(self.n, rng or self.data_rng(seed, replicate), replicate)
        return replace(data, doses=self.doses) if self.doses else data

    def true_effect(
        self, estimand: str, contrast: Contrast = (1, 0), scale: str = DEFAULT_SCALE
    ) -> Effect:
        return self.effect_of(Comparison(estimand, contrast, scale))

    def effect_of(self, comparison: Comparison) -> Effect:
        effects, declared = self.integrals, self.declared.get(comparison)
        if self.source.arms == 1:
            raise CovselError(
                "The treatment is continuous, so there are no two levels to compare. Give the "
                'estimator a target, as in target = "curve" with [targets.curve] doses = [1, 2].'
            )
        # A scale that was not declared is the mistake of whatever asked for it.
        with at(declared.place) if declared else nullcontext():
            if comparison.horizon is None:
                check_scale(comparison.scale, self.source.outcome_range)
            elif (least := self.source.outcome_range[0]) < 0:
                raise CovselError(
                    f"A horizon needs an outcome that is a time, and this one can be {least:.3g}."
                )
        with at(declared.place if declared else f"truth.{comparison.key}"):
            try:
                if comparison not in effects:
                    effects[comparison] = self.source.true_effect(self.n, comparison)
            except UnknownEffectError as error:
                if declared:
                    return Effect(declared.value, 0.0)
                advice = f" Or declare it under [truth], as {comparison.key} = ..."
                can_declare = comparison in declarable().values()
                raise CovselError(
                    f"The true effect is unknown. {error}{advice * can_declare}"
                ) from None
            computed = effects[comparison]
            return reconcile(declared.value, computed) if declared else computed

    def effect_spread(self, comparison: Comparison) -> float:
        """The standard deviation of the effect between tables, if each draws its own."""
        spreads = self._computed.spreads
        if (self.n, comparison) not in spreads:
            spreads[self.n, comparison] = effect_spread(self.source, self.n, comparison)
        return spreads[self.n, comparison]

    def replicate_effect(
        self, data: Data, estimand: str, contrast: Contrast = (1, 0), scale: str = DEFAULT_SCALE
    ) -> float:
        """One table's own true effect, or NaN if its estimates aim at the scenario's."""
        comparison = Comparison(estimand, contrast, scale)
        if not data.parameters:
            return self.source.replicate_effect(data, comparison)
        if (latest := self._computed.latest_draw)[0] != data.parameters:
            latest = self._computed.latest_draw = data.parameters, {}
        if comparison not in latest[1]:
            latest[1][comparison] = self.source.replicate_effect(data, comparison)
        return latest[1][comparison]

    @cached_property
    def _content(self) -> str:
        content = json.dumps(self.source.stream_key(self.n), sort_keys=True)
        return hashlib.sha256(content.encode()).hexdigest()
