"""Rows that are not independent: several for one person, or treated a group at a time."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from covsel_dist.core.errors import option
from covsel_dist.core.rows import Array, Covariates, standardize
from covsel_dist.numerics.sampling import is_nested
from covsel_dist.tables.cells import is_missing, is_number, shown
from covsel_dist.tables.columns import Column, distinct_cells, evident_order
from covsel_dist.tables.covariates import MOST_LEVELS_UNASKED, Covariate, as_matrix
from covsel_dist.tables.names import is_group, is_identifier, is_person
from covsel_dist.tables.raw import RawColumn

ASSIGNED = "the groups that were treated as a whole"

_FEWEST_GROUPS = 6
_MOST_TERMS = 200


@dataclass(frozen=True, eq=False)
class _Groups:
    name: str
    codes: Array  # from 0; a row without a value is a group of its own
    values: int
    filled: int

    @property
    def sizes(self) -> str:
        sizes = np.bincount(self.codes)[: self.values]
        if sizes.min() == sizes.max():
            return f"{sizes[0]:,} rows each"
        return f"{sizes.min():,} to {sizes.max():,} rows each, {sizes.mean():.1f} on average"


def were_assigned(column: Column, arm: Array) -> bool:
    """Whether a column names schools or the like, each of which had one treatment."""
    if not (column.whole or column.form == "text") or not is_group(column.name):
        return False
    return _decide_treatment(_groups(column.name, pd.Series(column.values)), arm)


def if_assigned_by(covariate: Covariate, arm: Array) -> str:
    """A further sentence about a covariate that separates the arms, if it might name groups."""
    groups = _groups(covariate.name, pd.Series(covariate.values))
    if covariate.columns or not _decide_treatment(groups, arm):
        return ""
    numbers = covariate.kind != "unordered" or all(map(is_number, covariate.levels))
    if numbers and _is_cut(covariate.values, arm):
        return ""
    return (
        f" If it names groups that were treated as a whole ({groups.values:,}, of {groups.sizes}), "
        f"give {option('cluster', covariate.name)} instead, or the intervals will be too narrow."
    )


def without_advice(message: str) -> str:
    """The message without its advice to name a cluster, for a command that cannot."""
    return re.sub(r" (To allow for them, give|If it names groups that were) .*", "", message)


def dependent_rows(
    columns: Sequence[RawColumn],
    rows: Array,
    left_out: Mapping[str, str],
    covariates: Sequence[Covariate],
    arm: Array,
    outcome: Array,
    cluster: Array | None,
    read: Callable[[str], Column],
    copies_expected: bool = False,
) -> list[str]:
    """Warnings of groups of rows that are not independent, found by names or by the data.

    Every column counts, since leaving one out does not make the rows independent.

    Groups that lie within the `cluster` are allowed for already. `read` gives a column's values.
    """
    used = np.flatnonzero(rows)
    found = [
        _groups(column.name, column.cells.iloc[used])
        for column in columns
        if _may_name_groups(column.name, left_out) or _might_decide(column, used, arm)
    ]
    found = [groups for groups in found if 2 < groups.values < groups.filled]
    found = [g for g in found if cluster is None or not is_nested(g.codes, cluster)]
    fit = _Regression(covariates, arm, outcome)
    deciding = [groups for groups in found if _decide_treatment(groups, arm)]
    people = [groups for groups in found if _is_identifier(groups, groups in deciding)]
    # Of nested groups the largest were assigned.
    named = [g for g in deciding if is_group(g.name) or g in people]
    assigned = min(named, key=lambda groups: groups.values, default=None)
    warnings = [_assignment(assigned, fit)] if assigned and assigned not in people else []
    for groups in people:
        same = " The treatment was assigned by it: it is the same within each."
        warnings.append(
            f"The identifier {shown(groups.name)} repeats: {groups.values:,} values in "
            f"{groups.filled:,} rows ({groups.sizes}).{same * (groups is assigned)} "
            f"{_consequence(fit.inflation(groups), groups)}"
        )
    if warnings or (not copies_expected and (warnings := _repeated_rows(covariates, fit, cluster))):
        return warnings
    # Without a name to go by, take the finest: a trait of the groups has fewer values than they.
    units = [g for g in deciding if not _defines_treatment(read(g.name).take(rows), g, fit)]
    likely = max(units, key=lambda groups: groups.values, default=None)
    if likely and (inflation := fit.inflation(likely)) >= 1.3:
        return [
            f"The treatment seems to have been assigned by {shown(likely.name)}: it is the same "
            f"within each of its {likely.values:,} groups ({likely.sizes}). "
            f"{_width(inflation, likely)} To allow for them, give "
            f"{option('cluster', likely.name)}, but only if they are units such as schools, and "
            "not categories by which the treatment is defined."
        ]
    others = [g for g in found if g.values >= 10 and _may_name_groups(g.name, left_out)]
    return _correlated(others, {c.name for c in covariates if c.levels}, fit)


class _Regression:
    """The linear regression of the outcome on the arms and the covariates."""

    def __init__(self, covariates: Sequence[Covariate], arm: Array, outcome: Array) -> None:
        self._covariates, self.arm, self.outcome = covariates, arm, outcome

    def inflation(self, groups: _Groups) -> float:
        """The cluster-robust standard error of the effect, over that for independent rows."""
        treated = standardize((self.arm[:, None] == np.unique(self.arm)[1:]).astype(float))
        both = np.column_stack([treated, standardize(self.outcome)])
        if others := self._adjustment(groups.name):
            x = standardize(others.main_effects()[0])
            both = both - x @ np.linalg.lstsq(x.T @ x, x.T @ both, rcond=1e-10)[0]
        # The part of each row in each arm's coefficient, by Frisch, Waugh and Lovell.
        weights = both[:, :-1] @ np.linalg.pinv(both[:, :-1].T @ both[:, :-1])
        residuals = both[:, -1] - both[:, :-1] @ (weights.T @ both[:, -1])
        count, ratios = groups.codes.max() + 1, [0.0]
        for scores in weights.T * residuals:
            if (alone := scores @ scores) > 0:
                ratios.append((np.bincount(groups.codes, scores) ** 2).sum() / alone)
        return float(np.sqrt(max(ratios) * count / (count - 1)))

    def share_between(self, groups: _Groups, ranks: Array | None = None) -> float:
        """The groups' share of the outcome's variance, beyond chance and any trend in `ranks`."""
        terms = [self.arm[:, None] == np.unique(self.arm)[1:]]
        if ranks is not None:
            terms.append(ranks[:, None] ** [1, 2, 3])
        if others := self._adjustment(groups.name):
            terms.append(others.main_effects()[0])
        x, y = standardize(np.column_stack(terms)), standardize(self.outcome)
        errors = y - x @ np.linalg.lstsq(x.T @ x, x.T @ y, rcond=1e-10)[0]
        sizes = np.bincount(groups.codes)
        between = (np.bincount(groups.codes, errors) ** 2 / sizes).sum() / max(
            errors @ errors, 1e-9
        )
        return float(between - (len(sizes) + 3 * np.sqrt(2 * len(sizes))) / len(y))

    def _adjustment(self, without: str) -> Covariates | None:
        room, chosen = min(_MOST_TERMS, len(self.arm) // 4), []
        for covariate in self._covariates:
            terms = max(len(covariate.levels) - 1, 1)
            if covariate.name != without and terms <= room:
                room -= terms
                chosen.append(covariate)
        return as_matrix(chosen) if chosen else None


def _assignment(groups: _Groups, fit: _Regression) -> str:
    return (
        f"The treatment was assigned by {shown(groups.name)}: it is the same within each of its "
        f"{groups.values:,} groups ({groups.sizes}). {_consequence(fit.inflation(groups), groups)}"
    )


def _defines_treatment(column: Column, groups: _Groups, fit: _Regression) -> bool:
    """Whether the treatment is a cut of a scale, as a degree is of the years at school.

    Schools may be numbered with the controls first, but then their outcomes follow no smooth trend
    in their numbers.
    """
    values = column.values
    if column.form == "text" and not column.ordered:
        if not (order := evident_order(column)) or all(
            re.fullmatch(r"\D+\d+", label) for label in column.labels.values()
        ):
            return False
        values = pd.Series(values).map({value: k for k, value in enumerate(order)}).to_numpy()
    known = np.isfinite(values)
    if not known.any() or not _is_cut(values[known], fit.arm[known]):
        return False
    ranks = pd.Series(values).rank(method="dense", pct=True).fillna(0.5).to_numpy()
    return fit.share_between(groups, ranks) < 0.03


def _is_cut(values: Array, arm: Array) -> bool:
    """Whether each arm is a range of the values, or one lies on both sides of the others."""
    changes = np.count_nonzero(np.diff(arm[np.argsort(values, kind="stable")]))
    return bool(changes <= arm.max() + 1)


def _correlated(found: Sequence[_Groups], adjusted: set[str], fit: _Regression) -> list[str]:
    """A warning of groups whose rows are alike, though they hold both treatments.

    Groups with both treatments matter if they are not adjusted for, or barely can be.
    """
    found = [g for g in found if g.name not in adjusted or _share_between(g, fit.arm) >= 0.7]
    # With few or unequal groups, the clustered standard error is often large by chance.
    found = [groups for groups in found if fit.share_between(groups) > 0]
    inflations = [fit.inflation(groups) for groups in found]
    if max(inflations, default=0) < 1.5:
        return []
    groups = found[int(np.argmax(inflations))]
    return [
        f"Rows with the same {shown(groups.name)} are alike in treatment and outcome "
        f"({groups.values:,} groups, {groups.sizes}). {_consequence(max(inflations), groups)}"
    ]


def _repeated_rows(
    covariates: Sequence[Covariate], fit: _Regression, cluster: Array | None
) -> list[str]:
    """Whole rows that recur far more often than chance allows, as after a careless join."""
    columns = [fit.outcome, fit.arm, *(c.values for c in covariates)]
    codes, rows = np.zeros(len(fit.arm), np.int64), len(fit.arm)
    chance, finest = float(rows), 0
    for values in columns:
        own = pd.factorize(values)[0]
        codes = pd.factorize(codes * rows + own)[0]
        if codes.max() >= 0.8 * rows:
            return []
        chance *= ((np.bincount(own) / rows) ** 2).sum()
        finest = max(finest, own.max() + 1)
    groups = _Groups("", codes, codes.max() + 1, rows)
    if cluster is not None and is_nested(codes, cluster):
        return []
    if chance > 0.01 or finest < max(20, groups.values / 2):
        return []
    return [
        f"Whole rows repeat: the {rows:,} rows are copies of {groups.values:,} ({groups.sizes}). "
        + _consequence(fit.inflation(groups), groups)
    ]


def _consequence(inflation: float, groups: _Groups) -> str:
    advice = f" To allow for them, give {option('cluster', groups.name)}." if groups.name else ""
    return _width(inflation, groups) + advice


def _width(inflation: float, groups: _Groups) -> str:
    start = "The intervals assume that rows are independent"
    check = "in a linear regression, allowing for these clusters multiplies the standard error by"
    if inflation >= 1.1:
        return f"{start}, so they are too narrow: {check} {inflation:.1f}."
    if groups.values < 20:
        return (
            f"{start}, so they are probably too narrow; the clusters are too few to say how much."
        )
    return f"{start}, so they may be too narrow or too wide; {check} {inflation:.2f}."


def _groups(name: str, cells: "pd.Series[float]") -> _Groups:
    codes, found = distinct_cells(cells)
    words = (k for k, cell in enumerate(found) if isinstance(cell, str) and not cell[-1:].isdigit())
    codes = np.where(np.isin(codes, [k for k in words if is_missing(found[k].strip())]), -1, codes)
    present = codes >= 0
    codes[present], distinct = pd.factorize(codes[present])
    codes[~present] = len(distinct) + np.arange((~present).sum())
    return _Groups(name, codes, len(distinct), int(present.sum()))


def _might_decide(column: RawColumn, used: Array, arm: Array) -> bool:
    """Whether a column may decide the treatment, by a quick look at a sample of rows.

    The sample is so large that, even if groups are pairs, dozens of them meet there.
    """
    count = min(len(used), int(15 * np.sqrt(len(used))))
    some = np.random.default_rng(0).choice(len(used), count, replace=False)
    groups = _groups("", column.cells.iloc[used[some]])
    return groups.values < groups.filled and is_nested(groups.codes, arm[some])


def _may_name_groups(name: str, left_out: Mapping[str, str]) -> bool:
    by_name = is_group(name) or is_person(name, 11)
    return by_name or left_out.get(name, "").endswith("too many levels")


def _is_identifier(groups: _Groups, deciding: bool) -> bool:
    if is_person(groups.name, groups.values):
        return True
    sparse = groups.values > min(MOST_LEVELS_UNASKED, max(10, groups.filled / 4))
    return sparse and not deciding and is_identifier(groups.name)


def _decide_treatment(groups: _Groups, arm: Array) -> bool:
    """Whether each group lies in one arm, in a way that chance cannot explain."""
    sizes = np.bincount(groups.codes)
    if groups.values < _FEWEST_GROUPS or 2 * sizes[sizes > 1].sum() < len(arm):
        return False
    if not is_nested(groups.codes, arm):
        return False
    arms = np.zeros(len(sizes), np.intp)
    arms[groups.codes] = arm
    # A dose has one value among the controls.
    if np.bincount(arms[: groups.values], minlength=arm.max() + 1).min() < 2 and not is_group(
        groups.name
    ):
        return False
    shares = np.bincount(arm)[np.unique(arm)] / len(arm)
    return bool(np.logaddexp.reduce(sizes[:, None] * np.log(shares), axis=1).sum() < -12)


def _share_between(groups: _Groups, arm: Array) -> float:
    """The share of the treatment's variance that lies between groups, beyond chance."""
    sizes, treated = np.bincount(groups.codes), (arm > 0).astype(float)
    within = treated - (np.bincount(groups.codes, treated) / sizes)[groups.codes]
    return float(1 - within @ within / (len(arm) - len(sizes)) / treated.var(ddof=1))
