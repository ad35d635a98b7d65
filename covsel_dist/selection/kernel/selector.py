"""Keep the covariates that cross-validation does not smooth out."""

import math
from typing import Literal

from covsel_dist._settings import Count, Positive, Share
from covsel_dist.selection.kernel.fit import KernelRegression
from covsel_dist.selection.step import Selection, Step, deterministic


@deterministic
def kernel(
    step: Step,
    *,
    threshold: Positive = 3.0,
    threshold_unit: Literal["sd", "raw"] = "sd",
    unordered_threshold: Share = 0.5,
    ordered_threshold: Share = 0.25,
    fit: Literal["local-constant", "local-linear"] = "local-constant",
    extra_starts: Count = 0,
) -> Selection:
    """Select by cross-validated bandwidths (Hall, Li and Racine, 2007).

    An irrelevant covariate's bandwidth goes to the top of its range, so a covariate is kept if
    its bandwidth is under a threshold.

    Parameters
    ----------
    threshold, threshold_unit
        For continuous covariates: in standard deviations, or in the covariate's own units. The
        paper's rule is 100 in raw units.
    unordered_threshold
        As a share of λ's range, (c − 1)/c for c levels.
    ordered_threshold
        On λ, whose range is 0 to 1.
    fit
        A local-linear fit captures a linear effect at any bandwidth. It therefore also keeps a
        continuous covariate whose slope lowers the CV error.
    extra_starts
        Random starts for the optimiser, beyond those it chooses to make.
    """
    covariates = step.covariates
    regression = KernelRegression(step, local_linear=fit == "local-linear")
    best = regression.fit(extra_starts)
    thresholds = {}
    for k, name in enumerate(covariates.names):
        if covariates.kinds[k] == "continuous":
            unit = covariates.values[:, k].std(ddof=1) if threshold_unit == "sd" else 1.0
            thresholds[name] = threshold * float(unit)
        elif covariates.kinds[k] == "ordered":
            thresholds[name] = ordered_threshold
        else:
            thresholds[name] = unordered_threshold * (1 - 1 / covariates.levels[k])
    kept = [name for name, h in best.bandwidths.items() if h < thresholds[name]]
    kept += [name for name in step.forced if name not in kept]
    evidence = {
        "bandwidths": {name: h if h < math.inf else None for name, h in best.bandwidths.items()},
        "cv": best.cv,
        "thresholds": thresholds,
    }
    if fit == "local-linear":
        without = {
            name: regression.cv(best.bandwidths, without_slope=name)
            for name, kind in zip(covariates.names, covariates.kinds, strict=True)
            if kind == "continuous" and name not in kept
        }
        kept += [name for name, cv in without.items() if cv > best.cv]
        evidence["cv_without_slope"] = without
    return Selection(tuple(name for name in covariates.names if name in kept), evidence)
