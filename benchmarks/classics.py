"""Print each design's table from a store of the study `classics`; docs/paper.md sums them up.

    covsel run classics
    python benchmarks/classics.py classics.zarr

Two published analyses differ from our built-in estimators. They are repeated here on the study's
own tables, to show how much of a difference that explains.
"""

import argparse
import functools
import math
import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

import covsel_dist
from covsel_dist.core.rows import Array
from covsel_dist.design.study import Study, load_study
from covsel_dist.numerics.logit import fit_logit

# Mean squared errors of the log rate ratio by quintiles, in Luijken and Penning de Vries's
# replication of Brookhart et al. (2006), with 500 and 2,500 rows.
BROOKHART = {
    "X1": ("0.023", "0.0054"),
    "X2": ("0.384", "0.357"),
    "X3": ("0.679", "0.589"),
    "X1+X2": ("0.019", "0.0037"),
    "X1+X3": ("0.053", "0.0152"),
    "X2+X3": ("0.679", "0.587"),
    "X1+X2+X3": ("0.054", "0.0140"),
    "nothing": ("0.398", "0.359"),
}
# Absolute bias and coverage, in percent, in Table 2 of Lee, Lessler and Stuart (2010).
LEE = {
    "A": (11.2, 97.0),
    "B": (11.2, 97.3),
    "C": (13.8, 96.2),
    "D": (15.3, 91.1),
    "E": (17.7, 87.5),
    "F": (18.1, 86.5),
    "G": (30.3, 64.3),
}
# Bias, standard deviation and coverage in a third party's rerun of Zivich and Breskin's programs.
ZIVICH = {
    ("true", "outcome_terms", "regression"): (0.0002, 0.0173, 93.6),
    ("true", "treatment_terms", "ipw_normalized"): (0.0067, 0.0237, 94.8),
    ("true", "none", "aipw_glm"): (0.0001, 0.0206, 93.9),
    ("true", "none", "tmle"): (0.0003, 0.0205, 93.6),
    ("raw", "none", "ipw_normalized"): (-0.0224, 0.0229, 86.6),
    ("raw", "none", "aipw_pooled"): (-0.0162, 0.0200, 84.4),
    ("raw", "none", "tmle"): (-0.0173, 0.0182, 84.9),
    ("raw", "auto", "aipw"): ("", "", ""),
    ("raw", "none", "bma"): ("", "", ""),
}


def shown(value: float, error: float) -> str:
    """A figure and its Monte Carlo error, to the error's first digit, or second after a 1."""
    places = min(5, max(0, -math.floor(math.log10(error / 2)))) if error > 0 else 0
    return f"{round(value, places) + 0:.{places}f} ({error:.{places}f})"


def mean_of(values: Iterable[float]) -> str:
    values = np.array(list(values), dtype=float)
    return shown(values.mean(), values.std(ddof=1) / math.sqrt(len(values)))


def print_table(title: str, header: list[str], rows: Iterable[list[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |".replace("-0", "−0"))


class Figures:
    def __init__(self, store: str) -> None:
        self.results = covsel_dist.open_results(store)
        self.study: Study = load_study("classics")
        with warnings.catch_warnings(action="ignore"):
            measures = covsel_dist.summarize(self.results, "measures", log=True)
            self.selection = covsel_dist.summarize(self.results, "selection")
        self.measures = measures.set_index(["scenario", "method", "set", "estimator"])

    def cell(
        self, scenario: str, method: str, estimator: str, *names: str, on: str = ""
    ) -> list[str]:
        on = on or {"none": "X", "auto": "X_Y"}.get(method, "S")
        row: pd.Series = self.measures.loc[scenario, method, on, estimator]
        return [shown(row[name], row[f"{name}_mcse"]) for name in names]

    def tables(self, scenario: str, names: list[str] | None = None) -> Iterator[tuple[Array, ...]]:
        """The treatment, the outcome and the fitted score of each replicate."""
        for replicate in range(self.results.sizes["replicate"]):
            data = self.study.scenarios[scenario].draw(self.study.document.seed, replicate)
            score = fit_logit(data.covariates.take(names).values, data.treatment).probabilities[1]
            yield data.treatment == 1, data.outcome, score


def mean_log_ratio(treated: Array, y: Array, score: Array) -> float:
    """The replication's estimator: the mean over the score's quintiles of the log rate ratio."""
    strata = np.quantile(score, [0.2, 0.4, 0.6, 0.8]).searchsorted(score)
    arms = [(y[(strata == k) & treated], y[(strata == k) & ~treated]) for k in range(5)]
    return np.mean([math.log(a.mean() / b.mean()) for a, b in arms if a.any() and b.any()])


def least_squares_covers(treated: Array, y: Array, score: Array) -> bool:
    """Whether the ordinary interval of a regression on the treatment, with ATT weights, covers."""
    weights = np.where(treated, 1, score / (1 - score))
    first, second = (np.average(y[arm], weights=weights[arm]) for arm in (treated, ~treated))
    variance = weights @ (y - np.where(treated, first, second)) ** 2 / (len(y) - 2)
    variance *= 1 / weights[treated].sum() + 1 / weights[~treated].sum()
    return abs(first - second + 0.4) < 1.96 * math.sqrt(variance)


def brookhart(figures: Figures) -> None:
    for k, n in enumerate((500, 2500)):
        scenario, rows = f"brookhart-{n}", []
        for label, published in BROOKHART.items():
            method = label if label.count("+") < 2 and label != "nothing" else "none"
            estimator = "unadjusted_ratio" if label == "nothing" else "stratify_ratio"
            theirs = ""
            if label != "nothing":
                tables = figures.tables(scenario, label.split("+"))
                theirs = mean_of((mean_log_ratio(*table) - 0.5) ** 2 for table in tables)
            rows.append(
                [label, published[k], *figures.cell(scenario, method, estimator, "mse"), theirs]
            )
        rows.append(
            ["`auto` with `aipw`", "", *figures.cell(scenario, "auto", "aipw_ratio", "mse"), ""]
        )
        rows.append(["`bma`", "", *figures.cell(scenario, "none", "bma_ratio", "mse"), ""])
        print_table(scenario, ["In the score", "Replication", "Ours", "Their estimator"], rows)


def lee(figures: Figures) -> None:
    rows = []
    for version, (bias, coverage) in LEE.items():
        scenario = f"setoguchi-{version}-500"
        cell = {"scenario": scenario, "method": "none", "set": "X", "estimator": "ipw_att"}
        errors = figures.results["estimate"].sel(cell).values + 0.4
        covered = mean_of(100 * least_squares_covers(*table) for table in figures.tables(scenario))
        ours = figures.cell(scenario, "none", "ipw_att", "coverage")
        rows.append([version, bias, mean_of(abs(errors) / 0.004), coverage, *ours, covered])
    header = ["Version", "Error, published", "Error, ours", "Coverage, published", "Coverage, ours"]
    print_table("setoguchi", [*header, "Coverage, least squares"], rows)


def zivich(figures: Figures) -> None:
    rows = []
    for (covariates, method, estimator), published in ZIVICH.items():
        ours = figures.cell(
            f"zivich-{covariates}-3000", method, estimator, "bias", "sd", "coverage"
        )
        pairs = [figure for pair in zip(published, ours, strict=True) for figure in pair]
        rows.append([covariates, f"`{estimator}`", *pairs])
    measures = [f"{m}, {whose}" for m in ("Bias", "SD", "Coverage") for whose in ("rerun", "ours")]
    print_table("zivich", ["Covariates", "Estimator", *measures], rows)


def haggstrom(figures: Figures) -> None:
    rates = figures.selection.set_index(["scenario", "method", "set", "criterion"])
    scenario, rows = "haggstrom-linear-1000", []
    rmse = functools.partial(figures.cell, scenario)
    rows.append(
        ["none", "`X`", "", *rmse("none", "match_ps", "rmse"), *rmse("none", "tmle", "rmse")]
    )
    for method in ("mmpc", "forest"):
        for label in ("X_T", "Q", "X_Y", "Z", "X_TY"):
            rate = rates.loc[scenario, method, label, "unconfounded"]
            errors = [rmse(method, name, "rmse", on=label)[0] for name in ("match_ps", "tmle")]
            rows.append(
                [f"`{method}`", f"`{label}`", shown(rate["percent"], rate["percent_mcse"]), *errors]
            )
    print_table(scenario, ["Selector", "Set", "Unconfounded, %", "`match_ps`", "`tmle`"], rows)


def errors(figures: Figures, article: str) -> None:
    """The root mean squared error of every cell of a design, with its scenarios side by side."""
    rows = figures.measures[figures.measures.index.get_level_values(0).str.startswith(article)]
    cells = rows.apply(lambda row: shown(row["rmse"], row["rmse_mcse"]), axis=1)
    table = cells.unstack("scenario").fillna("")
    labels = [[f"`{method}`", f"`{estimator}`"] for method, _, estimator in table.index]
    body = [label + row for label, row in zip(labels, table.to_numpy().tolist(), strict=True)]
    print_table(article, ["Method", "Estimator", *(f"`{x}`" for x in table.columns)], body)


def recommended(figures: Figures) -> None:
    """`bma` and `aipw` in every scenario."""
    rows = []
    for scenario, _, _, label in figures.measures.index:
        if label.startswith("bma") and not scenario.startswith("setoguchi"):  # it has no noise
            cells = ("none", label), ("auto", label.replace("bma", "aipw"))
            found = [x for cell in cells for x in figures.cell(scenario, *cell, "rmse", "coverage")]
            rows.append([f"`{scenario}`", *found])
    header = [f"`{name}`: {m}" for name in ("bma", "aipw") for m in ("RMSE", "coverage")]
    print_table("recommended", ["Scenario", *header], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store")
    figures = Figures(parser.parse_args().store)
    for compare in (brookhart, lee, zivich, haggstrom, recommended):
        compare(figures)
    for article in ("kang", "lunceford", "shortreed", "li-"):
        errors(figures, article)


if __name__ == "__main__":
    main()
