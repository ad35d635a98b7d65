"""Entering a study in a store's manifest: its labels, its truth, and what it asks for."""

import math
import shlex
from collections.abc import Mapping
from itertools import chain
from pathlib import Path

from covsel_dist.design.scenario import Scenario
from covsel_dist.design.study import Study
from covsel_dist.design.study_file import bundled_studies
from covsel_dist.engine import integrals
from covsel_dist.engine.own_functions import generator_of, trial_tables
from covsel_dist.engine.stored_sets import verdict
from covsel_dist.selection.algorithms import set_labels
from covsel_dist.store.manifest import Manifest, ScenarioRecord
from covsel_dist.store.schema import NO_SELECTION
from covsel_dist.store.storage import Storage


def enter(study: Study, manifest: Manifest, replicates: Mapping[str, int]) -> None:
    """Ask for this many replicates of each scenario. Nothing already asked for is withdrawn."""
    manifest.methods |= {label: method.description for label, method in study.methods.items()}
    manifest.estimators |= {label: e.description for label, e in study.estimators.items()}
    manifest.measures |= {name: measure.description for name, measure in study.measures.items()}
    manifest.add_labels("measure", list(study.measures))
    manifest.add_labels("method", [NO_SELECTION, *study.methods])
    manifest.add_labels("estimator", list(study.estimators))
    manifest.add_labels("scenario", list(replicates))
    scenarios = [study.scenarios[label] for label in replicates]
    manifest.add_labels("set", set_labels(max(s.source.arms for s in scenarios)))
    manifest.add_labels("covariate", [name for s in scenarios for name in s.source.names])
    manifest.add_labels("parameter", [name for s in scenarios for name in s.source.parameters])
    for scenario in scenarios:
        count, record = replicates[scenario.id], _record(scenario)
        if old := manifest.scenarios.get(scenario.id):
            record.effects, record.selections = old.effects, old.selections
            record.estimates, record.method_sets = old.estimates, old.method_sets
            record.scores = old.scores
        manifest.scenarios[scenario.id] = record
        manifest.replicates = max(manifest.replicates, count)
        _ask(study, scenario, record, count)
        manifest.add_labels("set", record.sets)


def _ask(study: Study, scenario: Scenario, record: ScenarioRecord, count: int) -> None:
    usual = set_labels(scenario.source.arms)
    for method in study.methods_for(scenario):
        record.selections[method] = max(count, record.selections.get(method, 0))
        sets = [*record.method_sets.get(method, ()), *study.sets(scenario, method)]
        if set(sets) != set(usual):
            record.method_sets[method] = list(dict.fromkeys(sets))
    record.sets = list(dict.fromkeys(chain(study.sets(scenario), *record.method_sets.values())))
    for method, adjusted, label in study.cells(scenario):
        counts = record.estimates.setdefault(method, {}).setdefault(label, {})
        counts[adjusted] = max(count, counts.get(adjusted, 0))
        given = study.estimators[label]
        spread = given.effect_spread(scenario)
        record.effects[label] = [*given.true_effect(scenario), *[spread] * (spread > 0)]
    for method, adjusted, label, measure in study.scores(scenario):
        counts = record.scores.setdefault(measure, {}).setdefault(method, {}).setdefault(label, {})
        counts[adjusted] = max(count, counts.get(adjusted, 0))


def describe(study: Study, manifest: Manifest, store: Storage) -> None:
    """Record the study's text, and how to run it again."""
    file, document = study.file, study.document
    if manifest.study and manifest.study != file.text:
        earlier = {
            "name": manifest.study_name,
            "text": manifest.study,
            "folder": manifest.study_folder,
        }
        manifest.earlier_studies.append(earlier)
    manifest.earlier_studies = [s for s in manifest.earlier_studies if s["text"] != file.text]
    manifest.title, manifest.aims = document.title, document.aims
    manifest.display = document.display.model_dump(exclude_defaults=True)
    manifest.study, manifest.study_name = file.text, Path(file.name).name
    manifest.study_folder = ""
    if file.folder not in {path.parent for path in bundled_studies().values()}:
        manifest.study_folder = store.reference_to(file.folder)
    manifest.stops = bool(document.stop)
    manifest.command = command(manifest, study.grid_size)
    manifest.command += " --control-variates" * bool(
        document.stop and document.stop.control_variates
    )


def command(manifest: Manifest, grid_size: int) -> str:
    """The command that fills such a store."""
    words = ["covsel", "run", manifest.study_name, "--seed", str(manifest.seed)]
    if not manifest.stops:
        words += ["--replicates", str(manifest.replicates)]
    if len(manifest.scenarios) < grid_size:
        words += [word for label in manifest.scenarios for word in ("--scenario", label)]
    if manifest.part:
        words += ["--part", manifest.part.text]
    return shlex.join(words)


def _record(scenario: Scenario) -> ScenarioRecord:
    source, target_sets, generator = scenario.source, scenario.target_sets, generator_of(scenario)
    shares, poor = scenario.overlap
    return ScenarioRecord(
        factors=dict(scenario.factors),
        design=scenario.description,
        covariates=list(source.names),
        sets=set_labels(source.arms),
        targets={label: list(members) for label, members in target_sets.targets.items()},
        full_set_unconfounded=verdict(scenario, "X", source.names),
        shares=[float(share) for share in shares],
        poor_overlap=None if math.isnan(poor) else poor,
        code=generator.record | {"answers": trial_tables(scenario)} if generator else {},
        mechanism=scenario.mechanism,
        subtle=target_sets.subtle,
        table_count=source.table_count or 0,
        integrals=integrals.to_keep(scenario),
        parameters=list(source.parameters),
    )
