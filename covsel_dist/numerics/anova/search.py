"""Find a response's terms: screen the residuals, choose among the shortlist, and repeat."""

import math
from collections import Counter
from functools import reduce
from itertools import pairwise
from operator import iadd

import numpy as np
from scipy.special import expit

from covsel_dist.core.rows import Array
from covsel_dist.numerics.anova.basis import ALONE, CURVE, LEAD, Basis, Term
from covsel_dist.numerics.anova.model import (
    LOWEST_LEVEL,
    Model,
    choose,
    cross_products,
    logit_mode,
    precisions,
    summed_by_blocks,
    sweep_all,
)
from covsel_dist.numerics.anova.piecewise import Piecewise
from covsel_dist.numerics.jit import jit
from covsel_dist.numerics.long_tables import row_blocks
from covsel_dist.numerics.sampling import Sampling

_ROUNDS = 12
_SHORTLIST = 10
_MOST_COLUMNS = 300  # beyond those of the held terms
# A logit's cap keeps coefficients finite under separation.
_HIGHEST_LEVEL = {True: 2, False: 12}

_LEADING = {LEAD: 6, CURVE: 3}  # columns of a block that stand for it in products
_MOST_PAIRS = 4e6
_MOST_WORK = 2e10  # pairs of columns times rows, in one look


def prices(covariates: int) -> tuple[float, float, float]:
    """The log prior odds against a linear term, a curve and a product, among so many."""
    log_p = math.log(max(covariates, 2))
    return max(log_p - 2.5, 1.0), max(log_p - 1.0, 1.0), max(2 * log_p - 1.0, 1.5)


def search(basis: Basis, response: Array, binary: bool, held: list[Term], floor: int) -> Model:
    """The model of a response that varies, and is either 0/1 or standardised.

    The `held` terms are always in it, with a prior variance of at least 3^floor.
    """
    lead_price, curve_price, product_price = prices(basis.covariates)
    weights = basis.weights
    size = len(response) if weights is None else max(weights.sum(), 2.0)

    first = row_blocks(len(response))[0]

    def improved(model: Model, new: list[Term], target: Array) -> Model:
        pool = model.terms + new
        design, edges = basis.design(pool, first)
        price = [
            product_price if b != ALONE else lead_price if basis.role[a] == LEAD else curve_price
            for a, b in pool[len(held) :]
        ]
        if basis.sampling and correlation:
            priced = basis.design(pool[len(held) :])
            price = _for_clusters(price, basis.sampling, *priced, correlation)
        levels = np.array(model.levels.tolist() + [-1] * len(new), dtype=np.intp)
        active = np.arange(len(pool)) < len(model.terms)
        table = summed_by_blocks(
            lambda rows: design if rows == first else basis.design(pool, rows)[0],
            target,
            model.predictor if binary else None,
            weights,
        )
        moves = choose(
            table,
            edges,
            levels,
            active,
            np.array([floor] * len(held) + [LOWEST_LEVEL] * len(price), dtype=np.intp),
            _HIGHEST_LEVEL[binary],
            np.array([-1e300] * len(held) + price),
            0.0 if binary else size - 1.0,
        )
        if binary and not moves:
            return model
        return _restricted(
            basis, Model(pool, levels, edges, design, table, binary, weights), active, target
        )

    # A term's gain is about (χ² − 1 − log χ²)/2, and the screen understates χ².
    thresholds = np.array([2 * lead_price + 1, 1.5 * product_price + 1])
    model = refit(basis, response, binary, held, np.full(len(held), max(floor, 0)))
    # From the first model: later terms could soak up the clusters' effects, and hide them.
    correlation = error_correlation(basis.sampling, model, response)
    screen = Screen(basis, weights_vary=binary or weights is not None)
    room = model.edges[-1] + _MOST_COLUMNS
    dropped: Counter[Term] = Counter()
    fitted_to = response
    tried: set[Term] | None = None
    for _ in range(_ROUNDS):
        before, predictor = model.terms, model.predictor
        target = response if binary else _winsorized(response, predictor)
        # A logit's likelihood is only approximated, so a term could come and go for ever.
        barred = before + [term for term, times in dropped.items() if times > 1]
        most = max(_SHORTLIST, len(before) - len(held))
        new = []
        if model.edges[-1] < room:
            new = screen.shortlist(*residuals(model, target, predictor), barred, thresholds, most)
        if not binary and tried is not None and tried.issuperset(new):
            break  # this very model has already turned them down
        model, fitted_to, tried = improved(model, new, target), target, {*before, *new}
        if model.terms == before:
            break
        dropped.update(set(before) - set(model.terms))
    return model if fitted_to is response else improved(model, [], response)


def refit(basis: Basis, response: Array, binary: bool, terms: list[Term], levels: Array) -> Model:
    """The model with these terms and prior variances."""
    design, edges = basis.lean_design(terms)
    precision = precisions(levels, edges)
    if binary:
        start = np.zeros(len(design))
        counts = np.bincount(response.astype(np.intp), basis.weights)
        start[0] = math.log(counts[1] / counts[0])
        table, _ = logit_mode(design, response, precision, start, basis.weights)
    else:
        table = cross_products(design, response, None, basis.weights)
        sweep_all(table, precision)
    return Model(terms, levels, edges, design, table, binary, basis.weights)


def _restricted(basis: Basis, model: Model, kept: Array, response: Array) -> Model:
    """The model with some of its terms. The others must be swept out of its table, and its design
    is not read."""
    columns = np.ones(len(model.table), dtype=bool)
    columns[1:-1] = kept.repeat(model.edges[1:] - model.edges[:-1])
    terms = [term for term, keep in zip(model.terms, kept.tolist(), strict=True) if keep]
    levels, (design, edges) = model.levels[kept], basis.lean_design(terms)
    table = model.table[columns].compress(columns, axis=1)
    if model.binary:
        table, _ = logit_mode(
            design, response, precisions(levels, edges), table[-1, :-1], model.weights
        )
    return Model(terms, levels, edges, design, table, model.binary, model.weights)


def residuals(model: Model, response: Array, predictor: Array) -> tuple[Array, Array]:
    """The residuals and their variances, each times its row's weight.

    Those of least squares are first scaled to variance 1.
    """
    weights = np.ones(len(response)) if model.weights is None else model.weights
    if model.binary:
        mean = expit(predictor)
        return weights * (response - mean), weights * np.maximum(mean * (1 - mean), 1e-8)
    rest = response - predictor
    weighted = rest if model.weights is None else weights * rest
    return weighted / math.sqrt(weighted @ rest / weights.sum() + 1e-7), weights


def error_correlation(sampling: Sampling | None, model: Model, response: Array) -> float:
    """The errors' correlation within clusters, allowing for what the fit took from their means."""
    if sampling is None or sampling.cluster is None:
        return 0.0
    scores, variances = residuals(model, response, model.predictor)
    totals = sampling.totals(np.asarray(model.design) * variances)
    fitted = ((model.covariance @ totals) * totals).sum(axis=0) / sampling.totals(variances)
    pearson = scores / np.sqrt(variances * sampling.weights)
    return min(1.0, sampling.correlation(pearson) / max(1 - fitted.mean(), 0.25))


def _for_clusters(
    price: list[float], sampling: Sampling, design: Array, edges: Array, correlation: float
) -> list[float]:
    """The terms' prices, raised for the gain that chance gives a term which varies little
    within clusters. That gain grows with the term's design effect, and with its width."""
    raised = []
    for cost, (start, stop) in zip(price, pairwise(edges), strict=True):
        effect = sampling.design_effect(design[start:stop], correlation)
        raised.append(cost * effect + (stop - start) * (effect - 1))
    return raised


def sample_rows(response: Array, binary: bool, most: int, rng: np.random.Generator) -> Array:
    """At most this many random rows. Those of a rare event come first, up to half of them.

    Sampling on a binary response moves only a logit's intercept.
    """
    order = rng.permutation(len(response))
    if binary:
        rare = (response == (2 * response.sum() <= len(response)))[order]
        order = order[
            np.argsort(~(rare & (rare.cumsum() <= most // 2)) * (1 + rare), kind="stable")
        ]
    return np.sort(order[:most])


def _winsorized(response: Array, predictor: Array) -> Array:
    """The response with any outlying residuals pulled in, so that no term is chosen to fit them.

    The terms are fitted to the true response in the end, so means keep their tails.
    """
    rest = response - predictor
    size, rank = np.abs(rest), int(0.95 * (len(rest) - 1))
    limit = 1.3 * np.partition(size, rank)[rank]  # 2.5 standard deviations of normal errors
    if size.max() < 1.5 * limit:
        return response
    limit = max(limit, rest.std())
    return predictor + rest.clip(-limit, limit)


class Screen:
    """Ranks terms by the largest squared score statistic among their columns.

    The products of all pairs of columns are scored by two matrix products, without forming them.
    A block's later columns are handicapped, as more of them have had a chance.
    """

    def __init__(self, basis: Basis, weights_vary: bool) -> None:
        self._basis, self._weights_vary = basis, weights_vary
        self._block = np.arange(len(basis.size)).repeat(basis.size)
        place = np.arange(len(self._block)) - basis.start[self._block]
        role = basis.role[self._block]
        self._handicap = 2 * np.log1p(place) + (role != LEAD)
        leading = place < (role == LEAD) * _LEADING[LEAD] + (role == CURVE) * _LEADING[CURVE]
        self._leading = np.flatnonzero(leading)
        self._factors = basis.columns[leading]
        count, n = self._factors.shape
        self._parents = max(8, int(min(_MOST_PAIRS, _MOST_WORK / n) / max(count, 1)))
        self.sees_all_pairs = self._parents >= count
        self._rough = [*(np.arange(len(basis.role)) + (basis.role == CURVE)).tolist(), ALONE]
        self._pair_variance: Array | None = None

    def shortlist(
        self, residuals: Array, weights: Array, present: list[Term], thresholds: Array, most: int
    ) -> list[Term]:
        """The best new terms, if over the threshold for a main effect or for a product.

        The residuals have variances equal to `weights`, which are 1 unless they were said to vary.
        """
        basis = self._basis
        residuals, weights = residuals.astype(np.float32), weights.astype(np.float32)
        parents = slice(None) if self.sees_all_pairs else self._likely_parents(residuals, present)

        def variances(rows: slice) -> Array:
            scaled = np.square(self._factors[:, rows])
            if self._weights_vary:
                scaled *= np.sqrt(weights[rows])
            return scaled[parents] @ scaled.T

        def scores(rows: slice) -> Array:
            return (self._factors[parents, rows] * residuals[rows]) @ self._factors[:, rows].T

        blocks = row_blocks(len(weights))
        if self._pair_variance is None or self._weights_vary or not self.sees_all_pairs:
            self._pair_variance = reduce(iadd, map(variances, blocks))
        alone = _scores_alone(basis.columns, residuals, weights)
        room = len(alone) + self._pair_variance.size
        terms, excess = np.empty((room, 2), dtype=np.intp), np.empty(room, dtype=np.float32)
        count = _list_passing(
            alone,
            reduce(iadd, map(scores, blocks)),
            self._pair_variance,
            self._leading[parents],
            self._leading,
            self._block,
            basis.owner,
            self._handicap,
            thresholds,
            terms,
            excess,
        )
        seen, found = set(present), []
        for a, b in terms[np.argsort(-excess[:count], kind="stable")].tolist():
            # Curves are screened in their smooth form. Alone they are tried in both; in a product
            # only the form that levels off is safe to carry into a corner without data.
            rough = self._rough[a], self._rough[b]
            for term in ((a, b), rough) if b == ALONE else (rough,):
                if term not in seen:
                    seen.add(term)
                    found.append(term)
            if len(found) >= most:
                break
        return found

    def _likely_parents(self, residuals: Array, present: list[Term]) -> Array:
        """Columns of covariates in the model, then those along which the residuals spread out.

        A factor of a product that the model lacks shows as a change in the residuals' variance.
        """
        spread = residuals * residuals
        spread -= spread.mean()
        promise = np.zeros(len(self._factors))
        for columns in (self._factors, np.square(self._factors)):
            promise += (columns @ spread) ** 2 / (columns.var(axis=1) + 1e-6)
        owner = self._basis.owner
        used = owner[[block for term in present for block in term if block != ALONE]]
        inside = np.isin(owner[self._block[self._leading]], used)
        return np.lexsort((-promise, ~inside))[: self._parents]


def _scores_alone(columns: Array | Piecewise, residuals: Array, weights: Array) -> Array:
    """The squared score statistic of each column, or 0 if it does not vary."""
    if not isinstance(columns, Piecewise):
        scores = np.zeros(len(columns))
        _score_columns(columns, residuals, weights, scores)
        return scores
    score, first, second = columns.curve_sums(residuals, weights)
    variance = second - first * first / weights.sum(dtype=float)
    curves = score * score / np.where(variance > 1e-5 * second + 1e-30, variance, np.inf)
    return np.append(curves, _scores_alone(columns.stored, residuals, weights)[::-1])[columns.place]


@jit(reorder=True)
def _score_columns(columns: Array, residuals: Array, weights: Array, scores: Array) -> None:
    """Set the squared score statistic of each column that varies."""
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
            scores[k] = score * score / variance


@jit(reorder=True)
def _list_passing(
    alone: Array,
    score: Array,
    variance: Array,
    left: Array,
    right: Array,
    block: Array,
    owner: Array,
    handicap: Array,
    thresholds: Array,
    terms: Array,
    excess: Array,
) -> int:
    """List the `terms` whose statistics pass their thresholds, with the `excess`; count them."""
    count = 0
    for k in range(len(alone)):
        if alone[k] > thresholds[0] + handicap[k]:
            terms[count, 0], terms[count, 1] = block[k], ALONE
            excess[count] = alone[k] - thresholds[0] - handicap[k]
            count += 1
    symmetric = len(left) == len(right)
    for i in range(len(left)):
        bar, a = thresholds[1] + handicap[left[i]], block[left[i]]
        for j in range(i if symmetric else len(right)):
            if score[i, j] ** 2 > bar * variance[i, j] + 1e-12:
                b = block[right[j]]
                over = score[i, j] ** 2 / (variance[i, j] + 1e-12) - bar - handicap[right[j]]
                if over > 0 and owner[a] != owner[b]:
                    terms[count, 0], terms[count, 1], excess[count] = min(a, b), max(a, b), over
                    count += 1
    return count
