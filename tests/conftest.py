import gc
import os
import re
import shutil
import tempfile

import pytest
from hypothesis import HealthCheck, settings
from support import forks
from support.studies import write

import covsel_dist

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

os.environ["COLUMNS"] = "100"  # text tables are fitted to the terminal
_BOUNDS = tempfile.TemporaryDirectory()  # not the user's own cache
os.environ["COVSEL_CACHE_DIR"] = _BOUNDS.name
forks.fork_workers()

# The reasons of skips for want of R itself, LaTeX, the browser, the S3 server or a Python library.
MISSING = re.compile(r"\b(R(?! package)|Rscript|LaTeX|Chromium|SeaweedFS|could not import)\b")
# Files with a test of ten seconds or more go first, so that none is left for one worker at the end.
LONG = {"any_system", "compiling", "crossed", "docs", "examples", "kills", "release", "s3"}


def pytest_configure():
    gc.set_threshold(100_000, 20, 10)  # as the command does, and for the same reason


def pytest_unconfigure():
    _BOUNDS.cleanup()


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in LONG)


def pytest_collection_finish():
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return required((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return required((yield))


def required(report):
    """CI installs all of those and sets COVSEL_TESTS_COMPLETE, so there such a skip is a fault."""
    skipped = report.skipped and not hasattr(report, "wasxfail")
    if skipped and os.environ.get("COVSEL_TESTS_COMPLETE") and MISSING.search(report.longrepr[2]):
        report.outcome = "failed"
        report.longrepr = f"{report.longrepr[2]}, but COVSEL_TESTS_COMPLETE is set."
    return report


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """The store of one undisturbed run of the small study. Tests copy it before they change it."""
    folder = tmp_path_factory.mktemp("clean")
    covsel_dist.run(write(folder), folder / "study.zarr", workers=1, progress=False)
    return folder / "study.zarr"


@pytest.fixture
def store(clean, tmp_path):
    return shutil.copytree(clean, tmp_path / "study.zarr")
