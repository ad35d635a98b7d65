"""A call of a user's function depends on its seed and its argument, and on nothing before it."""

import builtins
import contextlib
import functools
import importlib
import os
import pickle
import random
import shutil
import sys
import textwrap
import types
import warnings
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest

from covsel_dist import CovselError
from covsel_dist.plugins.function import Session, UserFunction
from covsel_dist.plugins.loading import Loader

HELPER = "COUNT = 0\ndef bump():\n    global COUNT\n    COUNT += 1\n    return COUNT\n"


@pytest.fixture(params=["by its file", "as an object"])
def ship(request, tmp_path):
    return functools.partial(shipped, tmp_path, as_object=request.param == "as an object")


def shipped(folder, text, as_object=False, **settings):
    """The function `f` as a worker has it, which cannot see its files."""
    (folder := folder / "code").mkdir()
    imports = "import functools, itertools, random\nimport numpy as np\n"
    (folder / "mine.py").write_text(imports + textwrap.dedent(text))
    (folder / "helper.py").write_text(HELPER)
    function = Loader(folder).load("mine.py:f")
    with function.script.surroundings.in_force() if as_object else contextlib.nullcontext():
        packed = pickle.dumps(
            UserFunction(function.__wrapped__ if as_object else function, settings)
        )
    shutil.rmtree(folder)
    return pickle.loads(packed)


STATEFUL = {
    "N": "N = 0\ndef f():\n    global N\n    N += 1\n    return N",
    "SEEN": "SEEN = {}\ndef f():\n    SEEN[len(SEEN)] = 1\n    return len(SEEN)",
    "COUNTER": "COUNTER = itertools.count(1)\ndef f():\n    return next(COUNTER)",
    "BIG": "BIG = np.zeros(200_000)\ndef f():\n    BIG[-1] += 1\n    return BIG.sum()",
    "Tally.n": "class Tally:\n    n = 0\ndef f():\n    Tally.n += 1\n    return Tally.n",
    "the function's code": "def f(seen=[]):\n    seen.append(1)\n    return len(seen)",
    "g": "def g(): ...\ng.calls = 0\ndef f():\n    g.calls += 1\n    return g.calls",
    "n": """
        def make():
            n = 0
            def add():
                nonlocal n
                n += 1
            return add, lambda: n
        add, get = make()
        def f():
            add()
            return get()""",
    "cached": """
        @functools.cache
        def cached(): return []
        def f():
            cached().append(1)
            return len(cached())""",
    "helper.COUNT, from an import": "from helper import bump\ndef f():\n    return bump()",
    "helper.COUNT": "import helper\ndef f():\n    helper.bump()\n    return helper.COUNT",
}


@pytest.mark.parametrize("name", STATEFUL)
def test_state_is_not_carried_over_and_can_be_named(ship, name):
    function = ship(STATEFUL[name])
    assert [function(seed) for seed in range(3)] == [1, 1, 1]
    kept = Session(function)
    assert [kept(seed) for seed in range(3)] == [1, 2, 3]
    assert kept.changed() == [name.split(",")[0]]


def test_a_module_imported_inside_a_function_travels_and_starts_afresh(ship):
    function = ship("def f():\n    import helper\n    return helper.bump()")
    assert [function(0), function(0)] == [1, 1]
    assert "helper" not in sys.modules


def test_what_stands_beside_a_lock_or_a_connection_starts_afresh(tmp_path):
    text = """
        import sqlite3, threading
        class Counter:
            def __init__(self):
                self.lock, self.count, self.rng = threading.Lock(), 0, np.random.default_rng(1)
        HELD = {"counter": Counter(), "database": sqlite3.connect(":memory:")}
        def f():
            with (counter := HELD["counter"]).lock:
                counter.count += HELD["database"].execute("select 1").fetchone()[0]
            return counter.count, counter.rng.random()
    """
    function = shipped(tmp_path, text)
    assert function(1) == function(1) != function(2)
    assert function(1)[0] == 1


def test_settings_start_afresh_too(tmp_path):
    text = "def f(plain, a):\n    plain.append(1)\n    a += 1\n    return len(plain) + a[0]"
    function = shipped(tmp_path, text, plain=[], a=np.zeros(1))
    assert [function(0), function(0)] == [2, 2]


@pytest.mark.parametrize(
    ("top", "draw"),
    [
        ("R = np.random.default_rng(2024)", "R.random()"),
        ("R = np.random.default_rng()", "R.spawn(1)[0].random()"),
        ("R = np.random.RandomState(1)", "R.normal()"),
        ("R = [np.random.Generator(np.random.Philox(1))]", "R[0].random()"),
        ("R = random.Random(1)", "R.gauss(0, 1)"),
        ("draw = np.random.default_rng(1).random", "draw()"),
        ("from numpy.random import normal", "normal()"),
        ("from random import random as draw", "draw()"),
        ("from scipy.stats import norm", "norm.rvs()"),
        ("import scipy.stats", "scipy.stats.norm(1).rvs()"),
        ("", "np.random.default_rng().random()"),
        ("", "np.random.RandomState().random()"),
        ("", "random.Random().random()"),
        ("import numba\ndraw = numba.njit(lambda: np.random.random())", "draw()"),
    ],
)
def test_every_generator_follows_the_seed(ship, top, draw):
    function = ship(f"{top}\ndef f():\n    return {draw}, {draw}")
    first, other, again = function(1), function(2), function(1)
    assert first == again
    assert len({*first, *other}) == 4


def test_the_callers_generators_are_left_as_they_were(tmp_path):
    function = shipped(tmp_path, "def f():\n    return np.random.rand(), random.random()")
    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    function(1)
    assert before == (random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002
    assert np.random.default_rng().random() != np.random.default_rng().random()


def test_a_fixed_seed_inside_a_function_is_respected(tmp_path):
    function = shipped(tmp_path, "def f():\n    return np.random.default_rng(5).random()")
    assert function(1) == function(2) == np.random.default_rng(5).random()


@pytest.mark.parametrize(
    "text",
    [
        "@np.errstate(all='ignore')\ndef f(): return int(np.isinf(np.log(0.0)))",
        "g = functools.singledispatch(abs)\ng.register(int, lambda x: 1)\ndef f(): return g(5)",
        "@functools.cache\ndef g(n): return g(n - 1) if n else 1\ndef f(): return g(9)",
        "import pandas as pd\nCUT = 1\n"
        "def f(): return len(pd.DataFrame({'x': [1, 2]}).query('x > @CUT'))",
        "import patsy\nFORMULA = 'center(np.abs(x)) - 1'\ndef center(x): return x / 2\n"
        "def f(): return patsy.dmatrix(FORMULA, {'x': [-2]})[0, 0]",
        "def g_a(): return 1\ndef f(): return globals()['g_' + 'a']()",
        "import helper\ndef f(): return getattr(helper, 'bu' + 'mp')()",
        "import enum\nclass E(enum.Enum): A = 1\nM = object()\nD = {E.A: M}\n"
        "def f(m=M): return D[E.A] is m is M",
        "import dataclasses\n@dataclasses.dataclass(frozen=True)\nclass K:\n  a: int = 1\n"
        "D = {K(): 1}\ndef f(): return D[K()]",
        "import numba\nBIG = np.ones(300_000)\ng = numba.njit(lambda k: BIG[k])\n"
        "def f(): return g(5)",
        "import sklearn\nsklearn.set_config(transform_output='pandas')\n"
        "def f(): return sklearn.get_config()['transform_output'] == 'pandas'",
        "import pandas as pd\npd.options.compute.use_numexpr = False\n"
        "def f(): return not pd.options.compute.use_numexpr",
        "np.seterr(divide='raise')\ndef f():\n  try: np.log(0.0)\n"
        "  except FloatingPointError: return 1",
        "import xml.dom.minidom\ndef f(): return xml.dom.minidom.Node.ELEMENT_NODE",
        "class A:\n  def v(self): return 1\n"
        "class B(A):\n  def v(self): return super().v()\nf = B().v",
    ],
)
def test_a_function_gives_what_it_gives_when_it_is_called(ship, text):
    function = ship(text)
    assert function(0) == function(1) == 1


def test_the_classes_of_a_notebook_are_left_alone():
    class Tally:
        n = 0

        def add(self):
            Tally.n += 1
            return Tally.n

    method = Tally.add
    assert UserFunction(lambda: Tally().add(), {})(0) == 1
    assert (Tally.n, Tally.add) == (0, method)


POOLS = """
    import concurrent.futures, dataclasses, multiprocessing, joblib
    @dataclasses.dataclass
    class Drawn:
        value: float
    def start(value):
        global SHIFT
        SHIFT = value
    def one(k):
        return Drawn(np.random.random() + SHIFT)
    def f(kind):
        start(10)
        if kind == "joblib":
            found = joblib.Parallel(2)(joblib.delayed(one)(k) for k in range(4))
        elif kind == "executor":
            with concurrent.futures.ProcessPoolExecutor(2, None, start, [10]) as pool:
                found = list(pool.map(one, range(4)))
        else:
            with multiprocessing.get_context(kind).Pool(2, start, [10]) as pool:
                found = pool.map(one, range(4))
        assert all(type(x) is Drawn for x in found)
        return [x.value for x in found]
"""


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", ["spawn", "executor", "joblib"])
def test_a_pool_of_processes_can_run_a_helper_and_repeats(tmp_path, kind):
    function = shipped(tmp_path, POOLS, as_object=kind == "executor", kind=kind)
    drawn = function(1)
    assert len(set(drawn)) == 4
    assert min(drawn) > 10
    assert drawn == function(1)


def test_what_cannot_travel_is_named_and_the_advice_works(tmp_path):
    text = "import threading\nLOCK = threading.Lock()\n"
    text += "def g():\n    with LOCK:\n        return 1\ndef f():\n    return g()"
    with pytest.raises(CovselError, match=r"'f' cannot be sent .* because of LOCK\..* its file"):
        shipped(tmp_path, text, as_object=True)
    (tmp_path / "again").mkdir()
    assert shipped(tmp_path / "again", text)(0) == 1


SETTINGS = """
    import os, sys, warnings, pandas as pd, sklearn
    os.environ["MINE"] = "1"
    sys.path.append("nowhere")
    warnings.simplefilter("error", UserWarning)
    np.seterr(all="raise")
    sklearn.set_config(transform_output="pandas")
    pd.set_option("compute.use_numexpr", False)
    def f(look):
        return look()
"""


def surroundings():
    import pandas as pd
    import sklearn

    return [
        os.getenv("MINE"),
        [os.path.basename(x) for x in sys.path].count("nowhere"),
        warnings.filters[0][::2] == ("error", UserWarning, 0),
        np.geterr()["divide"],
        sklearn.get_config()["transform_output"],
        pd.get_option("compute.use_numexpr"),
    ]


def test_a_files_settings_hold_in_its_calls_and_nowhere_else(tmp_path):
    before = surroundings()
    function = shipped(tmp_path, SETTINGS)
    assert function(0, surroundings) == ["1", 1, True, "raise", "pandas", False]
    (tmp_path / "other").mkdir()
    assert shipped(tmp_path / "other", "def f(look): return look()")(0, surroundings) == before
    assert surroundings() == before


def test_imports_are_never_patched_and_nothing_else_stays_so(tmp_path):
    def importing():
        return list(sys.meta_path), builtins.__import__, vars(importlib._bootstrap).copy()

    def others():
        seeds = random.Random.seed, np.random.bit_generator.randbits
        return seeds, dict(vars(ForkingPickler)), list(sys.path)

    before = importing(), others()
    assert shipped(tmp_path, "def f(look): return look()")(0, importing) == before[0]
    assert (importing(), others()) == before


@pytest.mark.parametrize(
    "top",
    [
        "VALUE = int(Path(__file__).with_name('seven').read_text())",
        "VALUE = 7 * len(list(Path(__file__).parent.glob('seven')))",
        "VALUE = 7 * Path(__file__).with_name('seven').exists()",
    ],
)
def test_a_worker_that_cannot_see_the_data_is_given_the_values(tmp_path, top):
    (tmp_path / "seven").write_text("7")
    (tmp_path / "mine.py").write_text(f"from pathlib import Path\n{top}\ndef f(): return VALUE")
    packed = pickle.dumps(UserFunction(Loader(tmp_path).load("mine.py:f"), {}))
    (tmp_path / "seven").unlink()
    assert pickle.loads(packed)(0) == 7


def test_an_edit_after_the_start_does_not_reach_a_worker(tmp_path):
    (tmp_path / "helper.py").write_text(HELPER)
    (tmp_path / "mine.py").write_text("import helper\ndef f(): return helper.bump()")
    packed = pickle.dumps(UserFunction(Loader(tmp_path).load("mine.py:f"), {}))
    (tmp_path / "helper.py").write_text(HELPER.replace("+= 1", "+= 20"))
    (tmp_path / "mine.py").write_text("def f(): return 30")
    assert pickle.loads(packed)(0) == 1


def test_a_library_that_is_imported_takes_none_of_the_files_seeds(tmp_path, monkeypatch):
    (library := tmp_path / "site-packages").mkdir()
    (library / "seedy.py").write_text("import numpy\nRNG = numpy.random.default_rng()")
    monkeypatch.syspath_prepend(library)
    (tmp_path / "mine.py").write_text(
        "import numpy, seedy\nX = numpy.random.default_rng().random()\ndef f(): return X"
    )
    first, second = (Loader(tmp_path).load("mine.py:f")() for _ in range(2))
    del sys.modules["seedy"]
    assert first == second


def test_a_file_has_its_own_name_unless_a_library_has_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mine", imported := types.ModuleType("mine"))
    imported.__file__ = str(tmp_path / "mine.py")
    for stem in ("mine", "random"):
        text = "import sys\ndef f(): return __name__, sys.modules[__name__].f is f"
        (tmp_path / f"{stem}.py").write_text(text)
    assert Loader(tmp_path).load("mine.py:f")() == ("mine", True)
    assert Loader(tmp_path).load("random.py:f")()[0] != "random"
    assert (sys.modules["mine"], sys.modules["random"]) == (imported, random)


def test_a_module_of_a_package_is_named_with_dots(tmp_path):
    (tmp_path / "kit").mkdir()
    (tmp_path / "kit" / "helper.py").write_text(HELPER)
    (tmp_path / "kit" / "mine.py").write_text("from .helper import bump\ndef f(): return bump()")
    with pytest.raises(CovselError, match=r"'kit\.mine:function'"):
        Loader(tmp_path).load("kit/mine.py:f")
    assert UserFunction(Loader(tmp_path).load("kit.mine:f"), {})(0) == 1


SLOW = """
    import time
    SCALE = [1]
    @functools.cache
    def table(k):
        time.sleep(0.01)
        with open(LOG, "a") as log:
            log.write(".")
        {also}
        return np.full(2, k * SCALE[0])
    def f(scale):
        SCALE[0] = scale
        table(3)[0] += 1
        return table(3).tolist()
"""


@pytest.mark.parametrize(
    ("also", "computed"),
    [("", 3), ("np.random.rand()", 6), ("np.random.default_rng()", 6), ("SCALE.append(0)", 6)],
)
def test_a_slow_cache_outlives_a_call_only_if_that_makes_no_difference(tmp_path, also, computed):
    text = textwrap.dedent(SLOW.format(also=also)) + f"LOG = {str(tmp_path / 'log')!r}"
    function = shipped(tmp_path, text)
    answers = [function(seed, scale) for seed, scale in enumerate([1, 1, 1, 1, 2, 2])]
    assert answers == [[4, 3]] * 4 + [[7, 6]] * 2
    assert len((tmp_path / "log").read_text()) == computed
