"""Time `covsel analyze` on a table shaped like the paper's application.

    python benchmarks/application.py [--rows N]...

The application's data are not public, so the table is simulated: 22 continuous, ordered and binary
covariates, a binary treatment and a binary outcome. Each time is that of the whole command in a new
process, HTML report included, with the compiled code already cached. The peer is the usual way in
Python: statsmodels' doubly robust estimator on main effects, which selects nothing.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

ORDERED = ["education", "income_band", "siblings"]
COMMAND = "from covsel_dist.cli import main; main()"
PEER = """
import sys, json, pandas as pd, statsmodels.api as sm
from statsmodels.treatment.treatment_effects import TreatmentEffect
frame = pd.read_csv(sys.argv[1])
t, y = frame.pop("low_grades").to_numpy(), frame.pop("complication").to_numpy(float)
x = sm.add_constant(frame.to_numpy(float))
effect = TreatmentEffect(sm.OLS(y, x), t, results_select=sm.Logit(t, x).fit(disp=0)).aipw()
print(json.dumps({"recommended": {"estimate": effect.effect[0], "se": effect.sd[0]}}))
"""


def simulate(rows: int) -> tuple[pd.DataFrame, float]:
    """The table, and the risk difference averaged over its rows."""
    rng = np.random.default_rng(rows)
    family = rng.normal(size=rows)  # what makes the covariates correlated

    def latent() -> np.ndarray:
        return 0.5 * family + np.sqrt(0.75) * rng.normal(size=rows)

    frame = pd.DataFrame({f"measure{k}": latent().round(3) for k in range(1, 7)})
    for name in ORDERED:
        frame[name] = np.digitize(latent(), [-0.8, 0, 0.8])
    for k, cut in enumerate(np.linspace(-0.3, 1.4, 13), start=1):
        frame[f"flag{k}"] = (latent() > cut).astype(int)
    confounding = 0.5 * frame["measure1"] - 0.4 * frame["education"] + 0.6 * frame["flag1"]
    treated = rng.random(rows) < expit(confounding + 0.5 * frame["measure2"] + frame["flag2"] - 1.7)
    risk = confounding + 0.3 * frame["measure3"] ** 2 + 0.7 * frame["flag3"] - 2
    frame["low_grades"] = treated.astype(int)
    frame["complication"] = (rng.random(rows) < expit(risk + 0.5 * treated)).astype(int)
    return frame, float((expit(risk + 0.5) - expit(risk)).mean())


def measure(code: str, *arguments: object) -> tuple[float, float, float, dict[str, float]]:
    """Seconds on the clock and of CPU, peak memory in MB, and the recommended estimate."""
    began = time.perf_counter()
    command = [sys.executable, "-c", code, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError("the command failed")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    clock, cpu = time.perf_counter() - began, usage.ru_utime + usage.ru_stime
    return clock, cpu, megabytes, json.loads(output)["recommended"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, action="append", help="default: 2234")
    sizes = parser.parse_args().rows or [2234]
    print(
        "| Rows | Method | Seconds | CPU seconds | CPU ÷ peer's | Peak MB | Estimate (SE) | Truth |"
    )
    print("|---:|---|---:|---:|---:|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        ours = ["analyze", path, "--treatment", "low_grades", "--outcome", "complication", "--json"]
        ours += ["--ordered", ",".join(ORDERED), "--output", Path(folder, "report.html")]
        simulate(500)[0].to_csv(path, index=False)
        for method in ("auto", "kernel"):  # fills the cache of compiled code
            measure(COMMAND, *ours, "--method", method)
        for rows in sizes:
            frame, truth = simulate(rows)
            frame.to_csv(path, index=False)
            runs = {}
            try:
                runs["statsmodels"] = measure(PEER, path)
            except RuntimeError:
                print("The peer was skipped: statsmodels is missing or failed.", file=sys.stderr)
            for method in ("auto", "kernel") if rows <= 20_000 else ("auto",):
                runs[method] = measure(COMMAND, *ours, "--method", method)
            for name, (clock, cpu, megabytes, found) in runs.items():
                ratio = f"{cpu / runs['statsmodels'][1]:.1f}" if "statsmodels" in runs else "-"
                print(
                    f"| {rows:,} | {name} | {clock:.1f} | {cpu:.1f} | {ratio} | {megabytes:.0f} "
                    f"| {found['estimate']:.3f} ({found['se']:.3f}) | {truth:.3f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
