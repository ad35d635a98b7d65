"""An arrangement of figures as a reader sees it: rounded, with its caption and notes."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import median_high

from covsel_dist.core.errors import counted
from covsel_dist.performance.figures import Figure
from covsel_dist.performance.results import Options
from covsel_dist.render.crosstab import BOLD, Block, Cell, CrossTable
from covsel_dist.render.table import UNKNOWN, figure, percentage
from covsel_dist.reporting.ademp import joined
from covsel_dist.reporting.entries import distinct, true_value
from covsel_dist.reporting.labels import Labels, capitalized, in_sentence
from covsel_dist.reporting.layouts import COMMON_NOTE, CONTROLLED_NOTE
from covsel_dist.reporting.manuscript.arrangement import (
    COMPETING,
    ESTIMATOR,
    MEASURE,
    METHOD,
    POINT,
    SCENARIO,
    SET,
    TARGET,
    Arrangement,
    Dimension,
    Placed,
)
from covsel_dist.selection.algorithms import ONE_SET
from covsel_dist.store.schema import NO_SELECTION

BOUND = "bound"
_BOUNDED = {"sd": 1, "rmse": 1, "mse": 2}  # the power of the bound that each is set against
_OF_ESTIMATES = ("mean_estimate", "median_estimate")
_MARK = "†"

Path = tuple[str, ...]
Line = tuple[list[str], list[Cell]]


@dataclass(frozen=True)
class Typesetter:
    """What the tables of one request share.

    Attributes
    ----------
    bold, benchmarks : the figures that are level with the best, and those that did not compete
    digits : decimals for all but the rates, in place of those that the errors justify
    mcse : whether each figure has its Monte Carlo standard error beside it
    """

    labels: Labels
    options: Options
    bold: Collection[Figure]
    benchmarks: Collection[Figure]
    digits: int | None
    mcse: bool

    def table(self, whole: Arrangement) -> CrossTable:
        bounds = [x for x in whole.placed if x.figure.measure.name == BOUND]
        others = [x for x in whole.placed if x.figure.measure.name != BOUND]
        # Leading factors head blocks of lines, which takes less width than a column of labels.
        depth = next((k for k, d in enumerate(whole.rows) if d in (*COMPETING, MEASURE)), 0)
        has_lines = bool(whole.rows) and set(whole.rows[depth:]) <= set(COMPETING)
        if not (has_lines and any(x.figure.measure.name in _BOUNDED for x in others)):
            bounds, others = [], list(whole.placed)  # it is then a measure like any other
        columns = list(whole.columns)
        if len(columns) > 1 and len({x.figure.measure.name for x in others}) == 1:
            columns = [d for d in columns if d != MEASURE]
        shown = Arrangement(others, whole.rows, columns)
        stubs = [self._name(d, shown) for d in shown.rows[depth:]]
        blocks = list(self._blocks(shown, depth, bounds, has_lines))
        notes = list(self._notes(shown, bool(bounds)))
        return CrossTable(self._caption(shown), stubs, self._header(shown), blocks, notes)

    def _name(self, dimension: Dimension, table: Arrangement) -> str:
        if dimension.is_factor:
            return self.labels.factor(dimension.name)
        axes = [
            x.figure.row["axis"] for x in table.placed if dimension == POINT and POINT in x.headings
        ]
        return capitalized(next(filter(None, axes), dimension.name))

    def _header(self, table: Arrangement) -> list[Path]:
        """A factor with many levels is named once, above them."""
        paths, last = table.paths(table.columns), table.columns[-1]
        headings = [x.headings.get(last) for x in paths.values()]
        if len({x.text for x in headings if x and x.bare != x.text}) < 3:
            return list(paths)
        name = self._name(last, table)
        return [
            (*path[:-1], name, x.bare if x else "") for path, x in zip(paths, headings, strict=True)
        ]

    def _blocks(
        self, table: Arrangement, depth: int, bounds: Sequence[Placed], has_lines: bool
    ) -> Iterator[Block]:
        columns, decimals = list(table.paths(table.columns)), _decimals(table.placed)
        cells = {(x.path(table.rows), x.path(table.columns)): x for x in table.placed}
        stubs = table.rows[depth:]
        for outer, run in groupby(table.paths(table.rows).items(), lambda item: item[0][:depth]):
            lines, above, own = list[Line](), Path(), list[Placed]()
            for path, first in run:
                labels = [first.headings[d].bare if d in first.headings else "" for d in stubs]
                same = [*map(str.__eq__, path[depth:-1], above), False].index(False)
                found = [cells.get((path, column)) for column in columns]
                entries = [self._cell(x.figure, decimals[_kind(x)]) if x else Cell() for x in found]
                lines.append(([""] * same + labels[same:], entries))
                above, own = path[depth:], own + [x for x in found if x]
            heading = ", ".join(filter(None, outer))
            yield Block(capitalized(heading) if TARGET in table.rows[:1] else heading, lines)
            if has_lines:
                within = [x for x in bounds if x.path(table.rows[:depth]) == outer]
                if references := [
                    *self._truth_line(table, own, stubs),
                    *self._bound_lines(table, own, stubs, within),
                ]:
                    yield Block("", references)

    def _cell(self, x: Figure, usual: int | None) -> Cell:
        if x.measure.values == "rate":
            value, error = percentage(x.value, x.mcse, 10 ** (2 + (usual or 0)))
        elif x.measure.name == BOUND:  # its error is only that of integrating
            value, error = self._rounded(x.value, math.nan, None)
        else:
            value, error = self._rounded(x.value, x.mcse, usual)
        return Cell(value, error * self.mcse, x in self.bold, _MARK * bool(x.row["failed"]))

    def _rounded(self, value: float, mcse: float, usual: int | None) -> tuple[str, str]:
        """To the measure's usual digit, unless the error is of another order than is usual."""
        own = _digit_of(mcse)
        if self.digits is not None:
            usual = self.digits
        elif usual is not None and own is not None:
            usual = None if own < usual - 2 else max(own, usual)
        if usual is None or usual > 7 or not abs(value) < 1e7:
            return figure(value, mcse)
        value_text, error = (f"{round(x, usual):z.{max(usual, 0)}f}" for x in (value, mcse))
        return value_text, error * math.isfinite(mcse)

    def _truth_line(
        self, table: Arrangement, own: Sequence[Placed], stubs: Sequence[Dimension]
    ) -> Iterator[Line]:
        """Under the mean estimates."""
        means = {x.path(table.columns): x for x in own if x.figure.measure.name in _OF_ESTIMATES}
        if means := {k: x for k, x in means.items() if math.isfinite(x.figure.row["true_effect"])}:
            usual = _decimals(table.placed)
            cells = {
                path: Cell(self._rounded(x.figure.row["true_effect"], math.nan, usual[_kind(x)])[0])
                for path, x in means.items()
            }
            labels = ["True value", *[""] * (len(stubs) - 1)]
            yield labels, [cells.get(path, Cell()) for path in table.paths(table.columns)]

    def _bound_lines(
        self,
        table: Arrangement,
        own: Sequence[Placed],
        stubs: Sequence[Dimension],
        bounds: Sequence[Placed],
    ) -> Iterator[Line]:
        """Under the errors: one line for each adjustment set that has bounds of its own."""
        found = {(x.figure.row["scenario"], x.figure.key): x.figure.value for x in bounds}
        usual, sets = _decimals(table.placed), dict[Path, dict[Path, Cell]]()

        def place(x: Placed) -> Path:
            """Its method and set, but for one that its column tells."""
            return tuple(x.path([d])[0] * (d not in table.columns) for d in (METHOD, SET))

        for x in own:
            bound = found.get((x.figure.row["scenario"], x.figure.key), math.nan)
            if (power := _BOUNDED.get(x.figure.measure.name)) and not math.isnan(bound):
                text = self._rounded(bound**power, math.nan, usual[_kind(x)])[0]
                cells = sets.setdefault(place(x), {})
                cells[x.path(table.columns)] = Cell(text.replace("inf", "∞"))
        columns = table.paths(table.columns)
        lines = {key: tuple(cells.get(x, Cell()) for x in columns) for key, cells in sets.items()}
        every = set(map(place, own))
        for k, cells in enumerate(distinct(lines.values())):
            keys = [key for key in lines if lines[key] == cells]
            name = self.labels.given("measures").get(BOUND, "Efficiency bound")
            where = ""
            if len(keys) < len(every):
                labels = distinct(label for _, label in keys)
                is_of_sets = all(key in keys for key in every if key[1] in labels)
                where = ", ".join(labels if is_of_sets else distinct(method for method, _ in keys))
            labels = (
                [name * (k == 0), where]
                if len(stubs) > 1
                else [f"{name} ({where})" if where else name]
            )
            yield labels + [""] * (len(stubs) - len(labels)), list(cells)

    def _caption(self, table: Arrangement) -> str:
        figures = [x.figure for x in table.placed]
        measures = [x.figure.measure for x in table.paths([MEASURE]).values()]
        names = [
            self.labels.measure(x) if x.label == x.name else x.labelled(self.options.level)
            for x in measures
        ]
        said = joined([names[0], *map(in_sentence, names[1:])])
        if estimator := table.constant(ESTIMATOR):
            said += f" of {estimator}"
        if target := table.constant(TARGET):
            said += f" for the {in_sentence(target)}"
        if point := table.constant(POINT):
            said += f" at {point}"
        selectors = {x.row["method"] for x in figures} - {NO_SELECTION}
        if selectors and (method := table.constant(METHOD)):
            said += f", after selection by {method}"
        first = table.placed[0].headings
        fixed = [table.constant(d) for d in first if d.is_factor or d == SCENARIO]
        said += f", with {', '.join(filter(None, fixed))}." if any(fixed) else "."
        if (label := table.constant(SET)) not in ("", ONE_SET):
            said += f" The selected set is {label}."
        truths = {true_value(x.row) for x in figures if "true_effect" in x.row}
        if target and len(truths) == 1 and UNKNOWN not in truths:
            said += f" The true value is {truths.pop()}."
        return said

    def _notes(self, table: Arrangement, has_bound: bool) -> Iterator[str]:
        figures = [x.figure for x in table.placed]
        ran = sorted(x.row["replicates"] + x.row["failed"] for x in figures)
        span = f"{ran[0]:,} to " * (ran[0] < ran[-1]) + counted(ran[-1], "replicate")
        if self.mcse and any(x.mcse >= 0 for x in figures):
            yield f"Monte Carlo standard errors over {span} are in parentheses."
        else:
            worst = list(self._largest_errors(table))
            yield f"The figures are over {span}" + (
                f", and their Monte Carlo standard errors are at most {joined(worst)}."
                if worst
                else "."
            )
        if marked := distinct(x.measure for x in figures if x in self.bold):
            some = f" in {joined([in_sentence(self.labels.measure(x)) for x in marked])}"
            some *= len(marked) < len(table.paths([MEASURE]))
            yield (
                f"{BOLD} marks the best of each scenario{some}, and those that are level with it "
                "within Monte Carlo error."
            )
        if names := self._benchmarks(table):
            verb = "is a benchmark, and does" if len(names) == 1 else "are benchmarks, and do"
            yield f"{joined(names)} {verb} not compete."
        if has_bound:
            yield (
                "The efficiency bound is the least error that a regular estimator can have in "
                "large samples"
                + ", on all covariates or on the set that a selector aims at"
                * any(x.key[0] != NO_SELECTION for x in figures)
                + "."
            )
        yield from self._basis(figures)

    def _basis(self, figures: Sequence[Figure]) -> Iterator[str]:
        if any(x.is_curve for x in figures):
            yield "A curve's figures are means over its points, and its bias is absolute."
        if self.options.log:
            yield "Ratios are judged by their logarithms."
        if self.options.control_variates:
            yield CONTROLLED_NOTE
        if self.options.common:
            yield COMMON_NOTE
        if failed := [x.row for x in figures if x.row["failed"]]:
            most = max(100 * row["failed"] / (row["failed"] + row["replicates"]) for row in failed)
            yield f"{_MARK} Leaves out replicates that failed, at most {math.ceil(most)}% of them."
        if short := [
            x for x in figures if math.isfinite(x.value) and x.replicates < x.row["replicates"]
        ]:
            names = distinct(self.labels.measure(x.measure) for x in short)
            fewest = min(x.replicates for x in short)
            yield f"Some figures of {joined(names)} rest on as few as {fewest:,} replicates."

    def _largest_errors(self, table: Arrangement) -> Iterator[str]:
        for (name,), first in table.paths([MEASURE]).items():
            own = [x.figure for x in table.placed if x.figure.measure is first.figure.measure]
            if errors := [x.mcse for x in own if x.mcse < math.inf and x.measure.name != BOUND]:
                yield f"{figure(max(errors), max(errors)).value} for {in_sentence(name)}"

    def _benchmarks(self, table: Arrangement) -> list[str]:
        """Each by its method's label, or by its estimator's if that method also competes."""
        judged = [x for x in table.placed if math.isfinite(x.figure.value)]
        competing = {x.path([METHOD]) for x in judged if x.figure not in self.benchmarks}
        return distinct(
            x.path(
                [
                    ESTIMATOR
                    if x.path([METHOD]) in competing
                    or (x.figure.key[0] == NO_SELECTION and not competing)
                    else METHOD
                ]
            )[0]
            for x in judged
            if x.figure in self.benchmarks
        )


def _kind(x: Placed) -> Path:
    """Figures of one kind are rounded alike."""
    return x.path([TARGET, MEASURE])


def _digit_of(mcse: float) -> int | None:
    """The decimal place of an error's first digit."""
    return -math.floor(math.log10(mcse / 0.95)) if 0 < mcse < math.inf else None


def _decimals(placed: Sequence[Placed]) -> dict[Path, int | None]:
    """For each kind, the finest digit that its errors commonly reach."""
    kinds: dict[Path, list[Figure]] = {}
    for x in placed:
        kinds.setdefault(_kind(x), []).append(x.figure)
    found: dict[Path, int | None] = dict.fromkeys(kinds)
    for kind, figures in kinds.items():
        if figures[0].measure.values == "rate":
            found[kind] = int(max(x.replicates for x in figures) > 100)
        elif digits := [k for x in figures if (k := _digit_of(x.mcse)) is not None]:
            found[kind] = max(k for k in digits if k <= median_high(digits) + 1)
    return found
