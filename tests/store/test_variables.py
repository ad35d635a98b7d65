"""The optional variables, the declaration that they follow from, and the page on them."""

import json
import math
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.stores import edit, first_cell, recommit
from support.studies import contents, plain

import covsel_dist
from covsel_dist import Estimate
from covsel_dist.store import schema
from covsel_dist.store.block import Cell, extra_to_text, spread_extra
from covsel_dist.store.status import survey

TESTS = Path(__file__).parents[1]
PAGE = (TESTS.parent / "docs" / "results.md").read_text(encoding="utf-8")
OPTIONAL = ["lower", "upper", "extra_json", "warning", "selection_warning", "replicate_effect"]


def fill(block, cell, r):
    """Replicates 0 to 5 get an interval, and each number's name depends on the replicate."""
    limits = {"lower": r - 1.0, "upper": math.inf} if r < 6 else {}
    block.record(cell, Estimate(r, 0.5, **limits, extra={f"k{r % 3}": r / 4, 'é,"': -r}), 0.1)
    block.record_effect(cell.column, 0, 10.0 + r)
    if r % 4 == 0:
        block.warn(cell, f"Slow after {r} steps.")
        block.warn(cell, f"Slow after {r + 1} steps.")
        block.warn(cell, "Two\nlines \udcff")
    if r == 1:
        block.warn(Cell(cell.column, 1), "Tied.")


@pytest.fixture(scope="module")
def filled(clean, tmp_path_factory):
    store = shutil.copytree(clean, tmp_path_factory.mktemp("filled") / "study.zarr")
    edit(store, fill)
    return store


@pytest.mark.parametrize("lazy", [False, True])
def test_what_is_written_is_read(filled, lazy, monkeypatch):
    if lazy:
        monkeypatch.setattr("covsel_dist.store.reader._EAGER_CELLS", 0)
    results, r = pickle.loads(pickle.dumps(covsel_dist.open_results(filled))), np.arange(12)
    cell = first_cell(results)
    np.testing.assert_array_equal(cell["lower"], np.where(r < 6, r - 1, np.nan))
    np.testing.assert_array_equal(cell["upper"], np.where(r < 6, np.inf, np.nan))
    np.testing.assert_array_equal(cell["replicate_effect"], 10 + r)
    assert cell["extra_name"].values.tolist() == ["k0", "k1", "k2", 'é,"']
    picked = cell["extra"].sel(extra_name=['é,"', "k1"], replicate=[7, 3])
    np.testing.assert_array_equal(picked, [[-7, -3], [7 / 4, np.nan]])
    assert int(results["extra"].count()) == 24
    assert cell["warning"].values[4] == "Slow after 4 steps.\nTwo lines \\udcff"
    assert (results["selection_warning"] != "").sum() == 1
    theirs = plain(filled)
    for name in theirs.variables:
        assert str(theirs[name].values.tolist()) == str(results[name].values.tolist())
    assert json.loads(first_cell(theirs)["extra_json"].values[2]) == {"k2": 0.5, 'é,"': -2}


def test_the_order_of_batches_leaves_no_trace(filled, store):
    edit(store, fill, [[11], [4, 5, 9], [0, 1, 2, 3], [6, 7, 8, 10]])
    assert contents(store) == contents(filled)


def test_unused_variables_have_no_chunks_and_no_axis(clean):
    results = covsel_dist.open_results(clean)
    assert set(results.dims) == set(schema.AXES)
    for name in OPTIONAL:
        assert [file.name for file in (clean / name).iterdir()] == ["zarr.json"]
        assert not any(results[name].values.strides)
        assert results.copy(deep=True)[name].values.flags.writeable


@pytest.mark.parametrize(
    ("name", "lost"), list(zip(OPTIONAL, [6, 6, 12, 3, 1, 12], strict=True)), ids=OPTIONAL
)
def test_the_loss_of_an_optional_chunk_shows(filled, tmp_path, name, lost):
    store = shutil.copytree(filled, tmp_path / "study.zarr")
    (chunk,) = (store / name).glob("c.*")
    chunk.unlink()
    assert covsel_dist.status(store)["damaged"].tolist() == [lost, 0]


def test_withdrawn_cells_lose_their_optional_values(filled, tmp_path):
    store = shutil.copytree(filled, tmp_path / "study.zarr")

    def withdraw(manifest):
        for record in manifest.scenarios.values():
            record.selections, record.estimates = {}, {}

    assert recommit(store, withdraw) == 0
    assert not [chunk for name in OPTIONAL for chunk in (store / name).glob("c.*")]


def test_status_counts_warnings_and_like_failures(filled, tmp_path):
    store = shutil.copytree(filled, tmp_path / "study.zarr")
    causes = [f"Singular at {r * 0.37:g}, <Fit at 0x7f{r:x}a>." for r in range(9)] + ["Other."] * 3
    edit(store, lambda block, cell, r: block.fail(cell, causes[r]))
    table, failures, _ = survey(store)
    assert table.iloc[0][["with_failures", "with_warnings", "damaged"]].tolist() == [12, 4, 0]
    assert failures.lines(1) == [
        "9 × ipw: Singular at 0, <Fit at 0x7f0a>. [slope=1-60, replicate 0]",
        "3 with other causes",
    ]
    assert [line.partition(" [")[0] for line in failures.warnings.lines()] == [
        "3 × ipw: Slow after 0 steps.",
        "3 × ipw: Two lines \\udcff",
        "1 × sir: Tied.",
    ]


@given(st.dictionaries(st.text(st.characters()), st.floats(), min_size=1))
def test_further_numbers_are_strict_json_and_come_back_to_the_bit(numbers):
    text = extra_to_text(numbers)
    json.loads(text, parse_constant=pytest.fail)
    back = spread_extra(np.array([text], dtype=object), list(numbers))[:, 0]
    assert list(map(repr, back.tolist())) == list(map(repr, numbers.values()))


@pytest.mark.filterwarnings("ignore:The standard errors")  # they are made up
def test_the_pages_examples_run(filled, tmp_path, monkeypatch):
    pytest.importorskip("h5netcdf")
    monkeypatch.chdir(shutil.copytree(filled, tmp_path / "study.zarr").parent)
    scope = {}
    for example in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(example.replace('"oracle"', '"sir"'), scope)
    assert scope["means"].xs("k1", level="extra_name").item() == (1 + 4 + 7 + 10) / 16
    assert scope["again"].equals(scope["results"])
    assert scope["again"].attrs == scope["results"].attrs
    assert scope["table"].equals(covsel_dist.summarize(filled))


def test_the_page_has_every_variable_with_its_axes_and_format():
    rows = [line.split(" | ") for line in PAGE.splitlines() if line.startswith("| ")]
    axes, described = (), {}
    for names, written, *_ in rows[rows.index(["| Variable", "Axes", "Meaning |"]) + 1 :]:
        if names == "| Attribute":
            break
        axes = axes if written == "the same" else tuple(written.split(", "))
        described |= dict.fromkeys(re.findall(r"`(\w+)`", names), axes)
    (coordinates,) = (row[2] for row in rows if row[0] == "| `estimator`")
    described |= dict.fromkeys(re.findall(r"`(\w+)`", coordinates), ("estimator",))
    assert described == {name: variable.dims for name, variable in schema.VARIABLES.items()}
    for format in range(2, schema.FORMAT + 1):
        (added,) = (row[1] for row in rows if row[0] == f"| {format}")
        since = {name for name, variable in schema.VARIABLES.items() if variable.since == format}
        assert set(re.findall(r"`(\w+)`", added)) == since


ADDING = '''
import importlib.util, pathlib, sys
spec = importlib.util.find_spec("covsel_dist.store.schema")
source = pathlib.Path(spec.origin).read_text(encoding="utf-8").replace("}\\nRESULTS", """
    "balance": Variable((*_CELL[:-1], "covariate", "replicate"), "float32", math.nan,
                        "standardized difference", "optional", since=3),
}\\nRESULTS""")
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
exec(source, vars(sys.modules[spec.name]))

from covsel_dist import open_results, status
from support.stores import edit, first_cell
from support.studies import plain

store = pathlib.Path(sys.argv[1])
before = open_results(store)
assert before.attrs["format"] == 2 and "balance" not in before
edit(store, lambda block, cell, r: r < 5 and block["balance"].__setitem__((0, 0, 0, 1, r), r))
for after in (open_results(store), plain(store)):
    assert after.attrs["format"] == 3
    assert first_cell(after)["balance"].sel(covariate="X2").sum() == 10
    assert after["lower"].equals(before["lower"])
next((store / "balance").glob("c.*")).unlink()
assert status(store)["damaged"].tolist() == [5, 0]
'''


def test_a_variable_is_added_by_one_declaration(filled, tmp_path):
    store = shutil.copytree(filled, tmp_path / "study.zarr")
    subprocess.run([sys.executable, "-c", ADDING, store], cwd=TESTS, check=True)
