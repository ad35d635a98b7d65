"""Errors along the drawn parameters, and where the best method changes.

The replicates are put in bins by a parameter, and every run of adjacent bins is a window. In each
window, the method with the lowest mean loss is tested against every other on the same data. The
best changes between two windows only if every method is clearly behind in one of them. If one
method is never worse than another, such a claim needs a false test, whose chance is held to 5%.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, pairwise

import numpy as np
from scipy.special import stdtrit

from covsel_dist.core.measures import Measure, Measured
from covsel_dist.core.rows import Array
from covsel_dist.performance.comparisons import competitors, squared_errors
from covsel_dist.performance.curves import CurveResults, wholes
from covsel_dist.performance.measures import mse
from covsel_dist.performance.monte_carlo import mean, percent, root
from covsel_dist.performance.scenario import CellResults, CellTarget, Row, ScenarioResults
from covsel_dist.store.schema import FAILED

ALPHA = 0.05
_MOST_BINS = 20
_MOST_LEVELS = 10  # of a parameter that has a bin for each of its values
_FEWEST_PAIRS = 20
_ROUNDING = 1e-9
_PLAUSIBLE = 3.0  # standard errors; more than 2, since the best cut is the best of many


def bins(values: Array) -> list[Array]:
    """The replicates in each of about √R / 3 bins of equal count, from low values to high."""
    drawn = np.flatnonzero(~np.isnan(values))
    drawn = drawn[values[drawn].argsort(kind="stable")]
    ordered = values[drawn]
    count = int(np.clip(round(math.sqrt(len(drawn)) / 3), 2, _MOST_BINS))
    edges = np.unique(ordered)
    if len(edges) > _MOST_LEVELS or len(edges) > len(drawn) / 2:
        edges = ordered[np.arange(count) * len(drawn) // count]
        # A value that fills more than a bin has one to itself.
        tied = edges[1:][np.diff(edges) == 0]
        edges = np.unique([*edges, *np.nextafter(tied, math.inf)])
    return [part for part in np.split(drawn, ordered.searchsorted(edges[1:])) if len(part)]


@dataclass(frozen=True, eq=False)
class Window:
    """The contest in the bins from `start` up to, but not including, `stop`.

    Attributes
    ----------
    best : the method with the lowest mean loss
    margins : for each method, its test statistic over what it takes to be clearly behind
    """

    start: int
    stop: int
    best: int
    margins: Array

    @property
    def behind(self) -> Array:
        return self.margins > 1


def windows(parts: Sequence[Array], losses: Array, failed: Array, alpha: float) -> list[Window]:
    """Every window of these bins, from arrays of methods by replicates.

    The two-sided level `alpha` is divided among the windows and the pairs.
    """
    spans = list(combinations(range(len(parts) + 1), 2))
    alpha /= len(spans) * max(math.comb(len(losses), 2), 1)
    worst = cache(lambda best: _worst_gaps([losses[:, x] - losses[best, x] for x in parts]))
    found = []
    with np.errstate(all="ignore"):
        for start, stop in spans:
            within = np.concatenate(parts[start:stop])
            own, failures = losses[:, within], failed[:, within].sum(axis=1)
            answers = (~np.isnan(own)).sum(axis=1)
            means = np.nansum(own, axis=1) / answers
            best = int(np.lexsort((means, failures > answers, answers == 0))[0])
            margins = _margins(own, best, np.fmin.reduce(worst(best)[start:stop]), alpha)
            # As in a ranking, one that mostly fails is behind, if that is no matter of chance.
            tried = answers + failures
            failing = (failures - answers) / np.sqrt(tried) / stdtrit(tried - 1, 1 - alpha / 2)
            margins = np.fmax(margins, failing * (failures[best] <= answers[best]))
            found.append(Window(start, stop, best, np.nan_to_num(margins, posinf=1e6)))
    return found


def _margins(losses: Array, best: int, worst: Array, alpha: float) -> Array:
    """The test of `capped_excess`, of each method against the best, with two more guards.

    A noisy method looks best in a window that happens to lack its rare large errors. So each test
    gets one more replicate, with the `worst` gap, and t is rid of the gaps' skewness to the left
    by Hall's cubic transformation.
    """
    own = np.where(np.isnan(losses[best]), np.nan, losses)
    caps = np.maximum(_quantiles(own, [0.99]), np.fmax.reduce(losses[best]))
    gaps = np.column_stack([np.minimum(own, caps.T) - losses[best], worst])
    pairs = (~np.isnan(gaps)).sum(axis=1)
    excess = np.nansum(gaps, axis=1) / pairs
    second, third = (np.nansum((gaps - excess[:, None]) ** k, axis=1) / pairs for k in (2, 3))
    t = excess / np.sqrt(second / (pairs - 1))
    skew = np.minimum(np.nan_to_num(third / second**1.5), 0) / np.sqrt(pairs)
    t = np.fmin(t, t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6)
    rounding = _ROUNDING * np.nansum(np.abs(losses[best])) / pairs
    is_testable = (pairs > _FEWEST_PAIRS) & (excess > rounding)
    return np.where(is_testable, t / stdtrit(pairs - 1, 1 - alpha / 2), 0.0)


def _worst_gaps(gaps: Sequence[Array]) -> Array:
    """Bins by methods: the lowest gap in a bin, or in a neighbour if put on this bin's scale."""
    low, first, middle, third = np.stack([_quantiles(x, [0, 0.25, 0.5, 0.75]) for x in gaps], 1)
    worst, spread = low, third - first
    for step in -1, 1:
        beside = np.clip(np.arange(len(gaps)) + step, 0, len(gaps) - 1)
        worst = np.fmin(
            worst, middle + np.fmin(spread / spread[beside], 1) * (low - middle)[beside]
        )
    return worst


def _quantiles(values: Array, shares: Sequence[float]) -> Array:
    """Shares by rows, rounded down to a value and without NaNs. NumPy's own loops over the rows."""
    last = (~np.isnan(values)).sum(axis=1) - 1
    return np.sort(values)[np.arange(len(values)), np.outer(shares, last).astype(int)]


def changes(found: Sequence[Window]) -> list[tuple[Window, Window]]:
    """The two windows of each change: of the longest sequence, and of those the clearest."""
    chains: list[tuple[int, float, list[Window]]] = []
    for window in sorted((x for x in found if x.behind.any()), key=lambda x: x.start):
        options = [(1, 0.0, [window])]
        for length, evidence, chain in chains:
            last = chain[-1]
            if last.stop <= window.start and (last.behind | window.behind).all():
                evidence += last.margins[window.best] + window.margins[last.best]
                options.append((length + 1, evidence, [*chain, window]))
        chains.append(max(options, key=lambda option: option[:2]))
    return list(pairwise(max(chains, key=lambda x: x[:2])[2])) if chains else []


def crossing(values: Array, gains: Array) -> tuple[float, float, float]:
    """The cut below which the gains add up to most, and the lowest and highest plausible cuts.

    A cut is plausible if the gains between it and the best one could be noise.
    """
    levels, level_of = np.unique(values, return_inverse=True)
    total, squares = (np.bincount(level_of, x).cumsum()[:-1] for x in (gains, gains**2))
    best = total.argmax()
    is_near = total[best] - total <= _PLAUSIBLE * np.sqrt(np.abs(squares - squares[best]))
    near = np.flatnonzero(is_near)
    return levels[best : best + 2].mean(), levels[near[0]], levels[near[-1] + 1]


@np.errstate(all="ignore")
def _gains(losses: Array, failed: Array) -> Array:
    """What the first of two methods gains on the second. No few replicates may decide a cut."""
    gains = losses[1] - losses[0]
    sizes = np.abs(gains[np.isfinite(gains)])
    most = (np.quantile(sizes, 0.99) if len(sizes) else 0.0) or 1.0
    return np.nan_to_num(gains.clip(-most, most)) + most * (1.0 * failed[1] - failed[0])


@dataclass(frozen=True, eq=False)
class _Sweep:
    """The cells of one effect along one parameter. Arrays are of `rivals` by replicates."""

    parameter: str
    values: Array
    parts: list[Array]
    cells: list[CellResults]
    rivals: list[CellResults]
    losses: Array
    failed: Array
    windows: list[Window]

    def ends(self, window: Window) -> tuple[float, float]:
        return self.values[[self.parts[window.start][0], self.parts[window.stop - 1][-1]]].tolist()


def _sweeps(scenario: ScenarioResults, measure: Measure) -> Iterator[_Sweep]:
    if not (drawn := scenario.parameters()):
        return
    effects: dict[CellTarget, dict[CellResults, Array]] = {}
    for cell in wholes(scenario):
        terms = cell.scores(measure.name) if measure.scored else squared_errors(cell)
        if not np.isnan(terms).all():
            effects.setdefault(cell.effect, {})[cell] = (
                -terms if measure.best == "highest" else terms
            )
    alpha = ALPHA / max(len(scenario.axes["scenario"]) * len(drawn) * len(effects), 1)
    for own in effects.values():
        if not (rivals := competitors(own)):
            continue
        losses = np.array([own[cell] for cell in rivals])
        failed = np.array([cell.status == FAILED for cell in rivals])
        for name, values in drawn.items():
            parts = bins(values)
            found = windows(parts, losses, failed, alpha)
            yield _Sweep(name, values, parts, list(own), rivals, losses, failed, found)


def bin_rows(scenario: ScenarioResults, measure: Measure = mse) -> Iterator[Row]:
    """For each cell, its figures in each bin of each parameter. A curve is taken as a whole."""
    scored = [x.name for x in scenario.measures_of("estimate") if x.scored]
    read: dict[CellResults, dict[str, Array]] = {}
    for sweep in _sweeps(scenario, measure):
        for window in (x for x in sweep.windows if x.stop == x.start + 1):
            part, (lower, upper) = sweep.parts[window.start], sweep.ends(window)
            place = {"parameter": sweep.parameter, "lower": lower, "upper": upper}
            place["centre"] = float(np.median(sweep.values[part]))
            behind = dict(zip(sweep.rivals, window.behind.tolist(), strict=True))
            for cell in sweep.cells:
                if cell not in read:
                    read[cell] = {name: cell.scores(name) for name in scored}
                    read[cell] |= {"errors": cell.each(lambda r: r.errors)}
                    read[cell] |= {"covers": cell.each(lambda r: r.covers(r.truth))}
                    read[cell] |= {"squares": squared_errors(cell)}
                row = _in_bin(cell, {name: x[part] for name, x in read[cell].items()})
                for name in scored:
                    row |= mean(scores := read[cell][name][part]).columns(name)
                    lacking = np.isnan(scores) & cell.done[part]
                    row[f"missing_{name}"] = int(lacking.sum() * (not np.isnan(scores).all()))
                done = int(cell.done[part].sum())
                yield {
                    **cell.key,
                    **cell.effect._asdict(),
                    **place,
                    **row,
                    "best": cell is sweep.rivals[window.best] and done > 0,
                    "clearly_behind": behind.get(cell, False),
                    "competes": cell in behind,
                    "replicates": done,
                    "failed": int((cell.status[part] == FAILED).sum()),
                    "level": scenario.options.level,
                }


def _in_bin(cell: CellResults, terms: dict[str, Array]) -> Row:
    is_curve = isinstance(cell, CurveResults)  # whose points' biases could cancel
    covers = mean(100 * terms["covers"]) if is_curve else percent(terms["covers"])
    return {
        **root(mean(terms["squares"])).columns("rmse"),
        **(Measured() if is_curve else mean(terms["errors"])).columns("bias"),
        **covers.columns("coverage"),
    }


def crossing_rows(scenario: ScenarioResults, measure: Measure = mse) -> Iterator[Row]:
    """Each change of the best cell along each parameter."""
    for sweep in _sweeps(scenario, measure):
        for below, above in changes(sweep.windows):
            within, pair = np.concatenate(sweep.parts[below.start : above.stop]), [below, above]
            index = np.ix_(np.array([below.best, above.best]), within)
            gains = _gains(sweep.losses[index], sweep.failed[index])
            cuts = crossing(sweep.values[within], gains)
            row = sweep.rivals[0].effect._asdict() | {"parameter": sweep.parameter}
            row |= dict(zip(("crossing", "lower", "upper"), map(float, cuts), strict=True))
            for side, window in zip(("below", "above"), pair, strict=True):
                row |= {f"{side}_{name}": x for name, x in sweep.rivals[window.best].key.items()}
                row[f"{side}_from"], row[f"{side}_to"] = sweep.ends(window)
            yield row
