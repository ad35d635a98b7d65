"""The sentences with which a report opens."""

import numpy as np
from support.datasets import fail, made

from covsel_dist.performance.measures import measure_named
from covsel_dist.performance.summaries import TABLES, summary_frames
from covsel_dist.reporting.findings import headline, winners
from covsel_dist.store.schema import NOT_APPLICABLE, PENDING


def said(dataset):
    tables = summary_frames(dataset, list(TABLES), diagnose=True)
    return " ".join(headline(tables, tables["ranking"], []))


def with_errors(*sizes):
    """A scenario for each pair: the RMSEs of near and weighted on all the covariates."""
    dataset = made(100, [f"a-{k}" for k in range(len(sizes))], []).sel(set=["X"])
    noise = np.random.default_rng(0).normal(size=dataset.estimate.shape)
    noise /= np.sqrt((noise**2).mean(axis=-1, keepdims=True))
    dataset.estimate[:], dataset.se[:] = 2 + noise * np.reshape(sizes, (-1, 1, 1, 2, 1)), 9
    return dataset


def test_one_scenario():
    text = said(with_errors((3, 1)))
    assert text.startswith(
        "In 100 replicates, weighted on all the covariates estimated the ATE, which is 2, with "
        "the lowest root mean squared error of the 2 compared: 1.00 (Monte Carlo standard error"
    )
    assert "clearly ahead of the rest. Its 95% intervals covered the true effect in 100%" in text
    assert "not clearly ahead of near on all" in said(with_errors((1.01, 1)))


def test_level_estimators_are_no_win_for_their_method():
    ranking = summary_frames(with_errors((1.01, 1)), ["ranking"])["ranking"]
    assert winners(ranking) == [
        ("none", "X", "weighted", "has the lowest MSE, but is level with near.")
    ]


def test_several_scenarios():
    text = said(with_errors((1, 1.21), (4, 1)))
    assert text.startswith("Across the 2 scenarios, weighted on all the covariates had the")
    assert "1.10 times the scenario's lowest on average, and 1.21 times at worst" in text
    assert text.endswith("Next came near on all the covariates, at 2.00 times the lowest.")
    assert "within Monte Carlo error" in said(with_errors((1, 1.01), (1, 1.01)))


def test_a_study_of_selections_alone():
    dataset = made(10, ["a-1"])
    dataset.status[:] = NOT_APPLICABLE
    dataset.selected.loc[{"method": "second"}] = dataset.target
    assert said(dataset).startswith(
        "The sets that second selected were exactly the target sets in 100%"
    )
    dataset.target[:] = -1
    assert "gave unconfoundedness" in said(dataset)
    fail(dataset, "", PENDING)
    assert "no result yet" in said(dataset)


def test_a_tie_by_a_further_measure_names_both_winners():
    tables = summary_frames(with_errors((1, 2), (2, 1)), list(TABLES), diagnose=True)
    further = [(measure_named("mse"), tables["ranking"])]
    last = headline(tables, tables["ranking"], [], further)[-1]
    assert last.count("came first in 1 of the 2 scenarios") == 2
