"""A user's program, written against version 0.3.0. It uses the names that this version added.

Run it in a copy of this folder. It writes answers.json; expected.json is what that version wrote.
It keeps no number that a correction may move: no Monte Carlo error, bound, figure with control
variates, or standard error with strata.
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
from covsel_dist import cli, core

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
    results = cs.run("study.toml", "new.zarr", control_variates=False, **QUIET)
    answers["run"] = arrays(
        results,
        "estimate se status selected replicate_effect p_value no_estimate pehe row_effects_count "
        "parameter_value score score_status set_score set_score_status",
    )
    answers["labels"] = arrays(results, "estimator parameter measure")
    summary = cs.summarize(results, "measures", measures=["power", "pehe", "miss"])
    answers["summarize"] = rows(summary, "set", "estimator", "power", "pehe", "miss")
    answers["export"] = dict.fromkeys(cs.export(results))
    labelled = cs.relabel(results=results, display={"estimators": {"tested": "Theirs"}})
    options = {"rows": "estimator", "columns": "measure", "bold": False, "digits": 2, "mcse": False}
    assert "Theirs" in cs.tabulate(labelled, ["bias"], format="latex", **options)
    some = "new.zarr --estimator tested --display study.toml"
    assert "Ours" in command(f"table {some} --rows set --columns measure --digits 2 --bold bias")
    command(f"table {some} --no-bold --no-mcse --output t.tex")

    published = pd.DataFrame({"estimator": ["theirs"], "set": ["X"], "bias": ["0.25 (0.01)"]})
    published.to_csv("theirs.csv", index=False)
    compared = cs.compare(results, table=published, names={"theirs": "tested"}, replicates=100)
    answers["compare"] = rows(compared, "set", "estimator", "measure", "paper", "ours")
    command("compare new.zarr theirs.csv --name theirs=tested --measure bias --misses")


def designs():
    base = {"seed": 4, "replicates": 2, "n": 150, "covariates": {"X1..X2": "normal(0, 1)"}}
    timed = {"horizon": [0.5, 1], "ignore": ["missing_covariates"]}
    censored = {
        "equations": {"T": "bernoulli(expit(X1))", "Y": "weibull(1.3, 2*exp(0.3*T - 0.5*X1))"},
        "sampling": {"censoring": "exponential(0.2)", "missing": {"X2": "bernoulli(0.1)"}},
        "estimators": {
            "regression": timed | {"quantity": ["risk", "rmst"]},
            "ipw": timed,
            "aipw": timed,
            "blend": timed | {"chains": 1},
            "unadjusted": {"horizon": 1, "full_data": True},
            "fields": {"use": "mine.py:fields", "horizon": [0.5, 1], "treatment_set": ["X1"]},
        },
    }
    results = cs.run(base | censored, "censored.zarr", **QUIET)
    answers["censored"] = arrays(results, "estimator estimate se status")
    dosed = {
        "equations": {"T": "X1 + normal(0, 1)", "Y": "2*T + X2 + normal(0, 1)"},
        "targets": {"curve": {"doses": [0, 1]}},
        "estimators": {"line": {"use": "mine.py:line", "target": "curve"}},
    }
    answers["doses"] = arrays(cs.run(base | dosed, "doses.zarr", **QUIET), "estimator estimate")

    Path("plain.toml").write_text(
        'seed = 5\nreplicates = 4\nn = 50\nestimators = ["ipw"]\ncovariates.X = "normal(0, 1)"\n'
        'equations = { T = "bernoulli(0.5)", Y = "T + X + normal(0, 1)" }'
    )
    answers["check"] = dict.fromkeys(cs.check("plain.toml", timing=False, bounds=True))
    command("check plain.toml --no-timing --no-bounds")
    command("check plain.toml --no-timing --bounds")
    command("run plain.toml --control-variates --workers 1 --quiet")
    answers["control variates"] = dict.fromkeys(cs.summarize("plain.zarr", control_variates=True))
    command("compile ipw --default-settings --quiet")


def tables(frame):
    roles = {"treatment": "arm", "covariates": ["age", "pulse", "sex"], "method": "aic"}
    roles |= {"progress": False, "other_thresholds": False}
    found = cs.analyze(frame, outcome="y", estimators=["blend", "mine.py:means"], by="sex", **roles)
    answers["blend"] = rows(found.estimates, "set", "estimator", "estimate", "se")
    answers["by"] = rows(found.subgroups, "column", "level", "estimate", "se")
    assert len(found.subgroup_tests) == 1
    timed = {"outcome": "time", "status": "dead", "horizon": [1, 2], "quantity": "rmst"}
    found = cs.analyze(frame, estimators=["regression", "ipw_normalized"], **timed, **roles)
    answers["survival"] = rows(found.estimates, "set", "estimator", "estimate", "se")
    assert found.survival["at_horizons"] and found.survival["curves"]

    frame.to_csv("people.csv", index=False)
    table = "people.csv --treatment arm --covariate age,sex"
    quick = "--method aic --estimator regression --no-other-thresholds --quiet --json"
    for name, flags in {
        "strata": "--outcome y --strata site --by age=0",
        "frequency": "--outcome y --frequency count",
        "status": "--outcome time --status dead --event 1 --horizon 1 --quantity risk",
    }.items():
        printed = json.loads(command(f"analyze {table} {quick} {flags}"))
        answers[f"covsel analyze {name}"] = printed["recommended"]["estimate"]
    command(f"plasmode {table} --outcome time --status dead --horizon 1 --output p.toml")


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
    found["Target"].pop("comparison", None)  # which only the built-in targets have
    for name, one in typer.main.get_command(cli.app).commands.items():
        flags = [flag for p in one.params for flag in (*p.opts, *p.secondary_opts)]
        found[f"covsel {name}"] = dict.fromkeys(flag for flag in flags if flag[0] == "-")
    answers["core"] = dict.fromkeys(core.__all__)
    answers["interface"] = dict(sorted(found.items()))


if __name__ == "__main__":
    rng, n = np.random.default_rng(7), 150
    age, pulse, noise = rng.normal(size=(3, n)).round(3)
    arm = (age > rng.logistic(size=n)).astype(int)
    people = pd.DataFrame({"age": age, "pulse": pulse, "arm": arm, "y": arm + age + pulse + noise})
    event, end = rng.exponential([3 * np.exp(arm - age / 2), np.full(n, 8)])
    people["time"], people["dead"] = np.minimum(event, end).round(3), (event <= end).astype(int)
    people["sex"], people["site"] = rng.choice(["f", "m"], n), rng.integers(3, size=n)
    people["count"] = rng.integers(1, 3, size=n)
    studies()
    designs()
    tables(people)
    interface()
    Path("answers.json").write_text(json.dumps(answers))
