"""A program written against a released version still gets the answers that it got then."""

import gzip
import json
import math
import re
import shutil
import subprocess
import sys

import pytest
from support import ROOT

RELEASES = [ROOT / "tests" / "data" / name for name in ("release", "release-0.2.0")]


def expected(saved):
    return json.loads(gzip.decompress((saved / "expected.json.gz").read_bytes()))


def differences(old, new, place=""):
    """A dict may have gained keys. Another processor may change the last digits of a number."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            yield from differences(value, new.get(key, "missing"), f"{place}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for k, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{place}/{k}")
    elif isinstance(old, float) and isinstance(new, float):
        if not (math.isclose(old, new, rel_tol=1e-7, abs_tol=1e-10) or (old != old and new != new)):
            yield f"{place}: {old} is now {new}"
    elif old != new:
        yield f"{place}: {old!r:.200} is now {new!r:.200}"


@pytest.mark.parametrize("saved", RELEASES, ids=["0.1.0", "0.2.0"])
def test_the_program_gives_the_same_answers(tmp_path, saved):
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    done = subprocess.run(
        [sys.executable, "program.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    answers = json.loads((tmp_path / "answers.json").read_text())
    assert list(differences(expected(saved), answers)) == []


def test_the_programs_use_every_name_of_their_versions():
    words = set()
    for saved in RELEASES:
        words |= set(re.findall(r"[-\w]+", (saved / "program.py").read_text()))
        words |= set(re.findall(r"\w+", (saved / "mine.py").read_text()))
        interface = expected(saved)["interface"]
        names = {word for name, own in interface.items() for word in (*name.split(), *own)}
        assert names - words == set()
