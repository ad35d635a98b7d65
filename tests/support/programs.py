"""Tests that need R or LaTeX skip without it, with a reason that `conftest.py` recognises."""

import shutil
import subprocess
from functools import cache

import pytest


def need_r(*packages):
    """Skip the calling test or fixture unless R and these packages are installed."""
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    for package in packages:
        if package not in _r_packages():
            pytest.skip(f"the R package {package} is not installed")


def typeset(body, folder, packages="booktabs,longtable"):
    """Compile this as an article, and return TeX's log. Skip the calling test without LaTeX."""
    if not shutil.which("pdflatex"):
        pytest.skip("LaTeX is not installed")
    start = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}"
    (folder / "t.tex").write_text(f"{start}\n{body}\n\\end{{document}}\n", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-1000:]
    return done.stdout.decode(errors="replace")


@cache
def _r_packages():
    command = ["Rscript", "-e", "cat(.packages(all.available = TRUE))"]
    return subprocess.check_output(command, text=True).split()
