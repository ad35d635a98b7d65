"""Archives and pipes. The compressions are in test_round_trip.py."""

import gzip
import io
import sys
import zipfile
from types import SimpleNamespace

import pytest
from support.cohort import assert_reads_as, cohort, read

from covsel_dist.core.errors import CovselError
from covsel_dist.tables.formats import source

FRAME = cohort()
CSV = FRAME.to_csv(index=False).encode()


def zipped(tmp_path, files):
    with zipfile.ZipFile(tmp_path / "data.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return tmp_path / "data.zip"


def test_the_table_is_found_among_the_files_of_an_archive(tmp_path):
    files = {
        "README.txt": CSV,
        "__MACOSX/._data.csv": b"\0\5",
        "study/codebook.csv": "variable,label\nage,Age\n",
        "study/logo.png": bytes(range(256)),
        "study/data.csv.gz": gzip.compress(CSV),
    }
    table = read(zipped(tmp_path, files))
    assert_reads_as(table, FRAME)
    assert table.notes == ("Read the file 'study/data.csv.gz'.",)


def test_a_member_stays_inside_whatever_it_is_called(tmp_path):
    outside = tmp_path / "outside.csv"
    for name in outside.as_posix(), f"../../../../{outside.as_posix()}":
        assert_reads_as(read(zipped(tmp_path, {name: CSV})), FRAME)
    assert not outside.exists()


def test_archives_that_are_refused(tmp_path, monkeypatch):
    with pytest.raises(CovselError, match="an archive without a table"):
        read(zipped(tmp_path, {"README.md": "Hello"}))
    with pytest.raises(CovselError, match=r"a\.csv in data\.zip, line 122: there are 9 fields"):
        read(zipped(tmp_path, {"a.csv": CSV + b"1,2,3,4,5,6,7,8,9", "b.csv": "x,y\n1,2"}))
    content = CSV
    for _ in range(7):
        content = gzip.compress(content)
    with pytest.raises(CovselError, match="packed more than 5 times"):
        read(zipped(tmp_path, {"a": content}))
    monkeypatch.setattr(source, "MOST_BYTES", 10**6)
    with pytest.raises(CovselError, match="more than 1 MB"):
        read(zipped(tmp_path, {"a.csv": CSV * 1000}))


def test_standard_input_may_be_compressed(monkeypatch):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(gzip.compress(CSV))))
    assert_reads_as(read("-"), FRAME)
