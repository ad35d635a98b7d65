"""Which software computes the results."""

import functools
import hashlib
import platform
from importlib.metadata import version
from pathlib import Path

from covsel_dist._version import __version__


@functools.cache
def versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "numba", "dask", "zarr", "xarray")
    own = {"covsel-dist": build(), "python": platform.python_version()}
    return own | {name: version(name) for name in libraries}


@functools.cache
def build() -> str:
    """The version and a digest of the source: installs from git can differ under one version."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        digest.update((package / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:8]}"
