"""The commands, the terminal summary, and the HTML report in a real browser."""

import base64
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from support.browser import opened
from support.cohort import QUICK, cohort

from covsel_dist.analysis.api import analyze, select
from covsel_dist.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROLES = {"treatment": "treated", "outcome": "score"}
FLAGS = ["--treatment", "treated", "--outcome", "score"]
FRAME = cohort(200)
ODD = "<script>x</script> $a_$ [bold]&"


@pytest.fixture
def data(tmp_path):
    path = tmp_path / "cohort.csv"
    FRAME.assign(age=[None, *FRAME["age"][1:]]).to_csv(path, index=False, sep=";", decimal=",")
    return path


@pytest.fixture
def covsel(monkeypatch, capsys):
    """Runs a command, and gives its exit status or error message, its output and its errors."""

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["covsel", *map(str, words)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


def test_select_prints_what_the_function_returns(covsel, data):
    settings = ["--set", "threshold=100", "--set", "threshold_unit=raw"]
    status, out, err = covsel("select", data, *FLAGS, "--method", "kernel", *settings, "--json")
    same = select(
        data, **ROLES, method="kernel", settings={"threshold": 100, "threshold_unit": "raw"}
    )
    assert (status, json.loads(out)) == (0, same.to_dict())
    assert {"candidates", "kept", "bandwidths", "cv"} <= set(same.sets["X_T"])
    assert "Warning: Dropped 1 of 200 rows for missing values in 'age'" in err
    assert "decimal comma" in err


def test_analyze_passes_on_its_options(covsel, data):
    words = "--estimand att --estimator aipw --estimator ipw --set aipw.folds=3 --set threshold=.5"
    words += " --force income --exclude smoker --ordered city=Malmö,Umeå,São_Paulo --missing fill"
    words += " --interaction age:sex --treated 0 --stability 2 --seed 3 --confidence 0.9 --json"
    status, out, _ = covsel("analyze", data, *FLAGS, *words.split())
    same = analyze(
        data,
        **ROLES,
        estimand="att",
        estimators={"aipw": {"folds": 3}, "ipw": None},
        settings={"threshold": 0.5},
        force="income",
        exclude="smoker",
        ordered={"city": ["Malmö", "Umeå", "São Paulo"]},
        missing="fill",
        interactions="age:sex",
        treated=0,
        stability=2,
        seed=3,
        confidence=0.9,
    )
    assert (status, json.loads(out)) == (0, same.to_dict())
    keys = {"set", "estimator", "estimate", "se", "lower", "upper"}
    assert all(keys <= set(row) for row in json.loads(out)["estimates"])


def test_the_summary_fits_a_terminal_and_ends_with_the_answer(covsel, data, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    status, out, _ = covsel("analyze", data, *FLAGS)
    best = analyze(data, **ROLES).recommended
    assert (status, max(map(len, out.splitlines())) <= 80) == (0, True)
    assert f"by {best['estimate']:.2f} " in out.partition("\nRecommended\n")[2]
    assert "199 used of 200; 1 dropped for missing values in age (1)" in out
    assert out.count("confounder that was not measured") == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "threshold"], "KEY=VALUE"),
        (["--set", "ipw.clip=0.1"], "'ipw' is not one of"),
        (["--output", "nowhere/report.html"], "no folder nowhere"),
        (["--output", "{data}"], "left alone"),
    ],
)
def test_refusals(covsel, data, words, message):
    before = data.read_bytes()
    status, out, _ = covsel("analyze", data, *FLAGS, *(word.format(data=data) for word in words))
    assert message in status
    assert (out, data.read_bytes()) == ("", before)


def test_a_real_process_reads_a_pipe_in_an_ascii_locale_and_stays_light():
    script = (
        "import atexit, sys; from covsel_dist.cli import main; "
        "heavy = {'matplotlib', 'jinja2', 'dask', 'zarr', 'xarray', 'sklearn', 'openpyxl'}; "
        "atexit.register(lambda: print(heavy & set(sys.modules))); main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "select", "-", *FLAGS, "--method", "aic"],
        input=FRAME.rename(columns={"age": "ålder"}).to_csv(index=False).encode(),
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
        check=True,
    )
    assert "Adjust for X_Y: ålder".encode() in done.stdout
    assert done.stdout.endswith(b"set()\n")


def test_the_report_in_a_browser(covsel, tmp_path):
    frame = FRAME.rename(columns={"age": ODD}).replace({"male": f"m {ODD}"})
    frame.loc[0, "income"] = np.nan
    frame.to_csv(tmp_path / "odd.csv", index=False)
    report = tmp_path / "report.html"
    status, out, _ = covsel("analyze", tmp_path / "odd.csv", *FLAGS, "--json", "--output", report)
    best = json.loads(out)["recommended"]
    assert status == 0
    with opened(report, width=420) as page:
        answer = page.inner_text("#answer")
        assert ODD in answer
        assert f"{best['estimate']:.2f} (95% interval {best['lower']:.2f} to " in answer
        assert "Dropped 1 of 200 rows" in page.inner_text("#warnings")
        assert page.locator("#effects tbody tr").count() == 13
        assert f"{best['estimate']:.2f}" in page.inner_text("#effects tr.chosen")
        images = page.locator("img").all()
        assert [image.get_attribute("alt").split()[0] for image in images] == [
            "Forest",
            "Sensitivity",
            "Love",
            "Overlap",
        ]
        drawing = base64.b64decode(images[2].get_attribute("src").partition(",")[2])
        assert b"<script" not in drawing
        for link in page.locator("nav a").all():
            assert page.locator(link.get_attribute("href")).count() == 1
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_three_arms_and_long_names_still_fit(monkeypatch):
    monkeypatch.setenv("COLUMNS", "72")
    frame = FRAME.assign(treated=np.arange(200) % 3).rename(columns={"age": "a long name " * 9})
    lines = repr(analyze(frame, **ROLES, estimators=QUICK)).splitlines()
    assert max(map(len, lines)) <= 72
    assert sum(line.startswith("  Covariate ") for line in lines) > 1


def test_the_notebook_display_keeps_text_as_text():
    html = select(FRAME.rename(columns={"age": ODD}), **ROLES)._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script" not in html
    assert "<html" not in html
