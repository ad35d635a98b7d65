"""A study's design in the ADEMP form of Morris, White and Crowther (2019), from its store alone.

The letters stand for aims, data-generating mechanisms, estimands, methods and performance measures.
"""

import re
from collections.abc import Sequence

import xarray as xr

from covsel_dist.performance.options import Options
from covsel_dist.performance.results import Results, as_dataset
from covsel_dist.performance.summaries import summary_frames
from covsel_dist.render.formats import DOCUMENT_FORMATS, check_format
from covsel_dist.render.table import Panel, Section
from covsel_dist.reporting.ademp.data import equations, scenarios
from covsel_dist.reporting.ademp.procedure import measures, methods, software
from covsel_dist.reporting.ademp.targets import estimands, targets
from covsel_dist.reporting.ademp.wording import Tables, in_use, joined
from covsel_dist.store.schema import NO_SELECTION


def describe(
    results: Results,
    *,
    format: str = "markdown",
    level: float = 0.95,
    log: bool = False,
    common: bool = False,
) -> str:
    """Describe a study's design for a paper, in the ADEMP form.

    Its parts are the aims, the data-generating mechanisms (with each scenario's share treated and
    overlap), the estimands, the methods and the performance measures.

    Parameters
    ----------
    results
        The path of a store, or its dataset, whole or a part taken with `.sel`.
    format
        "markdown" or "latex".
    level, log, common
        As you give them to `summarize`, so that the description fits your tables.

    Returns
    -------
    str

    Examples
    --------
    >>> import covsel_dist
    >>> study = {
    ...     "seed": 1, "replicates": 3, "n": 100, "estimators": ["ipw"],
    ...     "covariates": {"X": "normal(0, 1)"},
    ...     "equations": {"T": "bernoulli(expit(X))", "Y": "T + X + normal(0, 1)"},
    ... }
    >>> results = covsel_dist.run(study, "small.zarr", workers=1, progress=False)
    >>> text = covsel_dist.describe(results)
    >>> [line[3:] for line in text.splitlines() if line.startswith("## ")]
    ['Aims', 'Data-generating mechanisms', 'Estimands', 'Methods', 'Performance measures']
    """
    check_format(format, DOCUMENT_FORMATS)
    dataset, options = as_dataset(results), Options(level, log, common)
    tables = summary_frames(dataset, ["estimation", "sizes"], options, diagnose=True)
    sections = [
        Section("Aims", stated_aims(dataset) or [_evident_aim(tables)]),
        Section("Data-generating mechanisms", [*scenarios(dataset, tables), *equations(dataset)]),
        Section("Estimands", [*estimands(tables), *targets(dataset, tables)]),
        Section("Methods", [*methods(dataset, tables), *software(dataset)]),
        Section("Performance measures", [*measures(tables, options)]),
    ]
    return DOCUMENT_FORMATS[format](title(dataset), sections)


def title(dataset: xr.Dataset) -> str:
    return str(dataset.attrs.get("title") or dataset.attrs.get("study_name") or "Simulation study")


def stated_aims(dataset: xr.Dataset) -> list[str]:
    """The paragraphs of the study file's own `aims`."""
    paragraphs = re.split(r"\n\s*\n", dataset.attrs.get("aims", ""))
    return [" ".join(text.split()) for text in paragraphs if text.strip()]


def _evident_aim(tables: Tables) -> str:
    selectors = [label for label in in_use(tables, "method") if label != NO_SELECTION]
    estimators = in_use(tables, "estimator")
    asked = [f"how well {_each(selectors)} the covariates to adjust for"] * bool(selectors)
    asked += [f"how well {_each(estimators, 'estimate')} a treatment effect"] * bool(estimators)
    return f"The study asks {', and '.join(asked) or 'nothing yet'}."


def _each(names: Sequence[str], verb: str = "select") -> str:
    return f"{joined(names)} {verb}{'s' * (len(names) == 1)}"


def outline(dataset: xr.Dataset, tables: Tables) -> list[str | Panel]:
    """The design in brief, for the report."""
    return [*scenarios(dataset, tables), *estimands(tables), *methods(dataset, tables)]
