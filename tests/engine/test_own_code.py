"""A study that runs a user's code repeats, or says why it cannot."""

import os
import shlex
import shutil
import textwrap

import numpy as np
import pytest
from support.studies import (
    SMALL,
    advised,
    assert_same_results,
    contents,
    covsel,
    plain,
    run,
    tiny,
    write,
)
from typer.testing import CliRunner

import covsel_dist
from covsel_dist import CovselError
from covsel_dist.cli import app
from covsel_dist.core.errors import on_command_line

STATEFUL = """
import os, sys
import numpy as np

sys.path.append(os.path.join(os.path.dirname(__file__), "lib"))
os.environ["ADDED"] = "0.5"

class Warm:
    coefficient = 0

    def fit(self, x, y):
        self.coefficient += 0.1 * x @ (y - self.coefficient * x)
        return self

RNG = np.random.default_rng(2024)
MODEL = Warm()
ASKED = []

def draw(rng, n):
    global SCORES
    x = RNG.normal(size=n)
    SCORES = 1 / (1 + np.exp(-x))
    return {"x": x, "T": np.random.default_rng().random(n) < SCORES, "Y": x + RNG.normal(size=n)}

def alternate(step):
    ASKED.append(step.name)
    return step.covariates.names[: len(ASKED) % 2]

def warm(sample):
    return MODEL.fit(sample.treatment, sample.outcome).coefficient

def first_score(sample):
    return SCORES[0]

def ordered(sample):
    import helper

    return helper.value() + [*{"a", "b", "c", "d", "e", "f"}].index("a")

def late(sample):
    return __import__("far_" + "away").SEVEN + float(os.getenv("ADDED"))

def computed(sample, suffix):
    import importlib

    return importlib.import_module("hel" + suffix).other()
"""
HELPER = "def value():\n    return 100\n\ndef other():\n    return 7\n"
STUDY = """
seed = 1
replicates = 8
n = 30
generator.use = "mine.py:draw"
truth.ate = 0
methods.alternate = "mine.py:alternate"
estimators.warm = "mine.py:warm"
estimators.first_score = "mine.py:first_score"
estimators.ordered = "mine.py:ordered"
estimators.computed = { use = "mine.py:computed", suffix = "per" }
estimators.late = "mine.py:late"
"""


def command(*arguments):
    """In this process, which is quicker."""
    with on_command_line():
        return CliRunner().invoke(app, list(map(str, arguments)))


def files(folder):
    write(folder, STATEFUL, "mine.py")
    write(folder, HELPER, "helper.py")
    (folder / "lib").mkdir()
    write(folder / "lib", "SEVEN = 7.0", "far_away.py")
    return write(folder, STUDY)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stateful")
    run(files(folder), folder / "study.zarr")
    return folder / "study.zarr"


def test_functions_with_state_give_distinct_replicates_however_the_run_is_cut(whole, tmp_path):
    cells = plain(whole).sel({"method": "none", "set": "X"}).squeeze()
    assert len(set(cells["estimate"].sel(estimator="warm").values)) == 8
    run(files(tmp_path), tmp_path / "s", replicates=3)
    assert_same_results(whole, run(tmp_path / "study.toml", tmp_path / "s"))


def test_workers_see_the_path_and_variables_that_the_users_file_set(whole):
    estimates = plain(whole)["estimate"].sel({"method": "none", "set": "X", "estimator": "late"})
    assert estimates.values.ravel().tolist() == [7.5] * 8


def test_an_estimator_sees_what_the_generator_left_for_it(whole):
    again = covsel_dist.replay(whole, "n=30", 5, only="none")
    stored = again.estimates.set_index("estimator")["stored"]
    assert stored["first_score"] == 1 / (1 + np.exp(-again.data["x"][0]))


@pytest.mark.parametrize("seed", ["", "6640"])  # Dask's nannies leave the second behind
def test_the_command_replays_sets_of_texts_in_the_workers_order(whole, seed):
    arguments = "replay", whole, "--scenario", "n=30", "--replicate", 5
    done = covsel(*arguments, env={"PYTHONHASHSEED": seed})
    assert (done.returncode, done.stderr) == (0, "")


def test_edits_of_late_imports_are_named_and_the_advice_works(whole, tmp_path):
    folder = shutil.copytree(whole.parent, tmp_path / "moved")
    study, store = folder / "study.toml", folder / "study.zarr"
    write(folder, "# a comment\n" + HELPER, "helper.py")
    assert_same_results(whole, run(study, store))
    before = contents(store)
    write(folder, HELPER.replace("100", "200"), "helper.py")
    with pytest.raises(CovselError) as refusal:
        run(study, store, replicates=9)
    assert "estimator ordered: helper.value has changed" in str(refusal.value)
    assert "estimator computed" not in str(refusal.value)
    assert contents(store) == before
    estimates = run(study, store, redo=advised(refusal.value, "redo"))["estimate"]
    shifts = (estimates - plain(whole)["estimate"]).sel({"method": "none", "set": "X"}).squeeze()
    assert shifts.values.tolist() == [[shift] * 8 for shift in (0, 0, 100, 0, 0)]


def generator(body):
    namespace = {"np": np, "os": os, "SEEDS": iter(range(1000)), "KEPT": {}}
    text = f"def draw(rng, n):\n    x = {body}\n    return dict(x=x, T=np.arange(n) % 2, Y=x**3)"
    exec(text, namespace)
    study = {"seed": 1, "replicates": 2, "n": 500, "truth": {"ate": 0}, "estimators": ["ipw"]}
    return study | {"generator": {"use": namespace["draw"]}}


@pytest.mark.parametrize(
    ("body", "name"),
    [
        ("np.random.default_rng(next(SEEDS)).normal(size=n)", "SEEDS"),
        ("KEPT.setdefault(n, rng.normal(size=n)) + rng.normal(size=n)", "KEPT"),
    ],
)
def test_a_generator_whose_tables_depend_on_each_other_is_refused(tmp_path, body, name):
    for action in (covsel_dist.check, lambda study: run(study, tmp_path / "s")):
        with pytest.raises(CovselError, match=f"'draw' changes {name} .* argument rng"):
            action(generator(body))
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize(
    ("body", "warning"),
    [
        ("np.random.default_rng(42).normal(size=n)", "the same table every time"),
        ("np.frombuffer(os.urandom(n), np.uint8) / 1", "two different tables from one seed"),
        ("KEPT.setdefault(n, np.arange(n)) + rng.normal(size=n)", None),  # as the advice has it
    ],
)
def test_a_generator_that_gives_copies_or_does_not_repeat_gets_a_warning(body, warning):
    found = covsel_dist.check(generator(body), timing=False).attrs["warnings"]
    assert [warning in line for line in found] == [True] * bool(warning)


def test_check_and_run_give_the_same_warnings_and_replay_says_what_differs(tmp_path, capsys):
    mine = """
        import os
        def restless(sample):
            return int.from_bytes(os.urandom(6))
        def seeded(sample):
            return sample.rng.random()
    """
    write(tmp_path, textwrap.dedent(mine), "mine.py")
    added = '{ restless = "mine.py:restless", seeded = "mine.py:seeded" }\ndefinitions.spare = 1'
    study = write(tmp_path, SMALL.replace('["ipw"]', added).replace('["sir"]', "[]"))
    listed = covsel_dist.check(study).attrs["warnings"]
    checked = capsys.readouterr().err
    run(study, tmp_path / "s", replicates=2)
    assert capsys.readouterr().err == checked == "".join(f"Warning: {x}\n" for x in listed)
    assert len(listed) == 2
    assert "No equation uses 'spare'" in listed[0]
    assert "The estimator restless gave two different answers" in listed[1]

    (line,) = covsel_dist.replay(tmp_path / "s", "slope=1-60", 1).disagreements
    assert line.startswith("method none, set X, estimator restless: estimate is ")
    done = command("replay", tmp_path / "s", "--scenario", "slope=1-60", "--replicate", 1)
    assert done.exit_code == 1
    assert "does not agree with the store" in done.stderr


def test_a_notebooks_model_is_not_fitted_by_a_replay(tmp_path):
    class Mean:
        def fit(self, values):
            self.value_ = getattr(self, "value_", 0) + values.mean()
            return self

    model, unseeded = Mean(), np.random.default_rng()
    study = tiny(estimators={"mean": lambda s: model.fit(s.outcome).value_ + unseeded.random()})
    first = run(study, tmp_path / "s")
    assert covsel_dist.replay(tmp_path / "s", "n=40", 3, study=study).disagreements == []
    unseeded.random()
    assert run(study, tmp_path / "s").equals(first)
    model.fit(np.ones(2))
    with pytest.raises(
        CovselError, match=r"estimator mean: it gives other .* the value of model has changed"
    ):
        run(study, tmp_path / "s")


def test_importing_counts_towards_no_time_and_gives_no_warning(tmp_path, monkeypatch):
    (library := tmp_path / "site-packages" / "slow").mkdir(parents=True)
    write(library, "", "__init__.py")
    write(library, "import time, warnings\nwarnings.warn('old')\ntime.sleep(2.5)", "part.py")
    monkeypatch.syspath_prepend(library.parent)

    def importing(sample):
        import slow.part

        return len(slow.part.__name__)

    study = tiny(replicates=1, methods=None, estimators=[importing], time_limit=2)
    cell = run(study, tmp_path / "s").sel(set="X").squeeze()
    assert (cell["estimate"].item(), cell["warning"].item()) == (9, "")
    assert cell["seconds"] < 2


def test_the_advice_after_failures_works_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mine = "def f(sample):\n    return 1 / open('cured').read().count('yes')\n"
    write(tmp_path, mine, "mine.py")
    write(tmp_path, "", "cured")
    text = SMALL.replace('["ipw"]', '{ f = "mine.py:f" }').replace('["sir"]', "[]")
    write(tmp_path, text, "my study.toml")
    arguments = ["run", "my study.toml", "--workers", 1, "--replicates", 1, "--quiet"]
    said = str(command(*arguments).exception)
    replay = shlex.split(said.split("For a traceback, run: ")[1].splitlines()[0])
    assert 'mine.py", line 2, in f' in command(*replay[1:]).stderr
    assert "Use --retry-failed to try again, or --redo f after" in said
    write(tmp_path, "yes", "cured")
    assert command(*arguments, "--retry-failed").exit_code == 0
    assert plain(tmp_path / "my study.zarr")["estimate"].sum() == 2


def test_a_users_objects_are_finalised_when_the_command_ends(tmp_path):
    code = """
class Log:
    def __init__(self):
        self.me = self  # only the collector can free it
    def __del__(self, open=open):
        with open("log.txt", "w") as file:
            file.write("asked")

LOGS = []

def keep(step):
    LOGS.append(Log())
    return []
"""
    write(tmp_path, code, "mine.py")
    write(
        tmp_path,
        "t,y,x\n" + "".join(f"{k % 2},{k * k % 7},{k % 13 / 3}\n" for k in range(60)),
        "d.csv",
    )
    roles = "--treatment=t", "--outcome=y", "--threads=1"
    done = covsel("select", "d.csv", *roles, "--method=mine.py:keep", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "log.txt").read_text() == "asked"
