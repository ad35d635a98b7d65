"""A table's columns as `analyze` would read them, when none is the treatment or the outcome."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array, Covariates, varies
from covsel_dist.tables.candidates import Candidates
from covsel_dist.tables.covariates import Covariate, as_matrix
from covsel_dist.tables.files import read_table
from covsel_dist.tables.options import checked, refuse_sampling
from covsel_dist.tables.raw import Request


@dataclass(frozen=True, eq=False, kw_only=True)
class Population:
    """The usable columns of a table, in its complete rows."""

    source: str
    covariates: Covariates  # a category holds codes from 0
    levels: dict[str, tuple[str, ...]]  # of each category, by code
    numbers: dict[str, Array]  # the file's own numbers by row, also where they code a category
    rows: Array  # the positions, from 0, of the rows that were kept
    rows_read: int
    left_out: dict[str, str]  # and why
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def read_columns(
    data: Any,
    options: Mapping[str, Any] | None = None,
    keep: Collection[str] = (),
    *,
    merge: bool = True,
    header: Sequence[str] = (),
) -> Population:
    """Read a path or a data frame, with the options that `analyze` has for columns and files.

    A column in `keep` is never left out, merged or compared with another, even if it is constant.
    Names there that the table lacks are ignored. Without `merge`, all constant columns, copies and
    dummies stay as they are. `header` names the columns of a text file or a sheet that does not.
    """
    given = checked(options or {})
    refuse_sampling(given)
    if "status" in given:
        raise CovselError(
            "A population has no outcome. Hide its status, and give [sampling] censoring."
        )
    found = Candidates(read_table(data, Request(list(keep), given, header)), given)
    rows = np.ones(len(found.raw.row_numbers), bool)
    columns = found.usable(
        rows, insisted=keep, even_constant=keep if merge else found.choices.candidates
    )
    gaps = {} if found.fill else {column.name: np.isnan(column.values) for column in columns}
    for gap in gaps.values():
        rows &= ~gap
    missing = {name: int(gap.sum()) for name, gap in gaps.items() if gap.any()}
    dropped = found.dropped(missing, int(rows.sum()), len(rows))
    if not rows.any():
        raise CovselError(f"{found.raw.source} has no complete row. {dropped}")
    covariates = [c for column in columns for c in found.covariates(column, rows)]
    if merge:
        covariates = _merged(found, covariates, keep)
    found.conclude(covariates)
    coded = {
        c.name: c.values[rows] for c in columns if c.form == "number" and c.name not in found.filled
    }
    return Population(
        source=found.raw.source,
        covariates=as_matrix(covariates),
        levels={c.name: c.levels for c in covariates if c.levels},
        numbers={
            c.name: coded[c.name] if c.levels else c.values
            for c in covariates
            if c.name in coded or not c.levels
        },
        rows=np.flatnonzero(rows),
        rows_read=len(rows),
        left_out=found.left_out,
        notes=found.notes,
        warnings=tuple(found.warnings),
    )


def _merged(found: Candidates, every: list[Covariate], keep: Collection[str]) -> list[Covariate]:
    others = [c for c in every if c.name not in keep]
    found.left_out |= {c.name: "constant" for c in others if not varies(c.values)}
    merged = found.merged([c for c in others if c.name not in found.left_out])
    place = {c.name: k for k, c in enumerate(every)}
    for name, successor in found.stands_for.items():
        place.setdefault(successor, place[name])
    return sorted(merged + [c for c in every if c.name in keep], key=lambda c: place[c.name])
