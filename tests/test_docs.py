"""The tutorials as they are written, and the examples and links of the other pages."""

import ast
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from textwrap import dedent

import pytest
from support.browser import QUIET
from support.programs import need_r
from support.studies import covsel, run, tiny, write
from typer.main import get_command

import covsel_dist
from covsel_dist.cli import app
from covsel_dist.design.study import load_study

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("cluster/*.md")]


def blocks(page, language):
    """The examples of a page, or of one of its sections, given as `(page, number)`."""
    name, section = page if isinstance(page, tuple) else (page, None)
    text = (ROOT / "docs" / name).read_text(encoding="utf-8")
    if section:
        text = text.split("\n## ")[section]
    return list(map(dedent, re.findall(rf"```(?:{language})\n(.*?)```", text, re.DOTALL)))


def commands(page):
    """The arguments of each `covsel` command in a page's shell blocks."""
    for line in "".join(blocks(page, "sh|console")).replace("\\\n", "").splitlines():
        if line.startswith("covsel "):
            yield shlex.split(line, comments=True)[1:]


def test_the_tutorial(tmp_path):
    """CI runs it as it is written. Otherwise the commands get a tenth of the replicates."""
    page, first = ("tutorial.md", 1), 100 if os.environ.get("COVSEL_TESTS_COMPLETE") else 10
    write(tmp_path, *blocks(page, "python"), "mine.py")
    (study,) = blocks(page, "toml")
    write(tmp_path, study.replace("replicates = 100", f"replicates = {first}"))
    printed = ""
    for arguments in commands(page):
        done = covsel(*(first * 3 // 2 if x == "150" else x for x in arguments), cwd=tmp_path)
        printed += done.stdout
        assert done.returncode == 0, done.stderr
        assert "Warning" not in done.stderr
    assert all(quoted in printed for quoted in blocks(page, "text"))
    assert f"Computed {first} replicates" in done.stderr
    assert "t statistics against" in (tmp_path / "report.html").read_text(encoding="utf-8")
    the_papers_table(tmp_path, first)
    # What the page says of the selector needs all of its tables, but none of its rivals.
    alone = re.sub(r"(?m)^(estimators = .*|\[methods\.(auto|oracle)\])$", "", study)
    results = run(write(tmp_path, alone), tmp_path / "alone.zarr", replicates=150)
    unconfounded = results["unconfounded"].sel({"method": "mine", "set": "X_Y"})
    linear, curved = unconfounded.mean("replicate").values
    assert linear > 0.95
    assert curved < 0.6


def the_papers_table(folder, first):
    page = ("tutorial.md", 3)
    with (folder / "study.toml").open("a") as study:
        study.write(*blocks(page, "toml"))
    for arguments in commands(page):
        done = covsel(*(first * 3 // 2 if x == "150" else x for x in arguments), cwd=folder)
        assert done.returncode == 0, done.stderr
        if arguments[0] == "table" and first == 100:
            shown = covsel(*arguments[:-2], "--format", "markdown", cwd=folder).stdout
            rows = "".join(re.findall(r"(?m)^\|.*\n", shown))
            assert rows in (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    assert re.search(r"Efficiency bound & \$X\$ .* 0\.1[45]", (folder / "table.tex").read_text())
    assert (folder / "estimates.pdf").read_bytes().startswith(b"%PDF")


def test_the_second_tutorial(tmp_path):
    need_r()
    page = ("tutorial.md", 2)
    pytest.importorskip("causaldata.nhefs").load_pandas().data.to_csv(tmp_path / "nhefs.csv")
    write(tmp_path, *blocks(page, "r"), "mine.R")
    for arguments in commands(page):
        done = covsel(*("12" if word == "300" else word for word in arguments), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        if arguments[0] == "plasmode":
            with (tmp_path / "plasmode.toml").open("a") as study:
                study.write(*blocks(page, "toml"))
    table = covsel_dist.summarize(tmp_path / "plasmode.zarr").set_index("estimator")
    mine = table.loc["score_spline"]
    assert mine["replicates"] == 12
    assert abs(mine["bias"]) < 3 * mine["bias_mcse"] < 1
    assert "score_spline" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_example_of_subgroups(tmp_path):
    pytest.importorskip("causaldata.nhefs").load_pandas().data.to_csv(tmp_path / "nhefs.csv")
    (arguments,), (quoted,) = commands("subgroups.md"), blocks("subgroups.md", "text")
    done = covsel(*arguments[:-2], cwd=tmp_path, env={"COLUMNS": "100"})
    assert quoted in done.stdout.replace("\n  ", "\n"), done.stderr


def test_the_example_of_a_time_to_an_event(tmp_path):
    need_r("survival")
    making, *_ = blocks("survival.md", "console")[0].splitlines()
    subprocess.run(shlex.split(making), cwd=tmp_path, check=True)
    (arguments,), (quoted,) = commands("survival.md"), blocks("survival.md", "text")
    briefly = "--estimator", "blend", "--no-other-thresholds"
    done = covsel(*arguments[:-2], *briefly, cwd=tmp_path, env={"COLUMNS": "100"})
    assert quoted in done.stdout.replace("\n  ", "\n"), done.stderr
    (scenario,) = load_study(write(tmp_path, *blocks("survival.md", "toml"))).scenarios.values()
    assert scenario.target_sets.targets["X_T"] == ("X1", "X2", "X3", "X5")


def test_a_new_kind_of_target_is_one_file_of_public_names(tmp_path):
    (code,), (study,) = blocks("targets.md", "python"), blocks("targets.md", "toml")
    assert re.findall(r"from (covsel\S*) import", code) == ["covsel_dist"]
    write(tmp_path, code, "quantiles.py")
    results = covsel_dist.run(write(tmp_path, study), tmp_path / "s", workers=1, progress=False)
    table = covsel_dist.summarize(results)
    # The outcome is N(0, 1) without the treatment, and N(1, 4) with it.
    assert table["true_effect"].tolist() == pytest.approx([1 - 1.28155, 1, 2.28155], abs=1e-3)
    assert (table["bias"].abs() < 3 * table["bias_mcse"]).all()


def test_the_example_designs_load(tmp_path):
    assert len(load_study(write(tmp_path, blocks("studies.md", "toml")[0])).scenarios) == 4
    (scenario,) = load_study(
        tiny(**tomllib.loads(blocks("equations.md", "toml")[0]))
    ).scenarios.values()
    assert scenario.target_sets.targets["X_T"] == ("X1", "X2", "X3", "region", "score")
    grids = tomllib.loads(blocks("studies.md", "toml")[1])
    assert {"linear-500", "linear-rho=0.8-500"} < load_study(tiny(**grids)).scenarios.keys()


@pytest.mark.parametrize(
    ("page", "block"), [("index.md", 0), ("aipw.md", -1), ("sampling.md", 0), ("subgroups.md", 0)]
)
def test_a_whole_study_loads(page, block, tmp_path):
    assert len(load_study(write(tmp_path, blocks(page, "toml")[block])).scenarios) == 1


def test_the_example_of_auto(capsys):
    (example,) = blocks("auto.md", "python")
    exec(example, {})
    assert example.endswith(f"# {capsys.readouterr().out}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_parse_and_their_flags_exist(page):
    for block in blocks(page, "toml"):
        tomllib.loads(block)
    for block in blocks(page, "python"):
        ast.parse(block)
    known = get_command(app).commands
    for name, *words in commands(page):
        flags = {flag for p in known[name].params for flag in (*p.opts, *p.secondary_opts)}
        assert {word.partition("=")[0] for word in words if word.startswith("--")} <= flags


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_page_has_a_gap_to_fill(page):
    assert not re.findall(r"(?m)^[A-Z_]{4,}$", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("file", "entry"), [("README.md", r"\]\(docs/([\w-]+\.md)\)"), ("mkdocs.yml", r": (\S+\.md)")]
)
def test_every_page_is_listed(file, entry):
    listed = re.findall(entry, (ROOT / file).read_text(encoding="utf-8"))
    assert set(listed) == {page.name for page in ROOT.glob("docs/*.md")}


def test_the_pages_that_the_code_names_exist():
    files = [
        file
        for folder in ("covsel_dist", "scenarios", "benchmarks", "examples")
        for file in (ROOT / folder).rglob("*")
        if file.suffix in (".py", ".R", ".toml")
    ]
    named = {name for f in files for name in re.findall(r"docs/[\w-]+\.md", f.read_text("utf-8"))}
    assert named
    assert not [name for name in named if not (ROOT / name).exists()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_that_a_page_names_exist(page):
    path = r"\b(?:benchmarks|cluster|docs|examples|scenarios|tests)/[\w/.-]+\.\w+"
    prose = re.sub(r"```(?!sh|console)\w+\n.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    assert not [name for name in re.findall(path, prose) if not (ROOT / name).exists()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_site_has_formulas_and_search_without_a_network(tmp_path):
    pytest.importorskip("zensical")
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not on PATH")
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    subprocess.run([sys.executable, "-m", "zensical", "build"], cwd=tmp_path, check=True)
    assert 'id="covsel_dist.analyze"' in (tmp_path / "site/api.html").read_text(encoding="utf-8")
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium, args=QUIET).new_page(offline=True)
        fetched = []
        page.on("request", lambda request: fetched.append(request.url))
        page.goto((tmp_path / "site/aipw.html").as_uri())
        assert page.locator("math").count() > 10
        page.get_by_role("button", name="Search").first.click()
        page.get_by_placeholder("Search").last.press_sequentially("jackknife")
        page.get_by_text("Heavy tails", exact=True).wait_for()
    assert not [url for url in fetched if url.startswith("http")]
