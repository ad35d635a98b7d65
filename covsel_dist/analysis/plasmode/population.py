"""The [population] of a study that holds just the covariates which `analyze` would use."""

import os
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Array
from covsel_dist.render.formats import as_csv, inert
from covsel_dist.tables.cells import is_missing, is_unknown
from covsel_dist.tables.options import several
from covsel_dist.tables.population import Population, read_columns
from covsel_dist.tables.table import Table

_LISTS = ("continuous", "unordered")
_LISTS_BY_COLUMN = ("ordered", "na", "not_na")
_TEXTS = ("missing", "sheet", "encoding", "separator", "decimal")


@dataclass(frozen=True, eq=False)
class StudyPopulation:
    """The rows that a study draws from, and how they match those of the user's table."""

    keys: dict[str, Any]  # of the study's [population]
    population: Population  # as the study will read it
    rows: Array  # where the table's rows are in it
    copy: bytes | None = None  # the file that `keys` names, if it has yet to be written

    def name_of(self, column: str) -> str:
        """What the study calls a covariate of the table."""
        return inert(column) if self.copy else column


def study_population(
    data: Any, table: Table, options: Mapping[str, Any], study: Path
) -> StudyPopulation:
    """The user's own file if a study can read these covariates from it, and else a copy of them."""
    if isinstance(data, str | os.PathLike) and not table.rows_in_other_arms:
        path = Path(data).expanduser()
        with suppress(CovselError):
            if (path.is_file() or path.is_dir()) and (
                found := _from_users_file(path, table, options, study)
            ):
                return found
    return _from_copy(table, f"{study.stem}-population.csv")


def _from_users_file(
    path: Path, table: Table, options: Mapping[str, Any], study: Path
) -> StudyPopulation | None:
    """The user's file as the population, or None if it would give other covariates or rows."""
    keys: dict[str, Any] = {"covariates": list(table.file_columns)}
    for key, value in options.items():
        if key in _LISTS_BY_COLUMN and isinstance(value, Mapping):
            keys[key] = {str(name): list(map(str, several(items))) for name, items in value.items()}
        elif key in (*_LISTS, *_LISTS_BY_COLUMN):
            keys[key] = list(map(str, several(value)))
        elif key in _TEXTS and value != "drop":
            keys[key] = str(value)
    population = read_columns(path, keys)
    ours, theirs = table.covariates, population.covariates
    rows = population.rows.searchsorted(table.rows)
    same = sorted(zip(ours.names, ours.kinds, strict=True)) == sorted(
        zip(theirs.names, theirs.kinds, strict=True)
    )
    # Rows that lack the treatment or the outcome may be in it too, but must not take it over.
    if not (
        same
        and np.isin(table.rows, population.rows).all()
        and len(rows) > 0.9 * len(population.rows)
    ):
        return None
    place = path.resolve()
    with suppress(ValueError):  # on another drive
        place = Path(os.path.relpath(place, study.parent.resolve()))
    if place.parts.count("..") > 2:
        place = path.resolve()
    return StudyPopulation({"file": place.as_posix()} | keys, population, rows)


def _from_copy(table: Table, name: str) -> StudyPopulation:
    """The table's covariates as a CSV file of this name, with the keys that read it back."""
    covariates = table.covariates
    columns: dict[str, Array] = {}
    kinds: dict[str, Any] = {"continuous": [], "unordered": [], "ordered": {}, "not_na": {}}
    for column, kind, values in zip(
        covariates.names, covariates.kinds, covariates.values.T, strict=True
    ):
        # A spreadsheet must not run the copy's text, so the study knows it as it is escaped.
        column, levels = inert(column), [inert(level) for level in table.levels.get(column, ())]
        columns[column] = np.array(levels, object)[values.astype(int)] if levels else values
        if kind == "ordered":
            kinds[kind][column] = list(levels)
        else:
            kinds[kind].append(column)
        if spared := [x for x in levels if is_missing(x) or is_unknown(x) or x == "None"]:
            kinds["not_na"][column] = spared
    keys = {"separator": ",", "decimal": "."} | {
        key: value for key, value in kinds.items() if value
    }
    content = as_csv(pd.DataFrame(columns)).encode()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(content)
        population = read_columns(Path(folder, name), keys, keep=list(columns))
    if len(population.rows) != len(table.rows):
        raise CovselError(f"The covariates of {table.source} do not survive being saved as text.")
    return StudyPopulation({"file": name} | keys, population, population.rows, content)
