"""Which software computes the results."""

import functools
import hashlib
import platform
import sys
from collections.abc import Iterable, Mapping
from importlib.metadata import PackageNotFoundError, packages_distributions, version
from pathlib import Path

from covsel_dist._version import __version__

Versions = dict[str, str]


@functools.cache
def versions() -> Versions:
    """Those of covsel-dist, Python, and the libraries behind every study."""
    libraries = ("numpy", "scipy", "numba", "dask", "zarr", "xarray")
    own = {"covsel-dist": build(), "python": platform.python_version()}
    return own | {name: version(name) for name in libraries}


@functools.cache
def build() -> str:
    """The version and a digest of the source: installs from git can differ under one version."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(package.rglob("*"), key=Path.as_posix):
        if path.suffix in (".py", ".R"):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:8]}"


def imported_since(modules: set[str]) -> Versions:
    """The versions of the installed libraries that this process has imported beyond these."""
    names = {name for name in sys.modules.keys() - modules if name.isidentifier()}
    names -= {*sys.stdlib_module_names, "covsel_dist"}
    found = (pair for name in names if name[0] != "_" for pair in _providers(name))
    return dict(sorted(found))


@functools.cache
def _providers(module: str) -> list[tuple[str, str]]:
    """The name and version of what installed a module, such as scikit-learn for sklearn."""
    try:
        return [(module, version(module))]
    except PackageNotFoundError:
        if names := _distributions().get(module):
            return [(name, version(name)) for name in names]
    stated = vars(sys.modules[module] or sys).get("__version__")
    return [(module, stated)] if isinstance(stated, str) else []


_distributions = functools.cache(packages_distributions)  # it reads every installed library


def conflicts(first: Mapping[str, str], second: Mapping[str, str]) -> list[str]:
    """Such as "glmnet was 4.1, and is now 5.0", for each program that both records name."""
    both = (name for name in first if second.get(name, first[name]) != first[name])
    return [f"{name} was {first[name]}, and is now {second[name]}" for name in both]


def is_known(records: Iterable[Versions], present: Versions) -> bool:
    """Whether one of a store's records agrees with these versions."""
    return any(not conflicts(record, present) for record in records)


def add_versions(records: list[Versions], present: Versions) -> bool:
    """Complete the record that agrees with these, or add one. Returns whether anything is new."""
    for k, record in enumerate(records):
        if not conflicts(record, present):
            records[k] = record | present
            return records[k] != record
    records.append(present)
    return True
