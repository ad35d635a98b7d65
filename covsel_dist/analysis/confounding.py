"""The recommended estimate's sensitivity to a confounder that was not measured."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from covsel_dist.analysis.effects import Answer, Effects
from covsel_dist.analysis.findings import Benchmark, EValues, Sensitivity
from covsel_dist.core.effects import SCALES
from covsel_dist.core.records import Settings
from covsel_dist.core.rows import Array
from covsel_dist.core.sample import Sample, arm_of, row_weights, rows_of
from covsel_dist.estimation import sensitivity
from covsel_dist.estimation.balance import effective_size
from covsel_dist.estimation.clusters import design_variance
from covsel_dist.estimation.influence import arm_mean, critical_value, effect, influence_values
from covsel_dist.estimation.propensity import untrimmed
from covsel_dist.estimation.span import Span, main_effects
from covsel_dist.tables.cells import shown

_APPROXIMATE = "standardised difference"
_BENCHMARKS = 3
_LARGE = 500_000  # values in a table that can afford only one benchmark
_MOST_COLUMNS = 1000  # beyond these, covariates are ranked one at a time


def assess(effects: Effects) -> list[Sensitivity]:
    """For each contrast, unless only a ratio is known, as from a user's function."""
    settings = effects.estimation.weighting.all_settings
    asked = []
    for answer in (one for one in effects.answers if "difference" in one.scales):
        sample, own = answer.sample, influence_values(answer.sample, answer.splits)
        # Every set of one table then gets the same folds, so that they can be compared.
        sample = replace(sample, candidates=sample.candidates or sample.covariates, reselect=None)
        sample = effects.with_models(sample)
        if trim := answer.estimator.settings.get("trim") if answer.splits else None:
            kept = untrimmed(sample, trim)
            sample, own = rows_of(sample, kept), own[kept]
        asked.append((answer, sample, own, sensitivity.unexplained(sample, **settings)))
    effects.forget_fits()  # the benchmarks need the room
    confidence = effects.estimation.confidence
    return [_assessed(*one, settings, confidence) for one in asked if one[-1].scale]


def _assessed(
    answer: Answer,
    sample: Sample,
    own: Array,
    whole: sensitivity.Unexplained,
    settings: Settings,
    confidence: float,
) -> Sensitivity:
    """`own` are the estimate's influence values."""
    difference = answer.scales["difference"]
    estimate, se = difference["estimate"], difference["se"]

    def variance(values: Array) -> float:
        """In squared standard errors."""
        return design_variance(sample, values / se)

    # An estimator's own interval need not be symmetric.
    reach = estimate - difference["lower"] if estimate > 0 else difference["upper"] - estimate

    def near_limit(strength: float) -> float:
        """How far the interval of the bound that is nearer to 0 stays from it."""
        moved = own - math.copysign(strength, estimate) * whole.influence
        spread = math.sqrt(max(1 + variance(moved) - variance(own), 0.0))
        return abs(estimate) - strength * whole.scale - reach * spread

    needed, for_interval = abs(estimate) / whole.scale, math.nan
    if se > 0:
        for_interval = 0.0
        if near_limit(0) > 0:
            for_interval = brentq(near_limit, 0, needed * (1 + 1e-9)) if reach > 0 else needed
    benchmarks = []
    for name in _strongest(sample):
        others = sample.covariates.take(n for n in sample.covariates.names if n != name)
        shares = whole.gain(sensitivity.unexplained(replace(sample, covariates=others), **settings))
        bias = whole.scale * float(sensitivity.strength(*shares)) if shares[1] < 1 else math.inf
        benchmarks.append(
            Benchmark(
                covariate=name,
                outcome_share=shares[0],
                treatment_share=shares[1],
                lower=estimate - bias,
                upper=estimate + bias,
            )
        )
    return Sensitivity(
        contrast=answer.levels,
        difference=estimate,
        **_e_values(answer, sample, whole.fits[1] * whole.parts, confidence),
        bias_scale=whole.scale,
        robustness_value=sensitivity.robustness_value(needed),
        robustness_value_interval=sensitivity.robustness_value(for_interval),
        benchmarks=sorted(benchmarks, key=lambda one: one["lower"]),
    )


def _e_values(answer: Answer, sample: Sample, weights: Array, confidence: float) -> EValues:
    """From the risk ratio or the ratio of means, or else from a continuous outcome's difference.

    `weights` are the inverse probability weights of the sample's rows.
    """
    compared = arm_of(sample, sample.contrast[0]) | arm_of(sample, sample.contrast[1])
    outcome, difference = sample.outcome[compared], answer.scales["difference"]
    if np.isin(answer.sample.outcome[~np.isnan(answer.sample.outcome)], (0, 1)).all():
        return _of_risks(answer, sample, weights, confidence)
    if sample.scale == "ratio" and outcome.min() >= 0:
        ratio = answer.scales["ratio"]
        found = sensitivity.e_values(ratio["estimate"], ratio["lower"], ratio["upper"])
        return _record("ratio of means", *found)
    unit = np.abs(outcome).max()
    sd = unit * math.sqrt(np.cov(outcome / unit, aweights=row_weights(sample)[compared]))
    values = difference["estimate"], difference["lower"], difference["upper"]
    found = sensitivity.e_values(*(sensitivity.as_risk_ratio(value / sd) for value in values))
    return _record(_APPROXIMATE, *found)


def _of_risks(answer: Answer, sample: Sample, weights: Array, confidence: float) -> EValues:
    """The approximation for continuous outcomes can be far out for risks, so it never stands in."""
    record = partial(_record, "risk ratio")
    if not answer.splits:
        return record(lacking=f"{answer.estimator.name} gives no risk ratio")
    arms = [arm_of(sample, level) for level in sample.contrast]
    eventless = [side for side in (0, 1) if not sample.outcome[arms[side]].any()]
    if len(eventless) == 2:
        return record(interval=1.0, lacking="neither arm has an event")
    risks = [arm_mean(answer.sample, answer.splits, side) for side in (0, 1)]
    if any(risks[side].estimate <= 0 for side in (0, 1) if side not in eventless):
        return record(lacking="an adjusted risk is not above 0")
    if eventless:
        (none,), other = eventless, 1 - eventless[0]
        risk, se = min(risks[other].estimate, 1.0), risks[other].se
        rows = [_independent_rows(sample, weights * arm) for arm in arms]
        if risk < 1 and se > 0 and not sample.outcome[arms[other]].all():
            # Clusters with equal rates leave a standard error that is mere rounding.
            rows[other] = min(risk * (1 - risk) / se**2, float(arms[other].sum()))
        limit = sensitivity.least_risk_ratio(risk, rows[other], rows[none], confidence)
        lacking = f"the arm {shown(answer.levels[none])} has no events"
        return record(interval=sensitivity.e_value(max(limit, 1.0)), lacking=lacking)
    if ratio := answer.scales.get("ratio"):
        return record(*sensitivity.e_values(ratio["estimate"], ratio["lower"], ratio["upper"]))
    # The user declared the zeros and ones continuous.
    found = effect(replace(answer.sample, scale="ratio"), answer.splits)
    reach = critical_value(confidence, found.extra.get("df", math.inf))
    limits = SCALES["ratio"].interval(found.estimate, found.se, reach)
    return record(*sensitivity.e_values(found.estimate, *limits))


def _independent_rows(sample: Sample, weights: Array) -> float:
    """The effective size of an arm whose outcomes are all alike. They cannot show how much the
    rows of a cluster differ, so each cluster counts as one."""
    return effective_size(
        weights if sample.cluster is None else np.bincount(sample.cluster, weights)
    )


def _record(
    basis: str, estimate: float = math.nan, interval: float = math.nan, lacking: str | None = None
) -> EValues:
    return EValues(
        e_value=estimate,
        e_value_interval=interval,
        e_value_approximate=basis == _APPROXIMATE,
        e_value_basis=basis,
        e_value_lacking=lacking,
    )


def _strongest(sample: Sample) -> list[str]:
    """The covariates whose linear effects on treatment and outcome have the largest product."""
    rows = np.isin(sample.treatment, sample.contrast) & ~np.isnan(sample.outcome)
    table = sample.covariates.take(rows=rows)
    count = _BENCHMARKS if sample.covariates.values.size < _LARGE else 1
    if len(table.names) <= count or max(table.levels) > _MOST_COLUMNS:
        return sorted(table.names)[:count]
    treated, outcome = sample.treatment[rows] == sample.contrast[0], sample.outcome[rows]
    outcome = outcome / np.abs(outcome).max(initial=1e-300)
    within = outcome - np.where(treated, outcome[treated].mean(), outcome[~treated].mean())
    responses, product = np.array([treated - treated.mean(), within]), {}
    for name in table.names:
        columns = main_effects(table.take([name]))[0]
        product[name] = ((responses @ Span(columns).coordinates(columns)) ** 2).sum(axis=1).prod()
    return sorted(product, key=lambda name: (-float(f"{product[name]:.8g}"), name))[:count]
