"""All that a worker needs to compute the replicates of one scenario."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import cloudpickle
import numpy as np

from covsel_dist.core.methods import Method
from covsel_dist.core.rows import Array
from covsel_dist.design.scenario import Scenario
from covsel_dist.design.targets import Question
from covsel_dist.engine.own_functions import Owner, OwnMethod, for_worker, generator_of
from covsel_dist.engine.questions import EstimatorCall, make_call
from covsel_dist.plugins.function import UserFunction
from covsel_dist.store.block import Block, Score
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.schema import DONE, ESTIMATE_SCORING, FAILED, PENDING, SET_SCORING, Scoring

if TYPE_CHECKING:  # a worker has no use for it, or for the libraries that it brings
    from covsel_dist.design.study import Study


class SelectorJob(NamedTuple):
    selector: Method | None  # None for the oracle
    forced: tuple[str, ...]
    sets: list[str]  # those that it stores
    ignore: tuple[str, ...]  # features of the table that it is not shown


class EstimatorJob(NamedTuple):
    estimator: Method
    question: Question
    call: EstimatorCall  # of which its answer is one
    ignore: tuple[str, ...]
    treatment_set: str | tuple[str, ...] | None  # a set's label, or covariates


class Measuring(NamedTuple):
    function: UserFunction
    takes_table: bool
    arguments: tuple[str, ...]  # that it asks for by name


@dataclass(frozen=True, eq=False)
class Job:
    """Methods, sets, estimators and measures go by their positions on the store's axes."""

    scenario: Scenario
    seed: int
    folder: str  # the study's
    labels: dict[str, list[str]]
    methods: dict[int, SelectorJob]
    estimators: dict[int, EstimatorJob]
    estimates: list[tuple[int, int, int]]  # method, set and estimator
    measures: dict[int, Measuring] = field(default_factory=dict)
    scores: list[tuple[int, int, int, int]] = field(default_factory=list)  # as in a `Score`
    truths: dict[int, float] = field(default_factory=dict)  # the scenario's, by estimator

    def to_bytes(self) -> bytes:
        return cloudpickle.dumps(self)

    def statuses(self, block: Block) -> tuple[Array, Array]:
        """Those of this job's selections and estimates, by replicate. A store may hold others."""
        selections, estimates = (block[name][cells] for name, cells in self._cells.items())
        return selections, estimates

    def unfinished(self, block: Block) -> Array:
        unfinished = self.lacks_cells(block)
        for scoring, (scores, judged) in self._scores.items():
            is_done = block[scoring.judged.status][judged] == DONE
            unfinished |= ((block[scoring.status][scores] == PENDING) & is_done).any(axis=0)
        return unfinished

    def lacks_cells(self, block: Block) -> Array:
        """Whether each replicate lacks a selection or an estimate, and not just scores."""
        return (np.vstack(self.statuses(block)) == PENDING).any(axis=0)

    def pending_scores(self, block: Block, column: int) -> Iterator[Score]:
        """Those whose estimate or selection is there to be judged."""
        for score in (Score(column, *place) for place in self.scores):
            scoring, judged = score.scoring, score[1:2] if score.estimator < 0 else score[1:4]
            is_done = block[scoring.judged.status][(*judged, column)] == DONE
            if is_done and block[scoring.status][score.where] == PENDING:
                yield score

    def reopen_scores(self, block: Block, columns: Array, cause: re.Pattern[str] | None) -> None:
        """Make pending this job's failed scores in these replicates, if they have such a cause."""
        for scoring, (scores, _) in self._scores.items():
            status = block[scoring.status][scores]
            failed = (status == FAILED) & columns
            if cause and failed.any():
                failed[failed] = [
                    bool(cause.search(x)) for x in block[scoring.error][scores][failed]
                ]
            block[scoring.status][scores] = np.where(failed, PENDING, status)

    def reopen_failures(self, block: Block, selections: Array, estimates: Array) -> None:
        """Make pending those of the marked cells that have failed.

        Only this job's: any other failure would lose its cause, and not be computed again.
        """
        for (name, cells), marked in zip(self._cells.items(), (selections, estimates), strict=True):
            status, marked = block[name][cells], np.broadcast_to(marked, block[name].shape)[cells]
            block[name][cells] = np.where(marked & (status == FAILED), PENDING, status)

    @cached_property
    def covariate_positions(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.labels["covariate"])}

    @cached_property
    def own_functions(self) -> dict[Owner, UserFunction]:
        """Those of the user's that it runs."""
        generator = generator_of(self.scenario)
        found = {("scenario", self.scenario.id): generator} if generator else {}
        for owner, method in self._methods():
            if method is not None and isinstance(method.function, OwnMethod):
                found[owner] = method.function.function
        for k, measuring in self.measures.items():
            found["measure", self.labels["measure"][k]] = measuring.function
        return found

    def _methods(self) -> Iterator[tuple[Owner, Method | None]]:
        for m, selecting in self.methods.items():
            yield ("method", self.labels["method"][m]), selecting.selector
        for e, estimating in self.estimators.items():
            yield ("estimator", self.labels["estimator"][e]), estimating.estimator

    @cached_property
    def _cells(self) -> dict[str, Any]:
        """The index of this job's cells in each of a block's two arrays of statuses."""
        estimates = np.array(self.estimates, dtype=int).reshape(-1, 3)
        return {"selection_status": list(self.methods), "status": tuple(estimates.T)}

    @cached_property
    def _scores(self) -> dict[Scoring, tuple[Any, Any]]:
        """The index of this job's scores among a block's, and of what each of them judges."""
        m, s, e, k = np.array(self.scores, dtype=int).reshape(-1, 4).T
        of_sets, found = e < 0, {}
        for scoring, own, scores, judged in (
            (SET_SCORING, of_sets, (m, s, k), (m,)),
            (ESTIMATE_SCORING, ~of_sets, (m, s, e, k), (m, s, e)),
        ):
            if own.any():
                found[scoring] = tuple(x[own] for x in scores), tuple(x[own] for x in judged)
        return found


def make_job(study: "Study", scenario: Scenario, manifest: Manifest) -> Job:
    """For a scenario that has been entered in the manifest."""
    method, sets, estimator = (manifest.labels[a].index for a in ("method", "set", "estimator"))
    cells, methods, estimators = study.cells(scenario), {}, {}
    for label in study.methods_for(scenario):
        method_given = study.methods[label]
        methods[method(label)] = SelectorJob(
            method_given.selector
            and for_worker(method_given.selector_for(scenario), method_given.own, scenario),
            method_given.forced(scenario),
            manifest.scenarios[scenario.id].sets_of(label),
            method_given.ignore,
        )
    entries: dict[str, dict[int, Any]] = {}
    for label in dict.fromkeys(cell[2] for cell in cells):
        given = study.estimators[label]
        entries.setdefault(given.entry, {})[estimator(label)] = given
    for members in entries.values():
        first, call = next(iter(members.values())), make_call(scenario, members)
        function = for_worker(first.estimator_for(scenario), first.own, scenario)
        for e, given in members.items():
            estimators[e] = EstimatorJob(
                function, given.question, call, given.ignore, given.treatment_set_for(scenario)
            )
    scores, measure = study.scores(scenario), manifest.labels.get("measure", []).index
    measures = {}
    for name in dict.fromkeys(score[3] for score in scores):
        own = study.measures[name]
        measures[measure(name)] = Measuring(
            own.function_for(scenario), own.takes_table, own.arguments
        )
    effects = manifest.scenarios[scenario.id].effects
    return Job(
        scenario,
        study.document.seed,
        str(study.file.folder.resolve()),
        manifest.labels,
        methods,
        estimators,
        [(method(m), sets(s), estimator(e)) for m, s, e in cells],
        measures,
        [(method(m), sets(s), estimator(e) if e else -1, measure(k)) for m, s, e, k in scores],
        {e: effects[manifest.labels["estimator"][e]][0] for e in estimators if measures},
    )
