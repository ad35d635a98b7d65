"""Files as people save them give the clean table, or a message that settles the doubt."""

import gzip
import sys
import unicodedata

import numpy as np
import pandas as pd
import pytest
from support.cohort import assert_reads_as, cohort, read

from covsel_dist.core.errors import CovselError
from covsel_dist.tables import raw
from covsel_dist.tables.encoding import decode
from covsel_dist.tables.formats import source
from covsel_dist.tables.formats.text import delimited_rows

FRAME = cohort()
CSV = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)


def saved(tmp_path, content, name="data.csv"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def incomes(pattern, marks=",.", **csv):
    swap = str.maketrans(",.", marks)
    spelt = [pattern.format(value).translate(swap) for value in FRAME["income"]]
    return FRAME.assign(income=spelt).to_csv(index=False, **csv)


TEXTS = {
    "clean": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "windows-1252": CSV.encode("cp1252"),
    "utf-32": CSV.encode("utf-32"),
    "an end-of-file mark": CSV + "\x1a",
    "separate accents": unicodedata.normalize("NFD", CSV),
    "gzip": gzip.compress(CSV.encode()),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "semicolons": FRAME.to_csv(index=False, sep=";"),
    "bars": FRAME.to_csv(index=False, sep="|"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands commas": incomes("{:,.2f}"),
    "thousands points": incomes("{:,.2f}", ".,", sep=";", decimal=","),
    "thousands spaces": incomes("{:,.2f}", "\xa0,", sep=";", decimal=","),
    "thousands apostrophes": incomes("{:,.2f}", "'."),
    "exponents": incomes("{:.9E}"),
    "currency": incomes("${:,.2f}"),
    "units": incomes("{} kr"),
    "excel's separator line": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "title": "Effect of treated on score, by city\n\n" + CSV,
    "title that names both": "treated score\n" + CSV,
    "export details": "# Exported: 2024-01-31\nTreatment,treated,Outcome,score\n" + CSV,
    "group names": "Person,,,,,Study,\n" + CSV,
    "units row": f"{HEADER}\nyears,SEK,,,,,points\n{BODY}",
    "total row": CSV + "Total,3916456.03,,,61,58,936.15\n",
    "footnotes": CSV + "\nSource: the registry, 2024\nPreliminary\n",
    "empty rows": CSV.replace("\n", "\n\n,,,,,,\n  \n", 5) + ",,,,,,\n\n",
    "two files joined": CSV.replace("\n", f"\n{HEADER}\n", 3),
    "write.csv": FRAME.to_csv(quoting=2),
    "write.table": FRAME.to_csv(sep=" ", index_label=False, quoting=2),
    "spaces": CSV.replace(",", " , "),
    "trailing separator": CSV.replace("\n", ",\n"),
    "capitals in names": f"{HEADER.upper()}\n{BODY}",
    "capitals in levels": CSV.replace("female", "Female", 3).replace("Malmö", " MALMÖ. ", 2),
}


@pytest.mark.parametrize("content", TEXTS.values(), ids=TEXTS)
def test_text_files_give_the_clean_table(tmp_path, content):
    table = read(saved(tmp_path, content))
    assert_reads_as(table, FRAME)
    assert table.rows_read == len(FRAME)
    assert not table.warnings


@pytest.mark.parametrize("place", [0, 3, 7])
@pytest.mark.parametrize(
    "prose",
    [
        "Seen on days 1, 2, 5 and 9, with cough, fever, aches, chills, and a rash.\nNo drugs.",
        'Said "no", twice, to a, b, c, d and e, \n\nthen, on reflection, to f, g, h, i, j, k, l.',
        "a, b, c, d, e, f, g, h\ni, j, k, l, m, n, o, p",
    ],
)
def test_prose_may_hold_commas_and_line_breaks(tmp_path, place, prose):
    frame = FRAME.copy()
    frame.insert(place, "notes", [f"{prose} ({k})" for k in range(len(frame))])
    assert_reads_as(read(saved(tmp_path, frame.to_csv(index=False))), FRAME)


def test_what_was_skipped_is_said(tmp_path):
    notes = " ".join(read(saved(tmp_path, f"Title\n{HEADER}\n\n{BODY}Total,1,,,2,3,4\n")).notes)
    assert "header is on line 2" in notes
    assert "1 empty line" in notes
    assert "totals or notes below the table: line 124" in notes


@pytest.mark.parametrize("label", ["total", "Note: moved"])
def test_a_last_row_of_data_is_not_a_footer(tmp_path, label):
    frame = FRAME[["age", "treated", "score"]].assign(kind=["partial", label] * 60)
    assert_reads_as(read(saved(tmp_path, frame.to_csv(index=False))), frame)


def test_levels_spelt_like_the_names_do_not_move_the_header(tmp_path):
    frame = FRAME.assign(
        treated=np.where(FRAME["treated"], "treated", "control"), kind=["score", "other"] * 60
    )
    assert read(saved(tmp_path, frame.to_csv())).rows_read == len(frame)


def test_a_number_that_reads_both_ways_is_not_guessed(tmp_path):
    frame = FRAME.assign(income=FRAME["income"].round(), score=FRAME["score"].round().astype(int))
    spelt = frame.assign(income=[f"{value:,.0f}" for value in frame["income"]])
    path = saved(tmp_path, spelt.to_csv(index=False, sep=";"))
    with pytest.raises(CovselError, match=r"'income' could be .* decimal="):
        read(path)
    assert_reads_as(read(path, decimal="."), frame)
    assert_reads_as(read(path, decimal=","), frame.assign(income=frame["income"] / 1000))
    # Another column's decimal point settles it.
    settled = spelt.assign(score=FRAME["score"]).to_csv(index=False, sep=";")
    assert_reads_as(read(saved(tmp_path, settled)), frame.assign(score=FRAME["score"]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("word", ["µg/L", "°C", "€5", "“x”", "–", "é", "ÅÄÖ", "½", "\xa0"])
def test_one_word_anywhere_settles_the_encoding(encoding, word):
    numbers = "1,0.25,3\n" * 30_000
    for text in f"a,b,{word}\n{numbers}", f"a,b,c\n{numbers}1,2,{word}":
        assert decode(text.encode(encoding), "a.csv") == text


def test_another_code_page_has_to_be_named(tmp_path):
    frame = FRAME.assign(city=["Москва", "Казань", "Пермь"] * 40)
    path = saved(tmp_path, frame.to_csv(index=False).encode("cp1251"))
    garbled = [city.encode("cp1251").decode("cp1252") for city in frame["city"]]
    assert_reads_as(read(path), frame.assign(city=garbled))
    assert "If letters look wrong, name its encoding" in " ".join(read(path).notes)
    assert_reads_as(read(path, encoding="cp1251"), frame)
    with pytest.raises(CovselError, match="line 2: the text is not valid utf-8"):
        read(path, encoding="utf-8")
    with pytest.raises(CovselError, match="no text encoding 'klingon'"):
        read(path, encoding="klingon")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (CSV.replace("treated", "treatd"), "no column 'treated'. Did you mean 'treatd'"),
        (CSV.replace("São Paulo", "São Paulo, SP", 1), r"line \d+: there are 8 fields"),
        (CSV.replace("female", '"female', 1), r"line \d+: a double quote"),
        (CSV.replace("female", '"female', 9), r"line \d+: a double quote"),
        (CSV.replace("female", '"', 2), r"line \d+: a double quote"),
        (CSV.replace(",Umeå", ',"Umeå', 1).replace("ö,", 'ö",', 1), r"line \d+: a double quote"),
        (CSV.replace("income", "age"), "2 different columns named 'age'"),
        (FRAME.to_json(orient="records"), "is a JSON file, which cannot be read"),
        (FRAME.to_html(), "is an HTML or XML file"),
        (b"%PDF-1.7 and so on", "is a PDF document"),
        (bytes(range(256)) * 9, "not a text file"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "by a password. Save"),
        (b"PK\x03\x04 and nothing more", "Excel workbook, but cannot be read"),
        (gzip.compress(CSV.encode())[:200], "a compressed file, but cannot be read"),
    ],
)
def test_broken_files_are_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(CovselError, match=message):
        read(saved(tmp_path, content))


def test_a_file_cut_short_loses_its_last_row_aloud(tmp_path):
    table = read(saved(tmp_path, CSV[: CSV.rindex(",")]))
    assert_reads_as(table, FRAME[:-1])
    assert "Fewer fields than the header on line 121" in table.warnings[0]


def test_paths_that_hold_no_table(tmp_path):
    saved(tmp_path, CSV)
    with pytest.raises(CovselError, match=r"no file .* Did you mean 'data.csv'"):
        read(tmp_path / "date.csv")
    with pytest.raises(CovselError, match="Cannot read"):
        read(tmp_path)


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(CovselError, match="more than 10,000 columns"):
        read(pd.DataFrame(np.zeros((1, raw.MOST_COLUMNS + 1))))
    with pytest.raises(CovselError, match="more than 1,000,000 rows"):
        read(saved(tmp_path, "treated,score\n" + "1,2\n" * 2_100_000))
    monkeypatch.setattr(source, "MOST_BYTES", 10**6)
    with pytest.raises(CovselError, match="more than 1 MB"):
        read(saved(tmp_path, gzip.compress(CSV.encode() * 1000)))


@pytest.mark.parametrize(
    ("module", "content"),
    [("pyreadstat", b"$FL2"), ("rdata.parser", b"RDX3\n"), ("pyarrow", b"\x28\xb5\x2f\xfd")],
)
def test_the_missing_extra_is_named(tmp_path, monkeypatch, module, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(CovselError, match=f"needs {module[:5]}.*, which is in the extra 'formats'"):
        read(saved(tmp_path, content + bytes(100)))


def test_a_plain_ascii_file_gets_no_note_on_its_encoding():
    text = FRAME.drop(columns="city").to_csv(index=False).encode("ascii")
    assert delimited_rows(text, "t.csv", raw.Request(["treated", "score"], {}))[2] == []


def test_spaces_never_outrank_a_separator_that_gives_even_rows():
    text = b"n,120,,200,\nb,0.5,1,0.5,1\n" + b"none ipw bias,1 (2),3 (4),5 (6),7 (8)\n" * 2
    request = raw.Request(["n", "b", "none", "ipw", "bias"], {})
    assert delimited_rows(text, "t.csv", request)[3] == ","


def test_the_most_rows_may_have_fifty_covariates():
    raw.check_size("t.csv", raw.MOST_ROWS, 52)
    with pytest.raises(CovselError, match="60,000,000 cells"):
        raw.check_size("t.csv", raw.MOST_ROWS, 61)
