"""`check`: what a study implies and what it will cost, without running it."""

from __future__ import annotations

import math
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from covsel_dist.core.errors import CovselError, listing
from covsel_dist.core.targets import WHERE, label_of
from covsel_dist.design.scenario import Scenario
from covsel_dist.design.study import Added, Study, StudyLike, load_study
from covsel_dist.design.targets import TABLE, Question
from covsel_dist.design.theory.scope import UnknownError, question_in
from covsel_dist.engine import registration, supervisor
from covsel_dist.engine.bounds import as_columns, study_bounds
from covsel_dist.engine.job import Job, make_job
from covsel_dist.engine.measure_trial import check_names, try_measures
from covsel_dist.engine.own_functions import (
    Owner,
    check_generators,
    functions_of,
    unrepeatable_warning,
)
from covsel_dist.engine.plan import batch_seconds
from covsel_dist.engine.repeating import task_for
from covsel_dist.engine.task import Reply, Task, unpack
from covsel_dist.estimation.answers import WRONG_FORM
from covsel_dist.performance.control_variates import CONTROLLED_MEASURES
from covsel_dist.performance.measures import MEASURES, OCCASIONAL, measure_named
from covsel_dist.store.arrays import choose_chunks
from covsel_dist.store.audit import audit
from covsel_dist.store.block import Block
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.schema import FAILED, PENDING
from covsel_dist.store.status import Failures
from covsel_dist.store.storage import Storage

if TYPE_CHECKING:
    import pandas as pd

_TRIAL_REPLICATES = 3
_TRIAL_SECONDS = 20.0


def check(
    study: StudyLike,
    *,
    replicates: int | None = None,
    scenarios: str | Iterable[str] = (),
    methods: Added = None,
    estimators: Added = None,
    measures: Added = None,
    generator: Callable[..., Any] | Mapping[str, Any] | None = None,
    timing: bool = True,
    bounds: bool = False,
) -> pd.DataFrame:
    """Check a study, and describe each of its scenarios. No store is written.

    It gives the warnings that `run` would, on standard error and in ``attrs["warnings"]``.

    Parameters
    ----------
    study
        A study file, the name of a bundled study, or a dict with the keys of a file.
    replicates, scenarios, methods, estimators, measures, generator
        As for `run`.
    timing
        Run a few replicates of each scenario, to learn the time that the study will take and to
        see whether its methods fail, warn, or give answers that cannot be repeated.
    bounds
        Work out the efficiency bound and the limiting bias of the full set and each target set,
        as the command does.

    Returns
    -------
    pandas.DataFrame
        A row for each scenario. The columns give the true effects with their standard errors, the
        share at each treatment level, the share with poor overlap, the target sets, and estimates
        of the `seconds` on one core and the `bytes` on disk. With `bounds` come `bound_X` and
        `limiting_bias_X`, and the same for each target set. Any effect but the first adds its name,
        as in "bound_X att". ``attrs["bounds"]`` has their standard errors, and why any is unknown.

    Examples
    --------
    >>> import covsel_dist
    >>> study = {
    ...     "seed": 1, "replicates": 1000, "n": 500, "estimators": ["ipw"],
    ...     "covariates": {"X1..X3": "normal(0, 1)"},
    ...     "equations": {"T": "bernoulli(expit(X1 + X2))", "Y": "2*T + X1 + X3 + normal(0, 1)"},
    ... }
    >>> scenario = covsel_dist.check(study, timing=False).loc["n=500"]
    >>> float(scenario["ate"]), scenario["X_T"]
    (2.0, ('X1', 'X2'))
    """
    import pandas as pd

    added = {"methods": methods, "estimators": estimators, "generator": generator}
    loaded = load_study(study, scenarios, replicates=replicates, measures=measures, **added)
    warnings = preflight(loaded)
    manifest = Manifest(loaded.document.seed)
    counts = {label: loaded.most_replicates(s) for label, s in loaded.scenarios.items()}
    registration.enter(loaded, manifest, counts)
    pace = _time(loaded, manifest, warnings) if timing else {}
    typical = np.mean([*pace.values()] or math.nan)
    rows = {
        label: _describe(loaded, loaded.scenarios[label], count)
        | {"seconds": pace.get(label, typical) * count, "bytes": _bytes(loaded, label, manifest)}
        for label, count in counts.items()
    }
    records = list(study_bounds(loaded, _name_of)) if bounds else []
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")
    table = table.join(pd.DataFrame(as_columns(records, rows), table.index))
    table.attrs = {
        "title": loaded.document.title,
        "methods": list(loaded.methods),
        "estimators": list(loaded.estimators),
        "targets": list(loaded.document.targets),
        "measures": list(loaded.measures),
        "truth_by_replicate": any(s.source.parameters for s in loaded.scenarios.values())
        or any(x.question.target.over == TABLE for x in loaded.estimators.values()),
        "warnings": warnings,
        "bounds": records,
    }
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    return table


def preflight(study: Study, store: Storage | None = None) -> list[str]:
    """What `run` too finds out before any work. Refuses a study, or returns its warnings."""
    check_names(study)
    try:
        if stop := study.document.stop:
            known = [*MEASURES, *(measure.name for measure in OCCASIONAL.values()), *study.measures]
            measure_named(stop.measure, dict.fromkeys(known))
            if stop.control_variates and stop.measure not in CONTROLLED_MEASURES:
                raise CovselError(
                    f"Control variates are for {listing(CONTROLLED_MEASURES)}, and not for "
                    f"{stop.measure}. Choose one of those, or do without them."
                )
    except CovselError as error:
        raise CovselError(f"{study.file.name}: stop.measure: {error}") from None
    doubts = dict.fromkeys(x for own in functions_of(study).values() for x in own.doubts())
    warnings = [*study.warnings, *doubts, *check_generators(study), *_stopping_warnings(study)]
    _check_labels(study)
    try_measures(study, store, min(study.document.time_limit or math.inf, _TRIAL_SECONDS))
    return warnings


def _stopping_warnings(study: Study) -> list[str]:
    """Where a rule that asks for control variates will have to do without."""
    if not (study.document.stop and study.document.stop.control_variates):
        return []
    from covsel_dist.design.theory.variates import Variates

    reasons: dict[str, list[str]] = {}
    for label, scenario in study.scenarios.items():
        try:
            Variates(scenario.source)
            for given in (x for x in study.estimators.values() if x.applies(scenario)):
                question_in(given.description)
        except UnknownError as error:
            reasons.setdefault(str(error), []).append(label)
    return [
        f"The stopping rule goes by plain Monte Carlo errors in {listing(labels, 4)}: {reason}."
        for reason, labels in reasons.items()
    ]


def _check_labels(study: Study) -> None:
    """Ask once each function whose answers have labels or test rows, and refuse a wrong form."""
    has_test = any(scenario.source.test_rows for scenario in study.scenarios.values())
    extras = {x.entry: x.table.model_extra or {} for x in study.estimators.values() if x.own}
    entries = {
        x
        for x, keys in extras.items()
        if keys.keys() & {"target", "answers", "by", "horizon"} or has_test
    }
    if not entries:
        return
    run, manifest, asked = uuid.uuid4().hex, Manifest(study.document.seed), set()
    registration.enter(study, manifest, dict.fromkeys(study.scenarios, 1))
    limit = min(study.document.time_limit or math.inf, _TRIAL_SECONDS)
    try:
        for scenario in study.scenarios.values():
            job, places = make_job(study, scenario, manifest), {}
            for place in job.estimates:
                entry = study.estimators[job.labels["estimator"][place[2]]].entry
                labels = entry, *job.estimators[place[2]].call.wanted
                if entry in entries and labels not in asked:
                    asked.add(labels)
                    places[entry] = place
            needed = {*places.values(), *(x[:1] for x in places.values() if x[0] in job.methods)}
            if not needed:
                continue
            blank = Block.blank(scenario.id, np.arange(1), manifest.sizes)
            task = task_for(job, blank, [(place, 0) for place in needed], limit)
            errors = unpack(supervisor.compute(run, pickle.dumps(task))).block["error"]
            for entry, place in places.items():
                if WRONG_FORM in (error := errors[(*place, 0)]):
                    raise CovselError(f"{study.file.name}: estimators.{entry}: {error}")
    finally:
        supervisor.end_run(run)


def _name_of(question: Question) -> str:
    """Of a true value's column, such as "ate", "att ratio 2-0" or "quantiles:0.5"."""
    where = f"{WHERE}{question.subgroup}" if question.subgroup else ""
    if (effect := question.target.record.comparison) is None:
        return f"{question.whole.name}:{question.label}".removesuffix(":") + where
    scale, pair = f" {effect.scale}", " {}-{}".format(*effect.contrast)
    if effect.horizon is not None:
        return question.whole.name + pair * (pair != " 1-0") + f":{label_of(effect.horizon)}{where}"
    return effect.estimand + scale * (not effect.is_difference) + pair * (pair != " 1-0") + where


def _describe(study: Study, scenario: Scenario, count: int) -> dict[str, Any]:
    row: dict[str, Any] = {
        "n": scenario.n,
        "covariates": len(scenario.source.names),
        "replicates": count,
    }
    for given in study.estimators.values():
        if given.applies(scenario):
            name = _name_of(given.question)
            row[name], row[f"{name}_se"] = given.true_effect(scenario)
    row |= {f"share_{t}": share for t, share in enumerate(scenario.overlap.shares)}
    return row | {"poor_overlap": scenario.overlap.poor} | scenario.target_sets.targets


def _time(study: Study, manifest: Manifest, warnings: list[str]) -> dict[str, float]:
    """Seconds a replicate, for as many scenarios as there is time for."""
    run, pace, failures, spent = uuid.uuid4().hex, {}, Failures(), 0.0
    limit = min(study.document.time_limit or math.inf, _TRIAL_SECONDS)
    repeated: set[Owner] = set()
    try:
        for label in np.random.default_rng(0).permutation(list(study.scenarios)).tolist():
            started = time.monotonic()
            job = make_job(study, study.scenarios[label], manifest)
            reply = _trial(run, job, manifest, limit, repeated)
            block = reply.block
            finished = len(block.replicates) - block.having(PENDING).sum()
            pace[label] = reply.seconds / max(1, finished)
            failures.add(block, manifest)
            warnings += [unrepeatable_warning(x, job.own_functions[x]) for x in reply.unrepeatable]
            if not finished or block.having(FAILED).any():
                warnings.append(f"A trial of {label} did not finish, so its time is too low.")
            # The first trial may have compiled, which is not held against the others.
            spent += reply.seconds if len(pace) == 1 else time.monotonic() - started
            if spent > _TRIAL_SECONDS:
                break
    finally:
        supervisor.end_run(run)
    warnings += [f"In a trial: {line}" for line in failures.lines() + failures.warnings.lines()]
    return pace


def _trial(run: str, job: Job, manifest: Manifest, limit: float, repeated: set[Owner]) -> Reply:
    scenario = job.scenario
    most = scenario.tables_per_task or _TRIAL_REPLICATES
    count = min(_TRIAL_REPLICATES, most, manifest.scenarios[scenario.id].replicates)
    block = Block.blank(scenario.id, np.arange(count), manifest.sizes)
    audit(block, manifest)
    task = Task.of(job, job.to_bytes(), block, batch_seconds(1), limit, repeated)
    return unpack(supervisor.compute(run, pickle.dumps(task)))


def _bytes(study: Study, label: str, manifest: Manifest) -> int:
    """Two incompressible doubles and a time for each estimate, and about 2 bits for each flag."""
    scenario, record = study.scenarios[label], manifest.scenarios[label]
    flags = len(record.selections) * len(record.sets) * len(record.covariates)
    files = 9 * math.ceil(record.replicates / choose_chunks(manifest.sizes)["replicate"])
    numbers = 19 * len(study.cells(scenario)) + 8 * len(study.scores(scenario))
    return round(record.replicates * (numbers + flags / 4) + 2048 * files)
