"""The commands that read results, on a real store."""

import io
import json
import re
import subprocess
import sys
from contextlib import suppress
from importlib.resources import files

import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm
from typer.testing import CliRunner

from covsel_dist.cli import app
from covsel_dist.core.errors import CovselError, on_command_line
from covsel_dist.engine.run import run
from covsel_dist.reporting.paper import published
from covsel_dist.reporting.summary import summarize


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("results") / "paper.zarr"
    run("paper", path, replicates=8, scenarios="continuous-linear-500", workers=1, progress=False)
    return path


def covsel(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


def test_csv_has_the_columns_of_the_published_tables(store):
    for table, name in {"selection": "selection_rates", "estimation": "estimation"}.items():
        ours = pd.read_csv(
            io.StringIO(covsel("summary", store, "--table", table, "--format", "csv").stdout)
        )
        theirs = published(name).query("scenario == 'continuous-linear-500'")
        assert set(theirs) < set(ours)
        assert len(theirs.merge(ours, on=list(theirs)[:6])) == len(theirs) > 0
        assert set(ours.replicates) == {8}


def test_notes_stay_out_of_the_results(store):
    done = covsel("summary", store, "--format", "csv", "--set", "X_*", "--estimator", "ipw")
    assert pd.read_csv(io.StringIO(done.stdout)).set.tolist() == ["X_T", "X_Y"]
    assert "--table selection" in done.stderr
    both = json.loads(covsel("summary", store, "--format", "json").stdout)
    assert list(both) == ["selection", "estimation"]


def test_the_export_gives_the_summary_again(store):
    rows = pd.read_csv(io.StringIO(covsel("export", store).stdout))
    errors = (rows.estimate - rows.true_effect).groupby([rows.set, rows.estimator], sort=False)
    assert errors.mean().tolist() == pytest.approx(summarize(store).bias.tolist())


def test_a_store_opened_with_plain_xarray(store):
    opened = xr.open_zarr(store, consolidated=False)
    pd.testing.assert_frame_equal(summarize(opened), summarize(store))


def test_files_are_written(store, tmp_path):
    for name, start in {"a.png": b"\x89PNG", "a.PDF": b"%PDF"}.items():
        assert covsel("plot", store, "--kind", "selection", "-o", tmp_path / name).stdout == ""
        assert (tmp_path / name).read_bytes().startswith(start)
    covsel("report", store, "--output", tmp_path / "a.html", "--set", "X_Y")
    page = (tmp_path / "a.html").read_text()
    assert all(part in page for part in ("Agreement with the paper", "covsel run", "X10 = normal"))
    assert "1.342" in covsel("compare", store).stdout


def test_a_table_is_written_and_read_back(store, tmp_path):
    (tmp_path / "d.toml").write_text('[display]\nestimators.ipw = "Weighting"')
    given = "--display", tmp_path / "d.toml", "--set", "X_Y"
    covsel("table", store, *given, "--measure", "bias,sd", "-o", tmp_path / "t.csv")
    cells = json.loads(
        covsel("compare", store, tmp_path / "t.csv", *given, "--format", "json").stdout
    )
    assert [cell["difference"] for cell in cells] == pytest.approx([0] * 6)
    (tmp_path / "t.csv").write_text("Method,Size = 500\nDR,9.9")
    names = "--name", "DR=ipw", "--name", "Size = 500=n=500", "--measure", "bias", "--misses"
    assert " NO " in covsel("compare", store, tmp_path / "t.csv", *given, *names).stdout


def test_the_papers_table_is_one_like_any_other(store):
    table = files("covsel_dist.reporting") / "published" / "estimation.csv"
    cells = json.loads(
        covsel("compare", store, table, "--replicates", 1000, "--format", "json").stdout
    )
    theirs = published("estimation").query("scenario == 'continuous-linear-500'")
    assert [x["paper"] for x in cells if x["measure"] == "mse"] == theirs.mse.tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["summary", "--method", "sit"], "No method matches 'sit'. Did you mean 'sir'"),
        (["plot", "-o", "figure.bmp"], "must end in one of .png"),
        (["table", "-o", "table.docx"], "must end in one of .tex"),
        (["compare", "--replicates", "100"], "Name its CSV file"),
        (["export", "-o", "all.xlsx"], "must end in .csv"),
        (["report", "-o", "no/such/folder.html"], "there is no folder"),
    ],
)
def test_bad_options(store, arguments, message):
    with pytest.raises(CovselError, match=message):
        covsel(*arguments, store)


@pytest.mark.parametrize(
    "arguments", [["report", "a.html"], ["plot", "a.png"], ["export", "a.csv"]]
)
def test_a_url_is_no_output(store, arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with suppress(OSError):  # Windows allows no such folder
        (tmp_path / "memory:").mkdir()
    command, name = arguments
    with pytest.raises(CovselError, match="Cannot write to a URL"):
        covsel(command, store, "-o", f"memory://{name}")
    with pytest.raises(CovselError, match="URL"):
        covsel(command, "memory://a.zarr", "-o", name)
    assert not list(tmp_path.rglob("a.*"))


@pytest.mark.parametrize(
    ("given", "column"),
    [
        (["--table", "sizes", "--baseline", "none"], "difference"),
        (["--table", "sizes", "--measure", "rmse"], "rmse"),
        (["--level", "90"], "coverage"),
    ],
)
def test_advice_names_a_flag_that_works(store, given, column):
    with on_command_line(), pytest.raises(CovselError) as refusal:
        covsel("summary", store, *given)
    advised = re.findall(r"(--\w+) ([\w.]*\w)", str(refusal.value))[-1]
    table = covsel("summary", store, *given, *advised, "--format", "csv").stdout
    assert pd.read_csv(io.StringIO(table))[column].notna().any()


def test_level_measures_and_the_description(store):
    chosen = "--measure", "width", "--level", "0.5", "--common"
    table = pd.read_csv(io.StringIO(covsel("summary", store, *chosen, "--format", "csv").stdout))
    assert table.columns[-3:].tolist() == ["true_effect_sd", "width", "width_mcse"]
    narrower = norm.ppf(0.75) / norm.ppf(0.975)
    assert table.width.tolist() == pytest.approx((narrower * summarize(store).width).tolist())
    assert "X1..X10 = normal(0, 1)" in covsel("describe", store).stdout


def test_a_reader_that_stops_early_is_no_error(store):
    command = [sys.executable, "-m", "covsel_dist", "export", store, "--table", "covariates"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"scenario,covariates,")
        process.stdout.close()
        assert process.stderr.read() == b""
