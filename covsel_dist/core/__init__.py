"""What methods, targets and measures are written against.

The names here are public. They are imported on first use, so that `covsel --help` stays quick.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "ArmMeans": "means",
    "Comparison": "effects",
    "Covariates": "rows",
    "Estimate": "sample",
    "EstimatorRecord": "records",
    "Measure": "measures",
    "Rows": "rows",
    "Sample": "sample",
    "Selection": "step",
    "SelectorRecord": "records",
    "Statistic": "records",
    "Step": "step",
    "Target": "targets",
    "WorkingModel": "means",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
