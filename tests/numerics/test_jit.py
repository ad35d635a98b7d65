"""The cache of compiled code is used, but is never stale, trusted when damaged, or required."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core.event import install_recorder

from covsel_dist.numerics import cache, jit

HEAD = "from covsel_dist.numerics.jit import jit\n"
CALLER = HEAD + "from callee import g\nfrom constant import C\n@jit\ndef f(x): return g(x) + C\n"
CALLEE = HEAD + "@jit\ndef g(x): return {} * x\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Three modules, whose `f(1)` is 12 and whose code is cached beside them."""
    for name, text in {"caller": CALLER, "callee": CALLEE.format(2), "constant": "C = 10"}.items():
        (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(jit, "not_stored", [])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    yield tmp_path
    forget()


def imported():
    """`f`, as a new process would find it."""
    cache.source_digest.cache_clear()
    importlib.invalidate_caches()
    forget()
    return importlib.import_module("caller").f


def forget():
    for name in ("caller", "callee", "constant"):
        sys.modules.pop(name, None)


def call(*arguments):
    """What `f` gives for each argument, and whether any compiling was needed."""
    function = imported()
    with install_recorder("numba:compile") as compiling:
        return *map(function, arguments or [1]), bool(compiling.buffer)


def stored(folder, pattern="*.nbc"):
    return sorted((folder / "__pycache__").glob(pattern))


def test_code_is_compiled_once_for_each_type_and_announced_once(folder):
    heard = []
    with jit.on_compiling(lambda: heard.append(1)):
        assert call(1) == (12, True)
        assert call(1, 0.5) == (12, 11.0, True)
        assert call(0.5, 1) == (11.0, 12, False)
    assert heard == [1]


def test_an_edit_of_a_callee_or_a_constant_is_noticed(folder):
    assert call() == (12, True)
    (folder / "callee.py").write_text(CALLEE.format(3))
    assert call() == (13, True)
    (folder / "constant.py").write_text("C = 20")
    assert call() == (23, True)
    assert len(stored(folder)) == 1


def test_a_process_from_before_an_upgrade_leaves_no_stale_code(folder):
    old = imported()
    (folder / "callee.py").write_text(CALLEE.format(3))
    assert old(1) == 12
    assert call() == (13, True)


@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi", "*.sha256"])
@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b[: len(b) // 3].ljust(len(b) - 9, b"\0") + b[-9:]],
    ids=["cut off", "zeroed"],
)
def test_a_damaged_file_is_replaced(folder, pattern, damage):
    call()
    [file] = stored(folder, pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert call() == (12, True)
    assert call() == (12, False)


def test_a_damaged_file_that_cannot_be_removed_is_not_used(folder):
    call()
    [file] = stored(folder)
    file.unlink()
    file.mkdir()
    assert call() == (12, True)
    assert jit.not_stored


def test_a_full_disk_stops_nothing(folder):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))  # an index fits, but no code
    try:
        found = call(1, 0.5)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert found == (12, 11.0, True)
    assert "too large" in jit.not_stored[0]
    assert [call(), call()] == [(12, True), (12, False)]


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is elsewhere")
def test_no_folder_is_required(folder):
    for name in ("__pycache__", "home"):  # a file in a folder's place stops even root
        (folder / name).touch()
    assert call() == (12, True)
    assert jit.not_stored == ["no folder for it can be written"]


def test_code_in_a_read_only_installation_is_used(folder, monkeypatch):
    call()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder / "elsewhere"))
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path).name != "__pycache__")
    with jit.on_compiling(pytest.fail):
        assert call() == (12, False)


def test_processes_that_start_together_compile_once(folder):
    code = """
import sys, caller
from numba.core.event import install_recorder
print(flush=True), input()
with install_recorder("numba:compile") as compiling:
    print(caller.f(1), int(bool(compiling.buffer)))"""
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": folder, "bufsize": 0}
    environment = os.environ | {"NUMBA_CACHE_DIR": ""}
    started = [
        subprocess.Popen([sys.executable, "-c", code], env=environment, **options) for _ in range(2)
    ]
    for process in started:
        process.stdout.readline()
    for process in started:
        process.stdin.write(b"\n")
    assert sorted(one.communicate()[0].split() for one in started) == [[b"12", b"0"], [b"12", b"1"]]
    assert call() == (12, False)


def test_importing_the_methods_does_not_import_numba():
    code = """
import sys
from covsel_dist.core.methods import BUILT_IN
for module in (*BUILT_IN["selector"].values(), *BUILT_IN["estimator"].values()):
    __import__(f"covsel_dist.{module}")
sys.exit("numba" in sys.modules)"""
    subprocess.run([sys.executable, "-c", code], check=True)
