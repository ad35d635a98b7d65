"""Where each figure goes in a manuscript's table.

A figure has a heading along each *dimension*: the grid's factors, the target, a curve's point, the
method, set and estimator, and the measure. A dimension runs down the rows or across the columns,
and one along which nothing varies goes to the caption.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.performance.figures import Figure
from covsel_dist.reporting.entries import distinct
from covsel_dist.reporting.labels import Labels, stem_of, target_key
from covsel_dist.store.schema import NO_SELECTION

_MOST_ACROSS = 12


class Dimension(NamedTuple):
    """A grid factor may have the name of another dimension."""

    name: str
    is_factor: bool = False


SCENARIO, TARGET, POINT, METHOD, SET, ESTIMATOR, MEASURE = _OTHERS = tuple(
    map(Dimension, ("scenario", "target", "point", "method", "set", "estimator", "measure"))
)
COMPETING = METHOD, SET, ESTIMATOR


class Heading(NamedTuple):
    """A place along a dimension. `bare` is its text under the dimension's own name."""

    order: Any
    text: str
    bare: str = ""


class Placed(NamedTuple):
    """A figure with its headings. It lacks those that do not apply to it."""

    figure: Figure
    headings: dict[Dimension, Heading]

    def path(self, dimensions: Iterable[Dimension]) -> tuple[str, ...]:
        return tuple(self.headings[x].text if x in self.headings else "" for x in dimensions)


@dataclass(frozen=True)
class Arrangement:
    """One table's figures, and its dimensions from the outermost."""

    placed: Sequence[Placed]
    rows: Sequence[Dimension]
    columns: Sequence[Dimension]

    def constant(self, dimension: Dimension) -> str:
        """What all the figures have along a dimension that the table does not show."""
        if dimension in (*self.rows, *self.columns):
            return ""
        own = [x for x in self.placed if dimension != SET or x.figure.row["set"] != "X"]
        return "".join(_texts(own, dimension))

    def paths(self, dimensions: Sequence[Dimension]) -> dict[tuple[str, ...], Placed]:
        """The lines or the columns in order, each with one of its figures."""
        orders: dict[tuple[Dimension, str], Any] = {}
        for x in self.placed:
            for dimension, (order, text, _) in x.headings.items():
                orders[dimension, text] = min(order, orders.get((dimension, text), order))
        found = {x.path(dimensions): x for x in self.placed}

        def places(path: tuple[str, ...]) -> list[Any]:
            return [orders.get(pair, ()) for pair in zip(dimensions, path, strict=True)]

        return {path: found[path] for path in sorted(found, key=places)}


def dimensions_named(names: Sequence[str], labels: Labels) -> list[Dimension]:
    """Those that a user asked for."""
    known = {x.name: x for x in _OTHERS}
    known |= {name: Dimension(name, True) for name in next(iter(labels.factors.values()), ())}
    for name in (name for name in names if name not in known):
        raise CovselError(f"A table cannot be arranged by '{name:.60}'. {suggest(name, known)}")
    if twice := [name for name in names if names.count(name) > 1]:
        raise CovselError(f"The table is arranged by '{twice[0]}' twice. Name it once.")
    return [known[name] for name in names]


def arrange(
    figures: Sequence[Figure],
    measures: Sequence[str],
    labels: Labels,
    rows: Sequence[Dimension],
    columns: Sequence[Dimension],
) -> Iterator[Arrangement]:
    """A table for each set of factors that some scenarios have. The named dimensions go first."""
    by_name = SCENARIO in (*rows, *columns) or not labels.factors_suffice
    tables: dict[tuple[Dimension, ...], list[Placed]] = {}
    for x in _beside_estimates(
        list(_placed(figures, measures, labels, by_name, POINT in (*rows, *columns)))
    ):
        tables.setdefault(tuple(d for d in x.headings if d.is_factor), []).append(x)
    for factors, placed in tables.items():
        design = [*sorted(factors, key=lambda d: labels.place("factors", d.name)), SCENARIO]
        arranged = _with_defaults(placed, design, rows, columns)
        _refuse_shared_cells(arranged)
        yield arranged


def _placed(
    figures: Sequence[Figure],
    measures: Sequence[str],
    labels: Labels,
    by_name: bool,
    by_point: bool,
) -> Iterator[Placed]:
    seen: dict[object, int] = {}

    def heading(dimension: Dimension, place: Any, text: str, bare: str = "") -> Heading:
        return Heading((place, seen.setdefault((dimension, text), len(seen))), text, bare or text)

    for x in figures:
        (method, label, estimator), id, effect = x.key, x.row["scenario"], x.effect
        found = {
            Dimension(name, True): (
                labels.level_place(name, value),
                labels.level(name, value),
                labels.level(name, value, named=False),
            )
            for name, value in labels.factors[id].items()
            if value is not None and not by_name
        }
        own: dict[Dimension, tuple[Any, ...]] = (
            {SCENARIO: (0, labels.scenarios[id])} if by_name else {}
        )
        own[METHOD] = labels.place("methods", method), labels.method(method)
        own[SET] = labels.set_place(label), labels.given("sets").get(label, label)
        own[MEASURE] = measures.index(x.measure.name), labels.measure(x.measure)
        if effect:
            stem = stem_of(estimator, effect)
            own[ESTIMATOR] = labels.estimator_place(stem), labels.estimator(stem)
            if by_point and effect.title and effect.contrast:
                own[POINT] = (
                    0,
                    f"{effect.axis} = " * bool(effect.axis) + effect.contrast,
                    effect.contrast,
                )
                effect = effect._replace(contrast="", points=2)
            own[TARGET] = labels.place("targets", target_key(effect)), labels.target(effect)
        yield Placed(x, {d: heading(d, *parts) for d, parts in (found | own).items()})


def _beside_estimates(placed: Sequence[Placed]) -> Iterator[Placed]:
    """A figure of a selected set stands on the line of each estimator that used the set."""
    users: dict[tuple[str, ...], dict[tuple[str, ...], Placed]] = {}
    for x in (x for x in placed if x.figure.effect):
        key = x.figure.row["scenario"], *x.figure.key[:2]
        users.setdefault(key, {})[x.path([TARGET, POINT, ESTIMATOR])] = x
    estimating = {key[:2] for key in users}
    for x in placed:
        key = x.figure.row["scenario"], *x.figure.key[:2]
        if x.figure.effect or key[:2] not in estimating:
            yield x
        else:
            yield from (
                Placed(x.figure, y.headings | x.headings) for y in users.get(key, {}).values()
            )


def _texts(placed: Iterable[Placed], dimension: Dimension) -> list[str]:
    return distinct(x.headings[dimension].text for x in placed if dimension in x.headings)


def _with_defaults(
    placed: Sequence[Placed],
    design: Sequence[Dimension],
    rows: Sequence[Dimension],
    columns: Sequence[Dimension],
) -> Arrangement:
    """The methods go down and the scenarios across, but for the outer factors that do not fit."""
    selected = [x for x in placed if x.figure.row["method"] != NO_SELECTION]
    idle = {d for d in (*design, *_OTHERS) if len(_texts(placed, d)) < 2}
    if len(_texts(selected, SET)) < 2:  # a method's name then tells its set
        idle.add(SET)

    def free(dimensions: Iterable[Dimension]) -> list[Dimension]:
        return [d for d in dimensions if d not in (*rows, *columns, *idle)]

    down, across = (
        [d for d in named if d in {*design, *_OTHERS} - idle] for named in (rows, columns)
    )
    movable, moved = free(design), list[Dimension]()
    while True:
        # A factor is outside the methods, and inside the other factors that were named.
        last = max((k + 1 for k, d in enumerate(across) if d in design), default=0)
        heads = [*across[:last], *movable, *across[last:], *free([MEASURE])]
        if not movable or len({x.path(heads) for x in placed}) <= _MOST_ACROSS:
            break
        moved.append(movable.pop(0))
    stubs = [*free([TARGET]), *moved, *down, *free([POINT, *COMPETING])]
    if not stubs and (alone := ESTIMATOR if _texts(placed, ESTIMATOR) else METHOD) not in heads:
        stubs = [alone]
    return Arrangement(placed, stubs, heads or [MEASURE])


def _refuse_shared_cells(table: Arrangement) -> None:
    cells: dict[tuple[str, ...], Figure] = {}
    for x in table.placed:
        path = x.path([*table.rows, *table.columns])
        if (other := cells.setdefault(path, x.figure)) is not x.figure:
            first, second = (_in_full(y) for y in (other, x.figure))
            raise CovselError(
                f"Two figures would have the same headings: {first}, and {second}. Give them "
                "different labels under [display]."
            )


def _in_full(x: Figure) -> str:
    return f"{x.measure.name} of {' '.join(filter(None, x.key))} in {x.row['scenario']}"
