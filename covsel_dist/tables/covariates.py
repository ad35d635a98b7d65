"""Columns as covariates: their kinds, their interactions, and those that repeat one another."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from covsel_dist.core.errors import CovselError, listing, option
from covsel_dist.core.rows import Array, Covariates, Kind, standardize
from covsel_dist.tables import names
from covsel_dist.tables.cells import shown
from covsel_dist.tables.columns import Column, natural_order
from covsel_dist.tables.names import is_identifier
from covsel_dist.tables.options import spelt

MOST_LEVELS = 500
MOST_LEVELS_UNASKED = 100
MOST_LEVELS_MODELLED = 200  # to which the flexible models give an effect of their own


@dataclass(frozen=True, eq=False)
class Covariate:
    """A column without missing values. A categorical one holds codes from 0 for `levels`."""

    name: str
    kind: Kind
    values: Array
    levels: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()  # those it was made from, if it is not a column itself

    @property
    def origin(self) -> str | list[str]:
        """What a user would exclude to be rid of it."""
        return list(self.columns) or self.name


def default_kind(column: Column) -> Kind:
    """The kind of a column for which the user states none.

    Only counts of values decide, so neither units nor codes can change the kind.
    """
    counts = np.unique(column.values[~np.isnan(column.values)], return_counts=True)[1]
    if len(counts) <= 2:
        return "unordered"
    if column.form == "text" or column.labelled or column.categorical:
        return "ordered" if column.ordered else "unordered"
    if column.ordered and len(counts) <= 20:
        return "ordered"
    few = len(counts) <= 7 and counts.sum() >= 4 * len(counts)
    well_filled = len(counts) <= 10 and counts.min() >= 10
    coded = is_identifier(column.name) and column.whole
    coded = coded and len(counts) <= min(MOST_LEVELS_UNASKED, counts.sum() / 4)
    return "unordered" if few or well_filled or coded else "continuous"


def as_covariate(column: Column, kind: Kind, order: Sequence[float] = ()) -> Covariate:
    """A column as a covariate of this kind, with its levels as codes.

    Missing values stay NaN. `order` has the values of an ordered covariate, lowest first.
    """
    name = shown(column.name)
    if column.form == "date" and np.isinf(column.values).any():
        raise CovselError(
            f"{name} holds dates, of which some cannot be read beyond doubt. To use them, write "
            "them as 2024-01-31."
        )
    if kind == "continuous":
        if column.form == "text":
            raise CovselError(
                column.doubt or f"{name} cannot be continuous: it holds {_some(column)}."
            )
        return Covariate(column.name, kind, column.values)
    levels = column.distinct.tolist()
    if len(levels) > MOST_LEVELS:
        raise CovselError(
            f"{name} has {len(levels):,} levels, and a category may have at most {MOST_LEVELS}. "
            f"Group them in the file, or give {option('exclude', column.name)}."
        )
    if order:
        if unplaced := [shown(column.label(value)) for value in levels if value not in order]:
            raise CovselError(
                f"{spelt('ordered')}: the order of {name} leaves out {listing(unplaced)}."
            )
        levels.sort(key=order.index)
    elif kind == "ordered" and column.order:
        levels.sort(key=column.order.index)
    elif kind == "ordered" and column.form == "text" and not column.ordered and len(levels) > 2:
        levels = natural_order(column)
    codes = np.full(len(column.values), np.nan)
    for code, value in enumerate(levels):
        codes[column.values == value] = code
    return Covariate(column.name, kind, codes, tuple(map(column.label, levels)))


def as_matrix(covariates: Sequence[Covariate]) -> Covariates:
    """The covariates side by side, as selectors and estimators take them."""
    return Covariates(
        np.column_stack([c.values for c in covariates]),
        tuple(c.name for c in covariates),
        tuple(c.kind for c in covariates),
        tuple(len(c.levels) for c in covariates),
    )


def _some(column: Column) -> str:
    return listing((shown(column.label(value)) for value in column.distinct[:1000].tolist()), 4)


def parse_pair(term: Any, known: Sequence[str]) -> tuple[str, str]:
    """The two columns of "a:b", "a*b" or a pair. A name may itself hold a colon."""
    if isinstance(term, str):
        splits = [(term[:k], term[k + 1 :]) for k, mark in enumerate(term) if mark in ":*"]
        fitting = [pair for pair in splits if all(names.matches(part, known) for part in pair)]
        parts: tuple[Any, ...] = next(iter(fitting or splits), ())
    else:
        parts = tuple(term)
    if len(parts) != 2:
        raise CovselError(
            f"{spelt('interactions')} takes two columns, as in age:sex, not {shown(term)}."
        )
    first, second = (names.find(part, known, "interactions") for part in parts)
    return first, second


def interaction(a: Covariate, b: Covariate) -> list[Covariate]:
    """The interaction of two covariates, in a form that units and codes do not change.

    Two categories cross. A measurement is centred, then multiplied.
    """
    name = f"{a.name}:{b.name}"
    if a.levels and b.levels:
        cells, codes = np.unique(a.values * len(b.levels) + b.values, return_inverse=True)
        if len(cells) > MOST_LEVELS:
            raise CovselError(f"The interaction {shown(name)} has over {MOST_LEVELS} levels.")
        pairs = (divmod(int(cell), len(b.levels)) for cell in cells)
        levels = tuple(f"{a.levels[i]}:{b.levels[j]}" for i, j in pairs)
        return [Covariate(name, "unordered", codes.astype(float), levels)]
    if a.levels:
        a, b = b, a
    centred = a.values - a.values.mean()
    if b.kind != "unordered":
        return [Covariate(name, "continuous", centred * (b.values - b.values.mean()))]
    # One slope for each level but the commonest.
    codes = b.values.astype(int)
    others = sorted(np.lexsort((np.bincount(codes, centred), np.bincount(codes)))[:-1])
    return [
        Covariate(
            name if len(others) == 1 else f"{name}={b.levels[code]}",
            "continuous",
            centred * (codes == code),
        )
        for code in others
    ]


_MOST_DUMMIES = 1000


def partition(values: Array) -> bytes:
    """A fingerprint of how a column groups the rows.

    Equal for two columns that group the rows alike, whatever the groups are called.
    """
    return pd.factorize(values)[0].astype(np.int32).tobytes()


def same_but_for_units(first: Array, second: Array) -> bool:
    """Whether one column is a linear function of the other."""
    a, b = standardize(first), standardize(second)
    return bool(min(np.abs(a - b).max(), np.abs(a + b).max()) < 1e-6)


def find_copies(covariates: Sequence[Covariate], preferred: Collection[str]) -> dict[str, str]:
    """Each copy, and the covariate that stays for it. Names decide which, not positions."""

    def precedence(c: Covariate) -> tuple[bool, bool, bool, bool, int, str]:
        spare = re.search(r"copy|dup", c.name, re.IGNORECASE) is not None
        asked = c.name in preferred
        return not asked, not c.levels, c.kind != "ordered", spare, len(c.name), c.name

    groups = defaultdict(list)
    for covariate in sorted(covariates, key=precedence):
        groups[partition(covariate.values)].append(covariate)
    found: dict[str, str] = {}
    for group in groups.values():
        categories = [c for c in group if c.levels]
        if categories:
            found |= {c.name: group[0].name for c in group[1:]}
            continue
        # Measurements without ties all group the rows alike, so compare them only if one
        # projection, which neither units nor sign can change, nearly agrees.
        probe = np.cos(np.arange(len(group[0].values))) / len(group[0].values)
        marks = np.abs([standardize(c.values) @ probe for c in group])
        for k, covariate in enumerate(group):
            for j in np.flatnonzero(np.abs(marks[:k] - marks[k]) < 1e-6):
                if same_but_for_units(group[j].values, covariate.values):
                    found[covariate.name] = found.get(group[j].name, group[j].name)
                    break
    return found


def dummy_sets(covariates: Sequence[Covariate]) -> list[tuple[Covariate, list[str]]]:
    """One category for each set of three or more binary covariates that is a full set of dummies.

    Such a set is a linear dependence, so each column is regressed on the independent ones before
    it. The signs of the coefficients say which value of each dummy marks its level.
    """
    binary = sorted((c for c in covariates if len(c.levels) == 2), key=lambda c: c.name)
    if not 3 <= len(binary) <= _MOST_DUMMIES:
        return []
    values = np.column_stack([c.values for c in binary])
    centred = values - values.mean(axis=0)
    gram = centred.T @ centred
    basis: list[int] = []
    inverse = np.empty((0, 0))  # of the basis's part of `gram`
    taken, merged = {c.name for c in covariates}, []
    used: set[int] = set()
    for k in range(len(binary)):
        slopes = inverse @ gram[basis, k]
        left = gram[k, k] - slopes @ gram[basis, k]
        if left > 1e-7 * gram[k, k]:
            step = np.append(-slopes, 1)
            inverse = np.pad(inverse, (0, 1)) + np.outer(step, step) / left
            basis.append(k)
            continue
        signs = {j: -np.sign(s) for j, s in zip(basis, slopes, strict=True) if abs(s) > 0.5}
        members = [*signs, k]
        marks = values[:, members] == (np.array([*signs.values(), 1]) > 0)
        for marked in (marks, ~marks):
            if len(members) > 2 and (marked.sum(axis=1) == 1).all() and not used & {*members}:
                names = [binary[j].name for j in members]
                name, levels = _split_names(names, taken)
                codes = marked.argmax(axis=1).astype(float)
                columns = tuple(
                    part for j in members for part in binary[j].columns or [binary[j].name]
                )
                merged.append((Covariate(name, "unordered", codes, levels, columns), names))
                taken.add(name)
                used.update(members)
    return merged


def _split_names(names: list[str], taken: Collection[str]) -> tuple[str, tuple[str, ...]]:
    """The name and the levels of the category that these dummies make up.

    race_black and race_white are the levels black and white of race.
    """
    prefix = os.path.commonprefix(names)  # noqa: RUF071 (letters, not paths)
    cut = max(prefix.rfind(mark) for mark in "_.=: ") + 1 or len(prefix)
    stem, levels = prefix[:cut].rstrip("_.=: "), tuple(name[cut:] for name in names)
    if len(stem) > 2 and stem not in taken and all(levels):
        return stem, levels
    return "/".join(names), tuple(names)
