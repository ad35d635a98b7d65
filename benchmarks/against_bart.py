"""Set `blend` against BART and a causal forest, on a folder of benchmark tables.

    python benchmarks/against_bart.py FOLDER [--estimand att] [--interval sample] [--first N]

FOLDER has a subfolder for each design, with a CSV file for each table. A file has the treatment
`A` (0 or 1), the outcome `Y`, and the potential outcomes or their means, `Y0` and `Y1`. Its other
columns are covariates. The peers need R with dbarts and grf. The study resumes from its store.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import covsel_dist

PEERS = Path(__file__).resolve().with_suffix(".R")


def study(folder: Path, estimand: str, interval: str) -> dict[str, Any]:
    designs = sorted({file.parent.name for file in folder.glob("*/*.csv")})
    if not designs:
        sys.exit(f"No subfolder of {folder} has a CSV file.")
    on_all = {"sets": "X", "estimand": estimand}
    return {
        "seed": 1,
        "id": "{design}",
        "grid": {"design": designs},
        "tables": {
            "files": f"{folder.resolve()}/{{design}}/*.csv",
            "treatment": "A",
            "outcome": "Y",
            "potential": ["Y0", "Y1"],
        },
        "methods": ["auto"],
        "estimators": {
            "blend": on_all | {"interval": interval},
            "bma": on_all | {"interval": interval},
            "aipw": on_all | {"sets": "X_Y"},
            "bart": on_all | {"use": f"{PEERS}:bart", "interval": interval},
            "grf": on_all | {"use": f"{PEERS}:grf"},
        },
    }


def show(results: Any, peer: str = "bart") -> None:
    """Each measure by design, and then each estimator's standing beside the peer."""
    table = covsel_dist.summarize(results, "measures").set_index(["scenario", "estimator"])
    times = covsel_dist.summarize(results, "time").set_index(["scenario", "estimator"])
    table["seconds"] = times.seconds[times.index.isin(table.index)]
    wide = table[["rmse", "coverage", "width", "seconds"]].unstack()
    standing = {}
    for measure in ("rmse", "coverage", "width", "seconds"):
        print(measure, wide[measure].to_string(float_format="{:.3g}".format), sep="\n", end="\n\n")
        ratios = wide[measure].div(wide[measure][peer], axis=0)
        if measure == "coverage":
            standing["mean coverage"] = wide[measure].mean()
        else:
            standing[f"{measure} ratio"] = np.exp(np.log(ratios).mean())
        if measure == "rmse":
            standing["worst"] = ratios.max()
    print(f"Ratios are to {peer}, as geometric means over the designs.")
    print(pd.DataFrame(standing).to_string(float_format="{:.3g}".format))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--estimand", choices=["ate", "att"], default="ate")
    parser.add_argument("--interval", choices=["population", "sample"], default="population")
    parser.add_argument("--first", type=int, help="run only so many tables of each design")
    parser.add_argument("--store", default="against_bart.zarr")
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    design = study(args.folder, args.estimand, args.interval)
    try:
        show(covsel_dist.run(design, args.store, replicates=args.first, workers=args.workers))
    except covsel_dist.CovselError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
