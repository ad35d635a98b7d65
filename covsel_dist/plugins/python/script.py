"""A user's Python file: running it here or on a worker, and the definitions in its text."""

import __future__

import ast
import functools
import os
import sys
import tempfile
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

from covsel_dist.core.errors import CovselError
from covsel_dist.plugins.edits import STATEMENT, Definition, digest_of
from covsel_dist.plugins.python.digest import RENAMED
from covsel_dist.plugins.python.inspection import (
    is_users,
    is_users_name,
    is_users_package,
    names_in,
)
from covsel_dist.plugins.python.surroundings import Surroundings

_UNREAD = {"annotation", "returns", "type_comment", "type_params", "kind", "ctx"}
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_received: dict[str, "Script"] = {}  # so that a worker runs each once


class Script:
    """A file, or a module named with dots, with the text of the user's modules that it imports."""

    def __init__(self, name: str, path: Path | None, folder: Path) -> None:
        self._key, self._name = uuid.uuid4().hex, _module_name(path) if path else name
        self._path = str(path.resolve()) if path else None
        self._folders = [str((path.parent if path else folder).resolve()), str(folder.resolve())]
        self._texts = {self._path: path.read_bytes()} if path and self._path else {}
        self._imported: dict[str, str] = {}  # the file of each of those modules
        self._loaded: tuple[ModuleType, Surroundings] | None = self._run(*self._folders)
        self._at_top = dict(self.surroundings.modules)

    @property
    def module(self) -> ModuleType:
        self._loaded = self._loaded or self._run_on_worker()
        return self._loaded[0]

    @property
    def surroundings(self) -> Surroundings:
        self._loaded = self._loaded or self._run_on_worker()
        return self._loaded[1]

    @property
    def renamed(self) -> str | None:
        """Its module's name, if it has a logger that earlier versions gave another name."""
        is_logging = b"getLogger(__name__)" in self._texts.get(self._path or "", b"")
        return self._name if is_logging else None

    def __reduce__(self) -> Any:
        return _receive, ({k: x for k, x in vars(self).items() if k not in ("_loaded", "_at_top")},)

    def definitions(
        self, late: Iterable[ModuleType]
    ) -> tuple[dict[str, Definition], dict[str, str]]:
        """Those of the file and its modules, and digests of their other statements.

        `late` are modules that a function imports as it runs. From now on they travel too.
        """
        files, waiting = {}, [self.module, *self._at_top.values(), *late]
        for module in waiting:
            if is_users(module) and module not in files:
                path = str(module.__file__)
                if path not in self._texts:
                    self._texts[path] = _read(path)
                if path != self._path:
                    self._imported[module.__name__] = path
                files[module] = _statements(self._texts[path])
                waiting += self._imports(module, files[module])
        return _definitions(files, self.module)

    def _imports(self, module: ModuleType, statements: list[ast.stmt]) -> Iterator[ModuleType]:
        """Also those that the caller's script had imported before this one ran."""
        for statement in statements:
            if isinstance(statement, ast.Import | ast.ImportFrom | ast.Try | ast.If):
                for name, members in sorted(names_in(_compiled(statement)).imports):
                    with suppress(ImportError):
                        name = resolve_name(name, module.__package__)
                        for x in (name, *(f"{name}.{member}" for member in members)):
                            if found := self.surroundings.modules.get(x, sys.modules.get(x)):
                                yield found

    def _run(self, *folders: str, root: str = "") -> tuple[ModuleType, Surroundings]:
        before, module = Surroundings([folders[0]], list(folders[1:])), ModuleType(self._name)

        def run() -> ModuleType:
            if self._path is None:
                return import_module(self._name)
            file = module.__file__ = _under(root, self._path)
            exec(compile(self._texts[self._path], file, "exec", dont_inherit=True), vars(module))
            return module

        before.modules |= {self._name: module} if self._path else {}
        module, after = before.importing(before.recording(run))
        after.modules = before.modules
        # Libraries also add filters and variables as they are imported, which happens only once.
        files = [x.__file__ for x in after.modules.values() if is_users(x) and x is not module]
        text = b"".join([self._texts.get(self._path or "", b""), *map(_read, files)])
        after.keep_only(text.decode(errors="replace"))
        for name in self._imported:
            after.importing(functools.partial(import_module, name))
        return module, after

    def _run_on_worker(self) -> tuple[ModuleType, Surroundings]:
        """Where the files lie, if it can see them, and otherwise from copies."""
        for path in self._imported.values():
            if os.path.isfile(path) and _read(path) != self._texts[path]:
                raise CovselError(f"{path} is not the file that the run began with.")
        if all(map(os.path.isfile, self._texts)):
            return self._run(*self._folders)
        homes = [_import_folder(name, path) for name, path in self._imported.items()]
        with tempfile.TemporaryDirectory(prefix="covsel-") as root:
            for path, text in self._texts.items():
                (copy := Path(_under(root, path))).parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(text)
            return self._run(*(_under(root, x) for x in [*self._folders, *homes]), root=root)


class FileFunction:
    """A function in a `Script`. It is called in that file's surroundings, and pickled by name."""

    def __init__(self, script: Script, name: str) -> None:
        self.script, self.name = script, name

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return getattr(self.script.module, self.name)

    def __getattr__(self, key: str) -> Any:
        default = [type(self.__wrapped__).__name__] if key == "__name__" else []
        return getattr(self.__wrapped__, key, *default)

    def __call__(self, /, *arguments: Any, **settings: Any) -> Any:
        with self.script.surroundings.in_force():
            return self.__wrapped__(*arguments, **settings)

    def __reduce__(self) -> Any:
        return FileFunction, (self.script, self.name)


def _receive(attributes: dict[str, Any]) -> Script:
    script = _received.setdefault(attributes["_key"], Script.__new__(Script))
    vars(script).update({"_loaded": None, "_at_top": {}} | vars(script) | attributes)
    return script


def _module_name(path: Path) -> str:
    """The file's own, as pickles and Numba's cache expect, unless a library has that name."""
    if path.stem.isidentifier() and path.stem != "__main__":
        is_free = path.stem not in sys.modules and find_spec(path.stem) is None
        if is_free or is_users_name(path.stem):
            return path.stem
    return RENAMED + path.stem


def _read(path: Any) -> bytes:
    return Path(path).read_bytes()


def _under(root: str, path: str) -> str:
    return root + os.path.splitdrive(path)[1] if root else path


def _import_folder(name: str, path: str) -> str:
    """The entry of `sys.path` under which this file is the module of this name."""
    return str(Path(path).parents[name.count(".") + path.endswith("__init__.py")])


def syntax_digest(text: bytes) -> str:
    """Of a whole file, without its comments, docstrings, annotations and layout."""
    return digest_of(_tree(_statements(text)))


def _statements(text: bytes) -> list[ast.stmt]:
    with warnings.catch_warnings(action="ignore"), suppress(SyntaxError, ValueError):
        found = ast.parse(text).body
        return [x for x in found if not _does_nothing(x) and not _is_main_block(x)]
    return []


def _definitions(
    files: dict[ModuleType, list[ast.stmt]], main: ModuleType
) -> tuple[dict[str, Definition], dict[str, str]]:
    """A name's definition is all the statements that assign to it, or to a part of it."""
    prefixes = {module: "" if module is main else f"{module.__name__}." for module in files}
    defined: dict[ModuleType, dict[str, list[ast.stmt]]] = {module: {} for module in files}
    aliases: dict[tuple[ModuleType, str], str] = {}
    other = {}
    for module, statements in files.items():
        for statement in statements:
            if isinstance(statement, ast.Import | ast.ImportFrom):
                for alias in statement.names:
                    aliases[module, name := alias.asname or alias.name] = alias.name
                    source = getattr(statement, "module", ""), alias.name
                    other[f"the import of {prefixes[module]}{name}"] = digest_of(source)
                continue
            names = [name for name in _assigned(statement) if (module, name) not in aliases]
            for name in names:
                defined[module].setdefault(name, []).append(statement)
            if not names:
                label = f"{STATEMENT}`{' '.join(ast.unparse(statement).split()):.60}`"
                other[label] = digest_of(other.get(label), _tree(statement))

    def uses(module: ModuleType, statement: ast.stmt) -> Iterator[str]:
        used = names_in(_compiled(statement))
        own = (used.globals | used.words) & defined[module].keys()
        yield from (prefixes[module] + name for name in own)
        others = {aliases.get((module, name), name) for name in (used.globals | used.words) - own}
        if used.imports or any(is_users_package(vars(module).get(x)) for x in used.globals):
            others |= used.attributes - used.globals
        for home in files.keys() - {module}:
            yield from (prefixes[home] + name for name in others & defined[home].keys())

    definitions = {
        prefixes[module] + name: Definition(
            digest_of([_tree(statement, skipped="name") for statement in statements]),
            frozenset(label for statement in statements for label in uses(module, statement)),
        )
        for module in files
        for name, statements in defined[module].items()
    }
    for (module, name), original in aliases.items():  # the study may name an imported function
        if module is main and name not in definitions:
            homes = {prefixes[x] + original for x in files if original in defined[x]}
            definitions |= {name: Definition("", frozenset(homes))} if homes else {}
    return definitions, other


def _assigned(node: ast.AST) -> list[str]:
    if isinstance(node, _DEFINITIONS):
        return [node.name]
    if isinstance(getattr(node, "ctx", None), ast.Store) and not hasattr(node, "elts"):
        while isinstance(node, ast.Attribute | ast.Subscript | ast.Starred):
            node = node.value
        return [node.id] if isinstance(node, ast.Name) else []
    inner = (x for x in ast.iter_child_nodes(node) if not isinstance(x, ast.comprehension))
    return list(dict.fromkeys(name for child in inner for name in _assigned(child)))


def _compiled(statement: ast.stmt) -> Any:
    with warnings.catch_warnings(action="ignore"):
        flags = __future__.annotations.compiler_flag
        return compile(ast.Module([statement], []), "", "exec", flags, dont_inherit=True)


def _tree(node: Any, skipped: str = "") -> Any:
    """As `ast.dump`, but leaving out the empty fields, which come and go between versions."""
    if isinstance(node, list):
        return [_tree(item) for item in node if not _does_nothing(item)]
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if not isinstance(node, ast.AST):
        return node
    if isinstance(node, ast.JoinedStr):
        node = ast.JoinedStr([part for part in node.values if getattr(part, "value", None) != ""])
    fields = sorted(ast.iter_fields(node), key=lambda field: field[0])
    kept = [(k, x) for k, x in fields if k not in _UNREAD and k != skipped and x not in (None, [])]
    return type(node).__name__, [(key, _tree(value)) for key, value in kept]


def _does_nothing(node: Any) -> bool:
    return isinstance(node, ast.Pass) or (
        isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    )


def _is_main_block(node: ast.stmt) -> bool:
    is_if = isinstance(node, ast.If) and not node.orelse
    return is_if and ast.unparse(node.test) == "__name__ == '__main__'"  # type: ignore[attr-defined]
