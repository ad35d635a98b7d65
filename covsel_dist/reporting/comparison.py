"""Does a study repeat a published table? Its figures beside ours, cell by cell."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, overload

import pandas as pd
import xarray as xr

from covsel_dist.core.errors import CovselError, option
from covsel_dist.core.measures import Measure
from covsel_dist.performance.figures import Figure, every_measure, figures_in, needs_bounds
from covsel_dist.performance.measures import bias, mean_estimate, measure_named, sd
from covsel_dist.performance.results import (
    DEFAULTS,
    Options,
    Results,
    as_dataset,
    factors_by_scenario,
    with_factors,
)
from covsel_dist.performance.scenario import Row
from covsel_dist.performance.summaries import summary_frames
from covsel_dist.render.formats import check_format, formatted
from covsel_dist.render.table import Line, Panel, Sheet, TableColumn, TableEntry, exact, figure
from covsel_dist.reporting import paper
from covsel_dist.reporting.entries import CELL, grouped, heading, records
from covsel_dist.reporting.labels import Labels
from covsel_dist.reporting.replication.layout import Published, read_published
from covsel_dist.reporting.replication.matching import Matcher, Pair, measures_named
from covsel_dist.reporting.replication.verdicts import tally, verdict
from covsel_dist.reporting.replication.vocabulary import Vocabulary

# Papers print these, though they are none of our measures.
_ABS_BIAS = replace(bias, name="abs_bias", heading="|bias|", label="Absolute bias")
_VARIANCE = replace(sd, name="variance", heading="variance", label="Variance of the estimates")
_TRUTH = replace(mean_estimate, name="true_effect", heading="truth", label="True value")
_RULE = (
    "A cell agrees if the difference is no more than is allowed: half a unit of the paper's last "
    "digit, and three Monte Carlo standard errors of the difference, or a little more after few "
    "replicates. By chance alone, about 1 cell in 370 does not."
)


@dataclass(frozen=True)
class Request:
    """A published table, and what the user says about it."""

    table: Published | None = None
    replicates: int | None = None
    measure: str | None = None
    names: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        count = self.replicates
        if count is not None and not (isinstance(count, Integral) and count >= 2):
            raise CovselError(f"{option('replicates')} is a count of 2 or more, not {count!r:.60}.")
        names = self.names
        if not (
            isinstance(names, Mapping)
            and all(isinstance(x, str) for x in [*names, *names.values()])
        ):
            raise CovselError(
                f"Give their label and ours, as in {option('names', {'DR': 'aipw'})}."
            )


@overload
def compare(
    results: Results, table: Published | None = ..., *, format: None = ..., **options: Any
) -> pd.DataFrame: ...
@overload
def compare(
    results: Results, table: Published | None = ..., *, format: str, **options: Any
) -> str: ...
def compare(  # type: ignore[misc]
    results: Results,
    table: Published | None = None,
    *,
    format: str | None = None,
    replicates: int | None = None,
    measure: str | None = None,
    names: Mapping[str, str] | None = None,
    level: float = 0.95,
    log: bool = False,
    common: bool = False,
) -> pd.DataFrame | str:
    """Set the results beside a published table, and say of each cell whether they agree.

    The verdict allows for the Monte Carlo errors of both studies, and for the table's rounding.

    Parameters
    ----------
    results
        The path of a store, or its dataset.
    table
        A CSV file or a data frame, long or wide, as `docs/compare.md` describes. By default, the
        tables of Persson, Häggström, Waernbaum and de Luna, for the study `paper` or a part of it.
    format
        "text", "csv", "json", "markdown" or "latex" gives a string in place of a data frame.
    replicates
        How many the published figures rest on, if the table has neither that nor their errors.
    measure
        That of the figures whose headings name none.
    names
        For a label of the table, what the study calls it. "" stands for a label to pass over.
    level, log, common
        As for `summarize`.

    Returns
    -------
    pandas.DataFrame or str
        A row for each published figure that the results have too, found by its labels: the
        `paper`'s figure, `ours`, their `difference` with its Monte Carlo standard error, and
        whether it `agrees`. What was left out or assumed is written into text and Markdown, and is
        otherwise a `UserWarning`.

    Examples
    --------
    >>> import covsel_dist, pandas
    >>> study = {
    ...     "seed": 1, "replicates": 50, "n": 200, "estimators": ["unadjusted", "regression"],
    ...     "covariates": {"X": "normal(0, 1)"},
    ...     "equations": {"T": "bernoulli(expit(X))", "Y": "T + X + normal(0, 1)"},
    ... }
    >>> results = covsel_dist.run(study, "small.zarr", workers=1, progress=False)
    >>> theirs = pandas.DataFrame({"Method": ["Crude", "Regression"], "Bias": [0.83, 0.25]})
    >>> cells = covsel_dist.compare(results, theirs, replicates=500, names={"Crude": "unadjusted"})
    >>> cells[["estimator", "measure", "paper", "agrees"]]
        estimator measure  paper  agrees
    0  unadjusted    bias   0.83    True
    1  regression    bias   0.25   False
    """
    said: list[str] = []
    request, options = Request(table, replicates, measure, names or {}), Options(level, log, common)
    found = comparison(as_dataset(results), request, options, format, said.append)
    for note in said:
        warnings.warn(note, stacklevel=2)
    return found


def comparison(
    dataset: xr.Dataset,
    request: Request,
    options: Options,
    format: str | None,
    warn: Callable[[str], object],
    misses_only: bool = False,
) -> pd.DataFrame | str:
    """As `compare`. `warn` gets the notes if the format has no room for them."""
    if format is not None:
        check_format(format)
    if request.table is None:
        if (request, options) != (Request(), DEFAULTS):
            raise CovselError("These options are for a table of your own. Name its CSV file too.")
        return (
            paper.comparison(dataset)
            if format is None
            else paper.comparison_text(dataset, format, misses_only)
        )
    cells, notes = _cells(dataset, request, options)
    if format not in ("text", "markdown"):
        for note in notes:
            warn(note)
    shown = cells[~cells["agrees"].fillna(False)] if misses_only else cells
    frame = with_factors(shown, factors_by_scenario(dataset))
    if format is None:
        return frame
    sheets = [
        _cell_sheet(shown, cells, Labels(dataset)),
        replace(_tally_sheet(cells), warnings=notes),
    ]
    return formatted({"cells": frame}, format, lambda _: sheets)


def _cells(
    dataset: xr.Dataset, request: Request, options: Options
) -> tuple[pd.DataFrame, list[str]]:
    assert request.table is not None
    known = {x.name: x for x in (_ABS_BIAS, _VARIANCE, _TRUTH)} | every_measure(dataset)
    vocabulary = Vocabulary(dataset, known, options, request.names)
    vocabulary.check_names()
    stated = None if request.measure is None else vocabulary.read(str(request.measure))
    if stated and "measure" not in stated.kinds:
        measure_named(stated.text, known)
    table = read_published(request.table, vocabulary)
    labels = {x for cell in table.cells for x in cell.down + cell.across}
    named = [known[name] for name in measures_named([*labels, *filter(None, [stated])])]
    matcher = Matcher(table, list(_figures(dataset, named, options)), stated)
    if not (pairs := matcher.pairs()):
        raise CovselError(
            " ".join([f"{table.source} shares no figure with these results.", *matcher.notes])
        )
    rows = [_row(pair, request.replicates) for pair in pairs]
    cells = pd.DataFrame(rows).astype({"agrees": "boolean", "paper_replicates": "Int64"})
    if (~cells["stated_mcse"] & cells["paper_replicates"].isna()).any():
        matcher.notes.append(
            "Where the table gives neither errors nor a count of replicates, it is taken to have "
            f"as many as ours. Give its count as in {option('replicates', 1000)}."
        )
    return cells, matcher.notes


def _figures(
    dataset: xr.Dataset, measures: Sequence[Measure], options: Options
) -> Iterator[Figure]:
    names = ["estimation", "curves"] + ["selection", "sizes"] * any(x.of == "set" for x in measures)
    tables = summary_frames(dataset, names, replace(options, bounds=needs_bounds(measures)))
    yield from figures_in(tables, [x for x in measures if x not in (_ABS_BIAS, _VARIANCE)])
    for x in figures_in(tables, [bias] * (_ABS_BIAS in measures)):
        yield replace(x, measure=_ABS_BIAS, value=abs(x.value))
    for x in figures_in(tables, [sd] * (_VARIANCE in measures)):
        yield replace(x, measure=_VARIANCE, value=x.value**2, mcse=2 * x.value * x.mcse)


def _row(pair: Pair, replicates: int | None) -> Row:
    ours = pair.ours
    return {
        "scenario": ours.row["scenario"],
        **dict(zip(CELL, ours.key, strict=True)),
        "measure": ours.measure.name,
        **verdict(pair, replicates),
        "replicates": ours.replicates,
        "failed": ours.row["failed"],
        "line": pair.cell.line,
    }


def _cell_sheet(shown: pd.DataFrame, cells: pd.DataFrame, labels: Labels) -> Sheet:
    stubs = [x for x in CELL if cells[x].nunique() > 1] or [
        "estimator" if cells["estimator"].any() else "method"
    ]

    def line(row: Row) -> Line:
        decimals = max(-math.floor(math.log10(2.001 * row["rounding"] or 1)), 0)
        error = f"{row['paper_mcse']:.{decimals}f}" * row["stated_mcse"]
        is_judged = isinstance(row["agrees"], bool)
        entries = [
            TableEntry(f"{row['paper']:z.{decimals}f}", error),
            figure(row["ours"], row["ours_mcse"]),
            figure(row["difference"], row["difference_mcse"]),
            TableEntry(figure(row["allowed"], row["difference_mcse"]).value),
            TableEntry("?" if not is_judged else "yes" if row["agrees"] else "NO"),
            exact(row["replicates"]),
        ]
        return Line([*(row[x] for x in stubs), heading(row["measure"])], entries)

    columns = [*map(TableColumn, ("paper", "ours", "difference", "allowed", "agrees", "done"))]
    panels = [
        Panel(
            labels.scenarios[rows[0]["scenario"]], [*stubs, "figure"], columns, [*map(line, rows)]
        )
        for rows in grouped(records(shown), "scenario")
    ]
    caption = (
        "The difference is ours less the paper's. Monte Carlo standard errors are in parentheses."
    )
    caption += " ? marks a figure that has none to judge it by." * bool(
        shown["agrees"].isna().any()
    )
    return Sheet("Cell by cell", caption, panels, "No cell disagrees.")


def _tally_sheet(cells: pd.DataFrame) -> Sheet:
    judged = cells.dropna(subset=["agrees"])
    groups = {heading(str(x)): own["agrees"] for x, own in judged.groupby("measure", sort=False)}
    groups |= {"all": judged["agrees"]} if len(groups) > 1 else {}
    panels = [tally("Compared cells", "figures", groups)] if groups else []
    return Sheet("Agreement with the paper", _RULE, panels, "No cell can be judged.")
