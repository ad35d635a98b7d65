"""What `select` and `analyze` return."""

import copy
import json
import os
from typing import Any

import pandas as pd

from covsel_dist.analysis.findings import Findings


class SelectionResult:
    """The covariate sets of one table, as `select` returns them.

    Print it, or leave it as a notebook cell's last line.

    Attributes
    ----------
    method : str
        The selector.
    sets, adjustment_sets : dict
        Each step's answer with its evidence, and the covariates of each adjustment set.
    table : dict
        How the table was read.
    warnings, notes : list of str

    Examples
    --------
    >>> import numpy as np, pandas as pd, covsel_dist
    >>> rng = np.random.default_rng(1)
    >>> frame = pd.DataFrame(rng.normal(size=(300, 3)), columns=["age", "height", "y"])
    >>> frame["t"] = frame["age"] + rng.normal(size=300) > 0
    >>> frame["y"] += frame["age"]
    >>> result = covsel_dist.select(frame, treatment="t", outcome="y")
    >>> result.sets["X_T"]["kept"], result.table["rows_used"]
    (['age'], 300)
    """

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    @property
    def method(self) -> str:
        return self._part("method")

    @property
    def sets(self) -> dict[str, dict[str, Any]]:
        """Each step's `candidates`, what it `kept`, and the selector's evidence."""
        return self._part("sets")

    @property
    def adjustment_sets(self) -> dict[str, list[str]]:
        """The covariates of X, X_T, Q, X_Y and Z, or of X and S for a selector of one set."""
        return self._part("adjustment_sets")

    @property
    def table(self) -> dict[str, Any]:
        """How the table was read: rows, treatment, outcome, kinds and columns left out."""
        return self._part("table")

    @property
    def warnings(self) -> list[str]:
        return self._part("warnings")

    @property
    def notes(self) -> list[str]:
        """How the file was saved, and what was made of it."""
        return list(self._findings.notes)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as `--json` prints it."""
        return copy.deepcopy(dict(self._findings.data))

    def to_json(self) -> str:
        return json.dumps(self._findings.data, indent=2, allow_nan=False)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """A self-contained report. With a path, it is also written there."""
        from covsel_dist.analysis.report.html import page
        from covsel_dist.render.page import write_page

        html = page(self._findings)
        if path is not None:
            write_page(path, html)
        return html

    def __repr__(self) -> str:
        from covsel_dist.analysis.report.terminal import text

        return text(self._findings)

    def _repr_html_(self) -> str:
        from covsel_dist.analysis.report.html import fragment

        return fragment(self._findings)

    def _part(self, key: str) -> Any:
        return copy.deepcopy(self._findings.data.get(key))


class AnalysisResult(SelectionResult):
    """The sets, the effects on them, and the diagnostics, as `analyze` returns them.

    It has all that a `SelectionResult` has, and these.

    Attributes
    ----------
    recommended : dict
        The answer to quote, with `estimate`, `se`, `lower` and `upper`.
    estimates, balance : pandas.DataFrame
        Every estimate, and the differences between the arms.
    adjusted, sensitivity : list of dict
        Each arm's adjusted mean, and how strong an unmeasured confounder would have to be.
    survival : dict or None
        For a censored outcome: the curves, the numbers at risk, and each horizon's figures.
    subgroups, subgroup_tests : pandas.DataFrame
        With `by`, the effect in each level, and whether those differ.

    Examples
    --------
    >>> import numpy as np, pandas as pd, covsel_dist
    >>> rng = np.random.default_rng(1)
    >>> frame = pd.DataFrame(rng.normal(size=(300, 3)), columns=["age", "height", "y"])
    >>> frame["t"] = frame["age"] + 2 * rng.normal(size=300) > 0
    >>> frame["y"] += frame["age"] + 2 * frame["t"]
    >>> result = covsel_dist.analyze(frame, treatment="t", outcome="y", estimators="regression")
    >>> result.estimates["set"].tolist()
    ['none', 'X', 'X_T', 'Q', 'X_Y', 'Z']
    """

    @property
    def recommended(self) -> dict[str, Any]:
        """The recommended `set` and `estimator`; with two arms, their row of `estimates`."""
        return self._part("recommended")

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each contrast, set and estimator, and for a censored outcome each horizon."""
        return _frame(self._part("estimates"))

    @property
    def balance(self) -> pd.DataFrame:
        """Standardised differences between the arms: `before` adjustment, `weighted` by inverse
        probabilities, `matched`, and under the recommended estimator's `own` weights.

        Values that were filled in count here. The report's figures, which leave them out, are in
        `to_dict()["diagnostics"]["observed"]`.
        """
        return _frame(self._part("diagnostics")["balance"])

    @property
    def adjusted(self) -> list[dict[str, Any]]:
        """For each contrast, the arms' adjusted `means` and the effect on its `scales`."""
        return self._part("adjusted")

    @property
    def sensitivity(self) -> list[dict[str, Any]]:
        """For each contrast, the `e_value`, the `robustness_value` and the `benchmarks`."""
        return self._part("sensitivity")

    @property
    def subgroups(self) -> pd.DataFrame:
        """With `by`, a row for each column, contrast and level."""
        return _frame(self._part("subgroups") or [])

    @property
    def subgroup_tests(self) -> pd.DataFrame:
        """With `by`, for each column and contrast, the test that the levels' effects are equal."""
        return _frame(self._part("subgroup_tests") or [])

    @property
    def survival(self) -> dict[str, Any] | None:
        """For a censored outcome, its `follow_up`, its `curves`, and the figures `at_horizons`."""
        return self._part("survival")

    def manuscript(
        self, path: str | os.PathLike[str] | None = None, *, format: str | None = None
    ) -> str:
        """Text for a paper: the methods, the result, the baseline table, caveats and references.

        The `format` is "markdown" or "latex". With a path the text is also written there, and the
        format follows from its ending, .md or .tex.
        """
        from covsel_dist.analysis.report.manuscript import manuscript

        return manuscript(self._findings, path, format)


def _frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    for row in rows:
        row["contrast"] = " vs ".join(row["contrast"])
        row |= {f"extra_{name}": value for name, value in row.pop("extra", {}).items()}
    return pd.DataFrame(rows)
