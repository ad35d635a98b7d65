"""Levels, estimators' own intervals, ratios, and true effects that vary."""

from math import e, isnan, log, nan, sqrt

import numpy as np
import pytest
from scipy import stats
from support.datasets import made, one_cell, row, words

from covsel_dist import CovselError, export, summarize


def only(dataset, **options):
    return row(summarize(dataset, **options))


def test_the_measures_that_rsimsum_lacks():
    found = only(one_cell([1.0, 2.5, 3.0, 4.0, 12.0], errors=[2, 2, 4, 6, 6]), level=0.9)
    squares = [1, 0.25, 1, 4, 100]
    assert found["rmse"] == pytest.approx(sqrt(np.mean(squares)))
    assert found["rmse_mcse"] == pytest.approx(stats.sem(squares) / (2 * found["rmse"]))
    assert (found["median_bias"], found["median_absolute_error"]) == (1, 1)
    assert found["width"] == pytest.approx(2 * stats.norm.ppf(0.95) * 4)


def test_a_true_effect_of_zero_has_no_relative_bias():
    dataset = one_cell([-1.0, 1.0, 0.5], truth=3e-6)
    dataset.true_effect_se[:] = 2e-6
    assert isnan(only(dataset)["relative_bias"])
    assert isnan(only(one_cell([-1.0, 1.0, 0.5], truth=1e-17))["relative_bias"])
    assert only(one_cell([-3.0, -2.0, -4.0], truth=-2))["relative_bias"] == 50


def with_own_limits():
    """The first three have their own, and of those the third no standard error."""
    lower, upper = [2.5, -1, 1, nan, nan], [4, 2, 3, nan, nan]
    return one_cell([3.0, 1, 2, 3.5, 0], [1, 1, nan, 1, nan], lower=lower, upper=upper)


def test_own_intervals_give_coverage_width_and_power():
    found = only(with_own_limits())
    assert (found["coverage"], found["power"]) == (75, 75)
    assert found["width"] == pytest.approx((1.5 + 3 + 2 + 2 * stats.norm.ppf(0.975)) / 4)
    assert (found["own_intervals"], found["missing_se"], found["missing_interval"]) == (3, 2, 1)
    assert "the estimator's own for e" in summarize(with_own_limits(), format="text")


def test_another_level_never_passes_for_the_own_intervals():
    with pytest.warns(UserWarning, match="own intervals of e have the level 95%.*out level="):
        found = only(with_own_limits(), level=0.8)
    assert found["width"] == pytest.approx(2 * stats.norm.ppf(0.9))
    assert (found["coverage"], found["missing_interval"]) == (pytest.approx(200 / 3), 2)
    text = words(summarize(with_own_limits(), format="text", level=0.8))
    assert "coverage of 80% intervals" in text
    assert "Warning: The own intervals" in text


@pytest.mark.parametrize("level", [0, 1, 1.5, nan, True, "0.9", None])
def test_a_level_that_is_no_share_is_refused(level):
    with pytest.raises(CovselError, match="share between 0 and 1"):
        summarize(made(3), level=level)


def test_a_percentage_is_told_its_share():
    with pytest.raises(CovselError, match=r"level=0\.975,"):
        summarize(made(3), level=97.5)
    assert set(summarize(made(3), level=0.975).level) == {0.975}


def ratios():
    logs = np.random.default_rng(0).normal(0.5, 0.4, 400)
    return logs, one_cell(np.exp(logs), 0.4 * np.exp(logs), truth=e**0.5, scale="ratio")


def test_a_ratio_has_its_intervals_on_the_log_scale_and_no_effect_at_one():
    logs, dataset = ratios()
    low, high = stats.norm.interval(0.95, logs, 0.4)
    found = only(dataset)
    assert found["coverage"] == pytest.approx(100 * np.mean((low < 0.5) & (high > 0.5)))
    assert found["power"] == pytest.approx(100 * np.mean((low > 0) | (high < 0)))
    assert found["width"] == pytest.approx(np.mean(np.exp(high) - np.exp(low)))
    assert found["bias"] == pytest.approx(np.exp(logs).mean() - e**0.5)


def test_log_gives_the_measures_of_the_logarithm():
    logs, dataset = ratios()
    found, wanted = only(dataset, log=True), only(one_cell(logs, 0.4, truth=0.5))
    assert (found.pop("scale"), wanted.pop("scale")) == ("log_ratio", "difference")
    assert found == pytest.approx(wanted, nan_ok=True)
    assert "True ATE (log ratio) = 0.5." in summarize(dataset, format="text", log=True)
    own = one_cell([2.0, 4], nan, scale="odds_ratio", lower=[1, 3], upper=[4, 12])
    assert only(own, log=True)["width"] == pytest.approx(log(4))


def test_a_ratio_that_is_not_above_zero_counts():
    dataset = one_cell([-3.0, 0, 2, 9], [2.0, 2, 4, 3], scale="ratio")
    with pytest.warns(UserWarning, match="e gave a ratio of 0 or less 2 times .* count like any"):
        found = only(dataset)
    assert (found["replicates"], found["bias"], found["missing_interval"]) == (4, 0, 0)
    assert found["coverage"] == 50  # 0 ± 3.9 holds the true 2, and -3 ± 3.9 does not


def test_on_the_log_scale_it_has_failed():
    dataset = one_cell([-3.0, 0, 2, 8], scale="ratio")
    with pytest.warns(UserWarning, match="no logarithm and count as failed"):
        found = only(dataset, log=True)
        (failure,) = summarize(dataset, "failures", log=True).to_dict("records")
    assert (found["replicates"], found["failed"]) == (2, 2)
    assert found["bias"] == pytest.approx(log(2))
    assert failure["failed"] == 2 and "no logarithm" in failure["message"]


def test_only_estimators_of_one_scale_compete():
    dataset = made(20, ["a-1"], []).assign_coords(scale=("estimator", ["difference", "ratio"]))
    assert summarize(dataset, "ranking")["rank"].tolist() == [1, 1]
    assert summarize(dataset, "overall").relative_rmse.tolist() == [1, 1]
    assert summarize(dataset, "differences", baseline="near").empty
    assert summarize(dataset, log=True).bias[0] == summarize(dataset).bias[0]
    with pytest.raises(CovselError, match="Leave out log=True"):
        summarize(dataset.sel(estimator="near"), log=True)


@pytest.mark.parametrize("table", ["estimation", "differences", "ranking", "overall"])
def test_moving_each_truth_with_its_estimates_changes_no_error(table):
    fixed, moved = made(30, ["a-1"]), made(30, ["a-1"])
    shift = np.random.default_rng(1).normal(0, 5, 30)
    moved.replicate_effect[:], moved.estimate[:] = 2 + shift, moved.estimate + shift
    moved.true_effect[:] = nan
    about_the_effect = "true_effect|power|relative_bias|estimate$|estimate_"
    ours, wanted = (
        summarize(x, table).select_dtypes("number").filter(regex=f"^(?!.*({about_the_effect}))")
        for x in (moved, fixed)
    )
    np.testing.assert_allclose(ours, wanted, rtol=1e-9, atol=1e-12)


def test_own_truths_are_shown_and_exported():
    dataset = one_cell([1.0, 2.5, 6], truth=nan, replicate_effect=[1, 2, 6])
    assert export(dataset).true_effect.tolist() == [1, 2, 6]
    assert "True ATE = 3 on average. Each replicate" in words(summarize(dataset, format="text"))


def test_what_a_ratio_leaves_out_is_counted():
    dataset = one_cell([1.0, 2, 3, 4], scale="ratio", replicate_effect=[2, 2, nan, 2])
    dataset.se[..., :2], dataset.lower[..., 1], dataset.upper[..., 1] = nan, 1, 3
    found = only(dataset)
    assert (found["missing_interval"], found["missing_truth"]) == (1, 1)
    assert found["bias"] == pytest.approx(1 / 3)
    assert "no interval no truth" in words(summarize(dataset, format="text"))
