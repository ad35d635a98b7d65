"""Users' targets, each table's own effect, and several answers from one fit."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support.programs import need_r
from support.studies import assert_same_results, run, tiny, write

import covsel_dist
from covsel_dist import CovselError, Target
from covsel_dist.design.study import load_study

# Y0 is N(0, 1) and Y1 is N(1, 4), so the effect at the probability p is 1 + Φ⁻¹(p).
SPREADING = {"T": "bernoulli(0.5)", "Y0": "X1", "Y1": "1 + 2*X1"}
THREE_ARMS = {
    "T": "multinomial_logit(0, 0.3*X1, 0.5*X2)",
    "Y": "bernoulli(expit(0.4*T + X1 + 0.5*X2))",
}
MINE = """
import numpy as np

def quantiles(table, probs):
    return {p: table["Y1"].quantile(p) - table["Y0"].quantile(p) for p in probs}

def plug_in(sample):
    with open(__file__ + ".calls", "a") as log:
        log.write(".")
    arms = [sample.outcome[sample.treatment == t] for t in (1, 0)]
    noise = 1e-6 * sample.rng.normal()
    return {p: np.quantile(arms[0], float(p)) - np.quantile(arms[1], float(p)) + noise
            for p in sample.labels}
"""
STUDY = """
seed = 1
replicates = 6
n = 400
[covariates]
X1 = "normal(0, 1)"
[equations]
T = "bernoulli(0.5)"
Y0 = "X1"
Y1 = "1 + 2*X1"
[targets.qte]
use = "mine.py:quantiles"
probs = [0.25, 0.5, 0.9]
[estimators.mine]
use = "mine.py:plug_in"
target = "qte"
"""


def truths(study):
    loaded = load_study(study)
    (scenario,) = loaded.scenarios.values()
    return {label: given.true_effect(scenario) for label, given in loaded.estimators.items()}


def zeros(sample):
    return dict.fromkeys(sample.labels, 0.0)


def aiming(target, use=zeros, **keys):
    """A study of one target, "t"."""
    target = target if isinstance(target, dict) else {"use": target}
    estimators = {"mine": {"use": use, "target": "t"}}
    return tiny(**{"methods": None, "targets": {"t": target}, "estimators": estimators} | keys)


@pytest.fixture
def folder(tmp_path):
    write(tmp_path, MINE, "mine.py")
    write(tmp_path, STUDY)
    return tmp_path


def test_a_curve_has_its_closed_form_and_one_call_gives_all_its_points(folder):
    results = run(folder / "study.toml", folder / "s.zarr")
    assert results["estimator"].values.tolist() == ["mine:0.25", "mine:0.5", "mine:0.9"]
    exact = 1 + norm.ppf([0.25, 0.5, 0.9])
    assert results["true_effect"].values[0] == pytest.approx(exact, abs=1e-3)
    assert results["estimate"].sel(set="X").mean("replicate").values.ravel() == pytest.approx(
        exact, abs=0.3
    )
    # One for each replicate, and a few to check the labels and that it repeats.
    assert 6 <= len((folder / "mine.py.calls").read_text()) < 12


def test_parts_and_growth_give_the_results_of_one_run(folder):
    study = folder / "study.toml"
    whole = run(study, folder / "whole.zarr")
    for k in 1, 2:
        run(study, folder / f"{k}.zarr", part=(k, 2), replicates=4)
    covsel_dist.merge([folder / "1.zarr", folder / "2.zarr"], folder / "merged.zarr")
    assert_same_results(whole, run(study, folder / "merged.zarr"))
    assert covsel_dist.replay(folder / "whole.zarr", "n=400", 3).disagreements == []


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('- table["Y0"].quantile(p)', '- table["Y0"].mean()', "in its target qte, the function's"),
        ("import numpy as np", "import numpy as np\n# A remark.", None),
    ],
)
def test_an_edited_target_is_refused(folder, old, new, message):
    run(folder / "study.toml", folder / "s.zarr", replicates=2)
    write(folder, MINE.replace(old, new), "mine.py")
    if message:
        with pytest.raises(CovselError, match=message):
            run(folder / "study.toml", folder / "s.zarr")
    results = run(folder / "study.toml", folder / "s.zarr", redo="mine" if message else ())
    edited = 1 + (2 if message else 1) * norm.ppf(0.9)
    assert results["true_effect"].values[0, 2] == pytest.approx(edited, abs=1e-3)


def test_a_target_that_reads_a_changed_file_is_refused(tmp_path):
    def shifted(table, file):
        return table["Y1"].mean() + float(np.loadtxt(file))

    study = aiming({"use": shifted, "file": str(write(tmp_path, "1", "shift.txt"))})
    run(study, tmp_path / "s.zarr")
    write(tmp_path, "2", "shift.txt")
    with pytest.raises(CovselError, match=r"its target t had the value \S+ in n=40, and now has"):
        run(study, tmp_path / "s.zarr")


def test_each_tables_own_effect_on_the_treated(tmp_path):
    def own_att(table):
        return (table["Y1"] - table["Y0"])[table["T"] == 1].mean()

    def exact(sample):
        return 1 + sample.covariates.values[sample.treatment == 1, 0].mean()

    estimators = {
        "by function": {"use": exact, "target": "t"},
        "by key": {"use": exact, "estimand": "att", "over": "table"},
    }
    study = aiming({"use": own_att, "over": "table"}, equations=SPREADING, estimators=estimators)
    results = run(study, tmp_path / "s.zarr").sel(set="X").squeeze()
    assert results["replicate_effect"].values == pytest.approx(results["estimate"].values)
    assert results["estimate"].std() > 0.01


def test_a_target_under_each_draw_of_the_parameters(tmp_path):
    def told(sample):
        return sample.columns["slope"][0] ** 2

    study = aiming(
        lambda table: (table["Y1"] - table["Y0"]).var(),
        told,
        parameters={"b": "uniform(1, 3)"},
        columns={"slope": "b"},
        equations={"T": "bernoulli(0.5)", "Y": "T*b*X1 + normal()"},
    )
    results = run(study, tmp_path / "s.zarr").sel(set="X").squeeze()
    assert results["replicate_effect"].values == pytest.approx(results["estimate"].values, rel=2e-3)


def test_the_mean_outcome_by_dose():
    equations = {"T": "X1 + normal()", "Y": "T^2 + T*X1^2 + X2 + normal()"}
    found = truths(aiming({"doses": [0, 1.5, 2]}, equations=equations))
    assert list(found) == ["mine:0", "mine:1.5", "mine:2"]
    assert [x.value for x in found.values()] == pytest.approx([0, 3.75, 6], abs=2e-3)


def test_a_decorated_target_and_a_generators_population():
    @Target(title="the ratio of variances", scale="ratio")
    def variances(table):
        return table["Y1"].var() / table["Y0"].var()

    def draw(rng, n):
        x = rng.normal(size=n)
        return {"X1": x, "T": rng.integers(2, size=n), "Y0": x, "Y1": 3 * x}

    study = aiming(variances, covariates=None, equations=None, generator=draw, n=5000)
    assert truths(study)["mine"] == (9, 0)
    assert load_study(study).estimators["mine"].description["scale"] == "ratio"


@pytest.mark.parametrize(
    ("target", "keys", "message"),
    [
        (lambda t: [1, 2], {}, "must return a number, or a mapping"),
        (lambda t: math.nan, {}, "gives nan"),
        (lambda t: t["Y9"].mean(), {}, "KeyError.*The table has X1, X2, X3, T, Y, Y0, Y1"),
        (lambda t: {t["X1"].iloc[0]: 1}, {}, "labels must be the same for every table"),
        (lambda t: {1: 0, "1.0": 1}, {}, "labels that all differ"),
        ({"doses": [1]}, {}, "needs a continuous treatment"),
        (lambda t: {"a": 1}, {"use": "aipw"}, "'aipw' .* cannot give the target 't'"),
        (lambda t: {"a": 1, "b": 2}, {"use": lambda s: 1.0}, "mapping from the labels 'a', 'b'"),
        (
            lambda t: {"a": 1, "b": 2},
            {"use": lambda s: {"a": 1, "c": 2}},
            "estimators.mine: .* labels 'a', 'b', and these have 'a', 'c'",
        ),
    ],
)
def test_the_wrong_form_is_named_before_the_run(tmp_path, target, keys, message):
    with pytest.raises(CovselError, match=message):
        run(aiming(target, **keys), tmp_path / "s.zarr")
    assert not (tmp_path / "s.zarr").exists()


def test_a_built_in_is_told_when_it_aims_elsewhere():
    for shift, count in (0, 0), (1, 1):
        study = aiming(lambda t, shift=shift: (t["Y1"] - t["Y0"]).mean() + shift, "aipw")
        assert sum("will count as bias" in x for x in load_study(study).warnings) == count


@pytest.mark.parametrize("form", ["flat", "nested", "frame"])
def test_one_call_for_every_contrast_and_scale(tmp_path, form):
    def means(sample):
        mean = [sample.outcome[sample.treatment == t].mean() for t in range(3)]
        noise, found = 1e-9 * sample.rng.normal(), {}
        for label, (_, (a, b), scale, *_) in sample.effects.items():
            found[label] = noise + (mean[a] / mean[b] if scale == "ratio" else mean[a] - mean[b])
        if form == "nested":
            pairs = "1-0", "2-0", "2-1"
            return {t: {p: found[f"{t}:{p}"] for p in pairs} for t in ("ate", "ate_ratio")}
        return pd.DataFrame({"estimate": found}) if form == "frame" else found

    scales = {"scale": ["difference", "ratio"]}
    estimators = {"mine": {"use": means} | scales, "ours": {"use": "unadjusted"} | scales}
    study = tiny(methods=None, estimators=estimators, equations=THREE_ARMS, n=200)
    results = run(study, tmp_path / "s.zarr").sel(set="X").squeeze()
    assert results["estimator"].values[:3].tolist() == ["mine:ate", "mine:ate:2-0", "mine:ate:2-1"]
    noise = results["estimate"].values[:6] - results["estimate"].values[6:]
    assert np.ptp(noise, axis=0).max() < 1e-14 < np.abs(noise).min()


def test_a_built_in_that_shares_its_fit_gives_the_numbers_of_separate_fits(tmp_path):
    names, targets = ("bma", "aipw", "tmle"), ["ate", "att_ratio", "ato_odds_ratio"]
    estimators = {name: {"target": targets} for name in names}
    for name in names:
        for target in targets:
            estimators[f"{name} {target}"] = {"use": name, "target": target, "contrast": [2, 1]}
    study = tiny(methods=None, estimators=estimators, equations=THREE_ARMS, n=200, replicates=2)
    results = run(study, tmp_path / "s.zarr").sel(set="X").squeeze()
    for name in names:
        for target in targets:
            shared, alone = (
                results.sel(estimator=x) for x in (f"{name}:{target}:2-1", f"{name} {target}")
            )
            for number in "estimate", "se", "true_effect":
                assert (shared[number] == alone[number]).all()


@pytest.mark.parametrize("models", ["glm", "flexible"])
def test_either_of_two_sets_is_enough_for_a_doubly_robust_estimator(tmp_path, models):
    """X1 confounds."""
    aipw = {"use": "aipw", "models": models, "methods": ["wrong", "right"]}
    study = tiny(
        n=4000,
        replicates=1,
        methods={
            "wrong": {"use": "fixed", "covariates": ["X2"]},
            "right": {"use": "fixed", "covariates": ["X1"]},
        },
        estimators={
            "wrong": aipw | {"treatment_set": ["X3"]},
            "right": aipw | {"treatment_set": "X"},
        },
    )
    estimate = run(study, tmp_path / "s.zarr")["estimate"].sel(set="S").squeeze()
    errors = estimate.sel({"method": ["wrong", "right"]}).values - 1
    assert errors[0, 0] > 0.6 and np.abs(errors.ravel()[1:]).max() < 0.2


def test_a_setting_that_is_called_target_stays_a_setting(tmp_path):
    def shifted(sample, target, over):
        return target + over

    study = tiny(methods=None, estimators={"mine": {"use": shifted, "target": 2, "over": 3}})
    assert (run(study, tmp_path / "s.zarr")["estimate"].sel(set="X") == 5).all()


@pytest.mark.parametrize(
    "answer",
    [
        "q",
        "lapply(q, function(x) list(estimate = x, se = 0.1))",
        "lapply(q, function(x) c(x, 0.1))",
        "data.frame(label = names(q), estimate = q, std.error = 0.1)",
    ],
)
def test_targets_and_several_answers_in_r(folder, answer):
    need_r()
    code = f"""
    quantiles <- function(table, probs) {{
      setNames(quantile(table$Y1, probs) - quantile(table$Y0, probs), probs)
    }}
    plug_in <- function(sample) {{
      by_arm <- split(sample$outcome, sample$treatment)
      p <- as.numeric(sample$labels)
      q <- setNames(quantile(by_arm[["1"]], p) - quantile(by_arm[["0"]], p), sample$labels)
      {answer}
    }}
    """
    write(folder, code, "mine.R")
    both = STUDY + '[targets.r]\nuse = "mine.R:quantiles"\nprobs = [0.25, 0.5, 0.9]\n'
    both += '[estimators.r]\nuse = "mine.R:plug_in"\ntarget = "r"\n'
    results = run(write(folder, both), folder / "s.zarr", replicates=2).sel(set="X").squeeze()
    for name in "estimate", "true_effect":
        assert results[name].values[3:] == pytest.approx(results[name].values[:3], abs=1e-5)
    assert (results["se"].values[3:] == 0.1).all() == (answer != "q")


@pytest.mark.parametrize("language", ["py", "R"])
@pytest.mark.parametrize("source", ["equations", "generator", "tables"])
def test_each_tables_own_value_with_a_setting_and_a_factor(tmp_path, source, language):
    if language == "R":
        need_r()
    write(tmp_path, "def f(table, a, b):\n    return a * table['X1'].mean() + b", "f.py")
    write(tmp_path, "f <- function(table, a, b) a * mean(table$X1) + b", "f.R")

    def draw(rng, n):
        x = rng.normal(size=n)
        return {"X1": x, "T": np.arange(n) % 2, "Y0": x, "Y1": x + 1}

    keys = {} if source == "equations" else {"covariates": None, "equations": None}
    if source == "generator":
        keys["generator"] = draw
    if source == "tables":
        for k in range(4):
            pd.DataFrame(draw(np.random.default_rng(k), 40)).to_csv(
                tmp_path / f"{k}.csv", index=False
            )
        files = {"files": str(tmp_path / "*.csv"), "treatment": "T", "potential": ["Y0", "Y1"]}
        keys |= {"tables": files, "n": None}
    target = {"use": f"{tmp_path}/f.{language}:f", "over": "table", "a": 2, "b": {"factor": "b"}}
    study = aiming(target, lambda s: s.covariates.values[:, 0].mean(), grid={"b": [1, 5]}, **keys)
    results = run(study, tmp_path / "s.zarr").sel(set="X").squeeze()
    expected = 2 * results["estimate"].values + [[1], [5]]
    assert results["replicate_effect"].values == pytest.approx(expected)
