"""R's answers on reference tables: some in `tests/data`, the rest only where they are at hand."""

import functools
import json

import numpy as np
import pandas as pd
import pytest

from covsel_dist.core.rows import Covariates
from covsel_dist.core.step import Step
from support import DATA, ROOT

FOLDERS = [DATA, ROOT.parent / "shared" / "reference"]
CONTINUOUS = ["continuous-binary-500", "continuous-linear-500", "continuous-nonconstant_corr-1000"]
CATEGORICAL = [
    "discrete-binary-500",
    "discrete-linear-500",
    "mixed-binary-500",
    "mixed-linear-500",
    "mixed-nonlinear-500",
    "mixed20-nonlinear-500",
    "lalonde",
    "lalonde-categories",
]
TABLES = CONTINUOUS + CATEGORICAL


def path(name):
    for folder in FOLDERS:
        if (folder / f"{name}.csv").exists():
            return folder / f"{name}.csv"
    return pytest.skip(f"the reference table {name} is not here")


@functools.cache
def load(name):
    """Covariates, treatment, outcome and R's answers."""
    answers = json.loads(path(name).with_suffix(".json").read_text())
    frame = pd.read_csv(path(name))
    columns, levels = [], []
    for column, kind in answers["kinds"].items():
        if kind == "continuous":
            columns.append(frame[column].to_numpy(float))
            levels.append(0)
        else:
            distinct, codes = np.unique(frame[column].to_numpy(), return_inverse=True)
            columns.append(codes)
            levels.append(len(distinct))
    covariates = Covariates(
        np.column_stack(columns).astype(float),
        tuple(answers["kinds"]),
        tuple(answers["kinds"].values()),
        tuple(levels),
    )
    treatment = frame[answers["treatment"]].to_numpy(int)
    return covariates, treatment, frame[answers["outcome"]].to_numpy(float), answers


def steps(name, method):
    """Each step that R ran, with R's candidates, and its answer."""
    covariates, treatment, outcome, answers = load(name)
    for label, answer in answers.get(method, {}).items():
        if not answer["candidates"]:
            continue
        if label == "X_T" or label.startswith("Z"):
            rows, response, role = None, treatment.astype(float), "treatment"
        else:
            rows = np.flatnonzero(treatment == int(label[-1]))
            response, role = outcome[rows], "outcome"
        table = covariates.take(answer["candidates"], rows)
        yield Step(covariates=table, response=response, role=role, name=label), answer
