"""An edit to what a function names is refused by name, and no other change goes unnoticed."""

import json
import os
import py_compile
from pathlib import Path

import pytest

from covsel_dist.plugins.edits import OWN_CODE, edits, is_unchanged, other_changes
from covsel_dist.plugins.function import UserFunction
from covsel_dist.plugins.loading import Loader

SPECIMEN = Path(__file__).parents[1] / "data" / "own-functions"


def loaded(folder, old="", new=""):
    """The specimen's function, from a copy of its files with one edit."""
    files = {
        path: path.read_text() for path in SPECIMEN.rglob("*") if path.suffix in (".py", ".csv")
    }
    assert not old or sum(text.count(old) for text in files.values()) == 1
    for path, text in files.items():
        (copy := folder / path.relative_to(SPECIMEN)).parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(text.replace(old, new).encode())
    return Loader(folder).load("mine.py:everything")


def described(function, **settings):
    return UserFunction(function, settings).record


def edited(old, new):
    return [line.removesuffix(" has changed") for line in edits(old, new)]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return described(loaded(tmp_path_factory.mktemp("original")))


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("total + extra", "total - extra", OWN_CODE),
        ("extra=0.0", "extra=0.1", OWN_CODE),
        ("0.1, 0.2", "0.1, 0.3", "CUTOFFS"),
        ("self.weight * x", "self.weight + x", "Scorer"),
        ("weight: float = 2.0", "weight: float = 3.0", "Scorer"),
        ("HIGH = 2", "HIGH = 3", "Level"),
        ("defaults=[5]", "defaults=[6]", "Pair"),
        ('"low"][1]', '"low"][0]', "cutoff"),
        ("tagged.bonus = 1", "tagged.bonus = 2", "tagged"),
        ("lambda x: x + 2", "lambda x: x + 3", "STEPS"),
        ("adder(7)", "adder(8)", "add"),
        ('"X[12]"', '"X[13]"', "PATTERN"),
        ("stats.norm(0, 2)", "stats.norm(0, 3)", "NOISE"),
        ("alpha=0.5", "alpha=0.6", "MODEL"),
        ('{"a", "b", "c"}', '{"a", "b", "d"}', "NAMES"),
        ("yield 11", "yield 12", "opened"),
        ("SCALE = 1", "SCALE = 2", "helper.SCALE"),
        ("abs(r)", "r**2", "helper.size"),
        ("return 13", "return 14", "late.value"),
        ("return 15", "return 16", "package.inner.deep"),
        ("DEPTH = 17", "DEPTH = 18", "package.sibling.DEPTH"),
        ("return 19", "return 20", "by_name.value"),
    ],
)
def test_an_edit_is_named_by_the_object_that_changed(original, tmp_path, old, new, name):
    assert edited(original, described(loaded(tmp_path, old, new))) == [name]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("UNUSED = 1", "UNUSED = 1\nimport math\ndef more(s):\n    return math.pi"),
        ("UNUSED = 1", "UNUSED = 1\nif __name__ == '__main__':\n    CUTOFFS = print(1)"),
        ('    """Reaches one of each kind."""', "    # a comment\n"),
        ("@dataclass\n", "# a comment\n\n\n@dataclass\n"),
        ("def everything(sample,", "def everything(sample: object,"),
        ("total + extra", "(total\n        + extra)"),
        ("x + 1, lambda", "x + 1,\n    lambda"),
        ("north,3\n", "north,3\r\n"),
        ("import functools\n", "import functools\r\n"),
    ],
)
def test_what_cannot_matter_is_no_edit(original, tmp_path, old, new):
    record = described(loaded(tmp_path, old, new))
    assert edits(original, record) == other_changes(original, record) == []


@pytest.mark.parametrize(
    ("old", "new", "change"),
    [
        ("UNUSED = 1", "UNUSED = 5", "UNUSED has changed"),
        ("OTHER = 2", "OTHER = 25", "helper.OTHER has changed"),
        ("return 23", "return 24", "late.unreached has changed"),
        ("return 21", "return 22", "passed.anything has changed"),
        ("south,4", "south,5", "the value of TABLE has changed"),
        ("UNUSED = 1", "UNUSED = 1\nre.purge()", "the statement `re.purge()` is new"),
        ("import gauss", "import normalvariate as gauss", "the import of gauss has changed"),
    ],
)
def test_what_may_matter_is_left_to_the_results(original, tmp_path, old, new, change):
    record = described(loaded(tmp_path, old, new))
    assert edits(original, record) == []
    assert change in other_changes(original, record)


def test_calling_a_function_changes_neither_it_nor_its_digests(original, tmp_path):
    function = loaded(tmp_path)
    isolated = UserFunction(function, {})
    assert isolated(1, None) == isolated(1, None) != isolated(2, None)
    assert is_unchanged(described(function), original)


def test_the_digests_are_the_same_under_each_version_of_python(original):
    assert original["named"] == json.loads((SPECIMEN / "digests.json").read_text())


def test_an_edit_that_keeps_a_files_size_and_time_is_seen(tmp_path):
    before = described(loaded(tmp_path))
    py_compile.compile(tmp_path / "late.py")
    times = (tmp_path / "late.py").stat()
    (tmp_path / "late.py").write_text((tmp_path / "late.py").read_text().replace("13", "14"))
    os.utime(tmp_path / "late.py", ns=(times.st_atime_ns, times.st_mtime_ns))
    assert edited(before, described(Loader(tmp_path).load("mine.py:everything"))) == ["late.value"]


def test_the_code_in_memory_counts_when_its_file_has_moved_on(tmp_path):
    function = loaded(tmp_path)
    before = described(function)
    after_edit = described(loaded(tmp_path, "total + extra", "total - extra"))
    assert edited(before, described(function)) == []
    assert edited(described(function), after_edit) == [OWN_CODE]


TYPED = "CUT = 1\ndef g(x): return x > CUT\ndef f(s, k=1):\n  return g(s.x) * k\nUNUSED = 1"


def typed(text):
    namespace = {"__name__": "__main__"}
    exec(text, namespace)
    return described(namespace["f"])


@pytest.mark.parametrize(
    ("old", "new", "names"),
    [
        ("\ndef f", "\n\n# a comment\ndef f", []),
        ("UNUSED = 1", "UNUSED = 2", []),
        ("* k", "/ k", [OWN_CODE]),
        ("k=1", "k=2", [OWN_CODE]),
        ("x > CUT", "x < CUT", ["g"]),
        ("CUT = 1", "CUT = 2", ["CUT"]),
    ],
)
def test_a_function_passed_as_an_object_goes_by_its_bytecode_and_values(old, new, names):
    first, second = typed(TYPED), typed(TYPED.replace(old, new))
    assert edited(first, second) == names
    assert is_unchanged(first, second) == (not names)


def test_an_object_among_the_settings_is_named():
    def function(sample, link): ...

    first, second = described(function, link=abs), described(function, link=round)
    assert other_changes(first, second) == ["the setting link has changed"]
