"""The user's own measures: functions that score each estimate, or each selected set."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.core.methods import SettingError, checked_settings, signature
from covsel_dist.design.document import MeasureTable
from covsel_dist.design.estimators import StudyEstimator
from covsel_dist.design.grid import Factors, factors_in, matches
from covsel_dist.design.locations import LocatedError, at
from covsel_dist.design.scenario import Scenario
from covsel_dist.plugins.edits import outline
from covsel_dist.plugins.function import UserFunction
from covsel_dist.plugins.loading import Loader
from covsel_dist.selection.algorithms import EVERY_ADJUSTMENT_SET, set_labels
from covsel_dist.store.schema import NO_SELECTION

# What a function is given besides, if it has an argument of that name.
ARGUMENTS = {
    "estimate": ("truth", "label", "contrast", "selected", "test", "true_row_effects"),
    "set": ("truth", "label"),
}


@dataclass(frozen=True, eq=False)
class StudyMeasure:
    """One `[measures.NAME]`.

    Attributes
    ----------
    takes_table : whether its second argument is the complete table
    arguments : those of `ARGUMENTS` that it takes
    factors : by setting, the grid factor that gives it
    """

    own: UserFunction
    table: MeasureTable
    takes_table: bool
    arguments: tuple[str, ...]
    factors: Mapping[str, str]
    description: dict[str, Any]

    def judges(
        self, scenario: Scenario, method: str, label: str, estimator: Collection[str] = ()
    ) -> bool:
        """`estimator` has the label of an answer and of its entry, and is empty for a set."""
        table = self.table
        return (
            (table.of == "estimate") == bool(estimator)
            and matches(table.when, scenario.factors)
            and (table.methods is None or method in table.methods)
            and (table.sets is None or label in table.sets)
            and (table.estimators is None or any(x in table.estimators for x in estimator))
        )

    def function_for(self, scenario: Scenario) -> UserFunction:
        given = {key: scenario.factors[name] for key, name in self.factors.items()}
        return self.own.with_settings((self.table.model_extra or {}) | given)


def make_measure(
    name: str,
    table: MeasureTable,
    loader: Loader,
    methods: Collection[str],
    estimators: Mapping[str, StudyEstimator],
    arms: int,
    points: Mapping[str, Factors],
) -> StudyMeasure:
    """`methods`, `estimators` and `points` are all those of the study."""
    place, settings = f"measures.{name:.60}", dict(table.model_extra or {})
    entries = list(dict.fromkeys([*(x.entry for x in estimators.values()), *estimators]))
    with at(place):
        if not re.fullmatch(r"[^\W\d_][\w.-]{0,59}", name):
            raise CovselError("A measure's name is a letter and up to 59 letters, digits or _ . -")
        taken = {NO_SELECTION, *methods, *entries, *points}.union(*points.values())
        if name in taken:
            raise CovselError(
                "A method, an estimator, a scenario or a factor has this name. Choose another."
            )
        use = loader.load(table.use) if isinstance(table.use, str) else table.use
        if not callable(use):
            raise CovselError('Name its function, as in use = "my_file.py:my_function".')
        if not (estimators if table.of == "estimate" else methods):
            other = "set" if table.of == "estimate" else "estimate"
            raise CovselError(f'The study has no {table.of} to judge. Is it of = "{other}"?')
    of_sets = table.of == "set"
    sets = dict.fromkeys([*set_labels(arms) * of_sets, *EVERY_ADJUSTMENT_SET])
    for key, names, known in (
        ("estimators", table.estimators, entries * (not of_sets)),
        ("methods", table.methods, [*[NO_SELECTION] * (not of_sets), *methods]),
        ("sets", table.sets, [label for label in sets if not (of_sets and label == "X")]),
    ):
        for unknown in (x for x in names or () if x not in known):
            hint = suggest(unknown, known) if known else "A measure of sets takes no estimators."
            raise LocatedError(f"{place}.{key}", f"'{unknown:.60}' is not judged here. {hint}")
    factors = factors_in(settings, points)
    for key, factor in factors.items():
        for id in (id for id, x in points.items() if factor not in x and matches(table.when, x)):
            raise LocatedError(f"{place}.{key}", f"The scenario {id} has no factor '{factor}'.")
    with at(place):
        takes_table, arguments = _arguments(use, table, settings, place)
        own = UserFunction(use, settings)
    fixed = {key: value for key, value in settings.items() if key not in factors}
    description = {"use": own.name, "of": table.of, "settings": outline(fixed), "code": own.record}
    description |= {"factors": factors} if factors else {}
    # These may change without an edit.
    description["shown"] = {
        "best": table.best,
        "title": table.title,
        "definition": table.definition or f"the mean of what {own.name} gives for each {table.of}",
        "headline": table.best is not None and table.headline is not False,
    }
    if table.headline and table.best is None:
        raise LocatedError(f"{place}.headline", 'It takes a direction, such as best = "lowest".')
    return StudyMeasure(own, table, takes_table, arguments, factors, description)


def _arguments(
    use: Callable[..., Any], table: MeasureTable, settings: Mapping[str, Any], place: str
) -> tuple[bool, tuple[str, ...]]:
    """Whether the function takes the table, and what else it asks for by name."""
    try:
        parameters = list(signature(use).parameters.values())[1:]
    except ValueError:  # a compiled function need not have a signature
        return True, ()
    offered = [name for name in ARGUMENTS[table.of] if name not in settings]
    arguments = tuple(p.name for p in parameters if p.name in offered)
    # An R function's arguments are all described as keywords.
    is_in_r = hasattr(use, "named_arguments")
    second = [
        p.name
        for p in parameters[:1]
        if p.name not in (*arguments, *settings)
        and p.kind <= (inspect.Parameter.KEYWORD_ONLY if is_in_r else p.VAR_POSITIONAL)
    ]
    named = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    supplied = dict.fromkeys(name for name in (*second, *arguments) if name in named)
    try:
        checked_settings(getattr(use, "__name__", "it"), use, {**settings, **supplied}, typed=False)
    except SettingError as error:
        hint = suggest(error.setting, [*MeasureTable.model_fields, *ARGUMENTS[table.of]])
        message = f"{error} {hint}" if "Did you mean" in hint else str(error)
        raise LocatedError(f"{place}.{error.setting:.60}", message) from None
    return bool(second), arguments
