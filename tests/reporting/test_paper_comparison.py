from math import sqrt

import numpy as np
import pytest
from support.datasets import made

from covsel_dist.core.errors import CovselError
from covsel_dist.reporting.comparison import compare
from covsel_dist.reporting.paper import published

ESTIMATORS = ["match_norm", "match_ps", "ipw"]


def cell(cells, label, estimator, measure):
    at = (cells.set == label) & (cells.estimator == estimator) & (cells.measure == measure)
    (found,) = cells[at].to_dict("records")
    return found


def test_the_published_tables_are_whole():
    rates, estimation = published("selection_rates"), published("estimation")
    assert (len(rates), rates.scenario.nunique(), len(estimation)) == (36 * 7 * 3, 32, 303)


@pytest.mark.parametrize(("shift", "agrees"), [(0.0, True), (0.085, True), (0.095, False)])
def test_a_bias_agrees_within_three_errors(shift, agrees):
    # Printed: bias 0.087 and SD 0.427.
    dataset = made(250, ["continuous-linear-500"], ["sir"], ESTIMATORS)
    noise = np.random.default_rng(0).normal(size=250)
    noise = (noise - noise.mean()) / noise.std(ddof=1)
    dataset.estimate.loc[{"set": "X_Y", "estimator": "match_ps"}] = 2.087 + shift + 0.427 * noise
    found = cell(compare(dataset), "X_Y", "match_ps", "bias")
    assert (found["paper"], found["difference"]) == pytest.approx((0.087, shift))
    assert found["difference_mcse"] == pytest.approx(0.427 * sqrt(1 / 250 + 1 / 1000))
    assert found["agrees"] == agrees


@pytest.mark.parametrize(("bias", "agrees"), [(1.21, True), (1.20, False)])
def test_a_bias_agrees_within_a_tenth(bias, agrees):
    dataset = made(250, ["continuous-linear-500"], ["sir"], ESTIMATORS)
    dataset.estimate.loc[{"set": "X"}] = 2 + bias  # printed: 1.342
    assert cell(compare(dataset), "X", "match_norm", "bias")["agrees"] == agrees


@pytest.mark.parametrize(("count", "agrees"), [(970, True), (969, False)])
def test_a_rate_agrees_within_three_points(count, agrees):
    dataset = made(1000, ["continuous-linear-500"], ["sir"], ["ipw"])
    dataset.unconfounded[:] = np.arange(1000) < count  # printed: 100%
    assert cell(compare(dataset), "X_T", "", "unconfounded")["agrees"] == agrees


def test_known_differences_are_counted_apart():
    ids = published("selection_rates").scenario.unique()
    dataset = made(3, ids, ["sir", "kernel", "aic", "lasso"], ESTIMATORS)
    cells = compare(dataset)
    assert len(cells) == 756 + 3 * 303 + 101
    assert sorted(cells.known.value_counts()) == [4, 5, 22 * 7, 2 * 101 - 1, 1402]
    misprinted = cells[cells.known.str.contains("printed")]
    assert sorted(misprinted.paper) == [0.49, 0.631, 0.662, 12.143]
    lines = [line.split() for line in compare(dataset, format="text").splitlines()]
    agreeing = cells.query("group == 'selection' and known == ''").agrees.sum()
    assert ["selection", "602", str(agreeing), f"{100 * agreeing / 602:.1f}"] in lines


def test_another_study_is_refused():
    with pytest.raises(CovselError, match="share no figure"):
        compare(made())


def test_a_few_replicates_do_not_give_false_misses():
    dataset = made(5, ["continuous-linear-500"], ["sir"], ["match_ps"])
    dataset.selected[:], dataset.estimate[:] = 1, 2.1
    cells = compare(dataset)
    assert cell(cells, "Z_0", "", "includes_target")["agrees"]  # 5 of 5, where 77.2% is printed
    assert cell(cells, "X", "match_ps", "bias")["agrees"]  # printed: 0.175, with an SD of 0.626
