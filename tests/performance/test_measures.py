"""The measures against independent calculations, and their errors against repeated simulation."""

import statistics
from math import ceil, floor, isnan, sqrt

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support.datasets import fail, made, row

from covsel_dist.core.errors import CovselError
from covsel_dist.core.measures import Measured, Replicates
from covsel_dist.performance import measures, monte_carlo
from covsel_dist.performance import scenario as source
from covsel_dist.performance.scenario import largest_mcse
from covsel_dist.performance.summaries import TABLES
from covsel_dist.reporting.summary import summarize
from covsel_dist.store.schema import NOT_APPLICABLE, PENDING

CELL = {"scenario": "b-100", "method": "first", "set": "Q", "estimator": "near"}


def troubled():
    """In CELL, replicates 0 and 1 fail, 2 is pending, and 3 and 4 have no standard error."""
    dataset = made()
    fail(dataset, "no luck", scenario="b-100", method="first", replicate=0)
    fail(dataset, "too far", **CELL, replicate=1)
    fail(dataset, "", PENDING, scenario="b-100", method="first", replicate=2)
    dataset.se.loc[CELL | {"replicate": [3, 4]}] = np.nan
    dataset.clipped.loc[CELL | {"replicate": [1, 7]}] = 9
    return dataset


def test_estimation_measures_by_their_formulas():
    dataset = troubled()
    ours = row(summarize(dataset), **CELL)
    x, se = dataset.estimate.sel(CELL).values[3:].tolist(), dataset.se.sel(CELL).values[5:].tolist()
    r, s, squares = 37, statistics.stdev(x), [(value - 2) ** 2 for value in x]
    mse = statistics.fmean(squares)
    m, v = sqrt(statistics.fmean(e**2 for e in se)), statistics.variance(e**2 for e in se)
    ratio = m / statistics.stdev(x[2:])
    low, high = stats.norm.interval(0.95, x[2:], se)
    cover, power = np.mean((low <= 2) & (high >= 2)), np.mean((low > 0) | (high < 0))
    wanted = {
        "bias": (statistics.fmean(x) - 2, s / sqrt(r)),
        "sd": (s, s / sqrt(2 * (r - 1))),
        "mse": (mse, sqrt(sum((e - mse) ** 2 for e in squares) / (r * (r - 1)))),
        "model_se": (m, sqrt(v / (4 * 35 * m**2))),
        "se_error": (100 * (ratio - 1), 100 * ratio * sqrt(v / (4 * 35 * m**4) + 1 / (2 * 34))),
        "coverage": (100 * cover, 100 * sqrt(cover * (1 - cover) / 35)),
        "power": (100 * power, 100 * sqrt(power * (1 - power) / 35)),
    }
    for name, pair in wanted.items():
        assert (ours[name], ours[f"{name}_mcse"]) == pytest.approx(pair), name
    tallies = {"replicates": 37, "failed": 2, "pending": 1, "missing_se": 2, "clipped": 1}
    assert {name: ours[name] for name in tallies} == tallies


def test_standard_errors_are_the_spread_over_repeated_studies():
    rng, found = np.random.default_rng(0), []
    checked = [measure for measure in measures.MEASURES.values() if measure is not measures.bound]
    for _ in range(1500):
        base = 0.5 + rng.normal(size=200)
        other, se = 0.8 * base + 0.5 * rng.normal(size=200), np.sqrt(rng.chisquare(8, 200) / 8)
        replicates = Replicates(base, se, truth=0.2, bound=lambda: Measured(0.9, 0.0))
        found.append(
            [
                *(measure(replicates) for measure in checked),
                monte_carlo.precision_gain(other, base),
                monte_carlo.mean(other**2 - base**2),
                monte_carlo.ratio_of_means(other**2, np.where(se > 0.7, base**2, np.nan)),
                monte_carlo.median(rng.standard_cauchy(200)),
            ]
        )
    values, errors = np.array(found).T
    # 1,500 studies give a standard deviation to within 1.8%.
    assert errors.mean(axis=1) == pytest.approx(values.std(axis=1), rel=0.06)


def chosen(dataset, method, replicates):
    flags = dataset.selected.sel({"scenario": "b-100", "method": method, "set": "Q"})
    return [set(flags.covariate.values[flags.sel(replicate=k) == 1]) for k in replicates]


def test_selection_measures_by_sets():
    dataset, at = troubled(), {"scenario": "b-100", "method": "first", "set": "Q"}
    sets = chosen(dataset, "first", [1, *range(3, 40)])
    rates = summarize(dataset, "selection")
    for criterion, met in {
        "unconfounded": ["U" in kept for kept in sets],
        "includes_target": [kept >= {"U", "V"} for kept in sets],
        "equals_target": [kept == {"U", "V"} for kept in sets],
    }.items():
        ours = row(rates, **at, criterion=criterion)
        assert ours["percent"] == pytest.approx(100 * sum(met) / 38)
        assert ours["percent_mcse"] == pytest.approx(100 * stats.sem(met, ddof=0))
        assert (ours["replicates"], ours["failed"], ours["pending"]) == (38, 1, 1)
    sizes, ours = [len(kept) for kept in sets], row(summarize(dataset, "sizes"), **at)
    assert ours["mean_size"] == pytest.approx(statistics.fmean(sizes))
    assert (ours["median_size"], ours["min_size"]) == (statistics.median(sizes), min(sizes))
    ours = row(summarize(dataset, "covariates"), **at, covariate="W")
    assert ours["percent"] == pytest.approx(100 * sum("W" in kept for kept in sets) / 38)
    assert ours["in_target"] == 0


def test_differences_pair_the_replicates_that_both_have():
    dataset = troubled()
    table = summarize(dataset, "differences")
    first = dataset.estimate.sel(CELL).values[3:]
    second = dataset.estimate.sel(CELL | {"method": "second"}).values[3:]
    at = CELL | {"method": "second", "baseline": "first"}
    ours = row(table, **at, measure="mse")
    test = stats.ttest_rel((second - 2) ** 2, (first - 2) ** 2)
    assert ours["difference"] / ours["difference_mcse"] == pytest.approx(test.statistic)
    assert (ours["replicates"], ours["failed"]) == (37, 2)
    ratio, rho = first.var() / second.var(), stats.pearsonr(first, second).statistic
    ours = row(table, **at, measure="precision_gain")
    assert ours["difference"] == pytest.approx(100 * (ratio - 1))
    assert ours["difference_mcse"] == pytest.approx(200 * ratio * sqrt((1 - rho**2) / 36))
    assert row(table, **at, measure="coverage")["replicates"] == 35
    sizes = [sum(map(len, chosen(dataset, m, [1, *range(3, 40)]))) for m in ("first", "second")]
    ours = row(table, **at | {"estimator": ""}, measure="size")
    assert ours["difference"] == pytest.approx((sizes[1] - sizes[0]) / 38)

    reverse = summarize(dataset, "differences", baseline="second")
    assert set(reverse.baseline) == {"second"}
    assert row(reverse, **CELL, measure="bias")["difference"] == pytest.approx(
        (first - second).mean()
    )


def test_ranking_and_failures():
    dataset = troubled()
    ranking, estimation = summarize(dataset, "ranking"), summarize(dataset)
    first = ranking[ranking.scenario == "a-100"]
    assert first.mse.tolist() == sorted(estimation.mse[estimation.scenario == "a-100"])
    assert first.excess[1:].tolist() == pytest.approx((first.mse - first.mse.min())[1:].tolist())
    failures = summarize(dataset, "failures")
    assert failures[["set", "failed", "first_replicate", "message"]].values.tolist() == [
        ["", 1, 0, "no luck"],
        ["Q", 1, 1, "too far"],
    ]


def test_a_cell_that_mostly_failed_cannot_win():
    dataset = made()
    dataset.estimate.loc[CELL] = 2.0
    assert row(summarize(dataset, "ranking"), **CELL)["rank"] == 1
    fail(dataset, "hard", **CELL, replicate=range(30))
    assert row(summarize(dataset, "ranking"), **CELL)["rank"] == 18


def test_unknown_facts_give_no_figure():
    dataset = made()
    dataset.target.loc[{"set": "Q"}], dataset.true_effect[:] = -1, np.nan
    dataset.unconfounded.loc[{"set": "Q", "replicate": [0, 1]}] = -1
    rates, at = (
        summarize(dataset, "selection"),
        {"scenario": "a-100", "method": "first", "set": "Q"},
    )
    assert isnan(row(rates, **at, criterion="includes_target")["percent"])
    partly = row(rates, **at, criterion="unconfounded")
    met = dataset.unconfounded.sel(at).values.tolist().count(1)
    assert (partly["unknown"], isnan(partly["percent"])) == (2, True)
    assert (partly["percent_at_least"], partly["percent_at_most"]) == (2.5 * met, 2.5 * (met + 2))
    text = " ".join(summarize(dataset.sel(set=["Q"]), "selection", format="text").split())
    assert (
        f"unconfounded {floor(2.5 * met)} to {ceil(2.5 * met + 5)} includes target unknown" in text
    )
    assert "none X near 3 unknown" in " ".join(summarize(dataset, format="text").split())
    assert summarize(dataset)[["bias", "mse", "coverage"]].isna().all(axis=None)
    assert isnan(largest_mcse(dataset, "bias"))


def test_cells_that_do_not_apply_are_left_out_but_not_those_that_failed():
    dataset = made()
    fail(dataset, "", NOT_APPLICABLE, scenario="a-100", method="second")
    fail(dataset, "always", scenario="b-100", method="second")
    for table in ("estimation", "selection", "sizes"):
        frame = summarize(dataset, table).query("method == 'second'")
        assert frame[["scenario", "replicates", "failed"]].drop_duplicates().values.tolist() == [
            ["b-100", 0, 40]
        ]


@pytest.mark.parametrize("table", TABLES)
def test_reading_in_pieces_or_another_axis_order_changes_nothing(table, monkeypatch):
    dataset = troubled()
    whole = summarize(dataset, table)
    for room in (0, 4000):
        monkeypatch.setattr(source, "_MOST_BYTES", room)
        pd.testing.assert_frame_equal(summarize(dataset.transpose(), table), whole)


def test_parts_taken_with_xarray():
    dataset = troubled()
    wanted = pytest.approx(row(summarize(dataset), **CELL), nan_ok=True)
    parts = [
        dataset.sel(CELL),
        dataset.sel({"method": ["first"]}),
        dataset.where(dataset.design == "b", drop=True),
    ]
    for part in parts:
        assert row(summarize(part), **CELL) == wanted
    assert row(summarize(dataset.sel(replicate=slice(10, 19))), **CELL)["replicates"] == 10
    assert isnan(row(summarize(dataset.sel(replicate=9)), **CELL)["sd"])
    # Without all the covariates, neither a set's size nor whether it is its target can be told.
    rates = summarize(dataset.sel(covariate=["U", "V"]), "selection")
    assert rates.query("criterion != 'unconfounded'").percent.isna().all()
    for wrong in (xr.Dataset(), dataset.estimate, dataset.drop_vars("se")):
        with pytest.raises(CovselError):
            summarize(wrong)


def test_largest_mcse():
    dataset = troubled().sel(scenario=["b-100"])
    fail(dataset, "always", method="second")
    for name in measures.MEASURES.keys() - {"bound", "efficiency"}:  # these take a design
        assert largest_mcse(dataset, name) == summarize(dataset)[f"{name}_mcse"].max()
