"""The report of a study, as one HTML file."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import xarray as xr
from markupsafe import Markup
from matplotlib.figure import Figure

from covsel_dist.numerics.processes import in_parallel
from covsel_dist.performance.measures import bias, coverage, measures_in, mse, rmse
from covsel_dist.performance.results import (
    DEFAULTS,
    Options,
    Results,
    as_dataset,
    is_benchmark,
    labels,
    optional_labels,
    oracles,
)
from covsel_dist.performance.scenario import CellTarget, effects_of
from covsel_dist.performance.summaries import (
    DIAGNOSTICS,
    RANKED,
    TABLES,
    ranking_without,
    summary_frames,
)
from covsel_dist.render.files import replacing
from covsel_dist.render.page import check_page_path, embed, render
from covsel_dist.render.table import Sheet
from covsel_dist.reporting import ademp, findings, paper
from covsel_dist.reporting.abridged import few_points, once_a_curve, with_whole_curves
from covsel_dist.reporting.ademp import equations_of
from covsel_dist.reporting.cautions import cautions, shortfalls
from covsel_dist.reporting.entries import distinct
from covsel_dist.reporting.findings import headline
from covsel_dist.reporting.gains import gain_note
from covsel_dist.reporting.labels import Labels
from covsel_dist.reporting.layouts import COMMON_NOTE, lay_out
from covsel_dist.reporting.plots.curves import against_truth, pointwise
from covsel_dist.reporting.plots.nested_loop import MSE_RATIO, column_count, nested_loop
from covsel_dist.reporting.plots.panels import CannotPlot, Quantity, styles
from covsel_dist.reporting.plots.parameters import along_parameters
from covsel_dist.reporting.plots.performance import bias_and_mse, lollipop
from covsel_dist.reporting.plots.selection import covariate_frequencies, selection_rates
from covsel_dist.reporting.plots.zipper import zipper
from covsel_dist.store.schema import NO_SELECTION

# Past this many scenarios, each has its tables but no plots of its own.
_MOST_ILLUSTRATED = 64
_DETAILS = (
    "intervals",
    "measures",
    "efficiency",
    "differences",
    "ranking",
    "extras",
    "sizes",
    "time",
    "parameters",
)
_BY_POINT = ("intervals", "measures", "efficiency", "differences", "extras", "time")
_IN_THE_HEADLINE = ("selection", "curves", "overall", DIAGNOSTICS)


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
    control_variates: bool = False,
) -> None:
    """Write a study's findings, design, tables, plots and failures as one HTML file.

    Parameters
    ----------
    results
        The path of a store, or its dataset, whole or a part taken with `.sel`.
    output
        The file to write. One that exists is replaced if its name ends in .html.
    level, log, common, control_variates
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
    write_report(as_dataset(results), output, Options(level, log, common, control_variates))


def write_report(
    dataset: xr.Dataset,
    output: str | os.PathLike[str],
    options: Options = DEFAULTS,
    progress: Callable[[float], object] = lambda share: None,
) -> None:
    """As `report`, for a dataset. `progress` is told the share of the plots that is drawn."""
    check_page_path(output)
    with replacing(output) as stream:
        tables = summary_frames(dataset, list(TABLES), options, diagnose=True, whole=True)
        effects, wholes = (
            effects_of(dataset),
            with_whole_curves(tables["estimation"], tables["curves"]),
        )
        named = Labels(dataset)
        sweeps = list(_sweeps(dataset, tables, options, named))
        overview = list(_overview(named, tables["selection"], wholes))
        sections = list(_sections(dataset, tables, options, named))
        pictures = [*overview, *(p for sweep in sweeps for p in sweep["pictures"])]
        _draw([*pictures, *(p for s in sections for _, own in s["parts"] for p in own)], progress)
        told, with_full_data = oracles(dataset), _with_full_data(dataset, effects)
        methods = [x for x in labels(dataset, "method") if is_benchmark(dataset, x)]
        estimators = [e.curve_of(x) for x, e in effects.items() if is_benchmark(dataset, "", x)]
        apart, ranking = told + methods, tables["ranking"]
        if apart or estimators or with_full_data:
            ranking = ranking_without(dataset, apart, options)
        ranking = named.applied(ranking)
        shown = {name: named.applied(tables[name]) for name in _IN_THE_HEADLINE}
        further = [
            (measure, named.applied(ranking_without(dataset, apart, options, measure)))
            for measure in measures_in(dataset).values()
            if measure.headline
        ]

        def causes(name: str) -> Sheet:
            """By the names that `replay` takes."""
            full_set = named.full_set and NO_SELECTION
            return lay_out(name, once_a_curve(tables[name], effects), full_set=full_set)

        html = render(
            "covsel_dist.reporting",
            "study.html",
            title=ademp.title(dataset),
            attrs=dataset.attrs,
            headline=headline(shown, ranking, named.of("method", apart), further),
            sweeps=sweeps,
            benchmarks=named.of("method", methods) + named.of("estimator", distinct(estimators)),
            with_full_data=with_full_data,
            full_set=named.full_set,
            aims=ademp.stated_aims(dataset),
            warnings=[*cautions(tables[DIAGNOSTICS]), *shortfalls(tables), *named.warnings()],
            notes=[*[COMMON_NOTE] * options.common, *gain_note(dataset, options)],
            leaders=findings.leaders(ranking, named.applied(wholes)),
            winners=findings.winners(ranking),
            oracles=named.of("method", [x for x in told if x not in methods]),
            overall=lay_out("overall", shown["overall"], options, full_set=named.full_set),
            design=ademp.outline(dataset, tables),
            overview=overview,
            sections=sections,
            failures=causes("failures"),
            warned=causes("warnings"),
            agreement=_agreement(dataset, tables),
        )
        stream.write(html.encode(errors="replace"))


def _agreement(dataset: xr.Dataset, tables: dict[str, pd.DataFrame]) -> Sheet | None:
    if dataset.attrs.get("study_name") not in ("paper", "paper-extended"):
        return None
    cells = paper.paired_cells(dataset, tables)
    return None if cells.empty else paper.tally_sheet(cells)


def _draw(pictures: list[_Picture], progress: Callable[[float], object]) -> None:
    # Some plots read replicates, through files or connections that a copy must not share.
    reading = [k for k, picture in enumerate(pictures) if picture.plot in (zipper, against_truth)]
    drawn = in_parallel([picture.draw for picture in pictures], reading, progress)
    for picture, answer in zip(pictures, drawn, strict=True):
        picture.image, picture.caption = answer


def _with_full_data(dataset: xr.Dataset, effects: dict[str, CellTarget]) -> list[str]:
    """The methods and estimators that are shown the values which are missing for the others."""
    methods, estimators = (dataset.attrs.get(name, {}) for name in ("methods", "estimators"))
    found = [x for x in labels(dataset, "method") if methods.get(x, {}).get("full_data")]
    found += [e.curve_of(x) for x, e in effects.items() if estimators.get(x, {}).get("full_data")]
    return distinct(found)


def _sweeps(
    dataset: xr.Dataset, tables: dict[str, pd.DataFrame], options: Options, named: Labels
) -> Iterator[dict[str, Any]]:
    """What there is to say along the drawn parameters: by the MSE, and by each headline measure."""
    if not optional_labels(dataset, "parameter"):
        return
    own = [x for x in measures_in(dataset).values() if x.headline and x.of == "estimate"]
    for measure in [rmse, *(x for x in own if x.best in ("lowest", "highest"))]:
        if measure.scored:
            tables = summary_frames(dataset, RANKED[1:], options, ranked_by=measure)
        binned, crossings = (named.drawn(tables[name]) for name in RANKED[1:])
        if binned.empty:
            continue
        facets = list(binned.groupby("scenario", sort=False))[:_MOST_ILLUSTRATED]
        yield {
            "said": findings.changes(crossings, binned, measure.heading * measure.scored),
            "crossings": lay_out(
                "crossings", crossings, options, measures=[measure.name], full_set=named.full_set
            ),
            "pictures": [
                _Picture(
                    f"{measure.label} along the parameters" + f" in {id}" * (len(facets) > 1) + ".",
                    along_parameters,
                    rows,
                    crossings[crossings["scenario"] == id],
                    measure,
                )
                for id, rows in facets
            ],
        }


def _overview(
    named: Labels, selection: pd.DataFrame, estimation: pd.DataFrame
) -> Iterator[_Picture]:
    selection, estimation = named.drawn(selection), named.drawn(estimation)
    if not selection.empty:
        yield _Picture("How often each selected set is right.", selection_rates, selection)
    if estimation["scenario"].nunique() <= 2:
        return
    # The ratio would leave out an estimator that ran on all the covariates never, or only.
    methods = estimation.groupby("estimator")["method"].agg(set)
    relative = all({NO_SELECTION} < own for own in methods)
    error = MSE_RATIO if relative else Quantity.of(mse, estimation)
    factors = named.factors_drawn()
    for name, axis in {mse.label: error, "Coverage": Quantity.of(coverage, estimation)}.items():
        for start in range(0, column_count(estimation, axis), 3):  # as many as fit across a page
            arguments = factors, estimation, axis, slice(start, start + 3)
            yield _Picture(f"{name} across the scenarios.", nested_loop, *arguments)


def _sections(
    dataset: xr.Dataset, tables: dict[str, pd.DataFrame], options: Options, named: Labels
) -> Iterator[dict[str, Any]]:
    ids, effects = labels(dataset, "scenario"), effects_of(dataset)
    # The points of a curve are drawn along it, and not side by side with other estimators.
    singles = with_whole_curves(tables["estimation"], tables["curves"])
    singles = singles[~singles["estimator"].isin(tables["curves"]["estimator"])]
    looks = styles(named.drawn(singles)["estimator"].tolist())

    def sheet(name: str, frame: pd.DataFrame, wide: bool = False) -> Sheet:
        return lay_out(name, named.applied(frame), options, wide=wide, full_set=named.full_set)

    measures = [x for x in measures_in(dataset).values() if x.scored and x.of == "estimate"]
    for id in ids:
        own = {name: x[x["scenario"] == id] for name, x in tables.items() if "scenario" in x}
        points, covariates, curves = (
            named.drawn(own[x]) for x in ("estimation", "covariates", "curves")
        )
        estimation = points[points["estimator"].isin(list(looks))]
        part = dataset.sel(scenario=[id]) if len(ids) > 1 else dataset
        selecting, estimating, along = [], [], []
        if len(ids) <= _MOST_ILLUSTRATED and not curves.empty:
            shown = [bias, rmse, coverage]
            along = [
                _Picture("The estimates and the truth.", against_truth, part, curves, options, 8),
                _Picture("Point by point.", pointwise, points, curves, shown),
            ]
        own |= {name: few_points(own[name], effects) for name in ("estimation", *_BY_POINT)}
        if len(ids) <= _MOST_ILLUSTRATED and not covariates.empty:
            selecting = [
                _Picture("How often each covariate is selected.", covariate_frequencies, covariates)
            ]
        if len(ids) <= _MOST_ILLUSTRATED and not estimation.empty:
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
        details = [sheet(name, own[name]) for name in _DETAILS]
        if not 0 < covariates["covariate"].nunique() <= 24:
            details.append(sheet("covariates", own["covariates"]))
        yield {
            "id": id,
            "name": named.scenarios[id],
            "design": equations_of(dataset, id),
            "parts": [
                (sheet("selection", own["selection"]), selecting),
                (sheet("curves", own["curves"]), along),
                (sheet("estimation", own["estimation"], wide=True), estimating),
            ],
            "details": [sheet for sheet in details if sheet.panels],
        }
