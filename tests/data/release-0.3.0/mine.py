import warnings

import numpy as np

from covsel_dist import Estimate, Target
from covsel_dist.core import ArmMeans, EstimatorRecord


def arms(sample):
    return [sample.outcome[sample.treatment == t] for t in sample.contrast]


def strongest(step):
    return [step.covariates.names[abs(step.response @ step.covariates.values).argmax()]]


def tested(sample):
    first, second = arms(sample)
    gap = first.mean() - second.mean()
    effects = gap + sample.test.values.sum(axis=1)
    return Estimate(gap, 0.5, p_value=np.exp(-abs(gap)), row_effects=effects)


def bare(sample):
    noisy = sample.columns["noise"].mean() + sample.rng.random()
    return {"test": Estimate(p_value=sample.treatment.mean()), "noisy": noisy}


@Target(title="the quantile effect", axis="probability", is_effect=True)
def quantile_effects(table, probs):
    return {p: table["Y1"].quantile(p) - table["Y0"].quantile(p) for p in probs}


def quantiles(sample):
    first, second = arms(sample)
    return {p: np.quantile(first, float(p)) - np.quantile(second, float(p)) for p in sample.labels}


def miss(answer, table, truth, selected):
    if len(selected) == 3:
        raise ValueError("It fails on purpose.")
    warnings.warn(f"{table['T'].sum()} rows are treated.", stacklevel=1)
    return abs(answer.estimate - truth)


def count(selected, label):
    if label == "Z_1":
        raise ValueError("It fails on purpose.")
    if "G" not in selected:
        warnings.warn("G is left out.", stacklevel=1)
    return len(selected)


@EstimatorRecord(title="the arms' means", estimands=("ate",))
def means(sample):
    inside = [sample.treatment == t for t in sample.contrast]
    both = [values.mean() for values in arms(sample)]
    return ArmMeans(
        both, [x * (sample.outcome - m) / x.sum() for x, m in zip(inside, both, strict=True)]
    )


def fields(sample):
    assert sample.strata is None and sample.stratum_size is None and sample.quantity == "risk"
    hidden = np.isnan(sample.covariates.values).mean()
    rest = sample.status.mean() + hidden + len(sample.treatment_covariates.names)
    return {label: effect.horizon + rest for label, effect in sample.effects.items()}


def line(sample):
    fitted = np.polyfit(sample.treatment, sample.outcome, 1)
    return {dose: np.polyval(fitted, float(dose)) for dose in sample.labels}
