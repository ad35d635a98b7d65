"""All that the package knows about a method, besides its function.

A record decorates the function, in the method's own file. Studies and analyses ask the record,
and never the method's name. A user's function has the plain record.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self, TypeVar, get_args

from annotated_types import Ge, Gt, Le, Lt

from covsel_dist.core.rows import Array, Covariates, Kind

F = TypeVar("F", bound=Callable[..., Any])
Settings = Mapping[str, Any]  # all of a method's, defaults included
Evidence = Mapping[str, Any]  # of one `Selection`

# How a sample may differ from complete, independent and equally likely rows, in words.
FEATURES = {
    "cluster": "clusters",
    "weights": "survey weights",
    "missing": "missing outcomes",
    "strata": "strata",
    "missing_covariates": "missing covariates",
    "continuous_treatment": "a continuous treatment",
    "censoring": "a censored outcome",
}
SAMPLING_FEATURES = ("cluster", "weights", "missing", "strata")

IMPLIED_WEIGHTS = "the implied weights (each outcome's pull on the estimate, given the model)"

_ATTRIBUTE = "_covsel_record"


class Record:
    """What is known of a function, attached to it by calling the record as a decorator."""

    def __call__(self, function: F) -> F:
        setattr(function, _ATTRIBUTE, self)
        return function

    @classmethod
    def of(cls, function: object) -> Self | None:
        record = getattr(function, _ATTRIBUTE, None)
        return record if isinstance(record, cls) else None


@dataclass(frozen=True)
class Statistic:
    """The evidence for one covariate, on the selector's own scale.

    Between `low` and `high`, a stricter or a looser threshold would decide otherwise.
    """

    value: float
    threshold: float
    low: float
    high: float

    @property
    def near(self) -> bool:
        return self.low <= self.value < self.high


def columns_of(covariates: Covariates) -> int:
    """How many columns the main effects take."""
    return sum(max(1, levels - 1) for levels in covariates.levels)


def _linear_cost(rows: float, covariates: Covariates, settings: Settings) -> float:
    return 1e-6 * rows * columns_of(covariates)


@dataclass(frozen=True, kw_only=True)
class SelectorRecord(Record):
    """
    Attributes
    ----------
    title, sources : its name in a sentence, and full references, for the methods paragraph
    kinds : the kinds of covariate that it takes
    honours : the `FEATURES` that it allows for. Rows that lack the outcome never reach a question
        about it, and strata bear only on an estimate's variance, so every selector allows for both.
    one_set : False for a function of a `Step`, which answers the algorithms' questions. True for
        a function of a `Sample` of all candidates, which gives the one set S.
    deterministic : whether the data alone decide its answer, so that one can be used twice
    statistic : what its evidence is called; it ends the sentence "Each candidate's ..."
    figures : that evidence by covariate, for one selection
    thresholds : under "stricter" and "looser", the settings with which it keeps less and more.
        It is given the evidence of all of a table's selections.
    seconds : the CPU time for all sets on so many rows, as an order of magnitude
    """

    title: str = ""
    sources: tuple[str, ...] = ()
    kinds: tuple[Kind, ...] = get_args(Kind)
    honours: Collection[str] = ("missing", "strata")
    one_set: bool = False
    deterministic: bool = True
    statistic: str | None = None
    figures: Callable[[Evidence, Settings, Covariates], dict[str, Statistic]] | None = None
    thresholds: Callable[[Settings, Sequence[Evidence]], dict[str, dict[str, Any]]] | None = None
    seconds: Callable[[float, Covariates, Settings], float] = _linear_cost


@dataclass(frozen=True, kw_only=True)
class EstimatorRecord(Record):
    """
    Attributes
    ----------
    title, sources : its name in a sentence, and full references, for the methods paragraph
    models : from its settings, a sentence there on the models that it fits
    censored_models : the same for a censored outcome
    estimands, scales : the names of those that it gives; None for any
    honours : the `FEATURES` that it allows for
    two_sets : whether its model of the treatment can take a set of its own
    pools_subgroups : from its settings, whether it fits all rows and averages over a subgroup by
        `Sample.shares`. If not, it is given each subgroup's rows alone.
    recommended_on : the adjustment set on which `analyze` quotes it. If that is X, it weighs
        the covariates for itself, and `analyze` runs it on no other set.
    weights : from a `Sample` and the settings, the probabilities of treatment (rows by levels)
        and the weights that it gives the rows. `analyze` checks balance and overlap with them.
    own_weights : from the same, what each row counts for in the estimate, if it has no influence
        values to tell. `analyze` shows the balance under these.
    weights_title : what its weights are called, in a sentence
    for_small_tables : from the settings that the user gave, those that `analyze` adds where the
        table is small enough to afford them
    follows_seed : whether the seed of `analyze` becomes its setting `seed`
    reselections : how often it selects its set again
    interval : what `analyze` says of its interval
    """

    title: str = ""
    sources: tuple[str, ...] = ()
    models: Callable[[Settings], str] = lambda settings: ""
    censored_models: Callable[[Settings], str] = lambda settings: ""
    estimands: Collection[str] | None = None
    scales: Collection[str] | None = None
    honours: Collection[str] = ()
    two_sets: bool = False
    pools_subgroups: Callable[[Settings], bool] = lambda settings: False
    recommended_on: str = "X_Y"
    weights: Callable[[Any, Settings], tuple[Array, Array]] | None = None
    own_weights: Callable[[Any, Settings], Array] | None = None
    weights_title: str = "the weights"
    for_small_tables: Callable[[Settings], dict[str, Any]] = lambda given: {}
    follows_seed: bool = False
    reselections: Callable[[Settings], int] = lambda settings: 0
    interval: str = "takes the set as given"


# Ranges for the settings of built-in methods, checked when a method is configured.
Positive = Annotated[float, Gt(0), Le(1e300)]
Share = Annotated[float, Ge(0), Le(1)]
Level = Annotated[float, Gt(0), Lt(1)]
Clip = Annotated[float, Ge(0), Lt(0.5)]
Count = Annotated[int, Ge(0), Le(1000)]
PositiveCount = Annotated[int, Ge(1), Le(1000)]
Folds = Annotated[int, Ge(2), Le(100)]
