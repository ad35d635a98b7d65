"""Each treatment's chance, and the outcome's mean and variance, given a set of covariates.

They are worked out at the outer points of an integral over the set, each by an inner integral over
whatever the set leaves unknown.
"""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from covsel_dist.core.effects import Comparison
from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array
from covsel_dist.design.equations.expression import Expression, Name, names_in, noises_in
from covsel_dist.design.sources.equations import Equations
from covsel_dist.design.theory import points, tails
from covsel_dist.design.theory.chances import chances_of, keeps_digits, log_chances
from covsel_dist.design.theory.conditioning import Conditional
from covsel_dist.design.theory.moments import moments, simplified, with_one_draw
from covsel_dist.design.theory.scope import UnknownError
from covsel_dist.design.truth.from_equations import trial_rows
from covsel_dist.design.truth.target_sets import CausalGraph

NO_CHANCE = 1e-300
_STREAMS = 8  # independent, so that their spread gives the standard error
_VALUES_A_STEP = 2**16  # of a variable, so that they stay in the processor's cache
_OBSERVED = "sampling.observed"


class Rows(NamedTuple):
    """Outer points. Those arrays that have two axes are levels by points.

    Attributes
    ----------
    weights : each one's share of the whole population
    depths : how far out in the tails each is
    codes : of the covariate that forms subgroups
    chances, seen : of each treatment, and of that together with an observed outcome
    least_chance : a smaller one may be only rounding
    """

    weights: Array
    depths: Array
    codes: Array
    chances: Array
    seen: Array
    means: Array
    variances: Array
    least_chance: float

    def within(self, comparison: Comparison) -> "Rows":
        """Those of any subgroup, with their weights as they are."""
        if comparison.by is None:
            return self
        if not (kept := self.codes == comparison.level).any():
            raise UnknownError("the subgroup is too rare")
        found = (x[..., kept] for x in self[:-1] if isinstance(x, np.ndarray))
        return Rows._make([*found, self.least_chance])


class Nuisances:
    """Of one set, to which the covariate `by` is added. Its points serve every effect.

    Attributes
    ----------
    streams : from the counts of outer and inner points, and whether the set `suffices`, each
        stream's rows, and the same from the two halves of the inner points
    has_all : whether the set has every covariate that matters
    is_nested : whether there is an inner integral
    has_true_zeros : whether a chance of 0 is neither an underflow nor for want of inner points
    """

    def __init__(
        self, source: Equations, members: Collection[str], by: str | None, full_data: bool
    ) -> None:
        assert source.graph
        observed = [] if full_data else source.sampling.observed(source.model)
        graph = self._graph = _with_losses(source, observed) if observed else source.graph
        grouping = {by} if by else set()
        self._members, self._by = {*members, *grouping}, by
        model = self._model = copy.copy(source.model)
        self.has_all = graph.relevant(self._members) == graph.relevant(model.names)
        hidden: dict[str, Expression] = {}
        self._treatment = with_one_draw(model.equations["T"], hidden)
        self._observed = [with_one_draw(equation, hidden) for equation in observed]
        self._outcomes = [simplified(model.equations[name], hidden) for name in model.outcomes]
        model.equations = model.equations | hidden
        model.kinds = model.kinds | dict.fromkeys(hidden, ("continuous", 0))
        choices = [self._treatment, *self._observed]
        wanted = grouping.union(*map(names_in, [*choices, *self._outcomes]))
        self._conditional = Conditional(model, graph.given_by(self._members) | grouping, wanted)
        self._given = model.causes(map(Name, self._conditional.given))
        self._noises = [z for equation in self._given.values() for z in sorted(noises_in(equation))]
        self._root = model.noise_root(self._noises)
        self._is_smooth = self._among(e for x, e in self._given.items() if not model.kinds[x][1])
        self._is_cause = self._among(model.causes(choices).values())
        self._stops = ~np.isin(self._noises, list(tails.accurate_noises(self._given.values())))
        self._least_chance = NO_CHANCE if all(map(keeps_digits, choices)) else 1e-16
        self._gives_chances = all(names_in(x) <= self._conditional.given for x in choices)
        self.has_true_zeros = self._gives_chances and self._least_chance > NO_CHANCE
        self.is_nested = bool(self._conditional.noises)
        self.streams = cache(self._sampled)
        self._find_directions()

    def suffices(self, arms: Iterable[int]) -> bool:
        """Whether, given the set, who is seen in an arm tells nothing of the outcomes."""
        return bool(self._graph.unconfounded(self._members, arms))

    def size(self, outer: int, inner: int) -> float:
        """About how many values of variables a stream holds."""
        return outer * (inner + (inner * len(self._conditional.noises) + len(self._noises)) / 3)

    def diverge(self, log_terms: Callable[[Rows], Array]) -> bool:
        """Whether the terms' mean is seen to. Their rows have the logarithms of the chances."""
        if not (self._gives_chances and (self._is_smooth & self._is_cause).any()):
            return False
        starts, vectors = tails.rays(self._along, self._is_cause, self._is_smooth)
        people, count = self._model.population_size, starts.shape[1]
        rows = np.arange(count) % people if people else None

        def at(stops: Array, distance: float) -> Array:
            given = self._values(self._correlated(starts + distance * vectors, stops), rows)
            values = self._conditional.draw(given, np.zeros((len(self._conditional.noises), 1)))[0]
            logs = self._of_each_level(log_chances, np.add, values)
            weights = np.ones(count)
            return log_terms(self._rows((weights, weights, self._codes(given, rows, count)), *logs))

        with suppress(CovselError):
            if tails.diverges(partial(at, self._stops), 1e4):
                return True
            if not (self._stops & self._is_smooth & self._is_cause).any():
                return False
        with suppress(CovselError):  # as far as a normal probability does not underflow
            return tails.diverges(partial(at, self._stops & ~self._is_smooth), 36)
        return False

    def _among(self, equations: Iterable[Expression]) -> Array:
        return np.isin(self._noises, list(set().union(*map(noises_in, equations))))

    def _find_directions(self) -> None:
        """Those in which the log odds of treatment rise, for the outer and the inner points."""
        rng, count = np.random.default_rng(0), max(512, 2 * len(self._noises))
        outer = rng.standard_normal((len(self._noises), count))
        inner = rng.standard_normal((len(self._conditional.noises), count))
        people = self._model.population_size
        rows = rng.integers(people, size=count) if people else None
        given = self._values(self._correlated(outer, self._stops), rows)
        values = self._conditional.draw(given, inner)[0]
        chances = _filled(chances_of("T", self._treatment, values, self._model.arms), count)
        pairs = [chances] if len(chances) == 2 else [np.array([1 - x, x]) for x in chances]
        pairs += [_filled(chances_of(_OBSERVED, x, values, 2), count) for x in self._observed]
        logs = np.log(np.clip(pairs, self._least_chance, 1))
        both = np.vstack([outer, inner])
        usable = np.concatenate([self._is_smooth, self._conditional.is_continuous()])
        is_outer = np.arange(len(both)) < len(outer)
        self._along, self._inner_along = (
            points.directions(both, logs[:, 1] - logs[:, 0], usable & own)[:, own]
            for own in (is_outer, ~is_outer)
        )

    def _sampled(self, outer: int, inner: int, is_valid: bool) -> list[tuple[Rows, Rows]]:
        rngs = np.random.default_rng(0).spawn(_STREAMS)
        try:
            return [self._stream(outer, inner, is_valid, rng) for rng in rngs]
        except UnknownError:
            raise
        except CovselError:
            # An equation such as bernoulli(0.5 + X / 20) holds only where rows really fall.
            if not self._stops.all():
                self._stops = self._stops | True
            elif self._is_smooth.any() or len(self._inner_along):
                self._is_smooth, self._inner_along = self._is_smooth & False, self._inner_along[:0]
            else:
                raise
            return self._sampled(outer, inner, is_valid)

    def _stream(
        self, outer: int, inner: int, is_valid: bool, rng: np.random.Generator
    ) -> tuple[Rows, Rows]:
        rows = None
        if people := self._model.population_size:
            if people <= 8 * outer or not (self._noises or self.is_nested):
                outer = people * max(1, outer // people)  # each row equally often
            rows = np.resize(rng.permutation(people), outer)
        normals, weights = points.wide(self._is_smooth, self._along, outer, rng)
        noises = self._correlated(normals, self._stops)
        given = self._values(noises, rows)
        depths = tails.depths(weights, noises[self._stops & self._is_smooth])
        places = np.array([weights, depths, self._codes(given, rows, outer)])
        if not self.is_nested:
            values = self._conditional.draw(given, np.zeros((0, 1)))[0]
            return (self._rows(places, *self._of_each_level(chances_of, np.multiply, values)),) * 2
        groups = math.gcd(outer, 32)
        normals, stretch = points.inner(
            len(self._conditional.noises), self._inner_along, groups, inner, rng
        )
        step, found = groups * max(1, _VALUES_A_STEP // inner // groups), []
        for start in range(0, outer, step):
            some = {k: x[start : start + step].reshape(-1, groups, 1) for k, x in given.items()}
            shape = min(step, outer - start) // groups, groups, 2
            found.append(self._inner_sums(some, normals, stretch, is_valid, shape))
        by_half = np.concatenate(found, axis=2).swapaxes(0, 1)
        halves = self._averaged(places.repeat(2, 1), by_half.reshape(7, -1, 2 * outer), 2)
        return self._averaged(places, by_half[..., 0] + by_half[..., 1], 1), halves

    def _inner_sums(
        self,
        given: Mapping[str, Array],
        normals: Array,
        stretch: Array,
        is_valid: bool,
        shape: tuple[int, ...],
    ) -> Array:
        """What `_averaged` takes, by level, sum, outer point, and half of the inner points."""
        inner, (values, log_weight) = normals.shape[-1], self._conditional.draw(given, normals)
        log_weight = log_weight + stretch + np.zeros(inner)
        counts = np.nan_to_num(np.exp(log_weight - log_weight.max(axis=-1, keepdims=True)))

        def sums(x: Array) -> Array:
            halves = (x.reshape(-1, inner // 2) @ np.ones(inner // 2)).reshape(*x.shape[:-1], 2)
            return np.broadcast_to(halves, shape).reshape(-1, 2)

        totals, levels = [], self._of_each_level(chances_of, np.multiply, values)
        for chance, seen, mean, variance in zip(*levels, strict=True):
            treated = recorded = counts * np.maximum(chance, NO_CHANCE)
            if self._observed:
                recorded = counts * np.maximum(seen, NO_CHANCE)
            # Where the set suffices, being seen in an arm tells nothing more of the outcome.
            among, centre = counts if is_valid else recorded, np.atleast_1d(mean)[..., :1]
            gap = mean - centre
            parts = counts, treated, recorded, among, among * gap, among * (gap**2 + variance)
            centres = np.broadcast_to(centre / 2, shape).reshape(-1, 2)
            totals.append([*map(sums, parts), centres])
        return np.array(totals)

    def _averaged(self, places: Array, sums: Array, parts: int) -> Rows:
        """From sums over the inner points. An outer point that none of those fits is left out."""
        fits = sums[0, 0] > 0
        count, treated, seen, among, gaps, squares, centres = sums[:, :, fits]
        gaps = np.nan_to_num(gaps / among)
        variances = np.maximum(np.where(among > 0, squares / among, 0) - gaps**2, 0)
        means = parts * centres + gaps
        return self._rows(places[:, fits], treated / count, seen / count, means, variances)

    def _rows(self, places: Iterable[Array], *by_level: Any) -> Rows:
        weights, depths, codes = places
        filled = (_filled(x, len(weights)) for x in by_level)
        return Rows._make([weights / weights.sum(), depths, codes, *filled, self._least_chance])

    def _correlated(self, normals: Array, stops: Array) -> Array:
        noises = self._root @ normals if self._model.correlations else normals.copy()
        noises[stops] = noises[stops].clip(-tails.EDGE, tails.EDGE)
        return noises

    def _values(self, noises: Array, rows: Array | None) -> dict[str, Array]:
        """The variables that the set gives, and their noises."""
        model = self._model
        used = self._conditional.given.union(*map(names_in, self._given.values()))
        values = {name: c.numbers_at(rows) for name, c in model.columns.items() if name in used}
        values |= zip(self._noises, noises, strict=True)
        return model.solve(self._given, values, noises.shape[1])

    def _codes(self, given: Mapping[str, Array], rows: Array | None, count: int) -> Array:
        if self._by is None:
            return np.zeros(count)
        column = self._model.columns.get(self._by)
        return given[self._by] if column is None else column.values[rows]

    def _of_each_level(
        self, chances: Callable[..., Array], joint: np.ufunc, values: Mapping[str, Any]
    ) -> tuple[Any, Any, Any, Any]:
        """The two chances, m and v, given all the variables. `joint` is the chances' product."""
        means, variances = zip(*(moments(y, values) for y in self._outcomes), strict=True)
        treated = chances("T", self._treatment, values, self._model.arms)
        observed = (chances(_OBSERVED, x, values, 2)[1] for x in self._observed)
        return treated, [*map(joint, treated, observed)] or treated, means, variances


def _with_losses(source: Equations, observed: list[Expression]) -> CausalGraph:
    """A lost outcome is to the graph what a censored one is."""
    model, rows = source.model, trial_rows(source.model, 2_000)
    trial = model.simulate(2_000 if rows is None else len(rows), np.random.default_rng(0), rows)
    return CausalGraph(model, trial, observed)


def _filled(by_level: Iterable[Any], count: int) -> Array:
    return np.array([x + np.zeros(count) for x in by_level])
