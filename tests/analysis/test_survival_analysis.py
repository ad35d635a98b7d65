"""`analyze` and `plasmode` on a table whose outcome is a censored time."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import covsel_dist
from covsel_dist import CovselError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = Path(__file__).parents[1] / "data"
FRAME, R = pd.read_csv(DATA / "censored.csv"), json.loads((DATA / "censored.json").read_text())
ROLES = {"treatment": "t", "outcome": "time", "status": "status", "covariates": ["x", "z"]}


def analyze(**options):
    return covsel_dist.analyze(FRAME, **ROLES | {"estimators": "ipw"} | options, progress=False)


@pytest.fixture(scope="module")
def result():
    return covsel_dist.analyze(FRAME, **ROLES, horizon=[4, 2], progress=False)


def test_blend_is_recommended_at_the_first_horizon(result):
    best, rows = result.recommended, result.estimates.set_index(["horizon", "set", "estimator"])
    assert (best["estimator"], best["set"], best["horizon"]) == ("blend", "X", 4)
    assert set(result.to_dict()["estimators"]) == {"blend", "aipw", "ipw_normalized", "regression"}
    assert rows.loc[(4, "X", "ipw_normalized"), "estimate"] == pytest.approx(R["ipw"]["risk"][0])
    alone = analyze(horizon=2, estimators={"aipw": {"repeats": 10}}).recommended["estimate"]
    assert rows.loc[(2, "X_Y", "aipw"), "estimate"] == pytest.approx(alone)
    alone = analyze(horizon=2, estimators="blend").recommended["estimate"]
    assert rows.loc[(2, "X", "blend"), "estimate"] == pytest.approx(alone)


def test_curves_end_at_the_estimate_and_counts_are_the_tables(result):
    (curves,), follow_up = result.survival["curves"], result.survival["follow_up"]
    for kind, risk in (
        ("adjusted", result.recommended["estimate"]),
        ("unadjusted", R["kaplan_meier"]["risk"][0]),
    ):
        treated, control = (np.array(arm["survival"]) for arm in curves[kind])
        assert control[-1] - treated[-1] == pytest.approx(risk, abs=1e-3)
        assert (np.diff(treated) <= 0).all()
    arm = FRAME[FRAME.t == 1]
    assert follow_up["arms"][1]["at_risk"] == [(arm.time >= t).sum() for t in follow_up["times"]]
    assert follow_up["arms"][1]["events"] == arm.status.sum()


def test_the_report_and_the_manuscript_speak_of_time(result):
    assert "changes the risk of status = 1 up to time = 4" in " ".join(repr(result).split())
    assert "Survival curves, with pointwise 95% bands" in result.to_html()
    text = result.manuscript()
    assert "not assumed to be proportional" in text
    assert "Up to time = 2," in text
    assert "horizon = (4.0, 2.0)" in text


def test_the_default_horizon_leaves_a_tenth_of_each_arm_at_risk():
    found = analyze(quantity="rmst", scale="ratio")
    horizon = found.recommended["horizon"]
    shares = (FRAME.time >= horizon).groupby(FRAME.t).mean()
    assert shares.min() == pytest.approx(0.1, abs=0.006)
    assert any("No horizon was given" in text for text in found.warnings)


def test_subgroups_are_at_the_horizon():
    found = analyze(horizon=4, by="z", estimators="regression", force=["x"]).to_dict()["subgroups"]
    part = FRAME[FRAME.z == 1].drop(columns="z")
    roles = ROLES | {"covariates": "x", "force": "x"}
    alone = covsel_dist.analyze(part, **roles, horizon=4, estimators="regression", progress=False)
    assert found[1]["estimate"] == pytest.approx(alone.recommended["estimate"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 99}, "horizon 99 is past the follow-up of the arm '0'"),
        ({"horizon": 1e-9}, "No event came before"),
        ({"horizon": -1}, "a time above 0"),
        ({"horizon": 4, "status": None}, "with status"),
        ({"quantity": "hazard_ratio"}, "never the recommended"),
        ({"quantity": "rmst", "scale": "odds_ratio"}, "has no odds ratio"),
        ({"estimators": "bma"}, "'bma' cannot allow for a censored outcome"),
        ({"status": "time"}, "both the outcome and the status"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(CovselError, match=message):
        analyze(**options)


def test_the_advice_on_a_censored_time_can_be_followed():
    frame = FRAME.rename(columns={"status": "died"}).drop(columns=["whole", "weight"])
    roles = {"treatment": "t", "outcome": "time", "progress": False}
    assert "give status='died'" in " ".join(covsel_dist.select(frame, **roles).warnings)
    assert not covsel_dist.select(frame, **roles, status="died").warnings


def test_a_plasmode_has_the_effect_that_was_set_and_the_tables_censoring(tmp_path):
    from covsel_dist.design.study import load_study

    path = covsel_dist.plasmode(FRAME, **ROLES, horizon=4, effect=-0.1, output=tmp_path / "p.toml")
    study = load_study(path)
    (scenario,) = study.scenarios.values()
    assert study.estimators["aipw"].true_effect(scenario).value == pytest.approx(-0.1, abs=1e-3)
    events = np.mean([scenario.draw(1, k).status for k in range(20)])
    assert events == pytest.approx(FRAME.status.mean(), abs=0.03)
