"""Each part beside its peer, on the same tables. Every function says whether the answers agree."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from measuring import Answer, Skipped, Table, cpu_seconds, drawn, in_r, report, saved, steps_of

from covsel_dist.core.rows import Rows
from covsel_dist.core.sample import Sample
from covsel_dist.core.step import Selection, Step
from covsel_dist.estimation.matching import match
from covsel_dist.selection.aic import aic
from covsel_dist.selection.algorithms import select_sets
from covsel_dist.selection.inverse_regression import sir
from covsel_dist.selection.kernel.selector import KernelRegression, kernel
from covsel_dist.selection.lasso.selector import lasso


def kernel_fits(name: str) -> bool:
    table = saved(name) if name.startswith("mixed") else drawn(name, seed=1)
    selector = partial(kernel, threshold=100, threshold_unit="raw")
    peer, [answer] = in_r("covsel", ["CovSel", "np"], [table], type="np")
    ours = cpu_seconds(lambda: select_sets(Rows.of(*table), selector), budget=2)
    # The sets may differ where one optimum is better, so the errors are what has to agree.
    # np can report less than the error at the bandwidths that it returns, so both are shown.
    excess, over_reported = [], []
    for fit in answer["fits"]:
        step = _step(table, fit["candidates"], fit["rows"])
        bandwidths = dict(zip(fit["candidates"], fit["bandwidths"], strict=True))
        least = kernel(step).evidence["cv"]
        excess.append(least / KernelRegression(step).cv(bandwidths) - 1)
        over_reported.append(least / fit["cv"] - 1)
    check = (
        f"on {len(excess)} fits, CV error at most {max(excess):+.3%} of that at np's bandwidths, "
        f"and {max(over_reported):+.3%} of what np reports; "
        f"{_equal_sets(table, selector, answer)} of 7 sets equal"
    )
    return report(f"seven fits, {name}", ours, peer, answer["seconds"], check, max(excess) < 1e-3)


def one_kernel_fit() -> bool:
    try:
        import statsmodels
        from statsmodels.nonparametric.kernel_regression import KernelReg
    except ImportError:
        raise Skipped("statsmodels is not installed") from None
    table = saved("mixed-linear-500")
    step = _step(table, table.covariates.names, np.count_nonzero(table.treatment == 0))
    kinds = "".join(kind[0] for kind in step.covariates.kinds)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        fit = KernelReg(step.response, step.covariates.values, kinds, reg_type="lc", bw="cv_ls")
    theirs = time.process_time() - start
    excess = kernel(step).evidence["cv"] / fit.cv_loo(fit.bw, fit.est["lc"]).item() - 1
    # Its search is unbounded, so it can reach errors that no proper kernel has.
    outside = sum(not 0 <= h <= 0.5 for h, kind in zip(fit.bw, kinds, strict=True) if kind == "u")
    check = f"CV error {excess:+.3%} of its own; {outside} of its bandwidths are out of range"
    ours, peer = cpu_seconds(lambda: kernel(step)), f"statsmodels {statsmodels.__version__}"
    agree = excess < 1e-3 or outside > 0
    return report("X_0 of mixed-linear-500", ours, peer, theirs, check, agree)


def sir_fits() -> bool:
    tables = _three_tables("continuous-linear-500")
    peer, answers = in_r("covsel", ["CovSel", "dr"], tables, type="dr")
    ours = cpu_seconds(lambda: [select_sets(Rows.of(*table), sir) for table in tables]) / 3
    equal = sum(_equal_sets(t, sir, answer) for t, answer in zip(tables, answers, strict=True))
    theirs = sum(answer["seconds"] for answer in answers) / 3
    check = f"{equal} of 21 sets equal"
    return report("seven fits, continuous-linear-500", ours, peer, theirs, check, equal == 21)


def aic_fits() -> bool:
    return _step_by_step(aic, "aic", "MASS", least_share=1)


def lasso_fits() -> bool:
    selector = partial(lasso, coding="given", fold_order="cyclic")
    return _step_by_step(selector, "lasso", "glmnet", least_share=0.9)


def matching() -> bool:
    agreed = True
    for n in (1000, 10_000):
        table = drawn("mixed-linear-500", seed=1, n=n)
        peer, [answer] = in_r("matching", ["Matching"], [table])
        work = partial(match, Sample(**table._asdict()))
        found = work()
        gap = max(abs(found.estimate - answer["estimate"]), abs(found.se - answer["se"]))
        check = f"estimate and standard error within {gap:.0e}"
        label = f"ten covariates, n = {n:,}"
        agreed &= report(label, cpu_seconds(work), peer, answer["seconds"], check, gap < 1e-6)
    return agreed


def _step_by_step(
    selector: Callable[[Step], Selection], task: str, package: str, least_share: float
) -> bool:
    """R has no package that runs the algorithms with these selectors, so it gets our steps."""
    tables = _three_tables("mixed20-nonlinear-500")
    asked = [pair for table in tables for pair in steps_of(table, selector)]
    questions = [Table(step.covariates, 0 * step.response, step.response) for step, _ in asked]
    peer, answers = in_r(task, [package], questions)
    equal = sum(
        set(found.kept) == set(answer["kept"])
        and math.isclose(
            found.evidence.get("lambda_1se", 1), answer.get("lambda_1se", 1), rel_tol=1e-6
        )
        for (_, found), answer in zip(asked, answers, strict=True)
    )
    ours = cpu_seconds(lambda: [selector(step) for step, _ in asked]) / 3
    theirs = sum(answer["seconds"] for answer in answers) / 3
    check, agree = f"{equal} of {len(asked)} fits equal", equal >= least_share * len(asked)
    return report("seven fits, mixed20-nonlinear-500", ours, peer, theirs, check, agree)


def _three_tables(name: str) -> list[Table]:
    return [saved(name), drawn(name, seed=1), drawn(name, seed=2)]


def _step(table: Table, candidates: list[str], rows: int) -> Step:
    """The step with this many rows: all of them for the treatment, or one arm's (they differ)."""
    if rows == len(table.treatment):
        covariates = table.covariates.take(candidates)
        return Step(covariates=covariates, response=table.treatment * 1.0, role="treatment")
    [arm] = np.flatnonzero(np.bincount(table.treatment) == rows)
    members = table.treatment == arm
    return Step(
        covariates=table.covariates.take(candidates, members), response=table.outcome[members]
    )


def _equal_sets(table: Table, selector: Callable[[Step], Selection], answer: Answer) -> int:
    sets = select_sets(Rows.of(*table), selector)
    return sum(set(sets[k.replace(".", "_")].kept) == set(v) for k, v in answer["sets"].items())
