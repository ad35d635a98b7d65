"""Every variable of the results, declared once. `docs/results.md` describes them for users.

To store something new, add it to the end of `_DECLARED` with the role "optional" and the next
format as `since`. Blocks, the audit, the reader, the writer and the migration follow from that.
A store takes a format beyond `PLAIN_FORMAT` only once it has something that needs it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

import numpy as np

from covsel_dist.core.rows import Array

if TYPE_CHECKING:
    import xarray as xr

PENDING, NOT_APPLICABLE, DONE, FAILED = -1, 0, 1, 2
NO_VALUE = 3  # the status of a score that its measure left undefined
UNKNOWN = -1  # of a flag that is otherwise 0 or 1
NO_SELECTION = "none"  # the method under which effects on the full set X are stored

AXES = ("scenario", "method", "set", "estimator", "covariate", "replicate")
# Only a study with such labels has these axes. Each has its own fixed length of a chunk.
OPTIONAL_AXES = {"parameter": 16, "measure": 1}
PLAIN_FORMAT = 2
_CELL = ("scenario", "method", "set", "estimator", "replicate")
_SCORE = ("scenario", "method", "set", "estimator", "measure", "replicate")
_SET_SCORE = ("scenario", "method", "set", "measure", "replicate")
_SELECTION = ("scenario", "method", "replicate")
_STATUS = "-1 pending, 0 not applicable, 1 done, 2 failed"
_HOLDS = "a bit for each optional variable that has a value, -1 until the cell is finished"

# In the order of writing, so that each comes after all that it vouches for.
#   result    is kept while its cell is done.
#   optional  may be blank in a finished cell, and costs nothing where it is blank throughout.
#   error     is kept while its cell is failed.
#   holds     says which optional variables a cell has, so that the loss of one shows.
#   status    says whether the cell is finished.
Role = Literal["result", "optional", "error", "holds", "status"]


@dataclass(frozen=True)
class Variable:
    """The declaration of one array of a store."""

    dims: tuple[str, ...]
    dtype: Any
    fill: Any  # stands for "no value"
    description: str
    role: Role = "result"
    since: int = 1  # the first format that has it

    @property
    def is_usual(self) -> bool:
        """Whether every block has it."""
        return self.role != "optional" and self.since <= PLAIN_FORMAT

    def blank(self, shape: tuple[int, ...]) -> Array:
        array = np.empty(shape, dtype=object if self.dtype is str else self.dtype)
        array.fill(self.fill)
        return array

    def has_value(self, values: Array) -> Array:
        return ~np.isnan(values) if values.dtype.kind == "f" else values != self.fill


def _scores(prefix: str, dims: tuple[str, ...], judged: str) -> dict[str, Variable]:
    about = f"what a measure of the user's gave for the {judged}"
    status = f"{_STATUS}, 3 no value"
    return {
        prefix: Variable(dims, "float64", math.nan, about, since=3),
        f"{prefix}_warning": Variable(dims, str, "", "its warnings, one to a line", "optional", 3),
        f"{prefix}_error": Variable(dims, str, "", "why the measure failed", "error", 3),
        f"{prefix}_status": Variable(dims, "int8", NOT_APPLICABLE, status, "status", 3),
    }


_DECLARED = {
    "selected": Variable(
        ("scenario", "method", "set", "covariate", "replicate"),
        "int8",
        UNKNOWN,
        "1 if the set holds the covariate, 0 if not, -1 if there is no such result",
    ),
    "unconfounded": Variable(
        ("scenario", "method", "set", "replicate"),
        "int8",
        UNKNOWN,
        "1 if adjusting for the set gives unconfoundedness, 0 if not, -1 if unknown",
    ),
    "selection_seconds": Variable(_SELECTION, "float32", math.nan, "time to select all the sets"),
    "selection_error": Variable(_SELECTION, str, "", "why the selection failed", "error"),
    "selection_status": Variable(_SELECTION, "int8", PENDING, _STATUS, "status"),
    "estimate": Variable(_CELL, "float64", math.nan, "estimated treatment effect"),
    "se": Variable(_CELL, "float64", math.nan, "the estimator's standard error, if it gave one"),
    "has_se": Variable(
        _CELL, "int8", UNKNOWN, "1 if the estimator gave a standard error, 0 if not"
    ),
    "clipped": Variable(_CELL, "int32", -1, "rows whose propensity score was clipped or trimmed"),
    "seconds": Variable(_CELL, "float32", math.nan, "time to estimate"),
    "error": Variable(_CELL, str, "", "why the estimate failed", "error"),
    "status": Variable(_CELL, "int8", PENDING, _STATUS, "status"),
    "selection_holds": Variable(_SELECTION, "int16", UNKNOWN, _HOLDS, "holds", since=2),
    "holds": Variable(_CELL, "int16", UNKNOWN, _HOLDS, "holds", since=2),
    "selection_warning": Variable(
        _SELECTION, str, "", "the selector's warnings, one to a line", "optional", since=2
    ),
    "lower": Variable(
        _CELL, "float64", math.nan, "lower limit of the estimator's own 95% interval", "optional", 2
    ),
    "upper": Variable(
        _CELL, "float64", math.nan, "upper limit of the estimator's own 95% interval", "optional", 2
    ),
    "warning": Variable(
        _CELL, str, "", "the estimator's warnings, one to a line", "optional", since=2
    ),
    "extra_json": Variable(
        _CELL, str, "", "the estimator's further numbers, as a JSON object", "optional", since=2
    ),
    "replicate_effect": Variable(
        ("scenario", "estimator", "replicate"),
        "float64",
        math.nan,
        "the true effect in this replicate's table, if it has one of its own",
        "optional",
        since=2,
    ),
    "p_value": Variable(_CELL, "float64", math.nan, "of the test of no effect", "optional", 3),
    "no_estimate": Variable(
        _CELL, "int8", UNKNOWN, "1 if there is only a p-value or row effects", "optional", 3
    ),
    "row_effects_count": Variable(
        _CELL, "int32", -1, "how many rows' conditional effects were estimated", "optional", 3
    ),
    "pehe": Variable(
        _CELL, "float64", math.nan, "root mean squared error of those effects", "optional", 3
    ),
    "parameter_value": Variable(
        ("scenario", "parameter", "replicate"),
        "float64",
        math.nan,
        "what was drawn for this replicate",
        since=3,
    ),
    **_scores("score", _SCORE, "estimate"),
    **_scores("set_score", _SET_SCORE, "selected set"),
}
RESULTS = dict(sorted(_DECLARED.items(), key=lambda item: get_args(Role).index(item[1].role)))

# What follows from the design alone.
DESIGN_VARIABLES = {
    "true_effect": Variable(("scenario", "estimator"), "float64", math.nan, "true effect"),
    "true_effect_se": Variable(
        ("scenario", "estimator"), "float64", math.nan, "standard error of its integration"
    ),
    "target": Variable(
        ("scenario", "set", "covariate"),
        "int8",
        UNKNOWN,
        "1 if the target set holds the covariate, 0 if not, -1 if unknown or not in the scenario",
    ),
}

# Keys of an estimator's description. The fill stands for a key that the description lacks.
ESTIMATOR_COORDINATES = {
    "estimand": Variable(("estimator",), str, "ate", "over whom the effect is averaged"),
    "contrast": Variable(("estimator",), str, "1-0", "the two treatment levels compared"),
    "scale": Variable(("estimator",), str, "difference", "the scale of the effect", since=2),
}

# Not on disk: the reader spreads `extra_json` over an axis of the names that occur in it.
EXTRA_AXIS = "extra_name"
EXTRA = Variable(
    (*_CELL[:-1], EXTRA_AXIS, "replicate"),
    "float64",
    math.nan,
    "the estimator's further numbers",
    "optional",
    since=2,
)

VARIABLES = RESULTS | DESIGN_VARIABLES | ESTIMATOR_COORDINATES | {"extra": EXTRA}
FORMAT = max(variable.since for variable in VARIABLES.values())

# A grid factor becomes a coordinate, so it cannot have one of these names. Any later name gives
# way to a factor instead (see `name_beside`), so that no study is refused that once ran.
TAKEN_NAMES = frozenset([*AXES, *(name for name, v in VARIABLES.items() if v.since == 1)])


@dataclass(frozen=True)
class Stage:
    """Selecting or estimating: the variables that stand or fall with one array of statuses."""

    status: str
    error: str
    holds: str
    results: tuple[str, ...]
    optional: tuple[str, ...]  # in the order of their bits in `holds`

    @classmethod
    def of(cls, estimating: bool) -> Stage:
        own = {
            name: v
            for name, v in RESULTS.items()
            if ("estimator" in v.dims) == estimating and OPTIONAL_AXES.keys().isdisjoint(v.dims)
        }
        named = {role: tuple(k for k in own if own[k].role == role) for role in get_args(Role)}
        (status,), (error,), (holds,) = named["status"], named["error"], named["holds"]
        optional = tuple(sorted(named["optional"], key=lambda name: own[name].since))
        return cls(status, error, holds, named["result"], optional)


SELECTING, ESTIMATING = Stage.of(estimating=False), Stage.of(estimating=True)


class Scoring(NamedTuple):
    """The variables of users' measures, either of the estimates or of the selected sets."""

    judged: Stage
    score: str
    warning: str
    error: str
    status: str


SET_SCORING, ESTIMATE_SCORING = SCORINGS = (
    Scoring(SELECTING, "set_score", "set_score_warning", "set_score_error", "set_score_status"),
    Scoring(ESTIMATING, "score", "score_warning", "score_error", "score_status"),
)


def name_beside(factors: Iterable[str], name: str) -> str:
    """The name that a declared variable has in a store with these grid factors.

    A factor keeps its name, and the variable gains underscores: `lower` becomes `lower_`.
    """
    taken = {factor.casefold() for factor in factors}  # a file system may ignore letter case
    while name in taken:
        name += "_"
    return name


def name_in(dataset: xr.Dataset, name: str) -> str | None:
    """The name that a declared variable has in a dataset, or None if it is not there."""
    factors = dataset.attrs.get("factors", ())
    for found, variable in dataset.variables.items():
        # Some of xarray's operations drop the attributes, so a factor is also told by its axis.
        is_factor = found in factors or (variable.dims == ("scenario",) and found != "scenario")
        if str(found).rstrip("_") == name and not is_factor:
            return str(found)
    return None
