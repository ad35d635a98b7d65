"""Comparing a study with what a store was run from: results of two versions are never mixed."""

import copy
import functools
import json
import os
import re
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from covsel_dist._advice import option
from covsel_dist._errors import CovselError, first_lines
from covsel_dist.design.scenario import Scenario
from covsel_dist.design.study import Added, Study
from covsel_dist.design.user_code.fingerprint import OWN_CODE, edited, file_digest
from covsel_dist.design.user_code.release_digest import as_released
from covsel_dist.engine.generator_trial import generator_of
from covsel_dist.engine.job import Owner
from covsel_dist.engine.own_methods import Isolator
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.storage import Storage

_FILE = "the file "  # begins the name of one that a function was seen to run
_OLD_DIGEST = re.compile(r"<(\w+) [0-9a-f]{16}>")  # of a setting
_OLD_PYTHON = re.compile(r"[0-9a-f]{16} \(Python (\d+\.\d+)\)")


class Comparison:
    """`load` gives the study, and is called again if a part has digests of format 1.

    Attributes
    ----------
    study : as it carries on from the store
    changes : for each method, estimator and scenario that differs, the ways in which it does
    """

    def __init__(
        self,
        study: Study,
        load: Callable[[], Study],
        manifest: Manifest,
        redo: Collection[str] = (),
    ) -> None:
        self._manifest, self._load, self._folder = manifest, load, study.file.folder
        self._old_digests: list[Owner] = []
        study = study.continuing({label: s.design for label, s in manifest.scenarios.items()})
        scenarios = {
            label: scenario if label in redo else self._with_stored_streams(scenario)
            for label, scenario in study.scenarios.items()
        }
        self.study = replace(study, scenarios=scenarios)
        self.changes = {
            owner: lines
            for owner, compare in self._comparisons()
            if owner[1] not in redo and (lines := compare())
        }

    def refuse_changes(self, store: Storage) -> None:
        seed = self._manifest.seed
        if seed != self.study.document.seed:
            raise CovselError(
                f"The seed has changed: {store} was run with seed {seed}, and the study has "
                f"{self.study.document.seed}. Nothing was written. Go back to seed {seed}, or "
                f"choose another store with {option('store')}."
            )
        if not self.changes:
            return
        lines = [f"{kind} {label}: {x}" for (kind, label), xs in self.changes.items() for x in xs]
        lines = [f"  {line}" for line in first_lines(lines)]
        labels = list(dict.fromkeys(label for _, label in self.changes))
        raise CovselError(
            "\n".join(
                [
                    f"The study has changed since it was run into {store}. Nothing was written.",
                    *lines,
                    f"Ways forward: undo the change; choose another store with {option('store')}; "
                    "give what changed a new label, to keep both; or discard its old results with "
                    + option("redo", labels if len(labels) < 5 else ["*"]),
                ]
            )
        )

    def doubts(self, isolator: Isolator) -> Iterator[str]:
        """What an earlier covsel-dist may have got wrong in the stored results."""
        for kind, label in self._old_digests:
            if kind == "scenario":
                function = generator_of(self.study.scenarios[label])
            elif kind == "method":
                function = isolator.function(self.study.methods[label].selector)
            else:
                function = isolator.function(self.study.estimators[label].estimator)
            start = f"The stored results of {label} come from an earlier covsel-dist, which"
            redo = f"discard them with {option('redo', [label])}."
            if function and function.snapshot.holds_generators:
                yield (
                    f"{start} let the function's own random generator give the same numbers in "
                    f"several replicates. To be safe, {redo}"
                )
            elif function and function.imports_late:
                yield (
                    f"{start} kept no record of the modules imported inside the function. If you "
                    f"have edited one since, {redo}"
                )

    def _comparisons(self) -> Iterator[tuple[Owner, Callable[[], list[str]]]]:
        for label in self.study.scenarios:
            if label in self._manifest.scenarios:
                yield ("scenario", label), functools.partial(self._scenario, label)
        for kind in ("method", "estimator"):
            for label in getattr(self.study, f"{kind}s"):
                if label in getattr(self._manifest, f"{kind}s"):
                    yield (kind, label), functools.partial(self._method, kind, label)

    def _with_stored_streams(self, scenario: Scenario) -> Scenario:
        """A generator's streams are keyed by digests that vary with the version of Python."""
        record = self._manifest.scenarios.get(scenario.id)
        if record is None or generator_of(scenario) is None:
            return scenario
        source = copy.copy(scenario.source)
        source.description = dict(source.description)
        for key in source.description.keys() & record.design.keys():
            texts = source.description[key], record.design[key]
            if key == "generator" or len({_OLD_DIGEST.sub(r"<\1>", text) for text in texts}) == 1:
                source.description[key] = record.design[key]
        return replace(scenario, source=source)

    def _scenario(self, label: str) -> list[str]:
        scenario, record = self.study.scenarios[label], self._manifest.scenarios[label]
        lines, generator = scenario.changes(record.design), generator_of(scenario)
        if generator is None or "generator" not in record.design:
            return lines
        if record.code:
            return lines + self._code(record.code, generator.digests)
        self._old_digests.append(("scenario", label))
        released = self._released.scenarios[label]
        if lines or not released.changes(record.design):
            return lines
        return [_unrecognised(record.design["generator"], "the generator's code")]

    def _method(self, kind: str, label: str) -> list[str]:
        stored = getattr(self._manifest, f"{kind}s")[label]
        present = getattr(self.study, f"{kind}s")[label].description
        code = stored.get("code")
        if not has_old_digests(stored):
            lines = differences(stored, present)
            return lines or self._code(code or {}, present.get("code", {}))
        self._old_digests.append((kind, label))
        released = getattr(self._released, f"{kind}s")[label].description
        lines = differences(stored, released)
        if code and "code" in released and code != released["code"]:
            lines.append(_unrecognised(code, OWN_CODE))
        return lines

    def _code(self, stored: Mapping[str, str], present: dict[str, str]) -> list[str]:
        files = [name for name in stored if name.startswith(_FILE)]
        now = present | {x: file_digest(str(self._folder / x.removeprefix(_FILE))) for x in files}
        if not (names := edited(stored, now)):
            # A digest of the source outlasts this version of Python, so it is not given up.
            present |= now | {name: digest for name, digest in stored.items() if digest[0] != "/"}
        return [_edit(name, stored, now) for name in names]

    @functools.cached_property
    def _released(self) -> Study:
        with as_released():
            return self._load()


def reusable(added: Added) -> Added:
    """Methods that are given as an iterator, in a form that a second load can read too."""
    return list(added) if isinstance(added, Iterator) else added


def note_files(manifest: Manifest, owner: Owner, files: Mapping[str, str], folder: str) -> bool:
    """Add the files that a function has run to its digests. Returns whether any is new."""
    kind, label = owner
    parts = getattr(manifest, f"{kind}s")
    code = parts[label].code if kind == "scenario" else parts[label]["code"]
    count = len(code)
    for file, digest in files.items():
        try:
            name = _FILE + Path(os.path.relpath(file, folder)).as_posix()
        except ValueError:  # on another Windows drive
            name = _FILE + file
        if code.setdefault(name, digest) != digest:
            raise CovselError(
                f"{file} was edited during the run, which has therefore stopped. The stored "
                "results are all from before the edit. Undo it, and run the study again."
            )
    return len(code) > count


def has_old_digests(description: Mapping[str, Any]) -> bool:
    """Whether format 1 recorded this method's code or settings, in a way that is no longer used."""
    if "code" in description:
        return not isinstance(description["code"], dict)
    return bool(_OLD_DIGEST.search(json.dumps(description)))


def code_edits(first: Mapping[str, str], second: Mapping[str, str]) -> list[str]:
    """Between two stores' digests. A file may have been run by the replicates of one alone."""
    alone = {name for name in first.keys() ^ second.keys() if name.startswith(_FILE)}
    old, new = ({k: v for k, v in code.items() if k not in alone} for code in (first, second))
    return [_edit(name, old, new) for name in edited(old, new)]


def _edit(name: str, stored: Mapping[str, str], present: Mapping[str, str]) -> str:
    if name not in stored or name not in present:
        return f"it {'now uses' if name in present else 'no longer uses'} {name}"
    if "/" in (stored[name][0], present[name][0]):
        return f"{name} has changed, or else Python has: without the source, that cannot be told"
    return f"{name} has changed"


def _unrecognised(digest: str, what: str) -> str:
    stored, present = _OLD_PYTHON.fullmatch(digest), "{}.{}".format(*sys.version_info)
    if not stored or stored[1] == present:
        return f"{what} has changed, or something that it refers to"
    return (
        f"{what} can be compared only under Python {stored[1]}, because an earlier covsel-dist "
        f"wrote the store. Run the study once under Python {stored[1]}; after that any version does"
    )


def differences(stored: Mapping[str, Any], present: Mapping[str, Any]) -> list[str]:
    old, new = _flat(stored), _flat(present)
    if _is_own(stored) and _is_own(present):  # renaming a user's function changes nothing
        old["use"] = new["use"]
    return [
        f"{key} was {old.get(key, 'not set'):.200}, and is now {new.get(key, 'not set'):.200}"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    ]


def _is_own(description: Mapping[str, Any]) -> bool:
    code = description.get("code", ())
    return isinstance(code, str) or any(not name.startswith("the setting ") for name in code)


def _flat(description: Mapping[str, Any]) -> dict[str, str]:
    entries = {key: v for key, v in description.items() if key not in ("settings", "code")}
    entries |= {f"the setting {key}": value for key, value in description["settings"].items()}
    return {
        key: json.dumps(value, sort_keys=True, ensure_ascii=False) for key, value in entries.items()
    }
