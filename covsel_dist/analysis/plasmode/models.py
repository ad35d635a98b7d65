"""A linear or logit model that a person can read, and the stepwise choice of its terms.

The ANOVA model behind `auto` and `aipw` is not used: its splines cannot be written out in a study
file, and a study drawn from it would favour those two methods most of all.
"""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import expit

from covsel_dist.core.rows import Array
from covsel_dist.design.equations.expression import quoted_level, quoted_name
from covsel_dist.numerics.anova.basis import heavy_tailed
from covsel_dist.numerics.anova.model import logit_mode
from covsel_dist.tables.population import Population

_FEWEST_ROWS = 10  # that a term must set apart
_KNOTS = (0.1, 0.25, 0.5, 0.75, 0.9)
_MOST_TERMS = 100
_MOST_CROSSED = 30  # main effects among which curves and products are looked for
_PRIOR_SD = 2.5  # of a logit's coefficients, which keeps them finite for a level without events


@dataclass(frozen=True, eq=False)
class ModelTerm:
    """One term of a model, as an equation writes it and as numbers."""

    text: str
    values: Array  # in each row of the population
    covariates: tuple[str, ...]
    parents: tuple[
        "ModelTerm", ...
    ] = ()  # the main effects that a curve or a product brings with it


class DefinitionNames:
    """Names for a study's definitions, none of which is that of a column or of another."""

    def __init__(self, taken: Collection[str]) -> None:
        self._taken = set(taken)

    def new(self, wanted: str) -> str:
        """The wanted name, made valid and unique."""
        name = "_".join(re.findall(r"[A-Za-z0-9]+", wanted))[:40]
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name


class CandidateTerms:
    """The terms on offer: a measurement in standard deviations, and a category's levels."""

    def __init__(self, population: Population, names: DefinitionNames) -> None:
        self.mains: list[ModelTerm] = []
        self.definitions: dict[str, str] = {}  # of the standardised measurements
        self._measured: dict[ModelTerm, Array] = {}
        found = population.covariates
        for name, kind, values in zip(found.names, found.kinds, found.values.T, strict=True):
            if kind == "continuous":
                self.mains.append(self._standardised(name, values, names))
            else:
                levels, numbers = population.levels[name], population.numbers.get(name)
                self.mains += _indicators(name, values, levels, numbers, kind == "ordered")

    def curves(self, main: ModelTerm) -> Iterator[ModelTerm]:
        """A square, bends at five quantiles, and a step at zero for such as earnings."""
        if main not in self._measured:
            return
        z, measured, (name,) = main.values, self._measured[main], main.covariates
        if not heavy_tailed(z[:, None])[0]:  # else a few rows would get extreme predictions
            yield ModelTerm(f"{main.text}^2", z**2, (name,), (main,))
        for knot in np.unique(np.quantile(z, _KNOTS).round(2)).tolist():
            text = f"max({main.text}{signed(-knot)}, 0)"
            yield ModelTerm(text, np.maximum(z - knot, 0), (name,), (main,))
        if measured.min() == 0 and np.mean(measured == 0) > 0.1:
            yield ModelTerm(f"({_column(name)} == 0)", (measured == 0) * 1.0, (name,), (main,))

    def _standardised(self, name: str, values: Array, names: DefinitionNames) -> ModelTerm:
        digits = 2 - math.floor(math.log10(values.std()))
        mean, sd = (round(float(x), digits) for x in (values.mean(), values.std()))
        short = names.new(f"z {name}")
        self.definitions[short] = f"({_column(name)}{signed(-mean)}) / {sd:.15g}"
        term = ModelTerm(short, (values - mean) / sd, (name,))
        self._measured[term] = values
        return term


def products(mains: Sequence[ModelTerm]) -> Iterator[ModelTerm]:
    """The two-way products of main effects that belong to different covariates."""
    for a, b in combinations(mains, 2):
        if a.covariates != b.covariates:
            text, values = f"{a.text} * {b.text}", a.values * b.values
            yield ModelTerm(text, values, a.covariates + b.covariates, (a, b))


def signed(number: float) -> str:
    """A number as it is added to what stands before it."""
    return f" {'-' if number < 0 else '+'} {abs(number):.15g}" if number else ""


def _indicators(
    name: str, codes: Array, levels: Sequence[str], numbers: Array | None, ordered: bool
) -> Iterator[ModelTerm]:
    """Each level against the commonest or, if they are in order, against those below it."""
    held = None if numbers is None else [numbers[codes == k][0] for k in range(len(levels))]
    steps = ordered and (held is None or held == sorted(held))
    reference = 0 if steps or len(levels) == 2 else np.bincount(codes.astype(int)).argmax()
    for code, label in enumerate(levels):
        if code != reference:
            plain = (
                held is not None and re.fullmatch(r"\d{1,9}", label) and int(label) == held[code]
            )
            test = f"{'>=' if steps else '=='} {label if plain else quoted_level(label)}"
            values = codes >= code if steps else codes == code
            yield ModelTerm(f"({_column(name)} {test})", values * 1.0, (name,))


def _column(name: str) -> str:
    return "`n`" if name == "n" else quoted_name(name)  # n is also the size of a table


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A fit, with its coefficients rounded as they are written, so that it is the study's truth."""

    intercept: float
    held: list[float]  # the coefficients of the columns that it had to have
    terms: dict[ModelTerm, float]

    @property
    def covariates(self) -> set[str]:
        return {name for term in self.terms for name in term.covariates}

    def score(self, rows: int) -> Array:
        """The terms' sum in each of the population's rows."""
        return sum((slope * term.values for term, slope in self.terms.items()), np.zeros(rows))


def fit(
    terms: CandidateTerms, rows: Array, response: Array, binary: bool, held: Array | None = None
) -> FittedModel:
    """Fit a response that was seen in these rows of the population.

    A term enters if its score statistic exceeds its penalty, and leaves if its Wald statistic no
    longer does. A main effect's penalty is 2, as by the AIC, and more among over a dozen. A curve
    or a product must beat what the best of them would gain by chance, about 2 log(their number).
    """
    search = _Stepwise(rows, response, binary, np.empty((len(rows), 0)) if held is None else held)
    penalty = max(2.0, 2 * math.log(max(len(terms.mains), 1)) - 3)
    penalties = dict.fromkeys(terms.mains, penalty)
    search.forward(penalties)
    crossed = list(dict.fromkeys([*search.chosen, *terms.mains]))[:_MOST_CROSSED]
    shapes = [*(curve for main in crossed for curve in terms.curves(main)), *products(crossed)]
    penalties |= dict.fromkeys(shapes, 2 * math.log(max(len(shapes), 8)) + 1)
    search.forward(penalties)
    search.backward(penalties)
    intercept, *others = search.refit()[0].tolist()
    rounded = [float(f"{value:.4g}") for value in others]
    start = len(rounded) - len(search.chosen)
    slopes = dict(zip(search.chosen, rounded[start:], strict=True))
    digits = 3 - math.floor(math.log10(response.std()))
    ordered = {term: slopes[term] for term in penalties if term in slopes}
    return FittedModel(round(intercept, digits), rounded[:start], ordered)


class _Stepwise:
    """Forward and backward selection among terms, each of which has a penalty to beat."""

    def __init__(self, rows: Array, response: Array, binary: bool, held: Array) -> None:
        self.rows, self.response, self.binary = rows, response.astype(float), binary
        self.fixed = np.vstack([np.ones(len(rows)), held.T])
        self.chosen: list[ModelTerm] = []
        informative = min(response.sum(), (1 - response).sum()) if binary else len(rows)
        self.most_terms = min(_MOST_TERMS, max(1, informative // 5))

    def refit(self) -> tuple[Array, Array, Array, Array, Array]:
        """The coefficients, their covariance, the design, and each row's score and information."""
        design = np.vstack([self.fixed, *(term.values[self.rows] for term in self.chosen)])
        precision = np.full(len(design), _PRIOR_SD**-2 if self.binary else 1e-9)
        precision[0] = 0
        if self.binary:
            start = np.zeros(len(design))
            coefficients = logit_mode(design, self.response, precision, start)[0][-1, :-1]
            mean = expit(coefficients @ design)
            scores, weights = self.response - mean, mean * (1 - mean)
        else:
            gram = design @ design.T + np.diag(precision)
            coefficients = np.linalg.solve(gram, design @ self.response)
            residuals = self.response - coefficients @ design
            variance = residuals @ residuals / max(len(residuals) - len(design), 1)
            variance += 1e-10 * self.response.var()  # an exact fit leaves only rounding to explain
            scores, weights = residuals / variance, np.full(len(residuals), 1 / variance)
            precision /= variance
        covariance = np.linalg.inv((design * weights) @ design.T + np.diag(precision))
        return coefficients, covariance, design, scores, weights

    def forward(self, penalties: dict[ModelTerm, float]) -> None:
        """Add the term whose score statistic most exceeds its penalty, for as long as one does."""
        pool = [term for term in penalties if _is_supported(term.values[self.rows])]
        if not pool:
            return
        columns = np.array([term.values[self.rows] for term in pool])
        costs = np.array([penalties[term] for term in pool])
        while len(self.chosen) < self.most_terms:
            _, covariance, design, scores, weights = self.refit()
            shared, whole = (
                columns @ (design * weights).T,
                np.einsum("kn,kn,n->k", columns, columns, weights),
            )
            new = whole - ((shared @ covariance) * shared).sum(axis=1)
            gains = (columns @ scores) ** 2 / np.maximum(new, 1e-6 * whole) - costs
            gains[[term in self.chosen for term in pool]] = -1
            if not gains.max() > 0:
                return
            best = pool[int(gains.argmax())]
            self.chosen += [term for term in (*best.parents, best) if term not in self.chosen]

    def backward(self, penalties: dict[ModelTerm, float]) -> None:
        """Drop the term whose Wald statistic falls furthest short, for as long as one does."""
        while self.chosen:
            coefficients, covariance, *_ = self.refit()
            wald = (coefficients**2 / covariance.diagonal())[len(self.fixed) :]
            needed = {parent for term in self.chosen for parent in term.parents}
            losses = {
                t: w - penalties[t]
                for t, w in zip(self.chosen, wald, strict=True)
                if t not in needed
            }
            if losses[worst := min(losses, key=losses.__getitem__)] >= 0:
                return
            self.chosen.remove(worst)


def _is_supported(values: Array) -> bool:
    """Whether enough rows differ from the commonest value."""
    return len(values) - np.unique(values, return_counts=True)[1].max() >= _FEWEST_ROWS
