"""Tables with a row for each point of a curve, cut down to what a reader can take in."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from covsel_dist.performance.curves import positions
from covsel_dist.performance.scenario import CellTarget

IN_TABLES, IN_PLOTS = 5, 3  # points of each curve


def spaced(labels: Sequence[str], most: int = IN_TABLES) -> list[str]:
    """So many of a curve's labels, from its first to its last.

    >>> spaced(["5", "1", "2", "3", "4", "6", "7"], 3)
    ['1', '4', '7']
    """
    if (along := positions(labels)) is not None:
        labels = [labels[k] for k in along.argsort()]
    if len(labels) <= IN_TABLES:
        return list(labels)
    return [labels[k] for k in np.linspace(0, len(labels) - 1, most).round().astype(int)]


def few_points(
    frame: pd.DataFrame, effects: Mapping[str, CellTarget], most: int = IN_TABLES
) -> pd.DataFrame:
    """Without most points of each long curve. Its attribute "abridged" says if any are gone."""
    points = {name: x for name, x in effects.items() if x.curve_of(name) != name}
    if not points or "estimator" not in frame:
        return frame
    target = frame["estimator"].map({name: x.estimand for name, x in points.items()})
    label = frame["estimator"].map({name: x.contrast for name, x in points.items()})
    is_kept = target.isna()
    for _, own in label.groupby([frame["scenario"], target]):
        is_kept.loc[own.index] = own.isin(spaced(own.unique().tolist(), most))
    kept = frame[is_kept]
    kept.attrs["abridged"] = len(kept) < len(frame)
    return kept


def once_a_curve(causes: pd.DataFrame, effects: Mapping[str, CellTarget]) -> pd.DataFrame:
    """Failures or warnings, with one row for what several points of a curve have alike."""
    whole = causes["estimator"].replace({name: x.curve_of(name) for name, x in effects.items()})
    named = causes.assign(estimator=whole)
    is_shared = named.duplicated(keep=False) & (whole != causes["estimator"])
    named = causes.assign(estimator=whole.where(is_shared, causes["estimator"]))
    return named[~(named.duplicated() & is_shared)]


def with_whole_curves(estimation: pd.DataFrame, curves: pd.DataFrame) -> pd.DataFrame:
    """The table "estimation", with each curve's row in place of those of its points."""
    if curves.empty:
        return estimation
    key = ["scenario", "method", "set", "estimand"]
    joined = set(curves[[*key, "estimator"]].itertuples(index=False, name=None))
    is_point = [
        (*row[:-2], row.estimator.removesuffix(f":{row.contrast}")) in joined
        for row in estimation[[*key, "estimator", "contrast"]].itertuples(index=False)
    ]
    whole = curves.assign(mse=curves["integrated_mse"], mse_mcse=curves["integrated_mse_mcse"])
    parts = [estimation[~np.array(is_point)], whole.assign(own_intervals=0)]
    return pd.concat([part for part in parts if len(part)], ignore_index=True)
