"""The built-in selectors and estimators by name, and any function bound to checked settings."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal

from covsel_dist._covariates import Kind
from covsel_dist._errors import CovselError, listing, suggest

Role = Literal["selector", "estimator"]

# Each name is that of a function in its module, which is imported only when it is used.
BUILT_IN: dict[Role, dict[str, str]] = {
    "selector": {
        "auto": "selection.auto",
        "wide": "selection.wide",
        "kernel": "selection.kernel.selector",
        "sir": "selection.inverse_regression",
        "save": "selection.inverse_regression",
        "aic": "selection.aic",
        "lasso": "selection.lasso.selector",
    },
    "estimator": {
        "aipw": "estimation.aipw",
        "match": "estimation.matching",
        "match_norm": "estimation.matching",
        "match_ps": "estimation.matching",
        "ipw": "estimation.weighting",
        "ipw_normalized": "estimation.weighting",
    },
}
_CONTINUOUS_ONLY = ("sir", "save")


@dataclass(frozen=True, eq=False)
class Method:
    """A selector or an estimator with its settings. Only those that are not defaults are held."""

    name: str
    function: Callable[..., Any]
    settings: Mapping[str, Any]
    built_in: bool

    def __call__(self, question: Any) -> Any:
        return self.function(question, **self.settings)

    @property
    def deterministic(self) -> bool:
        return getattr(self.function, "deterministic", False)


class SettingError(CovselError):
    """A setting that the method lacks, or a value that it cannot take."""

    def __init__(self, setting: str, message: str) -> None:
        super().__init__(message)
        self.setting = setting


def configure(
    role: Role, use: str | Callable[..., Any], settings: Mapping[str, Any] | None = None
) -> Method:
    """Bind a built-in name, or a user's function, to its settings."""
    if isinstance(use, str):
        if use not in BUILT_IN[role]:
            raise CovselError(f"There is no {role} '{use}'. {suggest(use, BUILT_IN[role])}")
        name, function = use, getattr(import_module(f"covsel_dist.{BUILT_IN[role][use]}"), use)
    elif callable(use):
        name, function = getattr(use, "__name__", type(use).__name__), use
    else:
        raise CovselError(f"The {role} must be a name or a function, not {use!r:.80}.")
    built_in = isinstance(use, str)
    return Method(name, function, checked_settings(name, function, settings, built_in), built_in)


def checked_settings(
    name: str, function: Callable[..., Any], settings: Mapping[str, Any] | None, typed: bool
) -> dict[str, Any]:
    """The settings that differ from the function's defaults; `typed` enforces its annotations."""
    settings = dict(settings or {})
    try:
        parameters = list(inspect.signature(function, eval_str=typed).parameters.values())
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
    categorical = [name for name, kind in kinds.items() if kind != "continuous"]
    if method.built_in and method.name in _CONTINUOUS_ONLY and categorical:
        verb = "is" if len(categorical) == 1 else "are"
        raise CovselError(
            f"The selector '{method.name}' takes continuous covariates only, and "
            f"{listing(categorical, 6)} {verb} categorical. 'auto', 'kernel', 'aic' and 'lasso' "
            "take any mix."
        )


def _validated(name: str, parameter: inspect.Parameter, value: Any) -> Any:
    from pydantic import ConfigDict, TypeAdapter, ValidationError

    config = ConfigDict(strict=True, arbitrary_types_allowed=True, allow_inf_nan=False)
    if type(value).__module__ == "numpy" and value.ndim == 0:
        value = value.item()
    try:
        return TypeAdapter(parameter.annotation, config=config).validate_python(value)
    except ValidationError as error:
        wanted = " or ".join(e["msg"].removeprefix("Input should be ") for e in error.errors())
        raise SettingError(
            parameter.name,
            f"The setting '{parameter.name}' of '{name}' must be {wanted}, not {value!r:.80}.",
        ) from None
