"""Signs that a table would give a wrong answer that looks fine, and the warnings of them.

In this order: covariates that separate the arms, covariates that give the outcome away, columns
that are missing by the outcome, and censored times. Rows that are not independent are in
`clusters`. `benchmarks/false_alarms.py` counts how often the warnings are wrong.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from covsel_dist.core.errors import CovselError, counted, listing, option
from covsel_dist.core.rows import Array, standardize, varies
from covsel_dist.tables import clusters, left_out
from covsel_dist.tables.candidates import Candidates
from covsel_dist.tables.cells import key, number_text, shown
from covsel_dist.tables.columns import Column
from covsel_dist.tables.covariates import MOST_LEVELS_MODELLED, Covariate, default_kind
from covsel_dist.tables.names import is_group, words
from covsel_dist.tables.options import spelt
from covsel_dist.tables.roles import Outcome


def refuse_separation(covariate: Covariate, arm: Array, levels: Sequence[str]) -> None:
    """Refuse a covariate that predicts the treatment perfectly.

    Leaving such a covariate out could hide a confounder, so the user has to decide.
    """
    for code, level in enumerate(levels):
        inside, outside = covariate.values[arm == code], covariate.values[arm != code]
        apart = not np.isin(inside, outside).any() if covariate.levels else _apart(inside, outside)
        if apart:
            raise CovselError(
                f"{shown(covariate.name)} predicts the treatment perfectly: its values in the arm "
                f"{shown(level)} do not overlap with those in the other rows. If it describes the "
                f"treatment or follows from it, give {option('exclude', covariate.origin)}. If it "
                "decided who was treated, no adjustment can compare the arms."
                + clusters.if_assigned_by(covariate, arm)
            )


def thin_levels(covariate: Covariate, arm: Array, arms: int, filling: bool) -> Iterator[str]:
    """A warning of a covariate's levels that some arm lacks.

    While missing values are filled in, calling a level missing does not drop its rows.
    """
    if not covariate.levels:
        return
    if covariate.kind == "unordered" and len(covariate.levels) > MOST_LEVELS_MODELLED:
        yield (
            f"{shown(covariate.name)} has {len(covariate.levels)} levels. In auto, aipw, bma and "
            f"blend only the {MOST_LEVELS_MODELLED} commonest have an effect of their own, so "
            "it is adjusted for in part. In tmle and regression all have."
        )
    cells = covariate.values.astype(int) * arms + arm
    counts = np.bincount(cells, minlength=len(covariate.levels) * arms).reshape(-1, arms)
    rows = dict(zip(covariate.levels, counts, strict=True))
    if thin := [level for level, row in rows.items() if row.min() == 0]:
        sizes = (f"{shown(level)} ({counted(rows[level].sum(), 'row')})" for level in thin)
        where = "in one arm only" if arms == 2 else "missing from an arm"
        advice = "Check the spelling, or merge levels."
        if not (covariate.columns or filling) and len(thin) <= 5:
            drop = option("na", {covariate.name: thin})
            advice = f"Check the spelling, merge levels, or drop the rows with {drop}."
        yield (
            f"{shown(covariate.name)} has {'a level' if len(thin) == 1 else 'levels'} {where}: "
            f"{listing(sizes, 5)}. These rows were kept, but cannot be compared across arms. "
            + advice
        )


def _apart(first: Array, second: Array) -> bool:
    return bool(first.min() > second.max() or first.max() < second.min())


_FEWEST_UNLIKE = 10  # fewer rows than this can line up by chance
_MOST_RANKED = 5000
_MOST_ADJUSTED = 200
_MOST_EXPLAINED = 0.96  # of the outcome's variance; its own baseline seldom explains as much


def outcome_leaks(covariates: Sequence[Covariate], outcome: Array) -> Iterator[str]:
    """Warnings of the covariates that give the outcome away, wholly or nearly."""
    columns = {c.name: c for c in covariates}
    exact = _other_forms_of_outcome(covariates, outcome) or _summands(covariates, outcome)
    if exact:
        yield (
            f"The outcome follows from {listing((shown(n) for n in columns if n in exact), 6)}, or "
            "the reverse. Anything measured after treatment hides the effect, and must be left "
            f"out, as in {option('exclude', columns[exact[-1]].origin)}."
            + " Keep what was measured before."
            * (len(exact) > 1)
        )
    near = {
        c.name: how for c in covariates if c.name not in exact and (how := _near_leak(c, outcome))
    }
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
    found: Candidates, columns: list[Column], wanted: Array, arm: Array, outcome: Outcome
) -> list[str]:
    """A warning, if the outcome decides which rows are dropped, or which values are filled in."""
    rows = wanted & ~np.isnan(outcome.values)
    y, treatment = outcome.values[rows], found.choices.roles[0]
    for column in found.missing_in_most():
        if _gap_tells_outcome(np.isnan(column.values[rows]), y):
            found.left_out[column.name] = left_out.BY_OUTCOME
    gaps = {column.name: np.isnan(column.values[rows]) for column in columns}
    gaps = {n: gap for n, gap in (gaps | {treatment: np.isnan(arm[rows])}).items() if gap.any()}
    if not gaps:
        return []
    sizes = _gaps_by_outcome(gaps, [c.take(rows) for c in columns], arm[rows], y)
    # Filling in drops no row, so it does harm only where the gap says much of the outcome.
    names = [n for n, size in sizes.items() if size >= 0.3 or n == treatment or not found.fill]
    # Columns that are missing together can hide each other in the regression.
    names += [n for n, gap in gaps.items() if n not in names and _gap_tells_outcome(gap, y)]
    if not names:
        return []
    text = _outcome_where_missing(names[0], gaps[names[0]], y, outcome.event)
    text += f" The same goes for {listing(map(shown, names[1:]), 5)}." * (len(names) > 1)
    if found.fill and treatment not in names:
        text += " Filling it in lets the outcome into the covariates, which can hide the effect."
    else:
        text += " Dropping rows by their outcome biases the effect."
    if covariates := [name for name in names if name != treatment]:
        text += (
            f" If it was measured after treatment, give {option('exclude', covariates[:6])}. If "
            "before, compare the results with and without it."
        )
    return [text]


def _gaps_by_outcome(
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
    x = _adjustment_terms([np.where(np.isnan(arm), np.nan, inside) for inside in arms[1:]], columns)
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


def _gap_tells_outcome(gap: Array, outcome: Array) -> bool:
    """Whether a column's gaps go so closely with the outcome that they tell much of it."""
    if min(gap.sum(), (~gap).sum()) < _FEWEST_UNLIKE or not varies(outcome):
        return False
    correlation = abs(_standard_ranks(outcome) @ standardize(gap.astype(float))) / len(gap)
    return bool(correlation > max(0.5, 5 / np.sqrt(len(gap))))


def _outcome_where_missing(name: str, gap: Array, outcome: Array, event: str | None) -> str:
    """The start of a warning of a column that is missing by the outcome."""
    absent, present = outcome[gap].mean(), outcome[~gap].mean()
    means = (
        f"the mean outcome is {absent:.4g} in the {gap.sum():,} rows without it, and {present:.4g}"
        if event is None
        else f"the outcome is {shown(event)} in {absent:.0%} of the {gap.sum():,} rows without it, "
        f"and in {present:.0%}"
    )
    return f"{shown(name)} is missing by the outcome: {means} in the others."


def _adjustment_terms(arms: list[Array], columns: Sequence[Column]) -> Array:
    """Centred terms that are 0 where missing, so that they say nothing of where that is."""
    terms, room = list(arms), min(_MOST_ADJUSTED, len(columns[0].values) // 10 if columns else 0)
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


def _near_leak(covariate: Covariate, outcome: Array) -> str | None:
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


def _other_forms_of_outcome(covariates: Sequence[Covariate], outcome: Array) -> list[str]:
    """The covariates that are the outcome cut into groups, uncut, or on another scale."""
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
    x, y = np.empty((len(outcome), len(continuous)), order="F"), standardize(outcome)
    for k, covariate in enumerate(continuous):
        x[:, k] = standardize(covariate.values)
    slopes = np.linalg.lstsq(x.T @ x, x.T @ y, rcond=1e-10)[0]
    if np.mean((y - x @ slopes) ** 2) > 1e-5:
        return []
    # The end of a change has the greatest slope, and comes last.
    return [continuous[k].name for k in slopes.argsort() if abs(slopes[k]) > 0.01]


_MOST_STATES = 4  # of a flag: censored, and up to three competing events
_FEWEST_TIMES = 10

_UNIT = r"(times?|days?|weeks?|months?|mos|years?|yrs?|hours?)"
_ANY_TIME = re.compile(rf".*({_UNIT}|duration|spell|length of stay|\blos\b).*|t\d*")
_FOLLOW_UP = re.compile(
    rf"([a-z]{{0,3}} ?time|days|weeks?|months|years|tenure|stop|tstop|lenfol|pyears)\d*"
    rf"|(.* )?(follow ?up|fup?|surv|survival|os|pfs|dfs|rfs|efs|tte)( ?{_UNIT})?\d*"
    rf"|(.* )?({_UNIT} (to|until|followed|at risk|observed)|(event|person|obs) {_UNIT})( .*)?"
    rf"|{_UNIT} (of )?(follow ?up|fup?|surv|survival|os|pfs|dfs|rfs|efs|death|event)"
)
_NO_EVENT = re.compile(r"(.* )?(cens\w*|cnsr|alive|living|survived|survivor)( .*|\d*)")
_EVENT = re.compile(
    r"((vital|fu|follow ?up|surv|survival|os|pfs|dfs|rfs|efs|[a-z]) ?)?stat(us)?\d*|delta"
    r"|(.* )?(event|death|dead|died|deceased|dth|mortality|fail(ed|ure)?|relapsed?|recur\w*"
    r"|progress(ed|ion)|churn(ed)?|arrest(ed)?)( .*|\d*)"
)
_BASELINE = re.compile(r"(.* )?(prior|previous|prev|past|history|hx|baseline|family)( .*|\d*)")

# Given a test of a column's number of distinct values, the other columns that may pass it.
Others = Callable[[Callable[[int], bool]], Iterable[Column]]


def censored_outcome(outcome: Column, others: Others, adjusted: set[str]) -> Iterator[str]:
    """A warning, if the outcome and another column look like a time and the flag of its event.

    Follow-up leaves a shape in the data. Events begin soon after time 0 and thin out, while the
    rows without one are seen for longer, up to the study's end. Censoring at random leaves none,
    since time and flag can then be independent. So the shape is enough, and names lower the bar.
    Every column counts, since leaving out the flag does not undo the censoring.
    """
    if len(outcome.distinct) <= _MOST_STATES:
        pairs = (
            _TimeAndFlag.of(time, outcome) for time in others(lambda count: count > _MOST_STATES)
        )
        found = [pair for pair in pairs if pair and pair.explains_flag() and pair.ends_early]
        if found:
            yield _flag_as_outcome(sorted(found, key=_TimeAndFlag.evidence, reverse=True), adjusted)
    elif _could_be_times(outcome):
        pairs = (_TimeAndFlag.of(outcome, flag) for flag in others(lambda count: count <= 8))
        if found := [pair for pair in pairs if pair and pair.explains_time()]:
            yield _time_as_outcome(max(found, key=_TimeAndFlag.evidence), adjusted)
        elif _FOLLOW_UP.fullmatch(words(outcome.name)):
            last = outcome.distinct[-1]
            if (count := (outcome.values == last).sum()) >= max(10, outcome.filled / 10):
                yield (
                    f"The outcome {shown(outcome.name)} looks like a censored time: {count:,} rows "
                    f"have its greatest value, {number_text(last)}. If follow-up ended there, the "
                    "effect is on the time up to then, and not on the time to the event. If a "
                    f"column says which rows had the event, name it with {spelt('status')}."
                )


@dataclass(frozen=True, eq=False)
class _TimeAndFlag:
    """A column of times, split by a flag into the rows that would be censored and the events."""

    time: Column
    flag: Column
    level: float  # the flag's value in the censored rows
    censored: Array
    events: Array
    later: float  # the chance that a censored time is later than that of an event

    @classmethod
    def of(cls, time: Column, flag: Column) -> "_TimeAndFlag | None":
        if not (_could_be_times(time) and 2 <= len(flag.distinct) <= _MOST_STATES):
            return None
        both = ~np.isnan(time.values + flag.values)
        if flag.form == "date" or both.mean() < 0.8:
            return None
        times, states = time.values[both], flag.values[both]
        ranks = pd.Series(times).rank()
        means = ranks.groupby(states).mean()
        level = _stated_censoring(flag)
        level = float(means.idxmax()) if level is None else level
        censored, events = times[states == level], times[states != level]
        if min(len(censored), len(events)) < 5:
            return None
        later = (means[level] - (len(censored) + 1) / 2) / len(events)
        return cls(time, flag, level, censored, events, later)

    def explains_time(self) -> bool:
        """Whether the flag shows the time, which is the outcome, to be censored."""
        name = words(self.time.name)
        if self._flag_is_named and self._starts_near_zero(0.5):
            if _FOLLOW_UP.fullmatch(name) or (_ANY_TIME.fullmatch(name) and self.later > 0.45):
                return True
            if self._is_later(0.55, 3) and self._has_an_end():
                return True
        bar = (0.55, 3) if _FOLLOW_UP.fullmatch(name) else (0.6, 4)
        return self._ends_on_one_day() or (self._is_later(*bar) and self._has_the_shape())

    def explains_flag(self) -> bool:
        """Whether the time shows the flag, which is the outcome, to be censored.

        The bar is higher, since any of many measurements could have the shape by chance.
        """
        if _FOLLOW_UP.fullmatch(words(self.time.name)) and self._starts_near_zero(0.5):
            named = self._flag_is_named and self.later > 0.4 and not self._is_uniform()
            if named or self._is_later(0.55, 3):
                return True
        return self._ends_on_one_day() or (self._is_later(0.68, 4) and self._has_the_shape())

    @property
    def ends_early(self) -> bool:
        """Whether follow-up ended for some while others were still having events."""
        return bool((self.censored < np.quantile(self.events, 0.95)).mean() > 0.02)

    def evidence(self) -> tuple[bool, bool, float]:
        return self._flag_is_named, bool(_FOLLOW_UP.fullmatch(words(self.time.name))), self.later

    @property
    def _flag_is_named(self) -> bool:
        name = words(self.flag.name)
        if _BASELINE.fullmatch(name):
            return False
        texts = [name, *(key(self.flag.label(value)) for value in self.flag.distinct.tolist())]
        return any(_EVENT.fullmatch(text) or _NO_EVENT.fullmatch(text) for text in texts)

    def _is_later(self, chance: float, z: float) -> bool:
        """Whether the censored times are later, also by Mann and Whitney's test."""
        m, n = len(self.censored), len(self.events)
        return self.later >= max(chance, 0.5 + z * np.sqrt((m + n + 1) / (12 * m * n)))

    def _starts_near_zero(self, share: float) -> bool:
        """Whether events come early, and yet hardly any at 0, as they would among amounts."""
        early = np.quantile(self.events, 0.05) < share * np.median(self.censored)
        return bool(early and (self.events == 0).mean() < share / 5)

    def _has_an_end(self) -> bool:
        """Whether the censored times lack the long tail of incomes or costs, and are no shares."""
        upper, last = np.quantile(self.censored, [0.75, 0.995])
        return bool(1 < last < 2.3 * upper) and not self._is_uniform()

    def _is_uniform(self) -> bool:
        """Whether the times are uniform by Kolmogorov's test, like row numbers or months."""
        times = np.sort(np.concatenate([self.censored, self.events]))
        even = np.linspace(times[0], times[-1], len(times))
        most = max(1.4 / np.sqrt(len(times)), 0.02) + 1 / len(self.time.distinct)
        return bool(np.abs(times - even).max() < most * (times[-1] - times[0]))

    def _ends_on_one_day(self) -> bool:
        """Whether many rows without an event, and hardly any others, have the greatest time."""
        last = self.time.distinct[-1]
        censored, events = (self.censored == last), (self.events == last)
        many = censored.sum() >= 10 and censored.mean() >= max(0.25, 10 * events.mean())
        return bool(many and last > 1) and self._starts_near_zero(0.5)

    def _has_the_shape(self) -> bool:
        skews = [np.mean(standardize(times) ** 3) for times in (self.censored, self.events)]
        # A flag seldom marks censoring by its higher value, so the shape must then be plainer.
        usual = self.flag.form == "text" or self.level == self.flag.distinct[0]
        # Where nobody is lost, all are followed at least from the last entry to the study's end.
        shortest = np.quantile(self.censored, 0.01) > np.quantile(self.events, 0.25)
        return (
            len(self.time.distinct) > 40
            and (len(self.flag.distinct) == 2 or self.level == 0 == self.flag.distinct[0])
            and not is_group(self.time.name)
            and len(self.censored) >= 30
            and self._starts_near_zero(0.25 if usual else 0.15)
            and self._has_an_end()
            and self.events.max() > self.censored.min()  # or the flag is a cut of the time
            and skews[1] > (0 if usual else 0.5)
            and (skews[1] > skews[0] + 0.15 or shortest)
        )


def _could_be_times(column: Column) -> bool:
    values = column.distinct
    numbers = column.form == "number" and not column.fault
    return numbers and len(values) >= _FEWEST_TIMES and values[0] >= 0


def _stated_censoring(flag: Column) -> float | None:
    """The value that stands for no event, if the labels or the column's name say which."""
    for value in flag.distinct.tolist():
        if _NO_EVENT.fullmatch(key(flag.label(value))):
            return float(value)
    name = words(flag.name)
    # "status" and "cens" are coded both ways.
    if flag.form == "number" and _EVENT.fullmatch(name) and "stat" not in name:
        return float(flag.distinct[0])
    return None


def _time_as_outcome(pair: _TimeAndFlag, adjusted: set[str]) -> str:
    flag = shown(pair.flag.name)
    text = (
        f"The outcome {shown(pair.time.name)} looks like a censored time, with {flag} as the flag "
        f"of its event: follow-up would have ended first in the {len(pair.censored):,} rows where "
        f"that is {shown(pair.flag.label(pair.level))}. If so, the effect mixes the time to the "
        "event with the length of follow-up, and may even have the wrong sign. To analyse the "
        f"time to the event, give {option('status', pair.flag.name)}."
    )
    return text + f" Adjusting for {flag} does not mend it." * (pair.flag.name in adjusted)


def _flag_as_outcome(pairs: list[_TimeAndFlag], adjusted: set[str]) -> str:
    times = [pair.time.name for pair in pairs[:3]]
    low, high = (f"{time:.4g}" for time in np.quantile(pairs[0].censored, [0.05, 0.95]))
    text = (
        f"The outcome {shown(pairs[0].flag.name)} looks like the flag of a censored time, "
        f"{' or '.join(map(shown, times))}: rows without the event would have been followed for "
        f"unequal times, mostly from {low} to {high}. If so, the effect mixes the risk with the "
        f"length of follow-up. To analyse the time to the event, give "
        f"{option('outcome', times[0])} and {option('status', pairs[0].flag.name)}."
    )
    if used := [name for name in times if name in adjusted]:
        text += f" Otherwise, a time of follow-up is no covariate: give {option('exclude', used)}."
    return text
