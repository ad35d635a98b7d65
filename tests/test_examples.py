"""The published studies in examples/, each cut down to two small tables, and a tutorial."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support.programs import need_r
from support.studies import covsel, run

import covsel_dist

FOLDER = Path(__file__).parents[1] / "examples" / "published"
# A study's R packages, or None without R; the scenarios to run; and what makes it quick.
STUDIES = {
    "athey_imbens_wager": (["glmnet"], "misspecified-p=100-400", {}),
    "athey_imbens_wager_clusters": (
        ["glmnet"],
        "dense-overlap=0.25-*",
        {"grid.n": 100, "grid.p": 5},
    ),
    "athey_tibshirani_wager": (
        ["grf"],
        "confounding=1-heterogeneity=0-p=10-800",
        {"estimators.centred.num.trees": 10, "estimators.uncentred.num.trees": 10},
    ),
    "balde_ghosh": (None, "*", {"n": 60}),
    "denz": (["survival"], "*", {"n": 150}),
    "hu": (
        ["dbarts"],
        "sizes-1200",
        {
            "estimators": {
                "bart": {"use": "hu.R:bart", "target": ["att"], "contrast": [2, 1], "trees": 5}
            }
        },
    ),
    "huling": (None, "curved-*", {"grid.n": 200}),
    "leyrat": (["mice"], "gamma=0-rho=0.3-risk_ratio=2-*", {"grid.n": 200}),
    "loh_vansteelandt": (None, "colliders=1-binary-p=8-z=4-80", {"grid.p": 8, "methods.oal": None}),
    "luque_fernandez": ([], "A-1000", {}),
    "naimi": (None, "*", {"estimators.learner": None, "methods.true": None, "n": 100}),
    "rudolph": (["dbarts"], "mechanism=1-order=1-*true-100", {"estimators.bart.trees": 5}),
    "santanna_zhao": ([], "*outcome in Z, score in Z", {}),
}
# True values that the papers, or the authors' code, state.
STATED = {
    "huling": ("independence:8", (-0.15 * 8**2 + 3.25 * 8 - 15) / 50, 1e-3),
    "leyrat": ("full_data", 2, 5e-3),
    "luque_fernandez": ("glm:tmle:ate", 0.1927, 1e-3),
    "santanna_zhao": ("improved", 0, 0),
}


def changed(name, changes):
    study = tomllib.loads((FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    for path, value in changes.items():
        *tables, key = path.split(".", 2)
        place = study
        for table in tables:
            place = place[table]
        if value is None:
            del place[key]
        else:
            place[key] = value
    return study


def test_every_study_is_tried():
    assert {file.stem for file in FOLDER.glob("*.toml")} == STUDIES.keys()


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_runs(name, tmp_path, monkeypatch):
    packages, scenarios, changes = STUDIES[name]
    if packages is not None:
        need_r(*packages)
    monkeypatch.chdir(FOLDER)
    # True effects to the usual precision would take most of the time.
    monkeypatch.setattr("covsel_dist.design.truth.effects._MOST_POINTS", 2**12)
    monkeypatch.setattr("covsel_dist.design.sources.generator._MOST_TABLES", 1)
    results = run(changed(name, changes), tmp_path / "s.zarr", replicates=2, scenarios=[scenarios])
    assert set(np.unique(results["status"])) <= {0, 1}
    assert results["estimate"].notnull().any(["method", "set"]).all()
    if name in STATED:
        label, value, within = STATED[name]
        truth = results["true_effect"].sel(estimator=label).values
        assert truth == pytest.approx(value, abs=within)


def test_the_tutorial_on_conditional_effects(tmp_path):
    """With four replicates in place of twenty."""
    need_r("grf")
    page = (FOLDER.parents[1] / "docs" / "conditional-effects.md").read_text(encoding="utf-8")
    r_files = iter(re.findall(r"`(\w+\.R)`", page))
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language != "console":
            with (tmp_path / (next(r_files) if language == "r" else "study.toml")).open(
                "a"
            ) as file:
                file.write(block.replace("replicates = 20", "replicates = 4"))
            continue
        for _, *words in map(str.split, block.splitlines()):
            done = covsel(*words, *["--workers=1"] * (words[0] == "run"), cwd=tmp_path)
            assert done.returncode == 0, done.stderr
            assert "Warning" not in done.stderr
    table = covsel_dist.summarize(tmp_path / "study.zarr").set_index(["jump", "estimator"])
    assert table["pehe"].groupby("jump").idxmin().tolist() == [(0, "linear"), (1, "forest")]
    assert table["regret"][1, "forest"] < table["regret"][1, "linear"]
    assert "regret" in (tmp_path / "report.html").read_text(encoding="utf-8")
