"""Treatments, outcomes, missing values, kinds, and the columns that are no covariates."""

import json

import numpy as np
import pandas as pd
import pytest
from support import reference
from support.cohort import assert_reads_as, cohort, read

from covsel_dist.core.errors import CovselError
from covsel_dist.tables.prepare import prepare

FRAME = cohort()
ROWS = len(FRAME)
RNG = np.random.default_rng(0)


def coded(name, off, on):
    return FRAME.assign(**{name: [on if flag else off for flag in FRAME["treated"]]})


def with_cells(name, *cells):
    return FRAME.assign(**{name: [*cells, *FRAME[name][len(cells) :]]})


def kinds(frame, **options):
    return read(frame, **options).describe()["kinds"]


@pytest.mark.parametrize("name", reference.TABLES)
def test_reference_tables_read_as_r_was_given_them(name):
    covariates, treatment, outcome, answers = reference.load(name)
    ordered = [column for column, kind in answers["kinds"].items() if kind == "ordered"]
    roles = answers["treatment"], answers["outcome"]
    table = prepare(reference.path(name), *roles, {"ordered": ordered})
    assert table.describe()["kinds"] == answers["kinds"]
    assert np.array_equal(table.covariates.values, covariates.values)
    assert np.array_equal(table.treatment, treatment)
    assert np.array_equal(table.outcome, outcome)
    assert not table.warnings


@pytest.mark.parametrize(
    ("off", "on"),
    [
        (False, True),
        ("0", "1.0"),
        ("FALSE", "TRUE"),
        ("F", "T"),
        ("no", "Yes"),
        ("N", "Y"),
        ("nej", "ja"),
        ("-", "+"),
        ("control", "Aspirin"),
        ("Placebo", "Aspirin"),
        ("None", "Aspirin"),
        ("untreated", "treated"),
        ("non-smoker", "a smoker"),
        ("unvaccinated", "vaccinated"),
        ("usual care", "coaching"),
    ],
)
def test_treatment_codes_that_leave_no_doubt(off, on):
    table = read(coded("treated", off, on))
    assert_reads_as(table, FRAME)
    assert not table.warnings


def test_several_spellings_of_yes_are_one_arm():
    spelt = np.where(FRAME["treated"], ["yes", "Y", "1"] * 40, ["no", "n", "0"] * 40)
    assert_reads_as(read(FRAME.assign(treated=spelt)), FRAME)


def test_one_and_two_follow_convention_aloud():
    table = read(coded("treated", 1, 2))
    assert_reads_as(table, FRAME)
    assert "'2' was taken as treated" in table.warnings[0]
    assert_reads_as(read(coded("treated", 2, 1), treated=1), FRAME)
    assert_reads_as(read(coded("treated", 2, 1), control="2"), FRAME)


@pytest.mark.parametrize(("off", "on"), [("drug B", "drug A"), ("F", "M")])
def test_other_labels_are_asked_about(off, on):
    with pytest.raises(CovselError, match="Say which counts as treated"):
        read(coded("treated", off, on))
    assert_reads_as(read(coded("treated", off, on), treated=on.lower()), FRAME)


def test_more_than_two_arms():
    frame = FRAME.assign(treated=["b", "placebo", "a"] * 40)
    assert read(frame).arms == ("placebo", "a", "b")
    assert read(frame, control="b").arms == ("b", "a", "placebo")
    pair = read(frame, treated="a", control="placebo")
    assert (pair.treatment.tolist(), pair.rows_in_other_arms) == ([0, 1] * 40, 40)
    pooled = read(frame, treated=["a", "b"])
    assert (pooled.treatment.tolist(), pooled.arms) == ([1, 0, 1] * 40, ("placebo", "a or b"))


@pytest.mark.parametrize(
    ("off", "on", "event"),
    [(1, 2, None), ("no", "yes", None), ("alive", "Dead", None), ("b", "a", "a")],
)
def test_binary_outcomes(off, on, event):
    happened = (FRAME["score"] > 7).to_numpy()
    table = read(FRAME.assign(score=np.where(happened, on, off)), event=event)
    assert (table.outcome.tolist(), table.event) == (happened.tolist(), str(on))


def test_an_unknown_arm_is_missing_and_not_a_third():
    frame = coded("treated", "no", "yes")
    frame.loc[:9, "treated"] = "Unknown"
    table = read(frame)
    assert_reads_as(table, FRAME[10:])
    assert table.missing == {"treated": 10}


@pytest.mark.parametrize("cell", ["", " ", "NA", "n/a", ".", "-", "NaN", "NULL", "#N/A", "?", None])
@pytest.mark.parametrize("name", ["income", "sex", "treated", "score"])
def test_missing_values_are_dropped_aloud(name, cell):
    table = read(with_cells(name, cell, cell))
    assert_reads_as(table, FRAME[2:])
    assert table.warnings == (f"Dropped 2 of 120 rows for missing values in '{name}' (2).",)


def test_words_that_are_missing_only_among_numbers():
    assert_reads_as(read(with_cells("income", "unknown", "None")), FRAME[2:])
    frame = FRAME.assign(city=["None", "unknown", "some"] * 40)
    assert_reads_as(read(frame), frame)
    regions = FRAME.assign(city=["NA", "EU", "AS"] * 40)
    assert_reads_as(read(regions, not_na="city=NA"), regions)


def test_codes_for_missing_values_are_pointed_out_and_can_be_named():
    frame = with_cells("age", 999, -9)
    assert [w[:14] for w in read(frame).warnings] == ["'age' is -9 in", "'age' is 999 i"]
    for na in ([999, -9], ["age=999", "age=-9.0"], {"age": [999, "-9"]}):
        assert_reads_as(read(frame, na=na), FRAME[2:])
    assert not read(with_cells("age", 77, 88)).warnings


def test_ways_to_write_a_minus():
    spelt = with_cells("income", "−1.5", "(1.5)", "1.5-", "-$1.50")
    assert_reads_as(read(spelt), with_cells("income", *[-1.5] * 4))


def test_filling_keeps_every_row():
    frame = with_cells("income", *[None] * 30).assign(sex=[*FRAME["sex"][:100], *[""] * 20])
    table = read(frame, missing="fill")
    values = table.covariates.to_frame()
    assert (len(values), table.filled) == (ROWS, {"income": 30, "sex": 20})
    assert set(values["income"][:30]) == {sorted(FRAME["income"][30:])[44]}
    assert values["income (missing)"].tolist() == [1] * 30 + [0] * 90
    assert table.levels["sex"] == ("female", "male", "(missing)")


def test_kinds_come_from_counts_of_values():
    frame = FRAME.assign(
        code=[10, 20, 70, 80] * 30,
        region=[k % 9 for k in range(ROWS)],
        children=RNG.poisson(4, ROWS),
        site_id=[k % 20 for k in range(ROWS)],
    )
    found = kinds(frame)
    assert [found[name] for name in ("code", "region", "site_id")] == ["unordered"] * 3
    assert (found["children"], found["age"]) == ("continuous", "continuous")
    found = kinds(frame, continuous="code", ordered="CHILDREN, region", unordered=["age"])
    assert (found["code"], found["region"], found["age"]) == ("continuous", "ordered", "unordered")


@pytest.mark.parametrize(
    "levels",
    [
        ["Low", "Medium", "High"],
        ["<20", "20-39", "40-99", "100+"],
        ["Stage II", "Stage IV", "Stage V"],
        ["under $9,000", "$9,000-$20,000", "over $20,000"],
        ["2", "10", "30"],
    ],
)
def test_ordered_levels_are_not_alphabetical(levels):
    frame = FRAME.assign(grade=levels * (ROWS // len(levels)))
    assert list(read(frame, ordered="grade").levels["grade"]) == levels


@pytest.mark.parametrize(
    "levels", [["bronze", "silver", "gold"], ["6 months", "1 year", "2 years"]]
)
def test_an_order_in_doubt_is_asked_for(levels):
    frame = FRAME.assign(grade=levels * 40)
    with pytest.raises(CovselError, match="order of the levels of 'grade' is not known"):
        read(frame, ordered="grade")
    for given in ("grade=" + ",".join(levels), {"grade": levels}):
        assert list(read(frame, ordered=given).levels["grade"]) == levels
    with pytest.raises(CovselError, match="leaves out"):
        read(frame, ordered={"grade": levels[:2]})


def test_genotypes_keep_their_case():
    frame = FRAME.assign(gene=["AA", "Aa", "aa"] * 40)
    assert_reads_as(read(frame), frame)


DAYS = pd.to_datetime("2020-01-01") + pd.to_timedelta(RNG.integers(0, 900, ROWS), "D")
EXTRAS = {
    "PatientID": (RNG.integers(10**6, 10**7, ROWS), "an identifier"),
    "chart_no": (RNG.integers(10**6, 10**7, ROWS), "an identifier"),
    "X": (RNG.permutation(ROWS) + 1001, "a running number"),
    "name": ([f"P-{k}" for k in range(ROWS)], "an identifier or free text"),
    "comment": ([f"seen by {k % 70}" for k in range(ROWS)], "text with too many levels"),
    "notes": (["called twice", "no reply", "seen at home"] * 40, "free text"),
    "copy": (FRAME["income"], "a copy of 'income'"),
    "remark": (["moved", "called"] + [None] * (ROWS - 2), "missing in most rows"),
    "seen": (DAYS, "dates"),
    "ended": (["9999-12-31", "1583-01-01", "2020-02-30"] * 40, "dates"),
    "written": (DAYS.strftime("%d/%m/%Y"), "dates"),
    "stata": (DAYS.strftime("%d%b%Y"), "dates"),
    "packed": (DAYS.strftime("%Y%m%d").astype(int), "dates"),
    "visit_date": (RNG.integers(43000, 44000, ROWS), "dates"),
    "country": (["SE"] * ROWS, "constant"),
    "checked": (["x", None, "x"] * 40, "one value or missing"),
    "blank": ([None] * ROWS, "empty"),
    "age in months": (FRAME["age"] * 12, "a copy of 'age'"),
    "birth year": (2020 - FRAME["age"], "a copy of 'age'"),
    "is_male": (FRAME["sex"] == "male", "a copy of 'sex'"),
    "group": (np.where(FRAME["treated"], "A", "B"), "a copy of the treatment"),
    "percent": (FRAME["score"] * 100, "a copy of the outcome"),
}


@pytest.mark.parametrize("name", EXTRAS)
def test_columns_that_are_no_covariates_cost_nothing(name):
    cells, reason = EXTRAS[name]
    for frame in (FRAME.assign(**{name: cells}), FRAME.assign(**{name: cells}).iloc[:, ::-1]):
        table = read(frame)
        assert_reads_as(table, FRAME)
        assert table.left_out == {name: reason}


def test_the_user_can_insist():
    frame = FRAME.assign(rank=RNG.permutation(ROWS), seen=DAYS, square=FRAME["age"] ** 2)
    values = read(frame, continuous=["rank", "seen"]).covariates.to_frame()
    assert values["seen"].tolist() == (DAYS - pd.Timestamp(0)).days.tolist()
    assert {"rank", "square"} <= set(values)
    assert list(kinds(frame, covariates="s*,age", exclude=["seen", "square"])) == [
        "age",
        "sex",
        "smoker",
    ]


def test_repeated_identifiers_are_warned_of():
    warning = read(FRAME.assign(person_id=np.arange(ROWS) // 2)).warnings[0]
    assert "repeats: 60 values in 120 rows" in warning


@pytest.mark.parametrize("recode", [lambda x: x, lambda x: 2 - x])
def test_a_full_set_of_dummies_becomes_its_category(recode):
    frame = pd.get_dummies(FRAME, columns=["city"], dtype=int)
    frame["city_Malmö"] = recode(frame["city_Malmö"])
    table = read(frame, force="city_Umeå")
    assert_reads_as(table, FRAME)
    assert table.forced == ("city",)
    assert_reads_as(read(frame.assign(city=FRAME["city"])), FRAME)
    assert "city_Malmö" in kinds(frame.drop(columns="city_Umeå"))


def test_a_level_in_one_arm_is_kept_and_named():
    frame = with_cells("city", "Lund")
    table = read(frame)
    assert_reads_as(table, frame)
    assert "'city' has a level in one arm only: 'Lund' (1 row)" in table.warnings[0]


def test_an_outcome_that_covariates_give_away():
    frame = FRAME.assign(after=FRAME["age"] + FRAME["score"])
    assert "follows from 'age', 'after'" in read(frame).warnings[0]


@pytest.mark.parametrize(
    ("score", "leak"),
    [
        (FRAME["score"], np.log(FRAME["score"]).round(2)),
        (FRAME["score"], 1 / FRAME["score"]),
        (FRAME["score"], FRAME["score"] < 6),
        (FRAME["score"], pd.cut(FRAME["score"], 3, labels=["low", "medium", "high"]).astype(str)),
        (FRAME["score"] > 7, FRAME["score"]),
        (FRAME["score"] // 3, FRAME["score"]),
        (FRAME["score"] > 7, np.where(FRAME["score"] > 7, ["stroke", "cancer"] * 60, "alive")),
    ],
    ids=["log", "inverse", "cut", "classes", "uncut", "ungraded", "cause of death"],
)
def test_the_outcome_in_another_form(score, leak):
    frame = FRAME.assign(score=score)
    assert not read(frame).warnings
    assert "The outcome follows from 'leak', or" in read(frame.assign(leak=leak)).warnings[-1]


def test_a_strong_predictor_or_a_rare_level_is_no_leak():
    before = FRAME["score"] + np.random.default_rng(0).normal(0, 0.2, len(FRAME))
    frame = FRAME.assign(before=before, rare=FRAME["score"].rank(method="first") <= 3)
    assert not any("follows from" in warning for warning in read(frame).warnings)


def test_interactions():
    table = read(FRAME, interactions=["age:income", "sex*smoker", "city:age"], force="age:sex")
    values, age = table.covariates.to_frame(), FRAME["age"] - FRAME["age"].mean()
    assert np.allclose(values["age:income"], age * (FRAME["income"] - FRAME["income"].mean()))
    assert table.levels["sex:smoker"] == ("female:0", "female:1", "male:0", "male:1")
    assert np.allclose(
        values["age:sex"], age * (FRAME["sex"] == FRAME["sex"].value_counts().idxmin())
    )
    assert sum(name.startswith("city:age=") for name in values) == 2
    assert table.forced == ("age:sex",)
    json.dumps(table.describe())


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (with_cells("income", 5, "<100"), {}, r"row 2: 'income' holds numbers, but also '<100'"),
        (with_cells("smoker", "O"), {}, r"row 1: 'smoker' holds numbers, but also 'O'"),
        (with_cells("score", "1,2,3"), {}, r"row 1: 'score' holds numbers"),
        (with_cells("income", np.inf), {}, "row 1: 'income' is inf"),
        (with_cells("treated", 7), {}, "is '7' in 1 usable row"),
        (FRAME.assign(treated=1), {}, "is '1' in every row"),
        (FRAME.assign(treated=FRAME["age"]), {}, "at most 10 arms"),
        (FRAME.assign(score=FRAME["city"]), {}, "event='Umeå'"),
        (FRAME.assign(score=None), {}, "has no values"),
        (FRAME.assign(dose=FRAME["treated"] * FRAME["age"]), {}, "'dose' predicts the treatment"),
        (FRAME.assign(ward=FRAME["treated"] * 2 + FRAME["smoker"]), {}, "exclude='ward'"),
        (FRAME[["treated", "score"]], {}, "no covariates"),
        (FRAME[:0], {}, "no rows"),
        (FRAME, {"force": "agee"}, "force: there is no column 'agee'. Did you mean 'age'"),
        (FRAME, {"force": "age", "exclude": "age"}, "excluded, but"),
        (FRAME, {"force": "score"}, "is the outcome"),
        (FRAME.assign(one=1), {"force": "one"}, "it is constant"),
        (FRAME, {"ordered": "age", "continuous": "age"}, "both continuous and ordered"),
        (FRAME, {"continuous": "city"}, "cannot be continuous"),
        (FRAME, {"treated": "maybe"}, "has no level 'maybe'"),
        (FRAME, {"interactions": "age"}, "takes two columns"),
        (FRAME, {"missing": "guess"}, "'drop' or 'fill'"),
        (FRAME, {"exlude": "age"}, "Did you mean 'exclude'"),
        ([1, 2], {}, "data frame or a path"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(CovselError, match=message):
        read(frame, **options)


def test_rounding_error_makes_no_levels():
    shares = np.random.default_rng(1).dirichlet([1, 1, 1], ROWS).sum(axis=1)
    assert len(set(shares)) > 1
    frame = FRAME.assign(total=shares, treated=FRAME["treated"] * shares)
    assert_reads_as(read(frame), FRAME)


@pytest.mark.parametrize("levels", [[10**14, 10**14 + 1, 9 * 10**14], [1e-30, 1e-20, 0.5]])
def test_close_values_that_are_not_rounding_error_stay_apart(levels):
    table = read(FRAME.assign(code=np.resize(levels, ROWS)), unordered="code")
    assert table.covariates.levels[table.covariates.names.index("code")] == 3
