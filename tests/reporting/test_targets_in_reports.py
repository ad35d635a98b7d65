"""Users' targets, curves and drawn parameters in summaries, plots and the report."""

import html
import io

import numpy as np
import pytest
from support.browser import opened
from support.datasets import fail, row, with_errors, words
from support.studies import run, tiny

from covsel_dist import CovselError, Estimate, compare, describe, export, plot, report, summarize
from covsel_dist.reporting.plots import KINDS
from covsel_dist.reporting.summary import summary_text

ODD = r"=<i>$\bad{$ & 5%"


def page(dataset, folder):
    report(dataset, folder / "report.html")
    return words((folder / "report.html").read_text())


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    def effects(table):
        effect = table["Y1"] - table["Y0"]
        return {"low": effect[table["X1"] < 0].mean(), "high": effect[table["X1"] >= 0].mean()}

    def guess(sample):
        return {label: Estimate(sample.rng.normal(1), 1) for label in sample.labels}

    def one(sample):
        return Estimate(sample.rng.normal(), 1)

    study = tiny(
        methods=None,
        replicates=6,
        parameters={"b": "uniform(0, 1)"},
        equations={"T": "bernoulli(0.5)", "Y": "T*(b + X1) + X2 + normal()"},
        sampling={"missing": {"X2": "bernoulli(0.2)"}},
        targets={
            "groups": {"use": effects, "over": "table", "title": ODD, "axis": ODD},
            "level": {"use": lambda t: t["Y1"].mean(), "over": "table", "is_effect": False},
        },
        estimators={
            "mine": {"use": guess, "target": "groups"},
            "one": {"use": one, "target": "level"},
            "cases": {"use": "aipw", "ignore": ["missing_covariates"], "treatment_set": ["X1"]},
            "full": {"use": "regression", "full_data": True},
            "own": {"use": one, "over": "table"},
        },
    )
    return run(study, tmp_path_factory.mktemp("mixed") / "s.zarr")


@pytest.fixture
def long():
    noise = np.random.default_rng(0).normal(size=(2, 50, 60))
    errors = {f"good:{k}": x for k, x in enumerate(noise[0])}
    return with_errors(errors | {f"bad:{k}": x + k / 10 for k, x in enumerate(noise[1])})


def test_only_estimators_of_one_target_and_population_meet(mixed):
    ranked = summarize(mixed, "ranking").groupby(["estimand", "contrast", "over"])["estimator"]
    contests = sorted(sorted(names) for _, names in ranked)
    assert contests == [["cases", "full"], ["mine:high"], ["mine:low"], ["one"], ["own"]]
    assert set(summarize(mixed, "differences", baseline="cases")["estimator"]) == {"full"}
    assert row(export(mixed), estimator="own", replicate=0)["over"] == "table"


def test_a_level_has_no_power(mixed):
    table = summarize(mixed)
    assert table["estimator"][table["power"].isna()].tolist() == ["one"]


def test_the_description_speaks_of_each_target_once(mixed):
    text = words(describe(mixed))
    assert text.count("compares the mean outcome") == 2  # the two built-in ones
    for said in (
        "The target level is taken over each replicate's own table",
        "Its labels are low and high.",
        "over everyone in the replicate's own table",
        "Each replicate has its own draw of b.",
        "full_data = true",
        "treatment_set =",
        "complete rows only",
    ):
        assert said in text


def test_titles_stay_text(mixed, tmp_path):
    text = page(mixed, tmp_path)
    assert html.escape(ODD) in text and "<i>" not in text and "Not drawn" not in text
    assert "so in no contest with those that lack them: full." in text
    with opened(tmp_path / "report.html") as shown:
        assert ODD in shown.locator(".headline").inner_text()
    for latex in describe(mixed, format="latex"), summarize(mixed, "curves", format="latex"):
        assert r"\$\textbackslash{}bad\{\$ \& 5\%" in latex and r"\bad" not in latex
    assert f",'{ODD}" in summarize(mixed, "curves", format="csv")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"selection", "covariates"}))
def test_every_plot_takes_every_kind_of_target(mixed, kind):
    image = io.StringIO()
    plot(mixed, kind).savefig(image, format="svg")
    assert "mine" in image.getvalue()


def test_a_long_curve_gets_one_verdict(long, tmp_path):
    fail(long, "A rare cause", estimator=[f"bad:{k}" for k in range(50)], replicate=3)
    text = page(long, tmp_path)
    assert "good on all the covariates estimated the curve by dose (50 points) with" in text
    assert text.count("lowest integrated mean squared error of the 2 compared") == 1
    assert text.count("A rare cause") == 1 and "good:1<" not in text and "good:49<" in text
    assert len(summary_text(long).splitlines()) < 50 and len(describe(long).splitlines()) < 90
    assert len(summarize(long)) == 100
    names = plot(long, "nested-loop").legends[0].get_texts()
    assert [name.get_text() for name in names] == ["good", "bad"]


def test_a_curve_is_drawn_against_its_truth(long):
    good, bad = plot(long, "curve").axes
    estimates, truth = bad.lines
    assert "good" in good.get_title("left") and set(truth.get_ydata()) == {2}
    means = long.estimate.mean("replicate").values.ravel()[50:]
    assert estimates.get_xdata().tolist() == list(range(50))
    assert estimates.get_ydata() == pytest.approx(means)
    assert plot(long, "curve", measure="bias").axes[0].lines[1].get_ydata() == pytest.approx(
        means - 2
    )


@pytest.mark.parametrize("slope", [0, 2])
def test_the_report_says_where_the_best_changes(tmp_path, slope):
    rng = np.random.default_rng(0)
    p, noise = rng.random(1500), rng.normal(size=(2, 1500))
    dataset = with_errors({"a": slope * p + 0.6 * noise[0], "b": noise[1]}, {"p": p})
    text = page(dataset, tmp_path)
    assert ("from a on all the covariates to b on all the covariates" in text) == bool(slope)
    assert ("does not change along p" in text) != bool(slope)
    drawn = plot(dataset, "parameters").axes[0].lines
    assert drawn[0].get_ydata() == pytest.approx(
        np.hypot(slope * drawn[0].get_xdata(), 0.6), rel=0.2
    )
    assert len(drawn) == 2 + bool(slope)


def test_the_papers_figures_are_for_its_own_effect():
    dataset = with_errors({"ipw": np.arange(5.0)}).assign_coords(scenario=["mixed-linear-500"])
    assert len(compare(dataset))
    dataset.attrs["estimators"]["ipw"] = {"over": "table"}
    with pytest.raises(CovselError, match="share no figure"):
        compare(dataset)
