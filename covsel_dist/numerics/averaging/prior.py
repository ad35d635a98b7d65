"""How likely each term is to be in the model, and how large its coefficient then is.

Terms fall into groups: lines, steps, products and so on, each either shared or of one arm. A
group's rate of inclusion has a beta prior, so the data say how sparse it is (Scott and Berger,
2010). That is also how they say whether the arms differ.
"""

from typing import NamedTuple

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.averaging.factors import SHARED, Factors, parts

SIZES = 6  # of prior variance that a term in the model can have

LINES, TAMED_LINES, POWERS, STEPS, HINGES, LEVELS, PAIRS, CURVED_PAIRS, TRIPLES, SCORES = range(10)
OF_AN_ARM = 10  # is added for the terms that are not shared

# By shape: the group of a factor alone, and minus the log of its share of the group's odds.
_GROUP = np.array([0, LINES, TAMED_LINES, *np.repeat([POWERS, STEPS, HINGES, LEVELS], 2), LINES])
COST = np.array([0, 0, 0.3, 1.2, 2.2, 2.5, 2.5, 2.8, 2.8, 0, 0.7, 0.7])

# The terms of a family learn their sizes from each other. Family 0 is found by screening.
_FAMILY = np.array([1, 1, 0, 0, 0, 2, 0, 0, 0, 4, 3, 3, 0, 0, 0, 3, 0, 0, 0, 4])
_MOST_EXPECTED = 5  # new terms in a screened group, or outliers would breed terms without end


class Urns(NamedTuple):
    """The prior with its rates integrated out: counts, to which a model adds its own terms."""

    inside: Array  # by group
    outside: Array
    most_odds: Array
    family: Array
    sizes: Array  # families by sizes


class Prior:
    """`shares` are the arms' shares of the rows. `hints` says, from 0 to 1, how surely each
    covariate bears on the treatment."""

    def __init__(self, factors: Factors, shares: Array, hints: Array) -> None:
        self._factors, self._hints, arms = factors, hints, len(shares)
        # What shows in an arm with nearly all the rows is far more likely shared than its own.
        self._by_arm = np.append(np.minimum(2.002 - 2 * shares, 1.0), 1.0) ** 2
        curved, p = len(factors.curves), max(factors.count, 2)
        members = np.zeros(OF_AN_ARM)
        members[[LINES, TAMED_LINES]] = len(factors.lines), len(factors.tamed)
        members[[LEVELS, SCORES]] = len(factors.levels), 0.3 * len(factors.scores)
        members[[POWERS, STEPS, HINGES]] = 0.4 * curved, 0.8 * curved, 0.8 * curved
        members[[PAIRS, CURVED_PAIRS, TRIPLES]] = p**2 / 2, p**2, p**3 / 1.5
        inside, outside = np.full(OF_AN_ARM, 0.5), np.full(OF_AN_ARM, 3.0)
        inside[[LINES, SCORES]] = outside[[LINES, SCORES]] = 1.0
        arm_inside, arm_outside = inside / 2, 2 * outside
        arm_inside[SCORES], arm_outside[LINES] = 1.0, 3.0
        outside = np.append(outside + members, arm_outside + arms * members)
        sizes = np.ones((_FAMILY.max() + 1, SIZES))
        sizes[0, 0] = 0.2  # a term that stood out from so many is seldom tiny
        most = np.where(_FAMILY == 0, np.minimum(_MOST_EXPECTED / outside, 0.5), 100.0)
        most[[SCORES, SCORES + OF_AN_ARM]] = 2.0
        self.urns = Urns(np.append(inside, arm_inside), outside, most, _FAMILY, sizes)

    def leanings(self, importance: Array) -> Array:
        """Each covariate's factor on the odds of its curves and products. Their mean is 1."""
        leanings = 0.3 + importance + 1.5 * self._hints
        return leanings / leanings.mean()

    def of(self, terms: Array, importance: Array) -> tuple[Array, Array]:
        """Each term's group, and its odds relative to the group's."""
        used, (covariate, shape, _) = terms[:, 1:] > 0, parts(terms[:, 1:])
        degree, score = used.sum(axis=1), covariate[:, 0] >= self._factors.count
        covariate = np.where(score[:, None], 0, covariate)
        two_valued = self._factors.knots[covariate] == 1
        cost = used * np.where(two_valued, 0.7 * (degree[:, None] > 1), COST[shape])
        odds = np.exp((used * np.log(self.leanings(importance))[covariate] - cost).sum(axis=1))
        pairs = np.where(cost.max(axis=1) > 1, CURVED_PAIRS, PAIRS)
        group = np.choose(degree - 1, [_GROUP[shape[:, 0]], pairs, TRIPLES])
        group[score], odds[score] = SCORES, np.exp(-0.7 * COST[shape[score, 0]])
        group += OF_AN_ARM * (terms[:, 0] != SHARED)
        # What bears on the treatment is the likelier to bear on the outcome, and costs more to
        # miss (Wang, Parmigiani and Dominici, 2012).
        main = (group == LINES) | (group == LEVELS)
        odds[main] = np.exp(self._hints[covariate[main, 0]] - self._hints.mean())
        return group, odds * self._by_arm[terms[:, 0]]
