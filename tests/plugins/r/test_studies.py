"""R functions in whole studies, on real workers."""

import re
import subprocess
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil
import pytest
from support.kills import is_alive
from support.programs import need_r
from support.r import sample
from support.studies import COVSEL, tiny, wait_until, write

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.estimation.answers import estimate_effect
from covsel_dist.plugins.loading import Loader

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs" / "own-functions.md").read_text(encoding="utf-8").split("\n## In R\n")[1]


@pytest.fixture(autouse=True)
def in_a_folder_with_r(tmp_path, monkeypatch):
    need_r()
    monkeypatch.chdir(tmp_path)


def run(study, store="study.zarr", **options):
    return covsel_dist.run(study, store, workers=1, progress=False, **options)


def test_the_pages_study_grows_replays_and_notices_an_edit(tmp_path):
    code = "\n".join(re.findall(r"```r\n(.*?)```", PAGE, re.DOTALL))
    write(tmp_path, code, "mine.R")
    study = write(tmp_path, "\n".join(re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)))
    run(study, replicates=2)
    write(tmp_path, "# A remark\n" + code, "mine.R")
    results = run(study, replicates=4).isel(scenario=0)
    assert results["true_effect"].values == pytest.approx(2)
    assert not (results["status"] == 2).any()
    assert (results["selected"].sel({"method": "screen", "set": "X_Y", "covariate": "age"})).all()

    # A replicate on its own, in another R, gives what it gave after others.
    again = covsel_dist.replay("study.zarr", results["scenario"].item(), 3)
    assert again.estimates["estimate"].equals(again.estimates["stored"])
    design = np.column_stack(
        [np.ones(len(again.data)), again.data[["T", "age", "smokes", "noise"]]]
    )
    fit, residual, *_ = np.linalg.lstsq(design, again.data["Y"])
    cell = results.sel({"method": "none", "set": "X", "estimator": "ols", "replicate": 3})
    assert cell["estimate"].item() == pytest.approx(fit[1], rel=1e-10)
    assert cell["lower"] < fit[1] < cell["upper"]
    explained = 1 - residual[0] / again.data["Y"].var() / (len(design) - 1)
    assert cell["extra"].sel(extra_name="r_squared").item() == pytest.approx(explained)

    write(tmp_path, code.replace("confint(fit)", "confint.default(fit)"), "mine.R")
    with pytest.raises(CovselError, match=r"estimator ols: .*code"):
        run(study, replicates=4)


def test_the_record_lists_r_and_the_libraries_that_functions_used(tmp_path):
    need_r("lattice")
    write(tmp_path, "f <- function(sample) length(lattice::barley)", "mine.R")
    write(tmp_path, "def g(sample):\n    import sklearn\n    return 1", "mine.py")
    results = run(tiny(estimators={"f": "mine.R:f", "g": "mine.py:g"}))
    ask = 'cat(format(getRversion()), packageDescription("lattice")$Version)'
    r, package = subprocess.check_output(["Rscript", "-e", ask], text=True).split()
    (record,) = results.attrs["versions"]
    expected = {"R": r, "lattice (R)": package, "scikit-learn": version("scikit-learn")}
    assert expected.items() <= record.items()
    assert f"lattice (R) {package}" in covsel_dist.describe(results)


TROUBLE = """
Sys.sleep(1.5)  # longer than the time limit
trouble <- function(sample, kind) {
  if (is.null(sample$reselect)) switch(kind, hangs = Sys.sleep(600), quits = quit(), stop("No."))
  warning("Careful with ", ncol(sample$reselect(1:20)), ".")
  rnorm(1)
}
first <- function(step) { warning("Crude."); names(step$covariates)[1] }
"""


def test_trouble_costs_one_cell_and_starting_r_costs_no_time(tmp_path):
    write(tmp_path, TROUBLE, "mine.R")
    estimators = {"hangs": {"use": "mine.R:trouble", "kind": "hangs", "sets": ["X", "Z"]}}
    estimators["fails"] = estimators["hangs"] | {"kind": "fails"}
    methods = {"first": {"use": "mine.R:first"}}
    study = tiny(methods=methods, estimators=estimators, replicates=1, time_limit=1)
    results = run(study).isel(scenario=0, replicate=0)
    full = results.sel({"method": "none", "set": "X"})
    assert full["error"].values.tolist() == [
        "It passed the time limit of 1 s.",
        "Error in trouble(): No. (mine.R, line 4)",
    ]
    selected = results.sel({"method": "first", "set": "Z"})
    assert (selected["status"] == 1).all()
    assert set(selected["warning"].values) == {
        "RWarning: In trouble(): Careful with 1. (mine.R, line 5)"
    }
    assert selected["selection_warning"] == "RWarning: In first(): Crude. (mine.R, line 8)"


def test_no_r_outlives_a_killed_run(tmp_path):
    code = """f <- function(sample) {
      system("sleep 600 & echo $! > child")
      writeLines(c(Sys.getpid(), tempdir()), "draft")
      file.rename("draft", "busy")
      repeat NULL
    }"""
    write(tmp_path, code, "mine.R")
    script = "import covsel_dist\nif __name__ == '__main__': covsel_dist.run({!r}, 'a', workers=1)"
    write(tmp_path, script.format(tiny(estimators={"f": {"use": "mine.R:f"}})), "drive.py")
    with subprocess.Popen([COVSEL[0], "drive.py"], stderr=subprocess.DEVNULL) as driver:
        try:
            wait_until((tmp_path / "busy").exists)
            pid, folder = (tmp_path / "busy").read_text().splitlines()
            started = [psutil.Process(int(x)) for x in (pid, (tmp_path / "child").read_text())]
            started += psutil.Process(driver.pid).children(recursive=True)
        finally:
            driver.kill()
    wait_until(lambda: not any(map(is_alive, started)), seconds=30)
    assert not Path(folder).exists()


@pytest.mark.parametrize(
    ("name", "packages", "settings"),
    [
        ("bart", ["dbarts"], {"trees": 20, "draws": 200}),
        ("causal_forest", ["grf"], {"num.trees": 100}),
    ],
)
def test_the_examples_undo_confounding(name, packages, settings):
    need_r(*packages)
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    treatment = (rng.random(400) < 1 / (1 + np.exp(-x))).astype(int)
    covariates = covsel_dist.Covariates(x[:, None], ("a b",), ("continuous",), (0,))
    outcome = 2 * treatment + 2 * x + rng.normal(size=400) / 2
    function = Loader(ROOT / "examples").load(f"{name}.R:{name}")
    asked = sample(covariates=covariates, treatment=treatment, outcome=outcome)
    found = estimate_effect(lambda sample: function(sample, **settings), asked)
    assert found.se < 0.15  # the unadjusted difference is out by 1.6
    assert abs(found.estimate - 2) < 3 * found.se
