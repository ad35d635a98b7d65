"""The table that a paper prints: methods by scenarios."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, overload

import pandas as pd
import xarray as xr

from covsel_dist.core.errors import CovselError, listing, option
from covsel_dist.core.measures import Measure
from covsel_dist.performance.figures import (
    Figure,
    every_measure,
    figures_in,
    level_with_best,
    needs_bounds,
)
from covsel_dist.performance.measures import measure_named
from covsel_dist.performance.results import Options, Results, as_dataset, labels, with_factors
from covsel_dist.performance.scenario import CRITERIA, Row
from covsel_dist.performance.summaries import DIAGNOSTICS, summary_frames
from covsel_dist.render import crosstab
from covsel_dist.render.formats import as_csv, check_format, formatted
from covsel_dist.reporting.cautions import cautions
from covsel_dist.reporting.entries import distinct, estimator_name, heavy_tails, tabulated_sets
from covsel_dist.reporting.labels import Labels
from covsel_dist.reporting.manuscript.arrangement import (
    COMPETING,
    POINT,
    TARGET,
    Arrangement,
    arrange,
    dimensions_named,
)
from covsel_dist.reporting.manuscript.typesetting import Typesetter

Names = str | Sequence[str]
_USUAL = ("bias", "rmse", "coverage")


@overload
def tabulate(
    results: Results, measures: Names | None = ..., *, format: None = ..., **options: Any
) -> pd.DataFrame: ...
@overload
def tabulate(
    results: Results, measures: Names | None = ..., *, format: str, **options: Any
) -> str: ...
def tabulate(  # type: ignore[misc]
    results: Results,
    measures: Names | None = None,
    *,
    format: str | None = None,
    rows: Names = (),
    columns: Names = (),
    bold: Names | bool = True,
    digits: int | None = None,
    mcse: bool = True,
    level: float = 0.95,
    log: bool = False,
    common: bool = False,
    control_variates: bool = False,
) -> pd.DataFrame | str:
    """A table for a manuscript: methods by scenarios, with the best in bold.

    The labels, their order and the benchmarks come from the study's `[display]`, or `relabel`.

    Parameters
    ----------
    results
        The path of a store, or its dataset, whole or a part taken with `.sel`.
    measures
        In the order wanted. By default, bias, RMSE, coverage and the study's headline measures.
        Those of selected sets are "unconfounded", "includes_target", "equals_target", "mean_size",
        "median_size" and your own. Beside "sd", "rmse" or "mse", the "bound" gets lines of its own.
    format
        "text", "markdown", "latex", "html", "csv" or "json" gives a string.
    rows, columns
        What is to run down or across, from the outermost: the grid's factors, "scenario", "target",
        "point", "method", "set", "estimator" or "measure". The others keep their usual places.
    bold
        The measures in which the best and those level with it are bold, or False for none.
    digits
        The decimals of all but the percentages. By default the Monte Carlo errors decide.
    mcse
        Whether to print each figure's Monte Carlo standard error, or only the largest.
    level, log, common, control_variates
        As for `summarize`.

    Returns
    -------
    pandas.DataFrame or str
        The data frame has a row for each figure, with its `label`, `value` and `mcse`, and whether
        it is `bold`.

    Examples
    --------
    >>> import covsel_dist
    >>> study = {
    ...     "seed": 1, "replicates": 40, "n": [100, 400],
    ...     "estimators": ["unadjusted", "regression"],
    ...     "covariates": {"X": "normal(0, 1)"},
    ...     "equations": {"T": "bernoulli(expit(X))", "Y": "T + X + normal(0, 1)"},
    ... }
    >>> results = covsel_dist.run(study, "small.zarr", workers=1, progress=False)
    >>> covsel_dist.tabulate(results, "rmse")[["n", "label", "bold"]]
         n       label   bold
    0  100  unadjusted  False
    1  400  unadjusted  False
    2  100  regression   True
    3  400  regression   True
    >>> latex = covsel_dist.tabulate(results, ["bias", "rmse"], rows="n", format="latex")
    """
    said: list[str] = []
    table = manuscript_table(
        as_dataset(results),
        Options(level, log, common, control_variates),
        said.append,
        measures,
        format,
        rows=rows,
        columns=columns,
        bold=bold,
        digits=digits,
        mcse=mcse,
    )
    for caution in said:
        warnings.warn(caution, stacklevel=2)
    return table


def manuscript_table(
    dataset: xr.Dataset,
    options: Options,
    warn: Callable[[str], object],
    measures: Names | None,
    format: str | None,
    *,
    rows: Names,
    columns: Names,
    bold: Names | bool,
    digits: int | None,
    mcse: bool,
) -> pd.DataFrame | str:
    """As `tabulate`. What casts doubt on the figures goes to `warn`, and not into the table."""
    if format is not None:
        check_format(format, [*crosstab.FORMATS, "csv", "json"])
    if digits is not None and (type(digits) is not int or not 0 <= digits <= 7):
        raise CovselError(
            f"{option('digits')} takes a whole number from 0 to 7, not {digits!r:.60}."
        )
    named, known = Labels(dataset), every_measure(dataset)
    down = _listed(rows)
    dimensions = dimensions_named(down + _listed(columns), named)
    chosen = [measure_named(name, known) for name in distinct(_listed(measures or ()))]
    judged = known if bold is True else [measure_named(x, known).name for x in _listed(bold or ())]
    options = replace(options, bounds=needs_bounds(chosen))
    figures, doubts = _figures(dataset, chosen, known, options, by_point=POINT in dimensions)
    order = [x.name for x in chosen or _usual(dataset, known)]
    if lacking := [x.name for x in chosen if all(y.measure is not x for y in figures)]:
        doubts.append(f"These results have no figure for {listing(lacking)}.")
    if not figures:
        raise CovselError(f"These results have no figure for {listing(order)}. {_advice(dataset)}")
    for doubt in [*named.warnings(), *doubts]:
        warn(doubt)
    level, benchmarks = level_with_best(dataset, figures, options)
    level = {x for x in level if x.measure.name in judged}
    tables = list(arrange(figures, order, named, dimensions[: len(down)], dimensions[len(down) :]))
    if format in crosstab.FORMATS:
        setter = Typesetter(named, options, level, benchmarks, digits, mcse)
        return crosstab.FORMATS[format]([setter.table(table) for table in tables])
    if format == "csv":
        return as_csv(_wide(tables, level, mcse))
    frame = with_factors(pd.DataFrame(_long(tables, level, benchmarks)), named.factors)
    return frame if format is None else formatted({"table": frame}, format, lambda _: [])


def _listed(names: Names) -> list[str]:
    """Names from a list, or from text with commas."""
    given = names if isinstance(names, list | tuple) else [names]
    return [name.strip() for text in given for name in str(text).split(",")]


def _advice(dataset: xr.Dataset) -> str:
    tables = summary_frames(dataset, ["estimation", "sizes"], Options(bounds=False))
    if tables["estimation"]["replicates"].any():
        return f"Choose others, as in {option('measures', ['mean_estimate', 'sd'])}."
    if tables["sizes"]["replicates"].any():
        return f"They have only selections, so try {option('measures', ['mean_size'])}."
    return "No replicate has succeeded yet."


def _usual(dataset: xr.Dataset, known: dict[str, Measure]) -> list[Measure]:
    names = _USUAL if labels(dataset, "estimator") else CRITERIA
    return [*(known[name] for name in names), *(x for x in known.values() if x.headline)]


def _figures(
    dataset: xr.Dataset,
    chosen: Sequence[Measure],
    known: dict[str, Measure],
    options: Options,
    by_point: bool,
) -> tuple[list[Figure], list[str]]:
    """Those that say something, and the doubts about them."""
    measures = chosen or _usual(dataset, known)
    of_sets = [x for x in measures if x.of == "set"]
    names = ["estimation", "curves"] * (len(of_sets) < len(measures))
    tables = summary_frames(
        dataset, names + ["selection", "sizes"] * bool(of_sets), options, diagnose=True
    )
    figures = list(figures_in(tables, measures))
    wholes = {(x.row["scenario"], x.key) for x in figures if x.is_curve and not by_point}

    def is_wanted(x: Figure) -> bool:
        if x.effect and not x.is_curve:
            return (x.row["scenario"], (*x.key[:2], estimator_name(x.row))) not in wholes
        return not (x.is_curve and by_point)

    figures = [x for x in figures if is_wanted(x)]
    if not names and not any(x.scored for x in measures):
        shown = tabulated_sets(x.key[1] for x in figures)
        figures = [x for x in figures if x.key[1] in shown]
    given = {x.measure.name for x in figures if not math.isnan(x.value)}
    # What failed throughout keeps its place, lest the table flatter it.
    figures = [
        x
        for x in figures
        if x.measure.name in given
        and (not math.isnan(x.value) or (x.row["failed"] and not x.row["replicates"]))
    ]
    rows = [x.row for x in figures if x.measure.name in ("sd", "mse", "rmse") and "sd" in x.row]
    doubts = [*cautions(tables[DIAGNOSTICS]), *heavy_tails(rows)]
    if any(x.row["pending"] for x in figures):
        doubts.append("Some replicates are still pending, so the figures will change.")
    return figures, doubts


def _long(
    tables: Sequence[Arrangement], level: set[Figure], benchmarks: set[Figure]
) -> Iterator[Row]:
    """A row for each figure, in the order of reading."""
    for table in tables:
        for x, headings in table.paths([*table.rows, *table.columns]).values():
            who = [
                headings[d].text
                for d in COMPETING
                if d in (*table.rows, *table.columns) and d in headings
            ]
            yield {
                "scenario": x.row["scenario"],
                **dict(zip(("method", "set", "estimator"), x.key, strict=True)),
                "label": ", ".join(who),
                "target": headings[TARGET].text if TARGET in headings else "",
                "measure": x.measure.name,
                "value": x.value,
                "mcse": x.mcse,
                "bold": x in level,
                "benchmark": x in benchmarks,
                "replicates": x.replicates,
                "failed": x.row["failed"],
            }


def _wide(tables: Sequence[Arrangement], level: set[Figure], mcse: bool) -> pd.DataFrame:
    """The printed lines under one row of headings, at full precision."""
    lines, names = list[Row](), list[str]()
    for table in tables:
        first = table.placed[0].headings
        # Where there are several tables, a line must say what their captions do.
        stubs = [d for d in first if d.is_factor and table.constant(d) and len(tables) > 1]
        stubs += table.rows
        across = list(table.columns)
        across += [
            d for d in first if d.name == "measure" and not d.is_factor and d not in stubs + across
        ]
        found: dict[tuple[str, ...], Row] = {
            path: {d.name: x.headings[d].bare for d in stubs if d in x.headings}
            for path, x in table.paths(table.rows).items()
        }
        names += [d.name for d in stubs]
        for placed in table.paths([*across, *table.rows]).values():
            name, x = ", ".join(filter(None, placed.path(across))), placed.figure
            own = {name: x.value} | ({f"{name}, MCSE": x.mcse} if mcse else {})
            found[placed.path(table.rows)] |= own | ({f"{name}, bold": x in level} if level else {})
        lines += found.values()
    ordered = [name for line in lines for name in line]
    return pd.DataFrame(lines, columns=distinct(names + ordered))
