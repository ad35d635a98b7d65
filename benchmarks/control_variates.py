"""What control variates gain, and whether they stay honest. docs/theory.md has the figures.

python benchmarks/control_variates.py gain FOLDER [--estimator bma] [--replicates 100]
python benchmarks/control_variates.py honesty FOLDER [--studies 200] [--replicates 50]

The stores are kept in FOLDER, so a second call runs no method again.
"""

import argparse
import time
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import covsel_dist
from covsel_dist.design.study_file import read_study

MEASURES = ["bias", "sd", "mse"]


def least_squares(sample):
    x = np.column_stack([sample.treatment, np.ones(len(sample.outcome)), sample.covariates.values])
    return np.linalg.lstsq(x, sample.outcome)[0][0]


def fragile(sample, limit=1.25):
    """Fails where its own estimate is large, which is the worst case for control variates."""
    if (estimate := least_squares(sample)) > limit:
        raise ValueError("no convergence")
    return estimate


HONESTY = {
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


def both_ways(results, *arguments, **options):
    return [
        covsel_dist.summarize(results, *arguments, control_variates=x, **options)
        for x in (False, True)
    ]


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


def figures(results) -> pd.DataFrame:
    """A study's figures and its differences from least squares, each with its stated error."""
    found = []
    for is_adjusted, table in enumerate(both_ways(results)):
        for name in MEASURES:
            own = table.assign(measure=name, value=table[name], mcse=table[f"{name}_mcse"])
            found.append(own.assign(adjusted=is_adjusted))
    for is_adjusted, table in enumerate(
        both_ways(results, "differences", baseline="least_squares")
    ):
        table = table[table["measure"].isin(MEASURES) & ~table["estimator"].str.endswith("fragile")]
        own = {"value": table["difference"], "mcse": table["difference_mcse"]}
        found.append(table.assign(**own, measure=table["measure"] + " less", adjusted=is_adjusted))
    return pd.concat(found)[["design", "estimator", "measure", "adjusted", "value", "mcse"]]


def honesty(folder: Path, studies: int, replicates: int, workers: int) -> None:
    """Many small studies, against the plain figures of all their replicates together."""
    options = {"replicates": studies * replicates, "workers": workers}
    results = covsel_dist.run(HONESTY, folder / "honesty.zarr", **options)
    keys, whole = ["design", "estimator", "measure"], figures(results)
    plain, precise = (whole[whole["adjusted"] == k].set_index(keys) for k in (0, 1))
    parts = np.arange(studies * replicates).reshape(studies, replicates)
    small = pd.concat(figures(results.isel(replicate=part)) for part in parts)
    small = small.join(precise["value"].rename("truth"), on=keys)
    small["covers"] = 100 * (abs(small["value"] - small["truth"]) <= 1.96 * small["mcse"])
    small["variance"] = small["mcse"] ** 2
    before, after = (small[small["adjusted"] == k].groupby(keys) for k in (0, 1))
    spread = after["value"].std()
    table = {
        "gain": before["value"].var() / spread**2,
        "off, in plain MCSEs of all": (after["value"].mean() - plain["value"]) / plain["mcse"],
        "off, in own SDs": (after["value"].mean() - precise["value"]) / spread,
        "stated / real": after["variance"].mean() ** 0.5 / spread,
        "cover %": after["covers"].mean(),
        "plain cover %": before["covers"].mean(),
    }
    table = pd.DataFrame(table)
    print(covsel_dist.summarize(results, "failures")[["design", "estimator", "failed"]])
    print(table.round(2).to_string(), table.describe().round(2).to_string(), sep="\n\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["gain", "honesty"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--estimator", action="append")
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.what == "gain":
        gain(given.folder, given.estimator or ["bma"], given.replicates or 100, given.workers)
    else:
        honesty(given.folder, given.studies, given.replicates or 50, given.workers)
