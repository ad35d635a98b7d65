"""Which terms the sampler is given to choose from."""

from itertools import combinations

import numpy as np

from covsel_dist.core.rows import Array
from covsel_dist.numerics.averaging import factors as f
from covsel_dist.numerics.averaging.factors import SHARED, Factors, Term, parts, term
from covsel_dist.numerics.averaging.prior import COST, OF_AN_ARM, PAIRS, STEPS, TRIPLES, Prior

_MOST_LINES, _MOST_ARM_LINES = 320, 120  # with more, they too must pass the screen
_MOST_CURVED = 150  # covariates whose curves and pairs are screened in one round
_IN_TRIPLES = 11  # covariates whose pairs are multiplied by every line
_MOST_ROWS, _MOST_CELLS = 20_000, 20_000_000  # that one screen looks at


class Pool:
    """The terms that are always on offer (`standing`), and the search for others."""

    def __init__(self, factors: Factors, prior: Prior, arm: Array, arms: int) -> None:
        self._factors, self._prior, self._arm = factors, prior, arm
        self._owners = [SHARED, *range(arms)] if arms > 1 else [SHARED]
        self._lines = factors.lines + factors.levels
        self._mains = self._lines + factors.tamed
        self.standing = [term(SHARED, code) for code in factors.scores]
        plain = [code for code in factors.scores if parts(code)[1] <= f.SQUARE]
        self.standing += [term(a, code) for code in plain for a in self._owners[1:]]
        if len(self._lines) <= _MOST_LINES:
            self.standing += [term(SHARED, code) for code in self._mains]
        if len(self._lines) * arms <= _MOST_ARM_LINES:
            self.standing += [term(a, code) for code in self._lines for a in self._owners[1:]]
        width = len(self._mains) + 12 * min(len(factors.curves), _MOST_CURVED)
        self._stride = -(-factors.rows // max(500, min(_MOST_ROWS, _MOST_CELLS // (width + 1))))
        self._looks = 0
        self._last: tuple[list[int], Array, Array] | None = None

    def variants(self, leading: list[Term]) -> set[Term]:
        """The terms that differ from a leading one in its arm, in one factor, or by lacking one."""
        found = set()
        for arm, *codes in leading[:60]:
            found |= {(other, *codes) for other in self._owners}
            product = codes[1] > 0
            for c, code in enumerate(codes[: 3 - codes.count(0)]):
                (j, shape, _), rest = parts(code), codes[:c] + codes[c + 1 :]
                swaps = self._factors.neighbours(code)
                if product or shape in (f.RISE, f.FALL):
                    swaps += self._factors.mirrors(code)
                if product:
                    swaps.append(0)
                elif shape in (f.LINE, f.TAMED) and j in self._factors.curves:
                    swaps.append(f.factor(j, f.SQUARE))
                found |= {term(arm, *rest, swap) for swap in swaps}
        return found

    def screened(
        self,
        residuals: Array,
        weights: Array,
        leading: list[Term],
        importance: Array,
        counts: Array,
        known: set[Term],
        most: int,
    ) -> set[Term]:
        """The new products of a parent and a factor with the best score statistics and priors.

        The residuals have the variances `weights`. `counts` are of the model's terms by group.
        """
        if not self._mains:
            return set()
        # Each look at a long table takes other rows.
        rows, self._looks = slice(self._looks % self._stride, None, self._stride), self._looks + 1
        residuals, weights = residuals[rows].astype(np.float32), weights[rows].astype(np.float32)
        lines = self.promising(residuals, weights, importance, rows)
        curved = [j for code in lines if (j := parts(code)[0]) in self._factors.curves]
        codes, values = self._candidates(sorted(curved[:_MOST_CURVED]), rows)
        urns, leanings = self._prior.urns, np.log(self._prior.leanings(importance))
        rates = np.log((counts + urns.inside) / urns.outside)

        def log_odds(codes: Array) -> Array:
            covariate, shape, _ = parts(codes)
            return (codes > 0) * (leanings[covariate] - COST[shape])

        hits = []
        near = self._parents(leading)
        far = self._lone_parents(lines)
        for parents, width in ((near, len(codes)), (far, len(self._mains))):
            terms = np.array(parents, dtype=np.intp).reshape(-1, 4)
            inside = (terms[:, :1] == SHARED) | (terms[:, :1] == self._arm[rows])
            columns = self._factors.coarse_columns(terms[:, 1:], rows)
            columns *= inside
            group = np.array([STEPS, PAIRS, TRIPLES])[np.count_nonzero(terms[:, 1:], axis=1)]
            group += OF_AN_ARM * (terms[:, 0] != SHARED)
            prior = (rates[group] + log_odds(terms[:, 1:]).sum(axis=1))[:, None]
            # The statistic takes no account of the rest of the model, and so falls short.
            merit = 0.65 * score_statistics(columns, values[:width], residuals, weights)
            best, merits = best_of((merit + prior + log_odds(codes[:width])).ravel(), 2 * most)
            pairs = zip((best // width).tolist(), codes[best % width].tolist(), merits, strict=True)
            hits += [(-value, parents[a], code) for a, code, value in pairs]
        return self._with_relatives(sorted(hits), known, most)

    def _candidates(self, curved: list[int], rows: slice) -> tuple[Array, Array]:
        """The main effects and these covariates' curves, and their values."""
        if self._last is not None and self._last[0] == curved:
            return self._last[1:]
        codes = self._mains + [code for j in curved for code in self._factors.curves[j]]
        found = np.array(codes), self._values(codes, rows)
        if self._stride == 1:  # or the next look takes other rows
            self._last = curved, *found
        return found

    def _values(self, codes: list[int], rows: slice) -> Array:
        products = np.array(codes, dtype=np.intp).reshape(-1, 1)
        return self._factors.coarse_columns(products, rows)

    def promising(
        self, residuals: Array, weights: Array, importance: Array, rows: slice
    ) -> list[int]:
        """Lines in the model, and those along which the residuals spread out, as they do along a
        factor of a product that the model lacks."""
        if not self._lines:
            return []
        lines, spread = self._values(self._lines, rows), residuals**2 - weights
        squares, spread = lines * lines, spread - spread.mean()
        promise = (squares @ spread) ** 2 / (squares.var(axis=1) * (spread @ spread) + 1e-3)
        promise = promise + 8 * importance[parts(np.array(self._lines))[0]]
        return [self._lines[k] for k in best_of(promise, len(promise))[0].tolist()]

    def _parents(self, leading: list[Term]) -> list[Term]:
        """The intercepts, the leading terms, and those less one factor."""
        parents = [term(arm) for arm in self._owners]
        for arm, *codes in leading[:30]:
            if not codes[2]:
                parents.append((arm, *codes))
            if codes[1]:
                parents += [term(arm, *pair) for pair in combinations(codes, 2)]
                if arm == SHARED and not codes[2]:
                    parents.append((self._owners[-1], *codes))
        return list(dict.fromkeys(parents))

    def _lone_parents(self, lines: list[int]) -> list[Term]:
        """Parents from outside the model, to find products whose factors do nothing alone."""
        parents = [term(SHARED, code) for code in lines[:_MOST_CURVED]]
        parents += [term(arm, code) for arm in self._owners[1:][-1:] for code in lines[:20]]
        return parents + [term(SHARED, *pair) for pair in combinations(lines[:_IN_TRIPLES], 2)]

    def _with_relatives(
        self, hits: list[tuple[float, Term, int]], known: set[Term], most: int
    ) -> set[Term]:
        """The best new terms, and for the likely ones, those that a statistic cannot tell apart."""
        found, relatives = set[Term](), set[Term]()
        for demerit, parent, code in hits:
            if len(found) == most:
                break
            if (new := term(*parent[:3], code)) in known:
                continue
            found.add(new)
            if demerit < -1:
                if parent[1]:
                    relatives.add(parent)
                if parent[1] or parts(code)[1] in (f.RISE, f.FALL):
                    relatives |= {term(*parent[:3], other) for other in self._factors.mirrors(code)}
                if parent[0] != SHARED:
                    relatives |= {(arm, *new[1:]) for arm in self._owners[:3]}
        return found | relatives


def score_statistics(parents: Array, factors: Array, residuals: Array, weights: Array) -> Array:
    """The χ² of each parent times each factor, given the parent, without forming the products."""
    mass = parents * parents * weights
    total = mass.sum(axis=1, keepdims=True) + 1e-9
    first, second = mass @ factors.T, mass @ (factors * factors).T
    score = (parents * residuals) @ factors.T - first * ((parents @ residuals)[:, None] / total)
    return score * score / (1.001 * second - first * first / total + 1e-6)


def best_of(values: Array, count: int) -> tuple[Array, list[float]]:
    """The places of the largest values, and those values. They are rounded, and ties go by
    place, so that the rounding errors of other units pick the same ones."""
    values = np.round(values.astype(float), 2)
    least = np.partition(values, -count)[-count] if count < len(values) else -np.inf
    places = np.flatnonzero(values >= least)
    places = places[np.argsort(-values[places], kind="stable")[:count]]
    return places, values[places].tolist()
