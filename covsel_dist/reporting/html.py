"""The report of a study, as one HTML file."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import xarray as xr
from markupsafe import Markup
from matplotlib.figure import Figure

from covsel_dist.numerics.processes import in_parallel
from covsel_dist.performance.measures import coverage, measures_in, mse
from covsel_dist.performance.results import (
    DEFAULTS,
    Options,
    Results,
    as_dataset,
    factors_by_scenario,
    labels,
    oracles,
)
from covsel_dist.performance.summaries import DIAGNOSTICS, TABLES, ranking_without, summary_frames
from covsel_dist.render.files import replacing
from covsel_dist.render.page import check_page_path, embed, render
from covsel_dist.reporting import ademp, findings, paper
from covsel_dist.reporting.ademp import equations_of
from covsel_dist.reporting.cautions import cautions, shortfalls
from covsel_dist.reporting.findings import headline
from covsel_dist.reporting.layouts import COMMON_NOTE, lay_out
from covsel_dist.reporting.plots.nested_loop import MSE_RATIO, column_count, nested_loop
from covsel_dist.reporting.plots.panels import CannotPlot, Quantity, styles
from covsel_dist.reporting.plots.performance import bias_and_mse, lollipop
from covsel_dist.reporting.plots.selection import covariate_frequencies, selection_rates
from covsel_dist.reporting.plots.zipper import zipper
from covsel_dist.store.schema import NO_SELECTION

# Past this many scenarios, each has its tables but no plots of its own.
_MOST_ILLUSTRATED = 64
_DETAILS = ("intervals", "measures", "differences", "ranking", "extras", "sizes", "time")


class _Picture:
    """A plot for the page. Its `image` and `caption` are set once it has been drawn."""

    def __init__(self, caption: str, plot: Callable[..., Figure], *arguments: Any) -> None:
        self.image: Markup | None = None
        self.caption, self.plot, self._arguments = caption, plot, arguments

    def draw(self) -> tuple[Markup | None, str]:
        try:
            return embed(self.plot(*self._arguments), self.caption), self.caption
        except CannotPlot as reason:
            return None, f"Not drawn: {self.caption} {reason}"


def report(
    results: Results,
    output: str | os.PathLike[str],
    *,
    level: float = 0.95,
    log: bool = False,
    common: bool = False,
) -> None:
    """Write a study's findings, design, tables, plots and failures as one HTML file.

    Parameters
    ----------
    results
        The path of a store, or its dataset, whole or a part taken with `.sel`.
    output
        The file to write. One that exists is replaced if its name ends in .html.
    level, log, common
        As for `summarize`.

    Returns
    -------
    None

    Examples
    --------
    >>> import covsel_dist
    >>> study = {
    ...     "seed": 1, "replicates": 10, "n": 100, "estimators": ["ipw"],
    ...     "covariates": {"X": "normal(0, 1)"},
    ...     "equations": {"T": "bernoulli(expit(X))", "Y": "T + X + normal(0, 1)"},
    ... }
    >>> results = covsel_dist.run(study, "small.zarr", workers=1, progress=False)
    >>> covsel_dist.report(results, "report.html")
    """
    write_report(as_dataset(results), output, Options(level, log, common))


def write_report(
    dataset: xr.Dataset,
    output: str | os.PathLike[str],
    options: Options = DEFAULTS,
    progress: Callable[[float], object] = lambda share: None,
) -> None:
    """As `report`, for a dataset. `progress` is told the share of the plots that is drawn."""
    check_page_path(output)
    with replacing(output) as stream:
        tables = summary_frames(dataset, list(TABLES), options, diagnose=True)
        overview = list(_overview(dataset, tables))
        sections = list(_sections(dataset, tables, options))
        _draw([*overview, *(p for s in sections for _, own in s["parts"] for p in own)], progress)
        cells, told = paper.paired_cells(tables), oracles(dataset)
        ranking = ranking_without(dataset, told, options) if told else tables["ranking"]
        further = [
            (measure, ranking_without(dataset, told, options, measure))
            for measure in measures_in(dataset).values()
            if measure.headline
        ]
        html = render(
            "covsel_dist.reporting",
            "study.html",
            title=ademp.title(dataset),
            attrs=dataset.attrs,
            headline=headline(tables, ranking, told, further),
            aims=ademp.stated_aims(dataset),
            warnings=[*cautions(tables[DIAGNOSTICS]), *shortfalls(tables)],
            notes=[COMMON_NOTE] * options.common,
            leaders=findings.leaders(ranking, tables["estimation"]),
            winners=findings.winners(ranking),
            oracles=told,
            overall=lay_out("overall", tables["overall"], options),
            design=ademp.outline(dataset, tables),
            overview=overview,
            sections=sections,
            failures=lay_out("failures", tables["failures"]),
            warned=lay_out("warnings", tables["warnings"]),
            agreement=paper.tally_sheet(cells) if _is_the_papers(dataset, cells) else None,
        )
        stream.write(html.encode(errors="replace"))


def _is_the_papers(dataset: xr.Dataset, cells: pd.DataFrame) -> bool:
    return not cells.empty and dataset.attrs.get("study_name") in ("paper", "paper-extended")


def _draw(pictures: list[_Picture], progress: Callable[[float], object]) -> None:
    # A zipper plot reads replicates, through files or connections that a copy must not share.
    reading = [k for k, picture in enumerate(pictures) if picture.plot is zipper]
    drawn = in_parallel([picture.draw for picture in pictures], reading, progress)
    for picture, answer in zip(pictures, drawn, strict=True):
        picture.image, picture.caption = answer


def _overview(dataset: xr.Dataset, tables: dict[str, pd.DataFrame]) -> Iterator[_Picture]:
    if not tables["selection"].empty:
        yield _Picture(
            "How often each selected set is right.", selection_rates, tables["selection"]
        )
    estimation = tables["estimation"]
    if estimation["scenario"].nunique() <= 2:
        return
    # The ratio would leave out an estimator that ran on all the covariates never, or only.
    methods = estimation.groupby("estimator")["method"].agg(set)
    relative = all({NO_SELECTION} < own for own in methods)
    error = MSE_RATIO if relative else Quantity.of(mse, estimation)
    factors = factors_by_scenario(dataset)
    for name, axis in {mse.label: error, "Coverage": Quantity.of(coverage, estimation)}.items():
        for start in range(0, column_count(estimation, axis), 3):  # as many as fit across a page
            arguments = factors, estimation, axis, slice(start, start + 3)
            yield _Picture(f"{name} across the scenarios.", nested_loop, *arguments)


def _sections(
    dataset: xr.Dataset, tables: dict[str, pd.DataFrame], options: Options
) -> Iterator[dict[str, Any]]:
    ids, looks = labels(dataset, "scenario"), styles(tables["estimation"]["estimator"].tolist())
    measures = [x for x in measures_in(dataset).values() if x.scored and x.of == "estimate"]
    for id in ids:
        own = {name: x[x["scenario"] == id] for name, x in tables.items() if "scenario" in x}
        estimation, covariates = own["estimation"], own["covariates"]
        selecting, estimating = [], []
        if len(ids) <= _MOST_ILLUSTRATED and not covariates.empty:
            selecting = [
                _Picture("How often each covariate is selected.", covariate_frequencies, covariates)
            ]
        if len(ids) <= _MOST_ILLUSTRATED and not estimation.empty:
            part = dataset.sel(scenario=[id]) if len(ids) > 1 else dataset
            estimating = [
                _Picture("Bias and MSE by set and estimator.", bias_and_mse, estimation, looks),
                _Picture("Coverage by set and estimator.", lollipop, estimation, coverage, looks),
                _Picture(
                    "The intervals, ranked by how far off they are.",
                    zipper,
                    part,
                    estimation,
                    options,
                    12,
                ),
            ]
            estimating += [
                _Picture(f"{x.label} by set and estimator.", lollipop, scored, x, looks)
                for x in measures
                if len(scored := estimation.dropna(subset=[x.name]))
            ]
        details = [lay_out(name, own[name], options) for name in _DETAILS]
        if not 0 < covariates["covariate"].nunique() <= 24:
            details.append(lay_out("covariates", covariates, options))
        yield {
            "id": id,
            "design": equations_of(dataset, id),
            "parts": [
                (lay_out("selection", own["selection"], options), selecting),
                (lay_out("estimation", estimation, options, wide=True), estimating),
            ],
            "details": [sheet for sheet in details if sheet.panels],
        }
