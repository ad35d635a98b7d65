"""`select` and `analyze`."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Unpack

from covsel_dist._methods import configure
from covsel_dist.analysis.results import AnalysisResult, SelectionResult
from covsel_dist.analysis.run import ESTIMATORS, Plan, plan_estimation, run
from covsel_dist.tables.options import TableOptions

Use = str | Callable[..., Any]


def select(
    data: Any,
    *,
    treatment: str,
    outcome: str,
    method: Use = "auto",
    settings: Mapping[str, Any] | None = None,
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
        A data frame, or the path of a CSV, TSV, Excel, Parquet, Stata, SPSS or SAS file.
    treatment, outcome
        Column names. By default every other usable column is a candidate.
    method, settings
        The selector, by name or as a function of a `Step`, and its settings.
    other_thresholds
        Select again at a stricter and a looser threshold.
    stability
        Select again on this many random halves of the rows.
    seed
        For those halves, and for the `rng` that a user's own function is given.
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
    sheet, encoding, separator, decimal
        For a file that leaves them in doubt.

    Warns
    -----
    UserWarning
        For each of the result's `warnings`, such as rows dropped for missing values.
    """
    selector = configure("selector", method, settings)
    plan = Plan(selector, bool(other_thresholds), stability, seed, threads, progress)
    return SelectionResult(run(data, treatment, outcome, options, plan, _warn))


def analyze(
    data: Any,
    *,
    treatment: str,
    outcome: str,
    method: Use = "auto",
    settings: Mapping[str, Any] | None = None,
    estimand: str = "ate",
    estimators: Use | Iterable[Use] | Mapping[Use, Mapping[str, Any] | None] = ESTIMATORS,
    confidence: float = 0.95,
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
        Over whom the effect is averaged: everyone ("ate"), the treated ("att") or the controls
        ("atc").
    estimators
        Names or functions of a `Sample`, or a dict from those to their settings.
    confidence
        The level of the intervals.
    """
    selector = configure("selector", method, settings)
    estimation = plan_estimation(estimators, estimand, confidence)
    plan = Plan(selector, bool(other_thresholds), stability, seed, threads, progress, estimation)
    return AnalysisResult(run(data, treatment, outcome, options, plan, _warn))


def _warn(text: str) -> None:
    # The line shown should be the user's, however deep the warning arose.
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("covsel_dist."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)
