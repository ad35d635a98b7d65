"""What one call of an estimator is asked for, and sharing that call among its answers."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from covsel_dist.core.effects import Comparison
from covsel_dist.core.errors import CovselError, listing
from covsel_dist.core.methods import Method
from covsel_dist.core.sample import Estimate, Sample, once, sharing
from covsel_dist.core.targets import by_label, label_of, position_of
from covsel_dist.design.scenario import Scenario
from covsel_dist.estimation.answers import ask, to_estimate

if TYPE_CHECKING:  # a worker has no use for it, or for the libraries that it brings
    from covsel_dist.design.estimators import StudyEstimator


class Wanted(NamedTuple):
    """One answer of a call. A function that gives several returns it under any of its `keys`."""

    keys: tuple[str, ...]  # the first is the one that the sample names
    comparison: Comparison
    is_effect: bool  # rather than a value of a user's target
    is_named: bool = False  # as one of the entry's `answers`


@dataclass(frozen=True)
class EstimatorCall:
    """All that one entry of the study asks of its function in one scenario.

    Attributes
    ----------
    wanted : by position on the estimator axis
    alone : for each of those that is about a subgroup, what is asked of its rows alone
    """

    wanted: Mapping[int, Wanted]
    alone: Mapping[int, "EstimatorCall"] = field(default_factory=dict)

    @property
    def needs_labels(self) -> bool:
        """Whether one number could not say which answer it is. A sample can name an effect."""
        wanted = self.wanted.values()
        return len(wanted) > 1 and not all(x.is_effect and not x.is_named for x in wanted)

    def of_levels(self, by: str | None) -> "EstimatorCall":
        """The part that is about this covariate's levels."""
        return EstimatorCall({e: x for e, x in self.wanted.items() if x.comparison.by == by})

    def fields(self, e: int) -> dict[str, Any]:
        """Those of the `Sample` that say what is wanted."""
        found: dict[str, Any] = self.wanted[e].comparison._asdict()
        found["labels"] = tuple(x.keys[0] for x in self.wanted.values())
        found["effects"] = {x.keys[0]: x.comparison for x in self.wanted.values() if x.is_effect}
        return found


def make_call(scenario: Scenario, members: Mapping[int, "StudyEstimator"]) -> EstimatorCall:
    """A subgroup goes before an answer's other keys, as "sex=f". Its level alone may be enough."""
    subgroups = dict.fromkeys(given.question.subgroup for given in members.values())
    wanted, alone = {}, {}
    for subgroup in subgroups:
        call = _call(
            scenario, {e: x for e, x in members.items() if x.question.subgroup == subgroup}
        )
        if subgroup is None:
            return call
        for e, one in call.wanted.items():
            keys = tuple(f"{subgroup}:{key}" for key in one.keys)
            if len(call.wanted) == 1 and not one.is_named:
                # A function sees only codes, so a number is always one.
                name = [subgroup.level] * (position_of(subgroup.level) is None)
                keys = str(subgroup), str(one.comparison.level), *name, *keys
            wanted[e], alone[e] = one._replace(keys=keys), call
    return EstimatorCall(wanted, alone)


def _call(scenario: Scenario, members: Mapping[int, "StudyEstimator"]) -> EstimatorCall:
    """Each of an entry's `answers` is asked the same questions, and its name goes before theirs."""
    found = {}
    for name in dict.fromkeys(given.answer for given in members.values()):
        group = _wanted(scenario, {e: x for e, x in members.items() if x.answer == name})
        for e, one in group.items():
            keys = (*[name] * (len(group) == 1), *(f"{name}:{key}" for key in one.keys))
            found[e] = one._replace(keys=keys, is_named=True) if name else one
    return EstimatorCall(found)


def _wanted(scenario: Scenario, members: Mapping[int, "StudyEstimator"]) -> dict[int, Wanted]:
    """An answer goes by its target's name, its label, or both, as far as is needed."""
    parts = {}
    for e, given in members.items():
        target, label = given.question.whole, given.question.label
        if (effect := target.record.comparison) is not None:
            label = "{}-{}".format(*effect.contrast)
        is_implied = not label or (effect is not None and scenario.source.arms == 2)
        if effect is not None and effect.horizon is not None:
            label, is_implied = f"{label}:" * (not is_implied) + label_of(effect.horizon), False
        parts[e] = target.name, label, is_implied
    is_one_target = len({name for name, _, _ in parts.values()}) == 1
    short = Counter(x for name, label, _ in parts.values() for x in (name, label))
    wanted = {}
    for e, (name, label, is_implied) in parts.items():
        full = f"{name}:{label}" if label else name
        first = name if is_implied else label if is_one_target else full
        keys = dict.fromkeys([first, full, *(x for x in (label, name) if x and short[x] == 1)])
        question = members[e].question
        is_effect = question.target.record.comparison is not None
        wanted[e] = Wanted(tuple(keys), question.comparison_in(scenario), is_effect)
    return wanted


@dataclass
class Answering:
    """One estimator on one set of one table. What it has worked out serves its further answers.

    Attributes
    ----------
    sample : makes the question for a position on the estimator axis
    """

    call: EstimatorCall
    estimator: Method
    sample: Callable[[int], Sample]
    clock: Callable[[], float]
    _work: dict[Any, Any] = field(default_factory=dict)
    _seconds: dict[int, float] = field(default_factory=dict)

    def __call__(self, e: int) -> Estimate:
        sample, start = self.sample(e), self.clock()
        if self.estimator.built_in:
            if len(self.call.wanted) > 1:  # a fit is for the levels of one covariate
                sample = sharing(sample, self._work.setdefault(sample.by, {}))
                key = "means", self.call.wanted[e].comparison._replace(scale="")  # for every scale
                answer = once(sample, key, lambda: ask(self.estimator, sample))
            else:
                answer = ask(self.estimator, sample)
        elif e in self.call.alone:
            answer = self._own_in_subgroup(e, sample)
        else:
            answer = self._own_answer(e, sample)
        found = to_estimate(answer, sample)
        self._seconds[e] = self.clock() - start
        return found

    def seconds(self) -> dict[int, float]:
        """For each answer so far. Those that share their work share its time equally."""
        if not self._work:
            return self._seconds
        return dict.fromkeys(self._seconds, sum(self._seconds.values()) / len(self._seconds))

    def _own_in_subgroup(self, e: int, sample: Sample) -> Any:
        """A function is first given all rows, and may answer for every level. If it does not, it
        is asked again with each level's rows. So it always is for a target of the user's."""
        levels, alone = self.call.of_levels(sample.by), self.call.alone[e]
        if all(x.is_effect for x in levels.wanted.values()):
            first, together = next(iter(levels.wanted)), self._part(sample.by, levels)
            question = replace(together.sample(first), level=None)
            if together._has_labels(answer := together._asked(question, together._work)):
                return together._picked(answer, e)
        part = self._part((sample.by, sample.level), alone)
        return part._own_answer(e, part.sample(e))

    def _part(self, key: Any, call: EstimatorCall) -> "Answering":
        def sample(e: int) -> Sample:
            return replace(self.sample(e), **call.fields(e))

        return self._work.setdefault(key, Answering(call, self.estimator, sample, self.clock))

    def _own_answer(self, e: int, sample: Sample) -> Any:
        first = next(iter(self.call.wanted))
        if len(self.call.wanted) == 1:
            answer = ask(self.estimator, sample)
            return self._picked(answer, e) if self._has_labels(answer) else answer
        if not (self._work or self.call.needs_labels):
            work: dict[Any, Any] = {}
            answer = self._asked(sample, work)
            if not self._has_labels(answer):
                return answer
            self._work = work if e == first else {}
        # Always under the first question and its seed, whichever answers a run still lacks.
        return self._picked(
            self._asked(sample if e == first else self.sample(first), self._work), e
        )

    def _asked(self, sample: Sample, work: dict[Any, Any]) -> Any:
        return once(sharing(sample, work), "answers", lambda: ask(self.estimator, sample))

    def _has_labels(self, answer: Any) -> bool:
        found = _flat(answer) or {}
        keys = (key for wanted in self.call.wanted.values() for key in wanted.keys)
        return "estimate" not in found and any(key in found for key in keys)

    def _picked(self, answer: Any, e: int) -> Any:
        found, wanted = _flat(answer), self.call.wanted.values()
        expected = listing(repr(x.keys[0]) for x in wanted)
        if found is None or "estimate" in found:
            raise CovselError(
                f"'{self.estimator.name}' must return a mapping from the labels {expected} to "
                f"answers, not {answer!r:.80}."
            )
        known = {key for x in wanted for key in x.keys}
        # A function may well give effects, or estimators, that this study does not ask for.
        is_strict = len(wanted) > 1 and not any(x.is_effect or x.is_named for x in wanted)
        if any(found.keys().isdisjoint(x.keys) for x in wanted) or (
            is_strict and not found.keys() <= known
        ):
            raise CovselError(
                f"'{self.estimator.name}' must return answers with the labels {expected}, and "
                f"these have {listing(map(repr, found)) or 'none'}."
            )
        return next(found[key] for key in self.call.wanted[e].keys if key in found)


def _flat(answer: Any) -> dict[str, Any] | None:
    """Answers by label. A target's name may hold a mapping of its own."""
    if (outer := by_label(answer)) is None or "estimate" in outer:
        return outer
    found = {}
    for name, item in outer.items():
        inner = by_label(item)
        if inner is None or "estimate" in inner:
            found[name] = item
        else:
            found |= {f"{name}:{label}": value for label, value in inner.items()}
    return found
