"""The selectors that a study compares, and what they share with its estimators."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.core.methods import (
    BUILT_IN,
    Method,
    Role,
    SettingError,
    check_features,
    check_kinds,
    configure,
)
from covsel_dist.core.records import FEATURES
from covsel_dist.design.document import EstimatorTable, MethodTable, listed
from covsel_dist.design.grid import Factors, check_label, factors_in, matches
from covsel_dist.design.locations import LocatedError, at
from covsel_dist.design.scenario import Scenario
from covsel_dist.design.sources.source import HIDING
from covsel_dist.design.truth.target_sets import covariates_named
from covsel_dist.plugins.edits import is_plain, outline
from covsel_dist.plugins.function import UserFunction, takes_setting
from covsel_dist.plugins.loading import Loader
from covsel_dist.selection.algorithms import step_labels
from covsel_dist.store.schema import NO_SELECTION

ORACLE = "oracle"
_DOSE = "continuous_treatment"
_NAMES = "covariates"  # a built-in selector's setting that lists covariates
# Keys of the study, unless a user's function takes a setting of that name.
_SHARED_KEYS = {
    "selector": ("one_set", "ignore", "full_data"),
    "estimator": (
        *("scale", "ignore", "full_data", "target", "over", "treatment_set", "answers", "by"),
        *("horizon", "quantity"),
    ),
}


@dataclass(frozen=True, eq=False)
class Variants:
    """A method with the settings that the grid gives it in each scenario."""

    factors: Mapping[str, str] = field(default_factory=dict)  # by setting
    methods: Mapping[str, Method] = field(default_factory=dict)  # by scenario

    def describe(self, method: Method) -> tuple[dict[str, Any], UserFunction | None]:
        """All that a stored result depends on, as JSON, and the user's code if there is any.

        The factors' values are left out, since each scenario's id has them.
        """
        fixed = {key: x for key, x in method.settings.items() if key not in self.factors}
        description = {"use": method.name, "settings": outline(fixed)}
        description |= {"factors": dict(self.factors)} if self.factors else {}
        if method.built_in and is_plain(fixed):
            return description, None
        every = {key: [x.settings.get(key) for x in self.methods.values()] for key in self.factors}
        own = UserFunction(method.function, fixed | every)
        own.record |= {"built_in": True} if method.built_in else {}
        return description | {"code": own.record}, own


@dataclass(frozen=True, eq=False)
class StudyMethod:
    selector: Method | None  # None for the oracle, which is handed the target sets
    force: tuple[str, ...]
    when: Mapping[str, list[Any]]
    description: dict[str, Any]
    ignore: tuple[str, ...] = ()
    variants: Variants = field(default_factory=Variants)
    own: UserFunction | None = None  # if it runs any code of the user's

    @property
    def one_set(self) -> bool:
        return self.selector is not None and self.selector.record.one_set

    def forced(self, scenario: Scenario) -> tuple[str, ...]:
        return covariates_named(list(self.force), scenario.factors, scenario.source.names)

    def selector_for(self, scenario: Scenario) -> Method:
        """The selector with this scenario's settings, and any blocks of covariates written out."""
        assert self.selector is not None
        selector = self.variants.methods.get(scenario.id, self.selector)
        if not selector.built_in or _NAMES not in selector.settings:
            return selector
        names = covariates_named(selector.settings[_NAMES], scenario.factors, scenario.source.names)
        return replace(selector, settings={**selector.settings, _NAMES: list(names)})

    def check(self, scenario: Scenario) -> None:
        source = scenario.source
        self.forced(scenario)
        if self.selector is not None:
            selector = self.selector_for(scenario)
            check_scenario_features(selector, self.ignore, scenario)
            try:
                check_kinds(selector, dict(zip(source.names, source.kinds, strict=True)))
            except CovselError as error:
                raise CovselError(f"{error} Or limit it to other scenarios with `when`.") from None
        elif missing := set(step_labels(source.arms)) - scenario.target_sets.oracle.keys():
            raise CovselError(
                f"The oracle needs every target set. State {min(missing)} under [truth]."
            )


def make_method(
    label: str, table: MethodTable, loader: Loader, points: Mapping[str, Factors]
) -> StudyMethod:
    place = f"methods.{label:.60}"
    with at(place):
        if check_label(label) == NO_SELECTION:
            raise CovselError("'none' stands for the full set X, and is always there. Remove it.")
        selector, own, shared, variants = None, None, dict[str, Any](), Variants()
        description: dict[str, Any] = {"use": ORACLE, "settings": {}}
        if (table.use or label) != ORACLE:
            selector, shared, variants = configure_entry(
                "selector", label, table, loader, place, points
            )
            (description, own), one_set = variants.describe(selector), shared.get("one_set")
            if one_set is not None and (selector.built_in or not isinstance(one_set, bool)):
                raise LocatedError(
                    f"{place}.one_set", "It is true or false, and only for a function of your own."
                )
            if one_set:
                selector, description["one_set"] = replace(selector, one_set=True), True
                marked = {id: replace(x, one_set=True) for id, x in variants.methods.items()}
                variants = replace(variants, methods=marked)
        elif table.model_extra:
            raise CovselError("The oracle has no settings.")
    description |= {"force": sorted(table.force)} if table.force else {}
    description |= describe_ignored(ignore := ignored(shared, place))
    return StudyMethod(selector, tuple(table.force), table.when, description, ignore, variants, own)


def configure_entry(
    role: Role,
    label: str,
    table: MethodTable | EstimatorTable,
    loader: Loader,
    place: str,
    points: Mapping[str, Factors],
    claimed: Collection[str] = (),
) -> tuple[Method, dict[str, Any], Variants]:
    """The method, those of its role's shared keys that the study gives, and its variants.

    If a setting is a factor, the method is the first of its variants. A `claimed` key is the
    study's even if the function takes it too.
    """
    use = label if table.use is None else table.use
    if isinstance(use, str) and ":" in use:
        use = loader.load(use)
    elif isinstance(use, str) and use not in BUILT_IN[role]:
        known = [*BUILT_IN[role], *[ORACLE] * (role == "selector")]
        raise CovselError(
            f"There is no {role} '{use:.60}'. {suggest(use, known)} For a label of your own, add "
            f'use = "{known[0]}" or use = "my_file.py:my_function".'
        )
    settings, keys = dict(table.model_extra or {}), _SHARED_KEYS[role]
    shared = {key: settings.pop(key, None) for key in keys if not takes_setting(use, key)}
    shared = {key: value for key, value in shared.items() if value is not None}
    shared |= {key: settings[key] for key in claimed if key in settings}
    factors, bound, methods = factors_in(settings, points), {}, {}

    def bind(values: Mapping[str, Any]) -> Method:
        given = settings | dict(values)
        if isinstance(use, str) and isinstance(given.get(_NAMES), str | tuple):
            given[_NAMES] = listed(given[_NAMES])
        try:
            return configure(role, use, given)
        except SettingError as error:
            key, message = error.setting, str(error)
            hint = suggest(key, [*type(table).model_fields, *keys])
            if key not in given and any(key in point for point in points.values()):
                message += (
                    f' To give it the factor of that name, add {key} = {{ factor = "{key}" }}.'
                )
            elif key in given and key in ("benchmark", "label", "title"):
                message += " Labels and benchmarks go under [display]."
            elif "Did you mean" in hint and "Did you mean" not in message:
                message += f" {hint}"
            raise LocatedError(f"{place}.{key:.60}", message) from None

    if not factors:
        return bind({}), shared, Variants()
    used = {id: point for id, point in points.items() if matches(table.when, point)}
    # One that runs nowhere is still checked.
    for id, point in (used or points).items():
        for key in (key for key, name in factors.items() if name not in point):
            raise LocatedError(
                f"{place}.{key:.60}",
                f"The scenario {id} has no factor '{factors[key]}'. Give it one, or leave it out "
                "with `when`.",
            )
        values = {key: point[name] for key, name in factors.items()}
        if repr(values) not in bound:
            bound[repr(values)] = bind(values)
        methods[id] = bound[repr(values)]
    return next(iter(methods.values())), shared, Variants(factors, methods)


def ignored(shared: Mapping[str, Any], place: str) -> tuple[str, ...]:
    """The features that a method overlooks, and HIDING if it is shown the full table."""
    names = [str(name) for name in listed(shared.get("ignore", []))]
    known = [name for name in FEATURES if name != _DOSE]
    for name in (name for name in names if name not in known):
        raise LocatedError(f"{place}.ignore", f"'{name:.60}' is unknown. {suggest(name, known)}")
    if not isinstance(full_data := shared.get("full_data", False), bool):
        raise LocatedError(f"{place}.full_data", "This should be true or false.")
    return (*(name for name in known if name in names), *[HIDING] * full_data)


def describe_ignored(ignore: tuple[str, ...]) -> dict[str, Any]:
    found = {"ignore": [name for name in ignore if name != HIDING], "full_data": HIDING in ignore}
    return {key: value for key, value in found.items() if value}


def check_scenario_features(method: Method, ignore: tuple[str, ...], scenario: Scenario) -> None:
    unseen = ("missing", "missing_covariates", "censoring") if HIDING in ignore else ()
    features = [name for name in scenario.source.features if name not in unseen]
    if _DOSE in features and method.built_in and _DOSE not in method.record.honours:
        raise CovselError(
            f"The {method.role} '{method.name}' cannot allow for {FEATURES[_DOSE]}. Use a "
            "function of your own or, if T is meant to have levels, draw it with bernoulli()."
        )
    try:
        check_features(method, [name for name in features if name not in ignore])
    except CovselError as error:
        names = (x for x in FEATURES if x in ignore or x in features)
        lacking = ", ".join(
            f'"{x}"' for x in names if x in ignore or x not in method.record.honours
        )
        raise CovselError(f"{error} To run it regardless, give it ignore = [{lacking}].") from None
