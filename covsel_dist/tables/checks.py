"""Signs that a table is not what it seems, or cannot answer the question."""

from collections.abc import Iterator, Sequence

import numpy as np

from covsel_dist._covariates import Array
from covsel_dist._errors import CovselError, counted, listing
from covsel_dist.tables.cells import number_text, shown
from covsel_dist.tables.columns import Column
from covsel_dist.tables.kinds import Covariate, could_be_serial_dates

_CODES = {sign * (10**k - less) for k in range(1, 8) for less in (1, 2, 3) for sign in (1, -1)}
_CODES |= {-1, 77, 88, 777, 888, 7777, 8888, -77, -88, 99.9, 999.9}


def suspect_codes(column: Column) -> Iterator[str]:
    """Values such as 999 that stand far from all the rest."""
    if column.form != "number" or column.labelled:
        return
    values, name = column.distinct, shown(column.name)
    coded = np.isin(values, list(_CODES))
    rest, suspects = values[~coded], []
    if len(rest) > 1:
        reach = rest[-1] - rest[0]
        far = (values > rest[-1] + reach / 2 + 2) | (values < rest[0] - reach / 2 - 2)
        # A lone negative code among many values that are never negative.
        far |= (values < 0) & (rest[0] >= 0) & (len(rest) > 10)
        suspects = values[coded & far].tolist()
    for value in suspects:
        rows, text = int((column.values == value).sum()), number_text(value)
        yield (
            f"{name} is {text} in {counted(rows, 'row')}, which looks like a code for a missing "
            f"value. It was used as it stands; if it is a code, give --na "
            f"{shown(f'{column.name}={text}')}."
        )
    if len(values) > 10 and could_be_serial_dates(values):
        yield f"{name} was used as a number, but may be a spreadsheet's dates. If so, --exclude it."


def refuse_separation(covariate: Covariate, arm: Array, levels: Sequence[str]) -> None:
    """Leaving such a covariate out could hide a confounder, so the user has to decide."""
    for code, level in enumerate(levels):
        inside, outside = covariate.values[arm == code], covariate.values[arm != code]
        apart = not np.isin(inside, outside).any() if covariate.levels else _apart(inside, outside)
        if apart:
            raise CovselError(
                f"{shown(covariate.name)} predicts the treatment perfectly: its values in the arm "
                f"{shown(level)} do not overlap with those in the other rows. If it describes the "
                f"treatment or follows from it, give --exclude {shown(covariate.name)}. If it "
                "decided who was treated, no adjustment can compare the arms."
            )


def thin_levels(covariate: Covariate, arm: Array, arms: int) -> Iterator[str]:
    if not covariate.levels:
        return
    cells = covariate.values.astype(int) * arms + arm
    counts = np.bincount(cells, minlength=len(covariate.levels) * arms).reshape(-1, arms)
    thin = [
        f"{shown(level)} ({counted(row.sum(), 'row')})"
        for level, row in zip(covariate.levels, counts, strict=True)
        if row.min() == 0
    ]
    if thin:
        where = "in one arm only" if arms == 2 else "missing from an arm"
        yield (
            f"{shown(covariate.name)} has {'a level' if len(thin) == 1 else 'levels'} {where}: "
            f"{listing(thin, 5)}. These rows were kept, but cannot be compared across arms. "
            "Check the spelling, merge levels, or drop the rows with --na COLUMN=LEVEL."
        )


def _apart(first: Array, second: Array) -> bool:
    return bool(first.min() > second.max() or first.max() < second.min())
