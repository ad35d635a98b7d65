"""Several estimators from one fit: the key `answers`."""

import numpy as np
import pytest
from support.programs import need_r
from support.studies import assert_same_results, run, tiny, write

import covsel_dist
from covsel_dist import CovselError

BINARY = {"T": "bernoulli(0.5)", "Y": "bernoulli(expit(T + X1))"}


def pair(sample):
    fit = sample.rng.normal()
    return {"low": (fit, 0.1), "high": (fit + 1, 0.2), "unasked": 0.0}


def study(use=pair, **keys):
    entry = {"use": use, "answers": ["low", "high"]} | keys
    targets = {"curve": {"use": lambda table: {1: 0.0, 2: 5.0}}}
    return tiny(
        methods=None,
        estimators={"mine": entry},
        equations=BINARY,
        targets=targets if "target" in keys else None,
    )


def test_they_share_a_fit_and_a_truth_and_are_ranked(tmp_path):
    results = run(study(), tmp_path / "s.zarr")
    assert results["estimator"].values.tolist() == ["mine:low", "mine:high"]
    low, high = results["estimate"].sel(set="X").squeeze().values
    assert high == pytest.approx(low + 1) and low.std() > 0
    assert np.ptp(results["true_effect"].values) == 0
    assert sorted(covsel_dist.summarize(results, "ranking")["rank"]) == [1, 2]
    run(study(answers=["low"]), tmp_path / "grown.zarr", replicates=2)
    assert_same_results(results, run(study(), tmp_path / "grown.zarr"))


def test_each_gives_every_point_of_a_curve(tmp_path):
    def curves(sample):
        return {"low": {1: 1.0, 2: 2.0}, "high": {1: 3.0, 2: 4.0}}

    results = run(study(curves, target="curve"), tmp_path / "s.zarr").sel(set="X").squeeze()
    assert results["estimator"].values.tolist()[1:3] == ["mine:low:2", "mine:high:1"]
    assert results["estimate"].values[:, 0].tolist() == [1, 2, 3, 4]
    assert results["true_effect"].values.tolist() == [0, 5, 0, 5]


def test_each_gives_every_scale_in_r(tmp_path):
    need_r()
    code = """both <- function(sample) list(
      low = c(ate = 1, ate_ratio = 2), high = list(ate = c(3, 0.1), ate_ratio = c(4, 0.1))
    )"""
    use = f"{write(tmp_path, code, 'mine.R')}:both"
    results = run(study(use, scale=["difference", "ratio"]), tmp_path / "s.zarr")
    assert results["estimator"].values[-1] == "mine:high:ate_ratio"
    assert results["estimate"].sel(set="X").squeeze().values[:, 0].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"use": "aipw"}, "mine.answers: 'aipw' is one estimator"),
        ({"answers": []}, "mine.answers: Give different names"),
        ({"answers": ["a", "a"]}, "Give different names"),
        ({"answers": ["a:b", 2]}, "Give different names"),
        ({"answers": ["low", "middle"]}, "labels 'low', 'middle', and these have 'low', 'high'"),
        ({"use": lambda sample: 1.0}, "mapping from the labels 'low', 'high'"),
    ],
)
def test_what_cannot_be_is_named_before_the_run(tmp_path, keys, message):
    with pytest.raises(CovselError, match=message):
        run(study(**keys), tmp_path / "s.zarr")
    assert not (tmp_path / "s.zarr").exists()


def test_a_setting_of_that_name_stays_a_setting(tmp_path):
    results = run(study(lambda sample, answers: len(answers)), tmp_path / "s.zarr")
    assert (results["estimate"].sel(set="X") == 2).all()
