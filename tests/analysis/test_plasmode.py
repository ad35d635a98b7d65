"""A study from a cohort has that cohort's covariates and models, and the effect that was set."""

import re
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, softmax
from support.cohort import cohort
from typer.testing import CliRunner

import covsel_dist
from covsel_dist.analysis.plasmode.api import plasmode
from covsel_dist.analysis.plasmode.models import CandidateTerms, DefinitionNames, fit
from covsel_dist.cli import app
from covsel_dist.core.errors import CovselError
from covsel_dist.design.study import load_study
from covsel_dist.tables.population import read_columns
from covsel_dist.tables.prepare import prepare

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FRAME = cohort(400)


def written(tmp_path, data, **options):
    options = {"treatment": "treated", "outcome": "score"} | options
    return plasmode(data, output=tmp_path / "study.toml", **options)


def saved(tmp_path, frame):
    frame.to_csv(tmp_path / "cohort.csv", index=False)
    return tmp_path / "cohort.csv"


def scenario_of(study, **keys):
    (scenario,) = load_study(study, **keys).scenarios.values()
    return scenario


def drawn(study, n=20_000):
    data = scenario_of(study, n=n).draw(1, 0)
    return data.covariates.to_frame(), data.treatment, data.outcome


def truth(study, contrast=(1, 0), scale="difference"):
    return scenario_of(study).true_effect("ate", contrast, scale)[0]


def known(rows=6000):
    """a and b confound, c affects only the treatment, and d nothing."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(rows, 4)), columns=[*"abcd"])
    return x, rng


def chance(x):
    return expit(x.a - 0.8 * x.c + 0.7 * x.a * x.b - 0.5)


def mean(x):
    return 10 + x.a + x.b**2 + 1.5 * x.a * x.b


def test_the_study_draws_what_the_cohort_was_drawn_from(tmp_path):
    x, rng = known()
    treated = rng.random(len(x)) < chance(x)
    frame = x.assign(treated=treated, score=mean(x) + 7 * treated + rng.normal(size=len(x)))
    study = written(tmp_path, saved(tmp_path, frame), effect=2)
    assert truth(study) == pytest.approx(2)
    x, t, y = drawn(study)
    assert list(x) == [*"abcd"]
    errors = y - mean(x) - 2 * t
    assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.05)
    calibration = sm.Logit(t, sm.add_constant(stats.logistic.ppf(chance(x)))).fit(disp=0).params
    assert calibration == pytest.approx([0, 1], abs=0.1)
    assert t.mean() == pytest.approx(treated.mean(), abs=0.015)
    text = study.read_text()
    assert re.findall(r"\* (z_\w\^2|z_\w \* z_\w|max.*)", text) == [
        "z_a * z_b",
        "z_b^2",
        "z_a * z_b",
    ]


def test_linear_cohorts_seldom_get_a_curve_or_a_product():
    further = 0
    for seed in range(20):
        frame = cohort(400, seed)
        terms = CandidateTerms(read_columns(frame.drop(columns="score")), DefinitionNames(()))
        model = fit(terms, np.arange(400), frame["score"].to_numpy(), binary=False)
        assert {"age", "sex", "city", "treated"} <= model.covariates
        further += any(term.parents for term in model.terms)
    assert further <= 6  # the price allows for about 15%


def test_the_effect_is_the_fitted_one_unless_it_is_given(tmp_path):
    study = written(tmp_path, FRAME)
    x = pd.get_dummies(FRAME.drop(columns="score"), drop_first=True, dtype=float)
    full = sm.OLS(FRAME["score"], sm.add_constant(x)).fit()
    assert truth(study) == pytest.approx(full.params["treated"], abs=0.1)


@pytest.mark.parametrize(
    ("error", "skewness", "name"),
    [
        (stats.expon(), 2, "gamma"),
        (stats.weibull_max(1), -2, "gamma"),
        (stats.laplace(), 0, "student_t"),
    ],
)
def test_errors_have_the_residuals_shape(tmp_path, error, skewness, name):
    x, rng = known()
    score = x.a + error.rvs(len(x), random_state=rng) - error.mean()
    study = written(tmp_path, x.assign(treated=rng.random(len(x)) < 0.5, score=score), effect=1)
    assert (f"{name}(" in study.read_text(), truth(study)) == (True, pytest.approx(1))
    x, t, y = drawn(study)
    errors = y - x.a - t
    assert (errors.mean(), errors.std()) == pytest.approx((0, error.std()), abs=0.08)
    assert stats.skew(errors) == pytest.approx(skewness, abs=0.4)


@pytest.mark.parametrize(
    ("scale", "effect"),
    [("difference", -0.1), ("ratio", 1.5), ("odds_ratio", 2), ("difference", 0)],
)
def test_a_binary_outcome_has_the_marginal_effect(tmp_path, scale, effect):
    frame = FRAME.assign(score=np.where(FRAME["score"] > 7.5, "dead", "alive"))
    study = written(tmp_path, saved(tmp_path, frame), effect=effect, scale=scale)
    assert truth(study, scale=scale) == pytest.approx(effect, abs=1e-7)
    assert {x.question.comparison.scale for x in load_study(study).estimators.values()} == {scale}
    assert set(drawn(study, 100)[2]) == {0, 1}


def test_three_arms(tmp_path):
    x, rng = known()
    chances = softmax(np.column_stack([0 * x.a, x.a - 0.5, -x.b]), axis=1)
    arm = (rng.random((len(x), 1)) > chances.cumsum(axis=1)).sum(axis=1)
    frame = x.assign(
        treated=np.array(["placebo", "a", "b"])[arm], score=x.a + rng.normal(size=len(x))
    )
    study = written(tmp_path, saved(tmp_path, frame), effect=[1, 3])
    assert [truth(study, pair) for pair in [(1, 0), (2, 0), (2, 1)]] == pytest.approx([1, 3, 2])
    x, t, _ = drawn(study)
    slopes = sm.MNLogit(t, sm.add_constant(x[["a", "b"]].to_numpy())).fit(disp=0).params
    assert slopes == pytest.approx(np.array([[-0.5, 0], [1, 0], [0, -1]]), abs=0.12)


@pytest.mark.parametrize("as_file", [True, False])
def test_awkward_names_and_levels(tmp_path, as_file):
    rng = np.random.default_rng(0)
    names = [
        "T",
        "n",
        "effect",
        "z_n",
        "a `b`",
        'c "d" \\',
        "ålder",
        "体重",
        "1st",
        "a,b",
        "and",
        "pi",
    ]
    levels = ["it's", 'a "b" \\ #', "x, y", "None"]
    frame = pd.DataFrame(rng.normal(size=(400, len(names))), columns=names)
    signal = frame.sum(axis=1) / 2
    frame["home town"] = rng.choice(levels, 400)
    signal += 2 * frame["home town"].map(levels.index)
    frame["treated"] = rng.random(400) < expit((signal - 3) / 2)
    frame["score"] = signal + rng.normal(0, 0.1, 400)
    data = saved(tmp_path, frame) if as_file else frame
    study = written(tmp_path, data, effect=1, force=["a,b"])
    assert (tmp_path / "study-population.csv").exists() != as_file
    x, t, y = drawn(study, 2000)
    code_values = 2 * np.array([levels.index(level) for level in sorted(levels, key=str.casefold)])
    expected = code_values[x.pop("home town").astype(int)] + x.sum(axis=1) / 2 + t
    assert np.std(y - expected) == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(
    ("change", "options", "copied"),
    [
        (lambda f: f.assign(id=range(400), twin=f["treated"]), {"exclude": "income"}, False),
        (lambda f: pd.get_dummies(f, columns=["city"]), {}, False),
        (lambda f: f.assign(age=[-9, *f["age"][1:]]), {"na": {"age": -9}}, False),
        (lambda f: f.assign(age=[None] * 40 + [*f["age"][40:]]), {"missing": "fill"}, False),
        (lambda f: f, {"ordered": {"city": ["Umeå", "Malmö", "São Paulo"]}}, False),
        (lambda f: f.assign(score=f["score"].mask(f["age"] > 50)), {}, True),
        (
            lambda f: f.assign(sex=[None] * 40 + [*f["sex"][40:]]),
            {"missing": "fill", "interactions": "age:sex"},
            True,
        ),
        (
            lambda f: f.assign(treated=[2] * 50 + [*f["treated"][50:]]),
            {"treated": 1, "control": 0},
            True,
        ),
    ],
)
def test_the_population_is_the_table_that_analyze_reads(tmp_path, change, options, copied):
    path = saved(tmp_path, change(FRAME))
    study = written(tmp_path, path, **options)
    assert (tomllib.loads(study.read_text())["population"]["file"] != "cohort.csv") == copied
    table, found = (
        prepare(path, "treated", "score", options),
        scenario_of(study).draw(1, 0).covariates,
    )
    expected = table.covariates.take(found.names)
    assert (sorted(found.names), found.kinds) == (sorted(table.covariates.names), expected.kinds)
    assert found.values.shape == expected.values.shape
    assert found.levels == expected.levels
    measured = np.array(found.levels) == 0
    assert {*map(tuple, found.values[:, measured])} <= {*map(tuple, expected.values[:, measured])}


def test_the_edits_that_the_file_and_the_manual_suggest(tmp_path):
    study = written(tmp_path, saved(tmp_path, FRAME), effect=2)
    text = study.read_text()
    moved = text.replace("effect = 2.0\n", "").replace("strength = 1\n", "")
    study.write_text(moved + "[grid]\neffect = [0, 5]\nstrength = [0]\n")
    scenarios = load_study(study, n=20_000).scenarios.values()
    assert [s.true_effect("ate", (1, 0), "difference")[0] for s in scenarios] == pytest.approx(
        [0, 5]
    )
    data = next(iter(scenarios)).draw(1, 0)
    assert abs(np.corrcoef(data.treatment, data.outcome)[0, 1]) < 0.03
    real = re.sub(r'\nT = ".*"', '\nT = "treated"', text)
    study.write_text(
        real.replace("covariates = [", 'hidden = ["treated"]\ncovariates = ["treated",')
    )
    x, t, _ = drawn(study, 400)
    assert dict(zip(x["income"], t, strict=True)).items() <= set(
        zip(FRAME["income"], FRAME["treated"], strict=True)
    )


def test_no_file_is_overwritten_unasked(tmp_path):
    for name in "study.toml", "study-population.csv":
        (tmp_path / name).write_text("mine")
        with pytest.raises(CovselError, match=f"{name} exists already.* overwrite=True"):
            written(tmp_path, FRAME)
        assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
        (tmp_path / name).rename(tmp_path / "study-population.csv")
    assert truth(written(tmp_path, FRAME, effect=1, overwrite=True)) == pytest.approx(1)
    path = saved(tmp_path, FRAME)
    with pytest.raises(CovselError, match="it is the data"):
        plasmode(path, treatment="treated", outcome="score", output=path, overwrite=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": np.nan}, "effect must be a finite number"),
        ({"effect": "2"}, "effect must be a finite number"),
        ({"effect": [1, 2]}, "one for each arm"),
        ({"scale": "ratio"}, "only for a binary outcome"),
        ({"scale": "odds ratio"}, "Did you mean 'odds_ratio'"),
        ({"outcome": "smoker", "effect": 2}, r"difference must lie between -0\.\d+ and 0\.\d+"),
        ({"outcome": "smoker", "effect": 0, "scale": "ratio"}, "ratio must lie between 0 and"),
        ({"n": 0}, "n must be a whole number"),
        ({"replicates": 10**9}, "replicates"),
        ({"cluster": "city"}, "only to an analysis"),
    ],
)
def test_refusals_write_nothing(tmp_path, options, message):
    with pytest.raises(CovselError, match=message):
        written(tmp_path, FRAME, **options)
    assert not list(tmp_path.iterdir())


def test_a_warning_on_clusters_advises_no_option_that_is_not_there(tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        written(tmp_path, FRAME.assign(id=np.arange(400) // 2))
    assert ["repeats" in str(w.message) and "cluster=" not in str(w.message) for w in caught] == [
        True
    ]


def test_from_the_command_to_the_report_on_nhefs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pytest.importorskip("causaldata").nhefs.load_pandas().data.to_csv("nhefs.csv", index=False)
    (tmp_path / "studies").mkdir()
    words = "plasmode nhefs.csv --treatment qsmk --outcome wt82_71 --effect -2.5 --n 400"
    words += " --covariate sex,race,age,education,smokeintensity,smokeyrs,exercise,active,wt71"
    result = CliRunner().invoke(app, [*words.split(), "--output", "studies/mine.toml"])
    assert "covsel run studies/mine.toml" in result.stderr
    assert not load_study("studies/mine.toml").warnings
    covsel_dist.run("studies/mine.toml", "mine.zarr", replicates=2, workers=1, progress=False)
    results = covsel_dist.open_results("mine.zarr")
    assert np.allclose(results["true_effect"], -2.5)
    assert int(np.isfinite(results["estimate"]).sum()) == 2 * (3 + 4 * 7)
    covsel_dist.report("mine.zarr", "report.html")
    page = " ".join((tmp_path / "report.html").read_text().split())
    assert "Which method works on data like mine?" in page
    assert "The fitted models favour methods like themselves." in page
