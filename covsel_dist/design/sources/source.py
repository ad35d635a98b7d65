"""One table, and all that a scenario asks of whatever makes its tables."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array, Kind, Rows
from covsel_dist.design.truth.effects import UnknownEffectError

if TYPE_CHECKING:
    import pandas as pd

    from covsel_dist.design.equations.scope import Scope
    from covsel_dist.design.locations import Entry
    from covsel_dist.design.truth.effects import Comparison, Effect
    from covsel_dist.design.truth.target_sets import CausalGraph
    from covsel_dist.plugins.loading import Loader

POOR_CHANCE = 0.05
TEST_ROWS = "sampling.test_rows"
HIDING = "hiding"  # a method that ignores this is shown the full table, as a benchmark
TASK_BYTES = 8_000_000  # of data, sent to a worker with one task
POPULATION_ROWS, _POPULATION_VALUES = 2**16, 2**24


def dose_column(dose: float) -> str:
    """The name, in the complete table, of the outcome under a dose.

    >>> dose_column(2), dose_column(0.25)
    ('Y(2)', 'Y(0.25)')
    """
    return f"Y({dose + 0.0:.12g})"


@dataclass(frozen=True, eq=False, kw_only=True)
class Data(Rows):
    """One replicate's table: the rows as methods see them, and what only the study knows.

    Attributes
    ----------
    potential : levels by rows; the outcome under each treatment
    scores : levels by rows; the chance of each treatment
    means : levels by rows; the mean outcome given the covariates, if it came with the table
    unobserved : the variables that no method sees
    parameters : this replicate's draws of [parameters]
    outcome_at : for a continuous treatment, gives each row's outcome under a dose
    doses : those that the study's targets ask for
    full : the same rows with no value hidden, if any is hidden here
    test : further rows, which no method is fitted to
    """

    potential: Array | None = None
    scores: Array | None = None
    means: Array | None = None
    unobserved: Mapping[str, Array] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)
    outcome_at: Callable[[float], Array] | None = None
    doses: tuple[float, ...] = ()
    full: Data | None = None
    test: Data | None = None

    def take(self, rows: Array) -> Data:
        by_level = {name: getattr(self, name) for name in ("potential", "scores", "means")}
        roles = self.by_role(rows)
        return replace(
            self,
            **roles | _standardized(roles["cluster"], roles["weights"]),
            **{name: x[:, rows] for name, x in by_level.items() if x is not None},
            unobserved={name: values[rows] for name, values in self.unobserved.items()},
            outcome_at=self.outcome_at and partial(_in_rows, self.outcome_at, rows),
            full=self.full and self.full.take(rows),
        )

    def sampled(
        self,
        cluster: Array | None = None,
        weights: Array | None = None,
        observed: Array | None = None,
        missing: Mapping[str, Array] | None = None,
        censoring: Array | None = None,
    ) -> Data:
        """With these clusters and survey weights, and NaN for each value that is not seen.

        `observed` marks the outcomes that are seen, and `missing` a covariate's that are not.
        Follow-up ends at the times of `censoring`, where an event at the same time is still seen.
        """
        is_plain = all(x is None for x in (cluster, weights, self.cluster, self.weights))
        full = self if is_plain else replace(self, **_standardized(cluster, weights))
        if observed is None and not missing and censoring is None:
            return full
        covariates = self.covariates.take() if missing else self.covariates
        for name, hidden in (missing or {}).items():
            covariates.values[hidden, covariates.names.index(name)] = np.nan
        outcome = self.outcome if observed is None else np.where(observed, self.outcome, np.nan)
        status = None
        if censoring is not None:
            check_times(self.outcome, censoring)
            outcome, status = np.minimum(outcome, censoring), outcome <= censoring
        return replace(full, covariates=covariates, outcome=outcome, status=status, full=full)

    def subgroup(self, comparison: Comparison) -> Array:
        """Which rows are in the comparison's subgroup, whether or not a method can see that."""
        if comparison.by is None:
            return np.ones(len(self.treatment), dtype=bool)
        return (self.full or self).covariates.take([comparison.by]).values[:, 0] == comparison.level

    def with_test(self, test: Data) -> Data:
        return replace(self, test=test, full=self.full and replace(self.full, test=test))

    def holding_out(self, count: int, rng: np.random.Generator) -> Data:
        """With so many rows set aside at random as test rows, in which nothing is hidden."""
        if not count:
            return self
        is_test = rng.permutation(len(self.outcome)) < count
        return self.take(np.flatnonzero(~is_test)).with_test(
            (self.full or self).take(np.flatnonzero(is_test))
        )

    def complete_cases(self, features: Collection[str]) -> Array | None:
        """The rows that are left to an analyst who overlooks these features; None for all."""
        if HIDING in features or {"missing", "missing_covariates"}.isdisjoint(features):
            return None
        lacking = np.isnan(self.outcome) & ("missing" in features)
        if "missing_covariates" in features:
            lacking |= np.isnan(self.covariates.values).any(axis=1)
        return np.flatnonzero(~lacking)

    def ignoring(self, features: Collection[str]) -> Data:
        """As seen by an analyst who overlooks these features, and so drops incomplete rows."""
        if not features:
            return self
        data = replace(
            (self.full or self) if HIDING in features else self,
            cluster=None if "cluster" in features else self.cluster,
            weights=None if "weights" in features else self.weights,
        )
        data = replace(data, status=None) if "censoring" in features else data
        return data if (rows := self.complete_cases(features)) is None else data.take(rows)

    def to_frame(self, test: bool = False) -> pd.DataFrame:
        """The table as methods see it, and the parameters under which it was drawn.

        With `test`, any test rows follow, with their covariates alone.
        """
        import pandas as pd

        roles = {"T": self.treatment, "Y": self.outcome}
        frame = self._frame({**self.columns, **roles, **self.parameters})
        if not test or self.test is None:
            return frame
        covariates = self.test.to_frame()[list(self.covariates.names)]
        return pd.concat([frame, covariates], ignore_index=True)

    def complete(self, doses: Sequence[float] | None = None) -> pd.DataFrame:
        """The table with nothing hidden, and the outcome under each treatment or dose."""
        data = self.full or self
        others = {**data.unobserved, **data.columns, **self.parameters}
        others |= {"T": data.treatment, "Y": data.outcome}
        if data.potential is not None:
            others |= {f"Y{level}": values for level, values in enumerate(data.potential)}
        if data.outcome_at is not None:
            wanted = self.doses if doses is None else doses
            others |= {dose_column(dose): data.outcome_at(dose) for dose in wanted}
        return data._frame(others)

    def _frame(self, others: Mapping[str, Any]) -> pd.DataFrame:
        import pandas as pd

        covariates, columns = self.covariates, {}
        for name, levels, values in zip(
            covariates.names, covariates.levels, covariates.values.T, strict=True
        ):
            columns[name] = values.astype(int) if levels and not np.isnan(values).any() else values
        columns |= others
        status = None if self.status is None else self.status.astype(int)
        for name, values in ("status", status), ("cluster", self.cluster), ("weight", self.weights):
            while name in columns:
                name += "_"
            if values is not None:
                columns[name] = values
        return pd.DataFrame(columns)


def check_times(outcome: Array, censoring: Array) -> None:
    for what, times in ("the outcome Y", outcome), ("the time of censoring", censoring):
        if times.min() < 0:
            raise CovselError(
                f"With censoring, {what} cannot be negative, and it can be {times.min():.3g}. "
                'Write a time, as in "weibull(1.5, exp(X1))".'
            )


def _standardized(cluster: Array | None, weights: Array | None) -> dict[str, Any]:
    """Clusters that are numbered from 0, and weights with a mean of 1."""
    return {
        "cluster": None if cluster is None else np.unique(cluster, return_inverse=True)[1],
        "weights": None if weights is None else weights / weights.mean(),
    }


def _in_rows(outcome_at: Callable[[float], Array], rows: Array, dose: float) -> Array:
    return outcome_at(dose)[rows]


def population_rows(columns: int) -> int:
    """How many rows a table that stands for the population has: a power of two."""
    return min(POPULATION_ROWS, 2 ** (_POPULATION_VALUES // columns).bit_length() // 2)


class Overlap(NamedTuple):
    """How the treatment is shared out, and how many rows have little chance of some level."""

    shares: tuple[float, ...]  # of each treatment level
    poor: float  # the share of rows with a chance under POOR_CHANCE of some level; NaN if unknown

    @classmethod
    def of(cls, scores: Array) -> Overlap:
        poor = scores.min(axis=0) < POOR_CHANCE * (1 - 1e-9)
        return cls(tuple(scores.mean(axis=1).tolist()), float(poor.mean()))


class Context(NamedTuple):
    """What a source is made from."""

    entries: Mapping[str, dict[str, Entry]]  # the scenario's, by table and key
    scope: Scope
    loader: Loader
    read: dict[str, Any]  # what the study's other scenarios have read from files


class Source(ABC):
    """Where tables come from. Scenarios that differ only in n share one.

    Attributes
    ----------
    reads : the tables of a study file that it takes; the first one asks for it
    needs_n : whether the study must say how many rows a table has
    how_to_cut : advice to someone who wants subgroups by a continuous covariate
    names, kinds : the covariates that methods see
    arms : the number of treatment levels, or 1 for a continuous treatment
    description : all that decides the tables, as text. Stores hold it, to notice an edit.
    code : digests of a generator, which the description may lack
    mechanism : the same for a reader: a sentence under "source", and then any equations
    outcome_range, trial_shares : the extreme outcomes, and each level's share, in `try_out`
    trial_digest : of the trial tables, if different descriptions may give the same ones
    graph : the causal graph, if one is known
    features : which of the records' `FEATURES` its tables have
    parameters : the names of those that are drawn anew for each table
    test_rows : how many further rows each table comes with
    table_count : how many tables there are, if they cannot be drawn without end
    """

    reads: ClassVar[tuple[str, ...]]
    needs_n: ClassVar[bool] = True
    how_to_cut: ClassVar[str]
    names: tuple[str, ...]
    kinds: tuple[Kind, ...]
    arms: int
    description: dict[str, str]
    mechanism: dict[str, str]
    outcome_range: tuple[float, float]
    trial_shares: Array
    trial_digest: str = ""
    code: object = None
    graph: CausalGraph | None = None
    features: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    test_rows: int = 0
    table_count: int | None = None

    @abstractmethod
    def __init__(self, context: Context) -> None: ...

    @abstractmethod
    def try_out(self, n: int) -> list[str]:
        """Meet any error before a worker does, and return warnings. It is called once, first."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator, replicate: int = 0) -> Data: ...

    @abstractmethod
    def true_effect(self, n: int, comparison: Comparison) -> Effect:
        """Raises UnknownEffectError if it cannot be worked out."""

    @abstractmethod
    def overlap(self, n: int) -> Overlap: ...

    @abstractmethod
    def level_names(self, covariate: str) -> tuple[str, ...]:
        """A covariate's levels as a user knows them, by code. A continuous one has none."""

    def draw_ahead(  # noqa: B027
        self, n: int, rngs: Iterable[np.random.Generator], patience: float
    ) -> None:
        """These very streams' tables are next. Several at once may be quicker to draw."""

    def population(
        self,
        n: int,
        rng: np.random.Generator,
        parameters: Mapping[str, float] | None = None,
        doses: Sequence[float] = (),
    ) -> pd.DataFrame:
        """One large complete table from the population itself, as if there were no [sampling].

        Without `parameters`, it draws them once, as a replicate does.
        """
        raise UnknownEffectError(
            'Ready tables have no population beyond their own rows. Give over = "table".'
        )

    def scores(self, data: Data) -> Array:
        """Each row's true chance of each treatment given the covariates, as levels by rows."""
        if data.scores is None:
            raise UnknownEffectError(
                "It takes the true propensity scores, which equations give, and ready tables if "
                'they are named, as in propensity = "e".'
            )
        return data.scores

    def conditional_means(self, data: Data) -> Array:
        """E[Y(t) | the covariates] for a table's rows, as levels by rows."""
        if data.means is None:
            raise UnknownEffectError(
                "It takes each row's mean outcome under each treatment. Name those columns under "
                '[truth], as in means = ["mu0", "mu1"].'
            )
        return data.means

    def conditional_effects(self, data: Data, contrast: tuple[int, int]) -> Array:
        """The difference of two conditional means. It may be known where they are not."""
        first, second = self.conditional_means(data)[list(contrast)]
        return first - second

    def effects_at_horizon(self, data: Data, comparison: Comparison) -> Array:
        """Each row's conditional difference in risk, or in restricted mean time."""
        raise UnknownEffectError("Only equations give them up to a horizon.")

    def rows(self, n: int | None) -> int:
        """The size of the tables, given the one that the study asks for."""
        assert n is not None
        return n

    def replicate_effect(self, data: Data, comparison: Comparison) -> float:
        """One table's own true effect, or NaN if its estimates aim at the scenario's."""
        return math.nan

    def tables_per_task(self, n: int) -> int | None:
        """None if workers draw for themselves. Otherwise they are sent this many at most."""
        return None

    def stream_key(self, n: int) -> Any:
        """What a scenario's random streams depend on, in JSON's types."""
        return [n, {key: x for key, x in self.description.items() if key != TEST_ROWS}]

    def replicate_key(self, replicate: int) -> str:
        """What one replicate's random streams depend on besides."""
        return str(replicate)

    def describe(self, n: int) -> dict[str, str]:
        return {"n": str(n)} | self.description

    def continuing(self, stored: Mapping[str, str]) -> Source:
        """This source as it carries on from a store that holds that description."""
        return self

    def changes(self, stored: Mapping[str, str], present: Mapping[str, str]) -> Iterator[str]:
        """Why results under the stored description cannot stand under the present one."""
        for key in {**stored, **present}:
            if stored.get(key) != present.get(key):
                old, new = stored.get(key, "not set"), present.get(key, "not set")
                yield f"{key} was {old:.200}, and is now {new:.200}"

    def _note_trial(self, data: Data) -> None:
        outcomes = np.append(data.outcome, [] if data.potential is None else data.potential)
        self.outcome_range = float(outcomes.min()), float(outcomes.max())
        levels = data.treatment if self.arms > 1 else np.zeros(len(data.treatment), int)
        self.trial_shares = np.bincount(levels, None, self.arms) / len(levels)


def stacked(tables: list[Data]) -> Data:
    """The rows of all these tables in one."""
    first = tables[0]
    covariates = replace(first.covariates, values=np.vstack([t.covariates.values for t in tables]))
    potential = [t.potential for t in tables if t.potential is not None]
    return Data(
        covariates=covariates,
        treatment=np.concatenate([t.treatment for t in tables]),
        outcome=np.concatenate([t.outcome for t in tables]),
        potential=np.hstack(potential) if len(potential) == len(tables) else None,
    )
