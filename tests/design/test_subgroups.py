"""An estimator's `by`: true values from every source of tables, and users' functions."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm
from support.programs import need_r
from support.studies import run, tiny, write

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.design.study import load_study

COVARIATES = {"X1": "normal(0, 1)", "G": "cut(X1, -1, 0.5)", "S": "bernoulli(0.3)"}
EQUATIONS = {"T": "bernoulli(expit(X1))", "Y": "T * (1 + X1 + S) + X1 + normal(0, 1)"}


def study(estimators, **changes):
    keys = {"covariates": COVARIATES, "equations": EQUATIONS, "methods": [], "n": 600}
    return tiny(**keys | {"estimators": estimators, "replicates": 2} | changes)


def truths(document):
    loaded = load_study(document)
    (scenario,) = loaded.scenarios.values()
    return {label: x.true_effect(scenario).value for label, x in loaded.estimators.items()}


def people(seed, n=200):
    rng = np.random.default_rng(seed)
    x, site, grade = rng.normal(size=n), rng.choice(["b", "c"], n), rng.choice([2, 5, 7], n)
    t = (rng.random(n) < expit(x)).astype(int)
    y0, y1 = x + rng.normal(size=n), 2 * x + grade + 3 * (site == "c")
    columns = {"x": x, "site": site, "grade": grade, "t": t, "y": np.where(t, y1, y0)}
    return pd.DataFrame(columns | {"y0": y0, "y1": y1})


@pytest.mark.parametrize("estimand", ["ate", "att", "ato"])
def test_equations_give_the_integral_over_each_level(estimand):
    x = np.arange(-8, 8, 1e-4) + 5e-5
    weights = norm.pdf(x) * {"ate": 1, "att": expit(x), "ato": expit(x) * expit(-x)}[estimand]
    level = (x > -1).astype(int) + (x > 0.5)
    wanted = {f"ipw:G={k}": 1.3 + np.average(x, weights=weights * (level == k)) for k in range(3)}
    assert truths(study({"ipw": {"by": "G", "estimand": estimand}})) == pytest.approx(
        wanted, abs=2e-3
    )


def test_a_population_goes_by_its_own_labels_and_numbers():
    frame = people(0)[["x", "site", "grade"]]
    equations = {"T": "bernoulli(expit(x))", "Y": "T * (x + grade) + normal()"}
    keys = {"covariates": None, "equations": equations, "population": {"file": frame}}
    effects = frame["x"] + frame["grade"]
    wanted = {
        f"ipw:{by}={level}": value
        for by in ("site", "grade")
        for level, value in effects.groupby(frame[by]).mean().items()
    }
    assert truths(study({"ipw": {"by": ["site", "grade"]}}, **keys)) == pytest.approx(wanted)


def generate(rng, n):
    x, site = rng.normal(size=n), rng.choice(["b", "c"], n)
    t = (rng.random(n) < expit(x)).astype(int)
    return {"x": x, "site": site, "T": t, "Y0": x, "Y1": x + 1 + 3 * (site == "c")}


def test_a_generator_gives_each_levels_mean():
    keys = {"covariates": None, "equations": None, "generator": {"use": generate}}
    found = truths(study({"ipw": {"by": "site"}}, **keys))
    assert found == pytest.approx({"ipw:site=b": 1, "ipw:site=c": 4})


def test_each_ready_table_has_its_own_effect_in_each_level(tmp_path):
    frames = [people(1), people(2)]
    for k, frame in enumerate(frames):
        frame.to_csv(tmp_path / f"{k}.csv", index=False)
    tables = {"files": str(tmp_path / "*.csv"), "treatment": "t", "outcome": "y"}
    document = {"seed": 1, "tables": tables | {"potential": ["y0", "y1"]}, "methods": []}
    document["estimators"] = {"regression": {"by": "grade"}}
    own = np.array([(f["y1"] - f["y0"]).groupby(f["grade"]).mean() for f in frames])
    assert list(truths(document).values()) == pytest.approx(own.mean(axis=0))
    results = run(document, tmp_path / "store")
    assert results["estimator"].values.tolist() == [f"regression:grade={k}" for k in (2, 5, 7)]
    found = results["replicate_effect"].squeeze().transpose("replicate", "estimator")
    assert found.values == pytest.approx(own)


def difference(sample):
    return float(np.subtract(*(sample.outcome[sample.treatment == t].mean() for t in (1, 0))))


def by_level(sample):
    codes = sample.covariates.take([sample.by]).values[:, 0]
    means = pd.Series(sample.outcome).groupby([sample.treatment, codes]).mean()
    return (means[1] - means[0]).to_dict()


def spreads(table):
    return {"mean": float(table["Y1"].mean()), "sd": float(table["Y1"].std())}


def seen_spreads(sample):
    return spreads(pd.DataFrame({"Y1": sample.outcome[sample.treatment == 1]}))


def test_functions_answer_for_all_levels_or_are_given_each_levels_rows(tmp_path):
    by = {"by": ["G", "S"]}
    estimators = {
        "unadjusted": by,
        "alone": by | {"use": difference},
        "all": by | {"use": by_level},
    }
    estimators["own"] = {"use": seen_spreads, "target": "spreads", "by": "S"}
    estimators["table"] = {"use": "regression", "by": "S", "over": "table"}
    document = study(estimators, targets={"spreads": {"use": spreads}}, methods=["oracle"])
    results = run(document, tmp_path / "store")
    found = results["estimate"].sel({"method": "oracle", "set": "X_T"}).squeeze()
    assert not found.isnull().any()
    for level in ("G=0", "G=1", "G=2", "S=0", "S=1"):
        for name in ("alone", "all"):
            own, wanted = (found.sel(estimator=f"{x}:{level}").values for x in (name, "unadjusted"))
            assert own == pytest.approx(wanted)
    true = results["true_effect"].squeeze().to_series()
    assert true[["own:S=0:mean", "own:S=1:mean"]].tolist() == pytest.approx([1, 2], abs=0.01)
    assert true["own:S=1:sd"] == pytest.approx(5**0.5, abs=0.01)
    own = results["replicate_effect"].sel(estimator="table:S=1").values.ravel()
    assert own == pytest.approx([2, 2], abs=0.4)
    assert own[0] != own[1]
    summary = covsel_dist.summarize(results, "measures").set_index("estimator")
    assert set(summary.loc["alone:G=1", "estimand"]) == {"ate where G=1"}


def test_functions_in_r_do_the_same(tmp_path):
    need_r()
    code = """
    alone <- function(sample) diff(tapply(sample$outcome, sample$treatment, mean))[[1]]
    all_levels <- function(sample) {
      means <- tapply(sample$outcome, list(sample$covariates[[sample$by]], sample$treatment), mean)
      means[, "1"] - means[, "0"]
    }
    """
    file = write(tmp_path, code, "mine.R")
    estimators = {name: {"use": f"{file}:{name}", "by": "S"} for name in ("alone", "all_levels")}
    results = run(study(estimators | {"unadjusted": {"by": "S"}}), tmp_path / "store")
    found = results["estimate"].sel({"method": "none", "set": "X"}).squeeze()
    first, second, wanted = found.transpose("estimator", ...).values.reshape(3, -1)
    assert first == pytest.approx(wanted)
    assert second == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("X1", "'X1' is continuous.*cut"),
        ("g", "no covariate 'g'. Did you mean 'G'"),
        (3, "name of a categorical covariate"),
        ([], "name of a categorical covariate"),
    ],
)
def test_what_has_no_levels_is_refused(by, message):
    with pytest.raises(CovselError, match=f"estimators.ipw.by.*{message}"):
        load_study(study({"ipw": {"by": by}}))
