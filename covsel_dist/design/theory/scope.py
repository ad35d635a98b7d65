"""What there is theory for, and the records of its answers. Whatever is not listed is declined."""

import math
import re
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from covsel_dist.core.effects import DEFAULT_ESTIMAND, DEFAULT_SCALE, ESTIMANDS, SCALES, Comparison
from covsel_dist.core.errors import CovselError
from covsel_dist.core.records import FEATURES
from covsel_dist.core.targets import POPULATION, TABLE, WHERE

if TYPE_CHECKING:
    from covsel_dist.design.sources.source import Source

NO_EQUATIONS = "the tables come from a generator or from files, whose equations are not known"

# What an estimator's description may hold, if it gives a plain effect from its set alone.
_PLAIN = {"use", "settings", "factors", "code", "answer", "ignore", "full_data"}
_PLAIN |= {"estimand", "contrast", "scale"}
# These have no bound here. Control variates are valid for them, as for any function of a table.
_WITHOUT_BOUND = {
    "over": "the effect is each table's own",
    "target": "the target is your own",
    "treatment_set": "the estimator has a second set, for the treatment",
}


class UnknownError(CovselError):
    """A bound or the control variates cannot be worked out. The text is a clause that says why."""


class Bound(NamedTuple):
    """What is true of all regular estimators of one effect on one set, in large tables.

    Attributes
    ----------
    sd, se : the least standard deviation times √n, and the error of integrating it
    limit, limit_se : what an estimator that adjusts for the set tends to
    is_unbiased : whether the graph shows that to be the true effect
    reason : why `sd` is NaN or infinite, as a clause
    """

    sd: float = math.nan
    se: float = math.nan
    limit: float = math.nan
    limit_se: float = math.nan
    is_unbiased: bool = False
    reason: str = ""

    def for_rows(self, n: int) -> "Bound":
        return self._replace(sd=self.sd / math.sqrt(n), se=self.se / math.sqrt(n))


class Aim(NamedTuple):
    """The effect of which a bound is wanted, and what its estimators are shown."""

    comparison: Comparison
    subgroup: str = ""  # as in "sex=f", since only a scenario knows the level's code
    full_data: bool = False

    def comparison_in(self, source: "Source") -> Comparison:
        """With the code that any subgroup has there."""
        for by in (name for name in source.names if self.subgroup.startswith(f"{name}=")):
            if (level := self.subgroup.removeprefix(f"{by}=")) in source.level_names(by):
                return self.comparison._replace(by=by, level=source.level_names(by).index(level))
        if self.subgroup:
            raise UnknownError("the scenario has no such subgroup")
        return self.comparison


class Question(NamedTuple):
    """The effect whose errors control variates are to follow."""

    comparison: Comparison
    over: str  # "population" or "table" as for its true value, or "" if it is only a stand-in


def check_features(features: Collection[str], allowed: Collection[str] = ()) -> None:
    if others := [FEATURES.get(name, name) for name in features if name not in allowed]:
        raise UnknownError(f"the formulas do not allow for {' or '.join(others)}")


def aim_in(description: Mapping[str, Any]) -> Aim:
    """That of an estimator of this description. Raises if it has no bound."""
    whole, _, subgroup = description.get("estimand", DEFAULT_ESTIMAND).partition(WHERE)
    question = question_in({**description, "estimand": whole})
    for key in sorted(description.keys() & _WITHOUT_BOUND.keys()):
        raise UnknownError(_WITHOUT_BOUND[key])
    return Aim(question.comparison, subgroup, description.get("full_data", False))


def question_in(description: Mapping[str, Any]) -> Question:
    """Raises if there are no control variates for an estimator of this description."""
    for key in sorted(description.keys() - _PLAIN - _WITHOUT_BOUND.keys()):
        raise UnknownError(f"the formulas do not allow for `{key}`")
    estimand = description.get("estimand", DEFAULT_ESTIMAND)
    contrast, scale = description.get("contrast", "1-0"), description.get("scale", DEFAULT_SCALE)
    if WHERE in estimand:
        raise UnknownError("the formulas do not allow for subgroups")
    if "target" in description:
        return Question(Comparison(DEFAULT_ESTIMAND), "")
    if not (estimand in ESTIMANDS and scale in SCALES and re.fullmatch(r"\d-\d", contrast)):
        raise UnknownError(f"the formulas do not allow for the effect '{estimand}'")
    comparison = Comparison(estimand, (int(contrast[0]), int(contrast[2])), scale)
    return Question(comparison, TABLE if "over" in description else POPULATION)
