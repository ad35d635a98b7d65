"""Plots of a study's results."""

from matplotlib.figure import Figure

from covsel_dist.core.errors import CovselError, option, suggest
from covsel_dist.performance.measures import bias, measures_in, mse
from covsel_dist.performance.results import Options, Results, as_dataset, factors_by_scenario
from covsel_dist.performance.summaries import summary_frames
from covsel_dist.reporting.plots.nested_loop import MSE_RATIO, nested_loop
from covsel_dist.reporting.plots.panels import Quantity
from covsel_dist.reporting.plots.performance import bias_and_mse, lollipop
from covsel_dist.reporting.plots.selection import covariate_frequencies, selection_rates
from covsel_dist.reporting.plots.zipper import zipper

KINDS = ("estimation", "selection", "covariates", "lollipop", "nested-loop", "zipper")
_DEFAULT_MEASURES = {"lollipop": bias, "nested-loop": mse}


def plot(
    results: Results,
    kind: str = "estimation",
    *,
    measure: str | None = None,
    level: float = 0.95,
    log: bool = False,
    common: bool = False,
) -> Figure:
    """Draw a study's results.

    Parameters
    ----------
    results
        The path of a store, or its dataset. Take a part with `.sel` to plot only that.
    kind
        "estimation" (bias and MSE by set and estimator), "selection" (how often each set is
        right), "covariates" (how often each is selected), "lollipop", "nested-loop" or "zipper".
    measure
        The performance measure that a lollipop plot (default "bias") or a nested-loop plot
        (default "mse") shows. A nested-loop plot also takes "mse_ratio", the MSE over that of the
        same estimator on all covariates.
    level, log, common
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
    if measure is not None and kind not in _DEFAULT_MEASURES:
        raise CovselError(
            "Only the lollipop and nested-loop plots take a measure. Ask for one with "
            f"{option('kind', 'lollipop')}."
        )
    dataset, options = as_dataset(results), Options(level, log, common)
    measures = measures_in(dataset)
    known = [*measures, *[MSE_RATIO.column] * (kind == "nested-loop")]
    if measure is not None and measure not in known:
        raise CovselError(
            f"The {kind} plot has no measure '{measure}'. {suggest(str(measure), known)}"
        )
    table = kind if kind in ("selection", "covariates") else "estimation"
    if measure in measures and measures[measure].of == "set":
        table = "sizes"
    frame = summary_frames(dataset, [table], options)[table]
    if table == "sizes":  # a set is drawn like an estimator's result on it
        frame = frame.dropna(subset=[measure]).assign(estimator="selection", level=level)
    if kind == "nested-loop" and measure == MSE_RATIO.column:
        return nested_loop(factors_by_scenario(dataset), frame, MSE_RATIO)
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
    return nested_loop(factors_by_scenario(dataset), frame, Quantity.of(chosen, frame))
