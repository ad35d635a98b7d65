"""Further columns, missing covariates, doses, test rows and conditional means, from equations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, ndtr
from support.studies import tiny

from covsel_dist import CovselError
from covsel_dist.design.sources import population
from covsel_dist.design.study import build_study

T = "bernoulli(expit(X1))"
DOSE = {"T": "chisq(3, ncp = 2*abs(X1) + abs(X3))", "Y": "T*X1^2 - 0.1*T^2 + (T > 9)*X2 + normal()"}


def scenario(**changes):
    (only,) = build_study(tiny(**{"methods": ["sir"]} | changes)).scenarios.values()
    return only


def for_own_functions(**changes):
    return scenario(methods={"mine": lambda step: []}, **changes)


def test_columns_are_no_candidates_and_may_come_before_or_after_the_outcome():
    design = scenario(
        columns={"post": "bernoulli(0.5)", "twice": "2*gain", "gain": "Y - X1", "own": "Y1 - Y0"},
        equations={"T": T, "Y": "3*T*post + X1"},
    )
    data = design.draw(1, 0)
    assert data.covariates.names == ("X1", "X2", "X3")
    np.testing.assert_allclose(data.columns["twice"], 6 * data.treatment * data.columns["post"])
    np.testing.assert_allclose(data.columns["own"], 3 * data.columns["post"])
    assert design.true_effect("ate").value == pytest.approx(1.5, abs=1e-3)
    assert data.take(np.arange(5)).columns["post"].shape == (5,)


def test_covariates_go_missing_and_the_full_table_keeps_them():
    sampling = {
        "missing": {"X1..X2": "X{j} + T > 1"},
        "observed": "X3 < 1",
        "clusters": 20,
        "by_cluster": "X3",
        "chance": "expit(X1)",
    }
    data = for_own_functions(n=500, sampling=sampling).draw(1, 0)
    seen, whole = data.to_frame(), data.complete()
    assert not whole.isna().any().any()
    for name in ("X1", "X2"):
        np.testing.assert_array_equal(seen[name].isna(), whole[name] + whole["T"] > 1)
    cases = data.ignoring(["missing_covariates"])
    np.testing.assert_array_equal(cases.outcome, seen.dropna(subset=["X1", "X2"]).Y)
    assert cases.weights.mean() == pytest.approx(1)
    assert len(data.ignoring(["missing_covariates", "missing"]).outcome) == len(seen.dropna())


def test_test_rows_leave_the_table_as_it_was_and_come_from_the_population():
    sampling = {"chance": "expit(3*X1)"}
    plain = for_own_functions(sampling=sampling).draw(1, 0)
    data = for_own_functions(sampling=sampling | {"test_rows": 4_000}).draw(1, 0)
    pd.testing.assert_frame_equal(data.complete(), plain.complete())
    assert data.to_frame(test=True).count()[["X1", "Y"]].tolist() == [4_040, 40]
    assert data.test.complete().X1.agg(["size", "mean"]).tolist() == pytest.approx(
        [4e3, 0], abs=0.06
    )


def test_a_dose_has_its_curve_and_its_target_sets():
    design = for_own_functions(n=3_000, equations=DOSE)
    whole = design.source.population(40, np.random.default_rng(0), doses=[0, 2.5])
    assert whole[["Y(0)", "Y(2.5)"]].mean().tolist() == pytest.approx([0, 1.875], abs=2e-3)
    data = design.draw(1, 0)
    table = data.complete([data.treatment[0]])
    assert table.iloc[0, -1] == pytest.approx(table.Y[0])
    shares = stats.ncx2.cdf(table["T"], 3, 2 * abs(table.X1) + abs(table.X3))
    assert stats.kstest(shares, "uniform").pvalue > 0.001
    sets = design.target_sets
    assert [sets.targets[x] for x in ("X_T", "X_Y", "Q", "Z")] == [
        *(("X1", "X3"), ("X1", "X2"), ("X1",), ("X1",))
    ]
    assert [sets.unconfounded("Q", x) for x in (["X1"], ["X2", "X3"])] == [True, False]


def test_a_covariate_called_weight_is_not_taken_for_the_survey_weights():
    study = tiny(
        covariates={"weight": "uniform(1, 3)"},
        equations={"T": "normal(weight, 1)", "Y": "T*weight"},
        sampling={"chance": "weight/3"},
        targets={"curve": {"doses": [1]}},
        estimators={"mine": {"use": lambda sample: {1: 0.0}, "target": "curve"}},
    )
    loaded = build_study(study)
    (estimator,) = loaded.estimators.values()
    assert estimator.true_effect(loaded.scenarios["n=40"]).value == pytest.approx(2, abs=1e-3)


def test_a_dose_can_be_centred_at_its_mean_in_the_population():
    equations = {"T": "normal(3 + X1, 1)", "Y": "T - population_mean(T)"}
    table = for_own_functions(equations=equations).draw(1, 0).complete([5])
    np.testing.assert_allclose(table["Y(5)"], 2, atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"Y": "bernoulli(expit(T + X1))"}, lambda x, t: expit(t + x.X1)),
        ({"Y": "lognormal(T*X2 + U/2, 0.5)"}, lambda x, t: np.exp(t * x.X2 + 0.25)),
        ({"Y": "T*X1 + U > 0"}, lambda x, t: ndtr(t * x.X1)),
        ({"Y": "T*Z + U + normal()"}, lambda x, t: t * np.log(x.X3)),
    ],
)
def test_conditional_means_average_over_what_the_covariates_do_not_give(changes, expected):
    design = scenario(
        covariates={"X1..X2": "normal()", "X3": "exp(Z)"},
        unobserved={"U, Z": "normal()"},
        equations={"T": T} | changes,
        sampling={"test_rows": 50},
    )
    test = design.draw(1, 0).test
    wanted = [expected(test.to_frame(), t) for t in (0, 1)]
    np.testing.assert_allclose(design.source.conditional_means(test), wanted, 5e-3, 2e-3)


def test_a_hidden_cause_with_a_proxy_leaves_only_the_differences_known():
    changes = {"covariates": {"X1": "normal(U, 1)"}, "unobserved": {"U": "normal()"}}
    design = scenario(equations={"T": T, "Y": "T*X1 + U"}, **changes)
    data = design.draw(1, 0)
    effects = design.source.conditional_effects(data, (1, 0))
    np.testing.assert_allclose(effects, data.to_frame().X1)
    with pytest.raises(CovselError, match="depend on U"):
        design.source.conditional_means(data)
    modified = scenario(equations={"T": T, "Y": "T*U"}, **changes)
    with pytest.raises(CovselError, match="depend on U"):
        modified.source.conditional_effects(modified.draw(1, 0), (1, 0))


def test_a_population_too_large_to_send_has_all_of_these(monkeypatch):
    monkeypatch.setattr(population, "TASK_BYTES", 100)
    rng = np.random.default_rng(0)
    cohort = pd.DataFrame(
        {
            "age": rng.normal(50, 10, 90),
            "school": rng.integers(1, 5, 90),
            "year": rng.choice([2001, 2005], 90),
        }
    )
    design = for_own_functions(
        population={"file": cohort, "replace": False},
        covariates=None,
        columns={"year": "year"},
        equations={"T": "bernoulli(0.5)", "Y": "T*school + age + normal()"},
        sampling={"missing.school": "year == 2005", "test_rows": 50},
    )
    data = pickle.loads(pickle.dumps(design.draw(1, 0)))
    assert data.covariates.names == ("age", "school")
    np.testing.assert_array_equal(data.to_frame().school.isna(), data.columns["year"] == 2005)
    assert sorted([*data.to_frame().age, *data.test.to_frame().age]) == sorted(cohort.age)
    effects = pickle.loads(pickle.dumps(design.source)).conditional_effects(data, (1, 0))
    np.testing.assert_array_equal(effects, cohort.set_index("age").school[data.to_frame().age])


@pytest.fixture
def files(tmp_path):
    rng = np.random.default_rng(0)
    x, z, gap = rng.normal(size=60), rng.integers(2, size=60), rng.integers(2, size=60)
    frame = pd.DataFrame({"x": x, "z": z, "y": z * x + rng.normal(size=60), "gap": gap})
    frame = frame.assign(m0=x / 2, m1=2 * x + 1, wave=rng.integers(3, size=60))
    frame.to_csv(tmp_path / "one.csv", index=False)
    keys = {"files": str(tmp_path / "*.csv"), "treatment": "z", "outcome": "y"}
    return keys | {"potential": ["m0", "m1"]}


def from_files(tables, **changes):
    absent = dict.fromkeys(("n", "replicates", "covariates", "equations"))
    return for_own_functions(tables=tables, **absent, **changes)


def test_ready_tables_name_their_columns_and_hold_test_rows_out(files):
    design = from_files(
        files,
        columns={"period": "wave", "square": "x^2"},
        sampling={"missing.x": "gap", "test_rows": 20},
        truth={"means": ["m0", "m1"]},
    )
    data = design.draw(1, 0)
    assert (design.n, len(data.outcome), data.covariates.names) == (40, 40, ("x",))
    assert 0 < data.to_frame().x.isna().sum() < 40
    np.testing.assert_allclose(data.columns["square"], data.complete().x ** 2)
    x = data.test.to_frame().x
    assert not set(x) & set(data.complete().x)
    np.testing.assert_allclose(design.source.conditional_effects(data.test, (1, 0)), 1.5 * x + 1)


def test_ready_tables_may_hold_a_dose(files):
    data = from_files(files | {"treatment": "wave", "doses": [0.5, 2]}).draw(1, 0)
    table = data.complete([2])
    np.testing.assert_allclose(table["Y(2)"], 2 * table.x + 1)
    with pytest.raises(CovselError, match="no outcome under the dose 3"):
        data.complete([3])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"sampling": {"missing.X1": "bernoulli(0.2)"}},
            "'sir' cannot allow for missing covariates",
        ),
        ({"equations": DOSE}, "'sir' cannot allow for a continuous treatment"),
        ({"sampling": {"missing.X9": "X1 > 0"}}, "sampling.missing.X9: There is no covariate"),
        ({"sampling": {"missing": "X1 > 0"}}, "Name the covariate"),
        ({"sampling": {"missing.X1": "expit(X2)"}}, "It must be 1 or 0"),
        ({"sampling": {"test_rows": 2.5}}, "whole number"),
        ({"equations": {"T": "2*bernoulli(0.5)", "Y": "T"}}, "more than two values"),
        (
            {"columns": {"M": "T + normal()"}, "equations": {"T": T, "Y": "T + M"}},
            "equations.Y: The column M uses the treatment",
        ),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(CovselError, match=message):
        scenario(**changes)
