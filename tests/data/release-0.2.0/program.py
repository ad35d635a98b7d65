"""A user's program, written against version 0.2.0. It uses the names that this version added.

Run it in a copy of this folder. It writes answers.json; expected.json is what that version wrote.
It keeps no number that a correction may move: no Monte Carlo error, E-value, or standard error
with clusters or weights.
"""

import contextlib
import inspect
import io
import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import covsel_dist as cs
from covsel_dist import cli

QUIET = {"workers": 1, "progress": False}
answers = {}


def rows(frame, *columns):
    return json.loads(frame[list(columns)].to_json(orient="records", double_precision=12))


def arrays(results, names):
    return {name: results[name].values.ravel().tolist() for name in names.split()}


def command(line):
    printed, sys.argv[1:] = io.StringIO(), shlex.split(line)
    with contextlib.redirect_stdout(printed):
        try:
            cli.main()
        except SystemExit as end:
            assert not end.code, f"covsel {line}: {end.code}"
    return printed.getvalue()


def studies():
    cs.run("study.toml", part=(1, 2), **QUIET)
    command("run study.toml --part 2/2 --workers 1 --quiet")
    results = cs.merge(stores="study.part-*.zarr", store="study.zarr", progress=False)
    answers["merge"] = arrays(results, "estimate se lower upper extra selected true_effect")
    command("merge study.part-*.zarr --store again.zarr --quiet")
    answers["covsel merge"] = arrays(cs.open_results("again.zarr"), "status")

    options = {"level": 0.9, "log": False, "common": True}
    summary = cs.summarize(results, "measures", measures=["bias", "rmse"], **options)
    answers["summarize"] = rows(summary, "method", "set", "estimator", "bias", "rmse")
    for table in ("overall", "extras", "time", "warnings"):
        answers[f"summarize {table}"] = dict.fromkeys(cs.summarize(results, table))
    assert "To keep its numbers." in cs.describe(results=results, format="latex", **options)
    cs.plot(results, "zipper", **options)
    some = "study.zarr --estimator interval --level 0.9 --log --common"
    text = command(f"summary {some} --table measures --measure bias --format csv")
    answers["covsel summary"] = rows(pd.read_csv(io.StringIO(text)), "estimator", "bias")
    command(f"describe {some} --format markdown --scenario * --method none --set X")
    command(f"plot {some} --output p.svg")
    command(f"report {some} --output r.html")


def sources(frame):
    frame.to_csv("people.csv", index=False)
    for k in range(2):
        frame[k::2].assign(y0=frame["age"], y1=frame["age"] + k).to_csv(f"t{k}.csv", index=False)
    outcome = "T + age + normal(0, 1)"
    equations = {"T": "bernoulli(expit(age))", "Y": outcome}
    study = {
        "seed": 2,
        "replicates": 2,
        "grid": [{"source": ["population", "survey"], "n": 80}, {"source": "tables"}],
        "case": [
            {
                "when": {"source": "population"},
                "population": {"file": "people.csv", "hidden": ["arm", "y", "well"]},
                "equations": equations,
            },
            {
                "when": {"source": "survey"},
                "covariates": {"age": "normal(0, 1)"},
                "equations": equations,
                "sampling": {
                    "clusters": 20,
                    "by_cluster": ["age"],
                    "chance": "0.2 + 0.8*expit(age)",
                    "observed": "bernoulli(0.9)",
                },
            },
            {
                "when": {"source": "tables"},
                "tables": {
                    "files": "t?.csv",
                    "treatment": "arm",
                    "outcome": "y",
                    "potential": ["y0", "y1"],
                    "hidden": ["well", "site", "w"],
                },
            },
        ],
        "estimators": {
            "naive": {"use": "regression", "ignore": ["cluster", "weights", "missing"]},
            "features": {"use": "mine.py:features", "when": {"source": "survey"}},
        },
    }
    results = cs.run(study, "sources.zarr", **QUIET)
    answers["sources"] = arrays(results, "estimate true_effect replicate_effect")


def tables(frame):
    roles = {"treatment": "arm", "covariates": ["age", "pulse"], "progress": False}
    selected = cs.select(frame, outcome="y", method="aic", union=True, **roles)
    answers["select"] = selected.adjustment_sets
    found = cs.analyze(frame, outcome="well", method="aic", scale="odds_ratio", **roles)
    # A later version may run further estimators by default.
    known = found.estimates.query("estimator in ['unadjusted', 'aipw', 'match_ps', 'bma']")
    answers["analyze"] = rows(known, "set", "estimator", "estimate", "se")
    assert found.adjusted and found.sensitivity and found.manuscript("m.tex", format="latex")
    sampling = {"cluster": "site", "weights": "w", "missing_outcome": "weight"}
    found = cs.analyze(
        frame, outcome="y", method="auto", estimators="regression", union=True, **roles, **sampling
    )
    answers["a survey"] = rows(found.estimates[:1], "set", "estimate")
    flags = (
        "people.csv --treatment arm --outcome y --covariate age --method auto --quiet --union "
        "--cluster site --weights w --missing-outcome weight"
    )
    command(f"select {flags}")
    command(f"analyze {flags} --estimator regression --scale difference --manuscript m.md")

    roles.pop("progress")
    options = {"n": 100, "replicates": 5, "seed": 3, "overwrite": True, **roles}
    path = cs.plasmode(frame, outcome="well", effect=1.5, scale="ratio", output="p.toml", **options)
    checked = cs.check(path, timing=False)
    answers["plasmode"] = rows(checked, "n", "replicates", "share_1")
    command(
        "plasmode people.csv --treatment arm --outcome y --covariate age --effect 2 --n 100 "
        "--scale difference --output p.toml --overwrite --replicates 5 --seed 3"
    )


def interface():
    """Names, as the keys of dicts. A positional argument has its place."""
    found = {}
    for name in set(cs.__all__) - {"__version__", "CovselError"}:
        parameters = inspect.signature(getattr(cs, name)).parameters.values()
        found[name] = {
            p.name: k if p.kind == p.POSITIONAL_OR_KEYWORD else None
            for k, p in enumerate(parameters)
            if p.name[0] != "_" and p.kind != p.VAR_KEYWORD and "Result" not in name
        }
    for name, one in typer.main.get_command(cli.app).commands.items():
        flags = [flag for p in one.params for flag in (*p.opts, *p.secondary_opts)]
        found[f"covsel {name}"] = dict.fromkeys(flag for flag in flags if flag[0] == "-")
    answers["interface"] = dict(sorted(found.items()))


if __name__ == "__main__":
    rng, n = np.random.default_rng(7), 200
    age, pulse, noise = rng.normal(size=(3, n)).round(3)
    arm = (age > rng.logistic(size=n)).astype(int)
    people = pd.DataFrame({"age": age, "pulse": pulse, "arm": arm, "y": arm + age + pulse + noise})
    people["well"] = (age + arm - 1 > rng.logistic(size=n)).astype(int)
    people["site"], people["w"] = rng.integers(40, size=n), rng.uniform(1, 3, n).round(2)
    studies()
    sources(people)
    tables(people)
    interface()
    Path("answers.json").write_text(json.dumps(answers))
