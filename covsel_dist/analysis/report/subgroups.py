"""The effects in subgroups: their table, their test, and the words for a manuscript."""

from collections.abc import Iterator

from covsel_dist.analysis.findings import Findings, Results, SubgroupRow, SubgroupTest
from covsel_dist.analysis.report.blocks import (
    Block,
    Grid,
    Note,
    arm_label,
    confidence_text,
    digits_for,
    effect_text,
    fixed,
    interval_text,
    outcome_measure,
    share_text,
    versus,
)
from covsel_dist.core.effects import SCALES
from covsel_dist.core.errors import listing
from covsel_dist.render.table import Line, Panel, TableColumn, TableEntry

Group = tuple[SubgroupTest, list[SubgroupRow]]


def by_column(data: Results) -> dict[str, list[Group]]:
    """Under each contrast's label, every column's test with its levels."""
    found: dict[str, list[Group]] = {}
    for test in data.get("subgroup_tests", ()):
        same = test["column"], test["contrast"]
        rows = [row for row in data["subgroups"] if (row["column"], row["contrast"]) == same]
        found.setdefault(versus(test), []).append((test, rows))
    return found


def p_text(test: SubgroupTest) -> str:
    if (p := test["p_value"]) is None:
        return "no test"
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


def summary(data: Results) -> Iterator[str]:
    """A sentence for each column and contrast, to stand beside the recommended answer."""
    contrasts, scale = by_column(data), data["scale"]
    for pair, groups in contrasts.items():
        for test, rows in groups:
            start = f"By {test['column']}" + f", for {pair}" * (len(contrasts) > 1)
            if not (known := [row for row in rows if row["estimate"] is not None]):
                yield f"{start}, no subgroup has an estimate."
                continue
            known.sort(key=lambda row: row["estimate"] or 0)
            name = "" if test["cut"] else f"{test['column']} = "
            low, high = (
                f"{effect_text(row['estimate'], digits_for(known), scale)} ({name}{row['level']})"
                for row in (known[0], known[-1])
            )
            if len(known) == 1:
                yield f"{start}, only one subgroup has an estimate: {low}."
                continue
            tested = "" if test["p_value"] is None else f"; {p_text(test)} for a difference"
            yield f"{start}, the {SCALES[scale].label} runs from {low} to {high}{tested}."


def subgroups(findings: Findings) -> Iterator[Block]:
    """A table for each column and contrast, followed by its test."""
    data = findings.data
    contrasts = by_column(data)
    for pair, groups in contrasts.items():
        if len(contrasts) > 1:
            yield f"{pair}:"
        for test, rows in groups:
            header = [test["column"], "Rows", "Estimate", "SE", f"{confidence_text(data)} interval"]
            digits = _digits(rows)
            cells = [
                [
                    row["level"],
                    " / ".join(fixed(count, 0) for count in row["rows"]),
                    effect_text(row["estimate"], digits, data["scale"]),
                    fixed(row["se"], digits),
                    interval_text(row, digits, data["scale"]),
                    " / ".join(fixed(size, 0) for size in row["effective_rows"] or ()) or "-",
                    share_text(row["thin_share"], 0),
                ]
                for row in rows
            ]
            yield Grid([*header, "Effective rows", "Thin"], cells)
            yield _verdict(test, rows)
    if contrasts:
        first, second = next(iter(contrasts.values()))[0][0]["contrast"]
        arms = f"{arm_label(data, first)} and {arm_label(data, second)}"
        what = f", for the {outcome_measure(data)}" if "horizons" in data else ""
        yield Note(
            f"By {findings.estimator.name}{what}. Rows are those of "
            f"{arms if len(contrasts) == 1 else 'the two arms'}, and the effective rows are what "
            "they count for under inverse probability weights. Thin is the share that had almost "
            f"no chance of one treatment. {' '.join(_added(data))} Judge a difference by the test, "
            "not by which intervals exclude no effect. Nothing is adjusted for the number of "
            "subgroups.".replace("  ", " ")
        )


def methods(findings: Findings) -> Iterator[str]:
    """How the subgroups were formed, estimated and compared."""
    data, method = findings.data, findings.estimator
    tests = {test["column"]: test for test in data.get("subgroup_tests", ())}
    if not tests:
        return
    cuts = {"quartiles": " (cut at its quartiles)", "stated": " (cut at stated points)", None: ""}
    columns = listing((name + cuts[test["cut"]] for name, test in tests.items()), 100)
    yield f"We also estimated the effect within each level of {columns}."
    if pooled := [name for name, test in tests.items() if test["pooled"]]:
        yield (
            f"For {'each of ' * (len(pooled) > 1)}{listing(pooled, 100)}, the models were fitted "
            "once on all observations, with terms that differ by level, and the effect was "
            "averaged within each level."
        )
    if apart := [name for name in tests if name not in pooled]:
        yield f"For {listing(apart, 100)}, the estimator was applied to each level's observations."
    yield from _added(data)
    if method.built_in:
        yield (
            "Where the estimator has influence values, a small subgroup's variance was corrected "
            "for leverage, and its interval is from Student's t distribution."
        )
    on_log = " on the log scale" * SCALES[data["scale"]].logarithmic
    yield (
        f"Equality of the effects was tested by a Wald test{on_log}, from their joint covariance. "
        "Neither intervals nor tests were adjusted for the number of subgroups."
    )


def results(data: Results) -> Iterator[str | Panel]:
    """The sentences and, for each contrast, the table of a paper."""
    contrasts, scale = by_column(data), data["scale"]
    if contrasts:
        yield " ".join(summary(data))
    for pair, groups in contrasts.items():
        lines, notes = [], []
        for test, rows in groups:
            for row in rows:
                cells = [fixed(count, 0) for count in row["rows"]]
                cells.append(effect_text(row["estimate"], _digits(rows), scale))
                cells.append(interval_text(row, _digits(rows), scale))
                cells.append(p_text(test).removeprefix("p ").removeprefix("= ") * (row is rows[0]))
                lines.append(Line([test["column"], row["level"]], [*map(TableEntry, cells)]))
                if row["reason"]:
                    notes.append(f"{test['column']}, {row['level']}: {row['reason']}")
        headings = [f"n, {arm_label(data, level)}" for level in groups[0][0]["contrast"]]
        headings += [SCALES[scale].label.capitalize(), f"{confidence_text(data)} interval"]
        yield Panel(
            "Effects in subgroups" + f", {pair}" * (len(contrasts) > 1),
            ["Variable", "Level"],
            [*map(TableColumn, [*headings, "p for a difference"])],
            lines,
            notes,
        )


def _digits(rows: list[SubgroupRow]) -> int:
    known = [row for row in rows if row["estimate"] is not None]
    return digits_for(known) if known else 0


def _verdict(test: SubgroupTest, rows: list[SubgroupRow]) -> str:
    if len(test["levels"]) < 2:
        return "There is no test of a difference, which takes two subgroups with standard errors."
    if test["statistic"] is None or test["df"] is None:
        return "There is no test of a difference: too little is known of the joint covariance."
    among = f"the {len(test['levels'])} effects"
    among += " that have estimates" * (len(test["levels"]) < len(rows))
    if test["denominator_df"] is None:
        figure = f"chi-squared {test['statistic'] * test['df']:.2f} on {test['df']}"
    else:
        figure = f"F = {test['statistic']:.2f} on {test['df']} and {test['denominator_df']:,.0f}"
    return f"Test that {among} are equal: {p_text(test)} ({figure} degrees of freedom)."


def _added(data: Results) -> Iterator[str]:
    for name, added in {test["column"]: test["added"] for test in data["subgroup_tests"]}.items():
        if added:
            yield f"By {name}, the set also held {listing(added, 40)}, selected within a level."
