"""The data-generating mechanisms: the scenarios and their equations."""

import math
from collections.abc import Sequence
from itertools import groupby

import xarray as xr

from covsel_dist._errors import counted, listing
from covsel_dist.design.sources.source import POOR_CHANCE
from covsel_dist.performance.results import factors_by_scenario, labels
from covsel_dist.render.table import UNKNOWN, Column, Entry, Line, Panel, exact
from covsel_dist.reporting.ademp.wording import Parts, Tables, joined, record_of
from covsel_dist.reporting.layouts.panels import distinct, records

_SOURCE = "source"  # in a mechanism, the key of the sentence on where tables come from


def scenarios(dataset: xr.Dataset, tables: Tables) -> Parts:
    factors = factors_by_scenario(dataset)
    names = next(iter(factors.values()), {})
    levels = {x: distinct(f[x] for f in factors.values() if f[x] is not None) for x in names}
    varied = [f"{name} ({listing(found)})" for name, found in levels.items() if len(found) > 1]
    said = f"There {'is' if len(factors) == 1 else 'are'} {counted(len(factors), 'scenario')}"
    said += f", which vary {joined(varied)}." if varied else "."
    said += " Within a replicate, every method sees the same data."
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
            Entry(" / ".join(f"{100 * x:.0f}" for x in shares[1:]) if shares else UNKNOWN),
            Entry(UNKNOWN if poor is None else f"{100 * poor:.0f}"),
            exact(planned.get(id, 0)),
        ]
        lines.append(Line([id], entries))
    columns = [*map(Column, ["n", "covariates", "treated %", "poor overlap %", "replicates"])]
    bound = f"{POOR_CHANCE:.0%}"
    notes = [f"Poor overlap is the share whose chance of some treatment is under {bound}."]
    if unrecorded:
        notes.append("Run the study again to record the shares; no result is computed twice.")
    yield Panel("The scenarios", ["scenario"], columns, lines, notes)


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
    """X1..X20 if that is what they are."""
    stem = names[0].rstrip("0123456789")
    first = int(names[0][len(stem) :] or 0)
    numbered = list(names) == [f"{stem}{first + k}" for k in range(len(names))]
    return f"{names[0]}..{names[-1].split()[-1]}" if numbered else ", ".join(names)


def equations(dataset: xr.Dataset) -> Parts:
    """What all the scenarios share, and then the rest for each distinct design."""

    def panel(title: str, items: Sequence[tuple[str, str]]) -> Panel:
        lines = [Line([], [Entry(f"{name} = {text}")]) for name, text in items]
        return Panel(title, [], [Column("equation", words=True)], lines)

    designs: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for id in labels(dataset, "scenario"):
        designs.setdefault(tuple(equations_of(dataset, id).items()), []).append(id)
    shared = [item for item in next(iter(designs), ()) if all(item in other for other in designs)]
    if shared:
        yield panel("In every scenario" if len(designs) > 1 else "The equations", shared)
    for design, ids in designs.items():
        if own := [item for item in design if item not in shared]:
            yield panel(f"In {joined(ids)}", own)
