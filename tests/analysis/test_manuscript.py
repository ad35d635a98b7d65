"""What goes into a paper: E-values, the baseline table, the methods, the caveats and rounding."""

import math
import re
import shutil
import subprocess
from functools import partial
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from support.programs import typeset

import covsel_dist
from covsel_dist import Estimate
from covsel_dist.analysis.report.blocks import limit_text, share_text
from covsel_dist.estimation.sensitivity import least_risk_ratio

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N = 400
analyze = partial(
    covsel_dist.analyze,
    treatment="t",
    outcome="y",
    estimators="regression",
    other_thresholds=False,
    progress=False,
)


def table(seed=0):
    """a and b confound, c predicts nothing, and the effect is 1."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(N, 3)), columns=["a", "b", "c"])
    frame["t"] = (rng.random(N) < expit(frame["a"] + 0.5 * frame["b"])) * 1
    frame["y"] = frame["t"] + frame["a"] + frame["b"] + rng.normal(size=N)
    return frame, rng


FRAME = table()[0]


def cells(result, label):
    """A row of the baseline table."""
    line = next(x for x in result.manuscript().splitlines() if x.startswith(f"| {label} |"))
    return [cell.strip() for cell in line.strip("|").split("|")[1:]]


def numbers(cell):
    return [float(number) for number in re.findall(r"-?[\d.]+", cell)]


def e_value(ratio):
    return ratio + math.sqrt(ratio * (ratio - 1))


def trial(*events):
    """Arms of 200 rows with so many events, and a covariate that has nothing to do with them."""
    y = np.concatenate([np.arange(200) < count for count in events]) * 1
    x = np.random.default_rng(0).normal(size=len(y))
    return pd.DataFrame({"x": x, "t": np.arange(len(events)).repeat(200), "y": y})


def test_an_arm_without_events_has_an_e_value_for_its_limit_only():
    result = analyze(trial(20, 0))
    (none,), (one,) = result.sensitivity, analyze(trial(20, 1)).sensitivity
    assert (none["e_value"], none["e_value_approximate"]) == (None, False)
    lower = stats.binomtest(20, 200).proportion_ci().low
    upper = stats.binomtest(0, 200).proportion_ci().high
    expected = e_value(math.sqrt(0.1**2 - (0.1 - lower) ** 2) / upper)
    assert none["e_value_interval"] == pytest.approx(expected, rel=0.02)
    assert none["e_value_interval"] > one["e_value_interval"] > 1
    assert "no E-value, since the arm '1' has no events" in result.manuscript()
    assert "no E-value" in result.to_html()
    (mirrored,) = analyze(trial(20, 0), treated=0).sensitivity
    assert mirrored["e_value_interval"] == pytest.approx(none["e_value_interval"])


def test_the_limit_against_an_arm_without_events_is_seldom_above_the_truth():
    events = np.arange(1, 201)
    limits = np.array([least_risk_ratio(k / 200, 200, 150, 0.95) for k in events])
    for risk in (0.02, 0.1, 0.5):
        for small in np.geomspace(0.001, risk, 30):
            above = stats.binom.pmf(events, 200, risk) @ (limits > risk / small)
            assert above * (1 - small) ** 150 <= 0.03


def test_clusters_without_events_count_as_one_row_each():
    frame = trial(20, 0).assign(g=np.arange(400) % 20 + np.arange(400) // 200 * 20)
    assert analyze(frame, cluster="g").sensitivity[0]["e_value_interval"] == 1


@pytest.mark.parametrize("options", [{}, {"continuous": "y"}, {"scale": "ratio"}])
def test_risks_get_the_risk_ratios_e_value_also_with_all_events_in_an_arm(options):
    (found,) = analyze(trial(160, 200), estimators="unadjusted", **options).sensitivity
    assert (found["e_value"], found["e_value_basis"]) == (
        pytest.approx(e_value(1.25)),
        "risk ratio",
    )


def test_an_estimator_of_a_risk_difference_alone_gets_no_e_value():
    result = analyze(trial(20, 4), estimators="match_ps")
    assert (result.sensitivity[0]["e_value"], result.sensitivity[0]["e_value_interval"]) == (
        None,
    ) * 2
    assert "match_ps gives no risk ratio" in result.manuscript()


def test_each_pair_of_three_arms_has_its_own_e_value():
    result = analyze(trial(20, 40, 0), estimators="unadjusted")
    assert [one["e_value"] for one in result.sensitivity] == [pytest.approx(e_value(2)), None, None]
    assert result.manuscript().count("To explain the estimate away") == 3
    far = FRAME.head(100).assign(t=2, y=lambda rows: rows["y"] + 100)
    three, two = (analyze(f, estimators="unadjusted") for f in (pd.concat([FRAME, far]), FRAME))
    assert three.sensitivity[0]["e_value"] == pytest.approx(two.sensitivity[0]["e_value"])


def test_the_verdict_follows_an_interval_that_is_not_symmetric():
    def skewed(sample):
        return Estimate(1.0, 1.0, lower=0.2, upper=5.0)

    result = analyze(FRAME, estimators=skewed)
    assert result.sensitivity[0]["robustness_value_interval"] > 0
    assert "already includes" not in result.manuscript()


def test_the_baseline_table_has_observed_values_and_counts_the_missing():
    frame, rng = table(1)
    gaps = rng.random(N) < 0.2 + 0.2 * frame["t"]
    frame = frame.assign(
        a=frame["a"].mask(gaps),
        b=frame["b"].mask(gaps),  # its indicator is a copy of a's
        grade=pd.Series(rng.choice(["low", "mid", "high"], N)).mask(rng.random(N) < 0.3),
        city=pd.Series(rng.choice(["Lund", "Oslo"], N)).mask(rng.random(N) < 0.3),
        y=frame["y"].mask(rng.random(N) < 0.1),
        w=rng.uniform(1, 4, N).round(2),
    )
    result = analyze(
        frame,
        missing="fill",
        missing_outcome="weight",
        weights="w",
        ordered={"grade": ["low", "mid", "high"]},
        interactions="a:c",
    )
    for k, (_, arm) in enumerate(reversed([*frame.groupby("t")])):
        for name in ("a", "b"):
            seen = arm.dropna(subset=name)
            mean = np.average(seen[name], weights=seen["w"])
            sd = math.sqrt(np.cov(seen[name], aweights=seen["w"]))
            assert numbers(cells(result, name)[k]) == pytest.approx([mean, sd], abs=0.005)
        for name, level in (("grade", "mid"), ("city", "Oslo")):
            seen = arm.dropna(subset=name)
            share = 100 * np.average(seen[name] == level, weights=seen["w"])
            assert numbers(cells(result, f"{name} = {level}")[k]) == pytest.approx(
                [share], abs=0.05
            )
        columns = {"a": "a", "b": "b", "grade": "grade", "city": "city", "a:c": "a"}
        for label, name in (columns | {"y (outcome)": "y"}).items():
            assert numbers(cells(result, f"{label}, missing")[k])[0] == arm[name].isna().sum()


def test_a_covariate_that_one_arm_never_observed_has_no_mean_there():
    frame = FRAME.assign(c=FRAME["c"].mask((FRAME["t"] == 1) | (FRAME["a"] > 0)))
    result = analyze(frame, missing="fill", estimators="bma")
    assert cells(result, "c")[0] == cells(result, "c")[2] == "-"
    assert "c, missing" in result.to_html()


@pytest.mark.parametrize(
    "estimators",
    [
        "bma",
        "entropy",
        "stratify",
        "match_norm",
        {"match": {"neighbors": 3}},
        {"ipw_normalized": {"trim": 0.2}},
        {"regression": {"by_arm": False}},
    ],
)
def test_the_balance_is_under_the_weights_that_give_the_estimate(estimators, monkeypatch):
    """Were the outcome a covariate, its difference after adjustment would be the estimate."""
    from covsel_dist.analysis import diagnostics

    def outcome_alone(table, hidden):
        return table.outcome[:, None], [{"covariate": "a", "level": None}]

    monkeypatch.setattr(diagnostics, "_columns", outcome_alone)
    result = analyze(FRAME, estimators=estimators, force=["a", "b"])
    first, second = result.balance["own_mean"][0]
    assert first - second == pytest.approx(result.recommended["estimate"], rel=1e-5)


def test_a_regressions_balance_is_that_of_its_implied_weights_with_three_arms_too():
    frame = FRAME.assign(t=FRAME["t"] * (1 + (FRAME["c"] + FRAME["b"] > 0)))
    result = analyze(
        frame,
        method="fixed",
        settings={"covariates": ["a", "b"]},
        estimators={"regression": {"by_arm": False}},
    )
    own = result.balance.query("contrast == '1 vs 0'").set_index("covariate")["own"]
    spread = math.sqrt(frame.query("t < 2").groupby("t")["c"].var().mean())
    left = smf.ols("c ~ C(t) + a + b", frame).fit().params["C(t)[T.1]"] / spread
    assert own[["a", "b", "c"]].tolist() == pytest.approx([0, 0, left], abs=1e-8)


def test_the_text_of_bma_has_what_repeats_it_and_every_warning():
    frame, rng = table(2)
    frame = frame.assign(
        t=(rng.random(N) < expit(4 * frame["a"])) * 1,
        y=rng.poisson(np.exp(1 + frame["a"])),
        c=frame["c"].mask(np.arange(N) < 3),
        later=rng.normal(size=N),
    )
    result = analyze(frame, estimators={"bma": {"seed": 7}}, exclude=["later"], estimand="att")
    text = result.manuscript()
    for words in ("the log link", "beta prior", "sweeps=200, seed=7", f"NumPy {version('numpy')}"):
        assert words in text
    assert len(result.warnings) > 1 and all(warning in text for warning in result.warnings)
    assert "implied weights" in text and "weights of aipw" not in text and "tree" not in text
    call = re.search(r"covsel_dist\.analyze\(.*\)", text)[0]
    assert eval(call, {"covsel_dist": covsel_dist, "data": frame}).recommended == result.recommended


def test_nothing_is_claimed_for_a_users_function():
    def mine(sample):
        return 1.0

    frame = FRAME.assign(g=np.arange(N) // 10, w=1 + np.arange(N) % 3 / 7)
    text = analyze(frame, estimators=mine, cluster="g", weights="w").manuscript()
    for words in (
        "our own function mine",
        "was given the survey weights w",
        "balance is not known",
    ):
        assert words in text
    for words in ("allow", "After", "Confidence intervals", "link"):
        assert words not in text.partition("## Caveats")[0]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_an_r_function_has_the_version_of_r(tmp_path):
    (tmp_path / "mine.R").write_text("one <- function(sample) 1")
    text = analyze(FRAME, estimators=f"{tmp_path / 'mine.R'}:one").manuscript()
    command = ["Rscript", "-e", "cat(format(getRversion()))"]
    assert f"ran on R {subprocess.check_output(command, text=True)}" in text


def test_the_design_is_described_as_it_was_used():
    frame = FRAME.assign(s=np.arange(N) // 40, unit=np.arange(N) // 10 % 4, k=1 + np.arange(N) % 2)
    result = analyze(frame, cluster=["s", "unit"], exclude="k")
    df = result.recommended["extra"]["df"]
    for words in ("40 clusters of s × unit", "CR2", f"{df:.1f} degrees of freedom"):
        assert words in result.manuscript()
    text = analyze(frame, cluster="unit", strata="s", exclude="k").manuscript()
    assert "clusters with replacement within the 10 strata of s" in text and "CR2" not in text
    text = analyze(frame, frequency="k", exclude=["s", "unit"]).manuscript()
    assert "as many observations as k says. We analysed 600 of 600" in text
    result = analyze(FRAME.assign(w=np.arange(N) % 40 / 7), weights="w")
    assert "We excluded 10 for a weight of 0." in result.manuscript()


def test_latex_keeps_every_cell_of_a_row_of_percentages():
    text = analyze(FRAME.assign(c=FRAME["c"] > 0)).manuscript(format="latex")
    code = [re.split(r"(?<!\\)%", line)[0] for line in text.splitlines()[1:]]
    assert code == text.splitlines()[1:]
    assert next(line for line in code if line.startswith("c = ")).count(r"\%") == 4


def test_latex_sets_the_manuscript(tmp_path):
    frame = FRAME.assign(
        c=(FRAME["c"] > 0).mask(np.arange(N) < 30), g=np.arange(N) % 5, h=FRAME.index % 7
    )
    result = analyze(
        frame.rename(columns={"a": "a_1 & 5% {$}"}), missing="fill", cluster=["g", "h"]
    )
    result.manuscript(tmp_path / "m.tex")
    assert "Output written" in typeset(r"\input{m}", tmp_path)


@settings(derandomize=True)
@given(st.floats(1e-6, 0.9), st.sampled_from([-1, 1]), st.integers(0, 3))
def test_a_rounded_limit_stays_on_its_side_of_no_effect(size, sign, digits):
    assert sign * float(limit_text(sign * size, digits)) > 0
    ratio = float(limit_text(1 + sign * size, digits, "ratio"))
    assert ratio > 0 and sign * (ratio - 1) > 0
    assert share_text(size**1.4) != "0.0%" and share_text(1 - size, 0) != "100%"
