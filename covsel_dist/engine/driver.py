"""The driver's steps in a run: read the study, check it against the store, and fill the store."""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

from covsel_dist._advice import option
from covsel_dist._errors import CovselError
from covsel_dist._methods import Method
from covsel_dist.analysis.compiling import first_use
from covsel_dist.design.study import StudyLike, build_study, check_effects
from covsel_dist.engine import integrals
from covsel_dist.engine.check import preflight
from covsel_dist.engine.comparison import Comparison
from covsel_dist.engine.progress import Display
from covsel_dist.engine.redo import Redo, labels_to_redo
from covsel_dist.engine.rounds import Rounds
from covsel_dist.engine.venue import Venue
from covsel_dist.numerics.threads import use_threads
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.part import Part, refuse_other_part
from covsel_dist.store.storage import Storage
from covsel_dist.store.writer import open_writer


class Driver:
    """`given` are the arguments of `run` that add to the study or override it."""

    def __init__(
        self, study: StudyLike, share: Part | None, redo: Iterable[str], **given: Any
    ) -> None:
        self._study = loaded = build_study(study, **given)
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
        self, storage: Storage, venue: Venue, stack: ExitStack, retry_failed: bool, progress: bool
    ) -> None:
        """The workers and the store stay open until the stack ends."""
        study = self._study
        integrals.recall(study, storage)
        with use_threads(venue.local_cores):
            check_effects(study)
        warnings = preflight(study)
        display = stack.enter_context(Display(progress))
        stack.enter_context(first_use(self._methods(), venue.local_cores, display.note))
        writer = stack.enter_context(open_writer(storage, display.warn))
        manifest = writer.stored or Manifest(study.document.seed, part=self._share)
        refuse_other_part(storage, manifest.part, self._share)
        redo = Redo(study, manifest, self._redone)
        comparison = Comparison(study, manifest, redo.replaced)
        rounds = Rounds(comparison, manifest, writer, venue, display, stack)
        rounds.compare_results(is_redoing=bool(self._redone))
        if edited := {label for _, label in comparison.changes} & self._redone:
            redo.replace_edited(edited, storage, *self._limited)
            comparison.leave_out(redo.replaced)
        comparison.refuse_changes(storage)
        for warning in [*warnings, *comparison.accept(), *redo.warnings()]:
            display.warn(warning)
        rounds.complete(redo, retry_failed)
