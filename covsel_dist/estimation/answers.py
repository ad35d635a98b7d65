"""Calling an estimator, and letting nothing through that only looks like an answer."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from types import NoneType
from typing import Any

import numpy as np

from covsel_dist.core.effects import SCALES
from covsel_dist.core.errors import CovselError
from covsel_dist.core.methods import Method, check_features
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import Estimate, Sample, arm_of, features_of
from covsel_dist.estimation.influence import ArmMeans, effect, effect_in_study
from covsel_dist.estimation.subgroups import in_subgroup
from covsel_dist.estimation.survival.curves import uncensored

MOST_EXTRA = 100
WRONG_FORM = " must return "  # stands in every message about the form of an answer
_FIELDS = ("estimate", "se", "clipped", "lower", "upper")
# Besides being further numbers, these are the p-value. All but the first are R's names.
_P_VALUES = ("p_value", "p.value", "Pr(>|t|)", "Pr(>|z|)", "Pr...t..", "Pr...z..")


def estimate_effect(estimator: Callable[[Sample], Any], sample: Sample) -> Estimate:
    """The estimator's answer as an `Estimate` of plain numbers, whatever form it came in.

    A ratio may be 0 or below, as an augmented one can be. A study that dropped such answers would
    judge the estimator by its larger ones alone.
    """
    return to_estimate(ask(estimator, sample), sample)


def to_estimate(answer: Any, sample: Sample) -> Estimate:
    """As `estimate_effect`, from what the estimator returned."""
    return _converted(answer, sample, effect_in_study)[0]


def estimate_with_means(
    estimator: Callable[[Sample], Any], sample: Sample
) -> tuple[Estimate, list[ArmMeans]]:
    """An estimate that can be reported, with the arms' means if the estimator gives those."""
    found, splits = _converted(ask(estimator, sample), sample, effect)
    scale = SCALES[sample.scale]
    if math.isnan(found.estimate):
        raise CovselError("The estimator gave no estimate.")
    if scale.logarithmic and found.estimate <= 0:
        raise CovselError(
            f"The {scale.label} is {found.estimate:g}, but must be above 0. Return the "
            f"{scale.label} itself, not its logarithm or a difference."
        )
    return found, splits


def ask(estimator: Callable[[Sample], Any], sample: Sample) -> Any:
    """What the estimator returns, if the question can be put to it."""
    is_built_in = isinstance(estimator, Method) and estimator.built_in
    if is_built_in and sample.horizon is not None and sample.status is None:
        sample = uncensored(sample)
    features = features_of(sample)
    for level in () if sample.treatment.dtype.kind == "f" else sample.contrast:  # a dose has none
        if not np.count_nonzero(sample.treatment == level):
            raise CovselError(f"No row has treatment level {level}, so there is no estimate.")
        if "missing" in features and not arm_of(sample, level).any():
            raise CovselError(f"No row of treatment level {level} has an outcome.")
    if features and isinstance(estimator, Method):
        check_features(estimator, features)
    return estimator(sample) if sample.level is None else in_subgroup(estimator, sample)


def _converted(
    answer: Any, sample: Sample, from_means: Callable[[Sample, list[ArmMeans]], Estimate]
) -> tuple[Estimate, list[ArmMeans]]:
    splits: list[ArmMeans] = []
    if isinstance(answer, ArmMeans):
        answer = [answer]
    if isinstance(answer, list) and answer and isinstance(answer[0], ArmMeans):
        answer, splits = from_means(sample, answer), answer
    found = _as_estimate(answer)
    _check(found)
    if sample.level is not None:  # row effects are judged on a whole table
        found = replace(found, row_effects=None)
    if found.row_effects is not None:
        _check_rows(found.row_effects, sample)
    return found, splits


def _as_estimate(answer: Any) -> Estimate:
    if type(answer) is Estimate and _is_plain(answer):
        return answer
    fields = _fields(answer)
    extra, row_effects = fields.pop("extra", None), _row_effects(fields.pop("row_effects", None))
    if isinstance(answer, Estimate):
        p_value = fields.pop("p_value")
    else:
        p_value = _p_value_in(fields)
        # Only an `Estimate` can say with NaN that it has none.
        if (estimate := _number(fields.get("estimate"))) is not None and math.isnan(estimate):
            raise CovselError("The estimate is nan.")
    extra = {} if extra is None else extra
    if not hasattr(extra, "items"):
        raise CovselError(f"`extra` must map names to numbers, not be {extra!r:.80}.")
    extra = dict(extra.items()) | {key: fields.pop(key) for key in [*fields] if key not in _FIELDS}
    numbers = {key: _number(value) for key, value in fields.items() if value is not None}
    numbers |= {} if p_value is None else {"p_value": _number(p_value)}
    is_empty = row_effects is None and numbers.keys().isdisjoint(["estimate", "p_value"])
    if is_empty or None in numbers.values():
        raise CovselError(
            "An estimator must return a number, a pair of an estimate and its standard error, an "
            f"Estimate, or a dict with the key 'estimate', not {answer!r:.80}."
        )
    if len(extra) > MOST_EXTRA:
        raise CovselError(
            f"The estimator gave {len(extra):,} extra numbers; the limit is {MOST_EXTRA}."
        )
    further = {}
    for name, value in extra.items():
        number = math.nan if value is None else _number(value)
        if not isinstance(name, str) or not 0 < len(name) <= 100 or number is None:
            raise CovselError(
                f"Each extra value must be one number with a short name, and {name!r:.80} is "
                f"{value!r:.80}."
            )
        further[name] = number
    clipped = numbers.pop("clipped", 0) or 0
    if not 0 <= clipped < 2**31:
        raise CovselError(f"`clipped` counts rows, and cannot be {clipped}.")
    return Estimate(**numbers, clipped=int(clipped), extra=further, row_effects=row_effects)  # type: ignore[arg-type]


def _p_value_in(fields: Mapping[Any, Any]) -> Any:
    """What has one of R's names counts only if it can be one, since it may be meant otherwise."""
    if "p_value" in fields:
        return fields["p_value"]
    found = (_number(fields.get(name)) for name in _P_VALUES)
    return next((p for p in found if p is not None and 0 <= p <= 1), None)


def _row_effects(given: Any) -> Array | None:
    if given is None:
        return None
    try:  # R's names for the rows mean nothing
        effects = np.array(list(given.values()) if isinstance(given, Mapping) else given, float)
    except (TypeError, ValueError):
        raise CovselError(
            f"An estimator must return numbers as its `row_effects`, not {given!r:.80}."
        ) from None
    return effects.ravel() if effects.size == max(effects.shape, default=1) else effects


def _check_rows(effects: Array, sample: Sample) -> None:
    count = len((sample.covariates if sample.test is None else sample.test).values)
    if effects.shape != (count,):
        raise CovselError(
            f"An estimator must return `row_effects` for the {count:,} rows of "
            f"{'its sample' if sample.test is None else 'sample.test'}, and these are "
            f"{' by '.join(f'{size:,}' for size in effects.shape)}."
        )
    if bad := np.count_nonzero(~np.isfinite(effects)):
        raise CovselError(f"Of the {count:,} `row_effects`, {bad:,} are missing or infinite.")


def _is_plain(answer: Estimate) -> bool:
    """As the built-in estimators' answers mostly are, which then need no converting."""
    types = list(map(type, vars(answer).values()))
    simple = types == [float, float, int, float, float, dict, float, NoneType]
    return simple and not answer.extra and 0 <= answer.clipped < 2**31


def _fields(answer: Any) -> dict[Any, Any]:
    if isinstance(answer, Estimate):
        return dict(vars(answer))
    # A pandas Series has names too, and so may a tuple.
    named = answer._asdict() if hasattr(answer, "_asdict") else answer
    names = list(named.keys()) if hasattr(named, "keys") else []
    # Names that lack an estimate may still be those of a test, or of conditional effects alone.
    is_whole = "estimate" in names or (
        not {"row_effects", *_P_VALUES}.isdisjoint(names)
        and {"row_effects", "extra", "statistic", "df", *_P_VALUES}.issuperset(names)
    )
    if is_whole and not (isinstance(answer, tuple) and len(answer) == 2):
        return dict(named.items())
    if isinstance(answer, Mapping) or (names[1:] and not isinstance(answer, tuple)):
        return {}
    values = answer.tolist() if hasattr(answer, "tolist") else answer
    values = list(values) if isinstance(values, tuple | list) else [values]
    return dict(zip(_FIELDS, values, strict=False)) if len(values) <= 2 else {}


def _number(value: Any) -> float | None:
    if type(value) is float:  # as nearly always
        return value
    if getattr(value, "size", None) == 1 and hasattr(value, "item"):
        value = value.item()
    return float(value) if isinstance(value, Real) else None


def _check(found: Estimate) -> None:
    has_other = found.row_effects is not None or not math.isnan(found.p_value)
    if found.p_value < 0 or found.p_value > 1:
        raise CovselError(f"The p-value is {found.p_value:g}, and must lie between 0 and 1.")
    if not (math.isfinite(found.estimate) or (has_other and math.isnan(found.estimate))):
        raise CovselError(f"The estimate is {found.estimate}.")
    if found.se < 0 or found.se == math.inf:
        raise CovselError(f"The standard error is {found.se}.")
    if math.isnan(found.lower) != math.isnan(found.upper) or found.lower > found.upper:
        raise CovselError(
            f"The interval runs from {found.lower:g} to {found.upper:g}. It needs both limits, "
            "the lower one first."
        )
