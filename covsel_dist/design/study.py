"""Reading a study, checking it, and making it ready to run."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from fnmatch import fnmatchcase
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.design.builder import ScenarioBuilder
from covsel_dist.design.contents import Study, further_sets
from covsel_dist.design.document import Document, validate
from covsel_dist.design.estimators import StudyEstimator, make_estimators
from covsel_dist.design.grid import Factors, check_ids, check_when, grid_points, matches
from covsel_dist.design.locations import LocatedError, at
from covsel_dist.design.measures import make_measure
from covsel_dist.design.methods import make_method
from covsel_dist.design.pitfalls import doubtful_truths, pitfalls_in_study
from covsel_dist.design.study_file import StudyFile, read_study, study_name
from covsel_dist.design.targets import MOST_LABELS, make_target
from covsel_dist.plugins.loading import Loader
from covsel_dist.selection.algorithms import set_labels

MOST_CELLS = 2_000_000_000
_MOST_VARIABLES = 250_000  # over all scenarios
_MOST_MEASURES = 100

StudyLike = str | PathLike[str] | Mapping[str, Any] | StudyFile
Added = Mapping[str, Any] | Iterable[str | Callable[..., Any]] | None  # methods or estimators


def load_study(study: StudyLike, scenarios: Iterable[str] = (), **added: Any) -> Study:
    """Read and check a study. `scenarios` are globs to keep; `added` keys override its own."""
    loaded = build_study(study, scenarios, **added)
    check_effects(loaded)
    return loaded


def build_study(study: StudyLike, scenarios: Iterable[str] = (), **added: Any) -> Study:
    """As `load_study`, but without `check_effects`, which can take seconds."""
    if isinstance(study, Mapping):
        file, content = StudyFile(study_name(study), _as_text(study), Path()), study
    else:
        file = study if isinstance(study, StudyFile) else read_study(study)
        content = file.content()
    with _naming(file):
        added = {key: value for key, value in added.items() if value is not None}
        document = validate(content, added)
        if "replicates" in added:
            document.stop = None
        points = grid_points(document)
        for place, when in document.conditions().items():
            with at(place):
                check_when(when, points)
        check_ids(document, points)
    chosen = _choose(points, [scenarios] if isinstance(scenarios, str) else list(scenarios))
    loader = Loader(file.folder)
    with _naming(file):
        if not document.methods and not document.estimators:
            raise LocatedError("methods", 'There is nothing to run. Add methods = ["kernel"], say.')
        methods = {
            label: make_method(label, t, loader, points) for label, t in document.methods.items()
        }
        targets = {x: make_target(x, t, loader, points) for x, t in document.targets.items()}
        doses = tuple(dict.fromkeys(dose for target in targets.values() for dose in target.doses))
        if len(doses) > MOST_LABELS:  # the complete table has a column for each
            raise LocatedError(
                "targets", f"They have {len(doses):,} doses, and the limit is {MOST_LABELS}."
            )
        if len(document.measures) > _MOST_MEASURES:
            raise LocatedError("measures", f"The limit is {_MOST_MEASURES} measures of your own.")
        _check_size(document, len(chosen), len(document.estimators), arms=2)
    builder, built, variables = ScenarioBuilder(document, loader), {}, 0
    for label in chosen:
        with _naming(file, label if len(points) > 1 else ""):
            present = {name: m for name, m in methods.items() if matches(m.when, points[label])}
            further = further_sets(document, present.values())
            scenario = builder.build(label, points[label], further)
            scenario = built[label] = replace(scenario, doses=doses)
            for name, method in present.items():
                with at(f"methods.{name}"):
                    method.check(scenario)
            variables += len(scenario.source.names)
            if variables * len(chosen) > _MOST_VARIABLES * len(built):
                raise LocatedError(
                    "grid", f"The limit is {_MOST_VARIABLES:,} covariates over all scenarios."
                )
    with _naming(file):
        arms = max(scenario.source.arms for scenario in built.values())
        counts = [scenario.source.table_count for scenario in built.values()]
        _settle_replicates(document, counts, whole=len(built) == len(points))
        estimators: dict[str, StudyEstimator] = {}
        for label, table in document.estimators.items():
            # Levels that only unchosen scenarios have are no mistake.
            most = arms if len(built) == len(points) else max(arms, 1 + max(table.contrast or [0]))
            answers = make_estimators(
                label, table, loader, list(methods), targets, built.values(), most, points
            )
            for name in sorted(answers.keys() & estimators.keys()):
                raise LocatedError(f"estimators.{label}", f"Two answers have the label '{name}'.")
            estimators |= answers
        _check_size(document, len(built), len(estimators), arms)
        measures = {
            name: make_measure(name, table, loader, methods, estimators, arms, points)
            for name, table in document.measures.items()
        }
    loaded = Study(file, document, built, methods, estimators, len(points), [], measures)
    judging = {score[3] for scenario in built.values() for score in loaded.scores(scenario)}
    for name in (name for name in measures if name not in judging and len(built) == len(points)):
        loaded.warnings.append(f"The measure {name} is limited so that it judges nothing.")
    loaded.warnings.extend(pitfalls_in_study(loaded, builder, points))
    return loaded


def check_effects(study: Study) -> None:
    """Work out every true effect that is declared or estimated, and warn of doubtful ones."""
    for label, scenario in study.scenarios.items():
        with _naming(study.file, label if study.grid_size > 1 else ""):
            for comparison in scenario.declared:
                scenario.effect_of(comparison)
            for name, estimator in study.estimators.items():
                if estimator.applies(scenario):
                    with at(f"estimators.{name}"):
                        estimator.check(scenario)
    study.warnings.extend(doubtful_truths(study))


def _as_text(study: Mapping[str, Any]) -> str:
    """A dict as the file that it stands for. A function can only be named."""

    def plain(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        if isinstance(value, Mapping):
            return {str(key): plain(item) for key, item in value.items() if item is not None}
        if isinstance(value, list | tuple | range):
            return [plain(item) for item in value]
        if isinstance(value, str | int | float):
            return value
        if isinstance(value, PathLike):
            return str(value)
        return f"<{getattr(value, '__name__', type(value).__name__)}>"

    return tomli_w.dumps(plain(study))


@contextmanager
def _naming(file: StudyFile, scenario: str = "") -> Iterator[None]:
    try:
        yield
    except CovselError as error:
        where = f" (In the scenario {scenario}.)" if scenario else ""
        raise CovselError(f"{file.name}: {error}{where}") from error.__cause__


def _choose(points: Mapping[str, Factors], globs: list[str]) -> list[str]:
    chosen = set()
    for glob in globs or ["*"]:
        found = [glob] if glob in points else [p for p in points if fnmatchcase(p, glob)]
        if not found:
            raise CovselError(f"No scenario matches '{glob}'. {suggest(glob, points)}")
        chosen.update(found)
    return [label for label in points if label in chosen]


def _settle_replicates(document: Document, table_counts: list[int | None], whole: bool) -> None:
    """Without a number, a study of ready tables runs them all."""
    if None in table_counts:
        if not document.replicates:
            raise LocatedError(
                "replicates", "This key is missing. Add it, as in replicates = 1000."
            )
        return
    most = max(filter(None, table_counts))
    if whole and document.replicates > most:
        raise LocatedError(
            "replicates",
            f"It is {document.replicates:,}, but each replicate is a file, and there are only "
            f"{most:,}. Leave it out, to run them all.",
        )
    cap = document.stop.max_replicates if document.stop else most
    document.replicates = document.replicates or min(most, cap)


def _check_size(document: Document, scenarios: int, estimators: int, arms: int) -> None:
    replicates = document.stop.max_replicates if document.stop else document.replicates
    if replicates < document.replicates:
        raise LocatedError("stop.max_replicates", f"It must be at least {document.replicates:,}.")
    each = (len(document.methods) + 1) * len(set_labels(arms)) * max(1, estimators)
    each *= 1 + len(document.measures)
    if scenarios * each * replicates > MOST_CELLS:
        raise LocatedError(
            "replicates",
            f"The results would have {scenarios * each * replicates:,} cells, and the limit is "
            f"{MOST_CELLS:,}. Split the study, or run fewer replicates.",
        )
