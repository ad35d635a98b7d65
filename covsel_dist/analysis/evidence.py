"""Each built-in selector's evidence on one footing: a figure, a threshold, and a band around it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from inspect import signature
from typing import Any

from covsel_dist._covariates import Covariates
from covsel_dist._methods import Method
from covsel_dist.selection.algorithms import SelectedSet

# What the figure is, for the caption of its table.
STATISTICS = {
    "auto": "score, on the scale of a z statistic; kept at the threshold or above",
    "wide": "score, on the scale of a z statistic; kept at the threshold or above",
    "kernel": "bandwidth over its threshold; kept under 1",
    "sir": "p-value at its last test; kept under the threshold",
    "save": "p-value at its last test; kept under the threshold",
    "aic": "rise in AIC without it; kept at 0 or above",
    "lasso": "penalty at which it enters, over the chosen one; kept from about 1",
}
_KERNEL = {"continuous": "threshold", "ordered": "ordered_threshold"}
_SCORE_BAND = 0.5


@dataclass(frozen=True)
class Figure:
    value: float
    threshold: float
    near: bool


def figures(method: Method, selected: SelectedSet, covariates: Covariates) -> dict[str, Figure]:
    """A covariate is near the threshold if the stricter or the looser one would pass its figure."""
    evidence, found = selected.evidence, {}
    if not method.built_in or not evidence:
        return {}
    setting = _settings(method)
    for name, kind, levels in zip(
        covariates.names, covariates.kinds, covariates.levels, strict=True
    ):
        if name in evidence.get("scores", ()):
            value, threshold = evidence["scores"][name], evidence["threshold"]
            low, high = threshold - _SCORE_BAND, threshold + _SCORE_BAND
        elif name in evidence.get("bandwidths", ()):
            bandwidth, limit = evidence["bandwidths"][name], evidence["thresholds"][name]
            value = math.inf if bandwidth is None or not limit else bandwidth / limit
            key = _KERNEL.get(kind, "unordered_threshold")
            low, high = (
                _moved(key, setting[key], up) / (setting[key] or 1) for up in (False, True)
            )
            threshold = 1
        elif name in evidence.get("last_p_values", ()):
            value, threshold = evidence["last_p_values"][name], evidence["alpha"]
            low, high = _alpha(threshold, False), _alpha(threshold, True)
        elif name in evidence.get("aic_change", ()):
            cost = setting["penalty"] * max(1, levels - 1)
            value, threshold, low, high = evidence["aic_change"][name], 0, -cost / 2, cost
        elif name in evidence.get("entry_penalty", ()) and evidence["lambda_1se"]:
            value = (evidence["entry_penalty"][name] or 0) / evidence[
                f"lambda_{setting['penalty']}"
            ]
            threshold, low, high = 1, 2 / 3, 1.5
        else:
            continue
        found[name] = Figure(value, threshold, low <= value < high)
    return found


def other_settings(method: Method, sets: Mapping[str, SelectedSet]) -> dict[str, dict[str, Any]]:
    """The settings under which the selector keeps less ("stricter") and more ("looser")."""
    if not method.built_in:
        return {}
    setting, sides = _settings(method), {"stricter": False, "looser": True}
    if method.name == "kernel":
        keys = "threshold", "unordered_threshold", "ordered_threshold"
        return {side: {k: _moved(k, setting[k], up) for k in keys} for side, up in sides.items()}
    if method.name in ("sir", "save"):
        return {side: {"alpha": _alpha(setting["alpha"], up)} for side, up in sides.items()}
    if method.name == "aic":
        return {
            side: {"penalty": setting["penalty"] * (0.5 if up else 2)} for side, up in sides.items()
        }
    if method.name == "lasso":
        sparse = setting["penalty"] == "1se"
        return {"looser": {"penalty": "min"}} if sparse else {"stricter": {"penalty": "1se"}}
    # The default threshold differs between steps, and these lie outside all of them.
    used = [s.evidence["threshold"] for s in sets.values() if "threshold" in s.evidence]
    if not used:
        return {}
    looser = max(min(used) - _SCORE_BAND, min(used) / 2)
    return {
        "stricter": {"threshold": round(max(used) + _SCORE_BAND, 2)},
        "looser": {"threshold": float(f"{looser:.3g}")},
    }


def _settings(method: Method) -> dict[str, Any]:
    parameters = signature(method.function).parameters
    return {name: p.default for name, p in parameters.items()} | dict(method.settings)


def _moved(key: str, value: float, up: bool) -> float:
    """A bandwidth is doubled or halved. A share's odds move threefold: 0.25 to 0.1 or 0.5."""
    if key == "threshold":
        return min(value * 2, 1e300) if up else value / 2
    factor = 3 if up else 1 / 3
    return float(f"{factor * value / (factor * value + 1 - value):.3g}")


def _alpha(alpha: float, up: bool) -> float:
    return min(2 * alpha, (1 + alpha) / 2) if up else alpha / 2
