"""Set the recommended estimator for a censored outcome against grf's causal survival forest.

    python benchmarks/against_survival_forest.py FOLDER [--quantity risk] [--forests 36]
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


def timed(name: str, sample: Sample, **settings: Any) -> tuple[float, float, float]:
    """The estimate, its standard error and the CPU time. `aipw` runs on the X_Y of `auto`."""
    start = time.process_time()
    if name == "aipw":
        rows = np.arange(len(sample.outcome))
        chosen = Reselector(sample, configure("selector", "auto"))("X_Y", rows)
        asked: dict[str, Any] = {"horizon": sample.horizon, "quantity": sample.quantity}
        sample = Sample(**sample.by_role(names=chosen.names), candidates=sample.covariates, **asked)
    try:
        found = estimate_effect(configure("estimator", name, settings), sample)
    except CovselError:  # the horizon is past an arm's follow-up
        return np.nan, np.nan, time.process_time() - start
    return found.estimate, found.se, time.process_time() - start


def answers(design: str, given: argparse.Namespace) -> pd.DataFrame:
    """The error, the standard error and the time of each method on each table."""
    seed = given.seed + 10_000 * DESIGNS.index(design)
    asked = [design, *map(str, (given.n, given.tables, given.forests, given.quantity, seed))]
    folder = given.folder / "-".join(asked)
    if not (folder / "forest.csv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder, *asked], check=True)
    rows = []
    for peer in pd.read_csv(folder / "forest.csv").itertuples():
        table = pd.read_csv(folder / f"{peer.table}.csv")
        columns = table["W"].to_numpy(), table["Y"].to_numpy(float), table["D"].to_numpy() == 1
        target = {"horizon": float(peer.horizon), "quantity": given.quantity}
        sample = sample_of(table.iloc[:, :5].to_numpy(), *columns, **target)
        if peer.table == 1:
            timed("aipw", sample)  # compiled code is loaded here
        found = {"blend": timed("blend", sample)}
        if peer.table <= given.forests:
            found["blend, 12 chains"] = timed("blend", sample, chains=12)
            found["aipw"] = timed("aipw", sample)
            found["forest"] = peer.estimate, peer.se, peer.seconds
        for method, (estimate, se, seconds) in found.items():
            rows.append((design, method, peer.table, estimate - peer.truth, se, seconds))
    return pd.DataFrame(rows, columns=["design", "method", "table", "error", "se", "seconds"])


def compare(given: argparse.Namespace) -> None:
    rows = pd.concat([answers(design, given) for design in DESIGNS])
    rows["covers"] = 100.0 * (rows["error"].abs() <= 1.96 * rows["se"])
    means = rows.groupby(["design", "method"])[["covers", "seconds"]].mean().unstack()
    squares = rows.pivot(index=["design", "table"], columns="method", values="error").dropna() ** 2
    mse = squares.groupby("design").transform("mean")
    # Each table's part in the logarithm of a ratio, whose spread gives the Monte Carlo error.
    parts = (squares / mse).sub(squares["forest"] / mse["forest"], axis=0) / 2
    mse = mse.groupby("design").first()
    table = pd.concat(
        {
            "rmse": np.sqrt(mse.div(mse["forest"], axis=0)).drop(columns="forest"),
            "coverage": means["covers"],
            "time": means["seconds"].div(means["seconds", "forest"], axis=0).drop(columns="forest"),
        },
        axis=1,
    )
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(table.T.to_string(float_format="{:.3g}".format))
    print("Monte Carlo errors of the mean RMSE ratios:", parts.sem().round(3).to_dict())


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
        names = ("blend", "aipw", "regression", "ipw_normalized")
        seconds[n] = {name: timed(name, sample)[2] for name in names}
    table = pd.DataFrame(seconds).drop(columns=1_000)
    print(table.assign(ratio=table[100_000] / table[10_000]).round(3).to_string())
    print("CPU seconds. For n log n the ratio would be 12.5.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?", default=Path("survival_forest"))
    parser.add_argument("--quantity", choices=["rmst", "risk"], default="rmst")
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--tables", type=int, default=150)
    parser.add_argument("--forests", type=int, default=36)
    parser.add_argument("--seed", type=int, default=100_000)
    parser.add_argument("--growth", action="store_true")
    given = parser.parse_args()
    with use_threads(1):
        growth() if given.growth else compare(given)


if __name__ == "__main__":
    main()
