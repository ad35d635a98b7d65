"""Warnings of a study that is legal, but has parts that do nothing or that spoil its comparison."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from covsel_dist.core.effects import ESTIMANDS
from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.core.methods import Method, signature
from covsel_dist.design.builder import ScenarioBuilder
from covsel_dist.design.contents import Study
from covsel_dist.design.display import strays
from covsel_dist.design.estimators import StudyEstimator
from covsel_dist.design.grid import Factors, factor_named, factors_in, matches
from covsel_dist.design.scenario import Scenario

_FEWEST_EXPECTED = 3  # rows in an arm; one table in twenty then has none


def pitfalls_in_study(
    study: Study, builder: ScenarioBuilder, points: Mapping[str, Factors]
) -> Iterator[str]:
    """Every warning about the study's design, grid and methods."""
    scenarios, file = list(study.scenarios.values()), study.file.name
    yield from _confounding(scenarios)
    for warning, labels in builder.warnings.items():
        some = f" (In {_some(labels)}.)" * (len(labels) < len(scenarios))
        yield f"{file}: {warning}{some}"
    if few := [s.id for s in scenarios if s.n * min(s.source.trial_shares) < _FEWEST_EXPECTED]:
        yield (
            f"In {_some(few)}, fewer than {_FEWEST_EXPECTED} rows are expected at some treatment "
            "level, so many tables will have none. Raise n, or that level's share."
        )
    whole = len(scenarios) == len(points)
    if whole:
        unused: dict[str, list[str]] = {}  # by place, so that a block has one warning
        for name, place in builder.defined.items():
            if name not in builder.used:
                unused.setdefault(place, []).append(f"'{name}'")
        for place, names in unused.items():
            yield f"{file}: {place}: No equation uses {listing(names, 4)}. Is it misspelt?"
    yield from _idle_factors(study, builder, points)
    yield from (f"{file}: {warning}" for warning in _factors_not_passed(study, builder, points))
    for place, when in study.document.conditions().items():
        if not any(matches(when, factors) for factors in points.values()):
            yield f"{file}: {place}: No scenario has these values, so it is never used."
    yield from (f"{file}: {warning}" for warning in _estimators(study))
    display = study.document.display.model_dump()
    for warning in strays(display, study.methods, study.estimators, points.values()):
        yield f"{file}: {warning}"


def _confounding(scenarios: list[Scenario]) -> Iterator[str]:
    """Warnings where the full set of covariates is not known to give unconfoundedness."""
    verdicts = {
        s.id: s.target_sets.unconfounded("X", s.source.names)
        for s in scenarios
        if s.target_sets.can_judge
    }
    if confounded := [label for label, verdict in verdicts.items() if verdict is False]:
        yield (
            f"In {_some(confounded)}, the full set of covariates does not give "
            "unconfoundedness. The algorithms assume that it does, so their targets may not either."
            + " That includes censoring which is independent of the event, given the covariates."
            * any("censoring" in s.source.features for s in scenarios if s.id in confounded)
        )
    if unknown := [label for label, verdict in verdicts.items() if verdict is None]:
        yield (
            f"In {_some(unknown)}, it is unknown whether the full set of covariates gives "
            "unconfoundedness, as that depends on what they reveal of hidden variables. State "
            'which sets do under [truth], as in unconfounded = "X1 and (X2 or X3)".'
        )


def doubtful_truths(study: Study) -> Iterator[str]:
    """Warnings if an estimator is judged against what it does not estimate."""
    for label, given in study.estimators.items():
        if given.estimator.built_in and given.question.target.record.comparison is None:
            scenarios = filter(given.applies, study.scenarios.values())
            if other := [s.id for s in scenarios if _aims_elsewhere(given, s)]:
                yield (
                    f"{label} estimates the {given.question.comparison.key}, which in "
                    f"{_some(other)} is not the value of its target. The gap will count as bias."
                )
    varying = [
        s.id
        for s in study.scenarios.values()
        if any(e.applies(s) and e.effect_spread(s) for e in study.estimators.values())
    ]
    if varying:
        yield (
            f"In {_some(varying)}, the effect differs between tables. Estimates are judged against "
            "its mean over all tables, so even right intervals will cover too seldom. To judge "
            'each by its own table, give the estimators over = "table".'
        )


def _aims_elsewhere(given: StudyEstimator, scenario: Scenario) -> bool:
    try:
        own, target = (
            scenario.effect_of(given.question.comparison_in(scenario)),
            given.true_effect(scenario),
        )
    except CovselError:  # it cannot be worked out, which may be why the study has a target
        return False
    return abs(own.value - target.value) > 5 * (own.se + target.se) + 1e-3 * abs(own.value)


def _configured(study: Study) -> Iterator[tuple[str, Method, Mapping[str, Any]]]:
    """The place of each selector and estimator, with the settings that are written there."""
    for label, table in study.document.methods.items():
        if selector := study.methods[label].selector:
            yield f"methods.{label}", selector, table.model_extra or {}
    for label, given in _first_answers(study).items():
        yield f"estimators.{label}", given.estimator, given.table.model_extra or {}


def _first_answers(study: Study) -> dict[str, StudyEstimator]:
    """One for each of the study's tables of estimators."""
    found: dict[str, StudyEstimator] = {}
    for given in study.estimators.values():
        found.setdefault(given.entry, given)
    return found


def _factors_not_passed(
    study: Study, builder: ScenarioBuilder, points: Mapping[str, Factors]
) -> Iterator[str]:
    """Warnings of a setting that seems meant to be a factor, and is not."""
    names = {name for factors in points.values() for name in factors}
    for place, method, settings in _configured(study):
        for key, name in ((key, factor_named(value)) for key, value in settings.items()):
            if name and name not in names:
                yield (
                    f"{place}.{key}: The grid has no factor '{name:.60}', so the setting is this "
                    f"table itself. {suggest(name, sorted(names))}"
                )
        try:
            arguments = list(signature(method.function).parameters)[1:]
        except ValueError:  # a compiled function need not have a signature
            continue
        # A design's alpha is seldom meant for a built-in method's alpha.
        others = builder.used | _passed(study, points) if method.built_in else set()
        for name in sorted(names.intersection(arguments) - {"n", *settings, *others}):
            yield (
                f"{place}: Its setting '{name}' keeps its default, although a factor has that "
                f'name. To vary it, add {name} = {{ factor = "{name}" }}; or else give it a value.'
            )


def _passed(study: Study, points: Mapping[str, Factors]) -> set[str]:
    """The factors that are some method's setting."""
    return {x for *_, settings in _configured(study) for x in factors_in(settings, points).values()}


def _idle_factors(
    study: Study, builder: ScenarioBuilder, points: Mapping[str, Factors]
) -> Iterator[str]:
    """Warnings of a factor that changes nothing, and of two scenarios that are alike."""
    scenarios, idle = list(study.scenarios.values()), []
    whole, passed = len(scenarios) == len(points), _passed(study, points)
    written = repr(study.document.model_dump(exclude={"grid", "id", "title", "aims", "display"}))
    for name in sorted({name for s in scenarios for name in s.factors} - {"n", *passed}):
        groups: dict[str, list[Scenario]] = {}
        for s in (s for s in scenarios if name in s.factors):
            groups.setdefault(repr(sorted((s.factors | {name: 0}).items())), []).append(s)
        if compared := [group for group in groups.values() if len(group) > 1]:
            idle += [name] * all(len({s.behaviour for s in group}) == 1 for group in compared)
        elif whole and name not in builder.used and not re.search(rf"\b{name}\b", written):
            # Text may be there only to name its scenarios.
            idle += [name] * all(not isinstance(g[0].factors[name], str) for g in groups.values())
    first: dict[str, Scenario] = {}
    keys = (repr((s.description, [s.factors.get(x) for x in sorted(passed)])) for s in scenarios)
    twins = [(first.setdefault(key, s), s) for key, s in zip(keys, scenarios, strict=True)]
    same = [
        f"The scenarios {twin.id} and {s.id} have the same design and data."
        for twin, s in twins
        if twin is not s
    ]
    if idle:
        quoted = listing(f"'{name}'" for name in idle)
        same[:1] = [" ".join([f"{study.file.name}: grid: {quoted} changes nothing.", *same[:1]])]
    yield from same[:1]


def _estimators(study: Study) -> Iterator[str]:
    """Warnings of an estimator that runs on no set, or whose label names another estimand."""
    cells = (cell for s in study.scenarios.values() for cell in study.cells(s))
    run = {study.estimators[label].entry for _, _, label in cells}
    aimed_at = {given.question.whole.name for given in study.estimators.values()}
    for name in study.document.targets:
        if name not in aimed_at and len(study.scenarios) == study.grid_size:
            yield f'targets.{name}: No estimator has target = "{name}".'
    for label, estimator in _first_answers(study).items():
        table, place = estimator.table, f"estimators.{label}"
        if label not in run and any(map(estimator.applies, study.scenarios.values())):
            sets = {s for m in table.methods or study.methods for s in study.adjustment_sets(m)}
            if len(study.scenarios) == study.grid_size:
                yield (
                    f"{place}: It is run on no set. Its methods give these, where they run: "
                    f"{listing(sorted(sets)) or 'none'}."
                )
        words = set(re.split(r"[\W_]+", label.lower()))
        is_stated = table.model_fields_set & {"estimand", "target"}
        if not is_stated and (estimand := estimator.question.comparison.estimand) not in words:
            for name in sorted(words & ESTIMANDS.keys()):
                yield (
                    f"{place}: Its label says {name}, but it is asked for the "
                    f'{estimand}. Add estimand = "{name}".'
                )
        yield from (f"{place}: {warning}" for warning in estimator.warnings)


def _some(labels: list[str]) -> str:
    return labels[0] + f" and {len(labels) - 1} more" * (len(labels) > 1)
