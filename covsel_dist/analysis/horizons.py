"""The times up to which an analysis of a censored outcome compares the arms."""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from covsel_dist.core.effects import DEFAULT_QUANTITY, QUANTITIES
from covsel_dist.core.errors import CovselError, counted, listing, option
from covsel_dist.core.rows import Array
from covsel_dist.estimation.survival.curves import reaches
from covsel_dist.tables.cells import number_text, shown
from covsel_dist.tables.options import several, spelt
from covsel_dist.tables.table import Table

_MOST_HORIZONS = 20
_FEW = 10  # rows at risk, or events, in an arm
_SHARE_AT_RISK = 0.1  # of each arm, at the default horizon


def checked_horizons(horizon: Any, quantity: Any, scale: str) -> tuple[tuple[float, ...], str]:
    """What the user asked for, as far as it can be judged before the table is read."""
    horizons = several(horizon.tolist() if hasattr(horizon, "tolist") else horizon)
    for time in horizons:
        if isinstance(time, bool) or not isinstance(time, Real) or not 0 < float(time) < math.inf:
            raise CovselError(
                f"{spelt('horizon')} must be a time above 0, in the outcome's units, not "
                f"{time!r:.80}."
            )
    if len(horizons) > _MOST_HORIZONS:
        raise CovselError(f"{spelt('horizon')} takes at most {_MOST_HORIZONS} times.")
    name = str(quantity).lower().replace("-", "_").replace(" ", "_")
    if name == "hazard_ratio":
        raise CovselError(
            "The marginal hazard ratio is always reported beside the risk, but is never the "
            f"recommended answer. Leave out {spelt('quantity')}."
        )
    if name not in QUANTITIES:
        raise CovselError(f"{spelt('quantity')} must be risk or rmst, not {quantity!r:.80}.")
    if scale not in (found := QUANTITIES[name]).scales:
        raise CovselError(
            f"The {found.label} has no {scale.replace('_', ' ')}. {spelt('scale')} must be one of "
            f"{listing(found.scales)}."
        )
    return tuple(dict.fromkeys(map(float, horizons))), name


def horizons_for(
    table: Table, given: tuple[float, ...], quantity: str
) -> tuple[tuple[float, ...], list[str]]:
    """Those that were given, if every arm supports them, or else one that does; with warnings."""
    if table.status is None:
        if given or quantity != DEFAULT_QUANTITY:
            raise CovselError(
                f"{spelt('horizon' if given else 'quantity')} is for the time to an event. Name "
                f"the column that says which rows had the event, with {spelt('status')}."
            )
        return (), []
    known = ~np.isnan(table.outcome)
    arms = [known & (table.treatment == level) for level in range(len(table.arms))]
    usual, name = _default(table, arms), shown(table.outcome_name)
    for horizon in given:
        for level, arm in zip(table.arms, arms, strict=True):
            if not reaches(table.outcome[arm], table.status[arm], horizon):
                last = table.outcome[arm].max()
                raise CovselError(
                    f"The horizon {number_text(horizon)} is past the follow-up of the arm "
                    f"{shown(level)}, whose last {name} is {number_text(last)}. Give an earlier "
                    f"one, in the same units, such as {option('horizon', _plain(usual))}."
                )
    first = table.outcome[table.status].min()
    if (earliest := min(given or [usual])) < first or earliest <= 0:
        raise CovselError(
            f"No event came before the horizon {number_text(earliest)}: the first {name} of one is "
            f"{number_text(first)}. Give a later {spelt('horizon')}, in the same units."
        )
    said = [
        f"No horizon was given, so the arms are compared up to {name} = {number_text(usual)}, the "
        "last time at which enough of every arm were still at risk. Better to choose one for its "
        f"meaning, with {spelt('horizon')}."
    ] * (not given)
    horizons = given or (usual,)
    return horizons, [*said, *_thin(table, arms, horizons)]


def _default(table: Table, arms: list[Array]) -> float:
    """The last time at which a tenth of every arm, and ten rows or else half, are at risk."""
    ends = []
    for arm in arms:
        times = np.sort(table.outcome[arm])
        needed = max(math.ceil(_SHARE_AT_RISK * len(times)), min(_FEW, len(times) // 2))
        ends.append(float(times[-needed]))
    return min(ends)


def _thin(table: Table, arms: list[Array], horizons: tuple[float, ...]) -> Iterator[str]:
    assert table.status is not None
    for level, arm in zip(table.arms, arms, strict=True):
        time, status = table.outcome[arm], table.status[arm]
        if (events := int((status & (time <= min(horizons))).sum())) < _FEW:
            yield (
                f"The arm {shown(level)} has {counted(events, 'event')} by the horizon "
                f"{number_text(min(horizons))}. Selection can miss confounders in so few, and the "
                "intervals may be too narrow."
            )
        left = int((time >= max(horizons)).sum())
        if left < min(_FEW, len(time) // 2) and not status[time < max(horizons)].all():
            yield (
                f"The arm {shown(level)} has {counted(left, 'row')} still at risk at the horizon "
                f"{number_text(max(horizons))}, so the intervals may be too narrow. An earlier "
                f"{spelt('horizon')} rests on more."
            )


def _plain(time: float) -> float:
    return int(time) if time.is_integer() else time
