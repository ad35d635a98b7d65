"""The columns that divide the rows into subgroups: categories as they are, measurements cut."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError, option
from covsel_dist.core.rows import Array
from covsel_dist.core.targets import MOST_SUBGROUPS
from covsel_dist.tables.candidates import Candidates
from covsel_dist.tables.cells import number, number_text, shown
from covsel_dist.tables.columns import Column, evident_order, stated_order
from covsel_dist.tables.covariates import Covariate, as_covariate, default_kind
from covsel_dist.tables.options import spelt
from covsel_dist.tables.quantities import date_text

QUARTILES = 0.25, 0.5, 0.75
_MISSING = "(missing)"


@dataclass(frozen=True, eq=False)
class Division:
    """One column's subgroups.

    Attributes
    ----------
    groups : each row's subgroup. It has the column's name only if it is the column's covariate.
    cut : "quartiles", "stated", or None for a category
    order : the codes as a reader expects them, such as low before high
    """

    groups: Covariate
    cut: str | None
    order: list[int]


def divisions(
    found: Candidates,
    columns: Sequence[Column],
    rows: Array,
    weights: Array | None,
    covariates: Sequence[Covariate],
) -> dict[str, Division]:
    """For each column of `by`, from the usable `columns` and the `covariates` made of them."""
    usable, made = {c.name: c for c in columns}, {c.name: c for c in covariates}
    divided = {}
    for name, points in found.choices.by.items():
        if name not in made and name not in found.stands_for:
            why = found.left_out[name]
            raise CovselError(f"{spelt('by')}: {shown(name)} cannot be used: it is {why}.")
        column = usable[name].take(rows)
        kind = found.choices.kinds.get(name) or default_kind(column)
        order = stated_order(usable[name], found.choices.orders.get(name, ()))
        groups, cut = _divided(column, as_covariate(column, kind, order), points, weights)
        if name not in made or not np.array_equal(groups.values, made[name].values) or cut:
            while groups.name in made or groups.name == name:
                groups = replace(groups, name=f"{groups.name} (subgroup)")
        places = np.arange(len(groups.levels))
        if kind == "unordered" and not cut and (evident := evident_order(column)):
            places[: len(evident)] = column.distinct.searchsorted(evident)
        divided[name] = Division(groups, cut, places.tolist())
    return divided


def _divided(
    column: Column, covariate: Covariate, points: Sequence[Any], weights: Array | None
) -> tuple[Covariate, str | None]:
    """The subgroups of a column, which the table has as this `covariate`, with any gaps as NaN.

    A subgroup holds the values above one point, up to and including the next.
    """
    values, cut = covariate.values, None
    known = ~np.isnan(values)
    if points or not covariate.levels:
        if points:
            cut, cuts = "stated", sorted({_point(column, point) for point in points})
            if column.form == "date":  # a day includes all its hours
                column = replace(column, values=np.floor(column.values))
        else:
            cut = "quartiles"
            cuts = _quartiles(column, known, None if weights is None else weights[known])
        values = np.searchsorted(cuts, column.values).astype(float)
        covariate = replace(covariate, levels=tuple(_ranges(column, cuts)))
        for k in sorted(set(range(len(cuts) + 1)).difference(values[known])):
            low, high = (_text(column, column.distinct[end]) for end in (0, -1))
            raise CovselError(
                f"{spelt('by')}: no row has {shown(column.name)} {covariate.levels[k]}. It runs "
                f"from {low} to {high}."
            )
    levels = (*covariate.levels, *[_MISSING] * (not known.all()))
    if len(levels) > MOST_SUBGROUPS:
        raise CovselError(
            f"{spelt('by')}: {shown(column.name)} has {len(levels):,} levels, and the limit is "
            f"{MOST_SUBGROUPS}. Group them in the file."
        )
    codes = np.where(known, values, len(levels) - 1)
    return Covariate(column.name, "unordered", codes, levels), cut


def _point(column: Column, given: Any) -> float:
    text = str(given).strip()
    if column.form == "text":
        raise CovselError(
            f"{spelt('by')}: {shown(column.name)} holds text, and cannot be cut. For its levels, "
            f"give {option('by', column.name)}."
        )
    if column.form == "date":
        try:
            return float((date.fromisoformat(text[:10]) - date(1970, 1, 1)).days)
        except ValueError:
            wanted = "dates such as 2024-01-31"
    elif (value := number(text, ".")) is not None and math.isfinite(value):
        return value
    else:
        wanted = f"numbers, as in {option('by', f'{column.name}=40,62.5')}"
    raise CovselError(f"{spelt('by')}: {shown(column.name)} is cut at {wanted}, not {shown(text)}.")


def _quartiles(column: Column, known: Array, weights: Array | None) -> list[float]:
    """Those of the population. Ties may make them fewer."""
    distinct = column.distinct
    found = np.quantile(column.values[known], QUARTILES, method="inverted_cdf", weights=weights)
    # Where the top quartile is the greatest value, as at a ceiling, that value is a subgroup.
    places = np.unique(distinct.searchsorted(found).clip(max=len(distinct) - 2))
    return [_shortest(*distinct[k : k + 2].tolist()) for k in places]


def _shortest(value: float, following: float) -> float:
    """The number with the fewest decimals that cuts where this value does."""
    for digits in range(12):
        if value <= (short := round(value, digits)) < following:
            return short
        if value <= (short := round(short + 10.0**-digits, digits)) < following:
            return short
    return value


def _ranges(column: Column, cuts: Sequence[float]) -> Iterator[str]:
    texts = [_text(column, cut) for cut in cuts]
    over = "after" if column.form == "date" else "over"
    yield f"up to {texts[0]}"
    yield from (f"{over} {low}, up to {high}" for low, high in pairwise(texts))
    yield f"{over} {texts[-1]}"


def _text(column: Column, value: float) -> str:
    return date_text(value) if column.form == "date" else number_text(value)
