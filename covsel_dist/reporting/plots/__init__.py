"""Plots of a study's results."""

import xarray as xr
from matplotlib.figure import Figure

from covsel_dist.core.effects import DEFAULT_SCALE
from covsel_dist.core.errors import CovselError, listing, option, suggest
from covsel_dist.core.measures import Measure
from covsel_dist.performance.measures import bias, measures_in, mse, rmse
from covsel_dist.performance.results import Options, Results, as_dataset
from covsel_dist.performance.scenario import CellTarget, effects_of
from covsel_dist.performance.summaries import RANKED, TABLES, summary_frames
from covsel_dist.reporting.abridged import IN_PLOTS, few_points, with_whole_curves
from covsel_dist.reporting.labels import Labels
from covsel_dist.reporting.plots.box import box_plot
from covsel_dist.reporting.plots.curves import against_truth, pointwise
from covsel_dist.reporting.plots.nested_loop import MSE_RATIO, nested_loop
from covsel_dist.reporting.plots.panels import Quantity
from covsel_dist.reporting.plots.parameters import along_parameters
from covsel_dist.reporting.plots.performance import bias_and_mse, lollipop
from covsel_dist.reporting.plots.selection import covariate_frequencies, selection_rates
from covsel_dist.reporting.plots.zipper import zipper

KINDS = (
    "estimation",
    "selection",
    "covariates",
    "lollipop",
    "nested-loop",
    "zipper",
    "curve",
    "parameters",
    "box",
)
_DEFAULT_MEASURES = {"lollipop": bias, "nested-loop": mse}


def plot(
    results: Results,
    kind: str = "estimation",
    *,
    measure: str | None = None,
    level: float = 0.95,
    log: bool = False,
    common: bool = False,
    control_variates: bool = False,
) -> Figure:
    """Draw a study's results.

    Parameters
    ----------
    results
        The path of a store, or its dataset. Take a part with `.sel` to plot only that.
    kind
        "estimation" (bias and MSE by set and estimator), "selection" (how often each set is
        right), "covariates" (how often each is selected), "lollipop", "nested-loop", "zipper",
        "box" (the estimates), "curve" (a target with labels, against its truth) or "parameters"
        (the error along each drawn parameter).
    measure
        The performance measure that a lollipop plot (default "bias") or a nested-loop plot
        (default "mse") shows. A nested-loop plot also takes "mse_ratio", the MSE over that of the
        same estimator on all covariates. A plot of curves shows it point by point, and one of
        parameters (default "rmse") bin by bin.
    level, log, common, control_variates
        As for `summarize`.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with its `savefig`. No window is opened.

    Examples
    --------
    >>> import covsel_dist
    >>> study = {
    ...     "seed": 1, "replicates": 20, "n": 100, "estimators": ["ipw"],
    ...     "covariates": {"X": "normal(0, 1)"},
    ...     "equations": {"T": "bernoulli(expit(X))", "Y": "T + X + normal(0, 1)"},
    ... }
    >>> results = covsel_dist.run(study, "small.zarr", workers=1, progress=False)
    >>> figure = covsel_dist.plot(results, "lollipop", measure="coverage", level=0.9)
    >>> figure.axes[0].get_xlabel()
    'Coverage of 90% intervals (%)'
    >>> figure.savefig("coverage.pdf")
    """
    if kind not in KINDS:
        raise CovselError(f"There is no plot '{kind}'. {suggest(str(kind), KINDS)}")
    if measure is not None and kind not in (*_DEFAULT_MEASURES, "curve", "parameters"):
        raise CovselError(
            "Only the lollipop, nested-loop, curve and parameters plots take a measure. Ask for "
            "one with "
            f"{option('kind', 'lollipop')}."
        )
    dataset, options = as_dataset(results), Options(level, log, common, control_variates)
    measures = measures_in(dataset)
    known = [*measures, *[MSE_RATIO.column] * (kind == "nested-loop")]
    if measure is not None and measure not in known:
        raise CovselError(
            f"The {kind} plot has no measure '{measure}'. {suggest(str(measure), known)}"
        )
    if kind == "curve":
        return _curve(dataset, options, measures[measure] if measure else None)
    if kind == "parameters":
        return _parameters(dataset, options, measures[measure] if measure else rmse)
    table = kind if kind in ("selection", "covariates") else "estimation"
    if measure in measures and measures[measure].of == "set":
        table = "sizes"
    tables = summary_frames(dataset, [table, *["curves"] * (kind == "nested-loop")], options)
    frame = tables[table]
    if "curves" in tables and measure in (None, mse.name, MSE_RATIO.column, *tables["curves"]):
        frame = with_whole_curves(frame, tables["curves"])
    frame = few_points(frame, effects_of(dataset), IN_PLOTS)
    if table == "sizes":  # a set is drawn like an estimator's result on it
        alike = CellTarget("", "", DEFAULT_SCALE)._asdict() | {
            "estimator": "selection",
            "level": level,
        }
        frame = frame.dropna(subset=[measure]).assign(**alike)
    if kind == "box":
        return box_plot(dataset, frame, options)
    labels = Labels(dataset)
    frame = labels.drawn(frame)
    if kind == "nested-loop" and measure == MSE_RATIO.column:
        return nested_loop(labels.factors_drawn(), frame, MSE_RATIO)
    match kind:
        case "selection":
            return selection_rates(frame)
        case "covariates":
            return covariate_frequencies(frame)
        case "estimation":
            return bias_and_mse(frame)
        case "zipper":
            return zipper(dataset, frame, options)
    chosen = measures[measure] if measure else _DEFAULT_MEASURES[kind]
    if kind == "lollipop":
        return lollipop(frame, chosen)
    return nested_loop(labels.factors_drawn(), frame, Quantity.of(chosen, frame))


def _curve(dataset: xr.Dataset, options: Options, measure: Measure | None) -> Figure:
    drawn = Labels(dataset).drawn
    if measure is None:
        wholes = summary_frames(dataset, ["curves"], options)["curves"]
        return against_truth(dataset, drawn(wholes), options)
    if measure.of == "set":
        raise CovselError(f"{measure.name} is a measure of selected sets, and not of curves.")
    points, wholes = summary_frames(dataset, ["estimation", "curves"], options).values()
    return pointwise(drawn(points), drawn(wholes), [measure])


def _parameters(dataset: xr.Dataset, options: Options, measure: Measure) -> Figure:
    known = [
        name for name in TABLES["parameters"].of(dataset).names() if name in measures_in(dataset)
    ]
    if measure.name not in known:
        raise CovselError(f"The parameters plot shows one of {listing(known)}, not {measure.name}.")
    by = measure if measure.scored and measure.best in ("lowest", "highest") else mse
    tables = summary_frames(dataset, RANKED[1:], options, ranked_by=by)
    binned, crossings = map(Labels(dataset).drawn, tables.values())
    # Changes of the best by another measure would mislead here.
    return along_parameters(binned, crossings if measure in (by, rmse) else crossings[:0], measure)
