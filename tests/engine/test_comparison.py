"""Results of two versions of a user's function are never mixed in silence, wherever they differ."""

import re
import shutil
import sqlite3
import sys

import pytest
import tomli_w
from support.programs import need_r
from support.studies import advised, assert_same_results, contents, run, tiny, write

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.design.study import load_study

MINE = """
import contextlib, functools, os, sqlite3
from pathlib import Path

HERE = Path(__file__).parent
os.environ["MY_K"] = "1"
AT_TOP = float((HERE / "top.txt").read_text())

def k_fast(): return 1
def unused(): return 1
def scaled(sample, k=0): return k
named = functools.update_wrapper(functools.partial(scaled, k=1), scaled)

def by_lookup(sample): return globals()["k_" + "fast"]()
def by_variable(sample): return float(os.environ["MY_K"])
def by_top(sample): return AT_TOP
def by_file(sample): return float((HERE / "late.txt").read_text())
def by_library(sample):
    import shelved
    return shelved.VALUE
def by_database(sample):
    with contextlib.closing(sqlite3.connect(HERE / "data.db")) as connection:
        return connection.execute("pragma user_version").fetchone()[0]
def rarely(sample): return globals()["k_" + "fast"]() if sample.outcome[0] > 2.5 else 0
def pick(step): return step.covariates.names[: globals()["k_" + "fast"]()]
def steady(sample): return sample.outcome.mean() + sample.rng.random()
"""
NAMES = ["named", *re.findall(r"def (by_\w+)", MINE), "rarely", "steady"]
STUDY = tiny(
    replicates=30,
    methods={"pick": "mine.py:pick"},
    estimators={name: {"use": f"mine.py:{name}", "sets": ["X"]} for name in NAMES},
)


def set_database(folder, value):
    connection = sqlite3.connect(folder / "data.db")
    connection.execute(f"pragma user_version = {value}")
    connection.close()


def set_library(folder, value):
    (library := folder / "site-packages").mkdir(exist_ok=True)
    write(library, f"VALUE = {value}\n__version__ = '{value}.0'", "shelved.py")
    sys.modules.pop("shelved", None)


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def refused(refusal):
    return set(re.findall(r"(?m)^  \w+ (\S+): ", str(refusal.value)))


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A folder with the study's files, a store of it, and its first part."""
    folder = tmp_path_factory.mktemp("first")
    for name, text in {"mine.py": MINE, "top.txt": "1", "late.txt": "1"}.items():
        write(folder, text, name)
    set_database(folder, 1)
    set_library(folder, 1)
    study = write(folder, tomli_w.dumps(STUDY))
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder / "site-packages")
        run(study, folder / "store")
        run(study, folder / "part-1", part="1/2")
    return folder


@pytest.fixture
def folder(first, tmp_path, monkeypatch):
    shutil.copytree(first, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.pyc"))
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    return tmp_path


def resume(folder, **options):
    return run(folder / "study.toml", folder / "store", **options)


def test_edits_of_code_are_refused_together_and_the_advice_works(folder):
    edit(folder / "mine.py", "k_fast(): return 1", "k_fast(): return 2")
    edit(folder / "mine.py", "k=1", "k=2")
    edit(folder / "mine.py", '= "1"', '= "2"')
    before = contents(folder / "store")
    with pytest.raises(CovselError, match="k_fast has changed") as refusal:
        resume(folder)
    assert refused(refusal) == {"named", "by_lookup", "by_variable", "rarely", "pick"}
    assert contents(folder / "store") == before
    estimates = resume(folder, redo=advised(refusal.value, "redo"))["estimate"]
    assert (estimates.sel({"method": "none", "set": "X", "estimator": NAMES[:3]}) == 2).all()


def test_changed_data_and_libraries_are_refused(folder):
    write(folder, "2", "top.txt")
    write(folder, "2", "late.txt")
    set_database(folder, 2)
    set_library(folder, 2)
    with pytest.raises(CovselError) as refusal:
        resume(folder, replicates=31)
    assert refused(refusal) == {"by_top", "by_file", "by_library", "by_database"}
    for cause in (
        "the value of AT_TOP has",
        "the file late.txt has",
        "shelved was 1.0, and is now",
    ):
        assert cause in str(refusal.value)


def test_a_run_that_was_cut_short_is_compared_too(folder):
    shutil.rmtree(folder / "store")
    shutil.copytree(folder / "part-1", folder / "part")
    covsel_dist.merge([folder / "part"], folder / "store", progress=False)  # half is pending
    set_database(folder, 2)
    with pytest.raises(CovselError) as refusal:
        resume(folder)
    assert refused(refusal) == {"by_database"}


def test_an_addition_is_no_edit_and_a_harmless_edit_gets_a_note(folder, capsys):
    edit(folder / "mine.py", "def unused", "# A remark\nimport math\ndef more(s): ...\ndef unused")
    resume(folder, replicates=31)
    assert capsys.readouterr().err == ""
    edit(folder / "mine.py", "unused(): return 1", "unused(): return 2")
    resume(folder)
    assert re.fullmatch(
        "Warning: .* unused has changed. .* the same again.*\n", capsys.readouterr().err
    )
    resume(folder)
    assert capsys.readouterr().err == ""


def test_parts_that_differ_are_not_merged_in_silence(folder, capsys):
    def merged():
        shutil.rmtree(folder / "part-2", ignore_errors=True)
        run(folder / "study.toml", folder / "part-2", part="2/2")
        capsys.readouterr()
        return covsel_dist.merge(folder / "part-?", folder / "whole", progress=False)

    write(folder, "2", "late.txt")
    with pytest.raises(CovselError, match=r"by_file: it gives other results(.|\n)*late.txt has"):
        merged()
    write(folder, "1", "late.txt")
    set_database(folder, 2)  # which no digest sees
    edit(folder / "mine.py", "def unused", "# A remark\ndef unused")
    results = merged()
    assert re.fullmatch(
        "Warning: The estimator by_database gives other .*\n", capsys.readouterr().err
    )
    same = {"estimator": ["steady"]}
    assert_same_results(covsel_dist.open_results(folder / "store").sel(same), results.sel(same))


def test_a_change_that_no_stored_cell_of_the_run_can_judge_gets_a_warning(tmp_path, capsys):
    mine = write(tmp_path, "K_A = 1\ndef f(sample): return globals()['K_' + 'A']", "mine.py")
    study = write(tmp_path, tomli_w.dumps(tiny(n=[40, 50], estimators={"f": "mine.py:f"})))
    run(study, tmp_path / "s", scenarios="n=40")
    edit(mine, "= 1", "= 2")
    run(study, tmp_path / "s", scenarios="n=50")
    assert re.search("K_A has changed.* None of those results could be", capsys.readouterr().err)
    with pytest.raises(CovselError, match="estimator f: it gives other results"):
        run(study, tmp_path / "s", replicates=5)


CHANGING = """
import os, runpy
os.chdir(os.path.dirname(__file__))
def data(sample):
    os.system("echo 1 >> lines.txt")
    return len(open("lines.txt").read())
def code(sample):
    os.system("echo 'K += 1' >> more.py")
    return runpy.run_path("more.py")["K"]
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a POSIX shell")
def test_a_file_that_changes_during_the_run(tmp_path, capsys):
    use = write(tmp_path, CHANGING, "mine.py")
    write(tmp_path, "K = 0\n", "more.py")
    run(tiny(methods=None, estimators={"f": f"{use}:data"}), tmp_path / "a")
    assert re.search(r"f reads \S*lines.txt, which has changed during", capsys.readouterr().err)
    with pytest.raises(CovselError, match=r"more\.py was edited during the run"):
        run(tiny(methods=None, estimators={"f": f"{use}:code"}), tmp_path / "b")


def test_a_function_that_does_not_repeat_may_still_resume(tmp_path, capsys):
    def restless(sample):
        import os

        return int.from_bytes(os.urandom(6))

    run(study := tiny(methods=None, estimators=[restless]), tmp_path / "s")
    assert run(study, tmp_path / "s", replicates=5)["estimate"].count() == 5
    assert "restless does not repeat, so it cannot be told" in capsys.readouterr().err


DRAW = """
from pathlib import Path
def draw(rng, n):
    x = rng.normal(size=n)
    y = x + float(Path(__file__).with_name("shift").read_text()) * rng.normal(size=n)
    return {"x": x, "T": rng.random(n) < 0.5, "Y": y}
"""


def drawing(folder, **generator):
    content = tiny(methods=None, covariates=None, equations=None, estimators=["unadjusted"])
    content |= {"truth": {"ate": 0}, "generator": {"use": "mine.py:draw", **generator}}
    return write(folder, tomli_w.dumps(content))


def test_a_generator_is_known_by_its_tables_and_may_name_its_stream(tmp_path):
    def table(**generator):
        return (
            load_study(drawing(tmp_path, **generator)).scenarios["n=40"].draw(1, 0).outcome.tolist()
        )

    write(tmp_path, DRAW, "mine.py")
    write(tmp_path, "1", "shift")
    results = run(drawing(tmp_path), tmp_path / "s")
    name, stored, named = (
        results.attrs["scenarios"]["n=40"]["design"]["generator"],
        table(),
        table(stream="a"),
    )
    with pytest.raises(CovselError, match=rf"generator.stream was {re.escape(name)}, and is now a"):
        run(drawing(tmp_path, stream="a"), tmp_path / "s")
    write(tmp_path, "2", "shift")
    with pytest.raises(CovselError, match="scenario n=40: the generator gives other tables"):
        run(drawing(tmp_path), tmp_path / "s")
    write(tmp_path, "1", "shift")
    edit(
        tmp_path / "mine.py", "x = rng", "unused = x = rng"
    )  # other bytecode, as another Python has
    assert table() != stored == table(stream=name)
    assert table(stream="a") == named != table(stream="b")


R_CODE = """
k_fast <- function(x = 0) 1
by_do_call <- function(sample, how = "fast") { name <- paste0("k_", how); do.call(name, list()) }
local({ library(utils); options(my.k = 1) })
by_option <- function(sample) getOption("my.k")
by_file <- function(sample) scan("late.txt", quiet = TRUE)
model <- Y ~ X1
by_formula <- function(sample) coef(lm(model, cbind(sample$candidates, Y = sample$outcome)))[[2]]
"""


def test_the_same_holds_in_r(tmp_path, capsys):
    need_r()
    names = "by_do_call", "by_option", "by_file", "by_formula"
    content = tiny(methods=None, estimators={name: f"mine.R:{name}" for name in names})
    study, mine = write(tmp_path, tomli_w.dumps(content)), write(tmp_path, R_CODE, "mine.R")
    write(tmp_path, "1", "late.txt")
    run(study, tmp_path / "s")
    write(tmp_path, R_CODE + "unrelated <- function(sample) 1", "mine.R")
    run(study, tmp_path / "s", replicates=5)
    assert capsys.readouterr().err == ""
    edit(mine, "x = 0) 1", "x = 0) 2")
    edit(mine, "my.k = 1", "my.k = 2")
    write(tmp_path, "2", "late.txt")
    with pytest.raises(CovselError, match=r"the file late\.txt has changed") as refusal:
        run(study, tmp_path / "s", replicates=6)
    assert refused(refusal) == set(names[:3])
