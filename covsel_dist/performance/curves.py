"""A curve, or any other target with labels, judged as a whole.

Each figure is worked out within a replicate and then averaged, so its Monte Carlo error allows for
the correlation between the points.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covsel_dist.core.measures import Measured, Replicates
from covsel_dist.core.rows import Array
from covsel_dist.core.targets import position_of
from covsel_dist.performance import comparisons
from covsel_dist.performance.monte_carlo import mean, percent
from covsel_dist.performance.scenario import (
    SET_ASIDE,
    CellResults,
    CellTarget,
    Row,
    ScenarioResults,
)
from covsel_dist.store.schema import DONE, FAILED, PENDING


def positions(labels: Sequence[str]) -> Array | None:
    """Where the labels lie on an axis, if they are numbers that all differ."""
    found = [position_of(label) for label in labels]
    return None if None in found or len(set(found)) < len(found) else np.array(found)


def weights(labels: Sequence[str]) -> Array:
    """Each point's share of the axis, for labels in order. Words have equal shares.

    A point reaches halfway to each neighbour, and an end point as far outwards as inwards.

    >>> weights(["0", "1", "2", "3"]).tolist(), weights(["0", "1", "5"]).round(2).tolist()
    ([0.25, 0.25, 0.25, 0.25], [0.13, 0.33, 0.53])
    """
    along = positions(labels)
    widths = np.ones(len(labels)) if along is None else np.gradient(along)
    return widths / widths.sum()


@dataclass(eq=False)
class CurveResults(CellResults):
    """One estimator's answers for several labels of a target, on one method's set.

    A replicate is done if all its points are.
    """

    points: Sequence[CellResults]
    span: str  # its labels in brief, which differs between curves that cannot be compared

    @cached_property
    def labels(self) -> list[str]:
        return [point.effect.contrast for point in self.points]

    @cached_property
    def weights(self) -> Array:
        return weights(self.labels)

    @property
    def effect(self) -> CellTarget:
        return self.points[0].effect._replace(contrast=self.span, points=len(self.points))

    @property
    def warned(self) -> Array:
        return np.any([point.warned for point in self.points], axis=0)

    @property
    def has_full_data(self) -> bool:
        return self.points[0].has_full_data

    @property
    def seconds(self) -> Array:
        return np.sum([point.seconds for point in self.points], axis=0)

    @property
    def coverage(self) -> Measured:
        return mean(100 * self.each(lambda r: r.covers(r.truth)))

    def by_point(self, terms: Callable[[Replicates], Array]) -> Array:
        """Points by replicates."""
        return np.where(self.done, [point.each(terms) for point in self.points], np.nan)

    @np.errstate(all="ignore")
    def each(self, terms: Callable[[Replicates], Array]) -> Array:
        return self.weights @ self.by_point(terms)

    def scores(self, name: str) -> Array:
        return self.weights @ np.array([point.scores(name) for point in self.points])

    def score_status(self, name: str) -> Array:
        return _worst([point.score_status(name) for point in self.points])


def _worst(statuses: Sequence[Array]) -> Array:
    codes = FAILED, PENDING, SET_ASIDE, DONE
    return np.select([(np.array(statuses) == x).any(axis=0) for x in codes], codes, statuses[0])


def wholes(scenario: ScenarioResults) -> list[CellResults]:
    """The scenario's cells, with the points of each curve joined."""
    groups: dict[tuple[str, ...], list[CellResults]] = {}
    every_label: dict[str, set[str]] = {}
    for cell in scenario.cells():
        effect = cell.effect
        stem = effect.curve_of(cell.estimator)
        groups.setdefault((cell.method, cell.set, stem, effect.estimand), []).append(cell)
        every_label.setdefault(effect.estimand, set()).add(effect.contrast)
    found = []
    for (method, label, stem, target), points in groups.items():
        if len(points) == 1:
            found += points
            continue
        if (along := positions([point.effect.contrast for point in points])) is not None:
            points = [points[k] for k in along.argsort()]
        names = [point.effect.contrast for point in points]
        span = f"{names[0]}..{names[-1]}" if set(names) == every_label[target] else ", ".join(names)
        status = _worst([point.status for point in points])
        found.append(CurveResults(scenario, status, method, label, stem, points, span))
    return found


def competing_wholes(scenario: ScenarioResults) -> list[CellResults]:
    """Those that are no benchmarks."""
    effects: dict[CellTarget, list[CellResults]] = {}
    for cell in wholes(scenario):
        effects.setdefault(cell.effect, []).append(cell)
    return [cell for cells in effects.values() for cell in comparisons.competitors(cells)]


def curves(scenario: ScenarioResults) -> list[CurveResults]:
    """Each method, set and estimator that gives a curve."""
    return [whole for whole in wholes(scenario) if isinstance(whole, CurveResults)]


def curve_rows(scenario: ScenarioResults) -> Iterator[Row]:
    """For each curve, its integrated measures, and its rank among those of the same target."""
    found = curves(scenario)
    ranks = {
        (row["method"], row["set"], row["estimator"]): row
        for row in comparisons.ranking(scenario, cells=lambda _: found)
    }
    for curve in found:
        covers = curve.by_point(lambda r: r.covers(r.truth))
        errors = curve.by_point(lambda r: r.errors)
        row = {"clearly_behind": False} | ranks.get((curve.method, curve.set, curve.estimator), {})
        for measure in (x for x in scenario.measures_of("estimate") if x.scored):
            row |= mean(curve.scores(measure.name)).columns(measure.name)
            row[f"missing_{measure.name}"] = curve.missing_scores(measure.name)
        yield {
            **row,
            **curve.key,
            **curve.effect._asdict(),
            **curve.tally,
            **integrated(errors, curve.weights),
            **mean(100 * curve.weights @ covers).columns("coverage"),
            **percent(covers.min(axis=0)).columns("simultaneous_coverage"),
            "missing_interval": int((np.isnan(covers[:, curve.done]).any(axis=0)).sum()),
            "missing_truth": int((np.isnan(errors[:, curve.done]).any(axis=0)).sum()),
            "level": scenario.options.level,
        }


@np.errstate(all="ignore")
def integrated(errors: Array, weights: Array) -> Row:
    """Σ w |bias|, Σ w RMSE and Σ w MSE over the points, with errors by the delta method.

    `errors` is points by replicates. Noise adds to an absolute bias, so `chance_bias` is what an
    estimator of the same spread and no bias would show: √(2/π) Monte Carlo errors at each point.
    """
    errors = errors[:, ~np.isnan(errors).any(axis=0)]
    count = errors.shape[1]
    bias, rmse = errors.sum(axis=1) / count, np.sqrt((errors**2).sum(axis=1) / count)
    slopes = np.divide(weights, 2 * rmse, out=np.zeros_like(weights), where=rmse > 0)
    noise = np.array([mean(point).mcse for point in errors])
    return {
        **mean((weights * np.sign(bias)) @ errors).columns("integrated_bias"),
        "chance_bias": math.sqrt(2 / math.pi) * float(weights @ noise),
        **Measured(weights @ rmse, mean(slopes @ errors**2).mcse).columns("integrated_rmse"),
        **mean(weights @ errors**2).columns("integrated_mse"),
    }
