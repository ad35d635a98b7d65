"""A censored time as a binary response: every event, beside a sample of those who outlasted it.

The odds that a row of this sample is an event are its hazard, times a factor that depends on time
alone. So any model of a binary response becomes a model of the hazard, whose effects may change
with time. Censoring only decides who is at risk, and what predicts it alone predicts nothing here.
"""

from dataclasses import dataclass, replace

import numpy as np

from covsel_dist.core.rows import Array

_MOST_PERIODS, _EVENTS_PER_PERIOD = 8, 25
# With m controls for each event, m/(m + 1) of the information is kept.
_FEWEST_CONTROLS, _MOST_CONTROLS, _ENOUGH_CONTROLS = 4, 20, 40_000
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class RiskSets:
    """
    Attributes
    ----------
    rows : the table's row behind each; one that was followed for long may come several times
    is_event : 1.0 for an event, and 0.0 for a control
    period : from 0. The periods have about equally many events.
    ends : the last time of each period but the last
    """

    rows: Array
    is_event: Array
    period: Array
    ends: Array

    def take(self, which: Array) -> "RiskSets":
        return RiskSets(self.rows[which], self.is_event[which], self.period[which], self.ends)

    def among(self, rows: Array) -> "RiskSets":
        """Counted in a whole table, if they were sampled from these rows of it."""
        return replace(self, rows=rows[self.rows])


def sample_risk_sets(
    time: Array, event: Array, of_censoring: bool = False, shift: float = 0.0
) -> RiskSets:
    """Controls are taken at even steps along each row's cumulative hazard, so nothing is random.

    The rows' order matters only among equal times. An event comes before a censoring at the same
    time, so `of_censoring` says which of the two `event` marks. Another `shift`, from 0 to 1,
    gives other controls.
    """
    times, counts = np.unique(time[event], return_counts=True)
    outlasted = np.where(
        event | of_censoring, times.searchsorted(time), times.searchsorted(time, "right")
    )
    survivors = len(time) - np.bincount(outlasted, minlength=len(times) + 1).cumsum()[:-1]
    counts = counts * (survivors > 0)  # a time that nobody outlasts compares nobody
    if not (total := int(counts.sum())):
        return RiskSets(*np.zeros((4, 0), dtype=np.intp))
    ratio = np.clip(2 * len(time) / total, _FEWEST_CONTROLS, _MOST_CONTROLS)
    ratio = min(ratio, max(1.0, _ENOUGH_CONTROLS / total))
    # Where many events are tied, each survivor is a control once: copies would feign precision.
    reach = np.append(0, np.minimum(ratio * counts / survivors.clip(1), 1).cumsum())
    start = (np.lexsort((event, time)).argsort() * _GOLDEN + 0.5 + shift) % 1
    copies = np.ceil(reach[outlasted] - start).astype(np.intp)
    controls = np.arange(len(time)).repeat(copies)
    steps = np.arange(len(controls)) - (copies.cumsum() - copies)[controls]
    cases = np.flatnonzero(event)
    cases = cases[counts[outlasted[cases]] > 0]
    at = np.append(outlasted[cases], reach.searchsorted(start[controls] + steps, "right") - 1)
    periods = int(np.clip(total // _EVENTS_PER_PERIOD, 1, _MOST_PERIODS))
    middle = (counts.cumsum() - counts / 2)[counts > 0] / total
    period = np.unique((periods * middle).astype(int), return_inverse=True)[1]
    return RiskSets(
        np.append(cases, controls),
        (np.arange(len(at)) < len(cases)).astype(float),
        period[at.clip(max=len(period) - 1)],
        times[: len(period) - 1][np.diff(period) > 0],
    )
