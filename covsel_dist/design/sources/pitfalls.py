"""Warnings of what a table shows to be amiss: useless columns, and columns in the wrong role."""

import re
from collections.abc import Iterator

import numpy as np

from covsel_dist.core.errors import listing
from covsel_dist.core.rows import Array, standardize, varies
from covsel_dist.design.sources.ready_table import ReadyTable
from covsel_dist.design.sources.source import Data

_ROWS_FOR_KEYS = 64
# As the collections of ready tables call what no real table has.
_ANSWERS = re.compile(
    r"(y|mu|ey)[ ._(]*[01]\)?|y[ ._]*(c?f|c?factual|counterfactual|obs)|ite|c?ate|tau|ps"
    r"|(true[ ._]*)?(propensity|pscore)([ ._]*score)?",
    re.IGNORECASE,
)


def pitfalls_in_table(data: Data) -> Iterator[str]:
    """Warnings of columns of a large trial table that are constant, or copies of others."""
    names, table = np.array(data.covariates.names), data.covariates.values
    rows = f"all {len(table):,} trial rows"
    if not (varying := varies(table)).all():
        yield f"Constant in {rows}, and so of no use to any method: {listing(names[~varying], 6)}."
    if not varies(data.outcome):
        yield f"The outcome is {data.outcome[0]:g} in {rows}."
    elif _same(data.outcome, data.treatment):
        yield f"The outcome is the treatment itself, but for its units, in {rows}."
    copies, first = [], dict[tuple[bytes, int], tuple[str, Array]]()
    columns = {"the treatment": data.treatment, "the outcome": data.outcome}
    for name, values in (*columns.items(), *zip(names, table.T, strict=True)):
        if varies(values):
            original, others = first.setdefault(_key(values), (name, values))
            if others is not values and name not in columns and _same(values, others):
                copies.append(f"{name} of {original}")
    if copies:
        yield f"Exact copies but for their units, in {rows}: {listing(copies, 6)}."


def _key(values: Array) -> tuple[bytes, int]:
    """A key that copies of a column share, so that not every pair need be compared."""
    changed = int(np.argmax(values != values[0]))
    unit = (values[:_ROWS_FOR_KEYS] - values[0]) / (values[changed] - values[0])
    return (np.float32(unit.round(5)) + 0).tobytes(), changed


def _same(first: Array, second: Array) -> bool:
    first, second = standardize(first * 1.0), standardize(second * 1.0)
    return min(abs(first - second).max(), abs(first + second).max()) < 1e-9


def answers_among_covariates(table: ReadyTable) -> Iterator[str]:
    """A warning of covariates that may be potential outcomes or true propensity scores."""
    secrets = [] if table.scores is None else list(table.scores)
    if table.potential is not None:
        first, second = table.potential[:2]
        secrets += [*table.potential, second - first, np.where(table.treatment, first, second)]
    secrets = [secret for secret in secrets if np.ptp(secret) > 1e-3 * abs(secret).max()]
    found = [
        name
        for name, column in table.covariates.items()
        if _ANSWERS.fullmatch(name) or any(np.allclose(column.numbers_at(), s) for s in secrets)
    ]
    if found:
        quoted = listing(f'"{name}"' for name in found)
        yield (
            f"Methods see {quoted}, which may give away the true effect or score. If so, give "
            f"hidden = [{quoted}]. If not, name the covariates under covariates."
        )


def evidence_of_swap(table: ReadyTable) -> tuple[float, float]:
    """How much nearer the outcome is to the other arm's column, as a sum and a sum of squares."""
    if table.potential is None or len(table.potential) != 2:
        return 0.0, 0.0
    rows = np.arange(len(table.treatment))
    own, other = (table.potential[arm, rows] for arm in (table.treatment, 1 - table.treatment))
    gain = (table.outcome - own) ** 2 - (table.outcome - other) ** 2
    return float(gain.sum()), float(gain @ gain)
