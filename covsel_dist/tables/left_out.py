"""Why a column is no covariate unless the user asks for it, and how to bring it back."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from covsel_dist.core.errors import listing, option
from covsel_dist.core.rows import Array, standardize
from covsel_dist.tables.cells import shown
from covsel_dist.tables.columns import Column
from covsel_dist.tables.covariates import MOST_LEVELS, MOST_LEVELS_UNASKED
from covsel_dist.tables.names import is_counter, is_identifier, is_person, words
from covsel_dist.tables.quantities import days_of_yyyymmdd

BY_OUTCOME = "missing by the outcome"

_DATE = re.compile(r"(^|.* )(\w*date|\w*datum|dob|birthday)( .*|\d*)|.* dt\d*")
_NO_DATE = re.compile(
    r"(^|.* )(to date|update|candidate|mandate|validate|\w*[sx]udate|\w*idate)( .*|\d*)"
)
# These name a date only as the last word, and not in "steps per day".
_PERHAPS_DATE = re.compile(r"(^|.* )(dt|visit|day|born|enrolled)( .*|\d*)")
_LIKELY_DATE = re.compile(r"(?!.*\b(per|a|each) )(.* )?(dt|visit|day|born|enrolled)( ?\d+| on)?")
_REMARKS = re.compile(r"(.* )?(notes?|comments?|remarks?|free ?text)( .*|\d*)")


def reason(column: Column) -> str | None:
    """Why a column is left out unless the user asks for it, or None if it is not."""
    distinct, filled, name = column.distinct, column.filled, column.name
    count, text, whole = len(distinct), column.form == "text", column.whole
    sparse = count > MOST_LEVELS_UNASKED or count > max(10, filled / 4)
    if column.form == "date" or (whole and count > 10 and _are_dates(column)):
        return "dates"
    if (whole or text) and count > 2:
        if is_person(name, count) or (is_identifier(name) and sparse):
            return "an identifier"
        if count == filled and is_counter(name):
            return "an identifier"
    # Measurements over so short a range would have about ten ties or more.
    if whole and count == filled and count**2 > 20 * (distinct[-1] - distinct[0]):
        return "a running number"
    if text and sparse and not column.doubt:
        return "an identifier or free text" if count == filled else "text with too many levels"
    if column.categorical and count > MOST_LEVELS:
        return "a category with too many levels"
    if text and count > 2 and _REMARKS.fullmatch(words(name)):
        return "free text"
    if 2 * filled < len(column.values):
        return "missing in most rows"
    return None


def doubts(column: Column) -> Iterator[str]:
    """Notes on a column that stays in as a measurement, and might be none."""
    values, name = column.distinct, words(column.name)
    if not column.whole or len(values) <= 10:
        return
    if _PERHAPS_DATE.fullmatch(name) and _could_be_days(column):
        guess = "dates"
    elif name.endswith(" number") and len(values) == column.filled:
        guess = "an identifier"
    else:
        return
    yield (
        f"{shown(column.name)} was used as a measurement. If it holds {guess}, give "
        f"{option('exclude', column.name)}."
    )


def remedies(left_out: Mapping[str, str], columns: Mapping[str, Column]) -> Iterator[str]:
    """Warnings of the columns left out that might be confounders, and how to use them."""
    groups: dict[tuple[str, str], list[str]] = {}
    for name, why in sorted(left_out.items()):
        if remedy := _remedy(why, columns.get(name)):
            groups.setdefault((why, remedy), []).append(name)
    for (why, remedy), names in groups.items():
        given = names[0] if len(names) == 1 else names[:6]
        advice = remedy.format(
            continuous=option("continuous", given),
            unordered=option("unordered", given),
            fill=option("missing", "fill"),
        )
        yield f"Left out {listing(map(shown, names), 6)}: {why}; {advice}."


def _remedy(why: str, column: Column | None) -> str | None:
    if why == "dates" and column and np.isinf(column.values).any():
        return "to use them as days, write them as 2024-01-31 and give {continuous}"
    if why.endswith(("too many levels", "free text")) and column:
        if why.startswith("an identifier"):
            return None
        if column.form == "number":
            return "if it is a measurement, give {continuous}"
        many = len(column.distinct) > MOST_LEVELS
        return "group its levels in the file to use it" if many else "{unordered} uses it"
    return {
        "a running number": "if it is a measurement, give {continuous}",
        "dates": "if they precede the treatment, {continuous} uses them as days",
        "missing in most rows": "if it precedes the treatment, {fill} uses it and keeps the rows",
        "one value or missing": "{fill} makes missing a level",
        BY_OUTCOME: "it would give the outcome away",
        "no name": "give it one in the file to use it",
        "a copy of the treatment": "if it is a confounder, no adjustment can compare the arms",
        "a copy of the outcome": "it cannot have come before the treatment",
    }.get(why)


def _are_dates(column: Column) -> bool:
    """Whether whole numbers are dates: like 20240131, or counts of days under a date's name."""
    if days_of_yyyymmdd(column.distinct) is not None:
        return True
    name = words(column.name)
    if _DATE.fullmatch(name) and not _NO_DATE.fullmatch(name):
        return _could_be_days(column)
    return (
        bool(_LIKELY_DATE.fullmatch(name))
        and _could_be_days(column)
        and column.distinct[0] > 14_000
    )


def _could_be_days(column: Column) -> bool:
    return bool(column.distinct[0] > 3_000 and 15_000 < column.distinct[-1] < 60_000)


REPLICATE = "a replicate weight"

_FEWEST_REPLICATES = 8
_ROWS_COMPARED = 2000  # that are looked at
_REPLICATE_NAME = re.compile(
    r".*(rep\w* ?(w|wt|wgt|weight)|(w|wt|wgt|weight) ?rep|brr|\bjk|jack|\bbsw|boot|\bfay|wgtp).*\d"
)


def replicate_weights(columns: Sequence[Column], weights: Array | None) -> tuple[list[str], str]:
    """The names of the replicate weights, and that of the weight they were made from, or "".

    Repeated measurements are also many columns of one size that rise and fall together. So such a
    family must also average to the `weights`, differ by a few fixed factors, or be named as such.
    """
    columns = [c for c in columns if c.form == "number" and c.filled and c.distinct[0] >= 0]
    if len(columns) < _FEWEST_REPLICATES:
        return [], ""
    columns.sort(key=lambda column: column.name)
    step = 1 + len(columns[0].values) // _ROWS_COMPARED
    values = np.nan_to_num(np.column_stack([column.values[::step] for column in columns]))
    weights = None if weights is None else np.nan_to_num(weights[::step])
    names, means = np.array([column.name for column in columns]), values.mean(axis=0)
    named = np.array([_REPLICATE_NAME.fullmatch(words(name)) is not None for name in names])
    found, full = [], ""
    while (left := np.flatnonzero(means > 0)).size >= _FEWEST_REPLICATES:
        # Start where the means lie thickest. Ordinary covariates may lie among the replicates.
        sizes = np.sort(np.log2(means[left]))
        counts = sizes.searchsorted(sizes + 0.5) - sizes.searchsorted(sizes - 0.5)
        distance = np.abs(np.log2(means[left]) - sizes[counts.argmax()])
        if (near := left[distance < 2]).size < _FEWEST_REPLICATES:
            break
        means[left[distance <= 0.5]] = 0
        family = near[_replicates_among(values[:, near], named[near], weights)]
        if len(family) >= _FEWEST_REPLICATES:
            means[family], own = 0, values[:, family]
            spread = _misfit(own, own.mean(axis=1))
            plain = (spread < np.median(spread) / 4) & (own > 0).all(axis=0)
            found += names[family[~plain]].tolist()
            full = next(iter(names[family[plain]].tolist()), full)
    return found, full


def _replicates_among(values: Array, named: Array, weights: Array | None) -> Array:
    """Which of these columns, whose means are alike, are replicate weights."""
    if weights is not None and np.ptp(weights) > 0:
        family = _proportional(values, weights) | named
        if family.sum() >= _FEWEST_REPLICATES:
            mean = values[:, family].mean(axis=1)
            follows = standardize(mean) @ standardize(weights) > 0.25 * len(mean)
            if follows and 0.7 < mean.sum() / weights.sum() < 1.4:
                return _without_strays(values, family)
    if named.sum() >= _FEWEST_REPLICATES:
        return _without_strays(values, named | _proportional(values, values[:, named].mean(axis=1)))
    family = _has_few_ratios(values)
    if family.sum() >= _FEWEST_REPLICATES and _has_jumps(values[:, family]):
        return family
    # Of equal weights there are only the factors, whose sum is the same in every row.
    family = np.array([len(np.unique(v)) <= 3 and v.max() != 1 for v in values.T])
    sums = values[:, family].sum(axis=1)
    return family & (np.ptp(sums) <= 1e-3 * sums.mean())


def _misfit(values: Array, base: Array) -> Array:
    """For each column, the mean squared distance from the multiple of `base` with its mean."""
    return np.mean((values - np.outer(base, values.mean(axis=0) / base.mean())) ** 2, axis=0)


def _proportional(values: Array, base: Array) -> Array:
    """Whether each column is nearer to a multiple of `base` than to a constant.

    Where the base hardly varies that is a matter of chance, but then a few factors show it.
    """
    positive = base > 0
    factors = np.sort(values[positive] / base[positive, None], axis=0)
    steps = (np.diff(factors, axis=0) > 1e-3 * factors.mean(axis=0)).sum(axis=0)
    distinct = (np.diff(np.sort(values, axis=0), axis=0) > 0).sum(axis=0)
    return (_misfit(values, base) < values.var(axis=0)) | (steps < np.minimum(distinct / 2, 15))


def _without_strays(values: Array, family: Array) -> Array:
    """The family without the columns that got into it by chance.

    If nearly all of a family differ by fixed factors, the others got into it by chance.
    """
    members = np.flatnonzero(family)
    fixed = _has_few_ratios(values[:, members])
    return np.isin(np.arange(len(family)), members[fixed]) if fixed.mean() >= 0.8 else family


def _has_few_ratios(values: Array) -> Array:
    """Whether each column has, in most rows, one of a few ratios to some neighbouring column.

    The jackknife gives the ratio 1 or so, Fay's half-samples 1 and 3, and the bootstrap ratios of
    small whole numbers. Rounding and calibration may blur them a little.
    """
    found, count = np.zeros(values.shape[1], bool), values.shape[1]
    # Scores, counts and doses have few ratios for having few values.
    coarse = (values == np.round(values)).all(axis=0) & (values.max(axis=0) <= 20)
    for shift in 1, 2, 3, 5:
        apart, both = _relative_differences(values, shift)
        cells = (50 * apart).astype(int) + 51 * np.arange(count)
        counts = np.sort(np.bincount(cells[both], minlength=51 * count).reshape(count, 51))
        few = (counts[:, -5:].sum(axis=1) >= 0.8 * both.sum(axis=0)) & (both.mean(axis=0) > 0.05)
        few &= ~coarse & ~np.roll(coarse, shift)
        found |= few | np.roll(few, -shift)
    return found


def _has_jumps(values: Array) -> bool:
    """Whether nearly every row has a jump. A measurement drifts, or jumps in only some rows."""
    values = values[values.any(axis=1)]
    apart = _relative_differences(values, 1)[0]
    jumps, steps = apart > 0.24, (apart > 0.16) & (apart <= 0.24)
    # Each replicate keeps about half of the rows or more, and all rows are kept about as often.
    kept = (values > 0).mean(axis=1)
    even = kept.mean() > 0.4 and kept.var() < 0.5 / values.shape[1]
    return bool(even and jumps.any(axis=1).mean() >= 0.9 and 3 * jumps.sum() > steps.sum())


def _relative_differences(values: Array, shift: int) -> tuple[Array, Array]:
    """|a − b| / (a + b) for each column and the one so far before it, and where neither is 0."""
    other = np.roll(values, shift, axis=1)
    total = values + other
    return np.abs(values - other) / np.where(total > 0, total, 1), (values > 0) & (other > 0)
