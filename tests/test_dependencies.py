"""Every library that the code imports is declared, with a lower bound."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
FOR_USERS = [extra for extra in EXTRAS if extra not in ("dev", "docs")]


def requirements(extras):
    lines = [*PROJECT["dependencies"], *(line for extra in extras for line in EXTRAS[extra])]
    return [r for r in map(Requirement, lines) if r.name != PROJECT["name"]]


def imported(file):
    """The top-level modules in a file's import statements, wherever those stand."""
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


@pytest.fixture(scope="module")
def homes():
    return packages_distributions()


@pytest.mark.parametrize(
    ("folder", "extras"),
    [
        ("covsel_dist", FOR_USERS),
        ("tests", [*FOR_USERS, "dev"]),
        ("benchmarks", [*FOR_USERS, "dev"]),
        ("docs", list(EXTRAS)),
    ],
)
def test_imported_libraries_are_declared(homes, folder, extras):
    declared = {canonicalize_name(r.name) for r in requirements(extras)}
    files = [file for file in (ROOT / folder).rglob("*.py") if file.parent.name != "fuzz"]
    undeclared = {
        module: str(file.relative_to(ROOT))
        for file in files
        for module in set(imported(file)) - {"covsel_dist", *sys.stdlib_module_names}
        # Tests and scripts also import their neighbours, and modules that they write themselves.
        if module in homes or folder == "covsel_dist"
        if declared.isdisjoint(map(canonicalize_name, homes.get(module, [module])))
    }
    assert files
    assert not undeclared


def test_every_requirement_has_a_lower_bound():
    assert not [
        r.name for r in requirements(EXTRAS) if not any(s.operator == ">=" for s in r.specifier)
    ]
