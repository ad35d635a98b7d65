"""A study's [display]: its labels and benchmarks, on which no stored result depends."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from covsel_dist.core.errors import suggest
from covsel_dist.design.document import validate
from covsel_dist.store.schema import NO_SELECTION


def checked(display: Any) -> dict[str, Any]:
    """The table as a store keeps it."""
    return validate({"seed": 0, "display": display}, {}).display.model_dump(exclude_defaults=True)


def beginnings(estimator: str) -> list[str]:
    """The names that stand for an estimator's label, from the shortest.

    >>> beginnings("glm:tmle:att")
    ['glm', 'glm:tmle', 'glm:tmle:att']
    """
    parts = estimator.split(":")
    return [":".join(parts[: k + 1]) for k in range(len(parts))]


def is_level(typed: str, value: Any) -> bool:
    """Whether a key, which TOML makes text, is this level of a factor."""
    if isinstance(value, str | bool):
        return typed == (value if isinstance(value, str) else str(value).lower())
    try:
        return float(typed) == value
    except ValueError:
        return False


def strays(
    display: Mapping[str, Any],
    methods: Iterable[str],
    estimators: Collection[str],
    scenarios: Collection[Mapping[str, Any]] = (),
    **others: Collection[str],
) -> Iterator[str]:
    """A warning for each name that stands for nothing. `scenarios` are the factors of each."""
    methods = [NO_SELECTION, *methods]
    stems = [name for label in estimators for name in beginnings(label)]
    parts = [part for label in estimators for part in label.split(":")]
    known = {"benchmarks": methods + stems, "methods": methods, "estimators": stems + parts}
    if factors := [name for own in scenarios for name in own]:
        known |= {"factors": factors, "levels": factors}
    for key, names in (known | others).items():
        for name in (name for name in display.get(key, ()) if name not in names):
            yield f"display.{key}: The study has no '{name:.60}'. {suggest(name, names)}"
    for name, labelled in display.get("levels", {}).items():
        values = [own[name] for own in scenarios if name in own]
        for typed in (x for x in labelled if values and not any(is_level(x, v) for v in values)):
            hint = suggest(typed, map(str, values))
            yield f"display.levels.{name}: That factor is never '{typed:.60}'. {hint}"
