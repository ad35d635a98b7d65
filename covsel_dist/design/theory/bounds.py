"""The semiparametric efficiency bound of an effect on a set of covariates S (Hahn, 1998).

With e_t = P(T = t | S), and m_t and v_t the outcome's mean and variance given S and T = t, an
estimand with the tilting function h aims at the means μ_t = E[h m_t] / E[h]. If the effect has the
slopes g_t in the two, its efficient influence function is

    (h Σ g_t 1(T = t) (Y − m_t) / e_t + (h + Σ ∂h/∂e_t (1(T = t) − e_t)) Σ g_t (m_t − μ_t)) / E[h],

and the bound is that function's variance. An outer integral runs over S, and an inner one over
whatever else the treatment and the outcome depend on.
"""

import copy
import math
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from covsel_dist.core.effects import ESTIMANDS, SCALES, Comparison
from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array
from covsel_dist.design.equations.expression import Expression, Name, names_in, noises_in
from covsel_dist.design.sources.equations import Equations
from covsel_dist.design.sources.source import Source
from covsel_dist.design.theory import points
from covsel_dist.design.theory.conditioning import Conditional, chances_of
from covsel_dist.design.theory.moments import moments, simplified, with_one_draw
from covsel_dist.design.theory.scope import NO_EQUATIONS, Bound, UnknownError, check_features

_STREAMS = 8  # independent, so that their spread gives the standard error
_OUTER, _INNER = 512, 32  # points of a stream at first
_PRECISION, _WORST = 0.0025, 0.05  # of the bound: sought, and the least that is reported
_MOST_VALUES = 2**22  # of variables in one stream
_EDGE = 8.0  # of a noise, beyond which a quantile function overflows
# A mean is taken to be infinite if so much of it comes from rows with so small a chance or weight.
_SHARE, _CHANCE, _WEIGHT = 0.03, 1e-13, 1e-8


class _Rows(NamedTuple):
    """Outer points: their weights, and e, m and v as levels by points."""

    weights: Array
    chances: Array
    means: Array
    variances: Array


class Bounds:
    """Those of one set. Calling it gives that of an effect, or the reason why there is none."""

    def __init__(self, source: Source, members: Collection[str]) -> None:
        self._integral = cache(lambda: _Integral(_with_equations(source), members))

    @np.errstate(all="ignore")
    def __call__(self, comparison: Comparison) -> Bound:
        try:
            return self._integral().bound(comparison)
        except UnknownError as error:
            return Bound(reason=str(error))
        except CovselError as error:
            return Bound(reason=f"the equations fail in their tails ({str(error).rstrip('.')})")


def _with_equations(source: Source) -> Equations:
    if not isinstance(source, Equations):
        raise UnknownError(NO_EQUATIONS)
    check_features(source.features)
    if source.parameters:
        raise UnknownError("each replicate draws its own parameters, and so has its own bound")
    if not source.replaces:
        raise UnknownError("rows that are drawn without replacement are not independent")
    return source


class _Integral:
    """The two integrals for one set. Their points are kept, since they serve every effect."""

    def __init__(self, source: Equations, members: Collection[str]) -> None:
        assert source.graph
        self._graph, self._members = source.graph, members
        model = self._model = copy.copy(source.model)
        hidden: dict[str, Expression] = {}
        self._treatment = with_one_draw(model.equations["T"], hidden)
        self._outcomes = [simplified(model.equations[name], hidden) for name in model.outcomes]
        model.equations = model.equations | hidden
        model.kinds = model.kinds | dict.fromkeys(hidden, ("continuous", 0))
        wanted = set().union(*map(names_in, [self._treatment, *self._outcomes]))
        self._conditional = Conditional(model, source.graph.given_by(members), wanted)
        self._given = model.causes(map(Name, self._conditional.given))
        self._noises = [z for equation in self._given.values() for z in sorted(noises_in(equation))]
        self._root = model.noise_root(self._noises)
        smooth = (noises_in(e) for name, e in self._given.items() if not model.kinds[name][1])
        self._is_smooth = np.isin(self._noises, list(set().union(*smooth)))
        self._is_nested = bool(self._conditional.noises)
        self._streams = cache(self._sampled)
        self._find_directions()

    def bound(self, comparison: Comparison) -> Bound:
        """Take more outer or more inner points, until neither would change it."""
        is_valid = bool(self._graph.unconfounded(self._members, comparison.contrast))
        outer, inner = (_OUTER, _INNER) if self._is_nested else (4 * _OUTER, 2)
        width = 1 + (len(self._conditional.noises) + len(self._noises) / inner) / 3
        is_all = self._graph.relevant(self._members) == self._graph.relevant(self._model.names)
        is_unbiased = is_valid and (is_all or not comparison.needs_scores)
        while True:
            streams = self._streams(outer, inner, is_valid)
            each = np.array([_figures(whole, comparison) for whole, _ in streams])
            halved = np.array([_figures(halves, comparison) for _, halves in streams])
            poor, far, nearer = np.median(each[:, 2:], axis=0)
            if reason := _why_infinite(poor, far, nearer, each[:, 0].max()):
                return Bound(math.inf, reason=reason)
            variance, limit = each[:, :2].mean(axis=0)
            sd = math.sqrt(variance)
            # Of the SD and of the limit. Halving the inner points shows what they leave undone.
            units = np.array([2 * sd or 1.0, 1.0])
            noise = each[:, :2].std(axis=0, ddof=1) / math.sqrt(len(each)) / units
            drift = abs((each - halved)[:, :2].mean(axis=0)) / units
            sought = _PRECISION * np.array([sd, math.inf if is_unbiased else sd / 10])
            is_short = not (drift <= sought).all()
            is_precise = not is_short and (noise <= sought).all()
            if is_precise or 4 * outer * inner * width > _MOST_VALUES:
                break
            outer, inner = (outer, 4 * inner) if is_short else (4 * outer, inner)
        se, limit_se = np.hypot(noise, drift).tolist()
        if not se <= _WORST * sd:
            return Bound(reason="its integral does not settle")
        return Bound(sd, se, float(limit), limit_se, is_unbiased)

    def _find_directions(self) -> None:
        """Those in which the log odds of treatment rise, for the outer and the inner points."""
        rng, count = np.random.default_rng(0), max(512, 2 * len(self._noises))
        outer = rng.standard_normal((len(self._noises), count))
        inner = rng.standard_normal((len(self._conditional.noises), count))
        people = self._model.population_size
        given = self._values(outer, rng.integers(people, size=count) if people else None)
        chances = self._chances(self._conditional.draw(given, inner)[0]) + np.zeros(count)
        chances = chances[len(chances) == 2 :].clip(1e-12, 1 - 1e-12)
        odds = np.log(chances / (1 - chances))
        both = np.vstack([outer, inner])
        usable = np.concatenate([self._is_smooth, self._conditional.is_continuous()])
        is_outer = np.arange(len(both)) < len(outer)
        self._along, self._inner_along = (
            points.directions(both, odds, usable & own)[:, own] for own in (is_outer, ~is_outer)
        )

    def _sampled(self, outer: int, inner: int, is_valid: bool) -> list[tuple[_Rows, _Rows]]:
        """Each stream's rows, and the same from the two halves of the inner points."""
        rngs = np.random.default_rng(0).spawn(_STREAMS)
        try:
            return [self._stream(outer, inner, is_valid, rng) for rng in rngs]
        except UnknownError:
            raise
        except CovselError:
            # An equation such as bernoulli(0.5 + X / 20) holds only where rows really fall.
            if not (self._is_smooth.any() or len(self._inner_along)):
                raise
            self._is_smooth, self._inner_along = self._is_smooth & False, self._inner_along[:0]
            return self._sampled(outer, inner, is_valid)

    def _stream(
        self, outer: int, inner: int, is_valid: bool, rng: np.random.Generator
    ) -> tuple[_Rows, _Rows]:
        rows = None
        if people := self._model.population_size:
            if people <= 8 * outer or not (self._noises or self._is_nested):
                outer = people * max(1, outer // people)  # each row equally often
            rows = np.resize(rng.permutation(people), outer)
        normals, weights = points.wide(self._is_smooth, self._along, outer, rng)
        given = self._values(normals, rows)
        if not self._is_nested:
            values = self._conditional.draw(given, np.zeros((0, 1)))[0]
            found = [np.array([x + np.zeros(outer) for x in xs]) for xs in self._nuisances(values)]
            return (_Rows(weights, *found),) * 2
        groups = math.gcd(outer, 32)
        normals, stretch = points.inner(
            len(self._conditional.noises), self._inner_along, groups, inner, rng
        )
        given = {name: column.reshape(-1, groups, 1) for name, column in given.items()}
        values, log_weight = self._conditional.draw(given, normals)
        log_weight = log_weight + stretch + np.zeros(inner)
        counts = np.nan_to_num(np.exp(log_weight - log_weight.max(axis=-1, keepdims=True)))

        def sums(x: Array) -> Array:
            halves = x.reshape(*x.shape[:-1], 2, inner // 2).sum(axis=-1)
            return np.broadcast_to(halves, (outer // groups, groups, 2)).reshape(outer, 2)

        totals = []
        for chance, mean, variance in zip(*self._nuisances(values), strict=True):
            # Where the set suffices, the treatment tells nothing more of the outcome.
            treated = counts * np.maximum(chance, 1e-300)
            among, centre = counts if is_valid else treated, np.atleast_1d(mean)[..., :1]
            gap = mean - centre
            parts = counts, treated, among, among * gap, among * (gap**2 + variance)
            totals.append([*map(sums, parts), sums(centre / inner + np.zeros(inner))])
        by_half = np.array(totals).swapaxes(0, 1)
        halves = _averaged(weights.repeat(2), by_half.reshape(6, -1, 2 * outer), 2)
        return _averaged(weights, by_half.sum(axis=-1), 1), halves

    def _values(self, normals: Array, rows: Array | None) -> dict[str, Array]:
        """The variables that the set gives, and their noises."""
        model = self._model
        noises = (self._root @ normals if model.correlations else normals).clip(-_EDGE, _EDGE)
        used = self._conditional.given.union(*map(names_in, self._given.values()))
        values = {name: c.numbers_at(rows) for name, c in model.columns.items() if name in used}
        values |= zip(self._noises, noises, strict=True)
        return model.solve(self._given, values, normals.shape[1])

    def _chances(self, values: Mapping[str, Any]) -> Array:
        return chances_of("T", self._treatment, values, self._model.arms)

    def _nuisances(self, values: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        """Each level's e, m and v, given all the variables."""
        means, variances = zip(*(moments(y, values) for y in self._outcomes), strict=True)
        return self._chances(values), means, variances


def _averaged(weights: Array, sums: Array, parts: int) -> _Rows:
    """From sums over the inner points. An outer point that none of those fits is left out."""
    fits = sums[0, 0] > 0
    count, treated, among, gaps, squares, centres = sums[:, :, fits]
    gaps = np.nan_to_num(gaps / among)
    variances = np.maximum(np.where(among > 0, squares / among, 0) - gaps**2, 0)
    return _Rows(weights[fits], treated / count, parts * centres + gaps, variances)


def _figures(rows: _Rows, comparison: Comparison) -> tuple[float, ...]:
    """The variance, the effect, and the variance's shares from poor overlap and from two tails."""
    estimand, pair = ESTIMANDS[comparison.estimand], list(comparison.contrast)
    weights, scores = rows.weights / rows.weights.sum(), rows.chances.clip(1e-16)
    tilt, slopes = (f(scores, comparison.contrast) for f in (estimand.tilt, estimand.slopes))
    total = weights @ tilt
    means = rows.means[pair] @ (weights * tilt) / total
    scale = SCALES[comparison.scale]
    gradient = np.array(scale.gradient(*means))
    gaps = gradient @ (rows.means[pair] - means[:, None])
    gaps[abs(gaps) < 1e-11 * abs(gradient) @ abs(rows.means[pair])] = 0  # rounding
    surprise = (scores * (slopes - (scores * slopes).sum(axis=0)) ** 2).sum(axis=0)
    noise = weights * tilt**2 * (gradient[:, None] ** 2 * rows.variances[pair] / scores[pair])
    terms = np.nan_to_num(
        noise.sum(axis=0) + weights * (tilt**2 + surprise) * gaps**2, posinf=np.inf
    )
    # An outcome without noise hides no lack of overlap, so that is judged by the weights too.
    inverses = weights * tilt**2 / scores[pair]
    is_poor = scores[pair] < _CHANCE
    unmatched = (weights * tilt)[is_poor.any(axis=0)].sum() / total
    poor = noise[is_poor].sum() / (terms.sum() or 1.0)
    poor = max(poor, inverses[is_poor].sum() / inverses.sum() * (unmatched > 1e-6))
    far, both = (terms[rows.weights < k * _WEIGHT].sum() / (terms.sum() or 1.0) for k in (1, 1e3))
    return terms.sum() / total**2, scale.effect(*means), poor, far, both - far


def _why_infinite(poor: float, far: float, nearer: float, variance: float) -> str:
    """A tail that gives nearly as much as the stretch before it is not dying away."""
    if poor > _SHARE:
        return "some rows have no chance of a treatment, or next to none"
    if far > _SHARE or far > max(1e-4, nearer / 2) or variance == math.inf:
        return "the tails of the outcome, or of the inverse propensity score, are too heavy"
    return ""
