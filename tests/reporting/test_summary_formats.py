import csv
import gzip
import io
import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from rich.cells import cell_len
from support.datasets import fail, made
from support.programs import typeset

from covsel_dist.core.errors import CovselError
from covsel_dist.performance.summaries import TABLES
from covsel_dist.render.files import replacing
from covsel_dist.render.formats import FORMATS
from covsel_dist.render.table import figure
from covsel_dist.reporting.export import export
from covsel_dist.reporting.summary import summarize, summary_text
from covsel_dist.store.schema import PENDING

ODD = "=<script>5% a_b|*c* $x$ &\\"


def odd():
    dataset = made(scenarios=[f"{ODD}-1"], methods=[ODD, "_b_"], estimators=["@e"])
    fail(dataset, "-1+\x1b[31m\rred", method="_b_", replicate=3)
    return dataset


@pytest.mark.parametrize(
    ("value", "mcse", "shown"),
    [
        (1.34218, 0.0079, ("1.342", "0.008")),
        (1.34218, 0.0123, ("1.342", "0.012")),
        (1.34218, 0.048, ("1.34", "0.05")),
        (-0.0001, 0.05, ("0.00", "0.05")),
        (1794.3, 63.0, ("1790", "60")),
        (4.321e9, 5e7, ("4.32e9", "0.05e9")),
        (4.321e-8, 5e-10, ("4.32e-8", "0.05e-8")),
        (2.0, 0.0, ("2", "0")),
        (2.0, np.nan, ("2", "")),
        (np.nan, np.nan, ("-", "")),
    ],
)
def test_digits_match_the_precision(value, mcse, shown):
    assert figure(value, mcse) == shown


@pytest.mark.parametrize("columns", [80, 100])
def test_text_fits_the_terminal(columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    dataset = made(
        1000, ["a-1"], ["a long name, " * 5, "選択" * 20], ["ipw_normalized_and_clipped"]
    )
    fail(dataset, "because " * 60, set="Q", replicate=3)
    text = summary_text(dataset, list(TABLES))
    assert 70 < max(map(cell_len, text.splitlines())) <= columns


def test_text_has_the_figures_and_the_counts(monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    dataset = made(4, ["a-1"], ["m"], ["e"]).sel(set=["Z"])
    dataset.estimate[:], dataset.se[:] = [1.0, 2.0, 6.0, 99.0], [1, 1, np.nan, 1]
    dataset.selected[:] = 1
    fail(dataset, "no", replicate=3)
    lines = [" ".join(line.split()) for line in summarize(dataset, format="text").splitlines()]
    assert "a-1: 3 replicates" in lines
    assert "method set estimator size bias SD MSE cover % failed no SE" in lines
    assert "m Z e 3 1.0 (1.5) 2.6 (1.3) 6 (5) 100 (0) 1 1" in lines


@pytest.mark.filterwarnings("ignore:The standard errors")
@pytest.mark.parametrize("state", ["pending", "failed", "single", "constant", "huge"])
def test_every_table_and_format_of_awkward_results(state):
    dataset = made(1 if state == "single" else 5, ["a-1"], estimators=["e"])
    if state in ("pending", "failed"):
        fail(dataset, "why", PENDING if state == "pending" else 2)
    elif state != "single":
        dataset.estimate.values *= 0 if state == "constant" else 1e200
    for format in set(FORMATS) - {"csv"}:
        text = summary_text(dataset, list(TABLES), format)
        assert ("a-1" if format in ("text", "json") else "design = a, n = 1") in text
        assert "nan" not in text.lower()


def test_csv_and_json_hold_the_frame():
    dataset = made().rename(design="sd").assign_attrs(factors=["sd", "n"])
    dataset.n.values[0] = np.nan
    frame = summarize(dataset)
    assert frame.columns[:4].tolist() == ["scenario", "sd_factor", "n", "method"]
    text = summarize(dataset, format="csv")
    assert "\nb-100,b,100,none,X,near," in text
    assert pd.read_csv(io.StringIO(text)).mse.tolist() == pytest.approx(frame.mse.tolist())
    records = json.loads(summarize(dataset, format="json"))
    assert [record["bias"] for record in records] == frame.bias.tolist()
    assert (records[0]["n"], records[-1]["n"]) == (None, 100)


def test_labels_stay_text():
    dataset = odd()
    for text in (summarize(dataset, "failures", format="csv"), summarize(dataset, format="csv")):
        rows = list(csv.DictReader(io.StringIO(text)))
        assert rows[-1]["design"] == f"'{ODD}"
        assert rows[-1].get("message", "'-1+").startswith("'-1+")
    assert "\x1b" not in summarize(dataset, "failures", format="text")
    html = MarkdownIt("commonmark").enable("table").render(summarize(dataset, format="markdown"))
    assert ">=&lt;script&gt;5% a_b|*c* $x$ &amp;\\</td>" in html
    assert ">_b_</td>" in html
    escaped = (
        r"=\textless{}script\textgreater{}5\% a\_b\textbar{}{*}c{*} \$x\$ \&\textbackslash{} &"
    )
    assert escaped in summarize(dataset, format="latex")


def test_latex_compiles(tmp_path):
    assert "Output written" in typeset(summary_text(odd(), list(TABLES), "latex"), tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": "selections"}, "Did you mean 'selection'"),
        ({"format": "tex"}, "no format 'tex'"),
        ({"baseline": "first"}, "'differences' only"),
        ({"table": "differences", "baseline": "frist"}, "Did you mean 'first'"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(CovselError, match=message):
        summarize(made(), **options)


def test_export_has_every_replicate(tmp_path):
    dataset = made(6)
    fail(dataset, '=a "b",\nc', scenario="a-100", method="first", replicate=2)
    export(dataset, tmp_path / "all.csv.gz")
    table = pd.read_csv(io.BytesIO(gzip.decompress((tmp_path / "all.csv.gz").read_bytes())))
    assert len(table) == len(export(dataset)) == 2 * 9 * 2 * 6
    axes = ["scenario", "method", "set", "estimator", "replicate"]
    done, failed = table[table.status == "done"], table[table.status == "failed"]
    wanted = dataset.estimate.to_series().loc[pd.MultiIndex.from_frame(done[axes])]
    assert done.estimate.tolist() == pytest.approx(wanted.tolist())
    assert len(failed) == 8
    assert failed[["estimate", "se", "size"]].isna().all(axis=None)
    assert set(failed.error) == {'\'=a "b",\nc'}
    sets, members = export(dataset, table="sets"), export(dataset, table="covariates")
    key = ["scenario", "method", "set", "replicate"]
    sizes = members.groupby(key, sort=False).selected.sum(min_count=1)
    assert sizes.astype(float).tolist() == pytest.approx(
        sets["size"].astype(float).tolist(), nan_ok=True
    )


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_reads_the_export(tmp_path):
    dataset = made(6)
    fail(dataset, 'a "b",\nc', method="first", replicate=2)
    export(dataset, tmp_path / "all.csv")
    script = 'd <- read.csv("all.csv"); cat(nrow(d), sum(is.na(d$size)), mean(d$se, na.rm = TRUE))'
    said = subprocess.check_output(["Rscript", "-e", script], cwd=tmp_path, text=True)
    wanted = [216, 16, float(dataset.se.where(dataset.status == 1).mean())]
    assert list(map(float, said.split())) == pytest.approx(wanted)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "old.csv").write_text("precious")
    with pytest.raises(CovselError, match="no table 'sizes'"):
        export(made(), tmp_path / "old.csv", table="sizes")
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("old.csv", "precious")]
    for path, message in [(tmp_path, "is a folder"), (tmp_path / "no" / "x", "no folder")]:
        with pytest.raises(CovselError, match=message), replacing(path):
            pass
