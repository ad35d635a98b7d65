"""The results of every replicate as tidy tables, for R and the like."""

import gzip
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import dropwhile
from typing import Any, overload

import numpy as np
import pandas as pd
import xarray as xr

from covsel_dist.core.errors import CovselError, suggest
from covsel_dist.core.rows import Array
from covsel_dist.performance.results import Results, as_dataset, factors_by_scenario, with_factors
from covsel_dist.performance.scenario import CRITERIA, ScenarioResults, scenarios
from covsel_dist.render.files import local_path, replacing
from covsel_dist.render.formats import as_csv
from covsel_dist.store.schema import DONE, FAILED, PENDING

Columns = dict[str, Any]  # each one value, or one for each replicate
_ROWS_AT_ONCE = 100_000
# Those that no summary has too. A user's measure cannot take one's name.
OWN_COLUMNS = (
    "replicate",
    "status",
    "estimate",
    "se",
    "error",
    "warning",
    "lower",
    "upper",
    "p_value",
)


def _texts(scenario: ScenarioResults, variable: str, given: Array, **at: str) -> Array | str:
    return np.where(given, scenario.read(variable, **at).astype(object), "") if given.any() else ""


def _whole(values: Array) -> Any:
    return pd.arrays.IntegerArray(np.nan_to_num(values).astype(np.int32), np.isnan(values))


def _estimates(scenario: ScenarioResults, extras: Sequence[str]) -> Iterator[Columns]:
    is_plain = all(effect.is_plain for effect in scenario.effects.values())
    for cell in scenario.cells():
        selected, replicates, effect = cell.selected(), cell.replicates(), cell.effect
        lower, upper = replicates.own_limits or (np.nan, np.nan)
        yield {
            **cell.key,
            "estimand": effect.estimand,
            "contrast": effect.contrast,
            "status": cell.status,
            "estimate": replicates.estimates,
            "se": replicates.standard_errors,
            "true_effect": replicates.truth,
            "size": _whole(selected.size),
            "unconfounded": _whole(selected.meets("unconfounded")),
            "clipped": _whole(np.where(cell.done, cell.read("clipped"), np.nan)),
            "seconds": cell.read("seconds"),
            "error": _texts(scenario, "error", cell.status == FAILED, **cell.key),
            "warning": _texts(scenario, "warning", cell.warned, **cell.key),
            "scale": effect.scale,
            "lower": lower,
            "upper": upper,
            **{f"extra_{name}": numbers for name, numbers in cell.extra(extras).items()},
            **({} if replicates.p_values is None else {"p_value": replicates.p_values}),
            **replicates.scores,
            **({} if is_plain else {"over": effect.over}),
        }


def _sets(scenario: ScenarioResults) -> Iterator[Columns]:
    for selected in scenario.selected_sets():
        at = {"method": selected.method}
        yield {
            **selected.key,
            "status": selected.status,
            "size": _whole(selected.size),
            **{criterion: _whole(selected.meets(criterion)) for criterion in CRITERIA},
            "seconds": selected.read("selection_seconds"),
            "error": _texts(scenario, "selection_error", selected.status == FAILED, **at),
            "warning": _texts(scenario, "selection_warning", selected.warned, **at),
            **{m.name: selected.scores(m.name) for m in scenario.measures_of("set")},
        }


def _covariates(scenario: ScenarioResults) -> Iterator[Columns]:
    for selected in scenario.selected_sets():
        names = scenario.axes["covariate"]
        for name, flags, target in zip(names, selected.flags, selected.target, strict=True):
            if (flags >= 0).any() or target >= 0:
                yield {
                    **selected.key,
                    "covariate": name,
                    "status": selected.status,
                    "selected": _whole(np.where(selected.done & (flags >= 0), flags, np.nan)),
                    "in_target": int(target) if target >= 0 else None,
                }


def _rows_of(dataset: xr.Dataset, table: str) -> Callable[[ScenarioResults], Iterator[Columns]]:
    if table == "estimates":  # the header needs every cell's names before the first row is written
        cells = (cell for scenario in scenarios(dataset) for cell in scenario.cells())
        return partial(_estimates, extras=sorted({name for cell in cells for name in cell.extra()}))
    if table not in _OTHER_TABLES:
        known = ["estimates", *_OTHER_TABLES]
        raise CovselError(f"There is no table '{table}' to export. {suggest(str(table), known)}")
    return _OTHER_TABLES[table]


_OTHER_TABLES = {"sets": _sets, "covariates": _covariates}


@overload
def export(results: Results, output: None = ..., *, table: str = ...) -> pd.DataFrame: ...
@overload
def export(results: Results, output: str | os.PathLike[str], *, table: str = ...) -> None: ...
def export(
    results: Results, output: str | os.PathLike[str] | None = None, *, table: str = "estimates"
) -> pd.DataFrame | None:
    """One row for each replicate of each cell, failed and pending ones included.

    Parameters
    ----------
    results
        The path of a store, or its dataset, whole or a part taken with `.sel`.
    output
        A file to write piece by piece, named *.csv or *.csv.gz. Without one, the table is returned.
    table
        "estimates", "sets" or "covariates": what a row is about.

    Returns
    -------
    pandas.DataFrame or None
        The table, unless it was written to a file. An estimator's own interval is in `lower` and
        `upper`, and each of its further numbers in a column `extra_NAME`.

    Examples
    --------
    >>> import covsel_dist
    >>> study = {
    ...     "seed": 1, "replicates": 3, "n": 100, "estimators": ["ipw"],
    ...     "covariates": {"X": "normal(0, 1)"},
    ...     "equations": {"T": "bernoulli(expit(X))", "Y": "T + X + normal(0, 1)"},
    ... }
    >>> results = covsel_dist.run(study, "small.zarr", workers=1, progress=False)
    >>> covsel_dist.export(results)[["replicate", "estimator", "status", "true_effect"]]
       replicate estimator status  true_effect
    0          0       ipw   done          1.0
    1          1       ipw   done          1.0
    2          2       ipw   done          1.0
    >>> covsel_dist.export(results, "all.csv.gz")
    """
    dataset = as_dataset(results)
    if output is None:
        return pd.concat(_pieces(dataset, table), ignore_index=True)
    name = local_path(output).name.lower()
    if not name.endswith((".csv", ".csv.gz")):
        raise CovselError(f"Cannot export to {output}: the name must end in .csv or .csv.gz.")
    with replacing(output) as file:
        packed = gzip.GzipFile("", "wb", 5, file, mtime=0) if name.endswith(".gz") else None
        with packed or nullcontext(file) as stream:
            for text in csv_pieces(dataset, table):
                stream.write(text.encode(errors="replace"))
    return None


def csv_pieces(dataset: xr.Dataset, table: str) -> Iterator[str]:
    """The table as CSV, in pieces that fit in memory."""
    for number, piece in enumerate(_pieces(dataset, table)):
        yield as_csv(piece, header=number == 0, na_rep="NA")


def _pieces(dataset: xr.Dataset, table: str) -> Iterator[pd.DataFrame]:
    numbers, empty = np.atleast_1d(dataset["replicate"].values), True
    factors = factors_by_scenario(dataset)
    build = _rows_of(dataset, table)
    words = {DONE: "done", FAILED: "failed", PENDING: "pending"}
    for scenario in scenarios(dataset):
        drawn = {
            f"parameter_{name}": scenario.read("parameter_value", parameter=name)
            for name in scenario.axes["parameter"]
        }
        for columns in build(scenario):
            is_plain = "warning" not in columns
            columns |= drawn
            # See with_factors.
            later = [*(drawn if is_plain else dropwhile(lambda x: x != "warning", columns))]
            applicable = np.flatnonzero(np.isin(columns["status"], list(words)))
            for start in range(0, len(applicable), _ROWS_AT_ONCE):
                rows = applicable[start : start + _ROWS_AT_ONCE]
                part = {name: x[rows] if np.ndim(x) else x for name, x in columns.items()}
                frame = pd.DataFrame({"scenario": scenario.id, "replicate": numbers[rows], **part})
                frame["status"] = frame["status"].map(words)
                empty = False
                yield with_factors(frame, factors, later)
    if empty:
        raise CovselError(f"The results hold no {table} to export.")
