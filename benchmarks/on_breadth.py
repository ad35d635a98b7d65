"""Set `blend` against `bma` and BART on designs that it was not developed beside.

    python benchmarks/on_breadth.py random STORE [--count 80] [--replicates 4]
    python benchmarks/on_breadth.py published STORE [--replicates 25] [--without-bart]

The random designs are those of mechanisms.py from number 1,000 on. The published ones are drawn by
grf's `generate_causal_data`, once each, as a population of 20,000 with 10 covariates. Tables of 500
rows are then drawn from it, with standard normal errors. R needs dbarts and grf.
"""

import argparse
import io
import subprocess
from pathlib import Path
from typing import Any

import mechanisms
import numpy as np
import pandas as pd
from against_bart import PEERS, show

import covsel_dist

# Nie and Wager's first design is left out, as it was used in development.
PUBLISHED = "simple aw1 aw2 aw3 aw3reverse ai1 ai2 kunzel nw2 nw3 nw4".split()  # noqa: SIM905
POPULATION = """
set.seed(1)
d <- grf::generate_causal_data({rows}, 10, sigma.tau = 1, dgp = "{name}")
write.csv(cbind(d$e, d$m - d$e * d$tau, d$m + (1 - d$e) * d$tau, d$X), row.names = FALSE)
"""


def published(name: str) -> mechanisms.Mechanism:
    code = POPULATION.format(rows=mechanisms.POPULATION, name=name)
    text = subprocess.run(["Rscript", "-e", code], capture_output=True, check=True).stdout
    e, *means = (values := pd.read_csv(io.BytesIO(text)).to_numpy()).T[:3]
    return mechanisms.Mechanism(values[:, 3:], e, np.array(means), 0 * e, name, "normal", False)


def study(designs: dict[Any, mechanisms.Mechanism], folder: Path, bart: bool) -> dict[str, Any]:
    estimators = {"blend": {}, "bma": {}} | ({"bart": {"use": f"{PEERS}:bart"}} if bart else {})
    return {
        "seed": 24,
        "n": 500,
        "id": "{design}",
        "grid": {"design": list(designs)},
        "generator": {"use": f"{mechanisms.__file__}:draw", "folder": str(folder), "stream": "24"},
        "case": [
            {"when": {"design": name}, "truth": {"ate": one.ate}} for name, one in designs.items()
        ],
        "methods": [],
        "estimators": {name: keys | {"sets": "X"} for name, keys in estimators.items()},
    }


def by_kind(results: Any, designs: dict[Any, mechanisms.Mechanism]) -> None:
    """Too few tables are drawn to judge one random design, so they are judged in kinds."""
    table = covsel_dist.summarize(results, "measures").set_index(["scenario", "estimator"])
    wide = table[["rmse", "coverage"]].unstack().loc[[str(name) for name in designs]]
    figures = np.log(wide["rmse"].div(wide["rmse"]["bart"], axis=0)).drop(columns="bart")
    for trait in ("surface", "outcome", "overlaps", "real"):
        kinds = np.array([getattr(one, trait) for one in designs.values()])
        parts = {
            "RMSE over BART's": np.exp(figures.groupby(kinds).mean()),
            "coverage": wide["coverage"].groupby(kinds).mean(),
            "designs": figures["blend"].groupby(kinds).count().rename(""),
        }
        print(f"\n{trait}", pd.concat(parts, axis=1).round(2).to_string(), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=["random", "published"])
    parser.add_argument("store", type=Path)
    parser.add_argument("--count", type=int, default=80)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--without-bart", action="store_true")
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    folder, random = given.store.resolve().with_suffix(".populations"), given.kind == "random"
    make, names = published, PUBLISHED
    if random:
        make, names = mechanisms.mechanism, range(1000, 1000 + given.count)
    designs = {name: make(name) for name in names}
    folder.mkdir(exist_ok=True)
    for name, one in designs.items():
        np.savez(folder / f"{name}.npz", **vars(one))
    results = covsel_dist.run(
        study(designs, folder, not given.without_bart),
        given.store,
        replicates=given.replicates or (4 if random else 25),
        workers=given.workers,
    )
    show(results, "bma" if given.without_bart else "bart")
    if random and not given.without_bart:
        by_kind(results, designs)


if __name__ == "__main__":
    main()
