"""Parameters, columns, missing covariates, doses and test rows: from a generator, and in a run."""

import json

import numpy as np
import pytest
from support.programs import need_r
from support.studies import run, tiny, write

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.design.study import build_study


def drawn(rng, n, b, slope):
    x, urban = rng.normal(size=n), rng.random(n) < 0.5
    mu0, mu1 = b[0] * x, b[0] * x + slope + b[1] * urban
    table = {"x": x, "urban": urban, "T": rng.random(n) < 0.5, "wave": rng.integers(3, size=n)}
    return table | {"Y0": mu0, "Y1": mu1 + rng.normal(size=n), "mu0": mu0, "mu1": mu1}


def dosed(rng, n, dose=None):
    x = rng.random(n)
    amount = rng.normal(x)
    amount = amount if dose is None else np.full(n, dose)
    # Rows are as they would be if those with a large x were oversampled: x has the mean 4/9.
    return {"x": x, "w": 2 - x, "T": amount, "Y": amount * x + rng.normal(0, 0.1, n)}


def scenario(generator, **changes):
    keys = {"covariates": None, "equations": None, "methods": {"mine": lambda step: []}}
    (only,) = build_study(tiny(generator=generator, **keys | changes)).scenarios.values()
    return only


def test_a_generator_takes_parameters_and_names_its_other_columns():
    design = scenario(
        drawn,
        n=400,
        parameters={"b1..b2": "normal(j, 1)", "slope": "uniform(0, 2)"},
        columns={"period": "wave", "scaled": "slope*x + T"},
        sampling={"missing.x": "urban and Y > 0", "test_rows": 30},
        truth={"means": ["mu0", "mu1"]},
    )
    assert design.true_effect("ate").value == pytest.approx(2, abs=0.05)
    data = design.draw(1, 0)
    table, test = data.complete(), data.test.complete()
    assert (len(table), len(test), data.covariates.names) == (400, 30, ("x", "urban"))
    np.testing.assert_allclose(table.Y0, table.b1 * table.x)
    np.testing.assert_allclose(table.scaled, table.slope * table.x + table["T"])
    np.testing.assert_array_equal(data.to_frame().x.isna(), (table.urban == 1) & (table.Y > 0))
    effects = design.source.conditional_effects(data.test, (1, 0))
    np.testing.assert_allclose(effects, test.slope + test.b2 * test.urban)
    own = table.slope[0] + table.b2[0] / 2
    assert design.replicate_effect(data, "ate") == pytest.approx(own, abs=0.04)


def test_a_generator_gives_the_outcome_under_a_dose_in_the_weighted_population():
    design = scenario(dosed, n=1_000, sampling={"weights": "w"})
    table = design.draw(1, 0).complete([3])
    np.testing.assert_allclose(table["Y(3)"] - table.Y, (3 - table["T"]) * table.x, atol=1e-12)
    whole = design.source.population(1_000, np.random.default_rng(0), doses=[3])
    assert whole["Y(3)"].mean() == pytest.approx(3 * 4 / 9, abs=0.02)
    without = scenario(lambda rng, n: dosed(rng, n))
    with pytest.raises(CovselError, match="an argument dose"):
        without.draw(1, 0).complete([3])
    with pytest.raises(CovselError, match="that dose as every row's T"):
        scenario(lambda rng, n, dose=None: dosed(rng, n))


def counting(sample):
    gaps = np.isnan(sample.covariates.values).sum() + np.isnan(sample.outcome).sum()
    extra = {"gaps": gaps, "rows": len(sample.columns["row"]), "test": sample.test.values.size}
    return covsel_dist.Estimate(0.0, extra=extra)


def own_setting(sample, full_data):
    return full_data + np.isnan(sample.covariates.values).any()


def test_each_estimator_is_shown_the_table_that_it_asks_for(tmp_path):
    dropped = {"ignore": ["missing_covariates", "missing"]}
    study = tiny(
        n=200,
        replicates=1,
        columns={"row": "uniform()"},
        sampling={"missing.X2": "bernoulli(0.3)", "observed": "bernoulli(0.9)", "test_rows": 7},
        methods={"sir": {"full_data": True}},
        estimators={
            "seen": {"use": counting, "methods": "none"},
            "cases": {"use": counting, "methods": "none"} | dropped,
            "full": {"use": counting, "methods": "none", "full_data": True},
            "own": {"use": own_setting, "methods": "none", "full_data": 5},
            "regression": {"full_data": True},
            "aipw": {"sets": "X_Y"} | dropped,
        },
    )
    results = run(study, tmp_path / "s.zarr").isel(scenario=0, replicate=0)
    assert not (results.status == 2).any()
    extras = results.extra_json.sel({"method": "none", "set": "X"})
    table = build_study(study).scenarios["n=200"].draw(1, 0).to_frame()
    for label, expected in {
        "seen": [table.isna().sum().sum(), 200, 21],
        "cases": [0, len(table.dropna()), 21],
        "full": [0, 200, 21],
    }.items():
        found = json.loads(extras.sel(estimator=label).item())
        assert [found[name] for name in ("gaps", "rows", "test")] == expected
    assert results.estimate.sel({"estimator": "own", "method": "none", "set": "X"}) == 6


R_CODE = """
draw <- function(n, b, dose = NULL) {
  x <- rnorm(n); g <- factor(sample(c("a", "b", "c"), n, TRUE)); amount <- rnorm(n, x)
  if (!is.null(dose)) amount <- rep(dose, n)
  data.frame(x, g, wave = seq_len(n), T = amount, Y = b[1] * x + b[2] * amount)
}
choose <- function(step) {
  stopifnot(length(step$columns$wave) == length(step$response), anyNA(step$covariates),
            !any(is.nan(step$covariates$x)), any(step$response %% 1 != 0))
  if (step$role == "outcome") stopifnot(identical(step$forced, "T"))
  c("x", step$forced)
}
"""


def test_r_functions_get_parameters_doses_columns_and_na(tmp_path):
    need_r()
    code = write(tmp_path, R_CODE, "m.R")
    study = tiny(
        replicates=1,
        covariates=None,
        equations=None,
        generator=f"{code}:draw",
        parameters={"b1..b2": "normal()"},
        columns={"wave": "wave"},
        sampling={"missing": {"x": "wave < 5", "g": "wave > 30"}},
        methods={"mine": f"{code}:choose"},
    )
    table = build_study(study).scenarios["n=40"].draw(1, 0).complete([2])
    np.testing.assert_allclose(table["Y(2)"], table.b1 * table.x + 2 * table.b2)
    selected = (
        run(study, tmp_path / "s.zarr").selected.sel({"method": "mine", "set": "Z"}).squeeze()
    )
    assert selected.to_series().to_dict() == {"x": 1, "g": 0}
