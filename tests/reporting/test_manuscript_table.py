"""The table for a manuscript, its labels and benchmarks, and the box plot."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from support.datasets import fail, made, with_errors, words
from support.programs import typeset
from support.studies import advised, run, tiny

from covsel_dist import CovselError, plot, relabel, summarize, tabulate
from covsel_dist.design.study import load_study

pytestmark = pytest.mark.filterwarnings("ignore:The standard errors", "ignore:Some estimates")
ODD = "=<b>5% a_b|*c* $x$ &\\ [ρ≤Δ] {bold}"


def noise(*shape, seed=0):
    """With a mean of exactly 0 and a mean square of exactly 1."""
    drawn = np.random.default_rng(seed).normal(size=shape)
    drawn -= drawn.mean(axis=-1, keepdims=True)
    return drawn / np.sqrt((drawn**2).mean(axis=-1, keepdims=True))


def grid(spreads=(3, 1, 1.02), names=("crude", "good", "close"), sizes=(400, 1000), ps=(10, 20)):
    """Unbiased estimators whose RMSE is its spread times p over n."""
    points = [(p, n) for p in ps for n in sizes]
    dataset = made(100, [f"p={p}-{n}" for p, n in points], [], names).sel(set=["X"])
    dataset = dataset.drop_vars("design").assign_coords(p=("scenario", [p for p, _ in points]))
    scales = np.multiply.outer([p / n for p, n in points], spreads)[:, None, None, :, None]
    dataset.estimate[:], dataset.se[:] = 2 + scales * noise(*dataset.estimate.shape), np.nan
    return dataset.assign_attrs(factors=["p", "n"])


def bold(dataset, measure):
    table = tabulate(dataset, measure)
    return set(table.estimator[table.bold])


def lines(dataset, *measures, **options):
    text = tabulate(dataset, measures or None, format="text", **options)
    return [words(line) for line in text.splitlines() if line.strip("- ")]


def test_methods_by_scenarios():
    shown = lines(grid(), "rmse", mcse=False, digits=4, columns="n,p")
    assert shown[0] == "Root mean squared error for the ATE. The true value is 2."
    assert shown[1:6] == [
        "n = 400 n = 1000",
        "Estimator p = 10 p = 20 p = 10 p = 20",
        "crude 0.0750 0.1500 0.0300 0.0600",
        "good 0.0250* 0.0500* 0.0100* 0.0200*",
        "close 0.0255* 0.0510* 0.0102* 0.0204*",
    ]


def test_what_says_nothing_is_dropped():
    text = " ".join(lines(grid(ps=[10])))
    assert "with p = 10." in text
    assert not re.search("(?i)coverage|none|method|set|covariates", text)
    with pytest.warns(UserWarning, match="no figure for coverage"):
        assert "Coverage" not in " ".join(lines(grid(), "rmse", "coverage"))
    with pytest.raises(CovselError, match="no figure for coverage"):
        tabulate(grid(), "coverage")


def test_the_advice_where_there_is_no_figure():
    dataset = made(5, ["a-1"], ["m"], ["e"])
    dataset.true_effect[:] = np.nan
    for results in (dataset, dataset.isel(estimator=[])):
        with pytest.raises(CovselError) as refusal:
            tabulate(results, "bias")
        assert len(tabulate(results, advised(refusal.value, "measures")))
    fail(dataset, "no")
    with pytest.raises(CovselError, match="No replicate has succeeded"):
        tabulate(dataset)


def test_labels_and_their_order():
    display = {
        "estimators": {"close": "Ours", "crude": "Naive"},
        "factors": {"n": "Rows"},
        "levels": {"p": {20: "Wide", 10.0: "Narrow"}},
        "measures": {"sd": "Emp. SE"},
    }
    shown = lines(relabel(grid(), display), "sd", "bias", mcse=False)
    assert shown[1:4] == [
        "Rows = 400 Rows = 1000",
        "Wide Narrow Wide Narrow",
        "Estimator" + " Emp. SE Bias" * 4,
    ]
    assert [line.split()[0] for line in shown[4:7]] == ["Ours", "Naive", "good"]


@pytest.mark.parametrize("rows", [(), "n", "measure,p", "scenario"])
@pytest.mark.parametrize("columns", [(), "estimator", "set,method"])
def test_every_arrangement_has_each_figure_once(rows, columns):
    dataset = made(20, ["a-100", "a-200", "b-100"], ["m"]).sel(set=["X", "Q", "Z"])
    dataset = dataset.rename(design="p").assign_attrs(factors=["p", "n"])
    wanted = sorted(summarize(dataset)[["bias", "sd"]].to_numpy().flat)
    options = {"rows": rows, "columns": columns, "mcse": False, "bold": False}
    assert sorted(tabulate(dataset, "bias,sd", **options).value) == wanted
    wide = pd.read_csv(io.StringIO(tabulate(dataset, "bias,sd", format="csv", **options)))
    assert sorted(wide.select_dtypes(float).stack().dropna()) == pytest.approx(wanted)
    for format in ("text", "markdown", "latex", "html"):
        text = tabulate(dataset, "bias,sd", format=format, digits=6, **options)
        found = re.findall(r"-?\d\.\d{6}", text.replace("$-$", "-").replace("−", "-"))
        assert sorted(map(float, found)) == pytest.approx(wanted, abs=6e-7)


def test_scenarios_with_other_factors_get_a_table_of_their_own():
    dataset = grid()
    dataset = dataset.assign_coords(p=("scenario", [10, 10, np.nan, np.nan]))
    text = tabulate(dataset, "rmse", format="latex")
    assert (text.count(r"\caption"), text.count("p~=~10")) == (2, 1)


def test_bold_is_the_rankings_verdict():
    dataset = made(60, [f"a-{k}" for k in range(12)], ["m"], ["e", "f"]).sel(set=["X", "Z"])
    sizes = np.exp(0.3 * np.random.default_rng(1).normal(size=(*dataset.estimate.shape[:-1], 1)))
    dataset.estimate[:] = 2 + sizes * noise(*dataset.estimate.shape)
    both = tabulate(dataset, "rmse").merge(
        summarize(dataset, "ranking"), on=["scenario", "method", "estimator"]
    )
    assert both.bold.equals(~both.clearly_behind)
    assert 12 < both.bold.sum() < 48


def test_a_tie_is_seldom_broken():
    dataset = made(50, [f"a-{k}" for k in range(60)], [], ["e", "f", "g"]).sel(set=["X"])
    dataset.estimate[:] = np.random.default_rng(0).normal(2, size=dataset.estimate.shape)
    dataset.se[:] = 1
    table = tabulate(dataset, ["bias", "sd", "rmse", "coverage", "median_bias"])
    broken = ~table.groupby(["measure", "scenario"]).bold.all()
    assert broken.groupby("measure").sum().max() <= 7  # of 60, at a level of 5%


def test_each_measure_has_its_own_best():
    z = noise(400)
    dataset = with_errors({"fair": z, "tight": 0.5 + z / 3, "low": -0.4 + z})
    assert [bold(dataset, x) for x in ("bias", "sd", "rmse")] == [{"fair"}, {"tight"}, {"tight"}]
    assert "tight" not in bold(dataset, "coverage")  # its intervals always cover
    assert not bold(dataset, "mean_estimate")
    dataset.true_effect[:] = 0
    assert not bold(dataset, "power")


def test_a_precise_difference_does_not_tell_which_bias_is_nearer_to_zero():
    assert bold(with_errors({"a": noise(100), "b": noise(100) + 0.05}), "bias") == {"a", "b"}


def test_wild_and_failing_estimators_are_not_bold():
    wild = noise(200, seed=1)
    wild[:4] = 1e5, -3e4, 2e3, 900
    dataset = with_errors({"plain": noise(200), "wild": wild, "lucky": noise(200) / 9})
    fail(dataset, "no", estimator="lucky", replicate=range(150))
    assert bold(dataset, "bias") == {"plain"}
    with pytest.warns(UserWarning, match="wild have heavy tails"):
        assert bold(dataset, "rmse") == {"plain"}
    text = " ".join(lines(dataset, "bias"))
    assert text.count("†") == 2
    assert "at most 75% of them" in text


@pytest.mark.filterwarnings("ignore:.*heavy tails")
def test_a_few_wild_estimates_buy_no_bold():
    wild = noise(200)
    wild[:2] = 12, -12  # they more than double the MSE, and its error hides that
    dataset = with_errors({"plain": noise(200), "wild": wild})
    assert bold(dataset, "mse") == bold(dataset, "sd") == {"plain"}
    wild[:2] = 300, -300  # these cancel, so that its bias looks best and all are level with that
    errors = {"plain": noise(200) + 0.05, "biased": noise(200) + 1, "wild": wild - wild.mean()}
    errors["noisy"] = 5 * noise(200, seed=1)
    assert bold(with_errors(errors), "bias") == {"plain", "noisy"}


def test_a_benchmark_never_wins():
    dataset = relabel(grid((3, 0.2, 1)), {"benchmarks": "good"})
    assert bold(dataset, "rmse") == {"close"}
    assert "good is a benchmark" in " ".join(lines(dataset))
    assert set(summarize(dataset, "ranking").query("rank == 1").estimator) == {"close"}
    overall = summarize(dataset, "overall")
    assert overall[["estimator", "wins"]].values.tolist() == [
        ["close", 4],
        ["crude", 0],
        ["good", 0],
    ]
    assert not bold(relabel(dataset, {"benchmarks": "none"}), "rmse")
    with pytest.warns(UserWarning, match="no 'godo'. Did you mean 'good'"):
        tabulate(relabel(dataset, {"benchmarks": "godo"}))


def test_selected_sets():
    dataset = made(100, ["a-1"], ["m", "sure"], ["e"]).sel(set=["X", "X_Y"])
    dataset.unconfounded.loc[{"method": "sure"}] = 1
    table = tabulate(dataset, ["unconfounded", "rmse"]).query("measure == 'unconfounded'")
    assert table[["method", "bold"]].values.tolist() == [["m", False], ["sure", True]]
    assert "The selected set is X_Y." in " ".join(lines(dataset, "unconfounded", "rmse"))


def test_a_curve_whole_or_by_point():
    dataset = with_errors(
        {
            f"{x}:{dose}": dose * k + noise(50)
            for x, k in {"a": 1, "b": -2}.items()
            for dose in (1, 3)
        }
    )
    assert tabulate(dataset, "bias").value.tolist() == pytest.approx([2, 4])
    by_point = lines(dataset, "bias", columns="point", mcse=False, digits=1)
    assert by_point[1:4] == ["Estimator dose = 1 dose = 3", "a 1.0* 3.0*", "b -2.0 -6.0"]


def test_each_format(tmp_path):
    dataset = relabel(grid(), {"estimators": {"good": ODD}, "levels": {"p": {10: ODD}}})
    fail(dataset, "no", estimator="close", replicate=3)
    html = (
        MarkdownIt("commonmark")
        .enable("table")
        .render(tabulate(dataset, "rmse", format="markdown"))
    )
    page = tabulate(dataset, "rmse", format="html")
    escaped = ODD.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    assert html.count(escaped) == page.count(escaped) == 2
    assert html.count("<strong>") == page.count("<b>") == 8
    assert page.count('colspan="2"') == 2
    assert f"\n'{ODD}," in tabulate(dataset, "rmse", format="csv")
    assert json.loads(tabulate(dataset, "rmse", format="json"))[0]["label"] == ODD
    long = made(5, [f"a-{k}" for k in range(6)], ["u", "v", "w"])
    tables = [tabulate(dataset, x, format="latex") for x in ("rmse", "bias,sd,rmse")]
    tables.append(tabulate(long, format="latex", rows="method,estimator", columns="n"))
    assert tables[0].count(r"\textbf") == 8
    assert "longtable}{" in tables[2]
    assert "Continued" in tables[2]
    for packages in ("booktabs,longtable", "booktabs,longtable,graphicx"):
        assert "Overfull" not in typeset("\n".join(tables), tmp_path, packages)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measures": "rsme"}, "Did you mean 'rmse'"),
        ({"rows": "estimators"}, "Did you mean 'estimator'"),
        ({"rows": "n", "columns": "n"}, "twice"),
        ({"digits": -1}, "whole number"),
        ({"format": "tex"}, "no format 'tex'"),
        ({"display": {"estimator": {}}}, "Did you mean 'estimators'"),
        ({"display": {"methods": {"none": 3}}}, "display.methods.none"),
        ({"display": {"estimators": {"good": "A", "close": "A"}}}, "same headings"),
    ],
)
def test_wrong_options(options, message):
    options = dict(options)
    with pytest.raises(CovselError, match=message):
        tabulate(relabel(grid(), options.pop("display", {})), **options)


def test_a_finished_study_is_relabelled_without_running_again(tmp_path):
    study = tiny(estimators=["unadjusted", "regression"], methods=[], replicates=4)
    before = run(study, tmp_path / "s")
    assert "display" not in before.attrs
    display = {"benchmarks": ["regression"], "estimators": {"unadjusted": "Crude"}}
    after = run(study | {"display": display}, tmp_path / "s")
    assert after.seconds.equals(before.seconds)
    assert after.attrs["format"] == before.attrs["format"]
    assert run(study | {"display": display}, tmp_path / "new").estimate.equals(before.estimate)
    table = tabulate(tmp_path / "s", "rmse")
    assert table[["label", "benchmark"]].values.tolist() == [["Crude", False], ["regression", True]]
    (tmp_path / "d.toml").write_text('[display]\nestimators.regression = "OLS"')
    assert tabulate(relabel(tmp_path / "s", tmp_path / "d.toml"), "rmse").label[0] == "OLS"


def test_the_bound_is_a_line_under_the_errors_and_a_band_behind_the_boxes(tmp_path):
    # With T assigned by a coin and noise of SD 1, the bound is 2 / √n on every set with X.
    equations = {"T": "bernoulli(0.5)", "Y": "T + X + normal(0, 1)"}
    study = tiny(n=[100, 400], methods=[], estimators=["regression"], equations=equations)
    results = run(study | {"covariates": {"X": "normal(0, 1)"}}, tmp_path / "s")
    assert "Efficiency bound 0.20 0.04 0.10 0.01" in lines(results, "sd,mse,bound", digits=2)
    assert "Bound" in " ".join(lines(results, "bias,bound"))
    assert lines(results, "sd,bound", rows="n", digits=2)[2].endswith(" 0.20")
    bands = [ax.patches[0].get_bbox().intervalx for ax in plot(results, "box").axes]
    assert np.array(bands) == pytest.approx(1 + 1.96 * np.outer([0.2, 0.1], [-1, 1]), abs=0.01)


def test_a_misspelt_name_is_noticed_before_the_run():
    display = {"benchmarks": "ipv", "levels": {"rho": {"0": {"5": "half"}, "0.6": "most"}}}
    study = tiny(estimators=["ipw"], grid={"rho": [0.5]}, display=display)
    said = [x for x in load_study(study).warnings if "display" in x]
    assert [re.search("'(.*?)'", x)[1] for x in said] == ["ipv", "0.6"]


def test_the_box_plot():
    values = np.linspace(-1, 1, 201)
    wild = np.concatenate([values[:-3], [1e4] * 3])
    dataset = relabel(with_errors({"wild": wild, "e": values}), {"estimators": {"e": "Ours $"}})
    (ax,) = plot(dataset, "box").axes
    assert [x.get_text() for x in ax.get_yticklabels()] == [r"Ours \$", "wild"]
    box = next(x for x in ax.patches if hasattr(x, "get_path") and len(x.get_path().vertices) > 5)
    assert sorted(set(box.get_path().vertices[:5, 0].round(9))) == [1.5, 2.5]
    ends = {round(x, 9) for line in ax.lines for x in line.get_xdata()}
    assert {1.05, 2.0, 2.95} <= ends
    assert ax.get_xlim()[1] < 10
    assert [x.get_text().strip() for x in ax.texts] == ["3"]
