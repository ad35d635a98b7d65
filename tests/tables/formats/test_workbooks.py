"""Workbooks of Excel and OpenDocument."""

import datetime
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from support.cohort import assert_reads_as, cohort, read

from covsel_dist.core.errors import CovselError
from covsel_dist.tables.prepare import prepare

openpyxl = pytest.importorskip("openpyxl")
FRAME = cohort()


def test_workbooks(tmp_path):
    path = tmp_path / "data.xlsx"
    mixed = FRAME.astype({"income": object}).assign(seen=pd.date_range("2020-01-01", periods=120))
    mixed.loc[::2, "income"] = [str(value).replace(".", ",") for value in FRAME["income"][::2]]
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"variable": FRAME.columns}).to_excel(book, sheet_name="Codebook")
        mixed.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
        book.sheets["Data"]["A1"] = "A title"
    assert_reads_as(read(path), FRAME)
    with pd.ExcelWriter(path, mode="a") as book:
        FRAME[:80].to_excel(book, sheet_name="Pilot", index=False)
    with pytest.raises(CovselError, match=r"'Data', 'Pilot'.*sheet="):
        read(path)
    assert_reads_as(read(path, sheet="pilot"), FRAME[:80])
    assert_reads_as(read(path.rename(tmp_path / "misnamed.csv"), sheet=2), FRAME)


def test_old_workbooks(tmp_path):
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("Data")
    for row, cells in enumerate([FRAME.columns, *FRAME.to_numpy().tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(tmp_path / "data.xls")
    assert_reads_as(read(tmp_path / "data.xls"), FRAME)


def workbook(path, cells, formats=None):
    """The cohort, with a further column `more` of these cells."""
    book = openpyxl.Workbook()
    book.active.append([*FRAME.columns, "more"])
    for k, (row, cell) in enumerate(zip(FRAME.to_numpy().tolist(), cells, strict=True)):
        book.active.append([*row, cell])
        if formats:
            book.active.cell(k + 2, 8).number_format = formats
    book.save(path)
    return path


def rewritten(path, pattern, replacement):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, re.sub(pattern, replacement, content))
    return path


@pytest.mark.parametrize("saved", [b"<v></v>", b"", b"<v>0</v>"])
def test_formulas_without_saved_values_are_named_as_the_cause(tmp_path, saved):
    path = workbook(tmp_path / "data.xlsx", [f"=A{k}*2" for k in range(2, 122)])
    table = read(rewritten(path, rb"<v ?/>|<v></v>", saved))
    assert table.left_out == {"more": "formulas without saved values"}
    assert "'more' has 120 formulas without a saved value" in table.warnings[0]
    assert not read(path, exclude="more").warnings
    with pytest.raises(CovselError, match="'more' has 120 formulas without a saved value"):
        prepare(path, "treated", "more", {})


def test_formulas_with_saved_values_are_read(tmp_path):
    path = workbook(tmp_path / "data.xlsx", [f"={k * k % 31}" for k in range(120)])
    table = read(rewritten(path, rb"<f>(\d+)</f><v ?(/>|></v>)", rb"<f>\1</f><v>\1</v>"))
    assert_reads_as(table, FRAME.assign(more=np.arange(120) ** 2 % 31))
    assert not table.warnings


def test_percent_cells_and_percent_text_have_one_scale(tmp_path):
    shares = [(100 + k % 90) / 100 for k in range(119)]
    path = workbook(tmp_path / "data.xlsx", ["2,5 %", *shares], "0%")
    assert_reads_as(read(path), FRAME.assign(more=[0.025, *shares]))


@pytest.mark.parametrize("shown_as", ["[h]:mm", "h:mm"])
def test_durations_on_both_sides_of_a_day(tmp_path, shown_as):
    days = [k % 19 / 8 for k in range(1, 120)]
    path = workbook(tmp_path / "data.xlsx", ["6:00", *days], shown_as)
    assert_reads_as(read(path), FRAME.assign(more=[0.25, *days]))


def test_a_wild_date_costs_nothing(tmp_path):
    path = workbook(tmp_path / "data.xlsx", [9e9, *range(44_000, 44_119)], "yyyy-mm-dd")
    assert read(path).left_out == {"more": "dates"}


def test_cells_merged_down_hold_for_each_row(tmp_path):
    frame = FRAME.sort_values(["city", "sex"])
    frame.set_index(["city", "sex", "age"]).to_excel(tmp_path / "data.xlsx")
    assert_reads_as(read(tmp_path / "data.xlsx"), frame)


def test_formats_of_old_workbooks(tmp_path):
    xlwt = pytest.importorskip("xlwt")
    book, forms = xlwt.Workbook(), {"share": "0%", "wait": "[h]:mm", "seen": "yyyy-mm-dd"}
    sheet, styles = book.add_sheet("Data"), {k: xlwt.easyxf("", v) for k, v in forms.items()}
    frame = FRAME.assign(share=np.arange(120) % 17 / 16, wait=np.arange(120) % 19 / 8)
    written = frame.assign(share=["0%", "6.25%", *frame["share"][2:]], seen=[9e9, *range(119)])
    for column, name in enumerate(written):
        sheet.write(0, column, name)
        for row, cell in enumerate(written[name].tolist(), start=1):
            sheet.write(row, column, cell, styles.get(name, xlwt.Style.default_style))
    book.save(tmp_path / "data.xls")
    assert_reads_as(read(tmp_path / "data.xls"), frame)


def test_opendocument(tmp_path):
    pytest.importorskip("python_calamine")
    pytest.importorskip("odf")
    path, frame = tmp_path / "data.ods", FRAME[:40]
    with pd.ExcelWriter(path, engine="odf") as book:
        pd.DataFrame({"variable": FRAME.columns}).to_excel(book, sheet_name="Codebook")
        dated = frame.assign(seen=[datetime.date(2020, 1, 1 + k % 28) for k in range(40)])
        dated.to_excel(book, sheet_name="Data", startrow=2, index=False)
    table = read(path)
    assert_reads_as(table, frame)
    assert table.left_out == {"seen": "dates"}
    formula = b'<table:table-cell table:formula="of:=1+1"/></table:table-row>'
    table = read(rewritten(path, rb"</table:table-row>(?=</table:table>)", formula))
    assert "2 formulas without a saved value" in table.warnings[0]


def test_a_strict_open_xml_workbook(tmp_path):
    pytest.importorskip("python_calamine")
    book = openpyxl.Workbook(iso_dates=True)
    frame = FRAME.assign(ward=np.repeat(["A", "B", "C"], 40))
    days = np.arange(120) ** 2 % 47
    book.active.append([*frame.columns, "seen"])
    for row, day in zip(frame.to_numpy().tolist(), days.tolist(), strict=True):
        book.active.append([*row, datetime.date(1970, 1, 1) + datetime.timedelta(day)])
    book.active.merge_cells("H2:H41")
    book.save(tmp_path / "usual.xlsx")
    usual = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    path = tmp_path / "strict.xlsx"
    with zipfile.ZipFile(tmp_path / "usual.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(usual, rb"purl.oclc.org/ooxml/\1/", old.read(name)))
    assert_reads_as(read(path, continuous="seen"), frame.assign(seen=days))
