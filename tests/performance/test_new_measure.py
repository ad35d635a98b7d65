"""A measure is one record: this is the example of docs/contributing.md."""

import numpy as np
import pytest
from support.datasets import one_cell, row, words

import covsel_dist
from covsel_dist.performance.measures import MEASURES, measure
from covsel_dist.performance.monte_carlo import mean
from covsel_dist.performance.scenario import largest_mcse
from covsel_dist.reporting.ademp import describe


@pytest.fixture
def declared():
    @measure(
        label="Mean absolute error",
        heading="MAE",
        definition="the mean of the errors' absolute values",
        best="lowest",
        values="positive",
    )
    def mae(r):
        return mean(np.abs(r.errors))

    yield
    del MEASURES["mae"]


def test_a_new_measure_is_everywhere(declared):
    results = one_cell([1.0, 5.0])
    table = covsel_dist.summarize(results)
    assert list(row(table).items())[-2:] == [("mae", 2), ("mae_mcse", pytest.approx(1))]
    text = words(covsel_dist.summarize(results, "measures", format="text"))
    assert "MAE" in text and "2.0 (1.0)" in text
    assert "absolute values" in describe(results)
    (ax,) = covsel_dist.plot(results, "lollipop", measure="mae").axes
    assert (ax.get_xlabel(), ax.lines[-1].get_xdata().tolist()) == ("Mean absolute error", [2])
    assert largest_mcse(results, "mae") == pytest.approx(1)
