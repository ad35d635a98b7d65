"""The sections on how the table was read, and on what was selected from it."""

import math
from collections.abc import Iterator

from covsel_dist.analysis.findings import Findings, Results
from covsel_dist.analysis.report.blocks import (
    Block,
    Grid,
    Note,
    counts_text,
    event_label,
    set_text,
    settings_text,
    share_text,
    truncation_note,
)
from covsel_dist.core.errors import counted, either, first_lines, listing
from covsel_dist.selection.algorithms import ONE_SET, UNION


def reading(data: Results, most: int) -> Iterator[Block]:
    """The rows, the columns' roles and kinds, and the columns that were left out."""
    table = data["table"]
    treatment, outcome = table["treatment"], table["outcome"]
    rows = f"{table['rows_used']:,} used of {table['rows_read']:,}"
    if incomplete := table["rows_dropped"] - table["rows_in_other_arms"]:
        rows += f"; {incomplete:,} dropped for {why_dropped(data)}"
    if table["rows_in_other_arms"]:
        rows += f"; {table['rows_in_other_arms']:,} at other levels of the treatment"
    roles = ["control, ", "treated, "] if treatment["treated"] is not None else []
    arms = [
        f"{level} ({roles[k] if roles else f'arm {k}, '}{counted(size, 'row')})"
        for k, (level, size) in enumerate(zip(treatment["levels"], treatment["rows"], strict=True))
    ]
    kind = "continuous" if outcome["event"] is None else f"binary, the event is {outcome['event']}"
    if status := table.get("status"):
        kind = (
            f"the time to {event_label(data)}, which came in "
            f"{counted(sum(status['events']), 'row')}; the others are censored"
        )
    lines = [
        ["Rows", rows],
        ["Treatment", f"{treatment['name']}: {', '.join(arms)}"],
        ["Outcome", f"{outcome['name']}: {kind}"],
    ]

    def described(name: str, kind: str) -> str:
        levels = table["levels"].get(name, [])
        if kind == "ordered" and len(levels) <= 12:
            return f"{name} ({' < '.join(levels)})"
        return f"{name} ({len(levels)} levels)" if len(levels) > 2 else name

    for kind in ("continuous", "ordered", "unordered"):
        if names := [described(name, kind) for name, k in table["kinds"].items() if k == kind]:
            lines.append([kind.capitalize(), listing(names, most)])
    if cluster := table.get("cluster"):
        by = "; the treatment was assigned by cluster" * cluster["by_cluster"]
        lines.append(["Clusters", f"{cluster['name']}: {cluster['count']:,}{by}"])
    if strata := table.get("strata"):
        lines.append(["Strata", f"{strata['name']}: {strata['count']:,}"])
    if frequency := table.get("frequency"):
        lines.append(
            ["Counts", f"{frequency['name']}: rows were repeated so often, and then counted"]
        )
    if weights := table.get("weights"):
        lines.append(
            ["Weights", f"{weights['name']}: the rows count as {weights['effective_rows']:,.0f}"]
        )
    if lost := sum(table.get("outcomes_missing", ())):
        lines.append(
            ["No outcome", f"{counted(lost, 'row')}, kept, and taken as missing at random"]
        )
    if table["forced"]:
        lines.append(["Forced in", listing(table["forced"], most)])
    if table["filled"]:
        lines.append(["Filled in", counts_text(table["filled"])])
    if table["left_out"]:
        by_reason: dict[str, list[str]] = {}
        for name, why in table["left_out"].items():
            by_reason.setdefault(why, []).append(name)
        unused = [f"{listing(names, most)} ({why})" for why, names in by_reason.items()]
        lines.append(["Left out", "; ".join(first_lines(unused, most))])
    yield Grid([], lines, words=2)


def why_dropped(data: Results, most: int = 12) -> str:
    """What the rows that were not used, but for those of other arms, had wrong with them."""
    table = data["table"]
    reasons = [f"missing values in {counts_text(table['missing'], most)}"] * bool(table["missing"])
    return " or ".join(["a weight of 0"] * bool(table.get("rows_of_weight_zero")) + reasons)


def selected_sets(findings: Findings) -> Iterator[Block]:
    """Each step's question and answer, and the adjustment sets that follow from them."""
    data = findings.data
    routes = sorted({str(one["route"]) for one in data["sets"].values() if "route" in one})
    method = data["method"] + (f" ({settings_text(data['settings'])})" if data["settings"] else "")
    yield f"Method: {method}" + (f", by {'; or '.join(routes)}." if routes else ".")
    levels, rows = data["table"]["treatment"]["levels"], []
    assigned = "treatment or censoring" if "status" in data["table"] else "treatment"
    for label, one in data["sets"].items():
        stem, _, arm = label.partition("_")
        if label == ONE_SET:
            question = "treatment and outcome, from X"
        elif label == "X_T":
            question = f"{assigned}, from X"
        elif stem == "Z":
            question = f"{assigned}, from X_{arm}"
        else:
            question = f"outcome in arm {levels[int(arm)]}, from {'X_T' if stem == 'Q' else 'X'}"
        rows.append([label, question, set_text(one["kept"])])
    for label, kept in data["adjustment_sets"].items():
        if label != "X" and label not in data["sets"]:
            parts = [f"{label[0]}_{arm}" for arm in range(len(levels))]
            parts = ["X_T", "X_Y"] if label == UNION else parts
            rows.append([label, f"in {' or '.join(parts)}", set_text(kept)])
    chosen = [i for i, row in enumerate(rows) if row[0] == findings.plan.adjust_for]
    yield Grid(["Set", "Predicts", "Covariates"], rows, words=3, chosen=chosen)


def evidence(findings: Findings, most: int) -> Iterator[Block]:
    """The selector's statistic for each covariate in each step, beside its threshold."""
    sets, figures = findings.data["sets"], findings.figures
    if not any(figures.values()):
        return
    notable = {name for one in sets.values() for name in one["kept"] + one["near_threshold"]}
    names = list(findings.data["table"]["kinds"])
    listed = names if len(names) <= most else [name for name in names if name in notable][:most]
    rows, marks = [], {}
    for i, name in enumerate(listed):
        rows.append([name])
        for j, (label, one) in enumerate(sets.items(), start=1):
            figure = figures[label].get(name)
            blank = "-" if name in one["candidates"] else ""
            rows[-1].append(blank if figure is None else _statistic_text(figure.value))
            marks[i, j] = " ".join(
                mark
                for mark, key in (("kept", "kept"), ("near", "near_threshold"))
                if name in one[key]
            )
    limits = [next((_statistic_text(f.threshold) for f in figures[k].values()), "") for k in sets]
    yield f"Each candidate's {findings.plan.method.record.statistic}."
    yield Grid(["Covariate", *sets], [*rows, ["(threshold)", *limits]], marks=marks)
    yield from truncation_note(len(listed), len(names), "covariates kept or near a threshold")
    if also := {k: x["predict_censoring"] for k, x in sets.items() if x.get("predict_censoring")}:
        named = "; ".join(f"{listing(names, most)} in {label}" for label, names in also.items())
        yield Note(
            f"Kept for predicting censoring, whatever the figure for the treatment: {named}."
        )


def _statistic_text(value: float) -> str:
    if value == math.inf:
        return "inf"
    if 0 < abs(value) < 0.001:
        return "<0.001" if value > 0 else "0.00"
    return f"{value:z.{3 if 0 < abs(value) < 0.1 else 2 if abs(value) < 10 else 0}f}"


def other_thresholds(data: Results) -> Iterator[Block]:
    """What each set gains and loses at a stricter and at a looser threshold."""
    if not (others := data.get("other_thresholds")):
        return
    base = {label: one["kept"] for label, one in data["sets"].items()} | data["adjustment_sets"]
    rows = []
    for label in next(iter(others.values()))["sets"]:
        changes = []
        for other in others.values():
            now = other["sets"][label]
            gained = [f"+{name}" for name in now if name not in base[label]]
            lost = [f"-{name}" for name in base[label] if name not in now]
            changes.append(listing(gained + lost, 30) or "same")
        rows.append([label, *changes])
    yield Grid(["Set", *map(str.capitalize, others)], rows, words=1 + len(others))
    how = ". ".join(
        f"{side.capitalize()}: {settings_text(o['settings'])}" for side, o in others.items()
    )
    way = either("--set", "settings=")
    yield Note(f"What each set gains (+) and loses (-). {how}. Use {way} to estimate with these.")


def stability_of_sets(data: Results, most: int) -> Iterator[Block]:
    """How often each covariate was selected from random halves of the rows."""
    if not (stability := data.get("stability")):
        return
    labels, shares = list(data["adjustment_sets"])[1:], stability["sets"]
    names = list(data["table"]["kinds"])
    if len(names) > most:
        names = sorted(names, key=lambda name: -max(shares[k][name] for k in labels))[:most]
    rows = [[name, *(share_text(shares[label][name], 0) for label in labels)] for name in names]
    marks = {
        (i, j): "kept"
        for i, name in enumerate(names)
        for j, label in enumerate(labels, start=1)
        if name in data["adjustment_sets"][label]
    }
    yield f"How often each is chosen, in {stability['subsamples']} random halves of the rows."
    yield Grid(["Covariate", *labels], rows, marks=marks)
    yield from truncation_note(
        len(names), len(data["table"]["kinds"]), "covariates chosen most often"
    )
