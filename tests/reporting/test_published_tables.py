"""`compare` with a table of the user's, in the forms in which people type one."""

import io
from math import hypot, sqrt

import numpy as np
import pandas as pd
import pytest
from support.datasets import made, one_cell, with_errors, words

from covsel_dist import CovselError, compare, relabel, summarize, tabulate

BIAS = {("ipw", 400): 0.1234, ("ipw", 1000): -0.0512, ("net", 400): 0.4461, ("net", 1000): 0.3807}
RIGHT = {(name, n, "bias"): round(x, 3) for (name, n), x in BIAS.items()}
RIGHT |= {(name, n, "sd"): 0.201 if n == 400 else 0.102 for name, n in BIAS}


def noise(count):
    drawn = np.random.default_rng(0).normal(size=count)
    return (drawn - drawn.mean()) / drawn.std(ddof=1)


def study():
    dataset = made(100, ["a-400", "a-1000"], [], ["ipw", "fit:elastic_net"]).sel(set=["X"])
    for (name, n), bias in BIAS.items():
        at = {"scenario": f"a-{n}", "estimator": name.replace("net", "fit:elastic_net")}
        dataset.estimate.loc[at] = 2 + bias + (0.2 if n == 400 else 0.1) * noise(100)
    return dataset


@pytest.fixture
def against(tmp_path):
    def compared(text, dataset=None, **options):
        (tmp_path / "t.csv").write_text(text.strip("\n").replace(" / ", "\n"), encoding="utf-8")
        options.setdefault("replicates", 400)
        return compare(study() if dataset is None else dataset, tmp_path / "t.csv", **options)

    return compared


FORMS = {
    "tidy": "n,method,bias,sd / 400,ipw,0.123,0.201 / 400,elastic_net,0.446,0.201 / "
    "1000,ipw,-0.051,0.102 / 1000,elastic_net,0.381,0.102",
    "long": "scenario,estimator,measure,value / "
    + " / ".join(
        f"a-{n},{x.replace('net', 'elasticnet')},{m},{v}" for (x, n, m), v in RIGHT.items()
    ),
    "nested": ",n = 400,,n = 1000, / Method,Bias,Emp. SE,Bias,Emp. SE / "
    "IPW,0.123,0.201,−0.051,0.102 / Elastic Net,**0.446**,0.201†,.381,0.102",
    "named rows": "n,400,,1000, / ,bias,SD,bias,SD / IPW,0.123,0.201,-0.051,0.102 / "
    r"Elastic net,\bf 0.446,$0.201$,0.381,0.102",
    "bare levels": "Method;400;400;1,000;1,000 / ;Bias;SD;Bias;SD / IPW;0,123;0,201;-0,051;0,102 / "
    "Elastic net;0,446;0,201;0,381;0,102",
    "accountant": "n;method;;bias;sd / 400;ipw;;0,123;0,201 / 400;elastic_net;;0,446;0,201 / "
    "1.000;ipw;;(0,051);0,102 / 1 000;elastic_net;;０,３８１;1,02e-1",
    "joined": "method,mean bias_n400,SD of the estimates (n400),bias 1000,SD (n=1000) / "
    "ipw,0.123,0.201,-0.051,0.102 / "
    "elastic net,0.446,0.201,0.381,0.102",
    "sections": "Method,Bias,SD / n = 400,, / IPW,0.123,0.201 / Elastic net,0.446,0.201 / ,, / "
    "n = 1000,, / IPW,-0.051,0.102 / Elastic net,0.381,0.102 / Note: 400 runs.,,",
    "typed once": "Sample size,Method,Bias,SD / 400,IPW,0.123,0.201 / ,Elastic net,0.446,0.201 / "
    "1000,IPW,-0.051,0.102 / ,Elastic net,0.381,0.102",
    "transposed": "n,,IPW,Elastic net / 400,Bias,0.123,0.446 / ,SD,0.201,0.201 / "
    "1000,Bias,-0.051,0.381 / ,SD,0.102,0.102",
    "stacked": "Table 1: Bias / Method,400,1000 / IPW,0.123,-0.051 / Elastic net,0.446,0.381 / "
    "Table 2: SD / Method,400,1000 / IPW,0.201,0.102 / Elastic net,0.201,0.102",
    "two in a cell": "Bias (SD) / Method,n=400,n=1000 / IPW,0.123 (0.201),-0.051 (0.102) / "
    "Elastic net,0.446 (0.201),0.381 (0.102)",
    "multiplied": "n,method,Bias x100,100 × SD / 400,ipw,12.3,20.1 / 400,elastic_net,44.6,20.1 / "
    "1000,ipw,-5.1,10.2 / 1000,elastic_net,38.1,10.2",
    "exponents": "n,method,bias,sd / 4e+02,ipw,0.123,0.201 / 4E+02,elastic_net,0.446,0.201 / "
    "1e+03,ipw,-0.051,0.102 / 1e3,elastic_net,0.381,0.102",
    "from R": '"","n","method","bias","sd" / "1",400,"ipw",0.123,0.201 / '
    '"2",400,"elastic_net",0.446,0.201 / "3",1000,"ipw",-0.051,0.102 / '
    '"4",1000,"elastic_net",0.381,0.102',
    "markdown": "| n | Method | Bias | SD | / |--:|:--|--:|--:| / | 400 | IPW | 0.123 | 0.201 | / "
    "| 400 | Elastic net | 0.446 | 0.201 | / | 1000 | IPW | -0.051 | 0.102 | / "
    "| 1000 | Elastic net | 0.381 | 0.102 |",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_cells(against, form):
    cells = against(FORMS[form])
    keys = zip(
        cells.estimator.str.removeprefix("fit:elastic_"), cells.n, cells.measure, strict=True
    )
    assert dict(zip(keys, cells.paper, strict=True)) == pytest.approx(RIGHT)
    assert cells.rounding.tolist() == pytest.approx([0.0005] * 8)
    assert cells.agrees.all()


@pytest.mark.parametrize(
    "text",
    [
        "method,n,bias / ipw,400,0.150 (0.010)",
        "method,n,Bias (MCSE) / ipw,400,0.150 ± 0.010",
        "method,n,bias,bias_mcse / ipw,400,0.150,0.010",
        "method,n,bias,MC error / ipw,400,0.150,(0.010)",
        "method,n,bias, / ipw,400,0.150,(0.010)",
        "method,n,bias / ipw,400,0.150 / ,,(0.010)",
        "method,n,bias / ipw,400,0.150 / ,,-0.01",  # as Excel takes (0.010)
        "method,n,measure,estimate,se / ipw,400,bias,0.150,0.010",
        "method,,n=400 / ipw,bias,0.150 / ,MCSE,0.010",
        "method,n,bias,nsim / ipw,400,0.150,400",
        "method,n=400 bias / ipw,0.150 / Replicates,400",
        "method,n,bias x 1000 / ipw,400,150 (10)",
    ],
)
@pytest.mark.filterwarnings("error")
def test_both_errors_count(against, text):
    (cell,) = against(text, replicates=None).to_dict("records")
    assert cell["difference"] == pytest.approx(0.1234 - 0.15)
    assert cell["difference_mcse"] == pytest.approx(hypot(0.2 / sqrt(100), 0.01))


@pytest.mark.parametrize(
    ("typed", "agrees"),
    [
        ("0.19", True),
        ("0.200", False),
        ("0.2", True),
        ("0.3", False),
        ("<0.01", False),
        ("<0.1", True),
    ],
)
def test_rounding_widens_what_is_allowed(against, typed, agrees):
    # Three errors of the difference are 0.067, and Student's quantile makes that 0.069.
    assert against(f"method,n,bias / ipw,400,{typed}").agrees.tolist() == [agrees]


def test_zeros_that_a_spreadsheet_dropped_are_put_back(against):
    text = "method,400,1000 / ipw,0.2,-0.051 / elastic net,0.446,0.381"
    assert against(text, measure="bias").agrees.tolist() == [False, True, True, True]
    assert against(text.replace("381", "380"), measure="bias").agrees.all()


def test_without_a_count_theirs_is_taken_as_ours(against):
    with pytest.warns(UserWarning, match="as many as ours"):
        cells = against("method,n,bias / ipw,400,0.15", replicates=None)
    assert cells.difference_mcse[0] == pytest.approx(0.02 * sqrt(2))


@pytest.mark.parametrize("typed", ["0.95", "95", "95%", r"95\%"])
def test_a_rate_as_a_proportion_or_a_percentage(against, typed):
    dataset = one_cell(np.where(np.arange(200) < 150, 2.0, 9.0))
    (cell,) = against(f"Method,95% CI coverage / e,{typed}", dataset).to_dict("records")
    assert (cell["paper"], cell["ours"], cell["rounding"], cell["agrees"]) == (95, 75, 0.5, False)


def test_one_miss_in_a_hundred_agrees_with_none_in_a_thousand(against):
    dataset = one_cell(np.where(np.arange(100) < 99, 2.0, 9.0))
    assert against("method,coverage / e,100.0", dataset, replicates=1000).agrees.all()


@pytest.mark.parametrize(("ours", "theirs"), [(20, 1000), (300, 100)])
def test_a_true_replication_agrees_and_a_false_one_does_not(ours, theirs):
    rng, ids = np.random.default_rng(0), [f"a-{k}" for k in range(100, 250)]
    dataset = made(ours, ids, [], ["e"]).sel(set=["X"])
    dataset.estimate[:], dataset.se[:] = rng.normal(2.2, 1, dataset.estimate.shape), 1

    def misses(bias):
        errors = rng.normal(bias, 1, (len(ids), theirs))
        figures = {"bias": errors.mean(1), "sd": errors.std(1, ddof=1), "mse": (errors**2).mean(1)}
        figures["coverage"] = (np.abs(errors) < 1.96).mean(1)
        table = pd.DataFrame(figures, ids).round(2)
        cells = compare(dataset, table, replicates=theirs)
        return (~cells.agrees).groupby(cells.measure).sum()

    assert misses(0.2).sum() <= 6  # of 600, where 1.6 are expected
    # The SD is as before, and the bias is over six errors away.
    found = misses(1.7)
    assert found["sd"] <= 3
    assert found["bias"] >= 145
    assert min(found["mse"], found["coverage"]) > 50


def test_a_label_must_be_known_whole(against):
    text = "Method,Bias / Weighted elastic net,0.3 / IPW 2,0.1 / Elastic net,0.4 / IPW,n.c"
    one = study().sel(scenario=["a-400"])
    with pytest.warns(UserWarning) as caught:
        assert against(text, one).paper.tolist() == [0.4]
    said = " ".join(str(x.message) for x in caught)
    assert "2 figures under 'Weighted elastic net', 'IPW 2'" in said
    assert "not numbers: 'n.c' on line 5" in said
    with pytest.warns(UserWarning):
        assert against(text, one, names={"ipw 2": "ipw"}).paper.tolist() == [0.1, 0.4]
    labelled = relabel(one, {"estimators": {"ipw": "Weighted elastic net"}})
    assert "0.3" in against(text, labelled, format="text")


def test_a_level_that_two_factors_share(against):
    dataset = made(5, ["a-400", "b-400", "c-100"], [], ["e"]).sel(set=["X"]).drop_vars("design")
    dataset = dataset.assign_coords(p=("scenario", [100, 400, 400])).assign_attrs(
        factors=["p", "n"]
    )
    with pytest.warns(UserWarning, match="'800'"):
        cells = against(
            "$n$,400,,,100 / $p$,100,400,800,400 / e,1.1,1.2,1.3,1.4", dataset, measure="mse"
        )
    assert cells[["scenario", "paper"]].values.tolist() == [
        ["a-400", 1.1],
        ["b-400", 1.2],
        ["c-100", 1.4],
    ]


def test_targets_and_curves(against):
    names = ["g:tmle:ate", "g:tmle:ate_odds_ratio"]
    dataset = made(20, ["a-1"], [], names).sel(set=["X"])
    dataset = dataset.assign_coords(scale=("estimator", ["difference", "odds_ratio"]))
    cells = against("Design,TMLE OR,TMLE RD / A,3.0,0.2", dataset, measure="mean")
    assert cells.estimator.tolist() == names[::-1]
    assert against("true RD,TMLE RD / 2.0,2.1", dataset, measure="mean").measure[0] == "true_effect"
    curve = with_errors({"m:1": noise(20), "m:2": noise(20)})
    cells = against("method,RMSE,bias at dose 2,variance at dose 1 / m,1.0,0.0,1.0", curve)
    assert cells.estimator.tolist() == ["m", "m:2", "m:1"]
    assert cells.ours[2] == pytest.approx(1)


@pytest.mark.filterwarnings("ignore")
def test_our_own_tables_are_read_back(against):
    dataset = made(30, ["a-100", "a-200", "b-100"]).sel(set=["X", "Q", "Z"])
    wanted = tabulate(dataset, "bias,rmse,coverage")
    for table in (
        tabulate(dataset, format="csv"),
        summarize(dataset, measures=["bias", "rmse", "coverage"], format="csv"),
    ):
        for cells in (against(table, dataset), compare(dataset, pd.read_csv(io.StringIO(table)))):
            cells = cells[cells.measure != "true_effect"]
            assert len(cells) == len(wanted)
            assert cells.difference.abs().max() < 1e-9
            assert cells.stated_mcse.all()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "method,bias / ipw,0.1",
            {},
            "line 2, column 2: .* which scenario it is of: a-400, a-1000",
        ),
        ("method,400 / ipw,0.1", {}, "which measure '0.1' is"),
        ("method,n,bias / ipw,400,0.12 (0.20)", {}, r"'bias \(SD\)'"),
        ("method,n,SE / ipw,400,0.2", {}, "'SE', which can mean three things"),
        ("method,model,n,bias / ipw,right,400,0.1 / ipw,wrong,400,0.5", {}, "both the bias of"),
        ("method,n,bias / ipw,50,0.1", {}, "shares no figure .* '50'"),
        ("method,n,bias,reps / ipw,400,0.1,0.5", {}, "no count of replicates"),
        ("method,n,bias", {}, "no figures"),
        ("", {}, "is empty"),
        ("method,400 / ipw,0.1", {"measure": "bais"}, "Did you mean 'bias'"),
        ("method,400 / A,0.1", {"names": {"A": "elastic_nte"}}, "Did you mean 'elastic_net'"),
        ("method,400 / ipw,0.1", {"replicates": 0}, "2 or more"),
    ],
)
def test_what_cannot_be_told_is_refused(against, text, options, message):
    with pytest.raises(CovselError, match=message):
        against(text, **options)


def test_the_text(against):
    text = against("method,n,bias / ipw,400,0.25 (0.01) / elastic net,400,0.45", format="text")
    lines = [*map(words, text.splitlines())]
    assert "design = a, n = 400" in lines
    assert "ipw bias 0.25 (0.01) 0.123 (0.020) -0.127 (0.022) 0.073 NO 100" in lines
    assert "bias 2 1 50.0" in lines
