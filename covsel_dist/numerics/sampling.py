"""Rows that are not a simple random sample: survey weights, clusters, and their evidence."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from covsel_dist.core.rows import Array, Covariates

_FEWEST_CLUSTERS = 4  # that a level must span, for its effect to be learnt from other clusters
_FEWEST_CONFINED = 10


@dataclass(frozen=True, eq=False)
class Sampling:
    """
    Attributes
    ----------
    weights : how many rows each one counts as in a likelihood
    cluster : codes from 0, or None
    """

    weights: Array
    cluster: Array | None

    @classmethod
    def of(cls, weights: Array | None, cluster: Array | None) -> Sampling | None:
        """None for plain rows."""
        if cluster is not None:
            cluster = np.unique(cluster, return_inverse=True)[1]
        if weights is None:
            return None if cluster is None else cls(np.ones(len(cluster)), cluster)
        return cls(kish_scaled(weights), cluster)

    def take(self, rows: Array) -> Sampling:
        part = Sampling.of(self.weights[rows], None if self.cluster is None else self.cluster[rows])
        assert part is not None
        return part

    def for_selection(self, response: Array) -> Sampling:
        """With weights that no longer depend on the response, if they clearly did.

        Multiplying them by a function of the response leaves it depending on the same covariates.
        This gives each fifth of its values the same mean weight, for the reason in `case_control`.
        """
        squares = self.weights * (response - np.average(response, weights=self.weights)) ** 2
        # The information on the response's mean, over the variance of its score.
        if not (trust := _trust(squares.sum() / (self.weights @ squares))):
            return self
        values = np.unique(response)
        cuts = values if len(values) == 2 else np.quantile(response, [0.2, 0.4, 0.6, 0.8])
        part = np.unique(cuts.searchsorted(response), return_inverse=True)[1]
        means = np.bincount(part, self.weights) / np.bincount(part)
        return replace(self, weights=kish_scaled(self.weights / means[part] ** trust))

    def totals(self, values: Array) -> Array:
        """The sums by cluster, along the last axis."""
        order, starts = self._runs
        return np.add.reduceat(values[..., order], starts, axis=-1)

    def correlation(self, residuals: Array) -> float:
        """The mean product of two residuals in one cluster, over their mean square."""
        if self.cluster is None:
            return 0.0
        pairs = (self.totals(self.weights) ** 2).sum() - self.weights @ self.weights
        weighted = self.weights * residuals
        if pairs < 1e-9 or not weighted.any():
            return 0.0
        product = ((self.totals(weighted) ** 2).sum() - weighted @ weighted) / pairs
        return float(np.clip(product * self.weights.sum() / (weighted @ residuals), 0, 1))

    def design_effect(self, columns: Array, correlation: float) -> float:
        """How many times clustering multiplies the variance of these columns' slopes, when the
        errors have this correlation within a cluster (Moulton, 1986)."""
        if not correlation:
            return 1.0
        weighted = columns * self.weights
        ratio = (self.totals(weighted) ** 2).sum() / ((weighted**2).sum() + 1e-300)
        return max(1.0, 1 + correlation * (ratio - 1))

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        assert self.cluster is not None
        order = self.cluster.argsort(kind="stable")
        return order, np.flatnonzero(np.diff(self.cluster[order], prepend=-1))


def kish_scaled(weights: Array) -> Array:
    """Scaled to sum to Kish's effective size, which gives a likelihood about as much evidence as
    the sample has."""
    return weights * (weights.sum() / (weights @ weights))


def evidence(weights: Array, group: Array) -> Array:
    """How many rows each one counts as, in a model with a mean for each group.

    The scale is Kish's. A group that was sampled at another rate than the rest gets its own.
    """
    found = kish_scaled(weights)
    for rows in (group == g for g in np.unique(group[weights > 0])):
        found[rows] *= beyond_chance(found[rows].sum() / (found[rows] @ found[rows]))
    return found


def case_control(weights: Array, event: Array, group: Array) -> tuple[Array, Array]:
    """The `evidence` for a logit of the event, and for each group what its log odds then lack.

    If rows were sampled by the event, no one scale suits the weights: hundreds of cases count as a
    few, or else a few controls as hundreds. Multiplying the cases' weights by a constant changes
    only a logit's intercept, so in each group they are brought to the controls' mean.
    """
    found, shifts = weights.copy(), np.zeros(group.max() + 1)
    for g in range(len(shifts)):
        cases, controls = ((group == g) & (weights > 0) & (event == side) for side in (1, 0))
        if cases.any() and controls.any():
            ratio = beyond_chance(weights[controls].mean() / weights[cases].mean())
            found[cases] *= ratio
            shifts[g] = -math.log(ratio)
    return evidence(found, group), shifts


def beyond_chance(ratio: float) -> float:
    """A ratio that would be 1 if the weights were unrelated to the rows, less what chance gives."""
    return ratio ** _trust(ratio)


def _trust(ratio: float) -> float:
    """0 up to a factor of 1.4 either way, and 1 from a factor of 2."""
    return float(np.interp(max(ratio, 1 / ratio), [1.4, 2], [0, 1]))


def cluster_arms(cluster: Array, treatment: Array) -> Array:
    """For each cluster, coded from 0, the treatment of all its rows, or −1 if they differ."""
    arms = np.zeros(cluster.max() + 1, dtype=np.intp)
    arms[cluster] = treatment
    return np.where(np.bincount(cluster, arms[cluster] != treatment) > 0, -1, arms)


def arms_meet(cluster: Array, treatment: Array) -> bool:
    """Whether most rows are in a cluster with more than one arm, and so can be compared in it."""
    cluster = np.unique(cluster, return_inverse=True)[1]
    return bool(2 * np.count_nonzero(cluster_arms(cluster, treatment)[cluster] < 0) >= len(cluster))


def is_nested(groups: Array, within: Array) -> bool:
    """Whether each group lies in one of the larger groups. Both are codes from 0."""
    larger = np.zeros(groups.max() + 1, within.dtype)
    larger[groups] = within
    return bool((larger[groups] == within).all())


def confined(covariates: Covariates, cluster: Array) -> list[str]:
    """The categories with levels that lie in very few clusters, as the cluster's own levels do.

    Such a level's effect cannot be told from those of its clusters. Clusters are counted by Kish's
    formula, so a stray row elsewhere changes nothing.
    """
    cluster, names = np.unique(cluster, return_inverse=True)[1], []
    for name, kind, column in zip(
        covariates.names, covariates.kinds, covariates.values.T, strict=True
    ):
        if kind == "unordered":
            level = column.astype(np.intp)
            cells, counts = np.unique(level * len(level) + cluster, return_counts=True)
            rows = np.bincount(level)
            spanned = rows**2 / np.bincount(cells // len(level), counts**2).clip(1)
            few = (spanned < _FEWEST_CLUSTERS) & (2 * spanned <= rows) & (rows < len(level))
            names += [name] * bool(rows[few].sum() >= _FEWEST_CONFINED)
    return names
