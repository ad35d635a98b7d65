"""The estimands: the effects with their true values, and the target sets."""

import xarray as xr

from covsel_dist.estimation.estimands import ESTIMANDS
from covsel_dist.performance.cells import Effect
from covsel_dist.performance.scenario import Row
from covsel_dist.performance.summaries import DIAGNOSTICS
from covsel_dist.render.table import UNKNOWN, Column, Entry, Line, Panel
from covsel_dist.reporting.ademp.wording import Parts, Tables, joined, record_of
from covsel_dist.reporting.layouts.effects import effect_name, scale_name, true_value
from covsel_dist.reporting.layouts.panels import distinct, grouped, records


def estimands(tables: Tables) -> Parts:
    effects = grouped(records(tables[DIAGNOSTICS]), *Effect._fields)
    if not effects:
        yield "No effect is estimated."
        return
    yield " ".join(_defined(rows[0]) for rows in effects)
    truths = [{row["scenario"]: true_value(row) for row in rows} for rows in effects]
    lines = [
        Line([id], [Entry(values.get(id, "")) for values in truths])
        for id in distinct(tables["estimation"]["scenario"])
    ]
    columns = [Column(effect_name(rows[0])) for rows in effects]
    own = (tables["estimation"]["true_effect_sd"] > 0).any()
    notes = ["Each replicate is judged against its own true effect."] if own else []
    if (tables[DIAGNOSTICS]["effect_spread"] > 0).any():
        notes.append(
            "The effect differs between tables, and estimates are judged against its mean over "
            "all tables."
        )
    if (error := tables["estimation"]["true_effect_se"].max()) > 0:
        notes.append(f"The largest standard error of integrating a true effect is {error:.1g}.")
    yield Panel("The true effects", ["scenario"], columns, lines, notes)


def _defined(row: Row) -> str:
    first, _, second = (f"treatment {part}" for part in (row["contrast"] or "1-0").partition("-"))
    estimand = ESTIMANDS.get(row["estimand"])
    over = f", over {estimand.over.format(first, second)}" if estimand else ""
    return (
        f"The {effect_name(row)} compares the mean outcome under {first} with that under {second} "
        f"by their {scale_name(row['scale'])}{over}."
    )


def targets(dataset: xr.Dataset, tables: Tables) -> Parts:
    if tables["sizes"].empty:
        return
    yield "A selection's estimand is its target set, against which the selected sets are judged."
    designs: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for rows in grouped(records(tables["sizes"]), "scenario"):
        targets = record_of(dataset, rows[0]["scenario"]).get("targets", {})
        members = {
            label: (", ".join(targets[label]) or "no covariate") if label in targets else UNKNOWN
            for label in distinct(row["set"] for row in rows)
        }
        designs.setdefault(tuple(members.items()), []).append(rows[0]["scenario"])
    for design, ids in designs.items():
        alike = grouped(({"set": label, "target": text} for label, text in design), "target")
        lines = [
            Line([", ".join(row["set"] for row in rows)], [Entry(rows[0]["target"])])
            for rows in alike
        ]
        where = f" in {joined(ids)}" * (len(designs) > 1)
        yield Panel(f"The target sets{where}", ["sets"], [Column("target", words=True)], lines)
