"""`covsel compile`, and what a first run says. The methods' code comes from the shared cache."""

import subprocess
import sys

import pandas as pd
import psutil
import pytest
from support import ROOT
from support.studies import tiny

import covsel_dist
from covsel_dist.analysis.compiling import NOTICE, first_use
from covsel_dist.core.methods import configure
from covsel_dist.numerics.jit import announce_compiling

# Every function that Python calls must have been loaded by the command.
LEFT_OUT = """
import gc
from covsel_dist.cli import main
from covsel_dist.numerics.jit import Compiled
try:
    main()
finally:
    gc.unfreeze()
    functions = [f for f in gc.get_objects() if isinstance(f, Compiled)]
    named = {name for f in functions for name in f.py_func.__code__.co_names}
    print([f.__name__ for f in functions if not f._dispatcher and f.__name__ not in named])
"""


def test_the_command_leaves_no_function_out():
    done = subprocess.run(
        [sys.executable, "-c", LEFT_OUT, "compile"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.endswith(" methods compiled for this processor.\n[]\n")
    assert "Warning" not in done.stderr


def test_the_command_refuses_an_unknown_name():
    command = [sys.executable, "-m", "covsel_dist", "compile", "laso"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("Error: There is no built-in method 'laso'. Did you mean 'lasso'")


@pytest.mark.parametrize(("cores", "helpers"), [(1, 0), (2, 1), (8, 2)])
def test_spare_cores_help_once_compiling_begins_and_until_the_work_ends(cores, helpers):
    methods = [configure("estimator", name) for name in ("aipw", "ipw", "match")]
    before, said = set(psutil.Process().children()), []
    with first_use(methods, cores, said.append):
        assert not said
        announce_compiling()
        announce_compiling()
        assert len(set(psutil.Process().children()) - before) == helpers
    assert said == [NOTICE]
    assert set(psutil.Process().children()) <= before


def compiling(step):
    from covsel_dist.numerics.jit import announce_compiling

    announce_compiling()
    return step.covariates.names


@pytest.mark.parametrize("progress", [True, False])
def test_a_study_and_an_analysis_say_once_that_they_are_compiling(progress, tmp_path, capsys):
    study = tiny(replicates=4, methods=[compiling])
    covsel_dist.run(study, tmp_path / "s", workers=1, progress=progress)
    assert capsys.readouterr().err.count(NOTICE) == progress
    table = pd.read_csv(ROOT / "tests" / "data" / "mixed-linear-500.csv")
    covsel_dist.select(table, treatment="T", outcome="Y", method=compiling, progress=progress)
    assert capsys.readouterr().err.count(NOTICE) == progress
