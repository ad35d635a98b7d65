"""The sign that an outcome is one half of a censored time: a time of follow-up, or its flag.

Follow-up leaves a shape in the data. Events begin soon after time 0 and thin out, while the rows
without one are seen for longer, up to the study's end. Censoring at random leaves none, since time
and flag can then be independent. So the shape is enough, and names lower the bar.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from covsel_dist._advice import option
from covsel_dist._covariates import Array, standardize
from covsel_dist.tables.cells import key, number_text, shown
from covsel_dist.tables.columns import Column
from covsel_dist.tables.identifiers import is_group
from covsel_dist.tables.names import words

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

    Every column counts, since leaving out the flag does not undo the censoring.
    """
    if len(outcome.distinct) <= _MOST_STATES:
        pairs = (_Pair.of(time, outcome) for time in others(lambda count: count > _MOST_STATES))
        found = [pair for pair in pairs if pair and pair.explains_flag() and pair.ends_early]
        if found:
            yield _flag_as_outcome(sorted(found, key=_Pair.evidence, reverse=True), adjusted)
    elif _could_be_times(outcome):
        pairs = (_Pair.of(outcome, flag) for flag in others(lambda count: count <= 8))
        if found := [pair for pair in pairs if pair and pair.explains_time()]:
            yield _time_as_outcome(max(found, key=_Pair.evidence), adjusted)
        elif _FOLLOW_UP.fullmatch(words(outcome.name)):
            last = outcome.distinct[-1]
            if (count := (outcome.values == last).sum()) >= max(10, outcome.filled / 10):
                yield (
                    f"The outcome {shown(outcome.name)} looks like a censored time: {count:,} rows "
                    f"have its greatest value, {number_text(last)}. If follow-up ended there, the "
                    "effect is on the time up to then, and not on the time to the event."
                )


@dataclass(frozen=True, eq=False)
class _Pair:
    """A column of times, split by a flag into the rows that would be censored and the events."""

    time: Column
    flag: Column
    level: float  # the flag's value in the censored rows
    censored: Array
    events: Array
    later: float  # the chance that a censored time is later than that of an event

    @classmethod
    def of(cls, time: Column, flag: Column) -> "_Pair | None":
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
        """Unlike incomes or costs, the censored times have no long tail. Shares are no times."""
        upper, last = np.quantile(self.censored, [0.75, 0.995])
        return bool(1 < last < 2.3 * upper) and not self._is_uniform()

    def _is_uniform(self) -> bool:
        """As numbers of rows, or the months of the year, are. The test is Kolmogorov's."""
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
    return column.form == "number" and len(values) >= _FEWEST_TIMES and values[0] >= 0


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


def _time_as_outcome(pair: _Pair, adjusted: set[str]) -> str:
    flag = shown(pair.flag.name)
    text = (
        f"The outcome {shown(pair.time.name)} looks like a censored time, with {flag} as the flag "
        f"of its event: follow-up would have ended first in the {len(pair.censored):,} rows where "
        f"that is {shown(pair.flag.label(pair.level))}. If so, the effect mixes the time to the "
        "event with the length of follow-up, and may even have the wrong sign. Use a method for "
        "survival times, or take as the outcome whether the event came by a time up to which all "
        "were followed."
    )
    return text + f" Adjusting for {flag} does not mend it." * (pair.flag.name in adjusted)


def _flag_as_outcome(pairs: list[_Pair], adjusted: set[str]) -> str:
    times = [pair.time.name for pair in pairs[:3]]
    low, high = (f"{time:.4g}" for time in np.quantile(pairs[0].censored, [0.05, 0.95]))
    text = (
        f"The outcome {shown(pairs[0].flag.name)} looks like the flag of a censored time, "
        f"{' or '.join(map(shown, times))}: rows without the event would have been followed for "
        f"unequal times, mostly from {low} to {high}. If so, the effect mixes the risk with the "
        "length of follow-up. Use a method for survival times, or take as the outcome whether the "
        "event came by a time up to which all were followed."
    )
    if used := [name for name in times if name in adjusted]:
        text += f" A time of follow-up is no covariate: give {option('exclude', used)}."
    return text
