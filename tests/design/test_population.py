"""[population]: real rows, against answers worked out from the data frame itself."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support.studies import tiny

from covsel_dist import CovselError
from covsel_dist.core.errors import on_command_line
from covsel_dist.design.sources import population
from covsel_dist.design.study import load_study

EQUATIONS = {"T": "bernoulli(expit(0.05 * (age - 50)))", "Y": "T * bmi / 25 + age + normal()"}


@pytest.fixture
def cohort():
    rng, n = np.random.default_rng(0), 300
    age = rng.normal(50, 10, n).round(2)
    return pd.DataFrame(
        {
            "age": age,
            "bmi": (20 + age / 10 + rng.normal(0, 3, n)).round(2),
            "school": rng.integers(1, 5, n),
            "home town": rng.choice(["Umeå", "O'Fallon", "Lund"], n),
            "quit": (rng.random(n) < expit((age - 50) / 10)).astype(int),
        }
    )


def study(file, equations=EQUATIONS, keys=None, **changes):
    changes = {"covariates": None, "equations": equations} | changes
    return tiny(population={"file": file} | (keys or {}), **changes)


def only(*args, **changes):
    (scenario,) = load_study(study(*args, **changes)).scenarios.values()
    return scenario


def test_rows_are_the_files_and_hidden_columns_are_not_seen(cohort):
    data = only(cohort, keys={"hidden": "quit"}).draw(1, 0).to_frame()
    assert list(data) == ["age", "bmi", "home town", "school", "T", "Y"]
    assert len(data) == 40
    assert set(zip(data.age, data.bmi, strict=True)) <= set(
        zip(cohort.age, cohort.bmi, strict=True)
    )


def test_without_replacement_every_row_comes_once(cohort):
    data = only(cohort, keys={"replace": False}, n=300).draw(1, 0).to_frame()
    assert sorted(data.age) == sorted(cohort.age)
    with pytest.raises(CovselError, match=r"n: .*300 usable rows.*remove replace = false"):
        only(cohort, keys={"replace": False}, n=301)
    assert len(only(cohort, n=301).draw(1, 0).outcome) == 301


def test_true_effects_are_exact_means_over_the_rows(cohort):
    scenario = only(cohort)
    score, effect = expit(0.05 * (cohort.age - 50)), cohort.bmi / 25
    weights = {"ate": None, "att": score, "atc": 1 - score, "ato": score * (1 - score)}
    for estimand, h in weights.items():
        assert scenario.true_effect(estimand) == (pytest.approx(np.average(effect, weights=h)), 0)
    assert scenario.overlap.shares[1] == pytest.approx(score.mean())


def test_noise_is_integrated_over_the_rows(cohort):
    equations = EQUATIONS | {"Y": "exp(T * bmi / 25 + normal(0, 0.5))"}
    effect = only(cohort, equations).true_effect("ate")
    exact = np.exp(0.125) * (np.exp(cohort.bmi / 25).mean() - 1)
    assert effect.value == pytest.approx(exact, abs=5 * effect.se)
    assert effect.se < 1e-3


def test_equations_see_the_files_own_numbers_and_labels(cohort):
    equations = EQUATIONS | {"Y": "T * (school + 10 * (`home town` == 'O''Fallon')) + normal()"}
    scenario = only(cohort, equations)
    exact = cohort.school.mean() + 10 * (cohort["home town"] == "O'Fallon").mean()
    assert scenario.true_effect("ate").value == pytest.approx(exact)
    assert set(scenario.draw(1, 0).to_frame().school) == {0, 1, 2, 3}
    assert "`home town` == 'O''Fallon'" in scenario.mechanism["Y (T = 1)"]


def test_constants_are_those_of_the_rows(cohort):
    equations = {
        "T": "bernoulli(expit(intercept(0.2) + age / 10))",
        "Y": "T * (bmi > population_quantile(bmi, 0.9)) + normal()",
    }
    scenario = only(cohort, equations)
    assert scenario.overlap.shares[1] == pytest.approx(0.2, abs=1e-7)
    assert scenario.true_effect("ate").value == pytest.approx(0.1)


def test_what_depends_on_how_real_columns_are_related_is_unknown(cohort):
    equations = {"T": "bernoulli(expit(age / 50 - school / 2))", "Y": "T + age + bmi + normal()"}
    sets = only(cohort, equations).target_sets
    assert (sets.targets["X_T"], sets.targets["X_Y"]) == (("age", "school"), ("age", "bmi"))
    assert sets.targets.keys().isdisjoint({"Q", "Z"})
    assert (sets.oracle["Q"], sets.oracle["Z"]) == (("age", "school"), ("age", "bmi"))
    held = [["age", "school"], ["age", "bmi"], ["age"], ["bmi", "school"]]
    assert [sets.unconfounded("S", names) for names in held] == [True, True, None, False]


def test_a_hidden_confounder_is_told_unless_other_columns_give_it(cohort):
    assert "does not give" in load_study(study(cohort, keys={"hidden": "age"})).warnings[0]
    for extra in ({"born": 2020 - cohort.age}, {"rest": cohort.age - cohort.bmi}):
        changed = study(cohort.assign(**extra), keys={"hidden": "age"})
        assert 'unconfounded = "' in load_study(changed).warnings[0]
        stated = load_study(changed | {"truth": {"unconfounded": f"`{next(iter(extra))}` and bmi"}})
        assert stated.warnings == []


def test_the_real_treatment_can_be_kept(cohort):
    scenario = only(cohort, EQUATIONS | {"T": "quit"}, {"hidden": "quit"})
    exact = cohort.bmi[cohort.quit == 1].mean() / 25
    assert scenario.true_effect("att").value == pytest.approx(exact)
    assert np.isnan(scenario.overlap.poor)
    assert "X_T" not in scenario.target_sets.targets
    assert scenario.target_sets.unconfounded("X_Y", ["age", "bmi"])
    with pytest.raises(CovselError, match=r"truth\.ato: The true effect is unknown"):
        scenario.true_effect("ato")


def test_only_what_the_file_holds_is_its_identity(cohort, tmp_path):
    cohort.to_csv(tmp_path / "a.csv", index=False)
    cohort.iloc[:, ::-1].to_parquet(tmp_path / "moved.parquet")
    first, moved = only(tmp_path / "a.csv"), only(tmp_path / "moved.parquet")
    assert moved.changes(first.description) == []
    assert moved.draw(1, 2).outcome.tolist() == first.draw(1, 2).outcome.tolist()
    cohort.loc[7, "bmi"] += 0.01
    (change,) = only(cohort).changes(first.description)
    assert change.startswith("the column bmi was")


def test_a_hidden_column_that_nothing_uses_costs_no_rows(cohort):
    gappy = cohort.assign(lab_a=cohort.bmi.where(cohort.index > 50) ** 2, lab_b=cohort.age**0.5)
    assert "300 rows" in only(gappy, keys={"hidden": "lab_a"}).description["population"]
    equations = EQUATIONS | {"Y": "T + lab_b + normal()"}
    scenario = only(gappy, equations, {"hidden": "lab_*"})
    assert "300 rows" in scenario.description["population"]
    assert "lab_b" not in scenario.source.names
    assert any("Dropped 51 of 300" in warning for warning in load_study(study(gappy)).warnings)


def test_columns_with_the_names_of_other_things(cohort):
    frame = cohort.rename(columns={"quit": "T", "bmi": "n"})
    equations = {"T": "`T`", "Y": "T * `n` + normal()"}
    assert 'hidden = ["T"]' in load_study(study(frame, equations)).warnings[0]
    scenario = only(frame, equations, {"hidden": ["T"]})
    assert scenario.true_effect("ate").value == pytest.approx(cohort.bmi.mean())


@pytest.mark.parametrize(
    ("outcome", "keys", "message"),
    [
        ("T + agee", {}, "equations.Y: .*Did you mean 'age'"),
        ("T + `home town`", {}, r"holds text.*\(`home town` == 'Umeå'\)"),
        ("T + (`home town` == 'Oslo')", {}, "no level 'Oslo'. It has 'Lund'"),
        ("T + (`home town` > 'Lund')", {}, r"no order.*\[population.ordered\]"),
        ("T + (`home town` == ‘Lund’)", {}, "Use straight quotes"),
        ("T + 'age'", {}, "name goes in backticks"),
        ("T + home.town", {}, "backticks"),
        ("T + bmi", {"exclude": "bmi"}, "equations.Y: .*'bmi' cannot be used: it is excluded"),
        ("T", {"hidden": "qiut"}, "population: hidden: .*Did you mean 'quit'"),
        ("T", {"hiden": "quit"}, "population.hiden: .*Did you mean 'hidden'"),
        ("T", {"replace": "no"}, "population.replace: This should be true or false"),
        ("T", {"file": "absent.csv"}, "population.file: There is no file"),
    ],
)
def test_a_mistake_is_named(cohort, outcome, keys, message):
    with pytest.raises(CovselError, match=message):
        only(cohort, EQUATIONS | {"Y": outcome}, keys)


def test_a_column_that_is_named_like_a_block(cohort):
    scenario = only(cohort.rename(columns={"quit": "x1..x3"}), keys={"hidden": "`x1..x3`"})
    assert scenario.source.names == ("age", "bmi", "home town", "school")


def test_levels_can_be_given_an_order(cohort):
    order = {"ordered": {"home town": ["Umeå", "Lund", "O'Fallon"]}}
    scenario = only(cohort, EQUATIONS | {"Y": "T * (`home town` >= 'Lund') + age"}, order)
    assert scenario.true_effect("ate").value == pytest.approx(
        (cohort["home town"] != "Umeå").mean()
    )


def test_the_readers_advice_names_keys_even_on_the_command_line(cohort):
    spoilt = cohort.assign(lab=[*cohort.bmi[1:].astype(str), "high"])
    with on_command_line(), pytest.raises(CovselError, match='exclude = "lab"'):
        only(spoilt)
    assert "lab" not in only(spoilt, keys={"exclude": "lab"}).source.names


def test_a_small_population_travels_and_a_large_one_stays(cohort, monkeypatch):
    small = only(cohort)
    assert small.tables_per_task is None
    sent = pickle.loads(pickle.dumps(small))
    assert sent.draw(1, 0).outcome.tolist() == small.draw(1, 0).outcome.tolist()
    monkeypatch.setattr(population, "TASK_BYTES", 10_000)
    large = only(cohort)
    assert large.tables_per_task == 3
    assert cohort.age.to_numpy().tobytes() in pickle.dumps(small)
    assert cohort.age.to_numpy().tobytes() not in pickle.dumps(large)
    assert large.draw(1, 0).outcome.tolist() == small.draw(1, 0).outcome.tolist()
