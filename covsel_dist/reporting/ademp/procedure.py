"""The methods, and the measures by which they are judged."""

import json

import pandas as pd
import xarray as xr

from covsel_dist.estimation.scales import DEFAULT_SCALE
from covsel_dist.performance.measures import MEASURES
from covsel_dist.performance.options import Options
from covsel_dist.performance.results import is_own_function
from covsel_dist.render.table import Column, Entry, Line, Panel
from covsel_dist.reporting.ademp.wording import Parts, Tables, in_use, joined
from covsel_dist.reporting.cautions import losses
from covsel_dist.reporting.layouts import COMMON_NOTE
from covsel_dist.reporting.layouts.effects import effect_name
from covsel_dist.reporting.layouts.panels import distinct, records
from covsel_dist.selection.algorithms import ONE_SET, UNION


def methods(dataset: xr.Dataset, tables: Tables) -> Parts:
    sets, said = set(in_use(tables, "set")), []
    if sets - {"X", ONE_SET}:
        said.append(
            "Algorithm A selects X_T, the covariates that predict the treatment, and within it "
            "Q_t, those that predict the outcome in arm t. Algorithm B selects X_t, the covariates "
            "that predict the outcome in arm t, and within it Z_t, those that predict the "
            "treatment. Q, X_Y and Z are the unions over the arms."
        )
    said += [f"{UNION} is the union of X_T and X_Y."] * (UNION in sets)
    said += [f"A method that selects a single set calls it {ONE_SET}."] * (ONE_SET in sets)
    said += ["The method none gives the estimators X, which is all the covariates."] * ("X" in sets)
    yield from [" ".join(said)] * bool(said)
    effects = {
        ("estimator", row["estimator"]): f", for the {effect_name(row)}"
        for row in records(tables["estimation"])
    }
    lines = [
        Line(
            [kind, label],
            [Entry(_settings(dataset, axis, label) + effects.get((axis, label), ""))],
        )
        for kind, axis in (("selector", "method"), ("estimator", "estimator"))
        for label in in_use(tables, axis)
        if label in dataset.attrs.get(f"{axis}s", {})
    ]
    if lines:
        notes = ["A setting that is not shown has its default."]
        yield Panel("The methods", ["kind", "label"], [Column("uses", words=True)], lines, notes)


def _settings(dataset: xr.Dataset, axis: str, label: str) -> str:
    described = dataset.attrs[f"{axis}s"][label]
    given = dict(described.get("settings", {}))
    given |= {key: described[key] for key in ("force", "ignore") if key in described}
    words = [f"{k} = {json.dumps(x, ensure_ascii=False, default=str)}" for k, x in given.items()]
    words += [f"{k} = the factor {name}" for k, name in described.get("factors", {}).items()]
    own = "the study's own function " * is_own_function(dataset, axis, label)
    return f"{own}{described.get('use', '')}" + f", with {', '.join(words)}" * bool(words)


def _intervals(estimation: pd.DataFrame, options: Options) -> str:
    """How the intervals were formed, for the estimators that have any."""
    judged = estimation[estimation["missing_interval"] < estimation["replicates"]]
    if judged.empty:
        return "No estimator has intervals."
    said = f"Intervals are {options.percent} Wald intervals"
    said += ", formed on the log scale for a ratio" * (set(judged["scale"]) != {DEFAULT_SCALE})
    own = distinct(judged["estimator"][judged["own_intervals"] > 0])
    if own and options.uses_own_intervals:
        said += f", but for the own intervals of {joined(own)}"
    none = [x for x in distinct(estimation["estimator"]) if x not in set(judged["estimator"])]
    return f"{said}." + f" There are none for {joined(none)}." * bool(none)


def software(dataset: xr.Dataset) -> Parts:
    for number, versions in enumerate(dataset.attrs.get("versions", [])):
        programs = ", ".join(f"{name} {version}" for name, version in versions.items())
        yield f"{'Some' if number else 'The'} results were computed with {programs}."


def measures(tables: Tables, options: Options) -> Parts:
    if not tables["sizes"].empty:
        yield (
            "A selection is judged by how often its set gives unconfoundedness, includes its "
            "target and equals it, and by the set's size."
        )
    estimation = tables["estimation"]
    if not estimation.empty:
        said = ["An estimate's error is the estimate less the true effect."]
        said += ["For a ratio, both are taken as logarithms."] * options.log
        yield " ".join([*said, _intervals(estimation, options)])
        lines = []
        for name, measure in MEASURES.items():
            worst = estimation[f"{name}_mcse"].max()
            entries = [Entry(f"{worst:.2g}" if worst >= 0 else "-"), Entry(measure.definition)]
            lines.append(Line([measure.heading], entries))
        columns = [Column("largest MCSE"), Column("definition", words=True)]
        notes = [
            "MCSE is the Monte Carlo standard error, and the largest is over all the cells. Those "
            "of SD and SE error are for normal estimates, or else the jackknife's where that is "
            "clearly larger."
        ]
        yield Panel("The measures of an estimator", ["measure"], columns, lines, notes)
    left_out = (
        COMMON_NOTE
        if options.common
        else "A replicate in which a method failed is left out of that method's figures."
    )
    yield " ".join([left_out, *losses(tables)])
