"""The grid of factors: its points, their ids, and which of them a `when` picks."""

import itertools
import math
import re
from collections.abc import Mapping
from typing import Any

from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.design.document import Document, validate
from covsel_dist.design.equations.expression import NAME, is_reserved
from covsel_dist.design.locations import LocatedError, at
from covsel_dist.store.schema import TAKEN_NAMES

MOST_SCENARIOS = 2_000
MOST_ROWS = 10_000_000
_FIELD = re.compile(rf"\{{({NAME})\}}")

Factors = dict[str, Any]


def grid_points(document: Document) -> dict[str, Factors]:
    """The factors of each scenario, by id. Each [[grid]] is a full factorial."""
    grids = [dict(grid) for grid in document.grid or [{}]]
    for grid in grids:
        for name in grid:
            with at(f"grid.{name:.60}"):
                _check_name(name)
        if (sizes := grid.pop("n", document.n)) is None:  # ready tables have their own
            continue
        grid["n"] = [int(n) if isinstance(n, float) and n % 1 == 0 else n for n in sizes]
        for n in grid["n"]:
            if type(n) is not int or not 4 <= n <= MOST_ROWS:
                raise LocatedError(
                    "n", f"It must be a whole number from 4 to {MOST_ROWS:,}, not {n!r:.60}."
                )
    names = {name for grid in grids for name in grid}
    if len({name.casefold() for name in names}) < len(names):  # each is a folder in the store
        raise LocatedError("grid", "Two factors have names that differ only in letter case.")
    count = sum(math.prod(map(len, grid.values())) for grid in grids)
    if count > MOST_SCENARIOS:
        raise LocatedError("grid", f"It has more than {MOST_SCENARIOS:,} scenarios, the limit.")
    points: dict[str, Factors] = {}
    for grid in grids:
        for values in itertools.product(*grid.values()):
            factors = dict(zip(grid, values, strict=True))
            with at("grid" if document.id is None else "id"):
                label = check_label(scenario_id(factors, document.id))
                if points.setdefault(label, factors) != factors:
                    raise CovselError(
                        f"Two scenarios have the id '{label}'. Set id to a pattern that tells "
                        'them apart, such as "{outcome}-{n}".'
                    )
    return points


def scenario_ids(content: Mapping[str, Any]) -> list[str]:
    """The ids in a study's content, whatever else it may lack."""
    keys = {key: content[key] for key in ("grid", "n", "id") if key in content}
    return list(grid_points(validate(keys, {"seed": 0, "replicates": 1})))


def matches(when: Mapping[str, list[Any]], factors: Factors) -> bool:
    return all(name in factors and factors[name] in values for name, values in when.items())


def check_when(when: Mapping[str, list[Any]], points: Mapping[str, Factors]) -> None:
    """Refuse a misspelt factor or value, which would silently match nothing."""
    for name, values in when.items():
        known = [factors[name] for factors in points.values() if name in factors]
        if not known:
            names = {name for factors in points.values() for name in factors}
            raise CovselError(
                f"The grid has no factor '{name:.60}'. {suggest(name, sorted(names))}"
            )
        for value in values:
            if value not in known and _is_slip(value, known):
                choices = listing(map(repr, dict.fromkeys(known)))
                raise CovselError(f"The factor '{name}' is never {value!r:.60}. It is: {choices}.")


def check_ids(document: Document, points: Mapping[str, Factors]) -> None:
    """Refuse ids without a factor that a setting uses, lest a store mix two of its values."""
    if document.id is None:
        return
    for table in (
        *document.methods.values(),
        *document.estimators.values(),
        *document.targets.values(),
    ):
        for key, name in factors_in(table.model_extra or {}, points).items():
            # A store has n in each scenario's design.
            if name != "n" and name not in _FIELD.findall(document.id):
                raise LocatedError(
                    "id", f"It must hold {{{name}}}, because the setting '{key}' is that factor."
                )


def factors_in(settings: Mapping[str, Any], points: Mapping[str, Factors]) -> dict[str, str]:
    """The factor of each setting that is written as `setting = { factor = "name" }`.

    If the grid has no such factor, it is an ordinary setting that happens to be a table.
    """
    names = {name for factors in points.values() for name in factors}
    return {key: name for key, value in settings.items() if (name := factor_named(value)) in names}


def factor_named(setting: Any) -> str:
    """The name in `{ factor = "name" }`, or "" for any other value of a setting."""
    named = isinstance(setting, Mapping) and list(setting) == ["factor"]
    return setting["factor"] if named and isinstance(setting["factor"], str) else ""


def check_label(label: str) -> str:
    if not 0 < len(label) <= 200 or not label.isprintable():
        raise CovselError(f"A label must be 1 to 200 printable characters, not {label!r:.60}.")
    return label


def _is_slip(value: Any, known: list[Any]) -> bool:
    """A number may have been taken off the grid for now. Unknown text is taken as misspelt."""
    return isinstance(value, str) or all(isinstance(other, str) for other in known)


def _check_name(name: str) -> None:
    if not re.fullmatch(NAME, name) or len(name) > 60:
        raise CovselError("A factor's name is up to 60 letters, digits and underscores.")
    if name.casefold() in TAKEN_NAMES or is_reserved(name):
        raise CovselError(f"The results use the name '{name}' already. Choose another.")


def filled_in(pattern: str, factors: Mapping[str, Any]) -> str:
    """The text with each {factor} replaced by its value."""
    return _FIELD.sub(lambda m: _shown(factors[m[1]]) if m[1] in factors else m[0], pattern)


def scenario_id(factors: Factors, pattern: str | None = None) -> str:
    """By the study's own pattern, or else the usual one."""
    if pattern is not None:
        for name in (name for name in _FIELD.findall(pattern) if name not in factors):
            raise CovselError(f"A scenario has no factor '{name}'. {suggest(name, factors)}")
        return filled_in(pattern, factors)
    # Alphabetical, so that reordering the file changes no id.
    others = [(name, factors[name]) for name in sorted(factors.keys() - {"n"})]
    parts = [v if isinstance(v, str) else f"{name}={_shown(v)}" for name, v in others]
    if "n" in factors:
        parts.append(str(factors["n"]) if parts else f"n={factors['n']}")
    return "-".join(parts) if parts else "tables"


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value).lower() if isinstance(value, bool) else str(value)
