"""A study's design in the ADEMP form of Morris, White and Crowther (2019), from its store alone.

The letters stand for aims, data-generating mechanisms, estimands, methods and performance measures.
"""

import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import pandas as pd
import xarray as xr

from covsel_dist.core.effects import DEFAULT_SCALE, ESTIMANDS
from covsel_dist.core.errors import counted, listing
from covsel_dist.core.measures import Measure
from covsel_dist.core.targets import POPULATION, TABLE, WHERE
from covsel_dist.design.sources.source import POOR_CHANCE
from covsel_dist.performance.curves import positions
from covsel_dist.performance.measures import measures_in
from covsel_dist.performance.results import (
    Options,
    Results,
    as_dataset,
    factors_by_scenario,
    is_benchmark,
    is_own_function,
    labels,
    optional_labels,
)
from covsel_dist.performance.scenario import CellTarget, Row
from covsel_dist.performance.summaries import DIAGNOSTICS, summary_frames
from covsel_dist.render.formats import DOCUMENT_FORMATS, check_format
from covsel_dist.render.table import UNKNOWN, Line, Panel, Section, TableColumn, TableEntry, exact
from covsel_dist.reporting.abridged import spaced
from covsel_dist.reporting.cautions import shortfalls
from covsel_dist.reporting.entries import (
    distinct,
    effect_name,
    estimator_name,
    grouped,
    records,
    scale_name,
    target_name,
    true_value,
)
from covsel_dist.reporting.labels import Labels
from covsel_dist.reporting.layouts import COMMON_NOTE, CURVE_MEASURES
from covsel_dist.selection.algorithms import ONE_SET, UNION
from covsel_dist.store.schema import NO_SELECTION

Tables = Mapping[str, pd.DataFrame]
Parts = Iterator[str | Panel]
_SOURCE = "source"  # in a mechanism, the key of the sentence on where tables come from
_SHOWN_KEYS = ("force", "ignore", "treatment_set", "full_data")
_KEY_NOTES = {
    "treatment_set": "The model of the treatment uses the treatment_set, where one is given.",
    "missing_covariates": "One that ignores missing_covariates uses the complete rows only.",
    "full_data": "One with full_data is a benchmark, which is shown the values that are missing.",
}


def record_of(dataset: xr.Dataset, id: str) -> Mapping[str, Any]:
    """What the store's manifest says of a scenario."""
    return dataset.attrs.get("scenarios", {}).get(id, {})


def in_use(tables: Tables, column: str) -> list[str]:
    """The methods, sets or estimators that have results, in order."""
    frames = (tables["sizes"], tables["estimation"])
    return distinct(label for frame in frames for label in frame.get(column, ()))


def joined(words: Sequence[object]) -> str:
    """The words as "a, b and c"."""
    if not 1 < len(words) <= 12:
        return listing(words)
    return f"{listing(words[:-1])} and {words[-1]}"


_CONTROL_VARIATES = (
    "Bias, SD, MSE and RMSE are estimated with control variates, where those hold: sums over each "
    "table's rows, such as that of the true efficient influence function, whose means are 0 by the "
    "design. Each replicate is corrected with regression slopes from the others, but not in "
    "full: a share of the order 1/√R is left, for events too rare for R replicates to have met."
)


def describe(
    results: Results,
    *,
    format: str = "markdown",
    level: float = 0.95,
    log: bool = False,
    common: bool = False,
    control_variates: bool = False,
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
    level, log, common, control_variates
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
    dataset, options = as_dataset(results), Options(level, log, common, control_variates)
    tables = summary_frames(dataset, ["estimation", "sizes"], options, diagnose=True)
    sections = [
        Section("Aims", stated_aims(dataset) or [_evident_aim(tables)]),
        Section("Data-generating mechanisms", [*scenarios(dataset, tables), *equations(dataset)]),
        Section("Estimands", [*estimands(dataset, tables), *targets(dataset, tables)]),
        Section("Methods", [*methods(dataset, tables), *software(dataset)]),
        Section("Performance measures", [*measures(tables, options, measures_in(dataset))]),
    ]
    return DOCUMENT_FORMATS[format](title(dataset), sections)


def title(dataset: xr.Dataset) -> str:
    """The study's title, or else the name of its file."""
    return str(dataset.attrs.get("title") or dataset.attrs.get("study_name") or "Simulation study")


def stated_aims(dataset: xr.Dataset) -> list[str]:
    """The paragraphs of the study file's own `aims`."""
    paragraphs = re.split(r"\n\s*\n", dataset.attrs.get("aims", ""))
    return [" ".join(text.split()) for text in paragraphs if text.strip()]


def _evident_aim(tables: Tables) -> str:
    selectors = [label for label in in_use(tables, "method") if label != NO_SELECTION]
    rows = records(tables["estimation"])
    estimators = distinct(map(estimator_name, rows))
    aim = "a treatment effect"
    if any(row.get("title") for row in rows):
        aim = joined(distinct(f"the {target_name(row)}" for row in rows))
    asked = [f"how well {_each(selectors)} the covariates to adjust for"] * bool(selectors)
    asked += [f"how well {_each(estimators, 'estimate')} {aim}"] * bool(estimators)
    return f"The study asks {', and '.join(asked) or 'nothing yet'}."


def _each(names: Sequence[str], verb: str = "select") -> str:
    return f"{joined(names)} {verb}{'s' * (len(names) == 1)}"


def outline(dataset: xr.Dataset, tables: Tables) -> list[str | Panel]:
    """The design in brief, for the report."""
    return [*scenarios(dataset, tables), *estimands(dataset, tables), *methods(dataset, tables)]


def scenarios(dataset: xr.Dataset, tables: Tables) -> Parts:
    """A paragraph on the grid, and a table of each scenario's size and overlap."""
    factors = factors_by_scenario(dataset)
    names = next(iter(factors.values()), {})
    levels = {x: distinct(f[x] for f in factors.values() if f[x] is not None) for x in names}
    varied = [f"{name} ({listing(found)})" for name, found in levels.items() if len(found) > 1]
    said = f"There {'is' if len(factors) == 1 else 'are'} {counted(len(factors), 'scenario')}"
    said += f", which vary {joined(varied)}." if varied else "."
    said += " Within a replicate, every method sees the same data."
    if drawn := optional_labels(dataset, "parameter"):
        said += f" Each replicate has its own draw of {joined(drawn)}."
    yield said + f" The seed is {dataset.attrs.get('seed')}." * ("seed" in dataset.attrs)
    yield from _sources(dataset)
    planned: dict[str, int] = {}
    for row in [*records(tables["sizes"]), *records(tables["estimation"])]:
        count = row["replicates"] + row["failed"] + row["pending"] + row["set_aside"]
        planned[row["scenario"]] = max(planned.get(row["scenario"], 0), count)
    lines, unrecorded = [], False
    for id, own in factors.items():
        record = record_of(dataset, id)
        shares, poor = record.get("shares"), record.get("poor_overlap")
        unrecorded |= not shares
        entries = [
            exact(own.get("n") or math.nan),
            exact(len(record.get("covariates", ())) or math.nan),
            TableEntry(" / ".join(f"{100 * x:.0f}" for x in shares[1:]) if shares else UNKNOWN),
            TableEntry(UNKNOWN if poor is None else f"{100 * poor:.0f}"),
            exact(planned.get(id, 0)),
        ]
        lines.append(Line([id], entries))
    columns = [*map(TableColumn, ["n", "covariates", "treated %", "poor overlap %", "replicates"])]
    bound = f"{POOR_CHANCE:.0%}"
    notes = [f"Poor overlap is the share whose chance of some treatment is under {bound}."]
    if unrecorded:
        notes.append("Run the study again to record the shares; no result is computed twice.")
    panel = Panel("The scenarios", ["scenario"], columns, lines, notes)
    if all(len(record_of(dataset, id).get("shares") or ()) == 1 for id in factors):
        panel = replace(panel.part([0, 1, 4]), notes=["The treatment is continuous."])
    yield panel


def _sources(dataset: xr.Dataset) -> Parts:
    sources: dict[str, list[str]] = {}
    for id in labels(dataset, "scenario"):
        if sentence := record_of(dataset, id).get("mechanism", {}).get(_SOURCE):
            sources.setdefault(sentence, []).append(id)
    for sentence, ids in sources.items():
        yield f"In {joined(ids)}: {sentence}" if len(sources) > 1 else sentence


def equations_of(dataset: xr.Dataset, id: str) -> dict[str, str]:
    """A scenario's equations, with a run of like ones on one line."""
    record = record_of(dataset, id)
    design = {name: text for name, text in record.get("design", {}).items() if name != "n"}
    if readable := record.get("mechanism"):
        design = {name: text for name, text in readable.items() if name not in (_SOURCE, "n")}
    merged = {}
    for text, run in groupby(design.items(), lambda item: item[1]):
        names = [name for name, _ in run]
        merged[", ".join(names) if len(names) < 4 else _span(names)] = text
    return merged


def _span(names: Sequence[str]) -> str:
    """Names such as X1 to X20 as the block X1..X20, and any others as a list."""
    stem = names[0].rstrip("0123456789")
    first = int(names[0][len(stem) :] or 0)
    numbered = list(names) == [f"{stem}{first + k}" for k in range(len(names))]
    return f"{names[0]}..{names[-1].split()[-1]}" if numbered else ", ".join(names)


def equations(dataset: xr.Dataset) -> Parts:
    """The equations that all the scenarios share, and then the rest for each distinct design."""

    def panel(title: str, items: Sequence[tuple[str, str]]) -> Panel:
        lines = [Line([], [TableEntry(f"{name} = {text}")]) for name, text in items]
        return Panel(title, [], [TableColumn("equation", words=True)], lines)

    designs: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for id in labels(dataset, "scenario"):
        designs.setdefault(tuple(equations_of(dataset, id).items()), []).append(id)
    shared = [item for item in next(iter(designs), ()) if all(item in other for other in designs)]
    if shared:
        yield panel("In every scenario" if len(designs) > 1 else "The equations", shared)
    for design, ids in designs.items():
        if own := [item for item in design if item not in shared]:
            yield panel(f"In {joined(ids)}", own)


def estimands(dataset: xr.Dataset, tables: Tables) -> Parts:
    """Each effect in words, and a table of the true values."""
    effects = grouped(
        (row | {"place": k} for k, row in enumerate(records(tables[DIAGNOSTICS]))),
        *CellTarget._fields,
    )
    if not effects:
        yield "No effect is estimated."
        return
    by_target: dict[tuple[str, str], list[list[Row]]] = {}
    for rows in effects:
        by_target.setdefault((target_name(rows[0]), rows[0]["estimand"]), []).append(rows)
    yield " ".join(
        _defined_by_user(dataset, [rows[0] for rows in own])
        if own[0][0].get("title")
        else _defined(own[0][0])
        for own in by_target.values()
    )
    singles = [(effect_name(own[0][0]), own[0]) for own in by_target.values() if len(own) == 1]
    found = [_true_values("The true effects", singles)] if singles else []
    for (name, _), own in (item for item in by_target.items() if len(item[1]) > 1):
        points = {rows[0]["contrast"]: rows for rows in own}
        shown = spaced(list(points))
        some = f", at {len(shown)} of its points" * (len(shown) < len(points))
        found.append(_true_values(f"The true {name}{some}", [(x, points[x]) for x in shown]))
    varies = (tables["estimation"]["true_effect_sd"] > 0).any()
    notes = ["Each replicate is judged against its own true effect."] if varies else []
    if (tables[DIAGNOSTICS]["effect_spread"] > 0).any():
        notes.append(
            "The effect differs between tables, and estimates are judged against its mean over "
            "all tables."
        )
    if (error := tables["estimation"]["true_effect_se"].max()) > 0:
        notes.append(f"The largest standard error of integrating a true effect is {error:.1g}.")
    yield from [*found[:-1], replace(found[-1], notes=notes)]


def _true_values(title: str, columns: Sequence[tuple[str, Sequence[Row]]]) -> Panel:
    truths = [{row["scenario"]: true_value(row) for row in rows} for _, rows in columns]
    rows = sorted((row for _, rows in columns for row in rows), key=lambda row: row["place"])
    lines = [
        Line([id], [TableEntry(values.get(id, "")) for values in truths])
        for id in distinct(row["scenario"] for row in rows)
    ]
    return Panel(title, ["scenario"], [TableColumn(name) for name, _ in columns], lines)


def _defined_by_user(dataset: xr.Dataset, points: Sequence[Row]) -> str:
    """A target of the study's own, from its record and a row for each of its labels."""
    row, names = points[0], [point["contrast"] for point in points]
    record = dataset.attrs["estimators"].get(row["estimator"], {}).get("target", {})
    where = "each replicate's own table" if row["over"] == TABLE else "the population"
    said = f"The {target_name(row | {'over': POPULATION})} is taken over {where}"
    if "code" in record:
        said += f", by a function of the study's own{_given(record)}"
    if len(names) > 12 and positions(names) is not None:
        first, *_, last = spaced(names)
        return f"{said}. It has {len(names)} points, from {first} to {last}."
    return f"{said}." + f" Its labels are {joined(names)}." * (len(names) > 1)


def _defined(row: Row) -> str:
    first, _, second = (f"treatment {part}" for part in (row["contrast"] or "1-0").partition("-"))
    name, where, _ = row["estimand"].partition(WHERE)
    estimand = ESTIMANDS.get(name)
    over = f", over {estimand.over.format(first, second)}" if estimand else ""
    over += " in that subgroup" * bool(where)
    over += " in the replicate's own table" * (row.get("over") == TABLE)
    return (
        f"The {effect_name(row)} compares the mean outcome under {first} with that under {second} "
        f"by their {scale_name(row['scale'])}{over}."
    )


def targets(dataset: xr.Dataset, tables: Tables) -> Parts:
    """The target sets of each distinct design."""
    if tables["sizes"].empty:
        return
    yield "A selection's estimand is its target set, against which the selected sets are judged."
    designs: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for rows in grouped(records(tables["sizes"]), "scenario"):
        stated = record_of(dataset, rows[0]["scenario"]).get("targets", {})
        members = {
            label: (", ".join(stated[label]) or "no covariate") if label in stated else UNKNOWN
            for label in distinct(row["set"] for row in rows)
        }
        designs.setdefault(tuple(members.items()), []).append(rows[0]["scenario"])
    for design, ids in designs.items():
        alike = grouped(({"set": label, "target": text} for label, text in design), "target")
        lines = [
            Line([", ".join(row["set"] for row in rows)], [TableEntry(rows[0]["target"])])
            for rows in alike
        ]
        where = f" in {joined(ids)}" * (len(designs) > 1)
        yield Panel(f"The target sets{where}", ["sets"], [TableColumn("target", words=True)], lines)


def methods(dataset: xr.Dataset, tables: Tables) -> Parts:
    """What the sets' names mean, and a table of the methods with their settings."""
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
    said += ["The method none gives the estimators X, which is all the covariates."] * (
        {"X"} < sets
    )
    said += ["Each estimator is given all the covariates."] * ({"X"} == sets)
    yield from [" ".join(said)] * bool(said)
    entries = {("selector", x): ("method", x, "") for x in in_use(tables, "method")}
    for row in records(tables["estimation"]):
        aim = f", for the {target_name(row)}"
        entries["estimator", estimator_name(row)] = "estimator", row["estimator"], aim
    lines, keys, named = [], set[str](), Labels(dataset)
    for names, (axis, label, aim) in entries.items():
        if described := dataset.attrs.get(f"{axis}s", {}).get(label):
            shown = (named.method if axis == "method" else named.estimator)(names[1])
            name = shown + f" ({names[1]})" * (shown != names[1])
            method, estimator = (label, "") if axis == "method" else ("", label)
            aim += ", as a benchmark" * is_benchmark(dataset, method, estimator)
            lines.append(
                Line([names[0], name], [TableEntry(_settings(dataset, axis, label) + aim)])
            )
            keys |= {*described, *described.get("ignore", ())}
    if lines:
        notes = ["A setting that is not shown has its default."]
        notes += [note for key, note in _KEY_NOTES.items() if key in keys]
        yield Panel(
            "The methods", ["kind", "label"], [TableColumn("uses", words=True)], lines, notes
        )


def _settings(dataset: xr.Dataset, axis: str, label: str) -> str:
    described = dataset.attrs[f"{axis}s"][label]
    own = "the study's own function " * is_own_function(dataset, axis, label)
    return f"{own}{described.get('use', '')}{_given(described)}"


def _given(described: Mapping[str, Any]) -> str:
    given = dict(described.get("settings", {}))
    given |= {key: described[key] for key in _SHOWN_KEYS if key in described}
    words = [f"{k} = {json.dumps(x, ensure_ascii=False, default=str)}" for k, x in given.items()]
    words += [f"{k} = the factor {name}" for k, name in described.get("factors", {}).items()]
    return f", with {', '.join(words)}" * bool(words)


def _intervals(estimation: pd.DataFrame, options: Options) -> str:
    """How the intervals were formed, for the estimators that have any."""
    estimation = estimation.assign(estimator=[*map(estimator_name, records(estimation))])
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
    """The versions that computed the results."""
    for number, versions in enumerate(dataset.attrs.get("versions", [])):
        programs = ", ".join(f"{name} {version}" for name, version in versions.items())
        yield f"{'Some' if number else 'The'} results were computed with {programs}."


def measures(tables: Tables, options: Options, known: Mapping[str, Measure]) -> Parts:
    """How the methods are judged, and which replicates are left out."""
    if not tables["sizes"].empty:
        yield (
            "A selection is judged by how often its set gives unconfoundedness, includes its "
            "target and equals it, and by the set's size."
        )
        for measure in (measure for measure in known.values() if measure.of == "set"):
            yield f"It is also judged by {measure.name}: {measure.definition}."
    estimation = tables["estimation"]
    if not estimation.empty:
        said = ["An estimate's error is the estimate less the true effect."]
        said += ["For a ratio, both are taken as logarithms."] * options.log
        said += [_CONTROL_VARIATES] * options.control_variates
        yield " ".join([*said, _intervals(estimation, options)])
        lines = []
        for name, measure in ((name, x) for name, x in known.items() if x.of == "estimate"):
            worst = estimation[f"{name}_mcse"].max()
            entries = [
                TableEntry(f"{worst:.2g}" if worst >= 0 else "-"),
                TableEntry(measure.definition),
            ]
            lines.append(Line([measure.heading], entries))
        columns = [TableColumn("largest MCSE"), TableColumn("definition", words=True)]
        notes = [
            "MCSE is the Monte Carlo standard error, and the largest is over all the cells. Those "
            "of SD and SE error are for normal estimates, or else the jackknife's where that is "
            "clearly larger."
        ]
        yield Panel("The measures of an estimator", ["measure"], columns, lines, notes)
        if any(estimator_name(row) != row["estimator"] for row in records(estimation)):
            yield f"A target with labels is judged at each, and as a whole. {CURVE_MEASURES}"
    left_out = (
        COMMON_NOTE
        if options.common
        else "A replicate in which a method failed is left out of that method's figures."
    )
    yield " ".join([left_out, *shortfalls(tables)])
