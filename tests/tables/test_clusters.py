"""Rows that are not independent get a warning that says what it does to the interval."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support.cohort import cohort, read

from covsel_dist.core.errors import CovselError


def grouped(groups, size, by_group=True, arms=2):
    """Each group has its own level of the outcome, and its own treatment or share treated."""
    rng = np.random.default_rng(groups)
    group = np.repeat(np.arange(groups), size)
    own = rng.random(len(group)) < rng.choice([0.15, 0.85], groups)[group]
    treated = rng.permutation(np.arange(groups) % arms)[group] if by_group else own.astype(int)
    x = rng.normal(size=len(group))
    score = treated + x + 2 * rng.normal(size=groups)[group] + rng.normal(size=len(group))
    return pd.DataFrame({"x": x, "treated": treated, "score": score}), group


def assert_inflation(warning, frame, group):
    model = sm.OLS(frame["score"], sm.add_constant(frame[["treated", "x"]]))
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": group}).bse["treated"]
    stated = float(re.search(r"too narrow: .* standard error by (\d+\.\d)", warning)[1])
    assert stated == pytest.approx(clustered / model.fit(cov_type="HC1").bse["treated"], abs=0.06)


@pytest.mark.parametrize("name", ["id", "PatientID", "childid", "subject", "hhid", "idcode"])
@pytest.mark.parametrize("spell", [lambda k: 1001 + 7 * k, "P{:03}".format])
@pytest.mark.parametrize(("people", "visits"), [(100, 4), (18, 10)])
def test_a_repeated_identifier_is_left_out(name, spell, people, visits):
    frame, person = grouped(people, visits, by_group=False)
    table = read(frame.assign(**{name: list(map(spell, person))}))
    assert table.left_out == {name: "an identifier"}
    (warning,) = table.warnings
    assert f"repeats: {people} values in {len(frame)} rows ({visits} rows each)" in warning
    assert_inflation(warning, frame, person)


@pytest.mark.parametrize("options", [{"exclude": "id"}, {"covariates": "x"}, {"unordered": "id"}])
def test_no_option_makes_the_rows_independent(options):
    frame, person = grouped(40, 4, by_group=False)
    assert "'id' repeats" in read(frame.assign(id=person), **options).warnings[0]
    assert "'id' repeats" in read(frame.set_axis(pd.Index(person, name="id"))).warnings[0]


@pytest.mark.parametrize("name", ["school_id", "school", "Clinic", "village_code", "hospid"])
@pytest.mark.parametrize("spell", [int, "No. {}".format])
@pytest.mark.parametrize(("groups", "size"), [(30, 20), (150, 4)])
def test_treatment_by_group(name, spell, groups, size):
    frame, group = grouped(groups, size)
    for options in {}, {"exclude": name}:
        table = read(frame.assign(**{name: list(map(spell, group))}), **options)
        assert table.covariates.names == ("x",)
        (warning,) = table.warnings
        assert re.search(f"assigned by '{name}'.* {groups} groups .{size} rows each", warning)
        assert_inflation(warning, frame, group)


def test_groups_are_found_whatever_their_name():
    frame, group = grouped(30, 20)
    for column in np.sqrt(group + 1), group:
        assert (
            "seems to have been assigned by 'skola'" in read(frame.assign(skola=column)).warnings[0]
        )
    frame["skola"] = [f"S{k}" for k in group]
    with pytest.raises(
        CovselError, match=r"treated as a whole \(30, of 20 rows each\).*too narrow"
    ):
        read(frame)
    assert_inflation(read(frame, exclude="skola").warnings[0], frame, group)


def test_of_nested_groups_the_largest_were_assigned():
    frame, school = grouped(12, 30, arms=3)
    table = read(frame.assign(class_id=np.arange(360) // 10, school_id=school))
    assert table.covariates.names == ("x",)
    assert ["assigned by 'school_id'" in text for text in table.warnings] == [True]


def test_groups_in_which_a_few_crossed_over():
    frame, group = grouped(30, 20)
    frame.loc[::41, "treated"] = 1 - frame["treated"]
    assert "same 'site_id' are alike" in read(frame.assign(site_id=group)).warnings[0]


def test_a_table_stacked_on_itself():
    (warning,) = read(pd.concat([cohort()] * 2)).warnings
    assert "240 rows are copies of 120 (2 rows each)" in warning
    assert warning.endswith("standard error by 1.4.")


def test_independent_rows_get_no_such_warning():
    frame, k = cohort(600), np.arange(600)
    dose = frame["treated"] * (1 + k % 9)
    frame = frame.assign(site_id=k % 20, pid=k % 7, study_id=k % 13, dose=dose, clinic=k % 29)
    table = read(frame, exclude=["dose", "clinic"])
    assert table.warnings == ()
    assert {"site_id", "pid", "study_id"} <= set(table.levels)
    discrete = frame[["age", "sex", "treated"]].assign(score=frame["score"] > 7)
    assert read(discrete).warnings == ()


def test_groups_within_the_cluster_are_allowed_for():
    frame, school = grouped(24, 20)
    frame = frame.assign(
        class_id=np.arange(480) // 10, school=school, skola=[f"S{k}" for k in school]
    )
    table = read(frame, cluster="school")
    assert (table.covariates.names, table.warnings, table.by_cluster) == (("x",), (), True)
    assert table.left_out["skola"] == "a copy of the cluster"
    assert "assigned by 'school'" in read(frame, cluster="class_id", exclude="skola").warnings[0]
