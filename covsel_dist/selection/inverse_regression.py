"""Backward elimination by the marginal coordinate tests of SIR and SAVE."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import chdtrc

from covsel_dist.core.errors import CovselError, counted, listing
from covsel_dist.core.records import Count, Evidence, Level, SelectorRecord, Settings, Statistic
from covsel_dist.core.rows import Array, Covariates, standardize
from covsel_dist.core.step import Selection, Step
from covsel_dist.selection.aliasing import by_priority, independent, precision_or_none

MOST_CANDIDATES = 300
MOST_OPERATIONS = 1e12


class _Model(NamedTuple):
    """The candidates that are left, with the rows sorted by the response."""

    x: Array  # (covariate, row), standardised
    precision: Array  # the inverse of their correlation matrix
    starts: Array  # the first row of each slice
    sizes: Array


def _figures(
    evidence: Evidence, settings: Settings, covariates: Covariates
) -> dict[str, Statistic]:
    alpha = evidence["alpha"]
    return {
        name: Statistic(p, alpha, alpha / 2, _looser(alpha))
        for name, p in evidence["last_p_values"].items()
    }


def _looser(alpha: float) -> float:
    return min(2 * alpha, (1 + alpha) / 2)


_BY_P_VALUES = SelectorRecord(
    kinds=("continuous",),
    title="backward elimination with marginal coordinate tests",
    statistic="p-value at its last test; kept under the threshold",
    figures=_figures,
    thresholds=lambda settings, steps: {
        "stricter": {"alpha": settings["alpha"] / 2},
        "looser": {"alpha": _looser(settings["alpha"])},
    },
    # The cap is about where a table is refused.
    seconds=lambda rows, covariates, _: 2e-8 * min(rows * len(covariates.names) ** 2, 2e10),
)


@_BY_P_VALUES
def sir(
    step: Step,
    *,
    alpha: Level = 0.1,
    floor: Count = 2,
    weights: Literal["paper", "cook"] = "paper",
) -> Selection:
    """Select by sliced inverse regression's marginal coordinate test (Cook, 2004).

    The candidate with the largest p-value is dropped, until that p-value is under `alpha`.

    Parameters
    ----------
    alpha
        The level of each test.
    floor
        No test is made on this many candidates or fewer. At 0, a step can end empty.
    weights
        Of the χ² variables in the null law. The paper's assume a constant covariance of the
        candidates, and keep too much when the signal is strong; Cook's general weights do not.
    """
    if weights == "cook":
        return _eliminate(step, "sir", _sir_general, alpha, floor, degree=4)
    return _eliminate(step, "sir", _sir_constant, alpha, floor, degree=2)


@_BY_P_VALUES
def save(step: Step, *, alpha: Level = 0.1, floor: Count = 2) -> Selection:
    """Select by the test of sliced average variance estimation (Shao, Cook and Weisberg, 2007).

    It sees a covariate through its variance given the response, so it finds symmetric effects
    that `sir` misses, and has less power for linear ones. The settings are those of `sir`.
    """
    return _eliminate(step, "save", _save, alpha, floor, degree=3)


def _eliminate(
    step: Step, method: str, test: Callable[[_Model], Array], alpha: float, floor: int, degree: int
) -> Selection:
    """Backward elimination by a test whose work per row grows as p^`degree`."""
    names = step.covariates.names
    rows = step.response.argsort()
    slicer = _Slicer(step.response[rows], categorical=step.role == "treatment")
    _check(step, method, slicer, floor, degree)
    x = standardize(step.covariates.values.take(rows, axis=0)).T.copy()
    correlation = x @ x.T / len(rows)
    left = np.arange(len(names))
    precision = precision_or_none(correlation)
    aliased = []
    if precision is None:
        left = np.sort(independent(correlation, by_priority(step)))
        aliased = [name for k, name in enumerate(names) if k not in left]

    history: list[dict[str, float]] = []
    while len(left) > floor:
        if history or precision is None:
            precision = np.linalg.inv(correlation.take(left, 0).take(left, 1))
        p_values = test(_Model(x.take(left, 0), precision, *slicer(len(left)))).tolist()
        history.append(dict(zip([names[k] for k in left.tolist()], p_values, strict=True)))
        free = [(round(p, 12), name) for name, p in history[-1].items() if name not in step.forced]
        if not free or history[-1][worst := max(free)[1]] < alpha:
            break
        left = left[left != names.index(worst)]

    last = {name: p for tested in history for name, p in tested.items()}
    evidence: dict[str, Any] = {"p_values": history, "last_p_values": last, "alpha": alpha}
    if aliased:
        evidence["aliased"] = aliased
    kept = {names[k] for k in left.tolist()}.union(step.forced)
    return Selection(tuple(name for name in names if name in kept), evidence)


class _Slicer:
    """Slices of a sorted response, as the R package dr makes them. Ties are never split."""

    def __init__(self, response: Array, categorical: bool) -> None:
        self._rows = len(response)
        self._edges = np.flatnonzero(
            np.concatenate([[True], response[1:] != response[:-1], [True]])
        )
        self._categorical = categorical
        self._made: dict[int, tuple[Array, Array]] = {}

    def __call__(self, candidates: int) -> tuple[Array, Array]:
        """Each slice's first row, and its size."""
        n, edges, wanted = self._rows, self._edges, max(8, candidates + 3)
        if self._categorical or len(edges) - 1 <= wanted:
            wanted = 0
        if wanted not in self._made:
            if wanted:
                cuts = [0]
                while cuts[-1] < n - 2:
                    cuts.append(int(edges[edges.searchsorted(min(cuts[-1] + n // wanted, n))]))
                # Ties at the top can swallow all other rows; they are then a slice of their own.
                edges = np.array([*cuts[:-1], n] if len(cuts) > 2 else [0, edges[-2], n])
            self._made[wanted] = edges[:-1], edges[1:] - edges[:-1]
        return self._made[wanted]


def _check(step: Step, method: str, slicer: _Slicer, floor: int, degree: int) -> None:
    covariates = step.covariates
    n, p = covariates.values.shape
    if any(covariates.levels):
        categorical = [
            name for name, c in zip(covariates.names, covariates.levels, strict=True) if c
        ]
        raise CovselError(
            f"The selector '{method}' takes continuous covariates only, not "
            f"{listing(categorical, 6)}. 'auto', 'kernel', 'aic' and 'lasso' take any mix."
        )
    if p > MOST_CANDIDATES or n * p**degree > MOST_OPERATIONS:
        most = min(MOST_CANDIDATES, int((MOST_OPERATIONS / n) ** (1 / degree)))
        raise CovselError(
            f"With {n:,} rows, the selector '{method}' takes at most {most} covariates; "
            f"{step.name or 'this step'} has {p:,}. Use the method 'wide'."
        )
    # With fewer rows, some combination of the candidates is constant within every slice.
    if p > floor and n < p + (slices := len(slicer(p)[0])):
        raise CovselError(
            f"The selector '{method}' needs as many rows as candidates and slices together; "
            f"{step.name or 'this step'} has {counted(n, 'row')} for {counted(p, 'candidate')} "
            f"and {slices} slices. Use fewer covariates, or the method 'wide'."
        )


def _slice_means(model: _Model) -> Array:
    """The covariates' means by slice, each times the root of the slice's share of the rows."""
    return np.add.reduceat(model.x, model.starts, axis=1) / np.sqrt(model.sizes * model.x.shape[1])


def _residuals(model: _Model) -> Array:
    """The standardised residuals of each covariate's regression on the others."""
    return (model.precision / np.sqrt(model.precision.diagonal())[:, None]) @ model.x


def _sir(model: _Model, slopes: Array, total: Array | float, squares: Array | float) -> Array:
    """Satterthwaite's approximation, from the sum of the null weights and of their squares."""
    statistic = model.x.shape[1] * (slopes * slopes).sum(axis=1) / model.precision.diagonal()
    # The weights vanish when the candidates are a function of the slice.
    total, squares = np.maximum(total, 1e-7), np.maximum(squares, 1e-14)
    return chdtrc(total * total / squares, statistic * (total / squares))


def _sir_constant(model: _Model) -> Array:
    means = _slice_means(model)
    slopes = model.precision @ means
    # The weights are 1 − λ over all of this matrix's non-zero eigenvalues, so traces suffice.
    between = means.T @ slopes
    count, trace = min(len(means), len(between) - 1), between.trace()
    return _sir(model, slopes, count - trace, count - 2 * trace + np.vdot(between, between))


def _sir_general(model: _Model) -> Array:
    n, slices = model.x.shape[1], len(model.sizes)
    slopes = model.precision @ _slice_means(model)
    root = np.sqrt(model.sizes / n)
    # The residual of each slice's indicator on the candidates, over the root of its share.
    unexplained = -root[:, None] - slopes.T @ model.x
    unexplained[np.arange(slices).repeat(model.sizes), np.arange(n)] += (1 / root).repeat(
        model.sizes
    )
    total, squares = np.empty((2, len(slopes)))
    for k, residual in enumerate(_residuals(model)):
        score = unexplained * residual
        covariance = score @ score.T / n
        total[k], squares[k] = covariance.trace(), np.vdot(covariance, covariance)
    return _sir(model, slopes, total, squares)


def _save(model: _Model) -> Array:
    residuals = _residuals(model)
    squares = residuals * residuals
    means = np.add.reduceat(residuals, model.starts, axis=1) / model.sizes
    variances = np.add.reduceat(squares, model.starts, axis=1) / model.sizes - means * means
    # A residual of ±1 has a square that does not vary.
    spread = np.maximum(squares.var(axis=1), 1e-12)
    return chdtrc(len(model.sizes) - 1, (1 - variances) ** 2 @ model.sizes / spread)
