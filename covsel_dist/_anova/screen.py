"""A quick look at every term, for the few that deserve an exact one."""

import numpy as np

from covsel_dist._anova.basis import ALONE, CURVE, LEAD, Basis, Term
from covsel_dist._covariates import Array
from covsel_dist._jit import jit_sums

_LEADING = 3  # columns of a block that stand for it in products
_MOST_PAIRS = 4e6
_MOST_WORK = 2e10  # pairs of columns times rows, in one look


class Screen:
    """Ranks terms by the largest squared score statistic among their columns.

    The products of all pairs of columns are scored by two matrix products, without forming them.
    """

    def __init__(self, basis: Basis, weights_vary: bool) -> None:
        self.basis = basis
        self._weights_vary = weights_vary
        self._block = np.arange(len(basis.size)).repeat(basis.size)
        place = np.arange(len(self._block)) - basis.start[self._block]
        role = basis.role[self._block]
        leading = ((role == LEAD) | (role == CURVE)) & (place < _LEADING)
        self._factors, self._factor_block = basis.columns[leading], self._block[leading]
        self._squares = self._factors * self._factors
        count, n = self._factors.shape
        self._parents = max(8, int(min(_MOST_PAIRS, _MOST_WORK / n) / max(count, 1)))
        self._pair_variance: Array | None = None

    @property
    def sees_all_pairs(self) -> bool:
        return self._parents >= len(self._factors)

    def shortlist(
        self,
        residuals: Array,
        weights: Array,
        present: list[Term],
        bars: tuple[float, float],
        most: int,
    ) -> list[Term]:
        """The best new terms, if over the bar for a main effect or for a product.

        `weights` are the variances of the residuals.
        """
        basis = self.basis
        residuals, weights = residuals.astype(np.float32), weights.astype(np.float32)
        alone = _main_scores(basis.columns, self._block, len(basis.size), residuals, weights)
        parents = slice(None) if self.sees_all_pairs else self._likely_parents(residuals, present)
        if self._pair_variance is None or self._weights_vary or not self.sees_all_pairs:
            self._pair_variance = (self._squares[parents] * weights) @ self._squares.T
            self._scale = float(weights[0])
        variance = self._pair_variance
        if not self._weights_vary:
            variance = variance * np.float32(weights[0] / self._scale)
        score = (self._factors[parents] * residuals) @ self._factors.T
        score *= score
        score /= variance + np.float32(1e-20)
        left, right = np.nonzero(score > bars[1])
        a, b = self._factor_block[parents][left], self._factor_block[right]
        distinct = basis.owner[a] != basis.owner[b]
        mains = np.flatnonzero(alone > bars[0])
        excess = np.concatenate([alone[mains] - bars[0], score[left, right][distinct] - bars[1]])
        first = np.concatenate([mains, np.minimum(a, b)[distinct]])
        second = np.concatenate([np.full(len(mains), ALONE), np.maximum(a, b)[distinct]])
        order = np.argsort(-excess, kind="stable")
        seen, found = set(present), []
        for term in zip(first[order].tolist(), second[order].tolist(), strict=True):
            if term not in seen:
                seen.add(term)
                found.append(term)
                if len(found) == most:
                    break
        return found

    def _likely_parents(self, residuals: Array, present: list[Term]) -> Array:
        """Columns of covariates in the model, then those along which the residuals spread out.

        A factor of a product that the model lacks shows as a change in the residuals' variance.
        """
        spread = residuals * residuals
        spread -= spread.mean()
        promise = np.zeros(len(self._factors))
        for columns in (self._factors, self._squares):
            promise += (columns @ spread) ** 2 / (len(spread) * columns.var(axis=1) + 1e-3)
        owner = self.basis.owner
        used = owner[[block for term in present for block in term if block != ALONE]]
        inside = np.isin(owner[self._factor_block], used)
        return np.lexsort((-promise, ~inside))[: self._parents]


@jit_sums
def _main_scores(
    columns: Array, block: Array, blocks: int, residuals: Array, weights: Array
) -> Array:
    best = np.zeros(blocks)
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    for k in range(len(columns)):
        column, score, first, second = columns[k], 0.0, 0.0, 0.0
        for i in range(len(weights)):
            score += column[i] * residuals[i]
            first += column[i] * weights[i]
            second += column[i] * column[i] * weights[i]
        variance = second - first * first / total
        if variance > 1e-5 * second:
            best[block[k]] = max(best[block[k]], score * score / variance)
    return best
