"""Which columns of a table become covariates, and the record of those that do not."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError, listing, option
from covsel_dist.core.rows import Array
from covsel_dist.numerics.sampling import arms_meet
from covsel_dist.tables import clusters, left_out, missing_codes
from covsel_dist.tables.cells import shown
from covsel_dist.tables.column_reader import ColumnReader
from covsel_dist.tables.columns import (
    Column,
    distinct_cells,
    levels_as_written,
    look_like_codes,
    stated_order,
)
from covsel_dist.tables.covariates import (
    MOST_LEVELS,
    MOST_LEVELS_UNASKED,
    Covariate,
    as_covariate,
    default_kind,
    dummy_sets,
    find_copies,
)
from covsel_dist.tables.left_out import REPLICATE, replicate_weights
from covsel_dist.tables.names import is_identifier, is_person, is_unnamed
from covsel_dist.tables.options import TableOptions, spelt
from covsel_dist.tables.quantities import days_of_yyyymmdd
from covsel_dist.tables.raw import RawColumn, RawTable
from covsel_dist.tables.roles import CLUSTER, resolve


class Candidates:
    """The steps from a raw table to covariates. Each adds to the notes, warnings and reasons."""

    def __init__(self, raw: RawTable, options: TableOptions, roles: Sequence[Any] = ()) -> None:
        self.raw = raw
        self._by_name: dict[str, list[RawColumn]] = defaultdict(list)
        for column in raw.columns:
            self._by_name[column.name].append(column)
        if not len(raw.row_numbers):
            raise CovselError(f"{raw.source} has no rows.")
        self.choices = resolve(list(self._by_name), roles, options)
        self.fill = options.get("missing") == "fill"
        self.left_out = {name or "(no name)": why for name, why in self.choices.unused.items()}
        self.stands_for: dict[str, str] = {}  # a copy or a dummy, and what took its place
        self.filled: dict[str, int] = {}
        self.gaps: dict[str, Array] = {}  # the rows in which each was filled in
        self.warnings = list(raw.warnings)
        self._reader = ColumnReader(raw, options)
        self._notes = self._reader.notes
        self._unused: dict[str, Column] = {}
        self._quiet_reader = ColumnReader(raw, options)  # whose notes go nowhere
        self._read: dict[str, Column] = {}

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.raw.notes, *self._notes]))

    def read(self, name: str) -> Column:
        """The column of this name, interpreted. Its notes and warnings join the table's."""
        first, *others = (self._reader.read(raw) for raw in self._by_name[name])
        self._read[name] = first
        self.warnings += filter(None, (raw.warning for raw in self._by_name[name]))
        for other in others:
            same = np.array_equal(first.values, other.values, equal_nan=True)
            if not same or first.labels != other.labels:
                role = name in self.choices.roles
                way_out = "" if role else f", or leave them out with {option('exclude', name)}"
                return replace(
                    first,
                    fault=f"{self.raw.source} has {len(others) + 1} different columns named "
                    f"{shown(name)}. Rename them{way_out}.",
                )
        return first

    def peek(self, name: str) -> Column:
        """Read a column that may not be used, without noting how it was read."""
        return self._read.get(name) or self._quiet_reader.read(self._by_name[name][0])

    def other_columns(self, rows: Array, wanted: Callable[[int], bool]) -> Iterator[Column]:
        """These rows of any column but the roles, whether it is used or not.

        A column that has not been read is read only if its number of distinct cells, in a few
        hundred rows, is `wanted`.
        """
        ignored = {*self.choices.roles, self.choices.weights, self.choices.frequency}
        for name, (raw, *_) in self._by_name.items():
            if name in ignored or is_unnamed(name):
                continue
            some = raw.cells.iloc[:: 1 + len(rows) // 400]
            if name in self._read or wanted(len(distinct_cells(some)[1])):
                yield self.peek(name).take(rows)

    def role(self, name: str, as_levels: bool) -> Column:
        """Read the treatment or the outcome, with its labelled codes taken as missing."""
        column, raw = self.read(name), self._by_name[name][0]
        if column.fault or (raw.lost and not column.filled):
            raise CovselError(column.fault or raw.warning)
        if as_levels and len(column.distinct) <= MOST_LEVELS:
            column = replace(levels_as_written(raw, column, False, self._notes), spellings={})
        return self._without_codes(column)

    def usable(
        self,
        rows: Array,
        arm: Array | None = None,
        insisted: Collection[str] = (),
        even_constant: Collection[str] = (),
    ) -> list[Column]:
        """The candidate columns that can be covariates. The others get a reason in `left_out`.

        They are judged before incomplete rows go, so that one left out costs no rows.

        `arm` has the treatment of these rows. No guess leaves out a column that is `insisted` on.
        """
        columns = []
        for name in self.choices.candidates:
            asked = name in self.choices.insisted or name in insisted
            if is_unnamed(name) and not asked:
                for k, raw in enumerate(self._by_name[name], start=1):
                    label = name or ("(no name)" if k == 1 else f"(no name {k})")
                    self.left_out[label] = (
                        "row names" if raw.cells.astype(str).is_unique else "no name"
                    )
                continue
            column = self._as_meant(self.read(name), rows)
            why = self._reason(column.take(rows), asked, arm)
            if (
                name in (*self.choices.cluster, *self.choices.strata)
                and name not in self.choices.kinds
            ):
                if not why and _compares_within(column.take(rows), arm, asked):
                    column = replace(column, categorical=True)  # its values are labels
                elif not asked and name in self.choices.cluster:
                    why = CLUSTER
            if why in ("constant", "one value or missing") and name in even_constant:
                why = None
            if why and column.fault and len(self._by_name[name]) > 1:
                # A namesake may be the one that matters.
                others = (self._reader.read(raw).take(rows) for raw in self._by_name[name][1:])
                why = why if all(self._reason(other, asked, arm) for other in others) else None
            if why:
                self.left_out[name], self._unused[name] = why, column
            elif column.fault:
                raise CovselError(column.fault)
            elif column.doubt and name not in self.choices.kinds:
                few = len(column.distinct) <= MOST_LEVELS_UNASKED
                levels = f" If its values are levels, give {option('unordered', name)}." * few
                raise CovselError(
                    f"{column.doubt}{levels} To leave it out, give {option('exclude', name)}."
                )
            else:
                columns.append(column)
        return columns

    def without_replicate_weights(self, columns: list[Column], rows: Array) -> list[Column]:
        """The columns but for a survey's replicate weights, of which it warns."""
        given = self._read[self.choices.weights] if self.choices.weights else None
        weights = given.values[rows] if given and not given.fault else None
        names, full = replicate_weights([column.take(rows) for column in columns], weights)
        if not (names := [name for name in names if name not in self.choices.insisted]):
            return columns
        self.left_out |= dict.fromkeys(names, REPLICATE)
        text = (
            f"Left out {listing(map(shown, names), 3)}: they look like a survey's replicate "
            f"weights. If they are measurements, name them with {spelt('continuous')}."
        )
        if not (self.choices.cluster or self.choices.strata):
            text += (
                " The intervals do not use them, and so allow for the survey's design only with "
                f"{spelt('cluster')} and {spelt('strata')}."
            )
        if full and not given:
            text += f" The weight itself seems to be {shown(full)}: give {option('weights', full)}."
        self.warnings.append(text)
        return [column for column in columns if column.name not in names]

    def missing_in_most(self) -> list[Column]:
        """The columns that were left out for their gaps, and that filling those in would use."""
        reasons = "missing in most rows", "one value or missing"
        return [column for name, column in self._unused.items() if self.left_out[name] in reasons]

    def dropped(self, missing: Mapping[str, int], kept: int, read: int, advise: bool = True) -> str:
        """Warn of the rows that lack a value, and give the warning."""
        if not missing:
            return ""
        causes = listing((f"{shown(name)} ({count:,})" for name, count in missing.items()), 8)
        text = f"Dropped {read - kept:,} of {read:,} rows for missing values in {causes}."
        covariates = [name for name in missing if name not in self.choices.roles]
        if 10 * kept < 9 * read and covariates and advise:
            text += (
                f" To keep more, give {option('missing', 'fill')}, or leave out a covariate that "
                f"is no confounder, as in {option('exclude', covariates[0])}."
            )
        self.warnings.append(text)
        return text

    def covariates(self, whole: Column, rows: Array) -> list[Covariate]:
        """The column as a covariate and, if values were filled in, the indicator of those."""
        column, name = whole.take(rows), whole.name
        kind = self.choices.kinds.get(name) or default_kind(column)
        suspects = list(missing_codes.suspect_codes(column))
        self.warnings += suspects
        if name not in self.choices.kinds and column.form == "number" and not column.labelled:
            self._note_kind(column, kind)
            self._notes += left_out.doubts(column) if not suspects else ()
        order = stated_order(whole, self.choices.orders.get(name, ()))
        covariate = as_covariate(column, kind, order)
        gaps = np.isnan(covariate.values)
        if not gaps.any():
            return [covariate]
        self.filled[name], self.gaps[name] = int(gaps.sum()), gaps
        if kind == "unordered":
            values = np.where(gaps, len(covariate.levels), covariate.values)
            return [replace(covariate, values=values, levels=(*covariate.levels, "(missing)"))]
        middle = np.quantile(covariate.values[~gaps], 0.5, method="lower")
        return [
            replace(covariate, values=np.where(gaps, middle, covariate.values)),
            Covariate(f"{name} (missing)", "unordered", gaps.astype(float), ("no", "yes"), (name,)),
        ]

    def merged(self, covariates: list[Covariate]) -> list[Covariate]:
        """The covariates without copies, and with a category for each full set of dummies."""
        covariates = self._without_copies(covariates)
        for category, dummies in dummy_sets(covariates):
            for name in dummies:
                self.left_out[name] = f"a dummy of {shown(category.name)}"
                self.stands_for[name] = category.name
            first = next(k for k, c in enumerate(covariates) if c.name in dummies)
            covariates[first] = category
            covariates = [c for c in covariates if c.name not in dummies]
        return self._without_copies(covariates)

    def conclude(self, covariates: Sequence[Covariate]) -> None:
        """Refuse a table of which nothing is left, and say how to bring back what was left out."""
        if not covariates:
            reasons = listing(f"{shown(name)} ({why})" for name, why in self.left_out.items())
            raise CovselError(
                f"{self.raw.source} has no covariates to select from."
                + (f" Left out: {reasons}." if reasons else "")
            )
        self.warnings += left_out.remedies(self.left_out, self._unused)

    def _as_meant(self, column: Column, rows: Array) -> Column:
        """A column of numbers as levels or as a measurement, whichever it is to serve as."""
        if column.form != "number":
            return column
        raw, stated = self._by_name[column.name][0], self.choices.kinds.get(column.name)
        seen = column.take(rows)
        kind, count = stated or default_kind(seen), len(seen.distinct)
        if kind != "unordered":
            column = self._without_codes(column, drop=kind == "continuous" or not column.labelled)
        if kind != "continuous":
            return levels_as_written(raw, column, bool(stated), self._notes)
        if stated:
            days = days_of_yyyymmdd(column.values) if count > 10 else None
            return column if days is None else replace(column, values=days)
        if is_identifier(column.name) and count and seen.distinct[-1] >= 2**53:
            return levels_as_written(raw, column, False, [])
        if count <= min(MOST_LEVELS_UNASKED, seen.filled / 4):
            notes: list[str] = []
            written = levels_as_written(raw, column, False, notes)
            if raw.typed and look_like_codes(written):
                self._notes += notes or [
                    f"{shown(column.name)} is text such as 01, taken as codes."
                ]
                return replace(written, categorical=True)
            if written.form == "text":
                self._notes.append(
                    f"{shown(column.name)} spells a number in two ways, as in 1.1 and 1.10. If "
                    f"they are different codes, give {option('unordered', column.name)}."
                )
        return column

    def _without_codes(self, column: Column, drop: bool = True) -> Column:
        spared = self._reader.spared(column.name) | self.choices.levels.get(column.name, set())
        column, warnings = missing_codes.labelled_codes(column, spared, drop)
        self.warnings += warnings
        return column

    def _reason(self, seen: Column, insisted: bool, arm: Array | None) -> str | None:
        if not seen.filled:
            return self._by_name[seen.name][0].lost or "empty"
        if len(seen.distinct) == 1 and seen.form != "date":
            complete = seen.filled == len(seen.values)
            return "constant" if complete else None if self.fill else "one value or missing"
        if insisted:
            return None
        person = is_person(seen.name, len(seen.distinct))
        if arm is not None and not person and clusters.were_assigned(seen, arm):
            return clusters.ASSIGNED
        why = left_out.reason(seen)
        return None if why == "missing in most rows" and self.fill else why

    def _note_kind(self, column: Column, kind: str) -> None:
        name, count = column.name, len(column.distinct)
        declared = self._by_name[name][0].scale == "nominal" and count > 10
        if kind == "unordered" and count > 2 and (declared or not column.categorical):
            self._notes.append(
                f"{shown(name)} has {count} values, taken as unordered categories"
                f"{', as the file declares' * declared}; {option('ordered', name)} or "
                f"{option('continuous', name)} changes that."
            )
        elif kind == "continuous" and count <= 15 and 4 * count <= len(column.values):
            self._notes.append(
                f"{shown(name)} has {count} values, taken as continuous; "
                f"if they are codes, give {option('unordered', name)}."
            )

    def _without_copies(self, covariates: list[Covariate]) -> list[Covariate]:
        found = find_copies(covariates, self.choices.insisted)
        self.stands_for |= found
        self.left_out |= {name: f"a copy of {shown(kept)}" for name, kept in found.items()}
        return [c for c in covariates if c.name not in found]


def _compares_within(cluster: Column, arm: Array | None, asked: bool) -> bool:
    """Whether clusters or strata can be adjusted for, as a category of so many levels would be."""
    if arm is None or cluster.form == "date":
        return False
    known = ~np.isnan(cluster.values)
    most = MOST_LEVELS if asked else min(MOST_LEVELS_UNASKED, max(10, len(arm) / 4))
    return 0 < len(cluster.distinct) <= most and arms_meet(cluster.values[known], arm[known])
