"""Summary tables of a study."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import overload

import pandas as pd
import xarray as xr

from covsel_dist.core.errors import CovselError, either, option
from covsel_dist.performance.measures import measure_named, measures_in, mse
from covsel_dist.performance.results import (
    DEFAULTS,
    Options,
    Results,
    as_dataset,
    factors_by_scenario,
    optional_labels,
    with_factors,
)
from covsel_dist.performance.scenario import effects_of
from covsel_dist.performance.summaries import DIAGNOSTICS, RANKED, TABLES, summary_frames
from covsel_dist.render.formats import check_format, formatted
from covsel_dist.render.table import Sheet
from covsel_dist.reporting.abridged import few_points
from covsel_dist.reporting.cautions import cautions
from covsel_dist.reporting.labels import Labels
from covsel_dist.reporting.layouts import lay_out

PAPER_TABLES = ("selection", "estimation")
_CAUSES = ("failures", "warnings")  # their rows name what to replay
_OF_INTERVALS = {"estimation", "intervals", "measures", "overall", "curves", "parameters"}
_WITH_ROOM_FOR_WARNINGS = ("text", "markdown")


@overload
def summarize(
    results: Results,
    table: str = ...,
    *,
    format: None = ...,
    baseline: str | None = ...,
    measures: str | Sequence[str] | None = ...,
    level: float = ...,
    log: bool = ...,
    common: bool = ...,
    control_variates: bool = ...,
) -> pd.DataFrame: ...
@overload
def summarize(
    results: Results,
    table: str = ...,
    *,
    format: str,
    baseline: str | None = ...,
    measures: str | Sequence[str] | None = ...,
    level: float = ...,
    log: bool = ...,
    common: bool = ...,
    control_variates: bool = ...,
) -> str: ...
def summarize(
    results: Results,
    table: str = "estimation",
    *,
    format: str | None = None,
    baseline: str | None = None,
    measures: str | Sequence[str] | None = None,
    level: float = 0.95,
    log: bool = False,
    common: bool = False,
    control_variates: bool = False,
) -> pd.DataFrame | str:
    """A table of a study's performance measures, each with its Monte Carlo standard error.

    Parameters
    ----------
    results
        The path of a store, or its dataset, whole or a part taken with `.sel`.
    table
        "estimation", "selection", "intervals", "measures", "overall", "sizes", "covariates",
        "differences", "ranking", "extras", "time", "failures", "warnings", "curves",
        "parameters", "crossings" or "efficiency".
    format
        "text", "csv", "json", "markdown" or "latex" gives a string in place of a data frame.
    baseline
        For "differences": the method or the estimator to set the others against. By default,
        all pairs of methods.
    measures
        The measures to show, in place of the usual ones. For "ranking", "parameters" and
        "crossings", the one to rank by.
    level
        The level of the intervals. An estimator's own interval is used at 0.95 only.
    log
        Judge the estimators of a ratio by its logarithm.
    common
        Count only the replicates in which every method and estimator of the scenario succeeded.
    control_variates
        Take out of the bias, SD, MSE, RMSE and their differences what chance did to each table.
        They estimate the same, with smaller Monte Carlo errors.

    Returns
    -------
    pandas.DataFrame or str
        A figure's Monte Carlo standard error is in the column `NAME_mcse`. Anything that casts
        doubt on the figures is written into text and Markdown, and is otherwise a `UserWarning`.

    Examples
    --------
    >>> import covsel_dist
    >>> study = {
    ...     "seed": 1, "replicates": 20, "n": 100, "estimators": ["ipw"],
    ...     "covariates": {"X": "normal(0, 1)"},
    ...     "equations": {"T": "bernoulli(expit(X))", "Y": "T + X + normal(0, 1)"},
    ... }
    >>> results = covsel_dist.run(study, "small.zarr", workers=1, progress=False)
    >>> table = covsel_dist.summarize(results, level=0.9)
    >>> table[["estimator", "true_effect", "replicates", "level"]]
      estimator  true_effect  replicates  level
    0       ipw          1.0          20    0.9
    >>> latex = covsel_dist.summarize(results, measures=["bias", "rmse"], format="latex")
    """
    dataset, options = as_dataset(results), Options(level, log, common, control_variates)
    measures = [measures] if isinstance(measures, str) else measures
    if measures is not None and table == "estimation":
        table = table_of(dataset, measures)
    said: list[str] = []
    summary: pd.DataFrame | str
    if format is None:
        frames, said = _tabulate(dataset, [table], options, baseline, measures)
        summary = _as_data(dataset, frames, measures)[table]
    else:
        summary = summary_text(dataset, [table], format, baseline, measures, options, said.append)
    for caution in said:
        warnings.warn(caution, stacklevel=2)
    return summary


def table_of(dataset: xr.Dataset, measures: Sequence[str]) -> str:
    """The table that has these measures."""
    known = measures_in(dataset)
    is_of_sets = measures and all(measure_named(name, known).of == "set" for name in measures)
    return "sizes" if is_of_sets else "measures"


def summary_text(
    dataset: xr.Dataset,
    tables: Sequence[str] = PAPER_TABLES,
    format: str = "text",
    baseline: str | None = None,
    measures: Sequence[str] | None = None,
    options: Options = DEFAULTS,
    warn: Callable[[str], object] = warnings.warn,
) -> str:
    """The tables in a format. `warn` gets the warnings if the format has no room for them."""
    check_format(format)
    is_overview = tables is PAPER_TABLES and format not in ("csv", "json")
    effects = effects_of(dataset)
    if is_overview and any(effect.title for effect in effects.values()):
        tables = [*tables, "curves"]
    if is_overview and optional_labels(dataset, "parameter"):
        tables = [*tables, "crossings"]
    if is_overview and options.bounds:
        tables = [*tables, "efficiency"]
    if format not in ("csv", "json") and not _shows_bounds(tables, measures):
        options = replace(options, bounds=False)
    frames, said = _tabulate(dataset, tables, options, baseline, measures)
    if is_overview and "efficiency" in frames and frames["efficiency"]["bound"].isna().all():
        del frames["efficiency"]
    if is_overview:
        frames["estimation"] = few_points(frames["estimation"], effects)
    if format not in _WITH_ROOM_FOR_WARNINGS:
        for caution in said:
            warn(caution)

    def sheets(wide: bool) -> list[Sheet]:
        # On a terminal, names stay those that the options take.
        labels = Labels(dataset if format != "text" else dataset.assign_attrs(display={}))
        every = [
            lay_out(
                name,
                frame if format == "text" or name in _CAUSES else labels.applied(frame),
                options,
                wide=wide,
                measures=measures,
                full_set=labels.full_set,
            )
            for name, frame in frames.items()
        ]
        *first, last = [sheet for sheet in every if sheet.panels] or every[:2]
        return [*first, replace(last, warnings=said)]

    return formatted(_as_data(dataset, frames, measures), format, sheets)


def _shows_bounds(tables: Sequence[str], measures: Sequence[str] | None) -> bool:
    """Whether a table for reading has any."""
    is_asked = not measures or not {"bound", "efficiency"}.isdisjoint(measures)
    return "efficiency" in tables or ("measures" in tables and is_asked)


def _tabulate(
    dataset: xr.Dataset,
    tables: Sequence[str],
    options: Options,
    baseline: str | None,
    measures: Sequence[str] | None,
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The tables, and what must be said about them."""
    known = measures_in(dataset)
    chosen = [measure_named(name, known) for name in measures or ()]
    by = mse
    if len(tables) == 1 and tables[0] in RANKED and len(chosen) == 1:
        (by,) = chosen
    elif measures is not None and not (
        "sizes" in tables and table_of(dataset, measures) == "sizes"
    ):
        if of_sets := [measure.name for measure in chosen if measure.of == "set"]:
            raise CovselError(
                f"{of_sets[0]} is a measure of selected sets, and is in the table 'sizes'. Ask "
                "for it apart from any measures of estimates."
            )
        if "measures" not in tables or not measures:
            raise CovselError(
                f"{either('--measure', 'measures=')} names one or more columns of the table "
                f"'measures', or the one that 'ranking' goes by. Ask for it with "
                f"{option('table', 'measures')}."
            )
    if replace(options, bounds=True) == DEFAULTS and _OF_INTERVALS.isdisjoint(tables):
        return summary_frames(dataset, tables, options, baseline, ranked_by=by), []
    frames = summary_frames(dataset, tables, options, baseline, diagnose=True, ranked_by=by)
    return {name: frames[name] for name in tables}, cautions(frames[DIAGNOSTICS])


def _as_data(
    dataset: xr.Dataset, frames: dict[str, pd.DataFrame], measures: Sequence[str] | None
) -> dict[str, pd.DataFrame]:
    """With the grid's factors, and without the measures that were not asked for."""
    factors = factors_by_scenario(dataset)
    known = measures_in(dataset)
    others = [name for name in known if measures and name not in measures]
    others = others if frames.keys().isdisjoint(RANKED[1:]) else []
    unwanted = [column for name in others for column in (name, f"{name}_mcse", f"missing_{name}")]
    return {
        name: with_factors(
            frame.drop(columns=unwanted, errors="ignore"),
            factors,
            TABLES[name].of(dataset).later_names(),
        )
        for name, frame in frames.items()
    }
