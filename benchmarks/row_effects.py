"""Set the conditional effects of `blend` against those of a causal forest and of BCF.

    python benchmarks/row_effects.py FOLDER [--store STORE]

FOLDER is as for against_bart.py, with the means of the potential outcomes in `Y0` and `Y1`. The
peers need R with grf, and the Python package stochtree. Both run with their default settings, but
for the number of trees or draws.
"""

import argparse
from pathlib import Path

from against_bart import PEERS, study

import covsel_dist


def bcf(sample: covsel_dist.Sample) -> covsel_dist.Estimate:
    from stochtree import BCFModel

    model, settings = BCFModel(), {"random_seed": int(sample.rng.integers(2**31)), "num_threads": 1}
    model.sample(
        sample.covariates.main_effects()[0],
        sample.treatment * 1.0,
        sample.outcome,
        num_gfr=10,
        num_burnin=100,
        num_mcmc=300,
        general_params=settings,
    )
    effects = model.tau_hat_train.mean(axis=1)
    return covsel_dist.Estimate(float(effects.mean()), row_effects=effects)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--store", default="row_effects.zarr")
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    uses = {"blend": "blend", "grf": f"{PEERS}:grf", "bcf": f"{Path(__file__).resolve()}:bcf"}
    design = study(given.folder, "ate", "sample") | {
        "truth": {"means": ["Y0", "Y1"]},
        "methods": [],
        "estimators": {name: {"use": use, "sets": "X"} for name, use in uses.items()},
    }
    results = covsel_dist.run(design, given.store, workers=given.workers)
    table = covsel_dist.summarize(results, "measures")
    print(table[["scenario", "estimator", "replicates", "pehe", "pehe_mcse"]].round(3).to_string())


if __name__ == "__main__":
    main()
