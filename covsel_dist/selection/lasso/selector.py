"""The selector `lasso`: keep the covariates in any term of a cross-validated lasso."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from covsel_dist.core.errors import CovselError, counted
from covsel_dist.core.records import (
    Evidence,
    Folds,
    SelectorRecord,
    Settings,
    Statistic,
    columns_of,
)
from covsel_dist.core.rows import Array, Covariates, standardize
from covsel_dist.core.step import Selection, Step, response_columns
from covsel_dist.numerics.canonical import canonical, draw_folds
from covsel_dist.selection.censored import by_hazard
from covsel_dist.selection.lasso.path import cross_validate
from covsel_dist.selection.lasso.solver import padded_rows

MOST_TERMS = 25_000
MOST_VALUES = 50_000_000  # rows times terms


def _figures(
    evidence: Evidence, settings: Settings, covariates: Covariates
) -> dict[str, Statistic]:
    if not (chosen := evidence[f"lambda_{settings['penalty']}"]):
        return {}
    return {
        name: Statistic((entry or 0) / chosen, 1, 2 / 3, 1.5)
        for name, entry in evidence["entry_penalty"].items()
    }


def _thresholds(settings: Settings, steps: Sequence[Evidence]) -> dict[str, dict[str, Any]]:
    sparse = settings["penalty"] == "1se"
    return {"looser": {"penalty": "min"}} if sparse else {"stricter": {"penalty": "1se"}}


@SelectorRecord(
    title="the cross-validated lasso",
    honours=("missing", "strata", "censoring"),
    statistic="penalty at which it enters, over the chosen one; kept from about 1",
    figures=_figures,
    thresholds=_thresholds,
    # The cap is about where a table is refused.
    seconds=lambda rows, covariates, _: 6e-7 * min(rows * columns_of(covariates) ** 2, 1e8),
)
@by_hazard
def lasso(
    step: Step,
    *,
    coding: Literal["standard", "given"] = "standard",
    folds: Folds = 10,
    fold_order: Literal["stratified", "cyclic"] = "stratified",
    penalty: Literal["1se", "min"] = "1se",
) -> Selection:
    """Select by the lasso (Tibshirani, 1996) on main effects, products and powers.

    The terms are the candidates, their two-way products, and the powers 2, 3, −1 and −2 of each
    continuous one. The model is a logit for a binary response, one logit for each level of a
    treatment with more, and least squares otherwise.

    Parameters
    ----------
    coding
        Products and powers depend on where a covariate's zero lies. "standard" centres every
        covariate, and measures negative powers from one standard deviation below the minimum.
        "given" takes the values and codes as they are, like the paper, and leaves out the negative
        powers of a covariate that takes the value 0.
    folds
        Of the cross-validation.
    fold_order
        "stratified" draws the folds from the table's content, with each class spread evenly.
        "cyclic" puts row i in fold i mod `folds`.
    penalty
        The largest within one standard error of the least deviance, or the one with the least.
    """
    covariates, names, n = step.covariates, step.covariates.names, len(step.response)
    where = step.name or "this step"
    if n < 3:
        raise CovselError(
            f"The selector 'lasso' needs 3 rows to cross-validate; {where} has {counted(n, 'row')}."
        )
    _check_size(covariates, where)
    responses, logit = response_columns(step)
    fold, order = np.arange(n) % folds, names
    if coding == "standard" or fold_order == "stratified":
        form = canonical(covariates, *responses)
        order, responses = form.covariates.names, responses[:, form.rows]
        covariates, fold = covariates.take(rows=form.rows), fold[form.rows]
        if fold_order == "stratified":
            strata = np.arange(len(responses)) @ responses if len(responses) > 1 else responses[0]
            fold = draw_folds(strata if logit else np.zeros(n), folds, form.rng())
    # Of equal terms the first is taken, and that should be a forced covariate's.
    covariates = covariates.take(sorted(order, key=lambda name: name not in step.forced))
    terms = make_terms(covariates, as_given=coding == "given")
    unpenalised = [0] + [
        term
        for term, factor in enumerate(terms.singles, 1)
        if factor.covariate in step.forced and factor.power == 1
    ]
    unit = 1.0 if logit else float(responses.std())
    responses = np.ascontiguousarray(responses if logit else standardize(responses.T).T)
    curve = cross_validate(terms.x, responses, logit, np.array(unpenalised), fold)

    entry: dict[str, float | None] = dict.fromkeys(names)
    evidence: dict[str, Any] = dict.fromkeys(["lambda_max", "lambda_min", "lambda_1se"])
    chosen = [terms.factors(term) for term in unpenalised[1:]]
    if curve is not None:
        best = int(curve.mean.argmin())
        sparse = int(np.argmax(curve.mean <= curve.mean[best] + curve.standard_error[best]))
        penalties = (curve.penalties * unit).tolist()
        evidence = dict(zip(evidence, [penalties[k] for k in (0, best, sparse)], strict=True))
        active = curve.active[sparse if penalty == "1se" else best]
        chosen = [terms.factors(term) for term in np.flatnonzero(active).tolist() if term]
        first = curve.active.argmax(axis=0).tolist()
        for term in np.flatnonzero(curve.active.any(axis=0)).tolist():
            for factor in terms.factors(term) if term else []:
                entry[factor.covariate] = max(entry[factor.covariate] or 0, penalties[first[term]])
    evidence |= {"terms": _labels(chosen, names), "entry_penalty": entry}
    kept = {factor.covariate for factors in chosen for factor in factors}.union(step.forced)
    return Selection(tuple(name for name in names if name in kept), evidence)


# The lasso's terms: main effects, powers and two-way products.


class Factor(NamedTuple):
    """One column of one covariate."""

    covariate: str
    level: int | None = None  # of a dummy, where there are more than two
    power: int = 1


@dataclass(frozen=True, eq=False)
class TermMatrix:
    """The values of all the lasso's terms, and the covariates that each is made from."""

    x: Array  # (term, row), with `padded_rows`; term 0 is the intercept
    singles: list[Factor]  # the terms that follow it
    pairs: Array  # (2, product): the remaining terms, as positions in `singles`

    def factors(self, term: int) -> list[Factor]:
        if term <= len(self.singles):
            return [self.singles[term - 1]]
        return [self.singles[k] for k in self.pairs[:, term - 1 - len(self.singles)].tolist()]


def _check_size(covariates: Covariates, where: str) -> None:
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


def make_terms(covariates: Covariates, as_given: bool) -> TermMatrix:
    """All the terms, the simpler first, since of two equal ones the solver takes the earlier."""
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
    return TermMatrix(padded, [factor for factor, _ in singles], pairs)


def _given(column: Array) -> tuple[Array, Array | None]:
    """The values for products and positive powers, and those for negative powers."""
    x = column / np.abs(column).max()
    return x, x if np.abs(x).min() > 1e-30 else None


def _standard(column: Array) -> tuple[Array, Array]:
    x = standardize(column)
    return x, x - x.min() + 1


def _labels(terms: list[list[Factor]], names: tuple[str, ...]) -> list[str]:
    """The terms' labels, such as "age", "race[2]:age" and "age^2", in that order of kinds."""
    position = {name: k for k, name in enumerate(names)}
    keyed = []
    for factors in terms:
        parts = sorted((position[name], level or 0, name, level) for name, level, _ in factors)
        label = ":".join(name if level is None else f"{name}[{level}]" for *_, name, level in parts)
        power = factors[0].power
        key = power != 1, len(parts), [part[:2] for part in parts], power < 0, abs(power)
        keyed.append((key, label if power == 1 else f"{label}^{power}"))
    return [label for _, label in sorted(keyed)]
