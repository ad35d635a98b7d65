"""Covariate selection for causal inference, and distributed Monte Carlo studies of it.

The names here are the public interface. The modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from covsel_dist._version import __version__
from covsel_dist.core.errors import CovselError

if TYPE_CHECKING:
    from covsel_dist.analysis.api import analyze, select
    from covsel_dist.analysis.plasmode.api import plasmode
    from covsel_dist.analysis.results import AnalysisResult, SelectionResult
    from covsel_dist.core.rows import Covariates
    from covsel_dist.core.sample import Estimate, Sample
    from covsel_dist.core.step import Selection, Step
    from covsel_dist.core.targets import Target
    from covsel_dist.engine.check import check
    from covsel_dist.engine.merge import merge
    from covsel_dist.engine.replay import replay
    from covsel_dist.engine.run import run
    from covsel_dist.reporting.ademp import describe
    from covsel_dist.reporting.comparison import compare
    from covsel_dist.reporting.export import export
    from covsel_dist.reporting.html import report
    from covsel_dist.reporting.labels import relabel
    from covsel_dist.reporting.manuscript import tabulate
    from covsel_dist.reporting.plots import plot
    from covsel_dist.reporting.summary import summarize
    from covsel_dist.store.reader import open_results
    from covsel_dist.store.status import status

__all__ = [
    "AnalysisResult",
    "Covariates",
    "CovselError",
    "Estimate",
    "Sample",
    "Selection",
    "SelectionResult",
    "Step",
    "Target",
    "__version__",
    "analyze",
    "check",
    "compare",
    "describe",
    "export",
    "merge",
    "open_results",
    "plasmode",
    "plot",
    "relabel",
    "replay",
    "report",
    "run",
    "select",
    "status",
    "summarize",
    "tabulate",
]

# Imported on first use, so that `covsel --help` and each worker load only what they need.
_HOMES = {
    "AnalysisResult": "analysis.results",
    "Covariates": "core.rows",
    "Estimate": "core.sample",
    "Sample": "core.sample",
    "Selection": "core.step",
    "SelectionResult": "analysis.results",
    "Step": "core.step",
    "Target": "core.targets",
    "analyze": "analysis.api",
    "check": "engine.check",
    "compare": "reporting.comparison",
    "describe": "reporting.ademp",
    "export": "reporting.export",
    "merge": "engine.merge",
    "open_results": "store.reader",
    "plasmode": "analysis.plasmode.api",
    "plot": "reporting.plots",
    "relabel": "reporting.labels",
    "replay": "engine.replay",
    "report": "reporting.html",
    "run": "engine.run",
    "select": "analysis.api",
    "status": "store.status",
    "summarize": "reporting.summary",
    "tabulate": "reporting.manuscript",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
