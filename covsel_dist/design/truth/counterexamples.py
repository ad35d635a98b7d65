"""Evidence, from trial rows, on what covariates give where algebra could not tell.

Two rows that agree in the covariates and differ in a quantity prove that the covariates do not
give it. Without such a pair they may, and any answer that rests on it is unknown.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from covsel_dist.core.rows import Array, standardize
from covsel_dist.design.truth.algebra import Algebra, Form

_ROWS = 512
_MOST_ROOTS = 50  # in one search; with more, nothing is found
_NEWTON_STEPS = 12
_SAME, _DIFFERENT = 1e-11, 1e-4  # in standard deviations
_MOST_COMBINATIONS = 1_024


class Twins:
    """Trial rows, each with a twin that has other values of some roots but the same covariates."""

    def __init__(self, algebra: Algebra, trial: Mapping[str, Array], roots: Iterable[str]) -> None:
        self._algebra = algebra
        rows = np.random.default_rng(0).integers(len(trial["T"]), size=_ROWS)
        self._sample = {name: trial[name][rows] for name in roots}
        self._range = {name: (trial[name].min(), trial[name].max()) for name in self._sample}
        self.discrete = {n for n, x in self._sample.items() if len(np.unique(x)) < _ROWS / 4}
        self._found: dict[object, tuple[dict[str, Array], Array]] = {}

    @np.errstate(all="ignore")
    def vary(self, form: Form, free: frozenset[str], covariates: frozenset[str]) -> bool:
        """Whether moving the `free` roots can change the form and leave the covariates alone."""
        if (free, covariates) not in self._found:
            if len(self._found) > 200:
                self._found.clear()
            self._found[free, covariates] = self._search(sorted(free), sorted(covariates))
        twins, matched = self._found[free, covariates]
        before, after = (self._algebra.value(form, rows, {}) for rows in (self._sample, twins))
        moved = abs(after - before) > _DIFFERENT * _spread(before)
        return bool((moved & matched).sum() > 1)

    def _search(self, free: list[str], covariates: list[str]) -> tuple[dict[str, Array], Array]:
        """Draw the roots again, and lead them back to the same covariates by Gauss–Newton."""
        if len(free) > _MOST_ROOTS:
            return self._sample, np.zeros(_ROWS, dtype=bool)
        rng, twins = np.random.default_rng(0), dict(self._sample)
        chosen = rng.integers(-len(free), len(free), _ROWS)  # one root, or if negative all
        for k, name in enumerate(free):
            again = rng.permutation(twins[name])
            twins[name] = np.where((chosen == k) | (chosen < 0), again, twins[name])

        def seen(roots: Mapping[str, Array]) -> Array:
            memo: dict[int, Array] = {}
            forms = (self._algebra.forms[name] for name in covariates)
            return np.column_stack([self._algebra.value(form, roots, memo) for form in forms])

        wanted = seen(self._sample)
        units = np.array([_spread(column) for column in wanted.T])
        steps = {n: 1e-7 * _spread(self._sample[n]) for n in free if n not in self.discrete}
        for _ in range(_NEWTON_STEPS if steps else 0):
            now = seen(twins)
            slopes = [(seen(twins | {n: twins[n] + h}) - now) / units for n, h in steps.items()]
            jacobian = np.nan_to_num(np.stack(slopes, axis=2), posinf=0, neginf=0)
            gaps = np.nan_to_num((wanted - now) / units, posinf=0, neginf=0)
            moves = np.einsum("rkc,rc->kr", np.linalg.pinv(jacobian, rcond=1e-6), gaps)
            for (name, step), move in zip(steps.items(), moves, strict=True):
                twins[name] = np.clip(twins[name] + step * move, *self._range[name])
        return twins, (abs(seen(twins) - wanted) <= _SAME * units).all(axis=1)


def combinations(trial: Mapping[str, Array], names: Iterable[str]) -> dict[str, Array] | None:
    """The distinct rows of these variables, if they are so few that the trial has met them all."""
    names = list(names)
    table = np.column_stack([trial[name] for name in names])
    most = min(_MOST_COMBINATIONS, len(table) / 20)
    if len(np.unique(table[: 2 * _MOST_COMBINATIONS], axis=0)) > most:
        return None
    table = np.unique(table, axis=0)
    return dict(zip(names, table.T, strict=True)) if len(table) <= most else None


def functions_of(table: Mapping[str, Array], given: list[str]) -> set[str]:
    """The columns that are the same in all rows that agree in the given ones."""
    keys = np.column_stack([table[name] for name in given])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return {name for name, x in table.items() if (x == x[first][group.ravel()]).all()}


def look_given_by(values: Array, others: Array) -> Array:
    """Which columns of `others` look like functions of `values`, by their ties and their order."""
    order = np.argsort(values, kind="stable")
    tied, steps = np.diff(values[order]) == 0, np.diff(others[order], axis=0)
    orderly = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0) | (tied.mean() > 0.5)
    return ~steps[tied].any(axis=0) & (orderly | ((steps != 0).mean(axis=0) < 1e-3))


def linear_relations(columns: Mapping[str, Array]) -> list[set[str]]:
    """Sets of columns of which each is a linear function of the rest, as a total and its parts."""
    from scipy.linalg import qr, solve_triangular

    names, table = np.array(list(columns)), standardize(np.column_stack(list(columns.values())))
    if len(table) <= len(names):  # then any column is, by chance
        return []
    factor, order = qr(table, mode="r", pivoting=True)
    rank = int((abs(np.diag(factor)) > 1e-7 * len(table) ** 0.5).sum())
    weights = solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    return [
        {str(name), *map(str, names[order[:rank]][abs(column) > 1e-6])}
        for name, column in zip(names[order[rank:]], weights.T, strict=True)
    ]


def _spread(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(finite.std() + 1e-4 * abs(finite).mean() or 1.0) if len(finite) else 1.0
