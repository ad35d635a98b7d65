"""The built-in selectors and estimators by name, and any function bound to checked settings."""

import inspect
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal

from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.core.records import FEATURES, EstimatorRecord, SelectorRecord
from covsel_dist.core.rows import Kind

Role = Literal["selector", "estimator"]

# Each name is that of a function in its module, which is imported only when it is used.
BUILT_IN: dict[Role, dict[str, str]] = {
    "selector": {
        "auto": "selection.auto",
        "wide": "selection.auto",
        "kernel": "selection.kernel.selector",
        "sir": "selection.inverse_regression",
        "save": "selection.inverse_regression",
        "aic": "selection.aic",
        "lasso": "selection.lasso.selector",
        "mmpc": "selection.mmpc",
        "forest": "selection.forest",
        "oal": "selection.lasso.outcome_adaptive",
        "double_lasso": "selection.lasso.double",
        "fixed": "selection.fixed",
    },
    "estimator": {
        "bma": "estimation.bma",
        "blend": "estimation.blend.estimator",
        "aipw": "estimation.aipw",
        "match": "estimation.matching",
        "match_norm": "estimation.matching",
        "match_ps": "estimation.matching",
        "ipw": "estimation.weighting",
        "ipw_normalized": "estimation.weighting",
        "unadjusted": "estimation.unadjusted",
        "regression": "estimation.regression",
        "tmle": "estimation.tmle",
        "entropy": "estimation.entropy",
        "stratify": "estimation.stratify",
    },
}


@dataclass(frozen=True, eq=False)
class Method:
    """A selector or an estimator with its settings. Only those that are not defaults are held."""

    name: str
    function: Callable[..., Any]
    settings: Mapping[str, Any]
    built_in: bool
    role: Role
    one_set: bool = False  # declared for a user's selector

    def __call__(self, question: Any) -> Any:
        return self.function(question, **self.settings)

    @property
    def record(self) -> Any:
        """A `SelectorRecord` or an `EstimatorRecord`."""
        if self.role == "estimator":
            return EstimatorRecord.of(self.function) or EstimatorRecord(title=self.name)
        return selector_record(self.function, self.one_set)

    @property
    def all_settings(self) -> dict[str, Any]:
        """With the defaults, for a built-in method."""
        parameters = inspect.signature(self.function).parameters if self.built_in else {}
        return {name: p.default for name, p in list(parameters.items())[1:]} | dict(self.settings)


def selector_record(selector: object, one_set: bool = False) -> SelectorRecord:
    """Of a function or a `Method`."""
    if isinstance(selector, Method):
        return selector.record
    return SelectorRecord.of(selector) or SelectorRecord(
        one_set=one_set, deterministic=getattr(selector, "deterministic", False) is True
    )


class SettingError(CovselError):
    """A setting that the method lacks, or a value that it cannot take."""

    def __init__(self, setting: str, message: str) -> None:
        super().__init__(message)
        self.setting = setting


def configure(
    role: Role,
    use: str | Callable[..., Any],
    settings: Mapping[str, Any] | None = None,
    one_set: bool = False,
) -> Method:
    """Bind a built-in name, or a user's function, to its settings."""
    if isinstance(use, str):
        if use not in BUILT_IN[role]:
            raise CovselError(f"There is no {role} '{use}'. {suggest(use, BUILT_IN[role])}")
        name, function = use, _built_in(role, use)
    elif callable(use):
        name, function = getattr(use, "__name__", type(use).__name__), use
    else:
        raise CovselError(f"The {role} must be a name or a function, not {use!r:.80}.")
    built_in = isinstance(use, str)
    settings = checked_settings(name, function, settings, built_in)
    return Method(name, function, settings, built_in, role, one_set)


def signature(function: Callable[..., Any], typed: bool = False) -> inspect.Signature:
    """Unless it is `typed`, its annotations may name what is imported only for a type checker."""
    if typed or sys.version_info < (3, 14):
        return inspect.signature(function, eval_str=typed)
    unevaluated = import_module("annotationlib").Format.FORWARDREF
    return inspect.signature(function, annotation_format=unevaluated)


def checked_settings(
    name: str, function: Callable[..., Any], settings: Mapping[str, Any] | None, typed: bool
) -> dict[str, Any]:
    """The settings that differ from the function's defaults; `typed` enforces its annotations."""
    settings = dict(settings or {})
    try:
        parameters = list(signature(function, typed).parameters.values())
    except ValueError:  # a compiled function need not have a signature
        return settings
    if not parameters or parameters[0].kind > inspect.Parameter.VAR_POSITIONAL:
        raise CovselError(f"The function '{name}' must take one argument before its settings.")
    named = {
        p.name: p for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }
    open_ended = any(p.kind == p.VAR_KEYWORD for p in parameters)
    for key, value in list(settings.items()):
        if key not in named:
            if not open_ended:
                raise SettingError(key, f"'{name}' has no setting '{key}'. {suggest(key, named)}")
        elif typed:
            settings[key] = value = _validated(name, named[key], value)
            if isinstance(value, str | int | float | None) and value == named[key].default:
                del settings[key]
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in settings:
            raise SettingError(key, f"'{name}' needs the setting '{key}'.")
    return settings


def check_kinds(method: Method, kinds: Mapping[str, Kind]) -> None:
    """Refuse, before any work, covariates that the selector cannot take."""
    taken = method.record.kinds
    if refused := [name for name, kind in kinds.items() if kind not in taken]:
        verb = "is" if len(refused) == 1 else "are"
        what = "categorical" if "continuous" in taken else "continuous"
        able = _able("selector", lambda record: set(kinds.values()) <= set(record.kinds))
        raise CovselError(
            f"The selector '{method.name}' takes {' and '.join(taken)} covariates only, and "
            f"{listing(refused, 6)} {verb} {what}. These take them: {able}."
        )


def gives(record: EstimatorRecord, estimand: str, scale: str) -> bool:
    return (record.estimands is None or estimand in record.estimands) and (
        record.scales is None or scale in record.scales
    )


def check_effect(method: Method, estimand: str, scale: str) -> None:
    """Refuse, before any work, an estimand or a scale that the estimator does not give."""
    record = method.record
    for what, name, known in (
        ("estimand", estimand, record.estimands),
        ("scale", scale, record.scales),
    ):
        if known is not None and name not in known:
            able = _able("estimator", lambda other: gives(other, estimand, scale))
            raise CovselError(
                f"The estimator '{method.name}' does not give the {what} '{name}', only "
                f"{listing(known)}. These give it: {able}."
            )


def check_two_sets(method: Method) -> None:
    """Refuse a set for the treatment's model, if a built-in estimator would not use it."""
    if method.built_in and not method.record.two_sets:
        able = _able("estimator", lambda record: record.two_sets)
        raise CovselError(
            f"The estimator '{method.name}' does not take two sets. These do: {able}."
        )


def check_features(method: Method, features: Collection[str]) -> None:
    """Refuse a built-in method that would ignore clusters, survey weights or missing outcomes."""
    if method.built_in and (lacking := [f for f in features if f not in method.record.honours]):
        able = _able(method.role, lambda record: set(features) <= set(record.honours))
        raise CovselError(
            f"The {method.role} '{method.name}' cannot allow for "
            f"{' or '.join(FEATURES[feature] for feature in lacking)}. These can: {able}."
        )


def _built_in(role: Role, name: str) -> Callable[..., Any]:
    return getattr(import_module(f"covsel_dist.{BUILT_IN[role][name]}"), name)


def _able(role: Role, can: Callable[[Any], bool]) -> str:
    """The built-in methods whose records pass."""
    methods = (Method(name, _built_in(role, name), {}, True, role) for name in BUILT_IN[role])
    return listing((method.name for method in methods if can(method.record)), 20)


def _validated(name: str, parameter: inspect.Parameter, value: Any) -> Any:
    from pydantic import ConfigDict, TypeAdapter, ValidationError

    config = ConfigDict(strict=True, arbitrary_types_allowed=True, allow_inf_nan=False)
    if type(value).__module__ == "numpy" and value.ndim == 0:
        value = value.item()
    try:
        return TypeAdapter(parameter.annotation, config=config).validate_python(value)
    except SettingError as error:  # from a check that several methods share
        setting = f"'{parameter.name}'"
        raise SettingError(
            error.setting, str(error).replace(setting, f"{setting} of '{name}'", 1)
        ) from None
    except ValidationError as error:
        wanted = " or ".join(e["msg"].removeprefix("Input should be ") for e in error.errors())
        raise SettingError(
            parameter.name,
            f"The setting '{parameter.name}' of '{name}' must be {wanted}, not {value!r:.80}.",
        ) from None
