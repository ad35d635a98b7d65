"""Coverage in each subgroup, and the size of the test that they differ.

    python benchmarks/subgroups.py [--replicates 400] [--design NAME] [--estimator NAME]

Four levels hold 40, 30, 20 and 10% of 1,000 rows. A measurement and a category confound, in another
way in each level. Only in the first design do the levels' effects differ.
"""

import argparse
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from covsel_dist import Covariates, CovselError, Sample
from covsel_dist.core.methods import Method, check_features, configure
from covsel_dist.core.sample import features_of, sharing
from covsel_dist.estimation.answers import estimate_with_means
from covsel_dist.estimation.heterogeneity import LevelEffect, equality_of
from covsel_dist.estimation.influence import limits

ROWS, SHARES, CLUSTERS = 1000, (0.4, 0.3, 0.2, 0.1), 25
TRUTHS = {
    "skewed": (0.5, 0.5, 0.0, 1.5),
    "risk ratio": (1.5,) * 4,
    "clusters and weights": (1.0,) * 4,
    "censored": (0.0,) * 4,
}
ESTIMATORS = ("blend", "aipw", "tmle", "regression", "ipw", "ipw_normalized", "entropy")


def draw(design: str, rng: np.random.Generator) -> Sample:
    x, site = rng.uniform(-1.7, 1.7, (ROWS, 5)), rng.integers(3, size=ROWS)
    level = rng.choice(4, ROWS, p=SHARES)
    varying = np.array([1, -0.5, 0.5, -1])[level] * x[:, 0] + (site == level % 3)
    treatment = (rng.random(ROWS) < expit(0.5 * varying + 0.3 * x[:, 1] - 0.3)).astype(int)
    signal, effect = 0.7 * varying + 0.5 * x[:, 1] + 0.3 * x[:, 2], np.array(TRUTHS[design])[level]
    more: dict[str, Any] = {}
    if design == "skewed":
        outcome = signal + treatment * effect + rng.gamma(3, 0.6, ROWS)
    elif design == "risk ratio":
        outcome = 1.0 * (rng.random(ROWS) < 0.65 * expit(signal) * effect**treatment)
        more = {"scale": "ratio"}
    elif design == "censored":
        event = rng.weibull(1.5, ROWS) * np.exp(-0.6 * signal)
        loss = rng.exponential(2.5 * np.exp(-0.3 * x[:, 1]))
        outcome, more = np.minimum(event, loss), {"status": event <= loss, "horizon": 0.8}
    else:
        cluster, weights = rng.integers(CLUSTERS, size=ROWS), rng.uniform(0.3, 1.7, ROWS)
        shift, slope = rng.normal(0, 0.7, (2, CLUSTERS))[:, cluster]
        outcome = signal + shift + treatment * (effect + slope) + rng.normal(size=ROWS)
        more = {"cluster": cluster, "weights": weights / weights.mean()}
    names = ("x1", "x2", "x3", "x4", "x5", "site", "level")
    kinds: Any = ("continuous",) * 5 + ("unordered",) * 2
    covariates = Covariates(np.column_stack([x, site, level]), names, kinds, (0,) * 5 + (3, 4))
    return Sample(covariates=covariates, treatment=treatment, outcome=outcome, by="level", **more)


def judged(method: Method, sample: Sample, truths: tuple[float, ...]) -> dict[str, float]:
    """Whether each level's interval covers and the test rejects, for those that there are."""
    row, levels, work = {}, [], dict[Any, Any]()
    for code, truth in enumerate(truths):
        one = sharing(replace(sample, level=code), work)
        with suppress(CovselError):
            levels.append(level := LevelEffect(one, *estimate_with_means(method, one)))
            lower, upper = limits(level.found, sample.scale, 0.95)
            row[f"covers {SHARES[code]:.0%}"] = float(lower <= truth <= upper)
    row["refused"] = 1 - len(levels) / len(truths)
    if levels[1:] and (test := equality_of(levels)):
        row["rejects"] = float(test.p_value < 0.05)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--design", action="append", choices=list(TRUTHS))
    parser.add_argument("--estimator", action="append")
    given, found = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for design in given.design or TRUTHS:
        samples = [draw(design, np.random.default_rng(k)) for k in range(given.replicates)]
        for name in given.estimator or ESTIMATORS:
            method = configure("estimator", name)
            try:
                check_features(method, features_of(samples[0]))
            except CovselError:
                continue
            rows = [judged(method, sample, TRUTHS[design]) for sample in samples]
            found[design, name] = 100 * pd.DataFrame(rows).mean()
    print(pd.DataFrame(found).T.round(1).to_string())


if __name__ == "__main__":
    main()
