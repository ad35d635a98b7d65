"""The recommended estimate's sensitivity to a confounder that was not measured."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from covsel_dist._covariates import Array
from covsel_dist._methods import Method
from covsel_dist.analysis.effects import Answer
from covsel_dist.analysis.findings import Benchmark, Sensitivity
from covsel_dist.estimation import sensitivity
from covsel_dist.estimation.clusters import design_variance
from covsel_dist.estimation.influence import influence_values
from covsel_dist.estimation.sample import Sample, row_weights, rows_of
from covsel_dist.estimation.span import Span, main_effects
from covsel_dist.estimation.trimming import untrimmed
from covsel_dist.numerics.anova.orient import is_binary

_BENCHMARKS = 3
_LARGE = 500_000  # values in a table that can afford only one benchmark
_MOST_COLUMNS = 1000  # beyond these, covariates are ranked one at a time


def assess(answer: Answer, models: Method) -> Sensitivity | None:
    """None where only a ratio is known, as from a user's function. `models` lends its settings."""
    if (difference := answer.scales.get("difference")) is None:
        return None
    sample, settings = answer.sample, models.all_settings
    own = influence_values(sample, answer.splits)
    # Every set of one table then gets the same folds, so that they can be compared.
    sample = replace(sample, candidates=sample.candidates or sample.covariates, reselect=None)
    if trim := answer.estimator.settings.get("trim") if answer.splits else None:
        kept = untrimmed(sample, trim)
        sample, own = rows_of(sample, kept), own[kept]
    whole = sensitivity.unexplained(sample, **settings)
    estimate, se = difference["estimate"], difference["se"]
    if not whole.scale:
        return None

    def variance(values: Array) -> float:
        """In squared standard errors."""
        return design_variance(sample, values / se)

    def near_limit(strength: float) -> float:
        """How far the interval of the bound that is nearer to 0 stays from it."""
        moved = own - math.copysign(strength, estimate) * whole.influence
        spread = math.sqrt(max(1 + variance(moved) - variance(own), 0.0))
        reach = (difference["upper"] - difference["lower"]) / 2
        return abs(estimate) - strength * whole.scale - reach * spread

    needed, for_interval = abs(estimate) / whole.scale, math.nan
    if se > 0:
        for_interval = brentq(near_limit, 0, needed * (1 + 1e-9)) if near_limit(0) > 0 else 0.0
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
    ratio, approximate = _risk_ratio(answer)
    e_value, e_value_interval = sensitivity.e_values(*ratio)
    return Sensitivity(
        contrast=answer.levels,
        difference=estimate,
        e_value=e_value,
        e_value_interval=e_value_interval,
        e_value_approximate=approximate,
        bias_scale=whole.scale,
        robustness_value=sensitivity.robustness_value(needed),
        robustness_value_interval=sensitivity.robustness_value(for_interval),
        benchmarks=sorted(benchmarks, key=lambda one: one["lower"]),
    )


def _risk_ratio(answer: Answer) -> tuple[list[float], bool]:
    """The effect and its limits as risk ratios, and whether that is an approximation."""
    sample, known = answer.sample, ~np.isnan(answer.sample.outcome)
    outcome = sample.outcome[known]
    counts = is_binary(outcome) or (sample.scale == "ratio" and outcome.min() >= 0)
    if counts and (ratio := answer.scales.get("ratio")):
        return [ratio["estimate"], ratio["lower"], ratio["upper"]], False
    unit, found = np.abs(outcome).max(), answer.scales["difference"]
    sd = unit * math.sqrt(np.cov(outcome / unit, aweights=row_weights(sample)[known]))
    values = found["estimate"], found["lower"], found["upper"]
    return [sensitivity.as_risk_ratio(value / sd) for value in values], True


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
