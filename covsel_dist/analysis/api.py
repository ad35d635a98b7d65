"""`select` and `analyze`."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Unpack

from covsel_dist.analysis.plan import ESTIMATORS, SELECTOR, Plan, configured, plan_estimation
from covsel_dist.analysis.results import AnalysisResult, SelectionResult
from covsel_dist.analysis.run import run
from covsel_dist.core.effects import DEFAULT_ESTIMAND, DEFAULT_QUANTITY, DEFAULT_SCALE
from covsel_dist.tables.options import TableOptions

Use = str | Callable[..., Any]


def select(
    data: Any,
    *,
    treatment: str,
    outcome: str,
    method: Use = SELECTOR,
    settings: Mapping[str, Any] | None = None,
    union: bool = False,
    other_thresholds: bool = False,
    stability: int = 0,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = True,
    **options: Unpack[TableOptions],
) -> SelectionResult:
    """Select covariates by Algorithms A and B of de Luna, Waernbaum and Richardson (2011).

    Parameters
    ----------
    data
        A data frame, or the path of a text, Excel, OpenDocument, Parquet, Feather, R, Stata,
        SPSS or SAS file.
    treatment, outcome
        Column names. By default every other usable column is a candidate.
    method, settings
        The selector and its settings. It is a name, a function of a `Step`, or the place of one
        in a Python or an R file, as in "mine.R:screen".
    union
        Also give X_TY, the union of X_T and X_Y.
    other_thresholds
        Select again at a stricter and a looser threshold.
    stability
        Select again on this many random halves of the rows.
    seed
        For those halves, for the chains of `blend`, and for the `rng` of a user's own function.
    threads
        By default one for each core. It never changes the answer.
    progress
        Show it on standard error when the work takes a while.
    covariates, exclude, force
        Names or patterns: the only candidates, columns to leave out, and covariates that stay in
        every set.
    interactions
        Further candidates, each as "a:b".
    continuous, ordered, unordered
        Columns whose kind is not the one detected. `ordered` may map a name to its levels.
    treated, control, event
        The levels of the treatment to compare, and the outcome's level that counts as 1.
    na, not_na, missing
        Further values that mean missing, and values that do not; either may be a dict by column.
        Rows with a missing covariate are dropped, unless `missing` is "fill".
    cluster
        The column that says which rows belong together, such as a school or a patient. With
        several columns, rows belong together if they agree in all.
    strata
        The column, or columns, of a survey's strata.
    weights
        The column of survey weights.
    frequency
        For a collapsed table, the column that says how many rows each one stands for.
    missing_outcome
        Rows without an outcome are dropped, unless this is "weight": they then stay, and the
        others are weighted for having been observed.
    status
        If the outcome is a censored time, the column that says which rows had the event. `event`
        then names that column's level for it.
    sheet, encoding, separator, decimal
        For a file that leaves them in doubt. `sheet` also names an R data frame, or a file in an
        archive.

    Returns
    -------
    SelectionResult

    Warns
    -----
    UserWarning
        For each of the result's `warnings`, such as rows dropped for missing values.

    Examples
    --------
    >>> import numpy as np, pandas as pd, covsel_dist
    >>> rng = np.random.default_rng(1)
    >>> frame = pd.DataFrame(rng.normal(size=(300, 3)), columns=["age", "height", "y"])
    >>> frame["t"] = frame["age"] + rng.normal(size=300) > 0
    >>> frame["y"] += frame["age"]
    >>> covsel_dist.select(frame, treatment="t", outcome="y").adjustment_sets["X_Y"]
    ['age']
    """
    selector = configured("selector", method, settings)
    plan = Plan(selector, bool(other_thresholds), stability, seed, threads, progress, bool(union))
    return SelectionResult(run(data, treatment, outcome, options, plan, _warn))


def analyze(
    data: Any,
    *,
    treatment: str,
    outcome: str,
    method: Use = SELECTOR,
    settings: Mapping[str, Any] | None = None,
    estimand: str = DEFAULT_ESTIMAND,
    scale: str = DEFAULT_SCALE,
    horizon: float | Iterable[float] | None = None,
    quantity: str = DEFAULT_QUANTITY,
    estimators: Use | Iterable[Use] | Mapping[Use, Mapping[str, Any] | None] = ESTIMATORS,
    confidence: float = 0.95,
    union: bool = False,
    other_thresholds: bool = True,
    stability: int = 0,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = True,
    **options: Unpack[TableOptions],
) -> AnalysisResult:
    """Select covariates, estimate the treatment's effect on each set, and check the comparison.

    It takes all the arguments of `select`, and these.

    Parameters
    ----------
    estimand
        Over whom the effect is averaged: everyone ("ate"), the treated ("att"), the controls
        ("atc"), or those who could have had either treatment ("ato").
    scale
        How the two mean outcomes are compared: by their "difference", "ratio" or "odds_ratio".
    horizon, quantity
        With a `status`: the time up to which the arms are compared, or several, and whether by the
        "risk" of the event or by the restricted mean time, "rmst". The recommended answer is for
        the first horizon. By default one is chosen that every arm supports.
    estimators
        Names or functions of a `Sample`, or a dict from those to their settings.
    confidence
        The level of the intervals.
    by
        Also give the effect in each level of this column, or of each of several. A measurement is
        cut at its quartiles, or at the points in a dict such as {"age": [50, 65], "sex": None}.

    Returns
    -------
    AnalysisResult

    Examples
    --------
    >>> import numpy as np, pandas as pd, covsel_dist
    >>> rng = np.random.default_rng(1)
    >>> frame = pd.DataFrame(rng.normal(size=(300, 3)), columns=["age", "height", "y"])
    >>> frame["t"] = frame["age"] + 2 * rng.normal(size=300) > 0
    >>> frame["y"] += frame["age"] + 2 * frame["t"]
    >>> best = covsel_dist.analyze(frame, treatment="t", outcome="y").recommended
    >>> best["lower"] < 2 < best["upper"]
    True
    """
    selector = configured("selector", method, settings)
    estimation = plan_estimation(estimators, estimand, scale, confidence, estimators is ESTIMATORS)
    estimation = estimation.up_to(horizon, quantity)
    plan = Plan(
        selector,
        bool(other_thresholds),
        stability,
        seed,
        threads,
        progress,
        bool(union),
        estimation,
    )
    return AnalysisResult(run(data, treatment, outcome, options, plan, _warn))


def _warn(text: str) -> None:
    # The line shown should be the user's, however deep the warning arose.
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("covsel_dist."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)
