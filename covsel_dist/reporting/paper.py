"""A study's results beside the published ones, cell by cell. `published/` holds those."""

import math
from collections.abc import Iterator
from importlib.resources import files
from typing import Any, overload

import numpy as np
import pandas as pd
import xarray as xr

from covsel_dist.core.errors import CovselError, either
from covsel_dist.performance.results import Options, Results, as_dataset
from covsel_dist.performance.scenario import CRITERIA, Row
from covsel_dist.performance.summaries import summary_frames
from covsel_dist.render.formats import check_format, formatted
from covsel_dist.render.table import Line, Panel, Sheet, TableColumn, TableEntry, exact, figure
from covsel_dist.reporting.entries import effect_of, grouped, heading, records

_THEIR_REPLICATES = 1000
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


@overload
def compare(results: Results, *, format: None = ...) -> pd.DataFrame: ...
@overload
def compare(results: Results, *, format: str) -> str: ...
def compare(results: Results, *, format: str | None = None) -> pd.DataFrame | str:
    """Set the results beside those of Persson, Häggström, Waernbaum and de Luna.

    Parameters
    ----------
    results
        The path of a store, or its dataset, of the study `paper` or a part of it such as `quick`.
    format
        "text", "csv", "json", "markdown" or "latex" gives a string in place of a data frame.

    Returns
    -------
    pandas.DataFrame or str
        A row for each published figure that the results have too, found by its labels: the
        `paper`'s figure, `ours`, their `difference` with its Monte Carlo standard error, and
        whether it `agrees`. `known` names the cause where the two are known not to be comparable.

    Examples
    --------
    >>> import covsel_dist
    >>> results = covsel_dist.run(
    ...     "quick", "quick.zarr", scenarios="continuous-linear-500", replicates=3, workers=1,
    ...     progress=False,
    ... )
    >>> cells = covsel_dist.compare(results)
    >>> cells.query("set == 'X' and estimator == 'match_norm'")[["measure", "paper"]].head(1)
       measure  paper
    21    bias  1.342
    """
    dataset = as_dataset(results)
    return comparison(dataset) if format is None else comparison_text(dataset, format)


def published(name: str) -> pd.DataFrame:
    """One of the paper's tables, with our ids of its scenarios."""
    with files("covsel_dist.reporting").joinpath("published", f"{name}.csv").open() as stream:
        frame = pd.read_csv(stream)
    return frame.assign(scenario=frame[_FACTORS].astype(str).agg("-".join, axis=1))


def comparison(dataset: xr.Dataset) -> pd.DataFrame:
    """The figures that the results share with the paper. It is an error if there are none."""
    cells = paired_cells(
        summary_frames(dataset, ["selection", "estimation"], Options(bounds=False))
    )
    if cells.empty:
        running = either("'covsel run paper'", 'run("paper")')
        raise CovselError(
            "These results share no figure with the paper. Its scenarios have ids such as "
            f"mixed-linear-500, and {running} runs them."
        )
    return cells


def paired_cells(ours: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each published figure that our summaries have too."""

    def pairs(name: str, table: str, last: str) -> Iterator[tuple[Any, Any]]:
        key = ["scenario", "method", "set", last]
        # An estimator that has the paper's label may have been given another target.
        rows = (row for row in records(ours[table]) if "over" not in row or effect_of(row).is_plain)
        found = {tuple(row[k] for k in key): row for row in rows}
        for theirs in published(name).to_dict("records"):
            if (row := found.get(tuple(theirs[k] for k in key))) and row["replicates"] > 1:
                yield theirs | {"replicates": row["replicates"], "failed": row["failed"]}, row

    cells = [_rate(*pair) for pair in pairs("selection_rates", "selection", "criterion")]
    cells += [c for pair in pairs("estimation", "estimation", "estimator") for c in _moments(*pair)]
    return pd.DataFrame([c for c in cells if not math.isnan(c["ours"])], columns=_COLUMNS)


def _judged(paper: float, ours: float, mcse: float, near: float) -> Row:
    difference = ours - paper
    agrees = abs(difference) <= np.fmax(3 * mcse, near) * (1 + 1e-9)
    figures = {"paper": paper, "ours": ours, "difference": difference, "difference_mcse": mcse}
    return figures | {"agrees": bool(agrees)}


def _pooled(theirs: float, ours: float, replicates: int) -> float:
    """The common value if the two agree. A few replicates alone could give an error of 0."""
    return (_THEIR_REPLICATES * theirs + replicates * ours) / (_THEIR_REPLICATES + replicates)


def _rate(theirs: Row, ours: Row) -> Row:
    rate, criterion = theirs["percent"], theirs["criterion"]
    pooled = _pooled(rate, ours["percent"], ours["replicates"])
    mcse = math.sqrt(pooled * (100 - pooled) * (1 / _THEIR_REPLICATES + 1 / ours["replicates"]))
    optimiser = theirs["method"] == "kernel" and criterion == "equals_target"
    return {
        **theirs,
        **_judged(rate, ours["percent"], mcse, 3.0),
        "estimator": "",
        "measure": criterion,
        "group": "selection",
        "known": "exact recovery by the kernel depends on the optimiser" if optimiser else "",
    }


def _moments(theirs: Row, ours: Row) -> Iterator[Row]:
    sizes, ipw = (_THEIR_REPLICATES, ours["replicates"]), theirs["estimator"] == "ipw"
    variance = _pooled(theirs["sd"] ** 2, ours["sd"] ** 2, sizes[1])
    bias = _pooled(theirs["bias"], ours["bias"], sizes[1])
    # The paper gives no errors. These follow from the bias and SD if the estimates are normal.
    variances = {
        "bias": sum(variance / size for size in sizes),
        "sd": sum(variance / (2 * (size - 1)) for size in sizes),
        "mse": sum((2 * variance + 4 * bias**2) * variance / size for size in sizes),
    }
    for name, squared in variances.items():
        mcse = math.sqrt(squared)
        yield {
            **theirs,
            **_judged(theirs[name], ours[name], mcse, 0.1 * abs(theirs[name])),
            "measure": name,
            "group": f"IPW {heading(name)}" if ipw else _GROUPS[2 if name == "mse" else 1],
            "known": _known(theirs, name),
        }
    if theirs["estimator"] == "match_norm":  # the size is printed once for the three estimators
        size = _judged(theirs["median_size"], ours["median_size"], math.nan, 1.0)
        labels = {"estimator": "", "measure": "median_size", "group": "median size", "known": ""}
        yield theirs | size | labels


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

    def panel(title: str, stub: str, groups: dict[str, pd.Series]) -> Panel:
        lines = [
            Line(
                [name], [exact(len(ok)), exact(int(ok.sum())), TableEntry(f"{100 * ok.mean():.1f}")]
            )
            for name, ok in groups.items()
            if len(ok)
        ]
        return Panel(
            title, [stub], [TableColumn("cells"), TableColumn("agree"), TableColumn("%")], lines
        )

    agrees, known = cells["agrees"], cells["known"]
    comparable = {name: agrees[(cells["group"] == name) & (known == "")] for name in _GROUPS}
    apart = {cause: agrees[known == cause] for cause in known.unique() if cause}
    panels = [
        panel("Comparable cells", "figures", comparable),
        panel("Known differences, counted apart", "cause", apart),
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
