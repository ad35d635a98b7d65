"""How the rows were sampled: the columns that give their counts, weights, strata and clusters."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import comb

import numpy as np
import pandas as pd

from covsel_dist.core.errors import CovselError, counted, listing, option
from covsel_dist.core.rows import Array, Covariates, standardize
from covsel_dist.numerics.sampling import is_nested
from covsel_dist.tables.cells import is_number, number_text, shown, tidy
from covsel_dist.tables.columns import Column, distinct_cells, levels_as_written
from covsel_dist.tables.covariates import MOST_LEVELS, MOST_LEVELS_MODELLED
from covsel_dist.tables.names import words
from covsel_dist.tables.options import spelt
from covsel_dist.tables.raw import MOST_CELLS, MOST_ROWS, RawColumn, RawTable

_FEW_CLUSTERS = 20
_FEW_IN_ARM = 5
_MOST_TERMS = 200
_COUNTS = re.compile(r"n|n ?obs|num|number|(.* )?(counts?|cnt|freq|frequency)|fweights?")


def repeated(table: RawTable, column: Column) -> RawTable:
    """The table that a collapsed one stands for: each row as many times as this column says."""
    name = f"the count {shown(column.name)}"
    counts = _amounts(table, column, name, np.ones(len(column.values), dtype=bool))
    if (parts := counts != np.round(counts)).any():
        advice = f"Counts are whole numbers; for survey weights, give {spelt('weights')}."
        _refuse(table, f"{name} is {number_text(counts[parts][0])}", parts, advice)
    if (total := counts.sum()) > (most := min(MOST_ROWS, MOST_CELLS // len(table.columns))):
        raise CovselError(
            f"The counts in {shown(column.name)} add up to {total:,.0f} rows, and the limit for "
            f"this table is {most:,}."
        )
    rows = np.arange(len(counts)).repeat(counts.astype(np.intp))
    columns = [replace(c, cells=c.cells.iloc[rows].reset_index(drop=True)) for c in table.columns]
    note = f"The {len(counts):,} rows stand for {len(rows):,}, by the counts {shown(column.name)}."
    return replace(
        table, columns=columns, row_numbers=table.row_numbers[rows], notes=[*table.notes, note]
    )


def weights_of(table: RawTable, column: Column, rows: Array) -> Array:
    """With mean 1. Nine digits are kept, so that the weights' unit leaves no trace in the last."""
    values = _amounts(table, column, f"the weight {shown(column.name)}", rows)
    fraction, exponent = np.frexp(values / values.mean())
    return np.ldexp(np.round(fraction * 2**30), exponent - 30)


def weights_like_counts(
    weights: Column, others: Sequence[RawColumn], roles: Sequence[str]
) -> Iterator[str]:
    """A warning, if the weights are whole numbers and the table looks collapsed.

    Sampling weights may be whole too, and taking them for counts would make the intervals far too
    narrow. But in a sample some rows are alike by chance, and in a collapsed table none are.
    """
    if not weights.whole or not weights.filled or weights.distinct[-1] < 2:
        return
    rows = len(weights.values)
    pattern, chance, cells = np.zeros(rows, np.int64), 1.0, 1.0
    for column in others:
        codes = distinct_cells(column.cells)[0] + 1
        # A row's number, or its share of the total, would tell it from any other.
        if column.name in roles or codes.max() <= rows / 2:
            pattern = pd.factorize(pattern * (rows + 1) + codes)[0]
            chance *= _pairs(codes) / max(comb(rows, 2), 1)
            cells *= len(np.unique(codes))
    expected = chance * comb(rows, 2)
    collapsed = _pairs(pattern) <= expected / 20 and expected >= (1 if cells <= 2 * rows else 5)
    named = _COUNTS.fullmatch(words(weights.name)) is not None
    if collapsed or named:
        yield (
            f"The weights {shown(weights.name)} look like counts: they are whole numbers, "
            f"{'and named so' if named else 'and rows hardly repeat, as in a collapsed table'}. "
            f"As sampling weights they give the intervals of {rows:,} rows. If each row stands "
            f"for so many who were observed, {np.nansum(weights.values):,.0f} in all, give "
            f"{option('frequency', weights.name)} instead."
        )


@dataclass(frozen=True, eq=False)
class Units:
    """The sampling units of the rows that are used, as in `Rows`, and what to say of them."""

    cluster: Array | None
    strata: Array | None
    stratum_size: Array | None
    notes: list[str]
    warnings: list[str]


def units(
    table: RawTable, cluster: Sequence[Column], strata: Sequence[Column], rows: Array
) -> Units:
    """Rows are in one cluster, or stratum, if they agree in all of its columns.

    The rows that are not used still count among the units that were drawn from their stratum,
    since how many can be used is a matter of chance.
    """
    notes: list[str] = []
    warnings: list[str] = []
    unit = _codes(table, cluster, "cluster", rows) if cluster else np.arange(len(rows))
    if cluster[1:]:
        warnings += _nested_columns(table, cluster, rows)
    if not strata:
        return Units(_from_0(unit[rows]) if cluster else None, None, None, notes, warnings)
    stratum, name = _codes(table, strata, "stratum", rows), shown(joined(strata))
    known = (stratum >= 0) & (unit >= 0)
    labels, count = len(np.unique(unit[rows])), len(np.unique(stratum[rows]))
    if not is_nested(unit[known], stratum[known]):
        unit = stratum * (unit.max() + 1) + unit
        text = (
            f"The values of {shown(joined(cluster))} recur in several strata of {name}, so they "
            f"were taken as numbered within each: {len(np.unique(unit[rows])):,} clusters."
        )
        if labels <= count:
            notes.append(text)
        else:
            warnings.append(
                f"{text} If a cluster really spans strata, leave out {spelt('strata')}, or the "
                "intervals will be too narrow."
            )
    first = np.unique(unit[known], return_index=True)[1]
    sizes = np.bincount(stratum[known][first])[stratum[rows]]
    what = "cluster" if cluster else "row"
    if (sizes == 1).all():
        raise CovselError(
            f"Each stratum of {name} has one {what}, so none shows any variance. If its values "
            f"name clusters, give {option('cluster', [column.name for column in strata])} alone."
        )
    if lonely := len(np.unique(stratum[rows][sizes == 1])):
        warnings.append(
            f"{lonely:,} of the {count:,} strata of {name} {'have' if lonely > 1 else 'has'} one "
            f"{what}. Its variance is taken about the mean of all, which errs on the wide side."
        )
    codes = _from_0(unit[rows]) if cluster else None
    return Units(codes, _from_0(stratum[rows]), sizes, notes, warnings)


def joined(columns: Sequence[Column]) -> str:
    return " × ".join(column.name for column in columns)


def check_clusters(
    name: str, cluster: Array, arm: Array, levels: Sequence[str], stratified: bool
) -> Iterator[str]:
    count = len(np.unique(cluster))
    in_arm = [len(np.unique(cluster[arm == code])) for code in range(len(levels))]
    fewest, level = min(zip(in_arm, levels, strict=True))
    if fewest < 2:
        raise CovselError(
            f"All the rows of the arm {shown(level)} are in one cluster of {shown(name)}, so the "
            "treatment's effect cannot be told from that cluster's."
        )
    if count < _FEW_CLUSTERS:
        numbered = f" If they are numbered within a survey's strata, give {spelt('strata')} too."
        yield (
            f"{shown(name)} has only {count} clusters. With fewer than about {_FEW_CLUSTERS}, "
            f"the intervals are rough.{numbered * (count < _FEW_IN_ARM and not stratified)}"
        )
    elif fewest < _FEW_IN_ARM:
        yield (
            f"The arm {shown(level)} lies in only {fewest} clusters of {shown(name)}, so the "
            "intervals are rough."
        )


def confounding_clusters(
    columns: Sequence[Column], cluster: Array, covariates: Covariates, arm: Array, outcome: Array
) -> Iterator[str]:
    """A warning if the arms compare otherwise within clusters than between them.

    The clusters' shares of each arm are added to a linear regression
    on the arms and the covariates, with a clustered standard error.
    """
    sizes, treated = np.bincount(cluster), arm[:, None] == np.unique(arm)[1:]
    shares = np.column_stack([np.bincount(cluster, t) / sizes.clip(1) for t in treated.T])[cluster]
    known = np.column_stack([treated, covariates.main_effects()[0]])
    if known.shape[1] > min(_MOST_TERMS, len(arm) / 4):
        return
    known, both = standardize(known), standardize(np.column_stack([shares, outcome]))
    both -= known @ np.linalg.lstsq(known.T @ known, known.T @ both, rcond=1e-10)[0]
    if both[:, :-1].var(axis=0).min() < 1e-6:  # the covariates tell the clusters apart
        return
    pulls = np.linalg.pinv(both[:, :-1])
    slopes = pulls @ both[:, -1]
    errors = both[:, -1] - both[:, :-1] @ slopes
    se = [np.linalg.norm(np.bincount(cluster, pull * errors)) for pull in pulls]
    if len(sizes) >= _FEW_CLUSTERS and (np.abs(slopes) > 4 * np.array(se)).any():
        yield (
            f"{shown(joined(columns))} seems to confound: the arms compare otherwise within its "
            "clusters than between them. It is not among the covariates, and allowing for clusters "
            f"in the interval does not adjust for them.{_how_to_adjust(columns, len(sizes))}"
        )


def _how_to_adjust(columns: Sequence[Column], count: int) -> str:
    """Nothing, unless one column tells all the clusters apart."""
    if columns[1:] or not count <= len(columns[0].distinct) <= MOST_LEVELS:
        return ""
    estimator = f" and {option('estimators', ['tmle'])}" * (count > MOST_LEVELS_MODELLED)
    return f" To do so, give {option('force', columns[0].name)}{estimator}."


def _amounts(table: RawTable, column: Column, name: str, rows: Array) -> Array:
    """These rows' values, which must be numbers of 0 or more."""
    values = column.values
    _refuse(table, f"{name} is missing", np.isnan(values) & rows)
    if column.form != "number":
        raw = next(raw for raw in table.columns if raw.name == column.name)
        texts = ~np.isnan(values) & [not is_number(tidy(str(cell))) for cell in raw.cells]
        _refuse(table, f"{name} is not a number", texts if texts.any() else rows)
    if (bad := ((values < 0) | np.isinf(values)) & rows).any():
        _refuse(table, f"{name} is {number_text(values[bad][0])}", bad)
    if column.fault:
        raise CovselError(column.fault)
    return values[rows]


def _codes(table: RawTable, columns: Sequence[Column], role: str, rows: Array) -> Array:
    """From 0 in an order that does not depend on that of the rows, and −1 where one is missing."""
    codes = np.zeros(len(rows), dtype=np.intp)
    for column in columns:
        gaps = np.isnan(column.values)
        _refuse(table, f"the {role} {shown(column.name)} is missing", gaps & rows)
        raw = next(raw for raw in table.columns if raw.name == column.name)
        values = levels_as_written(raw, column, False, []).values
        if np.isinf(values).any():  # dates that can be told apart, though not read
            values = raw.cells.astype(str).to_numpy()
        known, own = ~gaps & (codes >= 0), pd.factorize(values, sort=True)[0]
        codes[known], codes[~known] = _from_0((codes * len(rows) + own)[known]), -1
    return codes


def _nested_columns(table: RawTable, columns: Sequence[Column], rows: Array) -> Iterator[str]:
    """Whoever gives both classes and their schools hardly means the classes to be independent."""
    codes = {column.name: _codes(table, [column], "cluster", rows)[rows] for column in columns}
    finest = max(codes, key=lambda name: len(np.unique(codes[name])))
    outer = [name for name in codes if name != finest and is_nested(codes[finest], codes[name])]
    if outer:
        yield (
            f"Rows are in one cluster if they agree in all its columns, and {shown(finest)} lies "
            f"within {listing(map(shown, outer))}, which therefore adds nothing. If rows that "
            f"share {shown(outer[0])} are alike, give {option('cluster', outer[0])} alone."
        )


def _pairs(codes: Array) -> int:
    """How many pairs of rows have the same code."""
    sizes = np.bincount(codes)
    return int(sizes @ (sizes - 1)) // 2


def _from_0(codes: Array) -> Array:
    return np.unique(codes, return_inverse=True)[1].astype(np.intp)


def _refuse(
    table: RawTable,
    fault: str,
    rows: Array,
    advice: str = "Correct the file, or remove those rows.",
) -> None:
    if (at := np.flatnonzero(rows)).size:
        raise CovselError(
            f"{table.place(at[0])}: {fault} ({counted(len(at), 'such row')}). {advice}"
        )
