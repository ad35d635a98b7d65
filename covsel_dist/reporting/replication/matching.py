"""Each figure of a published table with ours of the same labels, on the same scale."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from covsel_dist.core.errors import CovselError, counted, listing, option
from covsel_dist.core.rows import Array
from covsel_dist.performance.figures import Figure
from covsel_dist.performance.results import how_to_narrow
from covsel_dist.reporting.entries import distinct
from covsel_dist.reporting.replication.figures import Typed
from covsel_dist.reporting.replication.layout import Printed, PublishedTable
from covsel_dist.reporting.replication.vocabulary import (
    COUNT,
    DOUBTFUL,
    ERROR,
    NEUTRAL,
    Phrase,
    Reading,
)
from covsel_dist.tables.cells import is_number, shown

_COLUMNS = ("scenario", "method", "set", "estimator", "measure")


@dataclass
class Pair:
    """A published figure beside ours.

    Attributes
    ----------
    unit : what one of the table's units is in ours, such as 100 for a rate that is a proportion
    error, is_stated : its Monte Carlo error, and whether a heading says that it is one
    decimals : to how many it was rounded
    """

    ours: Figure
    cell: Printed
    typed: Typed
    unit: float
    decimals: int
    error: Typed | None = None
    is_stated: bool = False
    replicates: float = math.nan


def measures_named(labels: Iterable[Reading]) -> list[str]:
    """Those that any of these labels may mean."""
    meanings = (x for label in labels for phrase in label.phrases or () for x in phrase)
    return distinct(name for x in meanings if x.kind == "measure" for name in x.values)


def _is(phrase: Phrase, kind: str) -> bool:
    return any(meaning.kind == kind for meaning in phrase)


def _role(labels: Iterable[Reading]) -> str:
    """That of a phrase which means nothing else, since a user's method may be called "runs"."""
    kinds = [{x.kind for x in phrase} for label in labels for phrase in label.phrases or ()]
    return next((role for role in (COUNT, ERROR, DOUBTFUL) if {role} in kinds), "")


class Matcher:
    """Pairs one table with our figures. `measure` is that of the cells that name none."""

    def __init__(
        self, table: PublishedTable, figures: Sequence[Figure], measure: Reading | None = None
    ) -> None:
        self._table, self._measure = table, measure
        self._figures = [x for x in figures if not math.isnan(x.value)]
        keys = [(x.row["scenario"], *x.key, x.measure.name) for x in self._figures]
        self._keys = dict(zip(_COLUMNS, np.array(keys, dtype=object).reshape(-1, 5).T, strict=True))
        self._masks: dict[Phrase, Array] = {}
        self._pairs: dict[Figure, Pair] = {}
        self._places = {cell: k for k, cell in enumerate(table.cells)}
        self._lines: dict[int, list[Pair]] = {}
        self._unknown, self._lacking = Counter[str](), list[Printed]()
        self._unread, self._doubtful = list[Printed](), list[str]()
        self.notes = list(table.notes)

    def pairs(self) -> list[Pair]:
        """In the table's order. What was left out or assumed is then in `notes`."""
        cells, later = self._table.cells, []
        # Under "Bias (MCSE)" the role is that of the parentheses, also in a cell that has none.
        compound = {x.text for cell in cells if cell.second for x in cell.down + cell.across}
        for cell in cells:
            labels = cell.down + cell.across
            if unknown := [x.text for x in labels if x.phrases is None]:
                self._unknown[unknown[0]] += 1
            elif cell.figure is None:
                self._unread.append(cell)
            elif role := _role(x for x in labels if x.text not in compound):
                later.append((cell, role))
            else:
                self._add_figure(cell, cell.figure, labels)
        for cell, role in later:
            assert cell.figure
            (self._add_count if role == COUNT else self._add_error)(cell, cell.figure)
        pairs = list(self._pairs.values())
        self.notes += self._left_out()
        self._refuse_spreads(pairs)
        for name in distinct(x.ours.measure.name for x in pairs):
            self._settle([x for x in pairs if x.ours.measure.name == name])
        return pairs

    def _split(self, labels: Sequence[Reading]) -> tuple[list[Phrase], list[Phrase]]:
        """The phrases that name measures, and the others. "Estimate" gives way to any measure."""
        named, others = list[list[Phrase]](), list[Phrase]()
        for label in labels:
            own = [x for x in label.phrases or () if _is(x, "measure")]
            others += [x for x in label.phrases or () if x not in own]
            # As in "Bias (SD)", two may be those of a figure and of its parentheses.
            named += (
                [own] if len(own) == 2 and re.search(r"[(\[±]", label.text) else [[x] for x in own]
            )
        first, *rest = [x for x in named if x[1:] or not _is(x[0], NEUTRAL)] or named[-1:] or [[]]
        return first, others + [own[0] for own in rest]

    def _add_figure(self, cell: Printed, typed: Typed, labels: list[Reading]) -> None:
        if not self._split(labels)[0]:
            if self._measure is None:
                raise CovselError(
                    f"{self._table.place(cell)}: Nothing says which measure {shown(cell.text)} is. "
                    f"Name it in a heading, or for all as in {option('measure', 'rmse')}."
                )
            labels = [*labels, self._measure]
        measures, others = self._split(labels)
        unit, is_error = 1 / math.prod(x.factor for x in labels), len(measures) == 1
        for measure, figure in zip(measures, (typed, cell.second), strict=False):
            if figure and (ours := self._one(cell, [measure, *others])):
                if ours.measure.values != "any" and figure.text[:1] not in "-−–":
                    figure = figure._replace(value=abs(figure.value))  # it was in parentheses
                pair = Pair(ours, cell, figure, unit, figure.decimals)
                if is_error:
                    pair.error, pair.is_stated = cell.second, _role(labels) == ERROR
                self._keep(pair)
            elif figure:
                self._lacking.append(cell)

    def _keep(self, pair: Pair) -> None:
        first = self._pairs.setdefault(pair.ours, pair)
        self._lines.setdefault(pair.cell.line, []).append(pair)
        if first.typed != pair.typed:
            raise CovselError(
                f"{self._table.place(pair.cell)} and line {first.cell.line}, column "
                f"{first.cell.column + 1} are both the {_in_full(pair.ours)}. If they differ in "
                "something that the study does not vary, keep only the part that it repeats."
                + "".join(f" {note}" for note in self.notes)
            )

    def _add_error(self, cell: Printed, typed: Typed) -> None:
        labels = cell.down + cell.across
        (measures, others), is_stated = self._split(labels), _role(labels) == ERROR
        if measures:
            ours = self._one(cell, [measures[0], *others])
            pair = self._pairs.get(ours) if ours else None
        elif not is_stated:
            self._doubtful += [x.text for x in labels if _role([x])]
            return
        else:  # it is that of the figure before it
            earlier = reversed(self._table.cells[: self._places[cell]])
            is_column = bool(_role(cell.across))
            before = next((x for x in earlier if is_column or x.column == cell.column), cell)
            pair = next((x for x in self._lines.get(before.line, ()) if x.cell is before), None)
        if pair:
            pair.error, pair.is_stated = typed, is_stated

    def _add_count(self, cell: Printed, typed: Typed) -> None:
        if typed.value < 2 or typed.value % 1:
            raise CovselError(
                f"{self._table.place(cell)}: {shown(cell.text)} is no count of replicates."
            )
        phrases = [p for x in cell.down + cell.across for p in x.phrases or ()]
        picked = [self._pairs.get(self._figures[k]) for k in np.flatnonzero(self._picked(phrases))]
        beside = [x for x in self._lines.get(cell.line, ()) if math.isnan(x.replicates)]
        for pair in filter(None, picked + beside):
            pair.replicates = typed.value

    def _picked(self, phrases: Iterable[Phrase]) -> Array:
        mask = np.ones(len(self._figures), dtype=bool)
        for phrase in phrases:
            if phrase not in self._masks:
                picking = [x for x in phrase if x.column]
                # What is said of a selected set holds for each estimator on it.
                sets = {""} if all(x.column == "estimator" for x in picking) else set()
                masks = [
                    [key in values for key in self._keys[x.column]]
                    for x in picking
                    for values in [x.values | sets]
                ]
                self._masks[phrase] = np.any(masks, axis=0) if picking else np.ones_like(mask)
            mask &= self._masks[phrase]
        return mask

    def _one(self, cell: Printed, phrases: Sequence[Phrase]) -> Figure | None:
        """The figure that these pick. It is an error if they leave a choice."""
        found = self._picked(phrases)
        for phrase in phrases:
            closer = found & self._picked([frozenset(x for x in phrase if not x.is_loose)])
            found = closer if closer.any() else found
        figures = [self._figures[k] for k in np.flatnonzero(found)]
        figures = [x for x in figures if x.is_curve] or figures
        # A set's size, or the truth, has no error and is the same for several estimators.
        alike = {(x.row["scenario"], x.measure.name, x.value) for x in figures}
        if len(figures) > 1 and not (len(alike) == 1 and math.isnan(figures[0].mcse)):
            choices = {name: distinct(keys[found]) for name, keys in self._keys.items()}
            name, open = next(item for item in choices.items() if len(item[1]) > 1)
            raise CovselError(
                f"{self._table.place(cell)}: The labels of {shown(cell.text)} do not say which "
                f"{name} it is of: {listing(open, 4)}. Add that to the table, or choose one "
                f"{how_to_narrow()}." + "".join(f" {note}" for note in self.notes)
            )
        return next(iter(figures), None)

    def _left_out(self) -> Iterator[str]:
        if self._unknown:
            count = counted(self._unknown.total(), "figure")
            example = min(self._unknown, key=is_number)
            yield (
                f"Left out, for labels that these results lack: {count} "
                f"under {listing(map(shown, self._unknown), 8)}. If the study has one by another "
                f"name, say so as in {option('names', {example: 'OURS'})}."
            )
        for text in distinct(self._doubtful):
            yield (
                f"Left out: {shown(text)}, which can mean three things. Say which with "
                f"{option('names', {text: 'sd'})}, or with model_se or mcse in place of sd."
            )
        for cells, why in (
            (self._lacking, "since these results have no such figure"),
            (self._unread, "since they are not numbers"),
        ):
            if cells:
                places = (f"{shown(x.text)} on line {x.line}" for x in cells)
                yield f"Left out, {why}: {listing(places, 3)}."

    def _refuse_spreads(self, pairs: Sequence[Pair]) -> None:
        """Papers also put the SD in parentheses, and with that as its error everything agrees."""
        implied = [
            (x.ours.replicates * (x.ours.mcse / (x.error.value * x.unit)) ** 2, x)
            for x in pairs
            if x.error and x.error.value and not x.is_stated and x.ours.mcse > 0
        ]
        if implied and median(count for count, _ in implied) < 4:
            cell = min(implied, key=lambda item: item[0])[1].cell
            raise CovselError(
                f"{self._table.place(cell)}: The errors are as large as the spread of single "
                "replicates, so they do not seem to be Monte Carlo errors. Say what they are in "
                "the heading, as in 'bias (SD)' or 'bias (MCSE)', or delete them."
            )

    def _settle(self, pairs: Sequence[Pair]) -> None:
        """What only all the figures of a measure can tell: their unit, and their rounding."""
        measure, figures = pairs[0].ours.measure, [x.typed for x in pairs]
        plain = [x for x in pairs if not x.typed.is_percent and x.unit == 1]
        if measure.values == "rate":
            for pair in pairs:  # a percentage is a proportion times 100
                pair.unit *= 100 if pair.unit != 1 else 1
            if (
                plain
                and all(x.typed.value <= 1 for x in plain)
                and any(x.typed.decimals > 0 for x in plain)
            ):
                for pair in plain:
                    pair.unit = 100
        elif not measure.label.endswith("(%)"):
            for pair in (x for x in pairs if x.typed.is_percent and x.unit == 1):
                pair.unit = 0.01
        # A spreadsheet saves 0.500 as 0.5, which would pass for anything from 0.45 to 0.55.
        usual, count = Counter(x.decimals for x in figures).most_common(1)[0]
        has_zeros = any(x.decimals > 0 and x.text.rstrip("% ").endswith("0") for x in figures)
        digits = max(_significant(x) for x in figures)
        for pair in pairs:
            if not has_zeros and 3 * count >= 2 * len(pairs) and not pair.typed.side:
                spare = digits - _significant(pair.typed) if pair.typed.value else usual
                pair.decimals = max(pair.decimals, min(usual, pair.decimals + spare))


def _significant(x: Typed) -> int:
    return x.decimals + 1 + math.floor(math.log10(abs(x.value))) if x.value else 0


def _in_full(x: Figure) -> str:
    return f"{x.measure.name} of {' '.join(filter(None, x.key))} in {x.row['scenario']}"
