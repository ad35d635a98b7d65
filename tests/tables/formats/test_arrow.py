"""Parquet and Feather files, folders of Parquet, and the indexes of data frames."""

import shutil

import numpy as np
import pandas as pd
import pytest
from support.cohort import assert_reads_as, cohort, read

from covsel_dist.core.errors import CovselError

pa = pytest.importorskip("pyarrow")
parquet = pytest.importorskip("pyarrow.parquet")
FRAME = cohort()


def test_parquet_keeps_its_categories(tmp_path):
    order = ["Umeå", "São Paulo", "Malmö"]
    frame = FRAME.assign(city=pd.Categorical(FRAME["city"], order, ordered=True))
    frame.astype({"score": "float32"}).to_parquet(tmp_path / "data.parquet")
    table = read(tmp_path / "data.parquet")
    assert_reads_as(table, FRAME)
    assert (table.describe()["kinds"]["city"], list(table.levels["city"])) == ("ordered", order)


@pytest.fixture(params=["frame", "parquet", "feather", "arrow"])
def saved(request, tmp_path):
    def save(frame):
        if request.param in ("frame", "arrow"):
            return frame if request.param == "frame" else pa.Table.from_pandas(frame)
        getattr(frame, f"to_{request.param}")(tmp_path / "data")
        return tmp_path / "data"

    return save


@pytest.mark.parametrize("index", ["age", ["city", "age"], ["treated", "score", "sex"]])
def test_a_named_index_is_data(saved, index):
    assert_reads_as(read(saved(FRAME.set_index(index))), FRAME)


def test_an_index_that_repeats_a_column_or_has_no_name(saved):
    assert_reads_as(read(saved(FRAME.set_index("age", drop=False))), FRAME)
    assert read(saved(FRAME[::-1])).left_out == {}
    assert read(saved(FRAME.rename_axis("id"))).left_out == {"id": "an identifier"}
    levels = pd.MultiIndex.from_arrays([np.arange(120) % 3, np.arange(120)])
    left_out = read(saved(FRAME.set_axis(levels))).left_out
    assert left_out == {"(no name)": "no name", "(no name 2)": "row names"}


def test_an_index_that_differs_from_its_namesake():
    other = np.arange(120) ** 2 % 41
    table = read(FRAME.set_axis(pd.Index(other, name="age")))
    assert_reads_as(table, FRAME.assign(**{"age (index)": other}))


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("step", [1, 0.5])
def test_categories_of_numbers_stay_categories(saved, ordered, step):
    levels = (np.arange(20) * step + 1).tolist()
    table = read(saved(FRAME.assign(ward=pd.Categorical(levels * 6, ordered=ordered))))
    assert table.describe()["kinds"]["ward"] == ("ordered" if ordered else "unordered")
    assert list(map(float, table.levels["ward"])) == levels


@pytest.mark.parametrize("partitions", [[], ["city"], ["treated", "sex"]])
def test_a_folder_of_parquet_files(tmp_path, partitions):
    frame = FRAME.sort_values(partitions or "age", kind="stable")
    table = pa.Table.from_pandas(frame, preserve_index=False)
    parquet.write_to_dataset(table, tmp_path / "data", partition_cols=partitions)
    (tmp_path / "data" / "_SUCCESS").touch()
    assert_reads_as(read(tmp_path / "data"), frame)
    assert_reads_as(read(shutil.make_archive(tmp_path / "a", "zip", tmp_path, "data")), frame)


def test_a_column_that_only_a_later_part_has_is_not_lost(tmp_path):
    FRAME[:20].drop(columns="age").to_parquet(tmp_path / "part-0.parquet", index=False)
    FRAME[20:].to_parquet(tmp_path / "part-1.parquet", index=False)
    (tmp_path / "more.csv").write_text("a")
    table = read(tmp_path)
    assert_reads_as(table, FRAME[20:])
    assert (table.missing, table.warnings[0][:18]) == ({"age": 20}, "Skipped 'more.csv'")
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(CovselError, match="Delta table"):
        read(tmp_path)


def test_an_arrow_stream(tmp_path):
    table = pa.Table.from_pandas(FRAME)
    with pa.ipc.new_stream(tmp_path / "data", table.schema) as stream:
        stream.write(table)
    assert_reads_as(read(tmp_path / "data"), FRAME)


def test_bad_cells_do_not_refuse_the_file(tmp_path):
    cities = pa.array([city.encode("cp1252") for city in FRAME["city"]]).view(pa.string())
    table = pa.Table.from_pandas(FRAME.drop(columns="city")).append_column("city", cities)
    days = pa.array([2 * 10**8, *range(119)], pa.int32()).view(pa.date32())
    table = table.append_column("seen", days)
    table = table.append_column("stamp", pa.array([10**14, *range(119)], pa.timestamp("ms")))
    table = table.append_column("visits", pa.array([[k, k] for k in range(120)]))
    parquet.write_table(table, tmp_path / "data")
    found = read(tmp_path / "data")
    assert_reads_as(found, FRAME)
    assert list(found.left_out) == ["seen", "stamp", "visits"]
