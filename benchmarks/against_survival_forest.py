"""Set the recommended estimator for a censored outcome against grf's causal survival forest.

    python benchmarks/against_survival_forest.py FOLDER [--quantity risk] [--forests 30]
    python benchmarks/against_survival_forest.py --growth

The six designs are those of grf's generate_causal_survival_data. Errors and times are compared on
the tables that the forest is run on, and our coverage is taken on all, where a refusal counts as a
miss. FOLDER keeps the tables and the forest's answers. `--growth` times the methods at 10,000 and
100,000 rows, and needs no R.
"""

import argparse
import subprocess
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covsel_dist import Covariates, CovselError, Sample
from covsel_dist.core.methods import configure
from covsel_dist.estimation.answers import estimate_effect
from covsel_dist.numerics.threads import use_threads
from covsel_dist.selection.algorithms import Reselector

DESIGNS = ("simple1", "type1", "type2", "type3", "type4", "type5")


def sample_of(x: Any, treatment: Any, outcome: Any, status: Any, **asked: Any) -> Sample:
    p = x.shape[1]
    table = Covariates(x, tuple(f"X{k}" for k in range(p)), ("continuous",) * p, (0,) * p)
    return Sample(covariates=table, treatment=treatment, outcome=outcome, status=status, **asked)


def recommended(whole: Sample, repeats: int) -> tuple[float, float, float]:
    """`aipw` on the X_Y of `auto`, with the CPU time of both."""
    start = time.process_time()
    chosen = Reselector(whole, configure("selector", "auto"))("X_Y", np.arange(len(whole.outcome)))
    asked: dict[str, Any] = {"horizon": whole.horizon, "quantity": whole.quantity}
    sample = Sample(**whole.by_role(names=chosen.names), candidates=whole.covariates, **asked)
    try:
        found = estimate_effect(configure("estimator", "aipw", {"repeats": repeats}), sample)
    except CovselError:  # the horizon is past an arm's follow-up
        return np.nan, np.nan, time.process_time() - start
    return found.estimate, found.se, time.process_time() - start


def compared(folder: Path, design: str, given: argparse.Namespace) -> dict[str, float]:
    folder = folder / f"{design}-{given.quantity}-{given.n}-{given.tables}-{given.forests}"
    if not (folder / "forest.csv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        sizes = map(str, (given.n, given.tables, given.forests))
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, folder, design, *sizes, given.quantity], check=True)
    peer = pd.read_csv(folder / "forest.csv")
    answers: dict[int, list[tuple[float, float, float]]] = {1: [], 10: []}
    for row in peer.itertuples():
        table = pd.read_csv(folder / f"{row.table}.csv")
        columns = table["W"].to_numpy(), table["Y"].to_numpy(float), table["D"].to_numpy() == 1
        asked = {"horizon": float(row.horizon), "quantity": given.quantity}
        sample = sample_of(table.iloc[:, :5].to_numpy(), *columns, **asked)
        if row.table == 1:
            recommended(sample, 1)  # compiled code is loaded here
        for repeats in answers if row.table <= given.forests else [1]:
            answers[repeats].append(recommended(sample, repeats))
    truth, forest = peer["truth"][0], peer[["estimate", "se", "seconds"]].dropna().to_numpy()
    once, tenfold = (np.array(found) for found in answers.values())

    answered = np.flatnonzero(~np.isnan(tenfold[:, 0]))

    def rmse(found: Any) -> float:
        return float(np.sqrt(np.mean((found[answered, 0] - truth) ** 2)))

    def coverage(found: Any) -> float:
        return float(100 * np.mean(abs(found[:, 0] - truth) <= 1.96 * found[:, 1]))

    return {
        "forest rmse": rmse(forest),
        "rmse ratio": rmse(once) / rmse(forest),
        "rmse ratio, 10 splits": rmse(tenfold) / rmse(forest),
        "coverage": coverage(once),
        "answered": 100 * np.mean(~np.isnan(once[:, 0])),
        "forest coverage": coverage(forest),
        "time ratio": once[:, 2].mean() / forest[:, 2].mean(),
        "time ratio, 10 splits": tenfold[:, 2].mean() / forest[:, 2].mean(),
    }


def growth() -> None:
    seconds: dict[int, dict[str, float]] = {}
    for n in (1_000, 10_000, 100_000):  # the first only loads compiled code
        rng = np.random.default_rng(n)
        x = rng.normal(size=(n, 10))
        treatment = (x[:, 0] + x[:, 1] > 2 * rng.logistic(size=n)).astype(int)
        event = (
            4 * rng.weibull(1.3, n) * np.exp(0.3 * treatment - 0.5 * x[:, [0, 2, 3]].sum(axis=1))
        )
        leaves = 8 * rng.exponential(size=n) * np.exp(-0.5 * (x[:, 2] + x[:, 4]))
        asked = {"horizon": 3.0, "quantity": "rmst"}
        sample = sample_of(x, treatment, np.minimum(event, leaves), event <= leaves, **asked)
        seconds[n] = {"auto and aipw": recommended(sample, 1)[2]}
        for name in ("aipw", "regression", "ipw_normalized"):
            start = time.process_time()
            estimate_effect(configure("estimator", name), sample)
            seconds[n][f"{name} on X"] = time.process_time() - start
    table = pd.DataFrame(seconds).drop(columns=1_000)
    print(table.assign(ratio=table[100_000] / table[10_000]).round(3).to_string())
    print("CPU seconds. For n log n the ratio would be 12.5.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", default=Path("survival_forest"))
    parser.add_argument("--quantity", choices=["rmst", "risk"], default="rmst")
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--tables", type=int, default=200)
    parser.add_argument("--forests", type=int, default=30)
    parser.add_argument("--growth", action="store_true")
    given = parser.parse_args()
    with use_threads(1):
        if given.growth:
            growth()
            return
        table = pd.DataFrame({x: compared(given.folder, x, given) for x in DESIGNS}).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(table.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
