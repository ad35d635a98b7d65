"""The estimators that a study compares. Each answer of one has a label of its own."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from covsel_dist.core.effects import (
    DEFAULT_SCALE,
    ESTIMANDS,
    QUANTITIES,
    SCALES,
    Comparison,
    Contrast,
)
from covsel_dist.core.errors import CovselError, listing, suggest
from covsel_dist.core.methods import Method, check_effect, check_features, check_two_sets
from covsel_dist.core.targets import SINGLE
from covsel_dist.design.document import EstimatorTable, listed
from covsel_dist.design.grid import Factors, check_label, matches
from covsel_dist.design.horizons import HORIZON_KEYS, at_horizons
from covsel_dist.design.locations import LocatedError, at
from covsel_dist.design.methods import (
    Variants,
    check_scenario_features,
    configure_entry,
    describe_ignored,
    ignored,
)
from covsel_dist.design.scenario import Scenario
from covsel_dist.design.sources.source import HIDING
from covsel_dist.design.subgroups import Subgroup, SubgroupTarget, subgroups_of
from covsel_dist.design.targets import POPULATION, TABLE, EffectTarget, FunctionTarget, Question
from covsel_dist.design.truth.effects import Effect, declarable
from covsel_dist.design.truth.target_sets import covariates_named
from covsel_dist.plugins.function import UserFunction
from covsel_dist.plugins.loading import Loader
from covsel_dist.selection.algorithms import EVERY_ADJUSTMENT_SET, UNION
from covsel_dist.store.schema import NO_SELECTION

_MOST_ANSWERS = 5_000  # of one estimator


@dataclass(frozen=True, eq=False)
class StudyEstimator:
    """One label on the estimator axis.

    Attributes
    ----------
    entry : the label of its table in the study, which all the answers of one call share
    answer : which of the entry's `answers` it is, if one fit serves several estimators
    treatment_set : for its model of the treatment, a set's label or a list of covariates
    own : its function, if it runs any code of the user's
    """

    entry: str
    answer: str
    estimator: Method
    question: Question
    table: EstimatorTable
    description: dict[str, Any]
    ignore: tuple[str, ...]
    treatment_set: str | list[str] | None
    variants: Variants
    own: UserFunction | None

    @property
    def warnings(self) -> list[str]:
        if "by" in self.estimator.settings:
            return [
                "The function takes `by` as a setting of its own, so it is judged against the "
                "effect on everyone. For subgroups, give it no such argument and no **kwargs, and "
                "let it read sample.by."
            ]
        setting, scale = self.estimator.settings.get("scale"), self.question.comparison.scale
        if not isinstance(setting, str) or setting not in SCALES.keys() - {scale}:
            return []
        return [
            f'The function takes scale = "{setting}" as a setting of its own, so the true effect '
            f"is still a {scale}. Give it no such argument and no **kwargs, and let it read "
            "sample.scale."
        ]

    def applies(self, scenario: Scenario) -> bool:
        is_wanted = matches(self.table.when, scenario.factors)
        return is_wanted and self.question.target.has(scenario, self.question.label)

    def true_effect(self, scenario: Scenario) -> Effect:
        return self.question.target.truth(scenario)[self.question.label]

    def effect_spread(self, scenario: Scenario) -> float:
        return self.question.target.spread(scenario)

    def estimator_for(self, scenario: Scenario) -> Method:
        return self.variants.methods.get(scenario.id, self.estimator)

    def treatment_set_for(self, scenario: Scenario) -> str | tuple[str, ...] | None:
        """With any blocks of covariates written out."""
        if not isinstance(self.treatment_set, list):
            return self.treatment_set
        return covariates_named(self.treatment_set, scenario.factors, scenario.source.names)

    def check(self, scenario: Scenario) -> None:
        check_scenario_features(self.estimator_for(scenario), self.ignore, scenario)
        self._check_horizon(scenario)
        self.treatment_set_for(scenario)
        self.true_effect(scenario)

    def _check_horizon(self, scenario: Scenario) -> None:
        if not self.estimator.built_in:
            return
        effect, is_seen = self.question.comparison, {"censoring", HIDING}.isdisjoint(self.ignore)
        if effect.horizon is None and is_seen and "censoring" in scenario.source.features:
            raise CovselError(
                "The outcome is censored, so say up to what time the arms are compared, as in "
                "horizon = 5."
            )
        if QUANTITIES[effect.quantity].of is None:  # it takes survival curves
            check_features(self.estimator, ["censoring"])

    def sets(self, method: str, offered: Sequence[str]) -> list[str]:
        """Those of this method's adjustment sets that it is run on."""
        if self.table.methods is not None and method not in self.table.methods:
            return []
        if isinstance(self.treatment_set, str) and self.treatment_set not in ("X", *offered):
            return []
        wanted = self.table.sets
        return [s for s in offered if (s != UNION if wanted is None else s in wanted)]


def make_estimators(
    label: str,
    table: EstimatorTable,
    loader: Loader,
    methods: list[str],
    targets: Mapping[str, FunctionTarget],
    scenarios: Iterable[Scenario],
    arms: int,
    points: Mapping[str, Factors],
) -> dict[str, StudyEstimator]:
    """Each of an estimator's answers, by its label."""
    place = f"estimators.{label:.60}"
    # No study that ran without [targets] had this key, so here it cannot be a mere setting.
    wanted = listed((table.model_extra or {}).get("target", ()))
    claimed = ("target",) * any(isinstance(name, str) and name in targets for name in wanted)
    where = [scenario for scenario in scenarios if matches(table.when, scenario.factors)]
    # Nor had any a censored outcome, so there a function that takes a horizon is judged at it.
    claimed += HORIZON_KEYS * any("censoring" in one.source.features for one in where)
    with at(place):
        estimator, shared, variants = configure_entry(
            "estimator", check_label(label), table, loader, place, points, claimed
        )
    for key, names, known in (
        ("methods", table.methods, [NO_SELECTION, *methods]),
        ("sets", table.sets, list(EVERY_ADJUSTMENT_SET)),
        ("estimand", listed(table.estimand), list(ESTIMANDS)),
        ("scale", listed(shared.get("scale", ())), list(SCALES)),
        ("target", listed(shared.get("target", ())), [*targets, *declarable()]),
        ("over", [shared.get("over", POPULATION)], [POPULATION, TABLE]),
    ):
        for name in (str(name) for name in names or () if name not in known):
            raise LocatedError(f"{place}.{key}", f"'{name:.60}' is unknown. {suggest(name, known)}")
    with at(f"{place}.answers"):
        stems = _stems(label, shared.get("answers"), estimator)
    asked = dict(_questions(table, shared, targets, where, arms, place))
    with at(f"{place}.by"):
        subgroups = subgroups_of(shared["by"], where) if "by" in shared else []
    times = math.prod(len(listed(shared[key])) for key in shared.keys() & HORIZON_KEYS)
    if (count := len(stems) * len(asked) * times * max(1, len(subgroups))) > _MOST_ANSWERS:
        raise LocatedError(
            place,
            f"It would give {count:,} answers, and the limit is {_MOST_ANSWERS:,}. Ask for fewer "
            "answers, targets, horizons or subgroups.",
        )
    questions = {
        stem + ending: (answer, question)
        for answer, stem in stems.items()
        for ending, question in asked.items()
    }
    if shared.keys() & HORIZON_KEYS:
        questions = at_horizons(questions, shared, place)
    if subgroups:
        questions = _in_subgroups(questions, stems, subgroups)
    treatment_set = _treatment_set(shared.get("treatment_set"))
    with at(place):
        for _, question in questions.values():
            _check_question(estimator, question)
        if treatment_set is not None:
            check_two_sets(estimator)
        description, own = variants.describe(estimator)
    description |= describe_ignored(ignore := ignored(shared, place))
    description |= {} if treatment_set is None else {"treatment_set": treatment_set}
    return {
        name: StudyEstimator(
            label,
            answer,
            estimator,
            question,
            table,
            description | ({"answer": answer} if answer else {}) | _describe(question),
            ignore,
            treatment_set,
            variants,
            own,
        )
        for name, (answer, question) in questions.items()
    }


def _stems(entry: str, answers: Any, estimator: Method) -> dict[str, str]:
    """How the labels begin, for each estimator that a function works out from one fit."""
    if answers is None:
        return {"": entry}
    if estimator.built_in:
        raise CovselError(f"'{estimator.name}' is one estimator. This key is for your functions.")
    names = listed(answers)
    is_name = [isinstance(x, str) and x.isidentifier() and x != "estimate" for x in names]
    if not (names and all(is_name)) or len(set(names)) < len(names):
        raise CovselError(
            'Give different names of letters, digits and _, such as ["ipw", "aipw"]. None can be '
            '"estimate".'
        )
    return {name: f"{entry}:{name}" for name in names}


def _questions(
    table: EstimatorTable,
    shared: Mapping[str, Any],
    targets: Mapping[str, FunctionTarget],
    scenarios: Sequence[Scenario],
    arms: int,
    place: str,
) -> Iterator[tuple[str, Question]]:
    """By how each label ends: the target's name if there is a list, then the target's own."""
    estimands, scales = listed(table.estimand), listed(shared.get("scale", DEFAULT_SCALE))
    given = shared.get("target")
    is_list = any(isinstance(x, list | tuple) for x in (given, table.estimand, shared.get("scale")))
    names = [Comparison(e, scale=s).key for e in estimands for s in scales]
    names = names if given is None else listed(given)
    if not (names and estimands and scales):
        raise LocatedError(place, "A list of targets, estimands or scales cannot be empty.")
    if given is not None:
        _refuse_idle_keys(table, shared, [name in targets for name in names], place)
    contrasts = _contrasts(table, arms, place)
    for name in names:
        stem = f":{name}" * is_list
        if target := targets.get(name):
            scale = shared.get("scale", target.record.scale)
            comparison = Comparison(estimands[0], next(iter(contrasts.values())), scale)
            for label in dict.fromkeys(x for one in scenarios for x in target.truth(one)):
                yield f"{stem}:{label}" if label else stem, Question(target, label, comparison)
            continue
        for suffix, contrast in contrasts.items():
            comparison = declarable()[name]._replace(contrast=contrast)
            effect = EffectTarget(comparison, shared.get("over", POPULATION))
            yield stem + suffix, Question(effect, SINGLE, comparison)


def _in_subgroups(
    questions: Mapping[str, tuple[str, Question]],
    stems: Mapping[str, str],
    subgroups: Sequence[Subgroup],
) -> dict[str, tuple[str, Question]]:
    """Each question once for every subgroup, which follows the stem in its label."""
    found, targets = {}, dict[Any, SubgroupTarget]()
    for subgroup in subgroups:
        for name, (answer, question) in questions.items():
            stem, target = stems[answer], SubgroupTarget(question.whole, subgroup)
            target = targets.setdefault((question.whole, subgroup), target)
            label = f"{stem}:{subgroup}{name.removeprefix(stem)}"
            found[label] = answer, replace(question, target=target)
    return found


def _refuse_idle_keys(
    table: EstimatorTable, shared: Mapping[str, Any], are_own: list[bool], place: str
) -> None:
    """Beside `target`, those that would be passed over in silence."""
    stated = {"estimand": table.estimand} if "estimand" in table.model_fields_set else {}
    stated |= {"scale": shared["scale"]} if "scale" in shared else {}
    for key, value in stated.items():
        if not all(are_own) or not isinstance(value, str):
            raise LocatedError(
                f"{place}.{key}",
                'Say it in `target` alone, as in target = ["ate", "att", "att_ratio"].',
            )
    if "over" in shared and all(are_own):
        raise LocatedError(f"{place}.over", "For a target of your own, give it under [targets].")


def _contrasts(table: EstimatorTable, arms: int, place: str) -> dict[str, Contrast]:
    """By what each adds to a label. Level 1 against level 0 adds nothing."""
    if table.contrast is None:
        pairs = [(high, low) for low, high in itertools.combinations(range(max(arms, 2)), 2)]
        return {"" if p == (1, 0) else f":{p[0]}-{p[1]}": p for p in pairs}
    if len(set(table.contrast) & set(range(arms))) != 2:
        raise LocatedError(f"{place}.contrast", f"Give two different levels from 0 to {arms - 1}.")
    return {"": (table.contrast[0], table.contrast[1])}


def _treatment_set(given: Any) -> str | list[str] | None:
    if given is None or given in EVERY_ADJUSTMENT_SET:
        return given
    return [str(name) for name in listed(given)]


def _check_question(estimator: Method, question: Question) -> None:
    check_effect(estimator, question.comparison.estimand, question.comparison.scale)
    if estimator.built_in and question.label != SINGLE:
        raise CovselError(
            f"The estimator '{estimator.name}' gives one of {listing(ESTIMANDS)}, and cannot give "
            f"the target '{question.target.name}', which has labels. Use a function of your own."
        )


def _describe(question: Question) -> dict[str, Any]:
    """A store that was written before there were scales has none in its description."""
    estimand, (first, second), scale = question.comparison[:3]
    found = {} if scale == DEFAULT_SCALE else {"scale": scale}
    own = question.target.describe(question.label)
    if (horizon := question.comparison.horizon) and "horizon" not in own:
        found["asked up to"] = f"{question.comparison.quantity} {horizon}"
    if "target" in own and "horizon" not in own and (estimand, first, second) != ("ate", 1, 0):
        found["asked for"] = f"{estimand} {first}-{second}"
    return found | own
