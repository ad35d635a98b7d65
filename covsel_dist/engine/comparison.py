"""Comparing a study with what a store was run from: results of two versions are never mixed.

Descriptions and digests show most changes. For the rest, such as a data file, a library or a helper
whose name is made up, some stored cells of the user's functions are computed again.
"""

import copy
import json
import math
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from covsel_dist.core.errors import CovselError, counted, first_lines, listing, option
from covsel_dist.design.scenario import Scenario
from covsel_dist.design.study import Study
from covsel_dist.design.targets import target_changes, value_changes
from covsel_dist.engine import registration
from covsel_dist.engine.job import Job, make_job
from covsel_dist.engine.own_functions import Owner, functions_of, generator_of, trial_tables
from covsel_dist.engine.repeating import (
    NUMBERS,
    Compute,
    Spot,
    cell_difference,
    difference,
    finished,
    first_answers,
    labels_of,
    places_of,
    task_for,
    value,
)
from covsel_dist.engine.versions import conflicts, is_known
from covsel_dist.plugins import edits
from covsel_dist.plugins.edits import OWN_CODE, Record
from covsel_dist.plugins.reading import file_digest
from covsel_dist.store.arrays import ResultArrays
from covsel_dist.store.block import Block
from covsel_dist.store.manifest import Manifest
from covsel_dist.store.reader import audited_block
from covsel_dist.store.storage import Storage

# How many cells of each function are computed again, and for how many seconds at most.
_FEW, _MANY = (4, 10.0), (200, 30.0)
_MOST_SCENARIOS = 40
_TOO_SLOW = 120.0  # seconds; such a cell is computed again only if something has changed
_FORMAT_1 = "has results of format 1"  # marks a record whose results are known not to repeat
_OLD_DIGEST = re.compile(r"<(\w+) [0-9a-f]{16}>")  # of a setting


class _Sample(NamedTuple):
    job: Job
    stored: Block
    cells: dict[Owner, list[Spot]]


class StoreComparison:
    """`redo` are the labels whose stored results are to be discarded.

    Attributes
    ----------
    study : as it carries on from the store
    changes : for each method, estimator, measure and scenario that differs, the ways it does
    """

    def __init__(self, study: Study, manifest: Manifest, redo: Collection[str] = ()) -> None:
        self._manifest = manifest
        self._given = study.continuing({label: s.design for label, s in manifest.scenarios.items()})
        self._compared: Counter[Owner] = Counter()  # by owner, the results computed again
        self._other_results: dict[Owner, list[str]] = {}
        self._warnings: list[str] = []
        self._is_accepted = False
        self.leave_out(redo)

    def leave_out(self, redo: Collection[str]) -> None:
        """Compare all but these labels, by descriptions and digests."""
        study, manifest, self._redo = self._given, self._manifest, redo
        scenarios = {
            label: scenario if label in redo else self._with_stored_streams(scenario)
            for label, scenario in study.scenarios.items()
        }
        self.study = replace(study, scenarios=scenarios)
        owners = [
            (kind, label)
            for kind in ("scenario", "method", "estimator", "measure")
            for label in getattr(study, f"{kind}s")
            if label in getattr(manifest, f"{kind}s") and label not in redo
        ]
        functions = functions_of(self.study)
        self._functions = {owner: functions[owner] for owner in owners if owner in functions}
        self._records = {owner: self._both_records(owner) for owner in self._functions}
        found = {owner: self._changes(owner) or self._other_results.get(owner) for owner in owners}
        self.changes = {owner: lines for owner, lines in found.items() if lines}

    @property
    def is_in_doubt(self) -> bool:
        """Whether a function's files differ from those that the store knows, in any way."""
        return not all(edits.is_unchanged(*pair) for pair in self._records.values())

    def asks_for_more(self) -> bool:
        """Whether a function has stored results, and the study wants cells beyond the store's."""
        if not self._records:
            return False
        stored, entered = self._manifest.scenarios, self._entered().scenarios
        asked = [[(x.selections, x.estimates) for x in s.values()] for s in (stored, entered)]
        return asked[0] != asked[1]

    def recompute(self, store: Storage, compute: Compute, only_scores: bool = False) -> None:
        """Compute some stored cells again, and count any that differ among the `changes`.

        A run that adds `only_scores` leaves alone what it does not call, if that shows no change.
        """
        owners = [
            owner
            for owner, (old, _) in self._records.items()
            if owner not in self.changes and (owner[0] != "scenario" or self._needs_cells(owner))
            if not (only_scores and self._is_idle(owner) and self._is_intact(owner))
        ]
        many = {x for x in owners if not edits.is_unchanged(*self._records[x])}
        versions = self._recompute(store, compute, owners, many)
        if versions and (rest := [x for x in owners if x not in many and x not in self.changes]):
            self._recompute(store, compute, rest, set(rest))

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
                    + _redo_advice(labels),
                ]
            )
        )

    def accept(self) -> list[str]:
        """Let the study's records take over from the store's. Returns what the user should know."""
        groups: dict[tuple[str, bool], list[Owner]] = {}
        unseen = self._manifest.scenarios.keys() - self.study.scenarios.keys()
        for owner, (old, new) in self._records.items():
            record = self._functions[owner].record
            record["read"].update(new["read"])
            record |= {_FORMAT_1: True} if old.get(_FORMAT_1) else {}
            if edits.is_unchanged(old, new) and owner[0] != "scenario":
                record["answers"].update(old["answers"])
            lines = (
                edits.other_changes(old, new)
                if not (edits.is_old(old) or self._is_accepted)
                else []
            )
            if lines and (owner in self._compared or (unseen and owner[0] != "scenario")):
                groups.setdefault((listing(lines, 4), self._compared[owner] > 0), []).append(owner)
        found, self._warnings = self._warnings, []
        for (what, is_compared), owners in groups.items():
            labels, count = [label for _, label in owners], sum(self._compared[x] for x in owners)
            verdict = "None of those results could be computed again in this run, so they are kept."
            if is_compared:
                verdict = f"{counted(count, 'result')} came out the same again, so they are kept."
            found.append(
                f"Since the stored results of {listing(labels)} were computed, {what}. {verdict} "
                f"If the change can matter, use {_redo_advice(labels)}."
            )
        self._is_accepted = True
        return found

    def _is_idle(self, owner: Owner) -> bool:
        """Whether a run that adds only scores has no call for it."""
        kind, label = owner
        if kind != "measure":
            return kind != "scenario"
        stored, entered = self._manifest.scenarios, self._entered().scenarios
        return all(x.scores.get(label) == entered[id].scores.get(label) for id, x in stored.items())

    def _is_intact(self, owner: Owner) -> bool:
        """Whether its files have at most gained definitions that it does not name."""
        old, new = self._records[owner]
        return old["named"] == new["named"] and not edits.other_changes(old, new)

    def _with_stored_streams(self, scenario: Scenario) -> Scenario:
        """A generator's streams are keyed by digests that vary with the version of Python."""
        record = self._manifest.scenarios.get(scenario.id)
        if record is None or generator_of(scenario) is None:
            return scenario
        source: Any = copy.copy(scenario.source)
        source.description = dict(source.description)
        for key in source.description.keys() & record.design.keys():
            texts = {_OLD_DIGEST.sub(r"<\1>", x[key]) for x in (source.description, record.design)}
            if len(texts) == 1 or (key == "generator" and source.stream is None):
                source.description[key] = record.design[key]
        return replace(scenario, source=source)

    def _both_records(self, owner: Owner) -> tuple[Record, Record]:
        """The stored one, and the present one with the files as they are now."""
        old, folder = stored_record(self._manifest, owner), self.study.file.folder
        files = {x: file_digest(str(folder / x)) or digest for x, digest in old["read"].items()}
        return old, self._functions[owner].record | {"read": files}

    def _changes(self, owner: Owner) -> list[str]:
        kind, label = owner
        stored, present = (getattr(x, f"{kind}s")[label] for x in (self._manifest, self.study))
        if kind != "scenario":
            lines = differences(stored, present.description) or self._value_changes(owner)
        else:
            lines = present.changes(stored.design)
            lines = [re.sub("^generator was", "generator.stream was", line) for line in lines]
        if lines or owner not in self._records:
            return lines
        old, new = self._records[owner]
        if (lines := edits.edits(old, new)) or kind != "scenario":
            return lines
        tables = trial_tables(present)
        self._compared[owner] = max(
            self._compared[owner], len(tables.keys() & old["answers"].keys())
        )
        if differing_answers(old["answers"], tables):
            return [f"the generator gives other tables than it did. {self._causes(owner)}"]
        return []

    def _value_changes(self, owner: Owner) -> list[str]:
        """Of the target of an estimator."""
        kind, label = owner
        if kind != "estimator" or "target" not in self.study.estimators[label].description:
            return []
        given = self.study.estimators[label]
        return [
            line
            for name, record in self._manifest.scenarios.items()
            if label in record.effects and name not in self._redo
            if (scenario := self.study.scenarios.get(name)) and given.applies(scenario)
            for line in value_changes(
                given.description, name, record.effects[label], given.true_effect(scenario)
            )
        ]

    def _causes(self, owner: Owner, versions: Sequence[str] = ()) -> str:
        old, new = self._records[owner]
        lines = [*(edits.other_changes(old, new) if old["form"] == new["form"] else ()), *versions]
        if lines:
            return f"Since then, {listing(lines, 4)}."
        return "Its code, a data file, a library or the kind of processor may have changed."

    def _needs_cells(self, owner: Owner) -> bool:
        """Whether a generator's tables are known only through the results for them."""
        # Built-in methods have been corrected for clusters and weights, and cannot vouch for those.
        can_vouch = (
            self._is_rewritten(owner[1]) or not self._given.scenarios[owner[1]].source.features
        )
        return can_vouch and not self._records[owner][0]["answers"]

    def _is_rewritten(self, label: str) -> bool:
        """Whether a generator's code would now name other streams, under the same Python."""
        old = self._manifest.scenarios[label].design.get("generator", "")
        new = self._given.scenarios[label].description["generator"]
        return old != new and old.split()[1:] == new.split()[1:]

    def _entered(self) -> Manifest:
        entered, study = copy.deepcopy(self._manifest), self.study
        wanted = {label: study.replicates(x) for label, x in study.scenarios.items()}
        registration.enter(study, entered, wanted)
        return entered

    def _recompute(
        self, store: Storage, compute: Compute, owners: list[Owner], many: set[Owner]
    ) -> list[str]:
        """Returns the ways in which the workers' software differs from the store's."""
        samples = list(self._samples(store, owners, many)) if owners else []
        limit = self.study.document.time_limit
        tasks = [task_for(x.job, x.stored, [*chain(*x.cells.values())], limit) for x in samples]
        replies, known = compute(tasks), self._manifest.versions
        unknown = [x.versions for x in replies if known and not is_known(known, x.versions)]
        versions = conflicts(known[-1], unknown[0]) if unknown else []
        found: dict[Owner, str] = {}
        for sample, reply in zip(samples, replies, strict=True):
            found = self._differing(sample, reply.block, self._compared) | found
        # A function that never gives the same answer twice cannot be held to its old ones.
        unrepeatable: dict[Owner, str] = {}
        for sample, first, second in zip(
            samples, replies, compute(tasks if found else []), strict=False
        ):
            unrepeatable |= self._differing(
                sample._replace(stored=first.block), second.block, Counter()
            )
        for owner, line in found.items():
            kind, label = owner
            self._compared[owner] = 0
            if owner in unrepeatable:
                self._warnings.append(
                    f"The {kind} {label} does not repeat, so it cannot be told whether it still "
                    f"is what gave the stored results. If it is not, use {option('redo', [label])}."
                )
            elif self._is_as_in_format_1(owner):
                self._records[owner][0][_FORMAT_1] = True
                self._warnings.append(
                    f"The stored results of {label} come from an earlier covsel-dist, which did "
                    f"not give each call fresh state and seeds: {line}. To be safe, discard them "
                    f"with {option('redo', [label])}."
                )
            else:
                line = f"it gives other results: {line}. {self._causes(owner, versions)}"
                self.changes[owner] = self._other_results[owner] = [line]
        return versions

    def _is_as_in_format_1(self, owner: Owner) -> bool:
        """Whether the store has format 1, whose digest of this function is no sign of an edit."""
        function, (old, _) = self._functions[owner], self._records[owner]
        if old["form"] != "0.1":
            return _FORMAT_1 in old
        scenario = self._manifest.scenarios[owner[1]] if owner[0] == "scenario" else None
        stored = scenario.design.get("generator") if scenario else old["named"].get(OWN_CODE)
        return function.holds_generators or function.stream_name() == stored

    def _samples(self, store: Storage, owners: list[Owner], many: set[Owner]) -> Iterator[_Sample]:
        """Some of each owner's finished cells, spread over the scenarios' first blocks."""
        entered, arrays = self._entered(), ResultArrays(store, self._manifest)
        left = {owner: np.array(_MANY if owner in many else _FEW) for owner in owners}
        unusable = {*self._redo, *(label for _, label in self.changes)}
        labels = sorted(self.study.scenarios.keys() & self._manifest.scenarios.keys() - unusable)
        for label in np.random.default_rng(0).permutation(labels).tolist():
            wanting = [x for x in owners if x[0] != "scenario" or x[1] == label]
            if not (wanting := [owner for owner in wanting if left[owner].min() > 0]):
                continue
            job = make_job(self.study, self.study.scenarios[label], entered)
            stored = widened(audited_block(arrays, self._manifest, label, 0)[0], entered)
            cells: dict[Owner, list[Spot]] = {}
            for owner in wanting:
                places = [
                    x for x in places_of(job, owner) if unusable.isdisjoint(labels_of(job, x))
                ]
                done = [spot for place in places for spot in finished(stored, place)]
                share = (_MANY if owner in many else _FEW)[0] / min(len(labels), _MOST_SCENARIOS)
                count = min(len(done), math.ceil(share), job.scenario.tables_per_task or len(done))
                for k in np.linspace(0, len(done) - 1, count).astype(int):
                    seconds = value(stored, "seconds", done[k])
                    if left[owner].min() > 0 and (owner in many or seconds < _TOO_SLOW):
                        cells.setdefault(owner, []).append(done[k])
                        left[owner] -= 1, seconds
            if cells:
                yield _Sample(job, stored, cells)

    def _differing(self, sample: _Sample, new: Block, compared: Counter[Owner]) -> dict[Owner, str]:
        """For each owner whose cells have come out otherwise, the first difference."""
        (job, old, cells), found = sample, dict[Owner, str]()
        for owner in sorted(cells, reverse=True):  # the scenario, methods, measures, estimators
            # Earlier versions took some limits for further numbers.
            stored, present = self._records[owner]
            may_gain = edits.is_old(stored) or edits.is_unchanged(stored, present)
            names = NUMBERS[:1] if owner[0] == "scenario" else NUMBERS
            lines = [
                line and f"in replicate {spot[1]} of {job.scenario.id}, {line}"
                for spot in cells[owner]
                if ("method", labels_of(job, spot[0])[0]) not in found
                and (line := cell_difference(job, old, new, spot, names, may_gain)) is not None
            ]
            compared[owner] += len(lines)
            if not any(lines):
                continue
            line = next(filter(None, lines))
            # Other tables change every estimate, whereas a selection may well stay.
            if (
                owner[0] != "scenario"
                or not job.estimates
                or all(lines)
                or self._is_rewritten(owner[1])
            ):
                found[owner] = line
            witnesses = {labels_of(job, place)[-1] for place, _ in cells[owner]}
            if owner[0] == "scenario" and all(lines) and len(witnesses) > 1:
                break  # with one witness, either may be the cause
        return found


def stored_record(manifest: Manifest, owner: Owner) -> Record:
    entry = getattr(manifest, f"{owner[0]}s")[owner[1]]
    return edits.read_record(entry.code if owner[0] == "scenario" else entry.get("code"))


def note_files(
    manifest: Manifest, owner: Owner, files: Sequence[tuple[str, str]], folder: str
) -> tuple[bool, list[str]]:
    """Add the files that a function has read to its record.

    Returns whether any is new, and those that changed during the run. For code that is an error.
    """
    known = stored_record(manifest, owner)["read"]
    count, changed = len(known), []
    for file, digest in files:
        try:
            name = Path(os.path.relpath(file, folder)).as_posix()
        except ValueError:  # on another Windows drive
            name = file
        if known.setdefault(name, digest) == digest:
            continue
        if file.endswith((".py", ".R", ".r")):
            raise CovselError(
                f"{file} was edited during the run, which has therefore stopped. The stored "
                "results are all from before the edit. Undo it, and run the study again."
            )
        changed.append(name)
    return len(known) > count, changed


def note_answers(study: Study, manifest: Manifest, compute: Compute) -> None:
    """Record each function's results for the first replicates, so that parts can be compared."""
    functions, jobs, blocks = functions_of(study), dict[Owner, Job](), {}
    waiting = [k for k, x in functions.items() if k[0] != "scenario" and not x.record["answers"]]
    for label, scenario in study.scenarios.items():
        if waiting := [owner for owner in waiting if owner not in jobs]:
            job = make_job(study, scenario, manifest)
            jobs |= {owner: job for owner in waiting if places_of(job, owner)}
            count = min(_FEW[0], manifest.scenarios[label].replicates)
            blocks[label] = Block.blank(label, np.arange(count), manifest.sizes)
    for owner, answers in first_answers(jobs, blocks, compute).items():
        functions[owner].record["answers"].update(answers)


def differing_answers(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """Between the results that two records both hold."""
    lines = {key: difference(first[key], second[key]) for key in first if key in second}
    return [f"for {key}, {line}" for key, line in lines.items() if line]


def differences(stored: Mapping[str, Any], present: Mapping[str, Any]) -> list[str]:
    """Between two descriptions of a method or an estimator, apart from the user's code."""
    old, new = _flat(stored), _flat(present)
    for key in old.keys() & new.keys():  # format 1 has a digest for each object or infinity
        if _OLD_DIGEST.search(old[key] + new[key]) and "<" in old[key] and "<" in new[key]:
            old[key] = new[key]
    return [
        f"{key} was {old.get(key, 'not set'):.200}, and is now {new.get(key, 'not set'):.200}"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    ] + target_changes(stored, present)


def _flat(description: Mapping[str, Any]) -> dict[str, str]:
    apart = "settings", "code", "target", "shown"
    entries = {k: v for k, v in description.items() if k not in apart}
    entries |= {f"the setting {key}": value for key, value in description["settings"].items()}
    flat = {key: json.dumps(x, sort_keys=True, ensure_ascii=False) for key, x in entries.items()}
    record = edits.read_record(description.get("code"))
    is_own = OWN_CODE in record["named"] if edits.is_old(record) else not record.get("built_in")
    return flat | ({"use": "a function of your own"} if is_own else {})  # its name is no matter


def _redo_advice(labels: list[str]) -> str:
    return option("redo", labels if len(labels) < 5 else ["*"])


def widened(block: Block, manifest: Manifest) -> Block:
    """With room for the labels that the study adds."""
    wide = Block.blank(block.scenario, block.replicates, manifest.sizes)
    for name, values in block.arrays.items():
        wide[name][tuple(map(slice, values.shape))] = values
    return wide
