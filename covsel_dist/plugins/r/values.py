"""What an R function is given, and what its answer means."""

import dataclasses
import datetime
import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from covsel_dist.core.effects import Comparison
from covsel_dist.core.errors import CovselError
from covsel_dist.core.rows import Covariates
from covsel_dist.core.step import Selection, Step
from covsel_dist.core.targets import label_of
from covsel_dist.plugins.r.estimates import estimate_from
from covsel_dist.plugins.r.wire import NA_INTEGER, NA_REAL, Vector, encoded, strings


def question_for_r(question: Any, seed: int) -> dict[str, Any]:
    """The fields of a `Step` or a `Sample`. R adds `reselect` itself."""
    fields: dict[str, Any] = {}
    for name in _public_fields(question.__class__):
        value = getattr(question, name)
        fields[name] = None if value is None or callable(value) else value_for_r(value)
    return fields | {"seed": seed}


@functools.cache
def _public_fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name[0] != "_"]


def value_for_r(value: Any) -> Any:
    """A table as a data frame, a record or a mapping as a list, and a tuple as a vector."""
    if value is None or isinstance(value, (str, np.ndarray)):
        return value
    if isinstance(value, Covariates):
        return data_frame(value)
    if isinstance(value, Comparison):
        return _comparison(*value)
    if hasattr(value, "iterrows"):
        return _as_frame(
            list(map(str, value.columns)), [x.to_numpy() for _, x in value.items()], len(value)
        )
    if isinstance(value, (tuple, list)) and not hasattr(value, "_asdict"):
        return strings(value) if all(isinstance(x, str) for x in value) else np.array(value)
    if isinstance(value, Mapping):
        return {str(key): value_for_r(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return value_for_r(value._asdict())  # type: ignore[attr-defined]
    return value_for_r(vars(value)) if dataclasses.is_dataclass(value) else value


@functools.lru_cache(maxsize=256, typed=True)
def _comparison(*fields: Any) -> bytes:
    return encoded(value_for_r(Comparison(*fields)._asdict()))


def data_frame(covariates: Covariates) -> Vector:
    """A categorical covariate becomes a factor, with the levels "0", "1" and so on. NaN is NA."""
    columns: list[Any] = []
    table, missing = covariates.values, np.isnan(covariates.values)
    table = np.where(missing, NA_REAL, table) if np.count_nonzero(missing) else table
    table = np.asarray(table, float)
    for values, kind, count in zip(table.T, covariates.kinds, covariates.levels, strict=True):
        if kind == "continuous":
            columns.append(values)
        else:
            classes = ["ordered", "factor"] if kind == "ordered" else ["factor"]
            factor = {"levels": strings(map(str, range(count))), "class": strings(classes)}
            columns.append(
                Vector(np.nan_to_num(values + 1, nan=NA_INTEGER).astype(np.int32), factor)
            )
    return _as_frame(covariates.names, columns, len(covariates.values))


def _as_frame(names: Sequence[str], columns: list[Any], count: int) -> Vector:
    return Vector(columns, _frame_attributes(tuple(names), count), is_list=True)


@functools.lru_cache(maxsize=256)
def _frame_attributes(names: tuple[str, ...], count: int) -> dict[str, bytes]:
    rows = np.array([NA_INTEGER, -count])  # R's short form of 1:n
    attributes = {"names": strings(names), "class": "data.frame", "row.names": rows}
    return {name: encoded(value) for name, value in attributes.items()}


def setting_for_r(name: str, value: Any) -> Any:
    """A setting as it would be typed in R: numbers are doubles, and like things form a vector."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, PurePath | datetime.date | datetime.time):
        value = str(value)
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, Mapping):
        return {str(key): setting_for_r(name, item) for key, item in value.items()}
    if not isinstance(value, list | tuple):
        raise CovselError(
            f"The setting '{name}' cannot be given to R. Use numbers, text, true or false, and "
            f"lists or tables of those, not {value!r:.80}."
        )
    items = [setting_for_r(name, item) for item in value]
    if (kinds := set(map(type, items))) == {str}:
        return strings(items)
    return np.array(items) if kinds in ({float}, {bool}) else items


def answer_from_r(answer: Vector | None, question: Any) -> Any:
    """What a Python function would have returned. A `Sample` may have gone to a selector too."""
    if answer is None or not len(answer.values):
        return []
    if answer.is_list and "kept" in (answer.attribute("names") or ()):
        fields = _python(answer)
        kept, evidence = fields.pop("kept"), fields.pop("evidence", {})
        evidence = evidence if isinstance(evidence, dict) else {"evidence": evidence}
        kept = kept.values() if isinstance(kept, dict) else kept or ()
        return Selection((kept,) if isinstance(kept, str) else tuple(kept), evidence | fields)
    if (labelled := _labelled(answer, getattr(question, "labels", ()))) is not None:
        return labelled
    items = _items(answer)
    if all(isinstance(item, str) for item in items):
        return items
    if isinstance(question, Step) or (answer.is_logical and len(items) > 1):
        raise CovselError(
            f"A selector must return the names to keep, not {items!r:.60}. Write, for example, "
            "names(step$covariates)[keep]."
        )
    return _estimate(answer)


def _estimate(answer: Vector) -> Any:
    items, names = _items(answer), answer.attribute("names") or answer.attribute("columns")
    if names is None or len(names) != len(items):
        return items[0] if len(items) == 1 else items
    return estimate_from(list(zip(map(str, names), items, strict=True)), answer.is_list)


def _labelled(answer: Vector, labels: Sequence[str]) -> dict[str, Any] | None:
    """Several answers: under their labels in a list or a vector, or as a data frame's rows."""
    names = [str(name) for name in answer.attribute("names") or ()]
    if answer.is_list and "label" in names and "estimate" in names:
        columns = {name: _items(x) for name, x in answer.fields().items() if x is not None}
        rows = zip(columns.pop("label"), *columns.values(), strict=False)
        return {x: estimate_from(list(zip(columns, row, strict=True)), True) for x, *row in rows}
    if "estimate" in names:
        return None
    parts = {part for label in labels for part in (label, *label.split(":"))}
    levels = [label.rpartition("=")[2] for label in labels if "=" in label]  # of subgroups
    parts |= {*levels, *map(str, range(len(levels)))}
    if parts.isdisjoint(map(label_of, names)):
        return None
    if not answer.is_list:
        return dict(zip(names, _items(answer), strict=True))
    inner = [label.partition(":")[2] for label in labels if ":" in label]
    return {name: _one_of_several(x, inner) for name, x in zip(names, answer.values, strict=True)}


def _one_of_several(answer: Vector | None, labels: Sequence[str]) -> Any:
    if answer is None:
        return math.nan
    names = map(label_of, answer.attribute("names") or ())
    return _labelled(answer, labels) if set(names) & set(labels) else _estimate(answer)


def plain_from_r(answer: Vector | None) -> Any:
    """The answer of a target or a measure. The name that R leaves on one number means nothing."""
    value = _python(answer)
    is_one = isinstance(value, dict) and len(value) == 1 and answer and not answer.is_list
    return next(iter(value.values())) if is_one else value


def columns_from_r(table: Vector | None) -> Any:
    """A generator's data frame, named list or matrix as a dict of columns."""
    if table is None:
        return None
    if names := table.attribute("columns"):
        columns = list(_column(table, "matrix").reshape(len(names), -1))
    elif table.is_list and (names := table.attribute("names")):
        columns = [_shaped(column, name) for name, column in zip(names, table.values, strict=True)]
    else:
        return _python(table)
    if repeated := [name for name in names if not name or names.count(name) > 1]:
        raise CovselError(f"The generator's columns need names of their own, not '{repeated[0]}'.")
    return dict(zip(names, columns, strict=True))


def _python(value: Vector | None) -> Any:
    """A dict if it has names, a single item as itself, and otherwise a list."""
    if value is None:
        return None
    items = _items(value)
    if names := value.attribute("names"):
        return dict(zip(map(str, names), items, strict=True))
    return items[0] if len(items) == 1 and not value.is_list else items


def _items(vector: Vector) -> list[Any]:
    if vector.is_list:
        return list(map(_python, vector.values))
    if isinstance(vector.values, list):
        return vector.values
    items = vector.values.tolist()
    if (levels := vector.attribute("levels")) is not None:
        return [None if code == NA_INTEGER else levels[code - 1] for code in items]
    if vector.is_logical:
        return [math.nan if item == NA_INTEGER else bool(item) for item in items]
    return items


def _shaped(column: Vector | None, name: str) -> Any:
    if column is None or column.is_list:
        raise CovselError(f"The generator's column {name} must be a vector or a factor.")
    values, shape = _column(column, name), column.attribute("shape")
    # scale() and %*% give a matrix of one column.
    return values if shape is None or shape[0] == len(values) else values.reshape(shape)


def _column(vector: Vector, name: str) -> Any:
    values = np.asarray(vector.values, dtype=object if isinstance(vector.values, list) else None)
    if values.dtype.kind != "f" and {None, NA_INTEGER} & set(values.tolist()):
        raise CovselError(f"The generator's column {name} holds NA.")
    if (levels := vector.attribute("levels")) is None:
        return values
    import pandas as pd

    return pd.Categorical.from_codes(values - 1, levels, bool(vector.attribute("ordered")[0]))
