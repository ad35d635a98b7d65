"""Control variates: their means are 0, and the figures that use them are honest."""

import json
import shutil
import sys
import warnings
from contextlib import suppress

import numpy as np
import pytest
from scipy.special import ndtr
from support import ROOT
from support.studies import contents, covsel, run, tiny, write

import covsel_dist
from covsel_dist.core.effects import Comparison
from covsel_dist.core.errors import CovselError
from covsel_dist.design.study import build_study
from covsel_dist.design.theory.scope import Question, UnknownError
from covsel_dist.design.theory.variates import Variates
from covsel_dist.engine.keeping import keep_theory
from covsel_dist.performance import theory
from covsel_dist.performance.control_variates import controlled, variance_terms
from covsel_dist.performance.monte_carlo import mean
from covsel_dist.store.location import locate
from covsel_dist.store.schema import FAILED

T, Y = "bernoulli(expit(X1))", "T*(1 + X2) + X1 + normal()"
HIDDEN = {"unobserved": {"U": "normal()"}}
BINARY = {"equations": {"T": T, "Y": "T + X1 + normal() > 1"}}
STUDY = """
seed = 1
replicates = 60
n = 200
estimators = ["regression", "unadjusted", "ipw"]
covariates."X1..X3" = "normal(0, 1)"
equations.T = "bernoulli(expit(X1 / 2))"
equations.Y = "T*(1 + X2 / 2) + X1 + normal()"
"""


def forget():
    """As a new process would start."""
    theory._remembered.cache_clear()
    theory.lend([])


def adjusted(results, *arguments, **options):
    return covsel_dist.summarize(results, *arguments, control_variates=True, **options)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("variates")
    run(write(folder, STUDY), folder / "s.zarr")
    return folder / "s.zarr"


@pytest.mark.parametrize(
    ("changes", "comparison", "over"),
    [
        ({}, Comparison("att"), "population"),
        ({}, Comparison("ato"), "table"),
        (BINARY, Comparison("ate", scale="ratio"), "population"),
        (
            {"equations": {"T": "multinomial_logit(0, X1, X2)", "Y": "poisson(exp(T/3 + X1/2))"}},
            Comparison("atc", (2, 1)),
            "population",
        ),
        (
            HIDDEN | {"equations": {"T": "bernoulli(expit(U))", "Y": f"{Y} + 2*U"}},
            None,
            "population",
        ),
        (
            HIDDEN
            | {"equations": {"T": T, "Y": f"{Y} + 2*U"}}
            | {"sampling": {"clusters": 8, "by_cluster": ["U", "X2"]}},
            None,
            "population",
        ),
        (
            HIDDEN
            | {"equations": {"T": T, "Y": f"{Y} + 2*U"}}
            | {"sampling": {"chance": "expit(U + T + X2)", "observed": "bernoulli(expit(1 + U))"}},
            None,
            "population",
        ),
        ({"sampling": {"observed": "bernoulli(expit(Y))"}}, None, "population"),
        (
            {"parameters": {"b": "normal()"}, "equations": {"T": T, "Y": "T*b + X1 + normal()"}},
            None,
            "population",
        ),
    ],
    ids=[
        "att",
        "table",
        "ratio",
        "arms",
        "confounded",
        "clusters",
        "weights",
        "informative",
        "parameters",
    ],
)
def test_the_variates_and_their_products_have_the_right_means(changes, comparison, over):
    """In tables so small that an error of the order 1 / n would show."""
    study = tiny(n=24, **{"equations": {"T": T, "Y": Y}} | changes)
    (scenario,) = build_study(study).scenarios.values()
    question, maker = Question(comparison or Comparison("ate"), over), Variates(scenario.source)
    truth, rng, found = scenario.effect_of(question.comparison).value, np.random.default_rng(0), []
    for replicate in range(1000):
        data = scenario.draw(0, replicate)
        found += maker.of(data, {question: data.parameters.get("b", truth)}, rng)
    sums, products = np.array(found)[:, 0], np.array(found)[:, 1:]
    assert sums[:, :4].all(axis=1).mean() > 0.9
    for terms in (sums, sums[:, :, None] * sums[:, None] - products):
        assert (abs(terms.mean(axis=0)) <= 4 * terms.std(axis=0) / 1000**0.5).all()


@pytest.mark.parametrize("fails", [0.0, 0.15])
def test_many_small_studies_of_a_biased_and_skewed_estimator(fails):
    """With variates of a known law: the error is 1 + C₁ + (C₂² − 1) / 5 + noise, or it fails."""
    rng, found = np.random.default_rng(0), []

    def draw(count):
        sums = rng.normal(size=(count, 8))
        errors = 1 + sums[:, 0] + (sums[:, 1] ** 2 - 1) / 5 + rng.normal(0, 0.2, count)
        return np.where(rng.random(count) < 2 * fails * (sums[:, 0] > 0), np.nan, errors), sums

    for _ in range(600):
        errors, sums = draw(50)
        variates = np.concatenate([sums[:, None], np.tile(np.eye(8), (50, 1, 1))], axis=1)
        try:
            terms = controlled(errors, np.ones(50, dtype=bool), variates)
        except UnknownError:
            terms = errors, errors**2
        found.append([mean(terms[0]), mean(terms[1]), mean(variance_terms(*terms))])
    (values, stated), many = np.array(found).T, draw(400_000)[0]
    truths, spread = [np.nanmean(many), np.nanmean(many**2), np.nanvar(many)], values.std(axis=1)
    assert (abs(values.mean(axis=1) - truths) < 4 * spread / 600**0.5).all()
    assert np.sqrt((stated**2).mean(axis=1)) == pytest.approx(spread, rel=0.1)
    assert spread[0] < 0.7 * np.nanstd(many) / (50 * (1 - fails)) ** 0.5


def small_studies(errors_of, count=400):
    """Of 50 replicates: the share that is declined, and that whose interval covers the bias."""
    rng, found = np.random.default_rng(0), []
    truth = np.nanmean(errors_of(rng.normal(size=(400_000, 8)), rng))
    for _ in range(count):
        sums = rng.normal(size=(50, 8))
        terms = errors = errors_of(sums, rng)
        variates = np.concatenate([sums[:, None], np.tile(np.eye(8), (50, 1, 1))], axis=1)
        with suppress(UnknownError):
            terms = controlled(errors, np.ones(50, dtype=bool), variates)[0]
        found.append([terms is errors, abs(mean(terms).value - truth) < 1.96 * mean(terms).mcse])
    return np.mean(found, axis=0)


@pytest.mark.parametrize("rate", [0.0, 0.015, 0.03, 0.06])
def test_the_errors_allow_for_failures_that_a_study_may_not_meet(rate):
    """The variates explain nearly all, and the estimator fails on its largest errors."""

    def errors_of(sums, rng):
        return np.where(
            ndtr(-sums[:, 0]) < rate, np.nan, sums[:, 0] + rng.normal(0, 0.1, len(sums))
        )

    declined, covered = small_studies(errors_of)
    assert declined < 0.1 and 0.9 < covered < 0.98


def test_a_heavy_tail_that_they_do_not_explain_is_declined():
    declined, _ = small_studies(lambda sums, rng: sums[:, 0] - rng.lognormal(0, 1.3, len(sums)))
    assert declined > 0.9


def test_only_the_named_figures_change(store):
    plain, better = covsel_dist.summarize(store), adjusted(store)
    names = [x + y for x in ("bias", "sd", "mse", "rmse", "efficiency") for y in ("", "_mcse")]
    assert list(plain) == list(better) and plain.drop(columns=names).equals(
        better.drop(columns=names)
    )
    for name in ("bias", "sd", "mse", "rmse"):
        assert (better[f"{name}_mcse"] < 0.8 * plain[f"{name}_mcse"]).all()
        assert (abs(better[name] - plain[name]) < 4 * plain[f"{name}_mcse"]).all()
    # Var = 2 + 2 exp(1/8) from the weights, and 1/4 from the effect.
    assert plain["bound"].to_numpy() == pytest.approx(
        ((2.25 + 2 * np.exp(1 / 8)) / 200) ** 0.5, 0.01
    )
    assert better["efficiency"].to_numpy() == pytest.approx(better["bound"] ** 2 / better["mse"])


def test_differences_and_rankings_agree_with_the_figures(store):
    figures = adjusted(store).set_index("estimator")
    plain = covsel_dist.summarize(store, "differences", baseline="regression")
    gaps = adjusted(store, "differences", baseline="regression")
    for k, row in gaps[gaps["measure"].isin(["bias", "mse"])].iterrows():
        own = figures[row["measure"]]
        assert row["difference"] == pytest.approx(own[row["estimator"]] - own["regression"])
        assert (
            row["estimator"] == "ipw" or row["difference_mcse"] < plain["difference_mcse"][k] / 1.5
        )
    ranked = adjusted(store, "ranking").set_index("estimator")
    assert ranked["mse"].to_dict() == pytest.approx(figures["mse"].to_dict())


def test_a_difference_is_of_the_tables_on_which_both_succeeded(store):
    results, cell = covsel_dist.open_results(store).load(), {"estimator": "unadjusted"}
    results["status"].loc[cell | {"replicate": slice(0, 5), "method": "none", "set": "X"}] = FAILED
    plain = covsel_dist.summarize(results, "differences", baseline="regression").iloc[0]
    found = adjusted(results, "differences", baseline="regression").iloc[0]
    assert found[["estimator", "measure", "replicates"]].tolist() == ["unadjusted", "bias", 54]
    assert found["difference_mcse"] < plain["difference_mcse"] / 1.5
    assert abs(found["difference"] - plain["difference"]) < 4 * plain["difference_mcse"]


def test_it_declines_and_says_why(store):
    results = covsel_dist.open_results(store)
    errors = results["estimate"].sel({"method": "none", "set": "X", "estimator": "regression"})
    lucky = np.argsort(errors.values.ravel())[30:].repeat(3)
    for part, cause in [
        (results.isel(replicate=slice(20)), "they take 30 estimates"),
        (results.isel(replicate=lucky), "no fair sample"),
        (results.assign_attrs(study="seed = 1", seed=2), "cannot be made again"),
    ]:
        forget()
        with pytest.warns(UserWarning, match=f"Control variates are not used: .*{cause}"):
            table = adjusted(part)
        assert table.equals(covsel_dist.summarize(part))


def test_sampling_by_the_outcome_is_declined():
    study = tiny(columns={"W": "Y > 1"}, sampling={"chance": "0.2 + W / 2"})
    (scenario,) = build_study(study).scenarios.values()
    with pytest.raises(UnknownError, match="depends on the outcome"):
        Variates(scenario.source)


def test_a_store_keeps_them_and_can_lose_them(store, tmp_path, monkeypatch):
    copy = shutil.copytree(store, tmp_path / "copy.zarr")
    before = contents(copy)
    forget()
    wanted = adjusted(copy)
    keep_theory(locate(copy), seconds=10)
    assert contents(copy) == before  # neither a summary nor a short run writes anything
    keep_theory(locate(copy), seconds=1000)
    with monkeypatch.context() as patch:
        patch.setattr(theory.Theory, "_made", None)
        forget()
        assert adjusted(copy).equals(wanted)
    for file in (copy / "status").glob("*.npz"):
        file.write_bytes(file.read_bytes()[:300])
    forget()
    assert adjusted(copy).equals(wanted)


def test_bounds_are_integrated_once_for_check_and_all_summaries(store, tmp_path, monkeypatch):
    monkeypatch.setenv("COVSEL_CACHE_DIR", str(tmp_path))
    forget()
    checked = covsel_dist.check(store.with_name("study.toml"), timing=False, bounds=True)
    forget()
    monkeypatch.setattr(theory.Theory, "_made", None)
    assert set(covsel_dist.summarize(store)["bound"]) == {checked["bound_X"].item()}


def test_only_a_terminal_is_told_of_the_wait(store, monkeypatch, capsys):
    forget()
    adjusted(store)
    assert not capsys.readouterr().err
    forget()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    adjusted(store)
    assert "59 of 60 tables" in capsys.readouterr().err


def test_parts_give_what_the_whole_gives(store, tmp_path):
    for k in (1, 2):
        run(store.with_name("study.toml"), tmp_path / f"{k}.zarr", part=f"{k}/2")
    forget()
    assert len(adjusted(tmp_path / "1.zarr").query("bias_mcse < sd / 10")) >= 2
    merged = covsel_dist.merge(tmp_path / "?.zarr", tmp_path / "all.zarr", progress=False)
    found = adjusted(merged)
    forget()
    assert found.equals(adjusted(store))


def test_a_store_of_the_first_release_has_bounds():
    table = covsel_dist.summarize(ROOT / "tests" / "data" / "format-1" / "study.zarr", "efficiency")
    assert (table["bound"] > 0).all()


def test_a_stopping_rule_stops_sooner(tmp_path):
    rule = {"mcse": 0.008, "max_replicates": 500}
    study = tiny(n=200, replicates=30, methods=None, estimators=["regression"], stop=rule)
    results = run(study, tmp_path / "a.zarr", control_variates=True)
    assert results.sizes["replicate"] < 100 and adjusted(results)["bias_mcse"].item() <= 0.008
    assert covsel_dist.summarize(results)["bias_mcse"].item() > 0.016
    assert results.attrs["command"].endswith("--control-variates")
    with pytest.raises(CovselError, match="measure: Control variates are for bias"):
        covsel_dist.check(study | {"stop": rule | {"measure": "power", "control_variates": True}})
    study |= {"stop": rule | {"control_variates": True}, "sampling": {"chance": "expit(Y)"}}
    (warning,) = covsel_dist.check(study, timing=False).attrs["warnings"]
    assert "goes by plain Monte Carlo errors" in warning


def test_plots_draw_the_bound(store):
    (bound,) = set(covsel_dist.summarize(store)["bound"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figures = [covsel_dist.plot(store), covsel_dist.plot(store, "lollipop", measure="sd")]
        figures.append(covsel_dist.plot(store, "nested-loop", measure="rmse"))
    for figure, value in zip(figures, (bound**2, bound, bound), strict=True):
        dashed = [x for ax in figure.axes for x in ax.collections if x.get_linestyle()[0][1]]
        assert len(dashed) == 1 and np.isclose(dashed[0].get_segments()[0], value).sum() == 2
        assert "efficiency bound" in " ".join(figure.get_supxlabel().split())


def test_the_commands(store, tmp_path):
    printed = covsel("summary", store, "--control-variates", "--format", "json").stdout
    biases = [row["bias"] for row in json.loads(printed)["estimation"]]
    assert biases == pytest.approx(adjusted(store)["bias"].tolist())
    assert "Efficiency" in covsel_dist.reporting.summary.summary_text(
        covsel_dist.open_results(store)
    )
    assert "use control variates" in covsel("table", store, "--control-variates").stdout.replace(
        "\n", " "
    )
    covsel_dist.report(store, tmp_path / "r.html")
    assert (
        "Control variates would make the Monte Carlo errors smaller"
        in (tmp_path / "r.html").read_text()
    )
