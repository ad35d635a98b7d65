"""What an R file defines: a digest of each object, and the other objects that it names.

R prints the code, so comments, layout and line ends are gone before a digest is made. The digests
also key the random streams of a generator, so any change to them would change a study's tables.
"""

import hashlib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from covsel_dist.plugins.edits import STATEMENT, digest_of
from covsel_dist.plugins.r.files import RScript
from covsel_dist.plugins.r.process import RError, RProcess, keep_idle
from covsel_dist.plugins.r.wire import strings

_TOKEN = re.compile(r'"(?:\\.|[^"\\])*"|`(?:\\.|[^`\\])*`|%[^%\n]*%|[\w.]+|:::?|<-|[=!<>]=|\S')
# These find an object by a name that may be put together during the call.
_LOOKUPS = {"get", "get0", "mget", "getFunction", "match.fun", "parse", "str2lang", "globalenv"}
_LOOKUPS |= {"str2expression", "as.name", "as.symbol", "ls"}
_OF = {"$", "@", "::", ":::"}
# `name <<- `, `name[1] <<- `, `name$field <- ` and `assign("name"`
_CHANGE = re.compile(r'^\s*([\w.]+)(?:\S* <<- |\$[\w.]+ <- )|\bassign\("([\w.]+)"', re.MULTILINE)
_LOADERS = {"library", "require", "loadNamespace", "requireNamespace"}
# An assignment, an import, or a block that is not run.
_NO_SETTING = re.compile(
    r"\S+ (<-|=) |(suppress\w+\()*(library|require|source)\(|if \((FALSE|interactive|sys.nframe)"
)
SET_UP = "the set-up of the R file"  # statements such as options(), which define no object


@dataclass(frozen=True)
class RObject:
    digest: str
    uses: frozenset[str]  # the other objects that it names
    may_use: frozenset[str] = frozenset()  # all of them, if it seems to make up names
    packages: frozenset[str] = frozenset()
    optional_packages: frozenset[str] = frozenset()  # which the code tests for
    changes: frozenset[str] = frozenset()  # the definitions that it may assign to
    parameters: tuple[str, ...] | None = None  # of a function
    required: frozenset[str] = frozenset()
    is_opaque: bool = False  # its value says too little, so its digest is the whole file's
    unstable: bool = False  # it has another value each time that the script is loaded
    words: frozenset[str] = frozenset()  # every name and text in its code


def read_definitions(script: RScript) -> tuple[dict[str, RObject], dict[str, str], set[str]]:
    """Load a script, and complete it.

    Returns its objects, digests of its other statements and data, and the packages that R lacks.
    """
    process = RProcess(script)
    try:
        reader = _Reader(process)
        named = {package for found in reader.definitions.values() for package in found.packages}
        missing = set(process.ask("missing", {"packages": strings(sorted(named))}).values)
    except BaseException:
        process.end()
        raise
    script.complete = True
    if any(described["data"].values for described in reader.objects.values()):
        process.end()
        process = RProcess(script)
        try:
            reader.compare(_describe(process)[0])
        finally:
            process.end()
    keep_idle(process)  # with only functions it holds little, and it can draw a generator's trials
    return reader.definitions, reader.other, missing


class Code:
    """Printed R code, as tokens."""

    def __init__(self, texts: Iterable[str], words: Iterable[str] = ()) -> None:
        self._text = "\n".join(texts)
        self.tokens = _TOKEN.findall(self._text)
        self.texts = {token[1:-1] for token in self.tokens if token[0] == '"'} | set(words)
        # A text may hold a function's name, or a formula that calls one.
        inner = {word for text in self.texts for word in re.findall(r"[\w.]+", text[:10_000])}
        # Neither `fit$name` nor an argument `name = 1` is the object `name`.
        around = zip(["", *self.tokens], self.tokens, [*self.tokens[1:], ""], strict=False)
        symbols = {x.strip("`") for left, x, right in around if left not in _OF and right != "="}
        self.names = symbols | self.texts | inner
        self.names |= {f"{name}<-" for name in self.names}
        self.calls = [
            (self.tokens[k - 1], k + 1) for k, token in enumerate(self.tokens) if token == "("
        ]

    def looks_up(self) -> bool:
        for name, at in self.calls:
            first, then = [*self.tokens[at : at + 2], "", ""][:2]
            is_text = first.startswith('"') and then in ",)"
            if name in _LOOKUPS and not is_text:
                return True
            if name in ("do.call", "call") and not is_text and then not in (",", "::"):
                return True
        return ".GlobalEnv" in self.names

    def changes(self) -> set[str]:
        """The names to which it may assign beyond its own call."""
        return {first or second for first, second in _CHANGE.findall(self._text)}

    def packages(self) -> tuple[frozenset[str], frozenset[str]]:
        """Those that it loads, and those of them that it first tests for."""
        tokens, tested = self.tokens, set()
        loaded = {tokens[k - 1] for k, token in enumerate(tokens) if token in ("::", ":::")}
        for name, at in self.calls:
            if name not in _LOADERS:
                continue
            first, *rest = tokens[at : tokens.index(")", at) + 1]
            takes_symbol = name in ("library", "require") and "character.only" not in rest
            if rest and rest[0] in ",)" and (first[0] == '"' or takes_symbol):
                loaded.add(first)
                before = [token for token in tokens[max(0, at - 6) : at - 2] if token != "("]
                if name[0] == "r" and set(before[-2:]) & {"if", "!", "<-", "=", "&", "|"}:
                    tested.add(first)
        return frozenset(p.strip('"`') for p in loaded), frozenset(p.strip('"`') for p in tested)


class _Reader:
    def __init__(self, process: RProcess) -> None:
        self._process, self._script = process, process.script
        self.objects, self._exports = _describe(process)
        self.definitions: dict[str, RObject] = {}
        files = [self._statements(path) for path in list(self._script.code)]
        self._whole = Code(text for statements, _ in files for text in statements)
        self._folders = {"", *(text for text in self._whole.texts if self._is_folder(text))}
        for name, described in self.objects.items():
            self._add_object(name, described)
        set_up = Code(text for _, statements in files for text in statements)
        # require() at the top of a file only warns of a missing package.
        required = Code(t for texts, _ in files for t in texts if t.startswith("require("))
        methods = {name for name, found in self.objects.items() if found["method"].values[0]}
        found = self._define(set_up, self._named_files(set_up))
        self.definitions[SET_UP] = replace(
            found, may_use=found.may_use | methods, packages=required.packages()[0]
        )
        self.other = {
            f"the file {os.path.relpath(path, self._script.folder)}": _digest([], _unix(data))
            for path, data in self._script.contents.items()
            if path not in self._script.code
        }
        for text in (text for texts, _ in files for text in texts if not _NO_SETTING.match(text)):
            label = f"{STATEMENT}`{' '.join(text.split()):.60}`"
            self.other[label] = digest_of(self.other.get(label), Code([text]).tokens)

    def compare(self, again: dict[str, dict[str, Any]]) -> None:
        """Mark the objects that a second load gave other values, such as the time."""
        for name, described in self.objects.items():
            parts = ["data"] if described["opaque"].values[0] else ["data", "code"]
            if name not in again or any(
                again[name][k].values != described[k].values for k in parts
            ):
                found = self.definitions[name]
                self.definitions[name] = replace(
                    found, digest=self._all(), is_opaque=True, unstable=True
                )

    def _add_object(self, name: str, described: dict[str, Any]) -> None:
        code = Code(described["code"].values, described["words"].values)
        found = self._define(code, described["data"].values)
        if described["opaque"].values[0]:
            found = replace(found, digest=self._all(), is_opaque=True)
        if described["is_function"].values[0]:
            # missing() is R's other way to make an argument optional.
            tested = {code.tokens[at] for call, at in code.calls if call in ("missing", "hasArg")}
            required = frozenset(described["required"].values) - tested
            parameters = tuple(described["parameters"].values)
            # An argument hides an object of its name, unless that is called.
            hidden = set(parameters) - {call for call, _ in code.calls} - code.texts
            uses = found.uses - hidden
            may_use = found.may_use if code.looks_up() else uses
            found = replace(found, uses=uses, may_use=may_use, parameters=parameters)
            found = replace(found, changes=frozenset(code.changes() & may_use), required=required)
        self.definitions[name] = found

    def _define(self, code: Code, data: bytes = b"") -> RObject:
        # Which attached package a function comes from counts; attaching one more does not.
        called = sorted({name for name, _ in code.calls} - self.objects.keys())
        homes = [f"{self._exports[name]}::{name}" for name in called if name in self._exports]
        uses = code.names & self.objects.keys()
        for text in sorted(code.texts):
            if text.endswith((".R", ".r")):
                uses |= self._sourced_late(text)
        may_use = frozenset(uses.union(self.objects if code.looks_up() else ()))
        return RObject(
            _digest(code.tokens + homes, data),
            frozenset(uses),
            may_use,
            *code.packages(),
            words=frozenset(code.names | {token.strip("`") for token in code.tokens}),
        )

    def _sourced_late(self, text: str) -> set[str]:
        """The files of this name that a function may source, each as one definition."""
        script, labels = self._script, set()
        for folder in sorted(self._folders):
            if path := script.find(
                os.path.join(folder, text.lstrip("/") if folder else text), script.folder
            ):
                labels.add(label := f"the file {os.path.relpath(path, script.folder)}")
                if label not in self.definitions:
                    self.definitions[label] = RObject("", frozenset())  # files may form a cycle
                    script.add(path, code=True, recode=True)
                    self.definitions[label] = self._define(Code(self._statements(path)[0]))
        return labels

    def _statements(self, path: str) -> tuple[list[str], list[str]]:
        """All of a file's statements, and those that set something up."""
        arguments = {"path": self._process.copies.of(path), "encoding": self._script.code[path]}
        try:
            found = self._process.ask("statements", arguments).fields()
        except RError:  # it is not R code after all, or the call that sources it will say why
            return [self._script.contents[path].decode(errors="replace")], []
        return found["all"].values, found["setting_up"].values

    def _is_folder(self, text: str) -> bool:
        homes = self._script.folder, os.path.dirname(self._script.path)
        return "\0" not in text and any(os.path.isdir(os.path.join(h, text)) for h in homes)

    def _named_files(self, code: Code) -> bytes:
        """The compiled code that the statements name, which R reads without asking."""
        endings = (".c", ".cc", ".cpp", ".h", ".hpp", ".f", ".f90", ".stan", ".so", ".dylib")
        data = b""
        for text in sorted(text for text in code.texts if text.endswith(endings)):
            for folder in sorted(self._folders):
                path = os.path.normpath(os.path.join(self._script.folder, folder, text))
                if os.path.isfile(path):
                    self._script.add(path, code=False, recode=False)
                    data += _unix(self._script.contents.get(path, b""))
        return data

    def _all(self) -> str:
        """The digest of an object whose value says too little: that of all it could come from."""
        script, named = self._script, self._named_files(self._whole)
        data = (content for path, content in script.contents.items() if path not in script.code)
        return _digest(self._whole.tokens, named + _unix(b"".join(data)))


def _describe(process: RProcess) -> tuple[dict[str, dict[str, Any]], dict[str, str]]:
    """Each object as describe.R gives it, and the attached package that each name is found in."""
    found = process.ask("objects", {"folder": process.copies.folder}).fields()
    exports = reversed(found["exports"].fields().items())
    return (
        {name: described.fields() for name, described in found["objects"].fields().items()},
        {name: package for package, names in exports for name in names.values},
    )


def _unix(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n")


def _digest(tokens: list[str], data: bytes) -> str:
    return hashlib.sha256(ascii(tokens).encode() + data).hexdigest()[:16]
