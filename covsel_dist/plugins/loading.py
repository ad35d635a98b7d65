"""Finding the function that a study names."""

import atexit
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.plugins.errors import explain
from covsel_dist.plugins.python.inspection import is_users
from covsel_dist.plugins.python.script import FileFunction, Script
from covsel_dist.plugins.r.function import RFile


class Loader:
    """Loads "file.py:f" or "file.R:f", relative to a folder, or "package.module:f".

    It runs each file once.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._scripts: dict[str, Script] = {}
        self._r_files: dict[str, RFile] = {}

    def load(self, reference: str) -> Callable[..., Any]:
        where, _, name = reference.rpartition(":")
        if not where:
            raise CovselError(
                "Name a function as 'file.py:function' or 'file.R:function', "
                f"not '{reference:.80}'."
            )
        if where.endswith((".R", ".r")):
            if where not in self._r_files:
                self._r_files[where] = RFile(self._file(where), self.folder)
            return self._r_files[where].function(name)
        if where not in self._scripts:
            # The command skips the last collection of garbage, but a user's may hold open files.
            atexit.register(gc.unfreeze)
            self._scripts[where] = self._script(where)
        module = self._scripts[where].module
        if not callable(getattr(module, name, None)):
            known = [key for key, value in vars(module).items() if callable(value)]
            raise CovselError(f"{where} has no function '{name}'. {suggest(name, known)}")
        is_own = where.endswith(".py") or (is_users(module) and where != "__main__")
        return FileFunction(self._scripts[where], name) if is_own else getattr(module, name)

    def _script(self, where: str) -> Script:
        path = self._file(where) if where.endswith(".py") else None
        try:
            return Script(where, path, self.folder)
        except (Exception, SystemExit) as error:
            advice = ""
            if "no known parent package" in str(error) and "/" in where:
                dotted = where.removesuffix(".py").replace("/", ".")
                advice = f" Name a module of a package with dots, as in '{dotted}:function'."
            raise CovselError(f"Loading {where} failed. {explain(error)}{advice}") from error

    def _file(self, where: str) -> Path:
        if not (path := self.folder / where).is_file():
            raise CovselError(f"There is no file {path}. The path is relative to the study file.")
        return path
