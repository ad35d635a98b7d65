"""mmpc, forest, double_lasso and oal against R's answers, saved by data/modern_selectors.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.questions import make_step

from covsel_dist.core.sample import Sample
from covsel_dist.selection.forest import forest
from covsel_dist.selection.lasso.double import double_lasso
from covsel_dist.selection.lasso.outcome_adaptive import oal
from covsel_dist.selection.mmpc import mmpc

DATA = Path(__file__).parents[1] / "data"
IN_R = json.loads((DATA / "modern_selectors.json").read_text())
each_table = pytest.mark.parametrize("table", IN_R)


def step_of(table, response):
    frame = pd.read_csv(DATA / f"{table}.csv")
    columns = {
        name: pd.factorize(column)[0] if column.nunique() <= 5 else column.astype(float)
        for name, column in frame.drop(columns=["T", "Y"]).items()
    }
    return make_step(columns, frame[response], "treatment" if response == "T" else "outcome")


def sample_of(table):
    step, outcome = step_of(table, "T"), step_of(table, "Y").response
    return Sample(covariates=step.covariates, treatment=step.response.astype(int), outcome=outcome)


@each_table
@pytest.mark.parametrize("response", "TY")
@pytest.mark.parametrize(("key", "alpha"), [("mmpc", 0.05), ("mmpc_loose", 0.2)])
def test_mmpc_keeps_what_bnlearn_keeps(table, response, key, alpha):
    kept = mmpc(step_of(table, response), alpha=alpha).kept
    assert set(kept) == set(IN_R[table][key][response]["kept"])


@pytest.mark.parametrize(
    ("table", "response"), [(table, key) for table in IN_R for key in IN_R[table]["forest"]]
)
def test_importances_are_those_of_randomforest(table, response):
    found = forest(step_of(table, response), trees=4000, stop_early=False).evidence["importance"]
    # A share's Monte Carlo error is up to 0.007 with 500 rows, and 0.025 with 70.
    tolerance = 0.08 if table == "wide-70" else 0.025
    assert found == pytest.approx(IN_R[table]["forest"][response]["importance"], abs=tolerance)


@each_table
def test_double_lasso_keeps_what_hdm_keeps(table):
    found, expected = double_lasso(sample_of(table)), IN_R[table]["double_lasso"]
    assert set(found.kept) == set(expected["kept"])
    for_outcome = {name for name, score in found.evidence["outcome"].items() if score > 1}
    assert for_outcome == set(expected["outcome"])


@pytest.mark.parametrize("table", [table for table in IN_R if "oal" in IN_R[table]])
@pytest.mark.parametrize("peer", ["oal", "oal_lqa"])
def test_oal_agrees_with_glmnet_and_lqa_at_every_penalty(table, peer):
    found, expected = oal(sample_of(table)), IN_R[table][peer]
    assert set(found.kept) == set(expected["kept"])
    imbalances = np.array([arm["imbalances"] for arm in found.evidence["tuning"]])
    assert imbalances == pytest.approx(np.array(sorted(expected["imbalances"])), rel=2e-3)
