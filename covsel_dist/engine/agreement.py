"""Whether several stores are of one study, and the manifest of their union."""

import copy
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from covsel_dist.core.errors import CovselError, first_lines, listing, option
from covsel_dist.design.document import DesignTables
from covsel_dist.design.grid import scenario_ids
from covsel_dist.design.study_file import StudyFile
from covsel_dist.design.targets import value_changes
from covsel_dist.engine.comparison import differences, differing_answers
from covsel_dist.engine.registration import command
from covsel_dist.engine.versions import add_versions, conflicts
from covsel_dist.plugins import edits
from covsel_dist.selection.algorithms import ONE_SET, UNION
from covsel_dist.store.manifest import Manifest, ScenarioRecord
from covsel_dist.store.storage import Storage

_FILES, _LEVELS = "files", "levels"  # the entries of a folder of tables that may grow
_DESIGN_TABLES = (*DesignTables.model_fields, "case")


class Agreement:
    """Takes in one manifest at a time, so that a thousand need not be kept."""

    def __init__(self, target: Storage, stored: Manifest | None) -> None:
        self._target, self._is_new = target, stored is None
        self._merged: Manifest | None = None
        self._givers: dict[tuple[str, str], Storage] = {}  # of each scenario's and method's entry
        self._formats: dict[str, int] = {}  # of each scenario's record
        self._texts: dict[str, dict[str, str]] = {}
        self._largest = -1
        self.doubts: dict[str, str] = {}  # a warning for each function that may differ
        if stored:
            self.add(target, copy.deepcopy(stored))

    def add(self, store: Storage, manifest: Manifest) -> None:
        if self._merged is None:
            self._merged, self._first = Manifest(manifest.seed), store
            if not self._is_new:
                self._merged.chunks = manifest.chunks
                self._merged.merged_from = manifest.merged_from
        merged = self._merged
        if manifest.seed != merged.seed:
            raise CovselError(
                f"The seeds differ: {self._first} has seed {merged.seed}, and {store} has seed "
                f"{manifest.seed}. Nothing was written. For further replicates of one study, keep "
                f"its seed and raise {option('replicates')}."
            )
        if merged.scenarios and merged.scenarios.keys().isdisjoint(manifest.scenarios):
            self._refuse(self._first, store, "the study", _other_tables(merged, manifest))
        for versions in manifest.versions:
            add_versions(merged.versions, versions)
        for label, record in manifest.scenarios.items():
            self._add_scenario(merged, store, label, record, manifest.format)
        for kind in ("method", "estimator", "measure"):
            for label, description in getattr(manifest, f"{kind}s").items():
                self._add_method(getattr(merged, f"{kind}s"), store, kind, label, description)
        for axis, labels in manifest.labels.items():
            merged.add_labels(axis, labels)
        merged.replicates = max(merged.replicates, manifest.replicates)
        self._add_texts(merged, store, manifest)

    def manifest(self) -> Manifest:
        merged = self._merged
        assert merged
        merged.earlier_studies = [x for text, x in self._texts.items() if text != merged.study]
        grid = list(merged.scenarios)
        with suppress(CovselError):
            grid = scenario_ids(_content(merged))
        if self._is_new:  # the order of one run, whatever the order of the inputs
            place = {label: k for k, label in enumerate(grid)}
            merged.labels["scenario"].sort(key=lambda label: place.get(label, len(grid)))
            merged.scenarios = {x: merged.scenarios[x] for x in merged.labels["scenario"]}
            names = chain(*(record.covariates for record in merged.scenarios.values()))
            merged.labels["covariate"] = list(dict.fromkeys([*names, *merged.labels["covariate"]]))
            merged.labels["set"].sort(key=_later_sets)
        merged.command = command(merged, len(grid))
        return merged

    def _add_scenario(
        self, merged: Manifest, store: Storage, label: str, record: ScenarioRecord, format: int
    ) -> None:
        if label not in merged.scenarios:
            merged.scenarios[label] = record
            self._givers["scenario", label], self._formats[label] = store, format
            return
        known, giver = merged.scenarios[label], self._givers["scenario", label]
        what, code = f"scenario {label}", known.code or record.code
        if known.code and record.code:
            code = self._both_codes(giver, store, what, known.code, record.code)
        self._refuse(giver, store, what, _scenario_changes(known, record))
        for name in sorted(known.effects.keys() & record.effects.keys()):
            values = known.effects[name], record.effects[name]
            lines = value_changes(merged.estimators[name], label, *values)
            self._refuse(giver, store, f"estimator {name}", lines)
        if (known.subtle or record.subtle) and 1 in (format, self._formats[label]):
            raise _outdated(store if format == 1 else giver, f"its verdicts on the sets of {label}")
        if (record.table_count, format) > (known.table_count, self._formats[label]):
            known, record = record, known
            self._givers["scenario", label], self._formats[label] = store, format
        merged.scenarios[label] = replace(_both_records(known, record), code=code)

    def _add_method(
        self, merged: dict[str, Any], store: Storage, kind: str, label: str, new: dict[str, Any]
    ) -> None:
        known, giver = merged.setdefault(label, new), self._givers.setdefault((kind, label), store)
        if known == new:
            return
        self._refuse(giver, store, f"{kind} {label}", differences(known, new))
        if "code" in known and "code" in new:
            code = self._both_codes(giver, store, f"{kind} {label}", known["code"], new["code"])
            merged[label] = known | {"code": code}

    def _both_codes(self, giver: Storage, store: Storage, what: str, known: Any, given: Any) -> Any:
        """One record for a user's function, if the two stores can be taken to have the same."""
        assert self._merged
        first, second = edits.read_record(known), edits.read_record(given)
        self._refuse(giver, store, what, edits.edits(first, second))
        changes, versions = edits.other_changes(first, second), self._merged.versions
        if answers := differing_answers(first["answers"], second["answers"]):
            changes += [f"{x} is new" for x in second["other"] if x not in first["other"]]
            changes += conflicts(versions[0], versions[-1]) if versions else []
            if changes:
                self._refuse(
                    giver, store, what, [f"it gives other results: {answers[0]}", *changes]
                )
            # Parts may well run on different processors, and some methods magnify rounding.
            self.doubts[what] = (
                f"The {what} gives other results in {store} than in {giver}: {answers[0]}. No edit "
                "shows, so its data or the kind of processor may differ. If that is more than "
                "rounding would do, run one of them again."
            )
        elif changes:
            is_compared = first["answers"].keys() & second["answers"].keys()
            self.doubts.setdefault(
                what,
                f"For the {what}, from {giver} to {store}, {listing(changes, 4)}. "
                + ("A few results that both computed agree. " if is_compared else "")
                + "If the change can matter, run one of them again.",
            )
        if edits.is_old(first) or edits.is_old(second):
            return known if edits.is_old(second) else given
        return first | {part: second[part] | first[part] for part in ("read", "answers")}

    def _add_texts(self, merged: Manifest, store: Storage, manifest: Manifest) -> None:
        """The text that asked for the most stands for the study, and the rest are earlier ones."""
        own = {"name": manifest.study_name, "text": manifest.study, "folder": manifest.study_folder}
        for study in (*manifest.earlier_studies, own):
            if study["text"] not in self._texts:
                folder = study["folder"]
                folder = folder and self._target.reference_to(store.referred_to(folder))
                self._texts[study["text"]] = study | {"folder": folder}
        size = sum(map(_requested, manifest.scenarios.values()))
        if size > self._largest:
            self._largest, merged.stops = size, manifest.stops
            merged.title, merged.aims, merged.study = manifest.title, manifest.aims, manifest.study
            merged.study_name, merged.display = manifest.study_name, manifest.display
            merged.study_folder = self._texts[manifest.study]["folder"]

    def _refuse(self, first: Storage, second: Storage, what: str, lines: list[str]) -> None:
        if not lines:
            return
        advice = "Leave one of them out, or run it again from the same study."
        if first == self._target:
            advice = f"If the change is meant, merge into a new store with {option('store')}."
        raise CovselError(
            "\n".join(
                [
                    f"{first} and {second} are not of one study. Nothing was written. From the "
                    "first to the second:",
                    *(f"  {what}: {line}" for line in first_lines(lines)),
                    advice,
                ]
            )
        )


def _outdated(store: Storage, what: str) -> CovselError:
    return CovselError(
        f"An earlier covsel-dist wrote {store}, and {what} cannot be set against the others'. "
        "Nothing was written. Run its study into it once more, which brings it up to date."
    )


def _content(manifest: Manifest) -> dict[str, Any]:
    return StudyFile(manifest.study_name, manifest.study, Path()).content()


def _other_tables(first: Manifest, second: Manifest) -> list[str]:
    """With no scenario in common, only their texts can show that two stores have one design."""
    old, new = _content(first), _content(second)
    return [f"[{key}] has changed" for key in _DESIGN_TABLES if old.get(key) != new.get(key)]


def _scenario_changes(first: ScenarioRecord, second: ScenarioRecord) -> list[str]:
    lines: list[str] = []
    for key in {**first.design, **second.design}:
        old, new = first.design.get(key, "not set"), second.design.get(key, "not set")
        if old == new:
            continue
        if key in (_FILES, _LEVELS) and first.table_count and second.table_count:
            lines += (_file_changes if key == _FILES else _level_changes)(old, new)
        elif key == "generator":
            lines.append(
                "the generator's code has changed, or the store was begun under another version "
                "of Python, which gives a generator other random numbers unless it names its stream"
            )
        else:
            lines.append(f"{key} was {old:.200}, and is now {new:.200}")
    return lines


def _file_changes(old: str, new: str) -> Iterator[str]:
    for k, (was, now) in enumerate(zip(json.loads(old), json.loads(new), strict=False)):
        if was[0] != now[0]:
            other = "has been edited" if was[1] == now[1] else f"is now {now[1]}"
            yield f"replicate {k} was the table {was[1]}, and {other}"


def _level_changes(old: str, new: str) -> Iterator[str]:
    """A level's code is its place in the list, so one list must begin with the other."""
    now = json.loads(new)
    for name, levels in json.loads(old).items():
        if any(a != b for a, b in zip(levels, now.get(name, ()), strict=False)):
            yield f"the levels of {name} were {levels}, and are now {now[name]}"


def _both_records(main: ScenarioRecord, other: ScenarioRecord) -> ScenarioRecord:
    """All that either asks for, with the truth as `main` has it."""
    method_sets = {}
    for method in {**main.method_sets, **other.method_sets}:
        sets = [x.sets_of(method) for x in (main, other) if method in x.selections]
        method_sets[method] = list(dict.fromkeys(chain(*sets)))
    return replace(
        main,
        sets=sorted(dict.fromkeys([*main.sets, *other.sets]), key=_later_sets),
        effects=main.effects | other.effects | main.effects,
        selections=_larger(main.selections, other.selections),
        estimates=_larger(main.estimates, other.estimates),
        method_sets=method_sets,
        scores=_larger(main.scores, other.scores),
    )


def _larger(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """Of two trees of counts."""
    both = {**first, **second}
    for key in first.keys() & second.keys():
        both[key] = (_larger if isinstance(first[key], Mapping) else max)(first[key], second[key])
    return both


def _requested(record: ScenarioRecord) -> int:
    by_set = [sets for method in record.estimates.values() for sets in method.values()]
    scores = sum(count for *_, count in record.asked_scores())
    return sum(record.selections.values()) + sum(sum(sets.values()) for sets in by_set) + scores


def _later_sets(label: str) -> int:
    return {UNION: 1, ONE_SET: 2}.get(label, 0)
