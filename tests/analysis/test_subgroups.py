"""`by` in an analysis: forming the subgroups, what is adjusted for, and the reports."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support.studies import covsel

import covsel_dist
from covsel_dist import CovselError


def cohort(n=800):
    """The effect is 1 for women and 3 for men."""
    rng = np.random.default_rng(0)
    age, sex = rng.integers(20, 80, n), rng.choice(["f", "m"], n)
    frame = pd.DataFrame({"age": age, "sex": sex, "score": rng.normal(size=n)})
    frame["t"] = (rng.random(n) < expit((age - 50) / 30)).astype(int)
    frame["y"] = age / 20 + frame["t"] * np.where(sex == "f", 1, 3) + rng.normal(size=n)
    return frame


def analyze(frame, estimators="unadjusted", **options):
    keys = {"treatment": "t", "outcome": "y", "other_thresholds": False, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        return covsel_dist.analyze(frame, estimators=estimators, **keys | options)


def differences(frame, groups):
    means = frame.groupby(["t", groups], observed=True)["y"].mean()
    return (means[1] - means[0]).tolist()


def test_the_recommended_estimator_finds_each_levels_effect():
    result = covsel_dist.analyze(cohort(), treatment="t", outcome="y", by="sex", progress=False)
    women, men = result.to_dict()["subgroups"]
    assert list(women)[:6] == ["column", "level", "estimate", "se", "lower", "upper"]
    assert (women["column"], women["level"], men["level"]) == ("sex", "f", "m")
    assert abs(women["estimate"] - 1) < 3 * women["se"] < 0.4
    assert abs(men["estimate"] - 3) < 3 * men["se"] < 0.4
    assert result.subgroup_tests["p_value"].item() < 1e-10


def test_a_measurement_is_cut_at_its_quartiles_or_where_the_user_says():
    frame = cohort()
    found = analyze(frame, by={"score": None, "age": [65, 40]}).subgroups
    wanted = differences(frame, pd.qcut(frame["score"], 4))
    wanted += differences(frame, pd.cut(frame["age"], [0, 40, 65, 100]))
    assert found["estimate"].tolist() == pytest.approx(wanted)
    assert found["level"].tolist()[4:] == ["up to 40", "over 40, up to 65", "over 65"]
    # A quartile is shown short, and still cuts exactly where it is said to.
    shown = float(found["level"][0].removeprefix("up to "))
    assert (frame["score"] <= shown).sum() == sum(found["rows"][0]) == 200
    assert analyze(frame, by=["Score", "age=40,65"]).subgroups.equals(found)


def test_ties_dates_and_gaps():
    frame, rng = cohort(), np.random.default_rng(1)
    frame["packs"] = np.where(rng.random(800) < 0.8, 0, rng.gamma(2, 5, 800).round(1))
    frame["seen"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(700, size=800), "D")
    frame.loc[:3, "seen"] = pd.Timestamp("2020-12-31 14:00")
    frame.loc[:99, "age"] = np.nan
    by = ["packs", "seen=2020-12-31", "age=50"]
    found = analyze(frame, by=by, missing="fill").subgroups
    assert found["level"].tolist() == [
        *("up to 0", "over 0", "up to 2020-12-31", "after 2020-12-31"),
        *("up to 50", "over 50", "(missing)"),
    ]
    wanted = differences(frame, frame["packs"] > 0) + differences(frame, frame["seen"].dt.year)
    wanted += differences(frame, np.where(frame["age"].isna(), 2, frame["age"] > 50))
    assert found["estimate"].tolist() == pytest.approx(wanted)


def test_levels_come_in_their_evident_order():
    frame = cohort().assign(dose=np.resize(["high", "low", "medium"], 800))
    found = analyze(frame, by="dose").subgroups
    assert found["level"].tolist() == ["low", "medium", "high"]
    assert found["estimate"].tolist() == pytest.approx(np.roll(differences(frame, "dose"), -1))


def test_a_dummy_of_a_category_makes_its_own_two_levels():
    frame = cohort()
    site = pd.Series(np.random.default_rng(1).choice(["a", "b", "c"], 800))
    frame = frame.join(pd.get_dummies(site, prefix="site", dtype=int))
    found = analyze(frame, by="site_b").subgroups
    assert found["estimate"].tolist() == pytest.approx(differences(frame, frame["site_b"]))


def test_the_column_and_whatever_confounds_within_a_level_are_adjusted_for():
    frame, rng = cohort(2000), np.random.default_rng(1)
    signed = np.where(frame["sex"] == "f", 1, -1) * frame["score"]
    frame["t"] = (rng.random(2000) < expit(signed)).astype(int)
    frame["y"] = signed + rng.normal(size=2000)

    def strong(step):
        names = step.covariates.names
        sizes = step.covariates.to_frame().corrwith(pd.Series(step.response)).abs()
        return [name for name, size in zip(names, sizes, strict=True) if size > 0.4]

    result = analyze(frame, "regression", method=strong, by="sex")
    assert result.adjustment_sets["X_Y"] == ["sex"]
    assert result.subgroup_tests["added"].item() == ["score"]
    assert (result.subgroups["estimate"].abs() < 3 * result.subgroups["se"]).all()


def test_overlap_is_judged_within_each_level():
    frame, rng = cohort(3000), np.random.default_rng(1)
    frame["unit"] = np.where(rng.random(3000) < 0.12, "icu", "ward")
    sick = frame["unit"] == "icu"
    frame["t"] = (rng.random(3000) < expit(5 * sick * frame["score"])).astype(int)
    frame["y"] += frame["score"]
    result = analyze(frame, "regression", by="unit")
    icu, ward = result.subgroups["thin_share"]
    assert icu > 0.3
    assert ward == 0
    (warning,) = (text for text in result.warnings if text.startswith("Poor overlap"))
    assert "where 'unit' is 'icu'" in warning


def test_three_arms_and_a_function_of_the_users():
    frame = cohort()
    frame["t"] += np.arange(800) % 2

    def plain(sample):
        return np.subtract(*(sample.outcome[sample.treatment == t].mean() for t in sample.contrast))

    result = analyze(frame, plain, by="sex")
    means = frame.groupby(["t", "sex"])["y"].mean()
    wanted = [x for a, b in ((1, 0), (2, 0), (2, 1)) for x in means[a] - means[b]]
    assert result.subgroups["estimate"].tolist() == pytest.approx(wanted)
    assert result.subgroup_tests["p_value"].isna().all()
    assert "There is no test of a difference" in str(result)
    assert result.to_html().count("Forest plot of the subgroups") >= 3


def test_the_command_reports_a_level_that_is_too_small(tmp_path):
    frame = cohort()
    frame.loc[:13, "sex"] = "<b>x&_"
    frame.to_csv(tmp_path / "cohort.csv", index=False)
    arguments = "cohort.csv --treatment t --outcome y --estimator tmle --by sex --by age=50 --json"
    files = ["--output", "a.html", "--manuscript", "a.tex"]
    done = covsel("analyze", *arguments.split(), *files, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    (refused,) = (row for row in found["subgroups"] if row["estimate"] is None)
    assert refused["level"] == "<b>x&_"
    assert "no estimate where 'sex' is '<b>x&_' (rows: " in done.stderr
    assert refused["reason"] in done.stderr
    assert found["subgroup_tests"][0]["levels"] == ["f", "m"]
    html, paper = ((tmp_path / name).read_text(encoding="utf-8") for name in files[1::2])
    assert "&lt;b&gt;x&amp;_" in html
    assert "<b>x" not in html
    assert r"x\&\_" in paper
    assert "age (cut at stated points)" in paper


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "sxe"}, "no column 'sxe'. Did you mean 'sex'"),
        ({"by": "t"}, "'t' is the treatment"),
        ({"by": "sex", "exclude": "sex"}, "'sex' is excluded"),
        ({"by": "sex=1"}, "holds text"),
        ({"by": "age=old"}, "cut at numbers.*not 'old'"),
        ({"by": "age=50,90"}, "no row has 'age' over 90. It runs from 20 to 79"),
        ({"by": ["age", "age=50"]}, "in two ways"),
        ({"by": "age", "unordered": "age"}, "60 levels, and the limit is 50"),
        ({"by": "same"}, "'same' cannot be used: it is constant"),
    ],
)
def test_what_makes_no_subgroups_is_refused(options, message):
    with pytest.raises(CovselError, match=message):
        analyze(cohort().assign(same=1), **options)
