"""The functions of one covariate that terms are multiplied from."""

from __future__ import annotations

import copy

import numpy as np

from covsel_dist.core.rows import Array, Covariates
from covsel_dist.numerics.anova.basis import unit_scale
from covsel_dist.numerics.jit import jit

# A factor's shape. Those from TAMED to FALL are of the covariate with any long tail pulled in.
LINE = 1
TAMED = 2
SQUARE, CUBE = 3, 4
ABOVE, BELOW = 5, 6  # steps at a knot
RISE, FALL = 7, 8  # hinges at a knot
IS, IS_NOT = 9, 10  # a level of an unordered covariate
EXCESS = 11  # the line from the least value, which a product of counts or amounts is made of

SHARED = -1
Term = tuple[int, ...]  # an arm or SHARED, then three factors from the largest down; 0 is none

_KNOTS = 48
_BATCH_CELLS = 250_000
_MOST_LEVELS = 200  # rarer levels than these have no effects of their own
_SCORE_SHAPES = [(LINE, 0), (TAMED, 0), (SQUARE, 0), (CUBE, 0)]
_SCORE_SHAPES += [(FALL, knot) for knot in (5, 12, 20)] + [(RISE, knot) for knot in (28, 36, 43)]
_MIRRORED = {ABOVE: BELOW, BELOW: ABOVE, RISE: FALL, FALL: RISE, IS: IS_NOT, IS_NOT: IS}


def factor(covariate: int, shape: int, knot: int = 0) -> int:
    """A factor coded as one number, which can be hashed, sorted and handed to compiled code."""
    return covariate << 12 | shape << 8 | knot


def parts(code: int | Array) -> tuple:
    """The covariate, the shape and the knot of a factor, or of an array of them."""
    return code >> 12, code >> 8 & 15, code & 255


def term(arm: int, *codes: int) -> Term:
    a, b, c = (*codes, 0, 0, 0)[:3]
    a, b = (a, b) if a > b else (b, a)
    return (arm, c, a, b) if c > a else (arm, a, c, b) if c > b else (arm, a, b, c)


class Factors:
    """The factors of a table whose categories are coded from the commonest level down.

    Attributes
    ----------
    count : of the table's covariates
    lines, levels, tamed : the main effects of numeric or two-valued covariates, of unordered
        ones, and the second main effect of those with a long tail
    curves : for each numeric covariate, the few curves, steps and hinges that a screen tries
    scores : the factors of any propensity scores
    knots : how many each covariate has. One with a single knot has two values.
    """

    def __init__(self, covariates: Covariates) -> None:
        values = covariates.values
        self.rows, self.count = values.shape
        self.lines: list[int] = []
        self.levels: list[int] = []
        self.tamed: list[int] = []
        self.scores: list[int] = []
        self.curves: dict[int, list[int]] = {}
        self.knots = np.zeros(self.count, dtype=np.intp)
        self._raw = np.ascontiguousarray(unit_scale(values).T)
        self._tame = self._raw.copy()
        self._scores = np.empty((2, 0, self.rows))  # the raw and the tame values of each
        self._places = np.zeros((self.count, _KNOTS + 1))  # the last holds the least raw value
        for j, kind in enumerate(covariates.kinds):
            ordered = np.sort(self._raw[j])
            distinct = 1 + np.count_nonzero(ordered[1:] != ordered[:-1])
            self._places[j] = ordered[0]
            if distinct == 2:
                self.lines.append(factor(j, LINE))
                self.knots[j] = 1
            elif distinct > 2 and kind == "unordered":
                self._tame[j] = values[:, j]
                counts = np.bincount(values[:, j].astype(np.intp))
                # Equally rare levels all go, as the response has had a say in their order.
                rare = counts[_MOST_LEVELS:].max(initial=0)
                self.levels += [factor(j, IS, k) for k in np.flatnonzero(counts > rare).tolist()]
            elif distinct > 2:
                self._add_numeric(j, ordered, int(distinct))

    def with_scores(self, logits: Array) -> Factors:
        """A copy that also has each propensity score's logit, probability, and some curves."""
        more, added = copy.copy(self), range(self.count, self.count + len(logits))
        more._scores = np.array([unit_scale(np.tanh(logits.T / 2)).T, unit_scale(logits.T).T])
        ranks = np.arange(_KNOTS + 1) * (self.rows - 1) // _KNOTS
        more._places = np.vstack([self._places, np.sort(more._scores[1])[:, ranks]])
        more.knots = np.append(self.knots, np.zeros(len(logits), dtype=np.intp))
        more.scores = [factor(j, *shape) for j in added for shape in _SCORE_SHAPES]
        return more

    @property
    def tame(self) -> Array:
        """The covariates by rows: numbers with long tails pulled in, or a category's codes."""
        return self._tame

    def at(self, values: Array, others: Array) -> Factors:
        """The same factors in other rows. `values` has a column for each covariate and score in
        this table, and `others` the same there. Beyond the table's range, each stays at its end."""
        found, order = copy.copy(self), values.T.argsort()
        found.rows = len(others)
        raw, tame = (
            np.array(
                [np.interp(others[:, j], values[o, j], own[j][o]) for j, o in enumerate(order)]
            )
            for own in ([*self._raw, *self._scores[0]], [*self._tame, *self._scores[1]])
        )
        found._raw, found._tame = raw[: self.count], tame[: self.count]
        found._scores = np.array([raw[self.count :], tame[self.count :]])
        return found

    def plain(self, one: Term) -> Term:
        """The one way to write a lone factor, whose mirror image is the same column."""
        j, shape, knot = parts(one[1])
        if one[2] or j >= self.count:
            return one
        if shape == EXCESS or self.knots[j] == 1:
            return term(one[0], factor(j, LINE))
        return term(one[0], factor(j, _MIRRORED[shape], knot)) if shape in (BELOW, IS_NOT) else one

    def columns(self, products: Array, rows: slice = slice(None)) -> Array:
        """The values of each row of factors multiplied together, as products by rows."""
        chosen = range(self.rows)[rows]
        columns, products = np.empty((len(products), len(chosen))), np.ascontiguousarray(products)
        values = self._raw, self._tame, self._scores, self._places
        _fill_columns(*values, products, chosen.start, chosen.step, np.empty(len(chosen)), columns)
        return columns

    def coarse_columns(self, products: Array, rows: slice) -> Array:
        """The `columns` in single precision, which is enough for a screen."""
        columns = np.empty((len(products), len(range(self.rows)[rows])), np.float32)
        step = max(1, _BATCH_CELLS // max(columns.shape[1], 1))
        for start in range(0, len(products), step):
            columns[start : start + step] = self.columns(products[start : start + step], rows)
        return columns

    def mirrors(self, code: int) -> list[int]:
        """Factors that are 0 elsewhere. Alone they add nothing new, but in a product they do."""
        j, shape, knot = parts(code)
        if shape == LINE and self.knots[j] == 1:
            return [factor(j, ABOVE), factor(j, BELOW)]
        if shape in (LINE, TAMED):
            return [factor(j, EXCESS if shape == LINE else RISE)]
        return [factor(j, _MIRRORED[shape], knot)] if shape in _MIRRORED else []

    def neighbours(self, code: int) -> list[int]:
        """The same shape at nearby knots, or the other line of a long-tailed covariate."""
        j, shape, knot = parts(code)
        if ABOVE <= shape <= FALL:
            moves = (-4, -2, -1, 1, 2, 4) if shape <= BELOW else (-4, -1, 1, 4)
            return [code + move for move in moves if 0 <= knot + move < self.knots[j]]
        if shape in (LINE, TAMED) and factor(j, TAMED) in self.tamed:
            return [factor(j, LINE + TAMED - shape)]
        return []

    def _add_numeric(self, j: int, ordered: Array, distinct: int) -> None:
        n = self.rows
        self.lines.append(factor(j, LINE))
        if (tamed := _tamed(self._raw[j], ordered)) is not None:
            self._tame[j], ordered = tamed, np.sort(tamed)
            self.tamed.append(factor(j, TAMED))
        places = ordered[np.arange(_KNOTS + 1) * (n - 1) // _KNOTS]
        places = places[:-1][places[:-1] < places[1:]]
        count = len(places)
        self._places[j, :count], self.knots[j] = places, count
        steps = {count * tenths // 10 for tenths in (1, 3, 5, 7, 9)}
        if ordered[n // 10] == ordered[0]:  # such as "any at all"
            steps.add(0)
        curves = [factor(j, SQUARE), *(factor(j, ABOVE, knot) for knot in sorted(steps))]
        if distinct > 4:
            hinges = ((FALL, 25), (FALL, 55), (RISE, 45), (RISE, 75))
            curves += [factor(j, shape, count * at // 100) for shape, at in hinges]
            curves.append(factor(j, CUBE))
        self.curves[j] = curves


def _tamed(standard: Array, ordered: Array) -> Array | None:
    """A skewed covariate's shifted logarithm, or the asinh of one with two long tails."""
    n, square = len(standard), standard * standard
    skewness = square @ standard / n
    if abs(skewness) > 0.8:
        sign = 1 if skewness > 0 else -1
        ordered = sign * ordered[::sign]
        rise = ordered - ordered[0]
        if rise[n // 2] < 1.5:  # the other tail is short
            tied = np.count_nonzero(rise == 0)
            # No shift makes a heap of zeros symmetric, and a small one would leave only a step.
            shifts = np.array([0.03, 0.1, 0.3, 1, 3] if tied < n / 10 else [0.3])
            logs = np.log(sign * standard - ordered[0] + rise[(tied + n) // 2] * shifts[:, None])
            logs -= logs.sum(axis=1, keepdims=True) / n
            logs /= np.sqrt((logs * logs).sum(axis=1, keepdims=True) / n)
            return sign * logs[np.abs((logs * logs * logs).sum(axis=1)).argmin()]
    if square @ square / n > 6:
        offset = standard - np.median(standard)
        return unit_scale(np.arcsinh(offset / (2 * np.median(np.abs(offset[offset != 0])))))
    return None


@jit(reorder=True)
def _fill_columns(
    raw: Array,
    tame: Array,
    scores: Array,
    places: Array,
    products: Array,
    start: int,
    step: int,
    scratch: Array,
    columns: Array,
) -> None:
    n = columns.shape[1]
    for t in range(len(products)):
        out = columns[t]
        for i in range(n):
            out[i] = 1.0
        for code in products[t]:
            if code == 0:
                break
            j, shape, knot = code >> 12, code >> 8 & 15, code & 255
            as_given = (shape == LINE) | (shape == EXCESS)
            if j < len(raw):
                x = raw[j] if as_given else tame[j]
            else:
                x = scores[0 if as_given else 1, j - len(raw)]
            x = x[start:]
            if step > 1:
                for i in range(n):
                    scratch[i] = x[i * step]
                x = scratch
            if as_given or shape == TAMED:
                origin = places[j, _KNOTS] if shape == EXCESS else 0.0
                for i in range(n):
                    out[i] *= x[i] - origin
            elif shape == SQUARE:
                for i in range(n):
                    out[i] *= x[i] * x[i] - 1
            elif shape == CUBE:
                for i in range(n):
                    out[i] *= x[i] * (x[i] * x[i] - 2)
            elif shape <= BELOW:
                place = places[j, knot]
                for i in range(n):
                    out[i] *= (x[i] > place) == (shape == ABOVE)
            elif shape <= FALL:
                place, sign = places[j, knot], 1.0 if shape == RISE else -1.0
                for i in range(n):
                    out[i] *= max(sign * (x[i] - place), 0.0)
            else:
                for i in range(n):
                    out[i] *= (x[i] == knot) == (shape == IS)
