"""The ways in which a long table saves time and memory, against the plain ways of a short one."""

from functools import partial

import numpy as np
import pytest
from support.cohort import cohort
from support.questions import make_step

import covsel_dist
from covsel_dist.estimation.learners import DefaultModels
from covsel_dist.numerics import long_tables
from covsel_dist.numerics.anova.basis import expand
from covsel_dist.numerics.anova.piecewise import Piecewise

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROLES = {"treatment": "treated", "outcome": "score", "progress": False}
FRAME = cohort(600).assign(score=lambda x: x["score"] + np.abs(x["age"] - 40) / 5)
QUICK = {"aipw": {"repeats": 1, "folds": 2}, "bma": {"sweeps": 20}, "blend": {"chains": 1}}
AIPW = {"estimators": {"aipw": QUICK["aipw"]}}
analyze = partial(covsel_dist.analyze, **ROLES, estimators=QUICK)


@pytest.fixture
def lengthen(monkeypatch):
    def every_table():
        monkeypatch.setattr(long_tables, "LONG", 50)
        monkeypatch.setattr(long_tables, "_BLOCK", 170)

    return every_table


def test_curves_from_quadratics_are_the_stored_ones(lengthen):
    rng, n = np.random.default_rng(0), 500
    columns = {
        "normal": rng.normal(size=n),
        "flag": rng.integers(2, size=n),
        "skewed": rng.lognormal(size=n),
        "three values": rng.integers(3, size=n) * 1.0,
        "two values": rng.integers(2, size=n) * 1.0,
        "zeros": rng.exponential(size=n) * (rng.random(n) < 0.2),
        "levels": rng.integers(4, size=n),
    }
    covariates = make_step(columns, np.zeros(n)).covariates
    stored = expand(covariates)
    lengthen()
    basis = expand(covariates)
    assert isinstance(basis.columns, Piecewise)
    assert (basis.size.tolist(), basis.role.tolist()) == (
        stored.size.tolist(),
        stored.role.tolist(),
    )
    values = np.asarray(basis.columns, float)
    signs = np.sign((values * stored.columns).sum(axis=1))[:, None]  # of principal components
    assert np.abs(values * signs - stored.columns).max() < 1e-6
    residuals, weights = rng.normal(size=n).astype("f"), rng.random(n).astype("f")
    curves = values[basis.columns.place >= 0]
    expected = [curves @ residuals, curves @ weights, curves**2 @ weights]
    assert np.allclose(basis.columns.curve_sums(residuals, weights), expected, atol=1e-4)


ROWS = np.arange(len(FRAME))
CASES = {
    "plain": (FRAME, {}),
    "binary, in subgroups": (FRAME.assign(score=FRAME["score"] > 10), {"by": "sex", **AIPW}),
    "a survey": (
        FRAME.assign(school=ROWS // 6, weight=1 + ROWS % 3 / 2),
        {"cluster": "school", "weights": "weight", **AIPW},
    ),
    "censored": (
        FRAME.assign(died=ROWS % 4 > 0),
        {"status": "died", "horizon": 10, **AIPW},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_table_gets_the_same_answers_if_it_counts_as_long(case, lengthen):
    frame, options = CASES[case]
    short = analyze(frame, **options)
    lengthen()
    long = analyze(frame, **options)
    for label, step in short.sets.items():
        assert long.sets[label]["kept"] == step["kept"]
        assert long.sets[label]["scores"] == pytest.approx(step["scores"], abs=1e-5)
    one, other = (x.estimates[["estimate", "se"]].to_numpy(float) for x in (short, long))
    assert other == pytest.approx(one, rel=1e-5)


def test_blend_depends_on_neither_threads_nor_order(lengthen):
    lengthen()
    options = {"estimators": {"blend": {"chains": 2}}, "other_thresholds": False}
    one = analyze(FRAME, **options, threads=1).recommended
    other = analyze(FRAME.iloc[::-1, ::-1], **options, threads=3).recommended
    for key in ("estimate", "se", "lower", "upper"):
        assert other[key] == pytest.approx(one[key], rel=1e-9)


def test_other_thresholds_give_the_sets_of_a_fresh_selection():
    noise = np.random.default_rng(0).normal(size=(30, len(FRAME)))
    frame = FRAME.assign(**{f"noise{k}": column for k, column in enumerate(noise)})
    found = covsel_dist.select(frame, **ROLES, other_thresholds=True).to_dict()["other_thresholds"]
    assert found["stricter"]["sets"] != found["looser"]["sets"]
    for side in found.values():
        fresh = covsel_dist.select(frame, **ROLES, settings=side["settings"])
        assert all(side["sets"][label] == step["kept"] for label, step in fresh.sets.items())


def test_no_model_is_fitted_twice(monkeypatch):
    """Not for equal sets, another contrast, the diagnostics or the sensitivity."""
    fits, fit = [], DefaultModels.fit

    def noted(self, features, train, response, *rest, **options):
        fits.append((features.covariates.names, train.tobytes(), response.tobytes()))
        return fit(self, features, train, response, *rest, **options)

    monkeypatch.setattr(DefaultModels, "fit", noted)
    monkeypatch.setattr("covsel_dist.analysis.confounding._BENCHMARKS", 0)  # sets of their own
    frame = FRAME.assign(treated=FRAME["treated"] * (1 + ROWS % 2))
    result = analyze(frame, force=["age", "sex", "city", "smoker"], settings={"threshold": 5})
    sets = list(result.to_dict()["adjustment_sets"].values())
    assert len(set(map(tuple, sets))) < len(sets)
    assert len(fits) == len(set(fits)) > 0
