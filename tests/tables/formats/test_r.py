"""R's files. Those in tests/data/tables were written by R, with the script beside them."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.cohort import assert_reads_as, cohort, read, write_r

from covsel_dist.core.errors import CovselError

rdata = pytest.importorskip("rdata")
DATA = Path(__file__).parents[2] / "data" / "tables"
K = np.arange(60)
PEOPLE = pd.DataFrame(
    {"treated": (K % 5 < 2).astype(int), "score": K * 37 % 61 / 4, "age": 20 + K * 7 % 43}
)


def test_an_rds_file_saved_as_text():
    assert_reads_as(read(DATA / "people.rds"), PEOPLE)


def test_a_workspace_with_the_classes_of_r_and_haven():
    table = read(DATA / "workspace.RData", continuous=["seen", "stamp", "month"])
    months = pd.period_range("2020-01", periods=17, freq="M").start_time - pd.Timestamp(0)
    expected = PEOPLE.assign(
        smoker=(K % 4 == 0).astype(int),
        city=np.where(K % 3, "Malmö", "Umeå"),
        grade=np.repeat(["high", "low", "mid"], 20),
        ward=101 + K % 12,
        code=np.array(["1.1", "1.10", "2.1"])[K // 7 % 3],
        hours=30 + K % 19,
        income=100 + K % 23,
        sex=np.where(K // 2 % 2, "male", "female"),
        seen=18262 + K * 11 % 47,
        stamp=(18262 * 24 + K % 29) / 24,
        month=months.days[K % 17],
        wait=K % 13,
        z=(K % 31 - 15) / 2,
    )
    assert_reads_as(table, expected.drop(index=[1, 2]))
    assert table.missing == {"hours": 1, "income": 1}
    assert table.left_out == {"(no name)": "row names", "visits": "lists or other objects"}
    kinds = table.describe()["kinds"]
    assert (kinds["grade"], kinds["ward"]) == ("ordered", "unordered")
    assert table.levels["grade"] == ("low", "mid", "high")


def test_the_data_frame_is_chosen_or_asked_for(tmp_path):
    frame = cohort()
    write_r({"all": frame, "pilot": frame[:60]}, tmp_path / "data.rda")
    with pytest.raises(CovselError, match=r"several data frames .* 'all', 'pilot'"):
        read(tmp_path / "data.rda")
    assert_reads_as(read(tmp_path / "data.rda", sheet="pilot"), frame[:60])
    rdata.write_rds(tmp_path / "data.rds", np.arange(3.0))
    with pytest.raises(CovselError, match="holds no data frame"):
        read(tmp_path / "data.rds")


def saved_by_r(tmp_path, code):
    """What R itself saves as `file`, given the frame `d` of PEOPLE."""
    if not (rscript := shutil.which("Rscript")):
        pytest.skip("needs R")
    PEOPLE.to_csv(tmp_path / "d.csv", index=False)
    script = f'd <- read.csv("d.csv"); file <- "saved"; {code}'
    subprocess.run([rscript, "-e", script], cwd=tmp_path, check=True)
    return tmp_path / "saved"


def test_vectors_that_r_saves_in_a_compact_form(tmp_path):
    code = (
        "d$rank <- 60:1; d$code <- as.character(c(NA, 2:60 %% 3L)); "
        "d$dose <- as.character(c(NA, 2:60 %% 4 / 4)); rownames(d) <- 60:1; saveRDS(d, file)"
    )
    table = read(saved_by_r(tmp_path, code), continuous=["rank", "code", "dose"])
    assert_reads_as(table, PEOPLE.assign(rank=60 - K, code=(K + 1) % 3, dose=(K + 1) % 4 / 4)[1:])


@pytest.mark.parametrize("other", ["glm(treated ~ age, binomial, d)", "as.raw(1:3)"])
def test_a_workspace_that_cannot_be_parsed_is_not_called_damaged(tmp_path, other):
    with pytest.raises(CovselError, match="save the table alone: saveRDS") as refusal:
        read(saved_by_r(tmp_path, f"other <- {other}; save(d, other, file = file)"))
    assert "damaged" not in str(refusal.value)
