"""Target sets from one search of the graph, which may be very wide."""

import networkx as nx
import numpy as np
import pytest
from support.studies import tiny

from covsel_dist.design.study import load_study


def test_two_thousand_signs_of_one_hidden_cause():
    """A test of separation for each covariate would take many minutes."""
    study = tiny(
        unobserved={"C": "bernoulli(0.5)"},
        covariates={"X1..X2000": "normal(C, 1)", "W": "normal()"},
        equations={"T": "bernoulli(0.2 + 0.6*C)", "Y": "T + X1 + X2 + W + normal()"},
    )
    (scenario,) = load_study(study).scenarios.values()
    targets = scenario.target_sets.targets
    assert targets["X_T"] == tuple(f"X{j}" for j in range(1, 2001))
    assert targets["Q_0"] == targets["Z_1"] == ("X1", "X2")
    assert targets["X_0"] == ("W", "X1", "X2")


@pytest.mark.parametrize("seed", range(12))
def test_the_search_agrees_with_a_test_for_each_covariate(seed):
    rng = np.random.default_rng(seed)
    hidden, seen = [f"U{j}" for j in range(4)], [f"X{j}" for j in range(8)]
    order = [*rng.permutation(hidden + seen).tolist(), "T", "Y"]
    parents = {
        x: [p for p in order[: min(k, 12)] if rng.random() < 0.25] for k, x in enumerate(order)
    }
    graph = nx.DiGraph(parents).reverse()
    sums = {x: " + ".join(["normal()", *parents[x]]) for x in order}
    study = tiny(
        unobserved={x: sums[x] for x in hidden},
        covariates={x: sums[x] for x in seen},
        equations={"T": f"{sums['T']} > 0", "Y": f"T + {sums['Y']}"},
    )
    (scenario,) = load_study(study).scenarios.values()
    targets = scenario.target_sets.targets
    for label, response, among in [
        ("X_T", "T", seen),
        ("X_0", "Y", seen),
        ("Q_0", "Y", targets["X_T"]),
        ("Z_0", "T", targets["X_0"]),
    ]:
        held = {*among, "T"} - {response}
        expected = [x for x in among if not nx.is_d_separator(graph, x, response, held - {x})]
        assert list(targets[label]) == expected
