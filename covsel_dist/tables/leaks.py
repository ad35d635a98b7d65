"""Columns that follow from the outcome, by their values or by where they are missing."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from covsel_dist._advice import option
from covsel_dist._covariates import Array, standardize, varies
from covsel_dist._errors import listing
from covsel_dist.tables.cells import shown
from covsel_dist.tables.columns import Column
from covsel_dist.tables.kinds import Covariate, default_kind

_FEWEST_UNLIKE = 10  # fewer rows than this can line up by chance
_MOST_RANKED = 5000
_MOST_TERMS = 200
_MOST_EXPLAINED = 0.96  # of the outcome's variance; its own baseline seldom explains as much


def outcome_leaks(covariates: Sequence[Covariate], outcome: Array) -> Iterator[str]:
    """Warnings of the covariates that give the outcome away, wholly or nearly."""
    columns = {c.name: c for c in covariates}
    exact = _restatements(covariates, outcome) or _summands(covariates, outcome)
    if exact:
        yield (
            f"The outcome follows from {listing((shown(n) for n in columns if n in exact), 6)}, or "
            "the reverse. Anything measured after treatment hides the effect, and must be left "
            f"out, as in {option('exclude', columns[exact[-1]].origin)}."
            + " Keep what was measured before."
            * (len(exact) > 1)
        )
    near = {c.name: how for c in covariates if c.name not in exact and (how := _nearly(c, outcome))}
    if near:
        first, *others = near
        yield (
            f"{shown(first)} nearly gives the outcome away: {near[first]}."
            + f" The same goes for {listing(map(shown, others), 5)}." * bool(others)
            + " What was measured after treatment hides the effect, and must be left out, as in "
            f"{option('exclude', columns[first].origin)}. What was measured before, such as the "
            "outcome's baseline, should stay."
        )


def missing_by_outcome(
    gaps: Mapping[str, Array], columns: Sequence[Column], arm: Array, outcome: Array
) -> dict[str, float]:
    """The columns whose gaps go with the outcome, and their partial correlations with its ranks.

    Dropping rows by their treatment or covariates does not bias a regression, so those are
    regressed out. Each arm is also tried alone, since a loss of the treated who fared badly and
    of the controls who fared well does most harm, and cancels in the whole.
    """
    gaps = {n: gap for n, gap in gaps.items() if min(gap.sum(), (~gap).sum()) >= _FEWEST_UNLIKE}
    arms = [arm == code for code in np.unique(arm[~np.isnan(arm)])]
    if not gaps or len(arms) < 2 or not varies(outcome):
        return {}
    x = _design([np.where(np.isnan(arm), np.nan, inside) for inside in arms[1:]], columns)
    inverse = np.linalg.pinv(x.T @ x, 1e-10, hermitian=True)

    def residuals(values: Array) -> Array:
        centred = values - values.mean()
        return centred - x @ (inverse @ (x.T @ centred))

    errors, found = residuals(_standard_ranks(outcome)), {}
    parts = [np.ones(len(arm), bool), *arms]
    critical = -ndtri(0.0005 / (len(gaps) * len(parts)))
    for name, gap in gaps.items():
        unexplained, sizes = residuals(gap.astype(float)), [0.0]
        for part in parts:
            if min(gap[part].sum(), (~gap[part]).sum()) < _FEWEST_UNLIKE:
                continue
            a, b = (values[part] - values[part].mean() for values in (unexplained, errors))
            # The score test, with the greater of its classical and its robust variance.
            scale = np.sqrt((a @ a) * (b @ b))
            if abs(a @ b) > critical * max(scale / np.sqrt(len(a)), np.linalg.norm(a * b), 1e-6):
                sizes.append(abs(a @ b) / scale)
        if max(sizes) >= 0.1:
            found[name] = float(max(sizes))
    return dict(sorted(found.items(), key=lambda item: (-item[1], item[0])))


def gap_tells_outcome(gap: Array, outcome: Array) -> bool:
    """Whether a column's gaps go so closely with the outcome that they tell much of it."""
    if min(gap.sum(), (~gap).sum()) < _FEWEST_UNLIKE or not varies(outcome):
        return False
    correlation = abs(_standard_ranks(outcome) @ standardize(gap.astype(float))) / len(gap)
    return bool(correlation > max(0.5, 5 / np.sqrt(len(gap))))


def outcome_where_missing(name: str, gap: Array, outcome: Array, event: str | None) -> str:
    """The start of a warning of a column that is missing by the outcome."""
    absent, present = outcome[gap].mean(), outcome[~gap].mean()
    means = (
        f"the mean outcome is {absent:.4g} in the {gap.sum():,} rows without it, and {present:.4g}"
        if event is None
        else f"the outcome is {shown(event)} in {absent:.0%} of the {gap.sum():,} rows without it, "
        f"and in {present:.0%}"
    )
    return f"{shown(name)} is missing by the outcome: {means} in the others."


def _design(arms: list[Array], columns: Sequence[Column]) -> Array:
    """Centred terms that are 0 where missing, so that they say nothing of where that is."""
    terms, room = list(arms), min(_MOST_TERMS, len(columns[0].values) // 10 if columns else 0)
    for column in sorted(columns, key=lambda column: column.name):
        values = column.values
        if default_kind(column) == "continuous":
            ranks = pd.Series(values).rank(pct=True).to_numpy()
            own = [ranks, ranks**2]
        elif len(column.distinct) <= room:
            own = [np.where(np.isnan(values), np.nan, values == v) for v in column.distinct[1:]]
        else:
            continue
        if len(terms) + len(own) <= room:
            terms += own
    x = np.column_stack(terms).astype(float)
    return np.nan_to_num(x - np.nanmean(x, axis=0))


def _nearly(covariate: Covariate, outcome: Array) -> str | None:
    """In what way a covariate comes close to giving the outcome, if it does."""
    values, rows = covariate.values, len(outcome)
    if ((outcome == outcome.min()) | (outcome == outcome.max())).all():
        event = outcome == outcome.max()
        if not covariate.levels:
            right = _rows_told_by_cut(values, event, 0.85) or _rows_told_by_cut(
                -values, event, 0.85
            )
        else:
            right = _rows_told_by_cut(_means_of_others(values, event), event, 0.85)
        if right:
            return f"it tells the outcome in {right:,} of {rows:,} rows"
        return _levels_of_one_outcome(covariate, event)
    if rows < 2 * _FEWEST_UNLIKE:
        return None
    some = outcome.argsort()[:: 1 + rows // _MOST_RANKED]
    ranks = _standard_ranks(outcome[some])
    if len(covariate.levels) == 2:
        high = values == 1
        right = _rows_told_by_cut(outcome, high, 0.95) or _rows_told_by_cut(-outcome, high, 0.95)
        return f"it is a cut of the outcome in {right:,} of {rows:,} rows" if right else None
    if covariate.levels:
        explained = 1 - np.mean((ranks - _means_of_others(values[some], ranks)) ** 2)
    else:
        explained = np.mean(_standard_ranks(values[some]) * ranks) ** 2
        if explained > 0.8:  # or a few outliers could make the plain correlation
            explained = max(explained, np.mean(standardize(values) * standardize(outcome)) ** 2)
    if explained >= _MOST_EXPLAINED:
        return f"it explains {min(explained, 0.999):.1%} of the outcome's variance"
    if not covariate.levels and (same := outcome[values == outcome]).size >= 0.4 * rows:
        # Zeros, or a few scores, agree by chance.
        counts = np.unique(same, return_counts=True)[1]
        if len(counts) > 50 and counts.max() < 0.1 * len(same):
            return f"it equals the outcome in {len(same):,} of {rows:,} rows"
    return None


def _means_of_others(levels: Array, outcome: Array) -> Array:
    """The mean outcome of the other rows at each row's level: a small level cannot fit itself."""
    codes = levels.astype(np.intp)
    sums, sizes = np.bincount(codes, outcome)[codes], np.bincount(codes)[codes]
    return np.where(sizes > 1, (sums - outcome) / np.maximum(sizes - 1, 1), outcome.mean())


def _rows_told_by_cut(score: Array, event: Array, least: float) -> int:
    """How many rows the best cut of the score tells right, or 0 if no cut is good enough.

    A cut is judged by Youden's index, the sensitivity plus the specificity minus 1, which must
    be at `least` so high, and higher in a small table.
    """
    events, others = int(event.sum()), int((~event).sum())
    if min(events, others) < _FEWEST_UNLIKE:
        return 0
    least = max(least, 0.8 + 0.6 / np.sqrt(min(events, others)))
    some = np.quantile(score[~event], least, method="lower")
    if (score[event] > some).mean() < least:  # the quick way out, for nearly every covariate
        return 0
    codes = np.unique(score, return_inverse=True)[1]
    missed, cleared = np.bincount(codes, event).cumsum(), np.bincount(codes, ~event).cumsum()
    if (cleared / others - missed / events).max() < least:
        return 0
    return int((cleared + events - missed).max())


def _levels_of_one_outcome(covariate: Covariate, event: Array) -> str | None:
    """Levels with most of the rarer outcome and none of the other, like causes of death."""
    if not covariate.levels:
        return None
    rarer = event if event.mean() <= 0.5 else ~event
    codes = covariate.values.astype(np.intp)
    sizes, held = np.bincount(codes), np.bincount(codes, rarer)
    pure = (held >= 0.99 * sizes) & (sizes >= 2 * _FEWEST_UNLIKE)
    if 2 * held[pure].sum() < rarer.sum():
        return None
    levels = listing((shown(covariate.levels[code]) for code in np.flatnonzero(pure)), 4)
    return f"{held[pure].sum():,.0f} of the {sizes[pure].sum():,} rows at {levels} have one outcome"


def _restatements(covariates: Sequence[Covariate], outcome: Array) -> list[str]:
    """The outcome cut into groups, or before it was cut, or on another scale such as the log."""
    _, codes, counts = np.unique(outcome, return_inverse=True, return_counts=True)
    if len(outcome) - counts.max() < _FEWEST_UNLIKE:
        return []
    some = outcome.argsort()[:: 1 + len(outcome) // _MOST_RANKED]
    ranks = _standard_ranks(outcome[some])

    def restates(c: Covariate) -> bool:
        if c.levels:
            return _in_bands(outcome, c.values.astype(np.intp))
        if len(counts) <= 10:
            return _in_bands(c.values, codes)
        # Rounding leaves the rank correlation a little short of 1.
        return bool(abs(_standard_ranks(c.values[some]) @ ranks) > 0.9995 * len(some))

    return [c.name for c in covariates if restates(c)]


def _in_bands(values: Array, groups: Array) -> bool:
    """Whether each group has a range of values to itself, or else just one value."""
    sizes = np.bincount(groups)
    if len(groups) - sizes.max() < _FEWEST_UNLIKE or len(groups) < 4 * np.count_nonzero(sizes):
        return False
    low, high = np.full(len(sizes), np.inf), np.full(len(sizes), -np.inf)
    np.minimum.at(low, groups, values)
    np.maximum.at(high, groups, values)
    low, high = np.unique(np.column_stack([low, high])[sizes > 0], axis=0).T
    return bool((low == high).all() or (len(low) > 1 and (high[:-1] < low[1:]).all()))


def _standard_ranks(values: Array) -> Array:
    return standardize(pd.Series(values).rank().to_numpy())


def _summands(covariates: Sequence[Covariate], outcome: Array) -> list[str]:
    """The measurements of which the outcome is a weighted sum, as a change is of its two ends."""
    continuous = [c for c in covariates if not c.levels]
    if not 0 < len(continuous) <= min(300, len(outcome) / 3):
        return []
    x, y = standardize(np.column_stack([c.values for c in continuous])), standardize(outcome)
    slopes = np.linalg.lstsq(x.T @ x, x.T @ y, rcond=1e-10)[0]
    if np.mean((y - x @ slopes) ** 2) > 1e-5:
        return []
    # The end of a change has the greatest slope, and comes last.
    return [continuous[k].name for k in slopes.argsort() if abs(slopes[k]) > 0.01]
