"""The tables of Persson and others, in `published/`, as one use of `replication`.

They are read and matched like any table. What is their own is a margin within which a difference
does not matter, errors that follow from their printed SDs, and the cells that cannot agree.
"""

import math
from collections.abc import Iterator, Mapping
from importlib.resources import files

import numpy as np
import pandas as pd
import xarray as xr

from covsel_dist.core.errors import CovselError, either
from covsel_dist.performance.figures import every_measure, figures_in
from covsel_dist.performance.results import DEFAULTS, Options
from covsel_dist.performance.scenario import CRITERIA, Row
from covsel_dist.performance.summaries import summary_frames
from covsel_dist.render.formats import check_format, formatted
from covsel_dist.render.table import Line, Panel, Sheet, TableColumn, TableEntry, exact, figure
from covsel_dist.reporting.entries import grouped, heading, records
from covsel_dist.reporting.replication.layout import read_published
from covsel_dist.reporting.replication.matching import Matcher
from covsel_dist.reporting.replication.verdicts import ERRORS, judged, pooled, tally
from covsel_dist.reporting.replication.vocabulary import Vocabulary

_THEIR_REPLICATES = 1000
_MEASURES = {"selection_rates": CRITERIA, "estimation": ("bias", "sd", "mse", "median_size")}
_FACTORS = ["covariates", "outcome", "n"]
_MISPRINTED_MSE = {
    ("continuous-linear-500", "sir", "Z", "match_norm"),
    ("mixed-nonlinear-500", "kernel", "Q", "match_ps"),
    ("mixed20-nonlinear-1000", "lasso", "X_Y", "match_ps"),
    ("mixed20-nonlinear-1000", "lasso", "Z", "ipw"),
}
_COLUMNS = [
    *(
        "scenario",
        *_FACTORS,
        "method",
        "set",
        "estimator",
        "measure",
        "paper",
        "ours",
        "difference",
    ),
    *("difference_mcse", "agrees", "group", "known", "replicates", "failed"),
]
_GROUPS = ("selection", "matching bias and SD", "matching MSE", "IPW bias", "median size")
_RULES = (
    "A cell agrees if the difference is within three of its Monte Carlo standard errors, or within "
    "3 points for a selection rate, 10% for a bias, SD or MSE, and 1 for a median size."
)


def published(name: str) -> pd.DataFrame:
    """One of the paper's tables, with our ids of its scenarios."""
    with files("covsel_dist.reporting").joinpath("published", f"{name}.csv").open() as stream:
        frame = pd.read_csv(stream)
    return frame.assign(scenario=frame[_FACTORS].astype(str).agg("-".join, axis=1))


def comparison(dataset: xr.Dataset) -> pd.DataFrame:
    """The figures that the results share with the paper. It is an error if there are none."""
    cells = paired_cells(
        dataset, summary_frames(dataset, ["selection", "estimation"], Options(bounds=False))
    )
    if cells.empty:
        running = either("'covsel run paper'", 'run("paper")')
        raise CovselError(
            "These results share no figure with the paper. Its scenarios have ids such as "
            f"mixed-linear-500, and {running} runs them."
        )
    return cells


def paired_cells(dataset: xr.Dataset, ours: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each published figure that our summaries have too."""
    known = every_measure(dataset)
    vocabulary = Vocabulary(dataset.assign_attrs(display={}), known, DEFAULTS, {})
    cells: list[Row] = []
    for name, measures in _MEASURES.items():
        table = published(name)
        rows, last = records(table), table.columns[5]
        keys = {tuple(row[k] for k in ("scenario", "method", "set", last)) for row in rows}
        # An estimator that has the paper's label may have been given another target.
        figures = [
            x
            for x in figures_in(ours, [known[measure] for measure in measures])
            if tuple(x.row[k] for k in ("scenario", "method", "set", last)) in keys
            and (x.effect is None or x.effect.is_plain)
            and x.row["replicates"] > 1
        ]
        printed = read_published(table.drop(columns=_FACTORS), vocabulary)
        for pair in Matcher(printed, figures).pairs():
            own, measure = pair.ours.row, pair.ours.measure.name
            theirs = rows[pair.cell.line - 2] | {k: own[k] for k in ("replicates", "failed")}
            cells += [_rate(theirs, own)] if last == "criterion" else _moment(theirs, own, measure)
    return pd.DataFrame(cells, columns=_COLUMNS)


def _judged(paper: float, ours: float, mcse: float, near: float) -> Row:
    return judged(paper, ours, mcse, np.fmax(ERRORS * mcse, near))


def _rate(theirs: Row, ours: Row) -> Row:
    rate, criterion = theirs["percent"], theirs["criterion"]
    common = pooled(rate, ours["percent"], (_THEIR_REPLICATES, ours["replicates"]))
    mcse = math.sqrt(common * (100 - common) * (1 / _THEIR_REPLICATES + 1 / ours["replicates"]))
    optimiser = theirs["method"] == "kernel" and criterion == "equals_target"
    return {
        **theirs,
        **_judged(rate, ours["percent"], mcse, 3.0),
        "estimator": "",
        "measure": criterion,
        "group": "selection",
        "known": "exact recovery by the kernel depends on the optimiser" if optimiser else "",
    }


def _moment(theirs: Row, ours: Row, name: str) -> Iterator[Row]:
    if name == "median_size":
        size = _judged(theirs[name], ours[name], math.nan, 1.0)
        labels = {"estimator": "", "measure": name, "group": "median size", "known": ""}
        # The size is printed once for the three estimators.
        yield from [theirs | size | labels] * (theirs["estimator"] == "match_norm")
        return
    counts, ipw = (_THEIR_REPLICATES, ours["replicates"]), theirs["estimator"] == "ipw"
    variance = pooled(theirs["sd"] ** 2, ours["sd"] ** 2, counts)
    bias = pooled(theirs["bias"], ours["bias"], counts)
    # The paper gives no errors. These follow from the bias and SD if the estimates are normal.
    variances = {
        "bias": sum(variance / count for count in counts),
        "sd": sum(variance / (2 * (count - 1)) for count in counts),
        "mse": sum((2 * variance + 4 * bias**2) * variance / count for count in counts),
    }
    yield {
        **theirs,
        **_judged(theirs[name], ours[name], math.sqrt(variances[name]), 0.1 * abs(theirs[name])),
        "measure": name,
        "group": f"IPW {heading(name)}" if ipw else _GROUPS[2 if name == "mse" else 1],
        "known": _known(theirs, name),
    }


def _known(row: Row, name: str) -> str:
    cell = row["scenario"], row["method"], row["set"], row["estimator"]
    if name == "mse" and cell in _MISPRINTED_MSE:
        return "the printed MSE is not bias squared plus SD squared"
    if name != "bias" and row["estimator"] == "ipw":
        return "the SD and MSE of IPW do not repeat: heavy tails"
    if name == "sd" and (row["covariates"], *cell[2:]) == ("discrete", "X", "match_norm"):
        return "ties in matching on all the discrete covariates"
    return ""


def comparison_text(dataset: xr.Dataset, format: str, misses_only: bool = False) -> str:
    """The cells, then the count of those that agree."""
    check_format(format)
    cells = comparison(dataset)
    shown = cells[~cells["agrees"] & (cells["known"] == "")] if misses_only else cells
    return formatted({"cells": shown}, format, lambda _: [cell_sheet(shown), tally_sheet(cells)])


def tally_sheet(cells: pd.DataFrame) -> Sheet:
    """The table of how many figures of each kind agree with the paper."""
    agrees, known = cells["agrees"], cells["known"]
    comparable = {name: agrees[(cells["group"] == name) & (known == "")] for name in _GROUPS}
    apart = {cause: agrees[known == cause] for cause in known.unique() if cause}
    panels = [
        tally("Comparable cells", "figures", comparable),
        tally("Known differences, counted apart", "cause", apart),
    ]
    return Sheet("Agreement with the paper", _RULES, [panel for panel in panels if panel.lines])


def cell_sheet(cells: pd.DataFrame) -> Sheet:
    """The table of each figure beside the paper's."""

    def line(row: Row) -> Line:
        digits = 1 if row["measure"] in CRITERIA or row["measure"] == "median_size" else 3
        gap = figure(row["difference"], row["difference_mcse"])
        verdict = "yes" if row["agrees"] else "known" if row["known"] else "NO"
        values = [TableEntry(f"{row[name]:z.{digits}f}") for name in ("paper", "ours")]
        labels = [
            row["method"],
            row["set"],
            f"{row['estimator']} {heading(row['measure'])}".strip(),
        ]
        return Line(labels, [*values, gap, TableEntry(verdict), exact(row["replicates"])])

    columns = [*map(TableColumn, ("paper", "ours", "difference", "agrees", "done"))]
    panels = [
        Panel(rows[0]["scenario"], ["method", "set", "figure"], columns, [*map(line, rows)])
        for rows in grouped(records(cells), "scenario")
    ]
    caption = "Ours less the paper's, with the Monte Carlo standard error of that in parentheses."
    return Sheet("Cell by cell", caption, panels, "No comparable cell disagrees.")
