"""What control variates gain, and whether they stay honest. docs/theory.md has the figures.

python benchmarks/control_variates.py gain FOLDER [--estimator blend] [--replicates 100]
python benchmarks/control_variates.py honesty FOLDER [--studies 500] [--cases new]

The stores are kept in FOLDER, so a second call runs no method again.
"""

import argparse
import time
import tomllib
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import covsel_dist
from covsel_dist.core.measures import Replicates
from covsel_dist.design.study_file import read_study
from covsel_dist.design.theory.scope import UnknownError
from covsel_dist.engine.driver import _next_round
from covsel_dist.performance import measures
from covsel_dist.performance.control_variates import check_errors, controlled
from covsel_dist.performance.scenario import scenarios

MEASURES = ["bias", "sd", "mse"]
POOL = 10_000  # replicates, from which the small studies are drawn


def least_squares(sample):
    x = np.column_stack([sample.treatment, np.ones(len(sample.outcome)), sample.covariates.values])
    return np.linalg.lstsq(x, sample.outcome)[0][0]


def fragile(sample, limit=1.25):
    """Fails where its own estimate is large, which is the worst case for control variates."""
    if (estimate := least_squares(sample)) > limit:
        raise ValueError("no convergence")
    return estimate


def screened(sample):
    """Keeps the covariates with a t statistic above 2, and so now and then loses a confounder."""
    x = np.column_stack([sample.treatment, np.ones(len(sample.outcome)), sample.covariates.values])
    slopes, (squares,), *_ = np.linalg.lstsq(x, sample.outcome)
    kept = slopes**2 > 4 * squares / len(x) * np.diag(np.linalg.inv(x.T @ x))
    kept[:2] = True
    return np.linalg.lstsq(x[:, kept], sample.outcome)[0][0]


def fussy(sample, pattern):
    """Least squares with a rare fault."""
    estimate, x = least_squares(sample), sample.covariates.values
    gap = x[sample.treatment == 1, 0].mean() - x[sample.treatment == 0, 0].mean()
    chance = sample.outcome.sum() * 1000 % 1
    fails = {
        "smallest": estimate < 0.66,
        "both ends": abs(estimate - 1) > 0.4,
        "imbalance": gap > 0.95,
        "at random": chance < 0.25,
    }
    if fails.get(pattern):
        raise ValueError("no convergence")
    jumps = {"stretched": 2 * (estimate - 1) * (chance < 0.03), "jumps": 0.8 * (chance < 0.02)}
    return estimate + jumps.get(pattern, 0)


# The rules were settled on the first study, and are judged on the new one.
FIRST = {
    "seed": 7,
    "n": 200,
    "grid": {"design": ["plain", "poor overlap", "binary"]},
    "covariates": {"X1..X3": "normal(0, 1)"},
    "definitions": {"strength": 0.5},
    "equations": {
        "T": "bernoulli(expit(strength * (X1 + X2)))",
        "Y": "T * (1 + X3 / 2) + X1 + X2 + X3^2 / 4 + normal(0, 1)",
    },
    "case": [
        {"when": {"design": "poor overlap"}, "definitions": {"strength": 2}},
        {"when": {"design": "binary"}, "equations": {"Y": "bernoulli(expit(T + X1 + X3 - 2))"}},
    ],
    "estimators": {
        "least_squares": least_squares,
        "ipw": "ipw",
        "tmle": "tmle",
        "unadjusted": "unadjusted",
        "fragile": {"use": fragile, "when": {"design": ["plain", "poor overlap"]}},
        "seldom_fragile": {"use": fragile, "limit": 1.32, "when": {"design": "plain"}},
    },
}
PATTERNS = ["smallest", "both ends", "imbalance", "at random", "stretched", "jumps"]
NEW = {
    "seed": 8,
    "n": 150,
    "grid": {"design": ["linear", "skewed", "counts"]},
    "covariates": {"X1, X2": "normal(0, 1)", "X3": "bernoulli(0.4)"},
    "equations": {
        "T": "bernoulli(expit(0.8 * X1 - 0.5 * X3))",
        "Y": "T + 0.33 * X1 + X2 + X3 + normal(0, 1)",
    },
    "case": [
        {
            "when": {"design": "skewed"},
            "equations": {
                "T": "bernoulli(pnorm(0.9 * X1 + X3 - 1))",
                "Y": "T * (1 + X1) + 2 * X1 + X2 + lognormal(0, 0.7)",
            },
        },
        {"when": {"design": "counts"}, "equations": {"Y": "poisson(exp(T / 2 + X1 / 2 + X3))"}},
    ],
    "estimators": {
        "least_squares": least_squares,
        "ipw": "ipw",
        "tmle": {"when": {"design": ["skewed", "counts"]}},
        "screened": {"use": screened, "when": {"design": "linear"}},
    }
    | {
        x.replace(" ", "_"): {"use": fussy, "pattern": x, "when": {"design": "linear"}}
        for x in PATTERNS
    },
}


def gain(folder: Path, estimators: list[str], replicates: int, workers: int) -> None:
    """The ratio of the squared Monte Carlo errors, on the paper's scenarios of 500 rows."""
    study = tomllib.loads(read_study("paper").text) | {"methods": [], "estimators": estimators}
    options = {"replicates": replicates, "scenarios": "*-500", "workers": workers}
    results = covsel_dist.run(study, folder / "gain.zarr", **options).sel(estimator=estimators)
    plain = covsel_dist.summarize(results)
    started = time.process_time()
    adjusted = covsel_dist.summarize(results, control_variates=True)
    each = (time.process_time() - started) / results.sizes["scenario"] / replicates
    fits = results["seconds"].mean(["scenario", "method", "set", "replicate"]).to_series()
    gains = plain[["scenario", "estimator"]].assign(
        **{name: (plain[f"{name}_mcse"] / adjusted[f"{name}_mcse"]) ** 2 for name in MEASURES}
    )
    print(gains.round(1).to_string(index=False))
    print(gains.groupby("estimator")[MEASURES].agg(["median", "min", "max"]).round(1).to_string())
    print(f"Seconds for a table: {each:.2g} for the variates that the store lacked, and to fit")
    print(fits.to_string())


def answers(errors, variates=None) -> Replicates:
    """As a summary has them: with control variates, unless those are declined."""
    terms = None
    if variates is not None:
        with suppress(UnknownError):
            check_errors(errors)
            terms = controlled(errors, np.ones(len(errors), dtype=bool), variates)
    return Replicates(errors, errors * np.nan, 0.0, controlled=terms)


def stopped(errors, variates, target: float) -> Replicates:
    """Under a stopping rule for the bias, which starts from 30 replicates."""
    count, wanted = 0, 30
    while wanted > count:
        count = wanted
        found = answers(errors[:count], None if variates is None else variates[:count])
        wanted = _next_round(count, measures.bias(found).mcse, target, len(errors))
    return found


def small_studies(errors, variates, studies: int):
    """A row for each size of study and measure. The pool is the whole population of tables."""
    sums = variates[:, 0] - variates[:, 0].mean(axis=0)
    products = variates[:, 1:] - variates[:, 1:].mean(axis=0) + sums.T @ sums / len(sums)
    variates = np.concatenate([sums[:, None], products], axis=1)
    target, rng = np.nanstd(errors) / 25, np.random.default_rng(0)
    for size in (50, 200, "stop"):
        picks = rng.integers(len(errors), size=(studies, 1000 if size == "stop" else size))
        plain, adjusted = (
            [
                stopped(errors[k], x, target) if size == "stop" else answers(errors[k], x)
                for k in picks
                for x in [variates[k] if is_adjusted else None]
            ]
            for is_adjusted in (False, True)
        )
        for name in MEASURES[: 1 if size == "stop" else None]:
            measure = measures.MEASURES[name]
            truth = measure(answers(errors)).value
            (before, its), (after, stated) = (
                np.array([*map(measure, x)]).T for x in (plain, adjusted)
            )
            spread = after.std()
            yield {
                "replicates": size,
                "measure": name,
                "failed %": 100 * np.isnan(errors).mean(),
                "declined %": 100 * np.mean([not x.controlled for x in adjusted]),
                "mean count": np.mean([len(x.estimates) for x in adjusted]),
                "gain": before.var() / spread**2,
                "off, in SDs": (after.mean() - truth) / spread,
                "stated / real": np.mean(stated**2) ** 0.5 / spread,
                "cover %": 100 * np.mean(abs(after - truth) <= 1.96 * stated),
                "plain cover %": 100 * np.mean(abs(before - truth) <= 1.96 * its),
            }


def honesty(folder: Path, cases: str, studies: int, workers: int) -> None:
    """Many small studies, against the figures of the pool from which they are drawn."""
    study = {"first": FIRST, "new": NEW}[cases]
    results = covsel_dist.run(study, folder / f"{cases}.zarr", replicates=POOL, workers=workers)
    table = pd.DataFrame(
        {"scenario": scenario.id, "estimator": cell.estimator} | row
        for scenario in scenarios(results)
        for cell in scenario.cells()
        for row in small_studies(
            cell.replicates().errors, scenario.variates(cell.estimator), studies
        )
    )
    table.to_csv(folder / f"{cases}.csv", index=False)
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["gain", "honesty"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--estimator", action="append")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--studies", type=int, default=500)
    parser.add_argument("--cases", choices=["first", "new"], default="new")
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.what == "gain":
        gain(given.folder, given.estimator or ["blend"], given.replicates, given.workers)
    else:
        honesty(given.folder, given.cases, given.studies, given.workers)
