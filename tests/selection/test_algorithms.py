"""Algorithms A and B, with a selector that reads the answer off a graph."""

import networkx as nx
import numpy as np
import pytest

from covsel_dist import Covariates, CovselError
from covsel_dist.core.rows import Rows
from covsel_dist.selection.algorithms import Reselector, select_sets, with_unions

FIRST = "V1>T V2>T V2>Y V3>Y"
SECOND = "V1>T V2>T V2>V3 V3>Y V4>Y"


def table(names, arms=2):
    rng = np.random.default_rng(0)
    p = len(names)
    covariates = Covariates(rng.normal(size=(30, p)), tuple(names), ("continuous",) * p, (0,) * p)
    return covariates, np.arange(30) % arms, rng.normal(size=30)


def by_graph(edges, **options):
    graph = nx.DiGraph([edge.split(">") for edge in edges.split()])

    def selector(step):
        names = set(step.covariates.names)
        response, given = ("T", set()) if step.role == "treatment" else ("Y", {"T"})
        return [v for v in names if not nx.is_d_separator(graph, v, response, given | names - {v})]

    sets = select_sets(Rows.of(*table(sorted(set(graph) - {"T", "Y"}))), selector, **options)
    return {label: " ".join(selected.kept) for label, selected in sets.items()}


@pytest.mark.parametrize(
    ("edges", "x_t", "q", "x_y", "z"),
    [(FIRST, "V1 V2", "V2", "V2 V3", "V2"), (SECOND, "V1 V2", "V2", "V3 V4", "V3")],
)
def test_the_papers_worked_graphs(edges, x_t, q, x_y, z):
    expected = {"X_T": x_t, "Q_0": q, "Q_1": q, "X_0": x_y, "X_1": x_y, "Z_0": z, "Z_1": z}
    assert by_graph(edges) == expected


def test_a_forced_covariate_is_in_every_set():
    sets = by_graph(FIRST, forced=["V1"])
    assert (sets["Q_0"], sets["X_1"], sets["Z_0"]) == ("V1 V2", "V1 V2 V3", "V1 V2")


def test_an_empty_set_ends_its_algorithm():
    asked = []
    sets = select_sets(Rows.of(*table(["A", "B"])), lambda step: asked.append(step.name) or [])
    assert sorted(asked) == ["X_0", "X_1", "X_T"]
    assert [selected.kept for selected in sets.values()] == [()] * 7


def test_no_step_sees_the_outcomes_of_two_arms():
    covariates, treatment, outcome = table(["A", "B"], arms=3)
    seen = {}

    def selector(step):
        seen[step.name] = step.response
        return step.covariates.names

    select_sets(Rows.of(covariates, treatment, outcome), selector, arms=3)
    assert len(seen) == 10
    for label, response in seen.items():
        expected = treatment if label[0] == "Z" or label == "X_T" else None
        if expected is None:
            expected = outcome[treatment == int(label[-1])]
        np.testing.assert_array_equal(response, expected)


def test_unions_join_the_arms():
    sets = with_unions({"X_0": ["C"], "X_1": ["A"], "Z_0": []}, ("A", "B", "C"), 2)
    assert sets["X_Y"] == ("A", "C")
    assert "Z" not in sets


def test_reselecting_uses_only_the_given_rows():
    covariates, treatment, outcome = table(["A", "B"])
    sizes = []
    reselect = Reselector(
        Rows.of(covariates, treatment, outcome),
        lambda step: sizes.append(len(step.response)) or ["B"],
    )
    np.testing.assert_array_equal(reselect("X_Y", np.arange(10)).values, covariates.values[:, 1:])
    reselect("Z", np.arange(10))
    assert sizes == [5, 5, 10, 10]


@pytest.mark.parametrize("answer", [None, "A", [0], ["a"], [True, False]])
def test_an_answer_that_is_not_names_is_refused(answer):
    with pytest.raises(CovselError, match="selector"):
        select_sets(Rows.of(*table(["A", "B"])), lambda step: answer)
