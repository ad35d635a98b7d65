"""Users' own selectors, estimators and generators."""

import random
import sys

import numpy as np
import pandas as pd
import pytest
from support.studies import SMALL, assert_same_results, tiny, write

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.design.study import load_study

STUDY = SMALL.replace('["sir"]', '{ mine = "mine.py:pick" }')


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def pick(step:\n", "Loading mine.py failed. SyntaxError"),
        ("import absent_module", r"ModuleNotFoundError.*\(mine.py, line 1\)"),
        ("def pik(step): pass", "no function 'pick'. Did you mean 'pik'"),
        ("def pick(): pass", "must take one argument"),
        ("def pick(step, cutoff): pass", "needs the setting 'cutoff'"),
    ],
)
def test_a_function_that_cannot_work_is_refused_first(tmp_path, source, message):
    write(tmp_path, source, "mine.py")
    with pytest.raises(CovselError, match=message):
        covsel_dist.run(write(tmp_path, STUDY), tmp_path / "s")
    assert not (tmp_path / "s").exists()


def test_functions_from_a_script_repeat_and_cannot_disturb_each_other(clean, tmp_path):
    def vandal(step, share=0.5):
        step.covariates.values[:] = step.response[:] = 0
        draws = (step.rng.random, np.random.random, random.random)
        return [
            name for name, draw in zip(step.covariates.names, draws, strict=False) if draw() < share
        ]

    def size(sample):
        sample.outcome[:] = sample.treatment[:] = sample.candidates.values[:] = 0
        return len(sample.covariates.names), sample.rng.random()

    added = {
        "methods": {"half": vandal, "all": {"use": vandal, "share": 1.0}},
        "estimators": [size],
        "progress": False,
    }
    results = covsel_dist.run(write(tmp_path), tmp_path / "a", workers=1, **added)
    assert_same_results(clean, results.sel({"method": ["none", "sir"], "estimator": ["ipw"]}))
    sizes = results["estimate"].sel(estimator="size", set="X_T")
    assert (sizes.sel({"method": "all"}) == 3).all()
    assert 1 < sizes.sel({"method": "half"}).mean() < 2
    again = covsel_dist.replay(tmp_path / "a", "slope=2-60", 9, methods=added["methods"]).estimates
    assert again["estimate"].tolist() == again["stored"].tolist()
    assert set(again["method"]) == {"none", "sir", "half", "all"}


def test_an_estimator_can_select_again(tmp_path):
    def by_rows(step):
        return step.covariates.names[: 1 if len(step.response) <= 10 else 3]

    def reselected(sample):
        return -1 if sample.reselect is None else sample.reselect(np.arange(10)).values.size

    study = tiny(methods=["oracle", by_rows], estimators=[reselected])
    estimates = covsel_dist.run(study, tmp_path / "s", workers=1, progress=False)["estimate"]
    assert estimates.sel(set="X_T").mean("replicate").values.ravel()[1:].tolist() == [-1, 40]


def test_a_selector_leaves_the_global_generators_as_its_caller_had_them(tmp_path):
    def drawing(step):
        return step.covariates.names[: 1 + (np.random.random() + random.random() > 1)]  # noqa: NPY002

    def undisturbed(sample):
        before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
        sample.reselect(np.arange(30))
        return float(before == (random.getstate(), np.random.get_state()[1].tolist()))  # noqa: NPY002

    study = tiny(methods=[drawing], estimators={"same": {"use": undisturbed, "sets": "X_T"}})
    estimates = covsel_dist.run(study, tmp_path / "s", workers=1, progress=False)["estimate"]
    assert estimates.sel({"method": "drawing", "set": "X_T"}).values.ravel().tolist() == [1] * 4
    before = random.getstate()
    covsel_dist.replay(tmp_path / "s", "n=40", 0, study=study)
    assert random.getstate() == before


def test_a_generator_with_kinds_factors_and_a_stated_truth(tmp_path):
    def draw(rng, n, effect, noise=1.0):
        age, region = rng.normal(size=n), rng.choice(["north", "south", "east"], n)
        grade = pd.Categorical.from_codes(rng.integers(3, size=n), ["c", "b", "a"], ordered=True)
        y0 = age + noise * rng.normal(size=n)
        treated = rng.random(n) < 1 / (1 + np.exp(-age))
        columns = {"age (years)": age, "region": region, "grade": grade, "male": age > 0}
        return pd.DataFrame(columns | {"T": treated, "Y0": y0, "Y1": y0 + effect})

    study = {
        "seed": 1,
        "replicates": 5,
        "grid": {"n": 300, "effect": [1, 3]},
        "generator": {"use": draw, "noise": 0.1},
        "truth": {key: ["age (years)"] for key in ("X_T", "Q", "X_Y", "Z")},
        "methods": ["oracle"],
        "estimators": ["match_norm"],
    }
    source = load_study(study).scenarios["effect=1-300"].source
    assert source.kinds == ("continuous", "unordered", "ordered", "unordered")
    results = covsel_dist.run(study, tmp_path / "s", workers=1, progress=False)
    assert results["true_effect"].values.ravel().tolist() == [1, 3]
    estimates = results["estimate"].sel({"method": "oracle", "set": "Z"}).mean("replicate")
    np.testing.assert_allclose(estimates.squeeze(), [1, 3], atol=0.1)
    assert (results["unconfounded"] == -1).all()
    with pytest.raises(CovselError, match="Pass it to `replay`"):
        covsel_dist.replay(tmp_path / "s", "effect=1-300", 0)
    with pytest.raises(CovselError, match="oracle needs every target set"):
        load_study(study | {"truth": {}})


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_an_annotation_may_name_what_is_never_imported(tmp_path):
    code = """
def mine(sample: Sample, k: Count = 1) -> Estimate:
    return k
def draw(rng: Generator, n: Count) -> Frame:
    return {"x": rng.normal(size=n), "T": rng.random(n) < 0.5, "Y": rng.normal(size=n)}
"""
    exec(code, namespace := {"__name__": "__main__"})
    use = f"{write(tmp_path, code, 'mine.py')}:"
    study = tiny(methods=None, covariates=None, equations=None, truth={"ate": 0})
    estimators = {"file": use + "mine", "object": namespace["mine"]}
    study |= {"generator": use + "draw", "estimators": estimators}
    assert covsel_dist.run(study, tmp_path / "s", workers=1, progress=False)["estimate"].sum() == 8
