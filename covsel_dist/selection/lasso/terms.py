"""The lasso's terms: main effects, powers and two-way products."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covsel_dist._covariates import Array, Covariates, standardize
from covsel_dist._errors import CovselError, counted
from covsel_dist.selection.lasso.columns import padded_rows

MOST_TERMS = 25_000
MOST_VALUES = 50_000_000  # rows times terms


class Factor(NamedTuple):
    """One column of one covariate."""

    covariate: str
    level: int | None = None  # of a dummy, where there are more than two
    power: int = 1


@dataclass(frozen=True, eq=False)
class Terms:
    x: Array  # (term, row), with `padded_rows`; term 0 is the intercept
    singles: list[Factor]  # the terms that follow it
    pairs: Array  # (2, product): the remaining terms, as positions in `singles`

    def factors(self, term: int) -> list[Factor]:
        if term <= len(self.singles):
            return [self.singles[term - 1]]
        return [self.singles[k] for k in self.pairs[:, term - 1 - len(self.singles)].tolist()]


def check_size(covariates: Covariates, where: str) -> None:
    n, p = covariates.values.shape
    sizes = [
        1 if levels <= 2 else len(np.unique(covariates.values[:, k]))
        for k, levels in enumerate(covariates.levels)
    ]
    products = (sum(sizes) ** 2 - sum(size**2 for size in sizes)) // 2
    terms = sum(sizes) + 4 * covariates.levels.count(0) + products
    if terms > (most := min(MOST_TERMS, MOST_VALUES // n)):
        advice = "Use fewer covariates, or the method 'wide'."
        if 2 * max(sizes) > sum(sizes) and max(sizes) > 1:
            widest = covariates.names[sizes.index(max(sizes))]
            advice = f"'{widest}' alone has {max(sizes):,} levels: merge them, or leave it out."
        raise CovselError(
            f"With {n:,} rows, the selector 'lasso' takes at most {most:,} terms; the "
            f"{counted(p, 'covariate')} of {where} make {terms:,}. {advice}"
        )


def make_terms(covariates: Covariates, as_given: bool) -> Terms:
    """Of two terms that are equal the solver takes the earlier, so simpler ones come first."""
    mains: list[tuple[Factor, Array]] = []
    powers: list[tuple[Factor, Array]] = []
    columns = covariates.values.T.copy()
    for name, kind, levels, column in zip(
        covariates.names, covariates.kinds, covariates.levels, columns, strict=True
    ):
        if kind == "continuous":
            x, base = _given(column) if as_given else _standard(column)
            mains.append((Factor(name), x))
            raised = {2: x * x, 3: x * x * x}
            if base is not None:
                raised |= {-1: 1 / base, -2: 1 / (base * base)}
            powers += [(Factor(name, None, power), values) for power, values in raised.items()]
            continue
        present = np.unique(column) if levels > 2 else np.array([0, 1])
        with_dummy = present[1:].tolist()
        if not as_given and kind == "unordered" and len(present) > 2:
            # All levels, in the order of the rows. A reference level would make the answer depend
            # on the codes, and so would their order where two levels' terms are equal in a fold.
            with_dummy = list(dict.fromkeys(column.tolist()))
        for level in with_dummy:
            stepwise = kind == "ordered" and not as_given
            dummy = (column >= level if stepwise else column == level).astype(float)
            factor = Factor(name, int(level) if levels > 2 else None)
            mains.append((factor, dummy if as_given else dummy - dummy.mean()))

    position = {name: k for k, name in enumerate(covariates.names)}
    owner = np.array([position[factor.covariate] for factor, _ in mains])
    pairs = np.array(np.nonzero(owner[:, None] < owner))
    singles = mains + powers
    padded = padded_rows(1 + len(singles) + pairs.shape[1], n := len(covariates.values))
    x = padded[:, :n]
    x[1 : 1 + len(singles)] = [values for _, values in singles]
    at = 1 + len(singles)
    for k, first in enumerate(owner.searchsorted(owner, side="right").tolist()):
        np.multiply(x[1 + k], x[1 + first : 1 + len(mains)], out=x[at : at + len(mains) - first])
        at += len(mains) - first
    # Centring on a typical value, unlike the mean, keeps the digits of a term in the fold that
    # leaves out its one huge value.
    sample = np.sort(x[:, :: max(1, x.shape[1] // 15)])
    x -= sample[:, sample.shape[1] // 2, None]
    x[0] = 1
    return Terms(padded, [factor for factor, _ in singles], pairs)


def _given(column: Array) -> tuple[Array, Array | None]:
    """The values for products and positive powers, and those for negative powers."""
    x = column / np.abs(column).max()
    return x, x if np.abs(x).min() > 1e-30 else None


def _standard(column: Array) -> tuple[Array, Array]:
    x = standardize(column)
    return x, x - x.min() + 1
