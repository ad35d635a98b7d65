"""Users' functions in a study: trying out a generator, and making a method fit for a worker."""

import copy
import warnings
import weakref
import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from covsel_dist.core.errors import CovselError, listing
from covsel_dist.core.methods import Method
from covsel_dist.design.scenario import Scenario
from covsel_dist.plugins.function import UserFunction

if TYPE_CHECKING:  # a worker has no use for it, or for the libraries that it brings
    from covsel_dist.design.study import Study

Owner = tuple[str, str]  # "method", "estimator", "measure" or "scenario", and its label
_USE_RNG = "Draw every random number from its argument rng."
_USE_R = "Use R's own random numbers, and do not call set.seed inside the function."
_TRIAL_TABLES = 3


@dataclass(eq=False)
class OwnMethod:
    """Takes a `Step` or a `Sample`, from whose stream it seeds the function."""

    function: UserFunction
    call: Any  # the function, or a form of it that shares state

    def __call__(self, question: Any) -> Any:
        seed = question._seed[0] + zlib.crc32(getattr(question, "name", "").encode())
        return self.call(seed, question)


def for_worker(method: Method, function: UserFunction | None, scenario: Scenario) -> Method:
    """The method as a replicate calls it. `function` is None if it runs nothing of the user's."""
    if function is None:
        return method
    function = function.with_settings(method.settings)
    if generator := generator_of(scenario):
        left = {label.rpartition(".")[2] for label in _trial(scenario).changed}
        if left & function.variables:  # such as the true propensity scores
            return _calling(method, OwnMethod(function, function.after(generator)))
    return _calling(method, OwnMethod(function, function))


def for_one_selection(method: Method) -> Method:
    """The steps of one selection come in a fixed order, so they may share their state."""
    if isinstance(own := method.function, OwnMethod):
        return _calling(method, OwnMethod(own.function, own.call.session()))
    return method


def _calling(method: Method, own: OwnMethod) -> Method:
    if method.role == "selector":
        method.record(own)
    return replace(method, function=own, settings={})


def generator_of(scenario: Scenario) -> UserFunction | None:
    return getattr(scenario.source, "function", None)


def functions_of(study: "Study") -> dict[Owner, UserFunction]:
    """Every function of the user's in a study."""
    found = {("scenario", label): generator_of(x) for label, x in study.scenarios.items()}
    found |= {("method", label): method.own for label, method in study.methods.items()}
    found |= {("estimator", label): given.own for label, given in study.estimators.items()}
    found |= {("measure", name): measure.own for name, measure in study.measures.items()}
    return {owner: function for owner, function in found.items() if function}


def unrepeatable_warning(owner: Owner, function: UserFunction) -> str:
    kind, label = owner
    source = ("step" if kind == "method" else "sample") + ("$seed" if function.is_in_r else ".rng")
    if kind == "measure":
        source = "R's own random numbers" if function.is_in_r else "np.random, which is seeded"
    return (
        f"The {kind} {label} gave two different answers for one table and seed, so its results "
        "cannot be repeated. It may use the clock, a file, or the state or random generator of a "
        f"library. Take any seed that it needs from {source}."
    )


def check_generators(study: "Study") -> list[str]:
    """Refuses one whose tables depend on each other, and returns warnings about the rest."""
    found = []
    for scenario in study.scenarios.values():
        if (generator := generator_of(scenario)) is None:
            continue
        trial, subject = _trial(scenario), f"The generator '{generator.name}'"
        advice = _USE_R if generator.is_in_r else _USE_RNG
        if not trial.repeats:
            found.append(
                f"{subject} gave two different tables from one seed, so this study cannot be "
                f"repeated, and resuming or replaying it sees other data. {advice}"
            )
        elif not trial.forgets:
            raise CovselError(
                f"{subject} changes {listing(trial.changed) or 'an object of its own'} as it "
                "runs, and its next table depends on that. Replicates are shared out among "
                f"processes, so some would be copies of others. {advice} Make what all "
                "replicates have in common at the top of the file."
            )
        elif not trial.varies:
            found.append(
                f"{subject} gives the same table every time, so the replicates are copies of one "
                f"another. {advice}"
            )
    return list(dict.fromkeys(found))


def trial_tables(scenario: Scenario) -> dict[str, dict[str, float]]:
    """Sums over a generator's tables under fixed seeds, by which it is known again."""
    return _trial(scenario).sums if _trial(scenario).repeats else {}


class _Trial(NamedTuple):
    sums: dict[str, dict[str, float]]
    repeats: bool = True  # the same seed gives the same table
    varies: bool = True  # another seed gives another
    forgets: bool = True  # an earlier draw in the same process makes no difference
    changed: tuple[str, ...] = ()  # the variables that drawing alters


_trials: weakref.WeakKeyDictionary[UserFunction, _Trial] = weakref.WeakKeyDictionary()


def _trial(scenario: Scenario) -> _Trial:
    """A generator has `n` among its settings, so it belongs to tables of one size."""
    generator = generator_of(scenario)
    assert generator
    if generator not in _trials:
        _trials[generator] = _Trial({})
        # A rare failure is that replicate's, not the study's.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            _trials[generator] = _try(scenario, generator)
    return _trials[generator]


def _try(scenario: Scenario, generator: UserFunction) -> _Trial:
    def table(function: Any, seed: int) -> Any:
        source: Any = copy.copy(scenario.source)
        source.function = function
        data = source.draw(scenario.n, np.random.default_rng(seed))
        more = [x.T for x in (data.potential, data.weights, data.cluster) if x is not None]
        columns = data.covariates.values, data.treatment, data.outcome, *more
        return np.nan_to_num(np.column_stack(columns), nan=-1.0)

    session = generator.session()
    fresh = [table(generator, seed) for seed in range(_TRIAL_TABLES)]
    in_turn = [table(session, seed) for seed in range(_TRIAL_TABLES)]
    sums = {f"trial table {k}": _sums(x) for k, x in enumerate(fresh)}
    same = list(map(np.array_equal, fresh, in_turn))
    varies = not all(np.array_equal(fresh[0], other) for other in fresh[1:])
    return _Trial(sums, same[0], varies, all(same), tuple(session.changed()))


def _sums(table: Any) -> dict[str, float]:
    """Each column is scaled, so that a change to a small one shows beside a large one."""
    sizes = np.where(table.any(axis=0), np.abs(table).mean(axis=0), 1)
    weighted = np.cos(np.arange(table.size)) @ (table / sizes).ravel()
    return {
        "a weighted sum": float(weighted),
        "the scale": float(np.log(sizes).sum()),
        "rows": float(len(table)),
    }
