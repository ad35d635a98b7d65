"""A wider search for terms than the pool's screen, and a chain that uses it.

A screen adds one factor to a term that is in the model, so it misses a product whose factors do
little alone, and stays with a wrong shape that got in first. This search grows the boxes of a
regression tree, and tries every shape in the place of each factor.
"""

import math
from functools import cached_property

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.averaging import factors as f
from covsel_dist.numerics.averaging.factors import SHARED, Factors, Term, factor, parts, term
from covsel_dist.numerics.averaging.pool import best_of, score_statistics
from covsel_dist.numerics.averaging.posterior import Chain, Posterior
from covsel_dist.numerics.averaging.prior import OF_AN_ARM, SCORES

_SPLIT_FIRST, _SPLIT_LATER = 12, 30  # covariates that a box may begin with, and go on with
_BOXES, _GROWN = 60, 20  # of each depth, and those that get a third side
_RESHAPED = 12  # leading terms
_MOST_ROWS = 6000  # that one search looks at
# A score is a blurred copy of the confounders' terms. Once it is in, they seem to add too little.
_ROUNDS_WITHOUT_SCORES, _SCORE_ODDS = 3, 0.3
_STEP_ODDS = 3.0  # a step stands for those at the knots beside it, which are seldom on offer too
_KNOTS = 6  # at which a covariate is split


class WideChain(Chain):
    """A chain with the wider search. A term that was found in a `related` model is as likely as a
    term in its score: what bends the treatment's surface is the likeliest to bend the outcome's."""

    _last: Posterior | None = None

    @property
    def _most_terms(self) -> int:
        """With nearly as many terms as rows, the fit would be exact and the error seem to be 0."""
        return min(super()._most_terms, int(np.count_nonzero(self.response.weights)) // 2)

    def _advance(self, found: Posterior) -> None:
        super()._advance(found)
        self._last = found

    def _offered(self, residuals: Array, weights: Array, proposals: int) -> set[Term]:
        offered = super()._offered(residuals, weights, proposals)
        if self._last is not None:
            stride = -(-len(weights) // _MOST_ROWS)
            rows = slice(self._turn % stride, None, stride)
            residuals, weights = residuals[rows], weights[rows]
            boxes = self._boxes(residuals.clip(-4, 4), weights, rows)
            offered |= self._best(self._last, boxes, residuals, weights, rows, proposals)
            offered |= self._borrowed
        if self._turn < _ROUNDS_WITHOUT_SCORES:
            offered = {one for one in offered if parts(one[1])[0] < self.factors.count}
        return set(map(self.factors.plain, offered))

    @cached_property
    def _borrowed(self) -> set[Term]:
        found = (self.factors.plain(one) for model in self._related for one in model.leading)
        bent = [one for one in found if one[2] or parts(one[1])[1] not in (f.LINE, f.IS)]
        return {(arm, *one[1:]) for one in bent for arm in (SHARED, *range(self._arms))}

    def _odds(self, terms: Array) -> tuple[Array, Array]:
        group, odds = super()._odds(terms)
        # A score holds the instruments too, so it must not crowd out the true terms.
        odds[group % OF_AN_ARM == SCORES] *= _SCORE_ODDS
        covariate, shape, _ = parts(terms[:, 1:])
        steps = (shape == f.ABOVE) | (shape == f.BELOW)
        boxes = (steps | (shape == 0)).all(axis=1)
        odds[boxes] *= _STEP_ODDS ** (steps & (self.factors.knots[covariate] > 1))[boxes].sum(
            axis=1
        )
        # The levels of a category share its odds in a product, or every rare cell would get a term.
        levels = np.bincount(
            parts(np.array(self.factors.levels, int))[0], minlength=covariate.max(initial=0) + 1
        )
        odds /= np.where((shape == f.IS) | (shape == f.IS_NOT), levels[covariate], 1).prod(
            axis=1
        ) ** (terms[:, 2] > 0)
        if borrowed := self._borrowed:
            known = np.array([tuple(one) in borrowed for one in terms.tolist()], dtype=bool)
            own = terms[known, 0] != SHARED
            group[known], odds[known] = SCORES + OF_AN_ARM * own, np.where(own, 0.1, 1.0)
        return group, odds

    def _boxes(self, residuals: Array, weights: Array, rows: slice) -> set[Term]:
        """The products of two and three steps that the residuals most suggest."""
        factors = self.factors
        residuals, weights = residuals.astype(np.float32), weights.astype(np.float32)
        lines = self._pool.promising(residuals, weights, self._importance + self.hints, rows)
        sides = [_sides(factors, code, self._rng.random()) for code in lines[:_SPLIT_LATER]]
        if not (codes := [code for some in sides for code in some]):
            return set()
        steps = factors.coarse_columns(np.array(codes)[:, None], rows)
        first = sum(map(len, sides[:_SPLIT_FIRST]))
        boxes: list[tuple[int, ...]] = [(code,) for code in codes[:first]]
        inside, found = steps[:first], set()
        for _ in range(2):
            statistics = score_statistics(inside, steps, residuals, weights).ravel()
            box, step = np.divmod(best_of(statistics, _BOXES)[0], len(codes))
            boxes = [(*boxes[a], codes[b]) for a, b in zip(box, step, strict=True)]
            found |= {term(SHARED, *one) for one in boxes}
            inside = inside[box[:_GROWN]] * steps[step[:_GROWN]]
        return found

    def _best(
        self,
        found: Posterior,
        new: set[Term],
        residuals: Array,
        weights: Array,
        rows: slice,
        most: int,
    ) -> set[Term]:
        """Of the new terms, and the leading ones reshaped, those that would gain the most.

        Unlike a screen's, this gain allows for the model's common terms, and for dropping the term
        whose place is taken. It is half the rise in χ², plus the log of the prior odds.
        """
        design, arm = found.design.take(found.common), self.response.arm[rows]
        place = {tuple(one): k for k, one in enumerate(design.terms.tolist(), design.arms)}
        tried = [(one, -1) for one in sorted(new)]
        for one in [one for one in found.leading if one in place][:_RESHAPED]:
            tried += [(other, place[one]) for other in _reshaped(self.factors, one)]
        if not tried:
            return set()
        terms, old = map(np.array, zip(*tried, strict=True))
        x = design.columns(arm, rows)
        covariance = np.linalg.inv((x * weights) @ x.T + np.eye(len(x)) / 2)
        rest = covariance @ (x @ residuals)
        sizes = found.coefficients[found.common] / math.sqrt(found.error_variance) + rest
        z = self.factors.columns(terms[:, 1:], rows)
        z -= z.mean(axis=1, keepdims=True)
        own = np.flatnonzero(terms[:, 0] != SHARED)
        z[own] *= terms[own, :1] == arm
        cross, score = z @ (x * weights).T, z @ (residuals - rest @ x * weights)
        lean = cross @ covariance
        spread = 1.001 * (np.square(z, out=z) @ weights) - (lean * cross).sum(axis=1) + 1e-9
        odds, variance = self._log_odds(terms), covariance.diagonal()[old]
        lean, old_odds = lean[np.arange(len(old)), old], self._log_odds(design.terms)
        swapped = (score + lean * sizes[old] / variance) ** 2 / (spread + lean**2 / variance)
        swapped = (swapped - sizes[old] ** 2 / variance) / 2
        swapped -= np.append(np.zeros(design.arms), old_odds)[old]
        gain = odds + np.maximum(score**2 / spread / 2, np.where(old < 0, -np.inf, swapped))
        chosen: dict[int, list[Term]] = {}
        for k, value in zip(*best_of(gain, 4 * most), strict=True):
            alike = chosen.setdefault(tried[k][1], [])
            if value > -9 and len(alike) < (most if tried[k][1] < 0 else 6):
                alike.append(tried[k][0])
        return {one for alike in chosen.values() for one in alike}

    def _log_odds(self, terms: Array) -> Array:
        (group, odds), urns = self._prior.of(terms, self._importance), self._prior.urns
        return np.log(odds * ((self._counts + urns.inside) / urns.outside)[group])


def _sides(factors: Factors, line: int, offset: float) -> list[int]:
    """The two sides of some splits of a covariate. The offset, from 0 to 1, moves their knots."""
    j, shape, _ = parts(line)
    if j not in factors.curves:
        return [line] * (shape == f.IS) + factors.mirrors(line)
    knots = sorted(
        {int(factors.knots[j] * (0.08 + 0.84 * (k + offset) / _KNOTS)) for k in range(_KNOTS)}
    )
    return [factor(j, side, knot) for knot in knots for side in (f.ABOVE, f.BELOW)]


def _reshaped(factors: Factors, one: Term) -> list[Term]:
    """The terms in which one of its factors has another shape or knot."""
    arm, *codes = one
    found = []
    for c, code in enumerate(codes[: 3 - codes.count(0)]):
        (j, shape, knot), others = parts(code), factors.mirrors(code)
        if j in factors.curves:
            count = int(factors.knots[j])
            knots = sorted({count * sixth // 6 for sixth in range(1, 6)})
            others = [factor(j, other) for other in (f.LINE, f.SQUARE, f.EXCESS)]
            others += [factor(j, other, k) for other in range(f.ABOVE, f.FALL + 1) for k in knots]
            if f.ABOVE <= shape <= f.FALL:
                others += [
                    factor(j, shape, k) for k in range(max(knot - 7, 0), min(knot + 8, count))
                ]
        found += [
            term(arm, *codes[:c], other, *codes[c + 1 :]) for other in others if other != code
        ]
    return list(dict.fromkeys(found))
