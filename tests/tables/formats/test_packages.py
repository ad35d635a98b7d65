"""Files of Stata, SPSS and SAS."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.cohort import assert_reads_as, cohort, read

from covsel_dist.core.errors import CovselError

pyreadstat = pytest.importorskip("pyreadstat")
FRAME = cohort()
DATA = Path(__file__).parents[2] / "data" / "tables"
STEPS = np.arange(120) ** 2 % 47.0


@pytest.mark.parametrize("writer", ["write_dta", "write_sav"])
def test_value_labels_are_used(tmp_path, writer):
    cities = {10: "Umeå", 20: "Malmö", 30: "São Paulo"}
    coded = FRAME.assign(
        city=FRAME["city"].map({label: code for code, label in cities.items()}),
        treated=2 - FRAME["treated"],
        age=[-9, *FRAME["age"][1:]],
    )
    labels = {"city": cities, "treated": {1: "Yes", 2: "No"}, "age": {-9: "Refused"}}
    getattr(pyreadstat, writer)(coded, str(tmp_path / "data"), variable_value_labels=labels)
    table = read(tmp_path / "data")
    assert_reads_as(table, FRAME[1:])
    assert (table.arms, table.missing) == (("No", "Yes"), {"age": 1})


def test_a_label_that_contradicts_a_code_of_one_is_followed_aloud(tmp_path):
    path, labels = str(tmp_path / "data.dta"), {"treated": {0: "Active", 1: "Sedentary"}}
    pyreadstat.write_dta(FRAME, path, variable_value_labels=labels)
    assert "'Active' was taken as treated" in read(path).warnings[0]
    assert_reads_as(read(path, treated="sedentary"), FRAME)


def test_labels_of_codes_stored_as_text(tmp_path):
    coded = FRAME.assign(sex=np.where(FRAME["sex"] == "male", "1", "2"))
    labels = {"sex": {"1": "male", "2": "female"}}
    path = str(tmp_path / "data.sav")
    pyreadstat.write_sav(coded, path, variable_value_labels=labels)
    assert_reads_as(read(path), FRAME)


def test_spss_declares_missing_values_and_order(tmp_path):
    frame = FRAME.assign(age=[999, *FRAME["age"][1:]], grade=[1, 2, 3] * 40)
    declared = {"missing_ranges": {"age": [999]}, "variable_measure": {"grade": "ordinal"}}
    pyreadstat.write_sav(frame, str(tmp_path / "data.sav"), **declared)
    table = read(tmp_path / "data.sav")
    assert_reads_as(table, frame[1:])
    assert table.describe()["kinds"]["grade"] == "ordered"


@pytest.mark.parametrize("version", [114, 118])
def test_stata_as_pandas_writes_it(tmp_path, version):
    FRAME.astype({"sex": "category"}).to_stata(tmp_path / "data.dta", version=version)
    assert_reads_as(read(tmp_path / "data.dta"), FRAME)


def test_compressed_spss(tmp_path):
    pyreadstat.write_sav(FRAME, str(tmp_path / "data.zsav"), compress=True)
    assert_reads_as(read(tmp_path / "data.zsav"), FRAME)


def test_sas_transport(tmp_path):
    pyreadstat.write_xport(FRAME, str(tmp_path / "data.xpt"))
    assert_reads_as(read(tmp_path / "data.xpt"), FRAME)


def written(tmp_path, kind, frame, **declared):
    getattr(pyreadstat, f"write_{kind}")(frame, str(tmp_path / "data"), **declared)
    return tmp_path / "data"


def edited(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))
    return path


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
@pytest.mark.parametrize("encoding", [None, "utf-8"])
def test_one_bad_label_costs_nothing(tmp_path, kind, encoding):
    path = written(tmp_path, kind, FRAME, column_labels={"age": "patient#s age"})
    assert_reads_as(read(edited(path, b"t#s", b"t\x92s"), encoding=encoding), FRAME)


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
@pytest.mark.parametrize(
    ("encoding", "city"), [(None, "Malmö"), ("latin-1", "Malmö"), ("cp1251", "Пермь")]
)
def test_text_in_a_code_page(tmp_path, kind, encoding, city):
    path = written(tmp_path, kind, FRAME.assign(city=["#####", "Lund"] * 60))
    edited(path, b"#####", city.encode(encoding or "cp1252"))
    assert_reads_as(read(path, encoding=encoding), FRAME.assign(city=[city, "Lund"] * 60))
    with pytest.raises(CovselError, match="no text encoding 'klingon'"):
        read(path, encoding="klingon")


def test_a_bad_long_string_costs_only_its_column(tmp_path):
    path = written(tmp_path, "dta", FRAME.assign(story=["a#b" + "c" * 3000, *"d" * 119]))
    table = read(edited(path, b"a#b", b"a\x92b"))
    assert_reads_as(table, FRAME)
    assert table.left_out == {"story": "text in an unknown encoding"}


SPSS_2020 = (pd.Timestamp("2020-01-01") - pd.Timestamp("1970-01-01")).total_seconds() + 12219379200


@pytest.mark.parametrize(
    ("kind", "form", "start", "step", "second"),
    [
        ("dta", "%td", 21915, 1, "2020-01-02"),
        ("dta", "%tdDD/NN/CCYY", 21915, 1, "2020-01-02"),
        ("dta", "%tc", 21915 * 864e5, 432e5, "2020-01-01 12:00"),
        ("dta", "%tw", 3120, 1, "2020-01-08"),
        ("dta", "%-tm", 720, 1, "2020-02-01"),
        ("dta", "%tq", 240, 1, "2020-04-01"),
        ("dta", "%th", 120, 1, "2020-07-01"),
        ("sav", "ADATE10", SPSS_2020, 86400, "2020-01-02"),
        ("sav", "MOYR8", SPSS_2020, 31 * 86400, "2020-02-01"),
        ("sav", "DATETIME20", SPSS_2020, 43200, "2020-01-01 12:00"),
        ("xport", "YYQ6.", 21915, 91, "2020-04-01"),
        ("xport", "E8601DT19.", 21915 * 86400, 43200, "2020-01-01 12:00"),
    ],
)
def test_declared_dates(tmp_path, kind, form, start, step, second):
    frame, declared = FRAME.assign(x=start + step * STEPS), {"variable_format": {"x": form}}
    days = read(written(tmp_path, kind, frame, **declared), continuous="x").covariates.values[
        :2, -1
    ]
    assert pd.to_datetime(days, unit="D").tolist() == [pd.Timestamp("2020"), pd.Timestamp(second)]
    frame.loc[0, "x"] = 1e18
    assert read(written(tmp_path, kind, frame, **declared)).left_out == {"x": "dates"}


def test_quarters_can_be_a_category(tmp_path):
    path = written(tmp_path, "dta", FRAME.assign(q=[240, 241] * 60), variable_format={"q": "%tq"})
    assert read(path, unordered="q").levels["q"] == ("2020-01-01", "2020-04-01")


@pytest.mark.parametrize(
    ("kind", "form"),
    [("sav", "TIME8"), ("sav", "DTIME11"), ("xport", "HHMM5."), ("dta", "%tcHH:MM:SS")],
)
def test_a_duration_is_a_number_of_seconds_also_past_a_day(tmp_path, kind, form):
    frame = FRAME.assign(x=STEPS * 7200 * (1000 if kind == "dta" else 1))
    path = written(tmp_path, kind, frame, variable_format={"x": form})
    for options in {}, {"continuous": "x"}:
        assert_reads_as(read(path, **options), FRAME.assign(x=STEPS * 7200))


@pytest.mark.parametrize(
    ("cell", "declared"),
    [("ZZ", "ZZ"), ("not answered", "not answ"), ("Refused to say", "Refused")],
)
def test_declared_missing_values_of_long_strings(tmp_path, cell, declared):
    frame = FRAME.assign(city=[cell, *FRAME["city"][1:]])
    path = written(tmp_path, "sav", frame, missing_ranges={"city": [declared]})
    assert_reads_as(read(path), FRAME[1:])


@pytest.mark.parametrize("ends", [(900, 999), (900, np.inf)])
def test_declared_ranges_of_missing_values(tmp_path, ends):
    frame, span = FRAME.assign(age=[950, -1, *FRAME["age"][2:]]), {"lo": ends[0], "hi": ends[1]}
    assert_reads_as(
        read(written(tmp_path, "sav", frame, missing_ranges={"age": [span, -1]})), FRAME[2:]
    )


def test_spss_scales(tmp_path):
    frame = FRAME.assign(
        ward=np.arange(120) % 20, dose=["high", "low", "medium"] * 40, kin=[*"abcd"] * 30
    )
    scales = {"age": "scale", "ward": "nominal", "dose": "ordinal", "kin": "ordinal"}
    labels = {"kin": {"a": "self", "b": "parent", "c": "cousin", "d": "cousin"}}
    table = read(
        written(tmp_path, "sav", frame, variable_measure=scales, variable_value_labels=labels)
    )
    assert table.covariates.kinds[-3:] == ("unordered", "ordered", "ordered")
    assert table.levels["dose"] == ("low", "medium", "high")
    assert table.levels["kin"] == ("self", "parent", "cousin (c)", "cousin (d)")


def test_spss_portable(tmp_path):
    frame = FRAME.drop(columns=["city", "income"]).assign(score=np.arange(120) % 37 / 2)
    assert_reads_as(read(written(tmp_path, "por", frame)), frame)


def test_a_transport_file_of_several_data_sets(tmp_path):
    first = written(tmp_path, "xport", FRAME[["age"]], table_name="AGES").read_bytes()
    path = written(tmp_path, "xport", FRAME, table_name="COHORT")
    path.write_bytes(first + path.read_bytes()[240:])
    assert_reads_as(read(path), FRAME)


def test_sas_with_and_without_its_catalog(tmp_path):
    k = np.arange(60)
    people = pd.DataFrame(
        {
            "treated": (k % 5 < 2).astype(int),
            "score": k * 37 % 61 / 4,
            "age": 20 + k * 7 % 43,
            "sex": np.where(k // 2 % 2, "male", "female"),
            "city": np.where(k % 3, "Malmö", "Umeå"),
            "wait": 9000 * (k % 13),
        }
    ).drop(index=1)  # whose age is the special missing value .A
    archive = shutil.make_archive(tmp_path / "a", "zip", DATA)
    for table in read(DATA / "people.sas7bdat.gz"), read(archive, sheet="people.sas7bdat.gz"):
        assert_reads_as(table, people)
        assert table.left_out == {"month": "dates"}
    path = tmp_path / "people.sas7bdat"
    path.write_bytes(gzip.decompress((DATA / "people.sas7bdat.gz").read_bytes()))
    (tmp_path / "people.sas7bcat").write_text("damaged")
    assert read(path).levels["sex"] == ("1", "2")
    assert "labels in people.sas7bcat cannot be read" in read(path).warnings[0]
