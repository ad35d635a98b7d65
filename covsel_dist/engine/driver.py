"""The driver's side of a run: read the study, check it against the store, and fill the store.

That takes one round, or as many as a stopping rule asks for. A scenario is looked at only when a
whole round of its replicates is in, and only those replicates and the study's own cells count.
Where it stops is therefore a function of the study alone.
"""

import math
import pickle
import shlex
import time
import uuid
from collections.abc import Collection, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from covsel_dist.analysis.compiling import first_use
from covsel_dist.core.errors import CovselError, counted, either, option
from covsel_dist.core.methods import Method
from covsel_dist.design.study import Study, StudyLike, build_study, check_effects
from covsel_dist.engine import integrals, registration, supervisor
from covsel_dist.engine.accidents import ANY_ACCIDENT, failed_by
from covsel_dist.engine.check import preflight
from covsel_dist.engine.clusters import ClusterOptions, connect
from covsel_dist.engine.comparison import StoreComparison, note_answers
from covsel_dist.engine.dispatch import Dispatcher
from covsel_dist.engine.job import make_job
from covsel_dist.engine.own_functions import functions_of, unrepeatable_warning
from covsel_dist.engine.plan import WorkPlan
from covsel_dist.engine.progress import Display, duration
from covsel_dist.engine.redo import Redo, labels_to_redo
from covsel_dist.engine.stored_sets import revise
from covsel_dist.engine.task import Reply, Task, unpack
from covsel_dist.numerics.threads import use_threads
from covsel_dist.performance.results import Options
from covsel_dist.performance.scenario import largest_mcse
from covsel_dist.performance.theory import lend
from covsel_dist.store.block import Block
from covsel_dist.store.causes import Tally
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.part import Part, refuse_other_part
from covsel_dist.store.reader import open_scenario
from covsel_dist.store.schema import NOT_APPLICABLE
from covsel_dist.store.status import Failures
from covsel_dist.store.storage import Storage, writing
from covsel_dist.store.writer import Writer, open_writer

_TIMES = ("seconds", "selection_seconds")


class Driver:
    """A study that has been read, and the steps that take it into a store.

    `given` are the arguments of `run` that add to the study or override it.
    """

    def __init__(
        self,
        study: StudyLike,
        share: Part | None,
        redo: Iterable[str],
        control_variates: bool = False,
        **given: Any,
    ) -> None:
        self._study = loaded = build_study(study, **given)
        if control_variates and loaded.document.stop:
            loaded.document.stop.control_variates = True
        self._share = share
        if share and loaded.document.stop:
            raise CovselError(
                f"{loaded.file.name} has a stopping rule, which must see all of a scenario's "
                "replicates, and a part has only some. Fix their number with "
                f"{option('replicates', loaded.document.replicates)}. Once the parts are merged, "
                "run the study into the merged store, and the rule adds what it still needs."
            )
        self._redone = labels_to_redo(loaded, redo)
        self._limited = bool(given.get("scenarios")), given.get("replicates") is not None
        self.replicates = sum(map(loaded.replicates, loaded.scenarios.values()))

    def _methods(self) -> list[Method]:
        study = self._study
        used = {label for one in study.scenarios.values() for label in study.methods_for(one)}
        selectors = [method.selector for label, method in study.methods.items() if label in used]
        estimators = [given.estimator for given in study.estimators.values()]
        return [*filter(None, selectors), *estimators]

    def fill(
        self,
        storage: Storage,
        options: ClusterOptions,
        stack: ExitStack,
        retry_failed: bool,
        progress: bool,
    ) -> float:
        """Returns the study's time in seconds. Workers and store stay open until the stack ends."""
        study = self._study
        integrals.recall(study, storage)
        with use_threads(options.local_cores):
            check_effects(study)
        warnings = preflight(study, storage)
        display = stack.enter_context(Display(progress))
        stack.enter_context(first_use(self._methods(), options.local_cores, display.note))
        writer = stack.enter_context(open_writer(storage, display.warn))
        manifest = writer.stored or Manifest(study.document.seed, part=self._share)
        refuse_other_part(storage, manifest.part, self._share)
        redo = Redo(study, manifest, self._redone)
        comparison = StoreComparison(study, manifest, redo.replaced)
        rounds = Rounds(comparison, manifest, writer, options, display, stack)
        rounds.compare_results(self._redone)
        if edited := {label for _, label in comparison.changes} & self._redone:
            redo.replace_edited(edited, storage, *self._limited)
            comparison.leave_out(redo.replaced)
        comparison.refuse_changes(storage)
        for warning in [*warnings, *comparison.accept(), *redo.warnings()]:
            display.warn(warning)
        lend(comparison.study.scenarios.values())
        return rounds.complete(redo, retry_failed)


@dataclass(eq=False)
class Rounds:
    """The computing of what an open store lacks, in rounds of so many replicates."""

    comparison: StoreComparison
    manifest: Manifest
    writer: Writer
    options: ClusterOptions
    display: Display
    stack: ExitStack  # ends the workers
    _dispatcher: Dispatcher | None = None
    _is_compared: bool = False  # by computing stored cells again on the workers
    _is_compared_in_part: bool = False  # as far as a run that adds only scores needs
    _computed: int = 0
    _stored_seconds: float = 0.0
    _failing: set[str] = field(default_factory=set)  # labels whose first failure has been shown
    _covered: dict[str, int] = field(default_factory=dict)  # replicates in earlier rounds

    @property
    def study(self) -> Study:
        return self.comparison.study

    def compare_results(self, redone: Collection[str]) -> None:
        """Before anything is written, if the store or its record of a function is to change."""
        comparison, is_redoing = self.comparison, bool(redone)
        has_work = is_redoing or comparison.asks_for_more()
        if has_work or comparison.is_in_doubt:
            # No jobs are submitted for a run that is to be refused, or may have nothing to do.
            is_refused = bool(comparison.changes) and not is_redoing
            self._is_compared = not (is_refused or (self.options.queue and not has_work))
            compute = self._on_workers if self._is_compared else _in_local_child
            measures = self.study.measures.keys()
            only_scores = (
                bool(measures) and measures >= set(redone) and not comparison.asks_for_more()
            )
            comparison.recompute(self.writer.store, compute, only_scores)
            self._is_compared_in_part = only_scores

    def complete(self, redo: Redo, retry_failed: bool) -> float:
        """Returns the seconds that it took or, if nothing lacked, that the stored cells did."""
        study, store, started = self.study, self.writer.store, time.monotonic()
        if redo.labels and self.writer.stored:
            self._discard(redo)
        wanted = {label: study.replicates(scenario) for label, scenario in study.scenarios.items()}
        unsettled = list(wanted) if study.document.stop else []
        failures = self._round(wanted, retry_failed)
        while unsettled := [label for label in unsettled if self._extend(wanted, label)]:
            failures = self._round(wanted, retry_failed)
        # A stopping rule may have ended short of what was discarded.
        if short := {x: count for x, count in redo.replicates().items() if count > wanted[x]}:
            failures = self._round(wanted | short, retry_failed)
        if failures.counts:
            self.display.warn(f"Some cells failed.\n{_failure_report(failures, store)}")
        if failures.warnings.counts:
            self.display.warn("\n".join(["Some cells gave warnings.", *_listed(failures.warnings)]))
        if self._computed:
            took = duration(time.monotonic() - started)
            self.display.note(f"Computed {counted(self._computed, 'replicate')} in {took}: {store}")
        else:
            self.display.note(f"Nothing to compute: {store} has it all.")
        return time.monotonic() - started if self._computed else self._stored_seconds

    def _discard(self, redo: Redo) -> None:
        """Old results are gone for good before the manifest describes the new ones."""
        redo.withdraw()
        self.writer.commit(self.manifest)
        for _ in self.writer.sweep(redo.reopen):
            pass
        with writing(self.writer.store):
            self.writer.store.sync()

    def _round(self, wanted: dict[str, int], retry_failed: bool) -> Failures:
        """Bring each scenario up to its wanted number of replicates."""
        study, manifest, writer = self.study, self.manifest, self.writer
        registration.enter(study, manifest, wanted)
        registration.describe(study, manifest, writer.store)
        jobs = {x: make_job(study, study.scenarios[x], manifest) for x in wanted}
        writer.commit(manifest)
        plan, failures, lost = WorkPlan(jobs, wanted, manifest.share), Failures(), 0

        def reopen(block: Block) -> None:
            if (label := block.scenario) in wanted:
                revise(jobs[label], block)
                new = block.replicates >= self._covered.get(label, 0)
                new &= block.replicates < wanted[label]
                cells = (True, True) if retry_failed else failed_by(ANY_ACCIDENT, block)
                jobs[label].reopen_failures(block, new & cells[0], new & cells[1])
                jobs[label].reopen_scores(block, new, None if retry_failed else ANY_ACCIDENT)

        only_scores, self._stored_seconds = True, 0.0
        for block, damaged in writer.sweep(reopen):
            plan.add(block)
            lost += damaged
            self._stored_seconds += sum(float(np.nansum(block[x])) for x in _TIMES)
            if block.scenario in wanted:
                failures.add(block, manifest, ~jobs[block.scenario].unfinished(block))
                only_scores &= not jobs[block.scenario].lacks_cells(block).any()
        if lost:
            self.display.warn(
                f"{counted(lost, 'replicate')} had damaged chunks, and will be computed again."
            )
        if (missing := plan.left.total()) and not plan.all_failing():
            self._compute(plan, failures, only_scores)
            self._computed += missing
        if plan.no_room:
            raise CovselError(
                f"A worker ran out of disk space. {plan.no_room}\nThat counts as no failure of a "
                "method, and finished results are stored. Make room, also in the temporary folder "
                "(TMPDIR). The same command then carries on."
            )
        if kind := plan.all_failing():
            stopped = ", so the run was stopped" if plan.left.total() else ""
            raise CovselError(
                f"Every {kind} has failed{stopped}.\n{_failure_report(failures, writer.store)}"
            )
        self._covered = dict(wanted)
        return failures

    def _connected(self, most: int) -> Dispatcher:
        """`most` is the number of replicates that there is to share out."""
        if self._dispatcher is None:
            document, warn = self.study.document, self.display.warn
            workers = connect(self.options, 10**9 if document.stop else most, warn)
            self._dispatcher = Dispatcher(
                self.stack.enter_context(workers), self.writer, document.time_limit, warn
            )
            self.stack.callback(self._dispatcher.close)
        return self._dispatcher

    def _on_workers(self, tasks: Sequence[Task]) -> list[Reply]:
        most = sum(map(self.study.replicates, self.study.scenarios.values()))
        return self._connected(most).compute(tasks) if tasks else []

    def _compute(self, plan: WorkPlan, failures: Failures, only_scores: bool) -> None:
        display, dispatcher = self.display, self._connected(plan.left.total())
        # As when a run carries on after it was cut short.
        if not self._is_compared or (self._is_compared_in_part and not only_scores):
            self._is_compared, self._is_compared_in_part = True, only_scores
            self.comparison.recompute(self.writer.store, self._on_workers, only_scores)
            self.comparison.refuse_changes(self.writer.store)
            for warning in self.comparison.accept():
                display.warn(warning)
        if self.manifest.part and functions_of(self.study):
            note_answers(self.study, self.manifest, self._on_workers)
            self.writer.commit(self.manifest)

        def report(reply: Reply | None, slots: int) -> None:
            if reply is not None:
                self._show(reply, plan, failures)
            done = plan.total - plan.left.total()
            display.update(done, plan.total, plan.with_failures, slots, plan.seconds_left(slots))

        dispatcher.complete(plan, report)

    def _show(self, reply: Reply, plan: WorkPlan, failures: Failures) -> None:
        """What the user should not have to wait for the end of the run to hear."""
        block, known = reply.block, len(failures.examples)
        job = plan.jobs[block.scenario]
        for owner in reply.unrepeatable:
            self.display.warn(unrepeatable_warning(owner, job.own_functions[owner]))
        failures.add(block, self.manifest, ~job.unfinished(block))
        for label, cause, scenario, replicate in list(failures.examples.values())[known:]:
            if label not in self._failing:
                self._failing.add(label)
                self.display.warn(f"{label} failed in {scenario}, replicate {replicate}. {cause}")

    def _extend(self, wanted: dict[str, int], label: str) -> bool:
        """Raise a scenario's wanted replicates if the stopping rule asks. Says whether it did."""
        study, count = self.study, wanted[label]
        stop, cap = study.document.stop, study.most_replicates(study.scenarios[label])
        assert stop
        mcse = _current_mcse(study, self.writer.store, self.manifest, label, count)
        wanted[label] = _next_round(count, mcse, stop.mcse, cap)
        if wanted[label] == count and not mcse <= stop.mcse:
            why = f"the Monte Carlo standard error of {stop.measure} is {mcse:.3g}"
            if math.isnan(mcse):
                why = f"{stop.measure} has no value in any of its cells"
            self.display.warn(
                f"{label} stopped at {counted(count, 'replicate')} without reaching its target: "
                f"{why}."
            )
        return wanted[label] > count


def _in_local_child(tasks: Sequence[Task]) -> list[Reply]:
    """The replies to these tasks, without starting Dask."""
    run = uuid.uuid4().hex
    try:
        return [unpack(supervisor.compute(run, pickle.dumps(task))) for task in tasks]
    finally:
        supervisor.end_run(run)


def _listed(tally: Tally) -> list[str]:
    return [f"  {line}" for line in tally.lines()]


def _failure_report(failures: Failures, store: Storage) -> str:
    label, _, scenario, replicate = failures.examples[failures.counts.most_common(1)[0][0]]
    words = ["covsel", "replay", str(store), "--scenario", scenario, "--replicate", str(replicate)]
    replay = either(shlex.join(words), f"replay({str(store)!r}, {scenario!r}, {replicate})")
    advice = [
        f"For a traceback, run: {replay}",
        f"Use {option('retry_failed', True)} to try again, or {option('redo', [label])} after "
        "editing the function.",
    ]
    return "\n".join([*_listed(failures), *advice])


def _current_mcse(
    study: Study, store: Storage, manifest: Manifest, label: str, count: int
) -> float:
    """The stopping rule's largest Monte Carlo error over a scenario's first `count` replicates."""
    assert study.document.stop
    results = open_scenario(store, manifest, label).isel(replicate=slice(count))
    own = xr.zeros_like(results["status"].isel(scenario=0, replicate=0, drop=True), dtype=bool)
    for method, adjusted, estimator in study.cells(study.scenarios[label]):
        own.loc[method, adjusted, estimator] = True
    results["status"] = results["status"].where(own, NOT_APPLICABLE)
    selects = results["method"].isin(study.methods_for(study.scenarios[label]))
    results["selection_status"] = results["selection_status"].where(selects, NOT_APPLICABLE)
    stop = study.document.stop
    return largest_mcse(results, stop.measure, Options(control_variates=stop.control_variates))


def _next_round(count: int, mcse: float, target: float, cap: int) -> int:
    """The replicates to have after the next round; `count` again if it is time to stop."""
    if mcse <= target or (math.isnan(mcse) and count > 1):
        return count
    # The error falls with the root of the count. A heavy tail can mislead, so at most double.
    growth = 2.0 if math.isnan(mcse) else min(2.0, max(1.1, (mcse / target) ** 2))
    return min(cap, math.ceil(count * growth))
