"""Ready tables in files, one for each replicate, each with a true effect of its own.

A table is known by a digest of what it holds, so neither its file's name nor its place matters.
Every file is read once before a run, and again when its turn comes. None is kept.
"""

import copy
import glob
import itertools
import json
import math
import os
import statistics
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from covsel_dist.core.errors import CovselError, counted, listing
from covsel_dist.core.rows import Array, Covariates
from covsel_dist.core.targets import label_of
from covsel_dist.design.document import listed
from covsel_dist.design.equations.expression import natural_order
from covsel_dist.design.locations import LocatedError, at
from covsel_dist.design.sources.files import Keys, unreserved
from covsel_dist.design.sources.pitfalls import pitfalls_in_table
from covsel_dist.design.sources.ready_table import OWN_KEYS, TableReader
from covsel_dist.design.sources.sampling import GivenColumns, check_keys
from covsel_dist.design.sources.scan import File, Level, own_effect, own_effects, scan_files
from covsel_dist.design.sources.source import (
    TASK_BYTES,
    TEST_ROWS,
    Context,
    Data,
    Overlap,
    Source,
    stacked,
)
from covsel_dist.design.truth.effects import (
    Comparison,
    Effect,
    UnknownEffectError,
)

MOST_FILES = 100_000
_TRIAL_ROWS = 2_000
_FILES, _LEVELS = "files", "levels"  # the entries of the description that may grow


class Folder(Source):
    """The source for [tables]: each replicate is one file."""

    reads: ClassVar[tuple[str, ...]] = ("tables", "columns", "sampling")
    needs_n = False
    how_to_cut = "If its values are codes, name it under tables.unordered."

    def __init__(self, context: Context) -> None:
        keys, n = Keys(context, "tables", OWN_KEYS), context.scope.factors.get("n")
        check_keys(context.entries["sampling"], ())
        given = self._given = GivenColumns(context.entries, context.scope)
        named, self.test_rows = [*given.named.values(), *given.means], given.test_rows
        self._reader = TableReader(keys, n and n + self.test_rows, named)
        paths = _paths(keys, self._reader.covariate_file)
        settings = {key: e.value for key, e in context.entries["tables"].items() if key != "files"}
        key = repr((paths, n, self.test_rows, named, settings, self._reader.covariate_file))
        if key not in context.read:
            with at("tables"):
                context.read[key] = scan_files(paths, self._reader)
        scan = self._scan = context.read[key]
        self._files: list[File] = scan.files
        self._columns = sorted(scan.columns, key=natural_order)
        self.names = context.scope.variables = tuple(
            unreserved(name, self._columns) for name in self._columns
        )
        self.kinds = tuple(scan.columns[name].kind for name in self._columns)
        self.arms, self.table_count = len(scan.counts), len(paths)
        self.features = given.features + ("continuous_treatment",) * (self.arms == 1)
        given.check_means(self.arms)
        texts = {name for name, c in scan.columns.items() if c.is_text}
        numeric = [
            x for x, name in zip(self.names, self._columns, strict=True) if name not in texts
        ]
        given.resolve(context.scope, self.names, [*numeric, *named])
        if (least := min(file.rows for file in self._files)) <= self.test_rows:
            raise LocatedError(TEST_ROWS, f"A file has only {counted(least, 'usable row')}.")
        self._levels: dict[str, list[Level]] = {
            name: column.levels for name, column in scan.columns.items() if column.levels
        }
        roles = {role: listing(keys.names(role)) for role in OWN_KEYS[1:5] if keys.names(role)}
        fixed = roles | {"n": n, "treated": keys.value("treated"), "doses": self._reader.doses}
        fixed |= given.describe()
        self._fixed = {key: str(value) for key, value in fixed.items() if value is not None} | {
            f"the covariate {name}": kind for name, kind in zip(self.names, self.kinds, strict=True)
        }
        self._describe()
        self.mechanism = {
            "source": f"Each table is one of {len(paths):,} files, such as {paths[0].name}.",
            **roles,
            "covariates": listing(self.names, 100),
            **given.describe(),
        }

    def rows(self, n: int | None) -> int:
        return statistics.median_low(file.rows for file in self._files) - self.test_rows

    def try_out(self, n: int) -> list[str]:
        scan, tables, seen = self._scan, [], set()
        for replicate, file in enumerate(self._files[: -(-_TRIAL_ROWS // n)]):
            if file.digest not in seen:
                tables.append(self._table(replicate, np.random.default_rng(0))[0])
                seen.add(file.digest)
        self.outcome_range, self.trial_shares = scan.outcome_range, scan.shares
        warnings = [*scan.warnings, *pitfalls_in_table(stacked(tables))]
        first: dict[str, File] = {}
        if copies := [f for f in self._files if first.setdefault(f.digest, f) is not f]:
            warnings.append(
                f"{copies[0].path.name} holds the same table as {first[copies[0].digest].path.name}"
                f" ({counted(len(copies), 'such file')}). A copy is no new replicate."
            )
        return [f"tables: {warning}" for warning in warnings]

    def draw(self, n: int, rng: np.random.Generator, replicate: int = 0) -> Data:
        data, hiding = self._table(replicate, rng)
        return data.sampled(**hiding).holding_out(self.test_rows, rng)

    def true_effect(self, n: int, comparison: Comparison) -> Effect:
        """The mean of the files' own."""
        if not self._reader.potential:
            raise UnknownEffectError('Name the potential outcomes, as in potential = ["y0", "y1"].')
        if comparison.horizon is not None:  # the first pass over the files knew of no horizon
            rng = np.random.default_rng(0)
            tables = (self._table(k, rng)[0] for k in range(len(self._files)))
            effects = [self.replicate_effect(data, comparison) for data in tables]
            if not (known := [effect for effect in effects if not math.isnan(effect)]):
                raise CovselError("No file has such an effect.")
            return Effect(math.fsum(known) / len(known), 0.0)
        if comparison.by is not None:
            return self._subgroup_effect(comparison)
        if error := self._scan.failures.get(comparison):
            raise error
        return Effect(math.fsum(self._scan.effects[comparison]) / len(self._files), 0.0)

    def replicate_effect(self, data: Data, comparison: Comparison) -> float:
        if comparison in self._scan.failures or data.potential is None:
            return math.nan  # the study has declared one effect for all
        if not (inside := data.subgroup(comparison)).all():
            with suppress(CovselError):  # a file need not have every subgroup
                return own_effect(data.take(np.flatnonzero(inside)), comparison)
            return math.nan
        return own_effect(data, comparison)

    def level_names(self, covariate: str) -> tuple[str, ...]:
        column = self._columns[self.names.index(covariate)]
        return tuple(map(label_of, self._levels.get(column, ())))

    def overlap(self, n: int) -> Overlap:
        return Overlap(tuple(self._scan.shares.tolist()), self._scan.poor)

    def tables_per_task(self, n: int) -> int:
        largest = max(file.rows for file in self._files)
        return max(1, min(50, TASK_BYTES // (8 * largest * (len(self.names) + 6))))

    def stream_key(self, n: int) -> Any:
        return self._fixed.get("n")

    def replicate_key(self, replicate: int) -> str:
        return self._digests[replicate]

    def describe(self, n: int) -> dict[str, str]:
        return self.description

    def continuing(self, stored: Mapping[str, str]) -> "Folder":
        """Stored tables keep their replicates, and stored levels their codes. New ones follow."""
        if _FILES not in stored or self._missing(stored):
            return self
        waiting: dict[str, list[File]] = {}
        for file in reversed(self._files):
            waiting.setdefault(file.digest, []).append(file)
        known = [waiting[digest].pop() for digest, _ in json.loads(stored[_FILES])]
        other = object.__new__(Folder)
        vars(other).update(vars(self))
        other._files = list(dict.fromkeys([*known, *self._files]))
        other._levels = dict(self._levels)
        for name, levels in json.loads(stored[_LEVELS]).items():
            if name in self._levels and self._scan.columns[name].kind != "ordered":
                other._levels[name] = list(dict.fromkeys([*levels, *self._levels[name]]))
        other._describe()
        return other

    def changes(self, stored: Mapping[str, str], present: Mapping[str, str]) -> Iterator[str]:
        old, new = ({k: d[k] for k in d.keys() - {_FILES, _LEVELS}} for d in (stored, present))
        if lines := sorted(super().changes(old, new)):
            yield from lines
        elif missing := self._missing(stored):
            yield f"edited or removed: {listing(missing, 5)}"
        else:
            for name, levels in json.loads(stored[_LEVELS]).items():
                if self._levels[name][: len(levels)] != levels:
                    now = listing(self._levels[name])
                    yield f"the levels of {name} were {listing(levels)}, and are now {now}"

    def _subgroup_effect(self, comparison: Comparison) -> Effect:
        """The mean over the files that have one. One more pass over them serves all of `by`."""
        assert comparison.by is not None
        if comparison.by not in self._by:
            self._by[comparison.by] = [
                own_effects(self._table(k, np.random.default_rng(0))[0], comparison.by)
                for k in range(len(self._files))
            ]
        found = [each[comparison] for each in self._by[comparison.by] if comparison in each]
        if not found:
            whole = comparison._replace(by=None, level=None)
            raise self._scan.failures.get(whole) or CovselError("No file has such an effect.")
        return Effect(math.fsum(found) / len(found), 0.0)

    def _describe(self) -> None:
        self._by: dict[str, list[dict[Comparison, float]]] = {}
        self._digests = [file.digest for file in self._files]
        files = [[file.digest, file.path.name] for file in self._files]
        self.description = self._fixed | {
            _LEVELS: json.dumps(self._levels, sort_keys=True),
            _FILES: json.dumps(files),
        }

    def _missing(self, stored: Mapping[str, str]) -> list[str]:
        """The names that stored tables had, if no file holds them now."""
        present, missing = Counter(self._digests), []
        for digest, name in json.loads(stored[_FILES]):
            present[digest] -= 1
            missing += [name] * (present[digest] < 0)
        return missing

    def _table(self, replicate: int, rng: np.random.Generator) -> tuple[Data, dict[str, Any]]:
        """A file's rows, and what is to be hidden."""
        file, pooled = self._files[replicate], self._scan.columns
        table = self._reader.read(file.path, self._scan.kept)
        if table.digest != file.digest:
            raise CovselError(f"{file.path} has been edited since the run began.")
        levels = [self._levels.get(name, []) for name in self._columns]
        values = [
            pooled[name].codes(table.covariates[name], known)
            for name, known in zip(self._columns, levels, strict=True)
        ]
        counts = tuple(len(known) and max(2, len(known)) for known in levels)
        covariates = Covariates(np.column_stack(values), self.names, self.kinds, counts)
        numbers = table.named | {"T": table.treatment, "Y": table.outcome}
        for name, column in zip(self.names, self._columns, strict=True):
            if name in self._given.needed:
                numbers[name] = table.covariates[column].numbers_at()
        columns, hiding = self._given.draw(numbers, len(table.outcome), rng)
        data = Data(
            covariates=covariates,
            treatment=table.treatment,
            outcome=table.outcome,
            columns=columns,
            potential=table.potential,
            scores=table.scores,
            means=np.array([numbers[x] for x in self._given.means]) if self._given.means else None,
        )
        if (doses := self._reader.doses) is not None:
            outcomes = (
                {} if data.potential is None else dict(zip(doses, data.potential, strict=True))
            )
            data = replace(data, potential=None, outcome_at=partial(_outcome_at, outcomes))
        return data, hiding

    def __getstate__(self) -> dict[str, Any]:
        """Workers are sent tables, and need nothing that leads to the files."""
        scan = copy.copy(self._scan)
        scan.files, scan.effects = [], {}
        return vars(self) | {"_files": [], "_reader": None, "_scan": scan, "_by": {}}


def _outcome_at(outcomes: Mapping[float, Array], dose: float) -> Array:
    if dose not in outcomes:
        raise CovselError(
            f"The files hold no outcome under the dose {dose:g}. Add it to tables.doses, and its "
            "column to tables.potential."
        )
    return outcomes[dose]


def _paths(keys: Keys, covariate_file: Any) -> list[Path]:
    """The files that the globs match, with 2 before 10."""
    found: set[Path] = set()
    for written in listed(keys.value("files", example='"replicates/*.csv"')) or [None]:
        pattern = keys.path("files", written)
        if os.path.isdir(keys.folder / pattern):
            pattern = os.path.join(glob.escape(pattern), "*")
        matched = glob.iglob(pattern, root_dir=keys.folder, recursive=True)
        paths = [keys.folder / name for name in itertools.islice(matched, MOST_FILES + 1)]
        if len(paths) + len(found) > MOST_FILES:
            raise LocatedError(keys.place("files"), f"The limit is {MOST_FILES:,} files.")
        # Excel keeps ~$name beside a workbook that is open.
        paths = [p.absolute() for p in paths if p.is_file() and not p.name.startswith("~$")]
        if isinstance(covariate_file, Path):
            paths = [path for path in paths if path.resolve() != covariate_file]
        if not paths:
            raise LocatedError(
                keys.place("files"),
                f"No file matches {pattern:.300}. The path is relative to the study file.",
            )
        found.update(paths)
    return sorted(found, key=lambda path: natural_order(str(path)))
