"""The course of one analysis, shared by the Python functions and the commands."""

import sys
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from covsel_dist.analysis.compiling import first_use
from covsel_dist.analysis.diagnostics import diagnose, predictable_loss
from covsel_dist.analysis.effects import Effects, NoAnswerError, contrasts
from covsel_dist.analysis.findings import Findings, Results, plain
from covsel_dist.analysis.horizons import horizons_for
from covsel_dist.analysis.plan import SMALL_TABLE, Estimation, Plan
from covsel_dist.analysis.progress import Progress, estimation_seconds, forecast, selection_seconds
from covsel_dist.analysis.selecting import Selecting, Sets
from covsel_dist.analysis.subgroups import estimate_subgroups
from covsel_dist.core.errors import CovselError, option
from covsel_dist.core.methods import Method, check_features, check_kinds
from covsel_dist.core.records import FEATURES
from covsel_dist.core.sample import features_of
from covsel_dist.numerics.threads import available_cores, use_threads
from covsel_dist.selection.auto import remembering_searches
from covsel_dist.tables.prepare import prepare
from covsel_dist.tables.table import Table


def run(
    data: Any,
    treatment: Any,
    outcome: Any,
    options: Mapping[str, Any],
    plan: Plan,
    warn: Callable[[str], None],
    note: Callable[[str], None] = lambda text: None,
) -> Findings:
    """`warn` and `note` hear of each matter as it arises, so that the user can stop early."""

    if options.get("by") is not None and not plan.estimation:
        raise CovselError(
            f"{option('by')} is for analyze. To keep a covariate, give {option('force')}."
        )

    def say(text: str) -> None:
        if plan.progress:
            print(text, file=sys.stderr, flush=True)

    with (
        use_threads(plan.threads),
        first_use(plan.methods, plan.threads or available_cores(), say),
        Progress("Reading and checking the table", plan.progress) as progress,
    ):
        table = prepare(data, treatment, outcome, options)
        for text in table.notes:
            note(text)
        for text in table.warnings:
            warn(text)
        _check_kinds(plan.method, table)
        features = features_of(table)
        check_features(plan.method, features)
        estimation = plan.estimation and plan.estimation.suited_to(table, features, plan.seed)
        early = list(table.warnings)
        if estimation:
            horizons, said = horizons_for(table, estimation.horizons, estimation.quantity)
            estimation, early = replace(estimation, horizons=horizons), early + said
            for text in said:
                warn(text)
        plan = replace(plan, estimation=estimation)
        selecting = Selecting(table, plan.method, plan.seed, plan.union)
        pairs = estimation.pairs(selecting.labels, plan.adjust_for) if estimation else []
        estimates = len(contrasts(len(table.arms))) * len(pairs)
        steps = 1 + plan.other_thresholds + plan.stability + estimates + len(table.by)
        progress.expect(steps + 2 * bool(estimation))
        progress.begin("Selecting")
        with remembering_searches() if plan.other_thresholds else nullcontext():
            sets = _select(selecting, plan, warn)
            found = selecting.describe(sets)
            found["table"] = table.describe()
            if plan.other_thresholds:
                progress.begin("Selecting at other thresholds")
                found["other_thresholds"] = selecting.at_other_thresholds(sets)
        late = _unknown_ways(plan, features)
        refusals = []
        while estimation:
            try:
                estimated, said = _estimate(selecting, sets, estimation, plan.adjust_for, progress)
            except NoAnswerError as error:
                if (estimation := estimation.fallback()) is None:
                    raise
                plan = replace(plan, estimation=estimation)
                refusals.append(f"There is no estimate by {error}")
            else:
                found, late = found | estimated, late + said + refusals
                break
        if plan.stability:
            found["stability"] = selecting.stability(plan.stability, progress)
    for text in late:
        warn(text)
    found["warnings"] = [*early, *late]
    return Findings(
        plain(found),
        table.source,
        table.notes,
        {label: selecting.figures(one) for label, one in sets.items()},
        plan,
        dict(options),
        estimation.weighting if estimation else None,
    )


def _select(selecting: Selecting, plan: Plan, warn: Callable[[str], None]) -> Sets:
    """X_T, the largest step, goes first: a table past the selector's limits is refused at once."""
    table, method = selecting.table, selecting.method
    cores = plan.threads or available_cores()
    repeats = [(1.0, 1 + 2 * plan.other_thresholds), (0.5, plan.stability)]
    for estimator in plan.estimation.estimators if plan.estimation else ():
        repeats.append((0.8, estimator.record.reselections(estimator.all_settings)))
    seconds = sum(n * selection_seconds(method, table, share) for share, n in repeats)
    if plan.estimation:
        seconds += len(contrasts(len(table.arms))) * estimation_seconds(table)
    if said := forecast(seconds / cores, method, plan.stability):
        warn(said)
    if method.built_in and table.covariates.values.size < SMALL_TABLE:
        return selecting.run()
    began = time.monotonic()
    first = selecting.run(wanted="X_T")
    # Nothing can be forecast of a user's own selector, but one of its steps can be timed.
    seconds = 2 * (time.monotonic() - began) * sum(share * n for share, n in repeats)
    if not said and (said := forecast(seconds, method, plan.stability)):
        warn(said)
    return selecting.run(known=first)


def _estimate(
    selecting: Selecting, sets: Sets, estimation: Estimation, adjust_for: str, progress: Progress
) -> tuple[Results, list[str]]:
    # SciPy's root finder takes a while to import, and `select` does not need it.
    from covsel_dist.analysis.confounding import assess
    from covsel_dist.analysis.survival import describe_survival

    effects = Effects(selecting, selecting.members(sets), estimation, adjust_for)
    found: Results = {
        "estimand": estimation.estimand,
        "confidence": estimation.confidence,
        "estimators": {method.name: dict(method.settings) for method in estimation.estimators},
    }
    found |= effects.estimate(progress)
    progress.begin("Checking balance and overlap")
    found["diagnostics"], warnings = diagnose(effects, selecting.borderline(sets, adjust_for))
    found["scale"], found["adjusted"] = estimation.scale, effects.adjusted()
    progress.begin("Checking sensitivity to unmeasured confounding")
    # The bounds rest on a model of the outcome's mean, which a censored time does not have.
    found["sensitivity"] = [] if estimation.horizons else assess(effects)
    if estimation.horizons:
        found["horizons"], found["quantity"] = list(estimation.horizons), estimation.quantity
        found["survival"] = describe_survival(effects)
    subgroups, said = estimate_subgroups(effects, progress)
    warnings += [*effects.warnings(found), *predictable_loss(selecting.table), *said]
    return found | subgroups, warnings


def _unknown_ways(plan: Plan, features: list[str]) -> list[str]:
    """A user's function is handed the features, but nothing tells whether it uses them."""
    return [
        f"Your function '{method.name}' is given the {' and '.join(lacking)}. Its answers allow "
        "for them only if it uses them."
        for method in plan.methods
        if (lacking := [FEATURES[f] for f in features if f not in method.record.honours])
    ]


def _check_kinds(method: Method, table: Table) -> None:
    kinds = dict(zip(table.covariates.names, table.covariates.kinds, strict=True))
    try:
        check_kinds(method, kinds)
    except CovselError as error:
        raise CovselError(
            f"{error} {option('continuous')} takes a column of numbers as it is."
        ) from None
