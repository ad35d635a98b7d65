"""A study's results as a dataset: opening it, taking a part, its factors, and how to judge it."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covsel_dist.core.errors import CovselError, either, option, suggest
from covsel_dist.core.methods import BUILT_IN
from covsel_dist.core.sample import OWN_LEVEL
from covsel_dist.store.schema import AXES, NO_SELECTION, name_in

Results = xr.Dataset | str | os.PathLike[str]


@dataclass(frozen=True)
class Options:
    """The choices that every summary, plot and report of a study shares."""

    level: float = OWN_LEVEL  # of the intervals
    log: bool = False  # judge ratios by their logarithms
    common: bool = False  # keep only the replicates in which everything succeeded
    control_variates: bool = False  # take out of the errors what chance did to each table
    bounds: bool = True  # False spares their integrals, where they are not shown
    progress: bool = True  # whether a terminal is told while bounds or variates are worked out

    def __post_init__(self) -> None:
        number = isinstance(self.level, Real) and not isinstance(self.level, bool)
        if not (number and 0 < self.level < 1):
            meant = round(self.level / 100, 10) if number and 50 <= self.level < 100 else 0.9
            raise CovselError(
                f"The level must be a share between 0 and 1, as in {option('level', meant)}, "
                f"not {self.level!r:.60}."
            )

    @property
    def percent(self) -> str:
        return f"{100 * self.level:g}%"

    @property
    def uses_own_intervals(self) -> bool:
        return self.level == OWN_LEVEL


DEFAULTS = Options()


def as_dataset(results: Results) -> xr.Dataset:
    """The results as a dataset, given one or the path of a store."""
    if isinstance(results, str | os.PathLike):
        from covsel_dist.store.reader import open_results

        return open_results(results)
    if not isinstance(results, xr.Dataset):
        raise CovselError(
            "The results must be the dataset that `run` returns or the path of a store, "
            f"not {type(results).__name__}."
        )
    for axis in AXES:
        if axis not in results.coords and axis not in results.dims:
            raise CovselError(
                f"The dataset has no coordinate '{axis}', so it is not a study's results. "
                "If it is a part of them, take it with .sel() and without drop=True."
            )
    return results


def labels(dataset: xr.Dataset, name: str) -> list[Any]:
    """A coordinate's values, also after `.sel` has made it a scalar."""
    return np.atleast_1d(dataset[name].values).tolist()


def optional_labels(dataset: xr.Dataset, axis: str) -> list[str]:
    """The names of the drawn parameters or of the user's measures. Most studies have none."""
    found = name_in(dataset, axis)
    return labels(dataset, found) if found and found in dataset.coords else []


def narrow(dataset: xr.Dataset, **patterns: Sequence[str] | None) -> xr.Dataset:
    """Keep the labels of each axis that match one of its glob patterns.

    The name of an estimator that is no label itself stands for all its answers, NAME:...
    """
    for axis, globs in patterns.items():
        known, kept = labels(dataset, axis), set()
        for glob in globs or ():
            found = [glob] if glob in known else [x for x in known if fnmatchcase(x, glob)]
            if not found and axis == "estimator":
                found = answers_of(glob, known)
            if not found:
                raise CovselError(f"No {axis} matches '{glob}'. {suggest(glob, known)}")
            kept.update(found)
        if kept:
            dataset = dataset.isel({axis: [k for k, label in enumerate(known) if label in kept]})
    return dataset


def answers_of(name: str, estimators: Sequence[str]) -> list[str]:
    """The labels of an estimator that gives several answers."""
    return [label for label in estimators if label.startswith(f"{name}:")]


def how_to_narrow() -> str:
    """The words that tell a user how to choose a part of the results."""
    return either(
        "with --scenario, --method, --set or --estimator",
        'with results.sel({"scenario": [...]}), and likewise for method, set and estimator',
    )


def factor_names(dataset: xr.Dataset) -> list[str]:
    """The grid's factors that the dataset still has."""
    return [name for name in dataset.attrs.get("factors", ()) if name in dataset.coords]


def factors_by_scenario(dataset: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Each scenario's factors, with None for one that it lacks."""
    columns = {name: labels(dataset, name) for name in factor_names(dataset)}
    return {
        id: {name: _factor(column[k]) for name, column in columns.items()}
        for k, id in enumerate(labels(dataset, "scenario"))
    }


def _factor(value: Any) -> Any:
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e15
        return None if math.isnan(value) else int(value) if whole else value
    return None if value == "" else value


def oracles(dataset: xr.Dataset) -> list[str]:
    """The methods that are told the target sets, and so do not compete.

    They do if there is no other selector, since the study is then about its estimators.
    """
    described = dataset.attrs.get("methods", {})
    methods = [label for label in labels(dataset, "method") if label != NO_SELECTION]
    told = [label for label in methods if described.get(label, {}).get("use") == "oracle"]
    return told if len(told) < len(methods) else []


def is_benchmark(dataset: xr.Dataset, method: str, estimator: str = "") -> bool:
    """Whether the study's [display] keeps this method or this estimator out of every contest."""
    marked = dataset.attrs.get("display", {}).get("benchmarks", ())
    return any(x in (method, estimator) or estimator.startswith(f"{x}:") for x in marked)


def is_own_function(dataset: xr.Dataset, axis: str, label: str) -> bool:
    """Whether a "method" or an "estimator" is the user's, and not a built-in one."""
    described = dataset.attrs.get(f"{axis}s", {}).get(label, {})
    built_in = [*BUILT_IN["selector"], "oracle"] if axis == "method" else BUILT_IN["estimator"]
    return "code" in described or described.get("use") not in built_in


def with_factors(
    frame: pd.DataFrame, factors: Mapping[str, Mapping[str, Any]], later: Collection[str] = ()
) -> pd.DataFrame:
    """Put each scenario's factors after its id.

    A factor named like a column gets the suffix _factor. But if that column is one of the `later`
    ones, which a study may be older than, the column gets the suffix _result.
    """
    if "scenario" not in frame:
        return frame
    position = pd.Index(list(factors)).get_indexer(pd.Index(frame["scenario"]))
    taken, columns = set(frame.columns).difference(later), {}
    for name in next(iter(factors.values()), ()):
        values = [scenario[name] for scenario in factors.values()]
        gaps = None in values and all(type(value) is int for value in values if value is not None)
        while name in taken or name in columns:
            name += "_factor"
        columns[name] = pd.Series(values, dtype="Int64" if gaps else None).array.take(position)
    renamed = {}
    for name in later:
        stem = name.removesuffix("_mcse")
        suffix = name[len(stem) :]
        while stem in columns or f"{stem}_mcse" in columns:
            stem += "_result"
        renamed[name] = stem + suffix
    frame = frame.rename(columns=renamed)
    for place, (name, column) in enumerate(columns.items(), 1):
        frame.insert(place, name, column)
    if "in_target" in taken:
        frame["in_target"] = frame["in_target"].astype("Int8")
    return frame
